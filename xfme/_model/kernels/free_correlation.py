"""Correlation matrices of free form, each for the valid replicates of one unit.

One of low rank is estimated by penalized restricted likelihood. An unstructured one is that of
section 3.2.2 of the paper, made positive semidefinite.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels.gls import Columns, gls
from xfme._results.kernels.variables import MOST_FACTORS

MOST_DENSE_REPLICATES = 4096  # a matrix of 128 MiB, and several seconds for each decomposition

# The factor model.
_LOADING_RIDGE = 0.1  # keeps a replicate from being explained entirely by the factors
_LOADING_PENALTY = 3.0  # in deviance, for each further loading
_MOST_FACTOR_STEPS = 1000

# The nearest correlation matrix.
_DIAGONAL_TOLERANCE = 1e-7  # root mean square error of the diagonal
_MOST_NEWTON_STEPS = 100
_MOST_CONJUGATE_STEPS = 200  # within one of those


@dataclass(frozen=True)
class Factors:
    """G = loading' loading, with a unit diagonal. Solves use Woodbury's identity."""

    loading: Array  # (factor, replicate); with no factor, the replicates are independent

    @cached_property
    def unique(self) -> Array:
        """The share of each replicate's variance that no factor explains."""
        return 1 - np.sum(self.loading**2, axis=0)

    def multiply(self, x: Array, _: Array | None = None, /) -> Array:
        """Return G x, for x along the last axis."""
        return x @ self.loading.T @ self.loading + self.unique * x

    def inverse(self, random: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Return d, F and log det V, where V^-1 = diag(d) - F'F for each coefficient."""
        weight = 1 / (random[:, None] * self.unique + noise[:, None])
        scaled = np.sqrt(random)[:, None, None] * self.loading
        weighted = scaled * weight[:, None]
        root = np.linalg.cholesky(weighted @ scaled.transpose(0, 2, 1) + np.eye(len(self.loading)))
        log_det = 2 * np.log(np.einsum("kii->ki", root)).sum(axis=1) - np.log(weight).sum(axis=1)
        return weight, np.linalg.inv(root) @ weighted, log_det

    def solve(self, columns: Columns, random: Array, /) -> tuple[Array, Array]:
        """Return V^-1 times each row's design and data, and log det V."""
        weight, low_rank, log_det = self.inverse(random, columns.noise)
        stacked = columns.stacked.swapaxes(0, 1)
        solved = stacked * weight[:, None] - stacked @ low_rank.swapaxes(1, 2) @ low_rank
        return solved.swapaxes(0, 1), log_det


@dataclass(frozen=True)
class Dense:
    """Any correlation matrix. One eigendecomposition serves every coefficient."""

    values: Array
    vectors: Array  # columns; the eigenvalues of directions that are left out are zero

    @classmethod
    def of(cls, matrix: Array) -> "Dense":
        """Decompose a correlation matrix, setting negative eigenvalues to zero."""
        values, vectors = np.linalg.eigh(matrix)
        return cls(np.maximum(values, 0), vectors)

    @property
    def matrix(self) -> Array:
        """The correlation matrix itself."""
        return (self.vectors * self.values) @ self.vectors.T

    def multiply(self, x: Array, _: Array | None = None, /) -> Array:
        """Return G x, for x along the last axis."""
        return (x @ self.vectors * self.values) @ self.vectors.T

    def solve(self, columns: Columns, random: Array, /) -> tuple[Array, Array]:
        """Return V^-1 times each row's design and data, and log det V."""
        stacked = columns.stacked
        noise = columns.noise
        signal = np.outer(random / noise, self.values)
        shrunk = (stacked @ self.vectors * (signal / (1 + signal))) @ self.vectors.T
        log_det = np.log1p(signal).sum(axis=1) + stacked.shape[-1] * np.log(noise)
        return (stacked - shrunk) / noise[:, None], log_det


@dataclass(frozen=True)
class EachUnit:
    """The matrices of a batch of units, as one `Structure`."""

    matrices: Sequence[Factors | Dense]
    valid: Array  # (unit, replicate)

    def multiply(self, x: Array, unit: Array, /) -> Array:
        """Return G x, with the matrix G of each row's unit."""
        out = np.zeros(x.shape)
        for one in np.unique(unit):
            rows, valid = np.ix_(unit == one, self.valid[one])
            out[..., rows, valid] = self.matrices[one].multiply(x[..., rows, valid])
        return out

    def solve(self, columns: Columns, random: Array, /) -> tuple[Array, Array]:
        """Return V^-1 times each row's design and data, and log det V, unit by unit."""
        solved = np.zeros(columns.stacked.shape)
        log_det = np.zeros(len(random))
        for one in np.unique(columns.unit):
            rows = columns.unit == one
            kept = np.append(columns.x[one].any(axis=1), True)
            at = np.ix_(kept, rows, self.valid[one])
            solved[at], log_det[rows] = self.matrices[one].solve(columns.alone(one), random[rows])
        return solved, log_det


class FittedFactors(NamedTuple):
    """One unit's loadings, and its rows' variances."""

    structure: Factors
    random: Array
    deviance: float
    converged: bool


def fit_factors(columns: Columns, random: Array, rank: int | None) -> FittedFactors:
    """Estimate one unit's correlation as a factor model, adding one factor at a time.

    It stops at `rank`, or else when a factor gains less deviance than its penalty.
    """
    n_coefficients, n_replicates = columns.y.shape
    log_ratio = np.log1p(random / columns.noise)
    best = _minimize_deviance(columns, np.zeros((0, n_replicates)), log_ratio)
    for count in range(min(rank or MOST_FACTORS, n_coefficients, n_replicates - 1)):
        fits = (
            _minimize_deviance(columns, start, log_ratio)
            for start in _starting_loadings(columns, best)
        )
        trial = min(fits, key=lambda fit: fit.deviance)
        if rank is None and best.deviance - trial.deviance < _LOADING_PENALTY * (
            n_replicates - count
        ):
            break
        best = trial
    return best


def _starting_loadings(columns: Columns, fit: FittedFactors) -> list[Array]:
    """Propose starting loadings with one more factor: the residuals' first principal axis.

    Centering hides what all replicates share, so the direction is known only up to a constant.
    Try it as it is, and with either extreme of replicates taken as the uncorrelated ones.
    """
    solved = gls(fit.structure, columns, fit.random).solved_residual
    scaled = solved * np.sqrt(fit.random[:, None] * fit.structure.unique)
    direction = np.linalg.svd(scaled, full_matrices=False)[2][0]
    old = fit.structure.loading / np.sqrt(fit.structure.unique)
    shifted = [direction - shift for shift in (0, *np.quantile(direction, [0.15, 0.85]))]
    return [np.vstack([old, new / np.sqrt(np.mean(new**2) + 1e-12)]) for new in shifted]


def _minimize_deviance(columns: Columns, free: Array, log_ratio: Array) -> FittedFactors:
    """Fit loadings and variances by penalized REML, from these starting values.

    `free` holds the loadings on an unbounded scale, and `log_ratio` is log(1 + random / noise).
    """
    stiffness = np.sqrt(free.shape[1] / len(log_ratio))  # evens out the curvature of the two kinds

    def unpack(vector: Array) -> tuple[Array, Factors, Array]:
        """Split the optimizer's vector into unbounded loadings, their structure and variances."""
        loose = vector[: free.size].reshape(free.shape)
        structure = Factors(loose / np.sqrt(1 + np.sum(loose**2, axis=0)))
        return loose, structure, columns.noise * np.expm1(vector[free.size :] / stiffness)

    def objective(vector: Array) -> tuple[float, Array]:
        """Return the penalized deviance and its gradient."""
        loose, structure, random = unpack(vector)
        deviance, by_loading, by_random = _gradient(structure, columns, random)
        along = np.sum(by_loading * structure.loading, axis=0)
        by_loose = (by_loading - along * structure.loading) * np.sqrt(structure.unique)
        by_ratio = by_random * (random + columns.noise) / stiffness
        gradient = np.append(by_loose + 2 * _LOADING_RIDGE * loose, by_ratio)
        return deviance + _LOADING_RIDGE * float(np.sum(loose**2)), gradient

    result = scipy.optimize.minimize(
        objective,
        np.append(free, log_ratio * stiffness),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-1e3, 1e3)] * free.size + [(0, 100 * stiffness)] * len(log_ratio),
        options={"maxiter": _MOST_FACTOR_STEPS, "ftol": 1e-13, "gtol": 1e-4},
    )
    _, structure, random = unpack(result.x)
    return FittedFactors(structure, random, float(result.fun), result.nit < _MOST_FACTOR_STEPS)


