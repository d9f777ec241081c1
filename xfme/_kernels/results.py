"""The arrays that make up a fit, and how a unit's stages fill them."""

from typing import Any, NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.estimator import Estimator, Kind, Status
from xfme._kernels.factors import MOST_FACTORS
from xfme._kernels.selection import N_LEADING
from xfme._kernels.stages import Effects, Estimates, Model
from xfme._kernels.structures import Dense, Factors, Shares
from xfme._kernels.thresholds import threshold
from xfme._kernels.uncertainty import Residuals, Uncertainty, slow_shape, slow_weight
from xfme._kernels.wavelets import Basis

_LONGEST_SHIFT = 1 / 4  # of the standard error that noise alone gives the plain mean


class Field(NamedTuple):
    """One variable of a fit, for a single unit."""

    dims: tuple[str, ...]
    long_name: str
    dtype: str | None = None  # None stands for the precision of the input
    missing: Any = np.nan


FIELDS = {
    "population": Field(("frequency",), "population mean"),
    "random_sd": Field(("frequency",), "standard deviation between replicates"),
    "effect": Field(("term", "frequency"), "effect"),
    "predicted": Field(("replicate", "frequency"), "predicted curve of each replicate"),
    "random_variance": Field(("coefficient",), "variance of the random effect"),
    "noise_variance": Field(("coefficient",), "variance of the noise"),
    "valid": Field(("replicate",), "whether the replicate was used", "bool", False),
    "n_replicates": Field((), "number of replicates used", "int32", 0),
    "effective_replicates": Field((), "number of independent replicates worth as much"),
    "structure": Field((), "correlation structure", "int8", Kind.NOT_FITTED.value),
    "status": Field((), "outcome of the fit", "int8", Status.NO_VALID_REPLICATES.value),
    "serial_share": Field((), "share of the random variance that drifts", "float64"),
    "serial_decay": Field((), "correlation of the drift between neighbours", "float64"),
    "group_share": Field((), "share of the random variance common to a group", "float64"),
    "serial_position": Field(("replicate",), "place in the sequence, gaps included", "int64", 0),
    "group_index": Field(("replicate",), "number of the replicate's group", "int32", -1),
    "loading": Field(("replicate", "factor"), "factor loading", "float64"),
    "correlation_matrix": Field(("replicate", "partner"), "correlation", "float64"),
    "noise_ratio": Field((), "observed over expected noise variance at the finest scale"),
    "residual_rms": Field(("replicate",), "root mean square distance from the fixed effects"),
    "gls_estimate": Field(("parameter", "coefficient"), "unthresholded estimate"),
    "gls_covariance": Field(("parameter", "parameter_other", "coefficient"), "its covariance"),
    "gls_df": Field(("parameter", "coefficient"), "degrees of freedom of its variance"),
    "gls_tail": Field(("parameter",), "allowance for skewed noise, as 1 / df"),
    "leading_index": Field(("leading",), "coefficients with the most random variance", "int32", -1),
    "leading_correlation": Field(
        ("parameter", "leading", "leading_other"), "correlation of their estimates"
    ),
}


class Layout(NamedTuple):
    """Which fields a fit has, and their sizes."""

    sizes: dict[str, int]
    dtype: np.dtype[Any]

    @classmethod
    def basic(cls, n: int, n_replicates: int, n_parameters: int, dtype: np.dtype[Any]) -> "Layout":
        sizes = {"frequency": n, "coefficient": n, "replicate": n_replicates}
        sizes |= dict.fromkeys(["parameter", "parameter_other"], n_parameters)
        sizes |= dict.fromkeys(["leading", "leading_other"], min(N_LEADING, n))
        return cls(sizes | {"term": n_parameters - 1, "factor": 0, "partner": 0}, dtype)

    @classmethod
    def of(cls, estimator: Estimator) -> "Layout":
        n_replicates, dtype = estimator.n_replicates, estimator.transform.dtype
        layout = cls.basic(estimator.basis.n, n_replicates, estimator.n_parameters, dtype)
        if estimator.correlation == "factor":
            layout.sizes["factor"] = estimator.rank or MOST_FACTORS
        if estimator.correlation == "unstructured":
            layout.sizes["partner"] = n_replicates
        return layout

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in FIELDS[name].dims)

    def dtype_of(self, name: str) -> np.dtype[Any]:
        return np.dtype(FIELDS[name].dtype or self.dtype)

    def names(self, predicted: bool) -> list[str]:
        return [n for n in FIELDS if all(self.shape(n)) and (predicted or n != "predicted")]

    def blank(self, batch: tuple[int, ...] = ()) -> dict[str, Array]:
        """The fields of units that could not be fitted, but for the predictions."""
        return {
            name: np.full(batch + self.shape(name), FIELDS[name].missing, self.dtype_of(name))
            for name in self.names(predicted=False)
        }


