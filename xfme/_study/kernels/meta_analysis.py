"""Combine one unit's sessions into the variables of a pooled fit, and find outlying subjects."""

from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._inference.kernels.sandwich import Contributions, Sandwich, is_estimable
from xfme._inference.kernels.wild_bootstrap import LEAST_BLOCKS
from xfme._model.kernels.moderation import heterogeneous, moderate_unless_different
from xfme._model.kernels.selection import strongest
from xfme._model.kernels.uncertainty import Uncertainty, correlation_of, variance_by_point
from xfme._results.kernels.variables import Kind, Layout, Status, record_outcome, record_variances
from xfme._study.kernels.regression import (
    Regression,
    covariance_at_common_row,
    regression,
    uneven_outliers,
)
from xfme._wavelets.kernels.basis import GridBasis, threshold

# Outlying subjects.
_N_OUTLIER_COEFFICIENTS = 4  # the coarsest ones, each of which is a measure of its own
_OUTLIER_ALPHA = 0.002  # that any subject stands out by chance, for each measure of each parameter
_LEAST_OUTLIER_SCORE = 5.0  # for large samples, in which real tails are longer than normal ones
_MOST_OUTLIER_SHARE = 0.2  # of the subjects


class SessionEstimates(NamedTuple):
    """The sessions' estimates of one parameter. Each array is (session, coefficient)."""

    estimate: Array
    variance: Array
    df: Array


class PooledParameter(NamedTuple):
    """One parameter, combined over the sessions that estimate it."""

    estimate: Array
    variance: Array
    df: Array
    between: Array  # the variance of the sessions' true coefficients
    heterogeneity: Array  # observed over expected scatter; zero where it could be chance
    residual: Array  # (subject, coefficient), weighted
    weights: Array  # (session,): the approximate weight of each in the estimate


def by_precision(sessions: SessionEstimates, used: Array, scale: Array) -> PooledParameter:
    """Pool a few sessions by random-effects meta-analysis of each coefficient.

    The weights are DerSimonian and Laird's, and the variance is Hartung and Knapp's.
    """
    estimate, variance, df = (values[used] for values in sessions)
    between_df = len(estimate) - 1
    weight = 1 / variance
    total = weight.sum(axis=0)
    scatter = np.sum(weight * (estimate - np.sum(weight * estimate, axis=0) / total) ** 2, axis=0)
    differs = heterogeneous(scatter / between_df, between_df, df.sum(axis=0))
    between = (
        differs * np.maximum(scatter - between_df, 0) / (total - np.sum(weight**2, axis=0) / total)
    )

    weight = 1 / (variance + between)
    total = weight.sum(axis=0)
    mean = np.sum(weight * estimate, axis=0) / total
    residual = (estimate - mean) * np.sqrt(weight)
    ratio = np.sum(residual**2, axis=0) / between_df
    ratio, total_df = moderate_unless_different(ratio, between_df, differs, scale)
    # Sessions that happen to agree cannot make the result more certain than their errors allow.
    error = np.maximum(ratio / total, 1 / np.sum(1 / variance, axis=0))
    heterogeneity = differs * (scatter / between_df + 1e-9)
    return PooledParameter(
        mean, error, total_df, between, heterogeneity, residual, used / used.sum()
    )


def by_regression(
    sessions: SessionEstimates, blocks: Contributions, weights: Array, scale: Array
) -> PooledParameter:
    """Pool sessions by least squares, with a sandwich variance that is moderated by scale.

    `weights` are those of the sessions in the estimate.
    """
    used = weights != 0
    df = blocks.common_df()
    observed = np.sum(blocks.terms**2, axis=0)
    expected = weights[used] ** 2 @ sessions.variance[used]
    scatter = observed / expected
    differs = heterogeneous(scatter, df, np.nansum(sessions.df[used], axis=0))
    ratio, total_df = moderate_unless_different(scatter, df, differs, scale)
    between = differs * np.maximum(observed - expected, 0) / np.sum(weights**2)
    error = np.maximum(ratio, 1e-12) * expected
    heterogeneity = differs * (scatter + 1e-9)
    return PooledParameter(
        blocks.estimate, error, total_df, between, heterogeneity, blocks.terms, weights
    )


