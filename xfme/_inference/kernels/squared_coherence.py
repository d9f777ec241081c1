"""Squared coherence and its change, from the fitted mean of the replicates' coherency."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels.averages import Averages, points
from xfme._inference.kernels.effect import (
    Confidence,
    Effect,
    RecordedBlocks,
    Stored,
    StoredVariances,
)
from xfme._inference.kernels.model_based import Band, ModelVariance, SimultaneousBand
from xfme._model.kernels.uncertainty import least_squares_variance
from xfme._quantities.kernels.cross_spectra import relative_variances
from xfme._quantities.kernels.noise import Noise, coefficient_noise
from xfme._wavelets.kernels.basis import GridBasis

_PARTS = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])  # the last two give the covariance


class Coherence(NamedTuple):
    """A squared coherence or its change, with confidence limits. Each is (unit, frequency)."""

    estimate: Array
    lower: Array
    upper: Array
    phase: Array
    variance: Array
    df: Array


class ComplexMean(NamedTuple):
    """One parameter's estimate, with the covariance of its two parts. Each is (unit, frequency)."""

    value: Array
    variance: Array  # of the real part plus that of the imaginary one
    pseudovariance: Array  # the expectation of the squared complex error
    df: Array
    alpha: Array
    incoherent: Array  # the variance of either part that noise gives where there is no coherence
    n_tapers: int

    def noise(self, squared: Array) -> Array:
        """Return the theoretical variances along and across the phase, at a squared coherence."""
        return self.incoherent * relative_variances(squared, self.n_tapers)

    def along(self, direction: Array) -> Array:
        """Return the variance of the estimate's projection Re(conj(direction) value)."""
        turned = np.real(self.pseudovariance * direction.conj() ** 2)
        return np.maximum(np.abs(direction) ** 2 * self.variance + turned, 0) / 2


class CoherencyMeans:
    """Evaluates each parameter of a fit of coherency at some frequencies."""

    def __init__(
        self, confidence: Confidence, basis: GridBasis, noise: Noise, n_tapers: int
    ) -> None:
        bins, level, simultaneous = confidence
        self._noise = noise
        self._n_tapers = n_tapers
        self._alpha = 1 - level
        arguments = [Averages.of(_PARTS), bins], basis, noise
        self._band = SimultaneousBand(*arguments, True) if simultaneous else Band(*arguments)

    def __call__(self, units: ModelVariance, factor: Array) -> list[ComplexMean]:
        """Estimate each parameter's complex coherency, with the covariance of its two parts.

        `factor` (unit, parameter) is each estimate's variance for noise of unit variance.
        """
        values, alpha = self._band.evaluate(units, self._alpha)
        alpha = alpha.reshape(*factor.shape, 1)
        estimate, variance, df = (
            np.moveaxis(part.reshape(*factor.shape, len(_PARTS), -1), (2, 1), (0, 1))
            for part in values[:3]
        )
        value = estimate[0] + 1j * estimate[1]
        total = variance[0] + variance[1]
        pseudovariance = variance[0] - variance[1] + 0.5j * (variance[2] - variance[3])
        by_parameter = value, total, pseudovariance, df[:2].min(axis=0), alpha.swapaxes(0, 1)
        incoherent = self._noise.variance * factor.T[..., None]
        each = zip(zip(*by_parameter, strict=True), incoherent, strict=True)
        return [
            ComplexMean(m, v, p, df, a, noise, self._n_tapers) for (m, v, p, df, a), noise in each
        ]


# Building the band costs more than a batch does, and it is too large for a task to carry.
_get_coherency_means = lru_cache(maxsize=2)(CoherencyMeans)


