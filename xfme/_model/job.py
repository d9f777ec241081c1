"""A fit that is checked and laid out, but not yet computed."""

import json
import math
import os
import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.covariates import DesignTable, replicate_table
from xfme._design.transforms import Definition
from xfme._errors import XfmeError, listed
from xfme._inputs.chunks import Plan, block_values, fit_chunks
from xfme._inputs.dimensions import (
    PADDED,
    is_padded,
    never_padded,
    pick_variable,
    real_values,
    warn_of_gaps,
    warn_of_overlap,
    warn_of_small_chunks,
)
from xfme._inputs.labels import carried_coords, plain_attrs, storable, with_storable_dims
from xfme._model.kernels.replicates import LEAST_REPLICATES, Replicates
from xfme._model.kernels.runs import RunPlan
from xfme._model.kernels.sequence import FitMethod, run_matched, run_stages
from xfme._model.kernels.stages import Estimator
from xfme._model.options import Content, Options, check_dense_size, correlation_matrix, find_axes
from xfme._model.sessions import stack_sessions, tree_sessions
from xfme._paper.kernels.paper_method import PaperMethod
from xfme._quantities.kernels.fourier import Periodogram
from xfme._quantities.kernels.noise import Representation
from xfme._quantities.power import in_range
from xfme._quantities.quantity import (
    LEAST_POINTS,
    MOST_POINTS,
    RESTORE_ATTRS,
    Curves,
    Prepared,
    Quantity,
)
from xfme._recordings.segment import ONSET
from xfme._results.kernels.variables import FIELDS, N_BLOCKS, Layout
from xfme._results.schema import RESERVED, Frame, version_attrs
from xfme._wavelets.dwt import (
    DEFAULT_WAVELET,
    coefficient_basis,
    coefficient_coords,
    curve_coords,
    idwt,
)
from xfme._wavelets.kernels.basis import (
    Basis,
    get_basis,
)

_Q = {"reml": 0.05, "paper": 0.001, "ols": 0.001}
_MOST_SUBJECT_BLOCKS = 512  # each is stored as a curve for each parameter


