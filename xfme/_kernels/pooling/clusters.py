"""Clusters of neighbouring points with a large pseudo-t, and their family-wise p-values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.pooling.curve_test import common_scale
from xfme._kernels.pooling.flips import N_RESAMPLES, TIE, resampled
from xfme._kernels.pooling.regression import Contrast
from xfme._kernels.pooling.smoothing import averages

_HALF_WIDTH = 2  # points
_FORMING_ALPHA = 0.05
_WEIGHTS = np.array([1.0, 0.3])  # of a cluster's mass and of its peak
_AT_ONCE = 64  # resamples


@dataclass(frozen=True)
class Runs:
    """One unit's stretches along the last axis in which the pseudo-t is beyond the threshold.

    A position is a flat index into (resample, sign, *grid), where each axis of the grid has one
    empty place added. Runs are sorted, and stop before `stop`.
    """

    start: Array
    stop: Array
    mass: Array  # the sum of |pseudo-t| less the threshold
    peak: Array  # the largest such term
    n_resamples: int

    def between(self, first: int, last: int) -> "Runs":
        part = slice(*np.searchsorted(self.start, [first, last]))
        sums = self.mass[part], self.peak[part]
        return Runs(self.start[part], self.stop[part], *sums, self.n_resamples)


def find_runs(contrast: Contrast, cells: Array, shape: tuple[int, ...]) -> Runs:
    """Threshold the curve and each of its resamples, with the null hypothesis imposed."""
    smoothing = averages(shape, ((_HALF_WIDTH,) * len(shape),), everywhere=True)
    residuals = (smoothing.weights @ contrast.null_residuals(cells).T).T
    threshold = -scipy.special.stdtrit(contrast.df, _FORMING_ALPHA / 2)
    padded = tuple(n + 1 for n in shape)
    place = _places(padded)
    parts, done = [], 0
    for estimate, variance in resampled(contrast, residuals):
        t = (estimate / np.sqrt(smoothing.moderated(variance))).T
        resample, point = np.nonzero(np.abs(t) > threshold)
        values = t[resample, point]
        position = (2 * (done + resample) + (values > 0)) * np.prod(padded) + place[point]
        order = np.argsort(position, kind="stable")
        position, excess = position[order], np.abs(values[order]) - np.float32(threshold)
        first = np.flatnonzero(np.diff(position, prepend=-2) > 1)
        stop = position[first] + np.diff(first, append=len(position))
        sums = np.add.reduceat(excess, first), np.maximum.reduceat(excess, first)
        parts.append((position[first], stop, *sums))
        done += len(t)
    start, stop, mass, peak = map(np.concatenate, zip(*parts, strict=True))
    return Runs(start, stop, mass, peak, done)


@dataclass(frozen=True)
class Clusters:
    """The clusters of one family, numbered from 1 in the order of their p-values."""

    label: Array  # (unit, point); 0 outside every cluster
    p_value: Array
    mass: Array  # with the sign of the effect


def find_clusters(units: Sequence[Runs | None], links: Array, shape: tuple[int, ...]) -> Clusters:
    """Join the runs of units, where `links` (link, 2) are neighbours, and judge the clusters.

    A cluster's mass and its peak are each held against the largest in every resample, and the
    better of the two against the best of the resamples (Hayasaka and Nichols 2004).
    """
    padded = tuple(n + 1 for n in shape)
    size, nothing = int(np.prod(padded)), np.empty(0, int)
    count = max((unit.n_resamples for unit in units if unit), default=1)
    filled = [unit or Runs(nothing, nothing, nothing, nothing, count) for unit in units]
    largest = np.zeros((2, N_RESAMPLES))
    for first in range(0, count, _AT_ONCE):
        some = [_resamples(unit, first, min(first + _AT_ONCE, count), 2 * size) for unit in filled]
        _, start, statistics = _components(some, links, padded)
        for row, values in zip(largest, statistics, strict=True):
            np.maximum.at(row, first + start // (2 * size), values)
    largest = np.sqrt(largest[:, :count])
    null = np.sort(common_scale(largest, _WEIGHTS).max(axis=0))

    observed = [unit.between(0, 2 * size) for unit in filled]
    member, start, statistics = _components(observed, links, padded)
    score = common_scale(np.sqrt(statistics), _WEIGHTS, largest).max(axis=0)
    order = np.argsort(-score, kind="stable")
    p_value = 1 - np.searchsorted(null, score[order] - TIE) / count
    label = _painted(observed, np.argsort(order)[member] + 1, padded)
    return Clusters(label, p_value, np.where(start >= size, 1, -1)[order] * statistics[0, order])


def _resamples(runs: Runs, first: int, last: int, size: int) -> Runs:
    """Those from first to last, counted from 0. A unit with fewer flips repeats them."""
    offsets = range(0, last - first, runs.n_resamples)
    first, last = first % runs.n_resamples, first % runs.n_resamples + last - first
    part = runs.between(first * size, last * size)
    shift = (np.array(offsets)[:, None] - first) * size
    sums = np.tile(part.mass, len(shift)), np.tile(part.peak, len(shift))
    return Runs((part.start + shift).ravel(), (part.stop + shift).ravel(), *sums, last - first)


def _components(
    units: Sequence[Runs], links: Array, padded: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Each run's cluster; and for each cluster a position in it, and its mass and peak."""
    offsets = np.cumsum([0, *(len(unit.start) for unit in units)])
    steps = [int(np.prod(padded[axis:])) for axis in range(1, len(padded))]
    pairs = [(a, b, 0) for a, b in links] + [(a, a, s) for a in range(len(units)) for s in steps]
    edges = [_overlaps(units[a], units[b], step) + offsets[[[a], [b]]] for a, b, step in pairs]
    rows, columns = np.hstack([np.empty((2, 0), int), *edges])
    graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (offsets[-1],) * 2)
    count, member = scipy.sparse.csgraph.connected_components(graph, directed=False)
    start, peak = np.zeros(count, int), np.zeros(count, np.float32)
    start[member] = np.concatenate([unit.start for unit in units])
    np.maximum.at(peak, member, np.concatenate([unit.peak for unit in units], dtype=np.float32))
    mass = np.bincount(member, np.concatenate([unit.mass for unit in units]), count)
    return member, start, np.array([mass, peak])


def _overlaps(ours: Runs, theirs: Runs, shift: int) -> Array:
    """The index pairs (2, pair) of runs that share a position, once ours are shifted."""
    low = np.searchsorted(theirs.stop, ours.start + shift, side="right")
    counts = np.searchsorted(theirs.start, ours.stop + shift) - low
    other = np.arange(counts.sum()) + np.repeat(low + counts - np.cumsum(counts), counts)
    return np.array([np.repeat(np.arange(len(low)), counts), other])


def _painted(units: Sequence[Runs], numbers: Array, padded: tuple[int, ...]) -> Array:
    """Give each point of (unit, point) the number of the run that covers it."""
    size = int(np.prod(padded))
    row = np.repeat(np.arange(len(units)), [len(unit.start) for unit in units])
    steps = np.zeros((len(units), size), np.int32)
    steps[row, np.concatenate([unit.start for unit in units]) % size] += numbers
    steps[row, np.concatenate([unit.stop for unit in units]) % size] -= numbers
    return np.cumsum(steps, axis=1, dtype=np.int32)[:, _places(padded)]


def _places(padded: tuple[int, ...]) -> Array:
    """Where the grid's points lie in the padded grid."""
    return np.flatnonzero(np.pad(np.ones(np.subtract(padded, 1)), (0, 1)))
