"""Fingerprint a source and each of its sessions, to notice when one changes.

The files behind a lazy xarray object are found by tracing its graph.
"""

import contextlib
import hashlib
import io
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._inputs.dimensions import candidates
from xfme._inputs.labels import read_labels
from xfme._model.job import Job
from xfme._model.sessions import SESSION, SESSION_DIMS
from xfme._private.xarray import is_loaded, unwrapped, wrapped_array
from xfme._recordings.continuous import READ_PREFIX
from xfme._sources.finding import SINGLE
from xfme._sources.location import Location, store_location
from xfme._sources.readers.zarr_and_netcdf import ZARR_ROOTS

Signature = list[tuple[str, int, str]]

# Hashing.
_READ_VALUES = 2**22  # of an array at a time
_EXCERPT_FILES = 16  # of each source, at most
_EXCERPT_BYTES = 2**14  # from each of three places in a file

# Tracing a graph. These Dask arrays read files, and have the same names in every process.
_STABLE_PREFIXES = ("original-open_dataset", "original-from-zarr", f"original-{READ_PREFIX}")
_SIMULATED_PREFIX = "xfme-simulated"
_HASH_IN_NAME = re.compile("[0-9a-f]{32}")
_LONGEST_PATH = 4096

# Telling apart the sessions of one Zarr array.
_CHUNK_KEY = re.compile(r"(?:c[/.])?(\d+(?:[/.]\d+)*)")
_DECODING = ("dtype", "scale_factor", "add_offset", "_FillValue", "fill_value", "chunks", "shards")


class SourceChangedError(XfmeError):
    """The source has changed, so the results since its last check cannot be trusted."""

    def __init__(self, what: object = "The source") -> None:
        super().__init__(str(what))

    def __str__(self) -> str:
        return (
            f"{self.args[0]} changed or vanished during the run, so the fit is not complete. "
            "Run again once it is as it was, or fit it as it is now with update=True (--update) "
            "or overwrite=True (--overwrite)."
        )


