"""Test a whole curve at several smoothings at once, by resampling subjects."""

import numpy as np

from xfme._kernels import Array
from xfme._kernels.inference.multiplicity import adjust
from xfme._kernels.pooling.flips import TIE, null_models, repeated, resampled
from xfme._kernels.pooling.regression import Contrast
from xfme._kernels.pooling.runs import Lattice, Runs, largest
from xfme._kernels.pooling.smoothing import averages, half_widths, light_smoothing

_ANCHORS = (0.2, 0.02)  # tail probabilities at which unlike statistics are matched
# The shares of the level, beside 1 for each smoothing.
_MEAN_WEIGHT, _RELATIVE_WEIGHT, _MASS_WEIGHT = 3.0, 1.0, 2.5


class CurveTest:
    """The statistics of curves on a grid of this shape.

    They are the largest |pseudo-t| of each smoothing of the curve, the same for the curve less its
    mean, and two cluster masses. Subjects differ most in their overall level, which the second
    kind does not see. One mass is of the lightly smoothed pseudo-t. The other is Maris and
    Oostenveld's (2007), of the plain t, which does better where the variance is uneven.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        plain = half_widths(shape)
        relative = [widths for widths in plain if np.any(4 * np.array(widths) <= shape)]
        self._averages = averages(shape, (*plain, *relative, light_smoothing(shape)))
        self._relative = slice(*self._averages.edges[[len(plain), -2]])
        self._lattice = Lattice(shape)
        self.weights = np.repeat(
            [1, _MEAN_WEIGHT, _RELATIVE_WEIGHT, _MASS_WEIGHT], [len(plain) - 1, 1, len(relative), 2]
        )

    def maxima(self, contrast: Contrast, cells: Array) -> Array:
        """The statistics as (null model, statistic, resample). Resample 0 is the observed curve.

        There are always two null models, which may be the same. The last two statistics are square
        roots of masses, whose tails are then like the others'.
        """
        each = [self._of_flips(contrast, residuals) for residuals in null_models(contrast, cells)]
        each[-1][:, 0] = each[0][:, 0]
        return repeated([np.array([each[0], each[-1]])])

    def _of_flips(self, contrast: Contrast, residuals: Array) -> Array:
        smooth = self._averages.weights @ residuals.T
        smooth[self._relative] -= residuals.mean(axis=1)
        blocks, plain, light, edges = [], [], [], self._averages.edges
        for estimate, variance in resampled(contrast, smooth.T):
            t = estimate[: edges[1]] / np.sqrt(variance[: edges[1]])
            *parts, last = np.split(self._averages.pseudo_t(estimate, variance), edges[1:-1])
            blocks.append(np.array([np.abs(part, out=part).max(axis=0) for part in parts]))
            plain.append(self._lattice.runs(t, contrast.df, whole=True))
            light.append(self._lattice.runs(last, contrast.df))
        masses = np.sqrt([self._largest_mass(plain), self._largest_mass(light)])
        return np.vstack([np.hstack(blocks), masses], dtype=np.float32)

    def _largest_mass(self, parts: list[Runs]) -> Array:
        runs = self._lattice.joined(parts)
        found = self._lattice.components([runs])
        return largest(found.mass, found.resample, runs.n_resamples)


def common_scale(statistics: Array, weights: Array, null: Array | None = None) -> Array:
    """Turn statistics (..., statistic, resample) into log(weight / p), up to a constant.

    log p is taken as linear in a statistic, through two quantiles of its `null` resamples. Ranks
    would tie at the smallest p, which with few flips or many statistics is above the level.
    A curve without a cluster has no mass, which counts for nothing.
    """
    null = statistics if null is None else null
    low, high = np.quantile(null, 1 - np.array(_ANCHORS), axis=-1, keepdims=True)
    slope = np.log(_ANCHORS[0] / _ANCHORS[1]) / np.maximum(high - low, 1e-2 * high + 1e-30)
    scaled = (statistics - low) * slope + np.log(weights)[:, None]
    return np.where(statistics > 0, scaled, -np.inf)


def p_value(maxima: Array, weights: Array, bound: float) -> float:
    """Of one unit's `maxima`; `bound` as in `_tail_share`."""
    joined = common_scale(maxima, weights).max(axis=1)
    return float(_tail_share(joined[:, 0], joined, bound).max())


def family_p_values(maxima: Array, weights: Array, unadjusted: Array, bound: Array) -> Array:
    """Family-wise p-values from the `maxima` of several units, which lie along the first axis.

    Units that were tested but not resampled get Holm's adjustment. The two kinds share the level
    in proportion to their numbers.
    """
    tested, result = np.isfinite(unadjusted), np.full(len(unadjusted), np.nan)
    flipped = tested & np.isfinite(maxima[:, 0, 0, 0])
    if flipped.any():
        each = [_step_down(own, weights, bound[flipped]) for own in maxima[flipped].swapaxes(0, 1)]
        result[flipped] = np.max(each, axis=0) * tested.sum() / flipped.sum()
    if (rest := tested & ~flipped).any():
        result[rest] = adjust(unadjusted[rest], "holm") * tested.sum() / rest.sum()
    return np.clip(result, unadjusted, 1)


def _step_down(maxima: Array, weights: Array, bound: Array) -> Array:
    """Westfall and Young (1993): each unit is held against the largest of those not above it."""
    joined = common_scale(maxima, weights, maxima.max(axis=0)).max(axis=1)
    order = np.argsort(joined[:, 0], kind="stable")
    null = np.maximum.accumulate(joined[order], axis=0)
    steps = np.maximum.accumulate(_tail_share(null[:, 0], null, 1)[::-1])[::-1]
    is_top = null[:, 0] + TIE >= null[-1].max()
    steps = np.where(is_top, np.minimum(steps, len(bound) * bound[order]), steps)
    return steps[np.argsort(order)]


def _tail_share(observed: Array, null: Array, bound: float) -> Array:
    """The share of resamples that reach the observed value.

    Resampling cannot go below one over the number of flips. Where no flip exceeds the observed
    value, a conservative parametric p-value, `bound`, is taken if it is smaller.
    """
    share: Array = np.mean(null >= observed[..., None] - TIE, axis=-1)
    return np.where(observed + TIE >= null.max(axis=-1), np.fmin(share, bound), share)
