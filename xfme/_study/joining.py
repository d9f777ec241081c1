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
from xfme._design.design import Design
from xfme._errors import XfmeError, first_line, listed, located
from xfme._inputs.labels import read_labels
from xfme._results.kernels.variables import COLUMN, MEMBER
from xfme._results.view import ONE_BASIS, FitView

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
            views[name] = FitView(fit).with_all_replicates()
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
    ranges = _ranges(list(views.values()), next(iter(views.values())).design)
    whole = whole.assign_attrs(variable_ranges=json.dumps(ranges, ensure_ascii=False))
    return whole if labels.is_unique else whole.assign_coords({dim: np.arange(len(labels))})


def session_moments(view: FitView) -> dict[str, xr.Variable]:
    """Return what a study must keep of each session's covariates, beyond the means of its terms."""
    margins = view.margins[0]
    if MEMBER in view.fit.dims or not (margins.extras or margins.covariates):
        return {}
    return {"pooled_moments": view.trial_moments}


def _ranges(views: Sequence[FitView], design: Design) -> dict[str, list[float]]:
    ranges = {}
    for name in design.variables_of(design.factors):
        if known := [ends for view in views if (ends := view.span(name)) is not None]:
            ranges[name] = [float(np.min(known)), float(np.max(known))]
    return ranges


def _check_alike(views: Mapping[object, FitView]) -> None:
    """Refuse fits of different formats or terms. `FitView` checks the rest once they are joined."""
    (first_name, first), *others = views.items()
    for name, view in others:
        for what, ours, theirs in (
            ("format", first.release.format, view.release.format),
            ("use of items=", first.has_items, view.has_items),
            ("terms", (first.contrasts, first.families), (view.contrasts, view.families)),
        ):
            if ours != theirs:
                raise XfmeError(
                    f"The fits {first_name!r} and {name!r} differ in their {what}; fit them alike, "
                    "or together."
                )
        pairs = zip(first.design.terms, view.design.terms, strict=True)
        if unlike := [a for a, b in pairs if first.design.mark(a) != view.design.mark(b)]:
            raise XfmeError(
                f"In the fits {first_name!r} and {name!r}, the columns of {unlike[0].family!r} "
                "mean different things, since each took its centre, scale, knots or levels from "
                f"its own data. {ONE_BASIS}"
            )


def _along(view: FitView, dim: str, name: object, replicate: str) -> xr.Dataset:
    """Give a fit the dimension `dim`, and drop its replicates' labels, which are its own."""
    fit = view.fit.drop_vars(_NOT_POOLED, errors="ignore").assign(session_moments(view))
    labelling = [key for key, coord in fit.coords.items() if view.replicate in coord.dims]
    fit = fit.drop_vars(labelling).rename_dims(
        {} if view.replicate == replicate else {view.replicate: replicate}
    )
    fit = fit.assign_coords({replicate: np.arange(fit.sizes[replicate])})
    # xarray loads a single lazy text as a bare string, which it then cannot join.
    scalars = {key: coord for key, coord in fit.coords.variables.items() if not coord.dims}
    fit = fit.assign_coords({key: own.copy(data=own.values) for key, own in scalars.items()})
    if dim in fit.dims:
        return fit.assign_coords({dim: fit[dim].variable})
    label = fit[dim].values[()] if dim in fit.coords else name
    labels = np.array([label], object if isinstance(label, str) else None)
    return fit.drop_vars(dim, errors="ignore").expand_dims({dim: labels})


class StudyDesign(NamedTuple):
    """What `formula` and `groups` say of the sessions."""

    table: xr.Variable  # (..., session, column): the subject's number, then the covariates
    design: Design  # of the pooled fit: each first-level term under each column
    ranges: dict[str, list[float]]  # of the variables that hold numbers
    basis_id: xr.Variable

    @property
    def n_subjects(self) -> int:
        """The most that any unit can have."""
        rows = self.table.values.reshape(-1, *self.table.shape[-2:])
        return max(len(set(row[np.isfinite(row).all(axis=1), 0])) for row in rows)

    def coords(self) -> dict[Hashable, xr.Variable]:
        names = np.array(["population", *self.design.factors], object)
        coords: dict[Hashable, xr.Variable] = {"basis_id": self.basis_id}
        coords["parameter"] = xr.Variable("parameter", names)
        if self.design.terms:
            coords["term"] = xr.Variable("term", names[1:])
        return coords


def study_design(view: FitView, dim: str, formula: str | None, groups: str | None) -> StudyDesign:
    """Read the formula and the subjects from the coordinates along `dim`."""
    units = view.fit["status"].transpose(..., dim)
    if dim not in units.coords:
        units = units.assign_coords({dim: np.arange(units.sizes[dim])})
    words = re.findall(r"\w+", formula) if isinstance(formula, str) else []
    if within := [
        w for w in words if w in view.design.variables_of(view.families) and w not in units.coords
    ]:
        raise _fitted_already(within)
    with located(f"Pooling {dim!r}, whose members are the replicates here"):
        table = replicate_table(units.expand_dims(COLUMN, -1), formula, groups)
    values = np.delete(table.values, [0, 2], axis=-1)  # sessions have no positions or items
    if groups is None:
        values[..., 0] = np.arange(units.sizes[dim])
    design = view.design.crossed_with(table.design)
    marks = read_labels(view.fit["basis_id"].variable).tolist()
    for column in table.design.terms:
        label = (column.name + table.design.mark(column)).encode()
        marks += [zlib.crc32(label, mark) for mark in marks[: len(view.parameters)]]
    names = [term.name for term in design.terms]
    if twice := [name for name in names if names.count(name) > 1]:
        raise _fitted_already(twice)
    sizes = dict(zip((*units.dims, COLUMN), values.shape, strict=True))
    constant = [name for name in units.dims[:-1] if sizes[name] == 1]
    variable = xr.Variable(list(sizes), values).squeeze(constant)
    return StudyDesign(
        variable,
        design,
        _ranges([view], design),
        xr.Variable("parameter", np.array(marks, np.int64)),
    )


def _fitted_already(names: list[str]) -> XfmeError:
    return XfmeError(
        f"The fit has the term {listed(sorted(set(names)))} already. Name only what differs "
        "between sessions or subjects: pool() adds the interactions with the fit's own terms."
    )
