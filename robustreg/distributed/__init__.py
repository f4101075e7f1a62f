"""Fitting on Dask (the `dask` extra). Each partition becomes a `LocalRows` and runs the same kernels as in memory."""
