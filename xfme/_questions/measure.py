"""Any number that a function takes from a spectrum, with its interval."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._errors import XfmeError, listed, public
from xfme._inference.contrasts import CONTRAST, WEIGHT, At, Contrasts, standard_deviation, unit_rows
from xfme._inference.kernels import engines
from xfme._inference.kernels.averages import Averages, apply_all
from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES
from xfme._inference.request import Adjust, Request, read_flips
from xfme._results.kernels.variables import MEMBER
from xfme._results.mapping import Output
from xfme._results.view import Baseline, FitView
from xfme._study.kernels import regression
from xfme._wavelets.kernels.basis import GridBasis

CurveFunction: TypeAlias = Callable[[xr.DataArray], xr.DataArray]

NOISE_SHARE = "_noise_share"  # a coordinate of the curves: their noise variance over a replicate's

_CURVE = "_curve"
_CONDITION = "_condition"


@public
def measure(
    fit: xr.Dataset,
    function: CurveFunction,
    term: str | None = None,
    *,
    at: At | None = None,
    level: float = 0.95,
    baseline: Baseline | None = None,
    during: Baseline | None = None,
    adjust: Adjust | None = None,
    across: str | Sequence[str] | None = None,
    n_resamples: int = N_RESAMPLES,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate any number that is computed from a spectrum, or its change with a term.

    In a study, the number is taken from each subject's unthresholded curve in each condition, and
    those values are analysed as `band_power` analyses its own. In one recording it is taken from
    each condition's curve, and its error comes from the scatter between the independent
    blocks of trials.

    Parameters
    ----------
    fit
        A fit. The function sees only the selected frequencies.
    function
        Takes a DataArray of natural-log curves, and reduces its dimension `frequency`. It may add
        dimensions. Where it gives NaN for a subject, that subject is left out.
    term
        A term or a contrast. For a covariate of the trials, the result is the change per unit, from
        one standard deviation below its mean to one above.
    at, level, baseline, during, adjust, across, n_resamples, seed
        As for `band_power`.

    Returns
    -------
    xarray.Dataset
        The variables of `band_power`.

    See Also
    --------
    band_power : Mean, absolute and relative power.
    parameterize : The aperiodic exponent and peaks.

    Notes
    -----
    In one recording the standard error is by the delta method, with a finite difference as large as
    the error itself, so the function need not be smooth. A nonlinear function of a noisy curve is
    biased, the more so with few trials, so a comparison of unequal numbers of them gets a remark.

    References
    ----------
    Welch, B. L. (1947). The generalization of 'Student's' problem when several different population
    variances are involved. Biometrika 34(1-2), 28-35.

    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169-181.

    Examples
    --------
    >>> def ratio(curves):
    ...     power = np.exp(curves)
    ...     theta, beta = (power.sel(frequency=slice(*ends)) for ends in ((4, 8), (13, 30)))
    ...     return np.log(theta.mean("frequency") / beta.mean("frequency"))
    >>> x = xfme.simulate(batch={"subject": 8}).signal
    >>> int(x.fme.fit().fme.pool("subject").fme.measure(ratio).n)
    8
    """
    flips = read_flips(n_resamples, seed)
    request = Request(FitView(fit), term, at, baseline, level, "process", flips, adjust, across)
    result = measured(request, function, during)
    is_linear = _MeasureOnCoefficients.of(request.view, function, None, None).is_linear
    return request.remarked(result, is_biased=not is_linear)


def measured(request: Request, function: CurveFunction, during: Baseline | None) -> xr.Dataset:
    """Estimate what a function computes from the curves, with all the columns of a table."""
    view = request.view
    if reason := view.why_no_blocks:
        raise XfmeError(f"This needs independent blocks of replicates, but {reason}.")
    taking = _MeasureOnCoefficients.of(view, function, request.baseline, during)
    example, sizes = taking.outline(view)
    if _contrast_regions(view) and not taking.is_linear:
        check_regions(view, "A function that is not linear in the log-spectrum")
    kernel = partial(engines.measured, taking, math.prod(sizes.values()))
    conditions = _conditions(request), [_CONDITION, WEIGHT + _CONDITION]
    result = request.table(kernel, sizes, more=[conditions])
    return view.with_outer_labels(result.assign_coords(example.coords), during)


