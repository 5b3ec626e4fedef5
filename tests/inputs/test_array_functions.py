"""A function written for arrays keeps its meaning on a frame, or the change is pointed out."""

import functools
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose

import halfwidth as hw
from halfwidth import schemes, stats

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning"),
]

KEY = jax.random.key(0)
run = functools.partial(hw.bootstrap, KEY, n_resamples=9)
RNG = np.random.default_rng(0)
COLUMNS = {"y": RNG.lognormal(size=100), "x": RNG.normal(size=100)}
FLAGS = {"a": RNG.random(100) < 0.5, "b": RNG.random(100) < 0.5}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_function_of_a_pytree_gets_the_columns(frame, job):
    means = {name: column.mean() for name, column in COLUMNS.items()}
    each = lambda t: jax.tree.map(lambda column: column.mean(), t)  # noqa: E731
    pooled = lambda t: sum(np.asarray(leaf).mean() for leaf in jax.tree.leaves(t))  # noqa: E731
    assert run(frame(COLUMNS), pooled).value == pytest.approx(sum(means.values()))
    assert run(pd.DataFrame(COLUMNS), each).value == pytest.approx(means)


def test_a_function_of_a_pytree_gets_the_columns_under_jit():
    def value(key):
        means = lambda t: jax.tree.map(np.mean, t)  # noqa: E731
        return hw.bootstrap(key, pd.DataFrame(COLUMNS), means, n_resamples=9).value

    assert jax.jit(value)(KEY)["y"] == pytest.approx(COLUMNS["y"].mean(), rel=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(run, scheme=schemes.moving_block(5)),
        hw.jackknife,
        lambda s, f: run(s, stats.weighted(lambda s, weights: f(s * weights))),
    ],
)
def test_slices_that_pandas_aligns_are_pointed_out(call):
    series = pd.Series(COLUMNS["y"])
    with pytest.warns(UserWarning, match=r"to_numpy"):
        call(series, lambda s: (s[1:] * s[:-1]).mean() / s.var())
    call(series, lambda s: (s.to_numpy()[1:] * s.to_numpy()[:-1]).mean())
    call(series, lambda s: s.mean() / s.std())


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_a_sum_of_booleans_is_pointed_out(table):
    both = lambda t: t["a"] + t["b"]  # noqa: E731
    for statistic in (lambda t: both(t).mean(), stats.of_means(both, lambda mean: mean)):
        with pytest.warns(UserWarning, match="booleans are made numbers"):
            run(table(FLAGS), statistic)
    run(table(FLAGS | COLUMNS), lambda t: t["y"][t["a"]].mean() + (t["a"] * t["x"]).mean())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "statistic",
    [
        lambda d: ((d["y"] - (d["y"] * d["z"]).sum() / d["z"].sum()).sum() >= 0) * d["y"].mean(),
        lambda d: (abs(d["x"] - d["x"].mean()) > 2 * d["x"].std()).mean(),
    ],
)
def test_a_comparison_hides_no_difference_between_pandas_and_a_program(statistic, compiling):
    frame = pd.DataFrame(COLUMNS).assign(z=1.0 * (np.arange(100) < 3))
    rows = run(np.arange(100), lambda rows: rows, n_resamples=200).replicates.astype(int)
    expected = [statistic(frame.iloc[own]) for own in rows]
    assert_allclose(run(frame, statistic, n_resamples=200).replicates, expected)


@pytest.mark.parametrize("relabel", [None, "user"])
def test_a_function_with_its_own_randomness_raises_no_alarm(relabel):
    frame = pd.DataFrame(COLUMNS | FLAGS).assign(user=10**6 + np.arange(100) % 20)
    noise, scheme = np.random.default_rng(0), schemes.cluster(frame["user"], relabel=relabel)
    run(frame, lambda d: d["y"].mean() + noise.normal(), scheme=scheme)


def test_a_probe_is_silent_and_leaves_small_integers_alone():
    def share(d):
        if not isinstance(d, pd.DataFrame):
            warnings.warn("a frame is preferred", DeprecationWarning, stacklevel=1)
        return (d["code"].astype(str) == "1").mean()

    frame = pd.DataFrame({"code": np.arange(100) % 4, "income": 10**6 + np.arange(100)})
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert run(frame, share).value == 0.25
    assert not caught


def test_an_arrow_scalar_is_a_number():
    assert run(pa.table(COLUMNS), lambda t: pc.mean(t["y"])).value == pytest.approx(
        COLUMNS["y"].mean()
    )


@pytest.mark.parametrize("to_array", [jax.numpy.array, jax.numpy.asarray, np.asarray])
def test_a_frame_that_is_made_a_matrix_stays_a_frame(to_array):
    found = run(pd.DataFrame(COLUMNS), lambda d: to_array(d).mean(axis=0))
    assert_allclose(found.value, [column.mean() for column in COLUMNS.values()])
