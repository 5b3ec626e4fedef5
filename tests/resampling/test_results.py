import collections
import dataclasses
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import halfwidth as hw
from halfwidth import stats

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parents[1] / "fixtures"
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["z <b>&", "a\x1b[2J"])
Pair = collections.namedtuple("Pair", "low high")


@pytest.mark.parametrize("statistic", [stats.mean(), stats.min_variance_weights()])
def test_column_names_survive_as_text(statistic):
    boot = hw.bootstrap(KEY, FRAME, statistic)
    for result in (boot, boot.interval(), hw.jackknife(FRAME, statistic)):
        assert list(result.to_pandas().index) == list(result.to_dict()["value"]) == list(FRAME)
        assert "z <b>&" in repr(result) and "\x1b" not in repr(result)
        assert "z &lt;b&gt;&amp;" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_a_scalar_result_is_plain_json():
    interval = hw.bootstrap(KEY, FRAME.iloc[:, 0].rename("gain"), np.mean).interval()
    fields = json.loads(json.dumps(interval.to_dict()))
    assert (fields["name"], fields["low"], fields["status"], fields["n"]) == (
        "gain",
        interval.low,
        "OK",
        40,
    )


def test_regression_coefficients_are_named():
    assert hw.bootstrap(KEY, FRAME, stats.ols(), n_resamples=9).names == (
        "intercept",
        FRAME.columns[0],
    )


def test_results_are_immutable_and_print_while_traced():
    boot = hw.bootstrap(KEY, FRAME, stats.mean(), n_resamples=9)
    with pytest.raises(dataclasses.FrozenInstanceError):
        boot.value = 0
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda result: result, boot))


def test_saved_results_come_back_whole(tmp_path):
    boot = hw.bootstrap(
        KEY,
        FRAME.to_numpy(),
        lambda t: {"ends": Pair(t.mean(), t.std(axis=0)), "all": [t.sum()]},
        n_resamples=500,
    )
    for result in (boot, boot.interval(0.8), hw.jackknife(FRAME, stats.mean())):
        result.save(tmp_path / "result")
        loaded = hw.load(tmp_path / "result")
        assert (type(loaded), repr(loaded)) == (type(result), repr(result))
        np.testing.assert_equal(jax.tree.leaves(loaded), jax.tree.leaves(result))


def test_no_flipped_byte_or_cut_gives_another_result(tmp_path):
    path = tmp_path / "result"
    original = hw.bootstrap(KEY, FRAME.iloc[:, 0], np.mean, n_resamples=9)
    original.save(path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 13):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                loaded = hw.load(path)
            except ValueError as error:
                assert "damaged" in str(error)
            else:  # The byte was a date or another field that nothing reads.
                np.testing.assert_equal(jax.tree.leaves(loaded), jax.tree.leaves(original))


def test_a_later_format_is_refused_by_its_version(tmp_path):
    with zipfile.ZipFile(tmp_path / "result", "w") as archive:
        archive.writestr("halfwidth.json", '{"version": 99}')
    with pytest.raises(ValueError, match="version 99"):
        hw.load(tmp_path / "result")


def test_results_of_format_1_open():
    y = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
    boot, jackknife = (hw.load(FIXTURES / f"{name}-v1.hw") for name in ("bootstrap", "jackknife"))
    assert (boot.value["y"], boot.n_resamples, boot.status) == (10.5, 200, {"y": hw.Status.OK})
    assert boot.interval(0.8, method="percentile").low["y"] == pytest.approx(
        np.quantile(boot.replicates["y"], 0.1)
    )
    assert boot.interval(0.8, method="studentized").high["y"] > boot.interval(0.8).high["y"]
    np.testing.assert_allclose(jackknife.influence, y - 10.5)
