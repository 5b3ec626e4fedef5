"""How much work a resample is, and how much of it one call of a kernel takes on.

A cost is NumPy's time, in rows drawn and summed for a mean, as `Backend.prepare` takes it.
"""

from halfwidth._arrays.padding import bucket
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._running.backend import Backend

_MOST_SLAB_TILES = 64
_MOST_LANES, _MOST_HOST_LANES, _HOST_CELLS = 4096, 2**14, 2**21
_COLUMN_COST = 0.15
_PRODUCT_COST = 0.02
_READING_COST = 0.02  # For a row that is made ready but seldom drawn.


def uniform_cost(rows: int, width: int, draws: int | None = None) -> float:
    """Of a resample from tiles, in which wide rows are counted and not gathered."""
    columns = min(_COLUMN_COST * (width - 1), 1 + _PRODUCT_COST * width)
    return max(rows if draws is None else draws, _READING_COST * rows) * (1 + columns)


def gathering_cost(draws: float, width: int) -> float:
    """Of draws that take 64 random bits each."""
    return draws * (4 + 2 * _COLUMN_COST * width)


def weighting_cost(rows: int, width: int) -> float:
    return rows * (3 + _PRODUCT_COST * width)


def slab_rows(width: int) -> int:
    """The rows in one call of a kernel: a few megabytes, and a fraction of a second."""
    return TILE * max(1, min(_MOST_SLAB_TILES, 256 // bucket(width, 1)))


def lane_count(backend: Backend, rows: int, width: int) -> int:
    """Small data take more lanes, to spread the cost of a call."""
    if not backend.compiles:
        return max(1, min(_MOST_HOST_LANES, _HOST_CELLS // width))
    if backend.wide:
        return max(128, min(_MOST_LANES, backend.batch_bytes // (2**14 * bucket(width, 1))))
    return 1024 if rows <= TILE and width <= 8 else 128


def gather_lanes(backend: Backend, rows: int, width: int) -> int:
    """Lanes for a kernel that covers all rows in one call, which must stay short for Ctrl-C."""
    lanes = lane_count(backend, rows, width)
    if backend.wide or not backend.compiles:
        return lanes
    return max(8, min(lanes, 2**26 // bucket(rows * width)))
