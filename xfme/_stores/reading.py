"""Open stored fits, check them, and describe any store.

`xfme fit` writes every chunk but for padding, also one that equals the fill value, and ends each
with Zarr's CRC-32C. So a chunk that is missing is damaged too. A copy that xarray makes omits
chunks, but it also lacks the group by which a store makes that promise.
"""

import contextlib
import json
import math
import os
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from zipfile import is_zipfile

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest

from xfme._arrays import Array
from xfme._errors import XfmeError, first_line, listed
from xfme._inputs.chunks import fit_chunks
from xfme._inputs.labels import storable
from xfme._questions.summary import overview
from xfme._results.kernels.variables import Status
from xfme._results.schema import STORE_ATTRS
from xfme._results.view import FitView, Release
from xfme._sources.fingerprints import digest
from xfme._sources.location import Location
from xfme._sources.open_recording import open_recording
from xfme._sources.readers.formats import find_format, open_tree
from xfme._sources.readers.zarr_and_netcdf import Container, open_store, zipped_store
from xfme._stores.identity import advice
from xfme._stores.layout import ROOT, Grid, Metadata, group_metadata, with_true_names
from xfme._stores.target import Target, consolidated, damage, edition, encoded
from xfme._stores.work import MARKS, SOURCES, TRANSFORMED, Work

_PIECE_BYTES = 2**22, 2**25  # the least and the most of a fit that Dask is to take as one chunk
_CHUNK_KEY = re.compile(r"[^/]+/c(/\d+)*")
_SETTINGS = (
    "method",
    "correlation",
    "formula",
    "groups",
    "items",
    "taper",
    "wavelet",
    "pooled_over",
)
_NEVER_MISSING = ("population", "random_sd", "gls_estimate")


class WholeStore(zarr.storage.WrapperStore[Any]):
    """A store as one root describes it. A missing chunk is an error, unless it is padding."""

    def __init__(self, store: Any, grid: Grid, is_promised: bool = True) -> None:
        super().__init__(store)
        self.grid = grid
        self.is_promised = is_promised

    @property
    def read_only(self) -> bool:
        return True

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key == ROOT:
            return prototype.buffer.from_bytes(encoded(self.grid.root))
        value = await super().get(key, prototype, byte_range)
        if value is None and self._is_needed(key):
            raise ValueError(f"the chunk {key} is missing")
        # A web server that ignores ranges sends the whole of a shard, which format 3 has.
        if value is not None and isinstance(byte_range, SuffixByteRequest):
            return value[-byte_range.suffix :]
        if value is not None and isinstance(byte_range, RangeByteRequest):
            is_whole = len(value) > byte_range.end - byte_range.start
            return value[byte_range.start : byte_range.end] if is_whole else value
        return value

    def _is_needed(self, key: str) -> bool:
        name = key.partition("/")[0]
        if not (self.is_promised and _CHUNK_KEY.fullmatch(key) and name in self.grid.arrays):
            return False
        return name not in self.grid.fields or bool(self.grid.owners(key))


