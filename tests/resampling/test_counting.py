"""The counting paths against plain loops over the same resamples, and over the units left out."""

import functools
import runpy
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from lowering import assert_gpu_ready
from sampling import SIGMAS
from sklearn import metrics as sk

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._random.generator import Stream
from halfwidth._running.workers import Workers

KEY, N = jax.random.key(0), 90
RNG = np.random.default_rng(0)
USERS = np.r_[np.arange(20), RNG.integers(20, size=N - 20)]
CLASSES = RNG.integers(3, size=N)
GUESSES = np.where(RNG.random(N) < 0.6, CLASSES, RNG.integers(3, size=N))
IS_ONE = (CLASSES == 1) * 1
NEW, OLD = (RNG.normal(size=(2, N)) + IS_ONE).round(1)
SPEND = RNG.lognormal(USERS / 10, size=(2, N)).T.round(1) + 0.5


def averaged(name, average):
    theirs = functools.partial(getattr(sk, f"{name}_score"), average=average)
    labels = None if average else [0, 1, 2]
    return getattr(stats, name)(average=average, labels=labels), (CLASSES, GUESSES), theirs


def gain_in_area(truth, new, old, **weights):
    return sk.roc_auc_score(truth, new, **weights) / sk.roc_auc_score(truth, old, **weights) - 1


def shortfall(values, q):
    parts = np.sort(np.repeat(values, 20, axis=0), axis=0)
    return parts[round(q * len(parts)) :].mean(axis=0)


# A statistic, its data, and an independent function of them.
METRICS = {
    "auc": (stats.roc_auc(), (IS_ONE, NEW), sk.roc_auc_score),
    "ap": (stats.average_precision(), (IS_ONE, NEW), sk.average_precision_score),
    "accuracy": (stats.accuracy(), (CLASSES, GUESSES), sk.accuracy_score),
    "f1": (stats.f1(), (IS_ONE, GUESSES == 1), sk.f1_score),
    "macro": averaged("f1", "macro"),
    "weighted": averaged("precision", "weighted"),
    "each": averaged("recall", None),
    "lift": (stats.lift(stats.roc_auc()), (IS_ONE, NEW, OLD), gain_in_area),
}
LEVELS = [0, 0.5, 0.9, 1]
ORDERS = {
    "quantiles": (stats.quantile(LEVELS), (SPEND,), lambda y: np.quantile(y, LEVELS, axis=0)),
    "shortfall": (stats.expected_shortfall(0.85), (SPEND,), lambda y: shortfall(y, 0.85)),
    "medians": (
        stats.difference(stats.median()),
        tuple(SPEND.T),
        lambda a, b: np.median(a) - np.median(b),
    ),
}
CASES = METRICS | ORDERS
SCHEMES = [
    schemes.iid(),
    schemes.cluster(USERS),
    schemes.stratified(CLASSES),
    schemes.poisson(),
    schemes.bayesian(),
    schemes.stationary(4),
    schemes.moving_block(4),
]


def bootstrap(data, statistic, scheme=None, n_resamples=9, key=KEY, **options):
    with warnings.catch_warnings(action="ignore", category=hw.StatusWarning):
        return hw.bootstrap(
            key, data, statistic, paired=True, scheme=scheme, n_resamples=n_resamples, **options
        )


def weights_of(scheme, n, count):
    design = scheme.design.of(scheme, (), n)
    drawn = design.draw(Stream.of(KEY).child(0), np.arange(count, dtype=np.uint32)[:, None])
    return drawn if design.gives == "weights" else [np.bincount(x, minlength=n) for x in drawn]


@pytest.mark.parametrize("name", METRICS)
def test_metrics_equal_scikit_learns_under_every_scheme(name):
    statistic, data, theirs = METRICS[name]
    for scheme in SCHEMES:
        expected = [theirs(*data, sample_weight=w) for w in weights_of(scheme, N, 3)]
        np.testing.assert_allclose(bootstrap(data, statistic, scheme, 3).replicates, expected)


