"""JAX's persistent cache of compiled programs, so that a command compiles only on its first run."""

import os
import sys
import warnings
from pathlib import Path

import jax

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def turn_on() -> None:
    """Use the user's cache folder, unless they have set a cache of their own or turned it off."""
    settings = jax.config.values
    is_set = settings["jax_compilation_cache_dir"] is not None
    if is_set or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = _user_folder() / "halfwidth"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # Private, since it holds code.
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if _LEAST_SECONDS.upper() not in os.environ:  # Most of our programs take under JAX's 1 s.
        jax.config.update(_LEAST_SECONDS, 0)
    # In a folder that is read-only, full or damaged, JAX warns and compiles as it would have.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _user_folder() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
