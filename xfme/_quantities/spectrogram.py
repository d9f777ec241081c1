"""Spectra that change within a series."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, listed, public
from xfme._inputs.clock import PER_SAMPLE, Clock, Duration, time_unit, with_stamps
from xfme._inputs.containers import Labelled, Transform, Transformed, Variables
from xfme._inputs.dimensions import find_dim
from xfme._inputs.labels import carried_coords, read_labels
from xfme._quantities.kernels.fourier import (
    Detrend,
    Morlet,
    Periodogram,
    Spectrogram,
    Taper,
    Tapering,
    working_dtype,
)
from xfme._quantities.kernels.noise import Noise, Representation
from xfme._quantities.power import (
    Power,
    Series,
    checked_periodogram,
    in_order,
    map_last_axis,
    read_series,
)
from xfme._quantities.quantity import (
    MORLET,
    MOST_POINTS,
    Axis,
    Coords,
    Prepared,
    Role,
    SpectrumOptions,
    Windows,
    described_by,
)
from xfme._wavelets.kernels.basis import Basis, GridBasis, get_basis, get_product

_STEPS_TO_A_WINDOW = 4
_LEAST_WINDOWS = 4  # of a fit
_CYCLES = 7.0  # as in MNE


class Grid(NamedTuple):
    """Series with time last, the spectra to take of them, and the labels of those."""

    x: xr.DataArray
    transform: Periodogram | Spectrogram | Morlet
    coords: Coords
    attrs: dict[str, Any]


class PowerOverTime(Power, stored_as="log-spectrogram"):
    """The log of a spectral density in windows that slide along each replicate."""

    axes = (Axis("time", Role.TIME), Axis("frequency", Role.FREQUENCY))
    chosen_by: ClassVar[tuple[str, ...]] = ("window",)

    @classmethod
    def from_series(cls, x: xr.DataArray, options: SpectrumOptions) -> Prepared:
        grid = read_grid(x, str(x.dims[-1]), options)
        return Prepared(grid.x, cls.described(grid.attrs), grid.coords, to_curve=grid.transform)

    @classmethod
    def from_curves(cls, x: xr.DataArray, coords: Coords) -> Prepared | None:
        prepared = Power.from_curves(x, coords)
        if prepared is None or "time" not in x.dims:  # a single window is a periodogram
            return prepared
        times = x["time"].values
        steps = np.diff(times)
        if len(times) < _LEAST_WINDOWS or not np.allclose(steps, abs(steps[0])):
            raise XfmeError(
                f"A fit needs at least {_LEAST_WINDOWS} evenly spaced windows, in order."
            )
        attrs = {
            **described_by(x, ["window"]),
            "step": float(steps.mean()),
            "first_time": float(times[0]),
        }
        return prepared._replace(quantity=cls.described({**prepared.quantity.attrs, **attrs}))

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        step = round(self.windows.step * self.fs)
        return self._on_grid(prepared, over_time(prepared, basis), step, with_edges=True)

    @property
    def windows(self) -> Windows:
        return stored_windows(self.attrs)


class MorletPower(PowerOverTime, stored_as="log-scalogram"):
    """The log of the power of Morlet wavelets. Its noise differs by frequency, and is estimated."""

    chosen_by = ("frequencies",)
    has_exact_noise = False
    noun = "Bias-corrected log-spectra"

    @classmethod
    def from_curves(cls, x: xr.DataArray, coords: Coords) -> Prepared | None:
        if "time" not in x.dims or not (prepared := super().from_curves(x, coords)):
            return None
        attrs = {**prepared.quantity.attrs, **described_by(x, ["cycles"])}
        return prepared._replace(quantity=cls.described(attrs))

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        dtype = working_dtype(prepared.x.dtype)
        return Representation(
            over_time(prepared, basis), Noise(((1.0,),)), dtype, prepared.to_curve
        )


def stored_windows(attrs: Mapping[Any, Any]) -> Windows:
    length, step, first = (float(attrs[name]) for name in ("window", "step", "first_time"))
    return Windows(length, step, first)


def over_time(prepared: Prepared, basis: Basis) -> GridBasis:
    """Extend the basis of the frequencies over the times."""
    n_windows = prepared.coords["time"].size
    if n_windows * basis.n > MOST_POINTS:
        raise XfmeError(
            f"A fit takes at most {MOST_POINTS} points, not {n_windows} windows of {basis.n} "
            "bins; use a longer step=, a lower fmax=, or shorter replicates."
        )
    return get_product(get_basis(n_windows, basis.wavelet, "interval"), basis)


@public
def spectrogram(
    x: Labelled,
    *,
    variable: Variables = None,
    window: Duration | None = None,
    step: Duration | None = None,
    frequencies: ArrayLike | None = None,
    cycles: ArrayLike | None = None,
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
    """Take the `periodogram` of windows that slide along each series, or their Morlet power.

    Only windows that lie wholly within the series are taken, as in `scipy.signal.spectrogram`.

    Parameters
    ----------
    x, variable
        As for `periodogram`.
    window
        The length of a window, rounded to whole samples. Its inverse is the distance between
        frequencies. A number is in seconds, or in days where frequencies are in `"1/day"`, and so
        on. It may also be text such as `"7D"`, or a timedelta.
    step
        The distance between windows, likewise; a quarter of a window unless given. For wavelets
        it is then the standard deviation of the shortest.
    frequencies
        Rising frequencies, at which to take Morlet wavelets in place of `window` and the tapers.
        Times at which the longest reaches an end of the series within three standard deviations
        are left out. The density is MNE's power, divided by the sampling rate.
    cycles
        The wavelets' length, as one number or one for each frequency; 7 unless given. As in MNE,
        the standard deviation in time is `cycles / (2 pi frequency)`.
    time, fs, frequency_units, taper, n_tapers, bandwidth, detrend, fmin, fmax, log
        As for `periodogram`, for each window by itself.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or xarray.DataTree
        The one-sided density along `time`, which holds the windows' centres, and `frequency`.

    See Also
    --------
    periodogram : The spectrum of the whole series.
    fit : With `window=`, fits these surfaces.

    Notes
    -----
    Windows that overlap share their noise. A fit allows for that, so a short step costs time but
    does not make tests anticonservative.

    References
    ----------
    Thomson, D. J. (1982). Spectrum estimation and harmonic analysis. Proceedings of the IEEE 70(9),
    1055-1096.

    Examples
    --------
    >>> x = xfme.simulate(n_replicates=8, n_samples=256, fs=128.0).signal
    >>> x.fme.spectrogram(window=1, step=0.5).time.values.tolist()
    [0.5, 1.0, 1.5]
    """
    check_choice("log", log, (True, False))
    if window is None and frequencies is None:
        raise XfmeError(
            "A spectrogram needs the length of its windows, such as window=0.5, or the "
            "frequencies= of Morlet wavelets."
        )
    if cycles is not None and frequencies is None:
        raise XfmeError("cycles= can only be used with frequencies=.")
    spectrum = SpectrumOptions(
        fs, Tapering(taper, n_tapers, bandwidth), detrend, fmin, fmax, window, step
    )
    spectrum = spectrum._replace(
        frequency_units=frequency_units, frequencies=frequencies, cycles=cycles
    )
    return Transform.along_time(partial(_spectrogram, time, spectrum, log), time)(x, variable)


def _spectrogram(
    time: str | None, spectrum: SpectrumOptions, log: bool, x: xr.DataArray
) -> xr.DataArray:
    x, transform, grid, attrs = _sliding(x, find_dim(x, "time", time), spectrum, 1, log)
    shape = transform.shape
    values = map_last_axis(partial(transform, log=log), x, math.prod(shape), is_series=True)
    coords = carried_coords(x, str(x.dims[-1]), ["time", "frequency"]) | grid
    attrs = attrs | {"long_name": ("log " if log else "") + "power spectral density"}
    dims = (*x.dims[:-1], "time", "frequency")
    return xr.DataArray(values.reshape(*x.shape[:-1], *shape), coords, dims, x.name, attrs)


def read_grid(x: xr.DataArray, dim: str, spectrum: SpectrumOptions) -> Grid:
    """Check a fit's request for whole periodograms, windows or wavelets against the series."""
    if spectrum.window is None and spectrum.frequencies is None:
        series = read_series(x, dim, spectrum)
        return Grid(series.x, series.periodogram, {"frequency": series.frequency}, series.attrs())
    grid = _sliding(x, dim, spectrum, _LEAST_WINDOWS, log=True)
    return grid._replace(attrs=grid.attrs | {"first_time": float(grid.coords["time"].values[0])})


