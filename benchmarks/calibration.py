"""False positives, power and coverage on simulations: python benchmarks/calibration.py"""

from typing import Any

import mne
import numpy as np
import xarray as xr
from harness import in_processes, print_table, runs_from_command_line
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


def draw(correlation: Any, n_replicates: int, seed: int, effect: Any, **options: Any) -> xr.Dataset:
    return xfme.simulate(
        n_replicates=n_replicates,
        n_samples=SAMPLES,
        correlation=correlation,
        effect=effect,
        block_length=n_replicates // 4,
        seed=seed,
        **options,
    )


def rejections(correlation: str, effect: str, seed: int) -> list[bool]:
    """By xfme, by Bonferroni t-tests, and by MNE's cluster permutation test."""
    truth = draw(correlation, 128, seed, EFFECTS[effect])
    spectra = xfme.periodogram(truth)
    ours = spectra.fme.fit(formula="condition", predict=False).fme.test("condition").p_value
    both = [spectra.values[truth.condition == level] for level in "ab"]
    by_bin = stats.ttest_ind(*both).pvalue.min() * spectra.sizes["frequency"]
    threshold = stats.f.isf(ALPHA, 1, 126)
    with mne.use_log_level("error"):
        clusters = mne.stats.permutation_cluster_test(both, threshold, 500, tail=1, seed=seed)[2]
    return [bool(p < ALPHA) for p in (ours, by_bin, np.min(clusters, initial=1))]


def coverage(correlation: str, n_replicates: int, seed: int) -> list[float]:
    """Whether each band holds its whole curve, and its mean width."""
    truth = draw(correlation, n_replicates, seed, 0)
    spectra = xfme.periodogram(truth)
    population = spectra.fme.fit(predict=False).fme.band()
    effect = spectra.fme.fit(formula="condition", predict=False).fme.band("condition")
    quantile = stats.t.isf(ALPHA / 2 / spectra.sizes["frequency"], n_replicates - 1)
    mean, error = (
        spectra.mean("replicate"),
        spectra.std("replicate", ddof=1) / np.sqrt(n_replicates),
    )
    by_bin = xr.Dataset({"lower": mean - quantile * error, "upper": mean + quantile * error})
    found = []
    for band, true in ((population, truth.population), (by_bin, truth.population), (effect, 0)):
        holds = ((band.lower <= true) & (true <= band.upper)).all()
        found += [float(holds), float((band.upper - band.lower).mean())]
    return found


def pooled(correlation: str, spread: float, seed: int) -> list[bool]:
    """Eight sessions. Each has a bump of its own as its effect, with mean zero."""
    spectra = xfme.periodogram(draw(correlation, 128, seed, 0, batch={"session": 8}))
    heights = xr.DataArray(np.random.default_rng(seed).normal(0, spread, 8), dims="session")
    bump = np.exp(-0.5 * ((spectra.frequency - 10) / 3) ** 2)
    shifted = spectra + heights * bump * (spectra.condition == "b")
    fit = shifted.assign_attrs(spectra.attrs).fme.fit(formula="condition", predict=False)
    together = fit.fme.pool("session")
    band = together.fme.band("condition")
    rejected = together.fme.test("condition").p_value < ALPHA
    return [bool(rejected), bool(((band.lower <= 0) & (band.upper >= 0)).all())]


def means(function: Any, case: tuple[Any, ...], count: int) -> np.ndarray:
    return np.mean(in_processes(function, [(*case, seed) for seed in range(count)]), axis=0)


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=500)
    structures = ("independent", "serial")
    rows = [
        (name, effect, *(f"{rate:.1%}" for rate in means(rejections, (name, effect), count)))
        for name in structures
        for effect in EFFECTS
    ]
    header = ("replicates", "true effect", "xfme", "Bonferroni t", "cluster test")
    print_table(f"Rejections in {count} runs", header, rows)

    rows = []
    for name in structures:
        for size in (128, 32, 16):
            pairs = means(coverage, (name, size), count).reshape(-1, 2)
            rows.append((name, size, *(f"{held:.1%} ({width:.2f})" for held, width in pairs)))
    header = (
        "replicates",
        "number",
        "xfme, population",
        "Bonferroni t, population",
        "xfme, effect",
    )
    print_table("Coverage (width)", header, rows)

    rows = [
        (name, spread, *(f"{rate:.1%}" for rate in means(pooled, (name, spread), count)))
        for name, spread in (("independent", 0), ("serial", 0), ("independent", 1))
    ]
    print_table(
        "Pooled", ("replicates", "SD of the sessions' effects", "rejections", "coverage"), rows
    )
