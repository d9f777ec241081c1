"""The analysis of section 7 of the paper, on a simulated stand-in.

The paper's field potentials are not public. These 590 trials are invented: they have the same
size and rate, and they drift over the experiment, but no brain produced them. As the paper
describes, they gain power above 100 Hz towards the end, and lose it at the lowest frequencies.

The first three figures are those of section 7. The fourth answers its question, how the spectra
evolve, with a band.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.special import expit

import xfme

FMAX = 250  # a quarter of the sampling rate
RHYTHMS = {"alpha": (8, 16), "beta": (16, 32), "gamma": (32, 100)}

truth = xfme.simulate("lfp", decay=0.6)
trial = xr.DataArray(np.arange(1, 591), dims="replicate")
frequency = xr.DataArray(np.fft.rfftfreq(2048, 1 / 1000), dims="bin")
learning = 0.8 * expit((trial - 450) / 30) * expit((frequency - 100) / 5)
learning -= 1.5 * expit((trial - 300) / 30) * expit(6 - frequency)
values = np.fft.irfft(np.fft.rfft(truth.signal) * np.exp(learning.values / 2))
x = truth.signal.copy(data=values).assign_coords(trial=trial)


def new_figure(n_rows: int, n_columns: int, title: str) -> tuple[plt.Figure, np.ndarray]:
    figure, axes = plt.subplots(n_rows, n_columns, figsize=(11, 3 + n_rows), layout="constrained")
    figure.suptitle(f"{title} (simulated data)")
    return figure, axes


figure, axes = new_figure(3, 2, "Three trials, and their raw log-periodograms")
for (left, right), number in zip(axes, (1, 250, 590), strict=True):
    x.isel(replicate=number - 1).plot(ax=left, linewidth=0.5)
    x.fme.periodogram().isel(replicate=number - 1).plot(ax=right, linewidth=0.5)
    left.set(title=f"Trial {number}", ylabel="Potential")
    right.set(title="", ylabel="Log power")
figure.savefig("paper_trials.png")

fit = x.fme.fit(method="paper", fmax=FMAX)
region = x.fme.confidence_region(fit)
print(f"Simulated data. The 95% region has a radius of {float(region.radius):.2f} (rms, log).")
figure, (left, right) = new_figure(1, 2, "The population, and the correlation between trials")
fit.fme.plot.spectrum(ax=left)
for name, (low, high) in RHYTHMS.items():
    left.axvspan(low, high, facecolor="0.9", edgecolor="w", zorder=0)
    left.text((low + high) / 2, 0.02, name, transform=left.get_xaxis_transform(), rotation=90)
in_tens = fit.fme.correlation().coarsen(replicate=10, replicate_other=10).mean()
in_tens.plot(ax=right, yincrease=False, cbar_kwargs={"label": "Correlation, in blocks of ten"})
figure.savefig("paper_population.png")

figure, axes = new_figure(1, 2, "The trials' log-spectra, in blocks of ten")
alone = x.fme.fit(method="ols", fmax=FMAX)
for ax, model, title in zip(axes, (alone, fit), ("Each smoothed alone", "Predicted"), strict=True):
    in_tens = model.predicted.coarsen(replicate=10).mean()
    in_tens.plot(ax=ax, x="trial", vmin=fit.population.min() - 1, vmax=fit.population.max() + 1)
    ax.set_title(title)
figure.savefig("paper_predicted.png")

smooth = x.fme.fit(formula="cr(trial, df=6)", n_tapers=5, fmax=FMAX)
print(f"Do the spectra evolve? p = {float(smooth.fme.test('trial').p_value):.1g}")
bands = {"lowest": (1, 4), **RHYTHMS, "high": (100, FMAX)}
change = smooth.fme.course("trial", bands, reference=1)
for name, own in change.groupby("band"):
    differs = own.trial[((own.lower > 0) | (own.upper < 0)).squeeze("band")].values
    words = f"from trial {differs[0]:.0f}" if len(differs) else "nowhere"
    print(f"{name}: differs from the start {words}")
figure, axes = new_figure(1, 3, "The course of the experiment, with its 95% band")
smooth.fme.plot.course("trial", ax=axes[0])
for ax, name in zip(axes[1:], ("lowest", "high"), strict=True):
    smooth.fme.plot.course("trial", {name: bands[name]}, reference=1, ax=ax)
figure.savefig("paper_course.png")