def session_values(
    view: FitView,
    function: CurveFunction,
    at: At,
    baseline: Baseline | None,
    during: Baseline | None,
) -> xr.Dataset:
    """Apply a function to each session of a study, at each setting, and return it as `estimate`."""
    if not view.has_all_sessions:
        raise XfmeError("The subjects' own values need a pooled fit with all of its sessions.")
    request = Request(view, None, at)
    taking = _MeasureOnCoefficients.of(view, function, baseline, during)
    (example, sizes) = taking.outline(view)
    conditions = _conditions(request)
    each = {view.replicate: view.fit.sizes[MEMBER], CONTRAST: len(request.settings), **sizes}
    found = request.apply(
        partial(regression.session_values, taking, math.prod(sizes.values())),
        request.each(),
        {"estimate": Output(each)},
        more=[(conditions, [_CONDITION, WEIGHT + _CONDITION])],
    )
    result = request.label(xr.Dataset(found, example.coords))
    labels = {
        k: coord
        for k, coord in view.fit.coords.variables.items()
        if coord.dims == (view.replicate,)
    }
    return view.with_outer_labels(result.assign_coords(labels), during)


def check_regions(view: FitView, what: str) -> None:
    """Refuse to take for a spectrum what is a difference or a multiple of log-spectra."""
    if names := _contrast_regions(view):
        raise XfmeError(
            f"{what} needs a spectrum, but the region {listed(names)} is no weighted mean of "
            "log-spectra. Use kind='density' for it, or take the measure of each channel, as "
            "`xfme table --each` does, and combine those. Select any other regions with .sel()."
        )


def _contrast_regions(view: FitView) -> list[str]:
    """List the selected regions whose weights are not those of a mean."""
    return [
        name
        for dim, regions in view.regions.items()
        for name, weights in regions.items()
        if (dim not in view.fit.coords or name in np.ravel(view.fit[dim]))
        and (min(weights.values()) < 0 or abs(sum(weights.values()) - 1) > 1e-6)
    ]


def all_conditions(view: FitView) -> dict[str, list[str] | list[int]]:
    """The levels of each factor of the trials' formula, for `at`."""
    names = view.design.factors_of(view.stages[0])
    levels: dict[str, Any] = {name: [0, 1] for name in view.design.indicators} | dict(
        view.design.levels
    )
    return {name: levels[name] for name in names if name in levels}


