"""The typed view through which every fit is read.

It serves a fit after any selection, concatenation or round trip through a file. It alone reads the
stored attributes, but for those that it hands to the `Quantity`, and it alone knows older formats.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import Design, Term
from xfme._design.margins import Margins
from xfme._design.transforms import Definition
from xfme._errors import XfmeError, check_choice, listed
from xfme._inference.kernels.averages import Averages, points
from xfme._inference.kernels.effect import Readout
from xfme._inputs.clock import Duration, in_time_unit
from xfme._inputs.labels import SET_ASIDE, aliases, read_labels, unlike_units
from xfme._quantities.kernels.noise import Noise
from xfme._quantities.quantity import Display, Quantity, Role
from xfme._results.kernels.variables import (
    BLOCK,
    COLUMN,
    FIELDS,
    ITEM_SET,
    MEMBER,
    MOMENT,
    N_ITEM_SETS,
    PARAMETER,
)
from xfme._results.mapping import Input, Output, map_batches, map_one
from xfme._results.schema import (
    FORMAT_VERSION,
    STORE_ATTRS,
    coding_from_names,
    definitions_from_names,
    far_by_distance,
    version_attrs,
    with_projection,
)
from xfme._version import __version__
from xfme._wavelets.dwt import coefficient_coords
from xfme._wavelets.kernels.basis import GridBasis, get_axis, get_basis, get_product, grid_shape

Baseline: TypeAlias = tuple[Duration | None, Duration | None]
Scope: TypeAlias = Literal["process", "recording"]

ONE_BASIS = (
    "Fit the sessions in one call, or state the basis in the formula, as in I(x - 30), "
    "poly(x, 2, raw=True) or bs(x, knots=[20, 40], lower_bound=0, upper_bound=60)."
)

_VARIANCES = (
    "gls_estimate",
    "gls_covariance",
    "gls_df",
    "gls_tail",
    "leading_index",
    "leading_correlation",
)
_OF_RUNS = ("within_runs", "within_runs_df", "between_runs_df")
_OF_BLOCKS = ("gls_estimate", "cell_contribution", "cell_leverage", "cell_covariance")
_OF_BLOCKS_IN_RUNS = ("cell_run", "drift_factor", "between_runs_df")
_OF_WEIGHTS = ("ols_weights", "leading_sandwich")
_OF_NOISE = ("ols_estimate", "ols_variance", "noise_variance", "gls_covariance", "gls_tail")
_OF_SESSIONS = ("pooled_estimate", "pooled_design", "pooled_projection")
_OF_ITEMS = ("pooled_item_contribution", "pooled_item_covariance")
_DEPENDENT = ("factor", "unstructured", "known")  # under these, no blocks are nearly independent

_COUNTS = ("status", "structure", "n_replicates")
_ARITHMETIC = "was changed by arithmetic; do that to single variables, and average with pool()"
_TOLERANCE = 1e-4
# The settings that format 1 may lack, with the value that this stands for.
_IMPLIED = dict.fromkeys(["rank", "formula", "groups", "sparsity", "max_scale", "epoch", "window"])
_IMPLIED |= {"outliers": "flag", "items": None}


class Release(NamedTuple):
    """The version of xfme that wrote a fit, and the version of its format."""

    version: str
    format: int

    @classmethod
    def of(cls, attrs: Mapping[Any, Any]) -> "Release | None":
        """Read the release from the attributes of a fit; None if they are no fit's."""
        if "xfme_version" not in attrs or "format_version" not in attrs:
            return None
        return cls(str(attrs["xfme_version"]), int(attrs["format_version"]))

    @classmethod
    def readable(cls, attrs: Mapping[Any, Any], what: str) -> "Release":
        """Read the release, refusing what is no fit, or a fit that is too new."""
        if not (release := cls.of(attrs)):
            raise XfmeError(
                f"{what} is not an xfme fit, or has lost its attributes; see .fme.fit()."
            )
        if release.format > FORMAT_VERSION:
            raise XfmeError(
                f"{what} has format version {release.format}, newer than the "
                f"{FORMAT_VERSION} that xfme {__version__} reads; upgrade xfme."
            )
        return release

    @property
    def is_older(self) -> bool:
        return self.format < FORMAT_VERSION

    @property
    def is_current(self) -> bool:
        """Whether this very release wrote the fit, so that new results can be mixed with it."""
        return self == (__version__, FORMAT_VERSION)

    def differences(self, stored: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
        """List the settings in which a new run differs from one that this release recorded."""
        names = {**new, **stored}
        ignored = list(version_attrs())
        if self.is_older:
            names = stored = _IMPLIED | dict(stored)
            new = _IMPLIED | dict(new)
            ignored += ["noise", "given_spectra"]
        return [name for name in names if name not in ignored and stored.get(name) != new.get(name)]


class Settings(NamedTuple):
    """The options with which the replicates were fitted."""

    method: str
    correlation: str
    q: float
    wavelet: str
    boundary: str
    formula: str | None = None
    groups: str | None = None
    items: str | None = None
    outliers: str | None = None  # format 1 looked for none
    given_spectra: int = 0  # 1 if they were computed before the fit, and so may have been changed
    # These belong to the paper's methods.
    offset: float = 0.0
    sparsity: int | None = None
    max_scale: int | None = None
    mend_zero_bin: bool | None = None


class Pooling(NamedTuple):
    """How a study was pooled, the last time if that was done twice."""

    over: str  # the dimensions, each time
    formula: str | None
    groups: str | None
    keeps_sessions: bool  # whether the fit holds its sessions' estimates; format 1 does not


class ErrorSources(NamedTuple):
    """The stored variables from which standard errors can be computed, by what they describe."""

    variances: tuple[str, ...] = ()  # of the model
    blocks: tuple[str, ...] = ()  # the independent blocks of one recording
    sessions: tuple[str, ...] = ()  # of a study
    noise: tuple[str, ...] = ()  # for scope="recording"
    is_guarded: bool = False  # as for `ModelVariance.guarded`


class FitView:
    """A fit with its quantity, its design, its basis and its level at hand."""

    def __init__(self, fit: object) -> None:
        if not isinstance(fit, xr.Dataset):
            raise XfmeError(f"Expected a fit, which is a Dataset, not {type(fit).__name__}.")
        self.release = Release.readable(fit.attrs, "This Dataset")
        if fit.attrs.get("complete", 1) == 0:
            raise XfmeError("This fit is unfinished; run the same `xfme fit` again to finish it.")
        self.fit = fit
        self.require(*_VARIANCES, "status", "valid", "bin_index", "basis_id")
        self.families: dict[str, str] = json.loads(fit.attrs.get("term_families", "{}"))
        self.contrasts: dict[str, str] = json.loads(fit.attrs.get("term_contrasts", "{}"))
        self.parameters = ["population", *self.families]
        self.outer: str | None = None  # the dimension before `curve`, on a grid of two axes
        if "outer_dim" in fit.attrs:
            self.require("outer_index")
            self.outer = str(next(iter(fit["outer_index"].dims), fit.attrs["outer_dim"]))
        _check_intact(fit, self.parameters)
        self.batch = tuple(map(str, fit["status"].dims))
        # The variables know best, since a dimension may have been renamed; unless it is gone.
        replicate = [dim for dim in fit["valid"].dims if dim not in self.batch]
        self.replicate = str(next(iter(replicate), fit.attrs["replicate_dim"]))
        self.curve = str(next(iter(fit["bin_index"].dims), fit.attrs["curve_dim"]))
        self.basis = _basis(fit)
        if fit["valid"].dtype != bool:  # an outer join or a mask has filled in NaN
            self.fit = _refuse_averages(_without_nan(fit), self.release, self.basis, self.points)
        if self.release.format == 2 and "pooled_estimate" in fit:
            self.fit = with_projection(self.fit)

    def require(self, *names: str) -> None:
        """Refuse a fit from which any of these variables has been dropped."""
        if lacking := [name for name in dict.fromkeys(names) if name not in self.fit]:
            raise XfmeError(f"This fit has lost {listed(lacking)}; select without dropping them.")

    def selection_check(self) -> list[Input]:
        """Refuse a fit from which replicates were selected, since its estimates are those of all.

        A recording shows that only in its values. The result then holds the arguments with which a
        task must call `check_all_replicates`.
        """
        if MEMBER not in self.fit.dims:
            return [self.field("valid"), self.field("n_replicates")]
        if not self.has_all_sessions:
            raise XfmeError(
                f"Some of {self.replicate!r} were selected after pooling, but the estimates are "
                "those of all. Select them first, and then pool."
            )
        return []

    def with_all_replicates(self) -> "FitView":
        """Return this fit with estimates that cannot be computed if replicates were selected."""
        if not (inputs := self.selection_check()):
            return self
        passed = map_batches(_passed, inputs, {"passed": Output({}, bool)}, size=2**16)["passed"]
        if passed.chunks is None:
            return self
        return FitView(
            self.fit.assign(gls_estimate=self.fit["gls_estimate"].variable.where(passed))
        )

    # What was fitted, and how.

    @cached_property
    def quantity(self) -> Quantity:
        return Quantity.of(self.fit.attrs)

    @cached_property
    def noise(self) -> Noise:
        fields = json.loads(self.fit.attrs["noise"])
        lags = (tuple(row) if isinstance(row, list) else row for row in fields["autocovariance"])
        return Noise(**(fields | {"autocovariance": tuple(lags)}))

    @cached_property
    def settings(self) -> Settings:
        stored = {name: self.fit.attrs[name] for name in Settings._fields if name in self.fit.attrs}
        if "mend_zero_bin" in stored:
            stored["mend_zero_bin"] = json.loads(stored["mend_zero_bin"])
        return Settings(**stored)

    @property
    def settings_as_text(self) -> dict[str, str]:
        """Every attribute that a reader may want to see."""
        hidden = ("noise", "term_families", *STORE_ATTRS)
        return {name: str(value) for name, value in self.fit.attrs.items() if name not in hidden}

    def derived_attrs(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the attributes of a new fit that is made from this one. None removes one."""
        attrs = self.fit.attrs | version_attrs() | dict(changes)
        return {k: v for k, v in attrs.items() if v is not None and k not in STORE_ATTRS}

    def as_quantity(
        self, quantity: Quantity, noise: Noise, fields: Mapping[str, xr.Variable]
    ) -> "FitView":
        """Return this fit with the estimates of another quantity, which lacks the outer axis."""
        gone = {"coefficient", "outer_index", self.outer, self.quantity.axes[0].dim}
        fit = self.fit.drop_vars([n for n, v in self.fit.variables.items() if gone & {n, *v.dims}])
        fit = fit.assign(fields).assign_coords(coefficient_coords(self.basis.axes[-1], self.curve))
        fit.attrs = {**quantity.attrs, "noise": json.dumps(asdict(noise))}
        return FitView(fit)

    def shifted(self, step: float) -> "FitView":
        """Return this fit as it would be if a number were added to every replicate's curve."""
        fit = self.fit
        level = xr.Variable("coefficient", self.basis.forward(np.full((1, self.basis.n), 1.0))[0])
        new = {
            name: fit[name].variable + step for name in ("population", "predicted") if name in fit
        }
        for name, dim in (("gls_estimate", "parameter"), ("pooled_estimate", PARAMETER)):
            if name in fit:
                is_mean = xr.Variable(dim, np.arange(fit.sizes[dim]) == 0)
                new[name] = (fit[name].variable + is_mean * step * level).astype(fit[name].dtype)
        return FitView(fit.assign(new))

    @property
    def dtype(self) -> np.dtype[Any]:
        """The precision of the estimates."""
        return self.fit["gls_estimate"].dtype

    # The level: one recording, regions of its channels, or a study.

    @cached_property
    def pooling(self) -> Pooling | None:
        """How this fit was pooled; None for a recording."""
        attrs = self.fit.attrs
        if "pooled_over" not in attrs:
            return None
        return Pooling(
            attrs["pooled_over"],
            attrs.get("pooled_formula"),
            attrs.get("pooled_groups"),
            "pooled_estimate" in self.fit and "pooled_design" in self.fit,
        )

    def pooled_over(self, dim: str) -> str:
        """Name the dimensions that this fit will have been pooled over, once `dim` is too."""
        return f"{self.pooling.over}, {dim}" if self.pooling else dim

    @property
    def regions(self) -> dict[str, dict[str, dict[str, float]]]:
        """For each dimension that `combine` has made, the weights of each region."""
        return dict(json.loads(self.fit.attrs.get("regions", "{}")))

    @property
    def n_subjects(self) -> int:
        """The most subjects that a unit can have: one, in a recording."""
        if not self.pooling:
            return 1
        return int(self.fit.attrs.get("pooled_subjects", self.fit.sizes.get(self.replicate, 1)))

    @property
    def subject_coord(self) -> str:
        """The coordinate that labels the members of the sample."""
        return (self.pooling and self.pooling.groups) or self.replicate

    @property
    def has_all_sessions(self) -> bool:
        """Whether this is a study with each session's estimates, and all of their labels."""
        return self.fit.sizes.get(self.replicate, 1) == self.fit.sizes.get(MEMBER)

    def refuse_study(self, message: str) -> None:
        """Refuse a pooled fit, where the trials themselves are needed."""
        if self.pooling:
            raise XfmeError(message)

    def error_sources(self, scope: Scope = "process") -> ErrorSources:
        """List the variables from which this kind and format of fit gets its standard errors."""
        check_choice("scope", scope, ("process", "recording"))
        if scope == "recording":
            if self.regions:
                raise XfmeError("scope='recording' needs the noise, which is unknown for regions.")
            self.refuse_study(
                "scope='recording' is about the trials of a recording; ask the fit before pooling."
            )
            if self.quantity.is_across_trials:
                raise XfmeError(
                    f"scope='recording' needs each replicate's noise, which {self.display.name!r} "
                    "does not have; leave it out."
                )
            if self.release.format == 1:
                raise XfmeError("scope='recording' needs a fit of format 2 or later; fit it again.")
            return ErrorSources(noise=_OF_NOISE)
        if self.pooling:
            return self._study_sources(self.pooling)
        variances: tuple[str, ...] = _VARIANCES + ("ols_variance",) * ("ols_variance" in self.fit)
        variances += _OF_WEIGHTS * (_OF_WEIGHTS[0] in self.fit)
        blocks: tuple[str, ...] = ()
        if "run_contrast" in self.fit.coords:  # format 2 has these in place of blocks
            variances += (*_OF_RUNS, "between_runs")
        if BLOCK in self.fit.dims and self.settings.correlation not in _DEPENDENT:
            has_runs = any(name in self.fit for name in (*_OF_BLOCKS_IN_RUNS, *_OF_RUNS))
            variances += _OF_RUNS * has_runs
            blocks = _OF_BLOCKS + _OF_BLOCKS_IN_RUNS * has_runs
            blocks += ("structure",) * ("structure" in self.fit and not self.noise.known)
        return ErrorSources(variances, blocks, is_guarded=self.release.format == 1)

    def _study_sources(self, pooling: Pooling) -> ErrorSources:
        sizes = self.fit.sizes
        if not pooling.keeps_sessions:
            return ErrorSources(_VARIANCES, is_guarded=True)
        n_parameters = math.prod(sizes.get(dim, 0) for dim in (PARAMETER, COLUMN))
        if MEMBER not in sizes or n_parameters != len(self.parameters):
            raise XfmeError(
                f"This fit has lost part of {MEMBER!r}, {PARAMETER!r} or {COLUMN!r}; to analyse "
                "fewer subjects or terms, select them before pooling."
            )
        # A study of format 2 keeps the limits that it was published with.
        variances = _VARIANCES if self.release.format == 2 else ()
        sessions = _OF_SESSIONS + _OF_ITEMS * self.has_items
        sessions += ("pooled_covariance",) * ("pooled_covariance" in self.fit)
        return ErrorSources(variances, sessions=sessions, is_guarded=True)

    @property
    def needs_blocks(self) -> bool:
        """Whether the model's variances are rough, as those of regions and of pseudo-values are."""
        return bool(self.regions) or "pseudovalues" in self.fit.attrs

    @property
    def knows_its_noise(self) -> bool:
        """Whether theory gives the noise of every curve. A region's depends on its channels."""
        has_shares = "cell_covariance" in self.fit or "pooled_covariance" in self.fit
        return has_shares and self.noise.known and not self.regions

    @property
    def has_items(self) -> bool:
        """Whether the replicates were fitted with `items=`; the sets of those must all be there."""
        found = bool(self.settings.items) or ITEM_SET in self.fit.dims  # joining may drop the name
        if found and self.fit.sizes.get(ITEM_SET) != N_ITEM_SETS:
            raise XfmeError(
                f"This fit has lost part of {ITEM_SET!r}; to analyse fewer items, select their "
                "replicates from the data and fit again."
            )
        return found

    @property
    def samples_items(self) -> bool:
        """Whether the errors take the items as a sample, which only a study's do."""
        return bool(self.pooling) and self.has_items

    @property
    def repeats_items(self) -> xr.Variable:
        """Mark the units of a recording whose errors take the trials of one item as unrelated."""
        name = self._coordinates.get(self.settings.items or "")
        if self.pooling or name is None or self.settings.items == self.settings.groups:
            return xr.Variable((), False)
        core = [self.replicate]
        inputs = [(xr.DataArray(self.fit[key].variable), core) for key in (name, "valid")]
        return map_one(_has_repeats, inputs, Output({}, bool))

    @property
    def why_no_blocks(self) -> str:
        """Why this fit has no independent blocks of replicates, or "" if it has them."""
        sources = self.error_sources()
        if sources.blocks or sources.sessions:
            return ""
        if self.pooling:
            return "this fit does not hold its sessions' estimates, so pool the sessions' fit again"
        if BLOCK in self.fit.dims:
            return (
                f"correlation={self.settings.correlation!r} lets all replicates be correlated, so "
                "fit again with correlation='auto'"
            )
        return "this fit is older than format 3 and does not hold them, so fit it again"

    # The design.

    @cached_property
    def design(self) -> Design:
        attrs = self.fit.attrs
        if "term_factors" in attrs:
            factors = json.loads(attrs["term_factors"])
            levels = json.loads(attrs["factor_levels"])
        else:
            factors, levels = coding_from_names(self.families, self.contrasts)
        terms = [
            Term(name, family, self.contrasts.get(name, ""), factors[name])
            for name, family in self.families.items()
        ]
        design = Design(terms, levels, {}, json.loads(attrs.get("indicator_terms", "[]")))
        if "factor_definitions" in attrs:
            return replace(design, definitions=stored_definitions(attrs))
        return replace(
            design, definitions=definitions_from_names(design.factors_of(factors), self.variable)
        )

    @cached_property
    def _coordinates(self) -> dict[str, str]:
        return aliases({str(name): coord for name, coord in self.fit.coords.variables.items()})

    def variable(self, name: str) -> xr.Variable | None:
        """Load the values of one of a formula's variables, if the fit has that coordinate."""
        if name not in self._coordinates:
            return None
        coord = self.fit.coords.variables[self._coordinates[name]]
        if not set(coord.dims) <= {*self.batch, self.replicate}:
            return None
        return xr.Variable(coord.dims, read_labels(coord))

    def span(self, name: str) -> Array | None:
        """Return the lowest and the highest value of a variable, if it is known to hold numbers."""
        if ends := json.loads(self.fit.attrs.get("variable_ranges", "{}")).get(name):
            return np.array(ends)
        if (values := self.variable(name)) is None or values.dtype.kind not in "iuf":
            return None
        known = values.values[np.isfinite(values.values)]
        return np.array([known.min(), known.max()], float) if known.size else None

    @cached_property
    def margins(self) -> tuple[Margins, Margins]:
        """The averages over the trials' design, and over the sessions'."""
        within, between = (Margins(self.design.part(terms)) for terms in self.stages)
        return within, between

    def moments(self, margins: Margins) -> xr.Variable:
        """Compute the `Margins.moments` of each unit's own replicates, along `MOMENT`.

        Each subject of a study has the same weight, however many sessions they gave.
        """
        names = margins.design.variables_of(margins.design.factors)
        known = {name: values for name in names if (values := self.variable(name)) is not None}
        used, core = self.field("valid")
        owner = xr.Variable(core, np.arange(used.sizes[self.replicate]))
        if "pooled_design" in self.fit:  # this spares a lazy study its pooling
            table = self.fit["pooled_design"].variable
            is_used = (
                self.fit["pooled_estimate"]
                .variable.isel({PARAMETER: 0, "coefficient": 0})
                .notnull()
            )
            is_used = is_used & table.notnull().all(COLUMN)
            used = xr.DataArray(is_used).rename({MEMBER: self.replicate})
            owner = xr.DataArray(table.isel({COLUMN: 0})).rename({MEMBER: self.replicate}).variable
        sizes = {self.replicate: used.sizes[self.replicate]}
        rows = [
            used,
            owner,
            *(values.set_dims({**values.sizes, **sizes}) for values in known.values()),
        ]
        output = Output({MOMENT: margins.n_moments})
        kernel = partial(_moments, margins, list(known))
        return map_one(kernel, [(xr.DataArray(values), core) for values in rows], output)

    @property
    def trial_moments(self) -> xr.Variable:
        """The moments of the trials' design. In a study they are the mean of its sessions'."""
        margins = self.margins[0]
        if "pooled_moments" in self.fit:
            moments = self.fit["pooled_moments"].variable
            return moments.mean(MEMBER) if MEMBER in moments.dims else moments
        if self.pooling:
            return xr.Variable(MOMENT, np.full(margins.n_moments, np.nan))
        return self.moments(margins)

    def reach(self, name: str) -> xr.DataArray | None:
        """Return the ends of a smooth variable in each of a study's sessions, along `MOMENT`."""
        margins = self.margins[0]
        smooth = margins.design.smooth_variables
        if name not in smooth or self.fit.sizes.get(MOMENT) != margins.n_moments:
            return None
        first = margins.n_moments - 2 * (len(smooth) - smooth.index(name))
        return xr.DataArray(self.fit["pooled_moments"].variable[{MOMENT: slice(first, first + 2)}])

    @property
    def stages(self) -> tuple[list[str], list[str]]:
        """The terms of the trials' formula, and those of the sessions'."""
        n_first = self.fit.sizes.get(PARAMETER, len(self.parameters))
        return self.parameters[1:n_first], self.parameters[n_first::n_first]

    @property
    def single_runs(self) -> set[str]:
        """The terms of one recording whose levels have a single run each."""
        terms = json.loads(self.fit.attrs.get("unreplicated_terms", "[]"))
        return set() if self.pooling else set(terms)

    @property
    def term_means(self) -> xr.Variable:
        """The mean of each of the trials' terms, along `term`."""
        fit = self.fit
        if self.pooling and "," in self.pooling.over:
            problem = "this fit has been pooled twice. Pool all the sessions at once, with groups="
        elif "pooled_term_mean" in fit:
            means = fit["pooled_term_mean"].variable.mean(MEMBER).isel({PARAMETER: slice(1, None)})
            return xr.Variable((*self.batch, "term"), means.transpose(*self.batch, PARAMETER).data)
        elif self.release.format == 1:
            problem = "this fit has format 1. Fit it again"
        elif (
            "term_mean" not in fit
            or np.ravel(fit.coords.get("term", [])).tolist() != self.stages[0]
        ):
            problem = "terms were dropped from this fit. Use it as it was before .sel(term=...)"
        else:
            return fit["term_mean"].variable.set_dims((*self.batch, "term"))
        raise XfmeError(f"Marginal means cannot be computed, because {problem}.")

    def terms(self, term: str | None) -> list[str]:
        """The parameters that a name stands for: one, or all the levels of a factor."""
        if term is None:
            return ["population"]
        if not (found := self.design.find(term)):
            known = dict.fromkeys([*self.families.values(), *self.families])
            way = f"use one of {listed(known)}" if known else "fit with formula= to get terms"
            raise XfmeError(f"The term {term!r} is unknown; {way}.")
        return found

    def describe(self, term: str) -> str:
        """A term's name, with the two levels that it compares."""
        return f"{term}: {self.contrasts[term]}" if term in self.contrasts else term

    # The grid of a curve, and the points of it that are selected.

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of a curve's grid. After a scalar selection, the fit has lost them."""
        return (self.outer, self.curve) if self.outer else (self.curve,)

    @property
    def selected(self) -> list[Array]:
        """The selected places along each of `dims`."""
        return [self._places("outer_index", self.outer), self.bins] if self.outer else [self.bins]

    @property
    def bins(self) -> Array:
        """The selected places along the last dimension of the grid."""
        return self._places("bin_index", self.curve)

    def _places(self, name: str, dim: str) -> Array:
        places = np.atleast_1d(read_labels(self.fit[name].variable)).astype(int)
        if not len(places):
            raise XfmeError(f"The selection along {dim!r} is empty.")
        return places

    @property
    def points(self) -> Array:
        """The selected points, as indices into the flattened grid."""
        return np.ravel_multi_index(np.ix_(*self.selected), grid_shape(self.basis)).ravel()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.selected))

    @property
    def axis(self) -> Array:
        """The frequencies, or the curves' own coordinate, of those points."""
        if self.curve not in self.fit.coords:
            return self.bins.astype(float)
        axis = np.atleast_1d(self.fit[self.curve].values)
        if axis.dtype.kind not in "iuf":
            raise XfmeError(f"This needs numbers along {self.curve!r}, not {axis.dtype}.")
        return axis.astype(float)

    @property
    def axis_units(self) -> str:
        return str(self.fit[self.curve].attrs.get("units", ""))

    def dim_of(self, role: Role) -> str | None:
        """Return the dimension that has this role, if the grid has one."""
        pairs = zip(self.dims, self.quantity.grid_axes, strict=True)
        return next((dim for dim, axis in pairs if axis.role is role), None)

    @property
    def extended_dims(self) -> list[str]:
        """The dimensions that the curves still extend along: one for a line, and two for a map."""
        components = self.dim_of(Role.COMPONENT)
        sizes = zip(self.dims, self.shape, strict=True)
        return [dim for dim, size in sizes if size > 1 and dim != components]

    @property
    def component(self) -> str | None:
        """The label of a component that has been selected by itself."""
        dim = self.dim_of(Role.COMPONENT)
        return str(self.fit[dim].item()) if dim and self.shape[0] == 1 else None

    @property
    def readout(self) -> Readout | None:
        """The quantity's readout, unless only one of its components is selected."""
        return None if self.component else self.quantity.readout

    @property
    def display(self) -> Display:
        return self.quantity.display(self.component)

    def windows_in(self, span: Baseline, name: str = "baseline") -> Array:
        """Mark the fitted windows whose centres lie in a span."""
        if not (windows := self.quantity.windows):
            raise XfmeError(f"{name}= needs spectra over time; fit with window= or frequencies=.")
        if np.asarray(span, object).shape != (2,):
            raise XfmeError(f"{name} must be a start and a stop, such as (-1, 0), not {span!r}.")
        times = windows.centres(self.basis.axes[0].n)
        unit = str(getattr(self.fit.coords.get(self.outer), "attrs", {}).get("units", ""))
        start, stop = (
            default if given is None else in_time_unit(name, given, unit)
            for given, default in zip(span, (-np.inf, np.inf), strict=True)
        )
        inside = (times >= start - 1e-6 * windows.step) & (times <= stop + 1e-6 * windows.step)
        if not inside.any():
            raise XfmeError(
                f"{name}={span} holds no window's centre; those lie from {times[0]:g} to "
                f"{times[-1]:g}, {windows.step:g} apart."
            )
        return inside

    def selected_points(
        self, baseline: Baseline | None = None, ordered: bool = False
    ) -> list[Averages]:
        """Return the selected points along each axis as averages, less any baseline.

        The baseline may lie outside the selection.
        """
        places = [np.unique(index) if ordered else index for index in self.selected]
        axes = [points(index, axis.n) for index, axis in zip(places, self.basis.axes, strict=True)]
        if baseline is not None:
            inside = self.windows_in(baseline)
            if inside.sum() == 1 and inside[places[0]].all():
                raise XfmeError(
                    "The baseline is the one selected time, so nothing is left to compare."
                )
            axes[0] = axes[0].less(inside / inside.sum())
        return axes

    def outer_averages(
        self, baseline: Baseline | None, during: Baseline | None
    ) -> dict[str, Averages]:
        """Return the averages along the outer axis, if the grid has one.

        They are the selected points, or with `during` the mean over that span.
        """
        if during is None:
            return dict(zip(self.dims[:-1], self.selected_points(baseline), strict=False))
        inside = self.windows_in(during, "during")
        mean = Averages.of(inside[None] / inside.sum())
        if baseline is not None:
            before = self.windows_in(baseline)
            if np.array_equal(before, inside):
                raise XfmeError("The baseline is the span itself, so nothing is left to compare.")
            mean = mean.less(before / before.sum())
        return {self.dims[0]: mean}

    # The units and their variables.

    @property
    def set_aside(self) -> xr.DataArray:
        """Mark the units that stay out of pools and families of tests: bad and trigger channels."""
        marked = xr.DataArray(False)
        for name, mark in SET_ASIDE.items():
            coord = self.fit.coords.variables.get(name)
            if coord is not None and set(coord.dims) <= set(self.batch):
                marked = marked | xr.DataArray(read_labels(coord) == mark, dims=coord.dims)
        sizes = {dim: self.fit.sizes[dim] for dim in self.batch}
        return xr.DataArray(marked.variable.set_dims(sizes))

    def field(self, name: str) -> tuple[xr.DataArray, Sequence[str]]:
        """Return a variable with its core dimensions, even if one replicate is selected."""
        dims = [self.replicate if dim == "replicate" else dim for dim in FIELDS[name].dims]
        array = self.fit[name]
        if self.replicate in dims and self.replicate not in array.dims:
            array = array.expand_dims(self.replicate)
        return array, dims

    def by_term(self, name: str) -> xr.DataArray:
        """Return a variable along `term`, even if one term is selected."""
        values = self.fit[name]
        return values if "term" in values.dims else values.expand_dims("term")

    def by_parameter(self, name: str) -> xr.Variable:
        """Return a variable of the terms along `parameter`, with NaN for what the fit lacks."""
        if name not in self.fit or "term" not in self.fit.coords:
            return xr.Variable("parameter", np.full(len(self.parameters), np.nan))
        values = self.fit[name].variable
        values = values.set_dims({**values.sizes, "term": self.fit["term"].size})
        values = values.transpose(..., "term")
        terms = np.ravel(self.fit["term"]).tolist()
        pick = partial(_picked, [terms.index(p) if p in terms else -1 for p in self.parameters])
        dims = (*values.dims[:-1], "parameter")
        if values.chunks is None:
            return xr.Variable(dims, pick(values.data))
        chunks = (*values.chunks[:-1], len(self.parameters))  # reindexing takes ten times the tasks
        data = values.data.rechunk({-1: -1}).map_blocks(pick, chunks=chunks, dtype=float)
        return xr.Variable(dims, data)

    def of_parameters(self, name: str, parameters: list[int]) -> tuple[xr.DataArray, Sequence[str]]:
        """A variable for some parameters alone, with its core dimensions."""
        index: Any = parameters
        if index == list(range(index[0], index[-1] + 1)):
            index = slice(index[0], index[-1] + 1)  # a view, not a copy
        places = dict.fromkeys(["parameter", "parameter_other"], index)
        picked = self.fit[name].variable.isel(places, missing_dims="ignore")
        names = {dim: f"_chosen_{dim}" for dim in places}  # other inputs may have all of them
        dims = [names.get(str(dim), dim) for dim in picked.dims]
        return xr.DataArray(picked.data, dims=dims), [names.get(d, d) for d in FIELDS[name].dims]

    @property
    def outlying(self) -> xr.Variable:
        """Marks the outlying replicates."""
        if "outlying" in self.fit:
            return (self.field("outlying")[0] == 1).variable
        sizes = {self.replicate: self.fit.sizes.get(self.replicate, 1)}
        return map_one(far_by_distance, [self.field("residual_rms")], Output(sizes, bool))

    # Labels for results.

    def units(self, is_difference: bool) -> str:
        """Return the physical units of a curve, or of a difference between two."""
        return self.quantity.difference_units if is_difference else self.quantity.units

    def coords(self, *dims: str) -> dict[Any, xr.Variable]:
        """The coordinates along the batch dimensions and `dims`."""
        return {
            name: coord
            for name, coord in self.fit.coords.variables.items()
            if set(coord.dims) <= {*self.batch, *dims}
            and name not in ("bin_index", "outer_index", "partner_index", "term")
        }

    def labelled(self, result: xr.Dataset, *dims: str) -> xr.Dataset:
        """Add those coordinates to a result, but for any that has the name of a variable there."""
        taken = {*result.data_vars, *{"method"}.intersection(result.coords)}
        return result.assign_coords({k: v for k, v in self.coords(*dims).items() if k not in taken})

    def with_grid_labels(self, result: xr.Dataset, *dims: str) -> xr.Dataset:
        """Label some of the grid's dimensions, and drop those that a scalar selection removed."""
        gone = {dim: 0 for dim in dims if dim not in self.fit.dims}
        return self.labelled(result.isel(gone), *dims)

    def with_outer_labels(self, result: xr.Dataset, during: Baseline | None) -> xr.Dataset:
        """Label the `outer_averages`."""
        if during is None:
            return self.with_grid_labels(result, *self.dims[:-1])
        outer = self.dims[0]
        return self.labelled(result.isel({outer: 0})).drop_vars(outer, errors="ignore")


