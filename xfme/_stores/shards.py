"""Which block of a fit lies in which file, and how Zarr's format 3 encodes it there.

Zarr's own writer takes a millisecond of Python for each array, and rewrites a shard for each chunk
that is added to it. Here a task encodes its chunks, and a shard is only their concatenation.
"""

import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import google_crc32c
import numcodecs
import numpy as np
from zarr.codecs import Crc32cCodec, ZstdCodec

from xfme._arrays import Array
from xfme._sources.location import Location

Index: TypeAlias = tuple[int, ...]

PREDICTED = "predicted"
_ABSENT = 2**64 - 1  # in a shard's index, the offset and the size of a missing chunk


def codecs(level: int | None) -> list[Any]:
    """Return Zstandard at this level, if any, followed by a checksum."""
    return [Crc32cCodec()] if level is None else [ZstdCodec(level=level), Crc32cCodec()]


def inner(array: Mapping[str, Any]) -> tuple[tuple[int, ...], list[dict[str, Any]]]:
    """Return the shape and the codecs of one chunk, from the metadata of an array."""
    if is_sharded(array):
        sharding = array["codecs"][0]["configuration"]
        return tuple(sharding["chunk_shape"]), sharding["codecs"]
    return file_shape(array), array["codecs"]


def is_sharded(array: Mapping[str, Any]) -> bool:
    return bool(array["codecs"][0]["name"] == "sharding_indexed")


def file_shape(array: Mapping[str, Any]) -> tuple[int, ...]:
    """Return the shape of the part of an array that one file holds."""
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"])


def encode(values: Array, array: Mapping[str, Any]) -> bytes:
    """Encode one chunk of an array. At the array's edge, it is filled up to the whole shape."""
    shape, steps = inner(array)
    dtype = np.dtype(array["data_type"]).newbyteorder("<")
    if values.shape != shape:
        whole = np.full(shape, float(array["fill_value"]), dtype)
        whole[tuple(map(slice, values.shape))] = values
        values = whole
    flat = np.ascontiguousarray(values, dtype).reshape(-1)
    levels = [step["configuration"]["level"] for step in steps if step["name"] == "zstd"]
    return _with_checksum(numcodecs.Zstd(levels[0]).encode(flat) if levels else flat.tobytes())


def decode(chunk: bytes, array: Mapping[str, Any]) -> Array:
    """Undo `encode`."""
    if not is_sound(chunk):
        raise ValueError("a chunk is corrupt")
    shape, steps = inner(array)
    data = memoryview(chunk)[:-4]
    is_compressed = any(step["name"] == "zstd" for step in steps)
    dtype = np.dtype(array["data_type"]).newbyteorder("<")
    return np.frombuffer(numcodecs.Zstd().decode(data) if is_compressed else data, dtype).reshape(
        shape
    )


def read_chunk(file: Location, number: int, count: int) -> bytes:
    """Read one of the chunks of a shard, without reading the others."""
    index = file.fs.cat_file(file.path, start=-16 * count - 4)
    if not is_sound(index):
        raise ValueError("an index is corrupt")
    start, size = np.frombuffer(index[:-4], "<u8").reshape(count, 2)[number].tolist()
    return b"" if start == _ABSENT else bytes(file.fs.cat_file(file.path, start, start + size))


def pack(chunks: Sequence[bytes | None]) -> bytes:
    """Join encoded chunks into a shard, in C order. One that is None reads as the fill value."""
    sizes = np.array([len(chunk or b"") for chunk in chunks], "<u8")
    index = np.column_stack([np.cumsum(sizes) - sizes, sizes])
    index[sizes == 0] = _ABSENT
    return b"".join([*filter(None, chunks), _with_checksum(index.tobytes())])


def unpack(shard: bytes, count: int) -> list[bytes | None]:
    """Undo `pack`. A chunk that is damaged is None too, and so is every one if the index is."""
    index = shard[-16 * count - 4 :]
    if len(index) < 16 * count + 4 or not is_sound(index):
        return [None] * count
    places = np.frombuffer(index[:-4], "<u8").reshape(count, 2).tolist()
    chunks = (b"" if start == _ABSENT else shard[start : start + size] for start, size in places)
    return [chunk if is_sound(chunk) else None for chunk in chunks]


def is_sound(data: bytes) -> bool:
    """Whether some bytes end in their own CRC-32C."""
    return len(data) > 4 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")


def _with_checksum(data: bytes) -> bytes:
    return data + int(google_crc32c.value(data)).to_bytes(4, "little")


