"""An unfinished run: its work files, and the steps that make a store's fit out of them.

A run first computes into the group `_work`, while an older fit stays whole and can be read. Then it
*switches*: the root takes the new layout and says that it is unfinished, and the results go to
their places. A new store has nothing to keep, so it switches at once. Each step needs only the
store, and can be repeated after a kill.
"""

import json
import math
import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xfme._arrays import Array
from xfme._stores.identity import SessionRecords
from xfme._stores.layout import (
    PREDICTED,
    ROOT,
    Grid,
    Index,
    Metadata,
    array_metadata,
    chunk_key,
    chunk_keys,
    chunk_shape,
    count,
    extent,
    group_metadata,
    marked,
    numbers,
    region,
    shape_of,
)
from xfme._stores.scheduling import Call, run_tasks
from xfme._stores.target import OWN, WORK, Target, damage, edition

SOURCES = f"{OWN}/sources"
MARKS = f"{WORK}/done"
TRANSFORMED = f"{WORK}/transformed"  # has a chunk for each tile that is staged
WAITING = f"{WORK}/new_"  # before the name of a large field, until the switch

_LAYOUT = f"{WORK}/layout"
# These entries of the record end with the run.
_OF_THE_RUN = ("pending", "in_place", "lost", "appends", "replaces", "dropped", "erased")
_MOST_EDITIONS = 100


@dataclass(frozen=True)
class Marks:
    """A finished block leaves its small fields as its mark, after the name of the run.

    A chunk of the fit would be no proof, since its source may have changed under it.
    """

    target: Target
    run: str
    batch: Index
    block: Index
    replicate: str
    fields: Mapping[str, tuple[Index, str]]  # each one's shape within a unit, and its type

    @property
    def metadata(self) -> Metadata:
        unit = sum(
            math.prod(shape) * np.dtype(kind).itemsize for shape, kind in self.fields.values()
        )
        size = len(self.run) + unit * math.prod(self.block)
        shape = count(self.batch, self.block)
        return array_metadata((*shape, size), (*(1,) * len(shape), size), np.uint8)

    def write(self, block: Index, fields: Mapping[str, Array]) -> None:
        array = self.target.array(MARKS, self.metadata)
        parts = [fields[name].astype(kind).tobytes() for name, (_, kind) in self.fields.items()]
        content = b"".join([self.run.encode(), *parts]).ljust(array.shape[-1], b"\0")
        array[block] = np.frombuffer(content, np.uint8)

    def read(self, block: Index) -> dict[str, Array] | None:
        """Return a block's small fields, or None if its mark is missing or damaged."""
        try:
            content = self.target.array(MARKS, self.metadata)[block].tobytes()
        except (ValueError, RuntimeError):
            return None
        if not content.startswith(self.run.encode()):
            return None
        batch = shape_of(block, self.block, self.batch)
        start = len(self.run)
        fields = {}
        for name, (shape, kind) in self.fields.items():
            values = np.frombuffer(content, kind, math.prod(batch + shape), start)
            fields[name] = values.reshape(batch + shape)
            start += values.nbytes
        return fields

    def is_wanted(self) -> bool:
        """Whether the run is still unfinished. Tasks ask just before they write."""
        if self.target.read_json(f"{WORK}/{ROOT}").get("attributes", {}).get("run") == self.run:
            return True
        if not self.has_ended():
            raise self.target.taken_over()
        return False  # a twin run has finished

    def has_ended(self) -> bool:
        attrs = self.target.attrs() or {}
        return (
            bool(attrs.get("complete")) and json.loads(attrs.get("run", "{}")).get("by") == self.run
        )

    @staticmethod
    def key(block: Index) -> str:
        return chunk_key(MARKS, (*block, 0))


