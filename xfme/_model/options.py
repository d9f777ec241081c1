"""The options of a fit, their checks, and the dimensions that they name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from enum import Enum, auto
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, check_count, check_keywords, check_number, listed
from xfme._inputs.chunks import DEFAULT_MEMORY
from xfme._inputs.clock import Duration
from xfme._inputs.dimensions import candidates, find_dim
from xfme._inputs.labels import read_labels
from xfme._model.kernels.free_correlation import MOST_DENSE_REPLICATES
from xfme._model.kernels.stages import CorrelationName
from xfme._paper.kernels.paper_method import PaperOptions
from xfme._quantities.kernels.fourier import Detrend, Taper, Tapering
from xfme._quantities.quantity import (
    LEAST_POINTS,
    MOST_POINTS,
    PairRequest,
    Quantity,
    SpectrumOptions,
    is_spectrum,
)
from xfme._wavelets.kernels.basis import Boundary

MethodName: TypeAlias = Literal["reml", "paper", "ols"]
Correlation: TypeAlias = CorrelationName | ArrayLike | xr.DataArray

_SUBJECT_NAMES = ("subject", "participant", "patient")
_PAPER_ONLY = ("delta", "rounds", "sparsity", "max_scale", "mend_zero_bin")
_REML_ONLY = ("formula", "groups", "items", "position", "rank", "window", "frequencies", "pairs")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `xfme.fit` with their defaults. Its docstring describes them."""

    variable: str | None = None
    replicate: str | None = None
    time: str | None = None
    curve: str | tuple[str, str] | None = None
    quantity: str | None = None
    fs: float | None = None
    frequency_units: str | None = None
    taper: Taper | None = None
    n_tapers: int | None = None
    bandwidth: float | None = None
    detrend: Detrend | Literal["auto"] = "auto"
    fmin: float | None = None
    fmax: float | None = None
    window: Duration | None = None
    step: Duration | None = None
    frequencies: ArrayLike | None = None
    cycles: ArrayLike | None = None
    pairs: PairRequest | None = None
    channel: str | None = None
    wavelet: str | None = None
    boundary: Boundary | None = None
    method: MethodName = "reml"
    correlation: Correlation = "auto"
    position: str | None = None
    rank: int | None = None
    formula: str | None = None
    groups: str | None = None
    items: str | None = None
    outliers: Literal["flag", "exclude"] = "flag"
    q: float | None = None
    predict: bool = True
    memory: int | str = DEFAULT_MEMORY
    delta: float | None = None
    rounds: int | None = None
    sparsity: int | None = None
    max_scale: int | None = None
    mend_zero_bin: bool | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(MethodName))
        check_choice("outliers", self.outliers, ("flag", "exclude"))
        check_choice("predict", self.predict, (True, False))
        check_choice("mend_zero_bin", self.mend_zero_bin, (True, False, None))
        if isinstance(self.correlation, str) or self.correlation is None:
            check_choice("correlation", self.correlation, get_args(CorrelationName))
        if self.q is not None:
            check_number("q", self.q, 0, 1)
        foreign = _REML_ONLY if self.follows_paper else _PAPER_ONLY
        if given := [name for name in foreign if getattr(self, name) is not None]:
            other = "reml" if self.follows_paper else "paper"
            raise XfmeError(f"{listed(given)} can only be used with method={other!r}.")
        for option, needed in (("cycles", "frequencies"), ("channel", "pairs")):
            if getattr(self, option) is not None and getattr(self, needed) is None:
                raise XfmeError(f"{option}= can only be used with {needed}=.")
        if self.step is not None and not self.is_over_time:
            raise XfmeError("step= can only be used with window= or frequencies=.")
        if Quantity.asked_for(self.spectrum).is_across_trials:
            self._check_across_trials()
        name = self.correlation_name
        allowed = {"paper": ("unstructured", "known"), "ols": ("independent",)}.get(self.method)
        if allowed and name not in allowed:
            raise XfmeError(
                f"method={self.method!r} has its own correlation; leave correlation= out, "
                "or use method='reml'."
            )
        if self.rank is not None and (check_count("rank", self.rank) and name != "factor"):
            raise XfmeError("rank= can only be used with correlation='factor'.")
        if self.position is not None and name not in ("auto", "serial"):
            raise XfmeError("position= goes with correlation='auto' or 'serial'.")
        if self.groups is not None and name not in ("auto", "independent", "serial"):
            raise XfmeError("groups= goes with correlation='auto', 'independent' or 'serial'.")

    def _check_across_trials(self) -> None:
        """Refuse what needs each replicate to have a curve without the others."""
        refused = {
            f"method={self.method!r}": self.follows_paper and "the default method fits it",
            "items=": self.items is not None and "the answers then hold for these very items",
            "outliers='exclude'": self.outliers == "exclude"
            and "first drop the replicates that a fit of the log power marks as `outlying`",
            f"correlation={self.correlation_name!r}": self.correlation_name
            not in ("auto", "independent", "serial")
            and "its errors come from independent blocks of replicates",
        }
        for option, way in refused.items():
            if way:
                raise XfmeError(
                    f"{option} cannot go with quantity={self.quantity!r}, which the replicates "
                    f"have only together. Leave it out; {way}."
                )

    @classmethod
    def given_to(cls, caller: str, keywords: Mapping[str, Any]) -> "Options":
        """Check the keywords that a public function has been given, and add the defaults."""
        check_keywords(caller, keywords, [field.name for field in fields(cls)])
        return cls(**keywords)

    @property
    def spectrum(self) -> SpectrumOptions:
        """How series become spectra. The paper's methods neither taper nor detrend unless asked."""
        paper = self.follows_paper
        usual: Detrend = False if paper else "constant"
        return SpectrumOptions(
            self.fs,
            Tapering(self.taper, self.n_tapers, self.bandwidth, "boxcar" if paper else "hann"),
            usual if self.detrend == "auto" else self.detrend,
            self.fmin,
            self.fmax,
            self.window,
            self.step,
            self.pairs,
            self.channel,
            follows_paper=paper,
            mend_zero_bin=self.mend_zero_bin is not False,
            least_bins=LEAST_POINTS,
            most_bins=MOST_POINTS + paper,
            memory=self.memory,
            frequency_units=self.frequency_units,
            quantity=self.quantity,
            frequencies=self.frequencies,
            cycles=self.cycles,
        )

    @property
    def is_over_time(self) -> bool:
        """Whether series become spectra at several times."""
        return self.window is not None or self.frequencies is not None

    @property
    def along(self) -> str | None:
        """The dimension of the samples, if it was named."""
        return next(reversed(self.curve_dims), self.time)

    @property
    def curve_dims(self) -> tuple[str, ...]:
        """The dimensions that `curve` names. Of two, the one that is time comes first."""
        if self.curve is None or isinstance(self.curve, str):
            return () if self.curve is None else (self.curve,)
        dims = tuple(self.curve) if isinstance(self.curve, Sequence) else ()
        if not all(isinstance(dim, str) for dim in dims) or not 0 < len({*dims}) == len(dims) <= 2:
            raise XfmeError(f"curve must name one dimension or two, not {self.curve!r}.")
        return tuple(sorted(dims, key=lambda dim: not candidates([dim], "time", None)))

    @property
    def outer(self) -> str | None:
        """The first dimension of surfaces that are fitted as they are."""
        return next(iter(self.curve_dims[:-1]), None)

    @property
    def fs_of_files(self) -> float | None:
        """The rate in Hz at which to read a file. One in other units applies once that is cut."""
        return self.fs if self.frequency_units is None else None

    def are_subjects(self, replicate: str) -> bool:
        """Whether the curves are those of people, whose order means nothing unless it is given."""
        is_named = replicate.lower().removesuffix("s") in _SUBJECT_NAMES
        is_plain = self.correlation_name in ("auto", "independent") and not self.follows_paper
        has_no_structure = self.position is None and self.groups is None
        return self.curve is not None and is_named and is_plain and has_no_structure

    @property
    def follows_paper(self) -> bool:
        return self.method != "reml"

    @property
    def correlation_name(self) -> str:
        """The structure asked for: the method's own in place of "auto", "known" for a matrix."""
        if not isinstance(self.correlation, str):
            return "known"
        default = {"paper": "unstructured", "ols": "independent"}.get(self.method, "auto")
        return default if self.correlation == "auto" else self.correlation

    def paper(self, n_coefficients: int, offset: float) -> PaperOptions:
        default = PaperOptions()
        if self.sparsity is not None and check_count("sparsity", self.sparsity) > n_coefficients:
            raise XfmeError(f"sparsity={self.sparsity} exceeds the {n_coefficients} coefficients.")
        return PaperOptions(
            default.delta if self.delta is None else check_number("delta", self.delta, low=0),
            default.rounds if self.rounds is None else check_count("rounds", self.rounds),
            self.sparsity,
            None if self.max_scale is None else check_count("max_scale", self.max_scale, least=-1),
            offset,
        )


