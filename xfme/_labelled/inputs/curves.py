"""Recognize series, spectra, coefficients and other curves, and say how to transform them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._kernels.estimator import Transform
from xfme._kernels.noise import Noise, periodogram_noise
from xfme._kernels.periodogram import Periodogram, working_dtype
from xfme._kernels.wavelets import Basis, get_basis
from xfme._labelled.inputs.dimensions import candidates, find_dim
from xfme._labelled.inputs.labels import storable
from xfme._labelled.options import Options
from xfme._labelled.spectra import (
    LOG_PERIODOGRAM,
    SPECTRUM_ATTRS,
    in_range,
    read_series,
    stored_taper,
)
from xfme._labelled.transform import DEFAULT_WAVELET, coefficient_basis, curve_coords

LEAST_POINTS, MOST_POINTS = 8, 2**16


class Curves(NamedTuple):
    """The input with its samples last, and what it turns into."""

    x: xr.DataArray
    transform: Transform
    noise: Noise
    dim: str  # of the fitted curves
    coords: dict[Hashable, xr.Variable]  # along that dimension
    attrs: dict[str, Any]


def sample_dim(x: xr.DataArray, options: Options) -> str:
    """The dimension that a fit transforms."""
    if options.time is None and "coefficient" in x.dims and "scale" in x.coords:
        return "coefficient"
    if options.curve is not None:
        if options.curve not in x.dims or options.time is not None:
            raise XfmeError(
                f"curve={options.curve!r} must be one of {listed(x.dims)}, and replaces time=."
            )
        return options.curve
    is_ours = "quantity" in x.attrs and "n_tapers" in x.attrs
    has_time = candidates(x.dims, "time", options.time)
    if options.time is None and "frequency" in x.dims and (is_ours or not has_time):
        return "frequency"
    return find_dim(x, "time", options.time, taken=options.replicate)


def holds_series(dim: str, options: Options) -> bool:
    """Whether what lies along the `sample_dim` needs its periodogram taken."""
    return options.time is not None or dim not in ("coefficient", "frequency", options.curve)


def read_curves(x: xr.DataArray, options: Options) -> Curves:
    """Work out what kind of input this is."""
    dim = sample_dim(x, options)
    if not holds_series(dim, options):
        return _given_curves(x.transpose(..., dim), options)
    paper = options.follows_paper
    detrend: Any = (
        (False if paper else "constant") if options.detrend == "auto" else options.detrend
    )
    series = read_series(
        x,
        dim,
        options.fs,
        ("boxcar" if paper else "hann") if options.taper is None else options.taper,
        options.n_tapers,
        detrend,
        options.fmin,
        options.fmax,
        first_bin=0 if paper else 1,
        least_bins=LEAST_POINTS,
        memory=options.memory,
    )
    made = replace(series.periodogram, mend_zero_bin=options.mend_zero_bin is not False)
    if paper and _is_dyadic(made.stop - made.start - 1):  # the paper's range excludes its end
        made = replace(made, stop=made.stop - 1)
    series = series._replace(periodogram=made)
    transform = Transform(
        _basis(series.frequency.size, options, made), made, False, working_dtype(x.dtype)
    )
    noise = periodogram_noise(made.taper, made.n_tapers, made.n_samples)
    return Curves(
        series.x, transform, noise, "frequency", {"frequency": series.frequency}, series.attrs()
    )


def _given_curves(x: xr.DataArray, options: Options) -> Curves:
    dim, is_coefficients = str(x.dims[-1]), x.dims[-1] == "coefficient" and "scale" in x.coords
    spent = ["fs", "taper", "n_tapers"] + ["fmin", "fmax"] * is_coefficients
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
        transform = Transform(basis, None, is_coefficients, np.dtype(float))
        return Curves(x, transform, Noise(), dim, coords, attrs)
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
    return Curves(
        x,
        Transform(basis, None, is_coefficients, working_dtype(x.dtype)),
        noise,
        dim,
        coords,
        attrs,
    )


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