@dataclass(frozen=True)
class Work:
    """A run that has been laid out."""

    target: Target
    files: Mapping[str, bytes]  # of the store that it makes: the metadata, the coordinates, ...

    @classmethod
    def found_in(cls, target: Target) -> "Work | None":
        """The run that has begun in a store and not ended, if there is one."""
        if not (files := target.load_bundle(_LAYOUT)):
            return None
        work = cls(target, files)
        is_own = work.state().get("run") == work.marks.run
        return work if is_own and not work.marks.has_ended() else None

    @cached_property
    def grid(self) -> Grid:
        return Grid(json.loads(self.files[ROOT]))

    @cached_property
    def marks(self) -> Marks:
        grid = self.grid
        batch = tuple(grid.fields["status"]["shape"])
        small = {
            n: (tuple(a["shape"][len(batch) :]), a["data_type"]) for n, a in grid.small.items()
        }
        return Marks(self.target, edition(grid), batch, grid.plan.block, grid.replicate, small)

    @property
    def has_switched(self) -> bool:
        """Whether the older fit is gone, or is going."""
        run = (self.target.attrs() or {}).get("run")
        return run == self.grid.root["attributes"]["run"] or self.is_laid_out

    @property
    def is_laid_out(self) -> bool:
        return bool(self.state().get("laid_out"))

    def state(self) -> dict[str, Any]:
        return dict(self.target.read_json(f"{WORK}/{ROOT}").get("attributes", {}))

    def prepare(self) -> None:
        """Make the arrays that hold the results until they go to their places."""
        self.target.write({f"{WORK}/{ROOT}": group_metadata(run=self.marks.run)})
        arrays = {WAITING + name: array for name, array in self.grid.large.items()}
        arrays[MARKS] = self.marks.metadata
        self.target.write({f"{path}/{ROOT}": array for path, array in arrays.items()})

    def save(self) -> None:
        """Record the layout. From here on, the run can be resumed."""
        self.target.save_bundle(_LAYOUT, self.files)

    def switch(self) -> None:
        """Give the store the new layout, and take the large fields that wait to their places."""
        target = self.target
        grid = self.grid
        target.commit(grid)
        if not self.is_laid_out:
            target.set_editions(target.editions() if grid.record["appends"] else [])
            self._clear()
            own = {key: file for key, file in self.files.items() if key not in (ROOT, SOURCES)}
            target.write({key: file for key, file in own.items() if key.endswith(ROOT)})
            target.write({key: file for key, file in own.items() if not key.endswith(ROOT)})
            target.save_bundle(SOURCES, {SOURCES: self.files[SOURCES]})
            target.write({f"{WORK}/{ROOT}": group_metadata(run=self.marks.run, laid_out=True)})
        for keys in target.keys_of([WAITING + name for name in grid.large]).values():
            for key in sorted(key for key in keys if not key.endswith(".partial")):
                target.move(key, key.removeprefix(WAITING))

    def _clear(self) -> None:
        """Remove all of an older fit that the new one does not keep."""
        grid = self.grid
        older = grid.record["replaces"]
        kept = dict.fromkeys(grid.fields, grid.filled & ~grid.pending)
        kept[PREDICTED] = grid.mask("in_place")
        staying = [name for name in older if name in grid.fields and kept[name].any()]
        self.target.remove_arrays(set(older) - set(staying))
        for name, keys in self.target.keys_of([] if grid.record["appends"] else staying).items():
            self.target.remove(keys - set(grid.keys(name, kept[name])))

    def finished(self) -> Array:
        """Mark the pending blocks whose results are there and sound."""
        grid = self.grid
        keys = self.target.keys(MARKS)
        done = np.zeros(grid.shape, bool)
        for block in marked(grid.pending) if keys else []:
            done[block] = Marks.key(block) in keys and self.marks.read(block) is not None
        is_laid_out = self.is_laid_out
        for name in grid.large:
            prefix = "" if is_laid_out else WAITING
            blocks = done & ~grid.mask("in_place") if name == PREDICTED else done
            for key in self.target.unsound(prefix + key for key in grid.keys(name, blocks)):
                for block in grid.owners(key.removeprefix(prefix)):
                    done[block] = False
        return done

    def abandon(self) -> None:
        """End a run that was cut short, keeping the sessions that it has finished."""
        grid = self.grid
        self.switch()
        sessions = SessionRecords(**grid.record["sessions"])
        self.finish(sessions.in_blocks(grid.pending & ~self.finished(), grid.plan.block), None)

    def finish(self, lacking: Collection[str], failed: Mapping[str, str] | None) -> bool:
        """Put all in its place but the sessions that are lacking. Return whether no chunk is lost.

        `failed` gives the causes that the fit reports. If it is None, the fit stays unfinished.
        """
        target = self.target
        sessions = SessionRecords(**self.grid.record["sessions"])
        filled = self.grid.filled & ~sessions.blocks(lacking, self.grid.shape, self.grid.plan.block)
        record = {key: value for key, value in self.grid.record.items() if key not in _OF_THE_RUN}
        record |= {
            "filled": numbers(filled),
            "sessions": vars(sessions.without(lacking)),
            "failed": dict(failed or {}),
            "variables": sorted(set(self.grid.arrays)),
            "by": self.marks.run,
        }
        final = self.grid.with_record(record, complete=failed is not None)
        self.switch()
        self._gather(filled)
        is_whole = True
        for name, there in target.keys_of(final.fields).items():
            needed = set(final.keys(name, filled))
            is_whole &= needed <= there
            target.remove(there - needed)
        target.set_editions(
            list(dict.fromkeys([*target.editions()[-_MOST_EDITIONS:], edition(final)]))
        )
        target.commit(final)
        target.clear_up()
        return is_whole

    def _gather(self, filled: Array) -> None:
        """Write the small fields' chunks that hold a new block, or one that is gone."""
        grid = self.grid
        spans = {name: grid.span(name) for name in grid.small}
        widest = max(spans.values(), key=math.prod)
        changed: dict[Index, list[Index]] = {}
        for block in [*marked(grid.pending), *map(tuple, grid.record["lost"])]:
            changed.setdefault(_group_of(block, widest), []).append(block)

        def call(group: Index) -> Call:
            members = [block for block in grid.members(group, widest) if filled[block]]
            blocks = {at: (bool(grid.pending[at]), int(grid.rows[at])) for at in members}
            return Call(_gather, (self.marks, grid.small, spans, blocks, changed[group]))

        run_tasks(None, map(call, sorted(changed)), lambda: None, self.target.is_shared)


