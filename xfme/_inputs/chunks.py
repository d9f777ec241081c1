"""Cut an array (..., replicate, sample) into tasks that keep to a memory budget."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from xfme._errors import XfmeError, check_count

DEFAULT_MEMORY = "256MiB"

_COPIES = 4  # a task holds its samples, their pieces as read, its results and their encoding
_LEAST_TASK = 2**20  # values; no source is shared out in smaller parts
# A fit does not keep more chunks than this, of fewer values than this. Each costs it many tasks.
_MANY_CHUNKS = 256
_FEW_VALUES = 2**16
_SMALLEST_SHARE = 2  # small chunks are merged until they fill this fraction of a block


def block_values(memory: int | str, itemsize: int, n_samples: int) -> int:
    """Return how many input values one task may hold."""
    if isinstance(memory, str):
        from dask.utils import parse_bytes

        try:
            memory = parse_bytes(memory)
        except ValueError as error:
            raise XfmeError(f"memory={memory!r} is not a size; write it as '512MiB'.") from error
    values = check_count("memory", memory) // (_COPIES * itemsize)
    if values < n_samples:
        raise XfmeError(
            f"One replicate of {n_samples} samples is larger than a block; cut it shorter with "
            f".fme.segment(), or raise memory= to at least {_COPIES * itemsize * n_samples} bytes."
        )
    return values


def fit_chunks(
    shape: Sequence[int], chunks: Sequence[int], room: int, wanted: int | None = None
) -> tuple[int, ...]:
    """Choose uniform chunks of at most `room` elements, that cut across few of `chunks`.

    With `wanted`, they are also cut or merged to about that many, where there is room.
    """
    merged = room // _SMALLEST_SHARE
    if wanted is not None and wanted <= room:
        room = merged = wanted
    sizes = list(chunks)
    for axis, size in enumerate(sizes):
        allowed = max(1, room // (math.prod(sizes) // size))
        if allowed < size and size == shape[axis]:
            sizes[axis] = math.ceil(size / math.ceil(size / allowed))
        elif allowed < size:
            sizes[axis] = next(part for part in range(allowed, 0, -1) if size % part == 0)
    for axis in reversed(range(len(sizes))):
        factor = max(1, merged // math.prod(sizes))
        count = math.ceil(shape[axis] / sizes[axis])
        factor = math.ceil(count / math.ceil(count / factor))  # as many blocks, but even ones
        sizes[axis] = min(shape[axis], sizes[axis] * factor)
    return tuple(sizes)


def are_worth_keeping(shape: Sequence[int], chunks: Sequence[int], width: int, room: int) -> bool:
    """Whether a fit can be in these chunks, where each of their elements has `width` values."""
    size = math.prod(chunks) * width
    count = math.prod(math.ceil(whole / part) for whole, part in zip(shape, chunks, strict=True))
    return size <= room and (count <= _MANY_CHUNKS or size >= _FEW_VALUES)


@dataclass(frozen=True)
class Plan:
    """The chunks of each step of a fit.

    Usually one task takes a block of whole units from samples to results. Where the source's
    chunks cut across blocks, tiles are transformed first. Where a unit's coefficients are
    larger than a block, they are then estimated piece by piece.
    """

    block: tuple[int, ...]  # along the batch dimensions
    tile: tuple[int, ...] | None = None  # along those and the replicates
    piece: int | None = None  # coefficients

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        chunks: Sequence[int],
        room: int,
        cores: int = 1,
        width: int | None = None,
    ) -> "Plan":
        """Plan for a source with these chunks, and `room` values in a task.

        A source that would fit in fewer tasks than there are `cores` is shared out among them.
        Once transformed, a replicate may need the room of only `width` samples.
        """
        *batch, n_replicates, n_samples = shape
        units = room // (n_replicates * n_samples)
        rows = room // n_samples
        staged = room // (n_replicates * min(width or n_samples, n_samples))
        if not staged:
            across = fit_chunks(batch, chunks[:-2], 1 if chunks[-2] >= rows else rows // chunks[-2])
            across = tuple(map(min, across, chunks[:-2]))
            tile = _tile(across, n_replicates, chunks[-2], rows)
            return cls((1,) * len(batch), tile, piece=max(1, room // (2 * n_replicates)))
        is_whole = tuple(chunks[-2:]) == (n_replicates, n_samples)
        if math.prod(chunks[:-2]) <= units or (units and is_whole):
            least = math.ceil(_LEAST_TASK / (n_replicates * n_samples))
            share = max(math.ceil(math.prod(batch) / cores), least)
            return cls(fit_chunks(batch, chunks[:-2], units, share))
        across = tuple(map(min, fit_chunks(batch, chunks[:-2], rows), chunks[:-2]))
        block = fit_chunks(batch, across, staged)
        block = tuple(
            size if wide == whole else math.gcd(size, wide)
            for size, wide, whole in zip(block, across, batch, strict=True)
        )
        return cls(block, _tile(across, n_replicates, chunks[-2], rows))

    def merging_little(self, shape: Sequence[int], chunks: Sequence[int]) -> "Plan":
        """Merge a source's chunks only until a task is worth its cost. That needs less memory."""
        least = max(math.ceil(_LEAST_TASK / math.prod(shape[-2:])), math.prod(chunks[:-2]))
        if self.tile or math.prod(self.block) <= least:
            return self
        return Plan(fit_chunks(shape[:-2], chunks[:-2], least, least))

    @property
    def reading(self) -> tuple[int, ...]:
        """The chunks in which to read the source."""
        return (*self.tile, -1) if self.tile else (*self.block, -1, -1)


def _tile(across: tuple[int, ...], n_replicates: int, chunk: int, rows: int) -> tuple[int, ...]:
    """Choose the shape of a tile: as many whole chunks of replicates as half a block holds.

    If not even one fits, it takes a part of one.
    """
    allowed = max(1, rows // math.prod(across))
    return (*across, min(n_replicates, allowed // 2 // chunk * chunk or min(chunk, allowed)))
