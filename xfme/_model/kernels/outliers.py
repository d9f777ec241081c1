"""Find the outlying replicates, whose means over octaves lie far from the fixed effects."""

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels.replicates import DesignMatrix

_LEAST_REPLICATES = 8
_HIGH = 3.5  # the usual limit of a robust z (Iglewicz and Hoaglin)
_LOW = 5.0  # artefacts add power, and the log of a power has a long lower tail
_EITHER = 4.0  # for coherency, whose sign is arbitrary, and whose tail is long where it is high
_MAD_EFFICIENCY = 0.37  # the median absolute deviation of n values is worth an SD of 0.37 n
_SUSPECT = 2.5  # replicates beyond this are left out of the next round's fixed effects
_N_ROUNDS = 2


def find_outliers(means: Array, design: DesignMatrix, is_power: bool) -> Array:
    """Mark the outlying replicates, by the robust z scores of their regression residuals.

    `means` (unit, band, replicate) holds each replicate's mean over each octave.

    The fixed effects are fitted again without the suspect replicates, so that many artefacts in
    one condition do not pass for its effect.
    """
    valid = design.valid
    x = design.x
    means = np.where(valid[:, None], means, 0)
    residual = means - means @ x.swapaxes(1, 2) @ x
    spread = np.sqrt(np.maximum(1 - design.leverage, 1e-6))[:, None]
    floor = 1e-6 * np.abs(means).max(axis=2, keepdims=True) + 1e-300
    df = _MAD_EFFICIENCY * np.maximum(design.df, 1)[:, None, None]
    widening = scipy.special.stdtrit(df, scipy.special.ndtr(_HIGH)) / _HIGH
    high, low = (limit * widening for limit in ((_HIGH, _LOW) if is_power else (_EITHER, _EITHER)))
    z = _robust_z(residual / spread, valid, floor)
    for _ in range(_N_ROUNDS):
        clean = (x * (np.abs(z).max(axis=1) < _SUSPECT)[:, None]).swapaxes(1, 2)
        residual -= residual @ clean @ np.linalg.solve(x @ clean + 1e-6 * np.eye(x.shape[1]), x)
        z = _robust_z(residual / spread, valid, floor)
    outlying = np.any((z > high) | (z < -low), axis=1) & valid
    return outlying & (design.n >= _LEAST_REPLICATES)[:, None]


def imbalance(outlying: Array, design: DesignMatrix) -> Array:
    """Test whether outliers are more frequent at one end of each term, as z (unit, term).

    This is the score statistic for a trend in their rate along the term's column.
    """
    rate = outlying.sum(axis=1) / design.n
    weights = design.weights[:, 1:]
    variance = (rate * (1 - rate))[:, None] * np.vecdot(weights, weights)
    return np.vecdot(weights, outlying[:, None]) / np.sqrt(np.maximum(variance, 1e-300))


def _robust_z(values: Array, valid: Array, floor: Array) -> Array:
    """Standardize values by the median and the median absolute deviation of the valid ones."""
    centered = values - _median(values, valid)
    return centered / (1.4826 * _median(np.abs(centered), valid) + floor)


def _median(values: Array, valid: Array) -> Array:
    """Return the median over the valid replicates, which lie along the last axis."""
    ordered = np.sort(np.where(valid[:, None], values, np.inf), axis=2)
    n = valid.sum(axis=1)[:, None, None]
    lower, upper = (np.take_along_axis(ordered, place, axis=2) for place in ((n - 1) // 2, n // 2))
    return (lower + upper) / 2
