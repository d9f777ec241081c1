"""The aperiodic part and the peaks of a spectrum, against a known truth."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from peaks import (
    BOTH,
    LORENTZIAN,
    NAMES,
    OSCILLATOR,
    PEAKS,
    beside_beta,
    doubled,
    fitted,
    log_gaussian,
    signals,
    truths,
    two_conditions,
)

import xfme
from xfme._quantities.kernels.fourier import get_tapers
from xfme._questions.kernels.peak_model import PeakModel, spectral_window
from xfme._questions.parameterize import _marks

TRUTH = np.array([1.3, 10.2, 1.8, 1.0])  # the exponent, and the peak's frequency, height and SD


def draw(truth, n_trials=400, seed=0):
    return signals(np.random.default_rng(seed), np.asarray(truth), n_trials)


def model_of(*bands, knee=False):
    window = spectral_window(get_tapers("dpss", 3, 256))
    return PeakModel(np.arange(3, 35, 0.5), np.array(bands), knee, 0.5, window, np.ones(1))


@pytest.mark.parametrize("flanks", [[], [0.6, 0.4, 0.3, -0.5]])
@pytest.mark.parametrize("knee", [[], [1.2]])
def test_the_derivatives_are_those_of_the_model(knee, flanks):
    model = model_of((7, 14), (14, 30), knee=bool(knee))
    point = np.array([[1.0, 1.5, *knee, 10, 2, 0.1, 20, 1, 1, *flanks]])
    steps = model.curves(point + 1e-6 * np.eye(point.size))[0] - model.curves(point)[0]
    np.testing.assert_allclose(steps / 1e-6, model.curves(point)[1][0], atol=1e-4)


def test_the_smoothing_is_that_of_a_dense_matrix_for_any_selection():
    window = spectral_window(get_tapers("dpss", 3, 256))
    frequency = np.array([9, 3, 3.5, 4, 20, 12.5])
    model = PeakModel(frequency, np.empty((0, 2)), False, 0.5, window, np.ones(1))
    lags = np.arange(1 - len(window), len(window))
    expected = np.average((frequency[:, None] + lags / 4) ** -2.0, 1, window[abs(lags)])
    np.testing.assert_allclose(model.curves(np.array([[0, 2.0]]))[0][0], np.log(expected))


def test_memory_grows_with_the_bins_and_not_with_their_square():
    def memory(n_bins):
        frequency = np.linspace(1, 64, n_bins)
        window = spectral_window(get_tapers("dpss", 3, 256))
        bands = np.array([[7.0, 14]])
        model = PeakModel(frequency, bands, False, np.diff(frequency)[0], window, np.ones(1))
        tracemalloc.start()
        model(np.log(OSCILLATOR(frequency, *TRUTH))[None])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert memory(2000) < 5 * memory(500)


@pytest.mark.parametrize(
    ("spectrum", "peaks", "limit"),
    [(OSCILLATOR, PEAKS, 0.008), (beside_beta, BOTH, 0.01), (LORENTZIAN, PEAKS, 0.028)],
)
def test_a_rhythm_that_doubles_leaves_the_exponent(spectrum, peaks, limit):
    def parameters(truth):  # always with the same noise
        x = signals(np.random.default_rng(0), np.tile(truth, (60, 1)), 20, spectrum)
        curves = x.fme.periodogram(n_tapers=3, fmin=3, fmax=34.5).mean("replicate")
        return model_of(*peaks.values())(curves.values).mean(axis=0)

    before = parameters(TRUTH)
    after = parameters(doubled(TRUTH))
    assert abs(after[1] - before[1]) < limit
    assert after[3] == pytest.approx(doubled(TRUTH)[2], abs=0.1)


def test_flanks_do_not_stand_in_for_a_bend():
    model = model_of((7, 14))
    with_muscle = np.log(20 * model.frequency**-2 + 0.002 * model.frequency**2)
    _, exponent, centre, *_ = model(with_muscle[None])[0]
    assert np.isnan(centre)
    assert exponent > -1


@pytest.mark.parametrize("n_tapers", [1, 3, 5])
def test_the_truth_is_found_with_any_tapers(n_tapers):
    fit = draw(TRUTH).fme.fit(n_tapers=n_tapers, fmin=3, fmax=30)
    found = fit.fme.parameterize(PEAKS)
    np.testing.assert_allclose(
        found.estimate.sel(measure=[*NAMES, "alpha_width"]), TRUTH, atol=0.13
    )
    assert found.remark == ""


def test_a_mains_line_and_a_notch_do_not_pull_the_slope():
    spectra = draw(TRUTH).fme.periodogram(n_tapers=3, fmin=3, fmax=55)
    for height in (4, -6):
        marred = spectra + height * (abs(spectra.frequency - 50) <= 1.5)
        found = marred.assign_attrs(spectra.attrs).fme.fit().fme.parameterize(PEAKS)
        assert abs(found.estimate.sel(measure="exponent") - TRUTH[0]) < 0.04
        assert ("mains" if height > 0 else "notch") in found.remark.item()


def test_the_lowest_bins_are_not_taken_for_a_notch():
    model = model_of((14, 30))
    noise = 0.1 * np.random.default_rng(0).normal(size=(20, len(model.frequency)))
    curves = -2.5 * np.log(model.frequency.clip(7)) + noise
    residuals = curves - model.curves(model.fit(curves)[0])[0]
    assert abs(residuals).max() < 1.5  # without them, the first would be 2.1


def test_a_height_includes_the_flank_of_a_neighbour():
    model = model_of((7, 14), (14, 30))
    curve = model.curves(np.array([[0, 1.5, 10, 2, 0, 16, 1, np.log(4)]]))[0]
    np.testing.assert_allclose(model(curve)[0, [3, 6]], [2 + np.exp(-36 / 32), 1], atol=0.01)


def test_a_knee_is_remarked_on_and_can_be_fitted():
    x = xfme.simulate(
        mean=lambda f: -np.log(12**2.5 + f**2.5), random_variance=0, n_replicates=300, n_samples=256
    ).signal
    fit = x.fme.fit(n_tapers=3, fmin=3, fmax=100)
    assert "knee" in fit.fme.parameterize({}).remark.item()
    found = fit.fme.parameterize({}, knee=True)
    np.testing.assert_allclose(found.estimate.sel(measure=["exponent", "knee"]), [2.5, 12], 0.06)
    assert found.remark == ""


def test_a_subject_without_a_peak_has_no_frequency(nothing_computed):
    truth = np.tile(TRUTH, (1, 12, 1))
    truth[:, :4, 2] = 0
    study = fitted(draw(truth, 40)[0]).fme.pool("subject")
    with nothing_computed():
        found = study.chunk().fme.parameterize(PEAKS)
    assert found.n.values.tolist() == [12, 12, 8, 12, 8]
    assert abs(found.estimate.sel(measure="alpha_frequency") - TRUTH[1]) < 0.15


def test_a_change_of_slope_is_no_change_of_the_peak():
    truth = np.tile(TRUTH, (1, 12, 1))
    x = xr.concat([draw(truth, 40)[0], draw(np.add(truth, [0.4, 0, 0, 0]), 40, 1)[0]], "replicate")
    x = x.assign_coords(k=("replicate", np.arange(80) >= 40))
    study = fitted(x, formula="k").fme.pool("subject")
    found = study.fme.parameterize(PEAKS, "k").sel(measure=NAMES)
    np.testing.assert_allclose(found.estimate, [0.4, 0, 0], atol=0.12)
    assert found.p_value[0] < 1e-6


def test_what_cannot_be_parameterized_is_refused():
    fit = fitted(draw(TRUTH, 8))
    for peaks, message in (({"a": (10, 10.4)}, "at least 3"), ([7, 14], "must be like")):
        with pytest.raises(xfme.XfmeError, match=message):
            fit.fme.parameterize(peaks)
    with pytest.raises(xfme.XfmeError, match="at least 10 frequencies"):
        fit.sel(frequency=slice(8, 11)).fme.parameterize(PEAKS)


def test_groups_that_differ_in_who_has_a_peak_get_a_remark():
    truth = np.tile(TRUTH, (1, 16, 1))
    truth[:, :6, 2] = 0
    groups = np.array(["patient"] * 8 + ["control"] * 8, object)
    fit = fitted(draw(truth, 20)[0].assign_coords(group=("subject", groups)))
    found = fit.fme.pool("subject", formula="group").fme.parameterize(PEAKS, "group")
    assert "(control: 8 of 8, patient: 2 of 8)" in found.remark.item()


def test_a_peak_beyond_its_band_gets_a_remark():
    fit = fitted(draw(TRUTH, 40))
    for band, edge in (((11, 15), "lower edge of its band (11 Hz)"), ((6, 9.5), "upper edge")):
        with pytest.warns(UserWarning, match="edge of its band"):
            assert edge in fit.fme.parameterize({"alpha": band}).remark.item()


@pytest.mark.parametrize("options", [{}, {"window": 1.0}])
@pytest.mark.parametrize("is_study", [False, True])
def test_a_peak_that_one_condition_moves_out_gets_a_remark(is_study, options, nothing_computed):
    truth = np.tile(TRUTH, (2, 4 if is_study else 1, 1))
    moved = truth.copy()
    moved[1, :, 1] = 8
    x = two_conditions(np.random.default_rng(0), truth, moved, log_gaussian)
    fit = fitted(x, formula="k", correlation="independent", **options)
    fit = fit.fme.pool("subject") if is_study else fit.isel(subject=0)
    with nothing_computed():
        found = fit.chunk().fme.parameterize({"alpha": (9, 14)}, "k")
    inside, outside = found.remark.values
    assert "edge of its band" not in inside
    assert "lower edge of its band (9 Hz)" in outside


def test_a_few_subjects_at_the_edge_get_a_remark_though_the_mean_is_inside():
    truth = np.tile(TRUTH, (1, 12, 1))
    truth[:, :3, 1] = 7.3
    study = fitted(draw(truth, 30)[0]).fme.pool("subject")
    assert "(8 Hz) in 25% of the curves" in study.fme.parameterize({"a": (8, 13)}).remark.item()


def test_peaks_inside_their_band_get_no_remark_on_its_edge():
    rng = np.random.default_rng(0)
    model = model_of((7, 14))
    x = signals(rng, truths(rng, 200) * [1, 1, 0.5, 1], 20, OSCILLATOR)  # weak ones, too
    curves = x.fme.periodogram(n_tapers=3, fmin=3, fmax=34.5).mean("replicate")
    assert _marks(model, curves.values)[:, 1:].any(axis=1).mean() <= 0.05
