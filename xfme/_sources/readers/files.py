"""The files that make up one recording, and local copies of remote ones."""

import atexit
import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path

from xfme._errors import import_extra
from xfme._labelled.recordings import eeglab
from xfme._sources.location import Location

# By the suffix that is opened, the suffixes that its reader looks for beside it.
_COMPANIONS = {
    ".vhdr": (".eeg", ".vmrk"),
    ".ahdr": (".eeg", ".amrk"),
    ".set": (".fdt",),
    ".lay": (".dat",),
    ".data": (".head",),
    ".eeg": (".pnt", ".log", ".21e"),
    ".cdt": (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    ".dat": (".dap", ".rs3", ".cef", ".ceo"),
    ".hdr": (".wl1", ".wl2", ".evt", ".inf", ".set", ".tpl", ".dat"),
}
_NAMED_IN_HEADER = re.compile(r"^\s*(?:DataFile|MarkerFile|File)\s*=\s*(.+?)\s*$", re.I | re.M)

_copies: ContextVar[dict[str, str] | None] = ContextVar("copies", default=None)


def recording_files(location: Location) -> list[Location]:
    """The file that is opened, and then all others that its reader will read."""
    location.check_fetched()
    stem, suffix = os.path.splitext(location.name)
    if location.name.lower().endswith((".fif", ".fif.gz")):
        return _fif_parts(location)
    ends = _COMPANIONS.get(suffix.lower(), ())
    names = [stem + spelt for end in ends for spelt in (end, end.upper())]
    if suffix.lower() in (".vhdr", ".ahdr", ".lay") and location.is_file():
        names += _NAMED_IN_HEADER.findall(_header_text(location.read()))
    if suffix.lower() == ".set" and location.is_file():
        names += _eeglab_data(location)
    others = [location.parent / name.replace("$b", stem) for name in dict.fromkeys(names)]
    for other in others:
        other.check_fetched()
    return [location, *(other for other in others if other.is_file())]


def first_part(location: Location) -> Location | None:
    """The first part of a split FIF file, if this is a later one."""
    name = re.sub(r"-\d+(?=\.fif(\.gz)?$)", "", location.name)
    name = re.sub(r"(?<=_split-)\d+(?=_.*\.fif)", "01", name)
    first = location.parent / name
    is_later = first != location and first.is_file() and location in _fif_parts(first)
    return first if is_later else None


def _header_text(header: bytes) -> str:
    try:
        return header.decode()
    except UnicodeDecodeError:
        return header.decode("latin-1")


def _eeglab_data(location: Location) -> list[str]:
    mne = import_extra("mne", extra="mne")
    try:
        with mne.use_log_level("error"):
            name = eeglab.data_file(local_copy([location]))
    except Exception:  # the reader will say what is wrong with the file
        return []
    return [name] if name else []


def _fif_parts(location: Location) -> list[Location]:
    """Follow the links from each part of a split file to the next."""
    import_extra("mne", extra="mne")
    from mne._fiff.open import _get_next_fname, fiff_open

    parts = [location]
    while parts[-1].is_file():
        path = Path(local_copy(parts)).with_name(parts[-1].name)
        try:
            file, tree, _ = fiff_open(path, verbose="error")
            with file:
                following = _get_next_fname(file, path, tree)
        except Exception:  # the reader will say what is wrong with the file
            break
        if following is None or (part := location.parent / following.name) in parts:
            break
        parts.append(part)
    return parts[:1] + [part for part in parts[1:] if part.is_file()]


def local_copy(files: Sequence[Location]) -> str:
    """The path of the first file, with the others beside it. Remote ones are fetched."""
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
