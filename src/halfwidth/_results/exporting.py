"""Marking the classes that users see."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def exported(cls: Class) -> Class:
    """Help, errors and pickles then name a lasting place."""
    cls.__module__ = "halfwidth"
    return cls
