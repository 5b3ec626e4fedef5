"""Opening a saved result of any kind."""

import os
from typing import Any

from halfwidth._formulas.moments import Moments
from halfwidth._resampling.comparing.result import Comparison
from halfwidth._resampling.jackknife import Jackknife
from halfwidth._resampling.permutation.result import PermutationTest
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.wild import WildBootstrap
from halfwidth._resampling.streams.state import BootstrapStream
from halfwidth._results import archive
from halfwidth._results.components import host_status
from halfwidth._results.estimate import Estimate
from halfwidth._results.selection import Selection
from halfwidth._simulation.coverage import Coverage
from halfwidth._simulation.monitor.monitor import Monitor

_CLASSES = (
    Bootstrap,
    Comparison,
    Coverage,
    Estimate,
    Jackknife,
    Moments,
    Monitor,
    PermutationTest,
    Selection,
    WildBootstrap,
)
_KINDS: dict[str, type] = {cls._kind: cls for cls in _CLASSES}


def load(path: archive.PathLike) -> Any:
    """Open a result that `save` wrote, in this release or an earlier one."""
    kind, fields = archive.read(path)
    if kind == BootstrapStream._kind:
        return BootstrapStream._from_fields(**fields)
    if kind not in _KINDS:
        raise ValueError(
            f"{os.fspath(path)} holds a {kind}, not a saved result; a checkpoint is opened by "
            "repeating the call that wrote it"
        )
    if kind == Monitor._kind:
        return Monitor._restored(**fields)
    if "status" in fields:
        fields["status"] = host_status(fields["status"])
    return _KINDS[kind](**fields)
