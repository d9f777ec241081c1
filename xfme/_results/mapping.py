"""Apply a kernel to the units of a fit, in memory or lazily."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array

Input: TypeAlias = tuple[xr.DataArray, Sequence[str]]  # an array, and its dimensions within a unit


class Output(NamedTuple):
    """One result of a kernel, for a single unit."""

    sizes: Mapping[str, int]
    dtype: Any = float


def map_one(kernel: Callable[..., Any], inputs: Sequence[Input], output: Output) -> xr.Variable:
    """Call a kernel that has a single result on each unit."""
    return map_units(lambda *arrays: {"": kernel(*arrays)}, inputs, {"": output})[""]


def map_units(
    kernel: Callable[..., Mapping[str, Any]], inputs: Sequence[Input], outputs: Mapping[str, Output]
) -> dict[str, xr.Variable]:
    """Call a kernel on each unit, and gather those of its results that `outputs` names."""

    def on_one(*arrays: Array) -> Mapping[str, Any]:
        return kernel(*(array[0] for array in arrays))

    return map_batches(on_one, inputs, outputs, size=1)


def map_batches(
    kernel: Callable[..., Mapping[str, Any]],
    inputs: Sequence[Input],
    outputs: Mapping[str, Output],
    size: int,
) -> dict[str, xr.Variable]:
    """Do as `map_units`, for a kernel that takes up to `size` units along the first axis.

    The kernel may return a unit's values in any shape that flattens in the right order.
    """
    ranks = [len(dims) for _, dims in inputs]  # a task that held `inputs` would hold their graphs
    shapes = {name: (tuple(sizes.values()), dtype) for name, (sizes, dtype) in outputs.items()}

    def on_chunk(*arrays: Array) -> Any:
        split = [array.ndim - rank for array, rank in zip(arrays, ranks, strict=True)]
        batch = np.broadcast_shapes(*(a.shape[:n] for a, n in zip(arrays, split, strict=True)))
        whole = [
            np.broadcast_to(a, batch + a.shape[n:]) for a, n in zip(arrays, split, strict=True)
        ]
        count = math.prod(batch)
        results = {
            name: np.empty((count, *shape), dtype) for name, (shape, dtype) in shapes.items()
        }
        with np.errstate(all="ignore"):
            for start in range(0, count, size):
                some = np.arange(start, min(start + size, count))
                units = np.unravel_index(some, batch) if batch else None
                found = kernel(*(a[units] for a in whole))
                for name, result in results.items():
                    result[some] = np.reshape(found[name], (len(some), *result.shape[1:]))
        ordered = tuple(result.reshape(batch + result.shape[1:]) for result in results.values())
        return ordered if len(ordered) > 1 else ordered[0]

    lazy = [array.variable for array, _ in inputs if array.chunks is not None]
    chunks = {dim: size for variable in lazy for dim, size in variable.chunksizes.items()}
    variables = [
        _chunked(array.variable, {d: -1 if d in core else chunks.get(d, -1) for d in array.dims})
        if lazy
        else array.variable
        for array, core in inputs
    ]
    added = {dim: size for output in outputs.values() for dim, size in output.sizes.items()}
    results = xr.apply_ufunc(
        on_chunk,
        *variables,
        input_core_dims=[dims for _, dims in inputs],
        output_core_dims=[list(output.sizes) for output in outputs.values()],
        dask="parallelized",
        keep_attrs=False,
        output_dtypes=[output.dtype for output in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": added, "allow_rechunk": True},
    )
    return dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))


def _chunked(variable: xr.Variable, chunks: Mapping[Any, Any]) -> xr.Variable:
    """Chunk a variable. Lazy text is left to Dask, since xarray would compute a sample of it."""
    if variable.chunks is None or variable.dtype != object:
        return variable.chunk(chunks)
    return xr.Variable(variable.dims, variable.data.rechunk([chunks[d] for d in variable.dims]))


def elementwise(function: Callable[..., Any], *arguments: Any, dtype: Any = float) -> xr.Variable:
    """Apply a function of NumPy arrays to variables that broadcast by their dimensions' names."""
    is_lazy = any(getattr(argument, "chunks", None) is not None for argument in arguments)
    # Dask cannot choose chunks for text, and xarray computes a sample of text to chunk it again.
    chunked = (
        argument.chunk()
        if is_lazy and getattr(argument, "dtype", None) == "O" and argument.chunks is None
        else argument
        for argument in arguments
    )
    result: xr.Variable = xr.apply_ufunc(
        function, *chunked, dask="parallelized", output_dtypes=[dtype]
    )
    return result
