"""The `Design` of a fit: what each of its columns stands for, at any values of the variables.

A column is a product with one value from each of its factors. A factor either has levels, or is one
column of numbers, such as `age`, `log(age)` or `bs(age, df=4)[2]`. Each is a function of the
formula's variables, which are coordinates of the data.
"""

import ast
import itertools
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xfme._arrays import Array
from xfme._design.transforms import Definition, evaluate
from xfme._errors import XfmeError, listed

# For each factor of a column, the levels at which it is not 0, with its values; None for a number.
FactorCodes: TypeAlias = dict[str, dict[str, float] | None]

# Those of ten levels. Pairs serve while they are cheap: the skewness of the noise cancels in them,
# and in a study each has the sessions that hold both its levels.
_MOST_PAIRS = 45


class Term(NamedTuple):
    """One column of the design."""

    name: str
    family: str  # the formula's term that it belongs to
    contrast: str  # such as "b - a", where it compares two levels; else empty
    factors: FactorCodes


class Comparisons(NamedTuple):
    """The contrasts of a joint test."""

    rows: Array  # (contrast, term)
    in_pairs: bool  # or else of each level with the mean of all


@dataclass(frozen=True)
class Design:
    """The columns of a formula, without the constant."""

    terms: Sequence[Term] = ()
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of the factors that have them
    definitions: Mapping[str, Definition] = field(default_factory=dict)  # but of plain variables
    indicators: Sequence[str] = ()  # the terms whose columns hold only zeros and ones

    def attrs(self) -> dict[str, str]:
        """Return the attributes under which a fit stores its design."""
        values = {
            "term_families": {term.name: term.family for term in self.terms},
            "term_contrasts": {term.name: term.contrast for term in self.terms if term.contrast},
            "term_factors": self.factors,
            "factor_levels": dict(self.levels),
            "factor_definitions": {name: d._asdict() for name, d in self.definitions.items()},
            "indicator_terms": list(self.indicators),
        }
        return {
            name: json.dumps(value, ensure_ascii=False)
            for name, value in values.items()
            if self.terms
        }

    def part(self, names: Collection[str]) -> "Design":
        """Return the design of some of the terms alone."""
        return replace(self, terms=[term for term in self.terms if term.name in names])

    def crossed_with(self, between: "Design") -> "Design":
        """Return a study's design: these terms, the others, and all their interactions."""
        terms = list(self.terms)
        for outer in between.terms:
            terms.append(outer)
            terms += [
                Term(
                    f"{t.name}:{outer.name}",
                    f"{t.family}:{outer.family}",
                    "",
                    t.factors | outer.factors,
                )
                for t in self.terms
            ]
        return Design(
            terms,
            {**self.levels, **between.levels},
            {**self.definitions, **between.definitions},
            [*self.indicators, *between.indicators],
        )

    @cached_property
    def factors(self) -> dict[str, FactorCodes]:
        """The factors of each term."""
        return {term.name: term.factors for term in self.terms}

    def definition(self, factor: str) -> Definition:
        return self.definitions.get(factor) or Definition([factor])

    def variables(self, factors: Iterable[str]) -> list[str]:
        """List the variables that some factors are made of."""
        return list(dict.fromkeys(name for f in factors for name in self.definition(f).variables))

    def factors_of(self, terms: Iterable[str]) -> list[str]:
        """List the factors of some terms. The population has none."""
        return list(dict.fromkeys(name for term in terms for name in self.factors.get(term, {})))

    def variables_of(self, terms: Iterable[str]) -> list[str]:
        return self.variables(self.factors_of(terms))

    def covariates_of(self, terms: Iterable[str]) -> list[str]:
        """List those factors of some terms that are numbers, other than zeros and ones."""
        columns = (self.factors.get(term, {}).items() for term in terms)
        numbers = (name for name, code in itertools.chain(*columns) if code is None)
        return [name for name in dict.fromkeys(numbers) if name not in self.indicators]

    @property
    def numeric_variables(self) -> list[str]:
        """The variables that enter as numbers, other than zeros and ones."""
        return self.variables(self.covariates_of(self.factors))

    @property
    def smooth_variables(self) -> list[str]:
        """Those of them that make several columns by themselves, as in a spline or a polynomial."""
        each = [list(self.definition(name).variables) for name in self.covariates_of(self.factors)]
        return [name for name in self.numeric_variables if each.count([name]) > 1]

    def mark(self, term: Term) -> str:
        """Spell what must agree between two fits for a term to be the same, beyond its name."""
        defined = [
            self.definitions[name].meaning for name in term.factors if name in self.definitions
        ]
        codes = [code for code in term.factors.values() if code and set(code.values()) != {1}]
        return term.contrast + "".join(map(repr, [*defined, *codes]))

    def compared(self, factor: str, code: Mapping[str, float] | None) -> tuple[str, str] | None:
        """Return the level and the reference that a column of a factor compares, if it does so."""
        if not code or list(code.values()) != [1]:
            return ("1", "0") if factor in self.indicators else None
        reference = self.reference(factor)
        return None if reference is None else (next(iter(code)), reference)

    def reference(self, factor: str) -> str | None:
        """Return the level at which the columns of a factor are all 0, if there is one."""
        terms = self.main_terms(factor) or self.factors
        coded = {level for term in terms for level in self.factors[term].get(factor) or {}}
        return next((level for level in self.levels.get(factor, []) if level not in coded), None)

    def find(self, name: str) -> list[str]:
        """Return the terms that a name stands for, or none if it is unknown.

        That is a column, or a term of the formula, or else all that are made of those variables.
        """
        parts = sorted(str(name).split(":"))  # "a:b" is "b:a"
        for matches in (
            lambda term: name in (term.name, term.family),
            lambda term: sorted(term.family.split(":")) == parts,
            lambda term: sorted(self.variables(term.factors)) == parts,
        ):
            if found := [term.name for term in self.terms if matches(term)]:
                return found
        return []

    def level(self, factor: str, value: Any) -> str | None:
        """Return the level of a factor that a value stands for, however a number is spelt."""
        spellings = [str(value)]
        if isinstance(value, int | float | np.number):
            spellings += [f"{value:g}", str(float(value)), f"{value:.15g}"]
        return next((spelling for spelling in spellings if spelling in self.levels[factor]), None)

    def factor_values(
        self, factor: str, code: Mapping[str, float] | None, values: Mapping[str, Any]
    ) -> Array:
        """Compute what a factor contributes to a column, given its own values or its variables'.

        The result is NaN where they give it no level, and where it cannot be evaluated.
        """
        definition = self.definition(factor)
        if factor in values:
            own = np.asarray(values[factor])
        elif definition.expression is None or not values.keys() >= set(definition.variables):
            return np.array(np.nan)
        else:
            try:
                own = evaluate(
                    definition.expression, [_numbers(values[v]) for v in definition.variables]
                )
            except ValueError:
                return np.array(np.nan)
        if code is None:
            return np.array(np.nan) if own.dtype.kind == "U" else own.astype(float)
        levels = {label: self.level(factor, label) for label in set(own.ravel().tolist())}
        coded = {
            label: np.nan if level is None else code.get(level, 0)
            for label, level in levels.items()
        }
        return np.reshape([coded.get(label, np.nan) for label in own.ravel().tolist()], own.shape)

    def product(self, factors: FactorCodes, values: Mapping[str, Any]) -> Array:
        """Compute a column at these values of the variables, which broadcast."""
        each = (self.factor_values(name, code, values) for name, code in factors.items())
        return np.asarray(math.prod(each), float)

    def comparisons(self, terms: Sequence[str], span: Callable[[str], Array | None]) -> Comparisons:
        """Return contrasts that span these terms, and that no coding changes.

        They compare every pair of a factor's levels, or of some points along a curved covariate; in
        an interaction, they are the products of such comparisons. With very many levels, each is
        compared with the mean of all instead. `span` gives the ends of a variable's range.
        """
        if len(terms) == 1:
            return Comparisons(np.ones((1, 1)), in_pairs=True)
        columns = [self.factors[term] for term in terms]
        by_variable: dict[tuple[str, ...], list[str]] = {}
        for factor in self.factors_of(terms):
            by_variable.setdefault(tuple(self.definition(factor).variables), []).append(factor)
        parts = [self._at_points(columns, names, span) for names in by_variable.values()]
        # A factor that another is nested in has a column for each level, and none is compared.
        is_compared = [np.linalg.matrix_rank(_unit_columns(part)) < len(part) for part in parts]
        sizes = zip(map(len, parts), is_compared, strict=True)
        counts = (math.comb(size, 2) if compared else size for size, compared in sizes)
        in_pairs = math.prod(counts) <= _MOST_PAIRS
        rows = np.ones((1, len(terms)))
        for part, compared in zip(parts, is_compared, strict=True):
            if compared and (in_pairs or len(part) == 2):
                first, second = np.triu_indices(len(part), 1)
                part = part[second] - part[first]
            elif compared:
                part = part - part.mean(axis=0)
            rows = (rows[:, None] * part).reshape(-1, len(terms))
        rows = without_rounding(rows, axis=0)
        is_whole = np.linalg.matrix_rank(_unit_columns(rows)) == len(terms)
        return Comparisons(rows if is_whole else np.vstack([rows, np.eye(len(terms))]), in_pairs)

    def _at_points(
        self,
        columns: Sequence[FactorCodes],
        names: Sequence[str],
        span: Callable[[str], Array | None],
    ) -> Array:
        """Evaluate the part of some columns that one variable makes, as (point, column)."""
        own = [{name: column[name] for name in names if name in column} for column in columns]
        distinct = list(dict.fromkeys(map(json.dumps, own)))
        variable, *others = self.definition(names[0]).variables
        points: dict[str, Any] = {}
        if names[0] in self.levels and len(names) == 1:
            points = {names[0]: np.array(self.levels[names[0]], object)}
        elif len(distinct) > 1 and not others and (ends := span(variable)) is not None:
            points = {variable: np.linspace(ends[0], ends[1], len(distinct) + 1)}
        if points:
            values = np.column_stack(
                np.broadcast_arrays(*(self.product(part, points) for part in own))
            )
            if np.isfinite(values).all():
                return values
        return np.array([[json.dumps(part) == one for part in own] for one in distinct], float)

    def values(self, factor: str, columns: Sequence[FactorCodes]) -> Array:
        """What a factor contributes to some columns, as (column, level)."""
        codes = [column[factor] or {} for column in columns]
        return np.array([[code.get(level, 0) for level in self.levels[factor]] for code in codes])

    def main_terms(self, factor: str) -> list[str]:
        """The terms of a factor by itself."""
        return [term for term, factors in self.factors.items() if list(factors) == [factor]]

    def shares(self, factor: str, means: Mapping[str, Array]) -> Array:
        """How often each level occurs, as (..., level), given the means of its own terms."""
        terms = self.main_terms(factor)
        if len(terms) + 1 != len(self.levels[factor]) or not means.keys() >= set(terms):
            return np.full(len(self.levels[factor]), np.nan)
        values = self.values(factor, [self.factors[term] for term in terms])
        known = np.stack(np.broadcast_arrays(1.0, *(means[term] for term in terms)), axis=-1)
        return np.asarray(known @ np.linalg.inv(np.vstack([np.ones(len(terms) + 1), values])).T)


