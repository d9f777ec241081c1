"""Reduce a result to plain data that is small enough to keep, and compare it with what was kept."""

import contextlib
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import LineCollection, PolyCollection, QuadMesh
from matplotlib.contour import ContourSet

SAMPLE = 12
UNRECORDED_ATTRS = {"xfme_version", "run"}
P_VALUES = {"p_value", "p_unadjusted"}
SINGLE_PRECISION = 1e-5


def digest(result):
    """Return nested dictionaries of lists, numbers and text that stand for a result."""
    if isinstance(result, xr.Dataset | xr.DataArray):
        return _labelled(result.compute())
    if isinstance(result, pd.DataFrame):
        columns = {str(name): _array(values, name) for name, values in result.items()}
        index = {"names": list(map(str, result.index.names)), "rows": list(map(str, result.index))}
        return {"index": index, "columns": columns}
    if isinstance(result, list):
        return {"lines": result}
    if plt.get_fignums():
        return _figure(plt.gcf())
    raise TypeError(f"A {type(result).__name__} cannot be recorded.")


def _labelled(result):
    if isinstance(result, xr.Dataset):
        variables = result.data_vars.variables
    else:
        variables = {str(result.name): result.variable}
    coords = result.coords.variables
    return {
        "sizes": dict(result.sizes),
        "attrs": _attrs(result.attrs),
        "coords": {name: _variable(values, name) for name, values in coords.items()},
        "variables": {name: _variable(values, name) for name, values in variables.items()},
    }


def _variable(values, name):
    return {
        "dims": list(values.dims),
        "attrs": _attrs(values.attrs),
        **_array(values.values, name),
    }


def _attrs(attrs):
    plain = {}
    for name in attrs.keys() - UNRECORDED_ATTRS:
        value = np.asarray(attrs[name]).tolist()
        if isinstance(value, str) and value.startswith(("{", "[")):
            with contextlib.suppress(ValueError):
                value = json.loads(value)
        plain[name] = value
    return plain


def _array(values, name=None):
    """Keep text and p-values whole. Of other numbers, keep a sample and two sums.

    The second sum weighs each entry by its position, so it notices entries that change places.
    """
    values = np.asarray(values)
    kept = {"shape": list(values.shape)}
    if values.dtype.kind not in "biuf":
        return kept | {"text": [str(value) for value in values.flat]}
    flat = values.ravel().astype(float)
    kept["dtype"] = values.dtype.name
    if name in P_VALUES:
        return kept | {"p": _rounded(flat)}
    finite = np.where(np.isfinite(flat), flat, 0)
    kept["scale"] = float(f"{np.abs(finite).max(initial=0):.1e}")
    if flat.size <= SAMPLE + 2:
        return kept | {"values": _rounded(flat)}
    position = np.arange(flat.size)
    return kept | {
        "values": _rounded(flat[np.linspace(0, flat.size - 1, SAMPLE).astype(int)]),
        "sums": _rounded([finite.sum(), finite @ np.cos(position)]),
        "not finite": [
            int((position + 1) @ test(flat)) for test in (np.isnan, np.isposinf, np.isneginf)
        ],
    }


def _rounded(values):
    return [float(f"{value:.11e}") for value in values]


def _drawn(values):
    return _array(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan))


def _figure(figure):
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    return {
        "texts": [text.get_text() for text in figure.texts],
        "legends": [[text.get_text() for text in legend.get_texts()] for legend in legends],
        "axes": [_axes(ax) for ax in figure.axes],
    }


def _axes(ax):
    kept = {
        "labels": [ax.get_xlabel(), ax.get_ylabel()],
        "titles": [ax.get_title(place) for place in ("left", "center", "right")],
        "scales": [ax.get_xscale(), ax.get_yscale()],
        "texts": [text.get_text() for text in ax.texts],
    }
    if ax.get_label() == "<colorbar>":
        return kept
    return kept | {
        "lines": [_drawn(line.get_xydata().T) for line in ax.lines],
        "images": [_drawn(image.get_array()) for image in ax.images],
        "collections": [_collection(c) for c in ax.collections if not isinstance(c, ContourSet)],
    }


def _collection(collection):
    if isinstance(collection, QuadMesh):
        return {
            "corners": _drawn(collection.get_coordinates()),
            "colours": _drawn(collection.get_array()),
        }
    if isinstance(collection, LineCollection | PolyCollection):
        vertices = [path.vertices for path in collection.get_paths()]
        return _drawn(np.concatenate([np.empty((0, 2)), *vertices]).T)
    return _drawn(collection.get_offsets().T)


def changes(kept, found, tolerance, question):
    """Compare one answer, allowing more for the numbers that depend on the processor.

    Resampling works in single precision, which reaches its statistics, masses and limits, and the
    figures that show them. The peaks of `parameterize` come from an iteration that stops early.
    """
    loose = max(tolerance, SINGLE_PRECISION)
    if question.startswith(("plot.", "parameterize")):
        tolerance = loose
    if "variables" not in kept or "variables" not in found:
        yield from differences(kept, found, tolerance, question)
        return
    yield from differences(kept | {"variables": {}}, found, tolerance, question)
    methods = kept["coords"].get("method", {}).get("text", [])
    resampled = {"mass"}
    if any("resampling" in method for method in methods):
        resampled |= {"statistic", "lower", "upper"}
    for name, values in kept["variables"].items():
        allowed = loose if name in resampled else tolerance
        yield from differences({name: values}, found["variables"], allowed, question)


def differences(kept, found, tolerance, where):
    """Name everything that was kept and is now lost or changed. Additions are no difference.

    Numbers are compared relative to the largest of their array, and p-values to themselves. One
    resample more or less changes a p-value by far more than any tolerance that is used here.
    """
    if isinstance(kept, dict) and isinstance(found, dict):
        for key, value in kept.items():
            place = f"{where} / {key}"
            if key not in found:
                yield f"{place}: lost" + (" (it is refused now)" if "raises" in found else "")
            elif "dtype" in kept and key in ("values", "sums", "p"):
                scale = kept.get("scale", 0)
                if key == "sums":
                    scale *= np.sqrt(np.prod(kept["shape"]))
                relative = tolerance if kept["dtype"].startswith("float") else 0
                if not _is_close(value, found[key], relative, scale):
                    yield f"{place}: was {value}, is {found[key]}"
            elif not ("dtype" in kept and key == "scale"):
                yield from differences(value, found[key], tolerance, place)
    elif isinstance(kept, list) and isinstance(found, list) and len(kept) == len(found):
        for index, pair in enumerate(zip(kept, found, strict=True)):
            yield from differences(*pair, tolerance, f"{where}[{index}]")
    elif isinstance(kept, float) and isinstance(found, float):
        if not _is_close(kept, found, tolerance, 1e-3):
            yield f"{where}: was {kept}, is {found}"
    elif kept != found:
        yield f"{where}: was {_short(kept)}, is {_short(found)}"


def _is_close(kept, found, tolerance, scale):
    floor = tolerance * scale + (1e-14 if scale else 0)
    return np.shape(kept) == np.shape(found) and np.allclose(found, kept, tolerance, floor, True)


def _short(value):
    return re.sub(r"^(.{600}).+", r"\1...", repr(value))
