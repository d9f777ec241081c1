"""Carry an input's names, coordinates, attributes and stacked index over to a result.

They take a form that netCDF and both Zarr formats accept.
"""

import functools
import json
import re
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasMultiIndex

from xfme._arrays import Array
from xfme._errors import XfmeError, listed

P = ParamSpec("P")
R = TypeVar("R", xr.DataArray, xr.Dataset)

CHANNEL_RATE = "channel_rate"
CHANNEL_UNITS = "channel_units"
SET_ASIDE = {"bad": 1, "channel_type": "stim"}  # the labels of bad and of trigger channels

ORIGINAL_NAME = "original_name"  # the attribute of a coordinate that had to be renamed
_ORDER_ATTR = "ordered_levels"  # the attribute that keeps the levels of an ordered Categorical
_TAKEN_BY_STORES = ("zarr.json", "_work")  # names that no coordinate may have
_MISSING_TEXT = ["", "nan", "NaN", "n/a", "<NA>"]

# The attributes by which xfme knows what an object holds. An input's would misdescribe the result.
_OWN_ATTRS = {
    "bandwidth", "boundary", "complete", "correlation", "detrend", "dim", "factor_levels",
    "factor_definitions", "given_spectra", "variable_ranges",
    "failed_sessions", "first_time", "formula", "groups", "is_difference", "items", "length",
    "long_name", "max_scale", "mend_zero_bin", "method", "mirror", "n_samples", "n_tapers",
    "noise", "offset", "outliers", "q", "quantity", "rank", "regions", "resolution", "run",
    "sparsity", "step", "taper", "trial_samples", "units", "wavelet", "window",
}  # fmt: skip
_LOGS = {
    r"\b(db|decibel)|\b[12]0\W*log": np.log(10) / 10,
    r"\b(log[ _]?(10|₁₀)|lg\b|bels?\b|dex\b)": np.log(10),
    r"\blog[ _]?[2₂]": np.log(2),
    r"\b(log|ln\b)": 1.0,
}
_OWN_AFFIXES = {"term", "terms", "outer", "pooled", "dim", "version"}


def natural_logs_in(units: str) -> float | None:
    """Return how many natural logs of power one of these units is, or None if it names no log."""
    return next((size for name, size in _LOGS.items() if re.search(name, units.lower())), None)


def file_names(names: Iterable[Hashable], dims: Collection[Hashable]) -> dict[Hashable, str]:
    """Map each name to a distinct, storable one. A name that is storable stays as it is."""
    plain = {name: _storable_name(str(name), name in dims) for name in names}
    taken = {new for old, new in plain.items() if new == old}
    for old, new in plain.items():
        if new != old:
            while new in taken:
                new += "_"
            taken.add(new)
            plain[old] = new
    return plain


def _storable_name(name: str, is_dim: bool) -> str:
    """Replace the characters of a name that netCDF or Zarr cannot store.

    A slash would open a group. A space would split the list of coordinates, but dimensions are not
    in that list. netCDF wants a word character first, and Zarr keeps two underscores for itself.
    """
    name = re.sub(r"[/\\\x00-\x1f\x7f]|\s$" if is_dim else r"[/\\\x00-\x1f\x7f\s]", "_", name)
    name = re.sub(r"^[^0-9A-Za-z\x80-\U0010ffff]+|^$", "_", name)
    return name + ("_" if name in _TAKEN_BY_STORES else "")


def aliases(coords: Mapping[str, xr.Variable]) -> dict[str, str]:
    """Map each coordinate's name, and the one it had before it was made storable, to its name."""
    earlier = {
        str(coord.attrs[ORIGINAL_NAME]): name
        for name, coord in coords.items()
        if ORIGINAL_NAME in coord.attrs
    }
    return earlier | {name: name for name in coords}


def with_storable_dims(x: xr.DataArray) -> tuple[xr.DataArray, dict[Hashable, str]]:
    """Rename the dimensions that no file could hold, and return their new names too."""
    plain = file_names([*x.dims, *x.coords], x.dims)
    renamed = {dim: plain[dim] for dim in x.dims if plain[dim] != str(dim)}
    x = x.rename(renamed) if renamed else x
    for old, new in renamed.items():
        if new in x.coords:
            x = x.assign_coords({new: x[new].assign_attrs({ORIGINAL_NAME: old}).variable})
    return x, renamed


