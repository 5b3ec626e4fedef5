"""Order statistics and tallies of the first n rows of a buffer, where n may be traced."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._formulas.tally import Tally
from halfwidth._inputs import tables

CHUNK = 2**11  # A traced buffer holds a whole number of these.

RowFunction = Callable[[Array], Array]


def at_ranks(xp: Namespace, draws: Array, n: Integers, ranks: Array) -> Array:
    """`sort(draws[:n], axis=0)[ranks]`."""
    if xp is np:
        return np.sort(draws[:n], axis=0)[ranks].astype(np.float64)
    return _select_by_counting(draws, n, ranks)


def weighted_thresholds(
    xp: Namespace, weighted: Callable[[Array], tuple[Array, Array]], draws: Array, n: Integers
) -> RowFunction:
    """From rows of masses to, for each, the largest value with more weight at or above it.

    `weighted` gives the values and the weights of some rows, in arrays of one shape. Where all the
    weight is too little, the answer is the least value.
    """
    if xp is np:
        values, weights = weighted(draws[:n])
        order = np.argsort(-values, axis=0)
        values = np.take_along_axis(values, order, axis=0)
        totals = np.take_along_axis(weights, order, axis=0).cumsum(axis=0)

        def looked_up(masses: Array) -> Array:
            pairs = zip(totals.T, masses.T, strict=True)
            places = np.transpose([np.searchsorted(*pair, side="right") for pair in pairs])
            return np.take_along_axis(values, np.minimum(places, n - 1), axis=0)

        return looked_up

    def searched(masses: Array) -> Array:
        def add(totals: Array, rows: Array, used: Array, trial: Array) -> Array:
            values, weights = weighted(rows)
            counts = (_as_words(values.T) >= trial[..., None]) & (jnp.arange(CHUNK) < used)
            return totals + jnp.where(counts, weights.T, 0)

        def has_more(trial: Array) -> Array:
            start = jnp.zeros((*masses.shape, CHUNK), draws.dtype)
            totals = _over_chunks(functools.partial(add, trial=trial), start, draws, n)
            return totals.sum(axis=-1) > masses

        least = tally_of(jnp, lambda rows: weighted(rows)[0], draws, n, False).least
        return jnp.fmax(_largest_where(has_more, masses.shape, draws.dtype), least)

    return searched


def tally_of(
    xp: Namespace, function: RowFunction, draws: Array, n: Integers, crossed: bool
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
    shape = (len(ranks), draws.shape[1])

    def has_few_below(trial: Array) -> Array:
        def count(counts: Array, rows: Array, used: Array) -> Array:
            return counts + ((_as_words(rows.T) < trial[..., None]) & (jnp.arange(CHUNK) < used))

        counts = _over_chunks(count, jnp.zeros((*shape, CHUNK), np.int32), draws, n)
        return counts.sum(axis=-1) <= ranks[:, None]

    return _largest_where(has_few_below, shape, draws.dtype)


def _largest_where(holds: RowFunction, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """The largest floats at whose words a condition holds, found a bit at a time.

    Sorting the whole buffer would cost as much for a short run as for the longest.
    """
    bits = 8 * dtype.itemsize
    word = np.dtype(f"int{bits}").type

    def narrow(done: Array, found: Array) -> Array:
        trial = found + (word(1) << jnp.asarray(bits - 1 - done).astype(word))
        return jnp.where(holds(trial), trial, found)

    found = jax.lax.fori_loop(0, bits, narrow, jnp.full(shape, np.iinfo(word).min, word))
    return jax.lax.bitcast_convert_type(_in_order(found), dtype)


def _as_words(floats: Array) -> Array:
    """Integers that compare as the floats do."""
    return _in_order(jax.lax.bitcast_convert_type(floats, f"int{8 * floats.dtype.itemsize}"))


def _in_order(raw: Array) -> Array:
    """Reverses the order of the negative floats' bits. It is its own inverse."""
    word = raw.dtype.type
    return raw ^ ((raw >> word(8 * raw.dtype.itemsize - 1)) & np.iinfo(word).max)
