"""Whether a stored fit is the one that a run would write, and which sessions it can keep."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from xfme._arrays import Array
from xfme._errors import XfmeError, listed
from xfme._inputs.labels import read_labels
from xfme._model.job import Job
from xfme._questions.clusters import POSITIONS
from xfme._results.schema import DESIGN_ATTRS
from xfme._results.view import Release
from xfme._sources.fingerprints import Origins, digest
from xfme._stores.layout import Grid, Index, marked

_ZERO = "0"  # stands for a column of the design that is zero throughout a session


REPLACE = "choose another target, or replace it with overwrite=True (--overwrite)"

# What follows from the sessions that a source has, and so may change in an update.
_OF_THE_SOURCE = {"source", "source content", "labels", "positions", *DESIGN_ATTRS}


@dataclass(frozen=True)
class SessionRecords:
    """A source without a dimension of sessions counts as a single one."""

    axis: int | None
    labels: list[list[str]]  # along each batch dimension
    tokens: list[str]  # of each session's samples, order of replicates, groups and items
    columns: list[list[str]]  # of its groups' numbers, and of each column of its design
    rows: list[int] = field(default_factory=list)  # its number of replicates; not in format 3

    @classmethod
    def of(cls, job: Job, origins: Origins, axis: int | None) -> "SessionRecords":
        labels = [_labels(job, dim) for dim in job.frame.batch]
        names = [""] if axis is None else labels[axis]
        tokens = []
        columns = []
        rows = [origins.n_replicates(name) or job.x.shape[-2] for name in names]
        table = job.table.values
        known = {}
        for place, name in enumerate(names):
            at = 0 if axis is None or table.shape[axis] == 1 else place
            key = at, rows[place]
            if key not in known:
                design = table if axis is None else table.take(at, axis)
                known[key] = _digests(np.moveaxis(design[..., : key[1], :], -1, 0))
            order, *rest = known[key]
            tokens.append(digest((origins.token(name, place), order))[:20])
            columns.append(rest)
        return cls(axis, labels, tokens, columns, rows)

    @classmethod
    def in_store(cls, grid: Grid) -> "SessionRecords":
        """Read the records of a store. A session with a pending block has no results there."""
        sessions = cls(**grid.record["sessions"])
        pending = () if grid.is_complete else sessions.in_blocks(grid.pending, grid.plan.block)
        return sessions.without(pending)

    @property
    def names(self) -> list[str]:
        return [""] if self.axis is None else self.labels[self.axis]

    @property
    def by_name(self) -> dict[str, str]:
        return dict(zip(self.names, self.tokens, strict=True))

    @property
    def stored(self) -> list[str]:
        """The sessions that have results."""
        return [name for name, token in self.by_name.items() if token]

    def without(self, names: Collection[str]) -> "SessionRecords":
        """Record that these sessions have no results, by an empty token."""
        return replace(self, tokens=[t if n not in names else "" for n, t in self.by_name.items()])

    def arranged(self, places: Sequence[list[int] | None]) -> "SessionRecords":
        """Take the labels at these places along each dimension; None leaves them in order."""

        def taken(items: list[Any], at: list[int] | None) -> list[Any]:
            return [items[place] for place in at] if at and items else items

        own = None if self.axis is None else places[self.axis]
        each = (taken(items, own) for items in (self.tokens, self.columns, self.rows))
        return SessionRecords(self.axis, list(map(taken, self.labels, places)), *each)

    def in_block(self, index: Index, block: Index) -> range:
        """The places of the sessions that a block has a part of."""
        if self.axis is None:
            return range(1)
        return range(len(self.tokens))[index[self.axis] * block[self.axis] :][: block[self.axis]]

    def in_blocks(self, blocks: Array, block: Index) -> set[str]:
        """Name the sessions that the marked blocks have a part of."""
        return {self.names[place] for at in marked(blocks) for place in self.in_block(at, block)}

    def blocks(self, names: Collection[str], shape: Index, block: Index) -> Array:
        """Mark the blocks that have a part of these sessions."""
        chosen = pd.Index(self.names).isin(list(names))
        if self.axis is None:
            return np.full(shape, chosen.any())
        along = np.logical_or.reduceat(chosen, np.arange(0, len(chosen), block[self.axis]))
        return np.broadcast_to(
            np.expand_dims(along, tuple({*range(len(shape))} - {self.axis})), shape
        )

    def reusable(self, old: "SessionRecords") -> dict[int, list[int]]:
        """For each session that an older fit has, the old parameter that each new one is.

        That is -1 for a new level, which the session does not have. If its design has changed in
        any other way, as when a new level becomes the reference, it must be fitted again. So it
        must if the last level that it lacked has gone, since its status then hid any other.
        """
        if self.axis != old.axis or len(self.labels) != len(old.labels):
            return {}
        # A pair is named by its channels' order, so a new file can rename the units of the others.
        for axis, (ours, theirs) in enumerate(zip(self.labels, old.labels, strict=True)):
            if axis != self.axis and {*ours} - {*theirs} and {*theirs} - {*ours}:
                return {}
        places = {name: place for place, name in enumerate(old.names)}
        found = {}
        for place, name in enumerate(self.names):
            if name not in places or self.tokens[place] != old.tokens[places[name]]:
                continue
            ours = self.columns[place][1:]
            theirs = old.columns[places[name]][1:]
            had = {number: column for number, column in enumerate(theirs, 1) if column != _ZERO}
            is_same = [column for column in ours if column != _ZERO] == list(had.values())
            if is_same and (_ZERO in ours or _ZERO not in theirs):
                rest = iter(had)
                found[place] = [0, *(-1 if column == _ZERO else next(rest) for column in ours)]
        return found

    def sources(self, old: "SessionRecords") -> list[Array]:
        """Along each batch dimension, every label's place in an older fit, or -1."""
        pairs = zip(old.labels, self.labels, strict=True)
        return [pd.Index(theirs).get_indexer(pd.Index(ours)) for theirs, ours in pairs]


