import errno
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import halfwidth as hw
from halfwidth._cli import choices, dataset, resampling, spool
from halfwidth._files import lines
from halfwidth._results import archive

N, RESAMPLES = 240, 1000
_rng = np.random.default_rng(0)
X = _rng.gamma(4, size=N)
Y = X + _rng.gamma(4, size=N)
UNIT = np.arange(N) // 8
RUN = f"bootstrap a.csv --resamples {RESAMPLES} --json"


@pytest.fixture(autouse=True)
def table(command):
    labels = {"unit": [f"u{unit}" for unit in UNIT], "arm": np.where(np.arange(N) % 3, "A", "$B_")}
    frame = pd.DataFrame({"x": X, "y": Y, **labels})
    frame.to_csv("a.csv", index=False)
    return frame


def near(standard_error):
    """Within four Monte Carlo errors."""
    return pytest.approx(standard_error, rel=4 / np.sqrt(2 * RESAMPLES))


def test_a_seed_is_the_librarys_key(command, x64):
    result = command(f"{RUN} --column x --seed 7").json
    boot = hw.bootstrap(jax.random.key(7), X, hw.stats.mean(), n_resamples=RESAMPLES)
    assert result.items() >= boot.interval().to_dict().items()
    assert result["standard_error"] == near(X.std() / np.sqrt(N))


_inverse_sums = np.linalg.solve(np.cov(X, Y), [1, 1])
VALUES = {
    "mean": {"x": X.mean(), "y": Y.mean()},
    "variance": {"x": X.var(ddof=1), "y": Y.var(ddof=1)},
    "std": {"x": X.std(ddof=1), "y": Y.std(ddof=1)},
    "median": {"x": np.median(X), "y": np.median(Y)},
    "quantile --quantile 0.8": {"x": np.quantile(X, 0.8), "y": np.quantile(Y, 0.8)},
    "expected-shortfall --quantile 0.75": {
        "x": np.sort(X)[180:].mean(),
        "y": np.sort(Y)[180:].mean(),
    },
    "tail-mean --threshold 4": {"x": X[X >= 4].mean(), "y": Y[Y >= 4].mean()},
    "covariance": {"x, y": np.cov(X, Y)[0, 1]},
    "correlation": {"x, y": np.corrcoef(X, Y)[0, 1]},
    "ratio": {"x / y": X.sum() / Y.sum()},
    "difference": {"x - y": X.mean() - Y.mean()},
    "min-variance-weights": dict(zip("xy", _inverse_sums / _inverse_sums.sum(), strict=True)),
    "ols": dict(zip(["x", "intercept"], np.polyfit(X, Y, 1), strict=True)),
}


@pytest.mark.parametrize("flags", VALUES)
def test_each_statistic(command, flags):
    results = command(f"{RUN} --column x --column y --statistic {flags}").json
    results = results if len(VALUES[flags]) > 1 else [results]
    assert {r["name"]: r["value"] for r in results} == pytest.approx(VALUES[flags])
    assert all(r["low"] < r["value"] < r["high"] for r in results)


SCHEMES = {
    "--strata unit": lambda: hw.schemes.stratified(UNIT),
    "--cluster unit": lambda: hw.schemes.cluster(UNIT),
    "--scheme moving-block --block-length 5": lambda: hw.schemes.moving_block(5),
    "--scheme circular-block --block-length 5": lambda: hw.schemes.circular_block(5),
    "--scheme stationary": hw.schemes.stationary,
    "--scheme poisson": hw.schemes.poisson,
    "--scheme bayesian": hw.schemes.bayesian,
    "--scheme m-out-of-n --resample-size 50": lambda: hw.schemes.m_out_of_n(50),
    "--scheme little-bootstraps": hw.schemes.little_bootstraps,
}


@pytest.mark.parametrize("flags", SCHEMES)
def test_each_scheme(command, flags):
    result = command(f"{RUN} --column x {flags}").json
    options = {"n_resamples": RESAMPLES, "scheme": SCHEMES[flags]()}
    expected = hw.bootstrap(jax.random.key(0), X, hw.stats.mean(), **options).interval()
    assert (result["low"], result["method"]) == (pytest.approx(expected.low), expected.method)
    assert result["scheme"] in choices.SCHEMES


def test_methods_levels_and_automatic_resamples(command):
    flags = "--column x --method Studentized --confidence 0.9 --alternative less --resamples auto"
    result = command(f"{RUN} {flags} --last-line 41").json
    assert (result["method"], result["confidence"], result["low"]) == ("studentized", 0.9, None)
    assert result["n_resamples"] >= 1000


def test_a_groups_result_depends_on_its_own_rows_alone(command, table):
    both = command(f"{RUN} --column x --by arm").json
    table[table.arm == "A"].to_csv("a.csv", index=False)
    assert command(f"{RUN} --column x --by arm").json == both[1:]
    pd.concat([table.assign(arm="A"), table.assign(arm="B")]).to_csv("a.csv", index=False)
    first, second = command(f"{RUN} --column x --by arm").json
    assert first["value"] == second["value"] and first["low"] != second["low"]


