"""Read a fit Dataset back, after whatever selection or round trip it has been through."""

import json
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design
from xfme._errors import XfmeError, check_number, listed
from xfme._inference.kernels.averages import Averages, points
from xfme._inputs.labels import SET_ASIDE, read_labels, unlike_units
from xfme._quantities.kernels.noise import Noise
from xfme._results.kernels.variables import FIELDS
from xfme._results.schema import PARAMETER, check_format, difference_units
from xfme._wavelets.dwt import grid_basis
from xfme._wavelets.kernels.basis import GridBasis, grid_shape

ARITHMETIC = "was changed by arithmetic; do that to single variables, and average with pool()"

_WHOLE = ("status", "structure", "n_replicates")
_TOLERANCE = 1e-4


# What every fit keeps for its bands and tests.
INFERENCE = (
    "gls_estimate",
    "gls_covariance",
    "gls_df",
    "gls_tail",
    "leading_index",
    "leading_correlation",
)
_COUNTS = ("status", "structure", "n_replicates", "leading_index")


Baseline: TypeAlias = tuple[float | None, float | None]


def refuse_averages(fit: xr.Dataset, basis: GridBasis, places: Array) -> xr.Dataset:
    """Refuse a fit whose units xarray has averaged, and let one pass that it has only masked.

    A true unit has whole counts, and a `random_sd` that is the root of its variances.

    `places` are the selected points of the flattened grid. A lazy fit raises when it is computed.
    """
    batch = fit["status"].dims
    counts = [fit[name].variable for name in _WHOLE if name in fit]
    is_sound = xr.Variable.concat([~(count % 1 > 0) for count in counts], "count").all("count")
    if "random_sd" in fit and "random_variance" in fit:
        spread = fit["random_sd"].variable
        variance = fit["random_variance"].variable
        grid = [dim for dim in spread.dims if dim not in batch]
        is_sound &= xr.apply_ufunc(
            _is_root,
            spread,
            variance,
            kwargs={"weights": basis.squared, "places": places},
            input_core_dims=[sorted(grid, key=fit["bin_index"].dims.__contains__), ["coefficient"]],
            dask="parallelized",
            output_dtypes=[bool],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
    passed = xr.apply_ufunc(_insist, is_sound, dask="parallelized", output_dtypes=[bool])
    if passed.chunks is None:
        return fit
    return fit.assign(
        {name: fit[name].variable.where(passed) for name in ("gls_estimate", "status")}
    )


def _is_root(spread: Array, variance: Array, weights: Array, places: Array) -> Array:
    rows = variance.reshape(-1, variance.shape[-1]).astype(float)
    expected = np.sqrt(weights @ rows.T).T[:, places]
    error = np.abs(spread.reshape(expected.shape) - expected)
    return ~np.any(error > _TOLERANCE * expected + 1e-30, axis=1).reshape(variance.shape[:-1])


def _insist(is_sound: Array) -> Array:
    if not np.all(is_sound):
        raise XfmeError(f"This Dataset {ARITHMETIC}.")
    return is_sound


class FitView:
    """A fit with its basis, its noise and its terms at hand."""

    def __init__(self, fit: object) -> None:
        if not isinstance(fit, xr.Dataset):
            raise XfmeError(f"Expected a fit, which is a Dataset, not {type(fit).__name__}.")
        check_format(fit.attrs, "This Dataset")
        if fit.attrs.get("complete", 1) == 0:
            raise XfmeError("This fit is unfinished; run the same `xfme fit` again to finish it.")
        needed: tuple[str, ...] = (*INFERENCE, "status", "valid", "bin_index", "basis_id")
        needed += ("outer_index",) if "outer_dim" in fit.attrs else ()
        if lacking := [name for name in needed if name not in fit]:
            raise XfmeError(f"This fit has lost {listed(lacking)}; select without dropping them.")
        self.families: dict[str, str] = json.loads(fit.attrs.get("term_families", "{}"))
        self.contrasts: dict[str, str] = json.loads(fit.attrs.get("term_contrasts", "{}"))
        self.parameters = ["population", *self.families]
        _check_intact(fit, self.parameters)
        if is_widened := fit["valid"].dtype != bool:  # an outer join or a mask has filled in NaN
            filled = {
                name: fit[name].fillna(FIELDS[name].missing) for name in _COUNTS if name in fit
            }
            fit = fit.assign(filled | {"valid": fit["valid"] == 1})
        self.fit = fit
        self.batch = tuple(map(str, fit["status"].dims))
        # The variables know best, since a dimension may have been renamed; unless it is gone.
        replicate = [dim for dim in fit["valid"].dims if dim not in self.batch]
        self.replicate = str(next(iter(replicate), fit.attrs["replicate_dim"]))
        self.curve = str(next(iter(fit["bin_index"].dims), fit.attrs["curve_dim"]))
        self.outer: str | None = None  # "time" for a spectrogram, "part" for coherency
        if "outer_dim" in fit.attrs:
            self.outer = str(next(iter(fit["outer_index"].dims), fit.attrs["outer_dim"]))
        self.basis = grid_basis(fit)
        self.noise = Noise.from_json(fit.attrs["noise"])
        if is_widened:
            self.fit = refuse_averages(fit, self.basis, self.points)

    @cached_property
    def design(self) -> Design:
        return Design.of(self.fit.attrs, self.families, self.contrasts)

    @property
    def is_pooled(self) -> bool:
        return "pooled_over" in self.fit.attrs

    @property
    def is_of_pairs(self) -> bool:
        """Whether this is a fit of coherency, or a pooled fit of squared coherence."""
        return self.fit.attrs["quantity"] in ("coherency", "coherence")

    @property
    def keeps_sessions(self) -> bool:
        """Whether this is a pooled fit that has its sessions' estimates. Format 1 has none."""
        return "pooled_estimate" in self.fit and "pooled_design" in self.fit

    @property
    def stages(self) -> tuple[list[str], list[str]]:
        """The terms of the trials' formula, and those of the sessions'."""
        n_first = self.fit.sizes.get(PARAMETER, len(self.parameters))
        return self.parameters[1:n_first], self.parameters[n_first::n_first]

    @property
    def single_runs(self) -> set[str]:
        """The terms of one recording whose levels have a single run each."""
        terms = json.loads(self.fit.attrs.get("unreplicated_terms", "[]"))
        return set() if self.is_pooled else set(terms)

    @property
    def bins(self) -> Array:
        """The selected places along the last dimension of the grid."""
        return self._places("bin_index", self.curve)

    def _places(self, name: str, dim: str) -> Array:
        places = np.atleast_1d(read_labels(self.fit[name].variable)).astype(int)
        if not len(places):
            raise XfmeError(f"The selection along {dim!r} is empty.")
        return places

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of a curve's grid. After a scalar selection, the fit has lost them."""
        return (self.outer, self.curve) if self.outer else (self.curve,)

    @property
    def selected(self) -> list[Array]:
        """The selected places along each of `dims`."""
        return [self._places("outer_index", self.outer), self.bins] if self.outer else [self.bins]

    @property
    def points(self) -> Array:
        """The selected points, as indices into the flattened grid."""
        return np.ravel_multi_index(np.ix_(*self.selected), grid_shape(self.basis)).ravel()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.selected))

    @property
    def axis(self) -> Array:
        """The frequencies, or the curves' own coordinate, of those points."""
        if self.curve not in self.fit.coords:
            return self.bins.astype(float)
        axis = np.atleast_1d(self.fit[self.curve].values)
        if axis.dtype.kind not in "iuf":
            raise XfmeError(f"This needs numbers along {self.curve!r}, not {axis.dtype}.")
        return axis.astype(float)

    @property
    def set_aside(self) -> xr.DataArray:
        """Mark the units that stay out of pools and families of tests: bad and trigger channels."""
        marked = xr.DataArray(False)
        for name, mark in SET_ASIDE.items():
            coord = self.fit.coords.variables.get(name)
            if coord is not None and set(coord.dims) <= set(self.batch):
                marked = marked | xr.DataArray(read_labels(coord) == mark, dims=coord.dims)
        sizes = {dim: self.fit.sizes[dim] for dim in self.batch}
        return xr.DataArray(marked.variable.set_dims(sizes))

    def family(self, across: str | Sequence[str] | None) -> list[str]:
        """The batch dimensions that `across=` names; all of them for None."""
        if across is None:
            return list(self.batch)
        is_many = isinstance(across, Iterable) and not isinstance(across, str)
        names = list(dict.fromkeys(across)) if is_many else [str(across)]
        if unknown := [dim for dim in names if dim not in self.batch]:
            raise XfmeError(
                f"across= names {listed(unknown)}; the units lie along {listed(self.batch)}."
            )
        return names

    def terms(self, term: str | None) -> list[str]:
        """The parameters that a name stands for: one, or all the levels of a factor."""
        if term is None:
            return ["population"]
        if not (found := self.find(term)):
            known = dict.fromkeys([*self.families.values(), *self.families])
            way = f"use one of {listed(known)}" if known else "fit with formula= to get terms"
            raise XfmeError(f"The term {term!r} is unknown; {way}.")
        return found

    def find(self, term: str) -> list[str]:
        """Return the parameters that a name stands for, or an empty list if it is unknown."""
        found = [name for name, family in self.families.items() if term in (name, family)]
        factors = sorted(str(term).split(":"))  # "a:b" is "b:a"
        return found or [n for n, f in self.families.items() if sorted(f.split(":")) == factors]

    def describe(self, term: str) -> str:
        """A term's name, with the two levels that it compares."""
        return f"{term}: {self.contrasts[term]}" if term in self.contrasts else term

    def units(self, term: str | None) -> str:
        return str(self.fit.attrs["units"]) if term is None else difference_units(self.fit.attrs)

    def of_parameters(
        self, name: str, parameters: Sequence[str]
    ) -> tuple[xr.DataArray, Sequence[str]]:
        """A variable for some parameters alone, with its core dimensions."""
        index: Any = [self.parameters.index(parameter) for parameter in parameters]
        if index == list(range(index[0], index[-1] + 1)):
            index = slice(index[0], index[-1] + 1)  # a view, not a copy
        places = dict.fromkeys(["parameter", "parameter_other"], index)
        picked = self.fit[name].variable.isel(places, missing_dims="ignore")
        names = {dim: f"_chosen_{dim}" for dim in places}  # other inputs may have all of them
        dims = [names.get(str(dim), dim) for dim in picked.dims]
        return xr.DataArray(picked.data, dims=dims), [names.get(d, d) for d in FIELDS[name].dims]

    def field(self, name: str) -> tuple[xr.DataArray, Sequence[str]]:
        """Return a variable with its core dimensions, even if one replicate is selected."""
        dims = [self.replicate if dim == "replicate" else dim for dim in FIELDS[name].dims]
        array = self.fit[name]
        if self.replicate in dims and self.replicate not in array.dims:
            array = array.expand_dims(self.replicate)
        return array, dims

    def coords(self, *dims: str) -> dict[Any, xr.Variable]:
        """The coordinates along the batch dimensions and `dims`."""
        return {
            name: coord
            for name, coord in self.fit.coords.variables.items()
            if set(coord.dims) <= {*self.batch, *dims}
            and name not in ("bin_index", "outer_index", "partner_index", "term")
        }

    def labelled(self, result: xr.Dataset, *dims: str) -> xr.Dataset:
        """Add those coordinates to a result, but for any that has the name of a variable there."""
        taken = {*result.data_vars, *{"method"}.intersection(result.coords)}
        return result.assign_coords({k: v for k, v in self.coords(*dims).items() if k not in taken})


