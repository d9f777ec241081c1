"""Read the sampling rate off a time coordinate or an attribute, and convert units of time."""

import datetime
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import MOST_SECONDS, XfmeError, check_number
from xfme._inputs.labels import read_labels

Duration: TypeAlias = float | str | datetime.timedelta | np.timedelta64

PER_SAMPLE = "cycles per sample"
YEAR = "days_in_year"  # the attribute by which a time in numbers remembers its calendar

_HOUR = 3600.0
_DAY = 86400.0
_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nsec nanosecond",
        1e-6: "us µs μs usec microsecond",
        1e-3: "ms msec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        _HOUR: "h hr hour",
        _DAY: "d day",
    }.items()
    for name in names.split()
}
_DAYS_IN_YEAR = 365.25
_CALENDARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_YEARS = {"year": 1, "yr": 1, "y": 1, "month": 1 / 12}
_OFFSETS = {"YS": "year", "YE": "year", "MS": "month", "ME": "month", "W": "week"}  # of pandas
_PERIODS = {  # the unit of time that belongs to a unit of frequency with a name of its own
    "Hz": "s", "kHz": "ms", "MHz": "µs", "GHz": "ns", "mHz": "ks", "µHz": "megasecond",
    "rpm": "min", "cpm": "min", "cph": "h", "cpd": "day", "cpy": "year", PER_SAMPLE: "sample",
}  # fmt: skip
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
    days_in_year: float = _DAYS_IN_YEAR

    def samples(self, name: str, duration: object) -> int:
        """Count the samples in a span. A plain number is in the inverse of the frequency's unit."""
        if not isinstance(duration, str | datetime.timedelta | np.timedelta64):
            return round(check_number(name, duration, 0, MOST_SECONDS) * self.fs)
        if (unit := _seconds_in(time_unit(self.unit), self.days_in_year)) is None:
            raise XfmeError(
                f"{name}={duration!r} is a time, but the rate is in {self.unit}; give a number, "
                "or pass fs= in Hz."
            )
        return round(in_seconds(name, duration, self.days_in_year) / unit * self.fs)

    def to(self, unit: str, dim: str) -> "Clock":
        """Express the rate in another unit of frequency."""
        old, new = (_seconds_in(time_unit(each), self.days_in_year) for each in (self.unit, unit))
        if old and new:  # a rate has been rounded to 12 digits at most
            return self._replace(fs=float(f"{self.fs * new / old:.11g}"), unit=unit)
        if time_unit(unit) == time_unit(self.unit):
            return self._replace(unit=unit)
        raise XfmeError(
            f"{dim!r} gives a rate in {self.unit}, which cannot be converted to frequency_units="
            f"{unit!r}. Use a unit such as 'kHz', 'rpm' or '1/day' with a time that has units, or "
            "pass fs= in your unit."
        )


def time_unit(frequency_unit: str) -> str:
    """Return the unit of time whose inverse is this unit of frequency."""
    plain = re.sub(r"^(1|cycles?)? ?(/|per ) ?|[ ^]?-1$", "", frequency_unit)
    return _PERIODS.get(frequency_unit, plain)


def is_per_time(frequency_unit: str | None) -> bool:
    """Whether a unit of frequency is one of cycles in a known unit of time."""
    is_text = isinstance(frequency_unit, str)
    return is_text and bool(_seconds_in(time_unit(str(frequency_unit)), _DAYS_IN_YEAR))


def in_hertz(frequency_unit: str) -> float:
    """Return the size of a unit of frequency in Hz, or 1 if it is not one of time."""
    return 1 / (_seconds_in(time_unit(frequency_unit), _DAYS_IN_YEAR) or 1)


def in_seconds(name: str, duration: object, days_in_year: float = _DAYS_IN_YEAR) -> float:
    """Read a span of time: a timedelta, text such as "30D" or "1 year", or a number of seconds."""
    return check_number(name, _as_seconds(name, duration, days_in_year), 0, MOST_SECONDS)


