"""Open an ElectricalSeries of an NWB file, with its electrodes and trials."""

import bisect
import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, import_extra, is_remote_failure, listed, located
from xfme._recordings.continuous import Continuous, FileStamps, Span, no_events, signal_attrs
from xfme._sources.location import NETCDF_SUFFIXES, Location, local_copy
from xfme._sources.readers.reader import HDF5, Opened, Reader, ReadOptions, channel_coords

_STAMPS_AT_ONCE = 2**20
_MOST_GAPS = 0.05  # of the steps between stamps; with more, the series has no rate
_PACE = 256  # the steps that give a local rate
_MOST_DRIFT = 0.02  # between such rates
_NOWHERE = -(2**40)  # the sample of a time that was not recorded
_OWN_NAMES = ("sample", "event", "n_samples", "channel", "channel_units", "time", "start")


def _recognizes(location: Location, head: bytes) -> bool:
    name = location.name.lower()
    if name.endswith(".nwb"):
        return location.is_file()
    if head.startswith(HDF5) and location.is_local and not name.endswith(NETCDF_SUFFIXES):
        with contextlib.suppress(XfmeError, OSError), _open(location) as file:
            return "nwb_version" in file.attrs
    return False


def _open_series(request: ReadOptions) -> Opened:
    """Read all but the samples of the series that `variable` names, or of the only one."""
    named = request.files[0]
    with located(str(named)):
        readable = Location.of(local_copy([named]), None) if named.is_web else named
        return _read_series(readable, request.variable)


NWB = Reader(_recognizes, _open_series, has_variables=True)


def _read_series(location: Location, variable: str | None) -> Opened:
    pynwb = import_extra("pynwb", extra="nwb")
    try:
        with _open(location) as file, pynwb.NWBHDF5IO(file=file, mode="r") as io:
            session = io.read()
            series = _pick(session, variable, pynwb.ecephys)
            holder = Location.of(series.data.file.filename, None) if location.is_local else location
            recording = _describe(session, series, holder)
            return Opened(recording, series.name, [] if holder == location else [holder])
    except Exception as error:  # HDF5 and the schema each have their own ways to fail
        if isinstance(error, XfmeError) or is_remote_failure(error):
            raise
        raise XfmeError(
            f"pynwb cannot read it as NWB ({first_line(error)[:200]}); "
            "`pynwb-validate` says what is wrong with a file."
        ) from error


@contextlib.contextmanager
def _open(location: Location) -> Iterator[Any]:
    h5py = import_extra("h5py", extra="nwb")
    with contextlib.ExitStack() as stack:
        remote = None if location.is_local else stack.enter_context(location.fs.open(location.path))
        yield stack.enter_context(h5py.File(remote or location.path, "r"))


def _pick(session: Any, variable: str | None, ecephys: Any) -> Any:
    found = {
        _path(series, session): series
        for series in session.objects.values()
        if isinstance(series, ecephys.ElectricalSeries)
        and not isinstance(series, ecephys.SpikeEventSeries)
    }
    if not found:
        raise XfmeError("This NWB file holds no ElectricalSeries; load others with pynwb.")
    wanted = (variable or "").strip("/")
    matches = [path for path in found if variable is None or f"/{path}".endswith(f"/{wanted}")]
    for path in (wanted, f"acquisition/{wanted}", f"processing/{wanted}"):
        if path in found:
            return found[path]
    if len(matches) != 1:
        raise XfmeError(
            f"This NWB file holds the ElectricalSeries {listed(sorted(found))}; pick one with "
            "variable= (--variable)."
        )
    return found[matches[0]]


def _path(container: Any, session: Any) -> str:
    if container.parent is not session:
        return f"{_path(container.parent, session)}/{container.name}"
    groups = ("acquisition", "analysis", "processing", "stimulus", "scratch")
    homes = [group for group in groups if getattr(session, group).get(container.name) is container]
    return "/".join([*homes[:1], container.name])


