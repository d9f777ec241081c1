"""A path or URL, with the options for reaching it."""

import contextlib
import os
import shutil
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem

from xfme._errors import XfmeError, first_line

PathLike: TypeAlias = str | os.PathLike[str]

NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")


@dataclass(frozen=True)
class Location:
    """Where something is stored. It can be sent to a worker."""

    fs: Any
    path: str
    options: dict[str, Any]

    @classmethod
    def of(cls, given: PathLike, storage_options: dict[str, Any] | None) -> "Location":
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise XfmeError(f"Expected a path or URL, not {given!r}.")
        url = os.fspath(given)
        options = dict(storage_options or {}) if "://" in url else {}
        try:
            # Other runs change a store, so no listing may be remembered.
            fs, path = fsspec.url_to_fs(url, **({"use_listings_cache": False} | options))
        except (ImportError, ValueError, TypeError) as error:
            raise XfmeError(f"Cannot reach {url}: {first_line(error)}") from error
        return cls(fs, path.rstrip("/") or "/", options)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=f"{self.path}/{name}")

    def __str__(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def zarr_arguments(self) -> dict[str, Any]:
        """What Zarr and xarray need to open a store here."""
        return {"store": str(self), "storage_options": self.options or None}

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.path))

    def entries(self) -> list[str]:
        """The names directly within a folder; none if there is no such folder."""
        try:
            paths = [path.rstrip("/") for path in self.fs.ls(self.path, detail=False)]
        except FileNotFoundError:
            return []
        return sorted(path.rpartition("/")[2] for path in paths if path != self.path)

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this or lies within it, links resolved."""
        outer, inner = (os.path.realpath(p.path) if p.is_local else str(p) for p in (self, other))
        return inner == outer or inner.startswith(outer + (os.sep if self.is_local else "/"))

    def write(self, data: bytes) -> None:
        """Write a file whole or not at all."""
        if not self.is_local:
            self.fs.pipe_file(self.path, data)
            return
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        temporary = f"{self.path}.{os.urandom(8).hex()}.partial"
        self.fs.pipe_file(temporary, data)
        os.replace(temporary, self.path)

    def remove(self) -> None:
        """Remove a file or a tree, if it is still there."""
        with contextlib.suppress(FileNotFoundError):
            if self.is_local and os.path.isdir(self.path):
                shutil.rmtree(self.path)  # fsspec would read brackets in the name as a pattern
            else:
                for path in self.fs.find(self.path):
                    self.fs.rm_file(path)

    def signature(self) -> list[tuple[str, int, str]]:
        """The name, size and time of change of every file here."""
        stamps = ("ETag", "etag", "mtime", "LastModified", "updated", "last_modified", "created")
        return sorted(
            (
                path.removeprefix(self.path),
                info["size"],
                str(next(filter(None, map(info.get, stamps)), "")),
            )
            for path, info in self.fs.find(self.path, detail=True).items()
        )
