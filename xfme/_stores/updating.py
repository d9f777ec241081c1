"""Decide what a run keeps, moves and fits, and lay it out.

A session or a channel has its place in a store for good, and a new one takes the next. Only a
removal moves anything: the last one takes the place that has become free.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed
from xfme._inputs.chunks import Plan
from xfme._inputs.labels import read_labels
from xfme._model.job import Job
from xfme._results.kernels.variables import FIELDS
from xfme._results.schema import STORE_ATTRS
from xfme._results.view import Release
from xfme._sources.fingerprints import Origins
from xfme._sources.remembering import Memory, ReopenError, would_be_lost
from xfme._stores import layout
from xfme._stores.identity import SessionRecords
from xfme._stores.layout import PREDICTED, ROOT, Grid, Index, Metadata, marked, numbers, region
from xfme._stores.reading import WholeStore, open_arrays
from xfme._stores.scheduling import Call, run_tasks
from xfme._stores.target import OWN, WORK, Target, consolidated, encoded
from xfme._stores.tasks import Move, block_of, tiles_of, writer_of
from xfme._stores.work import SOURCES, Work

# A store keeps its blocks while its sessions have at most so many times the replicates that those
# were planned for: the first even if blocks outgrow the budget, the second if they do not.
_GROWTH = 1.5
_MOST_GROWTH = 4
_MOST_SPLITS = 8  # and while a new store's block would not hold more than so many of them


@dataclass(frozen=True)
class Older:
    """An earlier fit, whose results an update keeps for the sessions that have not changed."""

    attrs: Mapping[str, Any]
    sessions: SessionRecords  # in the order of the arrays
    arrays: Mapping[Any, Any]  # as `Move` takes them
    grid: Grid | None = None  # if it lies in the store that is being written

    @classmethod
    def in_store(cls, target: Target) -> "Older":
        grid = target.grid()
        whole = Target(WholeStore(target.store, grid))
        arrays = {name: whole.array(name, array).oindex for name, array in grid.fields.items()}
        return cls(grid.root["attributes"], SessionRecords.in_store(grid), arrays, grid)

    @classmethod
    def in_file(cls, fit: xr.Dataset) -> "Older":
        record = json.loads(fit.attrs["run"])
        sessions = SessionRecords(**record["sessions"])
        sessions = sessions.arranged(record.get("order") or [None] * len(sessions.labels))
        return cls(fit.attrs, sessions, dict(fit.data_vars.variables))

    @property
    def record(self) -> dict[str, Any]:
        return self.grid.record if self.grid else dict(json.loads(self.attrs["run"]))

    @property
    def is_current(self) -> bool:
        """Whether its results may be mixed with this release's."""
        return Release.readable(self.attrs, "The fit").is_current and "large" in self.record

    @property
    def user_attrs(self) -> dict[str, Any]:
        ours = {*self.record["identity"], *STORE_ATTRS, "coordinates"}
        return {name: value for name, value in self.attrs.items() if name not in ours}


@dataclass(frozen=True)
class RunSpec:
    """What is to be stored: the job, its sessions and its identity."""

    job: Job
    origins: Origins
    memory: Memory
    sessions: SessionRecords
    identity: Mapping[str, Any]

    def arranged(self, labels: Sequence[Sequence[str]]) -> "RunSpec":
        """Put the units in the order of a store that has these labels."""
        places = _places_among(self.sessions.labels, labels)
        job = self.job
        moved = {d: at for d, at in zip(job.frame.batch, places, strict=True) if at is not None}
        table = job.table.values
        for axis, at in enumerate(places):
            table = table if at is None or table.shape[axis] == 1 else table.take(at, axis)
        coords = {
            name: c.isel(moved, missing_dims="ignore") for name, c in job.frame.coords.items()
        }
        job = replace(
            job,
            x=reduce(lambda x, dim: x.isel({dim: moved[dim]}), moved, job.x),
            table=job.table._replace(values=table),
            frame=replace(job.frame, coords=coords),
        )
        return replace(self, job=job, sessions=self.sessions.arranged(places))

    def is_run_of(self, record: Mapping[str, Any]) -> bool:
        """Whether a record is that of this very source, with these settings."""
        theirs = SessionRecords(**record["sessions"])
        same = json.loads(json.dumps(self.identity)) == record["identity"]
        return same and self.sessions.by_name == theirs.by_name


