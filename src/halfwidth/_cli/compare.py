"""`halfwidth compare`: its flags, its arms and its results."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import click
import numpy as np

import halfwidth as hw
from halfwidth._cli import options, report
from halfwidth._cli.choices import STATISTICS, ResamplingOptions
from halfwidth._cli.contrasts import comparisons
from halfwidth._cli.dataset import Dataset, open_dataset
from halfwidth._cli.report import Result
from halfwidth._cli.resampling_flags import Command, resampling
from halfwidth._cli.rows import Group, Labels, label_rank
from halfwidth._files.source import folded, listing, quoted
from halfwidth._resampling.comparing.pairs import ADJUSTMENTS
from halfwidth._resampling.intervals.endpoints import METHODS

_STATISTICS = [x for x in STATISTICS if x not in ("difference", "min-variance-weights", "ols")]
_Row = Mapping[str, Any]


@click.command(cls=Command, short_help="The difference and the lift between arms, with a p-value.")
@options.choosing
@click.option("--arm", metavar="NAME", required=True, help="The column that labels each row's arm.")
@click.option(
    "--control",
    metavar="LABEL",
    help="The arm to set the others against.  [default: control, or else the first of two]",
)
@resampling(_STATISTICS, METHODS)
@click.option(
    "--covariate",
    metavar="NAME",
    multiple=True,
    help="Reduce the variance by this column from before the experiment. Give one, or one for "
    "each --column.",
)
@click.option("--weights", metavar="NAME", help="Weight each row by this column.")
@click.option(
    "--simultaneous",
    type=options.one_of(ADJUSTMENTS),
    help="Adjust the intervals and p-values for their number.",
)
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
        rows: dict[Labels, list[_Row]] = {}
        for found in comparisons(data, control):
            columns = found.to_dict()
            for group, *cells in zip(found.group, *columns.values(), strict=True):
                row = dict(zip(columns, cells, strict=True))
                rows.setdefault((*group, row["arm"]), []).append(row)
    known, results = {group.labels: group for group in data.groups}, list[Result]()
    for labels in dict.fromkeys(label[:-1] for label in known):
        sides = {label: known.get((*labels, label), Group((*labels, label))) for label in arms}
        for label in (label for label in arms if label != control):
            results += _results(data, sides[label], sides[control], rows.get((*labels, label)))
    report.print_results(results, checked.as_json, data.n_unlabelled)
    if len(results) > 2 and not checked.simultaneous:
        count = f"{len(results) // 2:,}"
        report.tell(
            "note", f"the {count} p-values are not adjusted for their number; see --simultaneous"
        )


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


def _results(
    data: Dataset, arm: Group, control: Group, rows: list[_Row] | None
) -> Iterator[Result]:
    """For each component, the difference and then the lift. Arms too small have no `rows`."""
    checked, group = data.options, data.labelled(arm)
    group.popitem()
    n, n_omitted = arm.n + control.n, arm.n_omitted + control.n_omitted
    blank = report.too_few_rows(n, n_omitted, checked.confidence, checked.method or "bca")
    for index in range(2 * len(data.components)):
        (component, is_lift), row = divmod(index, 2), rows[index] if rows else {}
        details = {
            "contrast": "lift" if is_lift else "difference",
            "arm": arm.labels[-1],
            "control": control.labels[-1],
            "pvalue": None if is_lift else row.get("pvalue", math.nan),
            "arm_value": row.get("arm_value", math.nan),
            "control_value": row.get("control_value", math.nan),
            "n_arm": arm.n,
            "n_control": control.n,
            **data.settings(checked.scheme, row.get("n_resamples", 0)),
            "n_undefined": row.get("n_undefined", 0),
        }
        if own := checked.covariate:
            is_each = checked.statistic == "mean" and len(own) > 1
            details["covariate"] = own[component] if is_each else " / ".join(own)
        estimate, remark = blank, None
        if row:
            figures: dict[str, Any] = {field: np.float64(row[field]) for field in report.ESTIMATED}
            status = hw.Status[row["status"]]
            if is_lift and status == hw.Status.BASELINE_NEAR_ZERO and row["half_width"] == math.inf:
                status = hw.Status.UNBOUNDED
                remark = "the control's own interval spans 0, so the lift has no bounds"
            elif is_lift and row["control_value"] < 0:
                remark = "the control's value is negative, so a positive lift means a fall"
            estimate = dataclasses.replace(blank, **figures, method=row["method"], status=status)
        yield Result(data.components[component], group, estimate, details, remark)
