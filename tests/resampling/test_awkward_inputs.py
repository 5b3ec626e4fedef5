import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.stats
from sampling import SIGMAS, assert_spread

import halfwidth as hw
from halfwidth import Status, schemes, stats

KEY = jax.random.key(0)
run = functools.partial(hw.bootstrap, KEY)
Y = np.random.default_rng(0).lognormal(size=30)
quietly = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")


@pytest.mark.parametrize("constant", [7, 0.1])
@pytest.mark.parametrize("statistic", [stats.mean(), stats.median(), lambda y: y.mean()])
def test_constant_data_are_degenerate(constant, statistic):
    with pytest.warns(hw.StatusWarning, match="degenerate"):
        interval = run([constant] * 12, statistic).interval(method="bca")
    assert interval.low == interval.high == pytest.approx(constant, rel=1e-15)
    assert (interval.standard_error, interval.status) == (0, Status.DEGENERATE)


@pytest.mark.parametrize("median", [stats.median(), lambda y: jnp.median(y)])
def test_an_undefined_acceleration_is_zero_and_reported(median):
    boot = run([1, 2, 5, 5, 5, 8, 9], median)
    with pytest.warns(hw.StatusWarning, match="acceleration"):
        interval = boot.interval()
    assert (boot.acceleration, interval.status) == (0, Status.UNDEFINED_ACCELERATION)
    assert 1 <= interval.low < interval.high <= 9


@quietly
def test_a_minimum_mirrors_a_maximum():
    y = np.array([3, 4, 6, 9, 15])
    least, most = run(y, jnp.min).interval(), run(-y, jnp.max).interval()
    assert (least.low, least.high) == (-most.high, -most.low)


@quietly
def test_a_constant_component_leaves_the_others_alone():
    y = [0.2, 0.4, 0.5, 0.7, 0.9] * 2
    both = run(y, lambda y: ((y > 0).sum() / 10, (y > 0.45).sum() / 10)).interval()
    alone = run(y, lambda y: (y > 0.45).sum() / 10).interval()
    assert both.status == (Status.DEGENERATE, Status.OK)
    assert (both.low[1], both.high[1]) == (alone.low, alone.high)


@pytest.mark.parametrize("statistic", [stats.difference(np.mean), lambda a, b: a.mean() - b.mean()])
def test_swapping_unequal_samples_negates_the_acceleration(statistic):
    forward, back = (
        run(s, statistic, paired=False, n_resamples=9).acceleration
        for s in [(Y[:9], Y[9:]), (Y[9:], Y[:9])]
    )
    assert abs(forward) > 0.005 and forward == pytest.approx(-back)


@pytest.mark.parametrize("statistic", [stats.difference(np.mean), lambda a, b: a.mean() - b.mean()])
def test_pairing_must_be_stated_and_matters(statistic):
    samples = (np.arange(2, 12), np.arange(1, 11))
    assert_spread(run(samples, statistic, paired=False).replicates, 1.2845, rounding=5e-5)
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        assert run(samples, statistic, paired=True).standard_error == 0
    with pytest.raises(ValueError, match="paired must be given"):
        run(samples, statistic)


@pytest.mark.parametrize(
    ("data", "statistic", "chance"),
    [
        ([[0.1, 0.7], [0.2, 0.3], [0.7, 1.9]], stats.correlation(), 1 / 9),
        (np.arange(10) / 7, stats.tail_mean(1.1), 0.8**10),
    ],
)
def test_undefined_replicates_are_counted_and_contained(data, statistic, chance):
    with pytest.warns(hw.StatusWarning, match="of 9,999 are undefined"):
        boot = run(data, statistic)
    with pytest.warns(hw.StatusWarning, match="UNDEFINED_REPLICATES"):
        interval = boot.interval()
    assert boot.n_undefined == np.sum(~np.isfinite(boot.replicates))
    assert abs(boot.n_undefined - 9999 * chance) < SIGMAS * (9999 * chance) ** 0.5
    assert np.isfinite([boot.standard_error, boot.bias, interval.low, interval.high]).all()


@pytest.mark.parametrize("statistic", [stats.mean(), lambda y: y.mean()])
def test_the_acceleration_is_exact_unless_resamples_are_fewer_than_rows(statistic):
    y = np.random.default_rng(1).lognormal(size=600)
    boot = run(y, statistic, n_resamples=600)
    assert boot.interval().status == Status.OK
    # Under 100 resamples, a function leaves out the same groups of rows.
    few, fewer = (run(y, statistic, n_resamples=count).acceleration for count in (99, 7))
    assert few == fewer == pytest.approx(boot.acceleration, abs=SIGMAS * 0.4 / 100)
    assert boot.acceleration == pytest.approx(scipy.stats.skew(y) / 6 / 600**0.5)


@pytest.mark.parametrize("method", ["bca", "percentile", "basic", "normal"])
def test_too_few_resamples_for_the_level(method):
    with pytest.warns(hw.StatusWarning, match="too few resamples"):
        assert (
            run(Y, np.mean, n_resamples=20).interval(0.99, method=method).status
            == Status.TOO_FEW_RESAMPLES
        )


