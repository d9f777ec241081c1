"""Decide which tasks of an earlier run still stand."""

from xfme._labelled.fitting.job import Job
from xfme._labelled.inputs.plans import Plan
from xfme._stores import checksums, tasks
from xfme._stores.checksums import Chunk
from xfme._stores.target import LAYOUT_MARK, Target


def sound_marks(job: Job, plan: Plan, target: Target, marks: set[str]) -> set[str]:
    """The marks, but for those of tasks whose chunks are damaged or gone."""
    fields = job.layout.names(job.estimator.predict)
    sound = marks - {_writer(c, fields, plan) for c in checksums.damaged_files(target.location)}
    if not plan.tile or sound == tasks.all_marks(job, plan) | {LAYOUT_MARK}:
        return sound
    staged = checksums.chunks_of(tasks.STAGED, *tasks.staging_layout(job, plan))
    needed = [c for c in staged if _fitter(c, plan) not in sound and _stager(c, plan) in sound]
    return sound - {_stager(chunk, plan) for chunk in checksums.damaged(target.work, needed)}


def _writer(chunk: Chunk, fields: list[str], plan: Plan) -> str:
    """The mark of the task that writes a file of the fit."""
    if chunk.position is None or chunk.array not in (*fields, tasks.PADDED):
        return LAYOUT_MARK
    if chunk.array == tasks.PADDED and plan.tile:
        return tasks.mark_of("transform", (*chunk.position, 0))
    return _fitter(chunk, plan)


def _fitter(chunk: Chunk, plan: Plan) -> str:
    return tasks.mark_of("fit", (*(chunk.position or ())[: len(plan.block)], 0, 0))


def _stager(chunk: Chunk, plan: Plan) -> str:
    """Staged chunks hold a block's units, and a tile's replicates."""
    *block, rows, _ = chunk.position or ()
    sizes = zip(block, plan.block, plan.tile or (), strict=False)
    return tasks.mark_of("transform", (*(i * own // wide for i, own, wide in sizes), rows, 0))
