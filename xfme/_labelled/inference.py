"""Bands, band power and tests, from a fit alone."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr

from xfme._errors import XfmeError, check_choice, check_number, listed, located, public
from xfme._kernels import Array, Sparse, scan
from xfme._kernels.bands import Band
from xfme._kernels.contrasts import Coefficients, windows
from xfme._labelled.spectra import in_range
from xfme._labelled.view import FitView, map_units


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


@public
def test(
    fit: xr.Dataset,
    term: str,
    *,
    adjust: Literal["holm", "bonferroni", "fdr"] | None = None,
    across: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Test, in each unit, whether a term has any effect at any frequency.

    The test looks at the mean over frequency, at windows of every width, at single bins and at
    wavelet coefficients, so it finds a broad shift as well as a narrow line.

    Parameters
    ----------
    fit
        A fit with a formula. After a selection of frequencies, only those are tested.
    term
        A term of the formula. A factor's levels are tested jointly.
    adjust
        How to allow for testing many units: `"holm"` or `"bonferroni"` for the chance of any
        false positive, `"fdr"` for Benjamini and Hochberg's false discovery rate.
    across
        The dimensions whose units form one family for `adjust`; all of them unless given.

    Returns
    -------
    xarray.Dataset
        `p_value`, and as `statistic` the largest feature in standard errors. With `adjust`,
        `p_value` is adjusted and `p_unadjusted` is added.

    Examples
    --------
    >>> truth = xfme.simulate(n_replicates=128, effect=lambda f: 1.0 * (abs(f - 20) < 2))
    >>> fit = truth.signal.fme.fit(formula="condition")
    >>> bool(fit.fme.test("condition").p_value < 0.001)
    True
    """
    check_choice("adjust", adjust, ("holm", "bonferroni", "fdr", None))
    view = FitView(fit)
    if term is None:
        raise XfmeError("test() needs a term of the formula.")
    if across is not None and adjust is None:
        raise XfmeError("across= needs adjust='holm', 'bonferroni' or 'fdr'.")
    family = list(view.batch if across is None else [across] if isinstance(across, str) else across)
    if unknown := [dim for dim in family if dim not in view.batch]:
        raise XfmeError(
            f"across= names {listed(unknown)}; the units lie along {listed(view.batch)}."
        )
    inputs = view.coefficients(view.terms(term))
    # Sessions may differ in one level more than in another, which their own errors do not show.
    trusted = "pooled_over" not in fit.attrs
    features = scan.Scan(np.unique(view.bins), view.basis, view.noise, trusted)
    kernel = partial(_on_coefficients, features)
    statistic, p_value = map_units(kernel, inputs, [({}, float)] * 2)
    result = xr.Dataset({"statistic": statistic, "p_value": p_value}, view.coords(), {"term": term})
    if adjust is not None:
        sizes = {dim: fit.sizes[dim] for dim in family}
        (adjusted,) = map_units(
            lambda p: (scan.adjust(p.ravel(), adjust).reshape(p.shape),),
            [(result["p_value"], family)],
            [(sizes, float)],
        )
        adjusted = adjusted.chunk(p_value.chunksizes) if p_value.chunks else adjusted
        result = result.assign(p_value=adjusted.transpose(*p_value.dims), p_unadjusted=p_value)
        result.attrs["adjust"] = adjust
    return result


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it where it is imported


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
    kernel = partial(_on_coefficients, Band(on_bins, view.basis, view.noise, level, simultaneous))
    outputs = [({dim: on_bins.shape[0]}, view.fit["gls_estimate"].dtype)] * 3
    each = [map_units(kernel, view.coefficients([name]), outputs) for name in parameters]
    result = xr.Dataset(attrs={"level": level})
    for name, parts in zip(("estimate", "lower", "upper"), zip(*each, strict=True), strict=True):
        joined = xr.Variable.concat(parts, "term").transpose(..., "term", dim)
        result[name] = joined.dims, joined.data, {"units": view.units(term)}
    result = result.assign_coords(term=np.array(parameters, object))
    return result if len(parameters) > 1 else result.isel(term=0, drop=term is None)


def _on_coefficients(kernel: Any, *fields: Array) -> Any:
    return kernel(Coefficients.stored(*fields))
