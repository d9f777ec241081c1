"""A test of a surface by its largest cluster, against simulated errors of the same fit."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.inference.averages import Averages
from xfme._kernels.inference.contrasts import Coefficients, Contrasts
from xfme._kernels.model.selection import N_LEADING
from xfme._kernels.spectra.noise import Noise, coefficient_noise
from xfme._kernels.wavelets.product import GridBasis, grid_shape

_THRESHOLD = 1.96  # that forms clusters, as is usual
_MOST_DRAWS, _MOST_VALUES = 1024, 2**24
_ROUND, _ENOUGH = 128, 20  # drawing stops once so many reach the data (Besag and Clifford 1991)


class ClusterMass:
    """A cluster is a connected set of points with z > 1.96, or z < -1.96. Its mass is sum z².

    A change that is spread over an irregular region escapes every window, but not this. The null
    distribution is Gaussian with the unit's own covariance, and a fixed seed makes it repeatable.
    """

    def __init__(self, selected: Sequence[Averages], basis: GridBasis, noise: Noise) -> None:
        self._contrasts, self._basis, self._noise = Contrasts(selected, basis, noise), basis, noise

    def __call__(self, units: Coefficients) -> Array:
        """The p-values, as (unit, parameter)."""
        values = self._contrasts.pooled(self._contrasts.within_runs(units), units, np.array(True))
        t = np.nan_to_num(values.estimate / np.sqrt(values.variance), posinf=0, neginf=0)
        z = -np.sign(t) * scipy.special.ndtri(scipy.special.stdtr(values.df, -np.abs(t)) + 1e-300)
        observed = self._largest(z.reshape(-1, z.shape[-1])).reshape(z.shape[:2])
        p_values = np.ones(observed.shape)
        for unit, parameter in np.argwhere(observed > 0):
            used = units.leading[unit] >= 0
            p_values[unit, parameter] = self._simulate(
                observed[unit, parameter],
                np.sqrt(units.covariance[unit, parameter, parameter]),
                units.leading[unit, used].astype(int),
                units.coupling[unit, parameter][np.ix_(used, used)],
            )
        return p_values

    def _simulate(self, observed: float, error: Array, leading: Array, coupling: Array) -> float:
        noise, white = _standard_draws(self._basis, self._noise)
        eigenvalues, vectors = np.linalg.eigh(coupling.astype(float))
        root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
        squares, reached, count = np.zeros(1), 0, 0
        while count < len(noise) and reached < _ENOUGH:
            draws = noise[count : count + _ROUND].copy()
            draws[:, leading] = white[count : count + _ROUND, : len(leading)] @ root
            errors = self._contrasts.estimate(draws * (error / error.max()).astype(draws.dtype))
            count += len(draws)
            squares = squares + np.einsum("ij,ij->j", errors, errors)
            reached += int(np.sum(self._largest(errors / np.sqrt(squares / count)) >= observed))
        return (reached + 1) / (count + 1)

    def _largest(self, z: Array) -> Array:
        """The largest mass in each flattened grid."""
        grids, largest = z.reshape(len(z), *self._contrasts.shape), np.zeros(len(z))
        touching = scipy.ndimage.generate_binary_structure(grids.ndim, 1)
        touching[[0, 2]] = False  # the grids are apart
        for beyond in (grids > _THRESHOLD, grids < -_THRESHOLD):
            label, places = scipy.ndimage.label(beyond, touching)[0].ravel(), np.flatnonzero(beyond)
            mass = np.bincount(label[places], grids.ravel()[places] ** 2)
            np.maximum.at(largest, places // z.shape[1], mass[label[places]])
        return largest


@lru_cache(maxsize=2)
def _standard_draws(basis: GridBasis, noise: Noise) -> tuple[Array, Array]:
    """Coefficients of the noise with unit variance, and white values for the leading ones."""
    rng, count = np.random.default_rng(0), min(_MOST_DRAWS, _MOST_VALUES // basis.n)
    spread = np.sqrt(coefficient_noise(noise, basis)[0])
    rounds = [
        (basis.forward(noise.draw(rng, _ROUND, *grid_shape(basis))) / spread).astype(np.float32)
        for _ in range(count // _ROUND)
    ]
    return np.concatenate(rounds), rng.standard_normal((count, N_LEADING))
