"""Put a fit, its findings, its checks and its methods into sentences."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import counted, import_extra
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.remarks import split_remarks
from xfme._plots.artists import PlotAxis, curve_axes
from xfme._plots.limits import CurveSpec, curve_limits, range_words, sign
from xfme._questions.table import RHYTHMS
from xfme._report.findings import Change, Course, Excursion, Finding, Units, some
from xfme._report.sample import sample_of
from xfme._results.kernels.variables import BLOCK
from xfme._results.view import Baseline, FitView

SOURCES = {
    "resampling": "by resampling",
    "model": "from the model",
    "model beyond resampling": "from the model, since no permutation was as extreme",
    "t distribution": "from the t distribution",
}

_SHAPES = {(-1, 1): "rises", (1, -1): "falls", (-1, 1, -1): "rises and falls"}
_SHAPES |= {(1, -1, 1): "falls and rises"}
_MOST_REGIONS = 3
_MOST_REMARKS = 5
_LEADING = 4  # the strongest channels, which give a region its place on the head


CITATION = (
    "Chau, J. and von Sachs, R. (2016). Functional mixed effects wavelet estimation for spectra "
    "of replicated time series. Electronic Journal of Statistics 10(2)."
)

_CORRELATION = {
    "auto": "as independent or serially correlated, whichever had the better penalized likelihood",
    "independent": "as having no serial correlation",
    "serial": "as serially correlated (first-order autoregressive, plus an independent share)",
    "factor": "as correlated through a few common factors",
    "unstructured": "as having an unstructured correlation",
    "known": "as having a given correlation",
}
_ESTIMATION = {
    "reml": "Variances were estimated by restricted maximum likelihood, and the mean by "
    "generalized least squares with thresholding of neighbouring coefficients (q = {q:g}).",
    "paper": "The mean and the covariances were estimated by the authors' iterated, thresholded "
    "generalized least squares.",
    "ols": "Each replicate was thresholded by itself, and the results were averaged.",
}


def about(units: Units) -> str:
    """What was fitted."""
    view = units.view
    sizes = " by ".join(counted(view.fit.sizes[dim], dim) for dim in view.batch)
    ranges = " and ".join(_along(axis, slice(None)) for axis in curve_axes(view))
    for dim in view.dims:
        if dim not in view.fit.dims and dim in view.fit.coords and view.quantity.windows:
            ranges += (
                f" at {range_words(view.fit[dim].values, view.fit[dim].attrs.get('units', ''))}"
            )
    words = f"{view.display.name} over {ranges}" + (f", in {sizes}" if sizes else "")
    return f"{words}; {sample_of(units).size}."


def title(view: FitView, question: CurveSpec) -> str:
    if question.term is None:
        return "Change from baseline"
    return question.term + (
        f" ({view.contrasts.get(question.term)})" if question.term in view.contrasts else ""
    )


def baseline_words(view: FitView, baseline: Baseline) -> str:
    windows = view.quantity.windows
    inside = view.windows_in(baseline)
    assert windows is not None
    units = view.fit[view.dims[0]].attrs.get("units", "")
    return range_words(windows.centres(len(inside))[inside], units)


def verdict(units: Units, finding: Finding) -> str:
    """Whether the test found anything, and what it allowed for."""
    p_values = finding.tests["p_value"].dropna()
    (term, baseline, *_) = finding.question
    if p_values.empty:
        return "It could not be tested; see the checks."
    what = "a change" if term is None else "an effect"
    tested = counted(len(p_values), units.noun)
    method = finding.tests.sort_values(["p_value", "p_unadjusted"])["method"].iloc[0]
    p = _p(p_values.min(), method, _has_all_permutations(units.view, term))
    if len(units) == 1:
        words = f"There is {what}" if len(finding.found) else f"No {what.split()[1]} was found"
        words += f": {p}."
    else:
        words = f"There is {what} in {len(finding.found)} of"
        words = words if len(finding.found) else f"No {what.split()[1]} was found in any of"
        words += f" {tested}: smallest {p}, adjusted for their number."
    if baseline is not None:
        words += f" The baseline is the windows centred at {baseline_words(units.view, baseline)}."
    return " ".join([words, *_cautions(units, finding)])


def _p(value: float, method: str, has_all_permutations: bool) -> str:
    """State a p-value with its source. The table of the tests has one that is below 0.001."""
    if value < 0.001 and "resampling" in method and has_all_permutations:
        return f"p < 0.001 ({N_RESAMPLES:,} permutations)"
    return f"p {'< 1e-12' if value < 1e-12 else f'= {value:.2g}'} ({SOURCES[method]})"


def _has_all_permutations(view: FitView, term: str | None) -> bool:
    """Whether the subjects, blocks or runs are so many that no two of the resamples are alike."""
    if view.n_subjects > 1:
        count = view.n_subjects
    elif "cell_covariance" in view.fit:
        counts = (view.fit["cell_covariance"].isel(parameter=0, parameter_other=0) > 0).sum(BLOCK)
        if "cell_run" in view.fit:
            parameters = view.terms(term) or ["population"]
            runs = view.fit["cell_run"].sel(parameter=parameters).max(BLOCK) + 1
            counts = runs.where(runs > 0, counts).min("parameter")
        count = int(counts.max())
    else:
        count = 0
    return bool(2 ** (count - 1) >= N_RESAMPLES)


def _cautions(units: Units, finding: Finding) -> Iterator[str]:
    view = units.view
    if len(finding.found) and not (finding.regions or (finding.course and finding.course.changes)):
        names = [units.names[row] for row in finding.ranked if row in finding.found]
        yield "No band is narrow enough to say where on the curve it lies" + (
            ("; it may be a change of phase" if view.readout else "")
            + (f". It is in {some(names)}" if len(units) > 1 else "")
            + "."
        )
    # Where something was found, only the remarks on those units matter.
    rows = finding.found if len(finding.found) else units.usable
    yield from _worded(units, {row: finding.tests["remark"].iloc[row] for row in rows})


def regions(units: Units, finding: Finding) -> list[str]:
    """A sentence or two for each of the largest regions."""
    if asked := finding.course:
        return [_change(units, asked, change) for change in asked.changes[:_MOST_REGIONS]]
    lines = [_region(units, finding.question, region) for region in finding.regions[:_MOST_REGIONS]]
    if rest := len(finding.regions[_MOST_REGIONS:]):
        lines[-1] += f" Not listed: {counted(rest, 'smaller region')}."
    return lines


def _change(units: Units, asked: Course, change: Change) -> str:
    """Word a course, as in "Power at 8 to 13 Hz rises along minute. It is below its average"."""
    view = units.view
    limits = change.limits
    side = sign(limits).values
    stretches = [
        (own, np.array(list(places)))
        for own, places in itertools.groupby(range(len(side)), side.__getitem__)
        if own
    ]
    verb = _SHAPES.get(tuple(own for own, _ in itertools.groupby(side[side != 0])), "changes")
    subject = view.display.name
    if asked.term is not None:
        subject = f"The effect of {view.describe(limits['term'].item())}"
    edges = ["fmin", "fmax"] if "band" in limits.coords else [view.curve]
    where = range_words(np.array([limits[name] for name in edges]), view.axis_units)
    where += f" ({limits['band'].item()})" if limits.coords.get("band") else ""
    for axis in curve_axes(view):
        if axis.dim != view.curve:
            where += f" and {range_words(limits[axis.dim].values, axis.units)}"
    names = [units.names[row] for row in change.rows]
    words = f"{subject} at {where} {verb} along {asked.along}"
    words += f", in {some(names)}. " if len(units) > 1 else ". "
    parts = [_stretch(view, asked.along, limits.isel({asked.along: at})) for _, at in stretches]
    return (
        words + (f"In {names[0]} it" if len(names) > 1 else "It") + f" is {'; and '.join(parts)}."
    )


def _stretch(view: FitView, along: str, limits: xr.Dataset) -> str:
    """Word some neighbouring values at which a course lies on one side of its average."""
    display = view.display
    furthest = limits.isel({along: int(np.argmax(np.abs(limits["estimate"].values)))})
    estimate, lower, upper = (
        _number(furthest[name].item() * display.factor) for name in ("estimate", "lower", "upper")
    )
    side = "above" if furthest["estimate"] > 0 else "below"
    size = f"{estimate} {display.change}".strip()
    return (
        f"{side} its average at {along} {range_words(limits[along].values, '')}, by up to {size} "
        f"(95% band {lower} to {upper})"
    )


def _region(units: Units, question: CurveSpec, region: Excursion) -> str:
    span = _on_axes(units.view, region.extent)
    point = _on_axes(units.view, region.peak)
    words = f"{_direction(units.view, question, region)} at {span}{_rhythm(units, region)}"
    names = [units.names[row] for row in region.rows]
    if len(units) > 1:
        many = f"{counted(len(names), units.noun)}, most in {_place(units, region.rows)}"
        words += f", in {many if len(names) > _LEADING else ''}{some(names[:_LEADING])}"
    where = (f" at {point}" if point != span else "") + (
        f" in {names[0]}" if len(names) > 1 else ""
    )
    words += f". It is clearest{where}" if where else ""
    return f"{words}: {_size(units.view, question, region)}."


def _on_axes(view: FitView, places: Sequence[int | slice]) -> str:
    each = zip(curve_axes(view), places, strict=True)
    return " and ".join(_along(axis, at) for axis, at in each)


def _along(axis: PlotAxis, at: int | slice) -> str:
    """Word a range of an axis."""
    values = axis.values[at]
    if not axis.is_dates:
        return range_words(values, axis.scale)
    ends = import_extra("matplotlib.dates", extra="plot").num2date([values.min(), values.max()])
    dates = (f"{end:%Y-%m-%d %H:%M:%S}".removesuffix(" 00:00:00") for end in ends)
    return " to ".join(dict.fromkeys(dates))


def _size(view: FitView, question: CurveSpec, region: Excursion) -> str:
    display = view.display
    estimate, lower, upper = (_number(value * display.factor) for value in region.limits)
    size = f"{estimate} {display.change}".strip()
    if question.term is not None:
        slopes = view.design.covariates_of([region.term])
        size += f" for each unit of {' and '.join(slopes)}" if slopes else ""
    smoothed = [(a, n) for a, n in zip(curve_axes(view), region.widths, strict=True) if n > 1]
    mean = " and ".join(range_words(a.span(n), a.units) for a, n in smoothed)
    averaged = f", averaged over {mean}" if mean else ""
    return f"{size} (95% band {lower} to {upper}{averaged}), {SOURCES[region.method]}"


def _number(value: float) -> str:
    return f"{value:+.1f}" if abs(value) >= 1 else f"{value:+#.2g}"


def _direction(view: FitView, question: CurveSpec, region: Excursion) -> str:
    """Word the direction of a finding, as in "Power is lower in task than in rest"."""
    subject = view.display.name
    side = "higher" if region.sign > 0 else "lower"
    if question.term is None:
        return f"{subject} is {side} than in the baseline"
    subject += ", less its baseline," if question.baseline is not None else ""
    *first, (last, code) = view.design.factors[region.term].items()
    if first:
        subject = f"The effect of {':'.join(_column_name(view, *factor) for factor in first)}"
        side = "more positive" if region.sign > 0 else "more negative"
    if not (levels := view.design.compared(last, code)):
        return f"{subject} is {side} with a greater {_column_name(view, last, code)}"
    level, reference = levels
    if not level[:1].isalpha():
        return f"{subject} is {side} with {last} {level} than with {reference}"
    return f"{subject} is {side} in {level} than in {reference}"


def _column_name(view: FitView, factor: str, code: Mapping[str, float] | None) -> str:
    """Name one factor of an interaction, as the term that it makes by itself."""
    terms = view.design.main_terms(factor)
    return next((term for term in terms if view.design.factors[term][factor] == code), factor)


def _rhythm(units: Units, region: Excursion) -> str:
    """The rhythm that holds the peak and half of the region, for channels that lie on a head."""
    axis = curve_axes(units.view)[-1]
    if axis.units == "Hz" and np.isfinite(units.positions).any():
        for name, (low, high) in RHYTHMS.items():
            inside = (axis.values >= low) & (axis.values < high)
            if inside[region.peak[-1]] and inside[region.extent[-1]].mean() >= 0.5:
                return f" ({name})"
    return ""


def _place(units: Units, rows: Array) -> str:
    """Where the strongest channels lie, if they lie together. Positions are in the head's frame."""
    x, y, _ = units.positions[rows[:_LEADING]].T
    places = {"posterior": y < -0.03, "frontal": y > 0.065}
    places["central"] = ~(places["posterior"] | places["frontal"]) & (np.abs(x) < 0.075)
    return "".join(f"the {name} ones " for name, inside in places.items() if inside.all())


