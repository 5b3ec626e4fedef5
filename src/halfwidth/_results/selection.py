"""The result of looking for the best of several candidates."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.types import PyTree
from halfwidth._results.exporting import exported
from halfwidth._results.labels import label_text
from halfwidth._results.status import Status
from halfwidth._results.summary import Tabular


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Selection(Tabular, kind="selection"):
    """The candidates among which the true best lies, with the stated confidence. A pytree.

    From `select_best`, it is a candidate within `indifference` of the best that lies among them.
    `best` and `contenders` are labels, so read them outside `jit`.

    Attributes:
        labels: each candidate's. Those of an array's components are their positions.
        value, standard_error, is_contender: arrays with an entry for each label.
        n: the draws or rows behind each candidate, as a dict by label.
        status: one `Status` for the whole choice.
        lowest: whether the least value is the best.
    """

    value: PyTree
    standard_error: PyTree
    is_contender: PyTree
    n: PyTree
    status: PyTree
    labels: tuple[Hashable, ...] = dataclasses.field(metadata=STATIC)
    confidence: float = dataclasses.field(metadata=STATIC)
    lowest: bool = dataclasses.field(metadata=STATIC)
    _run: PyTree = dataclasses.field(default=None, repr=False)  # What `select_best` resumes from.

    _overall = ("confidence", "lowest")

    @property
    def best(self) -> Hashable:
        """The label with the best estimate. Only if it is the one contender is it shown to be."""
        return self.contenders[0]

    @property
    def contenders(self) -> tuple[Hashable, ...]:
        """The labels that are not ruled out, from the best estimate down."""
        if np.ndim(self.value) != 1:
            raise ValueError("this is a batch of selections; read is_contender instead")
        value, is_kept = np.asarray(self.value), np.asarray(self.is_contender)
        order = np.argsort(value if self.lowest else -value, kind="stable")
        return tuple(self.labels[place] for place in order if is_kept[place])

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python values, with `best` and `contenders`."""
        choice = {"best": self.best, "contenders": list(self.contenders)}
        return choice | super().to_dict() | {"status": Status(int(self.status)).name}

    def _is_concrete(self) -> bool:
        return super()._is_concrete() and np.ndim(self.value) == 1

    def _title(self) -> str:
        return f"{super()._title()}, contenders = {len(self.contenders):,}"

    def _columns(self) -> tuple[list[str], dict[str, list[Any]]]:
        fields = ("value", "standard_error", "is_contender")
        columns = {field: np.asarray(getattr(self, field)).tolist() for field in fields}
        return list(map(label_text, self.labels)), columns | {"n": list(map(int, self.n.values()))}
