"""The stages of one unit's fit. Each sees a piece of the coefficients, or only summaries."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.status import Kind, Status, UnitError
from xfme._kernels.inference.uncertainty import LeadingResiduals, slow_shape, slow_weight
from xfme._kernels.model.design import LEAST_REPLICATES, Design, Replicates
from xfme._kernels.model.factors import fit_factors
from xfme._kernels.model.reml import Columns, Reml, fixed, gls, maximize
from xfme._kernels.model.selection import Moments, Selection, moments, residuals
from xfme._kernels.model.shares import fit_shares
from xfme._kernels.model.structures import Dense, Shares, Structure
from xfme._kernels.model.unstructured import nearest_correlation, sample_correlation

_WORKING_VALUES = 2**18  # coefficients are estimated in batches of about this many values


class Piece(NamedTuple):
    """Neighbouring coefficients of all the replicates of one unit."""

    y: Array  # (replicate, coefficient)
    start: int

    def among(self, index: Array) -> Array:
        """Those of the unit's coefficients `index` that lie in this piece."""
        return index[(index >= self.start) & (index < self.start + self.y.shape[1])]


@dataclass(frozen=True)
class Model:
    """A unit's correlation structure, and the variances of the coefficients that gave it."""

    design: Design
    selection: Selection
    kind: Kind
    fit: Reml[Structure]
    leading: LeadingResiduals


class Estimates(NamedTuple):
    """The fit of the chosen coefficients in one batch."""

    coefficients: Array  # their indices
    random: Array
    shift: Array  # (coefficient, column): generalized less ordinary least squares
    covariance: Array  # (coefficient, parameter, parameter)
    slow_weight: Array  # (coefficient, parameter)
    converged: bool


class Effects(NamedTuple):
    """Predicted random effects of some coefficients."""

    coefficients: Array
    values: Array  # (replicate, coefficient)


def usable(piece: Piece, replicates: Replicates) -> Array:
    """Mark the replicates that have a curve and all their covariates."""
    return replicates.usable(np.isfinite(piece.y[:, 0]))


def prepare(valid: Array, replicates: Replicates) -> Design:
    """Lay out the design of the valid replicates, if there are enough."""
    if not valid.any():
        raise UnitError(Status.NO_VALID_REPLICATES)
    design = _design(replicates.table.tobytes(), valid.tobytes())
    if design.n < LEAST_REPLICATES or not design.df:
        raise UnitError(Status.TOO_FEW_REPLICATES)
    return design


@lru_cache(maxsize=2)
def _design(table: bytes, valid: bytes) -> Design:
    """Neighbouring units mostly have the same design, and all that it caches."""
    replicates = Replicates(np.frombuffer(table).reshape(len(valid), -1))
    return Design.of(replicates, np.frombuffer(valid, bool))


def summarize(piece: Piece, design: Design) -> Moments:
    """The least-squares fit of this piece's coefficients."""
    return moments(piece.y, design)


def residual_rows(piece: Piece, design: Design, index: Array) -> Array:
    """Least-squares residuals (coefficient, replicate), in double precision."""
    y = piece.y[:, piece.among(index) - piece.start].astype(float)
    return np.ascontiguousarray(residuals(y, design)[1].T)


def take_leading(piece: Piece, design: Design, selection: Selection) -> Array:
    """This piece's share of the leading residuals."""
    return residual_rows(piece, design, selection.leading)


def learn(parts: list[Array], design: Design, selection: Selection, estimator: Estimator) -> Model:
    """Estimate the correlation between replicates from the leading coefficients."""
    leading, index = np.concatenate(parts), selection.informative
    y = leading[np.searchsorted(selection.leading, index)]
    columns = Columns(y, design.x, selection.noise[index])
    random = _moment_variance(columns, design)
    name = estimator.correlation
    fit: Reml[Structure]
    if name == "known":
        kind, fit = Kind.KNOWN, _fixed(known_structure(design, estimator), columns, random)
    elif not len(random):
        kind = _kind(design.independent, name == "serial")
        fit = Reml(design.independent, random, 0.0, True)
    elif name == "factor":
        kind, fit = Kind.FACTOR, fit_factors(columns, random, estimator.rank)
    elif name == "unstructured":
        raw = sample_correlation(columns.y, np.maximum(random, columns.noise))
        kind, fit = Kind.UNSTRUCTURED, _fixed(nearest_correlation(raw).structure, columns, random)
    else:
        serial = None if name == "auto" else name == "serial"
        fit = shares = fit_shares(design.independent, columns, random, serial)
        kind = _kind(shares.structure, bool(serial))
    return Model(design, selection, kind, fit, LeadingResiduals.of(leading, design))


