"""Tests of whole curves, from a fit alone."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from xfme._errors import XfmeError, public
from xfme._inference.contrasts import CONTRAST, At
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.request import Adjust, Request, read_flips
from xfme._questions.course import drift_remark, smooth_test
from xfme._results.view import Baseline, FitView


@public
def test(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    at: At | None = None,
    adjust: Adjust | None = None,
    across: str | Sequence[str] | None = None,
    baseline: Baseline | None = None,
    against: float | None = None,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Test, in each unit, whether a term has any effect at any frequency or time.

    The test looks at the mean over frequency, at averages of every width, at single bins and at
    clusters, so it finds a broad shift as well as a narrow line. It resamples the fit's independent
    blocks: the subjects of a study, and in one recording its groups, the runs of a condition, or
    periods of shuffled trials. With fewer than seven blocks, it relies on the variances of the
    model instead. A smooth term of the trials, such
    as `cr(minute, df=5)`, is tested with the errors that its `course` has.

    Parameters
    ----------
    fit
        A fit. After a selection of frequencies or times, only those are tested.
    term
        A term of the formula. A factor is tested by comparing all pairs of a few levels, or each
        of many levels with the others. Its reference level does not matter, and a comparison that
        cannot be made is left out. With a baseline the term may be omitted, to ask whether the
        population changes at all. It may also be a contrast, as for `band`.
    at
        As for `band`. Each value has a test of its own.
    adjust
        How to allow for testing many units: `"holm"` or `"bonferroni"` for the chance of any
        false positive, `"fdr"` for Benjamini and Hochberg's false discovery rate.
        `"resample"` also bounds the chance of any false positive, but costs less where units are
        correlated. It is Holm's method where there are too few blocks to resample.
    across
        The dimensions whose units form one family for `adjust`; all of them unless given.
        Bad and trigger channels are no part of it, and get NaN.
    baseline
        As for `band`.
    against
        Without a term, a number with which to compare the mean itself at every point. That is a
        one-sample test, as of differences that were computed elsewhere.
    n_resamples, seed
        The number of sign flips, and which ones. The same call always gives the same result.

    Returns
    -------
    xarray.Dataset
        `p_value`, and as `statistic` the largest absolute t statistic. With `adjust`, `p_value` is
        adjusted and `p_unadjusted` is added. The coordinate `method` says whether a unit's own
        p-value comes from `"resampling"` or from the `"model"`. It is `"model beyond resampling"`
        where the p-value is smaller than the resamples can show.

    See Also
    --------
    band : Where on the curve the effect lies, and how large it is.
    clusters : A cluster test over channels and frequencies together.
    course : How the curve changes along a numeric variable.

    Notes
    -----
    This is a wild cluster bootstrap test. Each resample flips the signs of whole blocks' residuals,
    and computes the largest pseudo-t at several smoothings and the largest cluster mass. These are
    put on one scale, and the p-value is the share of resamples in which the largest of them reaches
    the observed one. For a paired design it is exact if the subjects' effects are symmetric about
    their mean.

    References
    ----------
    Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). Bootstrap-based improvements for
    inference with clustered errors. The Review of Economics and Statistics 90(3), 414-427.

    Nichols, T. E. and Holmes, A. P. (2002). Nonparametric permutation tests for functional
    neuroimaging: a primer with examples. Human Brain Mapping 15(1), 1-25.

    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing: Examples and Methods
    for p-Value Adjustment. Wiley.

    Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
    Biometrika 73(3), 751-754.

    Examples
    --------
    >>> truth = xfme.simulate(effect=lambda f: 1.0 * (abs(f - 20) < 3), block_length=2)
    >>> fit = truth.signal.fme.fit(formula="condition")
    >>> bool(fit.fme.test("condition").p_value < 0.01)
    True
    """
    view = FitView(fit)
    if term is None and baseline is None and against is None:
        way = ", or a baseline= to compare with" if view.quantity.windows else ""
        raise XfmeError(f"test() needs a term of the formula{way}, or against= a number.")
    flips = read_flips(n_resamples, seed)
    request = Request(
        view, term, at, baseline, flips=flips, adjust=adjust, across=across, against=against
    ).about_zero()
    attrs: dict[str, object] = {"term": term or "population"}
    attrs |= {} if against is None else {"against": float(against)}
    if not request.why_no_resampling:
        attrs |= {"n_resamples": flips.count, "seed": flips.seed}
    elif adjust == "resample":
        request = replace(request, adjust="holm")
    smooth = view.design.part(request.parameters).smooth_variables
    errors = smooth_test(view, smooth) if smooth else ()
    each = [request.test(setting, *errors) for setting in request.settings]
    result = xr.concat(each, CONTRAST, "all", "all").transpose(..., CONTRAST)
    remark = drift_remark(result["is_doubtful"].variable.any(CONTRAST)) if errors else None
    result = result.drop_vars("is_doubtful", errors="ignore")
    result = view.labelled(request.label(result, with_term=False).assign_attrs(attrs))
    ends = view.span(smooth[0]) if errors else None
    return request.remarked(result, remark, course=None if ends is None else {smooth[0]: ends})


test.__test__ = False  # type: ignore[attr-defined]  # pytest must not collect it where it is imported
