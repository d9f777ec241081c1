"""Tests and simultaneous bands by the wild bootstrap: flip the signs of whole blocks' residuals.

Clusters of large t statistics are kept as strips along the grid's last axis.
A position is a flat index into (resample, sign, *grid), where each axis of the grid has one empty
place added. Strips are few beside the points, so all resamples of all channels fit in memory.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels.averages import Width, half_widths, light_smoothing, smoothing
from xfme._inference.kernels.sandwich import Contributions

N_RESAMPLES = 1024
LEAST_BLOCKS = 7  # they have 64 flips; with six, only the most extreme of 32 is below 5%
LEAST_ITEM_DF = 5.5  # eight items in two conditions have 6
TIE = 1e-4  # statistics this close are equal but for rounding

_LEAST_DF = 2.5  # fewer come from a group of two, whose flips can reject nothing
_BLOCK_VALUES = 2**19  # of estimates at a time, which then stay in the processor's cache
_BLOCK_LIMITS = (32, 2**13)  # resamples at a time


Links: TypeAlias = Sequence[Sequence[int]]  # pairs of neighbouring units

_FORMING_ALPHA = 0.05


_ANCHORS = (0.2, 0.02)  # tail probabilities at which unlike statistics are matched
# Are enough to measure that tail.
_LINE = (1, 8)
_PEAK = (16, 64)
# The shares of the level, beside 1 for each smoothing.
_MEAN_WEIGHT = 6.0
_RELATIVE_WEIGHT = 2.0
_MASS_WEIGHT = 5.0
_SURFACE_MASS_WEIGHT = 25.0


_MARGINAL_TAIL = 0.01
_MARGINAL_POINTS = 32


@dataclass(frozen=True)
class Flips:
    """A repeatable set of sign patterns. The first flips no block."""

    count: int = N_RESAMPLES
    seed: int = 0

    def signs(self, blocks: Array) -> Array:
        """Return the sign, 1 or -1, of each of these blocks in each resample, as (block, resample).

        Block g has sign (-1) ** (number of bits that the resample's index shares with a mask of its
        own). The flips therefore form a group, which keeps a test exact with a fixed set of them,
        and so does a random part of the group (Hemerik and Goeman 2018). The default ones are all
        that exist for up to 11 blocks. A block's signs do not depend on how many others there are.
        """
        masks, indices = _group(self)
        is_odd = np.bitwise_count(masks[blocks % len(masks), None] & indices) % 2
        return np.where(is_odd, -1, 1).astype(np.float32)

    def distinct(self, blocks: Contributions) -> tuple[Array, Array]:
        """Return the distinct sign patterns of a contrast's blocks, and each resample's pattern."""
        return _distinct(self, tuple(blocks.numbers.tolist()))


DEFAULT_FLIPS = Flips()


@lru_cache(maxsize=8)
def _group(flips: Flips) -> tuple[Array, Array]:
    """Draw the bit masks of the blocks and the indices of the resamples, which give the signs."""
    n_bits = (max(flips.count, N_RESAMPLES) - 1).bit_length()
    rng = np.random.default_rng(flips.seed)
    every = np.arange(2**n_bits)
    first = [0, *2 ** np.arange(n_bits), every[-1]]
    masks = np.append(first, rng.permutation(np.setdiff1d(every, first)))
    return masks, np.append(0, np.sort(rng.permutation(every[1:])[: flips.count - 1]))


@lru_cache(maxsize=16)
def _distinct(flips: Flips, blocks: tuple[int, ...]) -> tuple[Array, Array]:
    """Find the distinct sign patterns of these blocks, counting opposite patterns as one."""
    signs = flips.signs(np.array(blocks))
    keys, place = np.unique(np.packbits(signs != signs[0], axis=0), axis=1, return_inverse=True)
    return 1 - 2 * np.unpackbits(keys, axis=0, count=len(blocks)).astype(np.float32), place


def has_enough_flips(blocks: Contributions) -> bool:
    """Whether there are enough blocks and degrees of freedom for a sign-flipping test."""
    if blocks.items and blocks.items.design.df < LEAST_ITEM_DF:
        return False
    return bool(blocks.sandwich.informative.sum() >= LEAST_BLOCKS and blocks.df >= _LEAST_DF)


class Flippable(NamedTuple):
    """Residuals whose signs are flipped, with what the `Sandwich` needs to estimate again."""

    residuals: Array  # (row, block, point)
    inflation: Array
    shift_loading: Array

    @classmethod
    def of(cls, samples: Sequence[Contributions], residuals: Sequence[Array]) -> "Flippable":
        """Join the residuals of crossed samples: the estimates add, and each is refitted apart."""
        if len(samples) == 1:
            return cls(
                residuals[0], samples[0].sandwich.inflation, samples[0].sandwich.shift_loading
            )
        inflation = np.concatenate([sample.sandwich.inflation for sample in samples])
        loading = scipy.linalg.block_diag(*(sample.sandwich.shift_loading for sample in samples))
        joined = np.zeros((1 + loading.shape[1], len(inflation), residuals[0].shape[-1]))
        row = 1
        block = 0
        for part in residuals:
            blocks = slice(block, block + part.shape[1])
            joined[0, blocks] = part[0]
            joined[row : row + len(part) - 1, blocks] = part[1:]
            row += len(part) - 1
            block = blocks.stop
        return cls(joined, inflation, loading)

    @classmethod
    def null(cls, blocks: Contributions) -> "Flippable":
        """Take the residuals under the null hypothesis. Unflipped, they give the data."""
        samples = blocks.samples()
        return cls.of(samples, [sample.null_residuals for sample in samples])

    @classmethod
    def free(cls, blocks: Contributions) -> "Flippable":
        """Take the residuals of the whole fit. What two samples share goes to the smaller."""
        samples = blocks.samples(by_items=bool(blocks.items and blocks.items.design.df < blocks.df))
        return cls.of(samples, [sample.free_residuals for sample in samples])


def null_models(blocks: Contributions) -> list[Flippable]:
    """Return the one or two kinds of residuals whose signs a wild bootstrap test flips.

    Where there are two, the test takes the larger p-value.

    For a plain or paired mean, flipping those with the null hypothesis imposed is exact. Otherwise
    that rejects too often in small groups, and the whole fit's residuals serve. Those in turn fail
    where a few blocks carry the estimate, as under a skewed covariate, so both are then flipped.

    Subjects and items each follow that rule. The variance that both hold is flipped once with the
    subjects and once with the items. The first alone has too short a tail where a few items happen
    to agree.
    """
    if not blocks.items:
        return [Flippable.of([blocks], [kind]) for kind in _kinds_of_residuals(blocks)]
    first = blocks.samples()
    second = blocks.samples(by_items=True)
    return [
        Flippable.of(first, [_kinds_of_residuals(sample)[0] for sample in first]),
        Flippable.of(second, [_kinds_of_residuals(sample)[-1] for sample in second]),
    ]


def _kinds_of_residuals(blocks: Contributions) -> list[Array]:
    if blocks.sandwich.is_one_sample:
        return [blocks.null_residuals]
    if blocks.sandwich.is_balanced:
        return [blocks.free_residuals]
    return [blocks.null_residuals, blocks.free_residuals]


def resampled(
    flippable: Flippable, signs: Array, maps: Sequence[Callable[[Array], Array]] = (np.asarray,)
) -> Iterator[tuple[Array, ...]]:
    """Yield estimates and sandwich variances (point, resample), for a few resamples at a time.

    `residuals` is (row, block, point). With b_i the sum of row i over the flipped blocks, the
    estimate is b_0, and its variance is the unflipped terms' sum of squares plus
    b_i (b_i - 2 d_i) for each other row, where d_i is their flipped sum along that row's loading.
    Both results are on a scale of their own, which cancels in a t statistic.

    The variances come once for each of the `maps`, which take weighted means of the points.
    """
    residuals = flippable.residuals / max(np.abs(flippable.residuals[0]).max(), 1e-300)
    terms = flippable.inflation[:, None] * residuals[0]
    shifts = residuals[1:]
    others = shifts - 2 * flippable.shift_loading.T[..., None] * terms
    estimate, shifts, others = (
        part.swapaxes(-1, -2).astype(np.float32, "C") for part in (residuals[0], shifts, others)
    )
    total = np.sum(terms**2, axis=0).astype(np.float32)[:, None]
    n_pairs = math.comb(len(signs), 2)
    is_shorter = n_pairs <= min(2 * len(shifts) * len(signs), signs.shape[1] // 4)
    variances = (_by_pairs if is_shorter else _by_rows)(total, shifts, others, maps)
    step = int(np.clip(_BLOCK_VALUES // len(total), *_BLOCK_LIMITS))
    for start in range(0, signs.shape[1], step):
        some_signs = signs[:, start : start + step]
        yield estimate @ some_signs, *variances(some_signs)


def _by_rows(
    total: Array, shifts: Array, others: Array, maps: Sequence[Callable[[Array], Array]]
) -> Callable[[Array], list[Array]]:
    """Return what computes the variances for some signs, by two products for each row."""
    least = _least_variance(total)

    def variances(signs: Array) -> list[Array]:
        variance = total
        for first, second in zip(shifts, others, strict=True):
            product = first @ signs
            product *= second @ signs
            variance = np.add(product, variance, out=product)
        np.maximum(variance, least, out=variance)
        return [mean(variance) for mean in maps]

    return variances


def _by_pairs(
    total: Array, shifts: Array, others: Array, maps: Sequence[Callable[[Array], Array]]
) -> Callable[[Array], list[Array]]:
    """Do the same by one product, since a variance is linear in the signs' products in pairs.

    That is shorter where rows are many and blocks few, and the means are then taken only once.
    """
    first, second = np.triu_indices(shifts.shape[-1], 1)
    square = shifts.transpose(1, 2, 0) @ others.transpose(1, 0, 2)
    constant = total + _least_variance(total) + np.einsum("pgg->p", square)[:, None]
    mixed = square[:, first, second] + square[:, second, first]
    matters = np.any(np.abs(mixed) > 1e-8 * total, axis=0)  # blocks may share no parameter
    first = first[matters]
    second = second[matters]
    forms = [mean(np.hstack([constant, mixed[:, matters]])) for mean in maps]

    def variances(signs: Array) -> list[Array]:
        pairs = np.vstack([np.ones_like(signs[:1]), signs[first] * signs[second]])
        products = [part @ pairs for part in forms]
        return [np.abs(product, out=product) for product in products]  # rounding may pass zero

    return variances


def _least_variance(total: Array) -> Array:
    """Return the variance below which a resample's is only rounding error."""
    return 1e-6 * total + 1e-20


