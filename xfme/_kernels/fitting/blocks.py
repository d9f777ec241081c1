"""Fit a block of whole units, so that one unit's failure stops no other."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from xfme._kernels import Array
from xfme._kernels.fitting import stages
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.fields import Layout
from xfme._kernels.fitting.results import UnitFit, failed_fit, predict
from xfme._kernels.fitting.stages import Effects, Piece
from xfme._kernels.fitting.status import UnitError, numerical_failures
from xfme._kernels.model.design import Replicates

# The default method's `run_stages`, or another method with the same result.
Method: TypeAlias = Callable[
    [Sequence[Piece], Replicates, Estimator], tuple[UnitFit, list[Effects]]
]

_BATCH_VALUES = 2**18  # small units are transformed together, up to this many coefficients


def fit_unit(
    method: Method, pieces: Sequence[Piece], replicates: Replicates, estimator: Estimator
) -> tuple[UnitFit, list[Effects]]:
    """Run a method, and turn its failure into a fit with a status."""
    try:
        with numerical_failures():
            return method(pieces, replicates, estimator)
    except UnitError as error:
        valid = stages.usable(pieces[0], replicates)
        return failed_fit(error.status, valid, replicates, estimator), []


def fit_block(
    data: Array, table: Array, estimator: Estimator, method: Method, transformed: bool = False
) -> dict[str, Array]:
    """Fit whole units (..., replicate, sample), against which the `Replicates` table broadcasts."""
    batch, layout, basis = data.shape[:-2], Layout.of(estimator), estimator.basis
    table = np.broadcast_to(table, data.shape[:-1] + table.shape[-1:])
    fields = layout.blank(batch)
    if estimator.predict:
        fields["predicted"] = np.empty(batch + layout.shape("predicted"), layout.dtype)
    units = list(np.ndindex(batch))
    step = max(1, _BATCH_VALUES // (data.shape[-2] * basis.n))
    for some in (units[start : start + step] for start in range(0, len(units), step)):
        values = np.stack([data[unit] for unit in some]) if step > 1 else data[some[0]][None]
        for unit, y in zip(
            some, values if transformed else estimator.representation(values), strict=True
        ):
            fit, effects = fit_unit(method, [Piece(y, 0)], Replicates(table[unit]), estimator)
            for name, value in fit.fields.items():
                fields[name][unit] = value
            if estimator.predict:
                predict(fit.rows, fit.curves, effects, estimator, fields["predicted"][unit])
    return fields
