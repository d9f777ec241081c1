"""Lay out an empty store, and fit a source into it, computing only what is missing there."""

import contextlib
import json
import math
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._inputs.chunks import Plan
from xfme._inputs.dimensions import PADDED
from xfme._model.job import Job
from xfme._results.kernels.variables import FIELDS
from xfme._sources.fingerprints import Origins
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._sources.readers.formats import open_tree
from xfme._sources.readers.zarr_and_netcdf import open_store
from xfme._stores import checksums, saving, updating
from xfme._stores.identity import (
    REPLACE,
    SessionRecords,
    Verdict,
    compare,
    identify,
    is_of_this_release,
    is_older,
)
from xfme._stores.reading import find_damage, read_fit
from xfme._stores.running import Run, finished, gather_all
from xfme._stores.saving import write_netcdf
from xfme._stores.shards import PREDICTED, Index, codecs, marked, numbers
from xfme._stores.target import LAYOUT_MARK, Target, consolidating, run_name
from xfme._stores.updating import Older, RunSpec

_GROUP_BLOCKS = (8, 256)  # in a shard; if that file is lost, so many are fitted again
_SHARD_VALUES = 2**21  # that one task may gather, however small the budget
_MOST_PLACES = 2**14  # in a shard's index, padding included
_FAST = -7  # a level of Zstandard that removes runs of NaN, and costs little on noise


_OTHER_FORMATS = (".zip", ".h5", ".hdf5", ".fif", ".mat", ".npy", ".npz", ".csv", ".html", ".nwb")
_NOTHING_LEFT = "nothing was left to compute"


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


class Outcome(NamedTuple):
    """How much a run took, and why each session that it lacks failed."""

    words: str
    failed: Mapping[str, str]


def places_written(place: Location) -> list[Location]:
    """List what a run writes: the target, and for netCDF a Zarr store beside it.

    netCDF cannot be written in parts safely, so it is converted from that store at the end.
    """
    if place.name.lower().endswith(_OTHER_FORMATS):
        raise XfmeError(f"Cannot write a fit as {place.name!r}; name a .zarr or .nc target.")
    if not place.name.lower().endswith(NETCDF_SUFFIXES):
        return [place]
    if not place.is_local:
        raise XfmeError("netCDF can only be written to a local disk; name a .zarr target.")
    return [place, replace(place, path=f"{place.path}.partial")]


@dataclass(frozen=True)
class Writing:
    """One run of a fit into a target."""

    job: Job
    origins: Origins
    settings: Mapping[str, object]  # of the reading, where the fit does not show them
    overwrite: bool
    update: bool
    progress: bool

    @cached_property
    def design(self) -> RunSpec:
        job = self.job
        witness = self.origins.witness
        axis = self.origins.axis(self.job)
        samples = job.x.data.rechunk(plan_of(job, axis).reading) if witness.is_blind else None
        source = {
            "source": witness.fingerprint(samples, axis),
            "source content": witness.excerpts(),
        }
        sessions = SessionRecords.of(job, self.origins, axis)
        witness.check_files()
        return RunSpec(job, self.origins, sessions, identify(job, {**source, **self.settings}))

    def complete(self, place: Location) -> Outcome:
        """Bring the fit at `place` to completion."""
        self.design  # noqa: B018  # a source that is refused leaves no folder behind
        *file, store = map(Target, places_written(place))
        with contextlib.ExitStack() as stack:
            older = None
            if file and place.exists():
                verdict = self._compare(attrs := _netcdf_attrs(place), place)
                if verdict is Verdict.SAME and not self._damage(attrs, place):
                    return Outcome(_NOTHING_LEFT, self.origins.failed)
                if verdict is Verdict.UPDATE:
                    older = _older(attrs, stack.enter_context(open_tree(place)))
            stack.enter_context(store.lock())
            outcome = self._complete_store(store, older)
            if file:
                _convert(store, place)
        return outcome

    def complete_object(self, store: Any) -> Outcome:
        """Bring the fit in a Zarr `Store` to completion, through a temporary folder.

        A `Store` may refuse work files, or writes from other processes.
        """
        older = None
        if store.read_only:
            raise XfmeError("The target Store is read-only; open it for writing.")
        if (attrs := saving.store_attrs(store)) is not None and attrs.get("complete", 1):
            if (verdict := self._compare(attrs, "the target Store")) is Verdict.SAME:
                return Outcome(_NOTHING_LEFT, self.origins.failed)
            older = _older(attrs, open_store(store)) if verdict is Verdict.UPDATE else None
        with tempfile.TemporaryDirectory(prefix="xfme-") as folder:
            outcome = self._complete_store(Target(Location.of(folder, None)), older)
            saving.copy_into(store, folder)
        return outcome

    def _compare(self, attrs: Mapping[str, Any], place: object) -> Verdict:
        return compare(
            attrs, self.design.identity, self.design.sessions, place, self.overwrite, self.update
        )

    def _damage(self, attrs: Mapping[str, Any], place: Location) -> bool:
        """Whether a complete fit needs mending. The blocks of two releases are never mixed."""
        if not (damage := find_damage(place)):
            return False
        if not is_of_this_release(attrs) or not (place.is_file() or checksums.is_promised(place)):
            raise XfmeError(
                f"The fit at {place} is damaged ({damage}), and this release did not write it so; "
                f"{REPLACE}."
            )
        return True

    def _complete_store(self, target: Target, elsewhere: Older | None) -> Outcome:
        """Begin, resume, mend or update a store. `elsewhere` is an older fit to draw on."""
        attrs = target.attrs()
        place = target.location
        if attrs == {} and checksums.is_promised(place):
            if not self.overwrite:
                raise checksums.lost_record(place)
            attrs = target.restore_root()
        verdict = None if attrs is None else self._compare(attrs, place)
        if attrs is None or verdict is Verdict.REPLACE:
            if attrs is not None:
                target.discard()
            files = updating.begin(target, self.design, None, [])
        elif verdict is Verdict.SAME and attrs["complete"]:
            if not self._damage(attrs, place):
                target.clear_up()
                kept = f" (it keeps format {attrs['format_version']})" if is_older(attrs) else ""
                return Outcome(_NOTHING_LEFT + kept, self.origins.failed)
            damaged = [at for blocks in checksums.damaged_files(place).values() for at in blocks]
            files = updating.begin(target, self.design, _stored(target), damaged)
        elif verdict is Verdict.SAME and not (grid := checksums.read_grid(place)).is_settled:
            files = self.design.files(updating.stored_plan(grid.record), grid.group)
        else:
            _settle(target, {}, complete=False)
            files = updating.begin(target, self.design, _stored(target), [])
        return self._run(target, files, elsewhere)

    def _run(self, target: Target, files: dict[str, bytes], elsewhere: Older | None) -> Outcome:
        design = self.design
        grid = checksums.read_grid(target.location)
        target.lay_out(grid, files, run_name(design.identity))
        if elsewhere:
            updating.move(target, design, grid, elsewhere)
            target.place_moved()
        run = Run(self.job, self.origins, design.sessions, design.writer(target, grid), grid)
        count = run.complete(self.progress)
        if target.is_open(run.writer.run):
            _settle(target, run.failed, complete=True, unopened=self.origins.failed)
        words = f"computed {count} of {grid.record['tasks']} blocks"
        return Outcome(words, {**self.origins.failed, **run.failed})


