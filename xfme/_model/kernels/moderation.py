"""Moderate a variance estimate with those of its wavelet scale, or with that within runs."""

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._wavelets.kernels.basis import false_discovery, scale_means

_LEAST_CLASS = 16  # coefficients that share a variance prior
_SCALE_WORTH = 1 / 4  # of a scale's degrees of freedom, since neighbours are correlated
_CLEAR_SHARE = 1 / 3  # of a scale's variance; with so much beyond noise, its prior lends nothing
# Prior degrees of freedom for each one between runs. Among very few runs, a line that jumps from
# run to run looks steady by chance too often to lend it more.
_MOST_PRIOR_DF = 10.0
_HETEROGENEITY_FDR = 0.05  # the false discovery rate among coefficients in which sessions differ
_N_COARSEST = 8  # sessions differ in so many coefficients even where no test shows it


def class_starts(scale: Array) -> list[int]:
    """Return the first index of each class of coefficients that share a variance prior.

    A class is a wavelet scale. Small coarse scales join the next finer one.
    """
    starts = [0]
    for start in (np.flatnonzero(np.diff(scale)) + 1).tolist():
        if start - starts[-1] >= _LEAST_CLASS:
            starts.append(start)
    return starts


def moderate_by_scale(
    ratio: Array, df: Array, scale: Array, among: Array | None = None
) -> tuple[Array, Array]:
    """Shrink ratios of observed to expected mean squares toward the average of their scale.

    The true ratios of a scale are taken as inverse chi-square, with the spread that their logs
    show beyond sampling error. Along the last axis, only those marked by `among` take part. Returns
    the new ratios and degrees of freedom.
    """
    if not ratio.size:
        return ratio, df
    among = np.ones(ratio.shape, bool) if among is None else among
    starts = class_starts(scale)
    logs = np.log(np.maximum(ratio, 1e-12))
    size = np.add.reduceat(among, starts, axis=-1, dtype=float)
    mean, mean_df, mean_log, mean_square = (
        np.add.reduceat(values * among, starts, axis=-1) / np.maximum(size, 1)
        for values in (ratio, df, logs, logs**2)
    )
    spread = (mean_square - mean_log**2) * size / np.maximum(size - 1, 1)
    excess = spread - scipy.special.zeta(2, np.maximum(mean_df, 1e-3) / 2)  # the trigamma function
    # 2 / excess + 1 inverts the trigamma function, closely enough wherever the prior has a say.
    most = _SCALE_WORTH * np.maximum(size - 1, 0) * mean_df
    prior_df = np.minimum(2 / np.maximum(excess, 1e-12) + 1, most)
    prior_df, mean = np.repeat([prior_df, mean], np.diff(starts, append=len(scale)), axis=-1)
    prior_df *= among
    return (prior_df * mean + df * ratio) / (prior_df + df), prior_df + df


def reduce_prior_df(df: Array, own_df: float, ratio: Array, scale: Array) -> Array:
    """Remove the prior's degrees of freedom at scales where the independent blocks differ.

    `ratio` is their variance over that of their noise. 1 / df = max(1 / df, w² / own_df), where w
    is three times the share of the scale's variance that is not noise, and at most 1. Such
    differences sit in a few coefficients, as with each animal's own harmonics, so the scale's
    average is no prior for them.
    """
    share = 1 - 1 / np.maximum(scale_means(ratio, scale), 1e-300)
    return 1 / np.maximum(1 / df, np.clip(share / _CLEAR_SHARE, 0, 1) ** 2 / own_df)


def pool_variances(
    between: Array,
    between_df: Array,
    within: Array,
    within_df: Array,
    may_pool: Array,
    usual_ratio: Array,
) -> tuple[Array, Array]:
    """Pool the variances between and within runs, as far as they agree (Bancroft 1944).

    The prior is r * within, where r is the `usual_ratio` of between to within for such features.
    It has min(within_df, 10 between_df) / r * min(2 p, 1) degrees of freedom, where p belongs to
    the feature's own F = between / within. The result is the weighted mean of `between` and the
    prior, and at least `within`. Where `between_df` is 0 there are no runs, and `within` stands.
    Returns a variance and its degrees of freedom.
    """
    prior_df = np.minimum(within_df, _MOST_PRIOR_DF * between_df) / usual_ratio * may_pool
    ratio = between / within
    prior_df *= np.minimum(2 * _f_tail(ratio, np.maximum(between_df, 1), within_df), 1)
    df = between_df + prior_df
    pooled = (between_df * between + prior_df * usual_ratio * within) / np.maximum(df, 1e-30)
    has_runs = between_df > 0
    return np.maximum(pooled * has_runs, within), np.where(has_runs, df, within_df)


def usual_ratios(ratio: Array, scale: Array) -> Array:
    """Average the ratios of variance between and within runs over each wavelet scale.

    The result is at least 1. The coefficient of the curve's mean forms a class by itself.
    """
    starts = np.union1d(class_starts(scale), np.searchsorted(scale, 0))
    size = np.diff(starts, append=len(scale))
    return np.repeat(np.maximum(np.add.reduceat(ratio, starts, axis=-1) / size, 1), size, axis=-1)


def _f_tail(ratio: Array, top_df: Array, bottom_df: Array) -> Array:
    """Approximate the upper tail probability of an F ratio, by Paulson's (1942) formula.

    It only sets a weight, and is ten times as fast as the exact value.
    """
    root = np.cbrt(ratio)
    top = 2 / 9 / top_df
    bottom = 2 / 9 / bottom_df
    return scipy.special.ndtr((1 - top - (1 - bottom) * root) / np.sqrt(top + bottom * root**2))


def heterogeneous(scatter: Array, df: float, within_df: Array) -> Array:
    """Mark the coefficients in which sessions differ by more than their own errors.

    An F test decides, at a false discovery rate of 5%. The coarsest are always marked.
    """
    found = false_discovery(
        scipy.special.fdtrc(df, np.maximum(within_df, 1), scatter), _HETEROGENEITY_FDR
    )
    return found | (np.arange(len(scatter)) < _N_COARSEST)


def moderate_unless_different(
    ratio: Array, df: float, differs: Array, scale: Array
) -> tuple[Array, Array]:
    """Shrink variance ratios toward their scale's mean, except where the sessions differ."""
    ratio = ratio.copy()
    total_df = np.full(len(ratio), float(df))
    ratio[~differs], total_df[~differs] = moderate_by_scale(
        ratio[~differs], total_df[~differs], scale[~differs]
    )
    return ratio, total_df
