"""The tasks that fit a block or take it from an older fit, and running those that are missing.

Each task leaves its mark last. Only what was computed from an unchanged source keeps its mark.
"""

import contextlib
import itertools
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, is_remote_failure
from xfme._inputs.chunks import Plan
from xfme._inputs.dimensions import PADDED
from xfme._model.job import Job
from xfme._model.kernels.estimates import predict, record_order
from xfme._model.kernels.replicates import Replicates
from xfme._model.kernels.sequence import FitMethod, fit_batch, fit_unit, run_stages
from xfme._model.kernels.stages import Estimator, Piece, RandomEffects
from xfme._results.kernels.variables import FIELDS, Layout, Status
from xfme._sources.fingerprints import Origins, Probe, SourceChangedError, Witness
from xfme._sources.remembering import ReopenError, would_be_lost
from xfme._stores.identity import SessionRecords
from xfme._stores.layout import (
    PREDICTED,
    ROOT,
    Grid,
    Index,
    Metadata,
    array_metadata,
    chunk_key,
    chunk_shape,
    count,
    extent,
    marked,
    region,
)
from xfme._stores.scheduling import Call, ClusterError, run_tasks
from xfme._stores.target import WORK, Target
from xfme._stores.work import MARKS, TRANSFORMED, WAITING, Marks, Work

STAGED = f"{WORK}/coefficients"
STAGED_PADDING = f"{WORK}/padding"

_LEAST_SECONDS = 30.0  # between checks of the source
_MOST_SHARE = 0.05  # of the run's time that they may take

# What a fit has for a level that a session lacks, where that is not NaN. Padding stays NaN.
_ZERO = (
    "cell_contribution",
    "cell_leverage",
    "cell_covariance",
    "term_mean",
    "item_contribution",
    "item_covariance",
    "ols_weights",
    "leading_sandwich",
)
_OF_THE_FAMILY = {"cell_run": -1, "drift_factor": 1, "between_runs_df": 0}


class TargetError(Exception):
    """Wraps a failure to write the target, so that no session is blamed for it."""


@dataclass(frozen=True, eq=False)
class Block:
    """What a task needs to know of one block."""

    index: Index
    rows: int  # the number of its replicates, without the padding
    table: Array  # its part of the design, with size 1 along the axes where that is constant


@dataclass(frozen=True, eq=False)
class Move:
    """Where one block's results lie in the older fit."""

    arrays: Mapping[str, Any]  # the fields to take; lists of places select from each axis apart
    places: Sequence[Array]  # along each batch dimension; -1 for what is new there
    parameters: Sequence[int]  # the old number of each parameter; -1 for a new level

    def fields(self, layout: Layout, families: Sequence[int], table: Array) -> dict[str, Array]:
        """Return the block's variables as a new fit with this design would give them."""
        batch = tuple(map(len, self.places))
        known = [np.flatnonzero(at >= 0) for at in self.places]
        old = tuple(at[present] for at, present in zip(self.places, known, strict=True))
        fields = layout.blank(batch) | {PADDED: np.zeros((*batch, layout.sizes["replicate"]), bool)}
        if PREDICTED in self.arrays:
            fields[PREDICTED] = np.full(batch + layout.shape(PREDICTED), np.nan, layout.dtype)
        read = {name: np.asarray(self.arrays[name][old]) for name in fields if name in self.arrays}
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
        dims = FIELDS[name].dims
        index = np.array(self.parameters)
        if name in _OF_THE_FAMILY:
            known = {family: old for family, old in zip(families, index, strict=True) if old >= 0}
            index = np.array([known.get(family, -1) for family in families])
        for axis, dim in enumerate(dims, is_fitted.ndim):
            if dim in ("parameter", "parameter_other", "term"):
                old_places = index[1:] - 1 if dim == "term" else index
                values = values.take(old_places.clip(0), axis)
                is_new = np.expand_dims(old_places < 0, tuple({*range(values.ndim)} - {axis}))
                is_new = is_new & np.expand_dims(
                    is_fitted, tuple(range(is_fitted.ndim, values.ndim))
                )
                missing = 0 * values if name in _ZERO else _OF_THE_FAMILY.get(name, np.nan)
                values = np.where(is_new, missing, values)
        return values


