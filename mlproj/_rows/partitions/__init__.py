"""Rows in blocks, on threads and in Dask, and samples of them."""
