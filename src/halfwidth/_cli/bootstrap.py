"""`halfwidth bootstrap`: its flags."""

from typing import Any

import click

from halfwidth._cli import options
from halfwidth._cli.choices import SCHEMES, STATISTICS, BootstrapOptions
from halfwidth._cli.options import Number
from halfwidth._cli.resampling import run
from halfwidth._resampling.intervals.endpoints import METHODS
from halfwidth._resampling.summarising import MOST_RESAMPLES

_ONCE = ("statistic", "quantile", "threshold", "cluster", "strata")


class _Command(click.Command):
    """Click keeps a repeated flag's last value, which misleads where a user may mean several."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = [flag.name for flag in self.make_parser(ctx).parse_args(list(args))[2]]
        for name in _ONCE:
            if given.count(name) > 1:
                raise click.UsageError(f"--{name} takes one value; give it once")
        return super().parse_args(ctx, args)


def _resamples(_context: Any, parameter: Any, text: str) -> int | str:
    if text == "auto":
        return text
    takes = f"auto, or a whole number from 2 to {MOST_RESAMPLES:,}"
    whole = Number(takes, lambda number: number == int(number) and 2 <= number <= MOST_RESAMPLES)
    return int(whole.convert(text, parameter, None))


@click.command(cls=_Command, short_help="A bootstrap interval for a statistic of a file's columns.")
@options.choosing
@click.option("--statistic", type=options.one_of(STATISTICS), default="mean", show_default=True)
@click.option(
    "--quantile",
    type=Number("from 0 to 1", lambda level: 0 <= level <= 1),
    help="The level of quantile or expected-shortfall, such as 0.99.",
)
@click.option("--threshold", type=Number("finite"), help="Where the tail of tail-mean starts.")
@click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True)
@click.option(
    "--resamples", metavar="N|auto", default="9999", callback=_resamples, show_default=True
)
@click.option("--method", type=options.one_of(METHODS), help="[default: bca, or else percentile]")
@click.option("--scheme", type=options.one_of(SCHEMES), help="[default: iid]")
@click.option("--cluster", metavar="NAME", help="Resample whole clusters, labelled in this column.")
@click.option("--strata", metavar="NAME", help="Resample within strata, labelled in this column.")
@click.option(
    "--block-length",
    metavar="ROWS",
    type=click.IntRange(1),
    help="For the block schemes.  [default: chosen from the data]",
)
@click.option(
    "--resample-size", metavar="ROWS", type=click.IntRange(1), help="The m of m-out-of-n."
)
@click.option(
    "--stream/--no-stream",
    default=None,
    help="Resample in bounded memory, or load the columns.  [default: by size]",
)
@click.option("--checkpoint", metavar="PATH", help="Save progress here, and resume from it.")
@click.option("--plot", metavar="PATH", help="Draw the result in a .png, .svg or .pdf file.")
@options.reading
def bootstrap(**flags: Any) -> None:
    """Give a bootstrap interval for a statistic of the columns of FILE, or of standard input."""
    implied = {"cluster": flags["cluster"], "stratified": flags["strata"], "iid": ""}
    flags["scheme"] = flags["scheme"] or next(k for k, v in implied.items() if v is not None)
    checked = BootstrapOptions(**flags)
    checked.check()
    run(checked)
