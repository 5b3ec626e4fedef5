"""A statistic on the host: called on each drawing as its user would call it."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import array_functions, calls, frames, integers, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ROUGHLY, ChangedShape, Template, agree, is_repeatable
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.kernels.general.drawings import Drawing, Drawn, SideBySide
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost

_SHUFFLES = 8
_UNDEFINED = "To count such resamples as undefined, catch the error there and return NaN."


@dataclasses.dataclass(frozen=True)
class PlainCall(Statistic):
    """A statistic in the form that worked on the data, with each result matched to that one.

    Attributes:
        data: the user's own objects, unless the function took only arrays.
        agrees_on_arrays: whether the arrays of those objects give the same value; None if none.
    """

    statistic: Statistic
    data: Data
    value: Array
    template: Template
    needs_jax: bool = False
    agrees_on_arrays: bool | None = None

    @classmethod
    def of(cls, statistic: Statistic, data: Data) -> "PlainCall":  # type: ignore[override]
        evaluate = functools.partial(statistic.evaluate, np)
        if not innermost(statistic).reads_own_objects:
            data = data if statistic.counts_rows else tables.as_floats(data, np)
            value = evaluate(data)
            template = Template.of(value)
            return cls(statistic, data, template.flat(np, value), template)
        answer, on_arrays = array_functions.answer_of(evaluate, data, statistic.given_jax)
        probed = functools.cache(lambda: _on_probes(evaluate, answer.data))
        template = Template.of(answer.value, probed)
        found = cls(statistic, answer.data, template.flat(np, answer.value), template)
        if found._fits(on_arrays):
            is_same = agree(template.flat(np, on_arrays), found.value, template.dtype)
            found = dataclasses.replace(found, agrees_on_arrays=is_same)
        if found.agrees_on_arrays is False and _has_index(data):
            array_functions.warn_of_alignment(data, found._differs_on)
        if answer.data is data and any(map(frames.is_frame, data)):
            found._refuse_shifting_order()
        if answer.data is data:
            integers.warn_of_wrapping(data, found._differs_on)
        if answer.data is data and _has_index(data) and not all(map(found._fits, probed())):
            return found._by_position() or found
        return dataclasses.replace(found, needs_jax=answer.needs_jax)

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        if not all(map(tables.row_count, data)):
            return self.template.matched(None)
        result = self.statistic.evaluate(np, calls.in_jax(data) if self.needs_jax else data)
        return result if self._is_done(result) else self.template.matched(result)

    def prepare(self, xp: Namespace, data: Data) -> PyTree:
        return data if self.statistic.holds_function else self.statistic.prepare(xp, data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        if self.statistic.holds_function:
            if not self.statistic.takes_weights and not all(w.any() for w in weights):
                return self.template.matched(None)
            data = calls.in_jax(prepared) if self.needs_jax else samples.copied(prepared)
            prepared = self.statistic.prepare(np, data)
        result = self.statistic.weighted(np, prepared, weights)
        return result if self._is_done(result) else self.template.matched(result)

    def each(
        self, drawing: Drawing, data: PyTree, numbers: Array, drawn: Sequence[Drawn]
    ) -> np.ndarray:
        """The flat result of each drawing."""
        results: list[PyTree] = []
        if not self.needs_jax and _are_gathered_at_once(drawing, data):
            resamples = zip(*gathered(data, drawn), strict=True)
            found = (self.statistic.evaluate(np, resample) for resample in resamples)
        else:
            found = (drawing.evaluate(np, self, data, one, _unchanged) for one in drawn)
        try:
            with calls.many_calls():
                for result in found:
                    results.append(result if self._is_done(result) else self._flat(result))
        except Exception as error:
            if calls.is_from_user(error) or isinstance(error, ChangedShape):
                where = drawing.describe(int(numbers[len(results)]))
                error.add_note(f"That was on {where}. {_UNDEFINED}")
            raise
        return np.array(results, np.float64).reshape(len(numbers), -1)

    def _flat(self, result: PyTree) -> Array:
        flat = self.template.flat(np, result)
        return flat[0] if self.template.is_scalar else flat

    def _is_done(self, result: PyTree) -> bool:
        return isinstance(result, float) and self.template.is_scalar

    def _fits(self, result: PyTree) -> bool:
        try:
            self.template.matched(result)
        except ChangedShape:
            return False
        return result is not None

    def _refuse_shifting_order(self) -> None:
        """Groups in order of appearance, with their labels dropped, would mix in the replicates."""
        n, places = min(map(tables.row_count, self.data)), jax.tree.leaves(self.template.tree)
        watched = [isinstance(leaf, np.ndarray) and 1 < leaf.size <= n // 2 for leaf in places]
        for seed in range(_SHUFFLES if any(watched) else 0):
            orders = (
                np.random.default_rng(seed).permutation(tables.row_count(t)) for t in self.data
            )
            shuffled = tuple(map(tables.take_rows, self.data, orders))
            result = calls.attempt(functools.partial(self.statistic.evaluate, np), shuffled)
            if not self._fits(result):
                return
            pair = (self.template.matched(result), self.template.layout.unflatten(self.value))
            for is_watched, now, before in zip(watched, *map(jax.tree.leaves, pair), strict=True):
                if is_watched and _is_reordered(now, before):
                    raise ValueError(
                        "statistic returns its numbers in an order that changes with that of the "
                        "rows; sort its groups, or return them with their labels"
                    )

    def _differs_on(self, data: Data) -> bool:
        found = self._probed(data)
        if found is None or agree(found, self.value, ROUGHLY):
            return False
        return is_repeatable(self._probed, self.data, data)

    def _probed(self, data: Data) -> Array | None:
        value = calls.probe(functools.partial(self.statistic.evaluate, np), samples.copied(data))
        return self.template.flat(np, value) if self._fits(value) else None

    def _by_position(self) -> "PlainCall | None":
        """`d["y"][0]` works on a frame only until the index is shuffled: it is meant for arrays."""
        evaluate = functools.partial(self.statistic.evaluate, np)
        for arrays in calls.array_forms(self.data):
            value = calls.attempt(evaluate, samples.copied(arrays))
            fits = self._fits(value) and all(map(self._fits, _on_probes(evaluate, arrays)))
            if fits and agree(self.template.flat(np, value), self.value, self.template.dtype):
                return dataclasses.replace(self, data=arrays)
        return None


def _are_gathered_at_once(drawing: Drawing, data: PyTree) -> bool:
    is_plain = drawing.takes_rows_as_they_are and drawing.has_one_length
    return is_plain and all(isinstance(array, np.ndarray) for array in data)


def gathered(arrays: Data, drawn: Sequence[Drawn]) -> Data:
    """The resamples of each array, along a new axis 0."""
    rows = drawn.of_samples if isinstance(drawn, SideBySide) else tuple(zip(*drawn, strict=True))
    parts = zip(samples_of(arrays, len(rows)), rows, strict=True)
    taken = (tables.map_arrays(operator.methodcaller("take", at, axis=0), own) for own, at in parts)
    return sum(taken, ())


def _on_probes(evaluate: calls.UserFunction, data: Data) -> list[PyTree]:
    return [calls.attempt(evaluate, probe) for probe in calls.probes(data)]


def _has_index(data: Data) -> bool:
    return any(hasattr(part, "iloc") for part in tables.arrays_of(data))


def _unchanged(arrays: PyTree) -> PyTree:
    return arrays


def _is_reordered(now: np.ndarray, before: np.ndarray) -> bool:
    close = functools.partial(np.allclose, rtol=1e-5, atol=0, equal_nan=True)
    return not close(now, before) and close(np.sort(now, axis=None), np.sort(before, axis=None))
