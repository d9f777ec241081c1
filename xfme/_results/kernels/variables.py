"""The table of the variables that make up a fit, whether of trials or of pooled sessions."""

from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from xfme._arrays import Array

N_BLOCKS = 32  # the most independent blocks that a recording is divided into
N_ITEM_SETS = 31  # a prime, so that items numbered in steps of 2 or 10 still fill them all
N_LEADING = 64  # the most coefficients whose correlation is measured
N_LINES = 8  # the most spectral lines that are recorded
MOST_FACTORS = 4  # when the rank is left to the data

BLOCK = "sample_cell"  # the dimension of the independent blocks, which stored names call cells
ITEM_SET = "sample_item_set"
LINE = "spectral_line"
# A pooled fit keeps its sessions' estimates and design along these dimensions.
MEMBER = "pooled_member"
PARAMETER = "pooled_parameter"
OTHER = "pooled_parameter_other"
COLUMN = "pooled_column"
MOMENT = "pooled_moment"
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


class InRegion(Enum):
    """What a region of several channels has of a variable, given its channels'."""

    SUM = auto()  # with the region's weights
    BOUND = auto()  # the largest variance that any correlation between the channels could give
    UNKNOWN = auto()  # NaN in a recording, and the mean in a study, which estimates it again
    MEAN = auto()
    FIRST = auto()
    LEAST = auto()
    MOST = auto()
    WORST = auto()  # of a status
    DROPPED = auto()


class Holder(Enum):
    """Which fits have a variable."""

    ALL = auto()
    RECORDING = auto()
    WITH_RUNS = auto()  # a recording in which runs or groups may set the variances
    WITH_TERMS = auto()  # a recording with several terms, which another coding would mix
    MATCHED = auto()  # a recording whose conditions are pooled on equal numbers of replicates
    SERIES = auto()  # a recording; this is read off its samples, and not fitted
    STUDY = auto()
    FORMAT_2 = auto()  # this is read, but no longer written


class Field(NamedTuple):
    """One variable of a fit, for a single unit."""

    dims: tuple[str, ...]
    long_name: str
    in_region: InRegion
    dtype: str | None = None  # None stands for the precision of the input
    missing: Any = np.nan
    holder: Holder = Holder.ALL


def _held_by(holder: Holder, **fields: Field) -> dict[str, Field]:
    return {name: field._replace(holder=holder) for name, field in fields.items()}


_CURVE = ("frequency",)
_REPLICATE = ("replicate",)
_COEFFICIENTS = ("parameter", "coefficient")
_SESSION = (MEMBER,)

