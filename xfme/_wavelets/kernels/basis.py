"""Orthonormal wavelet bases: the filter bank, one axis' basis, their product, and thresholds."""

from functools import cached_property, lru_cache, reduce
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pywt
import scipy

from xfme._arrays import Array, Sparse
from xfme._errors import XfmeError, check_choice

Boundary: TypeAlias = Literal["interval", "periodic"]

NO_WAVELET = "none"  # for an axis whose points are not neighbours; they are their own basis

# Building a filter bank.
_DENSE_FINISH = 40  # on the interval, this many coefficients or fewer are finished densely
_LONGEST_ODD_REST = 64  # the same for the periodized basis, once the length is odd
_BOUNDARY_POLYNOMIALS = 4  # boundary wavelets annihilate up to cubics
_COARSE_POLYNOMIALS = 16  # the coarsest scales are made of so many polynomials

# Applying it. These affect only the speed.
_TILE_ROWS = 16  # wider tiles multiply more zeros, narrower ones make more calls
_CACHED_VALUES = 2**20  # curves are transformed in pieces of about this many values
_LONGEST_BY_MATRIX = 128  # up to this length, one matrix product beats transposing for the filters
_FEW_FUNCTIONS = 256  # up to here, a direct sum of functions beats the inverse transform

# Thresholds.
_N_UNTHRESHOLDED = 16  # coefficients that the default method never sets to zero
_STEIN = 1.0  # shrinking three estimates by this threshold never does worse than keeping them


def canonical(matrix: Sparse) -> Sparse:
    """Put a sparse matrix in canonical form: sorted indices and no duplicates.

    SciPy would do so in place on first use, while other threads read the matrix.
    """
    matrix.sum_duplicates()
    return matrix


class FilterStep(NamedTuple):
    """One split of a sequence into a smooth half and its details."""

    low: Sparse
    high: Sparse


class FilterBank(NamedTuple):
    """Levels from fine to coarse, and the orthogonal matrix for what is left."""

    levels: list[FilterStep]
    finish: Array
    finish_sizes: list[int]  # rows of `finish` in each scale; the first is the constant


def orthonormal_wavelet(name: object) -> pywt.Wavelet:
    """Look a wavelet up, trusting its filter rather than its `orthogonal` flag."""
    if isinstance(name, str) and name in pywt.wavelist(kind="discrete"):
        wavelet = pywt.Wavelet(name)
        low = np.array(wavelet.rec_lo)
        overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
        if wavelet.orthogonal and np.allclose(overlaps, np.eye(len(overlaps))[0], 0, 1e-9):
            return wavelet
    raise XfmeError(
        f"wavelet={name!r} is not an orthonormal wavelet; use 'haar', 'db1' to 'db38', "
        "'sym2' to 'sym20' or 'coif1' to 'coif17'."
    )


def periodic_bank(n: int, wavelet: pywt.Wavelet) -> FilterBank:
    """Build the transform of n points whose filters wrap around the ends.

    It is aligned as the "periodization" mode of PyWavelets.
    """
    odd_rest = n // (n & -n)
    if odd_rest > _LONGEST_ODD_REST:
        raise XfmeError(
            f"boundary='periodic' cannot halve a length of {n} far enough; use a power of two, "
            "or boundary='interval', which takes any length."
        )
    levels = []
    while n > odd_rest:
        starts = np.arange(0, n, 2) - wavelet.rec_len // 2 + 1
        levels.append(_interior_step(wavelet, starts, n))
        n //= 2
    return FilterBank(levels, *_finish(_legendre(n)))


def interval_bank(n: int, wavelet: pywt.Wavelet) -> FilterBank:
    """Build the transform of n points on an interval, without wrapping around.

    The usual filters are kept where they lie clear of the ends. Boundary functions complete them to
    an orthonormal basis.
    """
    width = wavelet.rec_len
    degrees = np.arange(min(wavelet.vanishing_moments_psi, _BOUNDARY_POLYNOMIALS))
    # Each end gets powers of its own distance: global polynomials are all alike near an end.
    left_powers = np.arange(n, dtype=float)[:, None] ** degrees
    right_powers = left_powers[::-1]
    smooth = _legendre(n)
    n_left = n_right = 0  # boundary coefficients of the previous level
    levels = []
    while n > max(_DENSE_FINISH, n_left + n_right + 2 * width):
        starts = np.arange(n_left, n - n_right - width + 1, 2)
        inner = _interior_step(wavelet, starts, n)
        left = _boundary_step(inner, left_powers, slice(0, starts[0] + width - 2))
        right = _boundary_step(inner, right_powers, slice(starts[-1] + 2, n))
        low = scipy.sparse.vstack([left.low, inner.low, right.low[::-1]], format="csr")
        high = scipy.sparse.vstack([left.high, inner.high, right.high], format="csr")
        levels.append(FilterStep(canonical(low), canonical(high)))
        left_powers = low @ left_powers
        right_powers = low @ right_powers
        smooth = low @ smooth
        n = low.shape[0]
        n_left = left.low.shape[0]
        n_right = right.low.shape[0]
    return FilterBank(levels, *_finish(smooth))


