"""Spectra that change within a series."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_choice, listed, public
from xfme._inputs.clock import PER_SAMPLE, Duration, time_unit, with_stamps
from xfme._inputs.containers import Labelled, Transform, Transformed, Variables
from xfme._inputs.dimensions import find_dim
from xfme._inputs.labels import carried_coords, read_labels
from xfme._quantities.kernels.fourier import Detrend, Spectrogram, Taper, Tapering
from xfme._quantities.kernels.noise import Representation
from xfme._quantities.power import Power, Series, checked_periodogram, in_order, map_last_axis
from xfme._quantities.quantity import (
    MOST_POINTS,
    Axis,
    Coords,
    Prepared,
    Role,
    SpectrumOptions,
    Windows,
    described_by,
)
from xfme._wavelets.kernels.basis import Basis, get_basis, get_product

_STEPS_TO_A_WINDOW = 4
_LEAST_WINDOWS = 4  # of a fit


class SlidingSeries(NamedTuple):
    """Series, and the spectrogram to take of them."""

    series: Series
    spectrogram: Spectrogram

    @property
    def time(self) -> xr.Variable:
        """The centres of the windows, on the series' own clock."""
        series = self.series
        unit = time_unit(self.series.unit)
        centers = (_first_sample(series.x) + self.spectrogram.centers) / series.periodogram.fs
        return xr.Variable("time", centers, {"long_name": "centre of the window", "units": unit})

    def attrs(self, log: bool = True) -> dict[str, Any]:
        made = self.series.periodogram
        return self.series.attrs(log) | {
            "quantity": PowerOverTime.stored_as if log else "spectrogram",
            "window": made.n_samples / made.fs,
            "trial_samples": self.spectrogram.n_samples,
            "step": self.spectrogram.step / made.fs,
        }


class PowerOverTime(Power, stored_as="log-spectrogram"):
    """The log of a spectral density in windows that slide along each replicate."""

    axes = (Axis("time", Role.TIME), Axis("frequency", Role.FREQUENCY))
    chosen_by = ("window",)

    @classmethod
    def from_series(cls, x: xr.DataArray, options: SpectrumOptions) -> Prepared:
        sliding = read_windows(x, str(x.dims[-1]), options, _LEAST_WINDOWS)
        coords: Coords = {"time": sliding.time, "frequency": sliding.series.frequency}
        quantity = cls.described(sliding.attrs() | {"first_time": float(coords["time"].values[0])})
        return Prepared(sliding.series.x, quantity, coords, to_curve=sliding.spectrogram)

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
        n_windows = prepared.coords["time"].size
        if n_windows * basis.n > MOST_POINTS:
            raise XfmeError(
                f"A fit takes at most {MOST_POINTS} points, not {n_windows} windows of {basis.n} "
                "bins; use a longer step=, a lower fmax=, or shorter replicates."
            )
        product = get_product(get_basis(n_windows, basis.wavelet, "interval"), basis)
        return self._on_grid(prepared, product, round(self.windows.step * self.fs), with_edges=True)

    @property
    def windows(self) -> Windows:
        length, step, first = (float(self.attrs[name]) for name in ("window", "step", "first_time"))
        return Windows(length, step, first)


@public
def spectrogram(
    x: Labelled,
    *,
    variable: Variables = None,
    window: Duration | None = None,
    step: Duration | None = None,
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
    """Take the `periodogram` of windows that slide along each series.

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
        The distance between windows, likewise; a quarter of a window unless given.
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
    if window is None:
        raise XfmeError("A spectrogram needs the length of its windows, such as window=0.5.")
    spectrum = SpectrumOptions(
        fs, Tapering(taper, n_tapers, bandwidth), detrend, fmin, fmax, window, step
    )
    spectrum = spectrum._replace(frequency_units=frequency_units)
    return Transform.along_time(partial(_spectrogram, time, spectrum, log), time)(x, variable)


def _spectrogram(
    time: str | None, spectrum: SpectrumOptions, log: bool, x: xr.DataArray
) -> xr.DataArray:
    windows = read_windows(x, find_dim(x, "time", time), spectrum)
    x = windows.series.x
    shape = windows.spectrogram.shape
    values = map_last_axis(
        partial(windows.spectrogram, log=log), x, shape[0] * shape[1], is_series=True
    )
    coords = carried_coords(x, str(x.dims[-1]), ["time", "frequency"])
    coords |= {"time": windows.time, "frequency": windows.series.frequency}
    attrs = windows.attrs(log) | {"long_name": ("log " if log else "") + "power spectral density"}
    dims = (*x.dims[:-1], "time", "frequency")
    return xr.DataArray(values.reshape(*x.shape[:-1], *shape), coords, dims, x.name, attrs)


def read_windows(
    x: xr.DataArray,
    dim: str,
    spectrum: SpectrumOptions,
    least: int = 1,
) -> SlidingSeries:
    """Check a request for at least so many windows against the series."""
    x, clock = in_order(x, dim, spectrum)
    n_samples = x.sizes[dim]
    fs = clock.fs
    unit = "samples" if clock.unit == PER_SAMPLE else time_unit(clock.unit)
    length = clock.samples("window", spectrum.window)
    window = _as_given(spectrum.window)
    step = spectrum.step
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
    hop = max(length // _STEPS_TO_A_WINDOW, 1)
    if step is not None and not (hop := clock.samples("step", step)):
        raise XfmeError(f"step={_as_given(step)} is less than a sample; use at least {1 / fs:.4g}.")
    made = Spectrogram(checked_periodogram(spectrum, length, clock), n_samples, hop)
    if made.shape[0] < least:
        shortest = (n_samples - length) // (least - 1)
        raise XfmeError(
            f"window={window} and step={hop / fs:g} give {made.shape[0]} of the {least} windows "
            f"that are needed; use a window of at most {longest / fs:.4g} with the default step"
            f"{f', or a step of at most {shortest / fs:.4g}' if shortest else ''}."
        )
    return SlidingSeries(Series(x, made.periodogram, clock.unit), made)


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
