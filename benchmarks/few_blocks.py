"""Level and width of bands with few blocks: python benchmarks/few_blocks.py

The folder XFME_DATA holds the recordings; see docs/calibration.md.
"""

import warnings

import numpy as np
import xarray as xr
from designs import N_TRIALS, shapes
from harness import print_table, runs_from_command_line
from recordings import in_order
from signals import trials

# A letter is a block's condition. Blocks are equally long, unless a number gives their share.
DESIGNS = {
    "abab": None,
    "abab, 1:4": (1, 4, 1, 4),
    "ababa, uneven": (3, 1, 2, 4, 2),
    "ababab": None,
    "abcabc": None,
    "abababab": None,
    "abcbacab": None,
}
REAL = ("eeg_ssvep", "eeg_motor", "eeg_arithmetic", "pig_cvp")


def blocks_of(design: str, n_trials: int) -> np.ndarray:
    """Each trial's block."""
    shares = DESIGNS[design] or [1] * len(design)
    return np.repeat(np.arange(len(shares)), shares)[np.arange(n_trials) * sum(shares) // n_trials]


def describe(band: xr.Dataset, truth: xr.DataArray | float) -> str:
    """The percentage of runs that miss, the median width, and the widest bin over the median."""
    width = band.upper - band.lower
    ratio = width.max("frequency") / width.median("frequency")
    holds = ((band.lower <= truth) & (truth <= band.upper)).all("frequency")
    widest = f"{ratio.median():.1f} ({ratio.quantile(0.95):.1f})"
    return f"{100 - 100 * holds.mean():.1f} | {width.median():.1f} | {widest}"


def bands(spectra: xr.DataArray, design: str, mean: xr.DataArray) -> list[str]:
    """Describe the bands of the effect of b, which is zero, and of its marginal mean."""
    state = np.array(list(design))[blocks_of(design, spectra.sizes["replicate"])]
    fit = spectra.assign_coords(state=("replicate", state)).fme.fit(formula="state", predict=False)
    term = "state[b]" if "c" in design.split(",")[0] else "state"
    return [describe(fit.fme.band(term), 0), describe(fit.fme.band(at={"state": "b"}), mean)]


def simulated(runs: int, design: str, nuisance: str) -> list[str]:
    rng = np.random.default_rng(1)
    shape = shapes(rng, runs, nuisance, blocks_of(design, N_TRIALS))
    spectra = trials(shape, rng, "run").fme.periodogram()
    return bands(spectra, design, spectra.mean(["run", "replicate"]))


def real(runs: int, design: str, name: str) -> list[str]:
    """Each draw takes a unit, and four fifths of its trials in a row. The truth is their mean."""
    spectra = in_order(name)
    rng = np.random.default_rng(1)
    n = spectra.sizes["replicate"] * 4 // 5
    units = rng.integers(spectra.sizes["unit"], size=(runs, 1))
    rows = rng.integers(spectra.sizes["replicate"] - n + 1, size=(runs, 1)) + np.arange(n)
    drawn = xr.DataArray(
        spectra.values[units, rows], spectra.coords, spectra.dims, attrs=spectra.attrs
    )
    return bands(drawn, design, spectra.mean("replicate")[units[:, 0]])


if __name__ == "__main__":
    count = runs_from_command_line(__doc__, default=400)
    warnings.filterwarnings("ignore", "Remark")
    header = (
        "blocks",
        "trials",
        "effect: misses",
        "width",
        "widest",
        "mean: misses",
        "width",
        "widest",
    )
    rows = (
        (design, nuisance, *simulated(count, design, nuisance))
        for design in DESIGNS
        for nuisance in ("none", "all jump", "drifting peak", "drifting line")
    )
    print_table("Simulated", header, rows)
    rows = (
        (design, name, *real(count, design, name))
        for design in ("abab", "ababab", "abababab")
        for name in REAL
    )
    print_table("Real recordings", header, rows)
