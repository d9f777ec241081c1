"""Correlation between replicates, and fast solves with the covariance that it implies.

Coefficient k has covariance V = random[k] * G + noise[k] * I over the replicates, for one
correlation matrix G. Here arrays have the replicates last: (..., coefficient, replicate).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
import scipy

from xfme._kernels import Array

# Takes the two variances, and returns V^-1 y, V^-1 x and log det V for each coefficient.
Solver: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]


class Structure(Protocol):
    """A correlation matrix G that need not be held as one."""

    def multiply(self, x: Array) -> Array:
        """Return G x along the last axis."""

    def solver(self, y: Array, x: Array) -> Solver:
        """Prepare solves for data y (coefficient, replicate) and a design x (term, replicate)."""


def stack_columns(y: Array, x: Array) -> Array:
    """Lay the data and a copy of the design for each coefficient side by side."""
    stacked = np.empty((1 + len(x), *y.shape))
    stacked[0], stacked[1:] = y, x[:, None]
    return stacked


@dataclass(frozen=True)
class Groups:
    """A partition of the replicates, labelled 0, 1, ... without holes."""

    label: Array

    @cached_property
    def size(self) -> Array:
        return np.bincount(self.label)

    @cached_property
    def order(self) -> Array:
        return np.argsort(self.label, kind="stable")

    def sum(self, x: Array) -> Array:
        """Sum each group along the last axis."""
        return np.add.reduceat(x[..., self.order], np.cumsum(self.size) - self.size, axis=-1)


@dataclass(frozen=True)
class Autoregression:
    """The correlation decay ** |i - j|, by way of its tridiagonal inverse."""

    links: Array  # the correlation of each replicate with the next

    @cached_property
    def precision(self) -> tuple[Array, Array]:
        """The diagonal and the off-diagonal of the inverse."""
        odds = self.links**2 / (1 - self.links**2)
        diagonal = np.ones(len(odds) + 1)
        diagonal[1:] += odds
        diagonal[:-1] += odds
        return diagonal, -self.links * (1 + odds)

    @cached_property
    def log_det(self) -> float:
        return float(np.log1p(-(self.links**2)).sum())

    def divide(self, x: Array) -> Array:
        diagonal, off = self.precision
        out = diagonal * x
        out[..., 1:] += off * x[..., :-1]
        out[..., :-1] += off * x[..., 1:]
        return out

    def multiply(self, x: Array) -> Array:
        if not x.size:
            return x
        # The factors of the inverse are known: the links, and the innovations' precisions.
        pivots = np.append(1 / (1 - self.links**2), 1)
        solved, _ = scipy.linalg.lapack.dpttrs(pivots, -self.links, x.reshape(-1, x.shape[-1]).T)
        return solved.T.reshape(x.shape)


@dataclass(frozen=True)
class Shares:
    """G = serial_share * decay ** |i - j| + group_share * [same group], with a unit diagonal.

    With both shares zero the replicates are independent. Every solve is linear in their number.
    """

    position: Array
    groups: Groups | None = None
    serial_share: float = 0.0
    decay: float = 0.0
    group_share: float = 0.0

    @cached_property
    def serial(self) -> Autoregression:
        return Autoregression(self.decay ** np.diff(self.position))

    @property
    def own_share(self) -> float:
        return 1 - self.serial_share - self.group_share

    def multiply(self, x: Array) -> Array:
        out = self.own_share * x
        if self.serial_share:
            out += self.serial_share * self.serial.multiply(x)
        if self.groups and self.group_share:
            out += self.group_share * self.groups.sum(x)[..., self.groups.label]
        return out

    def solver(self, y: Array, x: Array) -> Solver:
        if not self.serial_share:
            return self._group_solver(stack_columns(y, x))
        if self.groups and self.group_share:
            return self._crossed_solver(stack_columns(y, x), self.groups)
        return self._serial_solver(self.serial.divide(y), self.serial.divide(x))

    def _group_solver(self, columns: Array) -> Solver:
        groups = self.groups if self.group_share else None
        sums = groups.sum(columns) if groups else None

        def solve(random: Array, noise: Array) -> tuple[Array, Array, Array]:
            own = (random * self.own_share + noise)[:, None]
            log_det = columns.shape[-1] * np.log(own[:, 0])
            solved = columns / own
            if groups and sums is not None:
                ratio = random[:, None] * self.group_share / own
                solved -= (sums * (ratio / (1 + ratio * groups.size) / own))[..., groups.label]
                log_det += np.log1p(ratio * groups.size).sum(axis=1)
            return solved[0], solved[1:], log_det

        return solve

    def _serial_solver(self, divided_y: Array, divided_x: Array) -> Solver:
        """With T the inverse of R, (a R + b I)^-1 = (a I + b T)^-1 T, which is tridiagonal."""
        diagonal, off = self.serial.precision
        off = np.append(off, 0)  # the zero parts one coefficient's system from the next
        lapack = scipy.linalg.lapack

        def solve(random: Array, noise: Array) -> tuple[Array, Array, Array]:
            own = (random * self.own_share + noise)[:, None]
            bands = own * diagonal + (random * self.serial_share)[:, None], own * off
            pivots, lower, _ = lapack.dpttrf(bands[0].ravel(), bands[1].ravel()[:-1], True, True)
            columns = stack_columns(divided_y, divided_x)
            solved, _ = lapack.dpttrs(pivots, lower, columns.reshape(len(columns), -1).T, True)
            solved = solved.T.reshape(columns.shape)
            log_det = np.log(pivots).reshape(divided_y.shape).sum(axis=1) + self.serial.log_det
            return solved[0], solved[1:], log_det

        return solve

    def _crossed_solver(self, columns: Array, groups: Groups) -> Solver:
        """Solve [[a I + b T, c Z], [Z'T, -I]] [w, z] = [y, 0]; then V^-1 y = T w.

        Each group's unknown is eliminated just after its last member, so the factors fill in
        by the number of groups that are open at once, not by the number of replicates.
        """
        sparse = scipy.sparse
        n_coefficients, n = columns.shape[1:]
        diagonal, off = self.serial.precision
        precision = sparse.diags([off, diagonal, off], [-1, 0, 1], format="csr")
        member = sparse.csr_array((np.ones(n), (np.arange(n), groups.label)))
        last_member = groups.order[np.cumsum(groups.size) - 1]
        place = np.argsort(np.argsort(np.append(np.arange(n), last_member + 1.5), kind="stable"))
        blocks = [  # in the order of their weights a, b, c, 1 and -1, with their corners
            (sparse.coo_array(sparse.identity(n)), 0, 0),
            (precision.tocoo(), 0, 0),
            (member.tocoo(), 0, n),
            ((member.T @ precision).tocoo(), n, 0),
            (sparse.coo_array(sparse.identity(len(groups.size))), n, n),
        ]
        offset = len(place) * np.arange(n_coefficients)[:, None]
        rows = offset + place[np.concatenate([block.row + top for block, top, _ in blocks])]
        cols = offset + place[np.concatenate([block.col + left for block, _, left in blocks])]
        right = np.zeros((len(columns), n_coefficients, len(place)))
        right[..., place[:n]] = columns

        def solve(random: Array, noise: Array) -> tuple[Array, Array, Array]:
            ones = np.ones_like(random)
            own = random * self.own_share + noise
            weights = random * self.serial_share, own, random * self.group_share, ones, -ones
            values = [
                np.outer(w, block.data) for w, (block, *_) in zip(weights, blocks, strict=True)
            ]
            system = sparse.csc_matrix((np.hstack(values).ravel(), (rows.ravel(), cols.ravel())))
            factors = sparse.linalg.splu(
                system, "NATURAL", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
            )
            solved = factors.solve(right.reshape(len(right), -1).T).T.reshape(right.shape)
            solved = self.serial.divide(solved[..., place[:n]])
            pivots = np.abs(factors.U.diagonal())[factors.perm_c].reshape(n_coefficients, -1)
            return solved[0], solved[1:], np.log(pivots).sum(axis=1) + self.serial.log_det

        return solve


@dataclass(frozen=True)
class Factors:
    """G = loading' loading, with a unit diagonal. Solves use Woodbury's identity."""

    loading: Array  # (factor, replicate)

    @cached_property
    def unique(self) -> Array:
        return 1 - np.sum(self.loading**2, axis=0)

    def multiply(self, x: Array) -> Array:
        return x @ self.loading.T @ self.loading + self.unique * x

    def inverse(self, random: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Return d, F and log det V, where V^-1 = diag(d) - F'F for each coefficient."""
        weight = 1 / (random[:, None] * self.unique + noise[:, None])
        scaled = np.sqrt(random)[:, None, None] * self.loading
        weighted = scaled * weight[:, None]
        root = np.linalg.cholesky(weighted @ scaled.transpose(0, 2, 1) + np.eye(len(self.loading)))
        log_det = 2 * np.log(np.einsum("kii->ki", root)).sum(axis=1) - np.log(weight).sum(axis=1)
        return weight, np.linalg.inv(root) @ weighted, log_det

    def solver(self, y: Array, x: Array) -> Solver:
        columns = stack_columns(y, x).transpose(1, 0, 2)

        def solve(random: Array, noise: Array) -> tuple[Array, Array, Array]:
            weight, low_rank, log_det = self.inverse(random, noise)
            solved = columns * weight[:, None] - columns @ low_rank.transpose(0, 2, 1) @ low_rank
            return solved[:, 0], solved[:, 1:].transpose(1, 0, 2), log_det

        return solve


@dataclass(frozen=True)
class Dense:
    """Any correlation matrix. One eigendecomposition serves every coefficient."""

    values: Array
    vectors: Array  # columns; the eigenvalues of directions that are left out are zero

    @classmethod
    def of(cls, matrix: Array) -> "Dense":
        values, vectors = np.linalg.eigh(matrix)
        return cls(np.maximum(values, 0), vectors)

    @property
    def matrix(self) -> Array:
        return (self.vectors * self.values) @ self.vectors.T

    def multiply(self, x: Array) -> Array:
        return (x @ self.vectors * self.values) @ self.vectors.T

    def solver(self, y: Array, x: Array) -> Solver:
        columns = stack_columns(y, x)
        rotated = stack_columns(y @ self.vectors, x @ self.vectors)

        def solve(random: Array, noise: Array) -> tuple[Array, Array, Array]:
            signal = np.outer(random / noise, self.values)
            shrunk = (rotated * (signal / (1 + signal))).reshape(-1, len(self.values))
            solved = (columns - (shrunk @ self.vectors.T).reshape(columns.shape)) / noise[:, None]
            return solved[0], solved[1:], np.log1p(signal).sum(axis=1) + y.shape[1] * np.log(noise)

        return solve
