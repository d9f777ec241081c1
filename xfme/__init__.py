"""Functional mixed effects for the spectra of replicated time series.

Importing the package adds the `.fme` accessor to xarray's objects.
"""

from xfme import _accessor  # noqa: F401
from xfme._errors import XfmeError
from xfme._model.fit import fit
from xfme._paper.confidence_region import confidence_region
from xfme._plots.plot import plot
from xfme._quantities import across_trials as _across_trials  # noqa: F401  # registers them
from xfme._quantities.coherency import coherency
from xfme._quantities.power import periodogram
from xfme._quantities.spectrogram import spectrogram
from xfme._questions.band import band
from xfme._questions.band_power import band_power
from xfme._questions.clusters import clusters
from xfme._questions.coherence import coherence
from xfme._questions.correlation import correlation
from xfme._questions.course import course
from xfme._questions.measure import measure
from xfme._questions.parameterize import parameterize
from xfme._questions.summary import summary
from xfme._questions.test import test
from xfme._recordings.segment import segment
from xfme._report.report import report
from xfme._simulation.simulate import simulate
from xfme._sources.open_recording import open_recording
from xfme._sources.readers.from_mne import from_mne
from xfme._stores.fit_store import fit_store, open_fit
from xfme._study.combine import combine
from xfme._study.pool import pool
from xfme._version import __version__
from xfme._wavelets.dwt import dwt, idwt

__all__ = [
    "XfmeError",
    "__version__",
    "band",
    "band_power",
    "clusters",
    "coherence",
    "coherency",
    "combine",
    "confidence_region",
    "correlation",
    "course",
    "dwt",
    "fit",
    "fit_store",
    "from_mne",
    "idwt",
    "measure",
    "open_fit",
    "open_recording",
    "parameterize",
    "periodogram",
    "plot",
    "pool",
    "report",
    "segment",
    "simulate",
    "spectrogram",
    "summary",
    "test",
]
