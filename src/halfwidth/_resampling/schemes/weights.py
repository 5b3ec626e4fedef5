"""Independent random weights on the rows."""

from collections.abc import Callable
from typing import Any

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array
from halfwidth._random.generator import Stream
from halfwidth._random.variates import exponential, poisson_one
from halfwidth._resampling.schemes.design import Design, Scheme, Trait
from halfwidth._resampling.steps import stored

# law(wide, stream, numbers, pair) gives the weights of rows 2 * pair and 2 * pair + 1.
WeightLaw = Callable[[bool, Stream, Array, Array], tuple[Array, Array]]


def poisson() -> Scheme:
    """Count each row Poisson(1) times, as a stream of unknown length does.

    With few rows a resample may be empty; it is then counted as undefined.
    """
    return Scheme("poisson", PoissonWeights)


def bayesian() -> Scheme:
    """Rubin's (1981) Bayesian bootstrap: flat Dirichlet weights, scaled to add up to n."""
    return Scheme("bayesian", DirichletWeights)


@pytree
class PoissonWeights(Design):
    gives = "weights"
    traits = Trait.ACCELERATES | Trait.INDEPENDENT

    def draw(self, stream: Stream, number: Array) -> Any:
        return row_weights(poisson_weights, stream, number, self.size)


@pytree
class DirichletWeights(Design):
    gives = "weights"
    traits = Trait.INDEPENDENT | Trait.FRACTIONAL

    def draw(self, stream: Stream, number: Array) -> Any:
        weights = row_weights(exponential_weights, stream, number, self.size)
        return weights * (self.n / weights.sum(axis=-1, keepdims=True))


def poisson_weights(wide: bool, stream: Stream, numbers: Array, pair: Array) -> tuple[Array, Array]:
    even, odd = (poisson_one(word) for word in stream.words(numbers, pair))
    both = stored(wide, even | (odd << 16))
    return both & 0xFFFF, both >> 16


def exponential_weights(
    wide: bool, stream: Stream, numbers: Array, pair: Array
) -> tuple[Array, Array]:
    return exponential(stream, numbers, 2 * pair), exponential(stream, numbers, 2 * pair + 1)


def row_weights(law: WeightLaw, stream: Stream, number: Array, length: int) -> Array:
    """One replicate's weights of the first `length` rows."""
    xp = namespace(stream, number)
    pairs = xp.stack(law(True, stream.child(0), number, xp.arange(ceil_div(length, 2))), axis=-1)
    return pairs.reshape(*pairs.shape[:-2], -1)[..., :length].astype(float)
