"""Quantities that several trials have together: mean power, phase locking and connectivity.

Each is a small class that says what is summed over the trials of a condition, and what is made of
the sums. `kernels/jackknife.py` turns that into a curve for each trial, and from there on the fit
is like any other.
"""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError
from xfme._inputs.chunks import block_values
from xfme._inputs.dimensions import warn_of_overlap, watched_for_gaps
from xfme._quantities.coherency import (
    N_TAPERS,
    coords_of_pairs,
    find_pairs,
    needed_channels,
    split_batch,
)
from xfme._quantities.kernels.fourier import get_tapers, working_dtype
from xfme._quantities.kernels.jackknife import (
    LEAST_IN_A_CONDITION,
    Jackknife,
    Pseudovalues,
    Spectra,
    Transform,
    ratio,
    squared_modulus,
)
from xfme._quantities.kernels.noise import Noise, Representation, canonical_correlations
from xfme._quantities.power import Power
from xfme._quantities.quantity import (
    Axis,
    Coords,
    Display,
    Prepared,
    Role,
    Spectral,
    SpectrumOptions,
    Windows,
)
from xfme._quantities.spectrogram import over_time, read_grid, stored_windows
from xfme._wavelets.kernels.basis import Basis

_MOST_PARTIAL_CHANNELS = 64
_DEPENDENT = 1e9  # a channel's power, over what the others leave unexplained


