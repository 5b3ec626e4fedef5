"""`scipy.stats.bootstrap`'s call and result, around halfwidth's bootstrap."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import halfwidth as hw
from halfwidth._adapters.scipy import arguments
from halfwidth._adapters.scipy.arguments import Generator, Samples, Seed
from halfwidth._adapters.scipy.statistic import AlongLastAxis, default_batch, precision_for, rows_of
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._resampling.bootstrap import for_acceleration
from halfwidth._resampling.core import Description, Point
from halfwidth._resampling.loop import MOST_RESAMPLES
from halfwidth._resampling.results.observed import Observed
from halfwidth._results.components import Layout


class ConfidenceInterval(NamedTuple):
    low: np.ndarray | np.float64
    high: np.ndarray | np.float64


@dataclasses.dataclass
class BootstrapResult:
    """SciPy's three fields. The last axis of `bootstrap_distribution` runs over the resamples."""

    confidence_interval: ConfidenceInterval
    bootstrap_distribution: np.ndarray
    standard_error: np.ndarray | np.float64


def bootstrap(
    data: Sequence[ArrayLike],
    statistic: Callable[..., PyTree],
    *,
    n_resamples: int = 9999,
    batch: int | None = None,
    vectorized: bool | None = None,
    paired: bool = False,
    axis: int = 0,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    method: str = "BCa",
    bootstrap_result: object = None,
    rng: Seed = None,
    random_state: Seed = None,
) -> BootstrapResult:
    """A stand-in for `scipy.stats.bootstrap`, with its arguments, fields and shapes.

    Up to 2²⁴ drawn rows, a seed gives SciPy's own resamples. Larger jobs take halfwidth's fast
    paths. `rng` may also be a JAX key. docs/migrating.md lists every difference.

    >>> result = bootstrap(([3, 1, 4, 1, 5, 9, 2, 6],), np.mean, n_resamples=999, rng=0)
    >>> result.bootstrap_distribution.shape
    (999,)
    >>> bool(result.confidence_interval.low < 3.875 < result.confidence_interval.high)
    True
    """
    if is_traced():
        raise TypeError("compat.bootstrap is for concrete calls; use halfwidth.bootstrap under jit")
    method, alternative = str(method).lower(), str(alternative).lower()
    checks.choice("`method`", method, ("percentile", "basic", "bca"))
    checks.choice("`alternative`", alternative, checks.ALTERNATIVES)
    confidence = checks.fraction("confidence_level", confidence_level)
    batch = None if batch is None else checks.count("batch", batch)
    if paired not in (True, False):
        raise ValueError(f"paired must be True or False, got {paired!r}")
    samples = arguments.as_samples(data, axis, paired)
    earlier = _earlier_replicates(bootstrap_result)
    least = max(0, 2 - earlier.shape[-1])
    job = _Job(
        AlongLastAxis.of(statistic, vectorized),
        checks.count("n_resamples", n_resamples, least=least, most=MOST_RESAMPLES),
        batch,
        bool(paired) or len(samples) == 1,
        method == "bca",
        arguments.generator_from(rng, random_state),
    )

    def fields(at: tuple[int, ...], series: Samples) -> tuple[np.ndarray, ...]:
        place: PyTree = (..., *at, slice(None))
        own = earlier[place] if earlier.size else earlier
        with precision_for(series):
            boot = job.run(arguments.as_samples(series, -1, paired), own)
        estimate = boot.interval(confidence, method=method, alternative=alternative)
        return estimate.low, estimate.high, boot.replicates, boot.standard_error

    low, high, replicates, error = (
        arguments.for_each_series(fields, samples)
        if arguments.is_masked(samples)
        else fields((), samples)
    )
    return BootstrapResult(ConfidenceInterval(low, high), np.moveaxis(replicates, 0, -1), error)


