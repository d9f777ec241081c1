"""Tests of whole curves, from a fit alone."""

import json
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Literal

import xarray as xr

from xfme._errors import XfmeError, check_choice, public
from xfme._kernels.inference import multiplicity
from xfme._kernels.inference.averages import apply_all
from xfme._kernels.inference.scan import Scan
from xfme._labelled.fits.coefficients import map_coefficients
from xfme._labelled.fits.grid import Baseline, selected_points
from xfme._labelled.fits.mapping import map_units
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.resampled_test import resampled_test
from xfme._labelled.studies.sample import check_pooled, is_resampled


@public
def test(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    adjust: Literal["holm", "bonferroni", "fdr", "resample"] | None = None,
    across: str | Sequence[str] | None = None,
    baseline: Baseline | None = None,
) -> xr.Dataset:
    """Test, in each unit, whether a term has any effect at any frequency or time.

    The test looks at the mean over frequency, at windows of every width, at single bins and at
    wavelet coefficients, so it finds a broad shift as well as a narrow line. Conditions that come
    in runs are judged against the scatter of those runs, and with `groups=` against that of the
    groups. With a single run of each condition, the test warns. A pooled fit of seven or more
    subjects is tested by resampling them, and the same call gives the same result.

    Parameters
    ----------
    fit
        A fit. After a selection of frequencies or times, only those are tested.
    term
        A term of the formula. A factor's levels are tested jointly. With a baseline it may be
        left out, to ask whether the population changes at all.
    adjust
        How to allow for testing many units: `"holm"` or `"bonferroni"` for the chance of any
        false positive, `"fdr"` for Benjamini and Hochberg's false discovery rate. In a pooled fit,
        `"resample"` also bounds the chance of any false positive, but costs less where units are
        correlated. It is Holm's method where there are too few subjects to resample.
    across
        The dimensions whose units form one family for `adjust`; all of them unless given.
        Bad and trigger channels are no part of it, and get NaN.
    baseline
        As for `band`.

    Returns
    -------
    xarray.Dataset
        `p_value`, and as `statistic` the largest feature in standard errors. With `adjust`,
        `p_value` is adjusted and `p_unadjusted` is added.

    Examples
    --------
    >>> truth = xfme.simulate(effect=lambda f: 1.0 * (abs(f - 20) < 3), block_length=2)
    >>> fit = truth.signal.fme.fit(formula="condition")
    >>> bool(fit.fme.test("condition").p_value < 0.01)
    True
    """
    check_choice("adjust", adjust, ("holm", "bonferroni", "fdr", "resample", None))
    view = FitView(fit)
    if term is None and baseline is None:
        way = ", or a baseline= to compare with" * ("window" in fit.attrs)
        raise XfmeError(f"test() needs a term of the formula{way}.")
    if across is not None and adjust is None:
        raise XfmeError("across= needs adjust='holm', 'bonferroni', 'fdr' or 'resample'.")
    if adjust == "resample":
        check_pooled(view, "adjust='resample'")
    family, parameters = view.family(across), view.terms(term)
    if single_runs(view).intersection(parameters):
        warnings.warn(
            f"Each level of {term!r} has a single run, so condition and time cannot be told apart: "
            "anything that changed during the recording passes for an effect. Pool several "
            "recordings, or fit with correlation='independent' if the trials are.",
            stacklevel=3,
        )
    selected = selected_points(view, baseline, ordered=True)
    kernel = Scan(selected, view.basis, view.noise, is_pooled="pooled_over" in fit.attrs)
    statistic, p_value = map_coefficients(kernel, view, parameters, [({}, float)] * 2)
    attrs = {"term": term or "population"}
    result = view.labelled(xr.Dataset({"statistic": statistic, "p_value": p_value}, attrs=attrs))
    if is_resampled(view):
        linear = None if baseline is None else partial(apply_all, selected)
        result = resampled_test(
            view, term, result, family if adjust == "resample" else None, linear
        )
    elif adjust == "resample":
        adjust = "holm"
    return (
        result
        if adjust is None or adjust == "resample"
        else _adjusted(result, view, adjust, family)
    )


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it where it is imported


def single_runs(view: FitView) -> set[str]:
    """The terms of one recording whose levels have a single run each."""
    attrs = view.fit.attrs
    return (
        set() if "pooled_over" in attrs else set(json.loads(attrs.get("unreplicated_terms", "[]")))
    )


def _adjusted(result: xr.Dataset, view: FitView, method: str, family: list[str]) -> xr.Dataset:
    own = result["p_value"]
    (adjusted,) = map_units(
        lambda p: (multiplicity.adjust(p.ravel(), method).reshape(p.shape),),
        [(own.where(~view.set_aside), family)],
        [({dim: view.fit.sizes[dim] for dim in family}, float)],
    )
    adjusted = adjusted.chunk(own.variable.chunksizes) if own.chunks else adjusted
    result = result.assign(p_value=adjusted.transpose(*own.dims), p_unadjusted=own)
    return result.assign_attrs(adjust=method)
