"""Which block of a fit lies in which chunk of a store, and the metadata that says so.

Zarr takes a millisecond to read or write a chunk, however small. So a field's chunk holds as many
blocks as make it worth that, and few enough that an update rewrites little of what stays.
"""

import itertools
import json
import math
import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from xfme._arrays import Array
from xfme._inputs.chunks import Plan
from xfme._inputs.dimensions import PADDED
from xfme._model.job import Job
from xfme._results.kernels.variables import FIELDS

Index: TypeAlias = tuple[int, ...]
Metadata: TypeAlias = dict[str, Any]  # the content of a zarr.json

ROOT = "zarr.json"
PREDICTED = "predicted"
TRUE_NAME = "name_in_fit"  # the attribute of a coordinate that is stored under another name

_CHUNK_BYTES = 2**18
_MOST_BLOCKS = 64  # in a chunk; if that is lost, so many are fitted again
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*]|\.$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))', re.I)


@dataclass(frozen=True)
class Grid:
    """A fit's units are cut into blocks, each of which one task fits.

    A large field has chunks of one block, and a small one chunks of several neighbours. A chunk
    that would hold only padding is not stored.
    """

    root: Metadata

    @cached_property
    def record(self) -> dict[str, Any]:
        """What the run is, as docs/format.md describes it."""
        return dict(json.loads(self.root["attributes"]["run"]))

    @property
    def is_complete(self) -> bool:
        return bool(self.root["attributes"]["complete"])

    @property
    def nodes(self) -> dict[str, Metadata]:
        return dict(self.root["consolidated_metadata"]["metadata"])

    @cached_property
    def arrays(self) -> dict[str, Metadata]:
        """The arrays that xfme has written, without those that a user has added."""
        return {name: node for name, node in self.nodes.items() if name in self.record["variables"]}

    @cached_property
    def fields(self) -> dict[str, Metadata]:
        """The arrays that the blocks fill. A store of format 2 lists none."""
        return {name: self.arrays[name] for name in self.record.get("fields", [])}

    @property
    def large(self) -> dict[str, Metadata]:
        return {name: self.fields[name] for name in self.record["large"]}

    @property
    def small(self) -> dict[str, Metadata]:
        return {name: array for name, array in self.fields.items() if name not in self.large}

    @cached_property
    def plan(self) -> Plan:
        plan = self.record["plan"]
        return Plan(tuple(plan["block"]), plan["tile"] and tuple(plan["tile"]), plan["piece"])

    @cached_property
    def shape(self) -> Index:
        """The number of blocks along each batch dimension."""
        return count(self.fields["status"]["shape"], self.plan.block)

    def span(self, name: str) -> Index:
        """The number of blocks in a field's chunk, along each batch dimension."""
        return count(chunk_shape(self.fields[name])[: len(self.shape)], self.plan.block)

    def mask(self, name: str) -> Array:
        """Mark the blocks that the record lists under a name, as `numbers` gave them."""
        listed = self.record.get(name, [])
        is_listed = np.full(math.prod(self.shape), listed is None)
        is_listed[listed or []] = True
        return is_listed.reshape(self.shape)

    @cached_property
    def filled(self) -> Array:
        """Marks the blocks that hold more than padding."""
        return self.mask("filled")

    @cached_property
    def pending(self) -> Array:
        """Marks the blocks that an unfinished run writes. It keeps the others from an older one."""
        return np.asarray(self.mask("pending") & self.filled)

    @cached_property
    def rows(self) -> Array:
        """The number of replicates in each block, without the padding."""
        sessions = self.record["sessions"]
        axis = sessions["axis"]
        if axis is None or "rows" not in sessions:  # format 3 stores the padding too
            return np.full(self.shape, self.fields["valid"]["shape"][-1])
        starts = np.arange(self.shape[axis]) * self.plan.block[axis]
        along = np.maximum.reduceat(sessions["rows"], starts)
        others = tuple({*range(len(self.shape))} - {axis})
        return np.broadcast_to(np.expand_dims(along, others), self.shape)

    def keys(self, name: str, blocks: Array) -> Iterator[str]:
        """List the chunks of an array that the marked blocks need; of a coordinate, all."""
        array = self.arrays[name]
        if name not in self.fields:
            places = np.ndindex(count(array["shape"], chunk_shape(array)))
            yield from (chunk_key(name, at) for at in places)
            return
        rows = np.where(blocks, self.rows, 0)
        for axis, span in enumerate(self.span(name)):
            rows = np.maximum.reduceat(rows, np.arange(0, rows.shape[axis], span), axis)
        for at in marked(rows):
            yield from chunk_keys(name, array, at, rows[at], self.replicate)

    def owners(self, key: str) -> list[Index]:
        """List the filled blocks that need a chunk."""
        name, _, rest = key.partition("/")
        kind, *place = rest.split("/")
        if name not in self.fields or kind != "c":
            return []
        array = self.fields[name]
        n = len(self.shape)
        at = tuple(map(int, place))
        starts = np.multiply(at[n:], chunk_shape(array)[n:])
        return [
            block
            for block in self.members(at[:n], self.span(name))
            if self.filled[block]
            and np.all(starts < extent(array, n, self.rows[block], self.replicate))
        ]

    def members(self, group: Index, span: Index) -> list[Index]:
        """List the blocks of a group of neighbours."""
        parts = zip(self.shape, region(group, span), strict=True)
        return list(itertools.product(*(range(size)[part] for size, part in parts)))

    @property
    def replicate(self) -> str:
        """The name of the replicates' dimension."""
        return str(self.fields["valid"]["dimension_names"][-1])

    def with_record(self, record: Mapping[str, Any], complete: bool = False) -> "Grid":
        attrs = self.root["attributes"] | {"complete": int(complete), "run": json.dumps(record)}
        return Grid(self.root | {"attributes": attrs})


