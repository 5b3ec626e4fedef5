"""What is tallied for each draw, such as the terms of a function of means."""

import abc
import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, pad_rows
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import jax_config, widest_float
from halfwidth._arrays.types import Array, Namespace, Numeric, PyTree
from halfwidth._inputs.programs import Program, trace_repeatable
from halfwidth._inputs.tables import Table
from halfwidth._simulation.models.shapes import DrawShape
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.means import Features, Form, MeanFunction
from halfwidth._statistics.of_means import OfMeans


class RowFeatures(abc.ABC):
    """A row of numbers for each flat draw. Subclasses are pytrees."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of a row."""

    @property
    def is_users(self) -> bool:
        """Whether a user's function makes them."""
        return False

    @property
    def is_crossed(self) -> bool:
        """Whether their tally must keep the products between them."""
        return False

    @property
    def draws_for_origin(self) -> int:
        return 1

    @abc.abstractmethod
    def origin(self, xp: Namespace, draws: Array) -> PyTree:
        """What the rows are measured from, given a run's first draws."""

    @abc.abstractmethod
    def rows(self, xp: Namespace, draws: Array, origin: PyTree) -> Array:
        """The (draws, size) features."""

    @abc.abstractmethod
    def linearised(
        self, xp: Namespace, origin: PyTree, means: Array, n: Array
    ) -> tuple[Array, Array]:
        """The statistic and its gradient in the features' means."""

    def compiles_truly(self, draws: np.ndarray) -> bool:
        return True

    def identity(self) -> tuple[tuple[Program, ...], str]:
        """The programs and the text by which a stored run knows them."""
        return (), repr(self)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PlainFeatures(RowFeatures):
    """The draws themselves, for their means. A subclass may add further features after those."""

    columns: int

    @property
    def size(self) -> int:
        return self.columns

    def origin(self, xp: Namespace, draws: Array) -> Array:
        return xp.zeros(0, draws.dtype)

    def rows(self, xp: Namespace, draws: Array, origin: Array) -> Array:
        return draws

    def linearised(
        self, xp: Namespace, origin: Array, means: Array, n: Array
    ) -> tuple[Array, Array]:
        gradient = xp.eye(self.columns, self.size, dtype=means.dtype)
        gradient = xp.broadcast_to(gradient, means.shape[:-1] + gradient.shape)
        return means[..., : self.columns], gradient


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ChosenColumns(PlainFeatures):
    places: tuple[int, ...]

    def rows(self, xp: Namespace, draws: Array, origin: Array) -> Array:
        return draws[:, np.array(self.places)]


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced(MeanFunction):
    """A user's function of means as programs, of one flat draw and of one row of means."""

    of_draw: Program
    of_means: Program

    def form(self, data: tuple[Table, ...]) -> Form:
        raise TypeError("a traced statistic has the form that it was traced in")

    def columns(self, xp: Namespace, form: Form, data: tuple[Table, ...]) -> Array:
        return jax.vmap(self.of_draw)(*data)

    def combine(
        self, xp: Namespace, form: Form, means: Array, covariances: Array, n: Array
    ) -> Array:
        return self.of_means(means)


