"""The estimates of some contrasts in a batch of units, read from the fields of a fit."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from xfme._arrays import Array
from xfme._inference.kernels.model_based import ModelVariance, from_blocks
from xfme._inference.kernels.sandwich import BlockDesign, Contributions, Sandwich, is_estimable
from xfme._model.kernels.uncertainty import correlation_of, least_squares_variance
from xfme._quantities.kernels.noise import NOISE_TOLERANCE, Noise, coefficient_noise
from xfme._wavelets.kernels.basis import GridBasis

Function: TypeAlias = Callable[[Array], Array]  # from (curve, coefficient) to (curve, number)
Measured: TypeAlias = tuple[int, int, Contributions]  # of this contrast, for this number

_KNOWN_DF = 1e6  # of a variance that theory gives


@dataclass
class Estimates:
    """Reads contrasts from a fit. This base class serves the fits that store no cells.

    Arrays have the units first.
    """

    fields: Mapping[str, Array]  # those of the model hold only the `involved` parameters
    weights: Array  # (unit, contrast, parameter)
    involved: list[int]
    basis: GridBasis
    noise: Noise
    guarded: bool  # as for `ModelVariance`
    _cells: dict[tuple[int, int], Contributions | None] = field(default_factory=dict)

    def blocks(self, unit: int, contrast: int) -> Contributions | None:
        """Return the cells' contributions to one contrast's wavelet coefficients in one unit.

        The result is None if the fit has no cells, or if they cannot estimate the contrast.
        """
        if (unit, contrast) not in self._cells:
            weights = self.weights[unit, contrast]
            is_contrast = np.isfinite(weights).all() and weights.any()
            self._cells[unit, contrast] = self._read(unit, weights) if is_contrast else None
        return self._cells[unit, contrast]

    def _read(self, unit: int, weights: Array) -> Contributions | None:
        """Compute the cells' contributions to the contrast with these weights; here None."""
        return None

    def measured(self, unit: int, conditions: Array, function: Function) -> Iterator[Measured]:
        """Yield the cells' contributions to numbers that a function computes from curves.

        Each contrast is a linear combination of the `conditions` (condition, parameter).
        """
        return iter(())

    @property
    def has_trial_variances(self) -> Array:
        """Marks the (unit, contrast) whose stored variances come from single replicates."""
        return self._is_stored

    @property
    def _is_stored(self) -> Array:
        """Marks the (unit, contrast) for all of whose parameters the fit stores a variance."""
        if "gls_covariance" not in self.fields:
            return np.zeros(self.weights.shape[:2], bool)
        known = np.isfinite(np.einsum("uii->ui", self.fields["gls_covariance"][..., 0]))
        return np.all(known[:, None] | (self.weights[..., self.involved] == 0), axis=-1)

    def coefficients(self, wanted: Array) -> ModelVariance:
        """Return estimates and model-based variances, a row for each `wanted` (unit, contrast).

        Where the fit has none, they come from the cells, moderated over the wavelet scales.
        """
        places = np.argwhere(wanted)
        is_stored = self._is_stored[wanted]
        found = self._stored(places[:, 0], self.weights[wanted][:, self.involved])
        found.estimate[~is_stored] = found.variance[~is_stored] = np.nan
        found.between_df[~is_stored] = 0
        terms = {}
        for row in np.flatnonzero(~is_stored | (found.between_df > 0)).tolist():
            if (blocks := self.blocks(*places[row])) and is_stored[row]:
                terms[row] = blocks.terms
                found.between_df[row] = blocks.df
            elif blocks:
                noise = coefficient_noise(self.noise, self.basis)[0]
                for whole, part in zip(
                    found, from_blocks(blocks, noise, self.basis.scale), strict=True
                ):
                    whole[row] = part[0]
        return found.with_between(terms)

    def _stored(self, unit: Array, weights: Array) -> ModelVariance:
        """Form each contrast's estimate and variance from those stored for the parameters.

        The least certain parameter gives the degrees of freedom.
        """
        fields = self.fields
        blank = ModelVariance.blank(len(unit), self.basis.n)
        if "gls_covariance" not in fields:
            return blank
        used = weights != 0
        covariance = np.nan_to_num(fields["gls_covariance"])
        df = fields["gls_df"]
        between_df = fields.get("between_runs_df", 0 * self.weights[:, 0])[:, self.involved]
        if (by_runs := between_df[..., None] > 0).any():
            variance = np.where(by_runs, fields["within_runs"], np.einsum("uiik->uik", covariance))
            error = np.sqrt(np.nan_to_num(variance))
            correlation = np.moveaxis(correlation_of(np.moveaxis(covariance, -1, 1)), 1, -1)
            covariance = correlation * error[:, None] * error[:, :, None]
            df = np.where(by_runs, fields["within_runs_df"], df)
        largest = np.abs(weights).argmax(axis=1)
        weights = weights.astype(covariance.dtype)
        estimate = np.nan_to_num(fields["gls_estimate"][:, self.involved])
        found = ModelVariance(
            np.einsum("ri,rik->rk", weights, estimate[unit]),
            np.array([row @ (row @ covariance[at]) for row, at in zip(weights, unit, strict=True)]),
            np.min(df[unit], axis=1, where=used[..., None], initial=_KNOWN_DF),
            np.max(fields["gls_tail"][unit], axis=1, where=used, initial=0),
            fields["leading_index"][unit],
            fields["leading_correlation"][unit, largest],
            blank.between.astype(covariance.dtype),
            np.max(np.nan_to_num(between_df[unit]), axis=1, where=used, initial=0).astype(float),
            np.full(len(unit), self.guarded),
        )
        if "between_runs" not in fields:
            return found
        # Format 2 has no cells, but the contrasts between runs of each parameter by itself.
        between = fields["between_runs"][unit, largest] * np.abs(weights).max(axis=1)[:, None, None]
        is_mixed = np.isfinite(between[:, 0, 0]) & (used.sum(axis=1) > 1) & (found.between_df > 0)
        found.variance[is_mixed] = np.nan
        return found._replace(between=np.nan_to_num(between))


