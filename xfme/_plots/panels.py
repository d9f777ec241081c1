"""Draw one unit, or one overview, on given axes."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError
from xfme._kernels import Array
from xfme._kernels.fitting.status import Status
from xfme._labelled.fitting.view import FitView
from xfme._labelled.questions.correlation import correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 1000  # of an image; more are averaged or skipped before they are loaded
_MOST_COLUMNS = 2048
_MOST_TICKS = 24
_DECIBELS = 10 / np.log(10)


def text(label: object) -> str:
    """Keep Matplotlib from reading a label as mathematics."""
    return str(label).replace("$", r"\$")


class Scale:
    """The axes of a fit's figures: decibels for spectra, and their own units for other curves."""

    def __init__(self, view: FitView) -> None:
        attrs, self.dim = view.fit.attrs, view.curve
        if self.dim not in view.fit.dims or view.fit.sizes[self.dim] < 2:
            raise XfmeError(f"A figure needs a range of {self.dim!r}, not a single value.")
        coord = view.fit[self.dim]
        self.x = coord.values if coord.dtype.kind in "iuf" else view.bins
        self.x_label = _labelled(self.dim.capitalize(), coord.attrs.get("units"))
        units = str(attrs["units"])
        if attrs["quantity"] == "curve":
            self.factor, self.level, self.change = 1.0, _labelled("Value", units), units
        else:
            reference = units.removeprefix("log(").removesuffix(")").replace("^2", "²")
            reference = reference if reference.startswith("1/") else f"1 {reference}"
            self.factor, self.level, self.change = (
                _DECIBELS,
                _labelled("Power", f"dB re {reference}"),
                "dB",
            )

    def difference(self, name: str) -> str:
        return _labelled(name, self.change)


def spectrum(
    ax: "Axes", unit: xr.Dataset, band: xr.Dataset, scale: Scale, label: str | None
) -> None:
    """The population's curve within its band, and the spread of the replicates about it."""
    mean, spread = (unit[name].values * scale.factor for name in ("population", "random_sd"))
    (line,) = ax.plot(scale.x, mean, linewidth=1.2, label=label or "population")
    color = line.get_color()
    _fill(ax, band, scale, color, named=label is None)
    if label is None:
        style: dict[str, Any] = {"color": "0.5", "linewidth": 0.7, "linestyle": "--", "zorder": 1.5}
        ax.plot(scale.x, mean - spread, label="± 1 SD between replicates", **style)
        ax.plot(scale.x, mean + spread, **style)
    ax.set(xlabel=scale.x_label, ylabel=scale.level, xlim=(scale.x.min(), scale.x.max()))


def effect(
    ax: "Axes", _: xr.Dataset, band: xr.Dataset, scale: Scale, label: str | None, term: str
) -> None:
    """An effect within its band, with marks where the band excludes zero."""
    estimate = band["estimate"].values * scale.factor
    ax.axhline(0, color="0.3", linewidth=0.7)
    (line,) = ax.plot(scale.x, estimate, linewidth=0.8, label=label or "estimate")
    _fill(ax, band, scale, line.get_color(), named=label is None)
    apart = ((band["lower"] > 0) | (band["upper"] < 0)).values
    color, name = ("C3", "band excludes zero") if label is None else (line.get_color(), None)
    ax.plot(scale.x[apart], estimate[apart], "o", color=color, markersize=3, label=name)
    name = f"Effect of {term}"
    ax.set(xlabel=scale.x_label, ylabel=scale.difference(name), xlim=(scale.x.min(), scale.x.max()))


def variance(ax: "Axes", unit: xr.Dataset, _: xr.Dataset, scale: Scale, label: str | None) -> None:
    """The mean random and noise variance of the coefficients at each scale."""
    level = unit["scale"].values + 1
    random, noise = (
        np.bincount(level, unit[name].values) / np.bincount(level) * scale.factor**2
        for name in ("random_variance", "noise_variance")
    )
    steps = np.arange(len(noise))
    shown = np.where(random > 0, random, np.nan)
    (line,) = ax.plot(steps, shown, "o-", markersize=4, label=label or "random effects")
    color, name = ("0.4", "noise") if label is None else (line.get_color(), None)
    ax.plot(steps, noise, "--", color=color, label=name)
    if np.isfinite(noise).any():
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter("")
    ax.set_xticks(steps, ["level", *map(str, steps[:-1])])
    squared = scale.change and f"{scale.change}²"
    ax.set(xlabel="Wavelet scale (coarse to fine)", ylabel=_labelled("Variance", squared))


