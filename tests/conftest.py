import collections
import gc
import os
import zlib
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import halfwidth
from halfwidth._running import repeats

# doctest looks for a public class among the names that its module has loaded.
for name in halfwidth.__all__:
    getattr(halfwidth, name)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Most of a run would be spent compiling. Through the environment, new processes share the cache.
CACHE = {
    "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR")
    or str(Path(__file__).parents[1] / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0,
}
for name, value in CACHE.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)


MOST_CASES_KEPT_WHOLE = 6


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="run a third of each slow sweep")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    seen = collections.Counter()
    for item in items:
        mark = item.get_closest_marker("slow_but_every")
        if mark and not item.get_closest_marker("slow"):
            if seen[item.function] % mark.args[0]:
                item.add_marker("slow")
            seen[item.function] += 1
    if config.getoption("sample"):
        left_out = beyond_the_sample(items)
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


def beyond_the_sample(items):
    """A case is picked by its name, since every third one might share a parameter."""
    slow = [item for item in items if item.get_closest_marker("slow")]
    slow = [item for item in slow if not item.get_closest_marker("never_sampled")]
    cases = collections.Counter(item.function for item in slow)
    swept = (item for item in slow if cases[item.function] > MOST_CASES_KEPT_WHOLE)
    return {item for item in swept if zlib.crc32(item.name.encode()) % 3}


@pytest.fixture(autouse=True, scope="module")
def short_collections():
    """What earlier modules left would slow every garbage collection and search for generators."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_small_job_has_run():
    """Or a test's small job would be compiled, or not, according to the tests before it."""
    repeats._spent.clear()


@pytest.fixture(params=[False, True], ids=["x32", "x64"])
def x64(request):
    """Runs a test once with x64 off and once with it on."""
    with jax.enable_x64(request.param):
        yield request.param


@pytest.fixture
def compiling(monkeypatch):
    """Makes every job count as large enough to compile."""
    monkeypatch.setattr("halfwidth._running.backend.SMALL_JOB", 0)


@pytest.fixture(params=["small", "large"])
def job(request):
    """Runs a test once as the small job that it is, and once as if it were large."""
    if request.param == "large":
        request.getfixturevalue("compiling")
    return request.param


@pytest.fixture
def reference_folder():
    folder = os.environ.get("HALFWIDTH_REFERENCE_DATA")
    if not folder:
        pytest.skip("HALFWIDTH_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that gains an entry each time a program is compiled, or fetched from the disk."""
    seen = []

    def listen(event, _seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
