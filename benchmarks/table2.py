"""Table 2 of the paper, ours beside the published: python benchmarks/table2.py [--runs N]"""

from itertools import product
from typing import Any
from unittest import mock

import numpy as np
from harness import in_processes, print_table, runs_from_command_line
from scipy.stats import norm

import xfme
from xfme._paper import confidence_region as region
from xfme._paper.kernels.paper_method import Sampling, Split, split

CASES = list(product(("block", "contour"), (512, 1024), (64, 128)))
LEVELS = (0.95, 0.9)
# Chau and von Sachs (2016): coverage in percent at the two levels, in the order of CASES.
PUBLISHED = {
    "split, known": "95.1/88.7 93.5/86.0 95.6/88.5 93.7/87.2 "
    "99.5/96.9 96.4/90.3 99.6/97.2 96.7/91.1",
    "split, estimated": "96.7/86.1 96.5/84.4 98.3/89.8 98.2/89.7 "
    "97.2/86.4 97.2/85.6 98.4/90.5 98.5/90.1",
    "bootstrap, known": "99.1/98.2 99.8/99.2 96.7/92.7 97.5/95.1 "
    "97.3/94.4 99.5/99.0 95.5/89.6 96.2/93.5",
}
PUBLISHED["split, known, true tau"] = PUBLISHED["split, known"]
PUBLISHED["split, known, biased"] = PUBLISHED["split, known"]
PUBLISHED["split, known, equal weights"] = PUBLISHED["split, known"]
PUBLISHED["split, estimated, equal weights"] = PUBLISHED["split, estimated"]
SQUARED_BIAS = 0.04  # by which the published oracle's error exceeds ours in Table 1, for S >= 64
BOOTSTRAP_RUNS = 200  # at most, since they take far longer


def one_run(scenario: Any, n: int, n_replicates: int, seed: int) -> dict[str, list[list[float]]]:
    """For each kind of region and each level: the distance to the truth, and the radius."""
    truth = xfme.simulate(scenario, n_replicates=n_replicates, n_samples=2 * n, seed=seed)
    fit = xfme.fit(truth, method="paper", predict=False)
    known = {"random_variance": truth.random_variance, "correlation": truth.correlation}

    true = (truth.population - np.log(2)).fme.dwt(wavelet="db6", boundary="periodic").values

    def halves(**options: Any) -> Split:
        """The split behind a region, which gives its radius at any level."""
        made = []

        def spy(*arguments: Any) -> Split:
            made.append(split(*arguments))
            return made[-1]

        with mock.patch.object(region, "split", spy):
            xfme.confidence_region(truth, fit, seed=seed, **options)
        return made[0]

    def measure(one: Split, radius: Any = Split.radius, bias: float = 0) -> list[list[float]]:
        distance = np.sqrt(np.sum((one.center - true) ** 2) + n * bias)
        return [[distance / np.sqrt(n), radius(one, level) / np.sqrt(n)] for level in LEVELS]

    def unbounded_radius(one: Split, level: float) -> float:
        """The paper's own formula, which only a simulation can evaluate."""
        tau = np.sqrt(one.base + one.weights @ (true - one.center) ** 2)
        return float(np.sqrt(max(one.measured + norm.ppf(level) * tau, 0)))

    with_truth = halves(**known)
    found = {
        "split, known": measure(with_truth),
        "split, known, true tau": measure(with_truth, unbounded_radius),
        "split, known, biased": measure(with_truth, bias=SQUARED_BIAS),
        "split, estimated": measure(halves()),
    }
    with mock.patch.object(Sampling, "gls_weights", np.full((n, n_replicates), 1 / n_replicates)):
        found["split, known, equal weights"] = measure(halves(**known))
        found["split, estimated, equal weights"] = measure(halves())
    for level in LEVELS if seed < BOOTSTRAP_RUNS else ():
        ball = xfme.confidence_region(truth, fit, level=level, kind="bootstrap", seed=seed, **known)
        distance = float(np.sqrt(((ball.center - truth.population) ** 2).mean()))
        found.setdefault("bootstrap, known", []).append([distance, float(ball.radius)])
    return found


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=500)
    table = []
    for number, case in enumerate(CASES):
        runs = in_processes(one_run, [(*case, seed) for seed in range(count)])
        for row in sorted(PUBLISHED, reverse=True):
            distance, radius = np.array([run[row] for run in runs if row in run]).T
            cells = []
            for level, published in enumerate(PUBLISHED[row].split()[number].split("/")):
                covered = np.mean(distance[level] <= radius[level])
                error = np.sqrt(covered * (1 - covered) / distance.shape[1])
                cells += [
                    f"{100 * covered:.1f} ({100 * error:.1f})",
                    published,
                    f"{radius[level].mean():.2f}",
                ]
            table.append((*case, row, *cells, f"{distance[0].mean():.2f}"))
    header = ("", "T", "S", "", "95%", "paper", "radius", "90%", "paper", "radius", "true distance")
    print_table(f"{count} runs", header, table)
