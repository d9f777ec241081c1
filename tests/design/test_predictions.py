"""Marginal means and effects are averages of predictions, against those of statsmodels."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import xfme
from xfme._inference.remarks import split_remarks

ALPHA = {"alpha": (8, 13)}
N_ROWS = 36

rng = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "a": np.resize(np.array(["u", "v"], object), N_ROWS),
        "b": np.repeat(np.array(["p", "q", "p", "q"], object), [12, 12, 6, 6]),
        "c": np.repeat(np.array(["x", "y", "y", "x"], object), [14, 12, 6, 4]),
        "age": rng.uniform(20, 80, N_ROWS),
    }
)


def spectra_along(dim, **sizes):
    """Log-spectra with the variables of `ROWS` along one dimension, and effects of them all."""
    noise = np.random.default_rng(1).normal(size=(*sizes.values(), 32))
    x = xr.DataArray(noise, dims=(*sizes, "time"), attrs={"fs": 32.0})
    x = x.assign_coords({name: (dim, column.to_numpy()) for name, column in ROWS.items()})
    gain = np.sin(x.age / 15) * (1 + (x.a == "v")) + 2 * (
        (x.a == "v") & (x.b == "q") & (x.c == "y")
    )
    return (x * np.exp(gain / 2)).fme.periodogram(fs=32.0)


class Rows:
    """The rows as the trials of a recording, as a study's subjects, or as its subjects' trials."""

    def __init__(self, kind):
        self.kind = kind
        dim = "subject" if kind == "subjects" else "trial"
        sizes = {"subject": 3, "trial": 4} | {dim: N_ROWS}
        self.spectra = spectra_along(dim, **({dim: N_ROWS} if kind == "recording" else sizes))
        alpha = self.spectra.sel(frequency=slice(8, 13))
        self.table = ROWS.assign(y=alpha.mean(set(alpha.dims) - {dim}).values)
        self.sessions = self._fit(None) if kind == "subjects" else None

    def _fit(self, formula):
        return self.spectra.fme.fit(formula=formula, correlation="independent", predict=False)

    def fit(self, formula):
        if self.kind == "subjects":
            return self.sessions.fme.pool("subject", formula=formula)
        fit = self._fit(formula)
        return fit if self.kind == "recording" else fit.fme.pool("subject")

    def mean(self, formula, **at):
        """The mean of the predictions of statsmodels, whose formulas are patsy's."""
        return smf.ols(f"y ~ {formula}", self.table).fit().predict(self.table.assign(**at)).mean()


@pytest.fixture(scope="module", params=["recording", "subjects", "trials of a study"])
def rows(request):
    return Rows(request.param)


@pytest.fixture(scope="module")
def trials():
    return Rows("recording")


def estimate(fit, term=None, **at):
    return fit.fme.band_power(ALPHA, term, at=at or "average").estimate.values.ravel()


@pytest.mark.parametrize("formula", ["a * age", "a / age", "age + a:age + a", "a * center(age)"])
def test_an_effect_is_the_same_however_the_model_is_spelt(rows, formula):
    fit = rows.fit(formula)
    for at in ({"age": 60.0}, {}):
        expected = rows.mean("a * age", a="v", **at) - rows.mean("a * age", a="u", **at)
        np.testing.assert_allclose(estimate(fit, "a", **at), expected, 1e-5)


@pytest.mark.parametrize(
    "formula",
    ["a * b * c", "C(a, contr.treatment('v')) * b * c", "a / C(b, contr.sum) / c", "c * b * a"],
)
def test_a_marginal_mean_depends_on_no_coding(rows, formula):
    expected = [rows.mean("a * b * c", a=level) for level in "uv"]
    np.testing.assert_allclose(estimate(rows.fit(formula), a=["u", "v"]), expected, 1e-5)


@pytest.mark.parametrize(
    ("formula", "same_in_patsy"),
    [
        ("np.log(age)", "np.log(age)"),
        ("center(age)", "age"),
        ("scale(np.sqrt(age))", "np.sqrt(age)"),
        ("I(age - age.mean())", "age"),
        ("poly(age, 3)", "age + I(age ** 2) + I(age ** 3)"),
        ("age + I(age ** 2)", "age + I(age ** 2)"),
        ("bs(age, df=5)", "bs(age, df=5)"),
        ("cr(age, df=4)", "cr(age, df=3, constraints='center')"),
        ("cc(age, df=4)", "cc(age, df=3, constraints='center')"),
        ("C(age > 50)", "C(age > 50)"),
    ],
)
def test_at_sets_a_variable_through_its_transforms(rows, formula, same_in_patsy):
    ages = [30.0, 55.0, 70.0]
    found = estimate(rows.fit(f"a * ({formula})"), a="v", age=ages)
    expected = [rows.mean(f"a * ({same_in_patsy})", a="v", age=age) for age in ages]
    np.testing.assert_allclose(found, expected, 1e-5)


@pytest.mark.parametrize("transform", ["poly(age, 2)", "bs(age, df=4)", "scale(age)"])
def test_the_coefficients_belong_to_formulaics_own_columns(trials, transform):
    matrix = formulaic.model_matrix(transform, ROWS)
    expected = np.linalg.lstsq(matrix, trials.table.y)[0][1:]
    found = trials.fit(transform).fme.band_power(ALPHA, "age").estimate
    np.testing.assert_allclose(found.values.ravel(), expected, 1e-5)


def test_a_variable_stands_for_all_its_terms_in_any_basis(rows):
    formulas = "poly(age, 2)", "center(age) + I(center(age) ** 2)", "bs(age, df=2, degree=2)"
    first, *others = (rows.fit(f"a + {formula}").fme.test("age") for formula in formulas)
    assert np.isfinite(first.p_value)
    for other in others if first.method == "resampling" else []:
        np.testing.assert_allclose(other.p_value, first.p_value, 1e-4)


