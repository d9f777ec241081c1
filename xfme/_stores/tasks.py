"""The tasks that write a fit into its store. Each leaves its mark last of all.

The mark of a fitted block is a file with its encoded chunks of every field but the predictions,
which it writes to their place at once. The chunks are gathered into shards at the end.
"""

import contextlib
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
from xfme._model.kernels.estimates import predict
from xfme._model.kernels.replicates import Replicates
from xfme._model.kernels.sequence import FitMethod, fit_batch, fit_unit, run_stages
from xfme._model.kernels.stages import Estimator, Piece, RandomEffects
from xfme._sources.fingerprints import Probe
from xfme._sources.location import Location
from xfme._stores import checksums, shards
from xfme._stores.moving import Move
from xfme._stores.shards import PREDICTED, Index, chunk_key, region
from xfme._stores.target import Target, mark_of

STAGED = "coefficients"


class TargetError(Exception):
    """Wraps a failure to write the target, so that no session is blamed for it."""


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
