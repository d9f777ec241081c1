"""The order of the default method's stages, which every execution plan follows."""

from collections.abc import Callable, Sequence
from typing import ParamSpec, Protocol, TypeVar

from xfme._kernels.fitting import stages
from xfme._kernels.fitting.estimator import Estimator
from xfme._kernels.fitting.results import UnitFit, assemble_fit
from xfme._kernels.fitting.stages import Effects, Estimates, Piece
from xfme._kernels.model.design import Replicates
from xfme._kernels.model.selection import select

P = ParamSpec("P")
R = TypeVar("R")


class Runner(Protocol):
    """Runs a stage: at once, or later, with a task of a graph standing in for its result."""

    def __call__(self, stage: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R: ...


def run_now(stage: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R:
    """The `Runner` that defers nothing."""
    return stage(*args, **kwargs)


def run_stages(
    pieces: Sequence[Piece],
    replicates: Replicates,
    estimator: Estimator,
    run: Runner = run_now,
    keep: Callable[[Effects], Effects] = lambda effects: effects,
) -> tuple[UnitFit, list[Effects]]:
    """Return a unit's fit, and each piece's random effects as passed through `keep`.

    Each piece is read three times and none is held, so `pieces` may load them on demand.
    A stage that cannot go on raises a `UnitError`.
    """
    design = run(stages.prepare, run(stages.usable, pieces[0], replicates), replicates)
    moments = [run(stages.summarize, piece, design) for piece in pieces]
    selection = run(select, moments, design, estimator.representation.noise, estimator.basis)
    leading = [run(stages.take_leading, piece, design, selection) for piece in pieces]
    model = run(stages.learn, leading, design, selection, estimator)
    estimates, effects = [], []
    for piece in pieces:
        both = run(stages.estimate, piece, model, estimator)
        estimates.append(run(_estimates, both))
        effects.append(keep(run(_effects, both)))
    return run(assemble_fit, model, estimates, replicates, estimator), effects


def _estimates(both: tuple[list[Estimates], Effects]) -> list[Estimates]:
    return both[0]


def _effects(both: tuple[list[Estimates], Effects]) -> Effects:
    return both[1]
