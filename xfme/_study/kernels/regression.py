"""Least squares over sessions, with subjects as the independent sample.

Sessions of one subject that have the same design row are averaged. What varies within subjects is
estimated from those rows' differences from their subject's mean, and the rest from the means.
Every subject has the same weight, and is one independent block of the sandwich variance. Where
they share items, the same regression is applied to what each set of items contributes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy

from xfme._arrays import Array, Sparse
from xfme._inference.kernels.effect import (
    Context,
    Effect,
    Function,
    Measured,
    Stored,
    StoredVariances,
    covered,
    is_contrast,
    on_conditions,
)
from xfme._inference.kernels.sandwich import (
    PROJECTION_TOLERANCE,
    BlockDesign,
    Contributions,
    ItemDesign,
    Items,
    Sandwich,
    is_estimable,
)
from xfme._inference.kernels.wild_bootstrap import LEAST_ITEM_DF
from xfme._wavelets.kernels.basis import canonical

_TOLERANCE = 1e-8
_NO_SCORE = 1e-5  # a z score below this is rounding, where nothing was outlying or scores cancel
_INFLATION = 20  # of a trial's share in the variance, over that in the best session


@dataclass(frozen=True, eq=False)
class Regression:
    """The design of one unit, over the sessions that it has. Get one from `regression`."""

    to_rows: Sparse  # (row, session): averages, which skip the missing sessions
    by_subject: Sparse  # (subject, row): sums
    subjects: Array  # the numbers of the subjects that are present
    center: Array  # the covariates of the average subject
    x: Array  # (row, column): a constant, then the covariates less their center
    solve: Array  # (column, row): takes rows to estimates

    def contributions(self, weights: Array, curves: Array) -> Contributions | None:
        """Regress curves (session, kind, point), and split a contrast into the subjects' parts.

        `weights` (column, kind) define the contrast.

        The result is None if that is confounded, or leaves no residual.
        """
        if not (sandwich := _sandwich(self, weights.astype(float).tobytes())):
            return None
        rows = self.to_rows @ curves.reshape(len(curves), -1).astype(float)
        estimates = self.solve @ rows
        residual = (rows - self.x @ estimates).reshape(len(rows), *curves.shape[1:])
        maps = self.solve.T @ sandwich.rows.reshape(-1, *weights.shape)
        by_row = [self.by_subject @ np.einsum("nk,nkp->np", on_rows, residual) for on_rows in maps]
        estimate = weights.ravel() @ estimates.reshape(weights.size, -1)
        # A subject's value is a mean of its rows, or a difference of two such means.
        on_rows = maps[0, :, 0] * (1 if weights.shape[1] == 1 else np.nan)
        shares = np.maximum(self.by_subject @ on_rows.clip(0), self.by_subject @ (-on_rows).clip(0))
        return Contributions(sandwich, estimate, np.array(by_row), sandwich.df, shares)

    @cached_property
    def blocks(self) -> BlockDesign:
        """Each subject's leverage and working covariance, as a block of the sandwich variance."""
        products = (self.solve.T[:, :, None] * part[:, None] for part in (self.x, self.solve.T))
        sums = (self.by_subject @ part.reshape(len(part), -1) for part in products)
        shape = -1, len(self.solve), len(self.solve)
        return BlockDesign(
            self.subjects, *(part.reshape(shape) for part in sums)
        ).with_shared_effects()


@lru_cache(maxsize=256)
def _sandwich(model: Regression, content: bytes) -> Sandwich | None:
    """Build the `Sandwich` whose weights have these bytes; None if it cannot be estimated."""
    weights = np.frombuffer(content).reshape(len(model.solve), -1)
    spread = np.abs(model.x).max(axis=0)[:, None]
    spread[spread == 0] = 1
    missed = ((model.solve @ model.x).T @ weights - weights) / spread
    if np.abs(missed).max() > 1e-6 * np.abs(weights / spread).max():
        return None
    number, *matrices = model.blocks
    design = BlockDesign(
        number, *(np.kron(matrix, np.eye(weights.shape[1])) for matrix in matrices)
    )
    sandwich = Sandwich(design, weights.ravel())
    return sandwich if sandwich.informative.any() else None