@dataclass(frozen=True)
class _MeasureOnCoefficients:
    """A user's function, from coefficients (curve, coefficient) to numbers (curve, number)."""

    function: CurveFunction
    basis: GridBasis
    outer: Sequence[Averages]  # over time, which act on the numbers
    bins: Averages
    dim: str
    axis: Array

    @classmethod
    def of(
        cls,
        view: FitView,
        function: CurveFunction,
        baseline: Baseline | None,
        during: Baseline | None,
    ) -> "_MeasureOnCoefficients":
        if not callable(function):
            raise XfmeError(f"measure() needs a function of the curves, not {function!r}.")
        outer = view.outer_averages(baseline, during)
        bins = view.selected_points()[-1]
        return cls(function, view.basis, [*outer.values()], bins, view.curve, view.axis)

    def __call__(self, coefficients: Array, noise: Array | None = None) -> Array:
        grid = self.basis.inverse(coefficients).reshape(-1, self.basis.axes[-1].n)
        shares = None if noise is None else np.repeat(noise, len(grid) // len(coefficients))
        values = self._apply(apply_all([self.bins], grid), shares).values.astype(float)
        values = values.reshape(len(coefficients), len(grid) // len(coefficients), -1)
        if self.outer:
            by_time = values.swapaxes(1, 2).reshape(-1, values.shape[1])
            averages = apply_all(self.outer, by_time)
            values = averages.reshape(len(values), -1, averages.shape[1]).swapaxes(1, 2)
        return values.reshape(len(values), -1)

    @property
    def is_linear(self) -> bool:
        """Whether the function is linear in the curves, as far as two random ones show."""
        first, second = np.random.default_rng(0).standard_normal((2, len(self.axis)))
        with np.errstate(all="ignore"):
            values = self._apply(np.array([first, second, 2 * first - 3 * second])).values
        return bool(np.allclose(2 * values[0] - 3 * values[1], values[2]))

    def outline(self, view: FitView) -> tuple[xr.DataArray, dict[str, int]]:
        """One curve's result, which shows the labels, and the sizes of all the numbers."""
        with np.errstate(all="ignore"):
            falling = -np.log(np.arange(1.0, 1 + len(self.axis)))
            result = self._apply(np.array([falling, falling]))[0]
        if clash := [dim for dim in result.dims if dim in (*view.batch, *view.dims, "term")]:
            raise XfmeError(f"The result needs the name {listed(clash)}; the function adds it.")
        sizes = dict(zip(view.dims, map(len, self.outer), strict=False))
        sizes |= {str(dim): size for dim, size in result.sizes.items()}
        return result.drop_vars(
            [name for name, coord in result.coords.items() if not coord.dims]
        ), sizes

    def _apply(self, curves: Array, shares: Array | None = None) -> xr.DataArray:
        coords: dict[str, Any] = {self.dim: self.axis}
        coords |= {} if shares is None else {NOISE_SHARE: (_CURVE, shares)}
        result = self.function(xr.DataArray(curves, coords, (_CURVE, self.dim)))
        if (
            not isinstance(result, xr.DataArray)
            or self.dim in result.dims
            or _CURVE not in result.dims
        ):
            raise XfmeError(
                f"The function must return a DataArray in which only {self.dim!r} is reduced, "
                f"as curves.mean({self.dim!r}) does."
            )
        return result.transpose(_CURVE, ...)


def _conditions(request: Request) -> xr.DataArray:
    """Find the curves of a session that a question is about, as weights on its own parameters.

    They are the marginal means at each level of the term's factors. A covariate is moved by one
    standard deviation to either side, so that its unit and its origin do not matter.
    """
    view = request.view
    design = view.design
    within = view.stages[0]
    varied = set(design.variables_of(request.parameters))
    if not request.at:  # the effect is then that at the reference of what it interacts with
        varied = set(design.variables_of(t for t in within if varied & {*design.variables_of([t])}))
    factors = [f for f in design.factors_of(within) if varied & set(design.variables([f]))]
    of_trials = {*design.variables_of(within), *design.factors_of(within)}
    values = {
        name: list(dict.fromkeys(setting[name] for setting in request.settings))
        for name in request.settings[0]
        if name in of_trials
    }
    values |= {name: levels for name, levels in all_conditions(view).items() if name in factors}
    grid = [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]
    covariates = [name for name in factors if name not in values]
    if any(len(design.factors[term].keys() & covariates) > 1 for term in within):
        raise XfmeError("A measure cannot follow a product of covariates; fix one with at=.")

    def means(**more: float) -> xr.Variable:
        settings = [setting | more for setting in grid]
        return Contrasts.at(view, unit_rows(view, ["population"]), settings).weights

    rows = means()
    if covariates:
        # An older study does not know the spread, and takes a step of one unit.
        steps = [
            (means(**{name: 1.0}) - means(**{name: 0.0}))
            * standard_deviation(view, name).fillna(0.5)
            for name in covariates
        ]
        rows = xr.Variable.concat(
            [step * sign + rows for step in steps for sign in (1, -1)], CONTRAST
        )
    rows = rows.isel({WEIGHT: slice(1 + len(within))})
    return xr.DataArray(rows).rename({CONTRAST: _CONDITION, WEIGHT: WEIGHT + _CONDITION})
