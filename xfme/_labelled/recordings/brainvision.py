"""What MNE leaves out of BrainVision's markers: the channel that a bad interval is about."""

import re
from pathlib import Path
from typing import Any

from xfme._labelled.recordings.marks import Note

_MARKER_FILE = re.compile(r"^MarkerFile\s*=\s*(.+?)\s*$", re.MULTILINE)
_BAD_INTERVAL = re.compile(r"^Mk\d+=Bad Interval,[^,\n]*,(\d+),(\d+),(\d+)", re.MULTILINE)


def with_channels(raw: Any, notes: list[Note]) -> list[Note]:
    """Limit each bad interval to the channels that its markers name. Channel 0 is all."""
    header = (getattr(raw, "_init_kwargs", None) or {}).get("vhdr_fname")
    if header is None or len(raw.filenames) > 1 or not (markers := _marker_text(Path(header))):
        return notes
    fs, numbers = raw.info["sfreq"], dict[tuple[int, ...], set[int]]()
    for position, length, number in _BAD_INTERVAL.findall(markers):
        numbers.setdefault((int(position) - 1, int(length)), set()).add(int(number))
    labels = dict(zip(raw._read_picks[0] + 1, raw.ch_names, strict=True))
    limited = []
    for note in notes:
        own = numbers.get((round(note.onset * fs) + raw.first_samp, round(note.duration * fs)), {0})
        if not note.text.startswith("Bad Interval") or note.channels or 0 in own:
            limited.append(note)
        elif names := tuple(labels[number] for number in sorted(own) if number in labels):
            limited.append(note._replace(channels=names))
    return limited


def _marker_text(header: Path) -> str:
    named = _MARKER_FILE.findall(header.read_text("latin-1")) if header.is_file() else []
    for path in [*(header.parent / name for name in named), header.with_suffix(".vmrk")]:
        if path.is_file():
            return path.read_text("latin-1")
    return ""
