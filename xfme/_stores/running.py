"""Run the tasks that are missing, and keep only what was computed from an unchanged source."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, is_remote_failure
from xfme._model.job import Job
from xfme._sources.fingerprints import Origins, SourceChangedError, Witness
from xfme._stores import checksums, shards
from xfme._stores.identity import SessionRecords
from xfme._stores.scheduling import Call, ClusterError, run_tasks
from xfme._stores.shards import Grid, Index, chunk_key, marked, region
from xfme._stores.target import Target, mark_of
from xfme._stores.tasks import BlockWriter, TargetError, gather

_LEAST_SECONDS = 30.0  # between checks of the source
_MOST_SHARE = 0.05  # of the run's time that they may take


class _Checkpoints:
    """The marks that were there when the source was last seen unchanged."""

    def __init__(self, target: Target, witness: Witness) -> None:
        self.target = target
        self.witness = witness
        self.safe = target.marks()
        self.due = time.monotonic() + _LEAST_SECONDS

    def take_if_due(self) -> None:
        if (start := time.monotonic()) < self.due or self.witness.is_blind:
            return
        marks = self.target.marks()
        self.witness.check_files()
        self.safe = marks
        now = time.monotonic()
        self.due = now + max(_LEAST_SECONDS, (now - start) / _MOST_SHARE)

    @contextlib.contextmanager
    def guarding(self, samples: Any) -> Iterator[None]:
        """If the source has changed, mark the blocks since the last check as unfinished.

        That is done whether the tasks finish, fail or are interrupted.
        """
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


@dataclass
class StoreJob:
    """Fits the pending blocks of a store. A session that cannot be read stops no other."""

    job: Job
    origins: Origins
    sessions: SessionRecords
    writer: BlockWriter
    grid: Grid
    failed: dict[str, str] = field(default_factory=dict)

    def complete(self, progress: bool) -> int:
        """Fit every pending block but those of failed sessions, and return how many tasks ran."""
        target = self.writer.target
        plan = self.writer.plan
        samples = self.job.x.data.rechunk(plan.reading)
        blocks = marked(self.grid.pending & ~finished(target, self.grid))
        tiles = self._missing_tiles(blocks) if plan.tile else []
        checkpoints = _Checkpoints(target, self.origins.witness)
        total = self.grid.record["tasks"]
        with (
            progress_bar(total - len(blocks) - len(tiles), total, progress) as advance,
            self._explaining(),
            checkpoints.guarding(samples),
        ):

            def done() -> None:
                advance()
                checkpoints.take_if_due()

            if plan.tile:
                self.writer.create_staging()
                self._read("transform", tiles, plan.tile, samples, done)
                blocks = [
                    at
                    for at in blocks
                    if self.failed.keys().isdisjoint(self._names(at, plan.block))
                ]
                run_tasks(
                    None,
                    (Call(self.writer.fit_staged, (at, self.table(at))) for at in blocks),
                    done,
                )
            else:
                self._read("fit", blocks, plan.block, samples, done)
        return len(blocks) + len(tiles)

    def table(self, block: Index) -> Array:
        return block_table(self.job, block, self.writer.plan.block)

    def _names(self, index: Index, size: Index) -> list[str]:
        return [self.sessions.names[place] for place in self.sessions.in_block(index, size)]

    def _read(
        self, step: str, todo: list[Index], size: Index, samples: Any, done: Callable[[], None]
    ) -> None:
        """Run the tasks that read the source."""

        def call(at: Index) -> Call:
            names = self._names(at, size)
            key = (samples.name, *at, *(0,) * (samples.ndim - len(at)))
            arguments = (at, self.table(at)) if step == "fit" else (at,)
            return Call(getattr(self.writer, step), (*arguments, self.origins.probe(names)), key)

        while todo:
            try:
                return run_tasks(samples, map(call, todo), done)
            except Exception as error:
                if _stops_all_sessions(error) or len(self.sessions.names) == 1:
                    raise
                todo = self._without_failed_session(
                    step, todo, size, lambda some: run_tasks(samples, map(call, some), done)
                )

    def _without_failed_session(
        self, step: str, todo: list[Index], size: Index, run: Callable[[list[Index]], None]
    ) -> list[Index]:
        """Go on session by session until one fails, and return the other tasks that are left."""
        marks = self.writer.target.marks()
        axis = self.sessions.axis or 0
        todo = sorted(
            (at for at in todo if mark_of(step, at) not in marks), key=lambda at: at[axis]
        )
        for slab, tasks in itertools.groupby(todo, key=lambda at: at[axis]):
            try:
                run(some := list(tasks))
            except Exception as error:
                if _stops_all_sessions(error):
                    raise
                self.failed |= dict.fromkeys(self._names(some[0], size), first_line(error))
                return [at for at in todo if at[axis] > slab]
        return []

    def _missing_tiles(self, blocks: Sequence[Index]) -> list[Index]:
        """List the tiles that these blocks need, unless they are staged and undamaged."""
        writer = self.writer
        marks = self.writer.target.marks()
        missing = set()
        for block in blocks:
            for tile in tiles_of(block, writer.plan, self.job.x.shape[-2]):
                keys = [
                    chunk_key(name, (*block, tile[-1], *rest))
                    for name, (shape, chunks) in writer.staging().items()
                    for rest in np.ndindex(
                        *(
                            math.ceil(n / c)
                            for n, c in zip(shape[len(tile) :], chunks[len(tile) :], strict=True)
                        )
                    )
                ]
                if mark_of("transform", tile) not in marks or checksums.unsound(
                    writer.target.work, keys
                ):
                    missing.add(tile)
        writer.target.unmark(marks.intersection(mark_of("transform", tile) for tile in missing))
        return sorted(missing)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn a task's failure into an error that says what to do."""
        try:
            yield
        except Exception as caught:
            error = caught.args[0] if isinstance(caught, TargetError) else caught
            if not self.writer.target.is_open(self.writer.run):
                return  # a twin run has finished, and cleared up under us
            if isinstance(error, OSError | XfmeError) or is_remote_failure(error):
                raise error from caught.__cause__
            if isinstance(error, MemoryError):
                raise XfmeError(
                    "The memory ran out; lower memory= (--memory), and run again."
                ) from error
            raise XfmeError(
                f"The run stopped ({first_line(error)}); the source may be damaged. "
                "Finished blocks are kept."
            ) from error


