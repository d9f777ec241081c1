"""What the axes and colours of a fit's figures stand for."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice
from xfme._quantities.quantity import Display
from xfme._results.view import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ELECTRODES = {"eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg"}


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

    @classmethod
    def of(cls, coord: xr.DataArray, places: Array) -> "PlotAxis":
        values = np.atleast_1d(coord.values) if coord.dtype.kind in "iuf" else places
        return cls(str(coord.name), values, str(coord.attrs.get("units", "")))

    def span(self, points: int) -> float:
        """The distance from the first to the last of so many neighbouring points."""
        return (points - 1) * float(np.median(np.abs(np.diff(self.values))))

    def set_up(self, ax: "Axes", side: str, limits: Array | None = None) -> None:
        """Make this the `"x"` or the `"y"` of some axes."""
        limits = self.values if limits is None else limits
        low = limits.min()
        if self.log:
            from matplotlib.ticker import LogLocator

            low = limits[limits > 0].min()
            ax.set(**{f"{side}scale": "log"})
            axis = getattr(ax, f"{side}axis")
            if limits.max() > 5 * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("" if limits.max() > 5 * low else "{x:g}")
        label = unit_label(self.dim.capitalize(), self.units)
        ax.set(**{f"{side}label": label, f"{side}lim": (low, limits.max())})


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
