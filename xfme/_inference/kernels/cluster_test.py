"""Clusters over neighbouring sensors and their curves, with family-wise p-values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels.averages import light_smoothing, smoothing
from xfme._inference.kernels.sandwich import Contributions
from xfme._inference.kernels.wild_bootstrap import (
    TIE,
    Components,
    Flippable,
    Flips,
    Lattice,
    Links,
    Strips,
    common_scale,
    largest,
    null_models,
    resampled,
)

_NEIGHBOUR_REACH = 1.5  # above the square root of 2, so that a square grid keeps its diagonals
_SAME_PLACE = 1e-3  # sensors this close, relative to the extent of the array, share a site
_MASS_AND_PEAK_WEIGHTS = np.array([1.0, 0.3])
_STRIPS_AT_ONCE = 2**18  # with more strips than this, the resamples are taken in parts


def adjacency(positions: Array) -> Array:
    """Mark the pairs of sensors that are neighbours, from their positions.

    Two are neighbours within 1.5 times the distance from either to its second nearest site.

    The rule needs no surface, so it serves caps, grids and probes alike. Sensors at one site, as
    in MEG, are neighbours. A row of `positions` (sensor, axis) with NaN has no neighbours.
    """
    known = np.flatnonzero(np.isfinite(positions).all(axis=1))
    distance = scipy.spatial.distance.cdist(positions[known], positions[known])
    together = distance <= _SAME_PLACE * distance.max(initial=0)
    sites = np.flatnonzero(~np.tril(together, -1).any(axis=1))
    second = np.sort(distance[:, sites], axis=1)[:, :3].max(axis=1, initial=0)
    result = np.zeros((len(positions),) * 2, bool)
    result[np.ix_(known, known)] = distance <= _NEIGHBOUR_REACH * np.maximum(
        second, second[:, None]
    )
    np.fill_diagonal(result, False)
    return result


class Clusters(NamedTuple):
    """The clusters of one family, numbered from 1 in the order of their p-values."""

    label: Array  # (unit, point); 0 outside every cluster
    p_value: Array
    mass: Array  # with the sign of the effect


class Thresholded(NamedTuple):
    """One unit's strips: of the data, and of the resamples under one or two `null_models`."""

    observed: Strips
    resampled: list[Strips]


def find_strips(blocks: Contributions, shape: tuple[int, ...], flips: Flips) -> Thresholded:
    """Find where one unit's pseudo-t passes the cluster threshold, in data and resamples."""
    light = smoothing(shape, (light_smoothing(shape),))
    lattice = Lattice(shape)
    blocks = blocks.map(light.apply)
    signs = flips.signs(blocks.numbers)

    def strips(residuals: Flippable, signs: Array) -> Strips:
        """Threshold the pseudo-t of these residuals, under each of these sign patterns."""
        parts = resampled(residuals, signs)
        return lattice.joined([lattice.strips(light.pseudo_t(*one), blocks.df) for one in parts])

    each = [strips(residuals, signs) for residuals in null_models(blocks)]
    return Thresholded(strips(Flippable.null(blocks), signs[:, :1]), each)


def find_clusters(
    units: Sequence[Thresholded | None], links: Links, shape: tuple[int, ...]
) -> Clusters:
    """Form clusters across neighbouring units, and give each a family-wise p-value.

    `links` lists the pairs of units that are neighbours.

    A cluster's mass and its peak are each compared with the largest in every resample, and the
    better of the two with the same in the resamples (Hayasaka and Nichols 2004).
    """
    lattice = Lattice(shape)
    nothing = lattice.strips(np.empty((0, 1), np.float32), 1)
    filled = [unit or Thresholded(nothing, [nothing]) for unit in units]
    observed = [unit.observed for unit in filled]
    n_models = max(len(u.resampled) for u in filled)
    nulls = [_maxima([u.resampled[-k] for u in filled], links, lattice) for k in range(n_models)]
    for null in nulls:
        null[:, :1] = _maxima(observed, links, lattice)
    found = lattice.components(observed, links)
    p_value = np.max([_p_values(_statistics(found), null) for null in nulls], axis=0)
    order = np.lexsort([-found.mass, p_value])
    label = lattice.painted(observed, np.argsort(order)[found.member] + 1)
    return Clusters(label, p_value[order], (found.sign * found.mass)[order])


def _maxima(units: Sequence[Strips], links: Links, lattice: Lattice) -> Array:
    """Return the largest cluster mass and peak in each resample, as (statistic, resample)."""
    count = max(unit.n_resamples for unit in units)
    n_strips = sum(len(u.start) for u in units)
    step = max(count >> (n_strips // _STRIPS_AT_ONCE).bit_length(), 1)
    parts = []
    for first in range(0, count, step):
        found = lattice.components([lattice.some(unit, first, step) for unit in units], links)
        parts.append([largest(row, found.resample, step) for row in _statistics(found)])
    return np.hstack(parts)[:, :count]


def _p_values(statistics: Array, maxima: Array) -> Array:
    """Compare each observed cluster's mass and peak with the resamples' largest ones."""
    null = np.sort(common_scale(maxima, _MASS_AND_PEAK_WEIGHTS).max(axis=0))
    scores = common_scale(statistics, _MASS_AND_PEAK_WEIGHTS, maxima).max(axis=0)
    return 1 - np.searchsorted(null, scores - TIE) / len(null)


def _statistics(found: Components) -> Array:
    """Return the square roots of the clusters' masses and peaks.

    Their tails are closer to the exponential one that `common_scale` assumes.
    """
    return np.sqrt([found.mass, found.peak])
