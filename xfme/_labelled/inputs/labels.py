"""Carry coordinates over in a form that netCDF and both Zarr formats accept."""

import json
import re
import warnings
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._kernels import Array

_MISSING_TEXT = ["", "nan", "NaN", "n/a", "<NA>"]


def carried_coords(
    x: xr.DataArray, drop: str, reserved: Collection[str]
) -> dict[Hashable, xr.Variable]:
    """The coordinates that do not run along `drop`, kept clear of the result's own names."""
    if clash := [dim for dim in x.dims if dim != drop and dim in reserved]:
        raise XfmeError(f"The result needs the name {listed(clash)}; rename that dimension.")
    coords: dict[Hashable, xr.Variable] = {}
    for name, coord in x.coords.variables.items():
        if drop in coord.dims or (
            name in x.dims and isinstance(x.indexes.get(name), pd.MultiIndex)
        ):
            continue
        if name in reserved:
            warnings.warn(
                f"The result needs the name {name!r}; the coordinate is kept as 'input_{name}'.",
                stacklevel=2,
            )
        coords[f"input_{name}" if name in reserved else _file_name(name, x)] = storable(coord)
    return coords


def _file_name(name: Hashable, x: xr.DataArray) -> Hashable:
    """Both formats read a slash as a group, and list coordinates with spaces between them."""
    plain = re.sub(r"[/\s]", "_", str(name))
    while plain != name and plain in x.coords:
        plain += "_"
    return name if name in x.dims else plain


def storable(coord: xr.Variable) -> xr.Variable:
    """Plain numbers, times or text, with plain attributes and no encoding."""
    values = coord.data
    if not isinstance(coord.dtype, np.dtype) or coord.dtype.kind in "OUST":
        values = _plain(read_labels(coord))
    return xr.Variable(coord.dims, values, plain_attrs(coord.attrs))


def read_labels(coord: xr.Variable) -> Array:
    """Load a coordinate here and now. Labels are small, and they decide the result's shape."""
    loaded = coord.to_base_variable().compute(scheduler="synchronous")
    return np.asarray(loaded.data, None if isinstance(loaded.dtype, np.dtype) else object)


def label_series(coord: xr.Variable) -> "pd.Series[Any]":
    """A coordinate's values in one row, with every spelling of a missing one as null."""
    series = pd.Series(_plain(read_labels(coord)).ravel())
    return series if series.dtype.kind in "biufmM" else series.mask(series.isin(_MISSING_TEXT))


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Keep text and numbers, drop None, and write anything else as JSON."""

    def plain(value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, str | int | float) and not isinstance(value, bool):
            return value
        return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value, default=str)

    return {str(name): plain(value) for name, value in attrs.items() if value is not None}


def _plain(values: Array) -> Array:
    """Numbers where all labels are numbers, else text; a missing one is NaN or empty."""
    if values.dtype.kind not in "OUST":
        return values
    flat = values.astype(object).ravel()
    missing = pd.isna(flat)
    kind = pd.api.types.infer_dtype(flat[~missing])
    if kind in ("integer", "boolean") and not missing.any():
        return np.array(flat.tolist()).reshape(values.shape)
    if kind in ("integer", "boolean", "floating", "mixed-integer-float"):
        return np.where(missing, np.nan, flat).astype(float).reshape(values.shape)
    if kind in ("datetime", "datetime64"):
        return pd.to_datetime(flat, utc=True).tz_localize(None).to_numpy().reshape(values.shape)
    if len(flat) and not missing.any() and hasattr(flat[0], "calendar"):  # cftime
        return values
    text = [
        "" if gone else label.decode(errors="replace") if isinstance(label, bytes) else str(label)
        for label, gone in zip(flat, missing, strict=True)
    ]
    return np.array(text, object).reshape(values.shape)
