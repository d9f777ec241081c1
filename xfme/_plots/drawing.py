"""Gather what each figure shows, and hand it to the panels of a grid."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._design.margins import Setting
from xfme._errors import XfmeError, check_number, listed
from xfme._inference.contrasts import At, named_values
from xfme._inference.request import Request
from xfme._plots import artists
from xfme._plots.artists import (
    PlotAxis,
    curve_axes,
    placed_channels,
    scalp_map,
    text,
    unit_label,
    value_label,
)
from xfme._plots.limits import (
    LEVEL,
    CurveSpec,
    band_means,
    compared_names,
    curve_limits,
    estimates,
    level_curves,
    level_limits,
    named_places,
    other_factors,
)
from xfme._plots.panels import Drawn, Panels, Placement
from xfme._quantities.quantity import DECIBELS, Display, Role, per_frequency
from xfme._questions.band import Bands, band
from xfme._questions.band_power import PowerKind, band_power, power_function
from xfme._questions.clusters import question_of
from xfme._questions.course import course
from xfme._questions.kernels.peak_model import PeakModel
from xfme._questions.measure import CurveFunction, all_conditions, session_values
from xfme._questions.parameterize import MEASURE, parameterize, peak_model
from xfme._questions.table import measure_units
from xfme._results.kernels.variables import MEMBER, MOMENT
from xfme._results.mapping import Output, map_units
from xfme._results.view import Baseline, FitView

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable


_Spans: TypeAlias = tuple[Baseline | None, Baseline | None]  # `baseline` and `during`

_POINTS_OF_A_LINE = 25
_MOST_GROUPS = 6


def curves(view: FitView, layout: Placement, question: CurveSpec, log_frequency: bool) -> Drawn:
    """The population or a difference: a line within its band, or a map."""
    axes = curve_axes(view, log_frequency)
    display = view.display
    together = next(iter(named_values(question.at)), None) if len(axes) == 1 else None
    grid = Panels(unit_labels(view, question), layout, lines=len(axes) == 1, together=together)
    data = view.fit[["status"]]
    label = _label(view, question)
    if len(axes) == 2 and not question.is_difference and not question.at:
        data["estimate"] = view.fit["population"]
    else:
        data = curve_limits(view, question).assign(status=data["status"])
    if len(axes) == 2:
        draw = partial(artists.surface, axes=axes, display=display)
        return grid.images(data.compute(), draw, label, centered=question.is_difference)
    if not question.is_difference and not view.readout and not question.at:
        data = data.assign(view.fit[["population", "random_sd"]])
    kind = artists.difference if question.is_difference else artists.population
    share_y = question.is_difference or not display.units  # channels may differ in units
    return grid.lines(data, partial(kind, axis=axes[0], display=display), label, share_y)


def phase(view: FitView, layout: Placement, question: CurveSpec, log_frequency: bool) -> Drawn:
    """The phase of a coherency."""
    if not view.readout:
        raise XfmeError("A phase needs a fit with pairs=, with both its parts and not pooled.")
    draw = partial(artists.phase, axis=curve_axes(view, log_frequency)[0])
    grid = Panels(unit_labels(view, question), layout, lines=True)
    return grid.lines(curve_limits(view, question), draw, "Phase (rad)")


def conditions(view: FitView, layout: Placement, question: CurveSpec, log_frequency: bool) -> Drawn:
    """Each level's own curve: lines on one axis, or a map for each."""
    term = str(question.term)
    baseline = question.baseline
    at = question.at
    axes = curve_axes(view, log_frequency)
    display = view.display
    each = _shown(view, level_curves(view, term, baseline, at))
    name = ":".join(compared_names(view, term))
    name = name if name not in each.dims else LEVEL
    data = xr.Dataset({"estimate": each.reset_coords(drop=True).rename({LEVEL: name})})
    units = unit_labels(view) | {name: data[name].values}
    label = _label(view, CurveSpec(None, baseline))
    if len(axes) == 2:
        draw = partial(artists.surface, axes=axes, display=display)
        grid = Panels(units, layout, lines=False)
        return grid.images(data.compute(), draw, label, centered=baseline is not None)
    grid = Panels(units, layout, lines=True, together=name)
    if not view.readout:
        limits = level_limits(view, term, baseline, at).rename({LEVEL: name})
        data = data.assign({k: limit.variable for k, limit in limits.items()}).assign_attrs(
            limits.attrs
        )
    data["status"] = view.fit["status"].variable
    draw_line = partial(artists.plain, axis=axes[0], display=display)
    return grid.lines(data, draw_line, label, share_y=not display.units)


