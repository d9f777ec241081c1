"""Test a whole curve by its largest pseudo-t at several smoothings, over resampled subjects."""

import numpy as np

from xfme._kernels import Array
from xfme._kernels.inference.multiplicity import adjust
from xfme._kernels.pooling.flips import TIE, repeated, resampled
from xfme._kernels.pooling.regression import Contrast
from xfme._kernels.pooling.smoothing import averages, half_widths

_ANCHORS = (0.2, 0.02)  # tail probabilities at which unlike statistics are matched
_RELATIVE_WEIGHT = 0.3
_MEAN_WEIGHT = 2.0
_LEAST_FOR_RELATIVE = 8  # points


class CurveTest:
    """The statistics of curves on a grid of this shape.

    There is one for each smoothing of the curve, and one for each smoothing of the curve less its
    mean. Subjects differ most in their overall level, which the second kind does not see.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        plain = half_widths(shape)
        is_narrow = [any(4 * w <= n for w, n in zip(ws, shape, strict=True)) for ws in plain]
        relative = [widths for widths, narrow in zip(plain, is_narrow, strict=True) if narrow]
        relative *= bool(np.prod(shape) >= _LEAST_FOR_RELATIVE)
        self._averages = averages(shape, (*plain, *relative))
        self._first_relative = self._averages.edges[len(plain)]
        self.weights = np.repeat([1, _RELATIVE_WEIGHT], [len(plain), len(relative)])
        self.weights[len(plain) - 1] = _MEAN_WEIGHT

    def maxima(self, contrast: Contrast, cells: Array) -> Array:
        """The largest |pseudo-t| as (statistic, resample), with the null hypothesis imposed."""
        residuals, edges = contrast.null_residuals(cells), self._averages.edges
        smooth = self._averages.weights @ residuals.T
        smooth[self._first_relative :] -= residuals.mean(axis=1)
        blocks = []
        for estimate, variance in resampled(contrast, smooth.T):
            estimate *= estimate
            estimate /= self._averages.moderated(variance)
            blocks.append(np.array([part.max(axis=0) for part in np.split(estimate, edges[1:-1])]))
        return np.sqrt(repeated(blocks))


def common_scale(statistics: Array, weights: Array, null: Array | None = None) -> Array:
    """Turn statistics (..., statistic, resample) into log(weight / p), up to a constant.

    log p is taken as linear in a statistic, through two quantiles of its `null` resamples. Ranks
    would tie at the smallest p, which with few flips or many statistics is above the level.
    """
    null = statistics if null is None else null
    low, high = np.quantile(null, 1 - np.array(_ANCHORS), axis=-1, keepdims=True)
    slope = np.log(_ANCHORS[0] / _ANCHORS[1]) / np.maximum(high - low, 1e-2 * high + 1e-30)
    return (statistics - low) * slope + np.log(weights)[:, None]


def p_value(maxima: Array, weights: Array, bound: float) -> float:
    """Of one unit's maxima (statistic, resample); `bound` as in `_tail_share`."""
    joined = common_scale(maxima, weights).max(axis=0)
    return float(_tail_share(joined[0], joined, bound))


def family_p_values(maxima: Array, weights: Array, unadjusted: Array, bound: Array) -> Array:
    """Westfall and Young's step-down p-values, from maxima (unit, statistic, resample).

    Units that were tested but not resampled get Holm's adjustment. The two kinds share the level
    in proportion to their numbers.
    """
    tested, result = np.isfinite(unadjusted), np.full(len(unadjusted), np.nan)
    flipped = tested & np.isfinite(maxima[:, 0, 0])
    if flipped.any():
        own = maxima[flipped]
        joined = common_scale(own, weights, own.max(axis=0)).max(axis=1)
        order = np.argsort(joined[:, 0], kind="stable")
        null = np.maximum.accumulate(joined[order], axis=0)
        steps = _tail_share(null[:, 0], null, 1.0)
        steps = np.maximum.accumulate(steps[::-1])[::-1]
        is_top = null[:, 0] + TIE >= null[-1].max()
        steps = np.where(is_top, np.minimum(steps, len(own) * bound[flipped][order]), steps)
        result[flipped] = steps[np.argsort(order)] * tested.sum() / flipped.sum()
    if (rest := tested & ~flipped).any():
        result[rest] = adjust(unadjusted[rest], "holm") * tested.sum() / rest.sum()
    return np.clip(result, unadjusted, 1)


def _tail_share(observed: Array, null: Array, bound: float) -> Array:
    """The share of resamples that reach the observed value.

    Resampling cannot go below one over the number of flips. Where no flip exceeds the observed
    value, a conservative parametric p-value, `bound`, is taken if it is smaller.
    """
    share: Array = np.mean(null >= observed[..., None] - TIE, axis=-1)
    return np.where(observed + TIE >= null.max(axis=-1), np.fmin(share, bound), share)
