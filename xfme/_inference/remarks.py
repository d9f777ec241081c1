"""The remarks on what casts doubt on an answer, or deserves a look in a fit.

Answers, the summary and the report all get theirs from `remarks`. A `Focus` says what is asked, so
that an answer hears only of what touches it. Each check takes a batch of units, and yields the
number of a unit with a remark on it. What holds for every unit is plain text.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design
from xfme._design.margins import Setting
from xfme._errors import counted, listed
from xfme._inference.contrasts import CONTRAST, WEIGHT
from xfme._inference.kernels.wild_bootstrap import LEAST_BLOCKS
from xfme._inputs.clock import in_hertz
from xfme._inputs.dimensions import PADDED
from xfme._inputs.labels import CHANNEL_RATE, label_series
from xfme._recordings.segment import ONSET
from xfme._results.kernels.variables import LINE, MEMBER, MOMENT, Status
from xfme._results.mapping import Input, Output, map_batches
from xfme._results.view import FitView
from xfme._study.kernels.regression import inflated_sessions, regression, uneven_outliers

Found: TypeAlias = Iterator[tuple[int, str]]  # a unit's place in its batch, and a remark on it

FEW_ITEMS = "there are too few items to tell how much they vary (that takes about eight)"

_BATCH = 256
_LEAST_MEMBERS = 3  # with fewer, a level's own scatter is unknown, and its flips reject nothing
_LEAST_EFFECTIVE = 1.5  # ordinary drift leaves more, and the band allows for it
_LEAST_WITHIN = 0.05  # of a column's sum of squares
_LEAST_WITH_LINES = 0.2  # of a study's sessions; fewer hardly move its mean, and may be chance
_MOST_NAMED = 5
_RESOLUTION = 1e-3  # of a variable's range; values that are nearer count as the same
_LEAST_SHORTFALL = 0.1  # of the range that is covered; a few missing trials at an end cost less
_NOISE_TOLERANCE = 0.15
_RESCALED = 1.5  # a factor in the noise; the mean of two channels, or logs to base 2, give 2
_COST = "only the comparisons with it suffer"

# Clean data may draw a remark one time in twenty, from all the checks together.
_UNEVEN_ALPHA = 0.02  # for a study's answer; its summary, which checks more, has half of this
_UNEVEN_MARKS_ALPHA = 0.1  # for a recording, where it takes outliers beyond chance too
_OUTLIERS_ALPHA = 0.005
_CHANCE_OUTLIERS = 0.001  # the share of clean replicates that are marked
_FAR = 2.0  # a replicate's distance from the fixed effects, over the median; no clean one has this

_BIAS_OF_A_MAXIMUM = 3.0  # in its own standard errors, for a flat spectrum of some dozen bins
_LARGEST_BIAS = 0.6  # in standard errors; a test at 5% then errs 9% of the time

_STATUSES = {
    Status.NO_VALID_REPLICATES: "no valid replicates (each has a missing value, or is constant)",
    Status.TOO_FEW_REPLICATES: "too few replicates (a fit needs two more than it has terms)",
    Status.EFFECT_NOT_ESTIMABLE: (
        "an effect cannot be estimated (a level is missing or has a single group, or terms are "
        "confounded)"
    ),
    Status.NOT_CONVERGED: "the correlation did not converge (try correlation='auto')",
    Status.NUMERICAL_FAILURE: "numerical failure (look for extreme values in the data)",
    Status.IDENTICAL_CHANNELS: "identical channels (their coherence is 1)",
}
_NO_ANSWER = (
    "this cannot be estimated (a level is missing, terms are confounded, or there are too few "
    "independent blocks)"
)
_SAME_ITEMS = (
    "items repeat, so this holds for these items alone (only pool() takes them as a sample)"
)
_NOT_AS_COMPUTED = (
    "the noise is far from that of the tapers (if the spectra were rescaled or averaged before the "
    "fit, as by converting them to dB, log10 or linear power, the units or errors are wrong; fit "
    "them as they were, or state their units and fit with curve=)"
)
_SKEWED_IN_TIME = (
    "the subjects' values are skewed, so false decreases from the baseline are frequent (compare "
    "two conditions, or use band_power() with during=)"
)
_SKEWED = (
    "the subjects' values are skewed, so a comparison with a number errs too often (see whether "
    "the band of band() holds that number)"
)
_SET_ASIDE = "marked as a bad or trigger channel (left out of pools and of families of tests)"


@dataclass(frozen=True)
class Focus:
    """What an answer is about."""

    view: FitView
    asked: Sequence[str] = ()  # the parameters that the question names
    settings: Sequence[Setting] | None = None  # those of `at`; None without it
    is_difference: bool = False
    bins: Array | None = None  # the places along the curve that it uses, if not all the selected
    is_biased: bool = False  # whether it is a nonlinear measure, which noise moves
    is_summary: bool = False
    weights: xr.Variable | None = None  # of its contrasts, if it rests on the sessions' splines
    course: Mapping[str, Array] | None = None  # for a course, the values that it needs
    is_from_baseline: bool = False  # whether it is the mean curve's change from a baseline
    is_against: bool = False  # whether the mean is compared with a number

    @classmethod
    def on_everything(cls, view: FitView) -> "Focus":
        """Return the focus of a summary, which also hears of what touches no single answer."""
        population = xr.Variable((CONTRAST, WEIGHT), np.eye(1, len(view.parameters)))
        return cls(view, view.parameters, is_summary=True, weights=population)

    @cached_property
    def variables(self) -> set[str]:
        """The variables that are compared or set."""
        design = self.view.design
        named = self.settings[0] if self.settings else ()
        return {*design.variables_of(self.asked), *design.variables(named)}

    @cached_property
    def terms(self) -> list[str]:
        """The terms that the answer rests on."""
        design = self.view.design
        if self.settings is None:
            return [name for name in self.asked if name in design.factors]
        compared = set(design.variables_of(self.asked))
        own = {term: set(design.variables_of([term])) for term in design.factors}
        return [
            term
            for term, names in own.items()
            if term in self.asked or compared <= names <= self.variables
        ]

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The levels of the factors that the answer compares or sets. An indicator has two."""
        design = self.view.design
        indicators = [name for name in design.indicators if design.factors[name] == {name: None}]
        return {
            name: levels
            for name, levels in (
                {name: ["0", "1"] for name in indicators} | {**design.levels}
            ).items()
            if self.variables & set(design.variables([name]))
        }

    @property
    def is_about_means(self) -> bool:
        return self.is_summary or not self.is_difference


