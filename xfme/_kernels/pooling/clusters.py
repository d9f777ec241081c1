"""Clusters over neighbouring units and their curves, with family-wise p-values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.pooling.curve_test import common_scale
from xfme._kernels.pooling.flips import TIE, null_models, resampled
from xfme._kernels.pooling.regression import Contrast
from xfme._kernels.pooling.runs import Components, Lattice, Links, Runs, largest
from xfme._kernels.pooling.smoothing import averages, light_smoothing

_WEIGHTS = np.array([1.0, 0.3])  # of a cluster's mass and of its peak
_RUNS_AT_ONCE = 2**18


class Clusters(NamedTuple):
    """The clusters of one family, numbered from 1 in the order of their p-values."""

    label: Array  # (unit, point); 0 outside every cluster
    p_value: Array
    mass: Array  # with the sign of the effect


@dataclass(frozen=True)
class Thresholded:
    """One unit's runs under the two `null_models`, which may be the same."""

    imposed: Runs
    free: Runs


def find_runs(contrast: Contrast, cells: Array, shape: tuple[int, ...]) -> Thresholded:
    """Threshold the pseudo-t of one unit and of its resamples."""
    smoothing, lattice, each = averages(shape, (light_smoothing(shape),)), Lattice(shape), []
    for residuals in null_models(contrast, cells):
        flips = resampled(contrast, (smoothing.weights @ residuals.T).T)
        parts = [lattice.runs(smoothing.pseudo_t(*block), contrast.df) for block in flips]
        each.append(lattice.joined(parts))
    return Thresholded(each[0], each[-1])


def find_clusters(
    units: Sequence[Thresholded | None], links: Links, shape: tuple[int, ...]
) -> Clusters:
    """Join the runs of the units that `links` pairs, and judge the clusters.

    A cluster's mass and its peak are each held against the largest in every resample, and the
    better of the two against the same in the resamples (Hayasaka and Nichols 2004).
    """
    lattice = Lattice(shape)
    nothing = lattice.runs(np.empty((0, 1), np.float32), 1)
    filled = [unit or Thresholded(nothing, nothing) for unit in units]
    nulls = [_maxima([unit.imposed for unit in filled], links, lattice)]
    if any(unit.free is not unit.imposed for unit in filled):
        nulls.append(_maxima([unit.free for unit in filled], links, lattice))
        nulls[1][:, 0] = nulls[0][:, 0]
    observed = [lattice.some(unit.imposed, 0, 1) for unit in filled]
    found = lattice.components(observed, links)
    p_value = np.max([_p_values(_statistics(found), null) for null in nulls], axis=0)
    order = np.lexsort([-found.mass, p_value])
    label = lattice.painted(observed, np.argsort(order)[found.member] + 1)
    return Clusters(label, p_value[order], (found.sign * found.mass)[order])


def _maxima(units: Sequence[Runs], links: Links, lattice: Lattice) -> Array:
    """The largest of each statistic, as (statistic, resample)."""
    count, n_runs = max(unit.n_resamples for unit in units), sum(len(u.start) for u in units)
    step, blocks = max(count >> (n_runs // _RUNS_AT_ONCE).bit_length(), 1), []
    for first in range(0, count, step):
        found = lattice.components([lattice.some(unit, first, step) for unit in units], links)
        blocks.append([largest(row, found.resample, step) for row in _statistics(found)])
    return np.hstack(blocks)


def _p_values(statistics: Array, maxima: Array) -> Array:
    null = np.sort(common_scale(maxima, _WEIGHTS).max(axis=0))
    scores = common_scale(statistics, _WEIGHTS, maxima).max(axis=0)
    return 1 - np.searchsorted(null, scores - TIE) / len(null)


def _statistics(found: Components) -> Array:
    """Square roots, whose tails are closer to the exponential one that `common_scale` assumes."""
    return np.sqrt([found.mass, found.peak])
