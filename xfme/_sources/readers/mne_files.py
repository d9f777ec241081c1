"""Open a file that MNE reads, with the other files that belong to it."""

import contextlib
import logging
import math
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from xfme._errors import XfmeError, import_extra
from xfme._private.mne import next_fif_part
from xfme._recordings.continuous import Continuous
from xfme._sources.location import Location, local_copy
from xfme._sources.readers import eeglab
from xfme._sources.readers.from_mne import from_epochs, from_raw
from xfme._sources.readers.reader import Opened, Reader, ReadOptions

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

# MNE's warnings that do not matter here, or whose cause xfme handles itself.
_IGNORED_WARNINGS = (
    "This filename .* does not conform",
    "At least one epoch has multiple events",
    "The data contains 'boundary' events",
    "Data will be preloaded",
    "No coordinate information found",
    "Not setting positions? of",
)
_MOST_SINGLE_BYTES = 6  # for each sample, headers included
_NO_READER = re.compile("install|is required|No module named", re.IGNORECASE)


def companions(location: Location) -> list[Location]:
    """List the other files that MNE will read when it opens this one."""
    stem, suffix = os.path.splitext(location.name)
    if location.name.lower().endswith((".fif", ".fif.gz")):
        return _fif_parts(location)[1:]
    ends = _COMPANIONS.get(suffix.lower(), ())
    names = [stem + spelt for end in ends for spelt in (end, end.upper())]
    if suffix.lower() in (".vhdr", ".ahdr", ".lay") and location.is_file():
        names += _NAMED_IN_HEADER.findall(_header_text(location.read()))
    if suffix.lower() == ".set" and location.is_file():
        names += _eeglab_data(location)
    others = [location.parent / name.replace("$b", stem) for name in dict.fromkeys(names)]
    for other in others:
        other.check_fetched()
    return [other for other in others if other.is_file()]


def warn_of_later_part(location: Location) -> None:
    """Warn if this is a part of a split FIF file other than the first."""
    name = re.sub(r"-\d+(?=\.fif(\.gz)?$)", "", location.name)
    name = re.sub(r"(?<=_split-)\d+(?=_.*\.fif)", "01", name)
    first = location.parent / name
    if first != location and first.is_file() and location in _fif_parts(first):
        message = f"This is a later part of a recording; open {first.name} for all of it."
        warnings.warn(message, stacklevel=2)


def _header_text(header: bytes) -> str:
    try:
        return header.decode()
    except UnicodeDecodeError:
        return header.decode("latin-1")


def _eeglab_data(location: Location) -> list[str]:
    try:
        name = eeglab.data_file(local_copy([location]))
    except Exception:  # the reader will say what is wrong with the file
        return []
    return [name] if name else []


def _fif_parts(location: Location) -> list[Location]:
    """Follow the links from each part of a split file to the next."""
    import_extra("mne", extra="mne")
    parts = [location]
    while parts[-1].is_file():
        path = Path(local_copy(parts)).with_name(parts[-1].name)
        try:
            following = next_fif_part(path)
        except Exception:  # the reader will say what is wrong with the file
            break
        if following is None or (part := location.parent / following) in parts:
            break
        parts.append(part)
    return parts[:1] + [part for part in parts[1:] if part.is_file()]


def _recognizes(location: Location, head: bytes) -> bool:
    """Recognize the formats that would otherwise pass for a plain folder or for netCDF."""
    suffixes = (".set", ".snirf") if location.is_file() else (".ds", ".mff", ".mefd")
    return location.name.lower().endswith(suffixes)


def _open(request: ReadOptions) -> Opened:
    """Read the headers of a continuous recording, or load epochs."""
    location = request.files[0]
    warn_of_later_part(location)
    recording = _convert(location, local_copy(request.files), request.is_bids)
    # MNE gives every sample in double precision, and for epochs does not tell what it has read.
    shape = recording.samples.shape if isinstance(recording, Continuous) else recording.shape
    n_bytes = sum(
        size for file in request.files if not file.is_web for _, size, _ in file.signature()
    )
    is_single = 0 < n_bytes < _MOST_SINGLE_BYTES * math.prod(shape)
    if isinstance(recording, Continuous) and location.is_local:
        paths = recording.samples.files.stamps
        return Opened(
            recording, linked=[Location.of(path, None) for path in paths], is_single=is_single
        )
    return Opened(recording, is_single=is_single)


MNE = Reader(_recognizes, _open, companions)


def _convert(location: Location, path: str, is_bids: bool) -> Continuous | xr.DataArray:
    mne = import_extra("mne", extra="mne")
    with mne.use_log_level("warning"), _logging_as_warnings(), warnings.catch_warnings():
        for message in _IGNORED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        try:
            instance = _read(mne, path, is_bids)
            return (
                from_raw(instance)
                if isinstance(instance, mne.io.BaseRaw)
                else from_epochs(instance)
            )
        except XfmeError:
            raise
        except Exception as error:  # each reader has its own ways to fail
            raise XfmeError(_explain(location, error)) from error


@contextlib.contextmanager
def _logging_as_warnings() -> Iterator[None]:
    """Turn MNE's log into warnings, so that one it logs and raises is shown once."""

    def divert(record: logging.LogRecord) -> bool:
        warnings.warn(record.getMessage(), stacklevel=2)
        return False

    logger = logging.getLogger("mne")
    logger.addFilter(divert)
    try:
        yield
    finally:
        logger.removeFilter(divert)


def _read(mne: Any, path: str, is_bids: bool) -> Any:
    name = path.lower()
    if name.endswith(("epo.fif", "epo.fif.gz")):
        return mne.read_epochs(path)
    is_fif = name.endswith((".fif", ".fif.gz"))
    try:  # BIDS holds data as recorded, so there MaxShield is a warning, as in mne-bids
        return mne.io.read_raw(path, **({"allow_maxshield": True} if is_bids and is_fif else {}))
    except (TypeError, ValueError) as error:  # two formats hold epochs under the same suffix
        if name.endswith(".set") and "trials" in str(error):
            return mne.read_epochs_eeglab(path)
        if is_fif and "No raw data" in str(error):
            return mne.read_epochs(path)
        raise


def _explain(location: Location, error: Exception) -> str:
    """Word MNE's failure to read a file, with what the user can do about it."""
    advice = " ".join(str(error).split()) or type(error).__name__
    if advice.startswith("Unsupported file type"):
        return (
            f"{location} is none of Zarr, netCDF, NWB and the formats that MNE knows by their "
            f"suffix (MNE: {advice}) Load it in Python, and pass it to xfme.fit_store()."
        )
    if isinstance(error, FileNotFoundError) and location.name.lower().endswith(".vhdr"):
        return (
            f"{location} names a file that is not there ({advice}). If the files were renamed, "
            "mend its lines DataFile= and MarkerFile= in a text editor."
        )
    if isinstance(error, ImportError) or _NO_READER.search(advice):
        return f"The reader for {location} is not installed. MNE says: {advice}"
    return (
        f"MNE cannot read {location}, and says: {advice.rstrip('.')}. Unless the file is damaged, "
        "open it with MNE's own options, and pass the result to xfme.fit_store()."
    )