class Check(NamedTuple):
    """A kernel that finds remarks in a batch of units, and its arguments."""

    kernel: Callable[..., Found]
    inputs: Sequence[Input]


Checks: TypeAlias = Iterator[Check | str]


def remarks(
    focus: Focus, method: xr.Variable | None = None, more: Sequence[xr.Variable] = ()
) -> xr.Variable:
    """Gather each unit's remarks as one text, which is empty when all is well.

    `method` is "none" where a part of the answer is lacking, and `more` holds a question's own
    remarks. The result is lazy for a lazy fit, and does not make a lazy study pool its curves.
    """
    view = focus.view
    checks = [*_on_status(focus, method), *_on_the_question(focus)]
    if not view.pooling:
        checks += _on_recording(focus)
    elif view.pooling.keeps_sessions:
        checks += _on_study(focus)
    checks += [Check(enumerate, [(xr.DataArray(text), [])]) for text in more]
    steps = [c if isinstance(c, str) else (c.kernel, len(c.inputs)) for c in checks]
    inputs = [pair for check in checks if isinstance(check, Check) for pair in check.inputs]
    found = map_batches(partial(_run, steps), inputs, {"text": Output({}, object)}, _BATCH)
    return found["text"].transpose(*view.batch)


def split_remarks(text: str) -> list[str]:
    """Part one unit's text into its single remarks."""
    return re.split(r"; (?![^(]*\))", text) if text else []


def _run(
    steps: Sequence[str | tuple[Callable[..., Found], int]], *arrays: Array
) -> dict[str, Array]:
    """Run the checks on a batch. Each step is a text, or a kernel and its number of arguments."""
    said: list[list[str]] = [[] for _ in arrays[0]]
    for step in steps:
        if isinstance(step, str):
            found: Iterable[tuple[int, str]] = enumerate([step] * len(said))
        else:
            kernel, count = step
            found = kernel(*arrays[:count])
            arrays = arrays[count:]
        for unit, text in found:
            said[unit].append(text)
    distinct = (dict.fromkeys(filter(None, texts)) for texts in said)
    return {"text": np.array(["; ".join(each) for each in distinct], object)}


def _where(marked: Array, text: str) -> Found:
    return ((unit, text) for unit in np.flatnonzero(marked).tolist())


def _fields(view: FitView, *names: str) -> list[Input]:
    view.require(*names)
    return [view.field(name) for name in names]


def _spoken(view: FitView, term: str) -> str:
    """Name a term. One column of a spline or a polynomial goes by the name of them all."""
    design = view.design
    family = view.families[term]
    return family if design.part(design.find(family)).smooth_variables else term


def _spelt(value: float, ends: Array) -> str:
    """Write a value with enough digits to tell it from the others in a range."""
    size = np.ptp(ends) or abs(ends[0]) or 1
    decimals = -int(np.floor(np.log10(_RESOLUTION * size)))
    return f"{round(float(value), decimals) + 0.0:.15g}"


# Why there is no answer.


def _on_status(focus: Focus, method: xr.Variable | None) -> Checks:
    view = focus.view
    is_aside = view.set_aside
    if is_aside.any() or view.pooling:  # which gives a study's remarks their dimensions
        yield Check(partial(_where, text=_SET_ASIDE), [(is_aside, [])])
    status = view.fit["status"]
    if view.pooling and not focus.is_summary:  # its status would take the pooling
        status = xr.DataArray(Status.OK.value)
    methods = xr.DataArray("" if method is None else method)
    parts = [str(dim) for dim in methods.dims if dim not in view.batch]
    yield Check(partial(_statuses, focus.is_summary), [(status, []), (methods, parts)])


def _statuses(is_summary: bool, status: Array, method: Array) -> Found:
    is_answered = np.all(method.reshape(len(method), -1) != "none", axis=1)
    for unit in np.flatnonzero((status != Status.OK) | ~is_answered).tolist():
        code = Status(int(status[unit]))
        # Another effect may be the one that is lacking.
        if code != Status.OK and (is_summary or code != Status.EFFECT_NOT_ESTIMABLE):
            yield unit, _STATUSES[code]
        elif not is_answered[unit]:
            yield unit, _NO_ANSWER


# The question itself.


def _on_the_question(focus: Focus) -> Checks:
    view = focus.view
    single = [term for term in focus.terms if term in view.single_runs]
    for family in dict.fromkeys(view.families[term] for term in single):
        yield (
            f"{family} has one run of each level, so condition and time cannot be told apart "
            "(pool several recordings, or fit with correlation='independent' if the trials are)"
        )
    yield from _linear_columns(view, focus.asked)
    if focus.settings:
        yield from _extrapolations(view, focus.settings)
    elif not focus.is_summary and (places := _coded_as_zero(view, focus.asked)):
        yield f"this is the effect where {places} (for its average, ask with at='average')"


