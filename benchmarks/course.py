"""Level, coverage, power and cost of `course`, and of the test of a smooth term.

The last part needs the real recordings in the folder XFME_DATA.
"""

import argparse
import itertools
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import mne
import numpy as np
import scipy
import xarray as xr
from harness import print_table, recording
from signals import ALPHA, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, drift, trials

import xfme

FORMULA = "cr(minute, df=6)"
MINUTES = 20
N_BINS = 6  # of a subject's trials, for MNE
DECIBELS = 10 / np.log(10)
SHAPES = {
    "sigmoid": lambda u: scipy.special.expit(12 * (u - 0.5)),
    "rise and fall": lambda u: np.exp(-0.5 * ((u - 0.5) / 0.15) ** 2),
}


class Case(NamedTuple):
    """A recording or a study. With groups, only the second has the course."""

    n_trials: int = 200
    link: float = 0.0
    shape: str | None = None
    height: float = 0.8  # by which the peak rises
    n_subjects: int = 1
    has_groups: bool = False
    shortest: float = 1.0  # share of the trials that the shortest session has


def signal(case: Case, n_runs: int, rng: np.random.Generator) -> xr.DataArray:
    """Simulate trials (run, subject, replicate, time), whose spectra drift by chance."""
    size = (n_runs, case.n_subjects, case.n_trials)
    u = np.linspace(0, 1, case.n_trials)
    group = np.arange(case.n_subjects) % 2
    shape = USUAL.plus(Shape(*(spread * drift(rng, size, case.link) for spread in TRIAL_SPREAD)))
    if case.n_subjects > 1:
        shape = shape.plus(SUBJECT_SPREAD.draw(rng, (*size[:2], 1)))
    if case.shape:
        whose = group[:, None] if case.has_groups else 1
        shape = shape.plus(Shape(height=case.height * whose * SHAPES[case.shape](u)))
    x = trials(shape, rng, "run", "subject")
    x = x.assign_coords(minute=("replicate", MINUTES * u), group=("subject", group))
    if case.shortest == 1:
        return x
    ends = xr.DataArray(np.linspace(1, case.shortest, case.n_subjects), dims="subject")
    return x.where(x.minute <= MINUTES * ends)


