"""A Zarr store that a fit is written to, and the record of how far it has come.

The root's metadata says which run the store belongs to and whether it is complete. A finished
task leaves a file as its mark: a chunk is no proof, since its source may have changed
under it. Every write is atomic and repeatable, so a run may die, or run twice, anywhere.
"""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from xfme._errors import XfmeError, listed
from xfme._inputs.dimensions import PADDED
from xfme._results.kernels.variables import FIELDS
from xfme._results.schema import version_attrs
from xfme._sources.fingerprints import digest
from xfme._sources.location import Location, is_stray
from xfme._sources.readers.formats import open_tree
from xfme._stores.checksums import PROMISES, read
from xfme._stores.shards import PREDICTED, Grid, Index

ROOT = "zarr.json"
_WORK = "_work"
_METADATA = (ROOT, ".zgroup", ".zattrs", ".zmetadata")
LAYOUT_MARK = "layout"


def mark_of(step: str, index: Index) -> str:
    return "-".join([step, *map(str, index)])


def run_name(identity: Mapping[str, Any]) -> str:
    """Name a run by its identity. Runs of one name write the same bytes."""
    return digest(json.dumps(identity, sort_keys=True))


@dataclass(frozen=True)
class Target:
    """A store, whether or not it exists yet."""

    location: Location

    @property
    def work(self) -> Location:
        """The folder of marks and staged arrays, which is removed at the end."""
        return self.location / _WORK

    def attrs(self) -> dict[str, Any] | None:
        """The root's attributes; None if nothing is there, and empty for what is no Zarr group."""
        for name in (ROOT, ".zattrs"):
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
                metadata = json.loads((self.location / name).read())
                return dict(metadata.get("attributes", {}) if name == ROOT else metadata)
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

    def commit(self, root: Mapping[str, Any], is_new: bool) -> None:
        """Write the root's metadata, which says which run the store belongs to."""
        content = json.dumps(root, indent=2).encode()
        if self.location.is_local or not is_new:
            (self.location / ROOT).write(content)
            return
        with contextlib.suppress(FileExistsError):  # another run was first
            self.location.fs.pipe_file((self.location / ROOT).path, content, mode="create")

    def lay_out(self, grid: Grid, files: Mapping[str, bytes], run: str) -> None:
        """Write the metadata and the coordinates that belong to the root, unless they are there."""
        if run_name(grid.record["identity"]) != run:
            raise self._taken_over()
        if LAYOUT_MARK not in self.marks():
            self.prune(grid)
        for name, content in {**files, **dict.fromkeys(PROMISES, b"")}.items():
            file = self.location / name
            if name != ROOT and (read(file) != content or not file.exists()):
                file.write(content)
        if read(self.work / "run") != run.encode():
            (self.work / "run").write(run.encode())
        if LAYOUT_MARK not in self.marks():
            self.mark(LAYOUT_MARK)

    def prune(self, grid: Grid) -> None:
        """Remove what an older fit has left and this one does not keep. Then put in what moves."""
        if grid.record.get("changed_groups") is None:  # there was none
            return
        if "pruned" not in self.work.entries():
            for name in set(grid.record["variables"]) - set(grid.fields):
                (self.location / name).remove()
            kept = set(grid.keys(grid.filled & ~grid.pending))
            for name in grid.fields:
                for key in set((self.location / name / "c").files(self.location)) - kept:
                    (self.location / key).remove()
            (self.work / "pruned").write(b"")
        self.place_moved()

    def place_moved(self) -> None:
        """Take the predictions of moved blocks to their place."""
        for key in (self.work / PREDICTED).files(self.work):
            if not key.endswith(".partial"):
                (self.work / key).move_to(self.location / key)

    def is_open(self, run: str) -> bool:
        """Whether the run is still unfinished. Tasks ask just before they write."""
        if read(self.work / "run") == run.encode():
            return True
        attrs = self.attrs() or {}
        if run_name(json.loads(attrs.get("run", "{}")).get("identity", {})) != run:
            raise self._taken_over()
        return not attrs["complete"]

    def _taken_over(self) -> XfmeError:
        return XfmeError(f"Another run has taken over {self.location}.")

    def marks(self) -> set[str]:
        names = (self.work / "done").entries()
        return {name for name in names if not name.endswith(".partial") and not is_stray(name)}

    def mark(self, name: str, content: bytes = b"") -> None:
        (self.work / "done" / name).write(content)

    def content(self, mark: str) -> bytes:
        return read(self.work / "done" / mark)

    def unmark(self, names: Iterable[str]) -> None:
        for name in names:
            (self.work / "done" / name).remove()

    def settle(self, grid: Grid, record: Mapping[str, Any], complete: bool) -> None:
        """Declare the blocks in place, and only then remove what other runs may be reading."""
        attrs = grid.root["attributes"] | {"complete": int(complete), "run": json.dumps(record)}
        self.commit({**grid.root, "attributes": attrs}, is_new=False)
        self.clear_up()

    def clear_up(self) -> None:
        self.work.remove()
        for name in filter(_is_cut_short, self.location.entries()):
            (self.location / name).remove()

    def restore_root(self) -> dict[str, Any]:
        """Give a fit that has lost its root one that lists its arrays, so it can be discarded."""
        arrays = [name for name in self._entries() if self._has_checksums(name)]
        attrs = version_attrs() | {"complete": 0, "run": json.dumps({"variables": arrays})}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        (self.location / ROOT).write(json.dumps(root).encode())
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
        if (self.location / ROOT).exists():  # what a kill leaves from here on is never read
            self._set_attrs(complete=0, run=json.dumps({"variables": run["variables"]}))
        for name in sorted(self.location.entries(), key=lambda name: name in (ROOT, ".zattrs")):
            (self.location / name).remove()

    def _entries(self) -> list[str]:
        """List what the store holds, without stray files."""
        return [
            name
            for name in self.location.entries()
            if not _is_cut_short(name) and not is_stray(name)
        ]

    def _has_checksums(self, name: str) -> bool:
        metadata = self.location / name / ROOT
        return metadata.is_file() and b"crc32c" in metadata.read()

    def _set_attrs(self, **attrs: Any) -> None:
        root = self.location / ROOT
        metadata = json.loads(root.read())
        metadata["attributes"] |= attrs
        root.write(json.dumps(metadata, indent=2).encode())


def _is_cut_short(name: str) -> bool:
    """Whether this is the temporary file of an interrupted write of the root."""
    return name.startswith(ROOT) and name.endswith(".partial")


@contextlib.contextmanager
def consolidating() -> Iterator[None]:
    """Silence Zarr's warning about consolidated metadata, which xarray expects to find."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield
