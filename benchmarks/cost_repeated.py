"""Costs that have no peer in the speed table: mapping, compiling, and the memory of many calls.

An argument names one part to run. Run it on an idle machine.
"""

import resource
import statistics
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import halfwidth as hw

KEY = jax.random.key(0)


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def mapping(groups=200):
    """It also runs on earlier releases, which have no `vectorized`."""
    data = dict(zip("ab", np.random.default_rng(0).lognormal(size=(2, 100 * groups)), strict=True))
    boot = hw.bootstrap(KEY, data, hw.stats.mean(), by=np.arange(100 * groups) % groups)
    options = {"vectorized": True} if hw.Bootstrap.map.__wrapped__.__kwdefaults__ else {}
    calls = {
        "one contrast": lambda: boot.map(lambda means: means[1]["a"] - means[0]["a"]),
        f"all contrasts, {options}": lambda: boot.map(
            lambda means: {label: own["a"] - own["b"] for label, own in means.items()}, **options
        ),
    }
    for name, call in calls.items():
        print(f"map, {name}: {statistics.median(seconds(call) for _ in range(3)):.3f} s")


def compiling(n=10**5, resamples=2000):
    def ours(key, y):
        return hw.bootstrap(key, y, hw.stats.mean(), n_resamples=resamples).replicates

    def by_hand(key, y):
        keys = jax.random.split(key, resamples)
        return jax.lax.map(lambda key: y[jax.random.randint(key, (n,), 0, n)].mean(), keys)

    def cost(function):
        jax.clear_caches()
        return seconds(lambda: jax.jit(function).lower(KEY, np.zeros(n, np.float32)).compile())

    pairs = [(cost(ours), cost(by_hand)) for _ in range(3)]
    mine, theirs = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"compiling a jitted mean: {mine:.2f} s, {mine / theirs:.1f} times a lax.map's (target 4)"
    )


def many_groups(groups=100_000, rows=20, resamples=999):
    y, labels = (
        np.random.default_rng(0).normal(size=groups * rows),
        np.arange(groups * rows) // rows,
    )
    started = time.perf_counter()
    boot = hw.bootstrap(KEY, y, np.mean, by=labels, n_resamples=resamples)
    before_interval = peak_megabytes()
    boot.interval()
    print(
        f"{groups:,} groups: {time.perf_counter() - started:.1f} s, "
        f"peak {before_interval:,.0f} MB, and {peak_megabytes():,.0f} MB with intervals "
        f"(target {3 * 8 * groups * resamples / 1e6 + 500:,.0f})"
    )


def new_lengths(calls=500):
    for call in range(1, calls + 1):
        y = np.random.default_rng(call).normal(size=100 + call)
        hw.bootstrap(KEY, y, lambda y: jnp.mean(y * y), n_resamples=99)
        if call % 100 == 0:
            print(f"a JAX function on {call} lengths: peak {peak_megabytes():,.0f} MB", flush=True)


PARTS = {part.__name__: part for part in (mapping, compiling, many_groups, new_lengths)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", hw.StatusWarning)
    if len(sys.argv) > 1:
        PARTS[sys.argv[1]]()
    else:
        for name in PARTS:  # Each has a process of its own, whose peak memory is its own.
            subprocess.run([sys.executable, __file__, name], check=True)
