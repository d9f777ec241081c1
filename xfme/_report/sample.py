"""What the report says of the sample behind a fit: its trials, or its sessions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xfme._arrays import Array
from xfme._errors import counted
from xfme._plots.artists import text
from xfme._plots.limits import range_words
from xfme._questions.summary import SHARES
from xfme._report import markup
from xfme._report.findings import MOST_DETAILED, Units
from xfme._results.kernels.variables import MEMBER
from xfme._results.view import Pooling, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 40
_TRIALS = "replicates"
_WORTH = "effective sample size"


def sample_of(units: Units) -> "TrialSample | SessionSample":
    """Return the words and figures that suit a recording, or a study."""
    pooling = units.view.pooling
    return SessionSample(units, pooling) if pooling else TrialSample(units)


@dataclass(frozen=True)
class TrialSample:
    """The replicates of one recording."""

    units: Units

    blocks = "groups, runs or periods of replicates"
    variances = "the model"
    hidden_columns = SHARES
    methods_sentence = ""
    note_on_checks = ""

    @property
    def size(self) -> str:
        units = self.units
        used = units.table["n_replicates"].iloc[units.usable].to_numpy()
        each = " in each" if len(units) > 1 else ""
        return f"{range_words(used, '')} {units.view.replicate}s{each}"

    @property
    def drift(self) -> str:
        """What the correlation between trials costs."""
        used, worth = self.units.table[["n_replicates", "effective_replicates"]].to_numpy().T
        return _drift(self.units.view.settings, used, worth, f"{self.units.noun}s")

    def section(self, rows: Array) -> Iterator[str]:
        """Draw the units with the most correlated replicates."""
        units = self.units
        fit = units.view.fit
        table = units.table.iloc[units.usable]
        worth = (table["effective_replicates"] / table["n_replicates"]).fillna(1).to_numpy()
        order = np.argsort(worth, kind="stable")[: MOST_DETAILED // 2]
        correlated = units.usable[order[worth[order] < 1]]
        which = (
            f" These are the {units.noun}s with the most correlation."
            if len(correlated) and len(order) < len(table)
            else ""
        )
        has_own_curves = not units.view.quantity.is_across_trials
        if has_own_curves or len(correlated):
            yield markup.heading("Replicates")
        if "predicted" in fit and has_own_curves:
            yield markup.figure(
                units.plots(units.usable[order]).predicted(),
                "Each replicate's predicted curve, less the population's. Patches that span many "
                f"rows are drift, and grey rows were left out.{which}",
            )
        if len(correlated):
            caption = "The fitted correlation between replicates."
            yield markup.figure(units.plots(correlated).correlation(), caption)


@dataclass(frozen=True)
class SessionSample:
    """The sessions of a study."""

    units: Units
    pooling: Pooling

    variances = "a random-effects meta-analysis"
    hidden_columns = (*SHARES, "structure", "noise_ratio", "effective_replicates")

    @property
    def blocks(self) -> str:
        return "subjects and of items" if self.units.view.has_items else "subjects"

    @property
    def size(self) -> str:
        view = self.units.view
        used = int(self.units.table["n_replicates"].iloc[self.units.usable].max())
        count = view.fit.sizes.get(MEMBER, used)
        words = f"pooled over {counted(count, view.replicate)}"
        if self.pooling.groups:
            words += f" of {counted(view.n_subjects, self.pooling.groups)}"
        if count > used:
            words += f" ({counted(count - used, view.replicate)} left out)"
        return words

    @property
    def methods_sentence(self) -> str:
        words = f"Estimates were pooled over {self.pooling.over} as a second random level"
        if self.pooling.formula:
            words += f", with the formula “{self.pooling.formula}”"
        if self.pooling.groups:
            words += f" and with each {self.pooling.groups} as one member of the sample"
        if self.units.view.has_items:
            words += ". The items were a sample too, by a two-way cluster-robust variance"
        return f"{words}."

    @property
    def drift(self) -> str:
        """What the correlation between trials costs; empty if the fit does not tell."""
        view = self.units.view
        if not self.pooling.keeps_sessions:
            return ""
        used, worth = (
            view.fit[name].values.ravel() for name in ("pooled_replicates", "pooled_effective")
        )
        also = f" and {self.units.noun}" if len(self.units) > 1 else ""
        return _drift(view.settings, used, worth, f"fits of one {view.replicate}{also}")

    @property
    def note_on_checks(self) -> str:
        """What a pooled fit still knows of its sessions' checks."""
        view = self.units.view
        dim = view.replicate
        words = f"For each {dim}'s own checks, report on the fit before pooling."
        if not self.pooling.keeps_sessions or not (
            share := float(view.fit["pooled_outliers"].mean())
        ):
            return words
        fate = "left out" if view.settings.outliers == "exclude" else "kept"
        return f"Within {dim}s, {100 * share:.2g}% of replicates were outlying, and {fate}. {words}"

    def section(self, rows: Array) -> Iterator[str]:
        """Show how the sessions differ in some units, and how their own fits went."""
        units = self.units
        dim = units.view.replicate
        yield markup.heading(f"The {dim}s behind this fit")
        if "predicted" in units.view.fit:
            yield markup.figure(
                units.plots(rows[:2]).predicted(),
                f"Each {dim}'s curve, less the population's. Grey rows were left out.",
            )
        if not self.pooling.keeps_sessions:
            return
        table = _session_table(units)
        if (table[_WORTH] < table[_TRIALS] - 0.5).any():
            mean = f", averaged over its {units.noun}s" if len(units) > 1 else ""
            yield markup.figure(_worth(units, table), f"What drift costs in each {dim}{mean}.")
        yield markup.table(table, f"A table of the {counted(len(table), dim)}")


