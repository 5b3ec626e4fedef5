"""Permutation tests of experiments with clusters and strata."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats as scipy_stats

import halfwidth as hw
from halfwidth import stats

KEY = jax.random.key(0)
USER = np.repeat(np.arange(9), [1, 3, 2, 1, 2, 1, 2, 2, 1])
SITE = np.array(list("nnnnnssss"))[USER]
TREATED = np.isin(USER, [0, 3, 5, 6])
X = np.random.default_rng(0).normal(size=len(USER)) + TREATED
FRAME = pd.DataFrame({"x": X, "user": USER, "site": SITE})


def sides(column):
    return column[TREATED], column[~TREATED]


def enumerated(function, unit, site):
    """The statistic under every allotment that keeps each site's number of treated units."""
    each = [
        itertools.combinations(set(unit[site == s]), len(set(unit[TREATED & (site == s)])))
        for s in set(site)
    ]
    masks = (np.isin(unit, np.concatenate(chosen)) for chosen in itertools.product(*each))
    return np.sort([function(X[mask]) - function(X[~mask]) for mask in masks])


@pytest.mark.parametrize("function", [np.mean, np.var, np.median, lambda x: np.sum(x**3)])
@pytest.mark.parametrize("design", [("cluster",), ("strata",), ("cluster", "strata")])
def test_it_equals_full_enumeration(function, design):
    options = {k: sides({"cluster": USER, "strata": SITE}[k]) for k in design}
    test = hw.permutation_test(
        KEY, sides(X), stats.difference(function), alternative="greater", **options
    )
    unit = USER if "cluster" in design else np.arange(len(X))
    expected = enumerated(function, unit, SITE if "strata" in design else 0 * USER)
    assert test.exact and test.replicates[0] == pytest.approx(test.value)
    np.testing.assert_allclose(np.sort(test.replicates), expected, atol=1e-12)
    assert test.pvalue == pytest.approx(np.mean(expected >= test.value - 1e-12))


def test_random_allotments_are_uniform():
    options = {"cluster": "user", "strata": "site", "n_resamples": 59}
    statistic, expected = stats.difference(np.mean), enumerated(np.mean, USER, SITE)
    tests = (
        hw.permutation_test(jax.random.key(i), sides(FRAME), statistic, **options)
        for i in range(30)
    )
    drawn = np.concatenate([test.replicates["x"] for test in tests])
    distances = abs(drawn[:, None] - expected)
    assert distances.min(axis=1).max() < 1e-12
    assert scipy_stats.chisquare(np.bincount(distances.argmin(axis=1), minlength=60)).pvalue > 1e-4


def test_paired_rows_swap_a_cluster_at_a_time():
    test = hw.permutation_test(KEY, X, np.mean, permutation_type="samples", cluster=USER)
    signs = np.array(list(itertools.product([1, -1], repeat=9)))[:, USER]
    np.testing.assert_allclose(np.sort(test.replicates), np.sort(signs @ X / len(X)), atol=1e-12)


@pytest.mark.parametrize(("function", "n_resamples"), [(np.mean, 60), (np.median, 30)])
def test_under_jit_and_with_a_checkpoint(function, n_resamples, x64, tmp_path):
    def run(x, **more):
        more |= {"cluster": sides(USER), "strata": sides(SITE), "n_resamples": n_resamples}
        return hw.permutation_test(KEY, x, stats.difference(function), **more).replicates

    saved = [run(sides(X), checkpoint=tmp_path / "c") for _ in range(2)]
    np.testing.assert_allclose(jax.jit(run)(sides(X)), saved[1], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": USER}, "a tuple with a column for each"),
        ({"cluster": sides(USER)[::-1]}, "one entry for each"),
        ({"strata": sides(TREATED)}, "nothing can be rearranged"),
        ({"strata": SITE, "permutation_type": "pairings"}, "strata go with"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        hw.permutation_test(KEY, sides(X), stats.difference(np.mean), **options)
