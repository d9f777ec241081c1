"""An `Effect`: some contrasts in a batch of units, with the two sources of their errors.

One source is the scatter between independent blocks, which the wild bootstrap resamples. The other
is the variances of the model. `of_recording` builds an `Effect` from a recording's variables, and
`of_study` beside the regression over subjects builds one from a study's.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from xfme._arrays import Array
from xfme._inference.kernels.averages import Averages
from xfme._inference.kernels.model_based import ModelVariance, from_blocks
from xfme._inference.kernels.sandwich import (
    PROJECTION_TOLERANCE,
    BlockDesign,
    Contributions,
    Sandwich,
    against_the_rest,
    is_estimable,
)
from xfme._model.kernels.replicates import orthonormalize
from xfme._model.kernels.uncertainty import correlation_of, least_squares_variance, tails, welch
from xfme._quantities.kernels.noise import NOISE_TOLERANCE, Noise, coefficient_noise
from xfme._results.kernels.variables import Kind
from xfme._wavelets.kernels.basis import GridBasis

Stored: TypeAlias = Mapping[str, Array]  # variables of a fit by name, with the units first

_KNOWN_DF = 1e6  # of a variance that theory gives
_MOST_KEPT = 2**22  # values of the contributions that an `Effect` holds for a second use
_LEAST_OWN_DF = 1.5  # a mean of two runs has 1, and a mean of three has up to 2


class Function(Protocol):
    """Takes numbers (curve, number) from the coefficients (curve, coefficient) of some curves.

    `noise` (curve,) is each curve's noise variance over that of one replicate, or NaN. With it, a
    function may take out the bias that noise gives its numbers.
    """

    def __call__(self, coefficients: Array, noise: Array | None = None) -> Array: ...


class Measured(NamedTuple):
    """The blocks' contributions to one of the numbers that a function computes from curves."""

    number: int
    blocks: Contributions


class IndependentBlocks(Protocol):
    """The independent blocks of a recording, or the subjects of a study."""

    def contributions(self, unit: int, weights: Array) -> Contributions | None:
        """Split a contrast's wavelet coefficients into the blocks' parts, if they estimate it."""

    def measured(
        self, unit: int, contrasts: Array, conditions: Array, function: Function
    ) -> Iterator[tuple[int, Measured]]:
        """Do the same for the numbers that a function computes, for each contrast by its index.

        Each contrast is a linear combination of the `conditions` (condition, parameter).
        """


class Context(NamedTuple):
    """What all the batches of one fit share. It is small, so that a task can carry it."""

    involved: list[int]  # the parameters with a weight; stored variances come for these alone
    basis: GridBasis
    noise: Noise
    is_guarded: bool  # as for `ModelVariance.guarded`
    needs_blocks: bool  # whether the model's variances serve only where there are no blocks


