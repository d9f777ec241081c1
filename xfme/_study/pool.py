"""Pool sessions or subjects as a second random level.

What a pooled fit keeps of its sessions lies along a dimension of its own. A selection along the
pooled dimension therefore changes no band or test.
"""

import json
import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed, public
from xfme._inference.request import Request
from xfme._inputs.labels import storable
from xfme._inputs.tables import Table, with_table
from xfme._model.kernels.replicates import LEAST_REPLICATES
from xfme._results.kernels.variables import (
    BLOCK,
    COLUMN,
    FIELDS,
    ITEM_SET,
    MEMBER,
    MOMENT,
    OTHER,
    PARAMETER,
    Holder,
    Layout,
)
from xfme._results.mapping import Input, Output, map_one, map_units
from xfme._results.schema import Frame
from xfme._results.view import FitView
from xfme._study.joining import Fits, joined, session_moments, study_design
from xfme._study.kernels.meta_analysis import Sessions, pool_sessions
from xfme._study.kernels.regression import at_common_row, items_at_common_row, noise_at_common_row

_KEPT = [name for name, field in FIELDS.items() if field.holder is Holder.STUDY]
_OWN_NAMES = (*_KEPT, MEMBER, PARAMETER, OTHER, COLUMN, MOMENT)
# The dimensions of each of `Sessions`' arrays, for one session.
_OF_A_SESSION = {
    "estimate": [PARAMETER, "coefficient"],
    "projection": [PARAMETER, OTHER],
    "term_mean": [PARAMETER],
    "covariance": [PARAMETER, OTHER, "coefficient"],
    "df": [PARAMETER, "coefficient"],
    "tail": [PARAMETER],
    "design": [COLUMN],
    "imbalance": [PARAMETER],
}


_MANY_DF = 100.0
_OF_SENSORS = ("channel_type", "channel_x")
_BLOCK_BYTES = 2**24  # of the largest variable that one task gathers from the sessions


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
    If the fit has `items=`, those are a sample too, and bands and tests speak of other items.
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
        then the sample, and a term that varies within them is tested within them.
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
    view = _on_pooled_scale(FitView(joined(fit, dim)).with_all_replicates())
    _check(view, dim)
    if table is not None:
        view = FitView(with_table(view.fit, dim, table))
    study = study_design(view, dim, formula, groups)
    kept = _members(view, dim, study.table)
    settings = {
        "replicate_dim": dim,
        "pooled_over": view.pooled_over(dim),
        "pooled_formula": formula,
        "pooled_groups": groups,
        "pooled_subjects": study.n_subjects,
        "variable_ranges": json.dumps(study.ranges, ensure_ascii=False) if study.ranges else None,
    }
    attrs = view.derived_attrs(study.design.attrs() | settings)
    batch = tuple(name for name in view.batch if name != dim)
    frame = Frame(batch, dim, view.dims, _coords(view) | study.coords(), attrs)
    return _pooled(view, frame, _sessions(view, dim, kept), 1 + len(study.design.terms), kept)


def pool_again(view: FitView) -> xr.Dataset:
    """Renew a pooled fit's variables from the sessions' estimates that it holds.

    Their own variances are gone, so each gets the mean that `noise_variance` records.
    """
    fit = view.fit
    one = xr.DataArray(np.eye(fit.sizes[PARAMETER]), dims=(PARAMETER, OTHER))
    ones = xr.ones_like(fit["pooled_imbalance"])
    is_population = one.isel({OTHER: 0}) == 1
    arrays = {
        "estimate": fit["pooled_estimate"],
        "projection": fit["pooled_projection"],
        "term_mean": np.nan * ones,  # the populations are at one design row already
        "covariance": ones * one * fit["noise_variance"],
        "df": xr.full_like(fit["pooled_estimate"], _MANY_DF),
        "tail": 0 * ones,
        "design": fit["pooled_design"],
        "imbalance": fit["pooled_outliers"].where(is_population, fit["pooled_imbalance"]),
    }
    sessions = {
        name: _renamed(array.variable, {MEMBER: view.replicate}) for name, array in arrays.items()
    }
    coords = dict(fit.coords.variables)
    if view.families:  # some may have been left out by a selection
        coords["term"] = xr.Variable("term", np.array(list(view.families), object))
    frame = Frame(view.batch, view.replicate, view.dims, coords, view.derived_attrs({}))
    kept = {name: array.variable for name, array in fit.items() if name in _KEPT}
    return _pooled(view, frame, sessions, len(view.parameters), kept)


