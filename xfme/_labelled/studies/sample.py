"""A pooled fit's subjects as curves, for the questions that go back to them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xfme._errors import XfmeError
from xfme._kernels import Array
from xfme._kernels.pooling.flips import LEAST_SUBJECTS
from xfme._kernels.pooling.regression import Contrast, regression
from xfme._kernels.wavelets.product import GridBasis
from xfme._labelled.fits.mapping import map_units
from xfme._labelled.fits.view import FitView
from xfme._labelled.studies.design import COLUMN
from xfme._labelled.studies.members import MEMBER, PARAMETER

# Takes curves (row, point) on the whole fitted grid, flattened in C order, to (row, value).
Linear: TypeAlias = Callable[[Array], Array]
# A parameter's contrast and the values (cell, point) that it applies to; None if not estimable.
Effect: TypeAlias = tuple[Contrast, Array] | None


def keeps_sessions(view: FitView) -> bool:
    """Whether this is a pooled fit that has its sessions' estimates. Format 1 has none."""
    return "pooled_estimate" in view.fit and "pooled_design" in view.fit


def is_resampled(view: FitView) -> bool:
    """Whether this fit's tests and bands come from resampling its subjects."""
    return keeps_sessions(view) and int(view.fit.attrs.get("pooled_subjects", 0)) >= LEAST_SUBJECTS


def designs(view: FitView) -> tuple[list[str], list[str]]:
    """The terms of the trials' formula, and those of the sessions'."""
    names = ["population", *view.families]
    n_first = view.fit.sizes.get(PARAMETER, len(names))
    return names[1:n_first], names[n_first::n_first]


def check_pooled(view: FitView, what: str) -> None:
    """Refuse a question that needs subjects, of a fit that has only trials."""
    if "pooled_over" not in view.fit.attrs:
        raise XfmeError(
            f"{what} resamples subjects, so it needs a pooled fit; call .fme.pool() first."
        )


def map_effects(
    kernel: Callable[[list[Effect]], Sequence[object]],
    view: FitView,
    parameters: Sequence[str],
    linear: Linear,
    outputs: Sequence[tuple[Mapping[str, int], DTypeLike]],
) -> list[xr.Variable]:
    """Call a kernel on the effects of some parameters in each unit, as `map_units` does."""
    names, n_first = ["population", *view.families], view.fit.sizes.get(PARAMETER, 0)
    if MEMBER not in view.fit.dims or n_first * view.fit.sizes.get(COLUMN, 0) != len(names):
        raise XfmeError(
            f"This fit has lost part of {MEMBER!r}, {PARAMETER!r} or {COLUMN!r}; to analyse fewer "
            "subjects or terms, select them before pooling."
        )
    columns, firsts = np.divmod([names.index(name) for name in parameters], n_first)
    needed, places = np.unique(firsts, return_inverse=True)
    reader = _Reader(view.basis, linear, places, columns)
    inputs = [
        (view.fit["pooled_estimate"].isel({PARAMETER: needed}), [MEMBER, PARAMETER, "coefficient"]),
        (view.fit["pooled_design"], [MEMBER, COLUMN]),
    ]
    return map_units(partial(reader.call, kernel), inputs, outputs)


@dataclass(frozen=True)
class _Reader:
    basis: GridBasis
    linear: Linear
    firsts: Array  # for each parameter, the first-level one that it is about
    columns: Array  # and the column of the design

    def call(
        self, kernel: Callable[[list[Effect]], Sequence[object]], estimate: Array, design: Array
    ) -> Sequence[object]:
        effects: list[Effect] = []
        for first, column in zip(self.firsts, self.columns, strict=True):
            coefficients = estimate[:, first].astype(float)
            model = regression(design, coefficients)
            if model and (contrast := model.contrasts[column]):
                cells = self.basis.inverse(model.to_cells @ coefficients)
                effects.append((contrast, self.linear(cells)))
            else:
                effects.append(None)
        return kernel(effects)
