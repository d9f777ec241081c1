"""Level and power of studies whose subjects share their stimuli, beside min-F'.

The last row without an effect reads `eeg_arithmetic.nc` from the folder XFME_DATA.
"""

import functools
import os
import string
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from harness import print_table, recording, runs_from_command_line
from scipy import stats
from signals import ALPHA, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, trials

import xfme

BATCH = 50  # studies that are fitted together
RESPONSE_SPREAD = Shape(0.05, 0.02, 0.15, 0.05)  # of the subjects' responses to the condition
ITEM_SPREAD = Shape(0.12, 0.05, 0.35, 0.1)


class Study(NamedTuple):
    """A design. Counterbalanced items come in one condition for half of the subjects."""

    name: str
    height: float = 0.0  # of a bump at 10 Hz
    n_subjects: int = 20
    n_items: int = 40
    is_nested: bool = True
    missing: float = 0.0  # the share of the trials
    spread: float = 1.0  # of the items, as a multiple of ITEM_SPREAD
    first: float = 0.5  # the share of the items in the first condition
    term: str = "condition"  # with "group" in it, 8 of the subjects respond otherwise to each item
    has_words: bool = False  # for labels, which fill the sets of items unevenly
    is_real: bool = False


WITHOUT_EFFECT = [
    Study("nested"),
    Study("nested words, 20% of trials missing", missing=0.2, has_words=True),
    Study("counterbalanced, 20% missing", is_nested=False, missing=0.2),
    Study("nested, condition by group, 20% missing", missing=0.2, term="condition:group"),
    Study("nested, 10 items", n_items=10),
]
REAL = Study("real EEG, 30 made-up items", n_items=30, spread=0.3, is_real=True)
WITH_EFFECT = [
    Study("nested, and items do not vary", height=0.2, spread=0),
    Study("counterbalanced, and items do not vary", height=0.2, is_nested=False, spread=0),
]


def spectra_of(study: Study, n_runs: int, rng: np.random.Generator) -> xr.DataArray:
    """Log-spectra (run, subject, replicate, frequency) without an effect, in shuffled order."""
    size = n_runs, study.n_subjects
    item = rng.permuted(np.tile(np.arange(study.n_items), (study.n_subjects, 1)), axis=1)
    is_second = item >= study.first * study.n_items
    if not study.is_nested:
        is_second ^= np.arange(study.n_subjects)[:, None] % 2 == 1
    # An item has an effect of its own in each condition, and one that both have in common.
    own = ITEM_SPREAD.draw(rng, (n_runs, 2, study.n_items))
    common = ITEM_SPREAD.draw(rng, (n_runs, 1, study.n_items))
    of_items = (study.spread * part[:, 1 * is_second, item] / 2**0.5 for part in own.plus(common))
    is_patient = np.arange(study.n_subjects)[:, None] < 8
    by_group = ITEM_SPREAD.draw(rng, (n_runs, 2, study.n_items))
    of_groups = (("group" in study.term) * part[:, 1 * is_patient, item] for part in by_group)
    responses = (part * (is_second - 0.5) for part in RESPONSE_SPREAD.draw(rng, (*size, 1)))
    shape = USUAL.plus(SUBJECT_SPREAD.draw(rng, (*size, 1))).plus(Shape(*responses))
    shape = shape.plus(Shape(*of_items)).plus(Shape(*of_groups))
    shape = shape.plus(TRIAL_SPREAD.draw(rng, (*size, study.n_items)))
    x = trials(shape, rng, "run", "subject")
    x.values[rng.random(x.shape[:-1]) < study.missing] = np.nan
    dims = "subject", "replicate"
    if study.has_words:
        letters = rng.choice(list(string.ascii_lowercase), (study.n_items, 6))
        item = np.sort(["".join(word) for word in letters])[item]
    x = x.assign_coords(
        item=(dims, item),
        condition=(dims, np.where(is_second, "b", "a")),
        group=("subject", np.where(is_patient[:, 0], "patient", "control")),
    )
    return x.fme.periodogram(log=True, n_tapers=3, fmax=32)


@functools.cache
def at_rest() -> xr.DataArray:
    """The log-spectra (subject, channel, replicate, frequency) of 36 people at rest."""
    x = recording("eeg_arithmetic")
    x = x.isel({x.dims[2]: slice(30)}).reset_coords(drop=True).rename({x.dims[2]: "replicate"})
    return x.fme.periodogram(log=True, n_tapers=3, fmax=32)


def real_spectra(study: Study, n_runs: int, rng: np.random.Generator) -> xr.DataArray:
    """Draw a channel and some subjects for each run, and deal made-up items to their trials.

    An item's effect is a part of how one trial of a further person differs from their others.
    """
    rest = at_rest()
    item = rng.permuted(np.tile(np.arange(study.n_items), (study.n_subjects, 1)), axis=1)
    runs = []
    for channel in rng.integers(rest.sizes["channel"], size=n_runs):
        other, *subjects = rng.choice(rest.sizes["subject"], study.n_subjects + 1, replace=False)
        pool = rest.values[other, channel]
        effects = study.spread * rng.choice(pool - pool.mean(axis=0), study.n_items)
        own = rest[subjects, channel].drop_vars(["subject", "channel"], errors="ignore")
        shuffled = np.array([rng.permutation(one) for one in own.values])
        runs.append(own.copy(data=shuffled + effects[item]))
    dims = "subject", "replicate"
    condition = np.where(item >= study.first * study.n_items, "b", "a")
    return xr.concat(runs, "run").assign_coords(item=(dims, item), condition=(dims, condition))


