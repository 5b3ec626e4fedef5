import contextlib
import math
import pickle
import threading

import jax
import numpy as np
import pytest

import halfwidth as hw
from halfwidth._arrays.settings import callers_settings, own_settings
from halfwidth._running import cores, workers
from halfwidth._running.backend import SMALL_JOB, Backend
from halfwidth._running.workers import Workers

UNUSUAL = {
    "default_matmul_precision": "highest",
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
    "disable_jit": True,
    "enable_x64": True,
    "debug_infs": True,
    "threefry_partitionable": False,
}
V2, V1 = "0::/pods/mine\n", "3:memory:/other\n1:cpu,cpuacct:/docker/mine\n"


def applied(names):
    stack = contextlib.ExitStack()
    for name in names:
        stack.enter_context(getattr(jax, name)(UNUSUAL[name]))
    return stack


def settings():
    return {name: getattr(jax.config, f"jax_{name}") for name in UNUSUAL}


def quota_v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": f"{quota}\n", f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        (V2, {"cpu.max": "150000 100000\n"}, 1.5),
        (V2, {"pods/mine/cpu.max": "max 100000\n", "pods/cpu.max": "300000 100000\n"}, 3),
        (V2, {"pods/mine/cpu.max": "50000 100000\n", "pods/cpu.max": "300000 100000\n"}, 0.5),
        (V2, {"cpu.max": "max 100000\n", "pods/cpu.max": "1 0", "pods/mine/cpu.max": ""}, math.inf),
        (V1, quota_v1("cpu", 200000), 2),
        (V1, quota_v1("cpu,cpuacct/docker/mine", 400000), 4),
        (V1, quota_v1("cpu", -1) | quota_v1("cpu/other", 100000), math.inf),
        (None, {}, math.inf),
    ],
)
def test_threads_respect_a_cpu_quota(memberships, files, expected, tmp_path, monkeypatch):
    for name, text in (files | ({"cgroup": memberships} if memberships else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_MOUNT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.usable_cores() == math.ceil(min(64, expected))
    if jax.default_backend() == "cpu" and jax.local_device_count() == 1:
        assert Workers().threads == cores.usable_cores()
        assert Workers(None, 2).threads == min(2, cores.usable_cores())


def test_threads_have_the_callers_settings_and_kernels_have_ours(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)

    def task(_):
        assert threading.current_thread() is not threading.main_thread()
        with callers_settings():
            theirs = settings()
        return theirs, settings()

    before = settings()
    with applied(UNUSUAL), own_settings(), Workers() as runner:
        ((theirs, ours),) = runner.in_order(task, [0])
    assert theirs == UNUSUAL
    usual = {"numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard"}
    assert ours == UNUSUAL | usual | {"disable_jit": False}
    assert settings() == before


def test_the_size_of_the_whole_job_decides():
    backend, cost = Backend(Workers(), resamples=1024), SMALL_JOB / 1024
    assert not backend.prepare(cost).compiles and backend.prepare(cost + 1).compiles
    part = backend.for_share(0.25)
    assert not part.prepare(cost / 4).compiles and part.prepare(cost / 3).compiles
    assert not pickle.loads(pickle.dumps(backend)).prepare(cost).compiles
    assert Backend(Workers()).prepare(1).compiles


def test_kernels_work_under_unusual_settings_and_keys(compiling):
    y = np.sin(np.arange(40.0))

    def error(y):
        key = jax.random.key(0, impl="philox2x32")
        return hw.bootstrap(key, y, hw.stats.mean(), n_resamples=50).standard_error

    mesh = jax.make_mesh((jax.device_count(),), ("x",))
    with applied(["numpy_rank_promotion", "numpy_dtype_promotion"]), jax.set_mesh(mesh):
        with jax.disable_jit():
            unusual = error(y)
        assert jax.eval_shape(jax.grad(error), y).shape == y.shape
    assert unusual == pytest.approx(error(y), rel=1e-12)