def check_dense_size(n_replicates: int) -> None:
    """Refuse a replicate-by-replicate matrix that would be too large."""
    if n_replicates > MOST_DENSE_REPLICATES:
        raise XfmeError(
            f"A dense correlation matrix is limited to {MOST_DENSE_REPLICATES} replicates, not "
            f"{n_replicates}; select fewer, or fit correlation='serial' or 'factor'."
        )


def correlation_matrix(given: object, n_replicates: int) -> Array:
    """Check a correlation matrix that the user knows."""
    check_dense_size(n_replicates)
    try:
        values = read_labels(given.variable) if isinstance(given, xr.DataArray) else given
        matrix = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise XfmeError(f"correlation must be a name or a matrix, not {given!r}.") from error
    if matrix.shape != (n_replicates, n_replicates):
        problem = f"have shape {(n_replicates, n_replicates)}, not {matrix.shape}"
    elif not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, atol=1e-6):
        problem = "be finite and symmetric"
    elif not np.allclose(np.diag(matrix), 1, atol=1e-6):
        problem = "have a unit diagonal"
    elif np.linalg.eigvalsh(matrix)[0] < -1e-6 * n_replicates:
        problem = "be positive semidefinite"
    else:
        return matrix
    raise XfmeError(f"The correlation matrix must {problem}.")


