"""Turn one unit's sessions into the fields of a pooled fit."""

from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.fitting.fields import Layout, record_outcome, record_variances
from xfme._kernels.fitting.status import Kind, Status
from xfme._kernels.inference.uncertainty import Uncertainty, correlation_of
from xfme._kernels.model.selection import strongest
from xfme._kernels.pooling.meta_analysis import (
    Pooled,
    SessionEstimates,
    by_precision,
    by_regression,
)
from xfme._kernels.pooling.outliers import far_subjects, imbalance_between, joined_imbalance
from xfme._kernels.pooling.regression import Regression, regression
from xfme._kernels.pooling.sessions import covariance_at_common_row, is_estimable
from xfme._kernels.resampling.flips import LEAST_CELLS
from xfme._kernels.wavelets.product import GridBasis
from xfme._kernels.wavelets.thresholds import threshold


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
    imbalance: Array  # (session, parameter): z scores of outliers; 0 has the share of outliers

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
    fields, n_first = layout.blank(), sessions.estimate.shape[1]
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
) -> dict[int, Pooled]:
    """Pool every parameter that can be estimated, keyed by its number in the pooled fit."""
    parts = {}
    for first, model in enumerate(models):
        if model is None:
            continue
        measured, used = sessions.measured(first), model.to_rows.sum(axis=0) > 0
        if model.x.shape[1] == 1 and len(model.subjects) == used.sum() < LEAST_CELLS:
            parts[first] = by_precision(measured, used, scale)
            continue
        for column, weights in enumerate(np.eye(len(model.solve))):
            if cells := model.contributions(weights[:, None], measured.estimate[:, None]):
                of_sessions = model.solve[column] @ model.to_rows
                parts[column * len(models) + first] = by_regression(
                    measured, cells, of_sessions, scale
                )
    return {index: parts[index] for index in sorted(parts)}


def _uncertainty(sessions: Sessions, parts: dict[int, Pooled]) -> Uncertainty:
    """Assemble the pooled parameters' covariances, leading coefficients and correlations."""
    first, pooled = np.array(list(parts)) % sessions.estimate.shape[1], list(parts.values())
    # Leading places go to the effects first, which are what is tested.
    strength = (
        sum(part.heterogeneity for part in pooled[1:]) + np.log1p(pooled[0].heterogeneity) / 10
    )
    leading = strongest(strength > 0, strength)
    residuals = [part.residual[:, leading] for part in pooled]
    leading_correlation = np.array(
        [correlation_of(residual.T @ residual) for residual in residuals]
    )

    weights, error = (np.array([part.weights for part in pooled]), [p.variance for p in pooled])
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
    fields["gls_estimate"][at], fields["gls_df"][at] = estimate, uncertainty.df
    fields["gls_covariance"][np.ix_(at, at)] = uncertainty.covariance
    fields["gls_tail"][at], fields["leading_index"][:size] = uncertainty.tail, uncertainty.leading
    fields["leading_correlation"][at] = np.eye(len(fields["leading_index"]))
    fields["leading_correlation"][at, :size, :size] = uncertainty.leading_correlation


def _record_sessions(
    fields: dict[str, Array],
    sessions: Sessions,
    model: Regression,
    population: Pooled,
    thresholded: Array,
    basis: GridBasis,
) -> None:
    """Write the variance components, and each session's predicted curve and residual size.

    That size is the root mean square distance from the fixed effects. Where subjects have several
    sessions, the variance between sessions is estimated again, with the subjects' share of it.
    """
    valid, measured = fields["valid"], sessions.measured(0)
    subject, covariates = sessions.design[valid, 0], sessions.design[valid, 1:] - model.center
    fixed = covariates @ (model.solve[1:] @ (model.to_rows @ measured.estimate))
    residual, noise = (
        measured.estimate[valid] - population.estimate - fixed,
        measured.variance[valid],
    )
    between, share = population.between, 0.0
    is_grouped = len(model.subjects) < len(subject)
    if is_grouped:
        scatter = np.sum(residual**2, axis=0) / max(len(subject) - model.x.shape[1], 1)
        between = (population.heterogeneity > 0) * np.maximum(scatter - noise.mean(axis=0), 0)
        share = _subject_share(residual[:, between > 0], subject, between.sum())
    record_variances(fields, between, noise.mean(axis=0), basis)
    shrunken = residual * between / (between + noise)
    fields["predicted"][valid] = basis.inverse(thresholded + fixed + shrunken)
    fields["residual_rms"][valid] = np.sqrt(np.mean(residual**2, axis=1))
    fields["effective_replicates"][...] = len(model.subjects)
    fields["structure"][...] = Kind.GROUPED if is_grouped else Kind.INDEPENDENT
    fields["group_index"][valid], fields["group_share"][...] = subject, share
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
    parts: dict[int, Pooled],
) -> None:
    """Write which subjects are outliers, and whether outlying trials follow each term."""
    for index, part in parts.items():
        column, first = divmod(index, len(models))
        model, scores = models[first], sessions.imbalance[:, first]
        assert model is not None
        weights = np.eye(len(model.solve))[:, [column]]
        if not (shares := model.contributions(weights, np.nan_to_num(scores)[:, None, None])):
            continue
        far = far_subjects(shares.contrast, part.residual)
        fields["outlying"] |= np.isin(sessions.design[:, 0], far) & fields["valid"]
        if index:
            fields["outlier_imbalance"][index - 1] = (
                joined_imbalance(part.weights, scores) if first else imbalance_between(shares)
            )
