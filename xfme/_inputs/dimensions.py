"""Find an input's variable and dimensions, and check its values for padding and overlap."""

import math
import warnings
from collections.abc import Hashable, Iterable
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed
from xfme._private.xarray import is_loaded

PADDED = "padded"

_ROLE_NAMES = {
    "replicate": ("replicate", "trial", "epoch", "sweep", "segment", "repetition", "rep"),
    "time": ("time", "sample", "timepoint", "timestamp", "t"),
}
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")

_LEAST_RUN = 8  # samples; fewer show neither padding nor overlap
_PADDED_SHARE = 0.05  # of a series, which is constant at one end if it is padded
_OVERLAP_PAIRS = 3  # of neighbouring trials that are compared for overlap
# Gaps draw a warning where they cost a unit this many replicates and more than this share of them,
# though they are at most this share of those replicates' samples.
_LEAST_LOST = 3
_LOST_SHARE = 1 / 8
_GAP_SHARE = 0.05
# More chunks than this, of fewer bytes than this, draw a warning.
_MANY_CHUNKS = 20_000
_SMALL_BYTES = 2**17


def candidates(dims: Iterable[Hashable], role: str, given: str | None) -> list[str]:
    """List the dimensions that could play the role of replicate or time."""
    if given is not None:
        return [str(dim) for dim in dims if dim == given]
    return [str(dim) for dim in dims if str(dim).lower().removesuffix("s") in _ROLE_NAMES[role]]


def find_dim(
    x: xr.DataArray, role: Literal["replicate", "time"], given: str | None, taken: str | None = None
) -> str:
    """Find the one dimension, other than `taken`, that plays the role."""
    found = candidates([dim for dim in x.dims if dim != taken], role, given)
    if len(found) == 1:
        return found[0]
    if found:
        raise XfmeError(
            f"Any of {listed(found)} could be the {role} dimension; choose with {role}=."
        )
    if given is not None:
        raise XfmeError(f"{role}={given!r} is not a free dimension; there are {listed(x.dims)}.")
    hint = ", or cut a continuous recording with .fme.segment()" if role == "replicate" else ""
    raise XfmeError(f"No {role} dimension among {listed(x.dims)}; name it with {role}={hint}.")


def pick_variable(
    x: object,
    variable: Hashable | None = None,
    *,
    replicate: str | None = None,
    along: str | None = None,
    continuous: bool = False,
) -> xr.DataArray:
    """Pick the recording from a Dataset, and give it the Dataset's attributes."""
    if isinstance(x, xr.DataArray):
        if variable is not None and variable != x.name:
            raise XfmeError(f"variable={variable!r} picks from a Dataset, but this is one array.")
        return x
    if not isinstance(x, xr.Dataset):
        raise XfmeError(
            f"Expected an xarray DataArray or Dataset, not {type(x).__name__}; wrap an array as "
            "xarray.DataArray(values, dims=('replicate', 'time')), or use xfme.from_mne()."
        )
    if variable is None:
        if "gls_estimate" in x and "basis_id" in x.coords:
            raise XfmeError("This Dataset is a fit already; pass the recording.")
        found = [
            str(name)
            for name, array in x.data_vars.items()
            if candidates(array.dims, "time", along)
            and (continuous or candidates(array.dims, "replicate", replicate))
        ]
        found = [name for name in found if "frequency" not in x[name].dims] or found
        found = found or [
            str(name)
            for name, array in x.data_vars.items()
            if {"frequency", "coefficient"} & set(array.dims)
            and candidates(array.dims, "replicate", replicate)
        ]
        found = found or [str(name) for name, array in x.items() if "frequency" not in array.dims]
        found = found or [str(name) for name in x.data_vars]
        if len(found) != 1:
            raise XfmeError(
                f"Cannot tell the recording among the variables {listed(found)}; pick one with "
                "variable= (--variable), or by indexing the Dataset."
            )
        variable = found[0]
    if not isinstance(variable, Hashable) or variable not in x.data_vars:
        raise XfmeError(f"variable={variable!r} is unknown; use one of {listed(x.data_vars)}.")
    picked = x[variable].copy(deep=False)
    picked.attrs = x.attrs | picked.attrs
    return picked


def check_dask() -> None:
    """Refuse Dask's experimental arrays, which lack much of the interface of the usual ones."""
    import dask

    if dask.config.get("array.query-planning", False):
        raise XfmeError(
            "Dask's experimental array.query-planning is on, and xfme cannot work with its arrays; "
            "unset it, or DASK_ARRAY__QUERY_PLANNING, and start Python again."
        )


def real_values(x: xr.DataArray) -> xr.DataArray:
    """Refuse what is not a real number, and unpack values that are still packed."""
    if x.chunks:
        check_dask()
    if getattr(x.dtype, "kind", "O") not in "iuf":
        raise XfmeError(f"The values must be real numbers, not {x.dtype}; convert them first.")
    if not all(isinstance(dim, str) for dim in x.dims):
        raise XfmeError(f"Dimension names must be text; rename {listed(x.dims)}.")
    if empty := [dim for dim, size in x.sizes.items() if not size]:
        raise XfmeError(
            f"The array is empty along {listed(empty)}; a fit needs at least 2 replicates of "
            "17 samples, and 1 position along every other dimension."
        )
    if not any(name in x.attrs for name in _PACKING):
        return _with_zeros(x)
    packed = xr.Dataset({"values": x.variable})
    values = xr.decode_cf(packed, decode_times=False, decode_timedelta=False)["values"].variable
    return xr.DataArray(values, coords=x.coords, name=x.name)


