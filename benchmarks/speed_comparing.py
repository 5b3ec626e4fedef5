"""The rows of the speed table that compare two models or two arms.

Our time is the public call and its default interval, BCa; peers compute a cheaper one. The
answers compared are the upper ends of the 80% percentile intervals.
"""

import functools

import jax
import numpy as np
from harness import Outcome, Peer, Row

import halfwidth as hw

CONFIDENCE = 0.8


def outcome(low, high, resamples, n):
    """The error is that of the 0.9 quantile of normal replicates."""
    spread = (high - low) / (2 * 1.2816)
    return Outcome(high, 1.71 * spread / resamples**0.5, n * resamples)


def ours(data, statistic, resamples, n, **options):
    keys = [jax.random.key(seed) for seed in range(64)]

    def run(seed):
        boot = hw.bootstrap(keys[seed], data, statistic, n_resamples=resamples, **options)
        boot.interval(CONFIDENCE)
        return outcome(*np.quantile(boot.replicates, [0.1, 0.9]), resamples, n)

    return run


def area_under_the_curve(n, resamples, peer_resamples):
    import rapidstats

    rng = np.random.default_rng(0)
    truth = rng.random(n) < 0.3
    score = truth + rng.normal(size=n)

    def peer(seed):
        count = peer_resamples if seed else 4
        boot = rapidstats.Bootstrap(count, confidence=CONFIDENCE, seed=seed * count)
        low, _, high = boot.roc_auc(truth, score)
        return outcome(low, high, count, n)

    run = ours((truth, score), hw.stats.roc_auc(), resamples, n, paired=True)
    return run, [Peer("rapidstats", {"multinomial": peer}, 10)]


def arms(rows, users):
    """For each arm, what was spent and by whom. A user's rows share half of their variance."""
    rng = np.random.default_rng(0)
    for effect in (0.05, 0):
        user = rng.integers(users // 2, size=rows // 2)
        yield (
            np.exp(effect + 0.7 * (rng.normal(size=users)[user] + rng.normal(size=len(user)))),
            user,
        )


def quantile_lift(n=10**5):
    import pyarrow as pa
    import tea_tasting

    (treated, _), (control, _) = arms(n, n)

    def peer(batch, seed):
        count = 400 if seed else 32
        options = {"confidence_level": CONFIDENCE, "method": "percentile", "batch": batch}
        metric = tea_tasting.Quantile("y", 0.9, n_resamples=count, rng=seed, **options)
        found = metric.analyze_granular(pa.table({"y": control}), pa.table({"y": treated}))
        return outcome(found.rel_effect_size_ci_lower, found.rel_effect_size_ci_upper, count, n)

    run = ours((treated, control), hw.stats.lift(hw.stats.quantile(0.9)), 9_999, n, paired=False)
    settings = {f"batch={batch}": functools.partial(peer, batch) for batch in (1, 4, 16)}
    return run, [Peer("tea-tasting", settings, 100)]


def by_repeating(values, user):
    return lambda counts: np.quantile(np.repeat(values, counts[user]), 0.9)


def by_counting(values, user):
    order = np.argsort(values)
    values, user = values[order], user[order]

    def quantile(counts):
        ends = np.cumsum(counts[user])
        place = 0.9 * (ends[-1] - 1)
        low, high = values[np.searchsorted(ends, [int(place), int(place) + 1], side="right")]
        return low + place % 1 * (high - low)

    return quantile


def clustered_quantile_lift(n=10**5, users=10**4):
    both = [(values, np.unique(user, return_inverse=True)[1]) for values, user in arms(n, users)]

    def loop(method, seed):
        rng, count, quantiles = np.random.default_rng(seed), 1000 if seed else 100, []
        for values, user in both:
            quantile, size = method(values, user), user.max() + 1
            draws = (rng.integers(size, size=size) for _ in range(count))
            quantiles.append([quantile(np.bincount(x, minlength=size)) for x in draws])
        return outcome(*np.quantile(np.divide(*quantiles) - 1, [0.1, 0.9]), count, n)

    data, labels = zip(*both, strict=True)
    scheme = tuple(map(hw.schemes.cluster, labels))
    run = ours(data, hw.stats.lift(hw.stats.quantile(0.9)), 9_999, n, paired=False, scheme=scheme)
    return run, [
        Peer("NumPy loop", {"np.quantile": functools.partial(loop, by_repeating)}, 20),
        Peer("NumPy loop, sorted once", {"cumsum": functools.partial(loop, by_counting)}),
    ]


ROWS = [
    Row("AUC, n = 10⁴, B = 2,000", lambda: area_under_the_curve(10**4, 2000, 2000)),
    Row("AUC, n = 10⁶, B = 200", lambda: area_under_the_curve(10**6, 200, 24)),
    Row("lift in the 90th percentile, n = 10⁵", quantile_lift),
    Row("lift in the 90th percentile, n = 10⁵ in 10⁴ clusters", clustered_quantile_lift),
]