def stored_definitions(attrs: Mapping[Any, Any]) -> dict[str, Definition]:
    """Read the transforms of a fit's formula from its attributes. An older format has none."""
    stored = json.loads(attrs.get("factor_definitions", "{}"))
    return {name: Definition(**fields) for name, fields in stored.items()}


def check_all_replicates(valid: Array, n_replicates: Array) -> None:
    """Refuse units that no longer have all the replicates that were fitted."""
    if np.any(valid.sum(axis=-1) != n_replicates):
        raise XfmeError(
            "Replicates were selected from this fit, but its estimates are those of all that were "
            "fitted. Select them from the data and fit again, or compare them through formula=."
        )


def _passed(*arrays: Array) -> dict[str, Array]:
    check_all_replicates(*arrays)
    return {"passed": np.ones(len(arrays[0]), bool)}


def _moments(
    margins: Margins, names: Sequence[str], used: Array, owner: Array, *values: Array
) -> Array:
    _, member, sizes = np.unique(owner[used], return_inverse=True, return_counts=True)
    weights = np.zeros(len(used))
    weights[used] = 1 / sizes[member] / len(sizes)
    moments = margins.moments(dict(zip(names, values, strict=True)), weights, np.array(len(sizes)))
    return moments if used.any() else moments * np.nan


