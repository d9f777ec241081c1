"""The curve of each level of a factor, from the population and the effects.

A fit's curves are those at the average row of its design. A level's curve is the one at the row
in which the factor has that level, and all else stays at its average. A pooled fit has two
designs, of the trials and of the sessions, and its parameters are their products.
"""

import itertools
import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed
from xfme._kernels import Array
from xfme._kernels.pooling.regression import regression
from xfme._labelled.findings.limits import estimates
from xfme._labelled.fits.coding import compared, split_interaction
from xfme._labelled.fits.grid import Baseline
from xfme._labelled.fits.mapping import map_units
from xfme._labelled.fits.view import FitView
from xfme._labelled.fitting.schema import COLUMN, MEMBER, PARAMETER
from xfme._labelled.inputs.labels import label_series

Setting: TypeAlias = dict[str, float]  # the value of some columns of the design

LEVEL = "level"
_MOST_VALUES = 6  # of a number that is drawn like a factor


def is_additive(view: FitView, term: str) -> bool:
    """Whether the population is the mean of a term's levels.

    A session's squared coherence is that of its trials' mean coherency, which is less.
    """
    within = {view.families[name] for name in view.stages[0]}
    parts = split_interaction(view.families[view.terms(term)[0]])
    return view.fit.attrs["quantity"] != "coherence" or within.isdisjoint(parts)


def level_curves(view: FitView, term: str, baseline: Baseline | None) -> xr.DataArray:
    """Along `LEVEL`. An interaction gives every combination of its factors' levels."""
    if not is_additive(view, term):
        raise XfmeError(
            f"A pooled coherence holds the change with {str(term)!r}, but not each level's own "
            "curve; draw plot.effect(), or fit and pool each level's replicates by themselves."
        )
    each = [
        _levels(view, name).items()
        for name in split_interaction(view.families[view.terms(term)[0]])
    ]
    names, stages, means = list(view.families), view.stages, _means(view)
    population, curves = estimates(view, None, baseline), {}
    for cell in itertools.product(*each):
        setting = {column: value for _, own in cell for column, value in own.items()}
        within, between = ([1, *(_step(n, setting, means) for n in stage)] for stage in stages)
        weights = itertools.islice(itertools.product(between, within), 1, None)
        curves[", ".join(label for label, _ in cell)] = population + sum(
            estimates(view, name, baseline).drop_vars("term") * first * second
            for name, (first, second) in zip(names, weights, strict=True)
            if first is not None and second is not None
        )
    return xr.concat(list(curves.values()), LEVEL).assign_coords({LEVEL: list(curves)})


def _levels(view: FitView, family: str) -> dict[str, Setting]:
    columns = [name for name, own in view.families.items() if own == family]
    if columns and all(name in view.contrasts for name in columns):
        zero = dict.fromkeys(columns, 0.0)
        others = {compared(view.contrasts[name])[0]: zero | {name: 1.0} for name in columns}
        return {compared(view.contrasts[columns[0]])[1]: zero} | others
    if columns == [family] and family in view.fit.coords:
        values = np.unique(label_series(view.fit[family].variable).dropna())
        if values.dtype.kind in "biuf" and len(values) <= _MOST_VALUES:
            return {f"{value:g}": {family: float(value)} for value in values.astype(float)}
    raise XfmeError(f"{family!r} has no levels to draw; plot.effect() shows its effect.")


def _step(column: str, setting: Setting, means: Mapping[str, xr.DataArray]) -> xr.DataArray | None:
    """How far a setting moves a column from its mean; None if it leaves the column alone."""
    parts = [
        part if part in means else part.partition("[")[0] for part in split_interaction(column)
    ]
    if not setting.keys() & parts:
        return None
    if lacking := [part for part in parts if part not in means]:
        raise XfmeError(f"Levels need the main effect of {listed(lacking)} in the formula.")
    return math.prod(setting.get(part, means[part]) for part in parts) - means[column]  # type: ignore[call-overload]


def _means(view: FitView) -> dict[str, xr.DataArray]:
    """The average row of both designs, in each unit."""
    fit, (within, between) = view.fit, view.stages
    means = {}
    if within and "term_mean" in fit:
        own = fit["term_mean"] if "term" in fit.dims else fit["term_mean"].expand_dims("term")
        means = {name: own.sel(term=name, drop=True) for name in own["term"].values}
    elif within and "pooled_term_mean" in fit and "," not in fit.attrs["pooled_over"]:
        own = fit["pooled_term_mean"].mean(MEMBER)
        means = {name: own.isel({PARAMETER: 1 + n}, drop=True) for n, name in enumerate(within)}
    if len(means) < len(within):
        raise XfmeError(
            "Levels need the means of all the terms, which a fit lacks once it is pooled twice, "
            "after a selection of terms, or in format 1; plot.effect() works."
        )
    if between and view.keeps_sessions:
        estimate = fit["pooled_estimate"].isel({PARAMETER: 0, "coefficient": [0]})
        inputs = [(fit["pooled_design"], [MEMBER, COLUMN]), (estimate, [MEMBER, "coefficient"])]
        (center,) = map_units(_center, inputs, [({"term": len(between)}, float)])
        means |= {name: xr.DataArray(center[..., n]) for n, name in enumerate(between)}
    return means


def _center(design: Array, estimate: Array) -> tuple[Array | float]:
    model = regression(design, np.isfinite(estimate[:, 0]))
    return (model.center if model else np.nan,)
