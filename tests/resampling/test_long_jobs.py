"""Checkpoints, Ctrl-C, progress, and several devices and hosts."""

import errno
import functools
import os
import random
import shutil
import signal
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import processes
import pytest

import halfwidth as hw
from halfwidth import schemes
from halfwidth._results import archive

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parents[1] / "fixtures"
Y = np.random.default_rng(0).lognormal(size=1000)
LONG = np.random.default_rng(0).lognormal(size=700_000)
run = functools.partial(hw.bootstrap, KEY, n_resamples=600)
stream = functools.partial(hw.bootstrap_stream, KEY, n_resamples=50)


def interrupted_after(data, rows):
    yield data[:rows]
    raise KeyboardInterrupt


def test_a_checkpoint_is_used_and_extended(tmp_path):
    path = tmp_path / "job"
    run(Y, np.mean, checkpoint=path)
    kind, content = archive.read(path)
    content["state"][5] = 123
    archive.write(path, kind, content)
    longer = run(Y, np.mean, checkpoint=path, n_resamples=1500, batch_size=512).replicates
    assert longer[5] == 123
    plain = run(Y, np.mean, n_resamples=1500).replicates
    np.testing.assert_allclose(longer[6:], plain[6:], rtol=1e-14)


def test_another_job_is_refused_by_name(tmp_path):
    path = tmp_path / "job"

    def above(threshold):
        return lambda y: jnp.mean(y > threshold)

    cut = float(np.sort(Y)[500])
    run(Y, above(cut), checkpoint=path, scheme=schemes.circular_block(3))
    before = path.read_bytes()
    same = {"key": KEY, "data": Y, "statistic": above(cut), "scheme": schemes.circular_block(3)}
    changes = {
        "key": jax.random.key(1),
        "data": Y[::-1],
        "statistic": above(cut + 1e-9),
        "scheme": schemes.circular_block(4),
    }
    for name, other in changes.items():
        with pytest.raises(ValueError, match=f"another {name};"):
            hw.bootstrap(**same | {name: other}, checkpoint=path)
    with pytest.raises(ValueError, match="holds a bootstrap checkpoint"):
        stream([Y], np.mean, checkpoint=path)
    assert path.read_bytes() == before


