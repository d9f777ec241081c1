"""Figures, the summary and the report."""

import html
import re

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xfme

KINDS = ["spectrum", "effect", "predicted", "correlation", "variance", "overview"]
HOSTILE = ["<script>alert(1)</script>", r"$\frac{$", "_脳"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fit(x):
    x[1] = 0
    return x.assign_attrs(units="uV").fme.fit(formula="condition")


@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_draws_with_a_dead_channel(fit, kind):
    drawn = getattr(fit.assign_coords(channel=["a", r"$\frac{$", "_c"]).chunk().fme.plot, kind)()
    (drawn.figure if kind == "overview" else drawn.fig).canvas.draw()
    for channel in (0, 1):
        ax = plt.subplots()[1]
        assert getattr(fit.isel(channel=channel).fme.plot, kind)(ax=ax) is ax
        ax.figure.canvas.draw()


def test_spectra_are_in_hertz_and_decibels(fit):
    ax = fit.isel(channel=0).fme.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Frequency (Hz)", "Power (dB re 1 uV²/Hz)")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 10 * np.log10(np.exp(fit.population[0])))
    assert len(fit.fme.plot(ax=plt.subplots()[1]).get_legend().get_texts()) == 3


def test_significant_frequencies_are_marked():
    fit = xfme.simulate(effect=lambda f: 5.0 * (abs(f - 40) < 2)).fme.fit(formula="condition")
    marked = fit.fme.plot.effect().lines[-1].get_xdata()
    assert len(marked) > 10
    assert abs(marked - 40).max() < 3


def test_an_effect_names_its_levels_and_follows_a_selection(x):
    fit = x[0].assign_coords(dose=("replicate", list("abc") * 8)).fme.fit(formula="dose")
    assert fit.sel(term="dose[c]").fme.plot.effect().get_ylabel() == "Effect of dose[c]: c - a (dB)"


@pytest.mark.parametrize("kind", ["predicted", "correlation"])
def test_images_show_the_replicates_labels(x, kind):
    pooled = x.assign_coords(channel=["Fz", "Cz", "Oz"]).fme.fit().fme.pool("channel")
    ax = getattr(pooled.fme.plot, kind)()
    assert [tick.get_text() for tick in ax.get_yticklabels() if tick.get_text()] == [
        "Fz",
        "Cz",
        "Oz",
    ]


def test_rows_columns_and_levels(x):
    x = x.assign_coords(dose=("replicate", list("abc") * 8))
    fit = xr.concat([x, 2 * x], "session").fme.fit(formula="dose")
    assert fit.fme.plot.predicted(row="channel", col="session").axs.shape == (3, 2)
    assert fit.fme.plot.variance(col="channel", col_wrap=2).axs.shape == (2, 2)
    assert fit.isel(session=0).fme.plot.effect("dose").axs.shape == (3, 2)
    assert fit.fme.plot.overview("dose").axs.shape == (2, 2)
    with pytest.raises(xfme.XfmeError, match="'channel'"):
        fit.fme.plot(col="chanel")


def test_a_large_fit_is_refused_or_reduced(nothing_computed):
    fit = xr.DataArray(da.zeros((384, 100, 256)), dims=("channel", "trial", "time")).fme.fit()
    with nothing_computed(), pytest.raises(xfme.XfmeError, match="overview"):
        fit.fme.plot()
    assert not plt.get_fignums()
    fit = xfme.simulate(n_replicates=5000, n_samples=32).fme.fit()
    assert fit.fme.plot.predicted().collections[0].get_array().shape == (1000, 15)
    assert fit.fme.plot.correlation().images[0].get_array().shape == (1000, 1000)


def test_the_checks_notice_what_they_should():
    x = xfme.simulate(batch={"channel": 3}, random_variance=0).signal
    x[1, 7] *= 30
    x[2] *= np.exp(-(((np.arange(1024) - 512) / 60) ** 2))  # a burst, far from stationary
    checks = list(x.fme.fit().fme.summary().checks)
    assert checks[:2] == ["", "1 outlying replicate"]
    assert "noise below theory" in checks[2]


def test_the_report_is_whole_and_keeps_labels_as_text(fit, tmp_path, command):
    fit.assign_coords(channel=HOSTILE).assign_attrs(note=HOSTILE[0]).to_netcdf(tmp_path / "fit.nc")
    assert command("report", tmp_path / "fit.nc", tmp_path / "page.html")[::2] == (0, "")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(html.escape(label) in page for label in HOSTILE)
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 7
    assert "Chau, J. and von Sachs, R. (2016)" in page
    assert "no HTML file" in command("report", tmp_path / "fit.nc", tmp_path / "fit.nc")[2]
    assert not plt.get_fignums()


def test_the_report_stays_small_for_many_units(tmp_path):
    x = xfme.simulate(n_replicates=8, n_samples=64, batch={"session": 2, "channel": 192}).signal
    assert x.chunk(channel=96).fme.fit().fme.report(tmp_path / "page.html").stat().st_size < 3e6