@dataclass(frozen=True)
class Strips:
    """One unit's strips, in the order of their positions."""

    start: Array
    stop: Array  # the first position after it
    mass: Array
    peak: Array  # the largest term of the mass
    n_resamples: int


class Components(NamedTuple):
    """The connected sets of some units' strips."""

    member: Array  # (strip,): the set that it belongs to
    resample: Array
    sign: Array
    mass: Array
    peak: Array


class Lattice:
    """Finds and joins strips on a grid of this shape."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        padded = np.pad(np.ones(shape, bool), (0, 1))
        self._size = padded.size
        self._places = np.flatnonzero(padded)
        self._steps = padded.strides[:-1]

    def strips(self, t: Array, df: float, whole: bool = False) -> Strips:
        """Find the strips of adjacent points whose t statistic passes the cluster threshold.

        `t` is (point, resample), and the threshold is the two-sided 5% point of Student's t.

        The mass adds up |t| less that threshold, or the `whole` of it as the usual test does.
        """
        threshold = np.float32(-scipy.special.stdtrit(df, _FORMING_ALPHA / 2))
        index = np.flatnonzero(np.abs(t) > threshold)
        values = t.ravel()[index]
        (point, resample) = np.divmod(index, t.shape[1])
        layer = (2 * resample + (values > 0)).astype(np.int16)
        order = np.argsort(layer, kind="stable")
        position = layer[order].astype(int) * self._size + self._places[point[order]]
        size = np.abs(values[order]) - threshold * (not whole)
        is_edge = np.ones(len(position) + 1, bool)
        is_edge[1:-1] = position[1:] - position[:-1] > 1
        edges = np.flatnonzero(is_edge)
        first = edges[:-1]
        stop = position[edges[1:] - 1] + 1
        sums = np.add.reduceat(size, first), np.maximum.reduceat(size, first)
        return Strips(position[first], stop, *sums, t.shape[1])

    def joined(self, parts: Sequence[Strips]) -> Strips:
        """Concatenate the strips of consecutive batches of resamples."""
        counts = np.cumsum([0, *(part.n_resamples for part in parts)])
        shift = np.repeat(2 * self._size * counts[:-1], [len(part.start) for part in parts])
        rows = ((part.start, part.stop, part.mass, part.peak) for part in parts)
        start, stop, mass, peak = map(np.concatenate, zip(*rows, strict=True))
        return Strips(start + shift, stop + shift, mass, peak, int(counts[-1]))

    def some(self, strips: Strips, first: int, count: int) -> Strips:
        """Select the strips of `count` resamples, beginning with number `first`."""
        shift = 2 * self._size * first
        part = slice(*np.searchsorted(strips.start, [shift, shift + 2 * self._size * count]))
        sums = strips.mass[part], strips.peak[part]
        return Strips(strips.start[part] - shift, strips.stop[part] - shift, *sums, count)

    def components(self, units: Sequence[Strips], links: Links = ()) -> Components:
        """Join strips into clusters, where they touch or coincide in two neighbouring units."""
        offsets = np.cumsum([0, *(len(unit.start) for unit in units)])
        pairs = [(a, b, 0) for a, b in links]
        pairs += [(a, a, step) for a in range(len(units)) for step in self._steps]
        count = offsets[-1]
        member = np.arange(offsets[-1])
        if pairs:
            edges = [_overlaps(units[a], units[b], s) + offsets[[a, b], None] for a, b, s in pairs]
            rows, columns = np.hstack(edges)
            graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (count, count))
            count, member = scipy.sparse.csgraph.connected_components(graph, directed=False)
        layer = np.zeros(count, int)
        peak = np.zeros(count, np.float32)
        layer[member] = np.concatenate([unit.start for unit in units]) // self._size
        np.maximum.at(peak, member, np.concatenate([unit.peak for unit in units]))
        mass = np.bincount(member, np.concatenate([unit.mass for unit in units]), count)
        return Components(member, layer // 2, 2 * (layer % 2) - 1, mass, peak)

    def painted(self, units: Sequence[Strips], numbers: Array) -> Array:
        """Map strips back to (unit, point): each point gets its strip's number, or else 0."""
        row = np.repeat(np.arange(len(units)), [len(unit.start) for unit in units])
        steps = np.zeros((len(units), self._size), np.int32)
        steps[row, np.concatenate([unit.start for unit in units]) % self._size] += numbers
        steps[row, np.concatenate([unit.stop for unit in units]) % self._size] -= numbers
        return np.cumsum(steps, axis=1, dtype=np.int32)[:, self._places]