@dataclass(frozen=True)
class StoredVariances:
    """The model's variances, under their stored names."""

    gls_estimate: Array  # of all the parameters, as are `between_runs_df` and `ols_weights`
    gls_covariance: Array
    gls_df: Array
    gls_tail: Array
    leading_index: Array
    leading_correlation: Array
    within_runs: Array | None = None
    within_runs_df: Array | None = None
    between_runs_df: Array | None = None
    between_runs: Array | None = None  # each parameter's own contrasts, in a fit without blocks
    ols_variance: Array | None = None  # for a readout; format 1 and regions lack it
    ols_weights: Array | None = None
    leading_sandwich: Array | None = None
    cell_covariance: Array | None = None  # of all the parameters

    @property
    def is_known(self) -> Array:
        """Marks the (unit, involved parameter) that have a variance."""
        return np.isfinite(np.einsum("uii->ui", self.gls_covariance[..., 0]))

    def of(self, unit: Array, weights: Array, context: Context) -> ModelVariance:
        """Form each contrast's estimate and variance from those stored for the parameters.

        The least certain parameter gives the degrees of freedom. What was corrected for each
        parameter is corrected again for a mixture, which would otherwise depend on the coding.
        """
        used = weights != 0
        covariance = np.nan_to_num(self.gls_covariance)
        df = self.gls_df
        between_df = np.zeros(self.gls_tail.shape)
        if self.between_runs_df is not None:
            between_df = self.between_runs_df[:, context.involved]
        if (by_runs := between_df[..., None] > 0).any():
            assert self.within_runs is not None
            assert self.within_runs_df is not None
            variance = np.where(by_runs, self.within_runs, np.einsum("uiik->uik", covariance))
            error = np.sqrt(np.nan_to_num(variance))
            correlation = np.moveaxis(correlation_of(np.moveaxis(covariance, -1, 1)), 1, -1)
            covariance = correlation * error[:, None] * error[:, :, None]
            df = np.where(by_runs, self.within_runs_df, df)
        # The runs' correlation serves wherever they enter, whatever the units of the weights.
        in_runs = used & (between_df[unit] > 0)
        size = np.abs(weights) * np.sqrt(np.einsum("uii->ui", covariance[..., -1]))[unit]
        largest = np.argmax(size * (in_runs | ~in_runs.any(axis=1, keepdims=True)), axis=1)
        exact = weights
        weights = weights.astype(covariance.dtype)
        estimate = np.nan_to_num(self.gls_estimate[:, context.involved])
        run_df = np.max(np.nan_to_num(between_df[unit]), axis=1, where=used, initial=0)
        found = ModelVariance(
            estimate=np.einsum("ri,rik->rk", weights, estimate[unit]),
            variance=np.array(
                [row @ (row @ covariance[at]) for row, at in zip(weights, unit, strict=True)]
            ),
            df=np.min(df[unit], axis=1, where=used[..., None], initial=_KNOWN_DF),
            tail=np.max(self.gls_tail[unit], axis=1, where=used, initial=0),
            leading=self.leading_index[unit],
            leading_correlation=self.leading_correlation[unit, largest],
            between=np.zeros((len(unit), 1, context.basis.n), covariance.dtype),
            between_df=run_df.astype(float),
            guarded=np.full(len(unit), context.is_guarded),
            of_blocks=np.zeros(len(unit), bool),
        )
        for row in np.flatnonzero(used.sum(axis=1) > 1):
            at = unit[row]
            gain = self._shared_by_runs(at, exact[row] * in_runs[row], context)
            if self.ols_weights is not None:
                on_replicates = exact[row] @ np.nan_to_num(self.ols_weights[at, context.involved])
                found.tail[row] = tails(on_replicates, context.noise)
                if (is_free := used[row] & ~in_runs[row]).any():
                    leading, change, own_df = self._welch(at, exact[row] * is_free, context)
                    gain[np.ix_(is_free, leading)] = change[is_free]
                    run_df = df[at][in_runs[row]][:, leading].min(axis=0, initial=np.inf)
                    found.df[row, leading] = np.minimum(own_df, run_df)
            scaled = exact[row, :, None] * np.sqrt(gain)
            found.variance[row] = np.einsum("ik,ijk,jk->k", scaled, covariance[at], scaled)
        if self.between_runs is None:
            return found
        # The contrasts of single parameters do not give the variance of a mixture of them.
        between = self.between_runs[unit, largest] * np.abs(weights).max(axis=1)[:, None, None]
        is_mixed = np.isfinite(between[:, 0, 0]) & (used.sum(axis=1) > 1) & (found.between_df > 0)
        found.variance[is_mixed] = np.nan
        return found._replace(between=np.nan_to_num(between))

    def _shared_by_runs(self, unit: int, weights: Array, context: Context) -> Array:
        """Return factors (parameter, coefficient) that give some effects one scatter within runs.

        Each term has its own estimate of that. Far from a covariate's origin, a main effect and an
        interaction nearly cancel, which they do only if their variances are on one scale.
        """
        gain = np.ones((len(weights), context.basis.n))
        mixed = np.flatnonzero(weights * np.not_equal(context.involved, 0))
        if len(mixed) > 1 and self.cell_covariance is not None and self.within_runs is not None:
            size = np.einsum("gii->i", self.cell_covariance[unit])[context.involved][mixed]
            scatter = self.within_runs[unit, mixed] / size[:, None]
            gain[mixed] = np.average(scatter, 0, weights[mixed] ** 2 * size) / scatter
        return gain

    def _welch(self, unit: int, weights: Array, context: Context) -> tuple[Array, Array, Array]:
        """Exchange the parameters' corrections for unequal variances for that of a contrast.

        Returns the leading coefficients, the factors (parameter, place) on their variances, and
        their degrees of freedom.
        """
        assert self.ols_weights is not None
        assert self.leading_sandwich is not None
        places = self.leading_index[unit] >= 0
        rows = np.vstack([weights, np.eye(len(weights))])
        on_replicates = rows @ np.nan_to_num(self.ols_weights[unit, context.involved])
        sandwich = self.leading_sandwich[unit][..., places]
        squares = np.vstack([weights @ (weights @ sandwich), np.einsum("iil->il", sandwich)])
        leverage = self._leverage[unit]
        (factor,), (inverse_df,) = welch(on_replicates[None], leverage[None], squares[None])
        residual_df = np.count_nonzero(leverage) - np.round(leverage.sum())
        df = 1 / np.maximum(1 / residual_df, inverse_df[0])
        return self.leading_index[unit, places].astype(int), factor[0] / factor[1:], df

    @cached_property
    def _leverage(self) -> Array:
        assert self.ols_weights is not None
        return np.asarray(np.sum(orthonormalize(np.nan_to_num(self.ols_weights))[0] ** 2, axis=1))