class Sessions(NamedTuple):
    """One unit's first-level fits and their design, with the sessions along the first axis.

    With P parameters at the first level, the pooled parameter j P + i is the effect of column j
    on parameter i. Column 0 is the constant. `estimate` and `projection` have been through
    `at_common_row`.
    """

    estimate: Array  # (session, parameter, coefficient); NaN where it is left out
    projection: Array  # (session, parameter, parameter): A, where the estimate is of A θ
    term_mean: Array  # (session, parameter): its average design row; NaN for the population
    covariance: Array  # (session, parameter, parameter, coefficient)
    df: Array  # (session, parameter, coefficient)
    tail: Array  # (session, parameter)
    design: Array  # (session, column): the subject's number, then the covariates
    imbalance: Array  # (session, parameter): z scores of outliers; parameter 0 has their share

    def measured(self, parameter: int) -> SessionEstimates:
        """Return the sessions' estimates of one parameter, with their variances.

        Where an effect has no variance of its own, the population's stands in.
        """
        variance = self.covariance[:, parameter, parameter].astype(float)
        variance = np.where(np.isfinite(variance), variance, self.covariance[:, 0, 0])
        return SessionEstimates(
            self.estimate[:, parameter].astype(float), variance, self.df[:, parameter]
        )

    def regression(self, parameter: int) -> Regression | None:
        """Set up the second-level regression over the sessions that can estimate a parameter."""
        estimable = is_estimable(np.eye(self.estimate.shape[1])[parameter], self.projection)
        return regression(self.design, estimable & np.isfinite(self.estimate[:, parameter, 0]))


def pool_sessions(
    sessions: Sessions, basis: GridBasis, layout: Layout, q: float
) -> dict[str, Array]:
    """Pool one unit's sessions, and return the variables of the pooled fit.

    Each parameter is regressed on the study's design, and its curve is thresholded with the fit's
    `q`.
    """
    fields = layout.blank()
    n_first = sessions.estimate.shape[1]
    fields["predicted"] = np.full(layout.shape("predicted"), np.nan, layout.dtype)
    fields["outlier_imbalance"] = np.full(layout.sizes["term"], np.nan)
    covariance = covariance_at_common_row(sessions.covariance, sessions.term_mean)
    sessions = sessions._replace(covariance=covariance)
    valid = np.isfinite(sessions.design).all(axis=1) & np.isfinite(sessions.estimate[:, 0, 0])
    models = [sessions.regression(parameter) for parameter in range(n_first)]
    parts = _pool_parameters(sessions, models, basis.scale)
    if not (models[0] and 0 in parts):
        status = Status.TOO_FEW_REPLICATES if valid.any() else Status.NO_VALID_REPLICATES
        record_outcome(fields, valid, status)
        return fields
    is_complete = len(parts) == layout.sizes["parameter"]
    mean, error, _, between = map(np.array, list(zip(*parts.values(), strict=True))[:4])
    kept = threshold(mean, error, between, basis.scale, q)
    uncertainty = _uncertainty(sessions, parts)
    _record_curves(fields, basis.inverse(kept), mean, uncertainty, np.array(list(parts)))
    record_outcome(fields, valid, Status.OK if is_complete else Status.EFFECT_NOT_ESTIMABLE)
    _record_sessions(fields, sessions, models[0], parts[0], kept[0], basis)
    _record_remarks(fields, sessions, models, parts)
    return fields


def _pool_parameters(
    sessions: Sessions, models: list[Regression | None], scale: Array
) -> dict[int, PooledParameter]:
    """Pool every parameter that can be estimated, keyed by its number in the pooled fit."""
    parts = {}
    for first, model in enumerate(models):
        if model is None:
            continue
        measured = sessions.measured(first)
        used = model.to_rows.sum(axis=0) > 0
        if model.x.shape[1] == 1 and len(model.subjects) == used.sum() < LEAST_BLOCKS:
            parts[first] = by_precision(measured, used, scale)
            continue
        for column, weights in enumerate(np.eye(len(model.solve))):
            if blocks := model.contributions(weights[:, None], measured.estimate[:, None]):
                of_sessions = model.solve[column] @ model.to_rows
                parts[column * len(models) + first] = by_regression(
                    measured, blocks, of_sessions, scale
                )
    return {index: parts[index] for index in sorted(parts)}


