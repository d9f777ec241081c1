"""Parse a formula, evaluate it on the replicates' labels, and name its columns.

formulaic reads a dot as an attribute, and `scale` or `lag` as its own functions. So each mention
of a coordinate is first replaced by a plain symbol, and spelt out again in the terms' names.
"""

import ast
import contextlib
import itertools
import math
import re
import warnings
import zlib
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design, FactorCodes, Term
from xfme._design.transforms import Definition, Freezer, evaluate, with_constant_spanned
from xfme._errors import XfmeError, first_line, listed
from xfme._inputs.labels import ordered_levels, warn_of_variants

MOST_FACTORS = 10  # in one term

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<mark>['"])(?P<called>.*?)(?P=mark)\s*\)|'[^']*'|"[^"]*"|"""
    # A name that is called is a function, but one with a dot may be a coordinate's method.
    r"(?<![.\w])(?P<bare>[^\W\d]\w*+(?:\.[\w.]*+|(?!\s*\()))(?!\s*=[^=])"
)
_SYMBOL = re.compile(r"`?(xfme_\d+_)`?")
_LAG = re.compile(r"\blag\(")
_ORDERED_CONTRAST = re.compile(r"\s*,\s*(contrasts\s*=\s*)?(contr\.)?(poly|diff|helmert)", re.I)
_OWN_LEVELS = re.compile(r"\s*,([^()]|\([^()]*\))*?\blevels\s*=")


MOST_TERMS = 256
_MOST_PRODUCTS = 10**5  # that may be formed to expand a formula
_BASES = ("bs", "cr", "cs", "cc", "poly")


class Mention(NamedTuple):
    """One way in which a formula uses a coordinate."""

    coordinate: str
    variable: str  # the name by which the formula calls it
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
            if token["bare"] and name not in coordinates and "." in name:  # such as rt.mean()
                rest = name[name.index(".") :]
                name = name.partition(".")[0]
            if name not in coordinates or (rest and name in ("np", "contr")):
                return token[0]
            before = text[: token.start()]
            after = text[token.end() :]
            is_factor = bool(re.search(r"\bC\(\s*$", before))
            is_ordered = is_factor and bool(_ORDERED_CONTRAST.match(after))
            mention = Mention(
                coordinates[name], name, token[0] if token["called"] else name, is_ordered
            )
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
        if _products(formulaic.parser.DefaultFormulaParser().get_ast(code)) > _MOST_PRODUCTS:
            raise XfmeError(f"formula={text!r} crosses too much; at most {MOST_TERMS} terms fit.")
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


def _products(node: Any) -> float:
    """Bound the number of terms that formulaic forms as it expands a part of a formula."""
    symbol = getattr(getattr(node, "operator", None), "symbol", None)
    if symbol is None:
        return 1
    if symbol in ("**", "^") and str(node.args[1]).isdecimal():
        return float(
            min(_products(node.args[0]), _MOST_PRODUCTS) ** min(int(str(node.args[1])), 20)
        )
    count = 0.0
    while getattr(getattr(node, "operator", None), "symbol", None) == "+" and len(node.args) == 2:
        count += _products(node.args[1])  # a long sum would be too deep for recursion
        node = node.args[0]
    if count:
        return count + _products(node)
    sizes = [min(_products(part), 2.0 * _MOST_PRODUCTS) for part in node.args]
    return {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))


