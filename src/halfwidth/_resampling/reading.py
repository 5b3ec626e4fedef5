"""Reading a call's data, statistic and schemes, and checking their shapes."""

import dataclasses
import warnings
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import is_traced, jax_config
from halfwidth._inputs import checks, columns, frames, grouping, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.grouping import Grouping
from halfwidth._inputs.groups import checked_labels
from halfwidth._inputs.missing import columns_with_gaps, without_missing
from halfwidth._inputs.weights import checked_weights
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.schemes.design import Scheme
from halfwidth._resampling.schemes.iid import iid
from halfwidth._results.status import warn_caller
from halfwidth._statistics.arguments import read_samples
from halfwidth._statistics.base import OfColumns, Statistic
from halfwidth._statistics.recognition import as_statistic
from halfwidth._statistics.several import gathered

_LEAST_KEPT = 0.95
_MOST_ROWS = 10**9
_MOST_ROWS_IN_32_BITS = 10**8

Schemes = Scheme | tuple[Scheme, ...] | None


class Given(NamedTuple):
    """A call's inputs, before any row is dropped.

    Attributes:
        raw: the user's own objects, with only the columns that the statistic reads.
        data: the tables as the statistic reads them.
        schemes: one for each independent sample.
        groupings: under `by`, the groups of each independent sample.
        series: the name of the data, if they are one named column.
    """

    raw: Data
    data: Data
    statistic: Statistic
    schemes: tuple[Scheme, ...]
    groupings: list[Grouping] | None
    nan_policy: str
    series: str | None

    @property
    def has_weights(self) -> bool:
        return "weights" in self.schemes[0].per_row

    def complete_samples(self) -> list[tuple[Data, np.ndarray | None]]:
        """Each sample under `nan_policy`, and which of its rows stay if any were dropped."""
        count, found = len(self.schemes), []
        for number, sample in enumerate(samples_of(self.data, count)):
            name, kept = "data" if count == 1 else f"data[{number}]", None
            _require_size(sample, self.schemes[number], name)
            if not is_traced():
                takes_infinity = self.statistic.takes_infinity
                sample, kept = without_missing(sample, self.nan_policy, name, takes_infinity)
                if self.has_weights:
                    sample, kept = self._with_known_weights(number, sample, kept)
            if self.groupings is None:
                tables.require_rows(sample, name)
            found.append((sample, kept))
        if any(kept is not None and kept.mean() < _LEAST_KEPT for _, kept in found):
            self._warn_of_needless_omission(sum((sample for sample, _ in found), ()))
        return found

    def _with_known_weights(
        self, number: int, sample: Data, kept: np.ndarray | None
    ) -> tuple[Data, np.ndarray | None]:
        weights = self.schemes[number].per_row["weights"]
        _, known = without_missing(weights, self.nan_policy, "weights", takes_infinity=False)
        if known is None:
            return sample, kept
        if kept is None:
            return tables.take_rows(sample, known), known
        return tables.take_rows(sample, known[kept]), known & kept

    def _warn_of_needless_omission(self, complete: Data) -> None:
        """The statistic has a value on all the rows, and dropping some has changed it."""
        if not (columns := columns_with_gaps(self.data)):
            return
        try:
            with warnings.catch_warnings(action="ignore"):
                leaves = (jax.tree.leaves(self.statistic(*own)) for own in (self.data, complete))
                whole, rest = (np.concatenate([np.ravel(x) for x in own]) for own in leaves)
        except Exception:  # It cannot take the gaps, so it needs their rows dropped.
            return
        if whole.shape == rest.shape and (np.isfinite(whole) & ~np.isclose(whole, rest)).any():
            named = ", ".join(columns)
            warn_caller(
                f"nan_policy='omit' dropped many rows for their gaps in data{named:.200}, "
                "and that changed a result which all the rows give. Leave out the columns that the "
                "statistic does not use.",
                UserWarning,
            )

    def warn_of_other_orders(self) -> None:
        """pandas would match such rows by label. An error would refuse a deliberate shuffle."""
        for sample, scheme in zip(
            samples_of(self.raw, len(self.schemes)), self.schemes, strict=True
        ):
            parts = [part for part in tables.arrays_of(sample) if hasattr(part, "iloc")]
            if len(parts) + (scheme.index is not None) < 2:
                continue
            orders = {order for order in (scheme.index, *map(frames.index_order, parts)) if order}
            if len({labels for labels, _ in orders}) < len(orders):
                warn_caller(
                    "Paired samples, or the data and the scheme's labels, have the same index in "
                    "different orders, and rows are matched by position. To match them by index, "
                    "use reindex; to confirm position, use reset_index(drop=True).",
                    UserWarning,
                )


