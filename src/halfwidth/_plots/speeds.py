"""The chart of `halfwidth bench`."""

from collections.abc import Mapping, Sequence

import numpy as np

from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes

Speed = tuple[float | None, Sequence[float] | None]  # Draws per second, and their interval.


def speeds(cases: Sequence[str], runs: Mapping[str, Sequence[Speed]], ax: Axes) -> Axes:
    """A dot for each run's speed in each case, on a line for its interval. None draws nothing."""
    ax.set_xscale("log")
    for index, (name, found) in enumerate(runs.items()):
        heights = np.arange(len(cases)) + 0.3 * (index - (len(runs) - 1) / 2)
        rates = np.array([rate for rate, _ in found], float)
        ends = np.array([interval or (None, None) for _, interval in found], float)
        ax.hlines(heights, ends[:, 0], ends[:, 1], color=canvas.COLOURS[index])
        ax.plot(rates, heights, "oD"[index], color=canvas.COLOURS[index], label=name, markersize=4)
    canvas.label_rows(ax, cases)
    ax.grid(axis="y", alpha=0.25)
    ax.set_xlabel("draws per second")
    if len(runs) > 1:
        canvas.add_legend(ax)
    return ax
