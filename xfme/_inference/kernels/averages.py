"""Weighted sums of the points of a grid: selections, baselines, bands and moving averages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from xfme._arrays import Array, Sparse
from xfme._quantities.kernels.noise import lag_products
from xfme._wavelets.kernels.basis import Basis, canonical, outer

_DENSE_SHARE = 1 / 12  # of nonzero weights; above it, BLAS beats a sparse product


# A half-width of 1 leaves the points as they are, and the axis' length gives their mean. A pair is
# the first average less the second, which is a band-pass filter.
Width: TypeAlias = int | tuple[int, int] | Literal["trend"]

_VARIANCE_REACH = 16  # points; or twice the half-width of the averages, if that is more
_OWN_VARIANCE = 0.2  # the rest of an average's variance is taken from its neighbours


@dataclass(frozen=True, eq=False)
class Averages:
    """Row i is `rows[i] - amount[i] * reference`, which would be too dense to form.

    The reference is a baseline, or the mean of a curve.
    """

    rows: Sparse  # (average, point)
    amount: Array
    reference: Array

    @classmethod
    def of(cls, rows: Sparse) -> "Averages":
        """Build averages from rows of weights, with no reference subtracted."""
        rows = canonical(scipy.sparse.csr_array(rows))
        return cls(rows, np.zeros(rows.shape[0]), np.zeros(rows.shape[1]))

    def __len__(self) -> int:
        return len(self.amount)

    def __hash__(self) -> int:
        """By content, so that what is built for some averages also serves their copies."""
        return hash(self._content())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Averages) and self._content() == other._content()

    def _content(self) -> tuple[bytes, ...]:
        """Return the bytes that identify these averages."""
        parts = self.rows.data, self.rows.indices, self.rows.indptr, self.amount, self.reference
        return tuple(part.tobytes() for part in parts)

    def less(self, reference: Array, where: Array | bool = True) -> "Averages":
        """Subtract a reference average, such as a baseline, from all rows or from those marked."""
        return replace(self, amount=np.ones(len(self)) * where, reference=reference)

    def combined(self, mixing: Sparse) -> "Averages":
        """Form new averages as weighted sums of these, one for each row of `mixing`."""
        return Averages(canonical(mixing @ self.rows), mixing @ self.amount, self.reference)

    def apply(self, values: Array) -> Array:
        """Compute the averages of curves that lie along the last axis."""
        flat = values.reshape(-1, values.shape[-1])
        out = flat @ self.rows.T - np.outer(flat @ self.reference, self.amount)
        return out.astype(values.dtype).reshape(*values.shape[:-1], -1)

    def on_coefficients(self, basis: Basis) -> Sparse:
        """Express the averages as weights (coefficient, average) on wavelet coefficients.

        The result is dense if few weights are zero, and else sparse.
        """
        shared = scipy.sparse.csr_array(_pruned(basis.forward(self.reference))[:, None])
        weights = basis.matrix @ self.rows.T - shared @ scipy.sparse.csr_array(self.amount[None])
        weights = canonical(scipy.sparse.csr_array(weights))
        weights.data = _pruned(weights.data)
        weights.eliminate_zeros()
        return weights.toarray() if weights.nnz > _DENSE_SHARE * np.prod(weights.shape) else weights

    def lag_products(self, n_lags: int) -> Array:
        """For each average's weights w and each lag h, sum w_i w_j over |i - j| = h.

        Times the noise's autocovariance, these give the average's variance.
        """
        sums = lag_products(self.rows, n_lags)
        n = len(self.reference)
        padded = np.pad(self.reference, n_lags)
        for lag in range(n_lags):
            near = sum(padded[n_lags + step :][:n] for step in {lag, -lag})
            sums[:, lag] += self.amount * (
                self.amount * (near @ self.reference) - 2 * self.rows @ near
            )
        return sums

    @property
    def concentration(self) -> Array:
        """For each average, sum w⁴ / (sum w²)², which is about 1 over its number of points."""
        squares = self.rows.power(2).sum(axis=1)
        return self.rows.power(4).sum(axis=1) / np.maximum(squares**2, 1e-100)


def windows(starts: Array, stops: Array, n: int) -> Sparse:
    """Build rows of weights that average the points from each start to just before its stop."""
    widths = stops - starts
    pointers = np.append(0, np.cumsum(widths))
    columns = np.arange(pointers[-1]) - np.repeat(pointers[:-1] - starts, widths)
    values = np.repeat(1 / widths, widths)
    return scipy.sparse.csr_array((values, columns, pointers), (len(starts), n))


def moving_average(axis: Array, reach: float) -> Sparse:
    """Build rows of weights that average the points within `reach` of each, on an ordered axis."""
    starts = np.searchsorted(axis, axis - reach)
    stops = np.searchsorted(axis, axis + reach, side="right")
    return windows(starts, stops, len(axis))


def points(index: Array, n: int) -> Averages:
    """Build the averages that pick single points, by their indices."""
    return Averages.of(windows(index, index + 1, n))


@lru_cache(maxsize=4)
def without_empty(averages: tuple[Averages, ...]) -> tuple[tuple[Averages, ...], Array]:
    """Drop each axis' averages that have no weight, as a baseline less itself has none.

    Returns the others, and marks their products among the points of the flattened grid.
    """
    exists = [part.lag_products(1)[:, 0] > 1e-12 for part in averages]
    kept = (
        part.combined(points(np.flatnonzero(marks), len(marks)).rows)
        for part, marks in zip(averages, exists, strict=True)
    )
    return tuple(kept), outer(exists).astype(bool)


def apply_all(averages: Sequence[Averages], curves: Array) -> Array:
    """Apply one set of averages along each axis of flattened grids (curve, point)."""
    grid = curves.reshape(len(curves), *(len(part.reference) for part in averages))
    for part in reversed(averages):
        grid = np.moveaxis(part.apply(grid), -1, 1)
    return grid.reshape(len(curves), -1)


def _pruned(values: Array) -> Array:
    """Set to zero the weights below 1e-12 in size, which are rounding error."""
    return values * (np.abs(values) > 1e-12)


class Smoothing(NamedTuple):
    """Moving averages of several widths, stacked as rows."""

    weights: Sparse  # (average, point)
    edges: Array  # where the rows of each width begin, and the last end
    gather: Sparse  # (knot, average)
    spread: Sparse  # (average, knot)

    def apply(self, curves: Array) -> Array:
        """Compute all the moving averages of curves, from (curve, point) to (curve, average)."""
        return np.asarray(self.weights @ curves.T).T

    def borrowed(self, variance: Array) -> Array:
        """Smooth variances (average, resample), as a pseudo-t does (Nichols and Holmes 2002)."""
        around = self.spread @ (self.gather @ variance)
        around += _OWN_VARIANCE * variance
        return np.asarray(around)

    def pseudo_t(self, estimate: Array, variance: Array) -> Array:
        """Compute t statistics with smoothed variances. The estimates are overwritten."""
        return np.divide(estimate, np.sqrt(self.borrowed(variance)), out=estimate)


def half_widths(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List the half-widths of the test's smoothings: all combinations of 1, 4, 8, 16, ...

    Along each axis they go up to its whole length.
    """
    along_axes = (sorted({1, n, *(2**k for k in range(2, n.bit_length()))}) for n in shape)
    return list(product(*along_axes))


