"""SciPy's interface on halfwidth's fast paths: `from halfwidth.compat import bootstrap`."""

from halfwidth._adapters.scipy.bootstrap import bootstrap
from halfwidth._adapters.scipy.permutation_test import permutation_test

__all__ = ["bootstrap", "permutation_test"]
