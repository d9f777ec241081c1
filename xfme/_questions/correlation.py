"""The correlation matrix that a fit implies."""

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import public
from xfme._model.options import check_dense_size
from xfme._results.mapping import Output, map_one
from xfme._results.view import FitView

_OF_SHARES = ("serial_position", "group_index", "serial_share", "serial_decay", "group_share")


@public
def correlation(fit: xr.Dataset) -> xr.DataArray:
    """Build the correlation between the replicates' random effects.

    A correlation that all replicates share cannot be told from the mean, and is not in it.

    Parameters
    ----------
    fit
        A fit of at most 4096 replicates; select from a larger one first.

    Returns
    -------
    xarray.DataArray
        A matrix along `replicate` and `replicate_other` for each unit, NaN for replicates that
        were left out. The dimensions follow the input's name: `trial` gives `trial_other`.

    See Also
    --------
    summary : The structure that each unit got, and its effective sample size.

    Notes
    -----
    With serial correlation, entry (i, j) is `serial_share * serial_decay ** abs(i - j)`. Replicates
    of one group add `group_share`. This is the correlation of the random effects alone; sampling
    noise makes that of the log-periodograms smaller.

    References
    ----------
    Chau, J. and von Sachs, R. (2016). Functional mixed effects wavelet estimation for spectra of
    replicated time series. Electronic Journal of Statistics 10(2).

    Examples
    --------
    >>> fit = xfme.simulate(n_replicates=32, correlation="serial").signal.fme.fit()
    >>> fit.fme.correlation().shape
    (32, 32)
    """
    view = FitView(fit)
    dim = view.replicate
    other = f"{view.replicate}_other"
    n = fit.sizes.get(dim, 1)
    check_dense_size(n)
    if "correlation_matrix" in fit:
        partner = fit["partner_index"] if dim in fit.dims else fit["partner_index"].expand_dims(dim)
        build = _from_matrix
        inputs = [view.field("correlation_matrix"), (partner, [dim])]
    elif "loading" in fit:
        build = _from_loading
        inputs = [view.field("loading")]
    else:
        build = _from_shares
        inputs = [view.field(name) for name in _OF_SHARES]

    def kernel(valid: Array, share: Array, *parts: Array) -> Array:
        matrix = build(*parts)
        np.fill_diagonal(matrix, 1)
        return np.where(np.outer(valid, valid) & np.isfinite(share), matrix, np.nan)

    inputs = [view.field("valid"), view.field("serial_share"), *inputs]
    matrix = map_one(kernel, inputs, Output({dim: n, other: n}))
    coords = view.coords(dim)
    if dim in coords:
        coords[dim] = coords[dim].to_base_variable().set_dims(dim)
        coords[other] = xr.Variable(other, coords[dim].values, coords[dim].attrs)
    attrs = {"long_name": "correlation between replicates"}
    return xr.DataArray(matrix, coords, name="correlation", attrs=attrs)


def _from_matrix(*parts: Array) -> Array:
    rows, partner = parts
    return rows[:, partner.astype(int)]


def _from_loading(*parts: Array) -> Array:
    (loading,) = parts
    return loading @ loading.T


def _from_shares(*parts: Array) -> Array:
    position, group, serial_share, decay, group_share = parts
    distance = np.abs(position[:, None] - position)
    return serial_share * decay**distance + group_share * (group[:, None] == group)
