"""Small runs of rows of benchmarks/coverage_grid.py."""

import importlib
from pathlib import Path

import pytest
from sampling import SIGMAS

TRIALS = 300


@pytest.fixture
def shares(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    grid = importlib.import_module("coverage_grid")
    designs = {design.name: design for section in grid.SECTIONS.values() for design in section}
    return lambda name, trials=TRIALS: grid.ours(designs[name], trials)


def at_most(share):
    return share + SIGMAS * (share * (1 - share) / TRIALS) ** 0.5


@pytest.mark.parametrize(
    "name",
    [
        "mean, 20 normal rows",
        "mean, 30 strata of 2",
        "correlation, 20 normal pairs",
        "difference, 200 and 200 rows with 20 events each",
        "mean, 50 clusters of 2 to 40, cluster",
        "slope, 10 clusters of 10 to 50, wild",
        "mean, AR(0.7), 2,000 rows, stationary",
    ],
)
@pytest.mark.slow_but_every(7)
def test_ordinary_data_are_covered_and_seldom_flagged(name, shares):
    found = shares(name)
    assert 1 - found.covers <= at_most(0.06) and found.flagged <= at_most(0.02)


@pytest.mark.parametrize(
    "name",
    [
        "mean, 3 events in 300 rows",
        "difference, 200 and 200 rows with 3 events each",
        "mean, calibrated, 20 exponential rows",
        "mean, studentized, 30 lognormal rows",
        "ratio, 25 pairs, denominator 2 standard errors from 0",
        "mean, AR(0.9), 400 rows, stationary",
    ],
)
@pytest.mark.slow_but_every(6)
def test_hard_data_seldom_miss_while_saying_ok(name, shares):
    assert shares(name).misses_while_ok <= at_most(0.06)


def test_ten_clusters_are_never_passed_as_enough(shares):
    assert shares("mean, 10 clusters of 10 to 50, cluster", 10).flagged == 1
