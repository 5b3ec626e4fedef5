"""Each plot is checked by what it draws."""

import dataclasses
import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from matplotlib.figure import Figure

import halfwidth as hw
from halfwidth import plot

KEY = jax.random.key(0)
NAME = r"$\nosuchmacro{$ & <b>"  # Mathtext would fail on it.
FRAME = pd.DataFrame(np.random.default_rng(0).gamma(2, size=(50, 2)), columns=[NAME, "b"])


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def boot():
    return hw.bootstrap(KEY, FRAME, hw.stats.mean(), n_resamples=999)


def spans(ax):
    return [tuple(line.get_xdata()) for line in ax.lines]


def texts(ax):
    ax.figure.savefig(io.BytesIO(), format="svg")
    return [ax.get_xlabel(), ax.get_ylabel(), *(label.get_text() for label in ax.get_yticklabels())]


def normal_pair(key):
    return {NAME: jax.random.normal(key), "b": 5 + jax.random.uniform(key)}


def test_distribution(boot, ax):
    assert plot.distribution(boot, 0.9, method=["percentile", "bca"], component=NAME, ax=ax) is ax
    counts, edges, _ = ax.patches[0].get_data()
    assert counts.sum() == 999
    assert np.array_equal(counts, np.histogram(boot.replicates[NAME], edges)[0])
    estimate, percentile, _ = spans(ax)
    assert estimate == pytest.approx([FRAME[NAME].mean()] * 2)
    assert percentile == pytest.approx(np.quantile(boot.replicates[NAME], [0.05, 0.95]))
    assert NAME in texts(ax)


def test_a_one_sided_interval_runs_to_the_side(boot, ax):
    plot.distribution(boot, alternative="less", component=-1, ax=ax)
    assert spans(ax)[1] == (ax.get_xlim()[0], boot.interval(alternative="less").high["b"])


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
@settings(max_examples=12)
@given(st.lists(st.sampled_from([0, 1, 2, 0.1, 1e9, -1e-9, np.nan]), min_size=1, max_size=60))
def test_every_replicate_is_drawn_or_counted(boot, values):
    replicates = np.array([*values, 1.0])
    changed = dataclasses.replace(
        boot, replicates=type(boot.value)(zip(FRAME, [replicates] * 2, strict=True))
    )
    ax = plot.distribution(changed, component=0, ax=Figure().add_subplot())
    left_out = sum(int(word) for word in ax.get_ylabel().replace("(", "").split() if word.isdigit())
    assert ax.patches[0].get_data()[0].sum() + left_out == len(replicates)


def test_shares_get_bins_of_equally_many_possible_values(ax):
    flips = np.arange(1000) % 2
    plot.distribution(hw.bootstrap(KEY, flips, hw.stats.mean(), n_resamples=999), ax=ax)
    edges = ax.patches[0].get_data()[1]
    assert edges * 1000 % 1 == pytest.approx(0.5, abs=1e-3)


def test_convergence(ax, x64):
    result = hw.sequential(KEY, normal_pair, atol=0.02)
    plot.convergence(result, component=NAME, ax=ax)
    n, value = ax.lines[0].get_data()
    assert len(n) > 5 and np.all(np.diff(n) > 0)
    assert (n[-1], value[-1]) == (result.n, result.value[NAME])
    assert np.all(abs(value) < 4 / np.sqrt(n))
    limits = [line.get_ydata()[0] - value[-1] for line in ax.lines[-2:]]
    assert limits == pytest.approx([0.02, -0.02])
    assert NAME in texts(ax)


@pytest.mark.parametrize(
    "run",
    [lambda: hw.two_stage(KEY, normal_pair, atol=0.02), lambda: hw.simulate(KEY, normal_pair, 999)],
)
def test_convergence_of_a_saved_run(run, ax, tmp_path):
    result = run()
    result.save(tmp_path / "run")
    plot.convergence(hw.load(tmp_path / "run"), component="b", ax=ax)
    assert ax.lines[0].get_xdata()[-1] == result.n


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_forest(boot, ax):
    first, constant = boot.interval(), hw.mean_interval([7, 7])
    plot.forest({"all": first, "flat": constant}, reference=-3, ax=ax)
    assert texts(ax)[2:] == [f"all, {NAME}", "all, b", "flat (degenerate)"]
    assert spans(ax)[:6:2] == [*((first.low[name], first.high[name]) for name in FRAME), (7, 7)]
    assert ax.get_xlim()[0] < -3


@pytest.mark.slow
def test_coverage(ax):
    def measured(method):
        def procedure(key):
            return hw.mean_interval(jax.random.normal(key, (3,)), method=method)

        return hw.coverage(KEY, procedure, 0.0, 1000)

    exact, short = measured("t"), measured("normal")
    plot.coverage({NAME: exact, "normal": short}, ax=ax)
    assert spans(ax)[::2] == [(exact.low, exact.high), (short.low, short.high)]
    assert ax.lines[3].get_markerfacecolor() == "white"
    assert texts(ax)[2:] == [NAME, "normal"]


def test_without_axes_a_new_figure_is_made(boot):
    pyplot.switch_backend("agg")
    ax = plot.forest(boot.interval())
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (plot.distribution, "component must be an index below 2 or one of .*'b'"),
        (lambda boot: plot.distribution(boot.interval()), "must be a Bootstrap"),
        (plot.forest, r"pass its .interval\(\)"),
        (lambda boot: plot.forest([boot.interval()] * 101), "1 to 200"),
        (lambda boot: plot.forest(boot.interval(), ax=Figure()), "ax must be"),
        (lambda boot: plot.convergence(boot.interval()), "sequential"),
        (plot.coverage, "Coverage objects"),
    ],
)
def test_refusals(boot, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(boot)


def test_the_forest_of_a_comparison():
    pyplot.switch_backend("agg")
    arm = np.arange(300) % 3
    data = {"arm": np.array(["control", "a", NAME])[arm], NAME: 10.0 + arm + np.sin(np.arange(300))}
    data["b"] = 30 - data[NAME]
    result = hw.compare(KEY, data, np.mean, arm="arm", simultaneous="holm", n_resamples=999)
    first, second = plot.forest(result, sort=True).figure.axes
    first.figure.canvas.draw()
    assert (first.get_title("left"), second.get_title("left")) == (NAME, "b")
    assert [[x.get_text() for x in ax.get_yticklabels()] for ax in (first, second)] == [
        [NAME, "a"],
        ["a", NAME],
    ]
    beside = first.child_axes[0].get_yticklabels()[0].get_text()
    row = result.to_pandas().query("arm == @NAME and name == @NAME").iloc[1]
    assert beside == f"{row.value:+.1%} [{row.low:+.1%}, {row.high:+.1%}]"
    assert all(x.get_text().endswith("%") for x in first.get_xticklabels())
    assert second.get_xlabel() == "lift over control, with simultaneous 95% intervals"
    pyplot.close(first.figure)
