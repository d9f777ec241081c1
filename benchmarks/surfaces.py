"""Spectra that change within a trial: python benchmarks/surfaces.py

The last tables read eeg_motor.nc from the folder XFME_DATA.
"""

import warnings

import mne
import numpy as np
import xarray as xr
from designs import N_TRIALS, labels, shapes
from harness import best_times, print_table, recording, runs_from_command_line
from permutations import peers
from signals import FS, N_SAMPLES, trials

import xfme

LEVEL = 0.05
WINDOW = 0.5
BASELINE = (0, 0.5)
TIME = np.arange(N_SAMPLES) / FS
EVENTS = {  # the envelope, the band, and the added power over the trial's own in that band
    "none": (0 * TIME, (0, 0), 0),
    "brief burst": (np.exp(-0.5 * ((TIME - 1.25) / 0.08) ** 2), (18, 26), 1.6),
    "sustained change": (1.0 * (TIME > 0.9), (15, 35), 0.25),
}


def experiment(seed: int, nuisance: str, n_blocks: int | None, event: str) -> xr.DataArray:
    """One recording, where the event adds noise of some band to the second condition."""
    rng = np.random.default_rng(seed)
    condition = labels(rng, 1, n_blocks)[0]
    shape = shapes(rng, 1, nuisance)
    x, other = (trials(shape, rng, "run")[0] for _ in range(2))
    envelope, (low, high), power = EVENTS[event]
    frequency = np.fft.rfftfreq(N_SAMPLES, 1 / FS)
    added = np.fft.irfft(np.fft.rfft(other.values) * (frequency > low) * (frequency < high))
    x = x + np.sqrt(power) * envelope * added * condition[:, None]
    return x.assign_coords(condition=("replicate", condition))


def by_clusters(surfaces: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """Each run's p-value by MNE's test, of its trials against zero or of two conditions."""
    chain = np.eye(surfaces.shape[-1], k=1) + np.eye(surfaces.shape[-1], k=-1)
    labels = [None] * len(surfaces) if second is None else second
    runs = enumerate(zip(surfaces, labels, strict=True))
    return np.array([peers(values, own, chain, check=n < 2)[0] for n, (values, own) in runs])


def verdicts(count: int, nuisance: str, n_blocks: int | None, event: str) -> list[str]:
    """Between the conditions, and within the second against its baseline."""
    x = xr.concat(
        [experiment(s, nuisance, n_blocks, event) for s in range(count)], "run", coords="all"
    )
    surfaces = xfme.spectrogram(x, window=WINDOW)
    second = x.condition.values == 1
    fit = surfaces.fme.fit(formula="condition", predict=False)
    alone = surfaces[:, : N_TRIALS // 2].copy(
        data=surfaces.values[second].reshape(count, -1, *surfaces.shape[2:])
    )
    alone = alone.drop_vars("condition")
    own = alone.fme.fit(predict=False)
    changes = alone - alone.sel(time=slice(*BASELINE)).mean("time")
    found = []
    for result, term, baseline, theirs in (
        (fit, "condition", None, by_clusters(surfaces.values, second)),
        (own, None, BASELINE, by_clusters(changes.values)),
    ):
        band = result.fme.band(term, baseline=baseline)
        found += [
            result.fme.test(term, baseline=baseline).p_value < LEVEL,
            ((band.lower > 0) | (band.upper < 0)).any(["time", "frequency"]),
            theirs < LEVEL,
        ]
    return [f"{100 * float(values.mean()):.1f}" for values in found]


def noise_error(**tapers: int) -> list[str]:
    """Each coefficient's variance in white noise, over what the fit expects of it."""
    values = np.random.default_rng(0).normal(size=(40_000, N_SAMPLES)).astype("float32")
    x = xr.DataArray(values, dims=("replicate", "time"))
    fit = x.fme.fit(fs=FS, window=WINDOW, correlation="independent", predict=False, **tapers)
    ratio = fit.gls_covariance[0, 0] * len(values) / fit.noise_variance
    return [f"{float(value):.3f}" for value in ratio.quantile([0, 0.05, 0.5, 0.95, 1])]


def motor(count: int) -> None:
    x = recording("eeg_motor").rename(trial="replicate")
    hands = x.sel(channel="C3").where(x.condition.isin(["left", "right"]), drop=True)
    fit = hands.fme.fit(window=WINDOW, fmax=45).sel(time=slice(0.5, 2), frequency=slice(8, 25))
    course = fit.fme.band_power({"mu": (8, 25)}, baseline=(-2, 0))
    p_value = float(fit.fme.test(baseline=(-2, 0)).p_value)
    print(f"\nC3, 8 to 25 Hz, 0.5 to 2 s: {float(course.estimate.mean()):.2f}, p = {p_value:.2g}")

    surfaces = xfme.spectrogram(x, window=WINDOW)
    rng = np.random.default_rng(0)
    even = surfaces[:, ::2]
    odd = surfaces[:, 1::2].mean("replicate")
    ours, raw = (
        ((estimate - odd) ** 2).mean(["time", "frequency"])
        for estimate in (even.fme.fit(predict=False).population, even.mean("replicate"))
    )
    print(
        f"Held-out error: {float((ours / raw).mean()):.2f} (worst {float((ours / raw).max()):.2f})"
    )
    warnings.filterwarnings("ignore", "Each level of")  # a third of the orders of 4 blocks
    rows = []
    n = x.sizes["replicate"]
    for n_blocks in (n, 16, 8, 4):
        found = []
        for _ in range(max(count // x.sizes["channel"], 1)):
            made_up = [rng.permutation(n_blocks) % 2 for _ in range(x.sizes["channel"])]
            made_up = np.array(made_up)[:, np.arange(n) * n_blocks // n]
            fit = surfaces.assign_coords(made_up=(surfaces.dims[:2], made_up)).fme.fit(
                formula="made_up", predict=False
            )
            found.append(fit.fme.test("made_up").p_value.values < LEVEL)
        rows.append((n_blocks, f"{100 * np.mean(found):.1f}"))
    print_table("Made-up conditions", ("blocks", "% found"), rows)

    info = mne.create_info(x.sizes["channel"], 160.0, "eeg")
    epochs = mne.EpochsArray(x.values.swapaxes(0, 1), info)
    frequency = surfaces.frequency.values
    peers = {
        "xfme": lambda: x.fme.fit(window=WINDOW),
        "xfme, three tapers": lambda: x.fme.fit(window=WINDOW, n_tapers=3),
        "MNE": lambda: epochs.compute_tfr(
            "multitaper", frequency, n_cycles=WINDOW * frequency, decim=20
        ),
    }
    print_table("Seconds", ("", ""), ((n, f"{t:.1f}") for n, t in best_times(peers, 1).items()))


if __name__ == "__main__":
    mne.set_log_level("error")
    runs = runs_from_command_line(__doc__, default=400)
    rows = [("Hann", *noise_error()), ("three tapers", *noise_error(n_tapers=3))]
    print_table("Noise over theory", ("", "least", "5%", "median", "95%", "most"), rows)
    cases = [("none", None, event) for event in EVENTS]
    cases += [("drifting peak", None, "none"), ("drifting peak", 8, "none"), ("jumps", 8, "none")]
    header = ("trials", "blocks", "event", *("test", "band", "cluster test") * 2)
    rows = ((*case, *verdicts(runs, *case)) for case in cases)
    print_table(f"Between conditions, and against the baseline: % of {runs} runs", header, rows)
    motor(runs)
