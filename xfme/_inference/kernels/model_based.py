"""Standard errors, bands and tests for averages of curves, from the variances of the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array, Sparse
from xfme._inference.kernels.averages import Averages, windows, without_empty
from xfme._inference.kernels.sandwich import Contributions
from xfme._model.kernels.moderation import (
    class_starts,
    heterogeneous,
    moderate_unless_different,
    pool_variances,
    reduce_prior_df,
    usual_ratios,
)
from xfme._model.kernels.selection import strongest
from xfme._model.kernels.uncertainty import correlation_of
from xfme._quantities.kernels.noise import Noise, coefficient_noise
from xfme._results.kernels.variables import N_LEADING
from xfme._wavelets.kernels.basis import (
    NO_WAVELET,
    Basis,
    GridBasis,
    along_axes,
    grid_shape,
    outer,
    to_grid,
)

_ALWAYS = np.array(True)


_N_ROUNDS = 3
_SHIFTS = np.linspace(0, 7, 71)  # the grid on which the common error is integrated out
_LEAST_LOCAL_SHARE = 0.01  # keeps the integrand smooth enough for that grid
_LEAST_HEIGHT = 2.5  # in standard errors; lower excursions are counted as at this height
_HEIGHTS = np.linspace(0, 1, 401)[1::2]  # the grid on which the largest error is integrated out
_N_HALVINGS = 40  # of the range in which a critical value is sought


class ModelVariance(NamedTuple):
    """Estimates and the model's variances. Each row is one contrast in one unit."""

    estimate: Array  # (row, coefficient)
    variance: Array  # from within runs, where there are runs
    df: Array
    tail: Array  # (row,)
    leading: Array  # (row, place), padded with -1
    leading_correlation: Array  # (row, place, place)
    between: Array  # (row, run, coefficient); the squares add up to a variance
    between_df: Array  # (row,); 0 where runs are not used
    # With very few blocks, the leading coefficients' part of a variance may be tiny by chance, and
    # Satterthwaite's rule then grants the degrees of freedom of the rest. Rows that are marked
    # here guard against that by a second F ratio, estimate² / that part on its own degrees of
    # freedom, and take the larger p-value.
    guarded: Array
    of_blocks: Array  # marks the rows whose variances rest on the runs or subjects of a sandwich

    @classmethod
    def blank(cls, n_rows: int, n: int) -> "ModelVariance":
        """Make rows of NaN estimates, without leading coefficients or runs."""
        (estimate, variance, df) = np.full((3, n_rows, n), np.nan)
        size = min(N_LEADING, n)
        leading = np.full((n_rows, size), -1)
        leading_correlation = np.tile(np.eye(size), (n_rows, 1, 1))
        rest = np.zeros((n_rows, 1, n)), np.zeros(n_rows), *np.zeros((2, n_rows), bool)
        return cls(estimate, variance, df, np.zeros(n_rows), leading, leading_correlation, *rest)

    def with_between(self, terms: Mapping[int, Array]) -> "ModelVariance":
        """Return a copy in which some rows have these contrasts between runs."""
        extra = max([self.between.shape[1], *map(len, terms.values())]) - self.between.shape[1]
        between = np.pad(self.between, [(0, 0), (0, extra), (0, 0)])
        for row, contrasts in terms.items():
            between[row, : len(contrasts)] = contrasts
        return self._replace(between=between)


class FeatureValues(NamedTuple):
    """Averages and their uncertainty, each as (row, average)."""

    estimate: Array
    variance: Array
    df: Array
    guard: Array  # a second variance that must be passed too, or 0
    guard_df: Array

    def error(self, alpha: Array) -> Array:
        """Return standard errors for t intervals at the significance level `alpha`.

        Where there is a second variance, they are raised until the interval contains its interval.
        """
        if not self.guard.any():
            return np.sqrt(self.variance)
        ours, theirs = (scipy.special.stdtrit(df, alpha / 2) for df in (self.df, self.guard_df))
        return np.sqrt(np.maximum(self.variance, self.guard * (theirs / ours) ** 2))

    def p_value(self) -> Array:
        """Return two-sided t-test p-values, or the larger of two where there is a second variance.

        A statistic below 1 in size gets 1, which saves computing it.
        """
        squares = self.estimate**2
        p_value = np.zeros(self.df.shape)
        is_large = squares > self.variance
        for variance, df in ((self.variance, self.df), (self.guard, self.guard_df)):
            at = is_large & (variance > 0)
            tail = scipy.special.fdtrc(1, df[at], squares[at] / variance[at])
            p_value[at] = np.maximum(p_value[at], tail)
        return np.where(is_large, p_value, 1)


