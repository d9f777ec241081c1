"""Combine the channels of a fit into regions, or into differences between channels."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, check_number, listed
from xfme._inputs.labels import CHANNEL_UNITS, read_labels
from xfme._results.kernels.variables import BLOCK, FIELDS, MEMBER, InRegion, Status
from xfme._results.view import FitView
from xfme._study.pool import pool_again

Regions: TypeAlias = Mapping[str, Iterable[Hashable] | Mapping[Hashable, float]]

_FAILURES = [Status.NO_VALID_REPLICATES, Status.TOO_FEW_REPLICATES, Status.NUMERICAL_FAILURE]


def combine(
    fit: xr.Dataset, regions: Mapping[str, Regions] | None = None, /, **by_dim: Regions
) -> xr.Dataset:
    """Make a fit of regions, each of which is a weighted sum of the log-spectra of some channels.

    Every question can be asked of the result. Its intervals and tests come from the subjects' or
    the blocks' own sums, and so allow for the correlation between channels.

    A region is always made of all its channels, because leaving one out would shift its level. A
    subject in whom one of them is missing, bad or not fitted is left out of that region alone, and
    the summary says so. In one recording such a region is NaN, or is marked as `bad`.

    Parameters
    ----------
    fit
        A fit of one recording, of several, or a pooled one.
    regions, **by_dim
        For a batch dimension such as `channel`, the regions by name. A list of labels stands for
        their mean. A mapping gives each label its weight, such as `{"F4": 1, "F3": -1}`. As in
        xarray, a dimension is named by a keyword or in a dictionary.

    Returns
    -------
    xarray.Dataset
        A fit with the regions along that dimension. Unless it is pooled, its variance components
        are NaN, since the fit does not know how the channels covary in single trials.

    See Also
    --------
    pool : Combine sessions or subjects, which are independent.

    Notes
    -----
    The mean is one of log-spectra, which is the geometric mean of the channels' power. It is not
    the spectrum of their mean signal.

    Examples
    --------
    >>> x = xfme.simulate(batch={"channel": 3}).signal.assign_coords(channel=["O1", "O2", "Fz"])
    >>> regions = {"back": ["O1", "O2"], "side": {"O2": 1, "O1": -1}}
    >>> x.fme.fit().fme.combine(channel=regions).channel.values.tolist()
    ['back', 'side']
    """
    if not isinstance(regions, Mapping | None) or not (asked := {**(regions or {}), **by_dim}):
        raise XfmeError("combine() needs regions, as in combine(channel={'back': ['O1', 'O2']}).")
    for dim, named in asked.items():
        fit = _combine(FitView(fit).with_all_replicates(), dim, named)
    return fit


def _combine(view: FitView, dim: str, regions: Regions) -> xr.Dataset:
    _check(view, dim, regions)
    fit = view.fit
    weights = {str(n): _weights(view, dim, n, item) for n, item in regions.items()}
    labels = fit.get_index(dim)
    each = [
        _region(view, dim, labels.get_indexer(pd.Index(list(item))), list(item.values()))
        for item in weights.values()
    ]
    gone = [
        name
        for name, item in fit.variables.items()
        if dim in item.dims or _rule(name) is InRegion.DROPPED
    ]
    result = fit.drop_vars(gone).assign_coords({dim: np.array(list(weights), object)})
    for name in each[0]:
        joined = xr.Variable.concat([region[name] for region in each], dim)
        like = fit[name] if name in fit.data_vars else fit["status"]
        result[name] = joined.transpose(*like.dims, missing_dims="ignore").copy(deep=False)
        result[name].attrs = dict(like.attrs) if name in fit else {}
        result[name].encoding = {}
    result = result.set_coords("bad") if "bad" in each[0] else result
    record = view.regions
    record[dim] = {name: _of_channels(item, record.get(dim, {})) for name, item in weights.items()}
    result.attrs = view.derived_attrs({"regions": json.dumps(record, ensure_ascii=False)})
    return pool_again(FitView(result)) if view.pooling else result


def _of_channels(
    weights: Mapping[Hashable, float], earlier: Mapping[str, Mapping[str, float]]
) -> dict[str, float]:
    """Return a region's weights on the channels, where its members may be regions themselves."""
    total: dict[str, float] = {}
    for member, weight in weights.items():
        for channel, own in earlier.get(str(member), {str(member): 1}).items():
            total[channel] = total.get(channel, 0) + weight * own
    return total


def _check(view: FitView, dim: str, regions: Regions) -> None:
    if dim not in view.batch:
        raise XfmeError(f"Cannot combine {dim!r}; the units lie along {listed(view.batch)}.")
    if not isinstance(regions, Mapping) or not regions:
        raise XfmeError(f"{dim}= must be like {{'back': ['O1', 'O2']}}, not {regions!r}.")
    if not view.fit.get_index(dim).is_unique:
        raise XfmeError(f"The labels along {dim!r} repeat, so a region cannot name them.")
    if view.quantity.readout:
        raise XfmeError("Pairs differ in phase, so their coherency would cancel; pool it first.")
    if reason := view.why_no_blocks:
        raise XfmeError(f"combine() needs independent blocks of replicates, but {reason}.")


