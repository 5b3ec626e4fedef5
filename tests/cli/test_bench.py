import dataclasses
import json
from pathlib import Path

import jax
import pytest

from halfwidth._bench import measure, runs
from halfwidth._bench.workloads import WORKLOADS, Workload

SAVED = Path(__file__).parents[1] / "fixtures" / "bench-v1.json"


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(runs, "in_new_process", lambda job, **kw: getattr(measure, job)(**kw))


@pytest.mark.slow
def test_a_run_is_saved_plotted_and_compared_with_an_old_one(command):
    flags = "--workload median --precision float64 --save new.json --plot new.svg"
    run = command(f"bench --quick --json {flags}").json
    assert run == json.loads(Path("new.json").read_text())
    assert run["versions"]["jax"] == jax.__version__
    result = run["results"][0]
    assert result["correct"] and result["peak_bytes"] > 8 * result["size"]
    assert result["draws_per_second"] == pytest.approx(1000 * result["size"] / result["seconds"])
    assert "<svg" in Path("new.svg").read_text()
    records = command("bench --json --compare", SAVED, "new.json").json
    assert [record["workload"] for record in records if record["speedup"]] == ["median"]


@pytest.mark.parametrize("precision", [pytest.param("float32", marks=pytest.mark.slow), "float64"])
@pytest.mark.parametrize("name", WORKLOADS)
def test_each_check_passes_the_answer_and_is_tight_enough_to_fail(name, precision):
    with jax.enable_x64(precision == "float64"):
        task = WORKLOADS[name].prepare(
            2**17 if name.startswith("call-option") else 10**4, precision
        )
        answer = task.run(jax.random.key(0))
    assert abs(answer - task.expected) < task.tolerance < 0.15 * task.expected
    assert precision == "float32" or answer.dtype == precision


def test_a_wrong_answer_has_no_speed(command, in_this_process, monkeypatch):
    def prepare(*arguments, median=WORKLOADS["median"]):
        return dataclasses.replace(median.prepare(*arguments), expected=1.0)

    monkeypatch.setitem(WORKLOADS, "median", Workload(prepare, (1000,)))
    outcome = command("bench --quick --workload median --precision float64")
    assert outcome.code == 1 and "for 1.0" in outcome.err
    assert outcome.out.split()[-4:] == ["-", "-", "-", "wrong"]


def test_a_failed_case_is_reported_and_the_rest_are_kept(command, monkeypatch):
    def failing(job, **_):
        if job == "measure":
            raise ChildProcessError("out of memory")
        return measure.devices()[:1]

    monkeypatch.setattr(runs, "in_new_process", failing)
    outcome = command("bench --quick --workload mean --save failed.json")
    assert outcome.code == 1 and outcome.err.count("out of memory") == 2
    assert command("bench --compare failed.json", SAVED).code == 0


def test_comparison(command):
    run = json.loads(SAVED.read_text())
    for result in run["results"]:
        result["draws_per_second"] *= 2
        result["device"] = "\x1b$^$"
    Path("faster.json").write_text(json.dumps(run), encoding="utf-16")
    outcome = command("bench --plot both.png --compare", SAVED, "faster.json")
    assert [line.split()[-1] for line in outcome.out.splitlines()[-10:]] == ["2.00"] * 10
    assert "\x1b" not in outcome.out and Path("both.png").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:99], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"size"', '"rows"'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "upgrade halfwidth"),
    ],
)
def test_a_file_that_is_no_saved_run(command, change, message):
    Path("other.json").write_text(change(SAVED.read_text()))
    assert message in command("bench --compare other.json", SAVED).error
