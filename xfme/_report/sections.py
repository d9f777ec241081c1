"""The report's figures and tables: of the population, and of each finding."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xfme._arrays import Array
from xfme._plots.artists import curve_axes
from xfme._plots.limits import CurveSpec, is_additive, range_words
from xfme._plots.plot import Plots
from xfme._questions.table import TableSpec, customary_bands
from xfme._report import markup, wording
from xfme._report.findings import MOST_DETAILED, Course, Finding, Units
from xfme._results.view import FitView

if TYPE_CHECKING:
    pass


_MOST_LEVELS = 6
_MOST_IN_A_ROW = 3
_LEAST_MAPPED = {"channel": 8, "pair": 6}


def population(units: Units, rows: Array) -> Iterator[str]:
    """All units at a glance, and some `rows` in full."""
    view = units.view
    few = rows[:MOST_DETAILED]
    yield markup.heading("Population")
    yield from _all_units(units, CurveSpec(), int(rows[0]))
    is_map = len(curve_axes(view)) == 2
    caption = "The population's curve, with its band."
    yield markup.figure(
        units.plots(few).spectrum(col_wrap=_wrap(few)),
        ("The population over time and frequency." if is_map else caption) + _of(units, few),
    )
    if view.readout:
        yield markup.figure(
            units.plots(few).phase(col_wrap=_wrap(few)),
            "The phase, which is negative where the second channel lags. A delay gives a slope; "
            "volume conduction and a common reference give 0 or π.",
        )
        imaginary = Plots(units.pick(few).sel({view.outer: "imag"}), units.figure)
        yield markup.figure(
            imaginary.spectrum(col_wrap=_wrap(few)),
            "The imaginary part of the coherency, which instantaneous mixing alone cannot produce.",
        )


def finding(units: Units, found: Finding) -> Iterator[str]:
    """Yield the figures and tables of one question; only its bands if nothing was found."""
    view = units.view
    question = found.question
    rows = (found.ranked if len(found.ranked) else units.spread)[:_MOST_IN_A_ROW]
    yield markup.heading(wording.title(view, question))
    terms = [None] if question.term is None else view.terms(question.term)[:_MOST_LEVELS]
    if found.course and found.tests["p_value"].isna().all():
        yield markup.paragraph("It could not be tested, so no course is drawn.")
    elif found.course:
        yield from _courses(units, found.course, rows)
    for term in [] if found.course else terms:
        of_term = question._replace(term=term, resolution=_resolution(units, found))
        if len(found.found):
            yield from _all_units(units, of_term, int(rows[0]), found)
        yield from _some_units(units, of_term, rows, len(found.found) >= len(rows))
    if question.term is not None and len(found.found) and _has_levels(units, question.term):
        few = rows[:1] if len(curve_axes(view)) == 2 else rows
        yield markup.figure_if_possible(
            partial(units.plots(few).conditions, question.term, baseline=question.baseline),
            "Each level's own curve, with any other terms at their average.",
        )
    if question.term is not None and len(found.found) and not (view.readout or found.course):
        yield from _band_tables(units, question, rows)
    if len(units) > 1 or (found.tests["p_value"] < 0.001).any():
        tests = units.labelled(found.tests.sort_values(["p_value", "p_unadjusted"]))
        yield markup.table(tests, f"The test in each {units.noun}")


def _courses(units: Units, asked: Course, rows: Array) -> Iterator[str]:
    """A smooth term as a map over frequency, and as a curve for each customary band."""
    what = "The change" if asked.term is None else f"The change in the effect of {asked.term}"
    what += f" along {asked.along}, from its average"
    if len(set(units.view.families.values())) > 1:
        what += ", with any other terms at theirs"
    alone = f" Each panel allows for its own {units.noun} alone." if len(units) > 1 else ""
    if len(curve_axes(units.view)) == 1:
        yield markup.figure_if_possible(
            partial(units.plots(rows).course, asked.along, term=asked.term),
            f"{what}. Its 95% band excludes zero within the outline.{alone}{_of(units, rows)}",
        )
    yield markup.figure_if_possible(
        partial(units.plots(rows[:2]).course, asked.along, units.bands, term=asked.term),
        f"{what}, in each frequency band. The limits hold for all of them at once.",
    )


def _band_tables(units: Units, question: CurveSpec, rows: Array) -> Iterator[str]:
    """The customary bands in the clearest units; for a factor, between every two of its levels."""
    view = FitView(units.pick(rows))
    term = str(question.term)
    bands = customary_bands(view)
    levels = view.design.levels.get(term, [])
    if not bands or len(curve_axes(view)) == 2:
        return
    pairs = [f"{term}[{b}] - {term}[{a}]" for a, b in itertools.combinations(levels, 2)]
    wanted = TableSpec(bands, {}, baseline=question.baseline)
    terms = pairs if 2 < len(levels) <= _MOST_LEVELS else [term]
    table = pd.concat([wanted.estimates(view, contrast, None) for contrast in terms])
    shown = [*view.batch, "term", "band", "estimate", "lower", "upper", "units", "p_value"]
    yield markup.table(table[[*shown, *table.columns.intersection(["effect_size"])]])
    yield markup.note(
        "The mean over each customary band, with its 95% interval. Nothing here is adjusted"
        + (", and these units were chosen from the data" if len(rows) < len(units) else "")
        + "; the command xfme table gives all of them, with adjusted p-values."
    )


def _some_units(units: Units, question: CurveSpec, rows: Array, found: bool) -> Iterator[str]:
    plots = units.plots(rows)
    axes = curve_axes(units.view)
    term = question.term
    baseline = question.baseline
    resolution = question.resolution
    draw = plots.spectrum if term is None else partial(plots.effect, term)
    caption = "The estimate, outlined where" if len(axes) == 2 else "Dots mark where"
    caption += " the 95% band excludes zero."
    if resolution:
        caption += f" Both are averaged over {resolution:.3g} {axes[-1].units}."
    if len(units) > 1:
        caption += f" Unlike the findings, each panel allows for its own {units.noun} alone."
    which = " These have the " + ("clearest findings." if found else "smallest p-values.")
    yield markup.figure(
        draw(baseline=baseline, resolution=resolution),
        caption + (which if len(rows) < len(units) else ""),
    )
    if len(axes) == 2:
        yield markup.figure(
            units.plots(rows[:2]).band_power(units.bands, term=term, baseline=baseline),
            "The time course of each band, with limits that hold at all times at once.",
        )


def _all_units(
    units: Units, question: CurveSpec, row: int, found: Finding | None = None
) -> Iterator[str]:
    """A matrix of pairs, a map of the scalp, or else a row for each unit."""
    view = units.view
    (term, baseline, *_) = question
    if len(units) == 1:
        return
    dim = "pair" if "pair" in view.batch else "channel"
    if view.fit.sizes.get(dim, 1) >= _LEAST_MAPPED[dim] and len(view.bins) > 1:
        is_mapped = dim == "pair" or np.isfinite(units.positions).any()
        yield from [_maps(units, question, dim, row, found)] if is_mapped else []
        if is_mapped and len(view.batch) == 1 and (term is None or len(curve_axes(view)) == 2):
            return  # the rows would add little
    selected = np.atleast_1d(view.fit.coords.get("term", []))
    if term is None or term in selected:
        plots = Plots(units.pick(units.usable), units.figure)
        yield markup.figure_if_possible(
            partial(plots.overview, term, baseline=baseline),
            f"The estimate in each {units.noun}.",
        )


def _maps(units: Units, question: CurveSpec, dim: str, row: int, found: Finding | None) -> str:
    fit, place = units.along(dim, row)
    caption = "The mean over each band."
    axes = curve_axes(units.view)
    if len(axes) == 2:
        times = found.regions[0].extent[0] if found and found.regions else slice(None)
        fit = fit.isel({axes[0].dim: times})
        span = range_words(axes[0].values[times], axes[0].units)
        caption = f"The mean over each band and over {span}"
        caption += "." if times == slice(None) else ", a span that was chosen from these data."
    if question.is_difference:
        caption += f" White dots mark significant {dim}s, allowing for all those of one panel."
    if dim == "pair":
        draw = partial(Plots(fit, units.figure).pairs, units.bands, term=question.term)
    else:
        if "channel_type" in fit.coords and fit["channel_type"].ndim == 1:
            types = fit["channel_type"].values
            fit = fit.isel(channel=types == types[units.places(np.array([row]))[dim][0]])
        plots = Plots(fit, units.figure)
        draw = partial(plots.scalp, units.bands, term=question.term, baseline=question.baseline)
    return markup.figure_if_possible(draw, caption + place)


def _resolution(units: Units, found: Finding) -> float | None:
    """Return the smoothing, in Hz, at which the first finding stood out; None for none."""
    axis = curve_axes(units.view)[-1]
    is_smoothed = found.regions and axis.dim == units.view.curve
    return (axis.span(found.regions[0].widths[-1]) or None) if is_smoothed else None


def _has_levels(units: Units, term: str) -> bool:
    view = units.view
    factors = view.design.factors_of(view.terms(term))
    return is_additive(view, term) and view.design.levels.keys() >= set(factors)


def _wrap(rows: Array) -> int:
    return 2 if len(rows) == 4 else _MOST_IN_A_ROW


def _of(units: Units, rows: Array) -> str:
    return (
        f" Shown are {len(rows)} of the {len(units)} {units.noun}s."
        if len(rows) < len(units)
        else ""
    )
