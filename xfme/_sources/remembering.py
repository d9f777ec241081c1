"""Remember what each file of a stored fit held, so that an update need not open it again.

A file whose size and times are as they were is replaced by its labels, around samples that cannot
be read. If those are needed after all, the run starts over and opens the files.
"""

import base64
import contextlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._inputs.dimensions import real_values
from xfme._inputs.labels import storable
from xfme._model.sessions import unopened
from xfme._sources import bids
from xfme._sources.finding import SINGLE, FoundRecording
from xfme._sources.fingerprints import Origins, digest
from xfme._sources.location import Location
from xfme._sources.readers.formats import READERS
from xfme._sources.readers.zarr_and_netcdf import Container

Entry: TypeAlias = dict[str, Any]  # what is remembered of one recording

_FORMATS = [*Container, *READERS]


class ReopenError(Exception):
    """The run must start over: to open every file, or to keep the results of those that fail."""

    def __init__(self, unreadable: Mapping[str, str] | None = None) -> None:
        super().__init__()
        self.unreadable = dict(unreadable or {})


def would_be_lost(failed: Mapping[str, str]) -> XfmeError:
    cause = next(iter(failed.values()), "it has changed")
    return XfmeError(
        f"Cannot read {listed(failed)} ({cause.rstrip('.')}), and the update would lose what is "
        "stored of it; so the fit stays as it was. Mend that session, or leave it out of the "
        "source to drop it."
    )


class _Seen(NamedTuple):
    """A recording that this run has opened."""

    found: FoundRecording
    sessions: Mapping[str, str]  # by their nodes within it
    stamp: str


@dataclass
class Memory:
    """The recordings of a stored fit, by their paths, and those that this run comes across."""

    settings: str = ""  # a digest of all that decides how a file is read
    entries: Mapping[str, Entry] = field(default_factory=dict)
    may_skip: bool = True  # whether unchanged files stay closed
    unreadable: Mapping[str, str] = field(default_factory=dict)  # sessions, with the cause
    _seen: dict[str, _Seen | Entry] = field(default_factory=dict)
    _unchanged: set[str] = field(default_factory=set)

    @classmethod
    def load(cls, content: bytes, settings: object, stored: Iterable[str]) -> "Memory":
        """Read what `dump` gave, of the recordings whose sessions are all `stored`."""
        names = set(stored)
        entries = json.loads(content or "{}").items()
        return cls(digest(settings), {k: e for k, e in entries if names.issuperset(e["sessions"])})

    def after(self, error: ReopenError, failed: Mapping[str, str]) -> "Memory":
        """Return the memory for the next attempt, or refuse if that would end as this one did."""
        unreadable = {**self.unreadable, **error.unreadable}
        may_skip = self.may_skip and bool(error.unreadable)
        if (unreadable.keys(), may_skip) == (self.unreadable.keys(), self.may_skip):
            raise would_be_lost(error.unreadable or failed)
        return Memory(self.settings, self.entries, may_skip, unreadable)

    def entry(self, place: Location) -> Entry | None:
        """Return what is remembered of a file, if it was read as this run would read it."""
        entry = self.entries.get(str(place))
        return entry if entry and entry.get("settings") == self.settings else None

    def recognize(self, place: Location) -> FoundRecording | None:
        """Describe a recording without opening it, if all its files are as they were."""
        if not (self.may_skip and (entry := self.entry(place))):
            return None
        files = [replace(place, path=path) for path in entry["paths"]]
        if _stamp(files) != entry["stamp"]:
            return None
        self._unchanged.add(str(place))
        return FoundRecording(_FORMATS[entry["format"]], files[: entry["n_own"]], {})

    def is_unchanged(self, place: Location) -> bool:
        return str(place) in self._unchanged

    def cause(self, name: str) -> str | None:
        """Say why a session of this recording failed in an earlier attempt, if one did."""
        causes = (c for path, c in self.unreadable.items() if f"{path}/".startswith(f"{name}/"))
        return next(causes, None)

    def note(self, found: FoundRecording, sessions: Mapping[str, str], origins: Origins) -> None:
        """Record that a recording gives these sessions."""
        key = str(found.files[0])
        origin = origins.opened[next(iter(sessions.values()))]
        if origin.token:
            self._seen[key] = self.entries[key] | {"sessions": list(sessions.values())}
        else:
            watched = [origins.witness.signed[number][0] for number in origin.signed]
            self._seen[key] = _Seen(
                found, sessions, "" if SINGLE in sessions.values() else _stamp(watched)
            )

    def without_renamed(self, gone: Iterable[str]) -> list[str]:
        """Of the sessions that are gone by their names, name those whose files are gone too."""
        paths = {name: path for path, entry in self.entries.items() for name in entry["sessions"]}
        left = [name for name in gone if paths.get(name) not in self._seen]
        return list(filter(None, (name or paths.get(name) for name in left)))

    def dump(self, origins: Origins) -> bytes:
        """Return what the next update is to remember."""
        entries = {
            path: self._entry(seen, origins) if isinstance(seen, _Seen) else seen
            for path, seen in self._seen.items()
        }
        return json.dumps(entries).encode()

    def _entry(self, seen: _Seen, origins: Origins) -> Entry:
        entry: Entry = {"sessions": list(seen.sessions.values())}
        witness = origins.witness
        if witness.is_blind or not seen.stamp:
            return entry
        sources = {node: origins.opened[name] for node, name in seen.sessions.items()}
        first = next(iter(sources.values()))
        with contextlib.suppress(TypeError, ValueError):  # labels that JSON cannot hold
            return entry | {
                "settings": self.settings,
                "stamp": seen.stamp,
                "format": _FORMATS.index(seen.found.format),
                "paths": [witness.signed[number][0].path for number in first.signed],
                "n_own": len(seen.found.files),
                "excerpts": list(map(witness.excerpt, first.signed)),
                "recipes": _encoded(list(map(witness.recipe, first.recipes))),
                "is_single": all(source.is_single for source in sources.values()),
                "tokens": {node: origins.token(name, 0) for node, name in seen.sessions.items()},
                "arrays": {node: _outline(source.x) for node, source in sources.items()},
            }
        return entry


