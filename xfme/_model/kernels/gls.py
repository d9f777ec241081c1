"""Generalized least squares and restricted maximum likelihood (REML), for many units at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from xfme._arrays import Array

_DIFFERENCE = 2e-5  # a smaller step would magnify rounding errors, which differ between plans
# The search ends with a step that gains less deviance than this. Many coefficients together
# pin the structure down well, so that one step from within a standard error is close enough.
_TOLERANCE = 1e-3
_LEAST_TOLERANCE = 0.02
_MOST_TOLERANCE = 0.5
_OPTIMISM = 4.0  # a search is unlikely to gain this many times what its next step promises
_MOST_STEPS = 80
_SHORTEST_STEP = 1e-4
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Columns:
    """Some wavelet coefficients of some units, one to a row, with their design and noise."""

    y: Array  # (row, replicate); zero where not valid
    noise: Array  # (row,)
    unit: Array  # (row,), increasing
    x: Array  # (unit, column, replicate): orthonormal, or zero where dropped
    valid: Array  # (unit, replicate)

    @classmethod
    def of_one_unit(cls, y: Array, x: Array, noise: Array) -> "Columns":
        """Set up coefficients y (row, replicate) of a single unit with no missing replicates."""
        return cls(y, noise, np.zeros(len(y), int), x[None], np.ones((1, y.shape[1]), bool))

    @cached_property
    def stacked(self) -> Array:
        """Each row's design and then its data, as (column, row, replicate)."""
        return np.concatenate([self.x.swapaxes(0, 1)[:, self.unit], self.y[None]])

    @cached_property
    def used(self) -> Array:
        """For each row, 1 at the valid replicates and 0 at the others."""
        return self.valid.astype(float)[self.unit]

    @cached_property
    def n(self) -> Array:
        """Each row's number of valid replicates."""
        return self.valid.sum(axis=1)[self.unit]

    @cached_property
    def dropped(self) -> Array:
        """Marks the design's columns that were dropped as redundant, as (column, row)."""
        return (np.vecdot(self.x, self.x) == 0).T[:, self.unit]

    def rows_of(self, units: Array) -> Array:
        """Return the indices of the rows that belong to these units."""
        wanted = np.zeros(len(self.x), bool)
        wanted[units] = True
        return np.flatnonzero(wanted[self.unit])

    def take(self, units: Array) -> "Columns":
        """Keep some units, and number them afresh."""
        if len(units) == len(self.x):
            return self
        rows = self.rows_of(units)
        unit = np.searchsorted(units, self.unit[rows])
        return Columns(self.y[rows], self.noise[rows], unit, self.x[units], self.valid[units])

    def alone(self, unit: int) -> "Columns":
        """Extract one unit, without the replicates and columns that it does not use."""
        rows = self.unit == unit
        valid = self.valid[unit]
        x = self.x[unit]
        return Columns.of_one_unit(self.y[rows][:, valid], x[x.any(1)][:, valid], self.noise[rows])

    def total(self, values: Array) -> Array:
        """Sum over each unit's rows, along the first axis. Every unit must have one."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.unit, prepend=-1)))


class Structure(Protocol):
    """Each unit's correlation matrix G, which need not be held as a matrix."""

    def multiply(self, x: Array, unit: Array, /) -> Array:
        """Return G x for x (..., row, replicate), where each row belongs to a `unit`."""

    def solve(self, columns: Columns, random: Array, /) -> tuple[Array, Array]:
        """Return V^-1 times `columns.stacked`, and log det V, over each row's valid replicates."""


class Gls(NamedTuple):
    """A generalized least-squares fit of each row."""

    log_det: Array  # log det V + log det X'V^-1 X
    squares: Array  # y' P y
    estimate: Array  # (row, column)
    covariance: Array  # (row, column, column)
    solved_residual: Array  # P y = V^-1 (y - x' estimate)
    solved_design: Array  # V^-1 x, as (column, row, replicate)

    @property
    def deviance(self) -> Array:
        """Minus twice the restricted log-likelihood, up to a constant."""
        return self.log_det + self.squares


