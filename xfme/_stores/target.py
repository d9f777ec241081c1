"""A Zarr store that a fit is written to, and the record of how far it has come.

The root's metadata says which run the store belongs to and whether it is complete. A finished
task leaves an empty file as its mark: a chunk is no proof, since its source may have changed
under it. Every write is atomic and repeatable, so a run may die, or run twice, anywhere.
"""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import xarray as xr
import zarr

from xfme._errors import XfmeError, listed
from xfme._kernels.fitting.fields import FIELDS
from xfme._labelled.fitting.schema import version_attrs
from xfme._labelled.inputs.flaws import PADDED
from xfme._sources.location import Location, is_stray
from xfme._sources.readers.formats import open_tree
from xfme._stores.checksums import PROMISES

_ROOT, _WORK = "zarr.json", "_work"
_METADATA = (_ROOT, ".zgroup", ".zattrs", ".zmetadata")
LAYOUT_MARK = "layout"


@dataclass(frozen=True)
class Target:
    """A store, whether or not it exists yet."""

    location: Location

    @property
    def work(self) -> Location:
        """Marks and staged arrays. It is removed at the end."""
        return self.location / _WORK

    def attrs(self) -> dict[str, Any] | None:
        """The root's attributes; None if nothing is there, and empty for what is no Zarr group."""
        for name in (_ROOT, ".zattrs"):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
                metadata = json.loads((self.location / name).read())
                return dict(metadata.get("attributes", {}) if name == _ROOT else metadata)
        return {} if self.location.is_file() or self._entries() else None

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other runs off a local store. The system frees the lock when a run dies."""
        if not self.location.is_local or sys.platform == "win32" or self.location.is_file():
            yield
            return
        import fcntl

        os.makedirs(self.location.path, exist_ok=True)
        folder = os.open(self.location.path, os.O_RDONLY)
        try:
            try:
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise XfmeError(
                    f"Another run is writing to {self.location}; let it finish."
                ) from None
            except OSError:  # some network file systems lock nothing; repeatable writes must do
                pass
            yield
        finally:
            os.close(folder)

    def lay_out(self, template: xr.Dataset, encoding: dict[str, Any]) -> None:
        """Claim the store, and write its metadata and coordinates unless they are there."""
        if LAYOUT_MARK in self.marks():
            return
        files: dict[str, Any] = {}
        write_zarr(
            template,
            zarr.storage.MemoryStore(files),
            encoding=encoding,
            compute=False,
            write_empty_chunks=True,
        )
        root = files.pop(_ROOT).to_bytes()
        if self.location.is_local and self.attrs() is None:
            (self.location / _ROOT).write(root)
        elif self.attrs() is None:
            with contextlib.suppress(FileExistsError):  # another run was first
                self.location.fs.pipe_file((self.location / _ROOT).path, root, mode="create")
        if self.is_open(template.attrs["run"]):
            for name, content in files.items():
                (self.location / name).write(content.to_bytes())
            for name in PROMISES:
                (self.location / name).write(b"")
            self.mark(LAYOUT_MARK)

    def is_open(self, run: str) -> bool:
        """Whether the run is still unfinished. Tasks ask just before they write."""
        attrs = self.attrs() or {}
        if attrs.get("run") != run:
            raise XfmeError(f"Another run has taken over {self.location}.")
        return not attrs["complete"]

    def marks(self) -> set[str]:
        names = (self.work / "done").entries()
        return {name for name in names if not name.endswith(".partial") and not is_stray(name)}

    def mark(self, name: str) -> None:
        (self.work / "done" / name).write(b"")

    def unmark(self, names: Iterable[str]) -> None:
        for name in names:
            (self.work / "done" / name).remove()

    def reopen(self, marks: set[str]) -> None:
        """Leave the store unfinished, with these tasks done."""
        present = self.marks()
        self.unmark(present - marks)
        for name in marks - present:
            self.mark(name)
        if (self.attrs() or {})["complete"]:
            self._set_attrs(complete=0)

    def finish(self) -> None:
        """Declare the fit complete, and only then remove what other runs may still be reading."""
        if not (self.attrs() or {})["complete"]:
            self._set_attrs(complete=1)
        self.work.remove()
        for name in filter(_is_cut_short, self.location.entries()):
            (self.location / name).remove()

    def restore_root(self) -> dict[str, Any]:
        """Give a fit that has lost its root one that lists its arrays, so it can be discarded."""
        arrays = [name for name in self._entries() if self._has_checksums(name)]
        attrs = version_attrs() | {"complete": 0, "run": json.dumps({"variables": arrays})}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        (self.location / _ROOT).write(json.dumps(root).encode())
        return attrs

    def discard(self) -> None:
        """Remove a fit, unless something else has been put in with it."""
        run = json.loads((self.attrs() or {}).get("run", "{}"))
        if "variables" not in run:
            with open_tree(self.location) as tree:
                run["variables"] = [*FIELDS, PADDED, *map(str, tree.coords)]
        if foreign := set(self._entries()) - {*run["variables"], *_METADATA, _WORK}:
            raise XfmeError(
                f"{self.location} also holds {listed(sorted(foreign))}, which is no part of the "
                "fit; move that away, or choose another target."
            )
        if (self.location / _ROOT).exists():  # what a kill leaves from here on is never read
            self._set_attrs(complete=0, run=json.dumps({"variables": run["variables"]}))
        for name in sorted(self.location.entries(), key=lambda name: name in (_ROOT, ".zattrs")):
            (self.location / name).remove()

    def _entries(self) -> list[str]:
        """What the store holds, but for litter."""
        return [
            name
            for name in self.location.entries()
            if not _is_cut_short(name) and not is_stray(name)
        ]

    def _has_checksums(self, name: str) -> bool:
        metadata = self.location / name / _ROOT
        return metadata.is_file() and b"crc32c" in metadata.read()

    def _set_attrs(self, **attrs: Any) -> None:
        root = self.location / _ROOT
        metadata = json.loads(root.read())
        metadata["attributes"] |= attrs
        root.write(json.dumps(metadata, indent=2).encode())


def _is_cut_short(name: str) -> bool:
    """Whether this is a write of the root that never took its name."""
    return name.startswith(_ROOT) and name.endswith(".partial")


def write_zarr(dataset: xr.Dataset, store: Any, **arguments: Any) -> None:
    """Write Zarr format 3 with consolidated metadata, which xarray expects to find."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        dataset.to_zarr(store, zarr_format=3, consolidated=True, **arguments)
