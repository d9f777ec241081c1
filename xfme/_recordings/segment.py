"""Cut a continuous recording into segments, epochs or its own trials. None spans a break."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._design.covariates import POSITION
from xfme._errors import (
    MOST_SECONDS,
    NoTrialsError,
    XfmeError,
    check_count,
    check_number,
    listed,
    public,
)
from xfme._inputs.clock import PER_SAMPLE, Duration, calendar_attrs, read_clock, time_unit
from xfme._inputs.containers import Labelled, Transform, Transformed, Variables
from xfme._inputs.dimensions import find_dim
from xfme._inputs.labels import (
    carried_coords,
    column_coords,
    plain_attrs,
    read_labels,
    storable,
)
from xfme._recordings.continuous import LASTING, PART, Continuous

ONSET = "replicate_onset"  # in seconds; it shows where trials overlap
LEFT_OVER = "samples_left_over"
_OWN_COLUMNS = ["sample", "event", "n_samples", LASTING]


def segment_starts(edges: Array, length: int) -> Array:
    """Return the first sample of each segment. They start afresh after each break."""
    length = check_count("The number of samples in a segment", length, least=2)
    longest = int(np.diff(edges).max())
    if longest < length:
        where = "recorded" if len(edges) == 2 else f"of the longest of {len(edges) - 1} parts"
        way = "" if len(edges) == 2 else " between the recording's breaks; cut shorter ones"
        raise NoTrialsError(
            f"A segment of {length} samples is longer than the {longest} {where}{way}."
        )
    parts = zip(edges[:-1], edges[1:] - length + 1, strict=True)
    return np.concatenate([np.arange(first, last, length) for first, last in parts])


def cut_segments(recording: Continuous, duration: float) -> xr.DataArray:
    """Cut consecutive pieces of so many seconds, labelled as `segment` labels them."""
    length = round(check_number("segment", duration, 0, MOST_SECONDS) * recording.fs)
    edges = recording.edges
    starts = segment_starts(edges, length)
    coords = {
        "start": xr.Variable("replicate", starts / recording.fs, {"units": "s"}),
        "replicate": xr.Variable("replicate", np.arange(len(starts))),
        "time": _time_coord(0, length, recording.fs),
    }
    if len(edges) > 2:
        parts = np.searchsorted(edges, starts, "right") - 1
        coords[PART] = xr.Variable("replicate", parts.astype(np.int32))
    pieces = recording.pieces(starts, length, coords)
    pieces.attrs[LEFT_OVER] = recording.n_times - len(starts) * length
    return pieces


def cut_epochs(
    recording: Continuous, epoch: tuple[float, float] | None, names: Sequence[str]
) -> xr.DataArray:
    """Cut trials around the named events, or all. Without `epoch`, take the recording's own."""
    events = _chosen_events(recording, names).sort_values("sample", kind="stable")
    if epoch is None:
        first = 0
        length = _common_length(events, recording)
    else:
        first = round(epoch[0] * recording.fs)
        length = round((epoch[1] - epoch[0]) * recording.fs)
    length = check_count("The number of samples in an epoch", length, least=2)
    starts = events["sample"].to_numpy(float) + float(first)
    is_whole = _is_whole(starts, length, recording.edges)
    if epoch is None:
        is_whole &= events["n_samples"].to_numpy() >= length
    if not is_whole.any():
        raise NoTrialsError(
            f"None of the {len(events)} epochs lies within the {recording.n_times / recording.fs:g}"
            " s recorded and clear of breaks; epoch= and the events' onsets are in seconds."
        )
    if not is_whole.all():
        warnings.warn(
            f"{np.sum(~is_whole)} of {len(events)} epochs reach past an end of the recording or "
            f"across a break{', or are empty' if epoch is None else ''}, and are left out.",
            stacklevel=2,
        )
    events = events[is_whole]
    numbers = np.flatnonzero(is_whole)
    labels = {"replicate": numbers, POSITION: numbers, ONSET: events["sample"] / recording.fs}
    coords = event_coords(labels, events, recording.coords) | {
        "time": _time_coord(first, length, recording.fs)
    }
    return recording.pieces(starts[is_whole].astype(int), length, coords)


