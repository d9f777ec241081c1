"""One unit's usable replicates, its design, and the strata of its residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xfme._kernels import Array, Sparse, canonical
from xfme._kernels.model.structures import Autoregression, Groups, Shares

LEAST_REPLICATES = 2

_RANK_TOLERANCE = 1e-8
_BALANCE = 1.25  # levels whose sizes differ by less than this factor count as equal


class Replicates(NamedTuple):
    """What is known about each replicate of a unit, before any is left out."""

    table: Array  # rows of position, group number and covariates; NaN where missing

    @property
    def position(self) -> Array:
        return self.table[:, 0].astype(int)

    @property
    def group(self) -> Array:
        """Without groups, all replicates are in group 0."""
        return np.nan_to_num(self.table[:, 1], nan=-1).astype(int)

    @property
    def covariates(self) -> Array:
        return self.table[:, 2:]

    def usable(self, finite: Array) -> Array:
        return finite & np.isfinite(self.table).all(axis=1)


def independent_columns(columns: Array) -> tuple[Array, Array]:
    """Mark the columns that those before them do not span, and those in no dependency at all.

    The columns are taken beside a constant.
    """
    centered = columns - columns.mean(axis=0)
    size = np.linalg.norm(centered, axis=0)
    kept = size > 1e-12 * np.linalg.norm(columns, axis=0)
    if kept.sum() < 2:
        return kept, kept
    reduced = np.asarray(np.linalg.qr(centered / np.where(kept, size, 1), mode="r"))
    estimable = kept.copy()
    for index in np.flatnonzero(kept)[1:]:
        earlier = np.flatnonzero(kept[:index])
        weights = np.linalg.lstsq(reduced[:, earlier], reduced[:, index], rcond=None)[0]
        if np.linalg.norm(reduced[:, earlier] @ weights - reduced[:, index]) < _RANK_TOLERANCE:
            kept[index] = estimable[index] = False
            estimable[earlier[np.abs(weights) > _RANK_TOLERANCE]] = False
    return kept, estimable


@dataclass(frozen=True)
class Design:
    """The fixed effects and the blocks of one unit, over its valid replicates.

    The covariates are centered, so parameter 0 is the curve at the average design row. Blocks
    are the groups, or else runs of about sqrt(n) neighbours, whose means reveal a drift.
    """

    valid: Array
    x: Array  # (column, valid replicate), orthonormal rows
    to_parameters: Array  # (kept parameter, column)
    kept: Array  # marks the parameters that are fitted: no earlier ones determine them here
    estimable: Array  # marks those that no other is confounded with
    independent: Shares
    blocks: Groups

    @classmethod
    def of(cls, replicates: Replicates, valid: Array) -> "Design":
        n = int(valid.sum())
        covariates = replicates.covariates[valid]
        kept, estimable = (np.append(True, mask) for mask in independent_columns(covariates))
        full = np.column_stack([np.ones(n), covariates - covariates.mean(axis=0)])
        q, r = np.linalg.qr(full[:, kept])
        label = np.unique(replicates.group[valid], return_inverse=True)[1]
        groups = Groups(label) if 0 < label.max() < n - 1 else None
        blocks = groups or Groups(np.arange(n) * round(np.sqrt(n)) // n)
        x, independent = np.ascontiguousarray(q.T), Shares(replicates.position[valid], groups)
        return cls(valid, x, np.linalg.inv(r), kept, estimable, independent, blocks)

    @property
    def n(self) -> int:
        return self.x.shape[1]

    @property
    def df(self) -> int:
        return self.n - len(self.x)

    @cached_property
    def leverage(self) -> Array:
        return np.sum(self.x**2, axis=0)

    @property
    def is_balanced(self) -> bool:
        return bool(self.leverage.max() < _BALANCE * self.leverage.min())

    @cached_property
    def influence(self) -> Array:
        """Weights that take squared residuals to the variance that each parameter meets."""
        squares = (self.to_parameters @ self.x) ** 2
        left = squares @ (1 - self.leverage)
        return squares / np.maximum(left, 1e-9 * squares.sum(axis=1))[:, None]

    @cached_property
    def within(self) -> Array:
        """An orthonormal basis, as rows, for the design's variation within blocks."""
        means = self.blocks.sum(self.x) / self.blocks.size
        _, sizes, rows = np.linalg.svd(self.x - means[:, self.blocks.label], full_matrices=False)
        return rows[sizes > _RANK_TOLERANCE]

    @cached_property
    def strata_df(self) -> tuple[int, int]:
        """The degrees of freedom of the slow and of the fast residuals."""
        fast = self.n - len(self.blocks.size) - len(self.within)
        return self.df - fast, fast

    @cached_property
    def _slow_basis(self) -> Sparse:
        label = self.blocks.label
        means = scipy.sparse.csr_array(
            (self.blocks.size[label] ** -0.5, (label, np.arange(self.n)))
        )
        return canonical(
            scipy.sparse.vstack([means, scipy.sparse.csr_array(self.within)], format="csr")
        )

    @cached_property
    def _single_slow_basis(self) -> Sparse:
        return self._slow_basis.astype(np.float32)

    def slow_part(self, residual: Array) -> Array:
        """Coordinates of residuals (replicate, coefficient) in the slow stratum."""
        basis = self._single_slow_basis if residual.dtype == np.float32 else self._slow_basis
        return (basis @ residual).astype(float)

    def expected_squares(self, structure: Shares) -> tuple[float, float]:
        """The expected slow and fast mean squares of variables with this correlation."""
        order, size = self.blocks.order, self.blocks.size
        same_block = np.diff(self.blocks.label[order]) == 0
        links = structure.decay ** np.abs(np.diff(structure.position[order])) * same_block
        row_sums = Autoregression(links).multiply(np.ones(self.n))
        between = (
            structure.own_share * len(size)
            + structure.serial_share * np.sum(row_sums / np.repeat(size, size))
            + structure.group_share * self.n
        )
        total = self.n - np.sum(self.x * structure.multiply(self.x))
        fast = self.n - between - np.sum(self.within * structure.multiply(self.within))
        slow_df, fast_df = self.strata_df
        return float((total - fast) / max(slow_df, 1)), float(fast / max(fast_df, 1))
