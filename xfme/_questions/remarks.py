"""The remarks on what deserves a closer look in a recording or a study.

Reading leaves facts in the fit: `channel_rate`, `replicate_onset` and `padded`. The remarks follow
from those, so they hold for any selection, and for a fit that was saved.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design
from xfme._errors import counted, listed
from xfme._inference.kernels.wild_bootstrap import LEAST_BLOCKS
from xfme._inputs.dimensions import PADDED
from xfme._inputs.labels import CHANNEL_RATE, label_series
from xfme._recordings.segment import ONSET
from xfme._results.kernels.variables import COLUMN, MEMBER, PARAMETER, Status
from xfme._results.mapping import Output, map_one
from xfme._results.view import FitView

_LEAST_MEMBERS = 3  # with fewer, a level's own scatter is unknown, and its flips reject nothing
_COST = "only the comparisons with it suffer"


_TEXT = Output({}, object)
_NOISE_TOLERANCE = 0.15
_LEAST_EFFECTIVE = 5
_UNEVEN_SCORE = 1.645  # two-sided at 10%: a remark costs little, and uneven artefacts a lot
_LEAST_UNEVEN = 3  # outliers


_IMBALANCE_SCORE = 3.0
_MOST_NAMED = 5
_LEAST_WITHIN = 0.05  # of a column's sum of squares
_NEEDED = ("pooled_status", "pooled_set_aside", "pooled_term_mean", "outlying")


def reading_remarks(view: FitView) -> xr.Variable:
    """Text for each unit, empty where there is nothing to say; lazy for a lazy fit."""
    fit = view.fit
    (valid, core) = view.field("valid")
    spectral = view.quantity.spectral
    least_gap = (spectral.trial_samples - 1.5) / spectral.fs if spectral else 0.0
    highest = view.axis.max() if CHANNEL_RATE in fit.coords and spectral else 0.0

    def fact(name: str, dims: list[str]) -> tuple[xr.DataArray, list[str]]:
        """Missing where the fit does not have it."""
        known = fit[name].variable if name in fit else xr.Variable((), np.nan)
        known = known if known.dtype.kind in "biuf" else xr.Variable((), np.nan)
        absent = {dim: valid.sizes[dim] for dim in dims if dim not in known.dims}
        return xr.DataArray(known.set_dims({**known.sizes, **absent})), dims

    def kernel(used: Array, padded: Array, onsets: Array, rate: Array) -> str:
        notes = []
        if highest > rate / 2:
            notes.append(
                f"recorded at {rate:g} Hz, so bins above its own Nyquist frequency of "
                f"{rate / 2:g} Hz hold no signal (lower fmax)"
            )
        if count := np.sum(np.diff(np.sort(onsets[used])) < least_gap):
            notes.append(f"{count + 1} replicates overlap in time (tests are anticonservative)")
        if count := np.sum(used & (padded == 1)):
            notes.append(
                f"{counted(count, 'padded replicate')} (zeros or another constant at an "
                "end, as from padding, lower the spectrum)"
            )
        return "; ".join(notes)

    inputs = [(valid, core), fact(PADDED, list(core)), fact(ONSET, list(core))]
    return map_one(kernel, [*inputs, fact(CHANNEL_RATE, [])], _TEXT)


def rare_levels(
    design: Design, means: Mapping[str, Array], count: float, noun: str
) -> Iterator[str]:
    """Name the levels that fewer than three of `count` members have, given the terms' means."""
    for factor, levels in design.levels.items():
        members = np.round(count * design.shares(factor, means))
        for level, number in zip(levels, members, strict=True):
            if number < min(_LEAST_MEMBERS, count / len(levels)):
                amount = (
                    f"only {number:.0f} {noun}{'' if number == 1 else 's'}"
                    if number
                    else f"no {noun}"
                )
                yield f"level {level!r} of {factor} has {amount} ({_COST})"


def missing_levels(design: Design, means: Mapping[str, Array]) -> Iterator[str]:
    """Name the levels that some sessions lack, given the terms' means in each session."""
    for factor, levels in design.levels.items():
        shares = np.atleast_2d(design.shares(factor, means))
        shares = shares[np.isfinite(shares).all(axis=1)]
        for level, count in zip(levels, np.sum(shares > 1e-6, axis=0), strict=True):
            if count < len(shares):
                where = f"{count} of {len(shares)} sessions"
                yield f"level {level!r} of {factor} is in {where} ({_COST})"