@dataclass(frozen=True, eq=False)
class BlockWriter:
    """Transforms, fits and writes blocks of units. It is small, since each task carries it."""

    marks: Marks
    large: Mapping[str, Metadata]
    prefix: str  # of the large fields' paths; empty once they are written to their places
    plan: Plan
    estimator: Estimator
    method: FitMethod
    families: tuple[int, ...]  # each parameter's term of the formula
    find_padding: Callable[[Array], Array]

    def staging(self) -> dict[str, Metadata]:
        """Describe the arrays in which tiles wait for the blocks that they are part of."""
        shape = (*self.marks.batch, self.estimator.n_replicates)
        tile = self.plan.tile or shape
        n = self.estimator.basis.n
        rows = (*self.plan.block, tile[-1])
        chunks = (*rows, min(n, self.plan.piece or n))
        dtype = self.estimator.representation.dtype
        return {
            STAGED: array_metadata((*shape, n), chunks, dtype, np.nan, method=None),
            STAGED_PADDING: array_metadata(shape, rows, bool),
            TRANSFORMED: array_metadata(count(shape, tile), (1,) * len(tile), bool),
        }

    def transform(self, tile: Index, probe: Probe, data: Array) -> None:
        probe.check()
        place = region(tile, self.plan.tile or ())
        coefficients = self.estimator.representation(data)
        with _blaming_target():
            if self.marks.is_wanted():
                self._staged(STAGED)[place] = coefficients
                self._staged(STAGED_PADDING)[place] = self.find_padding(data)
                self._staged(TRANSFORMED)[tile] = True

    def fit(self, block: Block, probe: Probe, data: Array) -> None:
        probe.check()
        fields = fit_batch(data, block.table, self.estimator, self.method)
        self._write(block, fields | {PADDED: self.find_padding(data)})

    def fit_staged(self, block: Block) -> None:
        place = region(block.index, self.plan.block)
        with _blaming_target():
            staged = self._staged(STAGED)
            padded = self._staged(STAGED_PADDING)[place]
            if self.plan.piece:
                fields = self._fit_pieces(block, staged)
            else:
                fields = fit_batch(staged[place], block.table, self.estimator, self.method, True)
        self._write(block, fields | {PADDED: padded})

    def move(self, block: Block, move: Move) -> None:
        """Copy one block from the older fit, while that is still in its place."""
        try:
            fields = move.fields(self.estimator.layout, self.families, block.table)
        except (ValueError, RuntimeError):  # it is damaged, so the block will be fitted
            return
        self._save(block, fields)

    def _staged(self, path: str) -> Any:
        return self.marks.target.array(path, self.staging()[path])

    def _write(self, block: Block, fields: Mapping[str, Array]) -> None:
        with _blaming_target():
            if self.marks.is_wanted():
                self._save(block, fields)

    def _save(self, block: Block, fields: Mapping[str, Array]) -> None:
        for name in self.large.keys() & fields.keys():
            unit = extent(self.large[name], len(block.index), block.rows, self.marks.replicate)
            within: Any = (..., *map(slice, unit))
            self._large(name)[*region(block.index, self.plan.block), *within] = fields[name][within]
        self.marks.write(block.index, fields)

    def _large(self, name: str) -> Any:
        return self.marks.target.array(self.prefix + name, self.large[name])

    def _fit_pieces(self, block: Block, staged: Any) -> dict[str, Array]:
        estimator = self.estimator
        unit = block.index
        method = partial(run_stages, keep=partial(self._set_aside, staged.chunks[-2]))
        replicates = Replicates(block.table.reshape(block.table.shape[-2:]))
        fit, effects = fit_unit(method, _StagedPieces(staged, unit), replicates, estimator)
        if estimator.predict:
            n_rows = chunk_shape(self.large[PREDICTED])[len(unit)]
            for start in range(0, block.rows, n_rows):
                rows = slice(start, start + n_rows)
                parts = [RandomEffects(part.coefficients, part.values[rows]) for part in effects]
                curves = predict(fit.rows[rows], fit.curves, parts, estimator)
                if self.marks.is_wanted():
                    self._large(PREDICTED)[*unit, rows] = curves
        return {name: values[(None,) * len(unit)] for name, values in fit.fields.items()}

    def _set_aside(self, n_rows: int, effects: RandomEffects) -> RandomEffects:
        """Move random effects to the store: all of a unit's may be as large as its predictions."""
        if not len(effects.coefficients):
            return effects
        values = effects.values
        path = f"{WORK}/effects-{os.urandom(8).hex()}"
        metadata = array_metadata(
            values.shape, (n_rows, values.shape[1]), values.dtype, method=None
        )
        self.marks.target.write({f"{path}/{ROOT}": metadata})
        stored = self.marks.target.array(path, metadata)
        stored[...] = values
        return RandomEffects(effects.coefficients, stored)


