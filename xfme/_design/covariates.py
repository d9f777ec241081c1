"""Turn replicate coordinates into positions, groups, sets of items and the columns of a formula."""

import itertools
import re
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design
from xfme._design.formula import Formula, model_matrix
from xfme._design.transforms import Definition
from xfme._errors import XfmeError, counted, listed
from xfme._inputs.labels import aliases, label_series, warn_of_variants
from xfme._model.kernels.replicates import estimable_columns
from xfme._results.kernels.variables import N_ITEM_SETS

POSITION = "replicate_position"

_FARTHEST = 10**6  # steps between neighbours; any serial correlation has died out before


class DesignTable(NamedTuple):
    """Each replicate's position, group, set of items and covariates, and what those stand for."""

    values: Array  # (..., replicate, column); of size 1 along batch dimensions where constant
    design: Design

    @property
    def columns(self) -> Array:
        """The formula's columns. They are NaN where any of a replicate's labels is missing."""
        is_complete = np.isfinite(self.values).all(axis=-1, keepdims=True)
        return np.where(is_complete, self.values[..., 3:], np.nan)

    @property
    def families(self) -> tuple[int, ...]:
        """For each parameter, a number that it shares with the others of its term."""
        names = [term.family for term in self.design.terms]
        return 0, *(1 + names.index(name) for name in names)


def replicate_table(
    x: xr.DataArray,
    formula: str | None,
    groups: str | None,
    kept: Mapping[str, Definition] | None = None,
    items: str | None = None,
    placed_by: str | None = None,
) -> DesignTable:
    """Lay out what is known of the replicates of x (..., replicate, sample).

    The transforms that are `kept` from an earlier fit are not adapted to these replicates.
    `placed_by` names the coordinate that gives the serial distances.
    """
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
            place = xr.Variable(coord.dims, np.arange(coord.size).reshape(coord.shape))
            places = place.set_dims(sizes).transpose(*dims).values.ravel()
            columns[name] = label_series(coord).take(places).reset_index(drop=True)
        return pd.DataFrame(columns), tuple(sizes.values())

    for dim in dims[:-1]:
        if dim in available and available[dim].dtype.kind in "OUT":
            warn_of_variants(dim, available[dim].values)
    position = np.arange(x.shape[-2], dtype=float)
    group = np.zeros(1)
    if placed_by is not None:
        _check_known("position", [placed_by], available, dims[-1])
        labels, shape = frame([aliases(available)[placed_by]])
        position = _scaled_positions(labels.iloc[:, 0], shape)
    elif POSITION in available:
        labels, shape = frame([POSITION])
        position = _positions(labels[POSITION], shape)
    if groups is not None:
        _check_known("groups", [groups], available, dims[-1])
        labels, shape = frame([aliases(available)[groups]])
        warn_of_variants(groups, labels.iloc[:, 0].unique())
        group = _group_numbers(labels.iloc[:, 0], shape)
    item_set = np.zeros(1)
    if items is not None:
        _check_known("items", [items], available, dims[-1])
        labels, shape = frame([aliases(available)[items]])
        warn_of_variants(items, labels.iloc[:, 0].unique())
        item_set = _item_sets(labels.iloc[:, 0], shape)
    columns = [position, group, item_set]
    design = Design()
    if formula is not None:
        parsed = Formula.parse(formula, aliases(available))
        _check_known("formula", parsed.unknown, available, dims[-1])
        labels, shape = frame(parsed.coordinates)
        matrix, design = model_matrix(parsed, labels, shape[-1], available, kept or {})
        names = list(design.factors)
        _check_rank(matrix.reshape(-1, shape[-1], len(names)), names)
        is_binary = np.all(np.isin(matrix, (0, 1)) | np.isnan(matrix), axis=0)
        design = replace(design, indicators=list(itertools.compress(names, is_binary)))
        columns += list(matrix.T.reshape(-1, *shape))
    values = np.stack(np.broadcast_arrays(*columns), axis=-1)
    return DesignTable(values.reshape((1,) * (x.ndim - values.ndim) + values.shape), design)


def _check_known(option: str, names: list[str], available: dict[str, Any], dim: str) -> None:
    along = [name for name, coord in available.items() if dim in coord.dims]
    known = aliases(available)
    if unknown := [name for name in names if not isinstance(name, str) or name not in known]:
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


