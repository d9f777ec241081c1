"""Turn replicate coordinates into positions, groups and the columns of a formula."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, first_line, listed
from xfme._kernels import Array
from xfme._kernels.model.design import independent_columns
from xfme._labelled.inputs.labels import label_series

POSITION = "replicate_position"


class Term(NamedTuple):
    """One column of the design."""

    name: str
    family: str  # the formula's term that it belongs to
    contrast: str  # such as "b - a", where it compares two levels; else empty


class Table(NamedTuple):
    """Each replicate's position, group number and covariates, with the covariates' names."""

    values: Array  # (..., replicate, column); of size 1 along batch dimensions where constant
    terms: list[Term]


def replicate_table(x: xr.DataArray, formula: str | None, groups: str | None) -> Table:
    """Lay out what is known of the replicates of x (..., replicate, sample)."""
    dims = [str(dim) for dim in x.dims[:-1]]
    available = {
        str(name): coord
        for name, coord in x.coords.variables.items()
        if x.dims[-1] not in coord.dims
    }

    def frame(names: list[str]) -> tuple[pd.DataFrame, tuple[int, ...]]:
        used = {dims[-1]}.union(*(available[name].dims for name in names))
        sizes = {dim: x.sizes[dim] if dim in used else 1 for dim in dims}
        columns = {}
        for name in names:
            coord = available[name]
            cell = xr.Variable(coord.dims, np.arange(coord.size).reshape(coord.shape))
            cells = cell.set_dims(sizes).transpose(*dims).values.ravel()
            columns[name] = label_series(coord).take(cells).reset_index(drop=True)
        return pd.DataFrame(columns), tuple(sizes.values())

    position, group = np.arange(x.shape[-2], dtype=float), np.zeros(1)
    if POSITION in available:
        labels, shape = frame([POSITION])
        position = _positions(labels[POSITION], shape)
    if groups is not None:
        _check_known("groups", [groups], available, dims[-1])
        labels, shape = frame([groups])
        group = _group_numbers(labels[groups], shape)
    columns = [position, group]
    terms: list[Term] = []
    if formula is not None:
        parsed = _parse(formula)
        names = _variables(parsed, available)
        _check_known("formula", names, available, dims[-1])
        labels, shape = frame(names)
        matrix, terms = _model_matrix(parsed, labels, formula)
        _check_rank(matrix.reshape(-1, shape[-1], len(terms)), [term.name for term in terms])
        columns += list(matrix.T.reshape(-1, *shape))
    values = np.stack(np.broadcast_arrays(*columns), axis=-1)
    return Table(values.reshape((1,) * (x.ndim - values.ndim) + values.shape), terms)


def _check_known(option: str, names: list[str], available: dict[str, Any], dim: str) -> None:
    along = [name for name, coord in available.items() if dim in coord.dims]
    if unknown := [name for name in names if not isinstance(name, str) or name not in available]:
        raise XfmeError(
            f"{option}= names {listed(unknown)}, which is no coordinate; "
            f"those along {dim!r} are {listed(along)}."
        )


def _positions(labels: "pd.Series[Any]", shape: tuple[int, ...]) -> Array:
    """Keep the distances between neighbours, even where the numbering starts again."""
    if labels.dtype.kind not in "iuf":
        raise XfmeError(f"The coordinate {POSITION!r} must hold whole numbers.")
    steps = np.abs(np.diff(labels.to_numpy(float).reshape(shape), prepend=np.nan))
    return np.cumsum(np.round(np.nan_to_num(steps, posinf=1)).clip(1), axis=-1) - 1


def _group_numbers(labels: "pd.Series[Any]", shape: tuple[int, ...]) -> Array:
    numbers = pd.factorize(labels)[0].reshape(shape).astype(float)
    numbers[numbers < 0] = np.nan
    if not np.any(np.fmax.reduce(numbers, axis=-1) > np.fmin.reduce(numbers, axis=-1)):
        raise XfmeError(
            f"groups={labels.name!r} needs at least 2 groups among a unit's replicates."
        )
    return numbers


def _parse(formula: str) -> Any:
    import formulaic

    if not isinstance(formula, str):
        raise XfmeError(f"formula must be text such as 'condition + age', not {formula!r}.")
    try:
        parsed = formulaic.Formula(formula)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise XfmeError(f"Cannot read formula={formula!r}: {first_line(error)}") from error
    if not isinstance(parsed, formulaic.SimpleFormula) or "1" not in list(map(str, parsed)):
        raise XfmeError(
            f"formula={formula!r} must be a right-hand side that keeps the intercept, "
            "such as 'condition + age'."
        )
    return parsed


def _variables(parsed: Any, available: Collection[str]) -> list[str]:
    """The names that a formula uses. formulaic omits those inside transforms such as center()."""
    code = " ".join(
        str(factor.expr) for term in parsed for factor in term.factors if "(" in factor.expr
    )
    words = re.findall(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![.\w])(\w+)\b(?!\s*(?:\(|=[^=]))""", code)
    inside = {quoted or plain for quoted, plain in words}.intersection(available)
    return sorted({*map(str, parsed.required_variables), *inside})


