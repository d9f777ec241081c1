"""The stage that gives every parameter its estimate and its variance."""

from dataclasses import dataclass

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.correlation.serial import Shares
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.stages import Estimates, Model
from xfme._kernels.fitting.status import Kind
from xfme._kernels.inference import uncertainty
from xfme._kernels.inference.between_runs import pool_variances, usual_ratios
from xfme._kernels.inference.uncertainty import correlation_of

_DRIFT_LEVEL = 0.1  # a false alarm only widens the population's band by a fifth


@dataclass
class Parameters:
    """The unthresholded estimates of a block. Each array is (unit, parameter, ...)."""

    ordinary: Array  # by least squares
    estimate: Array
    variance: Array
    df: Array
    correlation: Array  # between parameters, for each coefficient
    coupling: Array  # between the leading coefficients
    shrinking_variance: Array  # the steadier one that thresholds use
    within: Array
    within_df: Array
    between: Array  # (unit, parameter, run, coefficient)
    between_df: Array


def estimate_parameters(model: Model, batches: list[Estimates], estimator: Estimator) -> Parameters:
    """Start from the replicates, and then let the runs decide wherever they are used."""
    sample, selection, design = model.sample, model.selection, model.sample.design
    by_runs = np.zeros(design.kept.shape, bool)
    for parameter, runs in sample.runs.items():
        by_runs[:, parameter] = runs.used
    if 0 in sample.runs:
        by_runs[:, 0] &= (model.kind != Kind.INDEPENDENT) | _some_drift(model)
    found, scale = _by_replicates(model, batches, by_runs, estimator), estimator.basis.scale
    for parameter in np.flatnonzero(by_runs.any(axis=0)).tolist():
        assert isinstance(model.structure, Shares)  # a matrix of free form comes without runs
        contrasts = selection.moments.of_runs(sample.runs, parameter)
        scatter = uncertainty.run_scatter(
            sample.runs[parameter],
            contrasts,
            model.structure,
            model.random * selection.varying,
            selection,
            design,
            scale,
        )
        units = by_runs[:, parameter]
        between, between_df, within, within_df, coupling = (part[units] for part in scatter)
        squares = np.einsum("urk,urk->uk", between, between).astype(float)
        may_pool, usual = (
            estimator.basis.scale >= 0,
            usual_ratios(squares / within, estimator.basis.scale),
        )
        pooled = pool_variances(squares, between_df[:, None], within, within_df, may_pool, usual)
        cell = units, parameter
        found.estimate[cell] += contrasts[0][units, 0]
        found.variance[cell], found.df[cell] = pooled
        found.within[cell], found.within_df[cell], found.coupling[cell] = (
            within,
            within_df,
            coupling,
        )
        found.between[units, parameter, : between.shape[1]] = between
        found.between_df[cell] = between_df
    return found


def _some_drift(model: Model) -> Array:
    """Whether a coefficient differs between stretches, though too few do for the model to tell."""
    runs, selection = model.sample.runs, model.selection
    between, df = selection.moments.of_runs(runs, 0)[1], runs[0].between_df
    expected = selection.moments.squares / (model.sample.design.df * model.sample.design.n)[:, None]
    ratio = np.einsum("urk,urk->uk", between, between) / expected
    largest = np.max(ratio, axis=1, where=selection.own, initial=0)
    return scipy.special.chdtrc(df, df * largest) * selection.own.sum(axis=1) < _DRIFT_LEVEL


def _by_replicates(
    model: Model, batches: list[Estimates], by_runs: Array, estimator: Estimator
) -> Parameters:
    """Least squares, or its generalized form for the correlated coefficients."""
    design, selection, scale = model.sample.design, model.selection, estimator.basis.scale
    to_parameters, df = design.to_parameters, design.df[:, None]
    ordinary, inverse = (
        to_parameters @ selection.moments.estimate,
        uncertainty.products(to_parameters),
    )
    estimate, factor = ordinary.copy(), np.einsum("uii->ui", inverse)[..., None]
    squares, df = uncertainty.mean_squares(
        selection.moments.squares / df, df, selection, design, scale
    )
    variance, df = factor * squares[:, None], np.repeat(df[:, None], factor.shape[1], axis=1)
    correlation = np.repeat(correlation_of(inverse)[..., None], len(scale), axis=-1)
    residual = model.leading.astype(estimator.representation.dtype)
    for batch in batches if not by_runs.all() else []:
        unit, coefficient, free = batch.unit, batch.coefficient, ~by_runs[batch.unit]
        own = to_parameters[unit]
        estimate[unit, :, coefficient] += np.vecdot(own, batch.shift[:, None]) * free
        covariance = own @ batch.covariance @ own.swapaxes(1, 2)
        general = np.einsum("rii->ri", covariance) * batch.ratio[:, None]
        # A free-form correlation fitted to the same residuals overstates what GLS gains.
        overfitted = np.isin(model.kind[unit], (Kind.FACTOR, Kind.UNSTRUCTURED))
        total = (model.random + selection.noise)[unit, coefficient] * overfitted
        variance[unit, :, coefficient] = np.maximum(general, total[:, None] * factor[unit, :, 0])
        both, pairs = free[:, None] & free[..., None], (unit, slice(None), slice(None), coefficient)
        correlation[pairs] = np.where(both, correlation_of(covariance), correlation[pairs])
        row, place = np.nonzero(selection.leading[unit] == coefficient[:, None])
        residual[unit[row], place] = batch.solved_leading
    shrinking = factor * np.where(selection.varying, squares, selection.noise)[:, None]

    inflation, least_inverse_df = uncertainty.welch(residual, design)
    unit, place = np.nonzero(selection.leading >= 0)
    cells = (unit, slice(None), selection.leading[unit, place])
    variance[cells] *= inflation[unit, :, place]
    df[cells] = 1 / np.maximum(1 / df[cells], least_inverse_df[unit, :, place])
    coupling = np.repeat(correlation_of(uncertainty.products(residual))[:, None], df.shape[1], 1)
    n_runs = estimator.runs.n_stored if estimator.runs else 0
    between = np.zeros((*by_runs.shape, n_runs, len(scale)), residual.dtype)
    within = variance.copy(), df.copy()
    return Parameters(
        ordinary,
        estimate,
        variance,
        df,
        correlation,
        coupling,
        shrinking,
        *within,
        between,
        0.0 * by_runs,
    )
