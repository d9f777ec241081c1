"""Simulate replicated series, with the truth that they were drawn from."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, check_count, check_number, listed, public
from xfme._model.kernels.free_correlation import MOST_DENSE_REPLICATES, Dense
from xfme._model.options import check_dense_size, checked_variances, correlation_matrix
from xfme._simulation.kernels import synthesis
from xfme._simulation.kernels.synthesis import SEEDED_REPLICATES, Drift, Population
from xfme._wavelets.dwt import DEFAULT_WAVELET, coefficient_coords
from xfme._wavelets.kernels.basis import Basis, get_basis

Curve: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]

_CHUNK_VALUES = 2**21
_MOST_CHANGING = 4096  # samples; the cost of a change grows with their square
_LFP_VARIANCE = 0.1  # of the paper's


class _Scenario(NamedTuple):
    n_replicates: int
    n_samples: int
    fs: float
    correlation: str
    decay: float


_SCENARIOS = {
    "peak": _Scenario(64, 1024, 256.0, "independent", 0.9),
    "block": _Scenario(64, 1024, 1.0, "block", 0.9),
    "contour": _Scenario(64, 1024, 1.0, "contour", 0.9),
    "lfp": _Scenario(590, 2048, 1000.0, "serial", 0.99),
}


@public
def simulate(
    scenario: Literal["peak", "block", "contour", "lfp"] = "peak",
    *,
    n_replicates: int | None = None,
    n_samples: int | None = None,
    fs: float | None = None,
    mean: Curve | None = None,
    random_variance: ArrayLike | None = None,
    correlation: Literal["independent", "serial", "block", "contour"] | ArrayLike | None = None,
    share: float = 0.8,
    decay: float | None = None,
    effect: Curve | None = None,
    block_length: int = 32,
    change: Callable[[Array, Array], ArrayLike] | None = None,
    coherence: Curve | None = None,
    delay: float = 0.0,
    batch: Mapping[str, int] | None = None,
    seed: int = 0,
    dtype: DTypeLike = "float64",
    lazy: bool = False,
) -> xr.Dataset:
    """Draw replicated series with random log-spectra, by Algorithm 1 of the paper.

    Parameters
    ----------
    scenario
        The defaults for the other options. `"peak"` is 64 independent replicates of 1024 samples
        at 256 Hz, with a 1/f spectrum and a peak near 10 Hz. `"block"` and `"contour"` are those
        of the paper's section 6. `"lfp"` is an invented stand-in for its section 7: 590 drifting
        trials of 2048 samples at 1 kHz.
    n_replicates, n_samples, fs
        The size of a unit, and the sampling rate.
    mean
        The log of the population's one-sided density: a function of frequency, or its values on
        the `(n_samples + 1) // 2` Fourier bins from 0 below Nyquist.
    random_variance
        The variance of each orthonormal wavelet coefficient between replicates; 0 for none.
        The basis is the paper's for a dyadic number of bins, and that of `dwt` otherwise.
        The default is the paper's, on the four coarsest scales.
    correlation
        Between replicates: a name, or a matrix.
    share, decay
        Serial correlation is `share * decay ** distance`. The decay is 0.9, or 0.99 for `"lfp"`.
    effect
        The difference in log-spectrum between two conditions, given like `mean`. It adds a
        coordinate `condition` that alternates between `"a"` and `"b"`.
    block_length
        The number of consecutive replicates in one condition.
    change
        An event-related change of every replicate's log-spectrum: a function of time in seconds
        from 0, and of frequency, which broadcast against each other. At most 4096 samples.
    coherence, delay
        The squared coherence of two channels, given like `mean`, and the seconds by which the
        second lags. It adds a last batch dimension `channel`, with the labels `"a"` and `"b"`.
    batch
        The sizes of further dimensions. Each unit is an independent draw.
    seed
        The same seed gives the same data, lazy or not.
    dtype
        `"float64"` or `"float32"`.
    lazy
        Whether to return Dask arrays, drawn chunk by chunk when they are needed.

    Returns
    -------
    xarray.Dataset
        The `signal`, and the truth: `population`, each replicate's `log_spectrum`,
        `random_variance`, the `effect`, `change`, `coherence` and `phase` if any,
        and up to 4096 replicates the `correlation`.

    See Also
    --------
    fit : Estimate the truth that is returned here.

    Notes
    -----
    Each series is a sum of sinusoids at the Fourier frequencies, with independent Gaussian
    amplitudes. It is therefore periodic, and has no leakage without a taper, unlike a piece of a
    real recording.

    References
    ----------
    Chau, J. and von Sachs, R. (2016). Functional mixed effects wavelet estimation for spectra of
    replicated time series. Electronic Journal of Statistics 10(2).

    Priestley, M. B. (1965). Evolutionary spectra and non-stationary processes. Journal of the Royal
    Statistical Society, Series B 27(2), 204-229.

    Examples
    --------
    >>> truth = xfme.simulate(correlation="serial", batch={"channel": 3}, seed=1)
    >>> truth.signal.dims
    ('channel', 'replicate', 'time')
    >>> error = truth.signal.fme.fit().predicted - truth.log_spectrum
    >>> bool((error**2).mean() < 0.2)
    True
    """
    check_choice("scenario", scenario, _SCENARIOS)
    check_choice("dtype", getattr(dtype, "__name__", str(dtype)), ("float32", "float64"))
    default = _SCENARIOS[scenario]
    size = check_count("n_replicates", _given(n_replicates, default.n_replicates))
    length = check_count("n_samples", _given(n_samples, default.n_samples), least=3)
    fs = check_number("fs", _given(fs, default.fs), low=0)
    n = (length + 1) // 2
    basis = get_basis(
        n, *(("db6", "periodic") if n.bit_count() == 1 else (DEFAULT_WAVELET, "interval"))
    )
    frequency = np.arange(n) * fs / length
    usual_mean, usual_variance = _usual(scenario, basis, frequency, fs)
    second = np.arange(size) // check_count("block_length", block_length) % 2
    if effect is not None and not second.any():
        raise XfmeError(f"block_length={block_length} leaves {size} replicates in one condition.")
    population = Population(
        _curve("mean", _given(mean, usual_mean), frequency),
        _curve("effect", _given(effect, 0), frequency),
        second - second.mean(),
        checked_variances(_given(random_variance, usual_variance), n),
        _structure(
            _given(correlation, default.correlation), size, share, _given(decay, default.decay)
        ),
        basis,
        length,
        fs,
        check_count("seed", seed, least=0),
        _change(change, np.arange(length) / fs, frequency),
        _coherency(coherence, delay, frequency),
    )
    sizes = {dim: check_count(f"batch[{dim!r}]", count) for dim, count in (batch or {}).items()}
    truth = _truth(population, frequency, effect is not None)
    if clash := [dim for dim in sizes if dim in truth.variables]:
        raise XfmeError(f"batch= cannot use the name {listed(clash)}.")
    labels: dict[str, Array] = {dim: np.arange(count) for dim, count in sizes.items()}
    if coherence is not None:
        if sizes.pop("channel", 2) != 2:
            raise XfmeError("coherence= makes two channels; leave 'channel' out of batch=.")
        sizes["channel"] = 2
        labels["channel"] = np.array(["a", "b"], object)
    draw = partial(
        _draw, tuple(sizes.values()), size, np.dtype(dtype), lazy, max(1, _CHUNK_VALUES // length)
    )
    dims = (*sizes, "replicate")
    truth["signal"] = (*dims, "time"), draw(population.series, length), {"sampling_rate": fs}
    truth["log_spectrum"] = (*dims, "frequency"), draw(population.log_spectra, n)
    truth = truth.assign_coords(labels)
    return truth.assign_attrs(source="simulated by xfme", scenario=scenario, seed=population.seed)


def _given(value: Any, default: Any) -> Any:
    return default if value is None else value


def _usual(scenario: str, basis: Basis, frequency: Array, fs: float) -> tuple[Array, Array]:
    """Return a scenario's mean and variance components."""
    variance = synthesis.paper_variances(basis)
    if scenario == "peak":
        return synthesis.peaked_spectrum(frequency / fs), variance
    if scenario == "lfp":
        return synthesis.lfp_spectrum(frequency), _LFP_VARIANCE * variance
    coefficients = synthesis.arma_coefficients(basis)
    varies = (coefficients != 0) | (
        basis.scale < 0
    )  # the paper gives the level a variance outright
    return basis.inverse(coefficients) + np.log(2 / fs), variance * varies


