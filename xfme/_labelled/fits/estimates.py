"""Hand a kernel the `Estimates` of some contrasts, a batch of units at a time.

This is the one place that knows which variables each kind and format of fit has for that.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import xarray as xr

from xfme._errors import XfmeError, check_choice, listed
from xfme._kernels import Array
from xfme._kernels.answers.estimates import (
    Estimates,
    RecordedMeans,
    RecordingEstimates,
    RegionEstimates,
    StudyEstimates,
)
from xfme._kernels.fitting.fields import CELL, FIELDS
from xfme._kernels.resampling.flips import LEAST_CELLS
from xfme._labelled.fits.contrasts import CONTRAST, WEIGHT, Contrasts
from xfme._labelled.fits.mapping import Input, map_batches
from xfme._labelled.fits.view import INFERENCE, FitView
from xfme._labelled.fitting.schema import COLUMN, MEMBER, OTHER, PARAMETER

Scope: TypeAlias = Literal["process", "recording"]

_BATCH_POINTS = 2**13  # of all the curves in a batch; the kernels' arrays then stay in the cache

_RUNS = ("within_runs", "within_runs_df", "between_runs_df")
_CELLS = ("cell_contribution", "cell_leverage", "cell_covariance")
_CELLS_IN_RUNS = ("cell_run", "drift_factor")
_RECORDED = ("ols_estimate", "ols_variance", "noise_variance", "gls_covariance", "gls_tail")
_OF_ALL_PARAMETERS = ("gls_estimate", "between_runs_df", *_CELLS, *_CELLS_IN_RUNS)
_SESSIONS = {
    "pooled_estimate": [MEMBER, PARAMETER, "coefficient"],
    "pooled_design": [MEMBER, COLUMN],
    "pooled_projection": [MEMBER, PARAMETER, OTHER],
}
DEPENDENT = ("factor", "unstructured", "known")  # under these, no cells are nearly independent


def map_estimates(
    kernel: Callable[..., Sequence[Array]],
    view: FitView,
    contrasts: Contrasts,
    outputs: Sequence[tuple[Mapping[str, int], Any]],
    scope: Scope = "process",
    more: Sequence[Input] = (),
) -> list[xr.Variable]:
    """Call a kernel on the `Estimates` of each batch of units, lazily for a Dask fit.

    Each output is given by its sizes and its dtype. The `more` inputs follow the estimates.
    """
    kind, names = _variables(view, scope)
    if lacking := [name for name in names if name not in view.fit]:
        raise XfmeError(f"This fit has lost {listed(lacking)}; select without dropping them.")
    involved = [view.parameters[place] for place in contrasts.involved]
    inputs: list[Input] = [
        (view.fit[name], _SESSIONS.get(name) or FIELDS[name].dims)
        if name in (*_SESSIONS, *_OF_ALL_PARAMETERS)
        else view.of_parameters(name, involved)
        for name in names
    ]
    inputs += [(xr.DataArray(contrasts.weights), [CONTRAST, WEIGHT]), *more]
    is_old = view.is_pooled or int(view.fit.attrs["format_version"]) == 1
    build = partial(
        kind, involved=contrasts.involved, basis=view.basis, noise=view.noise, guarded=is_old
    )
    on_batch = partial(
        _on_batch, kernel, build, names, [tuple(sizes.values()) for sizes, _ in outputs]
    )
    size = math.ceil(_BATCH_POINTS / view.basis.n / len(contrasts))
    return map_batches(on_batch, inputs, outputs, size)


def why_no_resampling(view: FitView) -> str:
    """Say why no unit of this fit can be resampled, or return "" if some may be."""
    if view.keeps_sessions and (count := int(view.fit.attrs["pooled_subjects"])) < LEAST_CELLS:
        return f"it needs at least {LEAST_CELLS} subjects to resample, not {count}"
    return why_no_cells(view)


def why_no_cells(view: FitView) -> str:
    """Say why this fit has no independent cells, or return "" if it has them."""
    if _variables(view, "process")[0] is not Estimates:
        return ""
    if view.is_pooled:
        return "this fit does not hold its sessions' estimates, so pool the sessions' fit again"
    if CELL in view.fit.dims:
        return f"correlation={view.fit.attrs['correlation']!r} leaves no independent cells"
    return "this fit has no cells, being older than format 3, so fit it again"


def _variables(view: FitView, scope: Scope) -> tuple[type[Estimates], tuple[str, ...]]:
    """Choose the class that reads this kind of fit, and list the variables that it needs."""
    check_choice("scope", scope, ("process", "recording"))
    fit = view.fit
    if scope == "recording":
        if "regions" in fit.attrs:
            raise XfmeError("scope='recording' needs the noise, which is unknown for regions.")
        if view.is_pooled:
            raise XfmeError(
                "scope='recording' is about the trials of a recording; ask the fit before pooling."
            )
        if any(name not in fit for name in _RECORDED):
            raise XfmeError("scope='recording' needs variables that this fit lacks; fit it again.")
        return RecordedMeans, _RECORDED
    if view.keeps_sessions:
        if MEMBER not in fit.dims or math.prod(
            fit.sizes.get(d, 0) for d in (PARAMETER, COLUMN)
        ) != len(view.parameters):
            raise XfmeError(
                f"This fit has lost part of {MEMBER!r}, {PARAMETER!r} or {COLUMN!r}; to analyse "
                "fewer subjects or terms, select them before pooling."
            )
        if "pooled_projection" in fit:
            return StudyEstimates, tuple(_SESSIONS)
        return StudyEstimates, ("pooled_estimate", "pooled_design", *INFERENCE)
    names: tuple[str, ...] = INFERENCE
    if "run_contrast" in fit.coords:
        names += (*_RUNS, "between_runs")
    if CELL not in fit.dims or fit.attrs["correlation"] in DEPENDENT:
        return Estimates, names
    if any(name in fit for name in (*_CELLS_IN_RUNS, *_RUNS)):
        names += (*_RUNS, *_CELLS_IN_RUNS)
    kind = RegionEstimates if "regions" in fit.attrs else RecordingEstimates
    return kind, tuple(dict.fromkeys(names + _CELLS))


def _on_batch(
    kernel: Callable[..., Sequence[Array]],
    build: Callable[..., Estimates],
    names: Sequence[str],
    shapes: Sequence[tuple[int, ...]],
    *arrays: Array,
) -> list[Array]:
    weights, *more = arrays[len(names) :]
    results = kernel(build(dict(zip(names, arrays, strict=False)), weights), *more)
    return [values.reshape(-1, *shape) for values, shape in zip(results, shapes, strict=True)]
