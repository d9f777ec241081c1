"""Save a Dataset where nothing is yet."""

import tempfile
from pathlib import Path

import xarray as xr

from xfme._errors import XfmeError
from xfme._stores.location import NETCDF_SUFFIXES
from xfme._stores.target import write_zarr


def save_new(dataset: xr.Dataset, path: Path) -> None:
    """Write Zarr, or netCDF by the suffix. The path appears only once all is written."""
    if path.exists():
        raise XfmeError(f"{path} exists already; choose another target.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".xfme-") as folder:
        unfinished = Path(folder) / path.name
        if path.suffix.lower() in NETCDF_SUFFIXES:
            dataset.to_netcdf(unfinished, engine="netcdf4")
        else:
            write_zarr(dataset, unfinished)
        unfinished.rename(path)
