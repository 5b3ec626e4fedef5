"""Reducing the variance of means and ratios by a covariate: CUPED (Deng and others, 2013)."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import columns, tables
from halfwidth._inputs.groups import Groups
from halfwidth._resampling.comparing.experiment import Experiment, Label
from halfwidth._results.components import Layout
from halfwidth._results.labels import label_text
from halfwidth._statistics import factories
from halfwidth._statistics.base import OfColumns
from halfwidth._statistics.recognition import as_statistic

Names = tuple[Hashable, ...]  # One column for its mean, or two for their ratio.
_ALONE = ""  # The name of a lone metric, where it must join its covariate in a dict.


class _Covariate(NamedTuple):
    """Its key in a dict of statistics, which no metric's name can equal."""

    covariate: Names

    def __repr__(self) -> str:
        """An error about the data names the columns by this."""
        return ", ".join(map(repr, self.covariate))


class Covariates:
    """The metrics of a comparison, and what adjusts them.

    Attributes:
        of_metric: the covariate of each metric that has one.
        with_metrics: what to bootstrap: the metrics, and then the covariates.
    """

    def __init__(self, experiment: Experiment, statistic: Any, covariate: object) -> None:
        self._experiment, is_dict = experiment, isinstance(statistic, Mapping)
        given = statistic if is_dict else {_ALONE: statistic}
        if not isinstance(covariate, Mapping):
            wanted = {} if covariate is None else dict.fromkeys(given, _as_names(covariate))
        elif unknown := [name for name in covariate if name not in given]:
            raise ValueError(f"covariate names the metric {unknown[0]!r}, which statistic lacks")
        else:
            wanted = {name: _as_names(own) for name, own in covariate.items()}
        used = [name for own in wanted.values() for name in own]
        for name in used:
            columns.column([experiment.data], name, "covariate")
        self._metrics = {k: self._by_name(own, used) for k, own in given.items()}
        self.of_metric = {
            k: wanted[k] for k, own in self._metrics.items() if k in wanted and _terms(own)
        }
        if len(self.of_metric) < (len(wanted) if isinstance(covariate, Mapping) else bool(wanted)):
            raise ValueError(
                "covariate adjusts only means and ratios of named columns, such as "
                "stats.mean().of('spend')"
            )
        for name, own in self.of_metric.items():
            if own in _terms(self._metrics[name]):
                raise ValueError(
                    f"covariate {_Covariate(own)} is itself a metric; use a column that was "
                    "measured before the experiment"
                )
        self._keys = list(dict.fromkeys(map(_Covariate, self.of_metric.values())))
        extra = {
            key: (factories.ratio if key.covariate[1:] else factories.mean)().of(*key.covariate)
            for key in self._keys
        }
        self.with_metrics: Any = (
            self._metrics | extra if is_dict or extra else self._metrics[_ALONE]
        )
        self._is_alone = not is_dict

    def metric_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """From the names of all the components of `with_metrics`."""
        if self._is_alone and (each := _terms(self._metrics[_ALONE])):
            return tuple(" / ".join(map(label_text, own)) for own in each)
        return tuple(names[: len(names) - len(self._keys)])

    def sized(self, value: PyTree) -> list[tuple[Any, int]]:
        """Each metric, with the number of its components in a value of `with_metrics`."""
        is_dict = isinstance(self.with_metrics, dict)
        return [
            (own, Layout.of(value[name] if is_dict else value).size)
            for name, own in self._metrics.items()
        ]

    def used(self, value: PyTree) -> tuple[str | None, ...]:
        """The covariate of each component of the metrics in a value of `with_metrics`."""
        found = self._of_components(value) if self.of_metric else []
        return tuple(own and " / ".join(map(label_text, own[1])) for own in found)

    def adjustment(
        self, sides: tuple[Label, Label], value: PyTree
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """From the flat components of an arm and of its control to their adjusted metrics.

        Each side loses slope × (its covariate - that of both). The slopes are those of the data.
        """
        if not self.of_metric:
            return lambda arm, control: (arm, control)
        each = self._of_components(value)
        fits = [self._fit(sides, *own) if own else (0.0, 0.0) for own in each]
        slope, share = (namespace(fits).asarray(own) for own in zip(*fits, strict=True))
        has_one = np.array([own is not None for own in each])
        places = [len(each) + self._keys.index(_Covariate(own[1])) if own else 0 for own in each]

        def adjusted(arm: Array, control: Array) -> tuple[Array, Array]:
            gap = (arm - control)[..., np.array(places)]
            excess = slope * namespace(gap).where(has_one, gap, 0)
            return (
                arm[..., : len(each)] - (1 - share) * excess,
                control[..., : len(each)] + share * excess,
            )

        return adjusted

    def _by_name(self, statistic: Any, covariates: Sequence[Hashable]) -> Any:
        """A built-in statistic that names no columns takes all that the design does not."""
        data, taken = self._experiment.data, [*self._experiment.named, *covariates]
        if isinstance(statistic, OfColumns) or not columns.names_of(data):
            return statistic
        found = as_statistic(statistic, (data,))
        if found.holds_function:
            return statistic
        return found.of(*columns.names_of(columns.without(data, taken, "the design")))

    def _of_components(self, value: PyTree) -> list[tuple[Names, Names] | None]:
        """For each, its columns and its covariate's, if it has one."""
        found: list[tuple[Names, Names] | None] = []
        for name, statistic in self._metrics.items():
            if name in self.of_metric:
                found += [(own, self.of_metric[name]) for own in _terms(statistic)]
            else:
                found += [None] * Layout.of(value[name]).size
        return found

    def _fit(
        self, sides: tuple[Label, Label], metric: Names, covariate: Names
    ) -> tuple[Array, Array]:
        """The slope over both arms' clusters, and the first arm's share in the covariate."""
        experiment = self._experiment
        rows = np.concatenate([experiment.rows_of(side) for side in sides])
        arrays = {
            name: tables.as_table(columns.column([experiment.data], name, "covariate"))
            for name in (*metric, *covariate)
        }
        if any(array.ndim != 1 for array in arrays.values()):
            raise ValueError("covariate needs columns that hold one number in each row")
        weights = experiment.weights_of(rows)
        xp = namespace(list(arrays.values()), weights)
        own = tables.as_floats(tables.take_rows(arrays, rows), xp)
        weights = xp.ones(len(rows)) if weights is None else weights
        is_known = xp.isfinite(xp.stack([weights, *own.values()])).all(axis=0)

        def weighted(names: Names) -> list[Array]:
            top, bottom = (*(own[name] for name in names), 1)[:2]
            return [xp.where(is_known, weights * x, 0) for x in (top, bottom)]

        residuals = xp.stack([_residuals(*weighted(x)) for x in (metric, covariate)], axis=1)
        if experiment.clusters is not None:
            residuals = Groups.of(experiment.clusters[rows]).sums(xp, residuals)
        top, bottom = weighted(covariate)
        share = bottom[: len(experiment.rows_of(sides[0]))].sum() / bottom.sum()
        return _slope(xp, residuals[:, 0], residuals[:, 1], top / bottom.sum()), share


def _as_names(covariate: object) -> Names:
    names = tuple(covariate) if isinstance(covariate, list | tuple) else (covariate,)
    if len(names) not in (1, 2) or not all(isinstance(name, str) for name in names):
        raise TypeError(
            "covariate must be a column's name, two names for their ratio, or a dict of those by "
            f"metric, got {covariate!r:.80}"
        )
    return names


def _terms(statistic: object) -> list[Names]:
    """The columns of each component of a mean or a ratio. Nothing for any other statistic."""
    if isinstance(statistic, OfColumns) and statistic.inner == factories.mean():
        return [(name,) for name in statistic.columns]
    is_ratio = isinstance(statistic, OfColumns) and statistic.inner == factories.ratio()
    return [statistic.columns] if is_ratio else []  # type: ignore[attr-defined]


def _residuals(top: Array, bottom: Array) -> Array:
    """Each row's influence on the ratio of the two sums."""
    return (top - top.sum() / bottom.sum() * bottom) / bottom.sum()


def _slope(xp: Namespace, metric: Array, covariate: Array, terms: Array) -> Array:
    """0 for a covariate that varies by no more than the rounding of its `terms`."""
    squares = (covariate**2).sum()
    varies = squares > (64 * np.finfo(covariate.dtype).eps) ** 2 * (terms**2).sum()
    return xp.where(varies, (metric * covariate).sum() / xp.where(varies, squares, 1), 0)