def _on_pooled_scale(view: FitView) -> FitView:
    """Convert each session's fit to its readout, if the quantity has one."""
    if not (readout := view.quantity.readout):
        return view
    if view.component:
        raise XfmeError(
            f"pool() combines each session's {view.quantity.display().name.lower()}, which takes "
            f"both parts; do not select along {view.outer!r}. band_power() gives each "
            "subject's mean of one part."
        )
    sizes = {"parameter": len(view.parameters), "coefficient": view.basis.axes[-1].n}
    sizes["parameter_other"] = sizes["parameter"]
    # The results have fewer coefficients than the inputs, so they need other names at first.
    outputs = {
        name: Output({f"_{dim}": sizes[dim] for dim in FIELDS[name].dims}, view.dtype)
        for name in ("gls_estimate", "gls_covariance", "gls_df")
    }
    found = Request(view).apply_to_terms(readout.for_pooling, outputs)
    fields = {
        name: _renamed(values, {f"_{dim}": dim for dim in sizes}) for name, values in found.items()
    }
    return view.as_quantity(view.quantity.pooled, readout.pooled_noise(view.noise), fields)


def _check(view: FitView, dim: str) -> None:
    if not isinstance(dim, str) or dim not in view.batch:
        raise XfmeError(f"Cannot pool {dim!r}; the units lie along {listed(view.batch)}.")
    if view.fit.sizes[dim] < LEAST_REPLICATES:
        raise XfmeError(f"Pooling needs at least {LEAST_REPLICATES} units along {dim!r}.")
    if view.samples_items:
        raise XfmeError(
            "A fit with items= can be pooled only once. Stack the two dimensions into one, and "
            "pool that with groups= for the subjects."
        )
    if clash := [name for name in (*view.batch, *view.dims) if name in _OWN_NAMES]:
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
    gone = {view.replicate, "term", "parameter", "partner_index", "run_contrast", *_OWN_NAMES}
    return {
        name: storable(coord)
        for name, coord in view.fit.coords.variables.items()
        if not gone & {name, *coord.dims}
    }


def _members(view: FitView, dim: str, design: xr.Variable) -> dict[str, xr.Variable]:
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
    if "matched_shift" in fit:
        estimate = estimate + fit["matched_shift"].variable.fillna(0)
    variables = {
        "pooled_estimate": estimate.where(usable),
        "pooled_projection": projection,
        "pooled_design": design,
        "pooled_status": fit["status"].variable.astype(np.int8),
        "pooled_replicates": fit["n_replicates"].variable,
        "pooled_effective": fit["effective_replicates"].variable,
        "pooled_drift": fit["serial_share"].variable,
        "pooled_term_mean": view.by_parameter("term_mean"),
        "pooled_set_aside": aside,
        "pooled_outliers": _outlier_share(view),
        "pooled_imbalance": view.by_parameter("outlier_imbalance"),
        **session_moments(view),
        **_noise(view, dim),
        **_items(view, dim),
        **({"pooled_lines": fit["line_index"].variable} if "line_index" in fit else {}),
    }
    if "pooled_noise_ratio" in fit:
        variables["pooled_noise_ratio"] = fit["pooled_noise_ratio"].variable.mean(MEMBER)
    elif view.settings.given_spectra and "noise_ratio" in fit:
        variables["pooled_noise_ratio"] = fit["noise_ratio"].variable
    sizes = {name: fit.sizes[name] for name in (*(d for d in view.batch if d != dim), dim)}
    return {
        name: variable.set_dims(sizes | {d: n for d, n in variable.sizes.items() if d not in sizes})
        for name, variable in variables.items()
    }


