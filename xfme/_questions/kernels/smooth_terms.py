"""The errors of a smooth term, which `course` and `test` share.

In one recording, a spline over the trials takes up the slowest of their variation, and leaves none
of it in the residuals. `Drift` judges it by the variation that is next in slowness. In a study the
subjects are the sample, and `ReachingSubjects` uses each only over the range that they covered.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels import engines
from xfme._inference.kernels.averages import half_widths, smoothing
from xfme._inference.kernels.effect import Effect, RecordedBlocks, is_contrast
from xfme._inference.kernels.engines import Evaluation, Method, Tests
from xfme._inference.kernels.multiplicity import family_alpha
from xfme._inference.kernels.sandwich import (
    PROJECTION_TOLERANCE,
    BlockDesign,
    Contributions,
    Items,
    Sandwich,
    is_estimable,
)
from xfme._inference.kernels.wild_bootstrap import (
    Flips,
    has_enough_flips,
    p_value,
    pointwise_alpha,
    smallest_p,
)
from xfme._quantities.kernels.noise import Noise
from xfme._study.kernels.regression import Regression, Subjects, regression

DRIFT_LINK = 0.6  # the lag-one correlation of the slowest drift that is not taken for a course

_TRIALS_TO_A_CONTRAST = 8
_SLOW_LIMITS = (4, 10)  # fewer slow contrasts are of no use; a short recording gets the second
_SLOW_SHARE = 0.5  # a contrast of the blocks is left out if the design takes more of it
_SHORT = 100  # with fewer trials, a drift cannot be ruled out, nor measured well
_DOUBTFUL_LINK = 0.75
_PROBES = (1, 4, 16)  # drift is looked for in the means over so many parts of the curve
_DRIFT_ALPHA = 0.03
_LINE_WEIGHT = 0.2  # the share of a test's level for the slowest component, beside 1 for all
_WIDTH_WEIGHTS = {1: 0.5, 4: 2, 8: 3, 16: 2}  # of smoothings by their half-width; others have 1
_SLIGHT_SHARE = 0.15  # with less drift, a test takes the fast contrasts as replicates too
_LEAST_DF = 4  # that a rotation leaves for the variance
_SHARED_VARIANCE = 4.0  # of the subjects' own courses over their noise, in the working model
_TOLERANCE = 1e-9
_BATCH_VALUES = 2**17  # of resampled values at a time
_HELD_VALUES = 2**22  # of the subjects' contributions to a whole course
_HELD_POINTS = 2**13  # of the curves whose blocks' contributions are held at a time


class Smooth(NamedTuple):
    """The columns that a formula makes of one variable of the trials, on a fine grid."""

    points: Array
    # (cell, point, parameter). A cell sets the factors that the variable interacts with.
    columns: Array

    def products(self, reach: Array) -> Array:
        """Sum the products of the columns over each range (range, 2), less their means there."""
        ranges, place = np.unique(np.nan_to_num(reach), axis=0, return_inverse=True)
        products = []
        for low, high in ranges:
            inside = self.columns[:, (self.points >= low) & (self.points <= high)]
            centered = inside - inside.sum(axis=1, keepdims=True) / max(inside.shape[1], 1)
            rows = centered.reshape(-1, centered.shape[-1])
            products.append(rows.T @ rows / len(self.points))
        return np.array(products)[place]

    def basis(self) -> tuple[Array, Array]:
        """Return the matrices that take weights and estimates to an orthonormal basis of curves."""
        whole = self.products(self.points[None, [0, -1]])[0]
        size = np.sqrt(np.diag(whole))
        inverse = 1 / np.where(size > 0, size, np.inf)
        values, vectors = np.linalg.eigh(whole * np.outer(inverse, inverse))
        kept = values > 1e-3 * _TOLERANCE
        root = np.sqrt(values[kept])
        return inverse[:, None] * vectors[:, kept] / root, (
            size[:, None] * vectors[:, kept] * root
        ).T


# One recording.


class Drift(NamedTuple):
    """Contrasts of one recording's residuals, each of which has variance 1 under white noise.

    The trials' covariance is taken as a mixture of white noise and an AR(1) process. A gain is the
    variance of a contrast under that process alone.
    """

    slow: Array  # (contrast, block and parameter): weights on the blocks' residual contributions
    fast: Array
    counts: Array  # of each block's trials
    trial_weights: Array  # (block, parameter): the mean weight of its trials in each estimate
    slow_gain: float
    fast_gain: float
    covariance: Array  # of the estimates under white noise, as (parameter, parameter)
    drifting: Array  # the same under the AR(1) process, of which only the blocks' means are seen

    def gain(self, weights: Array) -> Array:
        """Return the gain of each contrast (contrast, parameter) of the estimates."""
        white = np.vecdot(weights @ self.covariance, weights)
        return np.asarray(np.vecdot(weights @ self.drifting, weights) / white)

    def tail(self, weights: Array, noise: Noise) -> Array:
        """Return what to add to each contrast's 1 / df, since log-periodograms are skewed.

        That matters at the ends of the range, where a spline rests on few trials.
        """
        size = noise.variance * np.vecdot(weights @ self.covariance, weights) + 1e-300
        each = weights @ self.trial_weights.T / np.sqrt(size)[:, None]
        skewness = noise.third_cumulant * each**3 @ self.counts
        return np.asarray(noise.fourth_cumulant * each**4 @ self.counts / 8 + 0.3 * skewness**2)

    def share(self, slow: Array, fast: Array) -> float:
        """Estimate the AR(1) process' share of the variance, from the contrasts' mean squares."""
        if not len(fast):
            return 1.0
        ratio = np.mean(slow**2) / np.mean(fast**2)
        ratio = np.clip(ratio, 1, self.slow_gain / self.fast_gain)
        return float((ratio - 1) / (self.slow_gain - 1 - ratio * (self.fast_gain - 1)))

    def is_seen(self, slow: Array, fast: Array) -> bool:
        """Whether the slow contrasts exceed the fast ones, in the mean of a part of the curve."""
        n_points = slow.shape[1]
        counts = {min(count, n_points) for count in _PROBES}
        for count in counts if len(fast) else ():
            starts = np.arange(count) * n_points // count
            above, below = (np.add.reduceat(part, starts, axis=1) ** 2 for part in (slow, fast))
            ratio = np.fmax.reduce(above.mean(axis=0) / below.mean(axis=0))
            if (
                scipy.special.fdtrc(len(slow), len(fast), ratio) * count * len(counts)
                < _DRIFT_ALPHA
            ):
                return True
        return False

    def components(self, weights: Array) -> Array:
        """Return uncorrelated contrasts of variance 1 that span the given ones, the slowest first.

        For a spline over the trials they are much like a line, a parabola and so on.
        """
        rows = _whitened(weights, self.covariance)
        return np.asarray(np.linalg.eigh(rows @ self.drifting @ rows.T)[1].T[::-1] @ rows)


class SlowTerm(NamedTuple):
    """A slow term of one recording, with its residual contrasts at each point of the curve."""

    drift: Drift
    estimate: Array  # (parameter, point)
    slow: Array  # (contrast, point)
    fast: Array
    projection: Array  # takes the parameters to what the recording estimates
    share: float  # of the AR(1) process in the trials' variance
    is_doubtful: bool

    @classmethod
    def of(
        cls,
        evaluation: Evaluation,
        blocks: RecordedBlocks,
        unit: int,
        is_slow: Array,
        least_squares: Array,
        link: float,
    ) -> "SlowTerm | None":
        """Gather what a unit's errors need; None if its blocks cannot give them.

        `link` is the lag-one correlation that the fit found. It is sure where a few coefficients
        drift, and the contrasts' own mean squares are sure where all do.
        """
        by_block = blocks.cell_contribution[unit].astype(float)
        leverage = blocks.cell_leverage[unit]
        if not (is_slow.any() and np.isfinite(by_block[0, 0, 0])):
            return None
        drift = _drift(leverage.tobytes(), blocks.cell_covariance[unit].tobytes(), tuple(is_slow))
        if drift is None:
            return None
        total = by_block.sum(axis=0)
        residual = (by_block - leverage[..., 1:] @ total[1:]).reshape(-1, total.shape[-1])
        estimate = np.where(np.isnan(least_squares), total, least_squares)
        slow = drift.slow @ residual
        fast = drift.fast @ residual
        n_trials = drift.counts.sum()
        is_short = n_trials < _SHORT
        is_seen = is_short and drift.is_seen(*map(evaluation.basis.inverse, (slow, fast)))
        unseen = (1 - n_trials / _SHORT) / 2
        share = np.nanmax([link / DRIFT_LINK, drift.share(slow, fast), is_seen, unseen])
        is_doubtful = is_seen or link > (0 if is_short else _DOUBTFUL_LINK)
        values = evaluation.values(np.vstack([estimate, slow, fast]))
        estimate, slow, fast = np.split(values, np.cumsum([len(estimate), len(slow)]))
        return cls(drift, estimate, slow, fast, leverage.sum(axis=0), min(share, 1), is_doubtful)

    def rescaling(self, weights: Array) -> Array:
        """Return the variance of each contrast of the estimates, over that of the slow ones."""
        drift = self.drift
        gain = np.fmax(drift.gain(weights), drift.slow_gain)
        ratio = (1 + self.share * (gain - 1)) / (1 + self.share * (drift.slow_gain - 1))
        return np.asarray(ratio * np.vecdot(weights @ drift.covariance, weights))

    def estimable(self, weights: Array) -> Array:
        """Mark the contrasts that the recording can estimate."""
        if np.diag(self.projection).min() > PROJECTION_TOLERANCE:
            return np.asarray(np.isfinite(weights).all(axis=1))
        return np.array([is_estimable(row, self.projection) for row in weights])

    def band(self, weights: Array, alpha: float, evaluation: Evaluation, noise: Noise) -> "Band":
        """Compute one band over some contrasts (contrast, parameter) and all the points."""
        drift = self.drift
        white = np.vecdot(weights @ drift.covariance, weights)
        is_known = self.estimable(weights)
        varies = is_known & (white > 0)
        estimate = np.where(is_known[:, None], weights @ self.estimate, np.nan)
        if not varies.any():
            return Band(estimate, 0 * estimate, Method.NONE)
        error = np.sqrt(np.outer(self.rescaling(weights), np.mean(self.slow**2, axis=0)))
        rows = drift.components(weights[varies])
        directions = weights[varies] @ drift.covariance @ rows.T / np.sqrt(white[varies, None])
        smallest = _smallest_p(directions, self.slow, self.fast, evaluation.flips)
        pointwise = pointwise_alpha(smallest[None], error[varies].size, alpha)
        tail = np.nan_to_num(drift.tail(weights, noise))
        concentration = reduce(np.kron, (along.concentration for along in evaluation.averages))
        levels, place = np.unique(concentration, return_inverse=True)
        df = 1 / (1 / len(self.slow) + np.outer(tail, levels))
        half = error * engines.half_width(np.ones(1), df, pointwise)[:, place]
        return Band(estimate, half, Method.RESAMPLING)

    def test(self, weights: Array, evaluation: Evaluation) -> "SlowTest":
        """Test some contrasts jointly, by rotating their components among the slow contrasts.

        The statistics are the largest pseudo-F of each smoothing of the curve, for the slowest
        component alone and for a sum of all, in which the faster ones count less.
        """
        drift = self.drift
        rows = drift.components(weights[self.estimable(weights)])
        if not (size := len(rows)):
            return SlowTest(np.nan, np.nan, np.nan)
        widths = tuple(half_widths(evaluation.shape))
        averages = smoothing(evaluation.shape, widths)
        rescaled = averages.apply(rows @ self.estimate) / np.sqrt(self.rescaling(rows))[:, None]
        slow = averages.apply(self.slow)
        if self.share < _SLIGHT_SHARE:
            of_slow, of_fast = 1 + self.share * (np.array([drift.slow_gain, drift.fast_gain]) - 1)
            slow = np.vstack([slow, averages.apply(self.fast) * np.sqrt(of_slow / of_fast)])
        order = np.arange(1, size + 1)
        sums = np.array([order == 1, np.minimum(2 / order, 1)], np.float32)
        maxima = []
        for parts, residual in _rotated(np.vstack([rescaled, slow]), size, evaluation.flips):
            scale = averages.pseudo_t(np.ones_like(residual), residual)
            pseudo_f = np.tensordot(sums, np.square(parts, out=parts), 1) * scale**2
            maxima.append(
                [part.max(axis=1) for part in np.split(pseudo_f, averages.edges[1:-1], 1)]
            )
        statistics = np.sqrt(np.concatenate(maxima, axis=-1)).reshape(1, -1, evaluation.flips.count)
        shares = [_WIDTH_WEIGHTS.get(own[-1], 1) for own in widths]
        p, is_extreme = p_value(statistics, np.kron(shares, [_LINE_WEIGHT, 1]))
        largest = np.fmax.reduce(np.sum(rescaled**2, axis=0) / np.mean(slow**2, axis=0))
        bound = slow.shape[1] * scipy.special.fdtrc(size, len(slow), largest / size)
        return SlowTest(np.sqrt(largest), p, bound if is_extreme else np.nan)


class SlowTest(NamedTuple):
    """One recording's test of a slow term."""

    statistic: float  # the largest t of any combination of the contrasts
    p_value: float
    bound: float  # Bonferroni's, from the F distribution; NaN where the resamples reach far enough


