"""The bootstrap of data that a Dask cluster holds. Needs the `dask` extra."""

from halfwidth._adapters.dask import bootstrap

__all__ = ["bootstrap"]
