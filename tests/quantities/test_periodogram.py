import numpy as np
import pytest
import xarray as xr
from scipy import signal, special

import xfme
from xfme._quantities.kernels.noise import coefficient_noise, periodogram_noise
from xfme._wavelets.kernels.basis import get_basis


def white(count, length):
    return xr.DataArray(
        np.random.default_rng(0).normal(size=(count, length)), dims=("trial", "time")
    )


@pytest.mark.parametrize("length", [64, 101])
@pytest.mark.parametrize("detrend", ["constant", "linear", False])
@pytest.mark.parametrize("taper", ["hann", "boxcar", "blackman", ("tukey", 0.3)])
def test_density_is_scipys(taper, detrend, length):
    x = white(3, length) + 0.1 * np.arange(length) + 2
    ours = x.fme.periodogram(fs=200, taper=taper, detrend=detrend, log=False)
    frequency, density = signal.periodogram(x.values, 200, taper, detrend=detrend)
    inner = slice(1, (length + 1) // 2)
    np.testing.assert_allclose(ours.frequency, frequency[inner])
    np.testing.assert_allclose(ours, density[:, inner], rtol=1e-9)


def test_multitaper_is_the_mean_over_tapers():
    x = white(2, 128)
    tapers = signal.windows.dpss(128, 3, 4)
    expected = np.mean([signal.periodogram(x.values, 1, taper)[1][:, 1:-1] for taper in tapers], 0)
    np.testing.assert_allclose(
        x.fme.periodogram(taper=("dpss", 3), n_tapers=4, log=False), expected
    )


def test_log_corrects_its_bias_and_the_demeaned_bin():
    x = white(2, 128)
    difference = x.fme.periodogram() - np.log(x.fme.periodogram(log=False))
    np.testing.assert_allclose(difference[:, 1:], np.euler_gamma)
    np.testing.assert_allclose(difference[:, 0], np.euler_gamma - np.log(5 / 6))


@pytest.mark.parametrize(("taper", "count"), [("hann", 1), ("boxcar", 1), ("dpss", 5), ("sine", 3)])
def test_white_noise_has_the_mean_and_variance_of_theory(taper, count):
    spectra = white(3000, 256).fme.periodogram(fs=2, taper=taper, n_tapers=count)
    assert abs(spectra.mean()) < 0.01
    assert abs(spectra.mean("trial")).max() < 0.13
    basis = get_basis(127, "sym6", "interval")
    expected = coefficient_noise(periodogram_noise(taper, count, 256), basis)[0]
    ratio = (spectra.fme.dwt().var("trial") / expected).groupby("scale").mean()
    np.testing.assert_allclose(ratio[5:], 1, atol=0.05)


def test_hann_noise_is_the_dilogarithm():
    expected = special.spence(1 - np.array([1, 4 / 9, 1 / 36]))
    np.testing.assert_allclose(periodogram_noise("hann", 1, 256).autocovariance, expected)


def test_range_and_units(x):
    spectra = x.assign_attrs(units="uV").fme.periodogram(fmin=15.625, fmax=125)
    assert (spectra.frequency[0], spectra.frequency[-1]) == (15.625, 125)
    assert (spectra.units, spectra.frequency.units) == ("log(uV^2/Hz)", "Hz")
    xr.testing.assert_allclose(spectra, xfme.periodogram(x).sel(frequency=slice(15, 125)))


def test_the_input_is_left_alone(x):
    before = x.copy(deep=True)
    x.fme.periodogram(detrend=False)
    x.fme.fit()
    xr.testing.assert_identical(x, before)


def test_tapers_by_their_number_or_their_bandwidth(x):
    from mne.time_frequency import psd_array_multitaper

    xr.testing.assert_identical(x.fme.periodogram(n_tapers=3), x.fme.periodogram(taper="dpss"))
    assert x.fme.periodogram(n_tapers=1).taper == "hann"
    ours = x.fme.periodogram(bandwidth=40, log=False)
    options = {"bandwidth": 40, "normalization": "full", "verbose": False}
    theirs = psd_array_multitaper(x.values, 1000, **options)[0][..., 1:-1]
    weights = psd_array_multitaper(x.values, 1000, output="complex", **options)[2]
    assert ours.n_tapers == weights.size
    assert (
        np.median(abs(ours / theirs - 1)) < 0.02
    )  # MNE weights the tapers, and makes them periodic
    assert x.fme.fit(bandwidth=40).fme.band().bandwidth == pytest.approx(40)
    for options, message in [
        ({"bandwidth": 5}, "use 7.812 to"),
        ({"bandwidth": 20, "n_tapers": 4}, "use 31.25 to"),
        ({"bandwidth": 40, "taper": "hann"}, "DPSS"),
    ]:
        with pytest.raises(xfme.XfmeError, match=message):
            x.fme.periodogram(**options)


@pytest.mark.parametrize("step", [{}, {"window": 0.048}], ids=["periodogram", "spectrogram"])
def test_spectra_less_a_response_are_fitted(x, step):
    spectra = (xfme.spectrogram if step else xfme.periodogram)(x.assign_attrs(units="V"), **step)
    response = np.log(1 + (spectra.frequency / 100) ** 2).assign_attrs(units="log(V^2/Pa^2)")
    ours = (spectra - response).fme.fit().fme.band()
    plain = spectra.fme.fit().fme.band()
    xr.testing.assert_allclose(ours.upper, plain.upper - response)
    assert ours.upper.units == "log(unknown/Hz)"


def test_spectra_that_have_lost_their_description_are_refused(x):
    spectra = x.fme.periodogram()
    with pytest.raises(xfme.XfmeError, match=r"lost the attributes 'taper', 'n_tapers'.*assign_"):
        (spectra - x.fme.periodogram(n_tapers=3).mean("replicate")).fme.fit()
    with pytest.raises(xfme.XfmeError, match="natural logs"):
        (4.343 * spectra).assign_attrs(units="dB").fme.fit()
