"""Build the Dask graph of a fit, whose tasks hold BLAS to one thread."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from xfme._arrays import Array
from xfme._inputs.chunks import Plan, are_worth_keeping
from xfme._inputs.dimensions import watched_for_gaps
from xfme._model.job import Job
from xfme._model.kernels.estimates import BatchFit, failed_fit, predict
from xfme._model.kernels.replicates import Replicates
from xfme._model.kernels.sequence import fit_batch, run_stages
from xfme._model.kernels.stages import (
    Estimator,
    Piece,
    RandomEffects,
    UnitError,
    numerical_failures,
    usable,
)

R = TypeVar("R")


_Dask = Any  # Dask's arrays and delayed objects are only partly annotated


class _Limit:
    """The limit belongs to the process, so the first task sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Limit BLAS to one thread for as long as any task is inside this context."""
        with self._lock:
            if not self._holders:
                self._undo.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


@cache
def _libraries() -> Any:
    """Return a controller of the loaded BLAS libraries. It is cached, since it is slow to make."""
    import scipy.linalg  # noqa: F401  # loaded now, so that the limit reaches its BLAS too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_LIMIT = _Limit()


def on_one_thread(function: Callable[..., R], /, *args: Any, **kwargs: Any) -> R:
    """Call a function while BLAS is limited to one thread."""
    with _LIMIT.held():
        return function(*args, **kwargs)


def lazy_fields(job: Job) -> dict[str, _Dask]:
    """Every field of the fit as a Dask array, in the input's chunks where those are of use."""
    plan = job.plan(job.x.data.chunksize)
    chunks = job.x.data.chunksize[:-1]
    if not are_worth_keeping(job.x.shape[:-1], chunks, job.estimator.basis.n, job.room):
        return _planned_fields(job, plan)
    fields = _planned_fields(job, plan.merging_little(job.x.shape, job.x.data.chunksize))
    kept = dict(zip(job.x.dims, chunks, strict=False))
    return {
        name: values.rechunk(tuple(kept.get(dim, -1) for dim in job.frame.dims(name)))
        for name, values in fields.items()
    }


def _planned_fields(job: Job, plan: Plan) -> dict[str, _Dask]:
    if plan.piece and job.estimator.representation.is_coefficients:
        plan = replace(plan, piece=min(plan.piece, job.x.data.chunksize[-1]))
    data = job.x.data.rechunk(plan.reading)
    if job.estimator.representation.to_curve:
        data = watched_for_gaps(job.x, data, job.frame.replicate)
    if plan.tile:
        transform = job.estimator.representation
        chunks = (*data.chunks[:-1], (transform.basis.n,))
        meta = np.empty((0,) * data.ndim, transform.dtype)
        data = data.map_blocks(
            partial(on_one_thread, transform), chunks=chunks, meta=meta, token="xfme-transform"
        )
    if plan.piece:
        return _by_pieces(job, data, plan)
    return _by_blocks(job, data.rechunk((*plan.block, -1, -1)), transformed=bool(plan.tile))


def _by_blocks(job: Job, data: _Dask, transformed: bool) -> dict[str, _Dask]:
    """Build the graph in which one task fits a block of whole units."""
    batch = tuple(f"batch {axis}" for axis in range(data.ndim - 2))
    table = job.table.values
    chunks = [
        ours if size > 1 else 1 for ours, size in zip(data.chunks[:-2], table.shape, strict=False)
    ]
    blocks = da.blockwise(
        partial(
            on_one_thread,
            fit_batch,
            estimator=job.estimator,
            method=job.method,
            transformed=transformed,
        ),
        batch,
        *(data, (*batch, "replicate", "sample")),
        *(da.from_array(table, (*chunks, -1, -1)), (*batch, "replicate", "column")),
        concatenate=True,
        meta=np.empty((0,) * len(batch), object),
        token="xfme-fit",
    )
    layout = job.layout
    fields = {}
    for name in layout.names(job.estimator.predict):
        axes = {f"own {axis}": size for axis, size in enumerate(layout.shape(name))}
        meta = np.empty((0,) * (len(batch) + len(axes)), layout.dtype_of(name))
        pick = partial(_pick, name=name)
        fields[name] = da.blockwise(
            pick, (*batch, *axes), blocks, batch, new_axes=axes, meta=meta, token=name
        )
    return fields


