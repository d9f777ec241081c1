"""Open Zarr and netCDF lazily, as a tree of labelled arrays."""

import contextlib
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, cast

import scipy
import xarray as xr
import zarr
from zarr.errors import ContainsArrayError, NodeTypeValidationError

from xfme._errors import XfmeError, first_line, is_remote_failure
from xfme._private.xarray import unwrapped
from xfme._sources.location import Location, local_copy

ZARR_ROOTS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")
CLASSIC_NETCDF = b"CDF"  # how such a file begins

# open_groups ignores decode_cf=False, so each is turned off by itself.
_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)


class Container(Enum):
    """The formats that xarray reads."""

    ZARR = auto()
    ZIP = auto()
    NETCDF = auto()
    OPENDAP = auto()


def open_container(
    location: Location, container: Container, store: Any = None, is_source: bool = False
) -> xr.DataTree:
    """Open all groups, and leave the values on disk. `store` replaces a location's own store."""
    with _refusing_damage(location):
        if container is Container.ZARR:
            return _open_zarr(store or location.zarr_store(), is_source and not location.is_web)
        if container is Container.OPENDAP:
            return _open(location.path, engine="netcdf4")
        opener = _open_zip if container is Container.ZIP else _open_netcdf
        return opener(local_copy([location]))


def open_store(store: Any, is_source: bool = False) -> xr.DataTree:
    """Open all groups of a Zarr `Store`, and leave the values in it."""
    with _refusing_damage("the Store"):
        return _open_zarr(store, is_source and store.supports_listing)


def unlabelled(location: object) -> XfmeError:
    """Build the error for an array without the names of its dimensions."""
    return XfmeError(
        f"{location} does not say which axis is which; load it in Python as docs/inputs.md "
        "shows, and save it with to_zarr() or to_netcdf()."
    )


@contextlib.contextmanager
def _refusing_damage(location: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each reader has its own ways to fail on a damaged file
        if isinstance(error, XfmeError) or is_remote_failure(error):
            raise
        is_array = isinstance(error, ContainsArrayError | NodeTypeValidationError)
        if is_array or re.search("dimension_names|_ARRAY_DIMENSIONS", str(error)):
            raise unlabelled(location) from error
        raise XfmeError(
            f"Cannot read {location} ({first_line(error)}); it may be truncated or damaged."
        ) from error


def _open_zarr(store: Any, may_be_stale: bool = False, **arguments: Any) -> xr.DataTree:
    """Use consolidated metadata unless they may be stale, as Zarr's own `append` leaves them."""
    if not may_be_stale:
        with contextlib.suppress(ValueError, KeyError):
            return _open(store, engine="zarr", consolidated=True, **arguments)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a stray file
        return _open(store, engine="zarr", consolidated=False, **arguments)


def _open_zip(path: str) -> xr.DataTree:
    return _open_zarr(zarr.storage.ZipStore(path, mode="r"), group=zipped_store(path) or None)


def zipped_store(path: str) -> str:
    """Find the folder of the one Zarr store in an archive; empty if it is the archive."""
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
    """Open a netCDF file, refusing a classic one that is cut short.

    The netCDF library would read its lost end as zeros, without complaint.
    """
    with open(path, "rb") as file:
        magic = file.read(4)
    if magic == CLASSIC_NETCDF + b"\x05":  # 64-bit data, which SciPy cannot parse
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as raw:
            if raw.nbytes > os.path.getsize(path):
                raise ValueError("the file is shorter than its variables")
    elif magic.startswith(CLASSIC_NETCDF):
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


class PresentStore(zarr.storage.WrapperStore[Any]):
    """A store in which a missing chunk is the fill value only while the root is there."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        root = cast(zarr.storage.LocalStore, unwrapped(self)).root
        if value is None and not any((root / name).exists() for name in ZARR_ROOTS):
            raise XfmeError(f"{root} has gone since it was opened; open it again.")
        return value
