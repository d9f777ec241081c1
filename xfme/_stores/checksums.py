"""Tell a sound store from a damaged one.

`xfme fit` writes every chunk but for padding, also one that equals the fill value, and ends each
with Zarr's CRC-32C. So a chunk that is missing is damaged too. A copy that xarray makes keeps the
attributes and codecs but omits chunks, so the promise is recorded in files that no such copy has.
"""

import asyncio
import json
import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._sources.location import Location
from xfme._stores import shards
from xfme._stores.shards import Grid, Index, marked, region

T = TypeVar("T")

PROMISES = ("status/whole", "valid/whole")

_CHUNK_KEY = re.compile(r"[^/]+/c(/\d+)*")
_CRC = {"name": "crc32c"}
_READERS = 4


def is_promised(place: Location) -> bool:
    if place.is_file():
        return False
    return any((place / name).exists() for name in PROMISES) or _has_lost_status(place)


def _has_lost_status(place: Location) -> bool:
    """Whether a store that `xfme fit` wrote has lost its `status` array, and the promise in it."""
    try:
        grid = read_grid(place)
    except XfmeError:
        return False
    return (
        _CRC in shards.inner(grid.arrays["status"])[1] and not (place / "status/zarr.json").exists()
    )


def read_grid(place: Location) -> Grid:
    try:
        grid = Grid(json.loads((place / "zarr.json").read()))
        grid.shape, grid.record  # noqa: B018  # fail here if the root lacks something
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise lost_record(place) from error
    return grid


def damage(place: object, what: object) -> XfmeError:
    return XfmeError(f"{place} is damaged ({what}); run the same fit again to mend it.")


def lost_record(place: Location) -> XfmeError:
    return XfmeError(
        f"{place} is damaged in zarr.json, which says what was fitted; fit it anew with "
        "overwrite=True (--overwrite)."
    )


def damaged_files(place: Location) -> dict[str, list[Index]]:
    """Read a whole store, and map each damaged file to the blocks that it holds.

    Arrays that a user has added are not checked.
    """
    grid = read_grid(place)
    arrays = {
        name: metadata
        for name, metadata in grid.arrays.items()
        if _CRC in shards.inner(metadata)[1]
    }
    names = [
        f"{name}/zarr.json" for name in arrays if not _has_metadata(place / name, arrays[name])
    ]
    keys = (key for name in arrays if name not in grid.fields for key in grid.other_keys(name))
    found: dict[str, list[Index]] = {key: [] for key in [*names, *unsound(place, keys)]}
    owners = {key: block for block in marked(grid.filled) for key in grid.predicted_keys(block)}
    found |= {key: [owners[key]] for key in unsound(place, owners)}
    return found | damaged_shards(place, grid, grid.filled, grid.filled)


def damaged_shards(
    place: Location, grid: Grid, near: Array, among: Array
) -> dict[str, list[Index]]:
    """Check the shards of the blocks `near` for damage to the blocks `among`."""

    def of_group(group: Index) -> dict[str, list[Index]]:
        members = grid.members(group)
        found = {}
        for key in (grid.shard_key(name, group) for name in grid.sharded):
            content = read(place / key)
            shard = content if group else shards.pack([content])  # a single unit has no shards
            chunks = zip(members, shards.unpack(shard, len(members)), strict=True)
            found[key] = [at for at, chunk in chunks if at is not None and among[at] and not chunk]
        return found

    each = _in_threads(of_group, grid.groups(near))
    return {key: blocks for found in each for key, blocks in found.items() if blocks}


def unsound(place: Location, keys: Iterable[str]) -> list[str]:
    """Return the chunks that are missing or corrupt."""
    listed = list(keys)
    is_sound = _in_threads(lambda key: shards.is_sound(read(place / key)), listed)
    return [key for key, is_so in zip(listed, is_sound, strict=True) if not is_so]


def read(file: Location) -> bytes:
    """Return a file's content, or no bytes if it is not there."""
    try:
        return file.read()
    except FileNotFoundError:
        return b""


def _in_threads(function: Callable[[Any], T], items: list[Any]) -> list[T]:
    with ThreadPoolExecutor(_READERS) as pool:
        return list(pool.map(function, items))


def _has_metadata(array: Location, expected: Mapping[str, Any]) -> bool:
    try:
        stored = json.loads((array / "zarr.json").read())
        return all(stored[key] == expected[key] for key in ("shape", "chunk_grid", "codecs"))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


class WholeStore(zarr.storage.WrapperStore[Any]):
    """A store in which a missing chunk is an error, unless it is padding."""

    place: Location

    @classmethod
    def of(cls, place: Location) -> "WholeStore":
        store = cls(place.zarr_store())
        store.place = place
        return store

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None and _CHUNK_KEY.fullmatch(key) and await asyncio.to_thread(self._has, key):
            raise ValueError(f"the chunk {key} is missing")
        # A web server that ignores ranges sends the whole shard.
        if value is not None and isinstance(byte_range, SuffixByteRequest):
            return value[-byte_range.suffix :]
        if value is not None and isinstance(byte_range, RangeByteRequest):
            is_whole = len(value) > byte_range.end - byte_range.start
            return value[byte_range.start : byte_range.end] if is_whole else value
        return value

    def _has(self, key: str) -> bool:
        name, _, *position = key.split("/")
        if name not in self._grid.fields:
            return True
        span = self._grid.group if name in self._grid.sharded else (1,) * len(self._grid.group)
        return bool(self._grid.filled[region(tuple(map(int, position)), span)].any())

    @cached_property
    def _grid(self) -> Grid:
        return read_grid(self.place)
