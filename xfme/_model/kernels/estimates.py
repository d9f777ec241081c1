"""Estimate every parameter with its variance, and fill in the variables of a fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels import uncertainty
from xfme._model.kernels.free_correlation import Dense, EachUnit
from xfme._model.kernels.moderation import pool_variances, usual_ratios
from xfme._model.kernels.outliers import find_lines
from xfme._model.kernels.replicates import Replicates
from xfme._model.kernels.runs import recorded
from xfme._model.kernels.serial_correlation import Shares
from xfme._model.kernels.stages import (
    Estimator,
    GlsBatch,
    Model,
    PreparedDesign,
    RandomEffects,
    UnitError,
)
from xfme._model.kernels.uncertainty import correlation_of, tails
from xfme._results.kernels.variables import (
    FIELDS,
    Kind,
    Status,
    record_outcome,
    record_variances,
)
from xfme._wavelets.kernels.basis import combine, threshold

_DRIFT_LEVEL = 0.1  # a false alarm only widens the population's band by a fifth


@dataclass
class FixedEffects:
    """The unthresholded estimates of a batch of units. Each array is (unit, parameter, ...)."""

    ordinary: Array  # by least squares
    estimate: Array
    variance: Array
    df: Array
    correlation: Array  # between parameters, for each coefficient
    leading_correlation: Array  # between the leading coefficients
    shrinking_variance: Array  # the steadier one that thresholds use
    within: Array
    within_df: Array
    between_df: Array  # 0 where the runs are not used
    drift_factor: Array
    run: Array  # (unit, block, parameter): each block's run, or -1 where the runs are not used
    by_block: Array  # (unit, block, parameter, coefficient): the contributions of the residuals
    relative_squares: Array  # (unit, place, replicate): of the leading coefficients' residuals


def estimate_fixed_effects(
    model: Model, batches: list[GlsBatch], estimator: Estimator
) -> FixedEffects:
    """Estimate every fixed effect, with its variance, for each wavelet coefficient.

    The variances come from the replicates, or for a blocked or grouped term from its runs.
    """
    sample = model.sample
    by_runs = np.zeros(sample.design.kept.shape, bool)
    for term, runs in sample.runs.items():
        by_runs[:, term] = runs.used[:, None]
    if (0,) in sample.runs:
        by_runs[:, 0] &= (model.kind != Kind.INDEPENDENT) | _some_drift(model)
    found = _by_replicates(model, batches, by_runs, estimator)
    for term in sample.runs:
        if by_runs[:, term[0]].any():
            _by_runs(found, model, term, by_runs[:, term[0]], estimator.basis.scale)
    if sample.design.is_grouped.any():  # their weights are not those of least squares
        shift = found.by_block.sum(axis=1) * sample.design.is_grouped[:, None, None]
        found.estimate += shift
        found.by_block -= sample.blocks.leverage[:, : found.by_block.shape[1]] @ shift[:, None]
    both = by_runs[:, None] & by_runs[..., None]
    found.correlation[both] = correlation_of(sample.blocks.covariance.sum(axis=1))[both, None]
    return found


def _by_runs(
    found: FixedEffects, model: Model, term: tuple[int, ...], units: Array, scale: Array
) -> None:
    """Replace one term's variances, in some units, by those that its runs give."""
    sample = model.sample
    selection = model.selection
    runs = sample.runs[term]
    assert isinstance(model.structure, Shares)  # a matrix of free form comes without runs
    scatter = uncertainty.run_scatter(
        runs,
        selection.moments.of_runs(sample.runs, term),
        model.structure,
        model.random * selection.varying,
        selection,
        sample.design,
        scale,
    )
    between, between_df, factor, within, within_df, leading_correlation = (
        part[units] for part in scatter
    )
    usual = usual_ratios(between / within, scale)
    variance, df = pool_variances(
        between, between_df[:, None], within, within_df, scale >= 0, usual
    )
    for parameter in term:
        at = (units, parameter)
        weights = sample.blocks.weights[units, parameter]
        size = np.vecdot(weights, weights)[:, None]
        found.variance[at] = size * variance
        found.df[at] = df
        found.within[at] = size * within
        found.within_df[at] = within_df
        found.between_df[at] = between_df
        found.drift_factor[at] = factor
        found.leading_correlation[at] = leading_correlation
        found.run[units, :, parameter] = runs.of_blocks[units]