def test_a_damaged_checkpoint_is_reported_and_left(tmp_path):
    path = tmp_path / "job"
    run(Y, np.mean, checkpoint=path)
    path.write_bytes(damaged := path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        run(Y, np.mean, checkpoint=path)
    assert path.read_bytes() == damaged


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path = tmp_path / "job"
    run(Y, np.mean, checkpoint=path)
    before = path.read_bytes()

    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space"):
            run(Y, np.mean, checkpoint=path, n_resamples=5000)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize("n_rows", [len(LONG), None])
def test_an_interrupted_stream_resumes_from_its_checkpoint_or_its_partial(tmp_path, n_rows):
    job = functools.partial(stream, statistic=np.mean, n_rows=n_rows, checkpoint=tmp_path / "job")
    with pytest.raises(KeyboardInterrupt) as stop:
        job(interrupted_after(LONG, 600_000))
    for chunks, statistic, name in [
        ([LONG[::-1]], np.mean, "data"),
        ([LONG[:1000]], np.mean, "data"),
        ([LONG], np.std, "statistic"),
    ]:
        with pytest.raises(ValueError, match=f"another {name};"):
            job(chunks, statistic=statistic)
    expected = stream([LONG], np.mean, n_rows=n_rows).replicates
    np.testing.assert_array_equal(job(np.array_split(LONG, 7)).replicates, expected)
    np.testing.assert_array_equal(job([LONG]).replicates, expected)
    partial = stop.value.partial
    np.testing.assert_array_equal(
        partial.update(LONG[partial.next_row :]).result().replicates, expected
    )


def test_checkpoints_of_format_1_resume(tmp_path):
    y = 2.0 ** np.arange(6)
    path = shutil.copy(FIXTURES / "bootstrap-checkpoint-v1.hw", tmp_path)
    stored = archive.read(path)[1]["state"][:, 0]
    np.testing.assert_allclose(run(y, np.mean, checkpoint=path).replicates[: len(stored)], stored)
    path = shutil.copy(FIXTURES / "stream-checkpoint-v1.hw", tmp_path)
    stored = archive.read(path)[1]["state"]["sums"]
    expected = stored["origin"][0] + stored["replicates"][:, 0] / 6
    np.testing.assert_allclose(stream([y], np.mean, n_rows=6, checkpoint=path).replicates, expected)


def test_progress_shows_a_bar(capsys):
    run(Y, np.mean, progress=True)
    assert "100%" in capsys.readouterr().err


# A median needs no compiling, so each new process is soon at work, and it saves without pause.
ENDLESS = """
    import json, sys, jax, numpy as np, halfwidth as hw
    from halfwidth._running import checkpoint
    checkpoint._SECONDS_BETWEEN_SAVES = checkpoint._WORK_PER_SAVE = 0
    y = np.random.default_rng(0).lognormal(size=1000)
    try:
        options = {"n_resamples": 10**7, "batch_size": 16, "checkpoint": sys.argv[1]}
        hw.bootstrap(jax.random.key(0), y, np.median, **options)
    except KeyboardInterrupt as stop:
        print(json.dumps([stop.partial.n_resamples, stop.partial.status.name]))
"""


@pytest.mark.parametrize("kills", [2, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_killed_job_ends_with_the_uninterrupted_result(kills, tmp_path):
    path, moments, done = tmp_path / "job", random.Random(0), [0]
    for _ in range(kills):
        before = processes.modified(path)
        with processes.started(ENDLESS, path) as process:
            processes.wait_until(lambda before=before: processes.modified(path) != before, process)
            time.sleep(moments.uniform(0, 0.05))
        assert process.returncode == -signal.SIGKILL
        done.append(archive.read(path)[1]["done"])
    assert (np.diff(done) > 0).all()
    total = done[-1] + 100
    resumed = run(Y, np.median, n_resamples=total, checkpoint=path)
    np.testing.assert_array_equal(
        resumed.replicates, run(Y, np.median, n_resamples=total).replicates
    )
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_ctrl_c_keeps_the_work(tmp_path):
    path = tmp_path / "job"
    with processes.started(ENDLESS, path) as process:
        processes.wait_until(path.exists, process)
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        kept, status = processes.result_of(process)
    assert (kept, status) == (archive.read(path)[1]["done"], "INTERRUPTED")


ON_A_MESH = """
    import json, sys, jax, jax.numpy as jnp, numpy as np, halfwidth as hw
    mesh = jax.make_mesh((jax.device_count(),), ("x",)) if jax.process_count() > 1 else None
    key, y = jax.random.key(0), np.random.default_rng(0).lognormal(size=9000)
    options = {"n_resamples": 50, "mesh": mesh}
    results = [
        hw.bootstrap(key, y, np.mean, checkpoint=sys.argv[1], **options),
        hw.bootstrap(key, y, hw.stats.expected_shortfall(0.9), **options),
        hw.bootstrap(key, y[:99], lambda y: jnp.median(y), **options),
        hw.bootstrap_stream(key, [y], np.mean, **options),
        hw.bootstrap(key, y[:99], np.mean, n_resamples="auto", mc_rtol=0.03, mesh=mesh),
    ]
    mesh = jax.make_mesh((jax.device_count(),), ("x",))
    with jax.enable_x64(True):
        traced = jax.jit(lambda: hw.bootstrap(key, y[:99], np.mean, n_resamples=50, mesh=mesh))
        results.append(traced())
    print(json.dumps(np.concatenate([result.replicates for result in results]).tolist()))
"""


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    return processes.run(ON_A_MESH, tmp_path_factory.mktemp("one") / "job")


@pytest.mark.slow
def test_four_devices_match_one(tmp_path, on_one_device):
    np.testing.assert_allclose(
        processes.run(ON_A_MESH, tmp_path / "job", devices=4), on_one_device, rtol=1e-12
    )


@pytest.mark.slow
def test_two_hosts_match_one(tmp_path, on_one_device):
    for replicates in processes.run_on_hosts(ON_A_MESH, tmp_path / "job"):
        np.testing.assert_allclose(replicates, on_one_device, rtol=1e-12)


@pytest.mark.slow
def test_a_million_rows_with_every_default_stay_under_a_gigabyte():
    script = """
        import json, jax, numpy as np, halfwidth as hw
        y = np.random.default_rng(0).lognormal(size=10**6)
        interval = hw.bootstrap(jax.random.key(0), y, np.mean, n_resamples=10**4).interval()
        peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
        z = interval.half_width / y.std() * 1000
        print(json.dumps([interval.method, z, int(peak.split()[1])]))
    """
    if not Path("/proc/self/status").exists():
        pytest.skip("peak memory is read from /proc")
    method, z, kibibytes = processes.run(script)
    assert (method, z) == ("bca", pytest.approx(1.96, abs=4.5 * 0.02))
    assert kibibytes * 1024 < 10**9


@pytest.mark.slow
def test_workers_give_the_same_replicates_and_a_dead_one_leaves_the_checkpoint_whole(tmp_path):
    caller, path = os.getpid(), tmp_path / "job"
    started, fatal = tmp_path / "started", tmp_path / "fatal"

    def spread(y):
        if os.getpid() == caller:
            time.sleep(0 if started.exists() else 0.01)
        elif fatal.exists() and path.exists():
            os._exit(1)
        else:
            started.touch()
        return float(np.std(y[:50]))

    job = functools.partial(run, Y[:60], scheme=schemes.circular_block(2), batch_size=5)
    expected = job(lambda y: float(np.std(y[:50])), n_resamples=6000).replicates
    np.testing.assert_array_equal(job(spread, workers=2, n_resamples=6000).replicates, expected)
    assert started.exists()
    started.unlink()
    fatal.touch()
    with pytest.raises(ChildProcessError):
        job(spread, workers=2, checkpoint=path, n_resamples=6000)
    started.touch()
    np.testing.assert_array_equal(
        job(spread, checkpoint=path, n_resamples=6000).replicates, expected
    )
