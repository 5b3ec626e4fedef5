"""What the command prints: results on standard output, and all else on standard error."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import click
import numpy as np

from halfwidth._results.estimate import Estimate
from halfwidth._results.status import Status
from halfwidth._results.summary import _digits, printable

_ESTIMATED = ("value", "standard_error", "low", "high", "half_width")
_HIDDEN_IF_ZERO = ("n_omitted", "n_undefined")
_COUNTS = ("n", *_HIDDEN_IF_ZERO, "n_required", "n_more")


def tell(kind: str, message: str) -> None:
    """One line on standard error."""
    line = " ".join(part.strip() for part in message.splitlines())
    click.echo(f"halfwidth: {kind}: {printable(line)}", err=True)


@dataclasses.dataclass(frozen=True)
class Result:
    """One number's interval. `details` holds the fields that only one subcommand gives."""

    name: str
    group: Mapping[str, str]
    estimate: Estimate
    details: Mapping[str, Any]

    def fields(self) -> dict[str, Any]:
        group = {"group": dict(self.group)} if self.group else {}
        return {"name": self.name, **group, **self.estimate.to_dict(), **self.details}


def component(estimate: Estimate, index: int, n_omitted: int) -> Estimate:
    """One number's part of the estimate of an array. A scalar stands for every number."""
    parts = {
        field: np.take(getattr(estimate, field), index, mode="clip")
        for field in (*_ESTIMATED, "status")
    }
    return dataclasses.replace(estimate, **parts, n_omitted=n_omitted, names=None)


def too_few_rows(n: int, confidence: float, method: str) -> Estimate:
    """What a group with fewer than two rows gets, so that it stays in the output."""
    unknown: dict[str, Any] = dict.fromkeys(_ESTIMATED, np.float64(np.nan))
    return Estimate(
        **unknown,
        n=n,
        confidence=confidence,
        method=method,
        status=Status.DEGENERATE,
    )


def print_results(results: Sequence[Result], as_json: bool) -> None:
    records = [result.fields() for result in results]
    if as_json:
        print_json(records[0] if len(records) == 1 and not results[0].group else records)
    else:
        click.echo(_as_text(results, records))
    for status in sorted({Status[record["status"]] for record in records} - {Status.OK}):
        tell("note", f"{status.name}: {status.message}")


def print_json(content: Any) -> None:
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


def _as_text(results: Sequence[Result], records: list[dict[str, Any]]) -> str:
    """The settings that all results share make the title, and the other fields the columns."""
    counts = [key for key in _COUNTS if key in records[0]]
    counts = [key for key in counts if key not in _HIDDEN_IF_ZERO or any(r[key] for r in records)]
    settings = ["confidence", "method", *(key for key in results[0].details if key not in _COUNTS)]
    shared = [key for key in settings if len({record[key] for record in records}) == 1]
    shown = [*_ESTIMATED, *counts, *(key for key in settings if key not in shared), "status"]
    rows = [[*results[0].group, "name", *shown]]
    for result, record in zip(results, records, strict=True):
        digits = _digits(record["value"], record["standard_error"])
        cells = [
            _cell(record[key], digits if key in ("value", "low", "high") else 4) for key in shown
        ]
        rows.append([*result.group.values(), result.name, *cells])
    title = ", ".join(f"{key} = {records[0][key]}" for key in shared)
    return f"{printable(title)}\n{aligned(rows, len(results[0].group) + 1)}"


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else value


def strict(node: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(node, Mapping):
        return {key: strict(item) for key, item in node.items()}
    if isinstance(node, list):
        return [strict(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node
