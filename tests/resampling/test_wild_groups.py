"""`by=` under the wild scheme."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import halfwidth as hw
from halfwidth import schemes, stats

RNG = np.random.default_rng(0)
STATE, ERA = np.arange(480) % 12, np.where(np.arange(480) < 240, "early", "late")
X = RNG.normal(size=480)
FRAME = pd.DataFrame({"x": X, "y": X + 3 * RNG.normal(size=12)[STATE] + RNG.normal(size=480)})
run = functools.partial(hw.bootstrap, jax.random.key(0))


def test_with_every_pattern_of_signs_a_group_has_the_result_that_it_has_alone(tmp_path):
    run(FRAME, stats.ols(), scheme=schemes.wild(STATE), by=ERA).save(tmp_path / "boot.hw")
    boot = hw.load(tmp_path / "boot.hw")
    for era in ("early", "late"):
        alone = run(FRAME[era == ERA], stats.ols(), scheme=schemes.wild(STATE[era == ERA]))
        assert_allclose(boot.pvalue(0.9)[era], alone.pvalue(0.9))
        assert_allclose(boot.interval().low[era], alone.interval().low)


def test_a_contrast_of_groups_allows_for_the_clusters_that_they_share():
    y = FRAME["y"].to_numpy()
    boot = run(y, stats.mean(), scheme=schemes.wild(STATE), by=ERA)
    gaps = np.subtract(*y.reshape(2, 20, 12).mean(axis=1))
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_CLUSTERS"):
        gap = boot.map(lambda mean: mean["early"] - mean["late"]).interval()
    assert gap.standard_error == pytest.approx(gaps.std() / 12**0.5, rel=1e-3)


@pytest.mark.parametrize("labels", [STATE + 12 * (ERA == "late"), None], ids=["nested", "rows"])
def test_groups_with_clusters_of_their_own_are_independent(labels):
    by = np.where(np.arange(480) == 0, "lone", ERA)
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        boot = run(FRAME["y"].to_numpy(), stats.mean(), scheme=schemes.wild(labels), by=by)
        interval = boot.interval()
    assert abs(np.corrcoef(boot.replicates["early"], boot.replicates["late"])[0, 1]) < 0.04
    late = by == "late"
    alone = run(
        FRAME["y"][late],
        stats.mean(),
        scheme=schemes.wild(None if labels is None else labels[late]),
    )
    assert interval.standard_error["late"] == pytest.approx(alone.interval().standard_error)
    assert interval.half_width["late"] == pytest.approx(alone.interval().half_width, rel=0.06)
    assert np.isnan(interval.low["lone"])


def test_it_resumes_and_can_be_traced():
    call = functools.partial(run, statistic=stats.ols(), scheme=schemes.wild(STATE), by=ERA)
    table = FRAME.to_numpy()
    whole, first = call(table, n_resamples=300), call(table, n_resamples=100)
    assert_allclose(
        call(table, n_resamples=300, resume=first).pvalue(1)["late"], whole.pvalue(1)["late"]
    )
    traced = jax.jit(lambda table: call(table, n_resamples=300).replicates)(table)
    assert_allclose(traced["late"], whole.replicates["late"], atol=1e-4)
