"""The aperiodic part of a spectrum and its peaks, with intervals."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, listed, public
from xfme._inference.contrasts import At
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.request import Adjust, Request, read_flips
from xfme._quantities.kernels.fourier import get_tapers
from xfme._questions.band import Bands, band_places
from xfme._questions.kernels.peak_model import PeakModel, spectral_window
from xfme._questions.measure import (
    CurveFunction,
    all_conditions,
    check_regions,
    measured,
    session_values,
)
from xfme._results.mapping import Input, Output, map_units
from xfme._results.view import Baseline, FitView

MEASURE = "measure"
_LEAST_MISFIT = 0.15  # natural log units, beyond the population's own limits
_EDGE = 0.15  # of the range of log frequencies
_BAND_EDGE = 0.01  # of a band's width
_MANY_AT_EDGE = 0.1  # of the curves that have the peak
_MARK = "_mark"
_PEAK = "_peak"


@public
def parameterize(
    fit: xr.Dataset,
    peaks: Bands,
    term: str | None = None,
    *,
    knee: bool = False,
    at: At | None = None,
    level: float = 0.95,
    baseline: Baseline | None = None,
    during: Baseline | None = None,
    adjust: Adjust | None = None,
    across: str | Sequence[str] | None = None,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Describe a spectrum as a power law and some peaks, or find how a term changes those.

    The log density is `offset - exponent * log(f)`, plus one peak in each band. This is an
    instance of `measure`, so a study fits each subject in each condition. A curve in which a peak
    does not stand out from the noise has no frequency or width for it. Its height is then that of
    a peak of the usual shape in the middle of the band, and may be negative.

    Parameters
    ----------
    fit
        A fit of spectra. Select the range of frequencies that the model is to describe.
    peaks
        The lowest and highest frequency of each peak's centre, by name. It may be empty.
    term
        A term or a contrast, as for `band`.
    knee
        Whether the spectrum flattens at low frequencies, as `-log(knee**exponent + f**exponent)`.
    at, level, baseline, during, adjust, across, n_resamples, seed
        As for `band_power`.

    Returns
    -------
    xarray.Dataset
        The variables of `band_power` along `measure`: `offset`, `exponent`, `knee` if it is
        asked for, and for each peak `NAME_frequency`, `NAME_height` in natural log units, and
        `NAME_width`, the SD of a Gaussian that is as wide at half its height. Each unit also
        has the root mean square `misfit` of its population's curve. It has a `remark` if the model
        does not suit that, if a peak lies at the edge of its band, or if the groups that the term
        compares differ in how many have a peak.

    See Also
    --------
    measure : The same inference for a function of your own.
    band_power : Power in a band, which mixes a peak with the background under it.

    Notes
    -----
    A peak's flanks are fitted too, between those of a Gaussian in the logs and those of a damped
    oscillator that is added to the background. So a rhythm that grows does not move the exponent.

    The model's power is smoothed by the tapers' spectral window before it is compared with the
    data, so heights and widths do not depend on the tapers. Bins outside the peaks' bands get
    robust weights, so that mains lines and notches do not pull the slope. As in specparam, a height
    is that of all the peaks together at the peak's centre.

    References
    ----------
    Donoghue, T. et al. (2020). Parameterizing neural power spectra into periodic and aperiodic
    components. Nature Neuroscience 23(12), 1655-1665.

    Examples
    --------
    >>> truth = lambda f: 1.5 * np.exp(-((f - 10) ** 2) / 2) - 1.2 * np.log(f + 1e-3).clip(0)
    >>> x = xfme.simulate(mean=truth, random_variance=0, n_samples=512).signal
    >>> found = x.fme.fit(n_tapers=3, fmin=3, fmax=35).fme.parameterize({"alpha": (7, 14)})
    >>> found.estimate.sel(measure=["exponent", "alpha_frequency"]).round().values.tolist()
    [1.0, 10.0]
    """
    view = FitView(fit)
    flips = read_flips(n_resamples, seed)
    model = peak_model(view, peaks, knee)
    request = Request(view, term, at, baseline, level, "process", flips, adjust, across)
    result = measured(request, peak_function(model, peaks), during)
    limits = population_limits(view)
    inputs: list[Input] = [(limits[name], [view.curve]) for name in ("estimate", "upper")]
    inputs += [_marked_curves(request, model, during)] if peaks else []
    groups = {factor: fit[factor].values for factor in _compared_groups(request)}
    outputs = {"misfit": Output({}), "remark": Output({}, object)}
    checks = map_units(
        partial(_checks, model, view.axis_units, list(peaks), groups), inputs, outputs
    )
    checks["misfit"].attrs = {"long_name": "root mean square of the population's residuals"}
    result = result.assign(misfit=checks["misfit"])
    return request.remarked(result, checks["remark"], is_biased=True)


