"""Least-squares moments of every coefficient, and which coefficients vary between replicates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.model.cells import CellLayout
from xfme._kernels.model.design import Design
from xfme._kernels.model.runs import Runs
from xfme._kernels.spectra.noise import NOISE_TOLERANCE
from xfme._kernels.wavelets.thresholds import false_discovery

N_COARSE = 32  # for each axis; these vary in most recordings, even where no test shows it
N_LEADING = 64

_Q = 0.01
_MOST_HELD_VALUES = 2**20
_CACHED_VALUES = 2**17


class Moments(NamedTuple):
    """The least-squares fit of some coefficients. Each array is (unit, ..., coefficient)."""

    estimate: Array  # by column of the design
    squares: Array  # of the residuals
    contrasts: Array  # for each term with `Runs` in turn: B r and W r, for the residuals r
    by_cell: Array  # L r, as (unit, cell, parameter, coefficient)
    replicate_squares: Array  # (unit, replicate), summed over these coefficients

    @classmethod
    def join(cls, parts: list["Moments"]) -> "Moments":
        *by_coefficient, by_replicate = zip(*parts, strict=True)
        joined = [np.concatenate(part, axis=-1) if part[1:] else part[0] for part in by_coefficient]
        return cls._make([*joined, np.sum(by_replicate, axis=0, dtype=float)])

    def of_runs(self, runs: Mapping[tuple[int, ...], Runs], term: tuple[int, ...]) -> list[Array]:
        """One term's contrasts between runs and within them."""
        sizes = [n for r in runs.values() for n in (r.between.shape[1], r.within.shape[1])]
        first = 2 * list(runs).index(term)
        return np.split(self.contrasts, np.cumsum(sizes), axis=1)[first : first + 2]


class Selection(NamedTuple):
    """The moments of whole units, and the sets of coefficients. Each is (unit, coefficient)."""

    moments: Moments
    noise: Array
    kurtosis: Array  # (coefficient,)
    varying: Array  # marks those with a proven random effect
    own: Array  # marks those and the coarse ones, which keep their own variance estimates
    rank: Array  # 0 for the strongest; the varying come first, and then the other coarse ones
    leading: Array  # (unit, place): the first by rank, increasing, and padded with -1

    @classmethod
    def of(
        cls, moments: Moments, noise: Array, kurtosis: Array, varying: Array, n_coarse: int
    ) -> "Selection":
        """With very many replicates, fewer coefficients lead: their residuals are held."""
        own, n_coefficients = with_coarse(varying, n_coarse), varying.shape[1]
        ratio = moments.squares / noise
        order = np.argsort(-ratio / (1 + ratio) - own - varying, axis=1, kind="stable")
        rank = np.empty_like(order)
        np.put_along_axis(rank, order, np.arange(n_coefficients), axis=1)
        size = min(
            4 * held_rows(moments.replicate_squares.shape[1]), N_LEADING, own.sum(axis=1).max()
        )
        first = order[:, :size]
        leading = np.sort(np.where(np.take_along_axis(own, first, 1), first, n_coefficients), 1)
        leading[leading == n_coefficients] = -1
        return cls(moments, noise, kurtosis, varying, own, rank, leading)


