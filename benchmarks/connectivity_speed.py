"""Time connectivity and Morlet power beside mne-connectivity and MNE, in CPU seconds.

xfme's time is that of the whole fit, and theirs that of the estimates alone.
"""

import time
from collections.abc import Callable

import mne
import numpy as np
from harness import print_table, recording
from mne_connectivity import spectral_connectivity_epochs

import xfme  # noqa: F401

N_SUBJECTS = 4
FREQUENCIES = np.geomspace(4, 40, 20)


def seconds(function: Callable[[], object]) -> float:
    """The lesser CPU time of two calls."""
    times = []
    for _ in range(2):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def compared(name: str, ours: Callable[[], object], theirs: Callable[[], object]) -> list[str]:
    own = seconds(ours)
    return [name, f"{own:.2f}", f"{own / seconds(theirs):.2f}"]


def connectivity(quantity: str, method: str) -> list[str]:
    """All 171 pairs from 3 to 40 Hz, with five tapers, for both conditions of some subjects."""
    x = recording("eeg_arithmetic").isel(subject=slice(N_SUBJECTS))
    span = {"fmin": 3, "fmax": 40}
    parts = [trials.swapaxes(0, 1) for own in x.values for trials in np.split(own, 2, axis=1)]
    options = {"method": method, "sfreq": 125, "mt_bandwidth": 3, "verbose": "error"} | span
    return compared(
        quantity,
        lambda: x.fme.fit(quantity=quantity, pairs="all", formula="condition", **span),
        lambda: [spectral_connectivity_epochs(trials, **options) for trials in parts],
    )


def wavelets() -> list[list[str]]:
    """Twenty frequencies of eight channels, 50 ms apart."""
    x = recording("eeg_motor").isel(channel=slice(8))
    options = {"frequencies": FREQUENCIES, "cycles": 5, "step": 0.05}
    trials = x.values.swapaxes(0, 1)

    def theirs() -> object:
        return mne.time_frequency.tfr_array_morlet(
            trials, 160, FREQUENCIES, 5, zero_mean=True, decim=8, output="power"
        )

    return [
        compared("Morlet `spectrogram`", lambda: x.fme.spectrogram(**options), theirs),
        compared("Morlet `fit`", lambda: x.fme.fit(**options), theirs),
    ]


if __name__ == "__main__":
    methods = {"wpli": "wpli2_debiased", "ppc": "ppc", "ordinary_coherence": "coh"}
    rows = [connectivity(*names) for names in methods.items()] + wavelets()
    print_table("CPU time", ["", "seconds", "over the peer's"], rows)
