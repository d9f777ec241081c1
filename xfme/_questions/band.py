"""Confidence bands, from a fit alone."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array, Sparse
from xfme._errors import XfmeError, check_choice, check_number, located, public
from xfme._inference.contrasts import At
from xfme._inference.kernels.averages import Averages, moving_average, windows
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.request import Request, family_dims, read_flips
from xfme._quantities.kernels.jackknife import at_least_local
from xfme._quantities.power import in_range
from xfme._results.view import Baseline, FitView, Scope

Bands: TypeAlias = Mapping[str, tuple[float, float]]  # named ranges of frequency


@public
def band(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    at: At | None = None,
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
        band for each along `term`, each at the stated level. A variable's name stands for all the
        terms that are made of it alone, unless one has that name. A linear contrast such as
        `"(k[b] + k[c]) / 2 - k[a]"` can name any level, the reference too.
    at
        Values of the formula's variables, such as `{"group": "patient", "age": 50}`, whatever
        transforms them. The result is then the mean of the predictions over the replicates, with
        those variables set, or the term's effect on that mean. A list of values adds a dimension of
        that name. `"average"` sets nothing, and gives a term's average effect. Without `at`, a term
        is its coefficient, which holds where the terms that it interacts with are coded as 0.
    level
        The confidence level.
    simultaneous
        Whether the level holds for all frequencies at once, or for each by itself.
    resolution
        A width of frequency. The band is then for the curve's moving average over the bins within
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
        The coordinate `remark` is empty, or says what casts doubt on a unit's answer. A call on a
        fit in memory also warns with it.

    See Also
    --------
    test : One p-value for the whole curve.
    band_power : Intervals for the mean over named frequency bands.

    Notes
    -----
    The limits are `estimate ± t * standard_error`. For a simultaneous band, the t quantile is taken
    at a smaller pointwise level. In a study that level comes from a wild bootstrap of the subjects,
    with a cluster-robust standard error. In one recording it comes from the effective number of
    independent frequencies.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169-181.

    Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). Bootstrap-based improvements for
    inference with clustered errors. The Review of Economics and Statistics 90(3), 414-427.

    Hunter, D. (1976). An upper bound for the probability of a union. Journal of Applied Probability
    13(3), 597-603.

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
        family = family_dims(across, view.batch)
    attrs: dict[str, Any] = {"simultaneous": int(simultaneous)}
    if width := view.quantity.bandwidth:
        attrs["bandwidth"] = width
    averages = view.selected_points(baseline)
    if resolution is not None:
        attrs["resolution"] = check_number("resolution", resolution, low=0)
        averages[-1] = Averages.of(_moving_average(view, attrs["resolution"]))
    by_axis = dict(zip(view.dims, averages, strict=True))
    request = Request(view, term, at, baseline, level, scope, read_flips(n_resamples, seed))
    result = request.intervals(by_axis, family)
    if view.quantity.is_coupling and view.error_sources().sessions and not request.is_difference:
        result = _widened(result, view) if simultaneous else result
    return request.remarked(view.with_grid_labels(result, *view.dims).assign_attrs(attrs))


def _widened(band: xr.Dataset, view: FitView) -> xr.Dataset:
    """Make a study's band of a coupling at least as wide as it is at the neighbouring frequencies.

    The subjects' values are skewed, so a sample that lacks their tail looks both low and precise.
    """
    estimate = band["estimate"].variable
    order = np.argsort(view.bins)
    half = xr.apply_ufunc(
        lambda own: np.sqrt(at_least_local(own[..., order] ** 2, -1))[..., np.argsort(order)],
        band["upper"].variable - estimate,
        input_core_dims=[[view.curve]],
        output_core_dims=[[view.curve]],
        dask="parallelized",
        output_dtypes=[estimate.dtype],
    )
    limits = {"lower": estimate - half, "upper": estimate + half}
    return band.assign({name: band[name].copy(data=own.data) for name, own in limits.items()})


def band_places(view: FitView, bands: Bands) -> list[Array]:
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
    bins = view.bins[order]
    averages = moving_average(view.axis[order], width / 2 * (1 + 1e-9))[np.argsort(order)]
    return averages @ windows(bins, bins + 1, view.basis.axes[-1].n)