def peak_model(view: FitView, peaks: Bands, knee: bool) -> PeakModel:
    """Build the model for these peaks, after checking them against the selected frequencies."""
    check_choice("knee", knee, (True, False))
    spectral = view.quantity.spectral
    axis = view.axis
    if not spectral or not spectral.is_power:
        raise XfmeError("parameterize() needs a fit of spectra.")
    if spectral.is_morlet:
        raise XfmeError("parameterize() needs evenly smoothed spectra; fit with window= instead.")
    check_regions(view, "The model of peaks")
    if not isinstance(peaks, Mapping) or peaks:
        places = band_places(view, peaks)
        if narrow := [name for name, inside in zip(peaks, places, strict=True) if len(inside) < 3]:
            raise XfmeError(f"The peak {listed(narrow)} needs at least 3 selected frequencies.")
    if len(axis) < (least := 2 * (2 + knee + 3 * len(peaks))) or axis.min() <= 0:
        raise XfmeError(f"This model needs at least {least} frequencies, all above 0.")
    bands = np.array(list(peaks.values()), float).reshape(-1, 2).clip(axis.min(), axis.max())
    tapers = get_tapers(spectral.taper, spectral.n_tapers, spectral.n_samples)
    covariance = np.atleast_2d(view.noise.autocovariance)[0]
    width = spectral.bin_width
    return PeakModel(axis, bands, knee, width, spectral_window(tapers), covariance / covariance[0])


def peak_function(model: PeakModel, peaks: Bands) -> CurveFunction:
    """The parameters as a function of curves (curve, frequency), for `measure`."""
    names = ["offset", "exponent", *(["knee"] if model.has_knee else [])]
    names += [
        f"{name}_{parameter}" for name in peaks for parameter in ("frequency", "height", "width")
    ]
    return partial(_parameters, model, np.array(names, object))


def population_limits(view: FitView) -> xr.Dataset:
    """The curve that the model is compared with; for a surface, the mean over its times."""
    averages = dict(zip(view.dims, view.selected_points(), strict=True))
    limits = view.with_grid_labels(Request(view, level=0.999).intervals(averages, None), *view.dims)
    return limits.mean(view.outer) if view.outer in limits.dims else limits


