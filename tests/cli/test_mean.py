"""`halfwidth mean`, and what all subcommands share: input, output and errors."""

import dataclasses
import gzip
import importlib.util
import json
import math
import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import halfwidth as hw
from halfwidth._cli import main, rows
from halfwidth._files import lines

DRAWS = np.random.default_rng(0).gamma(2, size=200)


@pytest.fixture
def draws(command):
    pd.DataFrame({"x": DRAWS}).to_csv("draws.csv", index=False)
    return "draws.csv"


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_the_interval_is_scipys(command, draws, alternative, x64):
    result = command(f"mean {draws} --confidence 0.9 --json --alternative", alternative).json
    expected = stats.ttest_1samp(DRAWS, 0, alternative=alternative).confidence_interval(0.9)
    finite = [pytest.approx(end, rel=1e-10) if math.isfinite(end) else None for end in expected]
    assert [result["low"], result["high"]] == finite
    public = {field.name for field in dataclasses.fields(hw.Estimate) if field.repr}
    assert public - {"names"} <= result.keys()


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("name", ["a.csv", "a.tsv.gz", "a.parquet", "a.npy"])
def test_every_format_from_a_path_or_a_pipe(command, name, piped):
    frame = pd.DataFrame({"x": DRAWS, "y": 1.0})
    frame.to_csv("a.csv", index=False)
    frame.to_csv("a.tsv.gz", sep="\t", index=False)
    frame.to_parquet("a.parquet")
    np.save("a.npy", frame.to_numpy())
    stdin = Path(name).read_bytes() if piped else b""
    result = command("mean --column 1 --json", "-" if piped else name, stdin=stdin).json
    assert (result["n"], result["value"]) == (200, pytest.approx(DRAWS.mean(), rel=1e-14))


@pytest.mark.parametrize(
    ("flags", "target"),
    [("--atol 0.01", 0.01), ("--rtol 0.01 --atol 1e-9", 0.01 * DRAWS.mean()), ("--atol 1", 1)],
)
def test_how_many_more_draws(command, draws, flags, target):
    result = command(f"mean {draws} --json {flags}").json
    required = math.ceil((stats.norm.ppf(0.975) * DRAWS.std(ddof=1) / target) ** 2)
    assert (result["n_required"], result["n_more"]) == (required, max(0, required - 200))


def test_the_plan_follows_the_method(command, draws):
    result = command(f"mean {draws} --json --method hoeffding --bounds 0 20 --atol 0.1").json
    assert result["n_required"] == math.ceil(20**2 * math.log(2 / 0.05) / (2 * 0.1**2))


@pytest.mark.parametrize("content", [b"x\n-1\n1\n", b"x\n3\n3\n"])
def test_no_plan_from_a_mean_or_a_spread_of_zero(command, content):
    assert command("mean --rtol 0.1 --json", stdin=content).json["n_more"] is None


def test_other_methods(command, draws):
    batched = command(f"mean {draws} --json --method batch-means").json
    assert batched["low"] == pytest.approx(hw.mean_interval(DRAWS, method="batch-means").low)
    flips = b"won\n" + b"TRUE\n" * 3 + b"FALSE\n" * 17
    exact = command("mean --json --method clopper-pearson", stdin=flips).json
    assert (exact["low"], exact["high"]) == pytest.approx(stats.binomtest(3, 20).proportion_ci())


def test_groups_over_many_chunks_agree_with_pandas(command, monkeypatch):
    monkeypatch.setattr(lines, "BLOCK_BYTES", 500)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"a": rng.choice([2, 10], 200), "b": rng.choice(["NA", "EU"], 200), "x": DRAWS, "y": -DRAWS}
    )
    frame.loc[::9, "y"] = np.nan
    frame.to_csv("a.csv", index=False)
    results = command("mean a.csv --by a --by b --column y --column x --omit-missing --json").json
    expected = [
        ({"a": str(a), "b": b}, name, pytest.approx(part.dropna()[name].sem()), part.y.isna().sum())
        for (a, b), part in frame.groupby(["a", "b"])
        for name in "yx"
    ]
    assert [
        (r["group"], r["name"], r["standard_error"], r["n_omitted"]) for r in results
    ] == expected


def test_missing_cells_are_counted_and_named(command):
    content = b"g,x\na,1\na,\n,2\na,3\n\na,inf\n"
    named = "2 in column 'x', the first at line 3; 1 in column 'g', the first at line 4"
    error = command("mean --by g", stdin=content).error
    assert named in error and "--omit-missing" in error
    outcome = command("mean --by g --omit-missing --json", stdin=content)
    assert [(r["value"], r["n"], r["n_omitted"]) for r in outcome.json] == [(2, 2, 2)]
    assert outcome.json[0]["n_unlabelled"] == 1
    assert named in outcome.err and "left out 3 row" in outcome.err and "blank" in outcome.err


@pytest.mark.parametrize("subcommand", ["mean", "bootstrap"])
def test_a_group_too_small_for_an_interval_stays_in_the_output(command, subcommand):
    content = b"g,x\na,1\na,2\nb,5\nc,\n"
    results = command(f"{subcommand} --by g --omit-missing --json", stdin=content).json
    assert [(r["n"], r["low"] is None, r["status"]) for r in results[1:]] == [
        (1, True, "DEGENERATE"),
        (0, True, "DEGENERATE"),
    ]


