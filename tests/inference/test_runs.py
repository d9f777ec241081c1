"""Conditions in runs, groups, outliers and the recording's own band, on signals made in time."""

import numpy as np
import pytest
import xarray as xr
from designs import N_TRIALS, experiment, grouped, labels, shapes
from experiments import holds
from scipy import stats
from signals import ALPHA, FREQUENCY, Shape, density, drift, trials, with_artefacts

import xfme

TRIAL = np.arange(N_TRIALS)


def found(fit):
    return float((fit.fme.test("condition").p_value < 0.05).mean())


def alpha_power(x):
    return x.fme.periodogram().sel(frequency=slice(*ALPHA["alpha"])).mean("frequency").values


@pytest.mark.parametrize("n_blocks", [4, 8])
@pytest.mark.parametrize("nuisance", ["all jump", "drifting peak", "drifting line"])
def test_blocks_keep_the_level(nuisance, n_blocks):
    x = experiment(0, 150, nuisance, n_blocks, Shape())
    fit = x.fme.fit(formula="condition", predict=False)
    assert found(fit) <= 0.08
    assert holds(fit.fme.band("condition"), 0).all("frequency").mean() >= 0.92


@pytest.mark.parametrize(("n_blocks", "least"), [(4, 0.45), (8, 0.7)])
def test_a_peak_is_found_despite_jumps(n_blocks, least):
    x = experiment(0, 150, "jumps", n_blocks, Shape(height=1))
    assert found(x.fme.fit(formula="condition", predict=False)) >= least


@pytest.mark.parametrize("order", ["abab", "abababab", "abaab"])
def test_band_power_is_the_t_test_on_the_means_of_runs(order):
    x = experiment(0, 5, "jumps", 8, Shape()).drop_vars("condition")
    block = TRIAL * len(order) // N_TRIALS
    is_second = np.array(list(order)) == "b"
    # Blocks of one condition that adjoin are one run, unless groups= tells them apart.
    fit = x.assign_coords(condition=("replicate", is_second[block]), block=("replicate", block))
    fit = fit.fme.fit(formula="condition", **({"groups": "block"} if "aa" in order else {}))
    means = alpha_power(x).reshape(5, len(order), -1).mean(axis=2)
    expected = stats.ttest_ind(means[:, is_second], means[:, ~is_second], axis=1)
    power = fit.fme.band_power(ALPHA, term="condition").squeeze("band")
    low, high = expected.confidence_interval()
    if "aa" not in order:
        np.testing.assert_allclose([power.lower, power.upper], [low, high], atol=1e-4)
    else:  # Welch's variance, with Bell and McCaffrey's df; a drift may widen it
        variance = means[:, is_second].var(1, ddof=1) / 2 + means[:, ~is_second].var(1, ddof=1) / 3
        df = (1 / 2 + 1 / 3) ** 2 / (1 / 4 + 1 / 18)
        np.testing.assert_allclose(power.estimate, (low + high) / 2, atol=1e-4)
        ratio = (power.upper - power.estimate) / (stats.t.isf(0.025, df) * np.sqrt(variance))
        assert ratio.min() == pytest.approx(1, abs=1e-3)


def test_an_effect_that_differs_between_groups_gets_the_paired_t_test():
    x = grouped(0, 150, 6, Shape(), Shape(0.2, 0.08, 0.5))
    fit = x.fme.fit(formula="condition", groups="group", correlation="independent", predict=False)
    assert found(fit) <= 0.08
    means = alpha_power(x).reshape(150, 6, -1, 2).mean(axis=2)
    expected = stats.ttest_rel(means[..., 1], means[..., 0], axis=1).confidence_interval()
    power = fit.fme.band_power(ALPHA, term="condition").squeeze("band")
    np.testing.assert_allclose([power.lower, power.upper], expected, atol=1e-4)


def test_few_groups_are_remarked_on():
    for n_groups in (3, 12):
        fit = grouped(0, 2, n_groups, Shape(), Shape()).fme.fit(formula="condition", groups="group")
        assert fit.fme.summary().checks.str.contains("few groups").all() == (n_groups == 3)


def test_one_run_of_each_gives_the_plain_difference_and_a_warning():
    x = experiment(0, 8, "drifting peak", 2, Shape(height=1))
    spectra, fit = x.fme.periodogram(), x.fme.fit(formula="condition")
    plain = spectra[:, 60:].mean("replicate") - spectra[:, :60].mean("replicate")
    np.testing.assert_allclose(fit.fme.band("condition").estimate, plain, atol=1e-4)
    with pytest.warns(UserWarning, match="condition and time cannot be told apart"):
        assert fit.fme.test("condition").p_value.notnull().all()
    assert fit.fme.summary().checks.str.contains("one run of each").all()
    assert fit.fme.pool("run").fme.test("condition").p_value < 0.05
    assert found(x.fme.fit(formula="condition", correlation="independent")) == 1


