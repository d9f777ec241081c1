"""Peaks and the aperiodic exponent, beside specparam: python benchmarks/peaks.py

The tests use these signals too.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import scipy.signal
import scipy.stats
import xarray as xr
from harness import print_table, recording, runs_from_command_line

import xfme

FS = 128
SAMPLES = 256
PEAKS = {"alpha": (7, 14)}
BOTH = PEAKS | {"beta": (14, 30)}
NAMES = ["exponent", "alpha_frequency", "alpha_height"]
RANGES = [(3, 25), (3, 35), (2, 40)]

Spectrum = Callable[..., np.ndarray]


def log_gaussian(f: np.ndarray, *truth: np.ndarray) -> np.ndarray:
    """The power under specparam's model."""
    exponent, centre, height, sd = truth
    return f**-exponent * np.exp(height * np.exp(-(((f - centre) / sd) ** 2) / 2))


def added(shape: Spectrum) -> Spectrum:
    """A power law plus a rhythm, whose shape is 1 at its centre."""

    def power(f: np.ndarray, *truth: np.ndarray) -> np.ndarray:
        exponent, centre, height, sd = truth
        return f**-exponent + np.expm1(height) * centre**-exponent * shape(f, centre, sd)

    return power


def resonance(f: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return (centre / f) ** 2 / (1 + ((f**2 - centre**2) / (2 * sd * f)) ** 2)


OSCILLATOR = added(resonance)
LORENTZIAN = added(lambda f, centre, sd: 1 / (1 + ((f - centre) / sd) ** 2))


def beside_beta(f: np.ndarray, *truth: np.ndarray) -> np.ndarray:
    """An added oscillator, and a second one at 20 Hz that stays as it is."""
    return OSCILLATOR(f, *truth) + 1.5 * 20 ** -truth[0] * resonance(f, 20, 2.5)


def signals(
    rng: np.random.Generator, truth: np.ndarray, n_trials: int, spectrum: Spectrum = log_gaussian
) -> xr.DataArray:
    """Trials of 2 s, cut from longer series, for rows of exponent, frequency, height and SD."""
    f = np.fft.rfftfreq(4 * SAMPLES, 1 / FS).clip(0.5)
    power = spectrum(f, *np.moveaxis(truth, -1, 0)[..., None, None])
    noise = np.fft.rfft(rng.standard_normal((*truth.shape[:-1], n_trials, 4 * SAMPLES)))
    values = np.fft.irfft(noise * np.sqrt(power))[..., :SAMPLES].copy()
    dims = (*("run", "subject")[: truth.ndim - 1], "replicate", "time")
    return xr.DataArray(values, dims=dims, attrs={"fs": float(FS)})


def truths(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.uniform([0.6, 8, 0.8, 0.8], [2.2, 12.5, 2.5, 1.5], (*shape, 4))


def fitted(x: xr.DataArray, fmax: float = 25, fmin: float = 3, **options: str) -> xr.Dataset:
    return xfme.fit(x, n_tapers=3, fmin=fmin, fmax=fmax, predict=False, **options)


def by_specparam(x: xr.DataArray, fs: float, fmax: float, fmin: float = 3) -> np.ndarray:
    """From Welch's spectrum of (unit, trial, time). The peak is the highest in the band."""
    from specparam import SpectralModel

    f, power = scipy.signal.periodogram(x.values, fs, "hann")
    found = []
    for spectrum in power.mean(axis=1):
        model = SpectralModel(
            peak_width_limits=(1, 8), max_n_peaks=6, min_peak_height=0.1, verbose=False
        )
        model.fit(f, spectrum, (fmin, fmax))
        peaks = np.reshape(model.get_params("periodic"), (-1, 3))
        peaks = peaks[(peaks[:, 0] >= 7) & (peaks[:, 0] <= 14)]
        centre, height, _ = peaks[peaks[:, 1].argmax()] if len(peaks) else (np.nan, 0, 0)
        found.append((model.get_params("aperiodic")[-1], centre, height * np.log(10)))
    return np.array(found)


def accuracy(rng: np.random.Generator, runs: int) -> None:
    rows = []
    for kind, scale, spectrum in (
        ("Gaussian", 1, log_gaussian),
        ("added oscillator", 1, OSCILLATOR),
        ("narrow Gaussian", 0.5, log_gaussian),
    ):
        truth = truths(rng, runs) * [1, 1, 1, scale]
        x = signals(rng, truth, 40, spectrum)
        ours = fitted(x).fme.parameterize(PEAKS).sel(measure=NAMES)
        truth = truth[:, :3]
        covered = (ours.lower.values <= truth) & (truth <= ours.upper.values)
        errors = (
            np.sqrt(np.nanmean((own - truth) ** 2, axis=0))
            for own in (ours.estimate.values, by_specparam(x, FS, 25))
        )
        widths = (ours.upper - ours.lower).median("run").values
        for name, own, peer, share, width in zip(
            NAMES, *errors, covered.mean(axis=0), widths, strict=True
        ):
            rows.append((kind, name, f"{own:.3f}", f"{peer:.3f}", f"{share:.1%}", f"{width:.2f}"))
    print_table("Errors", ("peak", "measure", "xfme", "specparam", "covers", "width"), rows)


def doubled(truth: np.ndarray) -> np.ndarray:
    """The same truth with twice the power in its added rhythm."""
    twice = truth.copy()
    twice[..., 2] = np.log1p(2 * np.expm1(truth[..., 2]))
    return twice


def two_conditions(
    rng: np.random.Generator, first: np.ndarray, second: np.ndarray, spectrum: Spectrum
) -> xr.DataArray:
    x = xr.concat([signals(rng, own, 20, spectrum) for own in (first, second)], "replicate")
    return x.assign_coords(k=("replicate", np.arange(40) >= 20))


def exponent_changes(x: xr.DataArray, peaks: dict, low: float, high: float) -> np.ndarray:
    """The p-value of each run's study."""
    study = fitted(x, high, low, formula="k", correlation="independent").fme.pool("subject")
    return study.fme.parameterize(peaks, "k").p_value.sel(measure="exponent").values


def exponent_changes_by_specparam(x: xr.DataArray, low: float, high: float) -> np.ndarray:
    each = by_specparam(xr.DataArray(x.values.reshape(-1, 20, SAMPLES)), FS, high, low)
    exponents = each[:, 0].reshape(*x.shape[:2], 2)
    return scipy.stats.ttest_rel(exponents[..., 0], exponents[..., 1], axis=1).pvalue


def growing_rhythm(rng: np.random.Generator, runs: int) -> None:
    """How often the exponent changes. specparam is slow, and gets a quarter of the studies."""
    rows = []
    for name, spectrum, peaks, change in (
        ("an oscillator doubles", OSCILLATOR, PEAKS, doubled),
        ("the same, beside a beta peak", beside_beta, BOTH, doubled),
        ("a Lorentzian doubles", LORENTZIAN, PEAKS, doubled),
        ("exponent higher by 0.05", OSCILLATOR, PEAKS, lambda own: own + np.array([0.05, 0, 0, 0])),
    ):
        ours, theirs = [], []
        for start in range(0, runs, 50):
            truth = truths(rng, min(50, runs - start), 16)
            x = two_conditions(rng, truth, change(truth), spectrum)
            ours.append([exponent_changes(x, peaks, *ends) for ends in RANGES])
            if start < runs / 4:
                theirs.append(exponent_changes_by_specparam(x, *RANGES[1]))
        shares = [*np.mean(np.hstack(ours) <= 0.05, axis=1), np.mean(np.hstack(theirs) <= 0.05)]
        rows.append((name, *(f"{share:.1%}" for share in shares)))
    header = ("", *(f"{low} to {high} Hz" for low, high in RANGES), "specparam, 3 to 35 Hz")
    print_table(f"The exponent changes in {runs} studies of 16", header, rows)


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
    growing_rhythm(np.random.default_rng(0), count)
    real()