def strongest_coherence(units: Units) -> tuple[Array, str]:
    """The rows by their mean coherence, or the size of its one part, and words on the first."""
    view = FitView(units.pick(units.usable))
    estimate = curve_limits(view, CurveSpec(simultaneous=False))["estimate"]
    axes = curve_axes(view)
    axis = axes[-1]
    estimate = estimate.mean([other.dim for other in axes[:-1]]).transpose(..., axis.dim)
    values = np.nan_to_num(estimate.values.reshape(-1, len(axis.values)))
    over = " and ".join(each.dim for each in axes)
    part = view.component
    is_odd = part in view.quantity.odd_components
    sizes = np.abs(values) if part or is_odd else values
    means = sizes.mean(axis=1)
    order = np.argsort(-means, kind="stable")
    rows = units.usable[order]
    peak = sizes[order[0]].argmax()
    words = f"Its mean {'size ' if part or is_odd else ''}over {over} is {means.max():z.2f}"
    if len(means) > 1:
        words += f" in {units.names[rows[0]]}, the highest, and {means.min():z.2f}"
        words += f" in {units.names[rows[-1]]}, the lowest"
    words += f". {'The first' if len(means) > 1 else 'It'} peaks at {values[order[0], peak]:.2f}"
    words += f", at {range_words(axis.values[peak], axis.units)}."
    caution = " A common reference or volume conduction also gives coherence."
    return rows, words if is_odd or view.quantity.needs_a_lag else words + caution