def _check_intact(fit: xr.Dataset, parameters: list[str]) -> None:
    """Refuse a fit whose parts no longer belong together, as far as its labels show."""
    bins = np.ravel(read_labels(fit["bin_index"].variable))
    own_dims = {*fit["bin_index"].dims, fit.attrs["replicate_dim"], "term", "coefficient"}
    own_dims |= set(fit["outer_index"].dims if "outer_dim" in fit.attrs else ())
    if fit["basis_id"].ndim > 1 or fit["bin_index"].ndim > 1 or len(set(bins)) < len(bins):
        problem = "joins fits of different units, tapers, wavelets, frequencies or levels"
        problem += "; fit them alike"
    elif unlike := unlike_units(fit):
        problem = f"joins fits in which {unlike}; fit them alike"
    elif np.ravel(fit["parameter"].values).tolist() != parameters or not fit["basis_id"].ndim:
        problem = "joins fits with different terms, or has lost some; fit the sessions together"
    elif own_dims & set(fit["status"].dims):
        problem = (
            "was masked or grouped along more than its units. To mask, select with .sel() or "
            ".isel() instead. For one fit of each group, give the coordinate to fit() as formula=, "
            "or fit each group by itself: {key: own.fme.fit() for key, own in x.groupby(...)}"
        )
    elif np.any(bins % 1) or fit["valid"].dtype == np.int64 or fit["status"].dtype.itemsize > 4:
        # Masks and outer joins widen the status to single precision; arithmetic goes further.
        problem = ARITHMETIC
    else:
        return
    raise XfmeError(f"This Dataset {problem}.")


