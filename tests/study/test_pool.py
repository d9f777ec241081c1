"""Sessions as a second level."""

import numpy as np
import pytest
import xarray as xr
from experiments import experiments, shifted
from statsmodels.stats.meta_analysis import combine_effects


@pytest.mark.parametrize(("n_sessions", "levels"), [(3, [0, 1]), (16, [0, 1, -1])])
def test_sessions_with_effects_of_their_own_keep_the_level(n_sessions, levels):
    batch = {"run": 100, "session": n_sessions}
    x = experiments(0, n_replicates=18, block_length=1, random_variance=0, batch=batch).signal
    x = x.assign_coords(dose=("replicate", np.resize(levels, 18)))
    spectra = shifted(x, "run", "session", spread=x.dose)
    fit = spectra.fme.fit(formula="C(dose, contr.treatment(0))", predict=False)
    assert (fit.fme.pool("session").fme.test("dose").p_value < 0.05).mean() <= 0.08


def test_six_sessions_that_agree_show_a_peak():
    def peak(f):
        return 1.2 * np.exp(-0.5 * ((f - 20) / 2) ** 2)

    sizes = {"n_replicates": 64, "n_samples": 256, "batch": {"run": 20, "session": 6}}
    fit = experiments(0, peak, block_length=4, **sizes).fme.fit(formula="condition", predict=False)
    assert (fit.fme.pool("session").fme.test("condition").p_value < 0.05).mean() > 0.8


def test_pooling_a_few_is_a_random_effects_meta_analysis():
    x = experiments(6, n_replicates=32, block_length=1).signal
    x = x * xr.DataArray(np.exp(np.random.default_rng(0).normal(size=6)), dims="run")
    fit = x.fme.fit(formula="condition")
    pooled = fit.fme.pool("run")
    expected = combine_effects(
        fit.gls_estimate[:, 0, 0].values, fit.gls_covariance[:, 0, 0, 0].values, "dl"
    )
    assert pooled.gls_estimate[0, 0] == pytest.approx(expected.mean_effect_re)
    assert pooled.random_variance[0] == pytest.approx(expected.tau2)
    assert pooled.gls_covariance[0, 0, 0] == pytest.approx(expected.var_hksj_re)
    assert pooled.gls_df[0, 0] == 5
    assert {"population", "effect", "predicted", "random_sd", "outlying"} <= set(pooled.data_vars)
    assert pooled.fme.summary().n_replicates.item() == 6


def test_pooling_allows_for_effects_that_differ_between_sessions():
    spectra = experiments(
        0, n_replicates=24, block_length=1, batch={"run": 100, "session": 8}
    ).fme.periodogram()
    own = xr.DataArray(np.random.default_rng(0).normal(size=(100, 8)), dims=("run", "session"))
    spectra += 2 * own * (spectra.condition == "b") * (abs(spectra.frequency - 30) < 9)
    pooled = spectra.fme.fit(formula="condition", predict=False).fme.pool("session")
    assert (pooled.fme.test("condition").p_value < 0.05).mean() <= 0.08
    assert pooled.fme.pool("run").fme.band("condition").lower.dims == ("frequency",)


def test_pooling_leaves_out_failed_units(x):
    x[1] = np.nan
    fit = x.rename(channel="session").fme.fit(formula="condition")
    pooled = fit.fme.pool("session")
    assert list(pooled.valid) == [True, False, True]
    xr.testing.assert_allclose(pooled.effect, fit.isel(session=[0, 2]).fme.pool("session").effect)
    assert (
        fit.isel(session=[0, 1]).fme.pool("session").fme.summary().status.item()
        == "too_few_replicates"
    )
    part = fit.sel(frequency=slice(50, 90)).fme.pool("session")
    xr.testing.assert_allclose(part.population, pooled.population.sel(frequency=slice(50, 90)))
