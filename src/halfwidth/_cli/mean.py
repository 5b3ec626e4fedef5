"""`halfwidth mean`."""

import dataclasses
import math
from typing import Any

import click
import numpy as np

import halfwidth as hw
from halfwidth._cli import options, report
from halfwidth._cli.options import POSITIVE, Number, SharedOptions
from halfwidth._cli.report import Result
from halfwidth._cli.rows import Group, Labels, as_matrix, naming, open_rows
from halfwidth._cli.stopping import read_until_done
from halfwidth._formulas.mean_bounds import FORMULAS

_BATCH_MEANS = "batch-means"
_FIXED_METHODS = (*FORMULAS, _BATCH_MEANS)
_STOPPING_METHODS = ("guarded", "normal", "bernstein", "anytime")
_INPUT_ENDED = (
    "The input ended before the target was met. Supply about n_more further draws, or loosen the "
    "target; a value near zero needs --atol, not --rtol."
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeanFlags(SharedOptions):
    method: str
    bounds: tuple[float, float] | None
    atol: float | None
    rtol: float | None
    stop: bool
    min_samples: int | None
    max_samples: int | None

    def check(self) -> None:
        if self.stop:
            self._check_stop()
        elif self.method not in _FIXED_METHODS:
            raise click.UsageError(f"--method {self.method} goes with --stop")
        elif self.min_samples or self.max_samples:
            raise click.UsageError("--min-samples and --max-samples go with --stop")
        bounded = [name for name, formula in FORMULAS.items() if formula.draws == "bounded"]
        if self.bounds is None and self.method in bounded:
            raise click.UsageError(f"--method {self.method} needs --bounds")
        if self.bounds is not None and self.method not in bounded:
            raise click.UsageError(f"--bounds goes with --method {' or '.join(bounded)}")
        if self.bounds is not None and self.bounds[0] >= self.bounds[1]:
            raise click.UsageError("--bounds takes the lowest value, then a higher one")

    def _check_stop(self) -> None:
        if self.atol is None and self.rtol is None:
            raise click.UsageError("--stop needs a target: --atol, --rtol or both")
        if self.method not in _STOPPING_METHODS:
            raise click.UsageError(
                f"with --stop, --method is one of {', '.join(_STOPPING_METHODS)}"
            )
        if self.by or self.alternative != "two-sided":
            raise click.UsageError("--stop takes neither --by nor --alternative")


@click.command(short_help="An interval for a mean, and how many more draws a tolerance needs.")
@options.choosing
@click.option(
    "--method",
    type=options.one_of(dict.fromkeys(_FIXED_METHODS + _STOPPING_METHODS)),
    help="[default: t; guarded with --stop; bernstein with --bounds]",
)
@click.option(
    "--bounds", type=Number("finite"), nargs=2, metavar="LOW HIGH", help="Known limits on a draw."
)
@click.option("--atol", type=POSITIVE, help="The half-width wanted.")
@click.option("--rtol", type=POSITIVE, help="The half-width wanted, as a share of the mean.")
@click.option("--stop", is_flag=True, help="Read only until --atol or --rtol is met.")
@click.option(
    "--min-samples", type=click.IntRange(2), metavar="N", help="With --stop, the fewest rows."
)
@click.option(
    "--max-samples", type=click.IntRange(2), metavar="N", help="With --stop, the most rows."
)
@options.reading
def mean(**flags: Any) -> None:
    """Give an interval for the mean of each chosen column of FILE, or of standard input."""
    usual = "guarded" if flags["stop"] else "t"
    flags["method"] = flags["method"] or ("bernstein" if flags["bounds"] else usual)
    checked = MeanFlags(**flags)
    checked.check()
    if checked.stop:
        _until_met(checked)
        return
    moments: dict[Labels, hw.Moments] = {}
    series: dict[Labels, list[np.ndarray]] = {}
    with open_rows(checked, checked.request(checked.columns, checked.by), len(checked.by)) as rows:
        for labels, batch in rows:
            numbers = as_matrix(batch, len(rows.names))
            if checked.method == _BATCH_MEANS:
                series.setdefault(labels, []).append(numbers)
            elif labels in moments:
                moments[labels] = moments[labels].update(numbers)
            else:
                moments[labels] = hw.Moments.of(numbers)
    results = []
    for group in rows.groups:
        data = np.concatenate(series[group.labels]) if group.labels in series else None
        whole = _interval(checked, group, moments.get(group.labels, data))
        for index, name in enumerate(rows.names):
            estimate = report.component(whole, index, group.n_omitted)
            results.append(Result(name, rows.labelled(group), estimate, _plan(checked, estimate)))
    report.print_results(results, checked.as_json, rows.n_unlabelled)


def _until_met(checked: MeanFlags) -> None:
    names = ("atol", "rtol", "confidence", "method", "bounds", "min_samples", "max_samples")
    start = hw.Monitor.start(**{name: getattr(checked, name) for name in names})
    monitor, rows = read_until_done(checked, start)
    whole, results = monitor.result(), []
    for index, name in enumerate(rows.names):
        estimate, remark = report.component(whole, index, rows.groups[0].n_omitted), None
        if estimate.status in (hw.Status.TOO_EARLY, hw.Status.UNFINISHED):
            estimate = dataclasses.replace(estimate, status=hw.Status.BUDGET_SPENT)
            remark = _INPUT_ENDED
        more = 0 if estimate.status == hw.Status.OK else None if monitor.done else monitor.n_more
        plan = {"n_required": None if more is None else monitor.n + more, "n_more": more}
        results.append(Result(name, {}, estimate, plan, remark))
    report.print_results(results, checked.as_json, 0)


def _interval(
    checked: MeanFlags, group: Group, data: hw.Moments | np.ndarray | None
) -> hw.Estimate:
    if group.n < 2:
        return report.too_few_rows(group.n, group.n_omitted, checked.confidence, checked.method)
    with naming(group.labels):
        return hw.mean_interval(
            data,
            confidence=checked.confidence,
            method=checked.method,
            bounds=checked.bounds,
            alternative=checked.alternative,
        )


def _plan(checked: MeanFlags, estimate: hw.Estimate) -> dict[str, int | None]:
    """The draws that the tolerance needs: None where these draws cannot tell."""
    if checked.atol is None and checked.rtol is None:
        return {}
    n, width = int(estimate.n), float(estimate.half_width)
    target = max(checked.atol or 0, (checked.rtol or 0) * abs(float(estimate.value)))
    if not (0 < width < 1e9 * target / math.sqrt(n)):
        return {"n_required": None, "n_more": None}
    required = math.ceil(n * (width / target) ** 2)
    if checked.method == "t" and checked.confidence > 0.5:  # The quantile shrinks as n grows.
        level = checked.confidence
        level = level if checked.alternative == "two-sided" else 2 * level - 1
        std = estimate.standard_error * math.sqrt(n)
        required = hw.required_samples(std, atol=target, confidence=level)
    required = max(required, n + 1 if width > target else 1)
    return {"n_required": required, "n_more": max(0, required - n)}
