"""Take some of a recording's channels, against a new reference, without reading it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed
from xfme._inputs.labels import read_labels
from xfme._recordings.continuous import Continuous, FileStamps, Samples, signal_attrs

_ELECTRODES = ("eeg", "ecog", "seeg", "dbs", "")  # an array may give no types
_AVERAGE = ("average",)
_CHUNK_BYTES = "16MiB"

Groups = list[tuple[Array, Array]]  # channels, and those whose mean is taken from them


@dataclass(frozen=True)
class Montage:
    """A choice of channels and a reference, which is formed before any are chosen."""

    channels: tuple[str, ...] = ()  # labels or types
    reference: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.channels or self.reference)

    def of_continuous(self, recording: Continuous) -> Continuous:
        """Apply the montage. A bad span in the reference is bad in all that use it."""
        if not self:
            return recording
        chosen, groups = self._read(recording.coords)
        bad = []
        for span in recording.bad:
            spoilt = [own for own, among in groups if np.isin(among, span.channels).any()]
            places = np.flatnonzero(np.isin(chosen, np.concatenate([span.channels, *spoilt])))
            if len(places) or not span.channels:
                bad.append(span._replace(channels=tuple(places.tolist())))
        coords = {
            k: own.isel(channel=chosen, missing_dims="ignore")
            for k, own in recording.coords.items()
        }
        attrs = recording.attrs
        if "channel_units" in coords:
            attrs = attrs | signal_attrs(recording.fs, coords["channel_units"].values.tolist())
        samples = _Derived(recording.samples, chosen, groups)
        return replace(recording, samples=samples, coords=coords, attrs=attrs, bad=bad)

    def of_array(self, x: xr.DataArray) -> xr.DataArray:
        """Apply the montage to an array with a dimension `channel`."""
        if not self:
            return x
        if "channel" not in x.dims:
            raise XfmeError(
                f"channels= and reference= need a dimension 'channel', not {listed(x.dims)}."
            )
        chosen, groups = self._read({"channel": x["channel"].variable, **x.coords.variables})
        if groups:
            import dask

            chunks: dict[Any, Any] = dict.fromkeys(x.dims, "auto") | {"channel": -1}
            with dask.config.set({"array.chunk-size": _CHUNK_BYTES}):
                values = x.variable.chunk(chunks, name=None if x.chunks else os.urandom(16).hex())
            for members, among in groups:
                uses = xr.Variable("channel", np.isin(np.arange(x.sizes["channel"]), members))
                values = values - values.isel(channel=among).mean("channel", skipna=False).where(
                    uses, 0
                )
            x = x.copy(deep=False, data=values.transpose(*x.dims).data)
        return x.isel(channel=chosen)

    def _read(self, coords: Mapping[Any, xr.Variable]) -> tuple[Array, Groups]:
        """Return the chosen channels' numbers, and the groups that share a reference."""
        labels = read_labels(coords["channel"]).astype(str)
        types, bad = (
            np.broadcast_to(
                read_labels(coords[name])
                if name in coords and coords[name].dims in ((), ("channel",))
                else usual,
                labels.shape,
            )
            for name, usual in (("channel_type", ""), ("bad", 0))
        )
        wanted = _split_names(self.channels, labels)
        is_chosen = np.isin(labels, wanted) | np.isin(types, wanted) | (not wanted)
        if unknown := [name for name in wanted if name not in labels and name not in types]:
            known = listed([*filter(None, dict.fromkeys(types)), *labels.tolist()])
            raise XfmeError(f"channels= names {listed(unknown)}; the types and labels are {known}.")
        names = _split_names(self.reference, labels)
        groups = []
        if self.reference == _AVERAGE:
            is_reference = np.isin(types, _ELECTRODES) & (bad != 1)
        elif unknown := [name for name in names if name not in labels]:
            raise XfmeError(
                f"reference= names {listed(unknown)}; use 'average', or some of "
                f"{listed(labels.tolist())}."
            )
        elif ((is_reference := np.isin(labels, names)) & (bad == 1)).any():
            raise XfmeError(
                f"reference= names a channel that is marked as bad, among {listed(names)}."
            )
        # Named channels serve all the electrodes; they may be typed otherwise, as earlobes are.
        for kind in dict.fromkeys(types[is_reference]) if self.reference == _AVERAGE else []:
            groups.append(
                (np.flatnonzero(types == kind), np.flatnonzero(is_reference & (types == kind)))
            )
        if names and self.reference != _AVERAGE:
            groups.append(
                (np.flatnonzero(np.isin(types, _ELECTRODES)), np.flatnonzero(is_reference))
            )
        if names and not any(len(members) for members, _ in groups):
            raise XfmeError(
                "reference= needs good EEG or intracranial channels, and there are none."
            )
        return np.flatnonzero(is_chosen), groups


def _split_names(names: Sequence[str], labels: Array) -> list[str]:
    """Split each name at its commas, unless it is a channel's label."""
    return [
        part.strip() for name in names for part in ([name] if name in labels else name.split(","))
    ]


@dataclass(frozen=True, eq=False)
class _Derived:
    """Some channels of other samples, each less its reference."""

    whole: Samples
    chosen: Array
    groups: Groups

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chosen), self.whole.shape[1]

    @property
    def chunks(self) -> tuple[int, int]:
        """The least that is worth reading. With a reference, one channel costs as much as all."""
        channels, span = self.whole.chunks
        return (len(self.chosen), min(span, 2**14)) if self.groups else (channels, span)

    @property
    def files(self) -> FileStamps:
        return self.whole.files

    def read(self, channels: Array, start: int, stop: int) -> Array:
        """Read some channels, and their reference in parts that are no larger than they are."""
        selected = self.chosen[channels]
        values = self.whole.read(selected, start, stop)
        for users, among in self.groups:
            step = max((stop - start) * len(selected) // len(among), 1)
            for first in (
                range(start, stop, step) if (rows := np.isin(selected, users)).any() else []
            ):
                mean = self.whole.read(among, first, min(first + step, stop)).mean(axis=0)
                values[rows, first - start : first - start + step] -= mean
        return values