def gls(structure: Structure, columns: Columns, random: Array) -> Gls:
    """Fit each row by generalized least squares, for given random variances.

    The sweep operator on [X y]' V^-1 [X y] gives estimates, covariance and likelihood at once
    (Goodnight 1979).
    """
    solved, log_det = structure.solve(columns, random)
    swept = np.vecdot(columns.stacked[:, None], solved)
    for j, dropped in enumerate(columns.dropped):
        pivot = swept[j, j] + dropped
        row = swept[j].copy()
        log_det = log_det + np.log(pivot)
        scaled = row / pivot
        swept -= row[:, None] * scaled
        swept[j] = scaled
        swept[:, j] = scaled
        swept[j, j] = -1 / pivot
    estimate = swept[:-1, -1].T
    covariance = -swept[:-1, :-1].transpose(2, 0, 1)
    residual = solved[-1] - np.einsum("ri,irn->rn", estimate, solved[:-1])
    return Gls(log_det, swept[-1, -1], estimate, covariance, residual, solved[:-1])


class Family(NamedTuple):
    """Structures indexed by a few bounded parameters, each as (unit, parameter)."""

    build: Callable[[Array, Array], Structure]  # from some units' parameters, and those units
    lower: Array
    upper: Array


class Reml(NamedTuple):
    """The REML estimates. `random` has a value for each row, and the others for each unit."""

    theta: Array
    random: Array
    deviance: Array
    converged: Array


class Step(NamedTuple):
    """A step of Newton's method, and the deviance that it promises to gain in each unit."""

    theta: Array
    log_ratio: Array
    gain: Array


def fit_variances(structure: Structure, columns: Columns, random: Array) -> Reml:
    """Estimate one unit's random variances by REML, with its correlation held fixed."""
    none = np.empty((1, 0))
    return maximize(Family(lambda *_: structure, none, none), columns, none, random)


def maximize(
    family: Family, columns: Columns, theta: Array, random: Array, rival: Array | None = None
) -> Reml:
    """Maximize the restricted likelihood from a start. Every unit must have a row.

    This is Newton's method with the average information in place of the Hessian. A step that
    loses is halved, and the next ones grow back slowly. Units leave the search as they converge,
    or lose all prospect of a deviance below their `rival`, so none affects another.
    """
    theta = theta.copy()
    log_ratio = np.log1p(random / columns.noise)
    step = Step(np.zeros_like(theta), np.zeros_like(log_ratio), np.zeros(len(theta)))
    tolerance = np.clip(
        _TOLERANCE * np.bincount(columns.unit) ** 2, _LEAST_TOLERANCE, _MOST_TOLERANCE
    )
    if not theta.size:
        tolerance[:] = _TOLERANCE
    deviance = np.full(len(theta), np.inf)
    length = np.ones(len(theta))
    units = np.arange(len(theta))
    for _ in range(_MOST_STEPS):
        part = columns.take(units)
        rows = columns.rows_of(units)
        bounds = family.lower[units], family.upper[units]
        trial = np.clip(theta[units] + length[units, None] * step.theta[units], *bounds)
        trial_ratio = np.maximum(
            log_ratio[rows] + length[units][part.unit] * step.log_ratio[rows], 0
        )
        value, *slopes = _derivatives(family, part, units, trial, trial_ratio)
        new = newton_step(part, trial, trial_ratio, bounds, *slopes)
        better = value <= deviance[units]
        moved = units[better]
        moved_rows = better[part.unit]
        theta[moved] = trial[better]
        deviance[moved] = value[better]
        log_ratio[rows[moved_rows]] = trial_ratio[moved_rows]
        step.theta[moved] = new.theta[better]
        step.log_ratio[rows[moved_rows]] = new.log_ratio[moved_rows]
        length[units] = np.minimum(length[units] * np.where(better, 1.25, 0.5), 1)
        is_close = new.gain < tolerance[units]
        if rival is not None:
            is_close |= value - _OPTIMISM * (new.gain + 1 / 4) > rival[units]
        units = units[~np.where(better, is_close, length[units] < _SHORTEST_STEP)]
        if not len(units):
            break
    converged = np.ones(len(theta), bool)
    converged[units] = False
    length *= converged  # the last, small step is taken on trust
    theta = np.clip(theta + length[:, None] * step.theta, family.lower, family.upper)
    log_ratio = np.maximum(log_ratio + length[columns.unit] * step.log_ratio, 0)
    return Reml(theta, columns.noise * np.expm1(log_ratio), deviance, converged)


