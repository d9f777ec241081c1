"""Pointwise and simultaneous intervals from the subjects' own curves."""

from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.pooling.flips import LEAST_SUBJECTS, N_RESAMPLES, repeated, resampled
from xfme._kernels.pooling.regression import Contrast

_MARGINAL_TAIL = 0.01
_MARGINAL_POINTS = 32  # are enough to measure that tail


class Pointwise(NamedTuple):
    """An estimate at each point, with its standard error and degrees of freedom."""

    estimate: Array
    error: Array
    df: Array

    @classmethod
    def of(cls, contrast: Contrast, cells: Array, common_df: bool) -> "Pointwise":
        """With `common_df`, the subjects' shares of the variance are averaged over the points.

        That df serves far in the tail, so a small group that looks quiet does not raise it.
        """
        squares = contrast.contributions(cells) ** 2
        variance = squares.sum(axis=0)
        if common_df:
            shares = np.mean(squares / np.maximum(variance, 1e-300), axis=1, keepdims=True)
            df = np.full(len(variance), min(contrast.welch_df(shares)[0], contrast.df))
        else:
            df = contrast.welch_df(squares)
        return cls(contrast.weights @ cells, np.sqrt(variance), df)


def smallest_p(contrast: Contrast, cells: Array, df: float) -> Array:
    """In each resample of the residuals, the smallest pointwise p-value of a t with this df.

    Where a few subjects carry the estimate, the resampled t has too short a tail. It is then
    stretched until its 1% point is that of Student's t. The result is NaN with too few subjects.
    """
    if contrast.informative.sum() < LEAST_SUBJECTS:
        return np.full(N_RESAMPLES, np.nan)
    residuals = contrast.free_residuals(cells)
    largest, some = [], []
    for estimate, variance in resampled(contrast, residuals):
        squares = estimate**2 / variance
        largest.append(squares.max(axis=0))
        some.append(squares[:: 1 + len(squares) // _MARGINAL_POINTS].copy())
    marginal = np.sqrt(np.quantile(np.hstack(some), 1 - _MARGINAL_TAIL))
    stretch = max(half_width(np.ones(()), np.array(df), _MARGINAL_TAIL) / max(marginal, 0.1), 1)
    return 2 * scipy.special.stdtr(df, -stretch * np.sqrt(repeated(largest), dtype=float))


def pointwise_alpha(smallest: Array, included: Array, n_points: int, alpha: float) -> Array:
    """The level for each point of each unit, so that all intervals hold together at `alpha`.

    `smallest` is (unit, resample). The result is its quantile over the family, kept between
    Bonferroni's level and `alpha`. Units that were not resampled get Bonferroni's, and those that
    are not `included` get NaN.
    """
    flipped = included & np.isfinite(smallest[:, 0])
    result = np.where(included, alpha / n_points / max(included.sum(), 1), np.nan)
    if flipped.any():
        share = alpha * flipped.sum() / included.sum()
        # Past the last few resamples no quantile can be read, and Bonferroni's level stands.
        rank = int(share * N_RESAMPLES) - 1
        quantile = np.sort(smallest[flipped].min(axis=0))[rank] if rank >= 4 else 0
        result[flipped] = np.clip(quantile, result[flipped], share)
    return result


def half_width(error: Array, df: Array, alpha: Array | float) -> Array:
    """Of two-sided t intervals."""
    return -error * scipy.special.stdtrit(df, alpha / 2)
