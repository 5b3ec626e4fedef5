"""The first call, group-bys, growth with n, peak memory, Ctrl-C, and the floor under the kernel."""

import json
import signal
import statistics
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.means.tile_draws import TILE
from halfwidth._resampling.steps import gathered_sums
from halfwidth._running.workers import Workers

DEPTH = 32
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


def generator_alone(steps, numbers, stream):
    def step(i, bits):
        low, high = stream.words(numbers[:, None], DEPTH * i + jnp.arange(DEPTH, dtype=jnp.int32))
        return bits + (low ^ high)

    return jax.lax.fori_loop(0, steps, step, jnp.zeros((len(numbers), DEPTH), jnp.uint32))


def gather_alone(steps, words, tile):
    def step(i, sums):
        halves = (word >> shift for word in words[i % len(words)] for shift in (0, 16))
        rows = [(half & (TILE - 1)).astype(jnp.int32) for half in halves]
        return sums + gathered_sums(False, tile, rows)

    return jax.lax.fori_loop(0, steps, step, jnp.zeros((words.shape[2], 1)))


def floor(achieved):
    """Each half of the kernel alone, on every core: four draws from a block, and their gather."""
    steps, lanes, rng, total = 4000, 256, np.random.default_rng(0), 0
    words = rng.integers(2**32, size=(2, 2, lanes, DEPTH), dtype=np.uint32)
    for kernel, *arguments in [
        (generator_alone, np.arange(lanes, dtype=np.uint32), Stream.of(KEY)),
        (gather_alone, words, rng.random((TILE, 1))),
    ]:
        with jax.enable_x64(True), Workers() as workers:

            def on_every_core(call=(kernel, steps, *arguments), workers=workers):
                list(workers.in_order(lambda _: workers.run(*call), range(workers.threads)))

            on_every_core()
            cost = 1e9 * seconds(on_every_core, 9) / (workers.threads * steps * lanes * DEPTH * 4)
        total += cost
        print(f"{kernel.__name__.replace('_', ' ')}: {cost:.3f} ns a draw")
    print(f"the whole call at n = 10⁶ costs {achieved / total:.2f} times their sum")


if __name__ == "__main__":
    first_calls()
    group_by()
    floor(growth())
    peak_memory()
    interruption()
