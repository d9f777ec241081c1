"""Bias, coverage and level of coherence: python benchmarks/coherence.py

The last lines read eeg_arithmetic.nc from the folder XFME_DATA, and need mne-connectivity.
"""

import numpy as np
import xarray as xr
from harness import best_times, print_table, recording, runs_from_command_line
from scipy import special
from signals import ALPHA, FREQUENCY, FS, N_SAMPLES, TRIAL_SPREAD, USUAL, density, drift

import xfme

LEVEL = 0.05
_FINE = np.fft.rfftfreq(2 * N_SAMPLES, 1 / FS)


def two_channels(
    rng: np.random.Generator, modulus: np.ndarray, gain: np.ndarray | float = 1
) -> xr.DataArray:
    """EEG-like trials whose coherency has this modulus (run, replicate, _FINE), at a phase of 1."""
    amplitude = gain * np.sqrt(
        density(USUAL.plus(TRIAL_SPREAD.draw(rng, modulus.shape[:2])), _FINE)
    )
    first, own = rng.standard_normal((2, *amplitude.shape, 2), np.float32).view("complex64")[..., 0]
    second = modulus * np.exp(1j) * first + np.sqrt(1 - modulus**2) * own
    values = np.fft.irfft(amplitude * np.array([first, second]))[..., :N_SAMPLES].astype("float32")
    return xr.DataArray(
        values, {"time": np.arange(N_SAMPLES) / FS}, ("channel", "run", "replicate", "time")
    )


def accuracy(x: xr.DataArray, truth: np.ndarray | float) -> list[str]:
    """The mean bias, and the coverage and mean width of the band, from 3 to 60 Hz."""
    result = x.fme.fit(pairs="all", predict=False).sel(frequency=slice(3, 60)).fme.coherence()
    truth = np.interp(result.frequency, FREQUENCY, truth + 0 * FREQUENCY)
    holds = ((result.lower <= truth) & (truth <= result.upper)).all("frequency")
    bias = (result.estimate - truth).mean()
    width = (result.upper - result.lower).mean()
    return [f"{float(bias):+.4f}", f"{100 * float(holds.mean()):.1f}", f"{float(width):.2f}"]


def coverage(runs: int) -> None:
    rng = np.random.default_rng(1)
    rows = []
    for n in (10, 200):
        for squared in (0, 0.1, 0.5, 0.8):
            x = two_channels(rng, np.full((runs, n, 1), np.sqrt(squared)))
            rows.append((f"{squared} everywhere", n, *accuracy(x, squared)))
    peak = np.sqrt(0.8) * np.exp(-0.25 * ((_FINE - 25) / 4) ** 2)
    x = two_channels(rng, np.broadcast_to(peak, (runs, 60, len(peak))))
    # The tapers smooth the peak, so the truth is the mean of very many trials.
    many = two_channels(rng, np.broadcast_to(peak, (200, 200, len(peak))))
    truth = abs(xfme.coherency(many).mean(["run", "replicate"]).values[0]) ** 2
    rows.append(("a peak of 0.8 at 25 Hz", 60, *accuracy(x, truth)))
    drifting = 0.3 + 0.6 * special.ndtr(drift(rng, (runs, 120)))[..., None]
    rows.append(("drifting about 0.36", 120, *accuracy(two_channels(rng, drifting), 0.36)))
    print_table("Squared coherence", ("truth", "trials", "bias", "% covered", "width"), rows)


def conditions(runs: int) -> None:
    rng = np.random.default_rng(2)
    rows = []
    cases = {
        "none, at 0": (0, 0, 1),
        "none, at 0.5": (0.5, 0.5, 1),
        "four times the power, at 0.5": (0.5, 0.5, 2),
        "0.5 to 0.6 from 8 to 13 Hz": (0.5, 0.5 + 0.1 * (abs(_FINE - 10.5) <= 2.5), 1),
    }
    for name, (before, after, gain) in cases.items():
        rare = rng.permuted(np.tile(np.arange(120) < 20, (runs, 1)), axis=1)
        marked = rare[..., None]
        x = two_channels(rng, np.sqrt(np.where(marked, after, before)), np.where(marked, gain, 1))
        x = x.assign_coords(rare=(("run", "replicate"), rare))
        fit = x.fme.fit(pairs="all", formula="rare", predict=False)
        change = fit.fme.coherence("rare")
        found = [
            fit.fme.test("rare").p_value < LEVEL,
            ((change.lower > 0) | (change.upper < 0)).any("frequency"),
        ]
        mean = f"{float(change.estimate.mean()):+.4f}"
        rows.append((name, *(f"{100 * float(part.mean()):.1f}" for part in found), mean))
    print_table("20 trials against 100", ("difference", "test", "band", "mean change"), rows)


def arithmetic() -> None:
    from mne_connectivity import spectral_connectivity_epochs

    x = recording("eeg_arithmetic")
    first, second = np.triu_indices(x.sizes["channel"], 1)

    def theirs(part: xr.DataArray = x) -> np.ndarray:
        options = {"sfreq": 125, "mt_bandwidth": 3, "fmin": 0.5, "fmax": 62, "verbose": "error"}
        each = (
            spectral_connectivity_epochs(trials.swapaxes(0, 1), indices=(first, second), **options)
            for trials in part.values
        )
        return np.array([one.get_data() for one in each])

    study = x.fme.fit(pairs="all", formula="condition", predict=False).fme.pool("subject")
    ours = study.fme.band().estimate
    difference = (ours - np.mean(theirs() ** 2, axis=0)).sel(frequency=slice(3, 40))
    errors = [difference.mean(), *abs(difference).quantile([0.5, 0.99, 1])]
    header = ("mean", "median absolute", "99%", "most")
    print_table("Less mne-connectivity's, 3 to 40 Hz", header, [[f"{e:.3f}" for e in errors]])
    fall = study.sel(pair="F3-F4").fme.band_power(ALPHA, term="condition")
    print("F3-F4, alpha:", {name: round(values.item(), 3) for name, values in fall.items()})
    peers = {
        "xfme": lambda: x.fme.fit(pairs="all", formula="condition"),
        "mne-connectivity": theirs,
    }
    print_table("Seconds", ("", ""), ((n, f"{t:.1f}") for n, t in best_times(peers, 1).items()))


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    coverage(count)
    conditions(count)
    arithmetic()