def power(view: FitView, layout: Placement, bands: Bands, question: CurveSpec) -> Drawn:
    """Named bands: their time courses, or else their means and intervals."""
    if view.readout:
        raise XfmeError(
            "Band averages of coherence have intervals once subjects are pooled; plot.pairs() "
            "draws them without, and fit.sel(part='imag') gives those of the imaginary part."
        )
    names = list(named_places(view, bands))
    display = view.display
    is_course = view.dim_of(Role.TIME) in view.extended_dims
    units = unit_labels(view, question) | ({"band": np.array(names, object)} if is_course else {})
    grid = Panels(units, layout, lines=True)
    term, baseline, level, *_ = question
    data = band_power(view.fit, bands, term, at=question.at, level=level, baseline=baseline)
    data = data.assign_coords(band=names).assign(status=view.fit["status"])
    data = data.assign_attrs(simultaneous=1, is_difference=question.is_difference)
    kind = artists.difference if question.is_difference else artists.population
    draw = (
        partial(kind, axis=curve_axes(view)[0], display=display)
        if is_course
        else partial(artists.intervals, display=display)
    )
    return grid.lines(data, draw, _label(view, question), question.is_difference)


def courses(
    view: FitView,
    layout: Placement,
    along: str,
    bands: Bands | None,
    question: CurveSpec,
    reference: float | None,
    log_frequency: bool,
) -> Drawn:
    """The change along a variable: a curve within its band, or a map."""
    dims = [dim for dim in view.extended_dims if bands is None or dim != view.curve]
    if len(dims) > 1:
        raise XfmeError(f"This figure needs bands=, or a single {view.outer!r} by .sel().")
    axes = [axis for axis in curve_axes(view, log_frequency) if axis.dim in dims] if dims else []
    units = unit_labels(view, question)
    units.pop(along, None)
    if bands is not None:
        units["band"] = np.array(list(named_places(view, bands)), object)
    others = {name: own for name, own in named_values(question.at).items() if name != along}
    grid = Panels(units, layout, lines=not axes, together=next(iter(others), None))
    options: dict[str, Any] = {"term": question.term, "at": question.at, "level": question.level}
    data = course(view.fit, along, bands, reference=reference, **options)
    if data.sizes.get(along, 1) < 2:
        raise XfmeError(f"This figure needs several values of {along!r} in at=.")
    data = data.sortby(along).assign(status=view.fit["status"].variable)
    axis = PlotAxis.of(data[along], np.arange(data.sizes[along]))
    start = "the average" if reference is None else f"{along} {reference:g}"
    name = "Change" if question.term is None else f"Change of {view.describe(question.term)}"
    label = unit_label(f"{name} from {start}", view.display.change)
    if axes:
        draw_map = partial(artists.surface, axes=[axis, *axes], display=view.display)
        return grid.images(data.compute(), draw_map, label, centered=True)
    is_within = along in view.design.variables_of(view.stages[0])
    if bands is not None and view.has_all_sessions and is_within and not (question.term or others):
        data["own"] = _own_courses(view, bands, data["estimate"], along, reference).variable
    draw = partial(artists.course, axis=axis, display=view.display)
    return grid.lines(data, draw, label, share_y=False)


