"""The first call, group-bys, growth with n, peak memory, Ctrl-C, and the floor under the kernel."""

import concurrent.futures
import json
import os
import signal
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw
from halfwidth._methods.kernels import tiles
from halfwidth._methods.kernels.looping import rows_at
from halfwidth._numerics.generator import Stream

KEY = jax.random.key(0)
SETUP = "import jax, numpy as np, halfwidth as hw; key = jax.random.key(0); "
SAMPLE = "y = np.random.default_rng(0).lognormal(size={n}); "


def seconds(function, repeats=5):
    def once():
        started = time.perf_counter()
        function()
        return time.perf_counter() - started

    return statistics.median(once() for _ in range(repeats))


def in_new_process(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def first_calls():
    for name in ("mean", "median"):
        code = SETUP + SAMPLE.format(n=1000) + f"hw.bootstrap(key, y, np.{name}).interval()"
        extra = statistics.median(
            seconds(lambda code=code: in_new_process(code), 1)
            - seconds(lambda: in_new_process("import jax"), 1)
            for _ in range(7)
        )
        print(f"new process, {name} of 1,000 rows: {extra:.2f} s more than import jax")


def group_by():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for statistic in (np.mean, np.median):
        compiled.clear()
        for n in np.geomspace(100, 20_000, 50).astype(int):
            hw.bootstrap(
                KEY, np.random.default_rng(n).lognormal(size=n), statistic, n_resamples=999
            )
        print(
            f"{statistic.__name__} of 50 lengths from 100 to 20,000: {sum(compiled)} compilations"
        )


def growth():
    costs = {}
    for n in (10**5, 10**6, 10**7):
        y = np.random.default_rng(0).lognormal(size=n)

        def run(y=y):
            boot = hw.bootstrap(KEY, y, np.mean, n_resamples=1024)
            assert abs(boot.interval().standard_error / y.std() * len(y) ** 0.5 - 1) < 0.1

        run()
        costs[n] = 1e9 * seconds(run, 3) / (n * 1024)
        print(
            f"mean, n = {n:,}, B = 1,024: {costs[n]:.3f} ns a draw, "
            f"{costs[n] / costs[10**5]:.2f} times that at 10⁵"
        )
    return costs[10**6]


def peak_memory():
    peak = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    for n, resamples in ((10**5, 1024), (10**6, 10**4), (10**7, 1024), (3 * 10**7, 256)):
        run = f"hw.bootstrap(key, y, np.mean, n_resamples={resamples}).interval(0.9); "
        megabytes = json.loads(in_new_process(SETUP + SAMPLE.format(n=n) + run + peak)) * 1024 / 1e6
        print(
            f"mean with BCa, n = {n:,}, B = {resamples:,}: peak {megabytes:.0f} MB, "
            f"{megabytes - 8 * n / 1e6:.0f} MB beyond the data"
        )


def interruption():
    code = (
        SETUP
        + SAMPLE.format(n=10**7)
        + (
            "print(flush=True)\ntry: hw.bootstrap(key, y, np.mean)\n"
            "except KeyboardInterrupt as stop: print(stop.partial.n_resamples, flush=True)"
        )
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True
    ) as process:
        process.stdout.readline()
        time.sleep(8)
        process.send_signal(signal.SIGINT)
        started = time.perf_counter()
        kept = int(process.stdout.readline())
        print(
            f"Ctrl-C at n = 10⁷: back in {time.perf_counter() - started:.2f} s "
            f"with {kept:,} replicates"
        )


def floor(achieved):
    """Each half of the kernel alone, on every core: four draws from a block, and their gather."""
    steps, shape = 20_000, (4, 128)
    stream, numbers = Stream.of(KEY), np.arange(128, dtype=np.uint32)

    def generate(stream):
        def step(i, bits):
            low, high = stream.words(numbers, 4 * i + jnp.arange(4)[:, None])
            return bits + (low ^ high)

        return jax.lax.fori_loop(0, steps, step, jnp.zeros(shape, jnp.uint32))

    def gather(tile, words):
        def step(i, sums):
            turned = words + jnp.uint32(i)
            indices = ((word >> shift) & (tiles.TILE - 1) for word in turned for shift in (0, 16))
            return sums + sum(rows_at(tile, index.astype(jnp.int32)) for index in indices)

        return jax.lax.fori_loop(0, steps, step, jnp.zeros(shape))

    rng, cores, total = np.random.default_rng(0), os.cpu_count(), 0
    words = rng.integers(2**32, size=(2, *shape), dtype=np.uint32)
    for name, function, arguments in [
        ("generator", generate, (stream,)),
        ("gather", gather, (rng.random(tiles.TILE), words)),
    ]:
        with jax.enable_x64(True):
            compiled = jax.jit(function).lower(*arguments).compile()
            placed = jax.device_put(arguments)

        def on_one_core(_, compiled=compiled, placed=placed):
            with jax.enable_x64(True):
                return compiled(*placed).block_until_ready()

        with concurrent.futures.ThreadPoolExecutor(cores) as pool:
            cost = 1e9 * seconds(
                lambda run=on_one_core, pool=pool: list(pool.map(run, range(cores))), 9
            )
        cost /= cores * steps * 4 * np.prod(shape)
        total += cost
        print(f"{name} alone: {cost:.3f} ns a draw")
    print(f"the whole call at n = 10⁶ costs {achieved / total:.2f} times their sum")


if __name__ == "__main__":
    first_calls()
    group_by()
    floor(growth())
    peak_memory()
    interruption()
