"""What the agreement with the paper depends on: python benchmarks/paper_readings.py [--runs N]

The last table reads the recordings in the folder XFME_DATA.
"""

from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from harness import print_table, recording, runs_from_command_line
from table1 import errors

import xfme
from xfme._model.kernels.free_correlation import Dense
from xfme._paper.kernels.paper_method import covariances, variance_components, weighted_mean

N_BINS = 512
FITS: dict[str, dict[str, Any]] = {
    "the paper's method": {"method": "paper"},
    "default": {},
    "boxcar": {"taper": "boxcar"},
    "factor": {"correlation": "factor"},
    "boxcar, factor": {"taper": "boxcar", "correlation": "factor"},
}


def block(n_replicates: int, seed: int) -> xr.Dataset:
    return xfme.simulate("block", n_replicates=n_replicates, n_samples=2 * N_BINS, seed=seed)


def rounds(runs: int) -> None:
    rows = []
    for count in (1, 5, 20):
        found = []
        for truth in (block(32, seed) for seed in range(runs)):
            fit = xfme.fit(truth, method="paper", rounds=count, predict=False)
            found.append(errors(truth, fit.population, fit.random_variance, fit.fme.correlation()))
        mean, *_, correlation = np.mean(found, axis=0)
        rows.append((count, f"{mean:.2f}", f"{correlation:.2f}"))
    print_table("Block, S = 32", ("rounds", "mean", "correlation"), rows)


def oracle_errors(scenario: Any, n_replicates: int, runs: int) -> np.ndarray:
    """The variances' error in the Gaussian sequence model, under several readings of section 3.2.

    They are rescaled with one of three values of delta or not at all, and the level is in or out.
    """
    truth = xfme.simulate(scenario, n_replicates=n_replicates, n_samples=2 * N_BINS)
    random = truth.random_variance.values
    structure = Dense.of(truth.correlation.values)
    noise = np.full(N_BINS, np.pi**2 / 6)
    rng = np.random.default_rng(0)
    found = []
    for _ in range(runs):
        effects, scatter = rng.standard_normal((2, N_BINS, n_replicates))
        y = np.sqrt(random[:, None]) * (effects * np.sqrt(structure.values)) @ structure.vectors.T
        y += np.sqrt(noise[:, None]) * scatter
        residual = y - weighted_mean(y, noise, random, structure)[:, None]
        estimates = [covariances(residual, noise, delta)[0] for delta in (0.001, 0.01, 0.1)]
        squares = (np.array([variance_components(residual, noise)[0], *estimates]) - random) ** 2
        found.append([squares.mean(axis=1), squares[:, 1:].mean(axis=1)])
    return np.asarray(np.mean(found, axis=0))


def excerpt(truth: xr.Dataset, seed: int) -> xr.DataArray:
    """The start of series that are eight times as long, and have the same spectra."""
    fine = np.fft.rfftfreq(16 * N_BINS)
    spectra = [np.interp(fine, truth.frequency, curve) for curve in truth.log_spectrum.values]
    noise = np.random.default_rng([seed, 1]).standard_normal((len(spectra), 16 * N_BINS))
    series = np.fft.irfft(np.fft.rfft(noise) * np.sqrt(np.exp(spectra) / 2))
    return truth.signal.copy(data=series[:, : 2 * N_BINS])


def defaults(runs: int) -> None:
    squares = np.zeros((len(FITS), 2))
    for seed in range(runs):
        truth = block(64, seed)
        series = (truth.signal, excerpt(truth, seed))
        for (row, options), (column, x) in product(enumerate(FITS.values()), enumerate(series)):
            error = x.fme.fit(predict=False, **options).population - truth.population
            squares[row, column] += 10 * float((error**2).mean()) / runs
    rows = ((name, *(f"{e:.2f}" for e in row)) for name, row in zip(FITS, squares, strict=True))
    print_table("Block, S = 64: the mean's error", ("fit", "periodic", "excerpts"), rows)


def factors_on_recordings() -> None:
    rows = []
    for name in ("eeg_motor", "meg_shin"):
        spectra = recording(name).fme.periodogram()
        fits = (spectra.fme.fit(predict=False, correlation=kind) for kind in ("auto", "factor"))
        shifts = (fit.population - spectra.mean(fit.attrs["replicate_dim"]) for fit in fits)
        spreads = [np.sqrt((shift**2).mean("frequency")) for shift in shifts]
        rows.append((name, *(f"{one.median():.2f} ({one.max():.2f})" for one in spreads)))
    print_table("Distance from the plain mean: median (largest)", ("", "default", "factor"), rows)


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=200)
    rounds(count)
    ratios = oracle_errors("contour", 32, 5 * count) / oracle_errors("block", 128, 5 * count)
    print(f"\nContour at S = 32 over block at S = 128: {ratios.min():.2f} to {ratios.max():.2f}")
    defaults(count)
    factors_on_recordings()