def _own_courses(
    view: FitView, bands: Bands, mean: xr.DataArray, along: str, reference: float | None
) -> xr.DataArray:
    """Return each session's course over its own range, moved to the level of the study's."""
    points = mean[along]
    function = power_function(view, bands, "density")
    own = session_values(view, function, {along: points.values}, None, None)["estimate"]
    own = xr.DataArray(own.variable).rename({view.replicate: MEMBER})
    own = own.where(_is_reached(view, along, points))
    offsets = own - mean.where(mean.notnull().any(along), 0).variable
    if reference is not None:  # a session that reaches the reference passes through zero there
        nearest = offsets.isel({along: int(np.abs(points.values - reference).argmin())}, drop=True)
        offsets = nearest.fillna(offsets)
    count = offsets.count(along)
    return own - offsets.sum(along) / count.where(count > 0)


def _is_reached(view: FitView, along: str, points: xr.DataArray) -> xr.DataArray:
    """Mark the points that each session covers, along `MEMBER`. A straight line covers all."""
    if (reach := view.reach(along)) is None:
        return xr.DataArray(True).expand_dims({MEMBER: view.fit.sizes[MEMBER]})
    slack = 1e-6 * np.ptp(points.values)
    return (reach[{MOMENT: 0}] - slack <= points) & (points <= reach[{MOMENT: 1}] + slack)


def scalp(view: FitView, layout: Placement, bands: Bands, question: CurveSpec) -> Drawn:
    """Band means on the head."""
    view, positions = placed_channels(view)
    grid, data = _band_maps(view, layout, bands, question, "channel")
    data["estimate"] = data["estimate"].where(~view.set_aside.variable)
    draw = partial(scalp_map, positions=positions, display=view.display)
    is_difference = question.is_difference
    return grid.images(data, draw, _label(view, question), is_difference, shared=is_difference)


def pairs(view: FitView, layout: Placement, bands: Bands, question: CurveSpec) -> Drawn:
    """Band means of pairs, as a matrix of their channels."""
    if "pair" not in view.batch or not {"first", "second"} <= set(view.fit.coords):
        raise XfmeError("This figure needs several pairs of channels; fit with pairs=.")
    grid, data = _band_maps(view, layout, bands, question, "pair")
    channels = pd.unique(np.column_stack([data["first"], data["second"]]).ravel())
    is_odd = view.component in view.quantity.odd_components
    data = data.assign_attrs(mirror=-1 if is_odd else 1)
    draw = partial(artists.pair_matrix, channels=channels)
    return grid.images(data, draw, _label(view, question), question.is_difference or is_odd)


def variance(view: FitView, layout: Placement) -> Drawn:
    """The variance components by scale."""
    display = view.display
    data = view.fit[["random_variance", "noise_variance", "status"]]
    grid = Panels(unit_labels(view), layout, lines=True)
    draw = partial(artists.variance, display=display, is_surface=bool(view.outer))
    return grid.lines(data, draw, artists.variance_label(display))


def predicted(
    view: FitView, layout: Placement, relative: bool, baseline: Baseline | None, log_frequency: bool
) -> Drawn:
    """The replicates' curves as rows."""
    _check_replicates(view)
    if "predicted" not in view.fit:
        raise XfmeError("This fit has no predictions; fit again with predict=True.")
    each = _shown(view, view.fit["predicted"], baseline)
    label = _label(view, CurveSpec(None, baseline))
    if relative:
        each = each - _shown(view, view.fit["population"], baseline)
        label = unit_label("Difference from population", view.display.change)
    each, draw, note = _as_rows(view, each, view.replicate, log_frequency)
    data = xr.Dataset({"estimate": each, "status": view.fit["status"].variable})
    grid = Panels(unit_labels(view), layout, lines=False)
    return grid.images(data, draw, label + note, centered=relative or baseline is not None)


