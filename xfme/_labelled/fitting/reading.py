"""Read a user's array, once and front to back, into what each replicate becomes."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._kernels.spectra.noise import Noise, periodogram_noise
from xfme._kernels.spectra.periodogram import Periodogram, working_dtype
from xfme._kernels.spectra.representation import Representation
from xfme._kernels.spectra.tapers import Tapering
from xfme._kernels.wavelets.basis import Basis, get_basis
from xfme._labelled.fitting.axes import Content, find_axes
from xfme._labelled.fitting.options import Options
from xfme._labelled.inputs.dimensions import real_values
from xfme._labelled.inputs.labels import storable
from xfme._labelled.transforms.spectra import (
    LOG_PERIODOGRAM,
    SPECTRUM_ATTRS,
    in_range,
    read_series,
    stored_taper,
)
from xfme._labelled.transforms.wavelets import DEFAULT_WAVELET, coefficient_basis, curve_coords

LEAST_POINTS, MOST_POINTS = 8, 2**16


class Reading(NamedTuple):
    """The input as (..., replicate, sample), what a replicate becomes, and the labels of that."""

    x: xr.DataArray
    representation: Representation
    dim: str  # of the fitted curves
    coords: dict[Hashable, xr.Variable]  # along that dimension
    attrs: dict[str, Any]


def read(x: xr.DataArray, options: Options) -> Reading:
    """Check the values, find the dimensions, and choose the curve, its basis and its noise."""
    x = real_values(x)
    axes = find_axes(x, options)
    x = x.transpose(..., axes.replicate, axes.sample)
    if axes.content is Content.SERIES:
        return _from_series(x, options)
    return _from_curves(x, options, axes.content is Content.COEFFICIENTS)


def _from_series(x: xr.DataArray, options: Options) -> Reading:
    paper = options.follows_paper
    detrend: Any = (
        (False if paper else "constant") if options.detrend == "auto" else options.detrend
    )
    series = read_series(
        x,
        str(x.dims[-1]),
        options.fs,
        Tapering(options.taper, options.n_tapers, options.bandwidth, "boxcar" if paper else "hann"),
        detrend,
        options.fmin,
        options.fmax,
        first_bin=0 if paper else 1,
        least_bins=LEAST_POINTS,
        most_bins=MOST_POINTS + paper,
        memory=options.memory,
    )
    made = replace(series.periodogram, mend_zero_bin=options.mend_zero_bin is not False)
    if paper and _is_dyadic(made.stop - made.start - 1):  # the paper's range excludes its end
        made = replace(made, stop=made.stop - 1)
    series = series._replace(periodogram=made)
    basis = _basis(series.frequency.size, options, made)
    noise = periodogram_noise(made.taper, made.n_tapers, made.n_samples)
    representation = Representation(basis, noise, working_dtype(x.dtype), made)
    coords: dict[Hashable, xr.Variable] = {"frequency": series.frequency}
    return Reading(series.x, representation, "frequency", coords, series.attrs())


def _from_curves(x: xr.DataArray, options: Options, is_coefficients: bool) -> Reading:
    dim = str(x.dims[-1])
    spent = ["fs", "taper", "n_tapers", "bandwidth"] + ["fmin", "fmax"] * is_coefficients
    given = [name for name in spent if getattr(options, name) is not None]
    if given := given + ["detrend"] * (options.detrend != "auto"):
        raise XfmeError(
            f"{listed(given)} cannot apply to data along {dim!r}; pass the series instead."
        )
    if is_coefficients:
        basis, dim = coefficient_basis(x, options.wavelet, options.boundary)
        _check_length(basis.n, options, None)
        coords = curve_coords(x, dim)
    else:
        if options.fmin is not None or options.fmax is not None:
            if x[dim].dtype.kind not in "iuf":
                raise XfmeError(f"fmin and fmax need numbers along {dim!r}; use .sel() instead.")
            inside = in_range(x[dim].values, options.fmin, options.fmax, LEAST_POINTS)
            x = x.isel({dim: inside})
        basis = _basis(x.sizes[dim], options, None)
        coords = {name: storable(c) for name, c in x.coords.variables.items() if c.dims == (dim,)}
    if options.curve is not None:
        attrs = {"quantity": "curve", "units": str(x.attrs.get("units", ""))}
        representation = Representation(basis, Noise(), np.dtype(float), None, is_coefficients)
        return Reading(x, representation, dim, coords, attrs)
    if x.attrs.get("quantity") != LOG_PERIODOGRAM or "frequency" not in coords:
        raise XfmeError(
            "These are not log-periodograms from .fme.periodogram(log=True), so their noise is "
            f"unknown. To have it estimated, take logs of any spectra and pass curve={dim!r}."
        )
    attrs = {name: x.attrs[name] for name in ("quantity", "units", *SPECTRUM_ATTRS)}
    steps = np.abs(np.diff(coords["frequency"].values)) * attrs["n_samples"] / attrs["fs"]
    stride = max(1, round(float(np.median(steps))))
    noise = periodogram_noise(
        stored_taper(attrs), int(attrs["n_tapers"]), int(attrs["n_samples"]), stride
    )
    representation = Representation(basis, noise, working_dtype(x.dtype), None, is_coefficients)
    return Reading(x, representation, dim, coords, attrs)


def _basis(n: int, options: Options, periodogram: Periodogram | None) -> Basis:
    _check_length(n, options, periodogram)
    wavelet, boundary = (
        ("db6", "periodic") if options.follows_paper else (DEFAULT_WAVELET, "interval")
    )
    chosen: Any = boundary if options.boundary is None else options.boundary
    return get_basis(n, wavelet if options.wavelet is None else options.wavelet, chosen)


def _check_length(n: int, options: Options, periodogram: Periodogram | None) -> None:
    if not LEAST_POINTS <= n <= MOST_POINTS:
        raise XfmeError(
            f"A fit takes curves of at least {LEAST_POINTS} and at most {MOST_POINTS} points, not "
            f"{n}; change the range with fmin= and fmax=, or the length of the replicates."
        )
    if options.follows_paper and options.boundary != "interval" and not _is_dyadic(n):
        lower = 2 ** (n.bit_length() - 1)
        way = f"select {lower} of them"
        if periodogram:
            way = f"keep {2 * lower} samples, pass fmax={periodogram.frequency[lower]:.10g}"
        raise XfmeError(
            f"method={options.method!r} needs a dyadic number of bins (a power of two), not {n}; "
            f"{way}, or use method='reml', which takes any number."
        )


def _is_dyadic(n: int) -> bool:
    return n.bit_count() == 1
