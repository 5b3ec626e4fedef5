"""A dict of statistics, estimated from the same draws."""

import collections
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.types import Array, Integers, Namespace, PyTree
from halfwidth._formulas.simultaneous import MOST_CROSSED, Level
from halfwidth._formulas.tally import Evidence, Tally
from halfwidth._inputs.programs import Program
from halfwidth._results.components import Layout
from halfwidth._simulation.features import PlainFeatures, RowFeatures
from halfwidth._simulation.loop import kept_draws
from halfwidth._simulation.stopping.quantities import Quantity, Ranked

_SHARED_FIELDS = ("n", "covariance", "warm_up", "settled", "doubt", "bias")


def one_or_several(
    statistics: object, quantity_of: Callable[[object], Quantity], simultaneous: str | None
) -> Quantity:
    if not isinstance(statistics, Mapping):
        return quantity_of(statistics)
    Level(0, simultaneous, 0).refuse_sup_t("needs covariances, which a dict of statistics lacks")
    if not statistics:
        raise ValueError("statistic must hold at least one statistic, got an empty dict")
    parts = []
    for name, statistic in statistics.items():
        try:
            parts.append(quantity_of(statistic))
        except (TypeError, ValueError) as error:
            error.add_note(f"This is statistic[{name!r}].")
            raise
    results = (part.layout.unflatten(np.zeros(part.layout.size)) for part in parts)
    layout = Layout.of(collections.OrderedDict(zip(statistics, results, strict=True)))
    if any(part.keeps_draws for part in parts):
        return SeveralOfDraws(layout, tuple(parts))
    features = JointFeatures(tuple(map(_features_of, parts)))
    if features.is_crossed and features.size > MOST_CROSSED:
        raise ValueError(
            f"statistic must rest on at most {MOST_CROSSED:,} means, got {features.size:,}"
        )
    return SeveralQuantities(layout, tuple(parts), features=features)


@pytree
class JointFeatures(RowFeatures):
    """The features of each part, side by side. The origin is a dict of theirs, by place."""

    parts: tuple[RowFeatures, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def is_users(self) -> bool:
        return any(part.is_users for part in self.parts)

    @property
    def is_crossed(self) -> bool:
        return any(part.is_crossed for part in self.parts)

    @property
    def draws_for_origin(self) -> int:
        return max(part.draws_for_origin for part in self.parts)

    @property
    def slices(self) -> list[slice]:
        ends = itertools.accumulate((part.size for part in self.parts), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def origin(self, xp: Namespace, draws: Array) -> PyTree:
        return {
            str(place): part.origin(xp, draws[: part.draws_for_origin])
            for place, part in enumerate(self.parts)
        }

    def rows(self, xp: Namespace, draws: Array, origin: PyTree) -> Array:
        rows = [part.rows(xp, draws, origin[str(place)]) for place, part in enumerate(self.parts)]
        return xp.concatenate(rows, axis=1)

    def compiles_truly(self, draws: np.ndarray) -> bool:
        return all(part.compiles_truly(draws) for part in self.parts if part.is_users)

    def linearised(
        self, xp: Namespace, origin: PyTree, means: Array, n: Array
    ) -> tuple[Array, Array]:
        values, gradients = [], []
        for place, (part, own) in enumerate(zip(self.parts, self.slices, strict=True)):
            value, gradient = part.linearised(xp, origin[str(place)], means[..., own], n)
            margins = [(0, 0)] * (gradient.ndim - 1) + [(own.start, self.size - own.stop)]
            values.append(value)
            gradients.append(xp.pad(gradient, margins))
        return xp.concatenate(values, axis=-1), xp.concatenate(gradients, axis=-2)


@pytree
class SeveralQuantities(Quantity):
    """Functions of means, which share one tally."""

    parts: tuple[Quantity, ...]

    def identity(self) -> tuple[tuple[Program, ...], str]:
        programs, texts = zip(*(part.identity() for part in self.parts), strict=True)
        return sum(programs, ()), repr(texts)

    def evidence(
        self, xp: Namespace, kept: Tally, n: Integers, origin: PyTree, crossed: bool
    ) -> Evidence:
        assert isinstance(self.features, JointFeatures)
        each = [
            part.evidence(xp, kept.columns(own), n, origin[str(place)], False)
            for place, (part, own) in enumerate(zip(self.parts, self.features.slices, strict=True))
        ]
        return _joined(xp, each)


@pytree
class SeveralOfDraws(SeveralQuantities):
    """One of the parts needs every draw, so the others are tallied from those at each look."""

    keeps: ClassVar[str] = "draws"
    looks_per_doubling: ClassVar[int] = Ranked.looks_per_doubling

    def evidence(
        self, xp: Namespace, kept: PyTree, n: Integers, origin: PyTree, crossed: bool
    ) -> Evidence:
        def of_part(part: Quantity) -> Evidence:
            if part.keeps_draws:
                return part.evidence(xp, kept, n, None, False)
            features, draws = _features_of(part), np.asarray(kept, float) if xp is np else kept
            origin = features.origin(xp, draws[: features.draws_for_origin])
            rows = functools.partial(features.rows, xp, origin=origin)
            tally = kept_draws.tally_of(xp, rows, draws, n, features.is_crossed)
            return part.evidence(xp, tally, n, origin, False)

        return _joined(xp, list(map(of_part, self.parts)))


def _features_of(part: Quantity) -> RowFeatures:
    return part.features or PlainFeatures(part.layout.size)


def _joined(xp: Namespace, each: list[Evidence]) -> Evidence:
    def joined(name: str) -> Array:
        fields = [xp.broadcast_to(getattr(part, name), part.value.shape) for part in each]
        return xp.concatenate(fields, axis=-1)

    fields = {name: joined(name) for name in Evidence._fields if name not in _SHARED_FIELDS}
    return Evidence(n=each[0].n, doubt=None if each[0].doubt is None else joined("doubt"), **fields)
