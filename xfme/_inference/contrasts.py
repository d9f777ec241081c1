"""Turn what a question names into weights on the parameters of a fit.

A fit's `population` is the curve at the average row of its design. A pooled fit has two designs, of
the trials and of the sessions, and its parameters are the products of their columns.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array, Sparse
from xfme._design.margins import Setting
from xfme._errors import XfmeError, check_number, listed
from xfme._results.kernels.variables import MEMBER, MOMENT, PARAMETER
from xfme._results.mapping import Output, map_one
from xfme._results.view import FitView
from xfme._study.kernels.regression import regression

At: TypeAlias = Mapping[str, Any] | Literal["average"]

CONTRAST = "_contrast"
WEIGHT = "_weight"

_MEANS = ("_mean_of_trials", "_mean_of_sessions")


def named_values(at: At | None) -> Mapping[str, Any]:
    """Return the values that `at` gives to each name; "average" gives none."""
    if at is None or (isinstance(at, str) and at == "average"):
        return {}
    if not isinstance(at, Mapping):
        raise XfmeError(f"at must be like {{'group': 'patient'}}, or 'average', not {at!r}.")
    return at


def read_at(view: FitView, at: At | None) -> list[Setting]:
    """Check `at`, and list every combination of its values, the last name changing fastest."""
    design = view.design
    variables = design.variables_of(design.factors)
    each = []
    for name, given in named_values(at).items():
        if name not in variables and name not in design.factors_of(design.factors):
            way = (
                f"use one of {listed(variables)}" if variables else "fit with formula= to get some"
            )
            raise XfmeError(
                f"at= names {name!r}, which is no factor or variable of the formula; {way}."
            )
        if np.ndim(given) > 1 or not np.size(given):
            raise XfmeError(f"at= takes one value of {name!r}, or a list of some, not {given!r}.")
        values = np.ravel(np.asarray(given, object))
        each.append([(name, _read_value(view, name, item)) for item in values])
    return list(map(dict, itertools.product(*each)))


def _read_value(view: FitView, name: str, value: Any) -> str | float:
    design = view.design
    if name in design.levels:
        if (level := design.level(name, value)) is None:
            raise XfmeError(
                f"{name!r} has no level {value!r}; it has {listed(design.levels[name])}."
            )
        return level
    if (
        isinstance(value, str)
        and name not in design.factors_of(design.factors)
        and view.span(name) is None
    ):
        return value  # text that only a transform reads
    return (
        float(value) if isinstance(value, bool | np.bool_) else check_number(f"at[{name!r}]", value)
    )


@dataclass(frozen=True)
class Contrasts:
    """Some linear combinations of the parameters."""

    weights: xr.Variable  # (..., CONTRAST, WEIGHT); it has batch dimensions where units differ
    involved: list[int]  # the parameters that have a weight

    @classmethod
    def of(cls, rows: Array) -> "Contrasts":
        """Take rows of weights on the parameters as they are."""
        return cls(xr.Variable((CONTRAST, WEIGHT), rows), used_parameters(rows))

    @classmethod
    def at(cls, view: FitView, rows: Array, settings: Sequence[Setting]) -> "Contrasts":
        """Build marginal means or effects from rows of weights, each row at every setting."""
        _check_settings(view, rows, settings[0])
        n_first = 1 + len(view.stages[0])
        # A row that is the population, with nothing set, needs no average.
        if not any(settings) and not rows[:, 1:].any():
            return cls.of(np.repeat(rows, len(settings), axis=0))
        known: dict[tuple[int, int, int], Sparse] = {}
        products = []
        for number, (row, setting) in enumerate(itertools.product(rows, range(len(settings)))):
            for parameter in np.flatnonzero(row).tolist():
                keys = [(0, parameter % n_first, setting), (1, parameter // n_first, setting)]
                for stage, place, _ in set(keys) - known.keys():
                    known[stage, place, setting] = view.margins[stage].weights(
                        place, settings[setting]
                    )
                products.append(_Product(number, row[parameter], known[keys[0]], known[keys[1]]))
        sizes = {CONTRAST: len(rows) * len(settings), WEIGHT: rows.shape[1]}
        kernel = partial(_weights, products, sizes[CONTRAST])
        matrices = [
            [matrix for key, matrix in known.items() if key[0] == stage] for stage in (0, 1)
        ]
        means = [_means(view, stage, matrices[stage]) for stage in (0, 1)]
        weights = map_one(
            kernel, list(zip(means, ([dim] for dim in _MEANS), strict=True)), Output(sizes)
        )
        # Means that no setting equals show which parameters can have a weight.
        generic = (np.append(1, np.pi / (7 + np.arange(each[0].shape[1] - 1))) for each in matrices)
        return cls(weights, used_parameters(kernel(*generic)))

    def __len__(self) -> int:
        return self.weights.sizes[CONTRAST]


class _Product(NamedTuple):
    """One parameter's share of a contrast, as the matrices of `Margins.weights` in both designs."""

    contrast: int
    factor: float
    within: Sparse
    between: Sparse


