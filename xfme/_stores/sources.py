"""Turn whatever names a source into one Dask array, and fingerprint it."""

import contextlib
import glob
import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed, located
from xfme._kernels.spectra.periodogram import working_dtype
from xfme._labelled.fitting.axes import find_axes
from xfme._labelled.fitting.options import Options
from xfme._labelled.fitting.sessions import stack_sessions, tree_sessions
from xfme._labelled.inputs.dimensions import candidates, find_dim, pick_variable, real_values
from xfme._labelled.inputs.plans import Plan, block_values
from xfme._labelled.transforms.segment import segment
from xfme._stores.formats import open_tree
from xfme._stores.location import Location, PathLike

Source: TypeAlias = PathLike | Sequence[PathLike] | xr.DataArray | xr.Dataset | xr.DataTree

_READ_VALUES = 2**22
_SINGLE = ""  # the name of a recording that is not one of several sessions


class Recording(NamedTuple):
    """An opened source."""

    x: xr.DataArray
    fingerprint: str
    left_over: int  # samples after the last whole segment, in all sessions


@contextlib.contextmanager
def open_source(
    source: Source,
    target: Location,
    options: Options,
    duration: float | None,
    storage_options: dict[str, Any] | None,
) -> Iterator[Recording]:
    """Open the source for as long as it is needed, in the chunks that its plan will read."""
    with contextlib.ExitStack() as files:
        evidence: list[object] = []
        if isinstance(source, xr.DataArray | xr.Dataset | xr.DataTree):
            sessions = _sessions(source, options, duration)
            locations = [
                Location.of(path, None)
                for x in sessions.values()
                if os.path.exists(
                    path := str(x.encoding.get("source", source.encoding.get("source", "")))
                )
            ]
            _check_apart(locations, target)
            evidence += [(name, _content(x)) for name, x in sessions.items()]
        else:
            named = _locate(source, target, storage_options)
            locations, sessions = list(named.values()), {}
            _check_apart(locations, target)
            for name, location in named.items():  # in turn: netCDF cannot be opened in threads
                tree = files.enter_context(open_tree(location))
                with located(str(location)):
                    data = tree if tree.children else tree.to_dataset()
                    found = _sessions(data, options, duration)
                sessions |= {f"{name}/{node}".strip("/"): x for node, x in found.items()}
        evidence += [location.signature() for location in locations]
        left_over = 0
        if duration is not None:
            sessions = {name: _segment(x, duration, options) for name, x in sessions.items()}
            left_over = sum(x.attrs["samples_left_over"] for x in sessions.values())
        yield Recording(_join(sessions, options), digest(evidence), left_over)


def digest(evidence: object) -> str:
    """A short hash of anything with a stable `repr`."""
    return hashlib.sha256(repr(evidence).encode()).hexdigest()[:32]


def _locate(
    source: PathLike | Sequence[PathLike], target: Location, storage_options: dict[str, Any] | None
) -> dict[str, Location]:
    """Expand patterns. Several files, or any pattern, make sessions named after the files."""
    several = isinstance(source, list | tuple)
    found = []
    for given in source if isinstance(source, list | tuple) else [source]:
        location = Location.of(given, storage_options)  # type: ignore[arg-type]
        if not glob.has_magic(location.path) or location.exists():
            found.append(location)
            continue
        several = True
        matches = [replace(location, path=path) for path in location.fs.glob(location.path)]
        matches = [m for m in matches if m.path not in (target.path, f"{target.path}.partial")]
        if not matches:
            raise XfmeError(f"Nothing matches {location}.")
        found += matches
    if not found:
        raise XfmeError("The list of sources is empty.")
    if not several:
        return {_SINGLE: found[0]}
    shared = os.path.commonpath([location.path.rpartition("/")[0] for location in found])
    paths = [location.path.removeprefix(shared).strip("/") for location in found]
    for names in ([os.path.splitext(path)[0] for path in paths], paths):
        if len(set(names)) == len(names):
            return dict(zip(names, found, strict=True))
    raise XfmeError(f"The same source is given twice among {listed(paths)}.")


def _check_apart(sources: list[Location], target: Location) -> None:
    for source in sources:
        if source.contains(target) or target.contains(source):
            raise XfmeError(f"The target {target} is, holds or lies in the source; choose another.")


def _sessions(
    data: xr.DataArray | xr.Dataset | xr.DataTree, options: Options, duration: float | None
) -> dict[str, xr.DataArray]:
    if isinstance(data, xr.DataTree):
        return tree_sessions(data, options)
    along, continuous = options.along, duration is not None
    picked = pick_variable(
        data, options.variable, replicate=options.replicate, along=along, continuous=continuous
    )
    return {_SINGLE: picked}


def _segment(x: xr.DataArray, duration: float, options: Options) -> xr.DataArray:
    x, time = real_values(x), find_dim(x, "time", options.time)
    if not x.chunks:
        span = max(1, _READ_VALUES * x.sizes[time] // x.size)
        x = x.chunk(dict.fromkeys(x.dims, -1) | {time: span})
    return segment(x, duration=duration, time=options.time, fs=options.fs)


def _join(sessions: dict[str, xr.DataArray], options: Options) -> xr.DataArray:
    first = next(iter(sessions.values()))
    if options.replicate is None and not candidates(first.dims, "replicate", None):
        raise XfmeError(
            f"No replicate dimension among {listed(first.dims)}; name it with replicate= "
            "(--replicate), or cut a continuous recording with segment=SECONDS (--segment)."
        )
    if list(sessions) == [_SINGLE]:
        return _chunk(first, options)
    chunked = {}
    for name, x in sessions.items():
        with located(f"Session {name!r}"):
            chunked[name] = _chunk(x, options)
    return stack_sessions(chunked, options)


def _chunk(x: xr.DataArray, options: Options) -> xr.DataArray:
    """Have each task read its own part of a file, so that nothing is rechunked in memory."""
    if x.chunks:
        return x
    stored = x.encoding.get("preferred_chunks", {})
    x = real_values(x)
    replicate, along, _ = find_axes(x, options)
    sizes = x.variable.transpose(..., replicate, along).sizes
    chunks = [min(stored.get(dim, 1), size) for dim, size in sizes.items()]
    room = block_values(options.memory, working_dtype(x.dtype).itemsize, sizes[along])
    plan = Plan.of(list(sizes.values()), chunks, room)
    values = x.variable.chunk(
        dict(zip(sizes, plan.reading, strict=True)), name=f"read-{os.urandom(8).hex()}"
    )
    return x.copy(deep=False, data=values.data)


def _content(x: xr.DataArray) -> object:
    """Stand in for the values: all of them, or for Dask the recipe and the first and last ones."""
    if x.chunks:
        corners = [x.variable[(end,) * max(x.ndim - 1, 0)] for end in (0, -1)] if x.size else []
        return x.data.name, [corner.values.tobytes() for corner in corners]
    running = hashlib.sha256()
    leading = next((n for n in range(x.ndim) if np.prod(x.shape[n:]) <= _READ_VALUES), x.ndim - 1)
    for index in np.ndindex(x.shape[:leading]):
        running.update(x.variable[index].values.tobytes())
    return running.hexdigest()
