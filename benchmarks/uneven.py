"""Studies whose subjects differ in their numbers of trials, and factors of three levels.

The tests use these designs too.
"""

import numpy as np
import xarray as xr
from coherence import two_channels
from harness import print_table, runs_from_command_line
from permutations import repeated_measures_p
from signals import FREQUENCY, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, trials

import xfme

BATCH = 25  # studies that are fitted together
THETA = xr.DataArray(1.0 * (abs(FREQUENCY - 6) <= 2), {"frequency": FREQUENCY})


def subjects(
    rng: np.random.Generator,
    size: tuple[int, int, int],
    effect: Shape,
    spread: Shape = SUBJECT_SPREAD,
) -> xr.DataArray:
    """Log-periodograms (run, subject, replicate, frequency) with three tapers, up to 45 Hz."""
    shape = USUAL.plus(spread.draw(rng, (*size[:2], 1))).plus(TRIAL_SPREAD.draw(rng, size))
    return trials(shape.plus(effect), rng, "run", "subject").fme.periodogram(n_tapers=3, fmax=45)


def errors(rng: np.random.Generator, runs: int) -> xr.Dataset:
    """Twenty patients err in 40% of 60 trials and twenty controls in 10%. Errors raise theta."""
    patient = np.arange(40) < 20
    error = rng.random((runs, 40, 60)) < np.where(patient, 0.4, 0.1)[:, None]
    x = subjects(rng, error.shape, Shape(), Shape(0.2, 0.05, 0.2, 0.2))
    x = x.assign_coords(error=(x.dims[:3], error), group=("subject", patient))
    fit = (x + 0.8 * x.error * THETA).assign_attrs(x.attrs).fme.fit(formula="error", predict=False)
    return fit.fme.pool("subject", formula="group")


def coherent(
    rng: np.random.Generator, n_trials: np.ndarray, squared: np.ndarray, runs: int
) -> xr.DataArray:
    """Two channels with this squared coherence (subject, replicate), padded with NaN."""
    modulus = np.tile(np.sqrt(squared), (runs, 1))[..., None]
    x = two_channels(rng, modulus).coarsen(run=len(squared)).construct(run=("run", "subject"))
    return x.where(xr.DataArray(np.arange(squared.shape[1]) < n_trials[:, None], dims=x.dims[2:4]))


def paired_coherence(rng: np.random.Generator, runs: int, both: float, change: float) -> xr.Dataset:
    """Twenty subjects have 15 trials of one condition, and 60 of the other."""
    rare = np.arange(75) % 5 == 2
    x = coherent(rng, np.full(20, 75), np.tile(both + change * rare, (20, 1)), runs)
    fit = x.assign_coords(group=("replicate", rare)).fme.fit(
        pairs="all", formula="group", fmax=45, predict=False
    )
    return fit.fme.pool("subject")


def coherence_of_groups(
    rng: np.random.Generator, runs: int, both: float, change: float
) -> xr.Dataset:
    """Fifteen subjects have 48 trials, and fifteen have 12."""
    few = np.arange(30) < 15
    x = coherent(rng, np.where(few, 12, 48), np.outer(both + change * few, np.ones(48)), runs)
    fit = x.assign_coords(group=("subject", few)).fme.fit(pairs="all", fmax=45, predict=False)
    return fit.fme.pool("subject", formula="group")


def found(study: xr.Dataset) -> list[float]:
    """How often the test and the band find an effect of `group`."""
    band = study.fme.band("group")
    apart = ((band.lower > 0) | (band.upper < 0)).any("frequency")
    return [float((study.fme.test("group").p_value <= 0.05).mean()), float(apart.mean())]


def three_levels(rng: np.random.Generator, runs: int, heights: list[float]) -> list[float]:
    """Twelve subjects have 20 trials of each level. The peer is MNE's cluster test of F."""
    level = np.arange(60) % 3
    own = Shape(0.05, 0.02, 0.1).draw(rng, (runs, 12, 3))
    effect = Shape(*(part[..., level] for part in own)).plus(Shape(height=np.array(heights)[level]))
    x = subjects(rng, (runs, 12, 60), effect).assign_coords(k=("replicate", level))
    p_values = [
        xfme.test(x.fme.fit(formula=formula, predict=False).fme.pool("subject"), "k").p_value
        for formula in ("C(k)", "C(k, levels=[1, 0, 2])")
    ]
    means = x.groupby("k").mean().transpose("run", "subject", "k", ...).values
    return [
        float(np.mean(np.less_equal(p, 0.05)))
        for p in (*p_values, [*map(repeated_measures_p, means)])
    ]


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    rng = np.random.default_rng(0)

    def rates(function: object) -> list[str]:
        each = [function() for _ in range(max(count // BATCH, 1))]
        return [f"{100 * rate:.1f}" for rate in np.mean(each, axis=0)]

    cases = {
        "patients make more errors": lambda: found(errors(rng, BATCH)),
        "coherence 0, 15 against 60 trials": lambda: found(paired_coherence(rng, BATCH, 0, 0)),
        "coherence 0, groups": lambda: found(coherence_of_groups(rng, BATCH, 0, 0)),
        "coherence 0.3, 15 against 60": lambda: found(paired_coherence(rng, BATCH, 0.3, 0)),
        "coherence 0.3, groups": lambda: found(coherence_of_groups(rng, BATCH, 0.3, 0)),
        "0.3 to 0.315, 15 against 60": lambda: found(paired_coherence(rng, BATCH, 0.3, 0.015)),
        "0.3 to 0.32, groups": lambda: found(coherence_of_groups(rng, BATCH, 0.3, 0.02)),
    }
    rows = ((name, *rates(case)) for name, case in cases.items())
    print_table(f"Uneven numbers of trials, % of {count} runs", ("", "test", "band"), rows)
    rows = (
        (heights, *rates(lambda heights=heights: three_levels(rng, BATCH, heights)))
        for heights in ([0, 0, 0], [0, -0.15, 0.15], [0, 0, 0.3])
    )
    print_table("Three levels", ("peak heights", "test", "reordered", "cluster test"), rows)
