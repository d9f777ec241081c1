"""Find when and where power changes after a cue, and whether the two cues differ in that."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xfme


def trials(cue: str, fall: float, seed: int) -> xr.DataArray:
    """Simulated trials, whose beta power falls from half a second after the cue."""
    x = xfme.simulate(
        n_replicates=60,
        n_samples=384,
        fs=128.0,
        change=lambda time, frequency: -fall * (time > 1.5) * (abs(frequency - 20) < 5),
        seed=seed,
    ).signal
    return x.assign_coords(time=x.time - 1, cue=("replicate", [cue] * 60))


x = xr.concat([trials("imagine", 0.5, seed=1), trials("move", 1.5, seed=2)], "replicate")
x = x.isel(replicate=np.random.default_rng(0).permutation(120)).drop_vars("replicate")

fit = x.fme.fit(window=0.5, fmax=40, formula="cue")
baseline = (-0.75, -0.25)  # the windows that end before the cue
print(f"Any change: p = {fit.fme.test(baseline=baseline).p_value:.1g}")
print(
    f"A change that differs between cues: p = {fit.fme.test('cue', baseline=baseline).p_value:.1g}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
fit.fme.plot(baseline=baseline, ax=left)
fit.fme.plot.band_power({"beta": (16, 24)}, term="cue", baseline=baseline, ax=right)
figure.savefig("changes_in_time.png")
