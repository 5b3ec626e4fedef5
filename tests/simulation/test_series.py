"""Batch means on series whose long-run variance is known."""

import jax
import numpy as np
import pytest
from sampling import SIGMAS
from scipy import signal

import halfwidth as hw
from halfwidth._formulas import batch_means

pytestmark = pytest.mark.filterwarnings("ignore:SERIES_TOO_SHORT")


def seasonal(rng, lag, phi, n):
    """Correlated at multiples of one lag alone. Its long-run deviation is 1 / (1 - phi)."""
    noise = rng.normal(size=(n // lag, lag))
    noise[0] /= (1 - phi**2) ** 0.5
    return signal.lfilter([1], [1, -phi], noise, axis=0).ravel()


def daily(rng, n):
    return 3 * np.sin(2 * np.pi * np.arange(n) / 48) + rng.normal(size=n)


def drifting(rng, n):
    return rng.normal(size=n) + 0.01 * seasonal(rng, 1, 0.99, n)


def intervals(make, trials):
    rng = np.random.default_rng(0)
    return [hw.mean_interval(make(rng), method="batch-means") for _ in range(trials)]


@pytest.mark.parametrize(
    ("make", "deviation"),
    [
        (lambda rng: seasonal(rng, 7, 0.8, 28_000), 5),
        (lambda rng: seasonal(rng, 2, 0.9, 28_000), 10),
        (lambda rng: daily(rng, 28_032), 1),
    ],
    ids=["lag 7", "lag 2", "cycle"],
)
def test_the_error_is_right_at_any_lag(make, deviation):
    found = intervals(make, 20)
    errors = [e.standard_error * e.n**0.5 for e in found]
    # Each has at least 10 degrees of freedom, and so a relative error of at most 0.22.
    assert np.mean(errors) == pytest.approx(deviation, rel=SIGMAS * 0.22 / 20**0.5)


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda rng: drifting(rng, 4_000), 0),
        (lambda rng: seasonal(rng, 12, 0.7, 3_000), 0),
        (lambda rng: seasonal(rng, 1, 0.95, 1_500) ** 2, 1 / (1 - 0.95**2)),
    ],
    ids=["drift", "lag 12", "skewed"],
)
def test_few_miss_while_saying_ok(make, truth):
    found = intervals(make, 500)
    silent = np.mean([e.status == hw.Status.OK and not e.low <= truth <= e.high for e in found])
    assert silent < 0.05 + SIGMAS * (0.0475 / 500) ** 0.5


def test_an_ordinary_series_is_seldom_flagged():
    found = intervals(lambda rng: seasonal(rng, 1, 0.7, 2_000), 400)
    assert np.mean([e.status != hw.Status.OK for e in found]) <= 0.02


def test_the_sums_of_covariances_are_those_of_overlapping_batches():
    series = np.random.default_rng(0).normal(size=(400, 1))
    covariances = batch_means._autocovariances(np, series) / 400
    found = batch_means._of_batches(np, covariances, np.array([[10.0]]), np.inf)
    sums = np.convolve(series[:, 0], np.ones(10))
    assert found[0, 0] == pytest.approx((sums**2).sum() / 10 / 400)


@pytest.mark.slow
def test_it_is_the_same_under_jit(x64):
    rng = np.random.default_rng(0)
    series = np.stack([seasonal(rng, 4, 0.8, 4_800), daily(rng, 4_800), np.ones(4_800)], axis=1)
    series = series * 1e-20

    def interval(series):
        return hw.mean_interval(series, method="batch-means")

    with pytest.warns(hw.StatusWarning, match="DEGENERATE"):
        plain = interval(series)
    traced = jax.jit(interval)(series)
    np.testing.assert_array_equal(traced.status, plain.status)
    np.testing.assert_allclose(traced.half_width, plain.half_width, rtol=1e-8 if x64 else 5e-3)
