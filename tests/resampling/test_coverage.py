"""Small versions of the rows of benchmarks/coverage_bootstrap.py."""

import runpy
from pathlib import Path

import pytest
from sampling import SIGMAS

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "coverage_bootstrap.py"))
TRIALS = 600


@pytest.mark.parametrize(
    ("row", "least"),
    [(0, 0.93), (5, 0.92), (7, 0.91)],
    ids=["studentized", "cluster", "stationary"],
)
def test_the_right_method_covers(row, least):
    found = BENCHMARK["measure"](*BENCHMARK["ROWS"][row], TRIALS, resamples=399)
    assert found.value >= least - SIGMAS * (least * (1 - least) / TRIALS) ** 0.5


@pytest.mark.parametrize("row", [6, 8], ids=["clusters", "series"])
def test_the_iid_scheme_fails_on_dependent_rows(row):
    assert BENCHMARK["measure"](*BENCHMARK["ROWS"][row], TRIALS, resamples=399).high < 0.85
