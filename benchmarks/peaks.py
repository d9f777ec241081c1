"""Peaks and the aperiodic exponent, beside specparam: python benchmarks/peaks.py

The tests use these signals too.
"""

import time
import warnings

import numpy as np
import scipy.signal
import xarray as xr
from harness import print_table, recording, runs_from_command_line

import xfme

FS = 128
SAMPLES = 256
PEAKS = {"alpha": (7, 14)}
BOTH = PEAKS | {"beta": (14, 30)}
NAMES = ["exponent", "alpha_frequency", "alpha_height"]


def signals(
    rng: np.random.Generator, truth: np.ndarray, n_trials: int, is_added: bool = False
) -> xr.DataArray:
    """Trials of 2 s, cut from longer series, for rows of exponent, frequency, height and SD.

    An added peak is a damped oscillator of that height at its centre, and not a Gaussian in logs.
    """
    f = np.fft.rfftfreq(4 * SAMPLES, 1 / FS).clip(0.5)
    exponent, centre, height, sd = np.moveaxis(truth, -1, 0)[..., None, None]
    power = f**-exponent * np.exp(height * np.exp(-(((f - centre) / sd) ** 2) / 2))
    if is_added:
        resonance = 1 / (1 + ((f**2 - centre**2) / (2 * sd * f)) ** 2) * (centre / f) ** 2
        power = f**-exponent + np.expm1(height) * centre**-exponent * resonance
    noise = np.fft.rfft(rng.standard_normal((*truth.shape[:-1], n_trials, 4 * SAMPLES)))
    values = np.fft.irfft(noise * np.sqrt(power))[..., :SAMPLES]
    dims = (*("run", "subject")[: truth.ndim - 1], "replicate", "time")
    return xr.DataArray(values, dims=dims, attrs={"fs": float(FS)})


def truths(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.uniform([0.6, 8, 0.8, 0.8], [2.2, 12.5, 2.5, 1.5], (*shape, 4))


def fitted(x: xr.DataArray, fmax: float = 25, **options: str) -> xr.Dataset:
    return xfme.fit(x, n_tapers=3, fmin=3, fmax=fmax, predict=False, **options)


def by_specparam(x: xr.DataArray, fs: float, fmax: float) -> np.ndarray:
    """From Welch's spectrum of (unit, trial, time). The peak is the highest in the band."""
    from specparam import SpectralModel

    f, power = scipy.signal.periodogram(x.values, fs, "hann")
    found = []
    for spectrum in power.mean(axis=1):
        model = SpectralModel(
            peak_width_limits=(1, 8), max_n_peaks=6, min_peak_height=0.1, verbose=False
        )
        model.fit(f, spectrum, (3, fmax))
        peaks = np.reshape(model.get_params("periodic"), (-1, 3))
        peaks = peaks[(peaks[:, 0] >= 7) & (peaks[:, 0] <= 14)]
        centre, height, _ = peaks[peaks[:, 1].argmax()] if len(peaks) else (np.nan, 0, 0)
        found.append((model.get_params("aperiodic")[-1], centre, height * np.log(10)))
    return np.array(found)


def accuracy(rng: np.random.Generator, runs: int) -> None:
    rows = []
    for kind, scale in (("Gaussian", 1), ("added oscillator", 1), ("narrow Gaussian", 0.5)):
        truth = truths(rng, runs) * [1, 1, 1, scale]
        x = signals(rng, truth, 40, kind == "added oscillator")
        ours = fitted(x).fme.parameterize(PEAKS).sel(measure=NAMES)
        truth = truth[:, :3]
        covered = (ours.lower.values <= truth) & (truth <= ours.upper.values)
        errors = (
            np.sqrt(np.nanmean((own - truth) ** 2, axis=0))
            for own in (ours.estimate.values, by_specparam(x, FS, 25))
        )
        for name, own, peer, share in zip(NAMES, *errors, covered.mean(axis=0), strict=True):
            rows.append((kind, name, f"{own:.3f}", f"{peer:.3f}", f"{share:.1%}"))
    print_table("Errors", ("peak", "measure", "xfme", "specparam", "interval covers"), rows)


def false_findings(rng: np.random.Generator, runs: int) -> None:
    def found(truth: np.ndarray, change: list[float], few: int = 20) -> list[str]:
        change = np.multiply(change, (np.arange(16) < 8)[:, None] if few < 20 else 1)
        x = xr.concat([signals(rng, own, 20) for own in (truth, truth + change)], "replicate")
        if few < 20:
            x = x.assign_coords(k=("subject", np.arange(16) < 8))
            x = x.where(~x.k | (xr.DataArray(np.arange(40), dims="replicate") < few))
            study = fitted(x.assign_attrs(fs=FS)).fme.pool("subject", formula="k")
        else:
            x = x.assign_coords(k=("replicate", np.arange(40) >= 20))
            study = fitted(x, formula="k", correlation="independent").fme.pool("subject")
        p_value = study.fme.parameterize(PEAKS, "k").p_value.sel(measure=NAMES)
        return [f"{share:.1%}" for share in (p_value <= 0.05).mean("run").values]

    rows = [
        ("exponent higher by 0.3", *found(truths(rng, runs, 16), [0.3, 0, 0, 0])),
        ("peak higher by 0.5", *found(truths(rng, runs, 16), [0, 0, 0.5, 0])),
        ("groups with 10 and 40 trials", *found(truths(rng, runs, 16), [0, 0, 0, 0], few=10)),
    ]
    print_table(f"Changes found in {runs} studies of 16", ("true change", *NAMES), rows)
    flat = fitted(signals(rng, truths(rng, 2 * runs) * [1, 1, 0, 1], 40)).fme.parameterize(PEAKS)
    named = flat.estimate.sel(measure="alpha_frequency").notnull().mean().item()
    high = (flat.lower.sel(measure="alpha_height") > 0).mean().item()
    print(f"\nWithout a peak, {named:.1%} have a frequency, and {high:.1%} a height above zero.")


def between_halves(x: xr.DataArray) -> list[list[str]]:
    halves = x.isel(trial=slice(15)), x.isel(trial=slice(15, None))
    ours = [
        fitted(own, 35).fme.parameterize(BOTH).estimate.sel(measure=NAMES).values.reshape(-1, 3)
        for own in halves
    ]
    theirs = [
        by_specparam(xr.DataArray(own.values.reshape(-1, 15, 250)), 125, 35) for own in halves
    ]
    return [
        [name, *(f"{xr.corr(*(xr.DataArray(h[:, k]) for h in own)):.2f}" for k in range(3))]
        for name, own in (("xfme", ours), ("specparam", theirs))
    ]


def real() -> None:
    x = recording("eeg_arithmetic")
    five = x.sel(channel=["Fz", "Cz", "Pz", "O1", "O2"]).groupby("condition")
    rows = [[name, *row] for name, part in five for row in between_halves(part)]
    print_table("Correlation between halves", ("", "", *NAMES), rows)
    study = fitted(x, 35, formula="condition").fme.pool("subject")
    start = time.process_time()
    study.fme.parameterize(BOTH, "condition")
    seconds = time.process_time() - start
    start = time.process_time()
    by_specparam(xr.DataArray(x.values.reshape(-1, 30, 250)), 125, 35)
    print(f"\nAll of the study: {seconds:.1f} s, and specparam {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    warnings.simplefilter("ignore")
    accuracy(np.random.default_rng(0), count)
    false_findings(np.random.default_rng(0), count)
    real()
