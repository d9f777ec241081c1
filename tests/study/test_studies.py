"""Formulas over subjects, and the questions that resample them."""

import json

import numpy as np
import pytest
import signals
import statsmodels.formula.api as smf
import study_signals
import xarray as xr
from checks import assert_saves_everywhere
from scipy import sparse, stats
from statsmodels.stats.weightstats import CompareMeans

import xfme

CHANNELS = ["O1", "Oz", "O2", "Fz"]


def spectra_of(n_subjects, seed=0, **sizes):
    """The second condition has more alpha at the back of the head; patients have less in both."""
    rng, sizes = np.random.default_rng(seed), sizes or {"channel": 4}
    patient, task = np.arange(n_subjects) % 3 == 0, np.arange(16) % 2
    own = signals.SUBJECT_SPREAD._replace(center=0.2).draw(rng, (n_subjects, 1, 1))
    shape = signals.USUAL.plus(own).plus(
        signals.TRIAL_SPREAD.draw(rng, (n_subjects, *sizes.values(), 16))
    )
    x = signals.trials(shape, rng, "subject", *sizes).assign_coords(
        subject=[f"s{index}" for index in range(n_subjects)],
        condition=("replicate", np.array(["rest", "task"])[task]),
        group=("subject", np.where(patient, "patient", "control")),
        age=("subject", rng.uniform(20, 70, n_subjects)),
    )
    x = x.fme.periodogram(fmax=24, taper="dpss", n_tapers=3)
    if "channel" not in sizes:
        return x
    x = x.assign_coords(channel=CHANNELS)
    height = 0.8 * (x.condition == "task") * (x.channel != "Fz") - 3 * (x.group == "patient")
    return (x + height * (abs(x.frequency - 10) <= 2)).assign_attrs(x.attrs)


def fit_of(spectra, formula="condition"):
    return spectra.fme.fit(formula=formula, correlation="independent", predict=False)


def alpha_means(fit, parameter):
    curves = fit.gls_estimate.sel(parameter=parameter).fme.idwt()
    return curves.isel(frequency=slice(15, 26)).mean("frequency")


def answers(study, term="condition"):
    return [
        study.fme.test(term, adjust="resample"),
        study.fme.band(term, across="channel"),
        study.fme.band_power(signals.ALPHA, term=term),
    ]


@pytest.fixture(scope="module")
def spectra():
    return spectra_of(18)


@pytest.fixture(scope="module")
def fit(spectra):
    return fit_of(spectra)


@pytest.fixture(scope="module")
def study(fit):
    return fit.fme.pool("subject", formula="group + age")


def test_terms_act_on_the_population_and_on_each_effect(study):
    assert study.term.values.tolist() == [
        "condition", "group", "condition:group", "age", "condition:age"
    ]  # fmt: skip
    assert json.loads(study.term_contrasts)["group"] == "patient - control"
    assert (study.effect.sel(term="group", frequency=10) < -0.7).all()
    assert (study.fme.test("group").p_value < 0.05).all()
    xr.testing.assert_equal(study.fme.band("group:condition"), study.fme.band("condition:group"))


def test_an_effect_is_found_and_located(study):
    test, band, _ = answers(study)
    assert (test.p_value < 0.05).values.tolist() == [True, True, True, False]
    assert (test.p_value >= test.p_unadjusted).all()
    xr.testing.assert_equal(test.p_unadjusted, study.fme.test("condition").p_value)
    above = band.lower > 0
    assert above.sel(frequency=10).values.tolist() == [True, True, True, False]
    assert not above.sel(frequency=slice(12.5, None)).any()
    assert (band.upper > study.fme.band("condition").upper).all()
    found = study.fme.clusters("condition")
    assert found.label.sel(frequency=10).values.tolist()[:3] == [1, 1, 1]
    assert found.p_value[0] < 0.01
    assert found.mass[0] > 0
    assert set(np.unique(found.label)) == {0, *found.cluster.values}