class Features:
    """The products of one average for each axis of the grid, expressed on the coefficients."""

    def __init__(self, averages: Sequence[Averages], basis: GridBasis, noise: Noise) -> None:
        self._basis = basis
        self.shape = tuple(map(len, averages))
        self._weights = [a.on_coefficients(b) for a, b in zip(averages, basis.axes, strict=True)]
        self._squared = [weights**2 for weights in self._weights]
        self._concentration = outer([part.concentration for part in averages])
        lags = zip(averages, noise.n_lags, strict=True)
        self.noise = noise.variances([part.lag_products(count) for part, count in lags])
        # The noise's true variance, over what uncorrelated coefficients would give.
        uncorrelated = self.uncorrelated(coefficient_noise(noise, basis)[0])
        self._noise_factor = self.noise / np.maximum(uncorrelated, 1e-300)

    def estimate(self, coefficients: Array) -> Array:
        """Compute the weighted averages of curves, from their coefficients along the last axis."""
        return self._apply(self._weights, coefficients)

    def uncorrelated(self, variances: Array) -> Array:
        """Return the averages' variances, supposing that the coefficients are uncorrelated."""
        return self._apply(self._squared, variances)

    def within_runs(self, units: ModelVariance) -> FeatureValues:
        """Estimate the averages, with variances from the scatter of replicates within runs.

        The coefficients' variances and the leading ones' correlation are combined, and
        Satterthwaite's rule gives the degrees of freedom. Without runs, all replicates count as
        one.
        """
        size = (units.leading >= 0).sum(axis=1).max()
        dtype = units.estimate.dtype
        leading = units.leading[:, :size].astype(int)
        both = np.stack([units.variance, units.variance / units.df], axis=1)
        of_leading = np.take_along_axis(both, leading[:, None], axis=2) * (leading[:, None] >= 0)
        row, place = np.nonzero(leading >= 0)
        both[row, :, leading[row, place]] = 0
        # Neighbouring coefficients share their variance estimates, so count them as one.
        rest, rest_over_df = np.moveaxis(self.uncorrelated(both) * self._noise_factor, 1, 0)

        on_leading = self._on_some(np.maximum(leading, 0), dtype)
        error = np.sqrt(of_leading[:, 0])
        covariance = units.leading_correlation[:, :size, :size] * error[..., None] * error[:, None]
        part = np.einsum("rlf,rlf->rf", covariance @ on_leading, on_leading).clip(0)
        diagonal, over_df = np.moveaxis(of_leading @ np.square(on_leading, out=on_leading), 1, 0)
        leading_df = np.where(over_df > 0, diagonal / over_df, 1)

        total = rest + part
        tail = units.tail[:, None] * self._concentration * rest**2
        df = total**2 / (rest * rest_over_df + part.astype(float) ** 2 / leading_df + tail)
        guard = part * units.guarded[:, None], leading_df
        return FeatureValues(self.estimate(units.estimate.astype(float)), total, df, *guard)

    def between_runs(self, units: ModelVariance) -> tuple[Array, Array]:
        """Return the averages' variances from the scatter between runs, with their df."""
        values = self.estimate(units.between)
        return np.einsum("rgf,rgf->rf", values, values), units.between_df[:, None]

    def pooled(
        self, values: FeatureValues, units: ModelVariance, may_pool: Array = _ALWAYS
    ) -> FeatureValues:
        """Pool each average's variance between runs with that within runs, where there are runs.

        An average that may not pool must pass both t-tests, each on its own degrees of freedom.
        """
        if not np.any(has_runs := units.between_df[:, None] > 0):
            return values
        squares = np.einsum("rgk,rgk->rk", units.between, units.between)
        ratio = usual_ratios(squares / units.variance, self._basis.scale)
        usual = self.uncorrelated(np.stack([ratio * units.variance, units.variance]))
        between = self.between_runs(units)
        variance, df = pool_variances(
            *between, values.variance, values.df, may_pool, usual[0] / usual[1]
        )
        guard = np.where(has_runs, between[0] * ~may_pool, values.guard)
        guard_df = np.where(has_runs, df, values.guard_df)
        return FeatureValues(
            values.estimate, variance, np.where(may_pool, df, values.df), guard, guard_df
        )

    def _apply(self, matrices: list[Sparse], coefficients: Array) -> Array:
        """Multiply coefficients by one matrix along each axis of the grid, and flatten again."""
        values = along_axes(to_grid(self._basis, coefficients), matrices)
        return values.reshape(*coefficients.shape[:-1], -1)

    def _on_some(self, index: Array, dtype: np.dtype[Any]) -> Array:
        """Return each average's weight on the coefficients `index`, as (..., average)."""
        places = np.unravel_index(self._basis.order[index], grid_shape(self._basis))
        parts = []
        for weights, place in zip(self._weights, places, strict=True):
            used, inverse = np.unique(place, return_inverse=True)
            rows = weights[used] if isinstance(weights, np.ndarray) else weights[used].toarray()
            parts.append(rows.astype(dtype)[inverse.reshape(index.shape)])
        return outer(parts)


