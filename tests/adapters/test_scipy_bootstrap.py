"""The adapter against SciPy itself."""

import functools
import inspect

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import halfwidth as hw
from halfwidth.compat import bootstrap


def sample(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).lognormal(size=shape)


def mean_difference(a, b, axis):
    return np.mean(a, axis=axis) - np.mean(b, axis=axis)


def mean_and_cube(y):
    return y.mean(), (y**3).mean()


def pearson(a, b, axis=-1):
    return stats.pearsonr(a, b, axis=axis).statistic


CALLS = {
    "mean": ((sample(30),), np.mean, {}),
    "whole numbers": ((np.arange(16) % 5,), np.mean, {}),
    "std along an axis": ((sample(2, 30, 3),), np.std, {"axis": 1}),
    "median": ((sample(3, 30),), np.median, {"axis": -1}),
    "quantiles": ((sample(30, 3),), functools.partial(np.quantile, q=[0.4, 0.6]), {}),
    "independent, broadcast": ((sample(2, 20), sample(25)), mean_difference, {"axis": -1}),
    "paired": ((sample(20), sample(20, seed=1)), mean_difference, {"paired": True}),
    "not vectorized": ((sample(20, 3),), mean_and_cube, {"batch": 64}),
    "untraceable": ((sample(20), sample(20, seed=1)), pearson, {"paired": True}),
    "untraceable, not vectorized": ((sample(20, 2),), lambda y: float(np.log(y).mean()), {}),
    "row numbers": ((np.arange(30),), lambda rows: sample(30)[rows].mean(), {}),
    "NaN": (([np.nan, *sample(29)],), np.nanmean, {}),
    "text": ((list("abcabaabbbaacbabcaab"),), lambda y: (y == "a").mean(), {}),
}


