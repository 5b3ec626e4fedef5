"""Coverage of `importance_model` and `multilevel_model`, at a nominal 95%.

python benchmarks/coverage_tails_and_levels.py [--trials 1000] [--atol 0.1] [tails] [levels] [cost]
"""

import argparse
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from coverage_simulation import KEY, show
from scipy import stats

import halfwidth as hw

EXAMPLES = Path(__file__).parents[1] / "examples"
RISK = runpy.run_path(str(EXAMPLES / "tail_risk.py"))
CALLS = runpy.run_path(str(EXAMPLES / "discretised_calls.py"))["CALLS"]
VAR = stats.norm.ppf(RISK["LEVEL"])


def shifted_normal(key):
    z = VAR + jax.random.normal(key)
    return z, jnp.exp(VAR * (VAR / 2 - z))


def plain_loss(key):
    return RISK["loss"](jax.random.normal(key, (2,)))


def tails_table(options):
    normal = {"var": VAR, "shortfall": stats.norm.pdf(VAR) / (1 - RISK["LEVEL"])}
    cases = {
        "Normal": (shifted_normal, jax.random.normal, normal),
        "Portfolio": (RISK["shifted_loss"], plain_loss, RISK["exact"]()),
    }
    show("Loss", "Value at risk", "Shortfall", "Flagged", "Draws", "Plain draws", header=True)
    settings = {"statistic": RISK["RISK"], "rtol": 0.01}
    for name, (shifted, plain, truth) in cases.items():
        model, keys = hw.importance_model(shifted), jax.random.split(KEY, options.trials)
        runs = [hw.sequential(key, model, **settings) for key in keys]
        covered = (np.mean([r.low[s] <= truth[s] <= r.high[s] for r in runs]) for s in truth)
        flagged = np.mean([any(run.status.values()) for run in runs])
        draws = np.mean([run.n for run in runs]), hw.sequential(KEY, plain, **settings).n
        show(name, *(f"{x:.1%}" for x in (*covered, flagged)), *(f"{n:,.0f}" for n in draws))


def levels_table(options):
    show("Call", "Covers", "Flagged", "Finest level", "Bias of level 0", header=True)
    for name, (level, exact) in CALLS.items():
        model, price = hw.multilevel_model(level), exact()
        run = jax.jit(lambda key, model=model: hw.sequential(key, model, atol=options.atol))
        runs = [jax.device_get(run(key)) for key in jax.random.split(KEY, options.trials)]
        finest = [np.count_nonzero(run.levels["n"]) - 1 for run in runs]
        show(
            name,
            f"{np.mean([run.low <= price <= run.high for run in runs]):.1%}",
            f"{np.mean([run.status != hw.Status.OK for run in runs]):.1%}",
            f"{min(finest)} to {max(finest)}",
            f"{np.mean([run.levels['mean'][0] for run in runs]) - price:.2f}",
        )


def cost_table(_options):
    model, before = hw.multilevel_model(CALLS["Black-Scholes, Milstein"][0]), np.nan
    show("`atol`", "Finest level", "Steps", "Growth", header=True)
    for atol in (0.04, 0.02, 0.01, 0.005):
        n = hw.sequential(KEY, model, atol=atol).levels["n"]
        steps = n @ 2 ** np.arange(len(n))
        show(str(atol), str(len(n) - 1), f"{steps:,}", f"{steps / before:.2f}")
        before = steps


def main():
    tables = {"tails": tails_table, "levels": levels_table, "cost": cost_table}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--trials", type=int, default=1_000)
    parser.add_argument("--atol", type=float, default=0.1, help="of the table of levels")
    options = parser.parse_args()
    for name in options.tables:
        tables[name](options)


if __name__ == "__main__":
    main()