def light_smoothing(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the half-widths of the smoothing with weights 1, 2, 1, which clusters use."""
    return tuple(2 if n > 2 else 1 for n in shape)


@lru_cache(maxsize=8)
def smoothing(shape: tuple[int, ...], widths: tuple[tuple[Width, ...], ...]) -> Smoothing:
    """Build triangular moving averages with these half-widths along each axis.

    Their centres are half a half-width apart.
    """
    parts = []
    for along_axes in widths:
        axes = [_along_axis(n, w) for n, w in zip(shape, along_axes, strict=True)]
        parts.append([reduce(scipy.sparse.kron, each) for each in zip(*axes, strict=True)])
    weights, gather, spread = zip(*parts, strict=True)
    return Smoothing(
        canonical(scipy.sparse.vstack(weights, "csr")),
        np.cumsum([0, *(part.shape[0] for part in weights)]),
        canonical(scipy.sparse.block_diag(gather, "csr").astype(np.float32)),
        canonical((scipy.sparse.block_diag(spread, "csr") * (1 - _OWN_VARIANCE)).astype("float32")),
    )


def _along_axis(n: int, given: Width) -> tuple[Sparse, Sparse, Sparse]:
    """Build one axis' moving averages, and the two matrices that smooth their variances."""
    points = np.arange(n, dtype=float)
    one = scipy.sparse.csr_array(np.ones((1, 1)))
    if given == "trend":
        return scipy.sparse.csr_array((points - points.mean())[None] / n**2), one, one
    width, background = given if isinstance(given, tuple) else (given, 0)
    if width >= n:
        return scipy.sparse.csr_array(np.full((1, n), 1 / n)), one, one
    centers = _spaced(n, max(width / 2, 1))
    reach = max(_VARIANCE_REACH, 2 * width)
    knots = _spaced(n, reach)
    weights = _triangles(centers, points, width)
    if background:
        weights = weights - _triangles(centers, points, background)
    return weights, _triangles(knots, centers, reach), _triangles(centers, knots, reach)


def _spaced(n: int, step: float) -> Array:
    """Return equally spaced positions from 0 to n - 1, at most `step` apart."""
    return np.linspace(0, n - 1, int(np.ceil((n - 1) / step)) + 1)


def _triangles(centers: Array, points: Array, width: float) -> Sparse:
    """Build rows of triangular weights 1 - |point - center| / width, scaled to a sum of 1."""
    starts = np.searchsorted(points, centers - width, side="right")
    stops = np.searchsorted(points, centers + width)
    rows = windows(starts, stops, len(points))
    counts = stops - starts
    values = 1 - np.abs(points[rows.indices] - np.repeat(centers, counts)) / width
    rows.data = values / np.repeat(np.add.reduceat(values, rows.indptr[:-1]), counts)
    return rows
