"""Fit a source into a store, computing only what is missing there."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from xfme._errors import XfmeError
from xfme._kernels.fitting.fields import FIELDS
from xfme._labelled.fitting.job import Job
from xfme._labelled.inputs.plans import Plan
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._sources.readers.formats import open_tree
from xfme._sources.witness import Witness
from xfme._stores import checksums, tasks
from xfme._stores.identity import REPLACE, identify, is_older, is_same_run
from xfme._stores.mending import sound_marks
from xfme._stores.reading import find_damage, read_fit
from xfme._stores.running import progress_bar, run_steps
from xfme._stores.saving import write_netcdf
from xfme._stores.target import LAYOUT_MARK, Target

_OTHER_FORMATS = (".zip", ".h5", ".hdf5", ".fif", ".mat", ".npy", ".npz", ".csv", ".html", ".nwb")
_NOTHING_LEFT = "nothing was left to compute"


def places_written(place: Location) -> list[Location]:
    """The target and, for netCDF, which cannot be written in parts safely, a store beside it."""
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
    witness: Witness
    settings: Mapping[str, object]  # of the reading, where the fit does not show them
    overwrite: bool
    progress: bool

    @property
    def samples(self) -> Any:
        """The source, in blocks of whole series."""
        data = self.job.x.data
        return data.rechunk(self.job.plan(data.chunksize).reading)

    def complete(self, place: Location) -> str:
        """Bring the fit at `place` to completion, and say how much that took."""
        source = {"source": self.witness.fingerprint(self.samples)}
        source["source content"] = self.witness.excerpts()
        self.witness.check_files()
        identity = identify(self.job, {**source, **self.settings})
        *file, store = map(Target, places_written(place))
        if file and place.exists() and self._keeps_netcdf(place, identity):
            return _NOTHING_LEFT
        with store.lock():
            outcome = self._complete_store(store, identity)
            if file:
                _convert(store, place)
        return outcome

    def _keeps_netcdf(self, place: Location, identity: dict[str, Any]) -> bool:
        attrs = _netcdf_attrs(place)
        if not is_same_run(attrs, identity, place, self.overwrite):
            return False
        if damage := find_damage(place):
            _check_mendable(attrs, identity, place, damage)
        return not damage

    def _complete_store(self, target: Target, identity: dict[str, Any]) -> str:
        job, attrs = self.job, target.attrs()
        if attrs == {} and checksums.is_promised(target.location):
            if not self.overwrite:
                raise checksums.lost_record(target.location)
            attrs = target.restore_root()
        if attrs is not None and not is_same_run(attrs, identity, target.location, self.overwrite):
            target.discard()
            attrs = None
        if attrs and attrs["complete"]:
            if not (damage := find_damage(target.location)):
                target.finish()
                return _NOTHING_LEFT + f" (it keeps format {attrs['format_version']})" * is_older(
                    attrs
                )
            _check_mendable(attrs, identity, target.location, damage)
        # A store's chunks are those of the plan that it began with.
        plan = _stored_plan(attrs) if attrs else job.plan(job.x.data.chunksize)
        empty, encoding = tasks.template(job, plan)
        every = tasks.all_marks(job, plan)
        if attrs:
            marks = every | {LAYOUT_MARK} if attrs["complete"] else target.marks()
            target.reopen(sound_marks(job, plan, target, marks))
        record = {"identity": identity, "plan": asdict(plan), "tasks": len(every)}
        record["variables"] = sorted(map(str, empty.variables))
        run = attrs["run"] if attrs else json.dumps(record)
        target.lay_out(empty.assign_attrs(complete=0, run=run), encoding)

        left = len(every - target.marks())
        steps = tasks.steps(job, plan, target, run, self.witness.probe())
        with progress_bar(len(every) - left, len(every), self.progress) as advance:
            run_steps(steps, target, run, self.witness, self.samples, advance)
        target.is_open(run)
        target.finish()
        return f"computed {left} of {len(every)} blocks"


def _stored_plan(attrs: Mapping[str, Any]) -> Plan:
    stored = json.loads(attrs["run"])["plan"]
    return Plan(tuple(stored["block"]), stored["tile"] and tuple(stored["tile"]), stored["piece"])


def _check_mendable(
    attrs: Mapping[str, Any], identity: dict[str, Any], place: Location, damage: str
) -> None:
    """The blocks of two releases are never mixed."""
    is_ours = not is_older(attrs) and attrs["xfme_version"] == identity["xfme_version"]
    if not is_ours or not (place.is_file() or checksums.is_promised(place)):
        raise XfmeError(
            f"The fit at {place} is damaged ({damage}), and this release did not write it so; "
            f"{REPLACE}."
        )


def _netcdf_attrs(place: Location) -> dict[str, Any]:
    """The attributes of a file that holds a fit and nothing else."""
    try:
        with open_tree(place) as tree:
            own = {*FIELDS, tasks.PADDED}
            is_pure = place.is_file() and not tree.children and set(tree.data_vars) <= own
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