def _sliding(x: xr.DataArray, dim: str, spectrum: SpectrumOptions, least: int, log: bool) -> Grid:
    """Check a request for windows or wavelets at so many times or more, and label the result."""
    made: Spectrogram | Morlet
    if spectrum.frequencies is None:
        series, made = _read_windows(x, dim, spectrum, least)
        frequency = series.frequency
        length = series.periodogram.n_samples
        own = {"quantity": PowerOverTime.stored_as if log else "spectrogram"}
    else:
        series, made = _read_wavelets(x, dim, spectrum, least)
        frequency = xr.Variable("frequency", np.array(made.frequencies), series.frequency.attrs)
        length = 2 * made.reach
        own = {"quantity": MorletPower.stored_as if log else "scalogram", "taper": MORLET}
        own["cycles"] = json.dumps(made.cycles)
    fs = series.periodogram.fs
    time = xr.Variable(
        "time",
        (_first_sample(series.x) + made.centers) / fs,
        {"long_name": "centre of the window", "units": time_unit(series.unit)},
    )
    sizes = {"window": length / fs, "trial_samples": made.n_samples, "step": made.step / fs}
    attrs = series.attrs(log) | own | sizes
    return Grid(series.x, made, {"time": time, "frequency": frequency}, attrs)


def _read_wavelets(
    x: xr.DataArray, dim: str, spectrum: SpectrumOptions, least: int
) -> tuple[Series, Morlet]:
    """Check a request for Morlet wavelets at so many times or more against the series."""
    others = {name: getattr(spectrum, name) for name in ("window", "fmin", "fmax")}
    others |= {
        name: getattr(spectrum.tapering, name) for name in ("taper", "n_tapers", "bandwidth")
    }
    if given := [name for name, value in others.items() if value is not None]:
        raise XfmeError(
            f"{listed(given)} cannot go with frequencies=, which sets the range and takes Morlet "
            "wavelets; cycles= sets their length."
        )
    x, clock = in_order(x, dim, spectrum)
    check_choice("detrend", spectrum.detrend, ("constant", "linear", False, None))
    fs = clock.fs
    frequencies = _positive("frequencies", spectrum.frequencies)
    if np.any(np.diff(frequencies) <= 0) or frequencies[-1] >= fs / 2:
        raise XfmeError(
            f"frequencies must rise, and stay below the Nyquist frequency of {fs / 2:g} "
            f"{clock.unit}; they are {listed(frequencies.round(4).tolist())}."
        )
    if len(frequencies) < min(least, 2):
        raise XfmeError("A fit needs at least 2 frequencies; select one of them afterwards.")
    cycles = _positive("cycles", _CYCLES if spectrum.cycles is None else spectrum.cycles)
    if len(cycles) not in (1, len(frequencies)):
        raise XfmeError(
            f"cycles takes one number, or one for each of the {len(frequencies)} frequencies, not "
            f"{len(cycles)}."
        )
    cycles = np.broadcast_to(cycles, frequencies.shape)
    n_samples = x.sizes[dim]
    made = Morlet(
        n_samples, fs, tuple(frequencies.tolist()), tuple(cycles.tolist()), spectrum.detrend
    )
    if made.widths.min() < 1 / 2:
        raise XfmeError(
            f"cycles={cycles[made.widths.argmin()]:g} makes a wavelet shorter than a sample; use "
            "about 3 to 10."
        )
    room = n_samples - 2 * made.reach
    unit = "samples" if clock.unit == PER_SAMPLE else time_unit(clock.unit)
    if room < least:
        longest = made.widths.argmax()
        raise XfmeError(
            f"The wavelet of {cycles[longest]:g} cycles at {frequencies[longest]:g} {clock.unit} "
            f"lasts {2 * made.reach / fs:.3g} {unit}, and the series only {n_samples / fs:g}; use "
            "fewer cycles=, higher frequencies=, or longer replicates."
        )
    most = room // least
    usual = max(min(round(made.widths.min()), most), 1)
    made = replace(made, step=_hop(spectrum.step, clock, usual))
    if made.shape[0] < least:
        raise XfmeError(
            f"step={made.step / fs:g} gives {made.shape[0]} of the {least} times that are needed; "
            f"use at most {most / fs:.4g}."
        )
    whole = Periodogram(n_samples, fs, "boxcar", 1, spectrum.detrend, 0, 1)
    return Series(x, whole, clock.unit), made


