"""The order of a unit's stages, which both execution plans follow."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from xfme._kernels import Array, results, selection, stages
from xfme._kernels.design import Design, Replicates
from xfme._kernels.estimator import Estimator, Status
from xfme._kernels.fields import Layout
from xfme._kernels.results import UnitFit
from xfme._kernels.stages import Effects, Piece

# Calls a function on arguments: at once, or later as a task of a graph.
Call: TypeAlias = Callable[..., Any]

_BATCH_VALUES = 2**18  # small units are transformed together, up to this many coefficients


def call_now(function: Callable[..., Any], *arguments: Any) -> Any:
    """The `Call` that defers nothing."""
    return function(*arguments)


def fit_unit(
    pieces: Sequence[Any],
    replicates: Any,
    estimator: Estimator,
    call: Call = call_now,
    keep: Callable[[Any], Any] = lambda effects: effects,
) -> tuple[Any, list[Any]]:
    """Return a unit's `UnitFit`, and the `Effects` of each `Piece` as passed through `keep`.

    Each piece is read three times and none is held, so `pieces` may load them on demand.
    """

    def stage(function: Callable[..., Any], *arguments: Any) -> Any:
        return call(_attempt, function, *arguments)

    valid = call(_usable, pieces[0], replicates)
    design = stage(stages.prepare, valid, replicates)
    moments = [stage(_moments, piece, design) for piece in pieces]
    chosen = stage(selection.select, moments, design, estimator.noise, estimator.basis)
    if estimator.method != "reml":
        both = stage(_paper, pieces[0], design, chosen, estimator)
        fit, effects = stage(_item, both, 0), [keep(call(_effects, both))]
    else:
        leading = [stage(stages.take_leading, piece, design, chosen) for piece in pieces]
        model = stage(stages.learn, leading, design, chosen, estimator)
        estimates, effects = [], []
        for piece in pieces:
            both = stage(stages.estimate, piece, model, estimator)
            estimates.append(stage(_item, both, 0))
            effects.append(keep(call(_effects, both)))
        fit = stage(results.conclude, model, estimates, estimator)
    return call(_settle, fit, valid, replicates, estimator), effects


def fit_block(
    data: Array, table: Array, estimator: Estimator, transformed: bool = False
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
            some, values if transformed else estimator.transform(values), strict=True
        ):
            fit, effects = fit_unit([Piece(y, 0)], Replicates(table[unit]), estimator)
            for name, value in fit.fields.items():
                fields[name][unit] = value
            if estimator.predict:
                results.predict(fit.rows, fit.curves, effects, estimator, fields["predicted"][unit])
    return fields


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a stage, unless an earlier one has given a `Status` in place of its result."""
    for argument in arguments:
        for value in argument if isinstance(argument, list) else [argument]:
            if isinstance(value, Status):
                return value
    try:
        with np.errstate(all="ignore"):
            return function(*arguments)
    except (np.linalg.LinAlgError, ArithmeticError):
        return Status.NUMERICAL_FAILURE


def _usable(piece: Piece, replicates: Replicates) -> Array:
    return replicates.usable(np.isfinite(piece.y[:, 0]))


def _moments(piece: Piece, design: Design) -> selection.Moments:
    return selection.moments(piece.y, design)


def _paper(
    piece: Piece, design: Design, chosen: selection.Selection, estimator: Estimator
) -> tuple[UnitFit, Effects]:
    model, estimates, effects, mean = stages.follow_paper(piece, design, chosen, estimator)
    return results.conclude(model, [estimates], estimator, mean), effects


def _item(values: tuple[Any, ...], index: int) -> Any:
    return values[index]


def _effects(both: tuple[Any, Effects] | Status) -> Effects:
    return Effects(np.empty(0, int), np.empty((0, 0))) if isinstance(both, Status) else both[1]


def _settle(
    fit: UnitFit | Status, valid: Array, replicates: Replicates, estimator: Estimator
) -> UnitFit:
    if isinstance(fit, UnitFit) and not np.isfinite(fit.curves).all():
        fit = Status.NUMERICAL_FAILURE
    if isinstance(fit, Status):
        fit = results.give_up(fit, valid, estimator)
    fit.fields["serial_position"][...] = replicates.position
    fit.fields["group_index"][...] = replicates.group
    return fit