def _extrapolations(view: FitView, settings: Sequence[Setting]) -> Iterator[str]:
    """Remark on values that lie outside those that were observed."""
    for name in settings[0]:
        if name in view.design.levels or (ends := view.span(name)) is None:
            continue
        slack = _RESOLUTION * np.ptp(ends) + 1e-12 * np.abs(ends).max()
        values = dict.fromkeys(setting[name] for setting in settings)
        if outside := [
            _spelt(v, ends) for v in values if not ends[0] - slack <= v <= ends[1] + slack
        ]:
            yield (
                f"{name} = {', '.join(outside)} lies outside the observed range of "
                f"{_spelt(ends[0], ends)} to {_spelt(ends[1], ends)} (the answer there is an "
                "extrapolation)"
            )


def _linear_columns(view: FitView, terms: Sequence[str]) -> Iterator[str]:
    """Remark on a variable's name that stands for one of its columns, as in `x + I(x**2)`."""
    design = view.design
    for term in terms:
        own = set(design.variables_of([term]))
        alike = [
            t for t in design.factors if t not in terms and set(design.variables_of([t])) == own
        ]
        for name in set(design.factors_of([term])).intersection(design.smooth_variables):
            others = [f for f in design.covariates_of(alike) if design.variables([f]) == [name]]
            if others := [factor for factor in others if factor != name]:
                where = f", so it is the effect where {name} is 0" * _are_flat(view, others)
                yield (
                    f"this is the linear column of {name} alone, without {' and '.join(others)}"
                    f"{where} (for the whole curve, use course(), or write it as one term "
                    "with poly or cr)"
                )


def _columns(view: FitView, factors: Sequence[str], points: Array) -> Array:
    """Evaluate some factors of one variable, as (point, factor)."""
    values = {view.design.variables(factors)[0]: points}
    each = (view.design.factor_values(factor, None, values) for factor in factors)
    return np.column_stack([np.broadcast_to(column, points.shape) for column in each])


def _are_flat(view: FitView, factors: Sequence[str]) -> bool:
    """Whether some factors of one variable have no slope where that is 0."""
    ends = view.span(view.design.variables(factors)[0])
    size = 1.0 if ends is None else np.abs(ends).max()
    values = _columns(view, factors, size * np.array([0, -1e-6, 1e-6, -1, 0.5, 1]))
    changes = np.abs(np.where(np.isfinite(values), values, np.nan)[1:] - values[0])
    return bool(np.isfinite(changes).all() and np.all(changes[:2] <= 1e-9 * changes.max(axis=0)))


def _coded_as_zero(view: FitView, terms: Sequence[str]) -> str:
    """Say where the coefficients of some terms hold, if they interact with other variables."""
    design = view.design
    others: dict[tuple[str, ...], dict[str, None]] = {}  # the numbers of a variable go together
    for stage in view.stages:
        own = set(design.variables_of(terms)) & set(design.variables_of(stage))
        wider = [term for term in stage if own and set(design.variables_of([term])) > own]
        for factor in design.factors_of(wider):
            if not set(variables := design.variables([factor])) <= own:
                is_apart = factor in design.levels or len(variables) > 1
                others.setdefault((*variables, factor * is_apart), {})[factor] = None
    places = (_zero_of(view, list(factors)) for factors in others.values())
    return " and ".join(filter(None, places))


def _zero_of(view: FitView, factors: Sequence[str]) -> str:
    """Say where the factors of a variable are all 0, unless that stands for their average."""
    design = view.design
    factor = factors[0]
    if factor in design.levels:
        reference = design.reference(factor)
        return "" if reference is None else f"{factor} is {reference}"
    variable, *others = design.definition(factor).variables
    if not others and factor not in design.indicators and (ends := view.span(variable)) is not None:
        values = _columns(view, factors, np.linspace(ends[0], ends[1], 33))
        size = np.ptp(values, axis=0)
        is_centred = np.all(
            (values.min(axis=0) < -0.05 * size) & (values.max(axis=0) > 0.05 * size)
        )
        place = _root(view, factors, ends, size)
        if is_centred and (len(factors) == 1 or place is None):
            return ""
        if place is not None:
            return f"{variable} is {_spelt(place, ends)}"
    names = dict.fromkeys(re.sub(r"\[\d+\]$", "", name) for name in factors)
    return " and ".join(f"{name} is 0" for name in names)


def _root(view: FitView, factors: Sequence[str], ends: Array, size: Array) -> float | None:
    """Find where some factors of these sizes are all 0: at 0 itself, or in or near a range."""
    width = np.ptp(ends)
    points = np.append(0, np.linspace(ends[0] - width, ends[1] + width, 301))
    for step in width * np.array([1e-2, 1e-4, 1e-6]):
        missed = np.abs(_columns(view, factors, points) / np.maximum(size, 1e-300)).max(axis=1)
        best = int(np.nan_to_num(missed, nan=np.inf).argmin())
        if missed[best] < 1e-5:
            return float(points[best])
        points = points[best] + np.linspace(-step, step, 201)
    return None


# One recording, or regions of its channels.


