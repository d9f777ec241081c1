"""How the terms of a fit code the levels of its factors, and contrasts that name those levels."""

import ast
import itertools
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xfme._arrays import Array
from xfme._design.formula import FactorCodes
from xfme._errors import XfmeError, listed

_MOST_PAIRS = 45  # those of ten levels


def split_interaction(name: str) -> list[str]:
    """The parts of an interaction. A level's label may hold a colon."""
    return re.split(r":(?![^\[]*\])", name)


def compared(contrast: str) -> tuple[str, str]:
    """Split "b - a" into the level and the reference, taking both to hold as many dashes."""
    parts = contrast.split(" - ")
    return " - ".join(parts[: len(parts) // 2]), " - ".join(parts[len(parts) // 2 :])


@dataclass(frozen=True)
class Design:
    """Each term's column is a product, with one value from each of its factors."""

    factors: dict[str, FactorCodes]  # by term
    levels: dict[str, list[str]]  # of the factors that are no numbers
    indicators: list[str]  # the terms whose columns hold only zeros and ones

    def comparisons(self, terms: Sequence[str]) -> Array:
        """Contrasts (contrast, term) that span these terms, and are the same for any design.

        They compare every pair of a factor's levels; in an interaction, they are the products of
        such comparisons. With very many levels, each is compared with the mean of all instead.
        """
        if len(terms) == 1:
            return np.ones((1, 1))
        columns = [self.factors[term] for term in terms]
        names = [name for name in self.levels if all(column.get(name) for column in columns)]
        counts = [len(self.levels[name]) for name in names]
        in_pairs = math.prod(math.comb(count, 2) for count in counts) <= _MOST_PAIRS
        rest = [
            json.dumps({k: v for k, v in column.items() if k not in names}) for column in columns
        ]
        rows = np.array([np.equal(rest, one) for one in dict.fromkeys(rest)], float)
        for name, count in zip(names, counts, strict=True):
            one = np.eye(count)
            pairs = [one[b] - one[a] for a, b in itertools.combinations(range(count), 2)]
            between = pairs if in_pairs or count == 2 else one - 1 / count
            values = between @ self.values(name, columns).T
            rows = (rows[:, None] * values).reshape(-1, len(terms))
        rows = rows.round(12)
        is_whole = np.linalg.matrix_rank(rows) == len(terms)  # not so for nested terms
        return rows if is_whole else np.vstack([rows, np.eye(len(terms))])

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
        families = [":".join(factors) for factors in design.factors.values()]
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
    """List the ways to name each level. A factor of two levels also stands for the second."""
    levels = design.levels.get(factor, [])
    bare = [(factor, levels[-1] if levels else "")] if len(levels) <= 2 else []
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
