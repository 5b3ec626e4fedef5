"""Confidence intervals, run-length control and the bootstrap, on JAX."""

import importlib
from typing import Any

from halfwidth import schemes, stats
from halfwidth._resampling.bootstrap import bootstrap
from halfwidth._resampling.jackknife import Jackknife, jackknife
from halfwidth._resampling.permutation.permutation_test import permutation_test
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.streams.bootstrap_stream import bootstrap_stream
from halfwidth._resampling.streams.state import BootstrapStream
from halfwidth._results.estimate import Estimate
from halfwidth._results.saving import load
from halfwidth._results.status import Status, StatusWarning
from halfwidth._simulation import (
    Coverage,
    Moments,
    brownian_path,
    coverage,
    host_model,
    mean_interval,
    quasi_model,
    required_samples,
    sequential,
    simulate,
    two_stage,
)
from halfwidth._version import VERSION

__version__ = VERSION

__all__ = [
    "Bootstrap",
    "BootstrapStream",
    "Coverage",
    "Estimate",
    "Jackknife",
    "Moments",
    "PermutationTest",
    "Status",
    "StatusWarning",
    "bootstrap",
    "bootstrap_stream",
    "brownian_path",
    "coverage",
    "host_model",
    "jackknife",
    "load",
    "mean_interval",
    "permutation_test",
    "quasi_model",
    "required_samples",
    "schemes",
    "sequential",
    "simulate",
    "stats",
    "two_stage",
]

for _name in __all__:
    if isinstance(globals()[_name], type):  # Help, errors and pickles then name a lasting place.
        globals()[_name].__module__ = __name__

_ON_DEMAND = ("compat", "dask", "plot")


def __getattr__(name: str) -> Any:
    """`hw.plot` and its like work without an import of their own, and cost nothing until used."""
    if name in _ON_DEMAND:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
