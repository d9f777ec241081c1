"""The usable replicates and the fixed effects of a batch of units.

Every array has the units first. All units have the same number of places for replicates; one
that a unit does not use is zero in its design and in its residuals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xfme._arrays import Array

LEAST_REPLICATES = 2

_RANK_TOLERANCE = 1e-8


class Replicates(NamedTuple):
    """The position, group, set of items and covariates of each replicate, used or not."""

    table: Array  # (..., replicate, column): those four in turn; NaN if missing

    @property
    def by_unit(self) -> Array:
        """The table as (unit, replicate, column), with all batch axes flattened into one."""
        return self.table.reshape(-1, *self.table.shape[-2:])

    @property
    def position(self) -> Array:
        """Each replicate's place in the recording's sequence, counting any gaps."""
        return self.by_unit[..., 0].astype(int)

    @property
    def group(self) -> Array:
        """Each replicate's group number: 0 without groups, and -1 where it is missing."""
        return np.nan_to_num(self.by_unit[..., 1], nan=-1).astype(int)

    @property
    def item_set(self) -> Array:
        """The set that each replicate's item is in: 0 without items, and -1 where it is missing."""
        return np.nan_to_num(self.by_unit[..., 2], nan=-1).astype(int)

    @property
    def covariates(self) -> Array:
        """The formula's columns, as (unit, covariate, replicate)."""
        return self.by_unit[..., 3:].swapaxes(1, 2)

    @property
    def complete(self) -> Array:
        """Marks the replicates whose position, group, item and covariates are all known."""
        return np.asarray(np.isfinite(self.by_unit).all(axis=-1))


@dataclass(frozen=True)
class DesignMatrix:
    """The fixed effects X = x' r, with orthonormal rows x and triangular r.

    The covariates are centered, so parameter 0 is the curve at the average design row. A column
    that those before it span is dropped: its row of x is zero.
    """

    valid: Array  # (unit, replicate)
    x: Array  # (unit, column, replicate)
    to_parameters: Array  # (unit, parameter, column): the inverse of r
    rows: Array  # (unit, parameter, replicate): X itself
    kept: Array  # (unit, parameter)
    estimable: Array  # marks the parameters that no other is confounded with
    position: Array  # (unit, replicate)
    group: Array  # (unit, replicate), numbered without holes; all 0 unless there are real groups

    @classmethod
    def of(cls, replicates: Replicates, valid: Array) -> "DesignMatrix":
        """Build the design matrix of the valid replicates, and orthonormalize it."""
        rows = centered_rows(replicates.covariates, valid)
        x, inverse, kept, estimable = orthonormalize(rows)
        group = renumber(replicates.group, valid)
        group *= group.max(axis=1, keepdims=True) + 1 < valid.sum(axis=1, keepdims=True)
        return cls(valid, x, inverse, rows, kept, estimable, replicates.position, group)

    @cached_property
    def n(self) -> Array:
        """Each unit's number of valid replicates."""
        return self.valid.sum(axis=1)

    @cached_property
    def df(self) -> Array:
        """Each unit's residual degrees of freedom."""
        return self.n - self.kept.sum(axis=1)

    @cached_property
    def is_grouped(self) -> Array:
        """Marks the units whose replicates fall into more than one group."""
        return self.group.max(axis=1) > 0

    @cached_property
    def weights(self) -> Array:
        """The least-squares weights (X'X)^-1 X', as (unit, parameter, replicate)."""
        return self.to_parameters @ self.x

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, as (unit, replicate)."""
        return np.sum(self.x**2, axis=1)


def centered_rows(covariates: Array, valid: Array) -> Array:
    """Return the design's columns as rows: a constant, and then the centered covariates.

    They are zero at the replicates that are not valid.
    """
    used = np.where(valid[:, None], covariates, 0)
    mean = used.sum(axis=2, keepdims=True) / np.maximum(valid.sum(axis=1), 1)[:, None, None]
    centered = (used - mean) * valid[:, None]
    varies = np.vecdot(centered, centered) > 1e-24 * np.vecdot(used, used)
    return np.concatenate([valid[:, None], centered * varies[..., None]], axis=1)


def renumber(label: Array, valid: Array) -> Array:
    """Number each unit's valid labels 0, 1, ... in their order. The others get 0."""
    label = np.where(valid, label, 0)
    present = np.zeros((len(label), label.max() + 1), bool)
    present[np.nonzero(valid)[0], label[valid]] = True
    return np.take_along_axis(np.cumsum(present, axis=1) - 1, label, axis=1) * valid


def label_sums(values: Array, label: Array, count: int) -> Array:
    """Sum the values of the replicates that share a label, such as a group or a run.

    Values (..., row, replicate) become (..., row, count). Each row has labels of its own.
    """
    bins = (label + count * np.arange(len(label))[:, None]).ravel()
    parts = values.reshape(-1, label.size)
    sums = [np.bincount(bins, part, len(label) * count) for part in parts]
    return np.reshape(sums, (*values.shape[:-1], count))


def estimable_columns(columns: Array) -> Array:
    """Mark the covariates that the differences within units can tell apart from all the others.

    The columns are (unit, replicate, covariate), with NaN where a replicate has no value. Each unit
    has a constant of its own, and the units' information is taken together.
    """
    rows = centered_rows(columns.mT, np.isfinite(columns.sum(axis=2)))
    *_, estimable = orthonormalize(np.concatenate(rows, axis=1)[None])
    return estimable[0, 1:]


def orthonormalize(rows: Array) -> tuple[Array, Array, Array, Array]:
    """Orthonormalize each unit's rows in order, by the Gram-Schmidt method applied twice.

    Returns the orthonormal rows x, the matrix that takes estimates on them to the original
    parameters, which rows were kept, and which parameters are not confounded with a dropped one.
    """
    n_units, n_rows, _ = rows.shape
    size = np.sqrt(np.vecdot(rows, rows))
    size[size == 0] = 1
    x = rows / size[..., None]
    r = np.zeros((n_units, n_rows, n_rows))
    kept = np.zeros((n_units, n_rows), bool)
    for j in range(n_rows):
        for _ in range(2 * (j > 0)):
            overlap = np.vecdot(x[:, :j], x[:, j, None])
            x[:, j] -= (overlap[:, None] @ x[:, :j])[:, 0]
            r[:, :j, j] += overlap
        left = np.sqrt(np.vecdot(x[:, j], x[:, j]))
        kept[:, j] = left > _RANK_TOLERANCE
        r[:, j, j] = np.where(kept[:, j], left, 1)
        x[:, j] *= (kept[:, j] / r[:, j, j])[:, None]
    inverse = np.linalg.inv(r)
    # A dropped column of the inverse holds the weights of the dependency.
    confounded = np.any((np.abs(inverse) > _RANK_TOLERANCE) & ~kept[:, None], axis=2)
    confounded[:, :1] = False
    return x, inverse * kept[:, None] / size[..., None], kept, kept & ~confounded