def _drift(settings: Settings, used: Array, worth: Array, where: str) -> str:
    """Say how many independent replicates those that were used are worth."""
    fitted = np.isfinite(worth)
    correlated = fitted & (worth < used - 0.5)
    if not correlated.any():
        is_assumed = settings.correlation == "independent" and not settings.groups
        words = "taken to be independent" if is_assumed else "not found to drift or cluster"
        return f"Replicates were {words}." if fitted.any() else ""
    share = f" in {correlated.sum()} of {fitted.sum()} {where}" if fitted.sum() > 1 else ""
    return (
        f"Replicates drift or cluster{share}. {'There, ' if share else ''}"
        f"{np.median(used[correlated]):.0f} replicates are {'typically ' if share else ''}worth "
        f"{np.median(worth[correlated]):.0f} independent ones for the mean, which bands and tests "
        "allow for."
    )


def _session_table(units: Units) -> pd.DataFrame:
    fit = units.view.fit
    dim = units.view.replicate
    fitted = fit["pooled_effective"].notnull() & (fit["pooled_set_aside"] != 1)
    columns = {
        _TRIALS: fit["pooled_replicates"],
        _WORTH: fit["pooled_effective"],
        "% outlying": 100 * fit["pooled_outliers"],
        f"% of {units.noun}s that drift": 100 * (fit["pooled_drift"] > 0),
    }
    means = {
        name: column.where(fitted).mean(units.view.batch).values for name, column in columns.items()
    }
    means[f"{units.noun}s used"] = fitted.sum(units.view.batch).values
    labels = {dim: np.arange(fit.sizes[MEMBER])}
    if fit.sizes[dim] == fit.sizes[MEMBER]:  # a selection along the former leaves the latter whole
        labels |= {str(n): c.values for n, c in fit.coords.items() if c.dims == (dim,)}
    return pd.DataFrame(labels | means)


def _worth(units: Units, table: pd.DataFrame) -> "Axes":
    ax = units.figure(figsize=(9.6, 3.2), layout="constrained").subplots()
    places = np.arange(len(table))
    dim = units.view.replicate
    for name, color in ((_TRIALS, "0.8"), (_WORTH, "C0")):
        ax.bar(places, table[name], color=color, label=name)
    labels = [text(label) for label in table[dim]]
    if len(table) <= _MOST_NAMED:
        ax.set_xticks(
            places, labels, rotation=90 if max(map(len, labels)) > 3 else 0, fontsize="small"
        )
    order = ", in the order of the table" if len(table) > _MOST_NAMED else ""
    ax.set(xlabel=text(dim.capitalize() + order), ylabel="Replicates", xlim=(-1, len(table)))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
