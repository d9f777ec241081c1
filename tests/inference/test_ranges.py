"""Curved covariates, and sessions that cover only part of their range."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xfme

BAND = {"band": (2, 6)}
SPLINE = "cr(minute, df=5)"
ENDS = [20, 20, 19, 18, 10, 9, 8, 6]


def curves(ends=(20,) * 8, start=0.0):
    """Eight subjects' noise, each up to some minute."""
    values = np.random.default_rng(0).normal(5, size=(8, 60, 8))
    coords = {
        "frequency": np.arange(1.0, 9),
        "subject": np.arange(8),
        "minute": ("trial", start + np.linspace(0, 20, 60)),
        "side": ("trial", ["l", "r"] * 30),
        "group": ("subject", ["c"] * 4 + ["p"] * 4),
        "age": ("subject", [20.0, 60, 35, 45, 25, 70, 50, 30]),
    }
    x = xr.DataArray(values, coords, ("subject", "trial", "frequency"))
    return x.where(x.minute <= start + xr.DataArray(list(ends), dims="subject"))


def fitted(x, formula, **options):
    return x.fme.fit(curve="frequency", formula=formula, predict=False, **options)


def said(result):
    return " | ".join(dict.fromkeys(filter(None, np.ravel(result.remark.values))))


@pytest.fixture(scope="module")
def unequal():
    return fitted(curves(ENDS), f"side + {SPLINE}")


@pytest.fixture(scope="module")
def groups(unequal):
    return unequal.fme.pool("subject", formula="group")


@pytest.fixture(scope="module")
def straight():
    return fitted(curves(), "minute")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


@pytest.mark.parametrize("at", [None, "average"])
def test_the_linear_column_of_a_curve_is_named_as_that(straight, at):
    study = straight.fme.pool("subject", formula="age + I(age**2)")
    assert "the effect where age is 0" in said(study.fme.band_power(BAND, "age", at=at))
    assert "linear column of age alone" in said(study.fme.test("minute:age", at=at))
    assert not said(study.fme.band_power(BAND, "I(age ** 2)", at=at))


@pytest.mark.parametrize("other", ["np.log(age)", "I(1 / age)", "I((age - 40)**2)"])
def test_it_is_the_slope_at_zero_only_where_the_other_columns_are_flat(straight, other):
    study = straight.fme.pool("subject", formula=f"age + {other}")
    remark = said(study.fme.band_power(BAND, "age"))
    assert "linear column" in remark
    assert "where age is 0" not in remark


@pytest.mark.parametrize(
    ("curve", "place"),
    [("cr(minute, df=4)", 5), ("bs(minute, df=4)", 5), ("I(minute - 3.3)", 3.3)],
)
def test_an_interaction_says_at_which_value_its_effect_holds(curve, place):
    fit = fitted(curves(start=5).isel(subject=0), f"side * {curve}")
    plain = fit.fme.band_power(BAND, "side")
    assert f"the effect where minute is {place} " in said(plain)
    there = fit.fme.band_power(BAND, "side", at={"minute": place})
    np.testing.assert_allclose(plain.estimate, there.estimate, 1e-5)


def test_centred_columns_give_the_average_effect_and_no_remark():
    fit = fitted(curves().isel(subject=0), "side * poly(minute, 2)")
    assert not said(fit.fme.band_power(BAND, "side"))


def test_an_answer_that_extrapolates_short_sessions_names_them(unequal, groups):
    study = unequal.fme.pool("subject")
    words = "extrapolated beyond their own range of minute"
    for result in (
        study.fme.band_power(BAND),
        study.fme.band_power(BAND, at={"minute": 10}),
        groups.fme.band_power(BAND, "group"),
    ):
        assert words in said(result)
        assert "7 (" in said(result)
    checks = study.fme.summary().checks.item()
    assert words in checks
    assert "subject far" not in checks
    assert not said(study.fme.band_power(BAND, at={"minute": 3}))
    assert not said(study.fme.band_power(BAND, "side"))
    assert not said(study.fme.course("minute", BAND))
    assert not said(groups.fme.band_power(BAND, at={"group": "c"}))


def test_a_lazy_study_says_so_without_its_pooled_curves(unequal):
    lazy = unequal.chunk().fme.pool("subject")
    remark = lazy.fme.band_power(BAND).remark
    assert "extrapolated" in remark.compute().item()
    assert lazy.population.data.name not in remark.data.dask.layers


def test_a_recording_is_asked_about_its_own_range(unequal):
    course = unequal.fme.course("minute", BAND, at={"minute": [5, 15]}, reference=0)
    is_remarked = ["cover only minute 0 to" in text for text in course.remark.values]
    assert is_remarked == [end < 15 for end in ENDS]
    assert not said(unequal.fme.band_power(BAND, at={"minute": 5}))