@contextlib.contextmanager
def _blaming_target() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each kind of store has its own ways to fail
        raise TargetError(error) from error


class _StagedPieces(Sequence[Piece]):
    """A unit's staged coefficients, each piece read when it is asked for."""

    def __init__(self, staged: Any, unit: Index) -> None:
        self._staged = staged
        self._unit = unit
        self._starts = range(0, staged.shape[-1], staged.chunks[-1])

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, number: Any) -> Any:
        start = self._starts[number]
        columns = slice(start, start + self._starts.step)
        return Piece(self._staged[(*self._unit, slice(None), columns)], start)


class _Checkpoints:
    """The marks that were there when the source was last seen unchanged."""

    def __init__(self, target: Target, witness: Witness) -> None:
        self.target = target
        self.witness = witness
        self.safe = _marks(target)
        self.due = time.monotonic() + _LEAST_SECONDS

    def take_if_due(self) -> None:
        if (start := time.monotonic()) < self.due or self.witness.is_blind:
            return
        marks = _marks(self.target)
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
            self.target.remove(_marks(self.target) - self.safe)
            raise


@dataclass
class StoreJob:
    """Fits the pending blocks of a store. A session that cannot be read stops no other."""

    job: Job
    origins: Origins
    sessions: SessionRecords
    work: Work
    failed: dict[str, str] = field(default_factory=dict)

    @cached_property
    def writer(self) -> BlockWriter:
        return writer_of(self.work, self.job)

    def complete(self, progress: bool) -> int:
        """Fit every pending block but those of failed sessions, and return how many tasks ran."""
        grid = self.work.grid
        plan = grid.plan
        todo = grid.pending & ~self.work.finished()
        if unopened := self.sessions.in_blocks(todo, plan.block) & self.origins.remembered:
            raise (
                ReopenError if unopened - self.origins.kept else would_be_lost(self.origins.failed)
            )
        blocks = marked(todo)
        samples = self.job.x.data.rechunk(plan.reading)
        tiles = self._missing_tiles(blocks) if plan.tile else []
        checkpoints = _Checkpoints(self.work.target, self.origins.witness)
        total = grid.record["tasks"]
        with (
            progress_bar(total - len(blocks) - len(tiles), total, progress) as advance,
            self._explaining(),
            checkpoints.guarding(samples),
        ):

            def done() -> None:
                advance()
                checkpoints.take_if_due()

            if plan.tile:
                self._read(tiles, samples, done)
                blocks = [at for at in blocks if self.failed.keys().isdisjoint(self._names(at))]
                calls = (Call(self.writer.fit_staged, (self._block(at),)) for at in blocks)
                run_tasks(None, calls, done, self.work.target.is_shared)
            else:
                self._read(blocks, samples, done)
        return len(blocks) + len(tiles)

    def _block(self, index: Index) -> Block:
        return block_of(self.job, self.work.grid, index)

    def _names(self, index: Index) -> list[str]:
        """Name the sessions of a block, or of a tile, which has one more index."""
        plan = self.writer.plan
        size = plan.tile if plan.tile and len(index) > len(plan.block) else plan.block
        return [self.sessions.names[place] for place in self.sessions.in_block(index, size)]

    def _read(self, todo: list[Index], samples: Any, done: Callable[[], None]) -> None:
        """Run the tasks that read the source: the tiles' if there are any, else the blocks'."""

        def call(at: Index) -> Call:
            probe = self.origins.probe(self._names(at))
            key = (samples.name, *at, *(0,) * (samples.ndim - len(at)))
            if self.writer.plan.tile:
                return Call(self.writer.transform, (at, probe), key)
            return Call(self.writer.fit, (self._block(at), probe), key)

        def run(some: list[Index]) -> None:
            run_tasks(samples, map(call, some), done, self.work.target.is_shared)

        while todo:
            try:
                return run(todo)
            except Exception as error:
                if _stops_all_sessions(error) or len(self.sessions.names) == 1:
                    raise
                todo = self._without_failed_session(todo, run)

    def _without_failed_session(
        self, todo: list[Index], run: Callable[[list[Index]], None]
    ) -> list[Index]:
        """Go on session by session until one fails, and return the other tasks that are left."""
        marks = _marks(self.work.target)
        mark = partial(chunk_key, TRANSFORMED) if self.writer.plan.tile else Marks.key
        axis = self.sessions.axis or 0
        todo = sorted((at for at in todo if mark(at) not in marks), key=lambda at: at[axis])
        for slab, tasks in itertools.groupby(todo, key=lambda at: at[axis]):
            try:
                run(some := list(tasks))
            except Exception as error:
                if _stops_all_sessions(error):
                    raise
                self.failed |= dict.fromkeys(self._names(some[0]), first_line(error))
                return [at for at in todo if at[axis] > slab]
        return []

    def _missing_tiles(self, blocks: Sequence[Index]) -> list[Index]:
        """List the tiles that these blocks need, unless they are staged and undamaged."""
        target = self.work.target
        staging = self.writer.staging()
        target.write({f"{path}/{ROOT}": array for path, array in staging.items()})
        (n_pieces,) = count(staging[STAGED]["shape"][-1:], chunk_shape(staging[STAGED])[-1:])
        marks = target.keys(TRANSFORMED)
        missing = set()
        for block in blocks:
            for tile in tiles_of(block, self.writer.plan, self.job.x.shape[-2]):
                keys = [chunk_key(STAGED, (*block, tile[-1], piece)) for piece in range(n_pieces)]
                keys.append(chunk_key(STAGED_PADDING, (*block, tile[-1])))
                if chunk_key(TRANSFORMED, tile) not in marks or target.unsound(keys):
                    missing.add(tile)
        target.remove(marks.intersection(chunk_key(TRANSFORMED, tile) for tile in missing))
        return sorted(missing)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn a task's failure into an error that says what to do."""
        try:
            yield
        except Exception as caught:
            error = caught.args[0] if isinstance(caught, TargetError) else caught
            if not self.work.marks.is_wanted():
                return  # a twin run has finished, and cleared up under us
            if isinstance(error, OSError | XfmeError) or is_remote_failure(error):
                raise error from caught.__cause__
            if isinstance(error, MemoryError):
                raise XfmeError(
                    "The memory ran out; lower memory= (--memory), and run again."
                ) from error
            cause = "source may be damaged" if error is caught else "target could not be written"
            raise XfmeError(
                f"The run stopped ({first_line(error)}); the {cause}. Finished blocks are kept."
            ) from error


