"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the Axes.

Needs the `plot` extra.
"""

from halfwidth._plots.convergence import convergence
from halfwidth._plots.distribution import distribution
from halfwidth._plots.intervals import coverage, forest

__all__ = ["convergence", "coverage", "distribution", "forest"]