def regression(design: Array, used: Array) -> Regression | None:
    """Set up the regression over the `used` sessions; None without two complete subjects.

    Each row of `design` has a session's subject number, and then its covariates.
    """
    table = design.astype(float)
    table[~(used & np.isfinite(design).all(axis=1))] = np.nan
    return _regression(table.tobytes(), len(table))


@lru_cache(maxsize=64)
def _regression(content: bytes, n_sessions: int) -> Regression | None:
    """Build the `Regression` for the design with these bytes, once for all units that share it."""
    table = np.frombuffer(content).reshape(n_sessions, -1)
    used = np.flatnonzero(np.isfinite(table[:, 0]))
    rows, row, repeats = np.unique(table[used], axis=0, return_inverse=True, return_counts=True)
    subjects, owner, sizes = np.unique(rows[:, 0], return_inverse=True, return_counts=True)
    if len(subjects) < 2:
        return None
    to_rows = scipy.sparse.csr_array((1 / repeats[row], (row, used)), (len(rows), n_sessions))
    by_subject = scipy.sparse.csr_array((np.ones(len(rows)), (owner, np.arange(len(rows)))))
    center = (1 / sizes[owner]) @ rows[:, 1:] / len(subjects)
    x = np.column_stack([np.ones(len(rows)), (rows[:, 1:] - center) * (np.ptp(rows, 0)[1:] > 0)])
    maps = (canonical(to_rows), canonical(by_subject))
    solve = _two_strata(x, by_subject, owner, sizes)
    return Regression(*maps, subjects.astype(int), center, x, solve)


def _two_strata(x: Array, by_subject: Sparse, owner: Array, sizes: Array) -> Array:
    """Return the matrix that takes the rows' values to the estimates of the parameters.

    It is the within-subject estimator for whatever varies within subjects, and the between-subject
    estimator for the rest.
    """
    spread = np.abs(x).max(axis=0)
    spread[spread == 0] = 1
    x = x / spread
    means = by_subject @ x / sizes[:, None]
    root = sizes[owner] ** -0.5
    left, values, right = np.linalg.svd(root[:, None] * (x - means[owner]), full_matrices=False)
    varies = values > _TOLERANCE
    within = right[varies].T / values[varies] @ left[:, varies].T * root
    constant = np.eye(x.shape[1]) - right[varies].T @ right[varies]
    between = np.linalg.pinv(means @ constant, _TOLERANCE)
    solve = within + (between / sizes)[:, owner] - between @ means @ within
    return np.asarray(solve / spread[:, None])


def uneven_outliers(model: Regression, column: int, values: Array, are_shares: bool) -> float:
    """Return the z score for outlying trials that follow a term of a study.

    For a term of the sessions, `values` are their shares of such trials, and this is a score test
    of the `column`. For a term of the trials they are the sessions' own z scores, which are
    combined by Stouffer's method, with the sessions' weights in the estimate.
    """
    values = np.nan_to_num(values)
    if not are_shares:
        weights = model.solve[column] @ model.to_rows * (np.abs(values) > _NO_SCORE)
        return float(weights @ values / np.linalg.norm(weights)) if weights.any() else 0.0
    shares = model.contributions(np.eye(len(model.solve))[:, [column]], values[:, None, None])
    if shares is None:
        return 0.0
    scores = shares.null_residuals[0, :, 0]
    size = np.sqrt(shares.sandwich.rows[0] ** 2 @ np.diag(shares.sandwich.design.covariance.sum(0)))
    return float(scores.sum() / (np.linalg.norm(scores) + 1e-9 * size))


