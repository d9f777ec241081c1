"""The tasks that write a fit into its store, or move results there. Each leaves its mark last.

The mark of a fitted block is a file with its encoded chunks of every field but the predictions,
which it writes to their place at once. The chunks are gathered into shards at the end.
"""

import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._inputs.chunks import Plan
from xfme._inputs.dimensions import PADDED
from xfme._model.kernels.estimates import predict, record_order
from xfme._model.kernels.replicates import Replicates
from xfme._model.kernels.sequence import FitMethod, fit_batch, fit_unit, run_stages
from xfme._model.kernels.stages import Estimator, Piece, RandomEffects
from xfme._results.kernels.variables import FIELDS, Layout, Status
from xfme._sources.fingerprints import Probe
from xfme._sources.location import Location
from xfme._stores import checksums, shards
from xfme._stores.shards import PREDICTED, Grid, Index, chunk_key, region
from xfme._stores.target import Target, mark_of

STAGED = "coefficients"


# What a fit has for a level that a session lacks, where that is not NaN.
_ZERO = (
    "cell_contribution",
    "cell_leverage",
    "cell_covariance",
    "term_mean",
    "item_contribution",
    "item_covariance",
)
_OF_THE_FAMILY = {"cell_run": -1, "drift_factor": 1, "between_runs_df": 0}


class TargetError(Exception):
    """Wraps a failure to write the target, so that no session is blamed for it."""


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


@dataclass(frozen=True, eq=False)
class BlockWriter:
    """Transforms, fits and writes blocks of units. It is small, since each task carries it."""

    target: Target
    run: str
    fields: Mapping[str, Any]  # the arrays' metadata
    plan: Plan
    estimator: Estimator
    method: FitMethod
    families: tuple[int, ...]  # each parameter's term of the formula
    find_padding: Callable[[Array], Array]

    def staging(self) -> dict[str, tuple[Index, Index]]:
        """Return the shapes and the chunks of the arrays that are staged."""
        shape = tuple(self.fields[PADDED]["shape"])
        n = self.estimator.basis.n
        rows = (*self.plan.block, (self.plan.tile or shape)[-1])
        return {STAGED: ((*shape, n), (*rows, min(n, self.plan.piece or n))), PADDED: (shape, rows)}

    def create_staging(self) -> None:
        for name, (shape, chunks) in self.staging().items():
            _create(self.target.work / name, shape, chunks, self.estimator.representation.dtype)

    def transform(self, index: Index, probe: Probe, data: Array) -> None:
        probe.check()
        staged = {PADDED: self.find_padding(data), STAGED: self.estimator.representation(data)}
        with _blaming_target():
            if self.target.is_open(self.run):
                for name, values in staged.items():
                    _open(self.target.work / name)[region(index, self.plan.tile or ())] = values
                self.target.mark(mark_of("transform", index))

    def fit(self, index: Index, table: Array, probe: Probe, data: Array) -> None:
        probe.check()
        fields = fit_batch(data, table, self.estimator, self.method)
        self._write(index, fields | {PADDED: self.find_padding(data)})

    def fit_staged(self, index: Index, table: Array) -> None:
        place = region(index, self.plan.block)
        work = self.target.work
        with _blaming_target():
            staged = _open(work / STAGED)
            padded = _open(work / PADDED)[place] == 1
            if self.plan.piece:
                fields = self._fit_pieces(index, table, staged)
            else:
                fields = fit_batch(staged[place], table, self.estimator, self.method, True)
        self._write(index, fields | {PADDED: padded})

    def move(self, index: Index, table: Array, move: Move) -> None:
        """Copy one block from the older fit to work files, while that fit is still in its place."""
        try:
            fields = move.fields(self.estimator.layout, self.families, table)
        except (ValueError, RuntimeError, FileNotFoundError):  # it is damaged, so fit the block
            return
        self._save(index, fields, self.target.work)

    def _write(self, index: Index, fields: dict[str, Array]) -> None:
        with _blaming_target():
            if self.target.is_open(self.run):  # else a twin run has finished
                self._save(index, fields, self.target.location)

    def _save(self, index: Index, fields: dict[str, Array], folder: Location) -> None:
        if PREDICTED in fields:
            self._save_predicted(folder, index, fields.pop(PREDICTED))
        names = [name for name in self.fields if name != PREDICTED]
        chunks = [shards.encode(fields[name], self.fields[name]) for name in names]
        self.target.mark(mark_of("fit", index), shards.pack(chunks))

    def _save_predicted(self, folder: Location, start: Index, values: Array) -> None:
        key = chunk_key(PREDICTED, start + (0,) * (values.ndim - len(start)))
        (folder / key).write(shards.encode(values, self.fields[PREDICTED]))

    def _fit_pieces(self, unit: Index, table: Array, staged: Any) -> dict[str, Array]:
        estimator = self.estimator
        n_rows = staged.chunks[-2]
        first = (None,) * len(unit)
        method = partial(run_stages, keep=partial(self._set_aside, n_rows))
        replicates = Replicates(table.reshape(table.shape[-2:]))
        fit, effects = fit_unit(method, _StagedPieces(staged, unit), replicates, estimator)
        for number, start in enumerate(range(0, staged.shape[-2] * estimator.predict, n_rows)):
            rows = slice(start, start + n_rows)
            parts = [RandomEffects(part.coefficients, part.values[rows]) for part in effects]
            curves = predict(fit.rows[rows], fit.curves, parts, estimator)
            if self.target.is_open(self.run):
                self._save_predicted(self.target.location, (*unit, number), curves[first])
        return {name: values[first] for name, values in fit.fields.items()}

    def _set_aside(self, n_rows: int, effects: RandomEffects) -> RandomEffects:
        """Move random effects to the store: all of a unit's may be as large as its predictions."""
        if not len(effects.coefficients):
            return effects
        values = effects.values
        place = self.target.work / f"effects-{os.urandom(8).hex()}"
        stored = _create(place, values.shape, (n_rows, values.shape[1]), values.dtype)
        stored[...] = values
        return RandomEffects(effects.coefficients, stored)


