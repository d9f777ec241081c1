"""The `.fme` accessors. They only forward to the functions of `xfme`."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xfme._labelled.checks import summary
from xfme._labelled.fitting import fit as fitting
from xfme._labelled.questions import (
    bands,
    clusters,
    coherence,
    correlation,
    region,
    significance,
)
from xfme._labelled.reporting import measures, peaks, power
from xfme._labelled.studies import combine, pool
from xfme._labelled.transforms import coherency, segment, spectra, spectrogram, wavelets
from xfme._plots import report
from xfme._plots.figures import Plots, plot

P = ParamSpec("P")
R = TypeVar("R")


class _Accessor:
    def __init__(self, data: Any) -> None:
        self._data = data


def _method(function: Callable[Concatenate[Any, P], R]) -> Callable[Concatenate[_Accessor, P], R]:
    @functools.wraps(function)
    def method(self: _Accessor, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._data, *args, **kwargs)

    return method


@xr.register_datatree_accessor("fme")
class TreeAccessor(_Accessor):
    """Functional mixed effects for sessions held as nodes."""

    fit = _method(fitting.fit)
    pool = _method(pool.pool)


class _RecordingAccessor(_Accessor):
    fit = _method(fitting.fit)
    periodogram = _method(spectra.periodogram)
    spectrogram = _method(spectrogram.spectrogram)
    coherency = _method(coherency.coherency)
    dwt = _method(wavelets.dwt)
    segment = _method(segment.segment)
    confidence_region = _method(region.confidence_region)


@xr.register_dataarray_accessor("fme")
class ArrayAccessor(_RecordingAccessor):
    """Functional mixed effects for a recording, its spectra or its coefficients."""

    idwt = _method(wavelets.idwt)


@xr.register_dataset_accessor("fme")
class DatasetAccessor(_RecordingAccessor):
    """Functional mixed effects for a Dataset that holds a recording or a fit."""

    correlation = _method(correlation.correlation)
    band = _method(bands.band)
    band_power = _method(power.band_power)
    measure = _method(measures.measure)
    parameterize = _method(peaks.parameterize)
    test = _method(significance.test)
    coherence = _method(coherence.coherence)
    pool = _method(pool.pool)
    combine = _method(combine.combine)
    clusters = _method(clusters.clusters)
    summary = _method(summary.summary)
    report = _method(report.report)

    @property
    def plot(self) -> Plots:
        """The figures of a fit."""
        return plot(self._data)