def _model_matrix(parsed: Any, labels: pd.DataFrame, formula: str) -> tuple[Array, list[Term]]:
    """The columns but for the intercept, NaN in rows with a missing label, and their names."""
    import formulaic

    if labels.empty:
        raise XfmeError(f"formula={formula!r} names no coordinate; leave it out instead.")
    complete = labels.replace([np.inf, -np.inf], np.nan).dropna()
    if complete.empty:
        raise XfmeError(f"No replicate has a value for all of {listed(labels.columns)}.")
    for name, column in complete.items():
        if column.dtype.kind in "mM":
            raise XfmeError(f"{name!r} holds times; convert it to numbers for the formula.")
        if column.dtype.kind not in "biuf":
            complete[name] = pd.Categorical(column, sorted(set(column)))
        elif column.dtype.kind != "f" or (column % 1 == 0).all():
            complete[name] = column.astype("int64" if column.abs().max() < 2**20 else float)
    try:
        with np.errstate(all="ignore"):
            built = parsed.get_model_matrix(
                complete, na_action="ignore", output="numpy", context={}
            )
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise XfmeError(f"Cannot evaluate formula={formula!r}: {first_line(error)}") from error
    terms = _terms(built.model_spec)
    matrix = np.full((len(labels), len(terms)), np.nan)
    matrix[complete.index] = np.asarray(built, float)[:, 1:]
    return matrix, terms


def _terms(spec: Any) -> list[Term]:
    terms = []
    for term, _, columns in spec.structure[1:]:
        family = _plain_name(str(term))
        if not columns:
            raise XfmeError(f"The term {family!r} has only one level, so it has no effect to fit.")
        factor, *others = term.factors
        coding = None if others else spec.factor_contrasts.get(factor)
        levels = {f"{factor.expr}[T.{level}]": level for level in coding.levels} if coding else {}
        reference = [level for column, level in levels.items() if column not in columns]
        terms += [
            Term(
                family if len(columns) == 1 else _plain_name(column),
                family,
                f"{levels[column]} - {reference[0]}" if column in levels and reference else "",
            )
            for column in columns
        ]
    names = [term.name for term in terms]
    if len(set(names)) < len(names) or "population" in names:
        raise XfmeError(f"The terms {listed(names)} must differ, and none may be 'population'.")
    return terms


def _plain_name(name: str) -> str:
    """Spell C(dose)[T.high] as dose[high]."""
    name = re.sub(r"\bC\(\s*([^(),]+?)\s*(?:,(?:[^()]|\([^()]*\))*)?\)", r"\1", name)
    return name.replace("[T.", "[").replace("`", "")


def _check_rank(designs: Array, terms: list[str]) -> None:
    """Refuse terms that no unit could estimate, even with all its replicates valid."""
    if designs.shape[1] < len(terms) + 2:
        raise XfmeError(
            f"The terms {listed(terms)} need at least {len(terms) + 2} replicates, "
            f"not {designs.shape[1]}."
        )
    estimable = np.zeros(len(terms), bool)
    for design in designs:
        if len(rows := design[np.isfinite(design).all(axis=1)]):
            estimable |= independent_columns(rows)[1]
        if estimable.all():
            return
    names = [term for term, fine in zip(terms, estimable, strict=True) if not fine]
    raise XfmeError(
        f"The design is rank-deficient in {listed(names)}: constant over the replicates, or "
        "determined by other terms. Drop a term from the formula."
    )