def cut_within_events(recording: Continuous, duration: float, names: Sequence[str]) -> xr.DataArray:
    """Cut segments within the named events, such as sleep stages, and label them so."""
    length = round(check_number("segment", duration, 0, MOST_SECONDS) * recording.fs)
    length = check_count("The number of samples in a segment", length, least=2)
    events = _chosen_events(recording, names).sort_values("sample", kind="stable")
    lasting = np.nan_to_num(events.get(LASTING, events.get("n_samples", np.zeros(len(events)))))
    starts: list[int] = []
    rows: list[int] = []
    for row, (first, count) in enumerate(zip(events["sample"], lasting, strict=True)):
        edges = np.unique(recording.edges.clip(first, first + int(count)))
        for start, stop in itertools.pairwise(edges.tolist()):
            starts += (inside := range(start, stop - length + 1, length))
            rows += [row] * len(inside)
    if not starts:
        raise NoTrialsError(
            f"No event named {listed(names)} lasts for a segment of {duration:g} s; for events "
            "without durations, use epoch=(start, stop) (--epoch)."
        )
    firsts = np.array(starts)
    if np.any(np.diff(firsts) < length):
        raise XfmeError(
            f"Some of the events {listed(names)} overlap, at "
            f"{firsts[1:][np.diff(firsts) < length][0] / recording.fs:g} s; name fewer."
        )
    numbers = {"replicate": np.arange(len(firsts)), "start": firsts / recording.fs}
    coords = event_coords(numbers, events.iloc[rows], recording.coords)
    return recording.pieces(firsts, length, coords | {"time": _time_coord(0, length, recording.fs)})


def event_coords(
    numbers: dict[str, Array], events: pd.DataFrame, others: Collection[str]
) -> dict[str, xr.Variable]:
    """Label trials by the rows of a recording's `events`."""
    table = events.drop(columns=_OWN_COLUMNS, errors="ignore")
    return trial_coords(numbers, events["event"].to_numpy(object), table, others)


def trial_coords(
    numbers: dict[str, Array], events: Array, table: pd.DataFrame, others: Collection[str]
) -> dict[str, xr.Variable]:
    """Label trials by their numbers, events and columns, clear of the `others` coordinates' names.

    The `condition` is the event, unless the table has such a column.
    """
    taken = {*numbers, "event", *others, "time", "signal"}
    columns = numbers | {"event": events, "condition": events}
    coords = {name: storable(xr.Variable("replicate", values)) for name, values in columns.items()}
    for name, coord in column_coords(table, "replicate").items():
        coords[f"metadata_{name}" if name in taken else name] = coord
    return coords


def is_named(event: str, name: str) -> bool:
    """Whether the name is the event's, or some of its tags, as "cue" is of "cue/left"."""
    return _tags(name) <= _tags(event)


def _tags(name: str) -> set[str]:
    """Split an event's name at slashes, reading 11.0 as 11, as EEGLAB and spreadsheets write it."""
    return {re.sub(r"^(-?\d+)\.0+$", r"\1", tag) for tag in name.split("/")}


def named_events(events: Iterable[str], names: Sequence[str]) -> list[str]:
    """List the distinct events that the names match. An unknown name is split at commas."""

    def plain(text: str) -> str:
        return "".join(text.casefold().split())

    labels = list(dict.fromkeys(events))
    parts = [part for name in names for part in ([name] if name in labels else name.split(","))]
    found = [label for label in labels if any(is_named(label, part) for part in parts)]
    alike = [label for label in labels if any(is_named(plain(label), plain(p)) for p in parts)]
    if found and (missed := [label for label in alike if label not in found]):
        warnings.warn(
            f"The events {listed(missed)} differ from those asked for only in case or spaces, and "
            "are left out; name them too if they are the same.",
            stacklevel=2,
        )
    return found


