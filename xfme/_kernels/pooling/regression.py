"""Least squares over sessions, with subjects as the independent sample.

Sessions of one subject that have the same design row are averaged into a cell. What varies within
subjects is estimated from the cells' differences from their subject's mean, and the rest from those
means. Every subject has the same weight. Variances are sandwich estimates, clustered by subject.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from xfme._kernels import Array, Sparse, canonical

_TOLERANCE = 1e-8
# The working covariance of the cells is W = I + _SUBJECT_VARIANCE * (same subject). It serves
# the small-sample corrections alone, and drops out of them in balanced designs.
_SUBJECT_VARIANCE = 4.0


@dataclass(frozen=True)
class Regression:
    """The design of one unit, over the sessions that it has. Get one from `regression`."""

    to_cells: Sparse  # (cell, session): averages, which skip the missing sessions
    by_subject: Sparse  # (subject, cell): sums
    subjects: Array  # the numbers of the subjects that are present
    owner: Array  # (cell,): its subject's place among them
    center: Array  # the covariates of the average subject
    x: Array  # (cell, column): a constant, then the covariates less their center
    solve: Array  # (column, cell): takes cells to estimates
    estimable: Array  # (column,)

    def covary(self, weights: Array) -> Array:
        """Multiply rows of weights on the cells by the working covariance."""
        return weights + _SUBJECT_VARIANCE * (self.by_subject @ weights.T)[self.owner].T

    def residuals(self, cells: Array) -> Array:
        """Of values (cell, point)."""
        return cells - self.x @ (self.solve @ cells)

    @cached_property
    def contrasts(self) -> list["Contrast | None"]:
        """Each column's estimate, or None if it is confounded or leaves no residual."""
        each = [Contrast(self, j) if fine else None for j, fine in enumerate(self.estimable)]
        return [one if one and one.inflation.any() else None for one in each]


def usable(design: Array, values: Array) -> Array:
    """Mark the sessions, which are the rows, that lack nothing."""
    return np.asarray(np.isfinite(design).all(axis=1) & np.isfinite(values).all(axis=1))


def regression(design: Array, values: Array) -> Regression | None:
    """Set up rows of a subject's number and covariates; None without two `usable` subjects."""
    table = design.astype(float)
    table[~usable(design, values)] = np.nan
    return _regression(table.tobytes(), len(table))


@lru_cache(maxsize=64)
def _regression(content: bytes, n_sessions: int) -> Regression | None:
    table = np.frombuffer(content).reshape(n_sessions, -1)
    used = np.flatnonzero(np.isfinite(table[:, 0]))
    rows, cell, repeats = np.unique(table[used], axis=0, return_inverse=True, return_counts=True)
    subjects, owner, sizes = np.unique(rows[:, 0], return_inverse=True, return_counts=True)
    if len(subjects) < 2:
        return None
    to_cells = scipy.sparse.csr_array((1 / repeats[cell], (cell, used)), (len(rows), n_sessions))
    by_subject = scipy.sparse.csr_array((np.ones(len(rows)), (owner, np.arange(len(rows)))))
    center = (1 / sizes[owner]) @ rows[:, 1:] / len(subjects)
    x = np.column_stack([np.ones(len(rows)), (rows[:, 1:] - center) * (np.ptp(rows, 0)[1:] > 0)])
    solve, estimable = _two_strata(x, by_subject, owner, sizes)
    maps = canonical(to_cells), canonical(by_subject)
    return Regression(*maps, subjects.astype(int), owner, center, x, solve, estimable)


def _two_strata(x: Array, by_subject: Sparse, owner: Array, sizes: Array) -> tuple[Array, Array]:
    """The within estimator where the design allows it, and the between estimator for the rest."""
    spread = np.abs(x).max(axis=0)
    spread[spread == 0] = 1
    x = x / spread
    means, root = by_subject @ x / sizes[:, None], sizes[owner] ** -0.5
    left, values, right = np.linalg.svd(root[:, None] * (x - means[owner]), full_matrices=False)
    varies = values > _TOLERANCE
    within = right[varies].T / values[varies] @ left[:, varies].T * root
    constant = np.eye(x.shape[1]) - right[varies].T @ right[varies]
    between = np.linalg.pinv(means @ constant, _TOLERANCE)
    solve = within + (between / sizes)[:, owner] - between @ means @ within
    estimable = np.abs(solve @ x - np.eye(x.shape[1])).max(axis=1) < 1e-6
    return solve / spread[:, None], estimable


