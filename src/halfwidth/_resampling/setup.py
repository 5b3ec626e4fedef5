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
from halfwidth._resampling.general import inlined
from halfwidth._resampling.general.studentized import has_derivative
from halfwidth._resampling.path import Path, ResamplingTask, samples_of
from halfwidth._resampling.schemes.base import Plan, Scheme
from halfwidth._resampling.schemes.iid import iid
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

_MOST_ROWS = 10**9
_MOST_ROWS_IN_32_BITS = 10**8
_FOR_ONE_SAMPLE = ("little_bootstraps", "wild", "residual")
_FOR_ALL_SAMPLES = ("parametric", "m_out_of_n")

Schemes = Scheme | tuple[Scheme, ...] | None


class InputSummary(NamedTuple):
    """What a result says of its inputs. Hashable."""

    n: int
    n_omitted: int
    scheme: str
    names: tuple[str, ...] | None
    series: str | None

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
) -> tuple[ResamplingTask, InputSummary]:
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    raw, count = _checked_samples(data, paired)
    chosen, given = read_samples(statistic, raw, isinstance(data, tuple))
    lengths = list(map(tables.row_count, given))
    if count == 1 and len(set(lengths)) > 1:
        raise ValueError(f"paired=True needs samples of one length, got lengths {lengths}")
    count = min(count, len(given))
    parts, schemes, omitted = [], [], 0
    each = zip(samples_of(given, count), _checked_schemes(scheme, count), strict=True)
    for number, (sample, own) in enumerate(each):
        name = "data" if count == 1 else f"data[{number}]"
        n = tables.row_count(sample)
        _require_size(sample, own, name)
        if not is_traced():
            sample, kept = without_missing(sample, nan_policy, name, takes_infinity(chosen))
            omitted += n - tables.row_count(sample)
            tables.require_rows(sample, name)
            if kept is not None and own.groups is not None:
                own = dataclasses.replace(own, groups=Groups.of(own.groups.codes[kept]))
        parts.append(sample)
        schemes.append(own)
    simulates = schemes[0].plan.gives == "data"
    chosen, given = with_numbers(chosen, sum(parts, ()), count, keeps_rows=simulates)
    for own in schemes:
        _require_suited(chosen, own)
    # A sampler reads the user's own objects, whatever the statistic does.
    sources = samples_of(own_objects(raw, given) if simulates else given, count)
    plans = tuple(
        own.plan.of(own, sample, tables.row_count(sample))
        for own, sample in zip(schemes, sources, strict=True)
    )
    _require_one_shrinkage(plans)
    if is_traced() and innermost(chosen).reads_own_objects:
        given = inlined.for_tracing(chosen, given)
    n = sum(map(tables.row_count, parts))
    name = ", ".join(dict.fromkeys(own.name for own in schemes))
    inputs = InputSummary(n, omitted, name, chosen.names(given), tables.series_name(data))
    return ResamplingTask(given, plans, chosen), inputs


def precision_for(task: ResamplingTask) -> contextlib.AbstractContextManager[object]:
    """The context of a concrete call: x64, unless a user's own function has only float32 data."""
    narrow = innermost(task.statistic).reads_own_objects and samples.are_float32(task.data)
    return jax.enable_x64(jax_config.jax_enable_x64 or not narrow)


def error_statistic(studentize: object, task: ResamplingTask, scheme: str) -> Statistic | None:
    """The user's standard error function, or None if the library is to supply one."""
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
    return error


def _require_suited(statistic: Statistic, scheme: Scheme) -> None:
    if scheme.plan is DirichletWeights and not statistic.takes_weights:
        raise ValueError(
            f"the {scheme.name} scheme gives weights, which a plain function cannot take; use a "
            "statistic from halfwidth.stats, or stats.weighted(function) with "
            "function(data, weights)"
        )


def _require_one_shrinkage(plans: tuple[Plan, ...]) -> None:
    factors = [factor for plan in plans if (factor := plan.shrinkage()) is not None]
    if factors and max(factors) > 1.02 * min(factors):
        raise ValueError(
            "m_out_of_n must take the same share of every sample; pass a scheme for each, with m "
            "in proportion to its rows"
        )


def _checked_schemes(scheme: Schemes, count: int) -> tuple[Scheme, ...]:
    is_each = isinstance(scheme, tuple | list)
    given = scheme if isinstance(scheme, tuple | list) else (scheme,) * count
    schemes = tuple(iid() if own is None else own for own in given)
    if not all(isinstance(own, Scheme) for own in schemes):
        raise TypeError(
            f"scheme must be made by halfwidth.schemes, such as schemes.iid(), got {scheme!r}"
        )
    if len(schemes) != count:
        raise ValueError(
            f"scheme must be one scheme, or one for each of the {count} independent sample(s), "
            f"got {len(schemes)}"
        )
    for own in schemes if count > 1 else ():
        if own.name in _FOR_ONE_SAMPLE:
            raise ValueError(
                f"the {own.name} scheme takes one sample; put independent samples in one table "
                "with a column of 0 and 1 that tells them apart"
            )
        if own.groups is not None and not is_each:
            raise ValueError(
                f"the {own.name} scheme takes one sample; pass a scheme for each, as "
                f"scheme=(schemes.{own.name}(first_labels), schemes.{own.name}(second_labels))"
            )
        if own.name in _FOR_ALL_SAMPLES and any(other.name != own.name for other in schemes):
            raise ValueError(f"the {own.name} scheme cannot be mixed with another")
    return schemes


def _checked_samples(data: object, paired: bool | None) -> tuple[tuple[object, ...], int]:
    """The user's tables, and the number of independent samples among them."""
    if paired is not None:
        paired = checks.flag("paired", paired)
    if not isinstance(data, tuple):
        if paired is False:
            raise ValueError(
                "paired=False takes a tuple of samples, such as (a, b); this is one table"
            )
        return (data,), 1
    if not data or any(np.isscalar(part) for part in data):
        raise ValueError(
            "data, as a tuple, must hold samples; pass one sample as a list or an array"
        )
    if paired is None and len(data) > 1:
        raise ValueError(
            "paired must be given for a tuple of samples: True if their rows belong together, "
            "False if they are independent"
        )
    return data, 1 if paired else len(data)


def _require_size(sample: Data, scheme: Scheme, name: str) -> None:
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
