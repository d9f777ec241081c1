"""Turn what a question names into weights on the parameters of a fit.

A fit's `population` is the curve at the average row of its design. A pooled fit has two designs, of
the trials and of the sessions, and its parameters are the products of their columns.
"""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design
from xfme._errors import XfmeError, check_number, listed
from xfme._results.kernels.variables import COLUMN, MEMBER, PARAMETER
from xfme._results.mapping import Output, map_one
from xfme._results.view import FitView
from xfme._study.kernels.regression import regression

At: TypeAlias = Mapping[str, Any]
Setting: TypeAlias = Mapping[str, str | float]  # a level or a number for some of the factors


CONTRAST = "_contrast"
WEIGHT = "_weight"


def read_at(view: FitView, at: At | None) -> list[Setting]:
    """Check `at`, and list every combination of its values, the last name changing fastest."""
    if at is not None and not isinstance(at, Mapping):
        raise XfmeError(f"at must be like {{'group': 'patient'}}, not {at!r}.")
    known = list(dict.fromkeys(name for item in view.design.factors.values() for name in item))
    each = []
    for name, given in (at or {}).items():
        if name not in known:
            way = f"use one of {listed(known)}" if known else "fit with formula= to get factors"
            raise XfmeError(f"at= names {name!r}, which is no factor of the formula; {way}.")
        if rest := [item for item in known if re.search(rf"\(.*\b{re.escape(name)}\b", item)]:
            raise XfmeError(f"at= cannot set {name!r}, since {listed(rest)} depends on it.")
        if np.ndim(given) > 1 or not np.size(given):
            raise XfmeError(f"at= takes one value of {name!r}, or a list of some, not {given!r}.")
        values = np.ravel(np.asarray(given, object))
        each.append([(name, _read_value(view.design, name, item)) for item in values])
    return list(map(dict, itertools.product(*each)))


def _read_value(design: Design, name: str, value: Any) -> str | float:
    if name not in design.levels:
        is_flag = isinstance(value, bool | np.bool_)
        return float(value) if is_flag else check_number(f"at[{name!r}]", value)
    spellings = [str(value)]
    if isinstance(value, int | float | np.number):
        spellings += [f"{value:g}", str(float(value))]
    if not (found := [spelling for spelling in spellings if spelling in design.levels[name]]):
        raise XfmeError(f"{name!r} has no level {value!r}; it has {listed(design.levels[name])}.")
    return found[0]


@dataclass(frozen=True)
class Margins:
    """Takes effects to the settings at which they are asked for."""

    design: Design
    parameters: Sequence[str]
    stages: tuple[Sequence[str], Sequence[str]]  # the columns of the trials' and sessions' designs

    def weights(self, rows: Array, settings: Sequence[Setting], means: Array) -> Array:
        """Convert effects to weights on the parameters at their settings."""
        average = dict(zip(itertools.chain(*self.stages), means.tolist(), strict=True))
        result = np.zeros(rows.shape)
        for number, parameter in np.argwhere(rows):
            within, between = (
                self._of_stage(columns, place, settings[number], average)
                for columns, place in zip(
                    self.stages, divmod(parameter, 1 + len(self.stages[0]))[::-1], strict=True
                )
            )
            result[number] += rows[number, parameter] * np.kron(between, within)
        return np.where(np.abs(result) < 1e-12, 0, result)

    def _of_stage(
        self, columns: Sequence[str], place: int, setting: Setting, means: Mapping[str, float]
    ) -> list[float]:
        """Return one design's weights for a parameter at a setting.

        For the mean, at place 0, they are the step from the average row. For any other parameter
        they are the derivative by its column.
        """
        factors = [self.design.factors[name] for name in columns]
        if not place:
            steps = (
                self._product(column, setting, means) - means[name]
                if column.keys() & setting
                else 0
                for name, column in zip(columns, factors, strict=True)
            )
            return [1, *steps]
        term = factors[place - 1]
        slopes = (
            self._product({k: v for k, v in column.items() if k not in term}, setting, means)
            if all(key in column and column[key] == code for key, code in term.items())
            else 0
            for column in factors
        )
        return [0, *slopes]

    def _product(self, factors: Any, setting: Setting, means: Mapping[str, float]) -> float:
        """Return the value of a design column at a setting, with other factors at their average."""
        values = []
        for name, code in factors.items():
            if name in setting:
                values.append(setting[name] if code is None else code.get(setting[name], 0))
            elif main := [t for t, column in self.design.factors.items() if column == {name: code}]:
                values.append(means[main[0]])
            else:
                raise XfmeError(f"An average over {name!r} needs its main effect in the formula.")
        return float(math.prod(values))


