"""Power in named frequency bands, with the columns that a paper reports."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, public
from xfme._inference.contrasts import At
from xfme._inference.kernels import engines
from xfme._inference.kernels.averages import Averages
from xfme._inference.kernels.wild_bootstrap import DEFAULT_FLIPS, N_RESAMPLES
from xfme._inference.request import Adjust, Request, read_flips, with_units
from xfme._inputs.labels import natural_logs_in
from xfme._quantities.kernels.noise import Noise
from xfme._quantities.power import in_range
from xfme._quantities.quantity import Role, per_frequency
from xfme._questions.band import Bands, band_places
from xfme._questions.measure import NOISE_SHARE, check_regions, measured
from xfme._results.view import Baseline, FitView, Scope

PowerKind: TypeAlias = Literal["density", "absolute", "relative"]


@public
def band_power(
    fit: xr.Dataset,
    bands: Bands,
    term: str | None = None,
    *,
    kind: PowerKind = "density",
    at: At | None = None,
    level: float = 0.95,
    scope: Scope = "process",
    baseline: Baseline | None = None,
    during: Baseline | None = None,
    against: float | None = None,
    adjust: Adjust | None = None,
    across: str | Sequence[str] | None = None,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate the log power in named frequency bands, or its change with a term.

    Results are natural logs; multiply by 10 / log(10) for decibels. Those of a fit with `curve=`
    are in the curves' own units. A pooled fit gives the t test and interval of the subjects' own
    values, which are Welch's for two groups.

    Parameters
    ----------
    fit
        A fit.
    bands
        The lowest and highest frequency of each band, by name. The density includes both ends. An
        integral runs from one to the other, so that neighbouring bands share a bin on their edge.
    term, at
        As for `band`.
    kind
        `"density"` is the mean of the log density over the band. `"absolute"` is the log of the
        band's integral, and `"relative"` the log of its share of the selected frequencies. These
        two are taken as `measure` would. Absolute power is then cleared of the bias that the noise
        of few trials gives it, most of which cancels in a share.
    level
        The confidence level of each interval by itself.
    scope, baseline
        As for `band`.
    during
        For a fit with `window=`: a start and a stop in seconds, for one mean over the windows
        centred there. Without it each band has a time course. That of the density has only
        `estimate` and limits, which hold at all the selected times at once.
    against
        Without a term, a number with which to compare each value, on the scale of `estimate`. It
        adds `p_value`, and leaves the estimate and its limits as they are.
    adjust, n_resamples, seed
        As for `test`. The limits are not adjusted.
    across
        The dimensions that form one family for `adjust`; unless given, the units and `band`.

    Returns
    -------
    xarray.Dataset
        Along `band`: `estimate`, `lower`, `upper`, `standard_error`, `df`, and as `n` the subjects
        behind the estimate, or a recording's replicates. A term or a baseline adds `p_value`, and
        in a study `effect_size`, the estimate over the SD of the subjects' own values. For a
        covariate between subjects that is per SD of the covariate, and `partial_r` is added. What
        cannot be estimated is NaN, and the coordinate `remark` says why.

    See Also
    --------
    measure : Any other number that is computed from a spectrum.
    parameterize : Peaks, apart from the aperiodic background.
    combine : Regions of channels.

    Notes
    -----
    The mean of the log density weighs all bins of a band alike, whereas absolute power is dominated
    by its strongest bins. Relative power depends on the selected frequencies, so select the range
    that your field uses as the total.

    References
    ----------
    Welch, B. L. (1947). The generalization of 'Student's' problem when several different population
    variances are involved. Biometrika 34(1-2), 28-35.

    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169-181.

    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing: Examples and Methods
    for p-Value Adjustment. Wiley.

    Examples
    --------
    >>> fit = xfme.simulate(fs=250.0).signal.fme.fit()
    >>> power = fit.fme.band_power({"alpha": (8, 13), "beta": (13, 30)})
    >>> bool(power.lower.sel(band="alpha") > power.upper.sel(band="beta"))
    True
    """
    check_choice("kind", kind, ("density", "absolute", "relative"))
    view = FitView(fit)
    places = band_places(view, bands)
    flips = read_flips(n_resamples, seed)
    request = Request(view, term, at, baseline, level, scope, flips, adjust, across, against)
    units = view.units(request.is_difference or kind == "relative")
    if kind == "density":
        result = view.with_outer_labels(_density(request, places, during), during)
    elif scope != "process":
        raise XfmeError(f"kind={kind!r} needs the default scope.")
    else:
        result = measured(request, power_function(view, bands, kind), during)
        units = units.replace(per_frequency(view.axis_units), "")
    lowest, highest = np.array([np.sort(view.axis[inside])[[0, -1]] for inside in places]).T
    coords = {
        "band": np.array(list(map(str, bands)), object),
        "fmin": ("band", lowest),
        "fmax": ("band", highest),
    }
    return request.remarked(
        with_units(result, units).assign_coords(coords),
        bins=None if kind == "relative" else np.concatenate(places),
        is_biased=kind == "absolute" and not view.knows_its_noise,
    )


def _density(request: Request, places: list[Array], during: Baseline | None) -> xr.Dataset:
    view = request.view
    n = view.basis.axes[-1].n
    rows = [np.bincount(view.bins[inside], minlength=n)[None] / len(inside) for inside in places]
    outer = view.outer_averages(request.baseline, during)
    if (time := view.dim_of(Role.TIME)) and len(outer[time]) > 1:
        if request.adjust or request.against is not None:
            raise XfmeError(
                "A time course has no p-value to adjust or compute; give during=, or use test()."
            )
        request = replace(request, flips=DEFAULT_FLIPS)
        courses = [request.intervals(outer | {"band": Averages.of(row)}, []) for row in rows]
        return xr.concat(courses, "band", coords="minimal", compat="override")
    averages = outer | {"band": Averages.of(np.vstack(rows))}
    kernel = partial(engines.averaged, request.evaluation(averages.values()), 1 - request.level)
    return request.table(kernel, {dim: len(along) for dim, along in averages.items()})


