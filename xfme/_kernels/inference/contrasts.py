"""Weighted averages of fitted curves, with their variances and degrees of freedom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array, Sparse
from xfme._kernels.inference.averages import Averages
from xfme._kernels.inference.between_runs import pool_variances, usual_ratios
from xfme._kernels.spectra.noise import NOISE_TOLERANCE, Noise, coefficient_noise
from xfme._kernels.wavelets.product import GridBasis, along_axes, grid_shape, outer, to_grid

_KNOWN_DF = 1e6  # of a variance that theory gives


class Coefficients(NamedTuple):
    """What a stored fit keeps of some units, for some parameters. Each has the units first."""

    estimate: Array  # (unit, parameter, coefficient)
    covariance: Array  # (unit, parameter, parameter, coefficient)
    variance: Array  # from within runs, where there are runs
    df: Array
    tail: Array  # (unit, parameter)
    leading: Array  # (unit, place), padded with -1
    coupling: Array  # (unit, parameter, place, place)
    between: Array | None = None  # (unit, parameter, run, coefficient)
    between_df: Array | None = None  # (unit, parameter)
    # With very few groups or sessions, the leading coefficients' part of a variance may be tiny by
    # chance, and Satterthwaite's rule then grants the degrees of freedom of the rest. Fits without
    # run contrasts guard against that by a second F ratio, estimate² / that part on its own
    # degrees of freedom, and take the larger p-value.
    guarded: bool = False

    def take(self, units: Array) -> "Coefficients":
        """Keep the units that a mask marks."""
        if units.all():
            return self
        parts: list[Any] = [part[units] if isinstance(part, np.ndarray) else part for part in self]
        return Coefficients(*parts)

    def with_runs(
        self, within: Array, within_df: Array, between: Array, between_df: Array
    ) -> "Coefficients":
        """Add what the runs say. Units of fits that were joined without it have NaN there."""
        used = between_df[..., None] > 0
        size = np.flatnonzero(np.any(np.abs(between[..., :2]) > 0, (0, 1, 3))).max(initial=0) + 1
        return self._replace(
            variance=np.where(used, within, self.variance),
            df=np.where(used, within_df, self.df),
            between=np.nan_to_num(between[:, :, :size]),
            between_df=np.nan_to_num(between_df),
        )

    @classmethod
    def of_noise(cls, estimate: Array, factor: Array, noise: Array, tail: Array) -> "Coefficients":
        """Least-squares estimates of the recorded replicates' own mean: only noise is in error."""
        variance, n_units = NOISE_TOLERANCE * factor[..., None] * noise[:, None], len(estimate)
        covariance = variance[:, None] * np.eye(variance.shape[1])[..., None]
        none, coupling = np.empty((n_units, 0)), np.empty((n_units, variance.shape[1], 0, 0))
        return cls(estimate, covariance, variance, variance * 0 + _KNOWN_DF, tail, none, coupling)


class Values(NamedTuple):
    """Averages and their uncertainty, each as (unit, parameter, average)."""

    estimate: Array
    variance: Array
    df: Array
    guard: tuple[Array, Array] | None  # a second variance that must be passed too, or 0; its df

    def half_width(self, alpha: Array | float) -> Array:
        """Of two-sided intervals."""
        parts = [(self.variance, self.df)] + ([self.guard] if self.guard else [])
        return np.max([-scipy.special.stdtrit(df, alpha / 2) * np.sqrt(v) for v, df in parts], 0)

    def p_value(self, ratio: Array, n_tested: int) -> Array:
        """Of F ratios that each test so many parameters. A ratio below 1 gets 1."""
        ratio, p_value = np.broadcast_to(ratio, self.df.shape), np.ones(self.df.shape)
        large = ratio > 1
        p_value[large] = scipy.special.fdtrc(n_tested, self.df[large], ratio[large])
        if self.guard:
            large &= self.guard[0] > 0
            part, df = (values[large] for values in self.guard)
            alone = ratio[large] * self.variance[large] / part
            p_value[large] = np.maximum(p_value[large], scipy.special.fdtrc(n_tested, df, alone))
        return p_value


