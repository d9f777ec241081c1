"""The sampling variances of the fixed effects, estimated from their own residuals.

The model gives every coefficient one correlation structure and treats coefficients as
uncorrelated. Recordings obey neither. So variances are measured: over the replicates for a
parameter whose conditions are shuffled, and over the runs for any other. So is the correlation
between the leading coefficients.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xfme._arrays import Array
from xfme._model.kernels.moderation import moderate_by_scale
from xfme._model.kernels.replicates import DesignMatrix
from xfme._model.kernels.runs import Runs, effective_df
from xfme._model.kernels.selection import Selection, heavy_tailed_df
from xfme._model.kernels.serial_correlation import Shares
from xfme._quantities.kernels.noise import Noise
from xfme._wavelets.kernels.basis import GridBasis

_RANDOM_WALK_DF = 2.5  # of the sum of squares of a random walk, however long it is
_N_FACTORS = 8  # patterns in which the replicates may differ
BALANCE = 1.25  # levels whose sizes differ by less than this factor count as equal


@dataclass(frozen=True)
class Uncertainty:
    """The covariances and degrees of freedom of estimates. Parameter 0 is the population."""

    covariance: Array  # (..., parameter, parameter, coefficient)
    df: Array  # (..., parameter, coefficient)
    leading: Array  # indices of coefficients
    leading_correlation: Array  # (..., parameter, leading, leading): of their estimates
    tail: Array  # (..., parameter): the 1 / df of a t with the tails that one bin's noise leaves


class RunScatter(NamedTuple):
    """The variances of a term's estimates between and within runs, for weights of length 1."""

    between: Array  # (unit, coefficient)
    between_df: Array
    drift_factor: Array  # already multiplied into `between`
    within: Array
    within_df: Array
    leading_correlation: Array  # within runs


def mean_squares(
    observed: Array, df: Array, selection: Selection, design: DesignMatrix, scale: Array
) -> tuple[Array, Array]:
    """Moderate residual mean squares (unit, coefficient) toward those of their scale.

    Varying and coarse coefficients keep theirs. Returns them with their degrees of freedom.
    """
    plain = ~selection.unmoderated
    df = np.where(plain, heavy_tailed_df(df, selection.kurtosis, design.n[:, None]), df)
    ratio, df = moderate_by_scale(observed / selection.noise, df, scale, plain)
    return np.maximum(ratio, 1e-12) * selection.noise, df


def run_scatter(
    runs: Runs,
    contrasts: list[Array],
    structure: Shares,
    random: Array,
    selection: Selection,
    design: DesignMatrix,
    scale: Array,
) -> RunScatter:
    """Estimate a term's variances between and within runs, corrected for the fitted drift.

    For contrasts C of the estimate w'y, the factor is w'Vw / tr(C V C'), if that exceeds 1. It
    matters where neighbouring runs drift together, and for the contrasts within runs.
    """
    units = np.arange(len(random))
    between, within = contrasts
    structure = replace(structure, group_share=0 * structure.group_share)
    each = (runs.weights, runs.between, runs.within)
    multiplied = [structure.multiply(rows.swapaxes(0, 1), units).swapaxes(0, 1) for rows in each]
    drifting = [np.vecdot(*pair).sum(axis=1) for pair in zip(each, multiplied, strict=True)]
    target, *expected = (selection.noise + random * share[:, None] for share in drifting)
    between_factor, within_factor = np.maximum(target / expected, 1)
    # As far as a variance rests on that factor, it has the degrees of freedom of drifting runs.
    gram = multiplied[1] @ runs.between.swapaxes(1, 2)
    rests = np.clip(1 - drifting[1] / drifting[0], 0, 1)
    drifting_df = np.maximum(effective_df(gram), np.minimum(runs.between_df, _RANDOM_WALK_DF))
    between_df = 1 / ((1 - rests) / runs.between_df + rests / drifting_df)

    has_within = runs.within_df[:, None] > 0
    df = np.where(has_within, runs.within_df[:, None], design.df[:, None])
    squares, df = mean_squares(
        np.einsum("urk,urk->uk", within, within), df, selection, design, scale
    )
    return RunScatter(
        np.einsum("urk,urk->uk", between, between) * between_factor,
        between_df,
        between_factor,
        np.where(has_within, squares * within_factor, selection.noise),
        df,
        correlation_of(products(take_leading(within, selection.leading))),
    )


def take_leading(values: Array, leading: Array) -> Array:
    """Pick each unit's leading coefficients, from (unit, row, coefficient).

    The result is (unit, place, row), with zeros in the places that a unit does not use.
    """
    return values[np.arange(len(values))[:, None], :, leading] * (leading >= 0)[..., None]


def products(rows: Array) -> Array:
    """Return each unit's matrix of inner products between its rows."""
    return rows @ rows.swapaxes(1, 2)


def correlation_of(sums: Array) -> Array:
    """Turn covariance matrices, or sums of products, into correlation matrices."""
    inverse = 1 / np.sqrt(np.maximum(np.einsum("...ii->...i", sums), np.finfo(sums.dtype).tiny))
    matrix = np.clip(sums * inverse[..., None] * inverse[..., None, :], -1, 1)
    np.einsum("...ii->...i", matrix)[...] = 1
    return matrix


def least_squares_variance(weights: Array, variances: Array, finest: Array) -> Array:
    """Return a contrast's least-squares variance for unit noise, from those of the parameters.

    `finest` is the parameters' covariance at the finest wavelet scale. The estimates there are
    those of least squares, so it gives their correlation.
    """
    scaled = weights * np.sqrt(np.nan_to_num(variances))
    correlation = correlation_of(np.nan_to_num(finest))
    return np.asarray(np.einsum("...i,...ij,...j->...", scaled, correlation, scaled))