def _positive(name: str, given: Any) -> Array:
    """Check one number above 0, or a list of some."""
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not len(values) or not np.all((values > 0) & (values < np.inf)):
        raise XfmeError(f"{name} must be numbers above 0, not {given!r}.")
    return values


def _hop(step: Duration | None, clock: Clock, usual: int) -> int:
    """Return the step in samples."""
    if step is None:
        return usual
    if not (hop := clock.samples("step", step)):
        raise XfmeError(
            f"step={_as_given(step)} is less than a sample; use at least {1 / clock.fs:.4g}."
        )
    return hop


def _read_windows(
    x: xr.DataArray, dim: str, spectrum: SpectrumOptions, least: int
) -> tuple[Series, Spectrogram]:
    """Check a request for at least so many windows against the series."""
    x, clock = in_order(x, dim, spectrum)
    n_samples = x.sizes[dim]
    fs = clock.fs
    unit = "samples" if clock.unit == PER_SAMPLE else time_unit(clock.unit)
    length = clock.samples("window", spectrum.window)
    window = _as_given(spectrum.window)
    longest = n_samples * _STEPS_TO_A_WINDOW // (_STEPS_TO_A_WINDOW + least - 1)
    if not spectrum.least_samples <= length <= n_samples:
        way = (
            " It counts samples, since there is no sampling rate; pass fs=."
            if clock.unit == PER_SAMPLE
            else ""
        )
        raise XfmeError(
            f"window={window} is too {'long' if length > n_samples else 'short'} for series of "
            f"{n_samples / fs:g} {unit}; use {spectrum.least_samples / fs:.4g} to "
            f"{longest / fs:.4g}.{way}"
        )
    hop = _hop(spectrum.step, clock, max(length // _STEPS_TO_A_WINDOW, 1))
    made = Spectrogram(checked_periodogram(spectrum, length, clock), n_samples, hop)
    if made.shape[0] < least:
        shortest = (n_samples - length) // (least - 1)
        raise XfmeError(
            f"window={window} and step={hop / fs:g} give {made.shape[0]} of the {least} windows "
            f"that are needed; use a window of at most {longest / fs:.4g} with the default step"
            f"{f', or a step of at most {shortest / fs:.4g}' if shortest else ''}."
        )
    return Series(x, made.periodogram, clock.unit), made


def _as_given(span: object) -> str:
    return f"{span:g}" if isinstance(span, float) else listed([span])


def _first_sample(x: xr.DataArray) -> float:
    """How many samples after time 0 the series begin. Dates have no time 0, and give 0."""
    dim = str(x.dims[-1])
    stamps = read_labels(with_stamps(x, dim)[dim].variable)
    if stamps.dtype.kind not in "iufm":
        return 0.0
    first, last = sorted(stamps[[0, -1]].astype(float))
    if not first < last:
        return 0.0
    count = float(first / (last - first) * (len(stamps) - 1))
    return round(count) if abs(count - round(count)) < 0.2 else count  # stamps may be rounded
