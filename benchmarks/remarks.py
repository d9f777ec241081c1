"""How often a false finding comes without a remark, and how often clean data draw one."""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from harness import print_table, runs_from_command_line
from signals import ALPHA, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, drift, trials, with_artefacts

import xfme

BANDS = {"alpha": (8, 13), "gamma": (30, 60)}
_TRIALS_AT_ONCE = 40_000


class Case(NamedTuple):
    """An experiment with two conditions in a random order, or with two groups of subjects."""

    n_subjects: int  # 1 for a single recording
    counts: tuple[int, int]  # of the trials in each condition, or in each group
    rise: float = 0.0  # of the second condition's whole log-spectrum
    is_between: bool = False
    artefact: str | None = None
    size: float = 1.0  # of the artefacts, as a factor on their amplitude
    link: float = 0.0  # the lag-one correlation of the trials' levels

    @property
    def name(self) -> str:
        who = f"{self.n_subjects} subjects" if self.n_subjects > 1 else "one recording"
        who += " in two groups" if self.is_between else ""
        return f"{who}, {self.counts[0]} against {self.counts[1]} trials"


def fits(case: Case, n_runs: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
    """Fit some runs at a time, along `run`. The term is `condition`."""
    n_trials = max(case.counts) if case.is_between else sum(case.counts)
    step = max(_TRIALS_AT_ONCE // (case.n_subjects * n_trials), 1)
    for start in range(0, n_runs, step):
        size = (min(step, n_runs - start), case.n_subjects, n_trials)
        second = np.argsort(rng.random(size)) < case.counts[1]
        if case.is_between:
            second = np.broadcast_to(np.arange(case.n_subjects)[:, None] % 2 == 1, size)
        shape = USUAL.plus(SUBJECT_SPREAD.draw(rng, (*size[:2], 1)))
        own = TRIAL_SPREAD.draw(rng, size)  # a slope or a centre for each trial would be slow
        shape = shape.plus(Shape(own.level + case.rise * second, height=own.height))
        shape = shape._replace(line=0.0)
        if case.link:
            shape = shape.plus(Shape(0.3 * drift(rng, size, case.link)))
        x = trials(shape, rng, "run", "subject")
        if case.artefact:
            where = rng.random(size) < np.where(second, 0.10, 0.02)
            x = x.copy(data=x + case.size * (with_artefacts(x, case.artefact, where, rng) - x))
        if case.is_between:
            x.values[np.arange(n_trials) >= np.where(second, *case.counts[::-1])] = np.nan
            x = x.assign_coords(condition=("subject", second[0, :, 0] * 1))
            yield x.fme.fit(predict=False).fme.pool("subject", formula="condition")
            continue
        x = x.assign_coords(condition=(x.dims[:3], second * 1))
        fit = x.fme.fit(formula="condition", predict=False)
        yield fit.fme.pool("subject") if case.n_subjects > 1 else fit.isel(subject=0)


def power(kind: str, band: str) -> Callable[[xr.Dataset], xr.Dataset]:
    return lambda fit: fit.fme.band_power({band: BANDS[band]}, "condition", kind=kind)


def maximum(fit: xr.Dataset) -> xr.Dataset:
    high = fit.sel(frequency=slice(*BANDS["gamma"]))
    return high.fme.measure(lambda curves: curves.max("frequency"), "condition")


def whole_curve(fit: xr.Dataset) -> xr.Dataset:
    return fit.fme.test("condition")


def rates(
    case: Case, questions: list[Callable[[xr.Dataset], xr.Dataset]], n_runs: int, seed: int
) -> list[str]:
    """For each question, the percentage of findings, and in brackets of those without a remark."""
    counts = np.zeros((len(questions), 2))
    for fit in fits(case, n_runs, np.random.default_rng(seed)):
        for count, question in zip(counts, questions, strict=True):
            result = question(fit)
            is_found = result.p_value < 0.05
            count += [is_found.sum(), (is_found & (result.remark == "")).sum()]
    return [f"{found:.0f} ({silent:.0f})" for found, silent in 100 * counts / n_runs]


def unequal_counts(n_runs: int) -> None:
    questions = [power("density", "gamma"), power("absolute", "gamma"), power("absolute", "alpha")]
    questions += [power("relative", "alpha"), maximum]
    cases = [Case(24, (54, 6)), Case(24, (34, 26)), Case(24, (54, 6), is_between=True)]
    cases += [Case(1, (54, 6)), Case(24, (54, 6), rise=0.1)]
    print_table(
        "Findings with unequal counts, % (without a remark)",
        ["", "gamma density", "absolute gamma", "absolute alpha", "relative alpha", "maximum"],
        (
            [case.name + ", a true rise" * bool(case.rise), *rates(case, questions, n_runs, seed)]
            for seed, case in enumerate(cases)
        ),
    )


def artefacts(n_runs: int) -> None:
    questions = [whole_curve, power("density", "gamma")]
    cases = [
        case._replace(artefact=kind, size=size)
        for case in (Case(16, (40, 40)), Case(1, (100, 100)))
        for kind, size in (("muscle", 1.0), ("spike", 1.0), ("muscle", 0.2))
    ]
    cases.append(Case(16, (80, 80), is_between=True, artefact="muscle"))
    cases.append(Case(16, (40, 40), artefact="muscle", size=0.1))
    print_table(
        "False findings with artefacts in 2% against 10% of trials, % (without a remark)",
        ["", "artefact", "test", "gamma density"],
        (
            [
                case.name,
                case.artefact + f" times {case.size}" * (case.size < 1),
                *rates(case, questions, n_runs, seed),
            ]
            for seed, case in enumerate(cases, 10)
        ),
    )


def clean_data(n_runs: int) -> None:
    cases = [Case(1, (20, 20)), Case(1, (54, 6)), Case(1, (200, 200))]
    cases += [
        Case(1, (100, 100), link=0.9),
        Case(12, (20, 20)),
        Case(16, (40, 40), is_between=True),
    ]

    def row(seed: int, case: Case) -> list[str]:
        counts = np.zeros(3)
        for fit in fits(case, n_runs, np.random.default_rng(seed)):
            texts = [fit.fme.band_power(ALPHA, term).remark for term in ("condition", None)]
            counts += [np.sum(text != "") for text in (*texts, xfme.summary(fit)["checks"])]
        return [
            case.name + ", drifting" * bool(case.link),
            *(f"{100 * n / n_runs:.1f}" for n in counts),
        ]

    print_table(
        "Remarks on clean data, %",
        ["", "an effect", "the mean", "the summary"],
        (row(seed, case) for seed, case in enumerate(cases, 20)),
    )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Remark: ")
    runs = runs_from_command_line(__doc__, 400)
    for table in (unequal_counts, artefacts, clean_data):
        table(runs)
