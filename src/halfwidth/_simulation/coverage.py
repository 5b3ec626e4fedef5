"""Measuring how often a procedure's intervals hold the truth."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import ceil_div
from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.tracing import has_tracers, is_traced, jax_config, namespace, widest_float
from halfwidth._arrays.types import Namespace
from halfwidth._formulas.mean_bounds import FORMULAS, Sample
from halfwidth._inputs import checks
from halfwidth._inputs.programs import program_cost
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.saving import Saved
from halfwidth._results.status import StatusWarning, warn_caller
from halfwidth._running.workers import Workers
from halfwidth._simulation import options
from halfwidth._statistics.functions import Function, Untraceable, traced_alike, tracing

_MOST_LANES = 32  # A batch runs for as long as its longest trial.
_BATCH_CELLS = 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Coverage(Saved, kind="coverage"):
    """How a procedure did over many trials. An immutable pytree.

    Attributes:
        value: the share of trials in which the intervals of all components held the truth.
        low, high: a 95% Wilson interval for that share.
        by_component: the share for each component alone, with the structure of the estimate.
        too_low, too_high: for each component, the share of intervals wholly below the truth, and
            wholly above it. An undefined interval is a miss on neither side.
        mean_width: for each component, the mean of high - low.
        mean_n: the mean number of draws or rows.
        doubtful: the share of trials with any status other than `Status.OK`.
        n_trials: the number of trials.
        confidence, method: those that the procedure reported.
    """

    value: Any
    low: Any
    high: Any
    by_component: Any
    too_low: Any
    too_high: Any
    mean_width: Any
    mean_n: Any
    doubtful: Any
    n_trials: int = dataclasses.field(metadata=STATIC)
    confidence: float = dataclasses.field(metadata=STATIC)
    method: str = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        title = f"Coverage: confidence = {self.confidence}, method = {self.method}"
        lines = [f"{title}, n_trials = {self.n_trials:,}"]
        for field in dataclasses.fields(self):
            repeats_value = field.name == "by_component" and np.isscalar(self.by_component)
            if not field.metadata and not repeats_value:
                lines.append(f"{field.name:<13}{_shown(getattr(self, field.name))}")
        return "\n".join(lines)


class _Trials(NamedTuple):
    """Flat outcomes, with a row for each trial."""

    low: Any
    high: Any
    n: Any
    doubtful: Any


class _Form(NamedTuple):
    layout: Layout
    confidence: float
    method: str


def coverage(
    key: Any,
    procedure: Callable[[jax.Array], Estimate],
    truth: Any,
    n_trials: int,
    *,
    batch_size: int | None = None,
) -> Coverage:
    """Run `procedure(key) -> Estimate` many times and count the intervals that hold `truth`.

    Trial i gets `jax.random.fold_in(key, i)`. Trials are vmapped, `batch_size` at a time; a
    procedure that JAX cannot trace is called once for each trial.

    >>> import jax, halfwidth as hw
    >>> def procedure(key):
    ...     return hw.mean_interval(jax.random.normal(key, (10,)))
    >>> result = hw.coverage(jax.random.key(0), procedure, 0.0, 2_000)
    >>> bool(0.93 < result.value < 0.97)
    True
    """
    key = checks.typed_key(key)
    n_trials = checks.count("n_trials", n_trials, most=2**31 - 1)
    if batch_size is not None:
        batch_size = checks.count("batch_size", batch_size)
    function, traced = Function("procedure", procedure), is_traced()
    try:
        describe = _describe.__wrapped__ if traced else _describe
        form, cells = describe(function, jax.typeof(key).dtype, jax_config.jax_enable_x64)
    except Untraceable as error:
        if traced:
            raise
        form, batches = _one_by_one(key, function, n_trials, error)
    else:
        lanes = min(batch_size or min(max(_BATCH_CELLS // cells, 1), _MOST_LANES), n_trials)
        run = _inside_trace if traced else _on_workers
        batches = run(key, (function, form.layout, jax.random.key_impl(key)), n_trials, lanes)
    flat_truth = options.per_component("truth", truth, form.layout)
    if not has_tracers(flat_truth) and np.isnan(flat_truth).any():
        raise ValueError(f"truth must hold no NaN, got {truth!r}")
    with np.errstate(invalid="ignore"):
        sums = (_sums(trials, flat_truth) for trials in batches)
        totals = functools.reduce(lambda a, b: jax.tree.map(lambda x, y: x + y, a, b), sums)
    return _summary(jax.tree.map(lambda total: total / n_trials, totals), form, n_trials)


def _form_of(estimate: Any) -> _Form:
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"procedure must return an Estimate, got {type(estimate).__name__}; for a bootstrap, "
            "return its .interval()"
        )
    return _Form(Layout.of(estimate.value), estimate.confidence, estimate.method)


@functools.lru_cache(maxsize=32)
def _describe(function: Function, key_type: Any, _x64: bool) -> tuple[_Form, int]:
    with tracing("procedure"):
        program, estimate = traced_alike(function, jax.ShapeDtypeStruct((), key_type))
    return _form_of(estimate), program_cost(program.jaxpr)[1]


def _outcome(xp: Namespace, estimate: Estimate, layout: Layout) -> _Trials:
    low, high, status = (
        layout.flatten(xp, field) for field in (estimate.low, estimate.high, estimate.status)
    )
    n = sum(xp.asarray(part, widest_float(xp)).sum() for part in jax.tree.leaves(estimate.n))
    return _Trials(low, high, xp.asarray(n), (status != 0).any())


def _run_trials(static: tuple[Function, Layout, Any], numbers: Any, key_data: Any) -> _Trials:
    function, layout, implementation = static
    key = jax.random.wrap_key_data(key_data, impl=implementation)
    return jax.vmap(lambda i: _outcome(jnp, function(jax.random.fold_in(key, i)), layout))(numbers)


def _inside_trace(key: jax.Array, static: Any, n_trials: int, lanes: int) -> Iterator[_Trials]:
    numbers = jnp.arange(ceil_div(n_trials, lanes) * lanes, dtype=np.uint32).reshape(-1, lanes)
    trials = jax.lax.map(lambda row: _run_trials(static, row, jax.random.key_data(key)), numbers)
    yield jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:])[:n_trials], trials)


def _on_workers(key: jax.Array, static: Any, n_trials: int, lanes: int) -> Iterator[_Trials]:
    key_data = np.asarray(jax.random.key_data(key))
    with Workers() as workers:
        step = lanes * workers.devices

        def batch(start: int) -> _Trials:
            numbers = np.arange(start, start + step, dtype=np.uint32)
            trials = workers.run(_run_trials, static, numbers, key_data)
            return jax.tree.map(lambda field: field[: n_trials - start], trials)

        yield batch(0)  # Alone, so that two threads do not both compile.
        yield from workers.in_order(batch, range(step, n_trials, step))


def _one_by_one(
    key: jax.Array, function: Function, n_trials: int, reason: Exception
) -> tuple[_Form, Iterator[_Trials]]:
    def trial(number: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StatusWarning)  # They are counted in `doubtful`.
            return function(jax.random.fold_in(key, number))

    first = trial(0)  # A plain mistake in the procedure surfaces here.
    form = _form_of(first)
    warn_caller(f"{reason}, so its trials run one at a time.", UserWarning)
    estimates = (trial(number) if number else first for number in range(n_trials))
    outcomes = (_outcome(np, estimate, form.layout) for estimate in estimates)
    return form, (_Trials(*(field[None] for field in outcome)) for outcome in outcomes)


def _sums(trials: _Trials, truth: Any) -> dict[str, Any]:
    xp = namespace(trials, truth)
    # A float32 interval of no width about 0.1 holds 0.1.
    low, high, truth = trials.low, trials.high, xp.asarray(truth).astype(trials.low.dtype)
    held = (low <= truth) & (truth <= high)
    each = {
        "value": held.all(axis=1),
        "by_component": held,
        "too_low": high < truth,
        "too_high": low > truth,
        "mean_width": high - low,
        "mean_n": trials.n,
        "doubtful": trials.doubtful,
    }
    return {name: field.astype(widest_float(xp)).sum(axis=0) for name, field in each.items()}


def _summary(means: dict[str, Any], form: _Form, n_trials: int) -> Coverage:
    share = means["value"]
    sample = Sample(n=n_trials, mean=share, error=math.nan, df=math.nan, span=1, sides=2)
    below, above = FORMULAS["wilson"].reach(namespace(share), sample, 0.025)
    return Coverage(
        **{name: form.layout.unflatten(m) if m.ndim else m for name, m in means.items()},
        low=share - below,
        high=share + above,
        n_trials=n_trials,
        confidence=form.confidence,
        method=form.method,
    )


def _shown(tree: Any) -> str:
    def of_leaf(leaf: Any) -> str:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or has_tracers(leaf):
            return repr(leaf)
        return np.array2string(np.asarray(leaf), threshold=20, formatter={"all": "{:.6g}".format})

    return str(jax.tree.map(of_leaf, tree)).replace("'", "")
