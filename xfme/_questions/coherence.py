"""Squared coherence and phase, from a fit of coherency."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_choice, public
from xfme._inference.contrasts import CONTRAST, At
from xfme._inference.kernels.effect import Confidence, Readout
from xfme._inference.kernels.engines import Method
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.request import Request, method_names
from xfme._questions.band import band
from xfme._results.kernels.variables import Status
from xfme._results.mapping import Output
from xfme._results.view import FitView


@public
def coherence(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    at: At | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Give the squared coherence of each pair with its band, or how a term changes it.

    With m the mean of the replicates' `coherency`, the estimate is |m|² less the variance of m.
    That is unbiased for any number of replicates, and so is a little below 0 about half the time
    where there is no coherence. For the imaginary part of m with its band, use
    `fit.sel(part="imag").fme.band()`.

    Parameters
    ----------
    fit
        A fit with `pairs=`. If it is pooled, this is its `band`, and has no phase.
    term
        A term of the formula, or the population if None. For a factor, the change is from the
        reference level to each other one. For a number, it is over one unit about its mean.
    at
        As for `band`. In one recording it gives the coherence of those conditions, without a term.
    level, simultaneous, n_resamples, seed
        As for `band`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper` and `phase` along `frequency`. The phase is in radians, with
        the sign of `scipy.signal.csd(first, second)`: negative where the second channel lags.
        For a term it is the change of phase. It means little where the coherence may be 0.
        A pair with a dead channel has the status `no_valid_replicates`. Its estimate and phase
        are 0, and its band is the whole range.

    See Also
    --------
    coherency : Each replicate's complex coherency, which is what is fitted.
    test : Whether a term changes the coherency at all.

    Notes
    -----
    A common reference and volume conduction also give coherence, at a phase of 0 or π. The
    imaginary part of the coherency is free of such instantaneous mixing.

    References
    ----------
    Olkin, I. and Pratt, J. W. (1958). Unbiased estimation of certain correlation coefficients. The
    Annals of Mathematical Statistics 29(1), 201-211.

    Examples
    --------
    >>> x = xfme.simulate(coherence=0.5, delay=0.004).signal
    >>> result = x.fme.fit(pairs="all", fmax=40).fme.coherence()
    >>> round(float(result.estimate.mean()), 1), round(float(result.phase.mean()), 1)
    (0.5, -0.5)
    """
    check_choice("simultaneous", simultaneous, (True, False))
    view = FitView(fit)
    if not view.quantity.is_of_pairs:
        raise XfmeError("coherence() needs a fit of pairs of channels; fit with pairs=.")
    if not (readout := view.quantity.readout):
        options: dict[str, Any] = {"at": at, "level": level, "simultaneous": simultaneous}
        return band(fit, term, n_resamples=n_resamples, seed=seed, **options)
    request = Request(view, term, at, level=level)
    fields = _read_out(request, readout, simultaneous)
    attrs = {
        "level": float(level),
        "simultaneous": int(simultaneous),
        "bandwidth": view.quantity.bandwidth,
    }
    result = xr.Dataset(attrs=attrs)
    unknown = {"estimate": 0, "lower": 0 if term is None else -1, "upper": 1, "phase": 0}
    is_known = has_signal(view)
    for name, value in unknown.items():
        field = fields[name].where(is_known, value)
        result[name] = (field.dims, field.data, {"units": "rad" if name == "phase" else "1"})
    codes = (fields["variance"].isel({view.curve: 0}).notnull() * Method.MODEL).astype(np.int8)
    result = result.assign_coords(method=method_names(codes))
    result = request.label(result)
    result = view.with_grid_labels(result, view.curve)
    return request.remarked(result.drop_vars(str(view.outer), errors="ignore"))


def _read_out(request: Request, readout: Readout, simultaneous: bool) -> dict[str, xr.Variable]:
    """Estimate the readout of some means, or its change with a term, along `CONTRAST`."""
    view = request.view
    confidence = Confidence(view.selected_points()[-1], request.level, simultaneous)
    sizes = {CONTRAST: len(request.names) * len(request.settings), view.curve: len(view.bins)}
    outputs = dict.fromkeys(
        ["estimate", "lower", "upper", "phase", "variance"], Output(sizes, view.dtype)
    )
    if request.term is None:
        return request.apply(partial(readout.of_means, confidence), request.each(), outputs)
    if request.at or not set(request.names) <= set(view.parameters):
        raise XfmeError(
            "A squared coherence is not linear in the effects, so one recording has no contrasts "
            "of it. Leave the term out to get each condition's coherence with at=, test() the "
            "contrast of the coherency, or pool the subjects first."
        )
    wanted = [view.parameters.index(name) for name in view.terms(request.term)]
    return request.apply_to_terms(partial(readout.of_terms, confidence, wanted), outputs)


def has_signal(view: FitView) -> xr.Variable:
    """Mark the pairs that have some valid replicate."""
    return view.fit["status"].variable != Status.NO_VALID_REPLICATES
