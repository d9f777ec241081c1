"""The sampling noise of a curve, and what it becomes in a wavelet basis."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from xfme._kernels import Array, Sparse
from xfme._kernels.spectra.tapers import Taper, get_tapers
from xfme._kernels.wavelets.basis import Basis

_NEGLIGIBLE = 1e-4  # correlation between bins
_SERIES_TERMS = 400
_MOST_KURTOSIS = 3.0  # multitapers' dips are wide; their finest scale shows no more than this
_OWN_SCALES = 3  # so many fine scales get a noise estimate of their own...
_OWN_SCALE_SIZE = 64  # ...if they have this many coefficients


@dataclass(frozen=True)
class Noise:
    """Stationary noise along a curve. The default is Gaussian, white, and of unknown size."""

    autocovariance: tuple[float, ...] = (1.0,)
    third_cumulant: float = 0.0
    fourth_cumulant: float = 0.0
    known: bool = False

    def covariance(self, n: int) -> Sparse:
        """The banded covariance matrix of `n` neighbouring points."""
        values = self.autocovariance[:n]
        lags = range(1 - len(values), len(values))
        bands = [values[abs(lag)] for lag in lags]
        return scipy.sparse.csr_array(scipy.sparse.diags(bands, lags, shape=(n, n)))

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
def coefficient_noise(noise: Noise, basis: Basis) -> tuple[Array, Array]:
    """The variance and the excess kurtosis of each coefficient's noise.

    The kurtosis neglects cumulants between bins: a log-periodogram's deep dips are isolated.
    """
    functions = basis.matrix
    variance = (functions @ noise.covariance(basis.n)).multiply(functions).sum(axis=1)
    kurtosis = noise.fourth_cumulant * functions.power(4).sum(axis=1) / variance**2
    return variance, np.minimum(kurtosis, _MOST_KURTOSIS)


def estimate_noise(mean_square: Array, df: int, scale: Array, floor: float) -> Array:
    """Estimate each coefficient's noise variance from the median of the fine scales.

    Coarser scales, where the random effects live, inherit from the last fine one.
    """
    chi_square_median = scipy.special.chdtri(df, 0.5) / df
    variance = np.empty(len(scale))
    for level in range(scale[-1], scale[-1] - _OWN_SCALES, -1):
        members = scale == level
        if level < scale[-1] and members.sum() < _OWN_SCALE_SIZE:
            break
        variance[scale <= level] = np.median(mean_square[members]) / chi_square_median
    return np.maximum(variance, floor)
