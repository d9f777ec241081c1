"""Parse a formula, evaluate it on the replicates' labels, and name its columns.

formulaic reads a dot as an attribute, and `scale` or `lag` as its own functions. So each mention
of a coordinate is first replaced by a plain symbol, and spelt out again in the terms' names.
"""

import ast
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, listed
from xfme._inputs.labels import ordered_levels, warn_of_variants

MOST_FACTORS = 10  # in one term

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<called>.*?)(?P=mark)\s*\)|'[^']*'|"[^"]*"|"""
    r"(?<![.\w])(?P<bare>[^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))"
)
_SYMBOL = re.compile(r"`?(xfme_\d+_)`?")
_ORDERED_CONTRAST = re.compile(r"\s*,\s*(contrasts\s*=\s*)?(contr\.)?(poly|diff|helmert)", re.I)
_OWN_LEVELS = re.compile(r"\s*,([^()]|\([^()]*\))*?\blevels\s*=")


MOST_TERMS = 256

# For each factor of a column, the levels at which it is not 0, with its values; None for a number.
FactorCodes: TypeAlias = dict[str, dict[str, float] | None]


class Mention(NamedTuple):
    """One way in which a formula uses a coordinate."""

    coordinate: str
    spelling: str
    is_ordered: bool  # under a contrast that depends on the order of the levels


@dataclass(frozen=True)
class Formula:
    """A right-hand side, over symbols that stand for coordinates."""

    text: str
    parsed: Any  # formulaic's
    mentions: dict[str, Mention]  # by symbol
    plain: set[str]  # the symbols that stand somewhere outside C()
    with_levels: set[str]  # those whose levels the formula lists

    @classmethod
    def parse(cls, text: str, coordinates: Mapping[str, str]) -> "Formula":
        """Read the text. `coordinates` has each coordinate's name by every name that it goes by."""
        if not isinstance(text, str):
            raise XfmeError(f"formula must be text such as 'condition + age', not {text!r}.")
        symbols: dict[Mention, str] = {}
        plain = set()
        with_levels = set()

        def replace(token: re.Match[str]) -> str:
            name = token["quoted"] or token["called"] or token["bare"]
            rest = ""
            if token["bare"] and name not in coordinates and "." in name:  # such as rt.values
                rest = name[name.index(".") :]
                name = name.partition(".")[0]
            if name not in coordinates or (rest and name in ("np", "contr")):
                return token[0]
            before = text[: token.start()]
            after = text[token.end() :]
            is_factor = bool(re.search(r"\bC\(\s*$", before))
            is_ordered = is_factor and bool(_ORDERED_CONTRAST.match(after))
            mention = Mention(coordinates[name], token[0] if token["called"] else name, is_ordered)
            symbol = symbols.setdefault(mention, f"xfme_{len(symbols)}_")
            if not is_factor:
                plain.add(symbol)
            elif _OWN_LEVELS.match(after):
                with_levels.add(symbol)
            return symbol + rest

        parsed = _parse(_TOKEN.sub(replace, text), text)
        return cls(text, parsed, {s: m for m, s in symbols.items()}, plain, with_levels)

    @property
    def coordinates(self) -> list[str]:
        return sorted({mention.coordinate for mention in self.mentions.values()})

    @property
    def unknown(self) -> list[str]:
        """The variables that are no coordinates."""
        looked_up = {
            str(factor.expr)
            for term in self.parsed
            for factor in term.factors
            if factor.eval_method.value == "lookup"
        }
        required = {str(name) for name in self.parsed.required_variables}
        return sorted(name for name in looked_up | required if not _SYMBOL.match(name))

    def spell(self, text: str) -> str:
        """Put the user's names back."""
        return _SYMBOL.sub(lambda symbol: self.mentions[symbol[1]].spelling, text)


def _parse(code: str, text: str) -> Any:
    import formulaic

    crossings = re.findall(r"(?:[\w`]+\s*\*\s*)+", re.sub(r"\w\([^()]*\)", "f", code))
    if any(
        crossing.count("*") >= MOST_FACTORS for crossing in crossings
    ):  # even to expand it takes long
        raise XfmeError(f"formula={text!r} has a term of over {MOST_FACTORS} factors.")
    try:
        parsed = formulaic.Formula(code)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = _SYMBOL.sub("...", first_line(error))
        raise XfmeError(
            f"Cannot read formula={text!r}: {cause} Put a name with spaces or signs in `backticks`."
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula) or "1" not in list(map(str, parsed)):
        raise XfmeError(
            f"formula={text!r} must be a right-hand side that keeps the intercept, "
            "such as 'condition + age'."
        )
    return parsed


class Term(NamedTuple):
    """One column of the design."""

    name: str
    family: str  # the formula's term that it belongs to
    contrast: str  # such as "b - a", where it compares two levels; else empty
    factors: FactorCodes


