"""Tapers, and the spectra of whole series, of sliding windows and of Morlet wavelets."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._errors import XfmeError, check_count, check_number

Taper: TypeAlias = str | tuple[Any, ...]
Detrend: TypeAlias = Literal["constant", "linear", False] | None

MOST_TAPERS = 64
MORLET_REACH = 3.0  # in SDs; a wavelet has 0.002% of its energy beyond that
_MORLET_SUPPORT = 5.0  # in SDs, as in MNE
_MULTITAPERS = ("dpss", "sine")
_MOST_TAPER_VALUES = 2**24  # in all the tapers together
_LEAST_CONCENTRATION = 0.9  # of a DPSS taper's energy, within the bandwidth

_LEAST_POWER_SHARE = 0.01  # a bin that detrending all but empties is not inflated without bound
_NUMERICAL_ZERO = 1e-8  # zero-frequency power, relative to the median power, of demeaned data
_CACHED_SAMPLES = 2**17  # a piece of this size stays in the processor's cache
_COPIED_SAMPLES = 2**19  # overlapping windows are copied out in pieces of about this size


class Tapering(NamedTuple):
    """A request for tapers, as the user gave it."""

    taper: Taper | None
    n_tapers: int | None
    bandwidth: float | None
    single: str = "hann"  # the taper if none is asked for
    family_size: int = 3

    def resolve(self, n_samples: int, fs: float, unit: str = "Hz") -> tuple[Taper, int]:
        """Check the request, and return the taper and the number of tapers."""
        taper = tuple(self.taper) if isinstance(self.taper, list) else self.taper
        count = None if self.n_tapers is None else check_count("n_tapers", self.n_tapers)
        most = max(1, min(MOST_TAPERS, n_samples // 4, _MOST_TAPER_VALUES // n_samples))
        if self.bandwidth is not None:
            taper, count = self._by_bandwidth(n_samples, fs, most, unit)
        elif taper is None:
            taper = "dpss" if count and count > 1 else self.single
        parts = taper if isinstance(taper, tuple) else (taper,)
        if not parts or not isinstance(parts[0], str) or not all(map(np.isscalar, parts)):
            raise _unknown_taper(taper)
        is_family = parts[0] in _MULTITAPERS
        count = count or (self.family_size if is_family else 1)
        if count > 1 and not is_family:
            raise XfmeError(f"n_tapers={count} needs taper='dpss' or 'sine', not {taper!r}.")
        if count > most:
            raise XfmeError(
                f"n_tapers={count} is too many for {n_samples} samples; at most {most}."
            )
        get_tapers(taper, count, n_samples)
        return taper, count

    def _by_bandwidth(self, n_samples: int, fs: float, most: int, unit: str) -> tuple[Taper, int]:
        """Return the DPSS family and the number of tapers that suit a bandwidth."""
        if self.taper not in (None, "dpss"):
            raise XfmeError(f"bandwidth= sets DPSS tapers, so it cannot go with {self.taper!r}.")
        bins = round(check_number("bandwidth", self.bandwidth, low=0) * n_samples / fs, 9)
        least = self.n_tapers or 1
        widest = n_samples / 2 if self.n_tapers else most + 1
        if not least <= bins <= widest:
            tapers = f" and {least} tapers" if least > 1 else ""
            raise XfmeError(
                f"bandwidth={self.bandwidth:g} does not suit {n_samples} samples"
                f"{tapers}; use {least * fs / n_samples:.4g} to "
                f"{widest * fs / n_samples:.4g} {unit}."
            )
        if self.n_tapers:
            return ("dpss", bins / 2), self.n_tapers
        _, inside = scipy.signal.windows.dpss(n_samples, bins / 2, int(bins), return_ratios=True)
        return ("dpss", bins / 2), max(int(np.sum(inside > _LEAST_CONCENTRATION)), 1)


def half_bandwidth(taper: Taper, n_tapers: int) -> float | None:
    """Return a multitaper family's half-bandwidth in Fourier bins; None for a single taper."""
    name, *parameters = taper if isinstance(taper, tuple) else (taper,)
    return float(next(iter(parameters), (n_tapers + 1) / 2)) if name in _MULTITAPERS else None


