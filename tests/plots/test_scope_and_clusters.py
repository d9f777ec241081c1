"""The band of one recording, and the figure of a cluster test."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.dates import date2num

import xfme

DB = 10 / np.log(10)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_spectrum_with_the_band_of_the_recording(x):
    fit = x[0].fme.fit()
    ax = fit.fme.plot.spectrum(scope="recording")
    edge = ax.collections[0].get_paths()[0].vertices[:, 1]
    band = fit.fme.band(scope="recording")
    np.testing.assert_allclose(
        [edge.min(), edge.max()], [DB * band.lower.min(), DB * band.upper.max()]
    )
    assert "of this recording" in ax.collections[0].get_label()
    for other, scope in (
        (x.rename(channel="day").fme.fit().fme.pool("day"), "recording"),
        (fit, "trial"),
    ):
        with pytest.raises(xfme.XfmeError, match="scope"):
            other.fme.plot.spectrum(scope=scope)


@pytest.fixture(scope="module")
def study():
    """A rise around 20 Hz in the first two of three channels."""
    options = {"n_replicates": 16, "n_samples": 64, "fs": 64.0, "block_length": 1}
    x = xfme.simulate(
        effect=lambda f: 1.5 * (abs(f - 20) < 3), batch={"subject": 9, "channel": 3}, **options
    ).signal.assign_coords(channel=["O1", "Oz", "O2"])
    x[:, 2] = xfme.simulate(batch={"subject": 9}, seed=1, **options).signal.values
    return x.fme.fit(formula="condition").fme.pool("subject")


def test_clusters_are_outlined_on_their_effect(study):
    found = study.fme.clusters("condition", neighbours=np.ones((3, 3)))
    ax = study.fme.plot.clusters(found)
    image, _, sides = ax.collections
    np.testing.assert_allclose(image.get_array(), DB * study.fme.band("condition").estimate)
    inside = found.frequency[(found.label == 1).any("channel")]
    ends = np.array(sides.get_segments())[..., 0]
    assert (ends.min(), ends.max()) == (inside.min() - 0.5, inside.max() + 0.5)
    assert [tag.get_text() for tag in ax.texts] == [f"p = {float(found.p_value[0]):.2g}"]
    (note,) = study.fme.plot.clusters(found, level=0.9999).texts
    assert note.get_text() == "no significant cluster"

    line = study.sel(channel="Oz").fme.plot.clusters(found)
    assert line.patches[0].get_x() == found.frequency[found.label[1] == 1].min() - 0.5


def test_other_clusters_are_refused(study):
    narrow = study.sel(frequency=slice(10, 25), channel="O1").fme.clusters("condition")
    for wrong in (narrow, study.fme.test("condition"), "condition"):
        with pytest.raises(xfme.XfmeError, match="clusters"):
            study.sel(channel="O1").fme.plot.clusters(wrong)


def test_the_figure_repeats_the_question(study):
    one = study.sel(channel="O1")
    at = {"condition": np.str_("b")}
    ax = one.fme.plot.clusters(one.fme.clusters(against=-3, at=at))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), DB * (one.fme.band(at=at).estimate + 3))


WEEKS = xr.date_range("2020-06-01", periods=30, freq="7D")


@pytest.mark.parametrize(
    ("time", "places", "label"),
    [
        (WEEKS, date2num(WEEKS), "Time"),
        (WEEKS - WEEKS[4], 7 * np.arange(-4, 26), "Time (days)"),
        (
            xr.date_range("2020", periods=30, freq="7D", calendar="360_day"),
            7 * np.arange(30),
            "Time (days since 2020-01-01)",
        ),
    ],
)
def test_clusters_of_both_signs_along_dates(time, places, label):
    values = np.random.default_rng(0).normal(size=(12, 30)) + np.where(np.arange(30) < 3, 9, -1.5)
    fit = xr.DataArray(values, {"time": time}, ("trial", "time")).fme.fit(curve="time")
    ax = fit.fme.plot.clusters(fit.fme.clusters(against=0))
    np.testing.assert_allclose(ax.lines[1].get_xdata(), places)
    assert ax.get_xlabel() == label
    assert len({patch.get_facecolor() for patch in ax.patches}) == 2
    ax.figure.draw_without_rendering()
    assert min(words.get_window_extent().x0 for words in ax.texts) > ax.bbox.x0


def test_a_report_names_dates(tmp_path):
    values = np.random.default_rng(0).normal(size=(8, 30))
    fit = xr.DataArray(values, {"time": WEEKS}, ("trial", "time")).fme.fit(curve="time")
    fit.fme.report(tmp_path / "page.html")
    assert "over 2020-06-01 to 2020-12-21" in (tmp_path / "page.html").read_text()
