"""A continuous recording that stays on disk, with its breaks, bad spans and events."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._private.xarray import SlicedArray

PART = "recording_part"  # along time: it counts the breaks so far
READ_PREFIX = "xfme-read-"  # of a Dask array whose name changes with its files, and only then
LASTING = "n_lasting"  # the column of events that has their durations, in samples


class Samples(Protocol):
    """The values of a recording, as (channel, time). They can be sent to a worker."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def chunks(self) -> tuple[int, int]:
        """The least that is worth reading at once."""

    @property
    def files(self) -> "FileStamps": ...

    def read(self, channels: Array, start: int, stop: int) -> Array:
        """Read some channels from `start` to `stop`, as a new array of doubles."""


class Span(NamedTuple):
    """Samples that are marked as bad."""

    start: int
    stop: int
    channels: tuple[int, ...] = ()  # none stands for all


def signal_attrs(fs: float, units: Sequence[str]) -> dict[str, Any]:
    """Build a signal's attributes. It has a unit only if its channels agree on one."""
    distinct = {str(unit) for unit in units} - {""}
    return {"sampling_rate": float(fs)} | ({"units": distinct.pop()} if len(distinct) == 1 else {})


def no_events() -> pd.DataFrame:
    return pd.DataFrame({"sample": np.empty(0, int), "event": np.empty(0, object)})


@dataclass(frozen=True, eq=False)
class Continuous:
    """A recording's labels, breaks, bad spans and events, with samples that are not yet read."""

    samples: Samples
    fs: float
    coords: dict[str, xr.Variable]  # along the channels
    attrs: dict[str, Any]
    breaks: Sequence[int] = ()  # the first sample after each
    bad: Sequence[Span] = ()
    # `sample`, the name as `event`, and any other columns. Trials have `n_samples` too.
    events: pd.DataFrame = field(default_factory=no_events)
    more_events: Callable[[], pd.DataFrame] = no_events  # that take reading, such as triggers

    @property
    def n_times(self) -> int:
        return self.samples.shape[1]

    @property
    def edges(self) -> Array:
        """Where each unbroken part begins, and where the last one ends."""
        return np.unique(np.clip([0, *self.breaks, self.n_times], 0, self.n_times))

    def whole(self) -> xr.DataArray:
        """Return the recording as a lazy array (channel, time)."""
        time = xr.Variable("time", np.arange(self.n_times) / self.fs, {"units": "s"})
        coords = self.coords | {"time": time}
        if len(lengths := np.diff(self.edges)) > 1:
            parts = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
            coords[PART] = xr.Variable("time", parts)
        values = _lazy(_Whole(self.samples, self.bad), ("channel", "time"), self.samples.chunks)
        return _labelled(values, coords, self.attrs)

    def pieces(self, starts: Array, length: int, coords: dict[str, xr.Variable]) -> xr.DataArray:
        """Return pieces of equal length as a lazy array (channel, replicate, time)."""
        channels, span = self.samples.chunks
        values = _lazy(
            _SegmentArray(_Whole(self.samples, self.bad), starts, length),
            ("channel", "replicate", "time"),
            (channels, max(1, span // length), length),
        )
        return _labelled(values, self.coords | coords, self.attrs)


def _lazy(array: SlicedArray, dims: tuple[str, ...], chunks: tuple[int, ...]) -> xr.Variable:
    encoding = {"preferred_chunks": dict(zip(dims, chunks, strict=True))}
    return xr.Variable(dims, array.lazily(), encoding=encoding)


def _labelled(
    values: xr.Variable, coords: dict[str, xr.Variable], attrs: dict[str, Any]
) -> xr.DataArray:
    values.attrs = attrs
    return xr.Dataset({"signal": values}, coords)["signal"]


class _LazyArray(SlicedArray):
    """An array that reads only the values that are indexed."""

    dtype = np.dtype(float)

    def sliced(self, key: tuple[int | slice, ...]) -> Array:
        picked = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        *rows, time = (range(part, part + 1) if isinstance(part, int) else part for part in picked)
        shape = [len(part) for part in picked if isinstance(part, range)]
        if 0 in shape:
            return np.empty(shape)
        values = self.read(*map(np.array, rows), time[0], time[-1] + 1)
        return values[..., :: time.step].reshape(shape)

    read: Callable[..., Array]


class _Whole(_LazyArray):
    """The samples, with NaN where they are marked as bad."""

    def __init__(self, samples: Samples, bad: Sequence[Span]) -> None:
        self.samples = samples
        self.bad = list(bad)
        self.shape = samples.shape
        self.limits = np.array([span[:2] for span in bad], float).reshape(-1, 2)

    def read(self, channels: Array, start: int, stop: int) -> Array:
        values = self.samples.read(channels, start, stop)
        limits = np.clip(self.limits - start, 0, stop - start).astype(int)
        for number in np.flatnonzero(limits[:, 0] < limits[:, 1]):
            only = self.bad[number].channels
            rows = np.isin(channels, only) if only else slice(None)
            values[rows, slice(*limits[number])] = np.nan
        return values


class _SegmentArray(_LazyArray):
    """Pieces of equal length, as (channel, replicate, time)."""

    def __init__(self, whole: _Whole, starts: Array, length: int) -> None:
        self.whole = whole
        self.starts = starts
        self.shape = (whole.shape[0], len(starts), length)

    def read(self, channels: Array, pieces: Array, start: int, stop: int) -> Array:
        """Read some pieces. Those that follow each other closely are read together."""
        firsts = self.starts[pieces] + start
        length = stop - start
        steps = np.diff(firsts)
        if np.all(steps == length):
            values = self.whole.read(channels, firsts[0], firsts[-1] + length)
            return values.reshape(len(channels), -1, length)
        values = np.empty((len(channels), len(pieces), length))
        apart = np.flatnonzero((steps < 0) | (steps > 1.25 * length)) + 1
        for run in np.split(np.arange(len(pieces)), apart):
            together = self.whole.read(channels, firsts[run[0]], firsts[run[-1]] + length)
            for number, offset in zip(run, firsts[run] - firsts[run[0]], strict=True):
                values[:, number] = together[:, offset : offset + length]
        return values


class FileStamps:
    """The sizes and dates of local files, at the time when their headers were read."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.stamps = {path: _stamp(path) for path in paths}

    def check(self) -> None:
        """Raise if a file has changed since then."""
        for path, stamp in self.stamps.items():
            if stamp is None or _stamp(path) != stamp:
                raise XfmeError(f"{path} has changed or gone since it was opened; open it again.")


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return (0, 0) if os.path.isdir(path) else (status.st_size, status.st_mtime_ns)