def correlation(view: FitView, layout: Placement) -> Drawn:
    """The correlation between replicates."""
    _check_replicates(view)
    grid = Panels(unit_labels(view), layout, lines=False)
    return grid.images(view.fit, artists.replicate_matrix, "Correlation", centered=True, limit=1.0)


def overview(
    view: FitView, layout: Placement, question: CurveSpec, y: str | None, log_frequency: bool
) -> Drawn:
    """The units' curves as rows."""
    free = [dim for dim in view.batch or ["unit"] if dim not in (layout.row, layout.col)]
    dim = max(free, key=lambda d: view.fit.sizes.get(d, 1), default=None) if y is None else y
    if dim is None or dim not in free:
        raise XfmeError(f"y= needs one of the dimensions {listed(free)}, not {y!r}.")
    units = unit_labels(view, question)
    grid = Panels({name: units[name] for name in units if name != dim}, layout, lines=False)
    is_stored = not question.at and (question.term is None or view.design.find(question.term))
    if view.readout or not is_stored:
        each = curve_limits(view, question._replace(simultaneous=False))["estimate"]
    else:
        each = estimates(view, question.term, question.baseline)
    each = each if view.batch else each.expand_dims(dim)
    each, draw, note = _as_rows(view, each, dim, log_frequency)
    label = _label(view, question) + note
    data = xr.Dataset({"estimate": each})
    return grid.images(data, partial(draw, named=True), label, question.is_difference)


def clusters(
    view: FitView, layout: Placement, found: xr.Dataset, level: float, log_frequency: bool
) -> Drawn:
    """The effect that a cluster test was about, with the clusters that pass it."""
    term, options = question_of(found)
    question = CurveSpec(term, options.get("baseline"), simultaneous=False, at=options.get("at"))
    if view.readout:
        raise XfmeError("This figure needs one part of a coherency; choose it with .sel(part=).")
    axes = curve_axes(view, log_frequency)
    units = unit_labels(view, question)
    along = [dim for dim in view.batch if f"{dim}_other" in found.dims and len(units[dim]) > 1]
    dim = along[0] if along and len(axes) == 1 else None
    is_line = dim is None and len(axes) == 1
    grid = Panels({name: units[name] for name in units if name != dim}, layout, lines=is_line)
    estimate = curve_limits(view, question)["estimate"].compute() - options.get("against", 0)
    data = _in_clusters(found, estimate, 1 - check_number("level", level, 0, 1))
    label = _label(view, question)
    if "against" in options:
        label = unit_label(f"Difference from {options['against']:g}", view.display.change)
    if is_line:
        return grid.lines(
            data, partial(artists.cluster_line, axis=axes[0], display=view.display), label
        )
    draw = partial(artists.cluster_image, dim=dim, axes=axes, display=view.display)
    return grid.images(data, draw, label, centered=True)


def _in_clusters(found: xr.Dataset, estimate: xr.DataArray, alpha: float) -> xr.Dataset:
    """Give each point of an estimate its cluster's number and p-value, if that is below alpha."""
    try:
        found = found.sel(
            {dim: estimate[dim].variable for dim in {*found.indexes} & {*estimate.coords}}
        )
        label = found["label"].variable.set_dims(dict(estimate.sizes))
    except (KeyError, ValueError) as error:
        raise XfmeError(
            "These clusters are not those of this fit, or were found in a smaller selection of it."
        ) from error
    p_value = xr.ones_like(label, float)
    for number in found["cluster"].values:
        own = found["p_value"].sel(cluster=number).variable
        p_value = p_value.where(label != number, own) if (own < alpha).any() else p_value
    return xr.Dataset(
        {"estimate": estimate, "label": label * (p_value < alpha), "p_value": p_value}
    )


def unit_labels(view: FitView, question: CurveSpec | None = None) -> dict[str, Array]:
    """The labels along each dimension that gets panels or lines."""
    units = {dim: view.fit[dim].values for dim in view.batch}
    term, at = (question.term, named_values(question.at)) if question else (None, {})
    terms = Request(view, term).names
    units |= {name: np.array(values, object) for name, values in at.items() if np.ndim(values)}
    return units | ({"term": np.array(terms, object)} if len(terms) > 1 else {})


