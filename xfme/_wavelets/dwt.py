"""The wavelet transform of labelled curves, and its inverse."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed, public
from xfme._inputs.containers import Labelled, Transform, Transformed, Variables
from xfme._inputs.dimensions import candidates
from xfme._inputs.labels import carried_coords, plain_attrs, read_labels, storable
from xfme._quantities.kernels.fourier import working_dtype
from xfme._quantities.power import map_last_axis, periodogram
from xfme._wavelets.kernels.basis import (
    Basis,
    Boundary,
    GridBasis,
    get_basis,
)

DEFAULT_WAVELET = "sym6"

_CURVE = "curve_"  # the curve's own coordinates ride along `coefficient` under this prefix


@public
def dwt(
    x: Labelled,
    *,
    variable: Variables = None,
    dim: str = "frequency",
    wavelet: str = DEFAULT_WAVELET,
    boundary: Boundary = "interval",
) -> Transformed:
    """Transform curves to orthonormal wavelet coefficients, from coarse to fine.

    Parameters
    ----------
    x
        Curves along `dim`. Time series have their log-periodogram taken first, unless `dim`
        is their time dimension.
    variable
        As for `periodogram`, where `x` is a Dataset or a DataTree.
    dim
        The dimension to transform.
    wavelet
        An orthonormal wavelet of PyWavelets: Haar, Daubechies, symlet or coiflet.
    boundary
        `"interval"` takes any length and keeps the two ends apart. `"periodic"` joins them,
        as the paper does, and needs a length that halves to 64 or less.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or xarray.DataTree
        Coefficients along `coefficient`, with their `scale` and `location`. Scale -1 is the
        constant.

    See Also
    --------
    idwt : The inverse transform.

    Notes
    -----
    The transform is orthonormal, so it keeps sums of squares. On the interval, the filters are
    completed at both ends so that cubic polynomials have no detail coefficients.

    References
    ----------
    Daubechies, I. (1992). Ten Lectures on Wavelets. Society for Industrial and Applied Mathematics.

    Examples
    --------
    >>> spectra = xfme.simulate(n_replicates=4, n_samples=600).signal.fme.periodogram()
    >>> coefficients = spectra.fme.dwt()
    >>> bool(abs(coefficients.fme.idwt() - spectra).max() < 1e-4)
    True
    """
    transform = Transform(partial(_dwt, dim, wavelet, boundary), partial(_replaced_dims, dim))
    return transform(x, variable)


def _replaced_dims(dim: str, x: xr.Dataset) -> list[str]:
    """Name the dimension of the curves, or of the series from which they are to be computed.

    Where a Dataset holds both, the series are the recording.
    """
    times = candidates(x.dims, "time", None) if dim == "frequency" else []
    has_series = any(dim not in each.dims and set(times) & set(each.dims) for each in x.values())
    return times if has_series else [dim]


def _dwt(dim: str, wavelet: str, boundary: Boundary, x: xr.DataArray) -> xr.DataArray:
    if dim == "frequency" and dim not in x.dims and candidates(x.dims, "time", None):
        x = periodogram(x)
    if dim not in x.dims:
        raise XfmeError(f"dim={dim!r} is not a dimension; use one of {listed(x.dims)}.")
    basis = get_basis(x.sizes[dim], wavelet, boundary)
    x = x.transpose(..., dim)
    labels = coefficient_coords(basis, dim)
    coords = carried_coords(x, dim, [str(name) for name in labels]) | labels
    for name, coord in x.coords.variables.items():
        if coord.dims == (dim,):
            plain = storable(coord)
            coords[f"{_CURVE}{name}"] = xr.Variable("coefficient", plain.data, plain.attrs)
    values = map_last_axis(partial(_as_float, basis.forward), x, basis.n)
    return xr.DataArray(values, coords, (*x.dims[:-1], "coefficient"), x.name, plain_attrs(x.attrs))


@public
def idwt(
    x: Labelled,
    *,
    variable: Variables = None,
    dim: str | None = None,
    wavelet: str | None = None,
    boundary: Boundary | None = None,
) -> Transformed:
    """Undo `dwt`, restoring the curves' dimension and its coordinates.

    Parameters
    ----------
    x
        Coefficients along `coefficient`, all of them and in order.
    variable
        As for `periodogram`, where `x` is a Dataset or a DataTree.
    dim, wavelet, boundary
        As given to `dwt`. The coefficients remember them; plain arrays need them.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or xarray.DataTree
        The curves.

    See Also
    --------
    dwt : The forward transform.
    """
    return Transform(partial(_idwt, dim, wavelet, boundary), lambda _: ["coefficient"])(x, variable)


def _idwt(
    dim: str | None, wavelet: str | None, boundary: Boundary | None, x: xr.DataArray
) -> xr.DataArray:
    basis, remembered = coefficient_basis(x, wavelet, boundary)
    dim = dim or remembered
    x = x.transpose(..., "coefficient")
    coords = carried_coords(x, "coefficient", [dim]) | curve_coords(x, dim)
    values = map_last_axis(partial(_as_float, basis.inverse), x, basis.n)
    return xr.DataArray(values, coords, (*x.dims[:-1], dim), x.name, plain_attrs(x.attrs))


def coefficient_coords(basis: GridBasis, dim: str) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that label a basis' coefficients.

    The basis is described in the attributes of `scale`, where arithmetic leaves them alone.
    """
    attrs = {"wavelet": basis.wavelet, "boundary": basis.boundary, "length": basis.n, "dim": dim}
    if len(basis.axes) > 1:
        attrs |= {"outer_length": basis.axes[0].n, "outer_wavelet": basis.axes[0].wavelet}
    return {
        "coefficient": xr.Variable("coefficient", np.arange(basis.n)),
        "scale": xr.Variable("coefficient", basis.scale, attrs),
        "location": xr.Variable("coefficient", basis.location),
    }


