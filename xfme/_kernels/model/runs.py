"""The runs that a condition comes in, and the contrasts that measure their scatter.

A parameter's estimate is w'y. If its condition comes in long runs, or its replicates in groups,
whatever is common to a run enters that estimate once for each run, not once for each replicate.
So its variance is estimated as |B y|², where B has one row for each run. |W y|², from two
cosines within each run, is a second estimate that has more degrees of freedom, but misses
what a run has in common. Both are scaled to be unbiased for independent replicates.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfme._kernels import Array
from xfme._kernels.model.design import Design, Replicates, centered_rows, label_sums, renumber

N_STRETCHES = 8  # stand in for runs where there are none to compare

_BLOCKED = 0.3  # lag-one autocorrelation; alternating runs of three exceed it, a shuffle does not
_N_COSINES = 2
_MOST_RUNS = 32
_MOST_VALUES = 2**22  # in a parameter's contrasts; neighbouring runs are merged to keep within it
_NOTHING = 1e-9  # a share of a sum of squares that is rounding error


class Runs(NamedTuple):
    """The estimate and the contrasts of one parameter. Each has the units first."""

    used: Array  # whether this unit's parameter is judged by its runs
    replicated: Array  # false where stretches stand in for the runs
    weights: Array  # w, as (unit, replicate)
    between: Array  # B, as (unit, run, replicate)
    within: Array  # W, as (unit, cosine and run, replicate)
    between_df: Array
    within_df: Array  # 0 where the runs are too short

    def repeated(self, n_units: int) -> "Runs":
        """The same for many units."""
        return Runs(*(np.broadcast_to(part, (n_units, *part.shape[1:])) for part in self))


@dataclass(frozen=True)
class RunPlan:
    """Finds the runs of each term of a formula."""

    families: tuple[int, ...]  # each parameter's term of the formula; 0 is the population
    n_stored: int  # rows of B in a fit; the same for any labels, so that fits can be joined

    @classmethod
    def of(cls, families: tuple[int, ...], has_groups: bool) -> "RunPlan":
        return cls(families, _MOST_RUNS if has_groups or families[1:] else N_STRETCHES)

    def unreplicated(self, replicates: Replicates) -> list[int]:
        """The parameters whose conditions have a single run each, in some unit."""
        found = [(columns, *_find_runs(replicates, columns)) for columns in _columns(self.families)]
        steps = sum(np.diff(run) * blocked[:, None] for _, blocked, run in found)
        n_columns = sum(len(columns) * blocked for columns, blocked, _ in found)
        saturated = np.count_nonzero(steps, axis=-1) <= n_columns if found else False
        return [
            1 + column
            for columns, blocked, run in found
            if np.any(blocked & (saturated | (run[:, -1] <= len(columns))))
            for column in columns
        ]

    def lay_out(self, replicates: Replicates, design: Design) -> dict[int, Runs]:
        """The `Runs` of the population, and of each parameter that some unit has in runs."""
        table, n_units = replicates.by_unit, len(design.valid)
        if n_units > 1 and np.all(design.valid == design.valid[0]) and np.all(table == table[0]):
            first = Replicates(table[:1])
            alike = self.lay_out(first, Design.of(first, design.valid[:1]))
            return {parameter: runs.repeated(n_units) for parameter, runs in alike.items()}
        stretch = _stretches(design)
        model = _WorkingModel(design)
        enough = design.n >= 2 * (1 + _N_COSINES)
        room = _MOST_VALUES // ((1 + _N_COSINES) * design.valid.shape[1])
        most, runs = np.clip(room, N_STRETCHES, _MOST_RUNS), {}
        for columns in _columns(self.families, population=True):
            blocked, run = _find_runs(replicates, columns)
            used = design.is_grouped | (blocked & enough)
            if not used.any():
                continue
            run = renumber(run, design.valid)
            is_long = (run.max(axis=1) + 1 <= design.n / 2) & bool(columns)
            cell = np.where(is_long[:, None], run, stretch)
            cell = np.where(design.is_grouped[:, None], design.group, cell)
            cell //= -(-(cell.max(axis=1, keepdims=True) + 1) // most)
            for parameter in [1 + column for column in columns] or [0]:
                made = model.contrasts(parameter, columns, cell)
                if not (replicated := made.between_df > 0)[used & design.kept[:, parameter]].all():
                    other = np.where(replicated[:, None], cell, stretch)
                    made = model.contrasts(parameter, columns, other)
                runs[parameter] = made._replace(used=used & made.used, replicated=replicated)
        return runs


def effective_df(gram: Array) -> Array:
    """Satterthwaite's (tr M)² / tr M², of the sum of squares of variables with covariance M."""
    return np.einsum("uii->u", gram) ** 2 / np.maximum(np.sum(gram**2, axis=(1, 2)), 1e-300)


