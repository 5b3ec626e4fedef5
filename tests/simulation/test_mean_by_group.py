import jax
import numpy as np
import pandas as pd
import pytest

import halfwidth as hw
from halfwidth import Status

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"carrier": RNG.choice(["UA", "AA", "DL"], 90), "month": RNG.choice([10, 2], 90)}
).assign(delay=RNG.normal(size=90), air=RNG.normal(size=90))


def test_each_group_gets_its_own_interval_and_row():
    found = hw.mean_interval(FRAME["delay"], by=FRAME["carrier"])
    table = found.to_pandas()
    assert (table.index.name, list(table.index)) == ("carrier", ["AA", "DL", "UA"])
    for label, own in FRAME.groupby("carrier")["delay"]:
        alone = hw.mean_interval(own)
        assert (found.low[label], found.n[label]) == (alone.low, len(own))
        assert (table.loc[label, "high"], table.loc[label, "n"]) == (alone.high, len(own))
    assert repr(found).splitlines()[2].startswith("AA.delay")


def test_a_list_of_names_gives_tuples():
    found = hw.mean_interval(FRAME, by=["carrier", "month"])
    expected = FRAME.groupby(["carrier", "month"]).mean()
    assert list(found.value) == list(expected.index)
    assert list(found.value["UA", 2]) == ["delay", "air"]
    pd.testing.assert_frame_equal(
        found.to_pandas()["value"].unstack()[["delay", "air"]], expected, check_names=False
    )
    assert "(UA, 2).air" in found.to_dict()["low"]


@pytest.mark.parametrize("simultaneous", [None, "bonferroni", "sup-t"])
def test_a_group_of_one_row_spoils_no_other(simultaneous):
    y, labels = FRAME["delay"].to_numpy(), FRAME["carrier"].tolist()
    with pytest.warns(hw.StatusWarning, match="TOO_FEW_ROWS"):
        found = hw.mean_interval([*y, 7], by=[*labels, "B6"], simultaneous=simultaneous)
    assert (found.status["B6"], found.value["B6"], found.n["B6"]) == (Status.TOO_FEW_ROWS, 7, 1)
    assert np.isnan(found.low["B6"]) and found.confidence == 0.95
    level = {None: 0.95, "bonferroni": 1 - 0.05 / 3, "sup-t": 0.95 ** (1 / 3)}[simultaneous]
    alone = hw.mean_interval(y[FRAME["carrier"] == "UA"], confidence=level)
    assert found.low["UA"] == pytest.approx(alone.low)


def test_missing_labels_and_values_follow_nan_policy():
    y, labels = [1, 2, np.nan, 4, 5, 6, 9], ["a", "a", "a", None, "b", "b", "b"]
    with pytest.raises(ValueError, match=r"1 missing label.*row 3"):
        hw.mean_interval(y, by=labels)
    with pytest.raises(ValueError, match=r"NaN.*row 2"):
        hw.mean_interval(y, by=list("babaaab"))
    found = hw.mean_interval(y, by=labels, nan_policy="omit")
    assert (found.n, found.n_omitted) == ({"a": 2, "b": 3}, {"a": 1, "b": 0})
    assert found.n_unlabelled == 1 and "n_unlabelled = 1" in repr(found)


def test_labels_must_be_known_when_tracing():
    y, labels = FRAME["delay"].to_numpy(), FRAME["month"].to_numpy()
    traced = jax.jit(lambda y: hw.mean_interval(y, by=labels, method="normal"))(y)
    assert traced.low[2] == pytest.approx(hw.mean_interval(y[labels == 2], method="normal").low)
    with pytest.raises(TypeError, match="by must be known"):
        jax.jit(lambda by: hw.mean_interval(y, by=by))(labels)


def test_the_forest_plot_has_a_row_for_each_group():
    axes = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    with pytest.warns(hw.StatusWarning):
        found = hw.mean_interval([1, 2, 4, 8, 9], by=[10, 10, 2, 2, 7])
    names = [text.get_text() for text in hw.plot.forest(found, ax=axes).get_yticklabels()]
    assert names == ["2", "7 (too few rows)", "10"]


def test_a_saved_result_keeps_its_groups(tmp_path):
    days = pd.to_datetime("2024-03-01") + pd.to_timedelta(FRAME["month"], "D")
    found = hw.mean_interval(FRAME[["delay"]], by=days)
    found.save(tmp_path / "found")
    loaded = hw.load(tmp_path / "found")
    assert repr(loaded) == repr(found) and "2024-03-03.delay" in repr(found)
    assert loaded.to_pandas().loc["2024-03-11", "n"] == (FRAME["month"] == 10).sum()
