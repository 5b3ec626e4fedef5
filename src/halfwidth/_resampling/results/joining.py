"""The results of the groups as one."""

import collections
import dataclasses
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, PyTree
from halfwidth._resampling.core import Point
from halfwidth._resampling.influence import KeptLeftOut, LeftOut, kept, units_to_keep
from halfwidth._resampling.packing import Pack
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.wild import WildBootstrap
from halfwidth._results.components import Layout
from halfwidth._results.grouped import ColumnNames, TooFewRows, joined_results, with_blanks


def joined(
    results: Mapping[Hashable, Bootstrap | TooFewRows],
    by: ColumnNames = (None,),
    shares_clusters: bool = False,
    n_unlabelled: int = 0,
) -> Bootstrap:
    """`shares_clusters` says that the groups' resamples drew the same clusters."""
    small = {label for label, result in results.items() if isinstance(result, TooFewRows)}
    groups = with_blanks(results)
    for label in small:
        own = groups[label]
        undefined = jax.tree.map(lambda zero, own=own: zero + own.n_resamples, own.n_undefined)
        nothing = np.zeros((1, Layout.of(own.value).size)), np.ones(1)
        groups[label] = dataclasses.replace(own, n_undefined=undefined, _left_out=(nothing,))
    left_out = _side_by_side(groups, small) if shares_clusters else _each_alone(groups)
    each = (g._labels or (None,) * len(jax.tree.leaves(g.value)) for g in groups.values())
    labels = sum(each, ()) if any(group._labels for group in groups.values()) else None
    others: dict[str, PyTree] = {"_left_out": left_out, "_labels": labels}
    methods = {group._default_method for group in groups.values()}
    others["_default_method"] = methods.pop() if len(methods) == 1 else "expanded-bca"
    curves = {
        label: group._curves for label, group in groups.items() if isinstance(group, WildBootstrap)
    }
    if curves:  # Each curve is a dict by label, as the replicates are.
        each_curve = zip(*curves.values(), strict=True)
        others["_curves"] = tuple(
            collections.OrderedDict(zip(curves, own, strict=True)) for own in each_curve
        )
    return joined_results(groups, by, n_unlabelled, **others)


def unpacked(pack: Pack, result: Bootstrap) -> dict[Hashable, Bootstrap]:
    """From a result whose fields are lists, with an entry for each group, or else are shared."""
    layout, ((shifts, repeats),) = Layout.of(result.value[0]), result._left_out
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    fields["names"] = pack.description.component_names(Point.of(layout, shifts[0]))
    fields["n_omitted"], fields["_left_out"] = pack.n_omitted, None
    if layout.size > 1:
        fields["_left_out"] = [((x, repeats),) for x in np.split(shifts, len(pack.labels), axis=1)]
    lists = {name: field for name, field in fields.items() if isinstance(field, list)}
    return {
        label: Bootstrap(**fields | dict(zip(lists, own, strict=True)))
        for label, *own in zip(pack.labels, *lists.values(), strict=True)
    }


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
