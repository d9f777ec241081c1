"""A fit that is checked and laid out, but not yet computed."""

import json
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np
import xarray as xr

from xfme._errors import XfmeError
from xfme._kernels.design import LEAST_REPLICATES
from xfme._kernels.estimator import Estimator
from xfme._kernels.fields import Layout
from xfme._labelled.inputs.covariates import Table, replicate_table
from xfme._labelled.inputs.curves import Curves, read_curves
from xfme._labelled.inputs.dimensions import find_dim, pick_variable, real_values
from xfme._labelled.inputs.labels import carried_coords, plain_attrs
from xfme._labelled.inputs.sessions import stack_sessions, tree_sessions
from xfme._labelled.options import Options, check_dense_size, correlation_matrix
from xfme._labelled.plans import Plan, block_values
from xfme._labelled.schema import RESERVED, Frame, version_attrs
from xfme._labelled.transform import coefficient_coords

_Q = {"reml": 0.05, "paper": 0.001, "ols": 0.001}


@dataclass(frozen=True)
class Job:
    """The input as (..., replicate, sample), the model, and the labels of the result."""

    x: xr.Variable
    name: str
    table: Table
    estimator: Estimator
    frame: Frame
    room: int  # the input values that one task may hold

    @property
    def layout(self) -> Layout:
        return Layout.of(self.estimator)

    def plan(self, chunks: tuple[int, ...]) -> Plan:
        """How to work through a source that is stored in these chunks."""
        room = self.room
        if self.estimator.method != "reml":  # the paper's method works on whole units
            room = max(room, self.x.shape[-2] * self.x.shape[-1])
        return Plan.of(self.x.shape, chunks, room)

    def dataset(self, fields: Mapping[str, Any]) -> xr.Dataset:
        """Label the computed fields."""
        fit = self.frame.dataset(fields)
        if (known := self.estimator.known_correlation) is not None:
            attrs = {"long_name": "correlation"}
            fit["correlation_matrix"] = xr.Variable((self.frame.replicate, "partner"), known, attrs)
        return fit


def recording(x: object, options: Options) -> xr.DataArray:
    """The one array that a DataArray, Dataset or DataTree stands for."""
    if isinstance(x, xr.DataTree):
        return stack_sessions(tree_sessions(x, options), options)
    return pick_variable(x, options.variable, replicate=options.replicate, along=options.along)


def prepare(x: xr.DataArray, options: Options) -> Job:
    """Check the input against the options. Nothing but labels is read."""
    curves = read_curves(real_values(x), options)
    along = str(curves.x.dims[-1])
    replicate = find_dim(x, "replicate", options.replicate, taken=along)
    x = curves.x.transpose(..., replicate, along)
    n_replicates = x.sizes[replicate]
    if n_replicates < LEAST_REPLICATES:
        raise XfmeError(
            f"{replicate!r} has {n_replicates} replicate; at least {LEAST_REPLICATES} are needed."
        )
    if options.rank is not None and options.rank >= n_replicates:
        raise XfmeError(f"rank={options.rank} must be below the {n_replicates} replicates.")
    if options.correlation_name == "unstructured":
        check_dense_size(n_replicates)
    is_known = options.correlation_name == "known"
    known = correlation_matrix(options.correlation, n_replicates) if is_known else None
    room = block_values(options.memory, curves.transform.dtype.itemsize, x.sizes[along])
    table = replicate_table(x, options.formula, options.groups)
    offset = np.log(2 / curves.attrs["fs"]) if "fs" in curves.attrs else 0.0
    estimator = Estimator(
        curves.transform,
        curves.noise,
        n_replicates,
        1 + len(table.terms),
        options.method,
        cast(Any, options.correlation_name),
        known,
        options.rank,
        _Q[options.method] if options.q is None else float(options.q),
        options.paper(curves.transform.basis.n, offset),
        bool(options.predict),
    )
    coords = _coords(x, curves, table, estimator)
    attrs = _attrs(curves, options, estimator) | {"replicate_dim": replicate}
    if table.terms:
        attrs["term_families"] = json.dumps({term.name: term.family for term in table.terms})
        contrasts = {term.name: term.contrast for term in table.terms if term.contrast}
        attrs["term_contrasts"] = json.dumps(contrasts, ensure_ascii=False)
    frame = Frame(tuple(map(str, x.dims[:-2])), replicate, curves.dim, coords, attrs)
    return Job(x.variable, str(x.name), table, estimator, frame, room)


def _coords(
    x: xr.DataArray, curves: Curves, table: Table, estimator: Estimator
) -> dict[Hashable, xr.Variable]:
    if curves.dim in RESERVED:
        raise XfmeError(f"The result needs the name {curves.dim!r}; rename that dimension.")
    coords = carried_coords(x, str(x.dims[-1]), RESERVED | {curves.dim})
    coords |= {name: coord for name, coord in curves.coords.items() if name not in RESERVED}
    coords |= coefficient_coords(estimator.basis, curves.dim)
    coords["bin_index"] = xr.Variable(curves.dim, np.arange(estimator.basis.n))
    terms = [term.name for term in table.terms]
    coords["parameter"] = xr.Variable("parameter", np.array(["population", *terms], object))
    # Attributes do not show that unlike fits were concatenated; a coordinate does.
    basis, noise = estimator.basis, np.round(estimator.noise.autocovariance, 6).tolist()
    shared = repr((basis.n, basis.wavelet, basis.boundary, noise))
    contrasts = ["", *(term.contrast for term in table.terms)]
    marks = [zlib.crc32((shared + contrast).encode()) for contrast in contrasts]
    coords["basis_id"] = xr.Variable("parameter", np.array(marks, np.int64))
    if terms:
        coords["term"] = xr.Variable("term", np.array(terms, object))
    if estimator.correlation in ("known", "unstructured"):
        coords["partner_index"] = xr.Variable(x.dims[-2], np.arange(estimator.n_replicates))
    return coords


def _attrs(curves: Curves, options: Options, estimator: Estimator) -> dict[str, Any]:
    settings = {
        "curve_dim": curves.dim,
        "method": options.method,
        "correlation": estimator.correlation,
        "rank": options.rank,
        "formula": options.formula,
        "groups": options.groups,
        "q": estimator.q,
        "wavelet": estimator.basis.wavelet,
        "boundary": estimator.basis.boundary,
        "noise": asdict(estimator.noise),
    }
    if options.follows_paper:
        settings |= asdict(estimator.paper) | {"mend_zero_bin": options.mend_zero_bin is not False}
    return plain_attrs(version_attrs() | curves.attrs | settings)
