"""`by=`, `resume=` and `checkpoint=` in a permutation test."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import halfwidth as hw
from halfwidth import stats

RNG = np.random.default_rng(0)
SITE = np.repeat(["large", "small", "tiny"], [40, 4, 1])
NEW, OLD = (pd.DataFrame({"y": RNG.normal(mean, size=45), "site": SITE}) for mean in (0.4, 0))
GAP = stats.difference(np.mean)
run = functools.partial(hw.permutation_test, jax.random.key(0))


@pytest.mark.parametrize("statistic", [GAP, lambda a, b: a.mean() - b.mean()], ids=["sums", "any"])
@pytest.mark.parametrize("kind", ["independent", "samples"])
def test_each_group_has_scipys_pvalue(statistic, kind, tmp_path):
    data, by = (
        (NEW["y"].to_numpy(), OLD["y"].to_numpy()),
        (SITE, SITE) if kind == "independent" else SITE,
    )
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        run(data, statistic, by=by, permutation_type=kind, n_resamples=3000).save(
            tmp_path / "test.hw"
        )
    test = hw.load(tmp_path / "test.hw")
    for site in ("large", "small"):
        own = [sample[site == SITE] for sample in data]
        expected = scipy.stats.permutation_test(
            own, lambda a, b, axis: a.mean(axis) - b.mean(axis), permutation_type=kind, rng=0
        )
        assert test.value[site] == pytest.approx(expected.statistic)
        assert abs(test.pvalue[site] - expected.pvalue) <= 5 * test.pvalue_error[site] + 1e-12
    assert test.n_resamples == {
        "large": 3000,
        "small": 70 if kind == "independent" else 16,
        "tiny": 0,
    }
    assert not test.exact and np.isnan(test.pvalue["tiny"])
    assert test.to_pandas()["status"].tolist() == ["OK", "OK", "TOO_FEW_ROWS"]


@pytest.mark.parametrize("n_resamples", [200, "auto"])
def test_groups_by_name_and_under_jit(n_resamples):
    options = {"n_resamples": n_resamples, "max_resamples": 4000}
    named = run((NEW[:44], OLD[:44]), GAP, by="site", **options)
    data, by = (NEW["y"].to_numpy()[:44], OLD["y"].to_numpy()[:44]), (SITE[:44],) * 2
    traced = jax.jit(lambda data: run(data, GAP, by=by, **options))(data)
    for site in ("large", "small"):
        assert_allclose(traced.pvalue[site], named.pvalue[site]["y"], rtol=1e-6)


@pytest.mark.parametrize("by", [None, (np.arange(45) % 2,) * 2], ids=["whole", "groups"])
@pytest.mark.parametrize("statistic", [GAP, lambda a, b: a.std() - b.std()], ids=["sums", "any"])
def test_a_result_and_a_checkpoint_resume(statistic, by, tmp_path):
    data, path = (NEW["y"].to_numpy(), OLD["y"].to_numpy()), tmp_path / "job"
    call = functools.partial(run, statistic=statistic, by=by)
    first, whole = call(data, n_resamples=100, checkpoint=path), call(data, n_resamples=300)
    for earlier in ({"resume": first}, {"checkpoint": path}):
        longer = call(data, n_resamples=300, **earlier)
        jax.tree.map(
            functools.partial(assert_allclose, atol=1e-12), longer.replicates, whole.replicates
        )
        jax.tree.map(assert_array_equal, longer.pvalue, whole.pvalue)
        with pytest.raises(ValueError, match="another data"):
            call(data[::-1], n_resamples=300, **earlier)
        with pytest.raises(ValueError, match="another key"):
            hw.permutation_test(jax.random.key(1), data, statistic, by=by, **earlier)
    with pytest.raises(ValueError, match="another permutation_type"):
        run(data, statistic, permutation_type="samples", resume=first)


def test_a_checkpoint_spares_the_calls_that_it_holds(tmp_path, monkeypatch):
    monkeypatch.setattr("halfwidth._resampling.resuming._SECONDS_OF_CHECKING", 0)
    calls = []

    def gap(a, b):
        calls.append(a)
        return a.mean() - b.mean()

    data = NEW["y"].to_numpy(), OLD["y"].to_numpy()
    run(data, gap, n_resamples=500, checkpoint=tmp_path / "job")
    calls.clear()
    assert run(data, gap, n_resamples=600, checkpoint=tmp_path / "job").n_resamples == 600
    assert 100 <= len(calls) < 150
