"""Layer 6: file readers, the command line, plots, Dask and the SciPy adapter."""
