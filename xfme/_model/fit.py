"""Fit the functional mixed effects model."""

import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeAlias

import xarray as xr

from xfme._errors import public
from xfme._inputs.containers import refuse_joining_groups
from xfme._inputs.labels import keeps_habits
from xfme._model.job import prepare, recording
from xfme._model.kernels.sequence import fit_batch
from xfme._model.options import Options

P = ParamSpec("P")
Recording: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree


def _with_keywords(
    options: Callable[P, Options],
) -> Callable[[Callable[..., xr.Dataset]], Callable[Concatenate[Recording, P], xr.Dataset]]:
    """Show the fields of `Options` as a function's keywords, to `help` and to type checkers."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        keywords = inspect.signature(options).parameters.values()
        function.__signature__ = signature.replace(
            parameters=[signature.parameters["x"], *keywords]
        )
        return function

    return decorate


@public
@keeps_habits
@_with_keywords(Options)
def fit(x: Recording, **keywords: Any) -> xr.Dataset:
    """Estimate the population's log-spectrum, each replicate's, and their correlation.

    Every position along the dimensions other than replicates and time is a unit, fitted by
    itself. Non-finite and constant replicates are left out of their unit. A unit that cannot
    be fitted gets NaN and a `status`. Dask input gives a lazy result.

    Parameters
    ----------
    x
        Replicated series, or what `periodogram`, `spectrogram`, `coherency` or `dwt` made of them.
        The nodes of a DataTree become a `session` dimension.
    variable
        The recording, where a Dataset holds several.
    replicate, time
        The two dimensions, if their names are not usual ones.
    curve
        Fit `x` as it is, as curves along this dimension, estimating their noise from the data.
        Two dimensions, such as `("time", "frequency")`, make surfaces. Their grid may be uneven.
        A `baseline` lies along the one that is named like time, or else along the first.
        Curves along `replicate="subject"`, `"participant"` or `"patient"` are taken as independent.
    quantity
        What is measured. `"log_power"` is the default, and with `pairs` `"coherency"`. The others
        are taken over all the replicates of a condition, of which each needs four:

        - `"mean_power"`: the log of the arithmetic mean, as in Welch's method.
        - `"itc"`: the squared inter-trial coherence, without its bias.
        - `"ordinary_coherence"`: squared and weighted by power, as SciPy's, without its bias.
        - `"imaginary_coherence"`: the imaginary part of that coherency, with its sign.
        - `"partial_coherence"`: squared, given all the other channels, up to 64.
        - `"ppc"`: the pairwise phase consistency.
        - `"wpli"`: the debiased squared weighted phase lag index.

        The last five need `pairs`. None takes a continuous covariate of the replicates, `items`
        or `outliers="exclude"`.
    fs, frequency_units, taper, n_tapers, bandwidth, detrend, fmin, fmax
        As for `periodogram`. The paper's methods neither taper nor detrend unless asked.
    window, step, frequencies, cycles
        As for `spectrogram`. The spectrum may then change within a replicate, and every curve of
        the fit becomes a surface over `time` and `frequency`.
    pairs, channel
        As for `coherency`. The curves are then the real and the imaginary `part` of each pair's
        coherency; see `coherence`. With another `quantity`, one taper will do, and so will `window`
        or `frequencies`.
    wavelet, boundary
        As for `dwt`. The paper's methods take `"db6"` and `"periodic"` unless asked.
    method
        `"reml"` is the one for recordings. `"paper"` follows Chau and von Sachs (2016) to the
        letter, and `"ols"` is their baseline, which smooths each replicate and averages.
    correlation
        Between replicates: `"independent"`, `"serial"`, `"factor"`, `"unstructured"` or a known
        matrix. `"auto"` chooses between the first two for each unit.
        With `"auto"` and `"serial"`, a condition that comes in runs is judged by their scatter.
    position
        A replicate coordinate of numbers or dates, in order, that gives the serial distances, such
        as the `start` of segments. They are rounded to whole multiples of the usual one. Without
        it they are counted in replicates, or by a coordinate `replicate_position` if there is one.
    rank
        The number of factors. Unless given, the data choose up to four.
    formula
        Fixed effects over replicate coordinates, such as `"condition * C(dose) + age"`.
        A formula is run as code, so take none from a source that you do not trust.
    groups
        A replicate coordinate, such as a run or an animal, whose members share a random effect.
        The groups are then the sample: an effect may differ between them, and is judged
        against their scatter.
    items
        A replicate coordinate of the stimuli, such as words or faces, that the subjects share.
        `pool` then takes them as a sample too, so that a finding holds for other items as well as
        for other subjects. An item needs the same label in every session. Replicates without one
        are left out. The answers about a single recording do not change.
    outliers
        `outlying` marks the replicates whose power in some octave is far from the others'.
        `"flag"` fits them all the same, and `"exclude"` leaves them out of their unit.
    q
        The chance that a coefficient survives the threshold at a scale of pure noise; 0.05.
        For the paper's methods, the false discovery rate; 0.001. It shapes `population` and
        `effect`, but no band or test.
    predict
        Whether to include `predicted`, which is half as large as the input, or twice with
        `window=`.
    memory
        The budget of one Dask task, in bytes or as text. It chooses the plan, not the result.

    Other Parameters
    ----------------
    delta
        The paper's floor on variances in its correlation estimate, on its scale; 0.01.
    rounds
        The paper's rounds of iterated least squares; 5.
    sparsity
        The known number of non-zero coefficients. It selects the universal threshold.
    max_scale
        The finest scale that the mean may use (Theorem 4.1).
    mend_zero_bin
        Whether a numerically empty zero-frequency bin takes its neighbour's value; it does.

    Returns
    -------
    xarray.Dataset
        `population`, `random_sd`, `predicted`, `effect` and more. It can be selected from and
        saved like any Dataset, and needs nothing of the input afterwards. Those curves are
        smoothed, and serve for looking. Report the estimates of `band` and `band_power`, and run
        no test on `predicted`, which has the fitted effects built in.

    See Also
    --------
    fit_store : The same fit for data of any size, written to a store.
    band : Confidence bands for the population and the effects.
    test : Whether a term has an effect anywhere on the curve.
    pool : Combine the fits of several sessions or subjects.

    Notes
    -----
    Each replicate's bias-corrected log-periodogram is expanded in an orthonormal wavelet basis.
    Each coefficient follows a linear mixed model `y = X b + u + e`, where the noise `e` has a
    variance that is known from the tapers, and the random effects `u` have a correlation between
    replicates that all coefficients share. The variances are estimated by restricted maximum
    likelihood (REML), and `b` by generalized least squares.

    References
    ----------
    Chau, J. and von Sachs, R. (2016). Functional mixed effects wavelet estimation for spectra of
    replicated time series. Electronic Journal of Statistics 10(2).

    Patterson, H. D. and Thompson, R. (1971). Recovery of inter-block information when block sizes
    are unequal. Biometrika 58(3), 545-554.

    Cai, T. T. and Silverman, B. W. (2001). Incorporating information on neighbouring coefficients
    into wavelet estimation. Sankhyā 63, 127-148.

    Examples
    --------
    >>> truth = xfme.simulate(n_replicates=128, correlation="serial")
    >>> fit = truth.signal.fme.fit()
    >>> round(float(fit.serial_decay), 1), fit.predicted.dims
    (0.9, ('replicate', 'frequency'))
    """
    options = Options(**keywords)
    job = prepare(recording(x, options), options)
    refuse_joining_groups(job.frame.replicate)
    if job.x.chunks is None:
        return job.dataset(fit_batch(job.x.values, job.table.values, job.estimator, job.method))
    from xfme._model.graph import lazy_fields

    return job.dataset(lazy_fields(job))
