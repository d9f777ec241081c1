"""Let similar variance estimates borrow strength, as far as they prove to be alike."""

import numpy as np
import scipy

from xfme._kernels import Array

_LEAST_CLASS = 16


def moderate(ratio: Array, df: Array | float, most_prior_df: float) -> tuple[Array, Array]:
    """Shrink ratios of observed to expected mean squares toward their average.

    The true ratios are taken as inverse chi-square, and their spread is what the logs show
    beyond sampling error (Smyth 2004). Returns the shrunken ratios and their degrees of freedom.
    """
    df = np.broadcast_to(df, ratio.shape)
    if len(ratio) < 3:
        return ratio, df
    sampling = scipy.special.zeta(2, df.mean() / 2)  # the trigamma function
    excess = np.var(np.log(np.maximum(ratio, 1e-12)), ddof=1) - sampling
    # 2 / excess + 1 inverts the trigamma function, closely enough wherever the prior has a say.
    prior_df = min(2 / excess + 1 if excess > 0 else np.inf, most_prior_df)
    return (prior_df * ratio.mean() + df * ratio) / (prior_df + df), prior_df + df


def moderate_by_scale(ratio: Array, df: Array, scale: Array) -> tuple[Array, Array]:
    """Moderate within each scale; small coarse scales join the next finer one."""
    shrunken, total_df = np.empty(len(ratio)), np.empty(len(ratio))
    start = 0
    for stop in [*np.flatnonzero(np.diff(scale)) + 1, len(scale)]:
        if stop > start and (stop - start >= _LEAST_CLASS or stop == len(scale)):
            part = slice(start, stop)
            # Neighbours are correlated, so the class is worth only some of its size.
            most = (stop - start - 1) / 4 * df[part].mean()
            shrunken[part], total_df[part] = moderate(ratio[part], df[part], most)
            start = stop
    return shrunken, total_df
