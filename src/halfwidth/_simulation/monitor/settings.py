"""The static part of a `Monitor`, and its stored form."""

import collections
import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any

from halfwidth._arrays.types import PyTree
from halfwidth._formulas.simultaneous import Level
from halfwidth._simulation import given
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._simulation.setup import budget_for
from halfwidth._simulation.stopping.quantities import Quantity, quantity_of
from halfwidth._simulation.stopping.schedule import Schedule, rule_named
from halfwidth._simulation.stopping.several import one_or_several
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.recognition import as_statistic
from halfwidth._statistics.stored import described, rebuilt


class _Statistics(collections.OrderedDict[Hashable, object]):
    """A dict of statistics that JAX can hash, as it does all that is static."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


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

    def __post_init__(self) -> None:
        if isinstance(self.statistic, Mapping):
            object.__setattr__(self, "statistic", _Statistics(self.statistic))

    def for_draws(self, like: PyTree, original: PyTree) -> "Settings":
        return dataclasses.replace(self, shape=given.shape_of(like, original), like=like)

    @functools.cached_property
    def quantity(self) -> Quantity:
        assert self.shape is not None
        of_one = functools.partial(quantity_of, shape=self.shape)
        return one_or_several(self.statistic, of_one, self.simultaneous)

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
        features = self.quantity.features
        return self.schedule.level.crossed or (features is not None and features.is_crossed)

    def without_statistic(self) -> "Settings":
        return dataclasses.replace(self, statistic=None).for_draws(0.0, 0.0)

    def stored(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del fields["shape"]
        if isinstance(self.statistic, Mapping):
            return fields | {"statistic": [(k, _stored(own)) for k, own in self.statistic.items()]}
        return fields | {"statistic": _stored(self.statistic)}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Settings":
        own = fields["statistic"]
        is_dict = isinstance(own, list)
        fields["statistic"] = {k: rebuilt(x) for k, x in own} if is_dict else rebuilt(own)
        settings = cls(**fields)
        return settings if settings.like is None else settings.for_draws(settings.like, 0.0)


def _stored(statistic: object) -> PyTree:
    is_built = isinstance(statistic, Statistic | None)
    return described(statistic if is_built else as_statistic(statistic))
