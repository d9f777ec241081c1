"""Pool sessions or subjects as a second random level.

What a pooled fit keeps of its sessions lies along a dimension of its own. A selection along the
pooled dimension therefore changes no band or test.
"""

import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed, public
from xfme._inputs.labels import plain_attrs, storable
from xfme._inputs.tables import Table, with_table
from xfme._model.kernels.replicates import LEAST_REPLICATES
from xfme._results.kernels.variables import BLOCK, Layout
from xfme._results.mapping import Input, map_units
from xfme._results.schema import COLUMN, MEMBER, OTHER, PARAMETER, STORE_ATTRS, Frame, version_attrs
from xfme._results.view import FitView
from xfme._study.joining import Fits, joined, study_design
from xfme._study.kernels.meta_analysis import Sessions, pool_sessions
from xfme._study.kernels.regression import at_common_row
from xfme._study.squared import as_squared_coherence

LONG_NAMES = {
    "pooled_estimate": "unthresholded estimate of each session, at the common design row",
    "pooled_projection": "matrix that takes the parameters to what the session estimates",
    "pooled_design": "number of the session's subject, and its covariates",
    "pooled_status": "outcome of the session's own fit",
    "pooled_replicates": "number of replicates in the session",
    "pooled_effective": "effective sample size",
    "pooled_drift": "serially correlated share of the session's random variance",
    "pooled_term_mean": "mean of each term over the session's replicates",
    "pooled_set_aside": "whether the session was marked as a bad or trigger channel",
    "pooled_outliers": "share of the session's replicates that were outlying",
    "pooled_imbalance": "z score of the session's outliers against each term",
}
NAMES = (*LONG_NAMES, MEMBER, PARAMETER, OTHER, COLUMN)


_MANY_DF = 100.0
_OF_SENSORS = ("channel_type", "channel_x")
_BLOCK_BYTES = 2**24  # of the covariances that one task gathers from the sessions


def members(view: FitView, dim: str, design: xr.Variable) -> dict[str, xr.Variable]:
    """Gather what a pooled fit keeps of each session, lazily, as (*other batch, `dim`, ...)."""
    fit = view.fit
    aside = view.set_aside.variable
    variance = fit["gls_covariance"].variable.isel(parameter=0, parameter_other=0)
    usable = variance.notnull().all("coefficient") & ~aside
    estimate = fit["gls_estimate"].variable
    one = xr.Variable(("parameter", "parameter_other"), np.eye(len(view.parameters)))
    projection = one * estimate.isel(coefficient=0).notnull()
    if BLOCK in fit.dims:  # a session without the reference level may still compare the others
        projection = fit["cell_leverage"].variable.sum(BLOCK, skipna=False).fillna(projection)
    if "cell_contribution" in fit and len(view.parameters) > 2:  # else there are no others
        estimate = estimate.fillna(fit["cell_contribution"].variable.sum(BLOCK, skipna=False))
    variables = {
        "pooled_estimate": estimate.where(usable),
        "pooled_projection": projection,
        "pooled_design": design,
        "pooled_status": fit["status"].variable.astype(np.int8),
        "pooled_replicates": fit["n_replicates"].variable,
        "pooled_effective": fit["effective_replicates"].variable,
        "pooled_drift": fit["serial_share"].variable,
        "pooled_term_mean": _by_parameter(view, "term_mean"),
        "pooled_set_aside": aside,
        "pooled_outliers": _outlier_share(view),
        "pooled_imbalance": _by_parameter(view, "outlier_imbalance"),
    }
    sizes = {name: fit.sizes[name] for name in (*(d for d in view.batch if d != dim), dim)}
    return {
        name: variable.set_dims(sizes | {d: n for d, n in variable.sizes.items() if d not in sizes})
        for name, variable in variables.items()
    }


def with_members(fit: xr.Dataset, variables: dict[str, xr.Variable], dim: str) -> xr.Dataset:
    """Add the variables to a pooled fit, chunked as it is."""
    renamed = {dim: MEMBER, "parameter": PARAMETER, "parameter_other": OTHER}
    chunks = fit["status"].chunksizes
    for name, variable in variables.items():
        dims = [renamed.get(str(old), old) for old in variable.dims]
        kept = xr.Variable(dims, variable.data, {"long_name": LONG_NAMES[name]})
        is_lazy = fit["status"].chunks is not None
        fit[name] = kept.chunk({d: chunks.get(d, -1) for d in dims}) if is_lazy else kept.copy()
    return fit.assign_coords({MEMBER: np.arange(fit.sizes[MEMBER])})


