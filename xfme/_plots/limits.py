"""The estimates and limits that figures and the report show, for the population and each level."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from xfme._arrays import Array, Sparse
from xfme._design.margins import Setting
from xfme._errors import XfmeError, listed
from xfme._inference.contrasts import CONTRAST, WEIGHT, At, Contrasts, read_at
from xfme._inference.request import Request
from xfme._inputs.labels import label_series
from xfme._questions.band import Bands, band, band_places
from xfme._questions.coherence import coherence, has_signal
from xfme._questions.test import test
from xfme._results.view import Baseline, FitView, Scope

LEVEL = "level"
_MOST_VALUES = 6  # of a number that is drawn like a factor


class CurveSpec(NamedTuple):
    """Which curve is asked for, and how sure its limits are to be."""

    term: str | None = None
    baseline: Baseline | None = None
    level: float = 0.95
    simultaneous: bool = True
    resolution: float | None = None
    at: At | None = None
    scope: Scope = "process"

    @property
    def is_difference(self) -> bool:
        return self.term is not None or self.baseline is not None

    def name(self, view: FitView) -> str:
        """Return the title of an effect or a change, for a figure's axis."""
        if self.term is None:
            return "Change from baseline"
        return f"Effect of {view.describe(self.term)}" + (
            ", less baseline" if self.baseline else ""
        )


def sign(limits: xr.Dataset) -> xr.DataArray:
    """1 where the limits lie above zero, -1 where below, and else 0."""
    return (limits["lower"] > 0).astype(np.int8) - (limits["upper"] < 0).astype(np.int8)


def curve_limits(view: FitView, question: CurveSpec) -> xr.Dataset:
    """What `band` gives, or for a coherency what `coherence` does."""
    term, baseline, level, simultaneous, resolution, at, scope = question
    if not view.readout or baseline is not None:  # band() says why a baseline is refused
        return band(view.fit, **question._asdict())
    if scope != "process":
        raise XfmeError("Coherence has only the default scope.")
    if resolution is not None:
        raise XfmeError("Coherence takes no resolution=; more tapers make it smoother.")
    limits = coherence(view.fit, term, at=at, level=level, simultaneous=simultaneous)
    return limits.where(has_signal(view))


def estimates(view: FitView, term: str | None, baseline: Baseline | None) -> xr.DataArray:
    """The thresholded curves; or with a baseline, which may not be selected, those of `band`."""
    fit = view.fit
    terms = view.terms(term)
    if baseline is not None:
        return band(fit, term, simultaneous=False, baseline=baseline)["estimate"]
    if term is None:
        return fit["population"]
    curves = view.by_term("effect")
    if lost := set(terms) - set(curves["term"].values):
        raise XfmeError(f"The term {listed(lost)} is no longer selected in this fit.")
    return curves.sel(term=terms if len(terms) > 1 else terms[0])


def named_places(view: FitView, bands: Bands) -> dict[str, Array]:
    """Each band's places in the selection, under a name that states its range."""
    places = {}
    units = view.axis_units
    each = band_places(view, bands)
    for name, inside in zip(bands, each, strict=True):
        span = range_words(view.axis[inside], units)
        places[f"{name} ({span})" if name != "" else span] = inside
    return places


def range_words(values: Array | float, units: str) -> str:
    """A range in words, such as "8 to 12 Hz"."""
    low, high = (round(float(end), 9) + 0 for end in (np.min(values), np.max(values)))
    ends = dict.fromkeys(f"{end:.3g}" if abs(end) < 100 else f"{end:.0f}" for end in (low, high))
    return f"{' to '.join(ends)} {units}".strip()


def band_means(
    view: FitView, places: Mapping[str, Array], question: CurveSpec, dim: str
) -> xr.Dataset:
    """The `estimate` averaged over each band and the selected times.

    A difference is `marked` where it is significant, allowing for all the units along `dim`.
    """
    mean = _mean_coherence if view.readout else _linear_mean
    each = [mean(view, inside, question, dim) for inside in places.values()]
    return view.labelled(xr.concat(each, "band")).assign_coords(band=list(places))


def averaged_limits(
    view: FitView, question: CurveSpec, weights: Sequence[Sparse], family: list[str] | None
) -> xr.Dataset:
    """Limits for weighted sums (sum, selected point) along each dimension of the grid."""
    points = zip(view.dims, view.selected_points(question.baseline), weights, strict=True)
    averages = {
        dim: selected.combined(scipy.sparse.csr_array(mixing)) for dim, selected, mixing in points
    }
    request = Request(view, question.term, question.at, question.baseline, question.level)
    return request.intervals(averages, family)


