"""A fit that is checked and laid out, but not yet computed."""

import json
import math
import os
import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.covariates import DesignTable, replicate_table
from xfme._errors import XfmeError, listed
from xfme._inputs.chunks import Plan, block_values
from xfme._inputs.dimensions import (
    PADDED,
    is_padded,
    never_padded,
    pick_variable,
    real_values,
    warn_of_overlap,
    warn_of_small_chunks,
)
from xfme._inputs.labels import carried_coords, plain_attrs, storable, with_storable_dims
from xfme._model.kernels.replicates import LEAST_REPLICATES, Replicates
from xfme._model.kernels.runs import RunPlan
from xfme._model.kernels.sequence import FitMethod, run_stages
from xfme._model.kernels.stages import Estimator
from xfme._model.options import Content, Options, check_dense_size, correlation_matrix, find_axes
from xfme._model.sessions import stack_sessions, tree_sessions
from xfme._paper.kernels.paper_method import PaperMethod
from xfme._quantities.coherency import COHERENCY, PARTS, read_pairs
from xfme._quantities.kernels.cross_spectra import CoherencyCurves, coherency_noise
from xfme._quantities.kernels.fourier import Periodogram, Spectrogram, Tapering, working_dtype
from xfme._quantities.kernels.noise import Noise, edge_variance, periodogram_noise
from xfme._quantities.kernels.representation import Representation
from xfme._quantities.power import (
    LOG_PERIODOGRAM,
    SPECTRUM_ATTRS,
    SpectrumOptions,
    in_range,
    read_series,
    stored_taper,
)
from xfme._quantities.spectrogram import LOG_SPECTROGRAM, read_windows
from xfme._recordings.segment import ONSET
from xfme._results.kernels.variables import Layout
from xfme._results.schema import RESERVED, Frame, version_attrs
from xfme._wavelets.dwt import DEFAULT_WAVELET, coefficient_basis, coefficient_coords, curve_coords
from xfme._wavelets.kernels.basis import (
    NO_WAVELET,
    Basis,
    GridBasis,
    get_axis,
    get_basis,
    get_product,
)

LEAST_POINTS = 8
MOST_POINTS = 2**16
LEAST_WINDOWS = 4

_OUTER = {LOG_SPECTROGRAM: "time", COHERENCY: "part"}


_Q = {"reml": 0.05, "paper": 0.001, "ols": 0.001}


class Reading(NamedTuple):
    """The input as (..., replicate, sample), what a replicate becomes, and the labels of that."""

    x: xr.DataArray
    representation: Representation
    dims: tuple[str, ...]  # of the fitted curves' grid
    coords: dict[Hashable, xr.Variable]  # along those
    attrs: dict[str, Any]


class _Curves(NamedTuple):
    """The input, and the curves that it holds or will give."""

    x: xr.DataArray
    dim: str
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, Any]
    to_curve: Periodogram | Spectrogram | None = None
    basis: Basis | None = None  # of coefficients that were given


def read(x: xr.DataArray, options: Options) -> Reading:
    """Check the values, find the dimensions, and choose the curve, its basis and its noise."""
    if x.attrs.get("quantity") == COHERENCY and x.dtype.kind == "c" and options.curve is None:
        x = xr.concat(
            [x.real, x.imag], _part(), coords="minimal", compat="override", join="exact"
        ).assign_attrs(x.attrs)
    x = real_values(x)
    axes = find_axes(x, options)
    x = x.transpose(..., axes.replicate, axes.sample)
    if axes.content is Content.SERIES:
        curves = _from_series(x, options)
    else:
        curves = _from_curves(x, options, axes.content is Content.COEFFICIENTS)
    outer = _OUTER.get(curves.attrs["quantity"])
    attrs = curves.attrs
    if outer:
        attrs = attrs | {"outer_dim": outer}
    if outer == "time":
        attrs |= {"first_time": float(curves.coords[outer].values[0])}
    dims = (outer, curves.dim) if outer else (curves.dim,)
    return Reading(curves.x, _representation(curves, options), dims, curves.coords, attrs)


