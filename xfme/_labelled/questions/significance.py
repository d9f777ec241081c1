"""Tests of whole curves, from a fit alone."""

import json
import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_choice, listed, public
from xfme._kernels.inference import multiplicity, scan
from xfme._kernels.inference.averages import points
from xfme._labelled.fitting.view import FitView, map_units
from xfme._labelled.questions.coefficients import map_coefficients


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
    wavelet coefficients, so it finds a broad shift as well as a narrow line. Conditions that
    come in runs are judged against the scatter of those runs, and with `groups=` against that of
    the groups. With a single run of each condition, the test warns.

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
        Bad and trigger channels are no part of it, and get NaN.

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
    parameters = view.terms(term)
    if set(parameters) & set(json.loads(fit.attrs.get("unreplicated_terms", "[]"))) and (
        "pooled_over" not in fit.attrs
    ):
        warnings.warn(
            f"Each level of {term!r} has a single run, so condition and time cannot be told apart: "
            "anything that changed during the recording passes for an effect. Pool several "
            "recordings, or fit with correlation='independent' if the trials are.",
            stacklevel=3,
        )
    # Sessions may differ in one level more than in another, which their own errors do not show.
    trusted = "pooled_over" not in fit.attrs
    selected = [
        points(np.unique(i), b.n) for i, b in zip(view.selected, view.basis.axes, strict=True)
    ]
    kernel = scan.Scan(selected, view.basis, view.noise, trusted)
    statistic, p_value = map_coefficients(kernel, view, parameters, [({}, float)] * 2)
    result = xr.Dataset({"statistic": statistic, "p_value": p_value}, view.coords(), {"term": term})
    if adjust is not None:
        sizes = {dim: fit.sizes[dim] for dim in family}
        (adjusted,) = map_units(
            lambda p: (multiplicity.adjust(p.ravel(), adjust).reshape(p.shape),),
            [(result["p_value"].where(~view.set_aside), family)],
            [(sizes, float)],
        )
        adjusted = adjusted.chunk(p_value.chunksizes) if p_value.chunks else adjusted
        result = result.assign(p_value=adjusted.transpose(*p_value.dims), p_unadjusted=p_value)
        result.attrs["adjust"] = adjust
    return result


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it where it is imported
