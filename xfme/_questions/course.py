"""The course of the curves along a numeric variable, such as the trial, a dose or an age."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design
from xfme._design.margins import Setting
from xfme._errors import XfmeError, check_number, listed, public
from xfme._inference.contrasts import CONTRAST, WEIGHT, At, Contrasts, named_values, read_at
from xfme._inference.kernels.averages import Averages
from xfme._inference.request import Request, method_names, with_units
from xfme._questions.band import Bands, band_places
from xfme._questions.kernels import smooth_terms
from xfme._questions.kernels.smooth_terms import Grid, Prepared, Smooth
from xfme._results.kernels.variables import MEMBER, MOMENT
from xfme._results.mapping import Input, Output, elementwise
from xfme._results.view import FitView

_N_VALUES = 50
_N_FINE = 1025  # points over which a session's share of the range is summed
_COURSE = "_course"
_VALUE = "_value"
_TOO_FEW_TRIALS = (
    "there are too few trials for the drift that is seen, so chance may pass for a course (pool "
    "several recordings)"
)
_GAPS = "the course cannot be estimated at some values (too few replicates or subjects reach them)"


@public
def course(
    fit: xr.Dataset,
    along: str,
    bands: Bands | None = None,
    *,
    term: str | None = None,
    at: At | None = None,
    reference: float | None = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Estimate how the spectrum changes along a numeric variable, with one band over all of it.

    The course has the shape that the formula allows, such as a spline for `"cr(minute, df=5)"`.
    The band holds over all the variable's values and all the frequencies, or named bands, at once.
    So the change is real wherever the band excludes zero.

    A study speaks of the course that its subjects share. One recording cannot tell learning from
    slow drift. There a spline is judged against trials that wander with a lag-one correlation of
    up to 0.6, and whatever is slower counts as a course.

    Parameters
    ----------
    fit
        A fit. After a selection of frequencies or times, the band holds over those alone.
    along
        A numeric variable of the formula of `fit` or of `pool`.
    bands
        The lowest and highest frequency of each band, by name, for the course of its mean log
        density. Without them each frequency has a course.
    term
        A factor or a contrast that interacts with the variable. The result is then the difference
        between the courses of its conditions or groups, each taken from its own reference.
    at
        Values of `along`, in place of 50 points over its observed range. Other variables are set as
        for `band`, and each of their values has a band of its own.
    reference
        The value of `along` from which the change is measured. Unless given, it is measured from
        the average over the replicates.
    level
        The confidence level.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` along the variable and `frequency` or `band`, and along
        `time` if the fit has it. They are natural logs, and NaN where a unit cannot estimate them.
        The coordinates `method` and `remark` are as for `band`.

    See Also
    --------
    test : One p-value for whether anything changes along the variable.
    band : The curve itself at some values of the variable, by `at=`.

    Notes
    -----
    In a study the band comes from a wild bootstrap of the subjects. Each session counts only over
    the range that it covers, so the band widens where few subjects reach. In one recording the
    errors of a spline come from the slowest contrasts of the residuals, rescaled for an AR(1)
    drift. A straight line, a shuffled variable and a fit with `groups=` have the errors of `band`.

    References
    ----------
    Hotelling, H. (1939). Tubes and spheres in n-spaces, and a class of statistical problems.
    American Journal of Mathematics 61(2), 440-460.

    Examples
    --------
    >>> x = xfme.simulate(n_replicates=120).signal
    >>> minute = xr.DataArray(np.linspace(0, 20, 120), dims="replicate")
    >>> fit = (x * np.exp(minute / 40)).assign_coords(minute=minute).fme.fit(
    ...     formula="cr(minute, df=4)"
    ... )
    >>> change = fit.fme.course("minute", {"alpha": (8, 13)}, reference=0)
    >>> change.estimate.dims
    ('minute', 'band')
    >>> bool(change.lower.sel(minute=20, band="alpha") > 0)
    True
    """
    view = FitView(fit)
    _check(view, along)
    given = dict(named_values(at))
    values = _values(view, along, given.pop(along, None))
    if reference is not None:
        reference = check_number("reference", reference)
    request = Request(view, term, given or "average", level=level)
    if along in view.design.variables_of(request.parameters):
        raise XfmeError(
            f"term= names the conditions or groups whose courses are compared, so it cannot hold "
            f"{along!r} itself. Leave it out for the plain course."
        )
    points = _with_a_change(view, along, values, reference)
    grid, nodes = _grid(view.design, along, points, reference, request.settings)
    contrasts = _changes(request, along, nodes, reference)
    averages = dict(zip(view.dims, view.selected_points(), strict=True))
    if bands is not None:
        del averages[view.curve]
        averages["band"] = _band_means(view, bands)
    if along in (*averages, *view.batch, "estimate", "lower", "upper", "method", "remark"):
        raise XfmeError(f"The result needs the name {along!r}; rename that variable.")
    each = {_COURSE: len(contrasts) // len(nodes)}
    sizes = each | {_VALUE: len(points)} | {dim: len(rows) for dim, rows in averages.items()}
    outputs = dict.fromkeys(["estimate", "lower", "upper"], Output(sizes, view.dtype))
    outputs |= {"method": Output(each, np.int8), "is_doubtful": Output({}, bool)}
    prepare, more = _errors(view, along)
    evaluation = request.evaluation(averages.values())
    kernel = partial(smooth_terms.limits, prepare, 1 - level, grid, evaluation)
    found = request.apply(kernel, contrasts, outputs, more)
    is_missing = found["estimate"].isnull().all(list(averages))
    has_gaps = (is_missing.any(_VALUE) & ~is_missing.all(_VALUE)).any(_COURSE)
    remark = elementwise(_worded, found.pop("is_doubtful"), has_gaps, dtype=object)
    coords = {"method": method_names(found.pop("method"))}
    result = xr.Dataset(found, coords).isel({_VALUE: slice(len(values))})
    result = request.label(result.rename({_COURSE: CONTRAST}))
    result = _labelled(view, result, bands).drop_vars(along, errors="ignore")
    result = result.rename({_VALUE: along}).assign_coords({along: _coordinate(view, along, values)})
    attrs = {"level": float(level), "simultaneous": 1}
    attrs |= {} if reference is None else {"reference": reference}
    result = with_units(result, view.units(is_difference=True)).assign_attrs(attrs)
    result = result if np.ndim(named_values(at).get(along, values)) else result.isel({along: 0})
    asked = [*values, *([] if reference is None else [reference])]
    # The average over the replicates takes the whole range.
    ends = view.span(along) if reference is None else None
    needed = {along: np.array(asked) if ends is None else ends} if more else None
    request = replace(request, at=given | {along: asked})
    return request.remarked(result, remark, is_difference=True, course=needed)


def smooth_test(view: FitView, names: Sequence[str]) -> tuple[Any, ...]:
    """Return the kernel that tests a term with these smooth variables, and its further inputs.

    The result is empty where the usual test serves.
    """
    prepare, more = _errors(view, names[0])
    return (partial(smooth_terms.test, prepare), more) if more else ()


def drift_remark(is_doubtful: xr.Variable) -> xr.Variable:
    """Word the remark of each unit that drifts too much for its length."""
    return elementwise(_worded, is_doubtful, dtype=object)


def _worded(is_doubtful: Array, has_gaps: Array | bool = False) -> Array:
    texts = np.array(["", _TOO_FEW_TRIALS, _GAPS, f"{_TOO_FEW_TRIALS}; {_GAPS}"], object)
    return np.asarray(texts[is_doubtful + 2 * has_gaps], object)


def _check(view: FitView, along: str) -> None:
    known = view.design.numeric_variables
    if not isinstance(along, str) or along not in known:
        way = f"use one of {listed(known)}" if known else "fit with formula='cr(minute, df=5)', say"
        raise XfmeError(f"A course needs a numeric variable of the formula, not {along!r}; {way}.")
    if view.readout:
        raise XfmeError(
            "A course is linear in the trials, and their coherence is not. Select one part of the "
            "coherency, as in fit.sel(part='imag'), for the course of that."
        )
    if not view.quantity.has_condition_means and along in view.design.variables_of(view.stages[0]):
        raise XfmeError(
            "A pooled coherence has a course only along a variable of pool()'s formula. Fit each "
            "period of the recordings as a session of its own, and pool those with groups=."
        )


def _values(view: FitView, along: str, given: Any) -> Array:
    """Return the values at which the course is wanted."""
    if given is not None:
        settings = read_at(view, {along: given})
        return np.array([check_number(f"at[{along!r}]", one[along]) for one in settings])
    if (ends := view.span(along)) is None:
        raise XfmeError(f"This fit does not hold the values of {along!r}; list some in at=.")
    return np.linspace(ends[0], ends[1], _N_VALUES)


def _with_a_change(view: FitView, along: str, values: Array, reference: float | None) -> Array:
    """Add a neighbour if only the reference is wanted. It shows which units have a course."""
    if reference is None or np.any(values != reference):
        return values
    ends = view.span(along)
    middle = reference if ends is None else ends.mean()
    return np.append(values, reference + 0.01 * (middle - reference or middle or 1))


def _grid(
    design: Design, along: str, values: Array, reference: float | None, settings: Sequence[Setting]
) -> tuple[Grid, Array]:
    """Choose a few nodes among the values, of whose predictions all the others are mixtures."""
    factors = {
        (name, repr(code)): code
        for term in design.terms
        for name, code in term.factors.items()
        if along in design.definition(name).variables
    }
    points = values if reference is None else np.append(values, reference)
    columns = [
        np.broadcast_to(design.factor_values(name, code, {**setting, along: points}), points.shape)
        for (name, _), code in factors.items()
        for setting in settings
    ]
    # Factors of the same variable may multiply, and so may make further columns.
    columns += [
        np.broadcast_to(design.product(own, {**setting, along: points}), points.shape)
        for term in design.terms
        if len(own := {n: c for n, c in term.factors.items() if (n, repr(c)) in factors}) > 1
        for setting in settings
    ]
    table = np.column_stack(columns)
    if not (is_known := np.isfinite(table[: len(values)]).all(axis=1)).all():
        # The contrasts at such a value say why it cannot be evaluated.
        return Grid(np.ones((len(values), 1)), np.inf), values[~is_known][:1]
    span = _span(table[: len(values)])
    basis = np.column_stack([np.ones(len(values)) / np.sqrt(len(values)), span])
    nodes = np.sort(scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]])
    paths = _span(np.nan_to_num(table))
    paths = paths[: len(values)] - (0 if reference is None else paths[-1])
    grid = Grid(basis @ np.linalg.inv(basis[nodes]), _length(paths[np.argsort(values)]))
    return grid, values[nodes]


