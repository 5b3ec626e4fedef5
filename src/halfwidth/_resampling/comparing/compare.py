"""The comparison of an experiment's arms."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced, namespace
from halfwidth._arrays.types import Array, Key, PyTree
from halfwidth._inputs import checks, samples, tables
from halfwidth._inputs.calls import UserFunction
from halfwidth._inputs.grouping import naming
from halfwidth._resampling.bootstrap import bootstrap
from halfwidth._resampling.comparing.covariates import Covariates
from halfwidth._resampling.comparing.experiment import Experiment, Label
from halfwidth._resampling.comparing.pairs import Contrasts, Inference, Pair, comparison_of
from halfwidth._resampling.comparing.permuted import PermutedArms
from halfwidth._resampling.comparing.result import Comparison
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.joining import joined
from halfwidth._resampling.results.mapping import mapped_fields
from halfwidth._resampling.splitting import label_words
from halfwidth._results.archive import PathLike
from halfwidth._results.components import Layout
from halfwidth._results.grouped import group_of
from halfwidth._results.status import Status, StatusWarning, warn_about
from halfwidth._statistics import factories
from halfwidth._statistics.difference import Difference, Lift

RESAMPLES_OF_CONTROL = 1999  # Only to see whether it may be 0.
_MOST_BY_CHANCE = 4  # Standard errors between the covariates of two randomised arms.
_NESTED = ("studentized", "calibrated")


@own_settings()
def compare(
    key: Key,
    data: object,
    statistic: UserFunction | Mapping[Any, UserFunction],
    *,
    arm: object,
    control: Hashable = None,
    cluster: object = None,
    covariate: object = None,
    weights: object = None,
    by: object = None,
    simultaneous: str | None = None,
    confidence: float = 0.95,
    method: str | None = None,
    alternative: str = "two-sided",
    n_resamples: int | Literal["auto"] = 9_999,
    nan_policy: str = "raise",
    batch_size: int | None = None,
    workers: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Comparison:
    """The difference and the lift of each arm over the control, with intervals and p-values.

    `arm`, `cluster` and `weights` are columns or their names. The options that are not described
    here are those of `bootstrap` and of `Bootstrap.interval`.

    Args:
        data: one table with the rows of all arms.
        statistic: a metric, or a dict of them by name, such as `stats.mean().of("spend")`.
        control: its label. By default the arm named "control", or else the first of two.
        cluster: what was randomised, such as the user. One that is in several arms is drawn for
            all of them at once, which pairs them.
        covariate: a column that the arms cannot have affected, such as last month's spend, by
            which to reduce the variance of means and ratios (CUPED). A pair of names stands for
            their ratio, and a dict gives each metric its own.
        by: a column, its name or a list of names. The arms are compared within each group.
        simultaneous: "sup-t", "holm" or "bonferroni", to adjust the intervals and p-values for
            the number of differences. "holm" has Bonferroni's intervals.

    >>> import halfwidth as hw
    >>> data = {"variant": ["old", "new"] * 50, "spend": np.arange(100.0)}
    >>> spend = hw.stats.mean().of("spend")
    >>> result = hw.compare(jax.random.key(0), data, spend, arm="variant", control="old")
    >>> result.contrast, result.value.round(4).tolist()
    (('difference', 'lift'), [1.0, 0.0204])
    """
    key, reading = checks.typed_key(key), Inference(confidence, method, alternative, simultaneous)
    checks.choice("nan_policy", nan_policy, tables.NAN_POLICIES)
    if isinstance(data, tuple):
        raise TypeError("data must be one table with the rows of all arms, such as a data frame")
    experiment = Experiment(data, arm, control, cluster, weights, by, nan_policy)
    covariates = Covariates(experiment, statistic, covariate)
    options: dict[str, Any] = {
        "n_resamples": n_resamples,
        "nan_policy": nan_policy,
        "batch_size": batch_size,
        "workers": workers,
        "mesh": mesh,
        "progress": progress,
        "checkpoint": checkpoint,
    }
    with warnings.catch_warnings(action="ignore", category=StatusWarning):  # One is given below.
        if method in _NESTED:
            _require_independent_pairs(experiment, covariates, reading)
            pairs = list(_pair_by_pair(key, experiment, covariates, method, options))
        else:
            pairs = list(_all_at_once(key, experiment, covariates, options))
    scheme = "iid" if cluster is None else "cluster"
    result = comparison_of(
        pairs, reading, experiment.by, experiment.control, scheme, experiment.groups.n_unlabelled
    )
    if not is_traced():
        warn_about(result.status)
    return result


def _all_at_once(
    key: Key, experiment: Experiment, covariates: Covariates, options: dict[str, Any]
) -> Iterator[Pair]:
    """One bootstrap of every arm in every group. The contrasts are functions of it."""
    boot = bootstrap(
        key,
        experiment.data,
        covariates.with_metrics,
        scheme=experiment.scheme(),
        by=experiment.labels,
        weights=experiment.weights,
        **options,
    )
    each = {label: group_of(boot, label) for label in boot.value}
    large = {label: own for label, own in each.items() if not _is_too_small(own)}
    names = {covariates.metric_names(own._names()) for own in large.values()}
    if len(names) > 1:
        raise ValueError("the statistic must have the same components in every arm and group")
    used = covariates.used(next(iter(large.values())).value)
    for sides in experiment.pairs():
        found = None
        if all(side in large for side in sides):
            source = boot if experiment.shares_clusters else joined({k: large[k] for k in sides})
            found = _contrasts(source, sides, covariates, large[sides[1]])
            metrics = covariates.sized(large[sides[1]].value)
            found = _with_permutations(found, key, experiment, sides, metrics, options)
        counts = _counts(experiment, sides, [boot.n_omitted.get(side, 0) for side in sides])
        yield Pair(sides[0], next(iter(names)), *counts, found, used)


def _contrasts(
    source: Bootstrap, sides: tuple[Label, Label], covariates: Covariates, control: Bootstrap
) -> Contrasts:
    layout = Layout.of(control.value)
    adjusted = covariates.adjustment(sides, control.value)

    def flat(value: PyTree) -> list[Array]:
        xp = namespace(value[sides[0]], value[sides[1]])
        return [layout.flatten(xp, value[side]) for side in sides]

    def mapped(function: Callable[[PyTree], Array]) -> Bootstrap:
        return Bootstrap(**mapped_fields(source, function, vectorized=True))

    def contrast(kind: type[Difference]) -> Bootstrap:
        return mapped(lambda v: kind.contrast(namespace(own := adjusted(*flat(v))), *own))

    if not covariates.of_metric:
        return Contrasts(contrast(Difference), contrast(Lift), control)

    def correction(value: PyTree) -> Array:
        """A multiple of the gap between the covariates, and exactly 0 if they are constant."""
        own = adjusted(*flat(value))[1]
        return own - flat(value)[1][..., : own.shape[-1]]

    gap, control = mapped(correction), mapped(lambda value: adjusted(*flat(value))[1])
    differs = abs(gap.value) > _MOST_BY_CHANCE * gap.standard_error
    return Contrasts(contrast(Difference), contrast(Lift), control, differs)


def _with_permutations(
    found: Contrasts,
    key: Key,
    experiment: Experiment,
    sides: tuple[Label, Label],
    metrics: list[tuple[Any, int]],
    options: dict[str, Any],
) -> Contrasts:
    if experiment.weights is not None:  # Rows with sampling weights are not exchangeable.
        return found
    own = options | {
        "n_resamples": found.difference.n_resamples,
        "progress": False,
        "checkpoint": None,
    }
    return found._replace(permuted=PermutedArms(key, experiment, sides, metrics, own))


def _counts(
    experiment: Experiment, sides: tuple[Label, Label], omitted: list[int]
) -> tuple[tuple[int, int], int]:
    """The rows of each side, and those dropped. A traced call drops none, and traces its counts."""
    first, second = (0, 0) if is_traced() else omitted
    rows = [len(experiment.rows_of(side)) for side in sides]
    return (rows[0] - first, rows[1] - second), first + second


def _is_too_small(group: Bootstrap) -> bool:
    """Such a group's status is known even when tracing."""
    status = jax.tree.leaves(group.status)[0]
    return not isinstance(status, jax.Array) and bool(np.any(status == Status.TOO_FEW_ROWS))


