"""Standard errors, sample sizes and effect sizes do not depend on how a formula is coded."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import xfme

ALPHA = {"alpha": (8, 13)}


def noise(**sizes):
    values = np.random.default_rng(0).normal(size=(*sizes.values(), 32))
    return xr.DataArray(values, dims=(*sizes, "time"), attrs={"fs": 32.0})


def labels(*counts):
    return np.repeat(np.array(list("pqr"), object)[: len(counts)], counts)


@pytest.fixture(scope="module")
def uneven():
    """Trials of three levels, of which the rare one varies most."""
    rng = np.random.default_rng(1)
    a = rng.permutation(labels(60, 48, 12))
    gain = np.exp(rng.normal(size=120) * np.where(a == "r", 1.5, 0.1))
    x = noise(trial=120)
    return x.copy(data=x.values * gain[:, None]).assign_coords(a=("trial", a))


@pytest.mark.parametrize("coding", ["a", "C(a, contr.treatment('r'))", "C(a, contr.sum)"])
def test_unequal_variances_are_allowed_for_in_the_contrast_that_is_asked(uneven, coding):
    def fit(formula):
        return uneven.fme.fit(formula=formula, correlation="independent").fme

    ours = fit(coding)
    for term, reference in [("a[q] - a[p]", "p"), ("a[r] - a[q]", "q"), ("a[p] - a[r]", "r")]:
        single = fit(f"C(a, contr.treatment({reference!r}))")
        expected = single.band(term[:4]).reset_coords(drop=True)
        xr.testing.assert_allclose(ours.band(term).reset_coords(drop=True), expected, 1e-6)
    power = uneven.fme.periodogram().sel(frequency=slice(8, 13)).mean("frequency")
    peer = scipy.stats.ttest_ind(*(power[power.a == level] for level in "rq"), equal_var=False)
    found = ours.band_power(ALPHA, "a[r] - a[q]")
    np.testing.assert_allclose(found.upper - found.lower, np.ptp(peer.confidence_interval()), 0.15)


@pytest.mark.parametrize("groups", [None, "run"])
def test_a_far_origin_does_not_widen_the_band_of_a_blocked_effect(groups):
    run = np.arange(96) // 8
    x = noise(trial=96).assign_coords(run=("trial", run), a=("trial", labels(1, 1)[run % 2]))

    def width(origin):
        year = ("trial", origin + np.random.default_rng(1).normal(size=96))
        fit = x.assign_coords(year=year).fme.fit(formula="a * year", groups=groups)
        band = fit.fme.band("a", at="average")
        return (band.upper - band.lower).median()

    np.testing.assert_allclose(width(2000), width(0), 0.3)


def test_a_measure_is_unknown_at_a_level_that_a_channel_lacks(uneven):
    x = xr.concat([uneven, uneven.where(uneven.a != "q")], "channel")
    fit = x.assign_coords(b=x.trial % 2).fme.fit(formula="a + b", correlation="independent")
    found = fit.fme.band_power(ALPHA, "b", at={"a": "q"}, kind="absolute")
    assert np.isfinite(found.estimate.values.ravel()).tolist() == [True, False]


@pytest.fixture(scope="module")
def sessions():
    x = noise(subject=12, trial=8).assign_coords(
        a=("trial", np.resize(labels(1, 1), 8)),
        group=("subject", labels(5, 4, 3)),
        age=("subject", np.random.default_rng(1).uniform(20, 70, 12)),
    )
    return x.fme.fit(formula="a", correlation="independent")


@pytest.mark.parametrize("coding", ["group", "C(group, contr.sum)", "C(group, contr.helmert)"])
@pytest.mark.parametrize(
    "term", ["a:group[r] - a:group[q]", "(a:group[q] + a:group[r]) / 2 - a:group[p]"]
)
def test_an_interactions_effect_size_is_in_the_sd_of_the_subjects_effects(sessions, coding, term):
    own = sessions.fme.band_power(ALPHA, "a").estimate.squeeze("band")
    groups = [values for level, values in own.groupby("group") if f"[{level}]" in term]
    sd = np.sqrt(np.average([v.var(ddof=1) for v in groups], weights=[v.size - 1 for v in groups]))
    found = sessions.fme.pool("subject", formula=coding).fme.band_power(ALPHA, term)
    np.testing.assert_allclose(found.effect_size, found.estimate / sd, 1e-6)


@pytest.mark.parametrize(("origin", "scale"), [(0, 1), (1900, 12), (20_000, 1), (50_000, 7)])
def test_the_mean_of_a_group_counts_only_its_subjects(sessions, origin, scale):
    moved = sessions.assign_coords(age=(sessions.age + origin) * scale)
    study = moved.fme.pool("subject", formula="group * age")
    at = {"group": ["p", "q", "r"], "age": float(moved.age.mean())}
    assert study.fme.band_power(ALPHA, at=at).n.values.ravel().tolist() == [5, 4, 3]


def test_an_expression_takes_a_variable_for_its_only_transform(sessions):
    plain, centred = (
        sessions.fme.pool("subject", formula=formula).fme.band_power(ALPHA, "a[q]:age - a[p]:age")
        for formula in ("age", "center(age)")
    )
    xr.testing.assert_allclose(centred, plain)
    with pytest.raises(xfme.XfmeError, match="is unknown"):
        sessions.fme.pool("subject", formula="poly(age, 2)").fme.band_power(ALPHA, "2 * age")


@pytest.fixture(scope="module")
def coupled():
    rng = np.random.default_rng(1)
    x = noise(subject=4, channel=2, trial=36) + noise(trial=36)[::-1]
    a = rng.permutation(labels(16, 12, 8))
    return x.assign_coords(channel=["A", "B"], a=("trial", a), rt=("trial", rng.uniform(size=36)))


def test_the_slope_of_a_phase_follows_the_covariates_unit(coupled):
    seconds, milliseconds = (
        coupled[0]
        .assign_coords(rt=unit * coupled.rt)
        .fme.fit(pairs="all", formula="rt")
        .fme.coherence("rt")
        .phase
        for unit in (1, 1000)
    )
    np.testing.assert_allclose(seconds, 1000 * milliseconds, 1e-6)


def test_a_pooled_coherence_is_free_of_the_coding_or_says_that_it_is_not(coupled):
    def change(formula):
        study = coupled.fme.fit(pairs="all", formula=formula).fme.pool("subject")
        return study.fme.band_power(ALPHA, "a[r] - a[q]", at="average")

    xr.testing.assert_allclose(change("a + rt"), change("C(a, contr.treatment('r')) + rt"), 1e-6)
    for formula in ("a * rt", "C(a, contr.sum)"):
        with pytest.warns(UserWarning, match="depends on the coding"):
            change(formula)
