"""Open one file or store, lazily, whatever its format."""

import atexit
import os
import shutil
import tempfile
import warnings
import zipfile
from typing import Any

import fsspec
import scipy
import xarray as xr
import zarr

from xfme._errors import XfmeError, first_line, import_extra
from xfme._labelled.recordings.mne_objects import from_mne
from xfme._stores.location import NETCDF_SUFFIXES, Location

_CLASSIC_NETCDF, _HDF5, _ZIP = b"CDF", b"\x89HDF", b"PK"
_NO_LABELS = (".csv", ".tsv", ".mat", ".npy", ".npz", ".xlsx")


def open_tree(location: Location) -> xr.DataTree:
    """Open Zarr, netCDF, or what MNE reads. The values stay where they are."""
    try:
        if not location.exists():
            raise XfmeError(f"{location} does not exist.")
        return _open_file(location) if location.is_file() else _open_folder(location)
    except XfmeError:
        raise
    except Exception as error:  # each reader has its own ways to fail on a damaged file
        raise XfmeError(
            f"Cannot read {location} ({first_line(error)}); it may be truncated, or be none of "
            "Zarr, netCDF and the formats of MNE."
        ) from error


def _open_folder(location: Location) -> xr.DataTree:
    if location.name.lower().endswith((".ds", ".mff")):
        return _open_mne(location.path)
    arguments = location.zarr_arguments
    return _open_zarr(arguments.pop("store"), **arguments)


def _open_file(location: Location) -> xr.DataTree:
    name = location.name.lower()
    if name.endswith(_NO_LABELS):
        raise XfmeError(
            f"{location} does not say which axis is which; load it in Python as docs/inputs.md "
            "shows, and save it with to_zarr() or to_netcdf()."
        )
    path = location.path
    if not location.is_local:  # these readers need a file on disk
        cache = fsspec.filesystem(
            "simplecache", fs=location.fs, same_names=True, cache_storage=_cache()
        )
        with cache.open(path) as copy:
            path = copy.name
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic.startswith(_ZIP):
        return _open_zip(path)
    if name.endswith(NETCDF_SUFFIXES) or (
        magic.startswith((_CLASSIC_NETCDF, _HDF5)) and not name.endswith((".set", ".snirf"))
    ):
        if magic.startswith(_CLASSIC_NETCDF):
            _check_classic_size(path)
        return xr.open_datatree(path, engine="netcdf4", cache=False)
    return _open_mne(path)


def _cache() -> str:
    folder = tempfile.mkdtemp(prefix="xfme-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _open_zarr(store: Any, **arguments: Any) -> xr.DataTree:
    try:
        return xr.open_datatree(store, engine="zarr", cache=False, consolidated=True, **arguments)
    except (ValueError, KeyError):
        return xr.open_datatree(store, engine="zarr", cache=False, consolidated=False, **arguments)


def _open_zip(path: str) -> xr.DataTree:
    """The store may be the archive itself, or one folder within it."""
    with zipfile.ZipFile(path) as archive:
        marks = [name for name in archive.namelist() if name.endswith(("zarr.json", ".zgroup"))]
    folder = min(marks, key=len, default="").rpartition("/")[0]
    return _open_zarr(zarr.storage.ZipStore(path, mode="r"), group=folder or None)


def _check_classic_size(path: str) -> None:
    """The netCDF library reads the lost end of a classic file as zeros, without complaint."""
    with open(path, "rb") as file:
        if file.read(4)[3] == 5:  # 64-bit data, which SciPy cannot parse
            with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
                if raw.nbytes > os.path.getsize(path):
                    raise ValueError("the file is shorter than its variables")
            return
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # on closing a map after a failure
        scipy.io.netcdf_file(file, mmap=True).close()


def _open_mne(path: str) -> xr.DataTree:
    mne = import_extra("mne", extra="mne")
    name = path.lower()
    with mne.use_log_level("error"):
        if name.endswith(("epo.fif", "epo.fif.gz")):
            instance = mne.read_epochs(path)
        else:
            try:
                instance = mne.io.read_raw(path)
            except (TypeError, ValueError):  # these two formats hold epochs under the same suffix
                if not name.endswith((".set", ".fif", ".fif.gz")):
                    raise
                instance = (mne.read_epochs_eeglab if name.endswith(".set") else mne.read_epochs)(
                    path
                )
        return xr.DataTree(from_mne(instance).to_dataset())
