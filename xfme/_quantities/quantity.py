"""What is measured in each replicate, and all that follows from it.

A `Quantity` says what a replicate becomes, which axes that has, how its means are read out and
pooled, and how it is shown. The rest of the package asks it, and never tests for a particular one.
"""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xfme._arrays import Array
from xfme._errors import XfmeError, check_choice, listed
from xfme._inference.kernels.effect import Readout
from xfme._inputs.chunks import DEFAULT_MEMORY
from xfme._inputs.clock import PER_SAMPLE, Duration, time_unit
from xfme._inputs.labels import natural_logs_in
from xfme._quantities.kernels.fourier import Detrend, Taper, Tapering, half_bandwidth
from xfme._quantities.kernels.noise import Noise, Representation
from xfme._wavelets.kernels.basis import Basis, get_basis, get_product

PairRequest: TypeAlias = Literal["all"] | Iterable[Iterable[Hashable]]
Coords: TypeAlias = dict[Hashable, xr.Variable]

DECIBELS = 10 / np.log(10)  # in one natural-log unit of power
LEAST_POINTS = 8  # of a curve that is fitted
MOST_POINTS = 2**16
SPECTRUM_ATTRS = ("taper", "n_tapers", "detrend", "fs", "n_samples")
FROM_ELSEWHERE = "time-frequency"  # marks spectra over time whose noise is unknown
MORLET = "morlet"  # stored in place of a taper
RESTORE_ATTRS = (
    "Arithmetic can drop attributes; if it only shifted the logs, restore them with "
    ".assign_attrs(spectra.attrs)."
)

_TAPER_NAMES = {"hann": "Hann", "dpss": "DPSS"}
_REMOVED = {"constant": ", after removing the mean", "linear": ", after removing a linear trend"}
_REGISTERED: dict[str, type["Quantity"]] = {}


class Role(Enum):
    """What an axis of a curve stands for."""

    FREQUENCY = auto()
    TIME = auto()  # within a replicate
    COMPONENT = auto()  # the linear parts from which a readout is computed
    POSITION = auto()  # along a curve that is fitted as it is


class Axis(NamedTuple):
    """One axis of a curve, under the name that a new fit gives it."""

    dim: str
    role: Role


class Display(NamedTuple):
    """How values are shown in figures and tables."""

    name: str
    factor: float = 1.0  # from the fitted values to those that are shown
    units: str = ""
    change: str = ""  # the units of a difference


class Windows(NamedTuple):
    """The sliding windows of a fit, in the time units of its input."""

    length: float  # NaN for a surface that was computed elsewhere
    step: float  # the shortest, where the centres are `listed`
    first_centre: float
    listed: tuple[float, ...] = ()

    def centres(self, count: int) -> Array:
        return np.array(self.listed or self.first_centre + self.step * np.arange(count))


class SpectrumOptions(NamedTuple):
    """How series are to become spectra, as the user asked, and the limits on the result."""

    fs: float | None
    tapering: Tapering
    detrend: Detrend
    fmin: float | None
    fmax: float | None
    window: Duration | None = None
    step: Duration | None = None
    pairs: PairRequest | None = None
    channel: str | None = None
    follows_paper: bool = False
    mend_zero_bin: bool = True
    least_bins: int = 1
    most_bins: float = np.inf
    memory: int | str = DEFAULT_MEMORY
    frequency_units: str | None = None
    quantity: str | None = None
    frequencies: ArrayLike | None = None
    cycles: ArrayLike | None = None

    @property
    def first_bin(self) -> int:
        return 0 if self.follows_paper else 1

    @property
    def least_samples(self) -> int:
        return 2 * (self.least_bins + self.first_bin) - 1