def test_names_stay_text(command):
    name, path = "x'); DROP\x1b[2J", "s3: [a]*'.csv"
    Path(path).write_text(f'g,"{name}"\n\x1b]0;t\x07,1\n\x1b]0;t\x07,2\n')
    table = command("mean --by g --column", name, path)
    assert "\x1b" not in table.out and r"DROP\x1b[2J" in table.out
    assert command("mean --json --column", name, path).json["name"] == name
    assert "\x1b" not in command("mean --column", "\x1b[2J\n", path).error
    assert "\x1b" not in command("mean", "\x1b[2J\n.csv").error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("absent.csv", "absent.csv: No such file"),
        (".", "directory"),
        ("draws.csv --column y", "draws.csv: there is no column 'y'"),
        ("draws.csv --column x --column X", "twice"),
        ("draws.csv --confidence 95", "--confidence.*such as 0.95"),
        ("draws.csv --confidence nan", "--confidence"),
        ("draws.csv --atol -1", "--atol.*above 0"),
        ("draws.csv --method bernstein", "needs --bounds"),
        ("draws.csv --bounds 2 1", "--bounds"),
        ("draws.csv --method wilson", "only 0 and 1"),
        ("draws.csv --encoding base64", "--encoding"),
        ("draws.csv --delimiter ab", "--delimiter"),
        ("draws.csv --last-line 2", "at least 2 complete rows, and there are 1"),
        ("draws.csv --header-line 999", "at most 201"),
        ("draws.csv --by x --column x", "more groups than the limit"),
        ("draws.csv" + " --column x" * 101, "100 columns at most"),
        ("draws.csv --colum x", "--column"),
    ],
)
def test_an_error_is_one_line(command, draws, flags, message, monkeypatch):
    monkeypatch.setattr(rows, "MOST_GROUPS", 50)
    assert re.search(message, command(f"mean {flags}").error)


def test_without_the_extra_the_command_says_what_to_install(command, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    outcome = command("mean")
    assert outcome.code == 1 and outcome.err.count("\n") == 1 and "`cli` extra" in outcome.err


@pytest.mark.slow
def test_as_a_process():
    content = gzip.compress("Größe;b\r\n1,5;0\r\n2,5;0\r\n".encode("utf-16"))
    arguments = [sys.executable, "-m", "halfwidth", "mean", "--column", "GRÖSSE"]
    done = subprocess.run(arguments, input=content, capture_output=True, check=True)
    assert done.stdout.splitlines()[2].split()[1:3] == [b"2", b"0.5"]
    assert done.stderr.count(b"\n") == 1 and b"read as decimal marks" in done.stderr


@pytest.mark.slow
def test_importing_the_library_imports_no_extra():
    extras = "{'click', 'pyarrow', 'openpyxl', 'matplotlib', 'dask', 'tqdm'}"
    script = f"import sys, halfwidth.compat; assert not {extras} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def as_lines(draws, template="{!r}"):
    return "".join(template.format(draw) + "\n" for draw in draws.tolist()).encode()


STREAM = np.random.default_rng(5).exponential(size=20_000)


def stopped_at(**options):
    run = hw.Monitor.start(**options)
    while not run.done:
        run = run.update(STREAM[run.n])
    return run.result()


def test_stop_reads_as_far_as_a_monitor_would(command):
    found = command("mean --atol 0.04 --stop --json", stdin=as_lines(STREAM) + b"NaN\n").json
    expected = stopped_at(atol=0.04)
    assert (found["n"], found["status"], found["n_more"]) == (expected.n, "OK", 0)
    assert found["value"] == pytest.approx(STREAM[: expected.n].mean())
    assert found["half_width"] == pytest.approx(expected.half_width)


@pytest.mark.parametrize("rows", [30, 1_000])
def test_stop_says_when_the_input_ends_first(command, rows):
    outcome = command("mean --atol 0.04 --stop --json", stdin=as_lines(STREAM[:rows]))
    assert (outcome.json["n"], outcome.json["status"]) == (rows, "BUDGET_SPENT")
    assert outcome.json["n_more"] > 0 and "The input ended" in outcome.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--stop", "needs a target"),
        ("--stop --atol 1 --method t", "one of guarded"),
        ("--stop --atol 1 --by 1", "neither --by"),
        ("--method anytime", "goes with --stop"),
        ("--max-samples 9", "go with --stop"),
    ],
)
def test_stop_refuses_flags_that_do_not_fit(command, flags, words):
    assert words in command(f"mean {flags}", stdin=b"1\n2\n").error


@pytest.mark.parametrize(
    ("header", "template"), [(b"", "{!r}"), (b"run,y\n", "7,{!r}"), (b"", '{{"y": {!r}, "k": 1}}')]
)
@pytest.mark.parametrize("last", ["a draw", "a gap"])
def test_stop_answers_on_a_pipe_that_stays_open(monkeypatch, capsys, header, template, last):
    expected = stopped_at(atol=0.1)
    draws = STREAM[: expected.n].copy()
    if last == "a gap":
        draws[-1] = np.nan
    reading, writing = os.pipe()
    has_answered, waited_in_vain = threading.Event(), []

    def simulator():
        with open(writing, "wb", buffering=0) as pipe:
            text = header + as_lines(draws, template).replace(b"nan", b"NaN")
            for start in range(0, len(text), 1_001):
                pipe.write(text[start : start + 1_001])
                time.sleep(0.002)
            waited_in_vain.append(not has_answered.wait(30))

    thread = threading.Thread(target=simulator)
    thread.start()
    with open(reading) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        code = main(
            ["mean", "--atol", "0.1", "--stop", "--json", *["--column", "y"] * (template != "{!r}")]
        )
    has_answered.set()
    thread.join()
    out, err = capsys.readouterr()
    assert waited_in_vain == [False]
    if last == "a gap":
        assert code == 1 and f"line {expected.n + bool(header)}" in err
    else:
        assert json.loads(out)["value"] == pytest.approx(expected.value)
