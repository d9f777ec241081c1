"""A variance from the scatter between runs, with what the scatter within runs adds to it."""

import numpy as np
import scipy

from xfme._kernels import Array

_MOST_PRIOR = 3.0  # degrees of freedom from within runs, for each one between them
_NEARBY_ALLOWANCE = 1.0  # what the F of nearby features is expected to be


def pool_variances(
    between: Array,
    between_df: Array,
    within: Array,
    within_df: Array,
    may_pool: Array,
    nearby: Array,
) -> tuple[Array, Array]:
    """Pool two estimates of a variance as far as they agree (Bancroft 1944).

    The prior degrees of freedom are min(within_df, 3 between_df) min(2 p, 1). Here p belongs to
    the larger of F = between / within and the F of `nearby` features, since one of few degrees of
    freedom is often small by chance. The result is the weighted mean of the two estimates, and at
    least `within`. Where `between_df` is 0 there are no runs, and `within` stands.
    Returns a variance and its degrees of freedom.
    """
    between_df = np.broadcast_to(between_df, between.shape)
    prior_df = np.minimum(within_df, _MOST_PRIOR * between_df) * may_pool
    ratio = np.maximum(between / within, nearby - _NEARBY_ALLOWANCE)
    larger = (ratio > 0.4) & (prior_df > 0)  # no F has a median below 0.45
    p_value = scipy.special.fdtrc(between_df[larger], within_df[larger], ratio[larger])
    prior_df[larger] *= np.minimum(2 * p_value, 1)
    df = between_df + prior_df
    pooled = (between_df * between + prior_df * within) / np.maximum(df, 1e-30)
    return np.maximum(pooled, within), np.where(between_df > 0, df, within_df)


def nearby_mean(ratio: Array) -> Array:
    """Average each coefficient's F ratio with its two neighbours'. The level stands alone."""
    details = np.pad(ratio[..., 1:], [(0, 0)] * (ratio.ndim - 1) + [(1, 1)], mode="reflect")
    means = (details[..., :-2] + details[..., 1:-1] + details[..., 2:]) / 3
    return np.concatenate([ratio[..., :1], means], axis=-1)
