"""The workloads for `sequential`, beside a blocked NumPy loop, Numba and QMCPy.

Every run prices the same option to the same tolerance, and times are divided by the draws made.
`python benchmarks/speed_simulation.py` measures these rows alone.
"""

import concurrent.futures
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from harness import Outcome, Peer, Row, measure

import halfwidth as hw

Z = 1.959964
CALL_ATOL, ASIAN_ATOL = 0.002, 0.015
STEPS = 64
DRIFT, SHOCK, DISCOUNT = 0.015, 0.2 * 0.5**0.5, math.exp(-0.025)


def call(xp, z):
    return DISCOUNT * xp.maximum(100 * xp.exp(DRIFT + SHOCK * z) - 110, 0)


def asian(xp, z):
    path = 100 * xp.exp(xp.cumsum(DRIFT / STEPS + SHOCK / STEPS**0.5 * z, axis=-1))
    return DISCOUNT * xp.maximum(path.mean(axis=-1) - 100, 0)


def ours(payoff, shape, atol, x64, **options):
    def model(key):
        return payoff(jnp, jax.random.normal(key, shape))

    def run(seed):
        with jax.enable_x64(x64):
            found = hw.sequential(jax.random.key(seed), model, atol=atol, **options)
        return Outcome(found.value, found.standard_error, found.n)

    return run


def until_precise(sums_of_block, atol):
    """The textbook rule on blocks. `sums_of_block()` gives a count, a sum and a sum of squares."""
    n = total = squares = 0
    while True:
        count, more, more_squares = sums_of_block()
        n, total, squares = n + count, total + float(more), squares + float(more_squares)
        error = math.sqrt((squares - total**2 / n) / (n - 1) / n)
        if Z * error <= atol:
            return Outcome(total / n, error, n)


def numpy_loop(payoff, shape, atol, dtype, target):
    def run(block, seed):
        generator = np.random.default_rng(seed)

        def sums_of_block():
            draws = payoff(np, generator.standard_normal((block, *shape), dtype))
            return block, draws.sum(), np.square(draws).sum()

        return until_precise(sums_of_block, atol)

    blocks = [cells // math.prod(shape) for cells in (2**13, 2**15, 2**17)]
    settings = {f"block={block}": functools.partial(run, block) for block in blocks}
    return Peer("blocked NumPy loop", settings, target)


def numba_loop():
    import numba

    @numba.njit(nogil=True, fastmath=True)
    def sums(generator, count):
        total = squares = 0.0
        for _ in range(count):
            final = 100 * math.exp(DRIFT + SHOCK * generator.standard_normal())
            draw = DISCOUNT * max(final - 110, 0.0)
            total, squares = total + draw, squares + draw * draw
        return count, total, squares

    def run(seed):
        generators = np.random.default_rng(seed).spawn(2)
        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            return until_precise(
                lambda: np.sum(list(threads.map(sums, generators, [2**19] * 2)), axis=0), CALL_ATOL
            )

    return Peer("Numba, two threads", {"a Generator for each thread": run}, 2)


def qmcpy_rule():
    import qmcpy

    def run(seed):
        normal = qmcpy.Gaussian(qmcpy.IIDStdUniform(1, seed=seed))
        integrand = qmcpy.CustomFun(normal, lambda z: call(np, z[..., 0]))
        rule = qmcpy.CubMCCLT(integrand, abs_tol=CALL_ATOL, alpha=0.05, inflate=1.0)
        value, record = rule.integrate()
        return Outcome(float(value), CALL_ATOL / Z, record.n_total)

    return Peer("QMCPy CubMCCLT", {"inflate=1": run}, 15)


def call_in_float32():
    textbook = {'method="normal"': ours(call, (), CALL_ATOL, False, method="normal")}
    peers = [numpy_loop(call, (), CALL_ATOL, np.float32, 6), Peer("textbook rule", textbook, 0.85)]
    return ours(call, (), CALL_ATOL, False), peers


def call_in_float64():
    peers = [numpy_loop(call, (), CALL_ATOL, np.float64, 2), numba_loop(), qmcpy_rule()]
    return ours(call, (), CALL_ATOL, True), peers


def asian_in_float32():
    peer = numpy_loop(asian, (STEPS,), ASIAN_ATOL, np.float32, 4)
    return ours(asian, (STEPS,), ASIAN_ATOL, False), [peer]


ROWS = [
    Row("sequential, European call, atol = 0.002, float32", call_in_float32),
    Row("sequential, European call, atol = 0.002, float64", call_in_float64),
    Row("sequential, Asian option with 64 steps, float32", asian_in_float32),
]

if __name__ == "__main__":
    for row in ROWS:
        for record in measure(row, repeats=3):
            print(
                "{work}: {ours_ns:.1f} ns a draw; {peer} {peer_ns:.1f} ns; "
                "{ratio:.2f}× (target {target}×)".format(**record),
                flush=True,
            )
