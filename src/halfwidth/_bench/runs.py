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
from halfwidth._bench.measure import in_new_process
from halfwidth._bench.workloads import WORKLOADS
from halfwidth._running.cores import usable_cores

FORMAT = "halfwidth bench"
FORMAT_VERSION = 1
PRECISIONS = ("float32", "float64")

# As in the JSON of a saved run, whose shape `_is_sound` checks.
Record: TypeAlias = dict[str, Any]
Run: TypeAlias = Record
Case: TypeAlias = tuple[Record, Record]  # A device, and what to measure on it.

# What names a measurement, and the type of each part.
CASE = {"workload": str, "size": int, "precision": str, "device": str}
_MOST_BYTES = 2**22


def new_run(
    workloads: Sequence[str],
    precisions: Sequence[str],
    quick: bool,
    track: Callable[[list[Case]], Iterable[Case]],
) -> Run:
    """`track` wraps the list of cases, to show progress."""
    devices = in_new_process("devices")
    cases = [
        (device, {"workload": name, "size": size, "precision": precision})
        for device in devices
        for name in workloads
        for size in WORKLOADS[name].sizes[: 1 if quick else None]
        for precision in precisions
    ]
    results = []
    for device, case in track(cases):
        where = {"platform": device["platform"], "index": device["index"]}
        try:
            figures = in_new_process("measure", **case, **where, seconds=0.3 if quick else 3)
        except ChildProcessError as error:  # One case out of memory must not lose the others.
            figures = {"correct": False, "error": str(error)}
        results.append(case | {"device": device["kind"]} | figures)
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "hardware": {
            "processor": _processor(),
            "cores": usable_cores(),
            "system": f"{platform.system()} {platform.machine()}",
            "devices": ", ".join(f"{device['count']} x {device['kind']}" for device in devices),
        },
        "versions": {"halfwidth": halfwidth.__version__, "python": platform.python_version()}
        | libraries,
        "results": results,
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
        old, new = (speed(record[side]) for side in runs)
        record["speedup"] = new / old if old and new else None
    return list(records.values())


def speed(result: Record | None) -> float | None:
    """Draws per second, which count only with a right answer."""
    return result["draws_per_second"] if result and result["correct"] else None


def _is_sound(run: Run) -> bool:
    def is_sound(result: Record) -> bool:
        named = all(isinstance(result[field], kind) for field, kind in CASE.items())
        if not result["correct"]:
            return named
        figures = (result["draws_per_second"], result["compile_seconds"], result["peak_bytes"] or 0)
        return named and all(0 <= figure < math.inf for figure in figures)

    described = all(isinstance(run[part], dict) for part in ("hardware", "versions"))
    return described and len(run["results"]) > 0 and all(map(is_sound, run["results"]))


def _processor() -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as info:
        return next(line for line in info if line.startswith("model name")).split(":")[1].strip()
    return platform.processor() or platform.machine()