def largest(values: Array, resample: Array, count: int) -> Array:
    """Return the largest value in each of `count` resamples, or 0 where there is none."""
    result = np.zeros(count, values.dtype)
    np.maximum.at(result, resample, values)
    return result


def _overlaps(ours: Strips, theirs: Strips, shift: int) -> Array:
    """Return the index pairs (2, pair) of strips that overlap, once `ours` are shifted."""
    low = np.searchsorted(theirs.stop, ours.start + shift, side="right")
    counts = np.searchsorted(theirs.start, ours.stop + shift) - low
    other = np.arange(counts.sum()) + np.repeat(low + counts - np.cumsum(counts), counts)
    return np.array([np.repeat(np.arange(len(low)), counts), other])


class _WeightedSmoothing(NamedTuple):
    widths: tuple[Width, ...]
    weight: float
    is_relative: bool = False  # whether it is of the curve less its mean


class JointTest(NamedTuple):
    """One unit's test of several contrasts."""

    largest_t: float
    p_value: float
    is_extreme: bool  # whether no resample exceeds the data


class CurveTest:
    """The statistics of curves on a grid of this shape.

    They are the largest |pseudo-t| of each smoothing of the curve, and a cluster mass. Subjects and
    runs differ most in their level and slope, so the same is also taken of the curve less its mean,
    and of filters for a line and for a broad peak. A change over time and frequency seldom has the
    shape of any one smoothing, so there the clusters get most of the level.

    The last statistic is Maris and Oostenveld's (2007) cluster mass, of the plain t. A pseudo-t
    misses an effect where the variance is far below its neighbours', as it is beside a rhythm.

    Between subjects the filter for a line is left out. There it finds no more lines, but it does
    find groups whose peaks merely vary more, since that blunts their mean.
    """

    def __init__(self, shape: tuple[int, ...], of_subjects: bool = False) -> None:
        (*others, n) = shape
        (*plain, mean) = half_widths(shape)
        light = light_smoothing(shape)
        narrow = [widths for widths in plain if np.any(4 * np.array(widths) <= shape)]
        filters: dict[Width, float] = {"trend": 1} if n > 2 else {}
        bands = {_PEAK: 1.0} if of_subjects else {_LINE: _RELATIVE_WEIGHT, _PEAK: 1.0}
        filters |= {band: weight for band, weight in bands.items() if band[1] < n}
        peaks = [_WeightedSmoothing(widths, 1) for widths in plain] + [
            _WeightedSmoothing(mean, _MEAN_WEIGHT)
        ]
        peaks += [_WeightedSmoothing(widths, _RELATIVE_WEIGHT, True) for widths in narrow]
        peaks += [_WeightedSmoothing((*others, band), weight) for band, weight in filters.items()]
        masses = [_WeightedSmoothing(light, _MASS_WEIGHT)]
        if others and min(shape) > 2:
            masses = [_WeightedSmoothing(light, _SURFACE_MASS_WEIGHT, one) for one in (False, True)]
            masses.append(_WeightedSmoothing(plain[0], 2 * _SURFACE_MASS_WEIGHT))
        widths, weights, is_relative = zip(*peaks, *masses, strict=True)
        self.weights = np.array([*weights, masses[0].weight])
        self.n_peaks = len(peaks)
        self._smoothing = smoothing(shape, widths)
        self._lattice = Lattice(shape)
        self._is_relative = np.repeat(is_relative, np.diff(self._smoothing.edges))

    def judge(self, maxima: Array) -> JointTest:
        """Compare the observed `maxima`, of one curve or over several, with the resampled ones."""
        return JointTest(maxima[0, : self.n_peaks, 0].max(), *p_value(maxima, self.weights))

    def maxima(self, blocks: Contributions, flips: Flips) -> Array:
        """Compute the test's statistics for the observed curve and for every resample.

        The result is (null model, statistic, resample), and resample 0 is the observed curve.

        There are always two null models, which may be the same. After the `n_peaks` maxima come
        the square roots of masses, whose tails are then like the others'.
        """
        smooth = blocks.map(self._smooth)
        (signs, place) = flips.distinct(blocks)
        each = [self._of_flips(smooth, residuals, signs) for residuals in null_models(smooth)]
        result = np.array([each[0], each[-1]])
        if blocks.items or not blocks.sandwich.is_one_sample:
            result[..., :1] = self._of_flips(smooth, Flippable.null(smooth), signs[:, :1])
        return result[..., place]

    def _smooth(self, curves: Array) -> Array:
        """Apply all the smoothings to each curve, subtracting its mean where a statistic asks."""
        return self._smoothing.apply(curves) - np.outer(curves.mean(axis=1), self._is_relative)

    def _of_flips(self, blocks: Contributions, residuals: Flippable, signs: Array) -> Array:
        """Compute the largest pseudo-t of each smoothing, and the cluster masses, for each flip."""
        peaks = []
        strips = []
        lattice = self._lattice
        edges = self._smoothing.edges.tolist()
        maps = (lambda variance: variance[: edges[1]]), self._smoothing.borrowed
        for estimate, own, borrowed in resampled(residuals, signs, maps):
            plain_t = estimate[: edges[1]] / np.sqrt(own)
            t = np.divide(estimate, np.sqrt(borrowed, out=borrowed), out=estimate)
            parts = [t[start:stop] for start, stop in itertools.pairwise(edges)]
            strips.append([lattice.strips(part, blocks.df) for part in parts[self.n_peaks :]])
            strips[-1].append(lattice.strips(plain_t, blocks.df, whole=True))
            peaks.append([np.abs(part, out=part).max(axis=0) for part in parts[: self.n_peaks]])
        found = [lattice.components([lattice.joined(one)]) for one in zip(*strips, strict=True)]
        masses = np.sqrt([largest(one.mass, one.resample, signs.shape[1]) for one in found])
        return np.vstack([np.hstack(peaks), masses], dtype=np.float32)


