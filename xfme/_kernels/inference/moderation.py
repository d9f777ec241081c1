"""Empirical Bayes moderation of variance estimates (Smyth 2004)."""

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.wavelets.basis import scale_means

_LEAST_CLASS = 16
_CLEAR_SHARE = 1 / 3


def moderate(ratio: Array, df: Array, starts: Array, most_weight: Array) -> tuple[Array, Array]:
    """Shrink ratios of observed to expected mean squares toward the average of their class.

    The classes begin at `starts`. Their true ratios are taken as inverse chi-square, with the
    spread that the logs show beyond sampling error (Smyth 2004). A class's average counts for
    at most `most_weight` times one member. Returns the new ratios and degrees of freedom.
    """
    size = np.diff(starts, append=len(ratio))
    logs = np.log(np.maximum(ratio, 1e-12))
    mean, mean_df, mean_log, mean_square = (
        np.add.reduceat([ratio, df, logs, logs**2], starts, 1) / size
    )
    spread = (mean_square - mean_log**2) * size / np.maximum(size - 1, 1)
    excess = spread - scipy.special.zeta(2, mean_df / 2)  # the trigamma function
    # 2 / excess + 1 inverts the trigamma function, closely enough wherever the prior has a say.
    prior_df = np.repeat(np.minimum(2 / np.maximum(excess, 1e-12) + 1, most_weight * mean_df), size)
    return (prior_df * np.repeat(mean, size) + df * ratio) / (prior_df + df), prior_df + df


def moderate_by_scale(ratio: Array, df: Array, scale: Array) -> tuple[Array, Array]:
    """Moderate within each scale; small coarse scales join the next finer one."""
    if not len(ratio):
        return ratio, df
    starts = [0]
    for start in (np.flatnonzero(np.diff(scale)) + 1).tolist():
        if start - starts[-1] >= _LEAST_CLASS:
            starts.append(start)
    # Neighbours are correlated, so a class is worth only some of its size.
    return moderate(ratio, df, np.array(starts), (np.diff(starts, append=len(ratio)) - 1) / 4)


def reduce_prior_df(df: Array, own_df: float, between: Array, within: Array, scale: Array) -> Array:
    """Reduce moderated degrees of freedom at the scales where groups or sessions differ.

    1 / df = max(1 / df, w² / own_df), where w is the share of the scale's variance that lies
    between groups, over 1/3, and at most 1. Such differences sit in a few coefficients, as with
    each animal's own harmonics, so the scale's average is no prior for them.
    """
    share = 1 - scale_means(within, scale) / np.maximum(scale_means(between, scale), 1e-300)
    return 1 / np.maximum(1 / df, np.clip(share / _CLEAR_SHARE, 0, 1) ** 2 / own_df)
