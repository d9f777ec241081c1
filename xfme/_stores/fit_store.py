"""`fit_store` and `open_fit`. They import Dask and Zarr only when called."""

import contextlib
import functools
import itertools
import json
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import xarray as xr

from xfme._errors import XfmeError, public
from xfme._inputs.tables import Table
from xfme._model.job import prepare
from xfme._model.options import Options
from xfme._questions.summary import overview
from xfme._recordings.montage import Montage
from xfme._recordings.segment import LEFT_OVER
from xfme._results.view import stored_definitions
from xfme._sources.open_recording import Names, names, subset
from xfme._version import __version__

if TYPE_CHECKING:
    from zarr.abc.store import Store

    from xfme._sources.location import PathLike
    from xfme._sources.opening import Source


def fit_store(
    source: "Source",
    target: "PathLike | Store",
    *,
    overwrite: bool = False,
    update: bool = False,
    segment: float | None = None,
    epoch: tuple[float, float] | None = None,
    events: Names = None,
    task: Names = None,
    subject: Names = None,
    datatype: Names = None,
    channels: Names = None,
    reference: Names = None,
    table: Table | None = None,
    storage_options: dict[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fit a recording of any size into a store, block by block, in bounded memory.

    Run again after a crash, it computes only what is missing or damaged. A target with another
    source or other settings is refused and left untouched, unless `update` allows for it. If the
    source changes during the run, the fit stays unfinished. An active `dask.distributed` client is
    used.

    A session that cannot be read stops no other. It is named in the `XfmeError` that is raised
    once the others are stored, and they can then be opened with `open_fit`. If the target has an
    earlier result of that session, it is kept.

    Parameters
    ----------
    source
        As for `open_recording`: a path, a URL, a pattern, a list of those, or an object.
    target
        A path or URL for a Zarr store, a local path that ends in `.nc` for netCDF, or a Zarr
        `Store`.
    overwrite
        Whether to replace a fit that is there. Nothing else is ever removed.
    update
        Whether to follow a source that has changed: fit the sessions that are new, changed or
        failed, drop those that are gone, with a warning, and keep the rest. The result is that of
        a fresh fit, but that splines and other transforms keep the knots and centres of the stored
        one. That can be read until the new results are all computed.
    segment, epoch, events, task, subject, datatype, channels, reference, table
        As for `open_recording`.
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

    See Also
    --------
    fit : The model and its options.
    open_fit : Open the stored fit again.

    Notes
    -----
    Each task takes a block of units from samples to results within `memory`, and one task runs on
    each thread. Every stored chunk has a checksum.

    Examples
    --------
    >>> x = xfme.simulate(batch={"channel": 4}, lazy=True).signal
    >>> fit = xfme.fit_store(x, "fit.zarr", fmax=40, progress=False)
    >>> fit.population.shape
    (4, 160)
    """
    from xfme._errors import reaching_servers
    from xfme._sources.assembly import Cut
    from xfme._sources.fingerprints import Origins
    from xfme._sources.opening import SourceLoader
    from xfme._sources.remembering import Memory, ReopenError
    from xfme._stores.reading import failures, nothing_fitted, read_fit
    from xfme._stores.writing import Destination, Writing

    settings = Options.given_to("fit_store", options)
    if overwrite and update:
        raise XfmeError("overwrite= replaces the fit, and update= keeps what it can; choose one.")
    destination = Destination.of(target, storage_options)
    if source is destination.target.store:
        raise XfmeError("The target is the source; choose another.")
    cut = Cut(segment, epoch, names(events))
    chosen = subset(task, subject, datatype)
    montage = Montage(names(channels), names(reference))
    span: dict[str, object] = {} if epoch is None else {"epoch": list(map(float, epoch))}
    span |= {name: list(labels) for name, labels in vars(montage).items() if labels}
    warn_once = functools.cache(functools.partial(warnings.warn, stacklevel=2))
    with reaching_servers():
        basis = (
            stored_definitions(destination.attrs()) if settings.formula and not overwrite else {}
        )
        memory = destination.memory((__version__, cut, montage, replace(settings, memory=0)))
        memory = Memory(memory.settings) if overwrite else memory
        # An attempt that needs files which it has left closed, or cannot read one, starts over.
        for attempt in itertools.count():
            origins = Origins(settings.replicate)
            opener = SourceLoader(
                cut,
                montage,
                table,
                chosen,
                settings,
                storage_options,
                destination.places,
                origins,
                memory,
            )
            with opener.files:
                with (
                    warnings.catch_warnings(action="ignore")
                    if attempt
                    else contextlib.nullcontext()
                ):
                    x = opener.open(source)
                    job = prepare(x, settings, basis)
                try:
                    writing = Writing(
                        job, origins, memory, span, overwrite, update, progress, warn_once
                    )
                    outcome = writing.complete(destination)
                    break
                except ReopenError as error:
                    memory = memory.after(error, origins.failed)
        stored = destination.result
        if failure := failures(outcome.failed):
            raise XfmeError(failure)
        fit = read_fit(stored)
    if progress:
        lines = [
            nothing_fitted(fit),
            f"{stored.place or 'The Store'} is complete: {outcome.words}.",
            *overview(fit),
        ]
        print(*filter(None, lines), sep="\n")
        if segment is not None and (left_over := x.attrs.get(LEFT_OVER)):
            print(f"Left over: {left_over} samples after the last whole segment")
    return fit


@public
def open_fit(
    path: "PathLike | Store", *, storage_options: dict[str, Any] | None = None
) -> xr.Dataset:
    """Open a stored fit lazily, refusing one that is unfinished or of a newer format.

    Reading a part of it that is damaged or missing raises an `XfmeError`. So does reading any part
    once the store has changed, unless sessions were only added.

    Parameters
    ----------
    path
        A path, URL or Zarr `Store` that `fit_store`, `to_zarr` or `to_netcdf` wrote.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.Dataset
        The fit, backed by Dask.

    See Also
    --------
    fit_store : Write a fit to a store.

    Examples
    --------
    >>> xfme.simulate().signal.fme.fit().to_netcdf("fit.nc")
    >>> with xfme.open_fit("fit.nc") as fit:
    ...     int(fit.n_replicates)
    64
    """
    from xfme._errors import reaching_servers
    from xfme._stores.reading import failures, read_fit
    from xfme._stores.target import Target

    with reaching_servers():
        fit = read_fit(Target.of(path, storage_options))
    if failure := failures(json.loads(fit.attrs.get("failed_sessions", "{}"))):
        warnings.warn(failure, stacklevel=3)
    return fit
