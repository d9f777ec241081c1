"""A fit of coherency as squared coherences, which is the scale on which subjects are pooled."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._inference.contrasts import Contrasts
from xfme._inference.kernels.averages import points
from xfme._inference.kernels.effect import Estimates, RecordingEstimates
from xfme._inference.kernels.squared_coherence import (
    Coherence,
    CoherencyMeans,
    coherence_change,
    squared_coherence,
)
from xfme._inference.request import DEPENDENT, map_estimates
from xfme._model.kernels.uncertainty import least_squares_variance
from xfme._quantities.coherency import COHERENCY
from xfme._quantities.kernels.noise import coefficient_noise
from xfme._results.kernels.variables import BLOCK
from xfme._results.mapping import map_batches
from xfme._results.view import FitView
from xfme._wavelets.dwt import coefficient_coords

COHERENCE = "coherence"

_BATCH_UNITS = 256


def coherence_of(
    view: FitView, parameters: Sequence[str], bins: Array, level: float, simultaneous: bool
) -> dict[str, xr.Variable]:
    """The population's squared coherence or a term's change, as (..., term, frequency).

    The keys are the fields of a `Coherence`.
    """
    names = ["population", *view.families]
    shares = _shares(view) if list(parameters) != ["population"] else []
    needed = names if shares else ["population"]
    means = _means(view, bins, level, simultaneous)
    factors = [[needed.index(n) for n in view.terms(view.families.get(p))] for p in parameters]
    kernel = partial(_evaluate, means, [needed.index(p) for p in parameters], factors)
    sizes = {"term": len(parameters), view.curve: len(bins)}
    outputs = [(sizes, view.fit["gls_estimate"].dtype)] * len(Coherence._fields)
    more = [view.of_parameters(name, needed) for name in ("ols_variance", "gls_covariance")]
    results = map_estimates(kernel, view, Contrasts.of(view, needed), outputs, more=more + shares)
    return dict(zip(Coherence._fields, results, strict=True))


def coherence_at(
    view: FitView, contrasts: Contrasts, level: float, simultaneous: bool
) -> dict[str, xr.Variable]:
    """The squared coherence of some marginal means, in the form of `coherence_of`."""
    involved = [view.parameters[place] for place in contrasts.involved]
    more = [view.of_parameters(name, involved) for name in ("ols_variance", "gls_covariance")]
    sizes = {"term": len(contrasts), view.curve: len(view.bins)}
    outputs = [(sizes, view.fit["gls_estimate"].dtype)] * len(Coherence._fields)
    kernel = partial(_evaluate_means, _means(view, view.bins, level, simultaneous))
    results = map_estimates(kernel, view, contrasts, outputs, more=more)
    return dict(zip(Coherence._fields, results, strict=True))


def _means(view: FitView, bins: Array, level: float, simultaneous: bool) -> CoherencyMeans:
    selected = points(bins, view.basis.axes[-1].n)
    n_tapers = int(view.fit.attrs["n_tapers"])
    return CoherencyMeans(selected, view.basis, view.noise, n_tapers, level, simultaneous)


def _evaluate_means(
    means: CoherencyMeans, estimates: Estimates, variance: Array, covariance: Array
) -> list[Array]:
    weights = estimates.weights[..., estimates.involved]
    factor = least_squares_variance(weights, variance[:, None], covariance[:, None, ..., -1])
    each = means(estimates.coefficients(np.ones(factor.shape, bool)), factor)
    return [np.stack(field, axis=1) for field in zip(*map(squared_coherence, each), strict=True)]


def as_squared_coherence(view: FitView) -> FitView:
    """Convert a fit of coherency to squared coherence, and return any other fit as it is.

    Subjects differ in phase, so their complex coherencies would cancel in a mean.
    """
    fit = view.fit
    basis = view.basis.axes[-1]
    if fit.attrs["quantity"] != COHERENCY:
        return view
    if view.shape[0] == 1:
        raise XfmeError(
            "pool() combines squared coherences, which takes both parts of the coherency; do not "
            "select along 'part'. band_power() gives each subject's mean of one part."
        )
    noise = replace(view.noise, autocovariance=tuple(np.ravel(view.noise.autocovariance).tolist()))
    shape = coefficient_noise(noise, basis)[0] / noise.variance
    parameters = ["population", *view.families]
    curves = coherence_of(view, parameters, np.arange(basis.n), 0.95, simultaneous=False)
    if BLOCK in fit.dims and fit.attrs["correlation"] not in DEPENDENT:
        curves["estimate"] = _from_halves(view).fillna(curves["estimate"])

    def transform(estimate: Array, variance: Array, df: Array) -> list[Array]:
        flat = variance.reshape(-1, basis.n) @ basis.squared * shape
        covariance = flat.reshape(variance.shape)[:, None] * np.eye(len(parameters))[..., None]
        return [basis.forward(estimate), covariance, df.min(axis=-1, keepdims=True)]

    sizes = {"parameter": len(parameters), "coefficient": basis.n}
    square = {"parameter": len(parameters), "parameter_other": len(parameters)} | sizes
    inputs = [
        (xr.DataArray(curves[n]), ["term", view.curve]) for n in ("estimate", "variance", "df")
    ]
    outputs = [(dims, fit["gls_estimate"].dtype) for dims in (sizes, square, sizes)]
    results = map_batches(transform, inputs, outputs, _BATCH_UNITS)
    gone = {"coefficient", "part", view.outer}
    kept = fit.drop_vars(
        [n for n, v in fit.variables.items() if gone & {n, *v.dims} or n == "outer_index"]
    )
    kept = kept.assign(
        dict(zip(("gls_estimate", "gls_covariance", "gls_df"), results, strict=True))
    )
    kept.attrs = {name: value for name, value in fit.attrs.items() if name != "outer_dim"}
    kept = kept.assign_coords(coefficient_coords(basis, view.curve))
    return FitView(kept.assign_attrs(quantity=COHERENCE, noise=json.dumps(asdict(noise))))


def _from_halves(view: FitView) -> xr.Variable:
    """Each parameter as a product of two independent halves of the recording.

    Where there is no coherence, |m|² less its variance is unbiased but skewed, and flipping signs
    needs symmetry. Re(conj(m + d) (m - d)) has both, where d is half the halves' difference.
    """
    shares = _shares(view) if view.families else []
    families = [view.terms(view.families[name]) for name in view.families]
    same = np.array([np.isin(list(view.families), family) for family in families])
    sizes = {"term": len(view.parameters), view.curve: view.basis.axes[-1].n}
    outputs = [(sizes, view.fit["gls_estimate"].dtype)]
    contrasts = Contrasts.of(view, view.parameters)
    return map_estimates(partial(_products, same), view, contrasts, outputs, more=shares)[0]


def _products(same: Array, estimates: RecordingEstimates, *shares: Array) -> list[Array]:
    """Estimate each parameter's squared coherence as the product of two independent halves.

    A term's change is from where it is 0 to where it is 1, as in `coherence_change`.
    """
    n_units, count = estimates.weights.shape[:2]
    rows = np.tile(np.eye(1, count), (n_units, 2, count, 1))
    for share in shares:
        one = np.eye(count - 1)
        middle = np.nan_to_num(one / 2 - share[:, None]) * same
        rows[:, :, 1:, 1:] = np.stack([middle - one / 2, middle + one / 2], axis=1)
    halves = [
        estimates.halves(unit, row)
        for unit, of_unit in enumerate(rows)
        for row in of_unit.reshape(-1, count)
    ]
    first, second = estimates.basis.inverse(np.array(halves).swapaxes(0, 1))
    before, after = (first * second).reshape(n_units, 2, count, 2, -1).sum(axis=3).swapaxes(0, 1)
    return [after - before * (np.arange(count) > 0)[:, None]]


def _shares(view: FitView) -> list[tuple[xr.DataArray, list[str]]]:
    """Return the share of replicates in which each term is 1; NaN unless it is an indicator."""
    fit = view.fit
    terms = list(view.families)
    if "term_mean" not in fit or np.atleast_1d(fit["term"]).tolist() != terms:
        raise XfmeError("A change of coherence needs all the terms; do not select along 'term'.")
    indicators = xr.Variable("term", np.isin(terms, json.loads(fit.attrs["indicator_terms"])))
    shares = (
        (fit["term_mean"].variable * indicators).where(indicators).transpose(*view.batch, "term")
    )
    return [(xr.DataArray(shares.data, dims=[*view.batch, "_term"]), ["_term"])]


def _evaluate(
    means: CoherencyMeans,
    wanted: list[int],
    factors: list[list[int]],
    estimates: Estimates,
    factor: Array,
    covariance: Array,
    *shares: Array,
) -> list[Array]:
    units = estimates.coefficients(np.ones(factor.shape, bool))
    each = means(units, factor)
    covariance = covariance.sum(axis=-1)
    results = []
    for parameter, levels in zip(wanted, factors, strict=True):
        if not parameter:
            results.append(squared_coherence(each[0]))
            continue
        effects = [each[level] for level in levels]
        share = shares[0][:, np.subtract(levels, 1)]
        among_levels = covariance[:, levels][:, :, levels]
        results.append(
            coherence_change(each[0], effects, levels.index(parameter), share, among_levels)
        )
    return [np.stack(field, axis=1) for field in zip(*results, strict=True)]