def _describe(session: Any, series: Any, holder: Location) -> Continuous:
    data = series.data
    electrodes = _table(series.electrodes.table)
    electrodes = electrodes.iloc[np.asarray(series.electrodes.data[:])]
    if data.ndim > 2 or (*data.shape, 1)[1] != len(electrodes):
        raise XfmeError(
            f"{series.name!r} has shape {data.shape}, not (time, {len(electrodes)} electrodes)."
        )
    gains = np.full(len(electrodes), float(series.conversion))
    if series.channel_conversion is not None:
        gains *= np.asarray(series.channel_conversion[:], float)
    chunks = (*(data.chunks or (1, len(electrodes))), 1)
    samples = _NwbSeries(
        holder,
        data.name,
        (len(electrodes), len(data)),
        (chunks[1], chunks[0]),
        gains,
        float(series.offset),
        FileStamps([holder.path] if holder.is_local else []),
    )
    clock = _clock(series)
    invalid = [] if session.invalid_times is None else _table(session.invalid_times).itertuples()
    bad = [clock.span(row.start_time, row.stop_time, len(data)) for row in invalid]
    trials = no_events() if not session.trials else _trials(_table(session.trials), clock)
    attrs = signal_attrs(clock.fs, ["V"])
    others = [
        _trials(_table(table), clock, name)
        for name, table in session.intervals.items()
        if name not in ("trials", "invalid_times") and len(table)
    ]
    coords = _channels(electrodes)
    if subject := getattr(session.subject, "subject_id", None):
        coords["subject"] = xr.Variable((), np.array(subject, object))
    more = partial(pd.concat, others, ignore_index=True) if others else no_events
    return Continuous(samples, clock.fs, coords, attrs, clock.breaks, bad, trials, more)


@dataclass(frozen=True, eq=False)
class _NwbSeries:
    """The series in volts. Each read opens the file, so that any process can do it."""

    location: Location
    name: str
    shape: tuple[int, int]
    chunks: tuple[int, int]
    gains: Array
    offset: float
    files: FileStamps

    def read(self, channels: Array, start: int, stop: int) -> Array:
        self.files.check()
        low = channels.min()
        high = channels.max() + 1
        with _open(self.location) as file:
            data = file[self.name]
            stored = data[start:stop, low:high] if data.ndim > 1 else data[start:stop][:, None]
        self.files.check()
        values = np.multiply(stored.T[channels - low], self.gains[channels, None], order="C")
        values += self.offset
        return values


class _Timestamps(NamedTuple):
    """Converts between a series' times and its sample numbers."""

    fs: float
    breaks: list[int]
    after: Callable[[float], int]  # the first sample from about a time on
    stamp: Callable[[int], float]

    def at(self, time: float) -> int:
        sample = self.after(time) if np.isfinite(time) else _NOWHERE
        return sample if abs(self.stamp(sample) - time) < 1 / self.fs else _NOWHERE

    def span(self, start: float, stop: float, n_times: int) -> Span:
        """Convert an interval to samples, at least one. An unknown end is the recording's."""
        first = self.after(start) if np.isfinite(start) else 0
        last = self.after(stop) if np.isfinite(stop) else n_times
        return Span(first, max(last, first + (self.at(start) != _NOWHERE)))


