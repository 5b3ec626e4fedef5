"""A result as a table with a row for each component: text, HTML, a dict or a data frame."""

import collections
import dataclasses
import html
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._results.components import Layout
from halfwidth._results.labels import label_text
from halfwidth._results.saving import Saved
from halfwidth._results.status import Status, statuses_in

if TYPE_CHECKING:
    import pandas

_MOST_ROWS_SHOWN = 40


class Tabular(Saved):
    """Gives a result dataclass its table, from the fields it lists."""

    _per_component: ClassVar[tuple[str, ...]]
    _overall: ClassVar[tuple[str, ...]]
    value: PyTree
    status: PyTree
    names: tuple[str, ...] | None
    # For a result of `by=`, the columns that the labels came from.
    _by: tuple[str | None, ...] | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values, with statuses by name.

        A field with several components is a dict from each component's name to its number.
        """
        names, columns = self._columns()
        single = len(names) == 1 and isinstance(self.value, np.generic | jax.Array | float)
        fields = {
            field: values[0] if single else dict(zip(names, values, strict=True))
            for field, values in columns.items()
        }
        name = {"name": names[0]} if single and self.names else {}
        return name | fields | self._overall_values()

    def to_pandas(self) -> "pandas.DataFrame":
        """A pandas frame with a row for each component, indexed by name or by group."""
        import pandas as pd

        names, columns = self._columns()
        frame = pd.DataFrame(columns, index=self._index(names))
        for field, value in self._overall_values().items():
            frame[field] = value if np.ndim(value) == 0 else [value] * len(frame)
        return frame

    def summary(self) -> str:
        """The table as text, followed by the message of each doubtful status."""
        rows = self._cells()
        widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        return "\n".join([self._title(), *lines, *self._notes()])

    def __repr__(self) -> str:
        if self._is_concrete():
            return self.summary()
        fields = dataclasses.fields(self)
        shown = (f"{field.name}={getattr(self, field.name)!r}" for field in fields if field.repr)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str | None:
        if not self._is_concrete():
            return None
        header, *rows = self._cells()
        body = "".join(_html_row(row, "td") for row in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return (
            f"<table><caption>{html.escape(self._title())}</caption>"
            f"<thead>{_html_row(header, 'th')}</thead><tbody>{body}</tbody></table>{notes}"
        )

    def _is_concrete(self) -> bool:
        # JAX transformations fill pytrees with tracers, shapes and placeholders.
        def concrete(leaf: PyTree, kinds: str) -> bool:
            numeric = isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float)
            traced = isinstance(leaf, jax.core.Tracer)
            return numeric and not traced and np.asarray(leaf).dtype.kind in kinds

        codes = jax.tree.leaves(self.status)
        return (
            bool(codes)
            and all(concrete(leaf, "biufV") for leaf in jax.tree.leaves(self))
            and all(concrete(leaf, "iu") for leaf in codes)
            and not self._is_derivative()
        )

    def _is_derivative(self) -> bool:
        """Whether a transformation such as `jacfwd` has put derivatives in place of the fields."""
        return False

    def _names(self) -> list[str]:
        layout = Layout.of(self.value)
        named = self.names is not None and len(self.names) == layout.size
        return [name or "value" for name in (named and self.names) or layout.names()]

    def _columns(self) -> tuple[list[str], dict[str, list[Any]]]:
        if self._is_derivative():
            raise ValueError(
                "these are the derivatives of a result's fields, so only value has a meaning; for "
                "a derivative with an interval, use jax.grad inside the model"
            )
        layout = Layout.of(self.value)
        columns = {
            field: layout.flatten(np, getattr(self, field)).tolist()
            for field in self._per_component
            if getattr(self, field) is not None
        }
        for field in self._overall:
            if isinstance(by_group := getattr(self, field), Mapping):
                columns[field] = layout.broadcast(np, by_group).tolist()
            elif self._is_by_lane(by_group):
                cells = [np.broadcast_to(by_group.T, shape[::-1]).T for shape in layout.shapes]
                columns[field] = np.concatenate(cells, axis=None).tolist()
        columns["status"] = [Status(code).name for code in columns.pop("status")]
        return self._names(), columns

    def _is_by_lane(self, field: PyTree) -> bool:
        """Whether `vmap` has given a count the leading axes of the components."""
        lanes, shapes = np.shape(field), Layout.of(self.value).shapes
        is_batched = isinstance(field, np.ndarray | jax.Array) and len(lanes) > 0
        return is_batched and all(shape[: len(lanes)] == lanes for shape in shapes)

    def _index(self, names: list[str]) -> "pandas.Index":
        """The users' own labels, where the components have them."""
        import pandas as pd

        labels = list(self.value) if isinstance(self.value, collections.OrderedDict) else []
        if self._by is None:
            own = list(map(label_text, labels)) == names
            return pd.Index(labels if own else names, name="name", tupleize_cols=False)
        levels, keys = list(self._by), [x if len(self._by) > 1 else (x,) for x in labels]
        if len(levels) == 1 and all(isinstance(x, tuple) and len(x) == 1 for x in labels):
            keys = labels
        if len(names) > len(labels):
            within = names_within_groups(self.value, names)
            keys = [(*k, x or "value") for k, own in zip(keys, within, strict=True) for x in own]
            levels.append("name")
        if len(levels) > 1:
            return pd.MultiIndex.from_tuples(keys, names=levels)
        return pd.Index([key[0] for key in keys], name=levels[0] or "name", tupleize_cols=False)

    def _overall_values(self) -> dict[str, Any]:
        fields = {field: getattr(self, field) for field in self._overall}
        return {
            field: np.asarray(value).tolist()
            for field, value in fields.items()
            if not isinstance(value, Mapping | None) and not self._is_by_lane(value)
        } | ({"n_unlabelled": count} if (count := getattr(self, "n_unlabelled", 0)) else {})

    def _title(self) -> str:
        shown = {
            field: f"{value:,}" if type(value) is int else value
            for field, value in self._overall_values().items()
            if np.size(value) <= 4 and (field != "n_omitted" or np.any(value))
        }
        if self._by is not None:
            shown["groups"] = f"{len(self.value):,}"
        return f"{type(self).__name__}: " + ", ".join(f"{k} = {v}" for k, v in shown.items())

    def _notes(self) -> list[str]:
        return [f"{status.name}: {status.message}" for status in statuses_in(self.status)]

    def _cells(self) -> list[list[str]]:
        names, columns = self._columns()
        if not any(columns.get("n_omitted", [True])):
            del columns["n_omitted"]
        rows = [[printable(", ".join(filter(None, self._by or ()))), *columns]]
        errors = columns.get("standard_error", [math.nan] * len(names))
        for row, name in enumerate(names[:_MOST_ROWS_SHOWN]):
            digits = _digits(columns["value"][row], errors[row])
            cells = [
                _cell(values[row], digits if field in ("value", "low", "high") else 4)
                for field, values in columns.items()
            ]
            rows.append([printable(name), *cells])
        if len(names) > _MOST_ROWS_SHOWN:
            rows.append([f"({len(names) - _MOST_ROWS_SHOWN:,} more)"] + [""] * len(columns))
        return rows