@dataclasses.dataclass(frozen=True)
class _Job:
    statistic: AlongLastAxis
    count: int
    batch: int | None
    paired: bool
    needs_acceleration: bool
    generator: Generator

    def run(self, samples: Samples, earlier: np.ndarray) -> hw.Bootstrap:
        lengths = [sample.shape[-1] for sample in samples[: 1 if self.paired else None]]
        small = self.count * sum(lengths) <= arguments.MOST_DRAWS_AS_IN_SCIPY
        value = self.statistic.plain_value(samples) if small else None
        if value is None:
            key = arguments.key_from(self.generator, earlier.shape[-1])
            boot = self._in_halfwidth(key, samples, max(1, self.count))
            if not earlier.size:
                return boot
            new = np.moveaxis(boot.replicates[: self.count], 0, -1)
            summary = _summary(boot.value, _joined(earlier, new), boot.n, np.finfo(float).eps)
        else:
            new = self._as_in_scipy(self.generator, samples, lengths, value)
            shared = min(new.shape[-1], earlier.shape[-1])
            if shared and np.array_equal(new[..., :shared], earlier[..., :shared], equal_nan=True):
                # The seed is the earlier result's, and its resamples must not count twice.
                fresh = np.random.default_rng([earlier.shape[-1], *self.generator.bytes(16)])
                new = self._as_in_scipy(fresh, samples, lengths, value)
            summary = _summary(value, _joined(earlier, new), sum(lengths), eps=0)
            if not self.needs_acceleration:
                return summary
            key = arguments.key_from(np.random.default_rng(0))
            boot = for_acceleration(key, *self.statistic.for_halfwidth(samples), self.paired)
        return dataclasses.replace(
            summary, acceleration=boot.acceleration, _no_acceleration=boot._no_acceleration
        )

    def _in_halfwidth(self, key: Key, samples: Samples, count: int) -> hw.Bootstrap:
        data, statistic = self.statistic.for_halfwidth(samples)
        with warnings.catch_warnings():  # `interval` warns of the final replicates.
            warnings.simplefilter("ignore", hw.StatusWarning)
            return hw.bootstrap(key, data, statistic, n_resamples=count, paired=self.paired)

    def _as_in_scipy(
        self, generator: Generator, samples: Samples, lengths: list[int], value: np.ndarray
    ) -> np.ndarray:
        step = self.batch or default_batch(samples)
        replicates = [np.empty((*value.shape, 0))]
        for rows in _scipys_rows(generator, lengths, self.count, self.batch, step):
            rows = rows * len(samples) if self.paired else rows
            replicates.append(np.asarray(self.statistic(*map(rows_of, samples, rows))))
            if replicates[-1].shape != (*value.shape, len(rows[0])):
                raise ValueError(
                    f"statistic has shape {value.shape} on the data and {replicates[-1].shape} on "
                    f"{len(rows[0])} resamples; it must reduce axis, or pass vectorized=False"
                )
        return np.concatenate(replicates, axis=-1)


def _scipys_rows(
    generator: Generator, lengths: list[int], count: int, batch: int | None, step: int
) -> Iterator[list[np.ndarray]]:
    """Each sample's rows, `step` resamples at a time. SciPy draws a whole batch of each in turn."""

    def below(n: int, resamples: int) -> np.ndarray:
        if isinstance(generator, np.random.Generator):
            return generator.integers(n, size=(resamples, n), dtype=np.int32)
        return generator.randint(n, size=(resamples, n), dtype=np.int32)

    for first in range(0, count, batch or count or 1):
        size = min(batch or count, count - first)
        held = [below(n, size) for n in lengths[:-1]]
        for start in range(0, size, step):
            last = below(lengths[-1], min(step, size - start))
            yield [*(rows[start : start + step] for rows in held), last]


def _earlier_replicates(result: object) -> np.ndarray:
    if result is None:
        return np.empty(0)
    if not hasattr(result, "bootstrap_distribution"):
        raise ValueError("bootstrap_result must have the attribute bootstrap_distribution")
    return np.asarray(result.bootstrap_distribution)


def _joined(earlier: np.ndarray, new: np.ndarray) -> np.ndarray:
    if earlier.size and earlier.shape[:-1] != new.shape[:-1]:
        raise ValueError(
            f"bootstrap_result is for a statistic of shape {earlier.shape[:-1]}, and this one "
            f"has shape {new.shape[:-1]}"
        )
    return np.concatenate([earlier, new], axis=-1) if earlier.size else new


def _summary(value: np.ndarray, replicates: np.ndarray, n: int, eps: float) -> hw.Bootstrap:
    """A result for these replicates, with no acceleration. With `eps` 0, ties are SciPy's."""
    layout = Layout.of(value)
    flat = layout.flatten(np, value)
    point = Point(layout, flat, flat, float(eps))
    observed = Observed(xp=np, point=point, description=Description(n, 0, "iid"), units=n)
    with np.errstate(all="ignore"):
        values = layout.flatten(np, np.moveaxis(replicates, -1, 0))
        return hw.Bootstrap(**observed.fields({"values": values}))
