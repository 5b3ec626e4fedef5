"""Every kind of statistic, under every scheme and option: a plain loop's spread, or a refusal."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.stats

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._resampling import traits

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEY, N, RESAMPLES = jax.random.key(0), 60, 400
# Two groups with the same rows, so that one loop serves with `by` and without it.
X, Y = scipy.stats.norm.ppf((np.random.default_rng(0).permuted([range(N)] * 2, axis=1) + 0.5) / N)
UNIT, STRATUM = np.arange(N) % 30, np.arange(N) % 2


def average(table, w):
    return w @ table / w.sum()


def slope(table, w):
    covariances = np.cov(table.T, aweights=w)
    return covariances[0, 1] / covariances[0, 0]


def shortfall(table, w):
    order = np.argsort(-table)
    tail = np.diff(np.minimum(np.cumsum(w[order]), w.sum() / 2), prepend=0)
    return tail @ table[order] / tail.sum()


# The table, the statistic, and its last component for any weights.
STATISTICS = {
    "mean": (Y, stats.mean(), average),
    "ols": (np.column_stack([X, Y]), stats.ols(), slope),
    "ranks": (Y, stats.expected_shortfall(0.5), shortfall),
    "metric": (np.c_[X > 0, Y > 0], stats.accuracy(), lambda t, w: average(t[:, 0] == t[:, 1], w)),
    "difference": (np.c_[X, Y], stats.difference(np.mean), lambda t, w: average(t @ [1, -1], w)),
    "function": (Y, lambda y: y.mean(), average),
    "jax function": (Y, jax.jit(lambda y: y.mean()), average),
    "weighted": (Y, stats.weighted(average), average),
}


def counted(rows):
    return np.bincount(np.ravel(rows) % N, minlength=N)


def stationary_rows(rng):
    starts = np.maximum.accumulate(np.where(rng.random(N) < 1 / 3, np.arange(N), 0))
    return rng.integers(N, size=N)[starts] + np.arange(N) - starts


def shuffled_rows(key, table):
    return jax.random.choice(key, jax.numpy.asarray(table), (len(table),))


def uniformly(rng):
    return counted(rng.integers(N, size=N))


# The scheme for some labels, and one resample as a weight for each row.
SCHEMES = {
    "iid": (lambda copies: schemes.iid(), uniformly),
    "stratified": (
        lambda copies: schemes.stratified(np.tile(STRATUM, copies)),
        lambda rng: counted(2 * rng.integers(N // 2, size=N) + STRATUM),
    ),
    "cluster": (
        lambda copies: schemes.cluster(np.tile(UNIT, copies)),
        lambda rng: np.bincount(rng.integers(30, size=30), minlength=30)[UNIT],
    ),
    "moving_block": (
        lambda copies: schemes.moving_block(3),
        lambda rng: counted(rng.integers(N - 2, size=(N // 3, 1)) + np.arange(3)),
    ),
    "circular_block": (
        lambda copies: schemes.circular_block(3),
        lambda rng: counted(rng.integers(N, size=(N // 3, 1)) + np.arange(3)),
    ),
    "stationary": (lambda copies: schemes.stationary(3), lambda rng: counted(stationary_rows(rng))),
    "poisson": (lambda copies: schemes.poisson(), lambda rng: rng.poisson(size=N)),
    "bayesian": (lambda copies: schemes.bayesian(), lambda rng: rng.exponential(size=N)),
    "parametric": (lambda copies: schemes.parametric(shuffled_rows), uniformly),
    # These estimate the same spread as the ordinary bootstrap, by other means.
    "m_out_of_n": (lambda copies: schemes.m_out_of_n(40), uniformly),
    "little_bootstraps": (lambda copies: schemes.little_bootstraps(40), uniformly),
    "wild": (lambda copies: schemes.wild(), uniformly),
    "residual": (lambda copies: schemes.residual(), uniformly),
}
OPTIONS = [
    dict(pair for pair in pairs if pair)
    for pairs in itertools.product(
        [None, ("by", np.repeat(["a", "b"], N))], [None, ("studentize", True), ("calibrate", 20)]
    )
]


@functools.cache
def spread_of_a_plain_loop(statistic, scheme):
    table, _, of_weights = STATISTICS[statistic]
    rng, draw = np.random.default_rng(1), SCHEMES[scheme][1]
    return np.std([of_weights(table, draw(rng)) for _ in range(2000)])


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options) or "alone")
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.slow_but_every(13)
@pytest.mark.never_sampled
def test_a_combination(statistic, scheme, options):
    table, function, of_weights = STATISTICS[statistic]
    copies = 1 + ("by" in options)
    chosen = SCHEMES[scheme][0](copies)
    run = functools.partial(
        hw.bootstrap, KEY, np.concatenate([table] * copies), function, scheme=chosen, **options
    )
    is_regression = statistic in ("mean", "ols", "difference")
    has_derivative = is_regression and "block" not in scheme and scheme != "stationary"
    can_nest = scheme in ("iid", "stratified", "cluster")
    makes_sense = (
        (scheme != "bayesian" or "function" not in statistic)
        and (scheme not in ("wild", "residual") or is_regression)
        and ("calibrate" not in options or can_nest)
        and ("studentize" not in options or can_nest or has_derivative or scheme == "m_out_of_n")
        and ("studentize" not in options or scheme != "little_bootstraps")
    )
    if not makes_sense:
        with pytest.raises(ValueError) as refusal:
            run()
        reasons = [row.reason.format(scheme=scheme) for row in traits.REFUSALS]
        assert str(refusal.value).startswith(tuple(reasons))
        return
    boot = run(n_resamples=RESAMPLES)
    # Four errors of the two spreads, and a tenth for a scheme that only estimates the loop's.
    is_same = scheme not in ("m_out_of_n", "little_bootstraps", "wild", "residual")
    tolerance = 4 * (1 / (2 * RESAMPLES) + 1 / 4000) ** 0.5 + 0.1 * (not is_same)
    for value, error in zip(*map(jax.tree.leaves, (boot.value, boot.standard_error)), strict=True):
        assert np.ravel(value)[-1] == pytest.approx(of_weights(table, np.ones(N)), abs=1e-12)
        assert np.ravel(error)[-1] == pytest.approx(
            spread_of_a_plain_loop(statistic, scheme), rel=tolerance
        )
    interval = boot.interval(0.8, method="studentized" if "studentize" in options else None)
    for half_width, error in zip(
        *map(jax.tree.leaves, (interval.half_width, boot.standard_error)), strict=True
    ):
        assert 0.7 < np.ravel(half_width / (1.28 * error))[-1] < 1.5
