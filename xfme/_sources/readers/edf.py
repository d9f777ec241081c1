"""What MNE leaves out of EDF, BDF and GDF: each channel's rate and unit, and the gaps of EDF+D."""

import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._private import mne as private
from xfme._sources.readers.reader import Note

_FIXED_HEADER = 256
_BEFORE_UNITS = 96
_UNIT_WIDTH = 8
_ANNOTATIONS = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14(.*?)\x14\x00", re.DOTALL)


class _EdfSource(NamedTuple):
    """One of the files that a Raw is made of."""

    part: private.FilePart
    header: private.EdfHeader

    @property
    def signals(self) -> dict[int, int]:
        """Each channel's position among those that MNE read. Added channels have none."""
        places = enumerate(self.part.signals)
        return {channel: int(at) for channel, at in places if at < len(self.header.read)}

    def per_record(self) -> dict[int, int]:
        """Each channel's number of samples in a data record."""
        counts = self.header.per_record[self.header.read]
        return {channel: int(counts[at]) for channel, at in self.signals.items()}

    def header_bytes(self) -> bytes:
        """The header as it is written; empty for GDF, or where a Raw has outlived its file."""
        path = self.part.path
        if self.header.kind not in ("edf", "bdf") or not (path and os.path.isfile(path)):
            return b""
        with open(path, "rb") as opened:
            return opened.read(self.header.n_bytes)


def _files(raw: Any) -> Iterator[_EdfSource]:
    for part in private.file_parts(raw) if hasattr(raw, "n_times") else ():
        if header := private.edf_header(raw, part):
            yield _EdfSource(part, header)


def own_rates(raw: Any) -> Array:
    """Return the rate at which each channel was recorded, where that is below the Raw's."""
    rates = np.full(len(raw.ch_names), float(raw.info["sfreq"]))
    for file in _files(raw):
        for channel, count in file.per_record().items():
            if (rate := count / file.header.record_seconds) < rates[channel] * (1 - 1e-9):
                rates[channel] = rate
    return rates


def own_units(raw: Any) -> dict[int, str]:
    """Return the units of the channels that MNE calls volts without having converted them."""
    units = {}
    for file in _files(raw):
        header = file.header_bytes()
        first = _FIXED_HEADER + _BEFORE_UNITS * len(file.header.per_record)
        for channel, signal in file.signals.items():
            at = first + _UNIT_WIDTH * file.header.read[signal]
            if header and file.header.gains[signal] == 1:
                units[channel] = header[at : at + _UNIT_WIDTH].decode("latin-1").strip(" \0")
    return units


def resampled_channels(raw: Any) -> set[int]:
    """List the channels that MNE resamples, which are right only if they are read whole."""
    found = {
        channel
        for file in _files(raw)
        for channel, count in file.per_record().items()
        if count != file.header.most_per_record
    }
    if found and private.projects_on_reading(raw):
        raise XfmeError(
            "Projectors cannot be applied lazily to channels of several rates; "
            "call raw.load_data() before apply_proj()."
        )
    return found


def read_whole_channel(raw: Any, channel: int) -> Array:
    """Read each file from end to end, even if the Raw is cropped, and crop afterwards."""
    parts = [
        private.read_uncropped(raw, part, channel)[part.first : part.stop]
        for part, _ in _files(raw)
    ]
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def close_gaps(raw: Any, notes: list[Note]) -> list[Note]:
    """Add a break at each gap of EDF+D, and move the file's annotations to their samples.

    MNE joins the records end to end, but leaves the annotations at the times of the clock.
    """
    for file in _files(raw):
        if file.header_bytes()[195:197] == b"+D" and len(file.header.annotation_signals):
            notes = _close_gaps(raw, file, notes)
    return notes


def _close_gaps(raw: Any, file: _EdfSource, notes: list[Note]) -> list[Note]:
    fs = raw.info["sfreq"]
    part = file.part
    record = file.header.record_seconds
    clock, written = _read_records(str(part.path), file.header)
    joined = np.arange(len(clock)) * record
    if not len(gaps := joined[1:][np.abs(np.diff(clock) - record) > 0.5 / fs]):
        return notes
    first = part.offset / fs
    last = (part.offset + part.stop - part.first) / fs
    shift = first - part.first / fs  # from the file's time to the Raw's
    knots = [np.c_[starts, starts + record].ravel() for starts in (clock, joined)]

    def key(note: Note, shift: float = 0) -> tuple[int, str]:
        return round((note.onset + shift) * fs), note.text

    # The user may have renamed what MNE has read, so the texts at each sample are matched.
    present = set(map(key, notes))
    original = {key(note, shift) for note in written}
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


def _read_records(path: str, header: private.EdfHeader) -> tuple[Array, list[Note]]:
    """Read when each record begins, and the annotations, in seconds from the first record."""
    offsets = np.cumsum([0, *header.per_record]) * header.sample_bytes
    clock = []
    notes = []
    with open(path, "rb") as file:
        for record in range(header.n_records):
            text = b""
            for signal in header.annotation_signals:
                file.seek(header.n_bytes + record * offsets[-1] + offsets[signal])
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
