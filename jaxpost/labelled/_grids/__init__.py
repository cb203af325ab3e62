"""Gridded archives, taken a block of cells at a time, here or through Dask."""
