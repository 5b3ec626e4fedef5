"""Users' labels as text."""

import datetime

import numpy as np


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
