"""Apply a kernel to the units of a fit, in memory or lazily."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array

Input: TypeAlias = tuple[xr.DataArray, Sequence[str]]  # an array, and its dimensions within a unit


def map_units(
    kernel: Callable[..., Any],
    inputs: Sequence[Input],
    outputs: Sequence[tuple[Mapping[str, int], Any]],
) -> list[xr.Variable]:
    """Call a kernel on each unit, lazily for Dask. An output is its sizes and its dtype."""

    def on_one(*arrays: Array) -> list[Array]:
        return [np.asarray(value)[None] for value in kernel(*(array[0] for array in arrays))]

    return map_batches(on_one, inputs, outputs, size=1)


def map_batches(
    kernel: Callable[..., Sequence[Array]],
    inputs: Sequence[Input],
    outputs: Sequence[tuple[Mapping[str, int], Any]],
    size: int,
) -> list[xr.Variable]:
    """As `map_units`, for a kernel that takes up to `size` units along the first axis."""

    ranks = [len(dims) for _, dims in inputs]  # a task that held `inputs` would hold their graphs

    def on_block(*arrays: Array) -> Any:
        split = [array.ndim - rank for array, rank in zip(arrays, ranks, strict=True)]
        batch = np.broadcast_shapes(*(a.shape[:n] for a, n in zip(arrays, split, strict=True)))
        whole = [
            np.broadcast_to(a, batch + a.shape[n:]) for a, n in zip(arrays, split, strict=True)
        ]
        count = math.prod(batch)
        results = [np.empty((count, *sizes.values()), dtype) for sizes, dtype in outputs]
        with np.errstate(all="ignore"):
            for start in range(0, count, size):
                some = np.arange(start, min(start + size, count))
                units = np.unravel_index(some, batch) if batch else None
                for result, value in zip(results, kernel(*(a[units] for a in whole)), strict=True):
                    result[some] = value
        results = [result.reshape(batch + result.shape[1:]) for result in results]
        return tuple(results) if len(results) > 1 else results[0]

    lazy = [array.variable for array, _ in inputs if array.chunks is not None]
    chunks = {dim: size for variable in lazy for dim, size in variable.chunksizes.items()}
    variables = [
        array.variable.chunk({d: -1 if d in core else chunks.get(d, -1) for d in array.dims})
        if lazy
        else array.variable
        for array, core in inputs
    ]
    results = xr.apply_ufunc(
        on_block,
        *variables,
        input_core_dims=[dims for _, dims in inputs],
        output_core_dims=[list(sizes) for sizes, _ in outputs],
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[dtype for _, dtype in outputs],
        dask_gufunc_kwargs={
            "output_sizes": {dim: size for sizes, _ in outputs for dim, size in sizes.items()},
            "allow_rechunk": True,
        },
    )
    return list(results) if len(outputs) > 1 else [results]
