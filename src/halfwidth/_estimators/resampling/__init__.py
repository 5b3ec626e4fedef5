"""Estimators that resample data."""

from halfwidth._estimators.resampling.bootstrap import bootstrap
from halfwidth._estimators.resampling.jackknife import Jackknife, jackknife
from halfwidth._estimators.resampling.result import Bootstrap
from halfwidth._estimators.resampling.stream import bootstrap_stream
from halfwidth._estimators.resampling.stream_state import BootstrapStream

__all__ = [
    "Bootstrap",
    "BootstrapStream",
    "Jackknife",
    "bootstrap",
    "bootstrap_stream",
    "jackknife",
]