def _interior_step(wavelet: pywt.Wavelet, starts: Array, n: int) -> FilterStep:
    """Build one step's matrices, with a row of filter taps that begins at each start."""
    rows = np.repeat(np.arange(len(starts)), wavelet.rec_len)
    columns = (starts[:, None] + np.arange(wavelet.rec_len)).ravel() % n
    low, high = (
        scipy.sparse.csr_array((np.tile(taps, len(starts)), (rows, columns)), (len(starts), n))
        for taps in (wavelet.rec_lo, wavelet.rec_hi)
    )
    return FilterStep(low, high)


def _boundary_step(inner: FilterStep, powers: Array, end: slice) -> FilterStep:
    """Build one step's boundary functions at one end of the interval.

    The space that the interior filters leave there is split into polynomials, which join the smooth
    half, and the rest, which join the details.
    """
    n = len(powers)
    size = end.stop - end.start
    rows = scipy.sparse.vstack([inner.low[:, end], inner.high[:, end]], format="csr")
    # The complement's projector has eigenvalues 0 and 1 only, so its range is found stably.
    values, vectors = np.linalg.eigh(np.eye(size) - (rows.T @ rows).toarray())
    complement = vectors[:, values > 0.5]
    n_low = min(powers.shape[1], complement.shape[1])
    functions = complement @ _complete(complement.T @ powers[end, :n_low])
    place = scipy.sparse.csr_array(scipy.sparse.eye(size, n, k=end.start))
    return FilterStep(
        scipy.sparse.csr_array(functions[:, :n_low].T) @ place,
        scipy.sparse.csr_array(_localize(functions[:, n_low:]).T) @ place,
    )


def _legendre(n: int) -> Array:
    """Return the first Legendre polynomials at n equally spaced points, as columns."""
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, n), _COARSE_POLYNOMIALS - 1)


def _finish(polynomials: Array) -> tuple[Array, list[int]]:
    """Build the coarsest basis functions, and return them with the size of each scale.

    The scales are made of the polynomials of degree 0, 1, 2-3, 4-7 and 8-15, and of the rest.
    """
    n = len(polynomials)
    edges = [0, *(edge for edge in (1, 2, 4, 8, 16) if edge < n), n]
    functions = _complete(polynomials[:, : max(edges[-2], 1)])
    constant, *scales = np.split(functions, edges[1:-1], axis=1)
    return np.hstack([constant, *map(_localize, scales)]).T, np.diff(edges).tolist()


def _complete(columns: Array) -> Array:
    """Orthonormalize columns in order, keeping their signs, and complete them to a basis."""
    if not len(columns):
        return np.zeros((0, 0))
    q, r = np.linalg.qr(columns, mode="complete")
    q[:, : columns.shape[1]] *= np.where(np.diag(r) < 0, -1, 1)
    return q


def _localize(functions: Array) -> Array:
    """Rotate orthonormal columns so that each is concentrated at one place, left to right."""
    if not functions.size:
        return functions
    position = np.arange(len(functions))[:, None]
    rotated = functions @ np.linalg.eigh(functions.T @ (position * functions))[1]
    size = np.abs(rotated)
    first_large = np.argmax(size > 0.618 * size.max(axis=0), axis=0)  # the largest can be tied
    return rotated * np.sign(rotated[first_large, np.arange(rotated.shape[1])])