def _noise(view: FitView, dim: str) -> dict[str, xr.Variable]:
    """Gather how much of the trials' noise each session's estimates have, at the common row."""
    if "cell_covariance" not in view.fit:
        return {}
    covariance = xr.DataArray(view.fit["cell_covariance"].variable.sum(BLOCK, skipna=False))
    dims = [dim, "parameter", "parameter_other"]
    term_mean = xr.DataArray(view.by_parameter("term_mean")).broadcast_like(view.fit["status"])
    inputs = [(covariance, dims), (term_mean, dims[:2])]
    if view.fit["gls_covariance"].chunks:
        inputs = [(array.chunk(_few_units(view, dim)), core) for array, core in inputs]
    output = Output({name: covariance.sizes[name] for name in dims})
    return {"pooled_covariance": map_one(noise_at_common_row, inputs, output)}


def _items(view: FitView, dim: str) -> dict[str, xr.Variable]:
    """Gather what the items contribute to each session, at the common design row."""
    if not view.has_items:
        return {}
    view.require("item_contribution", "item_covariance")
    contribution = view.fit["item_contribution"]
    dims = [dim, ITEM_SET, "parameter", "coefficient"]
    term_mean = xr.DataArray(view.by_parameter("term_mean")).broadcast_like(view.fit["status"])
    inputs = [(contribution, dims), (term_mean, [dim, "parameter"])]
    if view.fit["gls_covariance"].chunks:
        inputs = [(array.chunk(_few_units(view, dim)), core) for array, core in inputs]
    output = Output({name: contribution.sizes[name] for name in dims}, contribution.dtype)
    return {
        "pooled_item_contribution": map_one(items_at_common_row, inputs, output),
        "pooled_item_covariance": view.fit["item_covariance"].variable,
    }


def _with_members(fit: xr.Dataset, variables: dict[str, xr.Variable], dim: str) -> xr.Dataset:
    """Add the variables to a pooled fit, chunked as it is."""
    renamed = {dim: MEMBER, "parameter": PARAMETER, "parameter_other": OTHER}
    chunks = fit["status"].chunksizes
    for name, variable in variables.items():
        dims = [renamed.get(str(old), old) for old in variable.dims]
        kept = xr.Variable(dims, variable.data, {"long_name": FIELDS[name].long_name})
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


