"""The workloads. Each is checked against an answer found without simulation.

Saved runs are compared by a workload's name and size, so a changed workload needs a new name.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import halfwidth as hw
from halfwidth._arrays.types import Array, Key, Numeric, PyTree
from halfwidth._formulas.normal import normal_cdf

RESAMPLES = 1000
_CLUSTER_SIZE = 10


@dataclasses.dataclass(frozen=True)
class Task:
    """`run(key)` makes `draws` draws, and its answer is within `tolerance` of `expected`."""

    run: Callable[[Key], Numeric]
    draws: int
    expected: float
    tolerance: float


@dataclasses.dataclass(frozen=True)
class Workload:
    """`prepare` takes a size, in rows or draws, and a precision, and may take a mesh to run on.

    Quick runs use the first size.
    """

    prepare: Callable[..., Task]
    sizes: tuple[int, ...]


def _bootstrap(
    statistic: Callable[..., PyTree],
    data: np.ndarray,
    precision: str,
    mesh: Mesh | None,
    expected: float,
    under_jit: bool = False,
) -> Task:
    def standard_error(key: Key, data: Array, **options: Any) -> Numeric:
        return hw.bootstrap(key, data, statistic, **options).standard_error

    return _spread(standard_error, data, precision, mesh, expected, under_jit)


def _spread(
    spread: Callable[..., Numeric],
    data: np.ndarray,
    precision: str,
    mesh: Mesh | None,
    expected: float,
    under_jit: bool = False,
) -> Task:
    """`spread(key, data, **options)` gives the standard deviation of the replicates."""
    # JAX arrays and a mesh keep a small job out of NumPy.
    everywhere = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    table = jax.device_put(data.astype(precision), everywhere)
    concrete = functools.partial(spread, n_resamples=RESAMPLES, mesh=mesh)
    # A concrete call computes in float64, so float32 is reached through `jit`.
    run = jax.jit(concrete) if under_jit or precision == "float32" else concrete
    # Six Monte Carlo errors of a standard deviation, which also covers the delta method's.
    tolerance = 6 * expected / math.sqrt(2 * RESAMPLES)
    return Task(lambda key: run(key, table), len(data) * RESAMPLES, expected, tolerance)


def _rows(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).beta(2, 5, shape)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _error_from(influence: np.ndarray) -> float:
    return float(influence.std() / math.sqrt(len(influence)))


def _mean(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    data = _rows(n)
    return _bootstrap(hw.stats.mean(), data, precision, mesh, _error_from(data))


def _correlation(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    data = _rows(n, 2).cumsum(axis=1)
    x, y = _standardised(data).T
    influence = x * y - (x * y).mean() * (x**2 + y**2) / 2
    return _bootstrap(hw.stats.correlation(), data, precision, mesh, _error_from(influence))


def _median(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    from scipy.special import betainc

    data = _rows(n)
    # The law of a resample's middle row, over the ranks that it can plausibly take.
    ranks = np.arange(n // 2 - 5 * math.isqrt(n), n // 2 + 5 * math.isqrt(n))
    chances = np.diff(betainc(n / 2, n / 2 + 1, ranks / n))
    values = np.sort(data)[ranks[:-1]]
    expected = math.sqrt(chances @ (values - chances @ values) ** 2)
    # A concrete call draws the ranks on the host, which would time no device.
    return _bootstrap(hw.stats.median(), data, precision, mesh, expected, under_jit=True)


def _skewness_of(values: Array) -> Numeric:
    centred = values - values.mean()
    return (centred**3).mean() / (centred**2).mean() ** 1.5


def _skewness(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    data = _rows(n)
    z = _standardised(data)
    influence = z**3 - 3 * z - 1.5 * (z**3).mean() * z**2
    return _bootstrap(_skewness_of, data, precision, mesh, _error_from(influence))


def _roc_auc(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    data = _rows(n, 2)
    positive = data[:, 0] > 0.3
    data = np.column_stack([positive, data.sum(axis=1)])
    ones, zeros = np.sort(data[positive, 1]), np.sort(data[~positive, 1])
    # DeLong's variance, from each score's place among those of the other class.
    places = (np.searchsorted(b, a) / len(b) for a, b in ((ones, zeros), (zeros, ones)))

    def standard_error(key: Key, data: Array, **options: Any) -> Numeric:
        columns, auc = (data[:, 0] > 0, data[:, 1]), hw.stats.roc_auc()
        return hw.bootstrap(key, columns, auc, paired=True, **options).standard_error

    return _spread(standard_error, data, precision, mesh, math.hypot(*map(_error_from, places)))


def _wild_regression(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    data, clusters = _rows(n, 2).cumsum(axis=1), np.arange(n) // _CLUSTER_SIZE
    x, y = (data - data.mean(axis=0)).T
    scores = np.bincount(clusters, x * (y - x * (x @ y) / (x @ x)))
    scheme = hw.schemes.wild(clusters)

    def standard_error(key: Key, data: Array, **options: Any) -> Numeric:
        boot = hw.bootstrap(key, data, hw.stats.ols(), scheme=scheme, **options)
        return boot.standard_error[-1]

    return _spread(standard_error, data, precision, mesh, float(np.linalg.norm(scores) / (x @ x)))


def _permutation(n: int, precision: str, mesh: Mesh | None = None) -> Task:
    data, difference = _rows(n), hw.stats.difference(hw.stats.mean())

    def null_spread(key: Key, data: Array, **options: Any) -> Numeric:
        arms = (data[: n // 2], data[n // 2 :])
        return hw.permutation_test(key, arms, difference, **options).replicates.std()

    return _spread(null_spread, data, precision, mesh, 2 * _error_from(data))


def _call_option(n: int, precision: str, mesh: Mesh | None = None, on_nets: bool = False) -> Task:
    spot, strike, rate, volatility, years = 100, 110, 0.05, 0.2, 0.5
    discount, spread = math.exp(-rate * years), volatility * math.sqrt(years)

    def payoff(normal: Array) -> Array:
        growth = rate * years - spread**2 / 2 + spread * normal
        return discount * jnp.maximum(spot * jnp.exp(growth) - strike, 0)

    def one_draw(key: Key) -> Array:
        return payoff(jax.random.normal(key, dtype=precision))

    model = hw.quasi_model(lambda z: payoff(z[0]), 1, normal=True) if on_nets else one_draw
    d1 = math.log(spot / (strike * discount)) / spread + spread / 2
    black_scholes = spot * normal_cdf(d1) - strike * discount * normal_cdf(d1 - spread)
    most_std = spot * math.sqrt(math.expm1(spread**2))  # The payoff varies less than the stock.
    tolerance = 3 * most_std / math.sqrt(n)
    return Task(
        lambda key: hw.simulate(key, model, n, mesh=mesh).value, n, black_scholes, tolerance
    )


WORKLOADS = {
    "mean": Workload(_mean, (10**5, 10**6, 10**7)),
    "correlation": Workload(_correlation, (10**5, 10**6)),
    "median": Workload(_median, (10**5, 10**6)),
    "skewness": Workload(_skewness, (10**4, 10**5)),
    "call-option": Workload(_call_option, (10**7, 10**8, 10**9)),
    "call-option-nets": Workload(functools.partial(_call_option, on_nets=True), (2**23, 2**27)),
    "roc-auc": Workload(_roc_auc, (10**4, 10**5)),
    "wild-regression": Workload(_wild_regression, (10**5, 10**6)),
    "permutation": Workload(_permutation, (10**5, 10**6)),
}
