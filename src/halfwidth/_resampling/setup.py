"""Checking the data, the statistic and the scheme against each other, before any work."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, is_traced, jax_config
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import checks, tables
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._resampling.general.studentized import has_derivative
from halfwidth._resampling.path import ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Plan, Scheme
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.iid import iid
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._results.components import Layout
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import Difference, for_paired_rows, innermost
from halfwidth._statistics.functions import Function, Plain, Untraceable, Weighted
from halfwidth._statistics.means import MeanFunction
from halfwidth._statistics.of_means import OfMeans
from halfwidth._statistics.recognition import as_statistic

_MOST_ROWS = 10**9
_MOST_ROWS_IN_32_BITS = 10**8


class InputSummary(NamedTuple):
    """What a result says of its inputs. Hashable."""

    n: int
    n_omitted: int
    scheme: str
    names: tuple[str, ...] | None
    series: str | None

    def component_names(self, layout: Layout) -> tuple[str, ...] | None:
        if self.names is not None or self.series is None:
            return self.names
        return tuple(
            self.series + ("." if name[:1] not in ("", "[") else "") + name
            for name in layout.names()
        )


def set_up(
    data: Any, statistic: Any, paired: bool | None, scheme: Scheme | None, nan_policy: str
) -> tuple[ResamplingTask, InputSummary]:
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    scheme = _checked_scheme(scheme)
    if isinstance(statistic, Statistic):
        raw = data if isinstance(data, tuple) else (data,)
        statistic = statistic.for_samples(raw)
        numbers = statistic.as_numbers(raw)
        data = numbers if isinstance(data, tuple) else numbers[0]
    given, count = _checked_tables(data, paired)
    chosen = _suited(as_statistic(statistic, given), given, count)
    if count > 1 and (scheme.groups is not None or scheme.plan is Subsets):
        raise ValueError(
            f"the {scheme.name} scheme takes one sample; put independent samples in one table "
            "with a column of 0 and 1 that tells them apart, and use stats.of_means"
        )
    samples, omitted = [], 0
    for number, sample in enumerate(samples_of(given, count)):
        name = "data" if count == 1 else f"data[{number}]"
        n = tables.row_count(sample)
        _require_size(sample, scheme, name)
        if not is_traced():
            sample, kept = tables.without_missing(sample, nan_policy, name)
            omitted += n - tables.row_count(sample)
            tables.require_rows(sample, name)
            if kept is not None and scheme.groups is not None:
                scheme = dataclasses.replace(scheme, groups=Groups.of(scheme.groups.codes[kept]))
        samples.append(sample)
    given = sum(samples, ())
    n = sum(map(tables.row_count, samples))
    inputs = InputSummary(n, omitted, scheme.name, chosen.names(given), tables.series_name(data))
    if scheme.plan.gives == "weights" and not chosen.takes_weights:
        return _with_equal_clusters(given, chosen, scheme), inputs
    plans = tuple(scheme.plan.of(scheme, s, tables.row_count(s)) for s in samples)
    return ResamplingTask(given, plans, chosen), inputs


def precision_for(task: ResamplingTask) -> Any:
    """The context of a concrete call: x64, unless a user's own function has only float32 data."""
    own = isinstance(innermost(task.statistic), Plain | Weighted)
    narrow = all(array.dtype == np.float32 for array in tables.arrays_of(task.data))
    return jax.enable_x64(jax_config.jax_enable_x64 or not (own and narrow))


def error_statistic(studentize: Any, task: ResamplingTask, scheme: str) -> Statistic | None:
    """The user's standard error function, or None if the library is to supply one."""
    plan = task.plans[0]
    if isinstance(plan, Subsets):
        raise ValueError("studentize does not work with the little_bootstraps scheme; leave it out")
    if not callable(studentize):
        checks.flag("studentize", studentize)
        nests = type(plan).draw_within is not Plan.draw_within
        if not plan.independent_units or not (nests or has_derivative(task.statistic)):
            raise ValueError(
                f"studentize=True has no standard error for this statistic under the {scheme} "
                "scheme; pass a function of the data that gives one, as studentize=function"
            )
        return None
    error = _suited(as_statistic(studentize, task.data), task.data, len(task.plans))
    if isinstance(task.statistic, _OnClusters) and type(error) is Plain:
        return _OnClusters(error.function)
    if isinstance(task.statistic, _OnClusters):
        raise ValueError("studentize must be a plain function when the statistic is one")
    if plan.gives == "weights" and not error.takes_weights:
        raise ValueError(
            f"the {scheme} scheme weights the rows, so studentize must be stats.weighted(function)"
        )
    return error


