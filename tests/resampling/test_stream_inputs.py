"""In a stream, a user's function and data mean what they mean in memory."""

import functools
import pickle
import shutil
import types
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import halfwidth as hw
from halfwidth import stats
from halfwidth._results import archive

KEY = jax.random.key(0)
stream = functools.partial(hw.bootstrap_stream, KEY, n_resamples=50)
start = functools.partial(hw.BootstrapStream.start, KEY, n_resamples=50)
Y = np.random.default_rng(0).lognormal(size=200)
MATRIX = Y.reshape(100, 2)
STAMPS = np.datetime64("2026-01-01", "ns") + np.arange(200) % 50
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("function", [np.mean, jnp.std, np.median])
def test_a_numpy_function_that_would_pool_a_matrix_is_refused(function):
    with pytest.raises(ValueError, match=r"pools.*axis=0"):
        stream([MATRIX], function)
    with pytest.raises(ValueError, match="pools"):
        stream(([MATRIX], [MATRIX]), stats.difference(function), paired=False)
    with pytest.raises(ValueError, match="pools"):
        stream([(MATRIX, MATRIX)], stats.difference(function))
    by_column = functools.partial(function, axis=0)
    np.testing.assert_allclose(stream([MATRIX], by_column).value, by_column(MATRIX), rtol=1e-6)


def test_a_numpy_function_along_the_rows_is_refused():
    with pytest.raises(ValueError, match="statistic must be"):
        start(functools.partial(np.mean, axis=1)).update(MATRIX)


def share_above(threshold):
    return stats.of_means(lambda y: y > threshold, lambda share: share)


def test_streams_merge_only_if_their_functions_do_the_same():
    def halves(first, second):
        return start(first).update(Y[:100]), start(second, first_row=100).update(Y[100:])

    table = np.arange(1.0, 4)
    for first, second in [
        (share_above(1), share_above(2)),
        (share_above(50), share_above(60)),  # Alike on these rows, but not on those to come.
        (stats.of_means(lambda y: y, lambda m: m), stats.of_means(lambda y: y * y, lambda m: m)),
        (stats.of_means(np.log, lambda m: m * table), stats.of_means(np.log, lambda m: m + table)),
        (stats.of_means(lambda y: np.cbrt(y), abs), stats.of_means(lambda y: np.sqrt(y), abs)),
    ]:
        with pytest.raises(ValueError, match="another statistic"):
            hw.BootstrapStream.merge(*halves(first, second))
    head, tail = halves(share_above(1), share_above(1))
    merged = head.merge(pickle.loads(cloudpickle.dumps(tail.flush()))).result()
    np.testing.assert_allclose(merged.replicates, stream([Y], share_above(1)).replicates)


@pytest.mark.parametrize("power", [jnp.power, np.power])
def test_a_value_that_a_function_reads_may_not_change_within_a_stream(power):
    config = types.SimpleNamespace(power=1.0)
    statistic = stats.of_means(lambda y: power(y, config.power), lambda mean: mean)
    head = start(statistic).update(Y[:100]).flush()
    config.power = 2.0
    tail = start(statistic, first_row=100).update(Y[100:]).flush()
    with pytest.raises(ValueError, match="another statistic"):
        head.merge(tail)
    with pytest.raises(ValueError, match="statistic has changed"):
        head.update(Y[100:]).result()


def test_a_checkpoint_is_refused_if_a_constant_of_its_function_differs(tmp_path):
    job = functools.partial(stream, [Y], checkpoint=tmp_path / "job")
    with pytest.warns(hw.StatusWarning):
        job(share_above(50))
    with pytest.raises(ValueError, match="another statistic;"):
        job(share_above(60))
    with pytest.warns(hw.StatusWarning):
        job(share_above(50))


def test_long_integers_reach_features_and_checkpoints_exactly(tmp_path):
    sent, waits = 1_760_000_000_000_000_000 + 1024 * np.arange(200), np.arange(200) % 7
    wait = stats.of_means(lambda row: row["got"] - row["sent"], lambda mean: mean)
    job = functools.partial(stream, statistic=wait, checkpoint=tmp_path / "job")
    frame = pd.DataFrame({"sent": sent, "got": sent + waits})
    assert job([frame[:70], frame[70:]]).value == pytest.approx(waits.mean())
    with pytest.raises(ValueError, match="another data;"):
        job([frame.assign(got=sent + waits[::-1])])


@pytest.mark.parametrize("frame_of", [pd.DataFrame, pl.DataFrame, dict])
def test_features_get_the_users_own_columns(frame_of):
    arms, days = np.where(np.arange(200) % 3, "old", "new"), np.arange(200) % 2
    chunks = [
        frame_of({"y": Y[r], "arm": arms[r], "day": days[r]})
        for r in np.split(np.arange(200), [2, 90])
    ]
    new = stats.of_means(lambda d: d["y"] * (d["arm"] == "new"), lambda mean: mean)
    whole = hw.bootstrap(KEY, Y * (arms == "new"), np.mean, n_resamples=50)
    np.testing.assert_allclose(stream(chunks, new, n_rows=200).replicates, whole.replicates)
    by_day = stream(chunks, new, by="day").value
    assert by_day[1] == pytest.approx((Y * (arms == "new"))[1::2].mean())


