"""A user's function and data mean what they say, in a small job and in a compiled one."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sampling import SIGMAS
from sklearn import metrics

import halfwidth as hw
from halfwidth import Status, schemes, stats

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEY = jax.random.key(0)
run = functools.partial(hw.bootstrap, KEY, n_resamples=20)
Y = np.random.default_rng(0).lognormal(size=60)
SALES = {"sold": (np.arange(200) < 15).astype(int), "price": np.arange(200.0)}
MONEY = {"revenue": 5 * Y, "cost": Y[::-1].copy()}
USERS = np.arange(60) ** 2 % 23
each_frame = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])


def rows_of(n, **options):
    return run(np.arange(n), lambda rows: rows, **options).replicates.astype(int)


def margin(table):
    revenue, cost = table.values()
    return revenue.sum() / cost.sum()


@each_frame
def test_len_counts_a_frames_rows(frame, job):
    boot = run(frame(SALES), lambda d: d["sold"].sum() / len(d))
    assert boot.value == 0.075
    assert_allclose(boot.replicates, SALES["sold"][rows_of(200)].mean(axis=1))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_len_never_counts_a_frames_columns(transform):
    def share(key):
        return hw.bootstrap(key, pd.DataFrame(SALES), lambda d: jnp.sum(d["sold"]) / len(d)).value

    with pytest.raises(TypeError, match="count the columns"):
        transform(share)(KEY)


@pytest.mark.parametrize(
    ("data", "function"),
    [
        (pd.DataFrame(SALES), lambda d: d["sold"].sum() / len(d)),
        (pd.Series(Y[:12]), lambda r: r.mean() / r.std()),
    ],
)
def test_a_trace_that_would_read_a_frame_otherwise_is_refused(data, function):
    with pytest.raises(TypeError, match=r"another result.*outside jit"):
        jax.jit(lambda key: hw.bootstrap(key, data, function))(KEY)


def test_a_series_keeps_its_own_divisor(job):
    boot = run(pd.Series(Y[:12]), lambda r: r.mean() / r.std())
    resamples = Y[rows_of(12)]
    assert_allclose(boot.replicates, resamples.mean(axis=1) / resamples.std(axis=1, ddof=1))
    assert run(pd.Series(Y), pd.Series.skew).value == pd.Series(Y).skew()


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_come_in_the_users_order(table, job):
    def sampler(key, t):
        revenue, cost = t.values()
        return {"revenue": revenue + 0 * jax.random.normal(key), "cost": jnp.asarray(cost)}

    data, simulated = table(MONEY), schemes.parametric(sampler)
    of_means = stats.of_means(lambda t: tuple(t.values()), lambda m: m[0] / m[1])
    for statistic in (margin, of_means, stats.ratio()):
        assert run(data, statistic).replicates.min() > 2
        assert hw.jackknife(data, statistic).value == pytest.approx(5)
        assert_allclose(run(data, statistic, scheme=simulated).replicates, 5, rtol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda d: jnp.mean(d["revenue"]),
        lambda d: d["revenue"].at[0].add(0).mean(),
        lambda d: d["revenue"][:, None].mean(),
        lambda d: sum(column.mean() for column in d.values()) / len(d) * 5 / 3,
        lambda d: d["revenue"].mean() + 0 * d["revenue"][0],
    ],
)
@pytest.mark.slow_but_every(3)
def test_functions_of_a_dict_of_arrays_still_take_a_frame(function):
    boot = run(pd.DataFrame({"revenue": 5 * Y, "cost": Y}), function)
    assert_allclose(boot.replicates, 5 * Y[rows_of(60)].mean(axis=1))


@pytest.mark.parametrize("data", [Y, pd.Series(Y), jnp.asarray(Y)])
@pytest.mark.parametrize(
    "mistake", [lambda y: y[len(y)], lambda y: np.linalg.inv(np.ones((2, 2)) * y.sum())]
)
def test_jax_does_not_cure_a_functions_own_error(data, mistake):
    with pytest.raises((LookupError, np.linalg.LinAlgError)):
        run(data, mistake)


def test_a_series_by_group_number_is_aligned_and_named():
    frame = pd.DataFrame({"group": np.resize([7, 2, 4], 60)}).assign(y=lambda d: 10 * d.group)

    def means(d):
        return d.groupby("group", sort=False)["y"].mean()

    boot = run(frame, means)
    assert boot.names == ("7", "2", "4")
    assert_array_equal(boot.replicates, np.tile([70, 20, 40], (20, 1)))
    gap = run((frame, frame[::-1]), stats.difference(means), paired=False)
    assert_array_equal(gap.replicates, 0)
    errors = run(frame, means, studentize=lambda d: means(d[::-1]) / 10)._errors
    assert_array_equal(errors, np.tile([7, 2, 4], (20, 1)))


def test_a_series_labelled_by_row_is_read_by_position():
    boot = run(pd.Series(Y), lambda s: s.nlargest(3))
    assert_array_equal(boot.replicates, np.sort(Y[rows_of(60)])[:, :-4:-1])


def test_a_polars_frame_of_groups_is_aligned_or_refused():
    frame = pl.DataFrame({"g": np.resize([7, 2, 4], 60)}).with_columns(y=10.0 * pl.col("g"))
    with pytest.raises(TypeError, match="dict"):
        run(frame, lambda d: d.group_by("g").mean())
    boot = run(frame.cast({"g": str}), lambda d: d.group_by("g").mean())
    assert_array_equal(boot.replicates["7"]["y"], 70)


def test_a_rare_group_is_undefined_as_often_as_it_is_absent():
    frame = pd.DataFrame({"g": np.where(np.arange(60) < 3, "rare", "common"), "y": Y})
    boot = run(frame, lambda d: d.groupby("g")["y"].mean(), n_resamples=600)
    absent = (rows_of(60, n_resamples=600) >= 3).all(axis=1)
    assert boot.n_undefined == {"common": 0, "rare": absent.sum()}
    assert abs(absent.mean() - 0.95**60) < SIGMAS * (0.046 / 600) ** 0.5
    assert boot.status["rare"] == Status.UNDEFINED_REPLICATES


def test_an_error_names_its_resample_and_the_way_out(job):
    truth, chance = np.arange(60) < 4, np.linspace(0.1, 0.9, 60)
    first = np.argmax((rows_of(60, n_resamples=400) >= 4).all(axis=1))
    with pytest.raises(ValueError, match=rf"(?s)one label.*shape \(60,\).*resample {first} .*NaN"):
        run((truth, chance), metrics.log_loss, paired=True, n_resamples=400)


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_nanosecond_stamps_stay_exact(table, job):
    start, gaps = 1_760_000_000 * 10**9 + np.arange(60), np.arange(60) % 7
    data = table({"a": start, "b": start + gaps})
    boot = run(data, lambda t: (t["b"] - t["a"]).mean())
    assert_allclose(boot.replicates, gaps[rows_of(60)].mean(axis=1))
    of_means = stats.of_means(lambda t: t["b"] - t["a"], lambda mean: mean)
    assert_allclose(run(data, of_means).replicates, run(gaps, np.mean).replicates)


@pytest.mark.parametrize("data", [np.int8([3, 9, 20]), pd.Series([2**40, 5, 7])])
def test_integers_that_overflow_are_pointed_out(data):
    with pytest.warns(UserWarning, match=r"overflowed.*astype\(float\)"):
        assert run(data, lambda y: (y**3).mean()).value == (data**3).mean()


def test_any_function_takes_unequal_clusters():
    truth, clusters = np.arange(60) % 2, schemes.cluster(USERS)
    plain, built_in = (
        run((truth, Y), auc, paired=True, scheme=clusters)
        for auc in (metrics.roc_auc_score, stats.roc_auc())
    )
    weighted = stats.weighted(lambda d, w: metrics.roc_auc_score(*d, sample_weight=w))
    assert_allclose(
        plain.replicates, run((truth, Y), weighted, paired=True, scheme=clusters).replicates
    )
    assert plain.acceleration == pytest.approx(built_in.acceleration)


@pytest.mark.parametrize("scheme", [schemes.poisson(), schemes.little_bootstraps(20, 2)])
def test_any_function_takes_whole_counts(scheme):
    weighted = stats.weighted(lambda y, w: np.average(y, weights=w))
    plain, expected = (run(Y, f, scheme=scheme).replicates for f in (lambda y: y.mean(), weighted))
    assert_allclose(plain, expected)


def test_sparse_matrices_and_structured_arrays_go_in_as_they_are():
    expected = Y[rows_of(60)].sum(axis=1)
    assert_allclose(run(scipy.sparse.csr_array(Y[:, None]), lambda m: m.sum()).replicates, expected)
    records = np.rec.fromarrays([Y, USERS], names="y,user")
    assert_allclose(run(records, lambda r: r["y"].sum()).replicates, expected)


PER_USER = {
    "pandas": (pd.DataFrame, lambda d: d.groupby("user")["y"].sum().mean()),
    "polars": (pl.DataFrame, lambda d: d.group_by("user").sum()["y"].mean()),
    "dict": (dict, lambda d: d["y"].sum() / len(np.unique(d["user"]))),
    "index": (
        lambda columns: pd.DataFrame(columns).set_index("user"),
        lambda d: d.groupby("user")["y"].sum().mean(),
    ),
}


@pytest.mark.filterwarnings("error:The statistic uses")
@pytest.mark.parametrize(("table", "per_user"), PER_USER.values(), ids=PER_USER)
def test_copies_of_a_cluster_get_their_own_ids_or_a_warning(table, per_user):
    data = table({"user": np.char.add("u", USERS.astype(str)), "y": Y})
    with pytest.warns(UserWarning, match="relabel='user'"):
        run(data, per_user, scheme=schemes.cluster(USERS))
    clusters = len(set(USERS))
    expected = run(data, lambda d: d["y"].sum() / clusters, scheme=schemes.cluster(USERS))
    for relabel in ("user", True):
        boot = run(data, per_user, scheme=schemes.cluster(USERS, relabel=relabel))
        assert_allclose(boot.replicates, expected.replicates)
    with pytest.raises(ValueError, match="relabel must name"):
        run(data, per_user, scheme=schemes.cluster(USERS, relabel="y"))


def test_relabelling_is_the_same_in_a_compiled_job(job):
    users = np.arange(60) % 12

    def largest_total(y, user):
        return (y * (user == np.arange(12)[:, None])).sum(axis=1).max()

    boot = run((Y, users), largest_total, paired=True, scheme=schemes.cluster(users, relabel=1))
    rows = rows_of(60, scheme=schemes.cluster(users))
    assert_allclose(boot.replicates, Y[rows].reshape(20, 12, 5).sum(axis=2).max(axis=1))


@pytest.mark.parametrize("scheme", [None, schemes.stratified(USERS), schemes.circular_block(3)])
def test_a_weighted_function_gets_the_rows_in_their_own_order(scheme, job):
    losses = Y**2
    boot = run(Y, stats.weighted(lambda y, w: (w * losses).sum() / w.sum()), scheme=scheme)
    assert_allclose(boot.replicates, losses[rows_of(60, scheme=scheme)].mean(axis=1))


def test_infinities_are_values_to_a_quantile_or_a_function():
    times = np.r_[np.arange(80.0), np.full(20, np.inf)]
    for median in (np.median, lambda y: np.sort(y)[49:51].mean()):
        interval = run(times, median, n_resamples=999).interval()
        assert interval.value == 49.5 and interval.low < 49.5 < interval.high < 80
    with pytest.raises(ValueError, match="infinite"):
        run(times, np.mean)


@pytest.mark.parametrize("paired", [True, False])
def test_a_function_of_one_sample_points_to_the_difference(paired):
    with pytest.raises(TypeError, match=r"each of the 2 samples is an argument.*stats\.difference"):
        run((Y, Y), np.mean, paired=paired)


@pytest.mark.parametrize("half", [30, 1500, 3000])
def test_strata_that_are_found_by_position_keep_their_acceleration(half):
    y = np.random.default_rng(1).lognormal(size=2 * half) * np.repeat([1, 0.2], half)
    strata = schemes.stratified(np.arange(2 * half) // half)
    boot = run(y, lambda y: y[:half].mean() - y[half:].mean(), scheme=strata)
    exact = run((y[:half], y[half:]), stats.difference(np.mean), paired=False).acceleration
    noise = SIGMAS * 6**0.5 / 6 / 500 if half > 2048 else 1e-9  # Of 500 groups in a stratum.
    assert boot.acceleration == pytest.approx(exact, abs=noise)


@pytest.mark.parametrize("scale", [1e-120, 1e120])
@pytest.mark.parametrize("statistic", [np.mean, np.median, lambda y: abs(y).mean()])
def test_the_interval_scales_with_the_data(scale, statistic):
    plain, scaled = (run(s * Y, statistic, n_resamples=200).interval() for s in (1, scale))
    assert_allclose([scaled.low, scaled.high], [scale * plain.low, scale * plain.high], rtol=1e-9)
    plain, scaled = (hw.jackknife(s * Y, statistic).standard_error for s in (1, scale))
    assert scaled == pytest.approx(scale * plain, rel=1e-9, abs=0)


@pytest.mark.parametrize("n", [3000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_a_jackknife_of_float32_is_not_lost_in_rounding(n):
    y = np.random.default_rng(0).normal(288, 1, n).astype(np.float32)
    found = hw.jackknife(y, lambda y: y.mean())
    assert found.standard_error == pytest.approx(scipy.stats.sem(y.astype(float)), rel=1e-6)
    narrowed = hw.jackknife(y, lambda y: y.astype(np.float32).mean())
    assert narrowed.status == Status.LOST_IN_ROUNDING


@pytest.mark.parametrize(
    "convert",
    [
        lambda array: array,
        lambda array: pa.chunked_array([array]),
        lambda array: pd.Series(pd.arrays.ArrowExtensionArray(array)),
    ],
)
def test_nulls_in_a_dictionary_are_missing(convert):
    numbers, texts = (convert(pa.array(v).dictionary_encode()) for v in ([5, None, 7], ["a", None]))
    for mean in (np.mean, lambda column: np.asarray(column).mean()):
        boot = run(numbers, mean, nan_policy="omit")
        assert (boot.value, boot.n_omitted) == (6, 1)
    for labels in (numbers, texts):
        with pytest.raises(ValueError, match=r"missing label.*row 1"):
            schemes.cluster(labels)


def test_a_missing_value_is_found_by_its_column():
    frame = pd.DataFrame({"y": Y[:4], "name": ["a", "b", None, "d"]})
    with pytest.raises(ValueError, match=r"row 2 of data\['name'\]"):
        run(frame, lambda d: d.y.sum())
    assert run(frame, lambda d: d.y.sum(), nan_policy="omit").value == Y[[0, 1, 3]].sum()


@pytest.mark.parametrize(
    ("data", "features"),
    [
        (Y, lambda v: v * v / v.max()),
        (Y, lambda v: v - jnp.mean(v)),
        (Y, lambda v: v * Y),
        (Y, lambda v: v * len(v)),
        (10 * Y, lambda v: v / v.max() if v.max() > 20 else v),
        (np.column_stack([Y, Y**2]), lambda m: m - m.mean(axis=0)),
        (pd.DataFrame({"g": list("ab") * 30, "y": Y}), lambda d: d.groupby("g").y.cumsum()),
    ],
)
def test_features_that_look_across_rows_are_refused(data, features):
    with pytest.raises((TypeError, ValueError), match=r"each row alone|unsized|no len"):
        run(data, stats.of_means(features, lambda means: means))


@pytest.mark.parametrize(
    ("data", "features", "expected"),
    [
        (np.column_stack([Y, Y + 1]), lambda row: (row / row.sum())[0], Y / (2 * Y + 1)),
        (Y, lambda v: v if v > 1 else 0.0, Y * (Y > 1)),
        (Y, scipy.stats.norm.cdf, scipy.stats.norm.cdf(Y)),
        (
            pd.DataFrame({"y": Y, "u": USERS.astype(str)}),
            lambda d: d.y * (d.u == "1"),
            Y * (USERS == 1),
        ),
        (pl.Series(USERS), lambda s: s.is_in([1, 4]), np.isin(USERS, [1, 4])),
        (USERS, lambda user: Y[user], Y[USERS]),
    ],
)
def test_of_means_reads_rows_as_its_functions_do(data, features, expected, job):
    statistic = stats.of_means(features, np.sqrt)
    assert statistic(data) == pytest.approx(expected.mean() ** 0.5)
    assert_allclose(run(data, statistic).replicates, run(expected, np.mean).replicates ** 0.5)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_of_means_takes_as_many_rows_as_features(n):
    powers = stats.of_means(lambda v: np.stack([v**k for k in range(1, n + 1)]), lambda m: m[1])
    assert powers(Y[:n]) == pytest.approx((Y[:n] ** 2).mean())
    first_two = stats.of_means(lambda row: row[0] * row[1], lambda m: m)
    table = Y[: n * n].reshape(n, n)
    assert first_two(table) == pytest.approx((table[:, 0] * table[:, 1]).mean())


def test_a_matrix_product_in_of_means_keeps_full_precision():
    statistic = stats.of_means(lambda row: row @ np.ones((3, 2)), lambda m: m @ m)
    text = jax.jit(lambda table: run(table, statistic).value).lower(np.ones((9, 3))).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_sweep_compiles_once_and_keeps_nothing(compiling, compilations):
    config, frame, arrays = types.SimpleNamespace(), pd.DataFrame({"cell": [0.0]}), []
    rows = rows_of(60)
    for step in range(40):
        config.mu, frame.loc[0, "cell"], weights = step, 2 * step, np.full(60, 1.0 + step)
        arrays.append(weakref.ref(weights))
        boot = run(Y, lambda y, w=weights: jnp.max(y * w[: len(y)]) + config.mu + frame.cell[0])
        assert_allclose(boot.replicates, (1 + step) * Y[rows].max(axis=1) + 3 * step)
        if step == 0:
            assert compilations
            compilations.clear()
    assert compilations == []
    gc.collect()
    assert sum(array() is not None for array in arrays) <= 2


@pytest.mark.parametrize("transform", [lambda f: f, lambda f: lambda k: jax.vmap(f)(k[None])[0]])
def test_of_means_and_samplers_see_a_changed_setting(transform):
    config = types.SimpleNamespace()
    statistic = stats.of_means(lambda y: jnp.add(y, config.mu), lambda m: jnp.add(m, config.mu))
    scheme = schemes.parametric(lambda key, y: y + config.mu + 0 * jax.random.normal(key))
    for config.mu in (1.0, 50.0):
        found = transform(
            lambda k: hw.bootstrap(k, Y, statistic, scheme=scheme, n_resamples=2).replicates
        )(KEY)
        assert_allclose(found, Y.mean() + 3 * config.mu, rtol=1e-5)


def test_a_rare_coin_from_numpy_is_never_compiled_in(compiling):
    rng = np.random.default_rng(0)
    boot = run(np.zeros(5), lambda y: y.sum() + (rng.random() < 0.02), n_resamples=1000)
    assert abs(boot.replicates.mean() - 0.02) < SIGMAS * (0.02 / 1000) ** 0.5


@pytest.mark.parametrize("function", [lambda y, axis: y.mean(axis), scipy.stats.gmean])
def test_a_function_with_an_axis_gets_batches(function):
    shapes = []

    def watched(y, axis=-1):
        shapes.append(y.shape)
        return function(y, axis)

    boot = run(Y, watched, n_resamples=500)
    assert (500, 60) in shapes and len(shapes) < 20
    assert_allclose(boot.replicates, function(Y[rows_of(60, n_resamples=500)], -1))
    assert_allclose(run(Y, function).replicates, boot.replicates[:20])


@pytest.mark.parametrize("stored_in", ["checkpoint", "resume"])
def test_a_change_that_few_resamples_show_is_refused(stored_in, tmp_path):
    def bonus(size):
        return lambda y: float(np.mean(y)) + (size if np.mean(y) > 1.25 * Y.mean() else 0)

    options = {
        "n_resamples": 400,
        "checkpoint": tmp_path / "job" if stored_in == "checkpoint" else None,
    }
    first = run(Y, bonus(1), **options)
    options |= {"n_resamples": 500, "resume": first if stored_in == "resume" else None}
    with pytest.raises(ValueError, match="statistic"):
        run(Y, bonus(100), **options)
    assert_array_equal(run(Y, bonus(1), **options).replicates[:400], first.replicates)


def test_a_checkpoint_tells_text_and_large_integers_apart(tmp_path):
    frame = pd.DataFrame({"y": Y, "name": "a", "stamp": 2**60})
    run(frame, lambda d: d.y.sum(), checkpoint=tmp_path / "job")
    for other in (frame.assign(name="b"), frame.assign(stamp=2**60 + 1), frame.set_axis(Y)):
        with pytest.raises(ValueError, match="another data"):
            run(other, lambda d: d.y.sum(), checkpoint=tmp_path / "job")


SETTINGS = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "no jit": jax.disable_jit,
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("x",))),
}


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_a_function_works_under_the_callers_settings(setting, job):
    for statistic in (lambda y: y.max(), lambda y: jnp.max(y), stats.of_means(jnp.log, jnp.exp)):
        expected = run(Y, statistic).replicates
        with setting():
            assert_array_equal(run(Y, statistic).replicates, expected)


def test_map_reads_a_series_by_its_labels(tmp_path):
    buys = np.repeat([1, 0, 1, 0], [40, 10, 10, 40])
    frame = pd.DataFrame({"arm": np.repeat(["A", "B"], 50), "buy": buys})
    run(frame, lambda d: d.buy.value_counts(normalize=True), by="arm").save(tmp_path / "shares")
    gaps = hw.load(tmp_path / "shares").map(lambda shares: shares["A"] - shares["B"])
    assert gaps.to_dict()["value"] == pytest.approx({"0": -0.6, "1": 0.6})
    assert gaps.map(lambda gap: gap[1]).value == pytest.approx(0.6)
    table = run(frame, lambda d: d.groupby("arm")[["buy"]].mean())
    assert table.map(lambda means: means.loc["B", "buy"]).value == pytest.approx(0.2)


def test_groups_without_an_index_are_matched_by_their_keys_or_refused():
    columns = {"g": np.resize([2, 0, 1], 60), "y": np.resize([1.0, 10, 100], 60)}

    def means(d):
        return d.groupby("g", sort=False, as_index=False).y.mean()

    assert not run(pd.DataFrame(columns), means).standard_error.any()
    assert run(pd.DataFrame(columns).astype({"g": str}), means).standard_error["0"]["y"] == 0
    for frame, unlabelled in [
        (pd.DataFrame, lambda d: means(d).y.to_numpy()),
        (pl.DataFrame, lambda d: d.group_by("g", maintain_order=True).mean()["y"]),
    ]:
        with pytest.raises(ValueError, match="order that changes"):
            run(frame(columns), unlabelled)


def test_an_index_in_another_order_is_pointed_out():
    series, strata = pd.Series(Y), pd.Series(USERS % 2)
    with pytest.warns(UserWarning, match="different orders"):
        run((series, series.sort_values()), stats.correlation(), paired=True)
    with pytest.warns(UserWarning, match="different orders"):
        run(series.sort_values(), np.mean, scheme=schemes.stratified(strata))


def test_the_sides_of_a_contrast_have_their_columns_matched_by_name():
    frame = pd.DataFrame(MONEY)
    sides = frame, frame[["cost", "revenue"]]
    assert run(sides, stats.difference(stats.ratio()), paired=False).value == 0


def test_a_block_length_is_chosen_from_the_numbers():
    frame = pd.DataFrame({"day": pd.date_range("2020", periods=60), "name": "a", "y": Y})
    found = run(frame, lambda d: d.y.mean(), scheme=schemes.stationary()).replicates
    assert_allclose(found, run(Y, lambda y: y.mean(), scheme=schemes.stationary()).replicates)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(((Y, Y), (Y, Y)), lambda a, b: 0.0, paired=False), "tuple of columns"),
        (lambda: run(pl.LazyFrame(MONEY), np.mean), "collect"),
        (lambda: run(pd.Series(pd.to_timedelta(Y, "s")), lambda s: s.mean()), "to a unit"),
        (lambda: stats.of_means(lambda s: s / s.median(), abs)(pd.Series(Y)), "each row alone"),
    ],
)
def test_an_ordinary_slip_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(("dtype", "outlier"), [(np.float32, 1e4), (np.float64, 1e9)])
def test_resamples_that_miss_a_huge_outlier_keep_their_values(dtype, outlier):
    data = np.append(Y[:30], outlier).astype(dtype)
    expected = data[rows_of(31, n_resamples=200)].var(axis=1)
    assert_allclose(run(data, lambda y: y.var(), n_resamples=200).replicates, expected, rtol=1e-4)
