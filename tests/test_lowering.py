"""The calls that the docs compile for an A100 lower for CUDA with nothing that would stall it."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from lowering import assert_gpu_ready

KERNELS = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "gpu_compile.py"))[
    "KERNELS"
]


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
def test_a_large_call_lowers_for_cuda(name):
    function, shape = KERNELS[name]
    data = jax.ShapeDtypeStruct(shape, np.float32)
    assert "stablehlo" in assert_gpu_ready(function, jax.random.key(0), data)