@dataclass(frozen=True)
class NoiseOnly:
    """Least-squares estimates of the recorded replicates' own mean: only noise is in error."""

    ols_estimate: Array
    ols_variance: Array
    noise_variance: Array
    gls_covariance: Array
    gls_tail: Array

    @property
    def is_known(self) -> Array:
        """Marks the (unit, involved parameter) that have least-squares estimates."""
        return np.isfinite(self.ols_variance)

    def of(self, unit: Array, weights: Array, context: Context) -> ModelVariance:
        """Form each contrast's least-squares estimate, with the variance of noise alone."""
        blank = ModelVariance.blank(len(unit), context.basis.n)
        finest = self.gls_covariance[unit, ..., -1]
        factor = least_squares_variance(weights, self.ols_variance[unit], finest)
        return blank._replace(
            estimate=np.einsum("ri,rik->rk", weights, np.nan_to_num(self.ols_estimate[unit])),
            variance=NOISE_TOLERANCE * factor[:, None] * self.noise_variance[unit],
            df=np.full(blank.df.shape, _KNOWN_DF),
            tail=np.max(self.gls_tail[unit], axis=1, where=weights != 0, initial=0),
        )


@dataclass
class Effect:
    """Some contrasts in a batch of units. Their errors are computed when an engine asks."""

    weights: Array  # (unit, contrast, parameter)
    context: Context
    sample: IndependentBlocks | None
    variances: StoredVariances | NoiseOnly | None
    has_variance: Array  # marks the (unit, contrast) for which `variances` serve
    prefers_model: Array  # marks those whose variances come from single replicates
    is_plain: Array | np.bool_ = np.False_  # marks those whose blocks give an exact t interval
    _blocks: dict[tuple[int, int], Contributions | None] = field(default_factory=dict)

    def blocks(self, unit: int, contrast: int) -> Contributions | None:
        """Return the blocks' contributions to one contrast's wavelet coefficients in one unit.

        The result is None if the fit has no independent blocks, if they cannot estimate it, or if
        they do not differ at all.
        """
        weights = self.weights[unit, contrast]
        if self.sample is None or not is_contrast(weights):
            return None
        if (unit, contrast) not in self._blocks:
            found = self.sample.contributions(unit, weights)
            if found and found.residual.size * len(self._blocks) > _MOST_KEPT:
                self._blocks.clear()
            differ = found and np.isfinite(found.error).any()
            self._blocks[unit, contrast] = found if differ else None
        return self._blocks[unit, contrast]

    def against_the_rest(self) -> "Effect":
        """Compare each level with the others that a unit has, in place of the mean of all."""
        if not isinstance(self.sample, RecordedBlocks):
            return self
        each = map(self.sample.against_the_rest, range(len(self.weights)), self.weights)
        weights = np.array(list(each))
        has_variance = _has_variance(self.variances, self.sample, weights, self.context)
        return replace(
            self, weights=weights, has_variance=has_variance, prefers_model=has_variance, _blocks={}
        )

    def model(self, wanted: Array) -> ModelVariance:
        """Return estimates and model-based variances, a row for each `wanted` (unit, contrast).

        Where the fit stores none, they come from the blocks, moderated over the wavelet scales.
        A contrast that needs the scatter between runs, and has too few of them, has no variance.
        """
        involved, basis, noise, *_ = self.context
        places = np.argwhere(wanted)
        is_stored = self.has_variance[wanted]
        found = ModelVariance.blank(len(places), basis.n)
        if self.variances:
            found = self.variances.of(places[:, 0], self.weights[wanted][:, involved], self.context)
        found.estimate[~is_stored] = found.variance[~is_stored] = np.nan
        found.between_df[~is_stored] = 0
        between_runs = {}
        for row in np.flatnonzero(~is_stored | (found.between_df > 0)).tolist():
            unit, contrast = places[row]
            blocks = self.blocks(unit, contrast)
            if is_stored[row] and isinstance(self.sample, RecordedBlocks):
                blocks = self.sample.of_all_runs(unit, self.weights[unit, contrast], blocks)
            if blocks and is_stored[row]:
                between_runs[row] = blocks.terms
                found.between_df[row] = blocks.df
            elif blocks:
                moderated = from_blocks(blocks, coefficient_noise(noise, basis)[0], basis.scale)
                for whole, part in zip(found, moderated, strict=True):
                    whole[row] = part[0]
            elif self.sample and not (is_stored[row] and self._has_runs(unit, contrast)):
                found.variance[row] = np.nan
            found.of_blocks[row] = bool(blocks)
        return found.with_between(between_runs)

    def _has_runs(self, unit: int, contrast: int) -> bool:
        """Whether a contrast has runs to compare, even if they are all the same."""
        weights = self.weights[unit, contrast]
        if self.sample is None or not is_contrast(weights):
            return False
        return self.sample.contributions(unit, weights) is not None


