"""Level, power and coverage of pooled fits, beside MNE's cluster test and max-t."""

import argparse

import mne
import numpy as np
import xarray as xr
from harness import print_table
from permutations import peers
from signals import Shape
from study_signals import CAP, Case, study

import xfme

PATIENTS = {"n_subjects": 30, "n_patients": 10}
EQUAL_MEANS = "the same, with equal mean log-spectra"
TABLES = {
    "level": [
        Case("8 subjects", n_subjects=8),
        Case("12 subjects"),
        Case("30 subjects", n_subjects=30),
        Case("20 controls, 10 patients who vary 1.6 times as much", spread=1.6, **PATIENTS),
        Case(EQUAL_MEANS, spread=1.6, **PATIENTS),
    ],
    "power": [
        Case("peak", Shape(height=0.3)),
        Case("peak, Hann taper", Shape(height=0.4), n_tapers=1),
        Case("broad: slope", Shape(slope=0.06)),
        Case("broad: level", Shape(level=0.09)),
        Case("line", Shape(line=0.8)),
        Case("patients: peak", Shape(height=1.2), **PATIENTS),
        Case("patients who vary more: peak", Shape(height=1.8), spread=1.6, **PATIENTS),
        Case("patients: slope", Shape(slope=0.3), **PATIENTS),
        Case("patients: level", Shape(level=0.8), **PATIENTS),
    ],
    "channels": [
        Case("no effect", cap=True),
        Case("peak in 6 of 32 channels", Shape(height=0.4), cap=True),
    ],
}
HEADER = ["study", "`test`", "`clusters`", "MNE's clusters", "max-t", "band covers (width)"]


def verdicts(case: Case, spectra: xr.DataArray) -> np.ndarray:
    """For each run, whether the band holds zero if it should, its width, and xfme's p-values."""
    across = ["channel"] * case.cap
    formulas = (None, "group") if case.n_patients else ("condition", None)
    fit = spectra.fme.fit(formula=formulas[0], predict=False)
    pooled = fit.fme.pool("subject", formula=formulas[1])
    tested = pooled.fme.test(case.term, adjust="resample", across=across).p_value.min(across)
    with_channels = pooled if case.cap else pooled.expand_dims("channel")
    clusters = xfme.clusters(with_channels, case.term).p_value.fillna(1).values.min(-1, initial=1)
    covers = width = np.full(len(tested), np.nan)
    if not any(case.effect):
        band = pooled.fme.band(case.term, across=across)
        covers = ((band.lower < 0) & (band.upper > 0)).all([*across, "frequency"]).values
        width = (band.upper - band.lower).mean([*across, "frequency"]).values
    return np.column_stack([covers, width, tested, clusters])


def of_peers(case: Case, spectra: xr.DataArray, check: bool) -> np.ndarray:
    """For each run, the p-values of the cluster test and of max-t; `check` asks MNE itself too."""
    weight = 1 if case.n_patients else 4 * spectra.condition - 2
    curves = (spectra * weight).mean("replicate").transpose("run", "subject", "frequency", ...)
    patient = spectra.group.values == 1 if case.n_patients else None
    adjacency = mne.channels.find_ch_adjacency(CAP, "eeg")[0].toarray() if case.cap else None
    runs = enumerate(curves.values)
    return np.array([peers(values, patient, adjacency, check and n < 2) for n, values in runs])


def mean_difference(case: Case, rng: np.random.Generator) -> xr.DataArray:
    """The patients' mean log-spectrum less the controls', from 400 other studies."""
    means = sum(study(case, 50, rng).mean(["run", "replicate"]) for _ in range(8)) / 8
    return means.groupby("group").mean().diff("group").squeeze(drop=True)


def row(case: Case, n_runs: int) -> list[str]:
    rng = np.random.default_rng(list(case.name.encode()))
    step = 8 if case.cap else 50
    parts = []
    shift = mean_difference(case, rng) if case.name == EQUAL_MEANS else 0
    for done in range(0, n_runs, step):
        spectra = study(case, min(step, n_runs - done), rng)
        spectra -= shift * spectra.group
        parts.append(np.hstack([verdicts(case, spectra), of_peers(case, spectra, not done)]))
    covers, width, *p_values = np.vstack(parts).T
    coverage = "" if any(case.effect) else f"{covers.mean():.1%} ({width.mean():.2f})"
    return [case.name, *(f"{np.mean(p <= 0.05):.1%}" for p in p_values), coverage]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--runs", type=int, default=400, help="simulated studies per case")
    arguments = parser.parse_args()
    for name in arguments.tables:
        print_table(name, HEADER, [])
        for case in TABLES[name]:
            print("| " + " | ".join(row(case, arguments.runs)) + " |", flush=True)