def _stops_all_sessions(error: Exception) -> bool:
    """Whether a failure is not that of the session which was being read."""
    general = TargetError | ClusterError | SourceChangedError | MemoryError
    return isinstance(error, general) or is_remote_failure(error)


def tiles_of(block: Index, plan: Any, n_replicates: int) -> list[Index]:
    """List the tiles that hold a block's units. A tile holds whole blocks."""
    across = [i * size // wide for i, size, wide in zip(block, plan.block, plan.tile, strict=False)]
    return [(*across, rows) for rows in range(math.ceil(n_replicates / plan.tile[-1]))]


def block_of(job: Job, grid: Grid, index: Index) -> Block:
    table = job.table.values
    spans = zip(region(index, grid.plan.block), table.shape, strict=False)
    own = table[*(span if size > 1 else slice(None) for span, size in spans)]
    return Block(index, int(grid.rows[index]), own)


def writer_of(work: Work, job: Job) -> BlockWriter:
    return BlockWriter(
        work.marks,
        work.grid.large,
        "" if work.is_laid_out else WAITING,
        work.grid.plan,
        job.estimator,
        job.method,
        job.table.families,
        job.find_padding,
    )


def _marks(target: Target) -> set[str]:
    return target.keys(MARKS) | target.keys(TRANSFORMED)


@contextlib.contextmanager
def progress_bar(done: int, total: int, wanted: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that advances the bar, which only a terminal or a notebook shows."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    visible = wanted and (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=not visible) as bar:
        line = bar.add_task("Fitting", total=total, completed=done)
        yield lambda: bar.advance(line)
