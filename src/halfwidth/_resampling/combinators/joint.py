"""The replicators of a dict of statistics, side by side on the same resamples."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping

import jax
import numpy as np

from halfwidth._arrays.types import Array, Numeric
from halfwidth._resampling.core import Columns, Point, Problem, Replicator, Wrapper
from halfwidth._resampling.influence import InfluenceSums, LeftOut
from halfwidth._results.components import Layout
from halfwidth._results.labels import joint_names
from halfwidth._running.batching import Batching
from halfwidth._statistics.several import joint_layout


class Joint(Replicator):
    """The parts must draw alike, unless `together` draws for all of them in one pass."""

    def __init__(
        self, parts: Mapping[Hashable, tuple[Replicator, Problem]], together: Replicator | None
    ) -> None:
        self._parts = list(parts.values())
        self._drawing = [together] if together else [own for own, _ in self._parts]
        self.backend, self.columns = self._drawing[0].backend, self._drawing[0].columns
        points = {name: own.point for name, (own, _) in parts.items()}
        names = {
            k: problem.description.component_names(points[k]) for k, (_, problem) in parts.items()
        }
        drawn = [own.point for own in self._drawing]
        labels = (p.labels or (None,) * len(p.layout.shapes) for p in points.values())
        self.point = Point(
            joint_layout({name: point.layout for name, point in points.items()}),
            self._joined(point.value for point in drawn),
            self._joined(point.parameter for point in drawn),
            max(point.eps for point in drawn),
            joint_names({k: own or points[k].layout.names() for k, own in names.items()})
            if any(names.values())
            else None,
            sum(labels, ()) if any(point.labels for point in points.values()) else None,
            # The replicates' own spread serves for all, if one has no standard error of its own.
            None if any(p.error is None for p in drawn) else self._joined(p.error for p in drawn),
        )

    @functools.cached_property
    def batching(self) -> Batching:  # type: ignore[override]
        each = [own.batching for own in self._drawing]
        return Batching.of_all(each) if each[1:] else each[0]

    def draw(self, numbers: Array) -> Columns:
        drawn = [own.draw(numbers) for own in self._drawing]
        return {name: self._joined(own[name] for own in drawn) for name in self.columns}

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        found = self._side_by_side([own.leave_out(groups) for own in self._drawing])
        if found is None:
            raise ValueError("n_groups does not suit this mix of statistics; pass one at a time")
        return found

    def quick_leave_out(self) -> list[LeftOut] | None:
        each = [own.quick_leave_out() for own in self._drawing]
        if None in each:
            return None
        if found := self._side_by_side(each):
            return found
        # Then each statistic has units of its own. That is exact for a function of one of them,
        # and for a function of several it only blurs an acceleration that is small by now.
        found, start, size = [], 0, self.point.layout.size
        for samples, own in zip(each, self._drawing, strict=True):
            widths = [(0, 0), (start, size - (start := start + own.point.layout.size))]
            found += [
                s._replace(shifts=self.backend.xp.pad(s.shifts, widths)) for s in samples or ()
            ]
        return found

    def influence(self) -> InfluenceSums:
        fields = zip(*(own.influence() for own in self._drawing), strict=True)
        return InfluenceSums(*map(self._joined, fields))

    def for_each(
        self, judge: Callable[[Replicator, Problem], Numeric | None], problem: Problem
    ) -> Numeric | None:
        xp, found = self.backend.xp, [(judge(*part), part[0].point) for part in self._parts]
        if any(own is None for own, _ in found):
            return None
        return self._joined(xp.broadcast_to(own, point.value.shape) for own, point in found)

    def _side_by_side(self, each: list[list[LeftOut] | None]) -> list[LeftOut] | None:
        """None unless all left out the same units. Each kernel groups many in its own way."""
        if len(each) == 1:
            return each[0]
        units = [design.most_units for design in self._parts[0][1].designs]
        known = [own for own in each if own and [len(s.shifts) for s in own] == units]
        if len(known) < len(each) or any(s.repeats is not None for own in known for s in own):
            return None
        return [
            alike[0]._replace(
                shifts=self._joined(s.shifts for s in alike), eps=max(s.eps for s in alike)
            )
            for alike in zip(*known, strict=True)
        ]

    def _joined(self, arrays: Iterable[Array | None]) -> Array:
        return self.backend.xp.concatenate(jax.tree.leaves(list(arrays)), axis=-1)


class Member(Wrapper):
    """The components of one statistic, in a replicator whose value is a dict of several."""

    def __init__(self, inner: Replicator, name: Hashable) -> None:
        super().__init__(inner)
        whole = inner.point
        places = whole.layout.unflatten(np.arange(whole.layout.size))[name]
        layout = Layout.of(places)
        self._own = own = layout.flatten(np, places)
        self.point = Point(layout, whole.value[own], whole.parameter[own], whole.eps)

    def draw(self, numbers: Array) -> Columns:
        return {name: own[:, self._own] for name, own in self.inner.draw(numbers).items()}

    def leave_out(self, groups: int | None = None) -> list[LeftOut]:
        return self._of_member(self.inner.leave_out(groups))

    def quick_leave_out(self) -> list[LeftOut] | None:
        return self._of_member(self.inner.quick_leave_out() or []) or None

    def influence(self) -> InfluenceSums:
        return InfluenceSums(*(field[self._own] for field in self.inner.influence()))

    def status(self) -> Numeric:
        return self.backend.xp.broadcast_to(self.inner.status(), self.inner.point.value.shape)[
            self._own
        ]

    def _of_member(self, samples: list[LeftOut]) -> list[LeftOut]:
        return [sample._replace(shifts=sample.shifts[:, self._own]) for sample in samples]