def test_holm_is_not_held_back_by_the_number_of_flips(fit):
    few = fit.isel(subject=slice(8)).fme.pool("subject")
    assert few.fme.test("condition", adjust="holm").p_value.min() < 4 / 128


@pytest.mark.parametrize("n_subjects", [4, 18])
def test_band_power_is_the_t_interval_of_the_subjects(fit, n_subjects):
    fit = fit.isel(subject=slice(n_subjects))
    power = fit.fme.pool("subject").fme.band_power(signals.ALPHA, term="condition")
    expected = stats.ttest_1samp(alpha_means(fit, "condition"), 0).confidence_interval()
    np.testing.assert_allclose(power.lower[:, 0], expected.low, 1e-4, 1e-5)


def test_band_power_of_groups_and_covariates_is_statsmodels(fit, study):
    one = fit.sel(channel="Oz")
    table = alpha_means(one, "condition").to_dataframe("y")
    groups = (table.y[table.group == name] for name in ("patient", "control"))
    welch = CompareMeans.from_data(*groups).tconfint_diff(usevar="unequal")
    pooled = one.fme.pool("subject", formula="group")
    power = pooled.fme.band_power(signals.ALPHA, term="condition:group")
    np.testing.assert_allclose([power.lower[0], power.upper[0]], welch, 1e-4)
    expected = smf.ols("y ~ group + age", table).fit()
    power = study.sel(channel="Oz").fme.band_power(signals.ALPHA, term="condition:age")
    assert power.estimate.item() == pytest.approx(expected.params["age"], rel=1e-3)


def test_one_file_for_each_condition_gives_the_paired_analysis(spectra, fit):
    files = [
        spectra.isel(replicate=spectra.condition.values == name).assign_coords(condition=name)
        for name in ("rest", "task")
    ]
    sessions = xr.concat(files, "condition").stack(session=["subject", "condition"])
    apart = fit_of(sessions.isel(session=slice(-1)), None)
    paired = apart.fme.pool("session", formula="condition * group", groups="subject")
    assert (paired.n_replicates[0], paired.effective_replicates[0]) == (35, 18)
    assert paired.fme.correlation()[0, 0, 1] > 0.5
    together = fit.isel(subject=slice(-1)).fme.pool("subject", formula="group")
    both = (answers(pooled, "condition:group") for pooled in (paired, together))
    for ours, expected in zip(*both, strict=True):
        xr.testing.assert_allclose(
            # Outliers are found within a file, so the two have different checks of them.
            ours.drop_vars(["p_value", "remark"], errors="ignore"),
            expected.drop_vars(["p_value", "remark"], errors="ignore"),
            rtol=0.02,
            atol=2e-3,
        )
    assert "groups='subject'" in apart.fme.pool("session").fme.summary().checks.iloc[0]


@pytest.mark.parametrize(("n_subjects", "least"), [(5, 0), (18, 0.02)])
def test_unequal_groups_keep_the_level(n_subjects, least):
    x = spectra_of(n_subjects, run=150)[:, :, :4]
    rng = np.random.default_rng(1)
    spread = np.where(x.group == "patient", 1.6, 1)[:, None, None, None]
    own = signals.SUBJECT_SPREAD.draw(rng, (n_subjects, 150, 1))
    own = np.log(signals.density(signals.USUAL.plus(own), x.frequency.values))
    x = x - x.mean(["run", "replicate"]) + spread * (own - own.mean(axis=1, keepdims=True))
    pooled = x.fme.fit(curve="frequency", predict=False).fme.pool("subject", formula="group")
    p_value = pooled.fme.test("group").p_value
    assert least <= (p_value < 0.05).mean() <= 0.1
    assert n_subjects < 7 or (p_value > 0.95).mean() < 0.1
    band = pooled.fme.band("group")
    assert ((band.lower < 0) & (band.upper > 0)).all("frequency").mean() >= 0.9


def test_a_lazy_study_answers_without_pooling_its_curves(study, fit, monkeypatch):
    monkeypatch.setattr("xfme._study.pool.pool_sessions", None)
    lazy = fit.chunk(subject=5, channel=3).fme.pool("subject", formula="group + age")
    xr.testing.assert_allclose(lazy.fme.test("condition").compute(), study.fme.test("condition"))
    with pytest.raises(TypeError, match="not callable"):
        lazy.population.compute()