class Band:
    """A t interval for each average. With runs, it rests on their scatter alone."""

    def __init__(self, averages: Sequence[Averages], basis: GridBasis, noise: Noise) -> None:
        self._features = Features(averages, basis, noise)

    def evaluate(self, units: ModelVariance, alpha: float) -> tuple[FeatureValues, Array]:
        """Estimate the averages with their variances, for pointwise t intervals.

        Returns them with the significance level (row, 1) of each interval, which here is `alpha`.
        """
        values = self._features.within_runs(units)
        if units.between_df.any():
            variance, df = self._features.between_runs(units)
            variance = np.where((df > 0) & np.isfinite(values.variance), variance, values.variance)
            values = values._replace(variance=variance, df=np.where(df > 0, df, values.df))
        return values, np.full((len(values.df), 1), alpha)


class SimultaneousBand(Band):
    """Bonferroni's rule, with the effective number of independent averages.

    Where the variances rest on runs or on a few subjects, see `_of_few_blocks` instead.

    With `last_axis_only`, the averages along other axes describe one quantity, and count once.
    """

    def __init__(
        self,
        averages: Sequence[Averages],
        basis: GridBasis,
        noise: Noise,
        last_axis_only: bool = False,
    ) -> None:
        super().__init__(averages, basis, noise)
        means = [scipy.sparse.csr_array(np.full((1, len(a)), 1 / len(a))) for a in averages]
        if last_axis_only:
            means[:-1] = [scipy.sparse.eye_array(1, len(a), format="csr") for a in averages[:-1]]
        self._mean = Features(list(map(Averages.combined, averages, means)), basis, noise)
        self._steps = {}
        for axis, part in list(enumerate(averages))[-1 if last_axis_only else 0 :]:
            if (n := len(part)) > 1:
                step = scipy.sparse.eye_array(n - 1, n, k=1) - scipy.sparse.eye_array(n - 1, n)
                changed = [*averages[:axis], part.combined(step.tocsr()), *averages[axis + 1 :]]
                self._steps[axis] = Features(changed, basis, noise)
        self._most = math.prod(len(averages[axis]) for axis in self._steps)

    def evaluate(self, units: ModelVariance, alpha: float) -> tuple[FeatureValues, Array]:
        """Estimate the averages, and the pointwise significance level for a simultaneous band."""
        if not self._steps:
            return super().evaluate(units, alpha)
        within = self._features.within_runs(units)
        values = self._features.pooled(within, units)
        common = self._mean.within_runs(units)
        count, height, local_share = self._effective_count(within, values, common, units, alpha)
        # Further out, exceedances come singly: the count grows as the quantile does. Few degrees
        # of freedom take a band there, as far as each average has a variance estimate of its own.
        typical_df = 1 / np.mean(1 / values.df, axis=-1, keepdims=True)
        growth = -scipy.special.stdtrit(typical_df, alpha / count / 2) / height
        pointwise = alpha / np.clip(1 + (count - 1) * growth**local_share, 1, self._most)
        if (few := units.of_blocks).any():
            shape = np.where(units.between_df[:, None] > 0, within.variance, self._features.noise)
            variance, df = _of_few_blocks(values.variance[few], values.df[few], shape[few])
            pointwise[few] = maximum_modulus_alpha(count[few], df, alpha)
            # A band also bounds the curve's mean, so it is no narrower than that mean's interval.
            ours = scipy.special.stdtrit(df, pointwise[few] / 2)
            theirs = scipy.special.stdtrit(common.guard_df[few], alpha / 2)
            values.variance[few] = np.maximum(variance, common.guard[few] * (theirs / ours) ** 2)
            values.df[few] = df
            values.guard[few] = 0
        return values, pointwise

    def _effective_count(
        self,
        within: FeatureValues,
        values: FeatureValues,
        common: FeatureValues,
        units: ModelVariance,
        alpha: float,
    ) -> tuple[Array, Array, Array]:
        """Return the effective number of independent averages, for Bonferroni's rule.

        That is P(max |Z| > u) / P(|Z| > u) for Gaussian errors. Also returns the critical value u,
        and the share b² of the variance that is not common to all averages.

        An error is taken as a L + b R, with L common to all averages. Along an axis whose
        neighbours in R correlate as cos(t), excursions above h number 1 + sum erf(h tan(t / 2) /
        sqrt 2) times those of one point (Hunter 1976), and the axes multiply.
        """
        variance = within.variance.reshape(-1, *self._features.shape)
        local_share = _local_share(within.variance, common.variance)
        slopes = [self._half_angles(axis, variance, local_share, units) for axis in self._steps]
        local_share = _local_share(values.variance, self._mean.pooled(common, units).variance)
        count = np.full(local_share.shape, float(self._most))
        density = np.exp(-(_SHIFTS**2) / 2) * np.where(_SHIFTS > 0, 1, 0.5)
        for _ in range(_N_ROUNDS):
            height = -scipy.special.ndtri(alpha / count / 2)
            reach = np.maximum(height * np.sqrt(local_share), _LEAST_HEIGHT) / np.sqrt(2)
            n = 1
            for axis, slope in zip(self._steps, slopes, strict=True):
                singly = scipy.special.erf(reach * slope).mean(axis=-1, keepdims=True)
                n = n * (1 + (self._features.shape[axis] - 1) * singly)
            shifts = np.sqrt(1 - local_share) * _SHIFTS
            one = sum(
                scipy.special.ndtr((s * shifts - height) / np.sqrt(local_share)) for s in (1, -1)
            )
            some = -np.expm1(n * np.log1p(-np.minimum(one, 1 - 1e-12)))
            count = np.maximum((some @ density) / (one @ density), 1)[..., None]
        return count, -scipy.special.ndtri(alpha / count / 2), local_share

    def _half_angles(
        self, axis: int, variance: Array, local_share: Array, units: ModelVariance
    ) -> Array:
        """Return tan(t / 2) for neighbours along an axis, whose local errors correlate as cos t."""
        error = np.sqrt(variance)
        size = self._features.shape[axis]
        before, after = (
            error.take(np.arange(size - 1) + shift, 1 + axis).reshape(len(error), -1)
            for shift in (0, 1)
        )
        of_step = self._steps[axis].within_runs(units).variance - (before - after) ** 2
        distance = np.clip(of_step / (2 * before * after * local_share), 0, 1)  # 1 - cos(t)
        return np.sqrt(distance / (2 - distance))