class Prepared(NamedTuple):
    """An input as (..., replicate, sample), and the curves that it holds or will give."""

    x: xr.DataArray
    quantity: "Quantity"
    coords: Coords  # along the curves' axes
    dim: str = "frequency"  # the last of those axes
    to_curve: Callable[[Array], Array] | None = None  # None if `x` holds the curves already
    basis: Basis | None = None  # if `x` holds their coefficients
    # If `x` only lays out the curves: computes them from the design (..., replicate, column).
    given_design: Callable[[Array], Any] | None = None
    are_given: bool = False  # whether the curves were computed before the call

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of a curve."""
        outer = self.quantity.attrs.get("outer_dim")
        return (self.dim,) if outer is None else (str(outer), self.dim)


@dataclass(frozen=True)
class Quantity:
    """A typed reading of the attributes that say what an array or a fit holds.

    A subclass is registered under the name that it is stored with, as in
    `class Power(Spectral, stored_as="log-periodogram")`.
    """

    attrs: Mapping[Any, Any]

    stored_as: ClassVar[str]
    axes: ClassVar[tuple[Axis, ...]]
    chosen_by: ClassVar[tuple[str, ...] | None] = None  # the options that make it of series
    called: ClassVar[str | None] = None  # by quantity=, if it is made of each replicate alone
    is_across_trials: ClassVar[bool] = False  # whether only several replicates together have it
    is_coupling: ClassVar[bool] = (
        False  # whether few replicates skew it, so that studies match them
    )
    is_power: ClassVar[bool] = False  # whether it is the log of a spectral density
    is_of_pairs: ClassVar[bool] = False
    needs_a_lag: ClassVar[bool] = False  # whether mixing without a delay leaves it at zero
    # These change sign with the order of a pair. None stands for a quantity without components.
    odd_components: ClassVar[tuple[str | None, ...]] = ()
    has_exact_noise: ClassVar[bool] = True  # whether the fit's noise may be held against theory
    has_condition_means: ClassVar[bool] = True  # or else only the changes between conditions

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as is not None:
            cls.stored_as = stored_as
            _REGISTERED[stored_as] = cls

    @staticmethod
    def of(attrs: Mapping[Any, Any]) -> "Quantity":
        """Return the quantity that the attributes of a fit describe."""
        if (name := str(attrs.get("quantity"))) not in _REGISTERED:
            raise XfmeError(f"The quantity {name!r} is unknown to this release; upgrade xfme.")
        return _REGISTERED[name](attrs)

    @staticmethod
    def held_by(x: xr.DataArray) -> type["Spectral"] | None:
        """Return the kind of quantity that one of xfme's transforms has left in an array."""
        kind = _REGISTERED.get(str(x.attrs.get("quantity")))
        return kind if kind and issubclass(kind, Spectral) else None

    @staticmethod
    def asked_for(options: SpectrumOptions) -> type["Quantity"]:
        """Return the kind of quantity that these options make of series."""
        named = {
            kind.called or name: kind
            for name, kind in _REGISTERED.items()
            if kind.called or kind.is_across_trials
        }
        check_choice("quantity", options.quantity, (*named, None))
        has_pairs = options.pairs is not None
        suited = {name: kind for name, kind in named.items() if kind.is_of_pairs == has_pairs}
        if options.quantity is not None and options.quantity not in suited:
            problem = f"cannot go with pairs=, which takes {listed(suited)}"
            problem = problem if has_pairs else "needs pairs=, such as pairs='all'"
            raise XfmeError(f"quantity={options.quantity!r} {problem}.")
        if options.quantity is not None and suited[options.quantity].is_across_trials:
            return suited[options.quantity]
        slides = "window" if options.frequencies is None else "frequencies"
        given = tuple(name for name in (slides, "pairs") if getattr(options, name) is not None)
        for kind in _REGISTERED.values():
            if kind.chosen_by == given:
                return kind
        others = [name for name, kind in suited.items() if kind.is_across_trials]
        raise XfmeError(
            f"{given[0]}= cannot go with pairs= for the coherency. For connectivity over time, set "
            f"quantity= to one of {listed(others)}."
        )

    @classmethod
    def described(cls, attrs: Mapping[str, Any]) -> Self:
        """Make a quantity of this kind from the attributes that describe it, adding its name."""
        axes = cls(attrs).grid_axes
        outer = {"outer_dim": axes[0].dim} if len(axes) > 1 else {}
        return cls({**attrs, "quantity": cls.stored_as, **outer})

    @classmethod
    def from_series(cls, x: xr.DataArray, options: SpectrumOptions) -> Prepared:
        """Prepare series (..., replicate, time) to become curves of this quantity."""
        raise NotImplementedError

    @classmethod
    def from_curves(cls, x: xr.DataArray, coords: Coords) -> Prepared | None:
        """Prepare curves that were computed already. Return None if they cannot be fitted."""
        raise NotImplementedError

    @classmethod
    def as_real(cls, x: xr.DataArray) -> xr.DataArray:
        """Split complex curves into their real components; return any others as they are."""
        return x

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        """Choose the basis of the whole grid and the noise, given the basis of the last axis."""
        raise NotImplementedError

    @property
    def grid_axes(self) -> tuple[Axis, ...]:
        """The `axes`, after that of time if the quantity may be taken with or without it."""
        return self.axes

    @property
    def mark(self) -> str:
        """What tells unlike fits apart where their units, their basis and their noise do not."""
        return ""

    @property
    def readout(self) -> Readout | None:
        """What is reported of the components' means; None if the means are reported themselves."""
        return None

    @property
    def pooled(self) -> "Quantity":
        """The quantity in which sessions are pooled. It differs where there is a readout."""
        return self

    @property
    def units(self) -> str:
        return str(self.attrs["units"])

    @property
    def difference_units(self) -> str:
        """The units of a difference between two curves."""
        return self.units

    def display(self, component: str | None = None) -> Display:
        """Say how the quantity is shown, or a single one of its components."""
        raise NotImplementedError

    def methods_sentence(self, span: str, frequency_units: str) -> str:
        """Describe for a paper how the curves were computed, if xfme has computed them."""
        return ""

    @property
    def readout_sentence(self) -> str:
        """Describe for a paper how the reported values follow from the means, if they differ."""
        return ""

    @property
    def spectral(self) -> "Spectral | None":
        """This quantity, if xfme has computed it from tapered series."""
        return None

    @property
    def bandwidth(self) -> float | None:
        """The full width over which multitapers smooth the curves, if any do."""
        return None

    @property
    def windows(self) -> Windows | None:
        """The sliding windows of a quantity that changes within a replicate."""
        return None


