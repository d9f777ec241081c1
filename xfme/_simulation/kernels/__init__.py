"""The part of this subject that works on plain arrays, without xarray, Dask or files."""