class AcrossTrials(Spectral):
    """The base of the quantities that are smooth functions of a few means over trials.

    A subclass gives `moments` and `value`, its `title`, and its `definition` for a paper's methods.
    """

    title: ClassVar[str]
    definition: ClassVar[str]
    needs_all_channels: ClassVar[bool] = False

    axes = (Axis("frequency", Role.FREQUENCY),)
    is_across_trials = True
    is_coupling: ClassVar[bool] = True
    has_exact_noise = False
    noun = "Complex spectra"

    def moments(self, spectra: Spectra) -> list[Array]:
        """Return what is summed over the trials, each with the trials first."""
        raise NotImplementedError

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        """Compute the quantity (..., point, pair) from the sums over n trials."""
        raise NotImplementedError

    def estimate(self, sums: list[Array], moments: list[Array], spectra: Spectra) -> Array:
        """Compute the same from all the trials, with any further correction of its bias."""
        return self.value(sums, len(moments[0]), spectra)

    def least_replicates(self, n_channels: int) -> int:
        """Return the number of trials that a condition needs."""
        return LEAST_IN_A_CONDITION

    def check(self, n_channels: int) -> None:
        """Refuse tapers or channels that do not suit the quantity."""

    @classmethod
    def from_series(cls, x: xr.DataArray, options: SpectrumOptions) -> Prepared:
        """Lay out the curves. They are computed once the trials' conditions are known."""
        replicate, dim = x.dims[-2:]
        if cls.is_of_pairs:
            tapering = options.tapering._replace(single="dpss", family_size=N_TAPERS)
            options = options._replace(tapering=tapering)
        grid = read_grid(x, str(dim), options)
        units = {} if cls.is_power else {"units": "1"}
        quantity = cls.described(grid.attrs | units | {"pseudovalues": "jackknife"})
        series = grid.x
        if series.chunks is None:
            warn_of_overlap(series.variable)
        places = None
        coords = {name: c for name, c in series.coords.variables.items() if dim not in c.dims}
        sizes = dict(series.sizes)
        if cls.is_of_pairs:
            pairs = find_pairs(series, options.pairs, options.channel, taken=(replicate, dim))
            series = series.transpose(..., pairs.dim, replicate, dim)
            places = pairs.places
            coords = coords_of_pairs(series, pairs)
            sizes = {("pair" if d == pairs.dim else d): n for d, n in series.sizes.items()}
            sizes["pair"] = len(places)
        quantity.check(series.shape[-3] if cls.is_of_pairs else 1)
        sizes[dim] = math.prod(grid.transform.shape)
        blank = np.broadcast_to(np.zeros((), working_dtype(x.dtype)), tuple(sizes.values()))
        curves = xr.DataArray(blank, coords, tuple(sizes), x.name, x.attrs)
        compute = partial(quantity.pseudo_curves, series, grid.transform, places, options.memory)
        return Prepared(curves, quantity, grid.coords, given_design=compute)

    @classmethod
    def from_curves(cls, x: xr.DataArray, coords: Coords) -> None:
        return None

    def pseudo_curves(
        self,
        series: xr.DataArray,
        transform: Transform,
        pairs: Array | None,
        memory: int | str,
        columns: Array,
    ) -> Any:
        """Compute the trials' curves, given their design (..., trial, column): lazily for Dask."""
        if pairs is not None:  # all pairs share the conditions
            columns = np.concatenate(np.moveaxis(columns, -3, 0), axis=-1)
        condition = self._conditions(columns, 1 if pairs is None else series.shape[-3])
        kernel = Jackknife(self, transform, self.is_coupling and columns.shape[-1] > 0)
        data = series.data
        if pairs is None:
            data = data[..., None, :, :]
        places = np.zeros((1, 2), int) if pairs is None else pairs
        condition = condition[..., None, :, None]
        if series.chunks is None:
            data, places = self._needed(np.asarray(data), places)
            curves = kernel(_watched(series, data), condition, places)
        else:
            curves = self._in_blocks(kernel, series, data, condition, places, memory)
        return curves[..., 0, :, :] if pairs is None else curves

    def _conditions(self, columns: Array, n_channels: int) -> Array:
        """Number the distinct rows of a design, with -1 for one that is incomplete."""
        is_complete = np.isfinite(columns).all(axis=-1)
        rows = columns[is_complete]
        scale = np.maximum(np.abs(rows).max(axis=0, initial=0), np.finfo(float).tiny)
        condition: Array = np.full(is_complete.shape, -1)
        _, numbers = np.unique(np.round(rows / scale, 10), axis=0, return_inverse=True)
        condition[is_complete] = numbers
        least = self.least_replicates(n_channels)
        counts = np.concatenate(
            [np.bincount(own[own >= 0]) for own in condition.reshape(-1, columns.shape[-2])]
        )
        if 2 * counts[counts >= least].sum() < counts.sum():
            way = (
                "Most have too few, as a continuous covariate makes them; cut that into a few "
                "levels, or drop a term from the formula."
                if columns.shape[-1]
                else f"There are {counts.max()}; cut the recording into more."
            )
            raise XfmeError(
                f"quantity={self.stored_as!r} takes at least {least} replicates in each "
                f"condition. {way}"
            )
        return condition

    def _needed(self, data: Any, pairs: Array) -> tuple[Any, Array]:
        return (data, pairs) if self.needs_all_channels else needed_channels(data, pairs)

    def _in_blocks(
        self,
        kernel: Jackknife,
        series: xr.DataArray,
        data: Any,
        condition: Array,
        pairs: Array,
        memory: int | str,
    ) -> Any:
        """Give a task all the trials of some pairs, with the channels that those need."""
        import dask.array as da

        *batch, n_channels, n_replicates, n_samples = data.shape
        dtype = working_dtype(data.dtype)
        room = block_values(memory, dtype.itemsize, n_samples) // n_replicates
        # A channel is held as series and as complex amplitudes, and a pair as its curves.
        of_channel = max(n_samples, self.n_tapers * math.prod(kernel.transform.shape))
        size = max(room // (2 * kernel.width), 1)  # the fit holds them again, as coefficients
        if n_channels * of_channel > room and not self.needs_all_channels:
            size = max(min(size, room // (2 * of_channel)), 1)
        size = math.ceil(len(pairs) / math.ceil(len(pairs) / size))
        held = max(size * kernel.width, min(n_channels, 2 * size) * of_channel)
        chunks = split_batch(data, max(room // held, 1))
        data = data.rechunk((*chunks, data.chunks[-3], -1, -1))
        sizes = [own if n > 1 else 1 for own, n in zip(data.chunks, condition.shape, strict=True)]
        labels = da.from_array(condition, tuple(sizes))
        blocks = []
        for start in range(0, len(pairs), size):
            some, places = self._needed(data, pairs[start : start + size])
            blocks.append(
                da.map_blocks(
                    partial(kernel, pairs=places),
                    _watched(series, some.rechunk({len(batch): -1})),
                    labels,
                    chunks=(*data.chunks[:-3], (len(places),), (n_replicates,), (kernel.width,)),
                    meta=np.empty((0,) * data.ndim, dtype),
                    token="xfme-jackknife",
                )
            )
        return da.concatenate(blocks, axis=-3)

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        dtype = working_dtype(prepared.x.dtype)
        if self.windows:
            return Pseudovalues(over_time(prepared, basis), Noise(((1.0,),)), dtype)
        return Pseudovalues(basis, Noise(), dtype)

    @property
    def grid_axes(self) -> tuple[Axis, ...]:
        return (Axis("time", Role.TIME), *self.axes) if self.windows else self.axes

    @property
    def windows(self) -> Windows | None:
        return stored_windows(self.attrs) if "window" in self.attrs else None

    def display(self, component: str | None = None) -> Display:
        return Display(self.title)

    @property
    def readout_sentence(self) -> str:
        matching = (
            " For pooling, each session's conditions were thinned to equal numbers of replicates."
            if self.is_coupling and "formula" in self.attrs and "pooled_over" in self.attrs
            else ""
        )
        return (
            f"{self.definition} It was computed over the replicates of each condition, and the "
            f"curves that were fitted are its jackknife pseudo-values.{matching}"
        )


def _watched(series: xr.DataArray, data: Any) -> Any:
    """Warn of costly gaps in data (..., channel, trial, time), once they are computed."""
    dims = [*map(str, range(data.ndim - 2)), *map(str, series.dims[-2:])]
    return watched_for_gaps(xr.Variable(dims, data), data, dims[-2])


def _consistency(total: Array, n: int) -> Array:
    """Return the mean cosine between all pairs of n unit vectors, given their sum."""
    return (squared_modulus(total) - n) / (n * (n - 1))


class MeanPower(AcrossTrials, stored_as="mean_power"):
    """The log of the arithmetic mean of the periodograms, as in Welch's method."""

    title = "Mean power"
    definition = "Mean power is the log of the arithmetic mean of the power, less that log's bias."
    is_power = True
    is_coupling = False

    def moments(self, spectra: Spectra) -> list[Array]:
        return [spectra.powers[0]]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        return np.log(np.maximum(sums[0] / n, np.finfo(float).tiny))

    def estimate(self, sums: list[Array], moments: list[Array], spectra: Spectra) -> Array:
        """Add half the mean's relative variance, which its log lacks. A steady line has none."""
        n = len(moments[0])
        shares = ratio(moments[0], sums[0])
        return self.value(sums, n, spectra) + shares.var(axis=0, ddof=1) * n / 2

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        """Give a periodogram's relative noise, from which integrals take their bias."""
        if self.is_morlet:
            return super().representation(prepared, basis, follows_paper)
        tapers = get_tapers(self.taper, self.n_tapers, self.n_samples)
        windows = self.windows
        step = round(windows.step * self.fs) if windows else self.n_samples
        overlaps = [canonical_correlations(tapers, at) for at in range(0, self.n_samples, step)]
        correlation = np.mean(np.square(overlaps), axis=-1)
        correlation[0, 0] = 1
        noise = Noise.trimmed((correlation if windows else correlation[0]) / self.n_tapers)
        grid = over_time(prepared, basis) if windows else basis
        return Pseudovalues(grid, noise, working_dtype(prepared.x.dtype))

    @property
    def difference_units(self) -> str:
        return Power(self.attrs).difference_units

    def display(self, component: str | None = None) -> Display:
        return Power(self.attrs).display()._replace(name=self.title)


class InterTrialCoherence(AcrossTrials, stored_as="itc"):
    """The squared length of the mean phase vector, without its bias."""

    title = "Squared inter-trial coherence"
    definition = (
        "The squared inter-trial coherence is the mean cosine of the difference in phase between "
        "two replicates, which is unbiased."
    )

    def check(self, n_channels: int) -> None:
        if self.n_tapers > 1:
            raise XfmeError(
                f"quantity='itc' takes one taper, since each of {self.n_tapers} has a phase of its "
                "own; leave out n_tapers= and bandwidth=, or pass taper='hann'."
            )

    def moments(self, spectra: Spectra) -> list[Array]:
        return [np.sign(spectra.amplitudes[..., 0])]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        return _consistency(sums[0], n)


class OrdinaryCoherence(AcrossTrials, stored_as="ordinary_coherence"):
    """The squared coherence of the mean cross-spectrum, as SciPy's, without its bias."""

    title = "Ordinary squared coherence"
    definition = (
        "The squared coherence is that of the mean cross-spectrum and the mean powers, less its "
        "bias."
    )
    is_of_pairs = True

    def moments(self, spectra: Spectra) -> list[Array]:
        first, second = spectra.powers
        return [spectra.cross, squared_modulus(spectra.cross), first, second, first * second]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        """Leave out each trial's products with itself, which are the bias at no coherence.

        That ratio c is too low by 2 c (1 - c) over the number of spectra, which is added.
        """
        cross, squares, first, second, products = sums
        plain = ratio(squared_modulus(cross) - squares, first * second - products).clip(-1, 1)
        return np.asarray(plain + 2 * plain * (1 - plain) / (n * spectra.n_tapers + 1))


class ImaginaryCoherence(AcrossTrials, stored_as="imaginary_coherence"):
    """The imaginary part of the mean cross-spectrum's coherency (Nolte et al. 2004)."""

    title = "Imaginary coherence"
    definition = (
        "The imaginary coherence (Nolte et al., 2004) is that of the mean cross-spectrum and the "
        "mean powers. It is negative where the second channel lags."
    )
    is_of_pairs = True
    needs_a_lag = True
    odd_components = (None,)

    def moments(self, spectra: Spectra) -> list[Array]:
        return [spectra.cross.imag, *spectra.powers]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        imaginary, first, second = sums
        return ratio(imaginary, np.sqrt(np.abs(first * second)))


class PartialCoherence(AcrossTrials, stored_as="partial_coherence"):
    """The squared coherence given all other channels, from the inverse of the spectral matrix."""

    title = "Squared partial coherence"
    definition = (
        "The squared partial coherence, given all other channels, is from the inverse of the mean "
        "spectral matrix, less the jackknife's estimate of its bias."
    )
    is_of_pairs = True
    needs_all_channels = True

    def check(self, n_channels: int) -> None:
        if n_channels > _MOST_PARTIAL_CHANNELS:
            raise XfmeError(
                f"Partial coherence takes at most {_MOST_PARTIAL_CHANNELS} channels, not "
                f"{n_channels}; select those on which the pairs are to be conditioned."
            )

    def least_replicates(self, n_channels: int) -> int:
        """The matrix must have an inverse when two trials are left out."""
        return max(LEAST_IN_A_CONDITION, 2 + math.ceil((n_channels + 2) / self.n_tapers))

    def moments(self, spectra: Spectra) -> list[Array]:
        """Scale the channels alike, and refuse any that the others determine."""
        total = spectra.matrix.sum(axis=0)
        scale = ratio(np.ones(1), np.sqrt(np.einsum("pii->pi", total).real))
        scale = scale[:, None] * scale[..., None]
        if np.any(np.linalg.eigvalsh(total * scale)[:, 0] < 1 / _DEPENDENT):
            raise XfmeError(
                "Partial coherence needs channels that the others do not determine, as they do "
                "after an average reference, interpolation or the removal of components, or beyond "
                "a filter's edge. Leave out one channel for each of those, or lower fmax."
            )
        return [spectra.matrix * scale]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        inverse = np.linalg.inv(sums[0])
        first, second = spectra.pairs.T
        own = inverse[..., first, first].real * inverse[..., second, second].real
        return ratio(squared_modulus(inverse[..., first, second]), own)

    def estimate(self, sums: list[Array], moments: list[Array], spectra: Spectra) -> Array:
        """Take off a bias that goes with the inverse of the number of spectra less the channels."""
        n = len(moments[0])
        plain = self.value(sums, n, spectra)
        without_one = self.value([sums[0] - moments[0]], n - 1, spectra).mean(axis=0)
        left = n - (sums[0].shape[-1] - 2) / spectra.n_tapers
        return np.asarray(plain - (left - 1) * (without_one - plain)).clip(-1, 1)


class PairwisePhaseConsistency(AcrossTrials, stored_as="ppc"):
    """The squared phase-locking value, without its bias (Vinck et al. 2010)."""

    title = "Pairwise phase consistency"
    definition = (
        "The pairwise phase consistency (Vinck et al., 2010) is the mean cosine of the difference "
        "between two replicates' phases of the cross-spectrum."
    )
    is_of_pairs = True

    def moments(self, spectra: Spectra) -> list[Array]:
        return [np.sign(spectra.cross)]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        return _consistency(sums[0], n)


class WeightedPhaseLagIndex(AcrossTrials, stored_as="wpli"):
    """The debiased squared weighted phase lag index (Vinck et al. 2011)."""

    title = "Debiased squared wPLI"
    definition = (
        "The debiased squared weighted phase lag index (Vinck et al., 2011) is the agreement in "
        "sign between two replicates' imaginary cross-spectra, weighted by their sizes."
    )
    is_of_pairs = True
    needs_a_lag = True

    def moments(self, spectra: Spectra) -> list[Array]:
        lagged = spectra.cross.imag
        return [lagged, np.abs(lagged), lagged**2]

    def value(self, sums: list[Array], n: int, spectra: Spectra) -> Array:
        lagged, sizes, squares = sums
        return ratio(lagged**2 - squares, sizes**2 - squares).clip(-1, 1)
