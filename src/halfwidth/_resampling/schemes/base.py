"""What a resampling scheme is, before and after it meets the data."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.calls import Data
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.looping import counts_of
from halfwidth._resampling.means.summer import FeatureRows


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A scheme applied to one sample of `n` rows. The defaults suit independent rows.

    Attributes:
        size: the length of what `draw` returns.
    """

    n: Any
    size: int = dataclasses.field(metadata=STATIC)

    # What `draw` returns: row numbers, a weight for each row, or new data.
    gives: ClassVar[str] = "rows"
    has_acceleration: ClassVar[bool] = False
    independent_units: ClassVar[bool] = True

    @classmethod
    def of(cls, scheme: "Scheme", sample: tuple[Table, ...], n: int) -> "Plan":
        return cls(n, n)

    def draw(self, stream: Stream, number: Array, sample: tuple[Table, ...] | None) -> Any:
        """One replicate's resample, along a last axis. `sample` is needed only to give new data.

        On the host nothing is compiled, and `number` may be a column of numbers, for a batch.
        """
        raise NotImplementedError

    def draw_within(self, stream: Stream, number: Array, inner: Stream) -> Any:
        """A resample, drawn by `inner`, of the resample that `draw` gives."""
        raise NotImplementedError

    def draw_as(self, form: str, stream: Stream, number: Array, inner: Stream | None = None) -> Any:
        """`draw`, or `draw_within`, as "rows", "weights" or "data"."""
        drawn = (
            self.draw(stream, number, None)
            if inner is None
            else self.draw_within(stream, number, inner)
        )
        return drawn if form == self.gives else counts_of(drawn, self.row_count).astype(float)

    @property
    def row_count(self) -> int:
        """`n`, as a number that is known while tracing."""
        return self.size

    @property
    def has_rows(self) -> bool:
        """Whether `draw_as` can give rows, in an order that means something."""
        return self.gives == "rows"

    @property
    def has_one_length(self) -> bool:
        """Whether those rows are equally many in every resample."""
        return True

    @property
    def keeps_length(self) -> bool:
        return self.size == self.row_count

    @property
    def renames(self) -> bool:
        """Whether a resample of rows must pass through `renamed`."""
        return False

    def renamed(self, sample: Data, resample: Data, rows: Array) -> Data:
        return resample

    def units(self, xp: Namespace, rows: FeatureRows) -> FeatureRows | None:
        """If groups of rows are resampled whole: their sums, with their sizes as a last column."""
        return None

    def unit_count(self) -> Any:
        return self.n

    def most_units(self) -> int:
        """`unit_count`, or a bound on it that is known while tracing."""
        return self.size

    def strata(self) -> Groups | None:
        return None

    def unit_of_row(self, xp: Namespace, n: int) -> Any:
        return xp.arange(n)

    def variance_of_sum(self, xp: Namespace, terms: Array, weights: Array) -> Any:
        """The variance under this scheme of the weighted sum of the rows of one resample."""
        return spread_about_mean(terms, weights)

    def shrinkage(self) -> Any:
        """The factor that brings a replicate's distance from the estimate to the right scale."""
        return None

    def padded(self) -> Self:
        """A plan of a common size whose draws begin with this one's, to share its compilation."""
        padded = jax.tree.map(lambda x: pad_rows(x, bucket(len(x))) if np.ndim(x) else x, self)
        return dataclasses.replace(padded, size=bucket(self.size))


@pytree
class Scheme:
    """A way of resampling, made by a function of `halfwidth.schemes`."""

    name: str = dataclasses.field(metadata=STATIC)
    plan: type[Plan] = dataclasses.field(metadata=STATIC)
    options: tuple[Any, ...] = dataclasses.field(default=(), metadata=STATIC)
    groups: Groups | None = None
    # Of the labels, if they came as a pandas series: see `frames.index_order`.
    index: tuple[int, int] | None = dataclasses.field(default=None, metadata=STATIC)

    def __repr__(self) -> str:
        arguments = ["labels"] if self.groups is not None else map(repr, self.options)
        return f"schemes.{self.name}({', '.join(arguments)})"


def spread_about_mean(terms: Array, weights: Array) -> Any:
    weights = weights[:, None]
    return (weights * (terms - (weights * terms).sum(axis=0) / weights.sum()) ** 2).sum(axis=0)


def taken(values: Array, places: Array) -> Array:
    """`values[places]` along the last axis. The leading axes broadcast."""
    xp = namespace(values, places)
    rank = max(values.ndim, places.ndim)
    return xp.take_along_axis(*(x[(None,) * (rank - x.ndim)] for x in (values, places)), axis=-1)
