"""Tell a sound store from a damaged one.

`xfme fit` writes every chunk, also one that equals the fill value, and ends each with Zarr's
CRC-32C. So a chunk that is missing is damaged too. A copy that xarray makes keeps the attributes
and codecs but omits chunks, so the promise is recorded in files that no such copy has.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from xfme._errors import XfmeError
from xfme._sources.location import Location

PROMISES = ("status/whole", "valid/whole")
WRITE_ALL: Any = {"write_empty_chunks": True}

_CHUNK_KEY = re.compile(r"[^/]+/c(/\d+)*")
_CRC = {"name": "crc32c"}
_READERS = 4


class Chunk(NamedTuple):
    """One file of an array: a chunk, or its metadata if there is no index."""

    array: str
    position: tuple[int, ...] | None

    def __str__(self) -> str:
        parts = ["zarr.json"] if self.position is None else ["c", *map(str, self.position)]
        return "/".join([self.array, *parts])


def codecs(compress: bool = True) -> list[Any]:
    return [ZstdCodec()] * compress + [Crc32cCodec()]


def is_promised(place: Location) -> bool:
    if place.is_file():
        return False
    return any((place / name).exists() for name in PROMISES) or _has_lost_status(place)


def _has_lost_status(place: Location) -> bool:
    """Whether the promise is gone with the array that held it. No copy lists what it lacks."""
    try:
        root = json.loads((place / "zarr.json").read())
        own = root["consolidated_metadata"]["metadata"]["status"]["codecs"]
        is_ours = "run" in root["attributes"] and _CRC in own
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return is_ours and not (place / "status" / "zarr.json").exists()


def damage(place: object, what: object) -> XfmeError:
    return XfmeError(f"{place} is damaged ({what}); run the same fit again to mend it.")


def lost_record(place: Location) -> XfmeError:
    return XfmeError(
        f"{place} is damaged in zarr.json, which says what was fitted; fit it anew with "
        "overwrite=True (--overwrite)."
    )


def chunks_of(array: str, shape: Iterable[int], chunks: Iterable[int]) -> Iterator[Chunk]:
    grid = [math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True)]
    return (Chunk(array, position) for position in np.ndindex(*grid))


def damaged_files(place: Location) -> list[Chunk]:
    """Read the whole store, but for arrays that a user has added to it."""
    try:
        arrays = json.loads((place / "zarr.json").read())["consolidated_metadata"]["metadata"]
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise lost_record(place) from error
    arrays = {name: own for name, own in arrays.items() if _CRC in own.get("codecs", ())}
    found = [Chunk(name, None) for name in arrays if not _has_metadata(place / name, arrays[name])]
    for name, array in arrays.items():
        chunks = array["chunk_grid"]["configuration"]["chunk_shape"]
        found += damaged(place, chunks_of(name, array["shape"], chunks))
    return found


def damaged(place: Location, chunks: Iterable[Chunk]) -> list[Chunk]:
    def is_damaged(chunk: Chunk) -> bool:
        try:
            return not _is_sound((place / str(chunk)).read())
        except FileNotFoundError:
            return True

    listed = list(chunks)
    with ThreadPoolExecutor(_READERS) as pool:
        return [c for c, is_so in zip(listed, pool.map(is_damaged, listed), strict=True) if is_so]


def _has_metadata(array: Location, expected: Mapping[str, Any]) -> bool:
    try:
        own = json.loads((array / "zarr.json").read())
        return all(own[key] == expected[key] for key in ("shape", "chunk_grid", "codecs"))
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


def _is_sound(data: bytes) -> bool:
    return len(data) > 4 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


class WholeStore(zarr.storage.WrapperStore[Any]):
    """A store in which a missing chunk is an error, and not the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None and _CHUNK_KEY.fullmatch(key):
            raise ValueError(f"the chunk {key} is missing")
        return value
