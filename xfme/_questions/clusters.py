"""Cluster tests over channels and the curve together, and the channels' neighbours."""

import datetime
import json
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xfme._arrays import Array, Sparse
from xfme._errors import XfmeError, import_extra, listed, public
from xfme._inference.contrasts import At
from xfme._inference.kernels.cluster_test import adjacency, find_clusters, find_strips
from xfme._inference.kernels.effect import Effect
from xfme._inference.kernels.engines import Evaluation, Method
from xfme._inference.kernels.wild_bootstrap import (
    LEAST_BLOCKS,
    N_RESAMPLES,
    Links,
    has_enough_flips,
)
from xfme._inference.request import Request, method_names, read_flips
from xfme._inputs.labels import read_labels
from xfme._results.mapping import Output
from xfme._results.view import Baseline, FitView

Neighbours: TypeAlias = "ArrayLike | xr.DataArray | Sparse"

POSITIONS = ("channel_x", "channel_y", "channel_z")
_MONTAGES = ("colin27_1005", "standard_1005")  # one montage, under its newer and its older name


_LONG_NAMES = {
    "label": "number of the cluster, or 0",
    "p_value": "family-wise p-value",
    "mass": "sum of the pseudo-t beyond the threshold, with the effect's sign",
}
_OWN_NAMES = (*_LONG_NAMES, "cluster", "neighbours", "method", "remark")


def neighbour_matrix(fit: xr.Dataset, dim: str, given: "Neighbours | None") -> Array:
    """A symmetric boolean matrix along `dim`, with an empty diagonal."""
    size = fit.sizes[dim]
    if given is not None:
        return _checked(_by_label(given, fit, dim), size, dim)
    if size == 1 or dim == "pair":
        return np.zeros((size, size), bool)
    positions = channel_positions(fit, dim)
    if not _are_mostly_known(positions):
        raise XfmeError(
            f"Cannot tell the neighbours along {dim!r}: most have neither a position (the "
            f"coordinates {listed(POSITIONS)}) nor a name of the 10-05 system. Give neighbours= "
            f"a {size} x {size} matrix; np.eye({size}) makes each stand alone."
        )
    return adjacency(positions)


def channel_positions(fit: xr.Dataset, dim: str) -> Array:
    """In metres in the head's frame, as (channel, 3): the fit's own, or else by standard names."""
    positions = _carried_positions(fit, dim)
    return positions if _are_mostly_known(positions) else _standard_positions(fit, dim)


def _are_mostly_known(positions: Array) -> bool:
    return bool(np.isfinite(positions).all(axis=1).mean() >= 0.5)


def _carried_positions(fit: xr.Dataset, dim: str) -> Array:
    """Return the channels' recorded positions, averaged over the sessions that have one."""
    positions = np.full((fit.sizes[dim], len(POSITIONS)), np.nan)
    if all(name in fit.coords and dim in fit[name].dims for name in POSITIONS):
        for column, name in zip(positions.T, POSITIONS, strict=True):
            values = read_labels(fit[name].variable.transpose(..., dim)).reshape(-1, len(column))
            column[:] = np.ma.masked_invalid(values.astype(float)).mean(axis=0).filled(np.nan)
    return positions


def _standard_positions(fit: xr.Dataset, dim: str) -> Array:
    """Look the channels up in the 10-05 system. 'EEG FP1-REF' and 'Fp1.' are both Fp1."""
    labels = fit[dim].values
    unknown = np.full(len(POSITIONS), np.nan)
    if labels.dtype.kind not in "OUST":
        return np.tile(unknown, (len(labels), 1))
    names = [str(label).lower().removeprefix("eeg").split("-")[0].strip(" ._") for label in labels]
    return np.array([_montage().get(name, unknown) for name in names])


@cache
def _montage() -> dict[str, Array]:
    channels = import_extra("mne", extra="mne").channels
    name = next(name for name in _MONTAGES if name in channels.get_builtin_montages())
    montage = channels.make_standard_montage(name)
    montage.apply_trans(channels.compute_native_head_t(montage))
    positions = montage.get_positions()["ch_pos"]
    return {label.lower(): position for label, position in positions.items()}


