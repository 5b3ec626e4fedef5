"""What a concrete call sends to an accelerator and waits for, seen on a CPU in the wide layout."""

import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import processes
import pytest

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._inputs.tables import map_arrays
from halfwidth._running import backend, workers
from halfwidth._running.workers import Workers

KEY = jax.random.key(0)
N = 2**14 + 5
Y = np.random.default_rng(0).lognormal(size=N).astype(np.float32)
XY = np.column_stack([Y, Y + Y[::-1]])
LARGE = N  # In bytes: anything that grows with the rows is larger, and no batch is.


class Traffic:
    """The sizes of the host arrays that reach a device, and of the device arrays that come back."""

    def __init__(self, monkeypatch):
        self.sent, self.fetched, self.waits = [], [], 0
        put, launch, run, as_array = jax.device_put, Workers.launch, Workers.run, np.asarray

        def note_sent(tree):
            self.sent += [x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray)]

        def counted_put(tree, *args, **kwargs):
            note_sent(tree)
            return put(tree, *args, **kwargs)

        def counted_launch(runner, kernel, static, *arguments):
            note_sent(arguments)
            return launch(runner, kernel, static, *arguments)

        def counted_run(*arguments):
            self.waits += 1
            return run(*arguments)

        def counted_as_array(array, *args, **kwargs):
            if isinstance(array, jax.Array):
                self.fetched.append(array.nbytes)
            return as_array(array, *args, **kwargs)

        monkeypatch.setattr(jax, "device_put", counted_put)
        monkeypatch.setattr(Workers, "launch", counted_launch)
        monkeypatch.setattr(Workers, "run", counted_run)
        monkeypatch.setattr(np, "asarray", counted_as_array)

    def large(self, sizes):
        return [size for size in sizes if size >= LARGE]


def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(Workers, "wide", True)
    monkeypatch.setattr(backend, "SMALL_JOB", 0)
    monkeypatch.setattr(workers, "usable_cores", lambda: 1)
    monkeypatch.setattr(workers, "HOST_BATCH_BYTES", 2**16)  # The data are many batches' worth.


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def run(data, statistic, batches, **options):
    return hw.bootstrap(KEY, data, statistic, n_resamples=8 * batches, batch_size=8, **options)


@pytest.mark.parametrize(
    ("statistic", "scheme"),
    [
        (stats.mean(), schemes.poisson()),
        slow(stats.mean(), None),
        slow(stats.mean(), schemes.stratified(np.arange(N) % 3)),
        slow(stats.mean(), schemes.stationary(9)),
        slow(stats.expected_shortfall(0.5), None),
        slow(lambda y: jnp.mean(jnp.log1p(y)), None),
    ],
)
def test_data_go_up_once_and_each_batch_is_waited_for_once(statistic, scheme, monkeypatch):
    expected = run(Y, statistic, 6, scheme=scheme).replicates
    as_on_an_accelerator(monkeypatch)
    seen = []
    for batches in (2, 6):
        with monkeypatch.context() as patches:
            traffic = Traffic(patches)
            boot = run(Y, statistic, batches, scheme=scheme)
        seen.append((traffic.large(traffic.sent), traffic.waits))
    (few_sent, few_waits), (sent, waits) = seen
    assert sent and sent == few_sent
    assert waits - few_waits == 6 - 2
    np.testing.assert_allclose(boot.replicates, expected, rtol=1e-5)


def test_the_next_batch_is_sent_before_the_last_one_is_back(monkeypatch):
    as_on_an_accelerator(monkeypatch)
    both_sent, launch = threading.Barrier(2, timeout=60), Workers.launch

    def held_back(*arguments):
        results = launch(*arguments)
        both_sent.wait()  # One batch at a time would break the barrier.
        return results

    monkeypatch.setattr(Workers, "launch", held_back)
    assert run(Y, stats.mean(), 4, scheme=schemes.poisson()).n_resamples == 32


@pytest.mark.parametrize(
    ("data", "statistic", "options"),
    [
        (Y, np.median, {}),
        slow(Y, stats.mean(), {"scheme": schemes.poisson()}),
        slow(XY, stats.mean(), {}),
        slow((Y, Y[::-1]), stats.ratio(), {"paired": True, "scheme": schemes.circular_block(5)}),
        slow((Y, 2 * Y), stats.difference(stats.quantile([0.5, 0.9])), {"paired": False}),
        slow(Y, stats.expected_shortfall(0.99), {}),
    ],
)
def test_device_arrays_stay_where_they_are(data, statistic, options, monkeypatch):
    expected = run(data, statistic, 3, **options)
    on_device = map_arrays(jnp.asarray, data)
    as_on_an_accelerator(monkeypatch)
    traffic = Traffic(monkeypatch)
    boot = run(on_device, statistic, 3, **options)
    assert max(traffic.sent + traffic.fetched) < Y.nbytes * 0.6
    for field in ("value", "replicates", "acceleration"):
        jax.tree.map(
            lambda ours, theirs: np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-12),
            getattr(boot, field),
            getattr(expected, field),
        )


def test_a_device_array_with_a_missing_value_is_still_refused(monkeypatch):
    as_on_an_accelerator(monkeypatch)
    with pytest.raises(ValueError, match="row 7"):
        run(jnp.asarray(np.where(np.arange(N) == 7, np.nan, Y)), np.median, 1)


@pytest.mark.slow
def test_several_devices_keep_a_batch_in_flight_and_get_the_data_once():
    script = """
    import json, sys, jax, jax.numpy as jnp, numpy as np, pytest
    sys.path[:0] = sys.argv[1:]
    import test_accelerators as here

    scheme = here.schemes.poisson()
    expected = here.run(here.Y, np.mean, 6, scheme=scheme).replicates
    patches = pytest.MonkeyPatch()
    here.test_the_next_batch_is_sent_before_the_last_one_is_back(patches)
    patches.undo()
    here.as_on_an_accelerator(patches)
    seen = []
    for data in (here.Y, jnp.asarray(here.Y)):
        with patches.context() as inner:
            traffic = here.Traffic(inner)
            boot = here.run(data, np.mean, 6, scheme=scheme)
        np.testing.assert_allclose(boot.replicates, expected, rtol=1e-12)
        seen.append([len(traffic.large(traffic.sent)), len(traffic.large(traffic.fetched))])
    print(json.dumps(seen))
    """
    folders = Path(__file__).parents[:2]
    assert processes.run(script, *folders, devices=4) == [[1, 0], [0, 0]]
