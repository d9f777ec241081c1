"""Draw one unit on given axes: as lines, as an image, or on the head."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, import_extra, listed
from xfme._plots.limits import sign
from xfme._quantities.quantity import Display
from xfme._questions.clusters import channel_positions
from xfme._questions.correlation import correlation
from xfme._results.kernels.variables import Status
from xfme._results.view import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis as Ticks
    from matplotlib.cm import ScalarMappable
    from matplotlib.typing import ColorType


_MOST_ROWS = 1000  # of an image; more are averaged or skipped before they are loaded
_MOST_COLUMNS = 2048
_MOST_TICKS = 24
_TAG = {"facecolor": "w", "alpha": 0.7, "linewidth": 0, "pad": 1}


_LEAST_CHANNELS = 4
_MARK = {"marker": "o", "markerfacecolor": "w", "markeredgecolor": "k", "linewidth": 0}
_ELECTRODES = {"eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg"}
_TIME_UNITS = {
    "days": np.timedelta64(1, "D"),
    "h": np.timedelta64(1, "h"),
    "min": np.timedelta64(1, "m"),
    "s": np.timedelta64(1, "s"),
    "ms": np.timedelta64(1, "ms"),
    "µs": np.timedelta64(1, "us"),
}


# What the axes and the colours stand for.


def text(label: object) -> str:
    """Keep Matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


def unit_label(name: str, units: object) -> str:
    return text(f"{name} ({units})" if units else name)


def value_label(display: Display) -> str:
    return unit_label(display.name, display.units)


class PlotAxis(NamedTuple):
    """One dimension of a fit's curves."""

    dim: str
    values: Array
    units: str
    log: bool = False
    is_dates: bool = False  # if so, the values are Matplotlib's numbers for them
    origin: str = ""  # the date from which the values count, in a calendar that Matplotlib lacks

    @classmethod
    def of(cls, coord: xr.DataArray, places: Array) -> "PlotAxis":
        """Lay a coordinate out as numbers. Labels that have no distances lie at the `places`."""
        dim = str(coord.name)
        values = np.atleast_1d(coord.values)
        if values.dtype.kind == "M":
            dates = import_extra("matplotlib.dates", extra="plot")
            return cls(dim, dates.date2num(values), "days", is_dates=True)
        if values.dtype.kind == "m":
            return cls(dim, *_in_round_unit(values))
        if hasattr(values[0], "calendar"):
            elapsed, unit = _in_round_unit((values - values[0]).astype("timedelta64[us]"))
            return cls(dim, elapsed, unit, origin=str(values[0]).removesuffix(" 00:00:00"))
        values = values if values.dtype.kind in "iuf" else places
        return cls(dim, values, str(coord.attrs.get("units", "")))

    @property
    def scale(self) -> str:
        """The units, with the date that they count from."""
        return f"{self.units} since {self.origin}" if self.origin else self.units

    def span(self, points: int) -> float:
        """The distance from the first to the last of so many neighbouring points."""
        return (points - 1) * float(np.median(np.abs(np.diff(self.values))))

    def set_up(self, ax: "Axes", side: str, limits: Array | None = None) -> None:
        """Make this the `"x"` or the `"y"` of some axes."""
        limits = self.values if limits is None else limits
        low = limits.min()
        if self.is_dates:
            from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

            dates = AutoDateLocator()
            getattr(ax, f"{side}axis").set_major_locator(dates)
            getattr(ax, f"{side}axis").set_major_formatter(ConciseDateFormatter(dates))
        elif self.log:
            from matplotlib.ticker import LogLocator

            low = limits[limits > 0].min()
            ax.set(**{f"{side}scale": "log"})
            axis = getattr(ax, f"{side}axis")
            if limits.max() > 5 * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("" if limits.max() > 5 * low else "{x:g}")
        label = unit_label(self.dim.capitalize(), "" if self.is_dates else self.scale)
        ax.set(**{f"{side}label": label, f"{side}lim": (low, limits.max())})


def _in_round_unit(spans: Array) -> tuple[Array, str]:
    """Express timedeltas in the longest unit of which they reach three."""
    longest = np.abs(spans).max()
    unit = next((name for name, step in _TIME_UNITS.items() if longest >= 3 * step), "µs")
    return spans / _TIME_UNITS[unit], unit


