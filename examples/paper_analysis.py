"""The analysis of section 7 of the paper, on a simulated stand-in.

The paper's field potentials are not public. These 590 trials are invented: they have the same
size and rate, and they drift over the experiment, but no brain produced them.
"""

import matplotlib.pyplot as plt

import xfme

truth = xfme.simulate("lfp")
fit = truth.signal.fme.fit(method="paper", fmax=250)  # up to a quarter of the sampling rate
region = truth.signal.fme.confidence_region(fit)
print(f"Simulated data. The 95% region has a radius of {float(region.radius):.2f} (rms, log).")
for name, model in (("paper", fit), ("reml", truth.signal.fme.fit(fmax=250))):
    error = float(((model.predicted - truth.log_spectrum) ** 2).mean())
    print(f"method={name!r}: mean squared error of the trials' log-spectra {error:.3f}")

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
fit.fme.plot.spectrum(ax=axes[0])
fit.fme.plot.correlation(ax=axes[1])
fit.fme.plot.predicted(ax=axes[2])
figure.suptitle("Simulated stand-in for the paper's field potentials")
figure.savefig("paper_analysis.png")
