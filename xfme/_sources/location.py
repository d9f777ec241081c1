"""A path or URL: the options for reaching it, and local copies for readers that need a path."""

import atexit
import contextlib
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, TypeAlias
from zipfile import BadZipFile

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem

from xfme._errors import XfmeError, first_line
from xfme._private.xarray import unwrapped

PathLike: TypeAlias = str | os.PathLike[str]

NETCDF_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")

_STRAY = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory|Icon\r", re.IGNORECASE)
# How a file system says that it has no such file. Archives of older fsspec raise KeyError.
_ABSENT = (FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError)
# The keys under which file systems give a file's version or its time of change.
_STAMPS = ("ETag", "etag", "mtime", "LastModified", "updated", "last_modified", "created", "CRC")

# The temporary folder of each remote file, within `fetching_once`.
_copies: ContextVar[dict[str, str] | None] = ContextVar("copies", default=None)


def is_stray(path: str) -> bool:
    """Whether this is a file that desktops leave in the folders that they show."""
    return bool(_STRAY.fullmatch(path.rpartition("/")[2]))


@dataclass(frozen=True)
class Location:
    """Where something is stored. It can be sent to a worker."""

    fs: Any
    path: str
    options: dict[str, Any]
    chain: tuple[str, str] | None = None  # what stands around the path in a chained URL

    @classmethod
    def of(cls, given: object, storage_options: dict[str, Any] | None) -> "Location":
        if folder := local_folder(given):
            given = folder
        if not isinstance(given, str | os.PathLike) or not os.fspath(given):
            raise XfmeError(f"Expected a path or URL, not {given!r}.")
        url = os.fspath(given)
        options = dict(storage_options or {}) if "://" in url or "::" in url else {}
        try:
            # Other runs change a store, so no listing may be remembered.
            fs, path = fsspec.url_to_fs(url, **({"use_listings_cache": False} | options))
        except (ImportError, ValueError, TypeError, OSError, BadZipFile) as error:
            raise XfmeError(f"Cannot reach {url}: {first_line(error)}") from error
        path = path.rstrip("/") or "/" * isinstance(fs, LocalFileSystem)
        return cls(fs, path, options, _split_chain(path, url) if "::" in url else None)

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=f"{self.path.removesuffix('/')}/{name}" if self.path else name)

    def __str__(self) -> str:
        if self.chain:
            return self.path.join(self.chain)
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self._split_path()[2]

    @property
    def parent(self) -> "Location":
        return replace(self, path=self._split_path()[0])

    def _split_path(self) -> tuple[str, str, str]:
        """Split the path at its last slash, without a URL's query, such as a signature."""
        return (self.path.partition("?")[0] if self.is_web else self.path).rpartition("/")

    @property
    def is_web(self) -> bool:
        """Whether this is on a web server, which need not list its files or date them."""
        return self.path.startswith(("http://", "https://"))

    def zarr_store(self, read_only: bool = True) -> Any:
        import zarr

        if self.is_local:
            return zarr.storage.LocalStore(self.path, read_only=read_only)
        if self.chain or not self.path:  # Zarr cannot make all the links of a chain asynchronous
            wrapped = AsyncFileSystemWrapper(self.fs, asynchronous=True)
            return zarr.storage.FsspecStore(wrapped, read_only, self.path, _ABSENT)
        options = {"use_listings_cache": False} | self.options
        return zarr.storage.FsspecStore.from_url(str(self), options, read_only=read_only)

    def check_fetched(self) -> None:
        """Refuse a link without content, as git-annex leaves before its files are fetched."""
        if self.is_local and os.path.islink(self.path) and not os.path.exists(self.path):
            raise XfmeError(
                f"{self} is a link whose content is not there; in a DataLad or git-annex clone, "
                "fetch it with `datalad get` or `git annex get`."
            )

    def read(self) -> bytes:
        self.check_fetched()
        return bytes(self.fs.cat_file(self.path))

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return bool(self.fs.isfile(self.path))

    def entries(self) -> list[str]:
        """List the names directly within a folder; none if there is no such folder."""
        try:
            paths = [path.rstrip("/") for path in self.fs.ls(self.path, detail=False)]
        except FileNotFoundError:
            return []
        return sorted(path.rpartition("/")[2] for path in paths if path != self.path)

    def contains(self, other: "Location") -> bool:
        """Whether `other` is this or lies within it, links resolved."""
        own = self._stored()
        theirs = other._stored()
        outer, inner = (os.path.realpath(p.path) if p.is_local else str(p) for p in (own, theirs))
        return inner == outer or inner.startswith(outer + (os.sep if own.is_local else "/"))

    def _stored(self) -> "Location":
        """Return where the bytes lie: behind a cache, or in an archive."""
        return Location.of(str(self).rpartition("::")[2], self.options) if self.chain else self

    def write(self, data: bytes) -> None:
        """Write a local file whole or not at all."""
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        temporary = f"{self.path}.{os.urandom(8).hex()}.partial"
        self.fs.pipe_file(temporary, data)
        os.replace(temporary, self.path)

    def signature(self) -> list[tuple[str, int, str]]:
        """List the name, size and time of change of every file here."""
        return sorted(
            (
                path.removeprefix(self.path),
                info["size"],
                str(next(filter(None, map(info.get, _STAMPS)), "")),
            )
            for path, info in self._files().items()
            if not is_stray(path)
        )

    def changes(self) -> dict[str, int]:
        """Map each local file to its time of any change, which no program can set back."""
        files = self._files() if self.is_local else {}
        return {path: info["ctime"] for path, info in sorted(files.items()) if not is_stray(path)}

    def _files(self) -> dict[str, dict[str, Any]]:
        """Describe every file here. Links are followed, as readers follow them."""
        if not self.is_local:
            return dict(self.fs.find(self.path, detail=True))
        files = {}
        waiting = [self.path]
        while waiting:  # os.walk would join names with a backslash on Windows
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                status = os.stat(path := waiting.pop())
                if stat.S_ISDIR(status.st_mode):
                    waiting += [f"{path}/{name}" for name in os.listdir(path)]
                else:
                    times = {"mtime": status.st_mtime, "ctime": status.st_ctime_ns}
                    files[path] = {"size": status.st_size, **times}
        return files


