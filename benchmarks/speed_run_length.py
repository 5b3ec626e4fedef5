"""The cost of `markov_model` beside a hand-written scan, and of `Monitor` beside `Moments`.

python benchmarks/speed_run_length.py [WORD]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from coverage_chains import queue
from harness import Outcome, Peer, Row, measure

import halfwidth as hw

LOAD, STEPS = 0.8, 2**23
LINE = (
    "{work}: {ours_ns:,.1f} ns; {peer} {peer_ns:,.1f} ns; {ratio:.2f}× (target {target:.2f}×); "
    "first call {first_seconds:.2f} s, warm {warm_seconds:.2f} s"
)
DRAWS = np.random.default_rng(0).exponential(size=(300, 1_000))


def steady_state(n_chains, estimator):
    model = queue(LOAD, 0.0, n_chains=n_chains)
    length = STEPS // n_chains

    def ours(seed):
        if estimator is hw.simulate:
            found = hw.simulate(jax.random.key(seed), model, STEPS)
        else:
            found = hw.sequential(jax.random.key(seed), model, rtol=0.01)
        return Outcome(found.value, found.standard_error, found.n + n_chains * found.warm_up)

    def with_split_keys(key):
        def step(carried, key):
            wait, seen = model.step(key, carried[0])
            return (wait, carried[1] + seen), None

        return jax.lax.scan(step, (0.0, 0.0), jax.random.split(key, length))[0][1]

    def with_folded_keys(key):
        def step(carried, number):
            wait, seen = model.step(jax.random.fold_in(key, number), carried[0])
            return (wait, carried[1] + seen), None

        return jax.lax.scan(step, (0.0, 0.0), jnp.arange(length))[0][1]

    def by_hand(totals, seed):
        means = np.asarray(totals(jax.random.split(jax.random.key(seed), n_chains))) / length
        return Outcome(means.mean(), means.std() / n_chains**0.5, STEPS)

    settings = {
        chain.__name__: functools.partial(by_hand, jax.jit(jax.vmap(chain)))
        for chain in (with_split_keys, with_folded_keys)
    }
    return ours, [Peer("vmap of scan", settings, 1 / 1.3)]


def updates():
    def ours(_):
        run = hw.Monitor.start(atol=1e-4)
        for batch in DRAWS:
            run = run.update(batch)
        return Outcome(run.result().value, 1e-12, len(DRAWS))

    def moments(_):
        total = hw.Moments.of(DRAWS[0])
        for batch in DRAWS[1:]:
            total = total.update(batch)
        return Outcome(total.mean, 1e-12, len(DRAWS))

    def looking_each_time(_):
        run = hw.Monitor.start(atol=1.0)  # Once done, it judges every batch.
        for batch in DRAWS:
            run = run.update(batch)
        return Outcome(run.result().value, 1e-12, len(DRAWS))

    return (ours, looking_each_time), [Peer("Moments.update", {"": moments}, 1 / 3)]


def monitor(which):
    runs, peers = updates()
    return runs[which], peers


ROWS = [
    Row("simulate, a step of 64 queues", lambda: steady_state(64, hw.simulate)),
    Row("sequential, a step of 64 queues", lambda: steady_state(64, hw.sequential)),
    Row("simulate, a step of 1,024 queues", lambda: steady_state(1_024, hw.simulate)),
    Row("Monitor.update of 1,000 draws", lambda: monitor(0)),
    Row("Monitor.update of 1,000 draws that ends in a look", lambda: monitor(1)),
]

if __name__ == "__main__":
    for row in ROWS:
        for record in measure(row, repeats=3) if "".join(sys.argv[1:]) in row.work else ():
            print(LINE.format(**record), flush=True)