def _from_series(x: xr.DataArray, options: Options) -> _Curves:
    paper = options.follows_paper
    dim = str(x.dims[-1])
    detrend: Any = (
        (False if paper else "constant") if options.detrend == "auto" else options.detrend
    )
    spectrum = SpectrumOptions(
        options.fs,
        Tapering(options.taper, options.n_tapers, options.bandwidth, "boxcar" if paper else "hann"),
        detrend,
        options.fmin,
        options.fmax,
        first_bin=0 if paper else 1,
        least_bins=LEAST_POINTS,
        most_bins=MOST_POINTS + paper,
        memory=options.memory,
    )
    coords: dict[Hashable, xr.Variable]
    if options.window is not None:
        windows = read_windows(x, dim, spectrum, options.window, options.step, LEAST_WINDOWS)
        coords = {"time": windows.time, "frequency": windows.series.frequency}
        return _Curves(windows.series.x, "frequency", coords, windows.attrs(), windows.spectrogram)
    if options.pairs is not None:
        curves = read_pairs(x, spectrum, options.pairs, options.channel)
        coords = {"part": _part(), "frequency": curves.series.frequency}
        return _Curves(curves.x, "frequency", coords, curves.attrs)
    series = read_series(x, dim, spectrum)
    made = replace(series.periodogram, mend_zero_bin=options.mend_zero_bin is not False)
    if paper and _is_dyadic(made.stop - made.start - 1):  # the paper's range excludes its end
        made = replace(made, stop=made.stop - 1)
    series = series._replace(periodogram=made)
    return _Curves(series.x, "frequency", {"frequency": series.frequency}, series.attrs(), made)


def _from_curves(x: xr.DataArray, options: Options, is_coefficients: bool) -> _Curves:
    dim = str(x.dims[-1])
    basis = None
    spent = ["fs", "taper", "n_tapers", "bandwidth", "window", "pairs"]
    given = [
        n
        for n in spent + (["fmin", "fmax"] if is_coefficients else [])
        if getattr(options, n) is not None
    ]
    if given := given + (["detrend"] if options.detrend != "auto" else []):
        raise XfmeError(
            f"{listed(given)} cannot apply to data along {dim!r}; pass the series instead."
        )
    if is_coefficients:
        basis, dim = coefficient_basis(x, options.wavelet, options.boundary)
        coords = curve_coords(x, dim)
    else:
        if options.fmin is not None or options.fmax is not None:
            if x[dim].dtype.kind not in "iuf":
                raise XfmeError(f"fmin and fmax need numbers along {dim!r}; use .sel() instead.")
            x = x.isel({dim: in_range(x[dim].values, options.fmin, options.fmax, LEAST_POINTS)})
        coords = _coords_along(x, dim)
    if options.curve is not None:
        attrs = {"quantity": "curve", "units": str(x.attrs.get("units", ""))}
        return _Curves(x, dim, coords, attrs, None, basis)
    quantity = x.attrs.get("quantity")
    if quantity == LOG_SPECTROGRAM and "time" not in x.dims:
        quantity = LOG_PERIODOGRAM  # of one window
    known = (LOG_PERIODOGRAM,) if is_coefficients else (LOG_PERIODOGRAM, *_OUTER)
    if (
        quantity not in known
        or "frequency" not in coords
        or _OUTER.get(quantity, dim) not in (*x.dims, dim)
    ):
        raise XfmeError(
            "These are not log-periodograms from .fme.periodogram(log=True), so their noise is "
            f"unknown. To have it estimated, take logs of any spectra and pass curve={dim!r}."
        )
    attrs = {name: x.attrs[name] for name in ("units", *SPECTRUM_ATTRS)} | {"quantity": quantity}
    curves = _Curves(x, dim, coords, attrs, None, basis)
    return _flattened(curves, _OUTER[quantity], options) if quantity in _OUTER else curves


def _flattened(curves: _Curves, outer: str, options: Options) -> _Curves:
    """Lay the two dimensions of a grid that was given along one."""
    x = curves.x
    attrs = curves.attrs
    if options.follows_paper:
        raise XfmeError(f"method={options.method!r} fits one spectrum to a replicate; use 'reml'.")
    if outer == "time":
        steps = np.diff(x[outer].values)
        if len(steps) < LEAST_WINDOWS - 1 or not np.allclose(steps, abs(steps[0])):
            raise XfmeError(
                f"A fit needs at least {LEAST_WINDOWS} evenly spaced windows, in order."
            )
        attrs = attrs | {"window": x.attrs["window"], "step": float(steps.mean())}
    coords = curves.coords | _coords_along(x, outer)
    x = x.transpose(..., outer, curves.dim)
    kept = {n: c for n, c in x.coords.variables.items() if not {outer, curves.dim} & set(c.dims)}
    values = x.data.rechunk({-2: -1, -1: -1}) if x.chunks else x.data
    flat = xr.DataArray(values.reshape(*x.shape[:-2], -1), kept, (*x.dims[:-2], curves.dim), x.name)
    return _Curves(flat, curves.dim, coords, attrs)


def _part() -> xr.Variable:
    return xr.Variable("part", np.array(PARTS, object))


def _coords_along(x: xr.DataArray, dim: str) -> dict[Hashable, xr.Variable]:
    return {name: storable(c) for name, c in x.coords.variables.items() if c.dims == (dim,)}


