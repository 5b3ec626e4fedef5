import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import halfwidth as hw

NIST = ["NumAcc1", "NumAcc2", "NumAcc3", "NumAcc4", "Michelso", "PiDigits", "Mavro"]


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=40), st.data())
def test_any_split_merges_to_the_whole(values, data):
    cut = data.draw(st.integers(0, len(values)))
    merged = hw.Moments.of(values[:cut]).merge(hw.Moments.of(values[cut:]))
    assert merged.count == len(values)
    assert_allclose(merged.mean, np.mean(values), rtol=1e-12, atol=1e-9)
    assert_allclose(merged.variance, np.var(values, ddof=1), rtol=1e-9, atol=1e-15)


def test_single_rows_follow_the_textbook_recursion():
    draws = np.random.default_rng(0).lognormal(size=50)
    moments, mean, variance = hw.Moments.of(draws[:1]), draws[0], 0.0
    for n, draw in enumerate(draws[1:], start=2):
        step = (draw - mean) / n
        mean, variance = mean + step, (n - 2) / (n - 1) * variance + n * step**2
        moments = moments.update(draw)
        assert_allclose([moments.mean, moments.variance], [mean, variance], rtol=1e-12)


@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(reference_folder, name, x64):
    certified = pd.read_csv(reference_folder / "nist_certified.csv", index_col=0).loc[name]
    values = np.loadtxt(reference_folder / f"nist_{name.lower()}.csv", skiprows=1)
    moments = hw.Moments.of(values[:2]).update(values[2:])
    estimate = hw.mean_interval(values)
    assert moments.count == estimate.n == certified["n"]
    assert_allclose([moments.mean, estimate.value], certified["mean"], rtol=1e-14)
    deviations = [moments.variance**0.5, estimate.standard_error * len(values) ** 0.5]
    assert_allclose(deviations, certified["sd"], rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
@pytest.mark.parametrize("offset", [10**9, 2**40])
def test_a_large_offset_does_not_cancel(x64, dtype, offset):
    values = (offset + np.array([1, 2, 3])).astype(dtype)
    assert hw.Moments.of(values).variance == 1
    assert hw.Moments.of(values[:1]).update(values[1:]).variance == 1
    assert_allclose(hw.mean_interval(values).standard_error, 3**-0.5, rtol=1e-15)


def test_columns_merge_by_name():
    frame = pd.DataFrame({"b": [1.0, 2.0], "a": [10.0, 30.0]})
    moments = hw.Moments.of(frame).update({"a": [20.0], "b": [3.0]}).update({"b": 2.0, "a": 20.0})
    assert list(moments.mean.items()) == [("b", 2.0), ("a", 20.0)]
    assert_allclose(moments.variance["a"], 200 / 3)


def test_float32_does_not_drift_under_jit():
    draws = (1000 + np.random.default_rng(0).normal(size=500_000)).astype(np.float32)

    @jax.jit
    def one_at_a_time(draws):
        return jax.lax.scan(lambda m, y: (m.update(y), None), hw.Moments.of([]), draws)[0]

    with jax.enable_x64(False):
        moments = one_at_a_time(draws)
    assert moments.count == len(draws)
    assert_allclose(moments.mean, draws.mean(dtype=np.float64), rtol=1e-9)
    assert_allclose(moments.variance, draws.var(dtype=np.float64, ddof=1), rtol=1e-6)


def test_the_count_passes_32_bits(x64):
    def doubled(values):
        return jax.lax.fori_loop(0, 33, lambda _, m: m.merge(m), hw.Moments.of(values))

    moments = jax.jit(doubled)(jnp.array([0.0, 1.0, 2.0]))
    assert moments.count == hw.mean_interval(moments).n == 3 * 2**33
    assert_allclose(moments.variance, 2 / 3, rtol=1e-6)


def test_vmap_gives_a_batch():
    data = np.random.default_rng(0).normal(size=(3, 20, 2)).astype(np.float32)
    moments = jax.jit(jax.vmap(hw.Moments.of))(data)
    assert moments.count.tolist() == [20] * 3
    assert_allclose(moments.variance, data.var(axis=1, ddof=1), rtol=1e-5)


def test_too_few_rows_give_nan():
    assert np.isnan(hw.Moments.of([]).mean)
    assert np.isnan(hw.Moments.of([1.0]).variance)


def test_missing_rows_are_refused_or_counted():
    with pytest.raises(ValueError, match=r"2 row.* first at row 1"):
        hw.Moments.of([1.0, np.nan, np.inf])
    moments = hw.Moments.of([1, np.nan], nan_policy="omit").update([3, np.inf], nan_policy="omit")
    assert (moments.count, moments.mean, hw.mean_interval(moments).n_omitted) == (2, 2, 2)


def test_rows_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="one shape"):
        hw.Moments.of(np.ones((3, 2))).update(np.ones((3, 1)))


def test_a_saved_moments_goes_on(tmp_path):
    hw.Moments.of({"x": [1.0, 2.0]}).save(tmp_path / "moments")
    assert hw.load(tmp_path / "moments").update({"x": [3.0]}).variance == {"x": 1}
