"""Open stored fits, and describe any store."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from zipfile import is_zipfile

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, listed
from xfme._inputs.dimensions import PADDED
from xfme._inputs.labels import storable
from xfme._questions.summary import overview
from xfme._results.kernels.variables import Status
from xfme._results.schema import STORE_ATTRS
from xfme._results.view import FitView, Release
from xfme._sources.location import Location
from xfme._sources.open_recording import open_recording
from xfme._sources.readers.formats import find_format, open_tree
from xfme._sources.readers.zarr_and_netcdf import Container, open_container, zipped_store
from xfme._stores import checksums
from xfme._stores.identity import advice
from xfme._stores.target import LAYOUT_MARK, Target

_SETTINGS = (
    "method",
    "correlation",
    "formula",
    "groups",
    "items",
    "taper",
    "wavelet",
    "pooled_over",
)
_NEVER_MISSING = ("population", "random_sd", "gls_estimate")


def read_fit(place: Location) -> xr.Dataset:
    """Open a complete fit lazily. Reading a damaged part of it raises."""
    if unfinished := _unfinished(place):
        raise XfmeError(f"{place} is {unfinished}")
    place = _unzipped(place)
    tree = _open_whole(place) if checksums.is_promised(place) else open_tree(place)
    return as_fit(tree, str(place))


def as_fit(tree: xr.DataTree, place: str) -> xr.Dataset:
    """The fit in what has been opened."""
    try:
        release = Release.readable(tree.attrs, place)
        if not tree.attrs.get("complete", 1):
            raise XfmeError(f"{place} is unfinished. {advice(release)}")
    except XfmeError:
        tree.close()
        raise
    stored = tree.to_dataset()
    # Shed what ties the fit to its file, so that it saves to any format again.
    with _refusing_damage(place):
        coords = {name: storable(c.compute()) for name, c in stored.coords.variables.items()}
    fit = stored.drop_encoding().assign_coords(coords)
    lazy = {}
    for name, variable in stored.data_vars.variables.items():
        like = stored["valid"] if name == PADDED else variable  # format 2 has it by tiles
        chunks = like.encoding.get("preferred_chunks") or dict.fromkeys(
            stored["status"].dims, "auto"
        )
        sizes = {dim: chunks.get(dim, -1) for dim in variable.dims}
        reading = {"getitem": partial(_read_part, place=place), "name": os.urandom(16).hex()}
        lazy[name] = fit.variables[name].chunk(sizes, from_array_kwargs=reading)
    fit = fit.assign(lazy)
    if failed := json.loads(fit.attrs.get("run", "{}")).get("failed"):
        fit.attrs["failed_sessions"] = json.dumps(failed, ensure_ascii=False)
    fit.attrs = {name: value for name, value in fit.attrs.items() if name not in STORE_ATTRS}
    fit.set_close(tree.close)
    return fit


def _unzipped(place: Location) -> Location:
    """The store within an archive, if that promises all its chunks."""
    if not (place.is_local and place.name.lower().endswith(".zip") and is_zipfile(place.path)):
        return place
    within = Location.of(f"zip://{zipped_store(place.path)}::{place.path}", None)
    return within if checksums.is_promised(within) else place


def _open_whole(place: Location) -> xr.DataTree:
    if not Target(place).attrs():
        raise checksums.lost_record(place)
    try:
        return open_container(place, Container.ZARR, checksums.WholeStore.of(place))
    except XfmeError as error:
        raise checksums.damage(place, _cause(error.__cause__ or error)) from error


def _read_part(array: Any, key: Any, place: str) -> Array:
    with _refusing_damage(place):
        return np.asarray(array[key])


@contextlib.contextmanager
def _refusing_damage(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:  # as Zarr's codecs and netCDF complain
        raise checksums.damage(place, _cause(error)) from error


def _cause(error: BaseException) -> str:
    """Without the bytes of the checksums."""
    return first_line(error).partition(". Stored:")[0]


def find_damage(place: Location) -> str | None:
    """Read all of a complete fit, and say what is wrong with it."""
    if checksums.is_promised(place := _unzipped(place)):
        files = checksums.damaged_files(place)
        return f"missing or corrupt: {listed(files, most=3)}" if files else None
    try:
        with read_fit(place) as fit:
            fit.count().compute(scheduler="synchronous")
            is_fitted = fit["status"] == Status.OK
            # Without checksums, a lost chunk shows only as a fitted unit without numbers.
            lost = [name for name in _NEVER_MISSING if (fit[name].isnull() & is_fitted).any()]
    except XfmeError as error:
        return first_line(error.__cause__ or error)
    return f"values of {listed(lost)} are missing" if lost else None


def nothing_fitted(fit: xr.Dataset) -> str | None:
    """Say so if no unit has a result."""
    status = np.ravel(fit["status"].values)
    if np.isin(status, [Status.OK, Status.EFFECT_NOT_ESTIMABLE, Status.NOT_CONVERGED]).any():
        return None
    causes = listed([Status(int(code)).name.lower() for code in np.unique(status[status > 0])])
    return (
        f"Nothing could be fitted: every unit has the status {causes}. Replicates that are flat, "
        "hold a NaN or touch a span marked as bad are left out; check the recording."
    )


def failures(failed: Mapping[str, str]) -> str | None:
    """Name the sessions that could not be read, with the first cause."""
    if not failed:
        return None
    name, cause = next(iter(failed.items()))
    which = (
        f"The session {name!r}"
        if len(failed) == 1
        else f"The {len(failed)} sessions {listed(failed)}"
    )
    return (
        f"{which} could not be fitted ({cause.rstrip('.')}). The others are stored; mend or remove "
        "what failed, and run again with update=True (--update)."
    )


def describe(place: Location) -> Iterator[str]:
    """Say what a store holds, and how far it is. A damaged fit is then refused."""
    if unfinished := _unfinished(place):
        yield f"{place}: an xfme fit, {unfinished}"
        return
    if not checksums.is_promised(place) and (arrays := _recordings(place)) is not None:
        yield f"{place}: not a fit"
        yield from (f"{name}: {array.dtype} ({_sizes(array)})" for name, array in arrays.items())
        return
    if damage := find_damage(place):
        yield f"{place}: a damaged xfme fit"
        raise checksums.damage(place, damage)
    with read_fit(place) as fit:
        view = FitView(fit)
        shown = view.settings_as_text
        yield from filter(
            None,
            [nothing_fitted(fit), failures(json.loads(fit.attrs.get("failed_sessions", "{}")))],
        )
        yield (
            f"{place}: a complete xfme fit, format version {view.release.format}, "
            f"written by xfme {view.release.version}"
        )
        yield f"Sizes: {_sizes(fit['valid'])}, {_sizes(fit['bin_index'])}"
        yield "Settings: " + ", ".join(f"{n}={shown[n]}" for n in _SETTINGS if n in shown)
        yield from overview(fit)


def _recordings(place: Location) -> dict[str, xr.DataArray] | None:
    """The arrays of what is no fit, by their paths."""
    if not isinstance(find_format(place), Container):
        x = open_recording(str(place), storage_options=place.options)
        return {f"/{x.name}": x}
    with open_tree(place) as tree:
        if Release.of(tree.attrs):
            Release.readable(tree.attrs, str(place))
            return None
        nodes = {node.path.rstrip("/"): node.data_vars for node in tree.subtree}
        return {f"{path}/{name}": arrays[name] for path, arrays in nodes.items() for name in arrays}


def _unfinished(place: Location) -> str | None:
    """How far a run has come, if one has begun here and not ended, and what to do."""
    scratch = replace(place, path=f"{place.path}.partial")
    target = Target(place if place.exists() else scratch)
    attrs: dict[str, Any] = target.attrs() or {}
    if "run" not in attrs or (attrs["complete"] and target.location is place):
        return None
    release = Release.readable(attrs, str(place))
    record = json.loads(attrs["run"])
    total = record.get("tasks", 0)
    done = len(target.marks() - {LAYOUT_MARK})
    if attrs["complete"]:
        done = total
    elif record.get("pending") is not None:  # an update keeps the other blocks
        grid = checksums.read_grid(target.location)
        done += int(np.sum(grid.filled & ~grid.pending))
    return f"unfinished, with {done} of {total} blocks done. {advice(release)}"


def _sizes(array: xr.DataArray) -> str:
    return ", ".join(f"{dim} {size}" for dim, size in array.sizes.items())
