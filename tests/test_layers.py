import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import halfwidth
from halfwidth._loading import _KINDS
from halfwidth._results.saving import Saved

PACKAGE = Path(halfwidth.__file__).parent
# A folder may import from the rows above its own. Those that share a row are strangers.
ROWS = [
    ["_arrays"],
    ["_results"],
    ["_inputs", "_random"],
    ["_formulas"],
    ["_running", "_statistics"],
    ["_resampling", "_simulation"],
    ["_files", "_plots", "_adapters", "_bench"],
    ["_cli"],
]
# The same rule for the files and folders of `_resampling`.
RESAMPLING_ROWS = [
    ["steps", "influence", "levels", "pairing"],
    ["schemes"],
    ["core", "traits"],
    ["effective_units", "reading", "loop", "tracing", "legacy", "packing"],
    ["kernels", "combinators"],
    ["planner", "splitting", "intervals"],
    ["block_lengths", "problems", "device_data", "fingerprint", "resuming"],
    ["running"],
    ["results", "permutation", "jackknife"],
    ["bootstrap"],
    ["streams", "comparing"],
]
DEPTHS = {folder: depth for depth, row in enumerate(ROWS) for folder in row}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_folder_has_a_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(DEPTHS)


@pytest.mark.parametrize("folder", DEPTHS)
def test_a_folder_imports_only_from_the_rows_above_it(folder):
    others = [name for name in DEPTHS if name != folder and DEPTHS[name] >= DEPTHS[folder]]
    forbidden = ("jax._src", *(f"halfwidth.{name}" for name in others))
    for path in (PACKAGE / folder).rglob("*.py"):
        assert not [name for name in imported_by(path) if name.startswith(forbidden)], path


def test_a_part_of_resampling_imports_only_from_the_rows_above_it():
    depths = {part: depth for depth, row in enumerate(RESAMPLING_ROWS) for part in row}
    folder = PACKAGE / "_resampling"
    for path in set(folder.rglob("*.py")) - {folder / "__init__.py"}:
        own = path.relative_to(folder).parts[0].removesuffix(".py")
        used = {n.split(".")[2] for n in imported_by(path) if n.startswith("halfwidth._resampling")}
        assert {part for part in used - {own} if depths[part] >= depths[own]} == set(), path


def test_resampling_has_no_import_circle():
    """Imports inside functions, and those for type checkers, count too."""
    paths = (PACKAGE / "_resampling").rglob("*.py")
    modules = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in paths}
    graph = {
        module: {own for n in imported_by(path) for own in (n, n.rpartition(".")[0])} & set(modules)
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    names = (node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
from halfwidth import *
assert {name: jax.config.values[name] for name in before} == before
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    extras = {
        "click",
        "dask",
        "joblib",
        "matplotlib",
        "openpyxl",
        "pandas",
        "pyarrow",
        "scipy.stats",
        "tqdm",
    }
    assert not extras & set(loaded)


def test_a_script_loads_only_the_subject_that_it_uses():
    for name, other in (("bootstrap", "_simulation"), ("sequential", "_resampling")):
        script = f"import sys, halfwidth; halfwidth.{name}; print(*sys.modules)"
        loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
        assert f"halfwidth.{other}" not in loaded
    assert set(halfwidth.__all__) <= set(dir(halfwidth))


def test_a_name_may_be_first_used_under_jit():
    script = """
import jax, halfwidth as hw

def first_use(key):
    for name in hw.__all__:
        getattr(hw, name)
    return hw.bootstrap(key, [1.0, 2.0, 6.0], hw.stats.mean(), n_resamples=9).value

with jax.checking_leaks():
    jax.make_jaxpr(first_use)(jax.random.key(0))
print(first_use(jax.random.key(0)))
"""
    assert float(subprocess.check_output([sys.executable, "-c", script], text=True)) == 3


def test_every_kind_of_saved_result_can_be_loaded():
    def kinds(cls):
        yield from [cls._kind] if "_kind" in vars(cls) else []
        for subclass in cls.__subclasses__():
            yield from kinds(subclass)

    assert set(kinds(Saved)) == set(_KINDS)
