"""Least-squares moments of every coefficient, and which coefficients vary between replicates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels.replicates import DesignMatrix
from xfme._model.kernels.runs import BlockLayout, Runs
from xfme._quantities.kernels.noise import NOISE_TOLERANCE
from xfme._results.kernels.variables import N_LEADING
from xfme._wavelets.kernels.basis import false_discovery

N_COARSE = 32  # for each axis; these vary in most recordings, even where no test shows it

_VARYING_FDR = 0.01  # the false discovery rate among the varying coefficients
_MOST_HELD_VALUES = 2**20  # residuals of one unit that stay in memory
_CACHED_VALUES = 2**17  # so many stay in the processor's cache


class Moments(NamedTuple):
    """The least-squares fit of some coefficients. Each array is (unit, ..., coefficient)."""

    estimate: Array  # by column of the design
    squares: Array  # of the residuals
    contrasts: Array  # for each term with `Runs` in turn: B r and W r, for the residuals r
    by_block: Array  # L r, as (unit, independent block, parameter, coefficient)
    replicate_squares: Array  # (unit, replicate), summed over these coefficients

    @classmethod
    def join(cls, parts: list["Moments"]) -> "Moments":
        """Join the least-squares fits of consecutive pieces of the coefficients."""
        *by_coefficient, by_replicate = zip(*parts, strict=True)
        joined = [np.concatenate(part, axis=-1) if part[1:] else part[0] for part in by_coefficient]
        return cls._make([*joined, np.sum(by_replicate, axis=0, dtype=float)])

    def of_runs(self, runs: Mapping[tuple[int, ...], Runs], term: tuple[int, ...]) -> list[Array]:
        """Return one term's residual contrasts between runs, B r, and within runs, W r."""
        sizes = [n for r in runs.values() for n in (r.between.shape[1], r.within.shape[1])]
        first = 2 * list(runs).index(term)
        return np.split(self.contrasts, np.cumsum(sizes), axis=1)[first : first + 2]


class Selection(NamedTuple):
    """The moments of whole units, and the sets of coefficients. Each is (unit, coefficient)."""

    moments: Moments
    noise: Array
    kurtosis: Array  # (coefficient,)
    varying: Array  # marks those with a proven random effect
    unmoderated: Array  # marks those and the coarse ones, whose variances are not moderated
    rank: Array  # 0 for the strongest; the varying come first, and then the other coarse ones
    leading: Array  # (unit, place): the first by rank, increasing, and padded with -1

    @classmethod
    def of(
        cls, moments: Moments, noise: Array, kurtosis: Array, varying: Array, n_coarse: int
    ) -> "Selection":
        """Rank the coefficients by their variance over the noise, and pick the leading ones.

        Their residuals are held in memory, so with very many replicates fewer are picked.
        """
        unmoderated = with_coarse(varying, n_coarse)
        n_coefficients = varying.shape[1]
        ratio = moments.squares / noise
        order = np.argsort(-ratio / (1 + ratio) - unmoderated - varying, axis=1, kind="stable")
        rank = np.empty_like(order)
        np.put_along_axis(rank, order, np.arange(n_coefficients), axis=1)
        size = min(
            4 * held_rows(moments.replicate_squares.shape[1]),
            N_LEADING,
            unmoderated.sum(axis=1).max(),
        )
        first = order[:, :size]
        leading = np.sort(
            np.where(np.take_along_axis(unmoderated, first, 1), first, n_coefficients), 1
        )
        leading[leading == n_coefficients] = -1
        return cls(moments, noise, kurtosis, varying, unmoderated, rank, leading)


