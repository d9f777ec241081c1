"""How the arrays of a fit are named and labelled. docs/format.md describes the result."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import xarray as xr

from xfme._errors import XfmeError
from xfme._results.kernels.variables import FIELDS, Kind, Status
from xfme._version import __version__

FORMAT_VERSION = 3
# A pooled fit keeps its sessions' estimates and design along these dimensions.
MEMBER = "pooled_member"
PARAMETER = "pooled_parameter"
COLUMN = "pooled_column"
OTHER = f"{PARAMETER}_other"
STORE_ATTRS = ("complete", "run")  # describe how a store was written, not the fit in it
FLAGS: dict[str, type[IntEnum]] = {"status": Status, "structure": Kind}

_DIMS = {dim for field in FIELDS.values() for dim in field.dims} - {"replicate", "frequency"}
RESERVED = {
    *FIELDS,
    *_DIMS,
    "scale",
    "location",
    "bin_index",
    "outer_index",
    "partner_index",
    "basis_id",
    "padded",
}

_CURVES = ("population", "predicted")
_DIFFERENCES = ("effect", "random_sd")


def version_attrs() -> dict[str, Any]:
    """What marks a Dataset as a fit."""
    return {"xfme_version": __version__, "format_version": FORMAT_VERSION}


def check_format(attrs: Mapping[Any, Any], what: str) -> None:
    """Refuse what is no fit, or a fit that this release cannot read."""
    if "xfme_version" not in attrs or "format_version" not in attrs:
        raise XfmeError(f"{what} is not an xfme fit, or has lost its attributes; see .fme.fit().")
    if int(attrs["format_version"]) > FORMAT_VERSION:
        raise XfmeError(
            f"{what} has format version {attrs['format_version']}, newer than the "
            f"{FORMAT_VERSION} that xfme {__version__} reads; upgrade xfme."
        )


def difference_units(attrs: Mapping[Any, Any]) -> str:
    """The units of a difference between two of a fit's curves."""
    return "log ratio" if str(attrs["quantity"]).startswith("log-") else str(attrs["units"])


@dataclass(frozen=True)
class Frame:
    """The dimensions, coordinates and attributes of a fit."""

    batch: tuple[str, ...]
    replicate: str
    curve: str
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, Any]
    outer: str | None = None  # the dimension before `curve`, on a grid of two

    def dims(self, name: str) -> tuple[str, ...]:
        """A field's dimensions, under the names that the input gave them."""
        grid = [self.outer, self.curve] if self.outer else [self.curve]
        renamed = {"replicate": [self.replicate], "frequency": grid}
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
            attrs["units"] = (
                self.attrs["units"] if name in _CURVES else difference_units(self.attrs)
            )
        if name in FLAGS:
            attrs["flag_values"] = [flag.value for flag in FLAGS[name]]
            attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in FLAGS[name])
        return attrs