@lru_cache(maxsize=16)
def get_tapers(taper: Taper, n_tapers: int, n_samples: int) -> Array:
    """Return tapers of unit energy as rows."""
    name, *parameters = taper if isinstance(taper, tuple) else (taper,)
    try:
        if name == "dpss":
            (half_width,) = parameters or [half_bandwidth(taper, n_tapers)]
            tapers = scipy.signal.windows.dpss(n_samples, half_width, n_tapers)
        elif name == "sine" and not parameters:
            orders = np.arange(1, n_tapers + 1)
            steps = np.arange(1, n_samples + 1)
            tapers = np.sin(np.pi * np.outer(orders, steps) / (n_samples + 1))
        elif taper == "hann":  # the default is spared the second that scipy.signal takes to load
            tapers = np.sin(np.pi * np.arange(n_samples)[None] / n_samples) ** 2
        else:
            tapers = scipy.signal.get_window(taper, n_samples)[None]
    except (ValueError, TypeError) as error:
        raise _unknown_taper(taper) from error
    return tapers / np.linalg.norm(tapers, axis=1, keepdims=True)


def _unknown_taper(taper: object) -> XfmeError:
    """Build the error for a taper that does not exist."""
    return XfmeError(
        f"taper={taper!r} is unknown; use 'hann', 'boxcar', 'hamming', ('tukey', 0.25) or another "
        "window of scipy.signal.get_window, or the multitapers 'dpss' and 'sine'."
    )


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return float32 if it holds values of this type exactly, and else float64."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