def test_a_group_of_short_sessions_is_named_with_its_range(groups):
    words = "the sessions of group 'p' cover only minute 0 to 9.831"
    assert words in said(groups.fme.test("minute"))
    beyond = groups.fme.course("minute", BAND, at={"minute": [5, 15]}, reference=0)
    assert words in said(beyond)
    assert "cannot be estimated at some values" in said(beyond)
    assert not said(groups.fme.course("minute", BAND, at={"minute": 5}, reference=0))
    assert not said(groups.fme.course("minute", BAND, at={"group": "c"}))


def test_without_a_course_the_sessions_are_still_drawn_as_changes(groups, ax):
    groups.fme.plot.course("minute", BAND, ax=ax)
    np.testing.assert_allclose([np.nanmean(line.get_ydata()) for line in ax.lines[:8]], 0, 0, 1e-4)
    assert [text.get_text() for text in ax.texts] == ["effect not estimable"]
    ax.clear()
    groups.fme.plot.course("minute", BAND, at={"group": "c"}, ax=ax)
    assert not ax.texts


def test_a_spline_that_cannot_be_tested_has_no_figure_in_the_report(tmp_path):
    study = fitted(curves(ENDS), SPLINE).fme.pool("subject", formula="group")
    study.fme.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "no course is drawn" in text
    assert "within the outline" not in text


def test_subjects_are_drawn_over_their_own_ranges(unequal, ax):
    unequal.fme.pool("subject").fme.plot.subjects(BAND, "minute", ax=ax)
    last = [np.asarray(line.get_xdata())[np.isfinite(line.get_ydata())].max() for line in ax.lines]
    shortfall = np.subtract([*ENDS, min(ENDS)], last)
    assert np.all((shortfall >= 0) & (shortfall < 1.2))


def test_groups_that_a_line_allows_for_are_drawn_apart(straight, ax):
    straight.fme.pool("subject", formula="group + age").fme.plot.subjects(BAND, "age", ax=ax)
    for dots, line in zip(ax.lines[::2], ax.lines[1::2], strict=True):
        residuals = dots.get_ydata() - np.interp(dots.get_xdata(), *line.get_data())
        assert abs(residuals.mean()) < 1e-4
    assert len(ax.lines) == 4


def test_the_end_of_a_spline_has_all_the_items():
    x = curves().assign_coords(word=("trial", np.arange(60)))
    study = fitted(x, SPLINE, items="word").fme.pool("subject")
    assert not said(study.fme.course("minute", BAND, at={"minute": 20}, reference=0))
    assert not said(study.fme.band_power(BAND, at={"minute": 20}))
    few = fitted(x.assign_coords(word=x.word % 4), SPLINE, items="word").fme.pool("subject")
    assert "too few items" in said(few.fme.course("minute", BAND, at={"minute": 20}, reference=0))


def test_the_change_at_the_reference_is_zero(straight, unequal):
    for fit in (straight, straight.fme.pool("subject"), unequal.fme.pool("subject")):
        course = fit.fme.course("minute", BAND, at={"minute": 1}, reference=1)
        np.testing.assert_array_equal(course.to_dataarray(), 0)
        assert not said(course)


def test_a_range_allows_for_rounding_and_is_written_out():
    x = curves().isel(subject=0)
    single = fitted(x.assign_coords(minute=(0.1 + 0.11 * x.minute).astype("f4")), "minute")
    assert not said(single.fme.band_power(BAND, at={"minute": [0.1, 2.3]}))
    late = fitted(x.assign_coords(minute=1.7e9 + x.minute), "center(minute)")
    remark = said(late.fme.band_power(BAND, at={"minute": 1.7e9 + 30}))
    assert "1700000030 lies outside the observed range of 1700000000 to 1700000020" in remark


def test_a_remark_names_a_spline_and_not_its_columns():
    x = curves()
    noise = np.random.default_rng(1).normal(size=x.shape)
    x = x + 12 * noise * ((x.minute > 14) & (x.side == "l")).values[:, None]
    remark = said(fitted(x, SPLINE).fme.pool("subject").fme.test("minute"))
    assert f"uneven along {SPLINE} (z" in remark
    assert remark.count("(z =") == 1


def test_a_variable_that_is_no_term_of_the_question_is_explained(straight):
    with pytest.raises(xfme.XfmeError, match="Leave it out for the plain course"):
        straight.fme.course("minute", term="minute")
    with pytest.raises(xfme.XfmeError, match="no term of its own; it enters only 'group:age'"):
        straight.fme.pool("subject", formula="group / age").fme.test("age", at="average")
