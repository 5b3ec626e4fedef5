"""A whole run: making one, opening a saved one, and comparing two."""

import contextlib
import datetime
import importlib.metadata
import json
import math
import platform
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import halfwidth
from halfwidth._bench import intervals
from halfwidth._bench.measure import in_new_process
from halfwidth._bench.targets import Target, counted, targets
from halfwidth._bench.workloads import WORKLOADS
from halfwidth._running.cores import usable_cores

FORMAT = "halfwidth bench"
FORMAT_VERSION = 1
PRECISIONS = ("float32", "float64")

# As in the JSON of a saved run, whose shape `_is_sound` checks.
Record: TypeAlias = dict[str, Any]
Run: TypeAlias = Record
Case: TypeAlias = tuple[str, int, str, Target]  # As in `CASE`.

# What names a measurement, and the type of each part.
CASE = {"workload": str, "size": int, "precision": str, "device": str}
_MOST_BYTES = 2**22


def new_run(
    workloads: Sequence[str],
    precisions: Sequence[str],
    asked_devices: Sequence[str],
    quick: bool,
    rounds: int,
    track: Callable[[list[Case]], Iterable[Case]],
) -> Run:
    """`track` wraps the list of measurements, to show progress."""
    devices = in_new_process("devices")
    measured: dict[Case, list[Record]] = {
        (name, size, precision, target): []
        for target in targets(devices, asked_devices)
        for name in workloads
        for size in WORKLOADS[name].sizes[: 1 if quick else None]
        for precision in precisions
    }
    # A round takes every case once, so that a slow spell of the machine widens the intervals.
    for case in track(list(measured) * rounds):
        if all(figures["correct"] for figures in measured[case]):
            measured[case].append(_measure(case, 0.3 if quick else 1))
    results = [
        dict(zip(CASE, (*case, target.name), strict=True)) | _over_rounds(figures)
        for (*case, target), figures in measured.items()
    ]
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "hardware": {
            "processor": _processor(),
            "cores": usable_cores(),
            "system": f"{platform.system()} {platform.machine()}",
            "devices": counted(devices),
        },
        "versions": {"halfwidth": halfwidth.__version__, "python": platform.python_version()}
        | libraries,
        "results": results,
    }


def _measure(case: Case, seconds: float) -> Record:
    workload, size, precision, target = case
    what = {"workload": workload, "size": size, "precision": precision, "seconds": seconds}
    try:
        return in_new_process("measure", **what, platform=target.platform, indices=target.indices)
    except ChildProcessError as error:  # One case out of memory must not lose the others.
        return {"correct": False, "error": str(error)}


def _over_rounds(rounds: list[Record]) -> Record:
    last = rounds[-1]
    if not last["correct"]:
        return last
    times = {name: [r[name] for r in rounds] for name in ("seconds", "compile_seconds")}
    warm, warm_interval = intervals.of_warm_times(times["seconds"])
    compiling, compile_interval = intervals.of_compile_times(times["compile_seconds"])
    return last | {
        "seconds": warm,
        "seconds_interval": warm_interval,
        "compile_seconds": compiling,
        "compile_seconds_interval": compile_interval,
        "draws_per_second": last["draws"] / warm,
        "repeats": sum(r["repeats"] for r in rounds),
        "peak_bytes": max(r["peak_bytes"] or 0 for r in rounds) or None,
        "rounds": times,
    }


def load_run(path: str) -> Run:
    with open(path, "rb") as file:
        text = file.read(_MOST_BYTES)
    try:
        run = json.loads(text)  # From bytes, so that a shell's UTF-16 opens too.
        is_newer = run["format"] == FORMAT and run["version"] > FORMAT_VERSION
        is_sound = is_newer or (run["format"] == FORMAT and _is_sound(run))
    except (ValueError, LookupError, TypeError, RecursionError):
        is_sound = False
    if not is_sound:
        raise ValueError(f"{path} is damaged or is not a run saved by `halfwidth bench --save`")
    if is_newer:
        raise ValueError(
            f"{path} has format version {run['version']} and this release reads up to "
            f"{FORMAT_VERSION}; upgrade halfwidth"
        )
    return run


def compare(before: Run, after: Run) -> list[Record]:
    """A record for each case of either run. Runs on one device each are matched across devices."""
    runs = {"before": before, "after": after}
    one_device = all(len({r["device"] for r in run["results"]}) == 1 for run in runs.values())
    fields = [field for field in CASE if field != "device" or not one_device]
    records: dict[tuple[str | int, ...], Record] = {}
    for side, run in runs.items():
        for result in run["results"]:
            case = {field: result[field] for field in fields}
            records.setdefault(tuple(case.values()), case | dict.fromkeys(runs))[side] = result
    for record in records.values():
        record |= _change(record["before"], record["after"])
    return list(records.values())


def _change(before: Record | None, after: Record | None) -> Record:
    change: Record = dict.fromkeys(("speedup", "speedup_interval", "verdict"))
    if before and after and (old := speed(before)) and (new := speed(after)):
        change["speedup"] = new / old
        if before.get("seconds_interval") and after.get("seconds_interval"):
            ends = before["seconds_interval"], after["seconds_interval"]
            low, high = change["speedup_interval"] = intervals.of_ratio(new / old, *ends)
            change["verdict"] = "faster" if low > 1 else "slower" if high < 1 else "no clear change"
    return change


def speed(result: Record | None) -> float | None:
    """Draws per second, which count only with a right answer."""
    return result["draws_per_second"] if result and result["correct"] else None


def speed_interval(result: Record | None) -> intervals.Interval | None:
    if result and (rate := speed(result)) and result.get("seconds_interval"):
        return [rate * result["seconds"] / end for end in reversed(result["seconds_interval"])]
    return None


def _is_sound(run: Run) -> bool:
    def is_sound(result: Record) -> bool:
        named = all(isinstance(result[field], kind) for field, kind in CASE.items())
        if not result["correct"]:
            return named
        # A run of one round, or of an earlier release, has no intervals.
        shortest, longest = result.get("seconds_interval") or (1, 1)
        least, most = result.get("compile_seconds_interval") or (0, 0)
        figures = [result[name] for name in ("draws_per_second", "seconds", "compile_seconds")]
        figures += [result["peak_bytes"] or 0, least, most]
        in_range = all(0 <= figure < math.inf for figure in figures)
        return named and in_range and 0 < shortest <= longest < math.inf

    described = all(isinstance(run[part], dict) for part in ("hardware", "versions"))
    return described and len(run["results"]) > 0 and all(map(is_sound, run["results"]))


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as info:
        return next(line for line in info if line.startswith("model name")).split(":")[1].strip()
    return platform.processor() or platform.machine()