@dataclass(frozen=True)
class Job:
    """The input as (..., replicate, sample), the model, and the labels of the result."""

    x: xr.Variable
    name: str
    table: DesignTable
    estimator: Estimator
    method: FitMethod
    frame: Frame
    room: int  # the input values that one task may hold

    @property
    def layout(self) -> Layout:
        return self.estimator.layout

    @property
    def find_padding(self) -> Callable[[Array], Array]:
        """The function that marks padded replicates. It marks none unless the input is series.

        It sees every block of samples, so it also warns of gaps in them.
        """
        if not self.estimator.representation.to_curve:
            return never_padded
        return partial(_find_padding, str(self.x.dims[-1]), not self.x.chunks)

    def plan(self, chunks: tuple[int, ...]) -> Plan:
        """How to work through a source that is stored in these chunks."""
        n_samples = self.x.shape[-1]
        unit = math.prod(self.x.shape[-2:])
        layout = self.layout
        # A replicate's coefficients are usually half its size. A spectrogram's are larger.
        growth = max(2 * self.estimator.basis.n / n_samples, 1) if len(self.frame.grid) > 1 else 1
        room = max(int(self.room / growth), n_samples)
        # With few replicates, a unit's other results outgrow its samples.
        results = sum(math.prod(layout.shape(name)) for name in layout.names(predicted=True))
        room = min(room, max(self.room * unit // results, unit))
        if self.method is not run_stages:  # only the default method can take a unit in pieces
            room = max(room, unit)
        if self.estimator.is_matched:  # its curves come in whole units, and are never staged
            return Plan.of(self.x.shape, (*chunks[:-2], *self.x.shape[-2:]), room)
        width = max(2 * self.estimator.basis.n, results // self.x.shape[-2])
        return Plan.of(self.x.shape, chunks, room, os.cpu_count() or 1, width)

    def dataset(self, fields: Mapping[str, Any], padded: Any = None) -> xr.Dataset:
        """Label the computed fields. Unless given, the padded replicates are looked for."""
        fit = self.frame.dataset(fields)
        if self.frame.replicate not in fit.coords:  # fits of unequal lengths join by these labels
            fit.coords[self.frame.replicate] = np.arange(self.x.shape[-2])
        if (known := self.estimator.known_correlation) is not None:
            attrs = {"long_name": "correlation"}
            fit["correlation_matrix"] = xr.Variable((self.frame.replicate, "partner"), known, attrs)
        attrs = {"long_name": FIELDS[PADDED].long_name}
        padded = self._padded(fit["valid"]) if padded is None else padded
        fit[PADDED] = xr.Variable(self.x.dims[:-1], padded, attrs)
        return fit

    def _padded(self, valid: xr.DataArray) -> Any:
        if not self.x.chunks:
            return self.find_padding(self.x.values)
        series = self.x.data.rechunk(self.plan(self.x.data.chunksize).reading)
        find = is_padded if self.estimator.representation.to_curve else never_padded
        return series.map_blocks(find, drop_axis=-1, dtype=bool).rechunk(valid.chunks)


def _find_padding(time: str, is_whole: bool, series: Array) -> Array:
    return is_padded(warn_of_gaps(time, series, is_whole=is_whole))


def recording(x: object, options: Options) -> xr.DataArray:
    """The one array that a DataArray, Dataset or DataTree stands for."""
    if isinstance(x, xr.DataTree):
        return stack_sessions(tree_sessions(x, options), options)
    return pick_variable(x, options.variable, replicate=options.replicate, along=options.along)


def prepare(x: xr.DataArray, options: Options, kept: Mapping[str, Definition] | None = None) -> Job:
    """Check the input against the options. Nothing but labels is read.

    `kept` holds the transforms of an earlier fit, which this one is to continue.
    """
    x, renamed = with_storable_dims(x)
    named = {name: getattr(options, name) for name in ("replicate", "time", "channel")}
    dims: dict[str, Any] = {name: renamed.get(dim, dim) for name, dim in named.items()}
    curve = tuple(renamed.get(dim, dim) for dim in options.curve_dims)
    dims["curve"] = curve[0] if len(curve) == 1 else curve or None
    options = replace(options, **dims)
    x, options = _as_surfaces(x, options)
    prepared = _read(x, options)
    if options.items is not None and prepared.quantity.readout:
        raise XfmeError(
            f"items= cannot go with {prepared.quantity.display().name.lower()}, which is no mean "
            "over the trials. Leave it out; the answers then hold for these very items."
        )
    representation = _representation(prepared, options)
    x = prepared.x
    (replicate, along) = map(str, prepared.x.dims[-2:])
    n_replicates = x.sizes[replicate]
    n_blocks = N_BLOCKS
    if options.are_subjects(replicate):  # each is a block of its own, as in a pooled fit
        options = replace(options, correlation="independent")
        n_blocks = min(max(n_replicates, N_BLOCKS), _MOST_SUBJECT_BLOCKS)
    if n_replicates < LEAST_REPLICATES:
        raise XfmeError(
            f"{replicate!r} has {n_replicates} replicate; at least {LEAST_REPLICATES} are needed."
        )
    if options.rank is not None and options.rank >= n_replicates:
        raise XfmeError(f"rank={options.rank} must be below the {n_replicates} replicates.")
    if options.correlation_name == "unstructured":
        check_dense_size(n_replicates)
    is_known = options.correlation_name == "known"
    known = correlation_matrix(options.correlation, n_replicates) if is_known else None
    room = block_values(options.memory, representation.dtype.itemsize, x.sizes[along])
    table = replicate_table(
        x, options.formula, options.groups, kept, items=options.items, placed_by=options.position
    )
    if prepared.given_design:
        curves = prepared.given_design(table.columns)
        x = xr.DataArray(curves, x.coords, x.dims, x.name)
    is_matched = prepared.quantity.is_coupling and bool(table.design.terms)
    estimator = Estimator(
        representation,
        n_replicates,
        1 + len(table.design.terms),
        cast(Any, options.correlation_name),
        known,
        options.rank,
        _Q[options.method] if options.q is None else float(options.q),
        bool(options.predict),
        options.outliers == "exclude",
        replace(_run_plan(table, options), n_blocks=n_blocks),
        options.items is not None,
        is_matched,
    )
    method: FitMethod = run_matched if is_matched else run_stages
    paper_settings: dict[str, Any] = {}
    if options.follows_paper:
        spectral = prepared.quantity.spectral
        offset = np.log(2 / spectral.fs) if spectral else 0.0
        method = PaperMethod(options.paper(estimator.basis.n, offset), options.method == "ols")
        mended = options.mend_zero_bin is not False
        paper_settings = plain_attrs(asdict(method.options) | {"mend_zero_bin": mended})
    coords = _coords(x, prepared, table, estimator)
    attrs = _attrs(prepared, options, estimator) | paper_settings | {"replicate_dim": replicate}
    attrs |= _term_attrs(table, estimator, options)
    batch = tuple(map(str, x.dims[:-2]))
    frame = Frame(batch, replicate, prepared.dims, coords, attrs)
    if x.chunks:
        warn_of_small_chunks(x.data)
    elif representation.to_curve and ONSET not in x.coords:
        warn_of_overlap(x.variable)
    return Job(x.variable, str(x.name), table, estimator, method, frame, room)


def _as_surfaces(x: xr.DataArray, options: Options) -> tuple[xr.DataArray, Options]:
    """Undo a `dwt` along one axis of surfaces, whose basis spans both, and keep its wavelet."""
    if options.time is not None or "coefficient" not in x.dims or "scale" not in x.coords:
        return x, options
    basis, dim = coefficient_basis(x, options.wavelet, options.boundary)
    held = Quantity.held_by(x) if options.curve is None else None
    is_grid = held and any(axis.dim in (*x.dims, dim) for axis in held.axes[:-1])
    if not is_grid and options.outer is None:
        return x, options
    return idwt(x), replace(options, wavelet=basis.wavelet, boundary=basis.boundary)


def _read(x: xr.DataArray, options: Options) -> Prepared:
    """Check the values, find the dimensions, and have the quantity prepare the curves."""
    if (held := Quantity.held_by(x)) and options.curve is None:
        x = held.as_real(x)
    x = real_values(x)
    dims = find_axes(x, options)
    x = x.transpose(..., dims.replicate, dims.sample)
    if dims.content is Content.SERIES:
        return Quantity.asked_for(options.spectrum).from_series(x, options.spectrum)
    return _from_curves(x, options, dims.content is Content.COEFFICIENTS)


def _from_curves(x: xr.DataArray, options: Options, is_coefficients: bool) -> Prepared:
    """Prepare curves or coefficients that were computed already."""
    dim = str(x.dims[-1])
    spent = ["fs", "frequency_units", "taper", "n_tapers", "bandwidth", "window", "pairs"]
    spent += ["frequencies", "quantity"]
    spent += ["fmin", "fmax"] if is_coefficients else []
    given = [name for name in spent if getattr(options, name) is not None]
    given += ["detrend"] if options.detrend != "auto" else []
    if given:
        raise XfmeError(
            f"{listed(given)} cannot apply to data along {dim!r}; pass the series instead."
        )
    basis = None
    if is_coefficients:
        basis, dim = coefficient_basis(x, options.wavelet, options.boundary)
        coords = curve_coords(x, dim)
    else:
        if options.fmin is not None or options.fmax is not None:
            if x[dim].dtype.kind not in "iuf":
                raise XfmeError(f"fmin and fmax need numbers along {dim!r}; use .sel() instead.")
            x = x.isel({dim: in_range(x[dim].values, options.fmin, options.fmax, LEAST_POINTS)})
        coords = _coords_along(x, dim)
    prepared = None
    if options.curve is not None:
        prepared = Curves.as_given(x, coords, options.outer)
    elif kind := Quantity.held_by(x):
        prepared = kind.from_curves(x, coords)
    if prepared is None:
        curve = ("time", dim) if "time" in x.dims and not is_coefficients else dim
        raise XfmeError(
            "These are not log-periodograms from .fme.periodogram(log=True), so their noise is "
            f"unknown. To have it estimated, take logs of any spectra and pass curve={curve!r}. "
            f"{RESTORE_ATTRS}"
        )
    prepared = prepared._replace(dim=dim, basis=basis, are_given=True)
    if len(prepared.dims) > 1 and options.follows_paper:
        raise XfmeError(f"method={options.method!r} fits one spectrum to a replicate; use 'reml'.")
    room = block_values(options.memory, x.dtype.itemsize, 1)
    return _flattened(prepared, room) if len(prepared.dims) > 1 else prepared


def _flattened(prepared: Prepared, room: int) -> Prepared:
    """Lay the two dimensions of a grid that was given along one."""
    outer, dim = prepared.dims
    x = prepared.x.transpose(..., outer, dim)
    kept = {n: c for n, c in x.coords.variables.items() if not {outer, dim} & set(c.dims)}
    values = x.data
    if x.chunks:  # the other dimensions are split as these two are joined
        rows = max(room // math.prod(x.shape[-2:]), 1)
        chunks = values.chunksize[:-2]
        chunks = chunks if math.prod(chunks) <= rows else fit_chunks(x.shape[:-2], chunks, rows)
        values = values.rechunk((*chunks, -1, -1))
    flat = xr.DataArray(values.reshape(*x.shape[:-2], -1), kept, (*x.dims[:-2], dim), x.name)
    return prepared._replace(x=flat, coords=prepared.coords | _coords_along(x, outer))


def _representation(prepared: Prepared, options: Options) -> Representation:
    coords = prepared.coords
    n = coords[prepared.dim].size if prepared.dim in coords else prepared.x.shape[-1]
    spectral = prepared.quantity.spectral
    may_be_narrow = options.outer is not None or (spectral and spectral.is_morlet)
    if not (may_be_narrow and 2 <= n <= MOST_POINTS):
        _check_length(n, options, prepared.to_curve)
    basis = prepared.basis or _basis(n, options)
    return prepared.quantity.representation(prepared, basis, options.follows_paper)


def _coords_along(x: xr.DataArray, dim: str) -> dict[Hashable, xr.Variable]:
    return {name: storable(c) for name, c in x.coords.variables.items() if c.dims == (dim,)}


def _basis(n: int, options: Options) -> Basis:
    wavelet, boundary = (
        ("db6", "periodic") if options.follows_paper else (DEFAULT_WAVELET, "interval")
    )
    chosen: Any = boundary if options.boundary is None else options.boundary
    return get_basis(n, wavelet if options.wavelet is None else options.wavelet, chosen)


def _check_length(n: int, options: Options, periodogram: object) -> None:
    if not LEAST_POINTS <= n <= MOST_POINTS:
        raise XfmeError(
            f"A fit takes curves of at least {LEAST_POINTS} and at most {MOST_POINTS} points, not "
            f"{n}; change the range with fmin= and fmax=, or the length of the replicates."
        )
    if options.follows_paper and options.boundary != "interval" and not _is_dyadic(n):
        lower = 2 ** (n.bit_length() - 1)
        way = f"select {lower} of them"
        if isinstance(periodogram, Periodogram):
            way = f"keep {2 * lower} samples, pass fmax={periodogram.frequency[lower]:.10g}"
        raise XfmeError(
            f"method={options.method!r} needs a dyadic number of bins (a power of two), not {n}; "
            f"{way}, or use method='reml', which takes any number."
        )


def _is_dyadic(n: int) -> bool:
    return n.bit_count() == 1


def _term_attrs(table: DesignTable, estimator: Estimator, options: Options) -> dict[str, str]:
    attrs = table.design.attrs()
    if attrs and estimator.runs.families and options.groups is None:
        single = estimator.runs.unreplicated(Replicates(table.values))
        names = [table.design.terms[parameter - 1].name for parameter in single]
        attrs["unreplicated_terms"] = json.dumps(names, ensure_ascii=False)
    return attrs


def _run_plan(table: DesignTable, options: Options) -> RunPlan:
    """Plan to take variances from runs, unless the user has stated the replicates' correlation."""
    if options.groups is None and options.correlation_name not in ("auto", "serial"):
        return RunPlan(())
    return RunPlan(table.families)


def _coords(
    x: xr.DataArray, prepared: Prepared, table: DesignTable, estimator: Estimator
) -> dict[Hashable, xr.Variable]:
    if taken := RESERVED.intersection(prepared.dims):
        raise XfmeError(f"The result needs the name {listed(taken)}; rename that dimension.")
    dim = prepared.dims[-1]
    coords = carried_coords(x, str(x.dims[-1]), RESERVED | set(prepared.dims))
    coords |= {name: coord for name, coord in prepared.coords.items() if name not in RESERVED}
    coords |= coefficient_coords(estimator.basis, dim)
    grid = zip(prepared.dims[::-1], estimator.representation.grid[::-1], strict=True)
    for name, (along, size) in zip(("bin_index", "outer_index"), grid, strict=False):
        coords[name] = xr.Variable(along, np.arange(size))
    terms = [term.name for term in table.design.terms]
    coords["parameter"] = xr.Variable("parameter", np.array(["population", *terms], object))
    # Attributes do not show that unlike fits were concatenated; a coordinate does.
    basis = estimator.basis
    noise = np.round(estimator.representation.noise.autocovariance, 6).tolist()
    shared = repr((basis.n, basis.wavelet, basis.boundary, noise, prepared.quantity.units))
    shared += "items" * estimator.has_items + prepared.quantity.mark
    contrasts = ["", *map(table.design.mark, table.design.terms)]
    marks = [zlib.crc32((shared + contrast).encode()) for contrast in contrasts]
    coords["basis_id"] = xr.Variable("parameter", np.array(marks, np.int64))
    if terms:
        coords["term"] = xr.Variable("term", np.array(terms, object))
    if estimator.correlation in ("known", "unstructured"):
        coords["partner_index"] = xr.Variable(x.dims[-2], np.arange(estimator.n_replicates))
    return coords


def _attrs(prepared: Prepared, options: Options, estimator: Estimator) -> dict[str, Any]:
    settings = {
        "curve_dim": prepared.dims[-1],
        "method": options.method,
        "correlation": estimator.correlation,
        "rank": options.rank,
        "formula": options.formula,
        "groups": options.groups,
        "items": options.items,
        "position": options.position,
        "given_spectra": 1 if prepared.quantity.spectral and prepared.are_given else None,
        "outliers": None if prepared.quantity.is_across_trials else options.outliers,
        "q": estimator.q,
        "wavelet": estimator.basis.wavelet,
        "boundary": estimator.basis.boundary,
        "noise": asdict(estimator.representation.noise),
    }
    return plain_attrs(version_attrs() | dict(prepared.quantity.attrs) | settings)
