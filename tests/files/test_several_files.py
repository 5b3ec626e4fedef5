"""Folders as pandas, Polars and Spark write them, and several files at once."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from files.reading import read_paths

from halfwidth._files import folders
from halfwidth._files.source import InputError

COLUMNS = {"x": [1.0, 2.0, 3.0], "city": ["São Paulo/SP", "a=b", None], "year": [2024, 9, 10]}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        pq.write_table(pa.table(content), path)
    else:
        Path(path).write_text(content)


@pytest.mark.parametrize(
    "write",
    [
        lambda: pd.DataFrame(COLUMNS).to_parquet("d", partition_cols=["year", "city"]),
        lambda: pl.DataFrame(COLUMNS).write_parquet("d", partition_by=["year", "city"]),
    ],
    ids=["pandas", "polars"],
)
def test_partition_columns_are_labels_or_numbers(write):
    write()
    for paths in (["d"], sorted(Path("d").iterdir()), sorted(Path("d").rglob("*.parquet"))):
        table = read_paths(paths, ["YEAR", "x"], ["city"])
        rows = sorted(zip(table.numbers[1], *table.labels, table.numbers[0], strict=True))
        assert rows == list(zip(*COLUMNS.values(), strict=True))


def test_what_spark_leaves_beside_the_data_is_passed_over():
    for number in (10, 9):
        put(f"d/_k=1/part-{number}", {"x": [number]})
    put("d/_k=1/part-11.parquet", {"x": pa.array([], pa.int64())})
    put("d/_temporary/0/part-0.parquet", {"x": [0]})
    for name in ("_SUCCESS", "_k=1/.part-9.crc", "README.md"):
        put(f"d/{name}", "")
    table = read_paths(["d"], [], ["_k"])
    assert (table.numbers, table.labels) == ([[9, 10]], [["1", "1"]])
    assert table.notes == ["files in d that are not Parquet were skipped: 'README.md'"]


@pytest.mark.parametrize("pattern", ["*", "**/*.parquet"])
def test_what_a_glob_brings_of_a_writers_own_is_skipped(pattern):
    put("d/part-0.parquet", {"x": [1]})
    put("d/_mine.parquet", {"x": [2]})
    for name in ("_metadata", "_temporary/0/part-0.parquet"):
        put(f"d/{name}", {"x": [1]})
    for name in ("_committed_42", ".part-0.parquet.crc", "._part-0.parquet", "~$a.xlsx"):
        put(f"d/{name}", "x\n9\n")
    table = read_paths(sorted(Path("d").glob(pattern)), ["x"])
    assert table.numbers == [[2, 1]] and "keeps for itself were skipped" in table.notes[0]
    assert read_paths(["d/_temporary"], ["x"]).numbers == [[1]]


@pytest.mark.parametrize(
    ("sign", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/a", "Hudi"),
        ("metadata/1.metadata.json", "Iceberg"),
    ],
)
def test_no_way_into_a_versioned_table_is_silent(sign, kind):
    files = [f"t/data/k=1/{name}.parquet" for name in "ab"]
    for file in [*files, "beside/a.parquet"]:
        put(file, {"x": [1]})
    put(f"t/{sign}", "{}")
    Path("link").symlink_to("t/data")
    for paths in (["t"], ["t/data/k=1"], ["link"], files, sorted(Path("t").iterdir())):
        with pytest.raises(InputError, match=f"a table of {kind}"):
            read_paths(paths, ["x"])
    assert kind in read_paths(files[:1], ["x"]).notes[0]
    assert read_paths(["beside"], ["x"]).notes == []


def test_a_spark_stream_is_read_by_its_log():
    for number in range(3):
        put(f"s/k=1/part {number}.parquet", {"x": [number]})
    for log, number in (("9.compact", 0), ("10", 2)):
        entry = {"path": f"file:/elsewhere/k=1/part%20{number}.parquet", "action": "add"}
        put(f"s/_spark_metadata/{log}", f"v1\n{json.dumps(entry)}")
    for paths in (["s"], ["s/k=1"], sorted(Path("s").iterdir())):
        table = read_paths(paths, ["x"])
        assert table.numbers == [[0, 2]] and "did not commit" in table.notes[-1]
    put("s/_spark_metadata/11", 'v1\n{"pa')
    with pytest.raises(InputError, match="the log of a Spark stream, is damaged"):
        read_paths(["s"], ["x"])


def test_schemas_may_differ():
    moment = datetime.datetime(2024, 2, 1, 0, 0, 10)
    put("d/0.parquet", {"g": [1], "t": pa.array([moment], pa.timestamp("ms"))})
    put("d/1.parquet", {"x": [2], "g": [1.0], "t": pa.array([moment], pa.timestamp("ns"))})
    put("d/2.parquet", {"t": [str(moment)], "g": pa.array(["1"]).dictionary_encode(), "X": ["3"]})
    table = read_paths(["d"], ["x"], ["g", "t"])
    np.testing.assert_array_equal(table.numbers, [[np.nan, 2, 3]])
    assert table.labels == [["1"] * 3, [str(moment)] * 3]
    np.testing.assert_array_equal(read_paths(["d"], ["x"]).numbers, table.numbers)


def test_files_of_any_format_are_matched_by_name_and_their_own_columns_come_first():
    put("run=a/1.csv", "Scores\nx,y\n1,0\n")
    put("run=b/2.jsonl", '{"y": 0, "x": 2}\n')
    put("run=c/3.parquet", {"run": ["own"], "x": [3]})
    table = read_paths(sorted(Path().glob("*/*")), ["1"], ["run"])
    assert (table.numbers, table.labels) == ([[1, 2, 3]], [["a", "b", "own"]])
    assert table.notes == ["lines skipped above the table: 1, the first at line 1 of run=a/1.csv"]


@pytest.mark.parametrize(
    ("extra", "paths", "message", "file"),
    [
        ({}, ["d", "d/k=1"], "would count twice", None),
        ({"d/k=2/a.parquet": "PAR1\x15cut"}, ["d"], "cannot read this Parquet", "d/k=2/a.parquet"),
        ({"d/k=2/a.parquet": ""}, ["d"], "empty", "d/k=2/a.parquet"),
        ({"d/k=2/a.parquet": {"x": ["one"]}}, ["d"], "row 1.*'one'", "d/k=2/a.parquet"),
        ({"b.csv": "y\n1\n"}, ["d", "b.csv"], "no column 'x'.*folders give 'k'", "b.csv"),
        ({"d/_delta_log/0.json": "{}"}, ["d"], "Delta Lake", None),
        ({"e/a.csv": "x\n1\n"}, ["e"], "no Parquet file.*'a.csv'", None),
        ({"d/" + "e/" * 33 + "a": ""}, ["d"], "limit of 32 levels", None),
        ({f"d/{name}": "" for name in "abc"}, ["d"], "more files than the limit", None),
    ],
)
def test_refusals(extra, paths, message, file, monkeypatch):
    monkeypatch.setattr(folders, "MOST_FILES", 3)
    for path, content in ({"d/k=1/a.parquet": {"x": [1]}} | extra).items():
        put(path, content)
    with pytest.raises(InputError, match=message) as refusal:
        read_paths(paths, ["x"])
    assert refusal.value.file == file
