"""Confidence bands and band power, from a fit alone."""

from collections.abc import Mapping

import numpy as np
import scipy
import xarray as xr

from xfme._errors import XfmeError, check_choice, check_number, located, public
from xfme._kernels import Sparse
from xfme._kernels.inference.averages import Averages, windows
from xfme._kernels.inference.bands import PointwiseBand, SimultaneousBand
from xfme._labelled.fitting.view import FitView
from xfme._labelled.questions.coefficients import Scope, map_coefficients
from xfme._labelled.transforms.spectra import in_range, taper_bandwidth


@public
def band(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    level: float = 0.95,
    simultaneous: bool = True,
    resolution: float | None = None,
    scope: Scope = "process",
) -> xr.Dataset:
    """Give a confidence band for the population's curve or for an effect.

    The band surrounds the unthresholded estimate, which is unbiased and therefore rougher
    than `population` or `effect`. The same call always gives the same band.

    With multitapers, the band is for the spectrum smoothed over their bandwidth, which the
    result has as an attribute. A peak that is narrower lies above the band.

    Parameters
    ----------
    fit
        A fit. After a selection of frequencies, the band is simultaneous over those alone.
    term
        A term of the formula, or the population if None. A factor of several levels gives a
        band for each along `term`, each at the stated level.
    level
        The confidence level.
    simultaneous
        Whether the level holds for all frequencies at once, or for each by itself.
    resolution
        A width in Hz. The band is then for the curve's moving average over the bins within
        half that width, which is cut short at the ends of the range.
    scope
        `"process"` is about the source of the trials: what another recording like this one would
        show. `"recording"` is about the mean of the trials that were recorded. It leaves only
        their noise as error, and is much narrower where they drift.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` along `frequency`.

    Examples
    --------
    >>> truth = xfme.simulate(n_replicates=64)
    >>> band = truth.signal.fme.fit().fme.band()
    >>> bool(((band.lower < truth.population) & (truth.population < band.upper)).all())
    True
    """
    check_choice("simultaneous", simultaneous, (True, False))
    view = FitView(fit)
    attrs: dict[str, float] = {"simultaneous": int(simultaneous)}
    if width := taper_bandwidth(fit.attrs):
        attrs["bandwidth"] = width
    if resolution is None:
        on_bins = windows(view.bins, view.bins + 1, view.basis.n)
    else:
        attrs["resolution"] = check_number("resolution", resolution, low=0)
        on_bins = _moving_average(view, attrs["resolution"])
    result = _intervals(view, term, on_bins, view.curve, level, simultaneous, scope)
    result = result if view.curve in fit.dims else result.isel({view.curve: 0})
    return result.assign_coords(view.coords(view.curve)).assign_attrs(attrs)


@public
def band_power(
    fit: xr.Dataset,
    bands: Mapping[str, tuple[float, float]],
    *,
    term: str | None = None,
    level: float = 0.95,
    scope: Scope = "process",
) -> xr.Dataset:
    """Average the log-spectrum, or an effect, over named frequency bands.

    What is averaged is the log of the density, over the bins of the band with both ends
    included. Its exponential is a geometric mean density, not the integral of the power. For a
    term it is the mean log ratio; multiply by 10 / log(10) for decibels.

    Parameters
    ----------
    fit
        A fit.
    bands
        The lowest and highest frequency of each band, by name.
    term
        A term of the formula, or the population if None.
    level
        The confidence level of each interval by itself.
    scope
        As for `band`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` along `band`.

    Examples
    --------
    >>> fit = xfme.simulate(fs=250.0).signal.fme.fit()
    >>> power = fit.fme.band_power({"alpha": (8, 13), "beta": (13, 30)})
    >>> bool(power.lower.sel(band="alpha") > power.upper.sel(band="beta"))
    True
    """
    view = FitView(fit)
    if not isinstance(bands, Mapping) or not bands:
        raise XfmeError(f"bands must be like {{'alpha': (8, 13)}}, not {bands!r}.")
    axis, bins, rows, limits = view.axis, view.bins, [], []
    for name, edges in bands.items():
        if np.shape(edges) != (2,):
            raise XfmeError(f"The band {name!r} must be a pair of frequencies, not {edges!r}.")
        with located(f"The band {name!r} is unusable"):
            inside = bins[in_range(axis, *edges, least=1)]
        rows.append(np.bincount(inside, minlength=view.basis.n) / len(inside))
        limits.append(np.sort(axis[np.isin(bins, inside)])[[0, -1]])
    result = _intervals(
        view, term, scipy.sparse.csr_array(np.array(rows)), "band", level, False, scope
    )
    lowest, highest = np.array(limits).T
    own = {
        "band": np.array(list(map(str, bands)), object),
        "fmin": ("band", lowest),
        "fmax": ("band", highest),
    }
    return result.assign_coords(view.coords() | own)


def _moving_average(view: FitView, width: float) -> Sparse:
    """Average over the selected points within half the width of each."""
    order = np.argsort(view.axis)
    ordered, bins, reach = view.axis[order], view.bins[order], width / 2 * (1 + 1e-9)
    starts = np.searchsorted(ordered, view.axis - reach)
    stops = np.searchsorted(ordered, view.axis + reach, side="right")
    return windows(starts, stops, len(bins)) @ windows(bins, bins + 1, view.basis.n)


def _intervals(
    view: FitView,
    term: str | None,
    on_bins: Sparse,
    dim: str,
    level: float,
    simultaneous: bool,
    scope: Scope,
) -> xr.Dataset:
    level, parameters = check_number("level", level, 0, 1), view.terms(term)
    kind = SimultaneousBand if simultaneous else PointwiseBand
    kernel = kind([Averages.of(on_bins)], view.basis, view.noise, level)
    sizes = {"term": len(parameters), dim: on_bins.shape[0]}
    outputs = [(sizes, view.fit["gls_estimate"].dtype)] * 3
    limits = map_coefficients(kernel, view, parameters, outputs, scope)
    result = xr.Dataset(attrs={"level": level, "scope": scope})
    for name, values in zip(("estimate", "lower", "upper"), limits, strict=True):
        result[name] = values.dims, values.data, {"units": view.units(term)}
    result = result.assign_coords(term=np.array(parameters, object))
    return result if len(parameters) > 1 else result.isel(term=0, drop=term is None)
