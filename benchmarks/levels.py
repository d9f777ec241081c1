"""The joint test of a factor's levels: python benchmarks/levels.py

Its level and power on signals that do not follow the model, and its cost as the levels grow.
"""

import tracemalloc
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from harness import best_times, print_table, recording, runs_from_command_line
from signals import TRIAL_SPREAD, USUAL, Shape, drift, trials

import xfme  # noqa: F401

EFFECT = 0.9  # on the log of the alpha rhythm's height, in the first level


class Case(NamedTuple):
    counts: list[int]  # of each level's trials, or of its runs
    run_length: int = 1
    n_groups: int = 0
    is_missing: bool = False  # whether the last level's trials are NaN


CASES = {
    "3 levels of 40 trials": Case([40] * 3),
    "11 levels of 30": Case([30] * 11),
    "11 levels of 30, 20, 10, 5 or 2": Case([30, 30, 30, 20, 20, 20, 10, 10, 5, 5, 2]),
    "12 levels of 12, one of them missing": Case([12] * 12, is_missing=True),
    "11 levels of 24, shuffled in 8 groups": Case([24] * 11, n_groups=8),
    "11 levels of 24, shuffled in 4 groups": Case([24] * 11, n_groups=4),
    "11 levels of 6, 4 or 2 runs of 6": Case([6] * 3 + [4] * 4 + [2] * 4, run_length=6),
}


def rejected(case: Case, effect: float, runs: int) -> float:
    """The share of experiments with p <= 0.05. Each ten have their own order of the levels."""
    rng = np.random.default_rng(0)
    return float(np.mean([_p_values(case, effect, rng) <= 0.05 for _ in range(runs // 10)]))


def _p_values(case: Case, effect: float, rng: np.random.Generator) -> np.ndarray:
    level = rng.permutation(np.repeat(np.arange(len(case.counts)), case.counts))
    run = np.repeat(np.arange(len(level)), case.run_length)
    level = level[run]
    group = np.arange(len(level)) * case.n_groups // len(level) if case.n_groups else run
    size = 10, len(level)
    shape = USUAL.plus(TRIAL_SPREAD.draw(rng, size))
    shape = shape.plus(Shape(level=0.2 * drift(rng, size), height=effect * (level == 0)))
    has_groups = case.n_groups or case.run_length > 1
    if has_groups:
        shape = shape.plus(Shape(*(0.5 * part[:, group] for part in TRIAL_SPREAD.draw(rng, size))))
    x = trials(shape, rng, "unit")
    if case.is_missing:
        x[:, level == level.max()] = np.nan
    x = x.assign_coords(k=("replicate", level.astype(str)), group=("replicate", group))
    fit = x.fme.fit(formula="k", groups="group" if has_groups else None, fmax=40, predict=False)
    return fit.fme.test("k", n_resamples=256).p_value.values


def cost(n_levels: int) -> list[str]:
    rng = np.random.default_rng(0)
    level = rng.permutation(np.arange(1000) % n_levels).astype(str)
    x = xr.DataArray(rng.normal(size=(1000, 256)), {"k": ("trial", level)}, ("trial", "time"))
    test = partial(x.fme.fit(formula="k", fs=128, predict=False).fme.test, "k")
    seconds = best_times({"test": test}, 1)["test"]
    tracemalloc.start()
    test()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [f"{seconds:.2f}", f"{peak / 2**20:.0f}"]


def beside_the_fit() -> None:
    fit = partial(recording("eeg_motor").fme.fit, formula="condition", groups="run")
    times = best_times({"fit": fit, "test": partial(fit().fme.test, "condition")}, 2)
    print(f"\neeg_motor in runs: the test takes {times['test'] / times['fit']:.1f} times the fit")


if __name__ == "__main__":
    n_runs = runs_from_command_line(__doc__, 200)
    warnings.simplefilter("ignore")
    rows = (
        (name, *(f"{rejected(case, effect, n_runs):.1%}" for effect in (0, EFFECT)))
        for name, case in CASES.items()
    )
    print_table("Rejected at 5%", ("", "no effect", "one level differs"), rows)
    costs = ((count, *cost(count)) for count in (3, 10, 25, 250))
    print_table("One unit of 1000 trials", ("levels", "seconds", "MiB"), costs)
    beside_the_fit()
