"""Join fits that were made apart, and build the design over their sessions."""

import json
import re
import zlib
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfme._design.covariates import replicate_table
from xfme._design.formula import Term
from xfme._errors import XfmeError, first_line, listed, located
from xfme._inputs.labels import read_labels
from xfme._results.kernels.variables import COLUMN
from xfme._results.view import FitView

Fits: TypeAlias = xr.Dataset | xr.DataTree | Sequence[xr.Dataset] | Mapping[str, xr.Dataset]

_NOT_POOLED = ("predicted", "correlation_matrix", "partner")


def joined(fits: Fits, dim: str) -> xr.Dataset:
    """One fit with the others along `dim`. A name becomes the label of a fit that has none."""
    if isinstance(fits, xr.DataTree):
        nodes = [node for node in fits.subtree if node.has_data and node.data_vars]
        fits = {node.path.strip("/"): node.to_dataset() for node in nodes}
    if isinstance(fits, xr.Dataset | str) or not isinstance(fits, Mapping | Sequence):
        return fits
    if not fits:
        raise XfmeError("There is no fit to pool.")
    views = {}
    for name, fit in fits.items() if isinstance(fits, Mapping) else enumerate(fits):
        with located(f"The fit {name!r}"):
            views[name] = FitView(fit)
    _check_alike(views)
    replicate = next(iter(views.values())).replicate
    each = [_along(view, dim, name, replicate) for name, view in views.items()]
    labels = pd.Index(np.concatenate([read_labels(part[dim].variable) for part in each]))
    if labels.dtype.kind not in "iu" and not labels.is_unique:
        twice = listed(labels[labels.duplicated()].unique())
        raise XfmeError(f"The {dim} {twice} is in several fits; give each its own label.")
    try:
        whole = xr.concat(
            each, dim, "all", "different", "equals", join="outer", combine_attrs="override"
        )
    except ValueError as error:
        raise XfmeError(f"The fits do not join along {dim!r}: {first_line(error)}") from error
    return whole if labels.is_unique else whole.assign_coords({dim: np.arange(len(labels))})


def _check_alike(views: Mapping[object, FitView]) -> None:
    """Refuse fits of different formats or terms. `FitView` checks the rest once they are joined."""
    (first_name, first), *others = views.items()
    for name, view in others:
        for what, ours, theirs in (
            ("format", first.release.format, view.release.format),
            ("terms", (first.contrasts, first.families), (view.contrasts, view.families)),
        ):
            if ours != theirs:
                raise XfmeError(
                    f"The fits {first_name!r} and {name!r} differ in their {what}; fit them alike, "
                    "or together."
                )


def _along(view: FitView, dim: str, name: object, replicate: str) -> xr.Dataset:
    """Give a fit the dimension `dim`, and drop its replicates' labels, which are its own."""
    fit = view.fit.drop_vars(_NOT_POOLED, errors="ignore")
    labelling = [key for key, coord in fit.coords.items() if view.replicate in coord.dims]
    fit = fit.drop_vars(labelling).rename_dims(
        {} if view.replicate == replicate else {view.replicate: replicate}
    )
    fit = fit.assign_coords({replicate: np.arange(fit.sizes[replicate])})
    if dim in fit.dims:
        return fit.assign_coords({dim: fit[dim].variable})
    label = fit[dim].values[()] if dim in fit.coords else name
    labels = np.array([label], object if isinstance(label, str) else None)
    return fit.drop_vars(dim, errors="ignore").expand_dims({dim: labels})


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
        Term(n, family, view.contrasts.get(n, ""), view.design.factors[n])
        for n, family in view.families.items()
    ]
    terms = list(first)
    marks = read_labels(view.fit["basis_id"].variable).tolist()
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
        view.design.levels | table.levels,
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
