"""Output analysis: intervals for a mean, and simulations run to a target precision."""

from halfwidth._estimators.simulation.coverage import Coverage, coverage
from halfwidth._estimators.simulation.host_model import host_model
from halfwidth._estimators.simulation.mean_interval import mean_interval
from halfwidth._estimators.simulation.required_samples import required_samples
from halfwidth._estimators.simulation.sequential import sequential
from halfwidth._estimators.simulation.simulate import simulate
from halfwidth._estimators.simulation.two_stage import two_stage
from halfwidth._numerics.moments import Moments

__all__ = [
    "Coverage",
    "Moments",
    "coverage",
    "host_model",
    "mean_interval",
    "required_samples",
    "sequential",
    "simulate",
    "two_stage",
]
