"""How the arrays of a fit are named and labelled. docs/format.md describes the result."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import xarray as xr

from xfme._quantities.quantity import Quantity
from xfme._results.kernels.variables import FIELDS, Holder, Kind, Status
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
