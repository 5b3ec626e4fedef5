"""The result of comparing an experiment's arms."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.types import PyTree
from halfwidth._results.exporting import exported
from halfwidth._results.labels import label_text
from halfwidth._results.status import Status
from halfwidth._results.summary import Tabular, interval_text, printable

if TYPE_CHECKING:
    import pandas

_MOST_LINES = 100


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Tabular, kind="comparison"):
    """A row for each group, arm, metric and contrast, in that order. An immutable pytree.

    The fields up to `covariate` have an entry for each row.

    Attributes:
        value, standard_error, low, high, half_width, status: as in an `Estimate`.
        pvalue: for no difference. It is NaN in the row of a lift.
        arm_value, control_value: the metric on each side, adjusted by any covariate.
        n_arm, n_control, n_omitted: the rows of each side, and those that were dropped.
        group: a tuple with a label for each of the columns in `by`.
        names: the metric's name.
        contrast: "difference" for arm - control, or "lift" for arm / control - 1.
        covariate: the one that adjusts the metric, or None.
        n_unlabelled: the rows that `nan_policy="omit"` dropped for lack of an arm or a group.
    """

    value: PyTree
    standard_error: PyTree
    low: PyTree
    high: PyTree
    half_width: PyTree
    status: PyTree
    pvalue: PyTree
    arm_value: PyTree
    control_value: PyTree
    n_arm: PyTree
    n_control: PyTree
    n_omitted: PyTree
    n_resamples: PyTree
    n_undefined: PyTree
    group: tuple[tuple[Hashable, ...], ...] = dataclasses.field(metadata=STATIC)
    arm: tuple[Hashable, ...] = dataclasses.field(metadata=STATIC)
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    contrast: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    covariate: tuple[str | None, ...] = dataclasses.field(metadata=STATIC)
    control: Hashable = dataclasses.field(metadata=STATIC)
    by: tuple[str | None, ...] = dataclasses.field(metadata=STATIC)
    confidence: float = dataclasses.field(metadata=STATIC)
    method: str = dataclasses.field(metadata=STATIC)
    alternative: str = dataclasses.field(metadata=STATIC)
    simultaneous: str | None = dataclasses.field(metadata=STATIC)
    scheme: str = dataclasses.field(metadata=STATIC)
    n_unlabelled: int = dataclasses.field(default=0, metadata=STATIC)

    _overall = ("control", "confidence", "method", "simultaneous", "scheme")

    def to_dict(self) -> dict[str, Any]:
        """The columns of `to_pandas`, as lists of plain Python values."""
        if np.ndim(self.value) != 1:
            raise ValueError("this is a batch of comparisons; pick one with jax.tree.map")
        arrays = (field.name for field in dataclasses.fields(self) if not field.metadata)
        own = {name: np.asarray(getattr(self, name)).tolist() for name in arrays}
        own |= {"status": [Status(code).name for code in own["status"]]}
        own |= {"n": np.add(own["n_arm"], own["n_control"]).tolist()}
        own = {"arm": [*self.arm], "name": [*self.names], "contrast": [*self.contrast], **own}
        own |= {"covariate": [*self.covariate]}
        own |= {field: [getattr(self, field)] * len(self.arm) for field in self._overall}
        groups: dict[str, Any] = {}
        for place, given in enumerate(self.by):
            name = given or "group"
            while name in own or name in groups:
                name = f"group_{name}"
            groups[name] = [labels[place] for labels in self.group]
        return groups | own

    def to_pandas(self) -> "pandas.DataFrame":
        """A tidy frame, with a column for each of `by` and none of them in the index."""
        import pandas as pd

        return pd.DataFrame(self.to_dict())

    def _is_concrete(self) -> bool:
        return super()._is_concrete() and np.ndim(self.value) == 1

    def _title(self) -> str:
        level = f"{100 * self.confidence:.10g}%"
        kind = {"less": "upper bounds", "greater": "lower bounds"}.get(
            self.alternative, "intervals"
        )
        adjusted = f", adjusted by {self.simultaneous}" if self.simultaneous else ""
        title = f"Comparison with {label_text(self.control)}: {level} {self.method} {kind}"
        return printable(title + adjusted)

    def _notes(self) -> list[str]:
        used = dict.fromkeys(zip(self.names, self.covariate, strict=True))
        notes = [f"{name} is adjusted for {covariate}." for name, covariate in used if covariate]
        count = np.isfinite(np.asarray(self.pvalue)[..., ::2]).sum(axis=-1).max()
        if count > 1 and not self.simultaneous:
            notes += [
                f"The {count:,} p-values are not adjusted for their number; see simultaneous."
            ]
        if np.any(np.asarray(self.control_value) < 0):
            notes += ["Where the control's value is negative, a positive lift means a fall."]
        if np.any(self.n_omitted) or self.n_unlabelled:
            notes += ["Rows with missing values were dropped; see n_omitted and n_unlabelled."]
        return [*map(printable, notes), *super()._notes()]

    def _cells(self) -> list[list[str]]:
        """A line has the difference and the lift of one metric."""
        own = self.to_dict()
        by = list(own)[: len(self.by)]
        figures = ["n_control", "n_arm", "control_value", "arm_value"]
        lines = [[*by, "arm", "name", *figures, "difference", "lift", "pvalue", "status"]]
        for row in range(0, min(len(self.arm), 2 * _MOST_LINES), 2):
            difference, lift = ([own[x][row + i] for x in ("value", "low", "high")] for i in (0, 1))
            doubts = dict.fromkeys(x for x in own["status"][row : row + 2] if x != "OK")
            lines.append(
                [
                    *(label_text(own[x][row]) for x in (*by, "arm", "name")),
                    *(f"{own[x][row]:,}" for x in figures[:2]),
                    *(f"{own[x][row]:.6g}" for x in figures[2:]),
                    interval_text(*difference),
                    interval_text(lift[0], lift[1], lift[2], as_percent=True),
                    self._pvalue_text(own["pvalue"][row], own["n_resamples"][row]),
                    ", ".join(doubts) or "OK",
                ]
            )
        if (more := len(self.arm) // 2 - _MOST_LINES) > 0:
            lines.append([f"({more:,} more)"] + [""] * (len(lines[0]) - 1))
        return [list(map(printable, line)) for line in lines]

    def _pvalue_text(self, pvalue: float, resamples: int) -> str:
        """One at the least that the resamples can show is only a bound."""
        least = (2 if self.alternative == "two-sided" else 1) / (resamples + 1)
        least *= len(self.arm) if self.simultaneous else 1
        is_bound = self.method != "normal" and pvalue <= 1.001 * least
        return "≤ " * (is_bound and pvalue < 1) + f"{pvalue:.3g}"