def assert_same_interval(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("call", CALLS)
def test_the_same_replicates_give_scipys_endpoints(call):
    data, statistic, options = CALLS[call]
    theirs = stats.bootstrap(data, statistic, n_resamples=999, rng=0, **options)
    options = options | {"n_resamples": 0, "bootstrap_result": theirs, "confidence_level": 0.8}
    for method, alternative in [("BCa", "two-sided"), ("basic", "less"), ("percentile", "greater")]:
        options |= {"method": method, "alternative": alternative}
        ours, again = (f(data, statistic, **options) for f in (bootstrap, stats.bootstrap))
        assert_same_interval(ours.confidence_interval, again.confidence_interval)
        assert_same_interval(ours.standard_error, again.standard_error)


@pytest.fixture
def large(monkeypatch):
    """Every job takes the fast paths."""
    monkeypatch.setattr("halfwidth._adapters.scipy.arguments.MOST_DRAWS_AS_IN_SCIPY", -1)


def assert_same_result(ours, theirs):
    for field in ("bootstrap_distribution", "standard_error", "confidence_interval"):
        assert_same_interval(getattr(ours, field), getattr(theirs, field))


@pytest.mark.parametrize("call", CALLS)
def test_a_seed_gives_scipys_own_numbers(call):
    data, statistic, options = CALLS[call]
    options = options | {"n_resamples": 499, "confidence_level": 0.8, "rng": 7}
    assert_same_result(*(f(data, statistic, **options) for f in (bootstrap, stats.bootstrap)))


@pytest.mark.parametrize("batch", [None, 70])
@pytest.mark.parametrize("name", ["rng", "random_state", "global"])
@pytest.mark.parametrize("seeded", [int, np.random.default_rng, np.random.RandomState])
def test_every_kind_of_seed_is_read_and_left_as_in_scipy(name, seeded, batch):
    data, results, next_draws = (sample(301), sample(400)), [], []
    for f in (bootstrap, stats.bootstrap):
        np.random.seed(5)
        seed = seeded(3)
        options = {"batch": batch, "method": "basic"} | ({} if name == "global" else {name: seed})
        results.append(f(data, mean_difference, n_resamples=499, **options))
        next_draws.append((np.random.random(), seeded is int or seed.random()))
    assert_same_result(*results)
    assert next_draws[0] == next_draws[1]


@pytest.mark.parametrize("most_draws", [-1, 2**24])
@pytest.mark.parametrize("statistic", [np.mean, np.median, lambda y: y.max() - y.mean()])
@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_masked_observations_are_left_out(statistic, most_draws, monkeypatch):
    monkeypatch.setattr("halfwidth._adapters.scipy.arguments.MOST_DRAWS_AS_IN_SCIPY", most_draws)
    values = sample(2, 30)
    values[0, :3], values[1, 5] = 1e9, np.nan
    masked = np.ma.masked_where(~(values < 1e9), values)
    options = {"n_resamples": 99, "rng": 0, "method": "percentile", "confidence_level": 0.8}
    expected = bootstrap((values[0, 3:],), statistic, **options)
    assert_same_result(bootstrap((masked[0],), statistic, **options), expected)
    both = bootstrap((masked.T,), statistic, **options)
    assert np.array_equal(both.bootstrap_distribution[0], expected.bootstrap_distribution)
    assert np.all(both.bootstrap_distribution < 100)
    more = bootstrap((masked.T,), statistic, bootstrap_result=both, **options)
    assert np.array_equal(more.bootstrap_distribution[:, :99], both.bootstrap_distribution)


def test_a_mask_drops_the_whole_pair():
    x, y = np.ma.masked_greater(sample(30), 3), sample(30, seed=1)
    options = {"n_resamples": 999, "rng": 0, "paired": True, "confidence_level": 0.8}
    expected = stats.bootstrap((x.compressed(), y[~x.mask]), mean_difference, **options)
    assert_same_result(bootstrap((x, y), mean_difference, **options), expected)


def test_a_function_for_jax_alone_still_works():
    result = bootstrap((sample(30),), lambda y: y.at[0].set(0).mean(), n_resamples=999, rng=0)
    assert result.standard_error == pytest.approx(sample(30).std() / 30**0.5, rel=0.15)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_fresh_replicates_have_scipys_shapes_and_law(call):
    data, statistic, options = CALLS[call]
    ours, theirs = (
        f(data, statistic, n_resamples=2999, rng=seed, method="basic", **options)
        for seed, f in enumerate((bootstrap, stats.bootstrap))
    )
    assert ours.bootstrap_distribution.shape == theirs.bootstrap_distribution.shape
    assert type(ours.confidence_interval.low) is type(theirs.confidence_interval.low)
    assert type(ours.standard_error) is type(theirs.standard_error)
    rounded = (np.round(result.bootstrap_distribution, 9) for result in (ours, theirs))
    assert np.min(stats.ks_2samp(*rounded, axis=-1).pvalue) > 1e-4


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
@pytest.mark.parametrize(
    ("data", "statistic", "in_scipy"),
    [
        ((sample(40),), hw.stats.mean(), np.mean),
        ((sample(40),), hw.stats.variance(), functools.partial(np.var, ddof=1)),
        ((sample(40),), hw.stats.median(), np.median),
        ((sample(40), sample(40, seed=1)), hw.stats.correlation(), pearson),
        ((sample(40), sample(25)), hw.stats.difference(hw.stats.mean()), mean_difference),
        ((sample(40),), lambda y: (y**3).mean(), lambda y: (y**3).mean()),
    ],
)
def test_the_librarys_own_endpoints_are_scipys(data, statistic, in_scipy, method, x64):
    paired = len(data[0]) == len(data[-1])
    boot = hw.bootstrap(jax.random.key(0), data, statistic, paired=paired, n_resamples=1999)
    earlier = type("Result", (), {"bootstrap_distribution": boot.replicates})
    options = {"paired": paired, "method": method, "bootstrap_result": earlier}
    theirs = stats.bootstrap(data, in_scipy, n_resamples=0, confidence_level=0.9, **options)
    ours = boot.interval(0.9, method=method)
    assert_same_interval((ours.low, ours.high), theirs.confidence_interval)


@settings(max_examples=10)
@given(n=st.integers(8, 60), seed=st.integers(0, 99), level=st.floats(0.5, 0.9))
def test_bca_agrees_at_any_length_and_level(n, seed, level):
    data, options = (sample(n, seed=seed),), {"confidence_level": level}
    ours = bootstrap(data, np.mean, n_resamples=1999, rng=seed, **options)
    theirs = stats.bootstrap(data, np.mean, n_resamples=0, bootstrap_result=ours, **options)
    # A resample that only reorders the rows is a tie, which SciPy may lose to rounding.
    ties = np.isclose(ours.bootstrap_distribution, data[0].mean(), rtol=1e-13, atol=0).any()
    slack = 0.1 * ours.standard_error if ties else 1e-10
    np.testing.assert_allclose(ours.confidence_interval, theirs.confidence_interval, 0, slack)


def test_the_signature_is_scipys():
    ours, theirs = (inspect.signature(f).parameters for f in (bootstrap, stats.bootstrap))
    assert {name: (p.kind, p.default) for name, p in theirs.items()}.items() <= {
        name: (p.kind, p.default) for name, p in ours.items()
    }.items()


def replicates(**options):
    return bootstrap((sample(30),), np.mean, n_resamples=999, **options).bootstrap_distribution


@pytest.mark.parametrize("name", ["rng", "random_state"])
@pytest.mark.parametrize(
    "seeded", [int, np.random.default_rng, np.random.RandomState, jax.random.key]
)
def test_seeds(name, seeded):
    first, same, other = (replicates(**{name: seeded(seed)}) for seed in (1, 1, 2))
    assert np.array_equal(first, same) and not np.array_equal(first, other)


@pytest.mark.parametrize("most_draws", [-1, 2**24])
def test_a_generator_moves_on_and_added_resamples_are_new(most_draws, monkeypatch):
    monkeypatch.setattr("halfwidth._adapters.scipy.arguments.MOST_DRAWS_AS_IN_SCIPY", most_draws)
    generator = np.random.default_rng(0)
    assert not np.array_equal(replicates(rng=generator), replicates(rng=generator))
    first = bootstrap((sample(30),), np.mean, n_resamples=999, rng=0)
    longer = replicates(rng=0, bootstrap_result=first)
    assert np.array_equal(longer[:999], first.bootstrap_distribution)
    assert len(np.unique(longer)) == 1998


@pytest.mark.usefixtures("large", "compiling")
def test_the_fast_paths_are_taken_and_compiled_once(compilations, monkeypatch):
    monkeypatch.delattr(stats, "bootstrap")
    for seed in range(2):
        compilations.clear()
        data = (sample(20, seed=seed), sample(20, seed=seed + 5))
        bootstrap(data, mean_difference, n_resamples=999, rng=seed)
        bootstrap(data[:1], np.median, n_resamples=999, rng=seed)
    assert compilations == []


def test_degenerate_data_give_a_point_and_a_warning():
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert bootstrap(([7] * 12,), np.mean, rng=0).confidence_interval == (7, 7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": sample(9)}, r"pass \(x,\)"),
        ({"data": ([1],)}, "two or more"),
        ({"data": ([1, 2], [1, 2, 3]), "paired": True}, "same length"),
        ({"axis": 1.5}, "axis"),
        ({"axis": 3}, "axis"),
        ({"vectorized": "yes"}, "vectorized"),
        ({"n_resamples": 0}, "n_resamples"),
        ({"batch": 0}, "batch"),
        ({"confidence_level": 95}, "confidence_level"),
        ({"method": "ekki"}, "method"),
        ({"alternative": "both"}, "alternative"),
        ({"bootstrap_result": 3}, "bootstrap_result"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        bootstrap(**{"data": (sample(9),), "statistic": np.mean} | options)