def extent(array: Metadata, n_batch: int, rows: int, replicate: str) -> Index:
    """The part of a unit's shape that is stored: the chunks that reach its last replicate."""
    axes = zip(array.get("dimension_names") or [], array["shape"], chunk_shape(array), strict=True)
    return tuple(
        min(size, math.ceil(rows / chunk) * chunk) if dim == replicate else size
        for dim, size, chunk in list(axes)[n_batch:]
    )


def chunk_keys(name: str, array: Metadata, at: Index, rows: int, replicate: str) -> list[str]:
    """List a field's chunks at one place in the batch, where units have so many replicates."""
    within = count(extent(array, len(at), rows, replicate), chunk_shape(array)[len(at) :])
    return [chunk_key(name, at + rest) for rest in np.ndindex(within)] if rows else []


def chunk_shape(array: Metadata) -> Index:
    """The shape of the part of an array that one file holds; in format 3, that is a shard."""
    return tuple(array["chunk_grid"]["configuration"]["chunk_shape"])


def chunk_key(array: str, position: Iterable[int]) -> str:
    return "/".join([array, "c", *map(str, position)])


def marked(blocks: Array) -> list[Index]:
    return list(map(tuple, np.argwhere(blocks).tolist()))


def numbers(blocks: Array) -> list[int] | None:
    """List the marked blocks by number, as the run's record holds them; None stands for all."""
    return None if blocks.all() else np.flatnonzero(blocks).tolist()


def region(index: Index, chunks: Iterable[int]) -> tuple[slice, ...]:
    return tuple(slice(i * size, (i + 1) * size) for i, size in zip(index, chunks, strict=False))


def shape_of(index: Index, chunks: Index, whole: Index) -> Index:
    """The shape of one part of a whole, which at its edge may be smaller than the others."""
    parts = zip(whole, region(index, chunks), strict=True)
    return tuple(len(range(size)[part]) for size, part in parts)


def count(shape: Iterable[int], chunks: Iterable[int]) -> Index:
    return tuple(math.ceil(size / chunk) for size, chunk in zip(shape, chunks, strict=True))


def group_metadata(**attrs: Any) -> Metadata:
    return {"zarr_format": 3, "node_type": "group", "attributes": attrs}


def array_metadata(
    shape: Iterable[int],
    chunks: Iterable[int],
    dtype: Any,
    fill: Any = 0,
    method: str | None = "lz4",
) -> Metadata:
    """Describe an array whose chunks end in a checksum, after this method of Blosc, if any."""
    value = np.array(fill).astype(dtype).item()
    codecs: list[Metadata] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if method:  # shuffling puts the numbers' exponents together, and those compress well
        blosc = {"cname": method, "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
        blosc["typesize"] = np.dtype(dtype).itemsize
        codecs.append({"name": "blosc", "configuration": blosc})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": np.dtype(dtype).name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "NaN" if math.isnan(value) else value,
        "codecs": [*codecs, {"name": "crc32c"}],
        "attributes": {},
    }


