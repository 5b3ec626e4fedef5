"""Checking the samples, the statistic and the kind of test against each other, before any work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import PyTree
from halfwidth._inputs import checks, tables
from halfwidth._inputs.tables import Table
from halfwidth._resampling.permutation.arrangements import BY_TYPE
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.options import planned
from halfwidth._resampling.permutation.pooling import negated, require_alike
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import Difference, innermost
from halfwidth._statistics.functions import Plain, Weighted
from halfwidth._statistics.recognition import as_statistic


class Inputs(NamedTuple):
    """What a result says of its inputs. Hashable."""

    n: int
    n_omitted: int
    names: tuple[str, ...] | None


def set_up(
    data: PyTree, statistic: Callable[..., PyTree], kind: str, most: float, nan_policy: str
) -> tuple[Comparison, Inputs, int]:
    """Also returns how many arrangements to take, of at most `most`."""
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    raw = data if isinstance(data, tuple) else (data,)
    if len(raw) < (2 if kind == "independent" else 1) or any(map(np.isscalar, raw)):
        raise ValueError(
            "data must be a tuple of two or more samples, such as (a, b). One sample, as a list "
            "or an array, needs permutation_type='samples' or 'pairings'"
        )
    if isinstance(statistic, Statistic):
        statistic = statistic.for_samples(raw)
        raw = statistic.as_numbers(raw)
    names = ["data"] if len(raw) == 1 else [f"data[{i}]" for i in range(len(raw))]
    given = tuple(map(tables.as_table, raw, names))
    chosen = as_statistic(statistic, given)
    _require_suited(chosen, kind, len(given))
    given, n, omitted = _complete_rows(given, names, kind != "independent", nan_policy)

    shares_first = kind == "samples" and isinstance(chosen, Difference) and len(given) == 3
    stay = int(shares_first or (kind == "pairings" and len(given) > 1))
    fixed, moving, shown = given[:stay], given[stay:], len(given) - stay
    if kind == "samples" and shown == 1:
        moving += tables.map_arrays(negated, moving)
    arrangements, count = planned(BY_TYPE[kind](tuple(map(tables.row_count, moving))), most)
    if arrangements.pools:
        require_alike(moving)
    comparison = Comparison(fixed, moving, shown, chosen, arrangements)
    return comparison, Inputs(n, omitted, chosen.names(given)), count


def is_built_in(statistic: Statistic) -> bool:
    return not isinstance(innermost(statistic), Plain | Weighted)


def _require_suited(statistic: Statistic, kind: str, samples: int) -> None:
    compares = isinstance(statistic, Difference)
    if samples == 1 and (compares or (kind == "pairings" and is_built_in(statistic))):
        raise ValueError(
            "the rows of one table move whole; pass the columns to compare as a tuple, such as "
            "(frame['a'], frame['b'])"
        )
    if kind == "independent" and compares and samples > 2:
        raise ValueError(
            f"{statistic.name} takes two independent samples, got {samples}; for more, pass a "
            "function such as lambda *samples: scipy.stats.f_oneway(*samples).statistic"
        )
    if kind == "independent" and not compares and is_built_in(statistic):
        raise ValueError(
            "this statistic does not compare independent samples. Wrap it in stats.difference, or "
            "test for association between paired samples with permutation_type='pairings'"
        )


def _complete_rows(
    given: tuple[Table, ...], names: list[str], paired: bool, nan_policy: str
) -> tuple[tuple[Table, ...], int, int]:
    """The tables under `nan_policy`, their rows, and the rows dropped."""
    lengths = [tables.row_count(table) for table in given]
    if paired and len(set(lengths)) > 1:
        raise ValueError(
            f"this permutation_type needs samples of one length, got lengths {lengths}"
        )
    samples = (
        [(given, "data")]
        if paired
        else [((t,), name) for t, name in zip(given, names, strict=True)]
    )
    kept, n, omitted = (), 0, 0
    for sample, name in samples:
        before = tables.row_count(sample)
        if not is_traced():
            sample, _ = tables.without_missing(sample, nan_policy, name)
        tables.require_rows(sample, name)
        kept += sample
        n, omitted = n + tables.row_count(sample), omitted + before - tables.row_count(sample)
    return kept, n, omitted