class Curves(Quantity, stored_as="curve"):
    """Curves that are fitted as they are. Their noise is estimated from the data."""

    axes: ClassVar[tuple[Axis, ...]] = (Axis("frequency", Role.POSITION),)

    @staticmethod
    def as_given(x: xr.DataArray, coords: Coords, outer: str | None) -> Prepared:
        """Prepare curves along the last dimension, or surfaces over `outer` and that."""
        if outer is not None:
            return Surfaces.along(x, outer, coords)
        return Prepared(x, Curves.described({"units": str(x.attrs.get("units", ""))}), coords)

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        return Representation(basis, Noise(), np.dtype(float), None, prepared.basis is not None)

    def display(self, component: str | None = None) -> Display:
        return Display("Value", 1.0, self.units, self.units)


class Surfaces(Curves, stored_as="surface"):
    """Surfaces that are fitted as they are. A baseline lies along their first axis."""

    axes = (Axis("time", Role.TIME), Axis("frequency", Role.POSITION))

    @classmethod
    def along(cls, x: xr.DataArray, outer: str, coords: Coords) -> Prepared:
        """Prepare surfaces whose first axis is `outer`. The `coords` are those of the second."""
        places = x[outer].values
        if places.dtype.kind not in "iuf":
            since = "" if places.dtype.kind == "m" else f" - x[{outer!r}][0]"
            days = f"(x[{outer!r}]{since}) / np.timedelta64(1, 'D')"
            is_time = places.dtype.kind in "mM" or hasattr(places.flat[0], "calendar")
            raise XfmeError(
                f"A surface needs numbers along {outer!r}, not {places.dtype}; give it a "
                f"coordinate of numbers{f', such as the days {days}' if is_time else ''}."
            )
        steps = np.diff(places.astype(float))
        if not len(steps) or not (np.all(steps > 0) or np.all(steps < 0)):
            raise XfmeError(
                f"A surface needs at least 2 numbers along {outer!r}, distinct and in order; sort "
                "them, and drop those that repeat."
            )
        attrs = {
            "units": str(x.attrs.get("units", "")),
            "quantity": cls.stored_as,
            "outer_dim": outer,
            "outer_values": json.dumps(places.tolist()),
        }
        return Prepared(x, cls(attrs), coords)

    def representation(
        self, prepared: Prepared, basis: Basis, follows_paper: bool
    ) -> Representation:
        n_rows = len(self.windows.listed)
        if n_rows * basis.n > MOST_POINTS:
            raise XfmeError(
                f"A fit takes at most {MOST_POINTS} points, not {n_rows} by {basis.n}; thin them, "
                f"as with .isel({prepared.dims[0]}=slice(None, None, "
                f"{-(-n_rows // (MOST_POINTS // basis.n))}))."
            )
        product = get_product(get_basis(n_rows, basis.wavelet, "interval"), basis)
        return Representation(product, Noise(((1.0,),)), np.dtype(float))

    @property
    def windows(self) -> Windows:
        places = tuple(map(float, json.loads(self.attrs["outer_values"])))
        return Windows(np.nan, float(np.abs(np.diff(places)).min()), places[0], places)


