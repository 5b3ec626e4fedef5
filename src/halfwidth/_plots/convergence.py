"""How a simulation's interval narrowed."""

import numpy as np

from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes
from halfwidth._results.estimate import Estimate


def convergence(
    result: Estimate, *, component: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """A run's estimate and interval against the number of draws, with its tolerance.

    The tolerance is drawn about the final estimate, so a run that met it ends between the lines.

    Args:
        result: what `sequential`, `two_stage` or `simulate` returned.
        component: the name or index of the one to draw, if there are several.
    """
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
    n = np.append(history["n"][earlier], result.n)
    value, width = (
        np.append(history[field][earlier, index], columns[field][index])
        for field in ("value", "half_width")
    )
    width = np.where(np.isfinite(width), width, np.nan)
    target = history["target"][used, index][-1]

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
    ax.set_ylabel(canvas.shown(names[index]), **canvas.LITERAL)
    canvas.add_legend(ax)
    return ax
