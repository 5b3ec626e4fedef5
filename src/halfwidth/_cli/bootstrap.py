"""`halfwidth bootstrap`: its flags, and its results."""

import dataclasses
from typing import Any

import click
import numpy as np

import halfwidth as hw
from halfwidth._cli import options, report
from halfwidth._cli.choices import SCHEMES, STATISTICS, ResamplingOptions
from halfwidth._cli.dataset import Dataset, open_dataset
from halfwidth._cli.report import Result
from halfwidth._cli.resampling import bootstraps
from halfwidth._cli.resampling_flags import Command, resampling
from halfwidth._cli.rows import Group
from halfwidth._resampling.intervals.endpoints import METHODS


@click.command(cls=Command, short_help="A bootstrap interval for a statistic of a file's columns.")
@options.choosing
@resampling(STATISTICS, [*METHODS, "wild"])
@click.option("--scheme", type=options.one_of(SCHEMES), help="[default: iid]")
@click.option("--strata", metavar="NAME", help="Resample within strata, labelled in this column.")
@click.option(
    "--block-length",
    metavar="ROWS",
    type=click.IntRange(1),
    help="For the block schemes.  [default: chosen from the data]",
)
@click.option(
    "--resample-size", metavar="ROWS", type=click.IntRange(1), help="The m of m-out-of-n."
)
@click.option(
    "--wild-weights",
    type=options.one_of(["rademacher", "mammen", "webb"]),
    help="[default: rademacher, or webb under ten clusters]",
)
@click.option(
    "--stream/--no-stream",
    default=None,
    help="Resample in bounded memory, or load the columns.  [default: by size]",
)
@click.option("--checkpoint", metavar="PATH", help="Save progress here, and resume from it.")
@click.option("--plot", metavar="PATH", help="Draw the result in a .png, .svg or .pdf file.")
@options.reading
def bootstrap(**flags: Any) -> None:
    """Give a bootstrap interval for a statistic of the columns of FILE, or of standard input."""
    implied = {"cluster": flags["cluster"], "stratified": flags["strata"], "iid": ""}
    flags["scheme"] = flags["scheme"] or next(k for k, v in implied.items() if v is not None)
    checked = ResamplingOptions(**flags)
    checked.check()
    with open_dataset(checked) as data:
        if checked.plot is not None:
            from halfwidth._plots import canvas

            canvas.require_room(len(data.components) * len(data.groups))
        found = {}
        for group, boots in bootstraps(data):
            found[group.labels] = _results(data, group, boots)
    results = [result for group in data.groups for result in found[group.labels]]
    report.print_results(results, checked.as_json, data.n_unlabelled)
    if checked.plot is not None:
        _plot(checked, checked.plot, results, boots[0] if boots and len(results) == 1 else None)


def _results(data: Dataset, group: Group, boots: list[hw.Bootstrap]) -> list[Result]:
    """`boots` share the components among them. A group too small has none."""
    checked = data.options
    is_tested = checked.scheme == "wild"

    def details(scheme: str, resamples: int, undefined: int, pvalue: float) -> dict[str, object]:
        settings = data.settings(scheme.replace("_", "-"), resamples)
        return settings | {"n_undefined": undefined} | ({"pvalue": pvalue} if is_tested else {})

    parts = []
    for boot in boots:
        whole = boot.interval(
            checked.confidence, method=checked.method, alternative=checked.alternative
        )
        undefined = report.flat(boot.n_undefined)
        pvalues = np.full(len(undefined), np.nan)
        if is_tested:
            pvalues = report.flat(
                boot.pvalue(method=checked.method, alternative=checked.alternative)
            )
        for index, (count, pvalue) in enumerate(zip(undefined, pvalues, strict=True)):
            own = details(boot.scheme, int(boot.n_resamples), int(count), float(pvalue))
            parts.append((report.component(whole, index, group.n_omitted), own))
    if not boots:
        method = checked.method or ("wild" if is_tested else "bca")
        blank = report.too_few_rows(group.n, group.n_omitted, checked.confidence, method)
        parts = [(blank, details(checked.scheme, 0, 0, np.nan))] * len(data.components)
    return [
        Result(name, data.labelled(group), *part)
        for name, part in zip(data.components, parts, strict=True)
    ]


def _plot(
    checked: ResamplingOptions, path: str, results: list[Result], lone: hw.Bootstrap | None
) -> None:
    from halfwidth import plot
    from halfwidth._plots import canvas

    names = list(dict.fromkeys(result.name for result in results))
    if lone is not None:
        ax = plot.distribution(
            lone,
            checked.confidence,
            method=checked.method,
            alternative=checked.alternative,
            ax=canvas.new_axes(),
        )
    else:
        rows = [
            dataclasses.replace(result.estimate, names=(_row_name(result, len(names) > 1),))
            for result in results
        ]
        ax = plot.forest(rows, ax=canvas.new_axes(canvas.height_for(len(rows))))
    subject = f" of {canvas.shown(names[0])}" if len(names) == 1 else ""
    level = "" if len(results) == 1 else f", with {canvas.percent(checked.confidence)} intervals"
    ax.set_xlabel(checked.statistic + subject + level, **canvas.LITERAL)
    canvas.save(ax, path)


def _row_name(result: Result, with_name: bool) -> str:
    return ", ".join([*result.group.values(), *[result.name] * with_name])
