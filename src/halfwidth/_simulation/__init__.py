"""Output analysis: intervals for a mean, and simulations run to a target precision."""

from halfwidth._formulas.moments import Moments
from halfwidth._simulation.brownian import brownian_path
from halfwidth._simulation.coverage import Coverage, coverage
from halfwidth._simulation.mean_interval import mean_interval
from halfwidth._simulation.models.host_model import host_model
from halfwidth._simulation.models.quasi_source import quasi_model
from halfwidth._simulation.required_samples import required_samples
from halfwidth._simulation.sequential import sequential
from halfwidth._simulation.simulate import simulate
from halfwidth._simulation.two_stage import two_stage

__all__ = [
    "Coverage",
    "Moments",
    "brownian_path",
    "coverage",
    "host_model",
    "mean_interval",
    "quasi_model",
    "required_samples",
    "sequential",
    "simulate",
    "two_stage",
]
