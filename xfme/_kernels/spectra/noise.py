"""The sampling noise of a curve, and what it becomes in a wavelet basis."""

import json
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from xfme._kernels import Array, Sparse
from xfme._kernels.spectra.tapers import Taper, get_tapers
from xfme._kernels.wavelets.product import GridBasis, along_axes, outer

_NEGLIGIBLE = 1e-4  # correlation between bins
_SERIES_TERMS = 400
_MOST_KURTOSIS = 3.0  # multitapers' dips are wide; their finest scale shows no more than this
_OWN_SCALES = 3  # so many fine scales get a noise estimate of their own...
_OWN_SCALE_SIZE = 64  # ...if they have this many coefficients


@dataclass(frozen=True)
class Noise:
    """Stationary noise along a curve. The default is Gaussian, white, and of unknown size."""

    # By lag. On a grid of two axes, a row of these for each lag along the first.
    autocovariance: tuple[float, ...] | tuple[tuple[float, ...], ...] = (1.0,)
    third_cumulant: float = 0.0
    fourth_cumulant: float = 0.0
    known: bool = False

    @classmethod
    def from_json(cls, text: str) -> "Noise":
        fields = json.loads(text)
        values = [tuple(row) if isinstance(row, list) else row for row in fields["autocovariance"]]
        return cls(**(fields | {"autocovariance": tuple(values)}))

    @property
    def variance(self) -> float:
        return float(np.ravel(self.autocovariance)[0])

    @property
    def n_lags(self) -> tuple[int, ...]:
        return np.shape(self.autocovariance)

    def variances(self, lag_products: list[Array]) -> Array:
        """Of the flattened products of one weighted sum for each axis; see `lag_products`."""
        return along_axes(np.array(self.autocovariance), [part.T for part in lag_products]).ravel()

    def draw(self, rng: np.random.Generator, n_curves: int, n: int) -> Array:
        """Draw Gaussian curves with this autocovariance, by embedding it in a circle."""
        values = np.array(self.autocovariance)
        size = scipy.fft.next_fast_len(n + 2 * len(values), real=True)
        spectrum = np.maximum(2 * scipy.fft.rfft(values, size).real - values[0], 0)
        white = scipy.fft.rfft(rng.standard_normal((n_curves, size)))
        return scipy.fft.irfft(white * np.sqrt(spectrum), size)[:, :n]


@lru_cache(maxsize=16)
def periodogram_noise(taper: Taper, n_tapers: int, n_samples: int, stride: int = 1) -> Noise:
    """The noise of a log-periodogram, read at every `stride`-th bin.

    With K tapers, two bins hold K complex Gaussian amplitudes each. If their squared canonical
    correlations are r, the logs of the two powers have covariance sum over m >= 1 of
    h_m(r) B(m, K)^2, where h_m is the complete symmetric polynomial and B the beta function.
    One taper makes that the dilogarithm of r.
    """
    tapers = get_tapers(taper, n_tapers, n_samples)
    n_lags = min(n_samples // 2, 32 + 4 * n_tapers)
    overlaps = np.stack([scipy.fft.rfft(one * tapers)[:, stride:n_lags:stride] for one in tapers])
    weights = scipy.special.beta(np.arange(1, _SERIES_TERMS + 1), n_tapers) ** 2
    variance, third, fourth = scipy.special.polygamma([1, 2, 3], n_tapers).tolist()
    values = [variance]
    for correlations in np.linalg.svd(overlaps.transpose(2, 0, 1), compute_uv=False):
        symmetric = np.eye(1, _SERIES_TERMS + 1)[0]
        for correlation in correlations:
            powers = correlation ** (2 * np.arange(len(symmetric)))
            symmetric = np.convolve(symmetric, powers[powers > 1e-30])[: len(symmetric)]
        values.append(float(symmetric[1:] @ weights))
    last = np.flatnonzero(np.array(values) > _NEGLIGIBLE * variance)[-1]
    return Noise(tuple(values[: last + 1]), third, fourth, known=True)


@lru_cache(maxsize=16)
def coefficient_noise(noise: Noise, basis: GridBasis) -> tuple[Array, Array]:
    """The variance and the excess kurtosis of each coefficient's noise.

    The kurtosis neglects cumulants between bins: a log-periodogram's deep dips are isolated.
    """
    axes = zip(basis.axes, noise.n_lags, strict=True)
    variance = noise.variances([lag_products(axis.matrix, count) for axis, count in axes])
    fourth_powers = outer([axis.matrix.power(4).sum(axis=1) for axis in basis.axes])
    variance, fourth_powers = variance[basis.order], fourth_powers[basis.order]
    kurtosis = noise.fourth_cumulant * fourth_powers / variance**2
    return variance, np.minimum(kurtosis, _MOST_KURTOSIS)


def lag_products(rows: Sparse, n_lags: int) -> Array:
    """For each row w and lag h, the sum of w_i w_j over |i - j| = h.

    Times the autocovariance, these give the variance of w'y.
    """
    columns, n = scipy.sparse.csc_array(rows), rows.shape[1]
    sums = np.zeros((rows.shape[0], n_lags))
    for lag in range(min(n_lags, n)):
        sums[:, lag] = columns[:, lag:].multiply(columns[:, : n - lag]).sum(axis=1) * (
            1 + (lag > 0)
        )
    return sums


def estimate_noise(mean_square: Array, df: Array, scale: Array) -> Array:
    """Estimate noise variances (unit, coefficient) from the median of the fine scales.

    Coarser scales, where the random effects live, inherit from the last fine one.
    """
    chi_square_median = scipy.special.chdtri(df, 0.5) / df
    variance = np.empty(mean_square.shape)
    for level in range(scale[-1], scale[-1] - _OWN_SCALES, -1):
        members = scale == level
        if level < scale[-1] and members.sum() < _OWN_SCALE_SIZE:
            break
        median = np.median(mean_square[:, members], axis=1)
        variance[:, scale <= level] = (median / chi_square_median)[:, None]
    return variance
