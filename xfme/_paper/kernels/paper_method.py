"""Chau and von Sachs (2016): the estimate (section 3), its regions (5) and its baseline (6)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels import stages
from xfme._model.kernels.estimates import BatchFit, assemble_fit
from xfme._model.kernels.free_correlation import (
    Dense,
    EachUnit,
    Factors,
    Nearest,
    nearest_correlation,
    sample_correlation,
)
from xfme._model.kernels.gls import Columns, gls
from xfme._model.kernels.replicates import Replicates
from xfme._model.kernels.selection import N_COARSE, Selection
from xfme._model.kernels.sequence import run_least_squares
from xfme._model.kernels.stages import Estimator, Model, Piece, RandomEffects, known_matrix
from xfme._quantities.kernels.noise import Noise, coefficient_noise
from xfme._results.kernels.variables import Kind
from xfme._wavelets.kernels.basis import Basis, false_discovery, two_sided


@dataclass(frozen=True)
class PaperOptions:
    """The choices that section 3 of the paper leaves open."""

    delta: float = 0.01  # on the paper's scale, where coefficients are divided by sqrt(n)
    rounds: int = 5
    sparsity: int | None = None
    max_scale: int | None = None
    offset: float = 0.0  # of the log-density over the paper's log-spectrum


class PaperFit(NamedTuple):
    """The mean and the covariances that the iteration of section 3.3 ends with."""

    mean: Array
    random: Array
    structure: Dense
    converged: bool


def nonzero_means(z: Array, scale: Array, q: float, options: PaperOptions) -> Array:
    """Mark the coefficients whose mean is taken as nonzero, which is the paper's set K_h.

    Their z scores are thresholded by the false discovery rate, or by the universal threshold.
    """
    if options.sparsity is None:
        keep = false_discovery(two_sided(z), q)
    else:
        keep = np.abs(z) >= np.sqrt(2 * np.log(len(scale) / options.sparsity))
    return keep if options.max_scale is None else keep & (scale <= options.max_scale)


def variance_components(residual: Array, noise: Array) -> tuple[Array, Array]:
    """Estimate each coefficient's random variance by its thresholded sample variance.

    Also returns the paper's set K_u: the coefficients that pass its two-sided test.
    """
    n, n_replicates = residual.shape
    mean_square = np.maximum(np.mean(residual**2, axis=1), 1e-300)
    center, variance = scipy.special.polygamma([0, 1], n_replicates / 2)
    statistic = np.log(mean_square) - np.log(2 * noise / n_replicates) - center
    chosen = np.abs(statistic) >= np.sqrt(variance * 2 * np.log(n))
    return np.maximum(mean_square - noise, 0) * chosen, chosen


def covariances(
    residual: Array, noise: Array, delta: float, shift: Array | None = None
) -> tuple[Array, Nearest]:
    """Estimate the random variances and the correlation between replicates, as in section 3.2."""
    random, chosen = variance_components(residual, noise)
    raw = sample_correlation(residual[chosen], np.maximum(random[chosen], delta * len(residual)))
    nearest = nearest_correlation(raw, shift)
    return random * np.linalg.norm(raw) / np.linalg.norm(nearest.structure.values), nearest


def weighted_mean(y: Array, noise: Array, random: Array, structure: Dense) -> Array:
    """Return the generalized least-squares mean of each coefficient over the replicates."""
    mean = y.mean(axis=1)
    varies = random > 0
    if varies.any():
        constant = np.full((1, y.shape[1]), y.shape[1] ** -0.5)
        columns = Columns.of_one_unit(y[varies] - mean[varies, None], constant, noise[varies])
        fit = gls(structure, columns, random[varies])
        mean[varies] += fit.estimate[:, 0] * constant[0, 0]
    return mean


def iterate(
    y: Array, noise: Array, keep: Array, options: PaperOptions, known: Dense | None
) -> PaperFit:
    """Estimate the covariances and the mean in turn, starting from least squares (section 3.3)."""
    mean = y.mean(axis=1) * keep
    shift = None
    converged = True
    for _ in range(options.rounds):
        residual = y - mean[:, None]
        if known:
            random = variance_components(residual, noise)[0]
            structure = known
        else:
            random, (structure, shift, converged) = covariances(
                residual, noise, options.delta, shift
            )
        mean = weighted_mean(y, noise, random, structure) * keep
    return PaperFit(mean, random, structure, converged)


def random_effects(residual: Array, noise: Array, random: Array, structure: Dense) -> Array:
    """Return the best linear unbiased predictors of the random effects (section 3.4)."""
    signal = np.outer(random / noise, structure.values)
    return (residual @ structure.vectors * (signal / (1 + signal))) @ structure.vectors.T


def smooth_each(y: Array, noise: Array, scale: Array, q: float, options: PaperOptions) -> Array:
    """Threshold every replicate by itself. The baseline is the average of these."""
    return y * nonzero_means(y.T / np.sqrt(noise), scale, q, options).T


class _UnitFit(NamedTuple):
    """One unit's fit, by the paper's method or by its baseline."""

    mean: Array
    random: Array
    matrix: Dense | Factors
    converged: bool
    effects: Array  # (coefficient, valid replicate)


@dataclass(frozen=True)
class PaperMethod:
    """Section 3 of the paper, or the `baseline` of its section 6. Both take units whole."""

    options: PaperOptions
    baseline: bool

    def __call__(
        self, pieces: Sequence[Piece], replicates: Replicates, estimator: Estimator
    ) -> tuple[BatchFit, list[RandomEffects]]:
        """Fit a batch of units, and return the fit and the random effects as `run_stages` does."""
        (piece,) = pieces
        basis = estimator.basis
        sample, selection = run_least_squares(pieces, replicates, estimator)
        valid = sample.design.valid
        y = piece.by_unit
        offset = self.options.offset * np.sqrt(basis.n) * (basis.scale < 0)
        fit_one = self._smooth if self.baseline else self._iterate
        fits = [
            fit_one(np.ascontiguousarray((of_unit[used] - offset).T), noise, used, estimator)
            for of_unit, noise, used in zip(y, selection.noise, valid, strict=True)
        ]
        values = np.zeros(y.shape, y.dtype)
        values[valid] = np.hstack([fit.effects for fit in fits]).T
        index = np.flatnonzero(values.any(axis=(0, 1)))

        # Bands need the variances of the estimates, which the default method's stages give.
        random = np.array([fit.random for fit in fits])
        moments, noise, kurtosis, *_ = selection
        selection = Selection.of(moments, noise, kurtosis, random > 0, N_COARSE)
        kind = Kind.KNOWN if estimator.correlation == "known" else Kind.UNSTRUCTURED
        model = Model(
            sample,
            selection,
            np.full(len(y), Kind.INDEPENDENT if self.baseline else kind),
            EachUnit([fit.matrix for fit in fits], valid),
            random,
            (random > 0) & (not self.baseline),
            np.array([fit.converged for fit in fits]),
            stages.leading_residuals(piece, sample, selection),
        )
        batches, _ = stages.estimate(piece, model, replace(estimator, predict=False))
        mean = np.array([fit.mean for fit in fits]) + offset
        effects = RandomEffects(index, values[..., index].reshape(valid.size, -1))
        return assemble_fit(model, [batches], replicates, estimator, mean), [effects]

    def _iterate(self, y: Array, noise: Array, valid: Array, estimator: Estimator) -> _UnitFit:
        """Fit one unit by the paper's iterated generalized least squares."""
        known = known_matrix(estimator, valid) if estimator.correlation == "known" else None
        z = y.mean(axis=1) / np.sqrt(noise / y.shape[1])
        keep = nonzero_means(z, estimator.basis.scale, estimator.q, self.options)
        fit = iterate(y, noise, keep, self.options, known)
        effects = np.zeros(y.shape)
        index = np.flatnonzero(fit.random)
        residual = y[index] - fit.mean[index, None]
        effects[index] = random_effects(residual, noise[index], fit.random[index], fit.structure)
        return _UnitFit(*fit, effects)

    def _smooth(self, y: Array, noise: Array, _: Array, estimator: Estimator) -> _UnitFit:
        """Fit one unit by the paper's baseline: the mean of replicates thresholded one by one."""
        smooth = smooth_each(y, noise, estimator.basis.scale, estimator.q, self.options)
        mean = smooth.mean(axis=1)
        random = variance_components(y - mean[:, None], noise)[0]
        independent = Factors(np.zeros((0, y.shape[1])))
        return _UnitFit(mean, random, independent, True, smooth - mean[:, None])


