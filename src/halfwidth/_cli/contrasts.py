"""`halfwidth compare`: the bootstraps of one arm against the control."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import halfwidth as hw
from halfwidth._arrays.types import Key, PyTree
from halfwidth._cli.dataset import Dataset
from halfwidth._cli.resampling import in_memory, key_of, shows_bar
from halfwidth._cli.rows import Group
from halfwidth._inputs.tables import Table, take_rows
from halfwidth._results.grouped import group_of
from halfwidth._statistics.difference import Difference, Lift

_RESAMPLES_OF_CONTROL = 1999  # Only to see whether it may be 0.


class Contrasts(NamedTuple):
    difference: hw.Bootstrap
    lift: hw.Bootstrap
    control: hw.Bootstrap


def contrasts(data: Dataset, arm: Group, control: Group) -> Iterator[Contrasts]:
    """They share the components among them."""
    options = data.options
    key = key_of(options, arm.labels[:-1])
    if data.streams([arm, control], None if options.cluster is None else "--cluster"):
        yield from (_streamed(data, key, arm, control, part) for part in data.streamed_parts())
        return
    table, units = data.load([arm, control])
    if units is not None and np.isin(units[: arm.n], units[arm.n :]).any():
        yield _of_shared_clusters(data, key, table, units, arm, control)
        return
    sides = np.split(np.arange(arm.n + control.n), [arm.n])
    samples = tuple(take_rows(table, rows) for rows in sides)
    schemes = tuple(options.build_scheme(None if units is None else units[rows]) for rows in sides)
    progress = shows_bar(options, [arm, control])
    difference, lift = (
        in_memory(
            options, key, samples, kind(data.statistic), schemes, paired=False, progress=progress
        )
        for kind in (Difference, Lift)
    )
    quick = dataclasses.replace(options, resamples=_RESAMPLES_OF_CONTROL, method=None)
    yield Contrasts(difference, lift, in_memory(quick, key, samples[1], data.statistic, schemes[1]))


def _of_shared_clusters(
    data: Dataset, key: Key, table: Table, units: np.ndarray, arm: Group, control: Group
) -> Contrasts:
    """A cluster that both arms have, such as a question put to two models, is drawn for both."""
    options = data.options
    if options.method in ("studentized", "calibrated"):
        raise ValueError(
            f"--method {options.method} needs each cluster to lie in one arm, and some lie in "
            "both; choose another method"
        )
    boot = in_memory(
        options,
        key,
        table,
        data.statistic,
        options.build_scheme(units),
        by=np.repeat([0, 1], [arm.n, control.n]),
        progress=shows_bar(options, [arm, control]),
    )

    def between(kind: type[Difference], arms: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(kind.contrast, np), arms[0], arms[1])

    difference, lift = (boot.map(functools.partial(between, kind)) for kind in (Difference, Lift))
    return Contrasts(difference, lift, group_of(boot, 1))


def _streamed(data: Dataset, key: Key, arm: Group, control: Group, column: int | None) -> Contrasts:
    options = data.options
    assert options.resamples != "auto"
    sources = tuple(functools.partial(data.chunks, side, column) for side in (arm, control))
    difference, lift = (
        hw.bootstrap_stream(
            key,
            sources,
            kind(data.statistic),
            paired=False,
            n_rows=(arm.n, control.n),
            n_resamples=options.resamples,
            progress=shows_bar(options, [arm, control]),
        )
        for kind in (Difference, Lift)
    )
    resamples = min(options.resamples, _RESAMPLES_OF_CONTROL)
    alone = hw.bootstrap_stream(
        key, sources[1], data.statistic, n_rows=control.n, n_resamples=resamples
    )
    return Contrasts(difference, lift, alone)
