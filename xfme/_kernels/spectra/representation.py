"""The one object that says what a replicate becomes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xfme._kernels import Array
from xfme._kernels.spectra.noise import Noise
from xfme._kernels.wavelets.basis import Basis


@dataclass(frozen=True)
class Representation:
    """A replicate as a curve on a grid: the curve's basis, and its sampling noise.

    The stages of a fit and the inference know no more of the data than this.
    """

    basis: Basis
    noise: Noise
    dtype: np.dtype[Any]
    to_curve: Callable[[Array], Array] | None = None  # None if the input is curves already
    is_coefficients: bool = False  # whether the input is in the basis already

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of a curve."""
        return (self.basis.n,)

    def __call__(self, data: Array) -> Array:
        """Take the last axis to coefficients. Coefficient 0 is finite if a replicate is usable."""
        if self.to_curve:
            return self.basis.forward(self.to_curve(data))
        values = data.astype(self.dtype)
        usable = np.isfinite(values).all(axis=-1) & (values != values[..., :1]).any(axis=-1)
        values[~usable] = np.nan
        return values if self.is_coefficients else self.basis.forward(values)
