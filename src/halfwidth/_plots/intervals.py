"""Intervals drawn one below another: estimates, and measured coverages."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from halfwidth._inputs import checks
from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes
from halfwidth._resampling.comparing.result import Comparison
from halfwidth._results.estimate import Estimate
from halfwidth._results.labels import label_text
from halfwidth._results.summary import interval_text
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
    estimates: Estimate | Comparison | Mapping[Label, Estimate] | Sequence[Estimate],
    *,
    reference: float | None = None,
    sort: bool = False,
    contrast: str = "lift",
    ax: Axes | None = None,
) -> Axes:
    """A row for each component of each estimate. One whose status is not OK says so.

    A `Comparison` gets a panel for each metric, unless `ax` is given. The first panel is returned.

    Args:
        estimates: one `Estimate`, a dict of them by name, a list, or a `Comparison`. 200 rows at
            most.
        reference: a value to mark with a line, such as 0.
        sort: put the rows in order of value, the greatest first.
        contrast: what to show of a `Comparison`: "lift", as a percentage, or "difference".
    """
    reference = None if reference is None else checks.number("reference", reference, "a number")
    checks.choice("contrast", contrast, ("lift", "difference"))
    if isinstance(estimates, Comparison):
        panels = _panels(estimates, contrast, together=ax is not None)
        as_percent, reference = contrast == "lift", reference or 0.0
        level = _level([estimates.confidence], estimates.simultaneous is not None)
        label = f"{contrast} over {canvas.shown(label_text(estimates.control))}, with {level}"
    else:
        named = _named("estimates", estimates, Estimate)
        panels, as_percent = {"": [row for pair in named for row in _rows(*pair)]}, False
        are_joint = [own.method.endswith((", sup-t", ", bonferroni")) for _, own in named]
        label = f"estimate and {_level([own.confidence for _, own in named], all(are_joint))}"
        label += ", within each estimate" * (all(are_joint) and len(named) > 1)
    sizes = list(map(len, panels.values()))
    canvas.require_room(sum(sizes))
    axes = (
        canvas.panels(sizes) if sizes[1:] else [canvas.axes_or_new(ax, canvas.height_for(*sizes))]
    )
    for own, (title, rows) in zip(axes, panels.items(), strict=True):
        if checks.flag("sort", sort):
            rows.sort(key=lambda row: (np.isnan(row.value), -row.value))
        _draw(rows, [] if reference is None else [reference], own)
        if reference is not None:
            own.axvline(reference, color=canvas.INK, linewidth=1, linestyle="--", zorder=1)
        if as_percent:
            own.xaxis.set_major_formatter(
                lambda x, _: f"{100 * x:+.6g}%" if abs(x) > 1e-12 else "0%"
            )
        if title:
            own.set_title(canvas.shown(title), loc="left", fontsize="medium", **canvas.LITERAL)
        canvas.write_beside(own, [interval_text(*row[1:4], as_percent) for row in rows])
    axes[-1].set_xlabel(label, **canvas.LITERAL)
    return axes[0]


def _row(name: str, columns: Mapping[str, Sequence[Any]], index: int) -> _Row:
    value, low, high, status = (columns[x][index] for x in ("value", "low", "high", "status"))
    remark = "" if status == "OK" else f" ({status.lower().replace('_', ' ')})"
    return _Row(name + remark, value, low, high, status != "OK")


def _rows(label: str | None, estimate: Estimate) -> Iterator[_Row]:
    names, columns = estimate._columns()
    for index, name in enumerate(names):
        yield _row(
            name if label is None else f"{label}, {name}" if names[1:] else label, columns, index
        )


def _panels(result: Comparison, contrast: str, together: bool) -> dict[str, list[_Row]]:
    panels: dict[str, list[_Row]] = {}
    columns, is_mixed = result.to_dict(), together and len(set(result.names)) > 1
    for index, metric in enumerate(result.names):
        if result.contrast[index] == contrast:
            labels = (*[metric] * is_mixed, *result.group[index], result.arm[index])
            row = _row(", ".join(map(label_text, labels)), columns, index)
            panels.setdefault("" if is_mixed else metric, []).append(row)
    return panels


def _level(confidences: Sequence[float], are_simultaneous: bool) -> str:
    levels = " or ".join(map(canvas.percent, sorted(set(confidences))))
    return f"simultaneous {levels} intervals" if are_simultaneous else f"{levels} interval"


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
