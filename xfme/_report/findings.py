"""Test a term or a change in every unit of a fit, and find where its band excludes zero."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, import_extra, listed
from xfme._inference.kernels.averages import moving_average
from xfme._plots.artists import squeezed
from xfme._plots.limits import CurveSpec, averaged_limits, curve_limits
from xfme._plots.plot import Plots
from xfme._questions.band import Bands
from xfme._questions.clusters import channel_positions
from xfme._questions.course import course
from xfme._questions.summary import summary
from xfme._questions.table import ALPHA, customary_bands
from xfme._questions.test import test
from xfme._results.view import Baseline, FitView

# A broad effect may stand out only in a moving average. These are its points along each axis.
_WIDTHS: dict[int, list[tuple[int, ...]]] = {1: [(1,), (5,), (17,)], 2: [(1, 1), (7, 1), (7, 5)]}
_LOWEST_OCTAVE = 4.0  # Hz
_MOST_COURSES = 64  # units whose courses are searched
_MOST_VALUES = 2**21  # of the bands that are searched


MOST_DETAILED = 6

_MOST_BYTES = 2**28
_ON_THE_SCALP = {"eeg", "mag", "grad", "csd"}


class Excursion(NamedTuple):
    """Neighbouring points of the curve at which some unit's band lies on one side of zero."""

    term: str
    sign: int
    widths: tuple[int, ...]  # of the moving average
    extent: tuple[slice, ...]  # along each axis of the curve
    rows: Array  # the units, from the one whose band lies furthest from zero
    peak: tuple[int, ...]  # where it does
    limits: tuple[float, float, float]  # the estimate, lower and upper limit there
    weight: float  # the squared gaps between the bands and zero, summed over octaves
    method: str  # of that unit's band

    def repeats(self, other: "Excursion") -> bool:
        """Whether this is the same finding at another smoothing."""
        spans = zip(self.extent, other.extent, strict=True)
        overlaps = all(a.start < b.stop and b.start < a.stop for a, b in spans)
        is_alike = (self.term, self.sign) == (other.term, other.sign)
        return overlaps and is_alike and self.widths != other.widths