class _Tiles:
    """A banded matrix cut into dense tiles, which BLAS applies faster than a filter loop."""

    def __init__(self, matrix: Sparse, dtype: np.dtype[Any]) -> None:
        self.n_rows, self.n_columns = matrix.shape
        self._tiles = []
        for start in range(0, self.n_rows, _TILE_ROWS):
            rows = slice(start, min(start + _TILE_ROWS, self.n_rows))
            part = matrix[rows]
            used = np.unique(part.indices)
            wraps = used[-1] - used[0] >= 2 * len(used)
            columns = used if wraps else slice(used[0], used[-1] + 1)
            self._tiles.append((rows, columns, part[:, columns].toarray().T.astype(dtype, "C")))

    def apply(self, x: Array, out: Array) -> Array:
        """Multiply each row of x by the banded matrix, and write the result to `out`."""
        for rows, columns, tile in self._tiles:
            np.matmul(x[:, columns], tile, out=out[:, rows])
        return out

    def add_transposed(self, x: Array, out: Array) -> None:
        """Multiply each row of x by the matrix's transpose, and add the result to `out`."""
        for rows, columns, tile in self._tiles:
            out[:, columns] += x[:, rows] @ tile.T


class Basis:
    """An orthonormal basis for curves of `n` points, ordered from coarse to fine.

    Coefficient 0 belongs to the constant and has scale -1. Get one from `get_basis`.
    """

    def __init__(self, n: int, wavelet: str, boundary: Boundary) -> None:
        self.n = n
        self.wavelet = wavelet
        self.boundary = boundary
        build = interval_bank if boundary == "interval" else periodic_bank
        self._bank = (
            FilterBank([], np.eye(n), [n])
            if wavelet == NO_WAVELET
            else build(n, orthonormal_wavelet(wavelet))
        )
        sizes = self._bank.finish_sizes + [level.high.shape[0] for level in self._bank.levels[::-1]]
        self.scale = np.repeat(np.arange(len(sizes)) - 1, sizes)
        self.location = np.concatenate([np.arange(size) for size in sizes])
        self.axes: tuple[Basis, ...] = (self,)
        self.order = np.arange(n)
        self._tiled: dict[np.dtype[Any], list[tuple[_Tiles, _Tiles]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return get_axis, (self.n, self.wavelet, self.boundary)

    def forward(self, curves: Array) -> Array:
        """Compute the wavelet coefficients of floating-point curves along the last axis."""
        flat = curves.reshape(-1, self.n)
        out = np.empty(flat.shape, flat.dtype)
        finish = self._bank.finish.T.astype(flat.dtype)
        step = max(1, _CACHED_VALUES // self.n)
        with np.errstate(invalid="ignore"):
            for start in range(0, len(flat), step):
                smooth = flat[start : start + step]
                target = out[start : start + step]
                for low, high in self._levels(flat.dtype):
                    high.apply(smooth, target[:, low.n_rows : low.n_columns])
                    smooth = low.apply(smooth, np.empty((len(smooth), low.n_rows), flat.dtype))
                np.matmul(smooth, finish, out=target[:, : len(finish)])
        return out.reshape(curves.shape)

    def inverse(self, coefficients: Array) -> Array:
        """Rebuild curves from their wavelet coefficients along the last axis."""
        flat = coefficients.reshape(-1, self.n)
        with np.errstate(invalid="ignore"):
            smooth = flat[:, : len(self._bank.finish)] @ self._bank.finish.astype(flat.dtype)
            for low, high in self._levels(flat.dtype)[::-1]:
                finer = np.zeros((len(flat), low.n_columns), flat.dtype)
                low.add_transposed(smooth, finer)
                high.add_transposed(flat[:, low.n_rows : low.n_columns], finer)
                smooth = finer
        return smooth.reshape(coefficients.shape)

    def forward_rows(self, grids: Array) -> Array:
        """Compute wavelet coefficients along the middle axis of (grid, point, column)."""
        if self.n <= _LONGEST_BY_MATRIX:
            return self.functions(np.arange(self.n)).astype(grids.dtype) @ grids
        return self.forward(np.ascontiguousarray(grids.swapaxes(1, 2))).swapaxes(1, 2)

    def inverse_rows(self, grids: Array) -> Array:
        """Rebuild curves from coefficients along the middle axis of (grid, point, column)."""
        if self.n <= _LONGEST_BY_MATRIX:
            return self.functions(np.arange(self.n)).T.astype(grids.dtype) @ grids
        return self.inverse(np.ascontiguousarray(grids.swapaxes(1, 2))).swapaxes(1, 2)

    def functions(self, index: Array) -> Array:
        """Return the basis functions with these indices, as dense rows."""
        return self.matrix[index].toarray()

    @cached_property
    def matrix(self) -> Sparse:
        """The basis functions as rows, with about n log n entries in all."""
        smooth = scipy.sparse.csr_array(scipy.sparse.identity(self.n))
        scales = []
        for low, high in self._bank.levels:
            scales.append(high @ smooth)
            smooth = low @ smooth
        scales.append(scipy.sparse.csr_array(self._bank.finish) @ smooth)
        return canonical(scipy.sparse.vstack(scales[::-1], format="csr"))

    @cached_property
    def squared(self) -> Sparse:
        """The matrix that takes variances of uncorrelated coefficients to those of the points."""
        return canonical(self.matrix.power(2).T.tocsr())

    def _levels(self, dtype: np.dtype[Any]) -> list[tuple[_Tiles, _Tiles]]:
        """Return each step's low-pass and high-pass matrix as tiles, cached for this precision."""
        if dtype not in self._tiled:
            self._tiled[dtype] = [
                (_Tiles(low, dtype), _Tiles(high, dtype)) for low, high in self._bank.levels
            ]
        return self._tiled[dtype]


def scale_means(values: Array, scale: Array) -> Array:
    """Replace each coefficient's value, along the last axis, by the mean of its scale."""
    starts = np.flatnonzero(np.diff(scale, prepend=scale[0] - 1))
    size = np.diff(starts, append=len(scale))
    return np.repeat(np.add.reduceat(values, starts, axis=-1) / size, size, axis=-1)


@lru_cache(maxsize=16)
def get_axis(n: int, wavelet: str, boundary: Boundary) -> Basis:
    """Return the basis of one axis, unchecked, building it only once."""
    return Basis(n, wavelet, boundary)


def get_basis(n: int, wavelet: str, boundary: Boundary) -> Basis:
    """Check a user's choice of wavelet and boundary, and return the basis for n points."""
    check_choice("boundary", boundary, get_args(Boundary))
    orthonormal_wavelet(wavelet)
    return get_axis(n, wavelet, boundary)


class ProductBasis:
    """The tensor product of two bases, for grids that are flattened row by row.

    The `scale` of a coefficient numbers the pair of its factors' scales, and pairs with fewer
    coefficients come first. Within a pair, neighbours along the last axis follow each other.
    Get one from `get_product`.
    """

    def __init__(self, first: Basis, last: Basis) -> None:
        self.axes = (first, last)
        self.n = first.n * last.n
        self.wavelet = last.wavelet
        self.boundary = last.boundary
        rows, columns = (axis.scale + 1 for axis in self.axes)
        pair = np.add.outer(rows * (columns[-1] + 1), columns).ravel()
        reach = np.outer(*(np.cumsum(np.bincount(scale)) for scale in (rows, columns))).ravel()
        scale = np.argsort(np.argsort(reach, kind="stable"))[pair] - 1
        self.order = np.argsort(scale, kind="stable")  # each coefficient's place in the grid
        self.scale = scale[self.order]
        self.location = np.arange(self.n) - np.searchsorted(self.scale, self.scale)

    def __reduce__(self) -> tuple[Any, ...]:
        return get_product, self.axes

    def forward(self, curves: Array) -> Array:
        """Compute the wavelet coefficients of flattened grids along the last axis."""
        first, last = self.axes
        grid = last.forward(curves.reshape(-1, first.n, last.n))
        grid = first.forward_rows(grid)
        return np.take(grid.reshape(curves.shape), self.order, axis=-1)

    def inverse(self, coefficients: Array) -> Array:
        """Rebuild flattened grids from their wavelet coefficients."""
        first, last = self.axes
        grid = first.inverse_rows(to_grid(self, coefficients).reshape(-1, first.n, last.n))
        return last.inverse(grid).reshape(coefficients.shape)

    def functions(self, index: Array) -> Array:
        """Return the basis functions with these indices, as flattened rows."""
        places = np.unravel_index(self.order[index], grid_shape(self))
        first, last = (axis.functions(place) for axis, place in zip(self.axes, places, strict=True))
        return (first[:, :, None] * last[:, None]).reshape(len(index), self.n)

    @cached_property
    def squared(self) -> Sparse:
        """The operator that takes variances of uncorrelated coefficients to those of points."""
        first, last = (axis.squared for axis in self.axes)

        def apply(variances: Array) -> Array:
            grid = to_grid(self, variances.T).reshape(-1, *grid_shape(self))
            return along_axes(grid, [first.T, last.T]).reshape(variances.T.shape).T

        return scipy.sparse.linalg.LinearOperator(
            (self.n, self.n), apply, matmat=apply, dtype=float
        )


GridBasis: TypeAlias = Basis | ProductBasis


@lru_cache(maxsize=16)
def get_product(first: Basis, last: Basis) -> ProductBasis:
    """Return the tensor product of two bases, building it only once."""
    return ProductBasis(first, last)


def grid_shape(basis: GridBasis) -> tuple[int, ...]:
    """Return the number of points along each axis of a basis' grid."""
    return tuple(axis.n for axis in basis.axes)


def to_grid(basis: GridBasis, coefficients: Array) -> Array:
    """Rearrange coefficients from coarse-to-fine order into an array with the grid's axes."""
    if isinstance(basis, Basis):
        return coefficients
    grid = np.take(coefficients, np.argsort(basis.order), axis=-1)
    return grid.reshape(*coefficients.shape[:-1], *grid_shape(basis))


def along_axes(grid: Array, matrices: list[Sparse]) -> Array:
    """Multiply each of the last axes by its own matrix, sparse or dense, from the right."""
    for matrix in reversed(matrices):
        flat = grid.reshape(-1, grid.shape[-1]) @ matrix.astype(grid.dtype, copy=False)
        grid = np.moveaxis(flat.reshape(*grid.shape[:-1], -1), -1, -len(matrices))
    return grid


def outer(vectors: list[Array]) -> Array:
    """Return the outer product of the arrays' last axes, flattened into one axis."""

    def of_two(a: Array, b: Array) -> Array:
        return (a[..., None] * b[..., None, :]).reshape(*a.shape[:-1], a.shape[-1] * b.shape[-1])

    return reduce(of_two, vectors)


def combine(
    basis: GridBasis, weights: Array, index: Array, extra: tuple[Array, Array], out: Array
) -> None:
    """Build curves from a few wavelet coefficients and a low-rank part, into `out`.

    The basis functions `index` are summed with `weights`, and the matrix product of the two arrays
    in `extra` is added.
    """
    if len(index) <= _FEW_FUNCTIONS:
        left = np.concatenate([weights, extra[0]], axis=-1, dtype=out.dtype)
        functions = basis.functions(index).astype(out.dtype)
        functions = np.broadcast_to(functions, extra[1].shape[:-2] + functions.shape)
        np.matmul(left, np.concatenate([functions, extra[1]], -2, dtype=out.dtype), out=out)
    else:
        coefficients = np.zeros(out.shape, out.dtype)
        coefficients[..., index] = weights
        np.add(basis.inverse(coefficients), extra[0] @ extra[1], out=out)


# Thresholding the coefficients.


def false_discovery(p_value: Array, q: float) -> Array:
    """Mark the p-values that Benjamini and Hochberg's rule rejects at the rate q.

    Each family of tests lies along the last axis.
    """
    n = p_value.shape[-1]
    ordered = np.sort(p_value, axis=-1)
    passing = np.where(ordered <= q * np.arange(1, n + 1) / n, ordered, -1)
    return p_value <= passing.max(axis=-1, keepdims=True)


def two_sided(z: Array) -> Array:
    """Return the two-sided p-value of a standard normal statistic."""
    return 2 * scipy.special.ndtr(-np.abs(z))


def threshold(estimate: Array, variance: Array, random: Array, scale: Array, q: float) -> Array:
    """Threshold each estimate together with its two neighbours (Cai and Silverman 2001).

    A line or an edge raises several neighbours at once, and noise seldom does. At a scale of
    pure noise, an estimate survives with probability about `q`, and then much shrunken. Where
    a scale is full of detail, as in seismic spectra, that would cost more than it saves, and
    the threshold falls toward James and Stein's. The coarsest coefficients, and those where
    `random` is positive, are kept as they are.
    """
    index = np.arange(len(scale))
    squares = estimate**2 / variance
    energy = squares.copy()
    for side in (index - 1).clip(0), (index + 1).clip(0, index[-1]):
        energy += squares[..., np.where(scale[side] == scale, side, index)]
    highest = scipy.special.chdtri(3, q)
    # This is about the share of each scale that is noise alone.
    quiet = np.minimum(scale_means(np.sqrt(1.5) * np.exp(-squares / 4), scale), 1)
    limit = highest - max(highest - _STEIN, 0) * (1 - quiet**4)
    kept = np.maximum(1 - limit / np.maximum(energy, 1e-300), 0)
    return estimate * np.where((random > 0) | (index < _N_UNTHRESHOLDED), 1, kept)