def _on_recording(focus: Focus) -> Checks:
    view = focus.view
    fit = view.fit
    yield from _on_reading(focus)
    yield from _on_own_range(focus)
    if "term_mean" in fit and focus.levels:
        means = view.by_parameter("term_mean")
        inputs = [(xr.DataArray(means), ["parameter"]), view.field("n_replicates")]
        yield Check(partial(_rare_in_recording, _Levels.of(focus)), inputs)
        if focus.is_biased and focus.is_difference:
            yield Check(partial(_unequal_in_recording, _Levels.of(focus)), inputs)
    if "outlier_imbalance" in fit and focus.terms:
        scores = view.by_parameter("outlier_imbalance")
        inputs = [
            (xr.DataArray(scores), ["parameter"]),
            _outlying(view),
            view.field("n_replicates"),
        ]
        yield Check(partial(_uneven_in_recording, _Uneven.of(focus)), inputs)
    if view.has_items:
        yield Check(partial(_where, text=_SAME_ITEMS), [(xr.DataArray(view.repeats_items), [])])
    if view.settings.groups and focus.terms and "between_runs_df" in fit:
        yield Check(_few_groups, [view.field("between_runs_df")])
    if focus.is_about_means:
        yield Check(_few_effective, _fields(view, "effective_replicates", "n_replicates"))
        yield from _on_lines(focus, "line_index")
    if focus.is_summary:
        inputs = [_outlying(view), *_fields(view, "residual_rms", "n_replicates")]
        yield Check(partial(_outliers, view.settings.outliers == "exclude"), inputs)
    yield from _on_given_spectra(view, "noise_ratio", "n_replicates")
    if focus.is_summary and view.quantity.has_exact_noise:
        kernel = partial(_noise, _n_finest(view), bool(view.settings.given_spectra))
        yield Check(kernel, _fields(view, "noise_ratio", "n_replicates"))


def _outlying(view: FitView) -> Input:
    """Return the input that is 1 for outlying replicates."""
    if "outlying" in view.fit:
        return view.field("outlying")
    return xr.DataArray(view.outlying), [view.replicate]


def _on_reading(focus: Focus) -> Checks:
    """Check the facts that reading has left in the fit, as variables or as coordinates."""
    view = focus.view
    valid, core = view.field("valid")

    def fact(name: str, dims: Sequence[str]) -> Input | None:
        if name not in view.fit or view.fit[name].dtype.kind not in "biuf":
            return None
        known = view.fit[name].variable
        absent = {dim: valid.sizes[dim] for dim in dims if dim not in known.dims}
        return xr.DataArray(known.set_dims({**known.sizes, **absent})), dims

    if (rate := fact(CHANNEL_RATE, [])) and view.quantity.spectral:
        used = view.axis if focus.bins is None else view.axis[focus.bins]
        yield Check(partial(_beyond_nyquist, in_hertz(view.axis_units) * used.max()), [rate])
    if (onsets := fact(ONSET, core)) and (spectral := view.quantity.spectral):
        least_gap = (spectral.trial_samples - 1.5) / (in_hertz(view.axis_units) * spectral.fs)
        yield Check(partial(_overlaps, least_gap), [(valid, core), onsets])
    if padded := fact(PADDED, core):
        yield Check(_padded, [(valid, core), padded])


def _beyond_nyquist(highest: float, rate: Array) -> Found:
    for unit in np.flatnonzero(highest > rate / 2).tolist():
        text = (
            f"recorded at {rate[unit]:g} Hz, so bins above its own Nyquist frequency of "
            f"{rate[unit] / 2:g} Hz hold no signal (lower fmax)"
        )
        yield unit, text


def _overlaps(least_gap: float, used: Array, onsets: Array) -> Found:
    counts = np.sum(np.diff(np.sort(np.where(used, onsets, np.nan))) < least_gap, axis=1)
    for unit in np.flatnonzero(counts).tolist():
        yield unit, f"{counts[unit] + 1} replicates overlap in time (tests are anticonservative)"


def _padded(used: Array, padded: Array) -> Found:
    counts = np.sum(used & (padded == 1), axis=1)
    cost = "zeros or another constant at an end, as from padding, lower the spectrum"
    for unit in np.flatnonzero(counts).tolist():
        yield unit, f"{counted(counts[unit], 'padded replicate')} ({cost})"


def _few_groups(df: Array) -> Found:
    return _where(
        (df[:, 0] > 0) & (df[:, 0] < LEAST_BLOCKS - 2),
        "few groups (they are the sample, so tests have little power; if they are runs that each "
        "hold all the conditions, fit without groups=)",
    )


def _few_effective(effective: Array, count: Array) -> Found:
    return _where(
        effective < np.minimum(_LEAST_EFFECTIVE, count / 2),
        "few effective replicates (the drift spans the recording)",
    )


def _beyond_chance(marked: Array, n_used: Array) -> Array:
    """Mark the units that have more outlying replicates than clean data would."""
    chance = scipy.special.gammainc(
        np.sum(marked == 1, axis=1), _CHANCE_OUTLIERS * n_used
    )  # Poisson's tail
    return np.asarray(chance < _OUTLIERS_ALPHA)


def _outliers(are_excluded: bool, marked: Array, distance: Array, n_used: Array) -> Found:
    """Count the outliers, if they are more than chance gives, or if one is beyond all doubt."""
    marked = marked == 1
    counts = marked.sum(axis=1)
    are_many = _beyond_chance(marked, n_used)
    for unit in np.flatnonzero(counts).tolist():
        is_far = distance[unit] > _FAR * np.nanmedian(distance[unit])
        if are_excluded or are_many[unit] or np.any(is_far & marked[unit]):
            yield unit, counted(counts[unit], "outlying replicate") + ", left out" * are_excluded


# The noise, against what theory gives.


def _n_finest(view: FitView) -> int:
    return int(np.sum(view.basis.scale == view.basis.scale[-1]))