def _clock(series: Any) -> _Timestamps:
    if series.timestamps is None:
        fs = float(series.rate)
        first = float(series.starting_time)
        return _Timestamps(fs, [], lambda t: round((t - first) * fs), lambda n: first + n / fs)
    stamps = series.timestamps
    if len(stamps) != len(series.data):
        raise XfmeError(f"{series.name!r} has {len(series.data)} samples but {len(stamps)} stamps.")
    usual = float(np.nanmedian(np.diff(stamps[:_STAMPS_AT_ONCE])))
    breaks = list[int]()
    elapsed = 0.0
    paces = list[float]()
    for start in range(0, len(stamps) - 1, _STAMPS_AT_ONCE):
        steps = np.diff(stamps[start : start + _STAMPS_AT_ONCE + 1])
        is_even = np.abs(steps - usual) < 0.7 * usual
        breaks += (start + 1 + np.flatnonzero(~is_even)).tolist()
        even = steps[is_even]
        elapsed += even.sum()
        paces += even[: len(even) // _PACE * _PACE].reshape(-1, _PACE).mean(axis=1).tolist()
        if len(wrong := np.flatnonzero(~(steps >= 0))):
            raise XfmeError(
                f"The stamps of {series.name!r} are missing or go back at sample "
                f"{start + 1 + wrong[0]}; mend them, or resample it."
            )
        if len(breaks) > _MOST_GAPS * len(stamps):
            raise XfmeError(f"The stamps of {series.name!r} are uneven; resample it.")
    if paces and max(paces) > (1 + _MOST_DRIFT) * min(paces):
        raise XfmeError(
            f"The rate of {series.name!r} varies from {1 / max(paces):.4g} to "
            f"{1 / min(paces):.4g} Hz; resample it."
        )
    fs = float(f"{(len(stamps) - 1 - len(breaks)) / elapsed:.9g}")
    return _Timestamps(
        fs,
        breaks,
        lambda t: bisect.bisect_left(stamps, t - 0.5 / fs),
        lambda n: float(stamps[n]) if 0 <= n < len(stamps) else np.inf,
    )


def _table(table: Any) -> pd.DataFrame:
    """Read the columns that hold one number or text in each row. Lists of text are joined."""
    columns = {}
    for name in table.colnames:
        column = table[name]
        if hasattr(getattr(column, "target", column), "table") or name in ("timeseries", "group"):
            continue
        cells = list(column[:])
        is_text = any(isinstance(cell, str | bytes) for cell in cells)
        if all(np.isscalar(cell) for cell in cells):
            columns[name] = np.array(cells, object if is_text else None)
        elif all(isinstance(text, str) for cell in cells for text in np.ravel(cell)):
            columns[name] = np.array(["/".join(cell) for cell in cells], object)
    names = {name: f"metadata_{name}" for name in _OWN_NAMES}
    return pd.DataFrame(columns, np.asarray(table.id[:])).rename(columns=names)


def _channels(electrodes: pd.DataFrame) -> dict[str, Any]:
    """Label the channels from the table of electrodes, with positions in the head's frame.

    NWB's axes point back, down and right, in microns. The head's point right, forward and up.
    """
    back, down, right = electrodes.reindex(columns=["x", "y", "z"]).to_numpy(float).T
    columns = {str(name): column.to_numpy() for name, column in electrodes.items()}
    if "location" in columns:  # a fit has a coordinate of that name
        columns["channel_location"] = columns.pop("location")
    marks = pd.Series(columns.get("bad", np.zeros(len(electrodes)))).astype(str).str.lower()
    standard = {
        "channel": electrodes.index.to_numpy(),
        "channel_units": ["V"] * len(electrodes),
        "bad": marks.isin(["true", "1", "1.0", "bad", "yes"]).to_numpy(),
    }
    return channel_coords(columns | standard, np.c_[right, -back, -down] * 1e-6)


def _trials(trials: pd.DataFrame, clock: _Timestamps, name: str = "trial") -> pd.DataFrame:
    """Convert a table of intervals to events, named by their condition or type if they have one."""
    lengths = ((trials["stop_time"] - trials["start_time"]) * clock.fs).round()
    named = next((column for column in ("condition", "trial_type") if column in trials), None)
    return trials.assign(
        sample=[clock.at(time) for time in trials["start_time"]],
        n_samples=lengths.fillna(lengths.max()).fillna(0).astype(int),
        event=trials[named].astype(str) if named else name,
    )
