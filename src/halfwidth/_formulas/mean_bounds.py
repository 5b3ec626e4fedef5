"""Intervals for a mean at a fixed sample size.

Each formula takes the error rate of one side, `tail`, and returns how far the interval reaches
below and above the sample mean.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from halfwidth._arrays.types import Namespace, Numeric
from halfwidth._formulas.beta import beta_quantile
from halfwidth._formulas.normal import normal_quantile
from halfwidth._formulas.student import t_quantile

Reach = tuple[Numeric, Numeric]


class Sample(NamedTuple):
    """`span` is the distance between the bounds on a draw; `sides` is 1 or 2."""

    n: Numeric
    mean: Numeric
    error: Numeric
    df: Numeric
    span: Numeric
    sides: int


@dataclasses.dataclass(frozen=True)
class Formula:
    """`draws` is what the formula assumes of them: "any", "bounded" or "binary"."""

    reach: Callable[[Namespace, Sample, Numeric], Reach]
    draws: str = "any"
    is_asymptotic: bool = False


def _normal(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    return (-normal_quantile(tail) * sample.error,) * 2


def _student(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    return (-t_quantile(tail, sample.df) * sample.error,) * 2


def _chebyshev(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    squared = 1 / (2 * tail) if sample.sides == 2 else (1 - tail) / tail  # The latter: Cantelli.
    return (squared**0.5 * sample.error,) * 2


def _hoeffding(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    return (sample.span * xp.sqrt(-xp.log(tail) / (2 * sample.n)),) * 2


def _bernstein(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    log = xp.log(2 / tail)
    return (xp.sqrt(2 * log) * sample.error + 7 * sample.span * log / (3 * (sample.n - 1)),) * 2


def _wilson(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    z, share = -normal_quantile(tail), xp.clip(sample.mean, 0, 1)
    weight = z * z / sample.n
    shift = weight * (0.5 - share)
    radius = xp.sign(z) * xp.sqrt(weight * share * (1 - share) + weight**2 / 4)
    below, above = (radius - shift) / (1 + weight), (radius + shift) / (1 + weight)
    return xp.minimum(below, share), xp.minimum(above, 1 - share)


def _clopper_pearson(xp: Namespace, sample: Sample, tail: Numeric) -> Reach:
    def reach_down(share: Numeric) -> Numeric:
        hits = xp.round(share * sample.n)
        low = beta_quantile(tail, xp.maximum(hits, 1), sample.n - hits + 1)
        return share - xp.where(hits > 0, low, 0)

    return reach_down(sample.mean), reach_down(1 - sample.mean)


FORMULAS = {
    "t": Formula(_student, is_asymptotic=True),
    "normal": Formula(_normal, is_asymptotic=True),
    "chebyshev": Formula(_chebyshev),
    "hoeffding": Formula(_hoeffding, "bounded"),
    "bernstein": Formula(_bernstein, "bounded"),
    "wilson": Formula(_wilson, "binary"),
    "clopper-pearson": Formula(_clopper_pearson, "binary"),
}
