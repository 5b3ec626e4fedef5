import jax
import numpy as np
import pytest
from scipy import stats

import halfwidth as hw
from halfwidth._resampling.permutation.tails import Tails

KEY = jax.random.key(0)
MEANS = hw.stats.difference(hw.stats.mean())
A, B = np.random.default_rng(0).normal(size=(2, 40))


def automatic(data, key=KEY, **options):
    return hw.permutation_test(key, data, MEANS, n_resamples="auto", **options)


@pytest.mark.parametrize(("alpha", "risk"), [(0.05, 0.001), (0.005, 0.1), (0.5, 0.05)])
def test_the_chance_of_settling_wrongly_is_within_the_risk(alpha, risk):
    """By the exact law of the count, where the true p-value is `alpha` itself: the worst case."""
    going, stopped, done = np.ones(1), 0, 0
    for look in 128 * 2 ** np.arange(7):
        going = np.convolve(going, stats.binom.pmf(np.arange(look - done + 1), look - done, alpha))
        count = np.arange(look + 1)
        tails = Tails(count, look - count, np.full_like(count, look))
        settled = tails.settled(np, "less", alpha, risk)
        # What is reported lies on the side that was settled.
        reported = tails.pvalue(np, "less", exact=False)[0]
        assert np.array_equal((reported <= alpha)[settled], (count < alpha * look)[settled])
        stopped, going, done = stopped + going[settled].sum(), np.where(settled, 0, going), look
    assert 0 < stopped <= risk


def test_a_clear_case_stops_early_with_the_first_replicates():
    for shift, rejects in [(0, False), (2, True)]:
        test = automatic((A - A.mean() + shift, B - B.mean()))
        assert test.n_resamples <= 1024 and (test.pvalue <= 0.05) == rejects
    fixed = hw.permutation_test(
        KEY, (A - A.mean() + 2, B - B.mean()), MEANS, n_resamples=test.n_resamples
    )
    np.testing.assert_allclose(test.replicates, fixed.replicates, atol=1e-14)
    assert automatic((A + 2, B), alpha=0.001).n_resamples > 8 * test.n_resamples


def test_a_close_case_ends_at_the_budget_and_a_small_one_is_exact():
    pvalue = hw.permutation_test(KEY, (A, B), MEANS, n_resamples=1000).pvalue
    with pytest.warns(hw.StatusWarning, match="UNDECIDED"):
        test = automatic((A, B), alpha=pvalue, max_resamples=1000)
    assert (test.n_resamples, test.pvalue) == (1000, pvalue)
    assert automatic((A[:5], B[:5])).exact


@pytest.mark.slow
def test_it_stops_alike_under_jit_and_vmap(x64):
    shifts = np.array([0.0, 0.75, 2.0])
    tests = jax.jit(jax.vmap(lambda shift: automatic((A + shift, B), max_resamples=20_000)))(shifts)
    for i, shift in enumerate(shifts):
        test = automatic((A + shift, B), max_resamples=20_000)
        assert tests.n_resamples[i] == test.n_resamples == np.isfinite(tests.replicates[i]).sum()
        assert tests.pvalue[i] == pytest.approx(test.pvalue) and tests.status[i] == 0


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
@pytest.mark.parametrize("n_resamples", [39, pytest.param("auto", marks=pytest.mark.slow)])
def test_the_level_holds(n_resamples):
    data = np.random.default_rng(1).lognormal(size=(200, 40))
    options = {"n_resamples": n_resamples, "alpha": 0.2, "max_resamples": 999}
    rejections = sum(
        hw.permutation_test(key, (y[:10], y[10:]), MEANS, **options).pvalue <= 0.2
        for key, y in zip(jax.random.split(KEY, 200), data, strict=True)
    )
    assert stats.binomtest(rejections, 200, 0.2).pvalue > 1e-3
