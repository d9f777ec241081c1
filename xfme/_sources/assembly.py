"""Cut opened recordings into replicates, resample them to one rate, and join them with Dask."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xfme._errors import MOST_SECONDS, XfmeError, check_number, listed, located
from xfme._inputs.chunks import Plan, block_values, fit_chunks
from xfme._inputs.clock import Duration, in_seconds, is_per_time
from xfme._inputs.containers import Transform
from xfme._inputs.dimensions import candidates, find_dim, real_values, warn_of_overlap
from xfme._inputs.tables import with_columns
from xfme._model.options import Content, Options, find_axes
from xfme._model.sessions import SESSION, SESSION_DIMS, stack_continuous, stack_sessions
from xfme._quantities.kernels.fourier import working_dtype
from xfme._recordings.continuous import READ_PREFIX, Continuous
from xfme._recordings.segment import (
    LEFT_OVER,
    ONSET,
    cut_epochs,
    cut_segments,
    cut_series,
    cut_within_events,
    is_named,
    named_events,
)
from xfme._sources.finding import SINGLE
from xfme._sources.fingerprints import digest

_RATE = "sampling_rate"
_TIME = "time"
_READ_VALUES = 2**22


def _at_one_rate(sessions: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Resample all sessions to the lowest rate, by truncating each trial's Fourier transform."""
    arrays = dict(sessions)
    if not all(_RATE in x.attrs and _TIME in x.coords and _TIME in x.dims for x in arrays.values()):
        return arrays
    if all("stop_time" in x.coords for x in arrays.values()):  # the trials of NWB files
        arrays = _cut_to_shortest(arrays)
    rates = sorted({float(x.attrs[_RATE]) for x in arrays.values()})
    if np.isclose(rates[0], rates[-1], 1e-4, 0):
        return arrays
    named = ", ".join(f"{rate:g}" for rate in rates)
    slowest = min(arrays.values(), key=lambda x: x.attrs[_RATE])
    if not np.allclose(list(map(_seconds, arrays.values())), _seconds(slowest), 1e-4, 0):
        raise XfmeError(
            f"The sessions are sampled at {named} Hz, and their trials differ in duration; "
            "cut ones that are a whole number of samples at every rate, such as whole seconds."
        )
    warnings.warn(
        f"The sessions are sampled at {named} Hz, and are all taken at {rates[0]:g} Hz. "
        f"Their filters may differ near the top, so keep fmax below {rates[0] / 3:.3g}.",
        stacklevel=2,
    )
    return {name: _resampled(x, slowest) for name, x in arrays.items()}


def _seconds(x: xr.DataArray) -> float:
    return x.sizes[_TIME] / float(x.attrs[_RATE])


