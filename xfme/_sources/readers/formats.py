"""Tell a file's format, and open Zarr and netCDF lazily."""

import contextlib
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import scipy
import xarray as xr
import zarr
from zarr.errors import ContainsArrayError, NodeTypeValidationError

from xfme._errors import XfmeError, first_line, import_extra
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._sources.readers.files import local_copy
from xfme._sources.servers import is_remote_failure

ZARR_ROOTS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")

_CLASSIC_NETCDF, _HDF5, _ZIP = b"CDF", b"\x89HDF", b"PK"
_NO_LABELS = (".csv", ".tsv", ".mat", ".npy", ".npz", ".xlsx")
_MNE_FOLDERS = (".ds", ".mff", ".mefd")
# open_groups ignores decode_cf=False, so each is turned off by itself.
_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)
_RECIPE = "as docs/recordings.md shows, and pass the DataArray to xfme.fit_store()"
_NOT_READ = (  # the name, its suffixes, how its files begin, and the way in
    ("miniSEED", (".mseed", ".miniseed", ".seed"), rb"[\d ]{6}[DRQMV][ \0]|MS\x03", "obspy.read()"),
    ("WAV", (".wav",), rb"(RIFF|RIFX|RF64)....WAVE", "scipy.io.wavfile.read()"),
    ("XDF", (".xdf", ".xdfz", ".xdf.gz"), rb"XDF:", "pyxdf.load_xdf()"),
    ("SAC", (".sac",), rb"(?!)", "obspy.read()"),
    ("compressed audio", (".flac", ".ogg", ".mp3"), rb"fLaC|OggS|ID3", "soundfile.read()"),
)


class Format(Enum):
    ZARR = auto()
    ZIP = auto()
    NETCDF = auto()
    OPENDAP = auto()
    NWB = auto()
    BIDS = auto()
    MNE = auto()  # or none at all: MNE knows its own suffixes best


def find_format(location: Location) -> Format:
    """Look at the name and the first bytes. A format that is not read is refused by its name."""
    name = location.name.lower()
    if _is_zarr(location):
        return Format.ZARR
    if not location.exists():
        if location.is_web and (location.parent / f"{location.name}.dds").exists():
            return Format.OPENDAP
        unreachable = ", or its server cannot be reached" * location.is_web
        raise XfmeError(f"{location} does not exist{unreachable}.")
    if location.is_file():
        return _file_format(location, _head(location))
    if name.endswith(_MNE_FOLDERS):
        return Format.MNE
    if name.startswith("sub-") or any(entry.startswith("sub-") for entry in location.entries()):
        return Format.BIDS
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
    if name.endswith(_NO_LABELS):
        raise _unlabelled(location)
    for kind, suffixes, start, reader in _NOT_READ:
        if name.endswith(suffixes) or re.match(start, head, re.DOTALL):
            raise XfmeError(
                f"{location} is a {kind} file, which xfme does not read itself. "
                f"Load it with {reader} {_RECIPE}."
            )
    if name.endswith(".nwb") or (head.startswith(_HDF5) and _is_nwb(location)):
        return Format.NWB
    if head.startswith(_ZIP):
        return Format.ZIP
    is_mne = name.endswith((".set", ".snirf"))
    if name.endswith(NETCDF_SUFFIXES) or (head.startswith((_CLASSIC_NETCDF, _HDF5)) and not is_mne):
        return Format.NETCDF
    if location.is_web and (location.parent / f"{location.name}.dds").exists():
        return Format.OPENDAP
    return Format.MNE


def _unlabelled(location: object) -> XfmeError:
    return XfmeError(
        f"{location} does not say which axis is which; load it in Python as docs/inputs.md "
        "shows, and save it with to_zarr() or to_netcdf()."
    )


def _is_nwb(location: Location) -> bool:
    if location.name.lower().endswith(NETCDF_SUFFIXES) or not location.is_local:
        return False
    with contextlib.suppress(XfmeError, OSError):
        h5py = import_extra("h5py", extra="nwb")
        with h5py.File(location.path, "r") as file:
            return "nwb_version" in file.attrs
    return False


def open_tree(location: Location, form: Format | None = None, store: Any = None) -> xr.DataTree:
    """Open Zarr or netCDF. The values stay where they are. `store` replaces a location's own."""
    form = form or find_format(location)
    with _refusing_damage(location):
        if form is Format.ZARR:
            return _open_zarr(store or location.zarr_store())
        if form is Format.OPENDAP:
            return _open(location.path, engine="netcdf4")
        if form is Format.ZIP:
            return _open_zip(local_copy([location]))
        if form is Format.NETCDF:
            return _open_netcdf(local_copy([location]))
    raise XfmeError(f"{location} is neither Zarr nor netCDF.")