def squeezed(fit: xr.Dataset) -> FitView:
    """Take a single time, part or frequency for one that was selected as a scalar."""
    view = FitView(fit)
    single = {dim: 0 for dim in view.dims if view.fit.sizes.get(dim) == 1}
    return FitView(view.fit.isel(single)) if single else view


def in_microvolts(view: FitView) -> FitView:
    """Shift electrodes' spectra from volts to µV²/Hz, the customary reference for decibels."""
    types = view.fit.coords.get("channel_type")
    is_electrodes = types is not None and set(np.ravel(types).tolist()) <= _ELECTRODES
    if view.quantity.units != "log(V^2/Hz)" or not is_electrodes or view.regions:
        return view
    return FitView(view.shifted(float(np.log(1e12))).fit.assign_attrs(units="log(µV^2/Hz)"))


def curve_axes(view: FitView, log_frequency: bool = False) -> list[PlotAxis]:
    """The dimensions that the curves still extend along: one for a line, and two for a map."""
    check_choice("log_frequency", log_frequency, (True, False))
    axes = [
        PlotAxis.of(view.fit[dim], places)._replace(log=log_frequency and dim == view.curve)
        for dim, places in zip(view.dims, view.selected, strict=True)
        if dim in view.extended_dims
    ]
    if not axes:
        raise XfmeError(f"A figure needs a range of {view.curve!r}, not a single value.")
    if axes[-1].log and np.sum(axes[-1].values > 0) < 2:
        raise XfmeError(f"log_frequency=True needs positive values along {view.curve!r}.")
    return axes


# Drawing.


def population(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis, display: Display
) -> None:
    """The population's curve within its band, and the spread of the replicates about it."""
    mean = unit["population" if "population" in unit else "estimate"].values * display.factor
    (line,) = ax.plot(axis.values, mean, linewidth=1.2, label=label or "population")
    _fill(ax, unit, axis, display, line.get_color(), named=label is None)
    if label is None and "random_sd" in unit:
        spread = unit["random_sd"].values * display.factor
        name = "± 1 SD between replicates"
        for edge, legend in ((mean - spread, name), (mean + spread, None)):
            ax.plot(axis.values, edge, "--", color="0.5", linewidth=0.7, zorder=1.5, label=legend)
    axis.set_up(ax, "x")


def difference(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis, display: Display
) -> None:
    """An effect or a change within its band, with marks where the band excludes zero."""
    estimate = unit["estimate"].values * display.factor
    apart = sign(unit).values != 0
    ax.axhline(0, color="0.3", linewidth=0.7)
    (line,) = ax.plot(axis.values, estimate, linewidth=0.8, label=label or "estimate")
    _fill(ax, unit, axis, display, line.get_color(), named=label is None)
    color, name = ("C3", "band excludes zero") if label is None else (line.get_color(), None)
    ax.plot(axis.values[apart], estimate[apart], "o", color=color, markersize=3, label=name)
    axis.set_up(ax, "x")


def course(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis, display: Display
) -> None:
    """A change along a variable, in front of the sessions' own if there are any.

    A band that flares where few subjects reach may leave the panel, so that the rest stays legible.
    """
    size = np.abs(unit["estimate"]) + 3 * (unit["upper"] - unit["estimate"]).median()
    if "own" in unit and label is None:
        own = unit["own"].transpose(axis.dim, ...)
        lines = ax.plot(axis.values, own * display.factor, color="0.75", linewidth=0.5, zorder=0.5)
        lines[0].set_label("each session")
        size = np.fmax(size, 1.5 * abs(own).fillna(0).quantile(0.98).item())
    difference(ax, unit, label, axis=axis, display=display)
    if label is None and (limit := float(size.max()) * display.factor) > 0:
        ax.set_ylim(*np.clip(ax.get_ylim(), -limit, limit))


def plain(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis, display: Display
) -> None:
    """A curve, within its band if it has one."""
    estimate = unit["estimate"].values * display.factor
    (line,) = ax.plot(axis.values, estimate, linewidth=1.3, label=label)
    if "lower" in unit:
        _fill(ax, unit, axis, display, line.get_color(), named=False)
    axis.set_up(ax, "x")