def power_function(
    view: FitView, bands: Bands, kind: PowerKind
) -> Callable[[xr.DataArray], xr.DataArray]:
    """Band power as a function of curves (curve, frequency), for `measure`."""
    if kind != "density" and view.quantity.is_of_pairs:
        raise XfmeError(f"kind={kind!r} needs spectra, and this is a fit of pairs.")
    if kind != "density" and view.quantity.is_coupling:
        raise XfmeError(f"kind={kind!r} needs spectra, and this is a fit of phases.")
    if kind != "density" and not np.ptp(view.bins):
        raise XfmeError(f"kind={kind!r} needs at least two selected frequencies.")
    places = band_places(view, bands)
    if kind == "density":
        weights = [np.bincount(inside, minlength=len(view.axis)) / len(inside) for inside in places]
    else:
        check_regions(view, f"kind={kind!r}")
        weights = [_widths(view.axis, *edges) for edges in bands.values()]
    named = dict(zip(map(str, bands), weights, strict=True))
    bias = _Bias.of(view) if kind == "absolute" and view.knows_its_noise else None
    scale = 1.0 if kind == "density" else _natural_logs(view, kind)
    return partial(_power, named, kind, _widths(view.axis, None, None), bias, scale)


def _natural_logs(view: FitView, kind: PowerKind) -> float:
    """Return the natural logs in one of the curves' units.

    xarray may keep a unit through `np.log`, so one that names no log cannot be refused.
    """
    units = view.quantity.units
    if (size := natural_logs_in(units)) is None and units not in ("", "1"):
        warnings.warn(
            f"kind={kind!r} takes these curves for natural logs of power, but their unit is "
            f"{units!r}. Fit their logs, and state which, as with .assign_attrs(units="
            f"'log({units})'), 'log10({units})' or 'dB'.",
            stacklevel=2,
        )
    return size or 1.0


def _widths(axis: Array, low: float | None, high: float | None) -> Array:
    """Return how much of a band each frequency stands for.

    Each reaches halfway to its neighbours, and none beyond the ends of the axis. A band of a single
    frequency gets all of that.
    """
    order = np.argsort(axis)
    ordered = axis[order]
    edges = np.concatenate([ordered[:1], (ordered[1:] + ordered[:-1]) / 2, ordered[-1:]])
    widths = np.diff(np.clip(edges, low, high))
    if not widths.sum() > 1e-9 * np.abs(axis).max():
        widths = np.diff(edges) * np.isin(order, in_range(axis, low, high, least=1))
    return np.asarray(widths[np.argsort(order)])


class _Bias(NamedTuple):
    """What the noise of a mean log-spectrum adds to the log of its integral."""

    noise: Noise
    bins: Array  # the selected places on the fitted grid

    @classmethod
    def of(cls, view: FitView) -> "_Bias":
        return cls(view.noise, view.bins)

    def of_integral(self, parts: Array, is_inside: Array, shares: Array) -> Array:
        """Return each curve's bias, given its noise variance as a share of one replicate's.

        `parts` (curve, bin) say how much of the integral each bin inside the band has. The
        exponential raises every bin by the cumulants of its noise. The logarithm then takes back
        half the variance of the integral, and both cancel in a band of one bin.
        """
        noise = self.noise
        places = self.bins[is_inside] - self.bins[is_inside].min()
        on_grid = np.zeros((len(parts), places.max() + 1))
        on_grid[:, places] = parts
        by_lag = np.atleast_2d(noise.autocovariance)[0, : on_grid.shape[1]]
        common = sum(
            (2 if lag else 1) * value * np.vecdot(on_grid[:, lag:], on_grid[:, : -lag or None])
            for lag, value in enumerate(by_lag / noise.variance)
        )
        cumulants = noise.variance, noise.third_cumulant, noise.fourth_cumulant
        shares = np.minimum(shares, 1)  # beyond that, as in an extrapolation, the series diverges
        raised = sum(
            k * shares**order / math.factorial(order + 1) for order, k in enumerate(cumulants, 1)
        )
        return np.asarray(raised * (1 - common))


def _power(
    weights: Mapping[str, Array],
    kind: PowerKind,
    whole: Array,
    bias: _Bias | None,
    scale: float,
    curves: xr.DataArray,
) -> xr.DataArray:
    def total(widths: Array) -> Array:
        inside = scale * curves.values[:, widths > 0]
        if kind == "density":
            return np.asarray(inside @ widths[widths > 0])
        integral = scipy.special.logsumexp(inside, axis=1, b=widths[widths > 0])
        if bias is None or NOISE_SHARE not in curves.coords:
            return np.asarray(integral)
        parts = np.exp(inside - integral[:, None]) * widths[widths > 0]
        shares = np.nan_to_num(curves[NOISE_SHARE].values)
        return np.asarray(integral - bias.of_integral(parts, widths > 0, shares))

    power = np.column_stack([total(widths) for widths in weights.values()])
    if kind == "relative":
        power -= total(whole)[:, None]
    names = np.array(list(weights), object)
    return xr.DataArray(power / scale, {"band": names}, (curves.dims[0], "band"))
