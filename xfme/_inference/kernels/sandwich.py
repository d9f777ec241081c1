"""A contrast of the parameters as a sum over independent blocks, with its sandwich variance.

The blocks are the subjects of a study, or the groups, runs or periods of one recording. With
estimates L y and a design X, block g has the leverage M_g = L_g X_g, and its residuals contribute
L_g r_g. Nothing else is needed for a variance, or to estimate again after flipping signs.
Where the subjects of a study share items, those add a second part to the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels.uncertainty import BALANCE

PROJECTION_TOLERANCE = 1e-6  # an entry of a session's projection below this is zero

_TOLERANCE = 1e-8  # a relative variance or singular value below this is zero
_ROUNDING = 1e-12  # so is a block's share of a variance below this, or an error over its estimate
_CANCELLATION = 1e-14  # the rounding of a sum, relative to the sizes of its terms
# In the working model, what a block has in common varies this many times as much as one of its
# members. That serves the small-sample corrections alone, and cancels in balanced designs.
_SHARED_VARIANCE = 4.0


class BlockDesign(NamedTuple):
    """The number, leverage and covariance of each block, which do not depend on its data."""

    number: Array  # (block,): the same in every unit
    leverage: Array  # (block, parameter, parameter)
    covariance: Array  # of each block's contribution, under the working model

    def with_shared_effects(self) -> "BlockDesign":
        """Add a random intercept for each block to a working model of independent noise.

        It varies four times as much as one member, and serves only the small-sample corrections.
        """
        shift = self.leverage[..., :1]
        return self._replace(
            covariance=self.covariance + _SHARED_VARIANCE * shift @ shift.swapaxes(1, 2)
        )


class Sandwich:
    """The CR2-type corrections and the degrees of freedom of one contrast, with weights c.

    The variance of c'θ is the sum of (k_g c'L_g r_g)². The factor k_g makes each square unbiased
    under the working model. With one observation in a block this is the HC2 variance, which for two
    groups is Welch's. Without `refit`, flipping signs leaves the other parameters as they are.
    """

    def __init__(self, design: BlockDesign, weights: Array, refit: bool = True) -> None:
        self.design = design
        total = design.covariance.sum(axis=0)
        fitted = weights @ design.leverage
        covaried = design.covariance @ weights
        of_block = covaried @ weights
        # The contributions of the residuals have covariance diag(own) + factor @ core @ factor.T,
        # where the core is [[total, -I], [-I, 0]].
        factor = np.hstack([fitted, covaried])
        self._total = total
        expected = of_block + np.sum(self._times_core(factor) * factor, axis=1)
        # A block without weight, such as a subject of another group, keeps what rounding leaves.
        size = (np.sqrt(np.abs(np.einsum("gii->gi", design.covariance))) @ np.abs(weights)) ** 2
        has_weight = of_block > np.maximum(_ROUNDING * of_block.sum(), _CANCELLATION * size)
        self.informative = has_weight & (expected > _TOLERANCE * of_block)
        # A block that is fitted exactly shows no variance, and the others stand in.
        self._share = of_block * self.informative / max(of_block @ self.informative, 1e-300)
        self.inflation = np.sqrt(
            self._share * of_block.sum() / np.where(self.informative, expected, 1)
        )
        self._variance_share = of_block / of_block.sum()
        self._factor = factor / np.sqrt(of_block.sum())

        self.residual_scale = 1.0
        if not refit:  # the other parameters have still used up some of the residuals
            fitted = np.outer(self._variance_share, weights)
            self.residual_scale = np.sqrt(
                of_block @ (1 - self._variance_share) / max(expected.sum(), 1e-300)
            )
        error = np.sqrt(np.maximum(np.diag(total), 0))
        left, values, right = np.linalg.svd(self.inflation[:, None] * fitted * error, False)
        kept = values > _TOLERANCE * values[0]
        shifts = values[kept, None] * right[kept] / np.where(error > 0, error, np.inf)
        # After flipping, the residual terms are k_g c'L_g r_g less `shift_loading` @ (shifts @ θ).
        self.rows = np.vstack([weights, shifts])
        self.shift_loading = left[:, kept]
        direction = total @ weights / of_block.sum()
        restricted = (
            design.leverage @ direction if refit else np.outer(self._variance_share, direction)
        )
        self.restriction = self.rows @ restricted.T  # what imposing c'θ = 0 adds, for an estimate 1

    @property
    def is_one_sample(self) -> bool:
        """Whether no other parameter enters the contributions, as in a plain or paired mean."""
        return len(self.rows) == 2

    @property
    def is_balanced(self) -> bool:
        """Whether the blocks that enter the estimate have about the same weight in it."""
        return bool(self._share.max() < BALANCE * self._share[self.informative].min())

    @cached_property
    def df(self) -> float:
        """Bell and McCaffrey's degrees of freedom, which assume that all blocks vary alike."""
        return float(self._satterthwaite(np.ones((1, len(self._share))))[0])

    def welch_df(self, squares: Array) -> Array:
        """Return the sandwich variance's degrees of freedom, allowing for unequal variances.

        `squares` (block, point) are the terms that add up to that variance.

        Each block's variance is read from a regression of these squares on the design, so
        for two groups this is Welch's formula.
        """
        used = self.informative
        observed = squares[used] / self._share[used, None]
        fitted = self._variance_basis @ (self._variance_basis.T @ observed)
        variance = np.zeros(squares.shape)
        variance[used] = np.maximum(fitted / np.maximum(observed.mean(axis=0), 1e-300), 1e-6)
        return self._satterthwaite(variance.T)

    def standardized(self, terms: Array) -> Array:
        """Rescale the informative blocks' terms to equal variances under the working model."""
        return terms[self.informative] / np.sqrt(self._share[self.informative, None])

    @cached_property
    def half_difference(self) -> Array:
        """Weights that subtract one half of the blocks' residual contributions from the other.

        The result is uncorrelated with the estimate, and is scaled to have the same variance.
        """
        signs = np.empty(len(self._variance_share))
        signs[np.argsort(-self._variance_share.round(9), kind="stable")] = np.resize(
            [1, -1], len(signs)
        )
        shared = signs @ self._factor
        variance = 1 + self._times_core(shared) @ shared
        return signs / np.sqrt(variance if variance > _TOLERANCE else np.nan)

    @cached_property
    def _variance_basis(self) -> Array:
        """An orthonormal basis of the blocks' covariates, on which their variances are regressed.

        They are read from each block's leverage on the constant, which is linear in them.
        """
        rows = self.design.leverage[self.informative, :, 0]
        error = np.sqrt(np.diag(self._total).clip(1e-300))
        left, values, _ = np.linalg.svd(rows / error, full_matrices=False)
        return left[:, values > _TOLERANCE * values[0]]

    def _times_core(self, factor: Array) -> Array:
        """Multiply rows by the core, which is too large to keep where parameters are many."""
        first = factor[..., : len(self._total)]
        second = factor[..., len(self._total) :]
        return np.concatenate([first @ self._total - second, -first], axis=-1)

    def _satterthwaite(self, variance: Array) -> Array:
        """Return Satterthwaite's degrees of freedom, given the variances (point, block).

        They are tr(Ω)² / tr(Ω²), where Ω is the covariance of the sandwich variance's terms.
        """
        factor = self.inflation[:, None] * self._factor
        left = self._times_core(factor)
        size = factor.shape[1]
        if len(factor) < size:  # many parameters: Ω itself is the smaller matrix
            between = (left @ factor.T) ** 2
            np.fill_diagonal(between, self._share**2)
            square = np.vecdot(variance @ between, variance)
        else:
            outer = (left[:, :, None] * factor[:, None]).reshape(len(left), -1)
            product = (variance @ outer).reshape(-1, size, size)
            square = variance**2 @ (self._share**2 - np.sum(left * factor, axis=1) ** 2)
            square += np.einsum("pij,pji->p", product, product)
        return np.maximum((variance @ self._share) ** 2 / square, 1)


