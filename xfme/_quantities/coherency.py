"""Each replicate's coherency between the pairs of channels that were asked for."""

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed, public
from xfme._inference.kernels.squared_coherence import SquaredModulus
from xfme._inputs.chunks import block_values, fit_chunks
from xfme._inputs.dimensions import (
    candidates,
    find_dim,
    pick_variable,
    real_values,
    warn_of_gaps,
    watched_for_gaps,
)
from xfme._inputs.labels import (
    CHANNEL_RATE,
    SET_ASIDE,
    carried_coords,
    keeps_habits,
    read_labels,
    storable,
)
from xfme._quantities.kernels import cross_spectra
from xfme._quantities.kernels.fourier import Detrend, Periodogram, Taper, Tapering, working_dtype
from xfme._quantities.kernels.noise import Representation
from xfme._quantities.power import read_series
from xfme._quantities.quantity import (
    Axis,
    Coords,
    Display,
    PairRequest,
    Prepared,
    Quantity,
    Role,
    Spectral,
    SpectrumOptions,
)
from xfme._wavelets.kernels.basis import NO_WAVELET, Basis, get_axis, get_product

MOST_PAIRS = 2**15  # all those of 256 channels

_NAMES = ("channel", "chan", "ch", "sensor", "electrode")


PARTS = ("real", "imag")

N_TAPERS = 5
_PART_NAMES = {"real": "Real part of coherency", "imag": "Imaginary part of coherency"}


class Pairs(NamedTuple):
    """Pairs of channels, by position and by label."""

    dim: str  # of the channels
    places: Array  # (pair, 2)
    coords: dict[Hashable, xr.Variable]


class _OfPairs(Spectral):
    """The words that a coherency and its pooled form share."""

    is_of_pairs = True
    noun = "Bias-corrected complex coherencies"

    def display(self, component: str | None = None) -> Display:
        return Display(_PART_NAMES[component] if component else "Squared coherence")

    @property
    def readout_sentence(self) -> str:
        return "Squared coherence is the squared modulus of the mean coherency, less its bias."


class Coherency(_OfPairs, stored_as="coherency"):
    """The real and the imaginary part of each replicate's coherency."""

    axes = (Axis("part", Role.COMPONENT), Axis("frequency", Role.FREQUENCY))
    chosen_by = ("pairs",)
    called = "coherency"
    odd_components = ("imag",)
    has_exact_noise = False

    @classmethod
    def from_series(cls, x: xr.DataArray, options: SpectrumOptions) -> Prepared:
        """Take the coherency of the pairs: at once for NumPy, and else lazily."""
        replicate, dim = x.dims[-2:]
        pairs = find_pairs(x, options.pairs, options.channel, taken=(replicate, dim))
        tapering = options.tapering._replace(single="dpss", family_size=N_TAPERS)
        series = read_series(x, str(dim), options._replace(tapering=tapering))
        if series.periodogram.n_tapers < 2:
            raise XfmeError(
                "With one taper, every replicate has a coherence of 1; use n_tapers=2 or more, a "
                f"wider bandwidth=, or leave the tapers out to get {N_TAPERS}."
            )
        x = series.x.transpose(..., pairs.dim, replicate, dim)
        if x.chunks is None:
            needed, places = needed_channels(x.values, pairs.places)
            needed = warn_of_gaps(str(dim), needed, is_whole=True)
            values = cross_spectra.coherency(needed, places, series.periodogram)
        else:
            values = _in_blocks(x, pairs.places, series.periodogram, options.memory)
        dims = (*x.dims[:-3], "pair", replicate, dim)
        curves = xr.DataArray(values, coords_of_pairs(x, pairs), dims, x.name, x.attrs)
        quantity = cls.described(series.attrs() | {"units": "1"})
        return Prepared(curves, quantity, {"part": _parts(), "frequency": series.frequency})

    @classmethod
    def as_real(cls, x: xr.DataArray) -> xr.DataArray:
        if x.dtype.kind != "c":
            return x
        parts = xr.concat(
            [x.real, x.imag], _parts(), coords="minimal", compat="override", join="exact"
        )
        return parts.assign_attrs(x.attrs)

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        product = get_product(get_axis(len(PARTS), NO_WAVELET, "interval"), basis)
        stride = self.stride(prepared.coords)
        noise = cross_spectra.coherency_noise(self.taper, self.n_tapers, self.n_samples, stride)
        dtype = working_dtype(prepared.x.dtype)
        return cross_spectra.CoherencyCurves(product, noise, dtype, n_tapers=self.n_tapers)

    @property
    def readout(self) -> SquaredModulus:
        return SquaredModulus(self.n_tapers)

    @property
    def pooled(self) -> Quantity:
        """Subjects differ in phase, so their complex coherencies would cancel in a mean."""
        return SquaredCoherence.described({k: v for k, v in self.attrs.items() if k != "outer_dim"})