def _of_few_blocks(variance: Array, df: Array, shape: Array) -> tuple[Array, Array]:
    """Return a band's variances (row, average) and its one number of degrees of freedom (row, 1).

    An average's own degrees of freedom fall to those of the blocks wherever these happen to
    scatter, and the far quantiles of such a t are in the hundreds. They are needed only because
    each variance may be too small by chance. So no variance is left below the median, relative to
    the `shape` that is expected of them. What can then be too small is common to all the averages,
    and has the median degrees of freedom.
    """
    ratio = np.median(variance / shape, axis=-1, keepdims=True)
    return np.maximum(variance, ratio * shape), np.median(df, axis=-1, keepdims=True)


def maximum_modulus_alpha(count: Array, df: Array, alpha: float) -> Array:
    """Return the level of `count` t intervals that share one variance, for a joint level `alpha`.

    Their critical value c solves P(max |Z| > c S) = alpha, where df S² is chi-square. It lies
    between that of a single interval and Bonferroni's. The arrays are (row, 1).
    """
    top = -scipy.special.ndtri(1e-6 * alpha / count)
    exceeds = -np.expm1(count * np.log1p(-2 * scipy.special.ndtr(-top * _HEIGHTS)))
    constant = np.log(2) + df / 2 * np.log(df / 2) - scipy.special.gammaln(df / 2)
    heights = top * _HEIGHTS
    log_density = constant + (df - 1) * np.log(heights)  # and what depends on the critical value
    squares = df * heights**2 / 2
    low, high = (-scipy.special.stdtrit(df, alpha / 2 / n) for n in (1, count))
    for _ in range(_N_HALVINGS):
        critical = np.sqrt(low * high)
        density = np.exp(log_density - df * np.log(critical) - squares / critical**2)
        is_low = np.vecdot(exceeds, density)[..., None] * top / len(_HEIGHTS) > alpha
        low = np.where(is_low, critical, low)
        high = np.where(is_low, high, critical)
    return np.asarray(2 * scipy.special.stdtr(df, -high))