def begin(target: Target, spec: RunSpec, older: Older | None, damaged: Sequence[Index]) -> Work:
    """Lay out a run, and copy what it moves. `damaged` lists blocks that cannot be kept."""
    old = older.grid if older else None
    order = spec.sessions.labels
    plan = plan_of(spec.job, spec.sessions.axis)
    dropped = _dropped(spec, older) if older else []
    growing = old if old and older and older.is_current and _can_grow(old, spec, plan) else None
    if growing:
        plan = growing.plan
        spec = spec.arranged(list(map(_arrivals_last, growing.record["sessions"]["labels"], order)))
    elif spec.origins.remembered - spec.origins.kept:  # only the files know how they are chunked
        raise ReopenError
    fit = layout.portable(layout.blank_fit(spec.job))
    fields = _fields(spec, fit, plan, growing)
    filled = spec.origins.filled(spec.job, plan.block)
    record = {
        "identity": spec.identity,
        "plan": asdict(plan),
        "block_bytes": spec.job.room * spec.job.layout.dtype.itemsize,
        "tasks": _count_tasks(filled, plan, spec.job.x.shape[-2]),
        "sessions": vars(spec.sessions),
        "order": _places_among(spec.sessions.labels, order),
        "fields": list(fields),
        "large": [name for name in fields if layout.is_large(name, fields[name], plan.block)],
        "variables": sorted({*map(str, fit.variables), *(old.arrays if old else ())}),
        "filled": numbers(filled),
        "dropped": dropped,
    }
    record |= _changes(spec.sessions, fields, filled, growing, damaged)
    added = _user_arrays(target, old, spec, fit) if old else xr.Dataset()
    record["erased"] = _erased(added, old, spec) if old else []
    record["replaces"] = (
        sorted({*old.record["variables"], *map(str, added.variables)}) if old else []
    )
    labels = fit.drop_vars(fields).assign_attrs(older.user_attrs if older else {})
    labels = labels.assign(added.data_vars.variables).assign_coords(added.coords.variables)
    labels.attrs |= {"complete": 0, "run": json.dumps(record)}
    work = Work(
        target,
        _files(labels, fields, old, target.entries()) | {SOURCES: spec.memory.dump(spec.origins)},
    )
    if old:
        target.clear_up()
    else:
        target.commit(work.grid)
    work.prepare()
    if older and older.is_current:
        _move(work, spec, older)
    work.save()
    return work


def plan_of(job: Job, axis: int | None) -> Plan:
    """Plan blocks that keep to the source's chunks along the sessions, so each can be renewed."""
    chunks = job.x.data.chunksize
    if axis is None:
        return job.plan(chunks)
    return replace(job, x=job.x[(slice(None),) * axis + (slice(chunks[axis]),)]).plan(chunks)


def _can_grow(old: Grid, spec: RunSpec, fresh: Plan) -> bool:
    """Whether a store's blocks still suit its source, for which a new store would plan `fresh`."""
    *batch, n_replicates, n_samples = spec.job.x.shape
    plan = old.plan
    if len(plan.block) != len(batch) or old.record["sessions"]["axis"] != spec.sessions.axis:
        return False
    units = math.prod(plan.block)
    has_room = plan.piece or units * n_replicates * n_samples <= spec.job.room
    growth = n_replicates / layout.chunk_shape(old.fields["valid"])[-1]
    sizes = zip(plan.block, plan.tile or plan.block, batch, strict=False)
    return bool(
        growth <= (_MOST_GROWTH if has_room else _GROWTH)
        and math.prod(fresh.block) <= _MOST_SPLITS * units
        and (plan.tile or not fresh.tile or growth > 1)
        and all(wide % size == 0 or wide >= whole for size, wide, whole in sizes)
    )


