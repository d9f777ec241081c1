"""Fingerprint a source, and notice when it changes under a run."""

import contextlib
import hashlib
import os
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError
from xfme._kernels import Array
from xfme._sources.location import Location

Signature = list[tuple[str, int, str]]

_READ_VALUES = 2**22
_EXCERPT_FILES, _EXCERPT_BYTES = 16, 2**14


class SourceChangedError(XfmeError):
    """What was computed since the source was last seen whole cannot be trusted."""

    def __init__(self, what: object = "The source") -> None:
        super().__init__(str(what))

    def __str__(self) -> str:
        return (
            f"{self.args[0]} changed or vanished during the run, so the fit is not complete. "
            "Run again once it is as it was, or fit it as it is now with overwrite=True "
            "(--overwrite)."
        )


def digest(evidence: object) -> str:
    """A short hash of anything with a stable `repr`."""
    return hashlib.sha256(repr(evidence).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Probe:
    """A quick look, after each read, that the stores are there: Zarr fills in what it misses."""

    files: Sequence[Location]  # one of each store

    def check(self) -> None:
        local = [file for file in self.files if file.is_local]
        remote = [file for file in self.files if not file.is_local]
        for file in local + random.sample(remote, min(len(remote), 2)):
            if not file.exists():
                raise SourceChangedError(file.parent)


@dataclass
class Witness:
    """All that is known of where the samples come from."""

    recipes: list[Callable[[], object]] = field(default_factory=list)  # of arrays that were given
    signed: list[tuple[Location, Signature]] = field(default_factory=list)
    is_blind: bool = False  # whether only the samples themselves can tell
    _times: dict[str, tuple[int, int]] = field(default_factory=dict)
    _content: str | None = None

    def watch(self, location: Location) -> Signature:
        """Record a file or a store as it is now."""
        if location.is_web:
            self.is_blind = True
            return []
        if not (signature := location.signature()):
            raise XfmeError(f"The source {location} is no longer there.")
        self.is_blind |= not all(stamp for *_, stamp in signature)
        self.signed.append((location, signature))
        self._times |= _times(location, signature)
        return signature

    def fingerprint(self, samples: Any) -> str:
        """Identify the source, whose samples are this Dask array of whole series."""
        signatures = [signature for _, signature in self.signed]
        if self.is_blind:
            self._content = _content(samples)
            return self._content
        return digest([recipe() for recipe in self.recipes] + signatures)

    def excerpts(self) -> str:
        """Tell apart local files of one size and date, as those from one archive often are."""
        running = hashlib.sha256()
        for location, signature in self.signed:
            if location.is_local and not self.is_blind:
                for name, size, _ in signature[:: -(-len(signature) // _EXCERPT_FILES)]:
                    with contextlib.suppress(FileNotFoundError):  # `check_files` will say so
                        running.update(_excerpt(location.path + name, size))
        return running.hexdigest()[:32]

    def probe(self) -> Probe:
        stores = [(place, own) for place, own in self.signed if own[0][0]]
        return Probe([place / own[-1][0].lstrip("/") for place, own in stores])

    def check_files(self) -> None:
        """Raise unless every file is as it was, and has not been away in the meantime."""
        for location, signature in self.signed:
            if location.signature() != signature:
                raise SourceChangedError(location)
            for path, (modified, changed) in _times(location, signature).items():
                before = self._times.get(path, (0, 0))
                if modified == before[0] and changed != before[1]:
                    raise SourceChangedError(location)

    def check(self, samples: Any) -> None:
        self.check_files()
        if self._content is not None and _content(samples) != self._content:
            raise SourceChangedError


def _excerpt(path: str, size: int) -> bytes:
    """The start, the middle and the end of a file."""
    parts, last = [], max(size - _EXCERPT_BYTES, 0)
    with open(path, "rb") as file:
        for start in sorted({0, last // 2, last}):
            file.seek(start)
            parts.append(file.read(_EXCERPT_BYTES))
    return b"".join(parts)


def _times(location: Location, signature: Signature) -> dict[str, tuple[int, int]]:
    """Of a local store and its folders: moving one alters its time of change, and nothing else."""
    if not location.is_local or not signature[0][0]:
        return {}
    files = [location.path + name for name, *_ in signature]
    times = {}
    for path in {location.path, *map(os.path.dirname, files)}:
        status = os.stat(path)
        times[path] = status.st_mtime_ns, status.st_ctime_ns
    return times


def recipe(x: xr.DataArray) -> object:
    """Stand in for the values: all of them, or for Dask the name and the first and last ones."""
    if x.chunks:
        corners = [x.variable[(end,) * max(x.ndim - 1, 0)] for end in (0, -1)] if x.size else []
        return x.data.name, [corner.values.tobytes() for corner in corners]
    running = hashlib.sha256()
    leading = next((n for n in range(x.ndim) if np.prod(x.shape[n:]) <= _READ_VALUES), x.ndim - 1)
    for index in np.ndindex(x.shape[:leading]):
        running.update(x.variable[index].values.tobytes())
    return running.hexdigest()


def _content(samples: Any) -> str:
    """A hash of every series and its position. The chunks do not alter it."""
    chunks, meta = (1,) * samples.ndim, np.empty((0,) * samples.ndim, np.uint64)
    return digest(int(samples.map_blocks(_sum_hashes, chunks=chunks, meta=meta).compute().sum()))


def _sum_hashes(block: Array, block_info: dict[Any, Any]) -> Array:
    origin = [start for start, _ in block_info[0]["array-location"][:-1]]
    total = 0
    for index in np.ndindex(block.shape[:-1]):
        running = hashlib.sha256(np.add(origin, index).tobytes() + block[index].tobytes())
        total += int.from_bytes(running.digest()[:8])
    return np.full((1,) * block.ndim, total % 2**64, np.uint64)
