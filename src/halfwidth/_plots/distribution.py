"""A bootstrap's replicates and intervals."""

from collections.abc import Sequence

import numpy as np

from halfwidth._plots import canvas
from halfwidth._plots.canvas import Axes
from halfwidth._resampling.result import Bootstrap
from halfwidth._results.components import Layout

_MOST_BINS = 60
_TAIL_LEFT_OUT = 0.005  # Of a tail so long that the rest would fill a single bar.


def distribution(
    result: Bootstrap,
    confidence: float = 0.95,
    *,
    method: str | Sequence[str] | None = None,
    alternative: str = "two-sided",
    component: int | str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of a bootstrap's replicates, with the estimate and intervals above it.

    Args:
        method: a method of `Bootstrap.interval`, or several to compare.
        component: the name or index of the one to draw, if the statistic has several.
    """
    if not isinstance(result, Bootstrap):
        raise TypeError(f"result must be a Bootstrap, got {type(result).__name__}")
    if np.ndim(result.n):
        raise ValueError("result must be one Bootstrap, got a batch of them from vmap")
    names, columns = result._columns()
    index = canvas.component_index(names, component)
    methods = [method] if method is None or isinstance(method, str) else method
    estimates = [result.interval(confidence, method=m, alternative=alternative) for m in methods]
    layout, value = Layout.of(result.value), columns["value"][index]
    replicates = layout.flatten(np, result.replicates)[:, index].astype(np.float64)
    defined = replicates[np.isfinite(replicates)]
    if len(defined) == 0:
        raise ValueError(f"{names[index]} is undefined on every resample, so there is no plot")
    ends = [[layout.flatten(np, end)[index] for end in (e.low, e.high)] for e in estimates]

    ax = canvas.axes_or_new(ax)
    counts, edges = np.histogram(defined, _bin_edges(defined))
    ax.stairs(counts, edges, fill=True, color=canvas.FILL)
    top = counts.max() * (1.05 + 0.07 * len(ends))
    ax.plot([value, value], [0, top], color=canvas.INK, linewidth=1, label=f"estimate {value:.4g}")
    ax.update_datalim([(end, 0) for end in np.ravel(ends) if np.isfinite(end)])
    ax.autoscale_view()
    left, right = sorted(ax.get_xlim())
    for row, (estimate, (low, high)) in enumerate(zip(estimates, ends, strict=True)):
        ax.plot(
            np.clip([low, high], left, right),
            [counts.max() * (1 + 0.07 * (len(ends) - row))] * 2,
            color=canvas.COLOURS[row % len(canvas.COLOURS)],
            linewidth=2,
            marker="|",
            markersize=9,
            markeredgewidth=2,
            markevery=np.isfinite([low, high]).tolist(),
            label=f"{canvas.percent(confidence)} {estimate.method}: {low:.4g} to {high:.4g}",
        )
    ax.set_xlim(left, right)
    ax.set_ylim(0, top * (1.15 + 0.08 * (len(ends) // 2)))  # Room for the legend.
    hidden = {"undefined": len(replicates) - len(defined), "off scale": len(defined) - counts.sum()}
    remarks = ", ".join(f"{count:,} {why}" for why, count in hidden.items() if count)
    ax.set_ylabel("resamples" + (f" ({remarks})" if remarks else ""), **canvas.LITERAL)
    ax.set_xlabel(canvas.shown(names[index]), **canvas.LITERAL)
    canvas.add_legend(ax, loc="upper left", ncols=2, markerscale=0)
    return ax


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
