"""A simulated study, from its store to its report."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

import xfme
from xfme._errors import XfmeError
from xfme._sources.location import Location
from xfme._sources.readers.formats import open_tree
from xfme._stores.saving import save_new


def run_demo(folder: Path) -> None:
    """Write the recording, its fit and a report into `folder`, and print how close the fit is."""
    truth = xfme.simulate(
        n_replicates=128,
        n_samples=512,
        correlation="serial",
        effect=lambda frequency: 1.2 * np.exp(-0.5 * ((frequency - 20) / 2) ** 2),
        block_length=16,
        batch={"session": 8, "channel": 4},
        dtype="float32",
    )
    source = folder / "recording.zarr"
    if not source.exists():
        save_new(truth[["signal"]], source)
    with open_tree(Location.of(source, None)) as stored:
        if not stored.to_dataset().equals(truth[["signal"]]):
            raise XfmeError(f"{source} holds other data; give the demo another folder.")
    print(f"Simulated 8 sessions x 4 channels x 128 drifting trials into {source}.")
    print("Conditions alternate in blocks, and differ around 20 Hz.\n")

    fit = xfme.fit_store(source, folder / "fit.zarr", formula="condition", overwrite=True).load()
    raw = xfme.periodogram(truth["signal"])
    pooled = xfme.pool(fit, "session")
    is_b = truth["condition"] == "b"
    raw_effect = raw.where(is_b).mean("replicate") - raw.where(~is_b).mean("replicate")
    print("\nMean squared error against the truth    xfme  raw periodograms")
    for name, ours, theirs, true in [
        ("each trial's log-spectrum", fit["predicted"], raw, truth["log_spectrum"]),
        ("a session's population", fit["population"], raw.mean("replicate"), truth["population"]),
        ("a session's effect", fit["effect"], raw_effect, truth["effect"]),
    ]:
        print(f"  {name:35} {_error(ours, true):6.3f} {_error(theirs, true):17.3f}")
    largest = float(xfme.test(pooled, "condition")["p_value"].max())
    print(f"\nWith the sessions pooled, the channels' largest p-value is {largest:.1g}.")
    if find_spec("matplotlib"):
        print(f"Wrote {xfme.report(pooled, folder / 'report.html')}")
    else:
        print("With the extra 'plot' installed, the demo also writes a report.")


def _error(estimate: xr.DataArray, truth: xr.DataArray) -> float:
    return float(((estimate - truth) ** 2).mean())