def is_contrast(weights: Array) -> bool:
    """Whether some weights are all known, and not all zero."""
    return bool(np.isfinite(weights).all() and weights.any())


def on_conditions(weights: Array, conditions: Array) -> Array:
    """Express weights (row, parameter) as the smallest weights on some conditions' curves."""
    scale = np.maximum(np.abs(conditions).max(axis=0), 1e-300)  # covariates have any unit
    is_used = conditions.any(axis=0)
    found = (weights * is_used / scale) @ np.linalg.pinv(conditions / scale, 1e-10)
    return np.where(np.abs(found) <= 1e-9 * np.abs(found).max(axis=1, keepdims=True), 0, found)


def covered(
    variances: StoredVariances | NoiseOnly | None, weights: Array, context: Context
) -> Array:
    """Mark the (unit, contrast) for all of whose parameters a variance is stored."""
    if variances is None:
        return np.zeros(weights.shape[:2], bool)
    return np.all(variances.is_known[:, None] | (weights[..., context.involved] == 0), axis=-1)


def of_recording(
    weights: Array,
    context: Context,
    *,
    variances: Stored,
    blocks: Stored,
    noise: Stored,
    **_: Stored,
) -> Effect:
    """Build the `Effect` of contrasts from a recording's variables, of which some may be empty."""
    stored = (
        NoiseOnly(**noise)
        if noise
        else StoredVariances(**variances, cell_covariance=blocks.get("cell_covariance"))
    )
    sample = RecordedBlocks(**blocks) if blocks else None
    has_variance = _has_variance(stored, sample, weights, context)
    is_plain = sample.is_plain_sample[:, None] if sample else np.False_
    return Effect(weights, context, sample, stored, has_variance, has_variance, is_plain)