def model_matrix(
    formula: Formula,
    labels: pd.DataFrame,
    n_replicates: int,
    coords: Mapping[str, xr.Variable],
    kept: Mapping[str, Definition],
) -> tuple[Array, Design]:
    """Evaluate a formula, and return its columns without the intercept, and what they stand for.

    `labels` has `n_replicates` rows for each unit in turn. A replicate with a missing label gets
    NaN. The factors that are `kept` get those definitions, and not the ones that these data give.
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
            symbol: _column(complete[m.coordinate], orders[m.coordinate] if m.is_ordered else [])
            for symbol, m in formula.mentions.items()
        }
    )
    for factor in (str(part.expr) for term in formula.parsed for part in term.factors):
        data = _of_listed_levels(factor, data)
        if not factor.startswith("C(") and re.search(r"\*|pow|square|prod", factor):
            whole = [name for name in data if name in factor and data[name].dtype == "int64"]
            data = data.astype(dict.fromkeys(whole, float))  # a product of integers may overflow
    try:
        with np.errstate(all="ignore"):
            _check_count(formula, data, n_replicates)
            built = _evaluate(formula.parsed, data, n_replicates)
            if built.shape[1] > 1 + MOST_TERMS:
                raise XfmeError(
                    f"formula={formula.text!r} has over {MOST_TERMS} terms, the most that fit."
                )
            design = _design(built.model_spec, formula, data, n_replicates)
    except XfmeError:
        raise
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        cause = formula.spell(first_line(error))
        raise XfmeError(f"Cannot evaluate formula={formula.text!r}: {cause}") from error
    for symbol, mention in formula.mentions.items():
        _warn_of_levels(formula, symbol, data[symbol], orders[mention.coordinate])
    same = {
        name: kept[name] for name in design.definitions if name in kept and kept[name].expression
    }
    design = replace(design, definitions={**design.definitions, **same})
    values = {
        mention.variable: data[symbol].to_numpy() for symbol, mention in formula.mentions.items()
    }
    columns = np.array(built, float)[:, 1:]
    for column, term in zip(columns.T, design.terms, strict=True):
        if design.definitions.keys() & term.factors.keys():
            defined = design.product(term.factors, values)
            column[:] = np.where(np.isnan(defined), column, defined)
    matrix = np.full((len(labels), len(design.terms)), np.nan)
    matrix[data.index] = columns
    return matrix, design


def _evaluate(parsed: Any, data: pd.DataFrame, n_replicates: int) -> Any:
    """Have formulaic build a matrix, with lags that stay within each unit's replicates."""
    from formulaic import ModelMatrix
    from formulaic.transforms import TRANSFORMS

    is_unknown = np.zeros(len(data), bool)

    def lag(values: Any, offset: int = 1) -> Any:
        place = data.index % n_replicates - offset
        earlier = pd.Series(getattr(values, "array", values), data.index).reindex(
            data.index - offset
        )
        earlier = earlier.where((place >= 0) & (place < n_replicates)).set_axis(data.index)
        is_unknown[earlier.isna()] = True
        return earlier

    context = {name: with_constant_spanned(TRANSFORMS[name]) for name in ("cr", "cs", "cc")}
    built = parsed.get_model_matrix(
        data, na_action="ignore", output="numpy", context=context | {"lag": lag}
    )
    if is_unknown.any():  # a level that is missing would pass for the reference
        return ModelMatrix(np.where(is_unknown[:, None], np.nan, built), built.model_spec)
    return built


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


