"""Order statistics and tallies of the first n rows of a buffer, where n may be traced."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._formulas.tally import Tally
from halfwidth._inputs import tables

CHUNK = 2**11  # A traced buffer holds a whole number of these.


def at_ranks(xp: Namespace, draws: Array, n: Integers, ranks: Array) -> Array:
    """`sort(draws[:n], axis=0)[ranks]`."""
    if xp is np:
        return np.sort(draws[:n], axis=0)[ranks].astype(np.float64)
    return _select_by_counting(draws, n, ranks)


def tally_of(
    xp: Namespace, function: Callable[[Array], Array], draws: Array, n: Integers, crossed: bool
) -> Tally:
    """The tally of a row-wise function of `draws[:n]`."""
    total = Tally.of(xp, function(draws[:1]), crossed, used=0)
    if xp is np:
        for rows in tables.row_slices(draws[:n], 2**15):
            total = total.merge(np, Tally.of(np, function(draws[rows]), crossed))
        return total
    return _over_chunks(
        lambda total, rows, used: total.merge(jnp, Tally.of(jnp, function(rows), crossed, used)),
        total,
        draws,
        n,
    )


def _over_chunks(
    add: Callable[[PyTree, Array, Array], PyTree], start: PyTree, draws: Array, n: Integers
) -> PyTree:
    n = jnp.asarray(n).astype(np.int32)

    def step(number: Array, total: PyTree) -> PyTree:
        rows = jax.lax.dynamic_slice_in_dim(draws, number * CHUNK, CHUNK)
        return add(total, rows, jnp.clip(n - number * CHUNK, 0, CHUNK))

    # One count for all lanes of a vmap, or each would gather its own chunk.
    def unfinished(state: tuple[Array, PyTree]) -> Array:
        return in_any_lane(state[0] * CHUNK < n)

    return jax.lax.while_loop(
        unfinished, lambda state: (state[0] + 1, step(*state)), (jnp.int32(0), start)
    )[1]


def _select_by_counting(draws: Array, n: Integers, ranks: Array) -> jax.Array:
    """Finds each answer a bit at a time. Sorting the whole buffer would cost as much for a short
    run as for the longest."""
    bits = 8 * draws.dtype.itemsize
    word = np.dtype(f"int{bits}").type
    shape = (len(ranks), draws.shape[1])

    def in_order(raw: Array) -> Array:
        """Makes the bits of floats compare as the floats do. It is its own inverse."""
        return raw ^ ((raw >> word(bits - 1)) & np.iinfo(word).max)

    def narrow(done: Array, found: Array) -> Array:
        trial = found + (word(1) << jnp.asarray(bits - 1 - done).astype(word))

        def count(counts: Array, rows: Array, used: Array) -> Array:
            below = in_order(jax.lax.bitcast_convert_type(rows.T, word)) < trial[..., None]
            return counts + (below & (jnp.arange(CHUNK) < used))

        counts = _over_chunks(count, jnp.zeros((*shape, CHUNK), np.int32), draws, n)
        return jnp.where(counts.sum(axis=-1) <= ranks[:, None], trial, found)

    found = jax.lax.fori_loop(0, bits, narrow, jnp.full(shape, np.iinfo(word).min, word))
    return jax.lax.bitcast_convert_type(in_order(found), draws.dtype)
