"""The course along a variable, and the test of a smooth term."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr

import xfme

pytestmark = pytest.mark.filterwarnings("ignore:Remark")

SPLINE = "cr(minute, knots=[2.5, 5, 7.5], lower_bound=0, upper_bound=10)"
KNOTS = np.linspace(0, 10, 5)
FREQUENCY = np.arange(1.0, 17)
BANDS = {"low": (1, 4), "high": (9, 12)}
PEAK = 1.0 * (abs(FREQUENCY - 10.5) < 2)


def basis(minute):
    return scipy.interpolate.CubicSpline(KNOTS, np.eye(5), bc_type="natural")(minute)


def curves(seed, n_trials, link=0.0, change=0.0, **batch):
    """Curves whose every point is an AR(1) process over the trials, plus a change."""
    steps = np.random.default_rng(seed).normal(size=(*batch.values(), n_trials + 50, 16))
    values = scipy.signal.lfilter([np.sqrt(1 - link**2)], [1, -link], steps, axis=-2)[..., 50:, :]
    minute = np.linspace(0, 10, n_trials)
    values += np.multiply.outer(change(minute) if callable(change) else 0 * minute, PEAK)
    coords = {"frequency": FREQUENCY, "minute": ("replicate", minute, {"units": "min"})}
    return xr.DataArray(values, coords, (*batch, "replicate", "frequency"))


def fitted(x, formula=SPLINE, **options):
    return x.fme.fit(curve="frequency", formula=formula, predict=False, **options)


def own_courses(x, points, reference):
    """Fit the spline to each unit by least squares, as (..., point, frequency)."""
    solve = np.linalg.pinv(basis(x.minute.values))
    start = basis(x.minute.values).mean(axis=0) if reference is None else basis(reference)
    return (basis(points) - start) @ solve @ x.values


def excludes(band, truth=0):
    outside = (band.lower > truth) | (band.upper < truth)
    return outside.any([dim for dim in outside.dims if dim != "run"])


def cut_short(x, ends):
    return x.where(x.minute <= xr.DataArray(ends, dims="subject"))


def rising(minute):
    return basis(minute) @ [0, 0, 0.5, 1, 1]


@pytest.mark.parametrize("reference", [None, 3.0])
def test_a_recordings_course_is_that_of_least_squares(reference):
    x = curves(0, 120, 0.5, rising, channel=2)
    found = fitted(x).fme.course("minute", reference=reference)
    assert found.estimate.dims == ("channel", "minute", "frequency")
    assert found.minute.attrs["units"] == "min"
    np.testing.assert_allclose(found.minute, np.linspace(0, 10, 50))
    expected = own_courses(x, found.minute.values, reference)
    np.testing.assert_allclose(found.estimate, expected, atol=1e-9)
    named = fitted(x).fme.course("minute", BANDS, reference=reference)
    np.testing.assert_allclose(named.estimate.sel(band="high"), expected[..., 8:12].mean(-1))


def test_one_value_of_one_band_has_about_the_t_interval_of_the_subjects():
    x = curves(1, 40, 0.9, rising, subject=16)
    study = fitted(x).fme.pool("subject")
    found = study.fme.course("minute", {"high": (9, 12)}, at={"minute": 8}, reference=1)
    values = own_courses(x, np.array([8.0]), 1.0)[:, 0, 8:12].mean(axis=1)
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose([found.lower.item(), found.upper.item()], expected, rtol=1e-6)


def test_the_difference_between_groups_and_between_conditions():
    x = curves(2, 60, subject=10).assign_coords(group=("subject", ["a", "b"] * 5))
    found = fitted(x).fme.pool("subject", formula="group").fme.course("minute", term="group")
    own = own_courses(x, found.minute.values, None)
    np.testing.assert_allclose(found.estimate, own[1::2].mean(0) - own[::2].mean(0), atol=1e-9)
    one = x[0].assign_coords(side=("replicate", ["l", "r"] * 30))
    expected = [own_courses(one[side::2], found.minute.values, 0.0) for side in (0, 1)]
    bands = [
        fitted(one, f"{side} * {SPLINE}").fme.course("minute", term="side", reference=0)
        for side in ("side", "C(side, contr.treatment('l'))")
    ]
    np.testing.assert_allclose(bands[0].estimate, expected[1] - expected[0], atol=1e-9)
    np.testing.assert_allclose(bands[0].upper, bands[1].upper, atol=1e-9)


def test_a_course_between_subjects():
    age = np.linspace(0, 10, 20)
    x = curves(3, 8, subject=20).drop_vars("minute").assign_coords(minute=("subject", age))
    found = fitted(x, None).fme.pool("subject", formula=SPLINE).fme.course("minute")
    expected = own_courses(x.mean("replicate"), found.minute.values, None)
    np.testing.assert_allclose(found.estimate, expected, atol=0.02)
    assert (found.lower < found.estimate).all()


@pytest.mark.parametrize("link", [0, 0.6])
def test_one_recording_keeps_its_level_under_drift(link):
    """Without the rescaling for drift, about a third of the runs would show a course."""
    fit = fitted(curves(4, 200, link, run=120))
    assert (fit.fme.test("minute").p_value <= 0.05).mean() < 0.11
    assert excludes(fit.fme.course("minute")).mean() < 0.11


def test_a_rise_and_fall_is_found_where_a_line_misses_it():
    x = curves(5, 200, 0, lambda minute: 0.8 * np.sin(np.pi * minute / 10), run=20)
    assert (fitted(x).fme.test("minute").p_value <= 0.05).mean() > 0.75
    assert (fitted(x, "minute").fme.test("minute").p_value <= 0.05).mean() < 0.2


def test_skewed_noise_widens_the_ends_of_the_band():
    x = xfme.simulate(n_replicates=100, n_samples=64, random_variance=0).signal
    x = x.assign_coords(minute=("replicate", np.linspace(0, 10, 100)))
    skewed = x.fme.fit(formula=SPLINE).fme.course("minute")
    plain = fitted(x.fme.periodogram().drop_attrs(deep=False)).fme.course("minute")
    ratio = ((skewed.upper - skewed.lower) / (plain.upper - plain.lower)).mean("frequency")
    assert ratio[0] > 1.05 * ratio[25]


def test_a_remark_says_where_there_are_too_few_trials_for_the_drift():
    x = curves(6, 60, run=2)
    x[1] += 2 * curves(7, 60, 0.8).values[:, :1]
    with pytest.warns(UserWarning, match="too few trials for the drift"):
        found = fitted(x).fme.course("minute", BANDS)
    assert ["too few" in remark for remark in found.remark.values] == [False, True]
    np.testing.assert_array_equal(fitted(x).fme.test("minute").remark, found.remark)


def test_short_sessions_count_only_where_they_reach():
    x = curves(8, 80, 0, rising, run=10, subject=12)
    x = cut_short(x, [10, 10, 10, 10, 9, 8, 7.6, 7, 6, 5.2, 5, 4])
    found = fitted(x).fme.pool("subject").fme.course("minute", BANDS, reference=0)
    truth = xr.DataArray(np.outer(rising(found.minute.values), [0, 1]), dims=("minute", "band"))
    assert abs(found.estimate.mean("run") - truth).max() < 0.25
    assert excludes(found, truth).mean() <= 0.2
    width = (found.upper - found.lower).median(["run", "band"])
    assert 1.5 * width.sel(minute=3, method="nearest") < width[-1] < 8


def test_unequal_sessions_are_near_to_one_regression_on_all_their_trials():
    x = cut_short(curves(9, 400, 0, rising, subject=8), np.linspace(10, 4, 8))
    apart = [fitted(own.dropna("replicate")) for own in x]
    found = xfme.pool(apart, "subject").fme.course("minute", reference=0)
    subject, trial = np.nonzero(x.notnull().values[..., 0])
    design = np.hstack([basis(x.minute.values[trial])[:, 1:], np.eye(8)[subject]])
    slopes = np.linalg.lstsq(design, x.values[subject, trial])[0][:4]
    np.testing.assert_allclose(found.estimate, basis(found.minute)[:, 1:] @ slopes, atol=0.03)


def test_a_studys_test_finds_a_slow_trend():
    x = curves(16, 40, 0, lambda minute: 0.05 * minute, run=12, subject=10)
    study = fitted(x).fme.pool("subject")
    assert (study.fme.test("minute").p_value <= 0.05).mean() > 0.7


def test_shared_items_widen_the_band_of_unequal_sessions():
    x = curves(10, 60, subject=12) + 2 * curves(11, 60)
    x = cut_short(x, np.linspace(10, 8, 12)).assign_coords(word=("replicate", np.arange(60)))
    plain, with_items = (
        fitted(x, items=items).fme.pool("subject").fme.course("minute", BANDS)
        for items in (None, "word")
    )
    assert ((with_items.upper - with_items.lower) / (plain.upper - plain.lower)).median() > 2


def test_a_course_is_lazy_and_leaves_a_failed_unit_empty():
    x = curves(12, 60, channel=3)
    x[1] = np.nan
    lazy = fitted(x.chunk(channel=1)).fme.course("minute", BANDS)
    assert lazy.estimate.chunks
    xr.testing.assert_allclose(lazy.compute(), fitted(x).fme.course("minute", BANDS))
    assert lazy.upper.notnull().all(["minute", "band"]).values.tolist() == [True, False, True]


def test_values_beyond_those_observed_get_a_remark():
    found = fitted(curves(13, 120)).fme.course("minute", at={"minute": [0, 12]}, reference=0)
    assert "outside the observed range" in found.remark.item()
    assert not found.sel(minute=0).to_dataarray().any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "side"}, "numeric variable of the formula, not 'side'; use one of 'minute'"),
        ({"term": "side"}, "let them interact"),
        ({"term": "minute"}, "cannot hold 'minute' itself"),
        ({"reference": "start"}, "reference"),
        ({"bands": {"none": (40, 50)}}, "The band 'none'"),
        ({"at": {"minute": []}}, "one value of 'minute'"),
    ],
)
def test_refusals(options, message):
    x = curves(14, 40).assign_coords(side=("replicate", ["l", "r"] * 20))
    with pytest.raises(xfme.XfmeError, match=message):
        fitted(x, f"side + {SPLINE}").fme.course(**{"along": "minute"} | options)


def test_the_figure_has_a_map_or_curves_with_the_sessions_own():
    x = cut_short(curves(15, 60, 0, lambda m: 2 * rising(m), subject=8), [10] * 7 + [6])
    study = fitted(x).fme.pool("subject")
    ax = study.fme.plot.course("minute")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Minute", "Frequency")
    image, *outline = ax.collections
    np.testing.assert_allclose(image.get_array(), study.fme.course("minute").estimate.T)
    assert all(len(part.get_segments()) for part in outline)
    ax = study.fme.plot.course("minute", {"high": (9, 12)}, reference=0)
    own = np.array([line.get_ydata() for line in ax.lines[:8]])
    expected = own_courses(x[0], np.linspace(0, 10, 50), 0.0)[:, 8:12].mean(axis=1)
    np.testing.assert_allclose(own[0], expected, atol=1e-9)
    assert np.isnan(own[7, 30:]).all()
    assert np.isfinite(own[7, :29]).all()
    plt.close("all")


def test_the_command_gives_the_course_as_rows(tmp_path, command):
    fit = fitted(curves(17, 120, 0, rising, channel=2))
    fit.to_netcdf(tmp_path / "fit.nc")
    asked = ["table", tmp_path / "fit.nc", "--along", "minute", "--band", "high=9,12"]
    assert command(*asked, "--reference", "1", "--output", tmp_path / "rows.csv")[0] == 0
    rows = pd.read_csv(tmp_path / "rows.csv")
    expected = fit.fme.course("minute", {"high": (9, 12)}, reference=1)
    np.testing.assert_allclose(rows["lower"], expected.lower.values.ravel())
    np.testing.assert_allclose(rows["minute"], np.tile(expected.minute, 2))
    for flags in (["--each"], ["--kind", "relative"], ["--adjust", "holm"]):
        assert command(*asked, *flags)[0] == 1


def test_the_report_draws_and_words_a_course(tmp_path):
    x = curves(18, 40, 0, lambda minute: 2 * rising(minute), subject=8)
    x.frequency.attrs["units"] = "Hz"
    study = fitted(x, "cr(minute, df=3)").fme.pool("subject")
    page = study.fme.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "(alpha) rises along minute. It is below its average at minute 0 to" in page
    assert "The change along minute, from its average. Its 95% band excludes zero" in page
    assert "for each unit of" not in page
