"""BIDS: find a folder's recordings, and apply the tables of events and channels beside them."""

import importlib.util
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, first_line, import_extra, listed
from xfme._inputs.tables import MAYBE_MISSING, numbers, read_table, typed
from xfme._private.mne import place_electrodes, recording_suffixes
from xfme._recordings.continuous import Continuous, no_events, signal_attrs
from xfme._recordings.segment import event_coords
from xfme._sources.location import Location, local_copy
from xfme._sources.readers.from_mne import mne_positions
from xfme._sources.readers.reader import Marks, Note, channel_coords, find_channel, sort_notes

# The names of files.
_DATATYPES = ("eeg", "meg", "ieeg", "emg", "nirs")
_RECORDING_NAME = re.compile(rf"sub-[^_]+(_[a-z]+-[^_]+)*_({'|'.join(_DATATYPES)})\.\w+")
_NO_RECORDING = re.compile(r"_acq-(calibration|crosstalk)_meg|_(markers|headshape)\.")
_ENTITY_PAIRS = r"([a-z]+-[^_.]+_)*"
_COORDINATES = {"sub": "subject", "task": "task", "run": "run"}

# The columns of events.tsv that may name an event, and its channels.
_EVENT_NAMES = ("trial_type", "stim_type", "value")
_EVENT_CHANNELS = ("channel", "channels", "ch_names")

# MNE's names for BIDS' channel types, where they are not the same in lower case.
_CHANNEL_TYPES = {
    "trig": "stim",
    "veog": "eog",
    "heog": "eog",
    "temp": "temperature",
    "other": "misc",
}
_FINER_IN_FILE = ("meg", "nirs", "hlu")  # types that the recording's own file tells more exactly


def is_bids_file(location: Location) -> bool:
    return bool(_RECORDING_NAME.fullmatch(location.name))


def entities(name: str) -> dict[str, Any]:
    """Parse the entities in a file's name, such as task-rest. A run becomes a number."""
    pairs: dict[str, Any] = dict(re.findall(r"([a-z]+)-([^_.]+)", name))
    return pairs | ({"run": int(pairs["run"])} if pairs.get("run", "").isdigit() else {})


def find_recordings(folder: Location) -> list[Location]:
    """List the raw recordings of a data set or of one subject, without derivatives."""
    extensions = recording_suffixes()
    below = ([folder] if folder.name.startswith("sub-") else []) + _within(folder, "sub-")
    below += [visit for subject in below for visit in _within(subject, "ses-")]
    files = {
        (place / kind / name).path.removeprefix(folder.path).lstrip("/"): place / kind / name
        for place in below
        for kind in set(place.entries()) & set(extensions) & set(_DATATYPES)
        for name in (place / kind).entries()
        if name.lower().endswith(tuple(extensions[kind]))
        and not (name.startswith(".") or _NO_RECORDING.search(name))
    }
    found = [file for path, file in files.items() if is_bids_file(file) and _is_in_own_folder(path)]
    if found and (others := sorted(path for path, file in files.items() if file not in found)):
        warnings.warn(
            f"{listed(others, most=3)}: passed over, since BIDS names or places a recording "
            "otherwise, as in sub-01/eeg/sub-01_task-rest_eeg.edf.",
            stacklevel=2,
        )
    if not found:
        raise XfmeError(
            f"{folder} holds no recording as BIDS lays them out, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.edf; give other files by a pattern."
        )
    return sorted(found, key=lambda file: file.path)


def _is_in_own_folder(path: str) -> bool:
    """Whether a file lies in the folders of its own subject and session, unlike a copy."""
    *folders, name = path.split("/")
    pairs = [folder.split("-", 1) for folder in folders if "-" in folder]
    return all(entities(name).get(key, value) == value for key, value in pairs)


def _within(folder: Location, prefix: str) -> list[Location]:
    return [folder / name for name in folder.entries() if name.startswith(prefix)]


