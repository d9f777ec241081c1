"""Share a fit's units out over panels."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_count, import_extra, listed
from xfme._kernels import Array
from xfme._plots.panels import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_MOST_PANELS = 36
_MOST_LINES = 10
_PANEL_INCHES, _SINGLE_INCHES = (3.6, 2.7), (6.4, 4.0)


class Facets(NamedTuple):
    """A figure of several panels, under the names that xarray's `FacetGrid` uses."""

    fig: "Figure | SubFigure"
    axs: Array


class Grid:
    """Panels by `row` and `col`. Other dimensions get panels too, or else lines in one."""

    def __init__(
        self,
        data: xr.Dataset,
        dims: Sequence[str],
        *,
        ax: "Axes | None",
        row: str | None,
        col: str | None,
        col_wrap: int | None,
        lines: bool,
        figure: Any = None,
    ) -> None:
        named = [dim for dim in (row, col) if dim is not None]
        if set(named) - set(dims) or len(set(named)) < len(named):
            raise XfmeError(
                f"row= and col= must be different ones of {listed(dims)}, not {listed(named)}."
            )
        if ax is not None and named:
            raise XfmeError("ax= is one panel, so it cannot go with row= or col=.")
        rest = [dim for dim in dims if dim not in named]
        spare = [dim for dim in rest if data.sizes[dim] > 1]
        if ax is None and not named and spare:
            row, col = [None, *spare][-2:]
        elif not lines and spare and len(named) == 1:
            row, col = row or spare[0], col or spare[0]
        self._data, self._facets = data, [dim for dim in (row, col) if dim is not None]
        self._rest = [dim for dim in dims if dim not in self._facets]
        n_panels, self._n_lines = (
            math.prod(data.sizes[d] for d in part) for part in (self._facets, self._rest)
        )
        if not n_panels * self._n_lines:
            raise XfmeError(f"The selection along {listed(dims)} is empty.")
        if n_panels > _MOST_PANELS or self._n_lines > (_MOST_LINES if lines else 1):
            raise XfmeError(
                f"The {n_panels * self._n_lines} units along {listed(dims)} do not fit this figure "
                f"(at most {_MOST_PANELS} panels); choose some with .sel(), pool them, or use "
                "plot.overview()."
            )
        self._width = data.sizes[col] if col else 1
        if row is None and col is not None:
            wrap = math.ceil(n_panels / math.ceil(n_panels / 4)) if col_wrap is None else col_wrap
            self._width = min(n_panels, check_count("col_wrap", wrap))
        self._n_panels, self._ax, self._figure = n_panels, ax, figure

    def panels(
        self, share_y: bool = False
    ) -> Iterator[tuple["Axes", list[tuple[dict[str, int], str | None]]]]:
        """Create the axes. Each comes with the positions of its units, and their legend labels."""
        self._create(share_y)
        shape = [self._data.sizes[dim] for dim in self._facets]
        for ax, cell in zip(self.axes, np.ndindex(*shape), strict=True):
            where = dict(zip(self._facets, cell, strict=True))
            units = []
            for index in np.ndindex(*(self._data.sizes[dim] for dim in self._rest)):
                own = dict(zip(self._rest, index, strict=True))
                units.append((where | own, self._name(own) if self._n_lines > 1 else None))
            ax.set_title(self._name(where if self._n_lines > 1 else units[0][0]), fontsize="medium")
            yield ax, units

    def finish(self, legend: bool) -> "Axes | Facets":
        """Label the outer axes only, and give the figure one legend."""
        first = self.axes[0]
        handles, labels = first.get_legend_handles_labels()
        if self._n_panels == 1:
            if legend:
                first.legend(handles, labels, fontsize="small", frameon=False)
        else:
            self.figure.supylabel(first.get_ylabel(), fontsize="medium")
            for number, ax in enumerate(self.axes):
                ax.set_ylabel("")
                if number + self._width < self._n_panels:
                    ax.set_xlabel("")
            if legend:
                self.figure.legend(
                    handles, labels, loc="outside upper center", ncols=3, frameon=False
                )
        return Facets(self.figure, self._axs) if self._facets else first

    def _create(self, share_y: bool) -> None:
        if self._ax is not None:
            self.figure, self._axs = self._ax.figure, np.array([[self._ax]])
        else:
            height = math.ceil(self._n_panels / self._width)
            inches = (_PANEL_INCHES[0] * self._width + 0.6, _PANEL_INCHES[1] * height + 0.5)
            make = self._figure or import_extra("matplotlib.pyplot", extra="plot").figure
            self.figure = make(
                figsize=inches if self._n_panels > 1 else _SINGLE_INCHES, layout="constrained"
            )
            self._axs = self.figure.subplots(height, self._width, sharey=share_y, squeeze=False)
        self.axes = list(self._axs.flat[: self._n_panels])
        for unused in self._axs.flat[self._n_panels :]:
            unused.set_visible(False)

    def _name(self, where: dict[str, int]) -> str:
        return text(", ".join(f"{dim} = {self._data[dim].values[i]}" for dim, i in where.items()))