def _curve(name: str, given: Curve, frequency: Array) -> Array:
    values = given(frequency) if callable(given) else given
    try:
        curve = np.broadcast_to(np.asarray(values, float), frequency.shape)
    except (TypeError, ValueError):
        curve = np.full(1, np.nan)
    if not np.isfinite(curve).all():
        raise XfmeError(
            f"{name} must give a finite value at each of {frequency.shape[-1]} bins, 0 Hz included."
        )
    return curve


def _change(
    given: Callable[[Array, Array], ArrayLike] | None, time: Array, frequency: Array
) -> Array | None:
    if given is None:
        return None
    if not callable(given) or len(time) > _MOST_CHANGING:
        raise XfmeError(
            f"change must be a function of time and frequency, for up to {_MOST_CHANGING} samples."
        )
    grid = np.broadcast_to(frequency, (len(time), len(frequency)))
    return _curve("change", given(time[:, None], frequency), grid)


def _coherency(coherence: Curve | None, delay: float, frequency: Array) -> Array | None:
    phase = -2 * np.pi * frequency * check_number("delay", delay)
    if coherence is None:
        if delay:
            raise XfmeError("delay= can only be used with coherence=.")
        return None
    squared = _curve("coherence", coherence, frequency)
    if squared.min() < 0 or squared.max() > 1:
        raise XfmeError("coherence must lie from 0 to 1 at every frequency.")
    return np.sqrt(squared) * np.exp(1j * phase)


