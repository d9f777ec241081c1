"""Tests of a pooled fit, by resampling its subjects."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xfme._kernels import Array
from xfme._kernels.pooling.curve_test import CurveTest, family_p_values, p_value
from xfme._kernels.pooling.flips import N_RESAMPLES, has_enough_flips
from xfme._labelled.fits.mapping import map_units
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.sample import Effect, Linear, map_effects

_DIMS = ["pooled_null", "pooled_statistic", "pooled_resample"]


def resampled_test(
    view: FitView,
    term: str | None,
    parametric: xr.Dataset,
    family: Sequence[str] | None = None,
    linear: Linear | None = None,
) -> xr.Dataset:
    """Replace the `statistic` and `p_value` of the meta-analysis by those of resampling.

    The `parametric` results stay in units with too few subjects, and extend p-values below the
    smallest that resampling can give. With a `family` of dimensions, `p_value` is family-wise
    over it, NaN where a unit is set aside, and `p_unadjusted` is added. `linear` gives the
    selected points, in order.
    """
    curve_test = CurveTest(view.shape)
    linear = linear or partial(np.take, indices=np.sort(view.points), axis=-1)
    sizes = dict(zip(_DIMS, (2, len(curve_test.weights), N_RESAMPLES), strict=True))
    kernel = partial(_maxima, curve_test)
    (maxima,) = map_effects(kernel, view, view.terms(term), linear, [(sizes, np.float32)])
    null, bound = (xr.DataArray(maxima), _DIMS), (parametric["p_value"], ())
    inputs = [null, (parametric["statistic"], ()), bound]
    statistic, own = map_units(partial(_judge, curve_test.weights), inputs, [({}, float)] * 2)
    dims, attrs = parametric["p_value"].dims, parametric.attrs | {"n_resamples": N_RESAMPLES}
    found = {"statistic": statistic.transpose(*dims), "p_value": own.transpose(*dims)}
    if family is None:
        return xr.Dataset(found, parametric.coords, attrs)
    included = xr.DataArray(own.where(~view.set_aside.variable))
    (adjusted,) = map_units(
        partial(_judge_family, curve_test.weights),
        [(array, [*family, *core]) for array, core in (null, (included, ()), bound)],
        [({dim: view.fit.sizes[dim] for dim in family}, float)],
    )
    adjusted = adjusted.chunk(own.chunksizes) if own.chunks else adjusted
    found |= {"p_value": adjusted.transpose(*dims), "p_unadjusted": found["p_value"]}
    return xr.Dataset(found, parametric.coords, attrs | {"adjust": "resample"})


def _maxima(curve_test: CurveTest, effects: list[Effect]) -> tuple[Array | float]:
    """The largest over a factor's levels."""
    usable = [effect for effect in effects if effect and has_enough_flips(effect[0])]
    if len(usable) < len(effects):
        return (np.nan,)
    return (np.max([curve_test.maxima(*effect) for effect in usable], axis=0),)


def _judge(weights: Array, maxima: Array, statistic: float, bound: float) -> tuple[float, float]:
    if np.isnan(maxima[0, 0, 0]):
        return statistic, bound
    return maxima[0, :-2, 0].max(), p_value(maxima, weights, bound)


def _judge_family(weights: Array, maxima: Array, own: Array, bound: Array) -> tuple[Array]:
    flat = maxima.reshape(-1, *maxima.shape[-3:])
    return (family_p_values(flat, weights, own.ravel(), bound.ravel()).reshape(own.shape),)
