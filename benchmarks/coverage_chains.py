"""Coverage of `chain_interval` and `markov_model` at a nominal 95%, and agreement with ArviZ.

    python benchmarks/coverage_chains.py [--trials 1000] [TABLE ...]

The table "arviz" needs ArviZ and BlackJAX.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from coverage_simulation import show
from grid_series import autoregression
from scipy import stats

import halfwidth as hw


def shares(found, truth):
    covers = np.mean([e.low <= truth <= e.high for e in found])
    return f"{covers:.1%}", f"{np.mean([e.status != hw.Status.OK for e in found]):.1%}"


def chains_table(trials):
    rows = [
        ("mean", None, 0, 0),
        ("95th percentile", hw.stats.quantile(0.95), stats.norm.ppf(0.95), 0),
        ("standard deviation", hw.stats.std(), 1, 0),
        ("mean, with one chain offset by 1", None, 0, 1),
    ]
    show("Four AR(0.95) chains of 5,000", "Covers", "Flagged", header=True)
    for name, statistic, truth, offset in rows:
        rng, shift = np.random.default_rng(1), np.array([[0], [0], [0], [offset]])
        draws = (autoregression(rng, 0.95, 5_000, (4,)) + shift for _ in range(trials))
        show(name, *shares([hw.chain_interval(x, statistic=statistic) for x in draws], truth))


def queue(load, backlog, **options):
    """Waits in an M/M/1 queue, in mean times between arrivals."""

    def step(key, wait):
        service, gap = jax.random.exponential(key, (2,))
        wait = jnp.maximum(wait + load * service - gap, 0)
        return wait, wait

    return hw.markov_model(lambda key: backlog, step, **options)


def queue_table(trials, load, n_chains=64):
    truth = load**2 / (1 - load)
    show("Load", "First wait", "Chains", "Covers", "Flagged", "Kept", "Warm-up", header=True)
    for backlog in (0.0, 500.0):
        model = queue(load, backlog, n_chains=n_chains)
        found = [hw.sequential(jax.random.key(seed), model, rtol=0.02) for seed in range(trials)]
        sizes = (np.median([getattr(e, field) for e in found]) for field in ("n", "warm_up"))
        cells = (f"{size:,.0f}" for size in sizes)
        show(str(load), f"{backlog:g}", f"{n_chains:,}", *shares(found, truth), *cells)


def samples():
    """The eight schools, sampled by NUTS and by a random walk: four chains of ten numbers each."""
    import blackjax

    effects = jnp.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = jnp.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def density(x):
        mu, tau, z = 5 * x[0], jnp.exp(x[1]), x[2:]
        prior = x[1] - jnp.log1p((tau / 5) ** 2) - (x[0] ** 2 + z @ z) / 2
        return prior - jnp.sum(((effects - mu - tau * z) / errors) ** 2) / 2

    samplers = {
        "NUTS, 1,000 draws": (blackjax.nuts(density, 0.35, jnp.ones(10)), 1_000),
        "random walk, 20,000 draws": (
            blackjax.normal_random_walk(density, jnp.full(10, 0.7)),
            20_000,
        ),
    }
    for name, (sampler, n) in samplers.items():

        def chain(key, sampler=sampler, n=n):
            def step(state, key):
                state = sampler.step(key, state)[0]
                return state, state.position

            return jax.lax.scan(step, sampler.init(jnp.zeros(10)), jax.random.split(key, n + 500))[
                1
            ]

        draws = jax.vmap(chain)(jax.random.split(jax.random.key(0), 40))[:, 500:]
        yield name, np.asarray(draws, np.float64).reshape(10, 4, n, 10)


def arviz_table(_trials):
    import arviz

    columns = "Error / ArviZ's: median", "Range", "Within 15%", "Largest gap in R-hat", "Flagged"
    show("Sampler", "Statistic", *columns, header=True)
    for name, runs in samples():
        for label, statistic, options in (
            ("mean", None, {"method": "mean"}),
            ("95th percentile", hw.stats.quantile(0.95), {"method": "quantile", "prob": 0.95}),
        ):
            ratios, gaps, flagged = [], [], []
            for draws in runs:
                found, each = (
                    hw.chain_interval(draws, statistic=statistic),
                    np.moveaxis(draws, 2, 0),
                )
                ratios += list(
                    found.standard_error / [float(arviz.mcse(x, **options)) for x in each]
                )
                gaps += list(abs(found.r_hat - [float(arviz.rhat(x)) for x in each]))
                flagged += list(found.status != 0)
            show(
                name,
                label,
                f"{np.median(ratios):.3f}",
                f"{min(ratios):.2f} to {max(ratios):.2f}",
                f"{np.mean(abs(np.array(ratios) - 1) <= 0.15):.0%}",
                f"{max(gaps):.0e}",
                f"{np.mean(flagged):.0%}",
            )


TABLES = {
    "chains": chains_table,
    "queue": lambda trials: queue_table(trials, 0.8),
    "heavy-queue": lambda trials: queue_table(trials, 0.95),
    "many-chains": lambda trials: queue_table(trials, 0.8, n_chains=1_024),
    "arviz": arviz_table,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    parser.add_argument("--trials", type=int, default=1_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", hw.StatusWarning)
    for name in arguments.tables or TABLES:
        print(f"\n## {name}\n")
        TABLES[name](arguments.trials)


if __name__ == "__main__":
    main()