def _some_drift(model: Model) -> Array:
    """Mark the units in which some coefficient differs between periods of the recording.

    This catches a drift in too few coefficients for the correlation model to show it.
    """
    runs = model.sample.runs
    selection = model.selection
    between = selection.moments.of_runs(runs, (0,))[0]
    df = runs[0,].between_df
    expected = selection.moments.squares / model.sample.design.df[:, None]
    ratio = np.einsum("urk,urk->uk", between, between) / expected
    largest = np.max(ratio, axis=1, where=selection.unmoderated, initial=0)
    return scipy.special.chdtrc(df, df * largest) * selection.unmoderated.sum(axis=1) < _DRIFT_LEVEL


def _by_replicates(
    model: Model, batches: list[GlsBatch], by_runs: Array, estimator: Estimator
) -> FixedEffects:
    """Estimate the fixed effects, with variances from the scatter of single replicates.

    Correlated coefficients get generalized least squares, and the others ordinary least squares.
    """
    design = model.sample.design
    selection = model.selection
    scale = estimator.basis.scale
    to_parameters = design.to_parameters
    df = design.df[:, None]
    ordinary = to_parameters @ selection.moments.estimate
    inverse = uncertainty.products(to_parameters)
    estimate = ordinary.copy()
    factor = np.einsum("uii->ui", inverse)[..., None]
    squares, df = uncertainty.mean_squares(
        selection.moments.squares / df, df, selection, design, scale
    )
    variance = factor * squares[:, None]
    df = np.repeat(df[:, None], factor.shape[1], axis=1)
    correlation = np.repeat(correlation_of(inverse)[..., None], len(scale), axis=-1)
    residual = model.leading.astype(estimator.representation.dtype)
    by_block = selection.moments.by_block.copy()
    for batch in batches if not by_runs.all() else []:
        unit = batch.unit
        coefficient = batch.coefficient
        free = ~by_runs[unit]
        conversion = to_parameters[unit]
        estimate[unit, :, coefficient] += np.vecdot(conversion, batch.shift[:, None]) * free
        to_estimates = (conversion @ batch.covariance).swapaxes(1, 2)
        scores = batch.scores[:, : by_block.shape[1]] @ to_estimates
        by_block[unit, ..., coefficient] = np.where(
            free[:, None], scores, by_block[unit, ..., coefficient]
        )
        covariance = conversion @ batch.covariance @ conversion.swapaxes(1, 2)
        general = np.einsum("rii->ri", covariance) * batch.ratio[:, None]
        # A free-form correlation fitted to the same residuals overstates what GLS gains.
        overfitted = np.isin(model.kind[unit], (Kind.FACTOR, Kind.UNSTRUCTURED))
        total = (model.random + selection.noise)[unit, coefficient] * overfitted
        variance[unit, :, coefficient] = np.maximum(general, total[:, None] * factor[unit, :, 0])
        both = free[:, None] & free[..., None]
        pairs = (unit, slice(None), slice(None), coefficient)
        correlation[pairs] = np.where(both, correlation_of(covariance), correlation[pairs])
        row, place = np.nonzero(selection.leading[unit] == coefficient[:, None])
        residual[unit[row], place] = batch.solved_leading
    shrinking = factor * np.where(selection.varying, squares, selection.noise)[:, None]

    relative = uncertainty.relative_squares(residual, design)
    sandwich = design.weights**2 @ relative.mT
    inflation, least_inverse_df = uncertainty.welch(design.weights, design.leverage, sandwich)
    unit, place = np.nonzero(selection.leading >= 0)
    at = (unit, slice(None), selection.leading[unit, place])
    variance[at] *= inflation[unit, :, place]
    df[at] = 1 / np.maximum(1 / df[at], least_inverse_df[unit, :, place])
    leading_correlation = np.repeat(
        correlation_of(uncertainty.products(residual))[:, None], df.shape[1], 1
    )
    within = variance.copy(), df.copy()
    return FixedEffects(
        ordinary,
        estimate,
        variance,
        df,
        correlation,
        leading_correlation,
        shrinking,
        *within,
        0.0 * by_runs,
        np.ones(variance.shape, residual.dtype),
        np.full(model.sample.blocks.leverage.shape[:3], -1),
        by_block,
        relative,
    )


class BatchFit(NamedTuple):
    """Some units' fields, and their fixed effects in the form that predictions need."""

    fields: dict[str, Array]
    rows: Array  # (unit, replicate, parameter): the centered design, NaN where not valid
    curves: Array  # (unit, parameter, frequency)

    def only_unit(self) -> "BatchFit":
        """Drop the axis of the units, for a batch that has only one."""
        fields = {name: values[0] for name, values in self.fields.items()}
        return BatchFit(fields, self.rows[0], self.curves[0])


