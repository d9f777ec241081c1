"""Power: the periodograms of labelled series, and the quantity that is their log."""

import decimal
import json
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, check_number, counted, public
from xfme._inputs.chunks import DEFAULT_MEMORY, block_values, fit_chunks
from xfme._inputs.clock import Clock, read_clock, time_unit
from xfme._inputs.containers import Labelled, Transform, Transformed, Variables
from xfme._inputs.dimensions import candidates, find_dim, watched_for_gaps
from xfme._inputs.labels import carried_coords
from xfme._quantities.kernels.fourier import (
    Detrend,
    Periodogram,
    Taper,
    Tapering,
    working_dtype,
)
from xfme._quantities.kernels.noise import Representation, edge_variance, periodogram_noise
from xfme._quantities.quantity import (
    DECIBELS,
    Axis,
    Display,
    Prepared,
    Role,
    Spectral,
    SpectrumOptions,
    per_frequency,
)
from xfme._wavelets.kernels.basis import Basis, GridBasis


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
        density = squared + per_frequency(self.unit)
        taper = periodogram.taper
        return {
            "units": f"log({density})" if log else density,
            "quantity": Power.stored_as if log else "periodogram",
            "taper": taper if isinstance(taper, str) else json.dumps(taper, default=float),
            "n_tapers": periodogram.n_tapers,
            "detrend": periodogram.detrend or "none",
            "fs": periodogram.fs,
            "n_samples": periodogram.n_samples,
        }


class Power(Spectral, stored_as="log-periodogram"):
    """The natural log of a spectral density, whose noise is known from the tapers."""

    axes: ClassVar[tuple[Axis, ...]] = (Axis("frequency", Role.FREQUENCY),)
    chosen_by: ClassVar[tuple[str, ...]] = ()
    called = "log_power"
    is_power = True
    noun = "Bias-corrected log-periodograms"

    @classmethod
    def from_series(cls, x: xr.DataArray, options: SpectrumOptions) -> Prepared:
        series = read_series(x, str(x.dims[-1]), options)
        made = replace(series.periodogram, mend_zero_bin=options.mend_zero_bin)
        if options.follows_paper and (made.stop - made.start - 1).bit_count() == 1:
            made = replace(made, stop=made.stop - 1)  # the paper's dyadic range excludes its end
        series = series._replace(periodogram=made)
        quantity = cls.described(series.attrs())
        return Prepared(series.x, quantity, {"frequency": series.frequency}, to_curve=made)

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        return self._on_grid(prepared, basis, None, with_edges=not follows_paper)

    def _on_grid(
        self, prepared: Prepared, basis: GridBasis, step: int | None, with_edges: bool
    ) -> Representation:
        """Compute the noise in a basis. `step` is the distance between windows, in samples."""
        tapers = self.taper, self.n_tapers
        noise = periodogram_noise(*tapers, self.n_samples, self.stride(prepared.coords), step)
        edges = np.zeros(basis.n)
        if with_edges and np.allclose(self.bin_steps(prepared.coords), 1):
            first = round(prepared.coords["frequency"].values[0] / self.bin_width)
            stop = first + basis.axes[-1].n
            made = Periodogram(self.n_samples, self.fs, *tapers, self.detrend, first, stop)
            edges = edge_variance(made, step, noise, basis)
        dtype = working_dtype(prepared.x.dtype)
        return Representation(
            basis, noise, dtype, prepared.to_curve, prepared.basis is not None, edges
        )

    @property
    def difference_units(self) -> str:
        return "log ratio"

    def display(self, component: str | None = None) -> Display:
        reference = self.units.removeprefix("log(").removesuffix(")").replace("^2", "²")
        reference = reference if reference.startswith("1/") else f"1 {reference}"
        return Display("Power", DECIBELS, f"dB re {reference}", "dB")