def choose(files: list[Location], subset: Mapping[str, Sequence[str]]) -> list[Location]:
    """Keep the files of these subjects and tasks. The empty room is no subject unless named."""
    chosen = files
    for entity, option in _COORDINATES.items():
        present = {entities(file.name).get(entity, "") for file in files if is_bids_file(file)}
        present.discard("")
        wanted = {name.removeprefix(f"{entity}-") for name in subset.get(option, ())}
        if unknown := wanted - present:
            raise XfmeError(
                f"No BIDS recording has the {option} {listed(sorted(unknown))}; "
                f"{option}= takes {listed(sorted(present))}."
            )
        if entity == "sub" and not wanted and present > {"emptyroom"}:
            chosen = [file for file in chosen if entities(file.name).get("sub") != "emptyroom"]
        if wanted:
            chosen = [file for file in chosen if entities(file.name).get(entity) in wanted]
    if kinds := subset.get("datatype"):
        suffixes = {
            file.name: match[2] for file in files if (match := _RECORDING_NAME.fullmatch(file.name))
        }
        if unknown := set(kinds) - set(suffixes.values()):
            raise XfmeError(
                f"No BIDS recording has the datatype {listed(sorted(unknown))}; datatype= takes "
                f"{listed(sorted(set(suffixes.values())))}."
            )
        chosen = [file for file in chosen if suffixes.get(file.name) in kinds]
    if not chosen:
        raise XfmeError("None of those subjects has a recording of those tasks.")
    return chosen


def session_name(file: Location) -> str:
    return re.sub(r"_split-\d+|_[a-z]+\.\w+$", "", file.name)


def sidecar(file: Location, ending: str) -> Location | None:
    """Find the nearest and most specific sidecar that applies to a recording."""
    return next(sidecars(file, ending), None)


def sidecars(file: Location, ending: str) -> Iterator[Location]:
    """Yield the most specific sidecar of each folder, nearest first, as BIDS inherits them."""
    ours = entities(file.name)
    pattern = re.compile(_ENTITY_PAIRS + re.escape(ending))
    for folder in _folders(file):
        names = [name for name in folder.entries() if f"_{name}".endswith(f"_{ending}")]
        pairs = {name: entities(name) for name in names if not name.startswith(".")}
        fitting = [
            name
            for name, theirs in pairs.items()
            if all(key == "space" or ours.get(key) == value for key, value in theirs.items())
        ]
        if proper := list(filter(pattern.fullmatch, fitting)):
            yield folder / max(proper, key=lambda name: len(pairs[name]))
        elif fitting:
            warnings.warn(
                f"{listed(fitting)}: not used, since it is not a BIDS name.", stacklevel=2
            )


def possible_sidecars(file: Location) -> list[str]:
    """List the tables and JSON files that a recording could inherit."""
    ours = entities(file.name)
    return [
        (folder / name).path
        for folder in _folders(file)
        for name in folder.entries()
        if name.endswith((".tsv", ".json"))
        and all(key == "space" or ours.get(key) == value for key, value in entities(name).items())
    ]


def _folders(file: Location) -> list[Location]:
    """List the folders from the file's own up to the root, which holds the subject's."""
    folders = [file.parent]
    for _ in range(3):
        folders.append(folders[-1].parent)
        if folders[-2].name.startswith("sub-"):
            return [replace(folder, path=folder.path or "/") for folder in folders]
    return folders[:1]


