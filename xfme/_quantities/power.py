"""Periodograms of labelled series, and the attributes that describe how they were made."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, check_number, public
from xfme._inputs.chunks import DEFAULT_MEMORY, block_values, fit_chunks
from xfme._inputs.clock import PER_SAMPLE, Clock, read_clock
from xfme._inputs.dimensions import find_dim, pick_variable, real_values
from xfme._inputs.labels import carried_coords, keeps_habits
from xfme._quantities.kernels.fourier import (
    Detrend,
    Periodogram,
    Taper,
    Tapering,
    half_bandwidth,
    working_dtype,
)

LOG_PERIODOGRAM = "log-periodogram"
SPECTRUM_ATTRS = ("taper", "n_tapers", "detrend", "fs", "n_samples")


class Series(NamedTuple):
    """Series with time last and increasing, and the periodogram to take of them."""

    x: xr.DataArray
    periodogram: Periodogram
    unit: str  # of frequency

    @property
    def frequency(self) -> xr.Variable:
        attrs = {"long_name": "frequency", "units": self.unit}
        return xr.Variable("frequency", self.periodogram.frequency, attrs)

    def attrs(self, log: bool = True) -> dict[str, Any]:
        periodogram = self.periodogram
        signal = str(self.x.attrs.get("units", "")).strip()
        squared = f"{signal}^2" if signal.isalnum() else f"({signal})^2" if signal else "1"
        per = {"Hz": "Hz", PER_SAMPLE: "(cycle/sample)"}.get(self.unit, f"({self.unit})")
        taper = periodogram.taper
        return {
            "units": f"log({squared}/{per})" if log else f"{squared}/{per}",
            "quantity": LOG_PERIODOGRAM if log else "periodogram",
            "taper": taper if isinstance(taper, str) else json.dumps(taper, default=float),
            "n_tapers": periodogram.n_tapers,
            "detrend": periodogram.detrend or "none",
            "fs": periodogram.fs,
            "n_samples": periodogram.n_samples,
        }


@public
@keeps_habits
def periodogram(
    x: xr.DataArray | xr.Dataset,
    *,
    time: str | None = None,
    fs: float | None = None,
    taper: Taper | None = None,
    n_tapers: int | None = None,
    bandwidth: float | None = None,
    detrend: Detrend = "constant",
    fmin: float | None = None,
    fmax: float | None = None,
    log: bool = True,
) -> xr.DataArray:
    """Take each series' periodogram, on the Fourier bins strictly between 0 and Nyquist.

    Parameters
    ----------
    x
        Real series, with any other dimensions.
    time
        The time dimension, if its name is not a usual one.
    fs
        The sampling rate, if the time coordinate or an attribute does not give it.
    taper
        A window of `scipy.signal.get_window`, such as `"hann"` or `("tukey", 0.25)`, or the
        multitapers `"dpss"` and `"sine"`. `("dpss", nw)` sets the half bandwidth, which is
        otherwise `(n_tapers + 1) / 2`. The default is `"hann"`, or `"dpss"` if several tapers
        or a bandwidth are asked for.
    n_tapers
        How many multitapers to average; 3 unless given or set by the bandwidth.
    bandwidth
        The full width in Hz over which DPSS tapers smooth. As in MNE, the tapers that have nine
        tenths of their energy within it are used.
    detrend
        What to remove from each series: `"constant"`, `"linear"`, or `False` for nothing.
    fmin, fmax
        The range of frequencies to keep, ends included.
    log
        Whether to take the natural log. It is corrected for the bias of a log, and for the
        power that detrending takes from the lowest bins. Without it, the result is SciPy's.

    Returns
    -------
    xarray.DataArray
        The one-sided density along `frequency`. It is NaN for a series with a NaN or an
        infinity, and so is the log for a constant one.

    See Also
    --------
    spectrogram : The same in sliding windows.
    scipy.signal.periodogram : The density for a single taper, without the log.

    Notes
    -----
    The mean of K tapered periodograms is about the spectrum times a chi-square with 2K degrees of
    freedom, over 2K. Its log is therefore too low by `log(K) - digamma(K)`, which is added back,
    and has the variance `trigamma(K)` at every frequency.

    References
    ----------
    Thomson, D. J. (1982). Spectrum estimation and harmonic analysis. Proceedings of the IEEE 70(9),
    1055-1096.

    Riedel, K. S. and Sidorenko, A. (1995). Minimum bias multiple taper spectral estimation. IEEE
    Transactions on Signal Processing 43(1), 188-195.

    Examples
    --------
    >>> x = xfme.simulate(n_replicates=8, n_samples=256, fs=128.0).signal
    >>> dict(x.fme.periodogram(fmin=2, fmax=40).sizes)
    {'replicate': 8, 'frequency': 77}
    """
    check_choice("log", log, (True, False))
    x = real_values(pick_variable(x, along=time, continuous=True))
    spectrum = SpectrumOptions(fs, Tapering(taper, n_tapers, bandwidth), detrend, fmin, fmax)
    series = read_series(x, find_dim(x, "time", time), spectrum)
    frequency = series.frequency
    values = map_last_axis(partial(series.periodogram, log=log), series.x, frequency.size)
    coords = carried_coords(x, str(series.x.dims[-1]), ["frequency"]) | {"frequency": frequency}
    attrs = series.attrs(log) | {"long_name": ("log " if log else "") + "power spectral density"}
    return xr.DataArray(values, coords, (*series.x.dims[:-1], "frequency"), x.name, attrs)


class SpectrumOptions(NamedTuple):
    """A request for periodograms."""

    fs: float | None
    tapering: Tapering
    detrend: Detrend
    fmin: float | None
    fmax: float | None
    first_bin: int = 1
    least_bins: int = 1
    most_bins: float = np.inf
    memory: int | str = DEFAULT_MEMORY

    @property
    def least_samples(self) -> int:
        return 2 * (self.least_bins + self.first_bin) - 1

    def periodogram(self, n_samples: int, fs: float) -> Periodogram:
        """Check the request against series of this length."""
        check_choice("detrend", self.detrend, ("constant", "linear", False, None))
        bins = np.arange(self.first_bin, (n_samples + 1) // 2)
        bins = bins[in_range(bins * fs / n_samples, self.fmin, self.fmax, self.least_bins)]
        if len(bins) > self.most_bins:
            raise XfmeError(
                f"A fit takes curves of at most {self.most_bins} points, not {len(bins)}; change "
                "the range with fmin= and fmax=, or the length of the replicates."
            )
        taper, count = self.tapering.resolve(n_samples, fs)
        return Periodogram(
            n_samples, fs, taper, count, self.detrend, int(bins[0]), int(bins[-1]) + 1
        )


def in_order(x: xr.DataArray, dim: str, spectrum: SpectrumOptions) -> tuple[xr.DataArray, Clock]:
    """The series with time last and increasing, and their clock."""
    if (n_samples := x.sizes[dim]) < spectrum.least_samples:
        raise XfmeError(
            f"{dim!r} has {n_samples} samples; at least {spectrum.least_samples} are needed."
        )
    block_values(spectrum.memory, working_dtype(x.dtype).itemsize, n_samples)
    clock = read_clock(x, dim, spectrum.fs)
    x = x.isel({dim: slice(None, None, -1)}) if clock.descending else x
    return x.transpose(..., dim), clock


def read_series(x: xr.DataArray, dim: str, spectrum: SpectrumOptions) -> Series:
    """Check a request for periodograms against the series."""
    x, clock = in_order(x, dim, spectrum)
    return Series(x, spectrum.periodogram(x.sizes[dim], clock.fs), clock.unit)


def in_range(frequency: Array, fmin: float | None, fmax: float | None, least: int) -> Array:
    """The positions of the frequencies from `fmin` to `fmax`, allowing for rounding."""
    low = -np.inf if fmin is None or fmin == -np.inf else check_number("fmin", fmin)
    high = np.inf if fmax is None or fmax == np.inf else check_number("fmax", fmax)
    slack = 1e-9 * np.abs(frequency).max()
    inside = np.flatnonzero((frequency >= low - slack) & (frequency <= high + slack))
    if len(inside) < least:
        raise XfmeError(
            f"fmin={fmin} to fmax={fmax} holds {len(inside)} frequency bins; put fmin below fmax, "
            f"around at least {least} of the {len(frequency)} from {frequency.min():g} to "
            f"{frequency.max():g}."
        )
    return inside


def stored_taper(attrs: Mapping[Any, Any]) -> Taper:
    """Read back the taper that `Series.attrs` wrote."""
    text = str(attrs["taper"])
    return tuple(json.loads(text)) if text.startswith("[") else text


def taper_bandwidth(attrs: Mapping[Any, Any]) -> float | None:
    """The full width of the multitapers that `Series.attrs` describes, if it has them."""
    if "taper" not in attrs:
        return None
    bins = half_bandwidth(stored_taper(attrs), int(attrs["n_tapers"]))
    return bins and 2 * bins * float(attrs["fs"]) / int(attrs["n_samples"])


def map_last_axis(kernel: Callable[[Array], Array], x: xr.DataArray, size: int) -> Any:
    """Apply a kernel along the last axis. For Dask, other axes are split as that one is joined."""
    dtype = working_dtype(x.dtype)
    if x.chunks is None:
        return kernel(x.values)
    rows = block_values(DEFAULT_MEMORY, dtype.itemsize, x.shape[-1]) // max(x.shape[-1], size)
    chunks = fit_chunks(x.shape[:-1], x.data.chunksize[:-1], max(rows, 1))
    joined = x.data.rechunk((*chunks, -1))
    meta = np.empty((0,) * x.ndim, dtype)
    return joined.map_blocks(kernel, chunks=(*joined.chunks[:-1], (size,)), meta=meta)
