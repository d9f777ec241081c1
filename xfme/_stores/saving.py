"""Save a whole fit, such as a pooled one, as a new Zarr store or netCDF file."""

import contextlib
import tempfile
import warnings
from pathlib import Path

import dask
import xarray as xr

from xfme._errors import XfmeError, first_line, listed
from xfme._questions.summary import overview
from xfme._results.view import FitView
from xfme._sources.location import NETCDF_SUFFIXES, Location
from xfme._stores.layout import portable
from xfme._stores.reading import read_fit
from xfme._stores.target import Target
from xfme._study.pool import pool


def save_new(dataset: xr.Dataset, path: Path) -> None:
    """Write Zarr, or netCDF by the suffix. The path appears only once all is written."""
    if path.exists():
        raise XfmeError(f"{path} exists already; choose another target.")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".xfme-") as folder:
        unfinished = Path(folder) / path.name
        if path.suffix.lower() in NETCDF_SUFFIXES:
            write_netcdf(dataset, str(unfinished), str(path))
        else:
            with warnings.catch_warnings():  # xarray expects to find consolidated metadata
                warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
                portable(dataset).to_zarr(unfinished, zarr_format=3, consolidated=True)
        unfinished.rename(path)


def write_netcdf(dataset: xr.Dataset, path: str, name: str) -> None:
    """Write a file that is to become `name`, with HDF5's checksum on every chunk of numbers."""
    encoding = {
        key: {"fletcher32": True, "chunksizes": getattr(values.data, "chunksize", values.shape)}
        for key, values in dataset.variables.items()
        if values.ndim and values.size and values.dtype.kind in "biuf"
    }
    try:
        with dask.config.set(scheduler="synchronous"):
            dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)
    except (RuntimeError, OSError) as error:  # the library does not say which it was
        Path(path).unlink(missing_ok=True)
        raise XfmeError(
            f"Cannot write {name} ({first_line(error)}); the disk may be full. "
            "Make room, and run again."
        ) from error


def pool_store(
    sources: list[Location],
    target: Location,
    dim: str,
    formula: str | None,
    groups: str | None,
    table: str | None,
) -> list[str]:
    """Write the pooled fit block by block to a new target, and describe it in a few lines."""
    if any(source.contains(target) for source in sources):
        raise XfmeError(f"{target} is the fit itself, or lies within it; choose another target.")
    if target.exists():
        raise XfmeError(f"{target} exists already; remove it, or choose another target.")
    if len(set(map(str, sources))) < len(sources):
        raise XfmeError("A fit is named twice, and would count twice; name each once.")
    with contextlib.ExitStack() as stack:
        fits = [stack.enter_context(read_fit(Target.of(source))) for source in sources]
        if len(fits) == 1 and dim not in (batch := FitView(fits[0]).batch):
            raise XfmeError(
                f"{sources[0]} has no dimension {dim!r} to pool; give --dim one of {listed(batch)}."
            )
        names = [Path(source.name).stem for source in sources]
        names = names if len(set(names)) == len(names) else list(map(str, sources))
        given = fits[0] if len(fits) == 1 else dict(zip(names, fits, strict=True))
        _save(pool(given, dim, formula=formula, groups=groups, table=table), target)
    with read_fit(Target.of(target)) as pooled:
        view = FitView(pooled)
        terms = listed(dict.fromkeys(view.families.values()))
        sample = f"{pooled.sizes[dim]} {dim}s"
        sample += f" of {view.n_subjects} {groups}s" if groups else ""
        units, *_, checks = overview(pooled)
        return [f"Wrote {target}, pooled over {sample}.", f"Terms: {terms}", units, checks]


def _save(pooled: xr.Dataset, target: Location) -> None:
    """A remote store gets its root last, so that an upload that was cut short is no fit."""
    if target.is_local:
        save_new(pooled, Path(target.path))
        return
    with tempfile.TemporaryDirectory() as folder:
        local = Path(folder) / target.name
        save_new(pooled, local)
        files = [path for path in Path(folder).rglob("*") if path.is_file()]
        for path in sorted(files, key=lambda path: path.parent == local):
            target.fs.put_file(
                str(path), (target.parent / path.relative_to(folder).as_posix()).path
            )
