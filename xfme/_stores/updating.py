"""Decide what a run keeps, moves and fits, and commit the store to that.

An update is safe against a kill at any point. Results that must move are first copied to work
files, while the older fit is still whole. One write of the root then commits to the new layout.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from xfme._arrays import Array
from xfme._inputs.chunks import Plan
from xfme._model.job import Job
from xfme._sources.fingerprints import Origins
from xfme._stores import checksums, writing
from xfme._stores.identity import SessionRecords
from xfme._stores.moving import Move, box_of, from_store, from_variables
from xfme._stores.running import block_table, tiles_of
from xfme._stores.scheduling import Call, run_tasks
from xfme._stores.shards import Grid, Index, marked, numbers, region
from xfme._stores.target import ROOT, Target, run_name
from xfme._stores.tasks import BlockWriter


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
        group = writing.group_of(self.job, plan, filled) if group is None else group
        return writing.layout_files(self.job, plan, group, self.origins.are_files_apart, record)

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
    plan = writing.plan_of(design.job, design.sessions.axis)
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