class UnitFit(NamedTuple):
    """A unit's fields, and its fixed effects in the form that predictions need."""

    fields: dict[str, Array]
    rows: Array  # (replicate, parameter): the centered design, NaN where not valid
    curves: Array  # (parameter, frequency)


def conclude(
    model: Model, pieces: list[list[Estimates]], estimator: Estimator, mean: Array | None = None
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
    residuals = Residuals(design, selection, model.leading, basis.scale, estimator.noise)
    uncertainty = residuals.assess(structure, random, covariance, weight)
    if mean is None:
        kept = threshold(
            estimate, np.einsum("iik->ik", covariance), random, basis.scale, estimator.q
        )
    else:
        kept = mean[None]
    curves = reported = basis.inverse(kept)
    if model.kind is Kind.SERIAL:
        excess = _excess_shift(estimate[0], model)
        estimate[0] -= excess
        uncertainty.covariance[0, 0] += excess**2
        reported = np.vstack([curves[0] - basis.inverse(excess), curves[1:]])

    fields = Layout.of(estimator).blank()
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


def give_up(status: Status, valid: Array, estimator: Estimator) -> UnitFit:
    """The result for a unit that cannot be fitted."""
    fields = Layout.of(estimator).blank()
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
    out = np.empty((len(rows), basis.n), estimator.transform.dtype) if out is None else out
    effects = [part for part in effects if len(part.coefficients)]
    index = np.concatenate([np.empty(0, int), *(part.coefficients for part in effects)])
    values = np.hstack([np.empty((len(rows), 0), out.dtype), *(part.values for part in effects)])
    basis.combine(values, index, (rows, curves), out)
    return out


def record_outcome(fields: dict[str, Array], valid: Array, status: Status) -> None:
    """Write which replicates were used, and how it went."""
    fields["valid"][...], fields["n_replicates"][...] = valid, valid.sum()
    fields["status"][...] = status


def record_variances(fields: dict[str, Array], random: Array, noise: Array, basis: Basis) -> None:
    """Write the variance components and the spread that they imply."""
    fields["random_variance"][...], fields["noise_variance"][...] = random, noise
    fields["random_sd"][...] = np.sqrt(basis.squared @ random)


def record_curves(
    fields: dict[str, Array],
    curves: Array,
    estimate: Array,
    uncertainty: Uncertainty,
    kept: Array,
    estimable: Array,
) -> None:
    """Write the `kept` parameters' results where they are `estimable`."""
    source, target = np.flatnonzero(estimable[kept]), np.flatnonzero(estimable)
    size = len(uncertainty.leading)
    fields["population"][...] = curves[0]
    if "effect" in fields:
        fields["effect"][target[1:] - 1] = curves[source[1:]]
    fields["gls_estimate"][target] = estimate[source]
    fields["gls_covariance"][np.ix_(target, target)] = uncertainty.covariance[
        np.ix_(source, source)
    ]
    fields["gls_df"][target] = uncertainty.df[source]
    fields["gls_tail"][target] = uncertainty.tail[source]
    fields["leading_index"][:size] = uncertainty.leading
    fields["leading_correlation"][target] = np.eye(len(fields["leading_index"]))
    fields["leading_correlation"][target, :size, :size] = uncertainty.coupling[source]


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
