"""The subcommands under one name, and every failure as one line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

import click

import halfwidth
from halfwidth._bench.measure import default_platform
from halfwidth._cli import cache
from halfwidth._cli.bench import bench
from halfwidth._cli.bootstrap import bootstrap
from halfwidth._cli.compare import compare
from halfwidth._cli.mean import mean
from halfwidth._cli.report import tell

_INTERRUPTED = 130


@click.group(
    commands=[bootstrap, compare, mean, bench], context_settings={"max_content_width": 100}
)
@click.version_option(halfwidth.__version__, prog_name="halfwidth")
def command() -> None:
    """Confidence intervals for the columns of CSV, Excel, JSON, Parquet or .npy files."""


def run(arguments: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("note", str(message))
            warnings.simplefilter("ignore", halfwidth.StatusWarning)  # The output has the status.
            warnings.simplefilter("ignore", DeprecationWarning)  # Libraries warn each other.
            cache.turn_on()
            return command.main(arguments, "halfwidth", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        tell("error", error.format_message())
        return error.exit_code
    except click.Abort:
        tell("error", "interrupted")
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("HALFWIDTH_TRACEBACK"):
            raise
        tell("error", _describe(error))
        return 1


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return error.strerror if error.filename is None else f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; use fewer resamples or columns, or a statistic that streams"
    if isinstance(error, ValueError | TypeError | ImportError | OSError):
        return str(error)
    try:
        default_platform()
    except LookupError as no_device:
        return str(no_device)
    return f"{type(error).__name__}: {error} (set HALFWIDTH_TRACEBACK=1 to see where)"
