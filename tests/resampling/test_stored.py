"""Streams and checkpoints that earlier releases stored go on, and a stream can be stored now."""

import io
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from resampling.stored_jobs import KEY, LOG, LONG, STREAMS, Y, kurtosis

import halfwidth as hw
from halfwidth import schemes, stats
from halfwidth._results import archive

FIXTURES = Path(__file__).parents[1] / "fixtures"


def finished(stream, name):
    return stream.update(STREAMS[name][0](slice(stream.next_row, 60))).result().replicates


def started(name):
    rows, statistic, options = STREAMS[name]
    stream = hw.BootstrapStream.start(KEY, statistic, n_resamples=12, **options)
    return stream.update(rows(slice(20))).flush().update(rows(slice(20, 40)))


@pytest.mark.parametrize("release", ["0.1", "0.2"])
@pytest.mark.parametrize("name", STREAMS)
def test_a_pickled_stream_goes_on_and_merges(release, name):
    stream, empty, expected = pickle.loads((FIXTURES / f"streams-{release}.pickle").read_bytes())[
        name
    ]
    for earlier in (stream, empty, pickle.loads(pickle.dumps(stream))):
        assert_allclose(finished(earlier, name), expected, rtol=1e-10)
    rows, statistic, options = STREAMS[name]
    first_row = 0 if "cluster" in options else 40
    rest = hw.BootstrapStream.start(KEY, statistic, n_resamples=12, first_row=first_row, **options)
    merged = stream.merge(rest.update(rows(slice(40, 60))))
    assert_allclose(merged.result().replicates, expected, rtol=1e-10)


def test_a_pickle_of_the_first_release_needs_no_import():
    script = (
        f"import pickle; print(pickle.load(open({str(FIXTURES / 'streams-0.1.pickle')!r}, 'rb')))"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], cwd=FIXTURES.parent, text=True)
    assert "BootstrapStream(40 rows" in shown


def test_a_pickle_names_no_private_module():
    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    named, wild = set(), hw.bootstrap(KEY, Y, np.mean, scheme=schemes.wild(), n_resamples=99)
    test = hw.permutation_test(KEY, (Y, Y + 1), stats.difference(np.mean), n_resamples=9)
    results = [wild, wild.interval(), wild.monte_carlo_error(), test, hw.jackknife(Y, np.mean)]
    results.append(hw.Monitor.start(atol=1, statistic=stats.median()).update(Y))
    Listing(io.BytesIO(pickle.dumps([*map(started, STREAMS), *results]))).load()
    assert {module for module in named if module.startswith("halfwidth")} == {"halfwidth"}


@pytest.mark.parametrize("name", sorted(STREAMS.keys() - {"of_means"}))
def test_a_saved_stream_goes_on(name, tmp_path):
    started(name).save(tmp_path / "stream.hw")
    loaded = hw.load(tmp_path / "stream.hw")
    assert_allclose(finished(loaded, name), finished(started(name), name), rtol=1e-12)


def test_functions_are_not_saved(tmp_path):
    with pytest.raises(TypeError, match="use pickle"):
        started("of_means").save(tmp_path / "stream.hw")


CHECKPOINTS = {
    "compiled-function": (LONG, kurtosis, {"n_resamples": 1410}),
    "groups": (LOG, stats.mean(), {"by": "arm", "studentize": True}),
    "wild": (Y, stats.mean(), {"scheme": schemes.wild(np.arange(60) % 15)}),
    "blocks": (Y, stats.mean(), {"scheme": schemes.moving_block(3)}),
}


@pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_of_the_second_release_resumes(name, tmp_path):
    data, statistic, options = CHECKPOINTS[name]
    path = shutil.copy(FIXTURES / f"{name}-checkpoint-0.2.hw", tmp_path)
    stored = archive.read(path)[1]["state"]
    boot = hw.bootstrap(KEY, data, statistic, **{"n_resamples": 20} | options, checkpoint=path)
    replicates = np.column_stack(jax.tree.leaves(boot.replicates))
    assert_array_equal(replicates[:12], stored[:12, : replicates.shape[1]])
    assert len(archive.read(path)[1]["state"]) == boot.n_resamples


def test_it_resumes_a_function_that_is_now_jitted_and_refuses_another_scheme(tmp_path):
    path = shutil.copy(FIXTURES / "compiled-function-checkpoint-0.2.hw", tmp_path)
    boot = hw.bootstrap(KEY, LONG, jax.jit(kurtosis), n_resamples=1410, checkpoint=path)
    assert boot.n_resamples == 1410
    path = shutil.copy(FIXTURES / "blocks-checkpoint-0.2.hw", tmp_path)
    with pytest.raises(ValueError, match="another statistic or scheme"):
        hw.bootstrap(KEY, Y, stats.mean(), scheme=schemes.moving_block(4), checkpoint=path)


def test_a_checkpoint_of_streamed_groups_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "stream-medians-checkpoint-0.2.hw", tmp_path)
    stored = archive.read(path)[1]["state"]
    boot = hw.bootstrap_stream(
        KEY, [LOG], stats.median(), by="arm", n_resamples=12, checkpoint=path
    )
    assert_array_equal(
        np.concatenate([own["y"] for own in boot.replicates.values()]), stored.ravel()
    )
