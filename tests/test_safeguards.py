"""Statistical safeguards that matter only in hard cases, each tested in such a case."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from experiments import experiments, holds
from scipy import stats

import xfme

STORED = Path(__file__).parent / "stored"
SEED = 0


def fit_subjects(values):
    """Fit curves that are given as (study, subject, replicate, point)."""
    curves = xr.DataArray(values, dims=("study", "subject", "replicate", "point"))
    curves = curves.assign_coords(point=np.arange(curves.sizes["point"]))
    return curves.fme.fit(curve="point", correlation="independent", predict=False)


def test_a_skewed_covariate_that_sets_the_spread_gives_few_false_findings():
    """A few subjects carry the slope, so flipping only the whole fit's residuals is not enough.

    The design is harsh, and the bound is therefore well above the nominal 5%.
    """
    rng = np.random.default_rng(SEED)
    dose = stats.lognorm.ppf((np.arange(30) + 0.5) / 30, 0.8)
    own = dose[:, None, None] * rng.normal(size=(200, 30, 1, 32))
    fit = fit_subjects(own + 0.1 * rng.normal(size=(200, 30, 4, 32)))
    study = fit.assign_coords(dose=("subject", dose)).fme.pool("subject", formula="dose")
    result = study.fme.test("dose")
    assert all("resampling" in method for method in result.method.values)
    assert (result.p_value <= 0.05).mean() < 0.16


def test_band_power_allows_for_periods_that_drift_together():
    """Neighbouring periods are alike, so their scatter understates the error of their mean."""
    truth = experiments(
        200, effect=None, n_samples=64, correlation="serial", share=0.99, decay=0.95, seed=SEED
    )
    fit = truth.signal.fme.fit(correlation="serial", predict=False)
    power = fit.fme.band_power({"broad": (10, 110)})
    expected = truth.population.sel(frequency=slice(10, 110)).mean()
    assert holds(power, expected).mean() > 0.88
    assert (power.standard_error**2).mean() > 0.7 * ((power.estimate - expected) ** 2).mean()


def test_sessions_that_agree_are_no_more_certain_than_their_own_errors_allow():
    """No weighted mean has less variance than one over the sum of the precisions."""

    def variance(fit):
        return fit.gls_covariance.isel(parameter=0, parameter_other=0)

    truth = xfme.simulate(n_samples=128, batch={"study": 20, "session": 3}, seed=SEED)
    fit = truth.signal.fme.fit(predict=False)
    least = 1 / (1 / variance(fit)).sum("session")
    assert (variance(fit.fme.pool("session")) / least).min(skipna=False) > 0.999

    # Copies of one session have no scatter at all, so only their own errors are left.
    copies = fit.isel(session=[0, 0, 0]).assign_coords(session=[0, 1, 2])
    expected = variance(fit.isel(session=0)) / 3
    np.testing.assert_allclose(variance(copies.fme.pool("session")), expected, rtol=1e-4)


def test_format_2_gives_no_limits_where_it_lacks_the_scatter_between_runs():
    """It holds that scatter for each parameter alone, and a condition's mean mixes two of them."""
    with xfme.open_fit(STORED / "format2.zarr.zip") as stored:
        fit = stored.load()
    population = fit.fme.band()
    effect = fit.fme.band("condition")
    for alone in (population, effect):
        assert (alone.lower < alone.upper).all()

    mixed = fit.fme.band(at={"condition": "b"})
    assert mixed.lower.isnull().all()
    assert mixed.upper.isnull().all()
    # Half of the trials are of each condition.
    np.testing.assert_allclose(mixed.estimate, population.estimate + effect.estimate / 2, atol=1e-5)


KINDS_OF_STUDY = {
    "subjects": lambda study: study,
    "stored variances": lambda study: study.drop_vars("pooled_estimate"),
    "both, in format 2": lambda study: study.assign_attrs(format_version=2),
}


@pytest.mark.parametrize("as_kind", KINDS_OF_STUDY.values(), ids=KINDS_OF_STUDY)
def test_a_band_of_few_subjects_is_no_narrower_than_students_interval(as_kind):
    """Levels that agree by chance must not borrow the degrees of freedom of the noise.

    Format 1 answers from its stored variances, and so does format 2, though it has its subjects.
    """
    rng = np.random.default_rng(SEED)
    values = rng.normal(size=(100, 3, 8, 256)) + 0.5 * rng.normal(size=(100, 3, 1, 1))
    study = as_kind(fit_subjects(values).fme.pool("subject"))
    band = study.fme.band(level=0.999)
    student = stats.ttest_1samp(values.mean(axis=(2, 3)), 0, axis=1).confidence_interval(0.999)
    width = (band.upper - band.lower).median("point")
    assert (width / (student.high - student.low)).min() > 1 - 1e-6  # at the least, they are equal
    assert holds(band, 0).all("point").mean() >= 0.99