def newton_step(
    columns: Columns,
    theta: Array,
    log_ratio: Array,
    bounds: tuple[Array, Array],
    gradient: Array,
    information: Array,
) -> Step:
    """Compute one bounded Newton step for the correlation's parameters and the variances.

    Each row's gradient and information list its own variance first, and then theta.
    """
    # Given the structure, each variance is a problem of its own: eliminate them all.
    by_variance = gradient[:, 0]
    cross = information[:, 0, 1:]
    inverse = ((log_ratio > 0) | (by_variance < 0)) / np.maximum(
        information[:, 0, 0], np.abs(by_variance) / _LONGEST_STEP + 1e-9
    )
    weighted = cross * inverse[:, None]
    slope = columns.total(gradient[:, 1:] - weighted * by_variance[:, None])
    curvature = columns.total(information[:, 1:, 1:] - weighted[:, None] * cross[..., None])
    theta_step = _bounded_step(slope, curvature, bounds[0] - theta, bounds[1] - theta)
    by_row = theta_step[columns.unit]
    ratio_step = np.maximum(-inverse * (by_variance + np.vecdot(cross, by_row)), -log_ratio)
    gain = columns.total(-by_variance * ratio_step - np.vecdot(gradient[:, 1:], by_row)) / 2
    return Step(theta_step, ratio_step, gain)


def _bounded_step(slope: Array, curvature: Array, least: Array, most: Array) -> Array:
    """Minimize a damped quadratic within bounds. A parameter that reaches one stays there."""
    step = np.zeros(slope.shape)
    identity = np.eye(slope.shape[1])
    moves = least < most
    is_open = np.ones((len(slope), 1), bool)
    for _ in range(slope.shape[1]):
        rest = slope + np.vecdot(curvature, (step * ~moves)[:, None])
        system = curvature + identity * (np.abs(rest) / _LONGEST_STEP / 4 + 1e-6)[:, None]
        system = np.where(moves[:, None] & moves[..., None], system, identity)
        new = np.where(moves, -np.linalg.solve(system, rest[..., None])[..., 0], step)
        new /= np.maximum(np.abs(new).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        allowed = np.clip(new, least, most)
        blocked = (allowed != new) & (slope * new < 0)
        stuck = np.where(blocked.any(1, keepdims=True), blocked, (allowed != new) & (allowed == 0))
        again = stuck.any(axis=1, keepdims=True)
        step = np.where(is_open, np.where(again, allowed, new), step)
        moves = moves & ~stuck
        is_open = is_open & again
        if not is_open.any():
            break
    return step


def _derivatives(
    family: Family, columns: Columns, units: Array, theta: Array, log_ratio: Array
) -> tuple[Array, Array, Array]:
    """Return each unit's REML deviance, and each row's gradient and average information.

    Differences give both. With P y the solved residual, the information is (V_i P y)' P (V_j P y),
    and the derivative of P y is -P V_j P y.
    """
    structure = family.build(theta, units)
    random = columns.noise * np.expm1(log_ratio)
    fit = gls(structure, columns, random)
    total = random + columns.noise
    solved = fit.solved_residual
    spread = structure.multiply(solved, columns.unit)
    nearby: list[Gls] = [gls(structure, columns, random + _DIFFERENCE * total)]
    pushed = [spread]
    sizes = [_DIFFERENCE * total]
    for shift in _DIFFERENCE * np.eye(theta.shape[1]):
        moved = family.build(theta + shift, units)
        nearby.append(gls(moved, columns, random))
        pushed.append(moved.multiply(solved, columns.unit) - spread)
        sizes.append(random)
    gradient = np.array([other.deviance - fit.deviance for other in nearby]) / _DIFFERENCE
    pulled = [solved - other.solved_residual for other in nearby]
    information = np.array([[np.vecdot(left, right) for right in pulled] for left in pushed])
    information *= np.array(sizes)[:, None] / _DIFFERENCE**2 / 2
    information = (information + information.swapaxes(0, 1)).transpose(2, 0, 1)
    return columns.total(fit.deviance), gradient.T, information