@dataclass(frozen=True)
class _Watch:
    """Tells whether a store still holds the fit that was opened. Zarr would not notice."""

    target: Target
    edition: str | None  # of a store that lists those that it holds
    stamp: object = None  # of any other

    @classmethod
    def of(cls, target: Target, grid: Grid | None) -> "_Watch":
        if grid and edition(grid) in target.editions():
            return cls(target, edition(grid))
        return cls(target, None, cls._stamp(target))

    @staticmethod
    def _stamp(target: Target) -> object:
        place = target.place
        if place and place.is_file():  # one that is remote is read from a copy
            return place.is_local and place.signature()
        roots = (ROOT, ".zattrs")
        times = place and not place.is_web and [(place / name).signature() for name in roots]
        return times, digest(target.read_all(roots))

    def check(self) -> None:
        target = self.target
        if not (
            self.edition in target.editions() if self.edition else self._stamp(target) == self.stamp
        ):
            raise XfmeError(f"The fit at {target} has changed since it was opened; open it again.")

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Check once the values are read, so that no change can come between."""
        try:
            with _refusing_damage(self.target):
                yield
        except Exception:
            self.check()
            raise
        self.check()


def read_fit(target: Target) -> xr.Dataset:
    """Open a complete fit lazily. Reading a part of it that is damaged, or has changed, raises."""
    if unfinished := _unfinished(target):
        raise XfmeError(f"The fit at {target} is {unfinished}")
    target = _unzipped(target)
    grid = target.grid() if target.is_promised() else None
    watch = _Watch.of(target, grid)
    tree = _open_whole(target, grid) if grid else _open(target)
    with contextlib.ExitStack() as opened:
        opened.callback(tree.close)
        release = Release.readable(tree.attrs, str(target))
        if not tree.attrs.get("complete", 1):
            raise XfmeError(f"The fit at {target} is unfinished. {advice(release)}")
        with watch.reading():
            stored = tree.to_dataset()
            reordered = _reordered(stored, grid) if grid else []
        if grid and reordered:
            added = {name: node for name, node in grid.nodes.items() if name not in grid.arrays}
            check_added_arrays(target, added, reordered)
            raise damage(target, f"the labels of {listed(reordered)} are in another order")
        with watch.reading():
            stored = _in_order(stored, grid.record) if grid else stored
            fit = _lazy(with_true_names(stored), watch)
        fit.set_close(opened.pop_all().close)
    if failed := json.loads(fit.attrs.get("run", "{}")).get("failed"):
        fit.attrs["failed_sessions"] = json.dumps(failed, ensure_ascii=False)
    fit.attrs = {name: value for name, value in fit.attrs.items() if name not in STORE_ATTRS}
    return fit


def _open(target: Target) -> xr.DataTree:
    return open_tree(target.place) if target.place else open_store(target.store)


def _unzipped(target: Target) -> Target:
    """The store within an archive, if that promises all its chunks."""
    place = target.place
    if not (place and place.is_local and place.name.lower().endswith(".zip")):
        return target
    if not is_zipfile(place.path):
        return target
    within = Target.of(f"zip://{zipped_store(place.path)}::{place.path}")
    return within if within.is_promised() else target


def _open_whole(target: Target, grid: Grid) -> xr.DataTree:
    """Open the arrays of the root, but no group that a user has added."""
    arrays = {
        name: node for name, node in grid.nodes.items() if "/" not in name and "shape" in node
    }
    root = grid.root | {"consolidated_metadata": consolidated(arrays)}
    try:
        return open_store(WholeStore(target.store, Grid(root)))
    except XfmeError as error:
        if not (target.attrs() or {}).get("complete", 1):
            raise XfmeError(f"The fit at {target} is being updated; open it later.") from error
        raise damage(target, _cause(error.__cause__ or error)) from error


def open_arrays(target: Target, arrays: Mapping[str, Metadata]) -> xr.Dataset:
    """Load some of a store's arrays, whatever state the others are in."""
    root = group_metadata() | {"consolidated_metadata": consolidated(arrays)}
    with open_store(WholeStore(target.store, Grid(root), is_promised=False)) as tree:
        return tree.to_dataset().load().drop_encoding()


def _in_order(stored: xr.Dataset, record: Mapping[str, Any]) -> xr.Dataset:
    """Put the units in the order of a fresh fit. A store has them in their order of arrival."""
    if "order" not in record:
        return stored
    dims = stored["status"].dims
    return stored.isel({dim: at for dim, at in zip(dims, record["order"], strict=True) if at})


def _reordered(stored: xr.Dataset, grid: Grid) -> list[str]:
    """Name the batch dimensions whose labels someone has written back in another order."""
    if "order" not in grid.record:
        return []
    dims = grid.fields["valid"]["dimension_names"]
    labels = dict(zip(dims, grid.record["sessions"]["labels"], strict=False))
    found = {dim: list(map(str, stored[dim].values.tolist())) for dim in labels if dim in stored}
    return [d for d, own in found.items() if own != labels[d] and sorted(own) == sorted(labels[d])]


def reordered_dims(target: Target, grid: Grid) -> list[str]:
    """Likewise, whatever state the store is in. Labels that cannot be read are plain damage."""
    dims = grid.arrays.keys() & grid.fields["valid"]["dimension_names"][:-1]
    with contextlib.suppress(ValueError, RuntimeError):
        return _reordered(open_arrays(target, {dim: grid.arrays[dim] for dim in dims}), grid)
    return []


