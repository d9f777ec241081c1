"""A random-effects combination of several units' coefficients."""

from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.fitting.fields import Layout, record_curves, record_outcome, record_variances
from xfme._kernels.fitting.status import Kind, Status
from xfme._kernels.inference.moderation import moderate_by_scale, reduce_prior_df
from xfme._kernels.inference.uncertainty import Uncertainty, correlation_of
from xfme._kernels.model.design import LEAST_REPLICATES
from xfme._kernels.model.selection import strongest, with_coarse
from xfme._kernels.wavelets.basis import Basis
from xfme._kernels.wavelets.thresholds import false_discovery, threshold

_Q = 0.05
_N_ALWAYS_OWN = 8  # sessions differ in level and slope, even where few of them cannot show it


class _Pooled(NamedTuple):
    """One parameter, combined over the units that estimate it."""

    estimate: Array
    variance: Array
    df: Array
    between: Array  # the variance of the units' true coefficients
    heterogeneity: Array  # observed over expected scatter; zero where it could be chance
    residual: Array  # (unit, coefficient), standardized


def pool_units(
    estimate: Array,
    covariance: Array,
    df: Array,
    tail: Array,
    basis: Basis,
    layout: Layout,
    q: float,
) -> dict[str, Array]:
    """Combine units, which lie along the first axis, into the fields of one fit."""
    fields = layout.blank()
    fields["predicted"] = np.full(layout.shape("predicted"), np.nan, layout.dtype)
    estimate, covariance = estimate.astype(float), covariance.astype(float)
    variance = np.einsum("uiik->uik", covariance)
    usable = np.isfinite(estimate).all(axis=2) & np.isfinite(variance).all(axis=2)
    estimable, valid = usable.sum(axis=0) >= LEAST_REPLICATES, usable[:, 0]
    if not estimable[0]:
        status = Status.TOO_FEW_REPLICATES if valid.any() else Status.NO_VALID_REPLICATES
        record_outcome(fields, valid, status)
        return fields
    index = np.flatnonzero(estimable)
    parts = [
        _pool_parameter(estimate[used, i], variance[used, i], df[used, i], basis.scale)
        for i, used in zip(index, usable.T[index], strict=True)
    ]
    mean, error, total_df, between, heterogeneity = map(
        np.array, list(zip(*parts, strict=True))[:5]
    )
    # Leading places go to the effects first, which are what is tested.
    strength = heterogeneity[1:].sum(axis=0) + np.log1p(heterogeneity[0]) / 10
    leading = strongest(strength > 0, strength)
    coupling = [
        correlation_of(part.residual[:, leading].T @ part.residual[:, leading]) for part in parts
    ]
    within = np.nansum(covariance[:, index][:, :, index], axis=0)
    scaling = np.sqrt(error / np.einsum("iik->ik", within))
    tails = np.nansum(tail, axis=0)[index] / usable.sum(axis=0)[index] ** 2
    pooled = Uncertainty(
        within * scaling * scaling[:, None], total_df, leading, np.array(coupling), tails
    )

    kept = threshold(mean, error, between, basis.scale, q)
    record_curves(fields, basis.inverse(kept), mean, pooled, estimable, estimable)
    record_variances(fields, between[0], variance[valid, 0].mean(axis=0), basis)
    record_outcome(fields, valid, Status.OK if estimable.all() else Status.EFFECT_NOT_ESTIMABLE)
    residual = estimate[valid, 0] - mean[0]
    shrunken = residual * between[0] / (between[0] + variance[valid, 0])
    fields["predicted"][valid] = basis.inverse(kept[0] + shrunken)
    fields["residual_rms"][valid] = np.sqrt(np.mean(residual**2, axis=1))
    fields["structure"][...], fields["effective_replicates"][...] = Kind.INDEPENDENT, valid.sum()
    for name in ("serial_share", "serial_decay", "group_share"):
        fields[name][...] = 0
    return fields


def _pool_parameter(estimate: Array, variance: Array, df: Array, scale: Array) -> _Pooled:
    """DerSimonian and Laird's weights, with Hartung and Knapp's variance.

    The coarsest coefficients, and those that differ between units, rest on the scatter of the
    units alone. The others share their scatter within each scale.
    """
    between_df = len(estimate) - 1
    weight = 1 / variance
    total = weight.sum(axis=0)
    scatter = np.sum(weight * (estimate - np.sum(weight * estimate, axis=0) / total) ** 2, axis=0)
    p_value = scipy.special.fdtrc(between_df, df.sum(axis=0), scatter / between_df)
    own = with_coarse(false_discovery(p_value, _Q), _N_ALWAYS_OWN)
    between = (
        own * np.maximum(scatter - between_df, 0) / (total - np.sum(weight**2, axis=0) / total)
    )

    weight = 1 / (variance + between)
    total = weight.sum(axis=0)
    mean = np.sum(weight * estimate, axis=0) / total
    residual = (estimate - mean) * np.sqrt(weight)
    ratio = np.sum(residual**2, axis=0) / between_df
    total_df = np.full(len(ratio), float(between_df))
    ratio[~own], total_df[~own] = moderate_by_scale(ratio[~own], total_df[~own], scale[~own])
    total_df = reduce_prior_df(
        total_df, between_df, scatter / between_df, np.ones(len(scale)), scale
    )
    # Units that happen to agree cannot make the result more certain than their own errors allow.
    error = np.maximum(ratio / total, 1 / np.sum(1 / variance, axis=0))
    return _Pooled(mean, error, total_df, between, own * (scatter / between_df + 1e-9), residual)