def _linear_mean(view: FitView, inside: Array, question: CurveSpec, dim: str) -> xr.Dataset:
    weights = [np.full((1, size), 1 / size) for size in view.shape[:-1]]
    weights.append(np.bincount(inside, minlength=view.shape[-1])[None] / len(inside))
    limits = averaged_limits(view, question, weights, [dim] if question.is_difference else None)
    limits = limits.isel(dict.fromkeys(view.dims, 0))
    marked = (sign(limits) != 0) & question.is_difference
    return xr.Dataset({"estimate": limits["estimate"], "marked": marked})


def _mean_coherence(view: FitView, inside: Array, question: CurveSpec, dim: str) -> xr.Dataset:
    """Average the squared coherence over a band, and mark where the test within it rejects.

    A mean of squares has no interval that could set the marks.
    """
    fit = view.fit.isel({view.curve: inside}) if view.curve in view.fit.dims else view.fit
    estimate = curve_limits(FitView(fit), question._replace(simultaneous=False))["estimate"]
    if view.curve in estimate.dims:
        estimate = estimate.mean(view.curve)
    marked = xr.zeros_like(estimate, bool)
    if question.term is not None:
        p_value = test(fit, question.term, adjust="holm", across=dim)["p_value"]
        marked = marked | (p_value < 1 - question.level)
    return xr.Dataset({"estimate": estimate.variable, "marked": marked.variable}, estimate.coords)


def is_additive(view: FitView, term: str) -> bool:
    """Whether the population is the mean of a term's levels.

    A session's squared coherence is that of its trials' mean coherency, which is less.
    """
    within = set(view.design.variables_of(view.stages[0]))
    parts = view.design.variables_of(view.terms(term))
    return view.quantity.has_condition_means or within.isdisjoint(parts)


def level_curves(
    view: FitView, term: str, baseline: Baseline | None, at: At | None
) -> xr.DataArray:
    """Return the thresholded curve of each level, or of each combination, along `LEVEL`."""
    labels, contrasts = _level_contrasts(view, term, at)
    weights = xr.DataArray(contrasts.weights).rename({CONTRAST: LEVEL})
    curves = estimates(view, None, baseline) + sum(
        estimates(view, view.parameters[place], baseline).drop_vars("term")
        * weights.isel({WEIGHT: place})
        for place in contrasts.involved[1:]
    )
    return curves.transpose(LEVEL, ...).assign_coords({LEVEL: labels})


def level_limits(view: FitView, term: str, baseline: Baseline | None, at: At | None) -> xr.Dataset:
    """The simultaneous 95% band of each of those curves."""
    averages = dict(zip(view.dims, view.selected_points(baseline), strict=True))
    limits = Request(view).limits(_level_contrasts(view, term, at)[1], averages, [])
    limits = view.with_grid_labels(limits.rename({CONTRAST: LEVEL}), *view.dims)
    return limits[["lower", "upper"]].assign_attrs(simultaneous=1)


def _level_contrasts(view: FitView, term: str, at: At | None) -> tuple[list[str], Contrasts]:
    if not is_additive(view, term):
        raise XfmeError(
            f"A pooled coherence holds the change with {str(term)!r}, but not each level's own "
            "curve; draw plot.effect(), or fit and pool each level's replicates by themselves."
        )
    each = [_levels(view, name).items() for name in compared_names(view, term)]
    fixed = other_factors(view, term, at)
    combinations = list(itertools.product(*each))
    settings = [
        {**fixed} | {name: value for _, setting in chosen for name, value in setting.items()}
        for chosen in combinations
    ]
    labels = [", ".join(label for label, _ in chosen) for chosen in combinations]
    return labels, Contrasts.at(view, np.eye(len(view.parameters))[:1], settings)


def other_factors(view: FitView, term: str, at: At | None) -> Setting:
    """Read an `at` that fixes factors other than the term's, each at a single value."""
    setting, *more = read_at(view, at)
    if more or setting.keys() & compared_names(view, term):
        raise XfmeError(f"This figure's at= takes one value each for factors outside {term!r}.")
    return setting


def compared_names(view: FitView, term: str) -> list[str]:
    """List what a term varies: its factors that have levels, and the variables of the others."""
    design = view.design
    factors = design.factors_of(view.terms(term))
    each = ([name] if name in design.levels else design.variables([name]) for name in factors)
    return list(dict.fromkeys(itertools.chain(*each)))


def drawn_levels(view: FitView, name: str) -> dict[str, Setting]:
    """Return the setting of each level by its label. A number may have a few levels too."""
    if name in view.design.levels:
        return {level: {name: level} for level in view.design.levels[name]}
    if (labels := view.variable(name)) is not None:
        values = np.unique(label_series(labels).dropna())
        if values.dtype.kind in "biuf" and len(values) <= _MOST_VALUES:
            return {f"{value:g}": {name: float(value)} for value in values.astype(float)}
    return {}


def _levels(view: FitView, name: str) -> dict[str, Setting]:
    if not (levels := drawn_levels(view, name)):
        raise XfmeError(f"{name!r} has no levels to draw; plot.effect() shows its effect.")
    return levels
