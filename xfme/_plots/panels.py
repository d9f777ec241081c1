"""Share a fit's units out over panels."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_count, import_extra, listed
from xfme._plots.artists import note_status, share_colors, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure, SubFigure

_MOST_PANELS = 36
_MOST_LINES = 10
_PANEL_INCHES = (3.6, 2.7)
_SINGLE_INCHES = (6.4, 4.0)
_SQUARE_INCHES = (2.9, 2.7)
_SINGLE_SQUARE_INCHES = (4.6, 3.7)
_LONGEST_LABEL = 33  # characters along the height of one panel


class Facets(NamedTuple):
    """A figure of several panels, under the names that xarray's `FacetGrid` uses."""

    fig: "Figure | SubFigure"
    axs: Array


Drawn: TypeAlias = "Axes | Facets"
Place: TypeAlias = dict[str, int]


class Placement(NamedTuple):
    """Where the user wants a figure. Without a `figure` to call, pyplot makes one."""

    ax: "Axes | None" = None
    row: str | None = None
    col: str | None = None
    col_wrap: int | None = None
    figure: "Callable[..., Figure] | None" = None


class Panels:
    """Panels by `row` and `col`. Other dimensions get panels too, or else lines in one.

    The dimension `together` gets lines unless it is named. Nothing is drawn or loaded until
    `lines` or `images` is called.
    """

    def __init__(
        self,
        labels: Mapping[str, Array],
        layout: Placement,
        *,
        lines: bool,
        together: str | None = None,
        square: bool = False,
    ) -> None:
        self._labels = labels
        self._layout = layout
        self._square = square
        sizes = self._sizes = {dim: len(values) for dim, values in labels.items()}
        row, col = _facets(sizes, layout, lines, together)
        self._facets = [dim for dim in (row, col) if dim is not None]
        self._rest = [dim for dim in sizes if dim not in self._facets]
        n_panels, n_lines = (
            math.prod(map(sizes.__getitem__, p)) for p in (self._facets, self._rest)
        )
        if not n_panels * n_lines:
            raise XfmeError(f"The selection along {listed(sizes)} is empty.")
        way = "choose some with .sel(), pool them, or use plot.overview()"
        if n_panels > _MOST_PANELS:
            raise XfmeError(
                f"The units along {listed(self._facets)} need {n_panels} panels, and a figure "
                f"holds at most {_MOST_PANELS}; {way}."
            )
        if n_lines > (_MOST_LINES if lines else 1):
            crowded = [dim for dim in self._rest if sizes[dim] > 1]
            room = f"at most {_MOST_LINES} lines" if lines else "only one image"
            raise XfmeError(
                f"The {n_lines} units along {listed(crowded)} would share a panel, which holds "
                f"{room}; {way}."
            )
        self._n_panels = n_panels
        self._n_lines = n_lines
        self._width = sizes[col] if col else 1
        if row is None and col is not None:
            even = math.ceil(n_panels / math.ceil(n_panels / 4))
            wrap = even if layout.col_wrap is None else layout.col_wrap
            self._width = min(n_panels, check_count("col_wrap", wrap))

    def lines(
        self,
        data: xr.Dataset,
        draw: Callable[["Axes", xr.Dataset, str | None], None],
        label: str,
        share_y: bool = True,
    ) -> Drawn:
        """Draw each unit, with a label if it shares its panel, and give the figure one legend."""
        data = data.compute()
        for ax, units in self._panels(share_y):
            for place, name in units:
                draw(ax, data.isel(place, missing_dims="ignore"), name)
            panel = data.isel(
                {dim: units[0][0][dim] for dim in self._facets}, missing_dims="ignore"
            )
            if "status" in panel and panel["status"].size == 1:
                note_status(ax, panel.squeeze())
            ax.set_ylabel(self._wrapped(label))
        handles, names = self._axes[0].get_legend_handles_labels()
        if self._n_panels > 1 and handles:
            self._figure.legend(handles, names, loc="outside upper center", ncols=4, frameon=False)
        elif handles:
            self._axes[0].legend(handles, names, fontsize="small", frameon=False)
        return self._finish()

    def images(
        self,
        data: xr.Dataset,
        draw: Callable[["Axes", xr.Dataset], "ScalarMappable"],
        label: str,
        centered: bool,
        limit: float | None = None,
        shared: bool = True,
    ) -> Drawn:
        """Draw each unit, with one colour bar if the scale is `shared`, and else one for each."""
        drawn = []
        for ax, ((place, _),) in self._panels(share_y=not self._square):
            unit = data.isel(place)
            drawn.append(draw(ax, unit))
            ax.set_facecolor("0.8")
            if "status" in unit:
                note_status(ax, unit)
        step = len(drawn) if shared else 1
        for start in range(0, len(drawn), step):
            share_colors(drawn[start : start + step], centered, limit)
            axes = self._axes[start : start + step]
            # Beside single axes the bar joins their grid, so that tight_layout keeps them apart.
            self._figure.colorbar(
                drawn[start],
                ax=axes if step > 1 else axes[0],
                label=self._wrapped(label),
                extend="neither" if limit else "both",
                shrink=0.8 if self._square else 1,
            )
        return self._finish()

    def _panels(self, share_y: bool) -> Iterator[tuple["Axes", list[tuple[Place, str | None]]]]:
        """Create the axes. Each comes with the places of its units, and their legend labels."""
        self._create(share_y)
        for ax, where in zip(self._axes, self._places(self._facets), strict=True):
            differing = [dim for dim in self._rest if self._sizes[dim] > 1]
            units = [
                (where | place, self._name(place, differing) or None)
                for place in self._places(self._rest)
            ]
            common = [dim for dim in units[0][0] if dim not in differing]
            ax.set_title(self._name(units[0][0], common), fontsize="medium")
            yield ax, units

    def _places(self, dims: list[str]) -> Iterator[Place]:
        for index in np.ndindex(*(self._sizes[dim] for dim in dims)):
            yield dict(zip(dims, index, strict=True))

    def _finish(self) -> Drawn:
        """Label the outer axes only."""
        if self._n_panels > 1:
            if label := self._axes[0].get_ylabel():
                self._figure.supylabel(label, fontsize="medium")
            for number, ax in enumerate(self._axes):
                ax.set_ylabel("")
                if number + self._width < self._n_panels:
                    ax.set_xlabel("")
        return Facets(self._figure, self._axs) if self._facets else self._axes[0]

    def _create(self, share_y: bool) -> None:
        if (ax := self._layout.ax) is not None:
            self._figure = ax.figure
            self._axs = np.array([[ax]])
        else:
            height = math.ceil(self._n_panels / self._width)
            wide, high = _SQUARE_INCHES if self._square else _PANEL_INCHES
            inches = (wide * self._width + 0.6, high * height + 0.5)
            single = _SINGLE_SQUARE_INCHES if self._square else _SINGLE_INCHES
            make = self._layout.figure or import_extra("matplotlib.pyplot", extra="plot").figure
            self._figure = make(
                figsize=inches if self._n_panels > 1 else single, layout="constrained"
            )
            self._axs = self._figure.subplots(height, self._width, sharey=share_y, squeeze=False)
        self._axes = list(self._axs.flat[: self._n_panels])
        for unused in self._axs.flat[self._n_panels :]:
            unused.set_visible(False)

    def _name(self, place: Place, dims: list[str]) -> str:
        """Return the title of a panel or a line, from its labels along these dimensions."""
        named = [
            (f"{dim} = " if dim != "band" and "," not in dim else "")
            + str(self._labels[dim][place[dim]])
            for dim in dims
        ]
        return text((", " if sum(map(len, named)) < _LONGEST_LABEL else "\n").join(named))

    def _wrapped(self, label: str) -> str:
        """Break a label that is longer than the figure is high."""
        rows = math.ceil(self._n_panels / self._width) if self._n_panels > 1 else 1.25
        return textwrap.fill(label, int(_LONGEST_LABEL * rows), break_on_hyphens=False)


def _facets(
    sizes: Mapping[str, int], layout: Placement, lines: bool, together: str | None
) -> tuple[str | None, str | None]:
    """The dimensions of the rows and of the columns."""
    ax, row, col, *_ = layout
    named = [dim for dim in (row, col) if dim is not None]
    if set(named) - set(sizes) or len(set(named)) < len(named):
        raise XfmeError(
            f"row= and col= must be different ones of {listed(sizes)}, not {listed(named)}."
        )
    if ax is not None and named:
        raise XfmeError("ax= is one panel, so it cannot go with row= or col=.")
    spare = [dim for dim, size in sizes.items() if size > 1 and dim not in (*named, together)]
    if ax is None and not named and spare:
        row, col = [None, *spare][-2:]
    elif not lines and spare and len(named) == 1:
        row = row or spare[0]
        col = col or spare[0]
    return row, col
