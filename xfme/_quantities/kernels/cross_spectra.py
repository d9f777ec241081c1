"""Each replicate's unbiased multitaper coherency between pairs of channels, and its noise."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._quantities.kernels.fourier import Periodogram, Taper, get_tapers, working_dtype
from xfme._quantities.kernels.noise import (
    Noise,
    Representation,
    canonical_correlations,
    coefficient_noise,
    octaves,
)
from xfme._wavelets.kernels.basis import along_axes

_TABLE_SIZE = 4096
_CACHED_VALUES = 2**15  # of one channel's amplitudes
_LEAST_INCOHERENCE = 1e-3  # 1 - |coherency|², below which the noise is taken to fall no further
_LOWEST_BAND = 32  # bins; in a narrower one, a high coherency is too skewed to show an outlier
_FIRST_FINE = 64  # coefficient
_IDENTICAL = 1e-9  # a mean square, over the noise at zero coherence, that only rounding leaves


def coherency(series: Array, pairs: Array, periodogram: Periodogram) -> Array:
    """Compute each replicate's bias-corrected multitaper coherency for pairs of channels.

    Series (..., channel, replicate, time) become (..., pair, replicate, part and frequency).

    A replicate's sample coherency r over K tapers is biased toward zero, and
    r 2F1(1/2, 1/2; K - 1; 1 - |r|²) is not (Olkin and Pratt 1958 give the real case). The real
    parts come first, and then the imaginary ones. The first channel is conjugated, as in
    `scipy.signal.csd`. Each channel is transformed once.
    """
    *batch, _, n_replicates, _ = series.shape
    n_bins = periodogram.stop - periodogram.start
    dtype = working_dtype(series.dtype)
    out = np.empty((*batch, len(pairs), n_replicates, 2, n_bins), dtype)
    step = max(1, _CACHED_VALUES // (n_bins * periodogram.n_tapers))
    table = _bias_factors(periodogram.n_tapers).astype(dtype)
    with np.errstate(all="ignore"):
        for unit in np.ndindex(*batch):
            for rows in (slice(start, start + step) for start in range(0, n_replicates, step)):
                amplitudes = periodogram.amplitudes(series[unit][:, rows])
                amplitudes /= np.sqrt(np.sum(np.abs(amplitudes) ** 2, axis=1, keepdims=True))
                conjugates = amplitudes.conj()
                for target, (first, second) in zip(out[unit], pairs, strict=True):
                    r = np.sum(conjugates[first] * amplitudes[second], axis=0)
                    r *= _interpolate(table, np.abs(r))
                    target[rows, 0] = r.real
                    target[rows, 1] = r.imag
    return out.reshape(*out.shape[:-2], -1)


@lru_cache(maxsize=16)
def coherency_noise(taper: Taper, n_tapers: int, n_samples: int, stride: int = 1) -> Noise:
    """Return the sampling noise of a coherency's real or imaginary part, at zero coherence.

    The two parts are then uncorrelated.
    """
    tapers = get_tapers(taper, n_tapers, n_samples)
    correlation = np.mean(canonical_correlations(tapers, stride=stride) ** 2, axis=1)
    correlation[0] = 1
    # Then |r|² has the beta distribution (1, K - 1).
    squares = scipy.special.betaincinv(
        1, n_tapers - 1, (np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE
    )
    factor = _interpolate(_bias_factors(n_tapers), np.sqrt(squares))
    return Noise.trimmed(np.mean(squares * factor**2) / 2 * correlation[None])


def relative_variances(squared: Array, n_tapers: int) -> Array:
    """Return a coherency's noise variances along and across its phase, as ratios.

    Each is the variance at the squared coherence c, over that at zero coherence.

    They are about (1 - c)² / (1 - 2 c / n) and (1 - c) / (1 - c / n), where n = 2 K - 1.
    """
    c = squared
    n = 2 * n_tapers - 1
    return np.array([(1 - c) ** 2 / (1 - 2 * c / n), (1 - c) / (1 - c / n)])


@dataclass(frozen=True, eq=False)
class CoherencyCurves(Representation):
    """The real and the imaginary part, whose noise falls as the coherence rises."""

    n_tapers: int = 5

    def noise_variance(self, mean: Array, mean_square: Array, df: Array) -> Array:
        """Return the noise variance of each coefficient, given the unit's mean coherency.

        The noise at each frequency is averaged over the support of the coefficient's wavelet.
        """
        parts = self.basis.inverse(mean).reshape(len(mean), *self.grid) ** 2
        along_share = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        squared = np.minimum(parts.sum(axis=1, keepdims=True), 1 - _LEAST_INCOHERENCE)
        along, across = relative_variances(squared, self.n_tapers)
        relative = across + along_share * (along - across)
        averaged = along_axes(relative, [self.basis.axes[-1].squared]).reshape(mean.shape)
        noise = averaged[:, self.basis.order] * coefficient_noise(self.noise, self.basis)[0]
        # Dividing by the powers adds a little roughness, which the fine scales show by themselves.
        for scale in np.unique(self.basis.scale[_FIRST_FINE:]):
            members = self.basis.scale == scale
            ratio = np.median(mean_square[:, members] / noise[:, members], axis=1, keepdims=True)
            noise[:, members] *= np.maximum(ratio, 1)
        return noise

    def is_degenerate(self, mean_square: Array) -> Array:
        """Mark the pairs whose two channels are one signal, so that all replicates are equal."""
        return mean_square.mean(axis=1) < _IDENTICAL * self.noise.variance

    @property
    def broad_bands(self) -> Array:
        """Weights (band, coefficient) that give each part's mean over each octave."""
        in_part = self.basis.order // self.grid[1] == np.arange(2)[:, None, None]
        return 2 * (octaves(self.basis, _LOWEST_BAND) * in_part).reshape(-1, self.basis.n)

    @property
    def is_power(self) -> bool:
        """False, since an artefact can move a coherency in either direction."""
        return False


@lru_cache(maxsize=16)
def _bias_factors(n_tapers: int) -> Array:
    """Tabulate the factor that removes the bias of a sample coherency r over K tapers.

    It is 2F1(1/2, 1/2; K - 1; 1 - |r|²), at even steps of |r| from 0 to 1. The last is repeated.
    """
    modulus = np.clip(np.arange(_TABLE_SIZE + 2), 0.5, _TABLE_SIZE) / _TABLE_SIZE
    return scipy.special.hyp2f1(0.5, 0.5, n_tapers - 1, 1 - modulus**2)


def _interpolate(table: Array, modulus: Array) -> Array:
    """Interpolate linearly in the table of `_bias_factors`."""
    place = modulus * _TABLE_SIZE
    below = np.floor(place)
    index = below.astype(np.intp)
    lower = table.take(index, mode="clip")
    return lower + (place - below) * (table[1:].take(index, mode="clip") - lower)
