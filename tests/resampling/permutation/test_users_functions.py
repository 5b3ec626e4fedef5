"""A function gets the user's own kind of object, with the rows that arrays would get."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import halfwidth as hw

A, B = np.random.default_rng(0).normal(size=(2, 12))
KINDS = np.array(list("xyyxxyxyyyxx"))


def run(data, statistic, kind="independent", n_resamples=40, **options):
    return hw.permutation_test(
        jax.random.key(0),
        data,
        statistic,
        permutation_type=kind,
        n_resamples=n_resamples,
        **options,
    )


def assert_same(first, second):
    np.testing.assert_allclose(first.replicates, second.replicates, atol=1e-12)
    assert first.pvalue == second.pvalue


@pytest.mark.parametrize("kind", ["independent", "samples", "pairings"])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
def test_frames_with_text(frame, kind):
    def of_frames(a, b):
        assert type(a) is type(b) is frame
        return (
            a["y"] * (b["kind"] == "x") if kind != "independent" else a["y"] * (a["kind"] == "x")
        ).sum()

    def of_matrices(a, b):
        return a[:, 0] @ (a if kind == "independent" else b)[:, 1]

    parts = [(A, KINDS), (B, KINDS[::-1])]
    frames = tuple(frame({"y": y, "kind": kinds}) for y, kinds in parts)
    matrices = tuple(np.column_stack([y, kinds == "x"]) for y, kinds in parts)
    assert_same(run(frames, of_frames, kind), run(matrices, of_matrices, kind))


@pytest.mark.parametrize("kind", ["samples", "pairings"])
@pytest.mark.parametrize("series", [pd.Series, lambda x, name: pl.Series(name, x)])
def test_an_index_does_not_undo_the_pairing(series, kind):
    data = series(A, name="a"), series(B, name="b")
    found = run(data, lambda a, b: ((a - b) ** 3).mean(), kind)
    assert_same(found, run((A, B), lambda a, b: ((a - b) ** 3).mean(), kind))
    assert np.ptp(found.replicates) > 1


def test_pairs_that_pandas_would_match_otherwise_are_refused():
    with pytest.raises(ValueError, match="align them"):
        run((pd.Series(A), pd.Series(B)[::-1]), lambda a, b: (a - b).mean(), "samples")


def test_a_series_beside_an_array_and_the_signs_of_a_series():
    expected = run((A, B), lambda a, b: np.median(a) - b.max())
    assert_same(run((pd.Series(A), B), lambda a, b: a.median() - b.max()), expected)
    assert_same(run(pd.Series(A), lambda d: d.median(), "samples"), run(A, np.median, "samples"))
    with pytest.raises(TypeError, match="must be numbers"):
        run(pd.DataFrame({"y": A, "kind": KINDS}), lambda d: d.y.mean(), "samples")


def test_labelled_results_are_matched_by_label():
    first, second = (pd.DataFrame({"y": y, "kind": KINDS}) for y in (A, B))
    by_kind = hw.stats.difference(lambda d: d.groupby("kind", sort=False).y.mean())
    only_x = hw.stats.difference(lambda d: d.y[d.kind == "x"].mean())
    found = run((first, second), by_kind)
    np.testing.assert_allclose(found.replicates["x"], run((first, second), only_x).replicates)


def test_a_function_with_axis_gets_batches_and_compiles_nothing(compilations):
    shapes = []

    def anova(*groups, axis):
        shapes.append(groups[0].shape)
        return stats.f_oneway(*groups, axis=axis).statistic

    test = run((A, B[:5], B[5:] + 1), anova, n_resamples=2999, alternative="greater")
    assert len(shapes) < 30 and compilations == []
    assert test.pvalue == pytest.approx(stats.f_oneway(A, B[:5], B[5:] + 1).pvalue, abs=0.05)


def test_an_error_names_its_arrangement():
    with pytest.raises(ZeroDivisionError) as caught:
        run((A, B), lambda a, b: 1 / int(A[0] in a))
    assert any("arrangement" in note for note in caught.value.__notes__)


def test_of_means_takes_the_subsets_of_any_function_of_means():
    variance = hw.stats.of_means(lambda y: (y, y * y), lambda m: m[1] - m[0] ** 2)
    for kind in ("independent", "samples"):
        found = run((A, B), hw.stats.difference(variance), kind)
        assert_same(found, run((A, B), hw.stats.difference(np.var), kind))
    product = hw.stats.of_means(lambda a, b: a * b**2, lambda m: m)
    for kind in ("samples", "pairings"):
        assert_same(run((A, B), product, kind), run((A, B), lambda a, b: (a * b**2).mean(), kind))


@pytest.mark.slow
def test_a_changed_constant_is_seen_when_compiled(compiling):
    scale = np.ones(1)
    for scale[0] in (1, 3):
        found = run((A, B), lambda a, b: scale[0] * jnp.max(a - b), "samples")
        assert_same(found, run((scale * A, scale * B), lambda a, b: max(a - b), "samples"))


@pytest.mark.slow
def test_workers_share_the_work_and_change_nothing(tmp_path):
    def statistic(a, b):
        (tmp_path / str(os.getpid())).touch()
        return a.median() - b.median()

    data, count = (pd.Series(A), pd.Series(B)), 2000
    while len(list(tmp_path.iterdir())) < 2 and count < 10**6:
        shared = run(data, statistic, n_resamples=(count := 2 * count), workers=2)
    assert len(list(tmp_path.iterdir())) == 2
    assert_same(shared, run((A, B), hw.stats.difference(np.median), n_resamples=count))
