"""The bootstrap of data that a Dask cluster holds. Needs the `dask` extra."""

from halfwidth._edges.dask_adapter import bootstrap

__all__ = ["bootstrap"]
