"""The loop that every summing kernel shares: narrow for a CPU, wide for an accelerator, or NumPy's.

A step works on a grid of lanes and positions. XLA wants the positions on the last axis. NumPy wants
the lanes there, since a small table has too few positions to fill its inner loops.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._statistics.means import Pairs

Arrays = TypeVar("Arrays")

_NARROW_DEPTH = 32
_MOST_SCALAR_COLUMNS = 40
_WIDE_CELLS = 2**24
_HOST_CELLS = 3 * 2**14  # Enough to hide the cost of a call to NumPy, and few enough for the cache.
_MOST_FOR_ONE_THREAD = 2**18  # Multiplications. Past this, OpenBLAS wakes threads and waits.
_FEWEST_ROWS = 4


def by_lane(values: Array) -> Array:
    """A value for each lane, laid along a step's grid."""
    return values if namespace(values) is np else values[:, None]


def by_position(values: Array) -> Array:
    """A value for each position, laid along a step's grid."""
    return values[:, None] if namespace(values) is np else values


def step_depth(wide: bool, numbers: Array, width: int, most: int) -> int:
    """How many positions of every lane one step covers."""
    if namespace(numbers) is np:
        return max(1, _HOST_CELLS // len(numbers))
    return max(1, min(most, _WIDE_CELLS // (len(numbers) * width) if wide else _NARROW_DEPTH))


def summed_steps(
    xp: Namespace, term: Callable[[Array], Arrays], count: Integers, depth: int
) -> Arrays:
    """The sums of the arrays `term(positions)`, over runs of `depth` positions from 0 past `count`.

    `term` must add nothing for positions at and beyond `count`. On the host runs may be shorter.
    """
    if xp is np:
        positions = np.arange(max(1, int(count)), dtype=np.int32)
        terms = (
            term(positions[start : start + depth]) for start in range(0, len(positions), depth)
        )
        return functools.reduce(lambda total, gain: jax.tree.map(np.add, total, gain), terms)

    @jax.jit  # Traced once for both uses.
    def of_step(step: jax.Array) -> Arrays:
        return term(step * depth + jnp.arange(depth, dtype=jnp.int32))

    def add(gain: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        if len(state) == 1:
            return (state[0] + gain,)
        total, gain = state[0], gain - state[1]  # Kahan's summation: float32 would drift.
        return total + gain, (total + gain - total) - gain

    # A count that is known stays so, or the loop would have no gradient.
    first, last = np.int32(0), namespace(count).asarray(ceil_div(count, depth), np.int32)
    like = jax.eval_shape(of_step, first)
    start = jax.tree.map(
        lambda x: (jnp.zeros_like(x),) * (2 if x.dtype == jnp.float32 else 1), like
    )
    end = jax.lax.fori_loop(
        first, last, lambda step, state: jax.tree.map(add, of_step(step), state), start
    )
    return jax.tree.map(lambda _, state: state[0], like, end)


def gathered_sums(wide: bool, table: Array, indices: Sequence[Array], pairs: Pairs = ()) -> Array:
    """For grids of indices, each lane's sum of the rows they name.

    The products of `pairs` of columns follow as further columns: multiplying beats loading.
    """
    width, on_host = table.shape[1], namespace(table, indices) is np
    if not pairs and wide:
        return functools.reduce(jnp.add, (rows_at(table, index) for index in indices)).sum(axis=1)
    if not pairs and not on_host and not 1 < width <= _MOST_SCALAR_COLUMNS:
        return _lane_sums([rows_at(table, index) for index in indices]).sum(axis=0)

    def features(index: Array) -> Iterator[Array]:
        index = index.astype(np.intp) if on_host and width > 1 else index
        columns = (rows_at(table[:, column], index) for column in range(width))
        row = list(columns) if pairs else []
        return itertools.chain(row or columns, (row[left] * row[right] for left, right in pairs))

    if on_host:  # Each grid is summed while it is still in the cache.
        return np.add.reduce(
            [[grid.sum(axis=0) for grid in features(index)] for index in indices]
        ).T
    columns = zip(*map(features, indices), strict=True)
    return _lane_sums([functools.reduce(jnp.add, terms) for terms in columns]).T


def _lane_sums(terms: Sequence[Array]) -> jax.Array:
    """One reduction of several arrays, which XLA compiles to a scalar loop for a CPU.

    That takes half the time of the vector loop it makes otherwise, which unpacks every index.
    """
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return jnp.stack(jax.lax.reduce(terms, zeros, lambda a, b: list(map(jnp.add, a, b)), [1]))


def halves(grid: Array) -> list[Array]:
    """A grid of even depth as `gathered_sums` likes it: XLA's scalar loop needs two arrays."""
    return [grid] if namespace(grid) is np else [*jnp.split(grid, 2, axis=1)]


def stored(wide: bool, draws: Arrays) -> Arrays:
    """Keep the generator out of the gather's loop on a CPU, where fused it would not vectorise.

    JAX 0.10 fuses across an optimisation barrier, but not into a loop that it cannot see is idle.
    """
    if wide or namespace(draws) is np:
        return draws

    def negate(state: tuple[jax.Array, PyTree]) -> tuple[jax.Array, PyTree]:
        return ~state[0], jax.tree.map(jnp.negative, state[1])

    never = jax.lax.optimization_barrier(jnp.bool_(False))
    return jax.lax.while_loop(lambda state: state[0], negate, (never, draws))[1]


def rows_at(table: Array, indices: Integers) -> Array:
    """`table[indices]` for indices known to be in range."""
    if namespace(table, indices) is np:
        return np.asarray(table).take(indices, axis=0, mode="wrap")  # NumPy's fastest mode.
    return jnp.asarray(table).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def counts_of(indices: Array, length: int, included: Array | bool = True) -> Array:
    """How often each of 0..length-1 occurs among the included indices.

    Leading axes are batch axes.
    """
    if namespace(indices, included) is not np:
        ones = jnp.broadcast_to(included, indices.shape).astype(jnp.int32)
        count = jnp.vectorize(
            lambda lane, ones: jnp.zeros(length, jnp.int32).at[lane].add(ones),
            signature="(n),(n)->(k)",
        )
        return count(indices, ones)
    lanes = np.asarray(indices).reshape(-1, indices.shape[-1])
    places = (lanes + length * np.arange(len(lanes))[:, None]).reshape(indices.shape)
    kept = places.ravel() if included is True else places[np.broadcast_to(included, places.shape)]
    return np.bincount(kept, minlength=len(lanes) * length).reshape(*indices.shape[:-1], length)


def product(left: Array, right: Array) -> Array:
    """`left @ right` for two matrices; on the host, a few rows at a time if `right` is small."""
    step = _MOST_FOR_ONE_THREAD // right.size
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)) or step < _FEWEST_ROWS:
        return left @ right
    step = 1 << step.bit_length() - 1
    result = np.empty((len(left), right.shape[1]), left.dtype)
    for start in range(0, len(left), step):
        np.matmul(left[start : start + step], right, out=result[start : start + step])
    return result
