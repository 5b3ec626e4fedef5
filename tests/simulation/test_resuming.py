"""Continued runs, checkpoints, Ctrl-C, progress and the stored formats."""

import random
import shutil
import signal
import time
from pathlib import Path

import jax
import numpy as np
import processes
import pytest
from simulation.models import KEY, assert_alike, call, normal, pair, tree, uniform

import halfwidth as hw

FIXTURES = Path(__file__).parents[1] / "fixtures"


def same_bits(a, b):
    return a.to_dict() == b.to_dict()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (call, {}),
        (tree, {"simultaneous": "sup-t"}),
        (uniform, {"bounds": (-1, 9)}),
        (pair, {"statistic": hw.stats.ratio()}),
        (normal, {"statistic": hw.stats.quantile(0.9)}),
    ],
)
def test_a_saved_run_continues_to_the_direct_result(model, options, tmp_path):
    loose = hw.sequential(KEY, model, atol=0.2, **options)
    loose.save(tmp_path / "loose")
    tight = hw.sequential(KEY, model, atol=0.02, resume=hw.load(tmp_path / "loose"), **options)
    assert tight.n > loose.n
    assert same_bits(tight, hw.sequential(KEY, model, atol=0.02, **options))
    assert same_bits(tight, hw.sequential(KEY, model, atol=0.2, resume=tight, **options))


def test_the_other_estimators_continue():
    short, planned = hw.simulate(KEY, call, 1_001), hw.two_stage(KEY, call, atol=0.5)
    assert_alike(hw.simulate(KEY, call, 9_999, resume=short), hw.simulate(KEY, call, 9_999))
    assert_alike(
        hw.two_stage(KEY, call, atol=0.1, resume=planned), hw.two_stage(KEY, call, atol=0.1)
    )
    for earlier in (short, planned):
        assert_alike(
            hw.sequential(KEY, call, atol=0.1, resume=earlier), hw.sequential(KEY, call, atol=0.1)
        )


def test_runs_continue_into_and_out_of_jit():
    def longer(earlier):
        return hw.sequential(
            KEY, call, atol=0.1, resume=hw.simulate(KEY, call, 3_000, resume=earlier)
        )

    traced = jax.jit(longer)(hw.simulate(KEY, call, 1_001))
    assert_alike(traced, hw.sequential(KEY, call, atol=0.1))
    assert_alike(
        hw.sequential(KEY, call, atol=0.05, resume=traced), hw.sequential(KEY, call, atol=0.05)
    )


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"key": jax.random.key(1)}, "another key"),
        ({"model": uniform}, "another model"),
        ({"statistic": hw.stats.median()}, "another statistic"),
    ],
)
def test_another_jobs_state_is_refused_by_name(change, name, tmp_path):
    original, path = {"key": KEY, "model": normal, "atol": 0.1}, tmp_path / "run"
    earlier = hw.sequential(**original, checkpoint=path)
    stored = path.read_bytes()
    for state in ({"resume": earlier}, {"checkpoint": path}):
        with pytest.raises(ValueError, match=name):
            hw.sequential(**original | change, **state)
    assert path.read_bytes() == stored


