"""What every statistic can do."""

import abc
import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import ClassVar

import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import columns, tables
from halfwidth._inputs.calls import plain_call
from halfwidth._inputs.samples import own_sample
from halfwidth._inputs.tables import Table

Members = tuple[tuple[Hashable, "Statistic"], ...]


class Statistic(abc.ABC):
    """A function of data. Subclasses are frozen dataclasses, so two built alike are equal.

    Methods take `xp`, NumPy or `jax.numpy`, and `data`, the tuple of the call's tables.
    """

    # Read these from `innermost(statistic)`, since a difference does not pass them on.
    sorts: ClassVar[bool] = False
    has_derivative: ClassVar[bool] = False  # By the weight of each row.
    is_smooth: ClassVar[bool] = False  # If so, a jackknife of 0 means that the sample is constant.

    # Whether the user's data were JAX arrays, which a function then gets too.
    given_jax: bool = False

    @property
    def is_regression(self) -> bool:
        """Whether it is a least-squares fit, whose residuals a scheme can disturb."""
        return False

    @property
    def takes_infinity(self) -> bool:
        return self.reads_own_objects or self.sorts

    @property
    def holds_function(self) -> bool:
        """Whether a user's function is part of it, so that its results may change between calls."""
        return self.reads_own_objects

    @property
    def takes_weights(self) -> bool:
        return True

    @property
    def counts_rows(self) -> bool:
        """Whether, under a scheme that draws rows, it still gets all rows and a count for each."""
        return False

    @property
    def reads_own_objects(self) -> bool:
        """Whether it is a user's function, which gets the user's objects and not plain tables."""
        return False

    @property
    def members(self) -> Members:
        """For a dict of statistics: each, with its name."""
        return ()

    def of(self, *columns: Hashable) -> "Statistic":
        """This statistic of the named columns, in this order. Others may hold text or gaps.

        >>> import halfwidth as hw
        >>> visits = {"page": ["a", "b"], "views": [2, 6], "clicks": [1, 1]}
        >>> float(hw.stats.ratio().of("clicks", "views")(visits))
        0.25
        """
        if not columns or not all(isinstance(name, Hashable) for name in columns):
            raise TypeError("of takes the names of columns, such as .of('clicks', 'views')")
        if len(set(columns)) < len(columns):
            raise ValueError(f"of takes each column once, got {columns!r}")
        return OfColumns(self, columns)

    @own_settings()
    def __call__(self, *data: object) -> PyTree:
        """The statistic on the data."""
        if len(data) == 1 and isinstance(data[0], tuple):
            data = data[0]
        if self.reads_own_objects and not has_tracers(data):
            own = tuple(map(own_sample, data))
            return plain_call(functools.partial(self.evaluate, np), own).value
        settled = self.for_samples(data)
        checked = tuple(tables.as_table(table) for table in settled.as_numbers(data))
        xp = namespace(checked)
        with np.errstate(all="ignore"):
            return settled.evaluate(
                xp, checked if self.counts_rows else tables.as_floats(checked, xp)
            )

    def for_samples(self, samples: tuple[object, ...]) -> "Statistic":
        """This statistic, with what it reads off the whole of the user's samples settled."""
        return self

    def as_numbers(self, samples: tuple[object, ...]) -> tuple[object, ...]:
        """The user's samples, with any labels that this statistic reads turned into numbers."""
        return samples

    def for_tables(self, data: tuple[Table, ...], independent: int) -> "Statistic":
        """Its form for these tables, which make up `independent` samples."""
        return self

    def for_sampling_weights(self) -> "Statistic":
        """Its form for weights that are not counts of rows, and whose scale must not matter."""
        return self

    def apart(
        self, data: tuple[Table, ...]
    ) -> "dict[Hashable, tuple[Statistic, tuple[Table, ...]]]":
        """Each of `members`, with its own tables."""
        return {}

    def coefficients(self, data: tuple[Table, ...]) -> int:
        """How many it fits. So many rows would be fitted exactly."""
        return 0

    def baseline(self, data: tuple[Table, ...]) -> "tuple[Statistic, tuple[Table, ...]] | None":
        """For a ratio over paired rows: the statistic that it divides by, and its tables."""
        return None

    def row_weights(
        self, xp: Namespace, data: tuple[Table, ...]
    ) -> Callable[[tuple[Table, ...]], Array] | None:
        """For a linear fit: a function from some rows to their weights in each component."""
        return None

    def uses_jax(self, data: tuple[Table, ...]) -> bool:
        """Whether it holds a function that returns JAX arrays, where its own result hides that."""
        return False

    def on_batches(self, data: tuple[Table, ...]) -> Callable[[tuple[Table, ...]], PyTree] | None:
        """`evaluate` in NumPy for many resamples of `data` along a new axis 0, if possible."""
        return None

    @abc.abstractmethod
    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        """The statistic, as a scalar, an array or a pytree."""

    def prepare(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        """The work of `weighted` that does not depend on the weights."""
        return data

    @abc.abstractmethod
    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        """The statistic with row i of table j counted `weights[j][i]` times."""

    def parameter(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        """The quantity estimated, under the empirical distribution; None if that is the value."""
        return None

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        """Component names, where the result is an array made from named columns."""
        return None


@dataclasses.dataclass(frozen=True)
class OfColumns(Statistic):
    """Resampling picks the columns out first, and so only ever works on `inner`."""

    inner: Statistic
    columns: tuple[Hashable, ...]

    def __call__(self, *data: object) -> PyTree:
        is_tuple = len(data) == 1 and isinstance(data[0], tuple)
        return self.inner(*self.selected(data[0] if is_tuple else data))  # type: ignore[arg-type]

    def of(self, *columns: Hashable) -> Statistic:
        return self.inner.of(*columns)

    def selected(self, data: tuple[Table, ...]) -> tuple[Table, ...]:
        return tuple(columns.selected(table, self.columns) for table in data)

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        return self.inner.evaluate(xp, self.selected(data))

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        return self.inner.weighted(xp, self.inner.prepare(xp, self.selected(prepared)), weights)


def require_paired(independent: int) -> None:
    if independent > 1:
        raise ValueError("this statistic joins its columns row by row, so it needs paired=True")


def only_table(statistic: str, data: tuple[Table, ...]) -> Table:
    if len(data) != 1:
        raise ValueError(
            f"{statistic} takes one table, got {len(data)}; stack them as columns, or compare two "
            "with stats.difference"
        )
    return data[0]


def as_matrix(xp: Namespace, data: tuple[Table, ...]) -> PyTree:
    """Every column of every table side by side, in the user's order."""
    arrays = tables.arrays_of(data)
    if len({len(array) for array in arrays}) > 1:
        raise ValueError("this statistic pairs the rows of its columns, so they need one length")
    parts = [array.reshape(len(array), -1) for array in arrays]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=1)


def column_count(data: tuple[Table, ...]) -> int:
    return sum(int(np.prod(array.shape[1:])) for array in tables.arrays_of(data))


def column_names(table: Table) -> tuple[str, ...] | None:
    """The keys of a dict of single columns."""
    if isinstance(table, Mapping) and all(np.ndim(column) == 1 for column in table.values()):
        return tuple(map(str, table))
    return None


def require_column_order(statistic: str, data: tuple[Table, ...]) -> None:
    """Refuse a traced dict: JAX has sorted its keys, which would silently swap the columns."""
    for table in data:
        unordered = isinstance(table, Mapping) and not isinstance(table, collections.OrderedDict)
        if unordered and len(table) > 1 and has_tracers(table):
            raise ValueError(
                f"{statistic} depends on the order of its columns, and JAX sorts a traced dict by "
                "key; pass a tuple, an array or a collections.OrderedDict"
            )
