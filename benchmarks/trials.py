"""Artefacts, single trials and the recording's own band: python benchmarks/trials.py"""

import numpy as np
import xarray as xr
from designs import N_TRIALS, labels, shapes
from harness import print_table, runs_from_command_line
from signals import ALPHA, FREQUENCY, SUBJECT_SPREAD, Shape, density, drift, trials, with_artefacts

import xfme

LEVEL = 0.05
KINDS = ("blink", "spike", "muscle")


def percent(values: xr.DataArray | np.ndarray) -> str:
    return f"{100 * float(values.mean()):.1f}"


def marked(runs: int, kind: str, n_tapers: int) -> list[str]:
    """The shares of trials with an artefact, and of clean ones, that are outlying."""
    rng = np.random.default_rng(1)
    where = rng.random((runs, N_TRIALS)) < 0.06
    x = with_artefacts(trials(shapes(rng, runs, "none"), rng, "run"), kind, where, rng)
    outlying = x.fme.fit(n_tapers=n_tapers, predict=False).outlying.values
    return [percent(outlying[where]), f"{100 * outlying[~where].mean():.2f}"]


def uneven(seed: int, runs: int, n_subjects: int, kind: str) -> list[np.ndarray]:
    """Artefacts in 2% of one condition and 10% of the other: what is found."""
    rng = np.random.default_rng(seed)
    count = runs * n_subjects
    condition = labels(rng, count, None)
    shape = shapes(rng, count, "none").plus(SUBJECT_SPREAD.draw(rng, (count, 1)))
    where = rng.random(condition.shape) < np.where(condition, 0.1, 0.02)
    x = with_artefacts(trials(shape, rng, "unit"), kind, where, rng)
    x = xfme.periodogram(x.assign_coords(condition=(x.dims[:2], condition)), n_tapers=3)
    x = x.coarsen(unit=n_subjects).construct(unit=("run", "subject"))
    found = []
    for outliers in ("flag", "exclude"):
        fit = x.fme.fit(formula="condition", outliers=outliers, predict=False)
        fit = fit.fme.pool("subject") if n_subjects > 1 else fit.squeeze("subject")
        found.append(fit.fme.test("condition").p_value.values < LEVEL)
    return found


def single_trials(runs: int, n_tapers: int) -> list[str]:
    """How well `predicted`, and the plain spectra, follow each trial's relative alpha power."""
    rng = np.random.default_rng(2)
    shape = shapes(rng, runs, "none")
    truth = np.log(density(shape))
    spectra = xfme.periodogram(trials(shape, rng, "run"), n_tapers=n_tapers)
    fit = spectra.fme.fit()
    (low, high) = ALPHA["alpha"]

    def relative(curves: np.ndarray) -> np.ndarray:
        return curves[..., (low <= FREQUENCY) & (high >= FREQUENCY)].mean(axis=-1) - curves.mean(
            axis=-1
        )

    def correlation(curves: np.ndarray) -> float:
        pairs = zip(relative(curves), relative(truth), strict=True)
        return float(np.mean([np.corrcoef(*pair)[0, 1] for pair in pairs]))

    return [
        f"{correlation(fit.predicted.values):.2f}",
        f"{correlation(spectra.values):.2f}",
        f"{float(fit.random_sd.sel(frequency=10).mean()):.2f}",
        f"{np.mean((fit.predicted.values - truth) ** 2):.4f}",
    ]


def scopes(runs: int, nuisance: str) -> list[str]:
    """How often each band holds its own mean of true spectra, and its mean width."""
    rng = np.random.default_rng(3)
    shape = shapes(rng, runs, nuisance.removesuffix(" and level"))
    if nuisance.endswith("level"):
        shape = shape.plus(Shape(level=0.5 * drift(rng, (runs, N_TRIALS))))
    fit = trials(shape, rng, "run").fme.fit(predict=False)
    recorded = np.log(density(shape)).mean(axis=1)
    results = []
    for scope, truth in (("recording", recorded), ("process", recorded.mean(axis=0))):
        band = fit.fme.band(scope=scope)
        holds = ((band.lower <= truth) & (truth <= band.upper)).all("frequency")
        results += [percent(holds), f"{float((band.upper - band.lower).mean()):.2f}"]
    return results


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    rows = ((kind, *marked(count, kind, 3), *marked(count, kind, 1)) for kind in KINDS)
    print_table("% marked", ("artefact", "three tapers", "clean", "Hann", "clean"), rows)
    cases = [(kind, 1) for kind in KINDS] + [("muscle", 16)]
    rows = (
        (kind, n, *map(percent, np.hstack([uneven(s, count // 10, n, kind) for s in range(10)])))
        for kind, n in cases
    )
    print_table("Uneven artefacts, %", ("artefact", "subjects", "flag", "exclude"), rows)
    header = ("tapers", "predicted", "plain spectra", "random_sd at 10 Hz", "error")
    print_table("Single trials", header, ((n, *single_trials(count, n)) for n in (1, 3)))
    nuisances = ("none", "drifting peak", "drifting peak and level", "jumps")
    header = ("trials", "recording", "width", "process", "width")
    print_table("Scope", header, ((name, *scopes(count, name)) for name in nuisances))
