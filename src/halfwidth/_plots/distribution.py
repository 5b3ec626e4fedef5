"""Replicates: a bootstrap's with its intervals, or a permutation test's with its p-value."""

from collections.abc import Sequence

import numpy as np

from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate

_MOST_BINS = 60
_TAIL_LEFT_OUT = 0.005  # Of a tail so long that the rest would fill a single bar.


def distribution(
    result: Bootstrap | PermutationTest,
    confidence: float = 0.95,
    *,
    method: str | Sequence[str] | None = None,
    alternative: str = "two-sided",
    component: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the replicates, with the estimate and its intervals or its p-value.

    Args:
        method: a method of `Bootstrap.interval`, or several to compare.
        component: the name or index of the one to draw, if the statistic has several.
    """
    if not isinstance(result, Bootstrap | PermutationTest):
        raise TypeError(
            f"result must be a Bootstrap or a PermutationTest, got {type(result).__name__}"
        )
    if np.ndim(result.n):
        raise ValueError(
            f"result must be one {type(result).__name__}, got a batch of them from vmap"
        )
    if isinstance(result, PermutationTest) and (
        method or alternative not in ("two-sided", result.alternative)
    ):
        raise ValueError(
            "method and alternative are for a Bootstrap; a test has its own alternative"
        )
    names, columns = result._columns()
    index = canvas.component_index(names, component)
    layout, value = Layout.of(result.value), columns["value"][index]
    replicates = np.asarray(layout.flatten(np, result.replicates)[:, index], np.float64)
    if isinstance(result, PermutationTest):
        replicates = replicates[: int(result.n_resamples)]
    finite = replicates[np.isfinite(replicates)]
    if len(finite) == 0:
        raise ValueError(f"{names[index]} is undefined on every resample, so there is no plot")
    counts, edges = np.histogram(finite, _bin_edges(finite))

    if isinstance(result, Bootstrap):
        methods = [method] if method is None or isinstance(method, str) else method
        estimates = [
            result.interval(confidence, method=m, alternative=alternative) for m in methods
        ]
    ax = canvas.axes_or_new(ax)
    ax.stairs(counts, edges, fill=True, color=canvas.FILL)
    if isinstance(result, Bootstrap):
        _add_intervals(ax, value, estimates, index, int(counts.max()))
    else:
        tail = _as_extreme(replicates, value, result.alternative)
        pvalue = f"p {'≤' if result._are_bounds()[index] else '='} {columns['pvalue'][index]:.3g}"
        label = f"{'exact ' * result.exact}{pvalue}, {result.alternative}"
        ax.stairs(np.histogram(tail, edges)[0], edges, fill=True, color=canvas.ALERT, label=label)
        heights = [0, 1.05 * counts.max()]
        ax.plot([value] * 2, heights, color=canvas.INK, linewidth=1, label=f"observed {value:.4g}")
        ax.set_ylim(0, 1.2 * counts.max())
    undefined = np.isnan(replicates).sum()
    hidden = {"undefined": undefined, "off scale": len(replicates) - undefined - counts.sum()}
    remarks = ", ".join(f"{count:,} {why}" for why, count in hidden.items() if count)
    ax.set_ylabel("resamples" + (f" ({remarks})" if remarks else ""), **canvas.LITERAL)
    ax.set_xlabel(canvas.shown(names[index]), **canvas.LITERAL)
    canvas.add_legend(ax, loc="upper left", ncols=2, markerscale=0)
    return ax


def _as_extreme(replicates: np.ndarray, value: float, alternative: str) -> np.ndarray:
    """The finite replicates in the tail that the p-value counts, or doubles."""
    less, greater = replicates <= value, replicates >= value
    tail = {"less": less, "greater": greater}.get(alternative, min(less, greater, key=np.sum))
    return replicates[tail & np.isfinite(replicates)]


def _add_intervals(
    ax: Axes, value: float, estimates: list[Estimate], index: int, tallest: int
) -> None:
    ends = [
        [Layout.of(e.value).flatten(np, end)[index] for end in (e.low, e.high)] for e in estimates
    ]
    top = tallest * (1.05 + 0.07 * len(ends))
    ax.plot([value, value], [0, top], color=canvas.INK, linewidth=1, label=f"estimate {value:.4g}")
    ax.update_datalim([(end, 0) for end in np.ravel(ends) if np.isfinite(end)])
    ax.autoscale_view()
    left, right = sorted(ax.get_xlim())
    for row, (estimate, (low, high)) in enumerate(zip(estimates, ends, strict=True)):
        ax.plot(
            np.clip([low, high], left, right),
            [tallest * (1 + 0.07 * (len(ends) - row))] * 2,
            color=canvas.COLOURS[row % len(canvas.COLOURS)],
            linewidth=2,
            marker="|",
            markersize=9,
            markeredgewidth=2,
            markevery=np.isfinite([low, high]).tolist(),
            label=f"{canvas.percent(estimate.confidence)} {estimate.method}: "
            f"{low:.4g} to {high:.4g}",
        )
    ax.set_xlim(left, right)
    ax.set_ylim(0, top * (1.15 + 0.08 * (len(ends) // 2)))  # Room for the legend.


def _bin_edges(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [_TAIL_LEFT_OUT, 1 - _TAIL_LEFT_OUT])
    reach = high - low if high > low else np.inf
    least, most = max(values.min(), low - reach), min(values.max(), high + reach)
    if most - least <= 1e-12 * abs(most):
        return most + (abs(most) or 1) * np.array([-0.005, 0.005])
    bins = min(_MOST_BINS, int(np.sqrt(len(values))) + 1)
    # Replicates on a lattice, such as shares, would fall unevenly into arbitrary bins.
    places = np.unique(np.round((values - least) / (most - least), 10))
    step = np.diff(places).min()
    if step > 1e-4 and np.allclose(places / step, np.round(places / step), rtol=0, atol=0.01):
        width = step * np.ceil(1 / (step * bins))
        count = int(np.ceil((1 + step / 2) / width))
        return least + (most - least) * (width * np.arange(count + 1) - step / 2)
    return np.linspace(least, most, bins + 1)
