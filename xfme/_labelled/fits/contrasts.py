"""Turn what a question names into weights on the parameters of a fit."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xfme._kernels import Array
from xfme._labelled.fits.view import FitView

CONTRAST, WEIGHT = "_contrast", "_weight"


@dataclass(frozen=True)
class Contrasts:
    """Some linear combinations of the parameters."""

    weights: xr.Variable  # (..., CONTRAST, WEIGHT); it has batch dimensions where units differ
    involved: list[int]  # the parameters that have a weight

    @classmethod
    def of(cls, view: FitView, terms: list[str], rows: Array | None = None) -> "Contrasts":
        """Rows of weights on some terms; unless given, each term by itself."""
        places = [view.parameters.index(term) for term in terms]
        weights = np.eye(len(view.parameters))[places]
        return cls(
            xr.Variable((CONTRAST, WEIGHT), weights if rows is None else rows @ weights), places
        )

    def __len__(self) -> int:
        return self.weights.sizes[CONTRAST]


def joint_contrasts(view: FitView, term: str | None) -> Contrasts:
    """What the test of a term looks at."""
    terms = view.terms(term)
    return Contrasts.of(view, terms, view.coding.comparisons(terms))