def blank_fit(job: Job) -> xr.Dataset:
    """The labels of a job's fit, around fields that take no memory."""
    layout = job.layout
    batch = job.x.shape[:-2]
    fields = {
        name: np.broadcast_to(np.zeros((), layout.dtype_of(name)), batch + layout.shape(name))
        for name in layout.names(job.estimator.predict)
    }
    fit = job.dataset(fields, np.broadcast_to(False, job.x.shape[:-1]))
    return fit.assign_coords({name: c.variable.compute() for name, c in fit.coords.items()})


def field_names(job: Job) -> list[str]:
    return [*job.layout.names(job.estimator.predict), PADDED]


def field_metadata(
    name: str, field: xr.Variable, plan: Plan, axis: int | None, is_ragged: bool, dtype: Any
) -> Metadata:
    """Choose the chunks of a field. `axis` is that of the sessions, where they leave room."""
    n = len(plan.block)
    unit = field.shape[n:]
    method: str | None = "zstd"
    room = min(_CHUNK_BYTES // (math.prod(plan.block + unit) * dtype.itemsize), _MOST_BLOCKS)
    if name == PREDICTED:  # it is so large that only padding is worth the time of compressing it
        method = "lz4" if is_ragged else None
        unit = (plan.tile[-1] if plan.piece and plan.tile else unit[0], *unit[1:])
        room = 1
    # Powers of two, taken in one order, make each field's chunks nest in those of smaller ones.
    doublings = max(room.bit_length() - 1, 0)
    chunks = list(plan.block)
    for along in sorted(range(n), key=lambda along: (along == axis, -along)):
        needed = (math.ceil(field.shape[along] / chunks[along]) - 1).bit_length()
        taken = doublings if along == axis else min(doublings, needed)
        chunks[along] <<= taken
        doublings -= taken
    array = array_metadata(field.shape, (*chunks, *unit), dtype, FIELDS[name].missing, method)
    return array | {"dimension_names": list(field.dims), "attributes": dict(field.attrs)}


def is_large(name: str, array: Metadata, block: Index) -> bool:
    """Whether a field's chunks are too large to wait for their neighbours."""
    size = math.prod(block) * math.prod(chunk_shape(array)[len(block) :])
    return name == PREDICTED or 2 * size * np.dtype(array["data_type"]).itemsize > _CHUNK_BYTES


def label_files(labels: xr.Dataset) -> dict[str, bytes]:
    """Have xarray encode the root's attributes and all that is no field, as a store's files."""
    files: dict[str, Any] = {}
    store = xr.backends.ZarrStore.open_group(
        zarr.storage.MemoryStore(files), mode="w", zarr_format=3, write_empty=True
    )
    codecs = [ZstdCodec(level=0), Crc32cCodec()]
    with warnings.catch_warnings(action="ignore"):  # of data types that a user has chosen
        labels.dump_to_store(store, encoding={n: {"compressors": codecs} for n in labels.variables})
    return {name: content.to_bytes() for name, content in files.items()}


def portable(fit: xr.Dataset) -> xr.Dataset:
    """Rename the coordinates that could not be folders on Windows or macOS."""

    def folded(name: Hashable) -> str:
        return unicodedata.normalize("NFC", str(name)).casefold()

    taken = {ROOT, "_work", "_xfme", *map(folded, fit.data_vars)}
    renamed = {}
    for name in sorted(fit.coords, key=lambda name: (name not in fit.dims, name != folded(name))):
        new = _NOT_ON_WINDOWS.sub("_", str(name))
        while folded(new) in taken or (new != name and new in {*fit.variables, *fit.dims}):
            new += "_"
        taken.add(folded(new))
        if new != name:
            renamed[name] = new
    marked_coords = {name: fit[name].assign_attrs({TRUE_NAME: name}).variable for name in renamed}
    return fit.assign_coords(marked_coords).rename(renamed) if renamed else fit


def with_true_names(stored: xr.Dataset) -> xr.Dataset:
    """Undo `portable`."""
    coords = stored.coords.variables
    renamed = {name: c.attrs.pop(TRUE_NAME) for name, c in coords.items() if TRUE_NAME in c.attrs}
    return stored.rename(renamed) if renamed else stored