@jax.tree_util.register_pytree_node_class
class DrawFeatures(RowFeatures):
    """On the host it calls a user's functions. Through `jit` go only their programs."""

    def __init__(self, bound: Features, shape: DrawShape | None) -> None:
        self.bound, self._shape = bound, shape
        self._traces: dict[bool, _Traced] = {}
        if isinstance(bound.statistic, _Traced):
            self._traces = dict.fromkeys((False, True), bound.statistic)

    @classmethod
    def of(cls, statistic: MeanFunction, shape: DrawShape) -> "DrawFeatures":
        """A dict is in the model's order if that matters. Otherwise the result stays a dict."""

        def bound_to(shape: DrawShape) -> "DrawFeatures":
            found = []
            # Bound under tracing, so that a statistic refuses a dict whose keys JAX has sorted.
            jax.eval_shape(
                lambda draws: found.append(statistic.bind_to_draws(shape.as_data(draws))),
                jax.ShapeDtypeStruct((2, shape.layout.size), np.float32),
            )
            return cls(found[0], shape)

        if shape != shape.with_sorted_keys() and not isinstance(innermost(statistic), OfMeans):
            try:
                return bound_to(shape.with_sorted_keys())
            except ValueError:
                pass
        return bound_to(shape)

    def tree_flatten(self) -> tuple[tuple[Program, ...], tuple[Features | Form, DrawShape | None]]:
        if not self.is_users:
            return (), (self.bound, self._shape)
        traced, form = self._traced(), self.bound.form
        return (traced.of_draw, traced.of_means), (Form(form.layout, form.width), None)

    @classmethod
    def tree_unflatten(
        cls, static: tuple[Features | Form, DrawShape | None], programs: tuple[Program, ...]
    ) -> Self:
        known, shape = static
        return cls(Features(_Traced(*programs), known) if isinstance(known, Form) else known, shape)

    @property
    def size(self) -> int:
        return self.bound.size

    @property
    def is_users(self) -> bool:
        return isinstance(innermost(self.bound.statistic), OfMeans | _Traced)

    @property
    def is_crossed(self) -> bool:
        return True

    @property
    def draws_for_origin(self) -> int:
        return self.bound.draws_for_origin

    @property
    def column_order(self) -> tuple[int, ...] | None:
        """That of the draw's leaves, unless it is all of them in JAX's order."""
        if self._shape is None or self._shape.order == tuple(range(len(self._shape.layout.shapes))):
            return None
        return self._shape.order

    def identity(self) -> tuple[tuple[Program, ...], str]:
        if self.is_users:
            return self.tree_flatten()[0], ""
        return (), f"{self.bound.statistic!r}{self.column_order or ''}"

    def origin(self, xp: Namespace, draws: Array) -> Array:
        return self.bound.origin(xp, self._as_data(draws))

    def rows(self, xp: Namespace, draws: Array, origin: Array) -> Array:
        return self.bound.of_rows(xp, origin, self._as_data(draws))

    @own_settings()
    def compiles_truly(self, draws: np.ndarray) -> bool:
        """Whether the program of a user's features gives what their plain call does."""
        form = self.bound.form
        plain = np.asarray(self.bound.statistic.columns(np, form, self._as_data(draws)))
        compiled = _each_row(self._traced().of_draw, draws.astype(widest_float(jnp)))
        scale = np.max(np.abs(plain), axis=0, where=np.isfinite(plain), initial=0)
        return bool(np.isclose(compiled, plain, 1e-4, 1e-5 * scale, equal_nan=True).all())

    def linearised(
        self, xp: Namespace, origin: Array, means: Array, n: Array
    ) -> tuple[Array, Array]:
        """The statistic and its gradient in the means; on the host, in float64 for a batch."""
        if xp is not np:
            return _value_and_gradient(self, origin, means, n)
        rows = means.reshape(-1, self.size)
        padded = (pad_rows(array, bucket(len(rows), 64), "edge") for array in (rows, n.ravel()))
        with jax.enable_x64(True), own_settings():
            value, gradient = map(np.asarray, _on_batch(self, origin, *padded))
        value, gradient = value[: len(rows)], gradient[: len(rows)]
        return value.reshape(*n.shape, -1), gradient.reshape(*n.shape, -1, self.size)

    def _as_data(self, draws: Array) -> tuple[Table, ...]:
        return (draws,) if self._shape is None else self._shape.as_data(draws)

    def _traced(self) -> _Traced:
        x64, statistic, form = jax_config.jax_enable_x64, self.bound.statistic, self.bound.form

        def of_draw(draw: Array) -> Array:
            return statistic.columns(jnp, form, self._as_data(draw[None]))[0]

        def of_means(means: Array) -> Array:
            return statistic.combine(jnp, form, means, means[:0], jnp.full(1, np.inf))

        if x64 not in self._traces:
            assert self._shape is not None
            draw, means = (
                jax.ShapeDtypeStruct((size,), widest_float(jnp))
                for size in (self._shape.layout.size, form.width)
            )
            self._traces[x64] = _Traced(
                trace_repeatable(of_draw, draw, what="features"),
                trace_repeatable(of_means, means, what="combine"),
            )
        return self._traces[x64]


def _value_and_gradient(
    features: DrawFeatures, origin: Array, means: Array, n: Numeric
) -> tuple[Array, Array]:
    def twice(means: Array) -> tuple[Array, Array]:
        return (features.bound.values(jnp, origin, means, n),) * 2

    gradient, value = jax.jacfwd(twice, has_aux=True)(means)
    return value, gradient


@jax.jit
def _on_batch(features: DrawFeatures, origin: Array, means: Array, n: Array) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(_value_and_gradient, features, origin))(means, n)


@jax.jit
def _each_row(program: Program, rows: Array) -> jax.Array:
    return jax.vmap(program)(rows)
