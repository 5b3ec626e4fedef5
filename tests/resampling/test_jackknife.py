import jax
import numpy as np
import pytest
import scipy.stats

import halfwidth as hw
from halfwidth import schemes, stats

TABLE = np.random.default_rng(0).lognormal(size=(24, 2))
Y = TABLE[:, 0]


@pytest.mark.parametrize(
    ("data", "statistic"),
    [
        (Y, stats.variance(0)),
        (TABLE, stats.correlation()),
        (TABLE, stats.ols()),
        (Y, stats.quantile([0.1, 0.5, 1])),
        (Y, stats.expected_shortfall(0.8)),
        (Y, lambda y: (y**3).mean()),
    ],
)
def test_matches_leaving_out_each_row(data, statistic):
    left_out = np.array([statistic(np.delete(data, row, axis=0)) for row in range(24)])
    influence = 23 * (left_out.mean(axis=0) - left_out)
    result = hw.jackknife(data, statistic)
    np.testing.assert_allclose(result.influence, influence, atol=1e-10)
    np.testing.assert_allclose(
        result.bias, 23 * (left_out.mean(axis=0) - statistic(data)), atol=1e-10
    )
    np.testing.assert_allclose(result.standard_error, 23**0.5 * left_out.std(axis=0))
    acceleration = hw.bootstrap(jax.random.key(0), data, statistic, n_resamples=99).acceleration
    np.testing.assert_allclose(acceleration, scipy.stats.skew(influence) / 6 / 24**0.5, atol=1e-10)


@pytest.mark.parametrize("mean", [stats.mean(), stats.weighted(lambda y, w: y @ w / w.sum())])
def test_leaves_out_whole_clusters(mean):
    labels = np.arange(24) % 7
    left_out = np.array([Y[labels != label].mean() for label in range(7)])
    result = hw.jackknife(Y, mean, scheme=schemes.cluster(labels))
    np.testing.assert_allclose(result.influence, 6 * (left_out.mean() - left_out))
    boot = hw.bootstrap(jax.random.key(0), Y, mean, scheme=schemes.cluster(labels), n_resamples=9)
    assert boot.acceleration == pytest.approx(-scipy.stats.skew(left_out) / 6 / 7**0.5)


def test_independent_samples_give_welchs_error():
    result = hw.jackknife((Y[:9], Y[9:]), stats.difference(np.mean), paired=False)
    assert result.standard_error == pytest.approx(
        np.hypot(scipy.stats.sem(Y[:9]), scipy.stats.sem(Y[9:]))
    )


def test_large_data_get_a_closed_form_a_gradient_or_groups():
    y = np.sort(np.random.default_rng(1).lognormal(size=200_000))
    exact = scipy.stats.skew(y) / 6 / len(y) ** 0.5

    def acceleration(data, statistic):
        return hw.bootstrap(jax.random.key(0), data, statistic, n_resamples=2).acceleration

    assert acceleration(y, stats.mean()) == pytest.approx(exact, rel=1e-6)
    assert acceleration(y, stats.of_means(lambda y: y, lambda mean: mean**2)) == pytest.approx(
        exact
    )
    # The skewness of 128 group sums has a standard deviation near √(6 / 128).
    assert acceleration(y, lambda y: y.mean()) == pytest.approx(exact, abs=4.5 * 6**0.5 / 6 / 128)
    with pytest.raises(ValueError, match="n_groups"):
        hw.jackknife(y, lambda y: y.mean())
    grouped = hw.jackknife(y, lambda y: y.mean(), n_groups=200)
    assert grouped.standard_error == pytest.approx(scipy.stats.sem(y), rel=4.5 / 400**0.5)
    assert hw.jackknife(y + 1e9, np.mean).bias == 0


def test_other_schemes_are_refused():
    with pytest.raises(ValueError, match="iid"):
        hw.jackknife(Y, np.mean, scheme=schemes.stationary(2))
