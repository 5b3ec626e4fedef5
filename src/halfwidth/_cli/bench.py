"""`halfwidth bench`."""

import json
from collections.abc import Iterable

import click

from halfwidth._bench import runs
from halfwidth._bench.runs import Case, Record, Run
from halfwidth._bench.workloads import WORKLOADS
from halfwidth._cli import options, report
from halfwidth._cli.rows import shows_progress
from halfwidth._results.replacing import write_whole
from halfwidth._results.summary import printable

_FIGURES = ["seconds", "draws/s", "compile s", "peak MB"]
_SIDES = ("before", "after")


@click.command(short_help="Time standard workloads on this machine's devices.")
@click.option("--quick", is_flag=True, help="Run each workload at its smallest size only.")
@click.option(
    "--workload",
    "workloads",
    type=click.Choice(list(WORKLOADS)),
    multiple=True,
    help="Run this one alone. Repeat it for several.",
)
@click.option("--precision", type=click.Choice(runs.PRECISIONS), help="[default: both]")
@click.option(
    "--device",
    "devices",
    metavar="NAME",
    multiple=True,
    help="A platform (cpu, gpu), one device (gpu:1), or all for all together. Repeat for several.",
)
@click.option(
    "--rounds",
    metavar="N",
    type=click.IntRange(1, 1000),
    help="Processes for each row; more narrow the intervals.  [default: 5, or 3 with --quick]",
)
@click.option("--save", metavar="PATH", help="Keep the run as JSON, for --compare.")
@click.option("--compare", nargs=2, metavar="BEFORE AFTER", help="Compare two saved runs.")
@click.option("--plot", metavar="PATH", help="Draw the speeds in a .png, .svg or .pdf file.")
@options.json_flag
def bench(
    quick: bool,
    workloads: tuple[str, ...],
    precision: str | None,
    devices: tuple[str, ...],
    rounds: int | None,
    save: str | None,
    compare: tuple[str, str] | None,
    plot: str | None,
    as_json: bool,
) -> int:
    """Time standard workloads on each kind of device present, and check their answers."""
    options.check_output("--save", save)
    options.check_plot(plot, save, *(compare or ()))
    if compare:
        if quick or workloads or precision or devices or rounds or save:
            raise click.UsageError("--compare runs nothing; it goes with --json and --plot alone")
        _compare(runs.load_run(compare[0]), runs.load_run(compare[1]), plot, as_json)
        return 0
    precisions = [precision] if precision else runs.PRECISIONS
    rounds = rounds or (3 if quick else 5)
    run = runs.new_run(workloads or list(WORKLOADS), precisions, devices, quick, rounds, _track)
    if as_json:
        report.print_json(run)
    else:
        click.echo(f"{_setting(run)}\n{_run_table(run)}")
    if save is not None:
        write_whole(save, f"{json.dumps(report.strict(run), indent=2)}\n".encode())
    if plot is not None:
        _plot({"": run["results"]}, run["results"], plot)
    failures = [result for result in run["results"] if not result["correct"]]
    for result in failures:
        cause = result.get("error") or f"got {result['answer']} for {result['expected']}"
        report.tell("error", f"{', '.join(_case(result))}: {cause}")
    return 1 if failures else 0


def _track(cases: list[Case]) -> Iterable[Case]:
    if not shows_progress():
        return cases
    from tqdm import tqdm

    return tqdm(cases, desc="bench", unit=" processes", leave=False)


def _compare(before: Run, after: Run, plot: str | None, as_json: bool) -> None:
    records = runs.compare(before, after)
    if as_json:
        report.print_json(records)
    else:
        fields = [field for field in runs.CASE if field in records[0]]
        rows = [[*fields, *_FIGURES[1:], "speedup", "verdict"]]
        for record in records:
            old, new = (_figures(record[side], with_intervals=False)[1:] for side in _SIDES)
            changes = map(" -> ".join, zip(old, new, strict=True))
            speedup = _bracketed(record["speedup"], record["speedup_interval"], ".2f")
            rows.append([*_case(record), *changes, speedup, record["verdict"] or ""])
        table = report.aligned(rows, len(fields))
        if "device" not in fields:
            names = (run["results"][0]["device"] for run in (before, after))
            table = f"{printable('device: ' + ' -> '.join(names))}\n{table}"
        click.echo(f"before:\n{_setting(before)}\nafter:\n{_setting(after)}\n{table}")
    if any(record["speedup"] and not record["verdict"] for record in records):
        report.tell(
            "note",
            "a run of one round, or by an earlier release, has no intervals, so these speedups "
            "may be noise",
        )
    if plot is not None:
        sides = {side: [record[side] for record in records] for side in _SIDES}
        _plot(sides, records, plot)


def _setting(run: Run) -> str:
    return "\n".join(
        printable(", ".join(f"{name} = {value}" for name, value in run[part].items()))
        for part in ("hardware", "versions")
    )


def _run_table(run: Run) -> str:
    rows = [[*runs.CASE, *_FIGURES, "answer"]]
    for result in run["results"]:
        verdict = "right" if result["correct"] else "failed" if "error" in result else "wrong"
        rows.append([*_case(result), *_figures(result), verdict])
    return report.aligned(rows, len(runs.CASE))


def _case(record: Record) -> list[str]:
    parts = [record[field] for field in runs.CASE if field in record]
    return [f"{part:,}" if isinstance(part, int) else part for part in parts]


def _figures(result: Record | None, with_intervals: bool = True) -> list[str]:
    if result is None or not result["correct"]:
        return ["-"] * len(_FIGURES)
    warm, compiling = (
        _bracketed(result[name], result.get(f"{name}_interval") if with_intervals else None, form)
        for name, form in (("seconds", ".3g"), ("compile_seconds", ".2f"))
    )
    peak = f"{result['peak_bytes'] / 1e6:,.0f}" if result["peak_bytes"] else "-"
    return [warm, f"{result['draws_per_second']:.2e}", compiling, peak]


def _bracketed(value: float | None, interval: list[float] | None, form: str) -> str:
    if value is None:
        return "-"
    return f"{value:{form}}" + (
        f" [{interval[0]:{form}}, {interval[1]:{form}}]" if interval else ""
    )


def _plot(sides: dict[str, list[Record | None]], cases: list[Record], path: str) -> None:
    from halfwidth._plots import canvas, speeds

    series = {
        side: [(runs.speed(r), runs.speed_interval(r)) for r in results]
        for side, results in sides.items()
    }
    axes = canvas.new_axes(canvas.height_for(len(cases)))
    canvas.save(speeds.speeds([", ".join(_case(case)) for case in cases], series, axes), path)