class RecordedMeans(Estimates):
    """Least-squares estimates of the recorded replicates' own mean: only noise is in error."""

    @property
    def _is_stored(self) -> Array:
        """Marks the (unit, contrast) whose parameters all have least-squares estimates."""
        known = np.isfinite(self.fields["ols_variance"])
        return np.all(known[:, None] | (self.weights[..., self.involved] == 0), axis=-1)

    def _stored(self, unit: Array, weights: Array) -> ModelVariance:
        """Form each contrast's least-squares estimate, with the variance of noise alone."""
        fields = self.fields
        blank = ModelVariance.blank(len(unit), self.basis.n)
        finest = fields["gls_covariance"][unit, ..., -1]
        factor = least_squares_variance(weights, fields["ols_variance"][unit], finest)
        return blank._replace(
            estimate=np.einsum("ri,rik->rk", weights, np.nan_to_num(fields["ols_estimate"][unit])),
            variance=NOISE_TOLERANCE * factor[:, None] * fields["noise_variance"][unit],
            df=np.full(blank.df.shape, _KNOWN_DF),
            tail=np.max(fields["gls_tail"][unit], axis=1, where=weights != 0, initial=0),
        )


class RecordingEstimates(Estimates):
    """The cells of one recording are stored with its fit."""

    def _read(self, unit: int, weights: Array, in_runs: bool = True) -> Contributions | None:
        """Compute a contrast's contributions from the stored cells, or from their runs."""
        fields = self.fields
        by_block = self.fields["cell_contribution"][unit]
        leverage = fields["cell_leverage"][unit]
        covariance = fields["cell_covariance"][unit]
        run_df = fields["between_runs_df"][unit] if "cell_run" in fields else 0 * weights
        if not np.isfinite(by_block[0, 0, 0] + run_df[weights != 0].sum()):
            return None
        judged, run = self._runs(unit, weights * in_runs)
        contrast, residual = _of_recording(
            *(a.tobytes() for a in (leverage, covariance, weights, run))
        )
        if contrast is None:
            return None
        residual = (residual @ by_block.reshape(-1, self.basis.n)).reshape(
            len(contrast.rows), -1, self.basis.n
        )
        df = contrast.df
        if len(judged):
            residual *= np.sqrt(fields["drift_factor"][unit, judged].max(axis=0))
            df = min(df, float(run_df[judged].min()))
        return Contributions(contrast, weights @ self._estimate(unit), residual, df)

    def _runs(self, unit: int, weights: Array) -> tuple[Array, Array]:
        """Return the contrast's blocked parameters, and each cell's run; both may be empty."""
        runs = self.fields["cell_run"][unit] if "cell_run" in self.fields else -np.ones((1, 1))
        judged = np.flatnonzero((weights != 0) & (runs[0] >= 0))
        # Of several terms, the one with the fewest runs sets the sample size.
        each = (runs[:, one].astype(int) for one in judged)
        return judged, min(each, key=np.max, default=np.empty(0, int))

    def _estimate(self, unit: int) -> Array:
        """Return a unit's unthresholded estimates, as (parameter, coefficient).

        A parameter that cannot be estimated by itself is stored as NaN. The sum of the cells'
        contributions stands in for it, so that a contrast which can be estimated stays finite.
        """
        estimate = self.fields["gls_estimate"][unit]
        by_block = self.fields["cell_contribution"][unit]
        return np.where(np.isnan(estimate), by_block.sum(axis=0), estimate)

    def measured(self, unit: int, conditions: Array, function: Function) -> Iterator[Measured]:
        """Yield the cells' contributions to a function of the curves, by the delta method.

        The slope is a difference over a step as large as the standard error, so the function need
        not be smooth.
        """
        by_block, leverage = (
            self.fields[name][unit] for name in ("cell_contribution", "cell_leverage")
        )
        curves = conditions @ self._estimate(unit)
        inverse = np.linalg.pinv(conditions)
        residual = by_block - leverage[..., 1:] @ by_block.sum(axis=0)[1:]
        for number, weights in enumerate(self.weights[unit]):
            if not (blocks := self.blocks(unit, number)):
                continue
            judged, run = self._runs(unit, weights)
            member = blocks.sandwich.design.number[:, None] == (
                run if len(run) else range(len(by_block))
            )
            step = np.sqrt(len(member))
            shifts = step * conditions @ np.tensordot(1.0 * member, residual, 1)
            if len(judged):
                shifts *= np.sqrt(self.fields["drift_factor"][unit, judged].max(axis=0))
            moved = np.concatenate([curves[None], curves + shifts, curves - shifts])
            values = function(moved.reshape(-1, self.basis.n)).reshape(*moved.shape[:2], -1)
            values[:, np.abs(weights @ inverse) < 1e-9] = 0
            slopes = np.subtract(*np.split(values[1:], 2)) / (2 * step)
            linearized = blocks._replace(
                estimate=weights @ inverse @ values[0],
                residual=np.einsum("rj,gjp->rgp", blocks.sandwich.rows @ inverse, slopes),
            )
            for point in np.flatnonzero(np.isfinite(values).all(axis=(0, 1))).tolist():
                yield number, point, linearized.point(point)

    def halves(self, unit: int, weights: Array) -> Array:
        """Estimate a contrast twice, from two halves of the cells, with uncorrelated errors.

        What the unit cannot estimate is taken as zero, as in its stored contributions.
        """
        projection = self.fields["cell_leverage"][unit].sum(axis=0)
        if not (blocks := self._read(unit, weights @ projection, in_runs=False)):
            return np.full((2, self.basis.n), np.nan)
        difference = blocks.sandwich.half_difference @ blocks.residual[0]
        return np.array([blocks.estimate + difference, blocks.estimate - difference])