def in_time_unit(name: str, moment: object, unit: str) -> float:
    """Read a time before or after 0 along an axis in this unit. A plain number is in it already."""
    if not isinstance(moment, str | datetime.timedelta | np.timedelta64):
        return check_number(name, moment)
    seconds = check_number(name, _as_seconds(name, moment, _DAYS_IN_YEAR))
    if not (size := _seconds_in(unit, _DAYS_IN_YEAR)):
        raise XfmeError(
            f"{name} needs numbers, not {moment!r}, since its axis has no unit of time."
        )
    return seconds / size


def _as_seconds(name: str, duration: object, days_in_year: float) -> object:
    seconds = duration
    if isinstance(duration, np.timedelta64) and np.datetime_data(duration.dtype)[0] in "YM":
        duration = str(duration)  # as in "3 months"
    parts = re.fullmatch(r"(-?\d+\.?\d*|-?\.\d+|) ?([^\W\d]*)", str(duration).strip())
    if isinstance(duration, str) and parts and parts[0]:
        unit = _seconds_in(_OFFSETS.get(parts[2], parts[2] or "s"), days_in_year)
        seconds = unit and float(parts[1] or 1) * unit
    elif isinstance(duration, str | datetime.timedelta | np.timedelta64):
        try:
            seconds = pd.Timedelta(duration) / pd.Timedelta(seconds=1)
        except (ValueError, OverflowError):
            seconds = None
    if seconds is None:
        raise XfmeError(f"{name}={duration!r} is no span of time; write '30D', '12h' or '1 year'.")
    return seconds


def _seconds_in(unit: str, days_in_year: float) -> float | None:
    """Return the length of a unit of time, or None if it is no such unit."""
    known = _SECONDS | {"ks": 1e3, "megasecond": 1e6, "week": 7 * _DAY}
    known |= {name: share * days_in_year * _DAY for name, share in _YEARS.items()}
    return known.get(unit.lower(), known.get(unit.lower().removesuffix("s")))


def read_clock(x: xr.DataArray, dim: str, fs: float | None, unit: str | None = None) -> Clock:
    """Take `fs`, else the coordinate's rate, else an attribute's, else one per sample.

    With a `unit` of frequency, both `fs` and the result are in that unit.
    """
    if fs is not None:
        fs = check_number("fs", fs, low=0)
    is_unit = isinstance(unit, str) and unit.strip() and not _seconds_in(unit, _DAYS_IN_YEAR)
    if unit is not None and not is_unit:
        raise XfmeError(f"frequency_units must be text such as '1/day' or 'kHz', not {unit!r}.")
    x = with_stamps(x, dim)
    days = _days_in_year(x, dim)
    if fs is None:
        own = _own_clock(x, dim)._replace(days_in_year=days)
        if unit is not None:
            _warn_of_seconds(x, dim, own, unit)
        return own if unit is None else own.to(unit, dim)
    given = Clock(fs, unit or "Hz", False, days)
    try:
        stamps, own_unit = _stamps(x, dim)
        given = given._replace(descending=_descends(stamps))
        own = given._replace(fs=_rate(-stamps if given.descending else stamps, dim), unit=own_unit)
        own = own if unit is None else own.to(unit, dim)
    except XfmeError:
        return _beside_uneven_dates(x, dim, given, may_change_unit=unit is None)
    if own_unit == PER_SAMPLE:
        return given
    if abs(fs / own.fs - 1) < _AGREEMENT:
        return own._replace(fs=fs)
    warnings.warn(
        f"fs={fs:g} disagrees with the coordinate {dim!r}, which says {own.fs:g} {own.unit}; "
        "using fs.",
        stacklevel=2,
    )
    return given


def _warn_of_seconds(x: xr.DataArray, dim: str, own: Clock, unit: str) -> None:
    """Warn where seconds are so few for a slow unit that they probably stand for that unit."""
    period = _seconds_in(time_unit(unit), own.days_in_year) or 0
    span = x.sizes[dim] / own.fs
    is_slow = own.unit == "Hz" and period >= _HOUR and not _has_dates(x, dim)
    if is_slow and span < min(_HOUR, period / 20):
        warnings.warn(
            f"{dim!r} is read as {span:g} s at {own.fs:g} Hz, so the frequencies start at "
            f"{period / span:g} {unit}. If the rate is {own.fs:g} {unit}, pass frequency_units= "
            "wherever you pass fs=, as to segment().",
            stacklevel=2,
        )


