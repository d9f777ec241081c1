"""Divide a recording into independent blocks of replicates, and find the runs of each term.

A block is a group, or neighbouring replicates within one run, and is nearly independent of the
other blocks. Every estimate is linear in the data, and so is a sum of one contribution from each
block. Blocks follow the labels and the positions of the replicates, not their values, so all
channels of a recording share them.

If a condition comes in long runs, or its replicates in groups, whatever is common to a run enters
the estimate w'y once for each run, not once for each replicate. The sample size is then the number
of runs, and the variance is estimated as |B y|², where B has one row for each run. |W y|², from
two cosines within each run, is a second estimate that has more degrees of freedom, but misses
what a run has in common. Both are scaled to be unbiased for independent replicates.

A term whose conditions come in long runs is called blocked. Where there are no runs to compare,
up to eight periods of neighbouring replicates stand in for them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xfme._arrays import Array
from xfme._model.kernels.replicates import (
    DesignMatrix,
    Replicates,
    centered_rows,
    label_sums,
    orthonormalize,
    renumber,
)
from xfme._results.kernels.variables import N_BLOCKS

_LEAST_BLOCKS = 8
_MOST_VALUES = 2**20  # blocks times replicates; a very long recording gets fewer blocks
_LONGEST_GAP = 8  # positions; a longer gap counts as this long, so that it empties few blocks
_N_PERIODS = 8  # stand in for runs where there are none to compare
_BLOCKED_AUTOCORRELATION = 0.3  # at lag one; runs of three exceed it, a shuffle does not
_N_COSINES = 2  # contrasts within each run
_ROUNDING_SHARE = 1e-9  # a share of a sum of squares that is rounding error


class BlockLayout(NamedTuple):
    """Each replicate's block, and the weights L that give the estimates. Units come first."""

    label: Array  # (unit, replicate)
    length: Array  # (unit,): the most positions in a block; where it agrees, so do the blocks
    weights: Array  # L, as (unit, parameter, replicate); zero where a replicate is not valid
    leverage: Array  # L X over each block's replicates, as (unit, block, parameter, parameter)
    covariance: Array  # L L' likewise: that of the block's contribution under white noise

    @classmethod
    def of(
        cls, label: Array, length: Array, weights: Array, design: DesignMatrix, n_blocks: int
    ) -> "BlockLayout":
        """Sum each block's leverage and covariance, given the replicates' blocks and weights."""
        n_units, n_parameters, _ = weights.shape
        both = np.concatenate([design.rows, weights], axis=1).swapaxes(1, 2)
        sums = np.zeros((n_units, n_blocks, n_parameters, 2 * n_parameters))
        for block in range(label.max() + 1):
            sums[:, block] = (weights * (label == block)[:, None]) @ both
        return cls(label, length, weights, *np.split(sums, 2, axis=-1))

    @property
    def n_blocks(self) -> int:
        """The number of places for blocks. A unit need not fill them."""
        return int(self.leverage.shape[1])

    def contributions(self, values: Array, units: slice) -> Array:
        """Return each block's contribution L y to the estimates of some units.

        Values (unit, replicate, coefficient) become (unit, block, parameter, coefficient).
        """
        member = self.label[units, None] == np.arange(self.label.max() + 1)[:, None]
        rows = member[:, :, None] * self.weights[units, None].astype(values.dtype)
        sums = rows.reshape(len(rows), -1, rows.shape[-1]) @ values
        return sums.reshape(*rows.shape[:-1], -1)

    def block_runs(self, run: Array, valid: Array) -> Array:
        """Return the run of each block, given that of each replicate.

        A block that spans several runs counts for the last of them.
        """
        result = np.zeros((len(run), self.n_blocks), int)
        np.maximum.at(result, (np.nonzero(valid)[0], self.label[valid]), run[valid])
        return result

    def periods(self, valid: Array, count: Array) -> Array:
        """Assign each block to one of `count` periods with about equally many replicates."""
        size = label_sums(valid, self.label, self.n_blocks)
        before = np.cumsum(size, axis=1) - size
        return np.minimum(before * count // size.sum(axis=1, keepdims=True), count - 1).astype(int)


def recorded(complete: Array, valid: Array) -> Array:
    """Mark the replicates that have all their labels, without the padding after the last one."""
    return complete & np.logical_or.accumulate(valid[:, ::-1], axis=1)[:, ::-1]


def divide(part: Array, present: Array, design: DesignMatrix, n_blocks: int) -> tuple[Array, Array]:
    """Assign each replicate to a block, and return that with the length of a block.

    `part` numbers the runs or groups, which no block should straddle.

    A run is cut into pieces of equal length, as far as there is room, and a group stays whole.
    Where there are too many of either, neighbours share a block.
    """
    most = np.clip(_MOST_VALUES // present.shape[1], _LEAST_BLOCKS, n_blocks)
    part = renumber(part, present)
    part //= -(-(part.max(axis=1, keepdims=True) + 1) // most)
    place = np.cumsum(np.diff(design.position, prepend=0).clip(max=_LONGEST_GAP), axis=1)
    span = np.max(place * present, axis=1, keepdims=True) + 1
    length = -(-span // (most - part.max(axis=1, keepdims=True)))
    latest = np.maximum.accumulate(part, axis=1)
    begins = np.diff(latest, prepend=0) > 0
    piece = (place - np.maximum.accumulate(place * begins, axis=1)) // length
    number = np.cumsum(begins | (np.diff(piece, prepend=0) > 0), axis=1)
    return np.where(design.is_grouped[:, None], part, number) * present, length[:, 0]


class Runs(NamedTuple):
    """The runs of one term of the formula. Each array has the units first.

    The contrasts are scaled for weights of length 1, and do not depend on how the term is coded.
    """

    used: Array  # whether this unit's term takes its standard error from its runs
    replicated: Array  # false where periods stand in for the runs
    of_blocks: Array  # (unit, block): the run that each block belongs to
    weights: Array  # (unit, row, replicate): orthogonal rows that span the term's weights
    between: Array  # B, as (unit, run, replicate)
    within: Array  # W, as (unit, cosine and run, replicate)
    between_df: Array
    within_df: Array  # 0 where the runs are too short


@dataclass(frozen=True)
class RunPlan:
    """Finds the blocks of a recording, and the runs of each term of a formula."""

    families: tuple[int, ...]  # each parameter's term; none if the correlation sets the variances
    n_blocks: int = N_BLOCKS

    def unreplicated(self, replicates: Replicates) -> list[int]:
        """List the parameters whose conditions have only a single run each, in some unit.

        Such an effect cannot be told from a drift.
        """
        found = [
            (term, *_find_runs(replicates, term, replicates.complete))
            for term in list(self._terms())[1:]
        ]
        steps = sum(np.diff(run) * blocked[:, None] for _, blocked, run in found)
        n_columns = sum(len(term) * blocked for term, blocked, _ in found)
        saturated = np.count_nonzero(steps, axis=-1) <= n_columns if found else False
        return [
            parameter
            for term, blocked, run in found
            if np.any(blocked & (saturated | (run[:, -1] <= len(term))))
            for parameter in term
        ]

    def lay_out(
        self, replicates: Replicates, design: DesignMatrix, present: Array
    ) -> tuple[BlockLayout, dict[tuple[int, ...], Runs]]:
        """Divide each unit's replicates into blocks, and find the runs of each blocked term.

        Returns the blocks, and the `Runs` of those terms, keyed by the terms' parameters.

        `present` marks the replicates that were `recorded`, whether they are used or not.
        """
        table = replicates.by_unit
        n_units = len(design.valid)
        if n_units > 1 and all(
            np.all(values == values[0]) for values in (design.valid, present, table)
        ):
            first = Replicates(table[:1])
            blocks, alike = self.lay_out(
                first, DesignMatrix.of(first, design.valid[:1]), present[:1]
            )
            alike = {term: Runs(*_repeated(values, n_units)) for term, values in alike.items()}
            return BlockLayout(*_repeated(blocks, n_units)), alike
        is_grouped = design.is_grouped
        found = {}
        for term in self._terms():
            blocked, run = _find_runs(replicates, term, present)
            blocked &= design.n >= 2 * (1 + _N_COSINES)
            run = renumber(run, present)
            is_long = blocked & (run.max(axis=1) + 1 <= present.sum(axis=1) / 2) & (term != (0,))
            found[term] = is_grouped | blocked, is_long, run * is_long[:, None]
        part = np.zeros(present.shape, int) + sum(run for *_, run in found.values())
        part = np.where(is_grouped[:, None], replicates.group, part)
        model = _WorkingModel(design)
        label, length = divide(part, present, design, self.n_blocks)
        blocks = BlockLayout.of(label, length, model.weights, design, self.n_blocks)
        n_periods = np.clip(design.n // (1 + _N_COSINES), 1, _N_PERIODS)[:, None]
        period = blocks.periods(design.valid, n_periods)
        runs = {}
        for term, (used, is_long, run) in found.items():
            if not used.any():
                continue
            run = np.where(is_grouped[:, None], blocks.label, run)
            run = np.where((is_long | is_grouped)[:, None], blocks.block_runs(run, present), period)
            made = model.contrasts(term, blocks, run)
            if not (replicated := made.between_df > 0)[used & made.used].all():
                made = model.contrasts(term, blocks, np.where(replicated[:, None], run, period))
            runs[term] = made._replace(
                used=used & made.used & (made.between_df > 0), replicated=replicated
            )
        return blocks, runs

    def _terms(self) -> Iterator[tuple[int, ...]]:
        """Yield the numbers of each term's parameters, beginning with the population."""
        for family in sorted(set(self.families)):
            yield tuple(number for number, other in enumerate(self.families) if other == family)


def effective_df(gram: Array) -> Array:
    """Return Satterthwaite's degrees of freedom of a sum of squares, (tr M)² / tr M².

    `gram` holds the covariance M of the squared variables, for each unit.
    """
    return np.einsum("uii->u", gram) ** 2 / np.maximum(np.sum(gram**2, axis=(1, 2)), 1e-300)


class _WorkingModel:
    """Least squares; or with groups, GLS for a group variance equal to the residual one.

    Those fixed weights treat large groups alike, and compare conditions within groups where
    they can. They need no estimate, and so are the same for every coefficient.
    """

    def __init__(self, design: DesignMatrix) -> None:
        self._design = design
        self._projection = design.x
        if design.is_grouped.any():  # multiply by (I + Z Z')^-1, for the group indicators Z
            label = design.group
            count = design.group.max() + 1
            sums = label_sums(design.x.swapaxes(0, 1), label, count)
            sums *= design.is_grouped[:, None] / (1 + label_sums(design.valid, label, count))
            shared = np.take_along_axis(sums, label[None], axis=2) * design.valid
            solved = design.x - shared.swapaxes(0, 1)
            information = solved @ design.x.swapaxes(1, 2)
            information += np.eye(design.x.shape[1]) * ~design.kept[:, None]
            self._projection = np.linalg.solve(information, solved)
        self.weights = design.to_parameters @ self._projection

    def contrasts(self, term: tuple[int, ...], blocks: BlockLayout, of_blocks: Array) -> Runs:
        """Build a term's contrasts between runs (B) and within runs (W), given each block's run."""
        valid = self._design.valid
        weights, _, kept, _ = orthonormalize(self.weights[:, term])
        weights /= np.sqrt(np.maximum(kept.sum(axis=1), 1))[:, None, None]
        of_blocks = renumber(
            of_blocks, np.arange(of_blocks.shape[1]) <= blocks.label.max(1)[:, None]
        )
        run = np.take_along_axis(of_blocks, blocks.label, axis=1)
        member = (run[:, None] == np.arange(run.max() + 1)[:, None]) & valid[:, None]
        pattern = member * _pattern(weights, self._design.rows[:, term], run, valid)[:, None]
        between, between_df = self._scaled(pattern)
        within, within_df = self._scaled(_cosines(pattern, member, run))
        used = np.asarray(kept.any(axis=1))
        return Runs(used, used, of_blocks, weights, between, within, between_df, within_df)

    def _scaled(self, rows: Array) -> tuple[Array, Array]:
        """Make rows orthogonal to the fixed effects, and unbiased for white noise's variance.

        Returns them with the degrees of freedom of their sum of squares.
        """
        rows = rows - rows @ self._design.x.swapaxes(1, 2) @ self._projection
        gram = rows @ rows.swapaxes(1, 2)
        total = np.einsum("uii->u", gram)
        exists = total > _ROUNDING_SHARE
        rows *= np.sqrt(np.where(exists, 1 / total, 0))[:, None, None]
        return rows, effective_df(gram) * exists


def _pattern(weights: Array, columns: Array, run: Array, valid: Array) -> Array:
    """Return the weights with which a run's own effect enters a term's estimate.

    They are constant within a run, or a slope if the term varies within it. In each run they have
    the size of the term's weights. The slope is an arbitrary fixed vector projected on those
    weights, which is the same for any coding of the term.
    """
    arbitrary = np.cos(np.cumsum(valid, axis=1) ** 2.0)
    slope = np.einsum("uq,uqn->un", np.vecdot(weights, arbitrary[:, None]), weights)

    def by_run(values: Array) -> Array:
        sums = label_sums(values, run, run.max() + 1)
        return np.take_along_axis(sums, np.broadcast_to(run, values.shape), axis=-1)

    columns = columns.swapaxes(0, 1)
    squares = by_run(columns**2)
    constant = by_run(columns) ** 2 / by_run(valid).clip(1)
    row = np.where(np.any(squares - constant > _ROUNDING_SHARE * squares, axis=0), slope, valid)
    return np.asarray(row * np.sqrt(by_run(np.sum(weights**2, 1)) / (by_run(row**2) + 1e-300)))


def _cosines(pattern: Array, member: Array, run: Array) -> Array:
    """Build the contrasts within runs: each run's pattern times its two slowest cosines.

    The run's mean is removed from each.
    """
    counts = np.cumsum(member, axis=2, dtype=np.int32)
    rank = np.take_along_axis(counts, run[:, None], axis=1) - 0.5
    size = np.maximum(counts[..., -1:], 1)
    angle = np.pi * rank / np.take_along_axis(size[..., 0], run, axis=1)[:, None]
    rows = [pattern * np.cos(k * angle) * (k < size) for k in range(1, _N_COSINES + 1)]
    return np.concatenate([r - member * (r.sum(axis=2, keepdims=True) / size) for r in rows], 1)


def _repeated(first: Iterable[Array], n_units: int) -> list[Array]:
    """Repeat one unit's arrays for all the units, without copying them."""
    return [np.broadcast_to(part, (n_units, *part.shape[1:])) for part in first]


def _find_runs(
    replicates: Replicates, term: tuple[int, ...], complete: Array
) -> tuple[Array, Array]:
    """Return whether a term is blocked, and the number of each replicate's run.

    A term is blocked if its lag-one autocorrelation over the replicates is high.
    """
    columns = [parameter - 1 for parameter in term if parameter]
    rows = centered_rows(replicates.covariates[:, columns], complete)[:, 1:]
    latest = np.maximum.accumulate(np.arange(complete.shape[1]) * complete, axis=1)
    before = np.take_along_axis(rows, latest[:, None, :-1], axis=2)
    follows = complete[:, 1:] & np.logical_or.accumulate(complete, axis=1)[:, :-1]
    changes = np.any(rows[..., 1:] != before, axis=1) & follows
    rows, _, kept, _ = orthonormalize(rows)
    lagged = rows[..., 1:] @ np.take_along_axis(rows, latest[:, None, :-1], axis=2).swapaxes(1, 2)
    # The autocorrelations of a term's contrasts, whatever its coding. The largest one counts too,
    # less what chance adds to it, since only one of many levels may come in long runs.
    each = np.linalg.eigvalsh(lagged + lagged.swapaxes(1, 2)) / 2
    count = kept.sum(axis=1).clip(1)
    largest = each.max(axis=1, initial=0) - np.sqrt(2 * (count - 1) / complete.sum(axis=1))
    blocked = np.maximum(each.sum(axis=1) / count, largest) > _BLOCKED_AUTOCORRELATION
    return blocked | (not columns), np.cumsum(np.pad(changes, [(0, 0), (1, 0)]), axis=1)
