"""What MNE leaves out of EDF, BDF and GDF: each channel's own rate and unit, and the gaps of EDF+D.

It relies on what MNE's Raw privately keeps of such a file's header.
"""

import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xfme._errors import XfmeError
from xfme._kernels import Array
from xfme._labelled.recordings.marks import Note

_FIXED_HEADER, _BEFORE_UNITS, _UNIT_WIDTH = 256, 96, 8
_ANNOTATIONS = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14(.*?)\x14\x00", re.DOTALL)


class _File(NamedTuple):
    """One of the files that a Raw is made of."""

    number: int
    header: dict[str, Any]
    signals: dict[int, int]  # each channel's position among those that MNE read from the file

    @property
    def record(self) -> float:
        """The seconds in a data record."""
        seconds, per = self.header["record_length"]
        return float(seconds / per)

    def rate(self, channel: int) -> float:
        return self.per_record(channel) / self.record

    def per_record(self, channel: int) -> int:
        return int(self.header["n_samps"][self.header["sel"][self.signals[channel]]])


def _files(raw: Any) -> Iterator[_File]:
    for number, header in enumerate(getattr(raw, "_raw_extras", None) or ()):
        if isinstance(header, dict) and {"n_samps", "max_samp", "sel"} <= set(header):
            picks = enumerate(raw._read_picks[number])
            yield _File(number, header, {c: int(at) for c, at in picks if at < len(header["sel"])})


def _header_bytes(raw: Any, file: _File) -> bytes:
    """Nothing for GDF, or where a loaded Raw has outlived its file."""
    path = raw.filenames[file.number]
    if file.header["subtype"] not in ("edf", "bdf") or not (path and os.path.isfile(path)):
        return b""
    with open(path, "rb") as opened:
        return opened.read(file.header["data_offset"])


def own_rates(raw: Any) -> Array:
    """The rate at which each channel was recorded, where that is below the Raw's."""
    rates = np.full(len(raw.ch_names), float(raw.info["sfreq"]))
    for file in _files(raw):
        for channel in file.signals:
            if file.rate(channel) < rates[channel] * (1 - 1e-9):
                rates[channel] = file.rate(channel)
    return rates


def own_units(raw: Any) -> dict[int, str]:
    """The units of the channels that MNE calls volts without having converted them."""
    units = {}
    for file in _files(raw):
        header = _header_bytes(raw, file)
        first = _FIXED_HEADER + _BEFORE_UNITS * len(file.header["n_samps"])
        for channel, signal in file.signals.items():
            at = first + _UNIT_WIDTH * file.header["sel"][signal]
            if header and file.header["units"][signal] == 1:
                units[channel] = header[at : at + _UNIT_WIDTH].decode("latin-1").strip(" \0")
    return units


def resampled_channels(raw: Any) -> set[int]:
    """The channels that MNE resamples as it reads, and so gets right only when it reads all."""
    found = {
        channel
        for file in _files(raw)
        for channel in file.signals
        if file.per_record(channel) != file.header["max_samp"]
    }
    if found and raw._projector is not None:
        raise XfmeError(
            "Projectors cannot be applied lazily to channels of several rates; "
            "call raw.load_data() before apply_proj()."
        )
    return found


def read_whole_channel(raw: Any, channel: int) -> Array:
    """Read each file from end to end, even if the Raw is cropped, and crop afterwards."""
    parts = []
    for file in _files(raw):
        values = np.empty((1, file.header["nsamples"]))
        signal, gain = np.array([file.signals[channel]]), raw._cals[[channel], None]
        raw._read_segment_file(values, signal, file.number, 0, values.shape[1], gain, None)
        parts.append(values[0, raw._first_samps[file.number] : raw._last_samps[file.number] + 1])
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def close_gaps(raw: Any, notes: list[Note]) -> list[Note]:
    """Add a break at each gap of EDF+D, and move the file's annotations to their samples.

    MNE joins the records end to end, but leaves the annotations at the times of the clock.
    """
    for file in _files(raw):
        if _header_bytes(raw, file)[195:197] == b"+D" and len(file.header["tal_idx"]):
            notes = _close_gaps(raw, file, notes)
    return notes


def _close_gaps(raw: Any, file: _File, notes: list[Note]) -> list[Note]:
    fs = raw.info["sfreq"]
    clock, written = _read_records(raw.filenames[file.number], file.header)
    joined = np.arange(len(clock)) * file.record
    if not len(gaps := joined[1:][np.abs(np.diff(clock) - file.record) > 0.5 / fs]):
        return notes
    first, last = np.cumsum([0, *raw._raw_lengths])[file.number : file.number + 2] / fs
    shift = first - raw._first_samps[file.number] / fs  # from the file's time to the Raw's
    knots = [np.c_[starts, starts + file.record].ravel() for starts in (clock, joined)]

    def key(note: Note, shift: float = 0) -> tuple[int, str]:
        return round((note.onset + shift) * fs), note.text

    # The user may have renamed what MNE has read, so the texts at each sample are matched.
    present, original = set(map(key, notes)), {key(note, shift) for note in written}
    changed = dict(present - original)
    names = {text: changed[sample] for sample, text in original - present if sample in changed}
    written = [note._replace(text=names.get(note.text, note.text)) for note in written]
    misplaced = {key(note, shift) for note in written}
    moved = [Note(gap + shift, 0, "boundary") for gap in gaps]
    for note in written:  # MNE has dropped those past the end, and the user perhaps others
        if key(note, shift) in present or not first <= note.onset + shift < last:
            start, stop = np.interp([note.onset, note.onset + note.duration], knots[0], knots[1])
            moved.append(note._replace(onset=start + shift, duration=stop - start))
    inside = [note for note in moved if first <= note.onset + note.duration and note.onset < last]
    return [note for note in notes if key(note) not in misplaced] + inside


def _read_records(path: str, header: dict[str, Any]) -> tuple[Array, list[Note]]:
    """When each record begins, and the annotations, in seconds from the first record."""
    offsets = np.cumsum([0, *header["n_samps"]]) * header["dtype_byte"]
    clock, notes = [], []
    with open(path, "rb") as file:
        for record in range(header["n_records"]):
            text = b""
            for signal in header["tal_idx"]:
                file.seek(header["data_offset"] + record * offsets[-1] + offsets[signal])
                text += file.read(offsets[signal + 1] - offsets[signal])
            if not (found := _ANNOTATIONS.findall(text)):
                raise XfmeError(f"Record {record} of {path} lacks the time that EDF+D requires.")
            clock.append(float(found[0][0]))
            for onset, duration, labels in found:
                for label in filter(None, labels.decode(errors="replace").split("\x14")):
                    name, *channel = label.split("@@")  # as MNE marks a span of one channel
                    start = float(onset) - clock[0]
                    notes.append(Note(start, float(duration or 0), name, tuple(channel)))
    return np.array(clock) - clock[0], notes