@dataclasses.dataclass(frozen=True)
class _OnClusters(Plain):
    """A plain function of tables whose rows are whole clusters."""

    def evaluate(self, xp: Namespace, data: tuple[Table, ...]) -> Any:
        return self.function(*tables.map_arrays(lambda x: x.reshape(-1, *x.shape[2:]), data))


def _with_equal_clusters(
    data: tuple[Table, ...], statistic: Statistic, scheme: Scheme
) -> ResamplingTask:
    """Clusters of one size give resamples of one shape, which a plain function can take."""
    groups: Any = scheme.groups
    equal = scheme.plan is Clustered and not has_tracers(groups) and np.ptp(groups.sizes) == 0
    if not equal or not isinstance(statistic, Plain):
        gives = "resamples of varying size" if scheme.plan is Clustered else "weights"
        raise ValueError(
            f"the {scheme.name} scheme gives {gives}, which a plain function cannot take; use a "
            "statistic from halfwidth.stats, or stats.weighted(function) with "
            "function(data, weights)"
        )
    stacked = tables.take_rows(data, groups.order.reshape(groups.used, -1))
    tables.require_rows(stacked, "data, counted in clusters,")
    return ResamplingTask(
        stacked, (iid().plan(groups.used, groups.used),), _OnClusters(statistic.function)
    )


def _checked_scheme(scheme: Any) -> Scheme:
    if scheme is not None and not isinstance(scheme, Scheme):
        raise TypeError(
            f"scheme must be made by halfwidth.schemes, such as schemes.iid(), got {scheme!r}"
        )
    return scheme or iid()


def _checked_tables(data: Any, paired: bool | None) -> tuple[tuple[Table, ...], int]:
    """The tables, and the number of independent samples among them."""
    if paired is not None:
        paired = checks.flag("paired", paired)
    if not isinstance(data, tuple):
        if paired is False:
            raise ValueError(
                "paired=False takes a tuple of samples, such as (a, b); this is one table"
            )
        return (tables.as_table(data),), 1
    if not data or any(np.isscalar(part) for part in data):
        raise ValueError(
            "data, as a tuple, must hold samples; pass one sample as a list or an array"
        )
    if paired is None and len(data) > 1:
        raise ValueError(
            "paired must be given for a tuple of samples: True if their rows belong together, "
            "False if they are independent"
        )
    given = tuple(tables.as_table(part, f"data[{i}]") for i, part in enumerate(data))
    lengths = [tables.row_count(table) for table in given]
    if paired and len(set(lengths)) > 1:
        raise ValueError(f"paired=True needs samples of one length, got lengths {lengths}")
    return given, 1 if paired else len(given)


def _suited(statistic: Statistic, data: tuple[Table, ...], samples: int) -> Statistic:
    """The form of the statistic that suits paired, or independent, samples."""
    if isinstance(statistic, Difference):
        statistic = (
            dataclasses.replace(statistic, inner=_suited(statistic.inner, data[:1], 1))
            if len(data) == 2
            else statistic
        )
        return for_paired_rows(statistic) if samples == 1 else statistic
    if isinstance(statistic, Weighted):
        return dataclasses.replace(statistic, separate=samples > 1)
    if isinstance(statistic, MeanFunction):
        try:
            statistic.form(data)
        except Untraceable:
            if not isinstance(statistic, OfMeans) or is_traced():
                raise
            return Plain(Function("statistic", statistic.on_host))
        if samples > 1:
            raise ValueError("this statistic joins its columns row by row, so it needs paired=True")
    return statistic


def _require_size(sample: tuple[Table, ...], scheme: Scheme, name: str) -> None:
    tables.require_rows(sample, name)
    n = tables.row_count(sample)
    if scheme.groups is not None and len(scheme.groups.codes) != n:
        raise ValueError(
            f"labels must have one label for each of the {n:,} rows, "
            f"got {len(scheme.groups.codes):,}"
        )
    if n > _MOST_ROWS:
        raise ValueError(f"{name} must have at most {_MOST_ROWS:,} rows; use bootstrap_stream")
    if n > _MOST_ROWS_IN_32_BITS and is_traced() and not jax_config.jax_enable_x64:
        raise ValueError(
            f"{name} must have at most {_MOST_ROWS_IN_32_BITS:,} rows under jit with x64 off"
        )