def _error_of_ratio(n_finest: int, count: Array) -> Array:
    """Return the standard error of a noise ratio, which is a mean of heavy-tailed squares."""
    return np.asarray(np.sqrt(5 / np.maximum(n_finest * (count - 1), 1e-9)))


def _on_given_spectra(view: FitView, ratio: str, count: str) -> Checks:
    if view.settings.given_spectra and view.quantity.has_exact_noise and ratio in view.fit:
        yield Check(partial(_rescaled, _n_finest(view)), _fields(view, ratio, count))


def _is_rescaled(n_finest: int, ratio: Array, count: Array) -> Array:
    distance = np.abs(np.log(np.maximum(ratio, 1e-30)))
    return np.asarray(distance > np.log(_RESCALED) + 3 * _error_of_ratio(n_finest, count))


def _rescaled(n_finest: int, ratio: Array, count: Array) -> Found:
    """Remark on a recording whose noise is far from theory, or a study where most sessions' is."""
    ratio = ratio.reshape(len(ratio), -1)  # (unit, session)
    is_far = _is_rescaled(n_finest, ratio, count.reshape(ratio.shape))
    return _where(2 * is_far.sum(axis=1) > np.isfinite(ratio).sum(axis=1), _NOT_AS_COMPUTED)


def _noise(n_finest: int, are_given: bool, ratio: Array, count: Array) -> Found:
    if are_given:  # those that are far off have a remark already
        ratio = np.where(_is_rescaled(n_finest, ratio, count), np.nan, ratio)
    allowed = _NOISE_TOLERANCE + 4 * _error_of_ratio(n_finest, count)
    yield from _where(
        ratio < 1 - allowed, "noise below theory (leakage, bursts, or lines without noise)"
    )
    yield from _where(
        ratio > 1 + allowed, "noise above theory (fine structure that differs between replicates)"
    )


# Lines, in a recording or in a study.


def _on_lines(focus: Focus, name: str) -> Checks:
    view = focus.view
    if name in view.fit and (spectral := view.quantity.spectral):
        used = slice(None) if focus.bins is None else focus.bins
        named = dict(zip(view.bins[used].tolist(), view.axis[used].tolist(), strict=True))
        excess = spectral.n_tapers / np.exp(scipy.special.digamma(spectral.n_tapers)) - 1
        lines = view.fit[name]
        inputs = [(lines, [dim for dim in (MEMBER, LINE) if dim in lines.dims])]
        yield Check(partial(_lines, named, view.axis_units, excess), inputs)


def _lines(frequencies: Mapping[int, float], units: str, excess: float, index: Array) -> Found:
    index = index.reshape(len(index), -1, index.shape[-1])  # (unit, session, line)
    is_used = np.isin(index, list(frequencies))
    for unit in np.flatnonzero(is_used.any(axis=2).mean(axis=1) >= _LEAST_WITH_LINES).tolist():
        places = pd.unique(index[unit, is_used[unit]])[:_MOST_NAMED]
        where = ", ".join(f"{frequencies[place]:.4g}" for place in sorted(places))
        text = (
            f"{'a line' if len(places) == 1 else 'lines'} at {where} {units} (the replicates vary "
            f"far less there than noise would, so the power is up to {excess:.0%} too high; "
            "quantity='mean_power' has no such bias)"
        )
        yield unit, text


# The numbers of replicates in the levels.


@dataclass(frozen=True)
class _Levels:
    """The factors that an answer is about, and what is needed to count their levels' members."""

    design: Design
    names: dict[str, list[str]]  # of each factor's levels
    parameters: list[str]

    @classmethod
    def of(cls, focus: Focus) -> "_Levels":
        return cls(focus.view.design, focus.levels, focus.view.parameters)

    def shares(self, means: Array, terms: Sequence[str] | None = None) -> dict[str, Array]:
        """Return each factor's shares (..., level), given the means (..., term) of some terms.

        They are NaN for a factor that is not among those terms.
        """
        named = dict(zip(terms or self.parameters, np.moveaxis(means, -1, 0), strict=False))
        found = {}
        for name in self.names:
            if name in self.design.levels:
                found[name] = self.design.shares(name, named) + np.zeros((*means.shape[:-1], 1))
            else:
                ones = named.get(name, np.full(means.shape[:-1], np.nan))
                found[name] = np.stack([1 - ones, ones], axis=-1)
        return found

    def rare(self, shares: Mapping[str, Array], count: Array, noun: str) -> Found:
        """Name the levels that fewer than three of each unit's `count` members have."""
        for factor, share in shares.items():
            levels = self.names[factor]
            members = np.round(count[:, None] * share)
            least = np.minimum(_LEAST_MEMBERS, count / len(levels))
            for unit, place in np.argwhere(members < least[:, None]).tolist():
                number = int(members[unit, place])
                amount = f"only {counted(number, noun)}" if number else f"no {noun}"
                yield unit, f"level {levels[place]!r} of {factor} has {amount} ({_COST})"


def _rare_in_recording(levels: _Levels, means: Array, count: Array) -> Found:
    return levels.rare(levels.shares(means), count, "replicate")


def _unequal_in_recording(levels: _Levels, means: Array, count: Array) -> Found:
    for factor, shares in levels.shares(means).items():
        for unit, counts in enumerate(count[:, None] * shares):
            if _differ_in_bias(np.ones(1), counts[None]):
                yield unit, _unequal(factor)


