"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the Axes.

Needs the `plot` extra.
"""

from halfwidth._edges.plots.convergence import convergence
from halfwidth._edges.plots.distribution import distribution
from halfwidth._edges.plots.intervals import coverage, forest

__all__ = ["convergence", "coverage", "distribution", "forest"]