# The table of all stored variables. docs/format.md describes them for users.
FIELDS = _held_by(
    Holder.ALL,
    population=Field(_CURVE, "population mean", InRegion.SUM),
    random_sd=Field(_CURVE, "standard deviation between replicates", InRegion.UNKNOWN),
    effect=Field(("term", "frequency"), "effect", InRegion.SUM),
    predicted=Field(("replicate", "frequency"), "predicted curve of each replicate", InRegion.SUM),
    status=Field(
        (), "outcome of the fit", InRegion.WORST, "int8", Status.NO_VALID_REPLICATES.value
    ),
    valid=Field(_REPLICATE, "whether the replicate was used", InRegion.LEAST, "bool", False),
    random_variance=Field(("coefficient",), "variance of the random effect", InRegion.UNKNOWN),
    random_rms=Field((), "root of the mean random variance", InRegion.UNKNOWN, "float64"),
    noise_variance=Field(("coefficient",), "variance of the noise", InRegion.UNKNOWN),
    n_replicates=Field((), "number of replicates used", InRegion.LEAST, "int32", 0),
    effective_replicates=Field((), "effective sample size", InRegion.LEAST),
    structure=Field((), "correlation structure", InRegion.MOST, "int8", Kind.NOT_FITTED.value),
    serial_share=Field(
        (), "serially correlated share of the random variance", InRegion.MEAN, "float64"
    ),
    serial_decay=Field((), "lag-one autocorrelation of the serial part", InRegion.MEAN, "float64"),
    group_share=Field(
        (), "share of the random variance common to a group", InRegion.MEAN, "float64"
    ),
    serial_position=Field(
        _REPLICATE, "place in the sequence, gaps included", InRegion.FIRST, "int64", 0
    ),
    group_index=Field(_REPLICATE, "number of the replicate's group", InRegion.FIRST, "int32", -1),
    loading=Field(("replicate", "factor"), "factor loading", InRegion.MEAN, "float64"),
    correlation_matrix=Field(("replicate", "partner"), "correlation", InRegion.MEAN, "float64"),
    noise_ratio=Field(
        (), "observed over expected noise variance at the finest scale", InRegion.MEAN
    ),
    residual_rms=Field(
        _REPLICATE, "root mean square distance from the fixed effects", InRegion.UNKNOWN
    ),
    gls_estimate=Field(_COEFFICIENTS, "unthresholded estimate", InRegion.SUM),
    gls_covariance=Field(
        ("parameter", "parameter_other", "coefficient"),
        "covariance of the unthresholded estimates",
        InRegion.BOUND,
    ),
    gls_df=Field(_COEFFICIENTS, "degrees of freedom of the variance", InRegion.LEAST),
    gls_tail=Field(("parameter",), "allowance for skewed noise, as 1 / df", InRegion.MEAN),
    leading_index=Field(
        ("leading",), "coefficients with the most random variance", InRegion.FIRST, "int32", -1
    ),
    leading_correlation=Field(
        ("parameter", "leading", "leading_other"),
        "correlation between the estimates of the leading coefficients",
        InRegion.FIRST,
    ),
    outlying=Field(_REPLICATE, "whether the replicate is an outlier", InRegion.MOST, "bool", False),
)
FIELDS |= _held_by(
    Holder.RECORDING,
    outlier_imbalance=Field(
        ("term",), "trend of the outliers along the term, as a z score", InRegion.MEAN
    ),
    term_mean=Field(
        ("term",), "mean of the term's column among the replicates used", InRegion.MEAN, "float64"
    ),
    line_index=Field(
        (LINE,), "bins at which replicates vary far less than noise", InRegion.FIRST, "int32", -1
    ),
    ols_estimate=Field(_COEFFICIENTS, "least-squares estimate", InRegion.DROPPED),
    ols_variance=Field(
        ("parameter",),
        "variance of the least-squares estimate, for noise of unit variance",
        InRegion.DROPPED,
    ),
    cell_contribution=Field(
        (BLOCK, *_COEFFICIENTS),
        "contribution of the independent block to the estimate",
        InRegion.SUM,
    ),
    cell_leverage=Field(_OF_BLOCKS, "leverage of the independent block", InRegion.MEAN, "float64"),
    cell_covariance=Field(
        _OF_BLOCKS,
        "covariance of the independent block's contribution, for noise of unit variance",
        InRegion.MEAN,
        "float64",
    ),
    item_contribution=Field(
        (ITEM_SET, *_COEFFICIENTS), "contribution of the items' residuals", InRegion.SUM
    ),
    item_covariance=Field(
        (ITEM_SET, "parameter", "parameter_other"),
        "covariance of the items' contribution, for noise of unit variance",
        InRegion.MEAN,
        "float64",
    ),
    cell_length=Field(
        (), "largest number of positions in an independent block", InRegion.MOST, "int32", 0
    ),
)
FIELDS |= _held_by(
    Holder.WITH_RUNS,
    cell_run=Field(
        (BLOCK, "parameter"),
        "run of the independent block; -1 if runs are not used",
        InRegion.MOST,
        "int8",
        -1,
    ),
    drift_factor=Field(
        _COEFFICIENTS, "correction of the variance between runs for drift", InRegion.MEAN
    ),
    between_runs_df=Field(
        ("parameter",), "degrees of freedom between runs; 0 if runs are not used", InRegion.LEAST
    ),
    within_runs=Field(_COEFFICIENTS, "variance from the scatter within runs", InRegion.BOUND),
    within_runs_df=Field(_COEFFICIENTS, "degrees of freedom within runs", InRegion.LEAST),
)
FIELDS |= _held_by(
    Holder.WITH_TERMS,
    ols_weights=Field(
        ("parameter", "replicate"),
        "weight of the replicate in the least-squares estimate",
        InRegion.DROPPED,
        "float64",
        0,  # so that padding has the same value whether or not it was computed
    ),
    leading_sandwich=Field(
        ("parameter", "parameter_other", "leading"),
        "sandwich covariance of the leading coefficients, over their mean square",
        InRegion.DROPPED,
        "float64",
    ),
)
FIELDS |= _held_by(
    Holder.MATCHED,
    matched_shift=Field(
        _COEFFICIENTS, "change of the estimate with equal numbers of replicates", InRegion.SUM
    ),
)
FIELDS |= _held_by(
    Holder.SERIES,
    padded=Field(
        _REPLICATE,
        "whether the replicate begins or ends with a constant",
        InRegion.MOST,
        "bool",
        False,
    ),
)
FIELDS |= _held_by(
    Holder.STUDY,
    pooled_estimate=Field(
        (MEMBER, PARAMETER, "coefficient"),
        "unthresholded estimate of each session, at the common design row",
        InRegion.SUM,
    ),
    pooled_projection=Field(
        (MEMBER, PARAMETER, OTHER),
        "matrix that takes the parameters to what the session estimates",
        InRegion.MEAN,
    ),
    pooled_covariance=Field(
        (MEMBER, PARAMETER, OTHER),
        "covariance of the session's estimates, for noise of unit variance",
        InRegion.MEAN,
    ),
    pooled_design=Field(
        (MEMBER, COLUMN), "number of the session's subject, and its covariates", InRegion.FIRST
    ),
    pooled_item_contribution=Field(
        (MEMBER, ITEM_SET, PARAMETER, "coefficient"),
        "contribution of the items' residuals in each session, at the common design row",
        InRegion.SUM,
    ),
    pooled_item_covariance=Field(
        (MEMBER, ITEM_SET, PARAMETER, OTHER),
        "covariance of the items' contribution in each session, for noise of unit variance",
        InRegion.MEAN,
    ),
    pooled_status=Field(_SESSION, "outcome of the session's own fit", InRegion.WORST),
    pooled_replicates=Field(_SESSION, "number of replicates in the session", InRegion.LEAST),
    pooled_effective=Field(_SESSION, "effective sample size", InRegion.MEAN),
    pooled_drift=Field(
        _SESSION, "serially correlated share of the session's random variance", InRegion.MEAN
    ),
    pooled_term_mean=Field(
        (MEMBER, PARAMETER), "mean of each term over the session's replicates", InRegion.MEAN
    ),
    pooled_moments=Field(
        (MEMBER, MOMENT),
        "further means and standard deviations of the session's covariates",
        InRegion.MEAN,
    ),
    pooled_set_aside=Field(
        _SESSION, "whether the session was marked as a bad or trigger channel", InRegion.MOST
    ),
    pooled_outliers=Field(
        _SESSION, "share of the session's replicates that were outlying", InRegion.MEAN
    ),
    pooled_noise_ratio=Field(_SESSION, "the session's noise over theory", InRegion.MEAN),
    pooled_lines=Field((MEMBER, LINE), "bins of the session's lines", InRegion.FIRST, "int32", -1),
    pooled_imbalance=Field(
        (MEMBER, PARAMETER), "z score of the session's outliers against each term", InRegion.MEAN
    ),
)
FIELDS |= _held_by(
    Holder.FORMAT_2,
    between_runs=Field(
        ("parameter", "run_contrast", "coefficient"),
        "contrasts whose squares sum to a variance",
        InRegion.DROPPED,
    ),
)