@pytest.mark.parametrize("factor", ["np.sinc(age / 40)", "I(age.rank())"])
def test_a_factor_that_cannot_be_evaluated_is_set_only_by_its_own_name(rows, factor):
    fit = rows.fit(f"a + {factor}")
    with pytest.raises(xfme.XfmeError, match="at= cannot set 'age'"):
        estimate(fit, age=50)
    name = fit.term.values[-1]
    slope = np.diff(estimate(fit, **{name: [0.0, 1.0]}))
    peer = smf.ols(f"y ~ a + {factor}", rows.table).fit()
    np.testing.assert_allclose(slope, peer.params.iloc[-1], 1e-5)


@pytest.fixture(scope="module")
def logged(rows):
    return rows.fit("np.log(age)")


@pytest.mark.parametrize(
    "expression",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "np.save({path!r}, v0)",
        "I(v0).tofile({path!r})",
        "[open({path!r}, 'w') for _ in [1]]",
        "log(v0",
        "log(" * 300 + "v0" + ")" * 300,
        "9 ** 9 ** 9 ** 9",
        "'text'",
        "[v0, v0]",
    ],
    ids=range(10),
)
def test_a_stored_expression_is_never_run(logged, expression, tmp_path):
    stored = json.loads(logged.factor_definitions)
    stored["np.log(age)"]["expression"] = expression.format(path=str(tmp_path / "ran"))
    with pytest.raises(xfme.XfmeError, match="has no value"):
        estimate(logged.assign_attrs(factor_definitions=json.dumps(stored)), age=50)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "term", "at", "remark"),
    [
        ("a * age", "a", None, "the effect where age is 0"),
        ("a / age", "a", None, "the effect where age is 0"),
        ("a * b", "a", None, "the effect where b is p"),
        ("a + np.log(age)", None, {"age": 95}, "age = 95 lies outside the observed range"),
        ("a * cr(age, df=3)", "a", {"age": [5, 50]}, "age = 5 lies outside"),
    ],
)
def test_a_doubtful_answer_has_a_remark_and_warns_once(rows, formula, term, at, remark):
    fit = rows.fit(formula)
    with pytest.warns(UserWarning, match=remark) as caught:
        result = fit.fme.band_power(ALPHA, term, at=at)
    assert [warning.filename for warning in caught] == [__file__]
    assert remark in result.remark.item()


@pytest.mark.parametrize(
    ("formula", "at"),
    [
        ("a + age", None),
        ("a * center(age)", None),
        ("a * C(b, contr.sum)", None),
        ("a * age", "average"),
        ("a * age", {"age": ROWS.age.max()}),
    ],
)
def test_a_sound_question_gets_no_remark(rows, formula, at):
    remark = rows.fit(formula).fme.band_power(ALPHA, "a", at=at).remark.item()
    # That one is on the data, and a study draws it by chance one time in fifty.
    assert [text for text in split_remarks(remark) if not text.startswith("outlying")] == []


@pytest.mark.parametrize("question", ["test", "band", "clusters"])
def test_a_lazy_answer_has_its_remark_and_does_not_warn(trials, question):
    fit = trials.fit("a * age").expand_dims(channel=["Cz"]).chunk()
    assert "where age is 0" in getattr(fit.fme, question)("a").remark.values.item()


@pytest.mark.parametrize(
    ("formula", "column", "offset"),
    [("lag(age)", "age", 1), ("lag(age, 2)", "age", 2), ("C(lag(c))", "c", 1), ("lag(c)", "c", 1)],
)
@pytest.mark.parametrize("differs", [False, True], ids=["shared", "by subject"])
def test_a_lag_stays_within_its_session(formula, column, offset, differs):
    spectra = spectra_along("trial", subject=3, trial=N_ROWS)
    values = np.array([np.roll(ROWS[column], 5 * number * differs) for number in range(3)])
    if differs:
        spectra = spectra.assign_coords({column: (("subject", "trial"), values)})
    fit = spectra.fme.fit(formula=formula, correlation="independent")
    assert (fit.valid == (np.arange(N_ROWS) >= offset)).all()
    alpha = spectra.sel(frequency=slice(8, 13)).mean("frequency").values
    tables = (
        pd.DataFrame({"y": y[offset:], "x": x[:-offset]})
        for y, x in zip(alpha, values, strict=True)
    )
    slopes = [smf.ols("y ~ x", table).fit().params.iloc[1] for table in tables]
    term = fit.term.item()
    np.testing.assert_allclose(estimate(fit, term), slopes, 1e-5)
    np.testing.assert_allclose(estimate(fit.fme.pool("subject"), term), np.mean(slopes), 1e-5)


def test_the_table_command_takes_numbers_and_the_average(rows, command, tmp_path):
    rows.fit("a * np.log(age)").to_netcdf(tmp_path / "fit.nc")

    def table(*flags):
        arguments = "a", "--band", "alpha=8,13", "--output", tmp_path / "table.csv"
        assert command("table", tmp_path / "fit.nc", *arguments, *flags)[0] == 0
        return pd.read_csv(tmp_path / "table.csv")

    def effect(**at):
        means = [rows.mean("a * np.log(age)", a=level, **at) for level in "uv"]
        return 10 / np.log(10) * (means[1] - means[0])

    found = table("--at", "age=30,60")
    assert found.age.tolist() == [30, 60]
    np.testing.assert_allclose(found.estimate, [effect(age=30.0), effect(age=60.0)], 1e-5)
    np.testing.assert_allclose(table("--at", "average").estimate, effect(), 1e-5)
