"""Ask whether, and where, two conditions differ across sessions of different lengths."""

import numpy as np
import xarray as xr

import xfme


def session(number: int) -> xr.Dataset:
    """Simulated trials, whose beta power is higher in condition b."""
    return xfme.simulate(
        n_replicates=96 + 8 * number,
        n_samples=256,
        correlation="serial",
        effect=lambda frequency: np.exp(-0.5 * ((frequency - 20) / 3) ** 2),
        block_length=8,
        batch={"channel": 3},
        seed=number,
    )[["signal"]]


study = xr.DataTree.from_dict({f"day{number}": session(number) for number in range(8)})
pooled = study.fme.fit(formula="condition", fmax=60).fme.pool("session")

print(pooled.fme.test("condition", adjust="holm").to_dataframe())
print(pooled.fme.band_power({"alpha": (8, 13), "beta": (15, 25)}, term="condition").to_dataframe())
pooled.fme.plot.effect(resolution=3, col="channel").fig.savefig("conditions_across_sessions.png")
