"""Apply a transform of one array to a Dataset's variables and to a DataTree's nodes."""

import dis
import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable, Hashable, Sequence
from types import FrameType
from typing import Any, NamedTuple, TypeAlias

import xarray as xr

from xfme._errors import XfmeError, listed, located
from xfme._inputs.dimensions import candidates, pick_variable, real_values
from xfme._inputs.labels import keeps_habits

Labelled: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree
Variables: TypeAlias = str | Sequence[str] | None
Transformed: TypeAlias = Any  # an array, a Dataset or a DataTree, by the input and `variable`


class Transform(NamedTuple):
    """A function of one array, and the way to find the dimensions that it would replace."""

    function: Callable[[xr.DataArray], xr.DataArray]
    replaces: Callable[[xr.Dataset], list[str]]

    @classmethod
    def along_time(
        cls, function: Callable[[xr.DataArray], xr.DataArray], time: str | None
    ) -> "Transform":
        """Describe a function of series, whose time dimension may have been named."""
        return cls(function, lambda x: candidates(x.dims, "time", time))

    def __call__(self, x: Labelled, variable: Variables) -> Transformed:
        """Transform the variables that are named, or all that can be.

        A Dataset gives an array if one variable is named, or if it holds only one recording.
        """
        if isinstance(x, xr.DataTree):
            return self._of_tree(x, variable)
        if not isinstance(x, xr.Dataset) or isinstance(variable, str):
            return self._of_array(pick_variable(x, variable))
        names = self._names(x, variable)
        if variable is None and not names and len(x) > 1:
            raise XfmeError(
                f"None of the variables {listed(x)} has the dimension to transform; there are "
                f"{listed(x.dims)}. Name it with time=, or with dim= for wavelets."
            )
        if variable is None and len(names) < 2:
            return self._of_array(pick_variable(x, next(iter(names), None), continuous=True))
        if unknown := [name for name in _as_list(variable) if name not in names]:
            raise XfmeError(f"variable= names {listed(unknown)}; use any of {listed(x.data_vars)}.")
        return self._of_dataset(x, names)

    def _names(self, x: xr.Dataset, variable: Variables) -> list[Hashable]:
        """List the named variables that are there, or else the numbers along the dimension."""
        if variable is not None:
            return [name for name in _as_list(variable) if name in x.data_vars]
        if "gls_estimate" in x and "basis_id" in x.coords:
            raise XfmeError("This Dataset is a fit already; pass the recording.")
        dims = set(self.replaces(x))
        found = [
            name
            for name, array in x.data_vars.items()
            if dims.intersection(array.dims) and getattr(array.dtype, "kind", "O") in "iufc"
        ]
        # A spectrogram that is kept beside its recording has a time too.
        return [name for name in found if "frequency" not in {*x[name].dims} - dims] or found

    def _of_array(self, x: xr.DataArray) -> xr.DataArray:
        return keeps_habits(lambda x: self.function(real_values(x)))(x)

    def _of_dataset(self, x: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
        """Transform some variables, and keep those along none of the changed dimensions."""
        results = {}
        for name in names:
            with located(f"Variable {name!r}"):
                results[name] = self._of_array(pick_variable(x, name))
        try:
            xr.align(*results.values(), join="exact", copy=False)
        except ValueError as error:
            raise XfmeError(
                f"The variables {listed(names)} give results on different axes, which one Dataset "
                "cannot hold; take them in turn with variable=."
            ) from error
        made = xr.Dataset(results)
        added = {dim for name in names for dim in results[name].dims if dim not in x[name].dims}
        rest = x.drop_vars(names).drop_dims([*self.replaces(x), *added], errors="ignore")
        taken = {*made.variables, *made.dims}
        coords = {name: own for name, own in rest.coords.variables.items() if name not in taken}
        kept = {name: own for name, own in rest.data_vars.variables.items() if name not in taken}
        return made.assign(kept).assign_coords(coords).assign_attrs(x.attrs)

    def _of_tree(self, tree: xr.DataTree, variable: Variables) -> xr.DataTree:
        """Transform each node that holds a recording. The others lose the replaced dimension."""
        nodes = {}
        found: list[Hashable] = []
        for path, node in tree.subtree_with_keys:
            dataset = with_inherited(node)
            found += (names := self._names(dataset, variable))
            with located(f"Node {node.path!r}"):
                made = self._of_dataset(dataset, names) if names else None
            if made is None:
                made = node.to_dataset(inherit=node is tree)
                made = made.drop_dims(self.replaces(dataset), errors="ignore")
            nodes[path] = made.drop_attrs(deep=False).assign_attrs(node.attrs)
        if not found or set(_as_list(variable)) - set(found):
            raise XfmeError("No node holds the recording; check variable=, or name its dimension.")
        warn_of_passed_nodes(tree, variable)
        return xr.DataTree.from_dict(nodes, name=tree.name)


def warn_of_passed_nodes(tree: xr.DataTree, variable: Variables) -> None:
    """Warn of nodes that lack the named variables, but hold what looks like one of them."""
    names = _as_list(variable)
    held = {node.path: dict(node.data_vars) for node in tree.subtree}
    shapes = [set(own[name].dims) for own in held.values() for name in names if name in own]
    spellings = {str(name).strip().casefold() for name in names}
    passed = [
        f"{path.rstrip('/')}/{name}"
        for path, own in held.items()
        if own.keys().isdisjoint(names)
        for name, array in own.items()
        if set(array.dims) in shapes or str(name).strip().casefold() in spellings
    ]
    if passed:
        warnings.warn(
            f"A node without the variable {listed(names)} is left out. If {listed(passed)} is the "
            "same recording, rename it.",
            stacklevel=2,
        )


def with_inherited(node: xr.DataTree) -> xr.Dataset:
    """Return a node's data with its parents' attributes and coordinates.

    xarray itself hands down only the coordinates that have an index.
    """
    dataset = node.to_dataset()
    for parent in node.parents:  # from the nearest up
        dataset.attrs = parent.attrs | dataset.attrs
        dataset = dataset.assign_coords(
            {
                name: coord
                for name, coord in parent.coords.variables.items()
                if name not in dataset.variables and set(coord.dims) <= set(dataset.dims)
            }
        )
    return dataset


def refuse_joining_groups(replicate: str) -> None:
    """Refuse a fit that is to go straight back to `groupby(...).map`, over the replicates.

    xarray would join the groups' fits by copying every variable for each replicate. It has no hook
    for that, so the callers are looked at. One that goes on to ask the fit a question may pass.
    """
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    callers = itertools.dropwhile(lambda frame: _package(frame) == "xfme", frames)
    for frame in callers:
        if groupers := getattr(_owner(frame), "groupers", ()):
            if names := [each.name for each in groupers if replicate in each.group.dims]:
                raise XfmeError(
                    f"groupby(...).map cannot join groups of {replicate!r}. To compare them, "
                    f"fit once with formula={str(names[0])!r}. To fit each by itself, write "
                    "{key: own.fme.fit() for key, own in x.groupby(...)}."
                )
            return
        if _package(frame) != "xarray" and not _returns_at_once(frame):
            return


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _owner(frame: FrameType) -> object:
    return frame.f_locals.get("self") if _package(frame) == "xarray" else None


def _returns_at_once(frame: FrameType) -> bool:
    """Whether a function returns the result of the call that it is waiting for."""
    steps = (step for step in dis.get_instructions(frame.f_code) if step.offset > frame.f_lasti)
    return next((step.opname for step in steps), "") == "RETURN_VALUE"


def _as_list(variable: Variables) -> list[str]:
    if variable is None or isinstance(variable, str):
        return [] if variable is None else [variable]
    if not isinstance(variable, Sequence) or not variable:
        raise XfmeError(f"variable must be a name or a list of names, not {variable!r}.")
    return list(dict.fromkeys(variable))