def test_states_that_cannot_go_on_are_refused(tmp_path):
    earlier = hw.simulate(KEY, tree, 1_000, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="n_samples must be at least the 1,000"):
        hw.simulate(KEY, tree, 999, resume=earlier)
    with pytest.raises(ValueError, match="no covariances"):
        hw.simulate(KEY, tree, 2_000, resume=earlier, simultaneous="sup-t")
    with pytest.raises(ValueError, match="no pilot"):
        hw.two_stage(KEY, tree, atol=0.1, resume=earlier)
    with pytest.raises(ValueError, match="holds a simulate checkpoint"):
        hw.sequential(KEY, tree, atol=0.1, checkpoint=tmp_path / "run")
    (tmp_path / "run").write_bytes((tmp_path / "run").read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        hw.simulate(KEY, tree, 1_000, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("estimator", [hw.sequential, hw.two_stage])
@pytest.mark.parametrize("calls", [300, 1_900])
def test_an_interruption_keeps_the_work(estimator, calls, tmp_path):
    seen = []

    @hw.host_model
    def model(generator):
        seen.append(None)
        if len(seen) == calls:
            raise KeyboardInterrupt
        return generator.normal()

    with pytest.raises(KeyboardInterrupt) as caught:
        estimator(KEY, model, atol=0.04, checkpoint=tmp_path / "run")
    partial = caught.value.partial
    assert partial.status == hw.Status.INTERRUPTED
    expected = estimator(KEY, model, atol=0.04)
    whole = len(seen) - calls
    for state in ({"resume": partial}, {"checkpoint": tmp_path / "run"}):
        before = len(seen)
        assert same_bits(estimator(KEY, model, atol=0.04, **state), expected)
        assert len(seen) - before <= whole - calls + 66 + 56  # The block under way, and the checks.


def test_progress_shows_the_half_width(capsys):
    found = hw.sequential(KEY, call, atol=0.05, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last and f"half-width {found.half_width:.3g}" in last


JOB = """
    import json, sys, jax, halfwidth as hw
    import halfwidth._running.checkpoint as checkpoint
    checkpoint._SECONDS_BETWEEN_SAVES = checkpoint._WORK_PER_SAVE = 0  # So that kills hit saves.
    try:
        found = hw.sequential(
            jax.random.key(0), jax.random.normal, atol=float(sys.argv[1]), checkpoint=sys.argv[2]
        )
    except KeyboardInterrupt as interruption:
        found = interruption.partial
    print(json.dumps(found.to_dict()))
"""


@pytest.mark.slow
def test_ctrl_c_stops_a_compiled_run(tmp_path):
    with processes.started(JOB, 1e-9, tmp_path / "run") as process:
        processes.wait_until((tmp_path / "run").exists, process)
        process.send_signal(signal.SIGINT)
        found = processes.result_of(process)
    assert found["status"] == "INTERRUPTED" and 0 < found["n"] < 10**9


@pytest.mark.slow
def test_a_job_killed_at_random_moments_ends_with_the_plain_result(tmp_path):
    kills = 20
    path, atol, moments = tmp_path / "run", 5e-4 / kills**0.5, random.Random(0)
    for _ in range(kills):
        before = processes.modified(path)
        with processes.started(JOB, atol, path) as process:
            processes.wait_until(lambda t=before: processes.modified(path) != t, process)
            time.sleep(moments.uniform(0, 0.03))
            assert process.poll() is None
    assert processes.run(JOB, atol, path) == hw.sequential(KEY, normal, atol=atol).to_dict()


def stored_model(key):
    return jax.random.uniform(key, (2,))


STORED_JOBS = {
    "simulate": lambda size, **state: hw.simulate(KEY, stored_model, 500 * size, **state),
    "sequential": lambda size, **state: hw.sequential(KEY, stored_model, atol=0.03 / size, **state),
    "two_stage": lambda size, **state: hw.two_stage(KEY, stored_model, atol=0.03 / size, **state),
    "sequential-ratio": lambda size, **state: hw.sequential(
        KEY, stored_model, atol=0.1 / size, statistic=hw.stats.ratio(), **state
    ),
    "sequential-median": lambda size, **state: hw.sequential(
        KEY, stored_model, atol=0.1 / size, statistic=hw.stats.median(), **state
    ),
}


@pytest.mark.parametrize("name", STORED_JOBS)
def test_files_of_format_1_still_resume(name, tmp_path):
    """Each was written by its job at size 1, with x64 off."""
    job = STORED_JOBS[name]
    copy = shutil.copy(FIXTURES / f"{name}-checkpoint-v1.hw", tmp_path)
    with jax.enable_x64(False):
        assert_alike(job(4, checkpoint=copy), job(4))
        assert_alike(job(4, resume=hw.load(FIXTURES / f"{name}-result-v1.hw")), job(4))


def test_other_files_of_format_1_still_open():
    moments = hw.load(FIXTURES / "moments-v1.hw").update([4.0])
    assert (moments.count, moments.mean) == (4, 2.5)
    assert np.isclose(moments.variance, 5 / 3)
    found = hw.load(FIXTURES / "coverage-v1.hw")
    assert found.n_trials == 100 and found.low < found.value < found.high