def unit_checks(view: FitView) -> dict[str, xr.Variable]:
    """Count each unit's replicates that are left out or outlying, and gather what remarks need.

    A study's remarks are complete already, as `checks`.
    """
    fit = view.fit
    valid, core = view.field("valid")
    marked = view.outlying
    counts = {"n_outliers": marked.sum(core), "n_left_out": (~valid.variable).sum(core)}
    if view.pooling:
        return counts | ({"checks": study_remarks(view)} if view.pooling.keeps_sessions else {})
    counts["reading"] = reading_remarks(view)
    if factors := _factors(view):
        inputs = [(xr.DataArray(marked), core), *((labels, core) for labels in factors)]
        counts["outliers_by_condition"] = map_one(_by_level, inputs, _TEXT)
    if view.settings.groups and view.families and "between_runs_df" in fit:
        counts["group_df"] = fit["between_runs_df"].variable.isel(parameter=0)
    if "term_mean" in fit and view.design.levels:
        means = view.by_term("term_mean")
        kernel = partial(_rare, view.design, means["term"].values.tolist())
        counts["rare"] = map_one(kernel, [(means, ["term"]), (fit["n_replicates"], [])], _TEXT)
    if "outlier_imbalance" in fit:
        scores = view.by_term("outlier_imbalance")
        names = scores["term"].values
        counts["uneven"] = map_one(
            lambda z: ", ".join(names[np.abs(z) > _UNEVEN_SCORE]), [(scores, ["term"])], _TEXT
        )
    return counts


def recording_remarks(view: FitView, table: pd.DataFrame) -> list[str]:
    """Each row's remarks, joined."""
    n_finest = int(np.sum(view.basis.scale == view.basis.scale[-1]))
    shared = [
        f"{term} has one run of each level (it cannot be told from a change over time)"
        for term in sorted(view.single_runs)
    ]
    if not view.quantity.has_exact_noise:
        n_finest = 0
    excluded = view.settings.outliers == "exclude"
    aside = "marked as a bad or trigger channel (left out of pools and of families of tests)"
    return [
        "; ".join(([aside] if is_aside else []) + _of_unit(row, n_finest, excluded) + shared)
        for row, is_aside in zip(table.to_dict("records"), view.set_aside.values.flat, strict=True)
    ]


def _of_unit(row: Mapping[Hashable, Any], n_finest: int, excluded: bool) -> list[str]:
    notes = [row[name] for name in ("reading", "rare") if row.get(name)]
    # Four standard errors of a mean of heavy-tailed squares come on top of the tolerance.
    allowed = _NOISE_TOLERANCE + 4 * np.sqrt(5 / max(n_finest * (row["n_replicates"] - 1), 1e-9))
    if row["noise_ratio"] < 1 - allowed:
        notes.append("noise below theory (leakage, bursts, or lines without noise)")
    if row["noise_ratio"] > 1 + allowed:
        notes.append("noise above theory (fine structure that differs between replicates)")
    if count := row["n_outliers"]:
        notes.append(counted(count, "outlying replicate") + (", left out" if excluded else ""))
    if count >= _LEAST_UNEVEN and row.get("uneven"):
        advice = "" if excluded else " (they can pass for its effect; see outliers='exclude')"
        notes.append(f"outliers are uneven along {row['uneven']}{advice}")
    if 0 < row.get("group_df", 0) < LEAST_BLOCKS - 2:
        notes.append(
            "few groups (they are the sample, so tests have little power; if they are runs that "
            "each hold all the conditions, fit without groups=)"
        )
    if row["effective_replicates"] < min(_LEAST_EFFECTIVE, row["n_replicates"] / 2):
        notes.append("few effective replicates (the drift spans the recording)")
    return notes


def _factors(view: FitView) -> list[xr.DataArray]:
    """The labels of the formula's factors, and of its numbers that take only two values."""
    found = []
    for name in dict.fromkeys(view.families.values()):
        coord = view.fit.coords.variables.get(name)
        if coord is not None and view.replicate in coord.dims:
            labels = label_series(coord)
            if labels.nunique() == 2 or view.terms(name)[0] in view.contrasts:
                text = labels.astype(str).where(labels.notna(), "").to_numpy(object)
                found.append(xr.DataArray(text.reshape(coord.shape), dims=coord.dims))
    return found


def _rare(design: Design, terms: list[str], means: Array, count: Array) -> str:
    named = dict(zip(terms, means, strict=True))
    return "; ".join(rare_levels(design, named, float(count), "replicate"))


def _by_level(marked: Array, *factors: Array) -> str:
    counts = [
        ", ".join(f"{level}: {marked[labels == level].sum()}" for level in sorted({*labels} - {""}))
        for labels in factors
    ]
    return "; ".join(counts)


