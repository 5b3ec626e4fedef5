"""A statistic of rows that carry sampling weights."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence

from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.calls import Data
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import Difference, innermost
from halfwidth._statistics.means import Features, Form, MeanFunction


def carrying(data: Data, weights: Sequence[Array]) -> Data:
    """Each table beside its weights, so that they stay with their rows."""
    each = weights if len(weights) > 1 else [*weights] * len(data)
    pairs = zip(data, each, strict=True)
    return tuple(collections.OrderedDict(rows=rows, weights=own) for rows, own in pairs)


def rows_of(data: Data) -> Data:
    return tuple(table["rows"] for table in data)


def reweighted(statistic: Statistic, independent: int) -> Statistic:
    """Its form for the tables of `carrying`, which make up `independent` samples."""
    if independent > 1 and isinstance(statistic, Difference):
        return dataclasses.replace(statistic, inner=reweighted(statistic.inner, 1))
    if isinstance(statistic, MeanFunction):
        return WeightedMeans(statistic)
    return WeightedRows(statistic.for_sampling_weights())


@dataclasses.dataclass(frozen=True)
class _Reweighted(Statistic):
    inner: Statistic

    @property
    def holds_function(self) -> bool:
        return self.inner.holds_function

    @property
    def takes_infinity(self) -> bool:
        return self.inner.takes_infinity

    def uses_jax(self, data: Data) -> bool:
        return self.inner.uses_jax(rows_of(data))

    def names(self, data: Data) -> tuple[str, ...] | None:
        return self.inner.names(rows_of(data))

    def baseline(self, data: Data) -> tuple[Statistic, Data] | None:
        found = self.inner.baseline(rows_of(data))
        return found and (reweighted(found[0], 1), carrying(found[1], [data[0]["weights"]]))

    def row_weights(self, xp: Namespace, data: Data) -> Callable[[Data], Array]:
        if (of_rows := self.inner.row_weights(xp, rows_of(data))) is None:
            return lambda rows: _weights(xp, rows)[:, None]
        return lambda rows: _weights(xp, rows)[:, None] * of_rows(rows_of(rows))


@dataclasses.dataclass(frozen=True)
class WeightedRows(_Reweighted):
    """A resample's count of each row is multiplied by the row's weight."""

    counts_rows = True

    @property
    def sorts(self) -> bool:  # type: ignore[override]
        return innermost(self.inner).sorts

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return innermost(self.inner).is_smooth

    @property
    def reads_own_objects(self) -> bool:
        return self.inner.reads_own_objects

    @property
    def given_jax(self) -> bool:  # type: ignore[override]
        return self.inner.given_jax

    def evaluate(self, xp: Namespace, data: Data) -> PyTree:
        return self.inner.weighted(xp, *self.prepare(xp, data))

    def prepare(self, xp: Namespace, data: Data) -> PyTree:
        rows = rows_of(data) if self.inner.counts_rows else tables.as_floats(rows_of(data), xp)
        return self.inner.prepare(xp, rows), tuple(_weights(xp, (table,)) for table in data)

    def weighted(self, xp: Namespace, prepared: PyTree, weights: tuple[Array, ...]) -> PyTree:
        rows, own = prepared
        return self.inner.weighted(xp, rows, tuple(w * own[i] for i, w in enumerate(weights)))


@dataclasses.dataclass(frozen=True)
class WeightedMeans(_Reweighted, MeanFunction):
    """A weighted mean is a ratio of two plain ones, so this is a function of means too."""

    inner: MeanFunction

    def form(self, data: Data) -> Form:
        own = self.inner.bind(rows_of(data))
        return Form(own.form.layout, own.size + 1, detail=own)

    def bind(self, data: Data) -> Features:
        return _WeightedFeatures(self, self.form(data))

    def columns(self, xp: Namespace, form: Form, data: Data) -> Array:
        return self.inner.columns(xp, _unweighted(form).form, rows_of(data))

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        return self.inner.combine(xp, _unweighted(form).form, means, covariances, n)


class _WeightedFeatures(Features):
    """The unweighted features times the row's weight, and then the weight itself."""

    @functools.cached_property
    def _own(self) -> Features:
        return _unweighted(self.form)

    @property
    def is_dense(self) -> bool:
        return self._own.is_dense

    def origin(self, xp: Namespace, data: Data) -> Array:
        return self._own.origin(xp, rows_of(data))

    def of_rows(self, xp: Namespace, origin: Array, data: Data) -> Array:
        weights, features = _weights(xp, data), self._own.of_rows(xp, origin, rows_of(data))
        return xp.concatenate([weights * features.T, weights[None]]).T

    def moments(
        self, xp: Namespace, data: Data, weights: Array | None
    ) -> tuple[Array, Array, Numeric]:
        own = _weights(xp, data)
        counts = xp.ones_like(own) if weights is None else weights
        origin, means, _ = self._own.moments(xp, rows_of(data), own * counts)
        return origin, xp.concatenate([means, xp.ones_like(means[:1])]), counts.sum()

    def values(self, xp: Namespace, origin: Array, means: Array, n: Numeric) -> Array:
        return self._own.values(xp, origin, means[..., :-1] / means[..., -1:], n)


def _weights(xp: Namespace, data: Data) -> Array:
    return tables.as_floats(data[0]["weights"], xp)


def _unweighted(form: Form) -> Features:
    assert isinstance(form.detail, Features)
    return form.detail