def _uncertainty(sessions: Sessions, parts: dict[int, PooledParameter]) -> Uncertainty:
    """Assemble the pooled parameters' covariances, leading coefficients and correlations."""
    first = np.array(list(parts)) % sessions.estimate.shape[1]
    pooled = list(parts.values())
    # Leading places go to the effects first, which are what is tested.
    strength = (
        sum(part.heterogeneity for part in pooled[1:]) + np.log1p(pooled[0].heterogeneity) / 10
    )
    leading = strongest(strength > 0, strength)
    residuals = [part.residual[:, leading] for part in pooled]
    leading_correlation = np.array(
        [correlation_of(residual.T @ residual) for residual in residuals]
    )

    weights = np.array([part.weights for part in pooled])
    error = [p.variance for p in pooled]
    products = np.tensordot(weights[:, None] * weights, np.nan_to_num(sessions.covariance), 1)
    each = np.arange(len(first))
    within = products[each[:, None], each, first[:, None], first]
    scaling = np.sqrt(error / np.maximum(within[each, each], 1e-100))
    covariance = within * scaling * scaling[:, None]
    covariance[each, each] = error
    tail = np.nansum(weights**4 * sessions.tail.T[first], axis=1) / np.sum(weights**2, axis=1) ** 2
    return Uncertainty(
        covariance, np.array([p.df for p in pooled]), leading, leading_correlation, tail
    )


def _record_curves(
    fields: dict[str, Array], curves: Array, estimate: Array, uncertainty: Uncertainty, at: Array
) -> None:
    """Write the curves, estimates and covariances of the parameters with the numbers `at`."""
    size = len(uncertainty.leading)
    fields["population"][...] = curves[0]
    if "effect" in fields:
        fields["effect"][at[1:] - 1] = curves[1:]
    fields["gls_estimate"][at] = estimate
    fields["gls_df"][at] = uncertainty.df
    fields["gls_covariance"][np.ix_(at, at)] = uncertainty.covariance
    fields["gls_tail"][at] = uncertainty.tail
    fields["leading_index"][:size] = uncertainty.leading
    fields["leading_correlation"][at] = np.eye(len(fields["leading_index"]))
    fields["leading_correlation"][at, :size, :size] = uncertainty.leading_correlation


def _record_sessions(
    fields: dict[str, Array],
    sessions: Sessions,
    model: Regression,
    population: PooledParameter,
    thresholded: Array,
    basis: GridBasis,
) -> None:
    """Write the variance components, and each session's predicted curve and residual size.

    That size is the root mean square distance from the fixed effects. Where subjects have several
    sessions, the variance between sessions is estimated again, with the subjects' share of it.
    """
    valid = fields["valid"]
    measured = sessions.measured(0)
    subject = sessions.design[valid, 0]
    covariates = sessions.design[valid, 1:] - model.center
    fixed = covariates @ (model.solve[1:] @ (model.to_rows @ measured.estimate))
    residual = measured.estimate[valid] - population.estimate - fixed
    noise = measured.variance[valid]
    between = population.between
    share = 0.0
    is_grouped = len(model.subjects) < len(subject)
    if is_grouped:
        scatter = np.sum(residual**2, axis=0) / max(len(subject) - model.x.shape[1], 1)
        between = (population.heterogeneity > 0) * np.maximum(scatter - noise.mean(axis=0), 0)
        share = _subject_share(residual[:, between > 0], subject, between.sum())
    usual_noise = noise.mean(axis=0)
    leading = strongest(between > 0, between / usual_noise)
    df = np.array([max(len(subject) - model.x.shape[1], 1)])
    by_point = variance_by_point(
        between[None], usual_noise[None], leading[None], residual.T[None, leading], df, basis
    )
    record_variances(fields, between, usual_noise, by_point)
    shrunken = residual * between / (between + noise)
    fields["predicted"][valid] = basis.inverse(thresholded + fixed + shrunken)
    fields["residual_rms"][valid] = np.sqrt(np.mean(residual**2, axis=1))
    fields["effective_replicates"][...] = len(model.subjects)
    fields["structure"][...] = Kind.GROUPED if is_grouped else Kind.INDEPENDENT
    fields["group_index"][valid] = subject
    fields["group_share"][...] = share
    fields["serial_share"][...] = fields["serial_decay"][...] = 0


