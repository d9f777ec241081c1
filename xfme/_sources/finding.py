"""Turn paths, patterns and BIDS folders into recordings, each named and with all its files."""

import glob
import os
import posixpath
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from xfme._errors import XfmeError, listed
from xfme._sources.bids import layout
from xfme._sources.location import Location, PathLike, is_stray
from xfme._sources.readers.files import recording_files
from xfme._sources.readers.formats import Format, find_format

SINGLE = ""  # the name of a recording that is not one of several sessions


class Found(NamedTuple):
    """One recording, or one store of them."""

    format: Format
    files: list[Location]  # first the one to open


def find_sources(
    source: PathLike | Sequence[PathLike],
    subset: Mapping[str, Sequence[str]],
    storage_options: dict[str, Any] | None,
    passed_over: Sequence[Location] = (),
) -> dict[str, Found]:
    """Several files, a pattern or a BIDS folder make sessions, named after their files."""
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not given:
        raise XfmeError("The list of sources is empty.")
    named = [Location.of(path, storage_options) for path in given]
    matches = [match for location in named for match in _expand(location, passed_over)]
    folders = [m for m in matches if not m.is_file() and find_format(m) is Format.BIDS]
    places = [p for m in matches for p in (layout.find_recordings(m) if m in folders else [m])]
    files = [recording_files(place) for place in layout.choose(places, subset)]
    others = {str(file) for own in files for file in own[1:]}
    found = [Found(find_format(own[0]), own) for own in files if str(own[0]) not in others]
    if places == named and not isinstance(source, list | tuple):
        return {SINGLE: found[0]}
    return dict(zip(_names([own.files[0] for own in found], bool(folders)), found, strict=True))


def _expand(location: Location, passed_over: Sequence[Location]) -> list[Location]:
    pattern = location.path.partition("?")[0] if location.is_web else location.path
    if not glob.has_magic(pattern) or location.exists():
        return [location]
    left_out = {place.path for place in passed_over}
    paths = [p for p in location.fs.glob(location.path) if p not in left_out and not is_stray(p)]
    if not paths:
        raise XfmeError(f"Nothing matches {location}.")
    return [replace(location, path=path) for path in paths]


def _names(places: list[Location], is_bids: bool) -> list[str]:
    """The shortest of a few forms of name that tells all apart."""
    shared = posixpath.commonpath([f"/{place.parent.path}" for place in places])
    paths = [posixpath.relpath(f"/{place.path}", shared) for place in places]
    forms = [[os.path.splitext(path)[0] for path in paths], paths]
    forms = [list(map(layout.session_name, places))] * is_bids + forms
    real = {os.path.realpath(place.path) if place.is_local else str(place) for place in places}
    for names in forms:
        if len(set(names)) == len(real) == len(names):
            return names
    raise XfmeError(f"The same source is given twice among {listed(paths)}.")


def check_apart(sources: Sequence[Location], targets: Sequence[Location]) -> None:
    """Refuse a target whose writing, or replacing, could touch a source."""
    for source in sources:
        if any(source.contains(target) or target.contains(source) for target in targets):
            raise XfmeError(
                f"The target {targets[0]} is, holds or lies in the source {source}; choose another."
            )