def _outlier_share(view: FitView) -> xr.Variable:
    if "outlying" not in view.fit:
        return xr.Variable((), np.float32(0))
    outlying = view.fit["outlying"].variable == 1
    valid = view.fit["valid"].variable
    along = [dim for dim in valid.dims if dim not in view.batch]
    return (outlying.sum(along) / (outlying | valid).sum(along).clip(1)).astype(np.float32)


def _by_parameter(view: FitView, name: str) -> xr.Variable:
    """A variable of the terms, with NaN for the population and for what the fit lacks."""
    names = view.parameters
    if name not in view.fit or "term" not in view.fit.coords:
        return xr.Variable("parameter", np.full(len(names), np.nan))
    values = view.fit[name] if "term" in view.fit.dims else view.fit[name].expand_dims("term")
    values = values.reindex(term=names).astype(float)
    return xr.Variable([dim if dim != "term" else "parameter" for dim in values.dims], values.data)


@public
def pool(
    fit: Fits,
    dim: str,
    *,
    formula: str | None = None,
    groups: str | None = None,
    table: Table | None = None,
) -> xr.Dataset:
    """Combine the units along `dim`, taking them as a random sample of sessions or subjects.

    Bands and tests then speak of the population of subjects, and from seven subjects on they
    come from resampling them. Each session's population is first moved to the same average of the
    fit's terms, so that subjects do not differ merely by having more trials of one condition.
    Subjects differ in phase, so a fit of coherency is pooled as its squared `coherence`.

    Parameters
    ----------
    fit
        A fit with at least two units along `dim`, or fits that were made apart: a list, a dict or
        a DataTree. Units that failed, lack a value for the formula or are marked as a bad or
        trigger channel are left out. Those without an effect are left out of that effect.
    dim
        A batch dimension of sessions or subjects. For regions of channels, see `combine`.
    formula
        Effects of the coordinates along `dim`, such as `"group + age"`. Each acts on the
        population, as the term `group`, and on each term of the fit, as in `condition:group`.
        `population` and `condition` are then those of the average subject. Groups may differ in
        size and in spread. A formula is run as code, so take none from a source that you do not
        trust.
    groups
        The coordinate that says whose session it is, where subjects have several. Subjects are
        then the sample, and a term that varies within them is judged within them.
    table
        More coordinates along `dim` for the formula, as for `open_recording`.

    Returns
    -------
    xarray.Dataset
        A fit of the same form, whose replicates lie along `dim`. It can be pooled again. To
        analyse fewer subjects, select them before pooling.

    See Also
    --------
    combine : Regions of channels, which are not independent as subjects are.
    clusters : A cluster test over the channels of a study.

    Notes
    -----
    This is a two-stage analysis. Each session's unthresholded curves are regressed on the formula,
    with the same weight for every subject and a cluster-robust variance. Single intervals are
    therefore those of the paired t-test and of Welch's test, where these apply. With fewer than
    seven subjects, variances are shared between neighbouring wavelet coefficients.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169-181.

    DerSimonian, R. and Laird, N. (1986). Meta-analysis in clinical trials. Controlled Clinical
    Trials 7(3), 177-188.

    Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential
    expression in microarray experiments. Statistical Applications in Genetics and Molecular Biology
    3(1), Article 3.

    Examples
    --------
    >>> x = xfme.simulate(effect=0.5, batch={"subject": 8, "channel": 2}).signal
    >>> x = x.assign_coords(group=("subject", ["control", "patient"] * 4))
    >>> study = x.fme.fit(formula="condition").fme.pool("subject", formula="group")
    >>> study.term.values.tolist()
    ['condition', 'group', 'condition:group']
    >>> study.population.dims, study.predicted.dims
    (('channel', 'frequency'), ('channel', 'subject', 'frequency'))
    """
    view = as_squared_coherence(FitView(joined(fit, dim)))
    _check(view, dim)
    if table is not None:
        view = FitView(with_table(view.fit, dim, table))
    fit = view.fit
    design = study_design(view, dim, formula, groups)
    kept = members(view, dim, design.table)
    settings = {
        "replicate_dim": dim,
        "pooled_over": ", ".join(filter(None, [fit.attrs.get("pooled_over"), dim])),
        "pooled_formula": formula,
        "pooled_groups": groups,
        "pooled_subjects": design.n_subjects,
    }
    attrs = {name: value for name, value in fit.attrs.items() if name not in STORE_ATTRS}
    attrs = {name: value for name, value in attrs.items() if settings.get(name, "") is not None}
    attrs |= version_attrs() | design.attrs() | plain_attrs(settings)
    batch = tuple(name for name in view.batch if name != dim)
    frame = Frame(batch, dim, view.curve, _coords(view) | design.coords(), attrs, view.outer)
    return _pooled(view, frame, _inputs(view, dim, kept), 1 + len(design.terms), kept)


