"""Contrasts, marginal means and the columns of a table, against SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
import xarray as xr
from literal import log_integral

import xfme

ALPHA = {"alpha": (8, 13)}
LEVELS = ["a", "b", "c"]


@pytest.fixture(scope="module")
def spectra():
    """Fourteen subjects, of whom five are patients, with three conditions in turn."""
    x = xfme.simulate(n_replicates=36, n_samples=64, fs=64.0, batch={"subject": 14}, seed=3).signal
    x = x.assign_coords(
        k=("replicate", np.array(LEVELS * 12, object)),
        group=("subject", np.array(["patient"] * 5 + ["control"] * 9, object)),
        age=("subject", np.random.default_rng(0).uniform(20, 70, 14)),
    )
    spectra = x.fme.periodogram(n_tapers=3)
    bump = (x.k == "b") * (1 + (x.group == "patient")) * (abs(spectra.frequency - 10) < 3)
    return (spectra + 0.3 * bump).assign_attrs(spectra.attrs)


@pytest.fixture(scope="module")
def fit(spectra):
    return spectra.fme.fit(formula="k", correlation="independent")


def own(spectra, kind="density"):
    """Each subject's value in each condition, by hand."""
    means = spectra.groupby("k").mean().transpose("subject", "k", ...)
    alpha = means.sel(frequency=slice(8, 13))
    if kind == "density":
        return alpha.mean("frequency")
    if kind == "relative":
        return np.log(np.exp(alpha).integrate("frequency") / np.exp(means).integrate("frequency"))
    parts = np.exp(alpha.values) * [0.5, 1, 1, 1, 1, 0.5]
    values = np.apply_along_axis(log_integral, -1, parts, alpha.frequency.values, 3, 1 / 12)
    return alpha.isel(frequency=0, drop=True).copy(data=values)


def assert_is(result, peer):
    ours = [result[name].item() for name in ("lower", "upper", "p_value", "df")]
    np.testing.assert_allclose(ours, [*peer.confidence_interval(), peer.pvalue, peer.df], 1e-6)


@pytest.mark.parametrize("kind", ["density", "absolute", "relative"])
def test_a_study_gives_scipys_paired_and_welch_tests(spectra, fit, kind):
    values, is_patient = own(spectra, kind).values, spectra.group.values == "patient"
    change = values[:, 1] - values[:, 2]
    result = fit.fme.pool("subject").fme.band_power(ALPHA, "k[b] - k[c]", kind=kind)
    assert_is(result, scipy.stats.ttest_rel(values[:, 1], values[:, 2]))
    np.testing.assert_allclose(result.effect_size, change.mean() / change.std(ddof=1))
    assert result.n.item() == 14

    study = fit.fme.pool("subject", formula="group")
    patients, controls = values[is_patient, 1], values[~is_patient, 1]
    result = study.fme.band_power(ALPHA, "group", kind=kind, at={"k": "b"})
    assert_is(result, scipy.stats.ttest_ind(patients, controls, equal_var=False))
    sd = np.sqrt((4 * patients.var(ddof=1) + 8 * controls.var(ddof=1)) / 12)
    np.testing.assert_allclose(result.effect_size, (patients.mean() - controls.mean()) / sd)

    result = study.fme.band_power(ALPHA, "k[b] - k[c]", kind=kind, at={"group": "patient"})
    assert_is(result, scipy.stats.ttest_1samp(change[is_patient], 0))
    assert result.n.item() == 5
    means = study.fme.band_power(
        ALPHA, kind=kind, at={"group": ["patient", "control"], "k": LEVELS}
    )
    expected = [values[is_patient].mean(axis=0), values[~is_patient].mean(axis=0)]
    np.testing.assert_allclose(means.estimate.transpose("group", "k", ...)[..., 0], expected)


