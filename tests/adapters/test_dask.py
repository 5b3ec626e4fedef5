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
found, notes = {}, {}

def flat(boot):
    fields = (boot.n, boot.n_omitted, boot.acceleration, boot.replicates)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(fields)]).tolist()

def compare_in_memory(name, data, whole, statistic, **options):
    options["n_resamples"] = 200
    spread = halfwidth.dask.bootstrap(key, data, statistic, **options)
    found[name] = [flat(spread), flat(hw.bootstrap(key, whole, statistic, **options))]

def compare(name, data, whole, statistic, n_rows=None, client=None, **options):
    options["n_resamples"] = 200
    spread = halfwidth.dask.bootstrap(key, data, statistic, client=client, **options)
    single = hw.bootstrap_stream(key, [whole], statistic, n_rows=n_rows, **options)
    found[name] = [flat(spread), flat(single)]
"""

TWO_WORKERS = """
class DieOnce(distributed.WorkerPlugin):
    '''Kills the first worker to reduce `after` partitions, whose results are lost with it.'''

    def __init__(self, marker, after=2):
        self.marker, self.after, self.reduced = marker, after, 0

    def transition(self, key, start, finish, **_):
        self.reduced += "_reduce" in str(key) and (start, finish) == ("executing", "memory")
        if self.reduced == self.after:
            with contextlib.suppress(FileExistsError), open(self.marker, "x"):
                os.kill(os.getpid(), signal.SIGKILL)

with distributed.LocalCluster(
    n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
) as cluster, distributed.Client(cluster) as client:
    before = set(client.run(os.getpid).values())
"""

SUMS = """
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

QUANTILE = """
    ordered = np.sort(rng.lognormal(size=20 * n))
    client.register_plugin(DieOnce(sys.argv[1], after=6))
    compare_in_memory("killed", da.from_array(ordered, chunks=2 * n), ordered, np.median)
    found["lost"] = len(before - set(client.run(os.getpid).values()))
print(json.dumps(found))
"""

DEFAULT_CLUSTER = """
rows = frame.to_numpy()
product = hw.stats.of_means(lambda row: row, lambda means: means[0] * means[1])
compare("array", da.from_array(rows, chunks=(15_000, 1)), rows, product, n)

with halfwidth._adapters.dask._client(None) as client, client.as_current():
    series = dd.from_pandas(frame.x.where(frame.index != 25_000), 2)
    try:
        halfwidth.dask.bootstrap(key, series, np.mean, n_resamples=9)
    except ValueError as error:
        notes["error"] = str(error)
    compare_in_memory("omitted", series, series.compute(), np.median, nan_policy="omit")

    y = frame.y.to_numpy()
    for name, values in {"sorted": np.sort(y), "reversed": -np.sort(-y), "tied": y // 0.1}.items():
        for statistic in hw.stats.quantile([0.5, 0.99]), hw.stats.expected_shortfall(0.9):
            parts = da.from_array(values, chunks=4_500)
            compare_in_memory(f"{name} {statistic}", parts, values, statistic)

    arms = y[:3000], y[-2000:]
    parts = tuple(da.from_array(arm, chunks=1_300) for arm in arms)
    compare_in_memory("arms", parts, arms, hw.stats.lift(np.median), paired=False)
    lift = hw.stats.lift(hw.stats.mean())
    compare("means of arms", parts, arms, lift, (3000, 2000), paired=False)
    parts = parts[0][:2000].rechunk(700), parts[1]
    compare("pairs", parts, (y[:2000], arms[1]), lift, 2000, paired=True)
    arms = frame[:3000], frame[-2000:][["x", "y"]]
    parts = tuple(dd.from_pandas(arm, 2) for arm in arms)
    gap = hw.stats.difference(hw.stats.ratio())
    compare("reordered columns", parts, arms, gap, (3000, 2000), paired=False)

    few = frame[:3000].rename(columns={"x": "chunks"}).assign(g=[*"ba"] * 1000 + [*"c"] * 1000)
    compare("groups", dd.from_pandas(few, 4), few, hw.stats.ratio(), 3000, by="g")
    few = few[["y", "g"]]
    compare("groups' medians", dd.from_pandas(few, 4), few, np.median, by="g")
print(json.dumps([found, notes | {"addresses": sorted(addresses)}]))
"""


def isolated(script, *arguments):
    with processes.started(
        SET_UP + script, *arguments, prefix=processes.loopback_only()
    ) as process:
        return processes.result_of(process)


@pytest.mark.slow
def test_two_workers_match_the_stream_even_if_one_is_killed(tmp_path):
    found = isolated(TWO_WORKERS + SUMS, tmp_path / "marker")
    assert (found["workers"], found["lost"]) == (2, 1)
    for case in ("frame", "clusters", "killed"):
        np.testing.assert_allclose(*found[case], rtol=1e-10, atol=1e-10, err_msg=case)


@pytest.mark.slow
def test_a_quantile_equals_that_in_memory_even_if_a_worker_is_killed(tmp_path):
    found = isolated(TWO_WORKERS + QUANTILE, tmp_path / "marker")
    assert found["lost"] == 1
    np.testing.assert_array_equal(*found["killed"])


@pytest.mark.slow
def test_the_default_cluster_matches_the_stream_and_stays_on_loopback():
    found, notes = isolated(DEFAULT_CLUSTER)
    assert len(found) == 14
    for case, (spread, single) in found.items():
        np.testing.assert_allclose(spread, single, rtol=1e-10, atol=1e-10, err_msg=case)
    assert "the first at row 25000" in notes["error"]
    assert "127.0.0.1" in notes["addresses"] and set(notes["addresses"]) <= {"127.0.0.1", "::1"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "key must be"),
        ({"data": np.ones(4)}, "must be a Dask frame"),
        ({"statistic": np.ptp}, "function of means"),
        ({"cluster": "user"}, "cluster must name a column"),
        ({"data": dd.from_pandas(pd.DataFrame({"x": [1, 2]}), 1), "cluster": "y"}, "cluster must"),
        ({"by": "arm"}, "by must name a column"),
        ({"data": (da.ones(4), da.ones(5))}, "paired must be given"),
        ({"data": (da.ones(4), da.ones(5)), "paired": True}, "one length"),
        ({"statistic": hw.stats.difference(np.mean), "paired": False}, "tuple of two samples"),
        ({"client": "a name"}, "client must be"),
    ],
)
def test_bad_arguments_are_refused_before_a_cluster_starts(arguments, message, monkeypatch):
    monkeypatch.delattr("distributed.LocalCluster")
    usual = {"key": jax.random.key(0), "data": da.ones(4), "statistic": hw.stats.mean()}
    with pytest.raises((TypeError, ValueError), match=message):
        halfwidth.dask.bootstrap(**usual | arguments)