def relative_squares(residual: Array, design: DesignMatrix) -> Array:
    """Divide squared residuals (unit, place, replicate) by their mean square, for `welch`.

    A balanced design needs no correction, and gets zeros.
    """
    least = np.min(design.leverage, axis=1, where=design.valid, initial=1)
    unbalanced = design.leverage.max(axis=1) >= BALANCE * least
    squares = residual**2
    ordinary = squares.sum(axis=2, dtype=float) / design.df[:, None]
    return np.asarray(squares * (unbalanced[:, None] / (ordinary + 1e-300))[..., None])


def sandwich_products(weights: Array, squares: Array) -> Array:
    """Return the estimates' sandwich covariances, as (unit, parameter, parameter, place)."""
    each = [(weights * row[:, None]) @ squares.mT for row in weights.swapaxes(0, 1)]
    return np.stack(each, axis=1)


def welch(weights: Array, leverage: Array, sandwich: Array) -> tuple[Array, Array]:
    """Correct the variances of some estimates for heteroscedasticity.

    Their `weights` are (unit, estimate, replicate), and `sandwich` (unit, estimate, place) is the
    sum of the squared weights times the `relative_squares`.

    The sandwich variance over the ordinary one is phased in between one and two standard errors
    above 1, so that equal variances cost little. Returns a factor on the variance and a floor on
    1 / df, each as (unit, estimate, place).
    """
    squares = weights**2
    n = np.count_nonzero(leverage, axis=1)[:, None, None]
    total = squares.sum(axis=2, keepdims=True) + 1e-300
    ratio = sandwich / np.maximum(squares @ (1 - leverage)[..., None], 1e-9 * total)
    concentration = np.sum((squares / total) ** 2, axis=2, keepdims=True)
    error = np.sqrt(np.maximum(2 * (concentration - 1 / n), 1e-6))
    used = np.clip((ratio - 1) / error - 1, 0, 1)
    inverse_df = np.minimum(concentration / (1 - concentration).clip(0.1), 1)
    return 1 + used * (ratio - 1), used * inverse_df


def tails(weights: Array, noise: Noise) -> Array:
    """Return what to add to 1 / df, for each estimate, since log-periodograms are skewed.

    A t distribution with those fewer degrees of freedom has the tails of their average, by Cornish
    and Fisher's expansion near the two-sided quantiles of simultaneous bands.
    """
    size = noise.variance * np.vecdot(weights, weights) + 1e-300
    weights = weights / np.sqrt(size)[..., None]
    squares = weights**2
    skewness = noise.third_cumulant * np.vecdot(squares, weights)
    return noise.fourth_cumulant * np.vecdot(squares, squares) / 8 + 0.3 * skewness**2


def variance_by_point(
    random: Array, noise: Array, leading: Array, residual: Array, df: Array, basis: GridBasis
) -> Array:
    """Return the variance between the replicates' true curves, as (unit, point).

    A peak that comes and goes moves many coefficients at once, whose wavelets cancel away from it.
    So the leading coefficients get common factors from their `residual` (unit, place, replicate).
    What those leave of each coefficient's `random` variance is taken as independent.
    """
    unit, place = np.nonzero(leading >= 0)
    index = leading[unit, place]
    total = np.zeros(leading.shape)
    total[unit, place] = 1 + random[unit, index] / noise[unit, index]
    size = np.sqrt(total / np.maximum(np.vecdot(residual, residual), 1e-300))
    covariance = products(residual) * size[:, None] * size[..., None]
    found = _factors(covariance, np.sum(leading >= 0, axis=1) / df)
    loading = found[unit, place] * np.sqrt(noise[unit, index, None])
    own = random.copy()
    own[unit, index] = np.maximum(own[unit, index] - np.vecdot(loading, loading), 0)
    variance = (basis.squared @ own.T).T
    for factor in loading.T[loading.any(axis=0)]:
        coefficients = np.zeros(random.shape)
        coefficients[unit, index] = factor
        variance += basis.inverse(coefficients) ** 2
    return np.asarray(variance)


def _factors(covariance: Array, aspect: Array) -> Array:
    """Return the loadings (unit, place, factor) of sample covariances whose noise is the identity.

    The largest principal components come from Nyström's method. Each is shrunk for what noise adds
    to it (Donoho, Gavish and Johnstone 2018), which grows with the `aspect` of places over degrees
    of freedom. A component that noise alone could give is zero.
    """
    strongest = np.argsort(-np.einsum("uii->ui", covariance), axis=1, kind="stable")
    start = np.take_along_axis(covariance, strongest[:, None, :_N_FACTORS], axis=2)
    space = np.linalg.qr(covariance @ start).Q
    image = covariance @ space
    values, vectors = np.linalg.eigh(space.swapaxes(1, 2) @ image)
    aspect = aspect[:, None]
    edge = (1 + np.sqrt(aspect)) ** 2
    above = np.maximum(values, edge) - 1 - aspect
    spike = (above + np.sqrt(np.maximum(above**2 - 4 * aspect, 0))) / 2
    shrunk = np.maximum(spike**2 - aspect, 0) / np.maximum(spike + aspect, 1e-300) * (values > edge)
    return np.asarray(image @ vectors * (np.sqrt(shrunk) / np.maximum(values, edge))[:, None])
