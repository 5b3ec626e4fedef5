"""Inputs whose usual interval is wrong get the right number, or a status that says so."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from sampling import SIGMAS

import halfwidth as hw
from halfwidth import Status, schemes, stats

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEY, RESAMPLES = jax.random.key(0), 1_999
NORMAL = np.random.default_rng(5).normal(size=(600, 2))
# The relative Monte Carlo error of a standard error.
NEARLY = SIGMAS / (2 * RESAMPLES) ** 0.5


def run(data, statistic, **options):
    return hw.bootstrap(KEY, data, statistic, **{"n_resamples": RESAMPLES} | options)


@pytest.mark.parametrize("statistic", [stats.mean(), lambda y: y.sum()])
@pytest.mark.parametrize(("events", "status"), [(5, Status.FEW_UNITS_VARY), (25, Status.OK)])
def test_rare_events(statistic, events, status):
    assert (
        run(1.0 * (np.arange(700) % 28 == 0) * (np.arange(700) < 28 * events), statistic)
        .interval(0.9)
        .status
        == status
    )


def test_rare_events_are_flagged_under_jit_and_after_saving(tmp_path):
    events = 1.0 * (np.arange(300) < 5)
    status = jax.jit(lambda y: run(y, stats.mean()).interval(0.9).status)(events)
    run(events, stats.mean()).save(tmp_path / "boot.hw")
    assert status == hw.load(tmp_path / "boot.hw").interval(0.9).status == Status.FEW_UNITS_VARY


def test_a_function_that_closes_over_half_of_its_data():
    x, y = NORMAL[:, 0], NORMAL[:, 0] + 2 * NORMAL[:, 1]
    halved = run(x, lambda x: np.corrcoef(x, y)[0, 1], n_resamples=299)
    assert halved.interval(method="percentile").status == Status.OFF_CENTRE


def test_an_end_that_the_data_drive_to_the_edge_blames_them_and_not_the_resamples():
    best = run(NORMAL.reshape(60, 20), stats.mean()).map(np.max)
    assert best.interval().status == Status.OFF_CENTRE
    few = run(NORMAL[:30, 0], stats.mean(), scheme=schemes.cluster(np.arange(30) % 3))
    assert few.interval(method="expanded").status == Status.TOO_FEW_CLUSTERS


def test_a_denominator_near_zero():
    table = NORMAL - NORMAL.mean(axis=0) + [1, 0.04]
    assert run(table, stats.ratio()).interval().status == Status.BASELINE_NEAR_ZERO
    own = run(table, lambda t: t[:, 0].mean() / t[:, 1].mean())
    assert own.interval(method="percentile").status == Status.HEAVY_TAILS


def test_calibration_that_runs_out_of_replicates():
    skewed = np.exp(1.2 * NORMAL[:14, 0])
    assert (
        run(skewed, stats.mean(), calibrate=True).interval().status == Status.CALIBRATION_EXHAUSTED
    )


@pytest.mark.parametrize("size", [2, 3, 5])
def test_small_strata_have_the_variance_of_the_design(size):
    y, labels = NORMAL[:, 0], np.arange(600) // size
    boot = run(y, stats.mean(), scheme=schemes.stratified(labels))
    exact = (y.reshape(-1, size).var(axis=1, ddof=1).mean() / 600) ** 0.5
    assert boot.standard_error == pytest.approx(exact, rel=NEARLY)
    assert boot.interval().half_width == pytest.approx(1.96 * exact, rel=2 * NEARLY)


def test_blocks_suit_the_statistic():
    """The columns are white noise, but their product keeps its sign for 20 rows at a time."""
    rng = np.random.default_rng(6)
    x = rng.choice([-1.0, 1.0], 8_000)
    table = np.column_stack([x, x * np.repeat(rng.choice([-1, 1], 400), 20)])
    boot = run(table, stats.covariance(), scheme=schemes.circular_block(), n_resamples=499)
    assert boot.standard_error == pytest.approx(400**-0.5, rel=0.25)


@pytest.mark.parametrize("kind", [str, "category"])
def test_ols_gives_each_level_but_the_first_a_named_dummy(kind):
    shift = pd.Series(["day", "evening", "night"] * 200).astype(kind)
    frame = pd.DataFrame({"shift": shift, "y": NORMAL[:, 0]})
    boot, means = run(frame, stats.ols(), n_resamples=99), NORMAL[:, 0].reshape(-1, 3).mean(axis=0)
    table = boot.to_pandas()
    assert list(table.index[1:]) == ["shift[evening]", "shift[night]"]
    np.testing.assert_allclose(table["value"], [means[0], *(means[1:] - means[0])])


def test_a_pvalue_at_its_floor_prints_as_a_bound():
    def printed(gap):
        arms = (NORMAL[:, 0] + gap, NORMAL[:, 1])
        return str(hw.permutation_test(KEY, arms, stats.difference(np.mean), n_resamples=199))

    assert "≤ 0.01" in printed(5) and "≤" not in printed(0)


def test_the_jackknife_of_a_function_costs_no_more_than_its_resamples():
    lengths = []

    def mean(y):
        lengths.append(len(y))
        return y.mean()

    run(NORMAL[:, 0], mean, n_resamples=150)
    assert 150 <= sum(length < 600 for length in lengths) <= 155


@pytest.mark.parametrize("n", [2, 3, 5])
def test_a_handful_of_rows_is_too_few_for_the_range_of_the_data_to_cover(n):
    boot = hw.bootstrap(KEY, np.random.default_rng(n).normal(size=n), np.mean)
    with pytest.warns(hw.StatusWarning, match="FEW_UNITS_VARY"):
        boot.interval()


def test_automatic_blocks_doubt_a_random_walk():
    walk = np.random.default_rng(0).normal(size=5000).cumsum()
    boot = hw.bootstrap(KEY, walk, np.mean, scheme=hw.schemes.stationary(), n_resamples=999)
    with pytest.warns(hw.StatusWarning, match="SERIES_TOO_SHORT"):
        boot.interval()


def test_automatic_blocks_give_the_long_run_variance():
    n, phi, rng, scheme = 4000, 0.7, np.random.default_rng(0), hw.schemes.stationary()
    series = scipy.signal.lfilter([1], [1, -phi], rng.normal(size=(150, n + 100)))[:, 100:]
    boots = (
        hw.bootstrap(jax.random.key(i), y, np.mean, scheme=scheme, n_resamples=200)
        for i, y in enumerate(series)
    )
    ratios = np.array([n * (boot.standard_error * (1 - phi)) ** 2 for boot in boots])
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5
