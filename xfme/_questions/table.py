"""The rows of a paper's table: band power and peaks, in decibels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError
from xfme._inference.contrasts import At, named_values
from xfme._inference.request import IN_UNITS, Adjust
from xfme._quantities.power import in_range
from xfme._quantities.quantity import DECIBELS
from xfme._questions.band import Bands
from xfme._questions.band_power import PowerKind, band_power, power_function
from xfme._questions.clusters import POSITIONS
from xfme._questions.course import course
from xfme._questions.measure import all_conditions, session_values
from xfme._questions.parameterize import MEASURE, parameterize, peak_function, peak_model
from xfme._results.view import Baseline, FitView
from xfme._study.combine import Regions, combine

ALPHA = 0.05  # the level at which the commands and the report speak of a finding
RHYTHMS: Bands = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "beta": (13, 30),
    "gamma": (30, 80),
}
_LAST = ("units", "method", "misfit", "remark")


class TableSpec(NamedTuple):
    """What is to be reported. Without bands or peaks, that is the customary bands."""

    bands: Bands
    peaks: Bands
    kind: PowerKind = "density"
    knee: bool = False
    at: At | None = None
    baseline: Baseline | None = None
    during: Baseline | None = None

    def estimates(self, view: FitView, term: str | None, adjust: Adjust | None) -> pd.DataFrame:
        """A row for each unit and number. The bands are one family, and the peaks another."""
        options: dict[str, Any] = {"baseline": self.baseline, "during": self.during}
        options |= {"at": self.at, "adjust": adjust}
        results = []
        bands = self._bands(view)
        if bands:
            results.append(band_power(view.fit, bands, term, kind=self.kind, **options))
        if self.peaks:
            results.append(parameterize(view.fit, self.peaks, term, knee=self.knee, **options))
        return _rows(view, results)

    def courses(
        self, view: FitView, along: str, term: str | None, reference: float | None
    ) -> pd.DataFrame:
        """A row for each unit, value of the variable and band."""
        if self.peaks or self.kind != "density" or self.baseline or self.during:
            raise XfmeError(
                "--along gives the course of the bands' density; leave out --peak, --kind, "
                "--baseline and --during."
            )
        bands = self._bands(view)
        return _rows(
            view, [course(view.fit, along, bands, term=term, at=self.at, reference=reference)]
        )

    def each(self, view: FitView) -> pd.DataFrame:
        """Every session's own values, in each condition."""
        at = all_conditions(view) | dict(named_values(self.at))
        if not view.pooling:
            return self._replace(at=at).estimates(view, None, None)
        functions = [power_function(view, bands, self.kind)] if (bands := self._bands(view)) else []
        if self.peaks:
            functions.append(peak_function(peak_model(view, self.peaks, self.knee), self.peaks))
        return _rows(
            view, [session_values(view, f, at, self.baseline, self.during) for f in functions]
        )

    def _bands(self, view: FitView) -> Bands:
        if self.bands or self.peaks:
            return self.bands
        if not (usual := customary_bands(view)):
            raise XfmeError("This fit has none of the customary bands; name one with --band.")
        return usual


def select(view: FitView, fmin: float | None, fmax: float | None, regions: Regions) -> FitView:
    """Keep the frequencies that a table is about, and combine the channels into any regions."""
    fit = view.fit
    if (fmin, fmax) != (None, None):
        fit = fit.isel({view.curve: in_range(view.axis, fmin, fmax, least=1)})
    return FitView(combine(fit, channel=regions) if regions else fit)


def customary_bands(view: FitView) -> Bands:
    """The rhythms that lie within the selected frequencies, at least in part."""
    axis = view.axis
    units = view.axis_units
    return {
        name: (low, high)
        for name, (low, high) in RHYTHMS.items()
        if units == "Hz" and np.any((axis > low) & (axis < high))
    }


def measure_units(names: "pd.Series[str]", frequency_units: str) -> "pd.Series[str]":
    """Return the unit in which each result of `parameterize` is shown."""
    units = pd.Series("dB", names.index).mask(names == "exponent", "")
    return units.mask(names.str.fullmatch(r"knee|.*_(frequency|width)"), frequency_units)


def _rows(view: FitView, results: Sequence[xr.Dataset]) -> pd.DataFrame:
    tables = []
    for result in results:
        dims = list(result["estimate"].dims)
        computed = result.drop_vars(POSITIONS, errors="ignore").compute()
        table = computed.to_dataframe(dims).reset_index()
        units = pd.Series(view.display.change or view.quantity.units, table.index)
        units = measure_units(table[MEASURE], view.axis_units) if MEASURE in dims else units
        for name in table.columns.intersection(list(IN_UNITS)):
            table[name] *= np.where(units == "dB", DECIBELS, 1)
        if "misfit" in table:
            table["misfit"] *= DECIBELS
        tables.append(table.assign(units=units))
    table = pd.concat(tables, ignore_index=True)
    numbers = [str(name) for result in results for name in result.data_vars if name not in _LAST]
    last = [*dict.fromkeys(numbers), *(name for name in _LAST if name in table)]
    return table[[*(name for name in table if name not in last), *last]]
