"""Small versions of the rows of benchmarks/coverage_bootstrap.py."""

import runpy
from pathlib import Path

import pytest
from sampling import SIGMAS

from halfwidth import schemes

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "coverage_bootstrap.py"))


def found(design, scheme, method, trials):
    data = BENCHMARK[design]
    scheme = scheme(data.labels) if scheme in (schemes.wild, schemes.cluster) else scheme()
    row = BENCHMARK["Row"](data, scheme, (method,))
    compiled = method not in ("wild", "calibrated")
    return BENCHMARK["measure"](row, trials, 256 if method == "calibrated" else 399, compiled)[
        method
    ]


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("design", "scheme", "method", "least", "trials"),
    [
        ("EXPONENTIAL", schemes.iid, "calibrated", 0.93, 200),
        slow("SPREAD", schemes.iid, "calibrated", 0.91, 400),
        slow("LOGNORMAL", schemes.iid, "calibrated", 0.91, 400),
        slow("PAIRS", schemes.iid, "calibrated", 0.93, 400),
        ("SLOPE", schemes.wild, "wild", 0.935, 150),
        slow("TREATED", schemes.wild, "wild", 0.935, 400),
        slow("FANNING", schemes.wild, "wild", 0.93, 400),
        slow("EXPONENTIAL", schemes.iid, "studentized", 0.93, 600),
        slow("MANY", schemes.cluster, "bca", 0.92, 600),
        slow("SERIES", schemes.stationary, "percentile", 0.91, 600),
    ],
)
@pytest.mark.slow_but_every(9)
def test_the_right_method_covers(design, scheme, method, least, trials):
    result = found(design, scheme, method, trials)
    assert result.coverage >= least - SIGMAS * (least * (1 - least) / trials) ** 0.5
    assert result.flagged < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("design", ["MANY", "SERIES"])
def test_the_iid_scheme_fails_on_dependent_rows(design):
    assert found(design, schemes.iid, "percentile", 600).coverage < 0.85 - 2 * (0.25 / 600) ** 0.5


@pytest.mark.slow
def test_ten_clusters_are_never_passed_as_enough():
    assert found("SLOPE", schemes.cluster, "bca", 30).flagged == 1