def _scaled_positions(labels: "pd.Series[Any]", shape: tuple[int, ...]) -> Array:
    """Count each unit's distances in whole steps, whatever the labels' unit.

    A step is the lower quartile of the distances between neighbours, so that it is the usual one
    within bouts of recording, however far apart those are. Replicates without a label are spread
    evenly between their neighbours.
    """
    given = pd.DataFrame(_as_numbers(labels).reshape(-1, shape[-1]).T)
    if count := int((given.isna() & given.bfill().notna()).to_numpy().sum()):  # not padding
        warnings.warn(
            f"position={labels.name!r} is missing for {counted(count, 'replicate')}; each is "
            "placed evenly between its neighbours, or beside the first.",
            stacklevel=2,
        )
    places = given.interpolate(limit_area="inside").to_numpy().T
    positions = np.zeros(places.shape)
    for row, steps in zip(positions, np.nan_to_num(np.diff(places)), strict=True):
        if np.any(steps < 0) and np.any(steps > 0):
            raise XfmeError(
                f"position={labels.name!r} is not in order; sort the replicates first, as with "
                f".sortby({labels.name!r})."
            )
        usual = np.quantile(np.abs(steps[steps != 0]), 0.25, method="lower") if steps.any() else 1
        # A distance of one and a half steps must not be rounded by the error of its unit.
        row[1:] = np.cumsum(np.floor(np.abs(steps) / usual + 0.5 + 1e-6).clip(1, _FARTHEST))
    if not np.any(np.diff(places) ** 2 > 0):
        raise XfmeError(f"position={labels.name!r} does not differ between a unit's replicates.")
    return positions.reshape(shape)


def _as_numbers(labels: "pd.Series[Any]") -> Array:
    """Convert numbers, dates of any calendar or timedeltas to floats. Missing ones are NaN."""
    known = labels.dropna()
    if labels.dtype.kind in "iuf" and not np.isinf(known).any():
        return labels.to_numpy(float)
    if not len(known) or not (labels.dtype.kind in "mM" or hasattr(known.iloc[0], "calendar")):
        raise XfmeError(f"position={labels.name!r} must hold finite numbers, dates or timedeltas.")
    seconds = pd.to_timedelta(known - known.iloc[0]) / pd.Timedelta(seconds=1)
    return seconds.reindex(labels.index).to_numpy(float)


def _group_numbers(labels: "pd.Series[Any]", shape: tuple[int, ...]) -> Array:
    numbers = pd.factorize(labels)[0].reshape(shape).astype(float)
    numbers[numbers < 0] = np.nan
    if not np.any(np.fmax.reduce(numbers, axis=-1) > np.fmin.reduce(numbers, axis=-1)):
        raise XfmeError(
            f"groups={labels.name!r} needs at least 2 groups among a unit's replicates."
        )
    return numbers


def _item_sets(labels: "pd.Series[Any]", shape: tuple[int, ...]) -> Array:
    codes, distinct = pd.factorize(labels)
    sets = np.array([*map(_item_set, distinct), np.nan])[codes].reshape(shape)
    if not np.any(np.fmax.reduce(sets, axis=-1) > np.fmin.reduce(sets, axis=-1)):
        raise XfmeError(
            f"items={labels.name!r} must tell a unit's replicates apart, but they all fall into "
            "one set. Name the coordinate of the stimuli, and number those 1, 2, 3 and so on."
        )
    return sets


def _item_set(label: object) -> int:
    """Deal an item into a set by its label alone, so that all sessions agree wherever fitted.

    Labels that differ only in their last number, as "face_07.png" and "face_08.png" do, go to
    successive sets. Padding turns whole numbers into floats, so 7.0 counts as 7.
    """
    if isinstance(label, float | np.floating):
        label = int(label) if label.is_integer() else f"{label:.6g}"
    parts = re.split(r"(\d+)", str(label))
    number = int(parts.pop(-2)) if len(parts) > 1 else 0
    return (zlib.crc32("".join(parts).encode()) + number) % N_ITEM_SETS


def _check_rank(designs: Array, terms: list[str]) -> None:
    """Refuse terms that the units could not estimate together, even with all replicates valid.

    Units may each have only some levels, so no one unit needs to estimate a term by itself.
    """
    if designs.shape[1] < len(terms) + 2:
        raise XfmeError(
            f"The terms {listed(terms)} need at least {len(terms) + 2} replicates, "
            f"not {designs.shape[1]}."
        )
    # The first unit mostly settles it.
    if estimable_columns(designs[:1]).all() or (estimable := estimable_columns(designs)).all():
        return
    names = [term for term, fine in zip(terms, estimable, strict=True) if not fine]
    if all(re.search(r"(lower|upper)_bound\s*=", name) for name in names):
        return  # a short session covers only part of the spline that it shares with the others
    lost = designs[..., ~estimable]
    low = np.fmin.reduce(lost, axis=1)
    high = np.fmax.reduce(lost, axis=1)
    if not np.any(high > low) and np.any(np.fmax.reduce(high) > np.fmin.reduce(low)):
        raise XfmeError(
            f"The design is rank-deficient in {listed(names)}: it differs between units, such as "
            "sessions, but not within any. Fit without it, and then compare the sessions with "
            ".fme.pool('session', formula=...) (xfme pool --formula)."
        )
    raise XfmeError(
        f"The design is rank-deficient in {listed(names)}: constant over the replicates, or "
        "determined by other terms. Drop a term from the formula."
    )
