"""What a resampling scheme is, before and after it meets the data."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.calls import Data
from halfwidth._inputs.groups import Groups
from halfwidth._random.generator import Stream
from halfwidth._resampling.steps import counts_of


class Trait(enum.Flag):
    """What is true of a scheme. The table in `traits` says what each allows or rules out."""

    NONE = 0
    ACCELERATES = enum.auto()  # Leaving out its units gives BCa's acceleration.
    INDEPENDENT = enum.auto()  # It draws independent units, so that the delta method holds.
    NESTS = enum.auto()  # It has `draw_within`, which resamples a resample.
    SHRINKS = enum.auto()  # Its resamples are smaller than the data.
    STRATIFIED = enum.auto()
    CLUSTERED = enum.auto()
    FRACTIONAL = enum.auto()  # Its weights are not whole numbers.
    FROM_MODEL = enum.auto()  # It simulates new data.
    FROM_RESIDUALS = enum.auto()
    FROM_SUBSETS = enum.auto()


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A scheme applied to one sample of `n` rows. A new scheme needs only `draw`.

    Attributes:
        size: the length of what `draw` returns.
        gives: whether that is "rows", "weights" or new "data".
    """

    n: Any
    size: int = dataclasses.field(metadata=STATIC)

    gives: ClassVar[str] = "rows"
    traits: ClassVar[Trait] = Trait.NONE

    @classmethod
    def of(cls, scheme: "Scheme", sample: Data, n: int) -> "Design":
        return cls(n, n)

    @classmethod
    def fewest_rows(cls, scheme: "Scheme") -> int:
        """A group with fewer rows gets no interval."""
        return 2

    @classmethod
    def for_groups(cls, designs: list[Self]) -> list[Self]:
        """The designs of groups that share their clusters, changed so that they draw alike."""
        return designs

    def draw(self, stream: Stream, number: Array) -> Any:
        """One replicate's resample, along a last axis.

        On the host nothing is compiled, and `number` may be a column of numbers, for a batch.
        """
        raise NotImplementedError

    def draw_within(self, stream: Stream, number: Array, inner: Stream) -> Any:
        """A resample, drawn by `inner`, of the resample that `draw` gives."""
        return taken(self.draw(stream, number), self.draw(inner, number))

    def draw_as(self, form: str, stream: Stream, number: Array, inner: Stream | None = None) -> Any:
        """`draw`, or `draw_within`, as "rows", "weights" or "data"."""
        drawn = (
            self.draw(stream, number) if inner is None else self.draw_within(stream, number, inner)
        )
        return drawn if form == self.gives else counts_of(drawn, self.row_count).astype(float)

    @property
    def row_count(self) -> int:
        """`n`, as a number that is known while tracing."""
        return self.size

    @property
    def clusters(self) -> Groups | None:
        """The units that it draws whole, unless those are the rows."""
        return None

    @property
    def strata(self) -> Groups | None:
        return None

    @property
    def units(self) -> Any:
        """The number of clusters, or else of rows."""
        return self.n if self.clusters is None else self.clusters.used

    @property
    def most_units(self) -> int:
        """`units`, or a bound on it that is known while tracing."""
        return self.size if self.clusters is None else len(self.clusters.sizes)

    @property
    def rescaling(self) -> Any:
        """The factor, if any, that brings a replicate's distance from the estimate to scale."""
        return None

    def listed_if_few(self, resamples: int) -> Self:
        """A design that lists every possible resample, if it can and they are no more than this."""
        return self

    @property
    def listed_count(self) -> int | None:
        """If its resamples are all the possible ones, listed in order: how many there are."""
        return None

    def variance_of_sum(self, xp: Namespace, terms: Array, weights: Array) -> Any:
        """The variance under this scheme of the weighted sum of the rows of one resample."""
        return spread_about_mean(terms, weights)


@dataclasses.dataclass(frozen=True, eq=False)
class Pending:
    """A scheme that names columns: `build(**labels)`, once the data have given them."""

    build: Callable[..., "Scheme"]
    labels: Mapping[str, object]


@pytree
class Scheme:
    """A way of resampling, made by a function of `halfwidth.schemes`.

    Attributes:
        strata: the clusters of each stratum, if it draws clusters within strata.
        per_row: further columns of the design that the call gave, such as its "weights".
        within_groups: under `by`, whether each group draws its own clusters alone.
    """

    name: str = dataclasses.field(metadata=STATIC)
    design: type[Design] = dataclasses.field(metadata=STATIC)
    options: tuple[Any, ...] = dataclasses.field(default=(), metadata=STATIC)
    groups: Groups | None = None
    # Of the labels, if they came as a pandas series: see `frames.index_order`.
    index: tuple[int, int] | None = dataclasses.field(default=None, metadata=STATIC)

    strata: Groups | None = None
    pending: Pending | None = dataclasses.field(default=None, metadata=STATIC)
    per_row: dict[str, Array] = dataclasses.field(default_factory=dict)
    within_groups: bool = dataclasses.field(default=False, metadata=STATIC)

    def for_rows(self, rows: Array) -> "Scheme":
        """With only these rows of `per_row`."""
        return dataclasses.replace(self, per_row={k: x[rows] for k, x in self.per_row.items()})

    def has(self, traits: Trait) -> bool:
        """Whether it has any of these."""
        return bool(self.design.traits & traits)

    def __repr__(self) -> str:
        arguments = ["labels"] if self.groups is not None else map(repr, self.options)
        if self.pending is not None:
            given = (x for x in self.pending.labels.values() if x is not None)
            arguments = [repr(x) if isinstance(x, str) else "labels" for x in given]
        return f"schemes.{self.name}({', '.join(arguments)})"


def spread_about_mean(terms: Array, weights: Array) -> Any:
    weights = weights[:, None]
    return (weights * (terms - (weights * terms).sum(axis=0) / weights.sum()) ** 2).sum(axis=0)


def taken(values: Array, places: Array) -> Array:
    """`values[places]` along the last axis. The leading axes broadcast."""
    xp = namespace(values, places)
    rank = max(values.ndim, places.ndim)
    return xp.take_along_axis(*(x[(None,) * (rank - x.ndim)] for x in (values, places)), axis=-1)
