"""`sequential(statistic=...)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulation import models
from simulation.models import KEY, draws_of, normal, pair

import halfwidth as hw

TOP = stats.norm.ppf(0.99)
SHORTFALL = stats.norm.pdf(TOP) / 0.01
# Var (Z - z)⁺ / (1 - q)²
SHORTFALL_VARIANCE = ((1 + TOP**2) * 0.01 - TOP * stats.norm.pdf(TOP)) * 1e4 - (
    SHORTFALL - TOP
) ** 2


def far_from_zero(key):
    return 10_000 + normal(key)


@pytest.mark.parametrize(
    ("statistic", "model", "variance", "slack"),
    [
        (hw.stats.variance(), far_from_zero, 2, 0.05),
        (np.std, far_from_zero, 0.5, 0.05),
        (hw.stats.ratio(), pair, (1 - 0.6 + 0.25) / 4, 0.05),
        (hw.stats.correlation(), pair, (1 - 0.36) ** 2, 0.05),
        (hw.stats.difference(hw.stats.mean()), pair, 0.8, 0.05),
        (hw.stats.of_means(lambda y: y * y, jnp.log), normal, 2, 0.05),
        (hw.stats.expected_shortfall(0.99), normal, SHORTFALL_VARIANCE, 0.15),
        (hw.stats.quantile(0.99), normal, 0.0099 / stats.norm.pdf(TOP) ** 2, 0.4),
        (np.median, normal, np.pi / 2, 0.25),
    ],
)
@pytest.mark.slow_but_every(5)
def test_the_value_is_the_samples_and_the_error_is_the_theorys(statistic, model, variance, slack):
    """`slack` is about three standard errors of the estimated standard error."""
    found = hw.sequential(KEY, model, statistic=statistic, atol=(variance / 15_000) ** 0.5)
    assert found.status == hw.Status.OK
    assert_allclose(found.value, statistic(draws_of(KEY, model, found.n)), rtol=1e-5, atol=1e-6)
    assert_allclose(found.standard_error, (variance / found.n) ** 0.5, rtol=slack)


def test_several_quantiles_of_a_pytree():
    statistic = hw.stats.quantile([0.1, 0.5, 0.9])
    found = hw.sequential(KEY, models.tree, statistic=statistic, atol=0.1, simultaneous="sup-t")
    expected = statistic(draws_of(KEY, models.tree, found.n))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), found.value, expected)


def test_a_quantile_on_an_atom_is_exact():
    found = hw.sequential(KEY, models.call, statistic=hw.stats.median(), atol=0.01)
    assert (found.low, found.high, found.status) == (0, 0, hw.Status.OK)


def test_a_tail_mean_waits_for_its_tail():
    found = hw.sequential(KEY, normal, statistic=hw.stats.tail_mean(3.5), rtol=0.1)
    assert found.low < stats.norm.pdf(3.5) / stats.norm.sf(3.5) < found.high
    with pytest.warns(hw.StatusWarning, match="NON_FINITE"):
        assert hw.sequential(KEY, normal, statistic=hw.stats.tail_mean(9), rtol=0.1).n < 10**5


def test_a_feature_that_is_nan_is_reported():
    with pytest.raises(ValueError, match="statistic has a feature of NaN at draw"):
        hw.sequential(KEY, normal, statistic=hw.stats.of_means(jnp.log, jnp.exp), rtol=0.1)


@pytest.mark.slow
def test_a_dict_is_paired_in_the_models_order():
    def model(key):
        return dict(zip(("revenue", "cost"), pair(key), strict=True))

    def revenue_over_cost(means):
        revenue, cost = means
        return revenue / cost

    own = hw.stats.of_means(lambda table: tuple(table.values()), revenue_over_cost)
    on_host = hw.host_model(lambda rng: {"revenue": rng.normal(1), "cost": rng.normal(2)})
    for given, statistic in [(model, hw.stats.ratio()), (model, own), (on_host, own)]:
        found = hw.sequential(KEY, given, statistic=statistic, rtol=0.1)
        assert abs(found.value - 0.5) < 4 * found.standard_error
    assert type(hw.sequential(KEY, model, statistic=hw.stats.variance(), rtol=0.2).value) is dict
