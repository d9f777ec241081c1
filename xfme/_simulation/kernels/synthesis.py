"""Draw series with given log-spectra (Algorithm 1 of the paper), and define the scenarios."""

from dataclasses import dataclass

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._model.kernels.free_correlation import Dense
from xfme._wavelets.kernels.basis import Basis, combine

SEEDED_REPLICATES = 1024  # each run of so many replicates has a noise stream of its own

# The random effects of the paper's section 6.2.
_RANDOM_SCALES = 4  # the coarsest scales, which alone have them
_LEVEL_VARIANCE = 0.5  # of a curve's mean


def peaked_spectrum(cycles: Array) -> Array:
    """Return a smooth 1/f log-spectrum with one peak, at a 25th of the sampling rate."""
    return -np.log(cycles + 0.01) + 1.5 * np.exp(-0.5 * ((cycles - 0.04) / 0.008) ** 2)


def arma_coefficients(basis: Basis) -> Array:
    """Return the sparse wavelet coefficients of the paper's ARMA(2, 2) log-spectrum.

    The spectrum is zero at frequency 1/4, so it is read half a bin off the Fourier grid.
    """
    shift = np.exp(-1j * np.pi * (np.arange(basis.n) + 0.5) / basis.n)
    transfer = (1 + shift**2) / (1 + 0.2 * shift + 0.9 * shift**2)
    coefficients = basis.forward(2 * np.log(np.maximum(np.abs(transfer), 1e-3 / basis.n)))
    return np.where(np.abs(coefficients) < basis.n**-0.5, 0, coefficients)


def paper_variances(basis: Basis) -> Array:
    """Return the random variances of the paper's section 6.2, on the orthonormal scale."""
    variance = _LEVEL_VARIANCE * basis.n * np.where(basis.scale < 0, 1, 2.0 ** (-basis.scale - 2))
    return np.where(basis.scale < _RANDOM_SCALES, variance, 0)


def block_correlation(n_replicates: int) -> Array:
    """Return the paper's block correlation: 0.9 within the first half of the replicates."""
    matrix = np.zeros((n_replicates, n_replicates))
    matrix[: n_replicates // 2, : n_replicates // 2] = 0.9
    np.fill_diagonal(matrix, 1)
    return matrix


def contour_correlation(n_replicates: int) -> Array:
    """Return the paper's contour correlation, which falls with each layer of 8 replicates."""
    if n_replicates < 16:
        raise XfmeError(
            f"The contour correlation needs at least 16 replicates, not {n_replicates}."
        )
    layer = np.maximum(np.arange(n_replicates) // 8 + 1, 2)
    matrix = np.maximum(1 - np.maximum.outer(layer, layer) ** 2 / n_replicates, 0)
    np.fill_diagonal(matrix, 1)
    return matrix


def lfp_spectrum(hertz: Array) -> Array:
    """Return an invented LFP log-spectrum: 1/f, two peaks, and notches at 60 and 180 Hz."""
    bumps = [(1.0, 11, 2.5), (0.6, 24, 4), (-2.0, 60, 1.2), (-1.5, 180, 1.2)]
    return (
        6
        - 1.7 * np.log(hertz + 2)
        + sum(
            height * np.exp(-0.5 * ((hertz - place) / width) ** 2) for height, place, width in bumps
        )
    )


@dataclass(frozen=True)
class Drift:
    """The correlation share * decay ** distance between `n` replicates."""

    n: int
    share: float = 0.0
    decay: float = 0.0

    @property
    def matrix(self) -> Array:
        """The correlation matrix between the replicates."""
        return scipy.linalg.toeplitz(np.append(1, self.share * self.decay ** np.arange(1, self.n)))


@dataclass(frozen=True, eq=False)
class Population:
    """The distribution of a unit's replicates, on the Fourier bins from 0 below Nyquist."""

    mean: Array  # the log of the one-sided density
    effect: Array
    condition: Array  # (replicate,): the centered multiple of the effect
    random_variance: Array
    structure: Drift | Dense
    basis: Basis
    n_samples: int
    fs: float
    seed: int
    change: Array | None = None  # (sample, bin): added to every replicate's log-spectrum
    coherency: Array | None = None  # (bin,): of each odd unit with the one before it

    def log_spectra(self, unit: int, rows: slice) -> Array:
        """Draw the log-spectra of some replicates. The draws do not depend on which."""
        index = np.flatnonzero(self.random_variance)
        rng = np.random.default_rng([self.seed, unit, 0])
        effects = _correlated(self.structure, rng, len(index), len(self.condition)).T[rows]
        spectra = np.empty((len(effects), self.basis.n))
        design = np.column_stack([np.ones(len(effects)), self.condition[rows]])
        fixed = design, np.stack([self.mean, self.effect])
        combine(self.basis, effects * np.sqrt(self.random_variance[index]), index, fixed, spectra)
        return spectra

    def series(self, unit: int, rows: slice) -> Array:
        """Draw series for `rows`, which start at a multiple of `SEEDED_REPLICATES`."""
        spectra = self.log_spectra(unit, rows)
        runs = np.split(spectra, range(SEEDED_REPLICATES, len(spectra), SEEDED_REPLICATES))
        first = rows.start // SEEDED_REPLICATES + 1
        return np.concatenate([self._synthesize(run, unit, n) for n, run in enumerate(runs, first)])

    def _synthesize(self, log_spectra: Array, unit: int, stream: int) -> Array:
        """Draw Gaussian series with these log-spectra, by the discrete Cramér representation.

        The Nyquist bin repeats its neighbour.
        """
        bins = np.minimum(np.arange(self.n_samples // 2 + 1), self.basis.n - 1)

        def white(number: int) -> Array:
            """Draw one unit's complex Gaussian amplitudes."""
            rng = np.random.default_rng([self.seed, number, stream])
            return rng.standard_normal((len(log_spectra), len(bins), 2)).view(complex)[..., 0]

        draws = white(unit)
        if self.coherency is not None and unit % 2:
            shared = self.coherency[bins]
            draws = (
                shared * white(unit - 1) + np.sqrt(np.maximum(1 - np.abs(shared) ** 2, 0)) * draws
            )
        real = [0, -1] if self.n_samples % 2 == 0 else [0]
        draws[:, real] = np.sqrt(2) * draws[:, real].real
        draws *= np.exp(log_spectra / 2)[:, bins] * np.sqrt(self.n_samples * self.fs / 4)
        if self.change is None:
            return scipy.fft.irfft(draws, self.n_samples)
        # Each wave has an amplitude that changes in time (Priestley 1965).
        draws[:, real] /= 2
        turns = np.outer(np.arange(len(bins)), np.arange(self.n_samples)) / self.n_samples
        waves = np.exp(self.change.T[bins] / 2 + 2j * np.pi * turns)
        return (draws @ waves).real * (2 / self.n_samples)


def _correlated(structure: Drift | Dense, rng: np.random.Generator, count: int, n: int) -> Array:
    """Draw `count` standard Gaussian vectors with the structure's correlation."""
    white = rng.standard_normal((count, n))
    if isinstance(structure, Dense):
        # The symmetric root is unique, so a seed gives the same draws with any eigensolver.
        return white @ structure.vectors * np.sqrt(structure.values) @ structure.vectors.T
    innovations = rng.standard_normal((count, n))
    innovations[:, 1:] *= np.sqrt(1 - structure.decay**2)
    drift = scipy.signal.lfilter([1.0], [1.0, -structure.decay], innovations) if count else white
    return np.sqrt(1 - structure.share) * white + np.sqrt(structure.share) * drift
