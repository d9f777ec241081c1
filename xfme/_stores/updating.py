"""Decide what a run keeps, moves and fits, and commit the store to that.

An update is safe against a kill at any point. Results that must move are first copied to work
files, while the older fit is still whole. One write of the root then commits to the new layout.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from xfme._arrays import Array
from xfme._inputs.chunks import Plan
from xfme._inputs.dimensions import PADDED
from xfme._model.job import Job
from xfme._results.kernels.variables import FIELDS
from xfme._sources.fingerprints import Origins
from xfme._stores import checksums
from xfme._stores.identity import SessionRecords
from xfme._stores.running import block_table, tiles_of
from xfme._stores.scheduling import Call, run_tasks
from xfme._stores.shards import PREDICTED, Grid, Index, codecs, marked, numbers, region
from xfme._stores.target import ROOT, Target, consolidating, run_name
from xfme._stores.tasks import BlockWriter, Move, box_of, from_store, from_variables

_GROUP_BLOCKS = (8, 256)  # in a shard; if that file is lost, so many are fitted again
_SHARD_VALUES = 2**21  # that one task may gather, however small the budget
_MOST_PLACES = 2**14  # in a shard's index, padding included
_FAST = -7  # a level of Zstandard that removes runs of NaN, and costs little on noise


@dataclass(frozen=True)
class Older:
    """An earlier fit, whose results an update keeps for the sessions that have not changed."""

    record: Mapping[str, Any]
    arrays: Mapping[str, Any]  # if it lies elsewhere
    grid: Grid | None = None  # if it lies in the store that is being written


@dataclass(frozen=True)
class RunSpec:
    """The job, its sessions and its identity, which together set a store's layout."""

    job: Job
    origins: Origins
    sessions: SessionRecords
    identity: Mapping[str, Any]

    def files(self, plan: Plan, group: Index | None = None) -> dict[str, bytes]:
        """Build the metadata files of a run that is to fit every block."""
        filled = self.origins.filled(self.job, plan.block)
        count = int(filled.sum())
        n_replicates = self.job.x.shape[-2]
        if plan.tile:
            firsts = {tiles_of(block, plan, 1)[0] for block in marked(filled)}
            count += len(firsts) * math.ceil(n_replicates / plan.tile[-1])
        record = {"identity": self.identity, "plan": asdict(plan), "tasks": count}
        record |= {"sessions": asdict(self.sessions), "filled": numbers(filled)}
        group = group_of(self.job, plan, filled) if group is None else group
        return layout_files(self.job, plan, group, self.origins.are_files_apart, record)

    def writer(self, target: Target, grid: Grid) -> BlockWriter:
        job = self.job
        families = job.table.families
        plan = stored_plan(grid.record)
        run = run_name(self.identity)
        return BlockWriter(
            target, run, grid.fields, plan, job.estimator, job.method, families, job.find_padding
        )


def begin(
    target: Target, design: RunSpec, older: Older | None, damaged: list[Index]
) -> dict[str, bytes]:
    """Commit a store that is empty or settled to a new run, and return that run's layout.

    `damaged` lists blocks of the older store that cannot be kept.
    """
    old = older.grid if older else None
    plan = plan_of(design.job, design.sessions.axis)
    files = design.files(stored_plan(old.record), old.group) if old else None
    if old is None or files is None or not _is_alike(Grid(json.loads(files[ROOT])), old):
        files = design.files(plan)
        old = None
    grid = Grid(json.loads(files[ROOT]))
    if older and older.grid:
        target.work.remove()
        kept, changed = (
            _kept(target, design, grid, old, damaged) if old else (np.zeros(grid.shape, bool), [])
        )
        record: dict[str, Any] = {"pending": numbers(~kept), "changed_groups": changed}
        record = grid.record | record
        record["variables"] = sorted({*record["variables"], *older.record["variables"]})
        grid = Grid(
            {**grid.root, "attributes": grid.root["attributes"] | {"run": json.dumps(record)}}
        )
        if old is None or older.record["sessions"] != record["sessions"]:
            move(target, design, grid, older)
    target.commit(grid.root, is_new=older is None or older.grid is None)
    return files


def move(target: Target, design: RunSpec, grid: Grid, older: Older) -> None:
    """Copy the pending blocks that an older fit already has, so that they need not be fitted."""
    writer = design.writer(target, grid)
    sessions = design.sessions
    old = SessionRecords(**older.record["sessions"])
    reusable = sessions.reusable(old, older.record.get("failed", {}))
    # A unit that is fitted in pieces is too large to hold, and so is not moved.
    if not reusable or writer.plan.piece or older.record["plan"]["piece"]:
        return
    places = sessions.sources(old)
    calls = []
    for block in marked(grid.pending):
        each = [reusable.get(place) for place in sessions.in_block(block, grid.block)]
        sources = [at[part] for at, part in zip(places, region(block, grid.block), strict=True)]
        if each[0] and each.count(each[0]) == len(each) and all(at.max() >= 0 for at in sources):
            table = block_table(design.job, block, grid.block)
            read = (
                from_store(target.location, older.grid, box_of(sources))
                if older.grid
                else partial(from_variables, older.arrays, box_of(sources))
            )
            calls.append(Call(writer.move, (block, table, Move(read, sources, each[0]))))
    run_tasks(None, calls, lambda: None)