def test_a_blocked_term_is_tested_against_its_runs_beside_a_shuffled_one():
    x = experiment(0, 100, "jumps", 8, Shape())
    x = x.assign_coords(rt=("replicate", np.random.default_rng(0).normal(size=N_TRIALS)))
    fit = x.fme.fit(formula="condition + rt", predict=False)
    assert found(fit) <= 0.08
    np.testing.assert_allclose(fit.between_runs_df[:, 1], 6, atol=0.2)
    assert not fit.between_runs_df[:, 2].any()


def test_fits_with_different_runs_can_be_joined():
    fits = [
        experiment(0, 2, "jumps", n, Shape()).fme.fit(formula="condition") for n in (4, 8, None)
    ]
    joined = xr.concat(fits, "session", coords="different", compat="equals")
    expected = [fit.fme.test("condition").p_value for fit in fits]
    np.testing.assert_allclose(joined.fme.test("condition").p_value, expected, rtol=1e-4)


@pytest.mark.parametrize("kind", ["blink", "spike", "muscle"])
def test_artefacts_are_marked(kind):
    rng = np.random.default_rng(0)
    where = rng.random((40, N_TRIALS)) < 0.06
    x = with_artefacts(trials(shapes(rng, 40, "none"), rng, "run"), kind, where, rng)
    fit = x.fme.fit(n_tapers=3, predict=False)
    assert fit.valid.all()
    assert fit.outlying.values[where].mean() >= 0.85
    assert fit.outlying.values[~where].mean() <= 0.01


def test_uneven_artefacts_are_named_and_can_be_left_out():
    rng = np.random.default_rng(0)
    condition = labels(rng, 1, None)[0]
    where = np.tile((condition == 1) & (np.cumsum(condition) % 4 == 0), (8, 1))
    x = with_artefacts(trials(shapes(rng, 8, "none"), rng, "run"), "muscle", where, rng)
    x = x.assign_coords(condition=("replicate", np.array(["rest", "task"])[condition]))
    flagged, excluded = (
        x.fme.fit(formula="condition", n_tapers=3, outliers=o) for o in ("flag", "exclude")
    )
    table, marked = flagged.fme.summary(), flagged.outlying.values[0]
    counts = [marked[condition == level].sum() for level in (0, 1)]
    assert table.outliers_by_condition[0] == "rest: {}, task: {}".format(*counts)
    assert table.checks.str.contains("uneven along condition").all()
    assert "uneven" in flagged.fme.pool("run").fme.summary().checks.item()
    xr.testing.assert_equal(excluded.valid, ~flagged.outlying)
    by_hand = x.where(excluded.valid).fme.fit(formula="condition", n_tapers=3)
    xr.testing.assert_allclose(excluded.predicted, by_hand.predicted, atol=1e-6)  # single precision


def test_a_strong_effect_in_a_rare_condition_is_no_outlier():
    rng, rare = np.random.default_rng(0), TRIAL % 15 == 0
    x = trials(shapes(rng, 10, "none").plus(Shape(level=4.0 * rare)), rng, "run")
    assert x.fme.fit().outlying[:, rare].all()
    assert x.assign_coords(rare=("replicate", rare)).fme.fit(formula="rare").outlying.mean() < 0.01


def test_predictions_follow_each_trials_alpha_power():
    rng = np.random.default_rng(0)
    shape = shapes(rng, 30, "none")
    fit, truth = trials(shape, rng, "run").fme.fit(), np.log(density(shape))
    alpha = (FREQUENCY >= 8) & (FREQUENCY <= 13)
    ours, true = (c[..., alpha].mean(-1) - c.mean(-1) for c in (fit.predicted.values, truth))
    assert stats.pearsonr(ours, true, axis=1).statistic.mean() >= 0.45
    assert 0.3 <= fit.random_sd.sel(frequency=10).mean() <= 0.48


def test_the_recordings_band_holds_the_mean_of_the_recorded_trials():
    rng = np.random.default_rng(0)
    shape = shapes(rng, 150, "drifting peak").plus(Shape(level=0.5 * drift(rng, (150, N_TRIALS))))
    fit = trials(shape, rng, "run").fme.fit(predict=False)
    own, process = fit.fme.band(scope="recording"), fit.fme.band()
    assert holds(own, np.log(density(shape)).mean(axis=1)).all("frequency").mean() >= 0.92
    assert (own.upper - own.lower).mean() <= 1.1 < (process.upper - process.lower).mean()
    power = fit.fme.band_power(ALPHA, scope="recording")
    assert (power.upper - power.lower).max() < 0.25
    with pytest.raises(xfme.XfmeError, match="before pooling"):
        fit.fme.pool("run").fme.band(scope="recording")
    with pytest.raises(xfme.XfmeError, match="'process', 'recording'"):
        fit.fme.band(scope="trials")
