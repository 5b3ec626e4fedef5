"""Named columns, dicts of statistics, sampling weights, and clusters within strata."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.metrics import f1_score, roc_auc_score

import halfwidth as hw
from halfwidth import schemes, stats

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
KEY, N = jax.random.key(0), 240
_rng = np.random.default_rng(0)
USER = _rng.permutation(np.r_[np.arange(60), _rng.integers(60, size=N - 60)])
X = _rng.gamma(4, size=60)[USER] + _rng.gamma(4, size=N)
Y, W = X + _rng.gamma(4, size=N), _rng.uniform(0.5, 3, N)
COLUMNS = {"note": ["a", None] * (N // 2), "y": Y, "x": X, "w": W, "user": USER, "half": USER // 2}
FRAME = pd.DataFrame(COLUMNS)
NUMBERS = FRAME.drop(columns="note")
MEAN, RATIO = stats.mean().of("x"), stats.ratio().of("x", "y")


def boot(data, statistic, n_resamples=50, **options):
    return hw.bootstrap(KEY, data, statistic, n_resamples=n_resamples, **options)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_names_give_what_the_columns_themselves_do(kind):
    named = boot(kind(COLUMNS), RATIO, scheme=schemes.cluster("user"), weights="w")
    given = boot((X, Y), stats.ratio(), paired=True, scheme=schemes.cluster(USER), weights=W)
    np.testing.assert_allclose(named.replicates, given.replicates)
    assert RATIO(kind(COLUMNS)) == pytest.approx(X.sum() / Y.sum())


@pytest.mark.parametrize("scheme", [schemes.cluster, schemes.stratified, schemes.wild])
def test_a_schemes_column_is_no_component(scheme):
    named = boot(FRAME[["x", "user"]], np.mean, scheme=pickle.loads(pickle.dumps(scheme("user"))))
    assert list(named.value) == ["x"]
    given = boot(X, np.mean, scheme=scheme(USER))
    np.testing.assert_allclose(named.replicates["x"], given.replicates)


def test_a_function_still_sees_the_schemes_column():
    found = boot(NUMBERS, lambda d: d["user"].max(), scheme=schemes.stratified("user"))
    assert found.value == 59


def test_gaps_count_only_in_the_columns_used():
    gaps = FRAME.assign(y=np.where(np.arange(N) < 3, np.nan, Y), w=np.r_[W[:-1], np.nan])
    assert boot(gaps, MEAN).n == N
    found = boot(gaps, RATIO, weights="w", nan_policy="omit")
    assert (found.n_omitted, found.value) == (
        4,
        pytest.approx((W * X)[3:-1].sum() / (W * Y)[3:-1].sum()),
    )


def test_two_samples_by_name():
    first, second = FRAME[:100], FRAME[100:]
    expected = np.average(X[:100], weights=W[:100]) - np.average(X[100:], weights=W[100:])
    for statistic in (stats.difference(MEAN), stats.difference(stats.mean()).of("x")):
        options = {"paired": False, "scheme": schemes.cluster("user"), "weights": "w"}
        assert boot((first, second), statistic, **options).value == pytest.approx(expected)
    test = hw.permutation_test(KEY, (first, second), stats.difference(MEAN), n_resamples=9)
    assert test.value == pytest.approx(X[:100].mean() - X[100:].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: boot(FRAME, stats.mean().of("Usr")), "did you mean 'user'"),
        (lambda: boot(FRAME, MEAN, scheme=schemes.cluster("users")), "cluster names.*mean 'user'"),
        (lambda: boot(FRAME, MEAN, weights="zzz"), "weights names.*columns are"),
        (lambda: stats.ratio("a", "b"), r"stats.ratio\(\).of\('a', 'b'\)"),
        (lambda: stats.mean("a"), r"stats.mean\(\).of\('a'\)"),
        (lambda: boot(X, lambda x: x.max(), weights=W), "stats.weighted"),
        (lambda: boot(X, np.mean, weights=W - 1), "not negative"),
        (lambda: boot(X, np.mean, weights=0 * W), "above 0"),
        (lambda: boot(X, np.mean, weights=W[1:]), "each of the 240 rows"),
        (lambda: boot(X, np.mean, weights=np.r_[np.nan, W[1:]]), "weights has 1 row"),
        (lambda: boot(FRAME, MEAN, weights=FRAME.w[::-1]), "another order"),
        (lambda: boot(X, np.mean, weights=W, scheme=schemes.wild()), "makes new ones"),
        (lambda: boot(NUMBERS, {"a": MEAN, "b": len}, weights="w"), "statistic 'b': a plain"),
        (lambda: boot(X, {}), "at least one"),
        (lambda: schemes.cluster([1, 2, 1], strata=list("aab")), "stratum 'b' has only one"),
        (lambda: hw.bootstrap_stream(KEY, [NUMBERS], MEAN), "only the columns"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": schemes.cluster("user")},
        {"scheme": schemes.cluster("user", strata="half")},
        {"scheme": schemes.stratified("half")},
        {"scheme": schemes.moving_block(5)},
        {"scheme": schemes.m_out_of_n(50)},
        {"scheme": schemes.cluster("user"), "by": USER % 2 + np.arange(N) % 2},
        {"calibrate": 20, "n_resamples": 5},
    ],
)
def test_a_dict_shares_its_resamples(options):
    several = {
        "mean": MEAN,
        "own": lambda d: {"mean": d["x"].mean(), "median": np.median(d["x"])},
        "median": stats.median().of("x"),
    }
    drawn = boot({k: NUMBERS[k].to_numpy() for k in NUMBERS}, several, **options).replicates
    for own in drawn.values() if "by" in options else [drawn]:
        assert list(own) == list(several)
        for name in ("mean", "median"):
            np.testing.assert_allclose(own[name], own["own"][name])


def test_a_dict_of_means_keeps_their_kernel(job):
    several = {"ratio": RATIO, "fit": stats.ols().of("x", "y"), "x": MEAN, "y": np.mean}
    found = boot(NUMBERS[["x", "y"]], several)
    np.testing.assert_allclose(found.replicates["ratio"], boot(FRAME, RATIO).replicates)
    mapped = found.map(lambda own: own["x"] / own["y"]["y"])
    assert mapped.interval().low == pytest.approx(found.interval().low["ratio"])
    assert found.names == ("ratio", "fit.intercept", "fit.x", "x", "y.x", "y.y")


@pytest.mark.parametrize("other", [stats.difference(np.std), stats.difference(np.median)])
def test_a_dict_of_contrasts(other):
    both = {"mean": stats.difference(np.mean), "other": other, "again": stats.difference(np.mean)}
    found = boot((X, Y[:100]), both, paired=False)
    np.testing.assert_allclose(found.replicates["mean"], found.replicates["again"])
    assert found.value["other"] == pytest.approx(other(X, Y[:100]))


def test_each_of_a_dict_keeps_its_own_doubts():
    data = {"x": X, "zero": X - X.mean() + 0.01}
    found = boot(data, {"lift": stats.lift(stats.mean()).of("x", "zero"), "mean": MEAN})
    assert found.status == {"lift": hw.Status.BASELINE_NEAR_ZERO, "mean": hw.Status.OK}


def test_a_dict_under_the_wild_scheme_and_the_jackknife():
    several = {"fit": stats.ols().of("x", "y"), "mean": MEAN}
    found = boot(FRAME, several, 99, scheme=schemes.wild("user")).interval()
    alone = boot(FRAME, MEAN, 99, scheme=schemes.wild("user")).interval()
    assert found.low["mean"] == pytest.approx(alone.low)
    errors = hw.jackknife(FRAME, {"mean": MEAN, "q": stats.median().of("x")}).standard_error
    assert errors["mean"] == pytest.approx(X.std(ddof=1) / N**0.5)


IS_HIGH, GUESS = np.median(Y) < Y, np.median(X) < X
WEIGHTED = {
    "mean": (X, stats.mean(), lambda w: np.average(X, weights=w)),
    "variance": (X + 1e8, stats.variance(0), lambda w: np.cov(X, aweights=w, ddof=0)),
    "ols": ((X, Y), stats.ols(), lambda w: np.polyfit(X, Y, 1, w=w**0.5)[::-1]),
    "quantile": (
        X,
        stats.quantile([0, 0.3, 1]),
        lambda w: np.quantile(X, [0, 0.3, 1], weights=w, method="inverted_cdf"),
    ),
    "shortfall": (
        X,
        stats.expected_shortfall(0.8),
        lambda w: min(t + np.average(np.maximum(X - t, 0), weights=w) / 0.2 for t in X),
    ),
    "auc": ((IS_HIGH, X), stats.roc_auc(), lambda w: roc_auc_score(IS_HIGH, X, sample_weight=w)),
    "f1": ((IS_HIGH, GUESS), stats.f1(), lambda w: f1_score(IS_HIGH, GUESS, sample_weight=w)),
    "paired": (
        (X, Y),
        stats.difference(np.median),
        lambda w: np.subtract(*np.quantile([X, Y], 0.5, 1, weights=w, method="inverted_cdf")),
    ),
    "own": (X, stats.weighted(lambda x, w: x @ w), lambda w: X @ w),
    "of_means": (X, stats.of_means(np.log, np.exp), lambda w: np.exp(np.log(X) @ w / w.sum())),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_weighted_values_and_replicates_match_other_libraries(name):
    data, statistic, expected = WEIGHTED[name]
    several = {"own": statistic, "weights": stats.weighted(lambda _, w: w)}
    options = {"weights": W, "paired": True, "scheme": schemes.cluster(USER)}
    found = boot(data, several, 3, **options)
    np.testing.assert_allclose(boot(data, statistic, 3, **options).value, expected(W), rtol=1e-7)
    for drawn, weights in zip(*found.replicates.values(), strict=True):
        np.testing.assert_allclose(drawn, expected(weights), rtol=1e-7)


@pytest.mark.parametrize("option", [{"studentize": True}, {"calibrate": True}])
def test_a_weighted_mean_has_the_better_intervals(option):
    found = boot(FRAME, {"x": MEAN}, 1000, weights="w", **option)
    interval = found.interval(method="studentized" if "studentize" in option else None)
    error = np.sqrt((W**2 * (X - np.average(X, weights=W)) ** 2).sum()) / W.sum()
    assert interval.half_width["x"] == pytest.approx(1.96 * error, rel=0.15)


def linearised_error(top, bottom, strata):
    """Of the ratio of two weighted totals, in a design of clusters within strata."""
    residual = W * (top - (W @ top) / (W @ bottom) * bottom) / (W @ bottom)
    totals = pd.Series(residual).groupby([strata, USER]).sum().groupby(level=0)
    return np.sqrt((totals.var() * totals.size()).sum())


@pytest.mark.parametrize("strata", [USER // 2, USER // 3, np.minimum(USER // 2, 5)])
def test_a_survey_has_the_variance_of_its_design(strata, job):
    scheme = schemes.cluster(USER - 2 * strata, strata=strata)  # Ids repeat across strata.
    found = boot(FRAME, {"mean": MEAN, "ratio": RATIO}, 8000, weights="w", scheme=scheme)
    expected = [linearised_error(X, bottom, strata) for bottom in (np.ones(N), Y)]
    # Four Monte Carlo errors.
    np.testing.assert_allclose(flat(found.standard_error), expected, rtol=4 / np.sqrt(2 * 8000))


def test_a_part_of_a_survey_keeps_the_clusters_that_it_lacks():
    inside = USER % 4 != 0
    options = {"weights": "w", "scheme": schemes.cluster("user", strata="half")}
    by = boot(FRAME, MEAN, 4000, by=inside, **options)
    gaps = boot(
        FRAME.assign(x=np.where(inside, X, np.nan)), MEAN, 4000, nan_policy="omit", **options
    )
    np.testing.assert_allclose(by.replicates[True], gaps.replicates)
    expected = linearised_error(X * inside, 1.0 * inside, USER // 2)
    assert gaps.standard_error == pytest.approx(expected, rel=4 / np.sqrt(2 * 4000))


@pytest.mark.slow
def test_under_jit(x64):
    several = {"ratio": RATIO, "q": stats.median().of("x")}
    several["own"] = stats.weighted(lambda x, w: jnp.average(x, weights=w)).of("x")

    def run(x, w):
        scheme = schemes.cluster("user", strata="half")
        return boot(COLUMNS | {"x": x, "w": w}, several, weights="w", scheme=scheme).replicates

    np.testing.assert_allclose(flat(jax.jit(run)(X, W)), flat(run(X, W)), rtol=1e-4)


def test_a_checkpoint_knows_its_weights(tmp_path):
    several = {"mean": MEAN, "own": stats.weighted(lambda d, w: d["x"] @ w)}
    options = {"scheme": schemes.cluster("user", strata="half"), "checkpoint": tmp_path / "c"}
    boot(NUMBERS, several, 20, weights="w", **options)
    longer = boot(NUMBERS, several, weights="w", **options)
    fresh = boot(NUMBERS, several, weights="w", scheme=options["scheme"])
    np.testing.assert_allclose(flat(longer.replicates), flat(fresh.replicates))
    with pytest.raises(ValueError, match="data"):
        boot(NUMBERS, several, weights=W[::-1], **options)
