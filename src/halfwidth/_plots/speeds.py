"""The chart of `halfwidth bench`."""

from collections.abc import Mapping, Sequence

import numpy as np

from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes


def speeds(cases: Sequence[str], runs: Mapping[str, Sequence[float | None]], ax: Axes) -> Axes:
    """A dot for each run's draws per second in each case. None draws nothing."""
    ax.set_xscale("log")
    for (name, rates), colour, marker in zip(runs.items(), canvas.COLOURS, "oD", strict=False):
        ax.plot(np.array(rates, float), range(len(cases)), marker, color=colour, label=name)
    canvas.label_rows(ax, cases)
    ax.grid(axis="y", alpha=0.25)
    ax.set_xlabel("draws per second")
    if len(runs) > 1:
        canvas.add_legend(ax)
    return ax