def peaks(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis, display: Display
) -> None:
    """A spectrum with the model that is fitted to it, and that model's aperiodic part."""
    data, whole, aperiodic = (
        unit[name].values * display.factor for name in ("estimate", "model", "aperiodic")
    )
    names = (None, label, None) if label else ("spectrum", "model", "aperiodic part")
    (line,) = ax.plot(axis.values, whole, linewidth=1.3, label=names[1])
    color = line.get_color()
    ax.plot(axis.values, data, ".", color=color if label else "0.4", markersize=3, label=names[0])
    ax.plot(axis.values, aperiodic, "--", color=color, linewidth=1, label=names[2])
    ax.fill_between(axis.values, aperiodic, whole, color=color, alpha=0.15, linewidth=0)
    axis.set_up(ax, "x")


def subjects(ax: "Axes", unit: xr.Dataset, label: str | None, *, display: Display) -> None:
    """A dot for each subject and level, joined within a subject, and each level's mean."""
    values = unit["estimate"].transpose(..., "level").to_pandas() * display.factor
    places = np.arange(values.shape[1]) + np.linspace(-0.08, 0.08, len(values))[:, None]
    ax.plot(places.T, values.T, "o-", color="C0", alpha=0.45, markersize=3, linewidth=0.6)
    ax.plot(range(values.shape[1]), values.mean(), "k_", markersize=26, mew=2, label="mean")
    ax.set_xticks(range(values.shape[1]), list(map(text, values.columns)))
    ax.set_xlim(-0.5, values.shape[1] - 0.5)


def scatter(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, display: Display, name: str, joined: bool
) -> None:
    """Each subject against a covariate, with the fitted line and its limits for each level.

    Along a covariate of the trials, each subject has a line of their own, which is `joined`.
    """
    for number, level in enumerate(unit["_line"].values.tolist()):
        color = f"C{number}"
        own = unit.isel(_row=unit["level"].values == level)
        x = own["covariate"].values
        y = own["estimate"].values * display.factor
        if joined:
            for owner in np.unique(own["_owner"].values):
                is_theirs = own["_owner"].values == owner
                means = pd.Series(y[is_theirs]).groupby(x[is_theirs]).mean()
                ax.plot(means.index, means, color=color, alpha=0.3, linewidth=0.6)
        else:
            ax.plot(x, y, "o", color=color, alpha=0.6, markersize=3.5)
        estimate, lower, upper = (
            unit[f"fitted_{column}"].values[number] * display.factor
            for column in ("estimate", "lower", "upper")
        )
        ax.plot(unit["_point"], estimate, color=color, label=text(level) or "fit, with 95% limits")
        ax.fill_between(unit["_point"].values, lower, upper, color=color, alpha=0.2, linewidth=0)
    ax.set_xlabel(name)


def phase(ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis) -> None:
    """The phase as dots, since it wraps. They are faint where there may be no coherence."""
    angle = unit["phase"].values
    sure = unit["lower"].values > 0
    ax.axhline(0, color="0.3", linewidth=0.7)
    name = label or "coherence above zero"
    (dots,) = ax.plot(axis.values[sure], angle[sure], "o", markersize=3, label=name)
    name = None if label else "coherence may be zero"  # type: ignore[assignment]
    ax.plot(axis.values[~sure], angle[~sure], ".", color=dots.get_color(), alpha=0.25, label=name)
    ax.set_yticks(np.pi * np.arange(-2, 3) / 2, ["-π", "-π/2", "0", "π/2", "π"])
    ax.set_ylim(-1.05 * np.pi, 1.05 * np.pi)
    axis.set_up(ax, "x")


def intervals(ax: "Axes", unit: xr.Dataset, label: str | None, *, display: Display) -> None:
    """One dot and whisker for each named band. Several units stand side by side."""
    estimate, lower, upper = (
        unit[name].values * display.factor for name in ("estimate", "lower", "upper")
    )
    places = np.arange(len(estimate))
    name = label or f"{100 * unit.attrs['level']:g}% interval"
    whiskers = estimate - lower, upper - estimate
    ax.errorbar(places + 0.06 * len(ax.containers), estimate, whiskers, fmt="o", label=name)
    ax.set_xticks(places, [text(band).replace(" (", "\n(") for band in unit["band"].values])
    ax.set_xlim(-0.5, len(places) - 0.3)
    if unit.attrs["is_difference"]:
        ax.axhline(0, color="0.3", linewidth=0.7)