def _differ_in_bias(weights: Array, counts: Array) -> bool:
    """Whether noise could bias a contrast of nonlinear measures by a good part of its error.

    A curve's noise, and with it the bias of such a measure, goes with the inverse root of its
    `counts` (session, level). The sessions have these weights. A single level is taken by itself,
    and else the two whose noise differs most are compared.
    """
    noise = np.where(counts >= 0.5, counts, np.nan) ** -0.5
    noise = noise[:, np.isfinite(noise).any(axis=0)]
    noise[np.isnan(noise).any(axis=1)] = 0
    if not noise.size:
        return False
    bias = weights @ noise
    ends = sorted({int(bias.argmin()), int(bias.argmax())})
    error = np.sqrt(np.sum(weights**2 @ noise[:, ends] ** 2))
    size = np.ptp(bias) if counts.shape[1] > 1 else abs(bias[0])
    return bool(_BIAS_OF_A_MAXIMUM * size > _LARGEST_BIAS * error)


def _unequal(name: str) -> str:
    return (
        f"the numbers of replicates are unequal along {name} (noise biases a nonlinear measure "
        "more where they are fewer; fit equal numbers to check)"
    )


# Outliers that follow a term.


class _Uneven(NamedTuple):
    """The terms whose outliers are looked at, by their places among the parameters."""

    places: dict[int, str]
    advice: str
    alpha: float

    @classmethod
    def of(cls, focus: Focus) -> "_Uneven":
        view = focus.view
        places = {view.parameters.index(term): _spoken(view, term) for term in focus.terms}
        are_excluded = view.settings.outliers == "exclude"
        way = "clean the data" if are_excluded else "see outliers='exclude'"
        alpha = _UNEVEN_ALPHA if view.pooling or are_excluded else _UNEVEN_MARKS_ALPHA
        alpha /= 2 if view.pooling and focus.is_summary else 1
        return cls(places, f"they can pass for its effect; {way}", alpha)

    def judged(self, scores: Array) -> Found:
        """Name the terms whose z scores (unit, term) stand out, allowing for their number."""
        limit = -scipy.special.ndtri(self.alpha / 2 / len(self.places))
        terms = np.array(list(self.places.values()))
        is_uneven = np.asarray(np.abs(scores) > limit)
        for unit in np.flatnonzero(is_uneven.any(axis=1)).tolist():
            own = pd.Series(scores[unit], terms)[is_uneven[unit]]
            largest = own.groupby(level=0, sort=False).agg(partial(max, key=abs))
            where = ", ".join(f"{term} (z = {score:.1f})" for term, score in largest.items())
            yield unit, f"outlying replicates are uneven along {where} ({self.advice})"


def _uneven_in_recording(uneven: _Uneven, scores: Array, marked: Array, n_used: Array) -> Found:
    return uneven.judged(scores[:, list(uneven.places)] * _beyond_chance(marked, n_used)[:, None])


# Replicates and sessions that cover only part of a variable's range.


def _on_own_range(focus: Focus) -> Checks:
    """Check the values of `at` against each unit's own replicates."""
    view = focus.view
    for name in (focus.settings or [{}])[0]:
        known = view.variable(name) if name in view.design.numeric_variables else None
        if known is None or view.replicate not in known.dims or (ends := view.span(name)) is None:
            continue
        needed = np.clip([setting[name] for setting in focus.settings or ()], *ends)
        inputs = [(xr.DataArray(known), [view.replicate]), view.field("valid")]
        yield Check(partial(_short_recording, name, needed), inputs)


def _short_recording(name: str, needed: Array, values: Array, used: Array) -> Found:
    values = np.where(used, values, np.nan)
    return _short("these replicates", name, needed, values)


def _on_groups_ranges(focus: Focus, sessions: Sequence[Input]) -> Checks:
    """Check the values that a course needs against the sessions of each group that it is about."""
    view = focus.view
    design = view.design.part(view.stages[1])
    names = {name: ["0", "1"] for name in design.indicators if name in design.factors}
    levels = _Levels(design, names | dict(design.levels), view.parameters)
    for name, values in (focus.course or {}).items():
        if (reach := view.reach(name)) is not None and (ends := view.span(name)) is not None:
            needed = np.clip(values, *ends)
            kernel = partial(_short_groups, levels, focus.settings or [{}], name, needed)
            yield Check(kernel, [*sessions, (reach, [MEMBER, MOMENT])])


def _short_groups(
    levels: _Levels,
    settings: Sequence[Setting],
    name: str,
    needed: Array,
    design: Array,
    status: Array,
    aside: Array,
    reach: Array,
) -> Found:
    groups = {}
    used = _used(design, status, aside)
    for factor, shares in levels.shares(design[..., 1:], list(levels.design.factors)).items():
        chosen = {
            f"{value:g}" if isinstance(value, float) else value
            for value in (setting[factor] for setting in settings if factor in setting)
        }
        for place, level in enumerate(levels.names[factor]):
            if np.isfinite(shares).any() and (level in chosen or not chosen):
                groups[f"the sessions of {factor} {level!r}"] = used & (shares[..., place] > 0.5)
    for whose, members in (groups or {"the sessions": used}).items():
        ends = np.where(members[..., None], reach, np.nan).reshape(len(reach), -1)
        yield from _short(whose, name, needed, ends)


def _short(whose: str, name: str, needed: Array, values: Array) -> Found:
    """Remark on the units whose values (unit, value) end well before those that are needed."""
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    shortfall = np.maximum(low - needed.min(), needed.max() - high)
    for unit in np.flatnonzero(shortfall > _LEAST_SHORTFALL * (high - low)).tolist():
        ends = np.array([low[unit], high[unit]])
        text = (
            f"{whose} cover only {name} {_spelt(ends[0], ends)} to {_spelt(ends[1], ends)} (what "
            "needs more is NaN or an extrapolation; keep at= and reference= within that range, or "
            "fit that range alone)"
        )
        yield unit, text


