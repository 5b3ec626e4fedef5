"""Whatever the function and the data, a bootstrap is a plain loop over its resamples."""

import copy
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from inputs import corpus

import halfwidth as hw
from halfwidth import schemes

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

KEY, ROWS, RESAMPLES = jax.random.key(3), 40, 6
NAMES = list(corpus.cases(np.random.default_rng(0), ROWS))
SCHEMES = {
    "iid": schemes.iid(),
    "strata": schemes.stratified(np.arange(ROWS) % 3),
    "blocks": schemes.stationary(3),
    "equal clusters": schemes.cluster(np.arange(ROWS) % 10, relabel=False),
    "clusters": schemes.cluster(np.arange(ROWS) ** 2 % 19, relabel=False),
    "poisson": schemes.poisson(),
}


@functools.cache
def resamples(scheme):
    def padded(rows):
        return np.pad(np.asarray(rows), (0, 3 * ROWS - len(rows)), constant_values=-1)

    boot = hw.bootstrap(KEY, np.arange(ROWS), padded, n_resamples=RESAMPLES, scheme=SCHEMES[scheme])
    return [rows[rows >= 0].astype(int) for rows in boot.replicates]


def taken(data, rows):
    if isinstance(data, dict):
        return {name: column[rows] for name, column in data.items()}
    return data.iloc[rows] if hasattr(data, "iloc") else data[rows]


def numbers(result, like):
    """In the order that the result on the data has, with pandas to match the labels."""
    if isinstance(like, pd.Series | pd.DataFrame):
        return result.reindex_like(like).to_numpy().ravel()
    if isinstance(like, dict):
        return np.concatenate([numbers(result.get(k, np.nan), like[k]) for k in sorted(like)])
    return flat(result)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def check(name, seed):
    rng = np.random.default_rng([seed, NAMES.index(name)])
    function, data = corpus.cases(rng, ROWS)[name]
    # JAX would compile a function written for it again for each length.
    scheme = str(rng.choice(list(SCHEMES)[: 4 if name in corpus.OF_JAX else None]))
    before = copy.deepcopy(data)
    boot = hw.bootstrap(KEY, data, function, n_resamples=RESAMPLES, scheme=SCHEMES[scheme])
    with jax.enable_x64(True):
        value = function(copy.deepcopy(data))
        expected = [numbers(function(taken(data, rows)), value) for rows in resamples(scheme)]
    found = [flat(jax.tree.map(lambda x, b=b: x[b], boot.replicates)) for b in range(RESAMPLES)]
    is_narrow = "32" in str(getattr(data, "dtypes", getattr(data, "dtype", "")))
    close = functools.partial(np.testing.assert_allclose, rtol=2e-5 if is_narrow else 1e-11)
    close(flat(boot.value), numbers(value, value))
    close(found, expected, atol=1e-6 if is_narrow else 1e-13)
    assert repr(data) == repr(before)


def test_the_corpus_is_large():
    assert len(NAMES) >= 60


@pytest.mark.parametrize("name", NAMES)
def test_a_bootstrap_is_a_plain_loop_and_compiles_only_jax(name, compiling, compilations):
    check(name, seed=1)
    assert name in corpus.OF_JAX or compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_other_containers_dtypes_and_schemes(seed, x64):
    for name in NAMES:
        check(name, seed + 2 * x64)
