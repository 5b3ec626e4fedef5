"""The stored format: users' labels as keys, its versions, and damage."""

import collections
import datetime as dt
import decimal
import enum
import fractions
import json
import uuid
import zipfile
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from halfwidth._results import archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
OSLO = ZoneInfo("Europe/Oslo")
PLAIN_LABELS = [
    *(7, -(2**70), 0.1, np.inf, True, None, "", "7", "é\0\udc80", ("UA", (3, False))),
    *(np.int8(3), np.uint64(2**64 - 1), np.float32(0.1), np.False_, np.str_("a")),
    *(np.datetime64("2024-02-01"), np.datetime64(2**60 + 1, "ns"), np.timedelta64(90, "m")),
]
RICHER_LABELS = [
    dt.date(2024, 2, 29),
    dt.datetime(2024, 2, 29, 1, 2, 3, 4),
    dt.datetime(2024, 2, 29, tzinfo=dt.timezone(dt.timedelta(hours=5.5))),
    dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=OSLO),  # In the hour that clocks repeat.
    dt.time(23, 59, 1),
    dt.timedelta(-3, 5, 7),
    decimal.Decimal("0.10"),
    fractions.Fraction(1, 3),
    uuid.UUID(int=5),
    b"\xff\0",
    pd.Timestamp("2024-02-29 01:02:03.000000004"),
    pd.Timestamp("2024-10-27 01:30:01", tz="UTC").tz_convert(OSLO),
    pd.Timestamp("2024-03-01", tz="UTC"),
    pd.Timedelta(1, "ns"),
    pd.Period("2024Q3"),
    pd.Period("2024-02-05", "W"),
    pd.Interval(0.5, 2.5),
    pd.Interval(pd.Timestamp("2024"), pd.Timestamp("2025"), "left"),
    pd.NaT,
    ("UA", dt.date(2024, 1, 1)),
]


def version_of(path):
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("halfwidth.json"))["version"]


@pytest.mark.parametrize(
    ("label", "version"),
    [(label, 1) for label in PLAIN_LABELS] + [(label, 2) for label in RICHER_LABELS],
    ids=lambda item: type(item).__name__,
)
def test_a_label_comes_back_as_an_equal_key_in_the_lowest_version(tmp_path, label, version):
    archive.write(tmp_path / "a", "kind", {label: 1.5})
    _, content = archive.read(tmp_path / "a")
    assert content[label] == 1.5
    assert [(type(key), str(key)) for key in content] == [(type(label), str(label))]
    assert version_of(tmp_path / "a") == version


def test_labels_of_format_2_open():
    _, content = archive.read(FIXTURES / "labels-v2.hw")
    assert list(content.items()) == [(label, i) for i, label in enumerate(RICHER_LABELS)]


def test_rows_of_a_frame_are_labels(tmp_path):
    (label,) = pd.DataFrame({"a b": [1], "c": ["u"]}).itertuples(index=False)
    archive.write(tmp_path / "a", "kind", collections.OrderedDict({label: 1}))
    assert archive.read(tmp_path / "a")[1] == {(1, "u"): 1}


def test_a_label_that_cannot_be_rebuilt_is_kept_as_text_unless_that_loses_one(tmp_path):
    arm = enum.Enum("Arm", "A B")
    archive.write(tmp_path / "a", "kind", {arm.A: 1, (arm.B, 2): 3})
    with pytest.raises(TypeError, match="print alike"):
        archive.write(tmp_path / "a", "kind", {arm.A: 1, "Arm.A": 2})
    assert archive.read(tmp_path / "a") == ("kind", {"Arm.A": 1, ("Arm.B", 2): 3})


@pytest.mark.parametrize(
    "content",
    [
        [],
        {"type": "array", "number": 0},
        {"type": "dict", "items": [[1]]},
        {"type": "dict", "items": [[{"type": "list", "items": []}, 1]]},
        {"type": "named", "name": "P", "fields": ["a"], "items": []},
        {"type": "label", "name": "eval", "items": ["1"]},
        {"type": "label", "name": "Decimal", "items": ["one"]},
    ],
)
def test_a_header_that_we_did_not_write_is_damage(tmp_path, content):
    with zipfile.ZipFile(tmp_path / "a", "w") as file:
        file.writestr("halfwidth.json", json.dumps({"version": 2, "kind": "k", "content": content}))
    with pytest.raises(ValueError, match="damaged"):
        archive.read(tmp_path / "a")


def test_a_fault_of_ours_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    archive.write(tmp_path / "a", "kind", {"a": 1})
    monkeypatch.setattr(archive, "_pair", lambda *_: {}["ours"])
    with pytest.raises(KeyError, match="ours"):
        archive.read(tmp_path / "a")
