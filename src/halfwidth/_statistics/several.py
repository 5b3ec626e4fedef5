"""A dict of statistics, which are evaluated on the same resamples.

Each sample is one table: a dict from a statistic's name to the tables that it reads.
"""

import collections
import dataclasses
import itertools
from collections.abc import Hashable, Mapping

import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs.calls import Data
from halfwidth._results.components import Layout
from halfwidth._statistics.base import Members, Statistic
from halfwidth._statistics.difference import Difference, innermost
from halfwidth._statistics.means import Form, MeanFunction
from halfwidth._statistics.reweighted import carrying, reweighted, rows_of


def gathered(
    each: Mapping[Hashable, tuple[Statistic, Data]], samples: int
) -> tuple["Several", Data]:
    """Statistics with their own tables as one, for so many independent samples."""
    data = tuple(
        collections.OrderedDict(
            (name, own if samples == 1 else own[i : i + 1]) for name, (_, own) in each.items()
        )
        for i in range(samples)
    )
    return Several(tuple((name, statistic) for name, (statistic, _) in each.items())), data


@dataclasses.dataclass(frozen=True)
class Several(Statistic):
    """With `has_weights`, its tables are those of `reweighted.carrying`."""

    named: Members
    has_weights: bool = False

    @property
    def members(self) -> Members:
        return self.named

    @property
    def takes_infinity(self) -> bool:
        return all(statistic.takes_infinity for _, statistic in self.named)

    @property
    def holds_function(self) -> bool:
        return any(statistic.holds_function for _, statistic in self.named)

    def apart(self, data: Data) -> dict[Hashable, tuple[Statistic, Data]]:
        rows = rows_of(data) if self.has_weights else data
        return {
            name: self._with_weights(statistic, sum((own[name] for own in rows), ()), data)
            for name, statistic in self.named
        }

    def as_means(self, data: Data) -> tuple[Statistic, Data] | None:
        """One function of means, or the contrast of one, that gives them all, if there is one."""
        rows = rows_of(data) if self.has_weights else data
        kinds = {type(statistic) for _, statistic in self.named}
        contrast = kinds.pop() if len(kinds) == 1 and len(data) == 2 else None
        if len(data) > 1 and not (contrast and issubclass(contrast, Difference)):
            return None
        inner = [(name, innermost(own) if contrast else own) for name, own in self.named]
        means = tuple((name, own) for name, own in inner if isinstance(own, MeanFunction))
        if len(means) < len(inner):
            return None
        joint = _JointMeans(means)
        is_contrast = contrast and issubclass(contrast, Difference)
        return self._with_weights(contrast(joint) if is_contrast else joint, rows, data)  # type: ignore[misc,call-arg]

    def coefficients(self, data: Data) -> int:
        return max(innermost(own).coefficients(part) for own, part in self.apart(data).values())

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        each = self.apart(data).items()
        return collections.OrderedDict((k, own.evaluate(xp, part)) for k, (own, part) in each)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        return collections.OrderedDict(
            (name, own.weighted(xp, own.prepare(xp, part), weights))
            for name, (own, part) in self.apart(prepared).items()
        )

    def _with_weights(self, statistic: Statistic, rows: Data, data: Data) -> tuple[Statistic, Data]:
        if not self.has_weights:
            return statistic, rows
        return reweighted(statistic, len(data)), carrying(rows, [own["weights"] for own in data])


def joint_layout(layouts: Mapping[Hashable, Layout]) -> Layout:
    like = ((name, own.unflatten(np.zeros(own.size))) for name, own in layouts.items())
    return Layout.of(collections.OrderedDict(like))


@dataclasses.dataclass(frozen=True)
class _JointMeans(MeanFunction):
    """The columns of all, side by side, so that one pass sums them."""

    named: tuple[tuple[Hashable, MeanFunction], ...]

    @property
    def holds_function(self) -> bool:
        return any(own.holds_function for _, own in self.named)

    def uses_jax(self, data: Data) -> bool:
        return any(own.uses_jax(data[0][name]) for name, own in self.named)

    def form(self, data: Data) -> Form:
        forms = {name: own.form(data[0][name]) for name, own in self.named}
        *starts, width = itertools.accumulate((own.width for own in forms.values()), initial=0)
        each = zip(starts, forms.values(), strict=True)
        pairs = tuple((start + i, start + j) for start, own in each for i, j in own.pairs)
        layout = joint_layout({name: own.layout for name, own in forms.items()})
        return Form(layout, width, pairs, tuple(forms.values()))

    def columns(self, xp: Namespace, form: Form, data: Data) -> Array:
        each = (own.columns(xp, part, data[0][name]).T for name, own, part in self._each(form))
        return xp.concatenate(list(each)).T

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        values, column, pair = [], 0, 0
        for _, own, part in self._each(form):
            first = means[..., column : (column := column + part.width)]
            second = covariances[..., pair : (pair := pair + len(part.pairs))]
            values.append(own.combine(xp, part, first, second, n))
        return xp.concatenate(values, axis=-1)

    def _each(self, form: Form) -> list[tuple[Hashable, MeanFunction, Form]]:
        assert isinstance(form.detail, tuple)
        return [(*named, own) for named, own in zip(self.named, form.detail, strict=True)]
