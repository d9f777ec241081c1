"""Weighted averages of a fitted curve, with their standard errors and degrees of freedom."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array, Sparse, canonical
from xfme._kernels.spectra.noise import Noise, coefficient_noise
from xfme._kernels.wavelets.basis import Basis


class Coefficients(NamedTuple):
    """What a stored fit keeps of one unit, for some of its parameters."""

    estimate: Array  # (parameter, coefficient)
    covariance: Array  # (parameter, parameter, coefficient)
    df: Array  # (parameter, coefficient)
    tail: Array  # (parameter,)
    leading: Array
    coupling: Array  # (parameter, leading, leading)

    @classmethod
    def stored(cls, *fields: Array) -> "Coefficients":
        """Take the fields in their stored form, where `leading` is padded with -1."""
        estimate, covariance, df, tail, leading, coupling = (np.asarray(f, float) for f in fields)
        size = int(np.sum(leading >= 0))
        return cls(
            estimate, covariance, df, tail, leading[:size].astype(int), coupling[:, :size, :size]
        )

    @property
    def variance(self) -> Array:
        return np.einsum("iik->ik", self.covariance)


class Values(NamedTuple):
    """Averages and their uncertainty, each as (parameter, average).

    With few groups or sessions, the leading coefficients' share of a variance may be tiny by
    chance, and Satterthwaite's rule then grants the degrees of freedom of the rest. So there
    are two F ratios, estimate² / error² on `df` and estimate² / (leading_share error²) on
    `leading_df`, and the larger p-value is taken.
    """

    estimate: Array
    error: Array
    df: Array
    leading_share: Array
    leading_df: Array

    def half_width(self, alpha: float) -> Array:
        """Of two-sided intervals."""
        whole, leading = -scipy.special.stdtrit([self.df, self.leading_df], alpha / 2)
        return self.error * np.maximum(whole, leading * np.sqrt(self.leading_share))

    def p_value(self, ratio: Array, n_tested: int) -> Array:
        """Of F ratios that each test so many parameters."""
        whole = scipy.special.fdtrc(n_tested, self.df, ratio)
        alone = ratio / np.maximum(self.leading_share, 1e-100)
        return np.maximum(whole, scipy.special.fdtrc(n_tested, self.leading_df, alone))


@dataclass(frozen=True)
class Contrasts:
    """Linear functions of a curve, expressed on its coefficients."""

    weights: Sparse  # (contrast, coefficient)
    squared: Sparse
    noise_factor: Array  # the noise's true variance over what uncorrelated coefficients give
    concentration: Array  # one over the number of bins averaged

    @classmethod
    def of(cls, on_bins: Sparse, basis: Basis, noise: Noise) -> "Contrasts":
        weights = canonical(scipy.sparse.csc_array(on_bins @ basis.matrix.T))
        weights.data[np.abs(weights.data) < 1e-12] = 0
        weights.eliminate_zeros()
        squared = weights.power(2).tocsr()
        exact = (on_bins @ noise.covariance(basis.n)).multiply(on_bins).sum(axis=1)
        factor = exact / (squared @ coefficient_noise(noise, basis)[0])
        concentration = on_bins.power(4).sum(axis=1) / on_bins.power(2).sum(axis=1) ** 2
        return cls(weights, squared, factor, concentration)

    def evaluate(self, unit: Coefficients) -> Values:
        """Combine the coefficients' variances, and their degrees of freedom by Satterthwaite."""
        variance = unit.variance.copy()
        leading_variance, leading_df = variance[:, unit.leading], unit.df[:, unit.leading]
        variance[:, unit.leading] = 0
        rest = (self.squared @ variance.T).T * self.noise_factor
        # Neighbouring coefficients share their variance estimates, so count them as one.
        spread = rest * (self.squared @ (variance / unit.df).T).T * self.noise_factor

        on_leading = self.weights[:, unit.leading].toarray()
        scaled = on_leading * np.sqrt(leading_variance)[:, None]
        leading = np.maximum(np.sum(scaled @ unit.coupling * scaled, axis=-1), 0)
        parts = np.maximum(scaled**2, 1e-300)
        own_df = parts.sum(-1) / np.sum(parts / leading_df[:, None], axis=-1)
        own_df = np.where(leading > 0, own_df, 1)
        spread += leading**2 / own_df

        total = rest + leading
        tail = unit.tail[:, None] * self.concentration * (rest / total) ** 2
        estimate, df = (self.weights @ unit.estimate.T).T, 1 / (spread / total**2 + tail)
        return Values(estimate, np.sqrt(total), df, leading / total, own_df)


def windows(starts: Array, stops: Array, n: int) -> Sparse:
    """Rows that average the bins from each start up to, and without, each stop."""
    widths = stops - starts
    pointers = np.append(0, np.cumsum(widths))
    columns = np.arange(pointers[-1]) - np.repeat(pointers[:-1] - starts, widths)
    values = np.repeat(1 / widths, widths)
    return scipy.sparse.csr_array((values, columns, pointers), (len(starts), n))
