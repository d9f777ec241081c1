"""Tests and intervals by the wild bootstrap or from the model, and the choice between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels import multiplicity
from xfme._inference.kernels.averages import Averages, apply_all
from xfme._inference.kernels.effect import Estimates
from xfme._inference.kernels.model_based import Band, Scan, SimultaneousBand
from xfme._inference.kernels.sandwich import Contributions
from xfme._inference.kernels.wild_bootstrap import (
    CurveTest,
    Flips,
    get_curve_test,
    has_enough_flips,
    p_value,
    pointwise_alpha,
    smallest_p,
)
from xfme._quantities.kernels.noise import Noise
from xfme._wavelets.kernels.basis import GridBasis


class Method(IntEnum):
    """How a test or an interval was obtained."""

    NONE = 0
    MODEL = 1
    RESAMPLING = 2
    T_DISTRIBUTION = 3  # of the cells, for a single number
    BEYOND_RESAMPLING = 4  # the model's p-value, where no resample exceeds the data


@dataclass(frozen=True)
class Query:
    """What is asked of a curve. It is small, so that a task can carry it."""

    averages: Sequence[Averages]  # a tuple, with one for each axis of the grid
    basis: GridBasis
    noise: Noise
    flips: Flips
    of_subjects: bool = False  # whether the cells are the subjects of a study

    @property
    def curve_test(self) -> CurveTest:
        """The statistics by which such a curve is tested."""
        return get_curve_test(self.shape, self.of_subjects)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of averages along each axis of the grid."""
        return tuple(map(len, self.averages))

    def values(self, coefficients: Array) -> Array:
        """Compute the query's averages, from (curve, coefficient) to (curve, average)."""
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


def choose(estimates: Estimates, is_test: bool, simultaneous: bool = True) -> Array:
    """Choose resampling, the model or a t distribution for each (unit, contrast).

    A test resamples wherever there are enough cells. Where the trials give variances of their own,
    those have many more degrees of freedom than the cells, and so give the narrower band.
    """
    method = np.full(estimates.weights.shape[:2], Method.MODEL)
    for at in np.argwhere(~estimates.has_trial_variances | is_test):
        if blocks := estimates.blocks(*at):
            if not simultaneous:
                method[*at] = Method.T_DISTRIBUTION
            elif has_enough_flips(blocks):
                method[*at] = Method.RESAMPLING
    return method


def test(query: Query, estimates: Estimates) -> Tests:
    """Test in each unit that all the contrasts' curves are zero.

    If some contrasts can be resampled, those that cannot are left out.

    Resampling cannot give a p-value below one over the number of flips. Where no flip exceeds the
    data, the model's p-value is taken if it is smaller.
    """
    chosen = choose(estimates, is_test=True) == Method.RESAMPLING
    by_cells = _ByResampling(query)
    statistic, p, model_p = np.full((3, len(chosen)), np.nan)
    maxima = np.full((len(chosen), *by_cells.maxima_shape), np.nan, np.float32)
    wanted = np.ones(chosen.shape, bool)
    for unit in np.flatnonzero(chosen.any(axis=1)).tolist():
        each = [
            estimates.blocks(unit, contrast) for contrast, used in enumerate(chosen[unit]) if used
        ]
        maxima[unit], statistic[unit], p[unit], is_extreme = by_cells.test(list(filter(None, each)))
        wanted[unit] = chosen[unit] & is_extreme
    if wanted.any():
        largest, model_p = _by_model(query).test(estimates, wanted)
        statistic = np.where(np.isnan(p), largest, statistic)
    method = np.where(model_p < p, Method.BEYOND_RESAMPLING, Method.RESAMPLING)
    method[np.isnan(p)] = Method.MODEL
    p = np.fmin(p, model_p)
    return Tests(statistic, p, method * np.isfinite(p), model_p, maxima)


