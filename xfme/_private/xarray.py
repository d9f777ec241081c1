"""The private names of xarray and Zarr: how a lazy variable holds its values and its store."""

from typing import Any

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


def is_loaded(variable: xr.Variable) -> bool:
    """Whether the values are in memory, as opposed to a file that is read on demand."""
    return bool(variable._in_memory)


def wrapped_array(variable: xr.Variable) -> object:
    """The object that holds or reads the values. The public `data` would load them."""
    return variable._data


class SlicedArray(BackendArray):
    """An array that is read by integers and slices, to which xarray adds all other indexing."""

    shape: tuple[int, ...]

    def sliced(self, key: tuple[int | slice, ...]) -> Any:
        """Read the values that the key selects."""
        raise NotImplementedError

    def lazily(self) -> Any:
        """The data for a variable that reads nothing until its values are asked for."""
        return indexing.LazilyIndexedArray(self)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.sliced)


def unwrapped(store: Any) -> Any:
    """The store that holds the bytes, below any wrappers."""
    from zarr.storage import WrapperStore

    while isinstance(store, WrapperStore):
        store = store._store
    return store
