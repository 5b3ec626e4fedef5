"""From the bootstraps of each arm against its control to the rows of a `Comparison`."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._formulas.simultaneous import holm
from halfwidth._inputs import checks
from halfwidth._resampling.comparing.permuted import PermutedArms
from halfwidth._resampling.comparing.result import Comparison
from halfwidth._resampling.intervals import endpoints, reading
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.joining import joined
from halfwidth._results.archive import storable
from halfwidth._results.components import Layout
from halfwidth._results.status import Status, first_status

ADJUSTMENTS = ("sup-t", "holm", "bonferroni")
_ESTIMATED = ("value", "standard_error", "low", "high", "half_width", "status")
_TOO_FEW_TO_RESAMPLE = (Status.FEW_UNITS_VARY, Status.CONSTANT_SAMPLE)
_Table = dict[str, Array]


class Contrasts(NamedTuple):
    difference: Bootstrap
    lift: Bootstrap
    control: Bootstrap
    covariate_differs: Array | bool = False
    permuted: PermutedArms | None = None


class Pair(NamedTuple):
    """One arm against the control, within one group.

    Attributes:
        label: the group's labels, and then the arm's.
        names, covariates: those of each component. The latter may be empty.
        rows: those of the arm, and of the control.
        contrasts: None if either is too small.
    """

    label: tuple[Hashable, ...]
    names: tuple[str, ...]
    rows: tuple[int, int]
    n_omitted: int
    contrasts: Contrasts | None
    covariates: tuple[str | None, ...] = ()


@dataclasses.dataclass(frozen=True)
class Inference:
    confidence: float
    method: str | None
    alternative: str
    simultaneous: str | None

    def __post_init__(self) -> None:
        checks.fraction("confidence", self.confidence)
        checks.choice("method", self.method, (None, *endpoints.METHODS))
        checks.choice("alternative", self.alternative, checks.ALTERNATIVES)
        checks.choice("simultaneous", self.simultaneous, (None, *ADJUSTMENTS))


def comparison_of(
    pairs: Sequence[Pair],
    asked: Inference,
    by: tuple[str | None, ...],
    control: Hashable,
    scheme: str,
    n_unlabelled: int = 0,
) -> Comparison:
    found = [pair.contrasts for pair in pairs if pair.contrasts is not None]
    if not found:
        units = "clusters" if scheme == "cluster" else "rows"
        raise ValueError(f"a comparison needs at least 2 {units} in each arm, and none has them")
    xp, method = namespace(found), asked.method or _default_method(pairs)
    with np.errstate(all="ignore"):
        table = _table(xp, found, dataclasses.replace(asked, method=method))
    # The table has the differences, then the lifts, then one row for all that are too small.
    size, start, places, labels = len(table["value"]) // 2, 0, [], []
    for pair in pairs:
        for i, name in enumerate(pair.names):
            places += [start + i, size + start + i] if pair.contrasts else [-1, -1]
            covariate = pair.covariates[i] if pair.covariates else None
            labels += [(pair, name, contrast, covariate) for contrast in ("difference", "lift")]
        start += len(pair.names) if pair.contrasts else 0
    owners, names, contrasts, covariates = zip(*labels, strict=True)
    return Comparison(
        **{field: column[np.array(places)] for field, column in table.items()},
        n_arm=np.array([pair.rows[0] for pair in owners]),
        n_control=np.array([pair.rows[1] for pair in owners]),
        n_omitted=np.array([pair.n_omitted for pair in owners]),
        names=names,
        contrast=contrasts,
        covariate=covariates,
        group=tuple(tuple(map(storable, pair.label[:-1])) for pair in owners),
        arm=tuple(storable(pair.label[-1]) for pair in owners),
        control=storable(control),
        by=by,
        confidence=float(asked.confidence),
        method=method,
        alternative=asked.alternative,
        simultaneous=asked.simultaneous,
        scheme=scheme,
        n_unlabelled=n_unlabelled,
    )


def _default_method(pairs: Sequence[Pair]) -> str:
    """Between arms of like size the skewness cancels, and BCa's estimate of it only adds noise."""
    known = [(pair.rows, pair.contrasts.difference) for pair in pairs if pair.contrasts]
    are_alike = all(max(rows) <= 2 * min(rows) for rows, _ in known)
    if are_alike or any(boot.acceleration is None for _, boot in known):
        return "expanded"
    return "expanded-bca"


def _table(xp: Namespace, found: Sequence[Contrasts], asked: Inference) -> _Table:
    differences = _read(xp, [own.difference for own in found], asked, found)
    lifts = _read(xp, [own.lift for own in found], asked)
    alone = Inference(asked.confidence, "percentile", "two-sided", None)
    controls = _read(xp, [own.control for own in found], alone)
    differs = xp.concatenate(
        [xp.full(Layout.of(own.lift.value).size, own.covariate_differs) for own in found]
    )
    for own in (differences, lifts):
        own["status"] = first_status(
            xp, (own["status"] != 0, own["status"]), (differs, Status.COVARIATE_DIFFERS)
        )
    # No finite interval covers a ratio whose denominator may be 0 (Fieller, 1954).
    is_open = (controls["low"] < 0) & (controls["high"] > 0)
    opened = {"low": -np.inf, "high": np.inf, "half_width": np.inf}
    for field, value in (opened | {"status": int(Status.BASELINE_NEAR_ZERO)}).items():
        lifts[field] = xp.where(is_open, value, lifts[field])
    sides = {
        "arm_value": controls["value"] + differences["value"],
        "control_value": controls["value"],
    }
    blank = {"status": int(Status.TOO_FEW_ROWS), "n_undefined": 0, "n_resamples": 0}
    return {
        field: xp.append(xp.concatenate([own, (lifts | sides)[field]]), blank.get(field, np.nan))
        for field, own in (differences | sides).items()
    }


def _read(
    xp: Namespace, boots: Sequence[Bootstrap], asked: Inference, tested: Sequence[Contrasts] = ()
) -> _Table:
    """The components of all, as one family. Those of `tested` pairs get p-values."""
    alpha, joint = 1 - asked.confidence, None
    count = sum(Layout.of(boot.value).size for boot in boots)
    # An interpolated quantile leaves one replicate too many in each tail. That is nothing at 2.5%,
    # but a third too many at 2.5% / 15 of 2,000, so an adjusted level allows for it.
    step = 0.0
    if asked.simultaneous and asked.method != "normal":
        sides = 2 if asked.alternative == "two-sided" else 1
        step = sides / (min(boot.n_resamples for boot in boots) + 1)
        alpha = max(alpha - count * step, alpha / 2)
    if asked.simultaneous == "sup-t":
        boots, joint = [joined(dict(enumerate(boots)))], "sup-t"
    elif asked.simultaneous:
        alpha /= count

    def of_one(boot: Bootstrap) -> _Table:
        def flat(tree: PyTree) -> Array:
            return Layout.of(boot.value).flatten(xp, tree)

        family = boot._family(asked.method, asked.alternative, joint, xp)
        estimate = reading.estimate(boot, family, 1 - alpha)
        table = {field: flat(getattr(estimate, field)) for field in _ESTIMATED}
        unknown = xp.full_like(table["value"], np.nan)
        return table | {
            "pvalue": reading.pvalue(boot, family, 0.0)[0] if tested else unknown,
            "n_undefined": flat(boot.n_undefined),
            "n_resamples": np.full(len(unknown), boot.n_resamples),
        }

    each = list(map(of_one, boots))
    table = {field: xp.concatenate([own[field] for own in each]) for field in each[0]}
    pvalues = table["pvalue"]
    if asked.simultaneous:
        pvalues = pvalues + xp.minimum(pvalues, step * (count if joint else 1))
    if tested and xp is np:
        exact = _by_permutation(tested, table["status"], asked.alternative)
        pvalues = np.maximum(pvalues, exact * (count if joint else 1))
    if asked.simultaneous == "holm":
        pvalues = holm(xp, pvalues)
    elif asked.simultaneous == "bonferroni":
        pvalues = count * pvalues
    return table | {"pvalue": xp.minimum(pvalues, 1)}


def _by_permutation(found: Sequence[Contrasts], status: Array, alternative: str) -> np.ndarray:
    """The p-values of the components whose resamples cannot be trusted, and 0 for the rest."""
    ends = np.cumsum([Layout.of(own.difference.value).size for own in found])
    wanted = np.split(np.isin(status, _TOO_FEW_TO_RESAMPLE), ends[:-1])
    return np.concatenate(
        [
            own.permuted.pvalues(is_wanted, alternative) if own.permuted else 0.0 * is_wanted
            for own, is_wanted in zip(found, wanted, strict=True)
        ]
    )