def _cut_to_shortest(arrays: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    shortest = min(map(_seconds, arrays.values()))
    if shortest < max(map(_seconds, arrays.values())):
        warnings.warn(f"All trials are cut to the shortest, of {shortest:g} s.", stacklevel=2)
    return {k: x.isel({_TIME: slice(round(shortest * x.attrs[_RATE]))}) for k, x in arrays.items()}


def _resampled(x: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    if (size := like.sizes[_TIME]) == x.sizes[_TIME]:
        return x
    x = x.transpose(..., _TIME)
    values = x.data.rechunk({x.ndim - 1: -1})
    values = values.map_blocks(
        scipy.signal.resample,
        size,
        None,
        -1,
        chunks=(*values.chunks[:-1], (size,)),
        meta=np.empty((0,) * x.ndim, x.dtype),
    )
    coords = {name: coord for name, coord in x.coords.variables.items() if _TIME not in coord.dims}
    attrs = x.attrs | {_RATE: like.attrs[_RATE]}
    return xr.DataArray(values, coords | {_TIME: like[_TIME].variable}, x.dims, x.name, attrs)


@dataclass(frozen=True)
class Cut:
    """How a continuous recording becomes replicates."""

    segment: Duration | None
    epoch: tuple[float, float] | None
    events: tuple[str, ...]

    def __post_init__(self) -> None:
        if self.segment is not None and self.epoch is not None:
            raise XfmeError("Give either segment= or epoch=.")
        if self.epoch is None:
            return
        if np.asarray(self.epoch, object).shape != (2,):
            raise XfmeError(f"epoch must be (start, stop) in seconds, not {self.epoch!r}.")
        start = check_number("epoch", self.epoch[0], -MOST_SECONDS, MOST_SECONDS)
        check_number("The stop of epoch", self.epoch[1], start, MOST_SECONDS)


class SessionArray(NamedTuple):
    """A recording's array, and what identifies its values if anything does."""

    x: xr.DataArray
    token: object = None
    array: str | None = None  # its path within a Zarr store
    remembered: str | None = None  # the fingerprint of one whose file was not opened
    is_single: bool = False  # whether its file has single precision at most


def cut_continuous(recording: Continuous, cut: Cut, fs: float | None) -> xr.DataArray:
    """Cut a recording into segments, epochs or its own trials, or else return it whole."""
    if fs is not None and check_number("fs", fs, low=0) != recording.fs:
        if abs(fs / recording.fs - 1) > 1e-3:
            message = (
                f"fs={fs:g} disagrees with the file, which says {recording.fs:g} Hz; using fs."
            )
            warnings.warn(message, stacklevel=2)
        recording = replace(recording, fs=fs, attrs=recording.attrs | {"sampling_rate": fs})
    if cut.segment is not None and cut.events:
        return cut_within_events(recording, in_seconds("segment", cut.segment), cut.events)
    if cut.segment is not None:
        return cut_segments(recording, in_seconds("segment", cut.segment))
    if cut.epoch is not None or "n_samples" in recording.events:
        return cut_epochs(recording, cut.epoch, cut.events)
    if cut.events:
        raise XfmeError("events= needs epoch=(start, stop), the seconds to take around each.")
    return recording.whole()


def cut_array(session: SessionArray, cut: Cut, options: Options) -> xr.DataArray:
    """Cut a continuous array into segments, or select the trials of an array by their events."""
    x = session.x
    if cut.segment is not None and not cut.events:
        x = _chunk_continuous(session, options)
        unit = None if options.fs is None else options.frequency_units
        duration = cut.segment
        if is_per_time(unit) and isinstance(duration, Real):  # it is in seconds all the same
            duration = f"{in_seconds('segment', duration):.9f}s"
        cut_up = partial(cut_series, duration, None, options.time, options.fs, frequency_units=unit)
        return Transform.along_time(cut_up, options.time)(x, None)
    if (cut.epoch, cut.segment) != (None, None) or (cut.events and "event" not in x.coords):
        raise XfmeError(
            "epoch= and events= need a continuous recording with events: a Raw, a file that MNE "
            "reads, NWB or BIDS. Select from other data with .sel()."
        )
    if cut.events:
        if x["event"].ndim != 1:
            raise XfmeError("events= needs `event` along one dimension; select with .where().")
        events = [str(event) for event in x["event"].values]
        is_chosen = np.isin(events, named_events(events, cut.events))
        x = x.isel({x["event"].dims[0]: np.flatnonzero(is_chosen)})
    return x


def check_events(sessions: Mapping[str, SessionArray], cut: Cut) -> None:
    """Refuse the name of an event that no session has."""
    if not cut.events:
        return
    found = {str(event) for x, *_ in sessions.values() for event in x["event"].values}
    names = [part for name in cut.events for part in ([name] if name in found else name.split(","))]
    if unknown := [name for name in names if not any(is_named(event, name) for event in found)]:
        raise XfmeError(f"No epoch has the event {listed(unknown)}; check events= (--events).")


def has_replicates(x: xr.DataArray, options: Options) -> bool:
    return options.replicate is not None or bool(candidates(x.dims, "replicate", None))


def check_cut(x: xr.DataArray, options: Options) -> None:
    if not has_replicates(x, options):
        raise XfmeError(
            f"No replicate dimension among {listed(x.dims)}; name it with replicate= "
            "(--replicate), or cut a continuous recording with segment=SECONDS (--segment) or "
            "around its events with epoch=(START, STOP) (--epoch)."
        )


def join(sessions: Mapping[str, SessionArray], options: Options) -> xr.DataArray:
    """Join the sessions as one array, in the chunks that its fit will read."""
    is_cut = has_replicates(next(iter(sessions.values())).x, options)
    longest = max(_count_replicates(x, options) for x, *_ in sessions.values())
    if list(sessions) == [SINGLE]:
        only = sessions[SINGLE]
        return _chunk(only, longest, options) if is_cut else _chunk_continuous(only, options)
    arrays = {}
    for name, session in sessions.items():
        with located(f"Session {name!r}"):
            arrays[name] = (
                _chunk(session, longest, options) if is_cut else _chunk_continuous(session, options)
            )
    arrays = _at_one_rate(arrays) if is_cut and options.fs is None else arrays
    stacked = (stack_sessions if is_cut else stack_continuous)(arrays, options)
    if LEFT_OVER in stacked.attrs:
        stacked.attrs[LEFT_OVER] = sum(x.attrs.get(LEFT_OVER, 0) for x in arrays.values())
    return stacked


def label_sessions(x: xr.DataArray, labels: pd.DataFrame) -> xr.DataArray:
    """Add a column for each session. Its subject, task and run win a clash of names."""
    rows = labels.reindex(x[SESSION].values) if SESSION in x.dims else labels
    clashes = {"subject", "task", "run"}.intersection(rows, x.coords)
    return with_columns(x.rename({name: f"metadata_{name}" for name in clashes}), SESSION, rows)


def _count_replicates(x: xr.DataArray, options: Options) -> int:
    return max((x.sizes[d] for d in candidates(x.dims, "replicate", options.replicate)), default=1)


def _chunk(session: SessionArray, n_replicates: int, options: Options) -> xr.DataArray:
    """Chunk an array so that each task reads its own part of a file, with no rechunking."""
    if session.x.chunks:
        return session.x
    stored = session.x.encoding.get("preferred_chunks", {})
    x = real_values(session.x)
    replicate, along, content = find_axes(x, options)
    sizes = dict(x.variable.transpose(..., replicate, along).sizes)
    chunks = [min(stored.get(dim, 1), size) for dim, size in sizes.items()]
    room = block_values(options.memory, working_dtype(x.dtype).itemsize, sizes[along])
    if content is Content.SERIES and not {ONSET, "start"} & set(x.coords):
        warn_of_overlap(x.variable.transpose(..., replicate, along))
    sizes[replicate] = n_replicates
    if session.array is not None:  # each stored session can then be renewed by itself
        sizes |= {dim: size for dim, size in zip(sizes, chunks, strict=True) if dim in SESSION_DIMS}
    plan = Plan.of(list(sizes.values()), chunks, room)
    return _chunked(x, dict(zip(sizes, plan.reading, strict=True)), session.token)


def _chunk_continuous(session: SessionArray, options: Options) -> xr.DataArray:
    x = real_values(session.x)
    if x.chunks:
        return x
    time = find_dim(x, "time", options.time)
    room = min(_READ_VALUES, block_values(options.memory, working_dtype(x.dtype).itemsize, 1))
    # Stored chunks are merged, first along time. A source without any is read in slices of it.
    stored = session.x.encoding.get("preferred_chunks") or dict(x.sizes) | {time: 1}
    sizes = {dim: size for dim, size in x.sizes.items() if dim != time} | {time: x.sizes[time]}
    least = [min(stored.get(dim, size), size) for dim, size in sizes.items()]
    most = block_values(options.memory, working_dtype(x.dtype).itemsize, 1)
    chunks = fit_chunks(list(sizes.values()), least, most, max(room, min(math.prod(least), most)))
    return _chunked(x, dict(zip(sizes, chunks, strict=True)), session.token)


def _chunked(x: xr.DataArray, chunks: Mapping[object, int], token: object) -> xr.DataArray:
    name = READ_PREFIX + digest((token, x.shape, chunks)) if token else os.urandom(16).hex()
    return x.copy(deep=False, data=x.variable.chunk(chunks, name=name).data).drop_encoding()
