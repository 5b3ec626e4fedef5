"""`halfwidth bootstrap`: which calls of the library resample the groups."""

import functools
import hashlib
import json
import os
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import pyarrow as pa

import halfwidth as hw
from halfwidth._arrays.types import Key
from halfwidth._cli import spool
from halfwidth._cli.choices import ResamplingOptions
from halfwidth._cli.dataset import Dataset
from halfwidth._cli.rows import Group, Labels, naming, shows_progress
from halfwidth._inputs.tables import Table
from halfwidth._resampling.schemes.design import Scheme
from halfwidth._results import archive
from halfwidth._results.grouped import group_of
from halfwidth._running import fingerprints
from halfwidth._statistics.base import Statistic

_MOST_REPLICATES_IN_A_CALL = 2**23

_Resampled = tuple[Group, list[hw.Bootstrap]]


def bootstraps(data: Dataset) -> Iterator[_Resampled]:
    """Each group, in any order, with the results that share its components; none if too small."""
    options = data.options
    if options.by and all(group.n < 2 or data.has_one_cluster(group) for group in data.groups):
        raise ValueError("a group needs at least 2 clusters, and none has them")
    together: list[Group] = []
    for group in data.groups:
        kind, key = _stored(_checkpoint(options, [group]))
        was_loaded = kind == "bootstrap checkpoint" and options.choice.ranks
        if group.n < 2 or (group.labels and data.has_one_cluster(group)):
            yield group, []
        elif data.streams([group], "this --checkpoint" if was_loaded else None):
            yield group, _streamed(data, group)
        elif (
            not group.labels
            # Alone, a group with few clusters can use every pattern of signs.
            or options.scheme in ("wild", "residual")
            # A checkpoint from before the command used `by` goes on with its own key.
            or (key is not None and key == fingerprints.of_key(key_of(options, group.labels)))
        ):
            yield group, [_alone(data, group)]
        else:
            together.append(group)
    for groups in _calls(data, together):
        yield from _by_label(data, groups)


def key_of(options: ResamplingOptions, labels: Labels) -> Key:
    """Keyed on its labels, a group's result does not depend on the other groups."""
    key = jax.random.key(np.uint32(options.seed))
    for word in np.frombuffer(_digest(labels), "<u4") if labels else ():
        key = jax.random.fold_in(key, word)
    return key


def in_memory(
    options: ResamplingOptions,
    key: Key,
    table: Table,
    statistic: Statistic,
    scheme: Scheme | tuple[Scheme, ...],
    **more: Table,
) -> hw.Bootstrap:
    return hw.bootstrap(
        key,
        table,
        statistic,
        scheme=scheme,
        n_resamples=options.resamples,
        studentize=options.method == "studentized",
        calibrate=options.method == "calibrated",
        **more,
    )


def shows_bar(options: ResamplingOptions, groups: Sequence[Group]) -> bool:
    """Many small groups would fill the terminal with bars."""
    return shows_progress() and (not options.by or sum(group.n for group in groups) >= 10**5)


def _calls(data: Dataset, groups: list[Group]) -> Iterator[list[Group]]:
    """Groups share a call's clusters, so it takes all that fit. Otherwise small calls cost less."""
    options = data.options
    if options.resamples == "auto" or (options.checkpoint and options.cluster is None):
        most = 1  # Each group has its own number of resamples, or its own file.
    else:
        most = max(1, _MOST_REPLICATES_IN_A_CALL // (options.resamples * len(data.components)))
    room = spool.MOST_BYTES_HELD // (8 if options.cluster is None else 1)
    call: list[Group] = []
    size = 0
    for group in groups:
        if call and (len(call) == most or size + data.size([group]) > room):
            yield call
            call, size = [], 0
        call.append(group)
        size += data.size([group])
    if call:
        yield call


def _by_label(data: Dataset, groups: list[Group]) -> Iterator[_Resampled]:
    options = data.options
    table, units = data.load(groups)
    labels = [g.labels[0] if len(g.labels) == 1 else json.dumps(g.labels) for g in groups]
    codes = np.repeat(np.arange(len(groups), dtype=np.int32), [group.n for group in groups])
    with naming(groups[0].labels if len(groups) == 1 else ()):
        boot = in_memory(
            options,
            key_of(options, ()),
            table,
            data.statistic,
            options.build_scheme(units),
            by=pa.DictionaryArray.from_arrays(codes, labels),
            progress=shows_bar(options, groups),
            checkpoint=_checkpoint(options, groups),
        )
    for group, label in zip(groups, labels, strict=True):
        yield group, [group_of(boot, label)]


def _alone(data: Dataset, group: Group) -> hw.Bootstrap:
    options = data.options
    table, units = data.load([group])
    with naming(group.labels):
        return in_memory(
            options,
            key_of(options, group.labels),
            table,
            data.statistic,
            options.build_scheme(units),
            progress=shows_bar(options, [group]),
            checkpoint=_checkpoint(options, [group]),
        )


def _streamed(data: Dataset, group: Group) -> list[hw.Bootstrap]:
    options, checkpoint = data.options, _checkpoint(data.options, [group])
    assert options.resamples != "auto"
    with naming(group.labels):
        return [
            hw.bootstrap_stream(
                key_of(options, group.labels),
                functools.partial(data.chunks, group, column),
                data.statistic,
                n_resamples=options.resamples,
                n_rows=group.n if options.scheme == "iid" else None,
                cluster=None if options.cluster is None else 1,
                progress=shows_bar(options, [group]),
                checkpoint=f"{checkpoint}.{column + 1}" if checkpoint and column else checkpoint,
            )
            for column in data.streamed_parts()
        ]


def _checkpoint(options: ResamplingOptions, groups: Sequence[Group]) -> str | None:
    labels = tuple(label for group in groups for label in group.labels)
    if options.checkpoint is None or not labels:
        return options.checkpoint
    return f"{options.checkpoint}.{_digest(labels).hex()}"


def _stored(checkpoint: str | None) -> tuple[str | None, str | None]:
    """The kind of a checkpoint that exists, and the fingerprint of its key."""
    if checkpoint is None or not os.path.exists(checkpoint):
        return None, None
    kind, content = archive.read(checkpoint)
    return kind, content.get("identity", {}).get("key")


def _digest(labels: Labels) -> bytes:
    return hashlib.sha256(json.dumps(labels).encode()).digest()[:8]