def is_store(given: object) -> bool:
    """Whether this is a Zarr `Store` that cannot be reached by a path."""
    from zarr.abc.store import Store

    return isinstance(given, Store) and not local_folder(given)


def store_location(store: Any) -> Location | None:
    """Say where a Zarr `Store` keeps its keys, if that is a folder or a URL."""
    import zarr

    store = unwrapped(store)
    if isinstance(store, zarr.storage.LocalStore):
        return Location.of(store.root, None)
    if not isinstance(store, zarr.storage.FsspecStore):
        return None
    fs = getattr(store.fs, "sync_fs", store.fs)
    if fs.async_impl:  # Zarr's own instance works only within Zarr's event loop
        options = fs.storage_options | {"asynchronous": False, "use_listings_cache": False}
        fs = type(fs)(*fs.storage_args, **options)
    return Location(fs, store.path.rstrip("/"), {})


def local_folder(given: object) -> str | None:
    zarr = sys.modules.get("zarr")
    local: Any = given
    return str(local.root) if zarr and isinstance(given, zarr.storage.LocalStore) else None


def _split_chain(path: str, url: str) -> tuple[str, str]:
    """Split a chained URL at the path: an archive's is in the first link, a cache's in the last."""
    first, _, rest = url.partition("::")
    if "://" in first:
        return first.partition("://")[0] + "://", f"::{rest}"
    before, _, last = url.rpartition("::")
    protocol = "" if "://" in path else (fsspec.core.split_protocol(last)[0] or "file") + "://"
    return f"{before}::{protocol}", ""


def local_copy(files: Sequence[Location]) -> str:
    """Return a local path of the first file, with the others beside it. Fetch remote ones."""
    first = files[0]
    if first.is_local:
        return first.path
    copies = {} if (shared := _copies.get()) is None else shared
    if (folder := copies.get(str(first))) is None:
        folder = copies[str(first)] = tempfile.mkdtemp(prefix="xfme-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    for file in files:
        for remote in [file.path] if file.is_file() else file.fs.find(file.path):
            relative = remote.removeprefix(first.parent.path).lstrip("/")
            relative = relative.partition("?")[0] if file.is_web else relative
            path = os.path.normpath(os.path.join(folder, relative))
            if path.startswith(folder + os.sep) and not os.path.exists(path):
                os.makedirs(os.path.dirname(path), exist_ok=True)
                file.fs.get_file(remote, path)
                os.utime(path, (0, 0))  # so that two copies of one file are alike
    return os.path.join(folder, first.name)


@contextlib.contextmanager
def fetching_once() -> Iterator[None]:
    """Share the copies of remote files within this context, and with no later one."""
    token = _copies.set({})
    try:
        yield
    finally:
        _copies.reset(token)
