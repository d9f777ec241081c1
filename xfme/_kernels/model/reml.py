"""Generalized least squares, and restricted maximum likelihood for its variances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from xfme._kernels import Array
from xfme._kernels.model.structures import Solver, Structure

StructureT = TypeVar("StructureT", bound=Structure, covariant=True)
OneStructure = TypeVar("OneStructure", bound=Structure)

_DIFFERENCE = 2e-5  # a smaller step would magnify rounding errors, which differ between plans
# The search ends with a step that gains less deviance than this. Many coefficients together
# pin the structure down well, so that one step from within a standard error is close enough.
_TOLERANCE, _MOST_TOLERANCE = 1e-3, 0.5
_MOST_STEPS = 60
_MOST_HALVINGS = 12
_LONGEST_STEP = 1.5


@dataclass(frozen=True)
class Columns:
    """Some coefficients of one unit, ready for estimation."""

    y: Array  # (coefficient, replicate)
    x: Array  # (term, replicate), with orthonormal rows
    noise: Array  # (coefficient,)


class Gls(NamedTuple):
    """A generalized least-squares fit of each coefficient."""

    deviance: Array  # minus twice the restricted log-likelihood, up to a constant
    estimate: Array  # (coefficient, term)
    covariance: Array  # (coefficient, term, term)
    solved_residual: Array  # V^-1 (y - x' estimate)
    solved_design: Array  # V^-1 x, as (coefficient, term, replicate)

    @property
    def weights(self) -> Array:
        """What each replicate counts for in each estimate."""
        return self.covariance @ self.solved_design

    def random_effects(self, columns: Columns) -> Array:
        """The best linear unbiased predictions: the residuals less their predicted noise."""
        return columns.y - self.estimate @ columns.x - columns.noise[:, None] * self.solved_residual


def gls(solve: Solver, columns: Columns, random: Array) -> Gls:
    """Fit with the given variances."""
    solved_y, solved_x, log_det = solve(random, columns.noise)
    information = (solved_x @ columns.x.T).transpose(1, 0, 2)
    covariance = np.linalg.inv(information)
    estimate = np.einsum("kij,kj->ki", covariance, solved_y @ columns.x.T)
    solved_residual = solved_y - np.einsum("ki,iks->ks", estimate, solved_x)
    squares = np.einsum("ks,ks->k", columns.y, solved_residual)
    deviance = log_det + np.linalg.slogdet(information)[1] + squares
    return Gls(deviance, estimate, covariance, solved_residual, solved_x.transpose(1, 0, 2))


@dataclass(frozen=True)
class Reml(Generic[StructureT]):
    """A correlation structure and the variances that go best with it."""

    structure: StructureT
    random: Array
    deviance: float
    converged: bool


@dataclass(frozen=True)
class Family(Generic[StructureT]):
    """Structures indexed by a few bounded parameters, and where to begin a search."""

    build: Callable[[Array], StructureT]
    start: Array
    lower: Array
    upper: Array


def fixed(structure: OneStructure) -> Family[OneStructure]:
    """The family of one structure: only the variances are left to estimate."""
    return Family(lambda _: structure, np.empty(0), np.empty(0), np.empty(0))


class _Point(Generic[StructureT]):
    """The fit at one value of the parameters; `level` is log(1 + random / noise)."""

    def __init__(
        self, family: Family[StructureT], columns: Columns, theta: Array, level: Array
    ) -> None:
        self.theta, self.level = theta, level
        self.structure = family.build(theta)
        self.random = columns.noise * np.expm1(level)
        self.solve = self.structure.solver(columns.y, columns.x)
        self.fit = gls(self.solve, columns, self.random)


def maximize(family: Family[StructureT], columns: Columns, random: Array) -> Reml[StructureT]:
    """Maximize the restricted likelihood over the family and the variances, from `random`.

    This is Newton's method with the average information in place of the Hessian. With a fixed
    structure the coefficients are separate problems, and none affects another's result.
    """
    point = _Point(family, columns, family.start, np.log1p(random / columns.noise))
    separate = not len(family.start)
    joint_tolerance = min(_TOLERANCE * len(random) ** 2, _MOST_TOLERANCE)
    settled = np.zeros(len(random), bool)
    theta, level = point.theta, point.level
    for _ in range(_MOST_STEPS):
        theta_step, level_step, gain = newton_step(
            family, point.theta, point.level, *_derivatives(family, columns, point)
        )
        level_step[settled] = 0
        settled |= gain < _TOLERANCE if separate else gain.sum() < joint_tolerance
        for _ in range(_MOST_HALVINGS):
            theta = np.clip(point.theta + theta_step, family.lower, family.upper)
            level = np.maximum(point.level + level_step, 0)
            if settled.all():
                break
            trial = _Point(family, columns, theta, level)
            change = trial.fit.deviance - point.fit.deviance
            worse = ~settled & (change > 0 if separate else change.sum() > 0)
            if not worse.any():
                point = trial
                break
            theta_step, level_step = theta_step / 2, np.where(worse, level_step / 2, level_step)
        else:  # no descent within rounding error
            settled |= worse
            theta, level = point.theta, point.level
        if settled.all():
            break
    deviance = float(point.fit.deviance.sum())
    return Reml(family.build(theta), columns.noise * np.expm1(level), deviance, bool(settled.all()))


def newton_step(
    family: Family[StructureT], theta: Array, level: Array, gradient: Array, information: Array
) -> tuple[Array, Array, Array]:
    """Return the steps for the structure and for the variances, and the gain they promise."""
    # Given the structure, each variance is a problem of its own: eliminate them all.
    free = (level > 0) | (gradient[:, 0] < 0)
    inverse = free / np.maximum(information[:, 0, 0], np.abs(gradient[:, 0]) / _LONGEST_STEP + 1e-9)
    cross = information[:, 0, 1:]
    slope = gradient[:, 1:].sum(axis=0) - (inverse * gradient[:, 0]) @ cross
    curvature = information[:, 1:, 1:].sum(axis=0) - (cross.T * inverse) @ cross
    theta_step = np.zeros(len(slope))
    moves = np.ones(len(slope), bool)
    for _ in range(len(slope)):  # a parameter that would cross its bound stops there
        rest = slope[moves] + curvature[np.ix_(moves, ~moves)] @ theta_step[~moves]
        damping = np.diag(np.abs(rest) / _LONGEST_STEP / 4 + 1e-6)
        theta_step[moves] = -np.linalg.solve(curvature[np.ix_(moves, moves)] + damping, rest)
        theta_step /= max(1, np.abs(theta_step).max() / _LONGEST_STEP)
        allowed = np.clip(theta_step, family.lower - theta, family.upper - theta)
        blocked = (allowed != theta_step) & (slope * theta_step < 0)
        stuck = blocked if blocked.any() else (allowed != theta_step) & (allowed == 0)
        if not stuck.any():
            break
        theta_step, moves = allowed, moves & ~stuck
    level_step = np.maximum(-inverse * (gradient[:, 0] + cross @ theta_step), -level)
    gain = -gradient[:, 0] * level_step - gradient[:, 1:] @ theta_step
    return theta_step, level_step, gain / 2


def _derivatives(
    family: Family[StructureT], columns: Columns, point: _Point[StructureT]
) -> tuple[Array, Array]:
    """Each coefficient's gradient and average information, by its level and then by theta.

    Differences give both. With P y the solved residual, the information is (V_i P y)' P (V_j P y),
    and the derivative of P y is -P V_j P y.
    """
    solved = point.fit.solved_residual
    spread = point.structure.multiply(solved)
    total = point.random + columns.noise
    nearby = [gls(point.solve, columns, point.random + _DIFFERENCE * total)]
    pushed = [total[:, None] * spread]
    for shift in _DIFFERENCE * np.eye(len(point.theta)):
        moved = _Point(family, columns, point.theta + shift, point.level)
        nearby.append(moved.fit)
        change = moved.structure.multiply(solved) - spread
        pushed.append(point.random[:, None] / _DIFFERENCE * change)
    gradient = np.stack([fit.deviance - point.fit.deviance for fit in nearby], axis=1)
    pulled = np.stack([solved - fit.solved_residual for fit in nearby], axis=1)
    information = np.stack(pushed, axis=1) @ pulled.transpose(0, 2, 1)
    return gradient / _DIFFERENCE, (information + information.transpose(0, 2, 1)) / 2 / _DIFFERENCE
