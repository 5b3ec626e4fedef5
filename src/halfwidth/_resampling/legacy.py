"""All that exists only to open what earlier releases stored."""

import dataclasses
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import halfwidth
from halfwidth._random.generator import Stream
from halfwidth._resampling.core import Problem
from halfwidth._resampling.schemes.blocks import CircularBlocks
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._statistics import columnwise, difference, linear, of_means, two_column
from halfwidth._version import VERSION


def _with_64_bits_a_row(problem: Problem) -> Problem:
    """Release 0.1 spent 64 bits on every row that it drew for a function."""
    if not any(isinstance(design, Uniform) for design in problem.designs):
        return problem
    designs = tuple(
        dataclasses.replace(own, spends_64_bits=True) if isinstance(own, Uniform) else own
        for own in problem.designs
    )
    return dataclasses.replace(problem, designs=designs)


def _with_lengths_from_columns(problem: Problem) -> Problem:
    """Up to 0.2, an automatic block length came from the data's columns."""
    if not any(isinstance(design, CircularBlocks) for design in problem.designs):
        return problem
    designs = tuple(
        dataclasses.replace(own, is_automatic=False) if isinstance(own, CircularBlocks) else own
        for own in problem.designs
    )
    return dataclasses.replace(problem, designs=designs)


# Each gives a problem the draws of an earlier release, or returns it as it is.
EARLIER_DRAWS: list[Callable[[Problem], Problem]] = [
    _with_64_bits_a_row,
    _with_lengths_from_columns,
]


def must_reproduce(identity: Mapping[str, Any]) -> bool:
    """Whether only its replicates can show that a built-in statistic's checkpoint is this job's.

    This release's fingerprints show it, and 0.1's replicates cannot: some kernels drew otherwise.
    """
    return "calibrate" in identity and f"halfwidth {VERSION}" not in identity["scheme"]


def rows_of_equal_clusters(problem: Problem) -> np.ndarray | None:
    """Checkpoints know a plain function of equal clusters by a table with a row for each."""
    design, statistic = problem.designs[0], problem.statistic
    is_plain = not statistic.takes_weights and difference.innermost(statistic) is statistic
    if (
        is_plain
        and len(problem.designs) == 1
        and isinstance(design, Clustered)
        and design.cluster_size
    ):
        return design.groups.order.reshape(-1, design.cluster_size)
    return None


def side_by_side(table: np.ndarray, width: int, resamples: int) -> np.ndarray:
    """A stream's checkpoint of 0.2 holds one group's replicates after another's.

    Those that every group has are kept, and the others are drawn again.
    """
    groups = width // table.shape[1]
    if groups == 1:
        return table
    done = max(0, len(table) - (groups - 1) * resamples)
    return np.hstack([table[group * resamples :][:done] for group in range(groups)])


def stream_fields(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `BootstrapStream` that 0.1 or 0.2 pickled, as today's stored fields."""
    if "_task" in state:
        task, columns, binding = state["_task"], state["_columns"], state["_binding"]
        statistic, n_rows = task.given, state["_n_rows"]
    else:  # 0.1 did not record whether the clusters' ids were text.
        task, columns, binding = state["_settings"], state["_example"], None
        statistic, n_rows = task.statistic, task.n_rows
        columns = columns and (columns[0], None)
    return {
        "stream": tuple(task.stream),
        "statistic": statistic,
        "n_resamples": task.n_resamples,
        "cluster": task.cluster,
        "nan_policy": task.nan_policy,
        "n_rows": n_rows,
        "next_row": state["_next_row"],
        "columns": columns and tuple(columns),
        "probe": binding and binding.probe,
        "record": binding and binding.record,
        "buffer": [tuple(rows) for rows in state["_buffer"]],
        "spans": state["_spans"],
        "sums": state["_sums"] and tuple(state["_sums"]),
    }


class _Fields(tuple[Any, ...]):
    def __new__(cls, *fields: object) -> "_Fields":
        return super().__new__(cls, fields)


# The modules that the pickles of 0.1 name, and what stands in for each of their classes. A pickle
# of 0.2 names classes that are still in place; moving one of them needs a row here.
_MOVED: dict[str, Mapping[str, object]] = {
    "_estimators.resampling.stream_state": {
        "_Settings": types.SimpleNamespace,
        "__getattr__": lambda name: getattr(halfwidth, name),
    },
    "_estimators.resampling.chunks": {"Rows": _Fields},
    "_estimators.resampling.stream_sums": {"Sums": _Fields},
    "_numerics.generator": {"Stream": Stream},
    "_methods.statistics.functions": {"Function": lambda _name, function: function},
    **{
        f"_methods.statistics.{module.__name__.rpartition('.')[2]}": vars(module)
        for module in (columnwise, difference, linear, of_means, two_column)
    },
}


def stand_in_for_moved_modules() -> None:
    for name, members in _MOVED.items():
        module = types.ModuleType(f"halfwidth.{name}")
        vars(module).update(
            {k: v for k, v in members.items() if k == "__getattr__" or k[:2] != "__"}
        )
        sys.modules[module.__name__] = module