def _span(columns: Array) -> Array:
    """Return orthonormal columns that span the given ones, less their means."""
    centered = columns - columns.mean(axis=0)
    size = np.linalg.norm(centered, axis=0)
    varies = size > 1e-12 * np.linalg.norm(columns, axis=0)
    left, sizes, _ = np.linalg.svd(centered[:, varies] / size[varies], full_matrices=False)
    return np.asarray(left[:, sizes > 1e-10])


def _length(path: Array) -> float:
    """Add up the angles between consecutive directions, whatever their signs."""
    size = np.linalg.norm(path, axis=1)
    directions = path[size > 1e-9] / size[size > 1e-9, None]
    return float(np.arccos(np.abs(np.vecdot(directions[1:], directions[:-1])).clip(max=1)).sum())


def _changes(request: Request, along: str, nodes: Array, reference: float | None) -> Contrasts:
    """Build the change from the reference to each node, for each name and setting in turn."""
    start = {} if reference is None else {along: reference}
    settings = [
        {**setting, **place}
        for setting in request.settings
        for place in (*({along: float(node)} for node in nodes), start)
    ]
    view = request.view
    means = Contrasts.at(view, request.rows, settings)
    places = np.arange(len(means)).reshape(-1, len(nodes) + 1)
    starts = np.repeat(places[:, -1], len(nodes))
    changes = means.weights[{CONTRAST: places[:, :-1].ravel()}] - means.weights[{CONTRAST: starts}]
    varies = _varies(view, along)
    if not (involved := [place for place in means.involved if varies[place]]):
        raise XfmeError(
            f"The formula gives {request.term!r} the same effect all along {along!r}. For a course "
            "that differs, let them interact, as in 'condition * cr(minute, df=5)'."
            if request.term
            else f"With these values in at=, the formula has no course along {along!r}."
        )
    return Contrasts(changes * xr.Variable(WEIGHT, varies), involved)