def names_within_groups(value: Mapping[object, PyTree], names: list[str]) -> list[list[str]]:
    """The full names of a grouped result's components, by group and without its label."""
    rest = iter(names)
    return [
        [
            next(rest).removeprefix(label_text(label)).removeprefix(".")
            for _ in range(Layout.of(own).size)
        ]
        for label, own in value.items()
    ]


def interval_text(value: float, low: float, high: float, as_percent: bool = False) -> str:
    """`value [low, high]`, with enough decimals for two digits of the half-width."""
    numbers = [x * (100 if as_percent else 1) for x in (value, low, high)]
    reach = min((d for x in numbers[1:] if 0 < (d := abs(x - numbers[0])) < math.inf), default=0)
    decimals = max(0, 1 - math.floor(math.log10(reach))) if reach else None
    form = ".4g" if decimals is None else f".{_digits(numbers[0], reach)}g"
    form = f",.{decimals}f" if decimals is not None and decimals <= 6 and reach < 1e9 else form
    sign, unit = ("+", "%") if as_percent else ("", "")
    first, *ends = (f"{x:{sign}z{form}}{unit}" if math.isfinite(x) else str(x) for x in numbers)
    return first if all(map(math.isnan, numbers[1:])) else f"{first} [{', '.join(ends)}]"


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _digits(value: float, error: float) -> int:
    """Enough significant digits for the error to show beside the value."""
    if not (0 < error < abs(value) < math.inf):
        return 6
    return min(17, max(6, 3 + math.ceil(math.log10(abs(value)) - math.log10(error))))


def _cell(value: float | str, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