def min_f(spectra: xr.DataArray, study: Study) -> np.ndarray:
    """The p-values of Clark's min-F' for the alpha band, from tests by subjects and by items."""
    power = spectra.sel(frequency=slice(*ALPHA["alpha"])).mean("frequency", skipna=False)
    power = power - power.mean("replicate")
    order = np.argsort(spectra["item"].values, axis=1)
    values = np.take_along_axis(power.values, order[None], axis=2)
    is_second = np.take_along_axis(spectra["condition"].values == "b", order, axis=1)
    first, second = (
        np.ma.masked_invalid(np.where(m, values, np.nan)) for m in (~is_second, is_second)
    )
    effects = (second.mean(axis=2) - first.mean(axis=2)).data
    if "group" in study.term:
        ill = spectra["group"].values == "patient"
        by_subjects = stats.ttest_ind(effects[:, ill], effects[:, ~ill], axis=1)
        a, b = (part[:, ill].mean(axis=1) - part[:, ~ill].mean(axis=1) for part in (first, second))
    else:
        by_subjects = stats.ttest_1samp(effects, 0, axis=1)
        a, b = (part.mean(axis=1) for part in (first, second))
    if study.is_nested:
        by_items = stats.ttest_ind(b.data[:, is_second[0]], a.data[:, ~is_second[0]], axis=1)
    else:
        by_items = stats.ttest_rel(b.data, a.data, axis=1)
    f1 = by_subjects.statistic**2
    f2 = by_items.statistic**2
    df = (f1 + f2) ** 2 / (f1**2 / by_items.df + f2**2 / by_subjects.df)
    return stats.f.sf(f1 * f2 / (f1 + f2), 1, df)


def centroid(curves: xr.DataArray) -> xr.DataArray:
    """The mean frequency of the power from 6 to 14 Hz."""
    power = np.exp(curves.sel(frequency=slice(6, 14)))
    return (power * power.frequency).sum("frequency") / power.sum("frequency")


def findings(spectra: xr.DataArray, study: Study) -> dict[str, np.ndarray]:
    """Mark the runs in which each method finds an effect. The last two ignore the items."""
    term = study.term
    fit = spectra.fme.fit(
        formula="condition", items="item", correlation="independent", predict=False
    )
    crossed = fit.fme.pool("subject", formula="group" if "group" in term else None)
    ignoring = crossed.drop_dims("sample_item_set")
    del ignoring.attrs["items"]  # what a fit without items= gives, without fitting again
    found = {
        "`test`": crossed.fme.test(term).p_value < 0.05,
        "`band_power`": crossed.fme.band_power(ALPHA, term).p_value < 0.05,
    }
    if not study.height:
        band = crossed.fme.band(term)
        clusters = xfme.clusters(crossed.expand_dims("channel"), term)
        found["`band`"] = ((band.lower > 0) | (band.upper < 0)).any("frequency")
        found["`clusters`"] = (clusters.p_value < 0.05).any("cluster")
        found["`measure`"] = crossed.fme.measure(centroid, term).p_value < 0.05
    found["Min-F'"] = min_f(spectra, study) < 0.05
    found["`test` without"] = ignoring.fme.test(term).p_value < 0.05
    found["`band_power` without"] = ignoring.fme.band_power(ALPHA, term).p_value < 0.05
    return {name: np.ravel(marks) for name, marks in found.items()}


def rates(study: Study, n_runs: int) -> dict[str, float]:
    """The percentage of the runs in which each method finds an effect."""
    rng = np.random.default_rng(list(study.name.encode()))
    draw = real_spectra if study.is_real else spectra_of
    parts = []
    for start in range(0, n_runs, BATCH):
        spectra = draw(study, min(BATCH, n_runs - start), rng)
        bump = study.height * np.exp(-0.5 * ((spectra.frequency - 10) / 1.5) ** 2)
        spectra += bump * (spectra.condition == "b")
        parts.append(findings(spectra, study))
    return {name: 100 * np.concatenate([part[name] for part in parts]).mean() for name in parts[0]}


def main() -> None:
    n_runs = runs_from_command_line(__doc__, default=400)
    warnings.filterwarnings("ignore", "Remark")
    without_effect = WITHOUT_EFFECT + [REAL] * ("XFME_DATA" in os.environ)
    for title, studies in (("False findings", without_effect), ("Power", WITH_EFFECT)):
        tables = [rates(study, n_runs) for study in studies]
        rows = [
            [study.name, *(f"{rate:.1f}" for rate in table.values())]
            for study, table in zip(studies, tables, strict=True)
        ]
        print_table(f"{title}, in percent of {n_runs} studies", ["Items", *tables[0]], rows)


if __name__ == "__main__":
    main()