def _has_variance(
    stored: StoredVariances | NoiseOnly | None,
    sample: "RecordedBlocks | None",
    weights: Array,
    context: Context,
) -> Array:
    """Mark the (unit, contrast) of a recording for which the stored variances serve."""
    has_variance = covered(stored, weights, context)
    if sample and context.needs_blocks:
        # A sum of channels has only an upper bound for its variances, and those of pseudo-values
        # differ between conditions by more than the model allows for.
        has_variance &= np.isnan(sample.cell_contribution[:, :1, 0, 0])
    return has_variance


@dataclass(frozen=True)
class RecordedBlocks:
    """The independent blocks of one recording, under their stored names."""

    gls_estimate: Array
    cell_contribution: Array
    cell_leverage: Array
    cell_covariance: Array
    cell_run: Array | None = None
    drift_factor: Array | None = None
    between_runs_df: Array | None = None
    structure: Array | None = None  # given for curves whose noise is unknown

    @property
    def is_plain_sample(self) -> Array:
        """Mark the units in which each block is one independent curve, of unknown noise."""
        if self.structure is None:
            return np.zeros(len(self.gls_estimate), bool)
        squares = self.cell_leverage[..., 0, 0] ** 2
        are_single = np.isclose(self.cell_covariance[..., 0, 0], squares, 1e-4, 0).all(axis=1)
        has_runs = self.between_runs_df is not None and np.any(self.between_runs_df > 0, axis=1)
        return np.asarray(are_single & (self.structure == Kind.INDEPENDENT) & ~np.array(has_runs))

    def contributions(
        self, unit: int, weights: Array, runs_of: Array | None = None
    ) -> Contributions | None:
        """Compute a contrast's contributions from the stored blocks, or from their runs.

        The runs are those of the contrast itself, or of another with the weights `runs_of`.
        """
        by_block = self.cell_contribution[unit]
        run_df = 0 * weights if self.between_runs_df is None else self.between_runs_df[unit]
        if not np.isfinite(by_block[0, 0, 0] + run_df[weights != 0].sum()):
            return None
        blocked, run = self._runs(unit, weights if runs_of is None else runs_of)
        sample = self._sample(unit, run)
        if (sandwich := sample.sandwich(weights.tobytes())) is None:
            return None
        residual = sample.residuals(sandwich.rows, by_block)
        residual *= self._drift_inflation(unit, blocked)
        df = min(sandwich.df, float(run_df[blocked].min(initial=np.inf)))
        return Contributions(sandwich, weights @ self._estimate(unit), residual, df)

    def against_the_rest(self, unit: int, contrasts: Array) -> Array:
        """Weigh comparisons with the mean of all levels by what this unit knows of each level."""
        projection = self.cell_leverage[unit].sum(axis=0)
        covariance = self.cell_covariance[unit].sum(axis=0)
        if not np.isfinite(projection.sum() + covariance.sum() + contrasts.sum()):
            return contrasts
        is_dropped = np.abs(np.diag(projection)) < PROJECTION_TOLERANCE
        unknown = (contrasts - contrasts @ projection) * is_dropped
        if self.between_runs_df is not None:  # a level that has a single group has no error
            unknown += contrasts * (np.isnan(self.between_runs_df[unit]) & ~is_dropped)
        matters = np.abs(unknown).max(axis=0) > PROJECTION_TOLERANCE * np.abs(contrasts).max(axis=0)
        return against_the_rest(contrasts, covariance, unknown[:, matters & contrasts.any(axis=0)])

    def of_all_runs(
        self, unit: int, weights: Array, own: Contributions | None
    ) -> Contributions | None:
        """Let the runs of all conditions stand in for a mean's `own`, if it has under three.

        They give the population's contributions, which are scaled to the variance of the mean. That
        takes all runs to vary alike. A difference of means keeps its own contributions.
        """
        if not weights[0] or (own and own.df >= _LEAST_OWN_DF):
            return own
        blocks = self.contributions(unit, np.eye(len(weights))[0], runs_of=weights)
        if not blocks or (own and own.df >= blocks.df):
            return own
        covariance = blocks.sandwich.design.covariance.sum(axis=0)
        factor = np.sqrt(weights @ covariance @ weights / covariance[0, 0])
        estimate = weights @ self._estimate(unit)
        return blocks._replace(estimate=estimate, residual=factor * blocks.residual)

    def measured(
        self, unit: int, contrasts: Array, conditions: Array, function: Function
    ) -> Iterator[tuple[int, Measured]]:
        """Yield the blocks' contributions to a function of the curves, by the delta method.

        The slope is a difference over a step as large as the standard error, so the function need
        not be smooth.
        """
        by_block = self.cell_contribution[unit]
        curves = conditions @ self._estimate(unit)
        projection = self.cell_leverage[unit].sum(axis=0)
        is_known = np.array([is_estimable(row, projection) for row in conditions])
        noise = np.vecdot(conditions @ self.cell_covariance[unit].sum(axis=0), conditions)
        residual = by_block - self.cell_leverage[unit, ..., 1:] @ by_block.sum(axis=0)[1:]
        for index, weights in enumerate(contrasts):
            if not (is_contrast(weights) and (blocks := self.contributions(unit, weights))):
                continue
            blocked, run = self._runs(unit, weights)
            member = blocks.sandwich.design.number[:, None] == (
                run if len(run) else range(len(by_block))
            )
            step = np.sqrt(len(member))
            shifts = step * conditions @ np.tensordot(1.0 * member, residual, 1)
            shifts *= self._drift_inflation(unit, blocked)
            moved = np.concatenate([curves[None], curves + shifts, curves - shifts])
            values = function(moved.reshape(-1, moved.shape[-1]), np.tile(noise, len(moved)))
            values = values.reshape(*moved.shape[:2], -1)
            rows = on_conditions(blocks.sandwich.rows, conditions)
            # A difference may be known where the curves that it compares are not.
            if not is_known[rows[0] != 0].all():
                continue
            values[:, rows[0] == 0] = 0
            slopes = np.subtract(*np.split(values[1:], 2)) / (2 * step)
            linearized = blocks._replace(
                estimate=rows[0] @ values[0],
                residual=np.einsum("rj,gjp->rgp", rows, slopes),
            )
            for number in np.flatnonzero(np.isfinite(values).all(axis=(0, 1))).tolist():
                yield index, Measured(number, linearized.point(number))

    def halves(self, unit: int, weights: Array) -> Array:
        """Estimate a contrast twice, from two halves of the blocks, with uncorrelated errors.

        What the unit cannot estimate is taken as zero, as in its stored contributions.
        """
        projection = self.cell_leverage[unit].sum(axis=0)
        if not (blocks := self.contributions(unit, weights @ projection, runs_of=0 * weights)):
            return np.full((2, self.gls_estimate.shape[-1]), np.nan)
        difference = blocks.sandwich.half_difference @ blocks.residual[0]
        return np.array([blocks.estimate + difference, blocks.estimate - difference])

    @cached_property
    def _samples(self) -> dict[tuple[int, bytes], "_Sample"]:
        return {}

    def _sample(self, unit: int, run: Array) -> "_Sample":
        """Return a unit's blocks, joined into these runs if there are any."""
        key = unit, run.tobytes()
        if key not in self._samples:
            parts = self.cell_leverage[unit].tobytes(), self.cell_covariance[unit].tobytes()
            self._samples[key] = _get_sample(self.cell_leverage.shape[1:], *parts, key[1])
        return self._samples[key]

    def _runs(self, unit: int, weights: Array) -> tuple[Array, Array]:
        """Return the contrast's blocked parameters, and each block's run; both may be empty."""
        runs = -np.ones((1, 1)) if self.cell_run is None else self.cell_run[unit]
        blocked = np.flatnonzero((weights != 0) & (runs[0] >= 0))
        # Of several terms, the one with the fewest runs sets the sample size.
        each = (runs[:, one].astype(int) for one in blocked)
        return blocked, min(each, key=np.max, default=np.empty(0, int))

    def _drift_inflation(self, unit: int, blocked: Array) -> Array | float:
        """Return the factor on each coefficient's residuals for runs that drift together."""
        if self.drift_factor is None or not len(blocked):
            return 1.0
        return np.asarray(np.sqrt(self.drift_factor[unit, blocked].max(axis=0)))

    def _estimate(self, unit: int) -> Array:
        """Return a unit's unthresholded estimates, as (parameter, coefficient).

        A parameter that cannot be estimated by itself is stored as NaN. The sum of the blocks'
        contributions stands in for it, so that a contrast which can be estimated stays finite.
        """
        estimate = self.gls_estimate[unit]
        return np.where(np.isnan(estimate), self.cell_contribution[unit].sum(axis=0), estimate)


