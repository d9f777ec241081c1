"""Combine sessions' wavelet coefficients, using their own variances too."""

from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.inference.moderation import moderate_by_scale, reduce_prior_df
from xfme._kernels.pooling.flips import LEAST_SUBJECTS
from xfme._kernels.pooling.regression import Contrast
from xfme._kernels.wavelets.thresholds import false_discovery

_Q = 0.05
# Sessions differ in their coarsest coefficients even where no test shows it. Few sessions cannot
# afford to estimate many variances, though.
_N_OWN_IF_FEW, _N_OWN_IF_MANY = 8, 32


class Measured(NamedTuple):
    """One first-level parameter, each as (session, coefficient)."""

    estimate: Array
    variance: Array
    df: Array


class Pooled(NamedTuple):
    """One parameter, combined over the sessions that estimate it."""

    estimate: Array
    variance: Array
    df: Array
    between: Array  # the variance of the sessions' true coefficients
    heterogeneity: Array  # observed over expected scatter; zero where it could be chance
    residual: Array  # (subject, coefficient), weighted
    weights: Array  # (session,): about what each counts for


def by_precision(sessions: Measured, used: Array, scale: Array) -> Pooled:
    """DerSimonian and Laird's weights, with Hartung and Knapp's variance."""
    estimate, variance, df = (values[used] for values in sessions)
    between_df = len(estimate) - 1
    weight = 1 / variance
    total = weight.sum(axis=0)
    scatter = np.sum(weight * (estimate - np.sum(weight * estimate, axis=0) / total) ** 2, axis=0)
    own = _heterogeneous(scatter / between_df, between_df, df.sum(axis=0), _N_OWN_IF_FEW)
    between = (
        own * np.maximum(scatter - between_df, 0) / (total - np.sum(weight**2, axis=0) / total)
    )

    weight = 1 / (variance + between)
    total = weight.sum(axis=0)
    mean = np.sum(weight * estimate, axis=0) / total
    residual = (estimate - mean) * np.sqrt(weight)
    ratio = np.sum(residual**2, axis=0) / between_df
    ratio, total_df = _moderated(ratio, scatter / between_df, between_df, own, scale)
    # Sessions that happen to agree cannot make the result more certain than their errors allow.
    error = np.maximum(ratio / total, 1 / np.sum(1 / variance, axis=0))
    heterogeneity = own * (scatter / between_df + 1e-9)
    return Pooled(mean, error, total_df, between, heterogeneity, residual, used / used.sum())


def by_regression(sessions: Measured, contrast: Contrast, scale: Array) -> Pooled:
    """Least squares with a sandwich variance.

    With few subjects, the variance is never less than the sessions' own errors imply. With more,
    it does not rest on those errors.
    """
    to_cells = contrast.model.to_cells
    cells, weights = to_cells @ sessions.estimate, contrast.weights @ to_cells
    residual, used = contrast.contributions(cells), weights != 0
    observed = np.sum(residual**2, axis=0)
    expected = weights[used] ** 2 @ sessions.variance[used]
    shares = np.mean(residual**2 / np.maximum(observed, 1e-300), axis=1, keepdims=True)
    df, scatter = min(contrast.df, contrast.welch_df(shares)[0]), observed / expected
    is_few = contrast.informative.sum() < LEAST_SUBJECTS
    count = _N_OWN_IF_FEW if is_few else _N_OWN_IF_MANY
    own = _heterogeneous(scatter, df, np.nansum(sessions.df[used], axis=0), count)
    ratio, total_df = _moderated(scatter, scatter, df, own, scale)
    error = np.maximum(ratio, 1 if is_few else 1e-12) * expected
    between = own * np.maximum(observed - expected, 0) / np.sum(weights**2)
    estimate, heterogeneity = contrast.weights @ cells, own * (scatter + 1e-9)
    return Pooled(estimate, error, total_df, between, heterogeneity, residual, weights)


def _heterogeneous(scatter: Array, df: float, own_df: Array, n_coarse: int) -> Array:
    """Mark the coarsest coefficients, and those whose F ratio shows that sessions differ."""
    found = false_discovery(scipy.special.fdtrc(df, np.maximum(own_df, 1), scatter), _Q)
    return found | (np.arange(len(scatter)) < n_coarse)


def _moderated(
    ratio: Array, scatter: Array, df: float, own: Array, scale: Array
) -> tuple[Array, Array]:
    """The `own` coefficients keep their variance ratio. The others share theirs within scales."""
    ratio, total_df = ratio.copy(), np.full(len(ratio), float(df))
    ratio[~own], total_df[~own] = moderate_by_scale(ratio[~own], total_df[~own], scale[~own])
    return ratio, reduce_prior_df(total_df, df, scatter, np.ones(len(scale)), scale)
