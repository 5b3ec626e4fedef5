"""The fingerprints by which a bootstrap's checkpoint is matched to its call."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._inputs import tables
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream
from halfwidth._resampling.path import ResamplingTask, samples_of
from halfwidth._running import fingerprints
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.functions import Plain, Untraceable, Weighted, tracing
from halfwidth._statistics.of_means import OfMeans
from halfwidth._version import VERSION


def of_statistic(statistic: Statistic, data: tuple[Table, ...], outputs: Any) -> dict[str, Any]:
    """What the statistic gave holds across releases; its description only within one."""
    record = {"outputs": np.asarray(outputs, np.float64), f"halfwidth {VERSION}": repr(statistic)}
    if isinstance(innermost(statistic), Plain | Weighted | OfMeans):
        shapes = tables.map_arrays(lambda x: jax.ShapeDtypeStruct(x.shape, jnp.float64), data)
        with contextlib.suppress(Untraceable), tracing("the statistic"):
            record[f"program in halfwidth {VERSION}"] = fingerprints.of_program(
                lambda d: statistic.evaluate(jnp, d), shapes
            )
    return record


def of_scheme(name: str, task: ResamplingTask) -> dict[str, Any]:
    numbers = tuple(np.atleast_1d(leaf) for leaf in jax.tree.leaves(task.plans))
    record: dict[str, Any] = {
        "name": name,
        "sizes": [plan.size for plan in task.plans],
        f"halfwidth {VERSION}": fingerprints.of_tables(numbers)
        + repr([getattr(plan, "n_subsets", 0) for plan in task.plans]),
    }
    plan = task.plans[0]
    if plan.gives == "data":
        sample = jax.tree.map(
            jnp.asarray, tables.as_floats(samples_of(task.data, len(task.plans))[0], np)
        )
        drawn = plan.draw(Stream(np.uint32(0), np.uint32(0)), 0, sample)
        record[f"sample in jax {jax.__version__}"] = np.asarray(jax.tree.leaves(drawn)[0][:64])
    return record