class SquaredCoherence(_OfPairs, stored_as="coherence"):
    """Each session's squared coherence and its changes with the terms, as a study holds them.

    The population is the coherence of the mean coherency, which is less than the conditions' mean.
    """

    axes = (Axis("frequency", Role.FREQUENCY),)
    has_condition_means = False

    @classmethod
    def from_curves(cls, x: xr.DataArray, coords: Coords) -> None:
        return None


@public
@keeps_habits
def coherency(
    x: xr.DataArray | xr.Dataset,
    *,
    pairs: PairRequest = "all",
    channel: str | None = None,
    time: str | None = None,
    fs: float | None = None,
    taper: Taper | None = None,
    n_tapers: int | None = None,
    bandwidth: float | None = None,
    detrend: Detrend = "constant",
    fmin: float | None = None,
    fmax: float | None = None,
) -> xr.DataArray:
    """Estimate the complex coherency of pairs of channels, in each replicate by itself.

    The sample coherency r over K tapers is multiplied by 2F1(1/2, 1/2; K - 1; 1 - |r|²). That
    makes it unbiased, so its mean does not depend on the number of replicates. Its modulus is at
    most 1, so that no artefact can outweigh the other replicates.

    The phase has the sign of `scipy.signal.csd(first, second)`: it is negative where the second
    channel lags behind the first.

    Parameters
    ----------
    x
        Real series of several channels, with any other dimensions.
    pairs
        Pairs of labels, such as `[("O1", "O2")]`, or `"all"`. At most 32768.
    channel
        The dimension of the channels, if its name is not a usual one.
    time, fs, taper, n_tapers, bandwidth, detrend, fmin, fmax
        As for `periodogram`, but with five DPSS tapers unless given, and at least two.

    Returns
    -------
    xarray.DataArray
        Complex values along `frequency`. The dimension `pair` replaces the channels, and has
        their labels as `first` and `second`. A constant or non-finite series gives NaN.

    See Also
    --------
    coherence : The squared coherence of a fit, with its band.

    Notes
    -----
    The sample coherency is `sum(conj(X) * Y) / sqrt(sum(|X|²) * sum(|Y|²))`, summed over the
    tapers' Fourier amplitudes X and Y of the two channels. With one taper its modulus would always
    be 1.

    References
    ----------
    Olkin, I. and Pratt, J. W. (1958). Unbiased estimation of certain correlation coefficients. The
    Annals of Mathematical Statistics 29(1), 201-211.

    Thomson, D. J. (1982). Spectrum estimation and harmonic analysis. Proceedings of the IEEE 70(9),
    1055-1096.

    Examples
    --------
    >>> x = xfme.simulate(coherence=0.5).signal
    >>> round(float(abs(x.fme.coherency().mean()) ** 2), 1)
    0.5
    """
    x = real_values(pick_variable(x, along=time, continuous=True))
    dim = find_dim(x, "time", time)
    rows = candidates(x.dims, "replicate", None)[:1]
    spectrum = SpectrumOptions(
        fs, Tapering(taper, n_tapers, bandwidth), detrend, fmin, fmax, pairs=pairs, channel=channel
    )
    x = x.transpose(..., *rows, dim) if rows else x.expand_dims("_row").transpose(..., "_row", dim)
    curves = Coherency.from_series(x, spectrum)
    frequency = curves.coords["frequency"]
    parts = curves.x.data
    values = parts[..., : frequency.size] + 1j * parts[..., frequency.size :]
    coords = dict(curves.x.coords.variables) | {"frequency": frequency}
    attrs = {name: value for name, value in curves.quantity.attrs.items() if name != "outer_dim"}
    attrs["long_name"] = "coherency"
    result = xr.DataArray(values, coords, (*curves.x.dims[:-1], "frequency"), x.name, attrs)
    return result if rows else result.isel(_row=0)


