"""SciPy's forms of data, statistics and seeds, as halfwidth's."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Namespace
from halfwidth._inputs import checks
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.recognition import as_statistic


@dataclasses.dataclass(frozen=True)
class OnRows(Plain):
    """A statistic in SciPy's form, as a function of samples whose rows run along axis 0."""

    vectorized: bool

    def evaluate(self, xp: Namespace, samples: tuple[Any, ...]) -> Any:
        xp = namespace(samples)
        if self.vectorized:
            moved = [xp.moveaxis(sample, 0, -1) for sample in samples]
            return xp.asarray(self.function(*moved, axis=-1))

        def of_vectors(*vectors: Any) -> Any:
            return xp.asarray(self.function(*vectors))

        if samples[0].ndim == 1:
            return of_vectors(*samples)
        series = [sample.reshape(len(sample), -1).T for sample in samples]
        if has_tracers(samples):
            values = jax.vmap(of_vectors, out_axes=-1)(*series)
        else:
            values = np.stack(list(map(of_vectors, *series)), axis=-1)
        return values.reshape(values.shape[:-1] + samples[0].shape[1:])


def as_samples(data: Any, axis: Any, paired: bool) -> tuple[np.ndarray, ...]:
    """The samples broadcast together on all other axes, with `axis` first."""
    if axis is None or axis != int(axis):
        raise ValueError(f"axis must be an integer, got {axis!r}")
    arrays = [np.asarray(sample) for sample in data] if np.iterable(data) else []
    if not arrays or any(array.ndim == 0 for array in arrays):
        raise ValueError("data must be a sequence of samples; for one sample x, pass (x,)")
    ndim = max(array.ndim for array in arrays)
    arrays = [np.moveaxis(a[(None,) * (ndim - a.ndim)], int(axis), 0) for a in arrays]
    lengths = [len(array) for array in arrays]
    if min(lengths) < 2:
        raise ValueError(f"each sample must have two or more observations, got {lengths}")
    if paired and len(set(lengths)) > 1:
        raise ValueError(f"paired samples must have the same length along axis, got {lengths}")
    others = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
    return tuple(np.broadcast_to(array, (len(array), *others)) for array in arrays)


def earlier_replicates(result: Any) -> np.ndarray:
    if result is None:
        return np.empty(0)
    if not hasattr(result, "bootstrap_distribution"):
        raise ValueError("bootstrap_result must have the attribute bootstrap_distribution")
    return np.moveaxis(np.asarray(result.bootstrap_distribution), -1, 0)


def takes_axis(statistic: Any, vectorized: Any) -> bool:
    if vectorized not in (True, False, None):
        raise ValueError(f"vectorized must be True, False or None, got {vectorized!r}")
    if vectorized is not None:
        return bool(vectorized)
    try:
        return "axis" in inspect.signature(statistic).parameters
    except ValueError:  # A builtin such as `max` has no signature.
        return False


def generator_from(rng: Any, random_state: Any, n_earlier: int) -> np.random.Generator:
    """A generator seeded from the caller's, and from `n_earlier` so that no resample repeats."""
    if rng is not None and random_state is not None:
        raise TypeError("pass rng or random_state, not both")
    source = random_state if rng is None else rng
    if isinstance(source, jax.Array) and source.dtype not in (np.int32, np.int64):
        entropy = np.asarray(jax.random.key_data(checks.typed_key(source))).tobytes()
    elif source is None or source is np.random:
        entropy = np.random.bytes(16)  # As in SciPy, `np.random.seed` then fixes the result.
    elif isinstance(source, np.random.RandomState):
        entropy = source.bytes(16)
    else:
        entropy = np.random.default_rng(source).bytes(16)
    return np.random.default_rng([n_earlier, *entropy])


def known_statistic(statistic: Any, samples: tuple[np.ndarray, ...]) -> Statistic | None:
    """The built-in statistic that does the same, if there is one."""
    if isinstance(statistic, Statistic):
        return statistic
    as_statistic(statistic)  # Refuses a factory that was not called.
    found = as_statistic(functools.partial(statistic, axis=0), samples)
    return None if isinstance(found, Plain) else found


def is_traceable(function: OnRows, samples: tuple[np.ndarray, ...]) -> bool:
    try:
        with jax.enable_x64(True):
            shapes = tuple(jax.ShapeDtypeStruct(s.shape, s.dtype) for s in samples)
            jax.eval_shape(lambda data: function.evaluate(jax.numpy, data), shapes)
    except Exception:  # Other libraries reject tracers in many ways.
        return False
    return True
