"""Assertions whose tolerances follow from sampling error. Each fails by chance under 1 in 10⁴."""

import numpy as np
import scipy.stats

SIGMAS = 4.5


def assert_frequencies(counts, probabilities):
    """A chi-square test, with the cells that expect fewer than 10 pooled."""
    expected = np.asarray(probabilities) * np.sum(counts)
    rare = expected < 10
    observed = np.append(np.asarray(counts)[~rare], np.sum(np.asarray(counts)[rare]))
    expected = np.append(expected[~rare], max(np.sum(counts) - expected[~rare].sum(), 0))
    assert observed[-1] <= scipy.stats.poisson.isf(1e-6, expected[-1] + 1e-9)
    kept = expected >= 5
    statistic = np.sum((observed[kept] - expected[kept]) ** 2 / expected[kept])
    assert scipy.stats.chi2.sf(statistic, kept.sum() - 1) > 1e-5


def assert_same_law(draws, outcomes):
    """`draws` are independent picks among the equally likely `outcomes`, rows compared whole."""
    rows = np.concatenate([np.reshape(x, (len(x), -1)) for x in (outcomes, draws)])
    labels = []
    for column in np.where(np.isfinite(rows), rows, 1e9).T:  # Rounding must not split a value.
        order = np.argsort(column)
        label = np.empty(len(column), int)
        label[order] = np.concatenate([[0], np.cumsum(np.diff(column[order]) > 1e-9)])
        labels.append(label)
    _, cell = np.unique(np.transpose(labels), axis=0, return_inverse=True)
    exact = np.bincount(cell[: len(outcomes)], minlength=cell.max() + 1)
    assert exact.all(), "a draw is no possible outcome"
    assert_frequencies(
        np.bincount(cell[len(outcomes) :], minlength=len(exact)), exact / len(outcomes)
    )


def assert_spread(replicates, exact, reference_resamples=np.inf, rounding=0.0):
    """The standard deviation is `exact`, itself perhaps a rounded Monte Carlo figure."""
    kurtosis = scipy.stats.kurtosis(replicates, fisher=False)
    error = exact * np.sqrt((kurtosis - 1) / 4 * (1 / len(replicates) + 1 / reference_resamples))
    assert abs(np.std(replicates, ddof=1) - exact) <= SIGMAS * error + rounding


def assert_centre(replicates, exact):
    assert abs(np.mean(replicates) - exact) <= SIGMAS * scipy.stats.sem(replicates)


def assert_endpoints(
    boot, expected, confidence=0.95, method="bca", reference_resamples=np.inf, rounding=0.0
):
    interval = boot.interval(confidence, method=method)
    errors = boot.monte_carlo_error(confidence, method=method)
    inflation = np.sqrt(1 + boot.n_resamples / reference_resamples)
    assert abs(interval.low - expected[0]) <= SIGMAS * inflation * errors.low + rounding
    assert abs(interval.high - expected[1]) <= SIGMAS * inflation * errors.high + rounding
