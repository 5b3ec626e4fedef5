"""What the command prints: results on standard output, and all else on standard error."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np

from halfwidth._arrays.types import PyTree
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._results.summary import _digits, printable

ESTIMATED = ("value", "standard_error", "low", "high", "half_width")
_HIDDEN_IF_ZERO = ("n_omitted", "n_undefined")
# The fields that are columns even where all rows agree: text, figures and counts.
_COLUMNS = (
    ("arm", "name", "contrast"),
    (*ESTIMATED, "pvalue", "arm_value", "control_value"),
    ("n", "n_arm", "n_control", *_HIDDEN_IF_ZERO, "n_required", "n_more"),
)
_AS_FLAGS = {
    "schemes.wild(labels)": "bootstrap --scheme wild",
    "calibrate=True": "--method calibrated",
    "weights='webb'": "--wild-weights webb",
    "pos_label": "--pos-label",
    "average='macro', 'weighted', 'micro' or None": "--average macro, weighted or micro",
}

_Record = dict[str, Any]  # As in JSON.


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    line = " ".join(part.strip() for part in message.splitlines())
    click.echo(f"halfwidth: {kind}: {printable(line)}", err=True)


@dataclasses.dataclass(frozen=True)
class Result:
    """One number's interval. `details` holds the fields that only one subcommand gives.

    A `remark` is told in place of the status's message.
    """

    name: str
    group: Mapping[str, str]
    estimate: Estimate
    details: Mapping[str, object]
    remark: str | None = None

    @property
    def pvalue_is_bound(self) -> bool:
        """Whether there is a p-value, and it is the least that the resamples can show."""
        pvalue, resamples = self.details.get("pvalue"), self.details.get("n_resamples")
        if not (isinstance(pvalue, float) and isinstance(resamples, int)):
            return False
        method, ends = self.estimate.method, [self.estimate.low, self.estimate.high]
        sides = 1 if method == "wild" or np.isinf(ends).any() else 2
        return method != "normal" and pvalue < 1 and pvalue <= 1.001 * sides / (resamples + 1)

    def fields(self) -> _Record:
        group = {"group": dict(self.group)} if self.group else {}
        return {"name": self.name, **group, **self.estimate.to_dict(), **self.details}


def flat(tree: PyTree) -> np.ndarray:
    """A result's field, a number for each component."""
    return np.asarray(Layout.of(tree).flatten(np, tree))


def component(estimate: Estimate, index: int, n_omitted: int) -> Estimate:
    """One number's part of an estimate. A scalar stands for every number."""
    parts: dict[str, PyTree] = {
        field: np.take(flat(getattr(estimate, field)), index, mode="clip")
        for field in (*ESTIMATED, "status")
    }
    return dataclasses.replace(estimate, **parts, n_omitted=n_omitted, names=None)


def too_few_rows(n: int, n_omitted: int, confidence: float, method: str) -> Estimate:
    """What a group with fewer than two rows or clusters gets, so that it stays in the output."""
    unknown: dict[str, PyTree] = dict.fromkeys(ESTIMATED, np.float64(np.nan))
    return Estimate(
        **unknown,
        n=n,
        n_omitted=n_omitted,
        confidence=confidence,
        method=method,
        status=Status.DEGENERATE if n < 2 else Status.TOO_FEW_ROWS,
    )


def print_results(results: Sequence[Result], as_json: bool, n_unlabelled: int) -> None:
    # `Estimate.to_dict` leaves these out where unused, but programs want fixed keys.
    always: _Record = {"n_unlabelled": n_unlabelled, "warm_up": None}
    records = [result.fields() | always for result in results]
    if as_json:
        print_json(records[0] if len(records) == 1 and not results[0].group else records)
    else:
        click.echo(_as_text(results, records))
    notes = {
        (Status[record["status"]], result.remark or "")
        for result, record in zip(results, records, strict=True)
    }
    for status, remark in sorted(notes):
        if status != Status.OK:
            tell("note", f"{status.name}: {remark or in_flags(status.message)}")
        elif remark:
            tell("note", remark)


def in_flags(message: str) -> str:
    """A remedy of the library's, in the command's terms."""
    for argument, flag in _AS_FLAGS.items():
        message = message.replace(argument, flag)
    return message


def print_json(content: object) -> None:
    click.echo(json.dumps(strict(content), indent=2, allow_nan=False))


def aligned(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """Cells as a table: text to the left, then numbers to the right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            (cell.ljust if index < text_columns else cell.rjust)(widths[index])
            for index, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )


def _as_text(results: Sequence[Result], records: list[_Record]) -> str:
    """The settings that all results share make the title, and the other fields the columns."""
    labels, figures, counts = ([x for x in keys if x in records[0]] for keys in _COLUMNS)
    counts = [key for key in counts if key not in _HIDDEN_IF_ZERO or any(r[key] for r in records)]
    if "n_arm" in counts:
        counts.remove("n")
    own = [key for key in results[0].details if not any(key in keys for keys in _COLUMNS)]
    settings = ["confidence", "method", *own]
    shared = [key for key in settings if len({record[key] for record in records}) == 1]
    shown = [*labels, *figures, *counts, *(key for key in settings if key not in shared), "status"]
    rows = [[*results[0].group, *shown]]
    for result, record in zip(results, records, strict=True):
        digits = dict.fromkeys(
            ("value", "low", "high"), _digits(record["value"], record["standard_error"])
        )
        digits |= {"arm_value": 6, "control_value": 6}
        cells = [_cell(record[key], digits.get(key, 4)) for key in shown]
        if result.pvalue_is_bound:
            cells[shown.index("pvalue")] = "≤ " + cells[shown.index("pvalue")]
        rows.append([*result.group.values(), *cells])
    title = ", ".join(f"{key} = {records[0][key]}" for key in shared)
    return f"{printable(title)}\n{aligned(rows, len(results[0].group) + len(labels))}"


def _cell(value: float | str | None, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else value


def strict(node: object) -> object:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(node, Mapping):
        return {key: strict(item) for key, item in node.items()}
    if isinstance(node, list):
        return [strict(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
