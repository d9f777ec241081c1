"""The Zarr store that holds a fit, be it a folder, a URL or a `Store` object.

Whatever xfme puts there is a Zarr node, since some stores take nothing else. Every write is atomic
and can be repeated, so a run may die, or run twice, anywhere.
"""

import asyncio
import contextlib
import errno
import io
import json
import os
import re
import sys
import tempfile
import zipfile
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Iterator,
    Mapping,
)
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, listed
from xfme._inputs.dimensions import PADDED
from xfme._private.xarray import wait_in_zarr
from xfme._results.kernels.variables import FIELDS
from xfme._results.schema import STORE_ATTRS, version_attrs
from xfme._sources.fingerprints import digest
from xfme._sources.location import Location, is_stray, store_location
from xfme._sources.readers.zarr_and_netcdf import open_store
from xfme._stores.layout import ROOT, Grid, Metadata, array_metadata, group_metadata

WORK = "_work"  # the group of an unfinished run
OWN = "_xfme"  # the group that a complete store keeps; a copy by xarray lacks it

_RECORD = f"{OWN}/record/{ROOT}"  # a copy of the root's attributes, which xarray replaces
_OLDER_PROMISES = ("status/whole", "valid/whole")  # files that formats 2 and 3 have instead
_METADATA = (ROOT, ".zgroup", ".zattrs", ".zmetadata")
_CUT_SHORT = re.compile(r"zarr\..*\.partial")  # what an interrupted write of the root leaves
# What Zarr, an interrupted write, or an older format leaves in an array. The rest is a user's.
_OF_AN_ARRAY = re.compile(r"zarr\.json|\.zarray|\.zattrs|whole|(c|\d+)([/.]\d+)*|.*\.partial")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_AT_ONCE = 16  # requests to a store


class _FullDiskError(XfmeError, OSError):
    """A full disk is a refusal, and also the OSError that Python would raise."""