def model_matrix(
    formula: Formula, labels: pd.DataFrame, coords: Mapping[str, xr.Variable]
) -> tuple[Array, list[Term], dict[str, list[str]]]:
    """Evaluate a formula, and return its columns without the intercept, their terms and levels.

    A replicate with a missing label gets NaN.
    """
    import formulaic

    if labels.empty:
        raise XfmeError(f"formula={formula.text!r} names no coordinate; leave it out instead.")
    complete = labels.replace([np.inf, -np.inf], np.nan).dropna()
    if complete.empty:
        raise XfmeError(f"No replicate has a value for all of {listed(labels.columns)}.")
    orders = {name: ordered_levels(coords[name]) for name in formula.coordinates}
    data = pd.DataFrame(
        {
            symbol: _column(complete[name], orders[name] if is_ordered else [])
            for symbol, (name, _, is_ordered) in formula.mentions.items()
        }
    )
    for factor in (str(part.expr) for term in formula.parsed for part in term.factors):
        data = _of_listed_levels(factor, data)
        if not factor.startswith("C(") and re.search(r"\*|pow|square|prod", factor):
            whole = [name for name in data if name in factor and data[name].dtype == "int64"]
            data = data.astype(dict.fromkeys(whole, float))  # a product of integers may overflow
    try:
        with np.errstate(all="ignore"):
            _check_count(formula, data)
            built = _evaluate(formula.parsed, data)
    except XfmeError:
        raise
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        cause = formula.spell(first_line(error))
        raise XfmeError(f"Cannot evaluate formula={formula.text!r}: {cause}") from error
    if built.shape[1] > 1 + MOST_TERMS:
        raise XfmeError(f"formula={formula.text!r} has over {MOST_TERMS} terms, the most that fit.")
    terms = _terms(built.model_spec, formula)
    for symbol, mention in formula.mentions.items():
        _warn_of_levels(formula, symbol, data[symbol], orders[mention.coordinate])
    matrix = np.full((len(labels), len(terms)), np.nan)
    matrix[data.index] = np.asarray(built, float)[:, 1:]
    codings = built.model_spec.factor_contrasts.items()
    levels = {_plain_name(f.expr, formula): list(map(str, part.levels)) for f, part in codings}
    return matrix, terms, levels


def _of_listed_levels(factor: str, data: pd.DataFrame) -> pd.DataFrame:
    """Leave out the replicates whose level is missing from C(name, levels=[...])."""
    if not (named := re.match(r"C\((\w+),.*\blevels\s*=", factor)) or named[1] not in data:
        return data
    try:
        call: Any = ast.parse(factor, mode="eval").body
        levels = next(
            ast.literal_eval(item.value) for item in call.keywords if item.arg == "levels"
        )
        kept = data[data[named[1]].isin(levels)]
    except (SyntaxError, ValueError, TypeError, AttributeError, StopIteration):
        return data
    if kept.empty:
        raise XfmeError(f"No replicate has any of the levels {listed(levels)}.")
    factors = kept.select_dtypes("category")
    return kept.assign(**{k: item.cat.remove_unused_categories() for k, item in factors.items()})


def _evaluate(parsed: Any, data: pd.DataFrame) -> Any:
    return parsed.get_model_matrix(data, na_action="ignore", output="numpy", context={})


def _column(column: "pd.Series[Any]", order: list[Any]) -> "pd.Series[Any]":
    """Numbers, or a factor whose levels come in this order, and else sorted."""
    if column.dtype.kind in "mM":
        raise XfmeError(f"{column.name!r} holds times; convert it to numbers for the formula.")
    if order or column.dtype.kind not in "biuf":
        present = set(column.unique())
        levels = [level for level in order if level in present] + sorted(present - set(order))
        return pd.Series(pd.Categorical(column, levels), column.index)
    if column.dtype.kind != "f" or (column % 1 == 0).all():
        return column.astype("int64" if column.abs().max() < 2**20 else float)
    return column


def _check_count(formula: Formula, data: pd.DataFrame) -> None:
    """Refuse too many terms before their columns are built."""
    widths = {
        factor.expr: _width(str(factor.expr), data)
        for term in list(formula.parsed)[1:]
        for factor in term.factors
    }
    if max(len(term.factors) for term in formula.parsed) > MOST_FACTORS:
        raise XfmeError(f"formula={formula.text!r} has a term of over {MOST_FACTORS} factors.")
    count = sum(
        math.prod(widths[factor.expr] for factor in term.factors)
        for term in list(formula.parsed)[1:]
    )
    if count > MOST_TERMS:
        widest = _plain_name(str(max(widths, key=lambda expr: widths[expr])), formula)
        raise XfmeError(
            f"formula={formula.text!r} has {count} terms or more, and at most {MOST_TERMS} can be "
            f"fitted. {widest!r} has the most levels: convert it if it holds numbers, or give it "
            "as groups= if it names subjects or runs."
        )


