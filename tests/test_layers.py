import ast
import subprocess
import sys
from pathlib import Path

import halfwidth

PACKAGE = Path(halfwidth.__file__).parent
LAYERS = ["_results", "_numerics", "_methods", "_running", "_estimators", "_edges"]


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_each_layer_imports_only_from_those_before_it():
    for depth, layer in enumerate(LAYERS):
        forbidden = ("jax._src", *(f"halfwidth.{later}" for later in LAYERS[depth + 1 :]))
        for path in (PACKAGE / layer).rglob("*.py"):
            assert not [name for name in imported_by(path) if name.startswith(forbidden)], path


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import halfwidth
assert {name: jax.config.values[name] for name in before} == before
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"click", "dask", "matplotlib", "pandas", "pyarrow", "scipy.stats", "tqdm"} & set(
        loaded
    )