def _with_zeros(x: xr.DataArray) -> xr.DataArray:
    """Restore the zeros that xarray has masked in a store of Zarr's format 2, or warn of them.

    That format fills with zero unless told otherwise, and xarray takes this for a missing value.
    """
    stored = x.encoding
    is_format_2 = "compressors" in stored and "serializer" not in stored
    if not is_format_2 or stored.get("_FillValue") != 0 or "missing_value" in stored:
        return x
    if "scale_factor" in stored or "add_offset" in stored:  # packing sets its fill value on purpose
        return x
    if stored.get("dtype", x.dtype).kind in "iu" and (x.chunks or is_loaded(x.variable)):
        return x.fillna(0).drop_encoding()
    warnings.warn(
        "xarray reads every zero in this Zarr store as missing, so replicates with one are left "
        "out; open the store with xfme.open_recording() instead.",
        stacklevel=2,
    )
    return x.drop_encoding()


def is_padded(series: Array) -> Array:
    """Mark the series that begin or end with one value for a twentieth of their length."""
    run = max(_LEAST_RUN, int(_PADDED_SHARE * series.shape[-1]))
    head = series[..., :run]
    tail = series[..., -run:]
    return np.asarray((head == head[..., :1]).all(axis=-1) | (tail == tail[..., :1]).all(axis=-1))


def never_padded(curves: Array) -> Array:
    """Mark no replicate as padded, for input that is curves and so no longer shows it."""
    return np.zeros(curves.shape[:-1], bool)


def watched_for_gaps(x: xr.DataArray | xr.Variable, values: Any, replicate: str | None) -> Any:
    """Return the values of series (..., time), warning of costly gaps once they are computed.

    The blocks of a Dask array must hold whole series.
    """
    if replicate is None:
        return values
    check = partial(warn_of_gaps, str(x.dims[-1]), axis=x.dims.index(replicate))
    if isinstance(values, np.ndarray):
        return check(values, is_whole=True)
    return values.map_blocks(check, meta=np.empty((0,) * values.ndim, values.dtype), token="gaps")


def warn_of_gaps(time: str, series: Array, axis: int = -2, is_whole: bool = False) -> Array:
    """Warn if a few NaNs cost a unit many of its replicates along `axis`, and return the series.

    For a part of the data the warning has no counts, so that Python shows it only once.
    """
    if series.dtype.kind != "f" or not (has_nan := np.isnan(series.max(axis=-1))).any():
        return series
    missing = np.zeros(has_nan.shape, int)
    missing[has_nan] = np.isnan(series[has_nan]).sum(axis=-1)
    is_there = missing < series.shape[-1]  # the others pad a short session
    lost = np.sum(has_nan & is_there, axis % series.ndim)
    gaps = np.sum(missing * is_there, axis % series.ndim)
    is_many = (lost >= _LEAST_LOST) & (lost > _LOST_SHARE * is_there.sum(axis % series.ndim))
    if np.any(is_many & (gaps <= _GAP_SHARE * lost * series.shape[-1])):
        counts = f"{gaps.sum()} missing values cost {lost.sum()} of {is_there.sum()}"
        warnings.warn(
            f"{counts if is_whole else 'A few missing values cost many'} replicates, since one "
            f"with a NaN is left out. To keep them, fill the gaps with x.interpolate_na({time!r}), "
            "best before the recording is cut.",
            stacklevel=2,
        )
    return series


def warn_of_small_chunks(values: Any) -> None:
    """Warn of a Dask array in very many tiny chunks, since each costs a task to read."""
    size = math.prod(values.chunksize) * values.dtype.itemsize
    if values.npartitions > _MANY_CHUNKS and size < _SMALL_BYTES:
        warnings.warn(
            f"The array is in {values.npartitions} chunks of {size} bytes, so scheduling will take "
            "longer than fitting. Open it with larger chunks=, such as one channel with all its "
            "trials, or with xfme.open_recording(), which chooses them.",
            stacklevel=2,
        )


def warn_of_overlap(x: xr.Variable) -> None:
    """Warn if the first trials of the first unit in (..., replicate, sample) share samples."""
    try:
        trials = x[(0,) * (x.ndim - 2)][: _OVERLAP_PAIRS + 1].values
    except (ValueError, RuntimeError, OSError):  # the fit will say that the source is damaged
        return
    shared = [_shared_samples(*pair) for pair in pairwise(trials)]
    if shared and all(shared):
        warnings.warn(
            f"Neighbouring trials overlap by {shared[0]} of their {x.shape[-1]} samples. Their "
            "noise is then shared, so bands and tests are anticonservative; cut them apart.",
            stacklevel=2,
        )


def _shared_samples(earlier: Array, later: Array) -> int:
    """Count the samples that end one series and begin the next; 0 for a periodic series."""
    if len(earlier) <= _LEAST_RUN:
        return 0
    head = later[:_LEAST_RUN]
    in_later = _occurrences(head, later)
    other = _occurrences(head, earlier)
    if len(in_later) != 1 or len(other) != 1 or not other[0] or len(set(head)) < _LEAST_RUN // 2:
        return 0
    count = len(earlier) - int(other[0])
    return count if np.array_equal(earlier[-count:], later[:count]) else 0


def _occurrences(head: Array, series: Array) -> Array:
    starts = np.flatnonzero(series[: len(series) - len(head) + 1] == head[0])
    for offset, value in enumerate(head):
        starts = starts[series[starts + offset] == value]
    return starts