@dataclass(frozen=True)
class Sampling:
    """The Gaussian model of a unit's coefficients about their mean."""

    random: Array
    noise: Array
    structure: Dense
    basis: Basis
    noise_shape: Noise
    # Takes plain means, weighted means and the noise variance of either to a thresholded mean.
    shrink: Callable[[Array, Array, Array], Array]

    @property
    def n_replicates(self) -> int:
        """The number of valid replicates."""
        return len(self.structure.vectors)

    def draw_noise(self, rng: np.random.Generator, count: int) -> Array:
        """Draw the noise of `count` replicates, as (replicate, coefficient)."""
        scaling = np.sqrt(self.noise / coefficient_noise(self.noise_shape, self.basis)[0])
        return self.basis.forward(self.noise_shape.draw(rng, count, self.basis.n)) * scaling

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw random effects plus noise from the model, as (coefficient, replicate)."""
        root = self.structure.vectors * np.sqrt(self.structure.values) @ self.structure.vectors.T
        effects = rng.standard_normal((self.basis.n, self.n_replicates)) @ root
        return np.sqrt(self.random)[:, None] * effects + self.draw_noise(rng, self.n_replicates).T

    def center(self, y: Array, inflation: float = 1.0) -> Array:
        """Estimate the mean from data whose covariance is `inflation` times the model's."""
        weighted = weighted_mean(y, self.noise, self.random, self.structure)
        return self.shrink(y.mean(axis=1), weighted, inflation * self.noise / self.n_replicates)

    @property
    def gls_weights(self) -> Array:
        """The replicates' generalized least squares weights, V^-1 1 scaled to a sum of 1."""
        signal = np.outer(self.random / self.noise, self.structure.values)
        vectors = self.structure.vectors
        weights = 1 - (vectors.sum(axis=0) * signal / (1 + signal)) @ vectors.T
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def mean_variance(self, weights: Array) -> Array:
        """Return the variance w'Vw of each mean, for weights (coefficient, replicate)."""
        correlated = np.sum(weights * self.structure.multiply(weights), axis=1)
        return np.asarray(self.random * correlated + self.noise * np.sum(weights**2, axis=1))