def inflated_sessions(
    model: Regression, contrasts: Array, covariance: Array, projection: Array, count: Array
) -> Array:
    """Mark the sessions that enter some contrast with far more noise than their trials explain.

    That is many times the noise of the best session, trial for trial. For a mean curve it is also
    more than the noise of a single trial, which no row of a session's own design can have.
    """
    marked = np.zeros(len(count), bool)
    for weights in filter(is_contrast, contrasts.reshape(len(contrasts), len(model.solve), -1)):
        own = weights[np.abs(weights).max(axis=1).argmax()]
        influence = np.abs(weights @ own @ model.solve @ model.to_rows)
        enters = (influence > _TOLERANCE * influence.max()) & is_estimable(own, projection)
        variance = np.where(enters, own @ covariance @ own, np.nan)
        marked |= count * variance > _INFLATION * np.fmin.reduce(count * variance)
        marked |= (own[0] != 0) & (variance > own[0] ** 2)
    return marked


def at_common_row(estimate: Array, projection: Array, term_mean: Array) -> tuple[Array, Array]:
    """Adjust all sessions' mean curves to one mix of conditions, the average over sessions.

    Otherwise, patients who only have more trials of one kind would seem to differ. What a session
    cannot estimate is filled in from the others' mean effect, which serves this move alone. The
    arrays have the sessions first, and the first two are returned for the new parameters.
    """
    used = np.isfinite(estimate[:, 0, 0])
    one = np.eye(estimate.shape[1])
    step = _step_to_common_row(term_mean)
    move = one + step
    projection = np.nan_to_num(projection)
    estimate = np.nan_to_num(estimate)
    if used.any() and np.einsum("sii->si", projection[used]).min() < PROJECTION_TOLERANCE:
        mean = np.linalg.lstsq(projection[used, 1:, 1:].sum(0), estimate[used, 1:].sum(0), 1e-9)[0]
        estimate[:, 1:] += (one - projection)[:, 1:, 1:] @ mean
    return np.where(used[:, None, None], move @ estimate, np.nan), move @ projection @ (one - step)


def items_at_common_row(contribution: Array, term_mean: Array) -> Array:
    """Move the contributions (session, set, parameter, coefficient) as `at_common_row` does."""
    return np.asarray(contribution + _step_to_common_row(term_mean)[:, None] @ contribution)


def noise_at_common_row(covariance: Array, term_mean: Array) -> Array:
    """Move the covariances (session, parameter, parameter) as `at_common_row` moves estimates."""
    move = np.eye(term_mean.shape[1]) + _step_to_common_row(term_mean)
    return np.asarray(move @ covariance @ move.swapaxes(1, 2))


def covariance_at_common_row(covariance: Array, term_mean: Array) -> Array:
    """Give each session's mean curve the variance that it has after `at_common_row`."""
    row = np.eye(term_mean.shape[1])[0] + _step_to_common_row(term_mean)[:, 0]
    moved = covariance.copy()
    moved[:, 0, 0] = np.einsum("si,sijk,sj->sk", row, np.nan_to_num(covariance), row)
    return moved


def _step_to_common_row(term_mean: Array) -> Array:
    """Return the matrices that give each session's change of parameters; only the first changes."""
    step = np.zeros((*term_mean.shape, term_mean.shape[1]))
    is_known = np.isfinite(term_mean)
    common = term_mean.sum(axis=0, where=is_known) / np.maximum(is_known.sum(axis=0), 1)
    step[:, 0] = np.where(is_known, common - term_mean, 0)
    return step


def of_study(
    weights: Array, context: Context, *, sessions: Stored, variances: Stored, **_: Stored
) -> Effect:
    """Build the `Effect` of contrasts from a study's variables, of which some may be empty."""
    stored = StoredVariances(**variances) if variances else None
    sample = Subjects(**sessions) if sessions else None
    has_variance = covered(stored, weights, context)
    return Effect(weights, context, sample, stored, has_variance, np.zeros_like(has_variance))


