"""Spectra that change within a trial."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit, assert_saves_everywhere
from experiments import holds
from scipy import signal, stats

import xfme
from xfme._model.job import prepare
from xfme._model.options import Options

GRID = ["time", "frequency"]
BASELINE = (-1, -0.25)


def burst(time, frequency):
    return 2.0 * (abs(time - 1.5) < 0.15) * (abs(frequency - 24) < 8)


def events(change=burst, n_replicates=32, **options):
    """Trials from -1 s to 1.5 s."""
    sizes = {"n_replicates": n_replicates, "n_samples": 160, "fs": 64.0, "block_length": 1}
    x = xfme.simulate(change=change, effect=0, **sizes, **options).signal
    return x.assign_coords(time=x.time - 1)


@pytest.mark.parametrize(("window", "step", "taper"), [(0.5, None, "hann"), (0.4, 0.25, "hamming")])
def test_the_spectrogram_is_scipys(window, step, taper):
    x, length = events(), round(window * 64)
    ours = x.fme.spectrogram(window=window, step=step, taper=taper, log=False)
    hop = round(step * 64) if step else length // 4
    frequency, time, theirs = signal.spectrogram(x.values, 64, taper, length, length - hop)
    np.testing.assert_allclose(ours.time, time - 1)
    np.testing.assert_allclose(ours.frequency, frequency[1:-1])
    np.testing.assert_allclose(ours, theirs.swapaxes(1, 2)[..., 1:-1])
    lazy = x.chunk(replicate=5, time=50).fme.spectrogram(
        window=window, step=step, taper=taper, log=False
    )
    xr.testing.assert_allclose(lazy.compute(), ours)


@pytest.mark.parametrize("n_tapers", [1, 3])
def test_the_noise_of_each_coefficient_is_that_of_theory(n_tapers):
    x = xr.DataArray(np.random.default_rng(0).normal(size=(60_000, 128)), dims=("trial", "time"))
    options = {"window": 1, "n_tapers": n_tapers, "correlation": "independent", "predict": False}
    surfaces = x.fme.spectrogram(fs=64, window=1, n_tapers=n_tapers)
    fit = x.fme.fit(fs=64, **options)
    basis = prepare(x, Options.given_to("fit", {"fs": 64, **options})).estimator.basis
    simulated = basis.forward(surfaces.values.reshape(len(x), -1)).var(axis=0)
    np.testing.assert_allclose(fit.noise_variance, simulated, rtol=0.05)


def test_a_burst_is_found_where_and_when_it_is():
    x = events(n_replicates=100)
    fit = x.fme.fit(window=0.5)
    assert fit.predicted.dims == ("replicate", *GRID)
    assert fit.fme.test(baseline=BASELINE).p_value < 1e-6
    band = fit.fme.band(baseline=BASELINE)
    higher = (band.lower > 0).stack(point=GRID)
    assert higher.sel(point=(0.5, 24))
    assert abs(higher.time[higher] - 0.5).max() <= 0.25
    raw = x.fme.spectrogram(window=0.5).mean("replicate")
    ours, theirs = (
        curve.sel(frequency=slice(18, 30)).mean("frequency") for curve in (fit.population, raw)
    )
    assert abs(ours - theirs).max() < 0.1  # the thresholds do not smear it over time
    course = fit.fme.band_power({"beta": (18, 30), "theta": (4, 8)}, baseline=BASELINE)
    assert course.lower.dims == ("time", "band")
    assert course.lower.sel(time=0.5).values.tolist() == [
        pytest.approx(1.5, abs=0.5),
        pytest.approx(-0.4, abs=0.4),
    ]
    assert fit.sel(time=slice(1, None)).fme.test(baseline=BASELINE).p_value > 0.01


@pytest.mark.parametrize(("correlation", "block_length"), [("independent", 1), ("serial", 8)])
def test_the_level_and_the_coverage(correlation, block_length):
    x = events(None, 48, correlation=correlation, batch={"run": 150})
    x = x.assign_coords(condition=x.replicate // block_length % 2)
    fit = x.fme.fit(window=0.5, step=0.25, formula="condition", predict=False)
    for term, baseline in (("condition", None), (None, BASELINE)):
        assert (fit.fme.test(term, baseline=baseline).p_value < 0.05).mean() <= 0.08
        assert holds(fit.fme.band(term, baseline=baseline), 0).all(GRID).mean() >= 0.92


def test_a_baseline_gives_the_paired_t_interval():
    x = events()
    fit = x.fme.fit(window=0.5, correlation="independent")
    level = x.fme.spectrogram(window=0.5).mean("frequency")
    expected = stats.ttest_rel(level.sel(time=0.5), level.sel(time=slice(*BASELINE)).mean("time"))
    power = fit.sel(time=0.5).fme.band_power({"all": (0, 32)}, baseline=BASELINE).squeeze()
    low, high = expected.confidence_interval()
    assert float(power.estimate) == pytest.approx((low + high) / 2)
    assert float(power.upper - power.lower) == pytest.approx(high - low, rel=0.15)


@pytest.mark.parametrize("memory", [10**9, 400_000, 100_000])
def test_every_plan_gives_the_same_surfaces(memory, tmp_path):
    x = events(batch={"channel": 2})
    options = {"window": 0.5, "formula": "condition", "outliers": "exclude", "n_tapers": 2}
    fit = x.fme.fit(**options)
    assert_same_fit(x.chunk(replicate=7).fme.fit(memory=memory, **options).compute(), fit)
    stored = xfme.fit_store(x, tmp_path / "fit.zarr", memory=memory, progress=False, **options)
    assert_same_fit(stored, fit)
    assert stored.predicted.data.blocks[0, 0].nbytes <= memory / 4


def test_spectrograms_fit_as_their_series_do_and_survive_saving(tmp_path):
    x = events(batch={"channel": 2})
    fit = x.fme.fit(window=0.5)
    assert_same_fit(x.fme.spectrogram(window=0.5).fme.fit(), fit)
    for copy in assert_saves_everywhere(fit, tmp_path):
        part = copy.sel(time=slice(0, 1), frequency=slice(10, 30)).fme.band(baseline=BASELINE)
        whole = fit.fme.band(baseline=BASELINE).sel(time=part.time, frequency=part.frequency)
        xr.testing.assert_allclose(part.estimate, whole.estimate)
        assert (part.upper <= whole.upper).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.fme.fit(window=3), "too long.*to 1.42"),
        (lambda x: x.fme.fit(window=0.1), "too short.*0.2656"),
        (lambda x: x.fme.fit(window=2), "2 of the 4 windows.*at most 1.42.*step of at most 0.156"),
        (lambda x: x.fme.fit(window=0.5, step=0.001), "less than a sample"),
        (lambda x: x.fme.fit(step=0.5), "window="),
        (lambda x: x.fme.fit(window=0.5, method="paper"), "method='reml'"),
        (lambda x: x.fme.spectrogram(), "window=0.5"),
        (lambda x: x.fme.spectrogram(window=0.5)[:, [0, 1, 2, 5]].fme.fit(), "evenly spaced"),
        (lambda x: x.fme.fit().fme.band(baseline=BASELINE), "fit with window="),
        (lambda x: x.fme.fit(window=0.5).fme.band(baseline=(-2, -1)), "from -0.75 to 1.25"),
        (lambda x: x.fme.fit(window=0.5).fme.band(baseline=0), "start and a stop"),
        (lambda x: x.fme.fit(window=0.5).fme.test(), "or a baseline="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(xfme.XfmeError, match=message):
        call(events())


def test_movement_lowers_power_at_c3(recording):
    x = recording("eeg_motor").sel(channel="C3")
    fit = x[x.condition.isin(["left", "right"])].fme.fit(window=0.5, fmax=45)
    after = fit.sel(time=slice(0.5, 2), frequency=slice(8, 25))
    assert after.fme.test(baseline=(-2, 0)).p_value < 0.01
    assert after.fme.band_power({"mu": (8, 25)}, baseline=(-2, 0)).estimate.mean() < -0.1


@pytest.mark.parametrize("baseline", [None, BASELINE])
def test_the_recordings_own_band_covers_a_surface(baseline):
    """Without random effects or a change, the recorded trials' mean is the flat truth."""
    x = events(None, mean=0, random_variance=0, batch={"run": 100})
    fit = x.fme.fit(window=0.5, predict=False)
    band = fit.fme.band(scope="recording", baseline=baseline)
    assert holds(band, 0).all(GRID).mean() >= 0.92
    single = fit.fme.band(scope="recording", baseline=baseline, simultaneous=False)
    assert 0.95 <= holds(single, 0).mean() <= 0.97  # the noise is taken a tenth higher


def test_a_level_that_four_runs_leave_uncertain_is_no_cluster():
    """The runs' means give t = 5 on two degrees of freedom, but half the points pass z = 2."""
    run = xr.DataArray(np.arange(64) // 16, dims="replicate")
    x = events(None, 64, random_variance=0).assign_coords(condition=run % 2)
    surfaces = x.fme.spectrogram(window=0.5)
    surfaces += xr.DataArray([-0.1, 0.6, 0.1, 0.8])[run] - surfaces.mean(GRID)
    assert surfaces.fme.fit(formula="condition").fme.test("condition").p_value > 0.05
