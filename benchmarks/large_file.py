"""Bootstrap large Parquet data from the command line: its memory, cost and growth.

python benchmarks/large_file.py [--rows 1e8] [--repeats 1] [--only mean|percentile]
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RESAMPLES = 1000
ROWS_PER_GROUP = 10**6
LEVEL = 0.99

# Each step has a process of its own: a child's peak memory starts from its parent's.
WRITE = f"""
import sys, numpy as np, pyarrow as pa, pyarrow.parquet as pq
path, rows = sys.argv[1], int(sys.argv[2])
rng, total, squares = np.random.default_rng(0), 0.0, 0.0
with pq.ParquetWriter(path, pa.schema({{"y": pa.float64()}})) as file:
    for start in range(0, rows, {ROWS_PER_GROUP}):
        y = rng.lognormal(size=min({ROWS_PER_GROUP}, rows - start))
        total, squares = total + y.sum(), squares + (y**2).sum()
        file.write_table(pa.table({{"y": y}}))
print([float(total / rows), float((squares / rows - (total / rows) ** 2) / rows) ** 0.5])
"""

# A file for each million rows. The exact answer comes from the whole column in memory.
WRITE_FOLDER = f"""
import json, os, sys, numpy as np, pyarrow as pa, pyarrow.parquet as pq
folder, rows = sys.argv[1], int(sys.argv[2])
y = np.random.default_rng(0).lognormal(size=rows)
os.mkdir(folder)
for start in range(0, rows, {ROWS_PER_GROUP}):
    part = pa.table({{"y": y[start : start + {ROWS_PER_GROUP}]}})
    pq.write_table(part, os.path.join(folder, f"part-{{start:012}}.parquet"))
print(json.dumps([y.mean(), np.quantile(y, {LEVEL}, overwrite_input=True)]))
"""

IN_MEMORY = f"""
import json, sys, time, jax, pyarrow.parquet as pq, halfwidth as hw
y, runs = pq.read_table(sys.argv[1])["y"].to_numpy(), []
for seed in range(1 + int(sys.argv[2])):
    started = time.perf_counter()
    boot = hw.bootstrap(jax.random.key(seed), y, hw.stats.mean(), n_resamples={RESAMPLES})
    runs.append(boot.interval().to_dict() | {{"seconds": time.perf_counter() - started}})
print(json.dumps(runs))
"""


def python(*arguments):
    """What a process prints as JSON, its seconds, and its peak memory in bytes."""
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE)
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        sys.exit("a step failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return json.loads(output), time.perf_counter() - started, unit * usage.ru_maxrss


def check(result, mean, standard_error):
    slack = 5 / math.sqrt(2 * RESAMPLES)
    if not (
        math.isclose(result["value"], mean, rel_tol=1e-9)
        and math.isclose(result["standard_error"], standard_error, rel_tol=slack)
    ):
        sys.exit(f"{result} should have the mean {mean} and the standard error {standard_error}")


def from_the_command_line(path, rows, repeats):
    exact, _, _ = python("-c", WRITE, path, rows)
    command = ["-m", "halfwidth", "bootstrap", path, "--resamples", RESAMPLES, "--json"]
    runs = [python(*command, "--seed", seed) for seed in range(repeats)]
    for result, _, _ in runs:
        check(result, *exact)
    seconds, peak = statistics.median(run[1] for run in runs), max(run[2] for run in runs)
    print(f"{rows:>13,} rows from the command line: {seconds:7.2f} s, peak {peak / 1e9:.2f} GB")
    return seconds, peak, exact


def of_folder(folder, rows, repeats):
    """The seconds of `halfwidth mean` and of the percentile's bootstrap, and the latter's peak."""
    (mean, quantile), _, _ = python("-c", WRITE_FOLDER, folder, rows)
    command = ["-m", "halfwidth", "bootstrap", folder, "--json", "--statistic", "quantile"]
    means, runs = [], []
    for seed in range(repeats):
        means.append(python("-m", "halfwidth", "mean", folder, "--json"))
        runs.append(python(*command, "--quantile", LEVEL, "--seed", seed))
    normal = statistics.NormalDist()
    density = normal.pdf(normal.inv_cdf(LEVEL)) / math.exp(normal.inv_cdf(LEVEL))
    error = math.sqrt(LEVEL * (1 - LEVEL) / rows) / density
    # A quantile's bootstrap error rests on the few rows within one standard deviation of ranks.
    slack = 4 * (rows * LEVEL * (1 - LEVEL)) ** -0.25
    for (of_mean, _, _), (result, _, _) in zip(means, runs, strict=True):
        if not (
            math.isclose(of_mean["value"], mean, rel_tol=1e-9)
            and math.isclose(result["value"], quantile, rel_tol=1e-12)
            and math.isclose(result["standard_error"], error, rel_tol=slack)
        ):
            sys.exit(f"{result} should have the value {quantile} and the standard error {error}")
    reading, seconds = (statistics.median(run[1] for run in own) for own in (means, runs))
    peak = max(run[2] for run in runs)
    print(
        f"{rows:>13,} rows in a folder: percentile {seconds:.2f} s, peak {peak / 1e9:.2f} GB; "
        f"`halfwidth mean` {reading:.2f} s"
    )
    return reading, seconds, peak


def percentile(rows, repeats):
    with tempfile.TemporaryDirectory() as folder:
        _, tenth, _ = of_folder(Path(folder, "tenth"), rows // 10, repeats)
        reading, whole, peak = of_folder(Path(folder, "whole"), rows, repeats)
    return [
        ("peak memory, GB", peak / 1e9, 1),
        ("time, against `halfwidth mean`", whole / reading, 3),
        ("time for ten times the rows", whole / tenth, 12),
    ]


def mean(rows, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.parquet")
        start_up, _, _ = from_the_command_line(path, 1000, repeats)
        tenth, _, exact = from_the_command_line(path, rows // 10, repeats)
        (first, *warm), _, _ = python("-c", IN_MEMORY, path, repeats)
        for result in (first, *warm):
            check(result, *exact)
        in_memory = statistics.median(run["seconds"] for run in warm)
        compiling = max(0, first["seconds"] - in_memory)
        print(
            f"{rows // 10:>13,} rows in memory, warm: {in_memory:.2f} s (+ {compiling:.2f} s first)"
        )
        whole, peak, _ = from_the_command_line(path, rows, repeats)
    cost, least_cost = (
        1e9 * s / (n * RESAMPLES) for s, n in ((whole, rows), (in_memory, rows // 10))
    )
    print(f"ns per draw: {cost:.3f} from the file, {least_cost:.3f} in memory")
    print(f"The command's times include starting and compiling, about {start_up:.1f} s.")
    return [
        ("peak memory, GB", peak / 1e9, 1.5),
        ("cost per draw, against memory", cost / least_cost, 3),
        ("time for ten times the rows", whole / tenth, 12),
    ]


JOBS = {"mean": mean, "percentile": percentile}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=1e8, help="the larger data's rows")
    parser.add_argument("--repeats", type=int, default=1, help="runs to take the median of")
    parser.add_argument("--only", choices=JOBS, help="one job, where the default is both")
    arguments = parser.parse_args()
    for job in [arguments.only] if arguments.only else JOBS:
        for name, figure, limit in JOBS[job](int(arguments.rows), arguments.repeats):
            verdict = "met" if figure <= limit else "MISSED"
            print(f"{job}: {name:<32}{figure:6.2f}  limit {limit:<4} {verdict}")
