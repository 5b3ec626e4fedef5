"""Which tasks can be done by counting."""

from halfwidth._random.generator import Stream
from halfwidth._resampling.counting.clustered_order import ClusteredOrderPath
from halfwidth._resampling.counting.metrics import MetricPath
from halfwidth._resampling.path import Path, ResamplingTask
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.little import Subsets
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import innermost
from halfwidth._statistics.metrics.base import Metric
from halfwidth._statistics.order import OrderStatistic


def counting_path(
    runner: Runner, stream: Stream, task: ResamplingTask, batch_size: int | None
) -> Path | None:
    """The path for a metric, or for an order statistic under clusters; otherwise None."""
    plan, statistic = task.plans[0], innermost(task.statistic)
    if len(task.plans) > 1 or plan.gives not in ("rows", "weights") or isinstance(plan, Subsets):
        return None
    if isinstance(statistic, Metric):
        return MetricPath(runner, stream, task)
    if isinstance(statistic, OrderStatistic) and isinstance(plan, Clustered):
        return ClusteredOrderPath(runner, stream, task)
    return None
