"""What the plots share: axes, colours, and users' names as plain text."""

import io
import numbers
import os
from collections.abc import Sequence
from typing import Any

from halfwidth._results.replacing import write_whole
from halfwidth._results.summary import printable

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need Matplotlib: install halfwidth's `plot` extra") from error

__all__ = ["Axes"]

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAIN, ALERT = COLOURS[:2]
INK, FILL = "#333333", "#BFD3E2"

# Keeps Matplotlib from reading a name as mathematics or as TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_MOST_ROWS = 200
_WIDTH, HEIGHT = 7.0, 3.8
_LONGEST_NAME = 48


def axes_or_new(ax: Axes | None, height: float = HEIGHT) -> Axes:
    if ax is not None:
        if not isinstance(ax, Axes):
            raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
        return ax
    from matplotlib import pyplot

    return _only_axes(pyplot.figure(figsize=(_WIDTH, height), layout="constrained"))


def panels(sizes: Sequence[int]) -> list[Axes]:
    """A new figure with axes one below another, for so many rows each."""
    from matplotlib import pyplot

    height = 0.5 + sum(0.65 + 0.28 * rows for rows in sizes)
    figure = pyplot.figure(figsize=(_WIDTH, height), layout="constrained")
    axes = list(figure.subplots(len(sizes), height_ratios=[rows + 0.2 for rows in sizes]))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def new_axes(height: float = HEIGHT) -> Axes:
    """Axes for a file, which need no screen and which pyplot does not keep."""
    return _only_axes(Figure(figsize=(_WIDTH, height), layout="constrained"))


def save(ax: Axes, path: str) -> None:
    picture, kind = io.BytesIO(), os.path.splitext(path)[1][1:].lower()
    ax.figure.figure.savefig(picture, format=kind, dpi=150)  # The root of any subfigure.
    write_whole(path, picture.getvalue())


def require_room(rows: int) -> None:
    if not 0 < rows <= _MOST_ROWS:
        raise ValueError(f"a plot takes 1 to {_MOST_ROWS} results, got {rows:,}")


def height_for(rows: int) -> float:
    return 1.3 + 0.28 * rows


def shown(name: object) -> str:
    text = printable(str(name))
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[:half]}…{text[-half + 1 :]}"


def percent(confidence: float) -> str:
    return f"{100 * confidence:.10g}%"


def label_rows(ax: Axes, names: Sequence[str]) -> None:
    """Row i is drawn at height i, from the top down."""
    ax.set_yticks(range(len(names)), list(map(shown, names)), **LITERAL)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", alpha=0.25)
    ax.set_axisbelow(True)


def write_beside(ax: Axes, texts: Sequence[str]) -> None:
    """A text to the right of each row."""
    side = ax.secondary_yaxis("right")
    side.set_yticks(range(len(texts)), texts, fontsize="small", **LITERAL)
    side.tick_params(length=0)
    side.spines[:].set_visible(False)


def add_legend(ax: Axes, **options: Any) -> None:
    for text in ax.legend(fontsize="small", edgecolor="none", **options).get_texts():
        text.set(**LITERAL)


def component_index(names: Sequence[str], component: int | str | None) -> int:
    """The place of the one component to draw."""
    if component is None and len(names) == 1:
        return 0
    if isinstance(component, str) and component in names:
        return names.index(component)
    if isinstance(component, numbers.Integral) and -len(names) <= component < len(names):
        return int(component) % len(names)
    listed = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
    raise ValueError(
        f"component must be an index below {len(names):,} or one of {listed}, got {component!r}"
    )


def _only_axes(figure: Figure) -> Axes:
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax
