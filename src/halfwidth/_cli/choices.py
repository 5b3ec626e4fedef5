"""The statistics and schemes that the command offers, and which flags go together."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, Literal, TypeVar

import click
import numpy as np

from halfwidth import schemes, stats
from halfwidth._cli.options import SharedOptions, check_output, check_plot
from halfwidth._resampling import traits
from halfwidth._resampling.schemes.design import Scheme
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import for_paired_rows

_Built = TypeVar("_Built")


@dataclasses.dataclass(frozen=True)
class Choice(Generic[_Built]):
    """`build` gets the value of the flag that it `needs`, then of those it `takes`, or None."""

    build: Callable[..., _Built]
    needs: str | None = None
    takes: tuple[str, ...] = ()
    streams: bool = False

    @property
    def flags(self) -> tuple[str, ...]:
        return (self.needs, *self.takes) if self.needs else self.takes


@dataclasses.dataclass(frozen=True)
class StatisticChoice(Choice[Statistic]):
    """`names` gives each component's name from the columns' names.

    `classes` says which columns hold a classifier's labels. A statistic of `ranks` streams a
    column at a time, and only under the ordinary bootstrap.
    """

    streams: bool = True
    ranks: bool = False
    least_columns: int = 1
    most_columns: int | None = None
    classes: Literal["none", "first", "all"] = "none"
    names: Callable[[Sequence[str]], Sequence[str]] = list


def _of_two(build: Callable[[], Statistic], between: str) -> StatisticChoice:
    return StatisticChoice(
        build, least_columns=2, most_columns=2, names=lambda columns: [between.join(columns)]
    )


def _metric(
    build: Callable[..., Statistic], classes: Literal["first", "all"], *takes: str
) -> StatisticChoice:
    def with_those_given(*values: object) -> Statistic:
        return build(**{k: v for k, v in zip(takes, values, strict=True) if v is not None})

    return StatisticChoice(
        with_those_given,
        takes=takes,
        streams=False,
        least_columns=2,
        classes=classes,
        names=lambda columns: columns[1:],
    )


STATISTICS = {
    "mean": StatisticChoice(stats.mean),
    "variance": StatisticChoice(stats.variance),
    "std": StatisticChoice(stats.std),
    "median": StatisticChoice(stats.median, ranks=True),
    "quantile": StatisticChoice(stats.quantile, "quantile", ranks=True),
    "expected-shortfall": StatisticChoice(stats.expected_shortfall, "quantile", ranks=True),
    "tail-mean": StatisticChoice(stats.tail_mean, "threshold"),
    "covariance": _of_two(stats.covariance, ", "),
    "correlation": _of_two(stats.correlation, ", "),
    "ratio": _of_two(stats.ratio, " / "),
    "difference": _of_two(lambda: stats.difference(stats.mean()), " - "),
    "min-variance-weights": StatisticChoice(stats.min_variance_weights, least_columns=2),
    "ols": StatisticChoice(
        stats.ols, least_columns=2, names=lambda columns: ["intercept", *columns[:-1]]
    ),
    "roc-auc": _metric(stats.roc_auc, "first", "pos_label"),
    "average-precision": _metric(stats.average_precision, "first", "pos_label"),
    "accuracy": _metric(stats.accuracy, "all"),
    "precision": _metric(stats.precision, "all", "pos_label", "average"),
    "recall": _metric(stats.recall, "all", "pos_label", "average"),
    "f1": _metric(stats.f1, "all", "pos_label", "average"),
}

# "strata" and "cluster" name a column, and `build` gets its labels.
SCHEMES: dict[str, Choice[Scheme]] = {
    "iid": Choice(schemes.iid, streams=True),
    "stratified": Choice(schemes.stratified, "strata"),
    "cluster": Choice(schemes.cluster, "cluster", streams=True),
    "moving-block": Choice(schemes.moving_block, takes=("block_length",)),
    "circular-block": Choice(schemes.circular_block, takes=("block_length",)),
    "stationary": Choice(schemes.stationary, takes=("block_length",)),
    "poisson": Choice(schemes.poisson, streams=True),
    "bayesian": Choice(schemes.bayesian),
    "m-out-of-n": Choice(schemes.m_out_of_n, "resample_size"),
    "little-bootstraps": Choice(schemes.little_bootstraps),
    "wild": Choice(
        lambda labels, weights: schemes.wild(labels, weights=weights),
        takes=("cluster", "wild_weights"),
    ),
    "residual": Choice(schemes.residual),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResamplingOptions(SharedOptions):
    """Those with a default are flags of only one of the subcommands."""

    statistic: str
    quantile: float | None
    threshold: float | None
    pos_label: str | None
    average: str | None
    seed: int
    resamples: int | Literal["auto"]
    method: str | None
    scheme: str
    cluster: str | None
    strata: str | None = None
    block_length: int | None = None
    resample_size: int | None = None
    wild_weights: str | None = None
    stream: bool | None = None
    checkpoint: str | None = None
    plot: str | None = None
    covariate: tuple[str, ...] = ()
    weights: str | None = None
    simultaneous: str | None = None

    @property
    def choice(self) -> StatisticChoice:
        return STATISTICS[self.statistic]

    @property
    def further_columns(self) -> tuple[str, ...]:
        """The columns of numbers that follow the statistic's own."""
        named = dict.fromkeys((*self.covariate, self.weights))
        return tuple(name for name in named if name is not None and name not in self.columns)

    def check(self) -> None:
        self._check_choice("statistic", STATISTICS)
        self._check_choice("scheme", SCHEMES)
        choice, columns = self.choice, max(1, len(self.columns))
        if not choice.least_columns <= columns <= (choice.most_columns or columns):
            takes = "two columns" if choice.most_columns else "two columns or more"
            order = "" if choice.classes == "none" else ", the true classes first"
            raise click.UsageError(
                f"--statistic {self.statistic} takes {takes}{order}; repeat --column"
            )
        if self.further_columns and not self.columns:
            raise click.UsageError("--covariate and --weights need --column")
        if self.covariate and self.statistic not in ("mean", "ratio"):
            raise click.UsageError("--covariate goes with --statistic mean or ratio")
        if len(self.covariate) not in (0, 1, columns):
            raise click.UsageError("give --covariate once, or once for each --column")
        if self.pos_label is not None and self.average not in (None, "binary"):
            raise click.UsageError(f"--pos-label goes with --average binary, not {self.average}")
        if self.method == "wild" and self.scheme != "wild":
            raise click.UsageError("--method wild goes with --scheme wild")
        if self.stream and self.bar_to_streaming():
            raise click.UsageError(f"{self.bar_to_streaming()} cannot stream; drop --stream")
        check_output("--checkpoint", self.checkpoint, *self.files)
        check_plot(self.plot, *self.files, self.checkpoint)
        self._check_traits()

    def _check_traits(self) -> None:
        """Before any reading, so with made-up labels."""
        statistic, scheme = (
            for_paired_rows(self.build_statistic(None)),
            self.build_scheme(np.arange(2)),
        )
        request = traits.Combination(statistic, [scheme], by=bool(self.by))
        for flag, asked in {
            f"--statistic {self.statistic}": request,
            f"--method {self.method}": request._replace(
                studentize=self.method == "studentized", calibrate=self.method == "calibrated"
            ),
        }.items():
            if refusal := traits.refusal_of(asked):
                raise click.UsageError(
                    f"{flag} does not go with --scheme {self.scheme}: {refusal[0]}"
                )

    def bar_to_streaming(self) -> str | None:
        """The flag that needs all rows in memory, if there is one."""
        statistic, scheme = f"--statistic {self.statistic}", f"--scheme {self.scheme}"
        bars = {
            statistic: not self.choice.streams,
            scheme: not SCHEMES[self.scheme].streams,
            f"{statistic} with {scheme}": self.choice.ranks and self.scheme != "iid",
            f"--method {self.method}": self.method in ("studentized", "calibrated"),
            "--resamples auto": self.resamples == "auto",
            "--covariate": bool(self.covariate),
            "--weights": self.weights is not None,
            "--simultaneous sup-t": self.simultaneous == "sup-t",
        }
        return next((flag for flag, holds in bars.items() if holds), None)

    def build_statistic(self, pos_label: str | float | None) -> Statistic:
        return self._build(self.choice, pos_label=pos_label)

    def build_scheme(self, units: np.ndarray | None) -> Scheme:
        return self._build(SCHEMES[self.scheme], cluster=units, strata=units)

    def _build(self, choice: Choice[_Built], **instead: object) -> _Built:
        return choice.build(*(instead.get(flag, getattr(self, flag)) for flag in choice.flags))

    def _check_choice(self, kind: str, choices: Mapping[str, Choice[_Built]]) -> None:
        name = getattr(self, kind)
        chosen = choices[name]
        for option in sorted({flag for choice in choices.values() for flag in choice.flags}):
            flag, is_given = "--" + option.replace("_", "-"), getattr(self, option) is not None
            if option == chosen.needs and not is_given:
                raise click.UsageError(f"--{kind} {name} needs {flag}")
            if option not in chosen.flags and is_given:
                users = " or ".join(key for key in choices if option in choices[key].flags)
                raise click.UsageError(f"{flag} goes with --{kind} {users}, not {name}")
