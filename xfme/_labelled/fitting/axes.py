"""The first step of reading: which dimension is which, and what lies along the last."""

from enum import Enum, auto
from typing import NamedTuple

import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._labelled.fitting.options import Options
from xfme._labelled.inputs.dimensions import candidates, find_dim


class Content(Enum):
    """What each replicate is given as."""

    SERIES = auto()
    CURVES = auto()  # such as log-periodograms
    COEFFICIENTS = auto()


class Axes(NamedTuple):
    """The two dimensions of a unit."""

    replicate: str
    sample: str
    content: Content


def find_axes(x: xr.DataArray, options: Options) -> Axes:
    """Find the dimensions by the options, or else by their names."""
    sample, content = _sample_dim(x, options)
    return Axes(find_dim(x, "replicate", options.replicate, taken=sample), sample, content)


def _sample_dim(x: xr.DataArray, options: Options) -> tuple[str, Content]:
    if options.time is None and "coefficient" in x.dims and "scale" in x.coords:
        return "coefficient", Content.COEFFICIENTS
    if options.curve is not None:
        if options.curve not in x.dims or options.time is not None:
            raise XfmeError(
                f"curve={options.curve!r} must be one of {listed(x.dims)}, and replaces time=."
            )
        return options.curve, Content.CURVES
    is_ours = "quantity" in x.attrs and "n_tapers" in x.attrs
    has_time = candidates(x.dims, "time", options.time)
    if options.time is None and "frequency" in x.dims and (is_ours or not has_time):
        return "frequency", Content.CURVES
    return find_dim(x, "time", options.time, taken=options.replicate), Content.SERIES
