"""Running scripts in fresh processes: alone, on several CPU devices, or as several hosts."""

import contextlib
import functools
import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import pytest

_PORT = 47_001  # Nothing else listens in a new network namespace.
_JOIN = """
import jax
jax.config.update("jax_enable_compilation_cache", False)  # A cached collective hangs on CPUs.
jax.distributed.initialize(
    "127.0.0.1:{port}", num_processes={hosts}, process_id={host},
    coordinator_bind_address="127.0.0.1:{port}", cluster_detection_method="deactivate",
)
"""


def environment(devices=1):
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return settings | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}


@contextlib.contextmanager
def started(script, *arguments, devices=1, prefix=()):
    """A Python process that runs `script`, with its output piped. It is killed on leaving."""
    command = [*prefix, sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(devices), text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def result_of(process, timeout=300):
    """Wait for a process to succeed, and read the JSON on its last line of output."""
    output, errors = process.communicate(timeout=timeout)
    assert process.returncode == 0, errors
    return json.loads(output.splitlines()[-1])


def run(script, *arguments, devices=1, timeout=300):
    """The JSON that a script prints last, with that many CPU devices."""
    with started(script, *arguments, devices=devices) as process:
        return result_of(process, timeout)


def run_on_hosts(script, *arguments, hosts=2, timeout=300):
    """What each of several processes prints last, after they join by `jax.distributed`.

    Gloo picks its own address, so they share a network namespace that has only loopback.
    """
    unshare = loopback_only()
    # The holder keeps the namespace open, and the hosts enter it.
    wait = "print(flush=True); import time; time.sleep(3600)"
    with contextlib.ExitStack() as stack:
        holder = stack.enter_context(started(wait, prefix=unshare))
        assert holder.stdout.readline(), holder.stderr.read()
        as_user = ["--user", "--preserve-credentials"] if "-rn" in unshare else []
        enter = ["nsenter", f"--target={holder.pid}", "--net", *as_user]
        scripts = (
            _JOIN.format(port=_PORT, hosts=hosts, host=host) + textwrap.dedent(script)
            for host in range(hosts)
        )
        members = [stack.enter_context(started(s, *arguments, prefix=enter)) for s in scripts]
        return [result_of(member, timeout) for member in members]


def loopback_only():
    """A command prefix that runs the rest in a new network namespace, or else a skip."""
    prefix, reason = _namespace_prefix()
    if prefix is None:
        pytest.skip(f"cannot make a network namespace with only loopback: {reason}")
    return prefix


def wait_until(condition, process, timeout=120):
    """Poll until `condition()` holds, failing if the process ends first."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None or condition(), process.stderr.read()
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def modified(path):
    """When a file was last replaced, or None."""
    return Path(path).stat().st_mtime_ns if Path(path).exists() else None


@functools.cache
def _namespace_prefix():
    missing = [name for name in ("unshare", "nsenter", "ip") if shutil.which(name) is None]
    if missing:
        return None, f"{', '.join(missing)} not found"
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        attempt = subprocess.run([*prefix, "true"], capture_output=True, text=True, check=False)
        if attempt.returncode == 0:
            return prefix, None
    return None, attempt.stderr.strip()
