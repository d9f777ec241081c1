"""A table of how each unit's fit went, with checks of the model."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import public
from xfme._kernels import Array
from xfme._kernels.fitting.status import Kind, Status
from xfme._labelled.fitting.view import FitView, map_units

_NOISE_TOLERANCE = 0.15
_OUTLIER_SCORE = 5.0
_LEAST_FOR_OUTLIERS = 8
_LEAST_EFFECTIVE = 5
_COPIED = ("n_replicates", "effective_replicates", "noise_ratio")
_SHARES = ("serial_share", "serial_decay", "group_share")


@public
def summary(fit: xr.Dataset) -> pd.DataFrame:
    """Tabulate each unit's replicates, structure, status and checks. No curve is loaded.

    Parameters
    ----------
    fit
        A fit.

    Returns
    -------
    pandas.DataFrame
        One row for each unit. `noise_ratio` is the noise at the finest scale over what theory
        expects. `n_outliers` counts replicates whose `residual_rms` is over five robust standard
        deviations above the others', on a log scale. `checks` is empty, or says in words why
        the fit deserves a closer look.

    Examples
    --------
    >>> x = xfme.simulate(batch={"channel": 2}).signal
    >>> x[1, :3] = np.nan
    >>> x.fme.fit().fme.summary()[["n_replicates", "n_left_out", "status"]]
             n_replicates  n_left_out status
    channel
    0                  64           0     ok
    1                  61           3     ok
    """
    view = FitView(fit)
    inputs = [view.field("residual_rms"), view.field("valid")]
    outliers, left_out = map_units(_count, inputs, [({}, int)] * 2)
    units = view.fit[[*_COPIED, *_SHARES, "structure", "status"]].reset_coords(drop=True)
    units = units.assign(n_outliers=outliers, n_left_out=left_out).compute()
    table = (units if view.batch else units.expand_dims("unit")).to_dataframe(view.batch or None)
    n_finest = np.sum(view.basis.scale == view.basis.scale[-1])
    table["checks"] = [_checks(row, n_finest) for row in table.to_dict("records")]
    table["structure"] = [Kind(int(code)).name.lower() for code in table["structure"]]
    table["status"] = [Status(int(code)).name.lower() for code in table["status"]]
    columns = ["n_replicates", "n_left_out", "effective_replicates", "structure", *_SHARES]
    return table[[*columns, "status", "noise_ratio", "n_outliers", "checks"]]


def overview(fit: xr.Dataset) -> list[str]:
    """The table in a few lines."""
    table = summary(fit)

    def counts(column: str) -> str:
        return ", ".join(f"{n} {name}" for name, n in table[column].value_counts().items())

    flagged = int((table["checks"] != "").sum())
    return [
        f"Units: {len(table)} ({counts('status')})",
        f"Replicates: {table['n_replicates'].sum()} used, {table['n_left_out'].sum()} left out",
        f"Correlation: {counts('structure')}",
        f"Checks: {flagged} of the units deserve a look; see fit.fme.summary() or `xfme report`"
        if flagged
        else "Checks: nothing stands out",
    ]


def _count(distance: Array, valid: Array) -> tuple[int, int]:
    size = np.log(distance[distance > 0])
    if len(size) < _LEAST_FOR_OUTLIERS:
        return 0, int(np.sum(~valid))
    excess = size - np.median(size)
    spread = 1.4826 * np.median(np.abs(excess))
    return int(np.sum(excess > _OUTLIER_SCORE * spread + 1e-6)), int(np.sum(~valid))


def _checks(row: Mapping[Hashable, Any], n_finest: int) -> str:
    notes = []
    # Four standard errors of a mean of heavy-tailed squares come on top of the tolerance.
    allowed = _NOISE_TOLERANCE + 4 * np.sqrt(5 / n_finest / max(row["n_replicates"] - 1, 1))
    if row["noise_ratio"] < 1 - allowed:
        notes.append("noise below theory (leakage, bursts, or lines without noise)")
    if row["noise_ratio"] > 1 + allowed:
        notes.append("noise above theory (fine structure that differs between replicates)")
    if row["n_outliers"]:
        notes.append(f"{row['n_outliers']} outlying replicate" + "s" * (row["n_outliers"] > 1))
    if row["effective_replicates"] < min(_LEAST_EFFECTIVE, row["n_replicates"] / 2):
        notes.append("few effective replicates (the drift spans the recording)")
    return "; ".join(notes)