def without_rounding(values: Array, axis: int) -> Array:
    """Set to zero what is only rounding error, beside the largest value along an axis."""
    return np.where(np.abs(values) <= 1e-11 * np.abs(values).max(axis, keepdims=True), 0, values)


def _unit_columns(matrix: Array) -> Array:
    return np.asarray(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300))


def _numbers(values: Any) -> Array:
    """Convert values to numbers where they are that, even if they are spelt as a level."""
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        return np.asarray(values, object)


def read_expression(text: str, design: Design, parameters: Sequence[str]) -> Array:
    """Parse a linear contrast, and return its weight on each parameter."""
    known = _named_effects(design, parameters)
    names = sorted(known, key=len, reverse=True)
    pattern = r"(?<![\w.])(?:" + "|".join(map(re.escape, names)) + r")(?![\w\[:])"
    plain = re.sub(pattern, lambda found: f" _{names.index(found[0])} ", text)
    try:
        values = {f"_{number}": known[name] for number, name in enumerate(names)}
        weights = _value(ast.parse(plain.strip(), mode="eval").body, values)
    except (SyntaxError, ValueError, KeyError, ArithmeticError, RecursionError, MemoryError):
        weights = math.nan
    if np.ndim(weights) == 0 or not np.isfinite(weights).all():
        families = [term.family for term in design.terms]
        terms = (term for term in design.terms if text in design.variables(term.factors))
        if holding := dict.fromkeys(term.family for term in terms):
            raise XfmeError(
                f"{text!r} has no term of its own; it enters only {listed(holding)}. "
                "Ask for one of those. For its average effect, cross it with * in the formula, and "
                "ask with at='average'."
            )
        raise XfmeError(
            f"The term {text!r} is unknown; use one of {listed(dict.fromkeys([*families, *known]))}"
            ", or a sum of effects, each times a number."
        )
    if not np.any(np.abs(weights) > 1e-12):
        raise XfmeError(
            f"The contrast {text!r} is zero whatever the data. A level stands for its difference "
            "from the reference; for its own curve, use at=."
        )
    return np.asarray(weights)