def checks(units: Units) -> list[str]:
    """Word the remarks of the summary."""
    return _worded(units, dict(enumerate(units.table["checks"])))


def _worded(units: Units, remarks: Mapping[int, str]) -> list[str]:
    """One line for each kind of remark on some rows, the commonest first, with an example."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for row, text in remarks.items():
        for remark in split_remarks(text):
            kind = re.sub(r"-?[\d.]+|s\b", "", remark.partition(": ")[0])
            kinds.setdefault(kind, []).append((row, remark))
    lines = []
    for cases in sorted(kinds.values(), key=len, reverse=True):
        (row, remark) = cases[0]
        share = f"{len(cases)} of {counted(len(remarks), units.noun)}"
        if len(units) == 1:
            lines.append(f"{remark[0].upper()}{remark[1:]}.")
        elif [words for _, words in cases] == [remark] * len(units):
            lines.append(f"In every {units.noun}: {remark}.")
        elif len(cases) == 1:
            lines.append(f"In {units.names[row]}: {remark}.")
        else:
            lines.append(f"In {share}, such as {units.names[row]}: {remark}.")
    rest = len(lines[_MOST_REMARKS:])
    return lines[:_MOST_REMARKS] + (
        [f"{counted(rest, 'rarer remark')} in the table below."] if rest > 0 else []
    )


def methods_paragraph(units: Units, findings: list[Finding]) -> str:
    """State what was done, from the settings that the fit holds and the report's own questions."""
    view = units.view
    sentences = [
        view.quantity.methods_sentence(_frequency_range(view), view.axis_units),
        *_model(view),
        sample_of(units).methods_sentence,
        *_inference(units, findings),
    ]
    return " ".join(filter(None, sentences))


