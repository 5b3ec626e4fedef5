"""Checking the data, the statistic and the scheme against each other, before any work."""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import is_traced, jax_config
from halfwidth._inputs import checks, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.missing import without_missing
from halfwidth._resampling.arguments import (
    Schemes,
    checked_samples,
    checked_schemes,
    require_one_shrinkage,
    require_size,
    require_suited,
    warn_of_other_orders,
)
from halfwidth._resampling.general import inlined
from halfwidth._resampling.general.studentized import has_derivative
from halfwidth._resampling.path import Path, ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Plan, Scheme
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._resampling.schemes.weights import DirichletWeights
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.suiting import (
    own_objects,
    read_samples,
    suited,
    takes_infinity,
    with_numbers,
)


class InputSummary(NamedTuple):
    """What a result says of its inputs. Hashable, unless it has `own`.

    Attributes:
        own: if asked for, the user's own objects, which a built-in statistic has made arrays.
    """

    n: int
    n_omitted: int
    scheme: str
    names: tuple[str, ...] | None
    series: str | None
    own: Data | None = None

    def component_names(self, path: Path) -> tuple[str, ...] | None:
        if self.names is not None or self.series is None:
            return self.names or path.names
        return tuple(
            self.series + ("." if name[:1] not in ("", "[") else "") + name
            for name in path.names or path.layout.names()
        )


def set_up(
    data: object,
    statistic: object,
    paired: bool | None,
    scheme: Schemes,
    nan_policy: str,
    keeps_own: bool = False,
) -> tuple[ResamplingTask, InputSummary]:
    raw, count = checked_samples(data, paired)
    chosen, read = read_each(statistic, raw, count, scheme, nan_policy, isinstance(data, tuple))
    parts, schemes, omitted = [], [], 0
    for sample, own, kept, name in read:
        tables.require_rows(sample, name)
        if kept is not None:
            omitted += len(kept) - tables.row_count(sample)
            if own.groups is not None:
                own = dataclasses.replace(own, groups=Groups.of(own.groups.codes[kept]))
        parts.append(sample)
        schemes.append(own)
    return task_of(chosen, raw, parts, schemes, omitted, tables.series_name(data), keeps_own)


class ReadSample(NamedTuple):
    """One independent sample. `kept` marks the rows that `nan_policy` left, unless it left all."""

    data: Data
    scheme: Scheme
    kept: np.ndarray | None
    name: str


def read_each(
    statistic: object, raw: Data, count: int, scheme: Schemes, nan_policy: str, is_tuple: bool
) -> tuple[Statistic, list[ReadSample]]:
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    chosen, given = read_samples(statistic, raw, is_tuple)
    lengths = list(map(tables.row_count, given))
    if count == 1 and len(set(lengths)) > 1:
        raise ValueError(f"paired=True needs samples of one length, got lengths {lengths}")
    warn_of_other_orders(samples_of(raw, count), checked_schemes(scheme, count))
    count, read = min(count, len(given)), []
    each = zip(samples_of(given, count), checked_schemes(scheme, count), strict=True)
    for number, (sample, own) in enumerate(each):
        name, kept = "data" if count == 1 else f"data[{number}]", None
        require_size(sample, own, name)
        if not is_traced():
            sample, kept = without_missing(sample, nan_policy, name, takes_infinity(chosen))
        read.append(ReadSample(sample, own, kept, name))
    return chosen, read


def task_of(
    chosen: Statistic,
    raw: Data,
    parts: list[Data],
    schemes: list[Scheme],
    omitted: int,
    series: str | None,
    keeps_own: bool,
) -> tuple[ResamplingTask, InputSummary]:
    """From usable rows and a scheme for each sample. `raw` shows the user's kinds of object."""
    count = len(parts)
    simulates = schemes[0].plan.gives == "data"
    chosen, given = with_numbers(chosen, sum(parts, ()), count, keeps_rows=simulates)
    for own in schemes:
        require_suited(chosen, own)
    # A sampler reads the user's own objects, whatever the statistic does.
    sources = samples_of(own_objects(raw, given) if simulates else given, count)
    plans = tuple(
        own.plan.of(own, sample, tables.row_count(sample))
        for own, sample in zip(schemes, sources, strict=True)
    )
    require_one_shrinkage(plans)
    if is_traced() and innermost(chosen).reads_own_objects:
        given = inlined.for_tracing(chosen, given)
    n = sum(map(tables.row_count, parts))
    name = ", ".join(dict.fromkeys(own.name for own in schemes))
    inputs = InputSummary(n, omitted, name, chosen.names(given), series)
    if keeps_own:
        inputs = inputs._replace(own=own_objects(raw, sum(parts, ())))
    return ResamplingTask(given, plans, chosen), inputs


def precision_for(task: ResamplingTask) -> contextlib.AbstractContextManager[object]:
    """The context of a concrete call: x64, unless a user's own function has only float32 data."""
    narrow = innermost(task.statistic).reads_own_objects and samples.are_float32(task.data)
    return jax.enable_x64(jax_config.jax_enable_x64 or not narrow)


def error_statistic(
    studentize: object, task: ResamplingTask, inputs: InputSummary
) -> Statistic | None:
    """The user's standard error function, or None if the library is to supply one."""
    scheme = inputs.scheme
    if isinstance(task.plans[0], Subsets):
        raise ValueError("studentize does not work with the little_bootstraps scheme; leave it out")
    if not callable(studentize):
        checks.flag("studentize", studentize)
        for plan in task.plans:
            nests = type(plan).draw_within is not Plan.draw_within
            if not plan.independent_units or not (nests or has_derivative(task.statistic)):
                raise ValueError(
                    f"studentize=True has no standard error for this statistic under the {scheme} "
                    "scheme; pass a function of the data that gives one, as studentize=function"
                )
        return None
    error = suited(studentize, task.data, len(task.plans))
    if not error.takes_weights and any(isinstance(plan, DirichletWeights) for plan in task.plans):
        raise ValueError(
            f"the {scheme} scheme weights the rows, so studentize must be stats.weighted(function)"
        )
    if is_traced() and inputs.own is not None and error.reads_own_objects:
        inlined.for_tracing(error, inputs.own)  # Raises if arrays would change its meaning.
    return error
