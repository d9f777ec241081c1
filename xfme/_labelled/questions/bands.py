"""Confidence bands and band power, from a fit alone."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy
import xarray as xr

from xfme._errors import XfmeError, check_choice, check_number, located, public
from xfme._kernels import Sparse
from xfme._kernels.inference.bands import Band
from xfme._kernels.inference.contrasts import windows
from xfme._labelled.fitting.view import FitView, map_units, on_coefficients
from xfme._labelled.transforms.spectra import in_range


@public
def band(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    level: float = 0.95,
    simultaneous: bool = True,
    resolution: float | None = None,
) -> xr.Dataset:
    """Give a confidence band for the population's curve or for an effect.

    The band surrounds the unthresholded estimate, which is unbiased and therefore rougher
    than `population` or `effect`. The same call always gives the same band.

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
    if resolution is None:
        on_bins = windows(view.bins, view.bins + 1, view.basis.n)
    else:
        attrs["resolution"] = check_number("resolution", resolution, low=0)
        on_bins = _moving_average(view, attrs["resolution"])
    result = _intervals(view, term, on_bins, view.curve, level, simultaneous)
    result = result if view.curve in fit.dims else result.isel({view.curve: 0})
    return result.assign_coords(view.coords(view.curve)).assign_attrs(attrs)


@public
def band_power(
    fit: xr.Dataset,
    bands: Mapping[str, tuple[float, float]],
    *,
    term: str | None = None,
    level: float = 0.95,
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
    result = _intervals(view, term, scipy.sparse.csr_array(np.array(rows)), "band", level, False)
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
    view: FitView, term: str | None, on_bins: Sparse, dim: str, level: float, simultaneous: bool
) -> xr.Dataset:
    level = check_number("level", level, 0, 1)
    parameters = view.terms(term)
    kernel = partial(on_coefficients, Band(on_bins, view.basis, view.noise, level, simultaneous))
    outputs = [({dim: on_bins.shape[0]}, view.fit["gls_estimate"].dtype)] * 3
    each = [map_units(kernel, view.coefficients([name]), outputs) for name in parameters]
    result = xr.Dataset(attrs={"level": level})
    for name, parts in zip(("estimate", "lower", "upper"), zip(*each, strict=True), strict=True):
        joined = xr.Variable.concat(parts, "term").transpose(..., "term", dim)
        result[name] = joined.dims, joined.data, {"units": view.units(term)}
    result = result.assign_coords(term=np.array(parameters, object))
    return result if len(parameters) > 1 else result.isel(term=0, drop=term is None)
