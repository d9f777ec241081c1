"""The `.fme` accessors. They only forward to the functions of `xfme`."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xfme._model import fit as fitting
from xfme._paper import confidence_region
from xfme._plots.plot import Plots, plot
from xfme._quantities import coherency, power, spectrogram
from xfme._questions import (
    band,
    band_power,
    clusters,
    coherence,
    correlation,
    course,
    measure,
    parameterize,
    summary,
    test,
)
from xfme._recordings import segment
from xfme._report import report
from xfme._study import combine, pool
from xfme._wavelets.dwt import dwt, idwt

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


class _SessionsAccessor(_Accessor):
    fit = _method(fitting.fit)
    periodogram = _method(power.periodogram)
    spectrogram = _method(spectrogram.spectrogram)
    dwt = _method(dwt)
    idwt = _method(idwt)
    segment = _method(segment.segment)


@xr.register_datatree_accessor("fme")
class TreeAccessor(_SessionsAccessor):
    """Functional mixed effects for sessions held as nodes."""

    pool = _method(pool.pool)


class _RecordingAccessor(_SessionsAccessor):
    coherency = _method(coherency.coherency)
    confidence_region = _method(confidence_region.confidence_region)


@xr.register_dataarray_accessor("fme")
class ArrayAccessor(_RecordingAccessor):
    """Functional mixed effects for a recording, its spectra or its coefficients."""


@xr.register_dataset_accessor("fme")
class DatasetAccessor(_RecordingAccessor):
    """Functional mixed effects for a Dataset that holds a recording or a fit."""

    correlation = _method(correlation.correlation)
    band = _method(band.band)
    band_power = _method(band_power.band_power)
    course = _method(course.course)
    measure = _method(measure.measure)
    parameterize = _method(parameterize.parameterize)
    test = _method(test.test)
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
