"""SciPy's interface on halfwidth's fast paths: `from halfwidth.compat import bootstrap`."""

from halfwidth._edges.compat.bootstrap import bootstrap

__all__ = ["bootstrap"]
