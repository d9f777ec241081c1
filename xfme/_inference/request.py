"""A `Request`: what a question has been asked, and the one way from there to its answer.

It turns a term into contrasts, hands their `Effect` to a kernel a batch of units at a time, allows
for a family of units, and labels the result. Nothing is computed for a lazy fit.
"""

import inspect
import itertools
import math
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import read_expression
from xfme._design.margins import Setting
from xfme._errors import XfmeError, check_choice, check_count, check_number, counted, listed
from xfme._inference.contrasts import (
    CONTRAST,
    WEIGHT,
    At,
    Contrasts,
    named_values,
    read_at,
    standard_deviation,
    step_between_sessions,
    unit_rows,
    used_parameters,
)
from xfme._inference.kernels import engines, multiplicity
from xfme._inference.kernels.averages import Averages
from xfme._inference.kernels.effect import Context, Effect, of_recording
from xfme._inference.kernels.engines import Evaluation, Method
from xfme._inference.kernels.wild_bootstrap import DEFAULT_FLIPS, LEAST_BLOCKS, Flips
from xfme._inference.remarks import FEW_ITEMS, Focus, remarks
from xfme._results.mapping import Input, Output, elementwise, map_batches, map_one
from xfme._results.view import Baseline, ErrorSources, FitView, Scope, check_all_replicates
from xfme._study.kernels.regression import few_items, of_study

Adjust: TypeAlias = Literal["holm", "bonferroni", "fdr", "resample"]

IN_UNITS = ("estimate", "lower", "upper", "standard_error")

_LEAST_RESAMPLES = 20  # with fewer, no p-value reaches 5%
_MOST_RESAMPLES = 2**17
_BATCH_POINTS = 2**13  # of all the curves in a batch; the kernels' arrays then stay in the cache
_ROW = "_row"
_RESAMPLE = "_resample"
_MAXIMA = ["_null_model", "_statistic", _RESAMPLE]
_METHODS = np.array(
    ["none", "model", "resampling", "t distribution", "model beyond resampling"], object
)


def read_flips(n_resamples: int, seed: int) -> Flips:
    """Check the two options of every question that resamples."""
    if check_count("n_resamples", n_resamples, _LEAST_RESAMPLES) > _MOST_RESAMPLES:
        raise XfmeError(f"n_resamples must be at most {_MOST_RESAMPLES}, not {n_resamples}.")
    return Flips(int(n_resamples), check_count("seed", seed, least=0))


