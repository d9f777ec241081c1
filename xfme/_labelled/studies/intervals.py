"""Bands and band power of a pooled fit, from its subjects' own curves."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr

from xfme._kernels import Array
from xfme._kernels.pooling.flips import N_RESAMPLES
from xfme._kernels.pooling.intervals import Pointwise, half_width, pointwise_alpha, smallest_p
from xfme._labelled.fits.mapping import map_units
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.sample import Effect, Linear, map_effects

_RESAMPLE = "pooled_resample"


def subject_intervals(
    view: FitView,
    parameter: str,
    linear: Linear,
    sizes: Mapping[str, int],
    level: float,
    family: Sequence[str] | None,
) -> list[xr.Variable]:
    """The estimate, lower and upper limit of one parameter, for the values that `linear` gives.

    Those values have the `sizes`, flattened in C order. With `family=None` each has its own t
    interval. Otherwise the intervals hold together within a unit and over the family's
    dimensions, and units that are set aside from a family get no limits.
    """
    outputs = [(sizes, float)] * 3 + [({_RESAMPLE: N_RESAMPLES}, float)] * (family is not None)
    kernel = partial(_estimate, tuple(sizes.values()), family is not None)
    estimate, error, df, *smallest = map_effects(kernel, view, [parameter], linear, outputs)
    alpha = xr.Variable((), 1 - level)
    if family is not None:
        included = error.notnull().all(list(sizes))
        included = included & ~view.set_aside.variable if family else included
        (alpha,) = map_units(
            partial(_alpha, int(np.prod(list(sizes.values()))), 1 - level),
            [(xr.DataArray(smallest[0]), [*family, _RESAMPLE]), (xr.DataArray(included), family)],
            [({dim: view.fit.sizes[dim] for dim in family}, float)],
        )
    half = xr.apply_ufunc(half_width, error, df, alpha, dask="parallelized", output_dtypes=[float])
    dtype = view.fit["gls_estimate"].dtype
    limits = (estimate, estimate - half, estimate + half)
    return [limit.transpose(*view.batch, *sizes).astype(dtype) for limit in limits]


def _estimate(
    shape: tuple[int, ...], simultaneous: bool, effects: list[Effect]
) -> Sequence[Array | float]:
    (effect,) = effects
    if effect is None:
        return [np.nan] * (3 + simultaneous)
    values = Pointwise.of(*effect, common_df=simultaneous)
    resamples = [smallest_p(*effect, values.df[0])] if simultaneous else []
    return [*(part.reshape(shape) for part in values), *resamples]


def _alpha(n_points: int, alpha: float, smallest: Array, included: Array) -> tuple[Array]:
    flat = smallest.reshape(-1, N_RESAMPLES)
    return (pointwise_alpha(flat, included.ravel(), n_points, alpha).reshape(included.shape),)
