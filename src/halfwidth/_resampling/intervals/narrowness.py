"""Signs that an interval covers less often than it says.

The thresholds come from measured coverage: see docs/small-samples.md.
"""

from halfwidth._arrays.types import Array, Namespace
from halfwidth._formulas.normal import normal_quantile
from halfwidth._resampling.effective_units import FEWEST_UNITS, MOST_BLOCK_WIDENING
from halfwidth._resampling.intervals.endpoints import IntervalInputs
from halfwidth._resampling.intervals.fields import BootstrapFields
from halfwidth._results.components import Layout
from halfwidth._results.status import Status

# These methods allow for the error of the standard error.
_FEWEST_FOR = {"calibrated": 6, "studentized": 12, "expanded": 12}
_FEWEST_ROWS = 6
_MOST_BIAS = 0.4  # In standard errors.
_BLOCK_SCHEMES = ("moving_block", "circular_block", "stationary")


def too_narrow(xp: Namespace, result: BootstrapFields, method: str) -> tuple[Array | bool, Status]:
    """A case for `first_status`."""
    if result._effective_units is None:
        return False, Status.OK
    units = Layout.of(result.value).flatten(xp, result._effective_units)
    if result.scheme in _BLOCK_SCHEMES:
        return units < FEWEST_UNITS, Status.BLOCKS_TOO_LONG
    return units < _FEWEST_FOR.get(method, FEWEST_UNITS), Status.TOO_FEW_CLUSTERS


def has_few_rows(inputs: IntervalInputs, method: str) -> Array | bool:
    """Replicates never leave the range of the data, which for five rows often lacks the truth."""
    return method != "studentized" and inputs.units < _FEWEST_ROWS


def has_long_memory(result: BootstrapFields, inputs: IntervalInputs) -> Array | bool:
    """Whether blocks lose more of the variance than widening can be trusted to restore."""
    is_widened = result.scheme in _BLOCK_SCHEMES and inputs.widening is not None
    return is_widened and inputs.xp.asarray(inputs.widening) >= MOST_BLOCK_WIDENING


def is_off_centre(inputs: IntervalInputs) -> Array:
    """Whether both the mean and the median of the replicates lie far from the value.

    Either one alone can for an ordinary statistic, the median if the replicates are discrete.
    """
    xp, replicates = inputs.xp, inputs.replicates
    limit = _MOST_BIAS + 3 / xp.sqrt(replicates.count)
    by_mean = xp.abs(replicates.mean - inputs.value) > limit * replicates.standard_deviation
    return by_mean & (xp.abs(normal_quantile(inputs.share_below)) > limit)


def has_heavy_tails(inputs: IntervalInputs) -> Array:
    """Whether the standard deviation is over twice what the middle 95% of replicates implies."""
    replicates = inputs.replicates
    implied = (replicates.quantile(0.975) - replicates.quantile(0.025)) / 3.92
    spread = replicates.standard_deviation
    return (implied > 0) & (spread > 2 * implied) & inputs.xp.isfinite(spread)
