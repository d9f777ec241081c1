"""Give each replicate a curve of a quantity that only several replicates together have.

Such a quantity is a smooth function of a few means over the replicates of one condition. A
replicate's curve is its jackknife pseudo-value: the condition's estimate, plus n - 1 times what
leaving that replicate out would take from it. The curves' mean is then the estimate, and their
scatter gives its error, so they are fitted and tested like any others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._quantities.kernels.fourier import working_dtype
from xfme._quantities.kernels.noise import Representation

LEAST_IN_A_CONDITION = 4  # two are left out at a time, and two must remain
_NEIGHBOURHOOD = 9  # frequencies, over which a coupling's variance is averaged

_CACHED_VALUES = 2**15  # of one moment; so many stay in the processor's cache
_FAR_MORE = 2  # a condition with so many times the replicates knows their variance better
_NO_SCATTER = 1e-6  # a variance, over that of its neighbourhood, that is only rounding
_DENSE_SHARE = 8  # the whole matrix is cheaper than single pairs, from one in so many entries on


class Transform(Protocol):
    """Turns series into complex amplitudes on a grid."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid."""

    def complex_spectra(self, series: Array) -> Array:
        """Turn (replicate, time) into (replicate, point, taper), whose mean square is a density."""


@dataclass(frozen=True)
class Spectra:
    """Some replicates' amplitudes at some points, and what is made of them for some pairs.

    Each result is (replicate, point, pair), and a mean over the tapers. A single channel is the
    pair of itself with itself.
    """

    amplitudes: Array  # (replicate, point, channel, taper)
    pairs: Array  # (pair, 2)

    @cached_property
    def matrix(self) -> Array:
        """The cross-spectra of all channels, as (replicate, point, channel, channel)."""
        return self.amplitudes.conj() @ self.amplitudes.mT / self.n_tapers

    @cached_property
    def cross(self) -> Array:
        """The cross-spectra. The first channel is conjugated, as in `scipy.signal.csd`."""
        first, second = self.pairs.T
        values = self.amplitudes
        if self.n_tapers == 1:
            return values[..., 0].conj().take(first, -1) * values[..., 0].take(second, -1)
        if values.shape[2] ** 2 <= _DENSE_SHARE * len(first):
            return self.matrix[..., first, second]
        return np.vecdot(values[:, :, first], values[:, :, second]) / self.n_tapers

    @cached_property
    def powers(self) -> tuple[Array, Array]:
        """The spectral densities of each pair's first channel, and of its second."""
        power = np.vecdot(self.amplitudes, self.amplitudes).real / self.n_tapers
        return power.take(self.pairs[:, 0], -1), power.take(self.pairs[:, 1], -1)

    @property
    def n_tapers(self) -> int:
        return int(self.amplitudes.shape[-1])


