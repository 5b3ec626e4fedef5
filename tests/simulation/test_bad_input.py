"""Each error names its argument, in a concrete call and under `jit`."""

import functools

import jax
import numpy as np
import pytest
from simulation.models import KEY, normal, tree

import halfwidth as hw

DATA = np.arange(30.0)
simulate = functools.partial(hw.simulate, key=KEY, model=normal, n_samples=100)
sequential = functools.partial(hw.sequential, key=KEY, model=normal, atol=0.1)
two_stage = functools.partial(hw.two_stage, key=KEY, model=normal, atol=0.1)
interval = functools.partial(hw.mean_interval, data=DATA)
required = functools.partial(hw.required_samples, std=1, atol=0.1)
coverage = functools.partial(
    hw.coverage, key=KEY, procedure=lambda key: interval(), truth=0, n_trials=9
)

CASES = [
    *[
        (estimator, options, message)
        for estimator in (simulate, sequential, two_stage)
        for options, message in [
            ({"key": 0}, "key must be .* got the seed 0"),
            ({"model": DATA}, "model must be a function"),
            ({"model": lambda key: None}, "model must return at least one number"),
            ({"model": lambda key: 1j}, "model must return real numbers"),
            ({"confidence": 95}, "confidence must be a number between 0 and 1"),
            ({"method": "best"}, "method must be one of"),
            ({"simultaneous": True}, "simultaneous must be one of"),
            ({"block_size": 0}, "block_size must be a whole number"),
            ({"block_size": 10**12}, "block_size must be at most"),
            ({"resume": DATA}, "resume must be an Estimate"),
            ({"mesh": 4}, "mesh must be"),
        ]
    ],
    *[
        (estimator, options, message)
        for estimator in (sequential, two_stage, required)
        for options, message in [
            ({"atol": -1}, "atol must be a non-negative number"),
            ({"atol": np.nan}, "atol must be a non-negative number"),
            ({"atol": "0.1"}, "atol must hold numbers"),
            ({"atol": 0}, "atol or rtol must be a positive number"),
            ({"atol": None}, "give atol"),
        ]
    ],
    (simulate, {"n_samples": 1}, "n_samples must be a whole number of at least 2"),
    (simulate, {"method": "hoeffding"}, "needs bounds"),
    (sequential, {"atol": [0.1, 0.2]}, "atol must be one number or match the result"),
    (sequential, {"model": tree, "atol": {"one": 1}}, "atol must be one number or match"),
    (sequential, {"min_samples": 100, "max_samples": 99}, "min_samples must be at most"),
    (sequential, {"method": "bernstein"}, "needs bounds"),
    (sequential, {"method": "normal", "bounds": (0, 1)}, "bounds is for"),
    (sequential, {"bounds": (1, 0)}, "lowest < highest"),
    (sequential, {"bounds": 1}, "bounds must be a pair"),
    (sequential, {"bounds": (0, 1), "simultaneous": "sup-t"}, "use 'bonferroni'"),
    (sequential, {"bounds": (0, 1), "statistic": np.median}, "bounds a mean"),
    (sequential, {"statistic": lambda y: y.max()}, "statistic must be a function of means"),
    (sequential, {"statistic": hw.stats.quantile(1)}, "strictly between 0 and 1"),
    (sequential, {"statistic": np.median, "max_samples": 10**9}, "max_samples must be at most"),
    (two_stage, {"pilot": 1}, "pilot must be a whole number"),
    (two_stage, {"kurtosis_max": 0.5}, "kurtosis_max must be a finite number of at least 1"),
    (two_stage, {"kurtosis_max": 9, "pilot": 50}, "pilot must be at least 3"),
    (two_stage, {"kurtosis_max": 1e12}, "max_samples must be at least the pilot's"),
    (two_stage, {"kurtosis_max": 9, "method": "normal"}, "leave out method"),
    (interval, {"data": []}, "data must have at least 2 rows"),
    (interval, {"data": [1.0]}, "data must have at least 2 rows"),
    (interval, {"data": hw.Moments.of([1.0])}, "data must have at least 2 rows"),
    (interval, {"data": (DATA, DATA)}, "data must be one table"),
    (interval, {"data": DATA[:19], "method": "batch-means"}, "at least 20 rows"),
    (interval, {"data": hw.Moments.of(DATA), "method": "batch-means"}, "the series itself"),
    (interval, {"data": np.eye(1001), "simultaneous": "sup-t"}, "at most 1,000 components"),
    (interval, {"confidence": 95}, "confidence must be"),
    (interval, {"alternative": "lower"}, "alternative must be one of"),
    (interval, {"std": -1}, "std must be a non-negative number"),
    (interval, {"std": 1, "method": "t"}, "std is for"),
    (required, {"rtol": 0.1}, "rtol needs mean"),
    (required, {"atol": None, "rtol": 0.1, "mean": 0}, "mean must not be 0"),
    (required, {"atol": 1e-30}, "loosen atol"),
    (coverage, {"n_trials": 0}, "n_trials must be"),
    (coverage, {"truth": [1, 2]}, "truth must be one number or match"),
    (coverage, {"procedure": normal}, "procedure must return an Estimate"),
]


@pytest.mark.parametrize(("function", "options", "message"), CASES)
def test_bad_options_are_named(function, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(**options)
    with pytest.raises((ValueError, TypeError), match=message):
        jax.eval_shape(lambda: function(**options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"progress": True}, "progress works only in a concrete call"),
        ({"checkpoint": "run"}, "checkpoint works only in a concrete call"),
        ({"n_samples": 2**32}, "n_samples must be below 2³²"),
    ],
)
def test_what_a_trace_cannot_do_is_refused(options, message):
    with jax.enable_x64(False), pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: simulate(**options))
