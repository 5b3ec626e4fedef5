"""Groups' own streams of draws, and their results as one."""

import collections
import dataclasses
import hashlib
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array
from halfwidth._random.generator import Stream
from halfwidth._resampling.calls import of_group
from halfwidth._resampling.left_out import KeptLeftOut, kept, units_to_keep
from halfwidth._resampling.path import LeftOut
from halfwidth._resampling.result import Bootstrap
from halfwidth._results.components import Layout
from halfwidth._results.grouped import ColumnNames, TooFewRows, joined_results, with_blanks
from halfwidth._results.labels import label_text


def group_stream(stream: Stream, label: Hashable) -> Stream:
    """A group's draws depend on the key and on its own label, not on the other groups."""
    return of_group(stream, label_words(label))


def label_words(label: Hashable) -> np.ndarray:
    parts = label if isinstance(label, tuple) else (label,)
    text = ascii([(isinstance(part, str), label_text(part)) for part in parts])
    return np.frombuffer(hashlib.sha256(text.encode()).digest()[:8], "<u4")


def joined(
    results: Mapping[Hashable, Bootstrap | TooFewRows],
    by: ColumnNames = (None,),
    shared_units: bool = False,
    n_unlabelled: int = 0,
) -> Bootstrap:
    """`shared_units` says that the groups' resamples drew the same clusters."""
    small = {label for label, result in results.items() if isinstance(result, TooFewRows)}
    groups = with_blanks(results)
    for label in small:
        own = groups[label]
        undefined = jax.tree.map(lambda zero, own=own: zero + own.n_resamples, own.n_undefined)
        nothing = np.zeros((1, Layout.of(own.value).size)), np.ones(1)
        groups[label] = dataclasses.replace(own, n_undefined=undefined, _left_out=(nothing,))
    left_out = _side_by_side(groups, small) if shared_units else _each_alone(groups)
    each = (g._labels or (None,) * len(jax.tree.leaves(g.value)) for g in groups.values())
    labels = sum(each, ()) if any(group._labels for group in groups.values()) else None
    return joined_results(groups, by, n_unlabelled, _left_out=left_out, _labels=labels)


def _each_alone(
    groups: Mapping[Hashable, Bootstrap],
) -> Mapping[Hashable, tuple[KeptLeftOut, ...] | None]:
    def shortened(shifts: Array, repeats: Array) -> KeptLeftOut:
        xp, most = namespace(shifts, repeats), units_to_keep(shifts.shape[1], len(groups))
        if xp is not np or len(shifts) <= most or (repeats != 1).any():
            return shifts, repeats
        return kept(np, LeftOut(shifts, len(shifts)), most)

    return collections.OrderedDict(
        (label, group._left_out and tuple(shortened(*sample) for sample in group._left_out))
        for label, group in groups.items()
    )


def _side_by_side(
    groups: Mapping[Hashable, Bootstrap], small: set[Hashable]
) -> tuple[KeptLeftOut, ...] | None:
    """Leaving out a cluster moves every group at once."""
    known = [group._left_out for label, group in groups.items() if label not in small]
    lengths = {own and tuple(len(shifts) for shifts, _ in own) for own in known}
    if None in lengths or len(lengths) > 1:
        return None
    xp, samples = namespace(known), []
    for number, (first, repeats) in enumerate(known[0]):
        columns = [
            xp.zeros((len(first), Layout.of(group.value).size), first.dtype)
            if label in small
            else group._left_out[number][0]
            for label, group in groups.items()
        ]
        samples.append((xp.concatenate(columns, axis=1), repeats))
    return tuple(samples)
