"""Describe a fit in the words of a paper's methods section."""

from xfme._labelled.fitting.view import FitView

CITATION = (
    "Chau, J. and von Sachs, R. (2016). Functional mixed effects wavelet estimation for spectra "
    "of replicated time series. Electronic Journal of Statistics 10(2)."
)

_CORRELATION = {
    "auto": "as independent or serially correlated, whichever had the better penalized likelihood",
    "independent": "as having no serial correlation",
    "serial": "as serially correlated (first-order autoregressive, plus an independent share)",
    "factor": "as correlated through a few common factors",
    "unstructured": "as having an unstructured correlation",
    "known": "as having a given correlation",
}
_ESTIMATION = {
    "reml": "Variances were estimated by restricted maximum likelihood, and the mean by "
    "generalized least squares with thresholding of neighbouring coefficients (q = {q:g}).",
    "paper": "The mean and the covariances were estimated by the authors' iterated, thresholded "
    "generalized least squares.",
    "ols": "Each replicate was thresholded by itself, and the results were averaged.",
}


def methods_paragraph(view: FitView) -> str:
    """State what was done, from the settings that the fit holds."""
    attrs, sentences = view.fit.attrs, []
    if attrs["quantity"] != "curve":
        count = int(attrs["n_tapers"])
        tapers = f"{count} {attrs['taper']} tapers" if count > 1 else f"a {attrs['taper']} taper"
        removed = {
            "constant": ", after removing the mean",
            "linear": ", after removing a linear trend",
        }
        unit = view.fit[view.curve].attrs.get("units", "")
        sentences.append(
            f"Bias-corrected log-periodograms of replicates of {attrs['n_samples']} samples were "
            f"computed with {tapers}{removed.get(attrs['detrend'], '')}, and are reported from "
            f"{view.axis.min():.4g} to {view.axis.max():.4g} {unit}."
        )
    basis = "on the interval" if attrs["boundary"] == "interval" else "periodized"
    sentences.append(
        "A functional mixed effects model (Chau and von Sachs, 2016) was fitted to each unit with "
        f"xfme {attrs['xfme_version']}, in an orthonormal wavelet basis "
        f"({attrs['wavelet']}, {basis})."
    )
    if "formula" in attrs:
        sentences.append(f"The fixed effects were given by the formula “{attrs['formula']}”.")
    sentences.append(f"Replicates were modelled {_CORRELATION[attrs['correlation']]}.")
    if "groups" in attrs:
        sentences.append(f"Replicates with the same {attrs['groups']} shared a random effect.")
    sentences.append(_ESTIMATION[attrs["method"]].format(q=attrs["q"]))
    if "pooled_over" in attrs:
        sentences.append(
            f"Estimates were pooled over {attrs['pooled_over']} by random-effects meta-analysis "
            "(DerSimonian-Laird weights, Hartung-Knapp variance)."
        )
    sentences.append(
        "Simultaneous 95% bands rest on the unthresholded estimates, with critical values from "
        "simulated error curves."
    )
    if view.families:
        sentences.append(
            "Each term was tested over all frequencies by combining tests of bins, windows and "
            "wavelet coefficients with Simes' rule, and adjusted across units by Holm's method."
        )
    return " ".join(sentences)