def _label(view: FitView, question: CurveSpec) -> str:
    display = view.display
    if not question.is_difference:
        return value_label(display)
    if view.quantity.is_of_pairs:
        return text(f"{question.name(view)} ({display.name[0].lower()}{display.name[1:]})")
    return unit_label(question.name(view), display.change)


def _shown(view: FitView, each: xr.DataArray, baseline: Baseline | None = None) -> xr.DataArray:
    """Return curves less their baseline, or the readout of their components."""
    if baseline is not None:
        weights = view.selected_points(baseline)[0].reference[view.selected[0]]
        if not np.isclose(weights.sum(), 1) or view.outer not in each.dims:
            raise XfmeError("This figure needs the baseline's times among those that are selected.")
        return each - each.dot(xr.DataArray(weights, dims=view.dims[0]))
    if not view.readout:
        return each
    result: xr.DataArray = xr.apply_ufunc(
        view.readout.values, each, input_core_dims=[[view.outer]], dask="allowed"
    )
    return result


def _as_rows(
    view: FitView, each: xr.DataArray, dim: str, log_frequency: bool
) -> tuple[xr.DataArray, Callable[..., "ScalarMappable"], str]:
    """A row has one dimension, so a surface is averaged over its times. Returns a note on that."""
    *others, axis = curve_axes(view, log_frequency)
    draw = partial(artists.rows, dim=dim, axis=axis, display=view.display)
    if not others:
        return each, draw, ""
    return each.mean(others[0].dim), draw, ", mean over time"


def _band_maps(
    view: FitView, layout: Placement, bands: Bands, question: CurveSpec, dim: str
) -> tuple[Panels, xr.Dataset]:
    """A panel for each band, in which `dim` is drawn."""
    places = named_places(view, bands)
    units = unit_labels(view, question)
    del units[dim]
    grid = Panels(
        units | {"band": np.array(list(places), object)}, layout, lines=False, square=True
    )
    return grid, band_means(view, places, question, dim).compute()


def _check_replicates(view: FitView) -> None:
    if view.fit.sizes.get(view.replicate, 0) < 2:
        raise XfmeError(f"This figure needs a range of {view.replicate!r}, not a single one.")


def peaks(
    view: FitView, layout: Placement, bands: Bands, knee: bool, at: At | None, log_frequency: bool
) -> Drawn:
    """The model of the mean curve."""
    model = peak_model(view, bands, knee)
    (*others, axis) = curve_axes(view, log_frequency)
    if others:
        raise XfmeError(f"This figure needs a single {view.outer!r}; choose one with .sel().")
    labels = unit_labels(view, CurveSpec(at=at))
    display = view.display
    grid = Panels(labels, layout, lines=True, together=next(iter(named_values(at)), None))
    data = band(view.fit, at=at, simultaneous=False)[["estimate"]]
    outputs = dict.fromkeys(["model", "aperiodic"], Output({view.curve: len(view.axis)}))
    parts = map_units(partial(_parts, model), [(data["estimate"], [view.curve])], outputs)
    data = data.assign(parts).assign(status=view.fit["status"].variable)
    return grid.lines(
        data, partial(artists.peaks, axis=axis, display=display), value_label(display), False
    )


def _parts(model: PeakModel, curve: Array) -> dict[str, Array]:
    if not np.isfinite(curve).all():
        return {"model": curve, "aperiodic": curve}
    both = np.repeat(model.fit(curve[None].astype(float))[0], 2, axis=0)
    both[1, model.heights] = 0
    whole, aperiodic = model.curves(both)[0]
    return {"model": whole, "aperiodic": aperiodic}


