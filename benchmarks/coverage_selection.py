"""How often `select_best` is right when the best leads by exactly `indifference`, at 95%.

python benchmarks/coverage_selection.py [--trials 1000] [--systems 2 10 100] [--beside-kn]
"""

import argparse

import jax
import numpy as np
from coverage_simulation import KEY, show
from speed_decisions import kim_nelson

import halfwidth as hw

# Each is a draw from the systems' leads over the worst, and the indifference. The last is the best.
OUTPUTS = {
    "normal": (lambda key, leads: leads + jax.random.normal(key, leads.shape), 0.25),
    "exponential": (
        lambda key, leads: (1 + leads) * jax.random.exponential(key, leads.shape),
        0.25,
    ),
    "Bernoulli(0.05)": (lambda key, leads: jax.random.bernoulli(key, 0.05 + leads), 0.05),
}


def choices(output, size, trials, lowest=False):
    """The share that are right, the share that are flagged, and the mean draws of all systems."""
    draw, indifference = OUTPUTS[output]
    leads = indifference * ((np.arange(size) == size - 1) != lowest)

    def run(key):
        options = {"indifference": indifference, "lowest": lowest}
        choice = hw.select_best(key, lambda key: draw(key, leads), **options)
        return choice.is_contender[-1], choice.status != hw.Status.OK, sum(choice.n.values())

    return [float(x.mean()) for x in jax.lax.map(run, jax.random.split(KEY, trials))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1_000)
    parser.add_argument("--systems", type=int, nargs="+", default=[2, 10, 100])
    parser.add_argument("--beside-kn", action="store_true", help="count the draws of sim-tools")
    options = parser.parse_args()
    if options.beside_kn:
        show("Systems", "KN from 20 draws", "KN from 50 draws", header=True)
        for size in options.systems:
            seeds, indifference = range(max(3, options.trials // size)), OUTPUTS["normal"][1]
            draws = ([kim_nelson(s, size, indifference, n)[1] for s in seeds] for n in (20, 50))
            show(str(size), *(f"{np.mean(each):,.0f}" for each in draws))
        return
    show("Outputs", "Systems", "Right", "Flagged", "Draws", header=True)
    for size in options.systems:
        for output, lowest in [*((name, False) for name in OUTPUTS), ("Bernoulli(0.05)", True)]:
            right, flagged, draws = choices(output, size, options.trials, lowest)
            name = output + ", lowest" * lowest
            show(name, str(size), f"{right:.1%}", f"{flagged:.1%}", f"{draws:,.0f}")


if __name__ == "__main__":
    main()
