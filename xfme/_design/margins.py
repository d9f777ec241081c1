"""Marginal means and effects, as weights on the parameters of one design.

A marginal mean is the average of the predictions over the observed rows, with some variables set.
An effect is a difference of two such means. In each column, the factors that are set give a number,
and the product of the others has a mean over the rows. That product is nearly always a linear
combination of the design's own columns, whose means a fit stores. The few others are `extras`.

To find such combinations, the factors are evaluated at random points. Columns are linear in each
factor, so a relation that holds at enough of those holds everywhere.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy

from xfme._arrays import Array, Sparse
from xfme._design.design import Design, FactorCodes
from xfme._errors import XfmeError, listed

Setting: TypeAlias = Mapping[str, Any]  # a level or a number, for some variables or factors

_TOLERANCE = 1e-8


class Margins:
    """The averages over the rows of one design: that of the trials, or that of the subjects.

    They are linear in a unit's *means*: 1, the mean of each column, and the mean of each extra.
    """

    def __init__(self, design: Design) -> None:
        self.design = design
        self._columns = [{}, *design.factors.values()]
        self._points: dict[tuple[str, bool], Array] = {}

    @cached_property
    def extras(self) -> list[FactorCodes]:
        """The products of some of a column's factors that the columns do not span."""
        present = {frozenset(column) for column in self._columns}
        parts = {
            json.dumps(part): part
            for column in self._columns
            for size in range(1, len(column))
            for part in map(dict, itertools.combinations(column.items(), size))
            if frozenset(part) not in present
        }
        candidates = list(parts.values())
        is_spanned = self._combinations(candidates, self._columns)[1]
        return list(itertools.compress(candidates, ~is_spanned))

    @cached_property
    def covariates(self) -> list[str]:
        """The factors that are numbers, other than zeros and ones."""
        return self.design.covariates_of(self.design.factors)

    @property
    def n_moments(self) -> int:
        """The number of values that `moments` gives."""
        return len(self.extras) + len(self.covariates) + 2 * len(self.design.smooth_variables)

    def moments(self, values: Mapping[str, Array], weights: Array, count: Array) -> Array:
        """Compute the mean of each extra and then the standard deviation of each covariate.

        After them come the lowest and the highest value of each smooth variable.

        `values` holds the variables of the rows along the last axis. The rows' `weights` add up to
        one, and stand for a sample of size `count`. What the values do not tell is NaN.
        """

        def mean(column: Array) -> Array:
            return np.asarray(np.sum(np.where(weights > 0, column * weights, 0), axis=-1))

        found = [mean(self.design.product(extra, values)) for extra in self.extras]
        for name in self.covariates:
            column = self.design.factor_values(name, None, values)
            variance = (
                mean((column - mean(column)[..., None]) ** 2) * count / np.maximum(count - 1, 1)
            )
            stored = self.design.definition(name).sd or np.nan
            found.append(np.where(np.isnan(variance), stored, np.sqrt(variance)))
        for name in self.design.smooth_variables:
            column = np.where(weights > 0, np.asarray(values.get(name, np.nan), float), np.nan)
            found += [np.fmin.reduce(column, axis=-1), np.fmax.reduce(column, axis=-1)]
        return np.stack(np.broadcast_arrays(*found), axis=-1)

    def weights(self, place: int, setting: Setting) -> Sparse:
        """Return the matrix that takes a unit's means to the weights on its parameters.

        Place 0 stands for the marginal mean at the setting. Any other stands for the effect of
        that column there, which is its coefficient among the marginal means over its variables.
        """
        design = self.design
        varied = set(design.variables(self._columns[place]))
        fixed = np.ones(len(self._columns))
        own: list[FactorCodes] = [{} for _ in self._columns]
        averaged: list[FactorCodes] = [{} for _ in self._columns]
        for number, column in enumerate(self._columns):
            for name, code in column.items():
                role = self._role(name, varied, setting)
                if role == "set":
                    fixed[number] *= self._at(name, code, setting)
                else:
                    (own if role == "varied" else averaged)[number][name] = code
        slopes = self._slopes(place, own, varied) if place else 1.0
        matrix = (fixed * slopes)[:, None] * self._as_means(averaged)
        if not place:  # the population is the curve at the average row
            matrix[1:] -= np.eye(*matrix.shape)[1:]
        return scipy.sparse.csr_array(matrix)

    def _role(self, factor: str, varied: set[str], setting: Setting) -> str:
        """Say whether a factor is set, is varied by the effect, or is averaged over."""
        variables = self.design.definition(factor).variables
        roles = {"varied" if v in varied else "set" if v in setting else "mean" for v in variables}
        if factor not in setting and len(roles) > 1:
            raise XfmeError(
                f"{factor!r} is one function of {listed(variables)}, so an average over only some "
                "of them is unknown. Set all of them in at=, or write their product with a colon."
            )
        return "set" if factor in setting else roles.pop()

    def _at(self, factor: str, code: Mapping[str, float] | None, setting: Setting) -> float:
        definition = self.design.definition(factor)
        if np.isfinite(value := float(self.design.factor_values(factor, code, setting))):
            return value
        names = listed(definition.variables)
        if definition.expression is None:
            raise XfmeError(
                f"at= cannot set {names}, since this fit does not know how {factor!r} follows from "
                f"it. Set {factor!r} itself, or fit again with transforms that the manual lists."
            )
        raise XfmeError(f"{factor!r} has no value, or no fitted level, at that value of {names}.")

    def _as_means(self, products: Sequence[FactorCodes]) -> Array:
        """Express the mean of each product by a unit's means, as (product, mean)."""
        weights, is_spanned = self._combinations(products, self._columns)
        weights = np.pad(weights * is_spanned[:, None], [(0, 0), (0, len(self.extras))])
        for number in np.flatnonzero(~is_spanned).tolist():
            basis = [*self._columns, *self.extras]
            (weights[number],), (is_known,) = self._combinations([products[number]], basis)
            if not is_known:
                raise XfmeError(
                    f"An average over {listed(products[number])} needs its main effect in the "
                    "formula."
                )
        return weights

    def _slopes(self, place: int, own: Sequence[FactorCodes], varied: set[str]) -> Array:
        """Return how much of one column is in the part that its variables make of each."""
        design = self.design
        basis = [c for c in self._columns if set(design.variables(c)) <= varied]
        weights, is_spanned = self._combinations(own, basis)
        for part in itertools.compress(own, ~is_spanned):
            if set(design.variables(part)) == varied:
                raise XfmeError(
                    f"{listed(sorted(varied))} enters an interaction in another form than by "
                    "itself, so its effect has no one value there. Ask for marginal means instead."
                )
        return np.asarray(weights[:, basis.index(self._columns[place])] * is_spanned)

    def _combinations(
        self, products: Sequence[FactorCodes], basis: Sequence[FactorCodes]
    ) -> tuple[Array, Array]:
        """Write products as combinations (product, basis) of others, and mark the exact ones."""
        if not products:
            return np.empty((0, len(basis))), np.empty(0, bool)
        known, wanted = (
            np.column_stack([self._random(p) for p in each]) for each in (basis, products)
        )
        weights = np.linalg.lstsq(known, wanted)[0]
        error = np.linalg.norm(known @ weights - wanted, axis=0)
        nearest = weights.round()
        weights = np.where(np.abs(weights - nearest) < _TOLERANCE, nearest, weights)
        return weights.T, error < _TOLERANCE * np.linalg.norm(wanted, axis=0)

    def _random(self, product: FactorCodes) -> Array:
        """Evaluate a product at random points, at which a factor's indicators add up to one."""
        count = 4 * len(self._columns) + 32
        values = np.ones(count)
        for name, code in product.items():
            levels = self.design.levels[name] if code is not None else []
            if (key := (name, code is None)) not in self._points:
                rng = np.random.default_rng(len(self._points))
                drawn = rng.standard_normal((count, max(len(levels), 1)))
                drawn -= (drawn.mean(axis=1, keepdims=True) - 1 / len(levels)) if levels else 0
                self._points[key] = drawn
            values *= self._points[key] @ (
                [code.get(level, 0) for level in levels] if code else [1]
            )
        return values
