"""Statistics on plain arrays. Nothing here knows of xarray, Dask or files.

Curves and their coefficients lie along the last axis, replicates along the one before.
"""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no annotations


def settled(matrix: Sparse) -> Sparse:
    """Sort a sparse matrix now: SciPy would do so in place later, while other threads read it."""
    matrix.sum_duplicates()
    return matrix