def _chosen_events(recording: Continuous, names: Sequence[str]) -> pd.DataFrame:
    """Find the named events in the recording's table, its triggers, or another column."""

    def named(events: pd.DataFrame) -> pd.DataFrame:
        found = named_events(events["event"], names)
        return events[events["event"].isin(found)] if names else events

    events = named(recording.events)
    if len(events) > 1:
        return events
    more = recording.more_events()
    if len(events := max(events, named(more), key=len)):
        return events
    table = recording.events  # it may have a code or a stage, where its names say less
    for column in [name for name in table if names and name not in _OWN_COLUMNS]:
        codes = table[column].map(lambda code: re.sub(r"\.0$", "", str(code)))
        if len(events := named(table.assign(event=table["event"] + "/" + codes))):
            if column != "value":
                warnings.warn(f"The events are chosen by their {column!r}.", stacklevel=2)
            return events
    if known := sorted({*recording.events["event"], *more["event"]}):
        raise NoTrialsError(f"No event is named {listed(names)}; events= takes {listed(known)}.")
    raise NoTrialsError("The recording has no events; cut it with segment=SECONDS (--segment).")


def _is_whole(starts: Array, length: int, edges: Array) -> Array:
    """Mark the pieces that lie within one unbroken part."""
    part, last_part = (np.searchsorted(edges, starts + n, "right") for n in (0, length - 1.0))
    return np.asarray((part == last_part) & (part > 0) & (part < len(edges)))


def _common_length(trials: pd.DataFrame, recording: Continuous) -> int:
    """Return the length of the shortest recorded trial, to which all are cut."""
    lengths = trials["n_samples"].to_numpy()
    fs = recording.fs
    counts = (lengths >= 2) & _is_whole(trials["sample"].to_numpy(), 2, recording.edges)
    lengths = lengths[counts] if counts.any() else lengths
    shortest = int(lengths.min())
    longest = int(lengths.max())
    if longest - shortest > 1:
        warnings.warn(
            f"The trials last {shortest / fs:g} to {longest / fs:g} s, and all are cut to the "
            "shortest; choose another span with epoch=(start, stop) (--epoch).",
            stacklevel=2,
        )
    return shortest


def _time_coord(first: int, length: int, fs: float) -> xr.Variable:
    return xr.Variable("time", np.arange(first, first + length) / fs, {"units": "s"})


@public
def segment(
    x: Labelled,
    *,
    variable: Variables = None,
    duration: Duration | None = None,
    samples: int | None = None,
    time: str | None = None,
    fs: float | None = None,
    frequency_units: str | None = None,
) -> Transformed:
    """Cut a recording into consecutive pieces of equal length, without loading it.

    Parameters
    ----------
    x
        A continuous recording, with any other dimensions. Where a coordinate `recording_part`
        changes along time there is a break, after which the pieces start afresh.
    variable
        As for `periodogram`, where `x` is a Dataset or a DataTree.
    duration
        The length of a piece, rounded to whole samples: a timedelta, or text such as `"30D"`,
        `"12h"` or `"1 year"`. A year or a month has its mean length in the data's calendar. A
        number is in seconds, or for daily or monthly stamps in days or years. With
        `frequency_units` it is in their inverse.
    samples
        The length of a piece in samples. Give this or `duration`.
    time, fs
        The time dimension and the sampling rate, where they cannot be read from `x`.
    frequency_units
        The unit of `fs`, as for `periodogram`. The pieces' time is in its inverse.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or xarray.DataTree
        The pieces along `replicate`, with the first stamp of each as `start`, and the first
        value of every other coordinate along time. The attribute `samples_left_over` counts
        what remained at the end, and before each break.

    See Also
    --------
    open_recording : Cut files into segments or epochs as they are read.

    Notes
    -----
    Segments do not overlap, since overlapping ones would share their noise. Their length sets the
    distance between frequencies, which is its inverse.

    Examples
    --------
    >>> x = xr.DataArray(np.random.default_rng(0).normal(size=1050), dims="time")
    >>> pieces = x.fme.segment(duration=2, fs=100)
    >>> pieces.shape, pieces.attrs["samples_left_over"]
    ((5, 200), 50)
    """
    if (duration is None) == (samples is None):
        raise XfmeError("Give the length of a segment as either duration= or samples=.")
    cut = partial(cut_series, duration, samples, time, fs, frequency_units=frequency_units)
    return Transform.along_time(cut, time)(x, variable)