def _has_dates(x: xr.DataArray, dim: str) -> bool:
    return isinstance(x.indexes.get(dim), pd.DatetimeIndex | pd.PeriodIndex | xr.CFTimeIndex)


def _beside_uneven_dates(x: xr.DataArray, dim: str, given: Clock, may_change_unit: bool) -> Clock:
    """Hold a given rate against the usual step of dates, of which some are missing or repeated."""
    if not _has_dates(x, dim) or x.indexes[dim].isna().any():
        return given
    stamps, unit = _stamps(x, dim)
    steps = np.abs(np.diff(stamps))
    if not steps.any() or not is_per_time(unit) or not is_per_time(given.unit):
        return given
    usual = given._replace(fs=1 / np.median(steps[steps > 0]), unit=unit)
    if may_change_unit and abs(given.fs / usual.fs - 1) < 0.1:
        return given._replace(unit=unit)
    # Stamps in packets have a misleading usual step, and those with long gaps a misleading mean.
    mean = usual._replace(fs=1 / steps.mean())
    ratios = np.array([given.fs / own.to(given.unit, dim).fs for own in (usual, mean)])
    if np.all(ratios > 10) or np.all(ratios < 0.1):
        warnings.warn(
            f"fs={given.fs:g} is read in {given.unit}, but the dates along {dim!r} mostly say "
            f"{usual.fs:g} {unit}; using fs. For another unit, pass frequency_units=.",
            stacklevel=2,
        )
    return given


def _own_clock(x: xr.DataArray, dim: str) -> Clock:
    """Read the rate that the array itself states, by its coordinate or by an attribute."""
    stamps, unit = _stamps(x, dim)
    descending = _descends(stamps)
    rate = _rate(-stamps if descending else stamps, dim, partial(_regrid_advice, x, dim))
    stated = _stated_rate(x, dim)  # more exact than rounded stamps, unless it is out of date
    if unit == PER_SAMPLE:
        if stated is not None and rate != 1:
            raise XfmeError(
                f"{dim!r} counts in steps of {1 / rate:g} with no unit, so the sampling-rate "
                f"attribute ({stated:g}) may be out of date; pass fs=, or give {dim!r} units."
            )
        return Clock(1.0, unit, descending) if stated is None else Clock(stated, "Hz", descending)
    if stated and "units" not in x[dim].attrs and abs(stated / rate / 1000 - 1) < _AGREEMENT:
        raise XfmeError(
            f"{dim!r} gives {rate:g} Hz if read as seconds, but an attribute says {stated:g}; "
            f"set its units to 'ms', or pass fs=."
        )
    agrees = stated is not None and abs(stated / rate - 1) < _AGREEMENT
    return Clock(stated if stated and agrees else rate, unit, descending)


def _descends(stamps: Array) -> bool:
    return len(stamps) > 1 and bool(np.sum(np.diff(stamps) < 0) > len(stamps) / 2)


def _days_in_year(x: xr.DataArray, dim: str) -> float:
    attrs = x[dim].attrs
    calendar = attrs.get("calendar")
    if isinstance(index := x.indexes.get(dim), xr.CFTimeIndex) and len(index):
        calendar = index.calendar
    return float(attrs.get(YEAR, _CALENDARS.get(str(calendar), _DAYS_IN_YEAR)))


def calendar_attrs(clock: Clock) -> dict[str, float]:
    """Return what a time in numbers needs, to keep a calendar whose years are not the usual."""
    return {} if clock.days_in_year == _DAYS_IN_YEAR else {YEAR: clock.days_in_year}


def _regrid_advice(x: xr.DataArray, dim: str) -> str:
    """Name the call that would put dates on an even grid, if some of them are missing."""
    index: Any = x.indexes.get(dim)
    if not isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        return ""
    steps = pd.to_timedelta(index[1:] - index[:-1])
    if not (steps > pd.Timedelta(0)).all() or steps.min() >= pd.Timedelta(days=28):
        return ""
    step = pd.tseries.frequencies.to_offset(steps.min()).freqstr
    return f" To fill the missing dates with NaN, use x.resample({dim}={step!r}).asfreq()."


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


def _rate(stamps: Array, dim: str, regrid: Callable[[], str] = str) -> float:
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
            f"fs= to take the samples as evenly spaced.{regrid()}"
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
