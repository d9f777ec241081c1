"""Cluster tests of a pooled fit, over channels and the curve together."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, listed, public
from xfme._kernels import Array
from xfme._kernels.inference.averages import apply_all
from xfme._kernels.pooling.clusters import Thresholded, find_clusters, find_runs
from xfme._kernels.pooling.flips import LEAST_SUBJECTS, N_RESAMPLES, has_enough_flips
from xfme._kernels.pooling.runs import Links
from xfme._labelled.fits.grid import Baseline, selected_points, with_grid_labels
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.neighbours import Neighbours, neighbour_matrix
from xfme._labelled.studies.sample import (
    Effect,
    check_pooled,
    is_resampled,
    keeps_sessions,
    map_effects,
)

_LONG_NAMES = {
    "label": "number of the cluster, or 0",
    "p_value": "family-wise p-value",
    "mass": "sum of the pseudo-t beyond the threshold, with the effect's sign",
}
_OWN_NAMES = (*_LONG_NAMES, "cluster", "neighbours")


@public
def clusters(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    neighbours: "Neighbours | None" = None,
    baseline: Baseline | None = None,
) -> xr.Dataset:
    """Find clusters of neighbouring channels, frequencies and times in which a term acts.

    A cluster is a connected set of points whose t statistics pass the 5% threshold with one
    sign. Its p-value is family-wise, and comes from 1024 resamples of the subjects, the same at
    every call. It says that there is an effect, but not that every point of the cluster has one.
    To say where, use `band(across="channel")`.

    The number of clusters depends on the data, so a lazy fit is computed here, block by block.

    Parameters
    ----------
    fit
        A pooled fit of at least seven subjects. Clusters extend along `channel`, `pair` or else
        the only batch dimension, without bad and trigger channels. Each position along further
        dimensions is a family of its own. Channels with too few subjects join no cluster, and
        frequencies on either side of a gap in the selection are neighbours.
    term
        A term of the pooled fit. The levels of a factor get clusters of their own along `term`,
        and form one family. With `baseline`, None asks whether anything changes.
    neighbours
        A matrix that marks neighbouring channels: dense, sparse or labelled. Unless given, it
        comes from the coordinates `channel_x`, `channel_y` and `channel_z`, or else from names
        of the 10-05 system, which needs MNE. Pairs have no neighbours unless given.
    baseline
        For a fit with `window=`: a start and a stop. Each frequency is taken less its mean over
        that span.

    Returns
    -------
    xarray.Dataset
        `label` over channels and the curve, which is a cluster's number or 0. Along `cluster`,
        numbered from 1 with the strongest first, `p_value` and the signed `mass`. The matrix
        that was used is `neighbours`.

    Examples
    --------
    >>> batch = {"subject": 10, "channel": 3}
    >>> x = xfme.simulate(effect=lambda f: 1.0 * (abs(f - 20) < 3), batch=batch).signal
    >>> fit = x.assign_coords(channel=["O1", "Oz", "O2"]).fme.fit(formula="condition")
    >>> found = fit.fme.pool("subject").fme.clusters("condition")
    >>> bool(found.p_value.sel(cluster=1) < 0.01)
    True
    >>> found.label.sel(frequency=20, method="nearest").values.tolist()
    [1, 1, 1]
    """
    view = FitView(fit)
    _check(view)
    view = FitView(fit.drop_vars(_OWN_NAMES, errors="ignore"))
    if term is None and baseline is None:
        raise XfmeError("clusters() needs a term of the formula, or a baseline.")
    names, along = view.terms(term), _channel_dims(view, neighbours)
    linear = partial(apply_all, selected_points(view, baseline, ordered=True))
    matrix = neighbour_matrix(view.fit, along[0], neighbours) if along else np.zeros((1, 1), bool)
    kernel = partial(_runs, view.shape)
    (runs,) = map_effects(kernel, view, names, linear, [({"term": len(names)}, object)])
    others = [dim for dim in view.batch if dim not in along]
    runs = runs.transpose(*others, "term", *along)
    aside = view.set_aside.variable.set_dims(dict(runs.sizes)).transpose(*runs.dims).values
    units = np.where(aside, np.array(None), runs.values)
    if not np.any(units):
        raise XfmeError(
            f"No unit has enough subjects to resample {term or 'the population'!r}: that takes "
            f"{LEAST_SUBJECTS}, and three in a group. Use test(adjust='holm') instead."
        )
    links = np.argwhere(np.triu(np.kron(np.eye(len(names), dtype=bool), matrix))).tolist()
    label, p_value, mass = _each_family(units, len(others), links, view.shape)
    for axis, places in enumerate(view.selected, units.ndim):  # back to the selection's order
        label = label.take(np.argsort(np.argsort(places)), axis)
    arrays = {
        "label": xr.Variable([*runs.dims, *view.dims], label).transpose(*view.batch, ...),
        "p_value": xr.Variable([*others, "cluster"], p_value),
        "mass": xr.Variable([*others, "cluster"], mass),
    }
    attrs = {"term": term or "population", "n_resamples": N_RESAMPLES}
    return _labelled(view, arrays, names, along, matrix).assign_attrs(attrs)


def _check(view: FitView) -> None:
    check_pooled(view, "clusters()")
    if not keeps_sessions(view):
        raise XfmeError(
            "This pooled fit does not hold its sessions' estimates, which clusters() resamples; "
            "pool the sessions' fit again."
        )
    if not is_resampled(view):
        raise XfmeError(
            f"clusters() needs at least {LEAST_SUBJECTS} subjects to resample, not "
            f"{view.fit.attrs.get('pooled_subjects')}; use test(adjust='holm') instead."
        )
    if clash := [dim for dim in (*view.batch, *view.dims) if dim in _OWN_NAMES]:
        raise XfmeError(f"The result needs the name {listed(clash)}; rename that dimension.")


def _channel_dims(view: FitView, neighbours: "Neighbours | None") -> list[str]:
    """The dimension along which clusters extend, unless one channel has been selected."""
    named: list[str] = [dim for dim in ("channel", "pair") if dim in view.batch]
    is_selected = not named and bool({"channel", "pair"} & set(view.fit.coords))
    along = named[:1] or ([] if is_selected and neighbours is None else list(view.batch))
    if len(along) > 1:
        raise XfmeError(f"Which of {listed(along)} has the channels? Rename it to 'channel'.")
    if neighbours is not None and not along:
        raise XfmeError("neighbours= needs a dimension of channels, and this fit has one unit.")
    return along


def _runs(shape: tuple[int, ...], effects: list[Effect]) -> tuple[list[Thresholded | None]]:
    return ([find_runs(*e, shape) if e and has_enough_flips(e[0]) else None for e in effects],)


def _each_family(
    units: Array, n_other: int, links: Links, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Labels, p-values and masses. Families with fewer clusters are padded with NaN."""
    others = units.shape[:n_other]
    found = [find_clusters(list(units[at].flat), links, shape) for at in np.ndindex(others)]
    most = max(len(family.p_value) for family in found)
    table = np.full((2, len(found), most), np.nan)
    for index, family in enumerate(found):
        table[:, index, : len(family.p_value)] = family.p_value, family.mass
    p_value, mass = table.reshape(2, *others, most)
    return np.reshape([family.label for family in found], units.shape + shape), p_value, mass


def _labelled(
    view: FitView,
    arrays: dict[str, xr.Variable],
    names: list[str],
    along: Sequence[str],
    matrix: Array,
) -> xr.Dataset:
    for name, array in arrays.items():
        array.attrs["long_name"] = _LONG_NAMES[name]
    numbers = np.arange(1, arrays["mass"].sizes["cluster"] + 1)
    result = xr.Dataset(arrays, {"cluster": numbers, "term": np.array(names, object)})
    for dim in along:
        result["neighbours"] = (dim, f"{dim}_other"), matrix
        if dim in view.fit.coords:
            result.coords[f"{dim}_other"] = view.fit[dim].values
    result = result if len(names) > 1 else result.isel(term=0)
    return with_grid_labels(result, view, *view.dims)