def cut_series(
    duration: Duration | None,
    samples: int | None,
    time: str | None,
    fs: float | None,
    x: xr.DataArray,
    frequency_units: str | None = None,
) -> xr.DataArray:
    """Cut one array as `segment` describes. `fs` is in `frequency_units`, if they are given."""
    dim = find_dim(x, "time", time)
    if "replicate" in x.dims:
        raise XfmeError(
            "This recording is in replicates already. Fit it as it is, or to cut each replicate "
            "further, rename that dimension first."
        )
    clock = read_clock(x, dim, fs, frequency_units)
    if duration is not None:
        if clock.unit == PER_SAMPLE:
            raise XfmeError("duration= needs a sampling rate; pass fs=, or use samples=.")
        samples = clock.samples("duration", duration)
        if samples < 2:
            unit = time_unit(clock.unit)
            read = f", read as {duration} {unit}," if isinstance(duration, Real) else ""
            raise XfmeError(
                f"duration={duration!r}{read} is too short: a segment needs at least 2 samples, "
                f"and they are {1 / clock.fs:g} {unit} apart. Name its unit, as in '30D'."
            )
    length = check_count("The number of samples in a segment", samples, least=2)
    x = x.isel({dim: slice(None, None, -1)}) if clock.descending else x
    x = x.transpose(..., dim)
    starts = segment_starts(_edges(x, dim), length)

    coords = carried_coords(x, dim, ["replicate", "start"])
    for name, coord in x.coords.variables.items():
        if coord.dims == (dim,):
            first = xr.Variable("replicate", read_labels(coord[starts]), coord.attrs)
            coords["start" if name == dim else name] = storable(first)
    units = {"units": time_unit(clock.unit), **calendar_attrs(clock)}
    coords[dim] = xr.Variable(dim, np.arange(length) / clock.fs, units)
    coords["replicate"] = xr.Variable("replicate", np.arange(len(starts)))
    attrs = plain_attrs(x.attrs) | {LEFT_OVER: x.sizes[dim] - len(starts) * length}
    dims = (*x.dims[:-1], "replicate", dim)
    return xr.DataArray(_segment_values(x, starts, length), coords, dims, x.name, attrs)


def _edges(x: xr.DataArray, dim: str) -> Array:
    """Return where each unbroken part begins, and where the last one ends."""
    breaks = np.empty(0, int)
    if PART in x.coords and dim in x[PART].dims:
        parts = read_labels(x[PART].variable.transpose(..., dim)).reshape(-1, x.sizes[dim])
        breaks = np.flatnonzero((np.abs(np.diff(parts)) > 0).any(axis=0)) + 1
    return np.array([0, *breaks, x.sizes[dim]])


def _segment_values(x: xr.DataArray, starts: Array, length: int) -> Any:
    """Drop the samples that no segment takes, and reshape the rest into segments."""
    runs = np.split(starts, np.flatnonzero(np.diff(starts) != length) + 1)
    kept = [x.variable[..., run[0] : run[-1] + length].data for run in runs]
    values: Any = np.concatenate(kept, axis=-1) if len(kept) > 1 else kept[0]
    if x.chunks is not None:
        span = x.data.chunksize[-1] // length * length
        values = values.rechunk({x.ndim - 1: max(span, length)})
    return values.reshape(*x.shape[:-1], len(starts), length)
