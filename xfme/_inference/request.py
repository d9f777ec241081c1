"""The one object between a fit and its questions."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, check_count, check_number, listed
from xfme._inference.contrasts import CONTRAST, WEIGHT, Asked, Contrasts
from xfme._inference.kernels import engines, multiplicity
from xfme._inference.kernels.averages import Averages
from xfme._inference.kernels.effect import (
    Estimates,
    RecordedMeans,
    RecordingEstimates,
    RegionEstimates,
)
from xfme._inference.kernels.engines import Method, Query
from xfme._inference.kernels.wild_bootstrap import (
    DEFAULT_FLIPS,
    LEAST_BLOCKS,
    Flips,
    family_p_values,
)
from xfme._results.kernels.variables import BLOCK, FIELDS
from xfme._results.mapping import Input, map_batches, map_units
from xfme._results.schema import COLUMN, MEMBER, OTHER, PARAMETER
from xfme._results.view import INFERENCE, Baseline, FitView
from xfme._study.kernels.regression import StudyEstimates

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


Adjust: TypeAlias = Literal["holm", "bonferroni", "fdr", "resample"]

_LEAST_RESAMPLES = 20  # with fewer, no p-value reaches 5%
_MOST_RESAMPLES = 2**17
RESAMPLE = "_resample"

IN_UNITS = ("estimate", "lower", "upper", "standard_error")
_MAXIMA = ["_null_model", "_statistic", RESAMPLE]
_METHODS = np.array(
    ["none", "model", "resampling", "t distribution", "model beyond resampling"], object
)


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
    if view.keeps_sessions and (count := int(view.fit.attrs["pooled_subjects"])) < LEAST_BLOCKS:
        return f"it needs at least {LEAST_BLOCKS} subjects to resample, not {count}"
    return why_no_blocks(view)


def why_no_blocks(view: FitView) -> str:
    """Say why this fit has no independent cells, or return "" if it has them."""
    if _variables(view, "process")[0] is not Estimates:
        return ""
    if view.is_pooled:
        return "this fit does not hold its sessions' estimates, so pool the sessions' fit again"
    if BLOCK in view.fit.dims:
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
    if BLOCK not in fit.dims or fit.attrs["correlation"] in DEPENDENT:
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


def read_flips(n_resamples: int, seed: int) -> Flips:
    """Check the two options of every question that resamples."""
    if check_count("n_resamples", n_resamples, _LEAST_RESAMPLES) > _MOST_RESAMPLES:
        raise XfmeError(f"n_resamples must be at most {_MOST_RESAMPLES}, not {n_resamples}.")
    return Flips(int(n_resamples), check_count("seed", seed, least=0))


def check_adjust(adjust: Adjust | None, across: object) -> None:
    """Check the two options of every question that adjusts p-values."""
    check_choice("adjust", adjust, (*get_args(Adjust), None))
    if across is not None and adjust is None:
        raise XfmeError("across= needs adjust='holm', 'bonferroni', 'fdr' or 'resample'.")


@dataclass(frozen=True)
class Inference:
    """Intervals and tests for some contrasts, in every unit of a recording or of a study.

    Both are about the products of one average along each axis of the grid. The coordinate
    `method` of a result says how each unit's was obtained. Nothing is computed for a lazy fit.
    """

    view: FitView
    contrasts: Contrasts
    flips: Flips = DEFAULT_FLIPS
    scope: Scope = "process"

    def intervals(
        self, averages: Mapping[str, Averages], level: float, family: Sequence[str] | None
    ) -> xr.Dataset:
        """`estimate`, `lower` and `upper` along `CONTRAST` and the keys of `averages`.

        They are pointwise if `family` is None. Otherwise they hold together within a unit, and over
        the family's dimensions; units that are set aside from a family get no limits.
        """
        view = self.view
        alpha = 1 - check_number("level", level, 0, 1)
        each = {CONTRAST: len(self.contrasts)}
        sizes = {d: len(a) for d, a in averages.items()}
        n_units = None if family is None else int((~view.set_aside).sum(family).max().clip(1))
        resamples = each | {RESAMPLE: self.flips.count if n_units else 1}
        outputs = [*[(each | sizes, float)] * 3, (each, float), (resamples, float), (each, np.int8)]
        kernel = partial(engines.intervals, self._query(list(averages.values())), alpha, n_units)
        estimate, error, df, pointwise, smallest, method = map_estimates(
            kernel, view, self.contrasts, outputs, self.scope
        )
        if family:
            pointwise = pointwise.where((method != Method.NONE) & ~view.set_aside.variable)
            adjust = partial(engines.family_alpha, math.prod(sizes.values()), alpha)
            pointwise = across_family(adjust, family, (pointwise, []), (smallest, [RESAMPLE]))
        half = xr.apply_ufunc(
            engines.half_width, error, df, pointwise, dask="parallelized", output_dtypes=[float]
        )
        limits = {"estimate": estimate, "lower": estimate - half, "upper": estimate + half}
        dtype = view.fit["gls_estimate"].dtype
        result = xr.Dataset(
            {name: limit.astype(dtype) for name, limit in limits.items()},
            {"method": method_names(method)},
            {"level": 1 - alpha, "scope": self.scope},
        )
        return result.transpose(*view.batch, CONTRAST, *sizes).assign_attrs(level=float(level))

    def test(
        self, averages: Sequence[Averages], adjust: Adjust | None, family: Sequence[str]
    ) -> xr.Dataset:
        """The joint test of the contrasts, adjusted over the units along `family`."""
        query = self._query(averages)
        weights = query.curve_test.weights
        outputs: list[tuple[dict[str, int], type]] = [
            ({}, float),
            ({}, float),
            ({}, np.int8),
            ({}, float),
        ]
        if adjust == "resample":
            sizes = dict(zip(_MAXIMA, (2, len(weights), self.flips.count), strict=True))
            outputs.append((sizes, np.float32))
        kernel = partial(_test, query, len(outputs))
        statistic, p_value, method, model_p, *maxima = (
            result.transpose(*self.view.batch, ...)
            for result in map_estimates(kernel, self.view, self.contrasts, outputs)
        )
        result = xr.Dataset(
            {"statistic": statistic, "p_value": p_value}, {"method": method_names(method)}
        )
        if adjust is None:
            return result
        included: tuple[xr.Variable, list[str]] = p_value.where(~self.view.set_aside.variable), []
        if adjust == "resample":
            step_down = partial(family_p_values, weights)
            adjusted = across_family(
                step_down, family, included, (model_p, []), (maxima[0], _MAXIMA)
            )
        else:
            adjusted = across_family(partial(multiplicity.adjust, method=adjust), family, included)
        return result.assign(p_value=adjusted, p_unadjusted=p_value).assign_attrs(adjust=adjust)

    def _query(self, averages: Sequence[Averages]) -> Query:
        view = self.view
        return Query(tuple(averages), view.basis, view.noise, self.flips, view.is_pooled)


def across_family(
    kernel: Callable[..., Array], family: Sequence[str], *inputs: tuple[xr.Variable, list[str]]
) -> xr.Variable:
    """Call a kernel on the units of each family, for a result like the first input."""
    like = inputs[0][0]
    sizes = {dim: inputs[0][0].sizes[dim] for dim in family}
    arrays = [(xr.DataArray(values), [*family, *core]) for values, core in inputs]
    (result,) = map_units(partial(_flattened, kernel, len(family)), arrays, [(sizes, float)])
    return (result.chunk(like.chunksizes) if like.chunks else result).transpose(*like.dims)


def method_names(codes: xr.Variable) -> xr.Variable:
    """The `Method` of each result, in words."""
    names: xr.Variable = xr.apply_ufunc(_spell, codes, dask="parallelized", output_dtypes=[object])
    names.attrs = {"long_name": "how the result was obtained"}
    return names


def _spell(codes: Array) -> Array:
    return np.asarray(_METHODS[codes], object)


def _test(query: Query, n_outputs: int, estimates: Estimates) -> Sequence[Array]:
    return engines.test(query, estimates)[:n_outputs]


def _flattened(kernel: Callable[..., Array], ndim: int, *arrays: Array) -> tuple[Array]:
    flat = [np.reshape(array, (-1, *np.shape(array)[ndim:])) for array in arrays]
    return (kernel(*flat).reshape(np.shape(arrays[0])),)


@dataclass(frozen=True)
class Reporting:
    """The contrast, the confidence level and the adjustment with which numbers are reported."""

    asked: Asked
    baseline: Baseline | None
    level: float
    adjust: Adjust | None
    across: str | Sequence[str] | None
    flips: Flips

    def __post_init__(self) -> None:
        check_number("level", self.level, 0, 1)
        check_adjust(self.adjust, self.across)
        if self.adjust and not self.is_difference:
            raise XfmeError("adjust= is for the p-values of a term, or of a change from baseline.")

    @property
    def is_difference(self) -> bool:
        return self.asked.term is not None or self.baseline is not None

    def columns(
        self,
        kernel: Callable[..., engines.Statistics],
        sizes: Mapping[str, int],
        scope: Scope = "process",
        more: Sequence[Input] = (),
    ) -> xr.Dataset:
        """Run a kernel of `numbers` on every unit, and add limits, p-values and effect sizes.

        The kernel takes the sign flips, or None if none are needed, and then the estimates.
        """
        view = self.asked.view
        contrasts = self.asked.each()
        flips = self.flips if self.adjust == "resample" else None
        each = {CONTRAST: len(contrasts), **sizes}
        outputs: list[Any] = [
            (each, column) for column in (float, float, float, int, float, np.int8)
        ]
        outputs.append((each | {RESAMPLE: flips.count if flips else 1}, np.float32))
        found = map_estimates(partial(kernel, flips), view, contrasts, outputs, scope, more)
        estimate, error, df, n, sd, method, null_p = (
            column.transpose(*view.batch, ...) for column in found
        )
        half = _elementwise(engines.half_width, error, df, 1 - self.level)
        if not view.keeps_sessions:
            n = view.fit["n_replicates"].variable.fillna(0).astype(int) * (method > 0)
        values = estimate, estimate - half, estimate + half, error
        dtype = view.fit["gls_estimate"].dtype
        columns = {
            name: column.astype(dtype) for name, column in zip(IN_UNITS, values, strict=True)
        }
        columns |= {"df": df, "n": n}
        attrs: dict[str, Any] = {"level": float(self.level), "scope": scope}
        if self.is_difference:
            columns["p_value"] = p_value = _elementwise(engines.p_values, estimate, error, df)
            if self.adjust:
                adjusted = self._adjusted(p_value, null_p, list(sizes))
                columns |= {"p_value": adjusted, "p_unadjusted": p_value}
                attrs["adjust"] = self.adjust
            if view.keeps_sessions:
                columns["effect_size"] = estimate / sd.where(sd > 0)
        # A unit's numbers have one method, where they have any.
        coords = {"method": method_names(method.max(list(sizes)))}
        return self.asked.label(xr.Dataset(columns, coords, attrs))

    def _adjusted(self, p_value: xr.Variable, null_p: xr.Variable, dims: list[str]) -> xr.Variable:
        view = self.asked.view
        family = [*self.asked.view.batch, *dims]
        if self.across is not None:
            named = list(dict.fromkeys(np.ravel(np.asarray(self.across, object))))
            if unknown := [dim for dim in named if dim not in family]:
                raise XfmeError(f"across= names {listed(unknown)}; use some of {listed(family)}.")
            family = named
        included: Any = p_value.where(~view.set_aside.variable), []
        if self.adjust == "resample":
            return across_family(engines.step_down, family, included, (null_p, [RESAMPLE]))
        return across_family(
            partial(multiplicity.adjust, method=str(self.adjust)), family, included
        )


def _elementwise(function: Callable[..., Any], *arguments: Any) -> xr.Variable:
    result: xr.Variable = xr.apply_ufunc(
        function, *arguments, dask="parallelized", output_dtypes=[float]
    )
    return result
