import importlib
import itertools
import os
import random
import signal
import subprocess
import sys
import threading
import time
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from halfwidth._running import children
from halfwidth._running.processes import Processes, checked_workers

CALLER = os.getpid()


def until_shared(function):
    """Results of `function` up to the fifth that a child computed, and those children."""

    def task(number):
        time.sleep(0.005)
        return function(number), number and os.getpid()

    values, others = [], []
    with Processes(task, 2) as processes:
        for value, process in processes.in_order(range(20_000)):
            values.append(value)
            others += [process] * (process not in (0, CALLER))
            if len(others) == 5:
                return values, set(others)
    raise AssertionError("no child took part")


@pytest.mark.parametrize("workers", [0, -2, 1.5, "2", True])
def test_a_bad_count_is_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers must be a positive whole number"):
        checked_workers(workers)


def test_counts():
    assert [checked_workers(count) for count in (None, 1, np.int64(3))] == [None, 1, 3]
    assert 1 <= checked_workers(-1) <= os.cpu_count()


def test_one_worker_needs_no_extra_and_more_name_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "joblib", None)
    with Processes(abs, 1) as processes:
        assert list(processes.in_order([-1, -2])) == [1, 2]
    with pytest.raises(ImportError, match=r"halfwidth\[parallel\]"), Processes(abs, 2):
        pass


def test_what_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="can be pickled"), Processes(lambda _: lock, 2):
        pass


def test_results_come_in_order_and_the_child_is_used_again():
    data = np.arange(10**6)
    values, first = until_shared(lambda number: data[number] ** 2)
    assert values == [number**2 for number in range(len(values))]
    assert until_shared(abs)[1] == first
    with Processes(np.negative, 2) as processes:
        for count in (0, 1, 300, 2):
            large = (np.full(50_000, number) for number in range(count))
            assert [-row[-1] for row in processes.in_order(large)] == list(range(count))


def test_a_child_has_the_callers_precision_and_one_thread():
    def settings(_):
        from threadpoolctl import threadpool_info

        return jnp.result_type(float).name, max(pool["num_threads"] for pool in threadpool_info())

    for x64, name in [(True, "float64"), (False, "float32")]:
        with jax.enable_x64(x64):
            assert set(until_shared(settings)[0]) == {(name, 1)}


def test_a_child_sees_the_users_module_as_it_now_is(monkeypatch, tmp_path):
    config = types.ModuleType("config")
    config.__file__ = str(tmp_path / "config.py")
    exec("def shift(number): return mu if number else 0", vars(config))
    monkeypatch.setitem(sys.modules, "config", config)
    for config.mu in (1, 2):
        assert set(until_shared(config.shift)[0]) == {0, config.mu}


def test_a_childs_warnings_meet_the_callers_filters():
    def warn(_):
        if os.getpid() != CALLER:
            warnings.warn("far away", FutureWarning, stacklevel=1)

    with pytest.warns(FutureWarning, match="far away"):
        until_shared(warn)


def test_an_error_comes_in_its_turn_with_its_frames_and_notes():
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def failing(number):
        if number >= 20:
            error = Odd(number, "more")
            error.add_note("a note")
            raise error
        time.sleep(0.002)
        return number

    seen = []
    with pytest.raises(Odd, match="20 and more") as caught, Processes(failing, 2) as processes:
        seen.extend(processes.in_order(itertools.count()))
    assert seen == list(range(20))
    assert caught.value.__notes__ == ["a note"]
    assert caught.traceback[-1].name == "failing"


@pytest.mark.slow
def test_an_error_in_a_child_alone_shows_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        until_shared(lambda number: 1 / (number == 0 or os.getpid() == CALLER))
    assert "in <lambda>" in caught.value.__notes__[0]


@pytest.mark.slow
def test_a_child_that_would_answer_otherwise_is_left_out(monkeypatch):
    monkeypatch.setattr(np, "setting", 1, raising=False)

    def task(_):
        time.sleep(0.005)
        return getattr(np, "setting", 0)

    with (
        pytest.warns(UserWarning, match="another result") as caught,
        Processes(task, 2) as processes,
    ):
        results = processes.in_order(range(20_000))
        assert set(itertools.takewhile(lambda _: not len(caught), results)) == {1}
        assert set(itertools.islice(results, 20)) == {1}