def find_pairs(
    x: xr.DataArray, request: PairRequest | None, channel: str | None, taken: Iterable[Hashable]
) -> Pairs:
    """Match labels to the channels, which lie along a dimension that is not `taken`."""
    dim = _channel_dim([str(dim) for dim in x.dims if dim not in taken], channel)
    labels = read_labels(storable(x[dim].variable))
    if isinstance(request, str) and request == "all":
        _check_count(len(labels) * (len(labels) - 1) // 2)
        index = np.transpose(np.triu_indices(len(labels), 1))
    else:
        index = _by_label(request, labels, dim)
    first, second = labels[index.T]
    names = np.array([f"{a}-{b}" for a, b in zip(first, second, strict=True)], object)
    if len(set(names)) < len(names):
        raise XfmeError(f"Some pairs occur twice; list each once, and give {dim!r} unique labels.")
    described = {"pair": names, "first": first, "second": second}
    coords: dict[Hashable, xr.Variable] = {n: xr.Variable("pair", v) for n, v in described.items()}
    marks = [
        xr.Variable(x[name].dims, read_labels(x[name].variable) == mark)
        for name, mark in SET_ASIDE.items()
        if name in x.coords and dim in x[name].dims
    ]
    sides = {dim: xr.Variable(("pair", "_side"), index)}
    if marks:  # a pair is as bad as its worse channel, and as slow as its slower one
        coords["bad"] = (marks[0] | marks[-1]).isel(sides).any("_side")
    if CHANNEL_RATE in x.coords and dim in x[CHANNEL_RATE].dims:
        rates = xr.Variable(x[CHANNEL_RATE].dims, read_labels(x[CHANNEL_RATE].variable))
        coords[CHANNEL_RATE] = rates.isel(sides).reduce(np.fmin.reduce, "_side")
    return Pairs(dim, index, coords)


def _channel_dim(free: list[str], given: str | None) -> str:
    found = [dim for dim in free if dim.lower().removesuffix("s") in _NAMES]
    found = found if given is None else [dim for dim in free if dim == given]
    if len(found) != 1:
        problem = (
            "Cannot tell the dimension of the channels"
            if given is None
            else f"channel={given!r} is no free dimension"
        )
        raise XfmeError(f"{problem}; name one of {listed(free)} with channel=.")
    return found[0]


def _by_label(request: object, labels: Array, dim: str) -> Array:
    def is_list(value: object) -> bool:
        return isinstance(value, Iterable) and not isinstance(value, str)

    given = list(request) if isinstance(request, Iterable) and is_list(request) else [None]
    if len(given) == 2 and not any(map(is_list, given)):
        given = [given]
    _check_count(len(given))
    pairs = [list(pair) if isinstance(pair, Iterable) and is_list(pair) else [] for pair in given]
    if any(len(pair) != 2 for pair in pairs):
        raise XfmeError(f"pairs must be 'all' or like [('O1', 'O2')], not {request!r}.")
    places = {str(label): place for place, label in enumerate(labels.tolist())}
    names = [str(label) for pair in pairs for label in pair]
    if unknown := [name for name in dict.fromkeys(names) if name not in places]:
        raise XfmeError(f"pairs= names {listed(unknown)}; {dim!r} has {listed(places)}.")
    if len(places) < len(labels):
        raise XfmeError(f"The labels along {dim!r} repeat, so they cannot name a pair.")
    return np.reshape([places[name] for name in names], (-1, 2))


def _check_count(count: int) -> None:
    if not 1 <= count <= MOST_PAIRS:
        raise XfmeError(
            f"Coherency takes 1 to {MOST_PAIRS} pairs, which is all those of 2 to 256 channels, "
            f"not {count}; select channels, or list the pairs."
        )


def _parts() -> xr.Variable:
    return xr.Variable("part", np.array(PARTS, object))


def coords_of_pairs(x: xr.DataArray, pairs: Pairs) -> dict[Hashable, xr.Variable]:
    """The coordinates of some series, with those of the pairs in place of the channels'."""
    others = x.isel({pairs.dim: 0}).drop_vars([n for n in x.coords if pairs.dim in x[n].dims])
    reserved = [*map(str, pairs.coords), "part", "frequency"]
    return carried_coords(others, str(x.dims[-1]), reserved) | pairs.coords


def needed_channels(data: Any, index: Array) -> tuple[Any, Array]:
    """The channels that some pairs use, and the pairs' places among them."""
    used, places = np.unique(index, return_inverse=True)
    return data if len(used) == data.shape[-3] else data[..., used, :, :], places.reshape(-1, 2)


def split_batch(data: Any, room: int) -> tuple[int, ...]:
    """Choose chunks of at most so many units, for a Dask array (..., channel, replicate, time).

    None are merged, so that a store can fit one session without reading the others.
    """
    chunks = data.chunksize[:-3]
    return tuple(map(min, fit_chunks(data.shape[:-3], chunks, room), chunks))


def _in_blocks(x: xr.DataArray, index: Array, periodogram: Periodogram, memory: int | str) -> Any:
    """A task takes a block of pairs and the channels that it needs, within the budget."""
    import dask.array as da

    data = x.data
    *batch, _, n_replicates, n_samples = data.shape
    dtype = working_dtype(data.dtype)
    n_values = 2 * (periodogram.stop - periodogram.start)
    # A pair may bring two channels of its own.
    rows = max(block_values(memory, dtype.itemsize, n_samples) // (2 * n_samples), 1)
    n_blocks = -(-len(index) // max(rows // n_replicates, 1))
    size = -(-len(index) // n_blocks)
    blocks = []
    chunks = split_batch(data, max(rows // (n_replicates * size), 1))
    data = data.rechunk((*chunks, data.chunks[-3], min(rows, n_replicates), -1))
    for start in range(0, len(index), size):
        some, places = needed_channels(data, index[start : start + size])
        some = watched_for_gaps(x, some, str(x.dims[-2]))
        blocks.append(
            some.rechunk({len(batch): -1}).map_blocks(
                partial(cross_spectra.coherency, pairs=places, periodogram=periodogram),
                chunks=(*data.chunks[:-3], (len(places),), data.chunks[-2], (n_values,)),
                meta=np.empty((0,) * data.ndim, dtype),
                token="xfme-coherency",
            )
        )
    return da.concatenate(blocks, axis=-3)
