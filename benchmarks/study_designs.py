"""Level, coverage and power of pooled fits in small, uneven and paired designs."""

from collections.abc import Iterator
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


def of_subjects(own: Shape, rng: np.random.Generator, **labels: np.ndarray) -> xr.Dataset:
    """Fit subjects whose spectra differ by `own` (run, subject, 1), and label them."""
    shape = USUAL.plus(own).plus(TRIAL_SPREAD.draw(rng, (*np.shape(own.level)[:2], N_TRIALS)))
    fit = trials(shape, rng, "run", "subject").fme.fit(n_tapers=3, predict=False)
    return fit.assign_coords({k: (("run", "subject")[-v.ndim :], v) for k, v in labels.items()})


def false_findings(study: xr.Dataset, term: str) -> list[str]:
    """How often the test, the band and the mean over all frequencies show an effect."""
    band = study.fme.band(term)
    found = [
        study.fme.test(term).p_value <= 0.05,
        ((band.lower > 0) | (band.upper < 0)).any("frequency"),
        study.fme.band_power({"all": (1, 60)}, term).p_value <= 0.05,
    ]
    return [f"{rate.mean():.1%}" for rate in found]


def related_subjects(n_runs: int) -> Iterator[list[str]]:
    """Studies without an effect, whose subjects share a family or a site."""
    rng = np.random.default_rng(0)
    family = np.arange(24) // 2
    shared, single = (SUBJECT_SPREAD.draw(rng, (n_runs, n, 1)) for n in (12, 24))
    own = Shape(*(0.8 * a[:, family] + 0.6 * b for a, b in zip(shared, single, strict=True)))
    fit = of_subjects(own, rng, family=family, x=family % 2)
    for groups in (None, "family"):
        study = fit.fme.pool("subject", formula="x", groups=groups)
        yield [f"12 pairs of twins, groups={groups}", *false_findings(study, "x")]

    site, place = np.divmod(np.arange(32), 8)
    shared, single = (SUBJECT_SPREAD.draw(rng, (n_runs, n, 1)) for n in (4, 32))
    own = Shape(*(0.6 * a[:, site] + 0.8 * b for a, b in zip(shared, single, strict=True)))
    fit = of_subjects(own, rng, site=site, x=1 * (place < np.array([1, 2, 6, 7])[site]))
    for formula in ("x", "x + C(site)"):
        study = fit.fme.pool("subject", formula=formula)
        yield [f"32 subjects at 4 sites, {formula}", *false_findings(study, "x")]


def spread_with_a_covariate(n_runs: int) -> list[str]:
    """Subjects differ in level and slope in proportion to a log-normal covariate."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.8, (n_runs, 20))
    own = SUBJECT_SPREAD._replace(height=0, center=0).draw(rng, (*x.shape, 1))
    fit = of_subjects(Shape(*(part * x[..., None] / 2 for part in own)), rng, x=x)
    study = fit.fme.pool("subject", formula="x")
    return ["20 subjects, spread in proportion to x", *false_findings(study, "x")]


def rough_spread_with_a_covariate(n_runs: int) -> list[str]:
    """The same, but the curves differ independently at each point, and have little noise."""
    rng = np.random.default_rng(0)
    x = stats.lognorm.ppf((np.arange(20) + 0.5) / 20, 0.8)
    own = x[:, None, None] * rng.normal(size=(n_runs, 20, 1, 32))
    curves = xr.DataArray(
        own + 0.1 * rng.normal(size=(n_runs, 20, 4, 32)),
        {"frequency": 2.0 * np.arange(1, 33), "x": ("subject", x)},
        ("run", "subject", "replicate", "frequency"),
    )
    fit = curves.fme.fit(curve="frequency", correlation="independent", predict=False)
    study = fit.fme.pool("subject", formula="x")
    return ["the same, independently at 32 points", *false_findings(study, "x")]


def skewed_response(n_runs: int) -> list[str]:
    """A condition changes each subject's level by an exponential amount, whose mean is zero."""
    rng = np.random.default_rng(0)
    condition = np.arange(2 * N_TRIALS) % 2
    response = 0.5 * (rng.exponential(size=(n_runs, 12, 1)) - 1)
    shape = USUAL.plus(SUBJECT_SPREAD.draw(rng, response.shape))
    shape = shape.plus(TRIAL_SPREAD.draw(rng, (n_runs, 12, len(condition))))
    signal = trials(shape.plus(Shape(level=response * condition)), rng, "run", "subject")
    signal = signal.assign_coords(x=("replicate", condition))
    study = signal.fme.fit(formula="x", n_tapers=3, predict=False).fme.pool("subject")
    return ["12 subjects, a skewed response", *false_findings(study, "x")]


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
    header = ["study", "`test`", "`band`", "`band_power`"]
    rows = [*related_subjects(runs), skewed_response(runs)]
    rows += [spread_with_a_covariate(runs), rough_spread_with_a_covariate(runs)]
    print_table("False findings", header, rows)
