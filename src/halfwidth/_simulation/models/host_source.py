"""The draws of a `host_model`."""

import dataclasses
from collections.abc import Hashable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.settings import callers_settings
from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Array, Integers, PyTree
from halfwidth._inputs.programs import CALLBACK_WORK
from halfwidth._random.draw_keys import advanced
from halfwidth._results.components import Layout, as_pytree
from halfwidth._simulation.models.host_model import HostFunction, HostModel
from halfwidth._simulation.models.parameters import digest_of_settled, parameters_of
from halfwidth._simulation.models.shapes import Drawer, DrawShape

Words = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class Caller:
    """Makes flat draws from their seeds, in any process. `streams` serves to number a failure."""

    function: HostFunction
    streams: Mapping[str, np.ndarray]
    layout: Layout | None = None
    known: dict[Words, np.ndarray] = dataclasses.field(default_factory=dict)
    labels: tuple[list[Hashable], ...] = ()  # Those of the pandas objects in one draw.

    def __call__(self, seeds: np.ndarray) -> np.ndarray:
        assert self.layout is not None
        rows = np.empty((len(seeds), self.layout.size))
        with callers_settings():
            for row, (low, high) in zip(rows, seeds.tolist(), strict=True):
                known = self.known.get((low, high))
                row[:] = self._flat(low, high) if known is None else known
        return rows

    def draw(self, low: int, high: int) -> PyTree:
        try:
            return self.function(np.random.default_rng([low, high]))
        except Exception as error:
            error.add_note(self._note(low, high))
            raise

    def _flat(self, low: int, high: int) -> Array | float:
        draw, layout = self.draw(low, high), self.layout
        assert layout is not None
        if isinstance(draw, float | int) and layout.shapes == ((),):
            return draw
        labels, draw = _labels_in(draw) if self.labels else (), as_pytree(draw)
        if any(a != b and set(a) == set(b) for a, b in zip(labels, self.labels, strict=False)):
            error = ValueError(
                "model must return its labels in the same order every time; use sort_index() to "
                "match its numbers by label, or to_numpy() to match them by position"
            )
        elif Layout.of(draw) != layout:
            error = ValueError(
                f"model must return the same shapes every time, got {_shown(layout)} and then "
                f"{_shown(Layout.of(draw))}"
            )
        else:
            return layout.flatten(np, draw)
        error.add_note(self._note(low, high))
        raise error

    def _note(self, low: int, high: int) -> str:
        given = f"the model was given numpy.random.default_rng([{low}, {high}])."
        numbers = {
            stage: (low - int(base[0]) + ((high - int(base[1])) << 32)) % 2**64
            for stage, base in self.streams.items()
        }
        if not numbers:
            return f"In a draw made under a JAX transformation, {given}"
        stage = min(numbers, key=numbers.__getitem__)
        draw = "draw" if stage == "main" else "pilot draw"
        return f"In {draw} {numbers[stage]} (counting from 0), {given}"


@jax.tree_util.register_static
class HostSource:
    """A `HostModel` within one call. The draws made to learn about it are not made again.

    Attributes:
        parameters: a digest of the numbers that the function can be seen to read.
    """

    work = CALLBACK_WORK
    lanes = 1

    def __init__(
        self, model: HostModel, first: np.ndarray, streams: Mapping[str, np.ndarray]
    ) -> None:
        self.model, before = model, parameters_of(model.function)
        low, high = first.tolist()
        with model.turn, callers_settings():
            draw = Caller(model.function, streams).draw(low, high)
        self.parameters = digest_of_settled(before, parameters_of(model.function))
        labels, draw = _labels_in(draw), as_pytree(draw)
        self.shape = DrawShape.of(draw)
        self.layout = self.shape.layout
        self.footprint = self.layout.size
        known = {(low, high): np.array(self.layout.flatten(np, draw), np.float64)}
        self.caller = Caller(model.function, streams, self.layout, known, labels)

    def draws(self, base: np.ndarray, count: int, keep: bool = False) -> np.ndarray:
        seeds = np.asarray(advanced(base, np.arange(count)))
        rows = self.caller(seeds)
        if keep:
            self.caller.known.update(zip(map(tuple, seeds.tolist()), rows, strict=True))
        return rows

    def drawer(self, wide: bool) -> Drawer:
        return self._through_callback

    def _through_callback(self, base: Array, size: int, used: Integers) -> jax.Array:
        like = jax.ShapeDtypeStruct((size, self.layout.size), widest_float(jnp))

        def padded_bits(base: Array, used: Array) -> np.ndarray:
            rows = np.zeros(like.shape, like.dtype)
            with self.model.turn:
                rows[: int(used)] = self.draws(np.asarray(base), int(used))
            # As words, since the callback's thread may have x64 off and would round float64.
            return rows.view(np.uint32).reshape(*like.shape, -1)

        words = jax.ShapeDtypeStruct((*like.shape, like.dtype.itemsize // 4), np.uint32)
        bits = jax.pure_callback(
            padded_bits, words, base[:2], jnp.int32(used), vmap_method="sequential"
        )
        return jax.lax.bitcast_convert_type(bits, like.dtype).reshape(like.shape)


def _labels_in(draw: PyTree) -> tuple[list[Hashable], ...]:
    labelled = (leaf for leaf in jax.tree.leaves(draw) if hasattr(leaf, "iloc"))
    return tuple(list(axis) for leaf in labelled for axis in leaf.axes)


def _shown(layout: Layout) -> PyTree:
    return layout.structure.unflatten(layout.shapes)
