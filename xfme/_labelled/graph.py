"""Build the Dask graph of a fit, by either plan."""

from dataclasses import is_dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np

from xfme._kernels import Array
from xfme._kernels.design import Replicates
from xfme._kernels.estimator import Estimator
from xfme._kernels.results import UnitFit, predict
from xfme._kernels.stages import Effects, Piece
from xfme._kernels.unit import fit_block, fit_unit
from xfme._labelled.job import Job
from xfme._labelled.plans import Plan

_Dask = Any  # Dask's arrays and delayed objects are only partly annotated


def lazy_fields(job: Job) -> dict[str, _Dask]:
    """Every field of the fit as a Dask array."""
    plan = job.plan(job.x.data.chunksize)
    data = job.x.data.rechunk(plan.reading)
    if plan.tile:
        transform = job.estimator.transform
        chunks, meta = (
            (*data.chunks[:-1], (transform.basis.n,)),
            np.empty((0,) * data.ndim, transform.dtype),
        )
        data = data.map_blocks(partial(transform), chunks=chunks, meta=meta, token="xfme-transform")
    if plan.piece:
        return _by_pieces(job, data, plan)
    return _by_blocks(job, data.rechunk((*plan.block, -1, -1)), transformed=bool(plan.tile))


def _by_blocks(job: Job, data: _Dask, transformed: bool) -> dict[str, _Dask]:
    """One task fits a block of units; each field is then picked from its result."""
    batch, table = tuple(f"batch {axis}" for axis in range(data.ndim - 2)), job.table.values
    chunks = [
        ours if size > 1 else 1 for ours, size in zip(data.chunks[:-2], table.shape, strict=False)
    ]
    blocks = da.blockwise(
        partial(fit_block, estimator=job.estimator, transformed=transformed),
        batch,
        *(data, (*batch, "replicate", "sample")),
        *(da.from_array(table, (*chunks, -1, -1)), (*batch, "replicate", "column")),
        concatenate=True,
        meta=np.empty((0,) * len(batch), object),
        token="xfme-fit",
    )
    layout, fields = job.layout, {}
    for name in layout.names(job.estimator.predict):
        axes = {f"own {axis}": size for axis, size in enumerate(layout.shape(name))}
        meta = np.empty((0,) * (len(batch) + len(axes)), layout.dtype_of(name))
        pick = partial(_pick, name=name)
        fields[name] = da.blockwise(
            pick, (*batch, *axes), blocks, batch, new_axes=axes, meta=meta, token=name
        )
    return fields


def _by_pieces(job: Job, coefficients: _Dask, plan: Plan) -> dict[str, _Dask]:
    """Each stage of a unit is a task for each piece; predictions go by chunks of replicates."""
    batch, layout, estimator = coefficients.shape[:-2], job.layout, job.estimator
    tables = np.broadcast_to(job.table.values, batch + job.table.values.shape[-2:])
    columns = coefficients.rechunk((*plan.block, -1, plan.piece))
    starts = np.cumsum((0, *columns.chunks[-1]))[:-1].tolist()
    edges = np.cumsum((0, *coefficients.chunks[-2])).tolist()
    blocks = columns.to_delayed(optimize_graph=False)
    parts: dict[str, list[_Dask]] = {name: [] for name in layout.names(estimator.predict)}
    for unit in np.ndindex(batch):
        pieces = [_later(_piece, *pair) for pair in zip(blocks[unit][0], starts, strict=True)]
        fit, effects = fit_unit(pieces, _later(Replicates, tables[unit]), estimator, _later)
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
                    (b - a, estimator.basis.n),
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


def _stack(units: list[_Dask], batch: tuple[int, ...]) -> _Dask:
    for size in reversed(batch):
        units = [da.stack(units[start : start + size]) for start in range(0, len(units), size)]
    return units[0]


def _pick(fields: dict[str, Array], name: str) -> Array:
    return fields[name]


def _field(fit: UnitFit, name: str) -> Array:
    return fit.fields[name]


def _piece(block: Array, start: int) -> Piece:
    return Piece(block.reshape(block.shape[-2:]), start)


def _rows(effects: Effects, start: int, stop: int) -> Effects:
    return effects._replace(values=effects.values[start:stop])


def _predict(
    fit: UnitFit, effects: list[Effects], start: int, stop: int, estimator: Estimator
) -> Array:
    return predict(fit.rows[start:stop], fit.curves, effects, estimator)