def _basis(fit: xr.Dataset) -> GridBasis:
    """Build the basis that the attributes of `scale` describe."""
    attrs = fit["scale"].attrs if "scale" in fit.coords else {}
    n = int(attrs.get("length", fit.sizes.get("coefficient", 0)))
    if not n or not np.array_equal(fit["coefficient"], np.arange(n)):
        raise XfmeError(f"All {n} coefficients are needed, in order; select frequencies instead.")
    wavelet = str(attrs.get("wavelet", fit.attrs["wavelet"]))
    boundary = attrs.get("boundary", fit.attrs["boundary"])
    if "outer_length" not in attrs:
        return get_basis(n, wavelet, boundary)
    outer = get_axis(int(attrs["outer_length"]), str(attrs["outer_wavelet"]), "interval")
    return get_product(outer, get_basis(n // outer.n, wavelet, boundary))


# Fits that xarray has changed.


def _has_repeats(labels: Array, valid: Array) -> Array:
    return np.array(len(set(labels[valid == 1].tolist())) < np.sum(valid == 1))


def _check_intact(fit: xr.Dataset, parameters: list[str]) -> None:
    """Refuse a fit whose parts no longer belong together, as far as its labels show."""
    bins = np.ravel(read_labels(fit["bin_index"].variable))
    own_dims = {*fit["bin_index"].dims, fit.attrs["replicate_dim"], "term", "coefficient"}
    own_dims |= set(fit["outer_index"].dims if "outer_dim" in fit.attrs else ())
    marks = read_labels(fit["basis_id"].variable.transpose(..., "parameter", missing_dims="ignore"))
    if marks.ndim > 1 and not np.ptp(marks[..., 0]):  # only the terms differ
        problem = (
            f"joins fits whose terms have other levels, centres, scales or knots. {ONE_BASIS[:-1]}"
        )
    elif marks.ndim > 1 or fit["bin_index"].ndim > 1 or len(set(bins)) < len(bins):
        problem = "joins fits of different units, tapers, wavelets, frequencies or levels"
        problem += ", or with and without items=; fit them alike"
    elif "outer_dim" in fit.attrs and fit["outer_index"].ndim > 1:
        problem = f"joins fits on different grids along {fit.attrs['outer_dim']!r}; give them one"
        problem += " grid before fitting, by cutting the trials alike or with .interp_like()"
    elif unlike := unlike_units(fit):
        problem = f"joins fits in which {unlike}; fit them alike"
    elif np.ravel(fit["parameter"].values).tolist() != parameters or not fit["basis_id"].ndim:
        problem = "joins fits with different terms, or has lost some; fit the sessions together"
    elif own_dims & set(fit["status"].dims):
        problem = (
            "was masked or grouped along more than its units. To mask, select with .sel() or "
            ".isel() instead. For one fit of each group, give the coordinate to fit() as formula=, "
            "or fit each group by itself: {key: own.fme.fit() for key, own in x.groupby(...)}"
        )
    elif np.any(bins % 1) or fit["valid"].dtype == np.int64 or fit["status"].dtype.itemsize > 4:
        # Masks and outer joins widen the status to single precision; arithmetic goes further.
        problem = _ARITHMETIC
    else:
        return
    raise XfmeError(f"This Dataset {problem}.")


def _without_nan(fit: xr.Dataset) -> xr.Dataset:
    """Give the counts and marks their own missing values, where xarray has filled in NaN."""
    names = [name for name in (*_COUNTS, "leading_index") if name in fit]
    filled = {name: fit[name].fillna(FIELDS[name].missing) for name in names}
    return fit.assign(filled | {"valid": fit["valid"] == 1})


def _refuse_averages(
    fit: xr.Dataset, release: Release, basis: GridBasis, places: Array
) -> xr.Dataset:
    """Refuse a fit whose units xarray has averaged, and let one pass that it has only masked.

    A true unit has whole counts, and a `random_rms` that is the root of its variances, which an
    average of roots is not. Up to format 3, `random_sd` was such a root.

    `places` are the selected points of the flattened grid. A lazy fit raises when it is computed.
    """
    batch = fit["status"].dims
    counts = [fit[name].variable for name in _COUNTS if name in fit]
    is_sound = xr.Variable.concat([~(count % 1 > 0) for count in counts], "count").all("count")
    if "random_rms" in fit and "random_variance" in fit:
        root = fit["random_rms"].variable
        mean = fit["random_variance"].variable.astype(float).mean("coefficient", skipna=False)
        # The roots of similar units differ little, so only rounding is allowed for.
        is_sound &= ~(abs(root**2 - mean) > (1e-12 + 8 * np.finfo(root.dtype).eps) * mean)
    elif release.format <= 3 and "random_sd" in fit and "random_variance" in fit:
        spread = fit["random_sd"].variable
        variance = fit["random_variance"].variable
        grid = [dim for dim in spread.dims if dim not in batch]
        is_sound &= xr.apply_ufunc(
            _is_root,
            spread,
            variance,
            kwargs={"weights": basis.squared, "places": places},
            input_core_dims=[sorted(grid, key=fit["bin_index"].dims.__contains__), ["coefficient"]],
            dask="parallelized",
            output_dtypes=[bool],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
    passed = xr.apply_ufunc(_insist, is_sound, dask="parallelized", output_dtypes=[bool])
    if passed.chunks is None:
        return fit
    return fit.assign(
        {name: fit[name].variable.where(passed) for name in ("gls_estimate", "status")}
    )


def _is_root(spread: Array, variance: Array, weights: Array, places: Array) -> Array:
    rows = variance.reshape(-1, variance.shape[-1]).astype(float)
    expected = np.sqrt(weights @ rows.T).T[:, places]
    error = np.abs(spread.reshape(expected.shape) - expected)
    return ~np.any(error > _TOLERANCE * expected + 1e-30, axis=1).reshape(variance.shape[:-1])


def _insist(is_sound: Array) -> Array:
    if not np.all(is_sound):
        raise XfmeError(f"This Dataset {_ARITHMETIC}.")
    return is_sound


def _picked(places: list[int], values: Array) -> Array:
    """Select along the last axis, where the place -1 gives NaN."""
    return np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], -1)[..., places]