def chunk_key(array: str, position: Iterable[int]) -> str:
    return "/".join([array, "c", *map(str, position)])


@dataclass(frozen=True)
class Grid:
    """A fit's units are cut into blocks, and each block is one chunk of every field.

    The predictions are large, and have files of their own. Every other field has one shard for
    each *group* of neighbouring blocks. A block that holds only padding is in no file.
    """

    root: Mapping[str, Any]  # the content of zarr.json

    @cached_property
    def record(self) -> dict[str, Any]:
        """What the run is, as docs/format.md describes it."""
        return dict(json.loads(self.root["attributes"]["run"]))

    @property
    def arrays(self) -> dict[str, Any]:
        return dict(self.root["consolidated_metadata"]["metadata"])

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The metadata of the arrays that the blocks fill. A store of format 2 lists none."""
        return {name: self.arrays[name] for name in self.record.get("fields", [])}

    @property
    def sharded(self) -> list[str]:
        return [name for name in self.fields if name != PREDICTED]

    @cached_property
    def block(self) -> Index:
        return inner(self.arrays["status"])[0]

    @cached_property
    def shape(self) -> Index:
        """The number of blocks along each batch dimension."""
        return _count(self.arrays["status"]["shape"], self.block)

    @cached_property
    def group(self) -> Index:
        """The number of blocks in a shard, along each batch dimension."""
        return _count(file_shape(self.arrays["status"]), self.block)

    def mask(self, name: str) -> Array:
        """Mark the blocks that the record lists under a name; all of them if it lists none."""
        marked = np.full(math.prod(self.shape), self.record.get(name) is None)
        marked[self.record.get(name) or []] = True
        return marked.reshape(self.shape)

    @cached_property
    def filled(self) -> Array:
        """The blocks that the complete fit has."""
        return self.mask("filled")

    @cached_property
    def pending(self) -> Array:
        """Marks the blocks that this run writes. The others are kept from an earlier run."""
        return np.asarray(self.mask("pending") & self.filled & (not self.is_settled))

    @property
    def is_settled(self) -> bool:
        """Whether every filled block is in its place, and so no work file counts."""
        return bool(self.root["attributes"]["complete"] or self.record.get("settled"))

    def groups(self, blocks: Array) -> list[Index]:
        """List the groups that hold any of the marked blocks."""
        return sorted(
            {tuple(at) for at in (np.argwhere(blocks) // np.array(self.group, int)).tolist()}
        )

    def members(self, group: Index) -> list[Index | None]:
        """List a group's blocks in the order of a shard; None for those that are not filled."""
        ranges = (range(i * n, (i + 1) * n) for i, n in zip(group, self.group, strict=True))
        return [
            block if all(map(int.__lt__, block, self.shape)) and self.filled[block] else None
            for block in itertools.product(*ranges)
        ]

    def shard_key(self, name: str, group: Index) -> str:
        return chunk_key(name, group + (0,) * (len(self.fields[name]["shape"]) - len(group)))

    def predicted_keys(self, block: Index) -> list[str]:
        """List the files of a block's predictions; a very large unit has several."""
        if not (array := self.fields.get(PREDICTED)):
            return []
        rest = _count(array["shape"], file_shape(array))[len(block) :]
        return [chunk_key(PREDICTED, block + within) for within in np.ndindex(rest)]

    def keys(self, blocks: Array) -> Iterator[str]:
        """List the files that hold a part of the marked blocks."""
        for group in self.groups(blocks):
            yield from (self.shard_key(name, group) for name in self.sharded)
        for block in marked(blocks):
            yield from self.predicted_keys(block)

    def other_keys(self, name: str) -> Iterator[str]:
        """List the files of an array that is not a field, such as a coordinate."""
        array = self.arrays[name]
        return (chunk_key(name, at) for at in np.ndindex(_count(array["shape"], file_shape(array))))


def marked(blocks: Array) -> list[Index]:
    return list(map(tuple, np.argwhere(blocks).tolist()))


def numbers(blocks: Array) -> list[int] | None:
    """List the marked blocks by number, as the run's record holds them; None stands for all."""
    return None if blocks.all() else np.flatnonzero(blocks).tolist()


def region(index: Index, chunks: Index) -> tuple[slice, ...]:
    return tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, chunks, strict=False))


def _count(shape: Iterable[int], chunks: Iterable[int]) -> Index:
    return tuple(math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True))