def session_labels(files: Mapping[str, Location]) -> pd.DataFrame:
    """Tabulate each session's subject, task, run, other entities and subject's columns."""
    rows = {name: entities(file.name) for name, file in files.items()}
    table = pd.DataFrame(rows.values(), list(rows)).drop(columns="split", errors="ignore")
    table = table.assign(**{name: np.nan for name in _COORDINATES if name not in table})
    places = {name: sidecar(file, "participants.tsv") for name, file in files.items()}
    found = {str(place): place for place in places.values() if place}
    people = [
        _participants(place, table["sub"][[name for name in rows if places[name] == place]])
        for place in found.values()
    ]
    visits = [_session_row(files[name], item, name) for name, item in rows.items() if "ses" in item]
    kinds = {
        name: item[2]
        for name, file in files.items()
        if (item := _RECORDING_NAME.fullmatch(file.name))
    }
    table = table.rename(columns=_COORDINATES)
    if len(set(kinds.values())) > 1:
        table["datatype"] = pd.Series(kinds)
        warnings.warn(
            f"The recordings are of the kinds {listed(sorted(set(kinds.values())))}, whose "
            "channels may share labels; choose one with datatype= (--datatype).",
            stacklevel=2,
        )
    if people:
        table = table.join(pd.concat(people).rename(columns={n: f"participant_{n}" for n in table}))
    if visits := [item for item in visits if len(item)]:
        columns = typed(
            pd.concat(visits).replace({np.nan: None}), Location.of("sessions.tsv", None)
        )
        table = table.join(columns.rename(columns={n: f"session_{n}" for n in table}))
    return table


def _session_row(file: Location, pairs: Mapping[str, Any], name: str) -> pd.DataFrame:
    """Return a recording's row of its subject's sessions.tsv, if there is one."""
    if not (place := sidecar(file, "sessions.tsv")):
        return pd.DataFrame()
    table = read_table(place, "session_id")
    rows = table[table.pop("session_id") == f"ses-{pairs['ses']}"]
    if len(rows) > 1:
        raise XfmeError(f"{place}, line {rows.index[1]}: the session_id is repeated; keep one row.")
    return rows.set_axis([name] * len(rows))


def _participants(place: Location, subjects: "pd.Series[str]") -> pd.DataFrame:
    """Return the row of participants.tsv for each of these subjects."""
    table = read_table(place, "participant_id").drop_duplicates()
    ids = table.pop("participant_id").str.replace(r"(?i)^sub-", "", regex=True)
    if (odd := ids.duplicated() | ids.isna()).any():
        raise XfmeError(
            f"{place}, line {ids.index[odd][0]}: the participant_id is missing or is repeated; "
            "give each subject one row."
        )
    if absent := sorted(set(subjects) - set(ids)):
        warnings.warn(
            f"{place.name} lacks the subjects {listed(absent)}, whose columns are missing.",
            stacklevel=2,
        )
    is_used = ids.isin(subjects)
    rows = typed(table[is_used], place).set_axis(ids[is_used])
    return rows.reindex(subjects).set_axis(subjects.index)


def with_events(
    recording: Continuous | xr.DataArray, place: Location, about: dict[str, Any]
) -> Continuous | xr.DataArray:
    """Replace the file's events by the table's, and add the table's breaks and bad spans.

    `about` is the content of events.json.
    """
    table = read_table(place, "onset", ("duration", "sample", *_EVENT_NAMES, *_EVENT_CHANNELS))
    if table.empty:
        return recording
    fs = recording.attrs["sampling_rate"]
    labels = list(map(str, recording.coords["channel"].values))
    n_times = recording.n_times if isinstance(recording, Continuous) else recording[0].size
    marks = sort_notes(_notes(table.copy(), place, about, labels, n_times / fs), fs, labels)
    if isinstance(recording, xr.DataArray):
        return _mark_epochs(recording, marks)
    bad = marks.bad
    if set(table).isdisjoint(_EVENT_CHANNELS):  # mne-bids copies spans without their channels
        limited = [span[:2] for span in recording.bad if span.channels]
        bad = [span for span in bad if not any(_coincide(span[:2], other) for other in limited)]
    breaks = [*recording.breaks, *marks.breaks]
    bad = [*recording.bad, *bad]
    return replace(recording, breaks=breaks, bad=bad, events=marks.events, more_events=no_events)


