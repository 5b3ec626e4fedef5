"""Warnings for whole numbers that overflow in a user's function, or that floats would round."""

from collections.abc import Callable

import numpy as np

from halfwidth._inputs import frames, samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.tables import Table
from halfwidth._results.status import warn_caller


def warn_of_wrapping(data: Data, differs_on: Callable[[Data], bool]) -> None:
    """`differs_on` tells whether the function gives another result on a copy of other data."""
    arrays = samples.as_arrays(data)
    parts = tables.arrays_of(arrays)
    if any(map(_may_wrap, parts)) and differs_on(tables.map_arrays(_without_wrapping, data)):
        warn_caller(
            "The statistic gives another result when its integers are made floats. If it is "
            "meant to give that one, its integer arithmetic has overflowed or was truncated: "
            "convert the data with astype(float).",
            UserWarning,
        )
    # On arrays, since a series would take a mask of floats for labels.
    if not any(map(_is_boolean, parts)):
        return
    if differs_on(tables.map_arrays(_as_ones, arrays)) and not differs_on(arrays):
        warn_caller(
            "The statistic gives another result when its booleans are made numbers: for booleans, "
            "+ and @ mean 'or'. To count them, convert the data with astype(float).",
            UserWarning,
        )


def warn_of_rounding(table: Table) -> None:
    """For arrays that are about to be read as float64."""
    for array in tables.arrays_of(table):
        if isinstance(array, np.ndarray) and not samples.fits_floats(array):
            warn_caller(
                "The data hold integers beyond 2**53, which are rounded when read as floats, so "
                "small differences between them are lost. Subtract an offset, or one column from "
                "the other, first; to accept the rounding, use astype(float).",
                UserWarning,
            )
            return


def _may_wrap(array: frames.Own) -> bool:
    """Whether it holds integers whose differences or fourth powers might not fit their type."""
    if not samples.is_whole(array) or array.dtype == bool or not array.size:
        return False
    if not samples.fits_floats(array):
        return False
    largest = max(-int(array.min()), int(array.max()))
    return array.dtype.kind == "u" or largest**4 > np.iinfo(array.dtype).max


def _without_wrapping(part: frames.Own) -> frames.Own:
    return frames.with_float_integers(part, _may_wrap)


def _is_boolean(array: frames.Own) -> bool:
    return isinstance(array, np.ndarray) and array.dtype == bool


def _as_ones(array: frames.Own) -> frames.Own:
    return array.astype(np.float64) if _is_boolean(array) else array
