"""What a program lowered for CUDA must not contain."""

import re

import jax


def assert_gpu_ready(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text, "a host callback stalls the device"
    for result in re.findall(r'"stablehlo\.scatter".*?\}\) : [^\n]*-> ([^\n]*)', text, re.DOTALL):
        assert not re.search(r"f(16|32|64)>", result), "a float scatter is not reproducible"
    for product in re.findall(r"stablehlo\.dot_general[^\n]*", text):
        reduced = re.search(r"f(16|32)>", product) and "HIGHEST, HIGHEST" not in product
        assert not reduced, "a matrix product may run in TF32"
    return text