@pytest.mark.parametrize("reach", [4.5, 0], ids=["wide windows", "windows that miss"])
@pytest.mark.parametrize("name", ORDERS)
def test_clustered_order_statistics_equal_numpys(name, reach, monkeypatch):
    monkeypatch.setattr("halfwidth._resampling.kernels.counts.windows._REACH", reach)
    statistic, data, theirs = ORDERS[name]
    data, scheme = (
        tuple(np.repeat(x, 9, axis=0) for x in data),
        schemes.cluster(np.arange(810) // 4),
    )
    resamples = (np.repeat(np.arange(810), w.astype(int)) for w in weights_of(scheme, 810, 100))
    expected = [theirs(*(x[rows] for x in data)) for rows in resamples]
    np.testing.assert_allclose(
        bootstrap(data, statistic, scheme, 100).replicates, expected, 0, 1e-9
    )


@given(
    st.lists(st.sampled_from([-np.inf, 0, 1, 2.5, np.inf]), min_size=7, max_size=7),
    st.lists(st.integers(0, 2), min_size=7, max_size=7),
    st.integers(0, 16),
)
def test_order_statistics_treat_infinities_as_values(values, repeats, sixteenths):
    values, repeats = np.array([*values, 3.0]), np.array([*repeats, 2])
    rows, statistic = np.repeat(values, repeats), stats.quantile(sixteenths / 16)
    low, high = (np.quantile(rows, sixteenths / 16, method=end) for end in ("lower", "higher"))
    with np.errstate(invalid="ignore"):
        finite = np.quantile(np.clip(rows, -9, 9), sixteenths / 16)
        expected = finite if np.isfinite([low, high]).all() else low + high
        weighted = statistic.weighted(np, statistic.prepare(np, (values,)), (repeats * 1.0,))
    np.testing.assert_allclose([statistic(rows), weighted], expected)


@pytest.mark.parametrize(
    ("name", "units"), [(name, "rows") for name in METRICS] + [(name, "users") for name in CASES]
)
def test_the_jackknife_equals_leaving_out_each_unit(name, units):
    statistic, data, _ = CASES[name]
    labels, scheme = (np.arange(N), None) if units == "rows" else (USERS, schemes.cluster(USERS))
    left = np.array([statistic(*(x[labels != u] for x in data)) for u in np.unique(labels)])
    influence = (len(left) - 1) * (left.mean(axis=0) - left)
    with warnings.catch_warnings(action="ignore", category=hw.StatusWarning):
        found = hw.jackknife(data, statistic, paired=True, scheme=scheme)
    np.testing.assert_allclose(found.influence, influence, atol=1e-10)
    bias = (len(left) - 1) * (left.mean(axis=0) - statistic(*data))
    np.testing.assert_allclose(found.bias, bias, atol=1e-10)
    if influence.std(axis=0).min() > 1e-9:
        skewness = scipy.stats.skew(influence) / (6 * len(left) ** 0.5)
        np.testing.assert_allclose(bootstrap(data, statistic, scheme).acceleration, skewness)


def test_average_precision_over_many_clusters(monkeypatch):
    statistic, data, _ = METRICS["ap"]
    scheme = schemes.cluster(np.arange(N) // 2)
    exact = bootstrap(data, statistic, scheme).acceleration
    influence = hw.jackknife(data, statistic, paired=True, scheme=scheme).influence
    ranking = "halfwidth._statistics.metrics.ranking"
    monkeypatch.setattr(f"{ranking}._MOST_CLUSTERS_RECOUNTED", 4)
    monkeypatch.setattr(f"{ranking}.AveragePrecision.most_exact_clusters", 4)
    assert bootstrap(data, statistic, scheme).acceleration == pytest.approx(exact, abs=0.005)
    found = hw.jackknife(data, statistic, paired=True, scheme=scheme).influence
    np.testing.assert_allclose(found, influence, atol=1e-10)


@pytest.mark.parametrize(
    "statistic", [stats.roc_auc(), stats.average_precision(), stats.recall(), METRICS["macro"][0]]
)
def test_a_resample_that_lacks_a_class_is_undefined(statistic):
    truth, chance = np.arange(60) < 3, 0.95**60
    with pytest.warns(hw.StatusWarning, match="undefined"):
        boot = hw.bootstrap(KEY, (truth, truth), statistic, paired=True, n_resamples=4000)
    assert boot.status == hw.Status.UNDEFINED_REPLICATES
    assert abs(boot.n_undefined - 4000 * chance) < SIGMAS * (4000 * chance) ** 0.5


def test_small_jobs_compile_nothing(compilations):
    for statistic, data, _ in CASES.values():
        bootstrap(data, statistic, schemes.cluster(USERS), 999)
    assert not compilations


def assert_alike(found, expected, tolerance):
    for field in ("value", "replicates", "acceleration"):
        np.testing.assert_allclose(*(getattr(x, field) for x in (found, expected)), 0, tolerance)


SOME_SLOW = [pytest.param(name, marks=[] if name == "lift" else pytest.mark.slow) for name in CASES]


@pytest.mark.parametrize("wide", [False, True], ids=["narrow", "wide"])
@pytest.mark.parametrize("name", SOME_SLOW)
def test_compiled_jobs_agree(name, wide, monkeypatch):
    statistic, data, _ = CASES[name]
    scheme = schemes.cluster(USERS) if name in ORDERS else None
    expected = bootstrap(data, statistic, scheme)
    monkeypatch.setattr("halfwidth._running.backend.SMALL_JOB", 0)
    monkeypatch.setattr(
        "halfwidth._resampling.kernels.counts.metrics._LEAST_ROWS_FOR_BYTES", wide * 999
    )
    monkeypatch.setattr(Workers, "wide", wide)
    assert_alike(bootstrap(data, statistic, scheme), expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "x64"),
    [(name, False) for name in ("lift", "f1", "macro", "quantiles", "shortfall")]
    + [(name, True) for name in ("ap", "each", "medians")],
    indirect=["x64"],
)
def test_traced_jobs_agree(name, x64):
    statistic, data, _ = CASES[name]

    def run(key, data, users):  # With x64 on, the clusters are traced too.
        return bootstrap(data, statistic, schemes.cluster(users if x64 else USERS), key=key)

    assert_alike(jax.jit(run)(KEY, data, USERS), run(KEY, data, USERS), 1e-11 if x64 else 1e-4)
    assert_gpu_ready(run, KEY, data, USERS)


@pytest.mark.slow
def test_traced_windows_that_miss_are_mended(monkeypatch):
    monkeypatch.setattr("halfwidth._resampling.kernels.counts.windows._REACH", 0)
    scheme, columns = schemes.cluster(np.arange(900) // 3), np.repeat(SPEND.T, 10, axis=1)
    found = jax.vmap(lambda y: bootstrap((y,), stats.median(), scheme, 99).replicates)(columns)
    expected = bootstrap((columns.T,), stats.median(), scheme, 99).replicates
    np.testing.assert_allclose(found.T, expected, 1e-6)


@pytest.mark.slow
def test_models_may_be_mapped_over_with_text_labels():
    truth = np.where(IS_ONE, "yes", "no")
    found = jax.vmap(lambda s: bootstrap((truth, s), stats.roc_auc()))(np.stack([NEW, OLD]))
    expected = bootstrap((truth, np.c_[NEW, OLD]), stats.roc_auc())
    np.testing.assert_allclose(found.replicates.T, expected.replicates, 1e-5)
    np.testing.assert_allclose(found.acceleration, expected.acceleration, atol=1e-5)


def test_a_clustered_median_passes_over_infinities():
    times = np.where(np.arange(N) % 5 == 0, np.inf, SPEND[:, 0])
    boot = bootstrap((times,), stats.median(), schemes.cluster(USERS), 200)
    resamples = (
        np.repeat(times, w.astype(int)) for w in weights_of(schemes.cluster(USERS), N, 200)
    )
    np.testing.assert_allclose(boot.replicates, list(map(np.median, resamples)))
    assert boot.value == np.median(times) and np.isfinite(boot.acceleration)


def test_studentizing_counts_the_same_undefined_resamples():
    rare = np.arange(N) < 2
    plain, studentized = (
        bootstrap((rare, rare), stats.recall(), None, 40, studentize=flag) for flag in (False, True)
    )
    assert plain.n_undefined == studentized.n_undefined > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lift in the median", "difference in AUC"])
def test_clustered_comparisons_cover(name):
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/coverage_comparing.py"))
    (share,) = script["measure"](name, 400, resamples=399)
    assert share >= 0.93 - SIGMAS * (0.93 * 0.07 / 400) ** 0.5