def assemble_fit(
    model: Model,
    pieces: list[list[GlsBatch]],
    replicates: Replicates,
    estimator: Estimator,
    mean: Array | None = None,
) -> BatchFit:
    """Estimate and threshold the fixed effects, and fill in all the variables of a fit.

    The paper's method gives its own `mean`, which replaces the thresholded one. Its coefficients
    vary independently of each other.
    """
    sample = model.sample
    selection = model.selection
    basis = estimator.basis
    design = sample.design
    found = estimate_fixed_effects(model, [batch for piece in pieces for batch in piece], estimator)
    if mean is None:
        variance = found.shrinking_variance + 1e-300
        varying = selection.varying[:, None]
        kept = threshold(found.estimate, variance, varying, basis.scale, estimator.q)
        # Correlated random effects are predicted as departures from least squares.
        curves, fixed = basis.inverse(
            np.stack([kept, np.where(model.correlated[:, None], found.ordinary, kept)])
        )
        by_point = uncertainty.variance_by_point(
            model.random, selection.noise, selection.leading, model.leading, design.df, basis
        )
    else:
        curves = fixed = basis.inverse(mean[:, None])
        by_point = (basis.squared @ model.random.T).T
    if not (is_finite := np.isfinite(curves.sum(axis=(1, 2)))).all():
        raise UnitError(~is_finite * Status.NUMERICAL_FAILURE)

    fields = estimator.layout.blank((len(replicates.by_unit),))
    on_grid = curves.reshape(*curves.shape[:2], *estimator.representation.grid)
    fields["population"][...] = on_grid[:, 0]
    if "effect" in fields:
        fields["effect"][...] = on_grid[:, 1:]
        fields["outlier_imbalance"][...] = sample.imbalance
    complete = _record_parameters(fields, found, model, estimator)
    _record_blocks(fields, found, sample)
    shares = sample.blocks.covariance[..., 0, 0]
    df = np.sum(shares > 0, axis=1) - found.estimate.shape[1]
    fields["line_index"][...] = find_lines(
        found.estimate[:, 0], found.by_block[:, :, 0], shares, df, estimator.representation
    )
    if "term_mean" in fields:
        sums = np.sum(replicates.covariates, axis=2, where=design.valid[:, None])
        fields["term_mean"][...] = sums / design.n[:, None]
    record_variances(fields, model.random, selection.noise, by_point)
    _record_structure(fields, model)
    finest = basis.scale == basis.scale[-1]
    ratio = np.mean(selection.moments.squares[:, finest] / selection.noise[:, finest], axis=1)
    fields["noise_ratio"][...] = ratio / design.df
    fields["outlying"][...] = sample.outlying
    distance = np.sqrt(selection.moments.replicate_squares / basis.n)
    fields["residual_rms"][...] = np.where(design.valid, distance, np.nan)
    status = np.where(model.converged, Status.OK, Status.NOT_CONVERGED)
    status = np.where(complete, status, Status.EFFECT_NOT_ESTIMABLE)
    degenerate = estimator.representation.is_degenerate(
        selection.moments.squares / design.df[:, None]
    )
    record_outcome(fields, design.valid, np.where(degenerate, Status.IDENTICAL_CHANNELS, status))
    record_order(fields, replicates)
    rows = np.where(design.valid[:, None], design.rows, np.nan).swapaxes(1, 2)
    return BatchFit(fields, rows, fixed)


def failed_fit(
    status: Array | None, valid: Array, replicates: Replicates, estimator: Estimator
) -> BatchFit:
    """Build the result for units that cannot be fitted: NaN, with the reason as their status."""
    fields = estimator.layout.blank((len(replicates.by_unit),))
    record_outcome(fields, valid, Status.NUMERICAL_FAILURE if status is None else status)
    record_order(fields, replicates)
    curves = np.ones((len(valid), 1, estimator.basis.n))
    return BatchFit(fields, np.full((*valid.shape, 1), np.nan), curves)


def predict(
    rows: Array,
    curves: Array,
    effects: list[RandomEffects],
    estimator: Estimator,
    out: Array | None = None,
) -> Array:
    """Build each replicate's predicted curve, as its fixed effects plus its random effects.

    `rows` (..., replicate, parameter) is the design, and `curves` are the fixed effects.
    """
    basis = estimator.basis
    shape = rows.shape[:-1]
    if out is None:
        out = np.empty(shape + estimator.representation.grid, estimator.representation.dtype)
    flat = out.reshape(*shape, basis.n)
    effects = [part for part in effects if len(part.coefficients)]
    index = np.concatenate([np.empty(0, int), *(part.coefficients for part in effects)])
    values = [part.values.reshape(*shape, -1) for part in effects] or [flat[..., :0]]
    combine(
        basis, np.concatenate(values, -1) if values[1:] else values[0], index, (rows, curves), flat
    )
    return out


