"""The statuses of intervals that rest on too few clusters or blocks."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal

import halfwidth as hw
from halfwidth import Status, schemes, stats

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEY = jax.random.key(0)
ROWS = np.arange(600)
Y = np.random.default_rng(0).normal(size=600)


def run(scheme, data=Y, statistic=np.mean, **options):
    return hw.bootstrap(KEY, data, statistic, scheme=scheme, n_resamples=499, **options)


@pytest.mark.parametrize("statistic", [np.mean, np.median, lambda y: y.std()])
def test_ten_clusters_are_too_few_and_thirty_are_enough(statistic):
    few = run(schemes.cluster(ROWS % 10), statistic=statistic)
    assert few.status == Status.OK
    for read in (few.interval, few.pvalue):
        with pytest.warns(hw.StatusWarning, match="TOO_FEW_CLUSTERS.*wild.*calibrate") as caught:
            read()
        assert caught[0].filename == __file__
    assert run(schemes.cluster(ROWS % 30), statistic=statistic).interval().status == Status.OK


def test_a_few_large_clusters_count_as_few():
    labels = np.where(ROWS < 450, ROWS % 3, ROWS)
    assert run(schemes.cluster(labels)).interval().status == Status.TOO_FEW_CLUSTERS


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_coefficient_that_a_few_clusters_decide_is_marked_alone(offset):
    labels, rng = ROWS % 60, np.random.default_rng(1)
    dose = np.where(labels < 3, 30, rng.normal(size=60)[labels])
    table = np.column_stack([dose + offset, rng.normal(size=600), Y])
    status = run(schemes.cluster(labels), table, stats.ols()).interval(method="percentile").status
    assert list(status[1:]) == [Status.TOO_FEW_CLUSTERS, Status.OK]

    x = np.column_stack([np.ones(600), dose, table[:, 1]])
    parts = np.bincount(labels, np.linalg.pinv(x)[1] ** 2)
    for scheme in (schemes.cluster, schemes.wild):
        found = run(scheme(labels), table, stats.ols())._effective_units[1]
        assert found == pytest.approx(3.5 * parts.sum() ** 2 / (parts**2).sum(), rel=1e-3)


def test_the_remedies_clear_the_status():
    labels = ROWS % 12
    wild, calibrated = run(schemes.wild(labels)), run(schemes.cluster(labels), calibrate=True)
    assert wild.interval(0.9).status == calibrated.interval(0.9).status == Status.OK
    for boot in (wild, calibrated):
        assert boot.interval(method="percentile").status == Status.TOO_FEW_CLUSTERS
        assert boot.map(np.exp).interval().status == Status.TOO_FEW_CLUSTERS
    fewer = run(schemes.cluster(ROWS % 5), calibrate=True)
    assert fewer.interval().status == Status.TOO_FEW_CLUSTERS


@pytest.mark.parametrize(
    "scheme", [schemes.moving_block, schemes.circular_block, schemes.stationary]
)
def test_blocks_are_too_long_sooner_in_a_series_that_is_slow_to_forget(scheme):
    slow = scipy.signal.lfilter([1], [1, -0.98], Y)
    cases = [(Y, 60), (slow, 30), (slow, None), (Y, 30), (Y, None)]
    found = [run(scheme(length), series).interval().status for series, length in cases]
    assert found == [Status.BLOCKS_TOO_LONG] * 3 + [Status.OK] * 2


def test_columns_of_text_do_not_count_for_the_autocorrelation():
    frame = pd.DataFrame({"y": Y[:100], "day": ["odd", "even"] * 50})
    boot = run(schemes.circular_block(5), frame, lambda d: d.y.mean())
    assert boot.interval().status == Status.OK


def test_independent_rows_get_neither_status():
    assert run(None, Y[:8]).interval(0.8).status == Status.OK
    assert run(schemes.stratified(ROWS % 3)).interval().status == Status.OK


def test_a_saved_result_keeps_its_doubt(tmp_path):
    run(schemes.cluster(ROWS % 10)).save(tmp_path / "few.hw")
    assert hw.load(tmp_path / "few.hw").interval().status == Status.TOO_FEW_CLUSTERS


@pytest.mark.slow
def test_tracing_gives_the_same_statuses():
    table = np.column_stack([np.sin(ROWS), Y])

    @jax.jit
    def statuses(labels):
        scheme = schemes.cluster(labels)
        return run(scheme, table, stats.ols()).interval().status[1]

    assert [statuses(ROWS % 10), statuses(ROWS % 60)] == [Status.TOO_FEW_CLUSTERS, Status.OK]
    blocks = jax.jit(lambda y: run(schemes.circular_block(60), y).interval().status)
    assert blocks(Y) == Status.BLOCKS_TOO_LONG
