"""The tasks that write a fit into its store. Each marks itself as done, last of all."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from xfme._kernels import Array
from xfme._kernels.fitting.blocks import Method, fit_block, fit_unit
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.fields import FIELDS
from xfme._kernels.fitting.results import predict
from xfme._kernels.fitting.sequence import run_stages
from xfme._kernels.fitting.stages import Effects, Piece
from xfme._kernels.model.design import Replicates
from xfme._labelled.fitting.job import Job
from xfme._labelled.inputs.flaws import PADDED
from xfme._labelled.inputs.plans import Plan
from xfme._sources.location import Location
from xfme._sources.witness import Probe
from xfme._stores.checksums import WRITE_ALL, codecs
from xfme._stores.target import Target

Index = tuple[int, ...]

STAGED = "coefficients"


class Step(NamedTuple):
    """Tasks that can run side by side: the blocks of a Dask array."""

    name: str
    tasks: Any

    def missing(self, marks: set[str]) -> list[Any]:
        """The keys of the tasks that have left no mark."""
        blocks = np.ndindex(self.tasks.numblocks)
        return [(self.tasks.name, *i) for i in blocks if mark_of(self.name, i) not in marks]


def template(job: Job, plan: Plan) -> tuple[xr.Dataset, dict[Any, Any]]:
    """The empty fit and its encoding, chunked so that no two tasks share a chunk."""
    layout, fields = job.layout, {}
    for name in layout.names(job.estimator.predict):
        shape = layout.shape(name)
        in_rows = name == "predicted" and plan.piece and plan.tile
        chunks = (plan.tile[-1], *shape[1:]) if in_rows and plan.tile else shape
        fields[name] = da.empty(
            job.x.shape[:-2] + shape, chunks=plan.block + chunks, dtype=layout.dtype_of(name)
        )
    empty = job.dataset(fields)
    empty = empty.assign_coords(
        {name: coord.variable.compute() for name, coord in empty.coords.items()}
    )
    rows = plan.reading[:-1]
    empty[PADDED] = empty[PADDED].copy(data=da.empty(job.x.shape[:-1], chunks=rows, dtype=bool))
    # Compressing the predictions would cost as much as the fit, and save a tenth.
    return empty, {name: {"compressors": codecs(name != "predicted")} for name in empty.variables}


def all_marks(job: Job, plan: Plan) -> set[str]:
    """The marks that the tasks of a whole run leave."""
    grids = {"fit": (*plan.block, -1, -1)} | ({"transform": plan.reading} if plan.tile else {})
    return {
        mark_of(step, index)
        for step, chunks in grids.items()
        for index in np.ndindex(*map(len, da.core.normalize_chunks(chunks, job.x.shape)))
    }


def staging_layout(job: Job, plan: Plan) -> tuple[Index, Index]:
    """The shape and the chunks of the staged coefficients."""
    n, rows = job.estimator.basis.n, (plan.tile or job.x.shape[:-1])[-1]
    return (*job.x.shape[:-1], n), (*plan.block, rows, min(n, plan.piece or n))


def steps(job: Job, plan: Plan, target: Target, run: str, probe: Probe) -> Iterator[Step]:
    """The steps of a run, in order."""
    store = _Store(os.urandom(8), target.location)
    writer = _Writer(
        target,
        run,
        store,
        plan,
        job.estimator,
        job.method,
        job.x.shape[:-1],
        probe,
        job.find_padding,
    )
    data, shape = job.x.data.rechunk(plan.reading), job.x.shape[:-1]
    tables = da.broadcast_to(
        da.from_array(job.table.values, (*plan.block, -1, -1)),
        (*shape, job.table.values.shape[-1]),
        da.core.normalize_chunks((*plan.block, -1, -1), (*shape, job.table.values.shape[-1])),
    )
    if not plan.tile:
        yield _step("fit", writer.fit, data, tables)
        return
    _create(writer.staging, *staging_layout(job, plan), job.estimator.representation.dtype)
    yield _step("transform", writer.transform, data)
    yield _step("fit", writer.fit_pieces if plan.piece else writer.fit_staged, tables)


def _step(name: str, write: Any, *arrays: Any) -> Step:
    tasks = da.map_blocks(
        partial(_run_task, write=write),
        *arrays,
        chunks=(1,) * arrays[0].ndim,
        meta=np.empty((0,) * arrays[0].ndim, bool),
        name=f"xfme-{name}-{os.urandom(8).hex()}",
    )
    return Step(name, tasks)


def _run_task(*arrays: Array, write: Any, block_id: Index) -> Array:
    write(block_id, *arrays)
    return np.ones((1,) * len(block_id), bool)


def mark_of(step: str, index: Index) -> str:
    return "-".join([step, *map(str, index)])


def _region(index: Index, chunks: Index) -> tuple[slice, ...]:
    return tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, chunks, strict=False))


def _open(location: Location) -> Any:
    array = zarr.open_array(location.zarr_store(read_only=False), mode="r+", zarr_format=3)
    return array.with_config(WRITE_ALL)


@dataclass(frozen=True)
class _Store:
    """The target of one call. Its copies on a worker are equal, and so share a cache."""

    token: bytes
    location: Location = field(compare=False)


@lru_cache(maxsize=2 * len(FIELDS))
def _field(store: _Store, name: str) -> Any:
    """Open a variable once in each process: on a remote store, that takes a request."""
    return _open(store.location / name)


def _create(location: Location, shape: Index, chunks: Index, dtype: Any) -> Any:
    """Write an array's metadata alone: Zarr's own way would first delete what is there."""
    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    zarr.create_array(
        store, shape=shape, chunks=chunks, dtype=dtype, fill_value=np.nan, compressors=codecs(False)
    )
    (location / "zarr.json").write(files["zarr.json"].to_bytes())
    return _open(location)


@dataclass(frozen=True, eq=False)
class _Writer:
    target: Target
    run: str
    store: _Store
    plan: Plan
    estimator: Estimator
    method: Method
    shape: Index  # of the batch and the replicates
    probe: Probe
    find_padding: Callable[[Array], Array]

    @property
    def staging(self) -> Location:
        return self.target.work / STAGED

    @property
    def n_rows(self) -> int:
        """The replicates in a tile."""
        return (self.plan.tile or self.shape)[-1]

    def transform(self, index: Index, data: Array) -> None:
        self.probe.check()
        coefficients = self.estimator.representation(data)
        if self.target.is_open(self.run):
            padded = self.find_padding(data)
            _field(self.store, PADDED)[_region(index, self.plan.tile or ())] = padded
            _open(self.staging)[_region(index, self.plan.tile or ())] = coefficients
            self.target.mark(mark_of("transform", index))

    def fit(self, index: Index, data: Array, table: Array, transformed: bool = False) -> None:
        if not transformed:
            self.probe.check()
        fields = fit_block(data, table, self.estimator, self.method, transformed)
        if not transformed:
            fields[PADDED] = self.find_padding(data)
        if self._write(index, fields):
            self.target.mark(mark_of("fit", index))

    def fit_staged(self, index: Index, table: Array) -> None:
        self.fit(index, _open(self.staging)[_region(index, self.plan.block)], table, True)

    def fit_pieces(self, index: Index, table: Array) -> None:
        unit, estimator = index[:-2], self.estimator
        pieces = _StagedPieces(_open(self.staging), unit)
        replicates = Replicates(table.reshape(table.shape[-2:]))
        method = partial(run_stages, keep=self._set_aside)
        fit, effects = fit_unit(method, pieces, replicates, estimator)
        if not self._write(index, {name: v[(None,) * len(unit)] for name, v in fit.fields.items()}):
            return
        for start in range(0, self.shape[-1] * estimator.predict, self.n_rows):
            rows = slice(start, start + self.n_rows)
            parts = [Effects(part.coefficients, part.values[rows]) for part in effects]
            curves = predict(fit.rows[rows], fit.curves, parts, estimator)
            if not self.target.is_open(self.run):
                return
            _field(self.store, "predicted")[(*unit, rows)] = curves
        self.target.mark(mark_of("fit", index))

    def _set_aside(self, effects: Effects) -> Effects:
        """Move random effects to the store: all of a unit's may be as large as its predictions."""
        if not len(effects.coefficients):
            return effects
        values, place = effects.values, self.target.work / f"effects-{os.urandom(8).hex()}"
        stored = _create(place, values.shape, (self.n_rows, values.shape[1]), values.dtype)
        stored[...] = values
        return Effects(effects.coefficients, stored)

    def _write(self, index: Index, fields: dict[str, Array]) -> bool:
        """Write a block's fields, unless another run has finished and removed their source."""
        if is_open := self.target.is_open(self.run):
            for name, values in fields.items():
                _field(self.store, name)[_region(index, self.plan.block)] = values
        return is_open


class _StagedPieces(Sequence[Piece]):
    """A unit's staged coefficients, each piece read when it is asked for."""

    def __init__(self, staged: Any, unit: Index) -> None:
        self._staged, self._unit = staged, unit
        self._starts = range(0, staged.shape[-1], staged.chunks[-1])

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, number: Any) -> Any:
        start = self._starts[number]
        columns = slice(start, start + self._starts.step)
        return Piece(self._staged[(*self._unit, slice(None), columns)], start)
