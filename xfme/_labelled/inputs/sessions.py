"""Stack sessions of different lengths into one array, padded with NaN."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, first_line, listed
from xfme._labelled.inputs.clock import read_clock
from xfme._labelled.inputs.dimensions import candidates, find_dim, pick_variable, real_values
from xfme._labelled.inputs.labels import carried_coords, read_labels, storable

SESSION = "session"


def tree_sessions(
    tree: xr.DataTree, variable: str | None, replicate: str | None, along: str | None
) -> dict[str, xr.DataArray]:
    """The recording in each node that has one, by the node's path."""
    sessions = {}
    for node in tree.subtree:
        dataset = node.to_dataset()
        if not any(
            name == variable if variable else _is_recording(array, replicate, along)
            for name, array in dataset.data_vars.items()
        ):
            continue
        for parent in node.parents:  # from the nearest up; xarray hands down only indexes
            dataset.attrs = parent.attrs | dataset.attrs
            dataset = dataset.assign_coords(
                {
                    name: coord
                    for name, coord in parent.coords.variables.items()
                    if name not in dataset.variables and set(coord.dims) <= set(dataset.dims)
                }
            )
        name = node.path.removeprefix(tree.path).strip("/") or tree.name or "root"
        sessions[name] = pick_variable(dataset, variable, replicate=replicate, along=along)
    if not sessions:
        raise XfmeError("No node holds the recording; check variable=, or name time=.")
    return sessions


def _is_recording(x: xr.DataArray, replicate: str | None, along: str | None) -> bool:
    """Trials of anything count, so that a session with a misnamed time is refused, not lost."""
    has_trials = x.ndim > 1 and candidates(x.dims, "replicate", replicate)
    return bool(has_trials or candidates(x.dims, "time", along))


def stack_sessions(
    sessions: Mapping[str, xr.DataArray],
    replicate: str | None,
    time: str | None,
    curve: str | None,
    fs: float | None,
) -> xr.DataArray:
    """Join recordings along a new first dimension, in the natural order of their names."""
    names = sorted(sessions, key=_natural)
    arrays = [real_values(sessions[name]) for name in names]
    along = find_dim(arrays[0], "time", curve or time, taken=replicate)
    replicate = find_dim(arrays[0], "replicate", replicate, taken=along)
    if SESSION in arrays[0].dims:
        raise XfmeError(f"The recordings have a {SESSION!r} dimension already; rename it.")
    if curve is None:
        clocks = [read_clock(x, along, fs) if along in x.dims else None for x in arrays]
        arrays = [
            x.isel({along: slice(None, None, -1)}) if clock and clock.descending else x
            for x, clock in zip(arrays, clocks, strict=True)
        ]
        for name, clock in zip(names, clocks, strict=True):
            if not (clock and clocks[0]):
                continue
            if clock.unit != clocks[0].unit or not np.isclose(clock.fs, clocks[0].fs, 1e-4, 0):
                raise XfmeError(
                    f"Session {name!r} is sampled at {clock.fs:g} {clock.unit} and {names[0]!r} "
                    f"at {clocks[0].fs:g} {clocks[0].unit}; resample them, or fit them one by one."
                )
    first = arrays[0]
    for name, x in zip(names, arrays, strict=True):
        _check_alike(name, x, names[0], first, along, same_axis=curve is not None)
    longest = max(x.sizes[replicate] for x in arrays)
    padded = [_pad(x.transpose(*first.dims), replicate, along, longest) for x in arrays]
    stacked = _concatenate(padded)
    if along in first.coords:
        stacked = stacked.assign_coords({along: first[along].variable})
    stacked = stacked.assign_coords({SESSION: np.array(names, object)})
    stacked.attrs, stacked.name = dict(first.attrs), first.name
    return stacked


def _natural(name: str) -> list[str | int]:
    """Sort 's2' before 's10'."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]


def _check_alike(
    name: str, x: xr.DataArray, first_name: str, first: xr.DataArray, along: str, same_axis: bool
) -> None:
    if set(x.dims) != set(first.dims):
        problem = f"dimensions {listed(x.dims)} against {listed(first.dims)}"
    elif x.sizes[along] != first.sizes[along]:
        problem = f"{x.sizes[along]} samples against {first.sizes[along]}"
    elif x.attrs.get("units") != first.attrs.get("units"):
        problem = f"units {x.attrs.get('units')!r} against {first.attrs.get('units')!r}"
    elif same_axis and not x[along].variable.equals(first[along].variable):
        problem = f"other values of {along!r}"
    else:
        return
    raise XfmeError(
        f"Session {name!r} does not match {first_name!r}: {problem}. "
        "Make them alike, or fit them one by one."
    )


def _pad(x: xr.DataArray, replicate: str, along: str, longest: int) -> xr.DataArray:
    """Number the replicates from 0, keeping their own labels as a coordinate."""
    coords = carried_coords(x, along, reserved=())
    coords = {name: coord.copy(data=read_labels(coord)) for name, coord in coords.items()}
    for old, new in ((replicate, f"{replicate}_label"), (SESSION, f"{SESSION}_label")):
        if old in coords:
            coords[new] = coords.pop(old)
    values = x.variable.astype(np.result_type(x.dtype, np.float32))
    extra = {replicate: (0, longest - x.sizes[replicate])}
    if x.sizes[replicate] < longest:
        values = values.pad(extra)
        coords = {n: c.pad(extra) if replicate in c.dims else c for n, c in coords.items()}
    return xr.DataArray(values, coords)


def _concatenate(arrays: list[xr.DataArray]) -> xr.DataArray:
    """Match other dimensions by label. What a session lacks is missing there."""
    bare = [x.reset_coords(drop=True) for x in arrays]
    labels = [x.coords.to_dataset().reset_coords() for x in arrays]
    try:
        stacked = xr.concat(bare, SESSION, join="outer")
        joined = xr.concat(labels, SESSION, join="outer", data_vars="all", coords="minimal")
    except (ValueError, TypeError) as error:
        raise XfmeError(
            f"The sessions cannot be aligned ({first_line(error)}); "
            "give their dimensions unique labels, or fit them one by one."
        ) from error
    coords = {}
    for name, label in joined.data_vars.items():
        shared = label.variable.isel({SESSION: 0})
        coords[name] = storable(
            shared if shared.broadcast_equals(label.variable) else label.variable
        )
    return stacked.assign_coords(coords)