class ItemDesign(NamedTuple):
    """The sets of items as the blocks of a contrast, in the average session."""

    sandwich: Sandwich
    df: float

    @classmethod
    def of(cls, covariance: Array, weights: Array) -> "ItemDesign | None":
        """Build it from the covariances (set, parameter, parameter) of least-squares contributions.

        The degrees of freedom are at most the effective number of sets, which is near 1 where a
        condition has a single item. The result is None if the sets leave no residual.
        """
        number = np.flatnonzero(covariance[:, 0, 0] > 0)
        covariance = covariance[number]
        total = covariance.sum(axis=0)
        error = np.sqrt(np.diag(total))
        scale = np.outer(error, error)  # covariates have any unit
        scale[scale == 0] = 1
        leverage = covariance @ (np.linalg.pinv(total / scale, _TOLERANCE) / scale)
        design = BlockDesign(number, leverage, covariance).with_shared_effects()
        shares = design.covariance @ weights @ weights
        if not shares.any() or not (sandwich := Sandwich(design, weights)).informative.any():
            return None
        return cls(sandwich, min(sandwich.df, shares.sum() ** 2 / np.sum(shares**2)))

    @property
    def number(self) -> Array:
        """The numbers of the sets that are in use."""
        return self.sandwich.design.number


@dataclass(frozen=True)
class Items:
    """What the sets of items contribute to a contrast of a study, at each point.

    The squares of `shared` add up to the variance between items, and those of `cells` to the part
    of it that the variance between subjects holds already. The difference is added, if positive.
    """

    design: ItemDesign
    shared: Array  # (set, point): the contrast of the sessions' contributions
    cells: Array  # (subject and set, point): the terms of each set's own sandwich variance

    def map(self, linear: Callable[[Array], Array]) -> "Items":
        """Apply a linear map of curves (curve, point)."""
        return replace(self, shared=linear(self.shared), cells=linear(self.cells))

    @cached_property
    def added(self) -> Array:
        """The variance that the items add to the subjects'."""
        return np.maximum(_squares(self.shared) - _squares(self.cells), 0)

    @property
    def terms(self) -> Array:
        """The sets' contributions, scaled so that their squares add up to the added variance."""
        return self.shared * self._factor(self.shared)

    def joined_df(self, variance: Array, df: Array | float) -> Array:
        """Return Satterthwaite's degrees of freedom, given the subjects' variance and theirs.

        The items' mean square enters as far as it exceeds that of the cells, so the result does
        not jump where they begin to add variance.
        """
        total = np.maximum(variance + self.added, 1e-150)
        excess = self.added * (2 * _squares(self.shared) - self.added) / total**2
        inverse = (variance / total) ** 2 / df + excess / self.design.df
        return np.asarray(1 / np.where(inverse > 0, np.minimum(inverse, 1), 1 / df))

    def as_blocks(self, estimate: Array) -> "Contributions":
        """Return the sets as the blocks of this estimate, with the added variance, for flipping.

        What a set contributes to the other rows is its regression on the contrast, which is exact
        for items that are nested in conditions.
        """
        sandwich = self.design.sandwich
        covaried = sandwich.design.covariance @ sandwich.rows[0] @ sandwich.rows.T
        loading = covaried / np.where(sandwich.informative, covaried[:, 0], np.inf)[:, None]
        inflation = sandwich.inflation[:, None]
        residual = self.shared / np.where(inflation > 0, inflation, np.inf)
        residual -= loading @ (np.linalg.pinv(loading, _TOLERANCE) @ residual)  # each row sums to 0
        residual *= self._factor(inflation * residual)
        return Contributions(sandwich, estimate, loading.T[..., None] * residual, self.design.df)

    def _factor(self, terms: Array) -> Array:
        """Return what scales some terms' sum of squares to the added variance."""
        return np.sqrt(self.added / np.maximum(_squares(terms), 1e-300))


