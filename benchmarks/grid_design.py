"""One row of the coverage grid, and how it is measured."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import halfwidth as hw


class Design(NamedTuple):
    """Data with a known truth. Of an estimate with several components, the last is judged.

    Attributes:
        make: from a NumPy generator to the data.
        call: from a key and the data to an `Estimate`.
        scipy: from a generator and the data to SciPy's default interval, where it has one.
    """

    name: str
    make: Callable
    truth: float
    call: Callable
    scipy: Callable | None = None


class Shares(NamedTuple):
    covers: float
    flagged: float
    misses_while_ok: float

    @classmethod
    def of(cls, low, high, flagged, truth):
        covers = (low <= truth) & (truth <= high)
        return cls(covers.mean(), flagged.mean(), (~covers & ~flagged).mean())


def given(make, *arguments):
    return lambda rng: make(rng, *arguments)


def samples(design, trials):
    rng = np.random.default_rng(1)
    return (design.make(rng) for _ in range(trials))


def ours(design, trials):
    keys = jax.random.split(jax.random.key(0), trials)
    with warnings.catch_warnings(action="ignore", category=hw.StatusWarning):
        found = [design.call(*trial) for trial in zip(keys, samples(design, trials), strict=True)]
    low, high, status = np.array(
        [[np.ravel(x)[-1] for x in (e.low, e.high, e.status)] for e in found]
    ).T
    return Shares.of(low, high, status != hw.Status.OK, design.truth)


def scipys(design, trials):
    """On the same samples. A trial is flagged if SciPy warns, or gives no interval."""
    rng, rows = np.random.default_rng(2), []
    for data in samples(design, trials):
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = design.scipy(rng, data)
        rows.append((low, high, bool(caught) or np.isnan(high - low)))
    low, high, flagged = np.array(rows).T
    return Shares.of(low, high, flagged.astype(bool), design.truth)