def _gradient(structure: Factors, columns: Columns, random: Array) -> tuple[float, Array, Array]:
    """Return the REML deviance, and its derivatives by the loadings and by the variances.

    A change dV moves the deviance by the trace of M dV, where M = P - P y y' P is diagonal
    but for a low-rank part.
    """
    fit = gls(structure, columns, random)
    weight, low_rank, _ = structure.inverse(random, columns.noise)
    fixed = np.linalg.cholesky(fit.covariance).transpose(0, 2, 1) @ fit.solved_design.swapaxes(0, 1)
    parts = np.concatenate([low_rank, fixed, fit.solved_residual[:, None]], axis=1)
    diagonal = weight - np.sum(parts**2, axis=1)
    loading = structure.loading
    off_diagonal = (
        loading * (weight - diagonal)[:, None] - loading @ parts.transpose(0, 2, 1) @ parts
    )
    by_random = diagonal.sum(axis=1) + np.einsum("kfs,fs->k", off_diagonal, loading)
    return float(fit.deviance.sum()), 2 * np.tensordot(random, off_diagonal, 1), by_random


class Nearest(NamedTuple):
    """A nearest correlation matrix."""

    structure: Dense
    shift: Array  # the dual solution: a good start for a similar matrix
    converged: bool


def sample_correlation(residual: Array, variance: Array) -> Array:
    """Estimate the correlation between replicates, by averaging over the coefficients.

    Each coefficient's residuals are standardized by its variance. The result has a unit diagonal,
    but need not be positive semidefinite.
    """
    scaled = residual / np.sqrt(variance * max(len(variance), 1))[:, None]
    matrix = scaled.T @ scaled
    np.fill_diagonal(matrix, 1)
    return matrix