def _mark_epochs(x: xr.DataArray, marks: Marks) -> xr.DataArray:
    """Apply events.tsv to a file of epochs, timing them as if they lay end to end.

    Each epoch takes the event at its time 0, or else its only one.
    """
    count = x.sizes["replicate"]
    length = x.sizes["time"]
    events = marks.events
    epoch, within = np.divmod(events["sample"].to_numpy(), length)
    is_at_zero = np.abs(within + x["time"].values[0] * x.attrs["sampling_rate"]) <= 1
    is_used = is_at_zero | ~np.isin(epoch, epoch[is_at_zero])
    if len(events):
        if not np.array_equal(np.sort(epoch[is_used]), np.arange(count)):
            warnings.warn(
                f"events.tsv is not used, since it does not give one event to each of the {count} "
                "epochs as they lie end to end. The file's own events are kept.",
                stacklevel=2,
            )
            return x
        chosen = events[is_used].sort_values("sample")
        others = set(map(str, x.coords)) - {"event", "condition"}
        x = x.assign_coords(event_coords({}, chosen, others))
    values = x.values.reshape(-1, count * length).copy()
    for start, stop, channels in marks.bad:
        values[list(channels) or slice(None), max(start, 0) : max(stop, 0)] = np.nan
    values[:, [edge for edge in marks.breaks if edge % length and 0 < edge < count * length]] = (
        np.nan
    )
    return x.copy(data=values.reshape(x.shape))


def _notes(
    table: pd.DataFrame, place: Location, about: dict[str, Any], labels: list[str], seconds: float
) -> list[Note]:
    """Convert the rows of events.tsv to annotations, for these channels and this length."""
    if "duration" not in table:
        raise XfmeError(f"{place} lacks the column 'duration'; add it, with n/a where unknown.")
    onsets, durations = (numbers(table.pop(name), place) for name in ("onset", "duration"))
    onsets = onsets.round(6)  # as MNE keeps them, which decides an onset between two samples
    _warn_of_times(onsets, durations, seconds, place)
    named = next((n for n in _EVENT_NAMES if n in table and table[n].notna().any()), None)
    names = table[named] if named else pd.Series("event", table.index)
    of_channels = next((name for name in _EVENT_CHANNELS if name in table), "")
    cells = table.get(of_channels, {})
    table = table.drop(columns="sample", errors="ignore")
    delimiters = {
        name: str(facts["Delimiter"])
        for name, facts in about.items()
        if name in table and isinstance(facts, dict) and facts.get("Delimiter")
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
            _bad_span_channels(cells.get(line), delimiters.get(of_channels), labels, place, line)
            if note.is_bad
            else ()
        )
        notes.append(note._replace(channels=marked))
    return notes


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


def _bad_span_channels(
    cell: str | None, delimiter: str | None, labels: list[str], place: Location, line: int
) -> tuple[str, ...]:
    """Return the channels that a bad span names. An empty result stands for all."""
    if cell is None or cell.lower() == "all":
        return ()
    between = re.escape(delimiter) if delimiter else "[,;|]"
    names = [cell] if cell in labels else re.split(between, cell.strip("[]()"))
    found = [find_channel(name.strip(" '\""), labels) for name in names if name.strip()]
    if None in found:
        raise XfmeError(f"{place}, line {line}: {cell!r} is not among {listed(labels)}.")
    return tuple(labels[number] for number in found if number is not None)


