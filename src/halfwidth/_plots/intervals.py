"""Intervals drawn one below another: estimates, and measured coverages."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from halfwidth._inputs import checks
from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes
from halfwidth._results.estimate import Estimate
from halfwidth._results.labels import label_text
from halfwidth._simulation.coverage import Coverage

Label = TypeVar("Label", bound=Hashable)
Result = TypeVar("Result")


class _Row(NamedTuple):
    name: str
    value: float
    low: float
    high: float
    stands_out: bool


def forest(
    estimates: Estimate | Mapping[Label, Estimate] | Sequence[Estimate],
    *,
    reference: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A row for each component of each estimate. One whose status is not OK says so.

    Args:
        estimates: one `Estimate`, a dict of them by name, or a list. 200 rows at most.
        reference: a value to mark with a line, such as 0.
    """
    reference = None if reference is None else checks.number("reference", reference, "a number")
    named = _named("estimates", estimates, Estimate)
    rows = []
    for label, estimate in named:
        names, columns = estimate._columns()
        for index, name in enumerate(names):
            value, low, high = (columns[field][index] for field in ("value", "low", "high"))
            alone = label is not None and len(names) == 1
            full_name = label if alone else name if label is None else f"{label}, {name}"
            status = columns["status"][index]
            remark = "" if status == "OK" else f" ({status.lower().replace('_', ' ')})"
            rows.append(_Row(f"{full_name}{remark}", value, low, high, status != "OK"))
    ax = _draw(rows, [] if reference is None else [reference], ax)
    if reference is not None:
        ax.axvline(reference, color=canvas.INK, linewidth=1, linestyle="--", zorder=1)
    levels = sorted({estimate.confidence for _, estimate in named})
    label = f"estimate and {' or '.join(map(canvas.percent, levels))} interval"
    ax.set_xlabel(label, **canvas.LITERAL)
    return ax


def coverage(
    results: Coverage | Mapping[Label, Coverage] | Sequence[Coverage], *, ax: Axes | None = None
) -> Axes:
    """Measured coverages, each with its own interval, beside the level that was promised.

    One that falls wholly short of its level is drawn hollow, in another colour.

    Args:
        results: what `halfwidth.coverage` returned, a dict of them by name, or a list.
    """
    named = _named("results", results, Coverage)
    if any(np.ndim(result.value) for _, result in named):
        raise ValueError("results must each be one Coverage, got a batch of them from vmap")
    rows = [
        _Row(
            result.method if label is None else label,
            float(result.value),
            float(result.low),
            float(result.high),
            bool(result.high < result.confidence),
        )
        for label, result in named
    ]
    levels = [result.confidence for _, result in named]
    ax = _draw(rows, levels, ax)
    places = np.arange(len(rows))
    promise = "nominal " + " or ".join(map(canvas.percent, sorted(set(levels))))
    ax.vlines(levels, places - 0.5, places + 0.5, color=canvas.INK, linewidth=1, label=promise)
    ax.xaxis.set_major_formatter(lambda share, _: canvas.percent(share))
    ax.set_xlabel("share of intervals that hold the truth")
    ax.set_ylim(top=-1.5)  # Room for the legend.
    canvas.add_legend(ax, loc="upper right", borderaxespad=0)
    return ax


def _named(argument: str, results: object, kind: type[Result]) -> list[tuple[str | None, Result]]:
    given: list[tuple[str | None, object]]
    if isinstance(results, Mapping):
        given = [(label_text(label), result) for label, result in results.items()]
    else:
        given = [(None, r) for r in (results if isinstance(results, list | tuple) else [results])]
    named = []
    for label, result in given:
        if not isinstance(result, kind):
            hint = "; pass its .interval()" if hasattr(result, "interval") else ""
            raise TypeError(
                f"{argument} must hold {kind.__name__} objects, got {type(result).__name__}{hint}"
            )
        named.append((label, result))
    return named


def _draw(rows: list[_Row], marks: list[float], ax: Axes | None) -> Axes:
    """`marks` are other values that must be in view."""
    canvas.require_room(len(rows))
    ax = canvas.axes_or_new(ax, canvas.height_for(len(rows)))
    in_view = [*marks, *(x for row in rows for x in (row.value, row.low, row.high))]
    ax.update_datalim([(x, 0) for x in in_view if np.isfinite(x)])
    ax.autoscale_view()
    left, right = sorted(ax.get_xlim())
    for place, row in enumerate(rows):
        colour = canvas.ALERT if row.stands_out else canvas.MAIN
        ends = np.clip([row.low, row.high], left, right)  # An open end runs off the side.
        ax.plot(ends, [place, place], color=colour, linewidth=2, solid_capstyle="butt")
        face = "white" if row.stands_out else colour
        ax.plot(row.value, place, "o", color=colour, markerfacecolor=face, markersize=6)
    ax.set_xlim(left, right)
    canvas.label_rows(ax, [row.name for row in rows])
    return ax