class _Sample:
    """The independent blocks or runs of a recording, which all its contrasts share.

    The arguments are the bytes of the blocks' leverages, covariances and runs, so that channels
    with one design can share it too.
    """

    def __init__(
        self, shape: tuple[int, ...], of_leverage: bytes, of_covariance: bytes, of_run: bytes
    ) -> None:
        leverage = np.frombuffer(of_leverage).reshape(shape)
        covariance = np.frombuffer(of_covariance).reshape(shape)
        run = np.frombuffer(of_run, int)
        label = run if len(run) else np.arange(len(leverage))
        number = np.unique(label[covariance[:, 0, 0] > 0])
        self._member = 1.0 * (number[:, None] == label)
        sums = (np.tensordot(self._member, part, 1) for part in (leverage, covariance))
        design = BlockDesign(number, *sums)
        self._design = design.with_shared_effects() if len(run) else design
        # Without runs, drift has been taken out of the effects but not of the population.
        build = partial(_sandwich, self._design, leverage.sum(axis=0), refit=bool(len(run)))
        self.sandwich = lru_cache(maxsize=64)(build)

    def residuals(self, rows: Array, by_block: Array) -> Array:
        """Return what each one's residuals contribute to some rows, as (row, block, point)."""
        effects = by_block[:, 1:].sum(axis=0, dtype=float)
        fitted = (rows @ self._design.leverage)[..., 1:] @ effects
        whole = self._member @ (rows @ by_block).reshape(len(by_block), -1)
        return np.ascontiguousarray((whole.reshape(fitted.shape) - fitted).swapaxes(0, 1))


