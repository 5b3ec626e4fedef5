"""One result for many groups, whose fields are dicts by label."""

import collections
import dataclasses
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._results.components import Layout, host_status
from halfwidth._results.estimate import Estimate
from halfwidth._results.labels import joint_names
from halfwidth._results.status import Status
from halfwidth._results.summary import Tabular, names_within_groups

Result = TypeVar("Result", bound=Tabular)
ColumnNames = tuple[str | None, ...]


class TooFewRows(NamedTuple):
    """A group whose error cannot be estimated. `value` is kept if it has the others' shape."""

    n: int
    n_omitted: int = 0
    value: PyTree = None


def joined_estimates(
    results: Mapping[Hashable, Estimate | TooFewRows],
    by: ColumnNames = (None,),
    n_unlabelled: int = 0,
) -> Estimate:
    return joined_results(with_blanks(results), by, n_unlabelled)


def with_blanks(results: Mapping[Hashable, Result | TooFewRows]) -> dict[Hashable, Result]:
    """Each group that is too small gets a result of NaN, shaped like that of another group."""
    like = next((r for r in results.values() if not isinstance(r, TooFewRows)), None)
    if like is None:
        raise no_group_is_large_enough(len(results))
    return {k: _blank(like, r) if isinstance(r, TooFewRows) else r for k, r in results.items()}


def no_group_is_large_enough(groups: int) -> ValueError:
    return ValueError(
        f"by must leave a group with at least 2 rows (and clusters), but each of its {groups:,} "
        "is too small; group by something coarser"
    )


def joined_results(
    results: Mapping[Hashable, Result], by: ColumnNames, n_unlabelled: int, **others: PyTree
) -> Result:
    """Static fields are the first group's. `others` take the place of joined fields."""
    first = next(iter(results.values()))
    fields: dict[str, PyTree] = {}
    for name in _array_fields(first):
        own = collections.OrderedDict((k, getattr(r, name)) for k, r in results.items())
        fields[name] = None if any(part is None for part in own.values()) else own
    names = None
    if any(result.names for result in results.values()):
        names = joint_names({k: r.names or Layout.of(r.value).names() for k, r in results.items()})
    fields |= {"names": names, "_by": by, "n_unlabelled": n_unlabelled}
    return dataclasses.replace(first, **fields | others)


def group_of(result: Result, label: Hashable) -> Result:
    """One group's own result."""
    fields = {name: getattr(result, name) for name in _array_fields(result)}
    fields = {name: _part_for(label, field) for name, field in fields.items()}
    names = None
    if result.names is not None:
        within = names_within_groups(result.value, list(result.names))
        names = tuple(within[list(result.value).index(label)])
    return dataclasses.replace(result, **fields, names=names, _by=None, n_unlabelled=0)


def _part_for(label: Hashable, field: PyTree) -> PyTree:
    """A field is a dict by label, a tuple of those, or something that the groups share."""
    if isinstance(field, tuple) and all(isinstance(part, Mapping) for part in field):
        return tuple(part[label] for part in field)
    return field[label] if isinstance(field, Mapping) else None


def _array_fields(result: Tabular) -> list[str]:
    return [field.name for field in dataclasses.fields(result) if not field.metadata.get("static")]


def _blank(like: Result, group: TooFewRows) -> Result:
    def blank(leaf: PyTree) -> PyTree:
        dtype = np.result_type(leaf)
        return np.full(np.shape(leaf), np.nan if dtype.kind == "f" else 0, dtype)[()]

    layout = Layout.of(like.value)
    fields = {
        "n": group.n,
        "n_omitted": group.n_omitted,
        "status": host_status(layout.unflatten(np.full(layout.size, Status.TOO_FEW_ROWS))),
    }
    if group.value is not None and Layout.of(group.value) == layout:
        fields["value"] = group.value
    return dataclasses.replace(jax.tree.map(blank, like), **fields)
