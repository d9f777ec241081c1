"""Run the stages of a fit in order, for batches of units. One unit's failure stops no other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np

from xfme._arrays import Array
from xfme._model.kernels import stages
from xfme._model.kernels.estimates import BatchFit, assemble_fit, failed_fit, predict
from xfme._model.kernels.replicates import DesignMatrix, Replicates
from xfme._model.kernels.selection import Selection
from xfme._model.kernels.stages import (
    Estimator,
    GlsBatch,
    Piece,
    PreparedDesign,
    RandomEffects,
    UnitError,
    learn,
    numerical_failures,
)

P = ParamSpec("P")
R = TypeVar("R")

# The default method's `run_stages`, or another method with the same result.
FitMethod: TypeAlias = Callable[
    [Sequence[Piece], Replicates, Estimator], tuple[BatchFit, list[RandomEffects]]
]

_BATCH_VALUES = 2**22  # units go through the stages together, up to this many coefficients
_BATCH_UNITS = 512


class StageExecutor(Protocol):
    """Runs a stage: at once, or later, with a task of a graph standing in for its result."""

    def __call__(self, stage: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R: ...


def run_now(stage: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R:
    """Run a stage at once. This is the `StageExecutor` for data in memory."""
    return stage(*args, **kwargs)


def run_least_squares(
    pieces: Sequence[Piece],
    replicates: Replicates,
    estimator: Estimator,
    run: StageExecutor = run_now,
) -> tuple[PreparedDesign, Selection]:
    """Run the stages that every method begins with: outliers, least squares and selection."""
    valid = run(stages.usable, pieces[0], replicates)
    sums = [run(stages.band_sums, piece, estimator) for piece in pieces]
    sample = run(stages.prepare, valid, sums, replicates, estimator)
    moments = [run(stages.summarize, piece, sample) for piece in pieces]
    return sample, run(stages.choose, moments, sample, estimator)


def run_stages(
    pieces: Sequence[Piece],
    replicates: Replicates,
    estimator: Estimator,
    run: StageExecutor = run_now,
    keep: Callable[[RandomEffects], RandomEffects] = lambda effects: effects,
) -> tuple[BatchFit, list[RandomEffects]]:
    """Fit a batch of units by the default method, running its stages in order.

    Returns the fit, and each piece's random effects as passed through `keep`.

    Each piece is read four times, or five with items. None is held, so `pieces` may load them on
    demand.
    A stage that cannot go on raises a `UnitError`.
    """
    sample, selection = run_least_squares(pieces, replicates, estimator, run)
    leading = [run(stages.leading_residuals, piece, sample, selection) for piece in pieces]
    model = run(learn, leading, sample, selection, estimator)
    estimates = []
    effects = []
    for piece in pieces:
        both = run(stages.estimate, piece, model, estimator)
        estimates.append(run(_estimates, both))
        effects.append(keep(run(_effects, both)))
    fit = run(assemble_fit, model, estimates, replicates, estimator)
    if estimator.has_items:
        parts = [run(stages.item_parts, piece, sample, selection, replicates) for piece in pieces]
        fit = run(_with_items, fit, parts)
    return fit, effects


def run_matched(
    pieces: Sequence[Piece], replicates: Replicates, estimator: Estimator
) -> tuple[BatchFit, list[RandomEffects]]:
    """Fit whole units whose curves are each followed by a shift, and regress that on the design."""
    (piece,) = pieces
    curves, shifts = np.split(piece.by_unit, 2, axis=-1)
    fit, effects = run_stages([Piece(curves, 0)], replicates, estimator)
    design = DesignMatrix.of(replicates, fit.fields["valid"])
    shift = design.weights @ np.where(design.valid[..., None], shifts, 0)
    fit.fields["matched_shift"][...] = np.where(design.kept[..., None], shift, np.nan)
    return fit, effects


def _with_items(fit: BatchFit, parts: list[stages.ItemParts]) -> BatchFit:
    """Add the items' variables to a fit, from those of its pieces."""
    contribution = np.concatenate([part.item_contribution for part in parts], axis=-1)
    whole = parts[0]._replace(item_contribution=contribution)
    return fit._replace(fields=fit.fields | whole._asdict())


def _estimates(both: tuple[list[GlsBatch], RandomEffects]) -> list[GlsBatch]:
    """Pick the GLS fits from the result of `stages.estimate`, as a task of its own."""
    return both[0]


def _effects(both: tuple[list[GlsBatch], RandomEffects]) -> RandomEffects:
    """Pick the random effects from the result of `stages.estimate`, as a task of its own."""
    return both[1]