class Split(NamedTuple):
    """An estimate, and an independent measure of its squared distance from the mean h.

    The variance of that measure, tau^2, is `base + weights @ (h - center) ** 2`.
    """

    center: Array
    measured: float
    base: float
    weights: Array

    def radius(self, level: float) -> float:
        """Return the radius r of the confidence ball, which solves r^2 = measured + z tau.

        tau depends on the unknown mean. Its weights are replaced by their largest, which bounds it
        by a function of r alone.
        """
        z = scipy.special.ndtri(level)
        weight = self.weights.max()
        half = z**2 * weight / 2
        spread = np.sqrt(max(self.base + weight * (self.measured + half / 2), 0))
        return float(np.sqrt(max(self.measured + half + z * spread, 0)))


def split(y: Array, model: Sampling, rng: np.random.Generator) -> Split:
    """Estimate from one half of a randomized split, and measure the error on the other.

    The measure is the risk estimate of section 5, with generalized least squares weights w. The
    fixed part of its variance is taken as 8 |diag(w) V|^2, which is an upper bound.
    """
    extra = model.draw(rng)
    weights = model.gls_weights
    center = model.center(y - extra, inflation=2)
    measured = np.sum(weights * (y + extra - center[:, None]) ** 2)
    measured -= 2 * np.sum(model.random + model.noise)
    # The sum of squares of each row of V = random G + noise I, as (coefficient, replicate).
    squares = np.outer(model.random**2, np.sum(model.structure.matrix**2, axis=1))
    squares += (model.noise * (2 * model.random + model.noise))[:, None]
    base = 8 * float(np.sum(weights**2 * squares))
    return Split(center, float(measured), base, 8 * model.mean_variance(weights))


def bootstrap_region(
    y: Array, model: Sampling, level: float, rng: np.random.Generator, n_draws: int
) -> tuple[Array, float]:
    """Return the centre and radius of a confidence ball, by the parametric bootstrap.

    The mean is estimated again from Gaussian data about it, with the covariances held fixed.

    The estimate sees the data only through their plain and weighted means, so those are drawn.
    The weighted mean is efficient, and hence independent of its difference from the plain one.
    """
    n = model.n_replicates
    center = model.center(y)
    efficient = model.mean_variance(model.gls_weights)
    of_plain = model.mean_variance(np.full(y.shape, 1 / n))
    weighted = center + model.draw_noise(rng, n_draws) * np.sqrt(efficient / model.noise)
    difference = np.sqrt(np.maximum(of_plain - efficient, 0))
    plain = weighted + difference * rng.standard_normal(weighted.shape)
    distances = np.linalg.norm(model.shrink(plain, weighted, model.noise / n) - center, axis=1)
    return center, float(np.quantile(distances, level))