def gather(target: Target, keys: list[str], kept: list[bool], marks: list[str | None]) -> None:
    """Write one group's shards, from the chunks that stay in them and those that the marks hold.

    A fit of a single unit has no shards, since Zarr has none for a scalar.
    """
    absent: list[bytes | None] = [None] * len(keys)
    parts = [shards.unpack(target.content(mark), len(keys)) if mark else absent for mark in marks]
    for key, chunks in zip(keys, zip(*parts, strict=True), strict=True):
        file = target.location / key
        if any(kept):
            old = shards.unpack(checksums.read(file), len(kept))
            chunks = tuple(
                a if is_kept else b for a, b, is_kept in zip(old, chunks, kept, strict=True)
            )
        if any(not chunk and (a or b) for chunk, a, b in zip(chunks, kept, marks, strict=True)):
            raise checksums.damage(target.location, f"a part of {key} was lost during the run")
        file.write(chunks[0] if marks == [mark_of("fit", ())] else shards.pack(chunks))


@contextlib.contextmanager
def _blaming_target() -> Iterator[None]:
    try:
        yield
    except (OSError, XfmeError) as error:
        raise TargetError(error) from error


def _open(location: Location) -> Any:
    array = zarr.open_array(location.zarr_store(read_only=False), mode="r+", zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


def _create(location: Location, shape: Index, chunks: Index, dtype: Any) -> Any:
    """Write an array's metadata alone: Zarr's own way would first delete what is there."""
    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    zarr.create_array(
        store,
        shape=shape,
        chunks=chunks,
        dtype=dtype,
        fill_value=np.nan,
        compressors=shards.codecs(None),
    )
    (location / "zarr.json").write(files["zarr.json"].to_bytes())
    return _open(location)


class _StagedPieces(Sequence[Piece]):
    """A unit's staged coefficients, each piece read when it is asked for."""

    def __init__(self, staged: Any, unit: Index) -> None:
        self._staged = staged
        self._unit = unit
        self._starts = range(0, staged.shape[-1], staged.chunks[-1])

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, number: Any) -> Any:
        start = self._starts[number]
        columns = slice(start, start + self._starts.step)
        return Piece(self._staged[(*self._unit, slice(None), columns)], start)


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