def squared_coherence(mean: ComplexMean) -> Coherence:
    """Estimate the squared coherence from a mean coherency m, with confidence limits.

    The estimate is |m|² less its variance, which is unbiased and so can be negative.

    With s and s' the standard errors along and across the phase, the limits are (|m| + t s)² and
    (|m| - t s)² - s'². Near zero, where the noise chooses the phase, the lower one is raised to
    (|m| - T s)², with Hotelling's radius T.

    A high coherency has a long tail toward zero, and a sample that lacks it looks both high and
    precise. So the lower limit is at most Fisher's, tanh(atanh |m| - z s), for the noise of theory.
    """
    modulus = np.abs(mean.value)
    phase = np.angle(mean.value)
    tail = mean.alpha / 2
    along = mean.along(np.exp(1j * phase))
    df = np.maximum(mean.df, 2)
    t = -scipy.special.stdtrit(mean.df, tail)
    radius = np.sqrt(df * (tail ** (-2 / (df - 1)) - 1))
    by_t, by_radius = np.maximum(modulus - np.array([t, radius]) * np.sqrt(along), 0) ** 2
    lower = np.maximum(by_t - (mean.variance - along), by_radius)
    squared = np.minimum(modulus**2, 1 - 1e-6)
    theory, across = mean.noise(squared)
    fisher = np.arctanh(np.sqrt(squared)) + scipy.special.ndtri(tail) * np.sqrt(theory) / (
        1 - squared
    )
    lower = np.minimum(lower, np.maximum(np.tanh(np.maximum(fisher, 0)) ** 2 - across / 2, 0))
    upper = np.minimum(modulus + t * np.sqrt(along), 1) ** 2
    estimate = modulus**2 - mean.variance
    variance = 4 * modulus**2 * along + mean.variance**2
    limits = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return Coherence(estimate, *limits, phase, variance, mean.df)


def coherence_change(
    population: ComplexMean, effects: list[ComplexMean], which: int, share: Array, covariance: Array
) -> Coherence:
    """Estimate how much one effect changes the squared coherence, with confidence limits.

    The change is |b|² - |a|², where b - a is one of a factor's `effects`. The phase is that of b /
    a.

    The reference a is where all the effects' indicators are 0; `share` (unit, effect) says how
    often each is 1. For any other covariate it is NaN, and a and b lie half a unit from its mean.
    With m = (a + b) / 2 the change is 2 Re(conj(m) effect), less twice their covariance, and its
    variance is by the delta method, to second order, and at least what noise gives.
    `covariance` is (unit, effect, effect), up to a factor.
    """
    effect = effects[which]
    is_chosen = np.arange(len(effects)) == which
    offsets = np.nan_to_num(is_chosen / 2 - share)
    middle = population.value + sum(
        o[:, None] * e.value for o, e in zip(offsets.T, effects, strict=True)
    )
    slope = (np.vecdot(offsets, covariance[:, which]) / covariance[:, which, which])[:, None]
    estimate = 2 * np.real(middle.conj() * effect.value) - 2 * slope * effect.variance
    variance = 4 * (effect.along(middle + slope * effect.value) + population.along(effect.value))
    squared = np.minimum(np.abs(middle) ** 2, 1)
    variance = np.maximum(variance, 4 * squared * effect.noise(squared)[0])
    variance += 2 * effect.variance * (population.variance + 2 * slope**2 * effect.variance)
    half_width = -scipy.special.stdtrit(effect.df, effect.alpha / 2) * np.sqrt(variance)
    phase = np.angle((middle + effect.value / 2) * (middle - effect.value / 2).conj())
    # A whole unit of a covariate may turn the phase by any amount, so it gets the derivative.
    phase = np.where(np.isnan(share[:, [which]]), np.imag(effect.value / middle), phase)
    return Coherence(
        estimate, estimate - half_width, estimate + half_width, phase, variance, effect.df
    )