@lru_cache(maxsize=64)
def _drift(leverages: bytes, covariances: bytes, is_slow: tuple[bool, ...]) -> Drift | None:
    """Build the `Drift` of a design from the bytes of its blocks, once for all its channels.

    The result is None if the term is constant within runs, which are then the sample, or if the
    blocks leave too few contrasts.
    """
    size = len(is_slow)
    leverage, covariance = (
        np.frombuffer(part).reshape(-1, size, size) for part in (leverages, covariances)
    )
    used = np.flatnonzero(covariance[:, 0, 0] > 0)
    total = covariance.sum(axis=0)
    n = round(1 / total[0, 0])
    counts = np.round(n * leverage[used, 0, 0]).astype(int)
    root = np.sqrt(counts)[:, None]
    by_block = leverage[used, :, 0] / root
    scaled_sums = n * leverage[used, 0] / root
    # The hat matrix, between the blocks' scaled means. Its trace counts the columns that they hold.
    shares, vectors = np.linalg.eigh(scaled_sums @ by_block.T)
    is_left = shares < _SLOW_SHARE
    squares = _within_squares(leverage[used], total)[np.array(is_slow)]
    if counts.max() > 1 and np.all(squares < 1e3 * _TOLERANCE):
        return None
    serial = _serial_covariance(counts)
    gains, turned = np.linalg.eigh(vectors[:, is_left].T @ serial @ vectors[:, is_left])
    between = np.zeros((len(gains), *leverage.shape[:2]))
    between[:, used, 0] = ((vectors[:, is_left] / np.sqrt(1 - shares[is_left])) @ turned).T / root.T
    between = n * between[::-1]
    gains = gains[::-1]
    least, usual = _SLOW_LIMITS
    n_slow = min(max(n // _TRIALS_TO_A_CONTRAST, min(usual, n // 4)), len(gains))
    if n_slow < least:
        return None
    fast = list(between[2 * n_slow :])
    fast_gains = list(gains[2 * n_slow :])
    whitening = _whitened(np.eye(size)[np.array(is_slow)], total)
    for block, count in zip(used, counts, strict=True):
        if count > 1 and (slope := _slope(covariance[block], whitening)) is not None:
            fast.append(np.outer(np.arange(len(leverage)) == block, slope))
            fast_gains.append(_slope_gain(int(count)))
    return Drift(
        between[:n_slow].reshape(n_slow, -1),
        np.reshape(fast, (len(fast), leverage[..., 0].size)),
        counts,
        by_block / root,
        float(gains[:n_slow].mean()),
        float(np.mean(fast_gains)) if fast else np.nan,
        total,
        total + by_block.T @ (serial - np.eye(len(serial))) @ by_block,
    )


def _within_squares(leverage: Array, covariance: Array) -> Array:
    """Return the share of each column's sum of squares that lies within the blocks."""
    error = np.sqrt(np.diag(covariance))
    inverse = 1 / np.where(error > 0, error, np.inf)
    outer = np.outer(inverse, inverse)
    products = (np.linalg.pinv(covariance * outer, 1e-14, hermitian=True) * outer) @ leverage
    whole = np.einsum("gii->i", products)
    between = np.sum(products[:, :, 0] ** 2 / products[:, :1, 0], axis=0)
    return np.asarray((whole - between) / np.where(whole > 0, whole, np.inf))


def _slope(of_block: Array, whitening: Array) -> Array | None:
    """Return the weights on one block's contributions that give its residuals' slope.

    Within a block a smooth term's weights are nearly a line, so one less its mean is that slope.
    `whitening` (contrast, parameter) spans the term, and the steepest of its mixtures is taken.
    """
    rows = whitening.copy()
    rows[:, 0] = -whitening @ of_block[0] / of_block[0, 0]
    variances, vectors = np.linalg.eigh(rows @ of_block @ rows.T)
    if variances[-1] < _TOLERANCE:
        return None
    return np.asarray(vectors[:, -1] @ rows / np.sqrt(variances[-1]))


def _whitened(weights: Array, covariance: Array) -> Array:
    """Return uncorrelated contrasts of variance 1 that span the given ones."""
    error = np.sqrt(np.vecdot(weights @ covariance, weights))
    weights = weights / np.where(error > 0, error, np.inf)[:, None]
    values, vectors = np.linalg.eigh(weights @ covariance @ weights.T)
    kept = values > 1e-3 * _TOLERANCE * values.max(initial=0)
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T @ weights)


def _serial_covariance(counts: Array) -> Array:
    """Return the covariance of an AR(1) process' sums over blocks, over the roots of the sizes."""
    link = DRIFT_LINK
    stops = np.cumsum(counts)
    tails = (1 - link**counts) / (1 - link)
    gaps = np.maximum(stops - counts - stops[:, None], 0)
    after = np.triu(np.outer(tails, tails) * link ** (gaps + 1), 1)
    own = (counts * (1 + link) - 2 * link * tails) / (1 - link)
    return np.asarray((after + after.T + np.diag(own)) / np.sqrt(np.outer(counts, counts)))


@lru_cache(maxsize=64)
def _slope_gain(count: int) -> float:
    """Return the variance of an AR(1) process' slope over so many trials, over that of noise."""
    line = np.arange(count) - (count - 1) / 2
    lags = range(1, min(count, 64))
    return float(1 + 2 * sum(DRIFT_LINK**h * line[h:] @ line[:-h] for h in lags) / (line @ line))


def _smallest_p(directions: Array, slow: Array, fast: Array, flips: Flips) -> Array:
    """Return each resample's smallest p-value, over some directions and all the points.

    The directions are (direction, component). Rotations of the residual contrasts stand in for the
    components' errors, since they have the same correlation between points.
    """
    size = directions.shape[1]
    rows = np.vstack([slow, fast])[: max(len(slow), 2 * size + _LEAST_DF)]
    if (df := len(rows) - size) < _LEAST_DF:
        return np.zeros(flips.count)  # Bonferroni's level then stands
    directions = directions.astype(np.float32)
    largest = []
    for parts, residual in _rotated(rows, size, flips):
        parts /= np.sqrt(residual)
        # No direction exceeds the length, so only the longest points can hold the maximum.
        lengths = np.einsum("kpr,kpr->pr", parts, parts)
        longest = np.take_along_axis(parts, lengths.argmax(axis=0)[None, None], axis=1)[:, 0]
        best = np.abs(directions @ longest).max(axis=0)
        point, resample = np.nonzero(lengths > best**2)
        np.maximum.at(best, resample, np.abs(directions @ parts[:, point, resample]).max(axis=0))
        largest.append(best)
    return np.asarray(2 * scipy.special.stdtr(df, -np.sqrt(df) * np.hstack(largest).astype(float)))


def _rotated(rows: Array, size: int, flips: Flips) -> Iterator[tuple[Array, Array]]:
    """Rotate some rows (row, point) at random (Langsrud 2005), in batches of resamples.

    Yields the first `size` new rows as (row, point, resample), and the others' sum of squares as
    (point, resample). The first resample leaves the rows as they are.
    """
    scaled = (rows.T / max(np.abs(rows).max(), 1e-300)).astype(np.float32)
    total = np.vecdot(scaled, scaled)[:, None]
    rotations = _rotations(flips, size, len(rows))
    step = max(_BATCH_VALUES // (size * len(scaled)), 16)
    for start in range(0, flips.count, step):
        parts = scaled @ rotations[..., start : start + step]
        residual = total - np.einsum("kpr,kpr->pr", parts, parts)
        yield parts, np.maximum(residual, 1e-6 * total + 1e-20, out=residual)


@lru_cache(maxsize=8)
def _rotations(flips: Flips, size: int, count: int) -> Array:
    """Draw `size` orthonormal rows of length `count`, as (row, column, resample)."""
    drawn = np.random.default_rng(flips.seed).standard_normal((flips.count, count, size))
    drawn[0] = np.eye(count, size)
    return np.linalg.qr(drawn)[0].T.astype(np.float32, "C")


# A study.


class _Weighting(NamedTuple):
    """A study's estimator of a smooth term, in a basis that is orthonormal over the whole range."""

    to_basis: Array  # (basis, first-level parameter): takes a session's estimates there
    of_weights: Array  # (first-level parameter, basis): takes a contrast's weights there
    solve: Array  # (session, column and basis, basis): takes its estimates to the study's
    x: Array  # (session, column)
    member: Array  # (subject, session)
    blocks: BlockDesign


class _CourseSandwich(Sandwich):
    """The sandwich of a `_Weighting`, none of whose parameters is a constant."""

    def __init__(self, weighting: _Weighting, weights: Array) -> None:
        super().__init__(weighting.blocks, weights)
        self._covariates = weighting.member @ weighting.x / weighting.member.sum(axis=1)[:, None]

    @cached_property
    def _variance_basis(self) -> Array:
        """An orthonormal basis of the subjects' covariates."""
        rows = self._covariates[self.informative]
        return np.asarray(scipy.linalg.orth(rows / np.abs(rows).max(axis=0).clip(1e-150), 1e-8))


@dataclass(frozen=True, kw_only=True)
class ReachingSubjects(Subjects):
    """The subjects of a study whose sessions cover different ranges of a smooth term's variable.

    Beyond a session's range its own spline is arbitrary. The study's is therefore the one nearest
    to all the sessions' splines, each within its own range and at its own level. Where the ranges
    agree, that is their plain regression.
    """

    smooth: Smooth
    reach: Array  # (unit, session, 2): the lowest and the highest value

    @cached_property
    def _fits(self) -> dict[int, tuple[_Weighting, Array, Array] | None]:
        return {}

    def contributions(self, unit: int, weights: Array) -> Contributions | None:
        """Compute the subjects' contributions to a contrast of the smooth term."""
        by_column = weights.reshape(-1, self.pooled_estimate.shape[2])
        if unit not in self._fits:
            self._fits[unit] = self._fit(unit)
        is_other = ~self.smooth.columns.any(axis=(0, 1))
        if (fit := self._fits[unit]) is None or by_column[:, is_other].any():
            return super().contributions(unit, weights)
        weighting, estimate, residual = fit
        weights = (by_column @ weighting.of_weights).ravel()
        missed = weights @ weighting.blocks.leverage.sum(axis=0) - weights
        if not weights.any() or np.abs(missed).max() > 1e-6 * np.abs(weights).max():
            return None
        sandwich = _CourseSandwich(weighting, weights)
        if not sandwich.informative.any():
            return None
        by_row = np.tensordot(sandwich.rows, residual, (1, 1))
        blocks = Contributions(sandwich, weights @ estimate, by_row, sandwich.df)
        if self.pooled_item_contribution is None:
            return blocks
        if not (design := self.item_design(unit, by_column)):
            return None
        # The sets of items were fitted as further points, after the sessions' own curves.
        n = self.pooled_estimate.shape[-1]
        shared = blocks.estimate.reshape(-1, n)[1 + design.number]
        cells = blocks.terms.reshape(len(blocks.terms), -1, n)[:, 1 + design.number]
        items = Items(design, shared, cells.reshape(-1, n))
        return blocks.map(lambda rows: rows[:, :n])._replace(items=items)

    def _fit(self, unit: int) -> tuple[_Weighting, Array, Array] | None:
        """Estimate the study's parameters, and each subject's residual contribution to them."""
        estimate = self.pooled_estimate[unit]
        model = regression(self.pooled_design[unit], np.isfinite(estimate[:, 0, 0]))
        if model is None:
            return None
        reach = self.reach[unit]
        known = reach[model.to_rows.sum(axis=0) > 0]
        if not np.isfinite(known).all() or not np.ptp(known, axis=0).any():
            return None
        weighting = _weighting(self.smooth, model, reach, self.pooled_projection[unit])
        if self.pooled_item_contribution is not None:
            by_item = self.pooled_item_contribution[unit].swapaxes(0, 1)
            estimate = np.concatenate([estimate, *by_item], axis=-1)
        own = weighting.to_basis @ np.nan_to_num(estimate)
        pooled = np.tensordot(weighting.solve, own, ((0, 2), (0, 1)))
        fitted = np.tensordot(weighting.x, pooled.reshape(-1, *own.shape[1:]), 1)
        return (
            weighting,
            pooled,
            np.tensordot(weighting.member, weighting.solve @ (own - fitted), 1),
        )


def _weighting(smooth: Smooth, model: Regression, reach: Array, projection: Array) -> _Weighting:
    """Weigh each session's curve by the range that it covers, in the study's regression."""
    of_weights, to_basis = smooth.basis()
    weight = of_weights.T @ smooth.products(reach) @ of_weights
    for session, own in enumerate(np.nan_to_num(projection)):
        # What a session cannot estimate, such as a level that it lacks, gets no weight.
        unknown = to_basis @ (np.eye(len(own)) - own)[:, np.abs(np.diag(own)) < 1e-6]
        unknown /= np.maximum(np.linalg.norm(unknown, axis=0), 1e-300)
        shared = weight[session] @ unknown
        sizes, directions = np.linalg.eigh(unknown.T @ shared)
        lost = shared @ directions[:, sizes > _TOLERANCE] / np.sqrt(sizes[sizes > _TOLERANCE])
        weight[session] -= lost @ lost.T
    in_row = 1.0 * (model.to_rows.toarray() > 0)
    x = in_row.T @ model.x
    member = model.by_subject @ in_row
    instrument = (model.solve @ model.to_rows).T
    scores = np.einsum("sc,sij->scij", instrument, weight).reshape(len(x), -1, len(to_basis))
    # Covariates have any unit, so the columns are scaled alike before the inversion.
    spread = np.repeat(np.abs(x).max(axis=0).clip(1e-150), len(to_basis))
    information = np.einsum("sd,spj->pdj", x, scores).reshape(len(spread), -1)
    bread = np.linalg.pinv(spread[:, None] * information / spread, 1e-3 * _TOLERANCE)
    bread = bread * spread / spread[:, None]
    solve = bread @ scores
    leverage = np.einsum("gs,spj,sd->gpdj", member, solve, x, optimize=True)
    noise = np.einsum("sc,sd,sij->scidj", instrument, instrument, weight)
    noise = np.tensordot(member, noise.reshape(len(x), *bread.shape), 1)
    shared = np.tensordot(member, solve, 1)
    covariance = bread @ noise @ bread.T + _SHARED_VARIANCE * shared @ shared.mT
    blocks = BlockDesign(model.subjects, leverage.reshape(covariance.shape), covariance)
    return _Weighting(to_basis, of_weights, solve, x, member, blocks)


def _trends(smooth: Smooth, reach: Array, weights: Array) -> Array:
    """Replace comparisons of single values by trends that span them: a line, a parabola and so on.

    They are the contrasts that best show a random walk, beside the noise of sessions with these
    ranges. The rows that are left over are zero. Comparisons of several courses stay as they are.
    """
    of_weights = smooth.basis()[0]
    reach = reach[np.isfinite(reach).all(axis=1)]
    if not (len(reach) and is_contrast(weights)):
        return weights
    information = of_weights.T @ smooth.products(reach).mean(axis=0) @ of_weights
    centered = (smooth.columns - smooth.columns.mean(axis=1, keepdims=True)) @ of_weights
    steps = np.cumsum(centered, axis=1).reshape(-1, len(information))
    each = np.eye(weights.shape[1] // len(of_weights))
    noise, walk = (
        np.kron(each, of_weights @ part @ of_weights.T)
        for part in (np.linalg.pinv(information, _TOLERANCE, hermitian=True), steps.T @ steps)
    )
    rows = _whitened(weights, noise)
    gains, vectors = np.linalg.eigh(rows @ walk @ rows.T)
    if not len(rows) or np.any(np.diff(gains) < 1e-6 * gains[1:]):
        return weights
    return np.pad(vectors.T @ rows, [(0, len(weights) - len(rows)), (0, 0)])


# What the questions call.


class Band(NamedTuple):
    """One course in one unit, as estimate ± half. Both are (value of the variable, point)."""

    estimate: Array
    half: Array
    method: Method


class Grid(NamedTuple):
    """How the values of a variable follow from a few contrasts."""

    mixing: Array  # (value, contrast)
    length: float  # of the path that the values' standardized estimates trace on the sphere

    def effective_count(self, alpha: float) -> int:
        """Return how many independent values have as many false findings, by Hotelling's tube."""
        count = 1 - self.length * scipy.special.ndtri(alpha / 2) / math.sqrt(2 * math.pi)
        return min(math.ceil(count - 1e-6), len(self.mixing))


class Prepared(NamedTuple):
    """An effect, and the `SlowTerm` of each unit that has one. The others get the usual errors."""

    effect: Effect
    slow: list[SlowTerm | None]

    @property
    def is_doubtful(self) -> Array:
        return np.array([bool(term and term.is_doubtful) for term in self.slow])


def as_usual(evaluation: Evaluation, effect: Effect) -> Prepared:
    """Leave an effect with the errors that any other term has."""
    return Prepared(effect, [None] * len(effect.weights))


def of_trials(
    varies: Array, evaluation: Evaluation, effect: Effect, least_squares: Array, link: Array
) -> Prepared:
    """Prepare a smooth term of one recording. `varies` marks the parameters of its variable."""
    blocks = effect.sample
    if not isinstance(blocks, RecordedBlocks) or blocks.cell_run is None:
        return as_usual(evaluation, effect)
    is_slow = varies & (blocks.cell_run[:, 0] >= 0)
    each = enumerate(zip(is_slow, least_squares, link, strict=True))
    return Prepared(effect, [SlowTerm.of(evaluation, blocks, unit, *own) for unit, own in each])


def of_sessions(smooth: Smooth, evaluation: Evaluation, effect: Effect, reach: Array) -> Prepared:
    """Prepare a smooth term of a study's trials, given how far each session reaches."""
    subjects = ReachingSubjects(**vars(effect.sample), smooth=smooth, reach=reach)
    return as_usual(evaluation, replace(effect, sample=subjects))


def limits(
    prepare: Callable[..., Prepared], alpha: float, grid: Grid, evaluation: Evaluation, *given: Any
) -> dict[str, Array]:
    """Compute a band for each unit and course, which holds over the grid and the points at once.

    The effect and any further inputs are `given` to `prepare`.
    """
    effect, slow = prepared = prepare(evaluation, *given)
    n_units, n_contrasts, _ = effect.weights.shape
    noise = effect.context.noise
    courses = []
    for nodes in np.split(np.arange(n_contrasts), n_contrasts // grid.mixing.shape[1]):
        weights = grid.mixing @ effect.weights[:, nodes]
        size = np.abs(effect.weights[:, nodes]).max(axis=1, keepdims=True)
        weights[np.abs(weights) <= _TOLERANCE * size] = 0
        found = [
            term.band(weights[unit], alpha, evaluation, noise)
            if term
            else _band_of_alike(evaluation, alpha, grid, effect, unit, nodes, weights[unit])
            for unit, term in enumerate(slow)
        ]
        usual = [] if all(found) else _usual_bands(evaluation, alpha, grid, effect, nodes, weights)
        courses.append([band or usual[unit] for unit, band in enumerate(found)])
    bands = (course[unit] for unit in range(n_units) for course in courses)
    estimate, half, method = map(np.array, zip(*bands, strict=True))
    return {
        "estimate": estimate,
        "lower": estimate - half,
        "upper": estimate + half,
        "method": method,
        "is_doubtful": prepared.is_doubtful,
    }


def test(prepare: Callable[..., Prepared], evaluation: Evaluation, *given: Any) -> dict[str, Array]:
    """Test a smooth term in each unit, with the errors that its `limits` have."""
    effect, slow = prepared = prepare(evaluation, *given)
    if isinstance(study := effect.sample, ReachingSubjects):
        each = map(partial(_trends, study.smooth), study.reach, effect.weights)
        effect = replace(effect, weights=np.array(list(each)))
    found = _blank_tests(evaluation, len(slow)) if all(slow) else engines.test(evaluation, effect)
    for unit, term in enumerate(slow):
        if term is None:
            continue
        statistic, p, bound = term.test(effect.weights[unit], evaluation)
        found.statistic[unit] = statistic
        found.p_value[unit] = np.fmin(p, bound)
        found.model_p[unit] = bound
        found.maxima[unit] = np.nan
        method = Method.BEYOND_RESAMPLING if bound < p else Method.RESAMPLING
        found.method[unit] = method * np.isfinite(p)
    return found._asdict() | {"is_doubtful": prepared.is_doubtful}


def _blank_tests(evaluation: Evaluation, count: int) -> Tests:
    statistic, p, model_p = np.full((3, count), np.nan)
    maxima = np.full((count, *evaluation.maxima_shape), np.nan, np.float32)
    return Tests(statistic, p, np.zeros(count, int), model_p, maxima)


def _band_of_alike(
    evaluation: Evaluation,
    alpha: float,
    grid: Grid,
    effect: Effect,
    unit: int,
    nodes: Array,
    weights: Array,
) -> Band | None:
    """Compute a study's band in one go, if all the values weigh its subjects alike; else None.

    The values are then just further points of one curve.
    """
    shape = len(weights), math.prod(evaluation.shape)
    has_weight = effect.weights[unit, nodes].any(axis=1)
    varies = weights.any(axis=1)
    if not (evaluation.of_subjects and varies.any()):
        return None
    each: list[Contributions] = []
    for node in nodes[has_weight].tolist():
        blocks = effect.blocks(unit, node)
        if not blocks or blocks.items or not has_enough_flips(blocks):
            return None
        if each and not _are_alike(blocks.sandwich, each[0].sandwich):
            return None
        if blocks.residual[..., 0].size * math.prod(shape) > _HELD_VALUES:
            return None
        each.append(blocks)
    mixing = grid.mixing[varies][:, has_weight]
    at_nodes = evaluation.values(
        np.vstack([row for b in each for row in (b.estimate, *b.residual)])
    )
    rows = mixing @ at_nodes.reshape(len(each), -1, shape[1]).swapaxes(0, 1)
    residual = rows[1:].reshape(*each[0].residual.shape[:2], -1)
    blocks = each[0]._replace(estimate=rows[0].ravel(), residual=residual)
    df = blocks.common_df()
    pointwise = pointwise_alpha(smallest_p(blocks, df, evaluation.flips)[None], rows[0].size, alpha)
    estimate, half = np.zeros((2, *shape))
    estimate[varies] = rows[0]
    half[varies] = engines.half_width(blocks.error, np.array(df), pointwise).reshape(rows[0].shape)
    return Band(estimate, half, Method.RESAMPLING)


def _are_alike(ours: Sandwich, theirs: Sandwich) -> bool:
    return (
        np.array_equal(ours.design.number, theirs.design.number)
        and ours.rows.shape == theirs.rows.shape
        and np.allclose(ours.rows, theirs.rows, rtol=_TOLERANCE, atol=0)
    )


def _usual_bands(
    evaluation: Evaluation, alpha: float, grid: Grid, effect: Effect, nodes: Array, weights: Array
) -> list[Band]:
    """Join, in each unit, the bands that the engines give at each value of the variable.

    The weights (unit, value, parameter) are mixtures of the effect's contrasts `nodes`.
    """
    n_points = math.prod(evaluation.shape)
    count = grid.effective_count(alpha / n_points)
    step = max(_HELD_POINTS // evaluation.basis.n // len(weights), 1)
    parts = []
    for some in np.split(weights, range(step, weights.shape[1], step), axis=1):
        has_variance, prefers_model = (
            np.broadcast_to(marks[:, nodes].all(axis=1, keepdims=True), some.shape[:2])
            for marks in (effect.has_variance, effect.prefers_model)
        )
        part = replace(
            effect, weights=some, has_variance=has_variance, prefers_model=prefers_model, _blocks={}
        )
        parts.append(engines.intervals(evaluation, alpha, count, part))
    whole = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    units = map(engines.Intervals._make, zip(*whole, strict=True))
    return [
        _joined(found, alpha, ~own.any(axis=1)) for found, own in zip(units, weights, strict=True)
    ]


def _joined(found: engines.Intervals, alpha: float, is_reference: Array) -> Band:
    """Make one band of a unit's intervals. Those that were resampled share their resamples."""
    method = np.where(is_reference, Method.NONE, found.method)
    pointwise = np.where(method == Method.NONE, np.nan, found.alpha)
    pointwise = family_alpha(found.estimate.shape[1], alpha, pointwise, found.smallest_p)
    half = engines.half_width(found.error, found.df, pointwise[:, None])
    is_zero = (is_reference & method.any())[:, None]
    estimate = np.where(is_zero, 0, found.estimate)
    return Band(estimate, np.where(is_zero, 0, half), Method(method.max()))