def held_rows(n_replicates: int) -> int:
    """Return how many of a unit's coefficients may have their residuals in memory at once."""
    return max(_MOST_HELD_VALUES // n_replicates, 2)


def moments(
    y: Array, design: DesignMatrix, blocks: BlockLayout, runs: Mapping[tuple[int, ...], Runs]
) -> Moments:
    """Fit each coefficient by least squares, and keep the sums that later stages need.

    `y` is (unit, replicate, coefficient). A few units are taken at a time, to stay in the cache.
    """
    n_units, n, n_coefficients = y.shape
    parts = [part for r in runs.values() for part in (r.between, r.within)]
    rows = np.concatenate([design.x[:, :0], *parts], axis=1, dtype=y.dtype)
    x = design.x.astype(y.dtype)
    ones = np.ones(max(n, n_coefficients), y.dtype)
    first = y[np.arange(n_units), design.valid.argmax(axis=1)][:, None]
    out = Moments(
        np.empty((n_units, x.shape[1], n_coefficients)),
        np.zeros((n_units, n_coefficients)),
        np.empty((n_units, rows.shape[1], n_coefficients), y.dtype),
        np.empty((n_units, blocks.label.max() + 1, x.shape[1], n_coefficients), y.dtype),
        np.empty((n_units, n), y.dtype),
    )
    step = max(1, _CACHED_VALUES // y[0].size)
    span = max(1, _CACHED_VALUES // n_coefficients)
    for units in (slice(start, start + step) for start in range(0, n_units, step)):
        residual = y[units] - first[units]  # single precision then suffices, whatever the level
        residual[~design.valid[units]] = 0
        out.estimate[units] = estimate = x[units] @ residual
        for some in (slice(start, start + span) for start in range(0, n, span)):
            residual[:, some] -= fitted(x[units, :, some], estimate)
        np.matmul(rows[units], residual, out=out.contrasts[units])
        out.by_block[units] = blocks.contributions(residual, units)
        np.square(residual, out=residual)
        out.replicate_squares[units] = residual @ ones[:n_coefficients]
        for part in np.split(residual, range(1024, n, 1024), axis=1):  # short sums round little
            out.squares[units] += ones[: part.shape[1]] @ part
    out.estimate[:, 0] += np.sqrt(design.n)[:, None] * first[:, 0]
    return out


def fitted(x: Array, estimate: Array) -> Array:
    """Return the fitted values x' estimate of each unit.

    A single column is multiplied directly, since NumPy's matrix product is slow for it.
    """
    return x.swapaxes(1, 2) * estimate if x.shape[1] == 1 else x.swapaxes(1, 2) @ estimate


def select(
    whole: Moments,
    design: DesignMatrix,
    runs: Mapping[tuple[int, ...], Runs],
    noise: Array,
    kurtosis: Array,
    n_coarse: int,
) -> Selection:
    """Test which coefficients vary between replicates by more than sampling noise.

    A chi-square test looks at the residual mean square, and another at its slowly varying part. The
    false discovery rate is controlled over the coefficients.
    """
    bound = NOISE_TOLERANCE * noise
    n = design.n[:, None]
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
    varying = false_discovery(p_value, _VARYING_FDR)
    return Selection.of(whole, noise, kurtosis, varying, n_coarse)


def weak_variance(mean_square: Array, noise: Array, df: Array) -> Array:
    """Estimate a random variance that is too small to pass a test, by its posterior mean.

    The excess of the mean square over the noise is taken as normal, with the standard error s
    that noise alone gives it. The prior is exponential with mean s.
    """
    error = noise * np.sqrt(2 / df)
    z = (mean_square - noise) / error - 1
    return error * (z + np.sqrt(2 / np.pi) / scipy.special.erfcx(-z / np.sqrt(2)))


def with_coarse(marked: Array, count: int) -> Array:
    """Mark the first `count` coefficients too, along the last axis."""
    return marked | (np.arange(marked.shape[-1]) < count)


def strongest(among: Array, strength: Array, room: int = N_LEADING) -> Array:
    """Return the indices, in order, of up to `room` marked coefficients of greatest strength."""
    return np.sort(np.flatnonzero(among)[np.argsort(-strength[among], kind="stable")[:room]])


def heavy_tailed_df(df: Array, kurtosis: Array, n: Array) -> Array:
    """Reduce the degrees of freedom of a mean square of n values for their excess kurtosis.

    A chi-square with the result has the same relative variance as that mean square.
    """
    return 1 / (1 / df + kurtosis / (2 * n))


def _exceeds(ratio: Array, df: Array) -> Array:
    """Return the chi-square p-value of a ratio of observed to expected mean squares.

    It is 1 where the ratio is within two standard errors of 1, which saves computing it.
    """
    p_value = np.ones(ratio.shape)
    large = (ratio - 1) * np.sqrt(df / 2) > 2
    p_value[large] = scipy.special.chdtrc(df[large], df[large] * ratio[large])
    return p_value
