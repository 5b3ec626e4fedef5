import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from sampling import SIGMAS

EXAMPLES = Path(__file__).parents[2] / "examples"


def main_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]()


def test_min_variance_portfolio(capsys):
    assert main_of("min_variance_portfolio").value == pytest.approx([0.1688549806, 0.8311450194])
    assert "DAX" in capsys.readouterr().out


def test_flight_delays():
    interval = main_of("flight_delays")
    assert (interval.method, interval.n) == ("bca", 327_346)
    assert interval.half_width == pytest.approx(1.96 * 0.0780108, rel=SIGMAS * 0.011)


def test_beyond_the_mean():
    # Var(s²) is 8 / n, and the tail is exponential(1) again, with n / e² draws.
    for boot, truth, mse in zip(
        main_of("beyond_the_mean"), (1, 3), (8 / 2000, np.e**2 / 2000), strict=True
    ):
        assert abs(boot.value - truth) < SIGMAS * mse**0.5
        assert 1 / 3 < boot.mse / mse < 3
        interval = boot.interval(0.999, method="basic")
        assert interval.low < truth < interval.high


@pytest.mark.slow
def test_experiment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = runpy.run_path(str(EXAMPLES / "experiment.py"))
    means = names["pupils"].query("sex == 'boy'").groupby("classk").tmathssk.mean()
    row = names["result"].to_pandas().query("arm == 'small.class'").iloc[0]
    assert row.value == pytest.approx(means["small.class"] - means["regular"]) and row.low > 0
    assert (tmp_path / "experiment.png").exists()
