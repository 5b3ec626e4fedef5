"""Metrics of predicted classes: each is a ratio of counts for every class, then averaged."""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar, Self

import numpy as np

from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs.tables import Table
from halfwidth._statistics.counter import Counter
from halfwidth._statistics.metrics.base import Metric
from halfwidth._statistics.metrics.class_counts import ClassCounter
from halfwidth._statistics.metrics.labels import Label, checked_label, codes_of

AVERAGES = ("binary", "macro", "weighted", "micro", None)


@dataclasses.dataclass(frozen=True)
class ClassMetric(Metric):
    """A class's hits, over a mix of the rows truly in it and of those predicted to be."""

    average: str | None = "binary"
    labels: tuple[Label, ...] | None = None

    reads_scores = False
    share_of_truth: ClassVar[float]

    @property
    def is_binary(self) -> bool:
        return self.average == "binary"

    @property
    def listed(self) -> tuple[Label, ...]:
        return self.labels or super().listed

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.average else (len(self.listed),)

    def for_classes(self, classes: list[Label]) -> Self:
        checked = super().for_classes(classes)
        if self.average or self.labels:
            return checked
        return dataclasses.replace(checked, labels=tuple(classes))

    def names(self, data: tuple[Table, ...]) -> tuple[str, ...] | None:
        if self.average or not self.labels:
            return None
        models = self.model_names(data)
        return tuple(f"{m}.{label}" if m else str(label) for m in models for label in self.labels)

    def counter(self, xp: Namespace, truth: Array, output: Array) -> Counter:
        both, count = self._classes(xp, truth, output)
        if self.average == "micro":  # All classes are pooled into one.
            both, count = xp.where(both < count, 0, 1), 1
        return ClassCounter.of(
            xp,
            both.reshape(2, -1).astype(np.int32),
            truth == output,
            count=count,
            counts_absent=bool(self.labels) or count == 1,
            share_of_truth=self.share_of_truth,
            average=self.average,
        )

    def _classes(self, xp: Namespace, truth: Array, output: Array) -> tuple[Array, int]:
        """Each label's class, then their count, which is also the class of a label left out."""
        both = xp.concatenate([truth, output])
        if self.is_binary:
            return xp.where(both == self.positive(xp, truth, output), 0, 1), 1
        if self.labels:
            codes = xp.asarray(codes_of(self.labels)) * 1
            order = xp.argsort(codes)
            nearest = order[xp.minimum(xp.searchsorted(codes[order], both * 1), len(codes) - 1)]
            return xp.where(codes[nearest] == both, nearest, len(codes)), len(codes)
        if self.average is None:
            raise ValueError(
                f"{self.name} with average=None needs labels=[...] under jit or vmap, "
                "where the number of classes must be known beforehand"
            )
        if self.average == "micro":
            return xp.zeros(len(both), np.int32), 1
        options = {} if xp is np else {"size": len(both)}
        return xp.unique(both, return_inverse=True, **options)[1], len(both)


@dataclasses.dataclass(frozen=True)
class Precision(ClassMetric):
    name = "precision()"
    share_of_truth = 0.0


@dataclasses.dataclass(frozen=True)
class Recall(ClassMetric):
    name = "recall()"
    share_of_truth = 1.0


@dataclasses.dataclass(frozen=True)
class F1(ClassMetric):
    name = "f1()"
    share_of_truth = 0.5


@dataclasses.dataclass(frozen=True)
class Accuracy(ClassMetric):
    average: str | None = "micro"

    name = "accuracy()"
    share_of_truth = 1.0


def class_metric(
    kind: type[ClassMetric],
    average: str | None,
    pos_label: Label | None,
    labels: Iterable[Label] | None,
) -> ClassMetric:
    """The metric with these options, if they make sense together."""
    if average not in AVERAGES:
        raise ValueError(f"average must be one of {AVERAGES}, got {average!r}")
    if average != "binary" and pos_label is not None:
        raise ValueError("pos_label needs average='binary'; for one class of many, pass labels")
    if labels is None:
        return kind(checked_label("pos_label", pos_label), average)
    if average == "binary":
        raise ValueError("labels needs another average than 'binary', which takes pos_label")
    is_list = isinstance(labels, Iterable) and not isinstance(labels, str)
    given = labels.tolist() if hasattr(labels, "tolist") else labels
    listed = tuple(checked_label("each of labels", label) for label in given) if is_list else ()
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"labels must list one or more distinct classes, got {labels!r}")
    return kind(None, average, listed)