@pytest.mark.slow
def test_a_death_is_reported_and_the_next_call_works():
    with pytest.raises(ChildProcessError, match=r"worker process died \(exit code 3\)"):
        until_shared(lambda number: number and os.getpid() != CALLER and os._exit(3))
    (idle,) = until_shared(abs)[1]
    os.kill(idle, signal.SIGKILL)
    os.waitid(os.P_PID, idle, os.WEXITED | os.WNOWAIT)
    assert until_shared(abs)[1] != {idle}
    children.stop_all()


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_child_outlives_the_caller(ending):
    script = """
import importlib
import itertools, os, signal, time
from halfwidth._running.processes import Processes
signal.signal(signal.SIGINT, signal.default_int_handler)
caller = os.getpid()
def task(number):
    if number and os.getpid() != caller:
        print("busy", flush=True)
        time.sleep(600)
    time.sleep(0.01)
with Processes(task, 2) as processes:
    for _ in processes.in_order(itertools.count()):
        pass
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as caller:
        assert caller.stdout.readline() == b"busy\n"
        caller.send_signal(ending)
        caller.communicate(timeout=60)  # The pipe closes only when the child has gone too.
    assert caller.returncode != 0


@pytest.mark.parametrize(
    "draw",
    [np.random.default_rng(0).normal, np.random.RandomState(0).rand, random.Random(0).random],
    ids=["Generator", "RandomState", "random"],
)
def test_a_generator_that_would_be_copied_keeps_the_work_here(draw):
    with (
        pytest.warns(UserWarning, match="repeat the same draws"),
        Processes(lambda number: (draw() if number > 2 else number, os.getpid()), 2) as processes,
    ):
        values, places = zip(*processes.in_order(range(50)), strict=True)
    assert len(set(values)) == 50 and places[-1] == CALLER


@pytest.mark.filterwarnings("error::UserWarning")
def test_fresh_entropy_and_an_idle_generator_raise_no_alarm():
    idle = np.random.default_rng(0)
    values, _ = until_shared(lambda _: idle and np.random.default_rng().random())
    assert len(set(values)) == len(values)


def until_warned(task, match):
    def slowly(number):
        time.sleep(0.005)
        return task(number)

    with pytest.warns(UserWarning, match=match) as caught, Processes(slowly, 2) as processes:
        results = processes.in_order(range(20_000))
        values = list(itertools.takewhile(lambda _: not len(caught), results))
        return values + list(itertools.islice(results, 20))


@pytest.mark.slow
def test_a_counter_that_would_be_copied_is_noticed():
    seeds = [0]

    def task(_):
        seeds[0] += 1
        return np.random.default_rng(seeds[0]).random()

    values = until_warned(task, "repeat the same draws")
    assert len(set(values)) == len(values)


@pytest.mark.slow
@pytest.mark.parametrize("change", ["the file", "a value"])
def test_a_module_that_is_another_on_disk_gives_no_result(change, monkeypatch, tmp_path):
    path = tmp_path / "rates.py"
    path.write_text("RATE = 1\ndef rate(): return RATE * 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "rates", raising=False)
    rates = importlib.import_module("rates")

    def task(number):
        return importlib.import_module("rates").rate() if number else 0

    assert set(until_shared(task)[0]) == {0, 1}
    if change == "the file":
        path.write_text("RATE = 1\ndef rate(): return RATE * 30\n")
        children.stop_all()  # One that has the earlier version may go on using it.
    else:
        rates.RATE = 2
    assert set(until_warned(task, "imported rates from disk")) == {0, rates.rate()}


def test_a_child_raises_the_warnings_that_the_caller_would():
    def task(number):
        try:
            if number:
                warnings.warn("no convergence", FutureWarning, stacklevel=1)
        except FutureWarning:
            return "fell back"
        return "went on"

    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        assert set(until_shared(task)[0][1:]) == {"fell back"}