def _parameters(model: PeakModel, names: Array, curves: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(model(curves.values), {MEASURE: names}, (curves.dims[0], MEASURE))


def _compared_groups(request: Request) -> list[str]:
    """The factors between subjects whose levels the term compares."""
    view = request.view
    factors = request.view.design.factors
    between = {name for term in view.stages[1] for name in factors[term]}
    named = {name for term in request.parameters for name in factors.get(term, {})}
    if not view.has_all_sessions:
        return []
    return sorted(named & between & view.design.levels.keys() & set(view.fit.coords))


def _compared_conditions(request: Request) -> dict[str, Any]:
    """The settings of the trials' variables whose curves the answer rests on, for `at`."""
    view = request.view
    varied = view.design.variables_of(request.parameters)
    of_trials = {*view.design.variables_of(view.stages[0]), *all_conditions(view)}
    levels = {name: own for name, own in all_conditions(view).items() if name in varied}
    chosen = {
        name: list(dict.fromkeys(setting[name] for setting in request.settings))
        for name in request.settings[0]
        if name in of_trials
    }
    return chosen | levels


def _marks(model: PeakModel, curves: Array) -> Array:
    """Mark where each peak is found at all, at its band's lower edge, and at its upper edge.

    The result has the axes (mark, peak) in place of frequency, and is NaN where there is no fit.
    """
    values = model(curves.reshape(-1, curves.shape[-1]))
    low, high = model.bands.T
    place = (values[:, model.centres] - low) / (high - low)
    marks = np.stack([np.isfinite(place), place <= _BAND_EDGE, place >= 1 - _BAND_EDGE], axis=1)
    marks = np.where(np.isfinite(values[:, :1, None]), marks, np.nan)
    return marks.reshape(*curves.shape[:-1], *marks.shape[1:])


def _marked_curves(request: Request, model: PeakModel, during: Baseline | None) -> Input:
    """Compute `_marks` for each curve that the answer rests on, with a study's sessions first."""
    view = request.view
    at = _compared_conditions(request)
    sizes = {_MARK: 3, _PEAK: len(model.bands)}
    mark = partial(
        xr.apply_ufunc,
        partial(_marks, model),
        input_core_dims=[[view.curve]],
        output_core_dims=[list(sizes)],
        output_dtypes=[float],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": sizes},
    )
    if view.has_all_sessions:
        marks = session_values(view, mark, at, None, during)["estimate"]
        marks = marks.transpose(view.replicate, ..., *sizes)
    else:
        means = Request(view, None, at)
        averages = view.outer_averages(None, during) | {view.curve: view.selected_points()[-1]}
        marks = mark(means.limits(means.each(), averages, None)["estimate"])
    return marks, [str(dim) for dim in marks.dims if dim not in view.batch]


def _checks(
    model: PeakModel,
    unit: str,
    names: list[str],
    groups: Mapping[str, Array],
    curve: Array,
    upper: Array,
    marks: Array | None = None,
) -> dict[str, float | str]:
    """Return a unit's misfit, and the remarks on that and on each peak's `marks`."""
    misfit, remark = _misfit(model, unit, curve, upper)
    remarks = [remark]
    for place, (name, band) in enumerate(zip(names, model.bands, strict=True)):
        assert marks is not None
        own = marks[..., place].reshape(len(marks), -1, marks.shape[-2])
        remarks += _at_edges(name, band, unit, np.nansum(own, axis=(0, 1)))
        has_peak = np.floor(own[..., 0].min(axis=1).round(6))
        remarks += [_uneven(name, factor, labels, has_peak) for factor, labels in groups.items()]
    return {"misfit": misfit, "remark": "; ".join(filter(None, remarks))}


def _at_edges(name: str, band: Array, unit: str, counts: Array) -> Iterator[str]:
    """Remark on each edge of a band at which many of the curves have their peak."""
    found, *at_edges = counts
    for side, edge, count in zip(("lower", "upper"), band, at_edges, strict=True):
        if count > 0 and count >= _MANY_AT_EDGE * found:
            share = f" in {count / found:.0%} of the curves" if count < found else ""
            yield (
                f"the peak {name} lies at the {side} edge of its band ({edge:.3g} {unit}){share}, "
                "and may truly lie beyond it"
            )


def _uneven(name: str, factor: str, labels: Array, has_peak: Array) -> str:
    """Remark on a peak that is found more often in some group. NaN marks a failed session."""
    is_fitted = np.isfinite(has_peak)
    levels, group = np.unique(labels[is_fitted].astype(str), return_inverse=True)
    found = np.bincount(group, has_peak[is_fitted]).astype(int)
    sizes = np.bincount(group)
    if len(levels) < 2 or not 0 < found.sum() < sizes.sum():
        return ""
    if scipy.stats.chi2_contingency([found, sizes - found]).pvalue >= 0.05:
        return ""
    counts = ", ".join(map("{}: {} of {}".format, levels, found, sizes))
    return f"the peak {name} is found unevenly along {factor} ({counts})"


def _misfit(model: PeakModel, unit: str, curve: Array, upper: Array) -> tuple[float, str]:
    """Return the misfit, and the likely cause of the largest residual beyond the noise."""
    if not np.isfinite(curve).all():
        return np.nan, ""
    residuals = curve - model.curves(model.fit(curve[None].astype(float))[0])[0][0]
    misfit = np.sqrt(np.mean(residuals**2))
    excess = abs(residuals) - (upper - curve)
    if not np.any(excess > _LEAST_MISFIT):
        return misfit, ""
    worst = np.nanargmax(excess)
    logs = np.log(model.frequency)
    place = (logs[worst] - logs.min()) / np.ptp(logs)
    is_above = residuals[worst] > 0
    if place < _EDGE:
        cause = "slow artefacts, or a peak that is not named" if is_above else "a knee or a filter"
    elif model.frequency[worst] > (1 - _EDGE / 2) * model.frequency.max():
        cause = "a noise floor or a mains line" if is_above else "a filter's edge"
    else:
        cause = "a peak that is not named, or a mains line" if is_above else "a notch or a knee"
    where = f"{'above' if is_above else 'below'} the model at {model.frequency[worst]:.3g} {unit}"
    return misfit, f"the spectrum lies {where}, as with {cause}"