def intervals(query: Query, alpha: float, n_units: int | None, estimates: Estimates) -> Intervals:
    """Compute confidence intervals for the query's averages, in each unit and contrast.

    They are pointwise if `n_units` is None, and else simultaneous over so many units' averages.

    Bonferroni's rule serves across units, until `family_alpha` has seen their resamples.
    """
    method = choose(estimates, False, n_units is not None)
    size = int(np.prod(query.shape))
    estimate, error, df = np.full((3, *method.shape, size), np.nan)
    alphas = np.full(method.shape, alpha / (n_units or 1))
    smallest = np.full((*method.shape, query.flips.count if n_units else 1), np.nan)
    if (wanted := method == Method.MODEL).any():
        found = _by_model(query).intervals(estimates, wanted, alphas.flat[0], n_units is not None)
        estimate[wanted], error[wanted], df[wanted], alphas[wanted] = found
    for at in map(tuple, np.argwhere(~wanted)):
        blocks = estimates.blocks(*at)
        assert blocks is not None
        found = _ByResampling(query).intervals(blocks, alphas[at], n_units is not None)
        estimate[at], error[at], df[at], alphas[at], smallest[at] = found
    return Intervals(estimate, error, df, alphas, smallest, method * np.isfinite(error[..., 0]))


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


def half_width(error: Array, df: Array, alpha: Array | float) -> Array:
    """Return the half-width of two-sided t intervals at the significance level `alpha`."""
    return -error * scipy.special.stdtrit(df, alpha / 2)


@dataclass(frozen=True)
class _ByResampling:
    """Judges one unit by the scatter of its cells alone."""

    query: Query

    @property
    def maxima_shape(self) -> tuple[int, int, int]:
        """The shape (null model, statistic, resample) of one unit's statistics."""
        return 2, len(self.query.curve_test.weights), self.query.flips.count

    def test(self, each: list[Contributions]) -> tuple[Array, float, float, bool]:
        """Test several contrasts jointly, by the largest of each statistic over them.

        Returns those maxima, the largest pseudo-t, the p-value, and whether no resample exceeds the
        data.
        """
        curve_test = self.query.curve_test
        query = self.query
        maxima = np.max([curve_test.maxima(c.map(query.values), query.flips) for c in each], axis=0)
        return (
            maxima,
            maxima[0, : curve_test.n_peaks, 0].max(),
            *p_value(maxima, curve_test.weights),
        )

    def intervals(
        self, blocks: Contributions, alpha: float, simultaneous: bool
    ) -> tuple[Array | float, ...]:
        """Return estimates, sandwich errors, df, pointwise alpha and each resample's least p."""
        blocks = blocks.map(self.query.values)
        error = np.sqrt(np.sum(blocks.terms**2, axis=0))
        if not simultaneous:
            return blocks.estimate, error, blocks.pointwise_df, alpha, np.nan
        smallest = smallest_p(blocks, common := blocks.common_df(), self.query.flips)
        pointwise = pointwise_alpha(smallest[None], len(error), alpha)
        return blocks.estimate, error, common, pointwise, smallest


class _ByModel:
    """Judges many units at once, from the variances of their coefficients."""

    def __init__(self, query: Query) -> None:
        self._arguments = query.averages, query.basis, query.noise

    @cached_property
    def _scan(self) -> Scan:
        return Scan(*self._arguments)

    @cached_property
    def _pointwise(self) -> Band:
        return Band(*self._arguments)

    @cached_property
    def _simultaneous(self) -> Band:
        return SimultaneousBand(*self._arguments)

    def test(self, estimates: Estimates, wanted: Array) -> tuple[Array, Array]:
        """Return each unit's largest absolute t statistic and its model-based p-value."""
        return self._scan(estimates.coefficients(wanted), wanted)

    def intervals(
        self, estimates: Estimates, wanted: Array, alpha: float, simultaneous: bool
    ) -> tuple[Array | float, ...]:
        """Return estimates, model-based errors, df and the pointwise significance level."""
        band = self._simultaneous if simultaneous else self._pointwise
        values, pointwise = band.evaluate(estimates.coefficients(wanted), alpha)
        return values.estimate, values.error(pointwise), values.df, pointwise[:, 0]


# The features of a query are large, so each process builds them once.
_by_model = lru_cache(maxsize=2)(_ByModel)