def _frequency_range(view: FitView) -> str:
    return range_words(view.axis, view.axis_units) if view.quantity.spectral else ""


def _model(view: FitView) -> Iterator[str]:
    settings = view.settings
    if settings.outliers == "exclude":
        yield "Replicates that were outlying in some octave were left out of their unit."
    elif settings.outliers == "flag":
        yield "Outlying replicates were flagged, and kept."
    basis = "on the interval" if settings.boundary == "interval" else "periodized"
    basis += f", over {' and '.join(view.dims)}" if view.quantity.windows else ""
    yield (
        "A functional mixed effects model (Chau and von Sachs, 2016) was fitted to each unit with "
        f"xfme {view.release.version}, in an orthonormal wavelet basis "
        f"({settings.wavelet}, {basis})."
    )
    if settings.formula:
        yield f"The fixed effects were given by the formula “{settings.formula}”."
    yield f"Replicates were modelled {_CORRELATION[settings.correlation]}."
    if settings.groups:
        yield f"Replicates with the same {settings.groups} shared a random effect."
    estimation = _ESTIMATION[settings.method].format(q=settings.q)
    is_weighted = not view.quantity.is_across_trials
    yield estimation if is_weighted else estimation.replace("generalized", "ordinary")
    if "between_runs_df" in view.fit and (view.fit["between_runs_df"][..., 1:] > 0).any():
        runs = f"the levels of {settings.groups}" if settings.groups else "runs of a condition"
        yield f"The standard errors of effects also came from the scatter between {runs}."
    if not view.component:
        yield view.quantity.readout_sentence
    if view.regions:
        yield "Each region is a weighted sum of its members' curves."