def _gather(
    marks: Marks,
    arrays: Mapping[str, Metadata],
    spans: Mapping[str, Index],
    blocks: Mapping[Index, tuple[bool, int]],
    changed: list[Index],
) -> None:
    """Write the changed chunks of some neighbouring blocks, each whole.

    `blocks` says of each filled one whether it is new, and how many replicates it has. A chunk
    that has lost what it should keep is removed, so that the damage shows.
    """
    new = {block: marks.read(block) for block, (is_new, _) in blocks.items() if is_new}
    if not marks.is_wanted():
        return
    if None in new.values():
        raise damage(marks.target, "a finished block was lost during the run")
    chunks = [
        _Chunk(marks, name, metadata, spans[name], at, blocks)
        for name, metadata in arrays.items()
        for at in {_group_of(block, spans[name]) for block in changed}
    ]
    lost = set(marks.target.unsound(key for chunk in chunks for key in chunk.kept_keys))
    marks.target.remove(lost)
    chunks = [chunk for chunk in chunks if chunk.members and lost.isdisjoint(chunk.kept_keys)]
    keeping = [chunk for chunk in chunks if chunk.kept_keys]
    old = dict(zip(keeping, Target.select((c.array, c.place) for c in keeping), strict=True))
    Target.assign((c.array, c.place, c.joined(old.get(c), new)) for c in chunks)


class _Chunk:
    """One place in the batch of a small field, with all its chunks along the replicates."""

    def __init__(
        self,
        marks: Marks,
        name: str,
        metadata: Metadata,
        span: Index,
        at: Index,
        blocks: Mapping[Index, tuple[bool, int]],
    ) -> None:
        own = {block: about for block, about in blocks.items() if _group_of(block, span) == at}
        rows = max((rows for _, rows in own.values()), default=0)
        kept_rows = max((rows for is_new, rows in own.values() if not is_new), default=0)
        unit = extent(metadata, len(at), rows, marks.replicate)
        self.name = name
        self.array = marks.target.array(name, metadata)
        self.kept_keys = chunk_keys(name, metadata, at, kept_rows, marks.replicate)
        self.members = {b: region(tuple(map(operator.mod, b, span)), marks.block) for b in own}
        self.shape = shape_of(at, chunk_shape(metadata), marks.batch) + unit
        self.within: Any = (..., *map(slice, unit))
        self.place = (*region(at, chunk_shape(metadata)), *self.within)

    def joined(self, old: Any, new: Mapping[Index, Any]) -> Array:
        """Put the new blocks beside those that are kept. Nothing else of the old values stays."""
        values = np.full(self.shape, self.array.fill_value, self.array.dtype)
        for block, part in self.members.items():
            values[part] = (
                new[block][self.name][self.within] if block in new else np.asarray(old)[part]
            )
        return values


def _group_of(block: Index, span: Index) -> Index:
    return tuple(i // size for i, size in zip(block, span, strict=True))
