"""List the readers of recordings, and tell the format of a file or a folder."""

import contextlib
import re
from typing import Literal, TypeAlias

import xarray as xr

from xfme._errors import XfmeError
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._sources.readers.mne_files import MNE
from xfme._sources.readers.nwb import NWB
from xfme._sources.readers.reader import HDF5, Reader
from xfme._sources.readers.zarr_and_netcdf import (
    CLASSIC_NETCDF,
    ZARR_ROOTS,
    Container,
    open_container,
    unlabelled,
)

READERS = [MNE, NWB]  # the first that recognizes a file opens it
FALLBACK = MNE  # for a file that nothing else recognizes, since MNE knows its own suffixes best

_ZIP = b"PK"
_NO_LABELS = (".csv", ".tsv", ".mat", ".npy", ".npz", ".xlsx")
_RECIPE = "as docs/recordings.md shows, and pass the DataArray to xfme.fit_store()"
_NOT_READ = (  # the name, its suffixes, how its files begin, and the way in
    ("miniSEED", (".mseed", ".miniseed", ".seed"), rb"[\d ]{6}[DRQMV][ \0]|MS\x03", "obspy.read()"),
    ("WAV", (".wav",), rb"(RIFF|RIFX|RF64)....WAVE", "scipy.io.wavfile.read()"),
    ("XDF", (".xdf", ".xdfz", ".xdf.gz"), rb"XDF:", "pyxdf.load_xdf()"),
    ("SAC", (".sac",), rb"(?!)", "obspy.read()"),
    ("compressed audio", (".flac", ".ogg", ".mp3"), rb"fLaC|OggS|ID3", "soundfile.read()"),
)

BIDS: Literal["BIDS"] = "BIDS"  # a folder of recordings
Format: TypeAlias = Container | Reader | Literal["BIDS"]


def open_tree(location: Location) -> xr.DataTree:
    """Open Zarr or netCDF, whichever it is, and leave the values on disk."""
    if not isinstance(container := find_format(location), Container):
        raise XfmeError(f"{location} is neither Zarr nor netCDF.")
    return open_container(location, container)


def find_format(location: Location) -> Format:
    """Tell a format by its name and first bytes. Raise for a known one that is not read."""
    name = location.name.lower()
    if _is_zarr(location):
        return Container.ZARR
    if not location.exists():
        if location.is_web and (location.parent / f"{location.name}.dds").exists():
            return Container.OPENDAP
        unreachable = ", or its server cannot be reached" if location.is_web else ""
        raise XfmeError(f"{location} does not exist{unreachable}.")
    if location.is_file():
        return _file_format(location, _head(location))
    if reader := _reader(location, b""):
        return reader
    if name.startswith("sub-") or any(entry.startswith("sub-") for entry in location.entries()):
        return BIDS
    raise XfmeError(
        f"{location} is a folder, but neither a Zarr store nor BIDS. To fit the files in it, "
        f"give a pattern such as '{location}/*.edf'."
    )


def _is_zarr(location: Location) -> bool:
    if location.is_web:  # some servers answer any path, so the answer has to be JSON
        return any(_head(location / root).lstrip().startswith(b"{") for root in ZARR_ROOTS)
    return not location.is_file() and any((location / root).exists() for root in ZARR_ROOTS)


def _head(location: Location) -> bytes:
    with contextlib.suppress(FileNotFoundError):
        streamed = {"block_size": 0} if location.is_web else {}
        with location.fs.open(location.path, **streamed) as file:
            return bytes(file.read(16))
    return b""


def _file_format(location: Location, head: bytes) -> Format:
    name = location.name.lower()
    if reader := _reader(location, head):
        return reader
    if name.endswith(_NO_LABELS):
        raise unlabelled(location)
    for kind, suffixes, start, function in _NOT_READ:
        if name.endswith(suffixes) or re.match(start, head, re.DOTALL):
            raise XfmeError(
                f"{location} is a {kind} file, which xfme does not read itself. "
                f"Load it with {function} {_RECIPE}."
            )
    if head.startswith(_ZIP):
        return Container.ZIP
    if name.endswith(NETCDF_SUFFIXES) or head.startswith((CLASSIC_NETCDF, HDF5)):
        return Container.NETCDF
    if location.is_web and (location.parent / f"{location.name}.dds").exists():
        return Container.OPENDAP
    return FALLBACK


def _reader(location: Location, head: bytes) -> Reader | None:
    return next((reader for reader in READERS if reader.recognizes(location, head)), None)
