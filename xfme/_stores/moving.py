"""Carry the results of unchanged sessions over to their places in an updated fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xfme._kernels import Array
from xfme._kernels.fitting.fields import FIELDS, Layout, record_order
from xfme._kernels.fitting.status import Status
from xfme._kernels.model.design import Replicates
from xfme._labelled.inputs.flaws import PADDED

# What a fit has for a level that a session lacks, where that is not NaN.
_ZERO = ("cell_contribution", "cell_leverage", "cell_covariance", "term_mean")
_OF_THE_FAMILY = {"cell_run": -1, "drift_factor": 1, "between_runs_df": 0}


@dataclass(frozen=True, eq=False)
class Move:
    """Where one block's results lie in the older fit."""

    arrays: Mapping[str, Any]  # its variables, which are read by indexing
    places: Sequence[Array]  # along each batch dimension; -1 for what is new there
    parameters: Sequence[int]  # the old number of each parameter; -1 for a new level

    def fields(self, layout: Layout, families: Sequence[int], table: Array) -> dict[str, Array]:
        """The block as fitting it with this design would give it."""
        batch, known = tuple(map(len, self.places)), [np.flatnonzero(at >= 0) for at in self.places]
        old = [at[own] for at, own in zip(self.places, known, strict=True)]
        box = tuple(slice(at.min(), at.max() + 1) for at in old)
        fields = layout.blank(batch) | {PADDED: np.zeros((*batch, layout.sizes["replicate"]), bool)}
        if "predicted" in self.arrays:
            fields["predicted"] = np.full(batch + layout.shape("predicted"), np.nan, layout.dtype)
        read = {
            name: np.asarray(self.arrays[name][box])[np.ix_(*(at - at.min() for at in old))]
            for name in fields
            if name in self.arrays
        }
        is_fitted = np.isfinite(read["gls_estimate"][..., 0, 0])
        for name, values in read.items():
            values = self._with_new_levels(name, values, families, is_fitted)
            shared = tuple(
                map(slice, map(min, values.shape[len(batch) :], fields[name].shape[len(batch) :]))
            )
            whole: Any = ...
            fields[name][whole, *shared][np.ix_(*known)] = values[whole, *shared]
        if min(self.parameters) < 0:
            status = fields["status"]
            status[np.isin(status, [Status.OK, Status.NOT_CONVERGED])] = Status.EFFECT_NOT_ESTIMABLE
        table = np.broadcast_to(table, batch + table.shape[-2:])
        record_order(fields, Replicates(table))
        return fields

    def _with_new_levels(
        self, name: str, values: Array, families: Sequence[int], is_fitted: Array
    ) -> Array:
        dims, index = FIELDS[name].dims if name in FIELDS else (), np.array(self.parameters)
        if name in _OF_THE_FAMILY:
            known = {family: old for family, old in zip(families, index, strict=True) if old >= 0}
            index = np.array([known.get(family, -1) for family in families])
        missing = _OF_THE_FAMILY.get(name, 0 if name in _ZERO else np.nan)
        for axis, dim in enumerate(dims, is_fitted.ndim):
            if dim in ("parameter", "parameter_other", "term"):
                own = index[1:] - 1 if dim == "term" else index
                values = values.take(own.clip(0), axis)
                is_new = np.expand_dims(own < 0, tuple({*range(values.ndim)} - {axis}))
                is_new = is_new & np.expand_dims(
                    is_fitted, tuple(range(is_fitted.ndim, values.ndim))
                )
                values = np.where(is_new, missing, values)
        return values