def batches(case: Case, n_runs: int) -> Iterator[xr.DataArray]:
    """Yield log-periodograms for a few runs at a time."""
    rng = np.random.default_rng(list(repr(case).encode()))
    step = max(40_000 // (case.n_trials * case.n_subjects), 1)
    for start in range(0, n_runs, step):
        x = signal(case, min(step, n_runs - start), rng)
        yield x.fme.periodogram(fmax=32 if case.n_subjects > 1 else None)


def excludes(band: xr.Dataset, truth: xr.DataArray | float = 0.0) -> xr.DataArray:
    outside = (band.lower > truth) | (band.upper < truth)
    return outside.any([dim for dim in outside.dims if dim not in ("run", "channel")])


def half_width(band: xr.Dataset) -> xr.DataArray:
    return DECIBELS * (band.upper - band.estimate)


def averaged(case: Case, n_runs: int, ask: Callable[[xr.DataArray], list]) -> list[str]:
    """Average what `ask` finds in each run. Marks give a percentage."""
    columns = zip(*map(ask, batches(case, n_runs)), strict=True)
    values = [np.concatenate([np.ravel(part) for part in column]) for column in columns]
    return [f"{v.mean():.1%}" if v.dtype == bool else f"{np.nanmean(v):.2f}" for v in values]


def of_recording(case: Case, n_runs: int) -> list[str]:
    def ask(spectra: xr.DataArray) -> list:
        fit = spectra.fme.fit(formula=FORMULA, predict=False)
        test = fit.fme.test("minute")
        surface = fit.fme.course("minute")
        alpha = fit.fme.course("minute", ALPHA)
        found = [test.p_value <= 0.05, excludes(surface), excludes(alpha), test.remark != ""]
        found += [half_width(surface), half_width(alpha)]
        if case.shape:
            line = spectra.fme.fit(formula="minute", predict=False)
            found.append(line.fme.test("minute").p_value <= 0.05)
        return found

    return [
        str(case.n_trials),
        f"{case.link:g}",
        case.shape or "none",
        *averaged(case, n_runs, ask),
    ]


def coverage(case: Case, n_runs: int) -> list[str]:
    """Add a course that the spline can follow to the log-periodograms."""
    knots = np.linspace(0, MINUTES, 6)
    path = scipy.interpolate.CubicSpline(knots, [0, 0.1, 0.6, 0.8, 0.5, 0.7], bc_type="natural")

    def truth(minute: xr.DataArray, frequency: xr.DataArray) -> xr.DataArray:
        return minute.copy(data=path(minute)) * np.exp(-0.5 * ((frequency - 10) / 2) ** 2)

    def ask(spectra: xr.DataArray) -> list:
        moved = spectra.copy(data=(spectra + truth(spectra.minute, spectra.frequency)).values)
        fit = moved.fme.fit(formula=FORMULA, predict=False)
        fit = fit.fme.pool("subject") if case.n_subjects > 1 else fit
        surface = fit.fme.course("minute", reference=0)
        alpha = fit.fme.course("minute", ALPHA, reference=0)
        true = truth(surface.minute, surface.frequency)
        in_alpha = true.sel(frequency=slice(*ALPHA["alpha"])).mean("frequency")
        widths = (half_width(alpha).isel(minute=place) for place in (20, -1))
        return [~excludes(surface, true), ~excludes(alpha, in_alpha), *widths]

    labels = [str(case.n_subjects), f"{case.shortest:.0%}", f"{case.link:g}"]
    return [*labels, *averaged(case, n_runs, ask)]


def cluster_test(binned: np.ndarray, group: np.ndarray | None) -> float:
    """Return the smallest p-value of MNE's test on (subject, bin, frequency)."""
    options = {"n_permutations": 200, "rng": 0, "verbose": "error", "out_type": "indices"}
    if group is None:
        found = mne.stats.permutation_cluster_1samp_test(binned, **options)
    else:
        found = mne.stats.permutation_cluster_test(
            [binned[group == 0], binned[group == 1]], **options
        )
    return float(np.min(found[2], initial=1))


def level_of_study(case: Case, n_runs: int) -> list[str]:
    """Ask for the mean course and for the groups' difference, where there is neither."""

    def ask(spectra: xr.DataArray) -> list:
        fit = spectra.fme.fit(formula=FORMULA, predict=False)
        study = fit.fme.pool("subject", formula="group")
        tests = [study.fme.test(term).p_value <= 0.05 for term in ("minute", "minute:group")]
        return tests + [excludes(study.fme.course("minute", term=term)) for term in (None, "group")]

    labels = [str(case.n_subjects), f"{case.shortest:.0%}", f"{case.link:g}"]
    return labels + averaged(case, n_runs, ask)


def power_of_study(case: Case, n_runs: int) -> list[str]:
    term = "group" if case.has_groups else None

    def ask(spectra: xr.DataArray) -> list:
        study = spectra.fme.fit(formula=FORMULA, predict=False).fme.pool("subject", formula=term)
        test = study.fme.test("minute:group" if term else "minute")
        binned = spectra.coarsen(replicate=case.n_trials // N_BINS).mean()
        binned = (binned - binned.mean("replicate")).values
        p = [cluster_test(run, spectra.group.values if term else None) for run in binned]
        return [test.p_value <= 0.05, np.array(p) <= 0.05]

    labels = [str(case.n_subjects), "groups" if term else "mean", f"{case.shape}, {case.height:g}"]
    return labels + averaged(case, n_runs, ask)


def shuffled(name: str, n_runs: int) -> list[str]:
    """Put a real recording's trials in a random order, in one random unit for each run."""
    rng = np.random.default_rng(list(name.encode()))
    spectra = recording(name).fme.periodogram(fmin=2, fmax=40)
    values = spectra.values.reshape(-1, *spectra.shape[-2:])
    runs = values[rng.integers(len(values), size=n_runs)]
    for run in runs:
        is_there = np.isfinite(run[:, 0])
        run[is_there] = rng.permutation(run[is_there])
    minute = ("replicate", np.linspace(0, MINUTES, runs.shape[1]))
    coords = {"frequency": spectra.frequency, "minute": minute}
    x = xr.DataArray(runs, coords, ("run", "replicate", "frequency"), attrs=spectra.attrs)
    fit = x.fme.fit(formula=FORMULA, predict=False)
    bands = (fit.fme.course("minute", named) for named in (None, ALPHA))
    found = [fit.fme.test("minute").p_value <= 0.05, *map(excludes, bands)]
    return [name, *(f"{float(marks.mean()):.1%}" for marks in found)]


def shuffled_study(n_runs: int) -> list[str]:
    """Do the same in 12 random sessions of `eeg_cueing`, which differ in length."""
    rng = np.random.default_rng(0)
    spectra = recording("eeg_cueing").fme.periodogram(fmin=2, fmax=40)
    spectra = spectra.transpose("channel", "subject", ..., "frequency")
    found = []
    for _ in range(0, n_runs, spectra.sizes["channel"]):
        for session in itertools.chain(*spectra.values):
            is_there = np.isfinite(session[:, 0])
            session[is_there] = rng.permutation(session[is_there])
        some = spectra.isel(subject=rng.permutation(spectra.sizes["subject"])[:12])
        study = some.fme.fit(formula="cr(minute, df=4)", predict=False).fme.pool("subject")
        bands = (study.fme.course("minute", named) for named in (None, ALPHA))
        found.append([study.fme.test("minute").p_value <= 0.05, *map(excludes, bands)])
    return ["eeg_cueing, pooled", *(f"{share:.1%}" for share in np.mean(found, axis=(0, 2)))]


def seconds(function: Callable[[], object]) -> float:
    """Return the least CPU time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def costs(name: str, fit: xr.Dataset) -> list[str]:
    test = seconds(lambda: fit.fme.test("minute"))
    bands = seconds(lambda: fit.fme.course("minute", ALPHA | {"beta": (13, 30)}))
    surface = seconds(lambda: fit.fme.course("minute"))
    tracemalloc.start()
    size = fit.fme.course("minute").nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = [f"{test:.2f} s", f"{bands / test:.2f}", f"{surface / test:.2f}"]
    return [name, *times, f"{peak / 2**20:.0f} MiB", f"{size / 2**20:.0f} MiB"]


def fits_to_time() -> Iterator[tuple[str, xr.Dataset]]:
    x = xfme.simulate(n_replicates=200, n_samples=2002, batch={"channel": 64}).signal
    x = x.assign_coords(minute=("replicate", np.linspace(0, MINUTES, 200)))
    yield "64 channels of 1,000 bins", x.fme.fit(formula=FORMULA, predict=False)
    for name, shortest in (("16 subjects", 1.0), ("16 sessions of unequal length", 0.5)):
        x = signal(Case(60, n_subjects=16, shortest=shortest), 4, np.random.default_rng(0))
        yield f"{name}, 4 channels", x.fme.fit(formula=FORMULA, predict=False).fme.pool("subject")


def show(title: str, header: list[str], rows: Iterator[list[str]]) -> None:
    print_table(title, header, [])
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


RECORDINGS = [
    *(Case(200, link) for link in (0, 0.3, 0.6, 0.9)),
    *(Case(n, link) for n in (60, 1000) for link in (0, 0.6)),
    *(Case(200, 0, shape) for shape in SHAPES),
]
COVERED = [
    *(Case(200, link) for link in (0, 0.6)),
    Case(60, 0.9, n_subjects=12, shortest=0.4),
]
STUDIES = [
    Case(60, link, n_subjects=n, shortest=shortest)
    for n, link, shortest in ((8, 0.98, 1), (30, 0.6, 1), (12, 0.9, 0.4))
]
POWER = [
    Case(60, 0.6, "sigmoid", 0.5, 12),
    Case(60, 0.6, "rise and fall", 0.5, 12),
    Case(60, 0.6, "sigmoid", 0.8, 16, has_groups=True),
]
REAL = ["eeg_ssvep", "meg_shin", "pig_cvp", "eeg_arithmetic", "eeg_motor", "eeg_cueing"]
FOUND = ["`test`", "surface", "alpha"]


def main() -> None:
    parts = ["recording", "coverage", "level", "power", "cost", "real"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="simulated experiments per case")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    runs = options.runs
    warnings.filterwarnings("ignore", "Remark")
    if "recording" in options.parts:
        header = ["trials", "lag one", "course", *FOUND, "remark", "± surface", "± alpha", "a line"]
        show("One recording", header, (of_recording(case, runs) for case in RECORDINGS))
    if "coverage" in options.parts:
        header = ["subjects", "shortest", "lag one", "surface", "alpha", "± middle", "± end"]
        show("Coverage", header, (coverage(case, runs) for case in COVERED))
    if "level" in options.parts:
        header = ["subjects", "shortest", "lag one", "`test`", "of groups", "surface", "of groups"]
        show("Studies without a course", header, (level_of_study(case, runs) for case in STUDIES))
    if "power" in options.parts:
        header = ["subjects", "of", "course", "`test`", "MNE"]
        show("Studies with one", header, (power_of_study(case, runs) for case in POWER))
    if "cost" in options.parts:
        header = ["fit", "`test`", "two bands", "surface", "peak memory", "result"]
        show("Cost", header, (costs(*named) for named in fits_to_time()))
    if "real" in options.parts:
        show("Shuffled trials", ["recording", *FOUND], (shuffled(name, runs) for name in REAL))
        print("| " + " | ".join(shuffled_study(runs)) + " |")


if __name__ == "__main__":
    main()
