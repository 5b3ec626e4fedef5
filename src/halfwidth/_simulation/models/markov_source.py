"""Models of a Markov chain, whose steady state is wanted."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Integers, Key, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.programs import Program
from halfwidth._random.draw_keys import key_of
from halfwidth._simulation.models.jax_source import (
    TracedSource,
    as_function,
    each,
    traced,
    traced_draw,
)
from halfwidth._simulation.models.shapes import Drawer

States = list[Array]

_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)
_NOTE = (
    "In a markov_model, start(key) returns a state and step(key, state) returns (state, "
    "observation). Both are traced by JAX, so write them with jax.numpy and jax.random."
)


@dataclasses.dataclass(frozen=True)
class MarkovModel:
    start: Callable[[Key], PyTree]
    step: Callable[[Key, PyTree], tuple[PyTree, PyTree]]
    n_chains: int


def markov_model(
    start: Callable[[Key], PyTree],
    step: Callable[[Key, PyTree], tuple[PyTree, PyTree]],
    *,
    n_chains: int = 64,
) -> MarkovModel:
    """A model for `simulate` and `sequential` whose mean is that of a chain's steady state.

    Independent chains run side by side, and only 64 batch sums of each are kept. The warm-up is
    found from them and dropped, and the interval comes from the means of the chains. A result's
    `n` counts the steps kept in all chains, and its `warm_up` those dropped from each.
    `n_samples`, `min_samples` and `max_samples` count the steps made in all chains.

    Args:
        start: from a key to the first state, an array or a pytree.
        step: from a key and a state to the next state and an observation.
        n_chains: at least 8. More suit a GPU, but each must outlast the warm-up.

    >>> import jax, halfwidth as hw
    >>> def step(key, level):
    ...     level = 0.9 * level + 0.2 * jax.random.uniform(key)
    ...     return level, level
    >>> model = hw.markov_model(lambda key: 50.0, step)
    >>> round(float(hw.sequential(jax.random.key(0), model, atol=0.003).value), 1)
    1.0
    """
    for name, function in (("start", start), ("step", step)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    return MarkovModel(start, step, checks.count("n_chains", n_chains, least=8, most=2**20))


@pytree
class MarkovSource(TracedSource):
    """`start` gives the leaves of a state. `program` gives the next, then those of an observation.

    Step t of chain c, counting from 1, has the key whose words are those of the base plus (t, c).
    The chain's start has that of step 0.
    """

    start: Program
    n_chains: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, model: MarkovModel) -> "MarkovSource":
        firsts: list[PyTree] = []

        def start(words: Array) -> States:
            firsts.append(jax.tree.map(jnp.asarray, model.start(key_of(words))))
            return [_as_numbers(leaf) for leaf in jax.tree.leaves(firsts[-1])]

        starting = traced(start, _WORDS, note=_NOTE)
        like, structure = jax.tree.flatten(firsts[0])
        key_types = [_key_type(leaf) for leaf in like]

        def step(words: Array, *leaves: Array) -> tuple[PyTree, States]:
            state = jax.tree.unflatten(structure, list(map(_from_numbers, leaves, key_types)))
            found = model.step(key_of(words), state)
            if not isinstance(found, tuple | list) or len(found) != 2:
                raise TypeError("step must return a pair, (state, observation)")
            after, before = (jax.tree.map(jnp.shape, tree) for tree in (found[0], state))
            if after != before:
                raise TypeError(f"step must keep the shapes of the state, {before}, got {after}")
            return found[1], [_as_numbers(jnp.asarray(x)) for x in jax.tree.leaves(found[0])]

        # A start such as 0 takes the type that the steps give it.
        types = list(starting.shapes)
        while True:
            program, shape = traced_draw(step, (_WORDS, *types), _NOTE)
            wider = [
                jax.ShapeDtypeStruct(old.shape, jnp.promote_types(old.dtype, new.dtype))
                for old, new in zip(types, program.shapes, strict=False)
            ]
            if [new.dtype for new in wider] == [old.dtype for old in types]:
                return cls(program, shape, starting, model.n_chains)
            types = wider

    @property
    def state_types(self) -> Sequence[jax.ShapeDtypeStruct]:
        return self.program.form.input_shapes[1:]

    def typed(self, leaves: Sequence[Array]) -> States:
        pairs = zip(leaves, self.state_types, strict=False)
        return [jnp.asarray(leaf, kind.dtype) for leaf, kind in pairs]

    def started(self, base: Array, chains: Array) -> States:
        return self.typed(each(self.start, _words(base, 0, chains)))

    def stepper(
        self, wide: bool
    ) -> Callable[[Array, Integers, Array, States], tuple[States, Array]]:
        """One step of some chains, to states and flat observations. Call it outside any loop."""
        leaves_of, count = as_function(self.program, wide), len(self.state_types)

        def of_chain(words: Array, state: States) -> tuple[States, Array]:
            leaves = leaves_of(words, *state)
            return self.typed(leaves), self.flat(leaves[count:])

        return lambda base, step, chains, states: each(of_chain, _words(base, step, chains), states)

    def drawer(self, wide: bool) -> Drawer:
        """First observations, from which a statistic takes its origin."""
        step = self.stepper(wide)

        def draws(base: Array, size: int, used: Integers) -> Array:
            chains = jax.lax.iota(np.uint32, size)
            return step(base, 1, chains, self.started(base, chains))[1]

        return draws


def _words(base: Array, step: Integers, chains: Array) -> Array:
    low = base[0] + jnp.asarray(step).astype(np.uint32)
    return jnp.stack(jnp.broadcast_arrays(low, base[1] + chains), axis=-1)


def _key_type(leaf: Array) -> PyTree:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(jnp.asarray(leaf)) if is_key else None


def _as_numbers(leaf: Array) -> Array:
    """A key in a state is kept as its words, which can be saved."""
    return leaf if _key_type(leaf) is None else jax.random.key_data(leaf)


def _from_numbers(leaf: Array, key_type: PyTree) -> Array:
    return leaf if key_type is None else jax.random.wrap_key_data(jnp.asarray(leaf), impl=key_type)