def _by_label(given: Neighbours, fit: xr.Dataset, dim: str) -> Neighbours:
    """Reorder a labelled matrix of neighbours to the fit's channels, dropping any others.

    Labels on one side alone serve for both.
    """
    if isinstance(given, pd.DataFrame):
        sides = [side for side in given.axes if not isinstance(side, pd.RangeIndex)]
    elif isinstance(given, xr.DataArray) and given.ndim == 2:
        sides = [given.indexes[name] for name in given.dims if name in given.indexes]
    else:
        return given
    if not sides or given.shape != (len(sides[0]), len(sides[-1])):
        return given
    labels = fit[dim].values
    for side in sides:
        if lacking := [label for label in labels.tolist() if label not in side]:
            raise XfmeError(f"neighbours= has no row or column for {listed(lacking)}.")
        if not side.is_unique:
            raise XfmeError(f"neighbours= repeats {listed(side[side.duplicated()])}.")
    rows = sides[0].get_indexer(labels)
    columns = sides[-1].get_indexer(labels)
    return np.asarray(given)[np.ix_(rows, columns)]


def _checked(given: Neighbours, size: int, dim: str) -> Array:
    matrix = np.asarray(given.toarray() if hasattr(given, "toarray") else given, object)
    if matrix.shape != (size, size) or not all(value in (0, 1) for value in matrix.flat):
        found = f"shape {matrix.shape}" if matrix.shape != (size, size) else "other values"
        raise XfmeError(
            f"neighbours= must be a {size} x {size} matrix of 0 and 1, in the order of {dim!r}, "
            f"such as the first result of mne.channels.find_ch_adjacency; this has {found}."
        )
    marked = matrix.astype(bool)
    return (marked | marked.T) & ~np.eye(size, dtype=bool)


