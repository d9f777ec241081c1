"""Fit a source into a store, computing only what is missing there."""

import contextlib
import json
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xfme._arrays import Array
from xfme._design.transforms import Definition
from xfme._errors import XfmeError
from xfme._inputs.dimensions import PADDED
from xfme._model.job import Job
from xfme._results.kernels.variables import FIELDS
from xfme._results.view import Release, stored_definitions
from xfme._sources.fingerprints import Origins
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._sources.readers.formats import open_tree
from xfme._sources.readers.zarr_and_netcdf import open_store
from xfme._stores import checksums, saving, updating
from xfme._stores.identity import REPLACE, SessionRecords, Verdict, compare, identify
from xfme._stores.reading import find_damage, read_fit
from xfme._stores.running import StoreJob, finished, gather_all
from xfme._stores.saving import write_netcdf
from xfme._stores.shards import marked, numbers
from xfme._stores.target import LAYOUT_MARK, Target, run_name
from xfme._stores.updating import Older, RunSpec, plan_of

_OTHER_FORMATS = (".zip", ".h5", ".hdf5", ".fif", ".mat", ".npy", ".npz", ".csv", ".html", ".nwb")
_NOTHING_LEFT = "nothing was left to compute"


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
        is_current = Release.readable(attrs, str(place)).is_current
        if not is_current or not (place.is_file() or checksums.is_promised(place)):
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
                release = Release.readable(attrs, str(place))
                kept = f" (it keeps format {release.format})" if release.is_older else ""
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
        run = StoreJob(self.job, self.origins, design.sessions, design.writer(target, grid), grid)
        count = run.complete(self.progress)
        if target.is_open(run.writer.run):
            _settle(target, run.failed, complete=True, unopened=self.origins.failed)
        words = f"computed {count} of {grid.record['tasks']} blocks"
        return Outcome(words, {**self.origins.failed, **run.failed})


def stored_basis(place: Location | None, store: Any) -> dict[str, Definition]:
    """Read the transforms of the formula from the fit that a target holds, if it holds one."""
    if place is None:
        return stored_definitions(saving.store_attrs(store) or {}) if not store.read_only else {}
    *file, folder = places_written(place)
    attrs = Target(folder).attrs() or (_netcdf_attrs(place) if file and place.exists() else {})
    return stored_definitions(attrs)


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
