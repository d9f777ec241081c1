"""Fit a source into a store, computing only what is missing there."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from xfme._errors import XfmeError, counted, first_line, listed
from xfme._inputs.dimensions import PADDED
from xfme._model.job import Job
from xfme._results.kernels.variables import FIELDS
from xfme._results.view import Release
from xfme._sources.fingerprints import Origins
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._sources.readers.formats import open_tree
from xfme._sources.remembering import Memory, ReopenError
from xfme._stores.identity import REPLACE, SessionRecords, Verdict, compare, identify
from xfme._stores.layout import ROOT, marked, portable
from xfme._stores.reading import (
    check_added_arrays,
    damaged_keys,
    find_damage,
    read_fit,
    reordered_dims,
)
from xfme._stores.saving import write_netcdf
from xfme._stores.target import WORK, Target, damage
from xfme._stores.tasks import StoreJob
from xfme._stores.updating import Older, RunSpec, begin, plan_of
from xfme._stores.work import SOURCES, Work

_OTHER_FORMATS = (".zip", ".h5", ".hdf5", ".fif", ".mat", ".npy", ".npz", ".csv", ".html", ".nwb")
_NOTHING_LEFT = "nothing was left to compute"


class Outcome(NamedTuple):
    """How much a run took, and why each session that it lacks failed."""

    words: str
    failed: Mapping[str, str]
    is_sound: bool = True  # else what was kept from an earlier run has to be checked


class Destination(NamedTuple):
    """The store that a run writes, and the netCDF file that it then becomes, if any.

    netCDF cannot be written in parts safely, so it is converted from a store beside it at the end.
    """

    target: Target
    file: Location | None = None

    @classmethod
    def of(cls, given: object, storage_options: dict[str, Any] | None) -> "Destination":
        target = Target.of(given, storage_options)
        target.check_writable()
        place = target.place
        if place is None or target.store is given:
            return cls(target)
        if place.name.lower().endswith(_OTHER_FORMATS):
            raise XfmeError(f"Cannot write a fit as {place.name!r}; name a .zarr or .nc target.")
        if not place.name.lower().endswith(NETCDF_SUFFIXES):
            return cls(target)
        if not place.is_local:
            raise XfmeError("netCDF can only be written to a local disk; name a .zarr target.")
        return cls(Target.of(replace(place, path=f"{place.path}.partial")), place)

    @property
    def places(self) -> list[Location]:
        return [place for place in (self.file, self.target.place) if place]

    @property
    def result(self) -> Target:
        return Target.of(self.file) if self.file else self.target

    def memory(self, settings: object) -> Memory:
        """Read what the store remembers of its source."""
        content = self.target.load_bundle(SOURCES).get(SOURCES, b"")
        stored = []
        with contextlib.suppress(XfmeError, KeyError):  # a damaged root is refused later
            stored = SessionRecords.in_store(self.target.grid()).stored if content else []
        return Memory.load(content, settings, stored)

    def attrs(self) -> dict[str, Any]:
        """The attributes of the latest fit that is there."""
        has_file = self.file is not None and self.file.exists()
        return self.target.attrs() or (_netcdf_attrs(self.file) if self.file and has_file else {})


@dataclass(frozen=True)
class Writing:
    """One run of a fit into a target."""

    job: Job
    origins: Origins
    memory: Memory
    settings: Mapping[str, object]  # of the reading, where the fit does not show them
    overwrite: bool
    update: bool
    progress: bool
    warn: Callable[[str], None]

    @cached_property
    def spec(self) -> RunSpec:
        job = self.job
        witness = self.origins.witness
        if witness.is_blind and self.origins.remembered:
            raise ReopenError
        axis = self.origins.axis(self.job)
        samples = job.x.data.rechunk(plan_of(job, axis).reading) if witness.is_blind else None
        source = {
            "source": witness.fingerprint(samples, axis),
            "source content": witness.excerpts(),
        }
        sessions = SessionRecords.of(job, self.origins, axis)
        witness.check_files()
        identity = identify(job, {**source, **self.settings})
        return RunSpec(job, self.origins, self.memory, sessions, identity)

    def complete(self, destination: Destination) -> Outcome:
        """Bring a fit to completion."""
        self.spec  # noqa: B018  # a source that is refused leaves no folder behind
        target, file = destination
        with destination.result.needing_room(), contextlib.ExitStack() as locked:
            with contextlib.ExitStack() as opened:  # Windows replaces no file that is open
                older = None
                if file and file.exists():
                    verdict = self._compare(attrs := _netcdf_attrs(file), file)
                    if verdict is Verdict.SAME and not self._needs_mending(attrs, Target.of(file)):
                        return Outcome(_NOTHING_LEFT, self.origins.failed)
                    if verdict is Verdict.UPDATE:
                        older = Older.in_file(opened.enter_context(open_tree(file)).to_dataset())
                locked.enter_context(target.lock())
                outcome = self._complete_store(target, older)
            if not outcome.is_sound:
                outcome = self._mend(target, outcome)
            if file:
                _convert(target, file)
        return outcome

    def _compare(self, attrs: Mapping[str, Any], place: object) -> Verdict:
        identity = self.spec.identity
        if (release := Release.of(attrs)) and release.is_older:
            stored = json.loads(attrs.get("run", "{}")).get("identity", {})
            if stored.get("source content") not in (None, identity["source content"]):
                identity = {**identity, "source content": self.origins.witness.joint_excerpts()}
        return compare(attrs, identity, self.spec.sessions, place, self.overwrite, self.update)

    def _needs_mending(self, attrs: Mapping[str, Any], target: Target) -> bool:
        """Whether a complete fit is damaged. The blocks of two releases are never mixed."""
        if not (found := find_damage(target)):
            return False
        is_file = target.place is not None and target.place.is_file()
        is_current = Release.readable(attrs, str(target)).is_current
        if not self.update and not (is_current and (is_file or target.is_promised())):
            raise XfmeError(
                f"The fit at {target} is damaged ({found}), and this release did not write it so; "
                f"fit it again with update=True (--update), {REPLACE}."
            )
        return True

    def _complete_store(self, target: Target, elsewhere: Older | None) -> Outcome:
        """Begin, resume, mend or update a store. `elsewhere` is an older fit to draw on."""
        attrs = target.attrs()
        if attrs == {} and target.is_promised():
            if not self.overwrite:
                raise target.lost_record()
            attrs = target.restore_root()
        work = Work.found_in(target) if attrs and not self.overwrite else None
        if work and self.spec.is_run_of(work.grid.record):
            older = elsewhere or (None if work.has_switched else Older.in_store(target))
            outcome = self._run(work, older)
            keeps_nothing = work.grid.record["pending"] is None
            return outcome._replace(is_sound=outcome.is_sound and keeps_nothing)
        if attrs is None:
            return self._start(target, elsewhere)
        if (verdict := self._compare(attrs, target)) is Verdict.REPLACE:
            target.discard()
            return self._start(target, elsewhere)
        is_same = verdict is Verdict.SAME
        # Of an update that has not switched, only one that adds sessions can be kept without loss.
        if work and (work.has_switched or (work.grid.record["appends"] and not is_same)):
            work.abandon()
        elif is_same and attrs["complete"] and not self._needs_mending(attrs, target):
            target.clear_up()
            if target.read_json(ROOT) != target.root():  # xarray has replaced the attributes
                target.commit(target.grid())
            release = Release.readable(attrs, str(target))
            kept = f" (it keeps format {release.format})" if release.is_older else ""
            return Outcome(_NOTHING_LEFT + kept, self.origins.failed)
        elif is_same and not SessionRecords.in_store(target.grid()).stored:  # it died as it began
            return self._start(target, elsewhere)
        if elsewhere:  # the file has all that the store beside it has, but for its newest sessions
            target.discard()
            return self._start(target, elsewhere)
        return self._renew(target, is_thorough=is_same or bool(work) or not attrs["complete"])

    def _start(self, target: Target, elsewhere: Older | None) -> Outcome:
        return self._run(begin(target, self.spec, elsewhere, []), elsewhere)

    def _renew(self, target: Target, is_thorough: bool) -> Outcome:
        """Fit what a store lacks, or has lost."""
        older = Older.in_store(target)
        assert older.grid
        keys = damaged_keys(target, is_thorough) if older.is_current else []
        damaged = [block for key in keys for block in older.grid.owners(key)]
        if dims := reordered_dims(target, older.grid):
            check_added_arrays(target, target.nodes(but=older.grid.arrays), dims)
            damaged = marked(older.grid.filled)  # results may have been written with the labels
            older = replace(older, arrays={})
        return self._run(begin(target, self.spec, older, damaged), older)

    def _mend(self, target: Target, outcome: Outcome) -> Outcome:
        if damaged_keys(target) and not self._renew(target, is_thorough=True).is_sound:
            raise damage(target, "a chunk was lost during the run")
        return outcome

    def _run(self, work: Work, older: Older | None) -> Outcome:
        """Fit the pending blocks, and finish. The results that `older` has are never lost."""
        record = work.grid.record
        target = work.target
        if losses := _losses(record):
            self.warn(losses)
        # Icechunk and its like show readers only what is committed, and keep all that is written.
        is_versioned = not target.store.supports_consolidated_metadata
        has_nothing = not (older and older.grid and older.sessions.stored)
        if work.has_switched or has_nothing or (is_versioned and record["appends"]):
            work.switch()
        spec = self.spec.arranged(record["sessions"]["labels"])
        run = StoreJob(spec.job, self.origins, spec.sessions, work)
        count = run.complete(self.progress)
        stored = set(older.sessions.stored if older else ())
        if at_risk := {name: cause for name, cause in run.failed.items() if name in stored}:
            raise ReopenError(at_risk)
        failed = {**self.origins.failed, **run.failed}
        is_sound = not work.marks.is_wanted() or work.finish(run.failed, failed)
        words = f"computed {count} of {record['tasks']} blocks"
        if older and not older.is_current:
            words += ", since another release had written it"
        return Outcome(words, failed, is_sound)


def _losses(record: Mapping[str, Any]) -> str:
    """Say what an update drops: sessions, and values of the arrays that a user has added."""
    parts = [
        f"the values of your {listed(names)} at {listed(labels)}"
        for names, labels in record.get("erased", [])
    ]
    if dropped := record["dropped"]:
        sessions = counted(len(dropped), "session")
        parts.insert(0, f"{sessions} that the source no longer has: {listed(dropped)}")
    return f"This update drops {'; and '.join(parts)}." if parts else ""


def _netcdf_attrs(place: Location) -> dict[str, Any]:
    """The attributes of a file that holds a fit and nothing else."""
    try:
        with open_tree(place) as tree:
            known = {*FIELDS, PADDED, *json.loads(tree.attrs.get("run", "{}")).get("variables", [])}
            theirs = tree.variables if "run" in tree.attrs else tree.data_vars
            is_pure = place.is_file() and not tree.children and set(theirs) <= known
            return {str(name): value for name, value in tree.attrs.items()} if is_pure else {}
    except XfmeError as error:
        raise XfmeError(
            f"{place} cannot be read, so it is not replaced. If it is a fit that was cut short, "
            "delete it and run again; else choose another target."
        ) from error


def _convert(store: Target, place: Location) -> None:
    """Replace a complete store by a netCDF file."""
    assert store.place
    os.makedirs((store.place / WORK).path, exist_ok=True)
    unfinished = store.place / WORK / "fit.nc"
    attrs = store.attrs() or {}
    with read_fit(store) as fit:
        kept = {name: attrs[name] for name in ("complete", "run")}
        fit.attrs.pop("failed_sessions", None)
        write_netcdf(portable(fit).assign_attrs(kept), unfinished.path, str(place))
    try:
        os.replace(unfinished.path, place.path)
    except PermissionError as error:
        raise XfmeError(
            f"Cannot replace {place} ({first_line(error)}); close whatever has it open, and "
            "run again."
        ) from error
    store.discard()
    shutil.rmtree(store.place.path)
