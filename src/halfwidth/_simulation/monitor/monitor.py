"""The stopping rules of `sequential`, fed by the user."""

import contextlib
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced, widest_float
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._formulas.tally import Evidence
from halfwidth._results import archive
from halfwidth._results.estimate import Estimate
from halfwidth._results.exporting import exported
from halfwidth._results.saving import Saved
from halfwidth._results.status import Status, warn_about
from halfwidth._simulation import given, options, results
from halfwidth._simulation.loop.resuming import in_trace, on_host
from halfwidth._simulation.loop.state import Run
from halfwidth._simulation.loop.traced import count_type
from halfwidth._simulation.monitor import batches
from halfwidth._simulation.monitor.settings import Settings
from halfwidth._simulation.stopping.base import Goal
from halfwidth._simulation.stopping.verdicts import Verdict, take

_MOST_WAITING, _MOST_WAITING_CELLS = 256, 2**15
_FEWEST_FOR_A_FORECAST = 100


@exported
@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Monitor(Saved, kind="monitor"):
    """Says when independent draws that you make yourself are enough. An immutable pytree.

    It applies the rules of `sequential`, at the end of each batch that reaches one of its looks.

    >>> import halfwidth as hw, numpy as np
    >>> rng, run = np.random.default_rng(0), hw.Monitor.start(atol=0.05)
    >>> while not run.done:
    ...     run = run.update(rng.exponential(size=100))
    >>> run.result().status, bool(run.result().half_width <= 0.05)
    (Status.OK, True)
    """

    _settings: Settings
    _state: Run
    _goal: dict[str, PyTree]
    # The tolerances and bounds as given, while the first batch may still set the shape of a draw.
    _asked: dict[str, PyTree] | None
    # Concrete rows that are not yet in the state, so that a small batch costs little.
    _waiting: tuple[Array, ...] = ()
    _n_waiting: int = 0

    @classmethod
    @own_settings()
    def start(
        cls,
        *,
        atol: PyTree = None,
        rtol: PyTree = None,
        confidence: float = 0.95,
        method: str | None = None,
        statistic: object = None,
        bounds: PyTree = None,
        simultaneous: str | None = None,
        min_samples: int | None = None,
        max_samples: int | None = None,
        like: PyTree = None,
    ) -> "Monitor":
        """A monitor with no draws. The options are those of `sequential`.

        With `method="anytime"` or `bounds`, `result()` holds at every look at once, and a
        tolerance is optional.

        Args:
            like: an example of one draw. Without it, the first batch shows the shape, with its
                draws along axis 0. Give it if a draw is more than one number, and you start with
                a single draw or inside a JAX loop.
        """
        asked = {"atol": atol, "rtol": rtol, "bounds": bounds}
        settings = Settings(
            confidence,
            method,
            statistic,
            simultaneous,
            min_samples,
            max_samples,
            bounds is not None,
        )
        plain = settings.without_statistic()
        plain.schedule  # noqa: B018  Checks the options that do not depend on a draw.
        if like is not None:
            draw = given.one_draw(given.as_arrays(like, "like"), 0)
            return cls._empty(settings.for_draws(draw, like), asked, is_final=True)
        ends = bounds if isinstance(bounds, tuple | list) else [bounds]
        if not any(options.is_per_component(part) for part in (atol, rtol, *ends)):
            cls._empty(plain, asked, is_final=False)
        # A draw is taken to be one number, if the options allow it, until a batch says otherwise.
        with contextlib.suppress(Exception):  # The first batch meets any fault again.
            return cls._empty(settings.for_draws(np.zeros(()), 0.0), asked, is_final=False)
        return cls(settings, {"n": np.int64(0), "done": np.False_}, {}, asked)

    @own_settings()
    def update(self, draws: PyTree) -> "Monitor":
        """This monitor with one more draw, or with a batch of them along axis 0.

        A draw is an array, or a dict or a tuple of them; a batch may also be a list or a frame.
        """
        xp, arrays = _namespace(), given.as_arrays(draws, "draws")
        run = self._for(xp)
        flat = batches.flat_draws(xp, run._settings, arrays)
        if flat is None:
            run = run._reshaped(xp, arrays, draws)
            if (flat := batches.flat_draws(xp, run._settings, arrays)) is None:
                raise batches.wrong_shape(run._settings.like, arrays)
        if not len(flat):
            return run
        before: Any = run.n
        with np.errstate(all="ignore"):
            state, rows = batches.rows_of(xp, run._settings, run._state, flat, before)
            run = dataclasses.replace(
                run,
                _state=state,
                _waiting=(*run._waiting, rows),
                _n_waiting=run._n_waiting + len(rows),
            )
            is_due = state["done"] | (before + len(rows) >= run._looks.after(before))
            if xp is not np or is_due:
                return run._settled(xp)._looked(xp, is_due)
        is_full = (
            len(run._waiting) >= _MOST_WAITING
            or run._n_waiting * rows.shape[1] > _MOST_WAITING_CELLS
        )
        return run._settled(np) if is_full and "tally" in state else run

    @property
    def n(self) -> int | Array:
        """The number of draws so far."""
        return _plain(self._state["n"]) + self._n_waiting

    @property
    def done(self) -> bool | Array:
        """Whether to stop: the target is met, or `result().status` says why it will not be."""
        return _plain(self._state["done"])

    @property
    @own_settings()
    def n_more(self) -> int | Array:
        """About how many more draws the target needs: 0 once done, and otherwise at least 1.

        With very few draws, or no tolerance, it is the number up to the next look.
        """
        xp = _namespace()
        run = self._for(xp)._settled(xp)
        if run._settings.shape is None:
            return run._looks.first
        n: Any = run.n
        looks, goal = run._looks, Goal(**run._goal)
        with np.errstate(all="ignore"):
            forecast = xp.nan_to_num(run._verdict(xp).forecast)
        can_tell = (n >= min(looks.first, _FEWEST_FOR_A_FORECAST)) & xp.all(
            goal.atol + goal.rtol > 0
        )
        wanted = xp.where(can_tell, xp.minimum(forecast, float(looks.last)), 0)
        whole = _plain(xp.ceil(wanted).astype(run._state["n"].dtype))
        more = xp.maximum(xp.minimum(looks.at_or_after(whole), looks.last), looks.after(n)) - n
        return _plain(xp.where(run.done, 0, more))

    @own_settings()
    def result(self) -> Estimate:
        """The estimate from all draws so far. Until `done`, its status says what is lacking."""
        xp = _namespace()
        run = self._for(xp)._settled(xp)
        if run._settings.shape is None:
            run = self._empty(run._settings.without_statistic(), None, is_final=True)._for(xp)
        settings, n = run._settings, run.n
        with np.errstate(all="ignore"):
            evidence = run._evidence(xp)
            flat = settings.schedule.estimate(xp, Goal(**run._goal), evidence, n, run.done)
        # So few draws give NaN for want of more, and not through a fault.
        is_early = ~xp.asarray(run.done) & (n < 2) & ((n == 0) | evidence.finite)
        status = xp.where(is_early, np.int32(Status.TOO_EARLY), flat.status)
        if xp is np:  # It is no surprise that a run under way is unfinished.
            warn_about(status[status != Status.UNFINISHED])
        return results.shaped(
            dataclasses.replace(flat, status=status), settings.quantity.layout, n=n
        )

    def save(self, path: archive.PathLike) -> None:
        """Write this to `path`, atomically and without pickle. `halfwidth.load` opens it."""
        content = self.__getstate__()
        if any(map(callable, jax.tree.leaves(content["settings"]["statistic"]))):
            raise TypeError(
                "a Monitor is saved without code, so its statistic must come from halfwidth.stats "
                "and hold no function of yours; use pickle for this one"
            )
        archive.write(path, self._kind, content)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, so that a pickle names no class of ours but this one."""
        (state, goal, asked), settings = self.tree_flatten()
        return {"settings": settings.stored(), "state": state, "goal": goal, "asked": asked}

    def __setstate__(self, content: dict[str, Any]) -> None:
        vars(self).update(vars(self._restored(**content)))

    @classmethod
    def _restored(cls, settings: dict[str, Any], state: Run, goal: Run, asked: Run | None) -> Self:
        return cls(Settings.restored(settings), state, goal, asked)

    def __repr__(self) -> str:
        return f"Monitor(n={self._state['n'] if not self._waiting else self.n}, done={self.done})"

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], Settings]:
        run = self._settled(np)
        return (run._state, run._goal, run._asked), run._settings

    @classmethod
    def tree_unflatten(cls, settings: Settings, parts: tuple[PyTree, ...]) -> Self:
        return cls(settings, *parts)

    @classmethod
    def _empty(cls, settings: Settings, asked: Run | None, is_final: bool) -> "Monitor":
        layout, wanted = settings.quantity.layout, asked or {}
        atol, rtol = wanted.get("atol"), wanted.get("rtol")
        if (
            atol is None
            and rtol is None
            and (settings.schedule.rule.holds_at_any_time or not asked)
        ):
            tolerances: tuple[Array, Array] = np.zeros(layout.size), np.zeros(layout.size)
        else:
            tolerances = options.tolerances(atol, rtol, layout)
        limits = options.limits(wanted.get("bounds"), layout)
        goal = dict(zip(Goal._fields, (*tolerances, *limits), strict=False))
        return cls(settings, batches.empty_state(settings), goal, None if is_final else asked)

    @property
    def _looks(self) -> Any:
        settings = self._settings
        return (settings if settings.shape else settings.without_statistic()).schedule.looks

    def _for(self, xp: Namespace) -> "Monitor":
        """With the types of a concrete call, or of a traced one."""
        if xp is not np:
            counts = count_type("max_samples", int(self._looks.last))
            state = jax.tree.map(jnp.asarray, in_trace(self._settled(np)._state, counts))
            goal = {name: jnp.asarray(part, widest_float(jnp)) for name, part in self._goal.items()}
            return Monitor(self._settings, state, goal, self._asked)
        if np.ndim(self._state["n"]):
            raise ValueError("this is a batch of monitors; use jax.vmap")
        if isinstance(self._state["n"], np.int64):
            return self
        return Monitor(self._settings, on_host(self._state), on_host(self._goal), self._asked)

    def _reshaped(self, xp: Namespace, arrays: PyTree, draws: PyTree) -> "Monitor":
        if self._asked is None or (xp is np and self.n):
            return self
        settings = self._settings.for_draws(batches.first_draw(arrays), draws)
        run = self._empty(settings, self._asked, is_final=True)._for(xp)
        if xp is np:
            return run
        # A trace cannot refuse earlier draws of another shape, so they spoil the result.
        spoilt = {name: xp.where(self.n > 0, xp.nan, part) for name, part in run._goal.items()}
        return dataclasses.replace(run, _goal=spoilt)

    def _settled(self, xp: Namespace) -> "Monitor":
        if not self._waiting:
            return self
        with np.errstate(all="ignore"):
            state = batches.with_rows(
                xp, self._settings, self._state, xp.concatenate(self._waiting)
            )
        return Monitor(self._settings, state, self._goal, self._asked)

    def _evidence(self, xp: Namespace) -> Evidence:
        state, crossed = self._state, self._settings.schedule.level.crossed
        kept = self._settings.quantity.kept_in(state)
        if xp is np and "draws" in state and state["n"] == 0:
            return self._settings.quantity.evidence(
                np, np.full((1, kept.shape[1]), np.nan), 1, None, crossed
            )
        evidence = self._settings.quantity.evidence(xp, kept, state["n"], state["origin"], crossed)
        return evidence._replace(finite=evidence.finite & ~xp.isnan(self._goal["atol"]))

    def _verdict(self, xp: Namespace) -> Verdict:
        schedule, goal = self._settings.schedule, Goal(**self._goal)
        if xp is np and schedule.level.crossed:  # The host then judges a batch of looks.
            return take(schedule.verdict(np, goal, take(self._evidence(np), None)), 0)
        return schedule.verdict(xp, goal, self._evidence(xp))

    def _looked(self, xp: Namespace, is_due: Array) -> "Monitor":
        if xp is np:
            stop = self._verdict(np).stop
        else:
            stop = jax.lax.cond(in_any_lane(is_due), lambda: self._verdict(xp).stop, lambda: False)
        done = is_due & (stop | self._settings.schedule.is_spent(self._state["n"]))
        return dataclasses.replace(self, _state=self._state | {"done": done})


def _namespace() -> Namespace:
    return jnp if is_traced() else np


def _plain(value: Any) -> Any:
    """One concrete number as Python's own."""
    is_one = isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0
    return value.item() if is_one and not is_traced() else value