def _varies(view: FitView, along: str) -> Array:
    """Mark the parameters that depend on a variable."""
    return np.array([along in view.design.variables_of([name]) for name in view.parameters])


def _errors(view: FitView, along: str) -> tuple[Callable[..., Prepared], list[Input]]:
    """Choose where the errors along a variable come from, and list the inputs that this needs."""
    within = view.margins[0].design
    sources = view.error_sources()
    if along in within.smooth_variables:
        if (reach := view.reach(along)) is not None and (ends := view.span(along)) is not None:
            smooth = _smooth(within, along, ends)
            return partial(smooth_terms.of_sessions, smooth), [(reach, [MEMBER, MOMENT])]
        if sources.blocks and view.settings.groups is None:
            view.require("serial_share", "serial_decay")
            estimate = view.field("ols_estimate" if "ols_estimate" in view.fit else "gls_estimate")
            link = view.fit["serial_share"] * view.fit["serial_decay"]
            return partial(smooth_terms.of_trials, _varies(view, along)), [estimate, (link, [])]
    return smooth_terms.as_usual, []


def _smooth(within: Design, along: str, ends: Array) -> Smooth:
    """Evaluate the columns that a variable of the trials makes, between its two ends."""
    points = np.linspace(ends[0], ends[1], _N_FINE)
    factors = within.factors_of(within.factors)
    own = {name for name in factors if list(within.definition(name).variables) == [along]}
    terms = [term.name for term in within.terms if own & term.factors.keys()]
    others = [name for name in within.factors_of(terms) if name not in own]
    cells = list(itertools.product(*(within.levels.get(name, [-1, 1]) for name in others)))
    values = {along: points}
    for name, labels in zip(others, zip(*cells, strict=True), strict=True):
        values[name] = np.array(labels, object)[:, None]
    columns = np.zeros((len(cells), _N_FINE, 1 + len(within.terms)))
    for place, term in enumerate(within.terms, 1):
        if term.name in terms:
            columns[..., place] = np.nan_to_num(within.product(term.factors, values))
    return Smooth(points, columns)


def _band_means(view: FitView, bands: Bands) -> Averages:
    n = view.basis.axes[-1].n
    places = band_places(view, bands)
    return Averages.of(np.array([np.bincount(view.bins[p], minlength=n) / len(p) for p in places]))


def _labelled(view: FitView, result: xr.Dataset, bands: Bands | None) -> xr.Dataset:
    """Label the units and the points of the curve, or the named bands."""
    if bands is None:
        return view.with_grid_labels(result, *view.dims)
    inside = [view.axis[places] for places in band_places(view, bands)]
    coords: Mapping[str, Any] = {
        "band": np.array(list(map(str, bands)), object),
        "fmin": ("band", [values.min() for values in inside]),
        "fmax": ("band", [values.max() for values in inside]),
    }
    return view.with_outer_labels(result, None).assign_coords(coords)


def _coordinate(view: FitView, along: str, values: Array) -> xr.Variable:
    stated = view.fit[along].attrs if along in view.fit.coords else {}
    attrs = {name: stated[name] for name in ("units", "long_name") if name in stated}
    return xr.Variable(along, values, attrs)
