"""Bands with few independent blocks, and what cannot be estimated at all."""

import numpy as np
import pytest
import xarray as xr
from designs import experiment
from scipy import stats
from signals import ALPHA, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, trials

from xfme._inference.kernels.model_based import maximum_modulus_alpha

pytestmark = pytest.mark.filterwarnings("ignore:Remark", "ignore:Each level")


def noise(*shape, dims=(), **coords):
    values = np.random.default_rng(0).normal(size=(*shape, 128))
    return xr.DataArray(values, coords, (*dims, "trial", "time"), attrs={"sampling_rate": 64.0})


def width(result):
    return result.upper - result.lower


def unevenness(band):
    return width(band).max("frequency") / width(band).median("frequency")


def misses(band, truth):
    return ((band.lower > truth) | (band.upper < truth)).any("frequency").mean()


def assert_unknown(result):
    assert (result.method == "none").all()
    for name in {"lower", "upper", "standard_error", "p_value"} & set(result):
        assert result[name].isnull().all(), name


@pytest.mark.parametrize(("count", "df"), [(1, 1), (3, 2), (60, 1), (60, 5), (200, 300)])
def test_the_critical_value_is_that_of_the_studentized_maximum_modulus(count, df):
    for alpha in (0.3, 0.05, 1e-4):
        pointwise = maximum_modulus_alpha(np.array([[count]]), np.array([[df]]), alpha).item()
        critical = stats.t.isf(pointwise / 2, df)
        s = np.geomspace(1e-9, 10, 20_001)
        exceeds = 1 - (1 - 2 * stats.norm.sf(critical * s)) ** count
        found = np.trapezoid(exceeds * stats.chi.pdf(s, df, scale=df**-0.5), s)
        assert found == pytest.approx(alpha, rel=0.01)


@pytest.mark.parametrize(("n_blocks", "nuisance"), [(4, "none"), (4, "all jump"), (6, "none")])
def test_a_band_of_few_blocks_is_even_and_holds(n_blocks, nuisance):
    x = experiment(0, 80, nuisance, n_blocks, Shape())
    fit = x.fme.fit(formula="condition", n_tapers=3, fmax=30, predict=False)
    effect = fit.fme.band("condition")
    mean = fit.fme.band(at={"condition": 1})
    for band, truth in ((effect, 0), (mean, mean.estimate.mean("run"))):
        assert unevenness(band).quantile(0.8) < 3
        assert misses(band, truth) <= 0.08
        assert width(band).median() < 80 * band.estimate.std("run").median()


@pytest.mark.parametrize("n_subjects", [2, 3, 5])
def test_a_band_of_few_subjects_is_even_and_holds(n_subjects):
    rng = np.random.default_rng(0)
    own = SUBJECT_SPREAD.draw(rng, (150, n_subjects, 1))
    x = trials(
        USUAL.plus(own).plus(TRIAL_SPREAD.draw(rng, (150, n_subjects, 10))), rng, "run", "subject"
    )
    band = x.fme.fit(n_tapers=3, fmax=30, predict=False).fme.pool("subject").fme.band()
    assert unevenness(band).median() < 3
    assert misses(band, band.estimate.mean("run")) <= 0.08
    assert width(band).median() < 80 * band.estimate.std("run").median()


@pytest.mark.parametrize("order", ["abab", "abba", "abcabc"])
def test_a_mean_of_one_or_two_runs_takes_the_scatter_of_all(order):
    """With equal runs, that is the interval of least squares on the runs' means."""
    order = np.array(list(order.replace("bb", "b")))
    x = noise(16 * len(order), state=("trial", np.repeat(order, 16)))
    fit = x.fme.fit(formula="state")
    found = fit.fme.band_power(ALPHA, at={"state": "b"})
    alpha = x.fme.periodogram().sel(frequency=slice(*ALPHA["alpha"]))
    means = alpha.values.reshape(len(order), -1).mean(axis=1)
    df = len(order) - len(set(order))
    squares = sum(means[order == level].var() * np.sum(order == level) for level in set(order))
    assert found.df.item() == pytest.approx(df)
    expected = np.sqrt(squares / df / np.sum(order == "b"))
    assert found.standard_error.item() == pytest.approx(expected, rel=0.02)


def test_conditions_within_single_periods_have_no_error_of_zero():
    fit = noise(120, stage=("trial", np.arange(120) // 12)).fme.fit(formula="C(stage)")
    at = {"stage": list(range(10))}
    assert (fit.fme.band_power(ALPHA, at=at).standard_error > 0.01).all()
    # Stages 0 and 4 lie within one period each, so nothing shows how their difference varies.
    for question, arguments in (("band", ()), ("band_power", (ALPHA,)), ("test", ())):
        assert_unknown(getattr(fit.fme, question)(*arguments, "stage[4]"))
    peak = fit.fme.measure(lambda spectrum: spectrum.max("frequency"), at=at)
    is_known = peak.method != "none"
    assert 0 < is_known.sum() < 10
    assert (peak.standard_error > 1e-3).where(is_known, peak.standard_error.isnull()).all()


@pytest.mark.parametrize("n_subjects", [3, 8])
def test_copies_of_one_subject_give_no_error(n_subjects):
    one = noise(30, hit=("trial", np.arange(30) % 2))
    study = one.expand_dims(subject=n_subjects).fme.fit(formula="hit").fme.pool("subject")
    assert_unknown(study.fme.band("hit"))
    assert_unknown(study.fme.band_power(ALPHA, "hit"))
    assert_unknown(study.fme.band_power(ALPHA, "hit", kind="absolute"))
    assert_unknown(study.fme.test("hit"))


def test_a_measure_that_never_varies_has_its_value_and_no_error():
    fit = noise(8, 30, dims=["subject"]).fme.fit()
    for each in (fit, fit.fme.pool("subject")):
        found = each.fme.measure(lambda spectrum: 0 * spectrum.max("frequency") + 1.1)
        np.testing.assert_allclose(found.estimate, 1.1)
        assert_unknown(found)


@pytest.mark.parametrize("n_subjects", [1, 4, 8])
def test_a_baseline_of_one_window_leaves_the_other_times_their_limits(n_subjects):
    fit = noise(n_subjects, 20, dims=["subject"]).fme.fit(window=0.5)
    fit = fit.fme.pool("subject") if n_subjects > 1 else fit
    first = float(fit.time[0])
    band = fit.fme.band(baseline=(first, first + 0.01))
    assert (band.method != "none").all()
    np.testing.assert_allclose(band.estimate.isel(time=0), 0, atol=1e-12)
    assert width(band).isel(time=0).isnull().all()
    assert (width(band).isel(time=slice(1, None)) > 0.1).all()
