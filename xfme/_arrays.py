"""Plain arrays. Curves lie along the last axis, and replicates along the one before."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no annotations


def canonical(matrix: Sparse) -> Sparse:
    """Put a sparse matrix in canonical form: sorted indices and no duplicates.

    SciPy would do so in place on first use, while other threads read the matrix.
    """
    matrix.sum_duplicates()
    return matrix
