"""The figures of spectrograms and of coherence."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xfme

BANDS = {"beta": (16, 24)}
BASELINE = (-1, -0.25)
DECIBELS = 10 / np.log(10)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.fixture(scope="module")
def surface():
    def burst(time, frequency):
        return 3.0 * (abs(time - 2) < 0.25) * (abs(frequency - 20) < 4)

    x = xfme.simulate(n_samples=384, fs=128.0, change=burst, effect=0, block_length=1).signal
    return x.assign_coords(time=x.time - 1).fme.fit(window=0.5, fmax=40, formula="condition")


@pytest.fixture(scope="module")
def pairs():
    options = {"n_samples": 256, "effect": 0, "block_length": 1}
    x = xfme.simulate(coherence=0.6, delay=0.004, **options).signal
    x = x.reindex(channel=["a", "b", "c"]).fillna(xfme.simulate(seed=1, **options).signal)
    return x.fme.fit(pairs="all", fmax=60, formula="condition")


def test_the_outline_surrounds_where_the_band_excludes_zero(surface, ax):
    surface.fme.plot(baseline=BASELINE, ax=ax)
    band = surface.fme.band(baseline=BASELINE)
    image, *edges = ax.collections
    np.testing.assert_allclose(image.get_array(), band.estimate.T * DECIBELS)
    corners = np.concatenate([np.vstack(lines.get_segments()) for lines in edges])
    inside = band.where((band.lower > 0) | (band.upper < 0), drop=True)
    assert inside.time.min() < 1 < inside.time.max()
    for drawn, axis, half in zip(
        corners.T, (inside.time.values, inside.frequency.values), (0.0625, 1), strict=True
    ):
        assert (drawn.min(), drawn.max()) == pytest.approx((axis.min() - half, axis.max() + half))


def test_time_courses_and_selections_are_lines(surface, ax):
    course = surface.fme.plot.band_power(BANDS, baseline=BASELINE)
    assert abs(course.lines[-1].get_xdata() - 1).max() < 0.6
    at_burst = surface.sel(time=[1.0]).fme.plot(baseline=BASELINE)
    assert abs(at_burst.lines[-1].get_xdata() - 20).max() <= 6
    assert surface.sel(frequency=20).fme.plot(ax=ax).get_xlabel() == "Time (s)"


@pytest.mark.parametrize("kind", ["spectrum", "effect", "predicted", "variance", "overview"])
def test_every_figure_takes_a_surface_and_a_pair(surface, pairs, kind, ax):
    for fit in (
        surface,
        surface.sel(time=1),
        pairs.isel(pair=0),
        pairs.sel(pair="a-b", part="imag"),
    ):
        drawn = getattr(fit.fme.plot, kind)()
        assert drawn.has_data()
        assert drawn.get_xlabel()


def test_each_condition_gets_a_map(surface, ax):
    drawn = surface.fme.plot.conditions(baseline=BASELINE, log_frequency=True)
    assert [own.get_title() for own in drawn.axs.flat] == ["condition = a", "condition = b"]
    assert drawn.axs[0, 0].get_yscale() == "log"
    at_burst = surface.sel(time=1).fme.plot
    for line in at_burst.conditions(baseline=BASELINE).lines:
        assert abs(line.get_xdata()[line.get_ydata().argmax()] - 20) <= 4
    with pytest.raises(xfme.XfmeError, match="baseline's times"):
        at_burst.predicted(baseline=BASELINE)


def test_coherence_and_phase(pairs, ax):
    one = pairs.sel(pair="a-b")
    result = one.fme.coherence()
    np.testing.assert_allclose(one.fme.plot.coherence(ax=ax).lines[0].get_ydata(), result.estimate)
    assert ax.get_ylabel() == "Squared coherence"
    _, sure, doubtful = one.fme.plot.phase().lines
    np.testing.assert_allclose(sure.get_ydata(), result.phase)
    assert not len(doubtful.get_xdata())
    for line in one.fme.plot.conditions().lines:
        assert line.get_ydata().mean() == pytest.approx(0.6, abs=0.05)


def test_the_matrix_mirrors_each_pair(pairs, ax):
    squared = pairs.fme.plot.pairs(BANDS, ax=ax).images[0].get_array().filled(1)
    np.testing.assert_allclose(squared, [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], atol=0.07)
    imaginary = pairs.sel(part="imag").fme.plot.pairs(BANDS).images[0].get_array()
    assert imaginary[0, 1] == -imaginary[1, 0] < -0.2


def test_figures_refuse_the_wrong_kind_of_fit(surface, pairs):
    for draw, words in [
        (surface.fme.plot.coherence, "pairs="),
        (surface.fme.plot.phase, "pairs="),
        (lambda: surface.fme.plot.pairs(BANDS), "pairs="),
        (lambda: pairs.fme.plot.scalp(BANDS), "'channel'"),
        (lambda: pairs.fme.plot.band_power(BANDS), "pooled"),
        (lambda: pairs.fme.plot(baseline=BASELINE), "window="),
        (lambda: pairs.fme.plot(resolution=2), "tapers"),
    ]:
        with pytest.raises(xfme.XfmeError, match=words):
            draw()
    plt.close("all")


def test_a_pooled_coherence_gives_nothing_that_it_does_not_hold(pairs, ax):
    subjects = pairs.isel(pair=0).drop_vars(["first", "second", "pair"])
    subjects = xr.concat([subjects] * 4, "subject", data_vars="all")
    with pytest.raises(xfme.XfmeError, match="both parts"):
        subjects.sel(part="imag").fme.pool("subject")
    study = subjects.assign_coords(group=("subject", list("abab"))).fme.pool(
        "subject", formula="group"
    )
    assert len(study.fme.plot.conditions("group", ax=ax).lines) == 2
    for term in ("condition", "condition:group"):
        with pytest.raises(xfme.XfmeError, match="not each level's own curve"):
            study.fme.plot.conditions(term)
