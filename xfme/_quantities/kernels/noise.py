"""The sampling noise of a curve, and its `Representation` with that noise in a wavelet basis.

The noise is stationary except near 0 Hz and Nyquist. Within a taper's bandwidth of either, an
amplitude overlaps its own mirror image, and detrending takes part of it. A power is then a sum of
squares of unequal, correlated normals.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from xfme._arrays import Array, Sparse
from xfme._quantities.kernels.fourier import Periodogram, Taper, get_tapers
from xfme._wavelets.kernels.basis import GridBasis, along_axes, grid_shape, outer

NOISE_TOLERANCE = 1.1  # recordings match the theory of the noise only to within a tenth

# The stationary noise.
_LOWEST_BAND = 8  # points; a narrower band is too noisy to show an artefact

_NEGLIGIBLE = 1e-4  # correlation between bins
_N_STATIONARY_TERMS = 400  # of the series for the covariance of two logs
_MOST_KURTOSIS = 3.0  # multitapers' dips are wide; their finest scale shows no more than this
_OWN_SCALES = 3  # so many fine scales get a noise estimate of their own...
_OWN_SCALE_SIZE = 64  # ...if they have this many coefficients

# What 0 Hz and Nyquist add. Beyond the first two limits, it is left out.
_MOST_EDGE_AMPLITUDES = 1024
_MOST_EDGE_VALUES = 2**22  # amplitudes times samples
_LOG_RATES = np.linspace(-25, 40, 651)  # the grid on which `_log_variance` integrates
_EDGE_TERMS = np.arange(1, 101)  # of the same series


@dataclass(frozen=True)
class Noise:
    """Stationary noise along a curve. The default is Gaussian, white, and of unknown size."""

    # By lag. On a grid of two axes, a row of these for each lag along the first.
    autocovariance: tuple[float, ...] | tuple[tuple[float, ...], ...] = (1.0,)
    third_cumulant: float = 0.0
    fourth_cumulant: float = 0.0
    known: bool = False

    @classmethod
    def trimmed(cls, autocovariance: Array, third: float = 0.0, fourth: float = 0.0) -> "Noise":
        """Build noise of known size, dropping the lags at which it is negligible."""
        ends = np.argwhere(autocovariance > _NEGLIGIBLE * autocovariance.flat[0]).max(axis=0) + 1
        return cls(_frozen(autocovariance[tuple(map(slice, ends))].tolist()), third, fourth, True)

    @classmethod
    def from_json(cls, text: str) -> "Noise":
        """Rebuild the noise from the text that a stored fit keeps."""
        fields = json.loads(text)
        return cls(**(fields | {"autocovariance": _frozen(fields["autocovariance"])}))

    @property
    def variance(self) -> float:
        """The noise variance at a single point."""
        return float(np.ravel(self.autocovariance)[0])

    @property
    def n_lags(self) -> tuple[int, ...]:
        """The number of lags with a nonzero autocovariance, along each axis."""
        return np.shape(self.autocovariance)

    def variances(self, lag_products: list[Array]) -> Array:
        """Return the noise variances of weighted sums of a curve's points.

        Each axis has some rows of weights, given by their `lag_products`. The result has a value
        for each combination of one row from every axis.
        """
        return along_axes(np.array(self.autocovariance), [part.T for part in lag_products]).ravel()

    def draw(self, rng: np.random.Generator, n_curves: int, *shape: int) -> Array:
        """Draw flattened Gaussian curves with this autocovariance, by embedding it in a torus."""
        sizes = [
            scipy.fft.next_fast_len(n + 2 * lags, real=True)
            for n, lags in zip(shape, self.n_lags, strict=True)
        ]
        cosines = [
            np.cos(np.outer(np.arange(lags), 2 * np.pi * np.arange(size) / size))
            * (1 + (np.arange(lags) > 0))[:, None]
            for lags, size in zip(self.n_lags, sizes, strict=True)
        ]
        spectrum = along_axes(np.array(self.autocovariance), cosines)[..., : sizes[-1] // 2 + 1]
        white = scipy.fft.rfftn(rng.standard_normal((n_curves, *sizes)), sizes)
        curves = scipy.fft.irfftn(white * np.sqrt(np.maximum(spectrum, 0)), sizes)
        return curves[:, *map(slice, shape)].reshape(n_curves, -1)


@lru_cache(maxsize=16)
def periodogram_noise(
    taper: Taper, n_tapers: int, n_samples: int, stride: int = 1, step: int | None = None
) -> Noise:
    """Return the autocovariance and the cumulants of a log-periodogram's sampling noise.

    Every `stride`-th bin is kept. With `step`, it is that of windows so many samples apart.

    With K tapers, two ordinates hold K complex Gaussian amplitudes each. If their squared
    canonical correlations are r, the logs of the two powers have covariance sum over m >= 1 of
    h_m(r) B(m, K)^2, where h_m is the complete symmetric polynomial and B the beta function.
    One taper makes that the dilogarithm of r.
    """
    tapers = get_tapers(taper, n_tapers, n_samples)
    shifts = range(0, n_samples, step or n_samples)
    squares = np.array([canonical_correlations(tapers, shift, stride) for shift in shifts]) ** 2
    # The powers of z in the product of 1 / (1 - r z) have h_m(r) as their coefficients.
    symmetric = np.zeros((_N_STATIONARY_TERMS + 1, *squares.shape[:2]))
    symmetric[0] = 1
    for correlation in np.moveaxis(squares, -1, 0):
        for m in range(1, _N_STATIONARY_TERMS + 1):
            symmetric[m] += correlation * symmetric[m - 1]
    weights = scipy.special.beta(np.arange(1, _N_STATIONARY_TERMS + 1), n_tapers) ** 2
    values = np.tensordot(weights, symmetric[1:], 1)
    values[0, 0], third, fourth = scipy.special.polygamma([1, 2, 3], n_tapers).tolist()
    return Noise.trimmed(values if step else values[0], third, fourth)


def canonical_correlations(tapers: Array, shift: int = 0, stride: int = 1) -> Array:
    """Return the canonical correlations between the tapered Fourier amplitudes of two bins.

    The bins are in windows `shift` samples apart. The result is (lag in frequency, taper).

    They are the singular values of the tapers' cross-ambiguity functions. A lag of 0 at a shift
    of 0 gets zeros.
    """
    n_tapers, n_samples = tapers.shape
    lags = slice(0, min(n_samples // 2, 32 + 4 * n_tapers), stride)
    later = tapers[:, shift:]
    earlier = tapers[:, : n_samples - shift]
    overlaps = np.stack([scipy.fft.rfft(one * earlier, n_samples)[:, lags] for one in later])
    values = np.linalg.svd(overlaps.transpose(2, 0, 1), compute_uv=False)
    values[0] *= shift > 0
    return values


@lru_cache(maxsize=16)
def coefficient_noise(noise: Noise, basis: GridBasis) -> tuple[Array, Array]:
    """Return the variance and the excess kurtosis of each coefficient's noise.

    The kurtosis neglects cumulants between bins: a log-periodogram's deep dips are isolated.
    """
    axes = zip(basis.axes, noise.n_lags, strict=True)
    variance = noise.variances([lag_products(axis.matrix, count) for axis, count in axes])
    fourth_powers = outer([axis.matrix.power(4).sum(axis=1) for axis in basis.axes])
    variance = variance[basis.order]
    fourth_powers = fourth_powers[basis.order]
    kurtosis = noise.fourth_cumulant * fourth_powers / variance**2
    return variance, np.minimum(kurtosis, _MOST_KURTOSIS)


def lag_products(rows: Sparse, n_lags: int) -> Array:
    """Sum w_i w_j over |i - j| = h, for each row w and lag h.

    Times the autocovariance, these give the variance of w'y.
    """
    columns = scipy.sparse.csc_array(rows)
    n = rows.shape[1]
    sums = np.zeros((rows.shape[0], n_lags))
    for lag in range(min(n_lags, n)):
        products = columns[:, lag:].multiply(columns[:, : n - lag])
        sums[:, lag] = products.sum(axis=1) * (1 + (lag > 0))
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


def _frozen(values: list[Any]) -> tuple[Any, ...]:
    """Turn nested lists into tuples, which can be hashed."""
    return tuple(tuple(row) if isinstance(row, list) else row for row in values)


@lru_cache(maxsize=16)
def edge_variance(
    periodogram: Periodogram, step: int | None, noise: Noise, basis: GridBasis
) -> Array:
    """Return the noise variance that 0 Hz and Nyquist add to each wavelet coefficient.

    `step` is the distance between a spectrogram's windows, in samples.

    Each log has its exact variance. For two logs, 1 less their correlation is that of the interior,
    times the factor by which the ends would change it if their canonical correlations were equal.
    """
    n = periodogram.n_samples
    n_tapers = periodogram.n_tapers
    bins = np.arange(periodogram.start, periodogram.stop)
    places = np.flatnonzero(np.minimum(bins, n / 2 - bins) <= 2 * n_tapers + 4)
    size = 2 * n_tapers * len(places)
    if not 0 < size <= min(_MOST_EDGE_AMPLITUDES, _MOST_EDGE_VALUES // n):
        return np.zeros(basis.n)
    waves = (
        periodogram.tapers * np.exp(2j * np.pi * np.outer(bins[places], np.arange(n)) / n)[:, None]
    )
    real = periodogram.detrended(np.concatenate([waves.real, waves.imag], axis=1))
    spread = np.sqrt(_log_variance(np.linalg.eigvalsh(real @ real.swapaxes(1, 2))))
    distance = np.abs(np.subtract.outer(places, places))
    stationary = np.atleast_2d(noise.autocovariance)
    stationary = np.pad(stationary, [(0, 0), (0, len(bins))])[:, distance]
    functions = basis.axes[-1].matrix[:, places].toarray()
    added = []
    for lag, interior in enumerate(stationary):
        shift = lag * (step or 0)
        near, far = (1 - _log_correlation(rows, shift, n_tapers) for rows in (real, waves))
        decorrelation = (1 - interior / noise.variance) * near / np.maximum(far, 1e-6)
        covariance = (1 - decorrelation) * np.outer(spread, spread)
        added.append(np.vecdot(functions @ (covariance - interior), functions))
    if len(basis.axes) == 1:
        return added[0]
    in_time = lag_products(basis.axes[0].matrix, len(added))
    return (in_time @ np.array(added)).ravel()[basis.order]


def _log_variance(weights: Array) -> Array:
    """Return the variance of log P, for a weighted sum P = sum w z² of squared normals.

    It is integrated numerically: for a standard exponential E, the ratio E / P exceeds t with
    probability prod (1 + 2 w t)^-1/2.
    """
    rates = np.exp(_LOG_RATES)[:, None, None]
    survival = np.exp(-np.log1p(2 * rates * np.maximum(weights, 0)).sum(axis=-1) / 2)
    mass = -np.diff(survival, axis=0)
    logs = (_LOG_RATES[1:] + _LOG_RATES[:-1]) / 2
    return logs**2 @ mass - (logs @ mass) ** 2 - np.pi**2 / 6


def _log_correlation(rows: Array, shift: int, n_tapers: int) -> Array:
    """Return the correlations between the log-powers of two windows `shift` samples apart.

    `rows` (bin, amplitude, sample) holds the weights that give each bin's Fourier amplitudes.
    """
    n_bins, count, n = rows.shape
    flat = rows.reshape(-1, n)
    cross = np.abs(flat[:, shift:] @ flat[:, : n - shift].conj().T) ** 2
    size = np.linalg.norm(rows @ rows.conj().swapaxes(1, 2), axis=(1, 2))
    of_powers = cross.reshape(n_bins, count, n_bins, count).sum(axis=(1, 3)) / np.outer(size, size)
    terms = (
        scipy.special.binom(_EDGE_TERMS + n_tapers - 1, _EDGE_TERMS)
        * scipy.special.beta(_EDGE_TERMS, n_tapers) ** 2
    )
    return of_powers[..., None] ** _EDGE_TERMS @ terms / terms.sum()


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
    def may_be_weighted(self) -> bool:
        """Whether the estimates may weigh the replicates by their correlation."""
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