def read(
    data: object,
    statistic: object,
    paired: bool | None,
    scheme: Schemes,
    nan_policy: str,
    by: object = None,
    **per_row: object,
) -> Given:
    """`per_row` has "weights" or further labels: each a column, a name, one per sample, or None."""
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    whole, count = _checked_samples(data, paired)
    named: list[Hashable] = []
    each = enumerate(zip(_checked_schemes(scheme, count), samples_of(whole, count), strict=True))
    schemes = tuple(
        _with_columns(own, sample, _of_sample(per_row, number, count), named)
        for number, (own, sample) in each
    )
    rest, groupings = whole, None
    if by is not None:
        rests, groupings = grouping.grouped(samples_of(whole, count), by, nan_policy)
        rest = sum(rests, ())

    def arguments_of(statistic: object) -> tuple[Data, Statistic, Data]:
        raw = rest
        if isinstance(statistic, OfColumns):
            raw, statistic = statistic.selected(whole), statistic.inner
        elif named and not as_statistic(statistic, rest).holds_function:
            raw = tuple(columns.without(table, named, "the design") for table in rest)
        chosen, given = read_samples(statistic, raw, isinstance(data, tuple))
        lengths = list(map(tables.row_count, given))
        if count == 1 and len(set(lengths)) > 1:
            raise ValueError(f"paired samples must have one length, got lengths {lengths}")
        return raw, chosen, given

    if isinstance(statistic, Mapping):
        if not statistic or any(isinstance(own, Mapping) for own in statistic.values()):
            raise ValueError("a dict of statistics must hold at least one, and no other dict")
        several, given = gathered({k: arguments_of(own)[1:] for k, own in statistic.items()}, count)
        return Given(rest, given, several, schemes, groupings, nan_policy, None)
    raw, chosen, given = arguments_of(statistic)
    series = tables.series_name(data)
    if isinstance(statistic, OfColumns) and len(statistic.columns) == 1:
        series = str(statistic.columns[0])
    return Given(raw, given, chosen, schemes, groupings, nan_policy, series)


def _of_sample(per_row: Mapping[str, object], number: int, count: int) -> dict[str, object]:
    found = {}
    for argument, given in per_row.items():
        if count > 1 and not isinstance(given, str | None):
            if not isinstance(given, tuple | list) or len(given) != count:
                raise ValueError(
                    f"with independent samples, {argument} must name a column that each has, or "
                    f"be a tuple with a column for each of the {count}"
                )
            found[argument] = given[number]
        elif given is not None:
            found[argument] = given
    return found


def _with_columns(
    scheme: Scheme, sample: Data, per_row: Mapping[str, object], named: list[Hashable]
) -> Scheme:
    """The scheme with the columns that it and the call ask for. Their names join `named`."""

    def found(argument: str, given: object) -> object:
        if not isinstance(given, str):
            return given
        named.append(given)
        return columns.column(sample, given, argument)

    if (pending := scheme.pending) is not None:
        scheme = pending.build(**{k: found(scheme.name, x) for k, x in pending.labels.items()})
    checked = {}
    for argument, given in per_row.items():
        column = found(argument, given)
        grouping.require_same_order(argument, column, sample)
        is_weights = argument == "weights"
        checked[argument] = (
            checked_weights(column) if is_weights else checked_labels(column, argument)
        )
    return dataclasses.replace(scheme, per_row=checked) if checked else scheme


def _checked_samples(data: object, paired: bool | None) -> tuple[Data, int]:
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


def _checked_schemes(scheme: Schemes, count: int) -> tuple[Scheme, ...]:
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
    if count > 1 and isinstance(scheme, Scheme) and scheme.groups is not None:
        raise ValueError(
            f"the {scheme.name} scheme takes one sample; pass a scheme for each, as "
            f"scheme=(schemes.{scheme.name}(first_labels), schemes.{scheme.name}(second_labels))"
        )
    return schemes


def _require_size(sample: Data, scheme: Scheme, name: str) -> None:
    tables.require_rows(sample, name)
    n = tables.row_count(sample)
    if scheme.groups is not None and len(scheme.groups.codes) != n:
        raise ValueError(
            f"labels must have one label for each of the {n:,} rows, "
            f"got {len(scheme.groups.codes):,}"
        )
    for argument, column in scheme.per_row.items():
        if len(column) != n:
            raise ValueError(
                f"{argument} must have one entry for each of the {n:,} rows, got {len(column):,}"
            )
    if n > _MOST_ROWS:
        raise ValueError(f"{name} must have at most {_MOST_ROWS:,} rows; use bootstrap_stream")
    if n > _MOST_ROWS_IN_32_BITS and is_traced() and not jax_config.jax_enable_x64:
        raise ValueError(
            f"{name} must have at most {_MOST_ROWS_IN_32_BITS:,} rows under jit with x64 off"
        )
