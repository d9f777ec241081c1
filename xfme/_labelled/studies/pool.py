"""Pool sessions or subjects as a second random level."""

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed, public
from xfme._kernels import Array
from xfme._kernels.fitting.fields import Layout
from xfme._kernels.model.design import LEAST_REPLICATES
from xfme._kernels.pooling.meta_analysis import pool_units
from xfme._labelled.fitting.schema import STORE_ATTRS, Frame, version_attrs
from xfme._labelled.fitting.view import FitView, map_units
from xfme._labelled.inputs.labels import storable


@public
def pool(fit: xr.Dataset, dim: str) -> xr.Dataset:
    """Combine the units along `dim`, taking them as a random sample of sessions or subjects.

    Each coefficient gets a random-effects meta-analysis. Bands and tests then speak of the
    population of sessions, with degrees of freedom from their number.

    Parameters
    ----------
    fit
        A fit with at least two units along `dim`. Those that failed are left out, and those
        without an effect are left out of that effect.
    dim
        A batch dimension.

    Returns
    -------
    xarray.Dataset
        A fit of the same form, whose replicates lie along `dim`. It can be pooled again.

    Examples
    --------
    >>> fit = xfme.simulate(batch={"session": 6, "channel": 2}).signal.fme.fit()
    >>> pooled = fit.fme.pool("session")
    >>> pooled.population.dims, pooled.predicted.dims
    (('channel', 'frequency'), ('channel', 'session', 'frequency'))
    """
    view = FitView(fit)
    if dim not in view.batch:
        raise XfmeError(f"Cannot pool {dim!r}; the units lie along {listed(view.batch)}.")
    if fit.sizes[dim] < LEAST_REPLICATES:
        raise XfmeError(f"Pooling needs at least {LEAST_REPLICATES} units along {dim!r}.")
    parameters, bins, basis = ["population", *view.families], view.bins, view.basis
    whole = Layout.basic(basis.n, fit.sizes[dim], len(parameters), fit["gls_estimate"].dtype)
    selected = Layout(whole.sizes | {"frequency": len(bins)}, whole.dtype)
    names, q = whole.names(predicted=True), float(fit.attrs["q"])

    coords = {
        name: coord
        for name, coord in fit.coords.variables.items()
        if not {view.replicate, "term"} & {name, *coord.dims} and name != "partner_index"
    }
    if view.families:
        coords["term"] = xr.Variable("term", np.array(parameters[1:], object))
    pooled_over = ", ".join(filter(None, [fit.attrs.get("pooled_over"), dim]))
    attrs = fit.attrs | version_attrs() | {"replicate_dim": dim, "pooled_over": pooled_over}
    attrs = {name: value for name, value in attrs.items() if name not in STORE_ATTRS}
    batch = tuple(name for name in view.batch if name != dim)
    frame = Frame(batch, dim, view.curve, {n: storable(c) for n, c in coords.items()}, attrs)
    cores = [frame.dims(name)[len(batch) :] for name in names]

    def kernel(*parts: Array) -> list[Array]:
        estimate, covariance, df, tail = parts
        fields = pool_units(estimate, covariance, df, tail, basis, whole, q)
        return [
            fields[name][..., bins] if view.curve in core else fields[name]
            for name, core in zip(names, cores, strict=True)
        ]

    inputs = [(array, [dim, *core]) for array, core in view.coefficients(parameters)[:4]]
    outputs = [
        (dict(zip(core, selected.shape(name), strict=True)), whole.dtype_of(name))
        for name, core in zip(names, cores, strict=True)
    ]
    results = map_units(kernel, inputs, outputs)
    fields = {n: r.transpose(*frame.dims(n)).data for n, r in zip(names, results, strict=True)}
    if view.curve in fit.dims:
        return frame.dataset(fields)
    along = {name: frame.coords.pop(name) for name in (view.curve, "bin_index") if name in coords}
    return frame.dataset(fields).isel({view.curve: 0}).assign_coords(along)