class Contrast:
    """One column's estimate l'y, and its variance as a sum of squares over subjects.

    Subject g contributes k_g l_g'r_g, where r are the residuals. The factor k_g makes its square
    unbiased under the working covariance. With one session a subject that is the HC2 variance,
    which for two groups is Welch's.
    """

    def __init__(self, model: Regression, column: int) -> None:
        self.model, self.weights = model, model.solve[column]
        covaried = model.covary(model.solve)
        covariance = covaried @ model.solve.T
        self._restriction = model.x @ covariance[column] / covariance[column, column]
        # The contributions have covariance diag(own) + factor @ core @ factor.T.
        own = model.by_subject @ (self.weights * covaried[column])
        self._fitted = model.by_subject @ (self.weights[:, None] * model.x)
        factor = np.hstack([self._fitted, model.by_subject @ (self.weights * covaried).T])
        one = np.eye(len(covariance))
        self._core = np.block([[covariance, -one], [-one, 0 * one]])
        expected = own + np.sum(factor @ self._core * factor, axis=1)
        self.informative = (expected > _TOLERANCE * own) & (own > _TOLERANCE**2 * own.sum())
        # A subject who is fitted exactly shows no variance, and the others stand in.
        share = own * self.informative
        share *= own.sum() / max(share.sum(), 1e-300)
        self.inflation = np.sqrt(share / np.where(self.informative, expected, 1))
        self._share, self._factor = share / own.sum(), self.inflation[:, None] * factor
        self._factor /= np.sqrt(own.sum())

    def contributions(self, cells: Array) -> Array:
        """Terms (subject, point) whose squares add up to the variance of the estimate."""
        weighted = self.weights[:, None] * self.model.residuals(cells)
        return self.inflation[:, None] * (self.model.by_subject @ weighted)

    def standardized(self, contributions: Array) -> Array:
        """The `informative` subjects' contributions, scaled alike if subjects vary alike."""
        return contributions[self.informative] / np.sqrt(self._share[self.informative, None])

    def null_residuals(self, cells: Array) -> Array:
        """The residuals of the fit in which this column's coefficient is zero."""
        return self.model.residuals(cells) + np.outer(self._restriction, self.weights @ cells)

    def free_residuals(self, cells: Array) -> Array:
        """The residuals of the whole fit, each subject's scaled by k_g."""
        return self.model.residuals(cells) * self.inflation[self.model.owner, None]

    @property
    def is_one_sample(self) -> bool:
        """Whether no other coefficient enters the contributions, as in a plain or paired mean."""
        return len(self.refit) == 3

    @cached_property
    def df(self) -> float:
        """Bell and McCaffrey's degrees of freedom: those of subjects who all vary alike."""
        return float(self._satterthwaite(np.ones((1, len(self._share))))[0])

    def welch_df(self, squares: Array) -> Array:
        """The degrees of freedom at each point, from squared contributions (subject, point).

        Each subject's variance is read from a regression of these squares on the design, so
        for two groups this is Welch's formula.
        """
        used = self.informative
        observed = squares[used] / self._share[used, None]
        fitted = self._variance_basis @ (self._variance_basis.T @ observed)
        variance = np.zeros(squares.shape)
        variance[used] = np.maximum(fitted / np.maximum(observed.mean(axis=0), 1e-300), 1e-6)
        return self._satterthwaite(variance.T)

    @cached_property
    def refit(self) -> Array:
        """Weights (row, cell) that give the variance after flipping subjects, without a new fit.

        With b_i = sum of s_g w_ig'e_g over subjects, for signs s and residuals e, the estimate is
        b_0 and its variance is sum of (k_g l_g'e_g)² + b_1 b_2 + b_3 b_4 + ...
        """
        model, sizes = self.model, np.maximum(np.abs(self.model.x).max(axis=0), 1e-300)
        fitted = self.inflation[:, None] * self._fitted / sizes
        left, values, right = np.linalg.svd(fitted, full_matrices=False)
        kept = values > _TOLERANCE * values[0]
        shift = values[kept, None] * right[kept] * sizes @ model.solve
        cross = (self.inflation * left[:, kept].T)[:, model.owner] * self.weights
        pairs = np.stack([shift, shift - 2 * cross], axis=1).reshape(-1, len(self.weights))
        return np.vstack([self.weights, pairs])

    @cached_property
    def _variance_basis(self) -> Array:
        model = self.model
        means = (model.by_subject @ model.x / np.bincount(model.owner)[:, None])[self.informative]
        sizes = np.maximum(np.abs(model.x).max(axis=0), 1e-300)
        left, values, _ = np.linalg.svd(means / sizes, full_matrices=False)
        return left[:, values > _TOLERANCE]

    def _satterthwaite(self, variance: Array) -> Array:
        """tr(Ω)² / tr(Ω²), for contributions Ω scaled to variances (point, subject)."""
        left, size = self._factor @ self._core, len(self._core)
        outer = (left[:, :, None] * self._factor[:, None]).reshape(len(left), -1)
        product = (variance @ outer).reshape(-1, size, size)
        low_rank = np.sum(left * self._factor, axis=1)
        square = variance**2 @ (self._share**2 - low_rank**2)
        square += np.einsum("pij,pji->p", product, product)
        return np.maximum((variance @ self._share) ** 2 / square, 1)