def _representation(curves: _Curves, options: Options) -> Representation:
    attrs = curves.attrs
    given = curves.basis is not None
    dtype = working_dtype(curves.x.dtype)
    n = curves.coords[curves.dim].size if curves.dim in curves.coords else curves.x.shape[-1]
    _check_length(n, options, curves.to_curve)
    basis = curves.basis or _basis(n, options)
    if attrs["quantity"] == "curve":
        return Representation(basis, Noise(), np.dtype(float), None, given)
    steps = np.diff(curves.coords["frequency"].values) * attrs["n_samples"] / attrs["fs"]
    tapers = stored_taper(attrs), int(attrs["n_tapers"]), int(attrs["n_samples"])
    stride = max(1, round(float(np.median(np.abs(steps)))))
    if attrs["quantity"] == COHERENCY:
        product = get_product(get_axis(len(PARTS), NO_WAVELET, "interval"), basis)
        return CoherencyCurves(product, coherency_noise(*tapers, stride), dtype, n_tapers=tapers[1])
    whole: GridBasis = basis
    step = round(attrs["step"] * attrs["fs"]) if "step" in attrs else None
    if step:
        if (n_windows := curves.coords["time"].size) * n > MOST_POINTS:
            raise XfmeError(
                f"A fit takes at most {MOST_POINTS} points, not {n_windows} windows of {n} bins; "
                "use a longer step=, a lower fmax=, or shorter replicates."
            )
        whole = get_product(get_basis(n_windows, basis.wavelet, "interval"), basis)
    noise = periodogram_noise(*tapers, stride, step)
    edges = np.zeros(whole.n)
    if np.allclose(steps, 1) and not options.follows_paper:
        first = round(curves.coords["frequency"].values[0] * tapers[2] / attrs["fs"])
        detrend = attrs["detrend"] != "none" and attrs["detrend"]
        made = Periodogram(tapers[2], attrs["fs"], *tapers[:2], detrend, first, first + n)
        edges = edge_variance(made, step, noise, whole)
    return Representation(whole, noise, dtype, curves.to_curve, given, edges)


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
        """The function that marks padded replicates. It marks none unless the input is series."""
        return is_padded if self.estimator.representation.to_curve else never_padded

    def plan(self, chunks: tuple[int, ...]) -> Plan:
        """How to work through a source that is stored in these chunks."""
        n_samples = self.x.shape[-1]
        unit = math.prod(self.x.shape[-2:])
        layout = self.layout
        # A replicate's coefficients are usually half its size. A spectrogram's are larger.
        growth = max(2 * self.estimator.basis.n / n_samples, 1) if self.frame.outer else 1
        room = max(int(self.room / growth), n_samples)
        # With few replicates, a unit's other results outgrow its samples.
        results = sum(math.prod(layout.shape(name)) for name in layout.names(predicted=True))
        room = min(room, max(self.room * unit // results, unit))
        if self.method is not run_stages:  # only the default method can take a unit in pieces
            room = max(room, unit)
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
        attrs = {"long_name": "whether the replicate begins or ends with a constant"}
        padded = self._padded(fit["valid"]) if padded is None else padded
        fit[PADDED] = xr.Variable(self.x.dims[:-1], padded, attrs)
        return fit

    def _padded(self, valid: xr.DataArray) -> Any:
        if not self.x.chunks:
            return self.find_padding(self.x.values)
        series = self.x.data.rechunk(self.plan(self.x.data.chunksize).reading)
        return series.map_blocks(self.find_padding, drop_axis=-1, dtype=bool).rechunk(valid.chunks)


def recording(x: object, options: Options) -> xr.DataArray:
    """The one array that a DataArray, Dataset or DataTree stands for."""
    if isinstance(x, xr.DataTree):
        return stack_sessions(tree_sessions(x, options), options)
    return pick_variable(x, options.variable, replicate=options.replicate, along=options.along)


def prepare(x: xr.DataArray, options: Options) -> Job:
    """Check the input against the options. Nothing but labels is read."""
    x, renamed = with_storable_dims(x)
    named = {name: getattr(options, name) for name in ("replicate", "time", "curve", "channel")}
    dims: dict[str, Any] = {name: renamed.get(dim, dim) for name, dim in named.items()}
    options = replace(options, **dims)
    reading = read(x, options)
    x = reading.x
    (replicate, along) = map(str, reading.x.dims[-2:])
    n_replicates = x.sizes[replicate]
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
    room = block_values(options.memory, reading.representation.dtype.itemsize, x.sizes[along])
    table = replicate_table(x, options.formula, options.groups)
    estimator = Estimator(
        reading.representation,
        n_replicates,
        1 + len(table.terms),
        cast(Any, options.correlation_name),
        known,
        options.rank,
        _Q[options.method] if options.q is None else float(options.q),
        bool(options.predict),
        options.outliers == "exclude",
        _run_plan(table, options),
    )
    method: FitMethod = run_stages
    paper_settings: dict[str, Any] = {}
    if options.follows_paper:
        offset = np.log(2 / reading.attrs["fs"]) if "fs" in reading.attrs else 0.0
        method = PaperMethod(options.paper(estimator.basis.n, offset), options.method == "ols")
        mended = options.mend_zero_bin is not False
        paper_settings = plain_attrs(asdict(method.options) | {"mend_zero_bin": mended})
    coords = _coords(x, reading, table, estimator)
    attrs = _attrs(reading, options, estimator) | paper_settings | {"replicate_dim": replicate}
    attrs |= _term_attrs(table, estimator, options)
    batch = tuple(map(str, x.dims[:-2]))
    frame = Frame(batch, replicate, reading.dims[-1], coords, attrs, attrs.get("outer_dim"))
    if x.chunks:
        warn_of_small_chunks(x.data)
    elif reading.representation.to_curve and ONSET not in x.coords:
        warn_of_overlap(x.variable)
    return Job(x.variable, str(x.name), table, estimator, method, frame, room)


def _term_attrs(table: DesignTable, estimator: Estimator, options: Options) -> dict[str, str]:
    if not (terms := table.terms):
        return {}
    replicates = Replicates(table.values)
    columns = replicates.covariates
    is_binary = np.all(np.isin(columns, (0, 1)) | np.isnan(columns), axis=(0, 2))
    values: dict[str, object] = {
        "term_families": {term.name: term.family for term in terms},
        "term_contrasts": {term.name: term.contrast for term in terms if term.contrast},
        "term_factors": {term.name: term.factors for term in terms},
        "factor_levels": table.levels,
        "indicator_terms": [terms[column].name for column in np.flatnonzero(is_binary)],
    }
    if estimator.runs.families and options.groups is None:
        single = estimator.runs.unreplicated(replicates)
        values["unreplicated_terms"] = [terms[parameter - 1].name for parameter in single]
    return {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}


def _run_plan(table: DesignTable, options: Options) -> RunPlan:
    """Plan to take variances from runs, unless the user has stated the replicates' correlation."""
    if options.groups is None and options.correlation_name not in ("auto", "serial"):
        return RunPlan(())
    return RunPlan(table.families)


def _coords(
    x: xr.DataArray, reading: Reading, table: DesignTable, estimator: Estimator
) -> dict[Hashable, xr.Variable]:
    if (dim := reading.dims[-1]) in RESERVED:
        raise XfmeError(f"The result needs the name {dim!r}; rename that dimension.")
    coords = carried_coords(x, str(x.dims[-1]), RESERVED | set(reading.dims))
    coords |= {name: coord for name, coord in reading.coords.items() if name not in RESERVED}
    coords |= coefficient_coords(estimator.basis, dim)
    grid = zip(reading.dims[::-1], estimator.representation.grid[::-1], strict=True)
    for name, (along, size) in zip(("bin_index", "outer_index"), grid, strict=False):
        coords[name] = xr.Variable(along, np.arange(size))
    terms = [term.name for term in table.terms]
    coords["parameter"] = xr.Variable("parameter", np.array(["population", *terms], object))
    # Attributes do not show that unlike fits were concatenated; a coordinate does.
    basis = estimator.basis
    noise = np.round(estimator.representation.noise.autocovariance, 6).tolist()
    shared = repr((basis.n, basis.wavelet, basis.boundary, noise, reading.attrs["units"]))
    contrasts = ["", *(term.contrast for term in table.terms)]
    marks = [zlib.crc32((shared + contrast).encode()) for contrast in contrasts]
    coords["basis_id"] = xr.Variable("parameter", np.array(marks, np.int64))
    if terms:
        coords["term"] = xr.Variable("term", np.array(terms, object))
    if estimator.correlation in ("known", "unstructured"):
        coords["partner_index"] = xr.Variable(x.dims[-2], np.arange(estimator.n_replicates))
    return coords


def _attrs(reading: Reading, options: Options, estimator: Estimator) -> dict[str, Any]:
    settings = {
        "curve_dim": reading.dims[-1],
        "method": options.method,
        "correlation": estimator.correlation,
        "rank": options.rank,
        "formula": options.formula,
        "groups": options.groups,
        "outliers": options.outliers,
        "q": estimator.q,
        "wavelet": estimator.basis.wavelet,
        "boundary": estimator.basis.boundary,
        "noise": asdict(estimator.representation.noise),
    }
    return plain_attrs(version_attrs() | reading.attrs | settings)
