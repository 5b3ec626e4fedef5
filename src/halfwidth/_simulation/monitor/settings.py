"""The static part of a `Monitor`, and its stored form."""

import dataclasses
import functools
from typing import Any

from halfwidth import stats
from halfwidth._arrays.types import PyTree
from halfwidth._formulas.simultaneous import Level
from halfwidth._simulation import given
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._simulation.setup import budget_for
from halfwidth._simulation.stopping.quantities import Quantity, quantity_of
from halfwidth._simulation.stopping.schedule import Schedule, rule_named

# Saved files name a statistic by its public factory. Each takes these attributes as keywords.
_FACTORIES: dict[str, dict[str, str]] = {
    **{name: {} for name in ("mean", "covariance", "correlation", "ratio", "min_variance_weights")},
    **{name: {"ddof": "ddof"} for name in ("variance", "std")},
    **{name: {"q": "levels"} for name in ("quantile", "expected_shortfall")},
    **{name: {"statistic": "inner"} for name in ("difference", "lift")},
    "tail_mean": {"threshold": "threshold"},
    "ols": {"intercept": "intercept"},
    "controlled_mean": {"known": "known"},
}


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
        return fields | {"statistic": _recipe(self.statistic)}

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> "Settings":
        fields["statistic"] = _built(fields["statistic"])
        settings = cls(**fields)
        return settings if settings.like is None else settings.for_draws(settings.like, 0.0)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which may hold programs."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def _recipe(statistic: Any) -> tuple[str, dict[str, Any]] | None:
    if statistic is None:
        return None
    for name, attributes in _FACTORIES.items():
        if not all(hasattr(statistic, attribute) for attribute in attributes.values()):
            continue
        keywords = {word: getattr(statistic, attribute) for word, attribute in attributes.items()}
        if "statistic" in keywords:
            keywords["statistic"] = _recipe(keywords["statistic"])
        if "q" in keywords and not statistic.shape:
            keywords["q"] = keywords["q"][0]
        if getattr(statistic, "control_names", None):
            keywords["known"] = dict(zip(statistic.control_names, statistic.known, strict=True))
        if _built((name, keywords)) == statistic:
            return name, keywords
    raise TypeError(
        "a Monitor is saved without code, so its statistic must come from halfwidth.stats and hold "
        "no function of yours; use pickle for this one"
    )


def _built(recipe: tuple[str, dict[str, Any]] | None) -> object:
    if recipe is None:
        return None
    name, keywords = recipe
    if name not in _FACTORIES:
        raise ValueError(f"this Monitor has the unknown statistic {name!r}; upgrade halfwidth")
    inner = {"statistic": _built(keywords["statistic"])} if "statistic" in keywords else {}
    return getattr(stats, name)(**keywords | inner)
