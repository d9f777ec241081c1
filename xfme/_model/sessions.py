"""Stack sessions of different lengths into one array, padded with NaN."""

import functools
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, first_line, listed, located
from xfme._inputs.clock import Clock, read_clock, with_stamps
from xfme._inputs.containers import warn_of_passed_nodes, with_inherited
from xfme._inputs.dimensions import candidates, find_dim, pick_variable, real_values
from xfme._inputs.labels import CHANNEL_UNITS, carried_coords, read_labels, storable, unlike_units
from xfme._model.options import Content, Options, find_axes
from xfme._quantities.quantity import SPECTRUM_ATTRS

SESSION = "session"
SESSION_DIMS = (SESSION, "subject")  # a stored fit can be updated along the first that it has
_UNOPENED = "xfme-unopened"


@functools.lru_cache(64)
def unopened(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return a Dask array that stands for samples which nothing is to read."""
    import dask.array as da

    name = f"{_UNOPENED}-{shape}-{np.dtype(dtype)}"
    graph = {(name, *(0,) * len(shape)): (_refuse_reading,)}
    meta = np.empty((0,) * len(shape), dtype)
    return da.Array(graph, name, tuple((size,) for size in shape), meta=meta)


def _refuse_reading() -> None:
    raise AssertionError("the samples of a file that was not opened are needed")


def _is_unopened(x: xr.DataArray) -> bool:
    return bool(x.chunks) and any(str(name).startswith(_UNOPENED) for name in x.data.dask.layers)


def tree_sessions(tree: xr.DataTree, options: Options) -> dict[str, xr.DataArray]:
    """The recording in each node that has one, by the node's path."""
    variable = options.variable
    replicate = options.replicate
    along = options.along
    sessions = {}
    for node in tree.subtree:
        dataset = with_inherited(node)
        if not any(
            name == variable if variable else _is_recording(array, replicate, along)
            for name, array in dataset.data_vars.items()
        ):
            continue
        name = node.path.removeprefix(tree.path).strip("/") or tree.name or "root"
        sessions[name] = pick_variable(dataset, variable, replicate=replicate, along=along)
    if not sessions:
        raise XfmeError("No node holds the recording; check variable=, or name time=.")
    warn_of_passed_nodes(tree, variable)
    return sessions


def _is_recording(x: xr.DataArray, replicate: str | None, along: str | None) -> bool:
    """Whether a variable has trials or time. One with a misnamed time is then refused, not lost."""
    has_trials = x.ndim > 1 and candidates(x.dims, "replicate", replicate)
    return bool(has_trials or candidates(x.dims, "time", along))


def stack_sessions(sessions: Mapping[str, xr.DataArray], options: Options) -> xr.DataArray:
    """Join recordings along a new first dimension, in the natural order of their names."""
    names = sorted(sessions, key=_natural)
    replicate, along, content = find_axes(sessions[names[0]], options)
    if SESSION in sessions[names[0]].dims:
        raise XfmeError(f"The recordings have a {SESSION!r} dimension already; rename it.")
    arrays: list[xr.DataArray] = []
    clocks: list[Clock] = []
    for name in names:
        with located(f"Session {name!r}"):
            x = real_values(sessions[name])
            if content is Content.SERIES and along in x.dims:
                x = with_stamps(x, along)
                clocks.append(read_clock(x, along, options.fs, options.frequency_units))
                x = x.isel({along: slice(None, None, -1)}) if clocks[-1].descending else x
        arrays.append(x)
        _check_alike(arrays, names, along, clocks)
        if (outer := options.outer) and not x[outer].variable.equals(arrays[0][outer].variable):
            raise XfmeError(
                f"Session {name!r} has another {outer!r} than {names[0]!r}; make them alike."
            )
    first = arrays[0]
    longest = max(x.sizes[replicate] for x in arrays)
    stacked = _concatenate(
        [_pad(x.transpose(*first.dims), replicate, along, longest) for x in arrays]
    )
    axis = {name: coord for name, coord in first.coords.variables.items() if coord.dims == (along,)}
    if clocks and _start_apart(arrays, along, names, options) and "units" in axis[along].attrs:
        axis[along] = xr.Variable(
            along, axis[along].values - axis[along].values[0], axis[along].attrs
        )
    stacked = stacked.assign_coords(axis | {SESSION: np.array(names, object)})
    return _described(stacked, arrays)


def _start_apart(
    arrays: list[xr.DataArray], along: str, names: list[str], options: Options
) -> bool:
    """Whether the sessions' trials start at different times, which is refused for spectrograms."""
    if not all(along in x.coords and x[along].dtype.kind in "iuf" for x in arrays):
        return False
    starts = np.array([x[along].values[0] for x in arrays], float)
    step = np.ptp(arrays[0][along].values[:2])
    apart = np.flatnonzero(np.abs(starts - starts[0]) > step / 2)
    if len(apart) and options.is_over_time:
        raise XfmeError(
            f"The trials of session {names[apart[0]]!r} start at {starts[apart[0]]:g}, and those "
            f"of {names[0]!r} at {starts[0]:g}, so their windows would not match; cut them alike."
        )
    return bool(len(apart))


def stack_continuous(sessions: Mapping[str, xr.DataArray], options: Options) -> xr.DataArray:
    """Join recordings that are not yet cut. They start together, and end in NaN if short."""
    names = sorted(sessions, key=_natural)
    along = find_dim(sessions[names[0]], "time", options.time)
    longest = max(sessions.values(), key=lambda x: x.sizes.get(along, 0))
    arrays: list[xr.DataArray] = []
    clocks: list[Clock] = []
    for name in names:
        x = sessions[name]
        with located(f"Session {name!r}"):
            clocks.append(read_clock(x, find_dim(x, "time", along), options.fs))
        x = x.isel({along: slice(None, None, -1)}) if clocks[-1].descending else x
        x = x.drop_vars(along, errors="ignore")
        arrays.append(x.pad({along: (0, longest.sizes[along] - x.sizes[along])}, keep_attrs=True))
        _check_alike(arrays, names, along, clocks)
    stacked = _concatenate([x.transpose(*longest.dims) for x in arrays])
    if along in longest.coords:
        stacked = stacked.assign_coords({along: longest[along].sortby(along).variable})
    return _described(stacked.assign_coords({SESSION: np.array(names, object)}), arrays)


def _described(stacked: xr.DataArray, arrays: list[xr.DataArray]) -> xr.DataArray:
    """Take the first session's name and attributes, but a unit only if all share it."""
    if unlike := unlike_units(stacked):
        raise XfmeError(f"Among the sessions, {unlike}. Make them alike, or fit them one by one.")
    stacked.attrs = dict(arrays[0].attrs)
    stacked.name = arrays[0].name
    if any(x.attrs.get("units") != stacked.attrs.get("units") for x in arrays):
        stacked.attrs.pop("units", None)
    return stacked


def _check_alike(
    arrays: list[xr.DataArray], names: list[str], along: str, clocks: list[Clock]
) -> None:
    if problem := _mismatch(arrays[-1], arrays[0], along, clocks):
        raise XfmeError(
            f"Session {names[len(arrays) - 1]!r} does not match {names[0]!r}: {problem}. "
            "Make them alike, or fit them one by one."
        )


def _natural(name: str) -> list[str | int]:
    """Sort 's2' before 's10'."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def _mismatch(x: xr.DataArray, first: xr.DataArray, along: str, clocks: list[Clock]) -> str | None:
    """How the latest session differs from the first. Only series have clocks."""
    if set(x.dims) != set(first.dims):
        return f"dimensions {listed(x.dims)} against {listed(first.dims)}"
    if x.sizes[along] != first.sizes[along]:
        return f"{x.sizes[along]} samples against {first.sizes[along]}"
    # Channels that state their own units are compared one by one, once they are matched.
    stated = [
        set(np.ravel(y[CHANNEL_UNITS].values)) for y in (x, first) if CHANNEL_UNITS in y.coords
    ]
    units = () if len(stated) == 2 and stated[0] != stated[1] else ("units",)
    for name in units if clocks else (*units, *SPECTRUM_ATTRS):
        if x.attrs.get(name) != first.attrs.get(name):
            return f"{name} {x.attrs.get(name)!r} against {first.attrs.get(name)!r}"
    if clocks:
        (fs, unit, *_) = clocks[-1]
        (first_fs, first_unit, *_) = clocks[0]
        is_alike = unit == first_unit and np.isclose(fs, first_fs, 1e-4, 0)
        return None if is_alike else f"sampled at {fs:g} {unit} against {first_fs:g} {first_unit}"
    for name, coord in first.coords.variables.items():
        if coord.dims == (along,) and not (name in x.coords and coord.identical(x[name].variable)):
            return f"another coordinate {name!r}"
    return None


def _pad(x: xr.DataArray, replicate: str, along: str, longest: int) -> xr.DataArray:
    """Number the replicates from 0, keeping their own labels as a coordinate."""
    coords = carried_coords(x, along, reserved=())
    coords = {
        name: coord.copy(deep=False, data=read_labels(coord)) for name, coord in coords.items()
    }
    for old, new in ((replicate, f"{replicate}_label"), (SESSION, f"{SESSION}_label")):
        if old in coords:
            coords[new] = coords.pop(old)
    values = x.variable.astype(np.result_type(x.dtype, np.float32))
    extra = {replicate: (0, longest - x.sizes[replicate])}
    if x.sizes[replicate] < longest:
        shape = tuple((dict(x.sizes) | {replicate: longest}).values())
        is_real = not _is_unopened(x)  # else a new array is much quicker
        values = (
            values.pad(extra) if is_real else xr.Variable(x.dims, unopened(shape, values.dtype))
        )
        coords = {
            n: _padded_labels(c, extra) if replicate in c.dims else c for n, c in coords.items()
        }
    return xr.DataArray(values, coords)


def _padded_labels(coord: xr.Variable, extra: Mapping[str, tuple[int, int]]) -> xr.Variable:
    """Add missing labels. A cftime date cannot be missing, so the last one is repeated."""
    return coord.pad(extra, "edge" if hasattr(coord.values.flat[0], "calendar") else "constant")


def _concatenate(arrays: list[xr.DataArray]) -> xr.DataArray:
    """Match other dimensions by label. What a session lacks is missing there."""
    labels = [x.coords.to_dataset().reset_coords() for x in arrays]
    try:
        joined = xr.concat(labels, SESSION, join="outer", data_vars="all", coords="minimal")
        stacked = xr.concat([_bare(x, joined) for x in arrays], SESSION, join="outer")
    except (ValueError, TypeError) as error:
        raise XfmeError(
            f"The sessions cannot be aligned ({first_line(error)}); "
            "give their dimensions unique labels, or fit them one by one."
        ) from error
    coords = {name: _shared(label.variable) for name, label in joined.data_vars.items()}
    if all("channel" in x.indexes for x in arrays):
        coords |= _channel_labels(joined, arrays)
    return stacked.assign_coords({name: storable(label) for name, label in coords.items()})


def _bare(x: xr.DataArray, joined: xr.Dataset) -> xr.DataArray:
    """Drop all labels but the indexes. Unopened samples take the joined ones, to spare the work."""
    if not _is_unopened(x):
        return x.reset_coords(drop=True)
    shape = tuple(joined.sizes[dim] if dim in x.xindexes else n for dim, n in x.sizes.items())
    indexes = xr.Coordinates(
        {dim: joined.variables[dim] for dim in x.xindexes},
        {dim: joined.xindexes[dim] for dim in x.xindexes},
    )
    return xr.DataArray(unopened(shape, x.dtype), indexes, x.dims, x.name, x.attrs)


def _shared(label: xr.Variable) -> xr.Variable:
    first = label.isel({SESSION: 0})
    return first if first.broadcast_equals(label) else label


def _channel_labels(joined: xr.Dataset, arrays: list[xr.DataArray]) -> dict[Hashable, xr.Variable]:
    """Reduce the channels' labels to one dimension, where all sessions that have a channel agree.

    A channel that a session lacks does not count as bad there.
    """
    present = np.array([joined.indexes["channel"].isin(x.indexes["channel"]) for x in arrays])
    coords: dict[Hashable, xr.Variable] = {}
    for name, label in joined.data_vars.variables.items():
        if label.dims != (SESSION, "channel") or not re.fullmatch("channel_.*|bad", str(name)):
            continue
        first = label.isel({SESSION: xr.Variable("channel", present.argmax(axis=0))})
        agrees = (label == first) | (label.isnull() & first.isnull())
        if name == "bad":
            coords[name] = _shared(label == 1)
        elif agrees.values[present].all():
            coords[name] = first
    return coords
