"""Find what the model does not expect: outlying replicates, and lines that have no noise."""

from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels.replicates import DesignMatrix
from xfme._quantities.kernels.noise import Representation
from xfme._results.kernels.variables import N_LINES

_LEAST_REPLICATES = 8
_HIGH = 3.5  # the usual limit of a robust z (Iglewicz and Hoaglin)
_LOW = 5.0  # artefacts add power, and the log of a power has a long lower tail
_EITHER = 4.0  # for coherency, whose sign is arbitrary, and whose tail is long where it is high
_MAD_EFFICIENCY = 0.37  # the median absolute deviation of n values is worth an SD of 0.37 n
_SUSPECT = 2.5  # replicates beyond this are left out of the next round's fixed effects
_N_ROUNDS = 2
_UNUSUAL = 2.0  # a replicate's score rises from 0 at this robust z...
_MOST_SCORE = 2.0  # ...to at most this
_NEIGHBOURS = 5  # on either side of a replicate, whose median shows the drift

_LEAST_PROMINENCE = 1.5  # of a line over the spectrum on both sides, in natural logs
_STEADY = 0.3  # the largest variance between replicates at a line, over that of noise
_LINE_ALPHA = 1e-3


class Outliers(NamedTuple):
    """How unusual each (unit, replicate) is."""

    marked: Array
    score: Array  # unlike the marks, it also counts artefacts that are too faint to be sure of


def find_outliers(means: Array, design: DesignMatrix, is_power: bool) -> Outliers:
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
    is_judged = valid & (design.n >= _LEAST_REPLICATES)[:, None]
    largest = _less_drift(np.max(z if is_power else np.abs(z), axis=1), valid)
    return Outliers(
        np.any((z > high) | (z < -low), axis=1) & is_judged,
        np.clip(largest - _UNUSUAL, 0, _MOST_SCORE) * is_judged,
    )


def imbalance(score: Array, design: DesignMatrix) -> Array:
    """Test whether unusual replicates are more frequent at one end of each term, as z (unit, term).

    This is the slope of the scores along the term's column, over its permutation standard error.
    """
    centered = (score - np.mean(score, axis=1, where=design.valid)[:, None]) * design.valid
    weights = design.weights[:, 1:]
    variance = (np.vecdot(centered, centered) / design.n)[:, None] * np.vecdot(weights, weights)
    return np.vecdot(weights, centered[:, None]) / np.sqrt(np.maximum(variance, 1e-300))


def find_lines(
    population: Array, by_block: Array, shares: Array, df: Array, representation: Representation
) -> Array:
    """Find peaks at which the replicates vary far less than noise would, as a sinusoid makes.

    `population` (unit, coefficient) is the estimate, and `by_block` (unit, block, coefficient) the
    independent blocks' residual contributions to it, with `df` degrees of freedom. `shares` (unit,
    block) are their variances for noise of unit variance. A surface is judged at its middle window.

    Returns the bins (unit, line) of the most prominent lines, padded with -1.
    """
    basis = representation.basis
    noise = representation.noise
    lines = np.full((len(population), N_LINES), -1)
    if not (representation.is_power and noise.known):
        return lines
    n_bins = representation.grid[-1]
    middle = basis.n // n_bins // 2
    curves = basis.inverse(population).reshape(len(population), -1, n_bins)[:, middle]
    prominence = _prominence(curves, reach=noise.n_lags[-1] + 2)
    order = np.argsort(-prominence, axis=1, kind="stable")[:, :N_LINES]
    units, ranks = np.nonzero(np.take_along_axis(prominence, order, 1) > _LEAST_PROMINENCE)
    if not len(units):
        return lines
    bins = order[units, ranks]
    weights = basis.forward(1.0 * (np.arange(basis.n) == middle * n_bins + bins[:, None]))
    residual = np.array([by_block[unit] @ own for unit, own in zip(units, weights, strict=True)])
    df = np.maximum(df[units], 1)
    expected = noise.variance * shares[units].sum(axis=1) * df / np.sum(shares[units] > 0, axis=1)
    ratio = np.sum(residual**2, axis=1) / expected
    is_line = (ratio < _STEADY) & (scipy.special.chdtr(df, ratio * df) < _LINE_ALPHA)
    lines[units[is_line], ranks[is_line]] = bins[is_line]
    return lines


def _prominence(curves: Array, reach: int) -> Array:
    """Return each peak's height over the lowest points within reach on both sides; 0 elsewhere."""
    left, right = (
        scipy.ndimage.minimum_filter1d(curves, 2 * reach + 1, origin=side * reach, mode="nearest")
        for side in (1, -1)
    )
    is_peak = curves == scipy.ndimage.maximum_filter1d(curves, 2 * (reach // 2) + 1)
    return np.asarray((curves - np.maximum(left, right)) * is_peak)


def _less_drift(values: Array, valid: Array) -> Array:
    """Take from values (unit, replicate) the rise of their running median over their median.

    Else a whole block that lies a little higher would pass for many faint artefacts.
    """
    usual = _median(values[:, None], valid)[:, 0]
    padded = np.pad(np.where(valid, values - usual, 0), [(0, 0), (_NEIGHBOURS,) * 2])
    around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
    return np.asarray(values - np.sort(around, axis=2)[..., _NEIGHBOURS])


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
