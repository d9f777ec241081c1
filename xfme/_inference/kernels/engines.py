"""Tests and intervals for an `Effect`, by the wild bootstrap or from the model.

A test resamples where it can, and `choose` decides for intervals. Single numbers, such as a band's
mean, get the t distribution of the independent blocks where those set the standard error.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels.averages import Averages, apply_all, without_empty
from xfme._inference.kernels.effect import Effect, Function
from xfme._inference.kernels.model_based import get_model_engine
from xfme._inference.kernels.sandwich import Contributions
from xfme._inference.kernels.wild_bootstrap import (
    CurveTest,
    Flips,
    get_curve_test,
    has_enough_flips,
    pointwise_alpha,
    smallest_p,
)
from xfme._wavelets.kernels.basis import GridBasis


class Method(IntEnum):
    """How a test or an interval was obtained."""

    NONE = 0
    MODEL = 1
    RESAMPLING = 2
    T_DISTRIBUTION = 3  # of the blocks, for a single number
    BEYOND_RESAMPLING = 4  # the model's p-value, where no resample exceeds the data


@dataclass(frozen=True)
class Evaluation:
    """Where an effect is evaluated, and with which resamples. A task can carry it."""

    averages: tuple[Averages, ...]  # one for each axis of the grid
    basis: GridBasis
    flips: Flips
    of_subjects: bool = False  # whether the blocks are the subjects of a study

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of averages along each axis of the grid."""
        return tuple(map(len, self.averages))

    @property
    def curve_test(self) -> CurveTest:
        """The test statistics for curves of that shape."""
        return get_curve_test(self.shape, self.of_subjects)

    @property
    def maxima_shape(self) -> tuple[int, int, int]:
        """The shape (null model, statistic, resample) of one unit's test statistics."""
        return 2, len(self.curve_test.weights), self.flips.count

    def values(self, coefficients: Array) -> Array:
        """Compute the averages, from (curve, coefficient) to (curve, average)."""
        return apply_all(self.averages, self.basis.inverse(coefficients))


class Intervals(NamedTuple):
    """estimate ± t(df, alpha) error, for each (unit, contrast, average)."""

    estimate: Array
    error: Array
    df: Array
    alpha: Array  # (unit, contrast)
    smallest_p: Array  # (unit, contrast, resample); NaN where nothing was resampled
    method: Array  # (unit, contrast)


class Tests(NamedTuple):
    """Each unit's joint test of some contrasts."""

    statistic: Array
    p_value: Array
    method: Array
    model_p: Array  # NaN where the resamples reach far enough
    maxima: Array  # (unit, null model, statistic, resample); NaN where nothing was resampled


class Statistics(NamedTuple):
    """Estimates of single numbers with their uncertainty, for each (unit, contrast, number)."""

    estimate: Array
    error: Array
    df: Array
    n: Array  # of a study's subjects
    sd: Array  # of their values
    partial_r: Array
    method: Array
    null_p: Array  # the p-value in each resample, along a further axis

    @classmethod
    def blank(cls, shape: tuple[int, ...], flips: Flips | None) -> "Statistics":
        """Make arrays of NaN, with room for the resamples if `flips` is given."""
        estimate, error, df, sd, partial_r = np.full((5, *shape), np.nan)
        null_p = np.full((*shape, flips.count if flips else 1), np.nan, np.float32)
        n = np.zeros(shape, int)
        return cls(estimate, error, df, n, sd, partial_r, np.zeros(shape, np.int8), null_p)

    def describe(self, at: tuple[int, ...], blocks: Contributions, flips: Flips | None) -> None:
        """Record one number's sample size and standard deviation, and its resampled p-values."""
        self.n[at] = blocks.sandwich.informative.sum()
        self.sd[at] = blocks.sd[0]
        self.partial_r[at] = blocks.partial_r[0]
        if flips and has_enough_flips(blocks) and blocks.terms.any():
            self.null_p[at] = smallest_p(blocks, blocks.common_df(), flips)


def choose(effect: Effect, simultaneous: bool) -> Array:
    """Choose resampling, the model or a t distribution for the intervals of each (unit, contrast).

    Where the trials give variances of their own, those have many more degrees of freedom than the
    blocks, and so give the narrower band.
    """
    method = np.full(effect.weights.shape[:2], Method.MODEL)
    is_exact = effect.is_plain & (not simultaneous)
    for at in np.argwhere(~effect.prefers_model | is_exact):
        if blocks := effect.blocks(*at):
            if not simultaneous:
                method[*at] = Method.T_DISTRIBUTION
            elif has_enough_flips(blocks):
                method[*at] = Method.RESAMPLING
    return method


def test(evaluation: Evaluation, effect: Effect) -> Tests:
    """Test in each unit that all the contrasts' curves are zero.

    Each statistic is its largest over the contrasts. They are resampled wherever there are enough
    blocks, and if some can be, those that cannot are left out.

    Resampling cannot give a p-value below one over the number of flips. Where no flip exceeds the
    data, the model's p-value is taken if it is smaller.
    """
    chosen = np.zeros(effect.weights.shape[:2], bool)
    statistic, p, model_p = np.full((3, len(chosen)), np.nan)
    maxima = np.full((len(chosen), *evaluation.maxima_shape), np.nan, np.float32)
    wanted = np.ones(chosen.shape, bool)
    curve_test = evaluation.curve_test
    for unit in range(len(chosen)):
        for contrast in range(effect.weights.shape[1]):
            if (blocks := effect.blocks(unit, contrast)) and has_enough_flips(blocks):
                chosen[unit, contrast] = True
                curves = blocks.map(evaluation.values)
                maxima[unit] = np.fmax(maxima[unit], curve_test.maxima(curves, evaluation.flips))
        if not chosen[unit].any():
            continue
        found = curve_test.judge(maxima[unit])
        statistic[unit] = found.largest_t
        p[unit] = found.p_value
        wanted[unit] = chosen[unit] & found.is_extreme
    if wanted.any():
        engine = get_model_engine(evaluation.averages, evaluation.basis, effect.context.noise)
        largest, model_p = engine.scan(effect.model(wanted), wanted)
        statistic = np.where(np.isnan(p), largest, statistic)
    method = np.where(model_p < p, Method.BEYOND_RESAMPLING, Method.RESAMPLING)
    method[np.isnan(p)] = Method.MODEL
    p = np.fmin(p, model_p)
    return Tests(statistic, p, method * np.isfinite(p), model_p, maxima)


