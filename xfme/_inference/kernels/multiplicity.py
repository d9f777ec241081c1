"""Allow for making many tests, or for many intervals, by rule or from their joint resamples."""

import numpy as np

from xfme._arrays import Array
from xfme._inference.kernels.wild_bootstrap import TIE, common_scale, pointwise_alpha, tail_share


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


def family_p_values(weights: Array, unadjusted: Array, bound: Array, maxima: Array) -> Array:
    """Adjust the p-values of several units for the family-wise error rate, by resampling.

    Their `maxima` lie along the first axis.

    Units that were tested but not resampled get Holm's adjustment. The two kinds share the level
    in proportion to their numbers. A unit that exceeds every resample of the family gets its
    p-value from the model, `bound`, with Bonferroni's adjustment, if that is smaller.
    """
    tested = np.isfinite(unadjusted)
    result = np.full(len(unadjusted), np.nan)
    flipped = tested & np.isfinite(maxima[:, 0, 0, 0])
    if flipped.any():
        each = [
            _step_down_curves(of_model, weights, bound[flipped])
            for of_model in maxima[flipped].swapaxes(0, 1)
        ]
        result[flipped] = np.max(each, axis=0) * tested.sum() / flipped.sum()
    if (rest := tested & ~flipped).any():
        result[rest] = adjust(unadjusted[rest], "holm") * tested.sum() / rest.sum()
    return np.clip(result, unadjusted, 1)


def step_down(p: Array, null_p: Array) -> Array:
    """Adjust the p-values of single numbers by Westfall and Young's step-down method.

    `null_p` (test, resample) holds each test's p-value in each resample. Holm's method serves where
    it gives less, and where some test has no resamples.
    """
    adjusted = adjust(p, "holm")
    made = np.flatnonzero(np.isfinite(p))
    if len(made) and np.isfinite(null_p[made]).all():
        order, null = _successive_maxima(-np.column_stack([p[made], null_p[made]]))
        order = made[order[::-1]]
        share = tail_share(null, tie=0)[::-1]
        adjusted[order] = np.maximum.accumulate(np.clip(share, p[order], adjusted[order]))
    return adjusted


def family_alpha(n_points: int, alpha: float, alone: Array, smallest: Array) -> Array:
    """Return each unit's pointwise significance level, for a band across several units.

    Units that were resampled share one level from their joint resamples. The others keep theirs
    from `alone`, where NaN marks those that are no part of the family.
    """
    resampled = np.isfinite(alone) & np.isfinite(smallest[:, 0])
    if not resampled.any():
        return alone
    share = alpha * resampled.sum() / np.isfinite(alone).sum()
    return np.where(resampled, pointwise_alpha(smallest[resampled], n_points, share), alone)


def _step_down_curves(maxima: Array, weights: Array, bound: Array) -> Array:
    """Return the step-down p-values of several units' curves, under one null model."""
    order, null = _successive_maxima(common_scale(maxima, weights, maxima.max(axis=0)).max(axis=1))
    steps = np.maximum.accumulate(tail_share(null)[::-1])[::-1]
    is_top = null[:, 0] + TIE >= null[-1].max()
    steps = np.where(is_top, np.fmin(steps, len(bound) * bound[order]), steps)
    return steps[np.argsort(order)]


def _successive_maxima(scores: Array) -> tuple[Array, Array]:
    """Build the null distributions of Westfall and Young's (1993) step-down method.

    Resample 0 of `scores` (test, resample) is the data. Returns the order of the tests from the
    least significant up, and for each the resampled maximum over itself and those before it.
    """
    order = np.argsort(scores[:, 0], kind="stable")
    return order, np.maximum.accumulate(scores[order], axis=0)
