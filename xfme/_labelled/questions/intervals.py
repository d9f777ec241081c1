"""Confidence limits for averages of a fit's curves, from its trials or from its subjects."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from xfme._errors import check_number
from xfme._kernels.inference.averages import Averages, apply_all
from xfme._kernels.inference.bands import Band, SimultaneousBand
from xfme._labelled.fits.coefficients import Scope, check_scope, map_coefficients
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.intervals import subject_intervals
from xfme._labelled.studies.sample import is_resampled, keeps_sessions


def intervals(
    view: FitView,
    term: str | None,
    averages: Mapping[str, Averages],
    level: float,
    family: list[str] | None,
    scope: Scope,
) -> xr.Dataset:
    """Limits for the products of one average along each dimension of the grid.

    They are pointwise if `family` is None. Otherwise they hold together within a unit, and over
    the family's dimensions.
    """
    level, parameters = check_number("level", level, 0, 1), view.terms(term)
    check_scope(view, scope)
    sizes, parts = {dim: len(part) for dim, part in averages.items()}, list(averages.values())
    is_band_power = family is None and "band" in sizes
    if is_resampled(view) or (is_band_power and keeps_sessions(view)):
        linear = partial(apply_all, parts)
        each = [subject_intervals(view, name, linear, sizes, level, family) for name in parameters]
        limits = [xr.Variable.concat(one, "term") for one in zip(*each, strict=True)]
    else:  # Bonferroni's rule serves across units
        own = 1 - (1 - level) / math.prod(view.fit.sizes[dim] for dim in family or [])
        kind = Band if family is None else SimultaneousBand
        outputs = [({"term": len(parameters)} | sizes, view.fit["gls_estimate"].dtype)] * 3
        kernel = kind(parts, view.basis, view.noise, own)
        limits = map_coefficients(kernel, view, parameters, outputs, scope)
    if family:
        limits[1:] = [limit.where(~view.set_aside.variable) for limit in limits[1:]]
    result = xr.Dataset(attrs={"level": level, "scope": scope})
    for name, limit in zip(("estimate", "lower", "upper"), limits, strict=True):
        ordered = limit.transpose(..., "term", *sizes)
        result[name] = ordered.dims, ordered.data, {"units": view.units(term)}
    result = result.assign_coords(term=np.array(parameters, object))
    return result if len(parameters) > 1 else result.isel(term=0, drop=term is None)
