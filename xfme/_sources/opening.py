"""Open any kind of source as one Dask array, and record a fingerprint of it."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import NoTrialsError, XfmeError, listed, located
from xfme._inputs.dimensions import check_dask, pick_variable
from xfme._inputs.tables import Table, with_table
from xfme._model.options import Options
from xfme._model.sessions import SESSION, SESSION_DIMS, tree_sessions
from xfme._recordings.continuous import Continuous
from xfme._recordings.montage import Montage
from xfme._sources import assembly, bids
from xfme._sources.assembly import Cut, SessionArray
from xfme._sources.finding import SINGLE, FoundRecording, check_apart, find_sources
from xfme._sources.fingerprints import Origins, SessionSource, Witness, recipe, trace
from xfme._sources.location import Location, PathLike, fetching_once, is_store
from xfme._sources.readers.from_mne import from_epochs, from_raw, mne_paths, raw_token
from xfme._sources.readers.reader import Reader, ReadOptions
from xfme._sources.readers.zarr_and_netcdf import (
    Container,
    PresentStore,
    open_container,
    open_store,
)
from xfme._sources.remembering import Memory, from_outline

if TYPE_CHECKING:
    from mne import BaseEpochs
    from mne.io import BaseRaw
    from zarr.abc.store import Store

Labelled: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree
Source: TypeAlias = "PathLike | Sequence[PathLike] | Labelled | BaseRaw | BaseEpochs | Store"


@dataclass
class SourceLoader:
    """Opens one source with the user's options. Its files stay open until `files` is closed."""

    cut: Cut
    montage: Montage
    table: Table | None
    subset: Mapping[str, Sequence[str]]  # of a BIDS folder
    options: Options
    storage_options: dict[str, Any] | None
    targets: Sequence[Location] = ()  # what will be written, and so can be no source
    origins: Origins = field(default_factory=Origins)
    memory: Memory | None = None  # of the stored fit; None if no fit of the source is to be stored
    files: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    _warned: dict[str, list[str]] = field(default_factory=dict)

    @property
    def witness(self) -> Witness:
        return self.origins.witness

    @property
    def is_stored(self) -> bool:
        return self.memory is not None

    def open(self, source: Source) -> xr.DataArray:
        check_dask()
        x = self._open(source)
        if self.table is None:
            return x
        dim = next((dim for dim in SESSION_DIMS if dim in x.dims), SESSION)
        return with_table(x, dim, self.table, self.storage_options)

    def _open(self, source: Source) -> xr.DataArray:
        if is_store(source):
            tree = open_store(source, is_source=True)
            source = tree if tree.children else tree.to_dataset()
        mne = sys.modules.get("mne")
        is_mne = mne is not None and isinstance(source, mne.io.BaseRaw | mne.BaseEpochs)
        if not is_mne and not isinstance(source, Labelled):
            with fetching_once():
                return self._from_files(source)
        if any(self.subset.values()):
            raise XfmeError("task=, subject= and datatype= choose from BIDS; use .sel() on this.")
        sessions = (
            self._from_xarray(source) if isinstance(source, Labelled) else self._from_mne(source)
        )
        return self._join(sessions)

    def _join(self, sessions: dict[str, SessionArray]) -> xr.DataArray:
        if self.is_stored:
            assembly.check_cut(next(iter(sessions.values())).x, self.options)
        assembly.check_events(sessions, self.cut)
        return assembly.join(sessions, self.options)

    def _from_xarray(self, data: Labelled) -> dict[str, SessionArray]:
        sessions = {}
        for name, x in self._arrays(data).items():
            before = self._seen()
            self._trace(name, x)
            origin = str(x.encoding.get("source", data.encoding.get("source", "")))
            if os.path.exists(origin):
                check_apart([Location.of(origin, None)], self.targets)
            sessions[name] = SessionArray(self._cut_array(SessionArray(x)))
            self._note(name, sessions[name], before)
        return sessions

    def _cut_array(self, session: SessionArray) -> xr.DataArray:
        derived = session._replace(x=self.montage.of_array(session.x))
        return assembly.cut_array(derived, self.cut, self.options)

    def _cut_continuous(self, recording: Continuous) -> xr.DataArray:
        derived = self.montage.of_continuous(recording)
        return assembly.cut_continuous(derived, self.cut, self.options.fs_of_files)

    def _seen(self) -> tuple[int, int]:
        return len(self.witness.signed), len(self.witness.recipes)

    def _note(self, name: str, session: SessionArray, before: tuple[int, int]) -> None:
        """Record that a session comes from the files and recipes added since `before`."""
        signed, recipes = map(range, before, self._seen())
        self.origins.opened[name] = SessionSource(
            session.x, signed, recipes, session.array, session.remembered, session.is_single
        )

    def _trace(self, name: str, x: xr.DataArray) -> None:
        if self.is_stored:
            files, is_whole = trace(x)
            check_apart(files, self.targets)
            # Among an unknown function's files may be a log; a store is surely its source.
            self._watch([file for file in files if is_whole or not file.is_file()])
            self.witness.is_blind |= not is_whole
            self.witness.recipes.append(lambda: (name, recipe(x)))

    def _from_mne(self, instance: Any) -> dict[str, SessionArray]:
        paths = [path for path in mne_paths(instance) if os.path.exists(path)]
        check_apart([Location.of(path, None) for path in paths], self.targets)
        if not hasattr(instance, "n_times"):
            return self._from_xarray(from_epochs(instance))
        recording = from_raw(instance)
        marks = recording.breaks, recording.events["sample"].tolist()
        token = raw_token(recording), marks, self.cut, self.options.fs
        if not instance.preload:
            self._watch([Location.of(path, None) for path in instance.filenames if path])
        self.witness.recipes.append(lambda: token)
        names = recording.events["event"].tolist()
        session = SessionArray(self._cut_continuous(recording), (token, self.montage, names))
        self._note(SINGLE, session, (0, 0))
        return {SINGLE: session}

    def _from_files(self, source: Any) -> xr.DataArray:
        memory = self.memory or Memory()
        found = find_sources(
            source, self.subset, self.storage_options, self.targets, memory.recognize
        )
        check_apart(
            [file for recording in found.values() for file in recording.files], self.targets
        )
        sessions: dict[str, SessionArray] = {}
        empty: dict[str, str] = {}
        fields: dict[str, Mapping[str, str]] = {}
        for name, recording in found.items():  # in turn: netCDF cannot be opened in threads
            before = self._seen()
            try:
                with self._collecting_warnings(recording.files[0].name):
                    nodes = self._opened_or_recalled(name, recording, memory)
            except XfmeError as error:
                is_empty = isinstance(error, NoTrialsError)
                (empty if is_empty else self.origins.failed)[name] = str(error)
                is_last = not sessions and name == next(reversed(found))
                if is_last or not (self.is_stored or is_empty):
                    raise
                continue
            paths = {node: f"{name}/{node}".strip("/") for node in nodes}
            for node, path in paths.items():
                sessions[path] = nodes[node]
                fields[path] = recording.labels
                self._note(path, nodes[node], before)
            if self.memory:
                memory.note(recording, paths, self.origins)
        if empty:
            reason = next(iter(empty.values()))
            warnings.warn(f"{listed(empty)}: left out, having no trials ({reason})", stacklevel=4)
        found = {
            n: recording
            for n, recording in found.items()
            if n in sessions or n not in {*self.origins.failed, *empty}
        }
        named = {
            n: recording.files[0] for n, recording in found.items() if _has_entities(recording)
        }
        labels = bids.session_labels(named) if named and set(named) <= set(sessions) else None
        for message, names in self._warned.items():
            warnings.warn(f"{listed(names, most=3)}: {message}", stacklevel=4)
        x = self._join(sessions)
        if any(fields.values()):
            named = pd.DataFrame(fields.values(), list(fields), dtype=object)
            labels = (
                named
                if labels is None
                else named.join(labels.drop(columns=named.columns, errors="ignore"))
            )
        return x if labels is None else assembly.label_sessions(x, labels)

    def _opened_or_recalled(
        self, name: str, found: FoundRecording, memory: Memory
    ) -> dict[str, SessionArray]:
        """Open a recording, unless it is unchanged. If it fails, its stored results will do."""
        entry = memory.entry(place := found.files[0])
        if not entry or name == SINGLE:
            return self._from_file(found)
        if cause := memory.cause(name):
            self._watch(found.files)
        elif memory.is_unchanged(place):
            first = len(self.witness.signed)
            self._watch([replace(place, path=path) for path in entry["paths"]])
            self.witness.known_excerpts |= dict(enumerate(entry["excerpts"], first))
            self.witness.recipes += [partial(copy, known) for known in entry["recipes"]]
        else:
            try:
                return self._from_file(found)
            except NoTrialsError:
                raise
            except XfmeError as error:
                cause = str(error)
        if cause:
            self.origins.failed[name] = f"{cause.rstrip('.')}; its earlier result is kept"
        return {
            node: SessionArray(
                from_outline(outline),
                remembered=entry["tokens"][node],
                is_single=entry["is_single"],
            )
            for node, outline in entry["arrays"].items()
        }

    def _from_file(self, found: FoundRecording) -> dict[str, SessionArray]:
        place = found.files[0]
        token = self._watch(found.files)
        if isinstance(found.format, Reader):
            return {SINGLE: self._from_reader(found.format, found, token)}
        is_folder = found.format is Container.ZARR and place.is_local
        store = PresentStore(place.zarr_store()) if is_folder else None
        tree = self.files.enter_context(open_container(place, found.format, store, is_source=True))
        if "nwb_version" in tree.attrs:
            raise XfmeError(f"{place} is NWB, which is read from HDF5 files that end in .nwb.")
        with located(str(place)):
            arrays = self._arrays(tree if tree.children else tree.to_dataset())
            named = {
                n: SessionArray(x, token and (token, n, x.name, self.cut.events, self.montage))
                for n, x in arrays.items()
            }
            return {
                name: SessionArray(
                    self._cut_array(session),
                    session.token,
                    _array_path(name, session.x) if found.format is Container.ZARR else None,
                    is_single=np.can_cast(session.x.encoding.get("dtype", session.x.dtype), "f4"),
                )
                for name, session in named.items()
            }

    def _from_reader(
        self, reader: Reader, found: FoundRecording, token: list[object]
    ) -> SessionArray:
        place = found.files[0]
        variable = self.options.variable
        recording, name, linked, is_single = reader.open(
            ReadOptions(found.files, variable, bids.is_bids_file(place))
        )
        others = list(linked)
        if reader.has_variables:
            self.witness.recipes.append(lambda: variable)
            token = token and [*token, variable]
        elif variable not in (None, name):
            raise XfmeError(f"{place} holds one recording; leave variable= out.")
        if bids.is_bids_file(place):
            recording, sidecars = bids.with_sidecars(recording, place)
            others += sidecars
        more = self._watch([file for file in others if file not in found.files and not file.is_web])
        with located(str(place)):
            if isinstance(recording, Continuous):
                x = self._cut_continuous(recording)
            else:
                x = self._cut_array(SessionArray(recording))
        return SessionArray(
            x.rename(name),
            token and (token, more, self.cut, self.montage, self.options.fs),
            is_single=is_single,
        )

    def _arrays(self, data: Labelled) -> dict[str, xr.DataArray]:
        options = self.options
        if isinstance(data, xr.DataTree):
            return tree_sessions(data, options)
        picked = pick_variable(
            data,
            options.variable,
            replicate=options.replicate,
            along=options.along,
            continuous=self.cut.segment is not None,
        )
        return {SINGLE: picked}

    def _watch(self, files: Sequence[Location]) -> list[object]:
        """Record the files, and return what identifies their versions; nothing if undated."""
        check_apart(files, self.targets)
        signed = [(str(file), self.witness.watch(file)) for file in files]
        is_dated = all(
            signature and all(stamp for *_, stamp in signature) for _, signature in signed
        )
        return list(signed) if is_dated else []

    @contextlib.contextmanager
    def _collecting_warnings(self, name: str) -> Iterator[None]:
        """Collect what readers warn of, to say each thing once for all the files."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
        for warning in caught:
            if issubclass(warning.category, UserWarning | RuntimeWarning):
                names = self._warned.setdefault(" ".join(str(warning.message).split()), [])
                names += [name] if name not in names else []


def _has_entities(found: FoundRecording) -> bool:
    """Whether a recording is named as in BIDS, as derivatives and the files of DANDI are too."""
    return isinstance(found.format, Reader) and found.files[0].name.startswith("sub-")


def _array_path(node: str, x: xr.DataArray) -> str:
    return "/".join(["", *([] if node in (SINGLE, "root") else [node]), str(x.name)])
