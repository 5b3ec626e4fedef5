"""Models with a discretisation, such as a time step, that can be refined level by level."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._results.components import Layout, as_pytree
from halfwidth._simulation.models.host_model import HostModel

FIRST_LEVELS = 3  # The fewest that show how fast the corrections shrink.
_MOST_LEVELS = 30


class Correction(NamedTuple):
    """One draw at a level above 0. `fine` serves only to check the model."""

    difference: PyTree
    fine: PyTree


@dataclasses.dataclass(frozen=True)
class MultilevelModel:
    """`costs` holds that of one draw at each level that may be used."""

    function: Callable[[Key, int], tuple[PyTree, PyTree]]
    costs: tuple[float, ...]

    def at_level(self, level: int, layout: Layout | None = None) -> Callable[[Key], PyTree]:
        """An ordinary model. Above level 0, the values must have the `layout` of that one."""

        def model(key: Key) -> PyTree:
            pair = self.function(key, level)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError("the function of a multilevel_model must return (fine, coarse)")
            if level == 0:
                return pair[0]
            fine, coarse = map(as_pytree, pair)
            if not Layout.of(fine) == Layout.of(coarse) == layout:
                raise ValueError(
                    f"fine and coarse at level {level} must have the shapes of fine at level 0"
                )
            fine, coarse = jax.tree.map(lambda x: jnp.asarray(x, widest_float(jnp)), (fine, coarse))
            return Correction(jax.tree.map(jnp.subtract, fine, coarse), fine)

        return model


def multilevel_model(
    function: Callable[[Key, int], tuple[PyTree, PyTree]],
    *,
    cost: Callable[[int], float] | None = None,
    max_level: int = 12,
) -> MultilevelModel:
    """A model for `sequential` whose mean is the limit of ever finer approximations.

    By Giles' multilevel Monte Carlo, the estimate is the mean at level 0 plus the mean of
    fine - coarse at each further level. Levels are added until the estimated bias is under a fifth
    of the tolerance, and the interval includes it. The result has `levels` and `bias`.

    Args:
        function: from a key and a level l, a Python integer, to (fine, coarse): the approximations
            at levels l and l - 1, made from the same random inputs. At level 0, coarse is ignored.
        cost: from a level to the cost of one draw there, in any unit. By default it is 2^l.
        max_level: the finest level that may be used. Under `jit`, all up to it are compiled.

    >>> import jax, halfwidth as hw
    >>> def rounded_down(key, level):
    ...     u = jax.random.uniform(key)
    ...     return [jax.numpy.floor(u * cells) / cells for cells in (4 << level, 2 << level)]
    >>> estimate = hw.sequential(jax.random.key(0), hw.multilevel_model(rounded_down), atol=0.1)
    >>> bool(estimate.low < 0.5 < estimate.high), len(estimate.levels["n"])
    (True, 4)
    """
    if isinstance(function, HostModel) or not callable(function):
        raise TypeError(
            f"function must be written for JAX and take (key, level), got {type(function).__name__}"
        )
    if cost is not None and not callable(cost):
        raise TypeError(f"cost must be a function of the level, such as 4 ** level, got {cost!r}")
    levels = range(checks.count("max_level", max_level, FIRST_LEVELS - 1, _MOST_LEVELS) + 1)
    takes = "a positive, finite number at every level"
    costs = tuple(checks.number("cost", cost(at) if cost else 2**at, takes) for at in levels)
    if not all(0 < each < math.inf for each in costs):
        raise ValueError(f"cost must be {takes}, got {costs}")
    return MultilevelModel(function, costs)
