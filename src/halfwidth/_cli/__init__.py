"""The `halfwidth` command."""

import importlib.util
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    missing = [name for name in ("click", "pyarrow") if importlib.util.find_spec(name) is None]
    if missing:
        print(
            f"halfwidth: the command needs {' and '.join(missing)}; install the `cli` extra, as "
            'with `pip install ".[cli]"` in a clone',
            file=sys.stderr,
        )
        return 1
    from halfwidth._cli.app import run

    return run(arguments)