def checked_variances(given: ArrayLike, n_coefficients: int) -> Array:
    """Check variance components that the user gives: one for each coefficient, or one for all."""
    try:
        variances = np.broadcast_to(np.asarray(given, float), n_coefficients)
    except (TypeError, ValueError):
        variances = np.full(1, np.nan)
    if not np.all((variances >= 0) & (variances < np.inf)):
        raise XfmeError(
            f"random_variance must be 1 or {n_coefficients} finite values, none negative."
        )
    return variances


class Content(Enum):
    """What each replicate is given as."""

    SERIES = auto()
    CURVES = auto()  # such as log-periodograms
    COEFFICIENTS = auto()


class UnitDims(NamedTuple):
    """The two dimensions of a unit."""

    replicate: str
    sample: str
    content: Content


def find_axes(x: xr.DataArray, options: Options) -> UnitDims:
    """Find the dimensions by the options, or else by their names."""
    sample, content = _sample_dim(x, options)
    x = x if options.outer not in x.dims else x.isel({options.outer: 0})
    return UnitDims(find_dim(x, "replicate", options.replicate, taken=sample), sample, content)


def _sample_dim(x: xr.DataArray, options: Options) -> tuple[str, Content]:
    if options.time is None and "coefficient" in x.dims and "scale" in x.coords:
        return "coefficient", Content.COEFFICIENTS
    if options.curve is not None:
        free = set(x.dims) - {options.replicate}
        if not free.issuperset(options.curve_dims) or options.time is not None:
            raise XfmeError(
                f"curve={options.curve!r} must be one of {listed(x.dims)}, and replaces time=."
            )
        return options.curve_dims[-1], Content.CURVES
    has_time = candidates(x.dims, "time", options.time)
    if options.time is None and "frequency" in x.dims and (is_spectrum(x) or not has_time):
        return "frequency", Content.CURVES
    return find_dim(x, "time", options.time, taken=options.replicate), Content.SERIES
