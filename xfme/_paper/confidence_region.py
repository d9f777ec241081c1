"""Confidence regions for the whole population curve."""

from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, check_count, check_number, public
from xfme._inputs.labels import read_labels
from xfme._model.job import Job, prepare, recording
from xfme._model.kernels.free_correlation import Dense
from xfme._model.options import Options, checked_variances, correlation_matrix
from xfme._paper.kernels.paper_method import (
    PaperOptions,
    Sampling,
    bootstrap_region,
    nonzero_means,
    split,
)
from xfme._questions.correlation import correlation as fitted_correlation
from xfme._results.mapping import Output, map_units
from xfme._results.view import FitView, Settings
from xfme._wavelets.kernels.basis import threshold

_BOOTSTRAP_DRAWS = 1000


@public
def confidence_region(
    x: xr.DataArray | xr.Dataset,
    fit: xr.Dataset,
    *,
    level: float = 0.95,
    kind: Literal["split", "bootstrap"] = "split",
    seed: int = 0,
    random_variance: ArrayLike | None = None,
    correlation: ArrayLike | None = None,
) -> xr.Dataset:
    """Give a ball of curves that holds the population's log-spectrum (section 5 of the paper).

    A region says how far off the whole curve may be, but not where; `band` says where.

    Parameters
    ----------
    x
        The data that were fitted.
    fit
        Their fit, without a formula, and with all its frequencies and replicates.
    level
        The confidence level.
    kind
        `"split"` adds and subtracts simulated noise to get two independent samples, estimates
        from one and measures the error on the other, with generalized least squares weights.
        `"bootstrap"` repeats the estimate on 1000 Gaussian samples, with the covariances held
        fixed.
    seed
        Seeds the simulated noise, the same for every unit.
    random_variance, correlation
        Known covariances, along `coefficient` and between replicates, in place of the fit's.

    Returns
    -------
    xarray.Dataset
        `center` along `frequency`, and `radius` as a root mean square over frequency. A split
        radius of 0 is no certainty: it marks one of the rare draws whose region is empty.

    See Also
    --------
    band : Limits at each frequency.

    Notes
    -----
    The split region's squared radius is an unbiased estimate of the squared error, plus a normal
    quantile times its standard deviation. That deviation depends on the unknown curve, and an upper
    bound is used. Splitting doubles the variance, so `center` is rougher than `population`.

    References
    ----------
    Chau, J. and von Sachs, R. (2016). Functional mixed effects wavelet estimation for spectra of
    replicated time series. Electronic Journal of Statistics 10(2).

    Robins, J. and van der Vaart, A. (2006). Adaptive nonparametric confidence sets. The Annals of
    Statistics.

    Examples
    --------
    >>> truth = xfme.simulate(scenario="block")
    >>> fit = truth.signal.fme.fit(method="paper")
    >>> region = truth.signal.fme.confidence_region(fit)
    >>> bool(np.sqrt(((region.center - truth.population) ** 2).mean()) < region.radius)
    True
    """
    check_choice("kind", kind, ("split", "bootstrap"))
    level = check_number("level", level, 0, 1)
    seed = check_count("seed", seed, least=0)
    view = FitView(fit)
    job = _job(x, view)
    transform = job.estimator.representation
    basis = view.basis.axes[-1]
    dim = view.replicate
    if correlation is None:
        matrix = fitted_correlation(fit)
    else:
        matrix = xr.DataArray(
            correlation_matrix(correlation, fit.sizes[dim]), dims=(dim, f"{dim}_other")
        )
    variance = fit["random_variance"]
    if random_variance is not None:
        variance = xr.DataArray(checked_variances(random_variance, basis.n), dims="coefficient")
    settings = view.settings
    noise_model = view.noise
    offset = view.settings.offset * np.sqrt(basis.n) * (basis.scale < 0)

    def kernel(
        data: Array, valid: Array, random: Array, noise: Array, full: Array
    ) -> dict[str, Any]:
        y = (transform(data[valid]) - offset).T
        if not (np.isfinite(noise).all() and np.isfinite(y).all()):
            return {"center": np.full(basis.n, np.nan), "radius": np.nan}
        structure = Dense.of(full[np.ix_(valid, valid)])
        shrink = _shrinkage(settings, random, basis.scale)
        model = Sampling(
            random.astype(float), noise.astype(float), structure, basis, noise_model, shrink
        )
        # A stream of its own: noise that repeats a simulation's draws would cancel them.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        if kind == "split":
            halves = split(y, model, rng)
            center = halves.center
            radius = halves.radius(level)
        else:
            center, radius = bootstrap_region(y, model, level, rng, _BOOTSTRAP_DRAWS)
        return {"center": basis.inverse(center + offset), "radius": radius / np.sqrt(basis.n)}

    data = job.x
    if data.chunks:
        block = job.plan(data.data.chunksize).block
        data = data.chunk(dict(zip(data.dims, (*block, -1, -1), strict=True)))
    inputs = [
        (xr.DataArray(data.data, dims=(*data.dims[:-1], "_sample")), [dim, "_sample"]),
        view.field("valid"),
        (variance, ["coefficient"]),
        view.field("noise_variance"),
        (matrix, [dim, f"{dim}_other"]),
    ]
    found = map_units(
        kernel, inputs, {"center": Output({view.curve: basis.n}), "radius": Output({})}
    )
    found["center"].attrs = {"units": view.quantity.units}
    found["radius"].attrs = {"long_name": "root mean square radius"}
    attrs = {"level": level, "kind": kind, "seed": seed}
    return view.labelled(xr.Dataset(found, attrs=attrs), view.curve)


