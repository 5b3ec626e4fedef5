"""Models that draw from another law than the one of interest, and say how to weigh each draw."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Array, Key, PyTree
from halfwidth._results.components import as_pytree
from halfwidth._simulation.models.host_model import HostModel
from halfwidth._simulation.models.markov_source import MarkovModel
from halfwidth._simulation.models.quasi_source import QuasiModel


@dataclasses.dataclass(frozen=True)
class ImportanceModel:
    """`pairs` is an ordinary model, whose draws are `WeightedDraw`s."""

    pairs: Callable[[Key], PyTree] | HostModel


def importance_model(function: Callable[[Key], PyTree] | HostModel) -> ImportanceModel:
    """A model whose draws come with likelihood ratios w, for rare events and far tails.

    A mean or a probability is the average of w · draw. With `statistic=`, a quantile or an
    expected shortfall rests on the ratios of the draws in its own tail. They are never normalised.

    Args:
        function: from one key to (draw, ratio), or a `host_model` that returns such a pair. The
            ratio is the density of interest over the density that was drawn from, at the draw.

    >>> import jax, halfwidth as hw
    >>> def shifted(key):
    ...     z = 5 + jax.random.normal(key)
    ...     return z > 5, jax.numpy.exp(12.5 - 5 * z)
    >>> estimate = hw.sequential(jax.random.key(0), hw.importance_model(shifted), rtol=0.005)
    >>> f"{estimate.value:.1e}"
    '2.9e-07'
    """
    if isinstance(function, QuasiModel | MarkovModel) or not callable(function):
        raise TypeError(
            f"function must take a key, or be a host_model, got {type(function).__name__}"
        )
    if isinstance(function, HostModel):
        checked = _CheckedPairs(function.function, on_host=True)
        return ImportanceModel(dataclasses.replace(function, function=checked))
    return ImportanceModel(_CheckedPairs(function, on_host=False))


class WeightedDraw(NamedTuple):
    """When it is flat, the ratio is the last column."""

    draw: PyTree
    ratio: Array


@dataclasses.dataclass(frozen=True)
class _CheckedPairs:
    func: Callable[[Any], PyTree]  # Named as in `functools.partial`, which digests look through.
    on_host: bool

    def __call__(self, randomness: object) -> WeightedDraw:
        pair = self.func(randomness)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "the function of an importance_model must return a pair (draw, likelihood ratio)"
            )
        draw, ratio = pair
        if not jax.tree.leaves(draw) or not jax.tree_util.all_leaves([ratio]) or np.ndim(ratio):
            raise ValueError(
                "an importance_model must return a draw and then one likelihood ratio for the "
                "whole of it; multiply the ratios of independent inputs"
            )
        # The loop stops at a draw that is not finite, so it need not know of ratios.
        xp = np if self.on_host else jnp
        return WeightedDraw(as_pytree(draw), xp.where(ratio < 0, np.nan, ratio))
