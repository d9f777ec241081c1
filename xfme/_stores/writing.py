"""Fit a source into a store, computing only what is missing there."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import dask
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from xfme._errors import XfmeError, first_line, listed
from xfme._kernels.fitting.fields import FIELDS
from xfme._labelled.fitting.job import Job
from xfme._labelled.fitting.schema import check_format
from xfme._labelled.inputs.labels import read_labels
from xfme._labelled.inputs.plans import Plan
from xfme._stores import tasks
from xfme._stores.formats import open_tree
from xfme._stores.location import NETCDF_SUFFIXES, Location
from xfme._stores.reading import read_fit
from xfme._stores.scheduling import run_tasks
from xfme._stores.sources import digest
from xfme._stores.target import Target

_OTHER_FORMATS = (".zip", ".h5", ".hdf5", ".fif", ".mat", ".npy", ".npz", ".csv", ".html")


def write_fit(job: Job, fingerprint: str, place: Location, overwrite: bool, progress: bool) -> str:
    """Bring the fit at `place` to completion, and say how much that took."""
    identity = _identity(job, fingerprint)
    if place.name.lower().endswith(_OTHER_FORMATS):
        raise XfmeError(f"Cannot write a fit as {place.name!r}; name a .zarr or .nc target.")
    if not place.name.lower().endswith(NETCDF_SUFFIXES):
        with Target(place).lock():
            return _write_store(job, identity, Target(place), overwrite, progress)
    if not place.is_local:
        raise XfmeError("netCDF can only be written to a local disk; name a .zarr target.")
    if place.exists() and _same_run(_netcdf_attrs(place), identity, place, overwrite):
        return "nothing was left to compute"
    # netCDF cannot be written in parts safely, so the run goes through a store beside it.
    scratch = Target(replace(place, path=f"{place.path}.partial"))
    with scratch.lock():
        outcome = _write_store(job, identity, scratch, overwrite, progress)
        unfinished = scratch.work / "fit.nc"
        os.makedirs(scratch.work.path, exist_ok=True)
        with read_fit(scratch.location) as fit, dask.config.set(scheduler="synchronous"):
            fit.assign_attrs(scratch.attrs()).to_netcdf(unfinished.path, engine="netcdf4")
        os.replace(unfinished.path, place.path)
        scratch.discard()
        os.rmdir(scratch.location.path)
    return outcome


def _identity(job: Job, fingerprint: str) -> dict[str, Any]:
    """All that decides the result. The memory budget does not."""
    known = job.estimator.known_correlation
    axis, labels = [], {}
    for name, coord in sorted(job.frame.coords.items(), key=str):
        if {job.frame.curve, "coefficient"} & set(coord.dims):
            axis.append(read_labels(coord).tolist())
        elif name != "basis_id":  # it follows from the rest
            labels[name] = read_labels(coord).tolist()
    return job.frame.attrs | {
        "source": fingerprint,
        "variable": job.name,
        "predict": job.estimator.predict,
        "labels": digest((job.x.dims, job.x.shape[:-1], labels)),
        "frequency range": digest(axis),
        "known correlation": digest(None if known is None else known.tobytes()),
    }


def _same_run(
    attrs: Mapping[str, Any], identity: dict[str, Any], place: Location, overwrite: bool
) -> bool:
    """Whether the fit that is there can be kept. If not, it may be replaced, or this raises."""
    if "xfme_version" not in attrs or "format_version" not in attrs:
        raise XfmeError(f"{place} holds something other than an xfme fit; choose another target.")
    run = json.loads(attrs.get("run", "{}"))
    if overwrite or (run and "identity" not in run):  # the latter was being discarded
        return False
    check_format(attrs, str(place))
    theirs = run.get("identity", {})
    changed = [name for name in identity | theirs if theirs.get(name) != identity.get(name)]
    if attrs.get("complete") and changed == ["xfme_version"]:
        return True
    if changed:
        cause = (
            f"differs from this run in {listed(changed)}" if theirs else "was saved some other way"
        )
        raise XfmeError(
            f"The fit at {place} {cause}; choose another target, or replace it with "
            "overwrite=True (--overwrite)."
        )
    return True


def _netcdf_attrs(place: Location) -> dict[str, Any]:
    """The attributes of a file that holds a fit and nothing else."""
    try:
        with open_tree(place) as tree:
            is_pure = place.is_file() and not tree.children and set(tree.data_vars) <= set(FIELDS)
            return {str(name): value for name, value in tree.attrs.items()} if is_pure else {}
    except XfmeError:
        return {}


def _write_store(
    job: Job, identity: dict[str, Any], target: Target, overwrite: bool, progress: bool
) -> str:
    attrs = target.attrs()
    if attrs is not None and not _same_run(attrs, identity, target.location, overwrite):
        target.discard()
        attrs = None
    if attrs and attrs["complete"]:
        target.finish()
        return "nothing was left to compute"
    if attrs:  # the store's chunks are those of the plan that it began with
        stored = json.loads(attrs["run"])["plan"]
        plan = Plan(
            tuple(stored["block"]), stored["tile"] and tuple(stored["tile"]), stored["piece"]
        )
    else:
        plan = job.plan(job.x.data.chunksize)
    empty, encoding = tasks.template(job, plan)
    total = tasks.count_tasks(job, plan)
    record = {"identity": identity, "plan": asdict(plan), "tasks": total}
    run = (
        attrs["run"]
        if attrs
        else json.dumps(record | {"variables": sorted(map(str, empty.variables))})
    )
    target.lay_out(empty.assign_attrs(complete=0, run=run), encoding)

    marks = target.marks()
    before, console = max(len(marks) - 1, 0), Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    visible = progress and (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        line = bar.add_task("Fitting", total=total, completed=before)
        try:
            for step in tasks.steps(job, plan, target, run):
                run_tasks(step.tasks, step.missing(marks), lambda: bar.advance(line))
        except Exception as error:
            if target.is_open(run):  # else a twin run has finished, and cleared up under us
                if isinstance(error, OSError | XfmeError):
                    raise
                raise XfmeError(
                    f"The run stopped ({first_line(error)}); the source may be damaged. "
                    "Finished blocks are kept."
                ) from error
    target.is_open(run)
    target.finish()
    return f"computed {total - before} of {total} blocks"
