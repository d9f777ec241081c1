"""The columns that a paper reports of a number: its estimate, limits, p-value and effect size."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xfme._errors import XfmeError, check_number, listed
from xfme._kernels.answers import methods, numbers
from xfme._kernels.inference import multiplicity
from xfme._kernels.resampling.flips import Flips
from xfme._labelled.fits.contrasts import CONTRAST, Asked
from xfme._labelled.fits.estimates import Scope, map_estimates
from xfme._labelled.fits.grid import Baseline
from xfme._labelled.fits.mapping import Input
from xfme._labelled.questions.bands import IN_UNITS
from xfme._labelled.questions.inference import (
    RESAMPLE,
    Adjust,
    across_family,
    check_adjust,
    method_names,
)


@dataclass(frozen=True)
class Reporting:
    """The contrast, the confidence level and the adjustment with which numbers are reported."""

    asked: Asked
    baseline: Baseline | None
    level: float
    adjust: Adjust | None
    across: str | Sequence[str] | None
    flips: Flips

    def __post_init__(self) -> None:
        check_number("level", self.level, 0, 1)
        check_adjust(self.adjust, self.across)
        if self.adjust and not self.is_difference:
            raise XfmeError("adjust= is for the p-values of a term, or of a change from baseline.")

    @property
    def is_difference(self) -> bool:
        return self.asked.term is not None or self.baseline is not None

    def columns(
        self,
        kernel: Callable[..., numbers.Numbers],
        sizes: Mapping[str, int],
        scope: Scope = "process",
        more: Sequence[Input] = (),
    ) -> xr.Dataset:
        """Run a kernel of `numbers` on every unit, and add limits, p-values and effect sizes.

        The kernel takes the sign flips, or None if none are needed, and then the estimates.
        """
        view, contrasts = self.asked.view, self.asked.each()
        flips = self.flips if self.adjust == "resample" else None
        each = {CONTRAST: len(contrasts), **sizes}
        outputs: list[Any] = [
            (each, column) for column in (float, float, float, int, float, np.int8)
        ]
        outputs.append((each | {RESAMPLE: flips.count if flips else 1}, np.float32))
        found = map_estimates(partial(kernel, flips), view, contrasts, outputs, scope, more)
        estimate, error, df, n, sd, method, null_p = (
            column.transpose(*view.batch, ...) for column in found
        )
        half = _elementwise(methods.half_width, error, df, 1 - self.level)
        if not view.keeps_sessions:
            n = view.fit["n_replicates"].variable.fillna(0).astype(int) * (method > 0)
        values = estimate, estimate - half, estimate + half, error
        dtype = view.fit["gls_estimate"].dtype
        columns = {
            name: column.astype(dtype) for name, column in zip(IN_UNITS, values, strict=True)
        }
        columns |= {"df": df, "n": n}
        attrs: dict[str, Any] = {"level": float(self.level), "scope": scope}
        if self.is_difference:
            columns["p_value"] = p_value = _elementwise(numbers.p_values, estimate, error, df)
            if self.adjust:
                adjusted = self._adjusted(p_value, null_p, list(sizes))
                columns |= {"p_value": adjusted, "p_unadjusted": p_value}
                attrs["adjust"] = self.adjust
            if view.keeps_sessions:
                columns["effect_size"] = estimate / sd.where(sd > 0)
        # A unit's numbers have one method, where they have any.
        coords = {"method": method_names(method.max(list(sizes)))}
        return self.asked.label(xr.Dataset(columns, coords, attrs))

    def _adjusted(self, p_value: xr.Variable, null_p: xr.Variable, dims: list[str]) -> xr.Variable:
        view, family = self.asked.view, [*self.asked.view.batch, *dims]
        if self.across is not None:
            named = list(dict.fromkeys(np.ravel(np.asarray(self.across, object))))
            if unknown := [dim for dim in named if dim not in family]:
                raise XfmeError(f"across= names {listed(unknown)}; use some of {listed(family)}.")
            family = named
        included: Any = p_value.where(~view.set_aside.variable), []
        if self.adjust == "resample":
            return across_family(numbers.step_down, family, included, (null_p, [RESAMPLE]))
        return across_family(
            partial(multiplicity.adjust, method=str(self.adjust)), family, included
        )


def _elementwise(function: Callable[..., Any], *arguments: Any) -> xr.Variable:
    result: xr.Variable = xr.apply_ufunc(
        function, *arguments, dask="parallelized", output_dtypes=[float]
    )
    return result
