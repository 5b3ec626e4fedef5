"""The adapter against SciPy itself."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import halfwidth as hw
from halfwidth.compat import permutation_test


def sample(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def gap(a, b, axis):
    return np.mean(a, axis=axis) - np.mean(b, axis=axis)


def ordered(*samples, axis):
    return sum((i + 1) * np.cumsum(x, axis).max(axis) for i, x in enumerate(samples))


CALLS = {
    "independent": ((sample(12), sample(9)), gap, {}),
    "three, broadcast": ((sample(2, 5), sample(4), sample(1, 6)), ordered, {"axis": -1}),
    "not vectorized": ((sample(9, 2), sample(8, 2)), lambda a, b: a.max() - b.max(), {}),
    "text": ((list("abaabbab"), list("bbbabbb")), lambda a, b: (a == "a").mean(), {}),
    "signs": ((sample(12, 3),), np.mean, {"permutation_type": "samples"}),
    "paired": (tuple(sample(3, 7)), ordered, {"permutation_type": "samples"}),
    "pairings": (tuple(sample(2, 7)), ordered, {"permutation_type": "pairings", "batch": 70}),
    "exact": ((sample(4), sample(5)), gap, {"alternative": "less"}),
    "exact pairings": (tuple(sample(2, 3)), ordered, {"permutation_type": "pairings"}),
}


@pytest.mark.parametrize("seed", ["rng", "random_state"])
@pytest.mark.parametrize("call", CALLS)
def test_a_seed_gives_scipys_own_numbers(call, seed):
    data, statistic, options = CALLS[call]
    if call == "text":  # SciPy takes numbers alone.
        expected = tuple(np.array(x) == "a" for x in data), lambda a, b: a.mean()
    else:
        expected = data, statistic
    options = options | {"n_resamples": 299, seed: 4}
    ours = permutation_test(data, statistic, **options)
    theirs = stats.permutation_test(*expected, **options)
    order = np.sort if "exact" in call else np.asarray
    for field in ("statistic", "pvalue"):
        assert type(getattr(ours, field)) is type(getattr(theirs, field))
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), 1e-12, strict=True)
    nulls = (order(result.null_distribution) for result in (ours, theirs))
    np.testing.assert_allclose(*nulls, atol=1e-13, strict=True)


def test_the_signature_is_scipys():
    ours, theirs = (
        {name: (p.kind, p.default) for name, p in inspect.signature(f).parameters.items()}
        for f in (permutation_test, stats.permutation_test)
    )
    assert theirs.items() <= ours.items()


def test_built_in_statistics_masks_and_statistics_of_several_numbers():
    a, b = sample(2, 6), sample(2, 5)
    expected = stats.permutation_test((a, b), gap, axis=1)
    ours = permutation_test((a, b), hw.stats.difference(hw.stats.mean()), axis=1)
    assert ours.pvalue == pytest.approx(expected.pvalue) and ours.null_distribution.shape == (
        462,
        2,
    )
    masked = np.ma.masked_greater(np.hstack([a, [[99], [99]]]), 50)
    assert permutation_test((masked, b), gap, axis=1).pvalue == pytest.approx(expected.pvalue)
    both = permutation_test((a[0], b[0]), lambda x, y: (x.mean(), y.max()))
    assert both.pvalue[0] == pytest.approx(expected.pvalue[0])


def test_masks_that_differ_between_series():
    a, b = np.ma.masked_greater(sample(2, 6), 50), sample(2, 5)
    a[0, 0] = np.ma.masked
    ours = permutation_test((a, b), gap, axis=1)
    assert ours.pvalue == pytest.approx(
        [stats.permutation_test((x.compressed(), y), gap).pvalue for x, y in zip(a, b, strict=True)]
    )
    assert np.isfinite(ours.null_distribution).sum(axis=0).tolist() == [252, 462]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": (sample(9),)}, "two or more samples"),
        ({"permutation_type": "samples"}, "same length"),
        ({"permutation_type": "paired"}, "permutation_type"),
        ({"n_resamples": 0.5}, "n_resamples"),
        ({"statistic": lambda a, b, axis: 1.0}, "must reduce axis"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        permutation_test(**{"data": (sample(9), sample(8)), "statistic": gap} | options)


@pytest.mark.slow
@pytest.mark.parametrize("suite", ["TestBootstrap", "TestPermutationTest"])
def test_scipys_own_tests(suite):
    script = Path(__file__).with_name("scipys_suite.py")
    output = subprocess.check_output([sys.executable, script, suite, "-m", "not slow"], text=True)
    outcome = json.loads(output.splitlines()[-1])
    assert outcome["passed"] >= max(40, 9 * len(outcome["failed"])), outcome["failed"]
