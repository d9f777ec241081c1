"""Pool stored fits into another store."""

import contextlib
import tempfile
from pathlib import Path

import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._labelled.checks.summary import overview
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.pool import pool
from xfme._sources.location import Location
from xfme._stores.files.saving import save_new
from xfme._stores.reading import read_fit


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
        fits = [stack.enter_context(read_fit(source)) for source in sources]
        if len(fits) == 1 and dim not in (batch := FitView(fits[0]).batch):
            raise XfmeError(
                f"{sources[0]} has no dimension {dim!r} to pool; give --dim one of {listed(batch)}."
            )
        names = [Path(source.name).stem for source in sources]
        names = names if len(set(names)) == len(names) else list(map(str, sources))
        given = fits[0] if len(fits) == 1 else dict(zip(names, fits, strict=True))
        _save(pool(given, dim, formula=formula, groups=groups, table=table), target)
    with read_fit(target) as pooled:
        terms = listed(dict.fromkeys(FitView(pooled).families.values()))
        sample = f"{pooled.sizes[dim]} {dim}s"
        sample += f" of {pooled.attrs['pooled_subjects']} {groups}s" if groups else ""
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