def coefficient_basis(
    x: xr.DataArray | xr.Dataset, wavelet: str | None = None, boundary: Boundary | None = None
) -> tuple[Basis, str]:
    """The basis that coefficients belong to, and the name of the curves' dimension."""
    if "coefficient" not in x.dims:
        raise XfmeError(f"No 'coefficient' dimension among {listed(list(x.dims))}; see .fme.dwt().")
    attrs: dict[Any, Any] = x["scale"].attrs if "scale" in x.coords else {}
    for name, given in (("wavelet", wavelet), ("boundary", boundary)):
        if given is not None and attrs.get(name, given) != given:
            raise XfmeError(f"These coefficients have {name}={attrs[name]!r}, not {given!r}.")
    n = _whole_length(x)
    wavelet = attrs.get("wavelet", wavelet or DEFAULT_WAVELET)
    basis = get_basis(n, str(wavelet), attrs.get("boundary", boundary or "interval"))
    return basis, str(attrs.get("dim", "frequency"))


def _whole_length(x: xr.DataArray | xr.Dataset) -> int:
    attrs = x["scale"].attrs if "scale" in x.coords else {}
    n = int(attrs.get("length", x.sizes.get("coefficient", 0)))
    if not np.array_equal(x["coefficient"], np.arange(n)):
        raise XfmeError(
            f"All {n} coefficients are needed, in order; set those you do not want to zero, "
            "or select frequencies before the transform."
        )
    return n


def curve_coords(x: xr.DataArray, dim: str) -> dict[Hashable, xr.Variable]:
    """The coordinates that the curves had before `dwt`."""
    prefixed = f"{_CURVE}{coefficient_basis(x)[1]}"
    return {
        dim if name == prefixed else str(name).removeprefix(_CURVE): xr.Variable(
            dim, read_labels(coord), coord.attrs
        )
        for name, coord in x.coords.variables.items()
        if coord.dims == ("coefficient",) and str(name).startswith(_CURVE)
    }


def _as_float(transform: Callable[[Array], Array], values: Array) -> Array:
    return transform(np.ascontiguousarray(values, working_dtype(values.dtype)))