def variance(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, display: Display, is_surface: bool
) -> None:
    """The mean random and noise variance of the coefficients at each scale."""
    scales, level = np.unique(unit["scale"].values, return_inverse=True)
    random, noise = (
        np.bincount(level, unit[name].values) / np.bincount(level) * display.factor**2
        for name in ("random_variance", "noise_variance")
    )
    steps = np.arange(len(noise))
    shown = np.where(random > 0, random, np.nan)
    (line,) = ax.plot(steps, shown, "o-", markersize=4, label=label or "random effects")
    color, name = ("0.4", "noise") if label is None else (line.get_color(), None)
    ax.plot(steps, noise, "--", color=color, label=name)
    if (noise > 0).any():
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter("")
    every = slice(None, None, -(-len(steps) // 12))
    ax.set_xticks(steps[every], ["level", *map(str, scales[1:])][every])
    name = "Pair of wavelet scales" if is_surface else "Wavelet scale"
    ax.set_xlabel(f"{name} (coarse to fine)")


def variance_label(display: Display) -> str:
    return unit_label("Variance", display.change and f"{display.change}²")


def note_status(ax: "Axes", unit: xr.Dataset) -> None:
    """Say why a panel is empty or doubtful."""
    status = Status(int(unit["status"].fillna(Status.NO_VALID_REPLICATES.value)))
    if status == Status.EFFECT_NOT_ESTIMABLE and "estimate" in unit and unit["estimate"].count():
        return  # it is another effect that is lacking
    if status:
        words = status.name.lower().replace("_", " ")
        ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", color="0.35")


def _fill(
    ax: "Axes", band: xr.Dataset, axis: PlotAxis, display: Display, color: "ColorType", named: bool
) -> None:
    kind = "simultaneous" if band.attrs["simultaneous"] else "pointwise"
    whose = " of this recording" if band.attrs.get("scope") == "recording" else ""
    label = f"{100 * band.attrs['level']:g}% {kind} band{whose}" if named else None
    lower, upper = (band[name].values * display.factor for name in ("lower", "upper"))
    ax.fill_between(axis.values, lower, upper, color=color, alpha=0.25, linewidth=0, label=label)


def rows(
    ax: "Axes", unit: xr.Dataset, *, dim: str, axis: PlotAxis, display: Display, named: bool = False
) -> "ScalarMappable":
    """One row for each curve along `dim`. If they are to be `named`, many get a tick."""
    curves = unit["estimate"]
    n = unit.sizes[dim]
    windows = {dim: -(-n // _MOST_ROWS), axis.dim: -(-len(axis.values) // _MOST_COLUMNS)}
    bare = curves.drop_vars(list(curves.coords)).transpose(dim, axis.dim)
    bare = bare.assign_coords({dim: np.arange(float(n)), axis.dim: axis.values.astype(float)})
    if max(windows.values()) > 1:
        finite = bare.notnull().astype(float).coarsen(windows, boundary="pad").sum()  # type: ignore[attr-defined]
        bare = bare.coarsen(windows, boundary="pad").sum() / finite.where(finite > 0)  # type: ignore[attr-defined]
    values = np.ma.masked_invalid(bare.values * display.factor)
    heights = np.minimum(np.arange(len(values) + 1) * windows[dim], n) - 0.5
    edges = _edges(bare[axis.dim].values)
    image = ax.pcolormesh(edges, heights, values, rasterized=True)
    axis.set_up(ax, "x", edges)
    ax.set_ylim(n - 0.5, -0.5)
    _label_positions(ax.yaxis, curves[dim])
    if named:
        ax.set_yticks(np.arange(0, n, -(-n // _MOST_TICKS)))
        ax.tick_params("y", labelsize="small")
    return image


def surface(
    ax: "Axes", unit: xr.Dataset, *, axes: Sequence[PlotAxis], display: Display
) -> "ScalarMappable":
    """A map over time and frequency, outlined where its band, if it has one, excludes zero."""
    time, frequency = axes
    unit = unit.transpose(frequency.dim, time.dim)
    x = _edges(time.values)
    y = _edges(frequency.values)
    values = np.ma.masked_invalid(unit["estimate"].values * display.factor)
    image = ax.pcolormesh(x, y, values, rasterized=True)
    if "lower" in unit:
        _outline(ax, sign(unit).values, x, y)
    if x.min() < 0 < x.max():
        ax.axvline(0, color="0.3", linewidth=0.7, linestyle=":")
    time.set_up(ax, "x", x)
    frequency.set_up(ax, "y", y)
    return image


def _outline(ax: "Axes", regions: Array, x: Array, y: Array) -> None:
    """Draw the borders between the regions of an image (y, x) with these edges. 0 is outside."""
    side = np.pad(regions, 1)
    row, column = np.nonzero(np.diff(side[:, 1:-1], axis=0))
    ax.hlines(y[row], x[column], x[column + 1], "k", linewidth=0.9)
    row, column = np.nonzero(np.diff(side[1:-1], axis=1))
    ax.vlines(x[column], y[row], y[row + 1], "k", linewidth=0.9)


def cluster_image(
    ax: "Axes", unit: xr.Dataset, *, dim: str | None, axes: Sequence[PlotAxis], display: Display
) -> "ScalarMappable":
    """An effect with its clusters outlined: as a row for each unit along `dim`, or as a map."""
    x = _edges(axes[0].values)
    if dim is None:
        image = surface(ax, unit, axes=axes, display=display)
        y = _edges(axes[1].values)
    else:
        image = rows(ax, unit, dim=dim, axis=axes[0], display=display, named=True)
        y = np.arange(unit.sizes[dim] + 1) - 0.5
    unit = unit.transpose(dim or axes[1].dim, axes[0].dim)
    _outline(ax, unit["label"].values, x, y)
    for inside, words in _named_clusters(ax, unit):
        row, column = (int(np.median(places)) for places in np.nonzero(inside))
        middle = x[column : column + 2].mean(), y[row : row + 2].mean()
        ax.annotate(words, middle, ha="center", va="center", fontsize="small", bbox=_TAG)
    return image


def cluster_line(
    ax: "Axes", unit: xr.Dataset, label: str | None, *, axis: PlotAxis, display: Display
) -> None:
    """An effect, shaded where it lies in a cluster. A single one is red above 0 and blue below."""
    estimate = unit["estimate"].values * display.factor
    ax.axhline(0, color="0.3", linewidth=0.7)
    (line,) = ax.plot(axis.values, estimate, linewidth=1, label=label)
    edges = _edges(axis.values)
    axis.set_up(ax, "x")
    for inside, words in _named_clusters(ax, unit):
        is_negative = estimate[inside].mean() < 0
        by_sign = "C0" if is_negative else "C3"
        color = line.get_color() if label else by_sign
        for first, stop in np.flatnonzero(np.diff(inside, prepend=0, append=0)).reshape(-1, 2):
            ax.axvspan(edges[first], edges[stop], facecolor=color, edgecolor="k", alpha=0.2)
        middle = float(np.median(axis.values[inside]))
        share = (ax.transScale + ax.transLimits).transform((middle, 0))[0]
        side = "left" if share < 0.2 else "right" if share > 0.8 else "center"
        place = np.clip(share, 0.02, 0.98), 0.06 if is_negative else 0.94
        ax.annotate(words, place, xycoords="axes fraction", ha=side, va="center", bbox=_TAG)


def _named_clusters(ax: "Axes", unit: xr.Dataset) -> Iterator[tuple[Array, str]]:
    """Yield the points of each cluster that a unit shows, and its p-value in words; or say none."""
    label = unit["label"].values
    if not label.any():
        ax.text(0.5, 0.9, "no significant cluster", transform=ax.transAxes, ha="center", bbox=_TAG)
    for number in np.unique(label[label > 0]):
        yield label == number, f"p = {float(unit['p_value'].values[label == number][0]):.2g}"


def replicate_matrix(ax: "Axes", unit: xr.Dataset) -> "ScalarMappable":
    """The correlation between replicates, of evenly spaced ones where there are many."""
    dim = FitView(unit).replicate
    n = unit.sizes[dim]
    values = correlation(unit.isel({dim: slice(None, None, -(-n // _MOST_ROWS))})).values
    image = ax.imshow(values, extent=(-0.5, n - 0.5, n - 0.5, -0.5), interpolation="antialiased")
    for ticks in (ax.xaxis, ax.yaxis):
        _label_positions(ticks, unit[dim])
    if unit[dim].dtype.kind not in "iu":
        ax.tick_params("x", labelrotation=90)
    return image


def pair_matrix(ax: "Axes", unit: xr.Dataset, *, channels: Array) -> "ScalarMappable":
    """Each pair's value on both sides of the diagonal, with a dot where it is `marked`."""
    place = {label: number for number, label in enumerate(channels)}
    first, second = (np.array([place[c] for c in unit[end].values]) for end in ("first", "second"))
    values = np.full((len(channels),) * 2, np.nan)
    values[second, first] = unit.attrs["mirror"] * unit["estimate"].values
    values[first, second] = unit["estimate"].values
    image = ax.imshow(np.ma.masked_invalid(values))
    marked = unit["marked"].values
    size = min(6, 75 / len(channels))
    for x, y in ((first, second), (second, first)):
        ax.plot(x[marked], y[marked], "o", color="w", mec="k", mew=size / 7, markersize=size)
    shown = np.arange(0, len(channels), -(-len(channels) // _MOST_TICKS))
    labels = [text(label) for label in channels[shown]]
    ax.set_xticks(shown, labels, rotation=90, fontsize="x-small")
    ax.set_yticks(shown, labels, fontsize="x-small")
    return image


def share_colors(
    images: Sequence["ScalarMappable"], centered: bool, limit: float | None = None
) -> None:
    """Give all images one colour scale, which a few extreme values do not stretch."""
    values = np.concatenate([np.ma.compressed(np.ma.asarray(i.get_array())) for i in images])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0, 1)
    if centered:
        high = limit or max(-low, high) or 1
        low = -high
    for image in images:
        image.set_cmap("RdBu_r" if centered else "viridis")
        image.set_clim(low, high)


def _edges(x: Array) -> Array:
    return np.concatenate(
        [[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]
    )


def _label_positions(ticks: "Ticks", coord: xr.DataArray) -> None:
    """Label an image's axis with a coordinate, though its rows lie at positions 0, 1, ..."""
    from matplotlib.ticker import MaxNLocator

    ticks.set_label_text(text(str(coord.name).capitalize()))
    ticks.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    ticks.set_major_formatter(partial(_tick_label, coord.values))


def _tick_label(labels: Array, position: float, _: object) -> str:
    return text(labels[int(position)]) if position % 1 == 0 and 0 <= position < len(labels) else ""


def placed_channels(view: FitView) -> tuple[FitView, Array]:
    """The fit of the channels that have a position, and those positions."""
    import_extra("mne", extra="mne")
    if "channel" not in view.batch:
        raise XfmeError(f"A scalp map needs a dimension 'channel'; this has {listed(view.batch)}.")
    positions = channel_positions(view.fit, "channel")
    placed = np.isfinite(positions).all(axis=1)
    if _count_places(positions[placed]) < _LEAST_CHANNELS:
        raise XfmeError(
            f"A scalp map needs {_LEAST_CHANNELS} channels with a position (the coordinates "
            "channel_x, channel_y and channel_z, in metres) or a name of the 10-05 system."
        )
    fit = view.fit.isel(channel=placed)
    if len(types := set(np.ravel(fit.coords.get("channel_type", []))) - {""}) > 1:
        raise XfmeError(
            f"A scalp map shows one type of channel, not {listed(sorted(types))}; select one, as "
            f"in fit.sel(channel=fit.channel_type == {min(types)!r})."
        )
    return FitView(fit), positions[placed]


def scalp_map(
    ax: "Axes", unit: xr.Dataset, *, positions: Array, display: Display
) -> "ScalarMappable":
    """Draw a scalp map, leaving out channels without a value and averaging those in one place."""
    mne = import_extra("mne", extra="mne")
    values = unit["estimate"].values * display.factor
    known = np.isfinite(values)
    if _count_places(positions[known]) < _LEAST_CHANNELS:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "too few channels", transform=ax.transAxes, ha="center", color="0.35")
        return ax.pcolormesh(np.ma.masked_all((1, 1)))
    places, index = np.unique(positions[known].round(4), axis=0, return_inverse=True)
    means = np.bincount(index, values[known]) / np.bincount(index)
    names = [str(number) for number in range(len(places))]
    montage = mne.channels.make_dig_montage(
        dict(zip(names, places, strict=True)), coord_frame="head"
    )
    image, _ = mne.viz.plot_topomap(
        means,
        mne.create_info(names, 1.0, "eeg").set_montage(montage, verbose="error"),
        mask=np.bincount(index, unit["marked"].values[known]) > 0,
        mask_params=_MARK | {"markersize": 6 if len(places) < 40 else 4},
        contours=0,
        res=128,
        axes=ax,
        show=False,
    )
    return image


def _count_places(positions: Array) -> int:
    return len(np.unique(positions.round(4), axis=0))
