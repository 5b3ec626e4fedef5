"""The static part of a `Monitor`, and its stored form."""

import dataclasses
import functools
from typing import Any

from halfwidth._arrays.types import PyTree
from halfwidth._formulas.simultaneous import Level
from halfwidth._simulation import given
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._simulation.setup import budget_for
from halfwidth._simulation.stopping.quantities import Quantity, quantity_of
from halfwidth._simulation.stopping.schedule import Schedule, rule_named
from halfwidth._statistics.recognition import as_statistic
from halfwidth._statistics.stored import described, rebuilt


@dataclasses.dataclass(frozen=True)
class Settings:
    """`like` is a draw of zeros, and `shape` is its shape. Both are None until that is known."""

    confidence: float
    method: str | None
    statistic: object
    simultaneous: str | None
    min_samples: int | None
    max_samples: int | None
    has_bounds: bool
    shape: DrawShape | None = None
    like: PyTree = dataclasses.field(default=None, compare=False)

    def for_draws(self, like: PyTree, original: PyTree) -> "Settings":
        return dataclasses.replace(self, shape=given.shape_of(like, original), like=like)

    @functools.cached_property
    def quantity(self) -> Quantity:
        assert self.shape is not None
        return quantity_of(self.statistic, self.shape)

    @functools.cached_property
    def schedule(self) -> Schedule:
        quantity = self.quantity
        level = Level.checked(self.confidence, self.simultaneous, quantity.layout.size)
        budget = budget_for(self.max_samples, self.width if quantity.keeps_draws else None, False)
        rule = rule_named(self.method, self.has_bounds)
        return Schedule.checked(rule, quantity, level, self.min_samples, budget)

    @property
    def width(self) -> int:
        assert self.shape is not None
        features = self.quantity.features
        return self.shape.layout.size if features is None else features.size

    @property
    def crossed(self) -> bool:
        return self.schedule.level.crossed or self.quantity.features is not None

    def without_statistic(self) -> "Settings":
        return dataclasses.replace(self, statistic=None).for_draws(0.0, 0.0)

    def stored(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["shape"]
        statistic = None if self.statistic is None else as_statistic(self.statistic)
        return fields | {"statistic": described(statistic)}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Settings":
        fields["statistic"] = rebuilt(fields["statistic"])
        settings = cls(**fields)
        return settings if settings.like is None else settings.for_draws(settings.like, 0.0)
