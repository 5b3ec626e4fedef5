import jax
import numpy as np
import pytest
from sampling import SIGMAS

import halfwidth as hw


def waits(seed, n=4000, load=0.5, backlog=100):
    """Lindley's recursion for an M/M/1 queue whose mean wait is load² / (1 - load)."""
    rng = np.random.default_rng(seed)
    walk = np.cumsum(np.r_[0, rng.exponential(load, n - 1) - rng.exponential(1, n - 1)])
    return walk - np.minimum(np.minimum.accumulate(walk), -backlog)


def mser5(series):
    means = series[: len(series) // 5 * 5].reshape(-1, 5).mean(axis=1)
    return 5 * np.argmin([means[d:].var() / len(means[d:]) for d in range(len(means) // 2 + 1)])


@pytest.mark.parametrize("seed", range(3))
def test_auto_drops_what_mser_5_says(seed):
    series = waits(seed, 4003)
    found = hw.mean_interval(series, method="batch-means", warm_up="auto")
    assert (found.warm_up, found.n) == (mser5(series), 4003 - mser5(series))
    assert found.value == pytest.approx(series[found.warm_up :].mean())
    assert found.half_width == pytest.approx((found.high - found.low) / 2)
    assert found.to_dict()["warm_up"] == found.warm_up and "warm_up = " in repr(found)
    for factor in (-1, 1e-120, 1e120):
        other = hw.mean_interval(series * factor, warm_up="auto")
        assert sorted([other.low / factor, other.high / factor]) == pytest.approx(
            [found.low, found.high]
        )


def test_a_whole_number_drops_that_many_rows(tmp_path):
    found = hw.mean_interval(waits(0), warm_up=500)
    plain = hw.mean_interval(waits(0)[500:], method="batch-means")
    assert found.to_dict() == plain.to_dict() | {"warm_up": 500} and plain.warm_up is None
    found.save(tmp_path / "found")
    assert hw.load(tmp_path / "found").warm_up == 500


def test_columns_drop_the_longest_warm_up_and_groups_their_own():
    short, long = waits(0), waits(1, backlog=300)
    assert hw.mean_interval({"a": short, "b": long}, warm_up="auto").warm_up == mser5(long)
    grouped = hw.mean_interval(np.r_[short, long], by=np.repeat(["a", "b"], 4000), warm_up="auto")
    assert grouped.warm_up == {"a": mser5(short), "b": mser5(long)}


def test_a_series_that_has_not_settled_by_half_way_says_so():
    with pytest.warns(hw.StatusWarning, match="SERIES_TOO_SHORT"):
        hw.mean_interval(waits(0, backlog=1200), warm_up="auto")


@pytest.mark.slow
def test_it_is_the_same_under_jit(x64):
    traced = jax.jit(lambda series: hw.mean_interval(series, warm_up="auto"))(waits(0))
    plain = hw.mean_interval(waits(0), warm_up="auto")
    np.testing.assert_allclose(*map(jax.tree.leaves, (traced, plain)), rtol=1e-9 if x64 else 1e-4)


@pytest.mark.filterwarnings("ignore:SERIES_TOO_SHORT")
def test_the_mean_wait_is_covered():
    found = [hw.mean_interval(waits(seed), warm_up="auto") for seed in range(400)]
    assert np.mean([e.low <= 0.5 <= e.high for e in found]) > 0.95 - SIGMAS * (0.0475 / 400) ** 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"warm_up": "mser"},
        {"warm_up": -1},
        {"warm_up": 0.1},
        {"warm_up": True},
        {"warm_up": 3990},
        {"warm_up": 5, "method": "t"},
    ],
    ids=str,
)
def test_a_bad_warm_up_is_named(options):
    with pytest.raises((TypeError, ValueError), match="warm_up"):
        hw.mean_interval(waits(0), **options)
