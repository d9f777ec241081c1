"""Turn what a unit's stages found into its fields and its predictions."""

from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.fields import Layout, record_curves, record_outcome, record_variances
from xfme._kernels.fitting.stages import Effects, Estimates, Model
from xfme._kernels.fitting.status import Kind, Status, UnitError
from xfme._kernels.inference.uncertainty import Residuals, slow_shape, slow_weight
from xfme._kernels.model.design import Replicates
from xfme._kernels.model.structures import Dense, Factors, Shares
from xfme._kernels.wavelets.thresholds import threshold

_LONGEST_SHIFT = 1 / 4  # of the standard error that noise alone gives the plain mean


class UnitFit(NamedTuple):
    """A unit's fields, and its fixed effects in the form that predictions need."""

    fields: dict[str, Array]
    rows: Array  # (replicate, parameter): the centered design, NaN where not valid
    curves: Array  # (parameter, frequency)


def assemble_fit(
    model: Model,
    pieces: list[list[Estimates]],
    replicates: Replicates,
    estimator: Estimator,
    mean: Array | None = None,
) -> UnitFit:
    """Join the chosen coefficients' estimates with least squares on the others.

    A `mean` that is given replaces the default method's thresholded one.
    """
    design, selection, basis = model.design, model.selection, estimator.basis
    structure, to_parameters = model.fit.structure, design.to_parameters
    random = np.zeros(basis.n)
    estimate = to_parameters @ selection.moments.estimate
    covariance = (to_parameters @ to_parameters.T)[..., None] * selection.noise
    plain_weight = slow_weight(to_parameters @ design.x, slow_shape(structure, design), design)
    weight = np.outer(plain_weight, np.ones(basis.n))
    converged = model.fit.converged
    for batch in (batch for piece in pieces for batch in piece):
        random[batch.coefficients] = batch.random
        estimate[:, batch.coefficients] += to_parameters @ batch.shift.T
        covariance[..., batch.coefficients] = batch.covariance.transpose(1, 2, 0)
        weight[:, batch.coefficients] = batch.slow_weight.T
        converged &= batch.converged
    residuals = Residuals(
        design, selection, model.leading, basis.scale, estimator.representation.noise
    )
    uncertainty = residuals.assess(structure, random, covariance, weight)
    if mean is None:
        kept = threshold(
            estimate, np.einsum("iik->ik", covariance), random, basis.scale, estimator.q
        )
    else:
        kept = mean[None]
    curves = reported = basis.inverse(kept)
    if not np.isfinite(curves).all():
        raise UnitError(Status.NUMERICAL_FAILURE)
    if model.kind is Kind.SERIAL:
        excess = _excess_shift(estimate[0], model)
        estimate[0] -= excess
        uncertainty.covariance[0, 0] += excess**2
        reported = np.vstack([curves[0] - basis.inverse(excess), curves[1:]])

    fields = _blank_fields(replicates, estimator)
    record_curves(fields, reported, estimate, uncertainty, design.kept, design.estimable)
    record_variances(fields, random, selection.noise, basis)
    _record_structure(fields, model)
    finest = basis.scale == basis.scale[-1]
    ratio = np.mean(selection.moments.squares[finest] / selection.noise[finest]) / design.df
    fields["noise_ratio"][...] = ratio
    fields["residual_rms"][design.valid] = np.sqrt(selection.moments.replicate_squares / basis.n)
    complete = design.estimable.all() and not np.isnan(plain_weight[1:]).any()
    record_outcome(fields, design.valid, Status.OK if converged else Status.NOT_CONVERGED)
    if not complete:
        fields["status"][...] = Status.EFFECT_NOT_ESTIMABLE
    rows = np.full((len(design.valid), len(curves)), np.nan)
    rows[design.valid] = design.x.T @ np.linalg.inv(to_parameters)
    return UnitFit(fields, rows, curves)


def _excess_shift(population: Array, model: Model) -> Array:
    """The part of the GLS mean's distance from the plain mean that is not to be trusted.

    Under a slow drift, GLS leans on the first and last replicates. That gains little where the
    model holds, and is far off where the drift was a step, such as an electrode settling. So
    the move is limited, in the manner of Efron and Morris (1971).
    """
    design, selection = model.design, model.selection
    shift = population - design.to_parameters[0] @ selection.moments.estimate
    limit = _LONGEST_SHIFT * np.sqrt(selection.noise.sum() / design.n)
    return shift * (1 - limit / max(float(np.linalg.norm(shift)), limit))


def failed_fit(
    status: Status, valid: Array, replicates: Replicates, estimator: Estimator
) -> UnitFit:
    """The result for a unit that cannot be fitted."""
    fields = _blank_fields(replicates, estimator)
    record_outcome(fields, valid, status)
    return UnitFit(fields, np.full((len(valid), 1), np.nan), np.ones((1, estimator.basis.n)))


def predict(
    rows: Array,
    curves: Array,
    effects: list[Effects],
    estimator: Estimator,
    out: Array | None = None,
) -> Array:
    """Add random effects to the fixed ones, for the replicates of `rows`."""
    basis = estimator.basis
    out = np.empty((len(rows), basis.n), estimator.representation.dtype) if out is None else out
    effects = [part for part in effects if len(part.coefficients)]
    index = np.concatenate([np.empty(0, int), *(part.coefficients for part in effects)])
    values = np.hstack([np.empty((len(rows), 0), out.dtype), *(part.values for part in effects)])
    basis.combine(values, index, (rows, curves), out)
    return out


def _blank_fields(replicates: Replicates, estimator: Estimator) -> dict[str, Array]:
    fields = Layout.of(estimator).blank()
    fields["serial_position"][...] = replicates.position
    fields["group_index"][...] = replicates.group
    return fields


def _record_structure(fields: dict[str, Array], model: Model) -> None:
    structure, valid, n = model.fit.structure, model.design.valid, model.design.n
    shares = structure if isinstance(structure, Shares) else model.design.independent
    fields["structure"][...] = model.kind
    fields["serial_share"][...], fields["serial_decay"][...] = shares.serial_share, shares.decay
    fields["group_share"][...] = shares.group_share
    fields["effective_replicates"][...] = n**2 / max(structure.multiply(np.ones(n)).sum(), n)
    if "loading" in fields:
        fields["loading"][valid] = 0
        if isinstance(structure, Factors):
            fields["loading"][valid, : len(structure.loading)] = structure.loading.T
    if "correlation_matrix" in fields:
        matrix = structure.matrix if isinstance(structure, Dense) else np.eye(n)
        fields["correlation_matrix"][np.ix_(valid, valid)] = matrix
