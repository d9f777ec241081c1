import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from checks import assert_same_fit, assert_saves_everywhere

import xfme


@pytest.fixture
def x(x):
    return x.assign_coords(
        dose=("replicate", ["low", "mid", "high"] * 8),
        age=("replicate", np.random.default_rng(0).normal(size=24)),
        hertz=("replicate", [30, 20] * 12),
        flag=("replicate", [True, True, False, False] * 6),
    )


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("condition", ["condition"]),
        ("~ C(hertz) + flag", ["hertz", "flag"]),
        ("dose + np.exp(age)", ["dose[low]", "dose[mid]", "np.exp(age)"]),
        ("condition * age", ["condition", "age", "condition:age"]),
        ("C(dose, contr.treatment('mid'))", ["dose[high]", "dose[low]"]),
        ("center(age) + bs(replicate, df=3)", None),
    ],
)
def test_terms_have_plain_names(x, formula, terms):
    fit = x.fme.fit(formula=formula)
    assert np.isfinite(fit.effect).all()
    assert list(fit.term.values) == terms or (terms is None and fit.sizes["term"] == 4)


def test_a_fit_says_which_levels_it_compares(x):
    fit = x.fme.fit(formula="condition * age + C(dose, contr.treatment('mid')) + C(hertz)")
    assert json.loads(fit.rename(channel="site").fme.pool("site").term_contrasts) == {
        "condition": "b - a",
        "dose[high]": "high - mid",
        "dose[low]": "low - mid",
        "hertz": "30 - 20",
    }


def test_independent_replicates_give_least_squares(x):
    fit = x[0].fme.fit(formula="condition * age + dose", correlation="independent")
    table = pd.DataFrame({name: x[name].values for name in ("condition", "age", "dose")})
    model = smf.ols("y ~ condition * age + dose", table.assign(y=x[0].fme.dwt()[:, 0].values)).fit()
    for ours, theirs in [
        ("condition", "condition[T.b]"),
        ("dose[mid]", "dose[T.mid]"),
        ("age", "age"),
    ]:
        index = list(fit.parameter).index(ours)
        assert fit.gls_estimate[index, 0] == pytest.approx(model.params[theirs])
        assert fit.gls_covariance[index, index, 0] == pytest.approx(model.bse[theirs] ** 2)
    assert fit.gls_estimate[0, 0] == pytest.approx(model.fittedvalues.mean())


def test_covariates_may_differ_between_units(x):
    labels = np.random.default_rng(1).integers(2, size=(24, 3))
    x = x.assign_coords(detected=(("replicate", "channel"), labels))
    fit = x.chunk(channel=1).fme.fit(formula="detected", memory=100_000)
    for channel in range(3):
        assert_same_fit(fit.isel(channel=channel), x[channel].fme.fit(formula="detected"))


def test_a_missing_level_spoils_only_its_own_terms(x):
    x[0, x.dose == "mid"] = np.nan
    x[1, x.dose == "high"] = np.nan  # the reference level
    fit = x.fme.fit(formula="dose + age")
    assert fit.effect.notnull().all("frequency").values.tolist() == [
        [True, False, True], [False, False, True], [True, True, True],
    ]  # fmt: skip
    assert list(fit.fme.summary().status) == ["effect_not_estimable"] * 2 + ["ok"]
    for channel in (0, 1):  # the two levels that are left can still be compared
        rest = x[channel].fme.fit(formula="C(dose, contr.treatment('low')) + age").fme.test("dose")
        assert fit.fme.test("dose").p_value[channel] == pytest.approx(float(rest.p_value))
    assert np.isfinite(fit.population).all()


def test_two_groups_leave_nothing_to_test_against(x):
    fit = x.assign_coords(animal=x.condition).fme.fit(formula="condition + age", groups="animal")
    assert fit.fme.test("condition").p_value.isnull().all()
    assert set(fit.fme.summary().status) == {"effect_not_estimable"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "conditon"}, "'conditon'.*'condition'"),
        ({"formula": "age + I(2 * age) + dose"}, r"rank-deficient in 'age', 'I\(2 \* age\)':"),
        ({"formula": "channel"}, "rank-deficient in 'channel'"),
        ({"formula": "C(age > 100)"}, "one level"),
        ({"formula": "C(replicate)"}, "at least 25 replicates"),
        ({"formula": "age ~ dose"}, "right-hand side"),
        ({"formula": "0 + dose"}, "intercept"),
        ({"formula": "age +* ("}, "Cannot read"),
        ({"formula": "nothing(age)"}, "nothing"),
        ({"groups": "animal"}, "'animal'"),
        ({"groups": "channel"}, "at least 2 groups"),
        ({"groups": "dose", "correlation": "factor"}, "groups="),
        ({"formula": "age", "method": "paper"}, "method='reml'"),
    ],
)
def test_refusals(x, options, message):
    with pytest.raises(xfme.XfmeError, match=message):
        x.fme.fit(**options)


def test_a_stored_formula_is_never_evaluated(x, tmp_path):
    fit = x.fme.fit(formula="condition")
    fit.attrs["formula"] = f"I(open({str(tmp_path / 'ran')!r}, 'w'))"
    fit.to_netcdf(tmp_path / "fit.nc")
    with xfme.open_fit(tmp_path / "fit.nc") as stored:
        assert np.isfinite(
            stored.rename(channel="site").fme.pool("site").fme.test("condition").p_value
        )
        stored.isel(channel=0).fme.report(tmp_path / "report.html")
    assert not (tmp_path / "ran").exists()


NAMES = ["key.rt", "lag", "scale", "C", "np", "df", "reaction time", "a/b", "%correct", "Age"]