def _stamp(files: list[Location]) -> str:
    """Sum up the sizes and times of a recording's files, and the sidecars that it could have."""
    sidecars = bids.possible_sidecars(files[0]) if bids.is_bids_file(files[0]) else []
    return digest([sidecars, *((file.signature(), file.changes()) for file in files)])


def _outline(x: xr.DataArray) -> Entry:
    """Describe all of an array but its values."""
    x = real_values(x)
    coords = {}
    for name, coord in x.coords.variables.items():
        plain = storable(coord.to_base_variable().compute(scheduler="synchronous"))
        coords[_encoded(name)] = _encoded([list(plain.dims), plain.values, plain.attrs])
    if any(
        not isinstance(index, xr.indexes.PandasIndex) or name not in x.dims
        for name, index in x.xindexes.items()
    ):
        raise TypeError("a stacked dimension")
    described = {"name": x.name, "sizes": dict(x.sizes), "dtype": x.dtype.str, "attrs": x.attrs}
    return {key: _encoded(value) for key, value in described.items()} | {"coords": coords}


def from_outline(outline: Entry) -> xr.DataArray:
    """Build an array with the labels of a recording. Computing it raises."""
    sizes = outline["sizes"]
    values = unopened(tuple(sizes.values()), outline["dtype"])
    coords = {name: xr.Variable(*_decoded(coord)) for name, coord in outline["coords"].items()}
    return xr.DataArray(values, coords, list(sizes), outline["name"], _decoded(outline["attrs"]))


def _encoded(value: Any) -> Any:
    """Convert labels or attributes for JSON, without a change of type. Raise if that cannot be."""
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        is_text = array.dtype.kind == "O"
        data = (
            _encoded(array.ravel().tolist())
            if is_text
            else base64.b64encode(array.tobytes()).decode()
        )
        return {"\0": [array.dtype.str, array.shape, data, isinstance(value, np.generic)]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_encoded, value))
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{type(value)} cannot be remembered")


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if "\0" not in value:
        return {key: _decoded(item) for key, item in value.items()}
    dtype, shape, data, is_scalar = value["\0"]
    is_text = np.dtype(dtype).kind == "O"
    flat = (
        np.array(_decoded(data), object)
        if is_text
        else np.frombuffer(base64.b64decode(data), dtype)
    )
    return flat[0] if is_scalar else flat.reshape(shape).copy()