def column_means(view: FitView) -> xr.DataArray:
    """The average row of both designs in each unit, along `COLUMN`."""
    within, between = view.stages
    means = view.term_means if within else None
    if (within and means is None) or (between and "pooled_design" not in view.fit):
        raise XfmeError(
            "Levels need the means of all the terms, which a fit lacks once it is pooled twice, "
            "after a selection of terms, or in format 1; plot.effect() works."
        )
    parts = [] if means is None else [means]
    if between:
        estimate = view.fit["pooled_estimate"].isel({PARAMETER: 0, "coefficient": [0]})
        inputs = [view.field("pooled_design"), (estimate, [MEMBER, "coefficient"])]
        parts.append(map_one(_center, inputs, Output({"term": len(between)})))
    ordered = (part.transpose(*view.batch, "term") for part in parts)
    named = [xr.Variable((*view.batch, COLUMN), part.data).astype(float) for part in ordered]
    return xr.DataArray(xr.Variable.concat(named, COLUMN))


def _center(design: Array, estimate: Array) -> Array:
    model = regression(design, np.isfinite(estimate[:, 0]))
    return model.center if model else np.full(design.shape[1] - 1, np.nan)


@dataclass(frozen=True)
class Contrasts:
    """Some linear combinations of the parameters."""

    weights: xr.Variable  # (..., CONTRAST, WEIGHT); it has batch dimensions where units differ
    involved: list[int]  # the parameters that have a weight

    @classmethod
    def of(cls, view: FitView, terms: list[str]) -> "Contrasts":
        """Build one contrast for each of these parameters by itself."""
        return cls.at(view, unit_rows(view, terms), [{}])

    @classmethod
    def at(cls, view: FitView, rows: Array, settings: Sequence[Setting]) -> "Contrasts":
        """Build contrasts from rows of weights on the parameters, each at every setting."""
        each = list(settings) * len(rows)
        rows = np.repeat(rows, len(settings), axis=0)
        if not any(settings):
            return cls(xr.Variable((CONTRAST, WEIGHT), rows), used_parameters(rows))
        _check_settings(view, rows, settings[0])
        means = column_means(view)
        margins = Margins(view.design, view.parameters, view.stages)
        sizes = dict(zip((CONTRAST, WEIGHT), rows.shape, strict=True))
        kernel = partial(margins.weights, rows, each)
        weights = map_one(kernel, [(means, [COLUMN])], Output(sizes))
        # Means that no setting equals show which parameters can have a weight.
        return cls(weights, used_parameters(kernel(np.pi / (7 + np.arange(means.sizes[COLUMN])))))

    def __len__(self) -> int:
        return self.weights.sizes[CONTRAST]


def unit_rows(view: FitView, names: Sequence[str]) -> Array:
    return np.eye(len(view.parameters))[[view.parameters.index(name) for name in names]]


def used_parameters(rows: Array) -> list[int]:
    return np.flatnonzero(rows.any(axis=0)).tolist()


def _check_settings(view: FitView, rows: Array, setting: Setting) -> None:
    factors = view.design.factors
    varied = {name for at in used_parameters(rows) for name in factors.get(view.parameters[at], {})}
    if both := varied & setting.keys():
        raise XfmeError(
            f"The term compares the values of {listed(sorted(both))}, so at= cannot fix them."
        )
    within = {name for term in view.stages[0] for name in factors[term]}
    if not view.quantity.has_condition_means and within & setting.keys():
        raise XfmeError(
            "A pooled coherence holds the changes between conditions, but not each one's own "
            "curve; fit and pool each level's replicates by themselves."
        )
