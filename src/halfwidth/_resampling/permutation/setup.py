"""Checking the samples, the statistic and the kind of test against each other, before any work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import PyTree
from halfwidth._inputs import checks, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.missing import without_missing
from halfwidth._resampling.arguments import warn_of_other_orders
from halfwidth._resampling.general import inlined
from halfwidth._resampling.permutation.arrangements import BY_TYPE
from halfwidth._resampling.permutation.comparison import Comparison
from halfwidth._resampling.permutation.options import planned
from halfwidth._resampling.permutation.pooling import require_alike
from halfwidth._resampling.schemes.iid import iid
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import Difference, innermost
from halfwidth._statistics.suiting import read_samples, takes_infinity, with_numbers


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
    chosen, given = read_samples(statistic, raw, isinstance(data, tuple))
    _require_suited(chosen, kind, len(given))
    paired, compares = kind != "independent", isinstance(chosen, Difference)
    if paired and not (kind == "samples" and samples.has_frames(given)):
        warn_of_other_orders([raw], (iid(),))
    given, n, omitted = _complete_rows(given, paired, nan_policy, takes_infinity(chosen))
    if kind == "samples":
        _require_one_order(given)
    apart = len(given) if compares or not paired else 1
    chosen, given = with_numbers(chosen, given, apart, keeps_rows=paired)
    if is_traced() and innermost(chosen).reads_own_objects:
        given = inlined.for_tracing(chosen, given)

    shares_first = kind == "samples" and compares and len(given) == 3
    staying = int(shares_first or (kind == "pairings" and len(given) > 1))
    lengths = tuple(map(tables.row_count, given[staying:]))
    flips = kind == "samples" and len(given) == 1
    arrangements, count = planned(BY_TYPE[kind](lengths * 2 if flips else lengths), most)
    if arrangements.pools:
        require_alike(given[staying:])
    inputs = Inputs(n, omitted, chosen.names(given))
    return Comparison(chosen, given, staying, arrangements), inputs, count


def _require_suited(statistic: Statistic, kind: str, count: int) -> None:
    compares = isinstance(statistic, Difference)
    is_built_in = not innermost(statistic).reads_own_objects
    if count == 1 and (compares or (kind == "pairings" and is_built_in)):
        raise ValueError(
            "the rows of one table move whole; pass the columns to compare as a tuple, such as "
            "(frame['a'], frame['b'])"
        )
    if kind == "independent" and compares and count > 2:
        raise ValueError(
            f"a difference or a lift takes two independent samples, got {count}; for more, "
            "pass a function such as lambda *samples: scipy.stats.f_oneway(*samples).statistic"
        )
    if kind == "independent" and not compares and is_built_in:
        raise ValueError(
            "this statistic does not compare independent samples. Wrap it in stats.difference, or "
            "test for association between paired samples with permutation_type='pairings'"
        )


def _complete_rows(
    given: Data, paired: bool, nan_policy: str, takes_infinity: bool
) -> tuple[Data, int, int]:
    """The tables under `nan_policy`, their rows, and the rows dropped."""
    lengths = [tables.row_count(table) for table in given]
    if paired and len(set(lengths)) > 1:
        raise ValueError(
            f"this permutation_type needs samples of one length, got lengths {lengths}"
        )
    kept = []
    for number, sample in enumerate([given] if paired else zip(given)):
        name = "data" if paired else f"data[{number}]"
        if not is_traced():
            sample, _ = without_missing(sample, nan_policy, name, takes_infinity)
        tables.require_rows(sample, name)
        kept.append(sample)
    n = sum(map(tables.row_count, kept))
    return sum(kept, ()), n, sum(lengths[: len(kept)]) - n


def _require_one_order(given: Data) -> None:
    """pandas would pair such rows by label, where the test pairs them by position."""
    indexes = [sample.index for sample in given if hasattr(sample, "iloc")]
    if any(not i.equals(indexes[0]) and i.isin(indexes[0]).any() for i in indexes):
        raise ValueError(
            "paired samples have labels in common, but in different places; align them, or drop "
            "their indexes to pair the rows by position"
        )