def fit_unit(
    method: FitMethod, pieces: Sequence[Piece], replicates: Replicates, estimator: Estimator
) -> tuple[BatchFit, list[RandomEffects]]:
    """Fit a single unit that comes in pieces. A failure gives a fit with a status."""
    try:
        with numerical_failures():
            fit, effects = method(pieces, replicates, estimator)
    except UnitError as error:
        valid = stages.usable(pieces[0], replicates)
        fit = failed_fit(error.status, valid, replicates, estimator)
        effects = []
    return fit.only_unit(), effects


def fit_batch(
    data: Array, table: Array, estimator: Estimator, method: FitMethod, transformed: bool = False
) -> dict[str, Array]:
    """Fit whole units (..., replicate, sample), against which the `Replicates` table broadcasts.

    Units that are NaN throughout are padding, and so are such replicates at the end. They are not
    computed.
    """
    table = np.broadcast_to(table, data.shape[:-1] + table.shape[-1:])
    layout = estimator.layout
    is_there = ~np.isnan(data[..., 0])
    has_some = is_there.any(axis=-1)
    n = data.shape[-2]
    if estimator.correlation not in ("known", "unstructured", "factor"):
        n = max(np.flatnonzero(is_there.reshape(-1, n).any(axis=0)).max(initial=0) + 1, 2)
    if has_some.all() and n == data.shape[-2]:
        return _fit_units(data, table, estimator, method, transformed)
    fields = layout.blank(has_some.shape)
    if estimator.predict:
        fields["predicted"] = np.full(
            has_some.shape + layout.shape("predicted"), np.nan, layout.dtype
        )
    if has_some.any():
        parts = data[has_some, :n], table[has_some, :n], replace(estimator, n_replicates=int(n))
        for name, values in _fit_units(*parts, method, transformed).items():
            fields[name][has_some, *map(slice, values.shape[1:])] = values
    return fields


def _fit_units(
    data: Array, table: Array, estimator: Estimator, method: FitMethod, transformed: bool
) -> dict[str, Array]:
    """Fit units that have data, in batches of bounded size, and collect their variables."""
    batch = data.shape[:-2]
    layout = estimator.layout
    count = math.prod(batch)
    names = layout.names(estimator.predict)
    fields = {name: np.empty((count, *layout.shape(name)), layout.dtype_of(name)) for name in names}
    held = max(data.shape[-2] * estimator.basis.n, math.prod(layout.shape("correlation_matrix")))
    n_batches = math.ceil(count / np.clip(_BATCH_VALUES // held, 1, _BATCH_UNITS))
    for units in np.array_split(np.arange(count), n_batches):
        y = _units(data, units)
        y = y if transformed else estimator.representation(y)
        _fit_into(fields, units, y, Replicates(_units(table, units)), estimator, method)
    return {name: values.reshape(batch + values.shape[1:]) for name, values in fields.items()}


def _units(values: Array, units: Array) -> Array:
    """Select consecutive units as (unit, replicate, _), copying only if their layout needs it."""
    try:
        return values.reshape(-1, *values.shape[-2:], copy=False)[units[0] : units[-1] + 1]
    except ValueError:
        return values[np.unravel_index(units, values.shape[:-2])]


def _fit_into(
    fields: dict[str, Array],
    units: Array,
    y: Array,
    replicates: Replicates,
    estimator: Estimator,
    method: FitMethod,
) -> None:
    """Fit these units together, and write their results into `fields`.

    After a failure, the units are split and fitted again, until only those that fail are left.
    """
    try:
        with numerical_failures():
            fit, effects = method([Piece(y, 0)], replicates, estimator)
    except UnitError as error:
        halves = np.arange(len(units)) < len(units) / 2
        failed = halves if error.status is None else error.status > 0
        if not failed.all():
            for part in (failed, ~failed):
                some = Replicates(replicates.table[part])
                _fit_into(fields, units[part], y[part], some, estimator, method)
            return
        valid = stages.usable(Piece(y, 0), replicates)
        fit = failed_fit(error.status, valid, replicates, estimator)
        effects = []
    for name, values in fit.fields.items():
        fields[name][units] = values
    if estimator.predict and np.ptp(units) < len(units):
        predict(
            fit.rows, fit.curves, effects, estimator, fields["predicted"][units[0] : units[-1] + 1]
        )
    elif estimator.predict:
        fields["predicted"][units] = predict(fit.rows, fit.curves, effects, estimator)