def _labels(job: Job, dim: str) -> list[str]:
    """Return the labels along a dimension as text, or positions if they repeat or are missing."""
    coord = job.frame.coords.get(dim)
    labels = [] if coord is None else list(map(str, read_labels(coord).tolist()))
    size = job.x.sizes[dim]
    return labels if len(set(labels)) == size else list(map(str, range(size)))


def _digests(table: Array) -> list[str]:
    """Hash a session's order of replicates, its group numbers, and each of its covariates."""
    position, group, item_set, *covariates = table
    order: Any = position, np.unique(group, return_inverse=True)[1], np.isfinite(table).all(axis=0)
    if item_set.any():
        order += (item_set,)
    each = [
        digest(column.tobytes())[:10] if np.nansum(abs(column)) else _ZERO
        for column in (group, *covariates)
    ]
    return [digest([part.tobytes() for part in order]), *each]


def identify(job: Job, source: Mapping[str, object]) -> dict[str, Any]:
    """Collect all that decides a fit's result, which the memory budget does not."""
    known = job.estimator.known_correlation
    axis = []
    positions = []
    labels = {}
    for name, coord in sorted(job.frame.coords.items(), key=str):
        if {job.frame.grid[-1], "coefficient"} & set(coord.dims):
            axis.append(read_labels(coord).tolist())
        elif name in POSITIONS:  # format 1 has none
            positions.append(read_labels(coord).tolist())
        elif name not in ("basis_id", "run_contrast"):  # they follow from the rest
            labels[name] = read_labels(coord).tolist()
    return job.frame.attrs | {
        **source,
        "variable": job.name,
        "predict": job.estimator.predict,
        "labels": digest((job.x.dims, job.x.shape[:-1], labels)),
        "positions": digest(positions),
        "frequency range": digest(axis),
        "known correlation": digest(None if known is None else known.tobytes()),
    }


class Verdict(Enum):
    """What becomes of the fit that is there."""

    SAME = auto()
    UPDATE = auto()
    REPLACE = auto()


def compare(
    attrs: Mapping[str, Any],
    identity: Mapping[str, Any],
    sessions: SessionRecords,
    place: object,
    overwrite: bool,
    update: bool,
) -> Verdict:
    """Decide whether a stored fit is kept, updated or replaced, or raise if none is allowed.

    Sessions that failed are tried again. So are those whose files have been written to, but have
    the size and the date that they had.
    """
    if not Release.of(attrs):
        raise XfmeError(f"Something other than an xfme fit is in {place}; choose another target.")
    run = json.loads(attrs.get("run", "{}"))
    if overwrite or (run and "identity" not in run):  # the latter was being discarded
        return Verdict.REPLACE
    release = Release.readable(attrs, str(place))
    if not run:
        raise XfmeError(f"The fit at {place} was saved some other way; {REPLACE}.")
    if release.is_older and not attrs["complete"]:
        raise XfmeError(f"The fit at {place} is unfinished. {advice(release)}")
    changed = release.differences(run["identity"], identity)
    if not release.is_current and not attrs["complete"]:
        changed.append("release")
    failed = run.get("failed", {})
    if not changed and not failed:
        is_same = not release.is_current or _same_but_for({}, sessions, run)
        return Verdict.SAME if is_same else Verdict.UPDATE
    can_update = "sessions" in run and _OF_THE_SOURCE.issuperset(changed)
    is_retry = release.is_current and failed and _same_but_for(failed, sessions, run)
    if can_update and (update or is_retry):
        return Verdict.UPDATE
    older = f"has format {release.format}, and " if release.is_older else ""
    what = "only what has changed" if release.is_current else "all its sessions again"
    way = f"fit {what} with update=True (--update), " if can_update else ""
    problem = (
        f"differs from this run in {listed(changed)}" if changed else "is from another release"
    )
    raise XfmeError(f"The fit at {place} {older}{problem}; {way}{REPLACE}.")


def _same_but_for(
    failed: Mapping[str, str], sessions: SessionRecords, run: Mapping[str, Any]
) -> bool:
    ours, theirs = (
        {name: token for name, token in record.by_name.items() if name not in failed}
        for record in (sessions, SessionRecords(**run["sessions"]))
    )
    return ours == theirs


def advice(release: Release) -> str:
    """Say how to get a whole fit, where a stored one lacks blocks."""
    if not release.is_older:
        return "Run the same fit again to finish it."
    return (
        f"It has format {release.format}, which cannot be mixed with this release's "
        f"results; finish it with xfme {release.version}, {REPLACE}."
    )