def _weights(view: FitView, dim: str, name: str, members: object) -> dict[Hashable, float]:
    """A region's labels, each with its weight."""
    if not isinstance(members, Mapping):
        given = members.values if isinstance(members, xr.DataArray) else members
        is_many = isinstance(given, Iterable) and not isinstance(given, str)
        labels = list(cast(Iterable[Hashable], given if is_many else [given]))
        if len(set(labels)) < len(labels):
            raise XfmeError(f"The region {name!r} repeats a label; give weights in a mapping.")
        members = {label: 1 / len(labels) for label in labels}
    known = view.fit.get_index(dim)
    if unknown := [label for label in members if label not in known]:
        raise XfmeError(
            f"The region {name!r} names {listed(unknown)}; {dim!r} has {listed(known)}."
        )
    weights = {k: check_number(f"The weight of {k!r}", w) for k, w in members.items()}
    if not any(weights.values()):
        raise XfmeError(f"The region {name!r} is empty.")
    if CHANNEL_UNITS in view.fit.coords and dim in view.fit[CHANNEL_UNITS].dims:
        places = known.get_indexer(pd.Index([label for label in weights if weights[label]]))
        stated = read_labels(view.fit[CHANNEL_UNITS].variable.isel({dim: places})).ravel()
        if len(units := {unit for unit in stated if isinstance(unit, str) and unit}) > 1:
            raise XfmeError(
                f"The region {name!r} joins channels in {listed(sorted(units))}, whose log-spectra "
                "have no common scale. Give each unit a region of its own."
            )
    return {label: weight for label, weight in weights.items() if weight}


def _rule(name: Hashable) -> InRegion:
    """Look up what a region has of a variable. One that a user has added is averaged."""
    return FIELDS[str(name)].in_region if name in FIELDS else InRegion.MEAN


def _region(
    view: FitView, dim: str, places: Iterable[int], values: list[float]
) -> dict[Hashable, xr.Variable]:
    """The variables of one region, without `dim`."""
    fit = view.fit.isel({dim: places})
    weights = xr.Variable(dim, values)
    given = {name: variable.variable for name, variable in fit.items() if dim in variable.dims}
    rules: dict[InRegion, Callable[[xr.Variable], xr.Variable]] = {
        InRegion.SUM: lambda values: (values * weights).sum(dim, skipna=False),
        InRegion.BOUND: lambda values: (
            (values * abs(weights)).sum(dim, skipna=False) * abs(weights).sum()
        ),
        InRegion.UNKNOWN: lambda values: values.mean(dim) * (1 if view.pooling else np.nan),
        InRegion.MEAN: lambda values: values.mean(dim, skipna=False),
        InRegion.FIRST: lambda values: values.isel({dim: 0}),
        InRegion.LEAST: lambda values: values.min(dim, skipna=False),
        InRegion.MOST: lambda values: values.max(dim),
        InRegion.WORST: lambda values: _worst(xr.DataArray(values), dim),
    }
    region = {
        name: rules[_rule(name)](variable)
        for name, variable in given.items()
        if _rule(name) in rules and variable.dtype.kind in "biuf"
    }
    region["n_replicates"] = region["valid"].sum(set(region["valid"].dims) - set(view.batch))
    if "pooled_projection" in given:  # what one of a session's channels lacks, the region lacks
        variable = given["pooled_projection"]
        region["pooled_projection"] = region["pooled_projection"].where(
            _agree(variable, dim, view), _shared_columns(variable, dim)
        )
    if BLOCK in fit.dims:
        region |= _blocks(view, dim, given, weights, region)
    region = {name: variable.astype(given[name].dtype) for name, variable in region.items()}
    if (aside := view.set_aside.variable.isel({dim: places}).any(dim)).any() or "bad" in fit.coords:
        region["bad"] = aside
    return region


def _blocks(
    view: FitView,
    dim: str,
    given: Mapping[Hashable, xr.Variable],
    weights: xr.Variable,
    region: Mapping[Hashable, xr.Variable],
) -> dict[Hashable, xr.Variable]:
    """Add up the contributions of the residuals, block by block.

    Channels that end early or lack a level may have other blocks. Such a region gets none, and its
    questions fall back on the largest variance that it could have.
    """
    contribution = given["cell_contribution"]
    leverage = given["cell_leverage"]
    estimate = xr.DataArray(contribution.sum(BLOCK)).rename(parameter="parameter_other").variable
    # Dask's einsum, which xr.dot calls, would choose other chunks than the fit's.
    uneven = xr.apply_ufunc(
        np.matmul,
        leverage - region["cell_leverage"],
        estimate,
        input_core_dims=[["parameter", "parameter_other"], ["parameter_other", "coefficient"]],
        output_core_dims=[["parameter", "coefficient"]],
        dask="allowed",
    )
    is_alike = _agree(leverage.sum(BLOCK), dim, view) & _agree(given["cell_length"], dim, view)
    blocks: dict[Hashable, xr.Variable] = {
        "cell_contribution": ((contribution - uneven) * weights)
        .sum(dim, skipna=False)
        .where(is_alike),
        "cell_leverage": region["cell_leverage"].where(is_alike),
    }
    if (df := given.get("between_runs_df")) is not None:
        least = df.where(df > 0).min(dim).fillna(0).where(is_alike, 0)
        blocks["between_runs_df"] = least.where(df.notnull().all(dim))
    return blocks


def _worst(status: xr.DataArray, dim: str) -> xr.Variable:
    """A failure comes before any other status."""
    return status.where(status.isin(_FAILURES)).max(dim).fillna(status.max(dim)).variable


def _agree(values: xr.Variable, dim: str, view: FitView) -> xr.Variable:
    """Mark the units, or sessions, whose members have the same values but for rounding."""
    is_close = abs(values - values.isel({dim: 0})).fillna(0) < 1e-6
    return is_close.all([d for d in values.dims if d == dim or d not in (*view.batch, MEMBER)])


def _shared_columns(projection: xr.Variable, dim: str) -> xr.Variable:
    """The projection on the parameters that every member estimates by themselves."""
    *_, row, column = projection.dims
    one = xr.Variable((row, column), np.eye(projection.shape[-1]))
    is_first = xr.Variable(row, np.arange(projection.shape[-1]) == 0)
    return one * ((abs(projection - one) < 1e-6).all([dim, column]) | is_first)