@public
def periodogram(
    x: Labelled,
    *,
    variable: Variables = None,
    time: str | None = None,
    fs: float | None = None,
    frequency_units: str | None = None,
    taper: Taper | None = None,
    n_tapers: int | None = None,
    bandwidth: float | None = None,
    detrend: Detrend = "constant",
    fmin: float | None = None,
    fmax: float | None = None,
    log: bool = True,
) -> Transformed:
    """Take each series' periodogram, on the Fourier bins strictly between 0 and Nyquist.

    Parameters
    ----------
    x
        Real series, with any other dimensions, or a Dataset or DataTree of them.
    variable
        The variable to take from a Dataset or from each node, or a list of them; unless given, all
        the numbers along time. A Dataset gives an array if that is one, and not in a list.
    time
        The time dimension, if its name is not a usual one.
    fs
        The sampling rate, if the time coordinate or an attribute does not give it.
    frequency_units
        The unit of the frequencies, such as `"1/day"`, `"1/year"`, `"kHz"` or `"rpm"`. The density
        is per that unit, and `fs`, `bandwidth`, `fmin` and `fmax` are in it. Unless given, it is
        Hz, or `"1/day"` or `"1/year"` for daily or monthly stamps.
    taper
        A window of `scipy.signal.get_window`, such as `"hann"` or `("tukey", 0.25)`, or the
        multitapers `"dpss"` and `"sine"`. `("dpss", nw)` sets the half bandwidth, which is
        otherwise `(n_tapers + 1) / 2`. The default is `"hann"`, or `"dpss"` if several tapers
        or a bandwidth are asked for.
    n_tapers
        How many multitapers to average; 3 unless given or set by the bandwidth.
    bandwidth
        The full width over which DPSS tapers smooth. As in MNE, the tapers that have nine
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
    xarray.DataArray, xarray.Dataset or xarray.DataTree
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
    spectrum = SpectrumOptions(fs, Tapering(taper, n_tapers, bandwidth), detrend, fmin, fmax)
    spectrum = spectrum._replace(frequency_units=frequency_units)
    return Transform.along_time(partial(_periodogram, time, spectrum, log), time)(x, variable)


def _periodogram(
    time: str | None, spectrum: SpectrumOptions, log: bool, x: xr.DataArray
) -> xr.DataArray:
    series = read_series(x, find_dim(x, "time", time), spectrum)
    frequency = series.frequency
    values = map_last_axis(
        partial(series.periodogram, log=log), series.x, frequency.size, is_series=True
    )
    coords = carried_coords(x, str(series.x.dims[-1]), ["frequency"]) | {"frequency": frequency}
    attrs = series.attrs(log) | {"long_name": ("log " if log else "") + "power spectral density"}
    return xr.DataArray(values, coords, (*series.x.dims[:-1], "frequency"), x.name, attrs)


def checked_periodogram(options: SpectrumOptions, n_samples: int, clock: Clock) -> Periodogram:
    """Check the options against series of this length, and return the periodogram to take."""
    check_choice("detrend", options.detrend, ("constant", "linear", False, None))
    bins = np.arange(options.first_bin, (n_samples + 1) // 2)
    fs = clock.fs
    frequency = bins * fs / n_samples
    least = options.least_bins
    bins = bins[in_range(frequency, options.fmin, options.fmax, least, clock.unit, fs)]
    if len(bins) > options.most_bins:
        raise XfmeError(
            f"A fit takes curves of at most {options.most_bins} points, not {len(bins)}; change "
            "the range with fmin= and fmax=, or the length of the replicates."
        )
    taper, count = options.tapering.resolve(n_samples, fs, clock.unit)
    return Periodogram(
        n_samples, fs, taper, count, options.detrend, int(bins[0]), int(bins[-1]) + 1
    )


def in_order(x: xr.DataArray, dim: str, spectrum: SpectrumOptions) -> tuple[xr.DataArray, Clock]:
    """The series with time last and increasing, and their clock."""
    if (n_samples := x.sizes[dim]) < spectrum.least_samples:
        raise XfmeError(
            f"{dim!r} has {n_samples} samples; at least {spectrum.least_samples} are needed."
        )
    block_values(spectrum.memory, working_dtype(x.dtype).itemsize, n_samples)
    clock = read_clock(x, dim, spectrum.fs, spectrum.frequency_units)
    x = x.isel({dim: slice(None, None, -1)}) if clock.descending else x
    return x.transpose(..., dim), clock


def read_series(x: xr.DataArray, dim: str, spectrum: SpectrumOptions) -> Series:
    """Check a request for periodograms against the series."""
    x, clock = in_order(x, dim, spectrum)
    return Series(x, checked_periodogram(spectrum, x.sizes[dim], clock), clock.unit)


def in_range(
    frequency: Array,
    fmin: float | None,
    fmax: float | None,
    least: int,
    unit: str = "",
    fs: float | None = None,
) -> Array:
    """The positions of the frequencies from `fmin` to `fmax`, allowing for rounding.

    `fs` is the rate of the series, if a longer one would have more bins.
    """
    low = -np.inf if fmin is None or fmin == -np.inf else check_number("fmin", fmin)
    high = np.inf if fmax is None or fmax == np.inf else check_number("fmax", fmax)
    slack = 1e-9 * np.abs(frequency).max()
    inside = np.flatnonzero((frequency >= low - slack) & (frequency <= high + slack))
    if len(inside) < least:
        way = _way_to_more_bins(np.sort(frequency), low, high, least, unit, fs)
        raise XfmeError(
            f"fmin={fmin} to fmax={fmax} holds {counted(len(inside), 'frequency bin')}, but needs "
            f"at least {least}; {way}."
        )
    return inside


def _way_to_more_bins(
    frequency: Array, low: float, high: float, least: int, unit: str, fs: float | None
) -> str:
    """Name the nearest range that holds enough bins, and a length at which the given one does."""
    span = f"{frequency[0]:g} to {frequency[-1]:g} {unit}".strip()
    if low > high:
        return f"put fmin below fmax, within {span}"
    if len(frequency) < least:
        return f"there are only {len(frequency)}, from {span}"
    first = min(int(np.searchsorted(frequency, low)), len(frequency) - least)
    # Rounded outwards, so that the range works as it is printed.
    start, stop = (
        float(decimal.Context(4, rounding).create_decimal(f"{frequency[place]:.12g}"))
        for place, rounding in [(first, "ROUND_FLOOR"), (first + least - 1, "ROUND_CEILING")]
    )
    way = f"the bins run from {span}, and the nearest range that works is {start:g} to {stop:g}"
    if fs is not None and (width := min(high, fs / 2) - max(low, 0)) > 0:
        # An open range needs one more step than it has bins, and the lowest bin may be left out.
        count = math.ceil((least + (2 if low <= frequency[0] else high >= fs / 2)) * fs / width)
        length = f"{count / fs:.4g} {time_unit(unit)}".strip()
        way += f"; or take a series or window of {count} samples ({length})"
    return way


def map_last_axis(
    kernel: Callable[[Array], Array], x: xr.DataArray, size: int, is_series: bool = False
) -> Any:
    """Apply a kernel along the last axis. Dask's other chunks are kept, unless they are too large.

    Uneven ones are evened out, since Zarr could not store them.
    """
    dtype = working_dtype(x.dtype)
    replicate = next(iter(candidates(x.dims[:-1], "replicate", None)), None) if is_series else None
    if x.chunks is None:
        return kernel(watched_for_gaps(x, x.values, replicate))
    rows = block_values(DEFAULT_MEMORY, dtype.itemsize, x.shape[-1]) // max(x.shape[-1], size)
    chunks = x.data.chunksize[:-1]
    if math.prod(chunks) > rows:
        chunks = fit_chunks(x.shape[:-1], chunks, max(rows, 1))
    joined = watched_for_gaps(x, x.data.rechunk((*chunks, -1)), replicate)
    meta = np.empty((0,) * x.ndim, dtype)
    return joined.map_blocks(kernel, chunks=(*joined.chunks[:-1], (size,)), meta=meta)
