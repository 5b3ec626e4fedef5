"""The ways to disturb the data before a statistic is evaluated, numbered from 0."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.design import Design
from halfwidth._resampling.steps import rows_at
from halfwidth._running.batching import Batching
from halfwidth._statistics.base import Statistic

Hold = Callable[[PyTree], PyTree]  # Marks arrays that are worth keeping rather than making again.
Drawn = tuple[PyTree, ...]


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """A function from the numbers of any count of drawings to their flat results."""

    of_batch: Callable[[Array], Array]
    batching: Batching

    def __call__(self, numbers: Array) -> Array:
        return self.batching.map(self.of_batch, numbers)


@dataclasses.dataclass(frozen=True)
class SideBySide(Sequence[Drawn]):
    """Many drawings, held as an array, or a list, of each sample's draws."""

    of_samples: Drawn

    def __len__(self) -> int:
        return len(self.of_samples[0])

    def __getitem__(self, number: int) -> Drawn:  # type: ignore[override]
        return tuple(draws[number] for draws in self.of_samples)

    def __iter__(self) -> Iterator[Drawn]:
        return zip(*self.of_samples, strict=True)


class Drawing:
    """A pytree. With `gives == "weights"`, `data` is what the statistic's `prepare` made."""

    @property
    def gives(self) -> str:
        """Whether it draws "rows", "weights" or new "data"."""
        return "rows"

    @property
    def has_one_length(self) -> bool:
        """False if what it draws varies in length."""
        return True

    @property
    def takes_rows_as_they_are(self) -> bool:
        """Whether `evaluate` gives the statistic the drawn rows, once, and does nothing else."""
        return self.gives == "rows" and type(self).evaluate is Drawing.evaluate

    def describe(self, number: int) -> str:
        return f"resample {number} (counting from 0)"

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        """For each sample, its rows, its weights or its new tables."""
        raise NotImplementedError

    def draw_on_host(self, numbers: Array, data: PyTree) -> Sequence[Drawn]:
        return [self.draw(np, number, data) for number in numbers]

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        if self.gives == "weights":
            return statistic.weighted(xp, data, drawn)
        if self.gives == "rows":
            drawn = tuple(map(resampled, samples_of(data, len(drawn)), drawn))
        return statistic.evaluate(xp, hold(sum(drawn, ())))


@pytree
class Resamples(Drawing):
    """What each sample's design draws, as rows or as weights, whichever the statistic takes."""

    designs: tuple[Design, ...]
    streams: tuple[Stream, ...]
    form: str = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, designs: tuple[Design, ...], stream: Stream, statistic: Statistic) -> "Resamples":
        streams = tuple(stream.child(sample) for sample in range(len(designs)))
        if statistic.takes_weights:
            as_rows = not statistic.counts_rows and all(
                design.gives == "rows" for design in designs
            )
        else:
            as_rows = all(d.gives == "rows" or d.clusters is not None for d in designs)
        form = "data" if designs[0].gives == "data" else "rows" if as_rows else "weights"
        return cls(designs, streams, form)

    @property
    def gives(self) -> str:
        return self.form

    @property
    def has_one_length(self) -> bool:
        return self.form != "rows" or all(own.cluster_size for own in self._clustered)

    @property
    def takes_rows_as_they_are(self) -> bool:
        return self.form == "rows" and not any(own.id_columns for own in self._clustered)

    @property
    def _clustered(self) -> list[Clustered]:
        return [design for design in self.designs if isinstance(design, Clustered)]

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        parts = zip(self.designs, self.streams, strict=True)
        return tuple(design.draw_as(self.form, stream, number) for design, stream in parts)

    def draw_within(self, number: Array, inner: tuple[Stream, ...]) -> Drawn:
        """A resample of resample `number`. On the host, `inner` may be columns of streams."""
        parts = zip(self.designs, self.streams, inner, strict=True)
        return tuple(design.draw_as(self.form, outer, number, own) for design, outer, own in parts)

    def draw_on_host(self, numbers: Array, data: PyTree) -> Sequence[Drawn]:
        if self.form != "data":
            return SideBySide(self.draw(np, numbers[:, None], data))
        models = tuple(samples_of(data, len(self.designs)))
        return [samples.like(models, self.draw(np, number, data)) for number in numbers]

    def evaluate(
        self, xp: Namespace, statistic: Statistic, data: PyTree, drawn: Drawn, hold: Hold
    ) -> PyTree:
        if self.form != "rows" or self.takes_rows_as_they_are:
            return super().evaluate(xp, statistic, data, drawn, hold)
        parts = zip(self.designs, samples_of(data, len(drawn)), drawn, strict=True)
        named = (
            design.renamed(own, resampled(own, rows), rows)
            if isinstance(design, Clustered)
            else resampled(own, rows)
            for design, own, rows in parts
        )
        return statistic.evaluate(xp, hold(sum(named, ())))


def resampled(sample: Data, rows: Array | slice) -> Data:
    if isinstance(rows, jax.Array):
        return tables.map_arrays(lambda array: rows_at(jnp.asarray(array), rows), sample)
    return tables.take_rows(sample, rows)


def each(xp: Namespace, function: Callable[[Drawn], PyTree], stacked: Drawn) -> PyTree:
    """`function` along axis 0 of each sample's draws, with the results stacked."""
    if xp is not np:
        return jax.lax.map(function, stacked)
    results = list(map(function, zip(*stacked, strict=True)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
