"""Measure the level and the power of the quantities that trials have only together.

Two conditions have the same coupling, and 15 against 60 trials in a shuffled order. The coupling is
the modulus of the coherency of two channels, or for "itc" the root of the evoked share of the
power. Each run is a unit of one fit.

    python benchmarks/across_trials.py [RUNS] [QUANTITY...]
"""

import sys
import warnings

import numpy as np
import xarray as xr
from numpy.random import Generator

import xfme

Two = tuple[float, float]  # one for each condition

QUANTITIES = (
    "mean_power",
    "itc",
    "ordinary_coherence",
    "imaginary_coherence",
    "partial_coherence",
    "ppc",
    "wpli",
)
N_SAMPLES = 64
N_SUBJECTS = 20
LAG = 1.0  # in radians, at every frequency
BAND = {"band": (8, 12)}


def trials(
    rng: Generator, quantity: str, counts: Two, couplings: Two, **batch: int
) -> xr.DataArray:
    """Draw white trials of two conditions. Partial coherence gets a third, unrelated channel."""
    is_second = rng.permutation(np.arange(sum(counts)) >= counts[0])
    coupling = np.where(is_second, couplings[1], couplings[0])[:, None]
    n_channels = {"mean_power": 1, "itc": 1, "partial_coherence": 3}.get(quantity, 2)
    shape = (*batch.values(), n_channels, len(is_second), N_SAMPLES)
    values = rng.standard_normal(shape, np.float32)
    if quantity == "mean_power":  # the coupling is the SD of the trials' log amplitudes
        values *= np.exp(coupling / 2 * rng.standard_normal((*shape[:-1], 1)) - coupling**2 / 4)
    elif quantity == "itc":  # an impulse has the same power at every frequency
        values *= np.sqrt(1 - coupling**2)
        values[..., N_SAMPLES // 2] += coupling[:, 0] * np.sqrt(3 * N_SAMPLES / 8)
    else:
        lagged = np.fft.irfft(np.fft.rfft(values[..., 0, :, :]) * np.exp(-1j * LAG))
        values[..., 1, :, :] = np.sqrt(1 - coupling**2) * values[..., 1, :, :] + coupling * lagged
    coords = {"condition": ("trial", np.where(is_second, "b", "a"))}
    return xr.DataArray(values, coords, (*batch, "channel", "trial", "time"))


def fitted(x: xr.DataArray, quantity: str, **options: str) -> xr.Dataset:
    """Fit 28 bins with one taper, which leaves the estimates most skewed."""
    pairs = None if x.sizes["channel"] == 1 else [(0, 1)]
    fit = x.fme.fit(
        quantity=quantity,
        pairs=pairs,
        taper="hann",
        fs=64,
        fmin=3,
        fmax=30,
        predict=False,
        **options,
    )
    return fit.squeeze("pair" if pairs else "channel")


def misses(band: xr.Dataset, truth: float = 0.0) -> xr.DataArray:
    return ((band.lower > truth) | (band.upper < truth)).any("frequency")


def false_findings(fit: xr.Dataset, truth: float) -> str:
    """The percentages of false tests, bands and means over a band, and of missed own curves."""
    found = [
        fit.fme.test("condition").p_value < 0.05,
        misses(fit.fme.band("condition")),
        fit.fme.band_power(BAND, "condition").p_value < 0.05,
        misses(fit.fme.band(at={"condition": "a"}), truth),
    ]
    return " | ".join(f"{100 * float(each.mean()):.0f}" for each in found)


def repeated(
    rng: Generator, quantity: str, counts: Two, couplings: Two, runs: int, **subjects: int
) -> xr.Dataset:
    """Fit 25 runs at a time, which share an order of the trials, and pool any subjects."""
    parts = []
    for _ in range(runs // 25):
        x = trials(rng, quantity, counts, couplings, run=25, **subjects)
        correlation = "independent" if subjects else "auto"  # a study takes only the estimates
        parts.append(fitted(x, quantity, formula="condition", correlation=correlation))
    fit = xr.concat(parts, "run", "minimal", "minimal", "override")
    return fit.fme.pool("subject") if subjects else fit


def levels(quantity: str, runs: int) -> None:
    rng = np.random.default_rng(0)
    for coupling in (0.0, 0.4, 0.8):
        both = (coupling, coupling)
        many = fitted(trials(rng, quantity, (10000, 10000), both), quantity)
        truth = float(many.fme.band().estimate.mean())
        if quantity != "mean_power" and not coupling:
            truth = 0.0
        one = repeated(rng, quantity, (15, 60), both, runs)
        rows = [false_findings(one, truth)]
        rows.append(
            false_findings(repeated(rng, quantity, (15, 60), both, runs, subject=N_SUBJECTS), truth)
        )
        print(f"| {quantity} | {coupling} | {' | '.join(rows)} |", flush=True)


def power(quantity: str, runs: int) -> None:
    """Compare `test` with MNE's cluster test on the subjects' own estimates, at equal counts."""
    from mne.stats import permutation_cluster_1samp_test

    rng = np.random.default_rng(1)
    pooled = repeated(rng, quantity, (30, 30), (0.0, 0.12), runs, subject=N_SUBJECTS)
    coefficients = pooled.pooled_estimate.isel(pooled_parameter=1, drop=True)
    changes = xfme.idwt(coefficients).transpose("run", ..., "frequency").values
    peer = [
        min(permutation_cluster_1samp_test(own, rng=0, verbose="error")[2], default=1) < 0.05
        for own in changes
    ]
    ours = float((pooled.fme.test("condition").p_value < 0.05).mean())
    print(f"| {quantity} | {100 * ours:.0f} | {100 * np.mean(peer):.0f} |", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Remark")
    n_runs = int(sys.argv[1]) if sys.argv[1:] else 400
    chosen = sys.argv[2:] or QUANTITIES
    print("% false: test, band, band_power and own curve, in one recording and then in a study")
    for name in chosen:
        levels(name, n_runs)
    print("% found, for a coupling of 0 against 0.12: xfme, and a cluster test")
    for name in chosen:
        if name != "mean_power":
            power(name, n_runs)
