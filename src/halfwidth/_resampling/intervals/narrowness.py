"""When an interval rests on too few clusters or blocks to cover as often as it says.

The thresholds come from measured coverage: see docs/small-samples.md.
"""

from halfwidth._arrays.types import Array, Namespace
from halfwidth._resampling.effective_units import FEWEST_UNITS
from halfwidth._resampling.intervals.fields import BootstrapFields
from halfwidth._results.components import Layout
from halfwidth._results.status import Status

# These methods allow for the error of the standard error.
_FEWEST_FOR = {"calibrated": 6, "studentized": 12, "expanded": 12}
_BLOCK_SCHEMES = ("moving_block", "circular_block", "stationary")


def too_narrow(xp: Namespace, result: BootstrapFields, method: str) -> tuple[Array | bool, Status]:
    """A case for `first_status`."""
    if result._effective_units is None:
        return False, Status.OK
    units = Layout.of(result.value).flatten(xp, result._effective_units)
    if result.scheme in _BLOCK_SCHEMES:
        return units < FEWEST_UNITS, Status.BLOCKS_TOO_LONG
    return units < _FEWEST_FOR.get(method, FEWEST_UNITS), Status.TOO_FEW_CLUSTERS
