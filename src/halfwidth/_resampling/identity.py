"""The fingerprints by which a bootstrap's checkpoint is matched to its call."""

import jax
import numpy as np

from halfwidth._arrays.types import Array, Key
from halfwidth._inputs import samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._resampling.general import compiled
from halfwidth._resampling.path import ResamplingTask
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.parametric import Simulated
from halfwidth._resampling.summarising import PointEstimate
from halfwidth._running import fingerprints
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.recognition import holds_function
from halfwidth._version import VERSION

Record = dict[str, object]


def of_call(
    key: Key, task: ResamplingTask, point: PointEstimate, error: Statistic | None
) -> Record:
    studentize = of_statistic(error, task.data, point.value_error) if error else point.studentized
    # JAX gives the mean of booleans in float32; release 0.1 made them float64 first.
    is_narrow = point.eps > 1e-10 and not samples.are_float32(task.data)
    statistic = of_statistic(task.statistic, task.data, point.value)
    statistic["outputs"] = np.asarray(point.value, np.float32 if is_narrow else np.float64)
    return {
        "key": fingerprints.of_key(key),
        "data": _of_numbers(task),
        "data or index": samples.digest(task.data),
        "scheme": _of_scheme(point.scheme, task),
        "statistic": statistic,
        "calibrate": point.inner_resamples,
        # Older checkpoints have no entry for calibrate, and are told apart by this one.
        "studentize": None if point.inner_resamples else studentize,
    }


def of_statistic(statistic: Statistic, data: Data, outputs: Array | None) -> Record:
    """What the statistic gave holds across releases; its description only within one."""
    record: Record = {
        "outputs": np.asarray(outputs, np.float64),
        f"halfwidth {VERSION}": repr(statistic),
    }
    if holds_function(statistic) and (digest := compiled.digest_of(statistic, data)):
        record[f"program in halfwidth {VERSION} and jax {jax.__version__}"] = digest
    return record


def _of_numbers(task: ResamplingTask) -> str:
    arrays = samples.as_arrays(task.data)
    if not all(map(samples.is_numeric, tables.arrays_of(arrays))):
        return samples.digest(task.data)
    if plan := _even_clusters(task):
        arrays = tables.take_rows(arrays, plan.groups.order.reshape(-1, plan.cluster_size or 1))
    return fingerprints.of_tables(arrays)


def _even_clusters(task: ResamplingTask) -> Clustered | None:
    """Format 1 knows a plain function of equal clusters by a table with a row for each cluster."""
    plan = task.plans[0]
    is_plain = isinstance(task.statistic, Plain) and len(task.plans) == 1
    return plan if is_plain and isinstance(plan, Clustered) and plan.cluster_size else None


def _of_scheme(name: str, task: ResamplingTask) -> Record:
    even = _even_clusters(task)
    simulated = [plan for plan in task.plans if isinstance(plan, Simulated)]
    others = [plan for plan in task.plans if not isinstance(plan, Simulated)]
    numbers = tuple(np.atleast_1d(leaf) for leaf in jax.tree.leaves(others))
    options = [
        (getattr(plan, "n_subsets", 0), getattr(plan, "id_columns", 0) or 0) for plan in others
    ]
    record: Record = {
        "name": name,
        "sizes": [even.most_units()] if even else [plan.size for plan in task.plans],
        f"halfwidth {VERSION}": fingerprints.of_tables(numbers) + repr(options),
    }
    if simulated:
        drawn = simulated[0].draw(Stream(*np.zeros(2, np.uint32)), np.zeros((), np.uint32), None)
        first = jax.tree.leaves(
            samples.like(task.data[: len(drawn)], drawn) if _are_dicts(task) else drawn
        )[0]
        record[f"sample in jax {jax.__version__}"] = np.asarray(first[:64], np.float32)
        record[f"sampler in halfwidth {VERSION} and jax {jax.__version__}"] = [
            plan.sampler.digest() for plan in simulated
        ]
    return record


def _are_dicts(task: ResamplingTask) -> bool:
    return type(task.data[0]) is dict
