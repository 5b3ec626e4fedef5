"""Running a traced program with its large sorts handed to NumPy, whose CPU sort is far faster.

The program is cut at each such sort. The stretches between are compiled as usual, and arrays
pass between XLA and NumPy in host memory.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from halfwidth._inputs import programs

_LEAST_SORTED = 64  # Shorter sorts do not repay the cut.

Step = tuple[Callable[..., Sequence[Any]], Sequence[Any], Sequence[Any]]


def count_large_sorts(program: Any) -> int:
    return sum(map(_sorts_in, program.jaxpr.eqns))


def with_host_sorts(program: Any) -> Callable[..., Sequence[Any]]:
    """A function of the program's flat arguments that gives its flat results."""
    run = _in_steps(program)
    return lambda *arguments: run({}, *arguments)


def _in_steps(program: Any) -> Callable[..., Sequence[Any]]:
    jaxpr = program.jaxpr
    steps: list[Step] = []
    start = 0
    for stop in [i for i, equation in enumerate(jaxpr.eqns) if _sorts_in(equation)] + [None]:
        if jaxpr.eqns[start:stop]:
            steps.append(_compiled_stretch(jaxpr, start, stop))
        if stop is not None:
            cut, start = jaxpr.eqns[stop], stop + 1
            if cut.primitive.name == "sort":
                function = functools.partial(_sort, cut.params["dimension"])
                steps.append((function, cut.invars, cut.outvars))
            else:
                steps.append((_in_steps(cut.params["jaxpr"]), cut.invars, cut.outvars))

    def run(last_sorts: dict[Any, Any], *arguments: Any) -> list[Any]:
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
        )

        def read(variables: Sequence[Any]) -> list[Any]:
            return [v.val if isinstance(v, core.Literal) else known[v] for v in variables]

        for function, inputs, outputs in steps:
            known.update(zip(outputs, function(last_sorts, *read(inputs)), strict=True))
        return read(jaxpr.outvars)

    return run


def _sorts_in(equation: Any) -> int:
    if equation.primitive.name == "jit":
        return count_large_sorts(equation.params["jaxpr"])
    if equation.primitive.name != "sort" or len(equation.invars) != 1:
        return 0
    array = equation.invars[0].aval
    return array.dtype.kind in "fiu" and array.shape[equation.params["dimension"]] >= _LEAST_SORTED


def _sort(axis: int, last: dict[Any, Any], array: Any) -> list[np.ndarray]:
    """Two quantiles of one resample would sort it twice, so `last` remembers a run's sorts."""
    array = np.asarray(array)
    kind = (axis, array.shape, array.dtype)
    if kind not in last or not np.array_equal(array, last[kind][0]):
        last[kind] = array, np.sort(array, axis=axis)
    return [last[kind][1]]


def _compiled_stretch(jaxpr: Any, start: int, stop: int | None) -> Step:
    stretch, later = jaxpr.eqns[start:stop], [] if stop is None else jaxpr.eqns[stop:]

    def variables(atoms: Any) -> dict[Any, None]:
        return dict.fromkeys(atom for atom in atoms if not isinstance(atom, core.Literal))

    made = variables(v for equation in stretch for v in equation.outvars)
    needed = variables([*(v for equation in later for v in equation.invars), *jaxpr.outvars])
    inputs = [
        v for v in variables(v for equation in stretch for v in equation.invars) if v not in made
    ]
    outputs = [v for v in made if v in needed]
    compiled = jax.jit(programs.excerpt(jaxpr, stretch, inputs, outputs))
    return lambda _, *arguments: compiled(*arguments), inputs, outputs
