import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from halfwidth._bench import intervals, measure, runs
from halfwidth._bench.targets import targets
from halfwidth._bench.workloads import WORKLOADS, Workload

SAVED = Path(__file__).parents[1] / "fixtures" / "bench-v1.json"


@pytest.fixture
def in_this_process(monkeypatch):
    monkeypatch.setattr(runs, "in_new_process", lambda job, **kw: getattr(measure, job)(**kw))


@pytest.mark.slow
def test_a_run_is_saved_plotted_and_compared_with_an_old_one(command):
    flags = "--workload median --precision float64 --rounds 2 --save new.json --plot new.svg"
    run = command(f"bench --quick --json {flags}").json
    assert run == json.loads(Path("new.json").read_text())
    assert run["versions"]["jax"] == jax.__version__
    result = run["results"][0]
    assert result["correct"] and result["peak_bytes"] > 8 * result["size"]
    assert result["draws_per_second"] == pytest.approx(1000 * result["size"] / result["seconds"])
    assert result["seconds_interval"][0] < result["seconds"] < result["seconds_interval"][1]
    assert "<svg" in Path("new.svg").read_text()
    records = command("bench --json --compare", SAVED, "new.json").json
    assert [record["workload"] for record in records if record["speedup"]] == ["median"]


@pytest.mark.parametrize("precision", [pytest.param("float32", marks=pytest.mark.slow), "float64"])
@pytest.mark.parametrize("name", WORKLOADS)
def test_each_check_passes_the_answer_and_is_tight_enough_to_fail(name, precision, compilations):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    with jax.enable_x64(precision == "float64"):
        task = WORKLOADS[name].prepare(
            2**17 if name.startswith("call-option") else 10**4, precision, mesh
        )
        key = jax.random.key(0)
        jax.clear_caches()
        compilations.clear()
        answer = task.run(key)
    assert compilations
    assert abs(float(answer) - task.expected) < task.tolerance < 0.15 * task.expected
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


@pytest.fixture
def timed(command, monkeypatch):
    """Saves a run whose rounds take these times, and gives the order of the measurements."""

    def run(path, times, flags="--precision float64"):
        remaining, order = iter(times), []

        def process(job, **case):
            if job == "devices":
                return measure.devices()[:1]
            order.append(case["precision"])
            figures = {"draws": 100, "compile_seconds": len(order), "repeats": 2, "peak_bytes": 1}
            return figures | {"seconds": next(remaining), "correct": True}

        monkeypatch.setattr(runs, "in_new_process", process)
        return command(f"bench --quick --workload mean --save {path} {flags}").out, order

    return run


def test_each_time_has_an_interval_over_rounds_that_take_the_cases_in_turn(timed):
    table, order = timed("a.json", [1, 9, 2, 9, 4, 9], flags="")
    assert order == ["float32", "float64"] * 3
    # t(2, 0.975) = 4.303, so the ends are 2 ** (1 ± 4.303 / √3), and 3 ± 4.303 * 2 / √3.
    assert "2 [0.357, 11.2]" in table and "3.00 [0.00, 7.97]" in table


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1.2, "no clear change"), (0.5, "faster"), (2, "slower")]
)
def test_a_change_is_clear_only_beyond_its_interval(command, timed, factor, verdict):
    timed("a.json", [1, 1.1, 0.9])
    timed("b.json", factor * np.array([1, 1.1, 0.9]))
    outcome = command("bench --compare a.json b.json --plot c.svg")
    assert outcome.out.rstrip().endswith(verdict) and f"{1 / factor:.2f} [" in outcome.out
    assert outcome.err == ""


def test_a_run_without_intervals_gets_no_verdict(command, timed):
    timed("three.json", [1, 1.1, 0.9])
    timed("one.json", [5], "--precision float64 --rounds 1")
    for other in ("one.json", SAVED):
        outcome = command("bench --json --compare three.json", other)
        assert outcome.json[0]["speedup"] and outcome.json[0]["verdict"] is None
        assert "may be noise" in outcome.err


@pytest.mark.parametrize("spreads", [(0.1, 0.1), (0.3, 0.01)])
def test_equal_speeds_are_seldom_told_apart(spreads):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(400):
        (old, first), (new, second) = (
            intervals.of_warm_times(rng.lognormal(0, spread, 3)) for spread in spreads
        )
        low, high = intervals.of_ratio(old / new, first, second)
        alarms += not low < 1 < high
    assert alarms <= 30  # 5% and two standard errors.


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ([], {"A100": (0,), "2 x A100": (0, 1), "cpu": (0,)}),
        (["CUDA"], {"A100": (0,), "2 x A100": (0, 1)}),
        (["gpu:1", "cpu", "cpu:0"], {"A100 #1": (1,), "cpu": (0,)}),
        (["all"], {"2 x A100": (0, 1)}),
    ],
)
def test_the_rows_of_each_choice_of_devices(asked, expected):
    devices = [{"kind": "A100", "platform": "gpu", "index": index} for index in (0, 1)]
    devices.append({"kind": "cpu", "platform": "cpu", "index": 0})
    assert [(row.name, row.indices) for row in targets(devices, asked)] == list(expected.items())


def test_a_device_that_is_not_there(command, in_this_process):
    assert "no device 'cpu:99'; JAX finds" in command("bench --device cpu:99").error


def test_a_platform_that_is_not_there(command, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "absent")
    assert "JAX found no device for JAX_PLATFORMS=absent" in command("bench").error


@pytest.mark.slow
def test_a_row_on_the_second_device_and_one_on_all(command, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    flags = "--workload skewness --precision float64 --device cpu:1 --device all"
    results = command(f"bench --quick --json --rounds 1 {flags}").json["results"]
    assert [(r["device"], r["correct"]) for r in results] == [("cpu #1", True), ("2 x cpu", True)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:99], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"repeats"', '"seconds_interval": [0, 1], "r"'), "damaged"),
        (lambda text: text.replace('"size"', '"rows"'), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "upgrade halfwidth"),
    ],
)
def test_a_file_that_is_no_saved_run(command, change, message):
    Path("other.json").write_text(change(SAVED.read_text()))
    assert message in command("bench --compare other.json", SAVED).error
