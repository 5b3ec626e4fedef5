"""Confidence intervals, run-length control and the bootstrap, on JAX."""

from halfwidth import schemes, stats  # noqa: F401
from halfwidth._estimators.resampling import *  # noqa: F403
from halfwidth._estimators.simulation import *  # noqa: F403
from halfwidth._results.estimate import Estimate  # noqa: F401
from halfwidth._results.saving import load  # noqa: F401
from halfwidth._results.status import Status, StatusWarning  # noqa: F401
from halfwidth._version import VERSION as __version__  # noqa: F401