def _width(expr: str, data: pd.DataFrame) -> int:
    """The least number of columns that a factor takes."""
    import formulaic

    if expr in data:
        return data[expr].nunique() - 1 if data[expr].dtype == "category" else 1
    used = data[[symbol for symbol in data if symbol in expr]].drop_duplicates()
    if re.fullmatch(r"C\(\w+(,.*)?\)", expr) and used.shape[1] == 1:
        return len(used) - 1
    if not expr.startswith("C("):
        return 1
    sample = used.iloc[:: 1 + len(used) // (4 * MOST_TERMS)].apply(lambda c: c.to_numpy())
    return int(_evaluate(formulaic.Formula(expr), sample).shape[1]) - 1


def _warn_of_levels(
    formula: Formula, symbol: str, column: "pd.Series[Any]", order: list[Any]
) -> None:
    """Say where the levels of a factor of text may not be what the user takes them for."""
    name, _, is_ordered = formula.mentions[symbol]
    if column.dtype != "category" or column.cat.categories.dtype.kind in "biuf":
        return
    levels = list(column.cat.categories)
    warn_of_variants(name, levels)
    ordered = [level for level in order if level in levels]
    if ordered != sorted(ordered) and not is_ordered and symbol not in formula.with_levels:
        warnings.warn(
            f"{name!r} is ordered as {listed(ordered)}, but this contrast takes its levels sorted, "
            f"from {levels[0]!r}. To keep the order, write C({name}, levels={ordered}).",
            stacklevel=2,
        )
    numbers = pd.to_numeric(pd.Series(levels).str.replace(",", "."), errors="coerce").notna()
    if symbol in formula.plain and numbers.sum() > max(2, len(levels) / 2):
        odd = [level for level, is_number in zip(levels, numbers, strict=True) if not is_number]
        warnings.warn(
            f"{name!r} holds numbers as text ({listed(odd + levels, most=4)}), so each of its "
            f"{len(levels)} values is a level. Convert it to numbers, or write C({name}).",
            stacklevel=2,
        )


def _terms(spec: Any, formula: Formula) -> list[Term]:
    terms = []
    for term, _, columns in spec.structure[1:]:
        family = _plain_name(str(term), formula)
        if not columns:
            raise XfmeError(f"The term {family!r} has only one level, so it has no effect to fit.")
        factor, *others = term.factors
        coding = None if others else spec.factor_contrasts.get(factor)
        levels = {f"{factor.expr}[T.{level}]": level for level in coding.levels} if coding else {}
        reference = [level for column, level in levels.items() if column not in columns]
        read_factors = _factor_reader(term.factors, spec, formula)
        terms += [
            Term(
                family if len(columns) == 1 else _plain_name(column, formula),
                family,
                f"{levels[column]} - {reference[0]}" if column in levels and reference else "",
                read_factors(column),
            )
            for column in columns
        ]
    names = [term.name for term in terms]
    if len(set(names)) < len(names) or "population" in names:
        raise XfmeError(f"The terms {listed(names)} must differ, and none may be 'population'.")
    return terms


def _factor_reader(factors: Any, spec: Any, formula: Formula) -> Callable[[str], FactorCodes]:
    """A function that finds a term's factors in the name of one of its columns."""
    known: dict[str, FactorCodes] = {}
    numbers = []
    for factor in factors:
        if not (coding := spec.factor_contrasts.get(factor)):
            numbers.append(re.escape(factor.expr) + r"(?:\[[^\]]*\])?")
            continue
        for is_reduced in (False, True):
            spelling = coding.contrasts.get_factor_format(coding.levels, is_reduced)
            for field, values in coding.get_coding_matrix(is_reduced).items():
                nonzero = {str(level): float(value) for level, value in values.items() if value}
                part = spelling.format(name=factor.expr, field=field)
                known[part] = {_plain_name(factor.expr, formula): nonzero}
    choices = [*map(re.escape, sorted(known, key=len, reverse=True)), *numbers]
    pattern = re.compile(f"(?:^|:)({'|'.join(choices)})(?=:|$)")

    def read(column: str) -> FactorCodes:
        parts = [
            known.get(part, {_plain_name(part, formula): None}) for part in pattern.findall(column)
        ]
        return {name: values for part in parts for name, values in part.items()}

    return read


def _plain_name(name: str, formula: Formula) -> str:
    """Spell C(dose)[T.high] as dose[high]."""
    parts = re.split(r"\[T\.(.*?)\](?=:|$)", name)  # code, and the labels of levels, in turn
    for number, part in enumerate(parts):
        code = re.sub(r"\bC\(\s*([^(),]+?)\s*(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", part)
        parts[number] = f"[{part}]" if number % 2 else formula.spell(code.replace("`", ""))
    return "".join(parts)