def _stops_all_sessions(error: Exception) -> bool:
    """Whether a failure is not that of the session which was being read."""
    general = TargetError | ClusterError | SourceChangedError | MemoryError
    return isinstance(error, general) or is_remote_failure(error)


def tiles_of(block: Index, plan: Any, n_replicates: int) -> list[Index]:
    """List the tiles that hold a block's units. A tile holds whole blocks."""
    across = [i * size // wide for i, size, wide in zip(block, plan.block, plan.tile, strict=False)]
    return [(*across, rows) for rows in range(math.ceil(n_replicates / plan.tile[-1]))]


def block_table(job: Job, block: Index, size: Index) -> Array:
    """Return a block's part of the design, with size 1 along the axes where it is constant."""
    table = job.table.values
    return table[
        *(
            span if n > 1 else slice(None)
            for span, n in zip(region(block, size), table.shape, strict=False)
        )
    ]


def finished(target: Target, grid: Grid) -> Array:
    """Mark the pending blocks whose results are there and sound."""
    marks = target.marks()
    done = np.zeros(grid.shape, bool)
    for block in marked(grid.pending) if len(marks) > 1 else []:
        if (mark := mark_of("fit", block)) in marks:
            keys = checksums.unsound(target.location, grid.predicted_keys(block))
            done[block] = not keys and all(shards.unpack(target.content(mark), len(grid.sharded)))
    return done


def gather_all(target: Target, grid: Grid, filled: Array) -> None:
    """Put the pending blocks in their shards. Those that are no longer `filled` are left out."""

    def call(group: Index) -> Call:
        members = grid.members(group)
        kept = [at is not None and filled[at] and not grid.pending[at] for at in members]
        marks = [
            mark_of("fit", at) if at is not None and filled[at] and grid.pending[at] else None
            for at in members
        ]
        return Call(gather, (target, [grid.shard_key(n, group) for n in grid.sharded], kept, marks))

    groups = {*grid.groups(grid.pending), *map(tuple, grid.record.get("changed_groups", []))}
    run_tasks(None, map(call, sorted(groups)), lambda: None)


@contextlib.contextmanager
def progress_bar(done: int, total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that advances the bar, which only a terminal or a notebook shows."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    visible = wanted and (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        line = bar.add_task("Fitting", total=total, completed=done)
        yield lambda: bar.advance(line)
