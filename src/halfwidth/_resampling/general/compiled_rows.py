"""Row numbers from a compiled generator, for a long job whose statistic runs on the host."""

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import pad_rows
from halfwidth._random.rows import MOST_ROWS_IN_16_BITS
from halfwidth._resampling.general.drawings import Drawing, Drawn, Resamples, SideBySide
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._running.runner import Runner

_COST_OF_A_ROW = 4  # Of 64 random bits in NumPy, as `Runner.is_small` counts it.


def may_gain(runner: Runner, drawing: Drawing, rows: int) -> bool:
    if type(drawing) is not Resamples or drawing.gives != "rows" or rows <= MOST_ROWS_IN_16_BITS:
        return False
    is_uniform = all(isinstance(plan, Uniform) for plan in drawing.plans)
    on_one_cpu = not runner.wide and runner.devices == 1
    return is_uniform and on_one_cpu and not runner.is_small(_COST_OF_A_ROW * rows)


def drawn(runner: Runner, drawing: Drawing, lanes: int, numbers: np.ndarray) -> SideBySide:
    """What `drawing.draw_on_host` gives. Every call has whole `lanes`, so that one compiles."""
    parts = [
        runner.run(_rows, None, pad_rows(numbers[start : start + lanes], lanes), drawing)
        for start in range(0, len(numbers), lanes)
    ]
    joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return SideBySide(tuple(rows[: len(numbers)] for rows in joined))


def _rows(_: None, numbers: jax.Array, drawing: Drawing) -> Drawn:
    return jax.vmap(lambda number: drawing.draw(jnp, number, None))(numbers)
