"""Read the sampling rate off a time coordinate or an attribute."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_number
from xfme._inputs.labels import read_labels

PER_SAMPLE = "cycles per sample"

_DAY = 86400.0
_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanosecond",
        1e-6: "us µs μs usec microsecond",
        1e-3: "ms msec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
        _DAY: "d day",
    }.items()
    for name in names.split()
}
_INDEX_UNITS = ("", "1", "sample", "index")
_RATE_ATTRIBUTES = ("samplingrate", "samplerate", "samplingfrequency", "sfreq", "srate", "fs")
_TIME = ("time", "times", "timestamp", "timestamps")
_AGREEMENT = 1e-3
_STEP_TOLERANCE = 0.7  # a missing or repeated stamp is off by a whole step; rounding by less


class Clock(NamedTuple):
    """How a series was sampled."""

    fs: float
    unit: str  # of frequency
    descending: bool


def time_unit(frequency_unit: str) -> str:
    """Return the unit of time whose inverse is this unit of frequency."""
    return {"Hz": "s", PER_SAMPLE: "sample"}.get(frequency_unit, frequency_unit.removeprefix("1/"))


def read_clock(x: xr.DataArray, dim: str, fs: float | None) -> Clock:
    """Take `fs`, else the coordinate's rate, else an attribute's, else one per sample."""
    if fs is not None:
        fs = check_number("fs", fs, low=0)
    x = with_stamps(x, dim)
    try:
        stamps, unit = _stamps(x, dim)
    except XfmeError:
        if fs is None:
            raise
        return Clock(fs, "Hz", False)
    descending = len(stamps) > 1 and bool(np.sum(np.diff(stamps) < 0) > len(stamps) / 2)
    try:
        rate = _rate(-stamps if descending else stamps, dim)
    except XfmeError:
        if fs is None:
            raise
        return Clock(fs, "Hz", descending)
    if unit == PER_SAMPLE:
        if fs is None and (fs := _stated_rate(x, dim)) is not None and rate != 1:
            raise XfmeError(
                f"{dim!r} counts in steps of {1 / rate:g} with no unit, so the sampling-rate "
                f"attribute ({fs:g}) may be out of date; pass fs=, or give {dim!r} units."
            )
        return Clock(1.0, unit, descending) if fs is None else Clock(fs, "Hz", descending)
    if fs is None:
        stated = _stated_rate(x, dim)  # more exact than rounded stamps, unless it is out of date
        if stated and "units" not in x[dim].attrs and abs(stated / rate / 1000 - 1) < _AGREEMENT:
            raise XfmeError(
                f"{dim!r} gives {rate:g} Hz if read as seconds, but an attribute says {stated:g}; "
                f"set its units to 'ms', or pass fs=."
            )
        agrees = stated is not None and abs(stated / rate - 1) < _AGREEMENT
        return Clock(stated if stated and agrees else rate, unit, descending)
    if abs(fs / rate - 1) < _AGREEMENT:
        return Clock(fs, unit, descending)
    warnings.warn(
        f"fs={fs:g} disagrees with the coordinate {dim!r}, which says {rate:g} {unit}; using fs.",
        stacklevel=2,
    )
    return Clock(fs, "Hz", descending)


def with_stamps(x: xr.DataArray, dim: str) -> xr.DataArray:
    """Where `dim` only counts samples, label it with the coordinate that holds their time.

    Where each series has stamps of its own, the first one's stand for all that last as long.
    """
    beside = [name for name in x.coords if dim in x[name].dims and str(name).lower() in _TIME]
    if dim in beside or not beside:
        return x
    stamps = min((x[name].variable for name in beside), key=lambda coord: coord.ndim)
    if stamps.ndim > 1 and not _last_alike(stamps, dim):
        return x
    first = stamps.isel({other: 0 for other in stamps.dims if other != dim})
    return x.drop_vars(beside).assign_coords({dim: (dim, read_labels(first), first.attrs)})


def _last_alike(stamps: xr.Variable, dim: str) -> bool:
    if stamps.dtype.kind not in "iufmM":
        return False
    spans = read_labels(stamps.isel({dim: -1}) - stamps.isel({dim: 0})).ravel()
    with np.errstate(all="ignore"):
        return not np.any(np.abs(spans / spans[0] - 1) > 1 / stamps.sizes[dim] + _AGREEMENT)


def _stamps(x: xr.DataArray, dim: str) -> tuple[Array, str]:
    """Return the time stamps as floats, and the unit of their inverse."""
    if dim not in x.coords or x.sizes[dim] < 2:
        return np.arange(2.0), PER_SAMPLE
    index: Any = x[dim].to_index()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        seconds = np.asarray(pd.to_timedelta(index - index[0]).total_seconds())
        if isinstance(index, pd.DatetimeIndex):  # total_seconds rounds to microseconds
            seconds = np.asarray((index - index[0]) / pd.Timedelta(seconds=1))
        steps = np.abs(np.diff(seconds))
        months = np.asarray(index.year) * 12.0 + np.asarray(index.month)
        month = np.median(steps) / max(np.median(np.abs(np.diff(months))), 1)
        by_months = 29.5 * _DAY < month <= 31 * _DAY and np.ptp(steps) > 0
        return (months / 12, "1/year") if by_months else _scaled(seconds)
    if isinstance(index, pd.TimedeltaIndex):
        return _scaled(np.asarray(index / pd.Timedelta(seconds=1)))
    if getattr(index.dtype, "kind", "O") not in "iuf":
        raise XfmeError(f"The coordinate {dim!r} holds neither numbers nor times; pass fs=.")
    stamps = np.asarray(index, float)
    attrs = x[dim].attrs
    stated = str(attrs.get("units", attrs.get("unit", ""))).split(" since ")[0].strip()
    name = stated.lower() if stated.lower() in _SECONDS else stated.lower().removesuffix("s")
    if name in _SECONDS:
        return _scaled(stamps * _SECONDS[name])
    if name not in _INDEX_UNITS:
        return stamps, f"1/{stated}"
    is_index = bool(name) or np.array_equal(stamps, np.round(stamps), equal_nan=True)
    return stamps, PER_SAMPLE if is_index else "Hz"


def _scaled(seconds: Array) -> tuple[Array, str]:
    daily = np.median(np.abs(np.diff(seconds))) > 0.9 * _DAY
    return (seconds / _DAY, "1/day") if daily else (seconds, "Hz")


def _rate(stamps: Array, dim: str) -> float:
    """Estimate the sampling rate by a line through the stamps, since single steps are rounded."""
    n = len(stamps)
    steps = np.diff(stamps)
    usual = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else np.nan
    ordinary = steps[np.abs(steps - usual) <= 1.01 * usual]
    step = ordinary.mean() if len(ordinary) else np.nan
    if len(uneven := np.flatnonzero(~(np.abs(steps - step) < _STEP_TOLERANCE * step))):
        raise XfmeError(
            f"The coordinate {dim!r} has a missing, repeated or misplaced stamp at position "
            f"{uneven[0] + 1} (a step of {steps[uneven[0]]:g}, not {usual:g}); mend it, or pass "
            "fs= to take the samples as evenly spaced."
        )
    count = np.arange(n) - (n - 1) / 2
    centered = stamps - stamps[0] - np.mean(stamps - stamps[0])
    step = count @ centered / (count @ count)
    offset = np.abs(centered / step - count)
    if offset.max() > max(1, _AGREEMENT * n):
        raise XfmeError(
            f"The coordinate {dim!r} changes its rate: position {offset.argmax()} is "
            f"{offset.max():.1f} samples off an even grid. Resample, or pass fs=."
        )
    # Take the roundest rate that the stamps cannot tell from the fitted one.
    error = 4 * np.sqrt(np.mean(offset**2) / (count @ count))
    tolerance = max(error, min(2 * offset.max() / n, 1e-4), 1e-12)
    rounded = (float(f"{1 / step:.{digits}g}") for digits in range(1, 18))
    return next(rate for rate in rounded if abs(rate * step - 1) <= tolerance)


def _stated_rate(x: xr.DataArray, dim: str) -> float | None:
    """Return the sampling rate that an attribute states, if there is one."""
    attrs = x.attrs | (x[dim].attrs if dim in x.coords else {})
    for name, value in attrs.items():
        if (
            str(name).lower().replace("_", "").replace(" ", "").removesuffix("hz")
            in _RATE_ATTRIBUTES
        ):
            try:
                rate = float(str(np.squeeze(value)).lower().removesuffix("hz"))
            except ValueError:
                rate = np.nan
            if not 0 < rate < np.inf:
                raise XfmeError(f"The attribute {name}={value!r} is not a sampling rate; pass fs=.")
            return rate
    return None
