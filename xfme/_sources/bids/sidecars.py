"""Apply the tables that BIDS keeps beside a recording."""

import importlib.util
import json
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, first_line, import_extra, listed
from xfme._labelled.recordings.channels import channel_coords, mne_positions, signal_attrs
from xfme._labelled.recordings.continuous import Continuous, no_events
from xfme._labelled.recordings.marks import Note, sort_notes
from xfme._labelled.tables.text import MAYBE_MISSING, numbers, read_table, typed
from xfme._sources.bids.layout import sidecar, sidecars
from xfme._sources.location import Location
from xfme._sources.readers.files import local_copy

# MNE's names for BIDS' types, where they are not the same in lower case.
_TYPES = {"trig": "stim", "veog": "eog", "heog": "eog", "temp": "temperature", "other": "misc"}
_FINER_IN_FILE = ("meg", "nirs", "hlu")
_EVENT_NAMES = ("trial_type", "stim_type", "value")
_EVENT_CHANNELS = ("channel", "channels", "ch_names")


def with_sidecars(
    recording: Continuous | xr.DataArray, file: Location
) -> tuple[Continuous | xr.DataArray, list[Location]]:
    """The recording as its sidecars describe it, and the files that were read for that."""
    kind = file.name.rpartition("_")[2].partition(".")[0]
    endings = ("channels.tsv", "events.tsv", "electrodes.tsv", "coordsystem.json")
    channels, events, electrodes, frame = found = [sidecar(file, end) for end in endings]
    about, columns = (list(sidecars(file, f"{name}.json")) for name in (kind, "events"))
    coords = {str(name): xr.as_variable(coord) for name, coord in recording.coords.items()}
    if channels:
        coords |= _channels(channels, coords)
    if electrodes and frame and importlib.util.find_spec("mne_bids"):
        coords |= _positions(electrodes, frame, kind, coords["channel"].values)
    attrs = signal_attrs(recording.attrs["sampling_rate"], coords["channel_units"].values.tolist())
    used = [place for place in (*found, *about, *columns) if place]
    if isinstance(recording, xr.DataArray):
        if events:
            message = "events.tsv is not used for a file of epochs, which has its own events."
            warnings.warn(message, stacklevel=2)
        return recording.drop_attrs(deep=False).assign_coords(coords).assign_attrs(attrs), used
    recording = replace(recording, coords=coords, attrs=attrs)
    recording = _with_events(recording, events, _merged(columns)) if events else recording
    return _with_epochs(recording, _merged(about)), used


def _merged(files: list[Location]) -> dict[str, Any]:
    """JSON files are inherited key by key, and the nearest wins."""
    facts: dict[str, Any] = {}
    for file in files:
        content = file.read()
        try:
            facts = json.loads(content) | facts
        except (ValueError, TypeError) as error:
            warnings.warn(f"{file.name} is not used ({first_line(error)}).", stacklevel=2)
    return facts


