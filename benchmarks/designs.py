"""Experiments of two conditions on the signals of signals.py. The tests use them too."""

import numpy as np
import xarray as xr
from signals import TRIAL_SPREAD, USUAL, Shape, drift, trials

N_TRIALS = 120
NUISANCES = ("none", "jumps", "all jump", "drifting peak", "drifting line")


def labels(rng: np.random.Generator, runs: int, n_blocks: int | None) -> np.ndarray:
    """Conditions 0 and 1 as (run, trial): alternating in blocks, or else shuffled."""
    if n_blocks is None:
        return rng.permuted(np.tile(np.arange(N_TRIALS) % 2, (runs, 1)), axis=1)
    return np.tile(np.arange(N_TRIALS) * n_blocks // N_TRIALS % 2, (runs, 1))


def shapes(
    rng: np.random.Generator, runs: int, nuisance: str, blocks: int | np.ndarray = 8
) -> Shape:
    """Each trial's spectrum, before any effect. `blocks` is their number, or each trial's."""
    size = (runs, N_TRIALS)
    spread = TRIAL_SPREAD
    usual = USUAL
    block = blocks if np.ndim(blocks) else np.arange(N_TRIALS) * blocks // N_TRIALS
    n_blocks = block[-1] + 1
    if nuisance in ("jumps", "all jump"):
        jump = Shape(0.3) if nuisance == "jumps" else Shape(0.3, 0.1, 0.5)
        usual = usual.plus(Shape(*(part[:, block] for part in jump.draw(rng, (runs, n_blocks)))))
    elif nuisance == "drifting peak":
        height = 1 + spread.height * drift(rng, size)
        center = spread.center * drift(rng, size)
        usual = usual.plus(Shape(height=height, center=center))
        spread = Shape(*spread[:2])
    elif nuisance == "drifting line":
        usual = usual.plus(Shape(line=3 + drift(rng, size)))
    return usual.plus(spread.draw(rng, size))


def experiment(
    seed: int, runs: int, nuisance: str, n_blocks: int | None, effect: Shape
) -> xr.DataArray:
    """Trials (run, replicate, time), where the second condition has the effect."""
    rng = np.random.default_rng(seed)
    condition = labels(rng, runs, n_blocks)
    shape = shapes(rng, runs, nuisance, n_blocks or 8)
    x = trials(shape.plus(Shape(*(part * condition for part in effect))), rng, "run")
    return x.assign_coords(condition=(("run", "replicate"), condition))


def grouped(seed: int, runs: int, n_groups: int, effect: Shape, spread: Shape) -> xr.DataArray:
    """Both conditions occur in each group, and the effect differs between groups by `spread`."""
    rng = np.random.default_rng(seed)
    group = np.arange(N_TRIALS) * n_groups // N_TRIALS
    condition = np.arange(N_TRIALS) % 2
    own = effect.plus(spread.draw(rng, (runs, n_groups)))
    change = Shape(*(part[:, group] * (condition - 0.5) for part in own))
    x = trials(shapes(rng, runs, "jumps", n_groups).plus(change), rng, "run")
    return x.assign_coords(condition=("replicate", condition), group=("replicate", group))