def check_added_arrays(target: Target, added: Mapping[str, Metadata], dims: list[str]) -> None:
    """Refuse a user's arrays along reordered dimensions: each may have either order."""
    if names := [
        n for n, node in added.items() if set(node.get("dimension_names") or []) & {*dims}
    ]:
        raise XfmeError(
            f"The labels of {listed(dims)} in {target} have been overwritten in another order, and "
            f"mending them could give the values of {listed(names)} to other labels. Load those "
            "with xarray.open_zarr, where what was added last has the right labels, and move their "
            "folders out of the store. Then run the same fit again, and add them in the store's "
            "own order, by .reindex_like(xarray.open_zarr(store))."
        )


def _lazy(stored: xr.Dataset, watch: _Watch) -> xr.Dataset:
    """Shed what ties a fit to its file, so that it saves to any format again, and chunk it."""
    coords = {name: storable(c.compute()) for name, c in stored.coords.variables.items()}
    budget = json.loads(stored.attrs.get("run", "{}")).get("block_bytes", _PIECE_BYTES[1])
    most = min(budget, _PIECE_BYTES[1])
    pieces = _pieces(stored, most) if "status" in stored else {}
    lazy = {}
    for name, variable in stored.data_vars.variables.items():
        n_units = math.prod(variable.sizes.get(dim, 1) for dim in pieces)
        is_whole = variable.nbytes <= n_units * most
        own = {} if is_whole else variable.encoding.get("preferred_chunks", {})
        sizes = {dim: pieces.get(dim, own.get(dim, -1)) for dim in variable.dims}
        reading = {"getitem": partial(_read_part, watch=watch), "name": os.urandom(16).hex()}
        lazy[name] = variable.chunk(sizes, from_array_kwargs=reading)
        lazy[name].encoding = {}
    return xr.Dataset(lazy, coords, stored.attrs)


def _pieces(stored: xr.Dataset, most_bytes: int) -> dict[Hashable, int]:
    """Choose chunks along the batch dimensions: few and large, but one for each core."""
    sizes = stored["status"].sizes
    chunked = [v.encoding.get("preferred_chunks", {}) for v in stored.data_vars.variables.values()]
    least = [
        min(size, min((own[dim] for own in chunked if dim in own), default=1))
        for dim, size in sizes.items()
    ]
    total = sum(variable.nbytes for variable in stored.data_vars.variables.values())
    piece = max(total / (os.cpu_count() or 1), _PIECE_BYTES[0])
    unit = total / stored["status"].size
    units = max(min(math.ceil(piece / unit), int(most_bytes / unit)), math.prod(least))
    return dict(zip(sizes, fit_chunks(list(sizes.values()), least, units, units), strict=True))


def _read_part(array: Any, key: Any, watch: _Watch) -> Array:
    with watch.reading():
        return np.asarray(array[key])


@contextlib.contextmanager
def _refusing_damage(place: object) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:  # as Zarr's codecs and netCDF complain
        raise damage(place, _cause(error)) from error


def _cause(error: BaseException) -> str:
    """Without the bytes of the checksums."""
    return first_line(error).partition(". Stored:")[0]


def damaged_keys(target: Target, is_thorough: bool = True) -> list[str]:
    """List what is missing or corrupt in a store of this format, but for a user's own arrays.

    Unless it `is_thorough`, this reads only the files that are newer than the root.
    """
    grid = target.grid()
    found = [] if target.load_bundle(SOURCES) else [SOURCES]
    suspects = []
    nodes = target.nodes() if is_thorough else {}
    for name, array in grid.arrays.items():
        needed = list(grid.keys(name, grid.filled & ~grid.pending))
        if is_thorough:
            own = nodes.get(name, {})
            is_same = all(own.get(key) == array[key] for key in ("shape", "chunk_grid"))
            found += [] if is_same else [f"{name}/{ROOT}"]
            suspects += needed
        elif name in grid.fields:
            suspects += set(needed) - target.older_than_root(name)
    return found + target.unsound(suspects)


def find_damage(target: Target) -> str | None:
    """Read all of a complete fit, and say what is wrong with it."""
    target = _unzipped(target)
    has_checksums = target.is_promised() and "large" in target.grid().record
    if has_checksums and (keys := damaged_keys(target)):
        return f"missing or corrupt: {listed(keys, most=3)}"
    try:
        with read_fit(target) as fit:
            if has_checksums:
                return None
            fit.count().compute(scheduler="synchronous")
            is_fitted = fit["status"] == Status.OK
            # Without checksums, a lost chunk shows only as a fitted unit without numbers.
            lost = [name for name in _NEVER_MISSING if (fit[name].isnull() & is_fitted).any()]
    except XfmeError as error:
        return first_line(error.__cause__ or error)
    return f"values of {listed(lost)} are missing" if lost else None


