"""Turn paths, patterns and BIDS folders into recordings, each named and with all its files."""

import glob
import os
import posixpath
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from xfme._errors import XfmeError, listed
from xfme._sources import bids
from xfme._sources.location import Location, PathLike, is_stray
from xfme._sources.readers.formats import BIDS, find_format
from xfme._sources.readers.reader import Reader
from xfme._sources.readers.zarr_and_netcdf import Container

SINGLE = ""  # the name of a recording that is not one of several sessions
_FIELD = re.compile(r"\{([A-Za-z]\w*)\}")


class FoundRecording(NamedTuple):
    """One recording, or one store of them."""

    format: Container | Reader
    files: list[Location]  # first the one to open
    labels: Mapping[str, str]  # what the {names} in its path stand for


def find_sources(
    source: PathLike | Sequence[PathLike],
    subset: Mapping[str, Sequence[str]],
    storage_options: dict[str, Any] | None,
    passed_over: Sequence[Location] = (),
    recognize: Callable[[Location], FoundRecording | None] = lambda _: None,
) -> dict[str, FoundRecording]:
    """Find the recordings. Several files, a pattern or a BIDS folder give named sessions.

    Those that `recognize` knows are not looked into.
    """
    given = list(source) if isinstance(source, list | tuple) else [source]
    if not given:
        raise XfmeError("The list of sources is empty.")
    named = [Location.of(path, storage_options) for path in given]
    expanded = [pair for location in named for pair in _expand(location, passed_over)]
    matches = [match for match, _ in expanded]
    labels = {str(m): item for m, item in expanded}
    folders = [m for m in matches if not m.is_file() and find_format(m) == BIDS]
    places = [p for m in matches for p in (bids.find_recordings(m) if m in folders else [m])]
    found = [recognize(place) or _with_files(place) for place in bids.choose(places, subset)]
    found = [one._replace(labels=labels.get(str(one.files[0]), {})) for one in found]
    companions = {str(file) for one in found for file in one.files[1:]}
    found = [one for one in found if str(one.files[0]) not in companions]
    if places == named and not isinstance(source, list | tuple):
        return {SINGLE: found[0]}
    return dict(zip(_names([item.files[0] for item in found], bool(folders)), found, strict=True))


def _with_files(place: Location) -> FoundRecording:
    place.check_fetched()
    form = find_format(place)
    assert form != BIDS  # such folders have been replaced by their recordings
    companions = form.companions(place) if isinstance(form, Reader) else ()
    return FoundRecording(form, [place, *companions], {})


def _expand(
    location: Location, passed_over: Sequence[Location]
) -> list[tuple[Location, dict[str, str]]]:
    """List what a pattern matches, each with the text that stands for every {name}."""
    wild = _FIELD.sub("*", location.path)
    pattern = wild.partition("?")[0] if location.is_web else wild
    if not glob.has_magic(pattern) or location.exists():
        return [(location, {})]
    left_out = {place.path for place in passed_over}
    globbed = location.fs.glob(re.sub(r"\**(" + _FIELD.pattern + r"\**)+", "*", location.path))
    paths = [path for path in globbed if path not in left_out and not is_stray(path)]
    found = [(replace(location, path=path), _fields(location.path, path)) for path in paths]
    if not (matches := [(place, fields) for place, fields in found if fields is not None]):
        raise XfmeError(f"Nothing matches {location}.")
    return matches


def _fields(pattern: str, path: str) -> dict[str, str] | None:
    """Return the text that each {name} of a pattern matches in a path.

    The result is None if a name that occurs twice would stand for two different texts.
    """
    if not _FIELD.search(pattern):
        return {}
    wildcards = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    readings = []
    for length in ("+?", "+"):  # the shortest and the longest reading must agree
        parts = []
        seen = set()
        for token in re.findall(r"\{[A-Za-z]\w*\}|\*\*/?|\[[^]]+\]|.", pattern):
            if field := _FIELD.fullmatch(token):
                parts.append(
                    f"(?P={field[1]})" if field[1] in seen else f"(?P<{field[1]}>[^/]{length})"
                )
                seen.add(field[1])
            else:
                parts.append(wildcards.get(token, "[^/]" if len(token) > 1 else re.escape(token)))
        if not (match := re.fullmatch("".join(parts), path)):
            return None
        readings.append(match.groupdict())
    if readings[0] != readings[1]:
        warnings.warn(
            f"{posixpath.basename(path)} matches the pattern in several ways, and is read as "
            f"{readings[0]}.",
            stacklevel=2,
        )
    return readings[0]


def _names(places: list[Location], is_bids: bool) -> list[str]:
    """Name the sessions by the shortest of a few forms that tells them all apart."""
    shared = posixpath.commonpath([f"/{place.parent.path}" for place in places])
    paths = [posixpath.relpath(f"/{place.path}", shared) for place in places]
    forms = [[os.path.splitext(path)[0] for path in paths], paths]
    forms = ([list(map(bids.session_name, places))] if is_bids else []) + forms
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