def stored_plan(record: Mapping[str, Any]) -> Plan:
    """Return the plan that a store began with, which has set its chunks."""
    stored = record["plan"]
    return Plan(tuple(stored["block"]), stored["tile"] and tuple(stored["tile"]), stored["piece"])


def _is_alike(new: Grid, old: Grid) -> bool:
    """Whether two layouts have the same chunks, codecs and types."""

    def chunking(grid: Grid) -> object:
        n = len(grid.shape)
        return {
            k: (a["chunk_grid"], a["codecs"], a["data_type"], a["shape"][n:])
            for k, a in grid.fields.items()
        }

    return chunking(new) == chunking(old)


def _kept(
    target: Target, design: RunSpec, grid: Grid, old: Grid, damaged: list[Index]
) -> tuple[Array, list[Index]]:
    """Mark the blocks that stay in their files, and list the groups that lose some other block."""
    ours = design.sessions
    theirs = SessionRecords(**old.record["sessions"])
    reusable = ours.reusable(theirs, old.record.get("failed", {}))
    kept = np.zeros(grid.shape, bool)
    for block in set(marked(old.filled)).intersection(marked(grid.filled)) - set(damaged):
        parts = zip(ours.labels, theirs.labels, region(block, grid.block), strict=True)
        kept[block] = all(a[span] == b[span] for a, b, span in parts) and all(
            place in reusable and ours.columns[place] == theirs.columns[place]
            for place in ours.in_block(block, grid.block)
        )
    lost = old.filled.copy()
    for block in marked(kept):
        lost[block] = False
    # The shards that will be written again must still hold what is kept in them.
    for blocks in checksums.damaged_shards(
        target.location, grid, grid.filled & ~kept, kept
    ).values():
        for block in blocks:
            kept[block] = False
    return kept, sorted(set(old.groups(lost)).intersection(grid.groups(kept)))


def plan_of(job: Job, axis: int | None) -> Plan:
    """Plan blocks that keep to the source's chunks along the sessions, so each can be renewed."""
    chunks = job.x.data.chunksize
    if axis is None:
        return job.plan(chunks)
    return replace(job, x=job.x[(slice(None),) * axis + (slice(chunks[axis]),)]).plan(chunks)


def group_of(job: Job, plan: Plan, filled: Array) -> Index:
    """How many blocks share a shard, along each axis. The first has room to grow."""
    layout = job.layout
    unit = sum(math.prod(layout.shape(name)) for name in layout.names(predicted=False))
    least, most = _GROUP_BLOCKS
    count = min(max(max(job.room, _SHARD_VALUES) // (unit * math.prod(plan.block)), least), most)
    count = min(int(count / filled.mean()), _MOST_PLACES)
    sizes = []
    for size in filled.shape[:0:-1]:
        sizes.append(math.ceil(size / math.ceil(size / count)))
        count = max(count // sizes[-1], 1)
    return (count, *sizes[::-1]) if filled.ndim else ()


def layout_files(
    job: Job, plan: Plan, group: Index, is_ragged: bool, record: Mapping[str, Any]
) -> dict[str, bytes]:
    """Build the metadata and the coordinates of an empty store, as the content of each file.

    No graph is built, so this costs the same for a fit of any size.
    """
    layout = job.layout
    batch = job.x.shape[:-2]
    shapes = {name: layout.shape(name) for name in layout.names(job.estimator.predict)}
    fields = {  # a name spares Dask the hashing
        name: da.empty(batch + shape, chunks=-1, dtype=layout.dtype_of(name), name=name)
        for name, shape in shapes.items()
    }
    empty = job.dataset(fields, da.empty(job.x.shape[:-1], chunks=-1, dtype=bool))
    empty = empty.assign_coords({name: c.variable.compute() for name, c in empty.coords.items()})
    encoding: dict[Any, Any] = {name: {"compressors": codecs(0)} for name in empty.variables}
    shard = tuple(size * count for size, count in zip(plan.block, group, strict=True))
    for name, shape in (shapes | {PADDED: job.x.shape[-2:-1]}).items():
        settings = encoding[name]
        settings |= {
            "chunks": plan.block + shape,
            "fill_value": name in FIELDS and FIELDS[name].missing,
        }
        if name == PREDICTED:  # compressing it would cost as much as the fit, and save a tenth
            rows = plan.tile[-1] if plan.piece and plan.tile else shape[0]
            settings |= {
                "chunks": (*plan.block, rows, *shape[1:]),
                "compressors": codecs(_FAST if is_ragged else None),
            }
        elif batch:
            settings["shards"] = shard + shape
    names = {"fields": [*shapes, PADDED], "variables": sorted(map(str, empty.variables))}
    files: dict[str, Any] = {}
    store = xr.backends.ZarrStore.open_group(
        zarr.storage.MemoryStore(files),
        mode="w",
        zarr_format=3,
        consolidate_on_close=True,
        safe_chunks=False,
        write_empty=True,
    )
    empty.attrs |= {"complete": 0, "run": json.dumps({**record, **names})}
    with consolidating():  # unlike to_zarr, this builds no graph for the lazy arrays
        empty.dump_to_store(store, encoding=encoding)
    return {name: content.to_bytes() for name, content in files.items()}
