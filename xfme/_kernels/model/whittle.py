"""A score test for serial correlation, and starting values, by Whittle's likelihood.

Cosines nearly diagonalize an autoregression, so a few dozen band powers P_b stand in for the data:
the deviance is sum_b count_b (log f_b + P_b / f_b), with f the spectrum. Gaps are ignored.
"""

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.model.reml import Family, newton_step
from xfme._kernels.model.structures import Shares

_N_BANDS = 48
_N_MEMORIES = 12
_N_STEPS = 3


class DriftSpectrum:
    """The power of residuals (coefficient, replicate), from slow to fast.

    Drift is described by its share and its memory, which is -log(1 - decay).
    """

    def __init__(self, residual: Array, position: Array) -> None:
        n = len(position)
        edges = np.unique(np.geomspace(1, n, _N_BANDS).round().astype(int))
        self._count = np.diff(edges)
        squares = scipy.fft.dct(residual, norm="ortho") ** 2
        self._power = np.add.reduceat(squares, edges[:-1], axis=1) / self._count
        self._cosine = np.add.reduceat(np.cos(np.pi * np.arange(n) / n), edges[:-1]) / self._count
        self._spacing = (position[-1] - position[0]) / (n - 1)

    def screen(self, weight: Array, longest_memory: float) -> tuple[float, float, float]:
        """The best score statistic over memories, with the share and the memory that give it."""
        memories = np.linspace(0.3, 0.8 * longest_memory, _N_MEMORIES)
        fraction = self._count / self._count.sum()
        shapes = self._shape(memories[:, None])
        shapes -= (shapes @ fraction)[:, None]
        excess = weight @ (self._power / (self._power @ fraction + 1e-300)[:, None] - 1)
        match = shapes @ (self._count * excess)
        norm = np.sum(weight**2) * (shapes**2 @ self._count) + 1e-300
        best = np.argmax(match / np.sqrt(norm))
        share = np.clip(match[best] / norm[best], 0.02, 0.95)
        return float(match[best] / np.sqrt(2 * norm[best])), float(share), float(memories[best])

    def refine(self, family: Family[Shares], random: Array, noise: Array) -> tuple[Array, Array]:
        """Improve the family's starting share and memory, and the variances, by Fisher scoring."""
        theta, level = family.start, np.log1p(random / noise)
        power = self._power / noise[:, None]
        for _ in range(_N_STEPS):
            (share, memory), ratio = theta, np.expm1(level)[:, None]
            shape, shifted = self._shape(np.array([[memory], [memory + 1e-6]]))
            spectrum = 1 + share * (shape - 1)
            expected = 1 + ratio * spectrum
            slopes = (
                (1 + ratio) * spectrum,
                ratio * (shape - 1),
                ratio * share * (shifted - shape) / 1e-6,
            )
            jacobian = np.stack(slopes, axis=1) / expected[:, None]
            weighted = jacobian * self._count
            gradient = np.einsum("kib,kb->ki", weighted, 1 - power / expected)
            information = weighted @ jacobian.transpose(0, 2, 1)
            theta_step, level_step, _ = newton_step(family, theta, level, gradient, information)
            theta, level = (
                np.clip(theta + theta_step, family.lower, family.upper),
                level + level_step,
            )
        return theta, noise * np.expm1(level)

    def _shape(self, memory: Array) -> Array:
        link = (-np.expm1(-memory)) ** self._spacing
        return (1 - link**2) / (1 + link**2 - 2 * link * self._cosine)
