"""The first module that a pickle of release 0.1 imports. It makes the others importable."""

import sys
import types

from halfwidth._resampling import legacy

legacy.stand_in_for_moved_modules()
sys.modules[f"{__name__}.resampling"] = types.ModuleType(f"{__name__}.resampling")
