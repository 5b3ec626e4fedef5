"""The fingerprints by which a checkpoint is matched to its call."""

from collections.abc import Hashable, Mapping

import jax
import numpy as np

from halfwidth._arrays.types import Array, Key, PyTree
from halfwidth._inputs import samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._random.generator import Stream
from halfwidth._resampling import legacy
from halfwidth._resampling.core import Point, Problem, Replicator
from halfwidth._resampling.kernels.general import traced_function
from halfwidth._resampling.schemes.parametric import Simulated
from halfwidth._resampling.splitting import Split, label_words
from halfwidth._running import fingerprints
from halfwidth._statistics.base import Statistic
from halfwidth._version import VERSION

Record = dict[str, object]


def of_call(key: Key, split: Split, groups: Mapping[Hashable, Replicator]) -> Record:
    records = [_of_problem(key, split.problems[k], own.point) for k, own in groups.items()]
    if split.by is None:
        return records[0]
    labels = np.array([label_words(label) for label in groups]).tobytes().hex()
    return {"by": labels} | _as_one(records)


def of_statistic(statistic: Statistic, data: Data, outputs: Array | None) -> Record:
    """What the statistic gave holds across releases; its description only within one."""
    record: Record = {
        "outputs": np.asarray(outputs, np.float64),
        f"halfwidth {VERSION}": repr(statistic),
    }
    if statistic.members:
        each = enumerate(statistic.apart(data).values())
        return record | {f"member {i}": of_statistic(*own, np.zeros(0)) for i, own in each}
    if statistic.holds_function and (digest := traced_function.digest_of(statistic, data)):
        record[f"program in halfwidth {VERSION} and jax {jax.__version__}"] = digest
    return record


def _of_problem(key: Key, problem: Problem, point: Point) -> Record:
    options, data = problem.options, problem.data
    studentize = (
        of_statistic(options.error, data, point.error) if options.error else options.studentize
    )
    # JAX gives the mean of booleans in float32; release 0.1 made them float64 first.
    is_narrow = point.eps > 1e-10 and not samples.are_float32(data)
    statistic = of_statistic(problem.statistic, data, point.value)
    statistic["outputs"] = np.asarray(point.value, np.float32 if is_narrow else np.float64)
    return {
        "key": fingerprints.of_key(key),
        "data": _of_numbers(problem),
        "data or index": samples.digest(data),
        "scheme": _of_scheme(problem),
        "statistic": statistic,
        "calibrate": options.inner_resamples,
        # Older checkpoints have no entry for calibrate, and are told apart by this one.
        "studentize": None if options.inner_resamples else studentize,
    }


def _of_numbers(problem: Problem) -> str:
    arrays = samples.as_arrays(problem.data)
    if not all(map(samples.is_numeric, tables.arrays_of(arrays))):
        return samples.digest(problem.data)
    rows = legacy.rows_of_equal_clusters(problem)
    return fingerprints.of_tables(arrays if rows is None else tables.take_rows(arrays, rows))


def _of_scheme(problem: Problem) -> Record:
    rows = legacy.rows_of_equal_clusters(problem)
    simulated = [design for design in problem.designs if isinstance(design, Simulated)]
    others = [design for design in problem.designs if not isinstance(design, Simulated)]
    numbers = tuple(np.atleast_1d(leaf) for leaf in jax.tree.leaves(others))
    options = [
        (getattr(own, "n_subsets", 0), getattr(own, "id_columns", 0) or 0, own.listed_count)
        for own in others
    ]
    record: Record = {
        "name": problem.description.scheme,
        "sizes": [design.size for design in problem.designs] if rows is None else [len(rows)],
        f"halfwidth {VERSION}": fingerprints.of_tables(numbers) + repr(options),
    }
    if simulated:
        drawn = simulated[0].draw(Stream(*np.zeros(2, np.uint32)), np.zeros((), np.uint32))
        if type(problem.data[0]) is dict:
            drawn = samples.like(problem.data[: len(drawn)], drawn)
        first = jax.tree.leaves(drawn)[0]
        record[f"sample in jax {jax.__version__}"] = np.asarray(first[:64], np.float32)
        record[f"sampler in halfwidth {VERSION} and jax {jax.__version__}"] = [
            design.sampler.digest() for design in simulated
        ]
    return record


def _as_one(each: list[PyTree]) -> PyTree:
    """The groups' fingerprints of one input, in the form of a single one."""
    if isinstance(each[0], Mapping):
        names = dict.fromkeys(name for own in each for name in own)
        return {name: _as_one([own[name] for own in each if name in own]) for name in names}
    if isinstance(each[0], np.ndarray):
        return np.concatenate([own.ravel() for own in each])
    return repr(each)