def test_covariates_and_interactions_give_statsmodels_contrasts(spectra, fit):
    values = own(spectra)
    y = (values.sel(k="b") + values.sel(k="c")) / 2 - values.sel(k="a")
    table = pd.DataFrame({"y": y, "group": spectra.group, "age": spectra.age})
    model = smf.ols("y ~ group * age", table).fit(cov_type="HC2")
    study, mean = fit.fme.pool("subject", formula="group * age"), table.age.mean()
    for term, at, weights in (
        ("(k[b] + k[c]) / 2 - k[a]", {"group": "patient", "age": 40}, [1, 1, 40, 40]),
        ("(k[b] + k[c]) / 2 - k[a]", {"group": "patient"}, [1, 1, mean, mean]),
        ("0.5 * (k[b]:group + k[c]:group[patient])", {"age": 60}, [0, 1, 0, 60]),
    ):
        result, peer = study.fme.band_power(ALPHA, term, at=at), model.t_test(weights)
        ours = result.estimate.item(), result.standard_error.item()
        np.testing.assert_allclose(ours, (peer.effect.item(), peer.sd.item()), 1e-6)


def test_a_subject_who_lacks_a_level_shifts_no_groups_mean(spectra):
    lacking = spectra.where((spectra.subject > 1) | (spectra.k != "c")).assign_attrs(spectra.attrs)
    study = lacking.fme.fit(formula="k", correlation="independent").fme.pool(
        "subject", formula="group"
    )
    result = study.fme.band_power(ALPHA, at={"group": "patient", "k": LEVELS})
    expected = own(lacking)[:5].mean("subject")
    np.testing.assert_allclose(result.estimate.squeeze(), expected)
    assert result.n.squeeze().values.tolist() == [5, 5, 3]


def test_subjects_may_share_only_a_level_that_is_not_the_reference(spectra, tmp_path, command):
    k = np.repeat([list("cbc" * 12), list("acc" * 12)], 7, axis=0)
    apart = spectra.assign_coords(k=(("subject", "replicate"), k))
    study = apart.fme.fit(formula="k", correlation="independent").fme.pool("subject")
    alpha = apart.sel(frequency=slice(8, 13)).mean("frequency")[7:]
    first, last = (alpha.where(alpha.k == level).mean("replicate") for level in "ac")
    assert_is(study.fme.band_power(ALPHA, "k[a] - k[c]"), scipy.stats.ttest_rel(first, last))
    study.to_netcdf(tmp_path / "study.nc")
    for question in ("table", "test"):
        code, _, errors = command(question, tmp_path / "study.nc", "k[b] - k[a]")
        assert code == 1
        assert "level 'a' of k is in 7 of 14 sessions" in errors


@pytest.mark.parametrize("is_pooled", [False, True])
def test_a_contrast_equals_the_refit_with_another_reference(spectra, fit, is_pooled):
    other = spectra.fme.fit(formula="C(k, levels=['c', 'a', 'b'])", correlation="independent")
    ours, theirs = (own.fme.pool("subject") if is_pooled else own for own in (fit, other))
    for question in (xfme.band, xfme.test):
        result, expected = question(ours, "k[b] - k[c]"), question(theirs, "k[b]")
        for name in ("estimate", "upper") if question is xfme.band else ("p_value",):
            np.testing.assert_allclose(result[name], expected[name], rtol=0.02, atol=0.005)


def test_at_adds_dimensions_lazily(fit, nothing_computed):
    study = fit.fme.pool("subject", formula="group")
    lazy, at = study.chunk(), {"group": ["control", "patient"]}
    for question in (xfme.band, xfme.test, lambda *a, **k: xfme.band_power(a[0], ALPHA, a[1], **k)):
        with nothing_computed():
            result = question(lazy, "k", at=at)
        xr.testing.assert_allclose(result.compute(), question(study, "k", at=at))
        alone = question(study, "k", at={"group": "patient"})
        xr.testing.assert_allclose(result.sel(group="patient").compute(), alone)
    ours, theirs = (study.fme.clusters(own, at={}) for own in ("2 * k[b] - k[a]", "k[b]"))
    np.testing.assert_array_equal(ours.label, theirs.label)
    assert ours.label.any()


