"""Run the tasks that are missing, and keep only what was computed from an unchanged source."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from xfme._errors import XfmeError, first_line
from xfme._sources.servers import is_remote_failure
from xfme._sources.witness import SourceChangedError, Witness
from xfme._stores.scheduling import run_tasks
from xfme._stores.target import Target
from xfme._stores.tasks import Step

_LEAST_SECONDS = 30.0  # between looks at the source
_MOST_SHARE = 0.05  # of the run's time that they may take


class _Checkpoints:
    """The marks that were there when the source was last seen unchanged."""

    def __init__(self, target: Target, witness: Witness) -> None:
        self.target, self.witness = target, witness
        self.safe, self.due = target.marks(), time.monotonic() + _LEAST_SECONDS

    def take_if_due(self) -> None:
        if (start := time.monotonic()) < self.due or self.witness.is_blind:
            return
        marks = self.target.marks()
        self.witness.check_files()
        self.safe, now = marks, time.monotonic()
        self.due = now + max(_LEAST_SECONDS, (now - start) / _MOST_SHARE)

    @contextlib.contextmanager
    def guarding(self, samples: Any) -> Iterator[None]:
        """However the tasks end, take back the marks that a changed source casts doubt on."""
        try:
            try:
                yield
            except BaseException:
                self.witness.check_files()
                raise
            self.witness.check(samples)
        except SourceChangedError:
            self.target.unmark(self.target.marks() - self.safe)
            raise


def run_steps(
    steps: Iterator[Step],
    target: Target,
    run: str,
    witness: Witness,
    samples: Any,
    advance: Callable[[], None],
) -> None:
    """Leave every task marked, or raise."""
    checkpoints = _Checkpoints(target, witness)
    done = set(checkpoints.safe)

    def finished() -> None:
        advance()
        checkpoints.take_if_due()

    try:
        with checkpoints.guarding(samples):
            for step in steps:
                run_tasks(step.tasks, step.missing(done), finished)
    except Exception as error:
        if target.is_open(run):  # else a twin run has finished, and cleared up under us
            if isinstance(error, OSError | XfmeError) or is_remote_failure(error):
                raise
            raise XfmeError(
                f"The run stopped ({first_line(error)}); the source may be damaged. "
                "Finished blocks are kept."
            ) from error


@contextlib.contextmanager
def progress_bar(done: int, total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    """A function that advances the bar, which only a terminal or a notebook shows."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    visible = wanted and (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        line = bar.add_task("Fitting", total=total, completed=done)
        yield lambda: bar.advance(line)
