"""A statistic called as SciPy calls it, and the forms in which halfwidth can take it."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable

import jax
import numpy as np

from halfwidth._adapters.scipy.arguments import Samples
from halfwidth._arrays.tracing import has_tracers, jax_config, namespace
from halfwidth._arrays.types import Array, PyTree
from halfwidth._statistics.base import Statistic

_CELLS_PER_BATCH = 2**17
_FEWEST_PER_BATCH = 4
_LIBRARIES_KNOWN = ("numpy", "jax", "statistics")


@dataclasses.dataclass(frozen=True, eq=False)
class AlongLastAxis:
    """Takes samples with any leading axes, which end up last in the result."""

    function: Callable[..., PyTree]
    vectorized: bool

    @classmethod
    def of(cls, function: Callable[..., PyTree], vectorized: bool | None) -> "AlongLastAxis":
        if not callable(function):
            raise TypeError(f"statistic must be a function, got {type(function).__name__}")
        if getattr(function, "__module__", "") == "halfwidth._statistics.factories":
            raise TypeError(f"statistic must be built first: write stats.{function.__name__}(...)")
        if vectorized not in (True, False, None):
            raise ValueError(f"vectorized must be True, False or None, got {vectorized!r}")
        if vectorized is None:
            with contextlib.suppress(ValueError):  # A builtin such as `max` has no signature.
                vectorized = "axis" in inspect.signature(function).parameters
        return cls(function, bool(vectorized))

    @property
    def is_ours(self) -> bool:
        return isinstance(self.function, Statistic)

    def __call__(self, *samples: Array) -> Array:
        xp = namespace(samples)
        if self.vectorized:
            return xp.asarray(self.function(*samples, axis=-1))

        def of_vectors(*vectors: Array) -> Array:
            return xp.asarray(self.function(*vectors))

        if samples[0].ndim == 1:
            return of_vectors(*samples)
        series = [sample.reshape(-1, sample.shape[-1]) for sample in samples]
        if has_tracers(samples):
            values = jax.vmap(of_vectors, out_axes=-1)(*series)
        else:
            values = np.stack(list(map(of_vectors, *series)), axis=-1)
        return values.reshape(values.shape[:-1] + samples[0].shape[:-1])

    def plain_value(self, samples: Samples) -> np.ndarray | None:
        """Its value on NumPy arrays, if it takes them."""
        if self.is_ours:
            return None
        try:
            return np.asarray(self(*(sample.copy() for sample in samples)))
        except (AttributeError, TypeError):  # Written for JAX, or else halfwidth's call raises too.
            if not _are_finite_numbers(samples):
                raise
            return None

    def for_halfwidth(self, samples: Samples) -> tuple[Samples, Callable[..., PyTree]]:
        """Data with rows along axis 0, and a statistic of them that gives the same result."""
        if not self.is_ours and not _are_finite_numbers(samples):
            # What a NaN or a text means is the statistic's affair, so halfwidth sees row numbers.
            def of_rows(*rows: Array) -> Array:
                return self(*map(rows_of, samples, map(np.asarray, rows)))

            return tuple(np.arange(sample.shape[-1]) for sample in samples), of_rows
        data = tuple(np.moveaxis(sample, -1, 0) for sample in samples)
        if self.is_ours or (self._may_be_known() and len(data) == 1 and data[0].ndim == 1):
            return data, self.function
        if self._may_be_known() and len(data) == 1 and self.vectorized:
            return data, functools.partial(self.function, axis=0)

        batches = self.vectorized and data[0].ndim == 1
        return data, self._of_batches if batches else self._of_tables

    def _of_batches(self, *vectors: Array, axis: int = -1) -> Array:
        """Having `axis` asks halfwidth for whole batches."""
        return self(*vectors)

    def _of_tables(self, *tables: Array) -> Array:
        return self(*(namespace(tables).moveaxis(table, 0, -1) for table in tables))

    def _may_be_known(self) -> bool:
        """Such as `np.mean`, which halfwidth must get unwrapped if it is to find its fast path."""
        function = self.function
        function = function.func if isinstance(function, functools.partial) else function
        return str(getattr(function, "__module__", "")).partition(".")[0] in _LIBRARIES_KNOWN


def rows_of(sample: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`take` is faster, and indexing gives SciPy's layout in memory, on which rounding depends."""
    return sample.take(rows) if sample.ndim == 1 else sample[..., rows]


def default_batch(samples: Samples) -> int:
    """Resamples that stay in the cache together."""
    return max(_FEWEST_PER_BATCH, _CELLS_PER_BATCH // sum(sample.size for sample in samples))


def precision_for(samples: Samples) -> contextlib.AbstractContextManager[object]:
    """A function written with `jax.numpy` would otherwise narrow float64 data."""
    narrow = all(sample.dtype == np.float32 for sample in samples)
    return jax.enable_x64(jax_config.jax_enable_x64 or not narrow)


def _are_finite_numbers(samples: Samples) -> bool:
    return all(sample.dtype.kind in "biuf" and np.isfinite(sample).all() for sample in samples)