@dataclass(frozen=True)
class Periodogram:
    """How series of `n_samples` become spectra on the Fourier bins `start` to `stop - 1`."""

    n_samples: int
    fs: float
    taper: Taper
    n_tapers: int
    detrend: Detrend
    start: int
    stop: int
    mend_zero_bin: bool = True  # a numerically empty bin 0 takes the value of bin 1

    @property
    def frequency(self) -> Array:
        """The frequency of each bin that is kept, in the unit of `fs`."""
        return np.arange(self.start, self.stop) * self.fs / self.n_samples

    @property
    def shape(self) -> tuple[int]:
        """The number of frequencies."""
        return (self.stop - self.start,)

    @property
    def tapers(self) -> Array:
        """The tapers, as rows of unit energy."""
        return get_tapers(self.taper, self.n_tapers, self.n_samples)

    def __call__(self, series: Array, log: bool = True) -> Array:
        """Return the one-sided density, or its unbiased log, along the last axis.

        A series with a NaN or an infinity gives NaN. So does the log of a constant one.
        """
        flat = series.reshape(-1, self.n_samples)
        dtype = working_dtype(series.dtype)
        out = np.empty((len(flat), self.stop - self.start), dtype)
        tapers = self.tapers.astype(dtype)
        correction = _log_correction(self).astype(dtype)
        step = max(1, _CACHED_SAMPLES // self.n_samples)
        with np.errstate(all="ignore"):
            for first in range(0, len(flat), step):
                piece, scale, varies = self.standardized(flat[first : first + step], dtype)
                target = out[first : first + step]
                self._power(piece, tapers, target)
                if log:
                    target += np.finfo(dtype).eps ** 2 / 1e4  # below rounding error; spares log(0)
                    np.log(target, out=target)
                    target += correction
                    target += np.where(varies, 2 * np.log(scale), np.nan).astype(dtype)
                else:
                    target *= scale**2 * (2 / self.fs / self.n_tapers)
        return out.reshape(*series.shape[:-1], out.shape[-1])

    def amplitudes(self, series: Array) -> Array:
        """Turn (channel, replicate, time) into amplitudes (channel, taper, replicate, bin).

        Each series has an arbitrary scale. One that is constant or not finite gives NaN.
        """
        dtype = working_dtype(series.dtype)
        piece, _, varies = self.standardized(series.reshape(-1, self.n_samples), dtype)
        piece[~varies[:, 0]] = np.nan
        tapered = piece.reshape(series.shape)[:, None] * self.tapers.astype(dtype)[:, None]
        return np.ascontiguousarray(scipy.fft.rfft(tapered)[..., self.start : self.stop])

    def complex_spectra(self, series: Array) -> Array:
        """Turn (replicate, time) into (replicate, bin, taper), whose mean square is the density."""
        dtype = working_dtype(series.dtype)
        piece, scale, _ = self.standardized(series, dtype)
        spectra = scipy.fft.rfft(piece[:, None] * self.tapers.astype(dtype))
        factor = (scale * np.sqrt(2 / self.fs)).astype(dtype)
        return np.asarray(spectra[..., self.start : self.stop].mT * factor[..., None])

    @property
    def trends(self) -> Array:
        """What detrending removes, as orthonormal rows."""
        return _trends(self.n_samples)[: {"constant": 1, "linear": 2}.get(self.detrend or "", 0)]

    def detrended(self, series: Array) -> Array:
        """Remove the mean or the linear trend along the last axis, as `detrend` asks."""
        return series - series @ self.trends.T @ self.trends

    def standardized(self, series: Array, dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
        """Detrend each series, and scale it by a power of two against overflow and underflow.

        Returns the result, the scale, and whether each series varies.
        """
        series = series.astype(dtype, copy=False)
        high = series.max(axis=1, keepdims=True)
        low = series.min(axis=1, keepdims=True)
        # Taking the midrange off first keeps a large offset out of the mean's rounding error.
        center = high / 2 + low / 2 if self.detrend else np.zeros_like(high)
        size = np.maximum(high - center, center - low)
        limit = np.finfo(dtype).maxexp - 2
        scale = np.ldexp(1.0, np.frexp(size)[1].clip(-limit, limit))
        scale[~np.isfinite(size)] = np.nan
        piece = np.subtract(series, center, order="C")
        piece *= (1 / scale).astype(dtype)
        if self.detrend:
            piece -= piece @ np.full((self.n_samples, 1), 1 / self.n_samples, dtype)
        if self.detrend == "linear":
            slope = _trends(self.n_samples)[1].astype(dtype)
            piece -= np.outer(piece @ slope, slope)
        return piece, scale, high > low

    def _power(self, piece: Array, tapers: Array, out: Array) -> None:
        """Write the squared Fourier amplitudes, summed over tapers. `piece` is overwritten."""
        for index, taper in enumerate(tapers):
            tapered = np.multiply(piece, taper, out=piece if len(tapers) == 1 else None)
            parts = scipy.fft.rfft(tapered).view(piece.dtype)
            np.square(parts, out=parts)
            kept = parts[:, 2 * self.start : 2 * self.stop]
            if index == 0:
                np.add(kept[:, ::2], kept[:, 1::2], out=out)
            else:
                out += kept[:, ::2] + kept[:, 1::2]
        if self.start == 0 and self.mend_zero_bin:
            empty = out[:, 0] < _NUMERICAL_ZERO * np.median(out, axis=1)
            out[empty, 0] = out[empty, 1]


def _trends(n_samples: int) -> Array:
    """Return a constant and a linear trend, as orthonormal rows."""
    trends = np.stack([np.ones(n_samples), np.linspace(-1, 1, n_samples)])
    return trends / np.linalg.norm(trends, axis=1, keepdims=True)


@lru_cache(maxsize=16)
def _log_correction(periodogram: Periodogram) -> Array:
    """Return what to add, in each bin, to the log of the power for an unbiased log-density."""
    share = np.ones(periodogram.n_samples // 2 + 1)  # of white noise's power, after detrending
    for trend in periodogram.trends:
        share -= np.mean(np.abs(np.fft.rfft(periodogram.tapers * trend)) ** 2, axis=0)
    share[0] = 1
    share = np.maximum(share[periodogram.start : periodogram.stop], _LEAST_POWER_SHARE)
    return np.log(2 / periodogram.fs / share) - scipy.special.digamma(periodogram.n_tapers)


@dataclass(frozen=True)
class Spectrogram:
    """How series of `n_samples` become the periodograms of windows that start `step` apart."""

    periodogram: Periodogram
    n_samples: int
    step: int

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of windows and of frequencies."""
        made = self.periodogram
        return (self.n_samples - made.n_samples) // self.step + 1, made.stop - made.start

    @property
    def centers(self) -> Array:
        """The centre of each window, in samples from the start of the series."""
        return self.periodogram.n_samples / 2 + self.step * np.arange(self.shape[0])

    def __call__(self, series: Array, log: bool = True) -> Array:
        """Replace the last axis by the windows' spectra, one after another."""
        flat = series.reshape(-1, self.n_samples)
        length = self.periodogram.n_samples
        windows = np.lib.stride_tricks.sliding_window_view(flat, length, axis=1)[:, :: self.step]
        out = np.empty((len(flat), *self.shape), working_dtype(series.dtype))
        n_rows = max(1, _COPIED_SAMPLES // windows[0].size)
        n_windows = _COPIED_SAMPLES // length + 1
        for row in range(0, len(flat), n_rows):
            for first in range(0, self.shape[0], n_windows):
                some = slice(row, row + n_rows), slice(first, first + n_windows)
                out[some] = self.periodogram(windows[some], log)
        return out.reshape(*series.shape[:-1], -1)

    def complex_spectra(self, series: Array) -> Array:
        """Turn (replicate, time) into (replicate, point, taper), one window after another."""
        made = self.periodogram
        windows = np.lib.stride_tricks.sliding_window_view(series, made.n_samples, axis=1)
        spectra = made.complex_spectra(windows[:, :: self.step].reshape(-1, made.n_samples))
        return spectra.reshape(len(series), -1, made.n_tapers)


@dataclass(frozen=True)
class Morlet:
    """How series of `n_samples` become Morlet amplitudes at some samples, `step` apart.

    The samples are those that no wavelet reaches the ends from, within `MORLET_REACH`.
    """

    n_samples: int
    fs: float
    frequencies: tuple[float, ...]
    cycles: tuple[float, ...]
    detrend: Detrend
    step: int = 1

    @property
    def widths(self) -> Array:
        """Each wavelet's standard deviation, in samples."""
        return np.asarray(self.fs * np.divide(self.cycles, self.frequencies) / (2 * np.pi))

    @property
    def reach(self) -> int:
        """The number of samples that are left out at either end."""
        return int(np.ceil(MORLET_REACH * self.widths.max() - 1e-9))

    @property
    def centers(self) -> Array:
        """The samples that are kept. They are multiples of the step, as with MNE's `decim`."""
        first = -(-self.reach // self.step) * self.step
        return np.arange(first, self.n_samples - self.reach, self.step)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of times and of frequencies."""
        return len(self.centers), len(self.frequencies)

    def __call__(self, series: Array, log: bool = True) -> Array:
        """Replace the last axis by the density or its unbiased log, one time after another."""
        flat = series.reshape(-1, self.n_samples)
        dtype = working_dtype(series.dtype)
        out = np.empty((len(flat), *self.shape), dtype)
        n_rows = max(1, _CACHED_SAMPLES // self.n_samples // len(self.frequencies))
        with np.errstate(all="ignore"):
            for rows in (slice(first, first + n_rows) for first in range(0, len(flat), n_rows)):
                amplitudes, scale, varies = self._convolve(flat[rows])
                power = amplitudes.real**2 + amplitudes.imag**2
                if log:
                    power += np.finfo(dtype).eps ** 2 / 1e4  # below rounding error; spares log(0)
                    level = np.where(varies, np.log(2 / self.fs) + 2 * np.log(scale), np.nan)
                    out[rows] = np.log(power) + (level + np.euler_gamma).astype(dtype)[..., None]
                else:
                    out[rows] = power * (scale**2 * 2 / self.fs)[..., None]
        return out.reshape(*series.shape[:-1], -1)

    def complex_spectra(self, series: Array) -> Array:
        """Turn (replicate, time) into (replicate, point, 1), whose square is the density."""
        amplitudes, scale, _ = self._convolve(series)
        factor = (scale * np.sqrt(2 / self.fs)).astype(working_dtype(series.dtype))
        return (amplitudes.reshape(len(series), -1) * factor)[..., None]

    def _convolve(self, series: Array) -> tuple[Array, Array, Array]:
        """Return amplitudes (replicate, time, frequency), their scale, and which series vary.

        Keeping every step-th sample folds the spectrum, so the inverse transforms are short.
        """
        dtype = working_dtype(series.dtype)
        whole = Periodogram(self.n_samples, self.fs, "boxcar", 1, self.detrend, 0, 1)
        piece, scale, varies = whole.standardized(series, dtype)
        wavelets = _folded_wavelets(self, dtype)
        length, step, _ = wavelets.shape
        spectra = scipy.fft.fft(piece, length * step).reshape(-1, step, length)
        folded = np.ascontiguousarray(spectra.transpose(2, 0, 1)) @ wavelets
        kept = scipy.fft.ifft(folded, axis=0, overwrite_x=True)[self.centers // step]
        return kept.swapaxes(0, 1), scale, varies


@lru_cache(maxsize=4)
def _folded_wavelets(morlet: Morlet, dtype: np.dtype[Any]) -> Array:
    """Return the spectra of wavelets of unit energy and no mean, as (bin, fold, frequency)."""
    step = morlet.step
    support = _MORLET_SUPPORT * morlet.widths
    length = scipy.fft.next_fast_len(int(morlet.n_samples + support.max()) // step + 1)
    lag = np.fft.fftfreq(length * step, 1 / (length * step))[:, None]
    turns = 2 * np.pi * np.array(morlet.frequencies) / morlet.fs
    waves = np.exp(1j * turns * lag) - np.exp(-np.square(morlet.cycles) / 2)
    waves *= np.exp(-((lag / morlet.widths) ** 2) / 2) * (np.abs(lag) < support)
    spectra = scipy.fft.fft(waves / np.linalg.norm(waves, axis=0), axis=0) / step
    folded = spectra.reshape(step, length, -1).swapaxes(0, 1)
    return np.ascontiguousarray(folded, np.result_type(dtype, np.complex64))
