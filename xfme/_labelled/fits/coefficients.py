"""Hand the coefficients of a fit to a kernel, a batch of units at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_choice, listed
from xfme._kernels import Array
from xfme._kernels.inference.contrasts import Coefficients
from xfme._labelled.fits.mapping import map_batches
from xfme._labelled.fits.view import INFERENCE, FitView

Scope: TypeAlias = Literal["process", "recording"]

_BATCH_POINTS = 2**13  # of all the curves in a batch; the kernels' arrays then stay in the cache

_RUNS = ("within_runs", "within_runs_df", "between_runs", "between_runs_df")
_RECORDED = ("ols_estimate", "ols_variance", "noise_variance", "gls_tail")


def map_coefficients(
    kernel: Callable[..., Sequence[Array]],
    view: FitView,
    parameters: Sequence[str],
    outputs: Sequence[tuple[Mapping[str, int], Any]],
    scope: Scope = "process",
    more: Sequence[tuple[xr.DataArray, Sequence[str]]] = (),
) -> list[xr.Variable]:
    """Lazily for Dask. An output is its sizes and its dtype. `more` inputs follow the first."""
    names, build = (
        _of_the_process(view) if scope == "process" else (_RECORDED, Coefficients.of_noise)
    )

    def on_batch(*arrays: Array) -> list[Array]:
        units = build(*arrays[: len(names)])
        results = zip(kernel(units, *arrays[len(names) :]), outputs, strict=True)
        return [values.reshape(-1, *sizes.values()) for values, (sizes, _) in results]

    inputs = [view.of_parameters(name, parameters) for name in names] + list(more)
    return map_batches(on_batch, inputs, outputs, math.ceil(_BATCH_POINTS / view.basis.n))


def _of_the_process(view: FitView) -> tuple[Sequence[str], Callable[..., Coefficients]]:
    attrs = view.fit.attrs
    guarded = "pooled_over" in attrs or int(attrs["format_version"]) == 1
    has_runs = "run_contrast" in view.fit.coords and not guarded
    if lacking := [name for name in _RUNS if has_runs and name not in view.fit]:
        raise XfmeError(f"This fit has lost {listed(lacking)}; select without dropping them.")

    def build(estimate: Array, covariance: Array, df: Array, *rest: Array) -> Coefficients:
        tail, leading, coupling, *of_runs = rest
        variance = np.einsum("uiik->uik", covariance)
        units = Coefficients(estimate, covariance, variance, df, tail, leading, coupling)
        return units.with_runs(*of_runs) if of_runs else units._replace(guarded=guarded)

    return INFERENCE + _RUNS * has_runs, build


def check_scope(view: FitView, scope: Scope) -> None:
    """Refuse a scope that this fit cannot speak to."""
    check_choice("scope", scope, ("process", "recording"))
    if scope == "process":
        return
    if "pooled_over" in view.fit.attrs:
        raise XfmeError(
            "scope='recording' is about the trials of one recording; ask the fit before pooling."
        )
    if any(name not in view.fit for name in _RECORDED):
        raise XfmeError("scope='recording' needs variables that this fit lacks; fit it again.")