def predicted(ax: "Axes", unit: xr.Dataset, scale: Scale, relative: bool) -> tuple[Any, str]:
    """The replicates' curves as an image. Returns it with the label for its colours."""
    dim = FitView(unit).replicate
    curves = unit["predicted"] - unit["population"] if relative else unit["predicted"]
    image = _image(ax, curves, dim, scale)
    return image, scale.difference("Difference from population") if relative else scale.level


def matrix(ax: "Axes", unit: xr.Dataset) -> tuple[Any, str]:
    """The correlation between replicates, of evenly spaced ones where there are many."""
    dim = FitView(unit).replicate
    n = unit.sizes[dim]
    values = correlation(unit.isel({dim: slice(None, None, -(-n // MOST_ROWS))})).values
    image = ax.imshow(values, extent=(-0.5, n - 0.5, n - 0.5, -0.5), interpolation="antialiased")
    for axis in (ax.xaxis, ax.yaxis):
        _label_positions(axis, unit[dim])
    return image, "Correlation"


def overview(ax: "Axes", curves: xr.DataArray, dim: str, scale: Scale) -> Any:
    """One row for each position along `dim`."""
    image = _image(ax, curves, dim, scale)
    rows = np.arange(0, curves.sizes[dim], -(-curves.sizes[dim] // _MOST_TICKS))
    ax.set_yticks(rows)
    ax.tick_params("y", labelsize="small")
    return image


def note_status(ax: "Axes", unit: xr.Dataset) -> None:
    """Say why a panel is empty or doubtful."""
    if status := Status(int(unit["status"].fillna(Status.NO_VALID_REPLICATES.value))):
        words = status.name.lower().replace("_", " ")
        ax.text(0.5, 0.5, words, transform=ax.transAxes, ha="center", color="0.35")


def _image(ax: "Axes", curves: xr.DataArray, dim: str, scale: Scale) -> Any:
    n = curves.sizes[dim]
    windows = {dim: -(-n // MOST_ROWS), scale.dim: -(-len(scale.x) // _MOST_COLUMNS)}
    bare = curves.drop_vars(list(curves.coords)).transpose(dim, scale.dim)
    bare = bare.assign_coords({dim: np.arange(float(n)), scale.dim: scale.x.astype(float)})
    if max(windows.values()) > 1:
        finite = bare.notnull().coarsen(windows, boundary="pad").sum()  # type: ignore[attr-defined]
        bare = bare.coarsen(windows, boundary="pad").sum() / finite.where(finite > 0)  # type: ignore[attr-defined]
    values: Array = np.ma.masked_invalid(bare.values * scale.factor)
    rows = np.minimum(np.arange(len(values) + 1) * windows[dim], n) - 0.5
    x = bare[scale.dim].values
    edges = np.concatenate(
        [[1.5 * x[0] - x[1] / 2], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - x[-2] / 2]]
    )
    image = ax.pcolormesh(edges, rows, values, rasterized=True)
    ax.set(xlabel=scale.x_label, ylim=(n - 0.5, -0.5), facecolor="0.8")
    _label_positions(ax.yaxis, curves[dim])
    return image


def _label_positions(axis: Any, coord: xr.DataArray) -> None:
    """An image's rows lie at their positions, but its ticks must show their labels."""
    axis.set_label_text(text(str(coord.name).capitalize()))
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axis.set_major_formatter(partial(_tick_label, coord.values))


def _tick_label(labels: Array, position: float, _: object) -> str:
    return text(labels[int(position)]) if position % 1 == 0 and 0 <= position < len(labels) else ""


def _fill(ax: "Axes", band: xr.Dataset, scale: Scale, color: Any, named: bool) -> None:
    kind = "simultaneous" if band.attrs["simultaneous"] else "pointwise"
    label = f"{100 * band.attrs['level']:g}% {kind} band" if named else None
    lower, upper = (band[name].values * scale.factor for name in ("lower", "upper"))
    ax.fill_between(scale.x, lower, upper, color=color, alpha=0.25, linewidth=0, label=label)


def _labelled(name: str, units: object) -> str:
    return text(f"{name} ({units})" if units else name)