@dataclass(frozen=True)
class SquaredModulus:
    """The `Readout` of a coherency: the squared modulus of its mean, less the bias."""

    n_tapers: int

    def values(self, means: Array) -> Array:
        return (means**2).sum(axis=-1)

    def of_means(self, confidence: Confidence, effect: Effect) -> Stored:
        return _stacked(map(squared_coherence, self._means(confidence, effect)))

    def of_terms(
        self,
        confidence: Confidence,
        wanted: list[int],
        families: Array,
        effect: Effect,
        shares: Array,
    ) -> Stored:
        means = self._means(confidence, effect)
        covariance = _stored(effect).gls_covariance.sum(axis=-1)
        results = []
        for parameter in wanted:
            if not parameter:
                results.append(squared_coherence(means[0]))
                continue
            levels = np.flatnonzero(families == families[parameter]).tolist()
            effects = [means[level] for level in levels]
            among_levels = covariance[:, levels][:, :, levels]
            which = levels.index(parameter)
            results.append(
                coherence_change(means[0], effects, which, shares[:, levels], among_levels)
            )
        return _stacked(results)

    def for_pooling(self, families: Array, effect: Effect, shares: Array) -> Stored:
        basis = effect.context.basis.axes[-1]
        pointwise = Confidence(points(np.arange(basis.n), basis.n), 0.95, simultaneous=False)
        curves = self.of_terms(pointwise, list(range(len(families))), families, effect, shares)
        estimate = curves["estimate"]
        if isinstance(effect.sample, RecordedBlocks):
            products = _from_halves(effect.sample, effect.context.basis, families, shares)
            estimate = np.where(np.isnan(products), estimate, products)
        noise = self.pooled_noise(effect.context.noise)
        relative = coefficient_noise(noise, basis)[0] / noise.variance
        variance = curves["variance"].reshape(-1, basis.n) @ basis.squared * relative
        one = np.eye(len(families))[..., None]
        return {
            "gls_estimate": basis.forward(estimate),
            "gls_covariance": variance.reshape(estimate.shape)[:, None] * one,
            "gls_df": np.broadcast_to(curves["df"].min(axis=-1, keepdims=True), estimate.shape),
        }

    def pooled_noise(self, noise: Noise) -> Noise:
        return replace(noise, autocovariance=tuple(np.ravel(noise.autocovariance).tolist()))

    def _means(self, confidence: Confidence, effect: Effect) -> list[ComplexMean]:
        stored = _stored(effect)
        assert stored.ols_variance is not None
        weights = effect.weights[..., effect.context.involved]
        finest = stored.gls_covariance[:, None, ..., -1]
        factor = least_squares_variance(weights, stored.ols_variance[:, None], finest)
        context = effect.context
        means = _get_coherency_means(confidence, context.basis, context.noise, self.n_tapers)
        return means(effect.model(np.ones(factor.shape, bool)), factor)


def _stored(effect: Effect) -> StoredVariances:
    assert isinstance(effect.variances, StoredVariances)  # a coherency is never pooled as it is
    return effect.variances


def _stacked(each: Iterable[Coherence]) -> Stored:
    """Join the contrasts' results as (unit, contrast, frequency), by name."""
    fields = (np.stack(field, axis=1) for field in zip(*each, strict=True))
    return dict(zip(Coherence._fields, fields, strict=True))


def _from_halves(blocks: RecordedBlocks, basis: GridBasis, families: Array, shares: Array) -> Array:
    """Estimate each parameter's squared coherence as the product of two independent halves.

    Where there is no coherence, |m|² less its variance is unbiased but skewed, and flipping signs
    needs symmetry. Re(conj(m + d) (m - d)) has both, where d is half the halves' difference.

    A term's change is from where it is 0 to where it is 1, as in `coherence_change`.
    """
    n_units, count = shares.shape
    rows = np.tile(np.eye(1, count), (n_units, 2, count, 1))
    one = np.eye(count - 1)
    middle = np.nan_to_num(one / 2 - shares[:, None, 1:]) * (families[1:, None] == families[1:])
    rows[:, :, 1:, 1:] = np.stack([middle - one / 2, middle + one / 2], axis=1)
    halves = [
        blocks.halves(unit, row)
        for unit, of_unit in enumerate(rows)
        for row in of_unit.reshape(-1, count)
    ]
    first, second = basis.inverse(np.array(halves).swapaxes(0, 1))
    before, after = (first * second).reshape(n_units, 2, count, 2, -1).sum(axis=3).swapaxes(0, 1)
    return np.asarray(after - before * (np.arange(count) > 0)[:, None])