@quietly
@pytest.mark.parametrize(
    "statistic", [stats.variance(), stats.median(), lambda y: jnp.mean((1.0 * y) ** 3)]
)
@pytest.mark.parametrize(
    "data",
    [Y > 1, (10 * Y).astype(np.int8), (Y * 2**40).astype(np.int64)],
    ids=["bool", "int8", "huge"],
)
def test_integers_give_the_float64_answer(x64, data, statistic):
    whole, real = (run(d, statistic, n_resamples=50) for d in (data, data.astype(float)))
    np.testing.assert_array_equal(whole.replicates, real.replicates)
    assert whole.value.dtype == np.float64


def test_huge_integers_do_not_wrap_under_jit(x64):
    data = (Y * 2**40).astype(np.int64)
    assert jax.jit(lambda key: hw.bootstrap(key, data, jnp.max, n_resamples=9).value)(
        KEY
    ) == pytest.approx(data.max())


def test_an_integer_statistic_gives_the_float64_answer():
    counted, summed = (
        run(Y, f).interval() for f in (lambda y: (y > 1).sum(), lambda y: (1.0 * (y > 1)).sum())
    )
    assert counted.to_dict() == summed.to_dict()


@pytest.mark.slow_but_every(2)
def test_a_function_of_float32_data_runs_in_the_callers_mode(x64):
    def spread_and_mode(y):
        return jnp.sort(y)[-2] - y.mean(), jnp.zeros(()).dtype.itemsize

    y = np.tile(Y, 3).astype(np.float32)
    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        narrow, wide = (run(d, spread_and_mode, n_resamples=50) for d in (y, y.astype(float)))
    assert (narrow.value[1], wide.value[1]) == (8 if x64 else 4, 8)
    np.testing.assert_allclose(narrow.replicates[0], wide.replicates[0], rtol=1e-5)


def test_a_column_of_labels_can_still_index():
    table = {"y": Y, "arm": np.arange(30) % 2}
    assert run(table, lambda t: jnp.zeros(2).at[t["arm"]].add(t["y"]), n_resamples=9).value[
        1
    ] == pytest.approx(Y[1::2].sum())


@quietly
@pytest.mark.parametrize(
    "scheme",
    [
        None,
        schemes.poisson(),
        schemes.circular_block(2),
        schemes.cluster([0, 1, 2]),
        schemes.stratified([0, 0, 0]),
    ],
)
def test_a_large_offset_does_not_cancel(x64, scheme):
    near, far = (
        run(offset + np.array([1, 2, 3]), stats.variance(), scheme=scheme, n_resamples=99)
        for offset in (0, 1e9)
    )
    assert far.value == 1
    np.testing.assert_allclose(far.replicates, near.replicates, atol=1e-12)


def test_a_large_offset_keeps_quantiles_and_functions_exact(x64):
    y = 1e9 + np.array([1, 2, 3])
    assert run(y, stats.median()).value == 1e9 + 2
    assert run(y, lambda y: y.var(ddof=1)).value == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(Y, np.mean).interval(95), "confidence must be a number between 0 and 1"),
        (lambda: run(Y, np.mean).interval(method="t"), "method must be one of 'bca'"),
        (lambda: run(Y, np.mean).interval(alternative="up"), "alternative must be one of"),
        (lambda: run(Y, np.mean).interval(method="studentized"), "studentize=True"),
        (lambda: run(Y, np.mean, n_resamples=0), "n_resamples must be a whole number"),
        (lambda: run(Y, np.mean, n_resamples=10**9), "n_resamples must be at most"),
        (lambda: run(np.ones((5, 1000)), stats.mean(), n_resamples=10**7), "lower n_resamples"),
        (lambda: run(Y, np.mean, batch_size=0), "batch_size"),
        (lambda: run([], np.mean), "data must have at least 2 rows, got 0"),
        (lambda: run([1.0], np.mean), "data must have at least 2 rows, got 1"),
        (lambda: run(["a", "b"], np.mean), "real numbers"),
        (lambda: run(pd.DataFrame({"name": ["1", "2"]}), np.mean), r"data\['name'\]"),
        (lambda: run([[1, 2], [3]], np.mean), "tuple"),
        (lambda: run((1, 2, 3), np.mean), "list or an array"),
        (lambda: run({"a": Y, "b": Y[1:]}, np.mean), "one length"),
        (lambda: run((Y, Y[1:]), stats.ratio(), paired=True), "one length"),
        (lambda: run((Y, Y), stats.ratio(), paired=False), "paired=True"),
        (lambda: run([Y, Y], np.mean, paired=False), "takes a tuple"),
        (lambda: run(Y, stats.mean), r"stats\.mean\("),
        (lambda: run(Y, "mean"), "statistic must be a function"),
        (lambda: run(Y, lambda y: None), "must return real numbers"),
        (lambda: run(Y, np.mean, parameter=[1, 2]), "parameter must have the shape"),
        (lambda: run(Y, np.mean, scheme="iid"), "scheme must be made by"),
        (lambda: run(Y, np.mean, mesh=2), "mesh must be"),
        (lambda: hw.bootstrap(0, Y, np.mean), r"key must be .*jax\.random\.key\(0\)"),
        (lambda: jax.jit(lambda y: run(y, np.mean, n_resamples="auto"))(Y), "concrete call"),
        (lambda: jax.jit(lambda y: run(y, scipy.stats.gmean))(Y), "outside jit"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@quietly
def test_missing_values_are_refused_or_counted():
    y = Y.copy()
    y[[4, 9]] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"2 row\(s\).*first at row 4"):
        run(y, np.mean)
    labels = np.arange(30) % 7
    omitted = run(y, np.mean, nan_policy="omit", scheme=schemes.cluster(labels))
    clean = run(y[np.isfinite(y)], np.mean, scheme=schemes.cluster(labels[np.isfinite(y)]))
    assert (omitted.n, omitted.interval().n_omitted) == (28, 2)
    np.testing.assert_array_equal(omitted.replicates, clean.replicates)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([True, None, False], dtype="boolean"),
        pl.Series([1, None, 3]),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        [1, None, 3],
    ],
)
def test_every_spelling_of_missing_is_seen(column):
    assert run(column, np.mean, nan_policy="omit").n_omitted == 1


