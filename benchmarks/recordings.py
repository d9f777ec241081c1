"""Prediction and false positives on real recordings: python benchmarks/recordings.py

The folder XFME_DATA holds eeg_ssvep.nc, meg_shin.nc and pig_cvp.nc; see docs/calibration.md.
"""

from functools import cache

import numpy as np
import xarray as xr
from harness import in_processes, print_table, recording, runs_from_command_line
from scipy import stats

import xfme

NAMES = ("eeg_ssvep", "meg_shin", "pig_cvp")
NOISE = np.pi**2 / 6
BLOCK = 16


@cache
def spectra_of(name: str) -> xr.DataArray:
    return xfme.periodogram(recording(name))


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


def made_up(name: str, scheme: str, seed: int) -> list[float]:
    """The share of units in which the test, the band, and Bonferroni t-tests find an effect."""
    spectra, rng = spectra_of(name), np.random.default_rng(seed)
    index = np.arange(spectra.sizes["replicate"])
    if scheme == "animal, of 6":
        spectra = spectra[spectra.pig.isin(rng.choice(np.unique(spectra.pig), 6, replace=False))]
    if by_animal := scheme.startswith("animal"):
        index = np.unique(spectra.pig, return_inverse=True)[1]
    elif scheme != "trial":
        index = (index + rng.integers(BLOCK)) // BLOCK
    labels = (rng.permutation(index.max() + 1) % 2)[index]
    labelled = spectra.assign_coords(made_up=("replicate", labels))
    fit = labelled.fme.fit(formula="made_up", groups="pig" if by_animal else None, predict=False)
    band = fit.fme.band("made_up")
    by_bin = stats.ttest_ind(
        *(spectra.values[..., labels == level, :] for level in (0, 1)), axis=-2
    )
    return [
        float((fit.fme.test("made_up").p_value < 0.05).mean()),
        float(((band.lower > 0) | (band.upper < 0)).any("frequency").mean()),
        float(np.mean(by_bin.pvalue.min(axis=-1) * spectra.sizes["frequency"] < 0.05)),
    ]


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    header = ("", "held-out mean", "distance from the raw mean", "second half", "above the noise")
    print_table("Prediction: mean over units (worst unit)", header, map(prediction, NAMES))
    cases = [(name, scheme) for name in NAMES for scheme in ("trial", f"block of {BLOCK} trials")]
    rows = []
    for case in [*cases, ("pig_cvp", "animal"), ("pig_cvp", "animal, of 6")]:
        rates = np.mean(in_processes(made_up, [(*case, seed) for seed in range(count)]), axis=0)
        rows.append((*case, *(f"{rate:.1%}" for rate in rates)))
    header = ("", "random by", "xfme's test", "xfme's band", "Bonferroni t")
    print_table(f"Made-up conditions, {count} draws", header, rows)
