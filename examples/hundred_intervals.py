"""A hundred 95% intervals for π. About five miss, unless they are made to hold jointly.

Give a file name to draw them.
"""

import math
import sys

import jax
import numpy as np

import halfwidth as hw

COUNT, DARTS = 100, 1_000


def darts(key):
    """One dart for each interval: 4 if it lands in the quarter circle."""
    points = jax.random.uniform(key, (2, COUNT))
    return 4.0 * (points[0] ** 2 + points[1] ** 2 <= 1)


def covers(estimate):
    return (estimate.low <= math.pi) & (math.pi <= estimate.high)


def draw(estimates, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    panels = figure.subplots(2, sharex=True, sharey=True)
    for axes, (name, estimate) in zip(panels, estimates.items(), strict=True):
        colours = np.where(covers(estimate), "tab:blue", "tab:red")
        axes.vlines(np.arange(1, COUNT + 1), estimate.low, estimate.high, colours)
        axes.axhline(math.pi, color="black", linewidth=0.8)
        axes.set(title=f"{name}: {covers(estimate).sum()} of {COUNT} hold π", ylabel="estimate")
    panels[-1].set_xlabel("interval")
    figure.savefig(path, dpi=110)


def main(picture=None):
    key = jax.random.key(0)
    estimates = {
        "95% each": hw.simulate(key, darts, DARTS),
        "95% jointly": hw.simulate(key, darts, DARTS, simultaneous="bonferroni"),
    }
    for name, estimate in estimates.items():
        print(f"{name}: {covers(estimate).sum()} of {COUNT} intervals hold π")
    print(f"At 95% each, all {COUNT} hold it with probability {0.95**COUNT:.4f}.")
    if picture is not None:
        draw(estimates, picture)
    return estimates


if __name__ == "__main__":
    main(*sys.argv[1:2])
