"""Models of a fixed number of random inputs, which are taken from scrambled nets."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import has_tracers, widest_float
from halfwidth._arrays.types import Array, Integers, Key, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.programs import Program, equations
from halfwidth._random import nets
from halfwidth._random.draw_keys import stream_of
from halfwidth._random.generator import Stream
from halfwidth._results.status import warn_caller
from halfwidth._simulation.models.cpu_rewrites import stored_erf_inv
from halfwidth._simulation.models.host_model import HostModel
from halfwidth._simulation.models.jax_source import TracedSource, traced_draw
from halfwidth._simulation.models.shapes import Drawer

_WORK_PER_INPUT = 8


@dataclasses.dataclass(frozen=True)
class QuasiModel:
    """A function of an array of `shape`, filled with uniforms or with standard normals."""

    function: Callable[[Array], PyTree]
    shape: tuple[int, ...]
    normal: bool

    def __call__(self, key: Key) -> PyTree:
        """One independent draw, so that `lambda key: model(key)` is the plain Monte Carlo model."""
        if self.normal:
            return self.function(jax.random.normal(key, self.shape))
        least = np.finfo(widest_float(jnp)).epsneg
        return self.function(jax.random.uniform(key, self.shape, minval=least))


def quasi_model(
    function: Callable[[Array], PyTree], dimension: int | Sequence[int], *, normal: bool = False
) -> QuasiModel:
    """A model for `simulate` and `sequential` whose inputs are scrambled Sobol' points.

    They fill the unit cube more evenly than independent draws, so the error of a mean falls
    faster than 1 / √n, most of all if the first few inputs matter most. The interval comes from
    16 independent scrambles, and `n` counts the evaluations of `function` in all of them.

    Args:
        function: from one point to an array or a pytree, in operations that JAX can trace.
        dimension: the length of a point, at most 21,201, or its shape.
        normal: whether a point holds standard normals, and not uniforms on (0, 1).

    >>> import jax, halfwidth as hw
    >>> model = hw.quasi_model(lambda u: u[0] * u[1], 2)
    >>> estimate = hw.sequential(jax.random.key(0), model, atol=1e-4)
    >>> round(float(estimate.value), 4), estimate.n
    (0.25, 32768)
    """
    if not callable(function):
        raise TypeError(f"function must take a point, got {type(function).__name__}")
    if isinstance(function, HostModel):
        raise TypeError("function must be written for JAX; a host_model makes its own draws")
    lengths = dimension if isinstance(dimension, tuple | list) else (dimension,)
    shape = tuple(checks.count("dimension", length) for length in lengths)
    checks.count("dimension", math.prod(shape), most=nets.MOST_DIMENSIONS)
    return QuasiModel(function, shape, checks.flag("normal", normal))


@pytree
class QuasiSource(TracedSource):
    """Draw i is at point i // 16 of scramble i % 16. `first` is the low word of draw 0's base."""

    scrambles: nets.Nets
    first: Array
    normal: bool = dataclasses.field(metadata=STATIC)

    lanes: ClassVar[int] = nets.SCRAMBLES

    @classmethod
    def of(cls, model: QuasiModel, key: Key) -> "QuasiSource":
        function, shape, dtype = model.function, model.shape, widest_float(jnp)
        size, kind = math.prod(shape), "standard normals" if model.normal else "uniforms"
        program, draw = traced_draw(
            lambda point: (function(jnp.reshape(point, shape)), []),
            (jax.ShapeDtypeStruct((size,), dtype),),
            f"The function of a quasi_model was given {kind} of shape {shape}, traced by JAX to "
            "stand for every point. Write it with jax.numpy, and with no other source of chance.",
        )
        _warn_of_a_bad_index(program, np.full(size, 0.5, dtype), shape)
        scrambles = nets.scrambled(Stream(*stream_of(key, 2)), size, dtype)
        return cls(program, draw, scrambles, stream_of(key, 0)[0], model.normal)

    @property
    def dimension(self) -> int:
        return self.program.form.input_shapes[0].size

    @property
    def work(self) -> int:
        return self.program.work + _WORK_PER_INPUT * self.dimension

    @property
    def footprint(self) -> int:
        return max(self.program.footprint, self.layout.size, self.dimension)

    def drawer(self, wide: bool) -> Drawer:
        draws_at = self.mapped(wide)

        def draws(base: Array, size: int, used: Integers) -> Array:
            start = (base[0] - self.first) // np.uint32(self.lanes)
            digits = nets.points(self.scrambles, start, size // self.lanes)
            if not self.normal:
                return draws_at(nets.on_unit_interval(digits).reshape(size, -1))
            erf_inv = jax.lax.erf_inv if wide else stored_erf_inv
            return draws_at(math.sqrt(2) * erf_inv(nets.about_zero(digits)).reshape(size, -1))

        return draws


def _warn_of_a_bad_index(program: Program, point: np.ndarray, shape: tuple[int, ...]) -> None:
    """JAX clamps an index, so with too small a dimension one input would stand for several."""
    if has_tracers(program) or program.has_callbacks:
        return
    names = {step.primitive.name for step in equations(program.jaxpr.jaxpr)}
    if not names & {"dynamic_slice", "gather"}:
        return
    with jax.ensure_compile_time_eval():
        fault = _index_fault(program, point).get()
    if fault:
        warn_caller(
            f"The function of a quasi_model of shape {shape} reads past the end of an array, and "
            f"JAX gives it another element. Check dimension. JAX says: {fault}",
            UserWarning,
        )


@jax.jit
def _index_fault(program: Program, point: Array) -> checkify.Error:
    return checkify.checkify(lambda point: program(point), checkify.index_checks)(point)[0]
