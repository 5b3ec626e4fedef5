"""One device, four devices and two hosts give one result."""

import functools

import processes
import pytest

SCRIPT = """
    import json, os, sys, time, jax, numpy as np, halfwidth as hw

    if jax.process_count() > 1:  # A slow disk: the host that saves falls behind the other.
        os.replace = lambda *paths, replace=os.replace: (time.sleep(0.5), replace(*paths))

    def model(key):
        return jax.random.exponential(key)

    key, mesh = jax.random.key(0), jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
    given = {"mesh": mesh} if jax.process_count() > 1 else {}
    nets = hw.quasi_model(lambda u: u.prod(), 2)
    runs = {
        "sequential": lambda: hw.sequential(key, model, atol=0.001, **given),
        "checkpoint": lambda: hw.sequential(key, model, atol=0.01, checkpoint=sys.argv[1], **given),
        "resumed": lambda: hw.sequential(key, model, atol=0.001, checkpoint=sys.argv[1], **given),
        "two_stage": lambda: hw.two_stage(key, model, rtol=0.01, **given),
        "quantile": lambda: hw.sequential(key, model, atol=0.01, statistic=np.median, **given),
        "nets": lambda: hw.sequential(key, nets, atol=4e-6, **given),
        "jit": jax.jit(lambda: hw.sequential(key, model, atol=0.001, mesh=mesh)),
    }
    found = {name: run() for name, run in runs.items()}
    found = {name: [float(e.value), float(e.half_width), int(e.n)] for name, e in found.items()}
    if jax.process_count() == 1:
        def price(scale):
            return hw.simulate(key, lambda key: scale * model(key), 50_001, mesh=mesh).value
        found["gradient"] = [float(part) for part in jax.value_and_grad(price)(2.0)]
    print(json.dumps(found))
"""


@functools.cache
def on_one_device(folder):
    return processes.run(SCRIPT, folder / "one")


def assert_same(found, expected):
    for name, numbers in found.items():
        assert numbers == pytest.approx(expected[name], rel=1e-5, abs=1e-9), name
        assert name == "gradient" or numbers[2] == expected[name][2]
    assert found["resumed"] == found["sequential"] == pytest.approx(found["jit"], rel=1e-5)


@pytest.mark.slow
def test_four_devices(tmp_path, tmp_path_factory):
    found = processes.run(SCRIPT, tmp_path / "four", devices=4)
    assert_same(found, on_one_device(tmp_path_factory.getbasetemp()))
    assert found["gradient"][0] == pytest.approx(2 * found["gradient"][1], rel=1e-5)


@pytest.mark.slow
def test_two_hosts(tmp_path, tmp_path_factory):
    first, second = processes.run_on_hosts(SCRIPT, tmp_path / "two")
    assert first == second
    assert_same(first, on_one_device(tmp_path_factory.getbasetemp()))


@pytest.mark.slow
def test_cpu_hosts_are_warned_of_the_compilation_cache(tmp_path):
    script = """
        import json, sys, warnings, jax, numpy as np, halfwidth as hw

        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
        jax.config.update("jax_compilation_cache_dir", sys.argv[1])
        found = []
        for enabled in (False, True):
            jax.config.update("jax_enable_compilation_cache", enabled)
            with warnings.catch_warnings(record=True) as caught:
                hw.simulate(jax.random.key(0), jax.random.normal, 1000, mesh=mesh)
            found.append(any("compilation cache" in str(each.message) for each in caught))
        print(json.dumps(found))
    """
    assert processes.run_on_hosts(script, tmp_path) == [[False, True]] * 2