class Statistics(NamedTuple):
    """Estimates of single numbers with their uncertainty, for each (unit, contrast, number)."""

    estimate: Array
    error: Array
    df: Array
    n: Array  # of a study's subjects
    sd: Array  # of their values
    method: Array
    null_p: Array  # the p-value in each resample, along a further axis

    @classmethod
    def blank(cls, shape: tuple[int, ...], flips: Flips | None) -> "Statistics":
        """Make arrays of NaN, with room for the resamples if `flips` is given."""
        estimate, error, df, sd = np.full((4, *shape), np.nan)
        null_p = np.full((*shape, flips.count if flips else 1), np.nan, np.float32)
        return cls(estimate, error, df, np.zeros(shape, int), sd, np.zeros(shape, np.int8), null_p)

    def describe(self, at: tuple[int, ...], blocks: Contributions, flips: Flips | None) -> None:
        """Record one number's sample size and standard deviation, and its resampled p-values."""
        self.n[at] = blocks.sandwich.informative.sum()
        self.sd[at] = blocks.sd[0]
        if flips and has_enough_flips(blocks) and blocks.terms.any():
            self.null_p[at] = smallest_p(blocks, blocks.common_df(), flips)


def averaged(query: Query, alpha: float, flips: Flips | None, estimates: Estimates) -> Statistics:
    """Estimate linear summaries of curves, such as a band's mean, with standard errors.

    `alpha` matters only where the model widens an error for few cells. `flips` adds each resample's
    p-value, for a later adjustment, and changes no error.
    """
    found = intervals(query, alpha, None, estimates)
    numbers = Statistics.blank(found.estimate.shape, flips)
    numbers.estimate[...], numbers.error[...], numbers.df[...] = found[:3]
    numbers.method[...] = found.method[..., None]
    for at in np.argwhere(found.method == Method.T_DISTRIBUTION if not flips else found.method):
        if blocks := estimates.blocks(*at):
            blocks = blocks.map(query.values)
            for point in range(len(blocks.estimate)):
                numbers.describe((*at, point), blocks.point(point), flips)
    return numbers


def measured(
    function: Callable[[Array], Array],
    size: int,
    flips: Flips | None,
    estimates: Estimates,
    conditions: Array,
) -> Statistics:
    """Estimate any numbers that a function computes from curves, with standard errors.

    The function takes coefficients (curve, coefficient) to numbers (curve, size).

    It is applied to the curves of the `conditions` (unit, condition, parameter), of which each
    contrast is a linear combination.
    """
    numbers = Statistics.blank((*estimates.weights.shape[:2], size), flips)
    for unit in np.flatnonzero(np.isfinite(conditions).all(axis=(1, 2))).tolist():
        for contrast, point, blocks in estimates.measured(unit, conditions[unit], function):
            at = unit, contrast, point
            numbers.estimate[at] = blocks.estimate[0]
            numbers.method[at] = Method.T_DISTRIBUTION
            numbers.error[at] = np.linalg.norm(blocks.terms)
            numbers.df[at] = blocks.pointwise_df[0]
            numbers.describe(at, blocks, flips)
    return numbers


def p_values(estimate: Array, error: Array, df: Array) -> Array:
    """Return the two-sided p-values of t-tests that the estimates are zero."""
    with np.errstate(all="ignore"):
        return np.asarray(2 * scipy.special.stdtr(df, -np.abs(estimate / error)))


def step_down(p: Array, null_p: Array) -> Array:
    """Adjust p-values by Westfall and Young's step-down method.

    `null_p` (test, resample) holds each test's p-value in each resample.

    Holm's method serves where it gives less, and where some test has no resamples.
    """
    adjusted = multiplicity.adjust(p, "holm")
    made = np.flatnonzero(np.isfinite(p))
    if len(made) and np.isfinite(null_p[made]).all():
        order = made[np.argsort(p[made])]
        least = np.minimum.accumulate(null_p[order[::-1]])[::-1]
        share = (1 + np.sum(least <= p[order, None], axis=1)) / (1 + null_p.shape[1])
        adjusted[order] = np.maximum.accumulate(np.clip(share, p[order], adjusted[order]))
    return adjusted