def estimate(piece: Piece, model: Model, estimator: Estimator) -> tuple[list[Estimates], Effects]:
    """Fit this piece's chosen coefficients under the model's structure."""
    design, selection = model.design, model.selection
    index = piece.among(np.flatnonzero(selection.chosen))
    effects = np.zeros((len(piece.y), len(index) * estimator.predict), piece.y.dtype)
    step = max(1, _WORKING_VALUES // (design.n * len(design.x)))
    batches = []
    for start in range(0, len(index), step):
        batch = index[start : start + step]
        columns = Columns(residual_rows(piece, design, batch), design.x, selection.noise[batch])
        random, converged = _variances(batch, columns, model)
        estimates, random_effects = estimate_batch(batch, columns, random, model)
        batches.append(estimates._replace(converged=converged))
        if estimator.predict:
            effects[design.valid, start : start + step] = random_effects.T
    return batches, Effects(index[: effects.shape[1]], effects)


def known_structure(design: Design, estimator: Estimator) -> Dense:
    """The given correlation among this unit's valid replicates."""
    assert estimator.known_correlation is not None
    return Dense.of(estimator.known_correlation[np.ix_(design.valid, design.valid)])


def _kind(shares: Shares, serial: bool = False) -> Kind:
    if serial or shares.serial_share:
        return Kind.GROUPED_SERIAL if shares.groups else Kind.SERIAL
    return Kind.GROUPED if shares.groups else Kind.INDEPENDENT


def _moment_variance(columns: Columns, design: Design) -> Array:
    """The REML estimate for independent replicates, and the start for the others."""
    return np.maximum(np.sum(columns.y**2, axis=1) / design.df - columns.noise, 0)


def _fixed(structure: Structure, columns: Columns, random: Array) -> Reml[Structure]:
    if not len(random):
        return Reml(structure, random, 0.0, True)
    return maximize(fixed(structure), columns, random)


def _variances(batch: Array, columns: Columns, model: Model) -> tuple[Array, bool]:
    """The informative coefficients have their variances already; the others get theirs here."""
    random = _moment_variance(columns, model.design)
    done = np.isin(batch, model.selection.informative)
    random[done] = model.fit.random[np.searchsorted(model.selection.informative, batch[done])]
    if done.all() or model.kind is Kind.INDEPENDENT:
        return random, True
    rest = replace(columns, y=columns.y[~done], noise=columns.noise[~done])
    fit = _fixed(model.fit.structure, rest, random[~done])
    random[~done] = fit.random
    return random, fit.converged


def estimate_batch(
    batch: Array, columns: Columns, random: Array, model: Model
) -> tuple[Estimates, Array]:
    """Generalized least squares for given variances, and the predicted random effects."""
    design, structure = model.design, model.fit.structure
    fit = gls(structure.solver(columns.y, columns.x), columns, random)
    to_parameters = design.to_parameters
    covariance = to_parameters @ fit.covariance @ to_parameters.T
    if model.kind in (Kind.FACTOR, Kind.UNSTRUCTURED):
        # A free-form correlation fitted to the same residuals overstates what GLS gains.
        independent = np.outer(random + columns.noise, np.sum(to_parameters**2, axis=1))
        root = np.sqrt(np.maximum(independent / np.einsum("kii->ki", covariance), 1))
        covariance *= root[:, None] * root[..., None]
    weight = slow_weight(to_parameters @ fit.weights, slow_shape(structure, design), design)
    estimates = Estimates(batch, random, fit.estimate, covariance, weight, True)
    return estimates, fit.random_effects(columns)
