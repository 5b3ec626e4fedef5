"""What release 0.1 stored of users' functions resumes, and keeps its replicates."""

import shutil
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose
from resampling.format_1_jobs import JOBS, KEY

import halfwidth as hw

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow_but_every(3)
def test_a_result_and_a_checkpoint_resume(name, tmp_path):
    data, statistic, options = JOBS[name]
    stored = hw.load(FIXTURES / f"{name}-result-v1.hw")
    checkpoint = shutil.copy(FIXTURES / f"{name}-checkpoint-v1.hw", tmp_path)
    for earlier in ({"resume": stored}, {"checkpoint": checkpoint}):
        longer = hw.bootstrap(KEY, data, statistic, n_resamples=30, **options, **earlier)
        assert_allclose(longer.replicates[:12], stored.replicates, rtol=1e-15)
        again = hw.bootstrap(KEY, data, statistic, n_resamples=40, resume=longer, **options)
        assert_allclose(again.replicates[:30], longer.replicates, rtol=1e-15)
    with pytest.raises(ValueError, match="key"):
        hw.bootstrap(jax.random.key(1), data, statistic, n_resamples=30, resume=stored, **options)
