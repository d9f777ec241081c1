"""What MNE leaves out of an EEGLAB file: each epoch's event at time 0, and its data file."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from xfme._kernels import Array
from xfme._labelled.recordings.marks import Note


def _header(path: str) -> Any:
    from mne.io.eeglab.eeglab import _check_load_mat

    return _check_load_mat(path, None, preload=False)


def data_file(path: str) -> str | None:
    """The name of the file beside a .set that holds its samples."""
    name = _header(path).get("data")
    return name if isinstance(name, str) and name.lower().endswith(".fdt") else None


def is_embedded(raw: Any) -> bool:
    """Whether the samples are in the .set itself, which MNE loads whole at the first read."""
    return any(isinstance(own, dict) and own.get("is_embedded") for own in raw._raw_extras)


def read_channels(raw: Any) -> Iterator[tuple[int, Array]]:
    """Each channel of such a file. MNE would then keep it loaded, and so every file of a study."""
    for channel in range(len(raw.ch_names)):
        yield channel, raw.get_data([channel])[0]
    for own in raw._raw_extras:
        own.pop("cached_data", None)


def epoch_notes(epochs: Any) -> list[list[Note]] | None:
    """The events in each of the epochs, timed from its zero. Other formats have none."""
    path = str(epochs.filename or "")
    if not (path.lower().endswith(".set") and os.path.isfile(path)):
        return None
    table = _header(path).get("epoch", [])
    if isinstance(table, dict):
        table = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    if len(table) <= max(epochs.selection) or "eventlatency" not in table[0]:
        return None
    return [_notes(table[number]) for number in epochs.selection]


def _notes(epoch: Any) -> list[Note]:
    types, latencies = epoch["eventtype"], np.ravel(epoch["eventlatency"])
    types = [types] if np.isscalar(types) else list(types)
    pairs = zip(latencies, types, strict=False)
    return [Note(float(np.squeeze(latency)) / 1000, 0, str(name)) for latency, name in pairs]


def event_at_zero(joined: str, notes: list[Note], fs: float) -> str:
    """Pick from the name that MNE makes of all an epoch's events. Any other name is the user's."""
    if len(notes) < 2 or joined != "/".join(note.text for note in notes):
        return joined
    nearest = min(abs(note.onset) for note in notes)
    return "/".join(note.text for note in notes if abs(note.onset) < nearest + 0.5 / fs)
