"""What a reader of recordings provides: its channels' labels, breaks, bad spans and events."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._inputs.labels import storable
from xfme._recordings.continuous import LASTING, Continuous, Span, no_events
from xfme._sources.location import Location

HDF5 = b"\x89HDF"  # how the files of several formats begin

# As MNE, EEGLAB, ERPLAB and BrainVision mark them. Exports to BrainVision prepend "Comment/".
_BREAK = re.compile(
    r"(comment/)?((bad[ _])?boundary|edge[ _]boundary|(?-i:EDGE)|discontinuity|-99(\.0)?"
    r"|(new segment|dc correction)(/.*)?)",
    re.IGNORECASE,
)
_BAD = re.compile(r"(comment/)?bad", re.IGNORECASE)


class ReadOptions(NamedTuple):
    """What a reader is asked to open."""

    files: Sequence[Location]  # first the one that was named, and then its companions
    variable: str | None  # the user's choice, where a file can hold several recordings
    is_bids: bool


class Opened(NamedTuple):
    """A recording whose headers have been read."""

    recording: Continuous | xr.DataArray  # an array if the file holds trials
    name: str = "signal"
    linked: Sequence[Location] = ()  # files that the headers name as holding its samples
    is_single: bool = False  # whether the files hold the samples in single precision, or less


class Reader(NamedTuple):
    """A format of recordings."""

    # From a location and its first 16 bytes, of which a folder has none.
    recognizes: Callable[[Location, bytes], bool]
    open: Callable[[ReadOptions], Opened]
    # The files beside it that belong to it. They are fetched with it, and are no other session.
    companions: Callable[[Location], Sequence[Location]] = lambda location: ()
    has_variables: bool = False  # whether `variable` can choose among recordings in one file


def channel_coords(columns: Mapping[str, Any], positions: Array) -> dict[str, xr.Variable]:
    """Build the channels' coordinates, with positions (channel, 3) in metres if known."""
    coords = {name: storable(xr.Variable("channel", values)) for name, values in columns.items()}
    if not np.isnan(positions).all():
        for axis, values in zip("xyz", positions.T, strict=True):
            coords[f"channel_{axis}"] = xr.Variable("channel", values, {"units": "m"})
    return coords


def find_channel(name: str, labels: list[str]) -> int | None:
    """Find the channel of this name, or the only one that differs in case or spaces."""
    if name in labels:
        return labels.index(name)
    plain = ["".join(label.casefold().split()) for label in [name, *labels]]
    return plain.index(plain[0], 1) - 1 if plain.count(plain[0]) == 2 else None


class Note(NamedTuple):
    """An annotation, in seconds from the first sample."""

    onset: float
    duration: float
    text: str
    channels: tuple[str, ...] = ()
    columns: Mapping[str, Any] | None = None

    @property
    def is_break(self) -> bool:
        """Whether this marks a break in the recording, such as a skip that was not filled in."""
        is_skip = self.text.upper().endswith("BAD_ACQ_SKIP") and not self.duration > 0
        return is_skip or bool(_BREAK.fullmatch(self.text.strip()))

    @property
    def is_bad(self) -> bool:
        return bool(_BAD.match(self.text.strip()))


class Marks(NamedTuple):
    """The fields of a `Continuous` that annotations fill."""

    breaks: list[int]
    bad: list[Span]
    events: pd.DataFrame


def read_notes(annotations: Any, first_time: float) -> list[Note]:
    """Convert MNE's Annotations."""
    return [
        Note(
            float(mark["onset"]) - first_time,
            float(np.nan_to_num(mark["duration"])),
            str(mark["description"]),
            tuple(mark.get("ch_names", ())),
            mark.get("extras"),
        )
        for mark in annotations or ()
    ]


def sort_notes(notes: Iterable[Note], fs: float, channels: Sequence[str]) -> Marks:
    """Sort annotations into breaks, bad spans and events, in samples.

    A bad mark without a duration spoils one sample.
    """
    breaks = []
    bad = []
    events = []
    numbers = {name: number for number, name in enumerate(channels)}
    for note in notes:
        start = round(note.onset * fs)
        if note.is_break:  # EEGLAB puts it half a sample early
            breaks.append(int(np.floor(note.onset * fs + 0.6)))
        if note.is_bad and (note.duration > 0 or not note.is_break):
            only = tuple(numbers[name] for name in note.channels if name in numbers)
            stop = max(start + 1, round((note.onset + note.duration) * fs))
            bad += [Span(start, stop, only)] if only or not note.channels else []
        elif not note.is_break:
            columns = {
                f"metadata_{name}"
                if name in ("sample", "event", "n_samples", LASTING)
                else name: value
                for name, value in (note.columns or {}).items()
            }
            lasting = round((note.onset + note.duration) * fs) - start
            events.append(columns | {"sample": start, "event": note.text, LASTING: lasting})
    return Marks(breaks, bad, pd.DataFrame(events) if events else no_events())