def locate(view: FitView, question: CurveSpec, rows: Array) -> list[Excursion]:
    """The regions in some units, the weightiest first. `rows` numbers the flattened units.

    The bands hold in all the fit's units together. Of very many rows, the first are searched.
    """
    rows = rows[: 1 + _MOST_VALUES // (len(view.points) * len(view.terms(question.term)))]
    regions: list[Excursion] = []
    for region in sorted(_candidates(view, question, rows), key=lambda region: -region.weight):
        if not any(map(region.repeats, regions)):
            regions.append(region)
    return regions


def _candidates(view: FitView, question: CurveSpec, rows: Array) -> Iterator[Excursion]:
    """Yield the excursions of the bands at each smoothing.

    Bonferroni's rule allows for the number of smoothings, and for the levels of a factor.
    """
    sizes = [view.fit.sizes[dim] for dim in view.extended_dims]
    plain, *others = _WIDTHS[len(sizes)]
    fitting = [
        smoothing
        for smoothing in others
        if np.all(3 * np.array(smoothing) <= sizes) and not view.readout
    ]
    terms = view.terms(question.term)
    question = question._replace(level=1 - (1 - question.level) / (1 + len(fitting)) / len(terms))
    in_hertz = view.curve in view.extended_dims and view.axis_units == "Hz"
    # Each octave counts alike. Else the many bins of a noise floor would outweigh a rhythm.
    importance = 1 / view.axis.clip(_LOWEST_OCTAVE) if in_hertz else np.ones(1)
    for widths in (plain, *fitting):
        bands = _bands(view, rows, question, widths)
        limits = np.array([bands[name].values for name in ("estimate", "lower", "upper")])
        limits = limits.reshape(3, len(rows), len(terms), *sizes)
        methods = bands["method"].values.reshape(len(rows), len(terms))
        if question.baseline is not None and view.shape[0] > 1:  # its own ups and downs are no news
            limits[:, :, :, view.windows_in(question.baseline)[view.selected[0]]] = 0
        for place, name in enumerate(terms):
            for sign in (-1, 1):
                yield from _regions(
                    name, sign, widths, limits[:, :, place], rows, methods[:, place], importance
                )


def _bands(view: FitView, rows: Array, question: CurveSpec, widths: tuple[int, ...]) -> xr.Dataset:
    if view.readout:
        n_units = max(int((~view.set_aside).sum()), 1)
        limits = curve_limits(view, question._replace(level=1 - (1 - question.level) / n_units))
    else:
        along = dict(zip(view.extended_dims, widths, strict=True))
        sizes = zip(view.dims, view.shape, strict=True)
        weights = [moving_average(np.arange(size), along.get(dim, 1) // 2) for dim, size in sizes]
        limits = averaged_limits(view, question, weights, list(view.batch))
    places = np.unravel_index(rows, view.fit["status"].shape) if view.batch else ()
    limits = limits.isel(
        {d: xr.Variable("_row", at) for d, at in zip(view.batch, places, strict=True)}
    )
    return limits.transpose(..., "term", *view.dims, missing_dims="ignore").compute()


def _regions(
    term: str,
    sign: int,
    widths: tuple[int, ...],
    limits: Array,
    rows: Array,
    methods: Array,
    importance: Array,
) -> Iterator[Excursion]:
    gap = np.nan_to_num(sign * limits[1 if sign > 0 else 2]).clip(0)
    labels, _ = scipy.ndimage.label(gap.any(axis=0))
    for number, extent in enumerate(scipy.ndimage.find_objects(labels), 1):
        inside = labels == number
        gaps = gap[:, inside]
        order = np.argsort(-gaps.max(axis=1), kind="stable")[: gaps.any(axis=1).sum()]
        peak = tuple(np.argwhere(inside)[gaps[order[0]].argmax()])
        values = tuple(limits[(slice(None), order[0], *peak)])
        weight = np.sum((gap**2 * importance)[:, inside]) / np.sqrt(np.prod(widths))
        yield Excursion(
            term, sign, widths, extent, rows[order], peak, values, weight, methods[order[0]]
        )


def some(names: Sequence[str], most: int = 4) -> str:
    """The first few names, and how many follow."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


class Units:
    """Row i of `table`, which is the fit's summary, is unit i."""

    def __init__(self, fit: xr.Dataset) -> None:
        self.figure = import_extra("matplotlib.figure", extra="plot").Figure
        self.view = view = FitView(_loaded(squeezed(fit).fit))
        if not view.fit["status"].size:
            raise XfmeError(f"The selection along {listed(view.batch)} is empty.")
        self.table = pd.DataFrame(summary(view.fit))
        self.names = ["/".join(map(str, row)) for row in self.table.index.to_frame().values]
        if len(view.batch) == 1 and self.table.index.dtype.kind in "iuf":
            self.names = [f"{view.batch[0]} {name}" for name in self.names]
        self.noun = view.batch[0] if len(view.batch) == 1 else "unit"

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def usable(self) -> Array:
        """The rows that were fitted and are no bad or trigger channels, or else all."""
        fine = (self.table["structure"] != "not_fitted") & ~self.view.set_aside.values.ravel()
        return np.flatnonzero(fine) if fine.any() else np.arange(len(self))

    @cached_property
    def spread(self) -> Array:
        """A few evenly spaced rows."""
        places = np.linspace(0, len(self.usable) - 1, MOST_DETAILED).round().astype(int)
        return self.usable[np.unique(places)]

    @cached_property
    def positions(self) -> Array:
        """Where each unit lies on the scalp; NaN where that is unknown."""
        fit = self.view.fit
        unknown = np.full((len(self), 3), np.nan)
        types = set(np.ravel(fit.coords.get("channel_type", "eeg")))
        if "channel" in self.view.batch and types & _ON_THE_SCALP:
            with contextlib.suppress(XfmeError):  # names cannot be looked up without MNE
                return channel_positions(fit, "channel")[self.places(None)["channel"]]
        return unknown

    @cached_property
    def bands(self) -> Bands:
        """The usual rhythms within the fit's range, or else that range as a whole."""
        usual = {
            name: edges for name, edges in customary_bands(self.view).items() if name != "delta"
        }
        return usual or {"": (self.view.axis.min(), self.view.axis.max())}

    def places(self, rows: Array | None) -> dict[str, Array]:
        """The places of some rows, or of all, along each batch dimension."""
        rows = np.arange(len(self)) if rows is None else rows
        shape = self.view.fit["status"].shape
        return dict(
            zip(self.view.batch, np.unravel_index(rows, shape) if shape else (), strict=True)
        )

    def pick(self, rows: Array) -> xr.Dataset:
        """Line some units up along one labelled dimension."""
        places = self.places(rows)
        if len(places) < 2:
            return self.view.fit.isel(places)
        dim = ", ".join(places)
        points = {name: xr.Variable(dim, at) for name, at in places.items()}
        return self.view.fit.isel(points).assign_coords({dim: [self.names[row] for row in rows]})

    def along(self, dim: str, row: int) -> tuple[xr.Dataset, str]:
        """All of `dim` at one unit's place along the other dimensions, and that place in words."""
        place = {name: at[0] for name, at in self.places(np.array([row])).items() if name != dim}
        fit = self.view.fit.isel(place)
        return fit, "".join(f" Shown is {name} {fit[name].values}." for name in place)

    def plots(self, rows: Array) -> Plots:
        return Plots(_loaded(self.pick(rows)), self.figure)

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn the index of some of the table's rows into columns, if there are units to name."""
        return table.reset_index(drop=not self.view.batch)


def _loaded(fit: xr.Dataset) -> xr.Dataset:
    """Compute once what is small enough to hold, since a lazy fit is redone for every figure."""
    sizes = pd.Series({name: variable.nbytes for name, variable in fit.items()}).sort_values()
    small = sizes.index[sizes.cumsum() <= _MOST_BYTES]
    return fit.assign(fit[list(small)].compute().data_vars.variables)


class Change(NamedTuple):
    """A frequency band, or else a frequency, whose course leaves zero in some units."""

    rows: Array  # the units, from the one whose band lies furthest from zero
    limits: xr.Dataset  # that unit's course, along the variable alone
    gap: float  # how far from zero that is


class Course(NamedTuple):
    """What a smooth term asks of `course`, and where that differs from its average."""

    along: str
    term: str | None
    changes: list[Change]  # the clearest first


def _course_of(units: Units, term: str | None) -> Course | None:
    """Read a term as the course along its one smooth variable, or as a difference of courses."""
    view = units.view
    design = view.design.part(view.terms(term))
    if len(design.smooth_variables) != 1 or view.readout:
        return None
    (along,) = design.smooth_variables
    others = [name for name in design.variables_of(design.factors) if name != along]
    found = Course(along, ":".join(others) or None, [])
    try:  # nothing is computed for a lazy fit
        course(units.pick(units.spread[:1]).chunk(), along, term=found.term)
    except XfmeError:
        return None
    return found


def _changes(units: Units, asked: Course, rows: Array) -> list[Change]:
    """Search the customary bands of some units; failing those, their single frequencies.

    Bonferroni's rule allows for all the fit's units, and for the levels of a factor.
    """
    view = units.view
    level = 1 - ALPHA / len(units.usable) / len(view.terms(asked.term))
    rows = rows[:_MOST_COURSES]
    for bands in (units.bands, None):
        limits = course(units.pick(rows), asked.along, bands, term=asked.term, level=level)
        (dim,) = FitView(units.pick(rows)).batch or ["_row"]
        limits = (limits if view.batch else limits.expand_dims(dim)).compute()
        parts = [limits.isel(band=place) for place in range(len(bands))] if bands else [limits]
        found = filter(None, (_change(part, dim, asked.along, rows) for part in parts))
        if changes := sorted(found, key=lambda change: -change.gap):
            return changes
    return []


def _change(limits: xr.Dataset, dim: str, along: str, rows: Array) -> Change | None:
    gap = xr.concat([limits["lower"], -limits["upper"]], "_side").max("_side").fillna(0)
    by_row = gap.transpose(dim, ...).values.reshape(len(rows), -1).max(axis=1)
    if not (count := np.sum(by_row > 0)):
        return None
    peak = dict(zip(gap.dims, np.unravel_index(np.argmax(gap.values), gap.shape), strict=True))
    del peak[along]
    return Change(rows[np.argsort(-by_row, kind="stable")[:count]], limits.isel(peak), by_row.max())


class Finding(NamedTuple):
    """The answer to one question."""

    question: CurveSpec
    tests: pd.DataFrame  # a row for each unit
    regions: list[Excursion]  # the weightiest first
    course: Course | None = None  # for a smooth term, in place of the regions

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
    """Test a term in every unit, and locate its effect in those that pass the adjusted test."""
    view = units.view
    result = test(view.fit, term, adjust="resample", baseline=baseline).compute()
    names = [*result.data_vars, "method", "remark"]
    tests = pd.DataFrame({name: result[name].values.ravel() for name in names}, units.table.index)
    finding = Finding(CurveSpec(term, baseline, 1 - ALPHA), tests, [])
    if baseline is None:
        finding = finding._replace(course=_course_of(units, term))
    if len(finding.found):
        rows = finding.ranked[np.isin(finding.ranked, finding.found)]
        if finding.course:
            finding.course.changes.extend(_changes(units, finding.course, rows))
        else:
            finding.regions.extend(locate(view, finding.question, rows))
    return finding
