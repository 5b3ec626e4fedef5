"""Two simulations timed as whole new processes, imports included and with no compilation cache.

python benchmarks/whole_simulations.py [--repeats 3] [--only TEXT]
"""

import argparse
import os
import statistics
import subprocess
import sys
import time

QUEUE = """
import sys, jax, simpy, halfwidth as hw

def mean_wait(rng, customers=2_000):
    world, waits = simpy.Environment(), []
    servers = simpy.Resource(world, 3)

    def visit(service):
        arrival = world.now
        with servers.request() as turn:
            yield turn
            waits.append(world.now - arrival)
            yield world.timeout(service)

    def arrivals():
        for _ in range(customers):
            yield world.timeout(rng.exponential())
            world.process(visit(rng.exponential(2.4)))

    world.process(arrivals())
    world.run()
    return sum(waits) / len(waits)

print(hw.simulate(jax.random.key(0), hw.host_model(mean_wait, workers=int(sys.argv[1])), 480).value)
"""

STRIKES = """
import sys, jax, jax.numpy as jnp, halfwidth as hw

for strike in range(110, 110 - int(sys.argv[1]), -1):
    def payoff(key):
        final = 100 * jnp.exp(0.015 + 0.2 * 0.5**0.5 * jax.random.normal(key))
        return jnp.exp(-0.025) * jnp.maximum(final - strike, 0)

    price = hw.sequential(jax.random.key(0), payoff, atol=0.1).value
    if strike == 110:
        print(price)
"""

# The script, its argument in the run and in the baseline, and the most that their ratio should be.
JOBS = {
    "a SimPy queue of 480 runs, two workers against one": (QUEUE, 2, 1, 0.65),
    "sequential at 40 strikes against one": (STRIKES, 40, 1, 2),
}


def run(script, argument):
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    started = time.perf_counter()
    answer = subprocess.check_output([sys.executable, "-c", script, str(argument)], env=settings)
    return time.perf_counter() - started, answer


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the jobs whose name contains this text")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| Job | Seconds | Baseline, s | Ratio | Target |\n|---|---|---|---|---|")
    for name, (script, *arguments, target) in JOBS.items():
        if options.only in name:
            pairs = [[run(script, given) for given in arguments] for _ in range(options.repeats)]
            assert len({answer for pair in pairs for _, answer in pair}) == 1, "answers differ"
            seconds, baseline = (statistics.median(pair[i][0] for pair in pairs) for i in (0, 1))
            ratio = statistics.median(first[0] / second[0] for first, second in pairs)
            verdict = f"{target}{'' if ratio <= target else ', missed'}"
            print(f"| {name} | {seconds:.2f} | {baseline:.2f} | {ratio:.2f} | {verdict} |")