def selected_points(
    view: FitView, baseline: Baseline | None, ordered: bool = False
) -> list[Averages]:
    """Return the selected points along each axis as averages, less the baseline if there is one.

    The baseline may lie outside the selection.
    """
    places = [np.unique(index) if ordered else index for index in view.selected]
    axes = [points(index, axis.n) for index, axis in zip(places, view.basis.axes, strict=True)]
    if baseline is not None:
        inside = baseline_windows(view, baseline)
        if inside.sum() == 1 and inside[places[0]].all():
            raise XfmeError("The baseline is the one selected time, so nothing is left to compare.")
        axes[0] = axes[0].less(inside / inside.sum())
    return axes


def outer_averages(
    view: FitView, baseline: Baseline | None, during: Baseline | None
) -> dict[str, Averages]:
    """Return the averages along time or part, if the grid has that axis.

    They are the selected points, or with `during` the mean over that span.
    """
    if during is None:
        return dict(zip(view.dims[:-1], selected_points(view, baseline), strict=False))
    inside = baseline_windows(view, during, "during")
    mean = Averages.of(inside[None] / inside.sum())
    if baseline is not None:
        before = baseline_windows(view, baseline)
        if np.array_equal(before, inside):
            raise XfmeError("The baseline is the span itself, so nothing is left to compare.")
        mean = mean.less(before / before.sum())
    return {view.dims[0]: mean}


