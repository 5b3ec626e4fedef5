import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from lowering import assert_gpu_ready
from sampling import SIGMAS
from scipy import stats
from simulation.models import KEY, assert_alike, call, draws_of, normal, pair, tree, uniform

import halfwidth as hw
from halfwidth._simulation.stopping.anytime import _boundary

S = hw.stats
RUNS = {
    "guarded": (call, {"atol": 0.3}),
    "normal": (call, {"rtol": 0.1, "method": "normal"}),
    "anytime": (call, {"atol": 0.5, "method": "anytime"}),
    "bernstein": (uniform, {"atol": 0.03, "bounds": (0, 1)}),
    "sup-t": (tree, {"atol": {"one": 0.1, "two": 0.2}, "simultaneous": "sup-t"}),
    "ratio": (pair, {"atol": 0.02, "statistic": S.ratio()}),
    "variance": (normal, {"atol": 0.1, "statistic": S.variance()}),
    "quantile": (normal, {"atol": 0.1, "statistic": S.quantile(0.9), "max_samples": 9_000}),
}
DRAWS = np.random.default_rng(0).exponential(size=5_000)


def fed(run, draws, size):
    while not run.done:
        run = run.update(jax.tree.map(lambda column, n=run.n: column[n : n + size], draws))
    return run


@pytest.mark.parametrize("name", RUNS)
def test_it_stops_where_sequential_does(name):
    model, options = RUNS[name]
    size = 2 if name == "normal" else 8  # Every look is a multiple of this.
    run = fed(hw.Monitor.start(**options), draws_of(KEY, model, 20_000), size)
    assert_alike(run.result(), hw.sequential(KEY, model, **options))
    assert run.done is True and run.n_more == 0


@pytest.mark.parametrize(
    ("name", "x64"),
    [("guarded", False), ("ratio", True), ("quantile", False)],
    indirect=["x64"],
)
@pytest.mark.slow_but_every(99)
def test_a_traced_loop_gives_the_concrete_result(name, x64):
    model, options = RUNS[name]
    draws = draws_of(KEY, model, 20_000)
    start = hw.Monitor.start(**options, like=jax.tree.map(lambda column: column[0], draws))

    def loop(draws):
        def step(run):
            batch = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, run.n, 100), draws)
            return run.update(batch)

        run = jax.lax.while_loop(lambda run: ~run.done, step, start)
        return run, run.result(), start.update(jax.tree.map(lambda x: x[:500], draws)).n_more

    run, result, more = jax.jit(loop)(draws)
    expected = fed(start, draws, 100).result()
    assert_alike(result, expected, rtol=1e-9 if x64 else 1e-4)
    assert_alike(run.result(), expected, rtol=1e-4)
    assert more == start.update(jax.tree.map(lambda x: x[:500], draws)).n_more
    if not x64:
        assert_gpu_ready(loop, draws)


@pytest.mark.slow
def test_lanes_of_a_vmap_stop_on_their_own():
    def length(atol):
        def step(run):
            return run.update(jnp.asarray(DRAWS)[run.n])

        return jax.lax.while_loop(lambda run: ~run.done, step, hw.Monitor.start(atol=atol)).n

    expected = [fed(hw.Monitor.start(atol=atol), DRAWS, 1).n for atol in (0.05, 0.08)]
    assert jax.jit(jax.vmap(length))(np.array([0.05, 0.08])).tolist() == expected


def test_single_draws_lists_and_frames_add_up():
    run = hw.Monitor.start(atol=1, min_samples=2).update({"b": 1, "a": 2.0})
    run = run.update(pd.DataFrame({"a": [4, 6], "b": [3, 5]})).update({"a": [], "b": []})
    assert run.n == 3 and run.update({"a": [8], "b": [7]}).result().value == {"a": 5, "b": 4}
    assert hw.Monitor.start(atol=1).update(pd.Series([1, 2], index=["first", "second"])).n == 2
    vectors = hw.Monitor.start(atol=9, min_samples=2, like=np.zeros(2)).update([1, 2])
    assert vectors.update([[3, 6], [5, 1]]).result().value.tolist() == [3, 3]


def test_it_keeps_its_own_copy_and_never_changes():
    batch = DRAWS[:500].copy()
    first = hw.Monitor.start(atol=0.01).update(batch).update(batch[:5])
    batch[:] = 0
    first.update(batch)
    assert first.result().value == pytest.approx(np.r_[DRAWS[:500], DRAWS[:5]].mean())


@pytest.mark.parametrize("statistic", [None, S.median(), S.ratio(), S.std()], ids=str)
@pytest.mark.parametrize("n", [0, 1, 100])
def test_before_its_first_look_it_says_so(statistic, n):
    run = hw.Monitor.start(atol=10, statistic=statistic)
    if n:
        run = run.update((DRAWS[:n], DRAWS[:n] + 1) if statistic == S.ratio() else DRAWS[:n])
    with pytest.warns(hw.StatusWarning, match="first look"):
        assert run.result().status == hw.Status.TOO_EARLY
    assert (run.done, run.n_more) == (False, 480 - n)


def test_n_more_looks_past_the_first_look():
    draws = np.random.default_rng(1).normal(size=300)
    run = hw.Monitor.start(atol=0.01).update(draws)
    assert 1 < (run.n + run.n_more) / (1.96 * draws.std() / 0.01) ** 2 < 1.4


