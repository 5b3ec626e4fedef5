"""The bootstrap's rows of the coverage grid. Each uses the default interval unless it says so."""

import functools

import numpy as np
import scipy.stats
from grid_design import Design, given
from grid_series import autoregression

import halfwidth as hw
from halfwidth import schemes, stats

RESAMPLES = 1_999
# Each law's sampler and mean.
LAWS = {
    "normal": (lambda rng, n: rng.normal(size=n), 0),
    "exponential": (lambda rng, n: rng.exponential(size=n), 1),
    "lognormal": (lambda rng, n: rng.lognormal(size=n), np.exp(0.5)),
    "Student t(3)": (lambda rng, n: rng.standard_t(3, n), 0),
}


def design(name, make, truth, statistic, peer=None, method=None, **options):
    """`peer` is the statistic as SciPy takes it, with an `axis` argument."""

    def call(key, data):
        boot = hw.bootstrap(key, data, statistic, **{"n_resamples": RESAMPLES} | options)
        return boot.interval(method=method)

    def scipy_default(rng, data):
        data, paired = data if isinstance(data, tuple) else (data,), options.get("paired", False)
        found = scipy.stats.bootstrap(data, peer, n_resamples=RESAMPLES, paired=paired, rng=rng)
        return found.confidence_interval

    return Design(name, make, truth, call, peer and scipy_default)


def of_law(what, law, n, truth, statistic, peer=None, **options):
    make = given(LAWS[law][0], n)
    return design(f"{what}, {n} {law} rows", make, truth, statistic, peer, **options)


def mean_of(law, n):
    return of_law("mean", law, n, LAWS[law][1], stats.mean(), np.mean)


def quantile_of(q, law, n, truth):
    peer = functools.partial(np.quantile, q=q)
    return of_law(f"quantile({q})", law, n, truth, stats.quantile(q), peer)


def events(rng, chance, n):
    return 1.0 * (rng.random(n) < chance)


def rare_losses(rng, chance, n):
    return events(rng, chance, n) * rng.exponential(size=n)


def arms(name, make, sizes, contrast=stats.difference):
    def peer(a, b, axis):
        a, b = a.mean(axis), b.mean(axis)
        return a - b if contrast is stats.difference else a / b - 1

    def make_both(rng):
        return tuple(make(rng, n=n) for n in sizes)

    name = f"{contrast.__name__}, {sizes[0]:,} and {sizes[1]:,} {name}"
    return design(name, make_both, 0, contrast(stats.mean()), peer, paired=False)


def correlated(rng, n):
    x = rng.normal(size=n)
    return x, 0.5 * x + 0.75**0.5 * rng.normal(size=n)


def correlation(n):
    def peer(x, y, axis):
        x, y = (z - z.mean(axis, keepdims=True) for z in (x, y))
        return (x * y).sum(axis) / np.sqrt((x * x).sum(axis) * (y * y).sum(axis))

    name = f"correlation, {n} normal pairs"
    return design(name, given(correlated, n), 0.5, stats.correlation(), peer, paired=True)


def ratio(n, mean):
    def make(rng):
        return 1 + rng.normal(size=n), mean + rng.normal(size=n)

    def peer(x, y, axis):
        return x.mean(axis) / y.mean(axis)

    name = f"ratio, {n} pairs, denominator {mean * n**0.5:.0f} standard errors from 0"
    return design(name, make, 1 / mean, stats.ratio(), peer, paired=True)


def area(positives, n):
    truth = 1 * (np.arange(n) < positives)
    name = f"ROC AUC, {positives} positives in {n} rows"
    exact = scipy.stats.norm.cdf(0.5**0.5)
    return design(
        name, lambda rng: (truth, truth + rng.normal(size=n)), exact, stats.roc_auc(), paired=True
    )


def f1_score(n):
    def make(rng):
        truth = rng.random(n) < 0.3
        return 1 * truth, 1 * (truth ^ (rng.random(n) < 0.1))

    return design(f"F1, {n} rows", make, 0.54 / 0.64, stats.f1(), paired=True)


def strata(count, size):
    labels = np.repeat(np.arange(count), size)

    def make(rng):
        return labels + rng.normal(size=len(labels))

    name = f"mean, {count} strata of {size}"
    return design(name, make, labels.mean(), stats.mean(), scheme=schemes.stratified(labels))


