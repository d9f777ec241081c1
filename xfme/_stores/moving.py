"""Carry the results of unchanged sessions over to their places in an updated fit."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xfme._arrays import Array
from xfme._inputs.dimensions import PADDED
from xfme._model.kernels.estimates import record_order
from xfme._model.kernels.replicates import Replicates
from xfme._results.kernels.variables import FIELDS, Layout, Status
from xfme._sources.location import Location
from xfme._stores import shards
from xfme._stores.shards import Grid, Index, chunk_key

# What a fit has for a level that a session lacks, where that is not NaN.
_ZERO = ("cell_contribution", "cell_leverage", "cell_covariance", "term_mean")
_OF_THE_FAMILY = {"cell_run": -1, "drift_factor": 1, "between_runs_df": 0}


def box_of(places: Sequence[Array]) -> tuple[slice, ...]:
    return tuple(slice(int(at[at >= 0].min()), int(at.max()) + 1) for at in places)


def from_variables(arrays: Mapping[str, Any], box: tuple[slice, ...]) -> dict[str, Array]:
    return {name: np.asarray(array[box]) for name, array in arrays.items()}


def from_store(place: Location, grid: Grid, box: tuple[slice, ...]) -> Callable[[], Any]:
    """Return a reader of a store's chunk files, which is ten times as fast as Zarr's."""
    ranges = (
        range(span.start // n, -(-span.stop // n)) for span, n in zip(box, grid.block, strict=True)
    )
    blocks = [block for block in itertools.product(*ranges) if grid.filled[block]]
    return partial(_read_blocks, place, grid.fields, grid.group, blocks, box)


def _read_blocks(
    place: Location, arrays: Mapping[str, Any], group: Index, blocks: list[Index], box: Any
) -> dict[str, Array]:
    fields = {}
    starts = np.array([extent.start for extent in box], int)
    for name, array in arrays.items():
        size = shards.inner(array)[0][: len(box)]
        rest = array["shape"][len(box) :]
        shape = [extent.stop - extent.start for extent in box]
        fields[name] = np.full(shape + rest, float(array["fill_value"]), array["data_type"])
        span = group if shards.is_sharded(array) else (1,) * len(box)
        for block in blocks:
            shard, within = np.divmod(np.array(block, int), np.array(span, int))
            file = place / chunk_key(name, [*shard, *[0] * len(rest)])
            if shards.is_sharded(array):
                number = int(np.ravel_multi_index(within, span))
                chunk = shards.read_chunk(file, number, math.prod(span))
            else:
                chunk = file.read()
            shifts = np.multiply(block, size).astype(int) - starts
            into = tuple(
                slice(max(n, 0), n + extent) for n, extent in zip(shifts, size, strict=True)
            )
            part = tuple(
                slice(max(-n, 0), extent - n) for n, extent in zip(shifts, shape, strict=True)
            )
            fields[name][into] = shards.decode(chunk, array)[part]
    return fields


@dataclass(frozen=True, eq=False)
class Move:
    """Where one block's results lie in the older fit."""

    read: Callable[[], Mapping[str, Array]]  # its fields within the `box_of` the places
    places: Sequence[Array]  # along each batch dimension; -1 for what is new there
    parameters: Sequence[int]  # the old number of each parameter; -1 for a new level

    def fields(self, layout: Layout, families: Sequence[int], table: Array) -> dict[str, Array]:
        """Return the block's variables as a new fit with this design would give them."""
        batch = tuple(map(len, self.places))
        known = [np.flatnonzero(at >= 0) for at in self.places]
        old = [at[present] for at, present in zip(self.places, known, strict=True)]
        arrays = self.read()
        fields = layout.blank(batch) | {PADDED: np.zeros((*batch, layout.sizes["replicate"]), bool)}
        if "predicted" in arrays:
            fields["predicted"] = np.full(batch + layout.shape("predicted"), np.nan, layout.dtype)
        read = {
            name: arrays[name][np.ix_(*(at - at.min() for at in old))]
            for name in fields
            if name in arrays
        }
        is_fitted = np.isfinite(read["gls_estimate"][..., 0, 0])
        for name, values in read.items():
            values = self._with_new_levels(name, values, families, is_fitted)
            shared = tuple(
                map(slice, map(min, values.shape[len(batch) :], fields[name].shape[len(batch) :]))
            )
            whole: Any = ...
            fields[name][whole, *shared][np.ix_(*known)] = values[whole, *shared]
        if min(self.parameters) < 0:
            status = fields["status"]
            status[np.isin(status, [Status.OK, Status.NOT_CONVERGED])] = Status.EFFECT_NOT_ESTIMABLE
        table = np.broadcast_to(table, batch + table.shape[-2:])
        record_order(fields, Replicates(table))
        return fields

    def _with_new_levels(
        self, name: str, values: Array, families: Sequence[int], is_fitted: Array
    ) -> Array:
        dims = FIELDS[name].dims if name in FIELDS else ()
        index = np.array(self.parameters)
        if name in _OF_THE_FAMILY:
            known = {family: old for family, old in zip(families, index, strict=True) if old >= 0}
            index = np.array([known.get(family, -1) for family in families])
        missing = _OF_THE_FAMILY.get(name, 0 if name in _ZERO else np.nan)
        for axis, dim in enumerate(dims, is_fitted.ndim):
            if dim in ("parameter", "parameter_other", "term"):
                old_places = index[1:] - 1 if dim == "term" else index
                values = values.take(old_places.clip(0), axis)
                is_new = np.expand_dims(old_places < 0, tuple({*range(values.ndim)} - {axis}))
                is_new = is_new & np.expand_dims(
                    is_fitted, tuple(range(is_fitted.ndim, values.ndim))
                )
                values = np.where(is_new, missing, values)
        return values