def test_answers_survive_files_chunks_and_selections(study, fit, tmp_path, nothing_computed):
    with nothing_computed():
        lazy = fit.chunk(subject=5, channel=3).fme.pool("subject", formula="group + age")
        answers(lazy)
    xr.testing.assert_allclose(lazy.compute(), study)
    expected = [*answers(study), study.fme.clusters("condition")]
    stored = assert_saves_everywhere(study, tmp_path)[-1].chunk(channel=1, pooled_member=7)
    for some in (study.isel(subject=[3, 1]), study.isel(subject=0)):
        with pytest.raises(xfme.XfmeError, match="selected after pooling"):
            answers(some)
        assert len(some.fme.summary()) == 4
    for copy in (stored, study.sel(term="age")):
        for ours, theirs in zip(
            [*answers(copy), copy.fme.clusters("condition")], expected, strict=True
        ):
            xr.testing.assert_allclose(ours.reset_coords(drop=True), theirs.reset_coords(drop=True))
        assert len(copy.fme.summary()) == 4
    one = study.sel(channel="Fz", frequency=10)
    assert one.fme.test("condition", adjust="resample").p_value > 0.05
    assert one.fme.clusters("group").label == 1
    assert study.sel(frequency=slice(17, 24)).fme.test("condition").p_value.min() > 0.01


def test_a_study_can_be_pooled_again_and_joined_with_another(study, fit):
    sides = study.assign_coords(side=("channel", list("abab")))
    with pytest.warns(UserWarning, match=r"independent subjects.*combine"):
        again = sides.fme.pool("channel", formula="side")
    assert "condition:group:side" in again.term
    assert (again.pooled_formula, again.pooled_subjects) == ("side", 4)
    assert again.fme.test("group").p_value < 0.05
    fewer = fit.isel(subject=slice(15)).fme.pool("subject", formula="group + age")
    joined = xr.concat([study, fewer], "site", join="outer", coords="different", compat="equals")
    ours = joined.fme.test("condition", adjust="resample", across="channel").isel(site=1)
    np.testing.assert_allclose(ours.p_value, answers(fewer)[0].p_value)
    assert joined.fme.clusters("condition").p_value.dims == ("site", "cluster")
    assert set(joined.fme.summary().checks) == {""}


def test_a_factor_of_three_levels(fit):
    dose = np.array(["a", "b", "c"])[(np.arange(18) + 2) % 3]
    pooled = fit.assign_coords(dose=("subject", dose)).fme.pool("subject", formula="dose")
    assert (pooled.fme.test("dose", adjust="resample").p_value < 0.05).any()
    label = pooled.fme.clusters("dose").label.sel(frequency=10, channel="Oz")
    assert label.sel(term="dose[c]") == 1 != label.sel(term="dose[b]")


def test_what_is_missing_or_bad_stays_out_with_a_remark(spectra):
    spectra = spectra.copy()
    spectra[1, 0] = spectra[4:, 2] = np.nan
    spectra[7, 1] += 14  # another unit of measurement
    bad = np.zeros((18, 4), bool)
    bad[[2, 3], 3] = True
    age = spectra.age.where(spectra.subject != "s5")
    fit = fit_of(spectra.assign_coords(bad=(("subject", "channel"), bad), age=age))
    pooled = fit.fme.pool("subject", formula="age")
    assert pooled.n_replicates.values.tolist() == [16, 17, 4, 15]
    checks = pooled.fme.summary().checks
    assert "1 session with status no_valid_replicates" in checks["O1"]
    assert "1 session left out for a missing value" in checks["O1"]
    assert "subject far from the others: 's7'" in checks["Oz"]
    assert "2 sessions left out as a bad or trigger channel" in checks["Fz"]
    without = fit.drop_sel(subject=["s2", "s3", "s5"]).fme.pool("subject", formula="age")
    xr.testing.assert_allclose(pooled.effect[3], without.effect[3])
    test, band, _ = answers(pooled)
    assert test.p_value.notnull().all()
    assert band.lower.notnull().all()

    marked = pooled.assign_coords(bad=("channel", [True, False, False, False]))
    for ours, expected in zip(
        answers(marked)[:2], answers(pooled[{"channel": [1, 2, 3]}])[:2], strict=True
    ):
        name = "p_value" if "p_value" in ours else "lower"
        assert ours[name][0].isnull().all()
        np.testing.assert_allclose(ours[name][1:], expected[name])
    assert not marked.fme.clusters("condition").label[0].any()


