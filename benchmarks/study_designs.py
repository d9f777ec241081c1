"""Level, coverage and power of pooled fits in small, uneven and paired designs."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from harness import mean_width, print_table, runs_from_command_line
from scipy import stats
from signals import FREQUENCY, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, trials

import xfme

N_TRIALS = 10
SESSION_SPREAD = Shape(0.2, 0.05, 0.2, 0.1)
BUMP = xr.DataArray(np.exp(-0.5 * ((FREQUENCY - 10) / 1.5) ** 2), {"frequency": FREQUENCY})


class DesignMatrix(NamedTuple):
    """Sessions, each with its subject, its value of the tested column, and its spread."""

    name: str
    subject: np.ndarray
    x: np.ndarray
    spread: np.ndarray
    height: float  # of the effect for the last column of the table


def two_groups(n_controls: int, n_patients: int, height: float) -> DesignMatrix:
    patient = np.repeat([0, 1], [n_controls, n_patients])
    name = f"{n_controls} controls, {n_patients} patients"
    return DesignMatrix(name, np.arange(len(patient)), patient, 1 + 0.6 * patient, height)


def covariate(n: int, height: float) -> DesignMatrix:
    x = stats.expon.ppf((np.arange(n) + 0.5) / n)
    return DesignMatrix(f"{n} subjects, a skewed covariate", np.arange(n), x, 1 + 0.3 * x, height)


def paired(n: int, height: float) -> DesignMatrix:
    subject, task = np.divmod(np.arange(2 * n - 1), 2)
    name = f"{n} subjects x 2 files, one missing"
    return DesignMatrix(name, subject, task, np.ones(len(task)), height)


DESIGNS = [
    *(two_groups(n, n, height) for n, height in ((3, 4), (4, 3), (6, 2))),
    *(two_groups(20, n, height) for n, height in ((3, 4), (5, 2))),
    *(covariate(n, height) for n, height in ((6, 4), (12, 2), (30, 0.7))),
    *(paired(n, height) for n, height in ((4, 1.5), (8, 0.6), (12, 0.4))),
]


def pooled(design: DesignMatrix, spectra: xr.DataArray) -> xr.Dataset:
    fit = spectra.fme.fit(predict=False)
    labels = {"subject": ("session", design.subject), "x": ("session", design.x)}
    return xfme.pool(fit.assign_coords(labels), "session", formula="x", groups="subject")


def row(design: DesignMatrix, n_runs: int) -> list[str]:
    rng = np.random.default_rng(list(design.name.encode()))
    n = len(design.x)
    own = SUBJECT_SPREAD.draw(rng, (n_runs, n, 1))
    shape = USUAL.plus(Shape(*(part[:, design.subject] * design.spread[:, None] for part in own)))
    shape = shape.plus(SESSION_SPREAD.draw(rng, (n_runs, n, 1)))
    shape = shape.plus(TRIAL_SPREAD.draw(rng, (n_runs, n, N_TRIALS)))
    spectra = trials(shape, rng, "run", "session").fme.periodogram(taper="dpss", n_tapers=3)
    # The log-spectrum is not linear in a peak's frequency, so a wider spread moves its mean.
    spectra = (spectra - spectra.mean(["run", "replicate"])).assign_attrs(spectra.attrs)
    null = pooled(design, spectra)
    p_value = null.fme.test("x").p_value
    band = null.fme.band("x")
    power = null.fme.band_power({"all": (1, 60)}, term="x")
    effect = design.height * BUMP * xr.DataArray(design.x, dims="session")
    found = pooled(design, (spectra + effect).assign_attrs(spectra.attrs)).fme.test("x").p_value
    band_holds = ((band.lower < 0) & (band.upper > 0)).all("frequency")
    power_holds = (power.lower < 0) & (power.upper > 0)
    return [
        design.name,
        f"{(p_value <= 0.05).mean():.1%}",
        f"{band_holds.mean():.1%} ({mean_width(band):.2f})",
        f"{power_holds.mean():.1%} ({mean_width(power):.2f})",
        f"{(found <= 0.05).mean():.1%}",
        f"{design.height:g}",
    ]


if __name__ == "__main__":
    runs = runs_from_command_line(__doc__, 400)
    header = [
        "design",
        "false positives",
        "band covers (width)",
        "`band_power` covers (width)",
        "power",
        "at height",
    ]
    print_table("Awkward designs", header, [])
    for one in DESIGNS:
        print("| " + " | ".join(row(one, runs)) + " |", flush=True)