def _weights(products: Sequence[_Product], count: int, *means: Array) -> Array:
    result = np.zeros((count, products[0].within.shape[0] * products[0].between.shape[0]))
    size = np.zeros(result.shape)
    for contrast, factor, within, between in products:
        result[contrast] += factor * np.kron(between @ means[1], within @ means[0])
        size[contrast] += abs(factor) * np.kron(
            abs(between) @ abs(means[1]), abs(within) @ abs(means[0])
        )
    return np.where(np.abs(result) <= 1e-13 * size, 0, result)  # that is rounding error


def unit_rows(view: FitView, names: Sequence[str]) -> Array:
    return np.eye(len(view.parameters))[[view.parameters.index(name) for name in names]]


def used_parameters(rows: Array) -> list[int]:
    return np.flatnonzero(rows.any(axis=0)).tolist()


def _check_settings(view: FitView, rows: Array, setting: Setting) -> None:
    design = view.design
    terms = [view.parameters[place] for place in used_parameters(rows)]
    if both := {*design.variables_of(terms), *design.factors_of(terms)} & setting.keys():
        raise XfmeError(
            f"The term compares the values of {listed(sorted(both))}, so at= cannot fix them."
        )
    within = {*design.variables_of(view.stages[0]), *design.factors_of(view.stages[0])}
    if not view.quantity.has_condition_means and within & setting.keys():
        raise XfmeError(
            "A pooled coherence holds the changes between conditions, but not each one's own "
            "curve; fit and pool each level's replicates by themselves."
        )


def _means(view: FitView, stage: int, matrices: Sequence[Sparse]) -> xr.DataArray:
    """Gather each unit's means in one design, as far as these matrices need them."""
    margins = view.margins[stage]
    dim = _MEANS[stage]
    n_columns = len(margins.design.terms)
    needed = np.concatenate([matrix.indices for matrix in matrices])
    parts = [xr.Variable(dim, [1.0]), xr.Variable(dim, np.zeros(n_columns))]
    parts.append(xr.Variable(dim, np.zeros(len(margins.extras))))
    if np.any(needed > 0):
        parts[1] = _subject_means(view) if stage else view.term_means
    if np.any(needed > n_columns):
        moments = view.moments(margins) if stage else view.trial_moments
        parts[2] = moments.isel({MOMENT: slice(len(margins.extras))})
        if not parts[2].chunks and parts[2].isnull().all():
            raise XfmeError(
                f"This fit does not hold the average of {listed(margins.extras[0])}, which has no "
                "main effect in the formula. Set it in at=, or fit and pool again."
            )
    sizes = {
        name: view.fit.sizes[name] for name in view.batch if any(name in p.dims for p in parts)
    }
    named = []
    for part in filter(np.size, parts):
        part = part.transpose(*sizes, ..., missing_dims="ignore")
        part = xr.Variable((*part.dims[:-1], dim), part.data).astype(float)
        named.append(part.set_dims({**sizes, dim: part.shape[-1]}))
    return xr.DataArray(xr.Variable.concat(named, dim))


def _subject_means(view: FitView) -> xr.Variable:
    estimate = view.fit["pooled_estimate"].isel({PARAMETER: 0, "coefficient": [0]})
    inputs = [view.field("pooled_design"), (estimate, [MEMBER, "coefficient"])]
    return map_one(_center, inputs, Output({"term": len(view.stages[1])}))


def _center(design: Array, estimate: Array) -> Array:
    model = regression(design, np.isfinite(estimate[:, 0]))
    return model.center if model else np.full(design.shape[1] - 1, np.nan)


def step_between_sessions(view: FitView, row: Array) -> float:
    """Return a contrast's first weight on the sessions' columns, per difference between groups.

    Where both designs are compared, each subject's value is scaled by that first weight. It is 1
    for a plain difference in treatment coding, but 2 in sum coding.
    """
    by_column = row.reshape(-1, 1 + len(view.stages[0]))
    if by_column[0].any() or by_column[:, 0].any():
        return 1.0
    weights = by_column[1:, np.abs(by_column).max(axis=0).argmax()]
    design = view.design
    factors = design.factors[view.stages[1][np.flatnonzero(weights)[0]]]
    is_alike = np.array([design.factors[term].keys() == factors.keys() for term in view.stages[1]])
    if weights[~is_alike].any():
        return 1.0
    columns = [design.factors[term] for term in itertools.compress(view.stages[1], is_alike)]
    cells = np.ones((len(columns), 1))
    for factor in filter(design.levels.__contains__, factors):
        codes = design.values(factor, columns)
        centred = 2 * (codes - codes.mean(axis=1, keepdims=True))  # a difference weighs two levels
        cells = (cells[..., None] * centred[:, None]).reshape(len(columns), -1)
    on_cells = np.linalg.lstsq(cells, weights[is_alike])[0]
    return float(abs(weights[weights != 0][0]) / np.abs(on_cells).sum())


def standard_deviation(view: FitView, covariate: str) -> xr.Variable:
    """Return each unit's standard deviation of a covariate, within sessions or between them."""
    within, between = view.margins
    margins = within if covariate in within.covariates else between
    moments = view.trial_moments if margins is within else view.moments(between)
    return moments.isel({MOMENT: len(margins.extras) + margins.covariates.index(covariate)})
