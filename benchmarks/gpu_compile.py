"""Compile the main kernels for an A100 with XLA's GPU compiler.

No GPU is needed, and none is timed. Install the `cuda` extra, and run this with JAX_PLATFORMS=cpu.
An argument keeps only the calls whose names hold it.
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import halfwidth as hw

# An 80 GB A100, as XLA's GpuTargetConfigProto.
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024
  threads_per_warp: 32
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  threads_per_core_limit: 2048
  core_count: 108
  fpus_per_core: 64
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000
  l2_cache_size: 41943040
  clock_rate_ghz: 1.41
  device_memory_size: 85899345920
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
device_description_str: "A100 80GB"
"""
TIMES = np.arange(1, 53) / 52


def payoff(key):
    price = 100 * jnp.exp(0.015 + 0.2 * 0.5**0.5 * jax.random.normal(key))
    return jnp.exp(-0.025) * jnp.maximum(price - 110, 0)


def skewness(y):
    return jnp.mean((y - y.mean()) ** 3) / y.var() ** 1.5


def resampling(statistic, resamples=10**4, **options):
    return lambda key, y: hw.bootstrap(
        key, y, statistic, n_resamples=resamples, **options
    ).interval()


def of_scores(statistic):
    def run(key, table):
        columns = (table[:, 0] > 0, table[:, 1])
        return hw.bootstrap(key, columns, statistic, paired=True, n_resamples=10**4).interval()

    return run


def permuting(statistic, kind, **options):
    def run(key, table):
        return hw.permutation_test(
            key, tuple(table.T), statistic, permutation_type=kind, **options
        ).pvalue

    return run


def asian_payoff(normals):
    prices = 100 * jnp.exp(0.03 * TIMES + 0.2 * hw.brownian_path(normals, TIMES))
    return jnp.maximum(prices.mean() - 100, 0)


def next_wait(key, wait):
    service, gap = jax.random.exponential(key, (2,))
    return jnp.maximum(wait + 0.8 * service - gap, 0), wait


def shifted_loss(key, shift=3.7):
    loss = shift + jax.random.normal(key)
    return loss, jnp.exp(shift**2 / 2 - shift * loss)


DIFFERENCE = hw.stats.difference(hw.stats.mean())
KERNELS = {
    "mean, n = 10⁷": (resampling(hw.stats.mean()), (10**7,)),
    "correlation, n = 10⁶": (resampling(hw.stats.correlation()), (10**6, 2)),
    "median, n = 10⁷": (resampling(hw.stats.median()), (10**7,)),
    "99% expected shortfall, n = 10⁶": (resampling(hw.stats.expected_shortfall(0.99)), (10**6,)),
    "plain function, n = 10⁵": (resampling(skewness), (10**5,)),
    "stationary mean, n = 10⁵": (
        resampling(hw.stats.mean(), scheme=hw.schemes.stationary(20)),
        (10**5,),
    ),
    "Poisson mean, n = 10⁶": (resampling(hw.stats.mean(), scheme=hw.schemes.poisson()), (10**6,)),
    "ROC AUC, n = 10⁵": (of_scores(hw.stats.roc_auc()), (10**5, 2)),
    "cluster quantile, n = 10⁵": (
        resampling(hw.stats.quantile(0.9), scheme=hw.schemes.cluster(np.arange(10**5) // 10)),
        (10**5,),
    ),
    "weighted survey, n = 10⁵": (
        resampling(
            {"mean": hw.stats.mean(), "median": hw.stats.median()},
            weights=1 + np.arange(10**5) % 3,
            scheme=hw.schemes.cluster(np.arange(10**5) // 10, strata=np.arange(10**5) // 50),
        ),
        (10**5,),
    ),
    "wild regression, n = 10⁵, 50 clusters": (
        resampling(hw.stats.ols(), scheme=hw.schemes.wild(np.arange(10**5) % 50)),
        (10**5, 6),
    ),
    "calibrated mean, n = 100": (resampling(hw.stats.mean(), calibrate=True), (100,)),
    "permuted clusters, 10³ each": (
        permuting(DIFFERENCE, "independent", cluster=(np.arange(10**4) // 10,) * 2),
        (10**4, 2),
    ),
    "permuted arms, 10⁴ each": (permuting(DIFFERENCE, "independent"), (10**4, 2)),
    "permuted signs, n = 10⁴": (permuting(DIFFERENCE, "samples"), (10**4, 2)),
    "permuted pairings, n = 10⁴": (permuting(hw.stats.correlation(), "pairings"), (10**4, 2)),
    "simulate, the call, n = 10⁹": (lambda key, _: hw.simulate(key, payoff, 10**9), ()),
    "sequential, the call": (lambda key, _: hw.sequential(key, payoff, atol=0.002), ()),
    "sequential, nets, 52 steps": (
        lambda key, _: hw.sequential(
            key, hw.quasi_model(asian_payoff, 52, normal=True), atol=0.002
        ),
        (),
    ),
    "sequential, a queue's steady state": (
        lambda key, _: hw.sequential(key, hw.markov_model(lambda _: 0.0, next_wait), rtol=0.01),
        (),
    ),
    "sequential, a quantile by importance": (
        lambda key, _: hw.sequential(
            key,
            hw.importance_model(shifted_loss),
            statistic=hw.stats.quantile(0.9999),
            rtol=0.01,
            max_samples=10**6,
        ),
        (),
    ),
    "select_best, 100 systems": (
        lambda key, _: hw.select_best(
            key, lambda key: jax.random.normal(key, (100,)), indifference=0.1
        ),
        (),
    ),
}


def loop_steps(program):
    """The trip count of each loop, with those that depend on the draws counted apart."""
    loops = [line for line in program.splitlines() if " while(" in line]
    known = [re.search(r'"known_trip_count":\{"n":"(\d+)"', loop) for loop in loops]
    counts = [f"{steps:,}" for steps in sorted({int(m.group(1)) for m in known if m}, reverse=True)]
    varying = [f"{known.count(None)} that vary"] if None in known else []
    return "; ".join(filter(None, [", ".join(counts), *varying])) or "none"


def main():
    jax.devices()
    topology = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    on_gpu = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "gpu"), jax.P())
    print(
        f"JAX {jax.__version__}\n\n"
        "| Call | Kernels | Loop steps | Temporary memory, MB |\n|---|---|---|---|"
    )
    with jax.enable_x64(True):
        for name, (function, shape) in KERNELS.items():
            if not all(text in name for text in sys.argv[1:]):
                continue
            key = jax.ShapeDtypeStruct((2,), np.uint32, sharding=on_gpu)
            data = jax.ShapeDtypeStruct(shape, np.float64, sharding=on_gpu)
            compiled = jax.jit(function).lower(key, data).compile()
            program = compiled.as_text()
            kernels = len(re.findall(r" (?:fusion|custom-call|sort)\(", program))
            megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
            print(f"| {name} | {kernels} | {loop_steps(program)} | {megabytes:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
