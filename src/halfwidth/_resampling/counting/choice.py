"""Which tasks can be done by counting."""

from halfwidth._random.generator import Stream
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._running.runner import Runner


def counting_path(
    runner: Runner, stream: Stream, task: ResamplingTask, batch_size: int | None
) -> Path | None:
    """The path for a metric, or for an order statistic under clusters; otherwise None."""
    return None