class _WorkingModel:
    """Least squares; or with groups, GLS for a group variance equal to the residual one.

    Those fixed weights treat large groups alike, and compare conditions within groups where
    they can. They need no estimate, and so are the same for every coefficient.
    """

    def __init__(self, design: Design) -> None:
        self._design, solved = design, self._solve(design, design.x)
        information = solved @ design.x.swapaxes(1, 2)
        information += np.eye(design.x.shape[1]) * ~design.kept[:, None]
        inverse = np.linalg.inv(information)
        self._projection = inverse @ solved
        self._unweighted = design.to_parameters @ inverse @ design.x

    @staticmethod
    def _solve(design: Design, rows: Array) -> Array:
        """Multiply rows (unit, row, replicate) by (I + Z Z')^-1, for the group indicators Z."""
        if not design.is_grouped.any():
            return rows
        label, count = design.group, design.group.max() + 1
        sums = label_sums(rows.swapaxes(0, 1), label, count)
        sums *= design.is_grouped[:, None] / (1 + label_sums(design.valid, label, count))
        shared = np.take_along_axis(sums, label[None], axis=2) * design.valid
        return rows - shared.swapaxes(0, 1)

    def contrasts(self, parameter: int, columns: list[int], cell: Array) -> Runs:
        """Scale B for white noise or for effects of whole cells, whichever gives more."""
        design = self._design
        weights = (design.to_parameters[:, parameter, None] @ self._projection)[:, 0]
        member = (cell[:, None] == np.arange(cell.max() + 1)[:, None]) & design.valid[:, None]
        pattern = member * self._pattern(parameter, columns, cell)[:, None]
        solved = self._solve(design, pattern)
        between, within = self._residual(solved), self._residual(_cosines(pattern, member, cell))
        white, by_cell = between @ between.swapaxes(1, 2), between @ pattern.swapaxes(1, 2)
        left, variance = np.einsum("uii->u", white), np.vecdot(weights, weights)
        exists = left > _NOTHING * np.sum(solved**2, axis=(1, 2))
        of_cells = np.sum(np.vecdot(pattern, weights[:, None]) ** 2, axis=1)
        factor = np.maximum(variance / left, of_cells / np.sum(by_cell**2, axis=(1, 2)))
        between *= np.sqrt(np.where(exists, factor, 0))[:, None, None]
        df = np.minimum(effective_df(white), effective_df(by_cell @ by_cell.swapaxes(1, 2)))

        gram = within @ within.swapaxes(1, 2)
        total = np.einsum("uii->u", gram)
        varies = total > _NOTHING * design.n
        within *= np.sqrt(np.where(varies, variance / total, 0))[:, None, None]
        used = exists & design.kept[:, parameter]
        return Runs(used, used, weights, between, within, df * exists, effective_df(gram) * varies)

    def _pattern(self, parameter: int, columns: list[int], cell: Array) -> Array:
        """How a cell's own effect shows: as a shift, or as a slope if the term varies within it."""
        design, count = self._design, cell.max() + 1
        size = np.maximum(label_sums(design.valid, cell, count), 1)
        term = design.rows[:, [1 + column for column in columns]].swapaxes(0, 1)
        squares = label_sums(term**2, cell, count) if columns else np.zeros((1, *size.shape))
        constant = label_sums(term, cell, count) ** 2 / size if columns else squares
        varies = np.any(squares - constant > _NOTHING * squares, axis=0)
        slope = self._unweighted[:, parameter]
        spread = np.sqrt(label_sums(slope**2, cell, count) / size) + 1e-300
        varies, spread = (np.take_along_axis(part, cell, axis=1) for part in (varies, spread))
        return np.where(varies, slope / spread, 1)

    def _residual(self, rows: Array) -> Array:
        """The contrasts of the data that equal these contrasts of the residuals."""
        return rows - rows @ self._design.x.swapaxes(1, 2) @ self._projection


def _cosines(pattern: Array, member: Array, cell: Array) -> Array:
    """Each cell's pattern times the slowest cosines over its members, less the cell's mean."""
    counts = np.cumsum(member, axis=2, dtype=np.int32)
    rank = np.take_along_axis(counts, cell[:, None], axis=1) - 0.5
    size = np.maximum(counts[..., -1:], 1)
    angle = np.pi * rank / np.take_along_axis(size[..., 0], cell, axis=1)[:, None]
    rows = [pattern * np.cos(k * angle) * (k < size) for k in range(1, _N_COSINES + 1)]
    return np.concatenate([r - member * (r.sum(axis=2, keepdims=True) / size) for r in rows], 1)


def _stretches(design: Design) -> Array:
    """Cut each unit's valid replicates into equal stretches, long enough for the cosines."""
    count = np.clip(design.n // (1 + _N_COSINES), 1, N_STRETCHES)[:, None]
    return (np.cumsum(design.valid, axis=1) - 1) * count // design.n[:, None] * design.valid


def _columns(families: tuple[int, ...], population: bool = False) -> Iterator[list[int]]:
    """The covariates of each term. The population has none."""
    for family in sorted(set(families))[not population :]:
        yield [number - 1 for number, own in enumerate(families) if own == family and number]


def _find_runs(replicates: Replicates, columns: list[int]) -> tuple[Array, Array]:
    """Whether a term changes slowly, and the number of the run that each replicate is in."""
    complete = replicates.complete
    rows = centered_rows(replicates.covariates[:, columns], complete)[:, 1:]
    latest = np.maximum.accumulate(np.arange(complete.shape[1]) * complete, axis=1)
    before = np.take_along_axis(rows, latest[:, None, :-1], axis=2)
    follows = complete[:, 1:] & np.logical_or.accumulate(complete, axis=1)[:, :-1]
    changes = np.any(rows[..., 1:] != before, axis=1) & follows
    blocked = np.any(np.vecdot(rows[..., 1:], before) > _BLOCKED * np.vecdot(rows, rows), axis=1)
    return blocked | (not columns), np.cumsum(np.pad(changes, [(0, 0), (1, 0)]), axis=1)
