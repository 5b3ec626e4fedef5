"""Independent random weights on the rows."""

from typing import Any

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.means.weighted_sums import (
    exponential_weights,
    poisson_weights,
    row_weights,
)
from halfwidth._resampling.schemes.base import Plan, Scheme


def poisson() -> Scheme:
    """Count each row Poisson(1) times, as a stream of unknown length does.

    With few rows a resample may be empty; it is then counted as undefined.
    """
    return Scheme("poisson", PoissonWeights)


def bayesian() -> Scheme:
    """Rubin's (1981) Bayesian bootstrap: flat Dirichlet weights, scaled to add up to n."""
    return Scheme("bayesian", DirichletWeights)


@pytree
class PoissonWeights(Plan):
    gives = "weights"
    has_acceleration = True

    def draw(self, stream: Stream, number: Array, sample: tuple[Table, ...] | None) -> Any:
        return row_weights(poisson_weights, stream, number, self.size)


@pytree
class DirichletWeights(Plan):
    gives = "weights"

    def draw(self, stream: Stream, number: Array, sample: tuple[Table, ...] | None) -> Any:
        weights = row_weights(exponential_weights, stream, number, self.size)
        return weights * (self.n / weights.sum(axis=-1, keepdims=True))
