import jax
import numpy as np
import pytest
from lowering import assert_gpu_ready
from sampling import SIGMAS
from scipy import signal, stats

import halfwidth as hw

S = hw.stats


def chains(seed, phi=0.8, shape=(4, 2_000)):
    """Stationary and standard normal."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[:, 1:] *= (1 - phi**2) ** 0.5
    return signal.lfilter([1], [1, -phi], noise, axis=1)


def r_hat(draws):
    """As the paper defines it."""

    def of(values):
        scores = stats.norm.ppf((stats.rankdata(values) - 3 / 8) / (values.size + 1 / 4))
        halves = scores.reshape(2 * len(values), -1)
        n, within = halves.shape[1], halves.var(axis=1, ddof=1).mean()
        return np.sqrt(((n - 1) / n * within + halves.mean(axis=1).var(ddof=1)) / within)

    return max(of(draws), of(abs(draws - np.median(draws))))


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
@pytest.mark.parametrize(
    "change", [np.exp, np.round, lambda x: x * [[1], [1], [1], [3]], lambda x: x[:1] + 0.0]
)
def test_r_hat_is_that_of_its_definition(change):
    draws = change(chains(0))
    assert hw.chain_interval(draws).r_hat == pytest.approx(r_hat(draws), rel=1e-9)


def test_the_error_and_effective_size_are_those_of_theory():
    found = hw.chain_interval({"x": chains(1, shape=(4, 20_000, 2))})
    # The sum spans about 60 lags, so the variance is known to √(2 · 60 / 80,000).
    np.testing.assert_allclose(found.ess["x"], 80_000 / 9, rtol=SIGMAS * 0.04)
    np.testing.assert_allclose(found.standard_error["x"], 3 / 80_000**0.5, rtol=SIGMAS * 0.02)
    assert found.n == 80_000 and {"ess", "r_hat"} <= set(found.to_pandas())
    assert "ess" not in hw.mean_interval([1, 2]).to_dict()


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (None, 0),
        (S.quantile(0.9), stats.norm.ppf(0.9)),
        (S.std(), 1),
        (S.expected_shortfall(0.9), stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_statistics_are_covered_with_the_right_error(statistic, truth):
    draws = [chains(seed, shape=(4, 1_000)) for seed in range(200)]
    found = [hw.chain_interval(each, statistic=statistic) for each in draws]
    assert found[0].value == pytest.approx((statistic or np.mean)(draws[0].ravel()))
    assert (
        np.mean([e.low <= truth <= e.high for e in found]) > 0.95 - SIGMAS * (0.0475 / 200) ** 0.5
    )
    spread = np.std([e.value for e in found])
    assert np.mean([e.standard_error for e in found]) == pytest.approx(spread, rel=SIGMAS / 20)
    assert np.mean([e.status != hw.Status.OK for e in found]) <= 0.02


@pytest.mark.parametrize(
    "draws",
    [
        chains(2) + np.array([[0], [0], [0], [1]]),
        chains(2) * np.array([[1], [1], [1], [2]]),
        chains(2) + np.linspace(0, 1.5, 2_000),
        chains(2, shape=(20, 2_000)) + (np.arange(20) == 7)[:, None],
        np.repeat([[0.0], [1.0]], 100, axis=1),
    ],
    ids=["offset", "scale", "trend", "one of many", "stuck"],
)
def test_chains_that_disagree_are_flagged(draws):
    with pytest.warns(hw.StatusWarning, match="CHAINS_DISAGREE"):
        hw.chain_interval(draws)


def test_chains_that_are_too_short_or_constant_are_flagged():
    with pytest.warns(hw.StatusWarning, match="SERIES_TOO_SHORT"):
        hw.chain_interval(chains(0, 0, (4, 50)), statistic=S.quantile(0.999))
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert hw.chain_interval(np.full((2, 50), 0.1)).value == 0.1


def test_a_warm_up_is_dropped_from_each_chain(tmp_path):
    draws = chains(3) + np.array([[30], [-30], [20], [-20]]) * 0.97 ** np.arange(2_000)
    found = hw.chain_interval(draws, warm_up="auto")
    assert 80 < found.warm_up < 500 and found.n == 4 * (2_000 - found.warm_up)
    assert found.to_dict() == hw.chain_interval(draws, warm_up=found.warm_up).to_dict()
    assert found.low == hw.chain_interval(draws[:, found.warm_up :]).low
    found.save(tmp_path / "found")
    assert hw.load(tmp_path / "found").to_dict() == found.to_dict()


def test_a_tuple_gives_a_statistic_its_columns():
    x, y = 2 + chains(4), 4 + chains(5)
    assert hw.chain_interval((x, y), statistic=S.ratio()).value == pytest.approx(x.sum() / y.sum())


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        (chains(0).T, "swapaxes"),
        (chains(0)[0], "single chain"),
        ({"a": chains(0), "b": chains(0)[:3]}, "must agree"),
        (np.where(np.arange(2_000) == 7, np.nan, chains(0)), "NaN at draw 7 of chain 0"),
    ],
    ids=["swapped", "flat", "unequal", "NaN"],
)
def test_bad_draws_are_named(draws, words):
    with pytest.raises(ValueError, match=words):
        hw.chain_interval(draws)


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning", "error:draws must")
def test_many_chains_are_told_from_swapped_axes():
    assert hw.chain_interval(chains(0, 0.5, (300, 100))).n == 30_000
    with pytest.warns(UserWarning, match="look swapped"):
        hw.chain_interval(chains(0, 0.5, (100, 300)).T)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "x64"), [(S.quantile([0.1, 0.5]), False), (S.variance(), True)], ids=str
)
def test_it_is_the_same_under_jit(statistic, x64):
    draws = chains(6, shape=(3, 1_001, 2)) + 20 * 0.9 ** np.arange(1_001)[:, None]

    def interval(draws):
        return hw.chain_interval(draws, statistic=statistic, warm_up="auto")

    with jax.enable_x64(x64):
        both = jax.jit(interval)(draws), interval(draws)
        assert_gpu_ready(interval, draws)
    for traced, plain in zip(*map(jax.tree.leaves, both), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-8 if x64 else 1e-3, atol=1e-6)
