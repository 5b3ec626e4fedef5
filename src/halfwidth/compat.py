"""SciPy's interface on halfwidth's fast paths: `from halfwidth.compat import bootstrap`."""

from halfwidth._adapters.scipy.bootstrap import bootstrap

__all__ = ["bootstrap"]
