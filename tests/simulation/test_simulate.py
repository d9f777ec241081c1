import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xfme


@pytest.mark.parametrize("n_samples", [128, 101])
def test_series_have_the_stated_spectra(n_samples):
    truth = xfme.simulate(n_replicates=2000, n_samples=n_samples, fs=40.0, mean=lambda f: -f / 5)
    density = signal.periodogram(truth.signal.values, 40.0)[1][:, 1 : (n_samples + 1) // 2]
    np.testing.assert_allclose(
        np.mean(density / np.exp(truth.log_spectrum.values[:, 1:]), 0), 1, atol=0.1
    )
    np.testing.assert_allclose(truth.log_spectrum.mean("replicate"), -truth.frequency / 5, atol=0.1)


@pytest.mark.parametrize("correlation", ["serial", "block", "contour"])
def test_random_effects_have_the_stated_covariance(correlation):
    truth = xfme.simulate(
        n_replicates=16, n_samples=8192, random_variance=2.0, correlation=correlation
    )
    effects = (truth.log_spectrum - truth.population).values
    np.testing.assert_allclose(np.cov(effects) / 2, truth.correlation, atol=0.09)


def test_seeded_and_the_same_when_lazy(nothing_computed):
    options = {"n_replicates": 2100, "n_samples": 2048, "batch": {"a": 2}, "correlation": "serial"}
    with nothing_computed():
        lazy = xfme.simulate(**options, lazy=True)
    assert lazy.signal.data.npartitions == 6
    eager = xfme.simulate(**options)
    xr.testing.assert_identical(lazy.compute(), eager)
    assert not np.allclose(eager.signal[0, 0], eager.signal[1, 0])
    assert not np.allclose(xfme.simulate(seed=1).signal, xfme.simulate(seed=2).signal)


@pytest.mark.parametrize(
    "options",
    [
        {"scenario": "blok"},
        {"n_samples": 2},
        {"mean": [1, 2]},
        {"random_variance": -1},
        {"dtype": int},
        {"correlation": np.eye(3)},
        {"batch": {"time": 2}},
        {"correlation": "serial", "share": 2},
    ],
)
def test_refusals(options):
    with pytest.raises(xfme.XfmeError):
        xfme.simulate(**options)


def test_a_change_scales_the_power_where_it_is():
    options = {"n_replicates": 400, "n_samples": 256, "fs": 128.0, "random_variance": 0}
    plain = xfme.simulate(**options).signal
    xr.testing.assert_allclose(xfme.simulate(**options, change=lambda t, f: 0).signal, plain)
    truth = xfme.simulate(**options, change=lambda t, f: 1.0 * (t >= 1) * (f > 30))
    ratio = truth.fme.spectrogram(window=0.5) - plain.fme.spectrogram(window=0.5)
    for time, frequency in [(0.5, 44), (1.5, 44), (1.5, 16)]:
        expected = truth.change.sel(time=time, frequency=frequency)
        assert abs(ratio.sel(time=time, frequency=frequency).mean() - expected) < 0.02


def test_two_channels_have_the_stated_coherence_and_delay():
    options = {"n_replicates": 500, "n_samples": 128, "mean": 0, "random_variance": 0}
    truth = xfme.simulate(**options, coherence=lambda f: 0.8 * f / 128, delay=0.003)
    pieces = {"window": "boxcar", "nperseg": 128, "noverlap": 0}
    both = truth.signal.values.reshape(2, -1)
    np.testing.assert_allclose(
        signal.coherence(*both, **pieces)[1][1:-1], truth.coherence[1:], atol=0.08
    )
    np.testing.assert_allclose(
        np.angle(signal.csd(*both, **pieces)[1][32:-1]), truth.phase[32:], atol=0.15
    )