def _channels(place: Location, coords: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The table decides each channel's type and status, and a unit that the file leaves open."""
    table = read_table(place, "name", ("type", "units", "status"))
    table = table.reindex(columns=["name", "type", "units", "status"]).astype(object)
    labels = [str(label) for label in coords["channel"].values]
    if (
        "label" in coords
        and table["name"].isin(coords["label"].values).sum() > table["name"].isin(labels).sum()
    ):
        labels = [str(label) for label in coords["label"].values]  # NWB numbers its electrodes
    columns: dict[str, list[Any]] = {
        name: coords[name].values.tolist() if name in coords else [""] * len(labels)
        for name in ("channel_type", "channel_units", "bad")
    }
    unknown, seen = [], set()
    is_complete = len({_find(name, labels) for name in table["name"].dropna()} - {None}) == len(
        labels
    )
    for line, name, *cells in table.fillna("").itertuples():
        kind, units, status = ("" if cell.lower() in MAYBE_MISSING else cell for cell in cells)
        kind, status, number = kind.lower(), status.lower(), _find(name, labels)
        if status not in ("good", "bad", ""):
            raise XfmeError(f"{place}, line {line}: status is {status!r}, not good, bad or n/a.")
        # A bad channel may have been dropped. If some channel has no row, it may be misspelt.
        if number in seen or (number is None and status == "bad" and not is_complete):
            raise XfmeError(
                f"{place}, line {line}: {name!r} is repeated, or none of {listed(labels)}."
            )
        if number is None:
            unknown.append(name)
            continue
        seen.add(number)
        if kind and not kind.startswith(_FINER_IN_FILE):
            columns["channel_type"][number] = _TYPES.get(kind, kind)
        own = columns["channel_units"][number] or units
        columns["channel_units"][number] = "" if kind == "trig" else own
        columns["bad"][number] = status == "bad" if status else columns["bad"][number]
    if unknown:
        warnings.warn(f"channels.tsv lists {listed(unknown)}, not in the recording.", stacklevel=2)
    return channel_coords(columns, np.full((1, 3), np.nan))


def _find(name: str, labels: list[str]) -> int | None:
    """The channel of this name, or else the only one that differs from it in case or spaces."""
    if name in labels:
        return labels.index(name)
    plain = ["".join(label.casefold().split()) for label in [name, *labels]]
    return plain.index(plain[0], 1) - 1 if plain.count(plain[0]) == 2 else None


def _positions(
    electrodes: Location, frame: Location, kind: str, labels: Any
) -> dict[str, xr.Variable]:
    """mne-bids knows the units and the frames of reference."""
    mne, dig = import_extra("mne", extra="bids"), import_extra("mne_bids.dig", extra="bids")
    info = mne.create_info([str(label) for label in labels], 1.0, "eeg")
    try:
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            bare = mne.io.RawArray(np.zeros((len(labels), 1)), info)
            dig._read_dig_bids(local_copy([electrodes]), local_copy([frame]), kind, bare)
    except (ValueError, KeyError, RuntimeError, TypeError) as error:
        warnings.warn(f"electrodes.tsv is not used ({first_line(error)}).", stacklevel=2)
        return {}
    if "Other" in (
        own for key, own in _merged([frame]).items() if key.endswith("CoordinateSystem")
    ):
        message = "The electrodes' frame is 'Other', so scalp maps may be turned or mirrored."
        warnings.warn(message, stacklevel=2)
    return channel_coords({}, mne_positions(bare.info)) if kind != "meg" else {}


def _with_events(recording: Continuous, place: Location, about: dict[str, Any]) -> Continuous:
    """The table's events replace the file's. Its breaks and bad spans add to the file's."""
    table = read_table(place, "onset", ("duration", "sample", *_EVENT_NAMES, *_EVENT_CHANNELS))
    if table.empty:
        return recording
    if "duration" not in table:
        raise XfmeError(f"{place} lacks the column 'duration'; add it, with n/a where unknown.")
    onsets, durations = (numbers(table.pop(name), place) for name in ("onset", "duration"))
    _warn_of_times(onsets, durations, recording.n_times / recording.fs, place)
    named = next((n for n in _EVENT_NAMES if n in table and table[n].notna().any()), None)
    names = table[named] if named else pd.Series("event", table.index)
    labels = [str(label) for label in recording.coords["channel"].values]
    of_channels = next((name for name in _EVENT_CHANNELS if name in table), "")
    cells, table = table.get(of_channels, {}), table.drop(columns="sample", errors="ignore")
    delimiters = {
        name: str(own["Delimiter"])
        for name, own in about.items()
        if name in table and isinstance(own, dict) and own.get("Delimiter")
    }
    lists = list(delimiters)  # they stay text
    columns = typed(table.drop(columns=lists), place).join(table[lists]).to_dict("index")
    notes = []
    for column in table.columns.intersection(["value", "type", "event_type"]):
        names = names.mask(table[column].isin(["boundary", "discontinuity"]), "boundary")
    for line in table.index[onsets.notna() & names.notna()]:
        note = Note(
            onsets[line], np.nan_to_num(durations[line]), names[line], (), columns.get(line)
        )
        marked = (
            _marked(cells.get(line), delimiters.get(of_channels), labels, place, line)
            if note.is_bad
            else ()
        )
        notes.append(note._replace(channels=marked))
    breaks, bad, events = sort_notes(notes, recording.fs, labels)
    if not len(cells):  # mne-bids copies the file's spans without their channels
        limited = [span[:2] for span in recording.bad if span.channels]
        bad = [span for span in bad if not any(_coincide(span[:2], own) for own in limited)]
    breaks, bad = [*recording.breaks, *breaks], [*recording.bad, *bad]
    return replace(recording, breaks=breaks, bad=bad, events=events, more_events=no_events)


def _coincide(one: tuple[int, int], other: tuple[int, int]) -> bool:
    return abs(one[0] - other[0]) <= 1 and abs(one[1] - other[1]) <= 1


def _warn_of_times(
    onsets: "pd.Series[float]", durations: "pd.Series[float]", length: float, place: Location
) -> None:
    if (durations < 0).any():
        raise XfmeError(f"{place}, line {durations.idxmin()}: a duration cannot be negative.")
    if lost := int((~(onsets <= length)).sum()):
        warnings.warn(
            f"{lost} rows of events.tsv have no onset, or one after the {length:g} s recorded.",
            stacklevel=2,
        )


def _marked(
    cell: str | None, delimiter: str | None, labels: list[str], place: Location, line: int
) -> tuple[str, ...]:
    """The channels that a bad span names. None stands for all."""
    if cell is None or cell.lower() == "all":
        return ()
    between = re.escape(delimiter) if delimiter else "[,;|]"
    names = [cell] if cell in labels else re.split(between, cell.strip("[]()"))
    found = [_find(name.strip(" '\""), labels) for name in names if name.strip()]
    if None in found:
        raise XfmeError(f"{place}, line {line}: {cell!r} is not among {listed(labels)}.")
    return tuple(labels[number] for number in found if number is not None)


def _with_epochs(recording: Continuous, facts: dict[str, Any]) -> Continuous:
    """A continuous file may hold epochs end to end, which only this sidecar tells."""
    try:
        is_epoched = facts.get("RecordingType") == "epoched" and "EpochLength" in facts
        length = round(float(facts["EpochLength"]) * recording.fs) if is_epoched else 0
    except (ValueError, TypeError, OverflowError) as error:
        warnings.warn(f"EpochLength is not used ({first_line(error)}).", stacklevel=2)
        return recording
    if length < 1 or len(recording.edges) > 2:
        return recording
    return replace(recording, breaks=range(length, recording.n_times, length))
