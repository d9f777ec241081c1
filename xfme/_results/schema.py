"""How the arrays of a fit are named and labelled, and what older formats lack of that.

docs/format.md describes each format.
"""

import re
import zlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from xfme._arrays import Array
from xfme._design.design import FactorCodes
from xfme._design.transforms import Definition
from xfme._quantities.quantity import Quantity
from xfme._results.kernels.variables import FIELDS, OTHER, PARAMETER, Holder, Kind, Status
from xfme._version import __version__

FORMAT_VERSION = 4
STORE_ATTRS = ("complete", "run")  # describe how a store was written, not the fit in it

DESIGN_ATTRS = (
    "term_families",
    "term_contrasts",
    "term_factors",
    "factor_levels",
    "factor_definitions",
    "indicator_terms",
    "unreplicated_terms",
)
FLAGS: dict[str, type[IntEnum]] = {"status": Status, "structure": Kind}

_OF_RECORDINGS = {name: field for name, field in FIELDS.items() if field.holder != Holder.STUDY}
RESERVED = {
    *_OF_RECORDINGS,
    *(dim for field in _OF_RECORDINGS.values() for dim in field.dims),
    "scale",
    "location",
    "bin_index",
    "outer_index",
    "partner_index",
    "basis_id",
} - {"replicate", "frequency"}

_CURVES = ("population", "predicted")
_DIFFERENCES = ("effect", "random_sd")

_ADAPTIVE = re.compile(r"\b(center|scale|standardize|poly|bs|c[rsc]|mean|median|std)\(")
_FORMAT_1_SCORE = 5.0  # the robust z at which its replicates count as outlying
_FORMAT_1_LEAST = 8


def version_attrs() -> dict[str, Any]:
    """What marks a Dataset as a fit."""
    return {"xfme_version": __version__, "format_version": FORMAT_VERSION}


@dataclass(frozen=True)
class Frame:
    """The dimensions, coordinates and attributes of a fit."""

    batch: tuple[str, ...]
    replicate: str
    grid: tuple[str, ...]  # the dimensions of a curve
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, Any]

    def dims(self, name: str) -> tuple[str, ...]:
        """A field's dimensions, under the names that the input gave them."""
        renamed = {"replicate": (self.replicate,), "frequency": self.grid}
        return (
            *self.batch,
            *(given for dim in FIELDS[name].dims for given in renamed.get(dim, [dim])),
        )

    def dataset(self, fields: Mapping[str, Any]) -> xr.Dataset:
        """Label NumPy or Dask arrays."""
        variables = {
            name: xr.Variable(self.dims(name), fields[name], self._attrs(name))
            for name in FIELDS
            if name in fields
        }
        chunks = {dim: c for var in variables.values() for dim, c in var.chunksizes.items()}
        coords = {
            name: coord.chunk({dim: chunks.get(dim, -1) for dim in coord.dims})
            if coord.chunks
            else coord
            for name, coord in self.coords.items()
        }
        return xr.Dataset(variables, coords, dict(self.attrs))

    def _attrs(self, name: str) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": FIELDS[name].long_name}
        if name in _CURVES + _DIFFERENCES:
            quantity = Quantity.of(self.attrs)
            attrs["units"] = quantity.units if name in _CURVES else quantity.difference_units
        if name in FLAGS:
            attrs["flag_values"] = [flag.value for flag in FLAGS[name]]
            attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in FLAGS[name])
        return attrs


# What the view needs for older formats.


def with_projection(fit: xr.Dataset) -> xr.Dataset:
    """Say what each session of a study of format 2 estimates: the parameters that it has."""
    one = xr.Variable((PARAMETER, OTHER), np.eye(fit.sizes.get(PARAMETER, 1)))
    is_known = fit["pooled_estimate"].variable.isel(coefficient=0).notnull()
    return fit.assign(pooled_projection=is_known * one)


def coding_from_names(
    families: Mapping[str, str], contrasts: Mapping[str, str]
) -> tuple[dict[str, FactorCodes], dict[str, list[str]]]:
    """Rebuild the factors and levels of formats 1 and 2, which have only names such as "b - a"."""
    levels: dict[str, list[str]] = {}
    main: dict[str, FactorCodes] = {}
    for name, contrast in contrasts.items():
        words = contrast.split(" - ")  # both labels are taken to hold as many dashes
        level = " - ".join(words[: len(words) // 2])
        levels.setdefault(families[name], [" - ".join(words[len(words) // 2 :])]).append(level)
        main[name] = {families[name]: {level: 1.0}}
        main[f"{families[name]}[{level}]"] = main[name]
    parts = {
        name: re.split(r":(?![^\[]*\])", name) for name in families
    }  # a label may hold a colon
    factors = {
        name: {k: v for part in crossed for k, v in main.get(part, {part: None}).items()}
        for name, crossed in parts.items()
    }
    return factors, levels


def far_by_distance(distance: Array) -> Array:
    """Mark outliers by their distance from the fixed effects, since format 1 stores no marks."""
    size = np.log(np.where(distance > 0, distance, np.nan))
    if np.isfinite(size).sum() < _FORMAT_1_LEAST:
        return np.zeros(len(size), bool)
    excess = size - np.nanmedian(size)
    return np.asarray(excess > _FORMAT_1_SCORE * 1.4826 * np.nanmedian(np.abs(excess)) + 1e-6)


def definitions_from_names(
    factors: list[str], variable: Callable[[str], xr.Variable | None]
) -> dict[str, Definition]:
    """Tell which variables the transformed factors of an older format were made of.

    How they were is unknown. A transform that adapts to the data is the same in two fits only
    if those data are.
    """
    definitions = {}
    for factor in factors:
        if variable(factor) is not None or not (called := re.search(r"\((.*)\)", factor)):
            continue
        words = re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*[(=])", called[1])
        variables = list(dict.fromkeys(word for word in words if not word.startswith("np.")))
        labels = [variable(name) for name in variables if _ADAPTIVE.search(factor)]
        content = repr([label.values.tolist() for label in labels if label is not None])
        if variables and not factor.startswith("lag("):
            definitions[factor] = Definition(variables, None, zlib.crc32(content.encode()))
    return definitions
