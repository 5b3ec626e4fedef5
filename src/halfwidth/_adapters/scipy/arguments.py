"""SciPy's forms of data and seeds. Observations run along the last axis of each sample."""

from collections.abc import Callable, Iterable

import jax
import numpy as np
from numpy.typing import ArrayLike

from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks

Samples = tuple[np.ndarray, ...]
Generator = np.random.Generator | np.random.RandomState
Seed = (
    int | Iterable[int] | Generator | np.random.SeedSequence | np.random.BitGenerator | Key | None
)

# Up to this many drawn rows, a seed gives the resamples that it gives in SciPy.
MOST_DRAWS_AS_IN_SCIPY = 2**24


def as_samples(data: Iterable[ArrayLike], axis: int, paired: bool) -> Samples:
    """The samples broadcast together on all other axes. Masks that hide something are kept."""
    if axis is None or axis != int(axis):
        raise ValueError(f"axis must be an integer, got {axis!r}")
    given = list(data) if np.iterable(data) else []
    arrays = [sample if np.ma.isMaskedArray(sample) else np.asarray(sample) for sample in given]
    if not arrays or any(np.ndim(array) == 0 for array in arrays):
        raise ValueError("data must be a sequence of samples; for one sample x, pass (x,)")
    ndim = max(map(np.ndim, arrays))
    moved = [
        np.moveaxis(np.expand_dims(a, tuple(range(ndim - np.ndim(a)))), int(axis), -1)
        for a in arrays
    ]
    lengths = [array.shape[-1] for array in moved]
    if paired and len(set(lengths)) > 1:
        raise ValueError(f"paired samples must have the same length along axis, got {lengths}")
    try:
        others = np.broadcast_shapes(*(array.shape[:-1] for array in moved))
    except ValueError:
        shapes = list(map(np.shape, arrays))
        raise ValueError(f"samples must broadcast on all axes but axis, got {shapes}") from None
    return _without_masked_rows(tuple(_broadcast(array, others) for array in moved), paired)


def _broadcast(array: np.ndarray, others: tuple[int, ...]) -> np.ndarray:
    shape = (*others, array.shape[-1])
    values = np.broadcast_to(np.ma.getdata(array), shape)
    if not np.ma.is_masked(array):
        return values
    return np.ma.masked_array(values, np.broadcast_to(np.ma.getmaskarray(array), shape))


def _without_masked_rows(samples: Samples, paired: bool) -> Samples:
    """Drop the observations that are masked in every series."""
    if is_masked(samples):
        masks = [np.ma.getmaskarray(sample) for sample in samples]
        if paired:
            masks = [np.logical_or.reduce(masks)] * len(masks)
        kept = [~mask.reshape(-1, mask.shape[-1]).all(axis=0) for mask in masks]
        samples = tuple(
            _broadcast(np.ma.masked_array(np.ma.getdata(sample), mask)[..., rows], mask.shape[:-1])
            for sample, mask, rows in zip(samples, masks, kept, strict=True)
        )
    lengths = [sample.shape[-1] for sample in samples]
    if min(lengths) < 2:
        raise ValueError(f"each sample must have two or more unmasked observations, got {lengths}")
    return samples


def is_masked(samples: Samples) -> bool:
    return any(map(np.ma.isMaskedArray, samples))


def for_each_series(call: Callable[[tuple[int, ...], Samples], PyTree], samples: Samples) -> PyTree:
    """`call(index, series)`, with the series' axes last. Masks leave series of unequal length."""
    others = samples[0].shape[:-1]
    results = [call(at, tuple(sample[at] for sample in samples)) for at in np.ndindex(others)]

    def stacked(*parts: np.ndarray) -> np.ndarray:
        if len(set(map(np.shape, parts))) > 1:  # Exact null distributions, filled out with NaN.
            most = max(map(len, parts))
            parts = tuple(
                np.concatenate([part, np.full((most - len(part), *part.shape[1:]), np.nan)])
                for part in parts
            )
        return np.stack(parts, axis=-1).reshape(np.shape(parts[0]) + others)

    return jax.tree.map(stacked, *results)


def generator_from(rng: Seed, random_state: Seed) -> Generator:
    """The generator that SciPy would use. A JAX key seeds a new one."""
    if rng is not None and random_state is not None:
        raise TypeError("pass rng or random_state, not both")
    source = random_state if rng is None else rng
    if isinstance(source, jax.Array) and source.dtype not in (np.int32, np.int64):
        return np.random.default_rng(np.asarray(jax.random.key_data(checks.typed_key(source))))
    if source is None or source is np.random:
        return np.random.mtrand._rand  # The one that `np.random.seed` seeds.
    if rng is None and isinstance(source, np.random.RandomState):
        return source
    if rng is None and isinstance(source, int | np.integer) and 0 <= source < 2**32:
        return np.random.RandomState(source)
    if isinstance(source, np.random.RandomState):  # NumPy does this itself from version 2.2.
        return np.random.Generator(source._bit_generator)
    seed: PyTree = np.asarray(source) if isinstance(source, jax.Array) else source
    return np.random.default_rng(seed)


def key_from(generator: Generator, salt: int = 0) -> Key:
    words = np.random.SeedSequence([salt, *generator.bytes(16)]).generate_state(2)
    return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