def test_outlying_trials_that_follow_a_term_are_remarked_on(fit):
    scores = xr.full_like(fit.outlier_imbalance, 1.0).where(fit.channel == "Fz")
    outlying = (fit.group == "patient") & (fit.channel == "O1") & fit.valid
    many = xr.concat([fit.assign(outlier_imbalance=scores, outlying=outlying)] * 2, "subject")
    checks = many.fme.pool("subject", formula="group").fme.summary().checks
    assert "uneven along condition (z = 6.0)" in checks["Fz"]
    assert "uneven along group" in checks["O1"]
    assert "uneven" not in checks["O2"]


def test_few_subjects_and_fits_without_their_sessions_take_holm_and_bonferroni(fit, study):
    few = fit.isel(subject=slice(5)).fme.pool("subject")
    old = study.drop_dims("pooled_member")
    for pooled, message in ((few, "at least 7 subjects"), (old, "pool the sessions' fit again")):
        test, band, _ = answers(pooled)
        xr.testing.assert_identical(test, pooled.fme.test("condition", adjust="holm"))
        xr.testing.assert_allclose(band, pooled.fme.band("condition", level=1 - 0.05 / 4))
        with pytest.raises(xfme.XfmeError, match=message):
            pooled.fme.clusters("condition")


def test_neighbours_from_names_positions_and_matrices(study):
    def neighbours(pooled, given=None):
        return pooled.fme.clusters("condition", neighbours=given).neighbours

    edf = study.assign_coords(channel=["EEG O1-REF", "Oz..", "o2", "ECG"])
    assert neighbours(edf).sum("channel_other").values.tolist() == [2, 2, 2, 0]
    x = xr.DataArray(np.tile([0, np.nan, 1, 2], (18, 1)), dims=("subject", "channel"))
    x[0] = np.nan
    placed = study.assign_coords(
        channel=list("abcd"), channel_x=x, channel_y=0 * x, channel_z=0 * x
    )
    assert neighbours(placed).sum("channel_other").values.tolist() == [2, 0, 2, 2]
    chain = neighbours(study, sparse.eye_array(4, k=1))
    np.testing.assert_array_equal(chain, np.eye(4, k=1) + np.eye(4, k=-1))
    xr.testing.assert_equal(
        neighbours(study[{"channel": [2, 0, 1]}], chain), chain[[2, 0, 1], [2, 0, 1]]
    )
    mixed = chain[[2, 0, 3, 1], [2, 0, 3, 1]]
    table = mixed.to_pandas()
    for given in (table, table.reset_index(drop=True), mixed.drop_vars("channel_other")):
        xr.testing.assert_equal(neighbours(study, given), chain)
    apart = study.rename(channel="pair").fme.clusters("condition").label.sel(frequency=10)
    assert sorted(apart.values[:3]) == [1, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, _: fit.fme.pool("subject", formula="sex"), "'sex'.* 'subject' are .*'group'"),
        (lambda fit, _: fit.fme.pool("subject", formula="condition"), "has the term 'condition'"),
        (lambda fit, _: fit.fme.pool("subject", groups="family"), "'family'"),
        (
            lambda fit, _: fit.isel(subject=[1, 2, 4]).fme.pool("subject", formula="group"),
            "one level",
        ),
        (lambda _, study: study.fme.test("age", n_resamples=5), "at least 20"),
        (lambda _, study: study.fme.band("age", seed=-1), "seed"),
        (lambda _, study: study.fme.clusters(), "needs a term"),
        (lambda _, study: study.fme.clusters("age", neighbours=np.eye(3)), "4 x 4"),
        (lambda _, study: study.fme.clusters("age", neighbours="near"), "4 x 4"),
        (lambda _, study: study.drop_vars("channel").fme.clusters("age"), "neighbours="),
        (lambda _, study: study.isel(pooled_column=[0]).fme.test("age"), "lost part"),
    ],
)
def test_refusals_of_a_study(fit, study, call, message):
    with pytest.raises(xfme.XfmeError, match=message):
        call(fit, study)