@dataclass(frozen=True)
class Target:
    """A store, whether or not it exists yet."""

    store: Any
    place: Location | None = None  # where it lies, if that is known

    @classmethod
    def of(cls, given: object, storage_options: dict[str, Any] | None = None) -> "Target":
        """The target at a path, a URL or a `Store`."""
        if isinstance(given, Store):
            return cls(given, store_location(given))
        place = given if isinstance(given, Location) else Location.of(given, storage_options)
        return cls(place.zarr_store(read_only=False), place)

    def __str__(self) -> str:
        return str(self.place or "the Store")

    @property
    def is_local(self) -> bool:
        return self.place is not None and self.place.is_local

    @property
    def is_shared(self) -> bool:
        """Whether what another process writes to a copy of this object reaches the store."""
        return self.place is not None and "memory" not in self.place.fs.protocol

    # Keys.

    def read(self, key: str) -> bytes:
        """Return a key's content, or no bytes if it is not there."""
        return self.read_all([key])[0]

    def read_all(self, keys: Iterable[str]) -> list[bytes]:
        keys = list(keys)
        if self._is_absent():
            return [b""] * len(keys)
        found = _for_each(lambda key: self.store.get(key, default_buffer_prototype()), keys)
        return [b"" if value is None else value.to_bytes() for value in found]

    def read_json(self, key: str) -> Metadata:
        """Return the metadata under a key; none if it is missing or damaged."""
        return _parsed(self.read(key))

    def write(self, files: Mapping[str, bytes | Metadata]) -> None:
        """Write several keys, in no particular order."""
        buffer = default_buffer_prototype().buffer
        _for_each(lambda key: self.store.set(key, buffer.from_bytes(encoded(files[key]))), files)

    def remove(self, keys: Iterable[str]) -> None:
        _for_each(self.store.delete, keys)

    def remove_nodes(self, paths: Iterable[str]) -> None:
        there = self.entries()
        _for_each(self.store.delete_dir, (p for p in paths if p.partition("/")[0] in there))

    def remove_arrays(self, arrays: Collection[str]) -> None:
        """Remove arrays, but no file that a user has put into their folders."""
        theirs = self._foreign_keys(arrays)
        shared = {key.partition("/")[0] for key in theirs}
        self.remove_nodes(set(arrays) - shared)
        for name, keys in self.keys_of(shared).items():
            self.remove([*keys, f"{name}/{ROOT}"])
            if not any(key.startswith(f"{name}/c/") for key in theirs):
                self.remove_nodes([f"{name}/c"])

    def move(self, key: str, to: str) -> None:
        if self.place and type(self.store) is zarr.storage.LocalStore:
            os.makedirs((self.place / to).parent.path, exist_ok=True)
            os.replace((self.place / key).path, (self.place / to).path)
        elif content := self.read(key):  # else a twin run has moved it
            self.write({to: content})
            self.remove([key])

    def keys(self, array: str) -> set[str]:
        return self.keys_of([array])[array]

    def keys_of(self, arrays: Collection[str]) -> dict[str, set[str]]:
        """List each array's chunks, with those that were cut short."""
        return {
            name: {key for key in keys if _is_of(name, key)}
            for name, keys in self._files_in(arrays).items()
        }

    def _foreign_keys(self, arrays: Collection[str]) -> list[str]:
        found = self._files_in(arrays)
        return [key for name, keys in found.items() for key in keys if not _is_of(name, key)]

    def _files_in(self, arrays: Collection[str]) -> dict[str, set[str]]:
        """List all that lies in each array but its metadata, and the files that desktops leave."""

        async def of(array: str) -> set[str]:
            metadata = f"{array}/{ROOT}"
            if self.place is None and not await self.store.exists(metadata):
                return set()  # a store without folders lists only the arrays that it knows
            keys = await _listed(self.store.list_prefix(f"{array}/"))
            return {key for key in keys if not is_stray(key)} - {metadata}

        found = [set() for _ in arrays] if self._is_absent() else _for_each(of, arrays)
        return dict(zip(arrays, found, strict=True))

    def older_than_root(self, array: str) -> set[str]:
        """List an array's keys, but for those of a local store that were written after its root."""
        if not (self.place and self.is_local):
            return self.keys(array)
        latest = os.stat((self.place / ROOT).path).st_mtime
        files = (self.place / array).signature()
        return {array + name for name, _, written in files if float(written or 0) < latest}

    def entries(self) -> list[str]:
        """List the names at the top of the store."""
        if self._is_absent():
            return []
        names = wait_in_zarr(_listed(self.store.list_dir("")))
        return sorted({name.strip("/") for name in names if not is_stray(name)} - {""})

    def unsound(self, keys: Iterable[str]) -> list[str]:
        """Return the chunks that are missing, or do not end in their own CRC-32C."""
        keys = list(keys)

        async def is_sound(key: str) -> bool:
            value = await self.store.get(key, default_buffer_prototype())
            data = b"" if value is None else value.to_bytes()
            checksum = int.from_bytes(data[-4:], "little")
            return len(data) > 4 and google_crc32c.value(data[:-4]) == checksum

        return [
            key for key, is_so in zip(keys, _for_each(is_sound, keys), strict=True) if not is_so
        ]

    def array(self, path: str, metadata: Metadata) -> Any:
        """Return an array that stores every chunk, also one that equals the fill value."""
        array = zarr.Array.from_dict(zarr.storage.StorePath(self.store, path), metadata)
        return array.with_config({"write_empty_chunks": True})

    @staticmethod
    def select(parts: Iterable[tuple[Any, Any]]) -> list[Array]:
        """Read a place in each of several arrays, without waiting for each in turn."""
        return _for_each(lambda part: part[0].async_array.getitem(part[1]), parts)

    @staticmethod
    def assign(parts: Iterable[tuple[Any, Any, Array]]) -> None:
        """Write values to a place in each of several arrays, likewise."""
        _for_each(lambda part: part[0].async_array.setitem(*part[1:]), parts)

    def _is_absent(self) -> bool:
        """Whether this is a folder that is not there. Zarr would make it at the first look."""
        return self.place is not None and self.is_local and not os.path.isdir(self.place.path)

    # Bundles of files, each kept as one array.

    def save_bundle(self, path: str, files: Mapping[str, bytes | Metadata]) -> None:
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            for name, file in files.items():
                archive.writestr(zipfile.ZipInfo(name), encoded(file))
        values = np.frombuffer(content.getbuffer(), np.uint8)
        metadata = array_metadata(values.shape, values.shape, np.uint8, method="zstd")
        metadata["dimension_names"] = ["byte"]  # xarray opens no tree that has an array without
        self.write({f"{path}/{ROOT}": metadata})
        self.array(path, metadata)[:] = values

    def load_bundle(self, path: str) -> dict[str, bytes]:
        """Return the files of a bundle; none if it is missing or damaged."""
        if not (metadata := self.read_json(f"{path}/{ROOT}")):
            return {}
        try:
            with zipfile.ZipFile(io.BytesIO(self.array(path, metadata)[:].tobytes())) as archive:
                return {name: archive.read(name) for name in archive.namelist()}
        except (ValueError, KeyError, RuntimeError, zipfile.BadZipFile):
            return {}

    # The root.

    def root(self) -> Metadata:
        """Read the root, with the fit's attributes even if an append by xarray has removed them."""
        root = self.read_json(ROOT)
        if not root or not (kept := self.read_json(_RECORD).get("attributes")):
            return root
        attrs = dict(root.get("attributes", {}))
        coords = {name for own in (attrs, kept) for name in own.get("coordinates", "").split()}
        attrs.pop("coordinates", None)
        is_fit = version_attrs().keys() <= attrs.keys()
        if is_fit and attrs | kept != kept | attrs:  # they disagree, so it is another fit's root
            return root
        return root | {"attributes": attrs | kept | {"coordinates": " ".join(sorted(coords))}}

    def attrs(self) -> dict[str, Any] | None:
        """The root's attributes; None if nothing is there, and empty for what has none."""
        if self.place and not self.place.is_web and self.place.is_file():
            return {}
        root = self.root()
        if attrs := root.get("attributes") or self.read_json(".zattrs"):
            return dict(attrs)
        bare = {ROOT} if root.get("node_type") == "group" else set()
        return {} if set(self._contents()) - bare else None

    def grid(self) -> Grid:
        """Read the root of a store that `xfme fit` wrote, with the metadata of its arrays."""
        root = self.root()
        if root and not root.get("consolidated_metadata"):
            root["consolidated_metadata"] = consolidated(self.nodes())
        try:
            grid = Grid(root)
            grid.fields  # noqa: B018  # fail here if the root lacks something
        except (ValueError, KeyError, TypeError) as error:
            raise self.lost_record() from error
        return grid

    def nodes(self, but: Iterable[str] = ()) -> dict[str, Metadata]:
        """Read the metadata of the arrays and groups at the top of the store."""
        names = sorted(set(self.entries()) - {*but, *_METADATA, WORK, OWN})
        found = map(_parsed, self.read_all(f"{name}/{ROOT}" for name in names))
        return {name: node for name, node in zip(names, found, strict=True) if node}

    def commit(self, grid: Grid) -> None:
        """Write the root, which says which run the store belongs to and whether it is complete."""
        root = dict(grid.root)
        if not self.store.supports_consolidated_metadata:
            del root["consolidated_metadata"]
        if self.read(f"{OWN}/{ROOT}"):  # the copy goes first, so that the root decides
            ours = {*grid.record["identity"], *STORE_ATTRS, "coordinates"}
            kept = {name: value for name, value in root["attributes"].items() if name in ours}
            self.write({_RECORD: group_metadata(**kept)})
        if self.place and not self.is_local and not self.read(ROOT):
            with contextlib.suppress(FileExistsError):  # no lock keeps another run from being first
                self.place.fs.pipe_file((self.place / ROOT).path, encoded(root), mode="create")
            if self.read_json(ROOT).get("attributes") != root["attributes"]:
                raise self.taken_over()
        else:
            self.write({ROOT: root})

    def is_promised(self) -> bool:
        """Whether every chunk but padding was written, so that a missing one is damage."""
        if self.place and self.place.is_file():  # a web server may answer for a folder, or any path
            return self.place.is_web and bool(self.editions())
        keys = [f"{OWN}/{ROOT}", *(_OLDER_PROMISES if self.place else ())]
        return not self._is_absent() and any(_for_each(self.store.exists, keys))

    def editions(self) -> list[str]:
        """Name the fits whose every value the store still holds in its place."""
        return list(self.read_json(f"{OWN}/{ROOT}").get("attributes", {}).get("editions", []))

    def set_editions(self, editions: list[str]) -> None:
        self.write({f"{OWN}/{ROOT}": group_metadata(editions=editions)})

    def restore_root(self) -> dict[str, Any]:
        """Give a fit that has lost its root one that lists its arrays, so it can be discarded."""
        arrays = [name for name, node in self.nodes().items() if "crc32c" in json.dumps(node)]
        if kept := self.read_json(_RECORD).get("attributes"):
            arrays = json.loads(kept["run"])["variables"]
        attrs = version_attrs() | {"complete": 0, "run": json.dumps({"variables": arrays})}
        self.write({ROOT: group_metadata(**attrs)})
        return attrs

    def discard(self) -> None:
        """Remove a fit, unless something else has been put in with it."""
        attrs = self.attrs() or {}
        run = json.loads(attrs.get("run", "{}"))
        if "variables" not in run:
            with open_store(self.store) as tree:
                run["variables"] = [*FIELDS, PADDED, *map(str, tree.coords)]
        names = set(self._contents()) - {*_METADATA, WORK, OWN}
        arrays = names.intersection(run["variables"])
        if foreign := [*names - arrays, *self._foreign_keys(arrays)]:
            raise XfmeError(
                f"Besides the fit, {self} holds {listed(sorted(foreign))}; move that away, or "
                "choose another target."
            )
        if self.read(ROOT):  # what a kill leaves from here on is never read
            attrs |= {"complete": 0, "run": json.dumps({"variables": run["variables"]})}
            self.write({ROOT: group_metadata(**attrs)})
        self.remove_nodes([OWN])  # first, so that no reader trusts the rest
        self.remove_nodes(set(self._contents()) - set(_METADATA))
        self.remove(name for name in self.entries() if name != ROOT)
        self.write({ROOT: group_metadata()})

    def clear_up(self) -> None:
        """Remove what only an unfinished run needs."""
        if WORK in (names := self.entries()):
            self.remove_nodes([f"{WORK}/layout"])  # first, so that nothing of the rest counts
            self.remove_nodes([WORK])
        self.remove(filter(_CUT_SHORT.fullmatch, names))

    def _contents(self) -> list[str]:
        return [name for name in self.entries() if not _CUT_SHORT.fullmatch(name)]

    # Refusals.

    def check_writable(self) -> None:
        if self.store.read_only:
            raise XfmeError("The target Store is read-only; open it for writing.")
        if not (self.store.supports_deletes and self.store.supports_listing):
            raise XfmeError(
                f"A {type(self.store).__name__} cannot replace or list its keys, so no fit can be "
                "written to it; write to a folder, which can then be zipped."
            )

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other runs off a local store. The system frees the lock when a run dies."""
        with contextlib.ExitStack() as stack:
            if self.place and self.is_local and not self.place.is_file():
                os.makedirs(self.place.path, exist_ok=True)
                if not (_lock_on_windows if sys.platform == "win32" else _lock)(self.place, stack):
                    raise XfmeError(f"Another run is writing to {self}; let it finish.")
            yield

    @contextlib.contextmanager
    def needing_room(self) -> Iterator[None]:
        """Turn a full disk into a refusal that says how to go on."""
        try:
            yield
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            refusal = _FullDiskError(
                f"Cannot write {self} ({error.strerror or first_line(error)}); make room, and run "
                "the same fit again, which keeps what is done."
            )
            refusal.errno = error.errno
            raise refusal from error

    def taken_over(self) -> XfmeError:
        return XfmeError(f"Another run has taken over {self}.")

    def lost_record(self) -> XfmeError:
        return XfmeError(
            f"The fit at {self} is damaged in zarr.json, which says what was fitted; move any "
            "arrays of your own out of it, and fit it anew with overwrite=True (--overwrite)."
        )


def damage(place: object, what: object) -> XfmeError:
    return XfmeError(f"The fit at {place} is damaged ({what}); run the same fit again to mend it.")


def edition(grid: Grid) -> str:
    """Name a fit, or a run, by its record. Runs of one name write the same bytes."""
    return digest(grid.root["attributes"]["run"])


def consolidated(nodes: Mapping[str, Metadata]) -> Metadata:
    return {"kind": "inline", "must_understand": False, "metadata": dict(sorted(nodes.items()))}


def encoded(content: bytes | Metadata) -> bytes:
    return content if isinstance(content, bytes) else json.dumps(content).encode()


def _is_of(array: str, key: str) -> bool:
    return bool(_OF_AN_ARRAY.fullmatch(key.removeprefix(f"{array}/")))


def _parsed(content: bytes) -> Metadata:
    with contextlib.suppress(ValueError):
        if isinstance(metadata := json.loads(content), dict):
            return metadata
    return {}


def _lock(folder: Location, stack: contextlib.ExitStack) -> bool:
    import fcntl

    handle = os.open(folder.path, os.O_RDONLY)
    stack.callback(os.close, handle)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some network file systems lock nothing; repeatable writes must do
        return not isinstance(error, BlockingIOError)
    return True


def _lock_on_windows(folder: Location, stack: contextlib.ExitStack) -> bool:
    """Windows locks no folder, so a temporary file stands for it."""
    msvcrt: Any = __import__("msvcrt")
    name = digest(os.path.normcase(os.path.realpath(folder.path)))
    handle = os.open(
        os.path.join(tempfile.gettempdir(), f"xfme-{name}.lock"), os.O_CREAT | os.O_RDWR
    )
    stack.callback(os.close, handle)
    try:
        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    except PermissionError:
        return False
    stack.callback(msvcrt.locking, handle, msvcrt.LK_UNLCK, 1)
    return True


def _for_each(call: Callable[[Any], Awaitable[Any]], keys: Iterable[Any]) -> list[Any]:
    """Make a request for each key, a few at a time. None is under way once one has raised."""
    keys = list(keys)

    async def run() -> list[Any]:
        results: list[Any] = []
        for start in range(0, len(keys), _AT_ONCE):
            requests = map(call, keys[start : start + _AT_ONCE])
            found = await asyncio.gather(*requests, return_exceptions=True)
            if errors := [result for result in found if isinstance(result, BaseException)]:
                raise errors[0]
            results += found
        return results

    return wait_in_zarr(run()) if keys else []


async def _listed(names: AsyncIterator[str]) -> list[str]:
    return [name async for name in names]
