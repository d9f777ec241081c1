"""Threshold wavelet coefficients, and select p-values by their false discovery rate."""

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._wavelets.kernels.basis import scale_means

_N_UNTHRESHOLDED = 16  # coefficients that the default method never sets to zero
_STEIN = 1.0  # shrinking three estimates by this threshold never does worse than keeping them


def false_discovery(p_value: Array, q: float) -> Array:
    """Mark the p-values that Benjamini and Hochberg's rule rejects at the rate q.

    Each family of tests lies along the last axis.
    """
    n = p_value.shape[-1]
    ordered = np.sort(p_value, axis=-1)
    passing = np.where(ordered <= q * np.arange(1, n + 1) / n, ordered, -1)
    return p_value <= passing.max(axis=-1, keepdims=True)


def two_sided(z: Array) -> Array:
    """Return the two-sided p-value of a standard normal statistic."""
    return 2 * scipy.special.ndtr(-np.abs(z))


def threshold(estimate: Array, variance: Array, random: Array, scale: Array, q: float) -> Array:
    """Threshold each estimate together with its two neighbours (Cai and Silverman 2001).

    A line or an edge raises several neighbours at once, and noise seldom does. At a scale of
    pure noise, an estimate survives with probability about `q`, and then much shrunken. Where
    a scale is full of detail, as in seismic spectra, that would cost more than it saves, and
    the threshold falls toward James and Stein's. The coarsest coefficients, and those where
    `random` is positive, are kept as they are.
    """
    index = np.arange(len(scale))
    squares = estimate**2 / variance
    energy = squares.copy()
    for side in (index - 1).clip(0), (index + 1).clip(0, index[-1]):
        energy += squares[..., np.where(scale[side] == scale, side, index)]
    highest = scipy.special.chdtri(3, q)
    # This is about the share of each scale that is noise alone.
    quiet = np.minimum(scale_means(np.sqrt(1.5) * np.exp(-squares / 4), scale), 1)
    limit = highest - max(highest - _STEIN, 0) * (1 - quiet**4)
    kept = np.maximum(1 - limit / np.maximum(energy, 1e-300), 0)
    return estimate * np.where((random > 0) | (index < _N_UNTHRESHOLDED), 1, kept)