@pytest.fixture
def large(monkeypatch):
    """Makes the table count as a large one, of several chunks."""
    monkeypatch.setattr(spool, "MOST_BYTES_HELD", 1000)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 2000)


def test_a_large_file_streams_and_gives_the_exact_bootstrap(command, table, large, monkeypatch):
    table.loc[::10, "x"] = np.nan
    table.to_csv("a.csv", index=False)
    monkeypatch.delattr(hw, "bootstrap")
    results = command(f"{RUN} --column x --by arm --omit-missing").json
    for result, (_, part) in zip(results, table.groupby("arm").x, strict=True):
        assert (result["scheme"], result["method"][-3:], result["n"]) == (
            "iid",
            "bca",
            part.count(),
        )
        assert result["standard_error"] == near(part.std(ddof=0) / np.sqrt(part.count()))


def test_clusters_stream(command):
    result = command(f"{RUN} --column x --column y --statistic ratio --cluster unit --stream").json
    influence = np.bincount(UNIT, X - Y * X.sum() / Y.sum()) / Y.sum()
    assert result["standard_error"] == near(np.sqrt((influence**2).sum()))


def test_what_cannot_stream_says_so(command, large, monkeypatch):
    outcome = command(f"{RUN} --column x --statistic median --cluster unit")
    assert outcome.json["value"] == np.median(X)
    assert "--statistic median with --scheme cluster cannot stream" in outcome.err
    monkeypatch.setattr(dataset, "_physical_memory", lambda: 100)
    assert "too much for this machine" in command(f"{RUN} --column x --strata arm").error


def test_a_full_temporary_folder_is_named(command, monkeypatch):
    def write(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile.SpooledTemporaryFile, "write", write)
    assert "TMPDIR" in command(f"{RUN} --column x").error


@pytest.mark.parametrize("flags", ["--no-stream", "--stream", "--by arm"])
def test_a_checkpoint_resumes_and_refuses_another_job(command, flags):
    plain = command(f"{RUN} --column x {flags}").json
    for _ in range(2):
        assert command(f"{RUN} --column x {flags} --checkpoint kept").json == plain
    saved = {path: path.read_bytes() for path in Path().glob("kept*")}
    assert len(saved) == (2 if "--by" in flags else 1)
    assert "another data" in command(f"{RUN} --column y {flags} --checkpoint kept").error
    assert all(path.read_bytes() == content for path, content in saved.items())


@pytest.mark.parametrize("flags", ["", "--by arm", "--column y"])
def test_plots(command, flags):
    assert command(f"{RUN} --column x {flags} --plot out.png").code == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_progress_goes_to_a_terminal_alone(command, monkeypatch):
    assert command(f"{RUN} --column x").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = command(f"{RUN} --column x")
    assert "resamples" in outcome.err and outcome.json["n"] == N


def test_an_interruption_has_no_traceback(command, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(hw, "bootstrap", interrupt)
    outcome = command(f"{RUN} --column x")
    assert (outcome.code, outcome.err.strip()) == (130, "halfwidth: error: interrupted")


def test_a_doubtful_result_gives_its_status_and_message(command):
    outcome = command("bootstrap", stdin=b"7\n" * 12)
    assert outcome.code == 0 and outcome.out.endswith("DEGENERATE\n")
    assert hw.Status.DEGENERATE.message in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--resamples 0", "--resamples.*from 2 to 10,000,000"),
        ("--resamples 1e12", "--resamples"),
        ("--seed -1", "--seed"),
        ("--statistic ratio", "takes two columns"),
        ("--statistic quantile", "needs --quantile"),
        ("--quantile 0.5", "--quantile goes with --statistic quantile or expected-shortfall"),
        ("--scheme cluster", "needs --cluster"),
        ("--cluster unit --strata arm", "--strata goes with"),
        ("--block-length 3", "--block-length goes with"),
        ("--stream --statistic median --scheme poisson", "median with --scheme poisson cannot"),
        ("--stream --method calibrated", "--method calibrated cannot stream"),
        (
            "--method calibrated --scheme poisson",
            "does not go with --scheme poisson: calibrate works",
        ),
        ("--scheme wild --statistic median", "median does not go with --scheme wild: .* residuals"),
        ("--method wild", "goes with --scheme wild"),
        ("--wild-weights webb", "goes with --scheme wild"),
        ("--by arm --cluster arm", "group .*at least 2 clusters"),
        ("--checkpoint ./a.csv", "would overwrite a.csv"),
        ("--plot link.png", "would overwrite a.csv"),
        ("--plot b.png --checkpoint b.png", "would overwrite b.png"),
        ("--plot absent/b.png", "existing folder"),
        ("--plot b.txt", ".png, .svg or .pdf"),
    ],
)
def test_refusals(command, flags, message):
    os.link("a.csv", "link.png")
    before = Path("a.csv").read_bytes()
    assert re.search(message, command(f"{RUN} --column x {flags}").error)
    assert Path("a.csv").read_bytes() == before


def test_a_flag_of_one_value_is_not_repeated_and_is_shown(command):
    quantile = f"{RUN} --column x --statistic quantile --quantile 0.25 --cluster unit"
    assert "--quantile takes one value" in command(f"{quantile} --quantile 0.75").error
    shown = command(quantile).json
    assert (shown["quantile"], shown["cluster"]) == (0.25, "unit")