def _named_effects(design: Design, parameters: Sequence[str]) -> dict[str, Array]:
    """Map every name that an expression may use to its weights on the parameters.

    Any level can be named, the reference too. Its effect is what its term's columns add for it.
    """
    known: dict[str, Array] = {}
    for factors in dict.fromkeys(map(tuple, design.factors.values())):
        columns = [name for name, crossed in design.factors.items() if tuple(crossed) == factors]
        spellings = [_spellings(design, factor) for factor in factors]
        for parts in itertools.product(*spellings):
            weights = np.zeros(len(parameters))
            for name in columns:
                pairs = zip(design.factors[name].values(), parts, strict=True)
                codes = (1 if code is None else code.get(level, 0) for code, (_, level) in pairs)
                weights[parameters.index(name)] = math.prod(codes)
            known[":".join(spelling for spelling, _ in parts)] = weights
    return known | dict(zip(parameters[1:], np.eye(len(parameters))[1:], strict=True))


def _spellings(design: Design, factor: str) -> list[tuple[str, str]]:
    """List the ways to name each level. A factor of two levels also stands for the second.

    A number may go by its variable's name, if it is the only form in which that variable enters.
    """
    levels = design.levels.get(factor, [])
    bare = [(factor, levels[-1] if levels else "")] if len(levels) <= 2 else []
    variable, *others = design.definition(factor).variables
    forms = [f for f in design.factors_of(design.factors) if variable in design.variables([f])]
    if not levels and not others and forms == [factor] and variable != factor:
        bare.append((variable, ""))
    return [*((f"{factor}[{level}]", level) for level in levels), *bare]


def _value(node: ast.expr, values: Mapping[str, Array]) -> Array | float:
    match node:
        case ast.Name(name):
            return values[name]
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return (-1 if isinstance(sign, ast.USub) else 1) * _value(operand, values)
        case ast.BinOp(left, operator, right):
            a = _value(left, values)
            b = _value(right, values)
            if isinstance(operator, ast.Add | ast.Sub) and np.ndim(a) == np.ndim(b):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and np.ndim(a) + np.ndim(b) < 2:
                return a * b
            if isinstance(operator, ast.Div) and isinstance(b, float):
                return a * (1 / b)
    raise ValueError("not linear")
