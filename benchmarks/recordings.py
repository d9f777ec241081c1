"""Prediction and false positives on real recordings: python benchmarks/recordings.py

The folder XFME_DATA holds the recordings; see docs/calibration.md.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import xarray as xr
from harness import in_processes, print_table, recording, runs_from_command_line
from scipy import stats
from statsmodels.stats.multitest import multipletests

import xfme

NAMES = ("eeg_ssvep", "meg_shin", "pig_cvp")
NOISE = np.pi**2 / 6
BATCH = 50  # draws that are fitted together


@cache
def spectra_of(name: str) -> xr.DataArray:
    spectra = xfme.periodogram(recording(name))
    return spectra.rename({spectra.dims[-2]: "replicate"})


def squared_error(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    squares = (a - b) ** 2
    return squares.mean({"replicate", "frequency"} & set(squares.dims))


def prediction(name: str) -> tuple[str, ...]:
    spectra = spectra_of(name)
    even, odd = (spectra.isel(replicate=slice(start, None, 2)) for start in (0, 1))
    held_out = odd.mean("replicate")
    ratio = squared_error(even.fme.fit().population, held_out)
    ratio /= squared_error(even.mean("replicate"), held_out)
    moved = np.sqrt(squared_error(spectra.fme.fit().population, spectra.mean("replicate")))

    x = recording(name)
    half = x.sizes["time"] // 2
    first, second = (xfme.periodogram(x.isel(time=slice(a, a + half))) for a in (0, half))
    ours = squared_error(first.fme.fit().predicted, second)
    raw = squared_error(first.mean("replicate"), second)
    return (
        name,
        f"{ratio.mean():.2f} ({ratio.max():.2f})",
        f"{moved.max():.2f}",
        f"{(ours - raw).mean():+.3f} ({(ours - raw).max():+.3f})",
        f"{(ours - NOISE).mean() / (raw - NOISE).mean():.2f}",
    )


def in_order(name: str) -> xr.DataArray:
    """A recording's units as (unit, replicate, frequency). Rest and task are taken apart."""
    spectra = spectra_of(name)
    if name == "eeg_arithmetic":
        spectra = spectra.coarsen(replicate=30).construct(replicate=("half", "replicate"))
    values = spectra.transpose(..., "replicate", "frequency").values
    units = values.reshape(-1, *values.shape[-2:])
    dims = ("unit", "replicate", "frequency")
    return xr.DataArray(units, {"frequency": spectra.frequency}, dims, attrs=spectra.attrs)


def found(spectra: xr.DataArray, labels: np.ndarray, groups: str | None = None) -> list[float]:
    """The share of units in which the test, the band, and Bonferroni t-tests find an effect."""
    labelled = spectra.assign_coords(made_up=(("unit", "replicate"), labels))
    fit = labelled.fme.fit(formula="made_up", groups=groups, predict=False)
    band = fit.fme.band("made_up")
    pairs = zip(spectra.values, labels == 1, strict=True)
    by_bin = np.array([stats.ttest_ind(own[side], own[~side]).pvalue.min() for own, side in pairs])
    return [
        float((fit.fme.test("made_up").p_value < 0.05).mean()),
        float(((band.lower > 0) | (band.upper < 0)).any("frequency").mean()),
        float(np.mean(by_bin * spectra.sizes["frequency"] < 0.05)),
    ]


