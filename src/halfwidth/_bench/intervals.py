"""95% intervals for times, and for their ratios, from a time in each of several processes.

Calls within one process agree far better than two processes do, so they would flatter a change.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np

import halfwidth as hw

Interval = list[float]  # Low and high, as in JSON.


def of_warm_times(seconds: Sequence[float]) -> tuple[float, Interval | None]:
    """The geometric mean, whose interval carries over to speeds and ratios."""
    centre, interval = _mean(np.log(seconds))
    return math.exp(centre), interval and [math.exp(end) for end in interval]


def of_compile_times(seconds: Sequence[float]) -> tuple[float, Interval | None]:
    """The plain mean, since a time may be 0."""
    centre, interval = _mean(np.array(seconds))
    return centre, interval and [max(0.0, end) for end in interval]


def of_ratio(ratio: float, first: Interval, second: Interval) -> Interval:
    """Half-widths of the logarithms add in quadrature, which is safe for unequal spreads."""
    factor = math.exp(math.hypot(*(math.log(high / low) / 2 for low, high in (first, second))))
    return [ratio / factor, ratio * factor]


def _mean(values: np.ndarray) -> tuple[float, Interval | None]:
    if len(values) < 2:
        return float(values[0]), None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hw.StatusWarning)  # Few rounds show in the width.
        estimate = hw.mean_interval(values, method="t")
    return float(estimate.value), [float(estimate.low), float(estimate.high)]