def _settle(
    target: Target,
    failed: Mapping[str, str],
    complete: bool,
    unopened: Mapping[str, str] | None = None,
) -> None:
    """Put the sessions that are finished in their shards, and record the others as failed.

    This needs only the store, so it also serves a run that was killed before its source changed.
    """
    if (grid := checksums.read_grid(target.location)).is_settled:
        return
    if LAYOUT_MARK not in target.marks():
        target.prune(grid)
    sessions = SessionRecords(**grid.record["sessions"])
    lacks = np.isin(sessions.names, list(failed))
    if not complete:
        for block in marked(grid.pending & ~finished(target, grid)):
            lacks[sessions.in_block(block, grid.block)] = True
    filled: Array = grid.filled & ~sessions.blocks(lacks, grid.shape, grid.block)
    gather_all(target, grid, filled)
    record = {k: v for k, v in grid.record.items() if k not in ("pending", "changed_groups")}
    reasons = {name: failed.get(name, "unfinished") for name in np.array(sessions.names)[lacks]}
    record |= {"filled": numbers(filled), "failed": {**(unopened or {}), **reasons}}
    if complete:
        record["variables"] = sorted(grid.arrays)
    target.settle(grid, record if complete else record | {"settled": True}, complete)


def _stored(target: Target) -> Older:
    grid = checksums.read_grid(target.location)
    return Older(grid.record, {}, grid)


def _older(attrs: Mapping[str, Any], tree: Any) -> Older:
    return Older(json.loads(attrs["run"]), dict(tree.to_dataset().data_vars.variables))


def _netcdf_attrs(place: Location) -> dict[str, Any]:
    """The attributes of a file that holds a fit and nothing else."""
    try:
        with open_tree(place) as tree:
            known = {*FIELDS, PADDED}
            is_pure = place.is_file() and not tree.children and set(tree.data_vars) <= known
            return {str(name): value for name, value in tree.attrs.items()} if is_pure else {}
    except XfmeError as error:
        raise XfmeError(
            f"{place} cannot be read, so it is not replaced. If it is a fit that was cut short, "
            "delete it and run again; else choose another target."
        ) from error


def _convert(store: Target, place: Location) -> None:
    """Replace a complete store by a netCDF file."""
    os.makedirs(store.work.path, exist_ok=True)
    unfinished = store.work / "fit.nc"
    with read_fit(store.location) as fit:
        write_netcdf(fit.assign_attrs(store.attrs()), unfinished.path, str(place))
    os.replace(unfinished.path, place.path)
    store.discard()
    os.rmdir(store.location.path)