def with_outer_labels(result: xr.Dataset, view: FitView, during: Baseline | None) -> xr.Dataset:
    """Label the `outer_averages`."""
    if during is None:
        return with_grid_labels(result, view, *view.dims[:-1])
    return view.labelled(result.isel({view.dims[0]: 0})).drop_vars(view.dims[0], errors="ignore")


def baseline_windows(view: FitView, baseline: Baseline, name: str = "baseline") -> Array:
    """Mark the fitted windows whose centres lie in a span."""
    attrs = view.fit.attrs
    if "window" not in attrs:
        raise XfmeError(f"{name}= needs spectra that change within a trial; fit with window=.")
    if np.asarray(baseline, object).shape != (2,):
        raise XfmeError(f"{name} must be a start and a stop, such as (-1, 0), not {baseline!r}.")
    step = float(attrs["step"])
    times = float(attrs["first_time"]) + step * np.arange(view.basis.axes[0].n)
    start, stop = (
        default if given is None else check_number(name, given)
        for given, default in zip(baseline, (-np.inf, np.inf), strict=True)
    )
    inside = (times >= start - 1e-6 * step) & (times <= stop + 1e-6 * step)
    if not inside.any():
        raise XfmeError(
            f"{name}={baseline} holds no window's centre; those lie from {times[0]:g} to "
            f"{times[-1]:g}, {step:g} apart."
        )
    return inside


def extended_dims(view: FitView) -> list[str]:
    """The dimensions that the curves still extend along: one for a line, and two for a map."""
    return [
        dim
        for dim, size in zip(view.dims, view.shape, strict=True)
        if size > 1 and (dim == view.curve or "window" in view.fit.attrs)
    ]


def with_grid_labels(result: xr.Dataset, view: FitView, *dims: str) -> xr.Dataset:
    """Label some of the grid's dimensions, and drop those that a scalar selection has removed."""
    gone = {dim: 0 for dim in dims if dim not in view.fit.dims}
    return view.labelled(result.isel(gone), *dims)
