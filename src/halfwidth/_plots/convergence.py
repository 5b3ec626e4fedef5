"""How a simulation's interval narrowed."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes
from halfwidth._results.estimate import Estimate


class _Course(NamedTuple):
    """One component of a run, at each look. A target of 0 means that there is none."""

    name: str
    n: np.ndarray
    value: np.ndarray
    width: np.ndarray
    target: float


def convergence(
    result: Estimate | Mapping[str, Estimate] | Sequence[Estimate],
    *,
    component: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A run's estimate and interval against the number of draws, with its tolerance.

    The tolerance is drawn about the final estimate, so a run that met it ends between the lines.
    Several runs are compared by their half-widths, on logarithmic axes.

    Args:
        result: what `sequential`, `two_stage` or `simulate` returned; or several of them, in a
            list or in a dict by name.
        component: the name or index of the one to draw, if there are several.
    """
    if isinstance(result, Mapping):
        return _compared(list(map(str, result)), list(result.values()), component, ax)
    if isinstance(result, list | tuple):
        names = [f"{place}: {getattr(run, 'method', '')}" for place, run in enumerate(result)]
        return _compared(names, result, component, ax)
    name, n, value, width, target = _course_of(result, component)
    assert isinstance(result, Estimate)
    ax = canvas.axes_or_new(ax)
    level = f"{canvas.percent(result.confidence)} interval"
    ax.fill_between(n, value - width, value + width, color=canvas.FILL, linewidth=0, label=level)
    ax.plot(n, value, color=canvas.MAIN, linewidth=1.5, label="estimate")
    ax.errorbar(n[-1:], value[-1:], width[-1:], color=canvas.MAIN, marker="o", markersize=4)
    if target > 0:
        for side, label in ((target, f"tolerance ±{target:.3g}"), (-target, None)):
            ax.axhline(value[-1] + side, color=canvas.ALERT, ls="--", linewidth=1, label=label)
    ax.set_xscale("log")
    ax.set_xlabel("draws")
    ax.set_ylabel(canvas.shown(name), **canvas.LITERAL)
    canvas.add_legend(ax)
    return ax


def _compared(
    names: list[str], runs: Sequence[Estimate], component: int | str | None, ax: Axes | None
) -> Axes:
    canvas.require_room(len(runs))
    courses = [_course_of(run, component) for run in runs]
    ax, lines, labels = canvas.axes_or_new(ax), [], list(map(canvas.shown, names))
    for course, label, colour in zip(courses, labels, itertools.cycle(canvas.COLOURS)):
        width = np.where(course.width > 0, course.width, np.nan)
        lines += ax.plot(course.n, width, "o-", color=colour, markevery=[-1], label=label)
    for target in sorted({float(f"{course.target:.2g}") for course in courses} - {0, np.inf}):
        lines.append(ax.axhline(target, color=canvas.INK, ls="--", linewidth=1))
        labels.append(f"tolerance {target:g}")
    ax.set(xscale="log", yscale="log", xlabel="draws", ylabel="half-width")
    canvas.add_legend(ax, handles=lines, labels=labels)
    return ax


def _course_of(result: object, component: int | str | None) -> _Course:
    if not isinstance(result, Estimate) or result._run is None:
        raise TypeError("result must be the Estimate of sequential, two_stage or simulate")
    history = {name: np.asarray(column) for name, column in result._run["history"].items()}
    if history["n"].ndim != 1:
        raise ValueError("result must be one run, got a batch of them from vmap")
    names, columns = result._columns()
    index = canvas.component_index(names, component)
    if index >= history["value"].shape[1]:
        raise ValueError(
            f"a run keeps the history of its first {history['value'].shape[1]} components alone"
        )
    used = history["n"] > 0
    if not used.any():
        raise ValueError("this run kept no history; call simulate outside jit")
    earlier = used & (history["n"] < result.n)
    value, width = (
        np.append(history[field][earlier, index], columns[field][index])
        for field in ("value", "half_width")
    )
    n, target = np.append(history["n"][earlier], result.n), history["target"][used, index][-1]
    return _Course(names[index], n, value, np.where(np.isfinite(width), width, np.nan), target)
