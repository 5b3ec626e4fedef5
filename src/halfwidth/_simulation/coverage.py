"""Measuring how often a procedure's intervals hold the truth."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from halfwidth._arrays.pytrees import STATIC
from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import has_tracers, namespace, widest_float
from halfwidth._arrays.types import Array, Key, Numeric, PyTree
from halfwidth._formulas.mean_bounds import FORMULAS, Sample
from halfwidth._inputs import checks
from halfwidth._results.estimate import Estimate
from halfwidth._results.exporting import exported
from halfwidth._results.saving import Saved
from halfwidth._simulation import options
from halfwidth._simulation.trials import Reported, Trials, trials_of


@exported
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

    value: Numeric
    low: Numeric
    high: Numeric
    by_component: PyTree
    too_low: PyTree
    too_high: PyTree
    mean_width: PyTree
    mean_n: Numeric
    doubtful: Numeric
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


@own_settings()
def coverage(
    key: Key,
    procedure: Callable[[Key], Estimate],
    truth: PyTree,
    n_trials: int,
    *,
    batch_size: int | None = None,
) -> Coverage:
    """Run `procedure(key) -> Estimate` many times and count the intervals that hold `truth`.

    Trial i gets `jax.random.fold_in(key, i)`. Trials are vmapped, `batch_size` at a time; a
    procedure that JAX cannot trace, or that runs a `host_model`, is called once for each trial.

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
    if not callable(procedure):
        raise TypeError(f"procedure must be a function, got {type(procedure).__name__}")
    form, batches = trials_of(key, procedure, n_trials, batch_size)
    flat_truth = options.per_component("truth", truth, form.layout, form.names)
    if not has_tracers(flat_truth) and np.isnan(flat_truth).any():
        raise ValueError(f"truth must hold no NaN, got {truth!r}")
    with np.errstate(invalid="ignore"):
        sums = (_sums(trials, flat_truth) for trials in batches)
        totals = functools.reduce(lambda a, b: jax.tree.map(lambda x, y: x + y, a, b), sums)
    return _summary(jax.tree.map(lambda total: total / n_trials, totals), form, n_trials)


def _sums(trials: Trials, truth: Array) -> dict[str, Array]:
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


def _summary(means: dict[str, Array], form: Reported, n_trials: int) -> Coverage:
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


def _shown(tree: PyTree) -> str:
    def of_leaf(leaf: object) -> str:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array) or has_tracers(leaf):
            return repr(leaf)
        return np.array2string(np.asarray(leaf), threshold=20, formatter={"all": "{:.6g}".format})

    return str(jax.tree.map(of_leaf, tree)).replace("'", "")
