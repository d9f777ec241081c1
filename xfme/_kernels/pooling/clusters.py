"""Clusters over neighbouring units and their curves, with family-wise p-values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.pooling.curve_test import common_scale
from xfme._kernels.pooling.flips import TIE, resampled
from xfme._kernels.pooling.regression import Contrast
from xfme._kernels.pooling.runs import Components, Lattice, Runs, largest
from xfme._kernels.pooling.smoothing import averages, light_smoothing

_WEIGHTS = np.array([1.0, 0.3])  # of a cluster's mass and of its peak
_RUNS_AT_ONCE = 2**18


class Clusters(NamedTuple):
    """The clusters of one family, numbered from 1 in the order of their p-values."""

    label: Array  # (unit, point); 0 outside every cluster
    p_value: Array
    mass: Array  # with the sign of the effect


def find_runs(contrast: Contrast, cells: Array, shape: tuple[int, ...]) -> Runs:
    """Threshold the pseudo-t of one unit and of its resamples, with the null hypothesis imposed."""
    smoothing, lattice = averages(shape, (light_smoothing(shape),)), Lattice(shape)
    residuals = (smoothing.weights @ contrast.null_residuals(cells).T).T
    parts = [
        lattice.runs(smoothing.pseudo_t(estimate, variance), contrast.df)
        for estimate, variance in resampled(contrast, residuals)
    ]
    return lattice.joined(parts)


def find_clusters(
    units: Sequence[Runs | None], links: Sequence[Sequence[int]], shape: tuple[int, ...]
) -> Clusters:
    """Join the runs of the units that `links` pairs, and judge the clusters.

    A cluster's mass and its peak are each held against the largest in every resample, and the
    better of the two against the same in the resamples (Hayasaka and Nichols 2004).
    """
    lattice = Lattice(shape)
    count = max((unit.n_resamples for unit in units if unit), default=1)
    filled = [unit or lattice.runs(np.empty((0, count), np.float32), 1) for unit in units]
    n_runs = sum(len(unit.start) for unit in filled)
    step = max(count >> (n_runs // _RUNS_AT_ONCE).bit_length(), 1)
    blocks = []
    for first in range(0, count, step):
        found = lattice.components([lattice.some(unit, first, step) for unit in filled], links)
        blocks.append([largest(row, found.resample, step) for row in _statistics(found)])
    maxima = np.hstack(blocks)
    null = np.sort(common_scale(maxima, _WEIGHTS).max(axis=0))

    observed = [lattice.some(unit, 0, 1) for unit in filled]
    found = lattice.components(observed, links)
    score = common_scale(_statistics(found), _WEIGHTS, maxima).max(axis=0)
    order = np.argsort(-score, kind="stable")
    label = lattice.painted(observed, np.argsort(order)[found.member] + 1)
    p_value = 1 - np.searchsorted(null, score[order] - TIE) / count
    return Clusters(label, p_value, (found.sign * found.mass)[order])


def _statistics(found: Components) -> Array:
    """Square roots, whose tails are closer to the exponential one that `common_scale` assumes."""
    return np.sqrt([found.mass, found.peak])
