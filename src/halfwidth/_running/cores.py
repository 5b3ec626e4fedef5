"""How many cores this process may use."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The cores that the process may run on, or fewer if its container has a CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, cpu_quota(_MEMBERSHIPS, _MOUNT))))


@functools.cache
def cpu_quota(memberships: Path, mount: Path) -> float:
    """The tightest quota, in cores, on the process's control groups and those above them."""
    return min(map(_quota_of, _control_groups(memberships, mount)), default=math.inf)


def _control_groups(memberships: Path, mount: Path) -> Iterator[Path]:
    """A container mounts its own group at the top, whatever path the process is listed under."""
    for line in _text(memberships).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            tops = [mount]
        elif "cpu" in controllers.split(","):
            tops = [mount / "cpu", mount / controllers]
        else:
            continue
        own = Path(path.lstrip("/"))
        yield from (top / group for top in tops for group in (own, *own.parents))


def _quota_of(group: Path) -> float:
    """Version 2 writes "max" for no quota, and version 1 writes -1."""
    names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    match " ".join(_text(group / name) for name in names).split():
        case [quota, period] if quota.isdecimal() and period.isdecimal() and int(period):
            return int(quota) / int(period)
    return math.inf


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