class Contrasts:
    """The products of one average for each axis of the grid, expressed on the coefficients."""

    def __init__(self, averages: Sequence[Averages], basis: GridBasis, noise: Noise) -> None:
        self._basis, self.shape = basis, tuple(map(len, averages))
        self._weights = [a.on_coefficients(b) for a, b in zip(averages, basis.axes, strict=True)]
        self._squared = [weights**2 for weights in self._weights]
        self._concentration = outer([part.concentration for part in averages])
        lags = zip(averages, noise.n_lags, strict=True)
        exact = noise.variances([part.lag_products(count) for part, count in lags])
        # The noise's true variance, over what uncorrelated coefficients would give.
        uncorrelated = self.uncorrelated(coefficient_noise(noise, basis)[0])
        self._noise_factor = exact / np.maximum(uncorrelated, 1e-300)

    def estimate(self, coefficients: Array) -> Array:
        """The contrasts of coefficients along the last axis."""
        return self._apply(self._weights, coefficients)

    def uncorrelated(self, variances: Array) -> Array:
        """The contrasts' variances, were the coefficients uncorrelated."""
        return self._apply(self._squared, variances)

    def within_runs(self, units: Coefficients) -> Values:
        """Combine the coefficients' variances, and their degrees of freedom by Satterthwaite."""
        size, dtype = (units.leading >= 0).sum(axis=1).max(), units.estimate.dtype
        leading = units.leading[:, :size].astype(int)
        both = np.stack([units.variance, units.variance / units.df], axis=2)
        of_leading = np.take_along_axis(both, leading[:, None, None], axis=3)
        of_leading *= leading[:, None, None] >= 0
        unit, place = np.nonzero(leading >= 0)
        both[unit, ..., leading[unit, place]] = 0
        # Neighbouring coefficients share their variance estimates, so count them as one.
        rest, rest_over_df = np.moveaxis(self.uncorrelated(both) * self._noise_factor, 2, 0)

        on_leading = self._on_some(np.maximum(leading, 0), dtype)[:, None]
        error = np.sqrt(of_leading[:, :, 0])
        covariance = units.coupling[..., :size, :size] * error[..., None] * error[..., None, :]
        part = np.einsum("uqlf,uqlf->uqf", covariance @ on_leading, on_leading).clip(0)
        diagonal, over_df = np.moveaxis(of_leading @ np.square(on_leading, out=on_leading), 2, 0)
        own_df = np.where(over_df > 0, diagonal / over_df, 1)

        total = rest + part
        tail = units.tail[..., None] * self._concentration * rest**2
        df = total**2 / (rest * rest_over_df + part.astype(float) ** 2 / own_df + tail)
        return Values(
            self.estimate(units.estimate.astype(float)),
            total,
            df,
            (part, own_df) if units.guarded else None,
        )

    def between_runs(self, units: Coefficients) -> tuple[Array, Array] | None:
        """The variances that the runs give, and their degrees of freedom, if any are used."""
        if units.between is None or units.between_df is None or not np.any(units.between_df > 0):
            return None
        values = self.estimate(units.between)
        return np.einsum("uqrf,uqrf->uqf", values, values), units.between_df[..., None]

    def pooled(self, values: Values, units: Coefficients, may_pool: Array) -> Values:
        """Replace the variances within runs by those between them, moderated.

        An average that may not pool must pass both t-tests, each on its own degrees of freedom.
        """
        between = self.between_runs(units)
        if between is None or units.between is None:
            return values
        squares = np.einsum("uqrk,uqrk->uqk", units.between, units.between)
        ratio = usual_ratios(squares / units.variance, self._basis.scale)
        usual = self.uncorrelated(np.stack([ratio * units.variance, units.variance]))
        variance, df = pool_variances(
            *between, values.variance, values.df, may_pool, usual[0] / usual[1]
        )
        if may_pool.all():
            return values._replace(variance=variance, df=df)
        guard = between[0] * (~may_pool & (between[1] > 0)), df
        return Values(values.estimate, variance, np.where(may_pool, df, values.df), guard)

    def _apply(self, matrices: list[Sparse], coefficients: Array) -> Array:
        values = along_axes(to_grid(self._basis, coefficients), matrices)
        return values.reshape(*coefficients.shape[:-1], -1)

    def _on_some(self, index: Array, dtype: np.dtype[Any]) -> Array:
        """The weights (..., contrast) on the coefficients `index`."""
        places, parts = np.unravel_index(self._basis.order[index], grid_shape(self._basis)), []
        for weights, place in zip(self._weights, places, strict=True):
            used, inverse = np.unique(place, return_inverse=True)
            rows = weights[used] if isinstance(weights, np.ndarray) else weights[used].toarray()
            parts.append(rows.astype(dtype)[inverse.reshape(index.shape)])
        return outer(parts)