def _by_pieces(job: Job, coefficients: _Dask, plan: Plan) -> dict[str, _Dask]:
    """Build the graph for units too large for a task, with a task for each stage and piece."""
    batch = coefficients.shape[:-2]
    layout = job.layout
    estimator = job.estimator
    tables = np.broadcast_to(job.table.values, batch + job.table.values.shape[-2:])
    columns = coefficients.rechunk((*plan.block, -1, plan.piece))
    starts = np.cumsum((0, *columns.chunks[-1]))[:-1].tolist()
    edges = np.cumsum((0, *coefficients.chunks[-2])).tolist()
    blocks = columns.to_delayed(optimize_graph=False)
    parts: dict[str, list[_Dask]] = {name: [] for name in layout.names(estimator.predict)}
    for unit in np.ndindex(batch):
        pieces = [_later(_piece, *pair) for pair in zip(blocks[unit][0], starts, strict=True)]
        replicates = _later(Replicates, tables[unit])
        outcome, effects = run_stages(pieces, replicates, estimator, _stage_later)
        valid = _later(usable, pieces[0], replicates)
        fit = _later(_fit_or_failure, outcome, valid, replicates, estimator)
        for name in layout.names(predicted=False):
            value = _later(_field, fit, name)
            parts[name].append(da.from_delayed(value, layout.shape(name), layout.dtype_of(name)))
        if estimator.predict:
            chunks = [
                da.from_delayed(
                    _later(
                        _predict,
                        fit,
                        [_later(_rows, part, a, b) for part in effects],
                        a,
                        b,
                        estimator,
                    ),
                    (b - a, *estimator.representation.grid),
                    layout.dtype,
                )
                for a, b in pairwise(edges)
            ]
            parts["predicted"].append(da.concatenate(chunks))
    return {name: _stack(units, batch) for name, units in parts.items()}


def _later(function: Any, *arguments: Any) -> _Dask:
    """Defer a call. Dask would take dataclasses apart, so constants are handed over whole."""
    whole = [dask.delayed(a, traverse=False) if is_dataclass(a) else a for a in arguments]
    return dask.delayed(function)(*whole)


def _stage_later(stage: Any, /, *arguments: Any, **_: Any) -> _Dask:
    """The `StageExecutor` of a graph."""
    return _later(_unless_failed, stage, *arguments)


def _unless_failed(stage: Any, *arguments: Any) -> Any:
    """Run a stage, returning a unit's error instead of raising it, and passing one on.

    A task that raised would end the whole graph.
    """
    try:
        for argument in arguments:
            for value in argument if isinstance(argument, list) else [argument]:
                if isinstance(value, UnitError):
                    return value
        with numerical_failures():
            return stage(*arguments)
    except UnitError as error:
        return UnitError(error.status)  # without the traceback, which holds the data


def _fit_or_failure(
    outcome: BatchFit | UnitError, valid: Array, replicates: Replicates, estimator: Estimator
) -> BatchFit:
    if isinstance(outcome, UnitError):
        outcome = failed_fit(outcome.status, valid, replicates, estimator)
    return outcome.only_unit()


def _stack(units: list[_Dask], batch: tuple[int, ...]) -> _Dask:
    for size in reversed(batch):
        units = [da.stack(units[start : start + size]) for start in range(0, len(units), size)]
    return units[0]


def _pick(fields: dict[str, Array], name: str) -> Array:
    return fields[name]


def _field(fit: BatchFit, name: str) -> Array:
    return fit.fields[name]


def _piece(block: Array, start: int) -> Piece:
    return Piece(block.reshape(block.shape[-2:]), start)


def _rows(effects: RandomEffects | UnitError, start: int, stop: int) -> RandomEffects:
    if isinstance(effects, UnitError):
        return RandomEffects(np.empty(0, int), np.empty((0, 0)))
    return effects._replace(values=effects.values[start:stop])


def _predict(
    fit: BatchFit, effects: list[RandomEffects], start: int, stop: int, estimator: Estimator
) -> Array:
    return predict(fit.rows[start:stop], fit.curves, effects, estimator)
