"""Confidence balls for the whole mean curve (section 5 of the paper).

Arrays are (coefficient, replicate). Distances are Euclidean, on orthonormal coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.correlation.structures import Dense
from xfme._kernels.paper.estimation import weighted_mean
from xfme._kernels.spectra.noise import Noise, coefficient_noise
from xfme._kernels.wavelets.basis import Basis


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
        return len(self.structure.vectors)

    def draw_noise(self, rng: np.random.Generator, count: int) -> Array:
        """Draw the noise of `count` replicates, as (replicate, coefficient)."""
        scaling = np.sqrt(self.noise / coefficient_noise(self.noise_shape, self.basis)[0])
        return self.basis.forward(self.noise_shape.draw(rng, count, self.basis.n)) * scaling

    def draw(self, rng: np.random.Generator) -> Array:
        root = self.structure.vectors * np.sqrt(self.structure.values) @ self.structure.vectors.T
        effects = rng.standard_normal((self.basis.n, self.n_replicates)) @ root
        return np.sqrt(self.random)[:, None] * effects + self.draw_noise(rng, self.n_replicates).T

    def center(self, y: Array, inflation: float = 1.0) -> Array:
        """Estimate the mean from data whose covariance is `inflation` times the model's."""
        weighted = weighted_mean(y, self.noise, self.random, self.structure)
        return self.shrink(y.mean(axis=1), weighted, inflation * self.noise / self.n_replicates)

    @property
    def mean_variance(self) -> Array:
        """The variance of each coefficient's plain mean."""
        n = self.n_replicates
        return self.random * self.structure.multiply(np.ones(n)).sum() / n**2 + self.noise / n


class Split(NamedTuple):
    """An estimate, and an independent measure of its squared distance from the mean h.

    That measure has the variance `base + weights @ (h - center) ** 2`.
    """

    center: Array
    measured: float
    base: float
    weights: Array

    def radius(self, level: float) -> float:
        """Bound the weights by their largest: r^2 is then the root of a quadratic."""
        z, weight = scipy.special.ndtri(level), self.weights.max()
        half = z**2 * weight / 2
        spread = np.sqrt(max(self.base + weight * (self.measured + half / 2), 0))
        return float(np.sqrt(max(self.measured + half + z * spread, 0)))


def split(y: Array, model: Sampling, rng: np.random.Generator) -> Split:
    """Estimate from one half of a randomized split, and measure the error on the other."""
    n = model.n_replicates
    extra = model.draw(rng)
    center = model.center(y - extra, inflation=2)
    measured = np.sum(np.mean((y + extra - center[:, None]) ** 2, axis=1))
    measured -= 2 * np.sum(model.random + model.noise)
    squares = model.random**2 * np.sum(model.structure.values**2)
    squares += n * model.noise * (2 * model.random + model.noise)
    return Split(center, float(measured), 8 * squares.sum() / n**2, 8 * model.mean_variance)


def bootstrap_region(
    y: Array, model: Sampling, level: float, rng: np.random.Generator, n_draws: int
) -> tuple[Array, float]:
    """Redo the estimate on Gaussian data about it, with the covariances held fixed.

    The estimate sees the data only through their plain and weighted means, so those are drawn.
    The weighted mean is efficient, and hence independent of its difference from the plain one.
    """
    n, center = model.n_replicates, model.center(y)
    loads = model.structure.vectors.sum(axis=0) ** 2
    signal = np.outer(model.random / model.noise, model.structure.values)
    efficient = model.noise / (n - (signal / (1 + signal)) @ loads)
    weighted = center + model.draw_noise(rng, n_draws) * np.sqrt(efficient / model.noise)
    difference = np.sqrt(np.maximum(model.mean_variance - efficient, 0))
    plain = weighted + difference * rng.standard_normal(weighted.shape)
    distances = np.linalg.norm(model.shrink(plain, weighted, model.noise / n) - center, axis=1)
    return center, float(np.quantile(distances, level))
