"""Reading a call's data, statistic and schemes, and checking their shapes."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

from halfwidth._arrays.tracing import is_traced, jax_config
from halfwidth._inputs import checks, frames, grouping, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.grouping import Grouping
from halfwidth._inputs.missing import columns_with_gaps, without_missing
from halfwidth._resampling.core import samples_of
from halfwidth._resampling.schemes.design import Scheme
from halfwidth._resampling.schemes.iid import iid
from halfwidth._results.status import warn_caller
from halfwidth._statistics.arguments import read_samples
from halfwidth._statistics.base import Statistic

_LEAST_KEPT = 0.95
_MOST_ROWS = 10**9
_MOST_ROWS_IN_32_BITS = 10**8

Schemes = Scheme | tuple[Scheme, ...] | None


class Given(NamedTuple):
    """A call's inputs, before any row is dropped.

    Attributes:
        raw: the user's own objects, less the columns that `by` names.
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

    def complete_samples(self) -> list[tuple[Data, np.ndarray | None]]:
        """Each sample under `nan_policy`, and which of its rows stay if any were dropped."""
        count, found = len(self.schemes), []
        for number, sample in enumerate(samples_of(self.data, count)):
            name, kept = "data" if count == 1 else f"data[{number}]", None
            _require_size(sample, self.schemes[number], name)
            if not is_traced():
                takes_infinity = self.statistic.takes_infinity
                sample, kept = without_missing(sample, self.nan_policy, name, takes_infinity)
            if self.groupings is None:
                tables.require_rows(sample, name)
            found.append((sample, kept))
        if any(kept is not None and kept.mean() < _LEAST_KEPT for _, kept in found):
            self._warn_of_needless_omission(sum((sample for sample, _ in found), ()))
        return found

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
) -> Given:
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    raw, count = _checked_samples(data, paired)
    groupings = None
    if by is not None:
        rests, groupings = grouping.grouped(samples_of(raw, count), by, nan_policy)
        raw = sum(rests, ())
    chosen, given = read_samples(statistic, raw, isinstance(data, tuple))
    lengths = list(map(tables.row_count, given))
    if count == 1 and len(set(lengths)) > 1:
        raise ValueError(f"paired samples must have one length, got lengths {lengths}")
    schemes = _checked_schemes(scheme, count)
    return Given(raw, given, chosen, schemes, groupings, nan_policy, tables.series_name(data))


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
    if n > _MOST_ROWS:
        raise ValueError(f"{name} must have at most {_MOST_ROWS:,} rows; use bootstrap_stream")
    if n > _MOST_ROWS_IN_32_BITS and is_traced() and not jax_config.jax_enable_x64:
        raise ValueError(
            f"{name} must have at most {_MOST_ROWS_IN_32_BITS:,} rows under jit with x64 off"
        )