@pytest.mark.parametrize(
    ("term", "at", "message"),
    [
        ("k[b] * k[c]", None, "unknown"),
        ("k[b] + 1", None, "unknown"),
        ("k[d] - k[a]", None, "unknown"),
        ("__import__('os').getpid() * k[b]", None, "unknown"),
        ("k[b] / 0", None, "unknown"),
        ("k[a]", None, "use at="),
        ("k", {"k": "a"}, "cannot fix"),
        (None, {"k": "d"}, "no level 'd'"),
        (None, {"site": 1}, "no factor"),
        (None, {"k": []}, "one value"),
    ],
)
def test_what_is_no_contrast_is_refused(fit, term, at, message):
    with pytest.raises(xfme.XfmeError, match=message):
        fit.fme.band(term, at=at)


def test_adjusting_allows_for_the_units_and_the_bands(fit):
    bands = ALPHA | {"beta": (14, 30)}
    plain = fit.fme.band_power(bands, "k[b]").p_value
    result = fit.fme.band_power(bands, "k[b]", adjust="bonferroni")
    np.testing.assert_allclose(result.p_value, np.minimum(28 * plain, 1))
    result = fit.fme.band_power(bands, "k[b]", adjust="bonferroni", across="band")
    np.testing.assert_allclose(result.p_value, np.minimum(2 * plain, 1))
    copies = xr.concat([fit] * 6, "copy").fme.pool("subject")
    holm, resampled = (
        copies.fme.band_power(ALPHA, "k[c]", adjust=way) for way in ("holm", "resample")
    )
    assert (holm.p_value > 2 * holm.p_unadjusted).all() or (holm.p_value == 1).all()
    np.testing.assert_allclose(resampled.p_value, resampled.p_unadjusted, atol=0.06)


def test_a_measure_of_one_recording_has_the_error_of_its_blocks():
    x = xfme.simulate(n_replicates=96, n_samples=64, fs=64.0, effect=0.5, block_length=12).signal
    fit = x.fme.fit(formula="condition")
    result = fit.fme.measure(lambda y: y.sel(frequency=slice(8, 13)).mean("frequency"), "condition")
    blocks = x.fme.periodogram().sel(frequency=slice(8, 13)).mean("frequency").values
    blocks = blocks.reshape(4, 2, 12).mean(axis=2)
    peer = scipy.stats.ttest_ind(blocks[:, 1], blocks[:, 0])
    np.testing.assert_allclose(result.estimate / result.standard_error, peer.statistic, rtol=0.15)
    with pytest.raises(xfme.XfmeError, match="only 'frequency' is reduced"):
        fit.fme.measure(lambda y: y.mean())


def test_a_measure_follows_a_covariate_and_leaves_out_subjects_without_a_value(spectra):
    dosed = spectra.assign_coords(dose=("replicate", np.arange(36) % 5 * 1.0))
    study = dosed.fme.fit(formula="dose + k").fme.pool("subject")

    def mean(curves):
        return curves.sel(frequency=slice(8, 13)).mean("frequency")

    for term in ("dose", "k"):
        ours, linear = study.fme.measure(mean, term), study.fme.band_power(ALPHA, term).squeeze()
        np.testing.assert_allclose(ours.upper, linear.upper)
    middle = own(spectra).mean("k").median().item()
    assert study.fme.measure(lambda y: mean(y).where(mean(y) > middle)).n == 7


@pytest.mark.parametrize("kind", ["density", "relative"])
def test_during_averages_a_span_of_time(kind):
    x = xfme.simulate(n_replicates=12, n_samples=256, fs=64.0, batch={"subject": 8}).signal
    study = x.fme.fit(window=0.5, predict=False).fme.pool("subject")
    options = {"kind": kind, "baseline": (0, 1)}
    course = study.fme.band_power(ALPHA, **options).estimate
    result = study.fme.band_power(ALPHA, during=(2, 3), **options)
    np.testing.assert_allclose(result.estimate, course.sel(time=slice(2, 3)).mean("time"))
    assert result.p_value.dims == ("band",)
