"""One measurement, in a process of its own, so that no compilation or memory is shared.

The parent never touches a device: JAX would reserve most of a GPU's memory for it.
"""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from halfwidth._bench.workloads import WORKLOADS

_MOST_REPEATS = 9


def in_new_process(job: str, **arguments: object) -> Any:
    """The result of `devices` or `measure`. A failure raises `ChildProcessError`."""
    command = [sys.executable, "-P", "-m", __name__, job, json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(
        command, capture_output=True, text=True, errors="replace", env=environment
    )
    if done.returncode != 0:
        last_lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        raise ChildProcessError(last_lines[-1])
    return json.loads(done.stdout.splitlines()[-1])


def default_platform() -> str:
    try:
        return jax.default_backend()
    except (RuntimeError, AssertionError) as error:  # JAX asserts if no platform has a plugin.
        asked = os.environ.get("JAX_PLATFORMS")
        raise LookupError(
            f"JAX found no device{f' for JAX_PLATFORMS={asked}' if asked else ''}; check the "
            f"driver, install JAX's plugin for it (for CUDA, halfwidth's `cuda` extra), or set "
            f"JAX_PLATFORMS=cpu. {error}"
        ) from error


def devices() -> list[dict[str, str | int]]:
    """Each local device, those of JAX's default platform first."""
    found: list[dict[str, str | int]] = []
    for platform in dict.fromkeys([default_platform(), "cpu"]):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            for index, device in enumerate(jax.local_devices(backend=platform)):
                found.append({"kind": device.device_kind, "platform": platform, "index": index})
    return found


def measure(
    workload: str, size: int, precision: str, platform: str, indices: list[int], seconds: float
) -> dict[str, float | None]:
    """Warm runs are repeated for about `seconds`, and every run's answer is checked."""
    chosen = [jax.local_devices(backend=platform)[index] for index in indices]
    with jax.default_device(chosen[0]), jax.enable_x64(precision == "float64"):
        task = WORKLOADS[workload].prepare(size, precision, Mesh(np.array(chosen), ("devices",)))
        times: list[float] = []
        answers: list[float] = []
        while len(times) < 2 or (len(times) <= _MOST_REPEATS and sum(times[1:]) < seconds):
            key = jax.block_until_ready(jax.random.key(len(times)))
            started = time.perf_counter()
            answers.append(float(task.run(key)))  # `float` waits for the device.
            times.append(time.perf_counter() - started)
    warm = statistics.median(times[1:])
    peaks = [(device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in chosen]
    return {
        "compile_seconds": max(0.0, times[0] - warm),
        "seconds": warm,
        "repeats": len(times) - 1,
        "draws": task.draws,
        "peak_bytes": max(peaks) or _process_peak(),
        "answer": answers[-1],
        "expected": task.expected,
        "correct": all(abs(answer - task.expected) <= task.tolerance for answer in answers),
    }


def _process_peak() -> int | None:
    if sys.platform == "win32":
        return None
    # On Linux `ru_maxrss` would include the peak of the parent.
    with contextlib.suppress(OSError, StopIteration), open("/proc/self/status") as status:
        return 1024 * int(next(line for line in status if line.startswith("VmHWM")).split()[1])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    try:
        jobs: dict[str, Callable[..., object]] = {"devices": devices, "measure": measure}
        print(json.dumps(jobs[sys.argv[1]](**json.loads(sys.argv[2]))))
    except Exception as error:
        kind = "" if type(error) is LookupError else f"{type(error).__name__}: "
        sys.exit(kind + " ".join(str(error).split())[:400])
