"""The statistics and schemes that `halfwidth bootstrap` offers, and which flags go together."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

from halfwidth import schemes, stats
from halfwidth._cli.options import SharedOptions, check_output, check_plot


@dataclasses.dataclass(frozen=True)
class Choice:
    """`build` takes the value of `option`, if there is one. `needs_option` makes it required."""

    build: Callable[..., Any]
    option: str | None = None
    needs_option: bool = True
    streams: bool = False


@dataclasses.dataclass(frozen=True)
class StatisticChoice(Choice):
    """`names` gives each component's name from the columns' names."""

    streams: bool = True
    least_columns: int = 1
    most_columns: int | None = None
    names: Callable[[Sequence[str]], Sequence[str]] = list


def _of_two(build: Callable[[], Any], between: str) -> StatisticChoice:
    return StatisticChoice(
        build, least_columns=2, most_columns=2, names=lambda columns: [between.join(columns)]
    )


STATISTICS = {
    "mean": StatisticChoice(stats.mean),
    "variance": StatisticChoice(stats.variance),
    "std": StatisticChoice(stats.std),
    "median": StatisticChoice(stats.median, streams=False),
    "quantile": StatisticChoice(stats.quantile, "quantile", streams=False),
    "expected-shortfall": StatisticChoice(stats.expected_shortfall, "quantile", streams=False),
    "tail-mean": StatisticChoice(stats.tail_mean, "threshold"),
    "covariance": _of_two(stats.covariance, ", "),
    "correlation": _of_two(stats.correlation, ", "),
    "ratio": _of_two(stats.ratio, " / "),
    "difference": _of_two(lambda: stats.difference(stats.mean()), " - "),
    "min-variance-weights": StatisticChoice(stats.min_variance_weights, least_columns=2),
    "ols": StatisticChoice(
        stats.ols, least_columns=2, names=lambda columns: ["intercept", *columns[:-1]]
    ),
}

# The options of "stratified" and "cluster" name a column, and `build` takes its labels.
SCHEMES = {
    "iid": Choice(schemes.iid, streams=True),
    "stratified": Choice(schemes.stratified, "strata"),
    "cluster": Choice(schemes.cluster, "cluster", streams=True),
    "moving-block": Choice(schemes.moving_block, "block_length", needs_option=False),
    "circular-block": Choice(schemes.circular_block, "block_length", needs_option=False),
    "stationary": Choice(schemes.stationary, "block_length", needs_option=False),
    "poisson": Choice(schemes.poisson, streams=True),
    "bayesian": Choice(schemes.bayesian),
    "m-out-of-n": Choice(schemes.m_out_of_n, "resample_size"),
    "little-bootstraps": Choice(schemes.little_bootstraps),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class BootstrapOptions(SharedOptions):
    statistic: str
    quantile: float | None
    threshold: float | None
    seed: int
    resamples: int | str
    method: str | None
    scheme: str
    cluster: str | None
    strata: str | None
    block_length: int | None
    resample_size: int | None
    stream: bool | None
    checkpoint: str | None
    plot: str | None

    def check(self) -> None:
        self._check_choice("statistic", STATISTICS)
        self._check_choice("scheme", SCHEMES)
        statistic, columns = STATISTICS[self.statistic], max(1, len(self.columns))
        if not statistic.least_columns <= columns <= (statistic.most_columns or columns):
            takes = "two columns" if statistic.most_columns else "two columns or more"
            raise click.UsageError(f"--statistic {self.statistic} takes {takes}; repeat --column")
        if self.stream and self.bar_to_streaming():
            raise click.UsageError(f"{self.bar_to_streaming()} cannot stream; drop --stream")
        check_output("--checkpoint", self.checkpoint, *self.files)
        check_plot(self.plot, *self.files, self.checkpoint)

    def bar_to_streaming(self) -> str | None:
        """The flag that needs all rows in memory, if there is one."""
        bars = {
            f"--statistic {self.statistic}": not STATISTICS[self.statistic].streams,
            f"--scheme {self.scheme}": not SCHEMES[self.scheme].streams,
            "--method studentized": self.method == "studentized",
            "--resamples auto": self.resamples == "auto",
        }
        return next((flag for flag, holds in bars.items() if holds), None)

    def build(self, choice: Choice) -> Any:
        return choice.build(getattr(self, choice.option)) if choice.option else choice.build()

    def _check_choice(self, kind: str, choices: Mapping[str, Choice]) -> None:
        name = getattr(self, kind)
        chosen = choices[name]
        for option in sorted({choice.option for choice in choices.values() if choice.option}):
            flag, is_given = "--" + option.replace("_", "-"), getattr(self, option) is not None
            if option == chosen.option and chosen.needs_option and not is_given:
                raise click.UsageError(f"--{kind} {name} needs {flag}")
            if option != chosen.option and is_given:
                users = " or ".join(key for key in choices if choices[key].option == option)
                raise click.UsageError(f"{flag} goes with --{kind} {users}, not {name}")
