"""A statistic on the host: called on each drawing as its user would call it."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import calls, frames, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.outputs import ChangedShape, Template, agree, normalised
from halfwidth._resampling.general.drawings import Drawing, Drawn
from halfwidth._resampling.path import samples_of
from halfwidth._results.status import warn_caller
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.recognition import holds_function

_ROUGHLY = np.dtype(np.float32)
_UNDEFINED = "To count such resamples as undefined, catch the error there and return NaN."


@dataclasses.dataclass(frozen=True)
class PlainCall(Statistic):
    """A statistic in the form that worked on the data, with each result matched to that one.

    Attributes:
        data: the user's own objects, unless the function took only arrays.
    """

    statistic: Statistic
    data: Data
    value: np.ndarray
    template: Template
    needs_jax: bool = False

    @classmethod
    def of(cls, statistic: Statistic, data: Data) -> "PlainCall":
        evaluate = functools.partial(statistic.evaluate, np)
        if not innermost(statistic).reads_own_objects:
            data = data if statistic.counts_rows else tables.as_floats(data, np)
            value = evaluate(data)
            template = Template.of(value)
            return cls(statistic, data, template.flat(np, value), template)
        answer = calls.plain_call(evaluate, data)
        probed = functools.cache(lambda: _on_probes(evaluate, answer.data))
        template = Template.of(answer.value, probed)
        found = cls(statistic, answer.data, template.flat(np, answer.value), template)
        if answer.data is data and any(map(_may_wrap, tables.arrays_of(samples.as_arrays(data)))):
            found._warn_of_wrapping()
        if answer.data is data and _has_index(data) and not all(map(found._fits, probed())):
            return found._by_position() or found
        return dataclasses.replace(found, needs_jax=answer.needs_jax)

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        if not all(map(tables.row_count, data)):
            return self.template.matched(None)
        result = self.statistic.evaluate(np, calls.in_jax(data) if self.needs_jax else data)
        return result if self._is_done(result) else self.template.matched(result)

    def prepare(self, xp: Namespace, data: Data) -> PyTree:
        return data if holds_function(self.statistic) else self.statistic.prepare(xp, data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        if holds_function(self.statistic):
            if not self.statistic.takes_weights and not all(w.any() for w in weights):
                return self.template.matched(None)
            data = calls.in_jax(prepared) if self.needs_jax else samples.copied(prepared)
            prepared = self.statistic.prepare(np, data)
        result = self.statistic.weighted(np, prepared, weights)
        return result if self._is_done(result) else self.template.matched(result)

    def each(
        self, drawing: Drawing, data: PyTree, numbers: np.ndarray, drawn: Sequence[Drawn]
    ) -> np.ndarray:
        """The flat result of each drawing."""
        results = []
        for number, one in zip(numbers.tolist(), drawn, strict=True):
            try:
                result = drawing.evaluate(np, self, data, one, _unchanged)
            except Exception as error:
                if calls.is_from_user(error) or isinstance(error, ChangedShape):
                    error.add_note(f"That was on {drawing.describe(number)}. {_UNDEFINED}")
                raise
            results.append(result if self._is_done(result) else self._flat(result))
        return np.array(results, np.float64).reshape(len(numbers), -1)

    def _flat(self, result: PyTree) -> Array:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)])
        return flat[0] if self.template.is_scalar and len(flat) == 1 else flat

    def _is_done(self, result: PyTree) -> bool:
        return isinstance(result, float) and self.template.is_scalar

    def _fits(self, result: PyTree) -> bool:
        try:
            self.template.matched(result)
        except ChangedShape:
            return False
        return result is not None

    def _warn_of_wrapping(self) -> None:
        floats = tables.map_arrays(frames.with_float_integers, self.data)
        value = calls.attempt(
            functools.partial(self.statistic.evaluate, np), samples.copied(floats)
        )
        if self._fits(value) and not agree(self.template.flat(np, value), self.value, _ROUGHLY):
            warn_caller(
                "The statistic gives another result when its integers are made floats. If it is "
                "meant to give that one, its integer arithmetic has overflowed or was truncated: "
                "convert the data with astype(float).",
                UserWarning,
            )

    def _by_position(self) -> "PlainCall | None":
        """`d["y"][0]` works on a frame only until the index is shuffled: it is meant for arrays."""
        evaluate = functools.partial(self.statistic.evaluate, np)
        for arrays in calls.array_forms(self.data):
            value = calls.attempt(evaluate, samples.copied(arrays))
            fits = self._fits(value) and all(map(self._fits, _on_probes(evaluate, arrays)))
            if fits and agree(self.template.flat(np, value), self.value, self.template.dtype):
                return dataclasses.replace(self, data=arrays)
        return None


@dataclasses.dataclass(frozen=True)
class Batches:
    """A function with an `axis` argument, given many resamples at once as SciPy gives them.

    Attributes:
        arrays: the data, which are arrays or series.
        batch_last: whether the results have the resamples on their last axis and not their first.
    """

    plain: PlainCall
    arrays: Data
    batch_last: bool

    @classmethod
    def proven(cls, plain: PlainCall, drawing: Drawing, data: Data) -> "Batches | None":
        """None unless a batch gives what the plain call does for each of its resamples."""
        statistic = plain.statistic
        if type(statistic) is not Plain or statistic.axis is None or plain.needs_jax:
            return None
        arrays = samples.as_arrays(data)
        are_arrays = all(isinstance(array, np.ndarray) for array in arrays)
        if not are_arrays or not drawing.takes_rows_as_they_are or not drawing.is_traceable:
            return None
        numbers = np.arange(3, dtype=np.uint32)
        drawn = drawing.draw_on_host(numbers, data)
        expected = plain.each(drawing, data, numbers, drawn)
        for batch_last in (True, False):
            batches = cls(plain, arrays, batch_last)
            found = batches._together(drawn)
            scale = abs(np.vstack([expected, plain.value])).max(axis=0)
            if found is not None and agree(found, expected, plain.template.dtype, scale):
                return batches
        return None

    def each(
        self, drawing: Drawing, data: Data, numbers: np.ndarray, drawn: Sequence[Drawn]
    ) -> np.ndarray:
        found = self._together(drawn)
        if found is None:  # The plain call says which resample is at fault, if any is.
            return self.plain.each(drawing, data, numbers, drawn)
        again = np.flatnonzero(~np.isfinite(found).all(axis=1))
        if len(again):
            found[again] = self.plain.each(drawing, data, numbers[again], [drawn[i] for i in again])
        return found

    def _together(self, drawn: Sequence[Drawn]) -> np.ndarray | None:
        rows = [np.stack(each) for each in zip(*drawn, strict=True)]
        parts = zip(samples_of(self.arrays, len(rows)), rows, strict=True)
        batch = tuple(array.take(at, axis=0) for sample, at in parts for array in sample)
        axis = -1 if all(array.ndim == 2 for array in batch) else 1
        function = self.plain.statistic.function  # type: ignore[attr-defined]
        result = calls.attempt(lambda b: normalised(calls.call(function, *b, axis=axis)), batch)
        layout = self.plain.template.layout
        leaves, structure = jax.tree.flatten(result)
        if structure != layout.structure:
            return None
        moved = [np.moveaxis(x, -1, 0) if self.batch_last and np.ndim(x) else x for x in leaves]
        if [np.shape(x) for x in moved] != [(len(drawn), *shape) for shape in layout.shapes]:
            return None
        return np.array(layout.flatten(np, structure.unflatten(moved)), np.float64)


def _on_probes(evaluate: calls.UserFunction, data: Data) -> list[PyTree]:
    return [calls.attempt(evaluate, probe) for probe in calls.probes(data)]


def _may_wrap(array: frames.Own) -> bool:
    """Whether it holds integers whose differences or fourth powers might not fit their type."""
    if not samples.is_whole(array) or array.dtype == bool or not samples.fits_floats(array):
        return False
    largest = max(-int(array.min()), int(array.max()))
    return array.dtype.kind == "u" or largest**4 > np.iinfo(array.dtype).max


def _has_index(data: Data) -> bool:
    return any(hasattr(part, "iloc") for part in tables.arrays_of(data))


def _unchanged(arrays: PyTree) -> PyTree:
    return arrays
