"""`scipy.stats.permutation_test`'s call and result, around halfwidth's test."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

import halfwidth as hw
from halfwidth._adapters.scipy import arguments
from halfwidth._adapters.scipy.arguments import Generator, Samples, Seed
from halfwidth._adapters.scipy.statistic import AlongLastAxis, default_batch, precision_for, rows_of
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Array, PyTree
from halfwidth._inputs import calls, checks
from halfwidth._inputs.calls import Data
from halfwidth._resampling.permutation.setup import arrangements_for, checked_resamples
from halfwidth._resampling.permutation.tails import Tails
from halfwidth._resampling.permutation.ties import Rounding
from halfwidth._resampling.schemes.arrangements import BY_TYPE, Arrangements, Orders, Swaps
from halfwidth._resampling.schemes.pooling import negated
from halfwidth._results.status import warn_about


@dataclasses.dataclass
class PermutationTestResult:
    """SciPy's three fields. Axis 0 of `null_distribution` runs over the permutations."""

    statistic: np.ndarray | np.number
    pvalue: np.ndarray | np.floating
    null_distribution: np.ndarray


def permutation_test(
    data: Sequence[ArrayLike],
    statistic: Callable[..., PyTree],
    *,
    permutation_type: str = "independent",
    vectorized: bool | None = None,
    n_resamples: float = 9999,
    batch: int | None = None,
    alternative: str = "two-sided",
    axis: int = 0,
    rng: Seed = None,
    random_state: Seed = None,
) -> PermutationTestResult:
    """A stand-in for `scipy.stats.permutation_test`, with its arguments, fields and shapes.

    For a plain function, a seed gives SciPy's own permutations. `halfwidth.stats` take halfwidth's
    fast paths. `rng` may also be a JAX key. docs/migrating.md lists every difference.

    >>> result = permutation_test(([5, 6, 7], [1, 2, 3]), lambda a, b: a.mean() - b.mean())
    >>> float(result.statistic), float(result.pvalue), len(result.null_distribution)
    (4.0, 0.1, 20)
    """
    if is_traced():
        raise TypeError(
            "compat.permutation_test is for concrete calls; under jit use hw.permutation_test"
        )
    kind, alternative = str(permutation_type).lower(), str(alternative).lower()
    checks.choice("`permutation_type`", kind, BY_TYPE)
    checks.choice("`alternative`", alternative, checks.ALTERNATIVES)
    most = checked_resamples(n_resamples)
    batch = None if batch is None else checks.count("`batch`", batch)
    function = AlongLastAxis.of(statistic, vectorized)
    paired = kind != "independent"
    samples = arguments.as_samples(data, axis, paired)
    if len(samples) < 2 and not paired:
        raise ValueError("permutation_type='independent' needs two or more samples")
    generator = arguments.generator_from(rng, random_state)

    def fields(_: tuple[int, ...], series: Samples) -> tuple[PyTree, ...]:
        series = arguments.as_samples(series, -1, paired)
        with precision_for(series):
            value = function.plain_value(series)
            if value is not None:
                replicates, exact = _null(function, series, value, kind, most, batch, generator)
                pvalue = _pvalue(function, series, value, replicates, alternative, exact)
                return value[()], pvalue, replicates
            test = hw.permutation_test(
                arguments.key_from(generator),
                *function.for_halfwidth(series),
                permutation_type=kind,
                alternative=alternative,
                n_resamples=most,
            )
        return test.value, test.pvalue, test.replicates

    if arguments.is_masked(samples):
        return PermutationTestResult(*arguments.for_each_series(fields, samples))
    return PermutationTestResult(*fields((), samples))


def _null(
    function: AlongLastAxis,
    samples: Samples,
    value: np.ndarray,
    kind: str,
    most: float,
    batch: int | None,
    generator: Generator,
) -> tuple[np.ndarray, bool]:
    """The null distribution, and whether it is exact."""
    moving = (*samples, negated(samples[0])) if kind == "samples" and len(samples) == 1 else samples
    arrangements = arrangements_for(kind, tuple(x.shape[-1] for x in moving), most)
    count = arrangements.listed_count or int(most)
    sources = [np.concatenate(moving, axis=-1)] * len(samples) if arrangements.pools else samples
    step, parts = batch or default_batch(samples), []
    for start in range(0, count, step):
        ranks = np.arange(start, min(start + step, count))[:, None]
        rows = (
            arrangements.listed(np, ranks)
            if arrangements.exact
            else _scipys_rows(arrangements, generator, len(ranks))
        )
        taken = map(rows_of, sources, map(np.asarray, rows))
        part = np.asarray(function(*(np.moveaxis(sample, -2, 0) for sample in taken)))
        parts.append(part if function.vectorized else np.moveaxis(part, -samples[0].ndim, 0))
        if parts[-1].shape != (len(ranks), *value.shape):
            raise ValueError(
                f"statistic has shape {value.shape} on the data and {part.shape} on {len(ranks)} "
                "permutations; it must reduce axis, or pass vectorized=False"
            )
    return np.concatenate(parts), arrangements.exact


def _scipys_rows(arrangements: Arrangements, generator: Generator, count: int) -> Sequence[Array]:
    lengths = arrangements.lengths

    def orders(*shape: int) -> np.ndarray:
        if isinstance(generator, np.random.Generator):
            places = np.tile(np.arange(shape[-1]), (count, *shape[:-1], 1))
            return generator.permuted(places, axis=-1, out=places)
        if len(shape) == 1:
            return np.stack([generator.permutation(shape[0]) for _ in range(count)])
        return np.argsort(generator.random((count, *shape)), axis=-1)

    if isinstance(arrangements, Swaps):
        return arrangements.from_orders(np, orders(lengths[0], len(lengths)))
    if isinstance(arrangements, Orders):
        return list(orders(len(lengths), lengths[0]).swapaxes(0, 1))
    return np.split(orders(sum(lengths)), list(itertools.accumulate(lengths[:-1])), axis=-1)


def _pvalue(
    function: AlongLastAxis,
    samples: Samples,
    value: np.ndarray,
    replicates: np.ndarray,
    alternative: str,
    exact: bool,
) -> np.ndarray | np.floating:
    def flat_value(data: Data) -> Array:
        given = (np.moveaxis(x, 0, -1).copy() for x in data)
        return calls.call(function, *given).astype(float).ravel()

    data = tuple(np.moveaxis(x, -1, 0) for x in samples)
    flat = value.astype(float).ravel()
    with np.errstate(all="ignore"):
        rounding = Rounding(np, data, value.dtype, functools.partial(calls.attempt, flat_value))
        tied = rounding.with_ties(flat, replicates.reshape(len(replicates), -1), exact)
        tails = Tails.of(np, flat, tied)
        pvalue = np.where(np.isnan(flat), np.nan, tails.pvalue(np, alternative, exact)[0])
    if np.any((tails.defined < len(replicates)) & ~np.isnan(flat)):
        warn_about(hw.Status.UNDEFINED_PERMUTATIONS)
    narrow = all(sample.dtype == np.float32 for sample in samples)
    return pvalue.astype(np.float32 if narrow else float).reshape(value.shape)[()]
