"""The one object that says what a replicate becomes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from xfme._arrays import Array
from xfme._quantities.kernels.noise import Noise, coefficient_noise, estimate_noise
from xfme._wavelets.kernels.basis import GridBasis, grid_shape

_LOWEST_BAND = 8  # points; a narrower band is too noisy to show an artefact


@dataclass(frozen=True, eq=False)
class Representation:
    """A replicate as a curve on a grid: the curve's basis, and its sampling noise.

    The stages of a fit and the inference know no more of the data than this.
    """

    basis: GridBasis
    noise: Noise
    dtype: np.dtype[Any]
    to_curve: Callable[[Array], Array] | None = None  # None if the input is curves already
    is_coefficients: bool = False  # whether the input is in the basis already
    edge_variance: Array | float = 0.0  # what each coefficient has beyond the stationary noise

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of a curve."""
        return grid_shape(self.basis)

    def __call__(self, data: Array) -> Array:
        """Turn each replicate's data, along the last axis, into wavelet coefficients.

        Coefficient 0 is NaN for a replicate that cannot be used.
        """
        if self.to_curve:
            return self.basis.forward(self.to_curve(data))
        values = data.astype(self.dtype)
        usable = np.isfinite(values).all(axis=-1) & (values != values[..., :1]).any(axis=-1)
        values[~usable] = np.nan
        return values if self.is_coefficients else self.basis.forward(values)

    def noise_variance(self, mean: Array, mean_square: Array, df: Array) -> Array:
        """Return the noise variance of each (unit, coefficient).

        It comes from theory where the noise is known, and else from the residual mean squares.
        """
        if self.noise.known:
            return np.broadcast_to(
                coefficient_noise(self.noise, self.basis)[0] + self.edge_variance, mean.shape
            )
        floor = np.maximum(1e-10 * mean_square.max(axis=1), 1e-16 * np.mean(mean**2, axis=1))
        estimated = estimate_noise(mean_square, df, self.basis.scale)
        return np.maximum(estimated, floor[:, None] + 1e-100)

    def is_degenerate(self, mean_square: Array) -> Array:
        """Mark the units whose input cannot be fitted for a reason of its kind; here none."""
        return np.zeros(len(mean_square), bool)

    @property
    def is_power(self) -> bool:
        """Whether an artefact raises a curve rather than lowers it."""
        return True

    @property
    def kurtosis(self) -> Array:
        """The excess kurtosis of each coefficient's noise."""
        return coefficient_noise(self.noise, self.basis)[1]

    @property
    def broad_bands(self) -> Array:
        """Weights (band, coefficient) that give a curve's mean over each octave."""
        return octaves(self.basis, _LOWEST_BAND)


@lru_cache(maxsize=16)
def octaves(basis: GridBasis, lowest: int) -> Array:
    """Return weights (band, coefficient) that give a curve's mean over each octave.

    The octaves divide the last axis, and the lowest has about `lowest` points.
    """
    n = basis.axes[-1].n
    n_halvings = max(round(np.log2(n / lowest)), 0)
    edges = np.round(n / 2.0 ** np.arange(n_halvings, 0, -1))
    member = np.eye(n_halvings + 1)[np.searchsorted(edges, np.arange(basis.n) % n, side="right")].T
    return basis.forward(member / member.sum(axis=1, keepdims=True))
