"""False positives, power and coverage on simulations: python benchmarks/calibration.py"""

from typing import Any, NamedTuple

import mne
import numpy as np
import xarray as xr
from harness import in_processes, mean_width, print_table, runs_from_command_line
from permutations import peers
from scipy import stats

import xfme

ALPHA = 0.05
SAMPLES = 512
EFFECTS = {
    "none": 0,
    "shift of 0.4 everywhere": 0.4,
    "bump of 0.7 at 30 Hz, SD 15 Hz": lambda f: 0.7 * np.exp(-0.5 * ((f - 30) / 15) ** 2),
    "line of 2 in one bin": lambda f: 2.0 * (f == 40),
}


class DesignMatrix(NamedTuple):
    condition: np.ndarray
    spread: float = 1  # between the second condition's trials, over the first's
    group: np.ndarray | None = None
    effect_spread: float = 0  # between groups


TRIAL = np.arange(128)
DESIGNS = {
    "8 trials against 120": DesignMatrix(TRIAL % 16 == 0),
    "the same, the 8 twice as spread": DesignMatrix(TRIAL % 16 == 0, spread=2),
    "26 against 102, the 26 twice as spread": DesignMatrix(TRIAL % 5 == 0, spread=2),
    "between 4 groups": DesignMatrix(TRIAL // 32 % 2, group=TRIAL // 32),
    "between 8 groups": DesignMatrix(TRIAL // 16 % 2, group=TRIAL // 16),
    "within 8 groups": DesignMatrix(TRIAL % 2, group=TRIAL // 16),
    "the same, each with an effect of its own": DesignMatrix(TRIAL % 2, 1, TRIAL // 16, 1),
}


def draw(correlation: Any, n_replicates: int, seed: int, effect: Any, **options: Any) -> xr.Dataset:
    return xfme.simulate(
        n_replicates=n_replicates,
        n_samples=SAMPLES,
        correlation=correlation,
        effect=effect,
        block_length=n_replicates // 8,
        seed=seed,
        **options,
    )


def rejections(correlation: str, effect: str, seed: int) -> list[bool]:
    """By xfme, by Bonferroni t-tests, and by MNE's cluster permutation test."""
    truth = draw(correlation.removeprefix("shuffled, "), 128, seed, EFFECTS[effect])
    if correlation.startswith("shuffled"):
        truth = truth.isel(replicate=np.random.default_rng(seed).permutation(128))
    spectra = xfme.periodogram(truth)
    ours = spectra.fme.fit(formula="condition", predict=False).fme.test("condition").p_value
    both = [spectra.values[truth.condition == level] for level in "ab"]
    by_bin = stats.ttest_ind(*both).pvalue.min() * spectra.sizes["frequency"]
    with mne.use_log_level("error"):
        clusters = peers(spectra.values, truth.condition.values == "b", None, check=seed < 2)[0]
    return [bool(p < ALPHA) for p in (ours, by_bin, clusters)]


def coverage(correlation: str, decay: float, n_replicates: int, seed: int) -> list[float]:
    """Whether each band holds its whole curve, and its mean width."""
    truth = draw(correlation, n_replicates, seed, 0, decay=decay)
    spectra = xfme.periodogram(truth)
    population = spectra.fme.fit(predict=False).fme.band()
    effect = spectra.fme.fit(formula="condition", predict=False).fme.band("condition")
    quantile = stats.t.isf(ALPHA / 2 / spectra.sizes["frequency"], n_replicates - 1)
    mean = spectra.mean("replicate")
    error = spectra.std("replicate", ddof=1) / np.sqrt(n_replicates)
    by_bin = xr.Dataset({"lower": mean - quantile * error, "upper": mean + quantile * error})
    found = []
    for band, true in ((population, truth.population), (by_bin, truth.population), (effect, 0)):
        holds = ((band.lower <= true) & (true <= band.upper)).all()
        found += [float(holds), mean_width(band)]
    return found


def awkward(name: str, seed: int) -> list[float]:
    """Trials and groups differ in level, slope and peak, which are no wavelets of ours."""
    design = DESIGNS[name]
    rng = np.random.default_rng(seed)
    spectra = xfme.periodogram(draw("independent", 128, seed, 0, random_variance=0))
    f = spectra.frequency.values
    shapes = [0.5 + 0 * f, 0.35 * np.log((f + 4) / 30), 0.6 * np.exp(-0.5 * ((f - 10) / 3) ** 2)]
    heights = rng.normal(size=(128, 3)) * np.where(design.condition, design.spread, 1)[:, None]
    spectra = spectra.assign_coords(condition=("replicate", design.condition))
    if design.group is not None:
        shared, own_effect = rng.normal(size=(2, 128, 3))[:, design.group]
        heights += shared + design.effect_spread * own_effect * (design.condition[:, None] - 0.5)
        spectra = spectra.assign_coords(group=("replicate", design.group))
    spectra.values += heights @ shapes
    groups = None if design.group is None else "group"
    return verdicts(spectra.fme.fit(formula="condition", groups=groups, predict=False))


def verdicts(fit: xr.Dataset) -> list[float]:
    """Whether the test finds an effect, whether the band holds zero, and its mean width."""
    band = fit.fme.band("condition")
    rejected = fit.fme.test("condition").p_value < ALPHA
    return [bool(rejected), bool(((band.lower <= 0) & (band.upper >= 0)).all()), mean_width(band)]


def means(function: Any, case: tuple[Any, ...], count: int) -> np.ndarray:
    return np.mean(in_processes(function, [(*case, seed) for seed in range(count)]), axis=0)


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    structures = ("independent", "serial")
    rows = [
        (name, effect, *(f"{rate:.1%}" for rate in means(rejections, (name, effect), count)))
        for name in ("shuffled, independent", *structures)
        for effect in EFFECTS
    ]
    header = ("replicates", "true effect", "xfme", "Bonferroni t", "cluster test")
    print_table(f"Rejections in {count} runs", header, rows)

    rows = []
    cases = [(name, 0.9, size) for name in structures for size in (128, 32, 16)]
    for name, decay, size in [*cases, ("serial", 0.99, 128)]:
        pairs = means(coverage, (name, decay, size), count).reshape(-1, 2)
        label = name if decay == 0.9 else f"{name}, decay {decay}"
        rows.append((label, size, *(f"{held:.1%} ({width:.2f})" for held, width in pairs)))
    header = (
        "replicates",
        "number",
        "xfme, population",
        "Bonferroni t, population",
        "xfme, effect",
    )
    print_table("Coverage (width)", header, rows)

    rows = []
    for name in DESIGNS:
        rejected, held, width = means(awkward, (name,), count)
        rows.append((name, f"{rejected:.1%}", f"{held:.1%} ({width:.2f})"))
    print_table("Awkward designs", ("conditions", "rejections", "coverage (width)"), rows)