class Spectral(Quantity):
    """The base of the quantities that are computed from tapered Fourier amplitudes."""

    noun: ClassVar[str]  # for the curves, at the start of a paper's methods

    @classmethod
    def from_curves(cls, x: xr.DataArray, coords: Coords) -> Prepared | None:
        if "frequency" not in coords or any(axis.dim not in x.dims for axis in cls.axes[:-1]):
            return None
        unit = str(coords["frequency"].attrs.get("units", "Hz"))
        # xarray drops the unit where the two sides of a sum have different ones.
        units = x.attrs.get("units", f"log(unknown{per_frequency(unit)})" if cls.is_power else "1")
        if natural_logs_in(str(units)) not in (1, None):
            raise XfmeError(
                f"These spectra are in {units!r}, but the noise is known for natural logs only. "
                "Fit them before converting; figures and tables show decibels."
            )
        attrs = {"units": units, **described_by(x, SPECTRUM_ATTRS)}
        return Prepared(x, cls.described(attrs), coords)

    @property
    def spectral(self) -> "Spectral":
        return self

    @property
    def taper(self) -> Taper:
        text = str(self.attrs["taper"])
        return tuple(json.loads(text)) if text.startswith("[") else text

    @property
    def is_morlet(self) -> bool:
        return bool(self.attrs["taper"] == MORLET)

    @property
    def mark(self) -> str:
        own = (self.stored_as, self.taper, self.n_tapers, self.attrs.get("cycles"))
        return repr(own) if self.is_across_trials or self.is_morlet else ""

    @property
    def n_tapers(self) -> int:
        return int(self.attrs["n_tapers"])

    @property
    def detrend(self) -> Detrend:
        method: Any = self.attrs["detrend"]
        return False if method == "none" else method

    @property
    def fs(self) -> float:
        return float(self.attrs["fs"])

    @property
    def n_samples(self) -> int:
        """The length of the series that are tapered: of a replicate, or of one of its windows."""
        return int(self.attrs["n_samples"])

    @property
    def trial_samples(self) -> int:
        """The length of a whole replicate."""
        return int(self.attrs.get("trial_samples", self.n_samples))

    @property
    def bin_width(self) -> float:
        """The distance between Fourier frequencies."""
        return self.fs / self.n_samples

    @property
    def bandwidth(self) -> float | None:
        bins = half_bandwidth(self.taper, self.n_tapers)
        return bins and 2 * bins * self.fs / self.n_samples

    def bin_steps(self, coords: Coords) -> Array:
        """Return the distances between the frequencies, in Fourier bins."""
        return np.diff(coords["frequency"].values) / self.bin_width

    def stride(self, coords: Coords) -> int:
        """Return the usual number of Fourier bins from one frequency to the next."""
        return max(1, round(float(np.median(np.abs(self.bin_steps(coords))))))

    def methods_sentence(self, span: str, frequency_units: str) -> str:
        name = _TAPER_NAMES.get(self.attrs["taper"], self.attrs["taper"])
        tapers = f"{self.n_tapers} {name} tapers" if self.n_tapers > 1 else f"a {name} taper"
        if self.bandwidth:
            tapers += f" (full bandwidth {self.bandwidth:.3g} {frequency_units})"
        pieces = f"replicates of {self.n_samples} samples"
        if self.is_morlet:
            cycles = json.loads(self.attrs["cycles"])
            ends = dict.fromkeys(f"{count:.3g}" for count in (min(cycles), max(cycles)))
            tapers = f"Morlet wavelets of {' to '.join(ends)} cycles"
        elif windows := self.windows:
            unit = "" if frequency_units == PER_SAMPLE else f" {time_unit(frequency_units)}"
            pieces = f"windows of {windows.length:.3g}{unit}, {windows.step:.3g}{unit} apart,"
        return (
            f"{self.noun} of {pieces} were computed with {tapers}"
            f"{_REMOVED.get(self.attrs['detrend'], '')}, and are reported from {span}."
        )


def described_by(x: xr.DataArray, names: Sequence[str]) -> dict[str, Any]:
    """Return the attributes in which a transform has said how it made an array."""
    if lost := [name for name in names if name not in x.attrs]:
        raise XfmeError(
            f"These spectra have lost the attributes {listed(lost)}, from which a fit knows their "
            f"noise. {RESTORE_ATTRS} To have the noise estimated, pass curve='frequency'."
        )
    return {name: x.attrs[name] for name in names}


def is_spectrum(x: xr.DataArray) -> bool:
    """Whether this array was made from series, by one of xfme's transforms or by MNE."""
    if x.attrs.get("quantity") == FROM_ELSEWHERE:
        return True
    return "quantity" in x.attrs and ("n_tapers" in x.attrs or Quantity.held_by(x) is not None)


def per_frequency(unit: str) -> str:
    """Write the denominator of a spectral density, for a unit of frequency."""
    unit = "cycle/sample" if unit == PER_SAMPLE else unit
    return f"/{unit}" if unit.isalpha() else f"/({unit})"
