"""What MNE leaves out of an EEGLAB file: each epoch's event at time 0, and its data file."""

import importlib
import os
from typing import Any

import numpy as np
import scipy

from xfme._sources.readers.reader import Note

_NO_SAMPLES = ("char", "struct", "cell")  # MATLAB's classes


def data_file(path: str) -> str | None:
    """Return the name of the file beside a .set that holds its samples."""
    name = _field(path, "data")
    return name if isinstance(name, str) and name.lower().endswith(".fdt") else None


def _field(path: str, name: str) -> Any:
    """Read text or a table from EEGLAB's structure, which older versions save as EEG."""
    try:
        stored = [variable for variable, _, kind in scipy.io.whosmat(path) if kind in _NO_SAMPLES]
        wanted = [variable for variable in ("EEG", name) if variable in stored]
        found = scipy.io.loadmat(path, variable_names=wanted, simplify_cells=True)
    except NotImplementedError:  # MATLAB's format 7.3, for which MNE needs this package too
        found = importlib.import_module("pymatreader").read_mat(path, ["EEG", name])
    while "EEG" in found:
        found = found["EEG"]
    return found.get(name, [])


def epoch_notes(epochs: Any) -> list[list[Note]] | None:
    """List each epoch's events, timed from its zero. Other formats have none."""
    path = str(epochs.filename or "")
    if not (path.lower().endswith(".set") and os.path.isfile(path)):
        return None
    table = _field(path, "epoch")
    if isinstance(table, dict):
        table = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    if len(table) <= max(epochs.selection) or "eventlatency" not in table[0]:
        return None
    return [_notes(table[number]) for number in epochs.selection]


def _notes(epoch: Any) -> list[Note]:
    types = epoch["eventtype"]
    latencies = np.ravel(epoch["eventlatency"])
    types = [types] if np.isscalar(types) else list(types)
    pairs = zip(latencies, types, strict=False)
    return [Note(float(np.squeeze(latency)) / 1000, 0, str(name)) for latency, name in pairs]


def event_at_zero(joined: str, notes: list[Note], fs: float) -> str:
    """Pick the event at time 0 from MNE's joined name. A name that the user set is kept."""
    if len(notes) < 2 or joined != "/".join(note.text for note in notes):
        return joined
    nearest = min(abs(note.onset) for note in notes)
    return "/".join(note.text for note in notes if abs(note.onset) < nearest + 0.5 / fs)
