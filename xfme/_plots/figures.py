"""The figures of a fit."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._labelled.fitting.view import FitView
from xfme._labelled.questions.bands import band
from xfme._plots import panels
from xfme._plots.grid import Facets, Grid
from xfme._plots.panels import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawn: TypeAlias = "Axes | Facets"

_SMALL = ("population", "random_sd", "random_variance", "noise_variance", "status")


class Plots:
    """The figures of a fit, as `fit.fme.plot`. Calling it draws `spectrum`.

    Every method takes `ax`, to draw on given axes, or `row`, `col` and `col_wrap`, to spread
    dimensions over panels as xarray does. Without them each unit gets a panel. A method returns
    its Matplotlib axes, or for several panels an object with `fig` and `axs`. Spectra are
    shown in decibels. A figure of more than 36 panels is refused before anything is loaded.

    Examples
    --------
    >>> fit = xfme.simulate(batch={"channel": 2}).signal.fme.fit()
    >>> fit.fme.plot.spectrum(col="channel").axs.shape
    (1, 2)
    """

    def __init__(self, fit: xr.Dataset, figure: Any = None) -> None:
        self._fit, self._figure = fit, figure

    def spectrum(
        self,
        *,
        level: float = 0.95,
        simultaneous: bool = True,
        resolution: float | None = None,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the population's spectrum, its `band`, and the spread between replicates."""
        grid = self._grid(self._fit, ax, row, col, col_wrap, lines=True)
        limits = band(self._fit, level=level, simultaneous=simultaneous, resolution=resolution)
        return self._lines(grid, panels.spectrum, limits, share_y=False)  # channels differ in units

    __call__ = spectrum

    def effect(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = True,
        resolution: float | None = None,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw a term's `band`, marked where it excludes zero. An only term need not be named."""
        view = FitView(self._fit)
        term = _only_term(view) if term is None else term
        terms = view.terms(term)
        layout = self._fit[["status"]].assign_coords(term=terms)
        grid = self._grid(
            layout, ax, row, col, col_wrap, lines=True, more=["term"] * (len(terms) > 1)
        )
        limits = band(
            self._fit, term, level=level, simultaneous=simultaneous, resolution=resolution
        )
        return self._lines(grid, partial(panels.effect, term=view.describe(term)), limits)

    def variance(
        self,
        *,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the random and the noise variance by wavelet scale."""
        grid = self._grid(self._fit, ax, row, col, col_wrap, lines=True)
        return self._lines(grid, panels.variance, xr.Dataset())

    def predicted(
        self,
        *,
        relative: bool = True,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw each replicate's spectrum as a row, less the population's if `relative`.

        More than 1000 replicates are averaged in runs. Those left out are grey.
        """
        scale = Scale(self._with_replicates())
        if "predicted" not in self._fit:
            raise XfmeError("This fit has no predictions; fit again with predict=True.")
        grid = self._grid(self._fit, ax, row, col, col_wrap, lines=False)
        draw = partial(panels.predicted, scale=scale, relative=relative)
        return self._images(grid, draw, centered=relative)

    def correlation(
        self,
        *,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the correlation between replicates, of at most 1000 evenly spaced ones."""
        self._with_replicates()
        grid = self._grid(self._fit, ax, row, col, col_wrap, lines=False)
        return self._images(grid, panels.matrix, centered=True, limit=1.0)

    def overview(
        self,
        term: str | None = None,
        *,
        y: str | None = None,
        ax: "Axes | None" = None,
        row: str | None = None,
        col: str | None = None,
        col_wrap: int | None = None,
    ) -> Drawn:
        """Draw the population's spectrum, or a term's `effect`, with one row for each unit.

        The rows run along `y`, which is the longest free dimension unless given.
        """
        view = FitView(self._fit)
        scale, terms, fit = Scale(view), view.terms(term), self._fit
        if not view.batch:
            fit = fit.expand_dims("unit")
        free = [str(dim) for dim in fit["status"].dims if dim not in (row, col)]
        dim = max(free, key=fit.sizes.__getitem__, default=None) if y is None else y
        if dim is None or dim not in free:
            raise XfmeError(f"y= needs one of the dimensions {listed(free)}, not {y!r}.")
        curves, label = fit["population"], scale.level
        if term is not None:
            curves = fit["effect"] if "term" in fit.dims else fit["effect"].expand_dims("term")
            if lost := set(terms) - set(curves["term"].values):
                raise XfmeError(f"The term {listed(lost)} is no longer selected in this fit.")
            curves = curves.sel(term=terms if len(terms) > 1 else terms[0])
            label = scale.difference(f"Effect of {view.describe(term)}")
        dims = [str(other) for other in curves.dims if other not in (dim, scale.dim)]
        data = curves.to_dataset(name="curves")
        grid = Grid(
            data, dims, ax=ax, row=row, col=col, col_wrap=col_wrap, lines=False, figure=self._figure
        )
        images = [
            panels.overview(on, curves.isel(units[0][0]), dim, scale) for on, units in grid.panels()
        ]
        return _color(grid, images, label, centered=term is not None)

    def _with_replicates(self) -> FitView:
        view = FitView(self._fit)
        if self._fit.sizes.get(view.replicate, 0) < 2:
            raise XfmeError(f"This figure needs a range of {view.replicate!r}, not a single one.")
        return view

    def _grid(
        self,
        data: xr.Dataset,
        ax: "Axes | None",
        row: str | None,
        col: str | None,
        col_wrap: int | None,
        lines: bool,
        more: list[str] | None = None,
    ) -> Grid:
        dims = [*FitView(self._fit).batch, *(more or [])]
        return Grid(
            data, dims, ax=ax, row=row, col=col, col_wrap=col_wrap, lines=lines, figure=self._figure
        )

    def _lines(
        self, grid: Grid, draw: Callable[..., None], limits: xr.Dataset, share_y: bool = True
    ) -> Drawn:
        scale, small, limits = (
            Scale(FitView(self._fit)),
            self._fit[list(_SMALL)].compute(),
            limits.compute(),
        )
        for ax, units in grid.panels(share_y):
            for where, label in units:
                unit = small.isel(where, missing_dims="ignore")
                draw(ax, unit, limits.isel(where, missing_dims="ignore"), scale, label)
                if label is None:
                    panels.note_status(ax, unit)
        return grid.finish(legend=True)

    def _images(
        self,
        grid: Grid,
        draw: Callable[..., tuple[Any, str]],
        centered: bool,
        limit: float | None = None,
    ) -> Drawn:
        images = []
        for ax, ((where, _),) in grid.panels():
            image, label = draw(ax, self._fit.isel(where))
            panels.note_status(ax, self._fit.isel(where))
            images.append(image)
        return _color(grid, images, label, centered, limit)


def plot(fit: xr.Dataset) -> Plots:
    """Return the figures of a fit, as `fit.fme.plot` does."""
    return Plots(fit)


def _only_term(view: FitView) -> str:
    """The one term that is selected, or else the formula's only one."""
    if "term" in view.fit.coords and view.fit["term"].size == 1:
        return str(view.fit["term"].item())
    families = list(dict.fromkeys(view.families.values()))
    if len(families) != 1:
        raise XfmeError(f"Name the term to draw; this fit's formula has {listed(families)}.")
    return families[0]


def _color(
    grid: Grid, images: list[Any], label: str, centered: bool, limit: float | None = None
) -> Drawn:
    """Give all images one colour scale, which a few extreme values do not stretch."""
    values = np.concatenate([np.ma.compressed(image.get_array()) for image in images])
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (0, 1)
    if centered:
        high = limit or max(-low, high) or 1
        low = -high
    for image in images:
        image.set(cmap="RdBu_r" if centered else "viridis", clim=(low, high))
        image.axes.set_facecolor("0.8")
    grid.figure.colorbar(
        images[0], ax=grid.axes, label=label, extend="neither" if limit else "both"
    )
    return grid.finish(legend=False)