def test_features_that_look_across_rows_are_refused_whatever_the_chunks():
    scaled = stats.of_means(lambda v: v * v / v.max(), lambda mean: mean)
    with pytest.raises(ValueError, match="each row alone"):
        stream(np.split(Y, 200), scaled)
    product = stats.of_means(lambda x, y: np.array([x, y]), lambda means: means[0] * means[1])
    pairs = zip(np.split(Y[:100], 50), np.split(Y[100:], 50), strict=True)
    assert stream(pairs, product).value == pytest.approx(Y[:100].mean() * Y[100:].mean())


def test_a_paired_lift_of_a_users_function_equals_that_in_memory():
    lift, pair = stats.lift(stats.of_means(np.log, np.exp)), (Y[:100], Y[100:])
    whole = hw.bootstrap(KEY, pair, lift, paired=True, n_resamples=50)
    np.testing.assert_allclose(stream([pair], lift, n_rows=100).replicates, whole.replicates)


def test_columns_keep_the_order_of_the_first_chunk():
    revenue, cost = 5 * Y[:100], Y[100:]
    chunks = [
        {"revenue": revenue[:60], "cost": cost[:60]},
        pd.DataFrame({"cost": cost[60:], "revenue": revenue[60:]}),
    ]

    def features(row):
        first, second = row.values()
        return first, second

    for ratio in stats.ratio(), stats.of_means(features, lambda means: means[0] / means[1]):
        assert stream(chunks, ratio).value == pytest.approx(revenue.sum() / cost.sum())
    head, tail = start(stats.ratio()), start(stats.ratio(), first_row=60)
    with pytest.raises(ValueError, match="their order"):
        head.update(chunks[0]).merge(tail.update(chunks[1]))


@pytest.mark.parametrize(
    "ids",
    [
        STAMPS,
        STAMPS.astype(np.int64),
        STAMPS - np.datetime64("1970-01-01"),
        pd.Series(STAMPS).dt.tz_localize("UTC"),
        pd.Series(STAMPS.astype(np.int64), dtype="Int64"),
        pl.Series(STAMPS),
        pa.array(STAMPS).dictionary_encode(),
    ],
    ids=lambda ids: type(ids).__name__,
)
def test_clusters_a_nanosecond_apart_stay_distinct(ids):
    # Only the count of clusters and their sums show in the acceleration, whatever their ids.
    boot, numbered = (stream([(Y, c)], np.mean, cluster=1) for c in (ids, np.arange(200) % 50))
    assert boot._units >= 45  # Of 50 in 1,024 groups, about one pair shares a group.
    assert boot.standard_error == pytest.approx(numbered.standard_error, rel=4.5 / 50**0.5)


def test_a_first_release_checkpoint_with_nanosecond_ids_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "stream-stamps-checkpoint-v1.hw", tmp_path)
    sums = archive.read(path)[1]["state"]["sums"]
    y, stamps = 2.0 ** np.arange(6), STAMPS[0] + np.array([1, 1, 1001, 2002, 2002, 3003])
    job = functools.partial(stream, statistic=np.mean, cluster=1, n_resamples=8, checkpoint=path)
    with pytest.raises(ValueError, match="within a microsecond"):
        job([(y, stamps + np.arange(6))])
    expected = sums["origin"][0] + sums["replicates"][:, 0] / sums["replicates"][:, 1]
    np.testing.assert_allclose(job([(y, stamps)]).replicates, expected)


@pytest.mark.parametrize("statistic", [stats.mean(), stats.median()])
def test_nulls_in_a_dictionary_encoded_column_are_missing(statistic):
    holes = np.arange(200) % 10 == 3
    values, labels = (pa.array(x, mask=holes).dictionary_encode() for x in (Y, np.arange(200) % 2))
    boot = stream([pa.table({"y": values})], statistic, nan_policy="omit")
    assert (boot.n_omitted, boot.value["y"]) == (20, pytest.approx(statistic(Y[~holes])))
    table = pa.table({"y": Y, "label": labels})
    for batch in table, table.to_batches()[0]:
        for argument in "by", "cluster":
            with pytest.raises(ValueError, match=r"missing label.* row 3"):
                stream([batch], statistic, **{argument: "label"})
    assert stream([table], statistic, by="label", nan_policy="omit").n_unlabelled == 20


def test_infinite_times_leave_a_finite_median():
    times = np.where(np.arange(200) % 5 == 0, np.inf, Y)
    whole = hw.bootstrap(KEY, times, np.median, n_resamples=50)
    np.testing.assert_array_equal(
        stream(np.split(times, 4), np.median).replicates, whole.replicates
    )


def test_two_samples_columns_are_matched_by_name():
    first, second = (pd.DataFrame(part, columns=["a", "b"]) for part in np.split(MATRIX, 2))
    gap = stats.difference(stats.ratio())
    expected = first["a"].sum() / first["b"].sum() - second["a"].sum() / second["b"].sum()
    found = stream(([first], [second[["b", "a"]]]), gap, paired=False)
    assert found.value == pytest.approx(expected)
    with pytest.raises(ValueError, match="columns in the same order"):
        stream([(first[:0], second[["b", "a"]]), (first, second)], gap, paired=False)


def test_cluster_ids_that_turn_into_text_are_refused():
    numbered = pd.DataFrame({"user": np.arange(200) % 50, "y": Y})
    chunks = [numbered, numbered.astype({"user": str})]
    with pytest.raises(TypeError, match="all text or all numbers"):
        stream(chunks, stats.mean(), cluster="user")
    first, second = (start(stats.mean(), cluster="user").update(chunk) for chunk in chunks)
    with pytest.raises(TypeError, match="all text or all numbers"):
        first.merge(second)
