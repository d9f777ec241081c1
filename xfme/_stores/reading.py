"""Open stored fits, and describe any store."""

import json
from dataclasses import replace
from typing import Any

import xarray as xr

from xfme._errors import XfmeError
from xfme._labelled.fitting.schema import STORE_ATTRS, check_format
from xfme._labelled.inputs.labels import storable
from xfme._labelled.questions.summary import overview
from xfme._stores.formats import open_tree
from xfme._stores.location import Location
from xfme._stores.target import Target

_SETTINGS = ("method", "correlation", "formula", "groups", "taper", "wavelet", "pooled_over")


def read_fit(place: Location) -> xr.Dataset:
    """Open a complete fit lazily."""
    if unfinished := _unfinished(place):
        raise XfmeError(f"{place} is {unfinished}; run the same fit again to finish it.")
    tree = open_tree(place)
    try:
        check_format(tree.attrs, str(place))
    except XfmeError:
        tree.close()
        raise
    stored = tree.to_dataset()
    # Shed what ties the fit to its file, so that it saves to any format again.
    coords = {name: storable(coord.compute()) for name, coord in stored.coords.variables.items()}
    fit = stored.drop_encoding().assign_coords(coords)
    for name, variable in stored.data_vars.variables.items():
        chunks = variable.encoding.get("preferred_chunks") or dict.fromkeys(
            stored["status"].dims, "auto"
        )
        fit[name] = fit[name].variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims})
    fit.attrs = {name: value for name, value in fit.attrs.items() if name not in STORE_ATTRS}
    fit.set_close(tree.close)
    return fit


def describe(place: Location) -> list[str]:
    """Say what a store holds, and how far it is."""
    if unfinished := _unfinished(place):
        return [f"{place}: an xfme fit, {unfinished}", "Run the same fit again to finish it."]
    with open_tree(place) as tree:
        if "xfme_version" not in tree.attrs:
            return [f"{place}: not a fit"] + [
                f"{node.path.rstrip('/')}/{name}: {array.dtype} ({_sizes(array)})"
                for node in tree.subtree
                for name, array in node.data_vars.items()
            ]
    with read_fit(place) as fit:
        attrs = fit.attrs
        return [
            f"{place}: a complete xfme fit, format version {attrs['format_version']}, "
            f"written by xfme {attrs['xfme_version']}",
            f"Sizes: {_sizes(fit['valid'])}, {_sizes(fit['bin_index'])}",
            "Settings: "
            + ", ".join(f"{name}={attrs[name]}" for name in _SETTINGS if name in attrs),
            *overview(fit),
        ]


def _unfinished(place: Location) -> str | None:
    """How far a run has come, if one has begun here and not ended."""
    scratch = replace(place, path=f"{place.path}.partial")
    target = Target(place if place.exists() else scratch)
    attrs: dict[str, Any] = target.attrs() or {}
    if "run" not in attrs or (attrs["complete"] and target.location is place):
        return None
    check_format(attrs, str(place))
    total = json.loads(attrs["run"]).get("tasks", 0)
    done = total if attrs["complete"] else max(len(target.marks()) - 1, 0)
    return f"unfinished, with {done} of {total} blocks done"


def _sizes(array: xr.DataArray) -> str:
    return ", ".join(f"{dim} {size}" for dim, size in array.sizes.items())
