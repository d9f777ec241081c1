"""Test a term or a change in every unit, and find where it lies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xfme._kernels import Array, Sparse
from xfme._kernels.inference.averages import windows
from xfme._labelled.fits.grid import Baseline, baseline_windows
from xfme._labelled.fits.view import FitView
from xfme._labelled.questions.significance import test
from xfme._labelled.studies.sample import is_resampled
from xfme._plots.limits import Question, averaged_limits, curve_limits, is_complex
from xfme._plots.report.units import Units
from xfme._plots.scale import curve_axes
from xfme._plots.tables import ALPHA

# A broad effect may stand out only in a moving average. These are its points along each axis.
_WIDTHS: dict[int, list[tuple[int, ...]]] = {1: [(1,), (5,), (17,)], 2: [(1, 1), (7, 1), (7, 5)]}
_MOST_VALUES = 2**21  # of the bands that are searched, which are those of the smallest p-values


class Region(NamedTuple):
    """Neighbouring points of the curve at which some unit's band lies on one side of zero."""

    term: str
    sign: int
    widths: tuple[int, ...]  # of the moving average
    extent: tuple[slice, ...]  # along each axis of the curve
    rows: Array  # the units, from the one whose band lies furthest from zero
    peak: tuple[int, ...]  # where it does
    limits: tuple[float, float, float]  # the estimate, lower and upper limit there
    weight: float  # the squared gaps between the bands and zero, summed; less for wide averages

    def repeats(self, other: "Region") -> bool:
        """Whether this is the same finding at another smoothing."""
        spans = zip(self.extent, other.extent, strict=True)
        overlaps = all(a.start < b.stop and b.start < a.stop for a, b in spans)
        is_alike = (self.term, self.sign) == (other.term, other.sign)
        return overlaps and is_alike and self.widths != other.widths


class Finding(NamedTuple):
    """The answer to one question."""

    question: Question
    tests: pd.DataFrame  # a row for each unit
    adjust: str
    regions: list[Region]  # the weightiest first

    @property
    def found(self) -> Array:
        return np.flatnonzero(self.tests["p_value"] < ALPHA)

    @property
    def ranked(self) -> Array:
        """The rows: the clearest of the first two regions, and then all by their p-values."""
        order = np.lexsort((-self.tests["statistic"], self.tests["p_unadjusted"]))
        tested = order[self.tests["p_value"].notna().to_numpy()[order]]
        return pd.unique(np.array([*(region.rows[0] for region in self.regions[:2]), *tested], int))


def find(units: Units, term: str | None, baseline: Baseline | None) -> Finding:
    """Regions are sought only in the units that pass the test, adjusted for all of them."""
    view, adjust = units.view, "resample" if units.is_pooled else "holm"
    result = test(view.fit, term, adjust=adjust, baseline=baseline).compute()  # type: ignore[arg-type]
    columns = {name: own.transpose(*view.batch).values.ravel() for name, own in result.items()}
    tests = pd.DataFrame(columns, units.table.index)
    finding = Finding(Question(term, baseline), tests, result.attrs["adjust"], [])
    if len(finding.found):
        most = 1 + _MOST_VALUES // (len(view.points) * len(view.terms(term)))
        rows = finding.ranked[np.isin(finding.ranked, finding.found)][:most]
        candidates = _candidates(units, finding.question, rows)
        for region in sorted(candidates, key=lambda region: -region.weight):
            if not any(map(region.repeats, finding.regions)):
                finding.regions.append(region)
    return finding


def _candidates(units: Units, question: Question, rows: Array) -> Iterator[Region]:
    """Bonferroni's rule allows for the smoothings, and for the levels of a factor."""
    view, sizes = units.view, [len(axis.values) for axis in curve_axes(units.view)]
    plain, *others = _WIDTHS[len(sizes)]
    fitting = [own for own in others if np.all(3 * np.array(own) <= sizes) and not is_complex(view)]
    terms = view.terms(question.term)
    question = question._replace(level=1 - ALPHA / (1 + len(fitting)) / len(terms))
    for widths in (plain, *fitting):
        limits = _bands(units, rows, question, widths).reshape(3, len(rows), len(terms), *sizes)
        if question.baseline is not None and view.shape[0] > 1:  # its own ups and downs are no news
            limits[:, :, :, baseline_windows(view, question.baseline)[view.selected[0]]] = 0
        for place, name in enumerate(terms):
            for sign in (-1, 1):
                yield from _regions(name, sign, widths, limits[:, :, place], rows)


def _bands(units: Units, rows: Array, question: Question, widths: tuple[int, ...]) -> Array:
    """The estimate and its limits in some rows. They hold in all the fit's units together."""
    view, family = units.view, list(units.view.batch)
    if not is_resampled(view):
        view, family = FitView(units.pick(rows)), []
        question = question._replace(level=1 - (1 - question.level) / len(units.usable))
    if is_complex(view):
        limits = curve_limits(view, question)
    else:
        along = dict(zip((axis.dim for axis in curve_axes(view)), widths, strict=True))
        sizes = zip(view.dims, view.shape, strict=True)
        weights = [_moving_average(size, along.get(dim, 1)) for dim, size in sizes]
        limits = averaged_limits(view, question, weights, family)
    if family:
        limits = limits.isel({d: xr.Variable("row", at) for d, at in units.cells(rows).items()})
    limits = limits.transpose(..., "term", *view.dims, missing_dims="ignore").compute()
    return np.stack([limits[name].values for name in ("estimate", "lower", "upper")])


def _moving_average(size: int, width: int) -> Sparse:
    starts = np.arange(size) - width // 2
    return windows(starts.clip(0), (starts + width).clip(max=size), size)


def _regions(
    term: str, sign: int, widths: tuple[int, ...], limits: Array, rows: Array
) -> Iterator[Region]:
    gap = np.nan_to_num(sign * limits[1 if sign > 0 else 2]).clip(0)
    labels, _ = scipy.ndimage.label(gap.any(axis=0))
    for number, extent in enumerate(scipy.ndimage.find_objects(labels), 1):
        inside = labels == number
        own = gap[:, inside]
        order = np.argsort(-own.max(axis=1), kind="stable")[: own.any(axis=1).sum()]
        peak = tuple(np.argwhere(inside)[own[order[0]].argmax()])
        values = tuple(limits[(slice(None), order[0], *peak)])
        weight = np.sum(own**2) / np.sqrt(np.prod(widths))
        yield Region(term, sign, widths, extent, rows[order], peak, values, weight)