def held_rows(n_replicates: int) -> int:
    """How many coefficients of a unit a likelihood may work on at once."""
    return max(_MOST_HELD_VALUES // n_replicates, 2)


def moments(
    y: Array, design: Design, cells: CellLayout, runs: Mapping[tuple[int, ...], Runs]
) -> Moments:
    """Summarize coefficients y (unit, replicate, coefficient), a few units at a time."""
    n_units, n, n_coefficients = y.shape
    parts = [part for r in runs.values() for part in (r.between, r.within)]
    rows = np.concatenate([design.x[:, :0], *parts], axis=1, dtype=y.dtype)
    x, ones = design.x.astype(y.dtype), np.ones(max(n, n_coefficients), y.dtype)
    first = y[np.arange(n_units), design.valid.argmax(axis=1)][:, None]
    out = Moments(
        np.empty((n_units, x.shape[1], n_coefficients)),
        np.zeros((n_units, n_coefficients)),
        np.empty((n_units, rows.shape[1], n_coefficients), y.dtype),
        np.empty((n_units, cells.label.max() + 1, x.shape[1], n_coefficients), y.dtype),
        np.empty((n_units, n), y.dtype),
    )
    step, span = max(1, _CACHED_VALUES // y[0].size), max(1, _CACHED_VALUES // n_coefficients)
    for units in (slice(start, start + step) for start in range(0, n_units, step)):
        residual = y[units] - first[units]  # single precision then suffices, whatever the level
        residual[~design.valid[units]] = 0
        out.estimate[units] = estimate = x[units] @ residual
        for some in (slice(start, start + span) for start in range(0, n, span)):
            residual[:, some] -= fitted(x[units, :, some], estimate)
        np.matmul(rows[units], residual, out=out.contrasts[units])
        out.by_cell[units] = cells.contributions(residual, units)
        np.square(residual, out=residual)
        out.replicate_squares[units] = residual @ ones[:n_coefficients]
        for part in np.split(residual, range(1024, n, 1024), axis=1):  # short sums round little
            out.squares[units] += ones[: part.shape[1]] @ part
    out.estimate[:, 0] += np.sqrt(design.n)[:, None] * first[:, 0]
    return out


def fitted(x: Array, estimate: Array) -> Array:
    """x' estimate for each unit. NumPy's matrix product is slow for a single column."""
    return x.swapaxes(1, 2) * estimate if x.shape[1] == 1 else x.swapaxes(1, 2) @ estimate


def select(
    whole: Moments,
    design: Design,
    runs: Mapping[tuple[int, ...], Runs],
    noise: Array,
    kurtosis: Array,
    n_coarse: int,
) -> Selection:
    """Find the coefficients that vary more than noise does, overall or slowly."""
    bound, n = NOISE_TOLERANCE * noise, design.n[:, None]
    df = design.df[:, None]
    p_value = _exceeds(whole.squares / df / bound, heavy_tailed_df(df, kurtosis, n))
    if population := runs.get((0,)):
        between, within = whole.of_runs(runs, (0,))
        between_df = population.between_df[:, None]
        within_df = (population.within_df * ~design.is_grouped)[:, None]
        squares = between_df * np.sum(between**2, axis=1) + within_df * np.sum(within**2, axis=1)
        df = np.maximum(between_df + within_df, 1)
        slow = _exceeds(squares / df / bound, heavy_tailed_df(df, kurtosis, n))
        p_value = np.where(population.used[:, None], 2 * np.minimum(p_value, slow), p_value)
    varying = false_discovery(p_value, _Q)
    return Selection.of(whole, noise, kurtosis, varying, n_coarse)


def weak_variance(mean_square: Array, noise: Array, df: Array) -> Array:
    """The posterior mean of a random variance that no test has shown.

    The excess of the mean square over the noise is taken as normal, with the standard error s
    that noise alone gives it. The prior is exponential with mean s.
    """
    error = noise * np.sqrt(2 / df)
    z = (mean_square - noise) / error - 1
    return error * (z + np.sqrt(2 / np.pi) / scipy.special.erfcx(-z / np.sqrt(2)))


def with_coarse(marked: Array, count: int) -> Array:
    """Add the coarse coefficients to a set, along the last axis."""
    return marked | (np.arange(marked.shape[-1]) < count)


def strongest(among: Array, strength: Array, room: int = N_LEADING) -> Array:
    """The increasing indices of the strongest among some coefficients."""
    return np.sort(np.flatnonzero(among)[np.argsort(-strength[among], kind="stable")[:room]])


def heavy_tailed_df(df: Array, kurtosis: Array, n: Array) -> Array:
    """Of the chi-square that varies as much as a mean square of `n` heavy-tailed values."""
    return 1 / (1 / df + kurtosis / (2 * n))


def _exceeds(ratio: Array, df: Array) -> Array:
    """The p-value of a mean square, or 1 where it is too large to be a discovery."""
    p_value, large = np.ones(ratio.shape), (ratio - 1) * np.sqrt(df / 2) > 2
    p_value[large] = scipy.special.chdtrc(df[large], df[large] * ratio[large])
    return p_value
