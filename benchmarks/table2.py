"""Table 2 of the paper, ours beside the published: python benchmarks/table2.py [--runs N]"""

from itertools import product
from typing import Any
from unittest import mock

import numpy as np
from harness import in_processes, print_table, runs_from_command_line
from scipy.stats import norm

import xfme
from xfme._kernels.paper.regions import Split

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


def one_run(scenario: Any, n: int, n_replicates: int, seed: int) -> dict[str, list[list[float]]]:
    """For each kind of region and each level: the distance to the truth, and the radius."""
    truth = xfme.simulate(scenario, n_replicates=n_replicates, n_samples=2 * n, seed=seed)
    fit = xfme.fit(truth, method="paper", predict=False)
    known = {"random_variance": truth.random_variance, "correlation": truth.correlation}

    def measure(**options: Any) -> list[list[float]]:
        regions = [
            xfme.confidence_region(truth, fit, level=level, seed=seed, **options)
            for level in LEVELS
        ]
        return [
            [float(np.sqrt(((r.center - truth.population) ** 2).mean())), float(r.radius)]
            for r in regions
        ]

    true = (truth.population - np.log(2)).fme.dwt(wavelet="db6", boundary="periodic").values

    def unbounded_radius(split: Split, level: float) -> float:
        """The paper's own formula, which only a simulation can evaluate."""
        tau = np.sqrt(split.base + split.weights @ (true - split.center) ** 2)
        return float(np.sqrt(max(split.measured + norm.ppf(level) * tau, 0)))

    found = {
        "split, known": measure(**known),
        "split, estimated": measure(),
        "bootstrap, known": measure(kind="bootstrap", **known),
    }
    with mock.patch.object(Split, "radius", unbounded_radius):
        return found | {"split, known, true tau": measure(**known)}


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=200)
    table = []
    for number, case in enumerate(CASES):
        runs = in_processes(one_run, [(*case, seed) for seed in range(count)])
        for row in sorted(PUBLISHED, reverse=True):
            distance, radius = np.array([run[row] for run in runs]).T
            cells = []
            for level, published in enumerate(PUBLISHED[row].split()[number].split("/")):
                covered = np.mean(distance[level] <= radius[level])
                error = np.sqrt(covered * (1 - covered) / count)
                cells += [
                    f"{100 * covered:.1f} ({100 * error:.1f})",
                    published,
                    f"{radius[level].mean():.2f}",
                ]
            table.append((*case, row, *cells, f"{distance[0].mean():.2f}"))
    header = ("", "T", "S", "", "95%", "paper", "radius", "90%", "paper", "radius", "true distance")
    print_table(f"{count} runs", header, table)
