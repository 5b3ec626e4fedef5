"""Checking the samples, the statistic and the kind of test against each other, before any work."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from halfwidth._arrays.tracing import has_tracers, is_traced
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import checks, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._resampling.core import Description, Problem
from halfwidth._resampling.kernels.general import inlined
from halfwidth._resampling.loop import MOST_RESAMPLES
from halfwidth._resampling.reading import read
from halfwidth._resampling.schemes.allotments import Allotments, ClusterSwaps
from halfwidth._resampling.schemes.arrangements import BY_TYPE, Arrangements
from halfwidth._resampling.schemes.pooling import require_alike
from halfwidth._resampling.splitting import Split, UsableSample, split_by_group
from halfwidth._statistics.arguments import with_numbers
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost


def checked_resamples(n_resamples: object) -> float:
    """A count, or infinity for all of the arrangements."""
    if isinstance(n_resamples, float) and n_resamples == math.inf:
        return math.inf
    return checks.count("n_resamples", n_resamples)


def arrangements_for(
    kind: str,
    lengths: tuple[int, ...],
    most: float,
    staying: int = 0,
    labels: Sequence[Mapping[str, Array]] = ({},),
) -> Arrangements:
    """They are listed if they are no more than `most`. `labels` are each sample's `per_row`."""
    arrangements = BY_TYPE[kind].over(lengths, staying)
    if labels[0] and kind == "independent":
        arrangements = Allotments.of_samples(labels, lengths)
    elif labels[0]:
        arrangements = ClusterSwaps.of_rows(labels[0]["cluster"], lengths, staying)
    if min(arrangements.count(), most) > MOST_RESAMPLES:
        raise ValueError(
            f"n_resamples must be at most {MOST_RESAMPLES:,} where the arrangements are too many "
            f"to list, as they are here, got {most:,}; use a smaller count, or 'auto'"
        )
    return arrangements.listed_if_few(most)


def set_up(
    data: PyTree,
    statistic: Callable[..., PyTree],
    kind: str,
    most: float,
    nan_policy: str,
    by: object,
    cluster: object = None,
    strata: object = None,
) -> Split:
    raw = data if isinstance(data, tuple) else (data,)
    if len(raw) < (2 if kind == "independent" else 1) or any(map(np.isscalar, raw)):
        raise ValueError(
            "data must be a tuple of two or more samples, such as (a, b). One sample, as a list "
            "or an array, needs permutation_type='samples' or 'pairings'"
        )
    if isinstance(statistic, Mapping):
        raise TypeError("permutation_test takes one statistic; a function may return a dict")
    if (kind != "independent" and strata is not None) or (
        kind == "pairings" and cluster is not None
    ):
        raise ValueError(
            "strata go with permutation_type='independent', and cluster with that or 'samples'"
        )
    if has_tracers(cluster, strata):
        raise TypeError("cluster and strata must be known when tracing; close over them")
    paired = kind != "independent"
    given = read(data, statistic, paired, None, nan_policy, by, cluster=cluster, strata=strata)
    _require_suited(given.statistic, kind, len(given.data))
    if kind == "samples" and samples.has_frames(given.data):
        _require_one_order(given.data)
    else:
        given.warn_of_other_orders()
    return split_by_group(given, functools.partial(_problem_of, given.statistic, kind, most))


def _problem_of(statistic: Statistic, kind: str, most: float, parts: list[UsableSample]) -> Problem:
    data, compares = sum((part.data for part in parts), ()), innermost(statistic) is not statistic
    paired = kind != "independent"
    statistic, data = with_numbers(
        statistic, data, len(data) if compares or not paired else 1, keeps_rows=paired
    )
    if is_traced() and statistic.reads_own_objects:
        data = inlined.for_tracing(statistic, data)
    shares_first = kind == "samples" and compares and len(data) == 3
    staying = int(shares_first or (kind == "pairings" and len(data) > 1))
    lengths = tuple(map(tables.row_count, data[staying:]))
    flips = kind == "samples" and len(data) == 1
    labels = [part.scheme.per_row for part in parts]
    arrangements = arrangements_for(kind, lengths * 2 if flips else lengths, most, staying, labels)
    if arrangements.pools:
        require_alike(data[staying:])
    n = sum(tables.row_count(part.data) for part in parts)
    description = Description(n, sum(part.n_omitted for part in parts), kind, statistic.names(data))
    return Problem(data, (arrangements,), statistic, description=description)


def _require_suited(statistic: Statistic, kind: str, count: int) -> None:
    compares = innermost(statistic) is not statistic
    is_built_in = not innermost(statistic).reads_own_objects
    if count == 1 and (compares or (kind == "pairings" and is_built_in)):
        raise ValueError(
            "the rows of one table move whole; pass the columns to compare as a tuple, such as "
            "(frame['a'], frame['b'])"
        )
    if kind == "independent" and compares and count > 2:
        raise ValueError(
            f"a difference or a lift takes two independent samples, got {count}; for more, "
            "pass a function such as lambda *samples: scipy.stats.f_oneway(*samples).statistic, "
            "with alternative='greater'"
        )
    if kind == "independent" and not compares and is_built_in:
        raise ValueError(
            "this statistic does not compare independent samples. Wrap it in stats.difference, or "
            "test for association between paired samples with permutation_type='pairings'"
        )


def _require_one_order(given: Data) -> None:
    """pandas would pair such rows by label, where the test pairs them by position."""
    indexes = [sample.index for sample in given if hasattr(sample, "iloc")]
    if any(not i.equals(indexes[0]) and i.isin(indexes[0]).any() for i in indexes):
        raise ValueError(
            "paired samples have labels in common, but in different places; align them, or drop "
            "their indexes to pair the rows by position"
        )