def _structure(correlation: object, size: int, share: float, decay: float) -> Drift | Dense:
    if not isinstance(correlation, str):
        return Dense.of(correlation_matrix(correlation, size))
    check_choice("correlation", correlation, ("independent", "serial", "block", "contour"))
    if correlation == "independent":
        return Drift(size)
    if correlation == "serial":
        if not 0 <= check_number("share", share) <= 1:
            raise XfmeError(f"share must lie from 0 to 1, not {share}.")
        return Drift(size, share, check_number("decay", decay, -1, 1))
    check_dense_size(size)
    build = synthesis.block_correlation if correlation == "block" else synthesis.contour_correlation
    return Dense.of(build(size))


def _truth(population: Population, frequency: Array, has_effect: bool) -> xr.Dataset:
    size = len(population.condition)
    truth = xr.Dataset(
        {
            "population": ("frequency", population.mean.copy()),
            "random_variance": ("coefficient", population.random_variance.copy()),
        },
        {
            "replicate": np.arange(size),
            "time": ("time", np.arange(population.n_samples) / population.fs, {"units": "s"}),
            "frequency": ("frequency", frequency, {"units": "Hz"}),
            **coefficient_coords(population.basis, "frequency"),
        },
    )
    if has_effect:
        truth["effect"] = "frequency", population.effect.copy()
        labels = np.where(population.condition > 0, "b", "a").astype(object)
        truth = truth.assign_coords(condition=("replicate", labels))
    if population.change is not None:
        truth["change"] = ("time", "frequency"), population.change.copy()
    if population.coherency is not None:
        truth["coherence"] = "frequency", np.abs(population.coherency) ** 2
        truth["phase"] = "frequency", np.angle(population.coherency)
    if size <= MOST_DENSE_REPLICATES:
        truth["correlation"] = (
            ("replicate", "replicate_other"),
            population.structure.matrix,
        )
        truth = truth.assign_coords(replicate_other=np.arange(size))
    return truth


def _draw(
    batch: tuple[int, ...],
    size: int,
    dtype: np.dtype[Any],
    lazy: bool,
    chunk_rows: int,
    draw: Callable[[int, slice], Array],
    length: int,
) -> Any:
    """Fill (..., replicate, length) from a function of the unit's number and some replicates."""
    rows = min(size, math.ceil(chunk_rows / SEEDED_REPLICATES) * SEEDED_REPLICATES)
    fill = partial(_fill, draw=draw, batch=batch, size=size, rows=rows, kind=dtype)
    if lazy:
        import dask.array as da

        chunks = da.core.normalize_chunks(
            (1,) * len(batch) + (rows, length), (*batch, size, length)
        )
        return da.map_blocks(
            fill,
            token="xfme-simulated",
            chunks=chunks,
            meta=np.empty((0,) * len(chunks), dtype),
            dtype=dtype,
        )
    out = np.empty((*batch, size, length), dtype)
    for *unit, chunk in np.ndindex(*batch, math.ceil(size / rows)):
        out[(*unit, slice(chunk * rows, (chunk + 1) * rows))] = fill(block_id=(*unit, chunk, 0))
    return out


def _fill(
    *,
    block_id: tuple[int, ...],
    draw: Callable[[int, slice], Array],
    batch: tuple[int, ...],
    size: int,
    rows: int,
    kind: np.dtype[Any],
) -> Array:
    *unit, chunk, _ = block_id
    number = int(np.ravel_multi_index(unit, batch)) if batch else 0
    values = draw(number, slice(chunk * rows, min(size, (chunk + 1) * rows)))
    return values.astype(kind).reshape((1,) * len(batch) + values.shape)
