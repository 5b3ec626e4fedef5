import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

import halfwidth as hw
from halfwidth._cli import spool

N, RESAMPLES = 200, 1000
_rng = np.random.default_rng(0)
USER = np.arange(N) // 4
_OF_USER = _rng.gamma(4, size=N // 4)[USER]
OLD = _OF_USER + _rng.gamma(4, size=N) / 4
NEW = _OF_USER + _rng.gamma(4, size=N) / 4 + 0.3
RUN = f"compare a.csv --arm arm --resamples {RESAMPLES} --json"


@pytest.fixture(autouse=True)
def table(command):
    columns = {"x": [*NEW, *OLD], "arm": ["b"] * N + ["Control"] * N, "item": [*USER, *USER]}
    frame = pd.DataFrame(columns | {"user": [*USER, *(USER + N)], "day": np.arange(2 * N) % 2})
    frame.to_csv("a.csv", index=False)
    return frame


def near(standard_error):
    """Within four Monte Carlo errors."""
    return pytest.approx(standard_error, rel=4 / np.sqrt(2 * RESAMPLES))


def error_of_mean(x):
    return x.std() / np.sqrt(len(x))


def test_the_difference_and_the_lift_are_the_librarys(command, table, x64):
    outcome = command(f"{RUN} --column x --seed 5 --alternative greater")
    options = {"arm": "arm", "n_resamples": RESAMPLES, "alternative": "greater"}
    expected = hw.compare(jax.random.key(5), table, hw.stats.mean().of("x"), **options)
    assert [result["low"] for result in outcome.json] == pytest.approx(expected.low)
    difference, lift = outcome.json
    assert lift["value"] == pytest.approx(NEW.mean() / OLD.mean() - 1) and lift["pvalue"] is None
    arms = [difference[key] for key in ("arm", "control", "arm_value", "control_value", "n_arm")]
    assert arms == ["b", "Control", pytest.approx(NEW.mean()), pytest.approx(OLD.mean()), N]
    welch = stats.ttest_ind(NEW, OLD, equal_var=False, alternative="greater").pvalue
    assert difference["pvalue"] == pytest.approx(welch, abs=4 * np.sqrt(welch / RESAMPLES))
    assert outcome.err == ""


def test_clusters_within_arms_and_across_them(command):
    new, old = NEW.reshape(-1, 4).mean(1), OLD.reshape(-1, 4).mean(1)
    within, _ = command(f"{RUN} --column x --cluster user").json
    assert within["standard_error"] == near(np.hypot(error_of_mean(new), error_of_mean(old)))
    across, lift = command(f"{RUN} --column x --cluster item").json
    assert across["standard_error"] == near(error_of_mean(new - old))
    influence = (new - old * new.mean() / old.mean()) / old.mean()
    assert lift["standard_error"] == near(error_of_mean(influence))
    assert across["pvalue"] < 0.05 < within["pvalue"]


@pytest.mark.parametrize("clusters", ["", "--cluster user", "--cluster item"])
def test_quantiles_and_metrics(command, table, clusters):
    _, lift = command(f"{RUN} --column x --statistic quantile --quantile 0.9 {clusters}").json
    assert lift["value"] == pytest.approx(np.quantile(NEW, 0.9) / np.quantile(OLD, 0.9) - 1)
    difference, _ = command(f"{RUN} --column day --column x --statistic roc-auc {clusters}").json
    new, old = (roc_auc_score(table.day[:N], x) for x in (NEW, OLD))
    assert (difference["name"], difference["value"]) == ("x", pytest.approx(new - old))


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_large_arms_stream(command, monkeypatch, statistic):
    flags = f"{RUN} --column x --column user --statistic {statistic}"
    loaded = command(flags).json
    monkeypatch.setattr(spool, "MOST_BYTES_HELD", 1000)
    monkeypatch.delattr(hw, "bootstrap")
    for result, expected in zip(command(flags).json, loaded, strict=True):
        assert result["value"] == pytest.approx(expected["value"])
        error = pytest.approx(expected["standard_error"], rel=4 / np.sqrt(RESAMPLES))
        assert result["standard_error"] == error


def test_several_arms_by_group_and_one_that_is_absent(command, table):
    third = table[(table.arm == "b") & (table.day == 1)].assign(arm="c")
    pd.concat([table, third]).to_csv("a.csv", index=False)
    outcome = command(f"{RUN} --column x --by day")
    expected = [NEW[day::2].mean() - OLD[day::2].mean() for day in (0, 1)]
    assert [(r["group"], r["arm"], r["value"], r["status"]) for r in outcome.json[::2]] == [
        ({"day": "0"}, "b", pytest.approx(expected[0]), "OK"),
        ({"day": "0"}, "c", None, "TOO_FEW_ROWS"),
        ({"day": "1"}, "b", pytest.approx(expected[1]), "OK"),
        ({"day": "1"}, "c", pytest.approx(expected[1]), "OK"),
    ]
    assert "not adjusted" in outcome.err


@pytest.mark.parametrize(
    ("flags", "statistic", "options"),
    [
        ("--covariate pre", hw.stats.mean().of("x"), {"covariate": "pre"}),
        (
            "--column w --statistic ratio --covariate pre --covariate w",
            hw.stats.ratio().of("x", "w"),
            {"covariate": ("pre", "w")},
        ),
        (
            "--column w --covariate pre --covariate day",
            {name: hw.stats.mean().of(name) for name in "xw"},
            {"covariate": {"x": "pre", "w": "day"}},
        ),
        ("--weights w --statistic median", hw.stats.median().of("x"), {"weights": "w"}),
        (
            "--by day --simultaneous sup-t",
            hw.stats.mean().of("x"),
            {"by": "day", "simultaneous": "sup-t"},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
def test_covariates_weights_and_adjustment(command, table, flags, statistic, options):
    table = table.assign(pre=[*_OF_USER, *_OF_USER], w=np.sqrt(1 + np.arange(2 * N) % 7))
    table.to_csv("a.csv", index=False)
    outcome = command(f"{RUN} --column x {flags}")
    table = table.assign(day=table.day.astype(str)) if "by" in options else table
    expected = hw.compare(
        jax.random.key(0), table, statistic, arm="arm", n_resamples=RESAMPLES, **options
    )
    assert [result["high"] for result in outcome.json] == pytest.approx(expected.high)
    assert [result["pvalue"] for result in outcome.json[::2]] == pytest.approx(expected.pvalue[::2])
    assert all(name in outcome.json[0] for name in options if name != "by")


def test_choosing_the_control(command, table):
    assert command(f"{RUN} --column x --control B").json[0]["arm"] == "Control"
    table.assign(arm=np.where(table.arm == "b", 10, 9)).to_csv("a.csv", index=False)
    outcome = command(f"{RUN} --column x")
    assert outcome.json[0]["control"] == "9" and "'9' was taken as the control" in outcome.err


def test_a_lift_over_a_control_that_may_be_zero_has_no_bounds(command, table):
    table.assign(x=table.x - OLD.mean() + 0.05).to_csv("a.csv", index=False)
    outcome = command(f"{RUN} --column x")
    difference, lift = outcome.json
    assert (difference["status"], lift["status"], lift["low"]) == ("OK", "UNBOUNDED", None)
    assert "spans 0" in outcome.err
    table.assign(x=-table.x).to_csv("a.csv", index=False)
    assert "positive lift means a fall" in command(f"{RUN} --column x").err


def test_the_table_keeps_labels_as_text(command, table):
    table.replace({"b": "\x1b[2Jb", "Control": "\x1b[2Ja"}).to_csv("a.csv", index=False)
    outcome = command("compare a.csv --column x --arm arm --resamples 200")
    title, header, *rows = outcome.out.splitlines()
    assert "\x1b" not in outcome.out + outcome.err and r"control = \x1b[2Ja" in title
    assert "pvalue" in header and [row.split()[2] for row in rows] == ["difference", "lift"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Missing option '--arm'"),
        ("--arm arm --control c", "'c' is none of the arms 'Control', 'b'"),
        ("--arm user", "choose the --control among the arms '0', '1', '2'"),
        ("--arm arm --last-line 9", "only 'b'"),
        ("--arm arm --by arm", "--arm names a column that"),
        ("--arm arm --arm day", "--arm takes one value"),
        ("--arm arm --covariate day --statistic median", "goes with --statistic mean or ratio"),
        ("--arm arm --covariate day --covariate user", "once for each --column"),
        ("--arm arm --by user", "at least 2 rows in each arm"),
        ("--arm arm --cluster item --method calibrated", "each cluster to lie in one arm"),
    ],
)
def test_refusals(command, flags, message):
    assert re.search(message, command(f"compare a.csv --column x {flags}").error)
