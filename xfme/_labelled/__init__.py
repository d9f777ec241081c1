"""Functions on xarray objects, lazy when those hold Dask arrays."""
