"""One way to answer: resampling in one recording, joint tests, and the method of each result."""

import numpy as np
import pytest
import uneven
import xarray as xr
from designs import N_TRIALS, experiment, shapes
from experiments import holds
from permutations import peers
from signals import ALPHA, TRIAL_SPREAD, USUAL, Shape, trials

import xfme

TRIAL = np.arange(N_TRIALS)
CODINGS = ["k", "C(k, levels=['b', 'c', 'a'])", "C(k, contr.sum)", "C(k, contr.poly)"]


def fit_of(x, formula="condition", **options):
    return x.fme.fit(formula=formula, n_tapers=3, fmax=30, predict=False, **options)


def channels(seed, n_blocks, height, count=6):
    """Channels that share most of their signal. The first three have the effect."""
    common = experiment(seed, 1, "none", n_blocks, Shape())[0]
    own = experiment(seed + 1, count, "none", None, Shape()).drop_vars("condition")
    spectra = (common + 0.3 * own).rename(run="channel").fme.periodogram(n_tapers=3, fmax=30)
    effect = height * spectra.condition * (spectra.channel < 3) * (abs(spectra.frequency - 20) < 3)
    return (spectra + effect).assign_attrs(spectra.attrs).fme.fit(formula="condition")


@pytest.mark.parametrize("n_blocks", [8, 30])
def test_a_peak_is_found_as_often_as_by_a_cluster_test_of_the_blocks(n_blocks):
    x = experiment(0, 120, "none", n_blocks, Shape(height=0.5))
    result = fit_of(x).fme.test("condition")
    means = x.fme.periodogram(n_tapers=3, fmax=30).coarsen(replicate=N_TRIALS // n_blocks).mean()
    theirs = [peers(own, np.arange(n_blocks) % 2 == 1, None, False)[0] for own in means.values]
    assert (result.p_value <= 0.05).mean() >= np.mean(np.less_equal(theirs, 0.05)) - 0.05 > 0.3
    assert set(result.method.values) <= {"resampling", "model beyond resampling"}


def test_the_blocks_add_up_to_the_estimate_and_are_alike_in_all_channels(x):
    x = x.assign_coords(rt=("replicate", np.random.default_rng(0).normal(size=24)))
    x[1, [2, 9]] = np.nan
    fit = x.fme.fit(formula="condition + rt")
    total = fit.cell_contribution.sum("sample_cell")
    np.testing.assert_allclose(total[:, 1:], fit.gls_estimate[:, 1:], atol=1e-8)
    np.testing.assert_allclose(fit.cell_leverage.sum("sample_cell"), [np.eye(3)] * 3, atol=1e-10)
    assert (fit.cell_run[..., 1] == fit.cell_run[0, :, 1]).all()
    assert fit.cell_run[..., 1].max() == 7


@pytest.mark.parametrize("n_blocks", [12, None])
def test_one_recording_has_families_and_clusters(n_blocks):
    fit = channels(0, n_blocks, 0.6)
    tested, holm = (fit.fme.test("condition", adjust=name) for name in ("resample", "holm"))
    assert (tested.p_value <= 0.05).values.tolist() == [True] * 3 + [False] * 3
    assert (tested.p_value[3:] <= holm.p_value[3:]).all()
    band = fit.fme.band("condition", across="channel")
    xr.testing.assert_allclose(band, fit.fme.band("condition", level=1 - 0.05 / 6))
    found = fit.fme.clusters("condition", neighbours=np.ones((6, 6)))
    assert found.p_value[0] <= 0.01
    assert found.label.sel(frequency=20).values.tolist()[:3] == [1, 1, 1]


def test_alike_channels_cost_little_and_keep_the_familys_level():
    results = [channels(2 * n, 12, 0).fme.test("condition", adjust="resample") for n in range(40)]
    least = np.array([[own.p_value.min(), own.p_unadjusted.min()] for own in results])
    assert np.mean(least[:, 0] <= 0.05) <= 0.125
    assert np.median(least[:, 0] / least[:, 1]) < 3


def test_each_result_names_its_method(x):
    designs = [(4, 0), (12, 0), (12, 3)]
    fits = [fit_of(experiment(0, 1, "none", n, Shape(height=h))[0]) for n, h in designs]
    joined = xr.concat(fits, "session", coords="different", compat="equals")
    tested = joined.fme.test("condition")
    assert tested.method.values.tolist() == ["model", "resampling", "model beyond resampling"]
    assert tested.p_value[2] < 1 / 1024 <= tested.p_value[1]
    assert set(joined.fme.band("condition").method.values) == {"model"}
    study = fit_of(experiment(0, 8, "none", None, Shape())).fme.pool("run")
    assert study.fme.band("condition").method == "resampling"
    assert (4.34 * study.fme.band_power(ALPHA, term="condition")).method == "t distribution"
    x[1] = 0
    assert x.fme.fit().fme.band().method.values.tolist() == ["model", "none", "model"]


def test_the_number_of_resamples_and_the_seed():
    fit = fit_of(experiment(0, 4, "none", None, Shape()))
    usual, again, other = (fit.fme.test("condition", seed=seed).p_value for seed in (0, 0, 1))
    xr.testing.assert_identical(usual, again)
    assert 0 < abs(usual - other).max() < 0.1
    few = fit.fme.test("condition", n_resamples=200, adjust="resample")
    np.testing.assert_allclose(few.p_value * 200, np.round(few.p_value * 200))
    assert abs(few.p_unadjusted - usual).max() < 0.15
    study = fit_of(experiment(0, 14, "none", None, Shape())).fme.pool("run")
    widths = [study.fme.band("condition", seed=seed).upper.mean() for seed in (0, 1)]
    assert 0 < abs(widths[0] / widths[1] - 1) < 0.1
    assert study.fme.clusters("condition", n_resamples=50).p_value.min() >= 1 / 50


@pytest.mark.parametrize("height", [0.2, 3])
@pytest.mark.parametrize(
    ("n_subjects", "length", "nuisance"),
    [
        (1, 1, "drifting peak"),
        (1, 10, "drifting peak"),
        (1, 20, "jumps"),
        (4, 1, "none"),
        (9, 1, "none"),
    ],
)
def test_no_coding_changes_a_joint_test(n_subjects, length, nuisance, height):
    rng, level = np.random.default_rng(0), TRIAL // length % 3
    x = trials(
        shapes(rng, n_subjects, nuisance).plus(Shape(height=height * (level - 1))), rng, "run"
    )
    x = x.astype(float).assign_coords(k=("replicate", np.array(list("abc"))[level]))
    fits = [fit_of(x, formula) for formula in CODINGS]
    p_values = [
        xfme.test(f.fme.pool("run") if n_subjects > 1 else f, "k").p_value.item() for f in fits
    ]
    np.testing.assert_allclose(p_values, p_values[0], rtol=1e-3)


def test_no_coding_changes_the_joint_tests_between_subjects():
    rng = np.random.default_rng(0)
    x = uneven.subjects(rng, (1, 15, 12), Shape())[0]
    x = x.assign_coords(k=("subject", np.repeat(list("abc"), [4, 5, 6])), j=x.replicate % 3)
    fit = x.fme.fit(formula="C(j)")
    for term in ("k", "j:k"):
        p_values = [fit.fme.pool("subject", formula=f).fme.test(term).p_value for f in CODINGS]
        np.testing.assert_allclose(p_values, p_values[0], rtol=1e-6)


def test_three_levels_are_found_as_often_as_by_the_repeated_measures_cluster_test():
    ours, reordered, theirs = uneven.three_levels(np.random.default_rng(0), 40, [0, -0.2, 0.2])
    assert ours == reordered >= theirs > 0.5


@pytest.mark.parametrize("stray", ["pause", "begin"])  # the latter becomes the reference
def test_a_stray_level_costs_only_its_own_contrasts(stray):
    x = experiment(0, 8, "none", N_TRIALS, Shape(height=1))
    labels = np.array(["left", "right"], object)[x.condition]
    labels[0, 5] = stray
    fit = fit_of(x.assign_coords(condition=(x.condition.dims, labels)))
    assert (fit.fme.test("condition").p_value < 0.05).all()
    checks = fit.fme.summary().checks
    assert f"level '{stray}' of condition has only 1 replicate" in checks[0]
    assert f"level '{stray}' of condition has no replicate" in checks[1]
    study = fit.fme.pool("run")
    assert study.fme.test("condition").p_value < 0.01
    assert f"level '{stray}' of condition is in 1 of 8 sessions" in study.fme.summary().checks[0]
    clean = fit_of(x).fme.pool("run")
    xr.testing.assert_allclose(study.fme.band().estimate, clean.fme.band().estimate, atol=0.02)


def test_a_group_of_two_costs_only_its_own_contrasts():
    x = uneven.subjects(np.random.default_rng(0), (1, 18, 8), Shape(), Shape(0.1))[0]
    x = x.assign_coords(site=("subject", np.repeat(list("abc"), [2, 8, 8])))
    x = (x + 1.0 * (x.site == "c")).assign_attrs(x.attrs)
    study = x.fme.fit().fme.pool("subject", formula="site")
    tested = study.fme.test("site")
    assert tested.p_value < 0.01
    assert "resampling" in tested.method.item()
    assert "level 'a' of site has only 2 subjects" in study.fme.summary().checks[0]


def test_patients_who_only_make_more_errors_do_not_differ():
    assert max(uneven.found(uneven.errors(np.random.default_rng(0), 12))) <= 2 / 12


@pytest.mark.parametrize("design", [uneven.paired_coherence, uneven.coherence_of_groups])
def test_unequal_numbers_of_trials_make_no_difference_in_coherence(design):
    assert max(uneven.found(design(np.random.default_rng(0), 25, 0, 0))) <= 0.16


def test_a_slow_drift_of_one_peak_widens_the_populations_band():
    """Too few coefficients drift for the likelihood to choose a serial correlation."""
    fit = trials(
        shapes(rng := np.random.default_rng(0), 100, "drifting peak"), rng, "run"
    ).fme.fit()
    is_independent = fit.structure == 0
    assert is_independent.sum() >= 10
    assert (fit.between_runs_df[:, 0] > 0)[is_independent].mean() > 0.4


def test_sessions_with_lines_of_their_own_keep_the_level():
    """Their differences sit in a few fine coefficients, so a scale's mean is no prior for them."""
    rng, condition = np.random.default_rng(0), np.arange(12) % 2
    x = trials(USUAL.plus(TRIAL_SPREAD.draw(rng, (150, 3, 12))), rng, "run", "session")
    x = x.assign_coords(condition=("replicate", condition)).fme.periodogram()
    lines = np.exp(-0.5 * (np.arange(127) - np.arange(3, 127, 12)[:, None]) ** 2)
    x.values += 5 * rng.normal(size=(150, 3, 1, len(lines))) @ lines * condition[:, None]
    study = x.fme.fit(formula="condition", predict=False).fme.pool("session")
    assert (study.fme.test("condition").p_value < 0.05).mean() <= 0.07


def test_a_band_covers_where_three_patients_carry_the_estimate():
    """Their flips give too short a tail, with which the band would cover under half the time."""
    values = np.random.default_rng(0).normal(size=(150, 15, 2, 16))
    x = xr.DataArray(
        values, {"patient": ("subject", np.arange(15) < 3)}, ("run", "subject", "replicate", "x")
    )
    fit = (x * (1 + 3 * x.patient)).fme.fit(curve="x", predict=False)
    band = fit.fme.pool("subject", formula="patient").fme.band("patient")
    assert set(band.method.values) == {"resampling"}
    assert holds(band, 0).all("x").mean() >= 0.88