class Contributions(NamedTuple):
    """One contrast's estimate in one unit, with each block's residual contribution to it."""

    sandwich: Sandwich
    estimate: Array  # (point,)
    residual: Array  # (row, block, point): what each block contributes to the contrast's `rows`
    df: float  # the contrast's, or fewer where the blocks drift together
    weights: Array | float = np.nan  # of each subject's own value in the estimate
    items: Items | None = None

    def map(self, linear: Callable[[Array], Array]) -> "Contributions":
        """Apply a linear map of curves (curve, point), such as a basis or a smoothing."""
        rows = linear(np.vstack([self.estimate, *self.residual]))
        return self._replace(
            estimate=rows[0],
            residual=rows[1:].reshape(*self.residual.shape[:2], -1),
            items=self.items and self.items.map(linear),
        )

    def point(self, number: int) -> "Contributions":
        """Keep the estimate and the contributions at a single point."""
        return self.map(lambda curves: curves[:, [number]])

    @property
    def sd(self) -> Array:
        """The standard deviation of the subjects' values about the regression, at each point."""
        used = self.sandwich.informative
        weights = np.broadcast_to(self.weights, used.shape)[used, None]
        squares = np.sum((self.residual[0, used] / weights) ** 2, axis=0)
        return np.asarray(np.sqrt(squares / np.sum(self.sandwich.inflation[used] ** -2.0)))

    @property
    def partial_r(self) -> Array:
        """The partial correlation of the subjects' values with the contrast, if each has one."""
        used = self.sandwich.informative
        weights = np.broadcast_to(self.weights, used.shape)[used, None]
        unexplained = np.sum((self.residual[0, used] / weights) ** 2, axis=0) * np.sum(weights**2)
        return np.asarray(self.estimate / np.sqrt(self.estimate**2 + unexplained))

    @property
    def pointwise_df(self) -> Array:
        """Welch's degrees of freedom at each point, but no more than drifting blocks allow."""
        if self.items:
            subjects = self._replace(items=None)
            return self.items.joined_df(_squares(subjects.terms), subjects.pointwise_df)
        limit = self.df if self.df < self.sandwich.df else np.inf
        return np.minimum(self.sandwich.welch_df(self.terms**2), limit)

    @property
    def terms(self) -> Array:
        """Each block's residual contribution, corrected for small samples, as (block, point).

        Their squares add up to the sandwich variance of the estimate. Any sets of items follow the
        blocks.
        """
        terms = self.sandwich.inflation[:, None] * self.residual[0]
        return np.vstack([terms, self.items.terms]) if self.items else terms

    @property
    def numbers(self) -> Array:
        """The number of each of the `terms`, the same in every unit; negative for sets of items."""
        numbers = self.sandwich.design.number
        return np.append(numbers, -1 - self.items.design.number) if self.items else numbers

    def samples(self, by_items: bool = False) -> list["Contributions"]:
        """Return the blocks, and any sets of items. They divide the estimate as its variance.

        The variance that both hold goes to the subjects, or with `by_items` to the items.
        """
        if not self.items:
            return [self]
        items = replace(self.items, cells=0 * self.items.cells[:1]) if by_items else self.items
        subjects = self._replace(items=None)
        variance = np.maximum(_squares(self.terms), 1e-300)
        share = np.minimum(items.added / variance, 1)
        scale = np.sqrt((1 - share) * variance / np.maximum(_squares(subjects.terms), 1e-300))
        return [
            subjects._replace(estimate=(1 - share) * self.estimate, residual=scale * self.residual),
            items.as_blocks(share * self.estimate),
        ]

    @property
    def error(self) -> Array:
        """The sandwich standard error at each point; NaN where the blocks do not differ at all."""
        error = np.linalg.norm(self.terms, axis=0)
        return np.where(error > _ROUNDING * np.abs(self.estimate), error, np.nan)

    @property
    def null_residuals(self) -> Array:
        """The blocks' residual contributions under the null hypothesis that the contrast is zero.

        Each block gets its share of the estimate back. The result is (row, block, point): row 0 is
        the contrast, and the others serve to refit after flipping signs. Without a refit, the
        residuals are scaled up for the degrees of freedom that other parameters have used.
        """
        sandwich = self.sandwich
        return (
            sandwich.residual_scale * self.residual
            + sandwich.restriction[..., None] * self.estimate
        )

    @property
    def free_residuals(self) -> Array:
        """The blocks' residual contributions in the full fit, corrected for small samples."""
        return self.sandwich.inflation[:, None] * self.residual

    def common_df(self) -> float:
        """Return one number of Welch's degrees of freedom for the whole curve.

        The blocks' shares of the variance are averaged over the points. The result is used far in
        the tail, so a small group that looks quiet is not allowed to raise it.
        """
        if self.items:
            subjects = self._replace(items=None)
            each = self.items.joined_df(_squares(subjects.terms), subjects.common_df())
            return float(1 / np.mean(1 / each))
        squares = self.terms**2
        shares = np.mean(squares / np.maximum(squares.sum(axis=0), 1e-300), axis=1, keepdims=True)
        return min(self.df, float(self.sandwich.welch_df(shares)[0]))


