"""Users' labels: as text, and matched to the names of a result's components."""

import datetime
from collections.abc import Hashable, Mapping

import numpy as np

from halfwidth._arrays.types import PyTree


def label_text(label: object) -> str:
    """A label as people write it: `UA`, `3`, `(UA, JFK)`, `2024-03-01`."""
    if isinstance(label, tuple):
        parts = ", ".join(map(label_text, label))
        return parts if len(label) == 1 else f"({parts})"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def joint_names(names: Mapping[Hashable, tuple[str, ...]]) -> tuple[str, ...]:
    """The names of the components of several results, each after its result's label."""
    return tuple(
        label_text(label) + ("" if name[:1] in ("", "[") else ".") + name
        for label, own in names.items()
        for name in own
    )


def is_only_numbered(labelled: PyTree) -> bool:
    """Whether a pandas object has the index that `reset_index` would give it."""
    if not hasattr(labelled, "iloc") or type(labelled.index).__name__ != "RangeIndex":
        return False
    return (labelled.index.name, labelled.index.start, labelled.index.step) == (None, 0, 1)


def cells_of(labelled: PyTree) -> Mapping[Hashable, float] | None:
    """The cells of a dict, a series or a frame by label. None for anything else."""
    if not hasattr(labelled, "iloc"):
        return labelled if isinstance(labelled, Mapping) else None
    rows = [None if label != label else label for label in labelled.index]
    labels = rows if labelled.ndim == 1 else [(r, c) for r in rows for c in labelled.columns]
    return dict(zip(labels, np.asarray(labelled).ravel().tolist(), strict=True))


def dotted(*labels: Hashable) -> str:
    return ".".join(str(label) for label in labels if str(label))


def name_of(label: Hashable) -> str:
    return dotted(*label) if isinstance(label, tuple) else str(label)


def in_order_of_names(given: PyTree, names: np.ndarray) -> PyTree:
    """Labelled numbers as an array like `names`, which may all start with one more label."""
    cells = cells_of(given)
    if cells is None:
        return given
    by_text = {name_of(label): cell for label, cell in cells.items()}
    first = names.flat[0]
    for start in (0, *(i + 1 for i, letter in enumerate(first) if letter == ".")):
        endings = [name[start:] for name in names.flat]
        if sorted(endings) == sorted(by_text):
            return np.reshape([by_text[ending] for ending in endings], names.shape)
    if hasattr(given, "iloc") and (is_only_numbered(given) or first.endswith("]")):
        return given  # One side has no labels, so only the order can be meant.
    raise ValueError(f"its labels are {list(cells)!r:.200}, not {names.ravel().tolist()!r:.200}")
