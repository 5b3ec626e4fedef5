"""When an interval rests on too few clusters or blocks to cover as often as it says.

The thresholds come from measured coverage: see docs/small-samples.md.
"""

from typing import TYPE_CHECKING

from halfwidth._arrays.types import Array, Namespace
from halfwidth._results.components import Layout
from halfwidth._results.status import Status

if TYPE_CHECKING:
    from halfwidth._resampling.result import Bootstrap

FEWEST_UNITS = 28
# These methods allow for the error of the standard error.
_FEWEST_FOR = {"calibrated": 6, "studentized": 12, "expanded": 12}
_BLOCK_SCHEMES = ("moving_block", "circular_block", "stationary")


def too_narrow(xp: Namespace, result: "Bootstrap", method: str) -> tuple[Array | bool, Status]:
    """A case for `first_status`."""
    if result._effective_units is None:
        return False, Status.OK
    units = Layout.of(result.value).flatten(xp, result._effective_units)
    if result.scheme in _BLOCK_SCHEMES:
        return units < FEWEST_UNITS, Status.BLOCKS_TOO_LONG
    return units < _FEWEST_FOR.get(method, FEWEST_UNITS), Status.TOO_FEW_CLUSTERS


def equal_clusters_worth(sizes: Array) -> Array:
    """How many equal clusters would spread the weight as evenly as these, along the last axis."""
    shares = sizes / sizes.sum(axis=-1, keepdims=True)
    return 1.0001 / (shares * shares).sum(axis=-1)  # Rounding must not cost equal ones a cluster.
