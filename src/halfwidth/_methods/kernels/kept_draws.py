"""Order statistics and tallies of the first n rows of a buffer, where n may be traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._numerics import tables
from halfwidth._numerics.lanes import in_any_lane
from halfwidth._numerics.padding import ceil_div
from halfwidth._numerics.tally import Tally

CHUNK = 2**12  # A traced buffer holds a whole number of these.
_DIGIT_BITS = 11


def at_ranks(xp: Any, draws: Any, n: Any, ranks: Any) -> Any:
    """`sort(draws[:n], axis=0)[ranks]`."""
    if xp is np:
        return np.sort(draws[:n], axis=0)[ranks].astype(np.float64)
    return _radix_select(draws, n, ranks)


def tally_of(xp: Any, function: Callable[[Any], Any], draws: Any, n: Any, crossed: bool) -> Tally:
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


def _over_chunks(add: Callable[[Any, Any, Any], Any], start: Any, draws: Any, n: Any) -> Any:
    n = n.astype(np.int32)

    def step(number: Any, total: Any) -> Any:
        rows = jax.lax.dynamic_slice_in_dim(draws, number * CHUNK, CHUNK)
        return add(total, rows, jnp.clip(n - number * CHUNK, 0, CHUNK))

    # One count for all lanes of a vmap, or each would gather its own chunk.
    def unfinished(state: tuple[Any, Any]) -> Any:
        return in_any_lane(state[0] * CHUNK < n)

    return jax.lax.while_loop(
        unfinished, lambda state: (state[0] + 1, step(*state)), (jnp.int32(0), start)
    )[1]


def _radix_select(draws: jax.Array, n: Any, ranks: jax.Array) -> jax.Array:
    """Finds the bits of each answer a digit at a time, by counting. Sorting the whole buffer
    would cost as much for a short run as for the longest."""
    bits = 8 * draws.dtype.itemsize
    word = np.dtype(f"uint{bits}").type
    sign, digits, passes = word(1 << (bits - 1)), 1 << _DIGIT_BITS, ceil_div(bits, _DIGIT_BITS)
    shape = (len(ranks), draws.shape[1])
    first_cell = np.arange(np.prod(shape), dtype=np.int32).reshape(shape) * digits

    def narrow(done: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        prefix, remaining = state
        shift = jnp.asarray((passes - 1 - done) * _DIGIT_BITS).astype(word)

        def count(counts: Any, rows: Any, used: Any) -> Any:
            raw = jax.lax.bitcast_convert_type(rows, word)
            leading = jnp.where(raw >= sign, ~raw, raw | sign)[:, None] >> shift
            inside = (jnp.arange(CHUNK) < used)[:, None, None]
            matches = inside & (leading >> word(_DIGIT_BITS) == prefix)
            cells = first_cell + (leading & word(digits - 1)).astype(np.int32)
            return counts.at[cells].add(matches.astype(np.int32), mode="promise_in_bounds")

        counts = _over_chunks(count, jnp.zeros(first_cell.size * digits, np.int32), draws, n)
        counts = counts.reshape(*shape, digits)
        passed = jnp.cumsum(counts, axis=-1, dtype=np.int32) <= remaining[..., None]
        digit = passed.sum(axis=-1).astype(word)
        skipped = jnp.where(passed, counts, 0).sum(axis=-1, dtype=np.int32)
        return (prefix << word(_DIGIT_BITS)) | digit, remaining - skipped

    start = jnp.zeros(shape, word), jnp.broadcast_to(ranks.astype(np.int32)[:, None], shape)
    found, _ = jax.lax.fori_loop(0, passes, narrow, start)
    return jax.lax.bitcast_convert_type(jnp.where(found >= sign, found ^ sign, ~found), draws.dtype)