@pytest.mark.parametrize("statistic", [stats.mean(), stats.median(), jnp.nanmean])
@pytest.mark.slow_but_every(9)
def test_missing_values_under_jit_give_nan_and_a_status(statistic):
    interval = jax.jit(lambda y: run(y, statistic, n_resamples=99).interval())(np.r_[Y, np.nan])
    assert np.isnan([interval.value, interval.low, interval.high]).all()
    assert interval.status == Status.NON_FINITE


@pytest.mark.parametrize("convert", [list, pd.Series, pl.Series, np.asfortranarray])
def test_containers_go_in_as_they_are(convert):
    np.testing.assert_array_equal(run(convert(Y), np.mean).replicates, run(Y, np.mean).replicates)


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_a_function_reads_a_frames_columns(frame):
    boot = run(
        frame({"a": Y, "b": Y**2}), lambda t: {"gap": (t["b"] - t["a"]).mean()}, n_resamples=9
    )
    assert boot.value["gap"] == pytest.approx(np.mean(Y**2 - Y))


def test_legacy_keys_equal_typed_ones():
    np.testing.assert_array_equal(
        hw.bootstrap(jax.random.PRNGKey(0), Y, np.mean).replicates, run(Y, np.mean).replicates
    )


@pytest.mark.filterwarnings("error")
def test_an_untraceable_function_runs_on_the_host_without_a_warning():
    def sorting_in_place(y):
        y.sort()
        return scipy.stats.trim_mean(y, 0.1)

    y = Y.copy()
    hosted = run(y, sorting_in_place, n_resamples=200)
    traced = run(Y, lambda y: jnp.sort(y)[len(y) // 10 : -(len(y) // 10)].mean(), n_resamples=200)
    np.testing.assert_array_equal(y, Y)
    np.testing.assert_allclose(hosted.replicates, traced.replicates)
    assert hosted.acceleration == pytest.approx(traced.acceleration)


def test_a_function_that_needs_all_n_rows_only_loses_its_acceleration():
    boot = run(Y, lambda y: y.reshape(5, 6).max(axis=1).mean())
    assert boot.interval(method="percentile").status == Status.OK
    with pytest.warns(hw.StatusWarning, match="acceleration"):
        assert boot.interval().status == Status.UNDEFINED_ACCELERATION


def test_a_function_sees_the_current_value_of_a_loop_variable():
    def share_above(y):
        return (y > threshold).mean()

    for threshold in (0.5, 1.5):
        assert run(Y, share_above, n_resamples=9).value == pytest.approx(np.mean(threshold < Y))


def test_the_default_dtype_is_left_alone(x64):
    before = jnp.zeros(1).dtype
    run(Y, np.mean)
    with pytest.raises(ZeroDivisionError):
        run(Y, lambda y: 1 // 0)
    assert jnp.zeros(1).dtype == before


def test_no_stream_is_used_twice():
    y = np.random.default_rng(0).normal(size=5000)
    for statistic in (
        stats.difference(stats.mean()),
        stats.difference(stats.expected_shortfall(0.9)),
    ):
        drawn = run((y, y), statistic, paired=False, n_resamples=2000, batch_size=128).replicates
        assert len(np.unique(drawn)) == 2000


def test_arrow_tables_and_batches_go_in_as_they_are():
    columns = {"y": Y, "user": np.arange(30) % 10}
    table, mean = pa.table(columns), stats.mean()
    assert run(table, mean).standard_error == run(columns, mean).standard_error
    streamed, expected = (
        hw.bootstrap_stream(KEY, chunks, mean, cluster="user", n_resamples=99).standard_error
        for chunks in (table.to_batches(7), [columns])
    )
    assert streamed == pytest.approx(expected)


@pytest.mark.parametrize("labels", [([1, 2], [3]), pd.DataFrame({"a": ["x"], "b": [True]})])
def test_several_columns_of_labels_are_refused(labels):
    with pytest.raises(ValueError, match=r"labels must (be one column|hold one label)"):
        schemes.cluster(labels)
