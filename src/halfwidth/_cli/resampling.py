"""`halfwidth bootstrap`: from the rows of each group to its result."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pyarrow as pa

import halfwidth as hw
from halfwidth._cli import report, spool
from halfwidth._cli.choices import SCHEMES, STATISTICS, BootstrapOptions
from halfwidth._cli.report import Result
from halfwidth._cli.rows import Group, as_matrix, naming, open_rows, shows_progress
from halfwidth._cli.spool import Spool

_COPIES_IN_MEMORY = 3  # The columns, and the work of sorting or summing them.

_ECHOED = ("quantile", "threshold", "cluster", "strata")


def run(options: BootstrapOptions) -> None:
    unit_columns = [name for name in (options.cluster, options.strata) if name is not None]
    options.build(STATISTICS[options.statistic])  # A bad level is refused before any reading.
    with Spool() as kept:
        with open_rows(options, *unit_columns) as rows:
            for labels, batch in rows:
                kept.add(labels, batch)
        names = STATISTICS[options.statistic].names(rows.names)
        if options.plot is not None:
            from halfwidth._plots import canvas

            canvas.require_room(len(names) * len(rows.groups))
        results: list[Result] = []
        for group in rows.groups:
            boot = _bootstrap(options, group, kept, len(rows.names)) if group.n >= 2 else None
            estimate = _interval(options, group, boot)
            undefined = np.broadcast_to(boot.n_undefined if boot else 0, len(names))
            details = {
                "statistic": options.statistic,
                "scheme": boot.scheme.replace("_", "-") if boot else options.scheme,
                **{name: flag for name in _ECHOED if (flag := getattr(options, name)) is not None},
                "n_resamples": int(boot.n_resamples) if boot else 0,
                "seed": options.seed,
            }
            for index, name in enumerate(names):
                part = report.component(estimate, index, group.n_omitted)
                own = {"n_undefined": int(undefined[index])}
                results.append(Result(name, rows.labelled(group), part, details | own))
    report.print_results(results, options.as_json)
    if options.plot is not None:
        _plot(options, options.plot, results, boot)


def _interval(options: BootstrapOptions, group: Group, boot: Any) -> hw.Estimate:
    if boot is None:
        return report.too_few_rows(group.n, options.confidence, options.method or "bca")
    return boot.interval(options.confidence, method=options.method, alternative=options.alternative)


def _bootstrap(options: BootstrapOptions, group: Group, kept: Spool, width: int) -> Any:
    key, checkpoint = jax.random.key(np.uint32(options.seed)), options.checkpoint
    if group.labels:  # Keyed on its labels, a group's result does not depend on the other groups.
        digest = hashlib.sha256(json.dumps(group.labels).encode()).digest()[:8]
        for word in np.frombuffer(digest, "<u4"):
            key = jax.random.fold_in(key, word)
        checkpoint = checkpoint and f"{checkpoint}.{digest.hex()}"
    resample = _streamed if _streams(options, kept.size(group.labels)) else _loaded
    with naming(group):
        return resample(
            options,
            key,
            kept.batches(group.labels),
            (group.n, width),
            statistic=options.build(STATISTICS[options.statistic]),
            n_resamples=options.resamples,
            progress=shows_progress() and (not group.labels or group.n >= 10**5),
            checkpoint=checkpoint,
        )


def _streams(options: BootstrapOptions, size: int) -> bool:
    if options.stream or size <= spool.MOST_BYTES_HELD:
        return bool(options.stream)
    bar = "--no-stream" if options.stream is False else options.bar_to_streaming()
    if bar is None:
        return True
    if _COPIES_IN_MEMORY * size > _physical_memory():
        raise ValueError(
            f"{bar} needs the rows in memory, and {size / 1e9:,.1f} GB of them is too much for "
            "this machine"
        )
    if options.stream is None:
        report.tell("note", f"{bar} cannot stream, so {size / 1e6:,.0f} MB of rows are loaded")
    return False


def _physical_memory() -> float:
    if not hasattr(os, "sysconf"):
        return np.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _loaded(
    options: BootstrapOptions,
    key: jax.Array,
    batches: Iterator[pa.RecordBatch],
    shape: tuple[int, int],
    **common: Any,
) -> Any:
    data, labels, start = np.empty(shape), [], 0
    for batch in batches:
        data[start : start + len(batch)] = as_matrix(batch, shape[1])
        labels += batch.columns[shape[1] :]
        start += len(batch)
    choice = SCHEMES[options.scheme]
    if labels:
        codes = pa.chunked_array(labels).dictionary_encode().chunks
        scheme = choice.build(np.concatenate([part.indices.to_numpy() for part in codes]))
    else:
        scheme = options.build(choice)
    studentize = options.method == "studentized"
    return hw.bootstrap(key, _table(data), scheme=scheme, studentize=studentize, **common)


def _streamed(
    options: BootstrapOptions,
    key: jax.Array,
    batches: Iterator[pa.RecordBatch],
    shape: tuple[int, int],
    **common: Any,
) -> Any:
    n, width = shape
    if options.scheme != "cluster":
        chunks = (_table(as_matrix(batch, width)) for batch in batches)
        n_rows = n if options.scheme == "iid" else None
        return hw.bootstrap_stream(key, chunks, n_rows=n_rows, **common)
    clustered = (
        (_table(as_matrix(batch, width)), batch.column(width).to_numpy(zero_copy_only=False))
        for batch in batches
    )
    return hw.bootstrap_stream(key, clustered, cluster=1, **common)


def _table(matrix: np.ndarray) -> np.ndarray:
    return matrix[:, 0] if matrix.shape[1] == 1 else matrix


def _plot(options: BootstrapOptions, path: str, results: list[Result], boot: Any) -> None:
    from halfwidth import plot
    from halfwidth._plots import canvas

    names = list(dict.fromkeys(result.name for result in results))
    if len(results) == 1:
        interval: dict[str, Any] = {"method": options.method, "alternative": options.alternative}
        ax = plot.distribution(boot, options.confidence, **interval, ax=canvas.new_axes())
    else:
        rows = [
            dataclasses.replace(result.estimate, names=(_row_name(result, len(names) > 1),))
            for result in results
        ]
        ax = plot.forest(rows, ax=canvas.new_axes(canvas.height_for(len(rows))))
    subject = f" of {canvas.shown(names[0])}" if len(names) == 1 else ""
    level = "" if len(results) == 1 else f", with {canvas.percent(options.confidence)} intervals"
    ax.set_xlabel(options.statistic + subject + level, **canvas.LITERAL)
    canvas.save(ax, path)


def _row_name(result: Result, with_name: bool) -> str:
    return ", ".join([*result.group.values(), *[result.name] * with_name])