@pytest.mark.filterwarnings("ignore:The result needs the name 'scale'")
@pytest.mark.parametrize("name", NAMES)
def test_any_name_is_usable_and_storable(x, name, tmp_path):
    x = x.assign_coords({name: x.age.variable, "age": x.age**2})
    expected = x.assign_coords(z=x[name].variable).fme.fit(formula="condition * z + np.exp(age)")
    tree = xr.DataTree.from_dict({"a": x.to_dataset()}) if "/" not in name else None
    for spelling in [f"`{name}`"] + [name] * name.replace(".", "").isalpha():
        formula = f"condition * {spelling} + np.exp(age)"
        fit = x.fme.fit(formula=formula)
        assert list(fit.term.values) == ["condition", name, "np.exp(age)", f"condition:{name}"]
        assert_same_fit(fit, expected)
    if tree:
        assert_same_fit(tree.fme.fit(formula=formula).isel(session=0), expected)
    for copy in assert_saves_everywhere(fit, tmp_path):
        assert len(copy.coords) == len(fit.coords)


def test_names_that_would_be_stored_alike_stay_apart(x):
    x = x.assign_coords({"a b": x.age.variable, "a\tb": x.flag.variable, "a_b": x.hertz.variable})
    tree = xr.DataTree.from_dict({"s": x.to_dataset()})
    fit = tree.fme.fit(formula="`a b` + `a\tb`", groups="a_b").isel(session=0)
    assert_same_fit(fit, x.fme.fit(formula="age + flag", groups="hertz"))


@pytest.mark.parametrize("contrast", ["contr.poly", "contr.diff", "contr.helmert", "Poly"])
def test_ordered_contrasts_follow_an_ordered_categorical(x, contrast):
    order = ["low", "mid", "high"]
    expected = x.fme.fit(formula=f"C(dose, {contrast}, levels={order})")
    x = x.assign_coords(dose=("replicate", pd.Categorical(x.dose.values, order, ordered=True)))
    assert_same_fit(x.fme.fit(formula=f"C(dose, {contrast})"), expected)
    tree = xr.DataTree.from_dict({"a": x.to_dataset(), "b": x[:, :9].to_dataset()})
    assert_same_fit(tree.fme.fit(formula=f"C(dose, {contrast})").sel(session="a"), expected)
    with pytest.warns(UserWarning, match="'dose' is ordered as 'low', 'mid', 'high'"):
        assert list(x.fme.fit(formula="dose").term) == ["dose[low]", "dose[mid]"]
    assert list(x.fme.fit(formula=f"C(dose, levels={order})").term) == ["dose[mid]", "dose[high]"]


def test_labels_that_are_nearly_alike_are_named(x):
    labels = ("replicate", ["rest", "task"] * 10 + ["Rest", "task "] * 2)
    for option in ("formula", "groups"):
        with pytest.warns(UserWarning, match="'Rest'.*of 'state' differ only") as heard:
            x.assign_coords(state=labels).fme.fit(**{option: "state"})
        assert "'task '" in str(heard[0].message)
    sessions = {"a": ["Fp1", "Cz", "Oz"], "b": ["FP1", "Cz", "Oz"]}
    tree = {name: x.assign_coords(channel=own).to_dataset() for name, own in sessions.items()}
    with pytest.warns(UserWarning, match="'FP1', 'Fp1' of 'channel'"):
        xr.DataTree.from_dict(tree).fme.fit()


def test_numbers_kept_as_text_are_named(x):
    x = x.assign_coords(rt=("replicate", ["0.3", "0.4", "0,5", "?"] * 6))
    with pytest.warns(UserWarning, match=r"'rt' holds numbers as text \('\?'"):
        fit = x.fme.fit(formula="rt")
    assert_same_fit(x.fme.fit(formula="C(rt)"), fit)


@pytest.mark.parametrize("formula", ["name", "C(number)", "C(number // 2)", "C(a) * C(b)"])
def test_too_many_terms_are_refused_before_they_are_built(formula, nothing_computed):
    number = np.arange(40_000)
    labels = {"name": number.astype(str), "number": number, "a": number % 200, "b": number // 200}
    coords = {name: ("trial", values) for name, values in labels.items()}
    x = xr.DataArray(da.zeros((len(number), 128)), coords, ("trial", "time"))
    with nothing_computed(), pytest.raises(xfme.XfmeError, match="at most 256"):
        x.fme.fit(formula=formula)


def test_one_condition_to_a_session_points_to_pool(x):
    tree = {level: x[:, x.condition == level].to_dataset() for level in "ab"}
    with pytest.raises(xfme.XfmeError, match=r"pool\('session', formula="):
        xr.DataTree.from_dict(tree).fme.fit(formula="condition")


SUM = "(" + " + ".join(f"x{number}" for number in range(30)) + ")"


@pytest.mark.parametrize(
    "formula",
    [
        f"{SUM}**12",
        f"x0 + {SUM}^40",
        ":".join([SUM] * 8),
        "*".join([SUM] * 5),
        "bs(x0, df=100000000)",
        "x1 * cr(x0, 10**8)",
        "poly(x0, degree=99999999)",
    ],
)
def test_an_absurd_formula_is_refused_before_it_is_expanded(formula):
    rng = np.random.default_rng(0)
    labels = {f"x{number}": ("trial", rng.random(20)) for number in range(30)}
    with pytest.raises(xfme.XfmeError, match="256 terms"):
        xr.DataArray(rng.random((20, 64)), labels, ("trial", "time")).fme.fit(formula=formula)