get_curve_test = lru_cache(maxsize=4)(CurveTest)


def common_scale(statistics: Array, weights: Array, null: Array | None = None) -> Array:
    """Put unlike statistics (..., statistic, resample) on one scale, so they can be compared.

    That scale is log(weight / p), up to a constant.

    log p is taken as linear in a statistic, through two quantiles of its `null` resamples. Ranks
    would tie at the smallest p, which with few flips or many statistics is above the level.
    A curve without a cluster has no mass, which counts for nothing.
    """
    null = statistics if null is None else null
    low, high = np.quantile(null, 1 - np.array(_ANCHORS), axis=-1, keepdims=True)
    slope = np.log(_ANCHORS[0] / _ANCHORS[1]) / np.maximum(high - low, 1e-2 * high + 1e-30)
    scaled = (statistics - low) * slope + np.log(weights)[:, None]
    return np.where(statistics > 0, scaled, -np.inf)


def p_value(maxima: Array, weights: Array) -> tuple[float, bool]:
    """Return one unit's resampling p-value, and whether no resample exceeds the data.

    In each resample the statistics are put on a common scale, and the largest is taken.
    """
    joined = common_scale(maxima, weights).max(axis=1)
    return float(tail_share(joined).max()), bool(np.all(joined[:, :1] + TIE >= joined))


