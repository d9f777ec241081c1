"""The private names of xarray and Zarr: how a lazy variable holds its values and its store,
and the event loop in which Zarr uses a store.
."""

from collections.abc import Coroutine
from typing import Any, TypeVar

import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

T = TypeVar("T")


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


def wait_in_zarr(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine in Zarr's own event loop, to which a remote store's connections belong."""
    from zarr.core.sync import sync

    return sync(coroutine)
