"""Convert MNE-Python's Epochs and Raw objects, reading their samples piece by piece."""

import itertools
import os
import tempfile
import threading
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._design.covariates import POSITION
from xfme._errors import XfmeError, import_extra, listed, public
from xfme._inputs.labels import CHANNEL_RATE
from xfme._private import mne as private
from xfme._quantities.quantity import FROM_ELSEWHERE
from xfme._recordings.continuous import READ_PREFIX, Continuous, FileStamps, no_events, signal_attrs
from xfme._recordings.segment import ONSET, trial_coords
from xfme._sources.readers import brainvision, edf, eeglab
from xfme._sources.readers.reader import Note, channel_coords, read_notes, sort_notes

_UNITS = {107: "V", 112: "T", 201: "T/m", 6: "mol", 110: "S", 114: "degC"}  # by FIFF code
_DEVICE_FRAME = 1  # the FIFF code of the MEG device's frame
_BIOSEMI_TRIGGERS = 2**16 - 1  # the higher bits hold the amplifier's state
_CHUNK_VALUES = 2**22  # in each Dask chunk of a Raw
_JOIN_SLACK = 2  # the samples by which resampling may seem to move a join


def mne_channels(instance: Any, raw: Any = None) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """Return the channels' coordinates and the signal's attributes, for Epochs or a Raw.

    Until Epochs are loaded they have a `raw`, which knows each channel's own unit and rate.
    """
    info = instance.info
    types = instance.get_channel_types()
    origin = instance if raw is None else raw
    written = {origin.ch_names[number]: unit for number, unit in edf.own_units(origin).items()}
    recorded = dict(zip(origin.ch_names, edf.own_rates(origin), strict=True))
    rates = np.minimum([recorded.get(name, np.inf) for name in instance.ch_names], info["sfreq"])
    units = [
        ""
        if kind == "stim"
        else written.get(channel["ch_name"], _UNITS.get(int(channel["unit"]), ""))
        for channel, kind in zip(info["chs"], types, strict=True)
    ]
    columns = {
        "channel": instance.ch_names,
        "channel_type": types,
        "channel_units": units,
        "bad": [name in info["bads"] for name in instance.ch_names],
    }
    if np.any(rates < info["sfreq"]):
        columns[CHANNEL_RATE] = rates
    return channel_coords(columns, mne_positions(info)), signal_attrs(info["sfreq"], units)