def study_remarks(view: FitView) -> xr.Variable:
    """Text for each unit, empty where nothing stands out; lazy for a lazy fit.

    It needs a study that holds its sessions' estimates.
    """
    fit = view.fit
    dim = view.replicate
    view.require(*_NEEDED)
    outlying = fit["outlying"] if dim in fit.dims else fit["outlying"].expand_dims(dim)
    terms = np.atleast_1d(fit["term"].values).tolist() if "outlier_imbalance" in fit else []
    scores = fit["outlier_imbalance"] if terms else xr.DataArray(0.0)  # Dask takes no empty axis
    inputs: list[tuple[xr.DataArray, Sequence[str]]] = [
        (outlying, [dim]),
        (scores if "term" in scores.dims else scores.expand_dims("term"), ["term"]),
        (fit["pooled_status"], [MEMBER]),
        (fit["pooled_set_aside"], [MEMBER]),
        (fit["pooled_design"], [MEMBER, COLUMN]),
        (fit["pooled_term_mean"], [MEMBER, PARAMETER]),
    ]
    kind = view.subject_coord
    kernel = _Remarks(kind, _names(view), terms, view.design, *view.stages, _common(view))
    return map_one(kernel, inputs, _TEXT)


@dataclass(frozen=True)
class _Remarks:
    kind: str  # what the names are of
    names: Array
    terms: list[str]
    design: Design
    within: list[str]  # the terms of the trials
    columns: list[str]  # of the design, after the subject's number
    common: list[str]

    def __call__(
        self,
        outlying: Array,
        imbalance: Array,
        status: Array,
        aside: Array,
        table: Array,
        term_mean: Array,
    ) -> str:
        notes = [*self.common, *self._barely_within(table), *self._levels(table, term_mean)]
        if far := pd.unique(self.names[outlying == 1]).tolist():
            notes.append(f"{self.kind} far from the others: {listed(far, _MOST_NAMED)}")
        for term, score in zip(self.terms, imbalance, strict=False):
            if abs(score) > _IMBALANCE_SCORE:
                notes.append(f"outlying replicates are uneven in {term} (z = {score:.1f})")
        is_there = np.isfinite(status)  # an outer join pads with NaN
        aside = aside == 1
        if aside.any():
            notes.append(f"{counted(aside.sum(), 'session')} left out as a bad or trigger channel")
        if count := int(np.sum(is_there & ~np.isfinite(table).all(axis=1))):
            notes.append(f"{counted(count, 'session')} left out for a missing value")
        codes = Counter(status[is_there & ~aside & (status != Status.OK)].astype(int).tolist())
        for code, count in sorted(codes.items()):
            notes.append(f"{counted(count, 'session')} with status {Status(code).name.lower()}")
        return "; ".join(notes)

    def _levels(self, table: Array, term_mean: Array) -> Iterator[str]:
        yield from missing_levels(self.design, dict(zip(self.within, term_mean.T[1:], strict=True)))
        rows = np.unique(table[np.isfinite(table).all(axis=1)], axis=0)
        if len(rows):
            means = dict(zip(self.columns, rows.mean(axis=0)[1:], strict=True))
            yield from rare_levels(self.design, means, len(rows), "subject")

    def _barely_within(self, table: Array) -> Iterator[str]:
        """Remark on a covariate that varies within subjects in only a few, or only a little.

        Its effect is then estimated from that variation alone, even if one mislabelled session
        causes it.
        """
        rows = table[np.isfinite(table).all(axis=1)]
        _, first, owner = np.unique(rows[:, 0], return_index=True, return_inverse=True)
        for name, values in zip(self.columns, rows.T[1:], strict=False):
            count = len(set(owner[values != values[first][owner]]))
            if (
                not count or len(self.design.factors[name]) > 1
            ):  # an interaction may be 0 in a whole group
                continue
            within = values - (np.bincount(owner, values) / np.bincount(owner))[owner]
            if 2 * count < len(first):
                how = f"varies within only {count} of {len(first)} subjects"
            elif within.var() < _LEAST_WITHIN * values.var():
                how = "hardly varies within subjects"
            else:
                continue
            yield f"{name} {how}, but its effect is estimated from that alone"


def _names(view: FitView) -> Array:
    """Return the label of each session's subject, or else of the session itself."""
    coords = view.fit.coords
    dim = view.replicate
    for name in (view.subject_coord, dim):
        if name in coords and set(coords[name].dims) <= {dim}:
            return np.atleast_1d(coords[name].values)
    return np.arange(view.fit.sizes.get(dim, 1))


def _common(view: FitView) -> list[str]:
    """Warn where several sessions of a subject were counted as independent."""
    subject = view.fit.coords.variables.get("subject")
    if view.subject_coord != view.replicate or subject is None or subject.dims != (view.replicate,):
        return []
    labels = label_series(subject).dropna()
    return (
        ["subjects repeat, so pool with groups='subject'"]
        if 1 < labels.nunique() < len(labels)
        else []
    )


def split_remarks(checks: str) -> list[str]:
    """Part one unit's entry in the summary."""
    return re.split(r"; (?![^(]*\))", checks) if checks else []
