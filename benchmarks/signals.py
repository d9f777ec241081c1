"""EEG-like trials made in time, which do not follow xfme's model.

A trial is 2 s at 128 Hz of 1/f noise plus an AR(2) oscillator at 10 Hz, 1.5 Hz wide. Its
`Shape` says how high each is. The tests use these signals too.
"""

from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

FS = 128.0
N_SAMPLES = 256
FREQUENCY = np.arange(1, N_SAMPLES // 2) * FS / N_SAMPLES
ALPHA = {"alpha": (8, 13)}

# In Hz.
_PEAK_WIDTH = 1.5
_LINE_WIDTH = 0.2
_LINE = 30.0
_LONGER = 2  # a trial is cut from a longer series, so that it is not periodic


class Shape(NamedTuple):
    """The parameters of log-spectra. Each is a number, or an array (..., replicate)."""

    level: np.ndarray | float = 0.0
    slope: np.ndarray | float = 0.0  # added to the exponent of 1/f, which turns about 10 Hz
    height: np.ndarray | float = 0.0  # of the oscillator over the noise at 10 Hz, in logs
    center: np.ndarray | float = 0.0  # in Hz
    line: np.ndarray | float = 0.0  # the same for a line at 30 Hz; 0 is no line

    def plus(self, other: "Shape") -> "Shape":
        return Shape(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> "Shape":
        """Take these values as standard deviations."""
        return Shape(*(spread * rng.normal(size=size) for spread in self))


USUAL = Shape(height=2.0, center=10.0)
TRIAL_SPREAD = Shape(0.2, 0.08, 0.5, 0.25)
SUBJECT_SPREAD = Shape(0.7, 0.2, 0.7, 1.0)


def drift(rng: np.random.Generator, size: tuple[int, ...], link: float = 0.95) -> np.ndarray:
    """Standard normal values with this lag-one correlation along the last axis."""
    steps = rng.normal(size=size)
    steps[..., 1:] *= np.sqrt(1 - link**2)
    return scipy.signal.lfilter([1.0], [1.0, -link], steps)


def density(shape: Shape, frequency: np.ndarray = FREQUENCY) -> np.ndarray:
    """The one-sided spectral density, as (..., replicate, frequency)."""
    level, slope, height, center, line = (np.asarray(value)[..., None] for value in shape)
    total = (np.maximum(frequency, FREQUENCY[0]) / 10) ** -(1 + slope)
    total = total + np.exp(height) * _resonance(frequency, center, _PEAK_WIDTH)
    if line.any():
        total = total + np.exp(line) * 10 / _LINE * _resonance(frequency, _LINE, _LINE_WIDTH)
    return np.exp(level) * total


def trials(shape: Shape, rng: np.random.Generator, *batch: str) -> xr.DataArray:
    """Gaussian series (*batch, replicate, time) with these spectra."""
    n = _LONGER * N_SAMPLES
    amplitude = np.sqrt(density(shape, np.fft.rfftfreq(n, 1 / FS)) * n * FS / 4).astype("float32")
    white = rng.standard_normal((*amplitude.shape, 2), np.float32).view(np.complex64)[..., 0]
    values = scipy.fft.irfft(amplitude * white, n)[..., :N_SAMPLES].copy()
    time = {"time": np.arange(N_SAMPLES) / FS}
    return xr.DataArray(values, time, (*batch, "replicate", "time"), "signal")


def with_artefacts(
    x: xr.DataArray, kind: str, where: np.ndarray, rng: np.random.Generator
) -> xr.DataArray:
    """Add a "blink", a "spike" or "muscle" at a random time of the trials that `where` marks."""
    time = x.time.values
    count = int(where.sum())
    if kind == "blink":
        added = 10 * np.exp(-0.5 * ((time - rng.uniform(0, 2, (count, 1))) / 0.07) ** 2)
    elif kind == "spike":
        added = 30.0 * (np.arange(N_SAMPLES) == rng.integers(N_SAMPLES, size=(count, 1)))
    else:
        high = np.fft.rfftfreq(N_SAMPLES, 1 / FS) > 20
        noise = np.fft.irfft(high * np.fft.rfft(rng.normal(size=(count, N_SAMPLES))))
        since = time - rng.uniform(0, 1.2, (count, 1))
        added = 3 * noise / np.sqrt(high.mean()) * ((since >= 0) & (since < 0.8))
    values = x.values.copy()
    values[where] += (
        added * np.broadcast_to(values.std((-2, -1))[..., None], where.shape)[where, None]
    )
    return x.copy(data=values)


def _resonance(frequency: np.ndarray, center: np.ndarray | float, width: float) -> np.ndarray:
    """The spectrum of an AR(2) process, over its value at its centre."""
    radius = np.exp(-np.pi * width / FS)
    own = 2 * np.pi * center / FS

    def gain(angle: np.ndarray | float) -> np.ndarray:
        below, above = (1 + radius**2 - 2 * radius * np.cos(angle + s * own) for s in (-1, 1))
        return 1 / (below * above)

    return gain(2 * np.pi * frequency / FS) / gain(own)