def _local_share(variance: Array, of_mean: Array) -> Array:
    """Return the share of the averages' variance that is not common to all of them.

    The common part is the variance of their mean, but at most the smallest of their variances.
    """
    common = np.minimum(of_mean, variance.min(axis=-1, keepdims=True))
    return np.maximum(1 - common / variance.mean(axis=-1, keepdims=True), _LEAST_LOCAL_SHARE)


class Scan:
    """Tests features of the selected points, and joins their p-values by Simes' weighted rule.

    Along the last axis, the level of the test goes in equal parts to the mean, to windows of every
    dyadic width, to single points, and to wavelets. Along any other axis, it goes in equal parts
    to the windows of each width. Runs and subjects differ most in their mean, so windows and
    points are taken less the mean.

    Simes' rule needs only the features' own variances, and holds under positive dependence.
    It also joins several contrasts, of which those that a unit lacks are left out.
    """

    def __init__(self, selected: Sequence[Averages], basis: GridBasis, noise: Noise) -> None:
        *others, last = selected
        axes = [_windows_of_each_width(*pair) for pair in zip(others, basis.axes, strict=False)]
        axes.append(_about_the_mean(last, basis.axes[-1]))
        averages = [a for a, _ in axes]
        self._weights = outer([w for _, w in axes])
        self._features = Features(averages, basis, noise)
        # Runs differ in level in nearly every recording, so the mean rests on them alone.
        self._may_pool = np.arange(len(self._weights)) % len(averages[-1]) > 0

    def __call__(self, rows: ModelVariance, wanted: Array) -> tuple[Array, Array]:
        """Test that the `wanted` (unit, contrast) curves are zero, jointly in each unit.

        Returns each unit's largest absolute t statistic and its p-value.
        """
        values = self._features.pooled(self._features.within_runs(rows), rows, self._may_pool)
        t, weighted = np.full((2, *wanted.shape, len(self._weights)), np.nan)
        t[wanted] = np.abs(values.estimate) / np.sqrt(values.variance)
        weighted[wanted] = values.p_value() / self._weights
        exists = np.isfinite(t.sum(axis=2, keepdims=True))
        ordered = np.sort(np.where(exists, weighted, np.inf).reshape(len(t), -1))
        simes = np.min(ordered / np.arange(1, ordered.shape[1] + 1), axis=1)
        count = exists.sum(axis=(1, 2))
        largest = np.max(t, axis=(1, 2), where=exists, initial=0)
        statistic, p_value = np.where(count > 0, [largest, np.minimum(simes * count, 1)], np.nan)
        return statistic, p_value