def in_blocks(name: str, n_blocks: int | None, seed: int) -> list[float]:
    """Each draw takes a unit, four fifths of its trials in a row, and a random order of blocks."""
    warnings.filterwarnings("ignore", "Each level of")  # a third of the orders of 4 blocks
    spectra = in_order(name)
    rng = np.random.default_rng(seed)
    n = spectra.sizes["replicate"] * 4 // 5
    units = rng.integers(spectra.sizes["unit"], size=(BATCH, 1))
    rows = rng.integers(spectra.sizes["replicate"] - n + 1, size=(BATCH, 1)) + np.arange(n)
    drawn = xr.DataArray(
        spectra.values[units, rows], spectra.coords, spectra.dims, attrs=spectra.attrs
    )
    order = rng.permuted(np.tile(np.arange(n_blocks or n) % 2, (BATCH, 1)), axis=1)
    return found(drawn, order[:, np.arange(n) * (n_blocks or n) // n])


def by_animal(n_animals: int, seed: int) -> list[float]:
    spectra = spectra_of("pig_cvp")
    rng = np.random.default_rng(seed)
    rows = np.argsort(spectra.pig.values, kind="stable").reshape(-1, 6)
    drawn = np.array([rng.permutation(rows)[:n_animals].ravel() for _ in range(BATCH)])
    animal = np.arange(drawn.shape[1]) // 6
    some = xr.DataArray(
        spectra.values[drawn],
        {"frequency": spectra.frequency},
        ("unit", "replicate", "frequency"),
        attrs=spectra.attrs,
    )
    return found(
        some.assign_coords(pig=("replicate", animal)), np.tile(animal % 2, (BATCH, 1)), "pig"
    )


@cache
def first_seconds() -> xr.DataArray:
    x = recording("eeg_motor").rename(trial="replicate").isel(time=slice(320))
    return xfme.periodogram(x, n_tapers=3, fmax=45)


def across_channels(n_blocks: int | None, height: float, seed: int) -> list[float]:
    """Whether resampling and Holm's method find any of eeg_motor's channels, and which share.

    The made-up condition raises 8 to 13 Hz in the 16 channels at the back of the head.
    """
    spectra = first_seconds()
    rng = np.random.default_rng(seed)
    n = spectra.sizes["replicate"]
    labels = (
        rng.permutation(n) % 2
        if n_blocks is None
        else (np.arange(n) + rng.integers(n)) * n_blocks // n % 2
    )
    spectra = spectra.assign_coords(made_up=("replicate", labels))
    back = xr.DataArray(np.arange(64) >= 48, dims="channel")
    effect = height * spectra.made_up * back * (abs(spectra.frequency - 10.5) <= 2.5)
    fit = (spectra + effect).assign_attrs(spectra.attrs).fme.fit(formula="made_up", predict=False)
    tested = fit.fme.test("made_up", adjust="resample")
    holm = multipletests(tested.p_unadjusted, method="holm")[1]
    each = [(p <= 0.05)[back.values | (height == 0)] for p in (tested.p_value.values, holm)]
    return [*map(np.any, each), *map(np.mean, each)]


def rates(function: Callable[..., list[float]], case: tuple[object, ...], count: int) -> list[str]:
    each = [function(*case, seed) for seed in range(max(count // BATCH, 1))]
    return [f"{100 * rate:.1f}" for rate in np.mean(each, axis=0)]


if __name__ == "__main__":
    draws = runs_from_command_line(__doc__, default=400)
    header = ("", "held-out mean", "distance from the raw mean", "second half", "above the noise")
    print_table("Prediction: mean over units (worst unit)", header, map(prediction, NAMES))
    header = ("", "random by", "xfme's test", "xfme's band", "Bonferroni t")
    rows = [
        (name, f"{n} blocks" if n else "trial", *rates(in_blocks, (name, n), draws))
        for name in ("eeg_ssvep", "eeg_motor", "eeg_arithmetic", "pig_cvp")
        for n in (None, 16, 8, 4)
    ]
    rows += [("pig_cvp", f"{n} animals", *rates(by_animal, (n,), draws)) for n in (52, 6)]
    print_table(f"Made-up conditions, % of {draws} draws", header, rows)
    rows = []
    for n_blocks, height in ((None, 0), (12, 0), (None, 0.2), (12, 0.3)):
        cases = [(n_blocks, height, seed) for seed in range(draws)]
        shares = np.mean(in_processes(across_channels, cases), axis=0)
        rows.append((n_blocks or "shuffled", height, *(f"{100 * one:.1f}" for one in shares)))
    header = ("blocks", "effect", "any: resample", "Holm", "share: resample", "Holm")
    print_table(f"Across 64 channels, % of {draws} draws", header, rows)