def parameters(
    view: FitView, layout: Placement, bands: Bands, knee: bool, question: CurveSpec
) -> Drawn:
    """Each parameter, or its change, on the head."""
    view, positions = placed_channels(view)
    term = question.term
    options: dict[str, Any] = {"adjust": "holm", "across": "channel"} if term else {}
    found = parameterize(view.fit, bands, term, knee=knee, at=question.at, **options)
    if view.outer in found.dims:
        raise XfmeError(f"This figure needs a single {view.outer!r}; choose one with .sel().")
    units = measure_units(found[MEASURE].to_series(), view.axis_units)
    names = [unit_label(str(name).replace("_", " "), unit) for name, unit in units.items()]
    labels = unit_labels(view, question) | {"band": np.array(names, object)}
    del labels["channel"]
    grid = Panels(labels, layout, lines=False, square=True)
    scale = xr.DataArray(np.where(units == "dB", DECIBELS, 1), dims=MEASURE)
    estimate = (found["estimate"] * scale).where(~view.set_aside.variable)
    marked = found["p_value"] < 1 - question.level if term else xr.zeros_like(estimate, bool)
    data = xr.Dataset({"estimate": estimate.variable, "marked": marked.variable})
    draw = partial(scalp_map, positions=positions, display=Display(""))
    label = question.name(view) if term else ""
    return grid.images(
        data.rename({MEASURE: "band"}).compute(), draw, label, bool(term), shared=False
    )


def subjects(
    view: FitView,
    layout: Placement,
    bands: Bands,
    term: str,
    at: At | None,
    kind: PowerKind,
    spans: _Spans,
) -> Drawn:
    """Each subject's band power at the levels of a term, or against its covariate."""
    labels = unit_labels(view) | {"band": np.array(list(named_places(view, bands)), object)}
    grid = Panels(labels, layout, lines=False)
    compared = _Compared.of(view, term, at)
    rows = _subject_rows(view, compared, power_function(view, bands, kind), spans)
    label = _power_label(view, kind, has_baseline=spans[0] is not None)
    if (covariate := compared.covariate) is None:
        each = rows.groupby(["_owner", "level"]).mean().sel(level=pd.unique(rows["level"].values))
        draw = partial(artists.subjects, display=view.display)
        return grid.lines(xr.Dataset({"estimate": each}), draw, label, share_y=False)
    data = _fitted_lines(view, compared, bands, kind, spans)
    data = data.assign(estimate=rows.drop_vars(covariate), covariate=rows[covariate].variable)
    units = view.fit[covariate].attrs.get("units") if covariate in view.fit.coords else ""
    draw = partial(
        artists.scatter,
        display=view.display,
        name=unit_label(covariate, units),
        joined=covariate in _names_of_trials(view),
    )
    return grid.lines(data, draw, label, share_y=False)


class _Compared(NamedTuple):
    """What a figure of the subjects varies, and what it holds fixed."""

    term: str
    levels: dict[str, Any]  # of each of the term's factors
    covariate: str | None
    along: dict[str, Array]  # the points of the covariate, if there is one
    fixed: Setting

    @classmethod
    def of(cls, view: FitView, term: str, at: At | None) -> "_Compared":
        fixed = other_factors(view, term, at)
        of_trials = _names_of_trials(view)
        if foreign := [name for name in fixed if name not in of_trials]:
            raise XfmeError(
                f"Each subject has values at those of {listed(sorted(of_trials))} only, not of "
                f"{listed(foreign)}. To part the subjects by a group, name it in the term."
            )
        known = {name: [0, 1] for name in view.design.indicators} | dict(view.design.levels)
        names = compared_names(view, term)
        covariates = [name for name in names if name not in known]
        if len(covariates) > 1:
            raise XfmeError(f"This figure takes one covariate, not {listed(covariates)}.")
        levels = {name: known[name] for name in names if name in known}
        if covariates and not of_trials.intersection(covariates):
            levels = _with_groups(view, levels)
        along = {name: _grid_along(view, name) for name in covariates}
        return cls(term, levels, next(iter(along), None), along, fixed)


