import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from halfwidth._cli import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses XDG_CACHE_HOME")
FOLDER, ENABLED = "jax_compilation_cache_dir", "jax_enable_compilation_cache"


@pytest.mark.parametrize(
    ("settings", "home", "is_turned_on"),
    [
        ({FOLDER: None, ENABLED: True}, "new", True),
        ({FOLDER: "theirs", ENABLED: True}, "new", False),
        ({FOLDER: None, ENABLED: False}, "new", False),
        ({FOLDER: None, ENABLED: True}, "a file/new", False),
    ],
)
def test_a_users_own_choice_stands(tmp_path, monkeypatch, settings, home, is_turned_on):
    changes = {}
    (tmp_path / "a file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    monkeypatch.setattr(type(jax.config), "values", settings)
    monkeypatch.setattr(jax.config, "update", changes.__setitem__)
    cache.turn_on()
    folder = tmp_path / home / "halfwidth"
    assert changes == ({FOLDER: str(folder)} if is_turned_on else {})
    assert folder.exists() == is_turned_on


@pytest.mark.slow
def test_the_cache_fills_and_is_used_and_its_loss_changes_nothing(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=100_000))
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    folder = tmp_path / "halfwidth"

    def run():
        arguments = [sys.executable, "-m", "halfwidth", "bootstrap", tmp_path / "a.npy", "--json"]
        done = subprocess.run(arguments, env=environment, capture_output=True, check=True)
        assert done.stderr == b""
        return done.stdout

    def entries():
        return {path: path.stat().st_mtime_ns for path in folder.iterdir()}

    output, stored = run(), entries()
    assert stored and (run(), entries()) == (output, stored)
    for path in stored:  # Unlike permissions, this also stops root from reading and writing.
        path.unlink()
        path.symlink_to(tmp_path / "absent" / "entry")
    folder.chmod(0o500)
    assert run() == output