@dataclass(frozen=True)
class Subjects:
    """The independent blocks of a study, from its sessions' estimates under their stored names."""

    pooled_estimate: Array
    pooled_design: Array
    pooled_projection: Array
    pooled_covariance: Array | None = None
    pooled_item_contribution: Array | None = None
    pooled_item_covariance: Array | None = None

    def contributions(self, unit: int, weights: Array) -> Contributions | None:
        """Compute the subjects' contributions to a contrast, from the sessions that have it."""
        estimate = self.pooled_estimate[unit]
        weights = weights.reshape(-1, estimate.shape[1])
        is_mean = np.eye(estimate.shape[1])[0]
        used = self._have(unit, weights)
        regress = partial(self._regress, unit, weights, used=used, is_mean=is_mean)
        blocks = regress(np.nan_to_num(estimate))
        if not blocks or self.pooled_item_contribution is None:
            return blocks
        by_item = self.pooled_item_contribution[unit]
        return _with_items(blocks, regress, by_item, self.item_design(unit, weights))

    def measured(
        self, unit: int, contrasts: Array, conditions: Array, function: Function
    ) -> Iterator[tuple[int, Measured]]:
        """Apply a function to each session's curves, and regress the results on the design."""
        values = self.values(unit, conditions, function)
        by_item = self._item_slopes(unit, conditions, function, values)
        is_known = np.isfinite(values)
        values = np.nan_to_num(values)
        is_mean = np.ones(len(conditions))
        for index, of_parameters in enumerate(contrasts):
            weights = on_conditions(of_parameters.reshape(-1, conditions.shape[1]), conditions)
            if not is_contrast(weights):
                continue
            has_number = is_known[:, weights.any(axis=0)].all(axis=1)
            item_design = self.item_design(unit, of_parameters)
            for number, used in enumerate(np.transpose(has_number)):
                regress = partial(self._regress, unit, weights, used=used, is_mean=is_mean)
                if not (blocks := regress(values[..., [number]])):
                    continue
                if by_item is not None:
                    blocks = _with_items(blocks, regress, by_item[..., [number]], item_design)
                if blocks:
                    yield index, Measured(number, blocks)

    def item_design(self, unit: int, weights: Array) -> ItemDesign | None:
        """Return the sets of items as the blocks of a contrast, if they can give it an error."""
        used = self.estimating(unit, weights)
        if self.pooled_item_covariance is None or not used.any():
            return None
        covariance = self.pooled_item_covariance[unit, used].mean(axis=0)
        rows = weights.reshape(-1, covariance.shape[-1])
        return ItemDesign.of(covariance, rows[rows.any(axis=1)][0])

    def estimating(self, unit: int, weights: Array) -> Array:
        """Mark the sessions that estimate a contrast; none do if its weights are unknown or 0."""
        rows = weights.reshape(-1, self.pooled_estimate.shape[2])
        return self._have(unit, rows) if is_contrast(rows) else np.zeros(1, bool)

    def _item_slopes(
        self, unit: int, conditions: Array, function: Function, values: Array
    ) -> Array | None:
        """Find what each set of items contributes to the sessions' `values`, by the delta method.

        The result is (session, set, condition, number). The step is about as large as a session's
        standard error. Where the function fails on one side, the other side serves alone.
        """
        if self.pooled_item_contribution is None:
            return None
        by_item = self.pooled_item_contribution[unit]
        slopes = np.zeros((*by_item.shape[:2], *values.shape[1:]))
        for session in np.flatnonzero(np.isfinite(values).any(axis=(1, 2))).tolist():
            curves = conditions @ np.nan_to_num(self.pooled_estimate[unit, session])
            if not (has := by_item[session].any(axis=(1, 2))).any():
                continue
            step = np.sqrt(has.sum()) * np.array([1, -1])[:, None, None, None]
            moved = curves + step * (conditions @ by_item[session, has])
            found = function(moved.reshape(-1, moved.shape[-1])).reshape(*moved.shape[:-1], -1)
            sides = np.ma.masked_invalid((found - values[session]) / step)
            slopes[session, has] = sides.mean(axis=0).filled(0)
        return slopes

    def values(self, unit: int, conditions: Array, function: Function) -> Array:
        """Apply a function to each session's curve in each condition.

        The result is (session, condition, number), and NaN where a session lacks the condition.
        """
        curves = conditions @ np.nan_to_num(self.pooled_estimate[unit])
        noise = None
        if self.pooled_covariance is not None:
            noise = np.vecdot(conditions @ self.pooled_covariance[unit], conditions).ravel()
        values = function(curves.reshape(-1, curves.shape[-1]), noise)
        values = values.reshape(*curves.shape[:2], -1)
        is_known = np.column_stack([self._have(unit, row[None]) for row in conditions])
        return np.where(is_known[..., None] & np.isfinite(values), values, np.nan)

    def _have(self, unit: int, rows: Array) -> Array:
        """Mark the sessions that can estimate all these combinations of their parameters."""
        usable = np.isfinite(self.pooled_estimate[unit, ..., 0])
        stored = self.pooled_projection[unit]
        projection = np.where(np.isnan(stored), usable[:, None] * np.eye(usable.shape[1]), stored)
        return usable[:, 0] & np.all([is_estimable(row, projection) for row in rows], axis=0)

    def _regress(
        self, unit: int, weights: Array, values: Array, used: Array, is_mean: Array
    ) -> Contributions | None:
        """Regress values (session, kind, point) on the study's design, over the `used` sessions.

        Returns the subjects' contributions to the contrast with weights (column, kind). `is_mean`
        marks the kinds that are mean curves, and not effects.
        """
        design = self.pooled_design[unit]
        if not (model := regression(design, used)):
            return None
        if weights[0].any() and weights[1:].any():  # these step from the center of all sessions
            whole = regression(design, np.isfinite(self.pooled_estimate[unit, :, 0, 0]))
            shift = (whole or model).center - model.center
            weights = weights + np.outer([0, *shift], weights[0])
        # Nearly every contrast takes one number from each session. Its scale sets the effect size:
        # a mean curve counts once, and an effect as much as in the first column that has it.
        first = weights[np.flatnonzero(weights.any(axis=1))[0]]
        total = first @ is_mean
        own = first / total if abs(total) > _TOLERANCE * (np.abs(first) @ is_mean) else first
        on_columns = weights @ own / (own @ own)
        if np.allclose(np.outer(on_columns, own), weights, rtol=_TOLERANCE, atol=0):
            return model.contributions(on_columns[:, None], own[None] @ values)
        kinds = weights.any(axis=0)
        return model.contributions(weights[:, kinds], values[:, kinds])