def carried_coords(
    x: xr.DataArray, drop: str, reserved: Collection[str]
) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that do not run along `drop`, renaming any `reserved` ones."""
    if clash := [dim for dim in x.dims if dim != drop and dim in reserved]:
        raise XfmeError(f"The result needs the name {listed(clash)}; rename that dimension.")
    coords: dict[Hashable, xr.Variable] = {}
    names = file_names(x.coords, x.dims)
    for name, coord in x.coords.variables.items():
        if drop in coord.dims or (
            name in x.dims and isinstance(x.indexes.get(name), pd.MultiIndex)
        ):
            continue
        new = name if name in x.dims else names[name]
        if new in reserved:
            new = f"input_{new}"
            warnings.warn(
                f"The result needs the name {name!r}; the coordinate is kept as {new!r}.",
                stacklevel=2,
            )
        coords[new] = storable(coord)
        if new != name:
            coords[new].attrs.setdefault(ORIGINAL_NAME, str(name))
    return coords


def storable(coord: xr.Variable) -> xr.Variable:
    """Convert a coordinate to numbers, times or text, with plain attributes and no encoding."""
    values = coord.data
    attrs = coord.attrs
    if not isinstance(coord.dtype, np.dtype) or coord.dtype.kind in "OUST":
        values = _plain_labels(read_labels(coord))
    if levels := ordered_levels(coord):
        attrs = attrs | {_ORDER_ATTR: levels}
    return xr.Variable(coord.dims, values, plain_attrs(attrs))


def column_coords(table: pd.DataFrame, dim: str) -> dict[str, xr.Variable]:
    """Convert each column of a table to a storable coordinate along a dimension."""
    coords = {}
    for name, column in table.items():
        is_kept = isinstance(column.dtype, np.dtype | pd.CategoricalDtype)
        values = column.values if is_kept else column.to_numpy(object)
        coords[str(name)] = storable(xr.Variable(dim, values))
    return coords


def ordered_levels(coord: xr.Variable) -> list[Any]:
    """Return the levels of an ordered Categorical, even once it is text; otherwise none."""
    dtype: object = coord.dtype
    if isinstance(dtype, pd.CategoricalDtype) and coord.dtype.ordered:
        return list(_plain_labels(np.asarray(coord.dtype.categories, object)).tolist())
    return list(json.loads(coord.attrs.get(_ORDER_ATTR, "[]")))


def warn_of_variants(name: str, labels: Iterable[object]) -> None:
    """Warn of labels that differ only in case or spaces, which is seldom intended."""
    spellings: dict[str, list[str]] = {}
    for label in dict.fromkeys(labels):
        if isinstance(label, str):
            spellings.setdefault("".join(label.casefold().split()), []).append(label)
    if variants := [label for alike in spellings.values() if len(alike) > 1 for label in alike]:
        warnings.warn(
            f"The labels {listed(variants)} of {name!r} differ only in case or spaces, and are "
            "taken as different; spell them alike if they are the same.",
            stacklevel=2,
        )


def unlike_units(x: xr.DataArray | xr.Dataset) -> str | None:
    """Name a channel whose unit differs between sessions, or return None."""
    if (
        CHANNEL_UNITS not in x.coords
        or x[CHANNEL_UNITS].ndim < 2
        or "channel" not in x[CHANNEL_UNITS].dims
    ):
        return None
    rows = read_labels(x[CHANNEL_UNITS].variable.transpose("channel", ...)).reshape(
        x.sizes["channel"], -1
    )
    for label, units in zip(x["channel"].values.tolist(), rows, strict=True):
        if len(known := {unit for unit in units if isinstance(unit, str) and unit}) > 1:
            return f"the channel {label!r} has the units {listed(sorted(known))}"
    return None


def read_labels(coord: xr.Variable) -> Array:
    """Load a coordinate here and now. Labels are small, and they decide the result's shape."""
    loaded = coord.to_base_variable().compute(scheduler="synchronous")
    return np.asarray(loaded.data, None if isinstance(loaded.dtype, np.dtype) else object)


def label_series(coord: xr.Variable) -> "pd.Series[Any]":
    """Flatten a coordinate's values, and replace each spelling of a missing one by null."""
    series = pd.Series(_plain_labels(read_labels(coord)).ravel())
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