def with_sidecars(
    recording: Continuous | xr.DataArray, file: Location
) -> tuple[Continuous | xr.DataArray, list[Location]]:
    """Apply a recording's sidecars to it, and return it with the files that were read."""
    kind = file.name.rpartition("_")[2].partition(".")[0]
    endings = ("channels.tsv", "events.tsv", "electrodes.tsv", "coordsystem.json")
    channels, events, electrodes, frame = found = [sidecar(file, end) for end in endings]
    about, columns = (list(sidecars(file, f"{name}.json")) for name in (kind, "events"))
    coords = {str(name): xr.as_variable(coord) for name, coord in recording.coords.items()}
    if channels:
        coords |= _channel_table_coords(channels, coords)
    if electrodes and frame and importlib.util.find_spec("mne_bids"):
        coords |= _positions(electrodes, frame, kind, coords["channel"].values)
    attrs = signal_attrs(recording.attrs["sampling_rate"], coords["channel_units"].values.tolist())
    used = [place for place in (*found, *about, *columns) if place]
    if isinstance(recording, xr.DataArray):
        recording = recording.drop_attrs(deep=False).assign_coords(coords).assign_attrs(attrs)
    else:
        recording = replace(recording, coords=coords, attrs=attrs)
    if events:
        recording = with_events(recording, events, _merged_json(columns))
    if isinstance(recording, Continuous):
        recording = _with_epochs(recording, _merged_json(about))
    return recording, used


def _merged_json(files: list[Location]) -> dict[str, Any]:
    """Merge JSON sidecars key by key. The nearest one wins."""
    facts: dict[str, Any] = {}
    for file in files:
        content = file.read()
        try:
            facts = json.loads(content) | facts
        except (ValueError, TypeError) as error:
            warnings.warn(f"{file.name} is not used ({first_line(error)}).", stacklevel=2)
    return facts


def _channel_table_coords(
    place: Location, coords: dict[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """Take each channel's type and status from channels.tsv, and its unit if it has none."""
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
    unknown = []
    seen = set()
    is_complete = len(
        {find_channel(name, labels) for name in table["name"].dropna()} - {None}
    ) == len(labels)
    for line, name, *cells in table.fillna("").itertuples():
        kind, units, status = ("" if cell.lower() in MAYBE_MISSING else cell for cell in cells)
        kind = kind.lower()
        status = status.lower()
        number = find_channel(name, labels)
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
            columns["channel_type"][number] = _CHANNEL_TYPES.get(kind, kind)
        stated = columns["channel_units"][number] or units
        columns["channel_units"][number] = "" if kind == "trig" else stated
        columns["bad"][number] = status == "bad" if status else columns["bad"][number]
    if unknown:
        warnings.warn(f"channels.tsv lists {listed(unknown)}, not in the recording.", stacklevel=2)
    return channel_coords(columns, np.full((1, 3), np.nan))


def _positions(
    electrodes: Location, frame: Location, kind: str, labels: Any
) -> dict[str, xr.Variable]:
    """Read electrodes.tsv through mne-bids, which knows its units and frames of reference."""
    mne = import_extra("mne", extra="bids")
    info = mne.create_info([str(label) for label in labels], 1.0, "eeg")
    try:
        with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
            bare = mne.io.RawArray(np.zeros((len(labels), 1)), info)
            place_electrodes(bare, local_copy([electrodes]), local_copy([frame]), kind)
    except (ValueError, KeyError, RuntimeError, TypeError) as error:
        warnings.warn(f"electrodes.tsv is not used ({first_line(error)}).", stacklevel=2)
        return {}
    if "Other" in (
        value for key, value in _merged_json([frame]).items() if key.endswith("CoordinateSystem")
    ):
        message = "The electrodes' frame is 'Other', so scalp maps may be turned or mirrored."
        warnings.warn(message, stacklevel=2)
    return channel_coords({}, mne_positions(bare.info)) if kind != "meg" else {}


def _with_epochs(recording: Continuous, facts: dict[str, Any]) -> Continuous:
    """Add breaks between epochs that lie end to end, which only the JSON sidecar shows."""
    try:
        is_epoched = facts.get("RecordingType") == "epoched" and "EpochLength" in facts
        length = round(float(facts["EpochLength"]) * recording.fs) if is_epoched else 0
    except (ValueError, TypeError, OverflowError) as error:
        warnings.warn(f"EpochLength is not used ({first_line(error)}).", stacklevel=2)
        return recording
    if length < 1 or len(recording.edges) > 2:
        return recording
    return replace(recording, breaks=range(length, recording.n_times, length))
