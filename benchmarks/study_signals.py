"""Whole studies of the test signals."""

from typing import NamedTuple

import mne
import numpy as np
import scipy
import xarray as xr
from signals import FS, N_SAMPLES, SUBJECT_SPREAD, TRIAL_SPREAD, USUAL, Shape, density, trials

mne.set_log_level("error")

CAP = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, FS, "eeg")
CAP.set_montage("biosemi32")
POSTERIOR = ["Oz", "O1", "O2", "PO3", "PO4", "Pz"]

_OWN_EFFECT = Shape(0.05, 0.02, 0.1)  # how subjects' responses vary, also around no effect
_SPREAD_OF_SOURCES = 0.05  # in metres; neighbouring channels then correlate at about 0.7
_NONE = Shape()


class Case(NamedTuple):
    """A study. With patients the effect is theirs; otherwise it is the second condition's."""

    name: str
    effect: Shape = _NONE
    n_subjects: int = 12
    n_patients: int = 0
    spread: float = 1.0  # of the patients, over that of the controls
    n_tapers: int = 3
    cap: bool = False  # 32 channels, with the effect in six

    @property
    def term(self) -> str:
        return "group" if self.n_patients else "condition"


def study(case: Case, n_runs: int, rng: np.random.Generator) -> xr.DataArray:
    """Log-periodograms (run, subject, [channel,] replicate, frequency)."""
    n_trials = 20 if case.cap or case.n_patients else 40
    size = (n_runs, case.n_subjects, 1)
    is_second = np.arange(n_trials) % 2
    patient = np.arange(case.n_subjects)[:, None] < case.n_patients
    spread = np.where(patient, case.spread, 1)
    usual = USUAL._replace(line=1.0 * bool(case.effect.line))
    shape = usual.plus(_times(SUBJECT_SPREAD.draw(rng, size), spread))
    shape = shape.plus(TRIAL_SPREAD.draw(rng, (*size[:2], n_trials)))
    if case.n_patients:
        effect = _times(case.effect, patient)
    else:
        shape = shape.plus(_times(_OWN_EFFECT.draw(rng, size), is_second - 0.5))
        effect = _times(case.effect, is_second)
    x = _cap(shape, effect, rng) if case.cap else trials(shape.plus(effect), rng, "run", "subject")
    x = x.assign_coords(condition=("replicate", is_second), group=("subject", patient[:, 0] * 1))
    tapers = {"taper": "dpss", "n_tapers": case.n_tapers} if case.n_tapers > 1 else {}
    return x.fme.periodogram(fmax=32 if case.cap else None, **tapers)


def _times(shape: Shape, factor: np.ndarray) -> Shape:
    return Shape(*(value * factor for value in shape))


def _cap(shape: Shape, effect: Shape, rng: np.random.Generator) -> xr.DataArray:
    """Mix 32 sources over the scalp, and then filter the effect into six channels."""
    position = np.array([channel["loc"][:3] for channel in CAP["chs"]])
    distance = scipy.spatial.distance.cdist(position, position)
    mixing = np.exp(-((distance / _SPREAD_OF_SOURCES) ** 2) / 2).astype("float32")
    sources = trials(
        shape._replace(level=shape.level + np.zeros((32, 1, 1, 1))),
        rng,
        "channel",
        "run",
        "subject",
    )
    x = sources.copy(data=np.tensordot(mixing, sources.values, 1))
    x = x.assign_coords(channel=CAP.ch_names)
    frequency = np.fft.rfftfreq(N_SAMPLES, 1 / FS)
    gain = np.sqrt(density(shape.plus(effect), frequency) / density(shape, frequency))
    x.loc[POSTERIOR] = np.fft.irfft(gain * np.fft.rfft(x.loc[POSTERIOR].values))
    return x.transpose("run", "subject", ...)