def _job(x: xr.DataArray | xr.Dataset, view: FitView) -> Job:
    """Read the data as the fit did. Of its attributes, only plain settings are used."""
    fit = view.fit
    settings = view.settings
    spectral = view.quantity.spectral
    if view.outer:
        raise XfmeError("A region is for one spectrum to a replicate; use band().")
    refusal = "A region needs a fit without a formula, pooling or method='ols'; use band()."
    view.refuse_study(refusal)
    if view.families or settings.method == "ols":
        raise XfmeError(refusal)
    given: dict[str, Any] = {
        name: getattr(settings, name) for name in ("method", "wavelet", "boundary")
    }
    given["replicate"] = view.replicate
    x = recording(x, Options(**given))
    if not spectral:
        given["curve"] = view.curve
    elif not {"coefficient", "frequency"} & set(x.dims):
        (time,) = [dim for dim in x.dims if dim not in (*view.batch, view.replicate)][-1:] or [None]
        given |= {name: getattr(spectral, name) for name in ("fs", "taper", "n_tapers", "detrend")}
        given |= {"time": time, "mend_zero_bin": settings.mend_zero_bin}
    if (
        "coefficient" not in x.dims
        and view.curve in fit.coords
        and fit[view.curve].dtype.kind in "iuf"
    ):
        given |= {"fmin": view.axis.min(), "fmax": view.axis.max()}
    job = prepare(x, Options(**given))
    same_sizes = dict(zip(job.x.dims[:-1], job.x.shape, strict=False)) == dict(fit["valid"].sizes)
    labels = [
        (name, coord)
        for name, coord in job.frame.coords.items()
        if name in fit.coords and (name in fit["valid"].dims or not coord.dims)
    ]
    if not (
        same_sizes
        and job.estimator.basis.n == view.basis.n
        and np.array_equal(view.bins, np.arange(view.basis.n))
        and all(
            np.array_equal(read_labels(ours), read_labels(fit[n].variable)) for n, ours in labels
        )
    ):
        raise XfmeError(
            "The data and the fit differ in their units, replicates or frequencies; "
            "pass the data that were fitted."
        )
    return job


def _shrinkage(settings: Settings, random: Array, scale: Array) -> Any:
    """The thresholding of the fit's method."""
    q = float(settings.q)
    if settings.method == "reml":
        return lambda _, weighted, variance: threshold(weighted, variance, random, scale, q)
    options = PaperOptions(sparsity=settings.sparsity, max_scale=settings.max_scale)
    return lambda plain, weighted, variance: (
        weighted * nonzero_means(plain / np.sqrt(variance), scale, q, options)
    )
