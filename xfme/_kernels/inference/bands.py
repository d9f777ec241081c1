"""Pointwise and simultaneous intervals for averages of a fitted curve."""

from functools import lru_cache

import numpy as np
import scipy

from xfme._kernels import Array, Sparse, canonical
from xfme._kernels.inference.contrasts import Coefficients, Contrasts
from xfme._kernels.spectra.noise import Noise, coefficient_noise
from xfme._kernels.wavelets.basis import Basis

_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 2000, 400, 2**24
_LEAST_ALPHA = 0.05  # beyond this level the simulated tail is extrapolated


class Band:
    """Intervals for the averages `on_bins` of any unit's curve."""

    def __init__(
        self, on_bins: Sparse, basis: Basis, noise: Noise, level: float, simultaneous: bool
    ) -> None:
        self._on_bins, self._basis, self._noise = (
            canonical(on_bins.astype(np.float32)),
            basis,
            noise,
        )
        self._contrasts = Contrasts.of(on_bins, basis, noise)
        self._alpha, self._simultaneous = 1 - level, simultaneous

    def __call__(self, unit: Coefficients) -> tuple[Array, Array, Array]:
        """Return the estimate and the lower and upper limits, for the unit's one parameter."""
        values, alpha = self._contrasts.evaluate(unit), self._alpha
        if self._simultaneous and np.isfinite(values.error).all():
            count, quantile = self._effective_count(unit)
            # Further out, exceedances come singly: the count grows as the quantile does. A high
            # level takes a band there, and so do few degrees of freedom.
            growth = np.median(values.half_width(alpha / count) / values.error) / quantile
            alpha /= np.clip(1 + (count - 1) * growth, 1, values.error.size)
        estimate, half_width = values.estimate[0], values.half_width(alpha)[0]
        return estimate, estimate - half_width, estimate + half_width

    def _effective_count(self, unit: Coefficients) -> tuple[float, float]:
        """The divisor that makes Bonferroni's rule exact for Gaussian errors, and its quantile.

        They come from the largest standardized deviation in simulated error curves. Each
        average then gets its own t quantile at the divided level.
        """
        draws = _standard_draws(self._basis, self._noise).copy()
        if len(unit.leading):
            values, vectors = np.linalg.eigh(unit.coupling[0])
            root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
            draws[:, unit.leading] = (
                np.random.default_rng(1).standard_normal((len(root), len(draws))).T @ root
            )
        deviation = np.sqrt(unit.variance[0])
        draws *= (deviation / deviation.max()).astype(draws.dtype)
        errors = self._on_bins @ self._basis.inverse(draws).T
        errors /= np.sqrt(np.mean(errors**2, axis=1, keepdims=True))
        alpha = max(self._alpha, _LEAST_ALPHA)
        largest = float(np.quantile(np.abs(errors).max(axis=0), 1 - alpha))
        return max(alpha / (2 * scipy.special.ndtr(-largest)), 1), largest


@lru_cache(maxsize=2)
def _standard_draws(basis: Basis, noise: Noise) -> Array:
    """Noise coefficients of unit variance. A fixed seed makes a band repeatable."""
    count = min(_MOST_DRAWS, max(_LEAST_DRAWS, _MOST_VALUES // basis.n))
    curves = noise.draw(np.random.default_rng(0), count, basis.n)
    return (basis.forward(curves) / np.sqrt(coefficient_noise(noise, basis)[0])).astype(np.float32)
