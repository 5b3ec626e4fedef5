"""The flags that `bootstrap` and `compare` share."""

from collections.abc import Iterable

import click

from halfwidth._cli import options
from halfwidth._cli.options import Decorator, Number
from halfwidth._resampling.loop import MOST_RESAMPLES

_ONCE = (
    "statistic",
    "quantile",
    "threshold",
    "pos_label",
    "cluster",
    "strata",
    "arm",
    "control",
    "weights",
)


class Command(click.Command):
    """Click keeps a repeated flag's last value, which misleads where a user may mean several."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = [flag.name for flag in self.make_parser(ctx).parse_args(list(args))[2]]
        for name in _ONCE:
            if given.count(name) > 1:
                raise click.UsageError(f"--{name.replace('_', '-')} takes one value; give it once")
        return super().parse_args(ctx, args)


def _resamples(context: click.Context, parameter: click.Parameter, text: str) -> int | str:
    if text == "auto":
        return text
    takes = f"auto, or a whole number from 2 to {MOST_RESAMPLES:,}"
    whole = Number(takes, lambda number: number == int(number) and 2 <= number <= MOST_RESAMPLES)
    return int(whole.convert(text, parameter, context))


def resampling(statistics: Iterable[str], methods: Iterable[str]) -> Decorator:
    return options.together(
        click.option(
            "--statistic", type=options.one_of(statistics), default="mean", show_default=True
        ),
        click.option(
            "--quantile",
            type=Number("from 0 to 1", lambda level: 0 <= level <= 1),
            help="The level of quantile or expected-shortfall, such as 0.99.",
        ),
        click.option(
            "--threshold", type=Number("finite"), help="Where the tail of tail-mean starts."
        ),
        click.option(
            "--pos-label",
            metavar="LABEL",
            help="A metric's positive class.  [default: 1, or else the last in order]",
        ),
        click.option(
            "--average",
            type=options.one_of(["binary", "macro", "weighted", "micro"]),
            help="How precision, recall and f1 join several classes.  [default: binary]",
        ),
        click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True),
        click.option(
            "--resamples", metavar="N|auto", default="9999", callback=_resamples, show_default=True
        ),
        click.option(
            "--method", type=options.one_of(methods), help="[default: bca, if the scheme has it]"
        ),
        click.option(
            "--cluster", metavar="NAME", help="Resample whole clusters, labelled in this column."
        ),
    )