def tail_share(statistic: Array, tie: float = TIE) -> Array:
    """Return the share of resamples that reach the observed value, which is the first."""
    return np.asarray(np.mean(statistic >= statistic[..., :1] - tie, axis=-1))


def smallest_p(blocks: Contributions, df: float, flips: Flips) -> Array:
    """Return the smallest pointwise t-test p-value over a curve, in each resample.

    Where a few blocks carry the estimate, the resampled t has too short a tail. It is then
    scaled up until its 1% point is that of Student's t.
    """
    largest = []
    some = []
    (signs, place) = flips.distinct(blocks)
    for estimate, variance in resampled(Flippable.free(blocks), signs):
        squares = estimate**2 / variance
        largest.append(squares.max(axis=0))
        some.append(squares[:: 1 + len(squares) // _MARGINAL_POINTS].copy())
    marginal = np.sqrt(np.quantile(np.hstack(some), 1 - _MARGINAL_TAIL))
    widening = max(-scipy.special.stdtrit(df, _MARGINAL_TAIL / 2) / max(marginal, 0.1), 1)
    return 2 * scipy.special.stdtr(df, -widening * np.sqrt(np.hstack(largest), dtype=float))[place]


def pointwise_alpha(smallest: Array, n_points: int, alpha: float) -> float:
    """Return the pointwise significance level that gives a family-wise level of `alpha`.

    `smallest` is (unit, resample). The result is the quantile of its minimum over the units, kept
    between Bonferroni's level and `alpha`.
    """
    # Past the last few resamples no quantile can be read, and Bonferroni's level stands.
    rank = int(alpha * smallest.shape[1]) - 1
    quantile = np.sort(smallest.min(axis=0))[rank] if rank >= 4 else 0
    return float(np.clip(quantile, alpha / n_points / len(smallest), alpha))