def pool_again(view: FitView) -> xr.Dataset:
    """Renew a pooled fit's fields from the sessions' estimates that it holds.

    Their own variances are gone, so each gets the mean that `noise_variance` records.
    """
    fit = view.fit
    dim = view.replicate
    size = view.fit.sizes[PARAMETER]
    estimate = fit["pooled_estimate"]
    one = xr.DataArray(np.eye(size), dims=(PARAMETER, OTHER))
    is_first = one.isel({OTHER: 0}) == 1
    ones = xr.ones_like(fit["pooled_imbalance"])
    arrays = [
        (estimate, [PARAMETER, "coefficient"]),
        (
            fit.get("pooled_projection", one * estimate.isel(coefficient=0, drop=True).notnull()),
            [PARAMETER, OTHER],
        ),
        (np.nan * ones, [PARAMETER]),  # the populations are at one design row already
        (ones * one * fit["noise_variance"], [PARAMETER, OTHER, "coefficient"]),
        (xr.full_like(estimate, _MANY_DF), [PARAMETER, "coefficient"]),
        (0 * ones, [PARAMETER]),
        (fit["pooled_design"], [COLUMN]),
        (fit["pooled_outliers"].where(is_first, fit["pooled_imbalance"]), [PARAMETER]),
    ]
    inputs: list[Input] = [
        (array.drop_vars(list(array.coords)).rename({MEMBER: dim}), [dim, *core])
        for array, core in arrays
    ]
    coords = dict(fit.coords.variables)
    if view.families:  # some may have been left out by a selection
        coords["term"] = xr.Variable("term", np.array(list(view.families), object))
    frame = Frame(view.batch, dim, view.curve, coords, fit.attrs, view.outer)
    kept = {name: array.variable for name, array in fit.items() if name in NAMES}
    return _pooled(view, frame, inputs, len(view.parameters), kept)


def _check(view: FitView, dim: str) -> None:
    if not isinstance(dim, str) or dim not in view.batch:
        raise XfmeError(f"Cannot pool {dim!r}; the units lie along {listed(view.batch)}.")
    if view.fit.sizes[dim] < LEAST_REPLICATES:
        raise XfmeError(f"Pooling needs at least {LEAST_REPLICATES} units along {dim!r}.")
    if clash := [name for name in (*view.batch, *view.dims) if name in NAMES]:
        raise XfmeError(f"The result needs the name {listed(clash)}; rename that dimension.")
    if dim in ("channel", "pair") or any(
        view.fit[name].dims == (dim,) for name in _OF_SENSORS if name in view.fit.coords
    ):
        warnings.warn(
            f"Pooling {dim!r} takes its members for independent subjects. Channels and pairs of "
            "the same recordings are not, so the intervals will be far too narrow. For the mean "
            "of a region, use .fme.combine() instead.",
            stacklevel=4,
        )


def _coords(view: FitView) -> dict[Hashable, xr.Variable]:
    gone = {view.replicate, "term", "parameter", "partner_index", "run_contrast", *NAMES}
    return {
        name: storable(coord)
        for name, coord in view.fit.coords.variables.items()
        if not gone & {name, *coord.dims}
    }