def test_by_is_the_librarys(command, table):
    results = command(f"{RUN} --column x --by arm --seed 3").json
    key, mean = jax.random.key(3), hw.stats.mean()
    whole = hw.bootstrap(key, X, mean, by=table.arm, n_resamples=RESAMPLES).interval()
    assert {r["group"]["arm"]: r["low"] for r in results} == pytest.approx(dict(whole.low))


def test_groups_in_several_calls_give_the_results_of_one(command, monkeypatch):
    flags = f"{RUN} --column x --by arm --by unit --last-line 25"
    in_one = command(flags).json
    monkeypatch.setattr(resampling, "_MOST_REPLICATES_IN_A_CALL", 4 * RESAMPLES)
    assert len(in_one) == 6 and command(flags).json == in_one


def test_a_group_of_one_cluster_spoils_no_other(command, table):
    table.assign(g=np.where(UNIT == 0, "lone", "rest")).to_csv("a.csv", index=False)
    lone, rest = command(f"{RUN} --column x --by g --cluster unit").json
    assert (lone["status"], lone["n"], lone["low"]) == ("TOO_FEW_ROWS", 8, None)
    assert rest["low"] < X[8:].mean() < rest["high"]


@pytest.mark.parametrize(
    ("fixture", "flags"),
    [("command-by-checkpoint-v1.hw", "--by g"), ("command-median-checkpoint-v1.hw", "")],
)
def test_a_released_checkpoint_resumes(command, fixture, flags, monkeypatch):
    monkeypatch.setattr(spool, "MOST_BYTES_HELD", 10**6 if flags else 100)
    path = Path("kept.0eb5b8d6f81bc677" if flags else "kept")
    path.write_bytes((Path(__file__).parents[1] / "fixtures" / fixture).read_bytes())
    replicates = archive.read(path)[1]["state"]
    rows = "g,x\n" + "".join(f"a,{number**2}\n" for number in range(30))
    flags += " --column x --statistic median --resamples 200 --checkpoint kept --json"
    result = command(f"bootstrap {flags}", stdin=rows.encode()).json
    error = (result[0] if "--by" in flags else result)["standard_error"]
    assert error == pytest.approx(replicates.std(ddof=1), rel=1e-12)
    assert list(Path().glob("kept*")) == [path]


@pytest.mark.parametrize("flags", ["quantile --quantile 0.9", "expected-shortfall --quantile 0.9"])
def test_ranks_stream_from_a_folder_by_group(command, table, large, monkeypatch, flags):
    table.to_parquet("folder", partition_cols=["arm"])
    run = f"bootstrap folder --resamples {RESAMPLES} --json --statistic {flags}"
    alone = command(f"{run} --column x --no-stream").json
    monkeypatch.delattr(hw, "bootstrap")
    assert command(f"{run} --column x").json == pytest.approx(alone)
    results = command(f"{run} --column x --column y --by arm --stream --checkpoint kept").json
    statistic = getattr(hw.stats, flags.split()[0].replace("-", "_"))(0.9)
    expected = [statistic(part[name]) for _, part in table.groupby("arm") for name in "xy"]
    assert [result["value"] for result in results] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--scheme wild", lambda: {"scheme": hw.schemes.wild()}),
        (
            "--scheme wild --cluster unit --wild-weights webb",
            lambda: {"scheme": hw.schemes.wild(UNIT, weights="webb")},
        ),
        ("--scheme residual", lambda: {"scheme": hw.schemes.residual()}),
    ],
)
def test_schemes_of_regression(command, flags, options):
    _, slope = command(f"{RUN} --column x --column y --statistic ols {flags}").json
    data, ols = np.column_stack([X, Y]), hw.stats.ols()
    boot = hw.bootstrap(jax.random.key(0), data, ols, n_resamples=RESAMPLES, **options())
    expected = boot.interval()
    assert (slope["low"], slope["method"]) == (pytest.approx(expected.low[1]), expected.method)
    assert slope.get("pvalue") == (boot.pvalue()[1] if "wild" in flags else None)


def test_few_clusters_are_told_the_flags_that_help(command):
    few = f"{RUN} --column x --cluster unit --last-line 81"
    outcome = command(few)
    assert outcome.json["status"] == "TOO_FEW_CLUSTERS"
    assert "--scheme wild" in outcome.err and "--method calibrated" in outcome.err
    wild = command(f"{few} --scheme wild --resamples 9999").json
    assert (wild["status"], wild["n_resamples"]) == ("OK", 2**10)
    assert len(command(f"{few} --scheme wild --by arm").json) == 2
    calibrated = command(f"{few} --method calibrated").json
    options = {"scheme": hw.schemes.cluster(UNIT[:80]), "calibrate": True}
    boot = hw.bootstrap(jax.random.key(0), X[:80], np.mean, n_resamples=RESAMPLES, **options)
    with warnings.catch_warnings(action="ignore"):
        assert calibrated["low"] == pytest.approx(boot.interval().low)
