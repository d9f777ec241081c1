"""Least-squares moments of every coefficient, and the choice of those with a random effect."""

from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.model.design import Design
from xfme._kernels.spectra.noise import Noise, coefficient_noise, estimate_noise
from xfme._kernels.wavelets.basis import Basis
from xfme._kernels.wavelets.thresholds import false_discovery

N_LEADING = 64

_Q = 0.01
_NOISE_TOLERANCE = 1.1  # recordings match the theory of the noise only to within a tenth
_N_ALWAYS_OWN = 32
_MOST_INFORMATIVE_VALUES = 2**20
_CACHED_VALUES = 2**17


class Moments(NamedTuple):
    """The least-squares fit of some coefficients."""

    estimate: Array  # (column of the design, coefficient)
    squares: Array  # of the residuals
    slow_squares: Array  # the part of them that lies between blocks
    replicate_squares: Array  # (replicate,), summed over these coefficients


class Selection(NamedTuple):
    """The moments of a whole unit, and the coefficients that need the correlation."""

    moments: Moments
    noise: Array
    kurtosis: Array
    chosen: Array  # marks the coefficients with a random effect
    informative: Array  # indices of the strongest of them, which determine the structure
    leading: Array  # indices of those and more, whose correlation with each other is measured

    @classmethod
    def of(
        cls, moments: Moments, noise: Array, kurtosis: Array, chosen: Array, n: int
    ) -> "Selection":
        """With very many replicates, fewer coefficients are taken: their residuals are held."""
        ratio = moments.squares / noise
        strength = ratio + ratio.max() * chosen
        room = int(np.clip(_MOST_INFORMATIVE_VALUES // n, 2, N_LEADING))
        leading = strongest(with_coarse(chosen), strength, min(4 * room, N_LEADING))
        return cls(moments, noise, kurtosis, chosen, strongest(chosen, strength, room), leading)


def residuals(y: Array, design: Design) -> tuple[Array, Array]:
    """Return the least-squares estimates and residuals of y (replicate, coefficient)."""
    used = y if design.valid.all() else y[design.valid]
    first = used[0]
    residual = used - first  # single precision then suffices, whatever the level
    x = design.x.astype(y.dtype)
    estimate = x @ residual
    step = max(1, _CACHED_VALUES // max(1, y.shape[1]))
    for start in range(0, design.n, step):
        residual[start : start + step] -= np.dot(x[:, start : start + step].T, estimate)
    return estimate + np.outer(design.x.sum(axis=1), first), residual


def moments(y: Array, design: Design) -> Moments:
    """Summarize coefficients y (replicate, coefficient)."""
    estimate, residual = residuals(y, design)
    slow_squares = np.sum(design.slow_part(residual) ** 2, axis=0)
    np.square(residual, out=residual)
    ones = np.ones(max(residual.shape), y.dtype)
    parts = np.split(residual, range(1024, design.n, 1024))  # short sums keep rounding small
    squares = np.sum([ones[: len(part)] @ part for part in parts], axis=0, dtype=float)
    return Moments(estimate, squares, slow_squares, residual @ ones[: y.shape[1]])


def select(parts: list[Moments], design: Design, noise: Noise, basis: Basis) -> Selection:
    """Choose the coefficients that vary more than noise does, overall or between blocks."""
    estimate, squares, slow_squares, replicate_squares = zip(*parts, strict=True)
    whole = Moments(
        np.hstack(estimate),
        np.hstack(squares),
        np.hstack(slow_squares),
        np.sum(replicate_squares, axis=0, dtype=float),
    )
    mean_square = whole.squares / design.df
    variance, kurtosis = coefficient_noise(noise, basis)
    if not noise.known:
        floor = max(1e-10 * mean_square.max(), 1e-16 * np.mean(whole.estimate**2), 1e-100)
        variance = estimate_noise(mean_square, design.df, basis.scale, floor)
    bound = _NOISE_TOLERANCE * variance
    p_value = _exceeds(mean_square / bound, effective_df(design.df, kurtosis, design.n))
    slow_df = design.strata_df[0]
    if 0 < slow_df < design.df:
        slow = _exceeds(
            whole.slow_squares / slow_df / bound, effective_df(slow_df, kurtosis, design.n)
        )
        p_value = 2 * np.minimum(p_value, slow)
    return Selection.of(whole, variance, kurtosis, false_discovery(p_value, _Q), design.n)


def with_coarse(chosen: Array, count: int = _N_ALWAYS_OWN) -> Array:
    """Add the coarse coefficients, which vary in most recordings even where no test shows it."""
    return chosen | (np.arange(len(chosen)) < count)


def strongest(among: Array, strength: Array, room: int = N_LEADING) -> Array:
    """The increasing indices of the strongest among some coefficients."""
    return np.sort(np.flatnonzero(among)[np.argsort(-strength[among], kind="stable")[:room]])


def effective_df(df: float, kurtosis: Array, n: int) -> Array:
    """Of the chi-square that varies as much as a mean square of `n` heavy-tailed values."""
    return 1 / (1 / df + kurtosis / (2 * n))


def _exceeds(ratio: Array, df: Array) -> Array:
    return scipy.special.chdtrc(df, df * ratio)
