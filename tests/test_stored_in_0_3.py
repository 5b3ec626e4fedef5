"""The kinds of file that release 0.3 added open, and go on as the jobs themselves do."""

import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from jobs_of_0_3 import OTHERS, RUNS, Y

import halfwidth as hw

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

FIXTURES = Path(__file__).parent / "fixtures"


def assert_alike(found, expected):
    for field in ("value", "n", "status"):
        each = (jax.tree.leaves(getattr(result, field)) for result in (found, expected))
        np.testing.assert_allclose(*each, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow_but_every(4)
def test_a_run_goes_on(name, tmp_path):
    expected = RUNS[name](2, resume=RUNS[name](1))
    assert_alike(RUNS[name](2, resume=hw.load(FIXTURES / f"{name}-0.3.hw")), expected)
    copy = shutil.copy(FIXTURES / f"{name}-checkpoint-0.3.hw", tmp_path)
    assert_alike(RUNS[name](1, checkpoint=copy), RUNS[name](1))


@pytest.mark.parametrize("name", OTHERS)
def test_a_saved_or_pickled_object_is_whole(name):
    pickled = pickle.loads((FIXTURES / "others-0.3.pickle").read_bytes())[name]
    for found in (hw.load(FIXTURES / f"{name}-0.3.hw"), pickled):
        expected = OTHERS[name]()
        if name == "comparison":
            numbers = (own.to_pandas().select_dtypes("number") for own in (found, expected))
            np.testing.assert_allclose(*numbers, rtol=1e-9)
        elif name == "chains":
            assert_alike(found, expected)
        else:
            more = {"y": Y[700:]} if name == "monitor-of-several" else Y[700:]
            assert_alike(*(own.update(more).result() for own in (found, expected)))
