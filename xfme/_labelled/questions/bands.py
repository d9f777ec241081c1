"""Confidence bands and band power, from a fit alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_choice, check_number, located, public
from xfme._kernels import Array, Sparse
from xfme._kernels.inference.averages import Averages, windows
from xfme._kernels.resampling.flips import DEFAULT_FLIPS, N_RESAMPLES, Flips
from xfme._labelled.fits.contrasts import Contrasts
from xfme._labelled.fits.estimates import Scope
from xfme._labelled.fits.grid import Baseline, selected_points, with_grid_labels
from xfme._labelled.fits.view import FitView
from xfme._labelled.questions.inference import Inference, by_term, read_flips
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
    across: str | Sequence[str] | None = None,
    baseline: Baseline | None = None,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Give a confidence band for the population's curve or for an effect.

    The band surrounds the unthresholded estimate, which is unbiased and therefore rougher
    than `population` or `effect`. The same call always gives the same band.

    With multitapers, the band is for the spectrum smoothed over their bandwidth, which the
    result has as an attribute. A peak that is narrower lies above the band.

    Parameters
    ----------
    fit
        A fit. After a selection of frequencies or times, the band is simultaneous over those alone.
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
    across
        Dimensions, such as `"channel"`, over which the band is simultaneous too.
        Bad and trigger channels then get no limits.
    baseline
        For a fit with `window=`: a start and a stop in seconds. Each frequency is taken less its
        mean over the windows centred there, which need not be among those selected.
    n_resamples, seed
        As for `test`. They matter where the band comes from resampling, as in a study.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` along `frequency`, and `time` if the fit has it. The
        coordinate `method` says for each unit whether they come from `"resampling"`, from the
        variances of the `"model"`, or from the `"t distribution"` of the subjects' own values.

    Examples
    --------
    >>> truth = xfme.simulate(n_replicates=64)
    >>> band = truth.signal.fme.fit().fme.band()
    >>> bool(((band.lower < truth.population) & (truth.population < band.upper)).all())
    True
    """
    check_choice("simultaneous", simultaneous, (True, False))
    view = FitView(fit)
    family: list[str] | None = [] if simultaneous else None
    if across is not None:
        if not simultaneous:
            raise XfmeError("across= makes a band simultaneous; leave out simultaneous=False.")
        family = view.family(across)
    attrs: dict[str, Any] = {"simultaneous": int(simultaneous)}
    if width := taper_bandwidth(fit.attrs):
        attrs["bandwidth"] = width
    averages = selected_points(view, baseline)
    if resolution is not None:
        attrs["resolution"] = check_number("resolution", resolution, low=0)
        averages[-1] = Averages.of(_moving_average(view, attrs["resolution"]))
    by_axis = dict(zip(view.dims, averages, strict=True))
    result = intervals(view, term, by_axis, level, family, scope, read_flips(n_resamples, seed))
    if baseline is not None:
        result = _as_differences(result, view)
    return with_grid_labels(result, view, *view.dims).assign_attrs(attrs)


@public
def band_power(
    fit: xr.Dataset,
    bands: Mapping[str, tuple[float, float]],
    *,
    term: str | None = None,
    level: float = 0.95,
    scope: Scope = "process",
    baseline: Baseline | None = None,
) -> xr.Dataset:
    """Average the log-spectrum, or an effect, over named frequency bands.

    What is averaged is the log of the density, over the bins of the band with both ends
    included. Its exponential is a geometric mean density, not the integral of the power. For a
    term it is the mean log ratio; multiply by 10 / log(10) for decibels. A pooled fit gives the
    t interval of the subjects' own averages, which is Welch's for two groups. A fit with `window=`
    gives each band's time course, with limits that hold at all the selected times at once.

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
    scope, baseline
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
    places, n = band_places(view, bands), view.basis.axes[-1].n
    rows = [np.bincount(view.bins[inside], minlength=n)[None] / len(inside) for inside in places]
    limits = [np.sort(view.axis[inside])[[0, -1]] for inside in places]
    outer = dict(zip(view.dims[:-1], selected_points(view, baseline), strict=False))
    if "window" in fit.attrs and view.shape[0] > 1:
        each = [outer | {"band": Averages.of(row)} for row in rows]
        result = xr.concat(
            [intervals(view, term, part, level, [], scope) for part in each],
            "band",
            coords="minimal",
            compat="override",
        )
    else:
        result = intervals(
            view, term, outer | {"band": Averages.of(np.vstack(rows))}, level, None, scope
        )
    if baseline is not None:
        result = _as_differences(result, view)
    lowest, highest = np.array(limits).T
    own = {
        "band": np.array(list(map(str, bands)), object),
        "fmin": ("band", lowest),
        "fmax": ("band", highest),
    }
    return with_grid_labels(result, view, *view.dims[:-1]).assign_coords(own)


def intervals(
    view: FitView,
    term: str | None,
    averages: Mapping[str, Averages],
    level: float,
    family: list[str] | None,
    scope: Scope = "process",
    flips: Flips = DEFAULT_FLIPS,
) -> xr.Dataset:
    """`Inference.intervals` for each column of a term, with its label and its units."""
    inference = Inference(view, Contrasts.of(view, view.terms(term)), flips, scope)
    result = by_term(inference.intervals(averages, level, family), view, term)
    return result.assign(
        {name: own.assign_attrs(units=view.units(term)) for name, own in result.items()}
    )


def band_places(view: FitView, bands: Mapping[str, tuple[float, float]]) -> list[Array]:
    """The places of each named band among the selected frequencies."""
    if not isinstance(bands, Mapping) or not bands:
        raise XfmeError(f"bands must be like {{'alpha': (8, 13)}}, not {bands!r}.")
    places = []
    for name, edges in bands.items():
        if np.shape(edges) != (2,):
            raise XfmeError(f"The band {name!r} must be a pair of frequencies, not {edges!r}.")
        with located(f"The band {name!r} is unusable"):
            places.append(in_range(view.axis, *edges, least=1))
    return places


def _moving_average(view: FitView, width: float) -> Sparse:
    """Average over the selected points within half the width of each."""
    order = np.argsort(view.axis)
    ordered, bins, reach = view.axis[order], view.bins[order], width / 2 * (1 + 1e-9)
    starts = np.searchsorted(ordered, view.axis - reach)
    stops = np.searchsorted(ordered, view.axis + reach, side="right")
    return windows(starts, stops, len(bins)) @ windows(bins, bins + 1, view.basis.axes[-1].n)


def _as_differences(result: xr.Dataset, view: FitView) -> xr.Dataset:
    units = view.units("baseline")
    return result.assign({name: part.assign_attrs(units=units) for name, part in result.items()})