def _record_parameters(
    fields: dict[str, Array], found: FixedEffects, model: Model, estimator: Estimator
) -> Array:
    """Write the estimates and their variances, and return which units can test every term."""
    design = model.sample.design
    leading = model.selection.leading
    testable = design.estimable & _is_replicated(model.sample)
    error = np.sqrt(np.where(testable[..., None], found.variance, np.nan))
    size = leading.shape[1]
    fields["leading_index"][:, :size] = leading
    fields["leading_correlation"][...] = np.eye(fields["leading_index"].shape[1])
    fields["leading_correlation"][..., :size, :size] = found.leading_correlation
    values = {
        "gls_estimate": found.estimate,
        "gls_covariance": found.correlation * error[:, None] * error[:, :, None],
        "gls_df": found.df,
        "gls_tail": tails(design.weights, estimator.representation.noise),
        "ols_estimate": found.ordinary,
        "ols_variance": np.vecdot(design.weights, design.weights),
        "within_runs": np.where(testable[..., None], found.within, np.nan),
        "within_runs_df": found.within_df,
    }
    for name, field in fields.items():
        if name in values:
            field[...] = values[name]
        if FIELDS[name].dims[:1] in (("parameter",), ("term",)):
            field[~design.estimable[:, -field.shape[1] :]] = np.nan
    if "ols_weights" in fields:
        fields["ols_weights"][...] = design.weights
        sandwich = uncertainty.sandwich_products(design.weights, found.relative_squares)
        fields["leading_sandwich"][..., :size] = sandwich
    return np.asarray(testable.all(axis=1))


def _is_replicated(sample: PreparedDesign) -> Array:
    """Mark the (unit, parameter) that have enough groups to estimate a variance from."""
    replicated = np.ones(sample.design.kept.shape, bool)
    for term, runs in sample.runs.items():
        replicated[:, term] = (runs.replicated | ~sample.design.is_grouped)[:, None]
    return replicated


def _record_blocks(fields: dict[str, Array], found: FixedEffects, sample: PreparedDesign) -> None:
    """Write each independent block's contribution, leverage and covariance.

    They are written for every parameter, since a contrast may be estimable where its parts are not.
    """
    blocks = sample.blocks
    contribution = fields["cell_contribution"]
    count = found.by_block.shape[1]
    contribution[:, :count] = found.by_block
    contribution[:, count:] = 0
    if found.estimate.shape[1] > 1:
        effects = found.estimate[:, None, 1:].astype(contribution.dtype)
        contribution += blocks.leverage[..., 1:].astype(contribution.dtype) @ effects
    fields["cell_leverage"][...] = blocks.leverage
    fields["cell_covariance"][...] = blocks.covariance
    fields["cell_length"][...] = blocks.length
    if "cell_run" in fields:
        fields["cell_run"][...] = found.run
        fields["drift_factor"][...] = found.drift_factor
        fields["between_runs_df"][...] = np.where(_is_replicated(sample), found.between_df, np.nan)


def _record_structure(fields: dict[str, Array], model: Model) -> None:
    """Write each unit's correlation between replicates, and its effective sample size."""
    structure = model.structure
    design = model.sample.design
    shares = structure if isinstance(structure, Shares) else None
    shares = shares or Shares.independent(design.position, design.group)
    fields["structure"][...] = model.kind
    fields["serial_share"][...] = shares.serial_share
    fields["serial_decay"][...] = shares.decay
    fields["group_share"][...] = shares.group_share
    ones = design.valid.astype(float)
    total = np.vecdot(ones, structure.multiply(ones, np.arange(len(ones))))
    fields["effective_replicates"][...] = design.n**2 / np.maximum(total, design.n)
    for unit, matrix in enumerate(structure.matrices if isinstance(structure, EachUnit) else []):
        valid = design.valid[unit]
        if "loading" in fields and not isinstance(matrix, Dense):
            fields["loading"][unit, valid] = 0
            fields["loading"][unit, valid, : len(matrix.loading)] = matrix.loading.T
        if "correlation_matrix" in fields:
            full = matrix.matrix if isinstance(matrix, Dense) else np.eye(valid.sum())
            fields["correlation_matrix"][unit][np.ix_(valid, valid)] = full


def record_order(fields: dict[str, Array], replicates: Replicates) -> None:
    """Write each replicate's position and group, up to the last valid one. The rest is padding."""
    is_there = recorded(np.array(True), fields["valid"].reshape(replicates.position.shape))
    for name, values in (
        ("serial_position", replicates.position),
        ("group_index", replicates.group),
    ):
        fields[name][...] = np.where(is_there, values, FIELDS[name].missing).reshape(
            fields[name].shape
        )
