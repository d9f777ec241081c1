"""Fit MNE Epochs, with an event type and a metadata column as fixed effects."""

import mne
import numpy as np
import pandas as pd

import xfme

# Simulated Epochs stand in for mne.read_epochs("subject-epo.fif").
simulated = xfme.simulate(
    n_replicates=120,
    n_samples=512,
    effect=lambda frequency: -1.0 * (abs(frequency - 10) < 2),
    block_length=1,
    batch={"channel": 3},
).signal
codes = np.where(simulated.condition == "a", 1, 2)
epochs = mne.EpochsArray(
    1e-6 * simulated.transpose("replicate", "channel", "time").values,
    mne.create_info(["O1", "Oz", "O2"], 256.0, "eeg"),
    events=np.column_stack([512 * np.arange(120), np.zeros(120, int), codes]),
    event_id={"closed": 1, "open": 2},
    metadata=pd.DataFrame({"reaction_time": np.random.default_rng(0).uniform(0.3, 0.9, 120)}),
)
epochs.info["bads"] = ["O2"]

x = xfme.from_mne(epochs)
fit = x.sel(channel=~x.bad).fme.fit(formula="condition + reaction_time", fmax=45)
for term in ("condition", "reaction_time"):
    print(term, fit.fme.test(term, adjust="holm").p_value.to_series(), sep="\n")
fit.fme.report("mne_epochs.html")