def _check_count(formula: Formula, data: pd.DataFrame, n_replicates: int) -> None:
    """Refuse too many terms before their columns are built."""
    for factor in (str(part.expr) for term in formula.parsed for part in term.factors):
        if any(size > MOST_TERMS + 1 for size in _basis_sizes(factor)):
            raise XfmeError(
                f"{formula.spell(factor)} has over {MOST_TERMS} terms, the most that fit."
            )
    widths = {
        factor.expr: _width(str(factor.expr), data, n_replicates)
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


def _basis_sizes(expr: str) -> list[float]:
    """List the degrees and degrees of freedom that a factor gives its splines and polynomials."""
    sizes = []
    with contextlib.suppress(
        SyntaxError, ValueError, TypeError
    ):  # formulaic will say what is wrong
        for call in ast.walk(ast.parse(expr)):
            if isinstance(call, ast.Call) and ast.unparse(call.func) in _BASES:
                named = [word.value for word in call.keywords if word.arg in ("df", "degree")]
                given = [ast.unparse(value) for value in (*call.args[1:2], *named)]
                sizes += [
                    float(cast(Any, pd.eval(text)))
                    for text in given
                    if re.fullmatch(r"[\d.e+*() ]+", text)
                ]
    return sizes


def _width(expr: str, data: pd.DataFrame, n_replicates: int) -> int:
    """The least number of columns that a factor takes."""
    import formulaic

    if expr in data:
        return data[expr].nunique() - 1 if data[expr].dtype == "category" else 1
    used = data[[symbol for symbol in data if symbol in expr]].drop_duplicates()
    if re.fullmatch(r"C\(\w+(,.*)?\)", expr) and used.shape[1] == 1:
        return len(used) - 1
    if not expr.startswith("C(") or _LAG.search(expr):
        return 1
    sample = used.iloc[:: 1 + len(used) // (4 * MOST_TERMS)].apply(lambda c: c.to_numpy())
    return int(_evaluate(formulaic.Formula(expr), sample, n_replicates).shape[1]) - 1


def _warn_of_levels(
    formula: Formula, symbol: str, column: "pd.Series[Any]", order: list[Any]
) -> None:
    """Say where the levels of a factor of text may not be what the user takes them for."""
    name, *_, is_ordered = formula.mentions[symbol]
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


def _design(spec: Any, formula: Formula, data: pd.DataFrame, n_replicates: int) -> Design:
    """Describe the columns of a model matrix, from the structure that formulaic gives for it."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    codings = {factor.expr: coding for factor, coding in spec.factor_contrasts.items()}
    levels = {_plain_name(code, formula): list(map(str, c.levels)) for code, c in codings.items()}
    defined = {
        code: _definitions(code, formula, data, n_replicates, code in codings)
        for code in dict.fromkeys(f.expr for term in list(formula.parsed)[1:] for f in term.factors)
    }

    def columns_of(code: str, is_reduced: bool) -> list[FactorCodes]:
        if code not in codings:
            return [{name: None} for name in list(defined[code])[is_reduced:]]
        matrix = codings[code].get_coding_matrix(is_reduced)
        nonzero = (
            {str(k): float(v) for k, v in column.items() if v} for _, column in matrix.items()
        )
        return [{_plain_name(code, formula): column} for column in nonzero]

    terms = []
    for term, scoped_terms, names in spec.structure[1:]:
        family = _plain_name(str(term), formula)
        if not names:
            raise XfmeError(f"The term {family!r} has only one level, so it has no effect to fit.")
        columns: list[FactorCodes] = []
        for scoped in scoped_terms:
            each = [columns_of(part.factor.expr, part.reduced) for part in scoped.factors]
            # The first factor changes fastest.
            columns += [dict(ChainMap(*parts)) for parts in itertools.product(*each[::-1])]
        coding = codings.get(str(term))
        is_treatment = coding and isinstance(coding.contrasts, TreatmentContrasts)
        compared = [next(iter(column[family] or {})) for column in columns] if is_treatment else []
        reference = [level for level in levels[family] if level not in compared] if compared else []
        for number, (name, factors) in enumerate(zip(names, columns, strict=True)):
            contrast = f"{compared[number]} - {reference[0]}" if reference else ""
            terms.append(
                Term(
                    family if len(names) == 1 else _plain_name(name, formula),
                    family,
                    contrast,
                    factors,
                )
            )
    names = [term.name for term in terms]
    if len(set(names)) < len(names) or "population" in names:
        raise XfmeError(f"The terms {listed(names)} must differ, and none may be 'population'.")
    definitions = {
        name: definition
        for of_factor in defined.values()
        for name, definition in of_factor.items()
        if definition != Definition([name]) and any(name in term.factors for term in terms)
    }
    return Design(terms, levels, definitions)


def _definitions(
    code: str, formula: Formula, data: pd.DataFrame, n_replicates: int, has_levels: bool
) -> dict[str, Definition]:
    """Define a factor with levels, or each column of one with numbers, under its name."""
    import formulaic

    symbols = list(dict.fromkeys(_SYMBOL.findall(code)))
    variables = [formula.mentions[symbol].variable for symbol in symbols]
    if re.fullmatch(r"xfme_\d+_|C\(xfme_\d+_(,.*)?\)", code):
        return {_plain_name(code, formula): Definition(variables)}
    alone = formulaic.Formula(
        [formulaic.parser.types.Term([formulaic.parser.types.Factor(code, eval_method="python")])]
    )
    built = _evaluate(alone, data, n_replicates)
    values = np.asarray(built, float)
    names = [
        _plain_name(name, formula)
        for name in ([code] if has_levels else built.model_spec.column_names)
    ]
    spreads = [None] if has_levels else np.nanstd(values, axis=0).tolist()
    if _LAG.search(code):  # the replicate before is not the one that at= sets
        return {name: Definition([name], sd=sd) for name, sd in zip(names, spreads, strict=True)}
    # An expression counts only if it gives the very column that is fitted.
    with contextlib.suppress(ValueError, TypeError, KeyError, AttributeError):
        expressions = Freezer({symbol: data[symbol] for symbol in symbols}).expressions(code)
        arguments = [data[symbol].to_numpy() for symbol in symbols]
        again = np.column_stack([evaluate(text, arguments) for text in expressions])
        tolerance = 1e-8 * np.nanmax(np.abs(values))
        if has_levels or np.allclose(again, values, 0, tolerance, equal_nan=True):
            return {
                name: Definition(variables, text)
                for name, text in zip(names, expressions, strict=True)
            }
    checksum = 0 if _is_by_row(alone, data, values) else zlib.crc32(values.tobytes())
    return {
        name: Definition(variables, None, checksum, sd)
        for name, sd in zip(names, spreads, strict=True)
    }


def _is_by_row(alone: Any, data: pd.DataFrame, values: Array) -> bool:
    """Whether a factor gives some replicates the same values without the others as with them."""
    import formulaic

    some = np.arange(len(data)) % 3 > 0
    try:
        fewer = np.asarray(_evaluate(alone, data[some], len(data)), float)
    except (formulaic.errors.FormulaicError, ValueError, TypeError):
        return False
    return fewer.shape == values[some].shape and np.allclose(fewer, values[some], equal_nan=True)


def _plain_name(name: str, formula: Formula) -> str:
    """Spell C(dose)[T.high] as dose[high]."""
    parts = re.split(r"\[T\.(.*?)\](?=:|$)", name)  # code, and the labels of levels, in turn
    for number, part in enumerate(parts):
        code = re.sub(r"\bC\(\s*([^(),]+?)\s*(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", part)
        parts[number] = f"[{part}]" if number % 2 else formula.spell(code.replace("`", ""))
    return "".join(parts)
