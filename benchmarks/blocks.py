"""Levels and power in block designs, on signals made in time: python benchmarks/blocks.py"""

import numpy as np
import xarray as xr
from designs import N_TRIALS, NUISANCES, experiment, grouped
from harness import mean_width, print_table, runs_from_command_line
from permutations import peers
from scipy import stats
from signals import ALPHA, Shape

import xfme

LEVEL = 0.05


def by_clusters(
    curves: np.ndarray, second: np.ndarray, block_label: np.ndarray | None, paired: bool
) -> float:
    """MNE's cluster test, which permutes the trials or whole blocks, or flips the groups."""
    if block_label is None:
        return peers(curves, second, None, check=False)[0]
    member = block_label == np.unique(block_label)[:, None]
    if paired:
        return peers((member * (second - 0.5)) @ curves, None, None, check=False)[0]
    return peers(member @ curves, member @ second > 0, None, check=False)[0]


def rates(
    x: xr.DataArray, block_label: np.ndarray | None, groups: str | None = None, **options: float
) -> list[str]:
    """How often xfme's test, its band, its alpha band power, and three peers find an effect.

    The last entry is the band's mean width.
    """
    spectra = xfme.periodogram(x, **options)
    fit = spectra.fme.fit(formula="condition", groups=groups, predict=False)
    band = fit.fme.band("condition")
    power = fit.fme.band_power(ALPHA, term="condition")
    alpha = spectra.sel(frequency=slice(*ALPHA["alpha"])).mean("frequency").values
    second = np.broadcast_to(x.condition.values == 1, alpha.shape)
    a, b = (alpha[side].reshape(len(alpha), -1) for side in (~second, second))
    by_trial = by_block = stats.ttest_ind(a, b, axis=1).pvalue
    if block_label is not None:
        a, b = (
            side.reshape(len(alpha), len(set(block_label[second[0]])), -1).mean(2)
            for side in (a, b)
        )
        by_block = (stats.ttest_rel if groups else stats.ttest_ind)(a, b, axis=1).pvalue
    found = [
        fit.fme.test("condition").p_value < LEVEL,
        ((band.lower > 0) | (band.upper < 0)).any("frequency"),
        (power.lower > 0) | (power.upper < 0),
        by_block < LEVEL,
        by_trial < LEVEL,
        np.array(
            [
                by_clusters(*run, block_label, bool(groups))
                for run in zip(spectra.values, second, strict=True)
            ]
        )
        <= LEVEL,
    ]
    return [*(f"{100 * float(values.mean()):.1f}" for values in found), f"{mean_width(band):.2f}"]


def in_blocks(
    runs: int, nuisance: str, n_blocks: int | None, effect: Shape, **options: float
) -> list[str]:
    x = experiment(1, runs, nuisance, n_blocks, effect)
    trial = np.arange(x.sizes["replicate"])
    return rates(x, n_blocks and trial * n_blocks // len(trial), **options)


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    header = ("test", "band", "alpha power", "t on blocks", "t on trials", "cluster test", "width")
    for title, effect in (("No effect", Shape()), ("Peak higher by 1", Shape(height=1))):
        rows = (
            (n_blocks, nuisance, *in_blocks(count, nuisance, n_blocks, effect))
            for n_blocks in (8, 4)
            for nuisance in NUISANCES
        )
        print_table(f"{title}, % of {count} runs", ("blocks", "trials", *header), rows)
    effects = {
        "none": Shape(),
        "peak higher by 0.5": Shape(height=0.5),
        "level higher by 0.15": Shape(level=0.15),
    }
    rows = (
        (n_blocks, name, *in_blocks(count, "none", n_blocks, effect, n_tapers=3, fmax=45))
        for n_blocks in (8, 12, 30, N_TRIALS)
        for name, effect in effects.items()
    )
    print_table("Three tapers", ("blocks", "effect", *header), rows)
    effects = {
        "none": Shape(),
        "peak higher by 0.6": Shape(height=0.6),
        "level higher by 0.12": Shape(level=0.12),
        "slope steeper by 0.1": Shape(slope=0.1),
    }
    rows = (
        (nuisance, name, *in_blocks(count, nuisance, None, effect))
        for nuisance in ("none", "jumps", "drifting peak")
        for name, effect in effects.items()
    )
    print_table("Shuffled", ("trials", "effect", *header), rows)
    spread = Shape(0.2, 0.08, 0.5)
    rows = (
        (n_groups, height, *rates(x, x.group.values, "group"))
        for n_groups in (12, 6, 4)
        for height in (0, 1)
        for x in [grouped(1, count, n_groups, Shape(height=height), spread)]
    )
    print_table("Effects that differ between groups", ("groups", "peak higher by", *header), rows)