def open_store(store: Any) -> xr.DataTree:
    """The same for a Zarr `Store`."""
    with _refusing_damage("the Store"):
        return _open_zarr(store)


@contextlib.contextmanager
def _refusing_damage(location: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each reader has its own ways to fail on a damaged file
        if isinstance(error, XfmeError) or is_remote_failure(error):
            raise
        is_array = isinstance(error, ContainsArrayError | NodeTypeValidationError)
        if is_array or re.search("dimension_names|_ARRAY_DIMENSIONS", str(error)):
            raise _unlabelled(location) from error
        raise XfmeError(
            f"Cannot read {location} ({first_line(error)}); it may be truncated or damaged."
        ) from error


def _open_zarr(store: Any, **arguments: Any) -> xr.DataTree:
    try:
        return _open(store, engine="zarr", consolidated=True, **arguments)
    except (ValueError, KeyError):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a stray file
            return _open(store, engine="zarr", consolidated=False, **arguments)


def _open_zip(path: str) -> xr.DataTree:
    return _open_zarr(zarr.storage.ZipStore(path, mode="r"), group=zipped_store(path) or None)


def zipped_store(path: str) -> str:
    """The folder of the one Zarr store in an archive; empty if that is the archive itself."""
    with zipfile.ZipFile(path) as archive:
        parted = [name.rpartition("/") for name in archive.namelist()]
    folders = {folder for folder, _, name in parted if name in ("zarr.json", ".zgroup")}
    if not folders:
        raise XfmeError(f"{path} is an archive that holds no Zarr store; unpack it first.")
    first = min(folders, key=len)
    if first and (others := {f for f in folders if not f"{f}/".startswith(f"{first}/")}):
        raise XfmeError(
            f"{path} holds several Zarr stores, such as {first!r} and {min(others)!r}; unpack it, "
            f"or name one as 'zip://{first}::{path}'."
        )
    return first


def _open_netcdf(path: str) -> xr.DataTree:
    """The netCDF library reads the lost end of a classic file as zeros, without complaint."""
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic == _CLASSIC_NETCDF + b"\x05":  # 64-bit data, which SciPy cannot parse
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
            if raw.nbytes > os.path.getsize(path):
                raise ValueError("the file is shorter than its variables")
    elif magic.startswith(_CLASSIC_NETCDF):
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # on closing a map after a failure
            scipy.io.netcdf_file(file, mmap=True).close()
    return _open(path, engine="netcdf4")


def _open(source: Any, **arguments: Any) -> xr.DataTree:
    arguments = dict.fromkeys(_DECODERS, False) | arguments
    groups = xr.open_groups(source, cache=False, **arguments)
    with contextlib.ExitStack() as files:
        for group in groups.values():
            files.callback(group.close)
        is_zarr = arguments["engine"] == "zarr"
        tree = xr.DataTree.from_dict({p: _decode(group, is_zarr) for p, group in groups.items()})
        tree.set_close(files.pop_all().close)
    return tree


def _decode(stored: xr.Dataset, is_zarr: bool) -> xr.Dataset:
    """Decode as xarray does, but for two of its guesses."""
    texts = {}
    for name, variable in stored.variables.items():
        # Zarr's format 2 fills with zero unless told otherwise, and xarray takes that for a mask.
        is_format_2 = is_zarr and "serializer" not in variable.encoding
        is_packed = "scale_factor" in variable.attrs or "add_offset" in variable.attrs  # on purpose
        if is_format_2 and not is_packed and not variable.attrs.get("_FillValue", 1):
            del variable.attrs["_FillValue"]
        if " since " in str(variable.attrs.get("units")) and not _names_a_date(variable):
            texts[name] = variable.attrs.pop("units")
    decoded = xr.decode_cf(stored)
    for name, text in texts.items():
        decoded.variables[name].attrs["units"] = text
    return decoded


def _names_a_date(variable: xr.Variable) -> bool:
    """Whether units such as "seconds since stimulus" can be decoded as times."""
    attrs = {name: variable.attrs[name] for name in ("units", "calendar") if name in variable.attrs}
    try:
        with warnings.catch_warnings(action="ignore"):
            xr.coders.CFDatetimeCoder().decode(xr.Variable((), 0, attrs))
    except (ValueError, OverflowError):
        return False
    return True
