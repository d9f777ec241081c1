"""How a unit's fit went, and which structure it has."""

import contextlib
from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from xfme._kernels import Array


class Status(IntEnum):
    """How a unit's fit went. Stored fits hold these numbers, so they never change."""

    OK = 0
    NO_VALID_REPLICATES = 1
    TOO_FEW_REPLICATES = 2
    EFFECT_NOT_ESTIMABLE = 3
    NOT_CONVERGED = 4
    NUMERICAL_FAILURE = 5
    IDENTICAL_CHANNELS = 6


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


class UnitError(Exception):
    """Some units of a block cannot be fitted. They get a status, and the others go on."""

    def __init__(self, status: Array | None) -> None:
        """Take each unit's status, or None for a numerical failure in an unknown unit."""
        super().__init__(status)
        self.status = status


@contextlib.contextmanager
def numerical_failures() -> Iterator[None]:
    """Silence NumPy's warnings, and raise what breaks down as a `UnitError`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise UnitError(None) from error
