"""Convert MNE-Python's Epochs and Raw objects."""

from typing import Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, import_extra, public
from xfme._kernels import Array
from xfme._labelled.inputs.covariates import POSITION
from xfme._labelled.inputs.labels import storable

_CHUNK_VALUES = 2**22
_DEVICE_FRAME = 1
_UNITS = {107: "V", 112: "T", 201: "T/m", 6: "mol", 110: "S", 114: "degC"}  # by FIFF code


@public
def from_mne(instance: Any) -> xr.DataArray:
    """Turn MNE's Epochs or Raw into a labelled recording, in SI units.

    Every channel is kept, with its `channel_type`, its `channel_units` and whether it is `bad`.
    Known positions become `channel_x`, `channel_y` and `channel_z`, in metres in the head's frame.

    Parameters
    ----------
    instance
        Epochs are loaded. They bring their `event` names, their metadata columns, and a
        `condition`, which is the event unless the metadata has such a column. Dropped epochs
        leave gaps in `replicate_position`, which serial correlation respects.
        A Raw stays on disk unless it is preloaded. Its spans annotated as bad become NaN, so
        that `segment` and `fit` leave them out.

    Returns
    -------
    xarray.DataArray
        (channel, replicate, time) for Epochs, and (channel, time) for a Raw.

    Examples
    --------
    >>> import mne
    >>> info = mne.create_info(["Cz", "Oz"], 250.0, "eeg")
    >>> values = np.random.default_rng(0).normal(size=(20, 2, 500))
    >>> xfme.from_mne(mne.EpochsArray(values, info, verbose=False)).shape
    (2, 20, 500)
    """
    mne = import_extra("mne", extra="mne")
    coords: dict[str, xr.Variable] = {}
    if isinstance(instance, mne.BaseEpochs):
        epochs = instance if instance.preload else instance.copy()  # reading drops bad epochs
        with mne.use_log_level("error"):
            values = epochs.get_data(copy=True).transpose(1, 0, 2)
        dims, coords = ["channel", "replicate", "time"], _epoch_coords(epochs)
    elif isinstance(instance, mne.io.BaseRaw):
        dims, values = ["channel", "time"], _raw_values(instance)
    else:
        raise XfmeError(f"from_mne() takes Epochs or Raw, not {type(instance).__name__}.")
    info = instance.info
    units = [_UNITS.get(int(channel["unit"]), "") for channel in info["chs"]]
    types = instance.get_channel_types()
    units = ["" if kind == "stim" else unit for unit, kind in zip(units, types, strict=True)]
    channels = {
        "channel": instance.ch_names,
        "channel_type": types,
        "channel_units": units,
        "bad": [name in info["bads"] for name in instance.ch_names],
    }
    coords |= {name: storable(xr.Variable("channel", labels)) for name, labels in channels.items()}
    coords |= position_coords(_positions(info))
    coords["time"] = xr.Variable("time", instance.times, {"units": "s"})
    attrs: dict[str, Any] = {"sampling_rate": float(info["sfreq"])}
    if len(distinct := set(units) - {""}) == 1:
        attrs["units"] = distinct.pop()
    return xr.DataArray(values, coords, dims, "signal", attrs)


def position_coords(positions: Array) -> dict[str, xr.Variable]:
    """Label positions (channel, 3) in metres, unless none is known."""
    if np.isnan(positions).all():
        return {}
    return {
        f"channel_{axis}": xr.Variable("channel", values, {"units": "m"})
        for axis, values in zip("xyz", positions.T, strict=True)
    }


def _positions(info: Any) -> Array:
    """In the head's frame. MNE writes an unknown position as NaN or as the origin."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]], float)
    positions[~np.isfinite(positions).all(axis=1) | ~positions.any(axis=1)] = np.nan
    if info["dev_head_t"] is not None:
        moved = np.array([channel["coord_frame"] == _DEVICE_FRAME for channel in info["chs"]])
        matrix = info["dev_head_t"]["trans"]
        positions[moved] = positions[moved] @ matrix[:3, :3].T + matrix[:3, 3]
    return positions


def _epoch_coords(epochs: Any) -> dict[str, xr.Variable]:
    names = {code: name for name, code in epochs.event_id.items()}
    events = np.array([names[code] for code in epochs.events[:, 2]], object)
    columns = {"replicate": epochs.selection, POSITION: epochs.selection, "event": events}
    taken = {*columns, "time", "channel", "channel_type", "channel_units", "bad"}
    columns["condition"] = events
    if epochs.metadata is not None:
        for name, column in epochs.metadata.items():
            plain = column.to_numpy(None if isinstance(column.dtype, np.dtype) else object)
            columns[f"metadata_{name}" if name in taken else str(name)] = plain
    return {name: storable(xr.Variable("replicate", values)) for name, values in columns.items()}


def _raw_values(raw: Any) -> Any:
    if raw.preload:
        return _read_raw(raw, 0, raw.n_times)
    import dask
    import dask.array as da

    n_channels, source = len(raw.ch_names), dask.delayed(raw.copy(), traverse=False)
    step = max(1, _CHUNK_VALUES // n_channels)
    spans = [(start, min(start + step, raw.n_times)) for start in range(0, raw.n_times, step)]
    read = dask.delayed(_read_raw)
    parts = [da.from_delayed(read(source, a, b), (n_channels, b - a), float) for a, b in spans]
    return da.concatenate(parts, axis=1)


def _read_raw(raw: Any, start: int, stop: int) -> Array:
    return raw.get_data(start=start, stop=stop, reject_by_annotation="NaN", verbose="error")
