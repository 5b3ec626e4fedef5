"""`halfwidth compare`: its flags, its arms and its results."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import click

import halfwidth as hw
from halfwidth._cli import options, report
from halfwidth._cli.choices import STATISTICS, ResamplingOptions
from halfwidth._cli.contrasts import Contrasts, contrasts
from halfwidth._cli.dataset import Dataset, open_dataset
from halfwidth._cli.report import Result
from halfwidth._cli.resampling_flags import Command, resampling
from halfwidth._cli.rows import Group, label_rank, naming
from halfwidth._files.source import folded, listing, quoted
from halfwidth._resampling.intervals.endpoints import METHODS

_STATISTICS = [x for x in STATISTICS if x not in ("difference", "min-variance-weights", "ols")]


@click.command(cls=Command, short_help="The difference and the lift between arms, with a p-value.")
@options.choosing
@click.option("--arm", metavar="NAME", required=True, help="The column that labels each row's arm.")
@click.option(
    "--control",
    metavar="LABEL",
    help="The arm to set the others against.  [default: control, or else the first of two]",
)
@resampling(_STATISTICS, METHODS)
@options.reading
def compare(arm: str, control: str | None, **flags: Any) -> None:
    """Set a statistic of each arm of FILE against the control's.

    The difference is arm - control, and the lift is arm / control - 1.
    """
    checked = ResamplingOptions(**flags, scheme="iid" if flags["cluster"] is None else "cluster")
    checked.check()
    if folded(arm) in map(folded, (*checked.by, *checked.columns, checked.cluster or "")):
        raise click.UsageError("--arm names a column that --by, --column or --cluster names too")
    with open_dataset(checked, arm) as data:
        arms = sorted({group.labels[-1] for group in data.groups}, key=label_rank)
        control = _control(arms, control and options.as_typed(control))
        results: list[Result] = []
        for labels, members in itertools.groupby(data.groups, lambda group: group.labels[:-1]):
            found = {group.labels[-1]: group for group in members}
            sides = {label: found.get(label, Group((*labels, label))) for label in arms}
            for label in (label for label in arms if label != control):
                with naming(labels):
                    results += _results(data, sides[label], sides[control])
    if not any(result.details["n_resamples"] for result in results):
        units = "rows" if checked.cluster is None else "clusters"
        raise ValueError(f"a comparison needs at least 2 {units} in each arm, and none has them")
    report.print_results(results, checked.as_json, data.n_unlabelled)
    if len(results) > 2:
        report.tell("note", f"the {len(results) // 2:,} p-values are not adjusted for their number")


def _control(arms: list[str], wanted: str | None) -> str:
    if len(arms) < 2:
        raise ValueError(f"--arm needs two labels or more, and there is only {listing(arms)}")
    if wanted in arms:
        return wanted
    alike = [arm for arm in arms if folded(arm) == folded("control" if wanted is None else wanted)]
    if len(alike) == 1:
        return alike[0]
    if wanted is not None:
        raise ValueError(f"--control {quoted(wanted)} is none of the arms {listing(arms)}")
    if len(arms) > 2:
        raise ValueError(f"choose the --control among the arms {listing(arms)}")
    report.tell("note", f"{quoted(arms[0])} was taken as the control; --control chooses another")
    return arms[0]


def _results(data: Dataset, arm: Group, control: Group) -> Iterator[Result]:
    """For each component, the difference and then the lift."""
    checked = data.options
    n, n_omitted = arm.n + control.n, arm.n_omitted + control.n_omitted
    if any(side.n < 2 or data.has_one_cluster(side) for side in (arm, control)):
        blank = report.too_few_rows(n, n_omitted, checked.confidence, checked.method or "bca")
        parts = [_Part(blank, blank)] * len(data.components)
    else:
        found = contrasts(data, arm, control)
        parts = [part for each in found for part in _parts(checked, each, n_omitted)]
    group = data.labelled(arm)
    group.popitem()
    for name, part in zip(data.components, parts, strict=True):
        for index, contrast in enumerate(("difference", "lift")):
            details = {
                "contrast": contrast,
                "arm": arm.labels[-1],
                "control": control.labels[-1],
                "pvalue": part.pvalue if contrast == "difference" else None,
                "arm_value": part.control_value + float(part.difference.value),
                "control_value": part.control_value,
                "n_arm": arm.n,
                "n_control": control.n,
                **data.settings(checked.scheme, part.resamples[index]),
                "n_undefined": part.undefined[index],
            }
            estimate = getattr(part, contrast)
            yield Result(name, group, estimate, details, part.remark if index else None)


@dataclasses.dataclass(frozen=True)
class _Part:
    """One component. The pairs are for the difference and the lift, and `remark` is the lift's."""

    difference: hw.Estimate
    lift: hw.Estimate
    pvalue: float = math.nan
    control_value: float = math.nan
    resamples: tuple[int, ...] = (0, 0)
    undefined: tuple[int, ...] = (0, 0)
    remark: str | None = None


def _parts(checked: ResamplingOptions, found: Contrasts, n_omitted: int) -> Iterator[_Part]:
    boots, method, alternative = found[:2], checked.method, checked.alternative
    wholes = [x.interval(checked.confidence, method=method, alternative=alternative) for x in boots]
    controls = found.control.interval(checked.confidence, method="percentile")
    pvalues = report.flat(found.difference.pvalue(method=method, alternative=alternative))
    for index, pvalue in enumerate(pvalues):
        difference, lift, control = (
            report.component(whole, index, n_omitted) for whole in (*wholes, controls)
        )
        remark = None
        if control.low < 0 < control.high:  # Then no finite interval covers (Fieller, 1954).
            lift = report.unbounded(lift)
            remark = "the control's own interval spans 0, so the lift has no bounds"
        elif control.value < 0:
            remark = "the control's value is negative, so a positive lift means a fall"
        yield _Part(
            difference,
            lift,
            float(pvalue),
            float(control.value),
            tuple(int(boot.n_resamples) for boot in boots),
            tuple(int(report.flat(boot.n_undefined)[index]) for boot in boots),
            remark,
        )
