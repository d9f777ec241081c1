"""Table 1 of the paper, ours beside the published: python benchmarks/table1.py [--runs N]"""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from harness import in_processes, print_table, runs_from_command_line

import xfme
from xfme._paper.kernels.paper_method import covariances

CASES = list(product(("block", "contour"), (512, 1024), (32, 64, 128)))
ROWS = ("OLS", "non-adaptive", "adaptive, q=0.1", "adaptive, q=0.001", "oracle")
DEFAULT_METHOD = {
    "default": {},
    "boxcar, factor": {"taper": "boxcar", "correlation": "factor"},
}
# Chau and von Sachs (2016), in the order of CASES and ROWS: the errors of the mean (x 10),
# the variance components (x 10^4) and the correlation (x 10). OLS has only the first.
PUBLISHED = """
2.74 | 2.15 0.65 1.29 | 2.10 0.66 1.30 | 2.15 0.64 1.31 | 1.18 0.42 0.78
2.61 | 1.70 0.52 1.38 | 1.69 0.52 1.39 | 1.75 0.51 1.41 | 0.86 0.24 0.80
2.56 | 1.57 0.41 1.56 | 1.56 0.41 1.57 | 1.58 0.40 1.58 | 0.69 0.23 0.96
2.53 | 2.12 0.31 1.24 | 2.08 0.31 1.24 | 2.12 0.31 1.25 | 1.05 0.20 0.69
2.42 | 1.76 0.27 1.36 | 1.73 0.28 1.35 | 1.74 0.27 1.36 | 0.74 0.12 0.72
2.38 | 1.61 0.21 1.55 | 1.61 0.21 1.56 | 1.62 0.21 1.57 | 0.58 0.09 0.90
7.21 | 6.64 1.95 4.34 | 6.60 1.93 4.35 | 6.56 1.92 4.31 | 5.95 1.26 3.40
4.61 | 2.66 1.07 1.95 | 2.64 1.05 1.95 | 2.67 1.05 1.98 | 1.48 0.53 0.99
2.70 | 1.72 0.84 1.34 | 1.71 0.84 1.35 | 1.72 0.85 1.36 | 0.75 0.28 0.91
7.24 | 6.45 1.04 4.01 | 6.41 1.04 4.03 | 6.35 1.03 4.05 | 5.85 0.76 2.98
4.60 | 2.65 0.54 1.93 | 2.63 0.54 1.94 | 2.66 0.53 1.95 | 1.35 0.24 0.85
2.64 | 1.65 0.37 1.30 | 1.64 0.37 1.30 | 1.67 0.36 1.31 | 0.64 0.11 0.85
"""


def paper_coefficients(log_density: xr.DataArray) -> np.ndarray:
    return (log_density - np.log(2)).fme.dwt(wavelet="db6", boundary="periodic").values


def errors(truth: xr.Dataset, mean: xr.DataArray, variance: Any, correlation: Any) -> list[float]:
    """Of the mean, the variances with and without the level's, and the correlation."""
    of_variance = ((np.asarray(variance) - truth.random_variance.values) / len(variance)) ** 2
    return [
        10 * float(((mean - truth.population) ** 2).mean()),
        1e4 * of_variance.mean(),
        1e4 * of_variance[1:].mean(),
        10 * np.mean((np.asarray(correlation) - truth.correlation.values) ** 2),
    ]


def one_run(scenario: Any, n: int, n_replicates: int, seed: int) -> dict[str, list[float]]:
    truth = xfme.simulate(scenario, n_replicates=n_replicates, n_samples=2 * n, seed=seed)
    sparsity = int(np.sum(np.abs(paper_coefficients(truth.population)) > 1e-9))
    options: dict[str, Any] = {
        "OLS": {"method": "ols"},
        "non-adaptive": {"method": "paper", "sparsity": sparsity},
        "adaptive, q=0.1": {"method": "paper", "q": 0.1},
        "adaptive, q=0.001": {"method": "paper"},
    } | (DEFAULT_METHOD if (n, n_replicates) == (512, 64) else {})
    found = {}
    for name, chosen in options.items():
        fit = xfme.fit(truth, predict=False, **chosen)
        variance = fit.random_variance if "method" in chosen else np.full(n, np.nan)
        found[name] = errors(truth, fit.population, variance, fit.fme.correlation())

    # The oracle's covariances are estimated once, about the mean that the true weights give.
    oracle = xfme.fit(truth, method="paper", correlation=truth.correlation, predict=False)
    power = np.abs(np.fft.rfft(truth.signal.values)[:, :n]) ** 2 / n
    spectra = xr.DataArray(np.log(power) + np.euler_gamma, dims=("replicate", "frequency"))
    residual = paper_coefficients(spectra) - paper_coefficients(oracle.population)
    variance, nearest = covariances(residual.T, oracle.noise_variance.values, delta=0.01)
    found["oracle"] = errors(truth, oracle.population, variance, nearest.structure.matrix)
    return found


def cells(runs: list[dict[str, list[float]]], row: str) -> list[str]:
    values = np.array([run[row] for run in runs])
    pairs = zip(values.mean(axis=0), values.std(axis=0) / np.sqrt(len(runs)), strict=True)
    return [f"{mean:.2f} ({error:.2f})" for mean, error in pairs]


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    table = []
    comparison = []
    for case, line in zip(CASES, PUBLISHED.strip().splitlines(), strict=True):
        runs = in_processes(one_run, [(*case, seed) for seed in range(count)])
        for row, published in zip(ROWS, line.split("|"), strict=True):
            mean, variance, details, correlation = cells(runs, row)
            theirs = published.split()
            rest = (
                [variance, details, theirs[1], correlation, theirs[2]] if theirs[1:] else [""] * 5
            )
            table.append((*case, row, mean, theirs[0], *rest))
        if "default" in runs[0]:
            reference = np.mean([run["adaptive, q=0.001"][0] for run in runs])
            for row in ("adaptive, q=0.001", *DEFAULT_METHOD, "oracle"):
                ratio = np.mean([run[row][0] for run in runs]) / reference
                comparison.append(
                    (case[0], row, cells(runs, row)[0], f"{ratio:.2f}", cells(runs, row)[3])
                )
    header = (
        "",
        "T",
        "S",
        "",
        "mean",
        "paper",
        "variances",
        "less level",
        "paper",
        "correlation",
        "paper",
    )
    print_table(f"{count} runs", header, table)
    print_table(
        "T=512, S=64", ("", "", "mean", "over the paper's method", "correlation"), comparison
    )