def digest(evidence: object) -> str:
    """Return a short hash of anything with a stable `repr`."""
    return hashlib.sha256(repr(evidence).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Probe:
    """A quick check after each read that the stores still exist, as Zarr fills in lost chunks."""

    files: Sequence[Location]  # one of each store

    def check(self) -> None:
        for file in self.files:
            if not file.exists():
                raise SourceChangedError(file.parent)


@dataclass
class Witness:
    """A fingerprint of the source, used to detect changes.

    It is blind if no files or dates identify the source. The samples themselves are then hashed.
    """

    recipes: list[Callable[[], object]] = field(default_factory=list)  # of arrays that were given
    signed: list[tuple[Location, Signature]] = field(default_factory=list)
    is_blind: bool = False  # whether only the samples themselves can tell
    _times: dict[str, tuple[int, int]] = field(default_factory=dict)
    hashes: list[int] = field(default_factory=list)  # of each session's samples, if it is blind
    known_excerpts: dict[int, str] = field(default_factory=dict)  # by the number in `signed`
    _changes: dict[str, int] = field(default_factory=dict)
    _axis: int | None = None
    _recipes: dict[int, object] = field(default_factory=dict)

    def watch(self, location: Location) -> Signature:
        """Record a file or a store as it is now."""
        if location.is_web:
            self.is_blind = True
            return []
        if not (signature := location.signature()):
            raise XfmeError(f"The source {location} is no longer there.")
        self.is_blind |= not all(stamp for *_, stamp in signature)
        self.signed.append((location, signature))
        self._changes |= location.changes()
        self._times |= _folder_times(location, signature)
        return signature

    def fingerprint(self, samples: Any, axis: int | None) -> str:
        """Identify the source. If it is blind, `samples` is its Dask array of whole series."""
        if self.is_blind:
            self._axis = axis
            whole, self.hashes = _hash_samples(samples, axis)
            return digest(whole)
        signatures = [signature for _, signature in self.signed]
        return digest([*map(self.recipe, range(len(self.recipes))), *signatures])

    def recipe(self, number: int) -> object:
        if number not in self._recipes:
            self._recipes[number] = self.recipes[number]()
        return self._recipes[number]

    def excerpt(self, number: int) -> str:
        if number not in self.known_excerpts:
            self.known_excerpts[number] = excerpts([self.signed[number]])
        return self.known_excerpts[number]

    def excerpts(self) -> str:
        return digest([] if self.is_blind else list(map(self.excerpt, range(len(self.signed)))))

    def joint_excerpts(self) -> str:
        """Hash the excerpts as formats 2 and 3 did, for which every file has to be opened."""
        return excerpts([] if self.is_blind else self.signed)

    def changes(self, location: Location, files: Signature) -> list[int | None]:
        """Return when some watched files last changed in any way, as far as that is known."""
        return [self._changes.get(location.path + name) for name, *_ in files]

    def probe(self, numbers: Iterable[int]) -> Probe:
        """Return a quick check that these watched stores are still there."""
        stores = [
            (place, files) for place, files in map(self.signed.__getitem__, numbers) if files[0][0]
        ]
        return Probe([place / files[-1][0].lstrip("/") for place, files in stores])

    def check_files(self) -> None:
        """Raise unless every file is as it was, and has not been away in the meantime."""
        for location, signature in self.signed:
            is_same = location.changes().items() <= self._changes.items()
            if not is_same or location.signature() != signature:
                raise SourceChangedError(location)
            for path, (modified, changed) in _folder_times(location, signature).items():
                before = self._times.get(path, (0, 0))
                if modified == before[0] and changed != before[1]:
                    raise SourceChangedError(location)

    def check(self, samples: Any) -> None:
        self.check_files()
        if self.hashes and _hash_samples(samples, self._axis)[1] != self.hashes:
            raise SourceChangedError


def excerpts(signed: Sequence[tuple[Location, Signature]]) -> str:
    """Hash a few parts of local files, to tell apart those of equal size and date."""
    running = hashlib.sha256()
    for location, signature in signed:
        if location.is_local:
            for name, size, _ in signature[:: -(-len(signature) // _EXCERPT_FILES) or 1]:
                with contextlib.suppress(FileNotFoundError):  # `check_files` will say so
                    running.update(_excerpt(location.path + name, size))
    return running.hexdigest()[:32]


def _excerpt(path: str, size: int) -> bytes:
    """Read the start, the middle and the end of a file."""
    parts = []
    last = max(size - _EXCERPT_BYTES, 0)
    with open(path, "rb") as file:
        for start in sorted({0, last // 2, last}):
            file.seek(start)
            parts.append(file.read(_EXCERPT_BYTES))
    return b"".join(parts)


def _folder_times(location: Location, signature: Signature) -> dict[str, tuple[int, int]]:
    """Return the times of modification and of change of a local store's folders.

    Moving a folder away and back alters its time of change, and nothing else.
    """
    if not location.is_local or not signature[0][0]:
        return {}
    files = [location.path + name for name, *_ in signature]
    times = {}
    for path in {location.path, *map(os.path.dirname, files)}:
        status = os.stat(path)
        times[path] = status.st_mtime_ns, status.st_ctime_ns
    return times


def recipe(x: xr.DataArray) -> object:
    """Identify an array by a hash of its values, or for Dask by its name and its two ends."""
    if x.chunks:
        corners = [x.variable[(end,) * max(x.ndim - 1, 0)] for end in (0, -1)] if x.size else []
        return x.data.name, [corner.values.tobytes() for corner in corners]
    running = hashlib.sha256()
    leading = next((n for n in range(x.ndim) if np.prod(x.shape[n:]) <= _READ_VALUES), x.ndim - 1)
    for index in np.ndindex(x.shape[:leading]):
        running.update(x.variable[index].values.tobytes())
    return running.hexdigest()


def _hash_samples(samples: Any, axis: int | None) -> tuple[int, list[int]]:
    """Hash every series with its position, in all and for each session, whatever the chunks."""
    chunks = [sizes if n == axis else (1,) * len(sizes) for n, sizes in enumerate(samples.chunks)]
    chunks[-1] = (2,)
    meta = np.empty((0,) * samples.ndim, np.uint64)
    hashes = samples.map_blocks(_sum_hashes, axis, chunks=chunks, meta=meta).compute()
    each = hashes.sum(tuple({*range(samples.ndim - 1)} - {axis})).reshape(-1, 2)
    return int(each[:, 0].sum()), each[:, 1].tolist()


def _sum_hashes(block: Array, axis: int | None, block_info: dict[Any, Any]) -> Array:
    """Hash each series of a block twice: with its place in the whole, and within its session.

    The second hash leaves out the session's place among the others, and its padding.
    """
    origin = [start for start, _ in block_info[0]["array-location"][:-1]]
    hashes = np.zeros((*block.shape[:-1], 2), np.uint64)
    for index in np.ndindex(block.shape[:-1]):
        place = np.add(origin, index)
        series = block[index].tobytes()
        hashes[*index, 0] = int.from_bytes(hashlib.sha256(place.tobytes() + series).digest()[:8])
        if not np.isnan(block[index]).all():
            content = (place if axis is None else np.delete(place, axis)).tobytes() + series
            hashes[*index, 1] = int.from_bytes(hashlib.sha256(content).digest()[:8])
    return np.asarray(hashes.sum(tuple({*range(block.ndim - 1)} - {axis}), keepdims=True))


class Trace(NamedTuple):
    """Where an array's values come from."""

    files: list[Location]
    is_whole: bool  # whether these files and the array's name decide all its values


def trace(x: xr.DataArray) -> Trace:
    """Find the files behind an array, in its Dask graph's first tasks or in its lazy values."""
    if not x.chunks:
        files = _files_in(wrapped_array(x.variable))
        return Trace(files, bool(files) or is_loaded(x.variable))
    graph = x.data.dask
    files = []
    is_whole = True
    n_loaded = 0
    for layer_name in (name for name, needs in graph.dependencies.items() if not needs):
        layer = graph.layers[layer_name]
        found = _files_in(layer)
        files += found
        if not found and (count := _count_loaded(layer)):
            is_whole &= bool(
                _HASH_IN_NAME.search(layer_name)
            )  # else its name may outlast its values
            n_loaded += count
        elif layer_name.startswith(_SIMULATED_PREFIX):
            n_loaded += x.size
        elif (
            not found
            or any(file.is_web for file in found)
            or not layer_name.startswith(_STABLE_PREFIXES)
        ):
            is_whole = False
    later = [graph.layers[name] for name, needs in graph.dependencies.items() if needs]
    if any(_files_in(layer) for layer in later if not layer.is_materialized()):
        is_whole = False  # some function reads files of its own
    # A few loaded values that grow into many are only what some function reads files by.
    is_whole &= bool(files) or n_loaded >= x.size
    return Trace(list({str(file): file for file in files}.values()), is_whole)


def _count_loaded(layer: Any) -> int:
    """Count the values that a layer holds, if it consists of arrays in memory."""
    blocks = (
        [getattr(task, "value", task) for task in layer.values()] if layer.is_materialized() else []
    )
    return (
        sum(block.size for block in blocks) if all(isinstance(b, np.ndarray) for b in blocks) else 0
    )


def _files_in(task: object) -> list[Location]:
    collector = _FileCollector()
    with contextlib.suppress(Exception):  # keep the files that were found until then
        collector.dump(task)
    return collector.files


class _FileCollector(cloudpickle.Pickler):
    """Collects the files that a task refers to, by pickling it and discarding the bytes."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.files: list[Location] = []

    def persistent_id(self, held: Any) -> int | None:
        if isinstance(held, zarr.Array):
            self.files += _zarr_files(held)
        elif isinstance(held, np.ndarray):
            while isinstance(held.base, np.ndarray) and not isinstance(held, np.memmap):
                held = held.base
            self._note(getattr(held, "filename", None))
        elif type(held).__module__.startswith("h5py"):
            self._note(getattr(getattr(held, "file", None), "filename", None))
        elif isinstance(held, str | PurePath):
            self._note(held)
        elif not isinstance(held, zarr.Group | Location):
            return None
        return 0

    def reducer_override(self, held: Any) -> Any:
        """Step over what cannot be pickled, such as a lock or an open file."""
        reduced = super().reducer_override(held)
        if reduced is not NotImplemented or callable(held) or type(held) in self.dispatch_table:
            return reduced
        try:
            return held.__reduce_ex__(self.proto)
        except Exception:
            return dict, (getattr(held, "__dict__", {}),)

    def _note(self, path: str | PurePath | None) -> None:
        if path is None or not 0 < len(path := os.fspath(path)) < _LONGEST_PATH or "\0" in path:
            return
        is_store = any(os.path.isfile(os.path.join(path, root)) for root in ZARR_ROOTS)
        if os.path.isfile(path) or (is_store and os.sep in path) or path.endswith((".ds", ".mff")):
            self.files.append(Location(LocalFileSystem(), os.path.abspath(path), {}))


def _zarr_files(array: Any) -> list[Location]:
    store = unwrapped(array.store)
    if isinstance(store, zarr.storage.ZipStore):
        return [Location.of(store.path, None)]
    place = store_location(store)
    return [] if place is None else [place / array.path if array.path else place]


class SessionSource(NamedTuple):
    """One recording as it was opened, and which of the witness' files and recipes are its own."""

    x: xr.DataArray
    signed: range
    recipes: range
    array: str | None = None  # its path within a Zarr store, which may hold other sessions too
    token: str | None = None  # of one that is remembered, and was not opened
    is_single: bool = False  # whether its file has single precision at most


@dataclass
class Origins:
    """The source of each session, from which it gets a fingerprint of its own."""

    replicate: str | None = None
    witness: Witness = field(default_factory=Witness)
    opened: dict[str, SessionSource] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # those that could not be opened, and why
    _dim: str | None = None

    @property
    def are_files_apart(self) -> bool:
        """Whether the sessions were opened one by one, and not as one array."""
        return SINGLE not in self.opened

    @property
    def is_single(self) -> bool:
        return all(origin.is_single for origin in self.opened.values())

    @property
    def remembered(self) -> set[str]:
        """The sessions whose files were not opened."""
        return {name for name, origin in self.opened.items() if origin.token}

    @property
    def kept(self) -> set[str]:
        """The sessions whose files could not be read, and which keep their stored results."""
        failed = tuple(f"{name}/" for name in self.failed)
        return {name for name in self.remembered if f"{name}/".startswith(failed)}

    def axis(self, job: Job) -> int | None:
        """Return the place of the sessions among the batch dimensions."""
        self._dim = next((dim for dim in SESSION_DIMS if dim in job.frame.batch), None)
        return None if self._dim is None else job.frame.batch.index(self._dim)

    def n_replicates(self, name: str) -> int | None:
        """Count a session's replicates without padding; None if all have equally many."""
        if not self.are_files_apart:
            return None
        x = self.opened[name].x
        return x.sizes[candidates(x.dims, "replicate", self.replicate)[0]]

    def filled(self, job: Job, block: tuple[int, ...]) -> Array:
        """Mark the blocks in which some session has a unit."""
        batch = job.frame.batch
        shape = [math.ceil(job.x.sizes[d] / n) for d, n in zip(batch, block, strict=True)]
        filled = np.full(shape, not self.are_files_apart)
        labelled = [dim for dim in batch if dim in job.frame.coords and self.are_files_apart]
        labels = {dim: pd.Index(read_labels(job.frame.coords[dim])) for dim in labelled}
        for place, name in enumerate(labels.get(SESSION, [])):
            x = self.opened[name].x
            places = [np.array([place // block[0]])]
            for dim, size, count in list(zip(batch, block, shape, strict=True))[1:]:
                is_known = dim in labels and dim in x.indexes and labels[dim].is_unique
                positions = labels[dim].get_indexer(x.indexes[dim]) if is_known else np.array([-1])
                places.append(
                    np.unique(positions // size) if positions.min() >= 0 else np.arange(count)
                )
            filled[np.ix_(*places)] = True
        return filled

    def token(self, name: str, place: int) -> object:
        """Return what identifies a session's samples, whatever the other sessions are."""
        origin = self.opened[name if self.are_files_apart else SINGLE]
        if self.witness.is_blind:
            return self.witness.hashes[place], self._rest
        if not self.are_files_apart and self._dim in origin.x.dims:
            if origin.array is not None and "chunks" in origin.x.encoding:
                return self._of_slab(origin, place), self._rest
            if not origin.signed and not origin.x.chunks:  # an array in memory
                return recipe(origin.x.isel({self._dim: place})), self._rest
            return self._whole, place
        return origin.token or self._of(origin)

    def probe(self, names: Iterable[str]) -> Probe:
        """Return a quick check that the stores of these sessions still exist."""
        chosen = (
            [self.opened[name] for name in names] if self.are_files_apart else self.opened.values()
        )
        return self.witness.probe({number for origin in chosen for number in origin.signed})

    @cached_property
    def _whole(self) -> str:
        return self._of(self.opened[SINGLE])

    @cached_property
    def _rest(self) -> str:
        """The labels of one array's other units, which the samples do not show."""
        if self.are_files_apart:
            return ""
        x = self.opened[SINGLE].x
        return digest(
            [
                (d, x.sizes[d], d in x.coords and x[d].values.tolist())
                for d in x.dims
                if d != self._dim
            ]
        )

    def _of(self, origin: SessionSource) -> str:
        signed = [self.witness.signed[number] for number in origin.signed]
        if origin.array is not None and (files := _within(signed[0][1], origin.array)):
            signed = [(signed[0][0], files)]
        recipes = [self.witness.recipe(number) for number in origin.recipes]
        labels = [(d, origin.x[d].values.tolist()) for d in origin.x.dims if d in origin.x.indexes]
        dated = [(own, self.witness.changes(location, own)) for location, own in signed]
        return digest((recipes, dated, excerpts(signed), labels))

    def _of_slab(self, origin: SessionSource, place: int) -> str:
        """Identify one session of a Zarr array by its own chunk files.

        Appending to the array changes its metadata, but not the earlier chunks.
        """
        location, by_slab = self._slabs
        encoding = origin.x.encoding
        axis = origin.x.dims.index(self._dim)
        number, offset = divmod(place, (encoding.get("shards") or encoding["chunks"])[axis])
        files = by_slab.get(number, [])
        return digest(
            (
                files,
                self.witness.changes(location, files),
                offset,
                files and excerpts([(location, files[:1])]),
                [repr(encoding.get(key)) for key in _DECODING],
            )
        )

    @cached_property
    def _slabs(self) -> tuple[Location, Mapping[int, Signature]]:
        origin = self.opened[SINGLE]
        by_slab = defaultdict(list)
        location, signature = self.witness.signed[origin.signed[0]]
        for file in _within(signature, origin.array or ""):
            if match := _CHUNK_KEY.fullmatch(file[0].removeprefix(f"{origin.array}/")):
                by_slab[int(re.split(r"[/.]", match[1])[origin.x.dims.index(self._dim)])].append(
                    file
                )
        return location, by_slab


def _within(signature: Signature, array: str) -> Signature:
    return [file for file in signature if file[0].startswith(f"{array}/")]
