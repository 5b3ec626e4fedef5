"""Coverage of `Monitor` on the seven test distributions, at a nominal 95%.

python benchmarks/coverage_monitor.py [--trials 2000] [stopping] [anytime]
"""

import argparse

import jax
import jax.numpy as jnp
from coverage_simulation import KEY, SEVEN, show

import halfwidth as hw

LOOKS = 200


def batch_of(case, key, number, size):
    return jax.vmap(case.model)(jax.random.split(jax.random.fold_in(key, number), size))


def stopping_table(trials):
    sizes = (1, 32, 1_000)
    show("Draws", "`sequential`", *(f"Batches of {size:,}" for size in sizes), header=True)
    for case in (transform.case() for transform in SEVEN):

        def monitored(key, size, case=case):
            def step(run):
                return run.update(batch_of(case, key, run.n, size))

            start = hw.Monitor.start(**case.tolerance)
            return jax.lax.while_loop(lambda run: ~run.done, step, start).result()

        runs = [lambda key, case=case: hw.sequential(key, case.model, **case.tolerance)]
        runs += [lambda key, size=size: monitored(key, size) for size in sizes]
        found = (hw.coverage(KEY, procedure, case.mean, trials) for procedure in runs)
        show(case.name, *(f"{each.value:.3f}, {each.mean_n:,.0f}" for each in found))


def anytime_table(trials):
    sizes = (10, 100, 1_000)
    show("Draws", *(f"Batches of {size:,}" for size in sizes), header=True)
    for case in (transform.case() for transform in SEVEN):

        def ever_misses(key, size, case=case):
            def look(run, number):
                run = run.update(batch_of(case, key, number, size))
                found = run.result()
                return run, abs(found.value - case.mean) > found.half_width

            start = hw.Monitor.start(method="anytime")
            return jax.lax.scan(look, start, jnp.arange(LOOKS))[1].any()

        keys = jax.random.split(KEY, trials)
        shares = (
            jax.lax.map(lambda key, size=size: ever_misses(key, size), keys, batch_size=50).mean()
            for size in sizes
        )
        show(case.name, *(f"{share:.1%}" for share in shares))


def main():
    tables = {"stopping": stopping_table, "anytime": anytime_table}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument("--trials", type=int, default=2_000)
    arguments = parser.parse_args()
    for name in arguments.tables or tables:
        print(f"\n## {name}\n")
        tables[name](arguments.trials)


if __name__ == "__main__":
    main()