def _with_items(
    blocks: Contributions,
    regress: Callable[[Array], Contributions | None],
    by_item: Array,
    design: ItemDesign | None,
) -> Contributions | None:
    """Add the items to a contrast, by regressing their parts (session, set, kind, point) too.

    Without a design, as with one item to a condition, nothing can be said of other items.
    """
    n_sessions, _, n_kinds, n_points = by_item.shape
    if not design:
        return None
    by_item = np.nan_to_num(by_item[:, design.number])
    each = regress(by_item.swapaxes(1, 2).reshape(n_sessions, n_kinds, -1))
    assert each is not None  # the design is that of `blocks`
    shared = each.estimate.reshape(-1, n_points)
    return blocks._replace(items=Items(design, shared, each.terms.reshape(-1, n_points)))


def few_items(effect: Effect) -> Stored:
    """Mark the units of a study in which some contrast has too few items to resample them."""
    subjects = effect.sample
    assert isinstance(subjects, Subjects)
    few = np.zeros(effect.weights.shape[:2], bool)
    for unit, contrast in np.ndindex(few.shape):
        weights = effect.weights[unit, contrast]
        if subjects.estimating(unit, weights).any():
            design = subjects.item_design(unit, weights)
            few[unit, contrast] = not design or design.df < LEAST_ITEM_DF
    return {"few": np.asarray(few.any(axis=1))}


def session_values(function: Function, size: int, effect: Effect, conditions: Array) -> Stored:
    """Apply a function to each session's own curves, without pooling them.

    The `estimate` is (unit, session, condition, number).
    """
    subjects = effect.sample
    assert isinstance(subjects, Subjects)
    n_sessions = subjects.pooled_estimate.shape[1]
    values = np.full((len(conditions), n_sessions, conditions.shape[1], size), np.nan)
    for unit in np.flatnonzero(np.isfinite(conditions).all(axis=(1, 2))).tolist():
        values[unit] = subjects.values(unit, conditions[unit], function)
    return {"estimate": values}