def _pooled(
    view: FitView,
    frame: Frame,
    inputs: list[Input],
    n_parameters: int,
    kept: dict[str, xr.Variable],
) -> xr.Dataset:
    """Adjust the sessions to one mix of conditions, pool them, and label the result.

    Questions read only the adjusted estimates. Since that is a stage of its own, a lazy study
    answers them without pooling the rest.
    """
    estimate, projection, term_mean, *others = inputs
    outputs = [({d: a.sizes[d] for d in core}, a.dtype) for a, core in (estimate, projection)]
    results = map_units(at_common_row, [estimate, projection, term_mean], outputs)
    values, matrices = (result.transpose(*frame.batch, ...) for result in results)
    adjusted = [(xr.DataArray(values), estimate[1]), (xr.DataArray(matrices), projection[1])]
    fields = _fields(view, frame, [*adjusted, term_mean, *others], n_parameters)
    kept = kept | {"pooled_estimate": values, "pooled_projection": matrices}
    return with_members(_labelled(view, frame, fields), kept, frame.replicate)


def _fields(
    view: FitView, frame: Frame, inputs: list[Input], n_parameters: int
) -> dict[str, xr.Variable]:
    """The pooled fit's arrays, at the selected points of the curve."""
    dim = frame.replicate
    points = view.points
    basis = view.basis
    q = float(view.fit.attrs["q"])
    dtype = view.fit["gls_estimate"].dtype
    whole = Layout.basic(basis.n, view.fit.sizes[dim], n_parameters, dtype)
    selected = whole._replace(grid=view.shape)
    outputs = {
        name: (
            dict(zip(frame.dims(name)[len(frame.batch) :], selected.shape(name), strict=True)),
            whole.dtype_of(name),
        )
        for name in whole.names(predicted=True)
    }
    if n_parameters > 1:
        outputs["outlier_imbalance"] = {"term": n_parameters - 1}, dtype
    shapes = {
        name: selected.shape(name) for name, (sizes, _) in outputs.items() if view.curve in sizes
    }

    def kernel(*parts: Array) -> list[Array]:
        fields = pool_sessions(Sessions(*parts), basis, whole, q)
        fields |= {name: fields[name][..., points].reshape(shape) for name, shape in shapes.items()}
        return [fields[name] for name in outputs]

    results = map_units(kernel, inputs, list(outputs.values()))
    return {n: r.transpose(*frame.batch, ...) for n, r in zip(outputs, results, strict=True)}


def _inputs(view: FitView, dim: str, kept: Mapping[str, xr.Variable]) -> list[Input]:
    """Gather the arrays of `Sessions`, rechunked so that a task has all sessions of a few units."""
    square = ["parameter", "parameter_other", "coefficient"]
    is_first = xr.Variable("parameter", np.arange(1 + len(view.families)) == 0)
    inputs = [
        (kept["pooled_estimate"], ["parameter", "coefficient"]),
        (kept["pooled_projection"], square[:2]),
        (kept["pooled_term_mean"], ["parameter"]),
        (view.fit["gls_covariance"].variable, square),
        (view.fit["gls_df"].variable, ["parameter", "coefficient"]),
        (view.fit["gls_tail"].variable, ["parameter"]),
        (kept["pooled_design"], [COLUMN]),
        (xr.where(is_first, kept["pooled_outliers"], kept["pooled_imbalance"]), ["parameter"]),
    ]
    if (covariance := view.fit["gls_covariance"].variable).chunks:
        room = _BLOCK_BYTES * view.fit["status"].size // view.fit.sizes[dim] // covariance.nbytes
        chunks = {}
        for name in (name for name in view.batch[::-1] if name != dim):
            chunks[name] = int(np.clip(room, 1, max(covariance.chunksizes[name])))
            room //= chunks[name]
        inputs = [(array.chunk(chunks), core) for array, core in inputs]
    # The pooled fit has more parameters, so these need other names.
    names = {"parameter": PARAMETER, "parameter_other": OTHER}
    return [
        (
            xr.DataArray(array.data, dims=[names.get(str(d), d) for d in array.dims]),
            [dim, *(names.get(d, d) for d in core)],
        )
        for array, core in inputs
    ]


def _labelled(view: FitView, frame: Frame, fields: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Label the pooled arrays, leaving out a dimension that a scalar selection has removed."""
    gone = [dim for dim in view.dims if dim not in view.fit.dims]
    indexes = dict(zip(view.dims[::-1], ("bin_index", "outer_index"), strict=False))
    names = [name for dim in gone for name in (dim, indexes[dim]) if name in frame.coords]
    scalars = {name: frame.coords.pop(name) for name in names}
    pooled = frame.dataset({name: field.data for name, field in fields.items()})
    return pooled.isel(dict.fromkeys(gone, 0)).assign_coords(scalars)
