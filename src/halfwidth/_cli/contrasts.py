"""`halfwidth compare`: the library's comparisons of the arms that have enough rows."""

import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa

import halfwidth as hw
from halfwidth._cli.dataset import Dataset
from halfwidth._cli.resampling import key_of, shows_bar
from halfwidth._cli.rows import Group, naming
from halfwidth._inputs.tables import Table
from halfwidth._resampling.comparing.compare import RESAMPLES_OF_CONTROL
from halfwidth._resampling.comparing.pairs import Contrasts, Inference, Pair, comparison_of
from halfwidth._statistics.difference import Difference, Lift


def comparisons(data: Dataset, control: str) -> Iterator[hw.Comparison]:
    """One for each group, which bounds the memory; or one for all, if they are adjusted."""
    options, calls = data.options, []
    large = (group for group in data.groups if group.n >= 2 and not data.has_one_cluster(group))
    for _, members in itertools.groupby(large, lambda group: group.labels[:-1]):
        arms = list(members)
        if arms[1:] and any(arm.labels[-1] == control for arm in arms):
            calls.append(arms)
    if not calls:
        units = "rows" if options.cluster is None else "clusters"
        raise ValueError(f"a comparison needs at least 2 {units} in each arm, and none has them")
    for arms in [[*itertools.chain(*calls)]] if options.simultaneous else calls:
        streams = data.streams(arms, None if options.cluster is None else "--cluster")
        with naming(() if options.simultaneous else arms[0].labels[:-1]):
            yield (_streamed if streams else _in_memory)(data, arms, control)


def _in_memory(data: Dataset, arms: list[Group], control: str) -> hw.Comparison:
    options, (table, units) = data.options, data.load(arms)
    arrays = table.values() if isinstance(table, Mapping) else table.reshape(len(table), -1).T
    columns = {str(place): array for place, array in enumerate(arrays)}
    place = dict(zip(options.columns + options.further_columns, columns, strict=False))
    own = list(columns)[: len(columns) - len(options.further_columns)]
    statistic: Table = data.statistic.of(*own)
    covariate: Table = tuple(place[name] for name in options.covariate) or None
    if options.statistic == "mean" and len(options.covariate) > 1:
        statistic = {name: data.statistic.of(name) for name in own}
        covariate = dict(zip(own, covariate, strict=True))
    rows = np.repeat(np.arange(len(arms)), [arm.n for arm in arms])
    *by, arm = (
        pa.array(labels).dictionary_encode().take(rows)
        for labels in zip(*(arm.labels for arm in arms), strict=True)
    )
    return hw.compare(
        key_of(options, ()),
        columns,
        statistic,
        arm=arm,
        control=control,
        cluster=units,
        covariate=covariate,
        weights=options.weights and place[options.weights],
        by=by,
        simultaneous=options.simultaneous,
        confidence=options.confidence,
        method=options.method,
        alternative=options.alternative,
        n_resamples=options.resamples,
        progress=shows_bar(options, arms),
    )


def _streamed(data: Dataset, arms: list[Group], control: str) -> hw.Comparison:
    options, pairs = data.options, []
    controls = {arm.labels[:-1]: arm for arm in arms if arm.labels[-1] == control}
    for arm in (arm for arm in arms if arm.labels[-1] != control):
        other = controls[arm.labels[:-1]]
        for column in data.streamed_parts():
            names = data.components if column is None else [data.components[column]]
            found = _contrasts(data, arm, other, column)
            pairs.append(Pair(arm.labels, tuple(names), (arm.n, other.n), 0, found))
    asked = Inference(options.confidence, options.method, options.alternative, options.simultaneous)
    return comparison_of(pairs, asked, options.by, control, options.scheme)


def _contrasts(data: Dataset, arm: Group, control: Group, column: int | None) -> Contrasts:
    options, key = data.options, key_of(data.options, arm.labels[:-1])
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
    resamples = min(options.resamples, RESAMPLES_OF_CONTROL)
    alone = hw.bootstrap_stream(
        key, sources[1], data.statistic, n_rows=control.n, n_resamples=resamples
    )
    return Contrasts(difference, lift, alone)
