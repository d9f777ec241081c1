"""What MNE leaves out of BrainVision's markers: a bad interval's channel, and a first break."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

from xfme._errors import XfmeError
from xfme._private.mne import brainvision_header, file_parts
from xfme._sources.readers.reader import Note

_MARKER_FILE = re.compile(r"^MarkerFile\s*=\s*(.+?)\s*$", re.MULTILINE)
_BAD_INTERVAL = re.compile(r"^Mk\d+=Bad Interval,[^,\n]*,(\d+),(\d+),(\d+)", re.MULTILINE)
_NEW_SEGMENT = re.compile(r"^Mk\d+=New Segment,[^,\n]*,(\d+)", re.MULTILINE)
_FACT = re.compile(r"^(\w+)\s*=\s*(\w+)\s*$", re.MULTILINE)
_BYTES = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MICROSECONDS = re.compile(r"^SamplingInterval\s*=\s*(\d+\.?\d*)\s*$", re.MULTILINE)


def check_size(raw: Any) -> None:
    """Warn of a data file that is shorter than its header says, or refuse it.

    It is refused if it holds one channel after another, since MNE would then mix them up.
    """
    if (header := _header(raw)) is None or not header.is_file():
        return
    facts = dict(_FACT.findall(header.read_text("latin-1")))
    path = Path(raw.filenames[0])
    if facts.get("BinaryFormat") not in _BYTES or not path.is_file():
        return
    count = path.stat().st_size / _BYTES[facts["BinaryFormat"]] / int(facts["NumberOfChannels"])
    if count >= int(facts.get("DataPoints", math.ceil(count))):
        return
    problem = (
        f"{path.name} is cut short: it has {int(count)} of {facts.get('DataPoints', 'its')} samples"
    )
    if facts.get("DataOrientation") == "VECTORIZED":
        raise XfmeError(f"{problem}, and so its channels cannot be told apart; copy it again.")
    warnings.warn(f"{problem}.", stacklevel=2)


def first_segment(raw: Any) -> list[Note]:
    """Return the break at a first New Segment marker after the start, which MNE drops."""
    if (header := _header(raw)) is None or not header.is_file():
        return []
    step = _MICROSECONDS.search(header.read_text("latin-1"))
    first = _NEW_SEGMENT.search(_marker_text(header))
    if not (step and first) or int(first[1]) <= 1:
        return []
    return [Note((int(first[1]) - 1) * float(step[1]) / 1e6 - raw.first_time, 0, "boundary")]


def with_channels(raw: Any, notes: list[Note]) -> list[Note]:
    """Limit each bad interval to the channels that its markers name. Channel 0 is all."""
    if (header := _header(raw)) is None or not (markers := _marker_text(header)):
        return notes
    if raw.info["custom_ref_applied"]:  # any channel may now hold a part of the marked one
        return notes
    fs = raw.info["sfreq"]
    numbers = dict[tuple[int, ...], set[int]]()
    for position, length, number in _BAD_INTERVAL.findall(markers):
        numbers.setdefault((int(position) - 1, int(length)), set()).add(int(number))
    labels = dict(zip(file_parts(raw)[0].signals + 1, raw.ch_names, strict=True))
    limited = []
    for note in notes:
        marked = numbers.get(
            (round(note.onset * fs) + raw.first_samp, round(note.duration * fs)), {0}
        )
        if not note.text.startswith("Bad Interval") or note.channels or 0 in marked:
            limited.append(note)
        elif names := tuple(labels[number] for number in sorted(marked) if number in labels):
            limited.append(note._replace(channels=names))
    return limited


def _header(raw: Any) -> Path | None:
    """The path of the header, if the Raw is one BrainVision file."""
    return brainvision_header(raw) if len(raw.filenames) == 1 else None


def _marker_text(header: Path) -> str:
    named = _MARKER_FILE.findall(header.read_text("latin-1")) if header.is_file() else []
    for path in [*(header.parent / name for name in named), header.with_suffix(".vmrk")]:
        if path.is_file():
            return path.read_text("latin-1")
    return ""
