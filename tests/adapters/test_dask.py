"""Dask against the single-process stream, in a network namespace that has only loopback."""

import jax
import numpy as np
import pandas as pd
import processes
import pytest
from dask import array as da
from dask import dataframe as dd

import halfwidth as hw
import halfwidth.dask

SET_UP = """
import contextlib, json, os, signal, sys
addresses = set()
def record(event, details):
    if event in ("socket.bind", "socket.connect") and isinstance(details[1], tuple):
        addresses.add(details[1][0])
sys.addaudithook(record)

import dask.array as da, dask.dataframe as dd, distributed, jax, numpy as np, pandas as pd
import halfwidth as hw, halfwidth.dask

key, n, rng = jax.random.key(0), 40_000, np.random.default_rng(0)
frame = pd.DataFrame({"y": rng.lognormal(size=n), "x": rng.lognormal(size=n)})
found = {}

def compare(name, data, whole, statistic, n_rows=None, client=None, **options):
    options["n_resamples"] = 200
    spread = halfwidth.dask.bootstrap(key, data, statistic, client=client, **options)
    single = hw.bootstrap_stream(key, [whole], statistic, n_rows=n_rows, **options)
    found[name] = [
        [boot.n, boot.n_omitted, float(boot.acceleration), *boot.replicates.tolist()]
        for boot in (spread, single)
    ]
"""

TWO_WORKERS = """
class DieOnce(distributed.WorkerPlugin):
    '''Kills the first worker that holds the sums of two partitions, which are lost with it.'''

    def __init__(self, marker):
        self.marker, self.reduced = marker, 0

    def transition(self, key, start, finish, **_):
        self.reduced += "_reduce" in str(key) and (start, finish) == ("executing", "memory")
        if self.reduced == 2:
            with contextlib.suppress(FileExistsError), open(self.marker, "x"):
                os.kill(os.getpid(), signal.SIGKILL)

with distributed.LocalCluster(
    n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
) as cluster, distributed.Client(cluster) as client:
    before = set(client.run(os.getpid).values())
    kept = frame[(frame.index < 5_000) | (frame.index >= 13_000)]
    parts = dd.from_pandas(frame, 10).map_partitions(lambda p: p[p.index.isin(kept.index)])
    with distributed.get_task_stream() as stream:
        compare("frame", parts, kept, hw.stats.ratio(), len(kept))
    found["workers"] = len({task["worker"] for task in stream.data if "reduce" in str(task["key"])})

    gappy = frame.assign(x=frame.x.where(frame.x < 5), user=[f"u{i % 700}" for i in range(n)])
    options = {"cluster": "user", "nan_policy": "omit", "client": client}
    compare("clusters", dd.from_pandas(gappy, npartitions=3), gappy, hw.stats.ratio(), **options)

    rows = frame.to_numpy()
    client.register_plugin(DieOnce(sys.argv[1]))
    compare("killed", da.from_array(rows, chunks=(4_000, 2)), rows, hw.stats.ratio(), n)
    found["lost"] = len(before - set(client.run(os.getpid).values()))
print(json.dumps(found))
"""

DEFAULT_CLUSTER = """
rows = frame.to_numpy()
product = hw.stats.of_means(lambda row: row, lambda means: means[0] * means[1])
compare("array", da.from_array(rows, chunks=(15_000, 1)), rows, product, n)
series = dd.from_pandas(frame.x.where(frame.index != 25_000), 2)
try:
    halfwidth.dask.bootstrap(key, series, np.mean, n_resamples=9)
except ValueError as error:
    found["error"] = str(error)
print(json.dumps(found | {"addresses": sorted(addresses)}))
"""


def isolated(script, *arguments):
    with processes.started(
        SET_UP + script, *arguments, prefix=processes.loopback_only()
    ) as process:
        return processes.result_of(process)


@pytest.mark.slow
def test_two_workers_match_the_stream_even_if_one_is_killed(tmp_path):
    found = isolated(TWO_WORKERS, tmp_path / "marker")
    assert (found["workers"], found["lost"]) == (2, 1)
    for case in ("frame", "clusters", "killed"):
        np.testing.assert_allclose(*found[case], rtol=1e-10, atol=1e-10, err_msg=case)


def test_the_default_cluster_matches_the_stream_and_stays_on_loopback():
    found = isolated(DEFAULT_CLUSTER)
    np.testing.assert_allclose(*found["array"], rtol=1e-10, atol=1e-10)
    assert "the first at row 25000" in found["error"]
    assert "127.0.0.1" in found["addresses"] and set(found["addresses"]) <= {"127.0.0.1", "::1"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "key must be"),
        ({"data": np.ones(4)}, "must be a Dask frame"),
        ({"statistic": hw.stats.median()}, "function of means"),
        ({"cluster": "user"}, "cluster must name a column"),
        ({"data": dd.from_pandas(pd.DataFrame({"x": [1, 2]}), 1), "cluster": "y"}, "cluster must"),
        ({"client": "a name"}, "client must be"),
    ],
)
def test_bad_arguments_are_refused_before_a_cluster_starts(arguments, message, monkeypatch):
    monkeypatch.delattr("distributed.LocalCluster")
    usual = {"key": jax.random.key(0), "data": da.ones(4), "statistic": hw.stats.mean()}
    with pytest.raises((TypeError, ValueError), match=message):
        halfwidth.dask.bootstrap(**usual | arguments)