def test_posterior_alpha_falls_during_arithmetic(recording):
    x = recording("eeg_arithmetic").sel(channel=["O1", "O2", "Pz", "Fp1"])
    fit = x.fme.fit(formula="condition", taper="dpss", n_tapers=3, fmax=30, predict=False)
    study = fit.fme.pool("subject", formula="sex + age")
    test, band, _ = answers(study)
    assert (test.p_value[:3] < 0.01).all()
    assert (band.upper.sel(frequency=9.5)[:3] < 0).all()
    found = study.fme.clusters("condition")
    assert found.label.sel(frequency=9.5).values.tolist()[:3] == [1, 1, 1]
    assert found.mass[0] < 0


def test_a_burst_is_located_in_time_and_frequency(nothing_computed):
    def burst(time, frequency):
        return 2.0 * (abs(time - 1.5) < 0.2) * (abs(frequency - 20) < 4)

    sizes = {"n_replicates": 12, "n_samples": 128, "batch": {"subject": 9, "channel": 2}}
    x = xfme.simulate(fs=64.0, change=burst, **sizes).signal.assign_coords(channel=["C3", "Cz"])
    fit = x.fme.fit(window=0.5, predict=False)
    study, baseline = fit.fme.pool("subject"), (0, 0.8)
    assert study.predicted.dims == ("channel", "subject", "time", "frequency")
    found = study.fme.clusters(baseline=baseline)
    assert found.p_value[0] < 0.01
    assert (found.label.sel(time=1.5, frequency=20, method="nearest") == 1).all()
    assert not (found.label.sel(time=slice(0, 1)) == 1).any()

    late = study.sel(time=slice(1, None))
    with nothing_computed():
        test = late.chunk(channel=1).fme.test(baseline=baseline, adjust="resample")
    assert (test.p_value < 0.01).all()
    late = late.isel(time=[3])
    power = late.fme.band_power({"beta": (18, 22)}, baseline=baseline)
    own = fit.fme.band_power({"beta": (18, 22)}, baseline=baseline).estimate.sel(time=late.time)
    expected = stats.ttest_1samp(own.transpose("subject", *power.lower.dims), 0)
    np.testing.assert_allclose(power.lower, expected.confidence_interval().low, 1e-4, 1e-5)

    for point in ({"time": 10}, {"frequency": 9}, {"time": 10, "frequency": 9}):
        one = fit.isel(point).fme.pool("subject")
        xr.testing.assert_allclose(one.population, study.population.isel(point))
        assert (one.fme.band(baseline=baseline, across="channel").lower > 0).any()
        assert one.fme.clusters(baseline=baseline).label.dims == one.population.dims


def test_clusters_do_not_depend_on_the_order_of_a_selection(study):
    order = {"frequency": np.random.default_rng(0).permutation(study.sizes["frequency"])}
    found = study.fme.clusters("condition")
    xr.testing.assert_equal(study[order].fme.clusters("condition"), found[order])


def test_patients_who_merely_vary_more_seldom_differ():
    case = study_signals.Case("", n_subjects=40, n_patients=20, spread=2)
    spectra = study_signals.study(case, 60, np.random.default_rng(0))
    fit = spectra.fme.fit(correlation="independent", predict=False)
    p_value = fit.fme.pool("subject", formula="group").fme.test("group", n_resamples=256).p_value
    assert (p_value < 0.05).mean() <= 0.1
