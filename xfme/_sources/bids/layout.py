"""Find the recordings of a BIDS folder, the tables that apply to each, and its labels."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from xfme._errors import XfmeError, import_extra, listed
from xfme._sources.bids.tables import read_table, typed
from xfme._sources.location import Location

_NAME = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(eeg|meg|ieeg|emg|nirs)\.\w+")
_COORDINATES = {"sub": "subject", "task": "task", "run": "run"}


def is_bids_file(location: Location) -> bool:
    return bool(_NAME.fullmatch(location.name))


def entities(name: str) -> dict[str, Any]:
    """The pairs in a file's name, such as task-rest. A run is a number."""
    pairs: dict[str, Any] = dict(re.findall(r"([a-z]+)-([^_.]+)", name))
    return pairs | ({"run": int(pairs["run"])} if pairs.get("run", "").isdigit() else {})


def find_recordings(folder: Location) -> list[Location]:
    """The raw recordings of a data set or of one subject. Derivatives are none of them."""
    extensions = import_extra("mne_bids.config", extra="bids").ALLOWED_DATATYPE_EXTENSIONS
    below = [folder] if folder.name.startswith("sub-") else _within(folder, "sub-")
    below += [visit for subject in below for visit in _within(subject, "ses-")]
    found = [
        file
        for place in below
        for kind in set(place.entries()) & set(extensions)
        for file in _within(place / kind, "sub-")
        if is_bids_file(file)
        and file.name.lower().endswith(tuple(extensions[kind]))
        and entities(file.name).get("acq") not in ("calibration", "crosstalk")
    ]
    if not found:
        raise XfmeError(
            f"{folder} holds no recording as BIDS lays them out, such as "
            "sub-01/eeg/sub-01_task-rest_eeg.edf; give other files by a pattern."
        )
    return sorted(found, key=lambda file: file.path)


def _within(folder: Location, prefix: str) -> list[Location]:
    return [folder / name for name in folder.entries() if name.startswith(prefix)]


def choose(files: list[Location], subset: Mapping[str, Sequence[str]]) -> list[Location]:
    """Keep the files of these subjects and tasks. The empty room is no subject unless named."""
    chosen = files
    for entity, option in _COORDINATES.items():
        present = {entities(file.name).get(entity, "") for file in files if is_bids_file(file)} - {
            ""
        }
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
    if not chosen:
        raise XfmeError("None of those subjects has a recording of those tasks.")
    return chosen


def session_name(file: Location) -> str:
    return re.sub(r"_split-\d+|_[a-z]+\.\w+$", "", file.name)


def sidecar(file: Location, ending: str) -> Location | None:
    """The nearest and most specific file that applies to a recording, as BIDS inherits them."""
    own = entities(file.name)
    for folder in _folders(file):
        names = [name for name in folder.entries() if f"_{name}".endswith(f"_{ending}")]
        pairs = {name: entities(name) for name in names if not name.startswith(".")}
        fitting = [
            name
            for name, theirs in pairs.items()
            if all(key == "space" or own.get(key) == value for key, value in theirs.items())
        ]
        if fitting:
            return folder / max(fitting, key=lambda name: len(pairs[name]))
    return None


def _folders(file: Location) -> list[Location]:
    """From the file's own folder up to the root, which holds the subject's."""
    folders = [file.parent]
    for _ in range(3):
        folders.append(folders[-1].parent)
        if folders[-2].name.startswith("sub-"):
            return [replace(folder, path=folder.path or "/") for folder in folders]
    return folders[:1]


def session_labels(files: Mapping[str, Location]) -> pd.DataFrame:
    """By session: its subject, task, run and other entities, and its subject's columns."""
    rows = {name: entities(file.name) for name, file in files.items()}
    table = pd.DataFrame(rows.values(), list(rows)).drop(columns="split", errors="ignore")
    table = table.assign(**{name: np.nan for name in _COORDINATES if name not in table})
    places = {name: sidecar(file, "participants.tsv") for name, file in files.items()}
    found = {str(place): place for place in places.values() if place}
    people = [
        _participants(place, table["sub"][[name for name in rows if places[name] == place]])
        for place in found.values()
    ]
    table = table.rename(columns=_COORDINATES)
    if not people:
        return table
    taken = {name: f"participant_{name}" for name in table}
    return table.join(pd.concat(people).rename(columns=taken))


def _participants(place: Location, subjects: "pd.Series[str]") -> pd.DataFrame:
    """The row of each of these subjects."""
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
