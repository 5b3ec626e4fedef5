import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import halfwidth as hw
from halfwidth import plot


def test_several_runs_are_compared_by_their_half_widths():
    key, name = jax.random.key(0), r"_$\nosuchmacro{$"
    runs = {
        name: hw.sequential(key, jax.random.uniform, atol=0.002),
        "nets": hw.sequential(key, hw.quasi_model(lambda u: u[0] * u[1], 2), atol=0.002),
    }
    ax = plot.convergence(runs, ax=Figure().add_subplot())
    for line, run in zip(ax.lines, runs.values(), strict=False):
        np.testing.assert_allclose(line.get_xydata()[-1], [run.n, run.half_width])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*runs, "tolerance 0.002"]
    assert ax.get_yscale() == "log"
    ax.figure.draw_without_rendering()
    assert len(plot.convergence(list(runs.values()), ax=Figure().add_subplot()).lines) == 3
    with pytest.raises(TypeError, match="sequential"):
        plot.convergence([runs["nets"], 3])
