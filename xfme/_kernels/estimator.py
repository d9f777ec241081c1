"""Everything that is fixed before a unit's data are seen."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, TypeAlias

import numpy as np

from xfme._kernels import Array
from xfme._kernels.noise import Noise
from xfme._kernels.periodogram import Periodogram
from xfme._kernels.wavelets import Basis

Method: TypeAlias = Literal["reml", "paper", "ols"]
CorrelationName: TypeAlias = Literal["auto", "independent", "serial", "factor", "unstructured"]


class Status(IntEnum):
    """How a unit's fit went. Stored fits hold these numbers, so they never change."""

    OK = 0
    NO_VALID_REPLICATES = 1
    TOO_FEW_REPLICATES = 2
    EFFECT_NOT_ESTIMABLE = 3
    NOT_CONVERGED = 4
    NUMERICAL_FAILURE = 5


class Kind(IntEnum):
    """A unit's correlation structure. Stored fits hold these numbers too."""

    INDEPENDENT = 0
    SERIAL = 1
    GROUPED = 2
    GROUPED_SERIAL = 3
    FACTOR = 4
    UNSTRUCTURED = 5
    KNOWN = 6
    NOT_FITTED = 7


@dataclass(frozen=True)
class PaperOptions:
    """What section 3 of the paper leaves open."""

    delta: float = 0.01  # on the paper's scale, where coefficients are divided by sqrt(n)
    rounds: int = 5
    sparsity: int | None = None
    max_scale: int | None = None
    offset: float = 0.0  # of the log-density over the paper's log-spectrum


@dataclass(frozen=True)
class Transform:
    """Takes replicates, as they were given, to wavelet coefficients."""

    basis: Basis
    periodogram: Periodogram | None  # None for input that is already curves or coefficients
    is_coefficients: bool
    dtype: np.dtype[Any]

    def __call__(self, data: Array) -> Array:
        """Transform the last axis. Coefficient 0 is finite only for a usable replicate."""
        if self.periodogram:
            return self.basis.forward(self.periodogram(data))
        values = data.astype(self.dtype)
        usable = np.isfinite(values).all(axis=-1) & (values != values[..., :1]).any(axis=-1)
        values[~usable] = np.nan
        return values if self.is_coefficients else self.basis.forward(values)


@dataclass(frozen=True, eq=False)
class Estimator:
    """The model to fit to each unit."""

    transform: Transform
    noise: Noise
    n_replicates: int
    n_parameters: int
    method: Method
    correlation: CorrelationName | Literal["known"]
    known_correlation: Array | None
    rank: int | None
    q: float
    paper: PaperOptions
    predict: bool

    @property
    def basis(self) -> Basis:
        return self.transform.basis
