"""The arrays that make up a fit, whether of trials or of pooled sessions."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from xfme._arrays import Array
from xfme._wavelets.kernels.basis import GridBasis

N_BLOCKS = 32
N_LEADING = 64
MOST_FACTORS = 4  # when the rank is left to the data

BLOCK = "sample_cell"
_OF_BLOCKS = (BLOCK, "parameter", "parameter_other")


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


class Field(NamedTuple):
    """One variable of a fit, for a single unit."""

    dims: tuple[str, ...]
    long_name: str
    dtype: str | None = None  # None stands for the precision of the input
    missing: Any = np.nan


FIELDS = {
    "population": Field(("frequency",), "population mean"),
    "random_sd": Field(("frequency",), "standard deviation between replicates"),
    "effect": Field(("term", "frequency"), "effect"),
    "predicted": Field(("replicate", "frequency"), "predicted curve of each replicate"),
    "status": Field((), "outcome of the fit", "int8", Status.NO_VALID_REPLICATES.value),
    "valid": Field(("replicate",), "whether the replicate was used", "bool", False),
    "random_variance": Field(("coefficient",), "variance of the random effect"),
    "noise_variance": Field(("coefficient",), "variance of the noise"),
    "n_replicates": Field((), "number of replicates used", "int32", 0),
    "effective_replicates": Field((), "effective sample size"),
    "structure": Field((), "correlation structure", "int8", Kind.NOT_FITTED.value),
    "serial_share": Field((), "serially correlated share of the random variance", "float64"),
    "serial_decay": Field((), "lag-one autocorrelation of the serial part", "float64"),
    "group_share": Field((), "share of the random variance common to a group", "float64"),
    "serial_position": Field(("replicate",), "place in the sequence, gaps included", "int64", 0),
    "group_index": Field(("replicate",), "number of the replicate's group", "int32", -1),
    "loading": Field(("replicate", "factor"), "factor loading", "float64"),
    "correlation_matrix": Field(("replicate", "partner"), "correlation", "float64"),
    "noise_ratio": Field((), "observed over expected noise variance at the finest scale"),
    "residual_rms": Field(("replicate",), "root mean square distance from the fixed effects"),
    "gls_estimate": Field(("parameter", "coefficient"), "unthresholded estimate"),
    "gls_covariance": Field(
        ("parameter", "parameter_other", "coefficient"), "covariance of the unthresholded estimates"
    ),
    "gls_df": Field(("parameter", "coefficient"), "degrees of freedom of the variance"),
    "gls_tail": Field(("parameter",), "allowance for skewed noise, as 1 / df"),
    "leading_index": Field(("leading",), "coefficients with the most random variance", "int32", -1),
    "leading_correlation": Field(
        ("parameter", "leading", "leading_other"),
        "correlation between the estimates of the leading coefficients",
    ),
    "outlying": Field(("replicate",), "whether the replicate is an outlier", "bool", False),
}
_OF_TRIALS = {  # a pooled fit has none of these
    "outlier_imbalance": Field(("term",), "trend of the outliers along the term, as a z score"),
    "term_mean": Field(("term",), "mean of the term's column among the replicates used"),
    "ols_estimate": Field(("parameter", "coefficient"), "least-squares estimate"),
    "ols_variance": Field(
        ("parameter",), "variance of the least-squares estimate, for noise of unit variance"
    ),
    "cell_contribution": Field(
        (BLOCK, "parameter", "coefficient"), "contribution of the cell to the estimate"
    ),
    "cell_leverage": Field(_OF_BLOCKS, "leverage of the cell", "float64"),
    "cell_covariance": Field(
        _OF_BLOCKS, "covariance of the cell's contribution, for noise of unit variance", "float64"
    ),
    "cell_length": Field((), "largest number of positions in a cell", "int32", 0),
}
_OF_RUNS = {  # a fit has these if runs or groups may set its variances
    "cell_run": Field((BLOCK, "parameter"), "run of the cell; -1 if runs are not used", "int8", -1),
    "drift_factor": Field(
        ("parameter", "coefficient"), "correction of the variance between runs for drift"
    ),
    "between_runs_df": Field(
        ("parameter",), "degrees of freedom between runs; 0 if runs are not used"
    ),
    "within_runs": Field(("parameter", "coefficient"), "variance from the scatter within runs"),
    "within_runs_df": Field(("parameter", "coefficient"), "degrees of freedom within runs"),
}
_OF_FORMAT_2 = {  # these are read, but no longer written
    "between_runs": Field(
        ("parameter", "run_contrast", "coefficient"), "contrasts whose squares sum to a variance"
    ),
}
FIELDS |= _OF_TRIALS | _OF_RUNS | _OF_FORMAT_2


class Layout(NamedTuple):
    """Which fields a fit has, and their sizes."""

    sizes: dict[str, int]
    dtype: np.dtype[Any]
    of_trials: bool = False
    has_runs: bool = False
    grid: tuple[int, ...] = ()  # the axes that "frequency" stands for, if they are to be told apart

    @classmethod
    def basic(cls, n: int, n_replicates: int, n_parameters: int, dtype: np.dtype[Any]) -> "Layout":
        """Return the sizes that every fit has, for curves of n points."""
        sizes = {"frequency": n, "coefficient": n, "replicate": n_replicates}
        sizes |= dict.fromkeys(["parameter", "parameter_other"], n_parameters)
        sizes |= dict.fromkeys(["leading", "leading_other"], min(N_LEADING, n))
        sizes |= {"term": n_parameters - 1, "factor": 0, "partner": 0, BLOCK: N_BLOCKS}
        return cls(sizes, dtype)

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a variable, for a single unit."""
        dims = FIELDS[name].dims
        sizes = tuple(self.sizes[dim] for dim in dims)
        return sizes[:-1] + self.grid if self.grid and "frequency" in dims else sizes

    def dtype_of(self, name: str) -> np.dtype[Any]:
        """Return the data type of a variable."""
        return np.dtype(FIELDS[name].dtype or self.dtype)

    def names(self, predicted: bool) -> list[str]:
        """List the variables that this fit has, with or without the predictions."""
        lacking = set(_OF_FORMAT_2)
        lacking |= set() if self.of_trials else set(_OF_TRIALS)
        lacking |= set() if self.has_runs else set(_OF_RUNS)
        lacking |= set() if predicted else {"predicted"}
        return [name for name in FIELDS if name not in lacking and all(self.shape(name))]

    def blank(self, batch: tuple[int, ...] = ()) -> dict[str, Array]:
        """Make all variables but the predictions, filled with their missing values."""
        return {
            name: np.full(batch + self.shape(name), FIELDS[name].missing, self.dtype_of(name))
            for name in self.names(predicted=False)
        }


def record_outcome(fields: dict[str, Array], valid: Array, status: Status | Array) -> None:
    """Write which replicates were used, their number, and each unit's status."""
    fields["valid"][...] = valid
    fields["n_replicates"][...] = valid.sum(axis=-1)
    fields["status"][...] = status


def record_variances(
    fields: dict[str, Array], random: Array, noise: Array, basis: GridBasis
) -> None:
    """Write the random and noise variances, and the standard deviation between replicates."""
    fields["random_variance"][...] = random
    fields["noise_variance"][...] = noise
    fields["random_sd"][...] = np.sqrt(basis.squared @ random.T).T.reshape(
        fields["random_sd"].shape
    )
