"""The design over the pooled dimension, and the terms that it adds to a fit."""

import json
import re
import zlib
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed, located
from xfme._labelled.fits.view import FitView
from xfme._labelled.fitting.schema import COLUMN
from xfme._labelled.inputs.covariates import Term, replicate_table
from xfme._labelled.inputs.labels import read_labels


class StudyDesign(NamedTuple):
    """What `formula` and `groups` say of the sessions."""

    table: xr.Variable  # (..., session, column): the subject's number, then the covariates
    terms: list[Term]  # of the pooled fit: each first-level term under each column
    levels: dict[str, list[str]]
    basis_id: xr.Variable

    @property
    def n_subjects(self) -> int:
        """The most that any unit can have."""
        rows = self.table.values.reshape(-1, *self.table.shape[-2:])
        return max(len(set(row[np.isfinite(row).all(axis=1), 0])) for row in rows)

    def coords(self) -> dict[Hashable, xr.Variable]:
        names = np.array(["population", *(term.name for term in self.terms)], object)
        coords: dict[Hashable, xr.Variable] = {"basis_id": self.basis_id}
        coords["parameter"] = xr.Variable("parameter", names)
        if self.terms:
            coords["term"] = xr.Variable("term", names[1:])
        return coords

    def attrs(self) -> dict[str, str]:
        families = {term.name: term.family for term in self.terms}
        contrasts = {term.name: term.contrast for term in self.terms if term.contrast}
        texts = {
            "term_families": json.dumps(families),
            "term_contrasts": json.dumps(contrasts, ensure_ascii=False),
            "term_factors": json.dumps({t.name: t.factors for t in self.terms}, ensure_ascii=False),
            "factor_levels": json.dumps(self.levels, ensure_ascii=False),
        }
        return texts if self.terms else {}


def study_design(view: FitView, dim: str, formula: str | None, groups: str | None) -> StudyDesign:
    """Read the formula and the subjects from the coordinates along `dim`."""
    units = view.fit["status"].transpose(..., dim)
    if dim not in units.coords:
        units = units.assign_coords({dim: np.arange(units.sizes[dim])})
    words = re.findall(r"\w+", formula) if isinstance(formula, str) else []
    if within := [w for w in words if w in view.families.values() and w not in units.coords]:
        raise _fitted_already(within)
    with located(f"Pooling {dim!r}, whose members are the replicates here"):
        table = replicate_table(units.expand_dims(COLUMN, -1), formula, groups)
    values = table.values[..., 1:].copy()
    if groups is None:
        values[..., 0] = np.arange(units.sizes[dim])
    first = [
        Term(n, family, view.contrasts.get(n, ""), view.coding.factors[n])
        for n, family in view.families.items()
    ]
    terms, marks = list(first), read_labels(view.fit["basis_id"].variable).tolist()
    for column in table.terms:
        terms += [column, *(_crossed(term, column) for term in first)]
        label = (column.name + column.contrast).encode()
        marks += [zlib.crc32(label, mark) for mark in marks[: len(first) + 1]]
    names = [term.name for term in terms]
    if twice := [name for name in names if names.count(name) > 1]:
        raise _fitted_already(twice)
    sizes = dict(zip((*units.dims, COLUMN), values.shape, strict=True))
    constant = [name for name in units.dims[:-1] if sizes[name] == 1]
    variable = xr.Variable(list(sizes), values).squeeze(constant)
    return StudyDesign(
        variable,
        terms,
        view.coding.levels | table.levels,
        xr.Variable("parameter", np.array(marks, np.int64)),
    )


def _crossed(within: Term, between: Term) -> Term:
    return Term(
        f"{within.name}:{between.name}",
        f"{within.family}:{between.family}",
        "",
        within.factors | between.factors,
    )


def _fitted_already(names: list[str]) -> XfmeError:
    return XfmeError(
        f"The fit has the term {listed(sorted(set(names)))} already. Name only what differs "
        "between sessions or subjects: pool() adds the interactions with the fit's own terms."
    )
