"""Confidence intervals, run-length control and the bootstrap, on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from halfwidth._version import VERSION

if TYPE_CHECKING:
    from halfwidth import schemes, stats
    from halfwidth._formulas.moments import Moments
    from halfwidth._loading import load
    from halfwidth._resampling.bootstrap import bootstrap
    from halfwidth._resampling.comparing.compare import compare
    from halfwidth._resampling.comparing.result import Comparison
    from halfwidth._resampling.jackknife import Jackknife, jackknife
    from halfwidth._resampling.permutation.permutation_test import permutation_test
    from halfwidth._resampling.permutation.result import PermutationTest
    from halfwidth._resampling.results.bootstrap import Bootstrap
    from halfwidth._resampling.streams.bootstrap_stream import bootstrap_stream
    from halfwidth._resampling.streams.state import BootstrapStream
    from halfwidth._results.estimate import Estimate
    from halfwidth._results.selection import Selection
    from halfwidth._results.status import Status, StatusWarning
    from halfwidth._simulation.brownian import brownian_path
    from halfwidth._simulation.chain_interval import chain_interval
    from halfwidth._simulation.coverage import Coverage, coverage
    from halfwidth._simulation.mean_interval import mean_interval
    from halfwidth._simulation.models.host_model import host_model
    from halfwidth._simulation.models.importance_model import importance_model
    from halfwidth._simulation.models.markov_source import markov_model
    from halfwidth._simulation.models.multilevel_model import multilevel_model
    from halfwidth._simulation.models.quasi_source import quasi_model
    from halfwidth._simulation.monitor.monitor import Monitor
    from halfwidth._simulation.required_samples import required_samples
    from halfwidth._simulation.select_best import select_best
    from halfwidth._simulation.sequential import sequential
    from halfwidth._simulation.simulate import simulate
    from halfwidth._simulation.two_stage import two_stage

__version__ = VERSION

__all__ = [
    "Bootstrap",
    "BootstrapStream",
    "Comparison",
    "Coverage",
    "Estimate",
    "Jackknife",
    "Moments",
    "Monitor",
    "PermutationTest",
    "Selection",
    "Status",
    "StatusWarning",
    "bootstrap",
    "bootstrap_stream",
    "brownian_path",
    "chain_interval",
    "compare",
    "coverage",
    "host_model",
    "importance_model",
    "jackknife",
    "load",
    "markov_model",
    "mean_interval",
    "multilevel_model",
    "permutation_test",
    "quasi_model",
    "required_samples",
    "schemes",
    "select_best",
    "sequential",
    "simulate",
    "stats",
    "two_stage",
]

# Each name is imported on first use, so that a short script pays only for what it calls.
_MODULES = ("compat", "dask", "plot", "schemes", "stats")
_HOMES = {
    "Bootstrap": "_resampling.results.bootstrap",
    "BootstrapStream": "_resampling.streams.state",
    "Comparison": "_resampling.comparing.result",
    "Coverage": "_simulation.coverage",
    "Estimate": "_results.estimate",
    "Jackknife": "_resampling.jackknife",
    "Moments": "_formulas.moments",
    "Monitor": "_simulation.monitor.monitor",
    "PermutationTest": "_resampling.permutation.result",
    "Selection": "_results.selection",
    "Status": "_results.status",
    "StatusWarning": "_results.status",
    "bootstrap": "_resampling.bootstrap",
    "bootstrap_stream": "_resampling.streams.bootstrap_stream",
    "brownian_path": "_simulation.brownian",
    "chain_interval": "_simulation.chain_interval",
    "compare": "_resampling.comparing.compare",
    "coverage": "_simulation.coverage",
    "host_model": "_simulation.models.host_model",
    "importance_model": "_simulation.models.importance_model",
    "jackknife": "_resampling.jackknife",
    "load": "_loading",
    "markov_model": "_simulation.models.markov_source",
    "mean_interval": "_simulation.mean_interval",
    "multilevel_model": "_simulation.models.multilevel_model",
    "permutation_test": "_resampling.permutation.permutation_test",
    "quasi_model": "_simulation.models.quasi_source",
    "required_samples": "_simulation.required_samples",
    "select_best": "_simulation.select_best",
    "sequential": "_simulation.sequential",
    "simulate": "_simulation.simulate",
    "two_stage": "_simulation.two_stage",
    # Not for import: these are the names under which the classes of some results are pickled.
    "MonteCarloError": "_resampling.results.bootstrap",
    "WildBootstrap": "_resampling.results.wild",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