def _sessions(view: FitView, dim: str, kept: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """Gather the arrays of `Sessions`, rechunked so that a task has all sessions of a few units."""
    is_population = xr.Variable("parameter", np.arange(len(view.parameters)) == 0)
    arrays = {
        "estimate": kept["pooled_estimate"],
        "projection": kept["pooled_projection"],
        "term_mean": kept["pooled_term_mean"],
        "covariance": view.fit["gls_covariance"].variable,
        "df": view.fit["gls_df"].variable,
        "tail": view.fit["gls_tail"].variable,
        "design": kept["pooled_design"],
        "imbalance": xr.where(is_population, kept["pooled_outliers"], kept["pooled_imbalance"]),
    }
    if arrays["covariance"].chunks:
        chunks = _few_units(view, dim)
        arrays = {name: array.chunk(chunks) for name, array in arrays.items()}
    # The pooled fit has more parameters, so these need other names.
    names = {"parameter": PARAMETER, "parameter_other": OTHER}
    return {name: _renamed(array, names) for name, array in arrays.items()}


def _few_units(view: FitView, dim: str) -> dict[str, int]:
    """Choose chunks of a lazy fit's other batch dimensions, in which all sessions fit a task."""
    fit = view.fit
    largest = max(
        fit[name].nbytes for name in ("gls_covariance", "item_contribution") if name in fit
    )
    room = _BLOCK_BYTES * fit["status"].size // fit.sizes[dim] // largest
    chunks = {}
    for name in (name for name in view.batch[::-1] if name != dim):
        chunks[name] = int(np.clip(room, 1, max(fit["gls_covariance"].variable.chunksizes[name])))
        room //= chunks[name]
    return chunks


def _renamed(array: xr.Variable, names: Mapping[str, str]) -> xr.Variable:
    return xr.Variable([names.get(str(dim), dim) for dim in array.dims], array.data)


def _pooled(
    view: FitView,
    frame: Frame,
    sessions: dict[str, xr.Variable],
    n_parameters: int,
    kept: dict[str, xr.Variable],
) -> xr.Dataset:
    """Adjust the sessions to one mix of conditions, pool them, and label the result.

    Questions read only the adjusted estimates. Since that is a stage of its own, a lazy study
    answers them without pooling the rest.
    """
    dims = {name: [frame.replicate, *own] for name, own in _OF_A_SESSION.items()}
    inputs = [
        (xr.DataArray(sessions[name]), dims[name])
        for name in ("estimate", "projection", "term_mean")
    ]
    outputs = {
        name: Output({dim: sessions[name].sizes[dim] for dim in dims[name]}, sessions[name].dtype)
        for name in ("estimate", "projection")
    }
    for name, values in map_units(_at_common_row, inputs, outputs).items():
        sessions[name] = kept[f"pooled_{name}"] = values.transpose(*frame.batch, ...)
    inputs = [(xr.DataArray(sessions[name]), dims[name]) for name in Sessions._fields]
    fields = _fields(view, frame, inputs, n_parameters)
    return _with_members(_labelled(view, frame, fields), kept, frame.replicate)


def _at_common_row(*arrays: Array) -> dict[str, Array]:
    estimate, projection = at_common_row(*arrays)
    return {"estimate": estimate, "projection": projection}


def _fields(
    view: FitView, frame: Frame, inputs: Sequence[Input], n_parameters: int
) -> dict[str, xr.Variable]:
    """Compute the pooled fit's arrays, at the selected points of the curve."""
    points = view.points
    basis = view.basis
    q = float(view.settings.q)
    whole = Layout.basic(basis.n, view.fit.sizes[frame.replicate], n_parameters, view.dtype)
    selected = whole._replace(grid=view.shape)
    outputs = {
        name: Output(
            dict(zip(frame.dims(name)[len(frame.batch) :], selected.shape(name), strict=True)),
            whole.dtype_of(name),
        )
        for name in whole.names(predicted=True)
    }
    if n_parameters > 1:
        outputs["outlier_imbalance"] = Output({"term": n_parameters - 1}, view.dtype)
    curves = [name for name, output in outputs.items() if view.curve in output.sizes]

    def kernel(*parts: Array) -> dict[str, Array]:
        fields = pool_sessions(Sessions(*parts), basis, whole, q)
        return fields | {name: fields[name][..., points] for name in curves}

    found = map_units(kernel, inputs, outputs)
    return {name: values.transpose(*frame.batch, ...) for name, values in found.items()}


def _labelled(view: FitView, frame: Frame, fields: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Label the pooled arrays, leaving out a dimension that a scalar selection has removed."""
    gone = [dim for dim in view.dims if dim not in view.fit.dims]
    indexes = dict(zip(view.dims[::-1], ("bin_index", "outer_index"), strict=False))
    names = [name for dim in gone for name in (dim, indexes[dim]) if name in frame.coords]
    scalars = {name: frame.coords.pop(name) for name in names}
    pooled = frame.dataset({name: field.data for name, field in fields.items()})
    return pooled.isel(dict.fromkeys(gone, 0)).assign_coords(scalars)
