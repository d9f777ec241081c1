"""Adjust the p-values of many units."""

import numpy as np

from xfme._arrays import Array


def adjust(p_values: Array, method: str) -> Array:
    """Adjust p-values along the last axis by Holm's, the "fdr" or Bonferroni's method.

    "fdr" is Benjamini and Hochberg's. NaN marks a test that was not made, and is not counted.
    """
    order = np.argsort(p_values, axis=-1)
    ordered = np.take_along_axis(p_values, order, axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    rank = np.arange(ordered.shape[-1])
    if method == "holm":
        adjusted = np.maximum.accumulate(ordered * (count - rank), axis=-1)
    elif method == "fdr":
        adjusted = np.fmin.accumulate((ordered * count / (rank + 1))[..., ::-1], axis=-1)[..., ::-1]
    else:
        adjusted = ordered * count
    return np.take_along_axis(np.minimum(adjusted, 1), np.argsort(order, axis=-1), axis=-1)