def _with_groups(view: FitView, levels: dict[str, Any]) -> dict[str, Any]:
    """Add the subjects' other factors, while there are colours, since the line allows for them."""
    for name in view.design.factors_of(view.stages[1]):
        if name in view.design.levels and view.variable(name) is not None:
            more = levels | {name: view.design.levels[name]}
            levels = more if math.prod(map(len, more.values())) <= _MOST_GROUPS else levels
    return levels


def _names_of_trials(view: FitView) -> set[str]:
    return {*all_conditions(view), *view.design.variables_of(view.stages[0])}


def _subject_rows(
    view: FitView, compared: _Compared, function: CurveFunction, spans: _Spans
) -> xr.DataArray:
    """Compute a row for each session at each setting, with its `_owner` and its `level`."""
    wanted = compared.levels | compared.along
    varied = {name: points for name, points in wanted.items() if name in _names_of_trials(view)}
    at = varied | dict(compared.fixed)
    values = session_values(view, function, at, *spans)["estimate"].compute()
    if view.outer in values.dims:
        raise XfmeError(f"This figure needs during=, or a single {view.outer!r}.")
    for name in varied.keys() & compared.along.keys():
        is_reached = _is_reached(view, name, values[name]).rename({MEMBER: view.replicate})
        values = values.where(is_reached.variable.compute())
    of_sessions = {name: view.variable(name) for name in wanted if name not in varied}
    if any(labels is None for labels in of_sessions.values()):
        raise XfmeError(
            f"{compared.term!r} has no values to draw; plot.band_power() shows its effect."
        )
    owner = view.replicate, values[view.subject_coord].values
    rows = values.assign_coords(of_sessions).assign_coords(_owner=owner)
    rows = rows.stack(_row=[view.replicate, *varied])
    factors = {name: rows[name].values for name in compared.levels}
    table = pd.DataFrame(factors, range(rows.sizes["_row"])).astype(str)
    level = np.array(list(map(", ".join, table.values)), object)
    return rows.assign_coords(level=("_row", level)).reset_index("_row")


def _fitted_lines(
    view: FitView, compared: _Compared, bands: Bands, kind: PowerKind, spans: _Spans
) -> xr.Dataset:
    """Compute the marginal means along the covariate, with a line for each set of levels."""
    baseline, during = spans
    ((name, points),) = compared.along.items()
    if (reach := view.reach(name)) is not None:  # elsewhere some sessions would be extrapolated
        low = float(reach[{MOMENT: 0}].max().compute())
        high = float(reach[{MOMENT: 1}].min().compute())
        points = np.linspace(low, high, len(points)) if low < high else points
    at = {**compared.fixed, **compared.levels, name: points}
    fitted = band_power(view.fit, bands, kind=kind, at=at, baseline=baseline, during=during)
    lines = [", ".join(map(str, each)) for each in itertools.product(*compared.levels.values())]
    data = xr.Dataset(coords={"_line": lines, "_point": points})
    panels = (*view.batch, "band")
    for column in ("estimate", "lower", "upper"):
        values = fitted[column].transpose(*panels, *compared.levels, name)
        shape = (*values.shape[: len(panels)], len(lines), len(points))
        data[f"fitted_{column}"] = (*panels, "_line", "_point"), values.data.reshape(shape)
    return data


def _power_label(view: FitView, kind: PowerKind, has_baseline: bool) -> str:
    display = view.display
    units = display.change if kind == "relative" or has_baseline else display.units
    if kind == "density":
        return unit_label(display.name, units)
    return unit_label(
        f"{kind.capitalize()} power", units.replace(per_frequency(view.axis_units), "")
    )


def _grid_along(view: FitView, name: str) -> Array:
    if (ends := view.span(name)) is None:
        raise XfmeError(
            f"This fit does not hold the values of {name!r}; plot.band_power() shows its effect."
        )
    return np.linspace(ends[0], ends[1], _POINTS_OF_A_LINE)
