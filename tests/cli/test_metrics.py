"""Classifiers' metrics as `--statistic`."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

_rng = np.random.default_rng(0)
TRUTH = _rng.integers(2, size=120)
SCORE = np.round(TRUTH + _rng.normal(size=120), 1)
GUESS = (SCORE > 0.5).astype(int)
PET, GUESSED_PET = np.array(["cat", "dog", "None"])[_rng.integers(3, size=(2, 120))]
RUN = "bootstrap a.csv --resamples 200 --json --statistic"


@pytest.fixture(autouse=True)
def table(command):
    numbers = {"truth": TRUTH, "score": SCORE, "worse": -SCORE, "guess": GUESS}
    others = {"as_float": GUESS * 1.0, "as_bool": GUESS > 0, "word": np.where(TRUTH, "yes", "no")}
    frame = pd.DataFrame(numbers | others | {"pet": PET, "guessed_pet": GUESSED_PET})
    frame.to_csv("a.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("flags", "columns", "expected"),
    [
        ("roc-auc", "word score", metrics.roc_auc_score(TRUTH, SCORE)),
        ("roc-auc --pos-label NO", "word score", metrics.roc_auc_score(1 - TRUTH, SCORE)),
        ("roc-auc --pos-label cat", "pet score", metrics.roc_auc_score(PET == "cat", SCORE)),
        ("average-precision", "truth score", metrics.average_precision_score(TRUTH, SCORE)),
        ("accuracy", "truth as_float", metrics.accuracy_score(TRUTH, GUESS)),
        ("accuracy", "pet guessed_pet", metrics.accuracy_score(PET, GUESSED_PET)),
        ("precision", "truth as_bool", metrics.precision_score(TRUTH, GUESS)),
        ("recall --pos-label false", "truth guess", metrics.recall_score(1 - TRUTH, 1 - GUESS)),
        (
            "f1 --average macro",
            "pet guessed_pet",
            metrics.f1_score(PET, GUESSED_PET, average="macro"),
        ),
    ],
)
def test_each_metric_is_scikit_learns(command, flags, columns, expected):
    truth, output = columns.split()
    result = command(f"{RUN} {flags} --column {truth} --column {output}").json
    assert (result["name"], result["value"]) == (output, pytest.approx(expected))
    assert result["low"] < result["value"] < result["high"]


def test_several_models_by_group_keep_one_positive_class(command, table):
    results = command(f"{RUN} roc-auc --column word --column worse --column score --by pet").json
    assert [(r["name"], r["value"], r["pos_label"]) for r in results] == [
        (name, pytest.approx(metrics.roc_auc_score(part.truth, part[name])), "yes")
        for _, part in table.groupby("pet")
        for name in ("worse", "score")
    ]


def test_among_numbers_na_is_missing(command):
    flags, rows = "bootstrap --json --statistic accuracy --column y --column p", b"y,p\n1,NA\n"
    rows += b"1,1.0\n0,1.0\n" * 5
    assert "1 in column 'p', the first at line 2" in command(flags, stdin=rows).error
    assert command(f"{flags} --omit-missing", stdin=rows).json["value"] == 0.5


def test_classes_spelt_in_two_ways_get_a_note(command):
    rows = b"y,p\n" + b"Yes,yes\nno,no\n" * 5
    outcome = command("bootstrap --statistic accuracy --column y --column p", stdin=rows)
    assert "'yes' in column 'p' and 'Yes' in 'y' differ only by letter case" in outcome.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("roc-auc --column truth", "two columns or more, the true classes first"),
        ("roc-auc --column score --column truth", "the truth comes first"),
        (
            "f1 --column pet --column guessed_pet",
            "--statistic f1 takes two classes.*--average macro",
        ),
        ("f1 --column word --column guess", "'guess' .* none of the classes of 'word'"),
        ("f1 --column truth --column guess --pos-label 2", "none of the classes '0', '1'"),
        ("f1 --column truth --column guess --pos-label 1 --average macro", "--average binary"),
        ("accuracy --column truth --column guess --average macro", "--average goes with"),
    ],
)
def test_refusals(command, flags, message):
    assert re.search(message, command(f"{RUN} {flags}").error)