def _windows(width: int, n: int) -> Sparse:
    """Build moving averages of this width that overlap by half, and reach both ends."""
    starts = np.unique(np.append(np.arange(0, n - width, max(1, width // 2)), n - width))
    return windows(starts, starts + width, n)


def _dyadic_widths(n: int) -> list[int]:
    """List the powers of two from 2 to below n."""
    return [2**power for power in range(1, max(n - 1, 1).bit_length())]


def _shares(parts: list[Sparse]) -> Array:
    """Divide a weight of 1 equally among the parts, and each part's equally among its rows."""
    sizes = np.array([part.shape[0] for part in parts])
    return np.repeat(1 / sizes / len(sizes), sizes)


def _windows_of_each_width(selected: Averages, basis: Basis) -> tuple[Averages, Array]:
    """Build the test's moving averages of every dyadic width along one axis, with weights."""
    n = len(selected)
    widths = {1} if basis.wavelet == NO_WAVELET else {1, *_dyadic_widths(n), n}
    parts = [_windows(width, n) for width in sorted(widths)]
    features = selected.combined(scipy.sparse.vstack(parts, format="csr"))
    (features,), exists = without_empty((features,))
    return features, _shares(parts)[exists] / _shares(parts)[exists].sum()


def _about_the_mean(selected: Averages, basis: Basis) -> tuple[Averages, Array]:
    """Build the test's averages along frequency, with their shares of the significance level.

    They are the mean, single points and windows less that mean, and wavelets.
    """
    n = len(selected)
    mean = _windows(n, n) @ selected.rows
    kinds = [[mean], [selected.rows]] if n > 1 else [[mean]]
    if widths := _dyadic_widths(n):
        kinds.append([_windows(width, n) @ selected.rows for width in widths])
    n_centered = sum(part.shape[0] for parts in kinds for part in parts)
    if n == basis.n:  # wavelets reach beyond any part of the range
        kinds.append([basis.matrix[basis.scale == scale] for scale in range(basis.scale[-1] + 1)])
    rows = scipy.sparse.vstack([part for parts in kinds for part in parts])
    number = np.arange(rows.shape[0])
    features = Averages.of(rows).less(mean.toarray()[0], (number > 0) & (number < n_centered))
    return features, np.concatenate([_shares(parts) for parts in kinds]) / len(kinds)


def from_blocks(blocks: Contributions, noise: Array, scale: Array) -> ModelVariance:
    """Estimate the coefficients' variances from the blocks alone, moderated by scale.

    Their own errors are unknown, and taken as the noise at the size that the quietest scale shows.
    """
    observed = np.sum(blocks.terms**2, axis=0)
    df = blocks.common_df()
    starts = class_starts(scale)
    sizes = np.diff(starts, append=len(scale))
    by_scale = np.add.reduceat(observed / noise, starts) / sizes
    scale_df = df * sizes / 4
    upper = np.maximum(by_scale * (1 + np.sqrt(2 / scale_df)), 1e-30)  # the least is low by chance
    quietest = upper.argmin()
    expected = max(by_scale[quietest], 1e-30) * noise
    differs = heterogeneous(observed / expected, df, 4 * scale_df[quietest])
    ratio, total_df = moderate_unless_different(observed / expected, df, differs, scale)
    total_df = reduce_prior_df(total_df, df, observed / noise / upper[quietest], scale)
    row = ModelVariance.blank(1, len(scale))
    leading = strongest(differs, observed / expected)
    row.estimate[0] = blocks.estimate
    row.variance[0] = expected * ratio.clip(1)
    row.df[0] = total_df
    size = len(leading)
    terms = blocks.terms[:, leading]
    row.leading[0, :size] = leading
    row.leading_correlation[0, :size, :size] = correlation_of(terms.T @ terms)
    return row._replace(guarded=np.ones(1, bool))


@dataclass(frozen=True)
class ModelEngine:
    """The test and the bands for some averages. Each is large, and is built when it is needed."""

    averages: tuple[Averages, ...]
    basis: GridBasis
    noise: Noise

    @cached_property
    def scan(self) -> Scan:
        return Scan(self.averages, self.basis, self.noise)

    @cached_property
    def pointwise(self) -> Band:
        return Band(self.averages, self.basis, self.noise)

    @cached_property
    def simultaneous(self) -> Band:
        return SimultaneousBand(self.averages, self.basis, self.noise)


get_model_engine = lru_cache(maxsize=2)(ModelEngine)