def _squares(terms: Array) -> Array:
    return np.asarray(np.sum(terms**2, axis=0))


def against_the_rest(contrasts: Array, covariance: Array, unknown: Array) -> Array:
    """Turn comparisons with the plain mean of all levels into comparisons with the other levels.

    Those count by their precision, so a rare level disturbs no comparison but its own. With V the
    covariance of the `contrasts` C (contrast, parameter), the result is V⁺C up to each row's scale:
    for independent trials, a level's mean less that of all other trials.

    No result has any weight on the columns of `unknown` (contrast, column), which hold what cannot
    be estimated. A level that is missing thus leaves the others, and its own row is zero.
    """
    size = np.abs(unknown).max(axis=0)
    lost = scipy.linalg.orth(unknown / size, PROJECTION_TOLERANCE) if size.size else unknown
    known = contrasts - lost @ (lost.T @ contrasts)
    scale = np.maximum(np.abs(contrasts).max(axis=0), 1e-300)  # covariates have any unit
    known[np.abs(known) < PROJECTION_TOLERANCE * scale] = 0
    mixing = np.linalg.pinv(known @ covariance @ known.T, _TOLERANCE, hermitian=True)
    own = np.where(known.any(axis=1), np.diag(mixing), 0)
    rows = mixing @ known / np.where(own > 0, own, np.inf)[:, None]
    return np.where(np.abs(rows) < _TOLERANCE * scale, 0, rows)


def is_estimable(weights: Array, projection: Array) -> Array:
    """Mark the sessions that can estimate the contrast c that `weights` holds.

    A session that lacks a level, or has confounded terms, estimates A θ in place of θ, where A
    (..., parameter, parameter) is its `projection`. c'A must equal c' at each parameter that it has
    dropped. For a mean curve, whose weight on parameter 0 is not zero, only the parameters that c
    sets must agree.
    """
    missed = np.abs(weights @ projection - weights) > PROJECTION_TOLERANCE * np.abs(weights).max()
    is_dropped = np.abs(np.einsum("...ii->...i", projection)) < PROJECTION_TOLERANCE
    return np.asarray(~np.any(missed & is_dropped & ((weights != 0) | (weights[0] == 0)), axis=-1))