def _extrapolated(focus: Focus, sessions: Sequence[Input]) -> dict[str, xr.Variable]:
    """Mark, for each smooth variable, the sessions whose splines are used far beyond their data."""
    view = focus.view
    if focus.weights is None or "pooled_covariance" not in view.fit or not view.has_all_sessions:
        return {}
    found = {}
    for name in view.margins[0].design.smooth_variables:
        if (reach := view.reach(name)) is not None:
            inputs = [
                *sessions,
                (reach, [MEMBER, MOMENT]),
                (xr.DataArray(focus.weights), [CONTRAST, WEIGHT]),
                *_fields(view, "pooled_covariance", "pooled_projection", "pooled_replicates"),
            ]
            outputs = {"marked": Output({view.replicate: view.fit.sizes[MEMBER]}, bool)}
            found[name] = map_batches(_mark_extrapolated, inputs, outputs, _BATCH)["marked"]
    return found


def _mark_extrapolated(
    design: Array, status: Array, aside: Array, reach: Array, *more: Array
) -> dict[str, Array]:
    used = _used(design, status, aside)
    reach = np.where(used[..., None], reach, np.nan)
    whole = np.fmax.reduce(reach[..., 1], axis=1) - np.fmin.reduce(reach[..., 0], axis=1)
    marked = whole[:, None] > (1 + _LEAST_SHORTFALL) * np.ptp(reach, axis=-1)
    for unit in np.flatnonzero(marked.any(axis=1)).tolist():
        model = regression(design[unit], used[unit])
        marked[unit] &= inflated_sessions(model, *(a[unit] for a in more)) if model else False
    return {"marked": marked}


def _name_extrapolated(variable: str, kind: str, names: Array, marked: Array) -> Found:
    for unit in np.flatnonzero(marked.any(axis=1)).tolist():
        short = listed(pd.unique(names[marked[unit]]).tolist(), _MOST_NAMED)
        text = (
            f"{kind} extrapolated beyond their own range of {variable}: {short} (such a curve can "
            "lie far from the others and move their mean; use course(), or fit without the spline "
            "or polynomial)"
        )
        yield unit, text


# A study.


def _on_study(focus: Focus) -> Checks:
    view = focus.view
    between = view.stages[1]
    sessions = _fields(view, "pooled_design", "pooled_status", "pooled_set_aside")
    levels = _Levels.of(focus)
    places = {view.parameters.index(term): _spoken(view, term) for term in focus.terms}
    yield from _pooled_changes(view)
    yield from _on_given_spectra(view, "pooled_noise_ratio", "pooled_replicates")
    is_skewed = view.quantity.is_coupling and not view.quantity.odd_components
    if is_skewed and focus.is_against:
        yield _SKEWED
    if is_skewed and focus.is_from_baseline:
        yield _SKEWED_IN_TIME
    if _subjects_repeat(view):
        yield "subjects repeat, so pool with groups='subject'"
    asked = {
        column: _spoken(view, term)
        for column, term in enumerate(between, 1)
        if focus.variables & set(view.design.variables_of([term]))
        and len(view.design.factors[term]) == 1  # an interaction may be 0 in a whole group
    }
    if asked:
        yield Check(partial(_barely_within, asked), sessions[:1])
    if focus.levels:
        inputs = [*sessions, *_fields(view, "pooled_term_mean")]
        yield Check(partial(_levels_in_study, levels, between), inputs)
    by_counts = places if focus.is_biased else {}
    if view.quantity.is_coupling:  # its conditions are matched within a session, but not between
        n_first = 1 + len(view.stages[0])
        by_counts = {place: term for place, term in places.items() if not place % n_first}
    if focus.is_difference and by_counts:
        inputs = [*sessions, *_fields(view, "pooled_term_mean", "pooled_replicates")]
        yield Check(partial(_unequal_in_study, levels, by_counts), inputs)
    if places:
        inputs = [*sessions, *_fields(view, "pooled_imbalance", "pooled_outliers")]
        yield Check(partial(_uneven_in_study, _Uneven.of(focus)), inputs)
    if focus.is_about_means:
        yield from _on_lines(focus, "pooled_lines")
    yield from _on_groups_ranges(focus, sessions)
    is_extrapolated = xr.Variable((), False)
    for name, marked in _extrapolated(focus, sessions).items():
        is_extrapolated = is_extrapolated | marked
        kernel = partial(_name_extrapolated, name, view.subject_coord, _names(view))
        yield Check(kernel, [(xr.DataArray(marked), [view.replicate])])
    if focus.is_summary:
        view.require("outlying")
        is_far = xr.DataArray(view.outlying & ~is_extrapolated)
        yield Check(partial(_far, view.subject_coord, _names(view)), [(is_far, [view.replicate])])
        yield Check(_left_out, sessions)


def _pooled_changes(view: FitView) -> Iterator[str]:
    """Remark on a study that holds only its sessions' changes, if those depend on the coding."""
    design = view.design
    for term in [] if view.quantity.has_condition_means else view.stages[0]:
        factors = design.factors[term]
        has_levels = any(f in design.levels or f in design.indicators for f in factors)
        if has_levels and (len(factors) > 1 or term not in design.indicators):
            yield (
                f"with {view.families[term]!r} in the trials' formula, a pooled coherence depends "
                "on the coding (make one factor of the conditions, in the default coding)"
            )
            return