def _plain_labels(values: Array) -> Array:
    """Convert labels to numbers if all are numbers, else to text. Missing ones are NaN or ""."""
    if values.dtype.kind not in "OUST":
        return values
    flat = values.astype(object).ravel()
    missing = pd.isna(flat)
    kind = pd.api.types.infer_dtype(flat[~missing])
    if kind == "string" and not missing.any():
        return np.array(list(map(str, flat)), object).reshape(values.shape)
    if kind in ("integer", "boolean") and not missing.any():
        return np.array(flat.tolist()).reshape(values.shape)
    if kind in ("integer", "boolean", "floating", "mixed-integer-float"):
        return np.where(missing, np.nan, flat).astype(float).reshape(values.shape)
    if kind in ("datetime", "datetime64"):
        return pd.to_datetime(flat, utc=True).tz_localize(None).to_numpy().reshape(values.shape)
    if len(flat) and not missing.any() and hasattr(flat[0], "calendar"):  # cftime
        return values
    text = ["" if gone else _text(label) for label, gone in zip(flat, missing, strict=True)]
    return np.array(text, object).reshape(values.shape)


def _text(label: object) -> str:
    """Write a label as text. A whole number that padding has made a float loses its ".0"."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def keeps_habits(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function so that its result keeps the input's stacked index and `keep_attrs`.

    The function's first argument is the data.
    """

    @functools.wraps(function)
    def keeping(*args: P.args, **kwargs: P.kwargs) -> R:
        result = function(*args, **kwargs)
        given = next(iter(args), kwargs.get("x"))
        if not isinstance(given, xr.DataArray | xr.Dataset):
            return result
        if xr.get_options()["keep_attrs"] is True:
            result = result.assign_attrs(_user_attrs(given.attrs) | result.attrs)
        for index in given.xindexes.get_unique():
            if isinstance(index, PandasMultiIndex | Stacked):
                names = list(map(str, index.index.names))
                if all(name in result.coords and name not in result.xindexes for name in names):
                    result = result.set_xindex(names, Stacked)
        return result

    return keeping


def _user_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes that are the user's own, and not xfme's."""
    return {
        name: value
        for name, value in plain_attrs(attrs).items()
        if name not in _OWN_ATTRS and _OWN_AFFIXES.isdisjoint(name.split("_"))
    }


class Stacked(xr.Index):
    """The index of a stacked dimension. Unlike a MultiIndex, it does not prevent saving."""

    def __init__(self, index: pd.MultiIndex, dim: Hashable) -> None:
        self.index = index
        self.dim = dim

    @classmethod
    def from_variables(cls, variables: Mapping[Any, xr.Variable], *, options: Any) -> Self:
        levels = [variable.values for variable in variables.values()]
        dim = next(iter(variables.values())).dims[0]
        return cls(pd.MultiIndex.from_arrays(levels, names=list(variables)), dim)

    @classmethod
    def concat(
        cls,
        indexes: Sequence[Self],
        dim: Hashable,
        positions: Iterable[Iterable[int]] | None = None,
    ) -> Self:
        first, *rest = (part.index for part in indexes)
        joined: Any = first.append(rest)
        places = [place for part in positions or [] for place in part]
        return cls(joined[np.argsort(places)] if places else joined, dim)

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> Any:
        attrs = {name: variable.attrs for name, variable in (variables or {}).items()}
        return {
            name: xr.Variable(self.dim, self._level(name), attrs.get(name))
            for name in self.index.names
        }

    def _level(self, name: Any) -> Any:
        return np.asarray(self.index.get_level_values(name))

    def to_pandas_index(self) -> pd.MultiIndex:
        return self.index

    def unstack(self) -> Any:
        return PandasMultiIndex(self.index, self.dim).unstack()

    def isel(self, indexers: Mapping[Any, Any]) -> "Stacked | None":
        chosen = indexers[self.dim]
        if getattr(chosen, "dims", (self.dim,)) != (self.dim,):
            return None
        selected = self.index[getattr(chosen, "values", chosen)]
        return Stacked(selected, self.dim) if isinstance(selected, pd.MultiIndex) else None

    def sel(self, labels: dict[Any, Any], **_: Any) -> xr.IndexSelResult:
        """Select by the labels of levels, each a single one or a list."""
        is_chosen = np.all(
            [np.isin(self._level(k), wanted) for k, wanted in labels.items()], axis=0
        )
        if not len(places := np.flatnonzero(is_chosen)):
            raise KeyError(labels)
        is_one = len(places) == 1 and not any(map(np.ndim, labels.values()))
        return xr.IndexSelResult({self.dim: places[0] if is_one else places})

    def equals(self, other: xr.Index, **_: Any) -> bool:
        return isinstance(other, Stacked) and self.index.equals(other.index)

    def rename(self, name_dict: Mapping[Any, Any], dims_dict: Mapping[Any, Any]) -> "Stacked":
        names = [name_dict.get(name, name) for name in self.index.names]
        return Stacked(self.index.set_names(names), dims_dict.get(self.dim, self.dim))