def _arrivals_last(old: Sequence[str], new: Sequence[str]) -> list[str]:
    """Keep each label in its place. New ones, and then the last, take the places that are free."""
    wanted = set(new)
    had = set(old)
    waiting = iter(
        [*(n for n in new if n not in had), *(n for n in old[len(new) :] if n in wanted)]
    )
    return [*(label if label in wanted else next(waiting) for label in old[: len(new)]), *waiting]


def _places_among(
    labels: Sequence[Sequence[str]], wanted: Sequence[Sequence[str]]
) -> list[list[int] | None]:
    """Along each dimension, the places of the wanted labels; None if they are in order."""
    return [
        None if ours == theirs else pd.Index(ours).get_indexer(pd.Index(theirs)).tolist()
        for ours, theirs in zip(labels, wanted, strict=True)
    ]


def _dropped(spec: RunSpec, older: Older) -> list[str]:
    """Name the stored sessions that the source no longer has. Refuse if one only fails to open."""
    gone = [name for name in older.sessions.stored if name not in spec.sessions.by_name]
    failed = spec.origins.failed
    if lost := {n: failed[n] for n in failed for name in gone if f"{name}/".startswith(f"{n}/")}:
        raise would_be_lost(lost)
    gone = spec.memory.without_renamed(gone)
    if spec.sessions.axis is None or not gone:
        return gone
    dim = spec.job.frame.batch[spec.sessions.axis]
    labels = pd.Index(read_labels(spec.job.frame.coords.get(dim, xr.Variable(dim, []))))
    if labels.has_duplicates:  # they would be numbered, and none would be recognized
        twice = labels[labels.duplicated()].unique().astype(str).tolist()
        raise XfmeError(
            f"The source now has the {dim} {listed(twice)} more than once, so the fit stays as it "
            f"was. Remove the repeat, as .drop_duplicates({dim!r}) does, or give it another label."
        )
    return _spelt(gone, spec.job, dim)


def _spelt(labels: Sequence[str], job: Job, dim: str) -> list[str]:
    """Write out the dates and durations that a record holds as nanoseconds."""
    kind = job.frame.coords[dim].dtype.kind if dim in job.frame.coords else "O"
    if kind not in "mM" or not all(label.lstrip("-").isdecimal() for label in labels):
        return list(labels)
    return pd.Index(np.array(list(map(int, labels)), f"{kind}8[ns]")).astype(str).tolist()


def _erased(added: xr.Dataset, old: Grid, spec: RunSpec) -> list[tuple[list[str], list[str]]]:
    """For each dimension that loses labels, name a user's arrays along it, and those labels."""
    ours = dict(zip(spec.job.frame.batch, spec.sessions.labels, strict=True))
    dims = old.fields["valid"]["dimension_names"]
    erased = []
    for dim, theirs in zip(dims, old.record["sessions"]["labels"], strict=False):
        names = [str(name) for name, array in added.variables.items() if dim in array.dims]
        if names and (gone := sorted(set(theirs) - set(ours.get(dim, theirs)))):
            erased.append((names, _spelt(gone, spec.job, dim)))
    return erased


def _fields(spec: RunSpec, fit: xr.Dataset, plan: Plan, old: Grid | None) -> dict[str, Metadata]:
    """Describe the fields' arrays. They keep an older store's chunks if they have only grown."""
    axis = spec.sessions.axis
    is_ragged = spec.origins.are_files_apart
    # Results of series are logs or ratios. Other curves may be too small for single precision.
    is_single = spec.origins.is_single and bool(spec.job.estimator.representation.to_curve)
    fields = {}
    for name in layout.field_names(spec.job):
        field = fit.variables[name]
        dtype = np.dtype(np.float32) if is_single and FIELDS[name].dtype is None else field.dtype
        fields[name] = layout.field_metadata(name, field, plan, axis, is_ragged, dtype)
    if old is None:
        return fields
    grown = {}
    for name, array in fields.items():
        if (was := old.fields.get(name)) and _fixed_part(was, old) == _fixed_part(array, old):
            attrs = was["attributes"] | array["attributes"]
            grown[name] = was | {"shape": array["shape"], "attributes": attrs}
    if grown.keys() == fields.keys() == old.fields.keys():
        return grown
    return fields | {name: array for name, array in grown.items() if name == PREDICTED}