def clusters(what, count, least, most, scheme=schemes.cluster, **options):
    """Half of the variance, of the errors and of a continuous regressor, is shared in a cluster."""
    labels = np.repeat(np.arange(count), np.random.default_rng(0).integers(least, most + 1, count))

    def half_shared(rng):
        return rng.normal(size=count)[labels] + rng.normal(size=len(labels))

    def regression(rng):
        x = half_shared(rng) if what == "slope" else 1.0 * (rng.permutation(count) < 3)[labels]
        return np.column_stack([x, x + half_shared(rng)])

    sizes = least if least == most else f"{least} to {most}"
    name = ", ".join([what, f"{count} clusters of {sizes}", scheme.__name__, *options])
    parts = (half_shared, 0, stats.mean()) if what == "mean" else (regression, 1, stats.ols())
    return design(name, *parts, scheme=scheme(labels), **options)


def clustered_arms(users):
    labels = np.repeat(np.arange(users), np.random.default_rng(0).integers(1, 10, users))

    def make(rng):
        return tuple(
            rng.lognormal(size=users)[labels] * rng.exponential(size=len(labels)) for _ in "ab"
        )

    name, scheme = f"lift, {users} lognormal users an arm", (schemes.cluster(labels),) * 2
    return design(name, make, 0, stats.lift(stats.mean()), paired=False, scheme=scheme)


def fanning(scheme):
    def make(rng):
        x = rng.exponential(size=30)
        return np.column_stack([x, x + (0.5 + x) * rng.normal(size=30)])

    name = f"slope, 30 rows, errors that grow with exponential x, {scheme.name}"
    return design(name, make, 1, stats.ols(), scheme=scheme)


def blocks(what, phi, n, truth, statistic):
    name, make = f"{what}, AR({phi}), {n:,} rows, stationary", given(autoregression, phi, n)
    return design(name, make, truth, statistic, scheme=schemes.stationary(), n_resamples=499)


SPREAD = functools.partial(np.std, ddof=1)
ORDINARY = [
    mean_of("normal", 20),
    mean_of("normal", 200),
    mean_of("exponential", 50),
    mean_of("exponential", 200),
    quantile_of(0.5, "normal", 20, 0),
    quantile_of(0.5, "exponential", 50, np.log(2)),
    of_law("standard deviation", "normal", 20, 1, stats.std(ddof=1), SPREAD),
    correlation(20),
    correlation(100),
    ratio(49, 2),
    design("mean, 20 events in 400 rows", given(events, 0.05, 400), 0.05, stats.mean(), np.mean),
    arms("normal rows", LAWS["normal"][0], (20, 20)),
    arms("exponential rows", LAWS["exponential"][0], (50, 50), stats.lift),
    arms("rows with 20 events each", functools.partial(events, chance=0.1), (200, 200)),
    area(30, 100),
    f1_score(200),
    strata(30, 2),
    strata(10, 4),
    clusters("mean", 30, 10, 10),
    clusters("mean", 50, 2, 40),
    clusters("slope", 30, 10, 10, schemes.wild),
    blocks("mean", 0.7, 2_000, 0, stats.mean()),
]
HARD = [
    mean_of("normal", 4),
    mean_of("normal", 6),
    mean_of("normal", 15),
    mean_of("exponential", 15),
    mean_of("lognormal", 30),
    mean_of("lognormal", 200),
    mean_of("Student t(3)", 30),
    of_law(
        "mean, studentized",
        "lognormal",
        30,
        np.exp(0.5),
        stats.mean(),
        studentize=True,
        method="studentized",
    ),
    of_law("mean, calibrated", "exponential", 20, 1, stats.mean(), calibrate=True),
    of_law("standard deviation", "exponential", 50, 1, stats.std(ddof=1), SPREAD),
    quantile_of(0.95, "exponential", 50, np.log(20)),
    quantile_of(0.9, "exponential", 100, np.log(10)),
    of_law("shortfall(0.9)", "exponential", 100, 1 + np.log(10), stats.expected_shortfall(0.9)),
    ratio(25, 0.4),
    design("mean, 3 events in 300 rows", given(events, 0.01, 300), 0.01, stats.mean(), np.mean),
    design(
        "mean, 10 losses in 200 rows", given(rare_losses, 0.05, 200), 0.05, stats.mean(), np.mean
    ),
    arms("lognormal rows", LAWS["lognormal"][0], (100, 100)),
    arms("lognormal rows", LAWS["lognormal"][0], (30, 150)),
    arms("rows with 3 events each", functools.partial(events, chance=0.015), (200, 200)),
    area(8, 100),
    fanning(schemes.iid()),
    fanning(schemes.wild()),
    clusters("mean", 10, 10, 50),
    clusters("slope", 30, 10, 10),
    clusters("slope", 10, 10, 50, schemes.wild),
    clusters("effect on three", 10, 10, 50, schemes.wild),
    clustered_arms(50),
    blocks("mean", 0.9, 400, 0, stats.mean()),
    blocks("mean", 0.998, 5_000, 0, stats.mean()),
    blocks("variance", 0.7, 1_000, 1, stats.variance()),
]