@dataclass(frozen=True)
class Request:
    """The options that all questions share."""

    view: FitView
    term: str | None = None
    at: At | None = None
    baseline: Baseline | None = None
    level: float = 0.95
    scope: Scope = "process"
    flips: Flips = DEFAULT_FLIPS
    adjust: Adjust | None = None
    across: str | Sequence[str] | None = None  # the dimensions of a family for `adjust`
    against: float | None = None  # the number with which the mean itself is compared

    def __post_init__(self) -> None:
        check_number("level", self.level, 0, 1)
        check_choice("adjust", self.adjust, (*get_args(Adjust), None))
        if self.across is not None and self.adjust is None:
            raise XfmeError("across= needs adjust='holm', 'bonferroni', 'fdr' or 'resample'.")
        if self.adjust and not self.is_tested:
            raise XfmeError(
                "adjust= is for the p-values of a term, of a change from baseline, or of against=."
            )
        if self.against is not None:
            check_number("against", self.against)
            if self.is_difference:
                raise XfmeError("against= is for the mean itself, without a term or a baseline.")
            if self.view.readout:
                raise XfmeError(
                    "against= cannot test the coherence of one recording; see whether the band of "
                    "coherence() holds that number, or pool the sessions first."
                )

    @property
    def is_tested(self) -> bool:
        """Whether there is a hypothesis: that a difference is 0, or that the mean is a number."""
        return self.is_difference or self.against is not None

    def about_zero(self) -> "Request":
        """Return this request on a fit from whose curves the number `against` has been taken."""
        return replace(self, view=self.view.shifted(-self.against)) if self.against else self

    @property
    def is_difference(self) -> bool:
        return self.term is not None or self.baseline is not None

    @property
    def why_no_resampling(self) -> str:
        """Why no unit of this fit can be resampled, or "" if some may be."""
        view = self.view
        if view.error_sources().sessions and view.n_subjects < LEAST_BLOCKS:
            return f"it needs at least {LEAST_BLOCKS} subjects to resample, not {view.n_subjects}"
        return view.why_no_blocks and f"it needs independent blocks, but {view.why_no_blocks}"

    @property
    def names(self) -> list[str]:
        """The term's parameters, or else the expression."""
        if (
            isinstance(self.term, str)
            and self.view.families
            and not self.view.design.find(self.term)
        ):
            return [self.term]
        return self.view.terms(self.term)

    @property
    def rows(self) -> Array:
        """The weights (name, parameter) of the term or expression, before `at` is applied."""
        view = self.view
        names = self.names
        if set(names) <= set(view.parameters) and self.term != "population":
            return unit_rows(view, names)
        return read_expression(names[0], view.design, view.parameters)[None]

    @property
    def parameters(self) -> list[str]:
        return [self.view.parameters[place] for place in used_parameters(self.rows)]

    @property
    def settings(self) -> list[Setting]:
        return read_at(self.view, self.at)

    def each(self) -> Contrasts:
        """One contrast for each name and setting."""
        return self._contrasts(self.rows, self.settings)

    def _contrasts(self, rows: Array, settings: Sequence[Setting]) -> Contrasts:
        """Without `at`, a term is its coefficient in the regression."""
        return Contrasts.at(self.view, rows, settings) if self.at else Contrasts.of(rows)

    def remarked(
        self, result: xr.Dataset, more: xr.Variable | None = None, **about: Any
    ) -> xr.Dataset:
        """Add the coordinate `remark` to a public question's result, and warn of it if eager.

        `more` holds the question's own remarks, for each unit. `about` has any fields of `Focus`
        that the request does not know.
        """
        view = self.view
        focus = Focus(view, self.parameters, self.settings if self.at else None, self.is_difference)
        is_curve = "standard_error" not in result  # a table's means over time are nearly symmetric
        focus = replace(
            focus,
            is_against=self.against is not None,
            is_from_baseline=is_curve and self.baseline is not None and self.term is None,
        )
        own = [] if more is None else [more]
        if view.samples_items:
            few = self.apply(few_items, self._of_levels(), {"few": Output({}, bool)})["few"]
            own.append(elementwise(np.where, few, FEW_ITEMS, "", dtype=object))
        if view.pooling and view.margins[0].design.smooth_variables and not about.get("course"):
            about["weights"] = self.each().weights
        text = remarks(replace(focus, **about), result["method"].variable, own)
        if result["method"].chunks is None:  # clusters are computed at once, also from a lazy fit
            text = text.compute()
            warn_of(text.values)
        text.attrs = {"long_name": "what casts doubt on the result"}
        return result.assign_coords(remark=text)

    def _of_levels(self) -> Contrasts:
        """Return the contrasts without their places along a covariate of the trials.

        The end of a curve rests on few items, however many there are.
        """
        within = self.view.margins[0].design
        numbers = within.numeric_variables
        is_curved = set(within.variables_of(self.parameters)) & set(within.smooth_variables)
        at = {name: own for name, own in named_values(self.at).items() if name not in numbers}
        term = None if is_curved else self.term
        return Request(self.view, term, (at or "average") if self.at else None).each()

    def label(self, result: xr.Dataset, with_term: bool = True) -> xr.Dataset:
        """Replace `CONTRAST` by `term` and the names of `at`. A single value gets no dimension."""
        labels: dict[str, Any] = {}
        if with_term and self.term is not None:
            labels["term"] = self.names if len(self.names) > 1 else self.names[0]
        if clash := [
            name for name in named_values(self.at) if name in (*result.dims, *result.variables)
        ]:
            raise XfmeError(f"The result needs the name {listed(clash)}; rename that factor.")
        coords = {
            name: _labels(values) for name, values in (labels | dict(named_values(self.at))).items()
        }
        sizes = {name: len(values) for name, values in coords.items() if values.ndim}

        def spread(values: xr.Variable) -> xr.Variable:
            if CONTRAST not in values.dims:
                return values
            place = values.dims.index(CONTRAST)
            dims = (*values.dims[:place], *sizes, *values.dims[place + 1 :])
            shape = (*values.shape[:place], *sizes.values(), *values.shape[place + 1 :])
            return xr.Variable(dims, values.data.reshape(shape), values.attrs)

        data = {name: spread(values.variable) for name, values in result.items()}
        kept = {name: spread(values) for name, values in result.coords.variables.items()}
        return xr.Dataset(data, kept | coords, result.attrs)

    def evaluation(self, averages: Iterable[Averages]) -> Evaluation:
        """Say where the engines are to evaluate the effect: at one average along each axis."""
        return Evaluation(tuple(averages), self.view.basis, self.flips, bool(self.view.pooling))

    def apply(
        self,
        kernel: Callable[..., Any],
        contrasts: Contrasts,
        outputs: Mapping[str, Output],
        more: Sequence[Input] = (),
    ) -> dict[str, xr.Variable]:
        """Call a kernel on the `Effect` of each batch of units, and gather its results by name.

        The `more` inputs follow the effect. The kernel returns a mapping or a named tuple.
        """
        view = self.view
        *names, is_guarded = view.error_sources(self.scope)
        groups: dict[str, Any] = dict(zip(ErrorSources._fields, names, strict=False))
        needed = list(dict.fromkeys(itertools.chain(*groups.values())))
        view.require(*needed)
        # Blocks and sessions need all the parameters, and variances only those with a weight.
        whole = {"gls_estimate", "between_runs_df", "ols_weights"}
        whole |= {*groups["blocks"], *groups["sessions"]}
        inputs: list[Input] = [
            view.field(name) if name in whole else view.of_parameters(name, contrasts.involved)
            for name in needed
        ]
        checks = view.selection_check()
        inputs += checks
        # A kernel may give results for only some of the contrasts.
        inputs += [
            (xr.DataArray(contrasts.weights).rename({CONTRAST: _ROW}), [_ROW, WEIGHT]),
            *more,
        ]
        context = Context(contrasts.involved, view.basis, view.noise, is_guarded, view.needs_blocks)
        build = partial(of_study if view.pooling else of_recording, context=context)
        size = math.ceil(_BATCH_POINTS / view.basis.n / len(contrasts))
        found = map_batches(
            partial(_on_batch, kernel, build, groups, needed, len(checks)), inputs, outputs, size
        )
        return {name: values.transpose(*view.batch, ...) for name, values in found.items()}

    def apply_to_terms(
        self, kernel: Callable[..., Any], outputs: Mapping[str, Output]
    ) -> dict[str, xr.Variable]:
        """Call a `Readout` on all the parameters, with their families and their shares."""
        view = self.view
        if np.ravel(view.fit.coords.get("term", [])).tolist() != list(view.families):
            raise XfmeError(
                "A change of coherence needs all the terms; do not select along 'term'."
            )
        more: list[Input] = []
        if view.families:
            view.require("term_mean")
            more = [(view.by_term("term_mean"), ["term"])]
        families = np.array(["", *view.families.values()])
        is_indicator = np.isin(view.parameters, view.design.indicators)
        kernel = partial(_with_shares, partial(kernel, families), is_indicator)
        return self.apply(kernel, Contrasts.of(np.eye(len(view.parameters))), outputs, more)

    def intervals(
        self, averages: Mapping[str, Averages], family: Sequence[str] | None
    ) -> xr.Dataset:
        """Compute `limits` for each name and setting, with their labels and their units."""
        result = self.label(self.limits(self.each(), averages, family))
        return with_units(result, self.view.units(self.is_difference))

    def limits(
        self, contrasts: Contrasts, averages: Mapping[str, Averages], family: Sequence[str] | None
    ) -> xr.Dataset:
        """Compute `estimate`, `lower` and `upper` along `CONTRAST` and the keys of `averages`.

        They are pointwise if `family` is None. Otherwise they hold together within a unit, and over
        the family's dimensions; units that are set aside from a family get no limits.
        """
        view = self.view
        alpha = 1 - self.level
        each = {CONTRAST: len(contrasts)}
        sizes = {dim: len(along) for dim, along in averages.items()}
        n_units = None if family is None else int((~view.set_aside).sum(family).max().clip(1))
        outputs = dict.fromkeys(["estimate", "error", "df"], Output(each | sizes))
        outputs |= {"alpha": Output(each), "method": Output(each, np.int8)}
        if family:
            outputs["smallest_p"] = Output(each | {_RESAMPLE: self.flips.count})
        kernel = partial(engines.intervals, self.evaluation(averages.values()), alpha, n_units)
        found = self.apply(kernel, contrasts, outputs)
        pointwise = found["alpha"]
        if family:
            adjust = partial(multiplicity.family_alpha, math.prod(sizes.values()), alpha)
            pointwise = pointwise.where(found["method"] != Method.NONE)
            pointwise = self._over_family(
                adjust, family, pointwise, (found["smallest_p"], [_RESAMPLE])
            )
        result = xr.Dataset(
            self._around(found, pointwise), {"method": method_names(found["method"])}
        )
        result = result.transpose(*view.batch, CONTRAST, *sizes)
        return result.assign_attrs(level=float(self.level), scope=self.scope)

    def test(
        self, setting: Setting, kernel: Callable[..., Any] | None = None, more: Sequence[Input] = ()
    ) -> xr.Dataset:
        """Test the term at one setting, over all the selected points, and adjust over the units.

        A `kernel` stands in for `engines.test`. It takes `more` inputs, and adds `is_doubtful`.
        """
        evaluation = self.evaluation(self.view.selected_points(self.baseline, ordered=True))
        outputs = dict.fromkeys(["statistic", "p_value", "model_p"], Output({}))
        outputs["method"] = Output({}, np.int8)
        if self.adjust == "resample":
            sizes = dict(zip(_MAXIMA, evaluation.maxima_shape, strict=True))
            outputs["maxima"] = Output(sizes, np.float32)
        doubts = {"is_doubtful": Output({}, bool)} if kernel else {}
        rows, in_pairs = self.view.design.comparisons(self.names, self.view.span)
        tested = partial(kernel or (engines.test if in_pairs else engines.test_levels), evaluation)
        contrasts = self._contrasts(rows @ self.rows, [setting])
        found = self.apply(tested, contrasts, outputs | doubts, more)
        step_down = partial(multiplicity.family_p_values, evaluation.curve_test.weights)
        resamples = (
            [(found["model_p"], []), (found["maxima"], _MAXIMA)] if "maxima" in found else []
        )
        columns = self._adjusted(found["p_value"], self.view.batch, step_down, resamples)
        columns |= {name: found[name] for name in doubts}
        coords = {"method": method_names(found["method"])}
        return xr.Dataset({"statistic": found["statistic"], **columns}, coords, self._adjust_attrs)

    def table(
        self,
        kernel: Callable[..., engines.Statistics],
        sizes: Mapping[str, int],
        more: Sequence[Input] = (),
    ) -> xr.Dataset:
        """Estimate single numbers, with the limits, p-values and effect sizes that a paper reports.

        The kernel takes the sign flips, or None if none are needed, and then the effect.
        """
        view = self.view
        contrasts = self.each()
        flips = self.flips if self.adjust == "resample" else None
        each = {CONTRAST: len(contrasts), **sizes}
        outputs = dict.fromkeys(["estimate", "error", "df", "sd", "partial_r"], Output(each))
        outputs |= {"n": Output(each, int), "method": Output(each, np.int8)}
        if flips:
            outputs["null_p"] = Output(each | {_RESAMPLE: flips.count}, np.float32)
        found = self.apply(partial(kernel, flips), contrasts, outputs, more)
        has_subjects = bool(view.error_sources(self.scope).sessions)
        n_replicates = view.fit["n_replicates"].variable.fillna(0).astype(int)
        columns = self._around(found, 1 - self.level)
        columns["standard_error"] = found["error"].astype(view.dtype)
        columns["df"] = found["df"]
        columns["n"] = found["n"] if has_subjects else n_replicates * (found["method"] > 0)
        if self.is_tested:
            found["estimate"] = found["estimate"] - (self.against or 0)
            p_value = elementwise(engines.p_values, found["estimate"], found["error"], found["df"])
            resamples = [(found["null_p"], [_RESAMPLE])] if flips else []
            columns |= self._adjusted(
                p_value, [*view.batch, *sizes], multiplicity.step_down, resamples
            )
            if has_subjects:
                columns |= self._effect_sizes(found)
        # A unit's numbers have one method, where they have any.
        coords = {"method": method_names(found["method"].max(list(sizes)))}
        attrs = {"level": float(self.level), "scope": self.scope} | self._adjust_attrs
        return self.label(xr.Dataset(columns, coords, attrs))

    def _effect_sizes(self, found: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
        """Standardize a study's estimates; for a covariate of the sessions, per SD of that."""
        view = self.view
        of_sessions = view.margins[1].covariates
        spreads = []
        for row in np.repeat(self.rows, len(self.settings), axis=0):
            terms = [view.parameters[place] for place in np.flatnonzero(row)]
            names = [name for name in view.design.covariates_of(terms) if name in of_sessions]
            spreads.append([standard_deviation(view, name) for name in names])
        size = found["estimate"] / found["sd"].where(found["sd"] > 0)
        if not set(self.names) <= set(view.parameters):  # an expression, in a single row
            size = size * step_between_sessions(view, self.rows[0])
        if not any(spreads):
            return {"effect_size": size}
        one = xr.ones_like(next(filter(None, spreads))[0])
        factor = xr.Variable.concat([math.prod(each, start=one) for each in spreads], CONTRAST)
        has_covariate = xr.Variable(CONTRAST, list(map(bool, spreads)))
        return {"effect_size": size * factor, "partial_r": found["partial_r"].where(has_covariate)}

    def _around(
        self, found: Mapping[str, xr.Variable], alpha: xr.Variable | float
    ) -> dict[str, xr.Variable]:
        """Return the estimates with their t intervals, in the precision of the fit."""
        estimate = found["estimate"]
        half = elementwise(engines.half_width, found["error"], found["df"], alpha)
        limits = {"estimate": estimate, "lower": estimate - half, "upper": estimate + half}
        return {name: limit.astype(self.view.dtype) for name, limit in limits.items()}

    @property
    def _adjust_attrs(self) -> dict[str, Any]:
        return {"adjust": self.adjust} if self.adjust else {}

    def _adjusted(
        self,
        p_value: xr.Variable,
        dims: Sequence[str],
        step_down: Callable[..., Array],
        resamples: Sequence[tuple[xr.Variable, list[str]]],
    ) -> dict[str, xr.Variable]:
        """Return the columns of p-values, adjusted over those of `dims` that `across` names."""
        if self.adjust is None:
            return {"p_value": p_value}
        by_rule = partial(multiplicity.adjust, method=self.adjust)
        kernel = step_down if self.adjust == "resample" else by_rule
        adjusted = self._over_family(kernel, family_dims(self.across, dims), p_value, *resamples)
        return {"p_value": adjusted, "p_unadjusted": p_value}

    def _over_family(
        self,
        kernel: Callable[..., Array],
        family: Sequence[str],
        values: xr.Variable,
        *more: tuple[xr.Variable, list[str]],
    ) -> xr.Variable:
        """Call a kernel on the values of each family. Units that are set aside count as NaN."""
        inputs = [(values.where(~self.view.set_aside.variable), []), *more]
        arrays = [(xr.DataArray(array), [*family, *core]) for array, core in inputs]
        output = Output({dim: values.sizes[dim] for dim in family})
        result = map_one(partial(_flattened, kernel, len(family)), arrays, output)
        return (result.chunk(values.chunksizes) if values.chunks else result).transpose(
            *values.dims
        )


def family_dims(across: str | Sequence[str] | None, dims: Sequence[str]) -> list[str]:
    """Return those of some dimensions that `across=` names; all of them for None."""
    if across is None:
        return list(dims)
    is_many = isinstance(across, Iterable) and not isinstance(across, str)
    names = list(dict.fromkeys(across)) if is_many else [str(across)]
    if unknown := [dim for dim in names if dim not in dims]:
        raise XfmeError(f"across= names {listed(unknown)}; the results lie along {listed(dims)}.")
    return names


def with_units(result: xr.Dataset, units: str) -> xr.Dataset:
    """Give the estimate, its limits and its error their units."""
    return result.assign({k: result[k].assign_attrs(units=units) for k in IN_UNITS if k in result})


def method_names(codes: xr.Variable) -> xr.Variable:
    """Spell the `Method` of each result."""
    names = elementwise(_spell, codes, dtype=object)
    names.attrs = {"long_name": "how the result was obtained"}
    return names


def warn_of(remarks: Array) -> None:
    """Warn once of all the distinct remarks on a result, at the line that asked for it."""
    if distinct := list(dict.fromkeys(filter(None, np.ravel(remarks).tolist()))):
        frames = (
            frame.f_globals.get("__name__", "")
            for frame, _ in traceback.walk_stack(inspect.currentframe())
        )
        depth = 1 + sum(
            1 for _ in itertools.takewhile(lambda name: name.startswith("xfme."), frames)
        )
        others = f" Other units have {counted(len(distinct) - 1, 'other remark')}." * (
            len(distinct) > 1
        )
        warnings.warn(f"Remark: {distinct[0]}.{others}", stacklevel=depth)


def _spell(codes: Array) -> Array:
    return np.asarray(_METHODS[codes], object)


def _labels(given: Any) -> Array:
    labels = np.asarray(given)
    return labels.astype(object) if labels.dtype.kind == "U" else labels


def _on_batch(
    kernel: Callable[..., Any],
    build: Callable[..., Effect],
    groups: Mapping[str, Sequence[str]],
    names: Sequence[str],
    n_checks: int,
    *arrays: Array,
) -> Mapping[str, Array]:
    stored = dict(zip(names, arrays, strict=False))
    if n_checks:
        check_all_replicates(*arrays[len(names) :][:n_checks])
    weights, *more = arrays[len(names) + n_checks :]
    parts = {group: {name: stored[name] for name in members} for group, members in groups.items()}
    found = kernel(build(weights, **parts), *more)
    return found if isinstance(found, Mapping) else found._asdict()


def _with_shares(
    kernel: Callable[..., Any], is_indicator: Array, effect: Effect, *term_mean: Array
) -> Any:
    """Call a kernel with the indicators' means, as (unit, parameter). Lazily, that costs tasks."""
    means = np.hstack([np.full((len(effect.weights), 1), np.nan), *term_mean])
    return kernel(effect, np.where(is_indicator, means, np.nan))


def _flattened(kernel: Callable[..., Array], ndim: int, *arrays: Array) -> Array:
    return kernel(*(np.reshape(array, (-1, *np.shape(array)[ndim:])) for array in arrays))
