"""What is asked of a stream or of Dask, and how its chunks fall into parts.

A part is one sample of one group. Parts are reduced apart, and joined only in the result.
"""

import dataclasses
from collections.abc import Callable, Hashable

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks, tables
from halfwidth._inputs.calls import Data, name_of
from halfwidth._inputs.label_codes import MISSING
from halfwidth._inputs.missing import without_missing
from halfwidth._random.generator import Stream
from halfwidth._resampling.loop import MOST_RESAMPLES
from halfwidth._resampling.splitting import label_words, of_group
from halfwidth._resampling.streams.chunks import By, Chunk, Part, column_names
from halfwidth._resampling.streams.rows import Columns
from halfwidth._running.backend import Backend
from halfwidth._running.workers import Workers
from halfwidth._statistics.base import Statistic, column_count
from halfwidth._statistics.difference import Difference, for_paired_rows, innermost
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.recognition import as_statistic

_MOST_KNOWN_ROWS = 10**12


@dataclasses.dataclass(frozen=True)
class StreamTask:
    """Picklable, so that Dask can send it.

    Attributes:
        given: the statistic as the user passed it.
        statistic: what is worked out for each part.
        contrast: the difference or lift between two independent samples, if there are two.
        by: the columns whose labels make the groups.
    """

    stream: Stream
    given: Callable[..., PyTree]
    statistic: Statistic
    contrast: Difference | None
    n_resamples: int
    cluster: Hashable
    by: By
    nan_policy: str

    @classmethod
    def checked(
        cls,
        key: Key | Stream,
        statistic: Callable[..., PyTree],
        *,
        n_resamples: int,
        cluster: Hashable,
        nan_policy: str,
        by: By = None,
        paired: bool | None = None,
    ) -> "StreamTask":
        if is_traced():
            raise TypeError("a stream reads its chunks on the host; under jit, use bootstrap")
        stream = key if isinstance(key, Stream) else Stream.of(checks.typed_key(key))
        chosen = as_statistic(statistic)
        if not (innermost(chosen).has_derivative or innermost(chosen).sorts):
            raise ValueError(
                "statistic must be a function of means, such as stats.mean() or "
                "stats.of_means(...), a quantile or an expected shortfall, or a difference or lift "
                "of one; for others, pass a memory-mapped array to bootstrap, with "
                "scheme=schemes.little_bootstraps() if need be"
            )
        contrast = None
        if paired is not None and not checks.flag("paired", paired):
            if not isinstance(chosen, Difference):
                raise ValueError("paired=False takes stats.difference(...) or stats.lift(...)")
            contrast, chosen = chosen, chosen.inner
        checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
        n_resamples = checks.count("n_resamples", n_resamples, most=MOST_RESAMPLES)
        names = column_names(by)
        if (by is not None and not names) or not all(isinstance(x, Hashable) for x in names):
            raise TypeError(
                "by must be a column's name, its place in a tuple, or a list of those; put the "
                "labels in the chunks"
            )
        chosen = for_paired_rows(chosen)
        return cls(stream, statistic, chosen, contrast, n_resamples, cluster, by, nan_policy)

    @property
    def is_summed(self) -> bool:
        """Whether sums over rows are all that is needed, so that one pass will do."""
        return self.statistic.has_derivative

    @property
    def sides(self) -> int:
        return 1 if self.contrast is None else 2

    def checked_rows(self, n_rows: object) -> int:
        if self.nan_policy == "omit" and self.is_summed:
            raise ValueError(
                "n_rows cannot be known when nan_policy='omit' drops rows; leave it out"
            )
        return checks.count("n_rows", n_rows, least=2, most=_MOST_KNOWN_ROWS)

    def backend(self, workers: Workers, mesh: Mesh | None = None) -> Backend:
        """Given a `mesh`, every kernel is compiled."""
        return Backend(workers, self.n_resamples if mesh is None else None)

    def chunk_of(self, given: object, side: int, name: str, first_row: int) -> Chunk:
        """A user's chunk, checked. `name` and `first_row` place a missing value in an error."""
        chunk = Chunk.of(given, side, self.cluster, self.by, name, self.statistic)
        if chunk.size:
            self._refuse_pooling(chunk.data)
        if chunk.size and self.nan_policy == "raise":
            self._refuse_missing(chunk, name, first_row)
        return chunk

    def usable(self, data: Data) -> tuple[Data, np.ndarray | None]:
        """The checked data less the rows to omit, and which rows stay if any were dropped."""
        return (
            without_missing(data, "omit", "", False) if self.nan_policy == "omit" else (data, None)
        )

    def reorders(self, first: Columns | None, second: Columns | None) -> bool:
        """Whether the second sample's columns must take the first's order, as in `bootstrap`."""
        if first is None or second is None or self.statistic.holds_function:
            return False
        return first.are_reordered_in(second)

    def stream_of(self, part: Part) -> Stream:
        """As in `bootstrap`. A cluster that spans groups has one weight in all of them."""
        stream = self.stream
        if self.by is not None and self.cluster is None:
            stream = of_group(stream, label_words(part.label))
        return stream if self.contrast is None else stream.child(part.side)

    def _refuse_missing(self, chunk: Chunk, name: str, first_row: int) -> None:
        _, kept = without_missing(chunk.data, "omit", name, False)
        if kept is not None and not self.is_summed:  # An infinity has a rank like any value.
            kept = tables.finite_rows(tables.map_arrays(lambda x: np.clip(x, -1, 1), chunk.data))
        if kept is not None and not kept.all():
            raise ValueError(
                f"{name} has {np.sum(~kept):,} row(s) with NaN or "
                f"{'infinite' if self.is_summed else 'other missing'} values, the first at row "
                f"{first_row + np.argmin(kept)}; pass nan_policy='omit' to drop them"
            )
        if chunk.codes is not None and chunk.codes.min() == MISSING:
            raise ValueError(
                f"by has a missing label in {name}, at row {first_row + np.argmin(chunk.codes)}; "
                "pass nan_policy='omit' to drop such rows"
            )

    def _refuse_pooling(self, data: Data) -> None:
        """A function such as `np.mean` was taken for a built-in, which treats each column alone."""
        function, sides = self.given, [data]
        if isinstance(function, Difference) and isinstance(function.inner, Plain):
            sides = sides if self.contrast else list(function.sides(data))
            function = function.inner.function
        for side in () if isinstance(function, Statistic) else sides:
            if column_count(side) > 1 and isinstance(as_statistic(function, side), Plain):
                raise ValueError(
                    f"{name_of(function)} pools or combines the columns of these chunks, which a "
                    "stream cannot; for each column, use halfwidth.stats or "
                    "functools.partial(function, axis=0), and to pool them, ravel the chunks"
                )
