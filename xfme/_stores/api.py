"""The public functions on stores. They import Dask and Zarr only when called."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from xfme._errors import public
from xfme._labelled.fitting.fit import fit_options
from xfme._labelled.fitting.job import prepare
from xfme._labelled.questions.summary import overview

if TYPE_CHECKING:
    from xfme._stores.location import PathLike
    from xfme._stores.sources import Source


def fit_store(
    source: "Source",
    target: "PathLike",
    *,
    overwrite: bool = False,
    segment: float | None = None,
    storage_options: dict[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit a recording of any size into a store, block by block, in bounded memory.

    Run again after a crash, it computes only what is missing. A target with another source or
    other settings is refused and left untouched. An active `dask.distributed` client is used.

    Parameters
    ----------
    source
        A path or fsspec URL of Zarr, netCDF or a file that MNE reads, or an xarray object.
        A glob, a list of paths, or the groups of one store become a `session` dimension.
    target
        A path or URL for a Zarr store, or a local path that ends in `.nc` for netCDF.
    overwrite
        Whether to replace a fit that is there. Nothing else is ever removed.
    segment
        Cut a continuous recording into replicates of so many seconds first.
    storage_options
        Passed to fsspec for those of the source and the target that are URLs.
    progress
        Whether to show a progress bar and a closing summary.
    **options
        Those of `fit`.

    Returns
    -------
    xarray.Dataset
        The stored fit, opened lazily.

    Examples
    --------
    >>> x = xfme.simulate(batch={"channel": 4}, lazy=True).signal
    >>> fit = xfme.fit_store(x, "fit.zarr", fmax=40, progress=False)
    >>> fit.population.shape
    (4, 160)
    """
    from xfme._stores.location import Location
    from xfme._stores.sources import open_source
    from xfme._stores.writing import write_fit

    settings, place = fit_options("fit_store", options), Location.of(target, storage_options)
    with open_source(source, place, settings, segment, storage_options) as opened:
        outcome = write_fit(
            prepare(opened.x, settings), opened.fingerprint, place, overwrite, progress
        )
    fit = open_fit(target, storage_options=storage_options)
    if progress:
        print(f"{place} is complete: {outcome}.", *overview(fit), sep="\n")
        if opened.left_over:
            print(f"Left over: {opened.left_over} samples after the last whole segment")
    return fit


@public
def open_fit(path: "PathLike", *, storage_options: dict[str, Any] | None = None) -> xr.Dataset:
    """Open a stored fit lazily, refusing one that is unfinished or of a newer format.

    Parameters
    ----------
    path
        A path or URL that `fit_store`, `to_zarr` or `to_netcdf` wrote.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.Dataset
        The fit, backed by Dask.

    Examples
    --------
    >>> xfme.simulate().signal.fme.fit().to_netcdf("fit.nc")
    >>> with xfme.open_fit("fit.nc") as fit:
    ...     int(fit.n_replicates)
    64
    """
    from xfme._stores.location import Location
    from xfme._stores.reading import read_fit

    return read_fit(Location.of(path, storage_options))