def _subject_share(residual: Array, subject: Array, total: float) -> float:
    """Estimate the share of the random variance that a subject's sessions have in common.

    It is the mean product of their residuals, over the random variance.
    """
    member = subject == np.unique(subject)[:, None]
    sizes = member.sum(axis=1)
    products = np.sum((member @ residual) ** 2) - np.sum(residual**2)
    return float(np.clip(products / (sizes @ (sizes - 1)) / max(total, 1e-300), 0, 1))


def _record_remarks(
    fields: dict[str, Array],
    sessions: Sessions,
    models: list[Regression | None],
    parts: dict[int, PooledParameter],
) -> None:
    """Write which subjects are outliers, and whether outlying trials follow each term."""
    for index, part in parts.items():
        column, first = divmod(index, len(models))
        model = models[first]
        scores = sessions.imbalance[:, first]
        assert model is not None
        weights = np.eye(len(model.solve))[:, [column]]
        if not (shares := model.contributions(weights, np.nan_to_num(scores)[:, None, None])):
            continue
        far = far_subjects(shares.sandwich, part.residual)
        fields["outlying"] |= np.isin(sessions.design[:, 0], far) & fields["valid"]
        if index:
            fields["outlier_imbalance"][index - 1] = uneven_outliers(
                model, column, scores, are_shares=not first
            )


def far_subjects(sandwich: Sandwich, contributions: Array) -> Array:
    """Return the numbers of the subjects whose residuals (subject, coefficient) are outliers.

    The measures are the four coarsest coefficients, and the log of the size of the others.
    """
    residual = sandwich.standardized(contributions)
    if len(residual) < LEAST_BLOCKS:
        return np.empty(0, int)
    size = np.log(np.sum(residual[:, _N_OUTLIER_COEFFICIENTS:] ** 2, axis=1) + 1e-300)
    far = _extreme_deviates(np.column_stack([residual[:, :_N_OUTLIER_COEFFICIENTS], size]))
    far[:, -1] &= size > np.median(size)
    return sandwich.design.number[sandwich.informative][far.any(axis=1)]


def _extreme_deviates(values: Array) -> Array:
    """Mark outliers in each column of (subject, measure), in the manner of Rosner (1983).

    Each of the values furthest from the median gets a t statistic against those nearer to it,
    so that one outlier does not hide another.
    """
    values = values - np.median(values, axis=0)
    order = np.argsort(np.abs(values), axis=0, kind="stable")
    ordered = np.take_along_axis(values, order, axis=0)
    n_nearer = np.arange(len(values) - int(_MOST_OUTLIER_SHARE * len(values)), len(values))
    count = n_nearer[:, None]
    mean = np.cumsum(ordered, axis=0)[n_nearer - 1] / count
    variance = (np.cumsum(ordered**2, axis=0)[n_nearer - 1] - count * mean**2) / (count - 1)
    score = np.maximum(
        -scipy.special.stdtrit(count - 1, _OUTLIER_ALPHA / 2 / (count + 1)), _LEAST_OUTLIER_SCORE
    )
    limit = score**2 * (1 + 1 / count)
    far = np.zeros(values.shape, bool)
    far[n_nearer] = (ordered[n_nearer] - mean) ** 2 > limit * variance + 1e-12 * values.var(axis=0)
    return np.take_along_axis(np.logical_or.accumulate(far), np.argsort(order, axis=0), axis=0)
