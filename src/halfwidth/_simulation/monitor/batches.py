"""Checking the batches of a `Monitor`, and adding them to its state."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._formulas.tally import Tally
from halfwidth._inputs import tables
from halfwidth._simulation import given
from halfwidth._simulation.loop.kept_draws import CHUNK
from halfwidth._simulation.loop.state import Run
from halfwidth._simulation.monitor.settings import Settings
from halfwidth._simulation.setup import TRACED_KEPT_CELLS


def empty_state(settings: Settings) -> Run:
    """Saved files hold these keys, so add to them and never change one."""
    state: Run = {"n": np.int64(0), "done": np.False_, "origin": None}
    quantity, width = settings.quantity, settings.width
    if quantity.keeps_draws:
        # With a modest budget the buffer is whole from the start, as a traced loop needs.
        rows = ceil_div(int(settings.schedule.looks.last), CHUNK) * CHUNK
        return state | {"draws": np.zeros((rows * (rows * width <= TRACED_KEPT_CELLS), width))}
    if quantity.features is not None:
        assert settings.shape is not None
        with np.errstate(all="ignore"):
            origin = quantity.features.origin(np, np.zeros((2, settings.shape.layout.size)))
        state["origin"] = jax.tree.map(np.zeros_like, origin)
    return state | {"tally": Tally.empty(width, np.float64, settings.crossed)._asdict()}


def flat_draws(xp: Namespace, settings: Settings, arrays: PyTree) -> Array | None:
    """A row for each draw, or None unless the arrays are one draw or a batch of them."""
    if settings.shape is None or (leaves := given.leaves_in(settings.like, arrays)) is None:
        return None
    layout, shapes = settings.shape.layout, tuple(leaf.shape for leaf in leaves)
    if shapes == layout.shapes:
        return given.flat(xp, layout, leaves)[None]
    if shapes != tuple((*shapes[0][:1], *shape) for shape in layout.shapes):
        return None
    return given.flat(xp, layout, leaves)


def first_draw(arrays: PyTree) -> PyTree:
    """Zeros like one draw of a first batch. A number without an axis shows a single draw."""
    return given.one_draw(arrays, int(all(array.ndim for array in tables.arrays_of(arrays))))


def wrong_shape(like: PyTree, arrays: PyTree) -> ValueError:
    wanted, found = (tables.map_arrays(lambda a: list(np.shape(a)), x) for x in (like, arrays))
    return ValueError(
        f"draws must be one draw of shape {wanted}, or a batch of them along axis 0, got {found}"
    )


def rows_of(
    xp: Namespace, settings: Settings, state: Run, draws: Array, n: Array
) -> tuple[Run, Array]:
    """What is kept of the draws. The first of them fix the origin of a statistic's features."""
    assert settings.shape is not None
    if xp is np and (fault := given.first_non_finite(np.asarray(draws), settings.shape.layout)):
        raise ValueError(
            f"draws has {fault[0]} at row {fault[1][0]} (counting from 0); every draw must be "
            "finite, and none of this batch was added"
        )
    if (features := settings.quantity.features) is None:
        return state, draws
    if xp is not np or n == 0:
        origin = features.origin(xp, draws[: features.draws_for_origin])
        first = jax.tree.map(lambda *own: xp.where(n == 0, *own), origin, state["origin"])
        state = state | {"origin": first}
    rows = features.rows(xp, draws, state["origin"])
    if xp is np and not np.isfinite(rows).all():
        raise ValueError(
            "statistic has a feature that is NaN or infinite at row "
            f"{np.argwhere(~np.isfinite(rows))[0, 0]} (counting from 0) of draws; none of this "
            "batch was added"
        )
    return state, rows


def with_rows(xp: Namespace, settings: Settings, state: Run, rows: Array) -> Run:
    n = state["n"]
    if "tally" in state:
        more = Tally.of(xp, np.asfortranarray(rows) if xp is np else rows, settings.crossed)
        total = Tally(**state["tally"]).merge(xp, more)
        return state | {"n": n + len(rows), "tally": total._asdict()}
    room = len(state["draws"])
    if xp is np:
        draws = pad_rows(np.concatenate([state["draws"][:n], rows]), max(room, n + len(rows)))
        return state | {"n": n + len(rows), "draws": draws}
    if room < settings.schedule.looks.last or room % CHUNK:
        raise ValueError(
            "a quantile keeps its draws, so under a JAX transformation Monitor.start needs a "
            f"max_samples of at most {TRACED_KEPT_CELLS // settings.width:,}"
        )
    # Draws past the end of the buffer, and so past the budget, are left out.
    rows = rows[:room]
    start = jnp.minimum(n, room - len(rows))
    before = jax.lax.dynamic_slice_in_dim(state["draws"], start, len(rows))
    is_new = start + jnp.arange(len(rows))[:, None] >= n
    window = jnp.where(is_new, jnp.roll(rows, n - start, axis=0), before)
    draws = jax.lax.dynamic_update_slice_in_dim(state["draws"], window, start, axis=0)
    return state | {"n": start + len(rows), "draws": draws}