def test_n_more_is_near_the_draws_that_are_needed():
    run = hw.Monitor.start(atol=0.01).update(np.random.default_rng(1).normal(size=4_000))
    assert run.result().status == hw.Status.UNFINISHED
    # The variance is known to √(2 / 4000), and a look may be an eighth further on.
    assert 1 - SIGMAS * 0.023 < (run.n + run.n_more) / 38_415 < 1.125 * (1 + SIGMAS * 0.023)


@pytest.mark.parametrize(
    ("options", "draws", "status"),
    [
        ({"atol": 1e-3, "max_samples": 1_000}, DRAWS, "BUDGET_SPENT"),
        ({"atol": 1, "min_samples": 10}, np.ones(5_000), "DEGENERATE"),
        ({"atol": 1e-3, "bounds": (0, 2)}, DRAWS, "OUT_OF_BOUNDS"),
    ],
)
def test_a_run_that_cannot_succeed_ends_with_a_status(options, draws, status):
    with pytest.warns(hw.StatusWarning, match=status):
        fed(hw.Monitor.start(**options), draws, 100).result()


@pytest.mark.parametrize(
    ("batch", "words"),
    [
        ([1.0, np.nan], "NaN at row 1"),
        (np.inf, "infinite"),
        (np.ones((3, 2)), "one draw of shape"),
        ({"a": 1.0}, "one draw of shape"),
        (["1", "2"], "real numbers"),
        (None, "draws"),
    ],
    ids=str,
)
def test_a_bad_batch_leaves_it_usable(batch, words):
    run = hw.Monitor.start(atol=1).update(DRAWS[:300])
    with pytest.raises((TypeError, ValueError), match=words):
        run.update(batch)
    assert run.update(DRAWS[300:600]).result().value == pytest.approx(DRAWS[:600].mean())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give atol"),
        ({"atol": -1, "statistic": S.ratio()}, "atol"),
        ({"atol": 1, "confidence": 95}, "confidence"),
        ({"atol": 1, "method": "t"}, "method"),
        ({"atol": 1, "min_samples": 9, "max_samples": 5}, "min_samples"),
        ({"method": "anytime", "simultaneous": "sup-t"}, "bonferroni"),
    ],
    ids=str,
)
def test_bad_options_are_refused_at_the_start(options, words):
    with pytest.raises(ValueError, match=words):
        hw.Monitor.start(**options)


@pytest.mark.parametrize(
    "statistic",
    [
        None,
        S.ratio(),
        S.quantile([0.2, 0.5]),
        S.median(),
        S.std(0),
        functools.partial(np.var, axis=0),
        S.controlled_mean(2),
        S.lift(S.mean()),
    ],
)
@pytest.mark.parametrize("n", [0, 490])
def test_it_goes_on_after_being_saved_or_pickled(statistic, n, tmp_path):
    draws = np.stack(draws_of(KEY, pair, 20_000), axis=1)
    draws = tuple(draws.T) if statistic == S.lift(S.mean()) else draws
    run = hw.Monitor.start(atol=0.05, statistic=statistic)
    for part in (slice(480), slice(480, n)) if n else ():
        run = run.update(jax.tree.map(lambda x, part=part: x[part], draws))
    run.save(tmp_path / "run")
    expected = fed(run, draws, 300).result()
    for copy in (hw.load(tmp_path / "run"), pickle.loads(pickle.dumps(run))):
        assert_alike(fed(copy, draws, 300).result(), expected, rtol=1e-9)
    assert type(run).__module__ == "halfwidth"


def test_a_function_cannot_be_saved(tmp_path):
    run = hw.Monitor.start(atol=1, statistic=S.of_means(lambda x: x, lambda mean: mean**2))
    assert run.update(DRAWS).result().value == pytest.approx(DRAWS.mean() ** 2)
    with pytest.raises(TypeError, match="use pickle"):
        run.save(tmp_path / "run")


@pytest.mark.parametrize("alpha", [0.2, 0.05, 1e-6])
def test_the_anytime_boundary_is_crossed_at_its_rate(alpha):
    a = _boundary(alpha)
    assert 0.95 * alpha < 2 * (stats.norm.sf(a) + a * stats.norm.pdf(a)) <= alpha


def test_anytime_has_no_ends_until_it_can_be_trusted():
    run = hw.Monitor.start(method="anytime").update(np.r_[1.0, np.zeros(999)])
    with pytest.warns(hw.StatusWarning, match="TOO_EARLY"):
        assert run.result().high == np.inf
    run = run.update(np.ones(30))
    assert run.result().status == hw.Status.OK and not run.done and run.n_more > 0


@pytest.mark.slow
def test_anytime_seldom_ever_misses():
    def ever_misses(key):
        def look(run, key):
            run = run.update(jax.random.gamma(key, 0.3, (20,)))
            return run, abs(run.result().value - 0.3) > run.result().half_width

        start = hw.Monitor.start(method="anytime", confidence=0.9)
        return jax.lax.scan(look, start, jax.random.split(key, 150))[1].any()

    misses = jax.jit(jax.vmap(ever_misses))(jax.random.split(KEY, 1_000))
    assert 0 < misses.mean() < 0.1 + SIGMAS * (0.09 / 1_000) ** 0.5