def nearest_correlation(matrix: Array, shift: Array | None = None) -> Nearest:
    """Find the correlation matrix nearest in Frobenius norm, by Qi and Sun's Newton method.

    The answer is the positive part of matrix + diag(shift), for the shift that gives it a unit
    diagonal. That shift minimizes a smooth convex function.
    """
    shift = np.zeros(len(matrix)) if shift is None else shift
    values, vectors, objective = _decompose(matrix, shift)
    converged = False
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = vectors**2 @ np.maximum(values, 0) - 1
        converged = bool(np.sqrt(np.mean(gradient**2)) < _DIAGONAL_TOLERANCE)
        if converged:
            break
        direction = _newton_direction(values, vectors, gradient)
        for length in 0.5 ** np.arange(20):
            values, vectors, trial = _decompose(matrix, shift + length * direction)
            if trial <= objective + 1e-4 * length * gradient @ direction + 1e-13 * abs(objective):
                break
        shift = shift + length * direction
        objective = trial
    root = vectors[:, values > 0] * np.sqrt(values[values > 0])
    root /= np.linalg.norm(root, axis=1, keepdims=True)  # the diagonal is now exactly one
    left, singular, _ = np.linalg.svd(root, full_matrices=False)
    return Nearest(Dense(singular**2, left), shift, converged)


def _decompose(matrix: Array, shift: Array) -> tuple[Array, Array, float]:
    """Return the eigendecomposition of matrix + diag(shift), and the dual objective there."""
    values, vectors = np.linalg.eigh(matrix + np.diag(shift))
    return values, vectors, float(np.sum(np.maximum(values, 0) ** 2) / 2 - shift.sum())


def _newton_direction(values: Array, vectors: Array, gradient: Array) -> Array:
    """Return the Newton step for the diagonal shift, by preconditioned conjugate gradients."""
    positive = values > 0
    kept = vectors[:, positive]
    cut = vectors[:, ~positive]
    mixing = values[positive, None] / (values[positive, None] - values[~positive])
    inside = (kept @ kept.T) ** 2
    ridge = 1e-10

    def apply(step: Array) -> Array:
        """Multiply by the generalized Jacobian of the diagonal."""
        across = mixing * ((kept.T * step) @ cut)
        return inside @ step + 2 * np.sum((kept @ across) * cut, axis=1) + ridge * step

    diagonal = np.diag(inside) + 2 * np.sum((kept**2 @ mixing) * cut**2, axis=1) + ridge
    linalg = scipy.sparse.linalg
    direction, _ = linalg.cg(
        linalg.LinearOperator(inside.shape, apply, dtype=float),
        -gradient,
        rtol=np.clip(np.linalg.norm(gradient), 1e-4, 1e-2),
        maxiter=_MOST_CONJUGATE_STEPS,
        M=scipy.sparse.diags(1 / diagonal),
    )
    return direction
