"""`scipy.stats.bootstrap`'s call and result, around halfwidth's bootstrap."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import halfwidth as hw
from halfwidth._adapters.scipy import arguments
from halfwidth._arrays.tracing import is_traced
from halfwidth._inputs import checks
from halfwidth._resampling.summarising import MOST_RESAMPLES, PointEstimate
from halfwidth._results.components import Layout
from halfwidth._results.status import warn_caller
from halfwidth._statistics.functions import Function

_CELLS_PER_BATCH = 2**22


class ConfidenceInterval(NamedTuple):
    low: Any
    high: Any


@dataclasses.dataclass
class BootstrapResult:
    """SciPy's three fields. The last axis of `bootstrap_distribution` runs over the resamples."""

    confidence_interval: ConfidenceInterval
    bootstrap_distribution: np.ndarray
    standard_error: Any


def bootstrap(
    data: Sequence[Any],
    statistic: Callable[..., Any],
    *,
    n_resamples: int = 9999,
    batch: int | None = None,
    vectorized: bool | None = None,
    paired: bool = False,
    axis: int = 0,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    method: str = "BCa",
    bootstrap_result: Any = None,
    rng: Any = None,
    random_state: Any = None,
) -> BootstrapResult:
    """A stand-in for `scipy.stats.bootstrap`, with its arguments, fields and shapes.

    `np.mean`, `np.median` and their like, `halfwidth.stats` and any function that JAX can trace
    take halfwidth's fast paths. `rng` may also be a JAX key. A seed gives other resamples than it
    does in SciPy; docs/migrating.md lists every difference.

    >>> result = bootstrap(([3, 1, 4, 1, 5, 9, 2, 6],), np.mean, n_resamples=999, rng=0)
    >>> result.bootstrap_distribution.shape
    (999,)
    >>> bool(result.confidence_interval.low < 3.875 < result.confidence_interval.high)
    True
    """
    if is_traced():
        raise TypeError("compat.bootstrap is for concrete calls; use halfwidth.bootstrap under jit")
    method, alternative = str(method).lower(), str(alternative).lower()
    checks.choice("method", method, ("percentile", "basic", "bca"))
    checks.choice("alternative", alternative, checks.ALTERNATIVES)
    confidence = checks.fraction("confidence_level", confidence_level)
    batch = None if batch is None else checks.count("batch", batch)
    if paired not in (True, False):
        raise ValueError(f"paired must be True or False, got {paired!r}")
    samples = arguments.as_samples(data, axis, paired)
    earlier = arguments.earlier_replicates(bootstrap_result)
    count = checks.count(
        "n_resamples", n_resamples, least=max(0, 2 - len(earlier)), most=MOST_RESAMPLES
    )
    on_rows = arguments.OnRows(
        Function("statistic", statistic), arguments.takes_axis(statistic, vectorized)
    )
    generator = arguments.generator_from(rng, random_state, len(earlier))

    def in_scipy(**options: Any) -> Any:
        from scipy import stats

        return stats.bootstrap(
            samples,
            statistic,
            n_resamples=count,
            batch=batch or max(1, _CELLS_PER_BATCH // sum(sample.size for sample in samples)),
            vectorized=on_rows.vectorized,
            paired=paired,
            random_state=generator,
            **options,
        )

    if not all(sample.dtype.kind in "biuf" and np.isfinite(sample).all() for sample in samples):
        # What a NaN or a text means is the statistic's affair, and halfwidth refuses both.
        theirs = in_scipy(
            confidence_level=confidence,
            alternative=alternative,
            method=method,
            bootstrap_result=bootstrap_result,
        )
        interval = ConfidenceInterval(*theirs.confidence_interval)
        return BootstrapResult(interval, theirs.bootstrap_distribution, theirs.standard_error)

    known = arguments.known_statistic(statistic, samples)
    on_host = known is None and not arguments.is_traceable(on_rows, samples)
    words: Any = generator.integers(2**32, size=2, dtype=np.uint32)
    with warnings.catch_warnings():  # These would speak of replicates that are not the final ones.
        warnings.simplefilter("ignore", hw.StatusWarning)
        warnings.filterwarnings("ignore", "JAX cannot trace")
        boot = hw.bootstrap(
            jax.random.wrap_key_data(words, impl="threefry2x32"),
            samples,
            known or on_rows,
            n_resamples=1 if on_host else max(1, count),
            paired=bool(paired) or len(samples) == 1,
            batch_size=None if known else batch,
        )
    replicates = boot.replicates[:count]
    if on_host and count:  # SciPy hands whole batches to a function with `axis`.
        warn_caller(
            "JAX cannot trace the statistic, so it is resampled at SciPy's speed. Write it with "
            "jax.numpy, or use halfwidth.stats.",
            UserWarning,
        )
        with warnings.catch_warnings(action="ignore"):
            replicates = np.moveaxis(in_scipy(method="percentile").bootstrap_distribution, -1, 0)
    if len(earlier):
        if earlier.shape[1:] != replicates.shape[1:]:
            raise ValueError(
                f"bootstrap_result is for a statistic of shape {earlier.shape[1:]}, and this one "
                f"has shape {replicates.shape[1:]}"
            )
        replicates = np.concatenate([earlier, replicates])
    if on_host or len(earlier):
        boot = _with_replicates(boot, replicates)
    estimate = boot.interval(confidence, method=method, alternative=alternative)
    interval = ConfidenceInterval(estimate.low, estimate.high)
    return BootstrapResult(interval, np.moveaxis(replicates, 0, -1), boot.standard_error)


def _with_replicates(boot: hw.Bootstrap, replicates: np.ndarray) -> hw.Bootstrap:
    """The result with other replicates, and the standard error and status that they give."""
    layout = Layout.of(boot.value)
    value = layout.flatten(np, boot.value)
    point = PointEstimate(
        xp=np,
        layout=layout,
        value=value,
        parameter=value,
        influence_sums=None,
        eps=float(np.finfo(np.float64).eps),
        n=boot.n,
        units=boot.n,
        scheme=boot.scheme,
        names=None,
    )
    with np.errstate(all="ignore"):
        new = point.summarise(layout.flatten(np, replicates))
    return dataclasses.replace(
        boot, replicates=new.replicates, standard_error=new.standard_error, status=new.status
    )
