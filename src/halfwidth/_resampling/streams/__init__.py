"""The bootstrap of more rows than fit in memory, from chunks or from Dask."""
