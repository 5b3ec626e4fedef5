"""What a stopping rule and a two-stage plan must provide."""

import abc
from typing import ClassVar, NamedTuple

import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, Numeric
from halfwidth._formulas.tally import Evidence

_COSTLY_PATIENCE, _COSTLY_PATIENCE_BESIDE_OTHERS = 8, 2


class Goal(NamedTuple):
    """The tolerances and the bounds on a draw, for each component. New values compile nothing.

    `is_costly` is whether each draw is a call of Python.
    """

    atol: Numeric
    rtol: Numeric
    lowest: Numeric
    highest: Numeric
    is_costly: Array | bool = False

    def breached(self, evidence: Evidence) -> Array:
        """Whether a draw is out of bounds, other than by being a bound rounded to float32."""
        below, above = (
            (sign * seen > sign * bound)
            & (seen != namespace(bound).asarray(bound).astype(np.float32))
            for sign, seen, bound in (
                (-1, evidence.least, self.lowest),
                (1, evidence.most, self.highest),
            )
        )
        return below | above


class Rule(abc.ABC):
    """A sequential rule. Subclasses are frozen dataclasses; `alpha` is a two-sided error rate.

    Attributes:
        min_samples: the default number of draws before the first look.
        patience: how many times `min_samples` to wait for a first sign of variation.
        order: the half-width falls as n to the minus this.
        needs_bounds: whether the width rests on bounds, and so holds without any variation.
        holds_at_any_time: whether its intervals cover at all looks at once.
    """

    name: ClassVar[str]
    min_samples: ClassVar[int]
    patience: ClassVar[int] = 1
    order: ClassVar[float] = 0.5
    needs_bounds: ClassVar[bool] = False
    holds_at_any_time: ClassVar[bool] = False

    @property
    def first_look(self) -> int:
        return self.min_samples

    def from_look(self, first: int) -> "Rule":
        """The rule for a run whose first look is after so many draws."""
        return self

    @abc.abstractmethod
    def half_width(self, xp: Namespace, evidence: Evidence, alpha: Numeric, goal: Goal) -> Array:
        """The half-width of the interval about the value."""

    def trusts(self, xp: Namespace, evidence: Evidence) -> Array | bool:
        """Whether the half-width can be believed yet."""
        return True

    def gives_up(self, xp: Namespace, evidence: Evidence, first: int, goal: Goal) -> Array:
        """Whether a component that has not varied has been waited for long enough."""
        others_vary = evidence.varied.any(axis=-1, keepdims=True)
        brief = xp.where(others_vary, _COSTLY_PATIENCE_BESIDE_OTHERS, _COSTLY_PATIENCE)
        patience = xp.where(goal.is_costly, xp.minimum(brief, self.patience), self.patience)
        return ~evidence.varied & (evidence.n >= float(first) * patience)

    def target(self, xp: Namespace, value: Array, goal: Goal) -> Array:
        """The half-width to reach. Then |value - θ| ≤ rtol |θ| for every θ in the interval."""
        return xp.maximum(goal.atol, goal.rtol * xp.abs(value) / (1 + goal.rtol))


class Plan(abc.ABC):
    """How a pilot sets the size of a fresh run. Subclasses are frozen dataclasses.

    Attributes:
        rule: gives the target, the patience and, by default, the final half-width.
        grows: whether the pilot may go on until `is_ready`.
        is_exact: whether the planned size is kept as it is, not rounded up to a look.
    """

    name: ClassVar[str]
    rule: ClassVar[Rule]
    grows: ClassVar[bool] = False
    is_exact: ClassVar[bool] = False
    pilot: int

    def is_ready(
        self, xp: Namespace, pilot: Evidence, alpha: Numeric, goal: Goal, budget: int
    ) -> Array:
        """Whether the pilot is good enough to plan from."""
        return pilot.varied

    @abc.abstractmethod
    def size(self, xp: Namespace, pilot: Evidence, alpha: Numeric, goal: Goal) -> Array:
        """The draws that each component needs, as floats."""

    def half_width(
        self, xp: Namespace, pilot: Evidence, main: Evidence, alpha: Numeric, goal: Goal
    ) -> Array:
        return self.rule.half_width(xp, main, alpha, goal)

    def is_refuted(self, pilot: Evidence, main: Evidence) -> Array | bool:
        """Whether the draws contradict the plan's bound on their kurtosis."""
        return False
