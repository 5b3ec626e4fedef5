"""What all metrics share: the forms of their data, their labels, and a component for each model."""

import abc
import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import tables
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._results.components import Layout
from halfwidth._statistics.base import Statistic, as_matrix, require_column_order, require_paired
from halfwidth._statistics.counter import Counter
from halfwidth._statistics.metrics import labels
from halfwidth._statistics.metrics.labels import Label


@pytree
class Models:
    """A counter for each model, and whether the model's data were valid."""

    counters: tuple[Counter, ...]
    valid: tuple[Array, ...]
    layout: Layout = dataclasses.field(metadata=STATIC)
    rows: int = dataclasses.field(metadata=STATIC)

    def value(self, xp: Namespace, weights: Array) -> Array:
        parts = zip(self.counters, self.valid, strict=True)
        values = [xp.where(valid, counter.value(xp, weights), np.nan) for counter, valid in parts]
        return xp.concatenate(values, axis=-1)

    def shifts(self, xp: Namespace, clusters: Groups | None) -> Array:
        return xp.concatenate([counter.shifts(xp, clusters) for counter in self.counters], axis=1)

    def trimmed(self) -> Self:
        return dataclasses.replace(self, counters=tuple(c.trimmed() for c in self.counters))


@dataclasses.dataclass(frozen=True)
class Metric(Statistic):
    """A function of the true classes and of each model's scores or predicted classes."""

    pos_label: Label | None = None

    counts_rows = True
    is_smooth = True
    reads_scores: ClassVar[bool]
    most_exact_clusters: ClassVar[float] = np.inf  # With more, its jackknife is approximate.
    # scikit-learn's default positive class is 1, but for the AUC it is the greater label.
    prefers_one: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def counter(self, xp: Namespace, truth: Array, output: Array) -> Counter:
        """For one model. Its shapes depend on the number of rows alone."""

    @property
    def takes_infinity(self) -> bool:
        return self.reads_scores  # A score is only ranked.

    @property
    def is_binary(self) -> bool:
        return True

    @property
    def listed(self) -> tuple[Label, ...]:
        """The labels that the options name."""
        return () if self.pos_label is None else (self.pos_label,)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one model's result."""
        return ()

    def for_tables(self, data: tuple[Table, ...], independent: int) -> Statistic:
        require_paired(independent)
        return self

    def for_samples(self, samples: tuple[object, ...]) -> Self:
        return self.for_sides([samples])

    def for_sides(self, sides: Sequence[tuple[object, ...]]) -> Self:
        """`for_samples`, for several sets of arguments that must agree on their classes."""
        columns = [column for side in sides for column in self._label_columns(side)]
        return self if has_tracers(columns) else self.for_classes(labels.classes_in(columns))

    def for_classes(self, classes: list[Label]) -> Self:
        self._check_labels(classes)
        if not self.is_binary or not classes:
            return self
        if len(classes) > 2 and (self.pos_label is None or not self.reads_scores):
            remedy = (
                "put the truth first, or pass pos_label to set one class against the rest"
                if self.reads_scores
                else "pass average='macro', 'weighted', 'micro' or None"
            )
            raise ValueError(f"{self.name} takes two classes, got {_few(classes)}; {remedy}")
        if self.pos_label is not None:
            return self
        if len(classes) == 1 and classes[0] not in (-1, 0, 1):
            raise ValueError(f"{self.name} found only the class {classes[0]!r}; pass pos_label")
        is_one = len(classes) == 1 or (self.prefers_one and 1 in classes)
        return dataclasses.replace(self, pos_label=1 if is_one else classes[-1])

    def as_numbers(self, samples: tuple[object, ...]) -> tuple[object, ...]:
        own = self._label_columns(samples)
        is_numeric = all(column.dtype != object for column in own)
        if is_numeric and not any(map(labels.is_pair_of_columns, samples)):
            return samples
        if not is_numeric and has_tracers(own):
            raise TypeError(f"{self.name} cannot match text with traced labels; use numbers")
        classes = [] if is_numeric else labels.classes_in(own)
        if not all(map(labels.is_number, classes)):
            listed = self.listed or self.for_classes(classes).listed
            own = [labels.coded(column, listed, classes) for column in own]
        columns = iter(own + _split(samples)[len(own) :])
        return tuple(labels.joined(sample, columns) for sample in samples)

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> PyTree:
        ones = xp.ones(tables.row_count(data), np.int32)
        return self.weighted(xp, self.prepare(xp, data), (ones,))

    def prepare(self, xp: Namespace, data: tuple[Table, ...]) -> Models:
        if xp is not np:  # Some tables may be concrete.
            data = tables.map_arrays(xp.asarray, tables.for_tracing(data))
        truth, models = self._truth_and_models(xp, data)
        outputs = [
            column for leaf in jax.tree.leaves(models) for column in leaf.reshape(len(leaf), -1).T
        ]
        return Models(
            tuple(self.counter(xp, truth, output) for output in outputs),
            tuple(self._is_valid(xp, truth, output) for output in outputs),
            _layout_of(models, self.shape),
            len(truth),
        )

    def weighted(self, xp: Namespace, prepared: Models, weights: tuple[Array, ...]) -> PyTree:
        return prepared.layout.unflatten(prepared.value(xp, weights[0]))

    def model_names(self, data: tuple[Table, ...]) -> tuple[str, ...]:
        return _layout_of(self._truth_and_models(namespace(data), data)[1], ()).names()

    def positive(self, xp: Namespace, *columns: Array) -> Array | Label:
        """The positive class as a number. For traced labels, the rule of `for_classes`."""
        if self.pos_label is not None:
            return labels.codes_of(self.listed)[0]
        seen = xp.concatenate(columns) * 1
        is_one = (seen.min() == seen.max()) | (self.prefers_one & (seen == 1).any())
        return xp.where(is_one, 1, seen.max())

    def _is_valid(self, xp: Namespace, truth: Array, output: Array) -> Array:
        """What is refused in concrete data makes the result NaN in traced data."""
        seen = truth if self.reads_scores else xp.concatenate([truth, output])
        valid = ~xp.isnan(output).any()
        if xp.issubdtype(seen.dtype, xp.floating):
            valid &= (seen == xp.floor(seen)).all()
        if self.is_binary and (self.pos_label is None or not self.reads_scores):
            valid &= ((seen == seen.min()) | (seen == seen.max())).all()
        return valid

    def _check_labels(self, classes: list[Label]) -> None:
        if any(isinstance(label, float) and label % 1 > 0 for label in classes):
            remedy = "the truth comes first" if self.reads_scores else "apply a threshold to scores"
            raise ValueError(f"{self.name} takes class labels, got {_few(classes)}; {remedy}")
        kinds = {labels.is_number(label) for label in (*classes, *self.listed)}
        unseen = len(classes) > 1 and self.listed and not set(self.listed) & set(classes)
        if len(kinds) > 1 or unseen:
            option = "pos_label" if self.is_binary else "labels"
            raise ValueError(
                f"{option} must be among the classes, {_few(classes)}, got {_few(self.listed)}"
            )

    def _label_columns(self, samples: tuple[object, ...]) -> list[Array]:
        columns = _split(samples)
        if len(columns) < 2:
            raise self._misuse()
        return columns[:1] if self.reads_scores else columns

    def _truth_and_models(self, xp: Namespace, data: tuple[Table, ...]) -> tuple[Array, Table]:
        if len(data) == 1 and isinstance(data[0], Mapping):
            require_column_order(self.name, data)
            (_, truth), *rest = data[0].items()
            data = (truth, rest[0][1] if len(rest) == 1 else collections.OrderedDict(rest))
        elif len(data) == 1 and data[0].ndim == 2:
            data = (data[0][:, 0], data[0][:, 1] if data[0].shape[1] == 2 else data[0][:, 1:])
        truth, *others = tables.arrays_of(data[0])
        if len({len(array) for array in tables.arrays_of(data)}) > 1:
            raise ValueError(f"{self.name} pairs the rows of its columns, so they need one length")
        if others or truth.size != len(truth) or len(tables.arrays_of(data)) < 2:
            raise self._misuse()
        return truth.reshape(-1), data[1] if len(data) == 2 else as_matrix(xp, data[1:])

    def _misuse(self) -> ValueError:
        output = "score" if self.reads_scores else "prediction"
        return ValueError(
            f"{self.name} takes (truth, {output}), with one column of truth, as a paired tuple or "
            "a table; a difference or lift of two models takes (truth, new, old)"
        )


def _split(samples: tuple[object, ...]) -> list[Array]:
    return [column for sample in samples for column in labels.split(sample)]


def _layout_of(models: Table, shape: tuple[int, ...]) -> Layout:
    leaves, structure = jax.tree.flatten(models)
    return Layout(structure, tuple(leaf.shape[1:] + shape for leaf in leaves))


def _few(classes: Sequence[Label]) -> str:
    return ", ".join(map(repr, classes[:4])) + (", …" if len(classes) > 4 else "")