def nothing_fitted(fit: xr.Dataset) -> str | None:
    """Say so if no unit has a result."""
    status = np.ravel(fit["status"].values)
    if np.isin(status, [Status.OK, Status.EFFECT_NOT_ESTIMABLE, Status.NOT_CONVERGED]).any():
        return None
    causes = listed([Status(int(code)).name.lower() for code in np.unique(status[status > 0])])
    return (
        f"Nothing could be fitted: every unit has the status {causes}. Replicates that are flat, "
        "hold a NaN or touch a span marked as bad are left out; check the recording."
    )


def failures(failed: Mapping[str, str]) -> str | None:
    """Name the sessions that could not be read, with the first cause."""
    if not failed:
        return None
    name, cause = next(iter(failed.items()))
    which = (
        f"The session {name!r}"
        if len(failed) == 1
        else f"The {len(failed)} sessions {listed(failed)}"
    )
    return (
        f"{which} could not be fitted ({cause.rstrip('.')}). The others are stored; mend or remove "
        "what failed, and run again with update=True (--update)."
    )


def describe(place: Location) -> Iterator[str]:
    """Say what a store holds, and how far it is. A damaged fit is then refused."""
    target = Target.of(place)
    if unfinished := _unfinished(target):
        yield f"{place}: an xfme fit, {unfinished}"
        return
    if not target.is_promised() and (arrays := _recordings(place)) is not None:
        yield f"{place}: not a fit"
        yield from (f"{name}: {array.dtype} ({_sizes(array)})" for name, array in arrays.items())
        return
    if found := find_damage(target):
        yield f"{place}: a damaged xfme fit"
        raise damage(place, found)
    with read_fit(target) as fit:
        view = FitView(fit)
        shown = view.settings_as_text
        yield from filter(
            None,
            [nothing_fitted(fit), failures(json.loads(fit.attrs.get("failed_sessions", "{}")))],
        )
        yield (
            f"{place}: a complete xfme fit, format version {view.release.format}, "
            f"written by xfme {view.release.version}"
        )
        yield f"Sizes: {_sizes(fit['valid'])}, {_sizes(fit['bin_index'])}"
        yield "Settings: " + ", ".join(f"{n}={shown[n]}" for n in _SETTINGS if n in shown)
        yield from overview(fit)
    if work := Work.found_in(target):
        yield f"An update is unfinished, with {_progress(target, work.grid)}; run it again."


def _recordings(place: Location) -> dict[str, xr.DataArray] | None:
    """The arrays of what is no fit, by their paths."""
    if not isinstance(find_format(place), Container):
        x = open_recording(str(place), storage_options=place.options)
        return {f"/{x.name}": x}
    with open_tree(place) as tree:
        if Release.of(tree.attrs):
            Release.readable(tree.attrs, str(place))
            return None
        nodes = {node.path.rstrip("/"): node.data_vars for node in tree.subtree}
        return {f"{path}/{name}": arrays[name] for path, arrays in nodes.items() for name in arrays}


def _unfinished(target: Target) -> str | None:
    """How far a run has come, if one has begun here and left no fit to read, and what to do."""
    place = target.place
    if place and place.is_local and not place.exists():  # it may be netCDF, and come later
        target = Target.of(replace(place, path=f"{place.path}.partial"))
    attrs = target.root().get("attributes", {})
    if "run" not in attrs or (attrs["complete"] and target.place is place):
        return None
    release = Release.readable(attrs, str(place))
    if release.is_older or "large" not in json.loads(attrs["run"]):
        return f"unfinished. {advice(release)}"
    return f"unfinished, with {_progress(target, target.grid())}. {advice(release)}"


def _progress(target: Target, grid: Grid) -> str:
    total = grid.record["tasks"]
    marks = target.keys(MARKS) | target.keys(TRANSFORMED)
    done = sum(not key.endswith(".partial") for key in marks) + np.sum(grid.filled & ~grid.pending)
    return f"{total if grid.is_complete else done} of {total} blocks done"


def _sizes(array: xr.DataArray) -> str:
    return ", ".join(f"{dim} {size}" for dim, size in array.sizes.items())
