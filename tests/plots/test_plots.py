"""The figures of spectra."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xfme

KINDS = ["spectrum", "effect", "predicted", "correlation", "variance", "overview"]
NAMES = ["Fp1", "Fp2", "C3", "Cz", "C4", "Pz", "O1", "O2"]
DECIBELS = 10 / np.log(10)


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
    pooled = (
        x.assign_coords(channel=["Fz", "Cz", "Oz"])
        .rename(channel="site")
        .fme.fit()
        .fme.pool("site")
    )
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
    uneven = fit.isel(replicate=slice(4999)).chunk().fme.plot.predicted()
    assert uneven.collections[0].get_array().count() == 15_000
    assert fit.fme.plot.correlation().images[0].get_array().shape == (1000, 1000)


def test_the_checks_notice_what_they_should():
    x = xfme.simulate(batch={"channel": 3}, random_variance=0).signal
    x[1, 7] *= 30
    x[2] *= np.exp(-(((np.arange(1024) - 512) / 60) ** 2))  # a burst, far from stationary
    checks = list(x.fme.fit().fme.summary().checks)
    assert checks[:2] == ["", "1 outlying replicate"]
    assert "noise below theory" in checks[2]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_colour_bar_stays_beside_its_image(fit, layout):
    figure, axes = plt.subplots(1, 2, layout=layout)
    fit.isel(channel=0).fme.plot.predicted(ax=axes[0])
    if layout is None:
        figure.tight_layout()
    figure.canvas.draw()
    image, other, bar = (ax.get_position() for ax in figure.axes)
    assert image.x1 < bar.x0 < bar.x1 < other.x0


@pytest.mark.parametrize("kind", ["spectrum", "effect", "conditions", "predicted", "overview"])
def test_a_logarithmic_frequency_axis(fit, kind):
    ax = getattr(fit.isel(channel=0).fme.plot, kind)(log_frequency=True)
    assert ax.get_xscale() == "log"
    assert 0 < ax.get_xlim()[0] <= fit.frequency[0]


def test_each_level_lies_where_its_replicates_do(x):
    """The cells are unequal, and scaled copies of each other."""
    cells = [("a", "u", 0), ("a", "u", 0), ("b", "u", 1), ("c", "u", 3)]
    cells += [("a", "v", 2), ("b", "v", 7), ("c", "v", 4)]
    copies = [
        (x[0] * np.exp(shift / 2)).assign_coords(
            dose=("replicate", [dose] * 24), side=("replicate", [side] * 24)
        )
        for dose, side, shift in cells
    ]
    fit = xr.concat(copies, "replicate").fme.fit(formula="dose * side", correlation="independent")
    base = float(x[0].fme.periodogram().mean())

    def heights(term):
        lines = fit.fme.plot.conditions(term).lines
        return {line.get_label(): line.get_ydata().mean() / DECIBELS - base for line in lines}

    expected = {f"dose:side = {dose}, {side}": shift for dose, side, shift in cells}
    assert heights("dose:side") == pytest.approx(expected, abs=0.01)
    averaged = {"dose = a": 6 / 7, "dose = b": 25 / 7, "dose = c": 24 / 7}
    assert heights("dose") == pytest.approx(averaged, abs=0.01)


def test_each_group_lies_where_its_subjects_do(x):
    one = x[0, :21].assign_coords(condition=("replicate", list("aab") * 7))
    is_b, groups = one.condition == "b", ["control"] * 2 + ["patient"] * 3
    subjects = [one * np.exp((2 + is_b) / 2 * (group == "patient")) for group in groups]
    x = xr.concat(subjects, "subject").assign_coords(
        group=("subject", groups), age=("subject", [1, 2, 4, 8.5, 3])
    )
    fit = x.fme.fit(formula="condition", correlation="independent")
    study = fit.fme.pool("subject", formula="group")
    drawn = [line.get_ydata().mean() for line in study.fme.plot.conditions("condition:group").lines]
    means = x.fme.periodogram().groupby(["condition", "group"]).mean(...)
    np.testing.assert_allclose(np.divide(drawn, DECIBELS), means.values.ravel(), atol=0.01)
    plt.figure()
    ax = fit.fme.pool("subject", formula="np.log(age)").fme.plot.conditions("np.log(age)")
    assert [line.get_label() for line in ax.lines] == [f"age = {n}" for n in (1, 2, 3, 4, 8.5)]
    with pytest.raises(xfme.XfmeError, match="no levels"):
        x[0].assign_coords(rt=x.replicate / 10).fme.fit(formula="rt").fme.plot.conditions("rt")


def test_a_scalp_map_marks_the_channels_with_an_effect():
    x = xfme.simulate(n_samples=128, effect=0, block_length=1, batch={"channel": 8}).signal
    x = x.assign_coords(channel=NAMES, bad=("channel", np.arange(8) == 0))
    x = x.where(~x.channel.isin(["O1", "O2"]) | (x.condition == "a"), x / 3)
    fit = x.fme.fit(formula="condition")
    ax = fit.fme.plot.scalp({"low": (5, 60)}, term="condition")
    (marks,) = (line for line in ax.lines if line.get_markerfacecolor() == "w")
    assert np.sign(marks.get_xydata()).tolist() == [[-1, -1], [1, -1]]
    assert ax.images[0].get_clim()[0] < -9
    assert ax.get_title() == "low (6 to 60 Hz)"
    with pytest.raises(xfme.XfmeError, match="channel_x"):
        fit.assign_coords(channel=list("abcdefgh")).fme.plot.scalp({"low": (5, 60)})
    with pytest.raises(xfme.XfmeError, match="one type"):
        fit.assign_coords(channel_type=("channel", ["eeg", "mag"] * 4)).fme.plot.scalp(
            {"a": (5, 9)}
        )
    with pytest.raises(xfme.XfmeError, match="'high' is unusable"):
        fit.fme.plot.scalp({"high": (500, 600)})


def test_band_power_is_drawn_with_its_interval(fit):
    bands = {"low": (10, 100), "high": (100, 400)}
    one = fit.isel(channel=0)
    (whiskers,) = one.fme.plot.band_power(bands, term="condition").collections
    power = one.fme.band_power(bands, term="condition") * DECIBELS
    np.testing.assert_allclose(
        np.array(whiskers.get_segments())[..., 1].T, [power.lower, power.upper]
    )


def test_a_crowded_figure_names_the_limit_that_it_passed():
    fit = xfme.simulate(n_replicates=8, n_samples=32, batch={"tenth": 40}).signal.fme.fit()
    some = fit.isel(tenth=slice(20))
    with pytest.raises(xfme.XfmeError, match="need 40 panels, and a figure holds at most 36"):
        fit.fme.plot()
    with pytest.raises(xfme.XfmeError, match=r"20 units along 'tenth' .* at most 10 lines"):
        some.fme.plot(ax=plt.gca())
    with pytest.raises(xfme.XfmeError, match="only one image"):
        some.fme.plot.predicted(ax=plt.gca())