def _inference(units: Units, findings: list[Finding]) -> Iterator[str]:
    view = units.view
    tested = {method for finding in findings for method in finding.tests["method"]}
    yield "Tests and simultaneous 95% bands rest on the unthresholded estimates."
    if not findings:
        return
    if (baseline := findings[0].question.baseline) is not None:
        which = "For the population" if findings[-1].question.baseline is None else "Throughout"
        span = baseline_words(view, baseline)
        yield f"{which}, each frequency was taken less its mean at {span}."
    if is_resampled := any("resampling" in method for method in tested):
        yield (
            "Each whole curve was tested by its largest t statistics at several smoothings and by "
            f"cluster masses, against up to {N_RESAMPLES} sign flips of the residuals of "
            f"{sample_of(units).blocks}."
        )
    if any("model" in method for method in tested):
        where = (
            "Where these were too few, and below the reach of the flips, a"
            if is_resampled
            else "Each"
        )
        source = sample_of(units).variances
        yield (
            f"{where} curve was tested by joining t-tests of bins, windows and wavelet "
            f"coefficients with Simes' rule, on the variances of {source}."
        )
    if len(units) > 1:
        method = "Westfall and Young's step-down method" if is_resampled else "Holm's method"
        yield f"The p-values were adjusted across {units.noun}s by {method}."
    if any(finding.course for finding in findings):
        yield (
            "The course along a smooth term has one band over all its values and frequency bands. "
            "Each session of a study counted over the range that it covers. Within one recording, "
            "a slow term was instead tested by random rotations of the slowest contrasts of the "
            "residuals, allowing for a drift with a lag-one correlation of up to 0.6."
        )
    if any(finding.regions for finding in findings):
        allowed = [f"all {units.noun}s"] if len(units) > 1 else []
        allowed += ["the choice among up to three smoothings"] if not view.readout else []
        allowing = f", allowing for {' and for '.join(allowed)}" if allowed else ""
        yield f"Effects were located where a simultaneous band excluded zero{allowing}."
