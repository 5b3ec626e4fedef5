"""Where a series has forgotten its start, by MSER-5 (White, Cobb and Spratt, 2000)."""

from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.tally import constant, unit_of

_BATCH = 5


def warm_up_length(xp: Namespace, chains: Array) -> tuple[Array, Array]:
    """The first rows to drop from a (chain, n, width) array, and which columns may need more.

    For each column it is the number, up to half of them, that leaves the means of five rows with
    the least naive standard error. Columns keep their rows together, so the largest is taken.
    """
    count = chains.shape[1] // _BATCH
    batches = constant(xp, chains)[:, : count * _BATCH].reshape(len(chains), count, _BATCH, -1)
    means = batches.mean(axis=2)
    backwards = means[:, ::-1] - means[0, -1]  # So that the start, however far off, blurs no sum.
    backwards = backwards / unit_of(xp, xp.abs(backwards).max(axis=(0, 1)))
    first, second = (xp.cumsum((backwards**power).mean(axis=0), axis=0) for power in (1, 2))
    kept = xp.arange(1, count + 1, dtype=means.dtype)[:, None]
    squares = second - first**2 / kept
    dropped = xp.argmin((squares / kept**2)[::-1][: count // 2 + 1], axis=0)
    return _BATCH * dropped.max(), dropped >= 0.95 * (count // 2)