class Statistic(Protocol):
    """A function of some sums over replicates."""

    is_coupling: ClassVar[bool]
    needs_all_channels: ClassVar[bool]

    def moments(self, spectra: Spectra) -> list[Array]:
        """Return what is summed, each with the replicates first."""

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        """Compute the quantity (..., point, pair) from the sums over n replicates."""

    def estimate(self, sums: list[Array], moments: list[Array], spectra: Spectra) -> Array:
        """Compute the same from all the replicates, with any further correction of its bias."""

    def least_replicates(self, n_channels: int) -> int:
        """Return the number of replicates that a condition needs."""


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, with 0 where there is nothing to divide by."""
    return numerator / np.maximum(denominator, np.finfo(float).tiny)


def squared_modulus(values: Array) -> Array:
    return values.real**2 + values.imag**2


def pseudovalues(statistic: Statistic, spectra: Spectra) -> tuple[Array, Array]:
    """Return one condition's estimate, and how far each replicate's pseudo-value is from it.

    Where there is no coupling, a squared measure of it has no slope, and the jackknife's error is
    smallest just where the estimate is lowest. So each replicate also gets its interaction with
    the next, scaled to carry the variance of the second order (Hoeffding 1948).
    """
    moments = statistic.moments(spectra)
    n = len(moments[0])
    sums = [moment.sum(axis=0) for moment in moments]
    rest = [total - moment for total, moment in zip(sums, moments, strict=True)]
    without_one = statistic.value(rest, n - 1, spectra)
    values = (1 - n) * without_one
    if statistic.is_coupling:
        for remaining, moment in zip(rest, moments, strict=True):
            remaining[1:] -= moment[:-1]
            remaining[0] -= moment[-1]
        interaction = statistic.value(rest, n - 2, spectra)
        interaction -= without_one
        interaction -= np.roll(without_one, 1, axis=0)
        values += (n - 2) * (n - 3) / np.sqrt(2 * n) * interaction
    values -= values.mean(axis=0)
    return statistic.estimate(sums, moments, spectra), values


def at_least_local(variance: Array, axis: int) -> Array:
    """Raise variances to their mean over the neighbouring frequencies."""
    return np.asarray(np.where((local := _local_mean(variance, axis)) > variance, local, variance))


def _local_mean(values: Array, axis: int) -> Array:
    weights = np.full(_NEIGHBOURHOOD, 1 / _NEIGHBOURHOOD)
    return np.asarray(scipy.ndimage.correlate1d(values, weights, axis))


def widen(deviations: Array, least: Array | float, is_coupling: bool) -> Array:
    """Raise the variance of (replicate, ..., frequency, pair) in place, and return it.

    A few replicates that are extreme by chance also look precise. So their variance is at least
    that of a far more frequent condition, and for a coupling that of the neighbouring frequencies.
    Where they all agree, as they may in the sign of a lag, the neighbours' deviations stand in.
    """

    def variance() -> Array:
        return np.asarray(
            np.einsum("r...,r...->...", deviations, deviations) / (len(deviations) - 1)
        )

    own = variance()
    wanted = np.maximum(at_least_local(own, -2) if is_coupling else own, least)
    if (agree := own < _NO_SCATTER * wanted).any():
        deviations[:, agree] = _local_mean(deviations, -2)[:, agree]
        own = variance()
    deviations *= np.sqrt(np.where(own > 0, wanted / own, 0))
    return np.asarray(wanted)


@dataclass(frozen=True, eq=False)
class Jackknife:
    """Computes the replicates' curves of one statistic from their series."""

    statistic: Statistic
    transform: Transform
    is_matched: bool  # whether each curve is followed by its condition's shift

    @property
    def width(self) -> int:
        """The number of values that a replicate gets."""
        return int(np.prod(self.transform.shape)) * (1 + self.is_matched)

    def __call__(self, series: Array, condition: Array, pairs: Array) -> Array:
        """Turn series (..., channel, replicate, time) into (..., pair, replicate, `width`).

        `condition` (..., 1, replicate, 1) numbers the conditions, and is -1 for none. A replicate
        gets NaN if it is constant or not finite, or if its condition has too few others.

        The shift is the change of the condition's estimate if only as many of its replicates are
        used as the rarest condition has. Those are spread evenly over the recording.
        """
        *batch, _, n_replicates, _ = series.shape
        out = np.full(
            (*batch, len(pairs), n_replicates, self.width), np.nan, working_dtype(series.dtype)
        )
        condition = np.broadcast_to(condition[..., 0, :, 0], (*batch, n_replicates))
        with np.errstate(all="ignore"):
            for unit in np.ndindex(*batch):
                for members, channels, usable in self._alike(series[unit], pairs):
                    own = np.searchsorted(channels, pairs[members])
                    labels = np.where(usable, condition[unit], -1)
                    self._fill(out[unit], members, series[unit], channels, own, labels)
        return out

    def _alike(self, series: Array, pairs: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the pairs that can use the same replicates, their channels and those replicates."""
        high = series.max(axis=-1)
        low = series.min(axis=-1)
        usable = np.isfinite(high) & np.isfinite(low) & (high > low)
        if self.statistic.needs_all_channels:
            is_live = usable.any(axis=1)
            if (members := np.flatnonzero(is_live[pairs].all(axis=1))).size:
                yield members, np.flatnonzero(is_live), usable[is_live].all(axis=0)
            return
        groups: dict[bytes, list[int]] = {}
        for number, marks in enumerate(usable[pairs].all(axis=1)):
            groups.setdefault(marks.tobytes(), []).append(number)
        for key, numbers in groups.items():
            yield np.array(numbers), np.unique(pairs[numbers]), np.frombuffer(key, bool)

    def _fill(
        self,
        out: Array,
        members: Array,
        series: Array,
        channels: Array,
        pairs: Array,
        condition: Array,
    ) -> None:
        """Write the curves of some pairs, one condition at a time."""
        statistic = self.statistic
        each = [
            np.flatnonzero(condition == label) for label in np.unique(condition[condition >= 0])
        ]
        each = [rows for rows in each if len(rows) >= statistic.least_replicates(len(channels))]
        fewest = min(map(len, each), default=0)
        n_points = int(np.prod(self.transform.shape))
        size = len(channels) ** 2 if statistic.needs_all_channels else len(pairs)
        variances: list[tuple[int, Array]] = []
        for rows in sorted(each, key=len, reverse=True):
            amplitudes = self._amplitudes(series, channels, rows)
            matched = ((np.arange(fewest) + 0.5) * len(rows) / fewest).astype(int)
            place = (members[:, None], rows)
            step = max(1, _CACHED_VALUES // (len(rows) * size))
            curves = np.empty((len(rows), n_points, len(pairs)), out.dtype)
            estimate, shift = np.zeros((2, n_points, len(pairs)), out.dtype)
            for points in (slice(start, start + step) for start in range(0, n_points, step)):
                # Fourth powers of teslas would underflow in single precision.
                some = amplitudes[:, points].astype(complex)
                estimate[points], curves[:, points] = pseudovalues(statistic, Spectra(some, pairs))
                if self.is_matched and fewest < len(rows):
                    spectra = Spectra(some[matched], pairs)
                    moments = statistic.moments(spectra)
                    sums = [moment.sum(axis=0) for moment in moments]
                    shift[points] = statistic.estimate(sums, moments, spectra) - estimate[points]
            frequent = [own for count, own in variances if count >= _FAR_MORE * len(rows)]
            least = np.mean(frequent, axis=0) if frequent else 0.0
            on_grid = curves.reshape(len(rows), *self.transform.shape, -1)
            variances.append((len(rows), widen(on_grid, least, statistic.is_coupling)))
            curves += estimate
            out[*place, :n_points] = curves.transpose(2, 0, 1)
            if self.is_matched:
                out[*place, n_points:] = shift.T[:, None]

    def _amplitudes(self, series: Array, channels: Array, rows: Array) -> Array:
        """Transform some series, one channel at a time, to (replicate, point, channel, taper)."""
        first = self.transform.complex_spectra(series[channels[0], rows])
        amplitudes = np.empty((*first.shape[:2], len(channels), first.shape[2]), first.dtype)
        amplitudes[:, :, 0] = first
        for place, channel in enumerate(channels[1:], 1):
            amplitudes[:, :, place] = self.transform.complex_spectra(series[channel, rows])
        return amplitudes


@dataclass(frozen=True, eq=False)
class Pseudovalues(Representation):
    """Curves that are pseudo-values. One says nothing of its replicate without the others."""

    def __call__(self, data: Array) -> Array:
        """Turn each replicate's curve, and the shift that may follow it, into coefficients."""
        curves = data.astype(self.dtype, copy=False).reshape(-1, self.basis.n)
        return self.basis.forward(curves).reshape(data.shape)

    @property
    def is_power(self) -> bool:
        """False, since the noise does not tell a line from a peak."""
        return False

    @property
    def may_be_weighted(self) -> bool:
        """False, since only their plain mean is the estimate."""
        return False

    @property
    def broad_bands(self) -> Array:
        """One empty band. Their scatter follows the condition, so it cannot show outliers."""
        return np.zeros((1, self.basis.n))