def _fixed_part(array: Metadata, grid: Grid) -> object:
    """All of a field's shape and type that cannot change while its chunks stay."""
    dims = array.get("dimension_names") or []
    growing = {*dims[: len(grid.shape)], grid.replicate}
    sizes = [size for dim, size in zip(dims, array["shape"], strict=True) if dim not in growing]
    return array["data_type"], dims, sizes


def _changes(
    sessions: SessionRecords,
    fields: Mapping[str, Metadata],
    filled: Array,
    old: Grid | None,
    damaged: Sequence[Index],
) -> dict[str, Any]:
    """Say what a run does to the blocks of a store that it goes on with, for its record."""
    if old is None:
        return {"pending": None, "in_place": [], "lost": [], "appends": False}
    size = old.plan.block
    theirs = SessionRecords.in_store(old)
    alike = {
        name
        for name in fields.keys() & old.fields.keys()
        if _fixed_part(fields[name], old) == _fixed_part(old.fields[name], old)
    }
    in_place = _in_place(sessions, theirs, old, filled.shape, damaged) & filled
    columns = dict(zip(theirs.names, theirs.columns, strict=True))
    own = zip(sessions.names, sessions.columns, strict=True)
    recoded = sessions.blocks([n for n, ours in own if columns.get(n) != ours], filled.shape, size)
    kept = in_place & ~recoded & (alike == fields.keys() == old.fields.keys())
    lost = np.argwhere(old.filled & ~_resized(kept, old.shape))
    is_known = not sessions.in_blocks(filled & ~kept, size).isdisjoint(theirs.names)
    return {
        "pending": numbers(~kept),
        "in_place": numbers(in_place & (PREDICTED in alike)),
        "lost": lost.tolist() if kept.any() else [],
        "appends": not len(lost) and not is_known and bool(kept.any()),
    }


