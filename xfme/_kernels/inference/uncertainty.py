"""The sampling covariance of a unit's estimates, checked against its own residuals.

The model gives every coefficient one correlation structure and treats coefficients as
uncorrelated. Recordings obey neither. So each variance is rescaled by how the coefficient's
slow and fast residuals compare with what the model expects of them, and the correlation
between the leading coefficients is measured. So is whether they vary more in a rare condition.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.inference.moderation import moderate, moderate_by_scale, reduce_prior_df
from xfme._kernels.model.design import Design
from xfme._kernels.model.selection import Selection, effective_df, with_coarse
from xfme._kernels.model.structures import Shares, Structure
from xfme._kernels.spectra.noise import Noise

_PRIOR_WEIGHT = 2.0  # the shared drift counts for at most this many times a coefficient's own
_LEAST_DRIFT_DF = 2.5  # what the squares of a random walk are worth, however long it is


@dataclass(frozen=True)
class Uncertainty:
    """What bands and tests need beside the estimates. Parameter 0 is the population."""

    covariance: Array  # (parameter, parameter, coefficient)
    df: Array  # (parameter, coefficient)
    leading: Array  # indices of coefficients
    coupling: Array  # (parameter, leading, leading): the correlation of their estimates
    tail: Array  # (parameter,): the 1 / df of a t with the tails that one bin's noise leaves


class LeadingResiduals(NamedTuple):
    """What the least-squares residuals of the leading coefficients show."""

    products: Array
    slow_products: Array
    imbalance: Array  # (parameter, leading): the sandwich variance over the ordinary one

    @classmethod
    def of(cls, residual: Array, design: Design) -> "LeadingResiduals":
        """Summarize residuals (leading, replicate)."""
        slow, products = design.slow_part(residual.T), residual @ residual.T
        ordinary = np.maximum(np.diag(products), 1e-300) / design.df
        return cls(products, slow.T @ slow, design.influence @ (residual**2).T / ordinary)


class _Stratum(NamedTuple):
    """What one kind of residuals says of each coefficient."""

    ratio: Array  # of the observed to the expected mean square
    df: Array
    correlation: Array  # between the leading coefficients


def slow_shape(structure: Structure, design: Design) -> Shares | None:
    """The correlation that the residuals between blocks measure, if there is one."""
    if not isinstance(structure, Shares) or not design.strata_df[1]:
        return None
    if structure.groups:
        return replace(structure, group_share=max(structure.group_share, 1e-3))
    return structure if structure.serial_share and design.strata_df[0] else None


def slow_weight(weights: Array, shape: Shares | None, design: Design) -> Array:
    """How much of the slow mean square enters the variance of each weighted sum of replicates."""
    if shape is None:
        return np.zeros(weights.shape[:-1])
    if not design.strata_df[0]:  # nothing is left to test differences between groups against
        between = np.sum(design.blocks.sum(weights) ** 2, axis=-1)
        return np.where(between > 1e-12 * np.sum(weights**2, axis=-1), np.nan, 0)
    slow, fast = design.expected_squares(shape)
    excess = np.sum(weights * (shape.multiply(weights) - fast * weights), axis=-1)
    return np.maximum(excess, 0) / max(slow - fast, 1e-12)


def correlation_of(products: Array) -> Array:
    """Scale sums of products to correlations."""
    size = np.sqrt(np.maximum(np.diag(products), 1e-300))
    matrix = np.clip(products / size / size[:, None], -1, 1)
    np.fill_diagonal(matrix, 1)
    return matrix


@dataclass(frozen=True)
class Residuals:
    """A unit's least-squares residuals, as their sums of squares and products."""

    design: Design
    selection: Selection
    leading: LeadingResiduals
    scale: Array
    noise: Noise

    def assess(
        self, structure: Structure, random: Array, covariance: Array, slow_weights: Array
    ) -> Uncertainty:
        """Rescale the model's `covariance` (parameter, parameter, coefficient), and couple it."""
        design, selection = self.design, self.selection
        if shape := slow_shape(structure, design):
            expected = [selection.noise + random * e for e in design.expected_squares(shape)]
            slow, fast = self._two_strata(shape, *expected)
            share = slow_weights * expected[0] / np.einsum("iik->ik", covariance)
        else:
            ratio = selection.moments.squares / design.df / selection.noise
            slow = fast = self._stratum(
                np.where(selection.chosen, 1, ratio), design.df, self.leading.products
            )
            share = slow_weights
        factor = fast.ratio + share * (slow.ratio - fast.ratio)
        factor = np.maximum(factor, np.minimum(slow.ratio, fast.ratio))
        share = np.minimum(share * slow.ratio / factor, 1)
        df = 1 / (share**2 / slow.df + (1 - share) ** 2 / fast.df)
        coupling = np.zeros((len(share), *self.leading.products.shape))
        for part, stratum in ((share, slow), (1 - share, fast)):
            root = np.sqrt(part[:, selection.leading, None])
            coupling += root * stratum.correlation * root.swapaxes(1, 2)
        if not design.is_balanced:
            self._allow_for_imbalance(factor, df)
        root = np.sqrt(factor)
        return Uncertainty(
            covariance * root * root[:, None], df, selection.leading, coupling, self._tails()
        )

    def _two_strata(
        self, shape: Shares, expected_slow: Array, expected_fast: Array
    ) -> tuple[_Stratum, _Stratum]:
        moments, (slow_df, fast_df) = self.selection.moments, self.design.strata_df
        slow_df = max(slow_df, 1)
        between = moments.slow_squares / slow_df
        within = (moments.squares - moments.slow_squares) / fast_df
        products, slow_products, _ = self.leading
        fast = self._stratum(within / expected_fast, fast_df, products - slow_products)
        slow = self._stratum(between / expected_slow, slow_df, slow_products)
        if shape.groups:
            slow.df[:] = reduce_prior_df(slow.df, slow_df, between, within, self.scale)
        if shape.serial_share:
            slow = self._allow_for_drift(slow, fast, shape, slow_df)
        least = fast.ratio * expected_fast / expected_slow  # less would be a negative variance
        return slow._replace(ratio=np.maximum(slow.ratio, least)), fast

    def _stratum(self, ratio: Array, df: int, products: Array) -> _Stratum:
        """Chosen and coarse coefficients keep their own ratio; the others share theirs."""
        ratio, total_df = ratio.copy(), np.full(len(ratio), float(df))
        plain = ~with_coarse(self.selection.chosen)
        own_df = effective_df(df, self.selection.kurtosis[plain], self.design.n)
        ratio[plain], total_df[plain] = moderate_by_scale(ratio[plain], own_df, self.scale[plain])
        return _Stratum(np.maximum(ratio, 1e-12), total_df, correlation_of(products))

    def _allow_for_drift(self, slow: _Stratum, fast: _Stratum, shape: Shares, df: int) -> _Stratum:
        """Neighbouring blocks drift together, and so tell less than their number suggests.

        Without groups, coefficients make up for that by sharing what they show of the drift.
        """
        own = with_coarse(self.selection.chosen)
        link = shape.decay ** (2 / 3 * (np.ptp(shape.position) + 1) / len(self.design.blocks.size))
        link *= shape.serial_share / (shape.serial_share + shape.group_share)
        own_df = max(df * (1 - link**2) / (1 + link**2), min(df, _LEAST_DRIFT_DF))
        n_independent = len(fast.correlation) ** 2 / np.sum(fast.correlation**2)
        most = np.array([0 if shape.groups else min(n_independent - 1, _PRIOR_WEIGHT)])
        slow.df[own] = own_df
        slow.ratio[own], slow.df[own] = moderate(slow.ratio[own], slow.df[own], np.array([0]), most)
        kept = own_df / slow.df[0]
        return slow._replace(correlation=kept * slow.correlation + (1 - kept) * fast.correlation)

    def _allow_for_imbalance(self, factor: Array, df: Array) -> None:
        """Move toward Welch's variance where the replicates that count most vary the most.

        It is phased in between one and two standard errors of their excess, so that equal
        variances cost little.
        """
        design, leading, imbalance = self.design, self.selection.leading, self.leading.imbalance
        influence = design.influence / design.influence.sum(axis=1, keepdims=True)
        concentration = np.sum(influence**2, axis=1, keepdims=True)
        error = np.sqrt(np.maximum(2 * (concentration - 1 / design.n), 1e-6))
        used = np.clip((imbalance - 1) / error - 1, 0, 1)
        factor[:, leading] *= 1 + used * (imbalance - 1)
        welch = np.minimum(concentration / (1 - concentration).clip(0.1), 1)  # as 1 / df
        df[:, leading] = 1 / np.maximum(1 / df[:, leading], used * welch)

    def _tails(self) -> Array:
        """Express the skewness and kurtosis of an average of log-periodograms as those of a t.

        By Cornish and Fisher's expansion, near the two-sided quantiles of simultaneous bands.
        """
        noise, weights = self.noise, self.design.to_parameters @ self.design.x
        weights /= np.sqrt(noise.autocovariance[0] * np.sum(weights**2, axis=1, keepdims=True))
        squares = weights**2
        skewness = noise.third_cumulant * np.sum(squares * weights, axis=1)
        return noise.fourth_cumulant * np.sum(squares**2, axis=1) / 8 + 0.3 * skewness**2
