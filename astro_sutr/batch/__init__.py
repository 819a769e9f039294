"""Reducing many files, locally or on Dask."""

from .run import reduce_files

__all__ = ["reduce_files"]