def _in_place(
    ours: SessionRecords, theirs: SessionRecords, old: Grid, shape: Index, damaged: Sequence[Index]
) -> Array:
    """Mark the blocks that have the same units as before, and need not be fitted again."""
    size = old.plan.block
    is_sound = old.filled.copy()
    for block in damaged:
        is_sound[block] = False
    stays = _resized(is_sound, shape)
    for axis, (new, before) in enumerate(zip(ours.labels, theirs.labels, strict=True)):
        # An unchanged session lacks the channels by which one of the lists is longer.
        pairs = zip_longest(new, before) if axis == ours.axis else zip(new, before, strict=False)
        moved = {at // size[axis] for at, (one, other) in enumerate(pairs) if one != other}
        np.moveaxis(stays, axis, 0)[[at for at in moved if at < shape[axis]]] = False
    reusable = ours.reusable(theirs)
    changed = [name for place, name in enumerate(ours.names) if place not in reusable]
    return np.asarray(stays & ~ours.blocks(changed, shape, size))


def _resized(blocks: Array, shape: Index) -> Array:
    resized = np.zeros(shape, bool)
    shared = tuple(map(slice, map(min, shape, blocks.shape)))
    resized[shared] = blocks[shared]
    return resized


def _count_tasks(filled: Array, plan: Plan, n_replicates: int) -> int:
    if not plan.tile:
        return int(filled.sum())
    firsts = {tiles_of(block, plan, 1)[0] for block in marked(filled)}
    return int(filled.sum()) + len(firsts) * math.ceil(n_replicates / plan.tile[-1])


def _user_arrays(target: Target, old: Grid, spec: RunSpec, fit: xr.Dataset) -> xr.Dataset:
    """Rearrange the arrays that a user has added, where their dimensions change."""
    nodes = target.nodes(but=old.record["variables"])
    if clash := nodes.keys() & fit.variables.keys():
        raise XfmeError(f"The fit now needs the name {listed(clash)}, which {target} has already.")
    dims = old.fields["valid"]["dimension_names"]
    places = {}
    for dim, theirs in zip(dims, old.record["sessions"]["labels"], strict=False):
        batch = fit["status"].dims
        ours = spec.sessions.labels[batch.index(dim)] if dim in batch else theirs
        if ours != theirs:
            places[dim] = pd.Index(theirs).get_indexer(pd.Index(ours))
    sizes = {
        dim: size
        for array in old.arrays.values()
        for dim, size in zip(array.get("dimension_names") or [], array["shape"], strict=True)
    }
    resized = {dim for dim, size in sizes.items() if fit.sizes.get(dim, size) != size} - set(places)
    if old.replicate in resized and fit.sizes[old.replicate] > sizes[old.replicate]:
        places[old.replicate] = pd.RangeIndex(sizes[old.replicate]).get_indexer(
            pd.RangeIndex(fit.sizes[old.replicate])
        )
    along = {name: set(node.get("dimension_names") or []) for name, node in nodes.items()}
    if stuck := [name for name in nodes if along[name] & (resized - set(places))]:
        raise XfmeError(
            f"{listed(stuck)} in {target} is no part of the fit, and lies along a dimension that "
            "this update changes; move it away first."
        )
    if not (moving := {name: node for name, node in nodes.items() if along[name] & set(places)}):
        return xr.Dataset()
    added = open_arrays(target, moving)
    for dim in places.keys() & added.dims:
        added = added.assign_coords({dim: np.arange(added.sizes[dim])})
        added = added.reindex({dim: places[dim]}).drop_vars(dim)
    listed_as_coords = " ".join(
        node["attributes"].get("coordinates", "") for node in (old.root, *old.arrays.values())
    )
    return added.set_coords(added.keys() & listed_as_coords.split())


def _files(
    labels: xr.Dataset, fields: Mapping[str, Metadata], old: Grid | None, entries: Sequence[str]
) -> dict[str, bytes]:
    """Build the content of every key of an empty store. `entries` are the names that it has now."""
    files = layout.label_files(labels)
    files |= {f"{name}/{ROOT}": encoded(array) for name, array in fields.items()}
    ours = {name: json.loads(files[f"{name}/{ROOT}"]) for name in map(str, labels.variables)}
    root = json.loads(files[ROOT])
    theirs = {}
    if old:
        added = set(entries) - {*old.record["variables"], OWN, WORK}
        theirs = {n: node for n, node in old.nodes.items() if n.partition("/")[0] in added}
        coords = old.root["attributes"].get("coordinates", "").split()
        coords = {*root["attributes"]["coordinates"].split(), *theirs.keys() & coords}
        root["attributes"]["coordinates"] = " ".join(sorted(coords))
    root["consolidated_metadata"] = consolidated({**theirs, **ours, **fields})
    return files | {ROOT: encoded(root)}


def _move(work: Work, spec: RunSpec, older: Older) -> None:
    """Copy the pending blocks that an older fit has, so that they need not be fitted."""
    grid = work.grid
    reusable = spec.sessions.reusable(older.sessions)
    if not reusable or grid.fields.keys() - older.arrays.keys():  # a second term brings new fields
        return
    writer = writer_of(work, spec.job)
    places = spec.sessions.sources(older.sessions)
    in_place = grid.mask("in_place")
    is_whole = not (
        grid.plan.piece or older.record["plan"]["piece"]
    )  # else it is too large to hold
    without_predicted = {name: array for name, array in older.arrays.items() if name != PREDICTED}
    calls = []
    for block in marked(grid.pending):
        each = [reusable.get(place) for place in spec.sessions.in_block(block, grid.plan.block)]
        sources = [
            at[part] for at, part in zip(places, region(block, grid.plan.block), strict=True)
        ]
        if not (
            each[0] and each.count(each[0]) == len(each) and all(at.max() >= 0 for at in sources)
        ):
            continue
        if is_whole or in_place[block] or PREDICTED not in older.arrays:
            move = Move(without_predicted if in_place[block] else older.arrays, sources, each[0])
            calls.append(Call(writer.move, (block_of(spec.job, grid, block), move)))
    run_tasks(None, calls, lambda: None, work.target.is_shared)
