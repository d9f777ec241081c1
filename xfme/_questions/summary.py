"""A table of how each unit's fit went, with checks of the model."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
import xarray as xr

from xfme._arrays import Array
from xfme._errors import public
from xfme._inference.remarks import Focus, remarks, split_remarks
from xfme._inputs.labels import label_series
from xfme._results.kernels.variables import MEMBER, Kind, Status
from xfme._results.mapping import Output, map_one
from xfme._results.view import FitView

_COPIED = ("n_replicates", "effective_replicates", "noise_ratio")
SHARES = ("serial_share", "serial_decay", "group_share")
_MOST_PRINTED = 60


class _Summary(pd.DataFrame):
    """A DataFrame that prints whole: its numbers as a table, and its checks beneath."""

    def __repr__(self) -> str:
        if "checks" not in self:
            return super().__repr__()
        numbers = pd.DataFrame(self).drop(columns="checks")
        numbers = numbers.drop(columns=[n for n in SHARES if n in self and not self[n].any()])
        formats: dict[str, Any] = {"float_format": "{:.2f}".format, "line_width": 100}
        lines = [numbers.to_string(max_rows=_MOST_PRINTED, **formats)]
        lines.append("\nChecks:" if self["checks"].any() else "\nChecks: none has a remark")
        shared = shared_remarks(self["checks"]) if len(self) > 1 else []
        lines += [f"  every unit: {remark}" for remark in shared]
        own = self["checks"].map(
            lambda text: "; ".join(each for each in split_remarks(text) if each not in shared)
        )
        remarked = own[own != ""]
        for label, words in remarked.head(_MOST_PRINTED).items():
            pairs = zip(
                self.index.names, label if isinstance(label, tuple) else [label], strict=True
            )
            lines.append(f"  {', '.join(f'{dim} {value}' for dim, value in pairs)}: {words}")
        if len(remarked) > _MOST_PRINTED:
            lines.append(f"  and {len(remarked) - _MOST_PRINTED} more; see the column 'checks'")
        return "\n".join(lines)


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
        expects. `n_outliers` counts the `outlying` replicates, and `outliers_by_condition` does so
        for each level of the formula's factors, if it has any. `checks` is empty, or says in
        words why the fit deserves a closer look.

    See Also
    --------
    report : The same checks with figures, as an HTML page.

    Notes
    -----
    `effective_replicates` is the effective sample size for the mean, n² over the sum of all entries
    of the correlation between replicates. A replicate is outlying if its robust z score in some
    octave is beyond about 3.5.

    References
    ----------
    Iglewicz, B. and Hoaglin, D. C. (1993). How to Detect and Handle Outliers. ASQC Basic References
    in Quality Control, volume 16. ASQC Quality Press.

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
    units = view.fit[[*_COPIED, *SHARES, "structure", "status"]].reset_coords(drop=True)
    units = units.assign(_counts(view) | {"checks": remarks(Focus.on_everything(view))}).compute()
    table = (units if view.batch else units.expand_dims("unit")).to_dataframe(view.batch or None)
    table["structure"] = [Kind(int(code)).name.lower() for code in table["structure"]]
    table["status"] = [Status(int(code)).name.lower() for code in table["status"]]
    columns = ["n_replicates", "n_left_out", "effective_replicates", "structure", *SHARES]
    columns += ["status", "noise_ratio", "n_outliers", "outliers_by_condition", "checks"]
    return _Summary(table[[name for name in columns if name in table]])


def shared_remarks(texts: Iterable[str]) -> list[str]:
    """List the remarks that all these units have, such as those on the design."""
    first, *others = map(split_remarks, dict.fromkeys(texts))
    return [remark for remark in first if all(remark in own for own in others)]


def overview(fit: xr.Dataset) -> list[str]:
    """The table in a few lines."""
    table = summary(fit)

    def counts(column: str) -> str:
        return ", ".join(f"{n} {name}" for name, n in table[column].value_counts().items())

    is_fitted = table["status"] == "ok"
    flagged = int((is_fitted & (table["checks"] != "")).sum())
    lost = int((~is_fitted).sum())
    findings = [f"{lost} of the units could not be fitted in full"] if lost else []
    findings += [f"{flagged} of the units deserve a look"] if flagged else []
    return [
        f"Units: {len(table)} ({counts('status')})",
        f"Replicates: {table['n_replicates'].sum()} used, {table['n_left_out'].sum()} left out",
        f"Correlation: {counts('structure')}",
        f"Checks: {', and '.join(findings)}; see fit.fme.summary() or `xfme report`"
        if findings
        else "Checks: nothing stands out",
    ]


def _counts(view: FitView) -> dict[str, xr.Variable]:
    """Count each unit's replicates that are left out or outlying."""
    valid, core = view.field("valid")
    marked = view.outlying
    counts = {"n_outliers": marked.sum(core), "n_left_out": (~valid.variable).sum(core)}
    if MEMBER not in view.fit.dims and (factors := _factors(view)):
        inputs = [(xr.DataArray(marked), core), *((labels, core) for labels in factors)]
        counts["outliers_by_condition"] = map_one(_by_level, inputs, Output({}, object))
    return counts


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


def _by_level(marked: Array, *factors: Array) -> str:
    counts = [
        ", ".join(f"{level}: {marked[labels == level].sum()}" for level in sorted({*labels} - {""}))
        for labels in factors
    ]
    return "; ".join(counts)