def mne_positions(info: Any) -> Array:
    """Return the channels' positions in the head's frame. Unknown ones, or zeros, are NaN."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], float)
    positions[~np.isfinite(positions).all(axis=1) | ~positions.any(axis=1)] = np.nan
    if info["dev_head_t"] is not None:
        moved = np.array([channel["coord_frame"] == _DEVICE_FRAME for channel in info["chs"]])
        matrix = info["dev_head_t"]["trans"]
        positions[moved] = positions[moved] @ matrix[:3, :3].T + matrix[:3, 3]
    return positions


class RawSamples:
    """The `Samples` of a Raw."""

    def __init__(self, raw: Any) -> None:
        self.raw = raw
        self.shape = (len(raw.ch_names), int(raw.n_times))
        self.chunks = (self.shape[0], 1)
        paths = [] if raw.preload else [os.fspath(path) for path in raw.filenames if path]
        self.files = FileStamps(paths)
        self._spooled = set() if raw.preload else edf.resampled_channels(raw)
        if not raw.preload and private.has_embedded_samples(raw):
            self._spooled = set(range(self.shape[0]))
        self._spool = _Spool()

    def read(self, channels: Array, start: int, stop: int) -> Array:
        self.files.check()
        is_direct = ~np.isin(channels, list(self._spooled))
        if is_direct.all():
            values = np.require(self.raw.get_data(channels, start, stop), float, ["O", "W"])
        else:
            values = np.empty((len(channels), stop - start))
            if is_direct.any():
                values[is_direct] = self.raw.get_data(channels[is_direct], start, stop)
            for row in np.flatnonzero(~is_direct):
                values[row] = self._spool.read(self.raw, int(channels[row]), start, stop)
        self.files.check()
        return values

    def recipe(self) -> tuple[object, ...]:
        """Return all that determines the values, for Dask to name them by."""
        state = private.reading_state(self.raw)
        return state if self.raw.preload else (self.files.stamps, *state)

    def triggers(self) -> pd.DataFrame:
        """Find the events on the trigger channel, and name them by their codes."""
        import mne

        if "stim" not in self.raw.get_channel_types():
            return no_events()
        mask = _BIOSEMI_TRIGGERS if "Status" in self.raw.ch_names else None
        found = mne.find_events(self.raw, shortest_event=1, mask=mask, verbose="error")
        if (is_passing := np.diff(found[:, 0], append=np.inf) == 1).any():
            warnings.warn(
                f"{is_passing.sum()} trigger codes last for one sample before another, as when two "
                "lines rise in turn; only the later code is taken.",
                stacklevel=2,
            )
            found = found[~is_passing]
        names = found[:, 2].astype(str).astype(object)
        return pd.DataFrame({"sample": found[:, 0] - self.raw.first_samp, "event": names})


class _Spool:
    """Channels that can only be read whole, in a temporary file. A process reads each once."""

    _lock = threading.Lock()  # one at a time, in all recordings

    def __init__(self) -> None:
        self._path: str | None = None
        self._offsets: dict[int, int] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Spool, ()

    def read(self, raw: Any, channel: int, start: int, stop: int) -> Array:
        with self._lock:
            if self._path is None:
                handle, self._path = tempfile.mkstemp(prefix="xfme-")
                os.close(handle)
                weakref.finalize(self, os.remove, self._path)
            if channel not in self._offsets:
                with open(self._path, "ab") as file:
                    for number, values in _whole_channels(raw, channel):
                        offset = file.tell()
                        file.write(np.ascontiguousarray(values).data)
                        self._offsets[number] = offset
        offset = self._offsets[channel] + 8 * start
        return np.fromfile(self._path, float, stop - start, offset=offset)


def _whole_channels(raw: Any, wanted: int) -> Iterator[tuple[int, Array]]:
    """Read a whole channel, and any others that come at no further cost."""
    if private.has_embedded_samples(raw):
        for channel in range(len(raw.ch_names)):
            yield channel, raw.get_data([channel])[0]
        private.forget_embedded_samples(raw)
    else:
        yield wanted, edf.read_whole_channel(raw, wanted)


@public
def from_mne(instance: Any) -> xr.DataArray:
    """Turn MNE's Epochs, Raw or EpochsTFR into a labelled recording, in SI units.

    Every channel is kept, with its `channel_type`, its `channel_units` and whether it is `bad`.
    Known positions become `channel_x`, `channel_y` and `channel_z`, in metres in the head's frame.
    Where channels were recorded at several rates, `channel_rate` has each one's own.

    Parameters
    ----------
    instance
        Epochs are loaded. They bring their `event` names, their metadata columns, and a
        `condition`, which is the event unless the metadata has such a column. Dropped epochs
        leave gaps in `replicate_position`, which serial correlation respects.
        A Raw stays on disk unless it is preloaded. Its spans annotated as bad become NaN in the
        channels that they name, or in all, so that `fit` leaves them out. If it has breaks,
        `recording_part` counts them along time, and `segment` cuts across none.
        An EpochsTFR is labelled like Epochs, and keeps its values. Fit its power with
        `np.log(x).fme.fit(curve=("time", "frequency"))`.

    Returns
    -------
    xarray.DataArray
        (channel, replicate, time) for Epochs, (channel, time) for a Raw, and
        (channel, replicate, time, frequency) for an EpochsTFR.

    See Also
    --------
    open_recording : Cut a Raw into segments or epochs, or open files.

    Examples
    --------
    >>> import mne
    >>> info = mne.create_info(["Cz", "Oz"], 250.0, "eeg")
    >>> values = np.random.default_rng(0).normal(size=(20, 2, 500))
    >>> xfme.from_mne(mne.EpochsArray(values, info, verbose=False)).shape
    (2, 20, 500)
    """
    mne = import_extra("mne", extra="mne")
    if isinstance(instance, mne.BaseEpochs):
        return from_epochs(instance)
    if isinstance(instance, mne.time_frequency.EpochsTFR):
        return _from_surfaces(instance)
    if not isinstance(instance, mne.io.BaseRaw):
        raise XfmeError(
            f"from_mne() takes Epochs or Raw, or an EpochsTFR, not {type(instance).__name__}."
        )
    recording = from_raw(instance)
    x = recording.whole().drop_encoding()
    if instance.preload:
        return x.load()
    chunks = {"channel": -1, "time": max(1, _CHUNK_VALUES // x.sizes["channel"])}
    name = READ_PREFIX + raw_token(recording)
    return x.copy(deep=False, data=x.variable.chunk(chunks, name=name).data)


def from_raw(raw: Any) -> Continuous:
    """Describe a Raw without reading its samples."""
    if raw.preload and np.iscomplexobj(raw.get_data([0], stop=1)):
        raise XfmeError("The values must be real numbers, not complex; convert them first.")
    _warn_of_projectors(raw.info)
    brainvision.check_size(raw)
    notes = edf.close_gaps(raw, read_notes(raw.annotations, raw.first_time))
    notes = brainvision.with_channels(raw, notes) + brainvision.first_segment(raw)
    fs = float(raw.info["sfreq"])
    samples = RawSamples(raw if raw.preload else raw.copy())
    coords, attrs = mne_channels(raw)
    marks = sort_notes(notes, fs, raw.ch_names)
    unmarked = [n for n in _joins(raw) if all(abs(n - edge) > _JOIN_SLACK for edge in marks.breaks)]
    breaks = [*marks.breaks, *unmarked]
    return Continuous(samples, fs, coords, attrs, breaks, marks.bad, marks.events, samples.triggers)


def _joins(raw: Any) -> list[int]:
    """Find where Raws were joined, even without their annotations. A split file has no join."""
    return [
        later.offset
        for earlier, later in itertools.pairwise(private.file_parts(raw))
        if abs(later.first - earlier.stop) > _JOIN_SLACK
        and not str(later.path).endswith("_meg4")  # CTF counts its samples anew in each file
    ]


def mne_paths(instance: Any) -> list[str]:
    """List the files that a Raw or Epochs came from, loaded or not."""
    raw = instance if hasattr(instance, "n_times") else private.source_raw(instance)
    paths = [getattr(instance, "filename", None), *getattr(raw, "filenames", ())]
    return [os.fspath(path) for path in paths if isinstance(path, str | os.PathLike)]


def raw_token(recording: Continuous) -> str:
    """Name the values of what `from_raw` described, alike in every process."""
    from dask.base import tokenize

    assert isinstance(recording.samples, RawSamples)
    return tokenize(recording.samples.recipe(), repr(recording.bad))


def from_epochs(instance: Any) -> xr.DataArray:
    """Load Epochs as (channel, replicate, time)."""
    epochs = instance if instance.preload else instance.copy()  # reading drops bad epochs
    raw = None if epochs.preload else private.source_raw(epochs)
    if raw is not None and not raw.preload and edf.resampled_channels(raw):
        raw = private.load_source_raw(epochs)
    values = epochs.get_data(copy=True, verbose="error").transpose(1, 0, 2)
    _warn_of_projectors(epochs.info)
    fs = epochs.info["sfreq"]
    names = {code: name for name, code in epochs.event_id.items()}
    events = [names[code] for code in epochs.events[:, 2]]
    if notes := eeglab.epoch_notes(epochs):
        events = [eeglab.event_at_zero(*pair, fs) for pair in zip(events, notes, strict=True)]
    numbers = {"replicate": epochs.selection, POSITION: epochs.selection}
    onsets = epochs.events[:, 0] / private.event_rate(epochs)
    if _share_samples(values, onsets * fs):
        numbers[ONSET] = onsets
    _blank_marked(values, epochs, onsets, notes or [])
    coords, attrs = mne_channels(epochs, raw)
    table = pd.DataFrame() if epochs.metadata is None else epochs.metadata
    coords = trial_coords(numbers, np.array(events, object), table, coords) | coords
    coords["time"] = xr.Variable("time", epochs.times, {"units": "s"})
    return xr.DataArray(values, coords, ("channel", "replicate", "time"), "signal", attrs)


def _from_surfaces(tfr: Any) -> xr.DataArray:
    """Label an EpochsTFR. It gets no unit, which xarray would carry through a log."""
    if tfr.data.ndim != 4 or np.iscomplexobj(tfr.data):
        raise XfmeError(
            "This EpochsTFR holds complex values, or one for each taper; compute it with "
            "output='power'."
        )
    names = {code: name for name, code in tfr.event_id.items()}
    events = np.array([names[code] for code in tfr.events[:, 2]], object)
    numbers = dict.fromkeys(["replicate", POSITION], np.asarray(tfr.selection))
    coords, _ = mne_channels(tfr)
    table = pd.DataFrame() if tfr.metadata is None else tfr.metadata
    coords = trial_coords(numbers, events, table, [*coords, "frequency"]) | coords
    coords["time"] = xr.Variable("time", tfr.times, {"units": "s"})
    coords["frequency"] = xr.Variable("frequency", tfr.freqs, {"units": "Hz"})
    dims = ("channel", "replicate", "time", "frequency")
    values = tfr.data.transpose(1, 0, 3, 2).copy()
    return xr.DataArray(values, coords, dims, "signal", {"quantity": FROM_ELSEWHERE})


def _blank_marked(values: Array, epochs: Any, onsets: Array, inner: list[list[Note]]) -> None:
    """Blank what MNE's rejection cannot: epochs across a break, and bad spans of some channels."""
    fs = epochs.info["sfreq"]
    length = len(epochs.times)
    marks = sort_notes(read_notes(epochs.annotations, 0), fs, epochs.ch_names)
    starts = np.round((onsets + epochs.tmin) * fs)
    for edge in marks.breaks:
        values[:, (starts < edge) & (edge < starts + length)] = np.nan
    for start, stop, channels in marks.bad:
        values[np.ix_(channels, (starts < stop) & (start < starts + length))] = np.nan
    for number, notes in enumerate(inner):
        if any(note.is_break and epochs.tmin < note.onset < epochs.tmax for note in notes):
            values[:, number] = np.nan


def _share_samples(values: Array, starts: Array) -> bool:
    """Whether epochs overlap as their events say. Those of an EpochsArray may be made up."""
    order = np.argsort(starts)
    length = values.shape[-1]
    lags = np.round(np.diff(starts[order])).astype(int)
    if not len(close := np.flatnonzero(lags < length - 8)):
        return False
    pair = close[np.argmin(lags[close])]
    if lags[pair] == 1:  # the events that EpochsArray makes up
        return False
    earlier = np.diff(values[:, order[pair], lags[pair] :])
    later = np.diff(values[:, order[pair + 1], : length - lags[pair]])
    return bool(np.any(np.var(earlier - later, axis=1) < 0.5 * np.var(later, axis=1)))


def _warn_of_projectors(info: Any) -> None:
    if pending := [projector["desc"] for projector in info["projs"] if not projector["active"]]:
        warnings.warn(
            f"The projectors {listed(pending, most=3)} are not applied, as they would be in MNE's "
            "Epochs. To apply them, call apply_proj() on the recording first.",
            stacklevel=2,
        )
