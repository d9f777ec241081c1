"""Draw the README's figure: python docs/figure.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xfme

truth = xfme.simulate(
    n_replicates=256,
    n_samples=512,
    correlation="serial",
    effect=lambda frequency: 1.5 * np.exp(-0.5 * ((frequency - 22) / 2) ** 2),
    block_length=16,
)
fit = truth.signal.assign_attrs(units="µV").fme.fit(formula="condition", fmax=60)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
fit.fme.plot.spectrum(ax=axes[0]).set_title("The population")
fit.fme.plot.predicted(ax=axes[1]).set_title("Each trial, drifting")
fit.fme.plot.effect(ax=axes[2], resolution=1).set_title("Where the conditions differ")
figure.savefig(Path(__file__).with_name("overview.png"), dpi=90)
