"""An interval for the mean shrinks as draws are added. The range of the next draw does not.

Give a file name to draw both.
"""

import sys

import numpy as np

import halfwidth as hw


def draw(draws, sizes, intervals, ranges, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    shown = np.unique(np.geomspace(sizes[0], len(draws), 700).astype(int))
    axes.plot(shown, draws[shown - 1], ".", color="grey", markersize=3, label="some of the draws")
    axes.fill_between(sizes, *ranges.T, color="tab:orange", alpha=0.2, label="95% of the draws")
    axes.fill_between(sizes, *intervals.T, color="tab:blue", label="95% interval for the mean")
    axes.set(xscale="log", xlabel="draws so far", ylabel="value", xlim=(sizes[0], sizes[-1]))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main(picture=None):
    draws = np.random.default_rng(0).gamma(4.0, size=10_000)
    sizes = np.geomspace(10, len(draws), 61).round().astype(int)
    estimates = [hw.mean_interval(draws[:n]) for n in sizes]
    intervals = np.array([(estimate.low, estimate.high) for estimate in estimates])
    ranges = np.array([np.quantile(draws[:n], [0.025, 0.975]) for n in sizes])
    for n, interval, spread in list(zip(sizes, intervals, ranges, strict=True))[::20]:
        print(f"{n:6,} draws: mean in {interval.round(2)}, 95% of draws in {spread.round(2)}")
    if picture is not None:
        draw(draws, sizes, intervals, ranges, picture)
    return draws, intervals, ranges


if __name__ == "__main__":
    main(*sys.argv[1:2])