_get_sample = lru_cache(maxsize=4)(_Sample)


def _sandwich(
    design: BlockDesign, projection: Array, content: bytes, refit: bool
) -> Sandwich | None:
    """Build the `Sandwich` whose weights have these bytes; None if it cannot be estimated."""
    weights = np.frombuffer(content)
    if not is_estimable(weights, projection):
        return None
    sandwich = Sandwich(design, weights, refit)
    return sandwich if sandwich.informative.any() else None


class Confidence(NamedTuple):
    """The frequencies at which a readout is to get limits, and how sure those are to be."""

    bins: Averages
    level: float
    simultaneous: bool


class Readout(Protocol):
    """A nonlinear function of the means of a quantity's components, with its inference.

    `families` (parameter,) names the term that each parameter belongs to. `shares` (unit,
    parameter) says how often each indicator is 1, and is NaN for other parameters.
    """

    def values(self, means: Array) -> Array:
        """Compute the readout from means, whose last axis holds the components."""

    def of_means(self, confidence: Confidence, effect: Effect) -> Stored:
        """Estimate the readout with its limits, where each contrast is a mean."""

    def of_terms(
        self,
        confidence: Confidence,
        wanted: list[int],
        families: Array,
        effect: Effect,
        shares: Array,
    ) -> Stored:
        """Estimate its change with some parameters, where the contrasts are all the parameters."""

    def for_pooling(self, families: Array, effect: Effect, shares: Array) -> Stored:
        """Return the estimates, covariances and degrees of freedom that a study is to pool."""

    def pooled_noise(self, noise: Noise) -> Noise:
        """Return the noise of those estimates, up to its size."""