@public
def clusters(
    fit: xr.Dataset,
    term: str | None = None,
    *,
    at: At | None = None,
    neighbours: "Neighbours | None" = None,
    baseline: Baseline | None = None,
    against: float | None = None,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Find clusters of neighbouring channels, frequencies and times in which a term acts.

    A cluster is a connected set of points whose t statistics pass the 5% threshold with one
    sign. Its p-value is family-wise, and comes from resampling the same independent blocks as
    `test` does. It says that there is an effect, but not that every point of the cluster has one.
    To say where, use `band(across="channel")`.

    The number of clusters depends on the data, so a lazy fit is computed here, chunk by chunk.

    Parameters
    ----------
    fit
        A fit with at least seven independent blocks, such as subjects or runs. Clusters extend
        along `channel`, `pair` or else the only batch dimension, without bad and trigger channels.
        Each position along further dimensions is a family of its own. Channels with too few blocks
        join no cluster, and frequencies on either side of a gap in the selection are neighbours.
    term
        A term of the formula. The levels of a factor get clusters of their own along `term`,
        and form one family. With `baseline`, None asks whether anything changes.
    at
        As for `band`, with one value for each name.
    neighbours
        A matrix that marks neighbouring channels: dense, sparse or labelled. Unless given, it
        comes from the coordinates `channel_x`, `channel_y` and `channel_z`, or else from names
        of the 10-05 system, which needs MNE. Pairs have no neighbours unless given.
    baseline
        For a fit with `window=`: a start and a stop. Each frequency is taken less its mean over
        that span.
    against, n_resamples, seed
        As for `test`.

    Returns
    -------
    xarray.Dataset
        `label` over channels and the curve, which is a cluster's number or 0. Along `cluster`,
        numbered from 1 with the strongest first, `p_value` and the signed `mass`. The matrix
        that was used is `neighbours`. `method` is `"none"` for the channels that took no part.
        `fit.fme.plot.clusters` draws the result.

    See Also
    --------
    test : A test in each channel, which can be adjusted across them.
    band : Limits that do say where an effect lies.

    Notes
    -----
    A cluster's mass is the sum of its pseudo-t values beyond the threshold. Its mass and its peak
    are compared with the largest ones in each resample, so that both a wide, weak effect and a
    narrow, strong one are found.

    References
    ----------
    Maris, E. and Oostenveld, R. (2007). Nonparametric statistical testing of EEG- and MEG-data.
    Journal of Neuroscience Methods 164(1), 177-190.

    Hayasaka, S. and Nichols, T. E. (2004). Combining voxel intensity and cluster extent with
    permutation test framework. NeuroImage 23(1), 54-63.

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
    _check(Request(FitView(fit)))
    view = FitView(fit.drop_vars(_OWN_NAMES, errors="ignore"))
    if term is None and baseline is None and against is None:
        raise XfmeError("clusters() needs a term of the formula, a baseline, or against= a number.")
    flips = read_flips(n_resamples, seed)
    request = Request(view, term, at, baseline, flips=flips, against=against).about_zero()
    along = _channel_dims(view, neighbours)
    if len(request.settings) > 1:
        raise XfmeError("clusters() takes one value for each name in at=; ask for each in turn.")
    names = request.names
    evaluation = request.evaluation(view.selected_points(baseline, ordered=True))
    matrix = neighbour_matrix(view.fit, along[0], neighbours) if along else np.zeros((1, 1), bool)
    outputs = {"strips": Output({"term": len(names)}, object)}
    strips = request.apply(partial(_threshold, evaluation), request.each(), outputs)["strips"]
    others = [dim for dim in view.batch if dim not in along]
    strips = strips.transpose(*others, "term", *along)
    aside = view.set_aside.variable.set_dims(dict(strips.sizes)).transpose(*strips.dims).values
    units = np.where(aside, np.array(None), strips.values)
    if not np.any(units):
        items = ", and about eight items" * view.samples_items
        raise XfmeError(
            f"No unit has enough blocks to resample {term or 'the population'!r}: that takes "
            f"{LEAST_BLOCKS} subjects, groups or runs, and three of each kind{items}. "
            "Use test(adjust='holm') instead."
        )
    links = np.argwhere(np.triu(np.kron(np.eye(len(names), dtype=bool), matrix))).tolist()
    label, p_value, mass = _each_family(units, len(others), links, view.shape)
    for axis, places in enumerate(view.selected, units.ndim):  # back to the selection's order
        label = label.take(np.argsort(np.argsort(places)), axis)
    arrays = {
        "label": xr.Variable([*strips.dims, *view.dims], label).transpose(*view.batch, ...),
        "p_value": xr.Variable([*others, "cluster"], p_value),
        "mass": xr.Variable([*others, "cluster"], mass),
    }
    attrs = {"term": term or "population", "n_resamples": n_resamples, "seed": seed}
    attrs |= _options_as_text({"at": at, "baseline": baseline, "against": against})
    codes = xr.Variable(strips.dims, units.astype(bool) * np.int8(Method.RESAMPLING))
    arrays["method"] = method_names(codes).transpose(*view.batch, ...)
    return request.remarked(_labelled(view, arrays, names, along, matrix).assign_attrs(attrs))


def _options_as_text(options: Mapping[str, object]) -> dict[str, str]:
    """Keep those options that were given with the result, so that a figure can repeat them."""

    def plain(value: object) -> object:
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return str(value)
        return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()

    given = {name: value for name, value in options.items() if value is not None}
    return {"options": json.dumps(given, default=plain)} if given else {}


def question_of(found: object) -> tuple[str | None, dict[str, Any]]:
    """Return the term and the options with which `clusters` gave a result."""
    is_result = isinstance(found, xr.Dataset) and {"label", "p_value"} <= {*found}
    if not (isinstance(found, xr.Dataset) and is_result and "term" in found.attrs):
        raise XfmeError("Expected the result of fit.fme.clusters(), with its attributes.")
    term = str(found.attrs["term"])
    return None if term == "population" else term, json.loads(found.attrs.get("options", "{}"))


def _check(request: Request) -> None:
    view = request.view
    if reason := request.why_no_resampling:
        raise XfmeError(f"clusters() cannot be used: {reason}. Use test(adjust='holm') instead.")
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


def _threshold(evaluation: Evaluation, effect: Effect) -> dict[str, Array]:
    strips = np.full(effect.weights.shape[:2], None)
    for at in np.ndindex(strips.shape):
        if (blocks := effect.blocks(*at)) and has_enough_flips(blocks):
            strips[*at] = find_strips(
                blocks.map(evaluation.values), evaluation.shape, evaluation.flips
            )
    return {"strips": strips}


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
    for name, long_name in _LONG_NAMES.items():
        arrays[name].attrs["long_name"] = long_name
    numbers = np.arange(1, arrays["mass"].sizes["cluster"] + 1)
    result = xr.Dataset(arrays, {"cluster": numbers, "term": np.array(names, object)}).set_coords(
        "method"
    )
    for dim in along:
        result["neighbours"] = (dim, f"{dim}_other"), matrix
        if dim in view.fit.coords:
            result.coords[f"{dim}_other"] = view.fit[dim].values
    result = result if len(names) > 1 else result.isel(term=0)
    return view.with_grid_labels(result, *view.dims)
