"""The aperiodic part of a spectrum and its peaks, with intervals."""

from collections.abc import Mapping, Sequence
from functools import partial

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
from xfme._questions.measure import CurveFunction, check_regions, measured, session_values
from xfme._results.mapping import Output, map_one, map_units
from xfme._results.view import Baseline, FitView

MEASURE = "measure"
_LEAST_MISFIT = 0.15  # natural log units, beyond the population's own limits
_EDGE = 0.15  # of the range of log frequencies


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

    The log density is `offset - exponent * log(f)`, plus one Gaussian in each band. This is an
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
        The variables of `band_power` along `measure`: `offset`, `exponent`, `knee` in Hz if it is
        asked for, and for each peak `NAME_frequency`, `NAME_height` in natural log units, and
        `NAME_width`, which is its SD in Hz. Each unit also has the root mean square `misfit` of
        its population's curve, and a `remark` if the model does not suit that, or if the groups
        that the term compares differ in how many have a peak.

    See Also
    --------
    measure : The same inference for a function of your own.
    band_power : Power in a band, which mixes a peak with the background under it.

    Notes
    -----
    The model's power is smoothed by the tapers' spectral window before it is compared with the
    data, so heights and widths do not depend on the tapers. Bins outside the peaks' bands get
    robust weights, so that mains lines and notches do not pull the slope. As in specparam, a height
    is that of all the Gaussians together at the peak's centre.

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
    result = measured(request, function := peak_function(model, peaks), during)
    limits = population_limits(view)
    inputs = [(limits[name], [view.curve]) for name in ("estimate", "upper")]
    outputs = {"misfit": Output({}), "remark": Output({}, object)}
    checks = map_units(partial(_misfit, model), inputs, outputs)
    for factor in _compared_groups(request) if peaks else []:
        whole = during or ((None, None) if view.quantity.windows else None)
        values = session_values(view, function, {}, None, whole)["estimate"]
        centres = values.sel({MEASURE: [f"{name}_frequency" for name in peaks] + ["exponent"]})
        kernel = partial(_uneven_peaks, list(peaks), factor, fit[factor].values)
        inputs = [(centres, [view.replicate, MEASURE]), (xr.DataArray(checks["remark"]), [])]
        checks["remark"] = map_one(kernel, inputs, Output({}, object))
    checks["misfit"].attrs = {"long_name": "root mean square of the population's residuals"}
    return request.remarked(result.assign(misfit=checks["misfit"]), checks["remark"])


def peak_model(view: FitView, peaks: Bands, knee: bool) -> PeakModel:
    """Build the model for these peaks, after checking them against the selected frequencies."""
    check_choice("knee", knee, (True, False))
    spectral = view.quantity.spectral
    axis = view.axis
    if not spectral or not spectral.is_power:
        raise XfmeError("parameterize() needs a fit of spectra.")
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


def _uneven_peaks(names: list[str], factor: str, labels: Array, values: Array, remark: str) -> str:
    """Add a remark for each peak that is found more often in some group.

    The values are (subject, peak), with a last column that every fitted subject has.
    """
    is_found = np.isfinite(values)
    remarks = [str(remark)]
    levels, group = np.unique(labels[is_found[:, -1]].astype(str), return_inverse=True)
    for name, has_peak in zip(names, is_found[is_found[:, -1]].T, strict=False):
        found = np.bincount(group, has_peak).astype(int)
        sizes = np.bincount(group)
        if len(levels) > 1 and 0 < found.sum() < sizes.sum():
            p_value = scipy.stats.chi2_contingency([found, sizes - found]).pvalue
            counts = ", ".join(map("{}: {} of {}".format, levels, found, sizes))
            remarks += (
                [f"the peak {name} is found unevenly along {factor} ({counts})"]
                if p_value < 0.05
                else []
            )
    return "; ".join(filter(None, remarks))


def _misfit(model: PeakModel, curve: Array, upper: Array) -> dict[str, float | str]:
    """Name the likely cause of the largest residual that noise does not explain."""
    if not np.isfinite(curve).all():
        return {"misfit": np.nan, "remark": ""}
    residuals = curve - model.curves(model.fit(curve[None].astype(float))[0])[0][0]
    misfit = np.sqrt(np.mean(residuals**2))
    excess = abs(residuals) - (upper - curve)
    if not np.any(excess > _LEAST_MISFIT):
        return {"misfit": misfit, "remark": ""}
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
    where = f"{'above' if is_above else 'below'} the model at {model.frequency[worst]:.3g} Hz"
    return {"misfit": misfit, "remark": f"the spectrum lies {where}, as with {cause}"}