def _require_independent_pairs(
    experiment: Experiment, covariates: Covariates, reading: Inference
) -> None:
    needs = {
        "each cluster to lie in one arm, and some lie in both": experiment.shares_clusters,
        "the plain metrics, without a covariate": bool(covariates.of_metric),
        "an adjustment other than sup-t": reading.simultaneous == "sup-t",
    }
    for need, is_unmet in needs.items():
        if is_unmet:
            raise ValueError(f"method {reading.method!r} needs {need}; choose another method")


def _pair_by_pair(
    key: Key, experiment: Experiment, covariates: Covariates, method: str, options: dict[str, Any]
) -> Iterator[Pair]:
    """These methods resample each resample of the contrast, so each pair needs a bootstrap."""
    data, metrics = samples.own_sample(experiment.data), covariates.with_metrics
    nested = {"studentize": method == "studentized", "calibrate": method == "calibrated"}
    found: dict[tuple[Label, Label], Contrasts] = {}
    for number, sides in enumerate(experiment.pairs()):
        rows = [experiment.rows_of(side) for side in sides]
        if min(map(experiment.units_in, rows)) < 2:
            continue
        own_key = jax.random.fold_in(key, label_words(sides[0])[0])
        arms = tuple(tables.take_rows(data, own) for own in rows)
        schemes: Any = tuple(map(experiment.scheme, rows))
        weights = experiment.weights_of(rows[0]), experiment.weights_of(rows[1])
        contrasts = []
        for kind in (factories.difference, factories.lift):
            path = options["checkpoint"] and f"{os.fspath(options['checkpoint'])}.{number}"
            own: dict[str, Any] = (
                options | nested | {"checkpoint": path and f"{path}.{kind.__name__}"}
            )
            own["weights"] = None if experiment.weights is None else weights
            both = {k: kind(x) for k, x in metrics.items()} if isinstance(metrics, dict) else None
            with naming(sides[0]):
                statistic = both or kind(metrics)
                contrasts += [
                    bootstrap(own_key, arms, statistic, paired=False, scheme=schemes, **own)
                ]
        quick: dict[str, Any] = options | {"n_resamples": RESAMPLES_OF_CONTROL, "checkpoint": None}
        control = bootstrap(
            own_key, arms[1], metrics, scheme=schemes[1], weights=weights[1], **quick
        )
        both_ways, sized = (
            Contrasts(contrasts[0], contrasts[1], control),
            covariates.sized(control.value),
        )
        found[sides] = _with_permutations(both_ways, key, experiment, sides, sized, options)
    names = next((tuple(own.control._names()) for own in found.values()), ())
    for sides in experiment.pairs():
        omitted = [0, 0]
        if pair := found.get(sides):
            omitted = [pair.difference.n_omitted - pair.control.n_omitted, pair.control.n_omitted]
        yield Pair(sides[0], names, *_counts(experiment, sides, omitted), pair)