class RegionEstimates(RecordingEstimates):
    """A sum of channels has only an upper bound for its variances, which serves without cells."""

    @property
    def _is_stored(self) -> Array:
        """Marks the (unit, contrast) that must use the stored bound, having no cells."""
        return super()._is_stored & np.isnan(self.fields["cell_contribution"][:, :1, 0, 0])


@lru_cache(maxsize=64)
def _of_recording(*contents: bytes) -> tuple[Sandwich | None, Array]:
    """Build a recording's `Sandwich`, and the matrix from contributions to residual ones.

    The arguments are the bytes of the cells' leverages, covariances, weights and runs, so that
    channels with one design share the result.
    """
    weights = np.frombuffer(contents[2])
    run = np.frombuffer(contents[3], int)
    leverage, covariance = (
        np.frombuffer(part).reshape(-1, *weights.shape * 2) for part in contents[:2]
    )
    if not is_estimable(weights, leverage.sum(axis=0)):
        return None, weights
    label = run if len(run) else np.arange(len(leverage))
    is_filled = covariance[:, 0, 0] > 0
    number = np.unique(label[is_filled])
    member = 1.0 * (number[:, None] == label)
    design = BlockDesign(
        number, *(np.tensordot(member, part, 1) for part in (leverage, covariance))
    )
    # Where the trials judge, drift has been taken out of the effects but not of the population.
    contrast = Sandwich(
        design.with_shared_effects() if len(run) else design, weights, bool(len(run))
    )
    fitted = contrast.rows @ design.leverage * (np.arange(len(weights)) > 0)
    matrix = np.einsum("rp,gc->rgcp", contrast.rows, member) - fitted.swapaxes(0, 1)[:, :, None]
    return contrast if contrast.informative.any() else None, matrix.reshape(
        -1, leverage[..., 0].size
    )
