"""A key gives the results that it gave in release 0.2, however the job is run."""

import jax
import numpy as np
import pytest
from resampling.recorded_jobs import JOBS, OTHERS, RECORD, flat

from halfwidth import Status
from halfwidth._running.workers import Workers

pytestmark = pytest.mark.filterwarnings("ignore::halfwidth.StatusWarning")

with np.load(RECORD) as stored:
    parts = np.split(stored["numbers"], np.cumsum(stored["lengths"])[:-1])
    RECORDED = dict(zip(stored["names"].tolist(), parts, strict=True))

LAST_RECORDED_STATUS = 23  # A later one can stand only where the record has OK.
OF_THE_DATA = Status.TOO_FEW_CLUSTERS, Status.FEW_UNITS_VARY, Status.OFF_CENTRE

# One job for each kernel and each combinator.
ON_EVERY_BACKEND = [
    *(name for name in OTHERS if not name.startswith("streamed")),
    *(f"mean, {scheme}" for scheme in ("stratified", "cluster", "stationary", "poisson")),
    *(f"ols, {scheme}" for scheme in ("wild", "wild rows", "residual, studentize")),
    *(f"{name}, iid" for name in ("quantiles", "shortfall", "medians", "auc difference", "lift")),
    *(f"mean, iid, {option}" for option in ("by", "studentize", "calibrate")),
    *(f"jax, {rest}" for rest in ("iid, studentize", "even cluster, calibrate", "m of n")),
    *("quantiles, cluster, by", "weighted, little", "mean, parametric", "mean, bayesian"),
]


@pytest.fixture(autouse=True)
def jackknife_of_the_record(monkeypatch):
    monkeypatch.setattr("halfwidth._resampling.bootstrap._FEWEST_LEFT_OUT", 128)


def assert_recorded(name, found):
    numbers, statuses = map(flat, found)
    expected_statuses, expected = np.split(RECORDED[name], [len(statuses)])
    # The sampler draws in float32, which JAX's versions round differently.
    tolerance = 1e-4 if "parametric" in name else 1e-9
    np.testing.assert_allclose(numbers, expected, rtol=tolerance, atol=tolerance)
    # Where the record blames the number of resamples, a fault of the data may be named instead.
    is_renamed = (expected_statuses == Status.TOO_FEW_RESAMPLES) & np.isin(statuses, OF_THE_DATA)
    statuses = np.where(is_renamed, expected_statuses, statuses)
    is_known = statuses <= LAST_RECORDED_STATUS
    np.testing.assert_array_equal(np.where(is_known, statuses, 0), expected_statuses)


@pytest.mark.parametrize("name", RECORDED)
@pytest.mark.slow_but_every(11)
@pytest.mark.never_sampled
def test_a_small_job(name):
    assert_recorded(name, JOBS[name]())


@pytest.mark.parametrize("name", ON_EVERY_BACKEND)
@pytest.mark.parametrize("backend", ["compiled", "wide", "traced"])
@pytest.mark.slow_but_every(23)
def test_every_backend(name, backend, compiling, monkeypatch):
    job = JOBS[name]
    if backend == "wide":
        monkeypatch.setattr(Workers, "wide", True)
    with jax.enable_x64(True):
        assert_recorded(name, (jax.jit(job) if backend == "traced" else job)())