def _used(design: Array, status: Array, aside: Array) -> Array:
    """Mark the sessions that were fitted and pooled."""
    failed = [Status.NO_VALID_REPLICATES, Status.TOO_FEW_REPLICATES, Status.NUMERICAL_FAILURE]
    is_fitted = np.isfinite(status) & ~np.isin(status, failed)  # an outer join pads with NaN
    return np.asarray(is_fitted & (aside != 1) & np.isfinite(design).all(axis=-1))


def _levels_in_study(
    levels: _Levels, between: list[str], design: Array, status: Array, aside: Array, means: Array
) -> Found:
    """Name the trials' levels that some sessions lack, and the sessions' levels that are rare."""
    used = _used(design, status, aside)
    for factor, shares in levels.shares(means).items():
        is_known = used & np.isfinite(shares.sum(axis=-1))
        totals = is_known.sum(axis=1)
        counts = np.sum((shares > 1e-6) & is_known[..., None], axis=1)
        for unit, place in np.argwhere(counts < totals[:, None]).tolist():
            level = levels.names[factor][place]
            where = f"{counts[unit, place]} of {totals[unit]} sessions"
            yield unit, f"level {level!r} of {factor} is in {where} ({_COST})"
    if between:
        rows = [np.unique(table[own], axis=0) for table, own in zip(design, used, strict=True)]
        n_rows = np.array(list(map(len, rows)))
        center = np.array([own.sum(axis=0)[1:] for own in rows]) / n_rows[:, None]
        yield from levels.rare(levels.shares(center, between), n_rows, "subject")


def _unequal_in_study(
    levels: _Levels,
    places: Mapping[int, str],
    design: Array,
    status: Array,
    aside: Array,
    means: Array,
    count: Array,
) -> Found:
    shares = {
        name: share for name, share in levels.shares(means).items() if np.isfinite(share).any()
    }
    for unit, used in enumerate(_used(design, status, aside)):
        if not (model := regression(design[unit], used)):
            continue
        names = []
        for place in places:
            column, first = divmod(place, means.shape[-1])
            weights = model.solve[column] @ model.to_rows
            counts = count[unit, :, None] * 1.0
            each = {places[place]: counts}
            if first:
                each = {name: counts * share[unit] for name, share in shares.items()}
            names += [name for name, own in each.items() if _differ_in_bias(weights, own)]
        if names:
            yield unit, _unequal(" and ".join(dict.fromkeys(names)))


def _uneven_in_study(
    uneven: _Uneven, design: Array, status: Array, aside: Array, scores: Array, shares: Array
) -> Found:
    scores = np.concatenate([shares[..., None], scores[..., 1:]], axis=-1)
    found = np.zeros((len(design), len(uneven.places)))
    for unit, used in enumerate(_used(design, status, aside)):
        for number, place in enumerate(uneven.places):
            column, first = divmod(place, scores.shape[-1])
            own = scores[unit, :, first]
            if model := regression(design[unit], used & np.isfinite(own)):
                found[unit, number] = uneven_outliers(model, column, own, are_shares=not first)
    return uneven.judged(found)


def _barely_within(columns: Mapping[int, str], design: Array) -> Found:
    """Remark on a covariate that varies within subjects in only a few, or only a little.

    Its effect is then estimated from that variation alone, even if one mislabelled session causes
    it.
    """
    for unit, table in enumerate(design):
        rows = table[np.isfinite(table).all(axis=1)]
        _, first, owner = np.unique(rows[:, 0], return_index=True, return_inverse=True)
        for column, name in columns.items():
            values = rows[:, column]
            if not (count := len(set(owner[values != values[first][owner]]))):
                continue
            within = values - (np.bincount(owner, values) / np.bincount(owner))[owner]
            if 2 * count < len(first):
                how = f"varies within only {count} of {len(first)} subjects"
            elif within.var() < _LEAST_WITHIN * values.var():
                how = "hardly varies within subjects"
            else:
                continue
            yield unit, f"{name} {how}, but its effect is estimated from that alone"


def _far(kind: str, names: Array, marked: Array) -> Found:
    marked = marked == 1
    for unit in np.flatnonzero(marked.any(axis=1)).tolist():
        far = pd.unique(names[marked[unit]]).tolist()
        yield unit, f"{kind} far from the others: {listed(far, _MOST_NAMED)}"


def _left_out(design: Array, status: Array, aside: Array) -> Found:
    for unit, is_there in enumerate(np.isfinite(status)):
        is_aside = aside[unit] == 1
        if count := int(is_aside.sum()):
            yield unit, f"{counted(count, 'session')} left out as a bad or trigger channel"
        if count := int(np.sum(is_there & ~np.isfinite(design[unit]).all(axis=1))):
            yield unit, f"{counted(count, 'session')} left out for a missing value"
        codes = status[unit, is_there & ~is_aside & (status[unit] != Status.OK)]
        for code, count in sorted(Counter(codes.astype(int).tolist()).items()):
            yield unit, f"{counted(count, 'session')} with status {Status(code).name.lower()}"


def _names(view: FitView) -> Array:
    """Return the label of each session's subject, or else of the session itself."""
    coords = view.fit.coords
    dim = view.replicate
    for name in (view.subject_coord, dim):
        if name in coords and set(coords[name].dims) <= {dim}:
            return np.atleast_1d(coords[name].values)
    return np.arange(view.fit.sizes.get(dim, 1))


def _subjects_repeat(view: FitView) -> bool:
    """Whether several sessions of a subject were counted as independent."""
    subject = view.fit.coords.variables.get("subject")
    if view.subject_coord != view.replicate or subject is None or subject.dims != (view.replicate,):
        return False
    labels = label_series(subject).dropna()
    return bool(1 < labels.nunique() < len(labels))