def test_levels(evaluation: Evaluation, effect: Effect) -> Tests:
    """Test that no level differs from the others, given their differences from the mean of all."""
    return test(evaluation, effect.against_the_rest())


def intervals(
    evaluation: Evaluation, alpha: float, n_units: int | None, effect: Effect
) -> Intervals:
    """Compute confidence intervals for the averages, in each unit and contrast.

    They are pointwise if `n_units` is None, and else simultaneous over so many units' averages.
    Bonferroni's rule serves across units, until `family_alpha` has seen their resamples. An error
    that cannot be estimated is NaN, and a contrast without any has `Method.NONE`.
    """
    simultaneous = n_units is not None
    method = choose(effect, simultaneous)
    estimate, error, df = np.full((3, *method.shape, math.prod(evaluation.shape)), np.nan)
    alpha /= n_units or 1
    alphas = np.full(method.shape, alpha)
    smallest = np.full((*method.shape, evaluation.flips.count if n_units else 1), np.nan)
    if (wanted := method == Method.MODEL).any():
        averages, exists = without_empty(evaluation.averages)
        engine = get_model_engine(averages, evaluation.basis, effect.context.noise)
        band = engine.simultaneous if simultaneous else engine.pointwise
        values, pointwise = band.evaluate(effect.model(wanted), alpha)
        points = wanted[..., None] & exists
        estimate[wanted] = 0 * values.estimate[:, :1]
        estimate[points] = values.estimate.ravel()
        error[points] = values.error(pointwise).ravel()
        df[points] = values.df.ravel()
        alphas[wanted] = pointwise[:, 0]
    for at in map(tuple, np.argwhere(~wanted)):
        blocks = effect.blocks(*at)
        assert blocks is not None
        blocks = blocks.map(evaluation.values)
        estimate[at] = blocks.estimate
        error[at] = blocks.error
        if simultaneous:
            df[at] = common = blocks.common_df()
            smallest[at] = smallest_p(blocks, common, evaluation.flips)
            alphas[at] = pointwise_alpha(smallest[at][None], len(blocks.estimate), alpha)
        else:
            df[at] = blocks.pointwise_df
    has_error = np.isfinite(error)
    df[~has_error] = np.nan
    return Intervals(estimate, error, df, alphas, smallest, method * has_error.any(axis=-1))


def averaged(
    evaluation: Evaluation, alpha: float, flips: Flips | None, effect: Effect
) -> Statistics:
    """Estimate linear summaries of curves, such as a band's mean, with standard errors.

    `alpha` matters only where the model widens an error for few blocks. `flips` adds each
    resample's p-value, for a later adjustment, and changes no error.
    """
    found = intervals(evaluation, alpha, None, effect)
    result = Statistics.blank(found.estimate.shape, flips)
    result = result._replace(estimate=found.estimate, error=found.error, df=found.df)
    result.method[...] = found.method[..., None]
    for at in np.argwhere(found.method if flips else found.method == Method.T_DISTRIBUTION):
        if blocks := effect.blocks(*at):
            blocks = blocks.map(evaluation.values)
            for number in range(len(blocks.estimate)):
                result.describe((*at, number), blocks.point(number), flips)
    return result


def measured(
    function: Function, size: int, flips: Flips | None, effect: Effect, conditions: Array
) -> Statistics:
    """Estimate the `size` numbers that a function computes from curves, with standard errors.

    It is applied to the curves of the `conditions` (unit, condition, parameter), of which each
    contrast is a linear combination. A study takes the numbers from each subject's own curves. One
    recording takes them from its estimated curves, and their errors by the delta method.
    """
    assert effect.sample is not None
    result = Statistics.blank((*effect.weights.shape[:2], size), flips)
    for unit in np.flatnonzero(np.isfinite(conditions).all(axis=(1, 2))).tolist():
        each = effect.sample.measured(unit, effect.weights[unit], conditions[unit], function)
        for contrast, (number, blocks) in each:
            at = unit, contrast, number
            result.estimate[at] = blocks.estimate[0]
            result.error[at] = blocks.error[0]
            if np.isnan(result.error[at]):
                continue
            result.df[at] = blocks.pointwise_df[0]
            result.method[at] = Method.T_DISTRIBUTION
            result.describe(at, blocks, flips)
    return result


def half_width(error: Array, df: Array, alpha: Array | float) -> Array:
    """Return the half-width of two-sided t intervals at the significance level `alpha`."""
    return -error * scipy.special.stdtrit(df, alpha / 2)


def p_values(estimate: Array, error: Array, df: Array) -> Array:
    """Return the two-sided p-values of t-tests that the estimates are zero."""
    with np.errstate(all="ignore"):
        return np.asarray(2 * scipy.special.stdtr(df, -np.abs(estimate / error)))