class Layout(NamedTuple):
    """Which fields a fit has, and their sizes."""

    sizes: dict[str, int]
    dtype: np.dtype[Any]
    of_trials: bool = False
    has_runs: bool = False
    grid: tuple[int, ...] = ()  # the axes that "frequency" stands for, if they are to be told apart
    is_matched: bool = False

    @classmethod
    def basic(cls, n: int, n_replicates: int, n_parameters: int, dtype: np.dtype[Any]) -> "Layout":
        """Return the sizes that every fit has, for curves of n points."""
        sizes = {"frequency": n, "coefficient": n, "replicate": n_replicates}
        sizes |= dict.fromkeys(["parameter", "parameter_other"], n_parameters)
        sizes |= dict.fromkeys(["leading", "leading_other"], min(N_LEADING, n))
        sizes |= {"term": n_parameters - 1, "factor": 0, "partner": 0, BLOCK: N_BLOCKS, ITEM_SET: 0}
        return cls(sizes | {LINE: N_LINES}, dtype)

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
        holders = {Holder.ALL}
        holders |= {Holder.RECORDING} if self.of_trials else set()
        holders |= {Holder.MATCHED} if self.is_matched else set()
        holders |= {Holder.WITH_RUNS} if self.has_runs else set()
        holders |= {Holder.WITH_TERMS} if self.of_trials and self.sizes["term"] > 1 else set()
        return [
            name
            for name, field in FIELDS.items()
            if field.holder in holders
            and all(self.shape(name))
            and (predicted or name != "predicted")
        ]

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
    fields: dict[str, Array], random: Array, noise: Array, by_point: Array
) -> None:
    """Write the coefficients' random and noise variances, and the spread between replicates.

    `by_point` is the random variance at each point of the flattened grid.
    """
    fields["random_variance"][...] = random
    fields["noise_variance"][...] = noise
    fields["random_sd"][...] = np.sqrt(by_point).reshape(fields["random_sd"].shape)
    fields["random_rms"][...] = np.sqrt(fields["random_variance"].mean(axis=-1, dtype=float))
